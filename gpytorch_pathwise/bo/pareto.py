"""Several objectives: each draw's Pareto front, and the point of it that adds most hypervolume."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..paths import Paths
from ..utils.checks import as_count, as_tensor, require_finite
from ..utils.memory import slices, tile_entries
from ..utils.modules import ordinary_tensors
from ..utils.random import Randomness
from .domain import Categories, Domain
from .linear import Linear
from .local import Budget, LocalSearch
from .scores import Scores, rank, take
from .search import best_rows, candidate_rows, report_infeasible, require_one_domain, scores_of

_SOFTNESS = 0.01  # of the maximum over the objectives, as a share of their ranges
_AT_ONCE = 1024  # local searches


def _trade_offs(count: int, objectives: int, like: Tensor) -> Tensor:
    """Weights `(count, objectives)` across the simplex, starting with its corners."""
    with torch.device("cpu"):
        if objectives == 2:
            cuts = torch.linspace(0, 1, count + 2 * (count == 1), dtype=torch.float64)[count == 1 :][:count, None]
        else:
            inner = SobolEngine(objectives - 1).fast_forward(1).draw(count, dtype=torch.float64).sort().values
            cuts = torch.cat([torch.ones(objectives, objectives - 1, dtype=torch.float64).triu(), inner])[:count]
        ends = torch.ones(count, 1, dtype=torch.float64)
    weights = torch.cat([cuts, ends], -1).diff(prepend=0 * ends) + 1e-3
    if objectives > 2:  # an optimum lies in the direction 1 / weights from the ideal point, so spread those evenly
        weights[objectives:] = torch.nn.functional.normalize(1 / weights[objectives:], p=1, dim=-1)
    return weights.to(like)


def _chebyshev(values: Tensor, ideal: Tensor, scales: Tensor) -> Tensor:
    """Minus the largest of `scales * (ideal - values)`, softened. It rises with every objective, so its maximiser
    is Pareto optimal; and unlike a weighted sum it reaches the hollows of a front."""
    return -_SOFTNESS * (scales * (ideal - values) / _SOFTNESS).logsumexp(-1)


def _best_by_trade_off(scores: Scores, x: Tensor, ideal: Tensor, scales: Tensor) -> Tensor:
    """From shared or own points `x`, each draw's best under each of its `scales`, `(draws, K, d)`."""
    x, kept = x if x.dim() == 3 else x.unsqueeze(0), list[Tensor]()
    for rows in slices(x.shape[1], 8 * tile_entries(x.device) // scales.numel()):
        values, constraints = scores.objectives(x[0, rows] if len(x) == 1 else x[:, rows])
        merits = _chebyshev(values.unsqueeze(1), ideal.unsqueeze(1), scales.unsqueeze(2)).nan_to_num(-torch.inf)
        violations = constraints.clamp_min(0).sum(-1).nan_to_num(torch.inf)
        least = violations.amin(1, keepdim=True)
        merits, index = merits.masked_fill((violations > least).unsqueeze(1), -torch.inf).max(-1)
        found = [take(index, x[:, rows].expand(len(values), -1, -1))[0], merits.unsqueeze(-1), least.unsqueeze(-1)]
        if kept:
            better = (found[2] < kept[2]) | ((found[2] == kept[2]) & (found[1] > kept[1]))
            found = [torch.where(better, new, old) for new, old in zip(found[:2], kept)] + [kept[2].minimum(found[2])]
        kept = found
    return kept[0]


def _spread_out(values: Tensor, count: int) -> Tensor:
    """Indices `(draws, count)` into `(draws, K, objectives)`: the corners, and then each time the farthest point.

    With three objectives or more, many trade-offs end at one place on the edge of a front.
    """
    distances, chosen = torch.cdist(values, values), list[Tensor]()
    gaps = torch.full_like(values[..., 0], torch.inf)
    for i in range(count):
        chosen.append(
            gaps.argmax(-1, keepdim=True) if i >= values.shape[-1] else torch.full_like(gaps[:, :1], i).long()
        )
        gaps = gaps.minimum(take(chosen[-1], distances)[0].squeeze(1))
    return torch.cat(chosen, 1)


def pareto_sets(
    scores: Scores, x: Tensor, count: int, local: tuple[Domain, Budget] | None, rng: Randomness, floor: Tensor | None
) -> Tensor:
    """`count` Pareto optimal points `(draws, count, d)` of each draw, one for each trade-off between its objectives.

    They are the best of the points `x`, and are then improved within the domain, if `local` gives one. The trade-offs
    are spread over the part of the front above `floor`.
    """
    objectives = scores.objectives(x[:1])[0].shape[-1]
    corners = [
        x[best_rows(scores.with_merit(partial(torch.select, dim=-1, index=j)), x, 1)[0]] for j in range(objectives)
    ]
    table = scores.objectives(torch.cat(corners, 1))[0]  # each objective at each one's maximiser
    best, worst = table.amax(1, keepdim=True), table.amin(1, keepdim=True)
    worst = worst if floor is None else torch.where(floor < best, worst.maximum(floor), worst)
    spread = scores.objectives(x[:256])[0].std(1, keepdim=True, correction=0)
    ranges = (best - worst).maximum(1e-3 * spread).clamp_min(1e-30)
    ideal, scales = best + 0.05 * ranges, _trade_offs(count if objectives == 2 else 4 * count, objectives, x) / ranges
    points = _best_by_trade_off(scores, x, ideal, scales)
    if objectives > 2:
        points, scales = take(_spread_out(scores.objectives(points)[0] / ranges, count), points, scales)
    if local is None:
        return points
    improved, draws = [], torch.arange(len(scores), device=x.device)
    for group in draws.split(max(_AT_ONCE // count, 1)):  # each trade-off becomes a function of its own
        index = group.repeat_interleave(count)
        own_ideal, own_scales = ideal[index], scales[group].flatten(0, 1).unsqueeze(1)
        part = scores[index].with_merit(partial(_chebyshev, ideal=own_ideal, scales=own_scales))
        search = LocalSearch(part, part, *local, x[:8])
        search.tolerance = max(search.tolerance, 1e-6)
        improved.append(search.run(points[group].flatten(0, 1).unsqueeze(1), rng)[0].view(len(group), count, -1))
    return _best_by_trade_off(scores, torch.cat(improved), ideal, scales)  # a neighbour's maximum may be higher


def screening_points(domain: Domain, budget: Budget, rng: Randomness) -> Tensor:
    """Points across the domain, and near the data."""
    x = [domain.spread(budget.candidates, rng)]
    if len(domain.train_inputs):
        x += [domain.train_inputs, domain.around(domain.train_inputs, budget.candidates // 4, rng)]
    return torch.cat(x)


def _improvement(scores: Scores, known: Tensor, reference: Tensor) -> Callable[[Tensor], Tensor]:
    """For one draw, the hypervolume that values would add to its own at the feasible of the points `known`.

    Values that add none get minus their distance from adding some, so that a search still has a slope to follow.
    """
    from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning

    values, constraints = (t[0] for t in scores.objectives(known)) if len(known) else (known, known)
    values = values[(constraints <= 0).all(-1)] if len(known) else reference.new_zeros(0, len(reference))
    with torch.device(reference.device):
        lower, upper = FastNondominatedPartitioning(reference, values).get_hypercell_bounds()
    scale = (lower.amax(0) - reference).clamp_min(0)
    scale = torch.where(scale > 0, scale, 1.0)

    def improvement(values: Tensor) -> Tensor:
        sides = (values.unsqueeze(-2).minimum(upper) - lower) / scale
        return sides.clamp_min(0).prod(-1).sum(-1) + sides.amin(-1).amax(-1).clamp_max(0)

    return improvement


@torch.no_grad()
def hypervolume_batch(
    scores: Scores,
    ref_point: Any,
    known: Tensor,
    x: Tensor,
    local: tuple[Domain, Budget] | None,
    replacement: bool,
    infeasible: str,
    rng: Randomness,
) -> Tensor:
    """For each draw in turn, the point that adds most hypervolume to the points `known` and the batch so far."""
    reference, count = as_tensor(ref_point, "ref_point", x), scores.objectives(x[:1])[0].shape[-1]
    if count < 2 or reference.shape != (count,):
        raise ValueError(
            f"ref_point must hold one value for each of at least two objectives, but has shape "
            f"{tuple(reference.shape)} for {count}. objective may map the outputs to (..., N, objectives)."
        )
    require_finite(reference, "ref_point")
    reference = -reference if scores.minimize else reference
    fronts = None if local is None else pareto_sets(scores, x, 16 * count, local, rng, reference)
    chosen = []
    for i in range(len(scores)):
        one = scores[i : i + 1]
        one = one.with_merit(_improvement(one, known, reference))
        if local is None or fronts is None:
            index, _, constraints = best_rows(one, x, 1)
            point = x[index[0]]
            x = x if replacement else torch.cat([x[: int(index)], x[int(index) + 1 :]])
        else:
            search = LocalSearch(one, one, *local, fronts[i])
            search.tolerance = max(search.tolerance, 1e-5)
            point, _, constraints = search.run(search.best(fronts[i : i + 1], 3)[0], rng)
        known = torch.cat([known, point.view(1, -1)])
        chosen.append(constraints.view(-1))
    report_infeasible(torch.stack(chosen), infeasible)
    return known[-len(scores) :]


@ordinary_tensors()
def pareto_front(
    paths: Paths,
    bounds: Any = None,
    num_points: int = 32,
    *,
    candidates: Any = None,
    minimize: bool = False,
    objective: Callable[..., Tensor] | None = None,
    constraints: Sequence[Paths | Callable[[Tensor], Tensor]] | None = None,
    fixed_features: Mapping[int, float] | None = None,
    categorical: Categories | None = None,
    inequality_constraints: Linear | None = None,
    equality_constraints: Linear | None = None,
    infeasible: str = "raise",
    num_candidates: int | None = None,
    max_iterations: int = 200,
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Points along each draw's own Pareto front, for plots and for entropy search.

    Each point is the best for one trade-off between the objectives, so points repeat where a front has gaps or is
    short. The arguments not listed are those of `maximize`.

    Args:
        bounds: `(2, d)`. Give this or `candidates`.
        candidates: `(N, d)`, a finite set to choose from.
        objective: Maps values `(..., N, outputs)` to `(..., N, objectives)`. By default each output is an objective.

    Returns:
        The Pareto sets `(*sample_shape, num_points, d)` and fronts `(*sample_shape, num_points, objectives)`. A batched
        model or an ensemble adds its `batch_shape` after `sample_shape`.
    """
    scores, count = scores_of(paths, objective, minimize, constraints, infeasible), as_count(num_points, "num_points")
    shaping = (fixed_features, categorical, inequality_constraints, equality_constraints)
    require_one_domain(bounds, candidates, *shaping, num_candidates)
    rng, local = Randomness(generator, paths.like), None
    with torch.no_grad():
        if candidates is not None:
            x = candidate_rows(paths, candidates)
        else:
            domain = Domain(paths, bounds, rng, *shaping)
            local = domain, Budget.of(domain.num_inputs, num_candidates, None, max_iterations)
            x = screening_points(*local, rng)
        if not len(scores) or scores.objectives(x[:1])[0].shape[-1] < 2:
            raise ValueError("paths must hold some draws of at least two objectives. For one objective, use maximize.")
        points = pareto_sets(scores, x, count, local, rng, None)
        values, limits = scores.objectives(points)
    report_infeasible(take(rank(values[..., 0], limits)[:, :1], limits)[0].squeeze(1), infeasible)
    shape = (*paths.sample_shape, *paths.batch_shape, count, -1)
    return points.reshape(shape), (-values if minimize else values).reshape(shape)
