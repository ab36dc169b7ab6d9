"""Thompson sampling as an Ax generation strategy. It needs the extra `gpytorch_pathwise[ax]`.

Importing this module also lets Ax load such a strategy from JSON.
"""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

try:
    from ax.adapter.registry import Generators
    from ax.adapter.transforms.one_hot import OH_PARAM_INFIX
    from ax.core.search_space import SearchSpaceDigest
    from ax.core.trial_status import TrialStatus
    from ax.exceptions.core import SearchSpaceExhausted
    from ax.generation_strategy.generation_node import GenerationNode
    from ax.generation_strategy.generation_strategy import GenerationStrategy
    from ax.generation_strategy.generator_spec import GeneratorSpec
    from ax.generation_strategy.transition_criterion import MinTrials
    from ax.generators.torch.botorch_modular.acquisition import Acquisition
    from ax.storage.botorch_modular_registry import register_acquisition
except ImportError as error:
    raise ImportError('gpytorch_pathwise.ax needs Ax 1.3 or later: pip install "gpytorch_pathwise[ax]".') from error

from botorch.acquisition import PosteriorMean
from botorch.acquisition.objective import ScalarizedPosteriorTransform

from .bo.acquisition import ThompsonSampling, register_with_ax
from .bo.thompson import thompson_sample
from .errors import UnsupportedError
from .utils.checks import as_count

__all__ = ["thompson_strategy"]

_MOST_ENUMERATED = 20_000  # points of a finite search space, up to which every one is a candidate
_MOST_LEVELS = 100  # of an ordered parameter, beyond which it is searched as a real number and then rounded
_ATTEMPTS = 4  # at a point that has not been tried yet


def _holds(x: Tensor, constraints: Any, equal: bool) -> Tensor:
    holds = torch.ones_like(x[:, 0], dtype=torch.bool)
    for indices, coefficients, limit in constraints or ():
        slack = x[:, indices] @ coefficients.to(x) - limit
        holds &= (slack.abs() if equal else -slack) <= 1e-9
    return holds


def _one_hot_groups(names: list[str]) -> list[list[int]]:
    """The columns of each unordered choice. Ax would relax them and round, which would miss the draw's maximum."""
    groups: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        if OH_PARAM_INFIX in name:
            groups.setdefault(name.partition(OH_PARAM_INFIX)[0], []).append(column)
    return list(groups.values())


def _is_new(x: Tensor, tried: Tensor, span: Tensor) -> Tensor:
    """Whether each of `x` differs from all of `tried`."""
    return (torch.cdist(x / span, tried / span, p=math.inf) > 1e-6).all(-1)


