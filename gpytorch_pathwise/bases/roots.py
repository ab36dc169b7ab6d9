"""Square roots of the prior covariance of a basis's weights."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from ..utils.linalg import broadcast_shapes
from .stored import StoredModule


class Root(StoredModule):
    """A matrix `R` of shape `(F, rank)`, known by its products, that is a square root of the covariance `R R'`.

    If `e` is a vector of `rank` standard normals, then the `F` weights `w = R e` have the covariance `R R'`.

    A subclass needs only `rank` and `forward`.
    """

    @property
    def rank(self) -> int:
        """The number of columns of `R`, which is the number of standard normals in a draw."""
        raise NotImplementedError

    def forward(self, normals: Tensor) -> Tensor:
        """Compute `R @ normals`, from `(*B, rank, C)` to `(*B, F, C)`."""
        raise NotImplementedError

    def transpose_matmul(self, values: Tensor) -> Tensor:
        """Compute `R' @ values`, from `(*B, F, C)` to `(*B, rank, C)`."""
        one_column = self(values.new_zeros(self.rank, 1))  # reveals the batch shape of the root
        batch_shape = broadcast_shapes(values.shape[:-2], one_column.shape[:-2])
        # The vector-Jacobian product of a linear map is the transpose of that map, at any point.
        zeros = values.new_zeros(*batch_shape, self.rank, values.shape[-1])
        multiply_by_transpose = torch.func.vjp(self.forward, zeros)[1]
        (product,) = multiply_by_transpose(values.expand(*batch_shape, -1, -1))
        return product

    def covariance_matmul(self, values: Tensor) -> Tensor:
        """Multiply by the covariance: compute `R @ R' @ values`, for `values` of shape `(*B, F, C)`."""
        return self.forward(self.transpose_matmul(values))

    def sparse_covariance(self, index: Tensor, values: Tensor) -> Tensor | None:
        """Compute `H @ R @ R' @ H'` for a sparse matrix `H`, or return None if `covariance_matmul` is as fast.

        Args:
            index: The columns of the non-zero entries in each row of `H`, `(N, support)`.
            values: The values of those entries, `(N, support)`.
        """
        return None


class DiagonalRoot(Root, tag="diagonal root"):
    """The root `R = diag(deviations)` of independent weights.

    Args:
        deviations: The standard deviations of the weights, `(*B, F)`.
        per_draw: Whether `deviations` has a dimension for the draws, and so the shape `(*B, P, F)`.
    """

    deviations: Tensor  # (*B, F, P)

    def __init__(self, deviations: Tensor, per_draw: bool = False) -> None:
        as_columns = deviations.mT if per_draw else deviations.unsqueeze(-1)
        super().__init__(deviations=as_columns)

    @property
    def rank(self) -> int:
        return self.deviations.shape[-2]

    def forward(self, normals: Tensor) -> Tensor:
        by_draw = normals.unflatten(-1, (-1, self.deviations.shape[-1]))  # (*B, F, C / P, P)
        weights = by_draw * self.deviations.unsqueeze(-2)
        return weights.flatten(-2)

    def transpose_matmul(self, values: Tensor) -> Tensor:
        return self.forward(values)


class DenseRoot(Root, tag="dense root"):
    """A root that is given as the tensor `factor`, `(*B, F, rank)`."""

    factor: Tensor

    def __init__(self, factor: Tensor) -> None:
        super().__init__(factor=factor)

    @property
    def rank(self) -> int:
        return self.factor.shape[-1]

    def forward(self, normals: Tensor) -> Tensor:
        return self.factor @ normals

    def transpose_matmul(self, values: Tensor) -> Tensor:
        return self.factor.mT @ values


class CirculantRoot(Root, tag="circulant root"):
    """The root of a symmetric Toeplitz matrix, by circulant embedding.

    The `F x F` Toeplitz matrix is the leading block of a circulant matrix of size `2 F - 2`, which the FFT
    diagonalises. `R` is the first `F` rows of that circulant matrix's square root.

    Args:
        spectrum: The first `F` eigenvalues of the circulant matrix, `(*B, F)`. The others repeat them.
    """

    spectrum: Tensor  # (*B, F, 1)

    def __init__(self, spectrum: Tensor) -> None:
        super().__init__(spectrum=spectrum.unsqueeze(-1))

    @property
    def rank(self) -> int:
        return 2 * self.spectrum.shape[-2] - 2

    def forward(self, normals: Tensor) -> Tensor:
        positive_spectrum = self.spectrum.clamp_min(torch.finfo(normals.dtype).tiny)
        return self._circulant_matmul(positive_spectrum.sqrt(), normals)

    def covariance_matmul(self, values: Tensor) -> Tensor:
        return self._circulant_matmul(self.spectrum, values)

    def _circulant_matmul(self, eigenvalues: Tensor, values: Tensor) -> Tensor:
        """Pad `values` with zeros, multiply by the circulant matrix of `eigenvalues`, and keep the first `F` rows."""
        coefficients = torch.fft.rfft(values, self.rank, dim=-2) * eigenvalues
        product = torch.fft.irfft(coefficients, self.rank, dim=-2)
        return product.narrow(-2, 0, self.spectrum.shape[-2])


class KroneckerRoot(Root, tag="kronecker root"):
    """The Kronecker product of several roots, which is a root of the Kronecker product of their covariances.

    Args:
        roots: The factors.
        sizes: The number of rows of each factor.
    """

    def __init__(self, roots: list[Root], sizes: list[int]) -> None:
        super().__init__()
        self.roots = nn.ModuleList(roots)
        self.sizes = tuple(sizes)

    def _factors(self) -> list[Root]:
        """Return `roots` with the type of its items, which a `ModuleList` cannot declare."""
        return list(self.roots)  # type: ignore[arg-type]

    @property
    def rank(self) -> int:
        return math.prod([root.rank for root in self._factors()])

    def forward(self, normals: Tensor) -> Tensor:
        matmuls = [root.forward for root in self._factors()]
        ranks = [root.rank for root in self._factors()]
        return _kronecker_matmul(matmuls, ranks, normals)

    def transpose_matmul(self, values: Tensor) -> Tensor:
        matmuls = [root.transpose_matmul for root in self._factors()]
        return _kronecker_matmul(matmuls, self.sizes, values)

    def covariance_matmul(self, values: Tensor) -> Tensor:
        matmuls = [root.covariance_matmul for root in self._factors()]
        return _kronecker_matmul(matmuls, self.sizes, values)


def _kronecker_matmul(matmuls: Sequence[Callable[[Tensor], Tensor]], sizes: Sequence[int], values: Tensor) -> Tensor:
    """Multiply `values` by a Kronecker product of matrices, one factor at a time.

    Args:
        matmuls: For each factor, the function that multiplies by it.
        sizes: The number of columns of each factor.
        values: `(*B, prod(sizes), C)`. The rows form a grid with one axis for each factor.
    """
    num_columns = values.shape[-1]
    for matmul, size in zip(matmuls, sizes):
        # Multiply along the first axis of the grid.
        values = matmul(values.reshape(*values.shape[:-2], size, -1))
        # Move that axis to the back, which brings the next factor's axis to the front.
        values = values.unflatten(-1, (-1, num_columns))
        values = values.transpose(-3, -2).flatten(-3, -2)
    return values
