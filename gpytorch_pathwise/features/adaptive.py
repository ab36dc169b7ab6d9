"""Put the frequencies where the posterior has its variance.

The update turns a sinusoid `e` of the prior into the residual `e(x) - xi' e(X)`, with `xi = (K + noise)^-1 k(X, x)`.
This file measures that residual at a few probe points `x`, for trial frequencies in each bin of tail mass. Each bin
then gets a fraction of the frequencies in proportion to its mass times the root mean square of the residual variance.

The features stay unbiased whatever the fractions are, so they need only be roughly right. Each probe therefore looks
only at its nearest data, which is cheap for any `n` and keeps the basis independent of the solver.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..bases.covariances import Covariance
from ..bases.fourier import Fourier
from ..utils.linalg import TINY, broadcast_shapes, deterministic_cumsum, diagonal, eye, join
from ..utils.random import Randomness
from .spectra import Spectrum, WeightedTails, clamp_tails, round_to_grid, stratified_uniforms

_NUM_BINS = 48
_TRIALS_PER_BIN = 4
_NUM_PROBES = 16
_NUM_NEIGHBOURS = 96
_MAX_ROWS_FOR_ONE_SOLVE = 512  # up to this many observations, all probes share one solve with all the data
_FIRST_BIN_LOG_MASS = -34  # the first bin holds the tail masses below 2e-15
_NOISE_FLOOR = 20  # times the round-off of a Cholesky factorisation, so that the factorisation succeeds
_LOG_FRACTION_STEPS = (
    4  # log fractions are rounded to quarters, so the frequencies stay put as parameters move a little
)

# The fractions are a mixture of three allocations, with these weights.
_MEASURED_WEIGHT = 0.76
_PRIOR_WEIGHT = 0.10  # in proportion to the prior's mass, for points far from the data
_TAIL_WEIGHT = 0.14  # further out in the tail, for data that `condition` adds


class _Neighbourhoods(NamedTuple):
    """`G` groups of `p` probes, where each group is conditioned on `m` observations."""

    probes: Tensor  # (G, *B, p, d)
    neighbours: Tensor  # (G, *B, m, d)
    cross_covariance: Tensor  # (G, *B, p, m)
    noise: Tensor  # (G, *B, m)


class _ResidualMap(NamedTuple):
    """The linear map from a function's values at `points` to its residuals at the probes."""

    points: Tensor  # (G, *B, m + p, d): the neighbours, and then the probes
    matrix: Tensor  # (G, *B, p, m + p)
    noise_variance: Tensor  # (G, *B, p): what the noise adds at each probe, relative to the prior variance


def _bin_edges(device: torch.device) -> Tensor:
    """The edges of the bins of tail mass, from 0 to 1. On a log scale the bins narrow towards 1."""
    first_step = math.sqrt(-_FIRST_BIN_LOG_MASS)
    steps = torch.linspace(first_step, 0, _NUM_BINS, dtype=torch.float64, device=device)
    upper_edges = torch.exp(-steps.square())
    return torch.nn.functional.pad(upper_edges, (1, 0))


def _draw_probes(x: Tensor, rng: Randomness) -> Tensor:
    """Draw points `(*B, p, d)` that resemble the data `x`.

    Each coordinate comes from a random row of `x`, and is moved a little unless it is a whole number.
    """
    num_rows, num_inputs = x.shape[-2:]
    row_uniforms, shift_uniforms = rng.uniform(2, _NUM_PROBES, num_inputs)
    rows = (row_uniforms * num_rows).long()
    batched_rows = rows.expand(*x.shape[:-2], -1, -1)
    points = x.gather(-2, batched_rows)

    low = x.amin(-2, keepdim=True)
    high = x.amax(-2, keepdim=True)
    centred_uniforms = shift_uniforms.to(x) - 0.5
    shifts = centred_uniforms * (high - low) * (2 / num_rows)
    moved = (points + shifts).clamp(low, high)
    return torch.where(points == points.round(), points, moved)


def _least_noise_per_kernel(noise: Tensor, cross_covariance: Tensor) -> Tensor:
    """Among the GPs of a batch that share a kernel, let the least noisy stand for all."""
    for dim in range(-noise.dim(), -1):
        fractions_kernel = cross_covariance.dim() <= -dim or cross_covariance.shape[dim - 1] == 1
        if fractions_kernel:
            noise = noise.amin(dim, keepdim=True)
    return noise


def _as_one_group(points: Tensor, batch_dims: int) -> Tensor:
    """Give `(..., n, d)` a dimension for groups, in front of `batch_dims` batch dimensions."""
    new_sizes = (1,) * (batch_dims + 3 - points.dim())
    return points.reshape(*new_sizes, *points.shape)


