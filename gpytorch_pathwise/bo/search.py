"""Each draw's own global maximum."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..paths import Paths
from ..utils.checks import as_count
from ..utils.memory import slices, tile_entries
from ..utils.modules import ordinary_tensors
from ..utils.random import Randomness
from .domain import Categories, Domain, Linear
from .quasi_newton import ascend, state_entries
from .scores import Functions, Scores, rank, take

_POOL = 2  # starts are chosen from this many times their number of best candidates
_RIVALS = 2048  # a candidate is compared with at most this many of the best, so that the cost stays linear
_PENALTIES = (1e2, 1e2, 1e3, 1e3, 1e4, 1e4, 1e5)


@dataclass(frozen=True)
class Budget:
    candidates: int
    starts: int
    iterations: int

    @property
    def finalists(self) -> int:
        """How many starts are followed to the end."""
        return max(self.starts // 32, 6)

    @classmethod
    def of(cls, width: int, candidates: int | None, starts: int | None, iterations: int) -> "Budget":
        return cls(
            min(max(128 * width**2, 4096), 32768) if candidates is None else as_count(candidates, "num_candidates"),
            min(max(3 * width**2, 32), 768) if starts is None else as_count(starts, "num_starts"),
            as_count(iterations, "max_iterations", 0),
        )


def best_rows(scores: Scores, x: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """For each draw, the `count` best of the shared points `x`: indices, scores and constraint values."""
    kept: list[Tensor] = []
    for rows in slices(len(x), max(4 * tile_entries(x.device) // len(scores), count)):
        values, constraints = scores(x[rows])
        found = [torch.arange(rows.start, rows.stop, device=x.device).expand_as(values), values, constraints]
        if not constraints.shape[-1]:  # cheaper than sorting
            found = take(values.nan_to_num(-torch.inf).topk(min(count, values.shape[1])).indices, *found)
        found = [torch.cat(pair, 1) for pair in zip(kept, found)] if kept else found
        kept = take(rank(*found[1:])[:, :count], *found)
    return kept[0], kept[1], kept[2]


def _distinct_hills(domain: Domain, x: Tensor, count: int) -> Tensor:
    """From `(draws, K, d)`, best first, the `count` points that are farthest from any better one."""
    width = domain.upper - domain.lower
    unit, gaps = ((x - domain.lower) / torch.where(width > 0, width, 1.0)).float(), []
    place = torch.arange(x.shape[1], device=x.device)
    for rows in slices(x.shape[1], 8 * tile_entries(x.device) // unit[:, :_RIVALS, 0].numel()):
        rivals = slice(min(rows.stop, _RIVALS))
        distances = torch.cdist(unit[:, rows], unit[:, rivals])
        gaps.append(distances.masked_fill_(place[rivals] >= place[rows, None], torch.inf).amin(-1))
    return take(torch.cat(gaps, 1).topk(min(count, x.shape[1])).indices, x)[0]


class _Search:
    """Local searches for a group of draws. Constraints enter by an augmented Lagrangian."""

    def __init__(self, scores: Scores, rough: Scores, domain: Domain, budget: Budget, sample: Tensor) -> None:
        self.scores, self.rough, self.domain, self.budget = scores, rough, domain, budget
        # Tolerances, penalties and first steps are relative to how much each quantity varies over the domain.
        with torch.enable_grad():
            x = sample.repeat(len(scores), 1, 1).requires_grad_()
            values, constraints = scores(x)
            slopes = torch.autograd.grad(values.sum(), x, materialize_grads=True)[0] if values.requires_grad else 0 * x
        both = torch.cat([values.unsqueeze(-1), constraints], -1).detach().nan_to_num(0.0, 0.0, 0.0)
        spread = both.std(1, correction=0, keepdim=True)
        self.unit, self.units = torch.where(spread > 0, spread, 1.0).tensor_split([1], -1)
        curvature = (slopes.detach().nan_to_num(0.0, 0.0, 0.0) * domain.span / self.unit).square().mean(1, keepdim=True)
        self.metric = 0.5 / (curvature + 1e-2 * curvature.mean(-1, keepdim=True) + 1e-2)
        self.constrained = bool(constraints.shape[-1] or len(domain.rows))
        precise = sample.dtype == torch.float64
        self.tolerance = 1e-6 if not precise else 1e-12 if self.constrained else 1e-7
        self.margin = 1e-6 if precise else 1e-3  # the method arrives at a constraint from outside

    def _excess(self, unit: Tensor, constraints: Tensor) -> Tensor:
        return torch.cat([constraints / self.units + self.margin, unit @ self.domain.rows.mT - self.domain.limits], -1)

    def _merit(
        self, scores: Scores, x: Tensor, multipliers: Tensor, penalty: float, unit: Tensor, slot: Tensor
    ) -> Tensor:
        lower, span = self.domain.lower.to(unit.dtype), self.domain.span.to(unit.dtype)
        if self.domain.levels:  # each start keeps its own categories
            lower = torch.where(span > 0, lower, take(slot, x)[0].to(unit.dtype))
        values, constraints = scores(torch.addcmul(lower, unit, span))
        values = values / self.unit[..., 0].to(unit.dtype)
        if not self.constrained:
            return values
        forces = (take(slot, multipliers)[0] + penalty * self._excess(unit, constraints)).clamp_min(0)
        return values - forces.square().sum(-1) / (2 * penalty)

    def climb(self, x: Tensor) -> Tensor:
        """Improve the starts `(draws, K, d)`, and return the finalists."""
        unit, multipliers, count = self.domain.to_unit(x), x.new_zeros(*x.shape[:2], 1), self.budget.finalists
        stages = [(self.scores, penalty, self.tolerance) for penalty in _PENALTIES[: None if self.constrained else 1]]
        if self.rough is not self.scores and not self.constrained:  # it can run the race, but not finish it
            stages.insert(0, (self.rough, 0.0, 1e-2))
        for scores, penalty, tolerance in stages:
            merit = partial(self._merit, scores, x, multipliers, penalty)
            like = scores.functions.paths.like
            unit, values = ascend(merit, unit.to(like), self.metric.to(like), self.budget.iterations, tolerance, count)
            unit, x, multipliers = take(values.topk(min(count, x.shape[1])).indices, unit, x, multipliers)
            x = self.domain.from_unit(unit := unit.to(x), x)
            if self.constrained:
                multipliers = (multipliers + penalty * self._excess(unit, self.scores(x)[1])).clamp_min(0)
        return self.domain.repair(x)

    def best(self, x: Tensor, count: int) -> list[Tensor]:
        """The `count` best of `(draws, K, d)`, with their scores and constraint values."""
        values, constraints = self.scores(x)
        return take(rank(values, constraints)[:, :count], x, values, constraints)

    def run(self, x: Tensor, rng: Randomness) -> list[Tensor]:
        """The best point found from the starts `x`, of which the first is the best, as `best` gives it."""
        found = [x[:, :1]]
        for _ in range(4 if self.domain.levels else 1):  # alternate with changes of category
            x = self.climb(x)
            before, found = found, self.best(torch.cat([found[0], x], 1), 1)
            if not self.domain.levels or torch.equal(before[0], found[0]):
                break
            x = self.best(self.domain.relabelled(x, rng), self.budget.starts)[0]
        return found


def report_infeasible(constraints: Tensor) -> None:
    """Given the constraint values `(draws, k)` of the chosen points, raise or warn if they are not met."""
    missed = (constraints > 0).any(-1)
    if bool(missed.all()):
        raise ValueError(
            "constraints are infeasible: no draw meets them at any point searched, and the least violation is "
            f"{float(constraints.clamp_min(0).sum(-1).min()):.3g}. A constraint holds where its value is at most "
            "zero. Loosen them, or minimise the violation as the objective."
        )
    if bool(missed.any()):
        warnings.warn(
            f"{int(missed.sum())} of {len(missed)} draws meet the constraints nowhere. Each of them gets the point "
            "that violates them least.",
            RuntimeWarning,
            stacklevel=2,
        )


def search(scores: Scores, domain: Domain, budget: Budget, rng: Randomness) -> tuple[Tensor, Tensor]:
    """The best point `(draws, d)` of each draw, and its score."""
    with torch.no_grad():
        pools = [(domain.spread(budget.candidates, rng), budget.starts)]
        if len(domain.train_inputs):
            leaders = domain.train_inputs[best_rows(scores, domain.train_inputs, 4)[0].unique()]
            nearby = torch.cat([leaders, domain.around(leaders, budget.candidates // 8, rng)])
            pools.append((nearby, max(budget.starts // 8, 1)))
        results = []
        entries = budget.starts * state_entries(domain.width)  # of the optimiser's state, for each draw
        for group in slices(len(scores), 64 * tile_entries(domain.span.device) // entries):
            part = scores if group == slice(0, len(scores)) else scores[group]
            rough = part.rough(sample := pools[0][0][:32])
            starts = [_distinct_hills(domain, x[best_rows(rough, x, _POOL * count)[0]], count) for x, count in pools]
            results.append(_Search(part, rough, domain, budget, sample).run(torch.cat(starts, 1), rng))
        x, values, constraints = (torch.cat(parts).squeeze(1) for parts in zip(*results))
    if not bool(values.isfinite().all()):
        raise ValueError("objective is NaN or infinite at the best points found. Check it, and the bounds.")
    report_infeasible(constraints)
    return x, -values if scores.minimize else values


@ordinary_tensors()
def maximize(
    paths: Paths,
    bounds: Any,
    *,
    minimize: bool = False,
    objective: Callable[..., Tensor] | None = None,
    constraints: Sequence[Paths | Callable[[Tensor], Tensor]] | None = None,
    fixed_features: Mapping[int, float] | None = None,
    categorical: Categories | None = None,
    inequality_constraints: Linear | None = None,
    equality_constraints: Linear | None = None,
    num_candidates: int | None = None,
    num_starts: int | None = None,
    max_iterations: int = 200,
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Find each draw's own global maximum: screen shared candidates, then climb from many starts.

    Args:
        paths: The draws.
        bounds: `(2, d)`, the lower and the upper bounds.
        minimize: Find minima instead.
        objective: Maps values `(..., N, outputs)` to `(..., N)`. Needed if there are several outputs.
        constraints: Each must be at most zero. It is a function like `objective`, or paths of the same
            `sample_shape`. A draw that meets them nowhere gets its least violating point, with a warning; if all
            do, that is an error.
        fixed_features: Values for some columns, by index.
        categorical: The values that some columns may take, by index; or just the indices, for the whole numbers
            within bounds. Columns that the kernel treats as categories or tasks are found without it.
        inequality_constraints: Triples `(indices, coefficients, rhs)` for `sum(coefficients * x[indices]) >= rhs`.
        equality_constraints: The same, with equality.
        num_candidates: The number of Sobol points to screen. By default it grows with `d`, to 32,768.
        num_starts: The number of local searches for each draw. By default it grows with `d`, to 768.
        max_iterations: The limit for each local search.
        generator: The source of the candidates.

    Returns:
        The points `(*sample_shape, d)` and the objective's values there, `sample_shape`. A batched model or an
        ensemble adds its `batch_shape` after `sample_shape`.
    """
    if not isinstance(paths, Paths):
        raise TypeError(
            f"paths must come from sample_posterior, but is a {type(paths).__name__}. For a model, see thompson_sample."
        )
    domain = Domain(paths, bounds, fixed_features, categorical, inequality_constraints, equality_constraints)
    budget, shape = (
        Budget.of(domain.width, num_candidates, num_starts, max_iterations),
        paths.sample_shape + paths.batch_shape,
    )
    limits: list[Functions | Callable[[Tensor], Tensor]] = []
    for constraint in constraints or ():
        if isinstance(constraint, Paths) and constraint.sample_shape + constraint.batch_shape != shape:
            raise ValueError(f"Paths in constraints must have the sample and batch shape of paths, {tuple(shape)}.")
        limits.append(Functions.every_member(constraint) if isinstance(constraint, Paths) else constraint)
    if not shape.numel():
        return paths.like.new_zeros(*shape, domain.width), paths.like.new_zeros(shape)
    scores = Scores(Functions.every_member(paths), objective, minimize, limits)
    x, values = search(scores, domain, budget, Randomness(generator, paths.like))
    return x.view(*shape, domain.width), values.view(shape)
