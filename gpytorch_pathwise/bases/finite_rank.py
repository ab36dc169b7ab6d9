"""Kernels of finite rank: a basis, and a square root of the covariance of its weights."""

import functools

import torch
from linear_operator.operators import LinearOperator, RootLinearOperator
from torch import Tensor

from ..utils.linalg import eye
from ..utils.memory import tile_entries
from .base import Basis, Term, sum_as_columns
from .covariances import Covariance
from .local import LocalBasis
from .roots import Root

# Memory budgets, in tiles: for the feature matrix that an operator keeps, and for the temporaries of one chunk.
_OPERATOR_TILES = 64
_CHUNK_TILES = 32
# `Root.sparse_covariance` has a set-up cost, so it is only tried if both sides have more points than this.
_FEW_POINTS = 128


class FiniteRank(Covariance, tag="finite rank"):
    """The kernel `k(x1, x2) = phi(x1) R R' phi(x2)'` of a Bayesian linear model.

    This is the covariance of `f(x) = phi(x) R e` for a standard normal vector `e`. The columns of `phi(x) R` are
    called the features. Since `k(., z)` lies in the span of `phi`, an update needs no further basis functions: it is
    another set of weights on `phi`.

    Args:
        basis: The functions `phi`.
        root: The matrix `R`. It has `basis.size * outputs` rows, ordered by function first.
        outputs: The number of outputs, `T`.
    """

    def __init__(self, basis: Basis, root: Root, outputs: int = 1) -> None:
        super().__init__()
        self.basis = basis
        self.root = root
        self.outputs = outputs

    @property
    def structured(self) -> bool:
        return True

    def term(self, normals: Tensor) -> Term:
        """Return the functions `phi(.) @ R @ normals`, for `normals` of shape `(*B, rank, S)`."""
        weights = self.root(normals)
        return Term.from_columns(self.basis, weights, self.outputs)

    def features(self, x: Tensor) -> Tensor:
        """Compute the features `phi(x) @ R`, from `(*B, N, d)` to `(*B, N * T, rank)`."""
        if self.outputs == 1:
            return self.root.transpose_matmul(self.basis(x).mT).mT
        one_draw_per_feature = self.term(eye(self.root.rank, x))
        return sum_as_columns([one_draw_per_feature], x)

    def operator(self, x: Tensor) -> LinearOperator | None:
        if isinstance(self.basis, LocalBasis):  # dense features would lose its sparsity
            return None
        num_entries = self.root.rank * x.shape[-2]
        if num_entries > _OPERATOR_TILES * tile_entries(x.device):
            return None
        return RootLinearOperator(self.features(x))

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        matrix = self._matrix_from_stencils(x1, x2)
        return super().matrix(x1, x2) if matrix is None else matrix

    def _matrix_from_stencils(self, x1: Tensor, x2: Tensor) -> Tensor | None:
        """A large kernel matrix of a local basis by `Root.sparse_covariance`, or None if that does not apply."""
        if not isinstance(self.basis, LocalBasis) or self.outputs != 1:
            return None
        num_rows = x1.shape[-2]
        num_columns = x2.shape[-2]
        is_batched_gradient = x1.dim() != 2 or x2.dim() != 2
        if is_batched_gradient or min(num_rows, num_columns) <= _FEW_POINTS:
            return None

        # `between` gives the symmetric matrix of one set of points, so two different sets are joined.
        is_symmetric = x1 is x2 or torch.equal(x1, x2)
        points = x1 if is_symmetric else torch.cat([x1, x2])
        index, values = self.basis.stencil(points)
        joint_matrix = self.root.sparse_covariance(index, values)
        if joint_matrix is None:
            return None
        return joint_matrix[:num_rows, -num_columns:]

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        if self.outputs > 1 or not isinstance(self.basis, LocalBasis):
            return self.features(x1) @ self.features(x2).mT

        # A local basis has too many functions for dense features. Instead, each column `k(., z)` is expanded as a
        # term and evaluated. That costs a product with `R R'` for each column, so the smaller set gives the columns.
        if x1.shape[-2] < x2.shape[-2]:
            return self.forward(x2, x1).mT
        chunk_size = _points_per_chunk(self.basis.size, x1.device)
        columns = [self._columns_by_expansion(x1, centres) for centres in x2.split(chunk_size, -2)]
        return torch.cat(columns, -1)

    def _columns_by_expansion(self, x: Tensor, centres: Tensor) -> Tensor:
        """Compute `k(x, centres)` by evaluating the expansion of `k(., centres) @ I` at `x`."""
        terms = self.canonical_terms(centres, eye(centres.shape[-2], centres))
        return sum_as_columns(terms, x)

    def canonical_terms(self, centres: Tensor, weights: Tensor) -> list[Term]:
        # k(., Z) v = phi(.) R R' phi(Z)' v
        if self.outputs > 1:
            return [self.term(self.features(centres).mT @ weights)]
        projection = self._project_in_chunks(centres, weights)
        return [Term.from_columns(self.basis, self.root.covariance_matmul(projection))]

    def _project_in_chunks(self, centres: Tensor, weights: Tensor) -> Tensor:
        """Compute `phi(centres)' @ weights` in bounded memory."""
        entries_per_centre = self.basis.support if isinstance(self.basis, LocalBasis) else self.basis.size
        centres_per_chunk = _points_per_chunk(entries_per_centre, centres.device)
        # The basis may have several rows for each centre.
        rows_per_chunk = centres_per_chunk * weights.shape[-2] // max(centres.shape[-2], 1)

        centre_chunks = centres.split(centres_per_chunk, -2)
        weight_chunks = weights.split(rows_per_chunk, -2)
        projections = map(self.basis.project, centre_chunks, weight_chunks)  # computed one at a time
        return functools.reduce(torch.add, projections)


def _points_per_chunk(entries_per_point: int, device: torch.device) -> int:
    budget = _CHUNK_TILES * tile_entries(device)
    return max(budget // entries_per_point, 1)
