"""The random numbers from which the searches make their points."""

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..utils.random import Randomness

_NUM_SOBOL_SEEDS = 2**31
_MAX_STEP = 0.3  # as a share of the width
_STEP_RATIO = 30  # of the largest step to the smallest


def sobol_unit_points(count: int, num_columns: int, rng: Randomness) -> Tensor:
    """Scrambled Sobol points `(count, num_columns)` in the unit cube. They are in float64, on the CPU."""
    with torch.device("cpu"):
        engine = SobolEngine(num_columns, scramble=True, seed=rng.seed() % _NUM_SOBOL_SEEDS)
        return engine.draw(count, dtype=torch.float64)


def step_sizes(count: int, rng: Randomness) -> Tensor:
    """Standard deviations `(count, 1)` of steps in the unit cube. They are log-uniform, as the best is not known."""
    return _MAX_STEP * _STEP_RATIO ** -rng.uniform(count, 1)


def random_order(count: int, rng: Randomness) -> Tensor:
    """A random permutation of `range(count)`."""
    return rng.uniform(count).argsort()


def random_rows(num_rows: int, count: int, rng: Randomness) -> Tensor:
    """`count` indices below `num_rows`, with replacement."""
    return (num_rows * rng.uniform(count)).long()
