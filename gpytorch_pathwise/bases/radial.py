"""Kernels that depend on a scaled distance, and the tuned evaluation of their sections."""

import functools
import operator

import torch
from torch import Tensor

from ..utils import private
from ..utils.linalg import eye
from . import fused as fusion
from .basis import Basis, Plan, flatten_batch
from .covariance import Covariance, Sections
from .fourier import weigh
from .profiles import Gaussian, Matern, Profile


def _left(z: Tensor) -> Tensor:
    return torch.cat([z, z.square().sum(-1, keepdim=True), torch.ones_like(z[..., :1])], -1)


def _right(z: Tensor) -> Tensor:
    return torch.cat([-2 * z, torch.ones_like(z[..., :1]), z.square().sum(-1, keepdim=True)], -1).mT


def _by_differences(z1: Tensor, z2: Tensor) -> Tensor:
    squares = ((a - b.mT).square() for a, b in zip(z1.split(1, -1), z2.split(1, -1)))
    return functools.reduce(operator.add, squares)


class Distance(Covariance):
    """A kernel of `s = |(x1 - x2)[columns] * rates| ** 2`, for `rates` of shape `(*B, 1, len(columns))`.

    The expanded square `|a|^2 - 2 a.b + |b|^2` is one matrix product but cancels, so it is taken in float64
    and about the mean of `x2`.
    """

    columns: Tensor
    rates: Tensor

    def __init__(self, columns: Tensor, rates: Tensor) -> None:
        super().__init__(columns=columns, rates=rates)

    def scaled(self, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
        """Both inputs in centred float64 coordinates in which the kernel is isotropic."""
        x1, x2 = x1.index_select(-1, self.columns).double(), x2.index_select(-1, self.columns).double()
        origin = x2.detach().mean(-2, keepdim=True)
        return (x1 - origin) * self.rates, (x2 - origin) * self.rates

    def squares(self, x1: Tensor, x2: Tensor, exact: bool = False) -> Tensor:
        """`s`, `(*B, N, M)`. With `exact`, it is zero for equal points, at several times the cost."""
        z1, z2 = self.scaled(x1, x2)
        return (_by_differences(z1, z2) if exact else _left(z1) @ _right(z2)).to(x1.dtype)


class Radial(Distance):
    """`profile(s)`."""

    def __init__(self, columns: Tensor, rates: Tensor, profile: Profile) -> None:
        super().__init__(columns, rates)
        self.profile = profile

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        s = self.squares(x1, x2, exact=self.profile.kinked)
        return self.profile.value(s) if s.requires_grad or private.transforms_active() else self.profile.value_(s)

    def variances(self, x: Tensor) -> Tensor:
        return torch.ones_like(x[..., 0] * self.rates[..., 0])

    def sections(self, centres: Tensor) -> Basis:
        return _RadialSections(self, centres)


class RationalQuadratic(Distance):
    """`(1 + s / alpha) ** -alpha`, for `alpha` of shape `(*B, 1, 1)`."""

    alpha: Tensor

    def __init__(self, columns: Tensor, rates: Tensor, alpha: Tensor) -> None:
        super().__init__(columns, rates)
        self.register_buffer("alpha", alpha)

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return (-self.alpha * (self.squares(x1, x2) / self.alpha).log1p()).exp()


class RadialWithGradient(Distance):
    """The joint covariance of a radial process and its partial derivatives."""

    def __init__(self, columns: Tensor, rates: Tensor, profile: Profile) -> None:
        super().__init__(columns, rates)
        self.profile, self.outputs = profile, len(columns) + 1

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        z1, z2 = self.scaled(x1, x2)
        gaps = (z1.unsqueeze(-2) - z2.unsqueeze(-3)).to(x1.dtype)
        s = gaps.square().sum(-1)[..., None, None]
        rates = self.rates.unsqueeze(-2)
        pull = (2 * gaps * rates).unsqueeze(-1)  # ds / dx1
        slope = self.profile.slope(s)
        metric = 2 * eye(gaps.shape[-1], gaps) * rates.square().unsqueeze(-1)
        top = torch.cat([self.profile.value(s), -slope * pull.mT], -1)
        bottom = torch.cat([slope * pull, -self.profile.curvature(s) * pull * pull.mT - slope * metric], -1)
        return torch.cat([top, bottom], -2).transpose(-3, -2).flatten(-2).flatten(-3, -2)


class _RadialSections(Sections):
    covariance: Radial

    def plan(self, weights: Tensor) -> Plan:
        return _RadialPlan(self, weights)


class _RadialPlan(Plan):
    def __init__(self, basis: _RadialSections, weights: Tensor) -> None:
        super().__init__(basis, weights)
        kernel, batch = basis.covariance, weights.shape[:-3]
        self.profile, self.columns = kernel.profile, kernel.columns
        self.rates = flatten_batch(kernel.rates, batch, 2).unsqueeze(1)
        raw = flatten_batch(basis.centres.index_select(-1, self.columns), batch, 2).unsqueeze(1)
        self.raw, self.origin = raw.mT.contiguous(), raw.double().mean(-2, keepdim=True)
        self.centres = ((raw - self.origin) * self.rates).squeeze(1)
        self.right, self.narrow = _right(self.centres).contiguous(), self.centres.to(weights.dtype)
        self.stacked = flatten_batch(weights, batch, 3)
        self.row = self.stacked.mT.contiguous() if weights.shape[-1] == 1 else None
        self.width = len(self.columns)
        self.compiles = isinstance(self.profile, (Gaussian, Matern))
        self.unrolls = self.compiles and self.width <= fusion.MAX_UNROLLED

    def tile_scale(self, fused: dict | None) -> int:
        return 1 if fused is None or not self.unrolls else 4 if self.row is None else 16

    def _squares(self, picked: Tensor) -> tuple[Tensor, Tensor]:
        z = ((picked - self.origin) * self.rates).flatten(1, 2)
        s = _by_differences(z, self.centres) if self.profile.kinked else torch.bmm(_left(z), self.right)
        return z, s.to(picked.dtype).unflatten(1, picked.shape[1:3])

    def _fuse(self, function: object, picked: Tensor, fused: dict | None, *more: Tensor) -> Tensor | None:
        if fused is None or not self.unrolls or picked.shape[1] * picked.shape[2] == 1:
            return None
        return fusion.run(function, fused, self.width, picked, self.raw, self.rates, self.profile, *more)  # type: ignore[arg-type]

    def values(self, x: Tensor, draws: slice, fused: dict | None) -> Tensor:
        picked = x.index_select(-1, self.columns)
        if self.row is None:
            features = self._fuse(_fused_features, picked, fused)
        elif (values := self._fuse(_fused_values, picked, fused, self.row[:, draws])) is not None:
            return values
        else:
            features = None
        if features is None:
            s = self._squares(picked)[1]
            if fused is not None and self.compiles and not self.unrolls:
                features = fusion.run(_fused_profile, fused, 0, s.view(-1), self.profile)
            features = self.profile.value_(s) if features is None else features.view_as(s)
        return features @ self.stacked[:, draws] if self.row is None else weigh(features, self.row[:, draws])

    def pullback(self, x: Tensor, grad: Tensor, draws: slice, fused: dict | None) -> Tensor:
        picked, total = x.index_select(-1, self.columns), None
        if self.row is not None and not self.profile.kinked:
            total = self._fuse(_fused_slopes, picked, fused, self.row[:, draws])
        if total is None:
            z, s = self._squares(picked)
            shares = grad @ self.stacked[:, draws].mT if self.row is None else self.row[:, draws]
            slopes = self.profile.slope_(s).mul_(shares).flatten(1, 2)
            total = z.to(x.dtype) * slopes.sum(-1, keepdim=True) - torch.bmm(slopes, self.narrow)
            total = total.view_as(picked)
        total = total * (2 * self.rates) if self.row is None else total * (2 * self.rates * grad)
        return torch.zeros_like(x).index_add_(-1, self.columns, total)


def _gaps(width: int, x: Tensor, centres: Tensor, rates: Tensor) -> tuple[list[Tensor], Tensor]:
    gaps = [(x[..., i : i + 1] - centres[..., i : i + 1, :]) * rates[..., i : i + 1] for i in range(width)]
    s = gaps[0] * gaps[0]
    for gap in gaps[1:]:
        s = s + gap * gap
    return gaps, s


def _fused_profile(width: int, s: Tensor, profile: Profile) -> Tensor:
    return profile.fused_value(s.abs())


def _fused_features(width: int, x: Tensor, centres: Tensor, rates: Tensor, profile: Profile) -> Tensor:
    return profile.fused_value(_gaps(width, x, centres, rates)[1])


def _fused_values(width: int, x: Tensor, centres: Tensor, rates: Tensor, profile: Profile, row: Tensor) -> Tensor:
    return (profile.fused_value(_gaps(width, x, centres, rates)[1]) * row).sum(-1, keepdim=True)


def _fused_slopes(width: int, x: Tensor, centres: Tensor, rates: Tensor, profile: Profile, row: Tensor) -> Tensor:
    gaps, s = _gaps(width, x, centres, rates)
    slopes = profile.fused_slope(s) * row
    return torch.stack([(slopes * gap).sum(-1) for gap in gaps], -1)
