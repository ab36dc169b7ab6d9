"""The set to search: a box with fixed and discrete columns, less what constraints and `X_avoid` rule out."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..paths import Paths
from ..utils.random import Randomness
from .avoided import SAME_SHARE_OF_WIDTH, AvoidedPoints, as_points, round_off_tolerances
from .box import Categories, MixedBox
from .feasible import InputConstraints
from .levels import alternatives_by_column, with_each_change
from .linear import LinearTriples, as_triples, constrained_columns
from .nonlinear import NonlinearEntries
from .random_points import random_order, sobol_unit_points, step_sizes

_BOUNDARY_MARGIN = 0.05  # Sobol points overshoot each bound by this share of the width, and are clamped
_PERTURBED_COLUMNS = 20  # in many dimensions a nearby point differs in about this many columns

_MAX_LISTED_ENTRIES = 2**20  # a finite domain is listed if its points hold no more numbers than this
_STEP_ASIDE = 2e-3  # from an avoided point, as a share of the width
_MAX_STEPS_ASIDE = 8
_NUM_RETREATS = 32  # each of which is twice as long as the one before
_NUM_SPARE_POINTS = 256  # of the Sobol points from which a start is replaced


class DomainOptions(NamedTuple):
    """The arguments of `thompson_sample` that restrict a box."""

    fixed_features: Mapping[int, float] | None = None
    categorical: Categories | None = None
    inequality_constraints: LinearTriples | None = None
    equality_constraints: LinearTriples | None = None
    nonlinear_inequality_constraints: NonlinearEntries | None = None
    X_avoid: Any = None

    def box_only(self) -> dict[str, Any]:
        """The options that do not apply to `candidates`, by name."""
        names = ("fixed_features", "categorical", "inequality_constraints", "equality_constraints")
        return {name: getattr(self, name) for name in names}


class Domain(MixedBox):
    """The points that a search may return. All points that it generates are among them.

    Args:
        paths: Give the dtype, the device, the training inputs and the columns that the kernel treats as categories.
        bounds: The lower and the upper bounds, as for `maximize`.
        options: What restricts that box.
        rng: Breaks ties while the training inputs are moved into the domain.
        constraint_paths: The draws of other models that serve as constraints. Their categories count too.

    Attributes:
        constraints: The linear and nonlinear constraints.
        feasible_data: Those of the model's training inputs that can be made feasible, after that. Some may be avoided.
        starts_at_data: The same, after the avoided ones have been moved aside too.
    """

    def __init__(
        self, paths: Paths, bounds: Any, options: DomainOptions, rng: Randomness, constraint_paths: Sequence[Paths] = ()
    ) -> None:
        inequalities = as_triples(options.inequality_constraints, "inequality_constraints")
        equalities = as_triples(options.equality_constraints, "equality_constraints")
        super().__init__(
            paths,
            bounds,
            fixed_features=options.fixed_features,
            categorical=options.categorical,
            constrained_columns=constrained_columns([*inequalities, *equalities]),
            constraint_paths=constraint_paths,
        )
        self.constraints = InputConstraints(self, inequalities, equalities, options.nonlinear_inequality_constraints)
        X_avoid = () if options.X_avoid is None else options.X_avoid
        self._avoided = AvoidedPoints(as_points(paths, X_avoid, "X_avoid", self.num_inputs), self._tolerances())

        self.feasible_data = self.made_feasible(paths.data_inputs(self.num_inputs), rng)
        self.starts_at_data = self._move_aside_or_drop(self.feasible_data, rng)

    # Avoided points

    def _tolerances(self) -> Tensor:
        """By how much each column may differ between two points that count as the same."""
        gaps = [math.inf] * self.num_inputs
        for column, levels in self.levels.items():
            gaps[column] = levels.min_gap
        round_off = round_off_tolerances(self.lower, self.upper, self.lower.new_tensor(gaps))
        return torch.where(self.continuous_span > 0, SAME_SHARE_OF_WIDTH * self.continuous_span, round_off)

    @property
    def avoids_points(self) -> bool:
        """Whether any point is avoided."""
        return len(self._avoided) > 0

    def is_avoided(self, x: Tensor) -> Tensor:
        """Whether each of the points `(..., d)` is one to avoid, `(...)`."""
        return self._avoided.contains(x)

    def avoiding(self, points: Tensor) -> "Domain":
        """A copy of this domain that also avoids `points`, `(..., d)`."""
        smaller = copy.copy(self)
        smaller.avoid_in_place(points)
        return smaller

    def avoid_in_place(self, points: Tensor) -> None:
        """Avoid `points`, `(..., d)`, too."""
        self._avoided = self._avoided.including(points)
        self.starts_at_data = self.starts_at_data[~self.is_avoided(self.starts_at_data)]

    def replace_avoided(self, x: Tensor, rng: Randomness) -> Tensor:
        """The feasible points `(..., d)`, with another point, nearby if possible, in place of each avoided one."""
        if not self.avoids_points:
            return x
        points = self._move_aside(x.flatten(0, -2), rng)
        rows = self.is_avoided(points).nonzero().squeeze(-1)
        if len(rows) > 0:
            spare = self.sobol_points(_NUM_SPARE_POINTS, rng)
            points[rows] = spare[rows % len(spare)]
        return points.view(x.shape)

    def _move_aside_or_drop(self, x: Tensor, rng: Randomness) -> Tensor:
        if not self.avoids_points:
            return x
        x = self._move_aside(x, rng)
        return x[~self.is_avoided(x)]

    def _move_aside(self, x: Tensor, rng: Randomness) -> Tensor:
        """Try a few random small moves of the avoided ones among the feasible points `(N, d)`."""
        x = x.clone()
        rows = self.is_avoided(x).nonzero().squeeze(-1)
        for _ in range(_MAX_STEPS_ASIDE):
            if len(rows) == 0:
                break
            moved = self.constraints.repair_nearby(self._small_moves(x[rows], rng), rng)
            succeeded = self._contains(moved)
            x[rows[succeeded]] = moved[succeeded]
            rows = rows[~succeeded]
        return x

    def _small_moves(self, x: Tensor, rng: Randomness) -> Tensor:
        """Move the points `(N, d)` a little in the continuous columns, or if there are none, in one discrete column."""
        if not self.is_finite:
            noise = rng.normal(*x.shape).to(x)
            return x + _STEP_ASIDE * (noise + noise.sign()) * self.continuous_span
        columns, values = alternatives_by_column(self.levels, x, rng)
        chosen = (rng.uniform(len(x), 1) * len(columns)).long()
        return with_each_change(x, columns[chosen], values.gather(-1, chosen)).squeeze(1)

    # Finite domains

    def listed_points(self) -> Tensor | None:
        """All points `(N, d)` of the domain, or None if there are too many to list."""
        x = self._feasible_points
        return None if x is None else x[~self.is_avoided(x)]

    @cached_property
    def _feasible_points(self) -> Tensor | None:
        if self.count_points() * self.num_inputs > _MAX_LISTED_ENTRIES:
            return None
        x = self.every_point()
        x = x[self.constraints.are_met(x)]
        if len(x) == 0:
            raise self.constraints.infeasible_error()
        return x

    def require_points(self, count: int) -> None:
        """Refuse to look for `count` different points if the domain is known to have fewer."""
        listed = self.listed_points()
        if listed is not None and len(listed) < count:
            raise ValueError(
                f"The batch needs {count} different points, but only {len(listed)} of the domain are not in X_avoid or "
                "X_pending. Lower q, or widen the domain."
            )

    # Moving points into the domain

    def made_feasible(self, x: Tensor, rng: Randomness) -> Tensor:
        """Any points `(N, d)`, moved into the domain, less those for which that fails. Some may be avoided."""
        return self._feasible_among(self.rounded(x, self.levels), rng)

    def is_feasible(self, x: Tensor, rng: Randomness) -> Tensor:
        """Whether each of the points `(N, d)` lies in the domain but for round-off, avoided or not."""
        return AvoidedPoints(self.made_feasible(x, rng), self._tolerances()).contains(x)

    def repair_or_drop(self, x: Tensor, rng: Randomness) -> Tensor:
        """Move the points `(N, d)` into the domain, and drop those for which that fails."""
        return self._move_aside_or_drop(self._feasible_among(x, rng), rng)

    def _feasible_among(self, x: Tensor, rng: Randomness) -> Tensor:
        repaired = self.constraints.repair_candidates(x, rng)
        if not self.constraints.repair_can_fail:
            return repaired
        return repaired[self.constraints.are_met(repaired)]

    def repair_or_replace(self, x: Tensor, fallback: Tensor, rng: Randomness) -> Tensor:
        """Move the points `(..., d)` into the domain. Where that fails, retreat towards `fallback`, which is in it."""
        repaired = self.constraints.repair_nearby(x.flatten(0, -2), rng)
        if self.constraints.repair_can_fail or self.avoids_points:
            rows = (~self._contains(repaired)).nonzero().squeeze(-1)
            fallback = fallback.expand_as(x).flatten(0, -2)
            repaired[rows] = self._retreat(repaired[rows], fallback[rows])
        return repaired.view_as(x)

    def _retreat(self, x: Tensor, fallback: Tensor) -> Tensor:
        """On the way from each of `x`, `(N, d)`, to its `fallback`, the first of some points that is in the domain."""
        fractions = 0.5 ** torch.arange(_NUM_RETREATS, 0, -1, dtype=x.dtype, device=x.device)
        origins = x.unsqueeze(1)
        way = torch.where(self.span > 0, fallback - x, 0.0).unsqueeze(1)
        trials = self.rounded(origins + fractions.unsqueeze(-1) * way, self.relaxed_columns)  # (N, retreats, d)
        is_inside = self._contains(trials.flatten(0, 1)).view(trials.shape[:2])

        # A point that only just differs from an avoided one would be a repeat in all but name.
        distances = (self.to_unit(trials) - self.to_unit(origins)).abs().amax(-1)
        is_too_near = self.is_avoided(origins) & (distances < _STEP_ASIDE)
        is_usable = is_inside & ~is_too_near
        first = is_usable.int().argmax(-1)
        retreated = trials.take_along_dim(first.view(-1, 1, 1), 1).squeeze(1)
        return torch.where(is_usable.any(-1, keepdim=True), retreated, fallback)

    def _contains(self, repaired: Tensor) -> Tensor:
        return self.constraints.are_met(repaired) & ~self.is_avoided(repaired)

    # Generating points

    def sobol_points(self, count: int, rng: Randomness) -> Tensor:
        """At most `count` points across the domain. Maxima are often on the boundary, so some coordinates lie on it.

        If the domain has no more points than that, these are all of them.
        """
        is_filtered = self.avoids_points or self.constraints.nonlinear is not None
        listed = self.listed_points() if is_filtered or self.count_points() <= count else None
        if listed is not None:
            x = listed[random_order(len(listed), rng)[:count]]
        else:
            x = self._move_aside_or_drop(self._feasible_sobol_points(count, rng), rng)
        if len(x) == 0:
            raise ValueError(
                "No point of the domain was found that is not in X_avoid, in X_pending or in the batch. Lower q, or "
                "widen the domain."
            )
        return x

    def _feasible_sobol_points(self, count: int, rng: Randomness) -> Tensor:
        unit = sobol_unit_points(count, self.num_inputs, rng)
        x = self._feasible_among(self.points_at(unit.to(self.span), _BOUNDARY_MARGIN), rng)
        if len(x) > 0:
            return x
        if len(self.feasible_data) == 0:
            raise self.constraints.infeasible_error()
        return self.feasible_data[:count]

    def points_near(self, centres: Tensor, count: int, rng: Randomness) -> Tensor:
        """At most `count` random points around `centres`, `(N, d)`, from very near to a third of the box away."""
        x = centres[torch.arange(count, device=centres.device) % len(centres)]
        deviations = step_sizes(count, rng)
        is_perturbed = rng.uniform(*x.shape) < _PERTURBED_COLUMNS / self.num_inputs
        unit_offsets = deviations * is_perturbed * rng.normal(*x.shape)
        return self.repair_or_drop(x + unit_offsets.to(x) * self.span, rng)

    def discrete_neighbours(self, x: Tensor, rng: Randomness) -> Tensor:
        """The points that differ from `x`, `(..., d)`, in one discrete column, `(..., neighbours, d)`.

        Other columns change too where the constraints need that. In place of a neighbour outside the domain there is
        `x` itself.
        """
        columns, values = alternatives_by_column(self.levels, x, rng)
        neighbours = with_each_change(x, columns, values)
        if not self.constraints.repair_can_fail and not self.avoids_points:
            return neighbours

        points = neighbours.flatten(0, -2)
        if self.constraints.repair_can_fail:
            locked_columns = columns.expand(values.shape).flatten()
            points = self.constraints.repair_candidates(points, rng, locked_columns)
        is_inside = self._contains(points).view(*values.shape, 1)
        return torch.where(is_inside, points.view_as(neighbours), x.unsqueeze(-2))