class ThompsonAcquisition(Acquisition):
    """Stands where Ax's modular generator would optimise an acquisition function, and calls `thompson_sample`."""

    def _instantiate_acquisition(self) -> None:
        if self._learned_objective_preference_model is not None:
            raise UnsupportedError("thompson_strategy cannot optimise a learned preference. Use Ax's default strategy.")
        # Ax reports this value of each point. It plays no part in the choice.
        self.acqf = PosteriorMean(self._model, ScalarizedPosteriorTransform(self._objective_weights.sum(0)))
        self.models_used, self.acq_function_sequence = [self.surrogate.model_name_by_metric], None

    def _goal(self, known: Tensor) -> dict[str, Any]:
        """The arguments of `thompson_sample` that say what is wanted. Ax has made every objective one to maximise."""
        weights, goal = self._objective_weights, {"infeasible": "closest", **self.options}
        goal = {name: value for name, value in goal.items() if name in ("infeasible", "num_features")}
        if self._outcome_constraints is not None:
            rows, limits = self._outcome_constraints
            goal["constraints"] = [lambda y, a=a, b=b: y @ a - b for a, b in zip(rows, limits.flatten())]
        if len(weights) == 1:
            return {**goal, "objective": lambda y: y @ weights[0].to(y)}
        means = self._model.posterior(known).mean.detach().flatten(0, -2) @ weights.mT
        reference = means.amin(0) - 0.1 * (means.amax(0) - means.amin(0))
        if self.objective_thresholds is not None:  # Ax can infer none while no point is feasible
            reference = torch.where(self.objective_thresholds.isnan(), reference, self.objective_thresholds)
        return {**goal, "objective": lambda y: y @ weights.mT.to(y), "ref_point": reference}

    def optimize(
        self,
        n: int,
        search_space_digest: SearchSpaceDigest,
        inequality_constraints: Any = None,
        equality_constraints: Any = None,
        fixed_features: dict[int, float] | None = None,
        rounding_func: Any = None,
        optimizer_options: dict[str, Any] | None = None,
        candidate_set: Tensor | None = None,
        sampling_strategy: Any = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`n` points, Ax's value of each, and their weights."""
        if sampling_strategy is not None or optimizer_options:
            raise UnsupportedError("thompson_strategy takes no sampling_strategy or optimizer options. Leave them out.")
        space, tensor = search_space_digest, partial(torch.tensor, dtype=self.dtype, device=self.device)
        bounds, fixed = tensor(space.bounds).mT, {**space.target_values, **(fixed_features or {})}
        span = (bounds[1] - bounds[0]).clamp_min(1e-30)
        levels = {c: tensor([fixed[c]] if c in fixed else list(v)) for c, v in space.discrete_choices.items()}
        groups = _one_hot_groups(space.feature_names)
        levels.update({c: tensor([fixed[c]] if c in fixed else [0.0, 1.0]) for group in groups for c in group})
        one_each = [(torch.tensor(group), tensor([1.0] * len(group)), 1.0) for group in groups if len(group) > 1]
        equality_constraints = [*(equality_constraints or ()), *one_each]
        pending = bounds[:0] if self.X_pending is None else self.X_pending
        tried = torch.cat([*self.surrogate.Xs, pending]).unique(dim=0)
        goal = self._goal(tried)

        def choose(count: int, chosen: Tensor, **domain: Any) -> Tensor:
            waiting: dict[str, Any] = {"X_pending": torch.cat([pending, chosen])} if "ref_point" in goal else {}
            return thompson_sample(self._model, q=count, **domain, **goal, **waiting)

        if (
            candidate_set is None
            and len(levels) == len(span)
            and math.prod(map(len, levels.values())) <= _MOST_ENUMERATED
        ):
            x = torch.cartesian_prod(*(levels[column] for column in range(len(span)))).view(-1, len(span))
            x = x[_holds(x, inequality_constraints, False) & _holds(x, equality_constraints, True)]
            if not len(candidate_set := x[_is_new(x, tried, span)]):
                raise SearchSpaceExhausted("Every point of the search space has been tried.")
        if candidate_set is not None:
            points = choose(min(n, len(candidate_set)), bounds[:0], candidates=candidate_set)
        else:
            bound = {
                int(i) for each in (inequality_constraints, equality_constraints) for c in each or () for i in c[0]
            }
            rounded = [c for c in space.ordinal_features if len(levels[c]) > _MOST_LEVELS and c not in bound]
            domain = {
                "bounds": bounds,
                "fixed_features": fixed,
                "categorical": {column: values for column, values in levels.items() if column not in rounded},
                "inequality_constraints": inequality_constraints,
                "equality_constraints": equality_constraints,
            }
            points = bounds[:0]
            for attempt in range(_ATTEMPTS):  # draws may agree on a corner, and Ax would merge the arms
                found = choose(n - len(points), points, **domain)
                for column in rounded:
                    found[:, column] = levels[column][(found[:, column, None] - levels[column]).abs().argmin(-1)]
                for point in (found if rounding_func is None else rounding_func(found)).split(1):
                    if attempt == _ATTEMPTS - 1 or bool(_is_new(point, torch.cat([tried, points]), span)):
                        points = torch.cat([points, point])
                if len(points) == n:
                    break
        with torch.no_grad():
            return points, self.acqf(points.unsqueeze(-2)), torch.ones(len(points), dtype=self.dtype)


register_acquisition(ThompsonAcquisition)
register_with_ax()


def thompson_strategy(
    num_sobol_trials: int = 5, *, num_features: int = 1024, seed: int | None = None, torch_device: Any = None
) -> GenerationStrategy:
    """A strategy for `client.set_generation_strategy`: a few Sobol trials, and then Thompson sampling.

    It handles batches and pending trials; range, integer and choice parameters; parameter and outcome constraints;
    and several objectives, by hypervolume. While no feasible point is known it proposes the least violating ones.

    Args:
        num_sobol_trials: The number of trials before the first model. Sobol trials go on until half have data.
        num_features: As for `sample_posterior`.
        seed: Of the Sobol sequence. Draws follow `torch.manual_seed`.
        torch_device: Where to fit and draw.
    """
    count, later = as_count(num_sobol_trials, "num_sobol_trials"), "Thompson"
    criterion = partial(MinTrials, transition_to=later, use_all_trials_in_exp=True)
    sobol = GenerationNode(
        name="Sobol",
        generator_specs=[GeneratorSpec(Generators.SOBOL, generator_kwargs={"seed": seed})],
        transition_criteria=[
            criterion(threshold=count, not_in_statuses=[TrialStatus.FAILED, TrialStatus.ABANDONED]),
            criterion(
                threshold=max(count // 2, 1), only_in_statuses=[TrialStatus.COMPLETED], count_only_trials_with_data=True
            ),
        ],
        should_deduplicate=True,
    )
    options = {
        "acquisition_class": ThompsonAcquisition,
        "acquisition_options": {"num_features": as_count(num_features, "num_features")},
        "botorch_acqf_class": ThompsonSampling,
        "torch_device": None if torch_device is None else torch.device(torch_device),
    }
    specs = [GeneratorSpec(Generators.BOTORCH_MODULAR, generator_kwargs=options)]
    thompson = GenerationNode(name=later, generator_specs=specs, should_deduplicate=True)
    return GenerationStrategy(name="Sobol+Thompson", nodes=[sobol, thompson])
