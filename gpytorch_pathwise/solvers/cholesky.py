"""The direct solver."""

import warnings
from functools import partial

from linear_operator.operators import LinearOperator, TriangularLinearOperator
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..utils.linalg import broadcast_shapes, jittered_cholesky
from ..utils.memory import require_memory
from .base import Factorization, Noise, Solver
from .operator import KernelOperator


def dense_entries(kernel: LinearOperator, noise: Noise) -> int:
    """How many numbers a factorisation holds at its peak: the matrix and its factor."""
    return 2 * broadcast_shapes(kernel.batch_shape, noise.blocks.shape[:-3]).numel() * kernel.shape[-1] ** 2


def report_jitter(jitter: Tensor, variances: Tensor) -> None:
    """Warn if the jitter is large enough to be seen in the draws."""
    if bool((jitter > 1e-7 * variances).any()):
        warnings.warn(
            f"The noise is too small for a sound solve in {jitter.dtype}, so the draws are those of a model with "
            f"up to {float(jitter.max()):.1e} more noise variance. Use float64, or more noise, to avoid this.",
            NumericalWarning,
            stacklevel=2,
        )


class Cholesky(Solver):
    """Solve by a dense Cholesky factor: exact, in O(n^3) time and O(n^2) memory.

    A matrix that is singular to round-off gets the least jitter that mends it, and draws count that as noise.
    """

    def factorize(self, kernel: LinearOperator, noise: Noise) -> Factorization:
        require_memory(
            dense_entries(kernel, noise),
            noise.blocks,
            f"A Cholesky factor for {kernel.shape[-1]:,} observations",
            "Pass solver=pw.solvers.ConjugateGradients().",
        )
        matrix = kernel.to_dense()
        matrix = noise.add_to(matrix if isinstance(kernel, KernelOperator) else matrix.clone())
        factor, jitter = jittered_cholesky(matrix, report=report_jitter)
        return Factorization(noise.plus(jitter), partial(_solve_with_factor, factor), direct=True)

    def __repr__(self) -> str:
        return "Cholesky()"


def _solve_with_factor(factor: Tensor, rhs: Tensor) -> Tensor:
    # Two triangular solves: cholesky_solve copies the factor, which costs more than a few columns do.
    return TriangularLinearOperator(factor.mT, upper=True).solve(TriangularLinearOperator(factor).solve(rhs))
