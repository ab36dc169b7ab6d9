"""Keep autocast and TF32 away from phases, distances and solves."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch

_backends: Any = torch.backends
_FULL = ("ieee", "none")


def _switches(*places: tuple[Any, str]) -> list[Any]:
    """Those of the switches for single operations that this version of torch has."""
    return [switch for place in places if hasattr(switch := getattr(*place, None), "fp32_precision")]


# torch has an older, coarse setting beside the switches, and raises in any thread that finds the two at odds.
# For each group: how to get and set the coarse one, its value for full precision, and the switches that it sets.
_GROUPS: dict[str, tuple[Callable[[], Any], Callable[[Any], None], Any, list[Any]]] = {
    "products": (
        torch.get_float32_matmul_precision,
        torch.set_float32_matmul_precision,
        "highest",
        _switches((_backends.cuda, "matmul"), (_backends.mkldnn, "matmul"), (_backends.mkldnn, "conv")),
    ),
    "cudnn": (
        partial(getattr, _backends.cudnn, "allow_tf32"),
        partial(setattr, _backends.cudnn, "allow_tf32"),
        False,
        _switches((_backends.cudnn, "conv"), (_backends.cudnn, "rnn")),
    ),
}
_GROUPS_OF = {"cpu": ("products",), "cuda": ("products", "cudnn")}
_lock = threading.Lock()
_users = dict.fromkeys(_GROUPS, 0)
_saved: dict[str, tuple[Any, list[str]]] = {}


def _switch_off(group: str) -> None:
    get, put, full, switches = _GROUPS[group]
    coarse, fine = full, [switch.fp32_precision for switch in switches]
    with suppress(RuntimeError):  # the user has set switches, so the coarse setting is out of use already
        coarse = get()
    _saved[group] = coarse, fine
    if coarse != full:
        put(full)
    for switch, value in zip(switches, fine):
        if value not in _FULL and switch.fp32_precision not in _FULL:
            switch.fp32_precision = "ieee"


def _restore(group: str) -> None:
    (_, put, full, switches), (coarse, fine) = _GROUPS[group], _saved[group]
    if coarse != full:
        put(coarse)
    for switch, value in zip(switches, fine):
        if (coarse != full or value not in _FULL) and switch.fp32_precision != value:
            switch.fp32_precision = value


class FullPrecision:
    """A context in which products on the device of `like` use every digit of its dtype, or of `dtype`.

    The TF32 switches are global, so the first thread in turns them off and the last one out restores them.
    """

    def __init__(self, like: torch.Tensor, dtype: torch.dtype | None = None) -> None:
        self.kind = like.device.type
        is_guarded = (dtype or like.dtype) == torch.float32 and not torch.compiler.is_compiling()
        self.groups = _GROUPS_OF.get(self.kind, ()) if is_guarded else ()
        self.autocast: torch.autocast | None = None

    def __enter__(self) -> None:
        if self.kind in _GROUPS_OF and torch.is_autocast_enabled(self.kind):
            self.autocast = torch.autocast(self.kind, enabled=False)
            self.autocast.__enter__()
        for group in self.groups:
            with _lock:
                if not _users[group]:
                    _switch_off(group)
                _users[group] += 1

    def __exit__(self, *error: Any) -> None:
        for group in self.groups:
            with _lock:
                _users[group] -= 1
                if not _users[group]:
                    _restore(group)
        if self.autocast is not None:
            self.autocast.__exit__(*error)
