"""A copy of a model with few observations, which predicts by the same code at a small cost."""

from collections.abc import Iterable
from typing import Any

import torch
from gpytorch.models import ExactGP
from torch import Tensor, nn

from ..utils import private
from ..utils.modules import is_instance, replicate
from . import botorch_names
from .inputs import evenly_spaced

# A GP keeps about this many observed values over all its outputs, but no fewer points than the minimum.
_NUM_VALUES = 96
_MIN_POINTS = 4

#: The tensors that a copy holds in place of the model's, by the `id` of the model's.
Swaps = dict[int, Tensor]


@torch.no_grad()
def cut_down(model: nn.Module) -> nn.Module:
    """A copy of `model` in which every GP keeps only some evenly spaced training points or inducing points."""
    exact_gps = [module for module in model.modules() if _has_data(module)]
    num_outputs = max(map(_values_per_point, exact_gps), default=1)
    num_kept = max(_NUM_VALUES // num_outputs, _MIN_POINTS)

    swaps: Swaps = {}
    for gp in exact_gps:
        swaps.update(_fewer_observations(gp, num_kept))
    for strategy in _gridless_strategies(model):
        swaps.update(_fewer_inducing_points(strategy, num_kept))

    small_model = replicate(model, Tensor.clone, swaps, as_buffers=False)
    for strategy in _gridless_strategies(small_model):
        private.variational_parameters(strategy).num_inducing_points = strategy.inducing_points.shape[-2]
    return small_model


def _has_data(module: Any) -> bool:
    """Whether `module` is an exact GP with at least one observation."""
    if not isinstance(module, ExactGP) or module.train_inputs is None or module.train_targets is None:
        return False
    return module.train_targets.numel() > 0


def _gridless_strategies(model: nn.Module) -> list[Any]:
    """The model's variational strategies with inducing points that need not form a grid."""
    strategies = [module for module in model.modules() if hasattr(module, "variational_params_initialized")]
    return [module for module in strategies if hasattr(module, "inducing_points") and not hasattr(module, "grid")]


def _values_per_point(gp: Any) -> int:
    """The number of targets for each training point, over all outputs and members of a batch."""
    num_points = gp.train_inputs[0].shape[-2]
    return max(gp.train_targets.numel() // num_points, 1)


def _kept_mask(points: Tensor, num_kept: int) -> Tensor:
    """A mask `(n,)` of up to `num_kept` of the points `(..., n, d)`, which include the first and the last."""
    num_points = points.shape[-2]
    is_kept = torch.zeros(num_points, dtype=torch.bool, device=points.device)
    return is_kept.index_fill(0, evenly_spaced(num_kept, is_kept), True)


def _fewer_observations(gp: Any, num_kept: int) -> Swaps:
    """The inputs and targets at the kept points, and whatever the likelihood holds for each point."""
    is_kept = _kept_mask(gp.train_inputs[0], num_kept)
    swaps: Swaps = {}
    for x in (*gp.train_inputs, private.original_train_inputs(gp)):
        if x is not None and x.dim() > 1 and x.shape[-2] == len(is_kept):
            swaps[id(x)] = x[..., is_kept, :]

    if is_instance(gp, botorch_names.LATENT_KRONECKER):  # Its targets hold only the grid's observed values.
        is_observed = gp.mask_valid.to(is_kept.device)
        is_kept_value = is_kept.repeat_interleave(len(is_observed) // len(is_kept))
        swaps[id(gp.mask_valid)] = is_observed[is_kept_value]
        swaps[id(gp.train_targets)] = gp.train_targets[..., is_kept_value[is_observed]]
        return swaps

    likelihood_modules = () if gp.likelihood is None else gp.likelihood.modules()
    for values in (gp.train_targets, *_tensors_in(likelihood_modules)):
        swaps.setdefault(id(values), _at_kept_points(values, is_kept))
    return swaps


def _at_kept_points(values: Tensor, is_kept: Tensor) -> Tensor:
    """Cut down values `(..., n)`, `(..., n, T)` or `(..., n * T)`. A tensor of any other shape is copied whole."""
    num_points = len(is_kept)
    is_kept = is_kept.to(values.device)
    if values.dim() > 1 and values.shape[-2] == num_points and values.shape[-1] != num_points:
        return values[..., is_kept, :]
    if values.dim() > 0 and values.shape[-1] % num_points == 0:
        return values[..., is_kept.repeat_interleave(values.shape[-1] // num_points)]
    return values.clone()


def _fewer_inducing_points(strategy: Any, num_kept: int) -> Swaps:
    """The kept inducing points, and the entries of the variational parameters that belong to them."""
    points = strategy.inducing_points
    is_kept = _kept_mask(points, num_kept)
    swaps = {id(points): points[..., is_kept, :]}
    for parameter in _tensors_in([private.variational_parameters(strategy)]):
        if parameter.shape[-2:] == (len(is_kept), len(is_kept)):
            swaps[id(parameter)] = parameter[..., is_kept, :][..., is_kept]
        else:
            swaps[id(parameter)] = _at_kept_points(parameter, is_kept)
    return swaps


def _tensors_in(modules: Iterable[nn.Module]) -> list[Tensor]:
    """The parameters, buffers and plain tensor attributes of these modules themselves."""
    values: list[Any] = []
    for module in modules:
        tables = private.tables(module)
        values.extend(tables.parameters.values())
        values.extend(tables.buffers.values())
        values.extend(private.attributes(module).values())
    return [value for value in values if isinstance(value, Tensor)]
