"""The operators in plain torch: the reference, and the route for second derivatives, export and other devices.

Both operators weigh basis functions that are given by `vectors` `(..., d, M)` and `per_input` `(..., 1, d)`:

- cosines, if `profile` is None: the frequencies, and the origin from which phases are measured;
- a radial kernel: the centres, and the inverse length scales.

Leading dimensions broadcast, those of `x` `(..., N, d)` and of `weights` `(..., C, F)` included.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..utils import private
from ..utils.linalg import broadcast_shapes
from ..utils.memory import slices, tile_entries
from ..utils.precision import FullPrecision
from .profiles import FAR_AWAY, Profile

_MOST_PASSES = 16  # over the distances, when they are summed from differences
_FEW_INPUTS = 8  # roughly where, on a CPU, differences in float32 become slower than a product in float64
_MANY_INPUTS = 64  # from here on, passes over the inputs cost about as much as those over the distances


def finite(x: Tensor) -> Tensor:
    """`x` with `FAR_AWAY` in place of infinity."""
    return x.nan_to_num(math.nan, FAR_AWAY[x.dtype], -FAR_AWAY[x.dtype])


def distance_factors(x: Tensor, centres: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Matrices whose product is the expanded square `|a|^2 - 2 a.b + |b|^2`. It cancels, so it is centred."""
    origin = centres.detach().mean(-1, keepdim=True)
    a, b = (x - origin.mT) * scale, (centres - origin) * scale.mT
    a_squared, b_squared = a.square().sum(-1, keepdim=True), b.square().sum(-2, keepdim=True)
    left = torch.cat([a, a_squared, torch.ones_like(a_squared)], -1)
    return left, torch.cat([-2 * b, torch.ones_like(b_squared), b_squared], -2)


def _by_products(x: Tensor, has_kink: bool) -> bool:
    """Whether distances come from the expanded square. That needs float64, at which most GPUs are slow."""
    if x.dtype == torch.float64:
        return x.shape[-1] > 2 and not has_kink
    return x.shape[-1] > _FEW_INPUTS and not has_kink and x.is_cpu and not private.transforms_active()


