"""Check that a deep GP passes on samples of its layers, and not their means.

A draw puts a sampled function in the place of each layer. A `forward` that asks that layer for its mean gets the sample
too, so the draws would not follow the model.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..utils.modules import floating_like, replicate
from .inputs import unit_cube_points
from .prediction import on_device


class _LayerCall(NamedTuple):
    """The shift of the mean and the variance that one call of a layer gave, as leaves of the autograd graph."""

    shift: Tensor
    variance: Tensor


class _RecordingStrategy(nn.Module):
    """Stands in for the strategies of all layers, and lets autograd tell which of their moments reach the output."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[_LayerCall] = []

    def forward(self, x: Tensor, **options: Any) -> MultivariateNormal:
        call = _LayerCall(shift=x.new_zeros(()).requires_grad_(), variance=x.new_ones(()).requires_grad_())
        self.calls.append(call)
        mean = x.mean(-1) + call.shift
        return MultivariateNormal(mean, DiagLinearOperator(call.variance.expand_as(mean)))


def require_sampled_layers(model: nn.Module, layers: list[Any], candidates: list[int]) -> None:
    """Refuse a deep GP whose output depends on a layer's mean but not on its variance.

    Args:
        model: The deep GP, which is not changed.
        layers: Its layers.
        candidates: Numbers of input columns, of which the model takes at least one.
    """
    for num_inputs in candidates:
        passes_on_mean = None
        with suppress(Exception):  # The user's `forward` may reject a number of columns with any error.
            passes_on_mean = _passes_on_a_mean(model, layers, num_inputs)
        if passes_on_mean:
            raise UnsupportedError(
                f"{type(model).__name__}.forward uses the mean of a layer and ignores its variance, whereas a draw "
                "would use a sample of that layer. Pass on the layer's output itself, or its rsample(). Or draw from "
                "the last layer alone, and give those draws the mean as their input."
            )
        if passes_on_mean is not None:
            return


@torch.enable_grad()
def _passes_on_a_mean(model: nn.Module, layers: list[Any], num_inputs: int) -> bool:
    """Whether the output of `model` depends on the mean that some call of a layer gave, but not on its variance."""
    recorder = _RecordingStrategy()
    swaps = {id(layer.variational_strategy): recorder for layer in layers}
    network = replicate(model, Tensor.detach, swaps)
    x = unit_cube_points(num_inputs, like=floating_like(model))
    with on_device(x):
        output = network(x)
    values = output.mean + output.variance if isinstance(output, MultivariateNormal) else output

    for call in recorder.calls:
        mean_gradient, variance_gradient = torch.autograd.grad(values.sum(), call, retain_graph=True, allow_unused=True)
        if mean_gradient is not None and variance_gradient is None:
            return True
    return False
