"""Kernels that depend on a scaled distance."""

import torch
from torch import Tensor

from .. import ops
from ..ops import Profile
from ..utils.linalg import eye
from .bases import Basis
from .covariances import Covariance


def _select(x: Tensor, columns: Tensor | None) -> Tensor:
    return x if columns is None else x.index_select(-1, columns)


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
        return _select(x, self.columns)

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return ops.radial_matrix(self.select(x1), self.select(x2).mT, self.inverse_lengthscales, self.profile)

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
            centres=_select(centres, kernel.columns).mT.unsqueeze(-3),
            inverse_lengthscales=kernel.inverse_lengthscales.unsqueeze(-3),
        )
        self.profile = kernel.profile

    @property
    def size(self) -> int:
        return self.centres.shape[-1]

    def forward(self, x: Tensor) -> Tensor:
        x = _select(x, self.columns).unsqueeze(-3)
        return ops.radial_matrix(x, self.centres, self.inverse_lengthscales, self.profile).squeeze(-3)

    def combine(self, x: Tensor, weights: Tensor) -> Tensor:
        x = _select(x, self.columns)
        return ops.radial_sum(x, self.centres, self.inverse_lengthscales, weights, self.profile).mT


class RationalQuadratic(Covariance, tag="rational quadratic"):
    """`(1 + s / alpha) ** -alpha`, with `s` as for `Radial` and `alpha` of shape `(*B, 1, 1)`."""

    columns: Tensor
    inverse_lengthscales: Tensor
    alpha: Tensor

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        x1, x2 = _select(x1, self.columns), _select(x2, self.columns)
        s = ops.plain.squared_distances(x1, x2.mT, self.inverse_lengthscales)
        return (-self.alpha * (s / self.alpha).log1p()).exp()


class RadialWithGradient(Covariance, tag="radial with gradient"):
    """The joint covariance of a `Radial` process and its partial derivatives."""

    columns: Tensor
    inverse_lengthscales: Tensor

    def __init__(self, columns: Tensor, inverse_lengthscales: Tensor, profile: Profile) -> None:
        super().__init__(columns=columns, inverse_lengthscales=inverse_lengthscales)
        self.profile, self.outputs = profile, len(columns) + 1

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        scale, first = self.inverse_lengthscales.unsqueeze(-2), self.profile.derivative()
        gaps = (_select(x1, self.columns).unsqueeze(-2) - _select(x2, self.columns).unsqueeze(-3)) * scale
        s = gaps.square().sum(-1, keepdim=True).unsqueeze(-1)
        ds = (2 * gaps * scale).unsqueeze(-1)  # ds / dx1
        slope, curvature = first.evaluate(s), first.derivative().evaluate(s)
        metric = 2 * eye(gaps.shape[-1], gaps) * scale.square().unsqueeze(-1)
        top = torch.cat([self.profile.evaluate(s), -slope * ds.mT], -1)
        bottom = torch.cat([slope * ds, -curvature * ds * ds.mT - slope * metric], -1)
        return torch.cat([top, bottom], -2).transpose(-3, -2).flatten(-2).flatten(-3, -2)
