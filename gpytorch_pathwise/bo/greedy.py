"""Build a batch greedily: each point is the one of a pool that improves most on the data and the batch so far."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .improvement import Judge, Judged, Softness, smooth_log_improvement
from .scores import Scores


class Choice(NamedTuple):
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
        judge: Gives the draws' utilities.
        pool: `(N, d)`.
        baseline: The points `(n, d)` that are observed or pending.
        tolerances: `(d,)`. Two points are the same if no column differs by more.

    Attributes:
        pool: As given, followed by the points that `add_to_pool` got.
        points: The batch so far, `(q, d)`.
    """

    def __init__(self, judge: Judge, pool: Tensor, baseline: Tensor, tolerances: Tensor) -> None:
        self.pool = pool
        self.points = pool[:0]
        self._judge = judge
        self._tolerances = tolerances
        outcomes = judge.outcomes(torch.cat([baseline, pool]))
        self._known_outcomes = _take(outcomes, slice(len(baseline)))
        self._pool_outcomes = _take(outcomes, slice(len(baseline), None))
        self._is_free = torch.ones(len(pool), dtype=torch.bool, device=pool.device)
        self._utility_of_no_point = judge.utility_of_no_point(self._pool_outcomes)
        self._judged_pool: dict[float, Judged] = {}  # by temperature

    def add_to_pool(self, x: Tensor) -> None:
        """Offer the points `(K, d)` too."""
        outcomes = self._judge.outcomes(x)
        self._pool_outcomes = _cat(self._pool_outcomes, outcomes)
        self._is_free = torch.cat([self._is_free, ~self._repeats(x, self.points)])
        self.pool = torch.cat([self.pool, x])
        for temperature, judged in self._judged_pool.items():
            self._judged_pool[temperature] = judged.followed_by(self._judge(outcomes, temperature))

    def judged_pool(self, temperature: float) -> Judged:
        """The utilities of the pool at a temperature."""
        if temperature not in self._judged_pool:
            self._judged_pool[temperature] = self._judge(self._pool_outcomes, temperature)
        return self._judged_pool[temperature]

    def plan(self, count: int, temperature: float, num_rows: int = 1) -> list[Choice]:
        """The next `count` choices, each with up to `num_rows - 1` runners-up. The batch stays as it is."""
        merits = _Merits(self.judged_pool(temperature), self._incumbents(temperature))
        is_free = self._is_free
        choices = []
        for _ in range(count):
            rows = merits.best_rows(is_free, num_rows)
            choices.append(Choice(rows, merits.incumbents))
            merits.take(rows[:1])
            is_free = is_free & ~self._repeats(self.pool, self.pool[rows[:1]])
        return choices

    def extend(self, count: int, temperature: float) -> None:
        """Move `count` points from the pool to the batch."""
        rows = torch.cat([choice.rows for choice in self.plan(count, temperature)])
        self.points = torch.cat([self.points, self.pool[rows]])
        self._known_outcomes = _cat(self._known_outcomes, _take(self._pool_outcomes, rows))
        self._is_free = self._is_free & ~self._repeats(self.pool, self.pool[rows])

    def outcomes_seen(self) -> Scores:
        """The draws' values at the baseline, the batch and the pool."""
        return _cat(self._known_outcomes, self._pool_outcomes)

    def _incumbents(self, temperature: float) -> Tensor:
        utilities = self._judge(self._known_outcomes, temperature).where_feasible()
        no_point = self._utility_of_no_point.expand(len(utilities), 1)
        return torch.cat([no_point, utilities], -1).amax(-1, keepdim=True)

    def _repeats(self, x: Tensor, taken: Tensor) -> Tensor:
        """Whether each of the points `(N, d)` is the same as one of `taken`."""
        is_repeat = torch.zeros(len(x), dtype=torch.bool, device=x.device)
        for point in taken:
            is_repeat |= ((x - point).abs() <= self._tolerances).all(-1)
        return is_repeat


class _Merits:
    """The expected improvement of each point of a pool, kept up to date while points are taken.

    Attributes:
        incumbents: `(S, 1)`, which include the points taken.
    """

    def __init__(self, judged: Judged, incumbents: Tensor) -> None:
        self.incumbents = incumbents
        self._judged = judged
        self._utilities = judged.where_feasible()
        gains = (self._utilities - incumbents).clamp_min(0)
        self._total_gains = gains.sum(0)
        self._num_gains = gains.count_nonzero(0)  # unlike the totals, these return exactly to zero

    def best_rows(self, is_free: Tensor, count: int) -> Tensor:
        """Up to `count` free rows, best first. If no draw expects any improvement, those that come nearest to it."""
        improves = is_free & (self._num_gains > 0)
        num_free, num_improving = torch.stack([is_free.sum(), improves.sum()]).tolist()
        if num_free == 0:
            raise ValueError(
                "q is larger than the number of different points that were found. Lower q, widen the domain, or pass "
                "more candidates."
            )
        if num_improving > 0:
            return self._total_gains.where(improves, -torch.inf).topk(min(count, num_improving)).indices
        return self._nearness.where(is_free, -torch.inf).topk(min(count, num_free)).indices

    def take(self, row: Tensor) -> None:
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
    def _nearness(self) -> Tensor:
        """It is needed only once no point improves, and from then on the incumbents stay as they are."""
        softness = Softness.near(self._judged, self.incumbents)
        return smooth_log_improvement(self._judged, self.incumbents, softness).nan_to_num()


def _take(outcomes: Scores, index: Tensor | slice) -> Scores:
    return Scores(outcomes.values[:, index], outcomes.constraints[:, index])


def _cat(first: Scores, second: Scores) -> Scores:
    return Scores(torch.cat([first.values, second.values], 1), torch.cat([first.constraints, second.constraints], 1))
