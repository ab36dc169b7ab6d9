"""What a point is worth to each draw, for one objective or several.

A utility maps the objectives' values `(S, N, M)` to `(S, N)`. The worth of a set of points is the mean, over the draws,
of the greatest utility among them.
"""

from typing import Protocol

import torch
from torch import Tensor

from ..utils.random import Randomness
from .random_points import sobol_unit_points

_MIN_COMPONENT = 1e-6  # of a direction, by which the values are divided
_MIN_RANGE = 0.1  # of an objective, in its standard deviations over the points
_MIN_REACH = 1e-3  # below this the utility is linear, so that it has a slope short of the reference point too


class Utility(Protocol):
    """What the greedy rule needs of a utility."""

    def __call__(self, values: Tensor) -> Tensor:
        """Map `(S, N, M)` to `(S, N)`."""

    def infeasible_utility(self, utilities: Tensor) -> Tensor:
        """What a draw has while it knows no feasible point, given the `utilities` of some points across the domain."""


class IdentityUtility:
    """One objective, which is its own utility."""

    def __call__(self, values: Tensor) -> Tensor:
        return values.squeeze(-1)

    def infeasible_utility(self, utilities: Tensor) -> Tensor:
        """So far below all `utilities` that any feasible point is a large gain."""
        lowest = utilities.where(utilities.isfinite(), torch.inf).amin()
        highest = utilities.where(utilities.isfinite(), -torch.inf).amax()
        return lowest - (highest - lowest)


class HypervolumeScalarization:
    """Several objectives, which each draw judges by how far they reach in its own direction from the reference point.

    In polar coordinates, the hypervolume of a set is a constant times the mean over directions of the greatest reach
    to the power `M` (Zhang and Golovin, 2020). So the hypervolume needs no decomposition into boxes.

    Args:
        reference: `(M,)`.
        sample: Values `(S, N, M)` that include good points. They scale the axes, which spreads the directions evenly
            over the front and changes the hypervolume only by a factor.
        rng: The source of the directions.
    """

    def __init__(self, reference: Tensor, sample: Tensor, rng: Randomness) -> None:
        num_draws, _, num_objectives = sample.shape
        half_normals = sobol_unit_points(num_draws, num_objectives, rng).erfinv()
        directions = torch.nn.functional.normalize(half_normals, dim=-1).clamp_min(_MIN_COMPONENT).to(sample)

        means = sample.nanmean(0)
        means = means.where(means.isfinite(), reference)
        ranges = torch.maximum(means.amax(0) - reference, _MIN_RANGE * means.std(0, correction=0))
        ranges = torch.where(ranges > 0, ranges, 1.0)
        self._reference = reference
        self._steps = (ranges * directions).unsqueeze(1)  # (S, 1, M)

    def __call__(self, values: Tensor) -> Tensor:
        reach = ((values - self._reference) / self._steps).amin(-1)
        num_objectives = values.shape[-1]
        return reach * reach.clamp_min(_MIN_REACH) ** (num_objectives - 1)

    def infeasible_utility(self, utilities: Tensor) -> Tensor:
        """The utility of the reference point."""
        return utilities.new_zeros(())
