"""Kernels that depend on a scaled distance, and the tuned evaluation of their sections."""

import functools
import operator
from collections.abc import Callable

import torch
from torch import Tensor

from ..utils import private
from ..utils.linalg import compact, eye
from . import fused as fusion
from .basis import Basis, Plan, flatten_batch, pick, weigh
from .covariance import Covariance, Sections
from .profiles import Gaussian, Matern, Profile

_FEW = 2**14  # differences up to which a call is all overhead


def _left(z: Tensor) -> Tensor:
    return torch.cat([z, z.square().sum(-1, keepdim=True), z.new_ones(*z.shape[:-1], 1)], -1)


def _right(z: Tensor) -> Tensor:
    return torch.cat([-2 * z, z.new_ones(*z.shape[:-1], 1), z.square().sum(-1, keepdim=True)], -1).mT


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
        s = gaps.square().sum(-1, keepdim=True).unsqueeze(-1)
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
        self.profile, self.width = kernel.profile, len(kernel.columns)
        every, columns = (
            torch.arange(basis.centres.shape[-1], device=weights.device),
            private.concrete(kernel.columns),
        )
        self.columns = None if columns is not None and torch.equal(columns, every) else kernel.columns
        self.rates = flatten_batch(kernel.rates, batch, 2).unsqueeze(1)
        raw = flatten_batch(basis.centres.index_select(-1, kernel.columns), batch, 2).unsqueeze(1)
        self.raw, self.origin = compact(raw.mT), raw.double().mean(-2, keepdim=True)
        centres = ((raw - self.origin) * self.rates).squeeze(1)
        self.right, self.centres = compact(_right(centres)), centres.to(weights.dtype)
        self.metric = self.rates.square().unsqueeze(-1)
        self.stacked = flatten_batch(weights, batch, 3)
        self.row = compact(self.stacked.mT) if weights.shape[-1] == 1 else None
        self.compiles = isinstance(self.profile, (Gaussian, Matern))

    def tile_scale(self, fused: dict | None) -> int:
        unrolled = fused is not None and self.compiles and self.width <= fusion.MAX_UNROLLED
        return 8 if unrolled and self.row is not None else 2

    def _select(self, x: Tensor) -> Tensor:
        return x if self.columns is None else x.index_select(-1, self.columns)

    def _squares(self, x: Tensor) -> Tensor:
        if x.numel() * self.raw.shape[-1] <= _FEW:  # the fewest operations
            return (x.unsqueeze(-1) - self.raw.unsqueeze(2)).square_().mul_(self.metric).sum(-2)
        if self.profile.kinked:
            return _gaps(self.width, x, self.raw, self.rates)[1]
        z = ((x - self.origin) * self.rates).flatten(1, 2)
        return torch.bmm(_left(z), self.right).to(x.dtype).view(*x.shape[:3], -1)

    def _fuse(self, function: Callable[..., Tensor], x: Tensor, fused: dict | None, *more: Tensor) -> Tensor | None:
        if fused is None or not (self.compiles and fusion.suits(self.width, x)):
            return None
        return fusion.run(function, fused, self.width, x, self.raw, self.rates, self.profile, *more)

    def _features(self, x: Tensor, fused: dict | None) -> Tensor:
        s = self._squares(x)
        if fused is not None and self.compiles and self.width > fusion.MAX_UNROLLED:
            features = fusion.run(_fused_profile, fused, 0, s.view(-1), self.profile)
            if features is not None:
                return features.view_as(s)
        return self.profile.value_(s)

    def values(self, x: Tensor, draws: slice, fused: dict | None) -> Tensor:
        x = self._select(x)
        if self.row is None:
            features = self._fuse(_fused_features, x, fused)
            return (self._features(x, fused) if features is None else features) @ pick(self.stacked, draws)
        values = self._fuse(_fused_values, x, fused, pick(self.row, draws))
        return weigh(self._features(x, fused), pick(self.row, draws)) if values is None else values

    def _pull(self, picked: Tensor, slopes: Tensor) -> Tensor:
        """The sum over centres of `slopes` times the scaled gap to each."""
        z = ((picked - self.origin) * self.rates).to(picked.dtype)
        return z * slopes.sum(-1, keepdim=True) - torch.bmm(slopes.flatten(1, 2), self.centres).view_as(z)

    def _chain(self, x: Tensor, pull: Tensor) -> Tensor:
        gradient = 2 * pull * self.rates
        return gradient if self.columns is None else torch.zeros_like(x).index_add_(-1, self.columns, gradient)

    def pullback(self, x: Tensor, grad: Tensor, draws: slice) -> Tensor:
        picked = self._select(x)
        slopes = self.profile.slope_(self._squares(picked)).mul_(grad @ pick(self.stacked, draws).mT)
        return self._chain(x, self._pull(picked, slopes))

    def linearize(self, x: Tensor, draws: slice, fused: dict | None) -> tuple[Tensor, Tensor]:
        assert self.row is not None
        picked, row = self._select(x), pick(self.row, draws)
        if (both := self._fuse(_fused_both, picked, None if self.profile.kinked else fused, row)) is not None:
            return both[..., :1], self._chain(x, both[..., 1:])
        values, slopes = self.profile.weighted_(self._squares(picked), row)
        return values, self._chain(x, self._pull(picked, slopes))


def _gaps(width: int, x: Tensor, centres: Tensor, rates: Tensor) -> tuple[list[Tensor], Tensor]:
    gaps = [(x.narrow(-1, i, 1) - centres.narrow(-2, i, 1)) * rates.narrow(-1, i, 1) for i in range(width)]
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


def _fused_both(width: int, x: Tensor, centres: Tensor, rates: Tensor, profile: Profile, row: Tensor) -> Tensor:
    gaps, s = _gaps(width, x, centres, rates)
    slopes = profile.fused_slope(s) * row
    return torch.stack([(profile.fused_value(s) * row).sum(-1), *((slopes * gap).sum(-1) for gap in gaps)], -1)
