"""Each draw's own global maximum."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..paths import Paths
from ..utils.checks import as_choice, require_finite
from ..utils.memory import slices, tile_entries
from ..utils.modules import ordinary_tensors
from ..utils.random import Randomness
from .domain import Categories, Domain
from .linear import Linear
from .local import Budget, LocalSearch
from .quasi_newton import state_entries
from .scores import Functions, Scores, rank, take

_POOL = 2  # starts are chosen from this many times their number of best candidates
_RIVALS = 2048  # a candidate is compared with at most this many of the best, so that the cost stays linear


def best_rows(scores: Scores, x: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """For each draw, the `count` best of the shared points `x`: indices, scores and constraint values."""
    kept: list[Tensor] = []
    step = 4 * tile_entries(x.device) // max(len(scores), x.shape[-1] // 8)
    for rows in slices(len(x), max(step, count)):
        values, constraints = scores(x[rows] if x.is_floating_point() else x[rows].to(scores.functions.paths.like))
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


def report_infeasible(constraints: Tensor, infeasible: str) -> None:
    """Given the constraint values `(draws, k)` of the chosen points, raise or warn if they are not met."""
    if infeasible == "closest" or not constraints.shape[-1]:
        return
    missed = (constraints > 0).any(-1)
    if bool(missed.all()):
        raise ValueError(
            "constraints are infeasible: no draw meets them at any point searched, and the least violation is "
            f"{float(constraints.clamp_min(0).sum(-1).min()):.3g}. A constraint holds where its value is at most "
            'zero. Loosen them, or pass infeasible="closest" to get the points that violate them least.'
        )
    if bool(missed.any()):
        warnings.warn(
            f"{int(missed.sum())} of {len(missed)} draws meet the constraints nowhere. Each of them gets the point "
            "that violates them least.",
            RuntimeWarning,
            stacklevel=2,
        )


def search(scores: Scores, domain: Domain, budget: Budget, infeasible: str, rng: Randomness) -> tuple[Tensor, Tensor]:
    """The best point `(draws, d)` of each draw, and its score."""
    with torch.no_grad():
        pools = [(domain.spread(budget.candidates, rng), budget.starts)]
        if len(domain.train_inputs):
            leaders = domain.train_inputs[best_rows(scores, domain.train_inputs, 4)[0].unique()]
            nearby = torch.cat([leaders, domain.around(leaders, budget.candidates // 8, rng)])
            pools.append((nearby, max(budget.starts // 8, 1)))
        results = []
        entries = budget.starts * state_entries(domain.num_inputs)  # of the optimiser's state, for each draw
        for group in slices(len(scores), 64 * tile_entries(domain.span.device) // entries):
            part = scores if group == slice(0, len(scores)) else scores[group]
            rough = part.rough(sample := pools[0][0][:32])
            starts = [_distinct_hills(domain, x[best_rows(rough, x, _POOL * count)[0]], count) for x, count in pools]
            results.append(LocalSearch(part, rough, domain, budget, sample).run(torch.cat(starts, 1), rng))
        x, values, constraints = (torch.cat(parts).squeeze(1) for parts in zip(*results))
    if not bool(values.isfinite().all()):
        raise ValueError("objective is NaN or infinite at the best points found. Check it, and the bounds.")
    report_infeasible(constraints, infeasible)
    return x, -values if scores.minimize else values


def scores_of(paths: Any, objective: Any, minimize: bool, constraints: Sequence[Any] | None, infeasible: str) -> Scores:
    """The arguments of `maximize` as scores, with one function for each draw and member of the batch."""
    if not isinstance(paths, Paths):
        raise TypeError(
            f"paths must come from sample_posterior, but is a {type(paths).__name__}. For a model, see thompson_sample."
        )
    as_choice(infeasible, "infeasible", ("raise", "closest"))
    shape, limits = paths.sample_shape + paths.batch_shape, []
    for constraint in constraints or ():
        if isinstance(constraint, Paths) and constraint.sample_shape + constraint.batch_shape != shape:
            raise ValueError(f"Paths in constraints must have the sample and batch shape of paths, {tuple(shape)}.")
        limits.append(Functions.every_member(constraint) if isinstance(constraint, Paths) else constraint)
    return Scores(Functions.every_member(paths), objective, minimize, limits)


def require_one_domain(bounds: Any, candidates: Any, *box_options: Any) -> None:
    """Refuse a request for both a box and a finite set, or neither."""
    if (bounds is None) == (candidates is None):
        raise ValueError("Give either bounds, to search a box, or candidates, to choose from a finite set.")
    if candidates is not None and any(value is not None for value in box_options):
        raise ValueError(
            "With candidates, leave out the options that shape a box or its search. Filter the rows instead."
        )


def candidate_rows(paths: Paths, candidates: Any, compact: bool = False) -> Tensor:
    """`candidates` as a tensor `(N, d)`. If `compact`, integers, such as fingerprints, keep their small dtype."""
    if compact and isinstance(candidates, np.ndarray) and candidates.dtype.kind in "biu" and candidates.itemsize == 1:
        candidates = torch.from_numpy(np.require(candidates, requirements=["C", "W"])).to(paths.like.device)
    if compact and isinstance(candidates, Tensor) and candidates.dim() == 2 and len(candidates):
        paths.as_inputs(candidates[:1], name="candidates")
        if not candidates.is_floating_point():
            return candidates
    x = paths.as_inputs(candidates, name="candidates")
    if x.dim() != 2 or not len(x):
        raise ValueError(f"candidates must have shape (N, d) with N > 0, but has shape {tuple(x.shape)}.")
    require_finite(x, "candidates")
    return x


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
    infeasible: str = "raise",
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
        objective: Maps values `(..., N, outputs)` to `(..., N)`. Needed if there are several outputs. Under a
            one-to-many input transform it is a risk measure, such as BoTorch's `CVaR`, and constraints must hold at
            all of the points that one becomes.
        constraints: Each must be at most zero. It is a function like `objective`, or paths of the same
            `sample_shape`.
        fixed_features: Values for some columns, by index.
        categorical: The values that some columns may take, by index; or just the indices, for the whole numbers
            within bounds. Columns that the kernel treats as categories or tasks are found without it.
        inequality_constraints: Triples `(indices, coefficients, rhs)` for `sum(coefficients * x[indices]) >= rhs`.
        equality_constraints: The same, with equality. Both kinds may involve categorical columns.
        infeasible: A draw that meets `constraints` nowhere gets its least violating point. With `"raise"` there is
            then a warning, and an error if it is so for all draws. With `"closest"` there is neither.
        num_candidates: The number of Sobol points to screen. By default it grows with `d`, to 32,768.
        num_starts: The number of local searches for each draw. By default it grows with `d`, to 768.
        max_iterations: The limit for each local search.
        generator: The source of the candidates.

    Returns:
        The points `(*sample_shape, d)` and the objective's values there, `sample_shape`. A batched model or an
        ensemble adds its `batch_shape` after `sample_shape`.
    """
    scores, rng = scores_of(paths, objective, minimize, constraints, infeasible), Randomness(generator, paths.like)
    domain = Domain(paths, bounds, rng, fixed_features, categorical, inequality_constraints, equality_constraints)
    budget = Budget.of(domain.num_inputs, num_candidates, num_starts, max_iterations)
    shape = paths.sample_shape + paths.batch_shape
    if not shape.numel():
        return paths.like.new_zeros(*shape, domain.num_inputs), paths.like.new_zeros(shape)
    x, values = search(scores, domain, budget, infeasible, rng)
    return x.view(*shape, domain.num_inputs), values.view(shape)
