"""Where `propose` may look, and which points it is to improve on."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..paths import Paths
from ..utils.random import Randomness
from .avoided import as_points
from .candidates import CandidateSet
from .domain import Domain, DomainOptions

_MAX_LISTED_POINTS = 4096  # a finite domain with no more points is treated as a set of candidates
_SAMPLE_SIZE = 256


class SearchSpace(NamedTuple):
    """The points that may be proposed, and the points that are known.

    Attributes:
        points: A domain to search, or all the points `(N, d)` to choose from.
        observed: The distinct training inputs that count, `(n, d)`.
        pending: `(m, d)`.
    """

    points: Domain | Tensor
    observed: Tensor
    pending: Tensor

    def sample(self, rng: Randomness) -> Tensor:
        """Some observed points and some that may be proposed, to see how large the draws' values are."""
        if isinstance(self.points, Domain):
            free = self.points.sobol_points(_SAMPLE_SIZE, rng)
        else:
            free = _evenly_spaced_rows(self.points).to(self.observed)
        return torch.cat([free, _evenly_spaced_rows(self.observed)])


def _evenly_spaced_rows(x: Tensor) -> Tensor:
    return x[:: 1 + len(x) // _SAMPLE_SIZE]


def space_in_bounds(
    paths: Paths, bounds: Any, options: DomainOptions, X_pending: Any, q: int, rng: Randomness
) -> SearchSpace:
    """The space for a batch of `q` within `bounds`. The arguments are those of `propose`."""
    domain = Domain(paths, bounds, options, rng)
    data = paths.data_inputs(domain.num_inputs)
    pending = _pending_points(paths, X_pending, domain.num_inputs)
    domain = domain.avoiding(pending)
    domain.require_points(q)
    untried = domain.avoiding(data)

    # Data outside the domain, such as those of another task, are no optimum that the user could settle for. If there
    # are no others, the nearest points of the domain stand in for them.
    observed = domain.feasible_data.unique(dim=0)
    is_unmoved = untried.is_avoided(observed)
    if bool(is_unmoved.any()):
        observed = observed[is_unmoved]

    listed = untried.listed_points()
    if listed is None or len(listed) > max(_MAX_LISTED_POINTS, q):
        return SearchSpace(untried, observed, pending)
    if len(listed) < q:
        listed = domain.listed_points()
    return SearchSpace(listed, observed, pending)


def space_of_candidates(paths: Paths, candidates: Any, options: DomainOptions, X_pending: Any, q: int) -> SearchSpace:
    """The space for a batch of `q` among `candidates`. The arguments are those of `propose`."""
    allowed = CandidateSet(
        paths,
        candidates,
        nonlinear_inequality_constraints=options.nonlinear_inequality_constraints,
        X_avoid=options.X_avoid,
    )
    num_inputs = allowed.points.shape[-1]
    observed = paths.data_inputs(num_inputs).unique(dim=0)
    pending = _pending_points(paths, X_pending, num_inputs)
    allowed = allowed.avoiding(pending)
    allowed.require_points(q)
    untried = allowed.avoiding(observed)
    points = untried.points if len(untried.points) >= q else allowed.points
    return SearchSpace(points, observed, pending)


def _pending_points(paths: Paths, X_pending: Any, num_inputs: int) -> Tensor:
    return as_points(paths, () if X_pending is None else X_pending, "X_pending", num_inputs)
