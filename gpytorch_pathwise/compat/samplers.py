"""BoTorch's functions and model for drawing paths."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.models import deterministic
from botorch.models.model import ModelList
from botorch.models.transforms.outcome import StratifiedStandardize
from botorch.sampling.pathwise import MatheronPath, PathList, prior_samplers, update_strategies
from botorch.sampling.pathwise.paths import SamplePath
from botorch.sampling.pathwise.utils import OutcomeUntransformer
from botorch.utils.transforms import is_ensemble
from torch import Size, nn

from ..errors import UnsupportedError
from ..paths import Paths
from ..paths.gaussian import GaussianPaths
from ..paths.transforms import AffineOutputs, Encoder, OutcomeTransform
from ..sampler import sample_posterior, sample_prior
from ..utils.modules import replicate
from .adapter import BroadcastPath
from .update import gaussian_update

_SUPPORTED_OPTIONS = {"num_features", "num_inputs"}
_BOTORCH_REMEDY = "Or keep the call as it is, and import this function from botorch.sampling.pathwise."


def draw_kernel_feature_paths(model: nn.Module, sample_shape: Size, **kwargs: Any) -> SamplePath:
    """Draw functions from a model's prior, as BoTorch's function of this name does.

    Args:
        model: A GPyTorch or BoTorch model.
        sample_shape: The shape of the array of draws.
        kwargs: `num_features` and `num_inputs`, as for `pw.sample_prior`. A model list also takes `join`, a function
            that combines the list of its members' values.

    Returns:
        Paths from `(..., N, d)` to `(..., N)`, with the shapes that `draw_matheron_paths` describes.

    Raises:
        UnsupportedError: If any other of BoTorch's options is given.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(-1, keepdim=True))
        >>> paths = pw.compat.draw_kernel_feature_paths(model, torch.Size([4]), num_features=64)
        >>> paths(X).shape
        torch.Size([4, 10])
    """
    join = kwargs.pop("join", None) if isinstance(model, ModelList) else None
    options = _supported_options(kwargs, caller="draw_kernel_feature_paths")
    paths = sample_prior(model, sample_shape, **options)
    return _convert_members(model, paths, _as_prior_path, join=join)


def draw_matheron_paths(
    model: nn.Module,
    sample_shape: Size,
    prior_sampler: Callable[..., Any] = draw_kernel_feature_paths,
    update_strategy: Callable[..., Any] = gaussian_update,
) -> MatheronPath:
    """Draw functions from a model's posterior, as BoTorch's function of this name does.

    The draws are frozen: they carry no gradient to the model's parameters.

    Args:
        model: A GPyTorch or BoTorch model.
        sample_shape: The shape of the array of draws.
        prior_sampler: This package's or BoTorch's `draw_kernel_feature_paths`, or a `partial` of it.
        update_strategy: This package's or BoTorch's `gaussian_update`. For another, see `pw.updates`.

    Returns:
        Paths from `(..., N, d)` to `(..., N)`. The inputs' batch shape broadcasts from the right against
        `(*sample_shape, *model.batch_shape)`, and several outputs are a last batch dimension. A model list gives a
        list. `paths["prior_paths"]` and `paths["update_paths"]` are in the units of the model's transformed outcomes.

    Raises:
        UnsupportedError: If `prior_sampler` or `update_strategy` is any other function.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(-1, keepdim=True))
        >>> paths = pw.compat.draw_matheron_paths(model, torch.Size([4]))
        >>> paths(X).shape
        torch.Size([4, 10])
    """
    options = posterior_options(prior_sampler, update_strategy)
    return as_matheron_paths(model, sample_posterior(model, sample_shape, **options))


def posterior_options(prior_sampler: Callable[..., Any], update_strategy: Callable[..., Any]) -> dict[str, Any]:
    """The options of `sample_posterior` that stand for these two of BoTorch's. Any that has none is refused."""
    prior_options = _options_of(prior_sampler)
    if update_strategy not in (gaussian_update, update_strategies.gaussian_update):
        raise UnsupportedError(
            "update_strategy must be gaussian_update itself, with no options. For another rule, subclass "
            f"pw.updates.Update and pass it to pw.sample_posterior. {_BOTORCH_REMEDY}"
        )
    return _supported_options(prior_options, caller="prior_sampler")


