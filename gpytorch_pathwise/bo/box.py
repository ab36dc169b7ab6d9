"""A box in which each column is continuous, discrete or fixed."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..paths import Paths
from ..utils.checks import as_tensor, require_finite
from .arguments import as_column
from .bounds import as_bounds
from .levels import IntegerLevels, Levels, given_levels, levels_of_labels, levels_of_listed_column

#: The values that some columns may take, by index; or the indices alone.
Categories = Mapping[int, Any] | Iterable[int]


class MixedBox:
    """The values that each column may take by itself. The arguments are those of `maximize`.

    A column of very many whole numbers is *relaxed*: a search moves it like a continuous one, and then rounds it. That
    is ruled out for the kernel's labels, and for the `constrained_columns`, whose rounding would break a constraint.
    A column is discrete if `paths` or any of `constraint_paths` read it as a label.

    Attributes:
        num_inputs: `d`, the number of columns.
        lower: The lower bounds, `(d,)`. In a fixed column both bounds are its value.
        upper: The upper bounds, `(d,)`.
        levels: The values of each discrete column.
        continuous_span: The width of each continuous column, and zero for the others.
        span: The width of each continuous or relaxed column, and zero for the others.
        relaxed_columns: The indices of the relaxed columns.
        is_finite: Whether there are discrete columns and no continuous ones.
    """

    def __init__(
        self,
        paths: Paths,
        bounds: Any,
        *,
        fixed_features: Mapping[int, float] | None,
        categorical: Categories | None,
        constrained_columns: Iterable[Any],
        constraint_paths: Sequence[Paths] = (),
    ) -> None:
        bounds = as_bounds(bounds, paths)
        self.num_inputs = bounds.shape[1]
        self.lower = bounds[0].clone()
        self.upper = bounds[1].clone()
        fixed_columns = self._fix_columns(fixed_features or {})

        labels = {}
        data = dict(enumerate(paths.data_inputs(self.num_inputs).mT))
        for draws in (*constraint_paths, paths):  # where several models have labels, the objective's count
            own_data = draws.data_inputs(self.num_inputs)
            for column, own_labels in draws.categorical_columns(self.num_inputs).items():
                labels[column] = own_labels
                data[column] = own_data[:, column]

        listed = self._listed_columns(categorical)
        self.levels: dict[int, Levels] = {}
        for column in sorted({*labels, *listed} - fixed_columns):
            lower, upper = bounds[:, column]
            if column not in listed:
                levels = levels_of_labels(labels[column], data[column], lower, upper)
            elif listed[column] is None:
                levels = levels_of_listed_column(column, labels.get(column), data[column], lower, upper)
            else:
                levels = given_levels(listed[column], lower, upper)
            if levels.count == 0:
                raise ValueError(
                    f"categorical has no value for column {column} that lies within bounds. Widen the bounds, or "
                    f"pass categorical={{{column}: values}}."
                )
            self.levels[column] = levels
            first, last = levels.quantile(lower.new_tensor([0.0, 1.0]))  # which may pass the bounds by round-off
            self.lower[column] = torch.minimum(lower, first)
            self.upper[column] = torch.maximum(upper, last)

        unrelaxed = {*labels, *(int(key) % self.num_inputs for key in constrained_columns)}
        self.relaxed_columns = [
            column
            for column, levels in self.levels.items()
            if isinstance(levels, IntegerLevels) and column not in unrelaxed
        ]
        self.continuous_span = self._widths_without(self.levels)
        self.span = self._widths_without(self.levels.keys() - self.relaxed_columns)
        self.is_finite = bool(self.levels) and not bool(self.continuous_span.any())

    def _fix_columns(self, fixed_features: Mapping[int, float]) -> set[int]:
        """Set both bounds of each fixed column to its value. Returns the indices of those columns."""
        values = {as_column(key, "fixed_features", self.num_inputs): value for key, value in fixed_features.items()}
        for column, value in values.items():
            if value is None:
                raise ValueError(f"fixed_features has no value for column {column}. Give one, or leave the column out.")
            self.lower[column] = as_tensor(value, "fixed_features", self.lower)
            self.upper[column] = self.lower[column]
        require_finite(self.lower, "fixed_features")
        return set(values)

    def _listed_columns(self, categorical: Any) -> dict[int, Any]:
        """The columns in `categorical`, each with the values that it gives, or None."""
        if categorical is None:
            return {}
        if hasattr(categorical, "tolist"):
            categorical = categorical.tolist()
        if isinstance(categorical, numbers.Number):
            categorical = [categorical]
        items = categorical.items() if isinstance(categorical, Mapping) else [(key, None) for key in categorical]
        return {as_column(key, "categorical", self.num_inputs): values for key, values in items}

    def _widths_without(self, columns: Iterable[int]) -> Tensor:
        widths = self.upper - self.lower
        widths[list(columns)] = 0
        return widths

    # Coordinates

    def to_unit(self, x: Tensor) -> Tensor:
        """The coordinates of the continuous and relaxed columns in the unit cube, and zero for the other columns."""
        is_continuous = self.span > 0
        divisor = torch.where(is_continuous, self.span, 1.0)
        return torch.where(is_continuous, (x - self.lower) / divisor, 0.0)

    def from_unit(self, unit: Tensor, x: Tensor) -> Tensor:
        """The inverse of `to_unit`. The other columns come from `x`."""
        continuous = torch.lerp(self.lower, self.upper, unit)
        return torch.where(self.span > 0, continuous, x)

    def rounded(self, x: Tensor, columns: Iterable[int]) -> Tensor:
        """The points `(..., d)` with the nearest allowed value in each of the discrete `columns`."""
        x = x.clone()
        for column in columns:
            x[..., column] = self.levels[column].nearest(x[..., column])
        return x

    # Points

    def points_at(self, unit: Tensor, margin: float = 0.0) -> Tensor:
        """Spread points of the unit cube, `(N, d)`, over the box. A share `margin` of the width falls on each bound."""
        stretched = ((1 + 2 * margin) * unit - margin).clamp(0, 1)
        x = torch.lerp(self.lower, self.upper, stretched)
        for column, levels in self.levels.items():
            x[:, column] = levels.quantile(unit[:, column])
        return x

    def count_points(self) -> float:
        """How many points the box has."""
        if not self.is_finite:
            return math.inf
        return math.prod(levels.count for levels in self.levels.values())

    def every_point(self) -> Tensor:
        """All points `(N, d)` of a finite box."""
        axes = [levels.every_value(self.lower.device) for levels in self.levels.values()]
        combinations = torch.cartesian_prod(*axes).view(-1, len(axes))
        x = self.lower.repeat(len(combinations), 1)
        x[:, list(self.levels)] = combinations
        return x
