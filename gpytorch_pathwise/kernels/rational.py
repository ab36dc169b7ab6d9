"""A rational approximation of a fractional power, which turns the power of a sparse matrix into a few solves."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load slowly, so they are named only inside functions

#: This many fractions give an error of about 1% for `x` from 1 to `_LARGEST_X`.
NUM_FRACTIONS = 5
_LARGEST_X = 1e4
_NUM_FIT_POINTS = 200
# The error at `x` is weighted by this power of `x`, since most of a Matern kernel's variance is at small `x`.
_ERROR_WEIGHT_POWER = -0.15
# The fit starts from offsets that are spread geometrically from this one to `_LARGEST_X`.
_SMALLEST_INITIAL_OFFSET = 0.3
# Bounds on the logarithms of the parameters, which keep the fit from overflowing.
_LOG_BOUNDS = (-30, 30)


class PartialFraction(NamedTuple):
    """The function `weight / (x + offset)`."""

    weight: float
    offset: float


@cache
def partial_fractions(power: float) -> tuple[PartialFraction, ...]:
    """Fractions whose sum is within about 1% of `x ** -power` for `x` from 1 to 1e4, for a `power` in (0, 1]."""
    if power == 1:
        return (PartialFraction(weight=1.0, offset=0.0),)
    x = np.geomspace(1, _LARGEST_X, _NUM_FIT_POINTS)

    # The parameters are the logarithms of the weights and then of the offsets, so that both stay positive.
    def weighted_errors(parameters: np.ndarray) -> np.ndarray:
        weights, offsets = np.split(np.exp(parameters), 2)
        approximation = (weights / (x[:, None] + offsets)).sum(1)
        relative_errors = approximation * x**power - 1
        return relative_errors * x**_ERROR_WEIGHT_POWER

    log_offsets = np.log(np.geomspace(_SMALLEST_INITIAL_OFFSET, _LARGEST_X, NUM_FRACTIONS))
    log_weights = (1 - power) * log_offsets - 1
    initial = np.concatenate([log_weights, log_offsets])
    fit = scipy.optimize.least_squares(weighted_errors, initial, bounds=_LOG_BOUNDS)
    weights, offsets = np.split(np.exp(fit.x), 2)
    return tuple(map(PartialFraction, weights.tolist(), offsets.tolist()))
