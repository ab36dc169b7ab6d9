"""The entry points of the operators. Each call takes the route that autograd and any active tracer can follow."""

from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ..utils import private
from ..utils.memory import MAX_SAVED_TILES
from ..utils.precision import full_precision
from . import backends, cpu, custom_ops, jit, plain
from .profiles import Profile


def cosine_sum(x: Tensor, frequencies: Tensor, origin: Tensor, weights: Tensor) -> Tensor:
    """`sum_j a_j cos(t_j) + b_j sin(t_j)` with `t = (x - origin) @ frequencies`, for each row `(a, b)` of `weights`.

    Leading dimensions broadcast. Along those in which only `weights` vary, the work is shared. Memory beyond the
    result is bounded, also in the backward pass.

    Args:
        x: The points, `(..., N, d)`.
        frequencies: `(..., d, M)`.
        origin: The point from which phases are measured, `(..., 1, d)`.
        weights: `C` sets of weights, each with the cosines first and the sines second, `(..., C, 2 M)`.

    Returns:
        The sums, `(..., C, N)`.
    """
    return _weighted_sum(x, frequencies, origin, weights, None)


def radial_sum(x: Tensor, centres: Tensor, inverse_lengthscales: Tensor, weights: Tensor, profile: Profile) -> Tensor:
    """`sum_j w_j profile(|(x - centre_j) * inverse_lengthscales| ** 2)` for each row `w` of `weights`.

    Broadcasting and memory are as for `cosine_sum`.

    Args:
        x: The points, `(..., N, d)`.
        centres: `(..., d, M)`.
        inverse_lengthscales: `(..., 1, d)`.
        weights: `C` sets of weights, `(..., C, M)`.
        profile: The kernel as a function of the squared distance.

    Returns:
        The sums, `(..., C, N)`.
    """
    return _weighted_sum(x, centres, inverse_lengthscales, weights, profile)


def radial_matrix(x: Tensor, centres: Tensor, inverse_lengthscales: Tensor, profile: Profile) -> Tensor:
    """The kernel matrix `(..., N, M)` between the points and the centres. The arguments are as for `radial_sum`."""
    backend = _matrix_backend(x, centres, inverse_lengthscales, profile)
    return backend.basis(x, centres, inverse_lengthscales, profile)


def matrix_is_fused(x: Tensor, centres: Tensor, inverse_lengthscales: Tensor, profile: Profile) -> bool:
    """Whether `radial_matrix` runs outside autograd and takes no memory beyond its result."""
    return _matrix_backend(x, centres, inverse_lengthscales, profile) is not plain


def prepare(like: Tensor) -> None:
    """Load the compiled loops for tensors like `like` now, without waiting until enough work has been done."""
    if like.is_cpu:
        jit.load_if_worthwhile(like.dtype)


def _needs_grad(*tensors: Tensor) -> bool:
    """Whether autograd would record an operation on these tensors."""
    if not torch.is_grad_enabled():
        return False
    return any([tensor.requires_grad for tensor in tensors])  # noqa: C419  (A list is faster than a generator.)


def _matrix_backend(x: Tensor, centres: Tensor, inverse_lengthscales: Tensor, profile: Profile) -> ModuleType:
    """The backend for `radial_matrix`. Only the plain backend can differentiate a matrix."""
    if private.transforms_active() or _needs_grad(x, centres, inverse_lengthscales):
        return plain
    return backends.choose(profile, x, centres, inverse_lengthscales)


def _weighted_sum(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None) -> Tensor:
    """The weighted sums `(..., C, N)`.

    If `profile` is None, `vectors` and `per_input` are the frequencies and the origin of cosines. Otherwise they are
    the centres and the inverse lengthscales of a radial kernel. `plain.py` gives their shapes.
    """
    inputs = (x, vectors, per_input, weights)
    if private.transforms_active():
        return _sum_under_transforms(*inputs, profile)

    grad_enabled = torch.is_grad_enabled()
    if grad_enabled and (vectors.requires_grad or per_input.requires_grad or weights.requires_grad):
        tiles = plain.point_tiles(*inputs, profile)
        if len(tiles) <= MAX_SAVED_TILES:
            return plain.weighted_sum(*inputs, profile)
        return _WeightedSum.apply(*inputs, profile)

    if private.operations_are_watched() and backends.can_be_fused(profile, *inputs):
        return custom_ops.weighted_sum(*inputs, profile)
    if grad_enabled and x.requires_grad:
        return _WeightedSum.apply(*inputs, profile)
    return backends.values(*inputs, profile)


def _sum_under_transforms(
    x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None
) -> Tensor:
    """The route under `torch.compile`, export and `torch.func`."""
    if private.custom_operators_allowed() and not _needs_grad(vectors, per_input, weights):
        return custom_ops.weighted_sum(x, vectors, per_input, weights, profile)
    if private.shapes_are_traced():  # A loop over tiles would fix the number of points in the graph.
        return plain.weighted_sum(x, vectors, per_input, weights, profile)

    tiles = plain.point_tiles(x, vectors, per_input, weights, profile)
    points_per_tile = max(tiles[0].stop, 1)
    x_tiles = x.split(points_per_tile, -2)
    sums = [plain.weighted_sum(x_tile, vectors, per_input, weights, profile) for x_tile in x_tiles]
    return torch.cat(sums, -1)


class _WeightedSum(torch.autograd.Function):
    """The weighted sum, with a backward pass that needs no stored basis functions.

    Beyond the inputs, the forward pass keeps at most one gradient for each point.
    """

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None
    ) -> Tensor:
        inputs = (x, vectors, per_input, weights)
        ctx.save_for_backward(*inputs)
        ctx.profile = profile
        ctx.point_gradients = None
        x_needs_grad = ctx.needs_input_grad[0]
        if x_needs_grad and backends.choose(profile, *inputs) is cpu:
            sums, ctx.point_gradients = cpu.values_and_gradient(*inputs, profile)
        else:
            sums = backends.values(*inputs, profile)
        return sums.detach()  # The sums may be a view, which autograd would treat specially.

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        x, vectors, per_input, weights = inputs
        needs_grad = ctx.needs_input_grad[: len(inputs)]
        # The fused backends give only a first derivative, only in `x`, and only for one `grad` at a time.
        needs_plain = torch.is_grad_enabled() or any(needs_grad[1:]) or private.is_batched_gradient(grad)

        if ctx.point_gradients is not None and not needs_plain:
            grad_x = (grad.mT * ctx.point_gradients).sum_to_size(x.shape)
            return grad_x, None, None, None, None

        with full_precision(grad):
            if needs_plain or private.transforms_active():
                gradients = plain.gradients(inputs, ctx.profile, grad, needs_grad)
                return *gradients, None
            grad_x = backends.gradient(x, vectors, per_input, weights, ctx.profile, grad)
            return grad_x, None, None, None, None
