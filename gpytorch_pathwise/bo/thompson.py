"""Thompson sampling over a domain or a finite set."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..utils.checks import as_count
from ..utils.modules import outside_inference_mode
from ..utils.random import Randomness
from .arguments import (
    baseline_points,
    require_bounds_or_candidates,
    require_enough_candidates,
    require_infeasible_choice,
)
from .avoided import as_points
from .box import Categories
from .budget import Budget
from .candidates import CandidateSet
from .domain import Domain, DomainOptions
from .drawing import draw_scorer
from .hypervolume import hypervolume_batch_from_candidates, hypervolume_batch_in_domain
from .linear import LinearTriples
from .nonlinear import NonlinearEntries, for_batch_size
from .scores import Directions, Scorer
from .search import global_search
from .selection import ScoredPoints, best_rows, report_infeasible, require_numbers


@outside_inference_mode()
def thompson_sample(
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
    max_iterations: int = 200,
    generator: torch.Generator | None = None,
    **options: Any,
) -> Tensor:
    """Draw `q` functions from the posterior, and return the maximiser of each.

    Args:
        model: Any supported model without a batch shape. In an ensemble, each draw keeps one random member.
        bounds: `(2, d)`, the lower and the upper bounds, as for `maximize`. Give this or `candidates`.
        q: The number of points.
        candidates: `(N, d)`, a finite set to choose from, in bounded memory. It may be of a small integer type. A
            kernel that has no feature map is sampled at all candidates jointly, in O(N^3) time and O(N^2) memory.
        replacement: Whether several draws may choose the same row of `candidates`. A point that is listed twice
            counts as two rows.
        ref_point: For several objectives, the worst value of each that is still of interest. Each draw in turn then
            gives the point of its Pareto set that adds most hypervolume to its own values at the data and the batch so
            far. The objectives are the outputs, or what `objective` maps them to, `(..., N, objectives)`.
        X_pending: `(m, d)`, points already chosen, which count as part of the batch and are not proposed again
            unless `replacement` is set. It goes with `ref_point`. For one objective, use `X_avoid`.
        X_avoid: `(m, d)`, points that must not be returned, such as those already tried. If all columns are discrete,
            the points of the batch then differ from each other too.
        minimize: Find minimisers instead. A list says it for each objective, and `ref_point` keeps your signs.
        objective: Maps values `(..., N, outputs)` to `(..., N)`, as for `maximize`.
        constraints: Each must be at most zero. A constraint is a function of the model's values `(..., N, outputs)`,
            or another model, whose outputs are drawn too.
        fixed_features: Values for some columns, by index.
        categorical: The values that some columns may take, as for `maximize`.
        inequality_constraints: Triples `(indices, coefficients, rhs)` for `sum(coefficients * x[indices]) >= rhs`.
        equality_constraints: The same, with equality.
        nonlinear_inequality_constraints: Pairs `(g, True)` for `g(x) >= 0`, as for `maximize`. They also filter
            `candidates`.
        infeasible: `"raise"` or `"closest"`, for draws that meet `constraints` nowhere, as for `maximize`.
        num_candidates: The number of Sobol points to screen. By default it grows with `d`, to 32,768.
        num_starts: The number of local searches for each draw. By default it grows with `d`, to 768.
        max_iterations: The limit for each local search.
        generator: The source of all randomness. By default torch's global one.
        **options: Passed to `sample_posterior`, such as `num_features` and `solver`. An update module or a feature
            map applies to `model` alone, and not to the models in `constraints`.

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
        >>> pw.thompson_sample(model, [[0.0, 0.0], [1.0, 1.0]], q=3).shape
        torch.Size([3, 2])
        >>> pw.thompson_sample(model, q=3, candidates=torch.rand(100, 2, dtype=torch.float64)).shape
        torch.Size([3, 2])
    """
    q = as_count(q, "q")
    require_infeasible_choice(infeasible)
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
    _check_options_of_ref_point(ref_point, X_pending=X_pending, num_starts=num_starts)
    require_enough_candidates(candidates, q=q, replacement=replacement)

    scorer = draw_scorer(
        model,
        q,
        objective=objective,
        minimize=minimize,
        constraints=constraints,
        candidates=candidates,
        generator=generator,
        options=options,
    )
    if candidates is not None:
        batch = _batch_from_candidates(
            scorer, candidates, domain_options, ref_point=ref_point, X_pending=X_pending, replacement=replacement
        )
    else:
        rng = Randomness(generator, scorer.like)
        domain = Domain(scorer.draws.paths, bounds, domain_options, rng, scorer.constraint_paths)
        budget = Budget.from_arguments(
            domain.num_inputs, num_candidates=num_candidates, num_starts=num_starts, max_iterations=max_iterations
        )
        distinct = X_avoid is not None and domain.is_finite
        batch = _batch_in_domain(
            scorer, domain, budget, rng, ref_point=ref_point, X_pending=X_pending, distinct=distinct
        )
    report_infeasible(batch.constraints.squeeze(1), infeasible)
    require_numbers(batch.values)
    return batch.points.squeeze(1)


def _check_options_of_ref_point(ref_point: Any, *, X_pending: Any, num_starts: int | None) -> None:
    if ref_point is None and X_pending is not None:
        raise ValueError("X_pending goes with ref_point. For one objective, leave it out: each call draws afresh.")
    if ref_point is not None and num_starts is not None:
        raise ValueError("With ref_point there is one start for each trade-off. Leave out num_starts.")


# Choosing the batch, which has one point for each draw, (S, 1, d)


def _batch_in_domain(
    scorer: Scorer, domain: Domain, budget: Budget, rng: Randomness, *, ref_point: Any, X_pending: Any, distinct: bool
) -> ScoredPoints:
    """With `distinct`, no point of the batch repeats another."""
    paths = scorer.draws.paths
    if X_pending is not None:
        domain = domain.avoiding(as_points(paths, X_pending, "X_pending", domain.num_inputs))
    listed = domain.listed_points() if distinct else None
    if listed is not None:
        domain.require_points(len(scorer))
        return _batch_from_rows(scorer, listed, ref_point=ref_point, X_pending=X_pending, replacement=False)

    if ref_point is not None:
        baseline = baseline_points(paths, domain.num_inputs, X_pending)
        return hypervolume_batch_in_domain(
            scorer, domain, budget, rng, ref_point=ref_point, baseline=baseline, distinct=distinct
        )
    maxima = global_search(scorer, domain, budget, rng)
    return _without_repeats(maxima, scorer, domain, budget, rng) if distinct else maxima


def _without_repeats(
    maxima: ScoredPoints, scorer: Scorer, domain: Domain, budget: Budget, rng: Randomness
) -> ScoredPoints:
    """Search again for each draw whose maximum an earlier draw has taken."""
    batch = []
    for draw in range(len(scorer)):
        own = slice(draw, draw + 1)
        best = ScoredPoints(maxima.points[own], maxima.values[own], maxima.constraints[own])
        if bool(domain.is_avoided(best.points)):
            best = global_search(scorer[own], domain, budget, rng)
        batch.append(best)
        domain = domain.avoiding(best.points)
    return ScoredPoints.cat(batch, dim=0)


def _batch_from_candidates(
    scorer: Scorer, candidates: Any, options: DomainOptions, *, ref_point: Any, X_pending: Any, replacement: bool
) -> ScoredPoints:
    paths = scorer.draws.paths
    allowed = CandidateSet(
        paths,
        candidates,
        nonlinear_inequality_constraints=options.nonlinear_inequality_constraints,
        X_avoid=options.X_avoid,
    )
    if X_pending is not None and not replacement:
        allowed = allowed.avoiding(as_points(paths, X_pending, "X_pending", allowed.points.shape[-1]))
    allowed.require_points(1 if replacement else len(scorer))
    return _batch_from_rows(scorer, allowed.points, ref_point=ref_point, X_pending=X_pending, replacement=replacement)


def _batch_from_rows(scorer: Scorer, x: Tensor, *, ref_point: Any, X_pending: Any, replacement: bool) -> ScoredPoints:
    if ref_point is None:
        return _best_candidates(scorer, x, replacement=replacement)
    baseline = baseline_points(scorer.draws.paths, x.shape[-1], X_pending)
    return hypervolume_batch_from_candidates(
        scorer, x.to(scorer.like), ref_point=ref_point, baseline=baseline, replacement=replacement
    )


@torch.no_grad()
def _best_candidates(scorer: Scorer, x: Tensor, *, replacement: bool) -> ScoredPoints:
    """Each draw's best row of `x`. Without replacement, it is the best of the rows that earlier draws left."""
    if replacement:
        best = best_rows(scorer, x, 1)
    else:
        shortlists = best_rows(scorer, x, len(scorer))
        best = shortlists.take(_first_unused_positions(shortlists.points))
    return best._replace(points=x[best.points].to(scorer.like))


def _first_unused_positions(shortlists: Tensor) -> Tensor:
    """For each shortlist of row numbers in turn, `(S, S)`, the position `(S, 1)` of the first row not yet taken."""
    used_rows = set()
    positions = []
    for rows in shortlists.tolist():
        position = 0
        while rows[position] in used_rows:
            position += 1
        used_rows.add(rows[position])
        positions.append(position)
    return shortlists.new_tensor(positions).unsqueeze(-1)
