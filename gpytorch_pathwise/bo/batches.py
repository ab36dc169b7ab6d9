"""Build the batch of `propose`.

The greedy rule of `greedy.py` picks promising points from a pool, a local search improves them, and the greedy rule
chooses from the pool and the improved points. For one objective, it then takes the second half of the batch from the
points of `near_best.py`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..utils.memory import slices
from ..utils.random import Randomness
from .avoided import AvoidedPoints
from .budget import Budget
from .domain import Domain
from .greedy import GreedyBatch
from .improvement import ImprovementScorer, SmoothingWidths, UtilityEvaluator, ViolationEvaluator
from .local import LocalSearch
from .near_best import NUM_PARENTS, averages_of_best, points_in_trust_region, rank_data
from .pool import pool_in_domain, shortlist
from .space import BoxSpace, FiniteSpace, SearchSpace
from .training_data import TrainingData
from .utilities import IdentityUtility

# Shares of the whole batch, rounded down. The points near the best that are not averages come from the trust region.
_NEAR_BEST_SHARE = 0.5
_AVERAGES_SHARE = 0.2
# The numbers of points to screen for those, as shares of `num_candidates`.
_AVERAGES_POOL_SHARE = 0.05
_TRUST_REGION_POOL_SHARE = 0.4

_MAX_BASELINE_SIZE = 1024  # of more observed points, only the draws' best and the best measured ones count
_MIN_SHORTLIST_SIZE = 4096  # of more candidates, only the draws' best count
_SHORTLIST_SIZE_PER_POINT = 20
_MIN_TOP_K = 32  # how many of each draw's best points may enter a shortlist
_SEARCH_TOLERANCE = 1e-3
_MIN_SEPARATION = 1e-4  # of the points of a batch in some continuous column, as a share of its width


class _Quota(NamedTuple):
    """The batch is to take `size` of the `points`, `(N, d)`."""

    points: Tensor
    size: int


def batch_in_box(evaluator: UtilityEvaluator, space: BoxSpace, q: int, budget: Budget, rng: Randomness) -> GreedyBatch:
    """A batch of `q` points, or of fewer if there are no more different ones."""
    domain = space.domain
    observed = _best_data(evaluator, space)
    pool = pool_in_domain(evaluator, domain, observed.inputs, budget.num_candidates, rng)
    tolerances = _MIN_SEPARATION * domain.continuous_span
    batch = _empty_batch(evaluator, pool, torch.cat([observed.inputs, space.pending]), tolerances)

    quotas = _quotas_near_best(batch.evaluator, domain, observed, q, budget, rng)
    num_unrestricted = q - sum(quota.size for quota in quotas)
    _add_local_maxima(batch, num_unrestricted, domain, budget, rng)
    batch.extend(num_unrestricted)
    for quota in quotas:
        first_row = len(batch.pool)
        batch.add_to_pool(quota.points, only_feasible=True)
        batch.extend(quota.size, first_row=first_row)
    if len(batch.points) < q:  # a quota had too few different feasible points
        batch.extend(q - len(batch.points))
    return batch


def _quotas_near_best(
    evaluator: UtilityEvaluator, domain: Domain, observed: TrainingData, q: int, budget: Budget, rng: Randomness
) -> list[_Quota]:
    """There are none for several objectives, whose front is filled better without them."""
    num_near_best = math.floor(_NEAR_BEST_SHARE * q)
    num_averages = math.floor(_AVERAGES_SHARE * q)
    has_one_objective = isinstance(evaluator.utility, IdentityUtility)
    if num_near_best == 0 or not has_one_objective or len(observed.inputs) < 2 or not bool(domain.span.any()):
        return []

    ranking = rank_data(evaluator, observed)
    count = math.ceil(_AVERAGES_POOL_SHARE * budget.num_candidates)
    averages = averages_of_best(observed.inputs, ranking, domain, count=count, rng=rng)
    count = math.ceil(_TRUST_REGION_POOL_SHARE * budget.num_candidates)
    steps = points_in_trust_region(observed.inputs, ranking, domain, count=count, q=q, rng=rng)
    quotas = [_Quota(averages, num_averages), _Quota(steps, num_near_best - num_averages)]
    return [quota for quota in quotas if quota.size > 0 and len(quota.points) > 0]


def batch_from_list(evaluator: UtilityEvaluator, space: FiniteSpace, q: int) -> GreedyBatch:
    """The same from a finite list."""

    def best_of(x: Tensor) -> Tensor:
        size = max(_MIN_SHORTLIST_SIZE, _SHORTLIST_SIZE_PER_POINT * q)
        rows = shortlist(evaluator, x, size=size, top_k=max(_MIN_TOP_K, 2 * q))
        return x[rows]

    observed = _best_data(evaluator, space)
    pool = best_of(space.untried if len(space.untried) > 0 else space.tried).to(evaluator.scorer.like)
    tolerances = pool.new_zeros(pool.shape[-1])
    batch = _empty_batch(evaluator, pool, torch.cat([observed.inputs, space.pending]), tolerances)
    batch.extend(q)

    # Copies of a few good points may have filled the shortlist, or there may be too few untried points.
    for remaining in (space.untried, space.tried):
        while len(batch.points) < q and len(remaining) > 0:
            offered = best_of(remaining)
            batch.add_to_pool(offered.to(pool))
            batch.extend(q - len(batch.points))
            was_offered = AvoidedPoints(offered.double(), tolerances).contains(remaining)
            remaining = remaining[~was_offered]
    return batch


def _best_data(evaluator: UtilityEvaluator, space: SearchSpace) -> TrainingData:
    """All observed points, or the best of them if there are many."""
    data = space.observed
    rows = shortlist(evaluator, data.inputs, size=_MAX_BASELINE_SIZE, top_k=_MIN_TOP_K)
    if len(rows) == len(data.inputs) or data.outputs is None or not isinstance(evaluator.utility, IdentityUtility):
        return data.at(rows)

    # The draws may overlook the best measurements.
    kept = [rows]
    for chunk in slices(len(data.inputs), _MAX_BASELINE_SIZE):
        ranking = rank_data(evaluator, data.at(chunk))
        kept.append(chunk.start + ranking[:, :NUM_PARENTS].flatten())
    return data.at(torch.cat(kept).unique())


def _empty_batch(evaluator: UtilityEvaluator, pool: Tensor, baseline: Tensor, tolerances: Tensor) -> GreedyBatch:
    """A batch that will raise the objective, or lower the violation if no draw finds any point of the pool feasible."""
    batch = GreedyBatch(evaluator, pool, baseline, tolerances)
    is_feasible = (batch.pool_constraints <= 0).all(-1)
    if bool(is_feasible.any()):
        return batch
    return GreedyBatch(ViolationEvaluator(evaluator.scorer, evaluator.utility), pool, baseline, tolerances)


def _add_local_maxima(batch: GreedyBatch, count: int, domain: Domain, budget: Budget, rng: Randomness) -> None:
    """Add to the pool what local searches find from the next `count` greedy choices and their runners-up."""
    steps = batch.plan(count, num_rows=budget.num_starts)
    if not steps:
        return
    positions = torch.arange(budget.num_starts, device=batch.pool.device)
    rows = torch.stack([step.rows[positions % len(step.rows)] for step in steps])  # (count, starts)
    starts = batch.pool[rows]

    # The last step has the least to gain, so widths that suit it are small enough for all.
    widths = SmoothingWidths.estimate(batch.pool_samples.at(rows[-1]), steps[-1].incumbents)
    incumbents = torch.cat([step.incumbents for step in steps], -1)
    improvement = ImprovementScorer(batch.evaluator, incumbents, widths)
    search = LocalSearch(improvement, domain, budget, starts[0], min_tolerance=_SEARCH_TOLERANCE, single_pass=True)
    batch.add_to_pool(search.local_maxima(starts, rng).flatten(0, 1))
