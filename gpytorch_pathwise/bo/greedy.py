"""Build a batch greedily: each point is the one of a pool that improves most on the data and the batch so far."""

from typing import NamedTuple

import torch
from torch import Tensor

from .improvement import Judge, Judged, Softness, expected_improvement, smooth_log_improvement
from .scores import Scores


class Choice(NamedTuple):
    """One step of the greedy rule.

    Attributes:
        rows: The best rows of the pool, `(K,)`, of which the first is chosen.
        incumbents: What they were to improve on, `(D, S, 1)`.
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
        judged = self.judged_pool(temperature)
        feasible_utilities = judged.where_feasible()
        incumbents = self._incumbents(temperature)
        is_free = self._is_free

        choices = []
        for _ in range(count):
            rows = _best_free_rows(judged, feasible_utilities, incumbents, is_free, num_rows)
            choices.append(Choice(rows, incumbents))
            incumbents = torch.maximum(incumbents, feasible_utilities[..., rows[:1]])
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
        no_point = self._utility_of_no_point.expand(*utilities.shape[:2], 1)
        return torch.cat([no_point, utilities], -1).amax(-1, keepdim=True)

    def _repeats(self, x: Tensor, taken: Tensor) -> Tensor:
        """Whether each of the points `(N, d)` is the same as one of `taken`."""
        is_repeat = torch.zeros(len(x), dtype=torch.bool, device=x.device)
        for point in taken:
            is_repeat |= ((x - point).abs() <= self._tolerances).all(-1)
        return is_repeat


def _best_free_rows(
    judged: Judged, feasible_utilities: Tensor, incumbents: Tensor, is_free: Tensor, num_rows: int
) -> Tensor:
    """Up to `num_rows` free rows, by expected improvement. If no draw expects any, those that come nearest to it."""
    merit = expected_improvement(feasible_utilities, incumbents).where(is_free, -torch.inf)
    num_free, num_improving = torch.stack([is_free.sum(), (merit > 0).sum()]).tolist()
    if num_free == 0:
        raise ValueError(
            "q is larger than the number of different points that were found. Lower q, widen the domain, or pass more "
            "candidates."
        )
    if num_improving > 0:
        return merit.topk(min(num_rows, num_improving)).indices

    merit = smooth_log_improvement(judged, incumbents, Softness.near(judged, incumbents))
    merit = merit.nan_to_num().where(is_free, -torch.inf)
    return merit.topk(min(num_rows, num_free)).indices


def _take(outcomes: Scores, index: Tensor | slice) -> Scores:
    return Scores(outcomes.values[:, index], outcomes.constraints[:, index])


def _cat(first: Scores, second: Scores) -> Scores:
    return Scores(torch.cat([first.values, second.values], 1), torch.cat([first.constraints, second.constraints], 1))
