"""The operators' public faces: choose a version, and tell autograd and the compiler about it."""

from typing import Any

import torch
from torch import Tensor

from ..utils import private
from ..utils.precision import FullPrecision
from . import cpu, cuda, jit, plain
from .profiles import FAR_AWAY, Profile


def cosine_sum(x: Tensor, frequencies: Tensor, origin: Tensor, weights: Tensor) -> Tensor:
    """`sum_j a_j cos(t_j) + b_j sin(t_j)` with `t = (x - origin) @ frequencies`, for each row `(a, b)` of `weights`.

    Maps `x` `(..., N, d)`, `frequencies` `(..., d, M)`, `origin` `(..., 1, d)` and `weights` `(..., C, 2 M)` to
    `(..., C, N)`. Leading dimensions broadcast. Along those in which only `weights` vary, the work is shared.
    Memory beyond the result is bounded, also in the backward pass.
    """
    return _weighted_sum(x, frequencies, origin, weights, None)


def radial_sum(x: Tensor, centres: Tensor, inverse_lengthscales: Tensor, weights: Tensor, profile: Profile) -> Tensor:
    """`sum_j w_j profile(|(x - centre_j) * inverse_lengthscales| ** 2)` for each row `w` of `weights`.

    The shapes are as for `cosine_sum`, with `centres` `(..., d, M)` and `weights` `(..., C, M)`.
    """
    return _weighted_sum(x, centres, inverse_lengthscales, weights, profile)


def radial_matrix(x: Tensor, centres: Tensor, inverse_lengthscales: Tensor, profile: Profile) -> Tensor:
    """The kernel matrix `(..., N, M)` that `radial_sum` weighs."""
    inputs = (x, centres, inverse_lengthscales)
    return _matrix_version(profile, *inputs).basis(*inputs, profile)


def matrix_is_fused(x: Tensor, centres: Tensor, inverse_lengthscales: Tensor, profile: Profile) -> bool:
    """Whether `radial_matrix` is outside autograd and takes no memory beyond its result."""
    return _matrix_version(profile, x, centres, inverse_lengthscales) is not plain


def _matrix_version(profile: Profile, *inputs: Tensor) -> Any:
    return plain if private.transforms_active() or _tracked(*inputs) else _version(profile, *inputs)


def prepare(like: Tensor) -> None:
    """Load the compiled loops for tensors like `like` now, and not once they have shown to be worth it."""
    if like.is_cpu:
        jit.ready(like.dtype)


