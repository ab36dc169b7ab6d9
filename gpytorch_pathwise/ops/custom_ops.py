"""The weighted sum and its gradient in `x`, registered as torch custom operators.

`torch.compile` and other tracers treat a custom operator as opaque. So the sum keeps its speed and its bounded memory
in a traced graph.
"""

from typing import Any

import torch
from torch import Tensor

from ..utils.precision import full_precision
from . import backends
from .profiles import Profile

# An operator cannot take a `Profile`, so it takes the three fields. This envelope stands for cosines.
_NO_ENVELOPE = ""

# The schemas are written out, since torch 2.6 cannot infer them from `list[...]`.
_PROFILE_SCHEMA = "str envelope, float[] coefficients, int power"
_SUM_SCHEMA = f"(Tensor x, Tensor vectors, Tensor per_input, Tensor weights, {_PROFILE_SCHEMA}) -> Tensor"
_GRADIENT_SCHEMA = f"(Tensor grad, Tensor[] inputs, {_PROFILE_SCHEMA}) -> Tensor"


def weighted_sum(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None) -> Tensor:
    """The weighted sums `(..., C, N)` as one operator, which is differentiable in `x` only."""
    if profile is None:
        return _sum_operator(x, vectors, per_input, weights, _NO_ENVELOPE, [], 0)
    coefficients = [float(coefficient) for coefficient in profile.coefficients]
    return _sum_operator(x, vectors, per_input, weights, profile.envelope, coefficients, profile.power)


def _profile_from_fields(envelope: str, coefficients: list[float], power: int) -> Profile | None:
    if envelope == _NO_ENVELOPE:
        return None
    return Profile(envelope, tuple(coefficients), power)


@torch.library.custom_op("gpytorch_pathwise::weighted_sum", mutates_args=(), schema=_SUM_SCHEMA)
def _sum_operator(
    x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, envelope: str, coefficients: list[float], power: int
) -> Tensor:
    profile = _profile_from_fields(envelope, coefficients, power)
    with full_precision(x):
        return backends.values(x, vectors, per_input, weights, profile).contiguous()


@torch.library.custom_op("gpytorch_pathwise::weighted_sum_gradient", mutates_args=(), schema=_GRADIENT_SCHEMA)
def _gradient_operator(
    grad: Tensor, inputs: list[Tensor], envelope: str, coefficients: list[float], power: int
) -> Tensor:
    x, vectors, per_input, weights = inputs
    profile = _profile_from_fields(envelope, coefficients, power)
    with full_precision(grad):
        return backends.gradient(x, vectors, per_input, weights, profile, grad).contiguous()


@_sum_operator.register_fake
def _fake_sum(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, *profile_fields: Any) -> Tensor:
    batch_shapes = [tensor.shape[:-2] for tensor in (x, vectors, per_input, weights)]
    batch_shape = torch.broadcast_shapes(*batch_shapes)
    return x.new_empty(*batch_shape, weights.shape[-2], x.shape[-2])


@_gradient_operator.register_fake
def _fake_gradient(grad: Tensor, inputs: list[Tensor], *profile_fields: Any) -> Tensor:
    x = inputs[0]
    return x.new_empty(x.shape)


def _setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    x, vectors, per_input, weights, *profile_fields = inputs
    ctx.save_for_backward(x, vectors, per_input, weights)
    ctx.profile_fields = profile_fields


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    grad_x = _gradient_operator(grad, list(ctx.saved_tensors), *ctx.profile_fields)
    return grad_x, None, None, None, None, None, None


_sum_operator.register_autograd(_backward, setup_context=_setup_context)
