"""Each draw's Pareto front, from one Chebyshev scalarization for each trade-off between the objectives."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..paths import Paths
from ..utils.checks import as_count
from ..utils.memory import tile_entries
from ..utils.modules import outside_inference_mode
from ..utils.random import Randomness
from .arguments import require_bounds_or_candidates, require_infeasible_choice, require_paths
from .box import Categories
from .budget import Budget
from .candidates import CandidateSet
from .domain import Domain, DomainOptions
from .linear import LinearTriples
from .local import LocalSearch
from .nonlinear import NonlinearEntries
from .scores import Directions, Scorer
from .selection import ScoredPoints, best_rows, per_draw_index, report_infeasible, require_numbers, total_violation

_TEMPERATURE = 0.01  # of the soft maximum over the objectives, as a share of their ranges
_MIN_WEIGHT = 1e-3  # so that no trade-off ignores an objective
_IDEAL_MARGIN = 0.05  # the ideal point lies this share of the ranges beyond each objective's maximum
_MIN_RELATIVE_RANGE = 1e-3  # of an objective, in its standard deviations, for objectives that hardly conflict
_MIN_RANGE = 1e-30  # for constant objectives
_DEVIATION_SAMPLE_SIZE = 256  # the number of points that give those standard deviations
_OVERSAMPLING = 4  # with three objectives or more, this many trade-offs are screened for each one that is kept

_NEAR_DATA_DIVISOR = 4  # the candidates near the data are fewer than the Sobol ones by this factor
_TILES_PER_CHUNK = 8  # of scalarized values that are computed at a time
_MAX_SEARCHES_AT_ONCE = 1024
_SEARCH_SAMPLE_SIZE = 8  # the number of points that show a local search how much its function varies
_SEARCH_TOLERANCE = 1e-6


@outside_inference_mode()
def pareto_front(
    paths: Paths,
    bounds: Any = None,
    num_points: int = 32,
    *,
    candidates: Any = None,
    minimize: Directions = False,
    objective: Callable[..., Tensor] | None = None,
    constraints: Sequence[Paths | Callable[[Tensor], Tensor]] | None = None,
    fixed_features: Mapping[int, float] | None = None,
    categorical: Categories | None = None,
    inequality_constraints: LinearTriples | None = None,
    equality_constraints: LinearTriples | None = None,
    nonlinear_inequality_constraints: NonlinearEntries | None = None,
    infeasible: str = "raise",
    num_candidates: int | None = None,
    max_iterations: int = 200,
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Find points along each draw's own Pareto front, for plots and for entropy search.

    Each point is the best for one trade-off between the objectives, so points repeat where a front has gaps or is
    short.

    Args:
        paths: The draws.
        bounds: `(2, d)`, the lower and the upper bounds, as for `maximize`. Give this or `candidates`.
        num_points: The number of points on each front.
        candidates: `(N, d)`, a finite set to choose from.
        minimize: Minimise all objectives instead. A list says it for each objective.
        objective: Maps values `(..., N, outputs)` to `(..., N, objectives)`. By default each output is an objective.
        constraints: Each must be at most zero. A constraint is a function from values `(..., N, outputs)` to
            `(..., N)`, or paths of the same `sample_shape`.
        fixed_features: Values for some columns, by index.
        categorical: The values that some columns may take, as for `maximize`.
        inequality_constraints: Triples `(indices, coefficients, rhs)` for `sum(coefficients * x[indices]) >= rhs`.
        equality_constraints: The same, with equality.
        nonlinear_inequality_constraints: Pairs `(g, True)` for `g(x) >= 0`, as for `maximize`. They also filter
            `candidates`.
        infeasible: `"raise"` or `"closest"`, for draws that meet `constraints` nowhere, as for `maximize`.
        num_candidates: The number of Sobol points to screen. By default it grows with `d`, to 32,768.
        max_iterations: The limit for each local search.
        generator: The source of the Sobol points.

    Returns:
        The Pareto sets `(*sample_shape, num_points, d)` and fronts `(*sample_shape, num_points, objectives)`. A batched
        model or an ensemble adds its `batch_shape` after `sample_shape`.

    Raises:
        ValueError: If there are fewer than two objectives, or no point meets the constraints.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> import gpytorch_pathwise as pw
        >>> X = torch.rand(10, 1, dtype=torch.float64)
        >>> paths = pw.sample_posterior(SingleTaskGP(X, torch.cat([X, 1 - X**2], -1)), 3)
        >>> points, fronts = pw.pareto_front(paths, [[0.0], [1.0]], num_points=8)
        >>> points.shape, fronts.shape
        (torch.Size([3, 8, 1]), torch.Size([3, 8, 2]))
    """
    require_paths(paths)
    require_infeasible_choice(infeasible)
    scorer = Scorer.from_paths(paths, objective=objective, minimize=minimize, constraints=constraints)
    num_points = as_count(num_points, "num_points")
    domain_options = DomainOptions(
        fixed_features=fixed_features,
        categorical=categorical,
        inequality_constraints=inequality_constraints,
        equality_constraints=equality_constraints,
        nonlinear_inequality_constraints=nonlinear_inequality_constraints,
    )
    require_bounds_or_candidates(bounds, candidates, {**domain_options.box_only(), "num_candidates": num_candidates})
    rng = Randomness(generator, paths.like)

    with torch.no_grad():
        if candidates is not None:
            allowed = CandidateSet(paths, candidates, nonlinear_inequality_constraints=nonlinear_inequality_constraints)
            x = allowed.points.to(paths.like)
            _require_several_objectives(scorer, x)
            points, _ = _screen_pareto_sets(scorer, x, num_points, reference=None)
        else:
            domain = Domain(paths, bounds, domain_options, rng, scorer.constraint_paths)
            budget = Budget.from_arguments(
                domain.num_inputs, num_candidates=num_candidates, max_iterations=max_iterations
            )
            x = screening_points(domain, budget, rng)
            _require_several_objectives(scorer, x)
            points = search_pareto_sets(scorer, x, num_points, domain=domain, budget=budget, rng=rng)
        values, constraint_values = scorer.objectives(points)

    least_violating = ScoredPoints(points, values[..., 0], constraint_values).best(1)
    report_infeasible(least_violating.constraints.squeeze(1), infeasible)
    require_numbers(values)
    values = scorer.signed(values)
    shape = (*paths.sample_shape, *paths.batch_shape, num_points, -1)
    return points.reshape(shape), values.reshape(shape)


