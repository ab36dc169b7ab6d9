"""Make a set of draws a better rule of integration than independent draws are.

An average over `S` independent draws has an error of order `1 / sqrt(S)`. Quasi-random weights help little, because a
draw has far more weights than there are draws. But most of the error lies in the distribution of the values at each
single point, which is known to be normal. So those values are moved towards its quantiles, as in a Latin hypercube. The
draws keep their dependence between points.
"""

import math

import torch
from torch import Tensor

from ..utils.linalg import TINY, contiguous, eye, pad
from ..utils.memory import tile_entries
from ..utils.random import Randomness

#: With fewer draws, fixing the variance makes them steep where all are near their mean. Two or three would jump.
MIN_STRATIFIED_DRAWS = 16

# A value's move is a sum of Gaussian bumps. More bumps would fit the quantiles better, and make the draws rougher.
_NUM_BUMPS = 17
_LAST_BUMP = 3.2  # in standard deviations from the mean
_BUMP_WIDTH = 2 * _LAST_BUMP / (_NUM_BUMPS - 1)
_RIDGE = 0.03  # keeps the height of a bump small where there are few values


def antithetic_normals(rng: Randomness, shape: tuple[int, ...]) -> Tensor:
    """Normals `(..., S)` in neighbouring pairs of opposite sign, so that their mean is zero. An odd one out is zero."""
    *batch_shape, num_draws = shape
    normals = rng.randn(*batch_shape, num_draws // 2)
    pairs = torch.stack([normals, -normals], -1).flatten(-2)
    return pad(pairs, (0, num_draws % 2))


def stratify(values: Tensor, variances: Tensor) -> Tensor:
    """Move the values of the draws at each point towards the quantiles of a normal distribution.

    The result at a point depends on the values at that point alone, and continuously. So the draws stay functions.

    Args:
        values: `(S, ...)`. Their mean over the draws is kept.
        variances: `(1, ...)`, the variance that they are to have.
    """
    num_draws = len(values)
    scores = _standardize(contiguous(values.flatten(1).mT))  # (points, S)
    quantiles = _means_of_strata(num_draws, values)
    points_per_tile = max(tile_entries(values.device) // (num_draws * _NUM_BUMPS), 1)
    moved = torch.cat([_move_towards(tile, quantiles) for tile in scores.split(points_per_tile)])
    stratified_scores = _standardize(moved).mT.reshape(values.shape)
    return values.mean(0) + variances.sqrt() * stratified_scores


def _standardize(values: Tensor) -> Tensor:
    deviations = values - values.mean(-1, keepdim=True)
    variances = deviations.square().mean(-1, keepdim=True)
    return deviations / variances.clamp_min(TINY).sqrt()


def _means_of_strata(count: int, like: Tensor) -> Tensor:
    """The mean of a standard normal variable within each of `count` equally likely intervals, in rising order."""
    probabilities = torch.arange(count + 1, dtype=like.dtype, device=like.device) / count
    edges = torch.special.ndtri(probabilities)
    densities = torch.exp(-edges.square() / 2) / math.sqrt(2 * math.pi)
    return -count * densities.diff()


def _move_towards(scores: Tensor, quantiles: Tensor) -> Tensor:
    """Move each row of `scores`, `(N, S)`, by the sum of bumps that brings it closest to `quantiles`.

    To give each draw the quantile of its rank would make it jump wherever it crosses another draw. A least-squares fit
    does not jump, since two equal scores may swap their quantiles without changing it.
    """
    order = scores.argsort(-1)
    targets = torch.empty_like(scores).scatter(-1, order, quantiles.expand_as(scores))

    centres = torch.linspace(-_LAST_BUMP, _LAST_BUMP, _NUM_BUMPS, dtype=scores.dtype, device=scores.device)
    distances = (scores.unsqueeze(-2) - centres.unsqueeze(-1)) / _BUMP_WIDTH
    bumps = torch.exp(-distances.square() / 2)  # (N, bumps, S)
    gram = bumps @ bumps.mT + _RIDGE * eye(_NUM_BUMPS, scores)
    heights, _ = torch.linalg.solve_ex(gram, bumps @ (targets - scores).unsqueeze(-1))
    return scores + (heights.mT @ bumps).squeeze(-2)
