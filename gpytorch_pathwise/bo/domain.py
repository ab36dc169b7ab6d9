"""The set to search: a box, with fixed and categorical columns and linear constraints."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..paths import Paths
from ..utils.checks import as_tensor, require, require_finite
from ..utils.random import Randomness
from .linear import Linear, LinearConstraints, infeasible_constraints

Categories = Mapping[int, Any] | Sequence[int]
_MOST_LEVELS = 256  # of one column that are tried at a time


class Domain:
    """The arguments are those of `maximize`.

    Attributes:
        span: The width of each column in which a point can move smoothly, and zero for the others.
        levels: The values of each discrete column.
        train_inputs: The model's own, as far as they can be moved into the domain.
    """

    def __init__(
        self,
        paths: Paths,
        bounds: Any,
        rng: Randomness,
        fixed_features: Mapping[int, float] | None = None,
        categorical: Categories | None = None,
        inequality_constraints: Linear | None = None,
        equality_constraints: Linear | None = None,
    ) -> None:
        bounds = as_tensor(bounds, "bounds", paths.like).detach()
        if bounds.dim() != 2 or len(bounds) != 2 or bounds.shape[1] not in paths.num_inputs:
            raise ValueError(
                f"bounds must have shape (2, {paths.num_inputs[0]}), a row of lower and a row of upper bounds, but has "
                f"shape {tuple(bounds.shape)}."
            )
        require_finite(bounds, "bounds")
        require(bounds[0] <= bounds[1], lambda at: f"bounds are reversed in column {at[0]}. Put the lower ones first.")
        self.num_inputs, (self.lower, self.upper) = bounds.shape[1], bounds.clone()
        train_inputs = paths.data_inputs(self.num_inputs)
        fixed = {self._column(key, "fixed_features"): value for key, value in (fixed_features or {}).items()}
        for column, value in fixed.items():
            self.lower[column] = self.upper[column] = as_tensor(value, "fixed_features", bounds)
        require_finite(self.lower, "fixed_features")
        given = categorical if isinstance(categorical, Mapping) else dict.fromkeys(categorical or ())
        wanted = dict.fromkeys(paths.categorical_columns(self.num_inputs))
        wanted.update((self._column(key, "categorical"), values) for key, values in given.items())
        self.levels = {c: self._levels(c, v, train_inputs[:, c]) for c, v in wanted.items() if c not in fixed}
        self.span = self.upper - self.lower
        self.span[list(self.levels)] = 0
        self.is_finite = bool(self.levels) and not bool(self.span.any())
        triples = (inequality_constraints or (), equality_constraints or ())
        self.linear = LinearConstraints(*triples, (self.lower, self.upper), self.span, self.levels, self._column)
        for column, levels in self.levels.items():
            train_inputs = train_inputs[torch.isin(train_inputs[:, column], levels)]
        self.train_inputs = self.feasible(train_inputs, rng)

    def _column(self, key: Any, name: str) -> int:
        if not -self.num_inputs <= int(key) < self.num_inputs:
            raise ValueError(f"{name} names column {int(key)}, but the inputs have {self.num_inputs} columns.")
        return int(key) % self.num_inputs

    def _levels(self, column: int, values: Any, seen: Tensor) -> Tensor:
        """The given values; else the whole numbers within bounds, or the data's values if those are not whole."""
        lower, upper = self.lower[column], self.upper[column]
        if values is not None:
            levels = as_tensor(values, "categorical", seen).flatten()
        elif bool((seen == seen.round()).all()):
            levels = lower.ceil() + torch.arange(max(int(upper.floor() - lower.ceil()) + 1, 0), device=seen.device)
        else:
            levels = seen.unique()
        levels = levels[(levels >= lower) & (levels <= upper)]
        if not len(levels):
            raise ValueError(f"categorical has no value for column {column} that lies within bounds.")
        return levels

    def to_unit(self, x: Tensor) -> Tensor:
        """The coordinates of the smooth columns in the unit cube, and zero for the others."""
        return torch.where(self.span > 0, (x - self.lower) / torch.where(self.span > 0, self.span, 1.0), 0.0)

    def from_unit(self, unit: Tensor, x: Tensor) -> Tensor:
        """The inverse of `to_unit`, with the other columns from `x`."""
        return torch.where(self.span > 0, torch.lerp(self.lower, self.upper, unit), x)

    def _repair(self, x: Tensor, rng: Randomness, kept: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """Move points `(N, d)` into the domain. With discrete columns that may fail, so say where it has worked."""
        x = x.clamp(self.lower, self.upper)
        if not self.linear.count:
            return x, None
        x = self.linear.move_discrete(x, rng, kept)
        x = self.from_unit(self.linear.move_continuous(self.to_unit(x), x), x)
        return x, self.linear.hold(self.to_unit(x), x) if self.linear.levels else None

    def feasible(self, x: Tensor, rng: Randomness) -> Tensor:
        """Those of the points `(N, d)` that can be moved into the domain, after that move."""
        x, worked = self._repair(x, rng)
        return x if worked is None else x[worked]

    def repair_or(self, x: Tensor, fallback: Tensor, rng: Randomness, kept: Tensor | None = None) -> Tensor:
        """The points `(..., d)`, moved into the domain, with `fallback` where that fails."""
        moved, worked = self._repair(x.flatten(0, -2), rng, None if kept is None else kept.flatten())
        return (
            moved.view_as(x)
            if worked is None
            else torch.where(worked.view(*x.shape[:-1], 1), moved.view_as(x), fallback)
        )

    def spread(self, count: int, rng: Randomness) -> Tensor:
        """Sobol points. Maxima are often on the boundary, so a share of each coordinate is put there."""
        with torch.device("cpu"):
            unit = SobolEngine(self.num_inputs, scramble=True, seed=rng.seed() % 2**31).draw(count, dtype=torch.float64)
        unit = unit.to(self.span)
        x = torch.lerp(self.lower, self.upper, (1.1 * unit - 0.05).clamp(0, 1))
        for column, levels in self.levels.items():
            x[:, column] = levels[(unit[:, column] * len(levels)).long().clamp_max(len(levels) - 1)]
        if not len(x := self.feasible(x, rng)):
            raise infeasible_constraints()
        return x

    def around(self, x: Tensor, count: int, rng: Randomness) -> Tensor:
        """Random neighbours of the points `x`, from very near to a third of the box away."""
        x = x[torch.arange(count, device=x.device) % len(x)]
        sizes = 0.3 * 30 ** -rng.uniform(count, 1)
        moved = rng.uniform(*x.shape) < 20 / self.num_inputs  # in many dimensions, a few at a time
        return self.feasible(x + (sizes * moved * rng.normal(*x.shape)).to(x) * self.span, rng)

    def neighbours(self, x: Tensor, rng: Randomness) -> Tensor:
        """From `(..., d)` to `(..., K, d)`: one discrete column changes, and others follow if constraints need it."""
        columns, values = [], []
        for column, levels in self.levels.items():
            values.append(
                levels if len(levels) <= _MOST_LEVELS else levels[rng.uniform(len(levels)).argsort()[:_MOST_LEVELS]]
            )
            columns.append(torch.full_like(values[-1], column, dtype=torch.long))
        changed, x = torch.cat(columns), x.unsqueeze(-2)
        is_changed = changed.unsqueeze(-1) == torch.arange(self.num_inputs, device=x.device)
        options = torch.where(is_changed, torch.cat(values).unsqueeze(-1), x)
        return self.repair_or(options, x, rng, changed.expand(options.shape[:-1])) if self.linear.levels else options