def _require_several_objectives(scorer: Scorer, x: Tensor) -> None:
    if len(scorer) == 0 or scorer.num_objectives(x) < 2:
        raise ValueError("paths must hold some draws of at least two objectives. For one objective, use maximize.")


def screening_points(domain: Domain, budget: Budget, rng: Randomness) -> Tensor:
    """Points `(N, d)` across the domain, at the data and near the data."""
    sobol_points = domain.sobol_points(budget.num_candidates, rng)
    if len(domain.starts_at_data) == 0:
        return sobol_points
    nearby = domain.points_near(domain.starts_at_data, budget.num_candidates // _NEAR_DATA_DIVISOR, rng)
    return torch.cat([sobol_points, domain.starts_at_data, nearby])


class _TradeOffs(NamedTuple):
    """`K` scalarizations for each draw: its `ideal` point `(S, 1, M)`, and `weights` `(S, K, M)` for the objectives."""

    ideal: Tensor
    weights: Tensor


def _chebyshev(values: Tensor, ideal: Tensor, weights: Tensor) -> Tensor:
    """Minus the soft maximum of `weights * (ideal - values)` over the objectives.

    It rises with every objective, so its maximiser is Pareto optimal. Unlike a weighted sum, it also reaches the
    non-convex parts of a front.
    """
    return -_TEMPERATURE * (weights * (ideal - values) / _TEMPERATURE).logsumexp(-1)


def search_pareto_sets(
    scorer: Scorer,
    x: Tensor,
    count: int,
    *,
    domain: Domain,
    budget: Budget,
    rng: Randomness,
    reference: Tensor | None = None,
) -> Tensor:
    """`count` Pareto optimal points of each draw, `(S, count, d)`, one for each trade-off between its objectives.

    They begin as the best of the shared points `x`, and are then improved within the domain. The trade-offs are spread
    over the part of the front above `reference`, `(M,)`.
    """
    starts, trade_offs = _screen_pareto_sets(scorer, x, count, reference)
    sample = x[:_SEARCH_SAMPLE_SIZE]
    group_size = max(_MAX_SEARCHES_AT_ONCE // count, 1)
    maxima = []
    for group in torch.arange(len(scorer), device=x.device).split(group_size):
        # Each pair of a draw and a trade-off becomes a function of its own, with one start.
        draws = group.repeat_interleave(count)
        weights = trade_offs.weights[group].flatten(0, 1).unsqueeze(1)
        scalarization = partial(_chebyshev, ideal=trade_offs.ideal[draws], weights=weights)
        group_scorer = scorer[draws].scalarized(scalarization)
        group_starts = starts[group].flatten(0, 1).unsqueeze(1)

        search = LocalSearch(group_scorer, domain, budget, sample, min_tolerance=_SEARCH_TOLERANCE)
        best = search.run(group_starts, rng)
        maxima.append(best.points.view(len(group), count, -1))
    # The point that was found for a neighbouring trade-off may be better.
    return _best_for_each_trade_off(scorer, torch.cat(maxima), trade_offs)


def _screen_pareto_sets(scorer: Scorer, x: Tensor, count: int, reference: Tensor | None) -> tuple[Tensor, _TradeOffs]:
    """The best of `x` for each of `count` trade-offs of each draw, `(S, count, d)`, and those trade-offs."""
    num_objectives = scorer.num_objectives(x)
    maxima, ranges = _front_extent(scorer, x, num_objectives, reference)
    ideal = maxima + _IDEAL_MARGIN * ranges
    if num_objectives == 2:
        trade_offs = _TradeOffs(ideal, _weights_for_two(count).to(x) / ranges)
        return _best_for_each_trade_off(scorer, x, trade_offs), trade_offs

    # With three objectives or more, many trade-offs end at one place on the edge of a front. So try more than are
    # needed, and keep those that end far apart.
    weights = _weights_for_many(_OVERSAMPLING * count, num_objectives).to(x) / ranges
    points = _best_for_each_trade_off(scorer, x, _TradeOffs(ideal, weights))
    scaled_values = scorer.objectives(points).values / ranges
    kept = per_draw_index(_farthest_point_indices(scaled_values, count))
    return points[kept], _TradeOffs(ideal, weights[kept])


def _front_extent(scorer: Scorer, x: Tensor, num_objectives: int, reference: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each objective's maximum over `x`, and its range along the front above `reference`. Both are `(S, 1, M)`."""
    maximisers = []
    for index in range(num_objectives):
        one_objective = scorer.scalarized(partial(torch.select, dim=-1, index=index))
        rows = best_rows(one_objective, x, 1).points
        maximisers.append(x[rows])
    payoff_table = scorer.objectives(torch.cat(maximisers, 1)).values  # (S, M, M): all objectives at each maximiser

    maxima = payoff_table.amax(1, keepdim=True)
    nadir = payoff_table.amin(1, keepdim=True)
    if reference is not None:
        nadir = torch.where(reference < maxima, nadir.maximum(reference), nadir)

    sample_values = scorer.objectives(x[:_DEVIATION_SAMPLE_SIZE]).values
    deviations = sample_values.std(1, keepdim=True, correction=0)
    ranges = torch.maximum(maxima - nadir, _MIN_RELATIVE_RANGE * deviations)
    return maxima, ranges.clamp_min(_MIN_RANGE)


def _weights_for_two(count: int) -> Tensor:
    """Evenly spaced weights `(count, 2)`, on the CPU. A single trade-off weighs both objectives equally."""
    if count == 1:
        cuts = torch.tensor([0.5], dtype=torch.float64, device="cpu")
    else:
        cuts = torch.linspace(0, 1, count, dtype=torch.float64, device="cpu")
    return _weights_between(cuts.unsqueeze(-1))


def _weights_for_many(count: int, num_objectives: int) -> Tensor:
    """Weights `(count, M)` across the simplex, on the CPU. They begin with its `M` corners."""
    with torch.device("cpu"):
        corner_cuts = torch.ones(num_objectives, num_objectives - 1, dtype=torch.float64).triu()
        engine = SobolEngine(num_objectives - 1).fast_forward(1)  # the first point is a corner
        inner_cuts = engine.draw(count, dtype=torch.float64).sort().values
    weights = _weights_between(torch.cat([corner_cuts, inner_cuts])[:count])

    # An optimum lies in the direction 1 / weights from the ideal point, so it is the reciprocals that must be even.
    reciprocals = 1 / weights[num_objectives:]
    weights[num_objectives:] = torch.nn.functional.normalize(reciprocals, p=1, dim=-1)
    return weights


def _weights_between(cuts: Tensor) -> Tensor:
    """The lengths `(count, M)` of the pieces into which the sorted `cuts`, `(count, M - 1)`, divide [0, 1]."""
    zeros = cuts.new_zeros(len(cuts), 1)
    ones = cuts.new_ones(len(cuts), 1)
    return cuts.diff(prepend=zeros, append=ones) + _MIN_WEIGHT


def _farthest_point_indices(values: Tensor, count: int) -> Tensor:
    """Indices `(S, count)` into `values`, `(S, K, M)`: the `M` corners, and then each time the farthest point."""
    num_objectives = values.shape[-1]
    distances = torch.cdist(values, values)
    distance_to_chosen = torch.full_like(values[..., 0], torch.inf)
    chosen = []
    for position in range(count):
        if position < num_objectives:
            index = torch.full((len(values), 1), position, device=values.device)
        else:
            index = distance_to_chosen.argmax(-1, keepdim=True)
        chosen.append(index)
        distance_to_new = distances[per_draw_index(index)].squeeze(1)
        distance_to_chosen = distance_to_chosen.minimum(distance_to_new)
    return torch.cat(chosen, 1)


class _TradeOffOptima(NamedTuple):
    """The best `points` so far for each trade-off, `(S, K, d)`, and their scalarized `values`, `(S, K, 1)`.

    Only a draw's least violating points compete, so all its points have the same `violation`, `(S, 1, 1)`.
    """

    points: Tensor
    values: Tensor
    violation: Tensor

    def merge(self, other: "_TradeOffOptima") -> "_TradeOffOptima":
        """The better of both for each trade-off."""
        violates_less = other.violation < self.violation
        violates_equally = other.violation == self.violation
        is_better = violates_less | (violates_equally & (other.values > self.values))
        return _TradeOffOptima(
            points=torch.where(is_better, other.points, self.points),
            values=torch.where(is_better, other.values, self.values),
            violation=self.violation.minimum(other.violation),
        )


def _best_for_each_trade_off(scorer: Scorer, x: Tensor, trade_offs: _TradeOffs) -> Tensor:
    """Each draw's best point for each trade-off, `(S, K, d)`, from shared points `(N, d)` or its own `(S, N, d)`."""
    if x.dim() == 3 and len(x) == 1:
        x = x.squeeze(0)
    chunk_size = _TILES_PER_CHUNK * tile_entries(x.device) // trade_offs.weights.numel()
    chunks = x.split(max(chunk_size, 1), dim=-2)
    optima = _optima_among(scorer, chunks[0], trade_offs)
    for chunk in chunks[1:]:
        optima = optima.merge(_optima_among(scorer, chunk, trade_offs))
    return optima.points


def _optima_among(scorer: Scorer, x: Tensor, trade_offs: _TradeOffs) -> _TradeOffOptima:
    objectives, constraints = scorer.objectives(x)
    violations = total_violation(constraints).nan_to_num(torch.inf)  # (S, N)
    least_violation = violations.amin(1, keepdim=True)
    is_excluded = violations > least_violation

    ideal = trade_offs.ideal.unsqueeze(1)  # (S, 1, 1, M)
    weights = trade_offs.weights.unsqueeze(2)  # (S, K, 1, M)
    values = _chebyshev(objectives.unsqueeze(1), ideal, weights).nan_to_num(-torch.inf)  # (S, K, N)
    best = values.masked_fill(is_excluded.unsqueeze(1), -torch.inf).max(-1)

    points = x.expand(len(objectives), -1, -1)[per_draw_index(best.indices)]
    return _TradeOffOptima(points, best.values.unsqueeze(-1), least_violation.unsqueeze(-1))
