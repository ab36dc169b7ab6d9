"""Linear constraints on the inputs, which may involve discrete columns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ..utils.checks import as_tensor, require_finite
from ..utils.memory import tile_entries
from ..utils.random import Randomness

Linear = Sequence[tuple[Any, Any, float]]


def infeasible_constraints() -> ValueError:
    """The error for linear constraints that no point meets."""
    return ValueError(
        "inequality_constraints and equality_constraints are infeasible: no point within bounds was found that meets "
        "them. Each inequality means sum(coefficients * x[indices]) >= rhs."
    )


def _matrix(constraints: Linear, name: str, like: Tensor, column: Callable[[Any, str], int]) -> tuple[Tensor, Tensor]:
    """BoTorch's `(indices, coefficients, rhs)` triples as a matrix and a vector."""
    rows, limits = like.new_zeros(len(constraints), len(like)), like.new_zeros(len(constraints))
    for i, (indices, coefficients, limit) in enumerate(constraints):
        coefficients = as_tensor(coefficients, name, like)
        if coefficients.dim() != 1 or tuple(np.shape(indices)) != tuple(coefficients.shape):
            raise ValueError(f"{name}[{i}] must be (indices, coefficients, rhs) with two vectors of one length.")
        for key, coefficient in zip(indices, coefficients):
            rows[i, column(key, name)] += coefficient
        limits[i] = float(limit)
    require_finite(torch.cat([rows, limits.unsqueeze(-1)], -1), name)
    return rows, limits


