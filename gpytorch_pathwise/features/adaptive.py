"""Put the frequencies where the posterior has its variance.

A wave `e` of the prior survives the update at `x` as `e(x) - xi' e(X)`, with `xi = (K + noise)^-1 k(X, x)`. This file
measures that at a few probe points, for trial frequencies in each bin of tail mass, and gives each bin a share of the
frequencies in proportion to its mass times the root mean square of what survives. The features stay unbiased whatever
the shares are, so they need only be roughly right: each probe looks at its nearest data alone, which is cheap at any
`n` and keeps the basis independent of the solver.
"""

import math

import torch
from torch import Tensor

from ..bases.covariances import Covariance
from ..bases.fourier import Fourier
from ..utils.linalg import broadcast_shapes, diagonal, join, running_total
from ..utils.random import Randomness
from .spectra import Spectrum

_BINS, _TRIALS, _PROBES = 48, 4, 16
_ALL_DATA, _NEIGHBOURS = 512, 96  # up to the first number of rows, all probes share one solve with all of them
# Shares of the frequencies: as measured; as the prior has its mass, for points far from the data; and further out in
# the tail, for data that `condition` adds.
_MEASURED, _AS_PRIOR, _IN_THE_TAIL = 0.76, 0.10, 0.14


def _edges(device: torch.device) -> Tensor:
    """Of the bins of tail mass, from 0 to 1. They narrow on a log scale towards 1."""
    steps = torch.linspace(math.sqrt(34), 0, _BINS, dtype=torch.float64, device=device)
    return torch.nn.functional.pad((-steps.square()).exp(), (1, 0))


def _probes(x: Tensor, rng: Randomness) -> Tensor:
    """Points `(*B, probes, d)` like the data: each column from a random row, moved a little unless it is whole."""
    rows, nudges = rng.uniform(2, _PROBES, x.shape[-1])
    points = x.gather(-2, (rows * x.shape[-2]).long().expand(*x.shape[:-2], -1, -1))
    low, high = x.amin(-2, keepdim=True), x.amax(-2, keepdim=True)
    moved = (points + (nudges.to(x) - 0.5) * (high - low) * (2 / x.shape[-2])).clamp(low, high)
    return torch.where(points == points.round(), points, moved)


def _filters(kernel: Covariance, x: Tensor, noise: Tensor, rng: Randomness) -> tuple[Tensor, Tensor, Tensor]:
    """What the update leaves of a function at the probes, each of which has its neighbours among the data `x`.

    Returns:
        The points `(groups, *B, neighbours + probes, d)`; the filters `(groups, *B, probes, neighbours + probes)`
        that take values there to what survives of them; and the share of the prior variance that the noise adds.
    """
    probes = _probes(x, rng)
    cross = kernel(probes, x)
    for dim in range(-noise.dim(), -1):  # of the GPs that share a kernel, the least noisy stands for all
        if cross.dim() <= -dim or cross.shape[dim - 1] == 1:
            noise = noise.amin(dim, keepdim=True)
    batch = broadcast_shapes(cross.shape[:-2], noise.shape[:-1])
    if x.shape[-2] <= _ALL_DATA:
        near, probes, cross, noise = (t.unsqueeze(0) for t in (x, probes, cross, noise))
        near, probes = (t.reshape(1, *[1] * (len(batch) + 3 - t.dim()), *t.shape[1:]) for t in (near, probes))
    else:
        cross = cross.expand(*batch, -1, -1).movedim(-2, 0)
        index = cross.abs().topk(_NEIGHBOURS).indices
        near = x.expand(_PROBES, *batch, -1, -1).take_along_dim(index.unsqueeze(-1), -2)
        noise, cross = noise.expand_as(cross).gather(-1, index), cross.gather(-1, index).unsqueeze(-2)
        probes = probes.expand(*batch, -1, -1).movedim(-2, 0).unsqueeze(-2)
    gram = kernel(near, near)
    floor = 20 * near.shape[-2] * torch.finfo(x.dtype).eps * diagonal(gram)
    factor = torch.linalg.cholesky_ex(gram + torch.diag_embed(noise.maximum(floor)))[0]
    weights = torch.cholesky_solve(cross.mT, factor).mT
    own = torch.eye(weights.shape[-2], dtype=x.dtype, device=x.device)
    from_noise = (weights.square() * noise.unsqueeze(-2)).sum(-1) / diagonal(gram).mean(-1, keepdim=True)
    return join([near, probes], -2), join([-weights, own], -1), from_noise


def measured_shares(
    kernel: Covariance, spectra: list[Spectrum], x: Tensor, noise: Tensor, origin: Tensor
) -> list[Tensor]:
    """For each of `spectra`, the share of the frequencies that each bin should get, given data at `x`, `(*B, n, d)`."""
    rng = Randomness(torch.Generator("cpu").manual_seed(0), x)  # private, so that a model has one answer
    points, filters, from_noise = _filters(kernel, x, noise, rng)
    return [_shares(spectrum, points, filters, from_noise, origin, rng) for spectrum in spectra]


def _shares(
    spectrum: Spectrum, points: Tensor, filters: Tensor, from_noise: Tensor, origin: Tensor, rng: Randomness
) -> Tensor:
    edges = _edges(origin.device)
    masses, places = edges.diff(), (torch.arange(_TRIALS, device=origin.device) + 0.5) / _TRIALS
    drawn = spectrum.sample((edges[:-1, None] + masses[:, None] * places).view(1, -1), rng)
    basis = Fourier(drawn.joined().to(origin.dtype), origin, drawn.label_columns())
    surviving = (filters @ basis(points)).square().unflatten(-1, (2, -1)).sum(-2) * drawn.ratios
    surviving = surviving.unflatten(-1, (_BINS, _TRIALS))
    variances = surviving.mean(-1) @ masses + from_noise
    sizes = (surviving / variances[..., None, None]).nan_to_num(0, 0, 0).square().mean(-1).flatten(0, -2).mean(0)
    measured = masses * sizes.sqrt().clamp_min(1e-30)
    in_the_tail = (edges ** (1 / (spectrum.power or 1))).diff()
    shares = _MEASURED * measured / measured.sum() + _AS_PRIOR * masses + _IN_THE_TAIL * in_the_tail
    # Rounded, so that the frequencies stay put as parameters move a little.
    return ((shares.log() * 4).round() / 4).softmax(0)


def tails_by_share(bases: int, count: int, shares: Tensor, rng: Randomness) -> tuple[Tensor, Tensor]:
    """Stratified tail masses `(bases, count)` of which each bin has its share, and the variances that undo that."""
    edges, ends = _edges(shares.device), running_total(shares)
    t = (torch.arange(count, device=rng.device) + rng.uniform(bases, count)) / count
    bins = torch.searchsorted(ends, t).clamp_max(_BINS - 1)
    mass_per_share = (edges.diff() / shares)[bins]
    return (edges[1:][bins] - (ends[bins] - t) * mass_per_share).clamp(1e-300, 1 - 2.0**-53), mass_per_share / count
