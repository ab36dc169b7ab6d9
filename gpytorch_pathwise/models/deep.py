"""Deep GPs: the user's own `forward`, with a drawn function in place of each layer."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.models import GP
from gpytorch.models.deep_gps import DeepGPLayer
from gpytorch.models.deep_gps.dspp import DSPPLayer
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..paths import Paths
from ..utils import private
from ..utils.modules import replicate
from ..utils.random import GLOBAL_STATE
from .description import Composite, Description, GaussianProcess, ReadOptions
from .tracing import accepted_num_inputs
from .variational import read_variational


def _the_mean(self: MultivariateNormal, sample_shape: Any = (), base_samples: Tensor | None = None) -> Tensor:
    return self.mean.expand(*sample_shape, *self.mean.shape)


class _Value(MultivariateNormal):
    """A normal distribution whose every sample is its mean."""

    rsample = _the_mean


class _Values(MultitaskMultivariateNormal):
    rsample = _the_mean

    @property
    def mean(self) -> Tensor:  # GPyTorch's own calls super() in a way that torch.compile cannot follow
        return self.loc.unflatten(-1, (-1, self.num_tasks))


class _Drawn(DeepGPLayer):
    """A layer as a function. It is mixed into the class of the layer's copy, in place of `DeepGPLayer.__call__`.

    Replacing the whole layer would lose the user's own `__call__`, which is where skip connections are written.
    The network sees one sample whose rows hold the points of the first draw, then of the second, and so on.
    """

    draws: Paths

    def __call__(self, inputs: Any, are_samples: bool = False) -> MultivariateNormal:
        x = inputs.mean if isinstance(inputs, MultivariateNormal) else inputs
        x = x.unsqueeze(0) if x.dim() == 2 else x
        count = self.draws.sample_shape.numel()
        values = self.draws.evaluate_flat(x.unflatten(-2, (count, x.shape[-2] // max(count, 1))).movedim(-3, 0), True)
        if self.output_dims is None:
            values = values.movedim(0, -2).flatten(-2)
            return _Value(values, DiagLinearOperator(torch.zeros_like(values)))
        values = values.movedim(0, -3).flatten(-3, -2)
        return _Values(values, DiagLinearOperator(torch.zeros_like(values).flatten(-2)))


class DeepPaths(Paths, tag="deep paths"):
    """Whole functions drawn from a `DeepGP`. It takes one of the `candidates` as its number of input columns."""

    def __init__(self, network: nn.Module, first: Paths, candidates: list[int]) -> None:
        super().__init__(first.like, first.sample_shape, (), torch.Size(), None)
        self.network = network

        def accepts(count: int) -> bool:
            values = self.evaluate_flat(self.like.new_zeros(2, count), False)
            self.num_inputs, self.num_outputs = (count,), values.shape[-1] if values.dim() > 2 else None
            return True

        if accepted_num_inputs(accepts, candidates) is None:
            raise UnsupportedError(
                f"{type(network).__name__}.forward takes none of {candidates} input columns. Pass num_inputs=, and "
                "have it take one tensor and return one layer's output."
            )

    @property
    def layers(self) -> list[Paths]:
        """The draws of each layer, in the order in which the model defines them."""
        return [module.draws for module in self.network.modules() if isinstance(module, _Drawn)]

    def evaluate_flat(self, x: Tensor, paired: bool) -> Tensor:
        x = x if paired else x.expand(self.sample_shape.numel(), *x.shape)
        if not x.numel():
            return x[..., 0] if self.num_outputs is None else x[..., :1].expand(*x.shape[:-1], self.num_outputs)
        with nullcontext() if torch.compiler.is_compiling() else GLOBAL_STATE, settings.num_likelihood_samples(1):
            result = self.network(x.flatten(0, -2).clone())
        values = result.mean if isinstance(result, MultivariateNormal) else result
        return values[0].unflatten(0, x.shape[:-1])


def read_layer(layer: Any, options: ReadOptions) -> GaussianProcess:
    """The process of one layer, with outputs as `DeepGPLayer` arranges them."""
    if isinstance(layer, DSPPLayer):
        raise UnsupportedError("A DSPP layer predicts by quadrature, not by a function. Use a DeepGPLayer.")
    return read_variational(layer, options, outputs=layer.output_dims)


def read_deep(model: Any, options: ReadOptions, read: Callable[[Any, ReadOptions], Description]) -> Composite:
    """One GP for each layer, as `read` describes it, joined by the model's `forward`."""
    layers = [module for module in model.modules() if isinstance(module, GP) and module is not model]
    if not layers or not all(isinstance(layer, DeepGPLayer) for layer in layers):
        raise UnsupportedError(f"Every GP inside {type(model).__name__} must be a DeepGPLayer, and there must be one.")
    declared = [getattr(m, "input_dims", getattr(m, "in_features", None)) for m in model.modules()]
    candidates = [options.num_inputs] if options.num_inputs else [count for count in dict.fromkeys(declared) if count]

    def join(parts: list[Paths]) -> Paths:
        spare = [getattr(model, "likelihood", None), *(layer.variational_strategy for layer in layers)]
        network = replicate(model, swaps=dict.fromkeys(map(id, spare)), mixins=dict.fromkeys(map(id, layers), _Drawn))
        for layer, draws in zip([module for module in network.modules() if isinstance(module, _Drawn)], parts):
            layer.draws = draws
            private.drop_children(layer, ("variational_strategy",))
        return DeepPaths(network, parts[0], candidates)

    return Composite([read(layer, options) for layer in layers], join, affine=False)
