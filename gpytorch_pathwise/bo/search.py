"""Each draw's own global maximum."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..paths import Paths
from ..utils.checks import as_count
from ..utils.memory import slices, tile_entries
from ..utils.random import Randomness
from .domain import Categories, Domain, Linear
from .quasi_newton import ascend
from .scores import Functions, Scores, rank, take

_POOL = 4  # starts are chosen from this many times their number of best candidates
_HEATS = (16, 16)  # iterations after each of which only the best quarter of the starts goes on
_FINALISTS = 8


@dataclass(frozen=True)
class Budget:
    candidates: int
    starts: int
    iterations: int

    @classmethod
    def of(cls, width: int, candidates: int | None, starts: int | None, iterations: int) -> "Budget":
        return cls(
            min(max(2048 * width, 4096), 16384) if candidates is None else as_count(candidates, "num_candidates"),
            min(max(24 * width, 32), 384) if starts is None else as_count(starts, "num_starts"),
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
    for rows in slices(x.shape[1], 8 * tile_entries(x.device) // x.shape[:2].numel()):
        distances = torch.cdist(unit[:, rows], unit[:, : rows.stop])
        gaps.append(distances.masked_fill_(place[: rows.stop] >= place[rows, None], torch.inf).amin(-1))
    return take(torch.cat(gaps, 1).topk(min(count, x.shape[1])).indices, x)[0]


class _Search:
    """Local searches for a group of draws. Constraints enter by an augmented Lagrangian."""

    def __init__(self, scores: Scores, domain: Domain, sample: Tensor) -> None:
        self.scores, self.domain = scores, domain
        values, constraints = (v.nan_to_num(0.0, 0.0, 0.0) for v in scores(sample))
        # Tolerances and penalties are relative to how much each quantity varies over the domain.
        spreads = (values.std(1, correction=0, keepdim=True), constraints.var(1, correction=0, keepdim=True) if constraints.numel() else constraints[:, :1])
        self.unit, self.units = torch.where(spreads[0] > 0, spreads[0], 1.0), torch.where(spreads[1] > 0, spreads[1].sqrt(), 1.0)
        self.precise = sample.dtype == torch.float64
        self.constrained = bool(constraints.shape[-1] or len(domain.rows))

    def _terms(self, unit: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        values, constraints = self.scores(self.domain.from_unit(unit, x))
        if not self.constrained:
            return values / self.unit, constraints
        margin = 1e-6 if self.precise else 1e-3  # the method arrives from outside
        return values / self.unit, torch.cat([constraints / self.units + margin, unit @ self.domain.rows.mT - self.domain.limits], -1)

    def climb(self, x: Tensor, iterations: int, penalties: Sequence[float]) -> tuple[Tensor, Tensor]:
        """Improve `(draws, K, d)`. Returns the points, and their penalised scores."""
        unit, multipliers = self.domain.to_unit(x), x.new_zeros(*x.shape[:2], 1)
        for penalty in penalties if self.constrained else penalties[:1]:

            def merit(unit: Tensor, slot: Tensor, penalty: float = penalty, multipliers: Tensor = multipliers) -> Tensor:
                values, excess = self._terms(unit, take(slot, x)[0])
                if not self.constrained:
                    return values
                return values - (take(slot, multipliers)[0] + penalty * excess).clamp_min(0).square().sum(-1) / (2 * penalty)

            unit, values = ascend(merit, unit, iterations, 1e-12 if self.precise and self.constrained else 1e-8 if self.precise else 1e-6)
            if self.constrained:
                multipliers = (multipliers + penalty * self._terms(unit, x)[1]).clamp_min(0)
        return self.domain.from_unit(unit, x), values

    def best(self, x: Tensor, count: int) -> list[Tensor]:
        """The `count` best of `(draws, K, d)`, with their scores and constraint values."""
        values, constraints = self.scores(x)
        return take(rank(values, constraints)[:, :count], x, values, constraints)

    def run(self, starts: Tensor, iterations: int, rng: Randomness) -> list[Tensor]:
        x = starts
        for length in _HEATS:
            if x.shape[1] > _FINALISTS:
                x, values = self.climb(x, min(length, iterations), (100.0,))
                x = take(values.topk(max(x.shape[1] // 4, _FINALISTS)).indices, x)[0]
        found = self.best(starts, 1)
        for _ in range(4 if self.domain.levels else 1):  # alternate with changes of category
            x = self.domain.repair(self.climb(x, iterations, (1e2, 1e2, 1e3, 1e3, 1e4, 1e4, 1e5))[0])
            before, found = found, self.best(torch.cat([found[0], x], 1), 1)
            if not self.domain.levels or torch.equal(before[0], found[0]):
                break
            x = self.best(self.domain.relabelled(self.best(x, _FINALISTS)[0], rng), 4 * _FINALISTS)[0]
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
    with torch.inference_mode(False), torch.no_grad():
        pools = [(domain.spread(budget.candidates, rng), budget.starts)]
        if len(domain.anchors):
            leaders = domain.anchors[best_rows(scores, domain.anchors, 4)[0].unique()]
            nearby = torch.cat([leaders, domain.around(leaders, budget.candidates // 8, rng)])
            pools.append((nearby, max(budget.starts // 8, 1)))
        results = []
        entries = 40 * budget.starts * domain.width  # of the optimiser's state, for each draw
        for group in slices(len(scores), 64 * tile_entries(domain.span.device) // entries):
            part = scores if group == slice(0, len(scores)) else scores[group]
            starts = [_distinct_hills(domain, x[best_rows(part, x, _POOL * count)[0]], count) for x, count in pools]
            results.append(_Search(part, domain, pools[0][0][:256]).run(torch.cat(starts, 1), budget.iterations, rng))
        x, values, constraints = (torch.cat(parts).squeeze(1) for parts in zip(*results))
    if not bool(values.isfinite().all()):
        raise ValueError("objective is NaN or infinite at the best points found. Check it, and the bounds.")
    report_infeasible(constraints)
    return x, -values if scores.minimize else values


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
        num_candidates: The number of Sobol points to screen. By default it grows with `d`, to 16,384.
        num_starts: The number of local searches for each draw. By default it grows with `d`, to 384.
        max_iterations: The limit for each local search.
        generator: The source of the candidates.

    Returns:
        The points `(*sample_shape, d)` and the objective's values there, `sample_shape`. A batched model or an
        ensemble adds its `batch_shape` after `sample_shape`.
    """
    if not isinstance(paths, Paths):
        raise TypeError(f"paths must come from sample_posterior, but is a {type(paths).__name__}. For a model, see thompson_sample.")
    domain = Domain(paths, bounds, fixed_features, categorical, inequality_constraints, equality_constraints)
    budget, shape = Budget.of(domain.width, num_candidates, num_starts, max_iterations), paths.sample_shape + paths.batch_shape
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
