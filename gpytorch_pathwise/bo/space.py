"""Where `propose` may look, and which points it is to improve on.

It is to improve on the observed and pending points that lie in the domain. Other data, such as those of another task,
shape the draws, but a new point need not beat them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..paths import Paths
from ..utils.random import Randomness
from .avoided import as_points
from .candidates import CandidateSet
from .domain import Domain, DomainOptions
from .nonlinear import meet_all, read_nonlinear_constraints
from .training_data import TrainingData, training_data

_MAX_LISTED_POINTS = 4096  # a finite domain with no more points is treated as a set of candidates
_SAMPLE_SIZE = 256


class BoxSpace(NamedTuple):
    """A domain to search.

    Attributes:
        domain: It avoids the training inputs and the pending points.
        observed: The data to improve on.
        pending: The pending points to improve on, `(m, d)`.
    """

    domain: Domain
    observed: TrainingData
    pending: Tensor

    def sample(self, rng: Randomness) -> Tensor:
        """Some points that may be proposed and some observed ones, to see how large the draws' values are."""
        return torch.cat([self.domain.sobol_points(_SAMPLE_SIZE, rng), _some_rows(self.observed.inputs)])


class FiniteSpace(NamedTuple):
    """A list of points to choose from.

    Attributes:
        untried: Those that are not among the training inputs, `(N, d)`.
        tried: The others, which are chosen only once no untried point is left.
        observed: As for `BoxSpace`.
        pending: As for `BoxSpace`.
    """

    untried: Tensor
    tried: Tensor
    observed: TrainingData
    pending: Tensor

    def sample(self, rng: Randomness) -> Tensor:
        """As for `BoxSpace`."""
        groups = (self.untried, self.tried, self.observed.inputs)
        return torch.cat([_some_rows(x).to(self.pending) for x in groups])


SearchSpace = BoxSpace | FiniteSpace


def _some_rows(x: Tensor) -> Tensor:
    return x[:: 1 + len(x) // _SAMPLE_SIZE]


def space_in_bounds(
    model: nn.Module,
    paths: Paths,
    bounds: Any,
    options: DomainOptions,
    X_pending: Any,
    q: int,
    rng: Randomness,
    constraint_paths: Sequence[Paths] = (),
) -> SearchSpace:
    """The space for a batch of `q` within `bounds`. `paths` are draws of `model`. See `propose` and `Domain`."""
    domain = Domain(paths, bounds, options, rng, constraint_paths)
    data = training_data(model, paths, domain.num_inputs)
    pending = _pending_points(paths, X_pending, domain.num_inputs)
    domain = domain.avoiding(pending)
    domain.require_points(q)

    observed = data.at(domain.is_feasible(data.inputs, rng))
    if len(observed.inputs) == 0:  # the nearest points of the domain stand in for the data
        observed = TrainingData(domain.made_feasible(data.inputs, rng).unique(dim=0), None)
    pending = pending[domain.is_feasible(pending, rng)]

    untried_domain = domain.avoiding(data.inputs)
    listed = domain.listed_points()
    if listed is None or len(listed) > max(_MAX_LISTED_POINTS, q) + len(data.inputs):
        return BoxSpace(untried_domain, observed, pending)
    is_tried = untried_domain.is_avoided(listed)
    return FiniteSpace(listed[~is_tried], listed[is_tried], observed, pending)


def space_of_candidates(
    model: nn.Module, paths: Paths, candidates: Any, options: DomainOptions, X_pending: Any, q: int
) -> FiniteSpace:
    """The same among `candidates`."""
    nonlinear_constraints = options.nonlinear_inequality_constraints
    allowed = CandidateSet(
        paths, candidates, nonlinear_inequality_constraints=nonlinear_constraints, X_avoid=options.X_avoid
    )
    num_inputs = allowed.points.shape[-1]
    data = training_data(model, paths, num_inputs)
    pending = _pending_points(paths, X_pending, num_inputs)
    shared_labels = _shared_labels(paths, allowed.points)
    allowed = allowed.avoiding(pending)
    allowed.require_points(q)

    functions = read_nonlinear_constraints(nonlinear_constraints, allowed.points, paths.like)

    def is_feasible(x: Tensor) -> Tensor:
        result = meet_all(functions if len(x) > 0 else (), x)
        for column, label in shared_labels.items():
            result &= x[:, column] == label
        return result

    is_tried = allowed.matches(data.inputs)
    observed = data.at(is_feasible(data.inputs))
    return FiniteSpace(allowed.points[~is_tried], allowed.points[is_tried], observed, pending[is_feasible(pending)])


def _shared_labels(paths: Paths, candidates: Tensor) -> dict[int, Tensor]:
    """The task or category of all `candidates`, in each column where they agree on one. It acts as a fixed feature."""
    columns = paths.categorical_columns(candidates.shape[-1])
    first = candidates[0]
    return {column: first[column] for column in columns if bool((candidates[:, column] == first[column]).all())}


def _pending_points(paths: Paths, X_pending: Any, num_inputs: int) -> Tensor:
    return as_points(paths, () if X_pending is None else X_pending, "X_pending", num_inputs)
