"""SciPy's sparse products and solves, inside autograd. They run on the host."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sparse
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from ..paths.stored import StoredModule
from ..utils.memo import Memo

Map = Callable[[np.ndarray], np.ndarray]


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

    def __init__(self, matrix: sparse.csr_matrix) -> None:
        arrays = {"starts": matrix.indptr, "columns": matrix.indices, "entries": matrix.data}
        super().__init__(**{name: torch.from_numpy(array) for name, array in arrays.items()})
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))

    def scipy(self) -> sparse.csr_matrix:
        """The matrix, on the host."""
        return sparse.csr_matrix(
            tuple(t.cpu().numpy() for t in (self.entries.double(), self.columns, self.starts)), self.shape
        )

    def forward(self, values: Tensor, transpose: bool = False) -> Tensor:
        matrix = self.scipy().T if transpose else self.scipy()
        return _Linear.apply(values, matrix.dot, matrix.T.dot)


class Pencil(StoredModule, tag="pencil"):
    """Solves with `stiffness + shift * mass`, keeping the factors of the last `most` shifts."""

    _solvers: Memo[Callable[[float], Map]] | None = None

    def __init__(self, stiffness: sparse.csr_matrix, mass: sparse.csr_matrix, most: int) -> None:
        super().__init__()
        self.stiffness, self.mass, self.most = SparseMatrix(stiffness), SparseMatrix(mass), most

    def _solver_by_shift(self) -> Callable[[float], Map]:
        stiffness, mass = self.stiffness.scipy(), self.mass.scipy()

        @lru_cache(maxsize=self.most)
        def solver(shift: float) -> Map:
            # The matrix is positive definite, so a symmetric ordering needs no pivoting and fills in least.
            matrix = (stiffness + shift * mass).tocsc()
            return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve

        return solver

    def forward(self, shift: Tensor, values: Tensor) -> Tensor:
        """The solution for `(..., n, C)`, with a first derivative in the scalar `shift`."""
        self._solvers = self._solvers or Memo()
        solve = self._solvers.get(list(self.buffers()), self._solver_by_shift)(float(shift.detach()))
        solution = _Linear.apply(values, solve, solve)
        if shift.requires_grad and torch.is_grad_enabled():
            solution = solution - (shift - shift.detach()) * _Linear.apply(self.mass(solution.detach()), solve, solve)
        return solution
