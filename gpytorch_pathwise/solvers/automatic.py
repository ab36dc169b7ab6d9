"""What `solver=None` means."""

import math
from functools import cached_property

from linear_operator.operators import LinearOperator
from torch import Tensor

from ..bases.base import Term
from ..errors import ConvergenceError
from ..utils.memory import free_bytes
from .base import Factorization, Noise, Solver, least_noise
from .cholesky import Cholesky, dense_entries
from .conjugate_gradients import ConjugateGradients
from .eigen import diagonalised, has_large_kronecker_structure
from .tree_operator import tree_is_faster

# The size above which conjugate gradients are faster for 64 draws. The CPU figure comes from
# benchmarks/crossover.py. On a GPU, where it is not measured, Cholesky runs whenever it fits.
CPU_CROSSOVER = 10_000
_DRAWS = 64


class Automatic(Solver):
    """The faster of `Cholesky` and `ConjugateGradients` that fits in memory, unless the system has structure."""

    def factorize(self, kernel: LinearOperator, noise: Noise) -> Factorization:
        if (shared := diagonalised(kernel, noise)) is not None:
            return shared
        if has_large_kronecker_structure(kernel) and bool(noise.missing.any()):  # its products are cheap
            return ConjugateGradients(tolerance=2e-3).factorize(kernel, noise)
        needed = dense_entries(kernel, noise) * noise.blocks.element_size()
        if needed > 2**28 and needed > 0.8 * free_bytes(kernel.device):
            return ConjugateGradients().factorize(kernel, noise)
        small = kernel.device.type != "cpu" or kernel.shape[-1] <= CPU_CROSSOVER
        if small or bool((noise.variances < 10 * least_noise(kernel.diagonal())).any()):
            return Cholesky().factorize(kernel, noise)
        return _Either(kernel, noise)

    def __repr__(self) -> str:
        return "None"


class _Either(Factorization):
    """Both would fit. Iterate for as long as that is cheaper than a factor for this many draws."""

    def __init__(self, kernel: LinearOperator, noise: Noise) -> None:
        super().__init__(noise)
        self.kernel, self.columns = kernel, 0
        # An iteration through a tree is so cheap that no number of draws makes up for the factor.
        self.most_columns = math.inf if tree_is_faster(kernel) else _DRAWS * kernel.shape[-1] / CPU_CROSSOVER

    @cached_property
    def iterative(self) -> Factorization:
        return ConjugateGradients(max_iterations=self.kernel.shape[-1] // 100).factorize(self.kernel, self.noise)

    @cached_property
    def factor(self) -> Factorization:
        vars(self).pop("iterative", None)  # frees the stored kernel first
        return Cholesky().factorize(self.kernel, self.noise)

    def accelerate(self, terms: list[Term]) -> list[Term]:
        return self.iterative.accelerate(terms) if "iterative" in vars(self) else terms

    def solve(self, rhs: Tensor) -> Tensor:
        self.columns += max(rhs.shape[-1], _DRAWS)
        if "factor" not in vars(self) and self.columns <= self.most_columns:
            try:
                return self.iterative.solve(rhs)
            except ConvergenceError:
                pass
        return self.factor.solve(rhs)
