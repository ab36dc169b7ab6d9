"""The periodic kernel, whose spectrum in each column consists of the harmonics of one frequency."""

import math

import numpy as np
import scipy
import torch
from gpytorch import kernels
from torch import Tensor

from ..bases import closed_forms
from ..bases.covariances import CalledKernel
from ..bases.formula import Formula
from ..utils.random import Randomness
from .exact import line_spectrum_features
from .expansion import KernelExpansion, KernelInputs, per_column, rule
from .special import differentiable_on_host
from .spectra import Frequencies, Spectrum, choose, random_signs

# The harmonics' masses fall like a normal density of variance `a`. So `9 sqrt(a) + 14` of them leave out
# only round-off.
_NUM_DEVIATIONS = 9
_MIN_HARMONICS = 14

_MIN_BESSEL = 1e-70  # keeps the logarithm finite
_MIN_LOG_VARIANCE = -80  # its exponential is still a normal float32, so that its root has a finite gradient


def _log_masses(concentration: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
    """The logarithm of the mass at the harmonics `n` and `-n` together."""
    masses = scipy.special.ive(harmonics, concentration).clip(min=_MIN_BESSEL)
    multiplicities = np.where(harmonics == 0, 1, 2)
    return np.log(masses * multiplicities)


def _column_spectrum(inputs: KernelInputs, period: Tensor, lengthscale: Tensor) -> Spectrum:
    """The spectrum of the kernel on one column. `period` and `lengthscale` are `(*B, 1)`."""
    concentration = 1 / lengthscale
    num_harmonics = int(_NUM_DEVIATIONS * concentration.detach().max().sqrt()) + _MIN_HARMONICS
    harmonics = torch.arange(num_harmonics, device=period.device, dtype=torch.float64)
    log_masses = differentiable_on_host(_log_masses, concentration, harmonics)  # (*B, num_harmonics)
    fundamental = 2 * math.pi / period

    def sample(tails: Tensor, rng: Randomness) -> Frequencies:
        chosen, ratios = choose(log_masses, tails)
        vectors = chosen * random_signs(tails, rng) * fundamental.unsqueeze(-1)
        return Frequencies(inputs.embed(vectors.unsqueeze(-2)), ratios)

    frequencies = fundamental * harmonics.to(concentration)
    variances = log_masses.clamp_min(_MIN_LOG_VARIANCE).exp().to(concentration)
    features = line_spectrum_features(inputs, frequencies.unsqueeze(-2), variances)
    return Spectrum(sample, exact=features)


@rule(kernels.PeriodicKernel)
def expand_periodic(kernel: kernels.Kernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = prod_i exp(-2 sin(pi (x_i - y_i) / period_i) ** 2 / lengthscale_i)`.

    With the concentration `a = 1 / lengthscale` and the phase `t = 2 pi (x - y) / period`, one column's factor is
    `exp(a cos(t) - a) = sum_n exp(-a) I_n(a) cos(n t)`. The sum runs over all integers `n`, and `I_n` is the modified
    Bessel function.
    """
    period = per_column(kernel.period_length, kernel, inputs)
    lengthscale = per_column(kernel.lengthscale, kernel, inputs)
    spectra = []
    for i in range(inputs.count):
        column = inputs.select([i])
        spectra.append(_column_spectrum(column, period[..., i], lengthscale[..., i]))
    closed_form = Formula(closed_forms.periodic, period=period, lengthscale=lengthscale)
    return KernelExpansion.single(CalledKernel(closed_form, inputs.columns), *spectra)
