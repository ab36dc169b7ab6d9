"""Thompson sampling for several objectives: each draw in turn gives the point that adds most hypervolume.

In both kinds of search, `baseline` holds the points `(N, d)` that are observed or pending. A draw's improvement is
over its own values at those points and at the points that earlier draws gave.
"""

from typing import Any

import torch
from torch import Tensor

from ..utils.random import Randomness
from .arguments import as_reference
from .budget import Budget
from .domain import Domain
from .local import LocalSearch
from .pareto import screening_points, search_pareto_sets
from .scores import Scorer
from .selection import ScoredPoints, best_points, best_rows

_FRONT_POINTS_PER_OBJECTIVE = 16
_NUM_STARTS = 3  # of each draw's local search, which are the best points of its front
_SEARCH_TOLERANCE = 1e-5


@torch.no_grad()
def hypervolume_batch_from_candidates(
    scorer: Scorer, candidates: Tensor, *, ref_point: Any, baseline: Tensor, replacement: bool
) -> ScoredPoints:
    """One of `candidates`, `(N, d)`, for each draw, `(S, 1, d)`."""
    reference = as_reference(ref_point, scorer, candidates)
    batch = []
    for draw in range(len(scorer)):
        improvement = _improvement_scorer(scorer[draw : draw + 1], baseline, reference)
        best = best_rows(improvement, candidates, 1)
        point = candidates[best.points]  # (1, 1, d)
        batch.append(best._replace(points=point))
        baseline = torch.cat([baseline, point.view(1, -1)])
        if not replacement:
            row = int(best.points)
            candidates = torch.cat([candidates[:row], candidates[row + 1 :]])
    return ScoredPoints.cat(batch, dim=0)


@torch.no_grad()
def hypervolume_batch_in_domain(
    scorer: Scorer, domain: Domain, budget: Budget, rng: Randomness, *, ref_point: Any, baseline: Tensor, distinct: bool
) -> ScoredPoints:
    """One point of the domain for each draw, `(S, 1, d)`, found by a local search from the draw's Pareto set.

    With `distinct`, no point repeats an earlier one.
    """
    x = screening_points(domain, budget, rng)
    reference = as_reference(ref_point, scorer, x)
    front_size = _FRONT_POINTS_PER_OBJECTIVE * len(reference)
    pareto_sets = search_pareto_sets(scorer, x, front_size, domain=domain, budget=budget, rng=rng, reference=reference)

    batch = []
    for draw, pareto_set in enumerate(pareto_sets):
        improvement = _improvement_scorer(scorer[draw : draw + 1], baseline, reference)
        search = LocalSearch(improvement, domain, budget, pareto_set, min_tolerance=_SEARCH_TOLERANCE)
        starts = best_points(improvement, pareto_set.unsqueeze(0), _NUM_STARTS).points
        best = search.run(starts, rng)
        batch.append(best)
        baseline = torch.cat([baseline, best.points.view(1, -1)])
        if distinct:
            domain = domain.avoiding(best.points)
    return ScoredPoints.cat(batch, dim=0)


def _improvement_scorer(scorer: Scorer, baseline: Tensor, reference: Tensor) -> Scorer:
    """For a scorer of one draw, score a point by the hypervolume that it adds to the feasible points of `baseline`."""
    if len(baseline) == 0:
        feasible_values = reference.new_zeros(0, len(reference))
    else:
        values, constraints = scorer.objectives(baseline)
        is_feasible = (constraints <= 0).all(-1) & ~values.isnan().any(-1)
        feasible_values = values[is_feasible]  # (feasible points, M)
    return scorer.scalarized(_HypervolumeImprovement(feasible_values, reference))


class _HypervolumeImprovement:
    """The hypervolume above `reference`, `(M,)`, that a point adds to `baseline_values`, `(N, M)`, in scaled units.

    A point that adds none gets minus its distance from adding some, so that a search still has a slope to follow.
    """

    def __init__(self, baseline_values: Tensor, reference: Tensor) -> None:
        # Importing this at the top would load botorch.models along with the package.
        from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning

        with torch.device(reference.device):
            partitioning = FastNondominatedPartitioning(reference, baseline_values)
            # The corners (cells, M) of the boxes that cover all that the baseline does not dominate.
            self._lower, self._upper = partitioning.get_hypercell_bounds()
        extent = self._lower.amax(0) - reference
        self._scale = torch.where(extent > 0, extent, 1.0)

    def __call__(self, values: Tensor) -> Tensor:
        """Map the objectives' values `(..., M)` to `(...)`."""
        corners = values.unsqueeze(-2).minimum(self._upper)
        sides = (corners - self._lower) / self._scale  # (..., cells, M)
        volume = sides.clamp_min(0).prod(-1).sum(-1)
        shortfall = sides.amin(-1).amax(-1).clamp_max(0)  # to the nearest cell
        return volume + shortfall
