"""Spectral measures of stationary kernels, sampled by tail mass.

By Bochner's theorem, a stationary kernel is `k(x1, x2) = E cos(w' (x1 - x2))` over frequencies `w` from its spectral
measure. The tail mass of a frequency is the probability of drawing one that lies further out.

Near dense data, the posterior's variance lies far out in the spectrum. So every spectrum here maps a tail mass `u` to
a frequency, and `stratified_tails` spends most of the frequencies on small `u`. `M` is the number of frequencies.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..bases.finite_rank import FiniteRank
from ..utils.linalg import deterministic_cumsum, eye, join
from ..utils.random import Randomness
from .special import gamma_quantiles, gamma_ratio_quantiles

#: The `Spectrum.power` of a light tail, such as a Gaussian's.
LIGHT_TAIL_POWER = 5.0

_SMALLEST_TAIL = 1e-300
_LARGEST_TAIL = 1 - 2.0**-53  # the last float64 below 1
_FRAME_JITTER = 1e-12  # keeps the Gram matrix of nearly dependent normals positive definite
_LOG_PROPOSAL_STEPS = 64  # `choose` rounds log masses to multiples of 1/64


class LabelFrequencies(NamedTuple):
    """The frequencies of the digits of one categorical column; see `Fourier`."""

    column: Tensor  # (1,)
    vectors: Tensor  # (*B, P, LABEL_DIGITS, M)


class Frequencies(NamedTuple):
    """Frequencies that were drawn from a spectrum.

    Attributes:
        vectors: The frequencies of the input columns, `(*B, P, d, M)`.
        ratios: Importance ratios `(*B, P, M)`, which multiply the variances of the frequencies' weights.
        labels: The frequencies of each categorical column.
    """

    vectors: Tensor
    ratios: Tensor
    labels: tuple[LabelFrequencies, ...] = ()

    def with_label_digits(self) -> Tensor:
        """The frequencies of the inputs, followed by those of the labels' digits."""
        if not self.labels:
            return self.vectors
        label_vectors = [label.vectors for label in self.labels]
        return join([self.vectors, *label_vectors], -2)

    def label_columns(self) -> Tensor | None:
        """The categorical columns, or None if there are none."""
        if not self.labels:
            return None
        return torch.cat([label.column for label in self.labels])


@dataclass(frozen=True)
class Spectrum:
    """A symmetric spectral measure.

    Attributes:
        sample: Maps tail masses `(P, M)` to frequencies. Uniform tail masses give draws from the measure itself.
        power: How strongly `stratified_tails` should favour the tail, or None if the measure has no tail.
        exact: Exact features, which serve when no other stationary kernel multiplies this one.
        draw: Maps `FeatureOptions` to random features that are better than those from `sample`, in the same case.
    """

    sample: Callable[[Tensor, Randomness], Frequencies]
    power: float | None = LIGHT_TAIL_POWER
    exact: FiniteRank | None = None
    draw: Callable[[Any], FiniteRank] | None = None


class WeightedTails(NamedTuple):
    """Tail masses `(P, M)`, and the variances for their frequencies' weights that make the features unbiased."""

    tails: Tensor
    variances: Tensor


class Choice(NamedTuple):
    """The outcomes that `choose` picked, and their importance ratios. Both are `(*B, P, M)`."""

    indices: Tensor
    ratios: Tensor


def round_to_grid(values: Tensor, steps_per_unit: int) -> Tensor:
    """Round to multiples of `1 / steps_per_unit`."""
    return (values * steps_per_unit).round() / steps_per_unit


def clamp_tails(tails: Tensor) -> Tensor:
    """Keep tail masses strictly between 0 and 1, where their quantiles are finite."""
    return tails.clamp(_SMALLEST_TAIL, _LARGEST_TAIL)


def stratified_uniforms(num_bases: int, count: int, rng: Randomness) -> Tensor:
    """Draw `(num_bases, count)` uniforms. Each row has one in each of `count` equal intervals, in rising order."""
    strata = torch.arange(count, device=rng.device)
    return (strata + rng.uniform(num_bases, count)) / count


def stratified_tails(num_bases: int, count: int, power: float, rng: Randomness) -> WeightedTails:
    """Draw tail masses `u = t ** power` for stratified uniforms `t`. The variances are `du/dt / count`."""
    uniforms = stratified_uniforms(num_bases, count, rng)
    slopes = power * uniforms ** (power - 1)
    return WeightedTails(uniforms**power, slopes / count)


def shuffled_uniforms(tails: Tensor, rng: Randomness) -> Tensor:
    """Draw stratified uniforms that have the shape of `tails` and are independent of it: a Latin hypercube column."""
    strata = rng.uniform(*tails.shape).argsort(-1)
    return (strata + rng.uniform(*tails.shape)) / tails.shape[-1]


