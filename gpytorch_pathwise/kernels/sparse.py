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

Map = Callable[[np.ndarray], np.ndarray]
# The matrices are definite, so a symmetric ordering needs no pivoting and fills in least.
_NO_PIVOTING: dict[str, Any] = {
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
    "relax": 1,
    "panel_size": 8,
}


class _Linear(torch.autograd.Function):
    """A linear map of the columns of `(..., n, C)`, given with its transpose."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, apply: Map, transposed: Map) -> Tensor:
        ctx.maps = (transposed, apply)
        columns = values.detach().movedim(-2, 0)
        result = torch.from_numpy(apply(columns.flatten(1).double().cpu().numpy())).to(values)
        return result.reshape(len(result), *columns.shape[1:]).movedim(0, -2)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(grad, *ctx.maps), None, None


class SparseMatrix(StoredModule, tag="sparse matrix"):
    """A sparse matrix, stored as dense buffers."""

    starts: Tensor
    columns: Tensor
    entries: Tensor

    def __init__(self, matrix: scipy.sparse.csr_matrix) -> None:
        arrays = {"starts": matrix.indptr, "columns": matrix.indices, "entries": matrix.data}
        super().__init__(**{name: torch.from_numpy(array) for name, array in arrays.items()})
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))

    def to_scipy(self) -> scipy.sparse.csr_matrix:
        """The matrix, on the host."""
        return scipy.sparse.csr_matrix(
            tuple(t.cpu().numpy() for t in (self.entries.double(), self.columns, self.starts)), self.shape
        )

    def forward(self, values: Tensor, transpose: bool = False) -> Tensor:
        matrix = self.to_scipy().T if transpose else self.to_scipy()
        return _Linear.apply(values, matrix.dot, matrix.T.dot)


class Pencil(StoredModule, tag="pencil"):
    """Solves with `stiffness + shift * mass`, keeping the factors of the last `most` shifts."""

    _solvers: Memo[Callable[[float], scipy.sparse.linalg.SuperLU]] | None = None

    def __init__(self, stiffness: scipy.sparse.csr_matrix, mass: scipy.sparse.csr_matrix, most: int) -> None:
        super().__init__()
        self.stiffness, self.mass, self.most = SparseMatrix(stiffness), SparseMatrix(mass), most

    def _solver_by_shift(self) -> Callable[[float], scipy.sparse.linalg.SuperLU]:
        stiffness, mass = self.stiffness.to_scipy(), self.mass.to_scipy()

        @lru_cache(maxsize=self.most)
        def solver(shift: float) -> scipy.sparse.linalg.SuperLU:
            return scipy.sparse.linalg.splu((stiffness + shift * mass).tocsc(), "MMD_AT_PLUS_A", **_NO_PIVOTING)

        return solver

    def _solver(self, shift: Tensor) -> scipy.sparse.linalg.SuperLU:
        self._solvers = self._solvers or Memo()
        return self._solvers.get(list(self.buffers()), self._solver_by_shift)(float(shift.detach()))

    def sandwich(self, shift: Tensor, middle: scipy.sparse.csr_matrix, rows: scipy.sparse.csr_matrix) -> np.ndarray:
        """`rows A^-1 middle A^-1 rows'`, with `A = stiffness + shift * mass`, by one sparse factorisation and no solve.

        `A^-1 middle A^-1` is minus the derivative of `(A + t middle)^-1` at zero, which a tiny imaginary `t` gives to
        round-off. And `rows` times that inverse times `rows'` is what is left of a bordered matrix once `A` has been
        eliminated from it.
        """
        matrix, order = (
            self.stiffness.to_scipy() + float(shift) * self.mass.to_scipy(),
            self._solver(shift).perm_c.argsort(),
        )
        step, count = 1e-30 * matrix.diagonal().mean() / middle.diagonal().mean(), rows.shape[0]
        corner = (
            -scipy.sparse.identity(count) / matrix.diagonal().mean()
        )  # real, and keeps repeated rows from a zero pivot
        inner, border = (matrix + 1j * step * middle)[order][:, order], rows[:, order]
        factors = scipy.sparse.linalg.splu(
            scipy.sparse.bmat([[inner, border.T], [border, corner]], "csc"), "NATURAL", **_NO_PIVOTING
        )
        places = factors.perm_c[-count:]  # scipy.sparse.linalg.SuperLU may reorder the independent parts of a mesh
        last = np.sort(places)
        left = (factors.L[:, last][last].toarray() @ factors.U[:, last][last].toarray()).imag / step
        return left[np.ix_(*[np.searchsorted(last, places)] * 2)]

    def forward(self, shift: Tensor, values: Tensor) -> Tensor:
        """The solution for `(..., n, C)`, with a first derivative in the scalar `shift`."""
        solve = self._solver(shift).solve
        solution = _Linear.apply(values, solve, solve)
        if shift.requires_grad and torch.is_grad_enabled():
            solution = solution - (shift - shift.detach()) * _Linear.apply(self.mass(solution.detach()), solve, solve)
        return solution
