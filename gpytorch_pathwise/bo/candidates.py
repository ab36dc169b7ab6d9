"""A finite set to choose from."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from ..paths import Paths
from .arguments import as_compact_candidates
from .avoided import SAME_SHARE_OF_WIDTH, AvoidedPoints, as_points, round_off_tolerances
from .nonlinear import NonlinearEntries, meet_all, read_nonlinear_constraints


class CandidateSet:
    """The rows of `candidates` that a search may return. The arguments are those of `thompson_sample`.

    Attributes:
        points: Those rows, `(N, d)`, in their order. Integers keep their small dtype.
    """

    def __init__(
        self,
        paths: Paths,
        candidates: Any,
        *,
        nonlinear_inequality_constraints: NonlinearEntries | None = None,
        X_avoid: Any = None,
    ) -> None:
        self._like = paths.like
        self.points = as_compact_candidates(paths, candidates)
        functions = read_nonlinear_constraints(nonlinear_inequality_constraints, self.points, paths.like)
        if functions:
            self.points = self.points[meet_all(functions, self.points)]
            if len(self.points) == 0:
                raise ValueError(
                    "nonlinear_inequality_constraints are infeasible: no row of candidates meets them. Each holds "
                    "where its function is at least zero."
                )
        if X_avoid is not None:
            avoided = as_points(paths, X_avoid, "X_avoid", self.points.shape[-1])
            self.points = self.points[~self.matches(avoided)]

    def matches(self, points: Tensor) -> Tensor:
        """Whether each row equals one of `points`, `(..., d)`, but for round-off. The result is `(N,)`."""
        if len(self.points) == 0:
            return self.points.new_zeros(0, dtype=torch.bool)
        lower = self.points.amin(0).to(self._like)
        upper = self.points.amax(0).to(self._like)
        widths = torch.where(upper > lower, upper - lower, math.inf)
        # The gap of one keeps whole numbers apart.
        tolerances = round_off_tolerances(lower, upper, torch.ones_like(lower)).minimum(SAME_SHARE_OF_WIDTH * widths)
        rows = points.detach().reshape(-1, len(lower)).to(self._like)
        return AvoidedPoints(rows, tolerances).contains(self.points)

    def avoiding(self, points: Tensor) -> "CandidateSet":
        """A copy without the rows that equal one of `points`, `(..., d)`."""
        remaining = copy.copy(self)
        remaining.points = self.points[~self.matches(points)]
        return remaining

    def require_points(self, count: int) -> None:
        """Refuse to choose `count` different rows if fewer are left."""
        if len(self.points) < count:
            raise ValueError(
                f"The batch needs {count} of the candidates, but only {len(self.points)} are left by X_avoid, "
                "X_pending and nonlinear_inequality_constraints. Lower q, or pass more candidates."
            )
