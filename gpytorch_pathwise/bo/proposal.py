"""Propose a batch by its expected improvement over many draws.

The greedy rule of `greedy.py` picks promising points from a pool, a local search improves them, and the greedy rule
chooses from the pool and the improved points. In a box, it takes half of the batch from a trust region instead.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..utils.checks import as_count
from ..utils.modules import outside_inference_mode
from ..utils.random import Randomness
from .arguments import as_reference, require_bounds_or_candidates, require_infeasible_choice
from .box import Categories
from .budget import Budget
from .domain import Domain, DomainOptions
from .drawing import draw_scorer
from .greedy import GreedyBatch
from .improvement import ImprovementScorer, SmoothingWidths, UtilityEvaluator, ViolationEvaluator
from .linear import LinearTriples
from .local import LocalSearch
from .nonlinear import NonlinearEntries, for_batch_size
from .pool import pool_in_domain, shortlist
from .scores import Directions, Scorer
from .selection import report_infeasible, total_violation
from .space import BoxSpace, FiniteSpace, SearchSpace, space_in_bounds, space_of_candidates
from .training_data import TrainingData
from .trust_region import points_in_trust_region
from .utilities import HypervolumeScalarization, IdentityUtility, Utility

_TRUST_REGION_SHARE = 0.5  # of the batch, rounded down
_TRUST_REGION_POOL_SHARE = 0.4  # the number of points to screen there, as a share of `num_candidates`

_MIN_DRAWS = 512
_DRAWS_PER_POINT = 6  # a point of the batch is of use only if it is the best for some draw
_MIN_POOL_SIZE = 1280
_POOL_SIZE_PER_POINT = 20
_MAX_STARTS = 6  # for each point of the batch
_STARTS_PER_BATCH = 100

_MAX_BASELINE_SIZE = 1024  # of more observed points, only the draws' best count
_MIN_SHORTLIST_SIZE = 4096  # of more candidates, only the draws' best count
_MIN_TOP_K = 32  # how many of each draw's best points may enter a shortlist
_SEARCH_TOLERANCE = 1e-3
_MIN_SEPARATION = 1e-4  # of the points of a batch in some continuous column, as a share of its width


@outside_inference_mode()
def propose(
    model: nn.Module,
    bounds: Any = None,
    q: int = 1,
    *,
    candidates: Any = None,
    replacement: bool = False,
    ref_point: Any = None,
    X_pending: Any = None,
    X_avoid: Any = None,
    minimize: Directions = False,
    objective: Callable[..., Tensor] | None = None,
    constraints: Sequence[nn.Module | Callable[[Tensor], Tensor]] | None = None,
    fixed_features: Mapping[int, float] | None = None,
    categorical: Categories | None = None,
    inequality_constraints: LinearTriples | None = None,
    equality_constraints: LinearTriples | None = None,
    nonlinear_inequality_constraints: NonlinearEntries | None = None,
    infeasible: str = "raise",
    num_candidates: int | None = None,
    num_starts: int | None = None,
    max_iterations: int = 10,
    generator: torch.Generator | None = None,
    **options: Any,
) -> Tensor:
    """Propose the `q` points to try next, by how much they are expected to improve on the data.

    The points differ from each other and from `X_pending`. They differ from the training inputs too, unless a finite
    domain has fewer than `q` other points.

    Args:
        model: Any supported model without a batch shape. An ensemble's members are averaged over.
        bounds: `(2, d)`, the lower and the upper bounds, as for `maximize`. Give this or `candidates`.
        q: The number of points.
        candidates: `(N, d)`, a finite set to choose from, as for `thompson_sample`.
        replacement: Must be False, since a repeated point improves on nothing.
        ref_point: For several objectives, the worst value of each that is still of interest. The improvement is then
            in hypervolume. The objectives are the outputs, or what `objective` maps them to, `(..., N, objectives)`.
        X_pending: `(m, d)`, points that are being tried. The batch is to improve on them too.
        X_avoid: `(m, d)`, further points that must not be returned, such as experiments that failed.
        minimize: Look for low values instead. A list says it for each objective, and `ref_point` keeps your signs.
        objective: Maps values `(..., N, outputs)` to `(..., N)`, as for `maximize`.
        constraints: Each must be at most zero. A constraint is a function of the model's values `(..., N, outputs)`,
            or another model, whose outputs are drawn too. A point improves only in the draws in which it meets them.
        fixed_features: Values for some columns, by index.
        categorical: The values that some columns may take, as for `maximize`.
        inequality_constraints: Triples `(indices, coefficients, rhs)` for `sum(coefficients * x[indices]) >= rhs`.
        equality_constraints: The same, with equality.
        nonlinear_inequality_constraints: Pairs `(g, True)` for `g(x) >= 0`, as for `maximize`. They also filter
            `candidates`.
        infeasible: What to do if no draw meets `constraints` at any point searched: `"raise"`, or return the
            `"closest"` points.
        num_candidates: The number of points to screen, most of them near the best data. By default 1,280, or 20 for
            each point of the batch.
        num_starts: The number of local searches for each point of the batch. By default 6, and fewer in large batches.
        max_iterations: The limit for each local search.
        generator: The source of all randomness. By default torch's global one.
        **options: Passed to `sample_posterior`, as for `thompson_sample`.

    Returns:
        The points, `(q, d)`.

    Raises:
        ValueError: If the arguments do not go together, no point meets the constraints, or too few points are left.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> import gpytorch_pathwise as pw
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(-1, keepdim=True))
        >>> batch = pw.propose(model, [[0.0, 0.0], [1.0, 1.0]], q=3)
        >>> batch.shape
        torch.Size([3, 2])
        >>> pw.propose(model, [[0.0, 0.0], [1.0, 1.0]], X_pending=batch).shape
        torch.Size([1, 2])
    """
    q = as_count(q, "q")
    require_infeasible_choice(infeasible)
    if replacement:
        raise ValueError("propose never repeats a point. Leave out replacement, or use thompson_sample.")
    domain_options = DomainOptions(
        fixed_features=fixed_features,
        categorical=categorical,
        inequality_constraints=inequality_constraints,
        equality_constraints=equality_constraints,
        nonlinear_inequality_constraints=for_batch_size(nonlinear_inequality_constraints, q),
        X_avoid=X_avoid,
    )
    box_options = {**domain_options.box_only(), "num_candidates": num_candidates, "num_starts": num_starts}
    require_bounds_or_candidates(bounds, candidates, box_options)
    budget = _budget(q, num_candidates=num_candidates, num_starts=num_starts, max_iterations=max_iterations)

    scorer = draw_scorer(
        model,
        max(_MIN_DRAWS, _DRAWS_PER_POINT * q),
        objective=objective,
        minimize=minimize,
        constraints=constraints,
        candidates=candidates,
        generator=generator,
        options=options,
    )
    paths = scorer.draws.paths
    rng = Randomness(generator, scorer.like)
    with torch.no_grad():
        if candidates is None:
            space = space_in_bounds(model, paths, bounds, domain_options, X_pending, q, rng)
        else:
            space = space_of_candidates(model, paths, candidates, domain_options, X_pending, q)
        evaluator = UtilityEvaluator(scorer, _utility(scorer, space, ref_point, rng))
        if isinstance(space, BoxSpace):
            batch = _batch_in_box(evaluator, space, q, budget, rng)
        else:
            batch = _batch_from_list(evaluator, space, q)
    _require_usable_batch(batch, q, infeasible)
    return batch.points


def _budget(q: int, *, num_candidates: int | None, num_starts: int | None, max_iterations: int) -> Budget:
    if num_candidates is None:
        num_candidates = max(_MIN_POOL_SIZE, _POOL_SIZE_PER_POINT * q)
    if num_starts is None:
        num_starts = min(math.ceil(_STARTS_PER_BATCH / q), _MAX_STARTS)
    return Budget(
        num_candidates=max(as_count(num_candidates, "num_candidates"), q),
        num_starts=as_count(num_starts, "num_starts"),
        max_iterations=as_count(max_iterations, "max_iterations", 0),
    )


def _batch_in_box(evaluator: UtilityEvaluator, space: BoxSpace, q: int, budget: Budget, rng: Randomness) -> GreedyBatch:
    domain = space.domain
    observed = _best_data(evaluator, space)
    pool = pool_in_domain(evaluator, domain, observed.inputs, budget.num_candidates, rng)
    tolerances = _MIN_SEPARATION * domain.continuous_span
    batch = _empty_batch(evaluator, pool, torch.cat([observed.inputs, space.pending]), tolerances)

    num_nearby = math.floor(_TRUST_REGION_SHARE * q)
    nearby = pool[:0]
    if num_nearby > 0:
        count = math.ceil(_TRUST_REGION_POOL_SHARE * budget.num_candidates)
        nearby = points_in_trust_region(batch.evaluator, domain, observed, count=count, q=q, rng=rng)
    num_nearby = min(num_nearby, len(nearby))

    _add_local_maxima(batch, q - num_nearby, domain, budget, rng)
    batch.extend(q - num_nearby)
    if num_nearby > 0:
        first_nearby_row = len(batch.pool)
        batch.add_to_pool(nearby)
        batch.extend(num_nearby, first_row=first_nearby_row)
    if len(batch.points) < q:  # some of the points were the same
        batch.extend(q - len(batch.points))
    return batch


def _batch_from_list(evaluator: UtilityEvaluator, space: FiniteSpace, q: int) -> GreedyBatch:
    def best_of(x: Tensor) -> Tensor:
        size = max(_MIN_SHORTLIST_SIZE, _POOL_SIZE_PER_POINT * q)
        rows = shortlist(evaluator, x, size=size, top_k=max(_MIN_TOP_K, 2 * q))
        return x[rows].to(evaluator.scorer.like)

    observed = _best_data(evaluator, space)
    pool = best_of(space.untried if len(space.untried) > 0 else space.tried)
    tolerances = pool.new_zeros(pool.shape[-1])
    batch = _empty_batch(evaluator, pool, torch.cat([observed.inputs, space.pending]), tolerances)
    batch.extend(q)
    if len(batch.points) < q and len(space.tried) > 0:
        batch.add_to_pool(best_of(space.tried))
        batch.extend(q - len(batch.points))
    return batch


def _best_data(evaluator: UtilityEvaluator, space: SearchSpace) -> TrainingData:
    rows = shortlist(evaluator, space.observed.inputs, size=_MAX_BASELINE_SIZE, top_k=_MIN_TOP_K)
    return space.observed.at(rows)


def _empty_batch(evaluator: UtilityEvaluator, pool: Tensor, baseline: Tensor, tolerances: Tensor) -> GreedyBatch:
    """It pursues the objective if some draw finds a point of the pool feasible, and otherwise the least violation."""
    batch = GreedyBatch(evaluator, pool, baseline, tolerances)
    is_feasible = (batch.pool_constraints <= 0).all(-1)
    if bool(is_feasible.any()):
        return batch
    return GreedyBatch(ViolationEvaluator(evaluator.scorer, evaluator.utility), pool, baseline, tolerances)


def _utility(scorer: Scorer, space: SearchSpace, ref_point: Any, rng: Randomness) -> Utility:
    if ref_point is None:
        return IdentityUtility()
    x = space.sample(rng)
    reference = as_reference(ref_point, scorer, x)
    return HypervolumeScalarization(reference, scorer.objectives(x).values, rng)


def _add_local_maxima(batch: GreedyBatch, count: int, domain: Domain, budget: Budget, rng: Randomness) -> None:
    """Add to the pool what local searches find from the next `count` greedy choices and their runners-up."""
    steps = batch.plan(count, num_rows=budget.num_starts)
    if not steps:
        return
    positions = torch.arange(budget.num_starts, device=batch.pool.device)
    rows = torch.stack([step.rows[positions % len(step.rows)] for step in steps])  # (count, starts)
    starts = batch.pool[rows]

    # The last step has the least to gain, so widths that suit it are small enough for all.
    widths = SmoothingWidths.estimate(batch.pool_samples.at(rows[-1]), steps[-1].incumbents)
    incumbents = torch.cat([step.incumbents for step in steps], -1)
    improvement = ImprovementScorer(batch.evaluator, incumbents, widths)
    search = LocalSearch(improvement, domain, budget, starts[0], min_tolerance=_SEARCH_TOLERANCE, single_pass=True)
    batch.add_to_pool(search.local_maxima(starts, rng).flatten(0, 1))


def _require_usable_batch(batch: GreedyBatch, q: int, infeasible: str) -> None:
    """Raise if the batch is short, if the draws say nothing, or if no draw meets the constraints anywhere."""
    if len(batch.points) < q:
        raise ValueError(
            f"q is {q}, but only {len(batch.points)} different points were found. Lower q, widen the domain, or pass "
            "more candidates."
        )
    constraints = batch.pool_constraints.flatten(0, 1)
    nearest = total_violation(constraints).nan_to_num(torch.inf).argmin()
    report_infeasible(constraints[nearest.unsqueeze(0)], infeasible)
    if not bool(batch.pool_samples.utilities.isfinite().any()):
        raise ValueError(
            "objective is NaN or infinite at every point searched. Check it, and the bounds or candidates."
        )
