"""The operators in plain torch: the reference, and the backend for second derivatives, export and other devices.

Every backend takes the same arguments, whose leading dimensions broadcast:

- `x`, `(..., N, d)`: the points.
- `profile`: a radial kernel, or None for cosines.
- `vectors`, `(..., d, M)`: the centres of the radial kernel, or the frequencies of the cosines.
- `per_input`, `(..., 1, d)`: the inverse length scales of the radial kernel, or the origin of the cosines' phases.
- `weights`, `(..., C, F)`: `C` sets of weights. `F` is `M` for a radial kernel. For cosines it is `2 M`, since the
  cosines are followed by their sines. Each set is called a column, as in the product `basis @ weights.mT`.
- `grad`, `(..., C, N)`: the gradient of a loss in the weighted sums.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor

from ..utils import private
from ..utils.linalg import broadcast_shapes
from ..utils.memory import slices, tile_entries
from ..utils.precision import full_precision
from .profiles import FAR_AWAY, Profile

# A product of float64 inputs needs no conversion, so it replaces differences for all but the fewest inputs.
_MAX_INPUTS_FOR_FLOAT64_DIFFERENCES = 2
# An estimate, not a measurement, of where differences in float32 become slower on a CPU than a product in float64.
_MAX_INPUTS_FOR_FLOAT32_DIFFERENCES = 8
# From this many inputs on, passes over the inputs cost about as much as passes over the distances.
_MIN_WIDE_INPUTS = 64
# Differences are summed in at most this many passes over the distances.
_MAX_PASSES = 16

# A matrix product needs about this many rows to be efficient, even if its tile then leaves the cache.
_MIN_TILE_ROWS = 64
# To reach that many rows, a tile may exceed its usual size by this factor.
_MAX_TILE_GROWTH = 16


class _DistanceMethod(Enum):
    """The ways to compute squared distances."""

    DIFFERENCES = auto()  # Sum the squared differences.
    PRODUCT = auto()  # Expand the square as |a|^2 - 2 a.b + |b|^2, which is a matrix product.
    WIDE_PRODUCT = auto()  # The same product, with derivatives that make fewer copies of the inputs.


def _distance_method(x: Tensor, *, has_kink: bool) -> _DistanceMethod:
    """Choose how to compute the squared distances from the points `x`.

    The expanded square is faster for many inputs, but it loses digits by cancellation. A kernel with a kink cannot
    spare those digits. Any other kernel can if the product is taken in float64, at which most GPUs are slow.
    """
    if has_kink:
        return _DistanceMethod.DIFFERENCES

    num_inputs = x.shape[-1]
    if x.dtype == torch.float64:
        use_product = num_inputs > _MAX_INPUTS_FOR_FLOAT64_DIFFERENCES
    else:
        can_use_float64 = x.is_cpu and not private.transforms_active()
        use_product = can_use_float64 and num_inputs > _MAX_INPUTS_FOR_FLOAT32_DIFFERENCES
    if not use_product:
        return _DistanceMethod.DIFFERENCES
    if num_inputs >= _MIN_WIDE_INPUTS and not private.transforms_active():
        return _DistanceMethod.WIDE_PRODUCT
    return _DistanceMethod.PRODUCT


def squared_distances(x: Tensor, centres: Tensor, scale: Tensor, has_kink: bool = False) -> Tensor:
    """`|(x - centre) * scale| ** 2` for each point and each centre.

    Args:
        x: The points, `(..., N, d)`.
        centres: `(..., d, M)`.
        scale: The inverse length scales, `(..., 1, d)`.
        has_kink: Whether the distances are for a kernel with a kink, so that small ones need all their digits.

    Returns:
        The squared distances, `(..., N, M)`.
    """
    method = _distance_method(x, has_kink=has_kink)
    if method is _DistanceMethod.WIDE_PRODUCT:
        return _WideDistances.apply(x, centres, scale)
    if method is _DistanceMethod.PRODUCT:
        return _distances_by_product(replace_infinities(x), centres, scale)
    return _distances_by_differences(replace_infinities(x), centres, scale)


def replace_infinities(x: Tensor) -> Tensor:
    """`x` with `FAR_AWAY` in place of infinity. NaN stays NaN."""
    far_away = FAR_AWAY[x.dtype]
    return x.nan_to_num(nan=math.nan, posinf=far_away, neginf=-far_away)


def _inputs_per_pass(num_inputs: int) -> int:
    """How many inputs `_distances_by_differences` takes at a time: `num_inputs / _MAX_PASSES`, rounded up."""
    return (num_inputs + _MAX_PASSES - 1) // _MAX_PASSES


def _distances_by_differences(x: Tensor, centres: Tensor, scale: Tensor) -> Tensor:
    group_size = _inputs_per_pass(x.shape[-1])
    x_groups = x.split(group_size, -1)
    centre_groups = centres.split(group_size, -2)
    scale_groups = scale.split(group_size, -1)

    total = None
    for x_group, centre_group, scale_group in zip(x_groups, centre_groups, scale_groups):
        if group_size == 1:
            squares = ((x_group - centre_group) * scale_group).square()
        else:
            squares = _sum_squared_differences(x_group, centre_group, scale_group)
        total = squares if total is None else total + squares
    assert total is not None
    return total


def _sum_squared_differences(x: Tensor, centres: Tensor, scale: Tensor) -> Tensor:
    x = x.unsqueeze(-1)  # (..., N, d, 1)
    centres = centres.unsqueeze(-3)  # (..., 1, d, M)
    differences = (x - centres) * scale.unsqueeze(-1)  # (..., N, d, M)
    return differences.square().sum(-2)


def _distances_by_product(x: Tensor, centres: Tensor, scale: Tensor) -> Tensor:
    left, right = _distance_factors(x.double(), centres.double(), scale.double())
    return (left @ right).to(x.dtype)


def _distance_factors(x: Tensor, centres: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The matrices `(..., N, d + 2)` and `(..., d + 2, M)` whose product is `|a|^2 - 2 a.b + |b|^2`.

    Here `a` is a scaled point and `b` a scaled centre. Both are measured from the mean of the centres, which limits
    the cancellation.
    """
    origin = centres.detach().mean(-1, keepdim=True)
    a = (x - origin.mT) * scale
    a_squared = a.square().sum(-1, keepdim=True)
    left = torch.cat([a, a_squared, torch.ones_like(a_squared)], -1)
    return left, centre_factor(centres, origin, scale)


