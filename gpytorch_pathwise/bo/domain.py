"""The set to search: a box, with fixed and categorical columns and linear constraints."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..paths import Paths
from ..paths.casts import warn_if_inputs_move
from ..utils.checks import as_tensor, require, require_finite
from ..utils.random import Randomness
from .arguments import as_column
from .linear import LinearConstraints, LinearTriples, flatten_levels, infeasible_constraints_error

#: The values that some columns may take, by index; or the indices alone.
Categories = Mapping[int, Any] | Sequence[int]

_MAX_LEVELS_TRIED = 256  # of one discrete column at a time
_NUM_SOBOL_SEEDS = 2**31
_BOUNDARY_MARGIN = 0.05  # Sobol points overshoot each bound by this share of the width, and are clamped
_MAX_PERTURBATION = 0.3  # the largest standard deviation of a nearby point, as a share of the width
_PERTURBATION_RATIO = 30  # of the largest standard deviation to the smallest
_PERTURBED_COLUMNS = 20  # in many dimensions a nearby point differs in about this many columns


class DomainOptions(NamedTuple):
    """The arguments of `maximize` that restrict a box."""

    fixed_features: Mapping[int, float] | None = None
    categorical: Categories | None = None
    inequality_constraints: LinearTriples | None = None
    equality_constraints: LinearTriples | None = None
    nonlinear_inequality_constraints: Sequence[Any] | None = None
    X_avoid: Any = None


class Domain:
    """The points that a search may return.

    Args:
        paths: Give the dtype, the device, the training inputs and the columns that the kernel treats as categories.
        bounds: `(2, d)`, the lower and the upper bounds.
        options: What restricts that box.
        rng: Breaks ties while the training inputs are moved into the domain.

    Attributes:
        num_inputs: `d`, the number of columns.
        lower: The lower bounds, `(d,)`. In a fixed column both bounds are its value.
        upper: The upper bounds, `(d,)`.
        span: The width of each continuous column, and zero for fixed and discrete columns.
        levels: The values of each discrete column.
        is_finite: Whether there are discrete columns and no continuous ones.
        linear: The linear constraints.
        train_inputs: Those of the model's training inputs that can be moved into the domain, after that move.
    """

    def __init__(self, paths: Paths, bounds: Any, options: DomainOptions, rng: Randomness) -> None:
        bounds = _as_bounds(bounds, paths)
        self.num_inputs = bounds.shape[1]
        self.lower = bounds[0].clone()
        self.upper = bounds[1].clone()
        train_inputs = paths.data_inputs(self.num_inputs)
        fixed_columns = self._fix_columns(options.fixed_features or {})

        self.levels: dict[int, Tensor] = {}
        for column, values in self._discrete_columns(paths, options.categorical).items():
            if column not in fixed_columns:
                self.levels[column] = self._column_levels(column, values, train_inputs[:, column])

        self.span = self.upper - self.lower
        self.span[list(self.levels)] = 0
        self.is_finite = bool(self.levels) and not bool(self.span.any())
        self.linear = LinearConstraints(
            options.inequality_constraints or (),
            options.equality_constraints or (),
            lower=self.lower,
            upper=self.upper,
            span=self.span,
            levels=self.levels,
        )

        for column, levels in self.levels.items():
            is_allowed = torch.isin(train_inputs[:, column], levels)
            train_inputs = train_inputs[is_allowed]
        self.train_inputs = self.repair_or_drop(train_inputs, rng)

    def _fix_columns(self, fixed_features: Mapping[int, float]) -> set[int]:
        """Set both bounds of each fixed column to its value. Returns the indices of those columns."""
        values = {as_column(key, "fixed_features", self.num_inputs): value for key, value in fixed_features.items()}
        for column, value in values.items():
            self.lower[column] = as_tensor(value, "fixed_features", self.lower)
            self.upper[column] = self.lower[column]
        require_finite(self.lower, "fixed_features")
        return set(values)

    def _discrete_columns(self, paths: Paths, categorical: Categories | None) -> dict[int, Any]:
        """The discrete columns of the kernel and of the user, each with the values that the user gave, or None."""
        if not isinstance(categorical, Mapping):
            categorical = dict.fromkeys(categorical or ())
        columns: dict[int, Any] = dict.fromkeys(paths.categorical_columns(self.num_inputs))
        for key, values in categorical.items():
            columns[as_column(key, "categorical", self.num_inputs)] = values
        return columns

    def _column_levels(self, column: int, values: Any, train_values: Tensor) -> Tensor:
        """The given `values`; else the whole numbers within bounds, or the data's values if those are not whole."""
        lower = self.lower[column]
        upper = self.upper[column]
        if values is not None:
            levels = as_tensor(values, "categorical", train_values).flatten()
        elif bool((train_values == train_values.round()).all()):
            count = max(int(upper.floor() - lower.ceil()) + 1, 0)
            levels = lower.ceil() + torch.arange(count, device=train_values.device)
        else:
            levels = train_values.unique()

        levels = levels[(levels >= lower) & (levels <= upper)]
        if len(levels) == 0:
            raise ValueError(f"categorical has no value for column {column} that lies within bounds.")
        return levels

    # Coordinates

    def to_unit(self, x: Tensor) -> Tensor:
        """The coordinates of the continuous columns in the unit cube, and zero for the other columns."""
        is_continuous = self.span > 0
        divisor = torch.where(is_continuous, self.span, 1.0)
        return torch.where(is_continuous, (x - self.lower) / divisor, 0.0)

    def from_unit(self, unit: Tensor, x: Tensor) -> Tensor:
        """The inverse of `to_unit`. The columns that are not continuous come from `x`."""
        continuous = torch.lerp(self.lower, self.upper, unit)
        return torch.where(self.span > 0, continuous, x)

    # Moving points into the domain

    def repair_or_drop(self, x: Tensor, rng: Randomness) -> Tensor:
        """Move the points `(N, d)` into the domain, and drop those for which that fails."""
        repaired = self._repair(x, rng)
        if not self.linear.levels:
            return repaired
        return repaired[self._meets_linear_constraints(repaired)]

    def repair_or_replace(
        self, x: Tensor, fallback: Tensor, rng: Randomness, locked_columns: Tensor | None = None
    ) -> Tensor:
        """Move the points `(..., d)` into the domain, and take `fallback` where that fails.

        `locked_columns`, `(...)`, names for each point a discrete column that must stay as it is.
        """
        if locked_columns is not None:
            locked_columns = locked_columns.flatten()
        repaired = self._repair(x.flatten(0, -2), rng, locked_columns)
        if not self.linear.levels:
            return repaired.view_as(x)
        succeeded = self._meets_linear_constraints(repaired).view(*x.shape[:-1], 1)
        return torch.where(succeeded, repaired.view_as(x), fallback)

    def _repair(self, x: Tensor, rng: Randomness, locked_columns: Tensor | None = None) -> Tensor:
        """Move the points `(N, d)` into the domain. That can fail only if a constraint involves a discrete column."""
        x = x.clamp(self.lower, self.upper)
        if self.linear.num_rows == 0:
            return x
        x = self.linear.repair_discrete(x, rng, locked_columns)
        unit = self.linear.repair_continuous(self.to_unit(x), x)
        return self.from_unit(unit, x)

    def _meets_linear_constraints(self, x: Tensor) -> Tensor:
        return self.linear.are_met(self.to_unit(x), x)

    # Generating points

    def sobol_points(self, count: int, rng: Randomness) -> Tensor:
        """At most `count` points across the domain. Maxima are often on the boundary, so some coordinates lie on it."""
        with torch.device("cpu"):
            engine = SobolEngine(self.num_inputs, scramble=True, seed=rng.seed() % _NUM_SOBOL_SEEDS)
            unit = engine.draw(count, dtype=torch.float64)
        unit = unit.to(self.span)

        stretch = 1 + 2 * _BOUNDARY_MARGIN
        stretched = (stretch * unit - _BOUNDARY_MARGIN).clamp(0, 1)
        x = torch.lerp(self.lower, self.upper, stretched)
        for column, levels in self.levels.items():
            index = (unit[:, column] * len(levels)).long()
            x[:, column] = levels[index.clamp_max(len(levels) - 1)]

        x = self.repair_or_drop(x, rng)
        if len(x) == 0:
            raise infeasible_constraints_error()
        return x

    def points_near(self, centres: Tensor, count: int, rng: Randomness) -> Tensor:
        """At most `count` random points around `centres`, `(N, d)`, from very near to a third of the box away."""
        x = centres[torch.arange(count, device=centres.device) % len(centres)]
        deviations = _MAX_PERTURBATION * _PERTURBATION_RATIO ** -rng.uniform(count, 1)  # log-uniform
        is_perturbed = rng.uniform(*x.shape) < _PERTURBED_COLUMNS / self.num_inputs
        unit_offsets = deviations * is_perturbed * rng.normal(*x.shape)
        return self.repair_or_drop(x + unit_offsets.to(x) * self.span, rng)

    def discrete_neighbours(self, x: Tensor, rng: Randomness) -> Tensor:
        """The points that differ from `x`, `(..., d)`, in one discrete column, `(..., neighbours, d)`.

        Other columns change too where the linear constraints need that.
        """
        tried_levels = {column: _subsample(levels, rng) for column, levels in self.levels.items()}
        columns, values = flatten_levels(tried_levels)  # (neighbours,) each
        all_columns = torch.arange(self.num_inputs, device=x.device)
        is_changed = columns.unsqueeze(-1) == all_columns  # (neighbours, d)

        origins = x.unsqueeze(-2)
        neighbours = torch.where(is_changed, values.unsqueeze(-1), origins)
        if not self.linear.levels:
            return neighbours
        locked_columns = columns.expand(neighbours.shape[:-1])
        return self.repair_or_replace(neighbours, origins, rng, locked_columns)


def _as_bounds(given: Any, paths: Paths) -> Tensor:
    bounds = as_tensor(given, "bounds", paths.like).detach()
    if bounds.dim() != 2 or len(bounds) != 2 or bounds.shape[1] not in paths.num_inputs:
        raise ValueError(
            f"bounds must have shape (2, {paths.num_inputs[0]}), a row of lower and a row of upper bounds, but has "
            f"shape {tuple(bounds.shape)}."
        )
    require_finite(bounds, "bounds")
    is_ordered = bounds[0] <= bounds[1]
    require(is_ordered, lambda index: f"bounds are reversed in column {index[0]}. Put the lower ones first.")
    warn_if_inputs_move(paths, given, (), "bounds")
    return bounds


def _subsample(levels: Tensor, rng: Randomness) -> Tensor:
    """All of `levels`, or a random subset if there are too many to try."""
    if len(levels) <= _MAX_LEVELS_TRIED:
        return levels
    permutation = rng.uniform(len(levels)).argsort()
    return levels[permutation[:_MAX_LEVELS_TRIED]]
