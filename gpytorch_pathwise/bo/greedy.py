"""Build a batch greedily: each point is the one of a pool that improves most on the data and the batch so far."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .improvement import SmoothingWidths, UtilityEvaluator, UtilitySamples, smooth_log_improvement
from .scores import Scores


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
        pool_outcomes: The draws' objectives and constraints there.
        points: The batch so far, `(q, d)`.
    """

    def __init__(self, evaluator: UtilityEvaluator, pool: Tensor, baseline: Tensor, tolerances: Tensor) -> None:
        self.pool = pool
        self.points = pool[:0]
        self.evaluator = evaluator
        self._tolerances = tolerances
        outcomes = evaluator.outcomes(torch.cat([baseline, pool]))
        self._known_outcomes = _take(outcomes, slice(len(baseline)))
        self.pool_outcomes = _take(outcomes, slice(len(baseline), None))
        self._is_free = torch.ones(len(pool), dtype=torch.bool, device=pool.device)
        self._infeasible_utility = evaluator.infeasible_utility(self.pool_outcomes)
        self._pool_samples: dict[float, UtilitySamples] = {}  # by temperature

    def add_to_pool(self, x: Tensor) -> None:
        """Offer the points `(K, d)` too."""
        outcomes = self.evaluator.outcomes(x)
        self.pool_outcomes = _cat(self.pool_outcomes, outcomes)
        self._is_free = torch.cat([self._is_free, ~self._repeats(x, self.points)])
        self.pool = torch.cat([self.pool, x])
        for temperature, samples in self._pool_samples.items():
            self._pool_samples[temperature] = samples.followed_by(self.evaluator(outcomes, temperature))

    def pool_samples(self, temperature: float) -> UtilitySamples:
        """The utilities of the pool at a temperature."""
        if temperature not in self._pool_samples:
            self._pool_samples[temperature] = self.evaluator(self.pool_outcomes, temperature)
        return self._pool_samples[temperature]

    def plan(self, count: int, temperature: float, num_rows: int = 1) -> list[GreedyStep]:
        """The next `count` steps, or as many as the pool allows, with up to `num_rows` rows. The batch stays as is."""
        improvements = _ExpectedImprovements(self.pool_samples(temperature), self._incumbents(temperature))
        is_free = self._is_free
        steps = []
        for _ in range(count):
            rows = improvements.best_rows(is_free, num_rows)
            if len(rows) == 0:
                break
            steps.append(GreedyStep(rows, improvements.incumbents))
            improvements.raise_incumbents(rows[:1])
            is_free = is_free & ~self._repeats(self.pool, self.pool[rows[:1]])
        return steps

    def extend(self, count: int, temperature: float) -> None:
        """Move `count` points from the pool to the batch, or as many different ones as there are."""
        steps = self.plan(count, temperature)
        if not steps:
            return
        rows = torch.cat([step.rows for step in steps])
        self.points = torch.cat([self.points, self.pool[rows]])
        self._known_outcomes = _cat(self._known_outcomes, _take(self.pool_outcomes, rows))
        self._is_free = self._is_free & ~self._repeats(self.pool, self.pool[rows])

    def _incumbents(self, temperature: float) -> Tensor:
        utilities = self.evaluator(self._known_outcomes, temperature).where_feasible()
        no_point = self._infeasible_utility.expand(len(utilities), 1)
        return torch.cat([no_point, utilities], -1).amax(-1, keepdim=True)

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


def _take(outcomes: Scores, index: Tensor | slice) -> Scores:
    return Scores(outcomes.values[:, index], outcomes.constraints[:, index])


def _cat(first: Scores, second: Scores) -> Scores:
    return Scores(torch.cat([first.values, second.values], 1), torch.cat([first.constraints, second.constraints], 1))
