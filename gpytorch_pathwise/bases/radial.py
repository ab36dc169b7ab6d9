"""Radial kernels, such as RBF and Matern, which depend only on a scaled distance."""

import torch
from torch import Tensor

from .. import ops
from ..ops import Profile
from ..utils.linalg import select_columns
from .base import Basis
from .covariances import Covariance


class Radial(Covariance, tag="radial"):
    """The kernel `k(x1, x2) = profile(s)`, where `s = |(x1 - x2)[columns] * inverse_lengthscales| ** 2`.

    Args:
        columns: The input columns that the kernel reads, or None for all columns.
        inverse_lengthscales: `(*B, 1, len(columns))`.
        profile: The kernel as a function of the scaled squared distance `s`. It is 1 at zero.
    """

    columns: Tensor | None
    inverse_lengthscales: Tensor

    def __init__(self, columns: Tensor | None, inverse_lengthscales: Tensor, profile: Profile) -> None:
        super().__init__(columns=columns, inverse_lengthscales=inverse_lengthscales)
        self.profile = profile

    def select(self, x: Tensor) -> Tensor:
        """Return the columns of `x` that this kernel reads."""
        return select_columns(x, self.columns)

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        x1 = self.select(x1)
        x2 = self.select(x2)
        return ops.radial_matrix(x1, x2.mT, self.inverse_lengthscales, self.profile)

    def is_fused(self, x1: Tensor, x2: Tensor) -> bool:
        return ops.matrix_is_fused(x1, x2.mT, self.inverse_lengthscales, self.profile)

    def variances(self, x: Tensor) -> Tensor:
        # The product only serves to broadcast the batch shapes of the points and the kernel.
        return torch.ones_like(x[..., 0] * self.inverse_lengthscales[..., 0])

    def canonical_basis(self, centres: Tensor) -> Basis:
        return RadialBasis(self, centres)


class RadialBasis(Basis, tag="radial basis"):
    """The canonical basis `k(., centres)` of a `Radial` kernel, whose weighted sums need no kernel matrix.

    Args:
        kernel: The kernel `k`.
        centres: `(*B, M, d)`.
    """

    columns: Tensor | None
    # These two are held in the layout that `ops` reads, with a dimension of size 1 for the draws.
    centres: Tensor  # (*B, 1, len(columns), M)
    inverse_lengthscales: Tensor  # (*B, 1, 1, len(columns))

    def __init__(self, kernel: Radial, centres: Tensor) -> None:
        super().__init__(
            columns=kernel.columns,
            centres=kernel.select(centres).mT.unsqueeze(-3),
            inverse_lengthscales=kernel.inverse_lengthscales.unsqueeze(-3),
        )
        self.profile = kernel.profile

    @property
    def size(self) -> int:
        return self.centres.shape[-1]

    def forward(self, x: Tensor) -> Tensor:
        x = select_columns(x, self.columns).unsqueeze(-3)
        matrix = ops.radial_matrix(x, self.centres, self.inverse_lengthscales, self.profile)
        return matrix.squeeze(-3)

    def combine(self, x: Tensor, weights: Tensor) -> Tensor:
        x = select_columns(x, self.columns)
        sums = ops.radial_sum(x, self.centres, self.inverse_lengthscales, weights, self.profile)
        return sums.mT
