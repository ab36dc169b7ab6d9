"""Move points of a box to where the linear and the nonlinear constraints on the inputs hold."""

import torch
from torch import Tensor

from ..utils.linalg import eye
from ..utils.random import Randomness
from .box import MixedBox
from .levels import alternatives_by_column, with_each_change
from .linear import LinearConstraints, LinearTriples, infeasible_constraints_error
from .nonlinear import NonlinearConstraints, NonlinearEntries, meet_all
from .random_points import random_order

_MAX_NEWTON_STEPS = 40
_MAX_STEP = 0.5  # as a share of the width
_MARGIN_EXPONENT = 2 / 3  # a Newton step aims this power of the machine epsilon inside, in the unit cube
_ROUND_OFF_IN_EPS = 4

_CHANGES_TRIED = 32  # of discrete columns, for each point in each round
_ROUNDS_PER_COLUMN = 2
_EXTRA_ROUNDS = 8

# Where points only serve as candidates, no more than this many are repaired, by whether the functions are vectorised.
_MAX_PROJECTED = {True: 8192, False: 256}
_MAX_CHANGED = {True: 1024, False: 32}


class InputConstraints:
    """All constraints on the inputs within `box`. The other arguments are those of `maximize`.

    Attributes:
        linear: The linear constraints.
        nonlinear: The nonlinear constraints, if there are any.
        repair_can_fail: Whether a repaired point may still violate a constraint.
        limit_ascent: Whether a gradient ascent can run into a constraint.
    """

    def __init__(
        self, box: MixedBox, inequalities: LinearTriples, equalities: LinearTriples, nonlinear: NonlinearEntries | None
    ) -> None:
        self._box = box
        self.linear = LinearConstraints(
            inequalities, equalities, lower=box.lower, upper=box.upper, span=box.continuous_span, levels=box.levels
        )
        self.nonlinear = NonlinearConstraints(nonlinear, box) if nonlinear else None
        self.repair_can_fail = bool(self.linear.levels) or self.nonlinear is not None
        self.limit_ascent = bool(self.linear.continuous_matrix.any()) or self.nonlinear is not None

    def infeasible_error(self) -> ValueError:
        """The error for constraints that no point was found to meet."""
        if self.nonlinear is None:
            return infeasible_constraints_error()
        return ValueError(
            "nonlinear_inequality_constraints are infeasible: no point was found that meets them, within the bounds "
            "and the other limits on the inputs. Each holds where its function is at least zero. Loosen them, and "
            "give an equality some width. If the feasible set is tiny, raise num_candidates."
        )

    def are_met(self, x: Tensor) -> Tensor:
        """Whether all constraints hold at the points `(N, d)`, which have been repaired or are all discrete."""
        is_met = self._meet_linear(x)
        if self.nonlinear is not None:
            is_met &= meet_all(self.nonlinear.functions, x)
        return is_met

    def _meet_linear(self, x: Tensor) -> Tensor:
        if not self.linear.levels:  # then repair never fails
            return x.new_ones(len(x), dtype=torch.bool)
        return self.linear.are_met(self._box.to_unit(x), x)

    def excess(self, unit: Tensor, x: Tensor, nonlinear_slopes: Tensor) -> Tensor:
        """About how far the points lie outside each constraint, `(..., C)`, in the unit cube. It is negative inside."""
        linear_excess = self.linear.excess(unit, x)
        if self.nonlinear is None:
            return linear_excess
        nonlinear_excess = -self.nonlinear.differentiable_values(x) / nonlinear_slopes
        return torch.cat([linear_excess, nonlinear_excess], -1)

    def nonlinear_slopes(self, sample: Tensor) -> Tensor:
        """The slopes that `excess` needs, from feasible points `(N, d)`."""
        if self.nonlinear is None:
            return sample.new_zeros(0)
        return self.nonlinear.usual_slopes(sample)

    # Repair

    def repair_nearby(self, x: Tensor, rng: Randomness) -> Tensor:
        """Move each of the points `(N, d)` to a feasible one nearby, if there is one."""
        x = self._repair_linear(x, rng)
        if self.nonlinear is None:
            return x
        return self._project_and_round(self.nonlinear, x)

    def repair_candidates(self, x: Tensor, rng: Randomness, locked_columns: Tensor | None = None) -> Tensor:
        """Make many of the points `(N, d)` feasible, at a bounded cost. They may move far.

        `locked_columns`, `(N,)`, names for each point a discrete column that must stay as it is.
        """
        x = self._repair_linear(x, rng, locked_columns)
        nonlinear = self.nonlinear
        if nonlinear is None:
            return x
        rows = _some_violating_rows(nonlinear, x, _MAX_PROJECTED[nonlinear.is_vectorised], rng)
        x[rows] = self._project_and_round(nonlinear, x[rows])
        if not self._box.levels:
            return x

        rows = rows[_some_violating_rows(nonlinear, x[rows], _MAX_CHANGED[nonlinear.is_vectorised], rng)]
        locked = torch.full_like(rows, -1) if locked_columns is None else locked_columns[rows]
        changed = self._change_discrete(nonlinear, x[rows], locked, rng)
        x[rows] = self._project(nonlinear, changed, self._box.continuous_span)
        return x

    def _repair_linear(self, x: Tensor, rng: Randomness, locked_columns: Tensor | None = None) -> Tensor:
        """New points within the box and the linear constraints. That can fail only if they involve discrete columns."""
        box = self._box
        x = x.clamp(box.lower, box.upper)
        if box.relaxed_columns:
            x = box.rounded(x, box.relaxed_columns)
        x = self.linear.repair_discrete(x, rng, locked_columns)
        return self._repair_continuous(x)

    def _repair_continuous(self, x: Tensor) -> Tensor:
        if self.linear.num_rows == 0:
            return x
        box = self._box
        unit = self.linear.repair_continuous(box.to_unit(x), x)
        return torch.where(box.continuous_span > 0, box.from_unit(unit, x), x)

    # Nonlinear constraints, by the continuous columns

    def _project_and_round(self, nonlinear: NonlinearConstraints, x: Tensor) -> Tensor:
        box = self._box
        x = self._project(nonlinear, x, box.span)
        if not box.relaxed_columns:
            return x
        return self._project(nonlinear, box.rounded(x, box.relaxed_columns), box.continuous_span)

    def _project(self, nonlinear: NonlinearConstraints, x: Tensor, span: Tensor) -> Tensor:
        """Take Newton steps from the points `(N, d)` to the feasible set, in the columns where `span` is not zero."""
        if not bool(span.any()):
            return x
        x = x.clone()
        rows = torch.arange(len(x), device=x.device)
        for _ in range(_MAX_NEWTON_STEPS):
            rows = rows[~meet_all(nonlinear.functions, x[rows])]
            if len(rows) == 0:
                break
            stepped = self._newton_step(nonlinear, x[rows], span)
            has_moved = (stepped != x[rows]).any(-1)
            x[rows] = stepped
            rows = rows[has_moved]
        return x

    def _newton_step(self, nonlinear: NonlinearConstraints, x: Tensor, span: Tensor) -> Tensor:
        """The shortest step to just inside the linearised constraints, which stays on the faces that `x` lies on."""
        box = self._box
        margin = self._margin()
        values, slopes = nonlinear.linearise(x)
        normals = -slopes * span
        lengths = normals.norm(dim=-1)
        is_usable = (lengths > 0) & values.isfinite()
        lengths = torch.where(is_usable, lengths, 1.0)
        distances = torch.where(is_usable, margin - values / lengths, -1.0)

        unit = box.to_unit(x)
        linear_normals = self.linear.continuous_matrix.expand(len(x), -1, -1)
        normals = torch.cat([normals / lengths.unsqueeze(-1), linear_normals], 1)  # (N, C, d)
        excess = torch.cat([distances, self.linear.excess(unit, x)], 1)  # (N, C)
        step = _shortest_step(unit, normals, excess, is_active=excess > -margin)

        step = step.nan_to_num(nan=0.0).renorm(p=torch.inf, dim=0, maxnorm=_MAX_STEP)
        stepped = (x + step * span).clamp(box.lower, box.upper)
        return self._repair_continuous(stepped)

    def _margin(self) -> Tensor:
        """A distance in the unit cube that is well above the round-off of a point."""
        box = self._box
        eps = torch.finfo(box.span.dtype).eps
        magnitudes = torch.maximum(box.lower.abs(), box.upper.abs())
        relative_magnitudes = torch.where(box.span > 0, magnitudes / box.span, 0.0)
        return eps**_MARGIN_EXPONENT + _ROUND_OFF_IN_EPS * eps * relative_magnitudes.max()

    # Nonlinear constraints, by the discrete columns

    def _change_discrete(self, nonlinear: NonlinearConstraints, x: Tensor, locked: Tensor, rng: Randomness) -> Tensor:
        """Lower the violation at the points `(N, d)` by single changes, for as long as one is found that helps."""
        x = x.clone()
        violations = nonlinear.violation(x)
        for _ in range(_ROUNDS_PER_COLUMN * len(self._box.levels) + _EXTRA_ROUNDS):
            rows = violations.nonzero().squeeze(-1)
            if len(rows) == 0:
                break
            changed, new_violations = self._best_change(nonlinear, x[rows], locked[rows], rng)
            helps = new_violations < violations[rows]
            if not bool(helps.any()):
                break
            x[rows[helps]] = changed[helps]
            violations[rows[helps]] = new_violations[helps]
        return x

    def _best_change(
        self, nonlinear: NonlinearConstraints, x: Tensor, locked: Tensor, rng: Randomness
    ) -> tuple[Tensor, Tensor]:
        """Of some random changes to each point, the nearest of the least violating ones, and its violation."""
        box = self._box
        columns, values = alternatives_by_column(box.levels, x, rng)
        is_useless = (values == x[:, columns]) | (columns == locked.unsqueeze(-1))
        tried = (rng.uniform(*values.shape) + is_useless).argsort(-1)[:, :_CHANGES_TRIED]  # (N, changes)
        trials = with_each_change(x, columns[tried], values.gather(-1, tried)).flatten(0, 1)
        trials = self._repair_linear(trials, rng, columns[tried].flatten())

        is_ruled_out = ~self._meet_linear(trials) | is_useless.gather(-1, tried).flatten()
        violations = nonlinear.violation(trials).masked_fill(is_ruled_out, torch.inf).view(tried.shape)
        least = violations.amin(-1, keepdim=True)
        trials = trials.unflatten(0, tried.shape)
        widths = torch.where(box.upper > box.lower, box.upper - box.lower, 1.0)
        distances = ((trials - x.unsqueeze(1)) / widths).norm(dim=-1)
        best = distances.masked_fill(violations > least, torch.inf).argmin(-1)
        chosen = trials.take_along_dim(best.view(-1, 1, 1), 1)
        return chosen.squeeze(1), least.squeeze(-1)


