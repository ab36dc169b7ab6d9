"""The set to search: a box, with fixed and categorical columns and linear constraints."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..paths import Paths
from ..utils.checks import as_tensor, require, require_finite
from ..utils.random import Randomness

Linear = Sequence[tuple[Any, Any, float]]
Categories = Mapping[int, Any] | Sequence[int]


class Domain:
    """The arguments are those of `maximize`.

    Attributes:
        span: The width of each column in which a point can move smoothly, and zero for the others.
        rows, limits: The inequalities `rows @ x <= limits`, scaled to the box. An equality is two of them.
    """

    def __init__(
        self,
        paths: Paths,
        bounds: Any,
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
        self.width, (self.lower, self.upper) = bounds.shape[1], bounds.clone()
        train_inputs = paths._train_inputs(self.width)
        fixed = {self._column(key, "fixed_features"): value for key, value in (fixed_features or {}).items()}
        for column, value in fixed.items():
            self.lower[column] = self.upper[column] = as_tensor(value, "fixed_features", bounds)
        require_finite(self.lower, "fixed_features")
        given = categorical if isinstance(categorical, Mapping) else dict.fromkeys(categorical or ())
        wanted = dict.fromkeys(paths._label_columns(self.width))
        wanted.update((self._column(key, "categorical"), values) for key, values in given.items())
        self.levels = {c: self._levels(c, v, train_inputs[:, c]) for c, v in wanted.items() if c not in fixed}
        self.span = self.upper - self.lower
        self.span[list(self.levels)] = 0
        self._read_linear(inequality_constraints or (), equality_constraints or ())
        for column, levels in self.levels.items():
            train_inputs = train_inputs[torch.isin(train_inputs[:, column], levels)]
        self.train_inputs = self.repair(train_inputs)

    def _column(self, key: Any, name: str) -> int:
        if not -self.width <= int(key) < self.width:
            raise ValueError(f"{name} names column {int(key)}, but the inputs have {self.width} columns.")
        return int(key) % self.width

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

    def _matrix(self, constraints: Linear, name: str) -> tuple[Tensor, Tensor]:
        """BoTorch's `(indices, coefficients, rhs)` triples, on the unit cube's coordinates."""
        rows, limits = (self.span.new_zeros(len(constraints), self.width), self.span.new_zeros(len(constraints)))
        for i, (indices, coefficients, limit) in enumerate(constraints):
            coefficients = as_tensor(coefficients, name, self.span)
            if coefficients.dim() != 1 or tuple(np.shape(indices)) != tuple(coefficients.shape):
                raise ValueError(f"{name}[{i}] must be (indices, coefficients, rhs) with two vectors of one length.")
            for key, coefficient in zip(indices, coefficients):
                if (column := self._column(key, name)) in self.levels:
                    raise ValueError(
                        f"{name}[{i}] involves the categorical column {column}. Fix it with fixed_features."
                    )
                rows[i, column] += coefficient
            limits[i] = float(limit)
        require_finite(torch.cat([rows, limits.unsqueeze(-1)], -1), name)
        rows, limits = rows * self.span, limits - rows @ self.lower
        lengths = torch.where(rows.any(-1), rows.norm(dim=-1), 1.0)
        return rows / lengths.unsqueeze(-1), limits / lengths

    def _read_linear(self, inequalities: Linear, equalities: Linear) -> None:
        above, floors = self._matrix(inequalities, "inequality_constraints")
        self.plane, self.offsets = self._matrix(equalities, "equality_constraints")
        self.walls, self.reach = -above, -floors
        self.rows, self.limits = (
            torch.cat([-above, self.plane, -self.plane]),
            torch.cat([-floors, self.offsets, -self.offsets]),
        )
        if not len(self.rows):
            return
        free = torch.eye(self.width, dtype=above.dtype, device=above.device)[self.span > 0]
        self.walls = torch.cat([self.walls, free, -free])
        self.reach = torch.cat([self.reach, free.sum(-1), 0 * free.sum(-1)])
        walls, reach, plane, offsets = (
            t.double().cpu().numpy() for t in (self.walls, self.reach, self.plane, self.offsets)
        )
        # The centre of the largest ball inside; a wall that no move within the plane can reach does not count.
        slack = np.linalg.norm(walls - walls @ np.linalg.pinv(plane) @ plane, axis=1)
        result = scipy.optimize.linprog(
            np.r_[np.zeros(self.width), -1.0], np.c_[walls, slack], reach, np.c_[plane, 0 * offsets], offsets, (0, 1)
        )
        if not result.success:
            raise ValueError(
                "inequality_constraints and equality_constraints are infeasible: no point within bounds meets them. "
                "Each inequality means sum(coefficients * x[indices]) >= rhs."
            )
        if result.x[-1] < 1e-9:
            raise ValueError(
                "inequality_constraints leave no room to move. Write what they pin down as equality_constraints or "
                "fixed_features."
            )
        self.centre = as_tensor(result.x[:-1], "centre", self.span)

    def to_unit(self, x: Tensor) -> Tensor:
        """The coordinates of the smooth columns in the unit cube, and zero for the others."""
        return torch.where(self.span > 0, (x - self.lower) / torch.where(self.span > 0, self.span, 1.0), 0.0)

    def from_unit(self, unit: Tensor, x: Tensor) -> Tensor:
        """The inverse of `to_unit`, with the other columns from `x`."""
        return torch.where(self.span > 0, torch.lerp(self.lower, self.upper, unit), x)

    def repair(self, x: Tensor) -> Tensor:
        """Move points into the domain: onto the equalities, then towards the centre until all else holds."""
        x = x.clamp(self.lower, self.upper)
        if not len(self.rows):
            return x
        ray = self.to_unit(x) - self.centre
        ray = ray - ray @ torch.linalg.pinv(self.plane) @ self.plane
        pace, room = ray @ self.walls.mT, self.reach - self.walls @ self.centre
        eps = 8 * torch.finfo(x.dtype).eps
        share = torch.where(pace > eps, (room - eps).clamp_min(0) / pace, 1.0).amin(-1, keepdim=True).clamp_max(1)
        return self.from_unit((self.centre + share * ray).clamp(0, 1), x)

    def spread(self, count: int, rng: Randomness) -> Tensor:
        """Sobol points. Maxima are often on the boundary, so a share of each coordinate is put there."""
        with torch.device("cpu"):
            unit = SobolEngine(self.width, scramble=True, seed=rng.seed() % 2**31).draw(count, dtype=torch.float64)
        unit = unit.to(self.span)
        x = torch.lerp(self.lower, self.upper, (1.1 * unit - 0.05).clamp(0, 1))
        for column, levels in self.levels.items():
            x[:, column] = levels[(unit[:, column] * len(levels)).long().clamp_max(len(levels) - 1)]
        return self.repair(x)

    def around(self, x: Tensor, count: int, rng: Randomness) -> Tensor:
        """Random neighbours of the points `x`, from very near to a third of the box away."""
        x = x[torch.arange(count, device=x.device) % len(x)]
        sizes = 0.3 * 30 ** -rng.uniform(count, 1)
        moved = rng.uniform(*x.shape) < 20 / self.width  # in many dimensions, a few at a time
        return self.repair(x + (sizes * moved * rng.normal(*x.shape)).to(x) * self.span)

    def relabelled(self, x: Tensor, rng: Randomness) -> Tensor:
        """For `(draws, K, d)`, the points that differ from one of them in one categorical column."""
        variants = []
        for column, levels in self.levels.items():
            for level in levels[rng.uniform(len(levels)).argsort()[:32]]:
                variants.append(x.clone())
                variants[-1][..., column] = level
        return torch.cat(variants, 1)
