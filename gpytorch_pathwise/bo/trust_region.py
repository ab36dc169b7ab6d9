"""Points in a ball around the best measurement.

A GP that fits a function badly takes the rest for noise, and its draws then peak away from the best point that was
measured. Steps from that point make progress all the same. The ball needs no state from earlier batches: its radius is
a share of the distance to the point's neighbours, so it shrinks as they crowd in, and grows when the best point jumps.
"""

import torch
from torch import Tensor

from ..utils.random import Randomness
from .domain import Domain
from .improvement import UtilityEvaluator
from .pool import perturbed
from .random_points import random_rows
from .selection import order_best_first
from .training_data import TrainingData

_MIN_NEIGHBOURS = 10  # that are counted; more if there are more columns, or more points in a batch
_SHARE_OF_DISTANCE = 0.6  # the radius, as a share of the distance to the last of those neighbours
_MIN_RADIUS = 0.005  # in the unit cube; a smaller ball is exhausted
_MIN_STEP = 0.3  # as a share of the radius


def points_in_trust_region(
    evaluator: UtilityEvaluator, domain: Domain, data: TrainingData, *, count: int, q: int, rng: Randomness
) -> Tensor:
    """At most `count` points of the domain, for a batch of `q`. There are none if the region is exhausted.

    If the measured outputs are not known, or the draws disagree on feasibility, each draw's best point is a centre.
    """
    if len(data.inputs) == 0 or not bool(domain.span.any()):
        return data.inputs[:0]
    utilities, constraints = evaluator(evaluator.outcomes(data.inputs, data.outputs))
    best_of_each_draw = order_best_first(utilities, constraints)[:, 0]
    centres = data.inputs[best_of_each_draw[random_rows(len(utilities), count, rng)]]

    radii = _radii(centres, data.inputs, domain, q)
    x = _steps_within(centres, radii, domain, rng)
    return domain.repair_or_drop(x[radii[:, 0] >= _MIN_RADIUS], rng)


def _radii(centres: Tensor, observed: Tensor, domain: Domain, q: int) -> Tensor:
    """The radius `(N, 1)` in the unit cube for each of `centres`, which are among the `observed` points."""
    num_neighbours = max(_MIN_NEIGHBOURS, int(domain.span.count_nonzero()), q)
    distances = torch.cdist(domain.to_unit(centres), domain.to_unit(observed))
    rank = min(1 + num_neighbours, len(observed))  # the nearest point is the centre itself
    return _SHARE_OF_DISTANCE * distances.kthvalue(rank, keepdim=True).values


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
