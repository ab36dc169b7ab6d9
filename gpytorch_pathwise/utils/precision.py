"""Keep autocast and TF32 away from phases, distances and solves."""

import threading
from typing import Any

import torch

_SWITCHES: dict[str, list[Any]] = {
    "cuda": [torch.backends.cuda.matmul, torch.backends.cudnn.conv],  # type: ignore[attr-defined]
    "cpu": [torch.backends.mkldnn.matmul, torch.backends.mkldnn.conv],  # type: ignore[attr-defined]
}
_lock = threading.Lock()
_users = dict.fromkeys(_SWITCHES, 0)
_saved: dict[str, list[tuple[Any, str]]] = {}


class FullPrecision:
    """A context in which products on the device of `like` use every digit of its dtype.

    The TF32 switches are global, so the first thread in turns them off and the last one out restores them.
    """

    def __init__(self, like: torch.Tensor) -> None:
        self.kind = like.device.type
        self.guarded = like.dtype == torch.float32 and self.kind in _SWITCHES
        self.autocast: torch.autocast | None = None

    def __enter__(self) -> None:
        if self.kind in _SWITCHES and torch.is_autocast_enabled(self.kind):
            self.autocast = torch.autocast(self.kind, enabled=False)
            self.autocast.__enter__()
        if self.guarded and not torch.compiler.is_compiling():
            with _lock:
                if not _users[self.kind]:
                    current = [(switch, switch.fp32_precision) for switch in _SWITCHES[self.kind]]
                    _saved[self.kind] = [pair for pair in current if pair[1] not in ("ieee", "none")]
                    for switch, _ in _saved[self.kind]:
                        switch.fp32_precision = "ieee"
                _users[self.kind] += 1

    def __exit__(self, *error: Any) -> None:
        if self.guarded and not torch.compiler.is_compiling():
            with _lock:
                _users[self.kind] -= 1
                if not _users[self.kind]:
                    for switch, value in _saved[self.kind]:
                        switch.fp32_precision = value
        if self.autocast is not None:
            self.autocast.__exit__(*error)