def random_signs(tails: Tensor, rng: Randomness) -> Tensor:
    """Draw -1 or 1 for each entry of `tails`."""
    return rng.normal(*tails.shape).sign()


def random_directions(tails: Tensor, num_inputs: int, rng: Randomness) -> Tensor:
    """Draw unit vectors `(P, num_inputs, M)`. Neighbours in radius come from one random orthogonal frame."""
    num_bases, count = tails.shape
    frame_size = min(num_inputs, count)
    num_frames = (count + frame_size - 1) // frame_size
    normals = rng.normal(num_bases, num_frames, num_inputs, frame_size)

    # Gram-Schmidt by a Cholesky factor, which a GPU computes in batches, unlike QR. The factor is the same for any
    # rotation of the normals, so each direction is exactly uniform even where round-off leaves a frame skew.
    jitter = _FRAME_JITTER * num_inputs**2 * eye(frame_size, normals)
    factor, _ = torch.linalg.cholesky_ex(normals.mT @ normals + jitter)
    frames = torch.linalg.solve_triangular(factor.mT, normals, upper=True, left=False)
    frames = frames / frames.square().sum(-2, keepdim=True).sqrt()
    return frames.transpose(1, 2).flatten(-2)[..., :count]


def gaussian_radii(tails: Tensor, num_inputs: int) -> Tensor:
    """The lengths that a standard normal vector exceeds with probabilities `tails`."""
    return torch.sqrt(2 * gamma_quantiles(tails, num_inputs / 2))


def matern_radii(tails: Tensor, num_inputs: int, nu: float) -> Tensor:
    """The lengths that a vector `w` of density `(1 + |w|^2) ** -(nu + d / 2)` exceeds with probabilities `tails`.

    Under that density, `|w|^2` is a ratio of gamma variables.
    """
    return gamma_ratio_quantiles(tails, num_inputs / 2, nu).sqrt()


def split_tails(tails: Tensor, num_factors: int, rng: Randomness) -> list[Tensor]:
    """Draw tail masses for several factors. They are independent uniforms if `tails` is uniform, and small if it is.

    Minus the logarithms of independent uniforms are exponentials. Their sum is gamma-distributed, and is set to the
    quantile of `tails`. The sum is then split at random.
    """
    if num_factors == 1:
        return [tails]
    total = gamma_quantiles(tails, num_factors)
    proportions = rng.uniform(num_factors, *tails.shape).log()
    log_tails = -total * proportions / proportions.sum(0)
    return list(clamp_tails(log_tails.exp()))


def choose(log_masses: Tensor, tails: Tensor) -> Choice:
    """Pick among outcomes with `log_masses`, `(*B, K)`. The smallest `tails` pick the last outcomes.

    The proposal distribution rounds the masses, so the picks do not move with a parameter. The parameter's gradient is
    then all in the ratios, which also carry the total mass.
    """
    log_masses = log_masses.double()
    log_proposal = round_to_grid(log_masses.detach(), _LOG_PROPOSAL_STEPS).log_softmax(-1)
    mass_from_end = deterministic_cumsum(log_proposal.exp().flip(-1))
    queries = tails.flatten().expand(*mass_from_end.shape[:-1], -1).contiguous()
    steps_from_end = torch.searchsorted(mass_from_end, queries)

    last_index = log_masses.shape[-1] - 1
    indices = (last_index - steps_from_end).clamp_min(0)
    ratios = (log_masses - log_proposal).gather(-1, indices).exp()
    return Choice(indices.unflatten(-1, tails.shape), ratios.unflatten(-1, tails.shape))


def _add_frequencies(first: Frequencies, second: Frequencies) -> Frequencies:
    vectors = first.vectors + second.vectors
    ratios = first.ratios * second.ratios
    return Frequencies(vectors, ratios, first.labels + second.labels)


def convolve(spectra: list[Spectrum]) -> Spectrum:
    """The spectrum of a product of kernels. Its frequencies are sums of one frequency from each of `spectra`."""
    if len(spectra) == 1:
        return spectra[0]
    powers = [spectrum.power for spectrum in spectra if spectrum.power is not None]

    def sample(tails: Tensor, rng: Randomness) -> Frequencies:
        # Only the spectra that have a tail share the tail mass.
        unused_tails = split_tails(tails, len(powers), rng) if powers else []
        draws = []
        for spectrum in spectra:
            has_tail = spectrum.power is not None
            factor_tails = unused_tails.pop(0) if has_tail else shuffled_uniforms(tails, rng)
            draws.append(spectrum.sample(factor_tails, rng))
        return reduce(_add_frequencies, draws)

    return Spectrum(sample, power=min(powers, default=None))
