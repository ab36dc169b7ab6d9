"""Spectral measures of stationary kernels, sampled by tail mass.

Near dense data the posterior's variance lives far out in the spectrum. So every spectrum here maps a tail
mass `u` to a frequency, and `stratified_tails` spends most of the frequencies on small `u`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ..bases.finite_rank import FiniteRank
from ..utils import private
from ..utils.linalg import eye, join, running_total
from ..utils.random import Randomness


class Frequencies(NamedTuple):
    """Sampled frequencies `(*B, P, num_inputs, M)`, and factors `(*B, P, M)` on their variances.

    `labels` pairs a categorical column with the frequencies `(*B, P, DIGITS, M)` of its digits.
    """

    vectors: Tensor
    ratios: Tensor
    labels: tuple[tuple[Tensor, Tensor], ...] = ()

    def joined(self) -> Tensor:
        """The frequencies of the inputs, followed by those of the labels' digits."""
        return join([self.vectors, *(digits for _, digits in self.labels)], -2) if self.labels else self.vectors

    def label_columns(self) -> Tensor | None:
        return torch.cat([column for column, _ in self.labels]) if self.labels else None


@dataclass(frozen=True)
class Spectrum:
    """A symmetric spectral measure.

    Attributes:
        sample: From tail masses `(P, M)` to frequencies. Uniform masses give the measure itself.
        power: How strongly to favour the tail, or None if there is no tail.
        exact: Features that are exact, for use when no other spectrum multiplies this one.
    """

    sample: Callable[[Tensor, Randomness], Frequencies]
    power: float | None = 5.0
    exact: FiniteRank | None = None


def stratified_tails(bases: int, count: int, power: float, rng: Randomness) -> tuple[Tensor, Tensor]:
    """Tail masses `u = t ** power` for one `t` in each of `count` strata, and the variances `du`."""
    t = (torch.arange(count, device=rng.device) + rng.uniform(bases, count)) / count
    return t**power, power * t ** (power - 1) / count


def on_host(function: Callable[..., np.ndarray], *tensors: Tensor) -> Tensor:
    """Apply one of SciPy's special functions, which torch lacks."""
    values = function(*map(private.as_numpy, tensors))
    return torch.from_numpy(np.asarray(values)).to(tensors[0].device)


def smooth_on_host(function: Callable[..., np.ndarray], parameter: Tensor, *tensors: Tensor) -> Tensor:
    """`on_host`, with a first derivative in the positive `parameter` by central differences."""
    parameter = parameter.double()
    values = on_host(function, parameter, *tensors)
    if not parameter.requires_grad:
        return values
    above, below = (on_host(function, parameter * (1 + step), *tensors) for step in (1e-5, -1e-5))
    return values + (above - below) / 2e-5 * (parameter / parameter.detach() - 1)