def _some_violating_rows(nonlinear: NonlinearConstraints, x: Tensor, limit: int, rng: Randomness) -> Tensor:
    """The row numbers of at most `limit` of the points `(N, d)` that violate a constraint."""
    rows = (~meet_all(nonlinear.functions, x)).nonzero().squeeze(-1)
    if len(rows) <= limit:
        return rows
    return rows[random_order(len(rows), rng)[:limit]]


def _shortest_step(unit: Tensor, normals: Tensor, excess: Tensor, *, is_active: Tensor) -> Tensor:
    """The step `(N, d)` from `unit` that removes the active rows' `excess`, in the columns that no bound holds."""
    descent = -(excess.clamp_min(0).unsqueeze(-1) * normals).sum(-2)
    held_at_lower = (unit <= 0) & (descent <= 0)
    held_at_upper = (unit >= 1) & (descent >= 0)
    is_free = ~(held_at_lower | held_at_upper)

    matrix = normals * is_active.unsqueeze(-1) * is_free.unsqueeze(-2)
    ridge = torch.finfo(unit.dtype).eps ** 0.5  # the rows may be dependent, or zero
    gram = matrix @ matrix.mT + ridge * eye(matrix.shape[-2], unit)
    multipliers, _ = torch.linalg.solve_ex(gram, (excess * is_active).unsqueeze(-1))
    return -(matrix * multipliers).sum(-2)
