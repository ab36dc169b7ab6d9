"""Solve for a kernel's trend in weight space, so that a solver sees only the rest of the kernel."""

import torch
from torch import Tensor

from ..bases.covariances import Covariance
from ..bases.trend import Trend
from ..utils.linalg import eye, join
from .base import Factorization, Solver
from .noise import Noise
from .operator import KernelOperator
from .residuals import Solution, record_solution

# An iterative solver's tolerance is absolute. So the features are scaled to this many times the size of a draw before
# they are solved for, which makes their relative error smaller than that of the draws.
_FEATURE_SCALE = 10


def factorize(solver: Solver, kernel: Covariance, x: Tensor, noise: Noise, trend: Trend | None) -> Factorization:
    """Factorise `kernel(x, x) + noise`, with the kernel's `trend` kept out of the matrix."""
    if trend is None:
        return solver.factorize(KernelOperator(x, kernel), noise)
    return KrigingFactorization(solver.factorize(KernelOperator(x, trend.rest), noise), trend, x)


def without_trend(system: Factorization) -> Factorization:
    """The part of a result of `factorize` that the solver has made."""
    return system.rest if isinstance(system, KrigingFactorization) else system


class KrigingFactorization(Factorization):
    """`M + F F'` for the features `F` of a trend, by the equations of universal kriging:

        M v + F b = rhs,    F' v = b.

    The trend's weights `b` are solved for, since `F' v` would be all round-off. The features are huge and may be nearly
    collinear, as 1 and a map coordinate are. So the small system is in `c = R b`, where `R` makes `G = F R^-1` nearly
    orthonormal. Any `R` gives the same solution, so it carries no gradients.

    Args:
        rest: The factorisation of `M`, which is the rest of the kernel plus the noise.
        trend: The split of the kernel.
        x: The points, `(*B, n, d)`.
    """

    def __init__(self, rest: Factorization, trend: Trend, x: Tensor) -> None:
        super().__init__(rest.noise, direct=rest.direct, inner=rest)
        self.rest = rest
        self.trend = trend
        self._features = trend.features(x)
        num_rows, rank = self._features.shape[-2:]

        with torch.no_grad():
            variances = trend.rest.variances(x) + rest.noise.variances
            # `M` is approximated by a diagonal. Adding the mean keeps a row without noise from dominating.
            typical = torch.where(rest.noise.missing, 0.0, variances).mean(-1, keepdim=True)
            self._row_variances = (variances + typical).unsqueeze(-1)
            stacked = join([self._features / self._row_variances.sqrt(), eye(rank, x)], -2)
            triangle = torch.linalg.qr(stacked, mode="r").R
            self._r_inverse = torch.linalg.solve_triangular(triangle, eye(rank, x), upper=True)

        self._whitened = self._features @ self._r_inverse  # G
        scale = _FEATURE_SCALE * num_rows**0.5
        self._solved_whitened = rest.solve(self._whitened * scale) / scale
        self._precision = self._r_inverse.mT @ self._r_inverse + self._whitened.mT @ self._solved_whitened

    @property
    def is_accurate(self) -> bool:  # type: ignore[override]
        return self.rest.is_accurate

    def mark_accurate(self) -> None:
        self.rest.mark_accurate()

    def solve(self, rhs: Tensor) -> Tensor:
        # A first guess at `b` takes the huge prior draw of the trend out of what the solver sees.
        trend_weights = self._least_squares(rhs)
        weights = self.rest.solve(rhs - self._features @ trend_weights)

        # Now `M v + F b = rhs` holds. One step in `c` keeps that, and makes `F' v = b` hold too.
        imbalance = self._whitened.mT @ weights - self._r_inverse.mT @ trend_weights
        correction = torch.linalg.inv(self._precision) @ imbalance
        weights = weights - self._solved_whitened @ correction
        trend_weights = trend_weights + self._r_inverse @ correction
        record_solution(Solution(rhs, weights, trend_weights))
        return weights

    def _least_squares(self, rhs: Tensor) -> Tensor:
        """The trend's weights if `M` were diagonal. The second pass removes the round-off of the first."""
        trend_weights = self._r_inverse @ (self._whitened.mT @ (rhs / self._row_variances))
        remainder = rhs - self._features @ trend_weights
        gradient = self._whitened.mT @ (remainder / self._row_variances) - self._r_inverse.mT @ trend_weights
        return trend_weights + self._r_inverse @ gradient
