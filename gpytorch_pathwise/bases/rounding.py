"""Measure how far float32 moves inputs, in units of a kernel's length scales.

Dates, timestamps and map coordinates are large beside their length scales, so float32 may not tell them apart. The
measure is the *decorrelation*: one minus the kernel's correlation between a point and a neighbour a few float32 steps
away. It works for any kernel. For an RBF kernel it is `r^2 / 2`, where `r` is their distance in length scales.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import warn
from ..utils import private
from ..utils.checks import as_tensor
from ..utils.linalg import TINY, diagonal
from ..utils.precision import full_precision
from .covariances import Kronecker, Product, Scaled, Sum, WithOperator

#: The decorrelation up to which float32 serves. For a smooth kernel, rounding is then within 0.1% of a length scale.
NEGLIGIBLE_DECORRELATION = 1e-5
_HARMFUL_DECORRELATION = 1e-3  # 1% of a length scale

# A relative step that is sure to reach another float32, also after a division by a length scale.
_STEP = 2 * torch.finfo(torch.float32).eps
# An entry is worth measuring only if it exceeds this size, or this many times the range of its column.
_ORDINARY_SIZE = 4.0
_ORDINARY_SIZE_IN_RANGES = 1000.0
_MAX_LABEL = 2**16  # whole numbers below this may be labels or counts, and have digits to spare

_COMPOSITES = (Sum, Product, Scaled, Kronecker, WithOperator, nn.ModuleList)
_NARROW_DTYPES = (torch.float32, torch.float16, torch.bfloat16)


class CoarsePoint(NamedTuple):
    """A `point`, `(1, d)`, and the `step` to its neighbour in float32, which is zero in the columns that are safe."""

    point: Tensor
    step: Tensor


def may_be_rounded(value: Any, like: Tensor) -> bool:
    """Whether the user's `value` could lose digits in the dtype of `like`. Always False while tracing."""
    if like.dtype != torch.float32 or private.shapes_are_traced():
        return False
    if isinstance(value, Tensor):
        return value.dtype not in _NARROW_DTYPES and not value.is_mps  # MPS has no float64 to compare with
    return not (isinstance(value, np.ndarray) and value.dtype == np.float32)


def coarsest_point(x: Tensor, only_if_rounded: bool = True) -> CoarsePoint | None:
    """The one of the points `(..., N, d)` at which float32 is coarsest, or None if it is fine at all of them.

    Args:
        x: The points, with all their digits.
        only_if_rounded: Whether to pass over entries that float32 holds exactly.
    """
    if not x.numel():
        return None
    x = x.detach().flatten(0, -2)
    x = x.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)
    sizes = x.abs()
    ranges = x.amax(0) - x.amin(0)
    is_clustered = (ranges > 0) & (sizes > _ORDINARY_SIZE_IN_RANGES * ranges)
    is_label = (x == x.round()) & (sizes < _MAX_LABEL)
    is_coarse = ((sizes > _ORDINARY_SIZE) | is_clustered) & ~is_label
    if only_if_rounded:
        is_coarse = is_coarse & (x.float() != x)
    if not _largest(is_coarse.any()):  # `bool` would fail under `torch.vmap`
        return None

    # Take the point that is coarsest over all columns, with each column relative to its own largest step.
    steps = _STEP * sizes * is_coarse
    relative_steps = steps / steps.amax(0).clamp_min(TINY)
    row = relative_steps.sum(-1).argmax(0, keepdim=True)
    point = x.index_select(0, row)
    step = steps.index_select(0, row)
    # Step towards the other points, so as not to leave the kernel's domain.
    return CoarsePoint(point, torch.where(point > x.mean(0), -step, step))


@torch.no_grad()
def decorrelation(
    kernel: nn.Module, coarse: CoarsePoint, like: Tensor, encode: Callable[[Tensor], Tensor] = lambda x: x
) -> float:
    """One minus the correlation between a coarse point and its neighbour.

    Each summand and factor of the kernel counts alone, since one with a large variance would hide the others.

    Args:
        kernel: A `Covariance`, or a `ModuleList` of them.
        coarse: The point.
        like: A tensor with the dtype in which `encode` works.
        encode: Maps points `(N, d)` to the kernel's inputs.
    """
    point = coarse.point.to(like.dtype)
    neighbour = (coarse.point + coarse.step).to(like.dtype)
    try:
        with full_precision(like):
            pair = torch.cat([encode(point), encode(neighbour)], -2)
            matrices = [part.forward(pair, pair) for part in _summands_and_factors(kernel)]
    except (ValueError, IndexError, RuntimeError):  # the points are not valid, which is for the evaluation to report
        return 0.0
    return max(map(_decorrelation_of_halves, matrices), default=0.0)


def _summands_and_factors(kernel: nn.Module) -> list[nn.Module]:
    if not isinstance(kernel, _COMPOSITES):
        return [kernel]
    parts = []
    for child in kernel.children():
        parts.extend(_summands_and_factors(child))
    return parts


def _decorrelation_of_halves(matrix: Tensor) -> float:
    """The largest decorrelation between a variable in the first half of a covariance matrix and its counterpart."""
    half = matrix.shape[-1] // 2
    variances = diagonal(matrix)
    total = variances[..., :half] + variances[..., half:]
    covariances = diagonal(matrix[..., :half, half:])
    decorrelations = (total - 2 * covariances) / total.clamp_min(TINY)
    return _largest(decorrelations.nan_to_num())


def _largest(tensor: Tensor) -> float:
    """The largest entry, also over the members of `torch.vmap`. It is zero for a tensor that has no values."""
    values = private.concrete(tensor)
    if values is None or not values.numel():
        return 0.0
    return float(values.max())


def warn_if_harmful(amount: float, name: str) -> None:
    """Warn if the cast of the argument `name` to float32 causes too large an `amount` of `decorrelation`."""
    if amount > _HARMFUL_DECORRELATION:
        warn(
            f"Rounding {name} to float32 moves points by a noticeable part of a length scale, as happens to dates and "
            "map coordinates. Subtract an offset from all inputs, or work in float64: call .double() on the model, "
            "kernel or draws."
        )


def warn_if_rounded(
    value: Any,
    name: str,
    points: Tensor,
    kernels: Callable[[], Sequence[nn.Module]],
    encode: Callable[[Tensor], Tensor] = lambda x: x,
) -> None:
    """Warn if the user's argument `name` has moved too far in its cast.

    Args:
        value: The argument.
        name: What the warning calls it.
        points: `value` after the cast, `(..., N, d)`.
        kernels: Gives the covariances by which to judge. It is called only if a point is coarse.
        encode: Maps points `(N, d)` to their inputs.
    """
    if not may_be_rounded(value, points):
        return
    unrounded = as_tensor(value, name, points.new_empty(0, dtype=torch.float64))
    coarse = coarsest_point(unrounded.reshape(points.shape))
    if coarse is not None:
        warn_if_harmful(decorrelation(nn.ModuleList(kernels()), coarse, points, encode), name)
