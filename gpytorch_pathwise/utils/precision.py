"""Keep autocast and TF32 away from phases, distances and solves."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch

# The values of a switch's `fp32_precision` that do not ask for reduced precision.
_FULL_PRECISION = ("ieee", "none")

_lock = threading.Lock()


class _PrecisionSettings:
    """A group of torch's global settings that allow float32 operations to use fewer digits.

    torch has an older, coarse setting for the group, and newer switches for single operations. It raises an error in
    any thread that finds the two in conflict, so both are changed together.

    Args:
        get_coarse: Reads the coarse setting.
        set_coarse: Writes the coarse setting, which overwrites the switches too.
        coarse_full: The value of the coarse setting for full precision.
        switches: The objects whose `fp32_precision` belongs to the group.
    """

    def __init__(
        self, get_coarse: Callable[[], Any], set_coarse: Callable[[Any], None], coarse_full: Any, switches: list[Any]
    ) -> None:
        self._get_coarse = get_coarse
        self._set_coarse = set_coarse
        self._coarse_full = coarse_full
        self._switches = switches
        self._num_users = 0
        self._saved_coarse = coarse_full
        self._saved_switches: list[str] = []

    def acquire(self) -> None:
        """Hold the settings at full precision until the matching `release`."""
        with _lock:
            if self._num_users == 0:
                self._save()
                self._set_full_precision()
            self._num_users += 1

    def release(self) -> None:
        """Restore the saved settings, unless another `acquire` still holds them."""
        with _lock:
            self._num_users -= 1
            if self._num_users == 0:
                self._restore()

    def _save(self) -> None:
        self._saved_switches = [switch.fp32_precision for switch in self._switches]
        self._saved_coarse = self._coarse_full
        with suppress(RuntimeError):  # the user has set switches, so the coarse setting is out of use already
            self._saved_coarse = self._get_coarse()

    def _set_full_precision(self) -> None:
        if self._saved_coarse != self._coarse_full:
            self._set_coarse(self._coarse_full)
        for switch, saved in zip(self._switches, self._saved_switches):
            if saved not in _FULL_PRECISION and switch.fp32_precision not in _FULL_PRECISION:
                switch.fp32_precision = "ieee"

    def _restore(self) -> None:
        coarse_was_changed = self._saved_coarse != self._coarse_full
        if coarse_was_changed:
            self._set_coarse(self._saved_coarse)
        for switch, saved in zip(self._switches, self._saved_switches):
            may_have_changed = coarse_was_changed or saved not in _FULL_PRECISION
            if may_have_changed and switch.fp32_precision != saved:
                switch.fp32_precision = saved


def _switches(backend: Any, *operations: str) -> list[Any]:
    """The switches of `backend` for those of the `operations` that have one in this version of torch."""
    candidates = [getattr(backend, operation, None) for operation in operations]
    return [switch for switch in candidates if hasattr(switch, "fp32_precision")]


_MATMUL_SETTINGS = _PrecisionSettings(
    get_coarse=torch.get_float32_matmul_precision,
    set_coarse=torch.set_float32_matmul_precision,
    coarse_full="highest",
    switches=_switches(torch.backends.cuda, "matmul") + _switches(torch.backends.mkldnn, "matmul", "conv"),
)
_CUDNN_SETTINGS = _PrecisionSettings(
    get_coarse=partial(getattr, torch.backends.cudnn, "allow_tf32"),
    set_coarse=partial(setattr, torch.backends.cudnn, "allow_tf32"),
    coarse_full=False,
    switches=_switches(torch.backends.cudnn, "conv", "rnn"),
)
_SETTINGS_BY_DEVICE = {"cpu": (_MATMUL_SETTINGS,), "cuda": (_MATMUL_SETTINGS, _CUDNN_SETTINGS)}


class FullPrecision:
    """A context in which products on the device of `like` use every digit of its dtype, or of `dtype`.

    The TF32 settings are global, so the first thread to enter turns them off and the last to leave restores them.
    """

    def __init__(self, like: torch.Tensor, dtype: torch.dtype | None = None) -> None:
        self.device_type = like.device.type
        self.autocast: torch.autocast | None = None
        self.settings: tuple[_PrecisionSettings, ...] = ()
        is_float32 = (dtype or like.dtype) == torch.float32
        if is_float32 and not torch.compiler.is_compiling():
            self.settings = _SETTINGS_BY_DEVICE.get(self.device_type, ())

    def __enter__(self) -> None:
        if self.device_type in ("cpu", "cuda") and torch.is_autocast_enabled(self.device_type):
            self.autocast = torch.autocast(self.device_type, enabled=False)
            self.autocast.__enter__()
        for settings in self.settings:
            settings.acquire()

    def __exit__(self, *error: Any) -> None:
        for settings in self.settings:
            settings.release()
        if self.autocast is not None:
            self.autocast.__exit__(*error)
