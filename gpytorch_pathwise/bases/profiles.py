"""Isotropic kernels as functions of the squared distance `s`, with right derivatives at `s = 0`."""

from dataclasses import dataclass

import torch
from torch import Tensor

# exp(-40) is far below round-off in float32, and far enough above the denormals that slow products down.
_FAR = {torch.float32: 40.0, torch.float64: 300.0}


def _root(s: Tensor) -> tuple[Tensor, Tensor]:
    """The distance, kept off zero, and the part of `s` that this leaves out.

    Adding `k'(0)` times that part restores the derivatives that a clamped square root loses.
    """
    floor = s.clamp_min(torch.finfo(s.dtype).eps)
    return floor.sqrt(), s - floor


@dataclass(frozen=True)
class Profile:
    """`k(s)`. The methods that end in an underscore run outside autograd and may overwrite `s`."""

    @property
    def kinked(self) -> bool:
        """Whether `k` is linear in the distance near zero, so that distances need all their digits."""
        return False

    def value(self, s: Tensor) -> Tensor:
        """`k(s)`, differentiably."""
        raise NotImplementedError

    def slope(self, s: Tensor) -> Tensor:
        """`k'(s)`, differentiably."""
        raise NotImplementedError

    def curvature(self, s: Tensor) -> Tensor:
        """`k''(s)`, differentiably."""
        raise NotImplementedError

    def value_(self, s: Tensor) -> Tensor:
        return self.value(s)

    def slope_(self, s: Tensor) -> Tensor:
        with torch.enable_grad():
            s = s.detach().requires_grad_()
            return torch.autograd.grad(self.value(s).sum(), s)[0]

    def weighted_(self, s: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The row sums of `weights * k(s)`, and `weights * k'(s)`."""
        slopes = self.slope_(s.clone()).mul_(weights)
        return self.value_(s).mul_(weights).sum(-1, keepdim=True), slopes

    def fused_value(self, s: Tensor) -> Tensor:
        """`k(s)` for `s >= 0`, in the form that compiles best."""
        return self.value(s)

    def fused_slope(self, s: Tensor) -> Tensor:
        """`k'(s)` for `s >= 0`, in the form that compiles best."""
        return self.slope(s)


@dataclass(frozen=True)
class Gaussian(Profile):
    """`exp(-s)`."""

    def value(self, s: Tensor) -> Tensor:
        return s.clamp_max(_FAR[s.dtype]).neg().exp()

    def slope(self, s: Tensor) -> Tensor:
        return -self.value(s)

    def curvature(self, s: Tensor) -> Tensor:
        return self.value(s)

    def value_(self, s: Tensor) -> Tensor:
        return s.clamp_(0, _FAR[s.dtype]).neg_().exp_()

    def slope_(self, s: Tensor) -> Tensor:
        return self.value_(s).neg_()

    def weighted_(self, s: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        slopes = self.value_(s).mul_(-weights)
        return -slopes.sum(-1, keepdim=True), slopes


@dataclass(frozen=True)
class Matern(Profile):
    """With `r = sqrt(s)`, `exp(-r)` times `1`, `1 + r` or `1 + r + s / 3` for `order` 0, 1 or 2."""

    order: int

    @property
    def kinked(self) -> bool:
        return self.order == 0

    def value(self, s: Tensor) -> Tensor:
        if self.order == 0:  # no derivative at zero; take the symmetric one
            return torch.where(s > 0, s.clamp_min(torch.finfo(s.dtype).tiny ** 0.5).sqrt().neg().exp(), 1.0)
        r, rest = _root(s)
        if self.order == 1:
            return (1 + r) * (-r).exp() - rest / 2
        return (1 + r + r * r / 3) * (-r).exp() - rest / 6

    def slope(self, s: Tensor) -> Tensor:
        return Matern(self.order - 1).value(s) / (2 - 4 * self.order)

    def curvature(self, s: Tensor) -> Tensor:
        return Matern(self.order - 1).slope(s) / (2 - 4 * self.order)

    def value_(self, s: Tensor) -> Tensor:
        s.clamp_(0, _FAR[s.dtype] ** 2)
        if self.order == 0:
            return s.sqrt_().neg_().exp_()
        r = s.sqrt()
        rest = r if self.order == 1 else torch.add(r, s, alpha=1 / 3, out=s)
        decay = torch.neg(r, out=s if self.order == 1 else r).exp_()
        return decay.addcmul_(decay, rest)

    def slope_(self, s: Tensor) -> Tensor:
        if self.order == 0:
            return super().slope_(s)
        return Matern(self.order - 1).value_(s).mul_(1 / (2 - 4 * self.order))

    def weighted_(self, s: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        if self.order == 0:
            return super().weighted_(s, weights)
        r = s.clamp_(0, _FAR[s.dtype] ** 2).sqrt()
        decay = r.neg().exp_().mul_(weights / (2 - 4 * self.order))
        first = torch.addcmul(decay, decay, r, out=r)
        if self.order == 1:
            return -2 * first.sum(-1, keepdim=True), decay
        return -6 * torch.addcmul(first, decay, s, value=1 / 3, out=s).sum(-1, keepdim=True), first

    def fused_value(self, s: Tensor) -> Tensor:
        r = s.clamp_max(_FAR[s.dtype] ** 2).sqrt()
        decay = (-r).exp()
        return decay if self.order == 0 else decay * (1 + r if self.order == 1 else 1 + r + r * r * (1 / 3))

    def fused_slope(self, s: Tensor) -> Tensor:
        return Matern(self.order - 1).fused_value(s) * (1 / (2 - 4 * self.order))


@dataclass(frozen=True)
class Compact(Profile):
    """`max(1 - r, 0) ** power` times the polynomial in `r = sqrt(s)` with `coefficients`, lowest first."""

    power: int
    coefficients: tuple[float, ...]

    @property
    def kinked(self) -> bool:
        return len(self.coefficients) == 1

    def value(self, s: Tensor) -> Tensor:
        if self.kinked:
            r = s.clamp_min(torch.finfo(s.dtype).tiny ** 0.5).sqrt()
            return (1 - r).clamp_min(0) ** self.power
        r, rest = _root(s)
        r = r.clamp_max(1)
        c = (*self.coefficients, 0.0)
        polynomial = sum(a * r**i for i, a in enumerate(self.coefficients))
        slope = c[2] - self.power * c[1] + self.power * (self.power - 1) / 2
        return (1 - r) ** self.power * polynomial + slope * rest
