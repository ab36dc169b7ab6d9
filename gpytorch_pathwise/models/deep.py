"""Deep GPs: the user's own `forward`, with a drawn function in place of each layer."""

import threading
from contextlib import suppress
from functools import cache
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
from ..maps import Scalar
from ..paths import Paths
from ..utils import private
from ..utils.modules import replicate
from .description import Composite, Process, Reading
from .variational import read_variational

# GPyTorch's settings are global, so one thread at a time may change them.
SETTINGS_LOCK = threading.RLock()


class _Certain:
    """Makes a normal distribution return its mean for every sample."""

    mean: Tensor

    def rsample(self, sample_shape: Any = (), base_samples: Tensor | None = None) -> Tensor:
        return self.mean.expand(*sample_shape, *self.mean.shape)


class _Value(_Certain, MultivariateNormal):
    pass


class _Values(_Certain, MultitaskMultivariateNormal):
    pass


class _Drawn(DeepGPLayer):
    """A layer as a function. It takes over where a subclass would call `DeepGPLayer.__call__`.

    The network sees one sample whose rows hold the points of the first draw, then of the second, and so on.
    """

    draws: Paths

    def __call__(self, inputs: Any, are_samples: bool = False) -> MultivariateNormal:
        x = inputs.mean if isinstance(inputs, MultivariateNormal) else inputs
        x = x.unsqueeze(0) if x.dim() == 2 else x
        count = self.draws.sample_shape.numel()
        values = self.draws._evaluate(x.unflatten(-2, (count, x.shape[-2] // max(count, 1))).movedim(-3, 0), True)
        if self.output_dims is None:
            values = values.movedim(0, -2).flatten(-2)
            return _Value(values, DiagLinearOperator(torch.zeros_like(values)))
        values = values.movedim(0, -3).flatten(-3, -2)
        return _Values(values, DiagLinearOperator(torch.zeros_like(values).flatten(-2)))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _blank_layer, (type(self).__mro__[1],), self.__getstate__()


@cache
def _drawn_class(cls: type) -> type:
    return type(cls.__name__, (cls, _Drawn), {})


def _blank_layer(cls: type) -> Any:
    return object.__new__(_drawn_class(cls))


class DeepPaths(Paths):
    """Whole functions drawn from a `DeepGP`."""

    def __init__(self, network: nn.Module, like: Tensor, sample_shape: torch.Size, widths: list[int]) -> None:
        super().__init__(like, sample_shape, (), torch.Size(), None)
        self.network = network
        for width in widths:  # nothing records which layer comes first, or what precedes it
            with suppress(RuntimeError, ValueError, IndexError), torch.no_grad():
                values = self._evaluate(like.new_zeros(2, width), False)
                self.widths, self.num_outputs = (width,), values.shape[-1] if values.dim() > 2 else None
                return
        raise UnsupportedError(
            f"{type(network).__name__}.forward takes none of the input widths {widths}. Pass num_inputs=, and "
            "have it take one tensor and return one layer's output."
        )

    @property
    def layers(self) -> list[Paths]:
        """The draws of each layer, in the order in which the model defines them."""
        return [module.draws for module in self.network.modules() if isinstance(module, _Drawn)]

    def _evaluate(self, x: Tensor, paired: bool) -> Tensor:
        x = x if paired else x.expand(self.sample_shape.numel(), *x.shape)
        if not x.numel():
            return x[..., 0] if self.num_outputs is None else x[..., :1].expand(*x.shape[:-1], self.num_outputs)
        with SETTINGS_LOCK, settings.num_likelihood_samples(1):
            result = self.network(x.flatten(0, -2).clone())
        values = result.mean if isinstance(result, MultivariateNormal) else result
        return values[0].unflatten(0, x.shape[:-1])


def read_layer(layer: Any, reading: Reading) -> Process:
    """The process of one layer, with outputs as `DeepGPLayer` arranges them."""
    if isinstance(layer, DSPPLayer):
        raise UnsupportedError("A DSPP layer predicts by quadrature, not by a function. Use a DeepGPLayer.")
    process = read_variational(layer, reading, outputs=layer.output_dims)
    return process if process.layout.outputs else process.wrapped(Scalar())


def read_deep(model: Any, reading: Reading) -> Composite:
    """One process for each layer, joined by the model's `forward`."""
    layers = [module for module in model.modules() if isinstance(module, GP) and module is not model]
    if not layers or not all(isinstance(layer, DeepGPLayer) for layer in layers):
        raise UnsupportedError(f"Every GP inside {type(model).__name__} must be a DeepGPLayer, and there must be one.")
    declared = [getattr(m, "input_dims", getattr(m, "in_features", None)) for m in model.modules()]
    widths = [reading.num_inputs] if reading.num_inputs else [w for w in dict.fromkeys(declared) if w]

    def join(parts: list[Paths], sample_shape: torch.Size) -> Paths:
        spare = [getattr(model, "likelihood", None), *(layer.variational_strategy for layer in layers)]
        network = replicate(model, swaps={id(module): None for module in spare})
        for layer, draws in zip([m for m in network.modules() if isinstance(m, DeepGPLayer)], parts):
            kind: Any = type(layer)
            layer.__class__ = _drawn_class(kind)
            layer.draws = draws
            private.drop_children(layer, ("variational_strategy",))
        return DeepPaths(network, parts[0].like, sample_shape, widths)

    return Composite([read_layer(layer, reading) for layer in layers], join, affine=False)
