"""Choose points from draws where Ax's modular generator would optimise an acquisition function."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from botorch.acquisition import PosteriorMean
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from torch import Tensor

from ..bo.proposal import propose
from ..bo.thompson import thompson_sample
from ..errors import UnsupportedError
from .search_space import AxSpace

_MAX_ATTEMPTS = 4  # at finding points that have not been tried yet
_REFERENCE_MARGIN = 0.1  # an inferred reference point lies this share of the range below the worst mean


def _weighted_outputs(outputs: Tensor, *, weights: Tensor) -> Tensor:
    return outputs @ weights.to(outputs)


def _outcome_excess(outputs: Tensor, *, weights: Tensor, limit: Tensor) -> Tensor:
    return outputs @ weights - limit


class _DrawAcquisition(Acquisition):
    """Translates Ax's problem into the arguments that `propose` and `thompson_sample` share."""

    def _choose(self, count: int, pending: Tensor, **arguments: Any) -> Tensor:
        """`count` points to try beside the `pending` ones."""
        raise NotImplementedError

    def _instantiate_acquisition(self) -> None:
        if self._learned_objective_preference_model is not None:
            raise UnsupportedError("This strategy cannot optimise a learned preference. Use Ax's default strategy.")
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
            raise UnsupportedError("This strategy takes no sampling_strategy or optimizer options. Leave them out.")
        space = AxSpace(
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
            points = self._choose_new_points(n, space, goal, pending=pending, tried=tried, rounding_func=rounding_func)
        else:
            count = min(n, len(candidate_set))
            points = self._choose(count, pending, candidates=candidate_set, **goal)

        with torch.no_grad():
            values = self.acqf(points.unsqueeze(-2))
        return points, values, torch.ones(len(points), dtype=self.dtype)

    def _goal_arguments(self, tried: Tensor) -> dict[str, Any]:
        """The arguments that say what is wanted. Ax has made every objective one to maximise."""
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

    def _choose_new_points(
        self,
        count: int,
        space: AxSpace,
        goal: dict[str, Any],
        *,
        pending: Tensor,
        tried: Tensor,
        rounding_func: Callable[[Tensor], Tensor] | None,
    ) -> Tensor:
        """Search the space for `count` points, and draw again for those that repeat another point.

        Draws may agree on a corner, or Ax may round two points to one, and it would merge their arms. The last
        attempt accepts repeats.
        """
        box = space.box_arguments()
        points = space.no_points()
        for attempt in range(1, _MAX_ATTEMPTS + 1):
            all_pending = torch.cat([pending, points])
            X_avoid = torch.cat([tried, points])
            proposals = self._choose(count - len(points), all_pending, X_avoid=X_avoid, **box, **goal)
            if rounding_func is not None:
                proposals = rounding_func(proposals)
            for proposal in proposals.split(1):
                taken = torch.cat([tried, points])
                if attempt == _MAX_ATTEMPTS or bool(space.is_new(proposal, taken)):
                    points = torch.cat([points, proposal])
            if len(points) == count:
                break
        return points


class ProposalAcquisition(_DrawAcquisition):
    """Chooses by `propose`."""

    def _choose(self, count: int, pending: Tensor, **arguments: Any) -> Tensor:
        return propose(self._model, q=count, X_pending=pending, **arguments)


class ThompsonAcquisition(_DrawAcquisition):
    """Chooses by `thompson_sample`, which takes pending points only with several objectives."""

    def _choose(self, count: int, pending: Tensor, **arguments: Any) -> Tensor:
        if "ref_point" in arguments:
            arguments["X_pending"] = pending
        return thompson_sample(self._model, q=count, **arguments)
