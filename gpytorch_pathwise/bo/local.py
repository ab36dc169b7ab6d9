"""Local searches from given starts: gradient ascent in the continuous columns, and changes of the discrete ones."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..utils.checks import as_count
from ..utils.random import Randomness
from .domain import Domain
from .quasi_newton import ascend
from .scores import Scores, rank, take

_PENALTIES = (1e2, 1e2, 1e3, 1e3, 1e4, 1e4, 1e5)
_FEW_INPUTS = 8  # up to here the first starts find every hill
_WALKERS = 6  # the number of points that go on changing their discrete columns


@dataclass(frozen=True)
class Budget:
    """How hard to search."""

    candidates: int
    starts: int
    iterations: int

    @property
    def finalists(self) -> int:
        """How many starts are followed to the end."""
        return max(self.starts // 32, 6)

    @classmethod
    def of(cls, num_inputs: int, candidates: int | None, starts: int | None, iterations: int) -> "Budget":
        return cls(
            min(max(128 * num_inputs**2, 4096), 32768)
            if candidates is None
            else as_count(candidates, "num_candidates"),
            min(max(3 * num_inputs**2, 32), 768) if starts is None else as_count(starts, "num_starts"),
            as_count(iterations, "max_iterations", 0),
        )


class LocalSearch:
    """For a group of draws. Constraints enter by an augmented Lagrangian.

    Args:
        rough: The same scores, perhaps in float32, for the race between the starts.
        sample: Points `(N, d)` across the domain. Tolerances, penalties and first steps are relative to how much each
            quantity varies over them.
    """

    def __init__(self, scores: Scores, rough: Scores, domain: Domain, budget: Budget, sample: Tensor) -> None:
        self.scores, self.rough, self.domain, self.budget = scores, rough, domain, budget
        with torch.enable_grad():
            x = sample.repeat(len(scores), 1, 1).requires_grad_()
            values, constraints = scores(x)
            slopes = torch.autograd.grad(values.sum(), x, materialize_grads=True)[0] if values.requires_grad else 0 * x
        both = torch.cat([values.unsqueeze(-1), constraints], -1).detach().nan_to_num(0.0, 0.0, 0.0)
        spread = both.std(1, correction=0, keepdim=True)
        self.unit, self.units = torch.where(spread > 0, spread, 1.0).tensor_split([1], -1)
        curvature = (slopes.detach().nan_to_num(0.0, 0.0, 0.0) * domain.span / self.unit).square().mean(1, keepdim=True)
        self.metric = 0.5 / (curvature + 1e-2 * curvature.mean(-1, keepdim=True) + 1e-2)
        frame = domain.lower, domain.span, self.unit[..., 0]
        self.frames = {dtype: [part.to(dtype) for part in frame] for dtype in (sample.dtype, torch.float32)}
        self.constrained = bool(constraints.shape[-1] or domain.linear.rows.any())
        precise = sample.dtype == torch.float64
        self.tolerance = 1e-6 if not precise else 1e-12 if self.constrained else 1e-7
        self.margin = 1e-6 if precise else 1e-3  # the method arrives at a constraint from outside

    def _excess(self, unit: Tensor, x: Tensor, constraints: Tensor) -> Tensor:
        return torch.cat([constraints / self.units + self.margin, self.domain.linear.excess(unit, x)], -1)

    def _merit(
        self, scores: Scores, starts: Tensor, multipliers: Tensor, penalty: float, unit: Tensor, slot: Tensor
    ) -> Tensor:
        lower, span, scale = self.frames[unit.dtype]
        if self.domain.levels:  # each start keeps its own categories
            lower = torch.where(span > 0, lower, take(slot, starts)[0].to(unit.dtype))
        values, constraints = scores(x := torch.addcmul(lower, unit, span))
        values = values / scale
        if not self.constrained:
            return values
        forces = (take(slot, multipliers)[0] + penalty * self._excess(unit, x, constraints)).clamp_min(0)
        return values - forces.square().sum(-1) / (2 * penalty)

    def climb(self, x: Tensor, rng: Randomness) -> Tensor:
        """Improve the continuous columns of the starts `(draws, K, d)`, and return the finalists."""
        unit, multipliers, count = self.domain.to_unit(x), x.new_zeros(*x.shape[:2], 1), self.budget.finalists
        if self.domain.is_finite:
            return self.best(x, count)[0]
        stages = [(self.scores, penalty, self.tolerance) for penalty in _PENALTIES[: None if self.constrained else 1]]
        if not self.constrained:  # the rough scores can run the race, but not finish it
            stages.insert(0, (self.rough, 0.0, 1e-2))
        for stage, (scores, penalty, tolerance) in enumerate(stages):
            # Until the multipliers have settled, infeasible points look best. So they must not crowd the others out.
            kept = max(count, x.shape[1] // (1 + stage)) if self.constrained and stage < 3 else count
            tolerance = max(tolerance, 1e-4) if kept > count else tolerance
            merit, like = partial(self._merit, scores, x, multipliers, penalty), scores.functions.paths.like
            unit, values = ascend(
                merit,
                unit.to(like),
                self.metric.to(like),
                self.budget.iterations,
                tolerance,
                kept,
                "whole" if self.constrained else "finish" if stage else "race",
            )
            best = values.topk(min(kept, x.shape[1])).indices
            unit, x, multipliers = take(best, unit.to(x), x, multipliers)
            if self.constrained:
                moved = self.domain.from_unit(unit, x)
                multipliers = (multipliers + penalty * self._excess(unit, moved, self.scores(moved)[1])).clamp_min(0)
        return self.domain.repair_or(self.domain.from_unit(unit, x), x, rng)

    def best(self, x: Tensor, count: int) -> list[Tensor]:
        """The `count` best of `(draws, K, d)`, with their scores and constraint values."""
        values, constraints = self.scores(x)
        return take(rank(values, constraints)[:, :count], x, values, constraints)

    def _walk(self, x: Tensor, rng: Randomness) -> Tensor:
        """Make the best single change to the discrete columns of each of `(draws, K, d)`, for as long as one helps."""
        for _ in range(20 * len(self.domain.levels)):
            options = torch.cat([x.unsqueeze(2), self.domain.neighbours(x, rng)], 2)
            values, constraints = (t.unflatten(1, options.shape[1:3]) for t in self.scores(options.flatten(1, 2)))
            values[..., 0] += self.tolerance * self.unit[..., 0]  # round-off must not keep a point moving
            choice = rank(values, constraints)[..., 0]
            if not bool(choice.any()):
                break
            x = options.take_along_dim(choice[..., None, None], 2).squeeze(2)
        return x

    def _hops(self, x: Tensor, count: int, rng: Randomness) -> Tensor:
        """`count` starts that each keep most columns of one of the maxima `x`, `(draws, K, d)`, and redraw the rest.

        In many dimensions a higher maximum often differs from a known one in a few columns only.
        """
        x = x[:, torch.arange(count, device=x.device) % x.shape[1]]
        chance, unit = rng.uniform(2, *x.shape).to(x)
        return torch.where(chance < 0.25, self.domain.from_unit(unit, x), x)

    def run(self, x: Tensor, rng: Randomness) -> list[Tensor]:
        """The best point found from the starts `x`, of which the first is the best, as `best` gives it."""
        hops = x.shape[1] // 4 if x.shape[-1] > _FEW_INPUTS and not self.constrained else 0
        x = torch.cat([x[:, :1], self.climb(x, rng)], 1)
        if hops >= self.budget.finalists and not self.domain.levels:
            x = torch.cat([x, self.climb(self._hops(x[:, 1:], hops, rng), rng)], 1)
        if self.domain.levels:
            # A change of category may pay only once the continuous columns have followed it.
            changed = self.best(self.domain.neighbours(x, rng).flatten(1, 2), self.budget.starts)[0]
            x = self.best(torch.cat([x, self.climb(changed, rng)], 1), _WALKERS)[0]
            for _ in range(20):
                before, x = x, self._walk(x, rng)
                if torch.equal(before, x) or self.domain.is_finite:
                    break
                x = self.best(torch.cat([x, self.climb(x, rng)], 1), _WALKERS)[0]
        return self.best(x, 1)