def _tracked(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any([tensor.requires_grad for tensor in tensors])  # noqa: C419  (it is faster)


def _can_be_fused(profile: Profile | None, x: Tensor, *others: Tensor) -> bool:
    """Whether a fused version knows this profile, and can read these tensors' memory."""
    dtype, is_cpu = x.dtype, x.is_cpu
    for tensor in (x, *others):
        if type(tensor) not in _ORDINARY or tensor.is_cpu != is_cpu or tensor.dtype != dtype or not tensor.numel():
            return False
    return dtype in FAR_AWAY and not (profile and profile.envelope == "compact") and (is_cpu or cuda.serves(x))


def _version(profile: Profile | None, x: Tensor, vectors: Tensor, *others: Tensor) -> Any:
    """The module of a fused version if one is ready and would not hide its work from a tracer, else `plain`."""
    if private.operations_are_watched() or not _can_be_fused(profile, x, vectors, *others):
        return plain
    if cuda.serves(x):
        return cuda
    return cpu if jit.ready(x.dtype, x.numel() // x.shape[-1] * vectors.shape[-1]) else plain


_ORDINARY = (Tensor, torch.nn.Parameter)


def _values(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None) -> Tensor:
    return _version(profile, x, vectors, per_input, weights).values(x, vectors, per_input, weights, profile)


def _weighted_sum(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None) -> Tensor:
    inputs = (x, vectors, per_input, weights)
    if private.transforms_active():
        return _under_transforms(inputs, profile)
    if private.operations_are_watched() and _can_be_fused(profile, *inputs) and not _tracked(*inputs[1:]):
        return _as_one_operator(inputs, profile)
    if not _tracked(*inputs):
        return _values(*inputs, profile)
    if _tracked(vectors, per_input, weights) and len(plain.point_tiles(*inputs, profile)) <= 4:
        return plain.weighted_sum(*inputs, profile)  # small enough for autograd to keep
    return _WeightedSum.apply(*inputs, profile)


def _under_transforms(inputs: tuple[Tensor, Tensor, Tensor, Tensor], profile: Profile | None) -> Tensor:
    """The route under `torch.compile`, export and `torch.func`."""
    if private.custom_operators_allowed() and not _tracked(*inputs[1:]):
        return _as_one_operator(inputs, profile)
    if private.shapes_are_traced():
        return plain.weighted_sum(*inputs, profile)
    tiles = inputs[0].split(max(plain.point_tiles(*inputs, profile)[0].stop, 1), -2)
    return torch.cat([plain.weighted_sum(tile, *inputs[1:], profile) for tile in tiles], -1)


class _WeightedSum(torch.autograd.Function):
    """Keeps no basis functions for the backward pass: at most one gradient for each point."""

    @staticmethod
    def forward(ctx: Any, *args: Any) -> Tensor:
        *inputs, profile = args
        ctx.save_for_backward(*inputs)
        ctx.profile, ctx.gradient = profile, None
        if not (ctx.needs_input_grad[0] and _version(profile, *inputs) is cpu):
            return _values(*args).detach()  # not a view, which autograd would treat apart
        values, ctx.gradient = cpu.values_and_gradient(*args)
        return values.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs, wanted = ctx.saved_tensors, ctx.needs_input_grad[:4]
        plain_only = torch.is_grad_enabled() or any(wanted[1:]) or private.is_batched(grad)
        if ctx.gradient is not None and not plain_only:
            return (grad.mT * ctx.gradient).sum_to_size(inputs[0].shape), None, None, None, None
        with FullPrecision(grad):
            if plain_only or private.transforms_active():
                return *plain.gradients(inputs, ctx.profile, grad, wanted), None
            return _version(ctx.profile, *inputs, grad).gradient(*inputs, ctx.profile, grad), None, None, None, None


# To `torch.compile` and other tracers, the sum and its gradient in x are opaque operators.
# So they keep their speed and their flat memory there.


def _as_one_operator(inputs: tuple[Tensor, Tensor, Tensor, Tensor], profile: Profile | None) -> Tensor:
    envelope, coefficients, power = profile or ("", (), 0)
    return _compiled_sum(*inputs, envelope, [float(c) for c in coefficients], power)


def _profile(envelope: str, coefficients: list[float], power: int) -> Profile | None:
    return Profile(envelope, tuple(coefficients), power) if envelope else None


# Their schemas are written out, since torch 2.6 cannot infer them from `list[...]`.
_PROFILE = "str envelope, float[] coefficients, int power"
_SUM = f"(Tensor x, Tensor vectors, Tensor per_input, Tensor weights, {_PROFILE}) -> Tensor"
_GRADIENT = f"(Tensor grad, Tensor[] inputs, {_PROFILE}) -> Tensor"


@torch.library.custom_op("gpytorch_pathwise::weighted_sum", mutates_args=(), schema=_SUM)
def _compiled_sum(
    x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, envelope: str, coefficients: list[float], power: int
) -> Tensor:
    with FullPrecision(x):
        return _values(x, vectors, per_input, weights, _profile(envelope, coefficients, power)).contiguous()


@torch.library.custom_op("gpytorch_pathwise::weighted_sum_gradient", mutates_args=(), schema=_GRADIENT)
def _compiled_gradient(
    grad: Tensor, inputs: list[Tensor], envelope: str, coefficients: list[float], power: int
) -> Tensor:
    profile = _profile(envelope, coefficients, power)
    with FullPrecision(grad):
        return _version(profile, *inputs, grad).gradient(*inputs, profile, grad).contiguous()


@_compiled_sum.register_fake
def _shape_of_sum(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, *_: Any) -> Tensor:
    batch = torch.broadcast_shapes(*(tensor.shape[:-2] for tensor in (x, vectors, per_input, weights)))
    return x.new_empty(*batch, weights.shape[-2], x.shape[-2])


@_compiled_gradient.register_fake
def _shape_of_gradient(grad: Tensor, inputs: list[Tensor], *_: Any) -> Tensor:
    return inputs[0].new_empty(inputs[0].shape)


def _keep_inputs(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:4])
    ctx.profile = inputs[4:]


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    return _compiled_gradient(grad, list(ctx.saved_tensors), *ctx.profile), *(None,) * 6


_compiled_sum.register_autograd(_differentiate, setup_context=_keep_inputs)