def as_matheron_paths(model: Any, paths: Paths, wrap: type[BroadcastPath] = BroadcastPath) -> Any:
    """Posterior draws of a model or a list as BoTorch's paths, made of parts from `wrap`. This consumes `paths`."""
    return _convert_members(model, paths, partial(_as_matheron_path, wrap=wrap))


class MatheronPathModel(deterministic.MatheronPathModel):
    """BoTorch's deterministic model of posterior draws, from `(..., N, d)` to `(..., N, outputs)`.

    Args:
        model: A BoTorch model.
        sample_shape: The shape of the array of draws. By default there is one draw.
        ensemble_as_batch: Whether inputs have a batch dimension for the members of an ensemble.
        seed: Fixes the draws, and leaves the global random stream alone.

    Raises:
        UnsupportedError: If `model` is a list with a member of several outputs.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(-1, keepdim=True))
        >>> path_model = pw.compat.MatheronPathModel(model, seed=0)
        >>> path_model.posterior(X).mean.shape
        torch.Size([10, 1])
    """

    def __init__(
        self, model: Any, sample_shape: Size | None = None, ensemble_as_batch: bool = False, seed: int | None = None
    ) -> None:
        deterministic.DeterministicModel.__init__(self)  # the direct base's constructor would draw with BoTorch
        if isinstance(model, ModelList) and len(model.models) != model.num_outputs:
            raise UnsupportedError("Each model in the list must have one output. Use pw.PathModel for this one.")
        self.model = model
        self.sample_shape = Size(sample_shape or ())
        self.ensemble_as_batch = ensemble_as_batch

        generator = None if seed is None else torch.Generator("cpu").manual_seed(seed)
        paths = sample_posterior(model, self.sample_shape, generator=generator)
        # The inherited methods read these two.
        self._path = as_matheron_paths(model, paths)
        self._is_ensemble = is_ensemble(model) or len(self.sample_shape) > 0
        self._path.set_ensemble_as_batch(ensemble_as_batch)


def get_matheron_path_model(
    model: Any, sample_shape: Size | None = None, ensemble_as_batch: bool = False
) -> MatheronPathModel:
    """Make a deterministic model of posterior draws, as BoTorch's function of this name does.

    Args:
        model: A BoTorch model.
        sample_shape: The shape of the array of draws. By default there is one draw.
        ensemble_as_batch: Whether inputs have a batch dimension for the members of an ensemble.

    Returns:
        A `MatheronPathModel`, from `(..., N, d)` to `(..., N, outputs)`.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(-1, keepdim=True))
        >>> path_model = pw.compat.get_matheron_path_model(model, torch.Size([4]))
        >>> path_model(X).shape
        torch.Size([4, 10, 1])
    """
    return MatheronPathModel(model, sample_shape, ensemble_as_batch)


def _options_of(prior_sampler: Callable[..., Any]) -> dict[str, Any]:
    """The keywords that `prior_sampler` passes to `draw_kernel_feature_paths`. Any other sampler is refused."""
    function = prior_sampler
    options = {}
    if isinstance(prior_sampler, partial) and not prior_sampler.args:
        function = prior_sampler.func
        options = prior_sampler.keywords
    if function not in (draw_kernel_feature_paths, prior_samplers.draw_kernel_feature_paths):
        raise UnsupportedError(
            "prior_sampler must be draw_kernel_feature_paths, or a partial of it with num_features. To update prior "
            f"draws of your own, call pw.updates.GaussianUpdate(model)(prior). {_BOTORCH_REMEDY}"
        )
    return options


