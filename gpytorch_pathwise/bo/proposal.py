"""Propose a batch by its expected improvement over many draws. `batches.py` builds it."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import warn
from ..utils.checks import as_count
from ..utils.modules import outside_inference_mode
from ..utils.random import Randomness
from .arguments import as_reference, require_bounds_or_candidates, require_infeasible_choice
from .batches import batch_from_list, batch_in_box
from .box import Categories
from .budget import Budget
from .domain import DomainOptions
from .drawing import draw_scorer
from .greedy import GreedyBatch
from .improvement import UtilityEvaluator, ViolationEvaluator
from .linear import LinearTriples
from .nonlinear import NonlinearEntries, for_batch_size
from .scores import Directions, Scorer
from .selection import report_infeasible, total_violation
from .space import BoxSpace, SearchSpace, space_in_bounds, space_of_candidates
from .utilities import HypervolumeScalarization, IdentityUtility, Utility

_MIN_DRAWS = 512
_DRAWS_PER_POINT = 6  # a point of the batch is of use only if it is the best for some draw
_MIN_POOL_SIZE = 1280
_POOL_SIZE_PER_POINT = 20
_MAX_STARTS = 6  # for each point of the batch
_STARTS_PER_BATCH = 100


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
    max_iterations: int = 5,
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
        num_candidates: The number of points to screen, most of them near the best data. By default
            `max(1280, 20 * q)`.
        num_starts: The number of local searches for each point of the batch. By default 6, and fewer in large batches.
            The points that are kept near the best measurements get none.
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
            space = space_in_bounds(model, paths, bounds, domain_options, X_pending, q, rng, scorer.constraint_paths)
        else:
            space = space_of_candidates(model, paths, candidates, domain_options, X_pending, q)
        evaluator = UtilityEvaluator(scorer, _utility(scorer, space, ref_point, rng))
        if isinstance(space, BoxSpace):
            batch = batch_in_box(evaluator, space, q, budget, rng)
        else:
            batch = batch_from_list(evaluator, space, q)
    _require_usable_batch(batch, q, infeasible)
    if ref_point is not None:
        _warn_if_out_of_reach(batch)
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


def _utility(scorer: Scorer, space: SearchSpace, ref_point: Any, rng: Randomness) -> Utility:
    if ref_point is None:
        return IdentityUtility()
    x = space.sample(rng)
    reference = as_reference(ref_point, scorer, x)
    return HypervolumeScalarization(reference, scorer.objectives(x).values, rng)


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


def _warn_if_out_of_reach(batch: GreedyBatch) -> None:
    """With several objectives, a utility is positive where a point beats the reference point in all of them."""
    if isinstance(batch.evaluator, ViolationEvaluator) or bool((batch.pool_samples.utilities > 0).any()):
        return
    warn(
        "No draw beats ref_point in all objectives at any point searched, so the batch crowds where they come nearest. "
        "Set ref_point to the worst values that are still of interest.",
        RuntimeWarning,
    )
