"""Linear constraints on the inputs, which may involve discrete columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ..utils.checks import as_tensor, require_finite
from ..utils.memory import tile_entries
from ..utils.random import Randomness
from .arguments import as_column
from .levels import Levels, flatten_changes
from .selection import total_violation

#: Linear constraints in BoTorch's form, `(indices, coefficients, rhs)`.
LinearTriples = Sequence[tuple[Any, Any, float]]

_TOLERANCE_IN_EPS = 1e3  # a row holds if it is violated by no more than this many machine epsilons
_MARGIN_IN_EPS = 8  # keeps round-off from carrying a point through a face of the polytope
_PROJECTION_TIGHTNESS = 100  # a projection aims this many times below the tolerance
_EXTRA_PROJECTION_STEPS = 10  # beyond one for each bound of the cube
_CHANGES_PER_COLUMN = 2  # the average number of greedy changes that a discrete column may need
_MIN_RADIUS = 1e-9  # a polytope that holds no larger ball counts as flat
_TILES_PER_CHUNK = 16  # of trial changes to discrete columns


def infeasible_constraints_error() -> ValueError:
    """The error for linear constraints that no point meets."""
    return ValueError(
        "inequality_constraints and equality_constraints are infeasible: no point within bounds was found that meets "
        "them. Each inequality means sum(coefficients * x[indices]) >= rhs."
    )


def as_triples(given: Any, name: str) -> LinearTriples:
    """The argument `name` as a list of triples. The likely mistake is one triple without a list around it."""
    triples = list(given or ())
    if not all(_is_triple(triple) for triple in triples):
        raise ValueError(
            f"{name} must be a list of triples (indices, coefficients, rhs), such as [([0, 1], [1.0, 1.0], 0.5)]."
        )
    return triples


def _is_triple(entry: Any) -> bool:
    return hasattr(entry, "__len__") and len(entry) == 3 and np.shape(entry[0]) != ()


def constrained_columns(triples: LinearTriples) -> list[Any]:
    """The indices that appear in `triples`, as they were given."""
    return [key for indices, _, _ in triples if len(np.shape(indices)) == 1 for key in indices]


def _as_matrix(triples: LinearTriples, name: str, like: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients `(C, d)` and right-hand sides `(C,)` of `triples`. `like` has the shape `(d,)`."""
    num_inputs = len(like)
    matrix = like.new_zeros(len(triples), num_inputs)
    rhs = like.new_zeros(len(triples))
    for row, (indices, coefficients, limit) in enumerate(triples):
        coefficients = as_tensor(coefficients, name, like)
        if coefficients.dim() != 1 or tuple(np.shape(indices)) != tuple(coefficients.shape):
            raise ValueError(f"{name}[{row}] must be (indices, coefficients, rhs) with two vectors of one length.")
        for key, coefficient in zip(indices, coefficients):
            matrix[row, as_column(key, name, num_inputs)] += coefficient
        rhs[row] = float(limit)
    require_finite(torch.cat([matrix, rhs.unsqueeze(-1)], -1), name)
    return matrix, rhs