def _supported_options(options: dict[str, Any], caller: str) -> dict[str, Any]:
    """The options that differ from BoTorch's defaults. Any that this package cannot follow is refused."""
    chosen = {name: value for name, value in options.items() if value is not None}
    if chosen.get("map_generator") is prior_samplers.gen_kernel_features:
        del chosen["map_generator"]
    unsupported = chosen.keys() - _SUPPORTED_OPTIONS
    if unsupported:
        raise UnsupportedError(
            f"{caller} cannot honour {min(unsupported)}: it takes num_features and num_inputs. For features of your "
            f"own, call pw.sample_posterior(model, sample_shape, prior=feature_map). {_BOTORCH_REMEDY}"
        )
    return chosen


def _convert_members(model: Any, paths: Paths, convert: Callable[[Any, Paths], SamplePath], join: Any = None) -> Any:
    """`convert(model, paths)`, or for a model list BoTorch's `PathList` of the converted draws of each member."""
    if not isinstance(model, ModelList):
        return convert(model, paths)
    converted = []
    for member, member_paths in zip(model.models, paths.child_paths()):
        converted.append(_convert_members(member, member_paths, convert))
    return PathList(converted, join=join)


def _as_prior_path(model: Any, paths: Paths) -> BroadcastPath:
    """Prior draws as BoTorch's path. This consumes `paths`."""
    output_transform = _split_off_outcome_transform(model, paths)
    return BroadcastPath(paths, output_transform, _holds_model_transforms(model, paths))


def _as_matheron_path(model: Any, paths: Paths, wrap: type[BroadcastPath]) -> MatheronPath:
    """Posterior draws as BoTorch's sum of a prior path and an update path. This consumes `paths`."""
    output_transform = _split_off_outcome_transform(model, paths)
    prior = replicate(paths)
    prior.drop_update()

    holds_outcome_transform = output_transform is None and hasattr(model, "outcome_transform")
    if isinstance(paths, GaussianPaths) and not holds_outcome_transform:
        update = _reduce_to_update(paths)
    else:
        update = paths.update
    prior_path = wrap(prior, forward_skips_transforms=_holds_model_transforms(model, prior))
    return MatheronPath(prior_path, wrap(update), output_transform=output_transform)


def _holds_model_transforms(model: Any, paths: Paths) -> bool:
    """Whether `paths` apply the `input_transform` or the `outcome_transform` of `model` themselves."""
    if not isinstance(paths, GaussianPaths):
        return False
    if getattr(model, "input_transform", None) is not None:
        return True
    holds_outcome_layer = any(isinstance(layer, OutcomeTransform) for layer in paths.transforms)
    return holds_outcome_layer and hasattr(model, "outcome_transform")


def _reduce_to_update(paths: GaussianPaths) -> Paths:
    """`paths.update`, without evaluating prior terms that cancel. This consumes `paths`."""
    paths.prior_terms = nn.ModuleList()
    if type(paths.encoder) is Encoder:  # it gives nothing but the mean, which can go too
        paths.encoder = Encoder()
        return paths
    return paths.update


def _split_off_outcome_transform(model: Any, paths: Paths) -> nn.Module | None:
    """Take the outcome transform out of `paths` if possible, and return it as BoTorch's `output_transform`."""
    transform = getattr(model, "outcome_transform", None)
    if transform is None or not isinstance(paths, GaussianPaths):
        return None
    if any(isinstance(module, StratifiedStandardize) for module in transform.modules()):
        return None  # it needs the inputs, which BoTorch does not pass to an output_transform

    outcome_types = (AffineOutputs, OutcomeTransform)
    positions = [i for i, layer in enumerate(paths.transforms) if isinstance(layer, outcome_types)]
    del paths.transforms[positions[0]]  # the outermost is the model's

    has_task_column = len(paths.num_inputs) > 1  # the tasks of one column share their units
    num_outputs = 1 if has_task_column else paths.num_outputs or 1
    frozen_transform = replicate(transform, lambda tensor: tensor.detach().clone())
    return OutcomeUntransformer(frozen_transform.eval(), num_outputs)
