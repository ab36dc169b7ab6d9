"""Each draw's own global maximum."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..paths import Paths
from ..utils.memory import slices, tile_entries
from ..utils.modules import outside_inference_mode
from ..utils.random import Randomness
from .arguments import require_infeasible_choice, require_paths
from .box import Categories
from .budget import Budget
from .domain import Domain, DomainOptions
from .linear import LinearTriples
from .local import LocalSearch
from .nonlinear import NonlinearEntries
from .quasi_newton import entries_per_start
from .scores import Scorer
from .selection import ScoredPoints, best_rows, per_draw_index, report_infeasible

_NUM_BEST_TRAIN_INPUTS = 4  # of each draw, around which further candidates are placed
_NEAR_DATA_DIVISOR = 8  # the candidates and starts near the data are fewer than the Sobol ones by this factor
_SHORTLIST_FACTOR = 2  # starts are chosen from this many times their number of best candidates
_MAX_COMPARISONS = 2048  # a candidate is compared with at most this many of the best, so that the cost stays linear
_SAMPLE_SIZE = 32  # of the Sobol points that show how much a draw varies
_TILES_PER_GROUP = 64  # of the optimiser's state, for the draws that are searched together
_TILES_OF_DISTANCES = 8  # that are computed at a time


class _CandidatePool(NamedTuple):
    """Points `(N, d)` that all draws share, and the number of starts that each draw takes from them."""

    points: Tensor
    num_starts: int


@outside_inference_mode()
def maximize(
    paths: Paths,
    bounds: Any,
    *,
    minimize: bool = False,
    objective: Callable[..., Tensor] | None = None,
    constraints: Sequence[Paths | Callable[[Tensor], Tensor]] | None = None,
    fixed_features: Mapping[int, float] | None = None,
    categorical: Categories | None = None,
    inequality_constraints: LinearTriples | None = None,
    equality_constraints: LinearTriples | None = None,
    nonlinear_inequality_constraints: NonlinearEntries | None = None,
    X_avoid: Any = None,
    infeasible: str = "raise",
    num_candidates: int | None = None,
    num_starts: int | None = None,
    max_iterations: int = 200,
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Find each draw's own global maximum: screen shared candidates, then ascend from many starts.

    Args:
        paths: The draws.
        bounds: `(2, d)`, the lower and the upper bounds. SciPy's `Bounds` and its list of `d` tuples `(low, high)` work
            too. For `d = 2`, whatever makes a box as two rows is read as two rows.
        minimize: Find minima instead.
        objective: Maps values `(..., N, outputs)` to `(..., N)`. It is needed if there are several outputs. Under a
            one-to-many input transform it is a risk measure, such as BoTorch's `CVaR`, and the constraints must hold
            at every point that the transform makes of an input.
        constraints: Each must be at most zero. A constraint is a function like `objective`, or paths of the same
            `sample_shape`. NaN does not meet it.
        fixed_features: Values for some columns, by index.
        categorical: The values that some columns may take, by index; or just the indices, for the whole numbers
            within bounds. Columns that the kernel treats as categories or tasks need not be listed.
        inequality_constraints: Triples `(indices, coefficients, rhs)` for `sum(coefficients * x[indices]) >= rhs`.
        equality_constraints: The same, with equality. Both kinds may involve categorical columns.
        nonlinear_inequality_constraints: Pairs `(g, True)`, as in BoTorch. `g` takes one point `(d,)`, and is at least
            zero where the point is feasible. It is fastest if it keeps to torch and does not branch on values.
        X_avoid: `(m, d)`, points that must not be returned. Different draws may still agree on a point.
        infeasible: A draw that meets `constraints` nowhere gets its least violating point. With `"raise"` there is
            then a warning, and an error if no draw meets them. With `"closest"` there is neither.
        num_candidates: The number of Sobol points to screen. By default it grows with `d`, to 32,768.
        num_starts: The number of local searches for each draw. By default it grows with `d`, to 768.
        max_iterations: The limit for each local search.
        generator: The source of the candidates.

    Returns:
        The points `(*sample_shape, d)` and the objective's values there, of the shape `sample_shape`. A batched model
        or an ensemble adds its `batch_shape` after `sample_shape`.

    Raises:
        ValueError: If no point meets the constraints, or the objective is not finite at the best points.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> import gpytorch_pathwise as pw
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> paths = pw.sample_posterior(SingleTaskGP(X, X.sum(-1, keepdim=True)), 4)
        >>> points, values = pw.maximize(paths, [[0.0, 0.0], [1.0, 1.0]])
        >>> points.shape, values.shape
        (torch.Size([4, 2]), torch.Size([4]))
    """
    require_paths(paths)
    require_infeasible_choice(infeasible)
    scorer = Scorer.from_paths(paths, objective=objective, minimize=minimize, constraints=constraints)
    rng = Randomness(generator, paths.like)
    domain_options = DomainOptions(
        fixed_features=fixed_features,
        categorical=categorical,
        inequality_constraints=inequality_constraints,
        equality_constraints=equality_constraints,
        nonlinear_inequality_constraints=nonlinear_inequality_constraints,
        X_avoid=X_avoid,
    )
    domain = Domain(paths, bounds, domain_options, rng, scorer.constraint_paths)
    budget = Budget.from_arguments(
        domain.num_inputs, num_candidates=num_candidates, num_starts=num_starts, max_iterations=max_iterations
    )

    shape = paths.sample_shape + paths.batch_shape
    if shape.numel() == 0:
        return paths.like.new_zeros(*shape, domain.num_inputs), paths.like.new_zeros(shape)

    maxima = global_search(scorer, domain, budget, rng)
    report_infeasible(maxima.constraints.squeeze(1), infeasible)
    values = scorer.signed(maxima.values)
    return maxima.points.view(*shape, domain.num_inputs), values.view(shape)


