"""The periodic kernel, whose spectrum in each column consists of the harmonics of one frequency."""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
import torch
from gpytorch import kernels
from torch import Tensor

from ..bases import closed_forms
from ..bases.covariances import CalledKernel
from ..bases.finite_rank import FiniteRank
from ..bases.formula import Formula
from ..bases.fourier import Fourier
from ..bases.roots import DiagonalRoot
from ..utils import private
from ..utils.random import Randomness
from .combinations import choose_combinations
from .exact import line_spectrum_features
from .expansion import FeatureOptions, KernelExpansion, KernelInputs, per_column, rule
from .padding import PaddedRoot
from .prior import draw_tails
from .special import differentiable_on_host
from .spectra import Frequencies, Spectrum, choose, convolve, random_signs

# The harmonics' masses fall like a normal density of variance `a`. So `9 sqrt(a) + 14` of them leave out
# only round-off.
_NUM_DEVIATIONS = 9
_MIN_HARMONICS = 14

# A graph has room for concentrations up to 729, at which the Bessel series needs this many terms for all its digits.
_PADDED_HARMONICS = 256
_NUM_SERIES_TERMS = 512
_LOG_OF_ZERO = -1e4  # its exponential is zero, but unlike minus infinity it gives no NaN

_MIN_BESSEL = 1e-70  # keeps the logarithm finite
_MIN_LOG_VARIANCE = -80  # its exponential is still a normal float32, so that its root has a finite gradient


