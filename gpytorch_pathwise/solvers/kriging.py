"""Solve for a kernel's trend in weight space, so that a solver sees only the rest of the kernel."""

import torch
from torch import Tensor

from ..bases.covariances import Covariance
from ..bases.trend import Trend
from ..utils.linalg import eye, join
from .base import Factorization, Solver
from .noise import Noise
from .operator import KernelOperator
from .residuals import Solution, record

# The features are solved for at this many times the size of a draw, so that an iterative solver's error in them is
# small beside its error in the draws.
_FEATURE_SIZE = 10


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
            typical = torch.where(rest.noise.missing, 0.0, variances).mean(-1, keepdim=True)
            self._variances = (variances + typical).unsqueeze(-1)
            stacked = join([self._features / self._variances.sqrt(), eye(rank, x)], -2)
            triangle = torch.linalg.qr(stacked, mode="r").R
            self._to_weights = torch.linalg.solve_triangular(triangle, eye(rank, x), upper=True)  # R^-1

        self._basis = self._features @ self._to_weights  # G
        size = _FEATURE_SIZE * num_rows**0.5
        self._solved_basis = rest.solve(self._basis * size) / size
        self._precision = self._to_weights.mT @ self._to_weights + self._basis.mT @ self._solved_basis

    @property
    def is_accurate(self) -> bool:  # type: ignore[override]
        return self.rest.is_accurate

    def mark_accurate(self) -> None:
        self.rest.mark_accurate()

    def solve(self, rhs: Tensor) -> Tensor:
        # Least squares take out the huge prior draw of the trend. The second pass removes the round-off of the first.
        trend_weights = self._to_weights @ (self._basis.mT @ (rhs / self._variances))
        remainder = rhs - self._features @ trend_weights
        gradient = self._basis.mT @ (remainder / self._variances) - self._to_weights.mT @ trend_weights
        trend_weights = trend_weights + self._to_weights @ gradient

        weights = self.rest.solve(rhs - self._features @ trend_weights)
        imbalance = self._basis.mT @ weights - self._to_weights.mT @ trend_weights
        correction = torch.linalg.inv(self._precision) @ imbalance
        weights = weights - self._solved_basis @ correction
        trend_weights = trend_weights + self._to_weights @ correction
        record(Solution(rhs, weights, trend_weights))
        return weights
