"""Points near the best measurements: in a trust region around the very best, and averages of the best few.

A GP that fits a function badly takes the rest for noise, and its draws then peak away from the best points that were
measured. Steps from those points make progress all the same.

The constants were tuned on the problems that `benchmarks/problems.py` marks for tuning.
"""

import math

import torch
from torch import Tensor

from ..utils.random import Randomness
from .domain import Domain
from .improvement import UtilityEvaluator
from .pool import perturbed
from .random_points import random_rows
from .selection import order_best_first
from .training_data import TrainingData

NUM_PARENTS = 10  # an average is over at most this many of the best points
# The trust region's radius is a share of the distance to the best point's k-th nearest neighbour. Here k is the number
# of columns or the size of the batch, but at least this minimum.
_MIN_NEIGHBOURS = 10
_SHARE_OF_DISTANCE = 0.6
_MIN_RADIUS = 0.005  # in the unit cube; a smaller ball is exhausted
_MIN_STEP = 0.3  # as a share of the radius


def rank_data(evaluator: UtilityEvaluator, data: TrainingData) -> Tensor:
    """The rows of `data`, best first, for each draw, `(S, n)`.

    The measured outputs decide, if `data` has them. The draws supply the rest, such as the values of constraint models.
    """
    utilities, constraints = evaluator(evaluator.outcomes(data.inputs, data.outputs))
    return order_best_first(utilities, constraints)


def averages_of_best(observed: Tensor, ranking: Tensor, domain: Domain, *, count: int, rng: Randomness) -> Tensor:
    """At most `count` averages, with random weights, of the best of the `observed` points by a draw's `ranking`.

    This is the recombination of an evolution strategy: the points' errors cancel. The best point gives the categories.
    """
    better_half = math.ceil(len(observed) / 2)
    num_parents = min(NUM_PARENTS, max(better_half, 2))
    rows = ranking[random_rows(len(ranking), count, rng), :num_parents]
    parents = observed[rows]  # (count, parents, d)
    exponentials = -torch.log1p(-rng.uniform(*rows.shape, 1).to(parents))
    weights = exponentials / exponentials.sum(1, keepdim=True)  # uniform on the simplex
    averages = (weights * parents).sum(1)
    return domain.repair_or_drop(torch.where(domain.span > 0, averages, parents[:, 0]), rng)


def points_in_trust_region(
    observed: Tensor, ranking: Tensor, domain: Domain, *, count: int, q: int, rng: Randomness
) -> Tensor:
    """At most `count` points in a ball around the best of the `observed` points, for a batch of `q`.

    The ball needs no state from earlier batches. Its radius is a share of the distance to the point's neighbours, so it
    shrinks as they crowd in, and grows when the best point jumps. Once it is exhausted, there are no points.
    """
    centres = observed[ranking[random_rows(len(ranking), count, rng), 0]]
    radii = _radii(centres, observed, domain, q)
    x = _steps_within(centres, radii, domain, rng)
    return domain.repair_or_drop(x[radii[:, 0] >= _MIN_RADIUS], rng)


def _radii(centres: Tensor, observed: Tensor, domain: Domain, q: int) -> Tensor:
    """The radius `(N, 1)` in the unit cube for each of `centres`, which are among the `observed` points."""
    num_neighbours = max(_MIN_NEIGHBOURS, int(domain.span.count_nonzero()), q)
    places = domain.to_unit(observed).unique(dim=0)  # points that differ only in categories count once
    distances = torch.cdist(domain.to_unit(centres), places)
    rank = min(1 + num_neighbours, len(places))  # the nearest point is the centre itself
    nearest = distances.topk(rank, largest=False).values  # kthvalue has no deterministic form on CUDA
    return _SHARE_OF_DISTANCE * nearest[:, -1:]


def _steps_within(centres: Tensor, radii: Tensor, domain: Domain, rng: Randomness) -> Tensor:
    """Move some columns of each of `centres`, `(N, d)`, by a random share of its radius."""
    moved = perturbed(centres, domain, rng)
    origins = domain.to_unit(centres)
    directions = torch.nn.functional.normalize(domain.to_unit(moved) - origins, dim=-1)
    shares = _MIN_STEP + (1 - _MIN_STEP) * rng.uniform(len(centres), 1).to(radii)
    unit = origins + shares * radii * directions

    # To clamp would put many points on the boundary, which the expected improvement favours too much already.
    at_bound = unit.clamp(0, 1)
    short_of_bound = torch.lerp(origins, at_bound, rng.uniform(*unit.shape).to(unit))
    unit = torch.where(unit == at_bound, unit, short_of_bound)
    return domain.from_unit(unit, moved)
