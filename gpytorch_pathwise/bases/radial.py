"""Kernels that depend on a scaled distance."""

import torch
from torch import Tensor

from .. import ops
from ..ops import Profile
from ..utils.linalg import select_columns
from .base import Basis
from .covariances import Covariance


class Radial(Covariance, tag="radial"):
    """`profile(s)` with `s = |(x1 - x2)[columns] * inverse_lengthscales| ** 2`.

    `inverse_lengthscales` is `(*B, 1, len(columns))`. `columns` is None for all of them.
    """

    columns: Tensor | None
    inverse_lengthscales: Tensor

    def __init__(self, columns: Tensor | None, inverse_lengthscales: Tensor, profile: Profile) -> None:
        super().__init__(columns=columns, inverse_lengthscales=inverse_lengthscales)
        self.profile = profile

    def select(self, x: Tensor) -> Tensor:
        """The columns of `x` that this kernel reads."""
        return select_columns(x, self.columns)

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return ops.radial_matrix(self.select(x1), self.select(x2).mT, self.inverse_lengthscales, self.profile)

    def is_fused(self, x1: Tensor, x2: Tensor) -> bool:
        return ops.matrix_is_fused(x1, x2.mT, self.inverse_lengthscales, self.profile)

    def variances(self, x: Tensor) -> Tensor:
        return torch.ones_like(x[..., 0] * self.inverse_lengthscales[..., 0])

    def canonical_basis(self, centres: Tensor) -> Basis:
        return RadialBasis(self, centres)


class RadialBasis(Basis, tag="radial basis"):
    """The canonical basis of a `Radial` kernel. It holds its centres as `ops` reads them, `(*B, 1, d, M)`."""

    columns: Tensor | None
    centres: Tensor
    inverse_lengthscales: Tensor

    def __init__(self, kernel: Radial, centres: Tensor) -> None:
        super().__init__(
            columns=kernel.columns,
            centres=select_columns(centres, kernel.columns).mT.unsqueeze(-3),
            inverse_lengthscales=kernel.inverse_lengthscales.unsqueeze(-3),
        )
        self.profile = kernel.profile

    @property
    def size(self) -> int:
        return self.centres.shape[-1]

    def forward(self, x: Tensor) -> Tensor:
        x = select_columns(x, self.columns).unsqueeze(-3)
        return ops.radial_matrix(x, self.centres, self.inverse_lengthscales, self.profile).squeeze(-3)

    def combine(self, x: Tensor, weights: Tensor) -> Tensor:
        x = select_columns(x, self.columns)
        return ops.radial_sum(x, self.centres, self.inverse_lengthscales, weights, self.profile).mT