@torch.no_grad()
def global_search(scorer: Scorer, domain: Domain, budget: Budget, rng: Randomness) -> ScoredPoints:
    """Each draw's best point in the domain, `(S, 1, d)`. If none is feasible, it is the least violating one."""
    sobol_points = domain.sobol_points(budget.num_candidates, rng)
    sample = sobol_points[:_SAMPLE_SIZE]
    pools = [_CandidatePool(sobol_points, budget.num_starts)]
    if len(domain.feasible_data) > 0:
        pools.append(_pool_near_data(scorer, domain, budget, rng))
    pools = [pool for pool in pools if len(pool.points) > 0]

    entries_per_draw = budget.num_starts * entries_per_start(domain.num_inputs)
    group_size = _TILES_PER_GROUP * tile_entries(sample.device) // entries_per_draw
    groups = slices(len(scorer), group_size)
    results = []
    for group in groups:
        group_scorer = scorer[group] if len(groups) > 1 else scorer  # indexing copies the draws
        screening_scorer = group_scorer.in_float32_if_accurate(sample)
        starts = [_choose_starts(screening_scorer, domain, pool) for pool in pools]
        search = LocalSearch(group_scorer, domain, budget, sample, screening_scorer=screening_scorer)
        results.append(search.run(torch.cat(starts, 1), rng))

    maxima = ScoredPoints.cat(results, dim=0)
    if not bool(maxima.values.isfinite().all()):
        raise ValueError("objective is NaN or infinite at the best points found. Check it, and the bounds.")
    return maxima


def _pool_near_data(scorer: Scorer, domain: Domain, budget: Budget, rng: Randomness) -> _CandidatePool:
    """The training inputs that are among the best for some draw, and random points around them."""
    rows = best_rows(scorer, domain.feasible_data, _NUM_BEST_TRAIN_INPUTS).points
    best_inputs = domain.feasible_data[rows.unique()]
    nearby = domain.points_near(best_inputs, budget.num_candidates // _NEAR_DATA_DIVISOR, rng)
    points = torch.cat([best_inputs, nearby])
    if domain.avoids_points:
        if domain.levels:  # a local search cannot pass through an avoided point to its neighbours
            points = torch.cat([points, domain.discrete_neighbours(best_inputs, rng).flatten(0, 1)])
        points = points[~domain.is_avoided(points)]
    return _CandidatePool(points, max(budget.num_starts // _NEAR_DATA_DIVISOR, 1))


def _choose_starts(scorer: Scorer, domain: Domain, pool: _CandidatePool) -> Tensor:
    """Each draw's starts `(S, K, d)`: good candidates that are far from any better one, and so on distinct hills."""
    rows = best_rows(scorer, pool.points, _SHORTLIST_FACTOR * pool.num_starts).points
    shortlist = pool.points[rows]
    distances = _distances_to_better_points(shortlist, domain)
    most_isolated = distances.topk(min(pool.num_starts, shortlist.shape[1]))
    return shortlist[per_draw_index(most_isolated.indices)]


def _distances_to_better_points(x: Tensor, domain: Domain) -> Tensor:
    """For the points `(S, K, d)`, sorted best first, the distance `(S, K)` to the nearest better one."""
    num_draws, num_points, _ = x.shape
    widths = domain.upper - domain.lower  # unlike the span, these count the discrete columns
    widths = torch.where(widths > 0, widths, 1.0)
    unit = ((x - domain.lower) / widths).float()
    positions = torch.arange(num_points, device=x.device)

    entries_per_point = num_draws * min(num_points, _MAX_COMPARISONS)
    chunk_size = _TILES_OF_DISTANCES * tile_entries(x.device) // entries_per_point
    nearest = []
    for chunk in slices(num_points, chunk_size):
        compared = slice(min(chunk.stop, _MAX_COMPARISONS))
        distances = torch.cdist(unit[:, chunk], unit[:, compared])
        is_no_better = positions[compared] >= positions[chunk, None]
        distances.masked_fill_(is_no_better, torch.inf)
        nearest.append(distances.amin(-1))
    return torch.cat(nearest, 1)
