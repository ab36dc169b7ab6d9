"""Draw a model, and the models among its constraints, for a search."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import MissingFeaturesError
from ..paths import Paths
from ..sampler import sample_posterior
from ..updates import GaussianUpdate, WeightSpaceUpdate
from ..utils.random import Randomness
from .arguments import as_candidates
from .draws import FlatDraws
from .scores import Directions, OutcomeConstraint, Scorer, as_constraint_list, is_model

# Options of `sample_posterior`.
_Options = dict[str, Any]
_UPDATE_OPTIONS = frozenset({"update", "solver", "num_inputs"})
_FEATURE_OPTIONS = frozenset({"num_features", "independent_bases"})
_OUR_NAMES = {
    "choices": "candidates",
    "maximize": "minimize",
    "num_restarts": "num_starts",
    "posterior_transform": "objective, a function of the draws' values",
    "raw_samples": "num_candidates",
}


def draw_scorer(
    model: nn.Module,
    count: int,
    *,
    objective: Callable[..., Tensor] | None,
    minimize: Directions,
    constraints: Sequence[nn.Module | Callable[[Tensor], Tensor]] | None,
    candidates: Any,
    generator: torch.Generator | None,
    options: _Options,
) -> Scorer:
    """The scorer of `count` posterior draws. The other arguments are those of `thompson_sample`."""
    _refuse_botorch_names(options)
    draw = partial(_draw, count=count, candidates=candidates, generator=generator)
    draws = draw(model, options=options)
    constraint_options = _options_for_other_models(options)
    outcome_constraints: list[OutcomeConstraint] = [
        draw(constraint, options=constraint_options) if is_model(constraint) else constraint
        for constraint in as_constraint_list(constraints)
    ]
    return Scorer(draws, objective=objective, minimize=minimize, constraints=outcome_constraints)


def _refuse_botorch_names(options: _Options) -> None:
    """BoTorch's names for our arguments end up among `options`."""
    for name in options:
        if name in _OUR_NAMES:
            raise TypeError(f"There is no argument {name}. Use {_OUR_NAMES[name]}.")


def _options_for_other_models(options: _Options) -> _Options:
    """`options` without an update module or a feature map, since those belong to one model."""
    return {name: value for name, value in options.items() if not isinstance(value, torch.nn.Module)}


def _draw(
    model: Any, *, count: int, candidates: Any, generator: torch.Generator | None, options: _Options
) -> FlatDraws:
    """`count` posterior draws. For a kernel without features they are valid at `candidates`, if there are any."""
    if candidates is not None and _UPDATE_OPTIONS.isdisjoint(options):
        options = {**options, "update": GaussianUpdate(model)}  # so that a second attempt need not read the model again
    try:
        paths = sample_posterior(model, count, generator=generator, **options)
    except MissingFeaturesError as error:
        if candidates is None:
            raise
        options = {**options, "generator": generator}
        paths = _draw_jointly(model, count=count, candidates=candidates, options=options, reason=error.reason)
    return FlatDraws.for_random_members(paths, Randomness(generator, paths.like))


def _draw_jointly(model: Any, *, count: int, candidates: Any, options: _Options, reason: str) -> Paths:
    """Draws whose prior is one joint sample at the data and `candidates`. `reason` says why there are no features."""
    joint_options = {name: value for name, value in options.items() if name not in _FEATURE_OPTIONS}
    update = options.get("update")
    if update == "weight_space" or isinstance(update, WeightSpaceUpdate):  # this update needs a basis
        joint_options["landmarks"] = candidates
    else:
        joint_options["prior"] = "exact"

    try:
        paths = sample_posterior(model, count, **joint_options)
        with torch.no_grad():
            paths(as_candidates(paths, candidates))  # one factorisation, which later calls look up
    except MemoryError as error:
        raise MemoryError(
            f"{reason}, so all {len(candidates):,} candidates must be sampled jointly, and their covariance matrix "
            "does not fit in memory. Pass fewer candidates, or give the kernel features with pw.register_features."
        ) from error
    return paths
