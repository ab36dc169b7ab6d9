"""The direct solver."""

import warnings

import torch
from linear_operator.operators import LinearOperator, TriangularLinearOperator
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..utils import private
from ..utils.linalg import broadcast_shapes, diagonal, jittered_cholesky, try_cholesky
from ..utils.memory import require_memory
from .base import Factorization, Solver
from .noise import Noise
from .operator import KernelOperator

_VISIBLE_JITTER = 1e-7  # relative to the variance; less jitter than this cannot be seen in the draws
# Noise of this many roots of the machine epsilon, relative to the variance, keeps round-off far below itself.
_AMPLE_NOISE = 100


class Cholesky(Solver):
    """Solve by a dense Cholesky factor: exact, in O(n^3) time and O(n^2) memory.

    A matrix that is singular to round-off gets the least jitter that makes it positive definite. Draws count that
    jitter as noise.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(-1, keepdim=True))
        >>> paths = pw.sample_posterior(model, 4, solver=pw.solvers.Cholesky())
        >>> paths(X).shape
        torch.Size([4, 10, 1])
    """

    def factorize(self, kernel: LinearOperator, noise: Noise) -> Factorization:
        """Compute the Cholesky factor of `K + noise`.

        Args:
            kernel: The kernel matrix `K`, of shape `(..., n, n)`.
            noise: The noise covariance, with `n` rows.

        Returns:
            A direct factorisation, whose `noise` includes the jitter.

        Raises:
            MemoryError: If the matrix and its factor do not fit in memory.
            ConvergenceError: If no small jitter makes the matrix positive definite.
        """
        require_memory(
            cholesky_entries(kernel, noise),
            noise.blocks,
            f"A Cholesky factor for {kernel.shape[-1]:,} observations",
            "Pass solver=pw.solvers.ConjugateGradients().",
        )
        matrix = kernel.to_dense()
        if not isinstance(kernel, KernelOperator):
            matrix = matrix.clone()  # another operator may return its own storage, which `add_to` would overwrite
        matrix = noise.add_to(matrix)
        system = _factorize_without_jitter(matrix, noise)
        if system is not None:
            return system
        factor, jitter = jittered_cholesky(matrix, report=warn_of_jitter)
        return CholeskyFactorization(noise.plus(jitter), factor)

    def __repr__(self) -> str:
        return "Cholesky()"


def _factorize_without_jitter(matrix: Tensor, noise: Noise) -> Factorization | None:
    """The factorisation of `matrix`, which includes `noise`, or None if that takes jitter."""
    if not matrix.numel():
        return None
    factor, failed = try_cholesky(matrix)
    ample_noise = _AMPLE_NOISE * torch.finfo(matrix.dtype).eps ** 0.5 * diagonal(matrix)
    is_ample = noise.variances >= ample_noise
    flags = torch.stack([failed.any(), is_ample.all()])
    has_failed, has_ample_noise = private.as_numpy(flags).astype(bool).tolist()  # one host read for both
    if has_failed:
        return None
    system = CholeskyFactorization(noise, factor)
    system.is_accurate = has_ample_noise and noise.block_size == 1  # correlated noise may be singular
    return system


class CholeskyFactorization(Factorization):
    """`K + noise = L L'`, for the lower triangular `factor` `L`."""

    def __init__(self, noise: Noise, factor: Tensor) -> None:
        super().__init__(noise, direct=True)
        self._factor = factor

    def solve(self, rhs: Tensor) -> Tensor:
        # `torch.cholesky_solve` copies the factor, which costs more than solving for a few columns.
        return self.solve_upper(self.solve_lower(rhs))

    def solve_lower(self, rhs: Tensor) -> Tensor:
        """`L^-1 rhs`."""
        return TriangularLinearOperator(self._factor).solve(rhs)

    def solve_upper(self, rhs: Tensor) -> Tensor:
        """`L'^-1 rhs`."""
        return TriangularLinearOperator(self._factor.mT, upper=True).solve(rhs)


def cholesky_entries(kernel: LinearOperator, noise: Noise) -> int:
    """How many numbers `Cholesky` holds at its peak: those of the matrix and of its factor."""
    batch_shape = broadcast_shapes(kernel.batch_shape, noise.batch_shape)
    matrix_entries = batch_shape.numel() * kernel.shape[-1] ** 2
    return 2 * matrix_entries


def warn_of_jitter(jitter: Tensor, variances: Tensor) -> None:
    """Warn if the jitter is large enough to be seen in the draws."""
    is_visible = jitter > _VISIBLE_JITTER * variances
    if bool(is_visible.any()):
        warnings.warn(
            f"The noise is too small for a sound solve in {jitter.dtype}, so the draws are those of a model with "
            f"up to {float(jitter.max()):.1e} more noise variance. Use float64, or more noise, to avoid this.",
            NumericalWarning,
            stacklevel=2,
        )