def _log_masses(concentration: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
    """The logarithm of the mass at the harmonics `n` and `-n` together."""
    masses = scipy.special.ive(harmonics, concentration).clip(min=_MIN_BESSEL)
    multiplicities = np.where(harmonics == 0, 1, 2)
    return np.log(masses * multiplicities)


def _log_masses_by_series(concentration: Tensor, harmonics: Tensor) -> Tensor:
    """`_log_masses` in torch, from the series `I_n(a) = sum_m (a / 2) ** (2 m + n) / (m! (m + n)!)`."""
    a = concentration.double()  # (*B, 1)
    m = torch.arange(_NUM_SERIES_TERMS, dtype=torch.float64, device=a.device)
    n = harmonics.unsqueeze(-1)
    log_factorials = torch.lgamma(m + 1) + torch.lgamma(m + n + 1)
    log_terms = (2 * m + n) * torch.log(a / 2).unsqueeze(-1) - log_factorials  # (*B, harmonics, terms)
    log_masses = (log_terms.logsumexp(-1) - a).clamp_min(math.log(_MIN_BESSEL))
    return torch.where(harmonics == 0, log_masses, log_masses + math.log(2))


class _Harmonics(NamedTuple):
    """The harmonics `0 .. K - 1` of one column."""

    numbers: Tensor  # (K,)
    log_masses: Tensor  # (*B, K)
    is_kept: Tensor | None = None  # (K,), and false for padding


def _harmonics(concentration: Tensor, is_traced: bool) -> _Harmonics:
    """The harmonics whose masses stand out from round-off. In a graph they are padded to a fixed number."""
    device = concentration.device
    deviation = concentration.detach().max().sqrt()
    count = (_NUM_DEVIATIONS * deviation).floor() + _MIN_HARMONICS
    if not is_traced:
        numbers = torch.arange(int(count), device=device, dtype=torch.float64)
        return _Harmonics(numbers, differentiable_on_host(_log_masses, concentration, numbers))

    private.assert_on_device(
        count <= _PADDED_HARMONICS,
        "A compiled or exported PeriodicKernel needs a lengthscale of 0.0014 or more. Call the map uncompiled.",
    )
    numbers = torch.arange(_PADDED_HARMONICS, device=device, dtype=torch.float64)
    is_kept = numbers < count
    log_masses = torch.where(is_kept, _log_masses_by_series(concentration, numbers), _LOG_OF_ZERO)
    return _Harmonics(numbers, log_masses, is_kept)


def _column_spectrum(inputs: KernelInputs, fundamental: Tensor, column: _Harmonics) -> Spectrum:
    """The spectrum of the kernel on one column, whose lowest frequency is `fundamental`, `(*B, 1)`."""
    harmonics, log_masses, is_kept = column

    def sample(tails: Tensor, rng: Randomness) -> Frequencies:
        chosen, ratios = choose(log_masses, tails)
        vectors = chosen * random_signs(tails, rng) * fundamental.unsqueeze(-1)
        return Frequencies(inputs.embed(vectors.unsqueeze(-2)), ratios)

    frequencies = fundamental * harmonics.to(fundamental)
    variances = log_masses.clamp_min(_MIN_LOG_VARIANCE).exp().to(fundamental)
    features = line_spectrum_features(inputs, frequencies.unsqueeze(-2), variances)
    if is_kept is not None:
        root = PaddedRoot(features.root, is_kept.repeat(2))  # for the cosines, and for the sines
        features = FiniteRank(features.basis, root)
    return Spectrum(sample, exact=features)


def _with_signs(column: _Harmonics) -> _Harmonics:
    """The harmonics `0, 1, -1, 2, -2, ...`, each with its own mass."""
    positive = column.numbers[1:]
    signed = torch.stack([positive, -positive], -1).flatten()
    log_halves = (column.log_masses[..., 1:] - math.log(2)).repeat_interleave(2, -1)
    numbers = torch.cat([column.numbers[:1], signed])
    return _Harmonics(numbers, torch.cat([column.log_masses[..., :1], log_halves], -1))


def _lattice_features(
    inputs: KernelInputs, fundamentals: Tensor, columns: list[_Harmonics], spectrum: Spectrum, options: FeatureOptions
) -> FiniteRank:
    """Features on several columns: the heaviest combinations of harmonics, and as many random ones for the rest."""
    # A frequency and its negative give the same features, so the first column needs no signs.
    columns = [columns[0], *map(_with_signs, columns[1:])]
    num_frequencies = (options.num_features + 1) // 2
    num_heaviest = num_frequencies // 2
    tails = draw_tails(spectrum, num_frequencies - num_heaviest, options)
    log_masses = [column.log_masses for column in columns]
    indices, deviations = choose_combinations(log_masses, num_heaviest, tails, options.rng)

    numbers = torch.stack([column.numbers[index] for column, index in zip(columns, indices)], -2)  # (*B, P, d, M)
    frequencies = inputs.embed(numbers * fundamentals.unsqueeze(-1)).to(options.rng.dtype)
    deviations = deviations.to(options.rng.dtype)
    root = DiagonalRoot(torch.cat([deviations, deviations], -1), per_draw=True)
    return FiniteRank(Fourier(frequencies, options.origin), root)


@rule(kernels.PeriodicKernel)
def expand_periodic(kernel: kernels.Kernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = prod_i exp(-2 sin(pi (x_i - y_i) / period_i) ** 2 / lengthscale_i)`.

    With the concentration `a = 1 / lengthscale` and the phase `t = 2 pi (x - y) / period`, one column's factor is
    `exp(a cos(t) - a) = sum_n exp(-a) I_n(a) cos(n t)`. The sum runs over all integers `n`, and `I_n` is the modified
    Bessel function.
    """
    period = per_column(kernel.period_length, kernel, inputs)
    lengthscale = per_column(kernel.lengthscale, kernel, inputs)
    fundamentals = 2 * math.pi / period
    columns = [_harmonics(1 / entry, is_traced=inputs.is_traced) for entry in lengthscale.unbind(-1)]
    spectra = []
    for i, column in enumerate(columns):
        spectra.append(_column_spectrum(inputs.select([i]), fundamentals[..., i], column))
    spectrum = convolve(spectra)
    if len(columns) > 1:
        draw = partial(_lattice_features, inputs, fundamentals, columns, spectrum)
        spectrum = dataclasses.replace(spectrum, draw=draw)
    closed_form = Formula(closed_forms.periodic, period=period, lengthscale=lengthscale)
    return KernelExpansion.single(CalledKernel(closed_form, inputs.columns), spectrum)