def directions(tails: Tensor, num_inputs: int, rng: Randomness) -> Tensor:
    """Unit vectors `(P, num_inputs, M)`. Neighbours in radius come from one random orthogonal frame."""
    bases, count = tails.shape
    size = min(num_inputs, count)
    normals = rng.normal(bases, -(-count // size), num_inputs, size)
    # Gram-Schmidt by a Cholesky factor, which a GPU does in batches, unlike QR. The factor is the same for any
    # rotation of the normals, so each direction is exactly uniform even where round-off leaves a frame skew.
    factor = torch.linalg.cholesky_ex(normals.mT @ normals + 1e-12 * num_inputs**2 * eye(size, normals))[0]
    frames = torch.linalg.solve_triangular(factor.mT, normals, upper=True, left=False)
    frames = frames / frames.square().sum(-2, keepdim=True).sqrt()
    return frames.transpose(1, 2).flatten(-2)[..., :count]


# Quantiles are tabulated at tail masses whose logits are sinh(t), for evenly spaced t: from 1e-300 to 1 - 1e-16.
_FIRST, _LAST, _NODES = -math.asinh(690), math.asinh(37), 2048


@lru_cache(maxsize=256)
def _quantile_table(shape: float, second_shape: float | None) -> np.ndarray:
    """Log quantiles of `Gamma(shape)`, or of its ratio to an independent `Gamma(second_shape)`."""
    special, logits = scipy.special, np.sinh(np.linspace(_FIRST, _LAST, _NODES))
    tail, head = special.expit(logits), special.expit(-logits)  # each has all its digits where it is small
    if second_shape is None:
        values = np.where(logits < 0, special.gammainccinv(shape, tail), special.gammaincinv(shape, head))
    else:
        lower, upper = special.betaincinv(second_shape, shape, tail), special.betaincinv(shape, second_shape, head)
        lower, upper = np.nan_to_num(lower).clip(1e-300), upper.clip(max=1 - 1e-16)
        values = np.where(logits < 0, (1 - lower) / lower, upper / (1 - upper))
    return np.log(values.clip(1e-300))


def _quantiles(tails: Tensor, shape: float, second_shape: float | None = None) -> Tensor:
    """The values that are exceeded with probabilities `tails`, to about four digits, with no read by the host."""
    table = torch.from_numpy(_quantile_table(shape, second_shape)).to(tails.device)
    place = ((tails.logit().asinh() - _FIRST) * ((_NODES - 1) / (_LAST - _FIRST))).clamp(0, _NODES - 1.001)
    index = place.long()
    return torch.lerp(table[index], table[1:][index], place - index).exp()


def gaussian_radii(tails: Tensor, num_inputs: int) -> Tensor:
    """The lengths of a standard normal vector that are exceeded with probabilities `tails`."""
    return (2 * _quantiles(tails, num_inputs / 2)).sqrt()


def matern_radii(tails: Tensor, num_inputs: int, nu: float) -> Tensor:
    """The same for the density `(1 + r^2) ** -(nu + d / 2)`, under which `r^2` is a ratio of gamma variables."""
    return _quantiles(tails, num_inputs / 2, nu).sqrt()


def split_tails(tails: Tensor, parts: int, rng: Randomness) -> list[Tensor]:
    """Tail masses for `parts` factors: independent uniforms if `tails` is uniform, and small if it is.

    Minus their logarithms are exponentials, whose gamma-distributed sum takes the tail mass.
    """
    if parts == 1:
        return [tails]
    total = _quantiles(tails, parts)
    shares = rng.uniform(parts, *tails.shape).log()
    return list((-total * shares / shares.sum(0)).exp().clamp(1e-300, 1 - 2.0**-53))


def shuffled(tails: Tensor, rng: Randomness) -> Tensor:
    """Stratified uniforms of the shape of `tails` that are independent of it: a Latin hypercube column."""
    strata = rng.uniform(*tails.shape).argsort(-1)
    return (strata + rng.uniform(*tails.shape)) / tails.shape[-1]


def choose(log_masses: Tensor, tails: Tensor) -> tuple[Tensor, Tensor]:
    """Pick among `(*B, K)` outcomes, the last ones for the smallest `tails`. Returns indices and ratios.

    The proposal rounds the masses, so the picks do not move with a parameter and its gradient is all in the
    ratios, which also carry the total mass.
    """
    log_masses = log_masses.double()
    proposal = ((log_masses.detach() * 64).round() / 64).log_softmax(-1)
    beyond = running_total(proposal.exp().flip(-1))
    queries = tails.flatten().expand(*beyond.shape[:-1], -1).contiguous()
    index = (beyond.shape[-1] - 1 - torch.searchsorted(beyond, queries)).clamp_min(0)
    ratios = (log_masses - proposal).gather(-1, index).exp()
    return index.unflatten(-1, tails.shape), ratios.unflatten(-1, tails.shape)


def convolve(spectra: list[Spectrum]) -> Spectrum:
    """The spectrum of a product of kernels: frequencies add."""
    if len(spectra) == 1:
        return spectra[0]
    powers = [spectrum.power for spectrum in spectra if spectrum.power is not None]

    def sample(tails: Tensor, rng: Randomness) -> Frequencies:
        shares = iter(split_tails(tails, len(powers), rng) if powers else ())
        parts = [s.sample(shuffled(tails, rng) if s.power is None else next(shares), rng) for s in spectra]
        frequencies, ratios = parts[0].vectors, parts[0].ratios
        for part in parts[1:]:
            frequencies, ratios = frequencies + part.vectors, ratios * part.ratios
        return Frequencies(frequencies, ratios, tuple(label for part in parts for label in part.labels))

    return Spectrum(sample, min(powers, default=None))
