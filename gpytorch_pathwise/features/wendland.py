"""The radial spectrum of a compactly supported kernel, by a numerical Hankel transform."""

import math
from functools import cache

import numpy as np
import scipy

from ..ops import Profile

_REACH, _STEP, _NODES = 200.0, 0.1, 160


@cache
def radial_table(profile: Profile, num_inputs: int) -> tuple[np.ndarray, np.ndarray, int] | None:
    """Log tail masses, rising, with their radii, and the power by which the tail falls beyond the table.

    None if the profile is not a valid kernel in `num_inputs` dimensions, or the transform loses its digits.
    """
    series = np.polynomial.Polynomial([1, -1]) ** profile.power * np.polynomial.Polynomial(profile.coefficients)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    r = (nodes + 1) / 2
    values = (1 - r) ** profile.power * np.polynomial.Polynomial(profile.coefficients)(r) * weights / 2
    radii = np.arange(_STEP / 2, _REACH, _STEP)
    phases, half = radii[:, None] * r, num_inputs / 2
    parts = values * scipy.special.jv(half - 1, phases) * np.exp(half * np.log(phases / 2) - math.lgamma(half)) * 2
    density = parts.sum(1)
    smooth = np.convolve(np.abs(density), np.ones(64) / 64, "same")  # over one period of its ripple
    sound = 1e-13 * np.abs(parts).sum(1) < 1e-2 * smooth
    count = len(radii) if sound.all() else int(sound.argmin())
    # The first odd power of r sets the tail.
    power = next(i for i in range(1, len(series.coef), 2) if abs(series.coef[i]) > 1e-9 * np.abs(series.coef).max())
    size = series.coef[power] * 2 ** (power + 1) * scipy.special.poch(half, power / 2) / scipy.special.gamma(-power / 2)
    masses = density[:count] * _STEP
    rest = size / power * (count * _STEP) ** -power
    if rest <= 0 or masses.clip(max=0).sum() < -1e-6 or abs(masses.sum() + rest - 1) > 2e-3:
        return None
    tails = rest + np.concatenate([[0.0], masses.clip(min=0)[::-1].cumsum()])
    return np.log(tails / tails[-1]), _STEP * np.arange(count, -1, -1), power


def radii(tails: np.ndarray, table: tuple[np.ndarray, np.ndarray, int]) -> np.ndarray:
    """The lengths of a frequency that are exceeded with probabilities `tails`."""
    logs, lengths, power = table
    return np.interp(np.log(tails), logs, lengths) * np.exp((logs[0] - np.log(tails)).clip(min=0) / power)