class _WideDistances(torch.autograd.Function):
    """The expanded square of wide inputs, such as image patches, which autograd would copy a dozen times."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, centres: Tensor, scale: Tensor) -> Tensor:
        ctx.save_for_backward(x, centres, scale)
        origin, weights = centres.double().mean(-1, keepdim=True), scale.double().square().mT
        a, b = finite(x).double() - origin.mT, centres - origin
        products = a @ (-2 * weights * b)
        return (products + a.square_() @ weights + weights.mT @ b.square()).to(x.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, centres, scale = ctx.saved_tensors
        origin = centres.detach().mean(-1, keepdim=True)
        a, b = finite(x) - origin.mT, centres - origin
        with FullPrecision(grad):  # the sums of grad * (x - centre) over the centres, and of its negative over x
            of_a = torch.addcmul(grad @ -b.mT, a, grad.sum(-1, keepdim=True))
            of_b = torch.addcmul(a.mT @ -grad, b, grad.sum(-2, keepdim=True))
        of_scale = (a * of_a).sum(-2, keepdim=True) + (b * of_b).sum(-1, keepdim=True).mT
        return of_a * (2 * scale.square()), of_b * (2 * scale.square().mT), of_scale * (2 * scale)


def squared_distances(x: Tensor, centres: Tensor, scale: Tensor, has_kink: bool = False) -> Tensor:
    """`|(x - centre) * scale| ** 2`, `(..., N, M)`. Differences keep the digits that float32 or a kink cannot spare."""
    width, by_products = x.shape[-1], _by_products(x, has_kink)
    if by_products and width >= _MANY_INPUTS and not private.transforms_active():
        return _WideDistances.apply(x, centres, scale)
    x = finite(x)
    if by_products:
        left, right = distance_factors(x.double(), centres.double(), scale.double())
        return (left @ right).to(x.dtype)
    step, squares = -(-width // _MOST_PASSES), None
    for a, b, c in zip(x.split(step, -1), centres.split(step, -2), scale.split(step, -1)):
        part = ((a - b) * c).square() if step == 1 else _summed_squares(a, b, c)
        squares = part if squares is None else squares + part
    assert squares is not None
    return squares


def _summed_squares(x: Tensor, centres: Tensor, scale: Tensor) -> Tensor:
    return ((x.unsqueeze(-1) - centres.unsqueeze(-3)) * scale.unsqueeze(-1)).square().sum(-2)


def basis(x: Tensor, vectors: Tensor, per_input: Tensor, profile: Profile | None) -> Tensor:
    """The basis functions, `(..., N, F)`. Cosines are followed by their sines, so that `F` is `2 M`."""
    if profile is None:
        phases = (x - per_input) @ vectors
        return torch.cat([phases.cos(), phases.sin()], -1)
    return profile.evaluate(squared_distances(x, vectors, per_input, profile.has_kink))


def weigh(functions: Tensor, weights: Tensor) -> Tensor:
    """`weights @ functions.mT`, `(..., C, N)`. Unlike `matmul`, `einsum` makes no copies of what it broadcasts."""
    rank = max(functions.dim(), weights.dim())
    functions, weights = (t.reshape(*(1,) * (rank - t.dim()), *t.shape) for t in (functions, weights))
    return torch.einsum("...cf,...nf->...cn", weights, functions)


def weighted_sum(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None) -> Tensor:
    """The weighted sums `(..., C, N)`, all at once."""
    return weigh(basis(x, vectors, per_input, profile), weights)


def point_tiles(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None) -> list[slice]:
    """Slices of the points, for each of which the basis functions take bounded memory."""
    batch = broadcast_shapes(x.shape[:-2], vectors.shape[:-2], per_input.shape[:-2]).numel()
    holds_no_differences = x.is_cpu and _by_products(x, profile is not None and profile.has_kink)
    depth = 1 if holds_no_differences else -(-x.shape[-1] // _MOST_PASSES)
    per_point = max(batch * weights.shape[-1] * depth, 1)
    entries = tile_entries(x.device)
    # A matrix product needs some rows to be efficient, even if its tile then leaves the cache.
    return slices(x.shape[-2], max(entries // per_point, min(64, 16 * entries // per_point)))


def values(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None) -> Tensor:
    """`weighted_sum`, tile by tile, outside autograd."""
    result = None
    for rows in (tiles := point_tiles(x, vectors, per_input, weights, profile)):
        part = weighted_sum(x.narrow(-2, rows.start, rows.stop - rows.start), vectors, per_input, weights, profile)
        if len(tiles) == 1:
            return part
        result = part.new_empty(*part.shape[:-1], x.shape[-2]) if result is None else result
        result.narrow(-1, rows.start, part.shape[-1]).copy_(part)
    assert result is not None
    return result


def gradient(
    x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None, grad: Tensor
) -> Tensor:
    """The gradient of `(values * grad).sum()` in `x`, outside autograd."""
    with private.autograd_inside_operator(), torch.no_grad():
        inputs = [x.detach().requires_grad_(), vectors, per_input, weights]
        found = gradients(inputs, profile, grad, (True, False, False, False))[0]
    assert found is not None
    return found


def gradients(
    inputs: Sequence[Tensor], profile: Profile | None, grad: Tensor, wanted: Sequence[bool]
) -> list[Tensor | None]:
    """The gradients of `(weighted_sum(*inputs) * grad).sum()` that are `wanted`, from recomputed tiles.

    In grad mode they can be differentiated again.
    """
    again, totals = torch.is_grad_enabled(), dict[int, Tensor]()
    indices, of_x = [i for i, needed in enumerate(wanted) if needed], []
    for rows in point_tiles(inputs[0], inputs[1], inputs[2], inputs[3], profile):
        with torch.enable_grad():
            # Fresh views, since the inputs may depend on one another and only their own shares are wanted.
            tile = [inputs[0].narrow(-2, rows.start, rows.stop - rows.start), *(t.view_as(t) for t in inputs[1:])]
            tile = [t if needed else t.detach() if not again else t for t, needed in zip(tile, wanted)]
            part = weighted_sum(tile[0], tile[1], tile[2], tile[3], profile)
        share = grad.narrow(-1, rows.start, rows.stop - rows.start)
        for i, found in zip(indices, torch.autograd.grad(part, [tile[i] for i in indices], share, create_graph=again)):
            if i == 0:
                of_x.append(found)
            else:
                totals[i] = totals[i] + found if i in totals else found
    return [torch.cat(of_x, -2) if of_x else None, totals.get(1), totals.get(2), totals.get(3)]
