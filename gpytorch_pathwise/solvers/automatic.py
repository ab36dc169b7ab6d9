"""The choice of a solver, for `solver=None`."""

import math
from contextlib import suppress

from linear_operator.operators import LinearOperator
from torch import Tensor

from ..bases.base import Term
from ..errors import ConvergenceError
from .base import Factorization, Solver
from .cholesky import Cholesky, cholesky_entries
from .conjugate_gradients import ConjugateGradients
from .eigen import factorize_by_eigenvectors, is_large_kronecker_product
from .memory import fits_in_memory
from .noise import Noise, is_nearly_noiseless
from .tree_products import tree_is_faster

# The number of rows above which conjugate gradients are faster than Cholesky for `_CROSSOVER_DRAWS` draws.
# It comes from benchmarks/crossover.py. On a GPU, where it is not measured, Cholesky runs whenever it fits.
CPU_CROSSOVER = 10_000
_CROSSOVER_DRAWS = 64

_CHOLESKY_MEMORY_FRACTION = 0.8  # of the free memory, which leaves room for the draws
_KRONECKER_TOLERANCE = 2e-3  # tighter than the default, since such products are cheap
_ROWS_PER_ITERATION = 100  # after n / 100 iterations, a factor would have been cheaper


class Automatic(Solver):
    """The faster of `Cholesky` and `ConjugateGradients` that fits in memory, unless the system has structure."""

    def factorize(self, kernel: LinearOperator, noise: Noise) -> Factorization:
        by_eigenvectors = factorize_by_eigenvectors(kernel, noise)
        if by_eigenvectors is not None:
            return by_eigenvectors

        if is_large_kronecker_product(kernel) and bool(noise.missing.any()):
            return ConjugateGradients(tolerance=_KRONECKER_TOLERANCE).factorize(kernel, noise)

        num_bytes = cholesky_entries(kernel, noise) * noise.blocks.element_size()
        if not fits_in_memory(num_bytes, kernel.device, fraction=_CHOLESKY_MEMORY_FRACTION):
            return ConjugateGradients().factorize(kernel, noise)

        cholesky_is_faster = kernel.device.type != "cpu" or kernel.shape[-1] <= CPU_CROSSOVER
        if cholesky_is_faster or is_nearly_noiseless(kernel, noise):
            return Cholesky().factorize(kernel, noise)
        return _IterativeThenDirect(kernel, noise)

    def __repr__(self) -> str:
        return "None"


class _IterativeThenDirect(Factorization):
    """A large system for which both solvers fit in memory.

    It is solved by conjugate gradients until they fail, or until so many columns have been asked for that a Cholesky
    factor is cheaper. From then on the factor solves it.
    """

    is_accurate = True  # the iteration checks itself, and the noise is too large for round-off to spoil a factor

    def __init__(self, kernel: LinearOperator, noise: Noise) -> None:
        super().__init__(noise)
        self._kernel = kernel
        self._iterative: Factorization | None = None
        self._cholesky: Factorization | None = None
        self._num_columns = 0
        if tree_is_faster(kernel):
            # An iteration through a tree is so cheap that no number of draws makes up for the factor.
            self._max_iterative_columns = math.inf
        else:
            self._max_iterative_columns = _CROSSOVER_DRAWS * kernel.shape[-1] / CPU_CROSSOVER

    def solve(self, rhs: Tensor) -> Tensor:
        # A solve for a few columns costs about as much as one for `_CROSSOVER_DRAWS`.
        self._num_columns += max(rhs.shape[-1], _CROSSOVER_DRAWS)
        if self._cholesky is None and self._num_columns <= self._max_iterative_columns:
            with suppress(ConvergenceError):
                return self._solve_iteratively(rhs)
        return self._solve_directly(rhs)

    def accelerate(self, terms: list[Term]) -> list[Term]:
        if self._iterative is None:
            return terms
        return self._iterative.accelerate(terms)

    def _solve_iteratively(self, rhs: Tensor) -> Tensor:
        if self._iterative is None:
            max_iterations = self._kernel.shape[-1] // _ROWS_PER_ITERATION
            solver = ConjugateGradients(max_iterations=max_iterations)
            self._iterative = solver.factorize(self._kernel, self.noise)
        return self._iterative.solve(rhs)

    def _solve_directly(self, rhs: Tensor) -> Tensor:
        if self._cholesky is None:
            self._iterative = None  # frees the stored kernel matrix before the factor needs the memory
            self._cholesky = Cholesky().factorize(self._kernel, self.noise)
        return self._cholesky.solve(rhs)
