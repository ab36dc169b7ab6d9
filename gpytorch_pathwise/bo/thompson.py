"""Thompson sampling over a domain or a finite set."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from gpytorch.models import GP
from torch import Tensor, nn

from ..errors import MissingFeaturesError
from ..paths import Paths
from ..sampler import sample_posterior
from ..updates import GaussianUpdate, WeightSpaceUpdate
from ..utils.checks import as_choice, as_count, require_finite
from ..utils.modules import is_botorch_model, ordinary_tensors
from ..utils.random import Randomness
from .domain import Categories, Domain
from .linear import Linear
from .local import Budget
from .pareto import hypervolume_batch, screening_points
from .scores import Functions, Scores
from .search import best_rows, candidate_rows, report_infeasible, require_one_domain, search


@torch.no_grad()
def _choose(scores: Scores, x: Tensor, replacement: bool, infeasible: str) -> Tensor:
    """Each draw's best row of `x`; without replacement, its best among those that earlier draws left."""
    index, _, constraints = best_rows(scores, x, 1 if replacement else len(scores))
    taken: dict[int, None] = {}
    places = []
    for rows in index.tolist():
        places.append(next(i for i, row in enumerate(rows) if replacement or row not in taken))
        taken[rows[places[-1]]] = None
    chosen = (torch.arange(len(places), device=x.device), index.new_tensor(places))
    report_infeasible(constraints[chosen], infeasible)
    return x[index[chosen]].to(scores.functions.paths.like)


def _draws_at(candidates: Any, model: Any, q: int, generator: Any, options: dict[str, Any], reason: str) -> Paths:
    """Draws for a kernel without features, whose prior is one joint sample at the data and `candidates`."""
    kept = {key: value for key, value in options.items() if key not in ("num_features", "independent_bases")}
    needs_basis = options.get("update") == "weight_space" or isinstance(options.get("update"), WeightSpaceUpdate)
    joint = {"landmarks": candidates} if needs_basis else {"prior": "exact"}
    try:
        paths = sample_posterior(model, q, generator=generator, **{**kept, **joint})
        with torch.no_grad():
            paths(candidate_rows(paths, candidates))  # one factorisation, which later calls look up
    except MemoryError as error:
        raise MemoryError(
            f"{reason}, so all {len(candidates):,} candidates must be sampled jointly, and their covariance matrix "
            "does not fit in memory. Pass fewer candidates, or give the kernel features with pw.register_features."
        ) from error
    return paths


@ordinary_tensors()
def thompson_sample(
    model: nn.Module,
    bounds: Any = None,
    q: int = 1,
    *,
    candidates: Any = None,
    replacement: bool = False,
    ref_point: Any = None,
    X_pending: Any = None,
    minimize: bool = False,
    objective: Callable[..., Tensor] | None = None,
    constraints: Sequence[nn.Module | Callable[[Tensor], Tensor]] | None = None,
    fixed_features: Mapping[int, float] | None = None,
    categorical: Categories | None = None,
    inequality_constraints: Linear | None = None,
    equality_constraints: Linear | None = None,
    infeasible: str = "raise",
    num_candidates: int | None = None,
    num_starts: int | None = None,
    max_iterations: int = 200,
    generator: torch.Generator | None = None,
    **options: Any,
) -> Tensor:
    """Draw `q` functions from the posterior and return the maximiser of each, `(q, d)`.

    For an ensemble, each draw keeps one random member. The arguments not listed are those of `maximize`.

    Args:
        bounds: `(2, d)`. Give this or `candidates`.
        candidates: `(N, d)`, a finite set to choose from, in bounded memory. It may be of a small integer type. A
            kernel that has no feature map is sampled at all of them jointly, in O(N^3) time and O(N^2) memory.
        replacement: Whether several draws may choose the same row of `candidates`.
        ref_point: For several objectives, the worst value of each that is still of interest. Each draw in turn then
            gives the point of its Pareto set that adds most hypervolume to its own values at the data and the batch so
            far. The objectives are the outputs, or what `objective` maps them to, `(..., N, objectives)`.
        X_pending: `(m, d)`, points already chosen, which count as part of the batch. It goes with `ref_point`: for
            one objective, fresh draws need no account of them.
        constraints: Each must be at most zero. It is a function of the model's values `(..., N, outputs)`, or
            another model, whose outputs are drawn too.
        options: Passed to `sample_posterior`, such as `num_features` and `solver`.
    """
    q, infeasible = as_count(q, "q"), as_choice(infeasible, "infeasible", ("raise", "closest"))
    shaping = (fixed_features, categorical, inequality_constraints, equality_constraints)
    require_one_domain(bounds, candidates, *shaping, num_candidates, num_starts)
    if ref_point is None and X_pending is not None:
        raise ValueError("X_pending goes with ref_point. For one objective, leave it out: each call draws afresh.")
    if ref_point is not None and num_starts is not None:
        raise ValueError("With ref_point there is one start for each trade-off. Leave out num_starts.")
    if candidates is None and replacement:
        raise ValueError("replacement applies to candidates only. Leave it out with bounds.")
    if candidates is not None and len(candidates) < (1 if replacement else q):
        raise ValueError(
            f"q is {q}, but there are only {len(candidates)} candidates. Lower q, or pass replacement=True."
        )

    def draw(model: Any) -> Functions:
        own = options
        if candidates is not None and not options.keys() & {"update", "solver", "num_inputs"}:
            own = {**options, "update": GaussianUpdate(model)}  # so that a second attempt need not read it again
        try:
            paths = sample_posterior(model, q, generator=generator, **own)
        except MissingFeaturesError as error:
            if candidates is None:
                raise
            paths = _draws_at(candidates, model, q, generator, own, error.reason)
        return Functions.one_member(paths, Randomness(generator, paths.like))

    functions = draw(model)
    limits = [draw(c) if isinstance(c, GP) or is_botorch_model(c) else c for c in constraints or ()]
    scores, paths = Scores(functions, objective, minimize, limits), functions.paths
    rng, local = Randomness(generator, paths.like), None
    if candidates is not None:
        x = candidate_rows(paths, candidates, compact=ref_point is None)
        if ref_point is None:
            return _choose(scores, x, replacement, infeasible)
    else:
        domain = Domain(paths, bounds, rng, *shaping)
        local = domain, Budget.of(domain.num_inputs, num_candidates, num_starts, max_iterations)
        if ref_point is None:
            return search(scores, *local, infeasible, rng)[0]
        x = screening_points(*local, rng)
    known = paths.data_inputs(x.shape[-1]).unique(dim=0)
    if X_pending is not None:
        pending = paths.as_inputs(X_pending, name="X_pending").detach().flatten(0, -2)
        require_finite(pending, "X_pending")
        known = torch.cat([known, pending])
    return hypervolume_batch(scores, ref_point, known, x, local, replacement, infeasible, rng)
