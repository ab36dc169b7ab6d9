"""Build a batch greedily: each point is the one of a pool that improves most on the data and the batch so far."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .improvement import SmoothingWidths, UtilityEvaluator, UtilitySamples, smooth_log_improvement


class GreedyStep(NamedTuple):
    """One step of the greedy rule.

    Attributes:
        rows: The best rows of the pool, `(K,)`, of which the first is chosen.
        incumbents: What they were to improve on, `(S, 1)`.
    """

    rows: Tensor
    incumbents: Tensor


class GreedyBatch:
    """A pool of points with the draws' values there, and the batch that has been taken from it.

    Args:
        evaluator: Gives the draws' utilities.
        pool: `(N, d)`.
        baseline: The points `(n, d)` that are observed or pending.
        tolerances: `(d,)`. Two points are the same if no column differs by more.

    Attributes:
        pool: As given, followed by the points that `add_to_pool` got.
        pool_samples: The draws' utilities there.
        pool_constraints: Their constraint values there, `(S, N, C)`, even if `evaluator` has made them the utility.
        points: The batch so far, `(q, d)`.
    """

    def __init__(self, evaluator: UtilityEvaluator, pool: Tensor, baseline: Tensor, tolerances: Tensor) -> None:
        self.pool = pool
        self.points = pool[:0]
        self.evaluator = evaluator
        self._tolerances = tolerances
        outcomes = evaluator.outcomes(torch.cat([baseline, pool]))
        samples = evaluator(outcomes)
        in_pool = slice(len(baseline), None)
        self.pool_samples = samples.at(in_pool)
        self.pool_constraints = outcomes.constraints[:, in_pool]
        self._is_free = torch.ones(len(pool), dtype=torch.bool, device=pool.device)
        self._incumbents = evaluator.infeasible_utility(self.pool_samples).expand(len(samples.utilities), 1)
        self._raise_incumbents(samples.at(slice(len(baseline))))

    def add_to_pool(self, x: Tensor, *, only_feasible: bool = False) -> None:
        """Offer the points `(K, d)` too. With `only_feasible`, those that no draw finds feasible are never taken."""
        outcomes = self.evaluator.outcomes(x)
        samples = self.evaluator(outcomes)
        is_free = ~self._repeats(x, self.points)
        if only_feasible:
            is_free &= samples.where_feasible().isfinite().any(0)
        self.pool_samples = self.pool_samples.followed_by(samples)
        self.pool_constraints = torch.cat([self.pool_constraints, outcomes.constraints], 1)
        self._is_free = torch.cat([self._is_free, is_free])
        self.pool = torch.cat([self.pool, x])

    def plan(self, count: int, *, num_rows: int = 1, first_row: int = 0) -> list[GreedyStep]:
        """The next `count` steps, or as many as the pool allows from `first_row` on. The batch stays as it is.

        Each step has up to `num_rows` rows.
        """
        improvements = _ExpectedImprovements(self.pool_samples.at(slice(first_row, None)), self._incumbents)
        points = self.pool[first_row:]
        is_free = self._is_free[first_row:]
        steps = []
        for _ in range(count):
            rows = improvements.best_rows(is_free, num_rows)
            if len(rows) == 0:
                break
            steps.append(GreedyStep(first_row + rows, improvements.incumbents))
            improvements.raise_incumbents(rows[:1])
            is_free = is_free & ~self._repeats(points, points[rows[:1]])
        return steps

    def extend(self, count: int, *, first_row: int = 0) -> None:
        """Take the steps of `plan`."""
        steps = self.plan(count, first_row=first_row)
        if not steps:
            return
        rows = torch.cat([step.rows for step in steps])
        self.points = torch.cat([self.points, self.pool[rows]])
        self._is_free = self._is_free & ~self._repeats(self.pool, self.pool[rows])
        self._raise_incumbents(self.pool_samples.at(rows))

    def _raise_incumbents(self, samples: UtilitySamples) -> None:
        self._incumbents = torch.cat([self._incumbents, samples.where_feasible()], -1).amax(-1, keepdim=True)

    def _repeats(self, x: Tensor, taken: Tensor) -> Tensor:
        """Whether each of the points `(N, d)` is the same as one of `taken`."""
        is_repeat = torch.zeros(len(x), dtype=torch.bool, device=x.device)
        for point in taken:
            is_repeat |= ((x - point).abs() <= self._tolerances).all(-1)
        return is_repeat


class _ExpectedImprovements:
    """The expected improvement of each point of a pool, kept up to date while points are taken.

    Attributes:
        incumbents: `(S, 1)`, which include the points taken.
    """

    def __init__(self, samples: UtilitySamples, incumbents: Tensor) -> None:
        self.incumbents = incumbents
        self._samples = samples
        self._utilities = samples.where_feasible()
        gains = (self._utilities - incumbents).clamp_min(0)
        self._total_gains = gains.sum(0)
        self._num_gains = gains.count_nonzero(0)  # unlike the totals, these return exactly to zero

    def best_rows(self, is_free: Tensor, count: int) -> Tensor:
        """Up to `count` free rows, best first. If no draw expects any improvement, those that come nearest to it."""
        improves = is_free & (self._num_gains > 0)
        num_free, num_improving = torch.stack([is_free.sum(), improves.sum()]).tolist()
        if num_improving > 0:
            return self._total_gains.where(improves, -torch.inf).topk(min(count, num_improving)).indices
        return self._smooth_log_improvements.where(is_free, -torch.inf).topk(min(count, num_free)).indices

    def raise_incumbents(self, row: Tensor) -> None:
        """Raise the incumbents to the utilities of `row`, `(1,)`. That changes the gains of only a few draws."""
        before = self.incumbents
        self.incumbents = torch.maximum(before, self._utilities[:, row])
        changed = (self.incumbents > before).squeeze(-1)
        utilities = self._utilities[changed]
        old_gains = (utilities - before[changed]).clamp_min(0)
        new_gains = (utilities - self.incumbents[changed]).clamp_min(0)
        self._total_gains += (new_gains - old_gains).sum(0)
        self._num_gains += new_gains.count_nonzero(0) - old_gains.count_nonzero(0)

    @cached_property
    def _smooth_log_improvements(self) -> Tensor:
        """It is needed only once no point improves, and from then on the incumbents stay as they are."""
        widths = SmoothingWidths.estimate(self._samples, self.incumbents)
        return smooth_log_improvement(self._samples, self.incumbents, widths).nan_to_num()
