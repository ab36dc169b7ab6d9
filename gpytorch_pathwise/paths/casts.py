"""Keep the digits of inputs that draws in float32 could not tell apart, such as dates and map coordinates."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor, nn

from ..bases.covariances import CanonicalBasis, Covariance
from ..bases.fourier import Fourier
from ..bases.radial import Radial, RadialBasis
from ..bases.rounding import (
    NEGLIGIBLE_DECORRELATION,
    CoarsePoint,
    coarsest_point,
    decorrelation,
    may_be_rounded,
    warn_if_harmful,
)
from ..features.location_scale import LocationScale
from ..utils.checks import as_inputs
from ..utils.modules import outside_inference_mode, replicate
from .posterior_covariance import PosteriorCovariance

if TYPE_CHECKING:
    from .base import Paths

P = TypeVar("P", bound="Paths")


def widened_if_needed(paths: P, X: Any, more: tuple[Any, ...], draw_dims: int = 0) -> P | None:
    """A copy of `paths` that works in float64, if their own dtype would move the inputs too far, and otherwise None.

    The copy's values keep the dtype of `paths`. If there can be no such copy, the result is None, with a warning where
    the rounding is harmful.

    Args:
        paths: The draws.
        X: The user's inputs, before any cast.
        more: The further arguments of a model whose `forward` takes several.
        draw_dims: The number of leading dimensions of `X` that run over the draws.
    """
    coarse = _coarsest_input(paths, X, more, draw_dims)
    if coarse is None:
        return None
    amount = paths.decorrelation(coarse)
    if amount <= NEGLIGIBLE_DECORRELATION:
        return None
    widened = _in_float64(paths, coarse.point)
    if widened is None:
        warn_if_harmful(amount, "X")
    return widened


def warn_if_inputs_move(paths: "Paths", X: Any, more: tuple[Any, ...], name: str) -> None:
    """Warn if the dtype of `paths` moves the inputs in the argument `name` too far."""
    coarse = _coarsest_input(paths, X, more, draw_dims=0)
    if coarse is not None:
        warn_if_harmful(paths.decorrelation(coarse), name)


def float32_moves_points(paths: "Paths") -> bool:
    """Whether a cast of `paths` to float32 would move their data or landmarks too far."""
    amounts = [0.0]
    coarse = coarsest_point(paths.data_inputs(paths.num_inputs[0]), only_if_rounded=False)
    if coarse is not None:  # the transforms may bring large inputs to a small range, but are rounded too
        amounts.append(paths.decorrelation(coarse))
    for kernel, points in _held_points(paths):
        coarse = coarsest_point(points, only_if_rounded=False)
        if coarse is not None:
            amounts.append(decorrelation(kernel, coarse, points))
    return max(amounts) > NEGLIGIBLE_DECORRELATION


def _held_points(paths: nn.Module) -> Iterator[tuple[Covariance, Tensor]]:
    """Each set of points `(..., n, d)` inside `paths`, with the kernel that is evaluated at them."""
    for module in paths.modules():
        if isinstance(module, (PosteriorCovariance, CanonicalBasis)):
            yield module.kernel, module.centres
        elif isinstance(module, LocationScale):
            yield module.kernel, module.points
        elif isinstance(module, RadialBasis):
            yield Radial(None, module.inverse_lengthscales, module.profile), module.centres.mT


def _coarsest_input(paths: "Paths", X: Any, more: tuple[Any, ...], draw_dims: int) -> CoarsePoint | None:
    """The user's point at which float32 is coarsest, or None if the dtype of `paths` rounds none that matters."""
    coordinates = [X] + [value for value in more if not _holds_indices(value)]
    if not any(may_be_rounded(value, paths.like) for value in coordinates):
        return None
    return coarsest_point(as_inputs(X, more, paths.like.double(), paths.num_inputs, draw_dims))


def _holds_indices(value: Any) -> bool:
    return isinstance(value, Tensor) and not value.is_floating_point()


@outside_inference_mode()
def _in_float64(paths: P, point: Tensor) -> P | None:
    """The same functions in float64, or None if there are none that can be evaluated at `point`."""
    for module in paths.modules():
        remembers_points = isinstance(module, LocationScale)  # an exact prior: new values would stay in the copy
        # The features of a category depend on all digits of its value, so another dtype could give other functions.
        reads_every_digit = isinstance(module, Fourier) and module.labels is not None
        if remembers_points or reads_every_digit:
            return None
    try:
        widened = replicate(paths).double()
        with torch.no_grad():
            widened.evaluate_flat(point, paired=False)
    except (RuntimeError, TypeError):  # a user's code may hold tensors that a cast does not reach
        return None
    widened.output_dtype = paths.output_dtype or paths.like.dtype
    return widened
