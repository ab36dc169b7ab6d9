"""The observations that `condition` adds, and the solve for their rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..solvers import Factorization
from ..solvers.residuals import Solution, find_solution, recorded_solutions
from ..utils.linalg import join, pad
from .transforms import BatchToOutputs

# A row that is factorised cannot be given jitter when later rows turn out to need it. So `condition` gives every row a
# *ridge* from the start: a least variance on the diagonal. No noise is drawn for it, so the draws still pass through
# their data. Relative to the prior variance, the ridge is the larger of two bounds: on the round-off of the factor, and
# on the square of the round-off in the draws' values.
_RIDGE_IN_EPS = 256
_VALUE_ROUND_OFF_IN_EPS = 32

# In an iterative solver's tolerance, the new rows count as at least this fraction of all rows.
_MIN_NEW_ROW_FRACTION = 0.25


class NewObservations(NamedTuple):
    """Data on which draws are to be conditioned, in the kernel's coordinates.

    Attributes:
        inputs: `(*B, N, d)`.
        targets: `(*B, N * T, 1 or S)`.
        values: `(*B, N * T, S)`, the present values of the draws at `inputs`.
        variances: `(*B, N * T)`, the noise of the targets.
        mixing: How each target mixes the GPs of the batch, if it does.
        eps: The machine epsilon of the dtype in which `values` were computed.
    """

    inputs: Tensor
    targets: Tensor
    values: Tensor
    variances: Tensor
    mixing: BatchToOutputs | None
    eps: float

    def to(self, dtype: torch.dtype) -> "NewObservations":
        """The same observations in `dtype`."""
        tensors = (self.inputs, self.targets, self.values, self.variances)
        inputs, targets, values, variances = [tensor.to(dtype) for tensor in tensors]
        return NewObservations(inputs, targets, values, variances, self.mixing, self.eps)

    def relative_ridge(self, dtype: torch.dtype) -> float:
        """The least noise of a solve in `dtype`, as a fraction of the prior variance."""
        return max(_RIDGE_IN_EPS * torch.finfo(dtype).eps, (_VALUE_ROUND_OFF_IN_EPS * self.eps) ** 2)


def solve_for_new_rows(system: Factorization, old_rhs: Tensor | None, new_rhs: Tensor, num_old_rows: int) -> Solution:
    """Solve for the right-hand side that has `old_rhs` above `new_rhs`. An `old_rhs` of None stands for zeros."""
    num_new_rows = new_rhs.shape[-2]
    num_rows = num_old_rows + num_new_rows
    if old_rhs is not None:
        rhs = join([old_rhs, new_rhs], -2)
        return Solution(rhs, system.solve(rhs))

    # An iterative solver bounds the mean square of the residuals, in which the old rows would drown a few new ones.
    # A larger right-hand side makes the new rows count for more.
    rhs_scale = 1.0 if system.direct else math.sqrt(max(1, _MIN_NEW_ROW_FRACTION * num_rows / num_new_rows))
    with recorded_solutions() as solutions:
        weights = system.solve_last_rows(rhs_scale * new_rhs, num_rows)
    recorded = find_solution(weights, solutions)
    trend_weights = None
    if recorded is not None and recorded.trend_weights is not None:
        trend_weights = recorded.trend_weights / rhs_scale
    return Solution(pad(new_rhs, (0, 0, num_old_rows, 0)), weights / rhs_scale, trend_weights)
