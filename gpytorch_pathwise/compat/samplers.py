"""BoTorch's functions and model for drawing paths."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.models import deterministic
from botorch.models.model import ModelList
from botorch.models.transforms.outcome import StratifiedStandardize
from botorch.sampling.pathwise import MatheronPath, PathList, gaussian_update, prior_samplers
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


def _honoured(options: dict[str, Any], where: str) -> dict[str, Any]:
    """The options that this package can follow. Any other is refused."""
    options = {name: value for name, value in options.items() if value is not None}
    if options.get("map_generator") is vars(prior_samplers)["gen_kernel_features"]:
        del options["map_generator"]
    if unknown := sorted(options.keys() - {"num_features", "num_inputs"}):
        raise UnsupportedError(
            f"{where} cannot honour {unknown[0]}: it takes num_features and num_inputs. For features of your own, call "
            "pw.sample_posterior(model, sample_shape, prior=feature_map)."
        )
    return options


def _split_off_outcome_transform(model: Any, paths: Paths) -> nn.Module | None:
    """Take the outcome transform out of `paths`, and return it as BoTorch's `output_transform`."""
    transform = getattr(model, "outcome_transform", None)
    needs_inputs = transform is not None and any(isinstance(m, StratifiedStandardize) for m in transform.modules())
    if transform is None or needs_inputs or not isinstance(paths, GaussianPaths):
        return None
    outermost = [i for i, part in enumerate(paths.transforms) if isinstance(part, AffineOutputs | OutcomeTransform)]
    del paths.transforms[outermost[0]]
    outputs = 1 if len(paths.num_inputs) > 1 else paths.num_outputs or 1  # the tasks of one column share their units
    return OutcomeUntransformer(replicate(transform, lambda tensor: tensor.detach().clone()).eval(), outputs)


def _members(model: Any, paths: Paths, adapt: Callable[[Any, Paths], SamplePath], join: Any = None) -> Any:
    if not isinstance(model, ModelList):
        return adapt(model, paths)
    return PathList([_members(member, part, adapt) for member, part in zip(model.models, paths.members())], join=join)


def _as_matheron_path(model: Any, paths: Paths) -> MatheronPath:
    output_transform = _split_off_outcome_transform(model, paths)
    prior, is_plain = replicate(paths), output_transform is not None or not hasattr(model, "outcome_transform")
    prior.drop_update()
    if is_plain and isinstance(paths, GaussianPaths):  # each term is then evaluated once
        paths.prior_terms = nn.ModuleList()
        if type(paths.encoder) is Encoder:
            paths.encoder = Encoder()
            return MatheronPath(BroadcastPath(prior), BroadcastPath(paths), output_transform=output_transform)
    return MatheronPath(BroadcastPath(prior), BroadcastPath(paths.update), output_transform=output_transform)


def draw_kernel_feature_paths(model: nn.Module, sample_shape: Size, **kwargs: Any) -> SamplePath:
    """Draw functions from a model's prior, with the shapes of `draw_matheron_paths`.

    It takes `num_features`, `num_inputs`, and for a model list `join`. Other options raise `UnsupportedError`.
    """
    join = kwargs.pop("join", None) if isinstance(model, ModelList) else None
    paths = sample_prior(model, sample_shape, **_honoured(kwargs, "draw_kernel_feature_paths"))
    return _members(
        model, paths, lambda member, part: BroadcastPath(part, _split_off_outcome_transform(member, part)), join
    )


def draw_matheron_paths(
    model: nn.Module,
    sample_shape: Size,
    prior_sampler: Callable[..., Any] = draw_kernel_feature_paths,
    update_strategy: Callable[..., Any] = gaussian_update,
) -> MatheronPath:
    """Draw functions from a model's posterior, as BoTorch's function of this name does.

    The paths map `(..., N, d)` to `(..., N)`. The inputs' batch broadcasts from the right against
    `(*sample_shape, *model.batch_shape)`, and several outputs are a last batch dimension. A model list gives a list.
    `paths["prior_paths"]` and `paths["update_paths"]` are in the units of the model's transformed outcomes. The draws
    are frozen: they carry no gradient to the model's parameters.

    Args:
        prior_sampler: This package's or BoTorch's `draw_kernel_feature_paths`, or a `partial` of it.
        update_strategy: BoTorch's `gaussian_update`. For another, see `pw.updates`.
    """
    function, options = prior_sampler, {}
    if isinstance(prior_sampler, partial) and not prior_sampler.args:
        function, options = prior_sampler.func, dict(prior_sampler.keywords)
    if function not in (draw_kernel_feature_paths, prior_samplers.draw_kernel_feature_paths):
        raise UnsupportedError(
            "prior_sampler must be draw_kernel_feature_paths, or a partial of it with num_features. To update prior "
            "draws of your own, call pw.updates.GaussianUpdate(model)(prior)."
        )
    if update_strategy is not gaussian_update:
        raise UnsupportedError(
            "update_strategy must be gaussian_update. For another rule, subclass pw.updates.Update and pass it to "
            "pw.sample_posterior."
        )
    return _members(
        model, sample_posterior(model, sample_shape, **_honoured(options, "prior_sampler")), _as_matheron_path
    )


class MatheronPathModel(deterministic.MatheronPathModel):
    """BoTorch's deterministic model of posterior draws, from `(..., N, d)` to `(..., N, outputs)`.

    Args:
        ensemble_as_batch: Whether inputs have a batch dimension for the members of an ensemble.
        seed: Fixes the draws, and leaves the global random stream alone.
    """

    def __init__(
        self, model: Any, sample_shape: Size | None = None, ensemble_as_batch: bool = False, seed: int | None = None
    ) -> None:
        deterministic.DeterministicModel.__init__(self)  # BoTorch's own would draw
        if isinstance(model, ModelList) and len(model.models) != model.num_outputs:
            raise UnsupportedError("Each model in the list must have one output. Use pw.PathModel for this one.")
        self.model, self.sample_shape = model, Size(sample_shape or ())
        self.ensemble_as_batch = ensemble_as_batch
        generator = None if seed is None else torch.Generator("cpu").manual_seed(seed)
        self._path = _members(model, sample_posterior(model, self.sample_shape, generator=generator), _as_matheron_path)
        self._path.set_ensemble_as_batch(ensemble_as_batch)
        self._is_ensemble = is_ensemble(model) or len(self.sample_shape) > 0


def get_matheron_path_model(
    model: Any, sample_shape: Size | None = None, ensemble_as_batch: bool = False
) -> MatheronPathModel:
    """`MatheronPathModel(model, sample_shape, ensemble_as_batch)`."""
    return MatheronPathModel(model, sample_shape, ensemble_as_batch)
