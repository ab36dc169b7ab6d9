"""NumPy helpers for setting up a kernel's domain, which happens once and on the host."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..utils.checks import require_finite


def as_array(value: Any, name: str) -> np.ndarray:
    """Copy a tensor, array or nested list of finite numbers into a float64 array."""
    try:
        if isinstance(value, Tensor):
            value = value.detach().cpu()
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a tensor or an array of numbers: {error}") from None
    require_finite(torch.from_numpy(array), name)
    return array


def ragged_indices(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs `(i, j)` with `0 <= j < counts[i]`, in order, as an array of the `i` and an array of the `j`."""
    outer = np.repeat(np.arange(len(counts)), counts)
    run_starts = np.searchsorted(outer, outer)
    inner = np.arange(len(outer)) - run_starts
    return outer, inner