def centre_factor(centres: Tensor, origin: Tensor, scale: Tensor) -> Tensor:
    """The matrix `(..., d + 2, M)` with a column `(-2 b, 1, |b|^2)` for each `b = (centre - origin) * scale`."""
    b = (centres - origin) * scale.mT
    b_squared = b.square().sum(-2, keepdim=True)
    return torch.cat([-2 * b, torch.ones_like(b_squared), b_squared], -2)


class _WideDistances(torch.autograd.Function):
    """The expanded square of wide inputs, such as image patches, which autograd would copy a dozen times.

    Here `a` and `b` are the points and the centres, measured from the mean of the centres but not scaled.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, centres: Tensor, scale: Tensor) -> Tensor:
        ctx.save_for_backward(x, centres, scale)
        origin = centres.double().mean(-1, keepdim=True)
        squared_scale = scale.double().square().mT  # (..., d, 1)
        a = replace_infinities(x).double() - origin.mT
        b = centres - origin
        cross_terms = a @ (-2 * squared_scale * b)  # (..., N, M)
        a_squared = a.square_() @ squared_scale  # (..., N, 1)
        b_squared = squared_scale.mT @ b.square()  # (..., 1, M)
        return (cross_terms + a_squared + b_squared).to(x.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, centres, scale = ctx.saved_tensors
        origin = centres.detach().mean(-1, keepdim=True)
        a = replace_infinities(x) - origin.mT
        b = centres - origin
        with full_precision(grad):
            # The sum of grad * (a - b) over the centres, (..., N, d).
            point_sums = torch.addcmul(grad @ -b.mT, a, grad.sum(-1, keepdim=True))
            # The sum of grad * (b - a) over the points, (..., d, M).
            centre_sums = torch.addcmul(a.mT @ -grad, b, grad.sum(-2, keepdim=True))
        # Together these two are the sum of grad * (a - b)^2 over the points and the centres, (..., 1, d).
        point_terms = (a * point_sums).sum(-2, keepdim=True)
        centre_terms = (b * centre_sums).sum(-1, keepdim=True).mT

        grad_x = point_sums * (2 * scale.square())
        grad_centres = centre_sums * (2 * scale.square().mT)
        grad_scale = (point_terms + centre_terms) * (2 * scale)
        return grad_x, grad_centres, grad_scale


def basis(x: Tensor, vectors: Tensor, per_input: Tensor, profile: Profile | None) -> Tensor:
    """The basis functions, `(..., N, F)`."""
    if profile is None:
        phases = (x - per_input) @ vectors
        return torch.cat([phases.cos(), phases.sin()], -1)
    return profile.evaluate(squared_distances(x, vectors, per_input, has_kink=profile.has_kink))


def apply_weights(functions: Tensor, weights: Tensor) -> Tensor:
    """`weights @ functions.mT`, `(..., C, N)`. Unlike `matmul`, `einsum` makes no copies of what it broadcasts."""
    num_dims = max(functions.dim(), weights.dim())
    functions = _with_num_dims(functions, num_dims)
    weights = _with_num_dims(weights, num_dims)
    return torch.einsum("...cf,...nf->...cn", weights, functions)


def _with_num_dims(tensor: Tensor, num_dims: int) -> Tensor:
    """`tensor` with leading dimensions of size 1, up to `num_dims` dimensions in all."""
    ones = (1,) * (num_dims - tensor.dim())
    return tensor.reshape(*ones, *tensor.shape)


def weighted_sum(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None) -> Tensor:
    """The weighted sums `(..., C, N)`, at all points at once."""
    return apply_weights(basis(x, vectors, per_input, profile), weights)


def rows_per_tile(entries_per_tile: int, entries_per_row: int) -> int:
    """How many rows to put in a tile that should have about `entries_per_tile` entries."""
    rows_that_fit = entries_per_tile // entries_per_row
    max_rows = _MAX_TILE_GROWTH * entries_per_tile // entries_per_row
    efficient_rows = min(_MIN_TILE_ROWS, max_rows)
    return max(rows_that_fit, efficient_rows, 1)


def point_tiles(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None) -> list[slice]:
    """Slices of the points, for each of which the basis functions take bounded memory."""
    batch_shapes = [tensor.shape[:-2] for tensor in (x, vectors, per_input)]
    batch_shape = broadcast_shapes(*batch_shapes)
    entries_per_point = batch_shape.numel() * weights.shape[-1]

    # Differences take one entry for each input of a pass. An accelerator's tiles always leave room for them.
    has_kink = profile is not None and profile.has_kink
    method = _distance_method(x, has_kink=has_kink)
    if method is _DistanceMethod.DIFFERENCES or not x.is_cpu:
        entries_per_point = entries_per_point * _inputs_per_pass(x.shape[-1])

    points_per_tile = rows_per_tile(tile_entries(x.device), max(entries_per_point, 1))
    return slices(x.shape[-2], points_per_tile)


def _narrow(tensor: Tensor, dim: int, points: slice) -> Tensor:
    """The view of `tensor` at the slice `points` of dimension `dim`."""
    return tensor.narrow(dim, points.start, points.stop - points.start)


def values(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None) -> Tensor:
    """The weighted sums `(..., C, N)`, tile by tile, outside autograd."""
    tiles = point_tiles(x, vectors, per_input, weights, profile)
    if len(tiles) == 1:
        return weighted_sum(x, vectors, per_input, weights, profile)

    sums = None
    for points in tiles:
        x_tile = _narrow(x, -2, points)
        tile_sums = weighted_sum(x_tile, vectors, per_input, weights, profile)
        if sums is None:
            sums = tile_sums.new_empty(*tile_sums.shape[:-1], x.shape[-2])
        _narrow(sums, -1, points).copy_(tile_sums)
    assert sums is not None
    return sums


def gradient(
    x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None, grad: Tensor
) -> Tensor:
    """The gradient of `(values * grad).sum()` in `x`, outside autograd."""
    with private.autograd_inside_operator(), torch.no_grad():
        inputs = [x.detach().requires_grad_(), vectors, per_input, weights]
        grad_x, *_ = gradients(inputs, profile, grad, needs_grad=(True, False, False, False))
    assert grad_x is not None
    return grad_x


def gradients(
    inputs: Sequence[Tensor], profile: Profile | None, grad: Tensor, needs_grad: Sequence[bool]
) -> list[Tensor | None]:
    """The gradients of `(weighted_sum(*inputs, profile) * grad).sum()`, from basis functions recomputed tile by tile.

    Args:
        inputs: `x`, `vectors`, `per_input` and `weights`.
        profile: A radial kernel, or None for cosines.
        grad: The gradient in the sums, `(..., C, N)`.
        needs_grad: For each of the `inputs`, whether to compute its gradient.

    Returns:
        A gradient or None for each of the `inputs`. In grad mode, the gradients can be differentiated again.
    """
    x, vectors, per_input, weights = inputs
    x_gradients = []  # Each tile has its own points, so these are concatenated.
    totals: dict[int, Tensor] = {}  # The gradients of the other inputs are summed over the tiles.
    for points in point_tiles(x, vectors, per_input, weights, profile):
        for index, tile_gradient in _tile_gradients(inputs, points, profile, grad, needs_grad).items():
            if index == 0:
                x_gradients.append(tile_gradient)
            elif index in totals:
                totals[index] = totals[index] + tile_gradient
            else:
                totals[index] = tile_gradient
    if x_gradients:
        totals[0] = torch.cat(x_gradients, -2)
    return [totals.get(index) for index in range(len(inputs))]


def _tile_gradients(
    inputs: Sequence[Tensor], points: slice, profile: Profile | None, grad: Tensor, needs_grad: Sequence[bool]
) -> dict[int, Tensor]:
    """The contributions of the slice `points` to `gradients`, by the index of the input."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # The inputs may depend on one another. Differentiating in fresh views gives the partial derivatives only.
        views = [_narrow(inputs[0], -2, points)]
        views += [tensor.view_as(tensor) for tensor in inputs[1:]]
        if not create_graph:
            views = [view if is_needed else view.detach() for view, is_needed in zip(views, needs_grad)]
        x, vectors, per_input, weights = views
        sums = weighted_sum(x, vectors, per_input, weights, profile)

    indices = [index for index, is_needed in enumerate(needs_grad) if is_needed]
    variables = [views[index] for index in indices]
    tile_grad = _narrow(grad, -1, points)
    tile_gradients = torch.autograd.grad(sums, variables, tile_grad, create_graph=create_graph)
    return dict(zip(indices, tile_gradients))
