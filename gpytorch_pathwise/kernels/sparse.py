"""SciPy's sparse products and solves, inside autograd. They run on the host."""

from __future__ import annotations  # SciPy loads a submodule, slowly, when it is first named

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ..bases.stored import StoredModule
from ..utils.memo import Memo

ArrayMap = Callable[[np.ndarray], np.ndarray]

# SuperLU's options. The matrices are definite, so a symmetric ordering needs no pivoting and fills in least.
_NO_PIVOTING: dict[str, Any] = {
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
    "relax": 1,
    "panel_size": 8,
}
# The relative size of the step in complex-step differentiation. Nothing cancels, so the step can be tiny.
_COMPLEX_STEP = 1e-30


class _LinearMap(torch.autograd.Function):
    """Applies a linear map of NumPy matrices to the columns of `(..., n, C)`. Its transpose gives the gradient."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, linear_map: ArrayMap, transposed_map: ArrayMap) -> Tensor:
        ctx.linear_map = linear_map
        ctx.transposed_map = transposed_map
        columns = values.detach().movedim(-2, 0)  # (n, ..., C)
        mapped = linear_map(columns.flatten(1).double().cpu().numpy())
        result = torch.from_numpy(mapped).to(values)
        return result.reshape(len(result), *columns.shape[1:]).movedim(0, -2)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _LinearMap.apply(grad, ctx.transposed_map, ctx.linear_map), None, None


class SparseMatrix(StoredModule, tag="sparse matrix"):
    """A matrix in compressed sparse row format, stored as dense buffers.

    Attributes:
        starts: Where each row starts in `columns` and `entries`, and where the last row ends.
        columns: The column of each entry.
        entries: The entries that are not zero, row by row.
    """

    starts: Tensor
    columns: Tensor
    entries: Tensor

    def __init__(self, matrix: scipy.sparse.csr_matrix) -> None:
        super().__init__(
            starts=torch.from_numpy(matrix.indptr),
            columns=torch.from_numpy(matrix.indices),
            entries=torch.from_numpy(matrix.data),
        )
        num_rows, num_columns = matrix.shape
        self.shape = (int(num_rows), int(num_columns))

    def to_scipy(self) -> scipy.sparse.csr_matrix:
        """The matrix on the host, in float64."""
        entries = self.entries.double().cpu().numpy()
        columns = self.columns.cpu().numpy()
        starts = self.starts.cpu().numpy()
        return scipy.sparse.csr_matrix((entries, columns, starts), shape=self.shape)

    def forward(self, values: Tensor, transpose: bool = False) -> Tensor:
        """Multiply `(..., n, C)` from the left by the matrix, or by its transpose."""
        matrix = self.to_scipy()
        if transpose:
            matrix = matrix.T
        return _LinearMap.apply(values, matrix.dot, matrix.T.dot)


class Pencil(StoredModule, tag="pencil"):
    """Solves linear systems with the matrix pencil `A = stiffness + shift * mass`, for any scalar `shift`.

    Attributes:
        most: For how many of the most recent shifts the factorisation is kept.
    """

    # Holds a cached function from a shift to its factorisation, for as long as the matrices stay the same.
    _solvers: Memo[Callable[[float], scipy.sparse.linalg.SuperLU]] | None = None

    def __init__(self, stiffness: scipy.sparse.csr_matrix, mass: scipy.sparse.csr_matrix, cache_size: int) -> None:
        super().__init__()
        self.stiffness = SparseMatrix(stiffness)
        self.mass = SparseMatrix(mass)
        self.most = cache_size

    def _make_cached_factorize(self) -> Callable[[float], scipy.sparse.linalg.SuperLU]:
        stiffness = self.stiffness.to_scipy()
        mass = self.mass.to_scipy()

        @lru_cache(maxsize=self.most)
        def factorize(shift: float) -> scipy.sparse.linalg.SuperLU:
            matrix = (stiffness + shift * mass).tocsc()
            return scipy.sparse.linalg.splu(matrix, permc_spec="MMD_AT_PLUS_A", **_NO_PIVOTING)

        return factorize

    def _factorization(self, shift: Tensor) -> scipy.sparse.linalg.SuperLU:
        if self._solvers is None:
            self._solvers = Memo()
        factorize = self._solvers.get(list(self.buffers()), self._make_cached_factorize)
        return factorize(float(shift.detach()))

    def forward(self, shift: Tensor, values: Tensor) -> Tensor:
        """`A^-1 values` for `(..., n, C)`. Of the derivatives in `shift`, only the first is available."""
        solve = self._factorization(shift).solve
        solution = _LinearMap.apply(values, solve, solve)  # A is symmetric
        if not (shift.requires_grad and torch.is_grad_enabled()):
            return solution
        # The derivative in the shift is `-A^-1 mass solution`. The perturbation is zero, but carries the gradient.
        perturbation = shift - shift.detach()
        return solution - perturbation * _LinearMap.apply(self.mass(solution.detach()), solve, solve)

    def sandwich(self, shift: Tensor, middle: scipy.sparse.csr_matrix, rows: scipy.sparse.csr_matrix) -> np.ndarray:
        """The dense matrix `rows A^-1 middle A^-1 rows'`, by one sparse factorisation and no solve.

        `A^-1 middle A^-1` is minus the derivative of `(A + t middle)^-1` at `t = 0`, which a tiny imaginary `t` gives
        to round-off. And `-rows (A + t middle)^-1 rows'` is, up to a real matrix, the Schur complement of
        `A + t middle` in that matrix bordered by `rows`.
        """
        matrix = self.stiffness.to_scipy() + float(shift) * self.mass.to_scipy()
        scale = matrix.diagonal().mean()
        step = _COMPLEX_STEP * scale / middle.diagonal().mean()

        order = self._factorization(shift).perm_c.argsort()  # the ordering of A that keeps its factors sparse
        perturbed = (matrix + 1j * step * middle)[order][:, order]
        border = rows[:, order]
        # The corner keeps repeated rows from causing a zero pivot. Being real, it does not enter the derivative.
        num_rows = rows.shape[0]
        corner = -scipy.sparse.identity(num_rows) / scale
        bordered = scipy.sparse.bmat([[perturbed, border.T], [border, corner]], format="csc")
        factors = scipy.sparse.linalg.splu(bordered, permc_spec="NATURAL", **_NO_PIVOTING)
        del bordered  # the dense blocks below need the memory

        # The Schur complement is the product of the corner's blocks of the factors. Those need not come last, since
        # SuperLU may reorder the independent parts of a mesh.
        positions = factors.perm_c[-num_rows:]
        block = np.sort(positions)
        derivative = (_dense_block(factors.L, block) @ _dense_block(factors.U, block)).imag / step
        original_order = np.searchsorted(block, positions)
        return derivative[np.ix_(original_order, original_order)]


def _dense_block(matrix: scipy.sparse.csc_matrix, indices: np.ndarray) -> np.ndarray:
    """The rows and columns `indices` of a sparse matrix, as an array."""
    return matrix[:, indices][indices].toarray()
