"""Isotropic kernels as functions of the squared distance. Every backend reads the same coefficients."""

from enum import IntEnum
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..utils import private

# `exp(-r)` is held constant beyond this `r`. There it is far below round-off, but still far enough above the denormal
# numbers, which slow products down.
LARGEST_EXPONENT = {torch.float32: 40.0, torch.float64: 300.0}
# An infinite input stands for a point this far away, where a radial kernel and its gradient vanish.
FAR_AWAY = {torch.float32: 1e25, torch.float64: 1e100}

# The polynomial of the Matern kernel with nu = 5/2. Those for 1/2 and 3/2 are its first one and two terms.
_MATERN_COEFFICIENTS = (1.0, 1.0, 1 / 3)


class Profile(NamedTuple):
    """The kernel `k(s) = polynomial(r) * envelope`, for a squared distance `s` and `r = sqrt(s)`.

    Attributes:
        envelope: `"gaussian"` for `exp(-s)`, `"exponential"` for `exp(-r)`, `"compact"` for `max(1 - r, 0) ** power`.
        coefficients: The coefficients of the polynomial, lowest first. A Gaussian envelope takes a constant only.
        power: The exponent of a compact envelope.
    """

    envelope: str
    coefficients: tuple[float, ...] = (1.0,)
    power: int = 0

    @property
    def has_kink(self) -> bool:
        """Whether `k` is linear in `r` near zero, so that small distances need all their digits."""
        return self.envelope != "gaussian" and len(self.coefficients) == 1

    def largest_square(self, dtype: torch.dtype) -> float:
        """The squared distance beyond which `k` is held constant."""
        exponent = LARGEST_EXPONENT[dtype]
        if self.envelope == "gaussian":
            return exponent
        if self.envelope == "compact":
            return 1.0
        return exponent * exponent

    def derivative(self) -> "Profile":
        """`dk / ds`, for an RBF kernel or a Matern kernel without a kink."""
        if self.envelope == "gaussian":
            return Profile("gaussian", (-self.coefficients[0],))
        # For k = p(r) exp(-r), the derivative is (p'(r) - p(r)) exp(-r) / (2 r). Without a kink, p' - p has no
        # constant term, so the division by r leaves a polynomial.
        padded = (*self.coefficients, 0.0)
        coefficients = []
        for degree in range(1, len(self.coefficients)):
            difference = (degree + 1) * padded[degree + 1] - padded[degree]
            coefficients.append(difference / 2)
        return Profile("exponential", tuple(coefficients))

    def evaluate(self, s: Tensor) -> Tensor:
        """`k(s)`, with the right derivatives at `s = 0`."""
        limit = self.largest_square(s.dtype)
        may_be_differentiated = s.requires_grad or private.transforms_active()
        if not may_be_differentiated:
            return self._formula(s.clamp(0, limit))

        s = torch.where(s > limit, limit, s)  # Unlike `clamp`, this lets a NaN reach the gradient.
        if self.envelope == "gaussian":
            return self._formula(s)

        # The square root has no derivative at zero, so `s` is kept above a floor.
        finfo = torch.finfo(s.dtype)
        floor = finfo.tiny**0.5 if self.has_kink else finfo.eps
        floored = torch.where(s < floor, floor, s)
        if self.has_kink:  # A kink gets the symmetric derivative, which is zero.
            return self._formula(floored)
        # A first-order term restores what the floor cut off.
        return self._formula(floored).add(s - floored, alpha=self._slope_at_zero())

    def _slope_at_zero(self) -> float:
        """`dk / ds` at zero for a kernel without a kink: the coefficient of `r^2` in the Taylor series of `k`."""
        # Near zero, the envelope is 1 - linear * r + quadratic * r^2.
        if self.envelope == "compact":
            linear = self.power
            quadratic = self.power * (self.power - 1) / 2
        else:
            linear = 1
            quadratic = 0.5
        c0, c1, c2 = _pad_with_zeros(self.coefficients, 3)
        return c2 - linear * c1 + quadratic * c0

    def _formula(self, s: Tensor) -> Tensor:
        """`k(s)`, for `s` between zero and `largest_square`."""
        r = s if self.envelope == "gaussian" else s.sqrt()
        envelope = (1 - r) ** self.power if self.envelope == "compact" else r.neg().exp_()
        highest, *lower = self.coefficients[::-1]
        if not lower:
            return envelope if highest == 1 else highest * envelope
        # Horner's scheme.
        polynomial = (r * highest).add_(lower[0])
        for coefficient in lower[1:]:
            polynomial = (polynomial * r).add_(coefficient)
        return polynomial * envelope


RBF = Profile("gaussian")


def matern(nu: float) -> Profile:
    """The Matern kernel with `nu` 1/2, 3/2 or 5/2, for distances that have been multiplied by `sqrt(2 nu)`."""
    num_terms = int(nu) + 1
    return Profile("exponential", _MATERN_COEFFICIENTS[:num_terms])


class BasisKind(IntEnum):
    """The formulas that the fused backends know. `loops.py` repeats these numbers."""

    COSINE = 0
    GAUSSIAN = 1
    EXPONENTIAL = 2
    KINKED = 3  # An exponential envelope with a kink: the Matern kernel with nu = 1/2.


class FusedProfile(NamedTuple):
    """A profile in the form that the fused backends read.

    Attributes:
        kind: Which formula applies.
        constants: Seven numbers, which cosines do not use. Entry 0 is the largest squared distance `s`. Entries 1
            to 3 are the coefficients of the polynomial in `k`, and entries 4 and 5 those in `dk / ds`, lowest
            first. Entry 6 is `FAR_AWAY`.
    """

    kind: BasisKind
    constants: Tensor


_NUM_FUSED_CONSTANTS = 7


@cache
def fused_profile(profile: Profile | None, dtype: torch.dtype, device: torch.device) -> FusedProfile:
    """Describe `profile` to the fused backends. None stands for cosines."""
    if profile is None:
        zeros = torch.zeros(_NUM_FUSED_CONSTANTS, dtype=dtype, device=device)
        return FusedProfile(BasisKind.COSINE, zeros)

    slope_coefficients: tuple[float, ...]
    if profile.has_kink:
        kind = BasisKind.KINKED
        slope_coefficients = (-profile.coefficients[0] / 2,)  # The backends divide this slope by r.
    else:
        kind = BasisKind.GAUSSIAN if profile.envelope == "gaussian" else BasisKind.EXPONENTIAL
        slope_coefficients = profile.derivative().coefficients
    constants = [
        profile.largest_square(dtype),
        *_pad_with_zeros(profile.coefficients, 3),
        *_pad_with_zeros(slope_coefficients, 2),
        FAR_AWAY[dtype],
    ]
    return FusedProfile(kind, torch.tensor(constants, dtype=dtype, device=device))


def _pad_with_zeros(coefficients: tuple[float, ...], length: int) -> tuple[float, ...]:
    """The first `length` coefficients of a polynomial, with zeros beyond its degree."""
    zeros = (0.0,) * length
    return (*coefficients, *zeros)[:length]
