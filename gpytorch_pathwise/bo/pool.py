"""The pool of points from which `propose` chooses."""

import math

import torch
from torch import Tensor

from ..utils.random import Randomness
from .domain import Domain
from .improvement import UtilityEvaluator, UtilityScorer
from .random_points import random_rows, step_sizes
from .selection import best_rows

_NUM_CENTRES = 5  # of each draw's best observed points, around which the pool lies
_NEARBY_PER_SOBOL_POINT = 4


def shortlist(evaluator: UtilityEvaluator, x: Tensor, *, size: int, top_k: int) -> Tensor:
    """The indices of at most `size` of the points `(N, d)`: each draw's best, then its second best, to its `top_k`."""
    if len(x) <= size:
        return torch.arange(len(x), device=x.device)
    rows_by_rank = best_rows(UtilityScorer(evaluator), x, top_k).points.mT
    distinct_rows = list(dict.fromkeys(rows_by_rank.flatten().tolist()))
    return rows_by_rank.new_tensor(distinct_rows[:size])


def pool_in_domain(evaluator: UtilityEvaluator, domain: Domain, observed: Tensor, size: int, rng: Randomness) -> Tensor:
    """About `size` points of the domain: most around the best of the `observed` points, and the others across it."""
    if len(observed) == 0:
        return domain.sobol_points(size, rng)
    sobol_points = domain.sobol_points(math.ceil(size / (1 + _NEARBY_PER_SOBOL_POINT)), rng)
    count = size - len(sobol_points)
    best = best_rows(UtilityScorer(evaluator), observed, _NUM_CENTRES).points.flatten()
    centres = observed[best[random_rows(len(best), count, rng)]]
    nearby = domain.repair_or_drop(perturbed(centres, domain, rng), rng)
    return torch.cat([nearby, sobol_points])


def perturbed(centres: Tensor, domain: Domain, rng: Randomness) -> Tensor:
    """Move some free columns of each of `centres`, `(N, d)`. A discrete column that moves takes any of its values.

    The length of the step and the share of the columns that move are both log-uniform, since neither is known.
    """
    count, num_inputs = centres.shape
    is_free = domain.upper > domain.lower
    shares = is_free.sum() ** -rng.uniform(count, 1)
    uniforms = rng.uniform(count, num_inputs).where(is_free, torch.inf)
    is_lowest = uniforms == uniforms.amin(1, keepdim=True)  # so that at least one column moves
    moves = (uniforms <= shares) | is_lowest

    unit_steps = step_sizes(count, rng) * rng.normal(count, num_inputs)
    steps = unit_steps.to(centres) * domain.span
    elsewhere = domain.points_at(rng.uniform(count, num_inputs).to(centres))
    moved = torch.where(domain.span > 0, centres + steps, elsewhere)
    return torch.where(moves, moved, centres)
