"""Spectral measures of stationary kernels, sampled by tail mass.

Near dense data the posterior's variance lives far out in the spectrum. So every spectrum here maps a tail
mass `u` to a frequency, and `stratified_tails` spends most of the frequencies on small `u`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor

from ..utils.random import Randomness


@dataclass(frozen=True)
class Waves:
    """Sampled frequencies `(*B, P, width, M)`, and factors `(*B, P, M)` on their variances.

    `labels` pairs a categorical column with the frequencies `(*B, P, DIGITS, M)` of its digits.
    """

    frequencies: Tensor
    ratios: Tensor
    labels: tuple[tuple[Tensor, Tensor], ...] = ()


@dataclass(frozen=True)
class Spectrum:
    """A symmetric spectral measure.

    Attributes:
        sample: From tail masses `(P, M)` to frequencies. Uniform masses give the measure itself.
        power: How strongly to favour the tail, or None if there is no tail.
        exact: `Features` that are exact, for use when no other spectrum multiplies this one.
    """

    sample: Callable[[Tensor, Randomness], Waves]
    power: float | None = 5.0
    exact: object = None


def stratified_tails(bases: int, count: int, power: float, rng: Randomness) -> tuple[Tensor, Tensor]:
    """Tail masses `u = t ** power` for one `t` in each of `count` strata, and the variances `du`."""
    t = (torch.arange(count, device=rng.device) + rng.uniform(bases, count)) / count
    return t**power, power * t ** (power - 1) / count


def on_host(function: Callable[..., np.ndarray], *tensors: Tensor) -> Tensor:
    """Apply one of SciPy's special functions, which torch lacks."""
    values = function(*(tensor.detach().double().cpu().numpy() for tensor in tensors))
    return torch.from_numpy(np.asarray(values)).to(tensors[0].device)


def smooth_on_host(function: Callable[..., np.ndarray], parameter: Tensor, *tensors: Tensor) -> Tensor:
    """`on_host`, with a first derivative in the positive `parameter` by central differences."""
    parameter = parameter.double()
    values = on_host(function, parameter, *tensors)
    if not parameter.requires_grad:
        return values
    above, below = (on_host(function, parameter * (1 + step), *tensors) for step in (1e-5, -1e-5))
    return values + (above - below) / 2e-5 * (parameter / parameter.detach() - 1)


def directions(tails: Tensor, width: int, rng: Randomness) -> Tensor:
    """Unit vectors `(P, width, M)`. Neighbours in radius come from one random orthogonal frame."""
    bases, count = tails.shape
    size = min(width, count)
    frames, triangle = torch.linalg.qr(rng.normal(bases, -(-count // size), width, size))
    frames = frames * triangle.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
    return frames.transpose(1, 2).flatten(-2)[..., :count]


def gaussian_radii(tails: Tensor, width: int) -> Tensor:
    """The lengths of a standard normal vector that are exceeded with probabilities `tails`."""
    return (2 * on_host(lambda u: scipy.special.gammainccinv(width / 2, u), tails)).sqrt()


def matern_radii(tails: Tensor, width: int, nu: float) -> Tensor:
    """The same for the density `(1 + r^2) ** -(nu + width / 2)`, under which `1 / (1 + r^2)` is a beta variable."""
    inverse = on_host(lambda u: scipy.special.betaincinv(nu, width / 2, u), tails)
    return ((1 - inverse) / inverse).sqrt()


def split_tails(tails: Tensor, parts: int, rng: Randomness) -> list[Tensor]:
    """Tail masses for `parts` factors: independent uniforms if `tails` is uniform, and small if it is.

    Minus their logarithms are exponentials, whose gamma-distributed sum takes the tail mass.
    """
    if parts == 1:
        return [tails]
    total = on_host(lambda u: scipy.special.gammainccinv(parts, u), tails)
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
    beyond = proposal.exp().flip(-1).cumsum(-1)
    queries = tails.flatten().expand(*beyond.shape[:-1], -1).contiguous()
    index = (beyond.shape[-1] - 1 - torch.searchsorted(beyond, queries)).clamp_min(0)
    ratios = (log_masses - proposal).gather(-1, index).exp()
    return index.unflatten(-1, tails.shape), ratios.unflatten(-1, tails.shape)


def convolve(spectra: list[Spectrum]) -> Spectrum:
    """The spectrum of a product of kernels: frequencies add."""
    if len(spectra) == 1:
        return spectra[0]
    powers = [spectrum.power for spectrum in spectra if spectrum.power is not None]

    def sample(tails: Tensor, rng: Randomness) -> Waves:
        shares = iter(split_tails(tails, len(powers), rng) if powers else ())
        parts = [s.sample(shuffled(tails, rng) if s.power is None else next(shares), rng) for s in spectra]
        frequencies, ratios = parts[0].frequencies, parts[0].ratios
        for part in parts[1:]:
            frequencies, ratios = frequencies + part.frequencies, ratios * part.ratios
        return Waves(frequencies, ratios, tuple(label for part in parts for label in part.labels))

    return Spectrum(sample, min(powers, default=None))
