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
from ..utils.isolation import Isolated
from ..utils.modules import replicate
from .deep_check import require_sampled_layers
from .description import Composite, Description, GaussianProcess, ReadOptions
from .inputs import accepted_num_inputs
from .variational import read_variational


class _PointMass(MultivariateNormal):
    """A normal distribution whose every sample is its mean."""

    def rsample(self, sample_shape: Any = (), base_samples: Tensor | None = None) -> Tensor:
        return self.mean.expand(*sample_shape, *self.mean.shape)


class _MultitaskPointMass(MultitaskMultivariateNormal):
    """A multitask normal distribution whose every sample is its mean."""

    def rsample(self, sample_shape: Any = (), base_samples: Tensor | None = None) -> Tensor:
        return self.mean.expand(*sample_shape, *self.mean.shape)

    @property
    def mean(self) -> Tensor:
        # GPyTorch's own property calls super() in a way that torch.compile cannot follow.
        return self.loc.unflatten(-1, (-1, self.num_tasks))


class _DrawnLayer(DeepGPLayer):
    """A layer as a function. It is mixed into the class of the layer's copy, in place of `DeepGPLayer.__call__`.

    Replacing the whole layer would lose the user's own `__call__`, which is where skip connections are written.
    The network sees one sample whose rows hold the points of the first draw, then of the second, and so on.
    """

    draws: Paths

    def __call__(self, inputs: Any, are_samples: bool = False) -> MultivariateNormal:
        x = inputs.mean if isinstance(inputs, MultivariateNormal) else inputs
        if x.dim() == 2:
            x = x.unsqueeze(0)  # (1, S * N, d)
        num_draws = self.draws.sample_shape.numel()
        num_points = x.shape[-2] // max(num_draws, 1)
        x = x.unflatten(-2, (num_draws, num_points)).movedim(-3, 0)  # (S, 1, N, d)
        values = self.draws.evaluate_flat(x, paired=True)

        if self.output_dims is None:
            values = values.movedim(0, -2).flatten(-2)  # (1, S * N)
            return _PointMass(values, DiagLinearOperator(torch.zeros_like(values)))
        values = values.movedim(0, -3).flatten(-3, -2)  # (1, S * N, T)
        variances = torch.zeros_like(values).flatten(-2)
        return _MultitaskPointMass(values, DiagLinearOperator(variances))


def _drawn_layers(network: nn.Module) -> list[_DrawnLayer]:
    return [module for module in network.modules() if isinstance(module, _DrawnLayer)]


class DeepPaths(Paths, tag="deep paths"):
    """Whole functions drawn from a `DeepGP`.

    Args:
        network: A copy of the model whose layers evaluate draws.
        first_layer: The draws of the first layer, which give the dtype, the device and the sample shape.
        candidates: Numbers of input columns. The paths take the first number that the network accepts.
    """

    def __init__(self, network: nn.Module, first_layer: Paths, candidates: list[int]) -> None:
        super().__init__(
            first_layer.like, first_layer.sample_shape, num_inputs=(), batch_shape=torch.Size(), num_outputs=None
        )
        self.network = network
        if accepted_num_inputs(self._try_num_inputs, candidates) is None:
            raise UnsupportedError(
                f"{type(network).__name__}.forward takes none of {candidates} input columns. Pass num_inputs=, and "
                "have it take one tensor and return one layer's output."
            )

    def _try_num_inputs(self, num_inputs: int) -> bool:
        """Run the network on `num_inputs` columns. Unless that raises, keep the numbers of inputs and outputs."""
        values = self.evaluate_flat(self.like.new_zeros(2, num_inputs), paired=False)
        self.num_inputs = (num_inputs,)
        self.num_outputs = values.shape[-1] if values.dim() > 2 else None
        return True

    @property
    def layers(self) -> list[Paths]:
        """The draws of each layer, in the order in which the model defines them."""
        return [layer.draws for layer in _drawn_layers(self.network)]

    def evaluate_flat(self, x: Tensor, paired: bool) -> Tensor:
        if not paired:
            x = x.expand(self.sample_shape.numel(), *x.shape)  # (S, ..., N, d)
        if not x.numel():
            return self._empty_values(x)
        isolated = nullcontext() if torch.compiler.is_compiling() else Isolated()  # A graph holds no settings.
        with isolated, settings.num_likelihood_samples(1):
            output = self.network(x.flatten(0, -2).clone())
        values = output.mean if isinstance(output, MultivariateNormal) else output
        return values[0].unflatten(0, x.shape[:-1])

    def _empty_values(self, x: Tensor) -> Tensor:
        """The values at inputs `(S, ..., N, d)` that hold no points."""
        if self.num_outputs is None:
            return x[..., 0]
        return x[..., :1].expand(*x.shape[:-1], self.num_outputs)


def read_layer(layer: Any, options: ReadOptions) -> GaussianProcess:
    """Describe one layer, with its outputs arranged as `DeepGPLayer` arranges them."""
    if isinstance(layer, DSPPLayer):
        raise UnsupportedError("A DSPP layer predicts by quadrature, not by a function. Use a DeepGPLayer.")
    return read_variational(layer, options, num_outputs=layer.output_dims)


def read_deep(model: Any, options: ReadOptions, read: Callable[[Any, ReadOptions], Description]) -> Composite:
    """Describe a `DeepGP` as its layers, each described by `read`, joined by the model's `forward`."""
    layers = [module for module in model.modules() if isinstance(module, GP) and module is not model]
    if not layers or not all(isinstance(layer, DeepGPLayer) for layer in layers):
        raise UnsupportedError(f"Every GP inside {type(model).__name__} must be a DeepGPLayer, and there must be one.")
    candidates = [options.num_inputs] if options.num_inputs else _declared_input_sizes(model)

    def join(layer_draws: list[Paths]) -> Paths:
        network = _network_of_draws(model, layers, layer_draws)
        return DeepPaths(network, layer_draws[0], candidates)

    parts = [read(layer, options) for layer in layers]
    if options.originals is not None:
        require_sampled_layers(model, layers, candidates)
    return Composite(parts, join, affine=False)


def _declared_input_sizes(model: nn.Module) -> list[int]:
    """The distinct numbers of input columns that the model's GP layers and linear layers declare, in order."""
    sizes = []
    for module in model.modules():
        size = getattr(module, "input_dims", getattr(module, "in_features", None))
        if size and size not in sizes:
            sizes.append(size)
    return sizes


def _network_of_draws(model: nn.Module, layers: list[Any], layer_draws: list[Paths]) -> nn.Module:
    """A copy of `model` in which each layer evaluates its draws. It has no likelihood and no strategies."""
    unneeded = [layer.variational_strategy for layer in layers]
    unneeded.append(getattr(model, "likelihood", None))
    swaps = {id(module): None for module in unneeded}
    mixins: dict[int, type] = {id(layer): _DrawnLayer for layer in layers}
    network = replicate(model, swaps=swaps, mixins=mixins)
    for layer, draws in zip(_drawn_layers(network), layer_draws):
        layer.draws = draws
        private.drop_children(layer, ("variational_strategy",))
    return network