def _find_neighbourhoods(kernel: Covariance, x: Tensor, noise: Tensor, probes: Tensor) -> _Neighbourhoods:
    """Give all the probes all the data, if there is little. Otherwise give each probe its most correlated data."""
    cross_covariance = kernel(probes, x)  # (*B, p, n)
    noise = _least_noise_per_kernel(noise, cross_covariance)
    batch = broadcast_shapes(cross_covariance.shape[:-2], noise.shape[:-1])
    if x.shape[-2] <= _MAX_ROWS_FOR_ONE_SOLVE:
        return _Neighbourhoods(
            probes=_as_one_group(probes, len(batch)),
            neighbours=_as_one_group(x, len(batch)),
            cross_covariance=cross_covariance.unsqueeze(0),
            noise=noise.unsqueeze(0),
        )

    by_probe = cross_covariance.expand(*batch, -1, -1).movedim(-2, 0)  # (p, *B, n)
    nearest = by_probe.abs().topk(_NUM_NEIGHBOURS).indices
    x_by_probe = x.expand(_NUM_PROBES, *batch, -1, -1)
    probes_first = probes.expand(*batch, -1, -1).movedim(-2, 0)  # (p, *B, d)
    return _Neighbourhoods(
        probes=probes_first.unsqueeze(-2),
        neighbours=x_by_probe.take_along_dim(nearest.unsqueeze(-1), -2),
        cross_covariance=by_probe.gather(-1, nearest).unsqueeze(-2),
        noise=noise.expand_as(by_probe).gather(-1, nearest),
    )


def _residual_map(kernel: Covariance, neighbourhoods: _Neighbourhoods) -> _ResidualMap:
    """Solve for the weights `xi` of each probe on its neighbours."""
    probes, neighbours, cross_covariance, noise = neighbourhoods
    gram = kernel(neighbours, neighbours)
    eps = torch.finfo(neighbours.dtype).eps
    noise_floor = _NOISE_FLOOR * neighbours.shape[-2] * eps * diagonal(gram)
    factor, _ = torch.linalg.cholesky_ex(gram + torch.diag_embed(noise.maximum(noise_floor)))
    weights = torch.cholesky_solve(cross_covariance.mT, factor).mT  # (G, *B, p, m)

    noise_variance = (weights.square() * noise.unsqueeze(-2)).sum(-1)
    prior_variance = diagonal(gram).mean(-1, keepdim=True)
    identity = eye(weights.shape[-2], neighbours)
    return _ResidualMap(
        points=join([neighbours, probes], -2),
        matrix=join([-weights, identity], -1),
        noise_variance=noise_variance / prior_variance,
    )


def _trial_variances(spectrum: Spectrum, residual_map: _ResidualMap, origin: Tensor, rng: Randomness) -> Tensor:
    """The residual variance of each trial frequency at each probe, `(G, *B, p, bins, trials)`."""
    edges = _bin_edges(origin.device)
    positions = (torch.arange(_TRIALS_PER_BIN, device=origin.device) + 0.5) / _TRIALS_PER_BIN
    tails = edges[:-1, None] + edges.diff()[:, None] * positions
    trials = spectrum.sample(tails.view(1, -1), rng)
    basis = Fourier(trials.with_label_digits().to(origin.dtype), origin, trials.label_columns())

    residuals = residual_map.matrix @ basis(residual_map.points)
    variances = residuals.square().unflatten(-1, (2, -1)).sum(-2)  # the cosine's plus the sine's
    return (variances * trials.ratios).unflatten(-1, (_NUM_BINS, _TRIALS_PER_BIN))


def _bin_fractions(spectrum: Spectrum, residual_map: _ResidualMap, origin: Tensor, rng: Randomness) -> Tensor:
    """The fraction of the frequencies of `spectrum` that each bin should get."""
    edges = _bin_edges(origin.device)
    masses = edges.diff()
    variances = _trial_variances(spectrum, residual_map, origin, rng)
    posterior_variances = variances.mean(-1) @ masses + residual_map.noise_variance
    relative_variances = (variances / posterior_variances[..., None, None]).nan_to_num(0, 0, 0)
    mean_squares = relative_variances.square().mean(-1).flatten(0, -2).mean(0)  # (bins,)

    scores = masses * mean_squares.sqrt().clamp_min(TINY)
    tail_fractions = (edges ** (1 / (spectrum.power or 1))).diff()
    fractions = _MEASURED_WEIGHT * scores / scores.sum()
    fractions = fractions + _PRIOR_WEIGHT * masses + _TAIL_WEIGHT * tail_fractions
    return round_to_grid(fractions.log(), _LOG_FRACTION_STEPS).softmax(0)


def measured_fractions(
    kernel: Covariance, spectra: list[Spectrum], x: Tensor, noise: Tensor, origin: Tensor
) -> list[Tensor]:
    """For each of `spectra`, each bin's fraction of the frequencies, given data at `x`, `(*B, n, d)`."""
    generator = torch.Generator("cpu").manual_seed(0)  # a fixed seed, so that a model always gets the same fractions
    rng = Randomness(generator, x)
    probes = _draw_probes(x, rng)
    residual_map = _residual_map(kernel, _find_neighbourhoods(kernel, x, noise, probes))
    return [_bin_fractions(spectrum, residual_map, origin, rng) for spectrum in spectra]


def tails_by_fraction(num_bases: int, count: int, fractions: Tensor, rng: Randomness) -> WeightedTails:
    """Draw stratified tail masses `(num_bases, count)`, of which each bin holds its fraction."""
    edges = _bin_edges(fractions.device)
    cumulative_fractions = deterministic_cumsum(fractions)
    uniforms = stratified_uniforms(num_bases, count, rng)
    bins = torch.searchsorted(cumulative_fractions, uniforms).clamp_max(_NUM_BINS - 1)

    mass_per_fraction = (edges.diff() / fractions)[bins]
    upper_edges = edges[1:][bins]
    tails = upper_edges - (cumulative_fractions[bins] - uniforms) * mass_per_fraction
    return WeightedTails(clamp_tails(tails), mass_per_fraction / count)
