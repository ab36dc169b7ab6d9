"""The radial spectrum of a compactly supported kernel, by a numerical Hankel transform.

The kernel is a polynomial in the distance `r` on [0, 1]. A radius is the length of a frequency.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial import Polynomial

from ..ops import Profile

_MAX_RADIUS = 200.0
_RADIUS_STEP = 0.1
_NUM_QUADRATURE_NODES = 160
_RIPPLE_STEPS = 64  # the density ripples with a period of 2 pi, which is about this many steps

_ROUND_OFF = 1e-13  # of the quadrature, relative to the sum of its terms' magnitudes
_MAX_DENSITY_ERROR = 1e-2  # the table ends where round-off passes this fraction of the density
_ZERO_COEFFICIENT = 1e-9  # relative to the largest coefficient of the kernel's polynomial
_MAX_NEGATIVE_MASS = 1e-6
_MAX_TOTAL_MASS_ERROR = 2e-3


class RadialTable(NamedTuple):
    """The distribution of the radius.

    Attributes:
        log_tails: The logarithms of tail masses, in rising order.
        radii: The radius that is exceeded with each of those probabilities.
        tail_exponent: Beyond the table, the tail mass is proportional to `radius ** -tail_exponent`.
    """

    log_tails: np.ndarray
    radii: np.ndarray
    tail_exponent: int

    def quantiles(self, tails: np.ndarray) -> np.ndarray:
        """The radii that are exceeded with probabilities `tails`."""
        log_tails = np.log(tails)
        within_table = np.interp(log_tails, self.log_tails, self.radii)
        log_excess = (self.log_tails[0] - log_tails).clip(min=0)
        return within_table * np.exp(log_excess / self.tail_exponent)


def _radial_density(profile: Profile, num_inputs: int) -> np.ndarray:
    """The density of the radius at the middle of each step, for as long as the transform keeps enough digits."""
    nodes, weights = np.polynomial.legendre.leggauss(_NUM_QUADRATURE_NODES)
    r = (nodes + 1) / 2
    kernel_values = (1 - r) ** profile.power * Polynomial(profile.coefficients)(r)
    weighted_values = kernel_values * weights / 2

    radii = np.arange(_RADIUS_STEP / 2, _MAX_RADIUS, _RADIUS_STEP)
    phases = radii[:, None] * r
    half_dim = num_inputs / 2
    bessel = scipy.special.jv(half_dim - 1, phases)
    log_prefactor = half_dim * np.log(phases / 2) - math.lgamma(half_dim)
    terms = weighted_values * bessel * np.exp(log_prefactor) * 2  # (radii, nodes)
    density = terms.sum(1)

    window = np.ones(_RIPPLE_STEPS) / _RIPPLE_STEPS
    envelope = np.convolve(np.abs(density), window, "same")
    is_accurate = _ROUND_OFF * np.abs(terms).sum(1) < _MAX_DENSITY_ERROR * envelope
    if is_accurate.all():
        return density
    return density[: is_accurate.argmin()]


class _PowerTail(NamedTuple):
    """A density that approaches `coefficient * radius ** -(exponent + 1)`."""

    exponent: int
    coefficient: float

    def mass_beyond(self, radius: float) -> float:
        return self.coefficient / self.exponent * radius**-self.exponent


def _power_tail(profile: Profile, num_inputs: int) -> _PowerTail:
    """The tail of the radius's density, which the first odd power of `r` in the kernel determines."""
    polynomial = Polynomial([1, -1]) ** profile.power * Polynomial(profile.coefficients)
    coefficients = polynomial.coef
    threshold = _ZERO_COEFFICIENT * np.abs(coefficients).max()
    odd_powers = range(1, len(coefficients), 2)
    exponent = next(power for power in odd_powers if abs(coefficients[power]) > threshold)
    rising_factorial = scipy.special.poch(num_inputs / 2, exponent / 2)
    numerator = coefficients[exponent] * 2 ** (exponent + 1) * rising_factorial
    return _PowerTail(exponent, numerator / scipy.special.gamma(-exponent / 2))


@cache
def radial_table(profile: Profile, num_inputs: int) -> RadialTable | None:
    """Tabulate the distribution of the radius.

    Returns None if the profile is not a valid kernel in `num_inputs` dimensions, or the transform loses its digits.
    """
    masses = _radial_density(profile, num_inputs) * _RADIUS_STEP
    num_steps = len(masses)
    tail = _power_tail(profile, num_inputs)
    mass_beyond = tail.mass_beyond(num_steps * _RADIUS_STEP)

    negative_mass = -masses.clip(max=0).sum()
    total_mass_error = abs(masses.sum() + mass_beyond - 1)
    if mass_beyond <= 0 or negative_mass > _MAX_NEGATIVE_MASS or total_mass_error > _MAX_TOTAL_MASS_ERROR:
        return None

    masses_from_end = masses.clip(min=0)[::-1].cumsum()
    tails = mass_beyond + np.concatenate([[0.0], masses_from_end])
    radii = _RADIUS_STEP * np.arange(num_steps, -1, -1)
    return RadialTable(np.log(tails / tails[-1]), radii, tail.exponent)