class LinearConstraints:
    """The constraints `continuous_matrix @ unit <= rhs(x)`. An equality takes two rows.

    Here `unit` holds the continuous columns of a point `x`, scaled to the unit cube, and the right-hand side depends on
    the discrete columns of `x`.

    Args:
        inequalities: Each means `sum(coefficients * x[indices]) >= rhs`.
        equalities: The same, with equality.
        lower: The lower bounds, `(d,)`.
        upper: The upper bounds, `(d,)`.
        span: The width of each continuous column, and zero for the other columns.
        levels: The values of each discrete column.

    Attributes:
        num_rows: `C`, the number of rows.
        continuous_matrix: `(C, d)`, the coefficients of `unit`.
        levels: The values of those discrete columns that appear in a constraint.
    """

    def __init__(
        self,
        inequalities: LinearTriples,
        equalities: LinearTriples,
        *,
        lower: Tensor,
        upper: Tensor,
        span: Tensor,
        levels: Mapping[int, Levels],
    ) -> None:
        inequality_matrix, inequality_rhs = _as_matrix(inequalities, "inequality_constraints", span)
        equality_matrix, equality_rhs = _as_matrix(equalities, "equality_constraints", span)
        matrix = torch.cat([-inequality_matrix, equality_matrix, -equality_matrix])
        rhs = torch.cat([-inequality_rhs, equality_rhs, -equality_rhs])

        # Rows of unit length in the unit cube make all violations comparable.
        norms = (matrix * (upper - lower)).norm(dim=-1)
        norms = torch.where(norms > 0, norms, 1.0)
        matrix = matrix / norms.unsqueeze(-1)

        self.num_rows = len(matrix)
        self.continuous_matrix = matrix * span
        self.levels: dict[int, Levels] = {}
        for column, values in levels.items():
            if self.num_rows > 0 and bool(matrix[:, column].any()):
                self.levels[column] = values

        discrete_columns = list(self.levels)
        self._discrete_matrix = torch.zeros_like(matrix)
        self._discrete_matrix[:, discrete_columns] = matrix[:, discrete_columns]
        self._lower = lower
        self._rhs_at_lower = rhs / norms - matrix @ lower
        self._tolerance = _TOLERANCE_IN_EPS * torch.finfo(span.dtype).eps

        # If no discrete column takes part, all points share one polytope.
        self._polytope: _Polytope | None = None
        if self.num_rows > 0 and not self.levels:
            self._polytope = _Polytope(
                self.continuous_matrix,
                self._rhs_at_lower,
                num_inequalities=len(inequality_matrix),
                num_equalities=len(equality_matrix),
                span=span,
            )

    def rhs(self, x: Tensor) -> Tensor:
        """The right-hand sides that the discrete columns of `x` leave to the continuous columns."""
        if not self.levels:
            return self._rhs_at_lower
        return self._rhs_at_lower - (x - self._lower) @ self._discrete_matrix.mT

    def excess(self, unit: Tensor, x: Tensor) -> Tensor:
        """By how much each row is violated, `(..., C)`. It is negative where the row has slack."""
        return unit @ self.continuous_matrix.mT - self.rhs(x)

    def are_met(self, unit: Tensor, x: Tensor) -> Tensor:
        """Whether all rows hold, `(...)`."""
        return (self.excess(unit, x) <= self._tolerance).all(-1)

    def repair_continuous(self, unit: Tensor, x: Tensor) -> Tensor:
        """Points near `unit` at which the rows hold, if the discrete columns of `x` allow that."""
        if self._polytope is not None:
            return self._polytope.pull_inside(unit)
        return self._project(unit, x)

    def _project(self, unit: Tensor, x: Tensor) -> Tensor:
        """Each point has a polytope of its own. Step onto its violated rows, in the columns that can still move."""
        matrix = self.continuous_matrix
        if not matrix.any():
            return unit
        has_continuous_columns = matrix.any(-1)
        for _ in range(2 * unit.shape[-1] + _EXTRA_PROJECTION_STEPS):
            excess = self.excess(unit, x) * has_continuous_columns
            if not bool((excess > self._tolerance / _PROJECTION_TIGHTNESS).any()):
                break
            is_active = excess > -self._tolerance
            descent = -excess.clamp_min(0) @ matrix
            held_at_lower = (unit <= 0) & (descent <= 0)
            held_at_upper = (unit >= 1) & (descent >= 0)
            is_free = ~(held_at_lower | held_at_upper)

            active_matrix = matrix * is_active.unsqueeze(-1) * is_free.unsqueeze(-2)  # (N, C, d)
            active_excess = (excess * is_active).unsqueeze(-1)  # (N, C, 1)
            correction = torch.linalg.pinv(active_matrix) @ active_excess
            unit = (unit - correction.squeeze(-1)).clamp(0, 1)
        return unit

    def repair_discrete(self, x: Tensor, rng: Randomness, locked_columns: Tensor | None = None) -> Tensor:
        """Change discrete columns of `x`, `(N, d)`, until the continuous columns can meet the constraints.

        `locked_columns`, `(N,)`, names for each point a column that must stay as it is.
        """
        if not self.levels:
            return x
        if locked_columns is None:
            locked_columns = torch.full_like(x[:, 0], -1, dtype=torch.long)  # no column has this index

        columns, _ = self._changes_to_try(x[:0], x.new_zeros(0, self.num_rows))
        entries_per_point = len(columns) * self.num_rows
        chunk_size = max(_TILES_PER_CHUNK * tile_entries(x.device) // entries_per_point, 1)
        repaired = x.clone()
        for points, locked in zip(repaired.split(chunk_size), locked_columns.split(chunk_size)):
            self._change_greedily(points, locked, rng)
        return repaired

    def _change_greedily(self, x: Tensor, locked_columns: Tensor, rng: Randomness) -> None:
        """In place, make the one change to each point that lowers its violation most, for as long as one helps."""
        least_lhs = self.continuous_matrix.clamp_max(0).sum(-1)  # the minimum of each row over the unit cube
        columns, values = self._changes_to_try(x, least_lhs - self.rhs(x))
        coefficients = self._discrete_matrix[:, columns].mT  # (changes, C)
        is_locked = columns == locked_columns.unsqueeze(-1)  # (N, changes)
        tie_breakers = self._tolerance * rng.uniform(*values.shape).to(x)
        has_wide_column = any(levels.is_wide for levels in self.levels.values())

        for _ in range(_CHANGES_PER_COLUMN * len(self.levels)):
            excess = least_lhs - self.rhs(x)  # (N, C)
            if has_wide_column:
                _, values = self._changes_to_try(x, excess)
            effects = (values - x[:, columns]).unsqueeze(-1) * coefficients  # (N, changes, C)
            violations = total_violation(excess.unsqueeze(-2) + effects) + tie_breakers
            least_violation, best_change = violations.masked_fill(is_locked, torch.inf).min(-1)

            helps = least_violation < total_violation(excess) - self._tolerance
            improved = helps.nonzero().squeeze(-1)
            if len(improved) == 0:
                break
            changes = best_change[improved]
            x[improved, columns[changes]] = values[improved, changes]

    def _changes_to_try(self, x: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
        """Columns `(changes,)` and values `(N, changes)`. Of very many values, those near where a row just holds."""
        values = {}
        for column, levels in self.levels.items():
            if not levels.is_wide:
                values[column] = levels.every_value(x.device).expand(len(x), -1)
                continue
            coefficients = self._discrete_matrix[:, column]
            moves = torch.where(coefficients != 0, -excess / coefficients, 0.0)
            positions = levels.position_of(x[:, column, None] + moves)
            values[column] = levels.at(torch.cat([positions - 1, positions, positions + 1], -1))
        return flatten_changes(values)


class _Polytope:
    """The points of the unit cube for which `matrix @ unit <= rhs`.

    The rows are the inequalities, then the equalities, and then the equalities negated. Columns in which `span` is zero
    cannot move.
    """

    def __init__(
        self, matrix: Tensor, rhs: Tensor, *, num_inequalities: int, num_equalities: int, span: Tensor
    ) -> None:
        identity = torch.eye(len(span), dtype=span.dtype, device=span.device)
        axes = identity[span > 0]
        ones = axes.new_ones(len(axes))
        zeros = axes.new_zeros(len(axes))
        inequalities = slice(num_inequalities)
        equalities = slice(num_inequalities, num_inequalities + num_equalities)

        # The faces are those of the inequalities and those of the cube.
        self._face_normals = torch.cat([matrix[inequalities], axes, -axes])
        self._face_offsets = torch.cat([rhs[inequalities], ones, zeros])
        self._equality_matrix = matrix[equalities]
        self._equality_rhs = rhs[equalities]
        self._centre = as_tensor(self._chebyshev_centre(), "centre", span)

    def _chebyshev_centre(self) -> np.ndarray:
        """The centre of the largest ball inside, within the plane of the equalities."""
        normals = _as_array(self._face_normals)
        equality_matrix = _as_array(self._equality_matrix)
        # Only a normal's component within the plane limits the ball: no move can reach a face parallel to the plane.
        across_plane = normals @ np.linalg.pinv(equality_matrix) @ equality_matrix
        norms_in_plane = np.linalg.norm(normals - across_plane, axis=1)

        # The variables are the centre and then the radius, which is maximised.
        costs = np.append(np.zeros(normals.shape[1]), -1.0)
        result = scipy.optimize.linprog(
            costs,
            A_ub=np.column_stack([normals, norms_in_plane]),
            b_ub=_as_array(self._face_offsets),
            A_eq=np.column_stack([equality_matrix, np.zeros(len(equality_matrix))]),
            b_eq=_as_array(self._equality_rhs),
            bounds=(0, 1),
        )
        if not result.success:
            raise infeasible_constraints_error()
        radius = result.x[-1]
        if radius < _MIN_RADIUS:
            raise ValueError(
                "inequality_constraints leave no room to move. Write what they pin down as equality_constraints or "
                "fixed_features."
            )
        return result.x[:-1]

    def pull_inside(self, unit: Tensor) -> Tensor:
        """Project the points `(N, d)` onto the equalities, and move them towards the centre until they are inside."""
        ray = unit - self._centre
        ray = ray - ray @ torch.linalg.pinv(self._equality_matrix) @ self._equality_matrix

        margin = _MARGIN_IN_EPS * torch.finfo(unit.dtype).eps
        slack_at_centre = self._face_offsets - self._face_normals @ self._centre
        usable_slack = (slack_at_centre - margin).clamp_min(0)
        approach = ray @ self._face_normals.mT  # (N, faces): the slack that the whole ray uses up
        fractions = torch.where(approach > margin, usable_slack / approach, 1.0)
        fraction = fractions.amin(-1, keepdim=True).clamp_max(1)
        return (self._centre + fraction * ray).clamp(0, 1)


def _as_array(tensor: Tensor) -> np.ndarray:
    return tensor.double().cpu().numpy()