class LinearConstraints:
    """`rows @ unit <= limits(x)`, where `unit` holds the continuous columns of `x`, scaled to the unit cube.

    An equality is two such rows. `span` is the width of each continuous column and zero for the others, and `levels`
    lists the values of each discrete one.
    """

    def __init__(
        self,
        inequalities: Linear,
        equalities: Linear,
        bounds: tuple[Tensor, Tensor],
        span: Tensor,
        levels: Mapping[int, Tensor],
        column: Callable[[Any, str], int],
    ) -> None:
        lower, upper = bounds
        above, floors = _matrix(inequalities, "inequality_constraints", span, column)
        plane, offsets = _matrix(equalities, "equality_constraints", span, column)
        matrix, limits = torch.cat([-above, plane, -plane]), torch.cat([-floors, offsets, -offsets])
        lengths = (matrix * (upper - lower)).norm(dim=-1)
        lengths = torch.where(lengths > 0, lengths, 1.0)
        matrix, self.lower, self.count = matrix / lengths.unsqueeze(-1), lower, len(matrix)
        self.rows, self.at_lower = matrix * span, limits / lengths - matrix @ lower
        self.levels = {c: values for c, values in levels.items() if self.count and bool(matrix[:, c].any())}
        self.discrete = torch.zeros_like(matrix)
        self.discrete[:, list(self.levels)] = matrix[:, list(self.levels)]
        self.tolerance = 1e3 * torch.finfo(span.dtype).eps
        if self.count and not self.levels:
            self._find_centre(len(above), len(plane), span)

    def limits(self, x: Tensor) -> Tensor:
        """What the discrete columns of `x` leave to the continuous ones."""
        return self.at_lower - (x - self.lower) @ self.discrete.mT if self.levels else self.at_lower

    def excess(self, unit: Tensor, x: Tensor) -> Tensor:
        """By how much each row is violated, `(..., count)`."""
        return unit @ self.rows.mT - self.limits(x)

    def hold(self, unit: Tensor, x: Tensor) -> Tensor:
        """Whether all rows hold, `(...)`."""
        return (self.excess(unit, x) <= self.tolerance).all(-1)

    def _find_centre(self, inequalities: int, equalities: int, span: Tensor) -> None:
        """The centre of the largest ball inside. A wall that no move within the plane can reach does not count."""
        free = torch.eye(len(span), dtype=span.dtype, device=span.device)[span > 0]
        self.walls = torch.cat([self.rows[:inequalities], free, -free])
        self.reach = torch.cat([self.at_lower[:inequalities], free.sum(-1), 0 * free.sum(-1)])
        self.plane, offsets = (t[inequalities : inequalities + equalities] for t in (self.rows, self.at_lower))
        walls, reach, plane, heights = (t.double().cpu().numpy() for t in (self.walls, self.reach, self.plane, offsets))
        slack = np.linalg.norm(walls - walls @ np.linalg.pinv(plane) @ plane, axis=1)
        result = scipy.optimize.linprog(
            np.r_[np.zeros(len(span)), -1.0], np.c_[walls, slack], reach, np.c_[plane, 0 * heights], heights, (0, 1)
        )
        if not result.success:
            raise infeasible_constraints()
        if result.x[-1] < 1e-9:
            raise ValueError(
                "inequality_constraints leave no room to move. Write what they pin down as equality_constraints or "
                "fixed_features."
            )
        self.centre = as_tensor(result.x[:-1], "centre", span)

    def move_continuous(self, unit: Tensor, x: Tensor) -> Tensor:
        """Points near `unit` at which the rows hold, if the discrete columns of `x` allow that."""
        if self.levels:
            return self._project(unit, x)
        ray = unit - self.centre  # onto the equalities, then towards the centre until all else holds
        ray = ray - ray @ torch.linalg.pinv(self.plane) @ self.plane
        pace, room = ray @ self.walls.mT, self.reach - self.walls @ self.centre
        eps = 8 * torch.finfo(unit.dtype).eps
        share = torch.where(pace > eps, (room - eps).clamp_min(0) / pace, 1.0).amin(-1, keepdim=True).clamp_max(1)
        return (self.centre + share * ray).clamp(0, 1)

    def _project(self, unit: Tensor, x: Tensor) -> Tensor:
        """Each point has a polytope of its own. Step onto its violated rows, in the columns that can still move."""
        for _ in range(2 * unit.shape[-1] + 10 if self.rows.any() else 0):
            excess = self.excess(unit, x) * self.rows.any(-1)
            if not bool((excess > self.tolerance / 100).any()):
                break
            push, active = -excess.clamp_min(0) @ self.rows, excess > -self.tolerance
            movable = ~(((unit <= 0) & (push <= 0)) | ((unit >= 1) & (push >= 0)))
            rows = self.rows * active.unsqueeze(-1) * movable.unsqueeze(-2)
            unit = (unit - (torch.linalg.pinv(rows) @ (excess * active).unsqueeze(-1)).squeeze(-1)).clamp(0, 1)
        return unit

    def move_discrete(self, x: Tensor, rng: Randomness, kept: Tensor | None = None) -> Tensor:
        """Change discrete columns of `(N, d)`, one at a time and greedily, until the continuous ones can do the rest.

        `kept` `(N,)` names for each point a column that must stay as it is.
        """
        if not self.levels:
            return x
        columns = torch.cat([torch.full_like(v, c, dtype=torch.long) for c, v in self.levels.items()])
        values, least = torch.cat(list(self.levels.values())), self.rows.clamp_max(0).sum(-1)
        x, kept = x.clone(), torch.full_like(x[:, 0], -1, dtype=torch.long) if kept is None else kept
        step = max(16 * tile_entries(x.device) // (len(values) * self.count), 1)
        for points, fixed in zip(x.split(step), kept.split(step)):
            ties = self.tolerance * rng.uniform(len(points), len(values)).to(x)
            for _ in range(2 * len(self.levels)):
                excess = least - self.limits(points)
                changes = (values - points[:, columns]).unsqueeze(-1) * self.discrete[:, columns].mT
                after = (excess.unsqueeze(-2) + changes).clamp_min(0).sum(-1) + ties
                lowest, choice = after.masked_fill(columns == fixed.unsqueeze(-1), torch.inf).min(-1)
                helps = (lowest < excess.clamp_min(0).sum(-1) - self.tolerance).nonzero().squeeze(-1)
                if not len(helps):
                    break
                points[helps, columns[choice[helps]]] = values[choice[helps]]
        return x
