"""Isotropic kernels as functions of the squared distance. Every back end reads the same coefficients."""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..utils import private

# Where the exponent stops falling: far below round-off, and far enough above the denormals that slow products down.
LARGEST_EXPONENT = {torch.float32: 40.0, torch.float64: 300.0}
# An infinite input stands for a point this far away, where a radial kernel and its gradient vanish.
FAR_AWAY = {torch.float32: 1e25, torch.float64: 1e100}


class Profile(NamedTuple):
    """`k(s) = polynomial(r) * envelope`, for a squared distance `s` and `r = sqrt(s)`.

    Attributes:
        envelope: `"gaussian"` for `exp(-s)`, `"exponential"` for `exp(-r)`, `"compact"` for `max(1 - r, 0) ** power`.
        coefficients: Those of the polynomial, lowest first. A Gaussian envelope takes a constant only.
    """

    envelope: str
    coefficients: tuple[float, ...] = (1.0,)
    power: int = 0

    @property
    def has_kink(self) -> bool:
        """Whether `k` is linear in `r` near zero, so that small distances need all their digits."""
        return self.envelope != "gaussian" and len(self.coefficients) == 1

    def derivative(self) -> "Profile":
        """`dk / ds`, for an RBF kernel or a Matern kernel without a kink."""
        c = (*self.coefficients, 0.0)
        if self.envelope == "gaussian":
            return Profile("gaussian", (-c[0],))
        return Profile("exponential", tuple([((i + 1) * c[i + 1] - c[i]) / 2 for i in range(1, len(c) - 1)]))

    def evaluate(self, s: Tensor) -> Tensor:
        """`k(s)`, with the right derivatives at `s = 0`."""
        tracked, far = s.requires_grad or private.transforms_active(), LARGEST_EXPONENT[s.dtype]
        limit = far if self.envelope == "gaussian" else 1.0 if self.envelope == "compact" else far * far
        if not tracked:
            return self._formula(s.clamp(0, limit))
        s = torch.where(s > limit, limit, s)  # unlike clamp, this lets a NaN reach the gradient
        if self.envelope == "gaussian":
            return self._formula(s)
        # The square root has no derivative at zero, so s is kept above a floor. A kink then gets the symmetric
        # derivative. Otherwise what was cut off enters by the slope at zero, from the envelope's 1 - a r + b r^2.
        floor = torch.finfo(s.dtype).tiny ** 0.5 if self.has_kink else torch.finfo(s.dtype).eps
        floored, c = torch.where(s < floor, floor, s), (*self.coefficients, 0.0, 0.0)
        if self.has_kink:
            return self._formula(floored)
        a, b = (self.power, self.power * (self.power - 1) / 2) if self.envelope == "compact" else (1, 0.5)
        return self._formula(floored).add(s - floored, alpha=c[2] - a * c[1] + b * c[0])

    def _formula(self, s: Tensor) -> Tensor:
        r = s if self.envelope == "gaussian" else s.sqrt()
        envelope = (1 - r) ** self.power if self.envelope == "compact" else r.neg().exp_()
        highest, *lower = self.coefficients[::-1]
        if not lower:
            return envelope if highest == 1 else highest * envelope
        polynomial = (r * highest).add_(lower[0])
        for coefficient in lower[1:]:
            polynomial = (polynomial * r).add_(coefficient)
        return polynomial * envelope


RBF = Profile("gaussian")


def matern(nu: float) -> Profile:
    """The Matern kernel with `nu` 1/2, 3/2 or 5/2, for distances that have been multiplied by `sqrt(2 nu)`."""
    return Profile("exponential", (1.0, 1.0, 1 / 3)[: int(nu) + 1])


@cache
def fused_constants(profile: Profile | None, dtype: torch.dtype, device: torch.device) -> tuple[int, Tensor]:
    """What the fused versions need to know of a profile: its kind, and seven numbers.

    The kinds are cosines, Gaussian, exponential, and exponential with a kink. The numbers are the largest `s`, three
    coefficients of `k`, two of `dk / ds`, and `FAR_AWAY`.
    """
    if profile is None:
        return 0, torch.zeros(7, dtype=dtype, device=device)
    kind = 1 if profile.envelope == "gaussian" else 3 if profile.has_kink else 2
    slope = (-profile.coefficients[0] / 2,) if profile.has_kink else profile.derivative().coefficients
    limit = LARGEST_EXPONENT[dtype] ** (1 if kind == 1 else 2)
    numbers = (limit, *(*profile.coefficients, 0, 0)[:3], *(*slope, 0)[:2], FAR_AWAY[dtype])
    return kind, torch.tensor(numbers, dtype=dtype, device=device)
