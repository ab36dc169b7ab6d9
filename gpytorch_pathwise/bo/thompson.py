"""Thompson sampling over a domain or a finite set."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from gpytorch.models import GP
from torch import Tensor, nn

from ..errors import MissingFeaturesError
from ..sampler import sample_posterior
from ..utils.checks import as_count, require_finite
from ..utils.modules import is_botorch_model, ordinary_tensors
from ..utils.random import Randomness
from .domain import Categories, Domain, Linear
from .scores import Functions, Scores
from .search import Budget, best_rows, report_infeasible, search


@torch.no_grad()
def _choose(scores: Scores, x: Tensor, replacement: bool) -> Tensor:
    """Each draw's best row of `x`; without replacement, its best among those that earlier draws left."""
    index, _, constraints = best_rows(scores, x, 1 if replacement else len(scores))
    taken: dict[int, None] = {}
    places = []
    for rows in index.tolist():
        places.append(next(i for i, row in enumerate(rows) if replacement or row not in taken))
        taken[rows[places[-1]]] = None
    chosen = (torch.arange(len(places), device=x.device), index.new_tensor(places))
    report_infeasible(constraints[chosen])
    return x[index[chosen]]


@ordinary_tensors()
def thompson_sample(
    model: nn.Module,
    bounds: Any = None,
    q: int = 1,
    *,
    candidates: Any = None,
    replacement: bool = False,
    minimize: bool = False,
    objective: Callable[..., Tensor] | None = None,
    constraints: Sequence[nn.Module | Callable[[Tensor], Tensor]] | None = None,
    fixed_features: Mapping[int, float] | None = None,
    categorical: Categories | None = None,
    inequality_constraints: Linear | None = None,
    equality_constraints: Linear | None = None,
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
        candidates: `(N, d)`, a finite set to choose from, in bounded memory. A kernel that has no feature map
            takes them as its landmarks.
        replacement: Whether several draws may choose the same row of `candidates`.
        constraints: Each must be at most zero. It is a function of the model's values `(..., N, outputs)`, or
            another model, whose outputs are drawn too.
        options: Passed to `sample_posterior`, such as `num_features` and `solver`.
    """
    q = as_count(q, "q")
    if (bounds is None) == (candidates is None):
        raise ValueError("Give either bounds, to search a box, or candidates, to choose from a finite set.")
    shaping = (fixed_features, categorical, inequality_constraints, equality_constraints)
    if candidates is not None and any(value is not None for value in (*shaping, num_candidates, num_starts)):
        raise ValueError(
            "With candidates, leave out the options that shape a box or its search. Filter the rows instead."
        )
    if candidates is None and replacement:
        raise ValueError("replacement applies to candidates only. Leave it out with bounds.")
    if candidates is not None and len(candidates) < (1 if replacement else q):
        raise ValueError(
            f"q is {q}, but there are only {len(candidates)} candidates. Lower q, or pass replacement=True."
        )

    def draw(model: Any) -> Functions:
        try:
            paths = sample_posterior(model, q, generator=generator, **options)
        except MissingFeaturesError:
            if candidates is None:
                raise
            paths = sample_posterior(model, q, generator=generator, **{**options, "landmarks": candidates})
        return Functions.one_member(paths, Randomness(generator, paths.like))

    functions = draw(model)
    limits = [draw(c) if isinstance(c, GP) or is_botorch_model(c) else c for c in constraints or ()]
    scores, paths = Scores(functions, objective, minimize, limits), functions.paths
    if candidates is not None:
        x = paths._inputs(candidates, name="candidates")
        if x.dim() != 2:
            raise ValueError(f"candidates must have shape (N, d), but has shape {tuple(x.shape)}.")
        require_finite(x, "candidates")
        return _choose(scores, x, replacement)
    domain = Domain(paths, bounds, *shaping)
    budget = Budget.of(domain.width, num_candidates, num_starts, max_iterations)
    return search(scores, domain, budget, Randomness(generator, paths.like))[0]
