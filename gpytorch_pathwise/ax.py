"""Thompson sampling as an Ax generation strategy. It needs the extra `gpytorch_pathwise[ax]`.

Importing this module also lets Ax load such a strategy from JSON.
"""

import math
from collections.abc import Callable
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
from .bo.linear import LinearTriples
from .bo.thompson import thompson_sample
from .errors import UnsupportedError
from .utils.checks import as_count

__all__ = ["thompson_strategy"]

_MAX_ENUMERATED = 20_000  # up to this many points of a finite search space, every one is a candidate
_MAX_LEVELS = 100  # an ordered parameter with more values is searched as a real number and then rounded
_MAX_ATTEMPTS = 4  # at finding points that have not been tried yet
_CONSTRAINT_TOLERANCE = 1e-9  # of a parameter constraint, at an enumerated point
_SAME_POINT_TOLERANCE = 1e-6  # points are the same if no column differs by more than this share of its width
_MIN_WIDTH = 1e-30  # of a column, so that dividing by it is safe
_REFERENCE_MARGIN = 0.1  # an inferred reference point lies this share of the range below the worst mean


class _SearchSpace:
    """Ax's search space, in the terms of `thompson_sample`.

    Attributes:
        bounds: `(2, d)`, the lower and the upper bounds.
        levels: The values of each discrete column.
    """

    def __init__(
        self,
        digest: SearchSpaceDigest,
        *,
        fixed_features: dict[int, float] | None,
        inequality_constraints: LinearTriples | None,
        equality_constraints: LinearTriples | None,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        tensor = partial(torch.tensor, dtype=dtype, device=device)
        self.bounds = tensor(digest.bounds).mT
        self._widths = (self.bounds[1] - self.bounds[0]).clamp_min(_MIN_WIDTH)
        self._ordinal_columns = digest.ordinal_features
        self._fixed_features = {**digest.target_values, **(fixed_features or {})}
        self._inequalities = list(inequality_constraints or ())
        self._equalities = list(equality_constraints or ())

        # Ax would relax one-hot columns and round them, which would miss the draw's maximum. So they stay binary, and
        # those of one parameter sum to one.
        choices = dict(digest.discrete_choices)
        for columns in _one_hot_groups(digest.feature_names):
            for column in columns:
                choices[column] = [0.0, 1.0]
            if len(columns) > 1:
                coefficients = tensor([1.0] * len(columns))
                self._equalities.append((torch.tensor(columns), coefficients, 1.0))

        self.levels: dict[int, Tensor] = {}
        for column, values in choices.items():
            if column in self._fixed_features:
                self.levels[column] = tensor([self._fixed_features[column]])
            else:
                self.levels[column] = tensor(list(values))

    def no_points(self) -> Tensor:
        """An empty set of points, `(0, d)`."""
        return self.bounds[:0]

    def is_new(self, x: Tensor, tried: Tensor) -> Tensor:
        """Whether each of the points `x`, `(N, d)`, differs from all of `tried`."""
        distances = torch.cdist(x / self._widths, tried / self._widths, p=math.inf)
        return (distances > _SAME_POINT_TOLERANCE).all(-1)

    def is_enumerable(self) -> bool:
        """Whether all columns are discrete, and have few enough combinations to list."""
        if len(self.levels) != len(self._widths):
            return False
        return math.prod(len(values) for values in self.levels.values()) <= _MAX_ENUMERATED

    def untried_points(self, tried: Tensor) -> Tensor:
        """All points `(N, d)` of an enumerable space that meet the parameter constraints and are not in `tried`."""
        num_inputs = len(self._widths)
        axes = [self.levels[column] for column in range(num_inputs)]
        x = torch.cartesian_prod(*axes).view(-1, num_inputs)
        x = x[self._meets_constraints(x)]
        x = x[self.is_new(x, tried)]
        if len(x) == 0:
            raise SearchSpaceExhausted("Every point of the search space has been tried.")
        return x

    def _meets_constraints(self, x: Tensor) -> Tensor:
        is_met = torch.ones_like(x[:, 0], dtype=torch.bool)
        for inequality in self._inequalities:
            is_met &= _slack(x, inequality) >= -_CONSTRAINT_TOLERANCE
        for equality in self._equalities:
            is_met &= _slack(x, equality).abs() <= _CONSTRAINT_TOLERANCE
        return is_met

    def box_arguments(self) -> dict[str, Any]:
        """The arguments of `thompson_sample` that describe this space. Its result needs `round_relaxed_columns`."""
        relaxed = self._relaxed_columns()
        return {
            "bounds": self.bounds,
            "fixed_features": self._fixed_features,
            "categorical": {column: values for column, values in self.levels.items() if column not in relaxed},
            "inequality_constraints": self._inequalities,
            "equality_constraints": self._equalities,
        }

    def round_relaxed_columns(self, x: Tensor) -> None:
        """In place, give the nearest allowed value to the discrete columns that were searched as real numbers."""
        for column in self._relaxed_columns():
            levels = self.levels[column]
            distances = (x[:, column, None] - levels).abs()
            x[:, column] = levels[distances.argmin(-1)]

    def _relaxed_columns(self) -> list[int]:
        """The ordered columns with many values, but for those whose rounding could violate a constraint."""
        constrained: set[int] = set()
        for indices, _, _ in self._inequalities + self._equalities:
            constrained.update(int(index) for index in indices)
        return [
            column
            for column in self._ordinal_columns
            if len(self.levels[column]) > _MAX_LEVELS and column not in constrained
        ]


def _one_hot_groups(feature_names: list[str]) -> list[list[int]]:
    """The columns of each unordered choice parameter."""
    groups: dict[str, list[int]] = {}
    for column, name in enumerate(feature_names):
        parameter, infix, _ = name.partition(OH_PARAM_INFIX)
        if infix:
            groups.setdefault(parameter, []).append(column)
    return list(groups.values())


def _slack(x: Tensor, constraint: tuple[Any, Any, float]) -> Tensor:
    """The left-hand side of a parameter constraint at the points `(N, d)`, minus its right-hand side."""
    indices, coefficients, rhs = constraint
    return x[:, indices] @ coefficients.to(x) - rhs


def _weighted_outputs(outputs: Tensor, *, weights: Tensor) -> Tensor:
    return outputs @ weights.to(outputs)


def _outcome_excess(outputs: Tensor, *, weights: Tensor, limit: Tensor) -> Tensor:
    return outputs @ weights - limit


class ThompsonAcquisition(Acquisition):
    """Calls `thompson_sample` where Ax's modular generator would optimise an acquisition function."""

    def _instantiate_acquisition(self) -> None:
        if self._learned_objective_preference_model is not None:
            raise UnsupportedError("thompson_strategy cannot optimise a learned preference. Use Ax's default strategy.")
        # Ax reports this function's value for each point. It plays no part in the choice.
        sum_of_objectives = ScalarizedPosteriorTransform(self._objective_weights.sum(0))
        self.acqf = PosteriorMean(self._model, sum_of_objectives)
        self.models_used = [self.surrogate.model_name_by_metric]
        self.acq_function_sequence = None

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
        """Choose at most `n` points. Returns the points, the value that Ax reports for each, and their weights."""
        if sampling_strategy is not None or optimizer_options:
            raise UnsupportedError("thompson_strategy takes no sampling_strategy or optimizer options. Leave them out.")
        space = _SearchSpace(
            search_space_digest,
            fixed_features=fixed_features,
            inequality_constraints=inequality_constraints,
            equality_constraints=equality_constraints,
            dtype=self.dtype,
            device=self.device,
        )
        pending = space.no_points() if self.X_pending is None else self.X_pending
        tried = torch.cat([*self.surrogate.Xs, pending]).unique(dim=0)
        goal = self._goal_arguments(tried)

        if candidate_set is None and space.is_enumerable():
            candidate_set = space.untried_points(tried)
        if candidate_set is None:
            points = self._sample_new_points(n, space, goal, pending=pending, tried=tried, rounding_func=rounding_func)
        else:
            count = min(n, len(candidate_set))
            points = self._sample(count, pending, candidates=candidate_set, **goal)

        with torch.no_grad():
            values = self.acqf(points.unsqueeze(-2))
        return points, values, torch.ones(len(points), dtype=self.dtype)

    def _goal_arguments(self, tried: Tensor) -> dict[str, Any]:
        """The arguments of `thompson_sample` that say what is wanted. Ax has made every objective one to maximise."""
        goal: dict[str, Any] = {"infeasible": self.options.get("infeasible", "closest")}
        if "num_features" in self.options:
            goal["num_features"] = self.options["num_features"]

        if self._outcome_constraints is not None:
            matrix, limits = self._outcome_constraints
            goal["constraints"] = [
                partial(_outcome_excess, weights=row, limit=limit) for row, limit in zip(matrix, limits.flatten())
            ]

        weights = self._objective_weights  # (objectives, outputs)
        if len(weights) == 1:
            goal["objective"] = partial(_weighted_outputs, weights=weights[0])
        else:
            goal["objective"] = partial(_weighted_outputs, weights=weights.mT)
            goal["ref_point"] = self._reference_point(tried)
        return goal

    def _reference_point(self, tried: Tensor) -> Tensor:
        """Ax's objective thresholds. Where there is none, a value just below the worst mean at the `tried` points."""
        output_means = self._model.posterior(tried).mean.detach().flatten(0, -2)
        means = output_means @ self._objective_weights.mT
        worst = means.amin(0)
        inferred = worst - _REFERENCE_MARGIN * (means.amax(0) - worst)

        thresholds = self.objective_thresholds
        if thresholds is None:  # Ax can infer none while no point is feasible
            return inferred
        return torch.where(thresholds.isnan(), inferred, thresholds)

    def _sample(self, count: int, pending: Tensor, **arguments: Any) -> Tensor:
        """Call `thompson_sample`, which takes pending points only with several objectives."""
        if "ref_point" in arguments:
            arguments["X_pending"] = pending
        return thompson_sample(self._model, q=count, **arguments)

    def _sample_new_points(
        self,
        count: int,
        space: _SearchSpace,
        goal: dict[str, Any],
        *,
        pending: Tensor,
        tried: Tensor,
        rounding_func: Callable[[Tensor], Tensor] | None,
    ) -> Tensor:
        """Search the space for `count` points, and draw again for those that repeat another point.

        Draws may agree on a corner, and Ax would merge their arms. The last attempt accepts repeats.
        """
        box = space.box_arguments()
        points = space.no_points()
        for attempt in range(1, _MAX_ATTEMPTS + 1):
            all_pending = torch.cat([pending, points])
            proposals = self._sample(count - len(points), all_pending, **box, **goal)
            space.round_relaxed_columns(proposals)
            if rounding_func is not None:
                proposals = rounding_func(proposals)
            for proposal in proposals.split(1):
                taken = torch.cat([tried, points])
                if attempt == _MAX_ATTEMPTS or bool(space.is_new(proposal, taken)):
                    points = torch.cat([points, proposal])
            if len(points) == count:
                break
        return points


register_acquisition(ThompsonAcquisition)
register_with_ax()


def thompson_strategy(
    num_sobol_trials: int = 5, *, num_features: int = 1024, seed: int | None = None, torch_device: Any = None
) -> GenerationStrategy:
    """Make an Ax generation strategy that runs a few Sobol trials, and then Thompson sampling.

    It handles batches and pending trials; range, integer and choice parameters; parameter and outcome constraints;
    and several objectives, by hypervolume. While no feasible point is known it proposes the least violating ones.

    Args:
        num_sobol_trials: The number of trials before the first model. Sobol trials go on until half of that number
            have data.
        num_features: The number of random features, as for `sample_posterior`.
        seed: The seed of the Sobol sequence. The draws follow `torch.manual_seed`.
        torch_device: The device on which to fit and draw.

    Returns:
        A strategy for `client.set_generation_strategy`, with the nodes `"Sobol"` and `"Thompson"`.

    Example:
        >>> from ax.api.client import Client
        >>> from ax.api.configs import RangeParameterConfig
        >>> from gpytorch_pathwise.ax import thompson_strategy
        >>> client = Client()
        >>> client.configure_experiment([RangeParameterConfig(name="x", bounds=(0.0, 1.0), parameter_type="float")])
        >>> client.configure_optimization(objective="-loss")
        >>> client.set_generation_strategy(thompson_strategy(num_sobol_trials=3))
        >>> for _ in range(4):
        ...     for index, parameters in client.get_next_trials(max_trials=1).items():
        ...         status = client.complete_trial(index, raw_data={"loss": (parameters["x"] - 0.3) ** 2})
        >>> client.summarize()["generation_node"].tolist()
        ['Sobol', 'Sobol', 'Sobol', 'Thompson']
    """
    num_sobol_trials = as_count(num_sobol_trials, "num_sobol_trials")
    thompson = _thompson_node(as_count(num_features, "num_features"), torch_device)
    sobol = _sobol_node(num_sobol_trials, seed, next_node=thompson.name)
    return GenerationStrategy(name="Sobol+Thompson", nodes=[sobol, thompson])


def _sobol_node(num_trials: int, seed: int | None, *, next_node: str) -> GenerationNode:
    enough_started = MinTrials(
        threshold=num_trials,
        not_in_statuses=[TrialStatus.FAILED, TrialStatus.ABANDONED],
        transition_to=next_node,
        use_all_trials_in_exp=True,
    )
    enough_with_data = MinTrials(
        threshold=max(num_trials // 2, 1),
        only_in_statuses=[TrialStatus.COMPLETED],
        count_only_trials_with_data=True,
        transition_to=next_node,
        use_all_trials_in_exp=True,
    )
    spec = GeneratorSpec(Generators.SOBOL, generator_kwargs={"seed": seed})
    return GenerationNode(
        name="Sobol",
        generator_specs=[spec],
        transition_criteria=[enough_started, enough_with_data],
        should_deduplicate=True,
    )


def _thompson_node(num_features: int, torch_device: Any) -> GenerationNode:
    options = {
        "acquisition_class": ThompsonAcquisition,
        "acquisition_options": {"num_features": num_features},
        "botorch_acqf_class": ThompsonSampling,
        "torch_device": None if torch_device is None else torch.device(torch_device),
    }
    spec = GeneratorSpec(Generators.BOTORCH_MODULAR, generator_kwargs=options)
    return GenerationNode(name="Thompson", generator_specs=[spec], should_deduplicate=True)
