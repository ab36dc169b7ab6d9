"""Compare autograd with finite differences of the user's code, and make draws warn where the two disagree.

A *slope* is a derivative in the inputs. A mean in NumPy or a detached network gives right values and wrong slopes. So
such a model is drawn, and its draws warn when they are evaluated for a gradient.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..errors import warn
from ..paths.transforms import MapInputs, Transform, with_num_inputs
from ..utils import private
from ..utils.modules import is_library_code
from ..utils.precision import full_precision
from .description import Composite, Description, GaussianProcess, processes
from .inputs import evenly_spaced, has_fractions, irregular_fractions, unit_cube_points
from .prediction import exact_settings
from .round_off import epsilon

# Slopes are compared at this many test points, along at most this many input columns.
_NUM_POINTS = 2
_MAX_COLUMNS = 32
# The test points lie this far from one training point towards another, and the kernel's second inputs a little further.
_TEST_FRACTION = 0.37
_NEARBY_FRACTION = 0.39

# A unit step is this fraction of a column's range. In a column of whole numbers it must not reach the next label.
_RELATIVE_STEP = 1e-3
_MAX_LABEL_STEP = 0.25
# In unit steps: to both sides, at two unrelated sizes. The *scatter* is the range of the four finite differences. It is
# large at a kink, at a jump and where round-off dominates, so those raise no false alarm.
_STEPS = (1.0, -1.0, 0.137, -0.137)

# A slope is wrong if its error exceeds the sum of a fraction of itself, and multiples of the scatter and the round-off.
_SLOPE_RTOL = 0.05
_SCATTER_MARGIN = 5
_ROUND_OFF_EPSILONS = 10


class WrongSlopes(Transform, tag="wrong slopes"):
    """Passes everything on unchanged, and warns if a derivative in the inputs may be taken.

    Args:
        part: The part of the model that autograd does not follow.
    """

    def __init__(self, part: str) -> None:
        super().__init__()
        self.part = part

    def inputs(self, x: Tensor) -> Tensor:
        is_tracked = x.requires_grad and torch.is_grad_enabled()
        if is_tracked or (private.transforms_active() and not private.shapes_are_traced()):
            warn(
                f"The gradients of these draws in X are wrong, although their values are right: autograd disagrees "
                f"with a finite difference of the model's {self.part}. Write that in torch, without NumPy, detach or "
                "no_grad. Or use the draws without gradients."
            )
        return x


def with_slope_warnings(description: Description, parts: Iterator[str | None]) -> Description:
    """Make draws warn of wrong slopes. `parts` iterates over the result of `find_wrong_slopes`."""
    if isinstance(description, Composite):
        members = [with_slope_warnings(member, parts) for member in description.parts]
        return dataclasses.replace(description, parts=members)
    part = next(parts, None)
    if part is None:
        return description

    # The warning goes in front of the first map of the inputs, since that may cut them off from autograd.
    transforms = list(description.layout.transforms)
    maps = [i for i, transform in enumerate(transforms) if isinstance(transform, MapInputs)]
    transforms.insert(min(maps, default=len(transforms)), WrongSlopes(part))
    layout = description.layout._replace(transforms=tuple(transforms))
    return dataclasses.replace(description, layout=layout)


def find_wrong_slopes(description: Description) -> list[str | None]:
    """For each GP, the name of a part for which autograd gives wrong slopes in the inputs, or None."""
    return [_part_with_wrong_slopes(gp) for gp in processes(description)]


def _part_with_wrong_slopes(gp: GaussianProcess) -> str | None:
    calls_user_kernel = _holds_user_code([gp.data.kernel])
    if not calls_user_kernel and not _holds_user_code([*gp.layout.transforms, gp.encoder]):
        return None

    num_inputs = gp.layout.num_inputs[-1]
    known_points = with_num_inputs(gp.user_inputs.detach(), num_inputs, gp.layout.transforms)
    if len(known_points) < 2:
        known_points = unit_cube_points(num_inputs, like=gp.like)
    for moves_whole_numbers in (True, False):
        # The user's code may reject a moved label with any error.
        with exact_settings(), full_precision(gp.like), torch.enable_grad(), suppress(Exception):
            stencil = _stencil(known_points, moves_whole_numbers)
            return _first_wrong_part(gp, stencil, calls_user_kernel)
    return None


def _holds_user_code(roots: Iterable[nn.Module]) -> bool:
    """Whether these modules hold a class or function of the user's. The libraries' own slopes are trusted."""
    for root in roots:
        for module in root.modules():
            functions = [value for value in private.attributes(module).values() if callable(value)]
            if not all(map(is_library_code, [type(module), *functions])):
                return True
    return False


class _Stencil(NamedTuple):
    """The inputs at which to take finite differences, for `P` test points and `C` of the `d` columns.

    Attributes:
        points: `(P, d)`, the test points.
        moved: `(4, C, P, d)`, the test points after each of the steps along each column.
        others: `(M, d)`, the second inputs of the kernel.
    """

    points: Tensor
    moved: Tensor
    others: Tensor


def _stencil(known_points: Tensor, moves_whole_numbers: bool) -> _Stencil:
    """A stencil amid `known_points`, `(n, d)`. At its test points, whole numbers stay whole, as they may be labels."""
    is_continuous = has_fractions(known_points)
    starts, ends = known_points[evenly_spaced(2 * _NUM_POINTS, known_points)].chunk(2)
    points = torch.where(is_continuous, starts.lerp(ends, _TEST_FRACTION), starts)
    nearby = torch.where(is_continuous, starts.lerp(ends, _NEARBY_FRACTION), ends)

    ranges = known_points.amax(0) - known_points.amin(0)
    units = _RELATIVE_STEP * torch.where(ranges > 0, ranges, 1.0)
    max_label_step = _MAX_LABEL_STEP if moves_whole_numbers else 0.0
    units = torch.where(is_continuous, units, units.clamp_max(max_label_step))

    num_inputs = len(units)
    columns = evenly_spaced(min(num_inputs, _MAX_COLUMNS), units)
    is_moved = columns.unsqueeze(-1) == torch.arange(num_inputs, device=units.device)  # (C, d)
    unit_steps = (units * is_moved).unsqueeze(-2)
    moved = torch.stack([points + step * unit_steps for step in _STEPS])
    return _Stencil(points, moved, torch.cat([nearby, ends]))


def _first_wrong_part(gp: GaussianProcess, stencil: _Stencil, calls_user_kernel: bool) -> str | None:
    """The name, as the warning gives it, of the first part of `gp` whose slopes are wrong on `stencil`, or None."""
    x = torch.cat([stencil.points, stencil.moved.flatten(0, -2), stencil.others]).requires_grad_()
    z, mean = gp.encode(x.clone())
    parts = {"input transform or the inputs that forward gives its kernel": z}
    if mean is not None and mean.shape[-2] > 1:
        parts["prior mean"] = mean
    if calls_user_kernel:
        z = z.squeeze(-3)
        rows_per_point = z.shape[-2] // len(x)  # An input transform may make several points of one.
        others = z[..., -len(stencil.others) * rows_per_point :, :].detach()
        parts["kernel"] = gp.data.kernel(z, others)

    for name, values in parts.items():
        by_point = values.movedim(-2, 0).reshape(len(x), -1)
        if _has_wrong_slopes(by_point, x, stencil):
            return name
    return None


def _has_wrong_slopes(values: Tensor, x: Tensor, stencil: _Stencil) -> bool:
    """Whether autograd is wrong for a weighted sum of the columns of `values`, at any test point along any column.

    `x` holds all points of the stencil, and `values` has a row for each.
    """
    num_points = len(stencil.points)
    terms = values * _column_weights(values.detach())
    sums = terms.sum(-1)
    gradient = None
    if sums.requires_grad:
        (gradient,) = torch.autograd.grad(sums[:num_points].sum(), x, retain_graph=True, allow_unused=True)
    if gradient is None:
        gradient = torch.zeros_like(x)

    # The slopes are per unit step, and have the shape (4, C, P).
    shape = stencil.moved.shape[:-1]
    changes = sums[num_points : num_points + shape.numel()].view(shape) - sums[:num_points]
    predicted_changes = ((stencil.moved - stencil.points) * gradient[:num_points]).sum(-1)
    slopes = torch.stack([change / step for change, step in zip(changes, _STEPS)])
    predicted_slopes = torch.stack([change / step for change, step in zip(predicted_changes, _STEPS)])

    scatter = slopes.amax(0) - slopes.amin(0)
    round_off = _ROUND_OFF_EPSILONS * epsilon(x) * terms[:num_points].abs().sum(-1)
    uncertainty = _SCATTER_MARGIN * scatter + round_off
    slope = slopes.abs().amin(0)
    error = (slopes - predicted_slopes).abs().amin(0)
    # Where the values are flat, any slope from autograd is taken to be deliberate, as in straight-through rounding.
    is_wrong = (slope > uncertainty) & (error > _SLOPE_RTOL * slope + uncertainty)
    return bool(is_wrong.any())


def _column_weights(values: Tensor) -> Tensor:
    """Weights that bring the columns of `values` to one scale. They are unequal, so that columns do not cancel."""
    ranges = values.amax(0) - values.amin(0)
    weights = 1 + irregular_fractions(len(ranges), like=values)
    return torch.where(ranges > 0, weights / ranges, 0.0)
