"""Translate Ax's search space into bounds, categories and linear constraints."""

import math
from functools import partial
from typing import Any

import torch
from ax.adapter.transforms.one_hot import OH_PARAM_INFIX
from ax.core.search_space import SearchSpaceDigest
from ax.exceptions.core import SearchSpaceExhausted
from torch import Tensor

from ..bo.linear import LinearTriples

_MAX_ENUMERATED = 20_000  # up to this many points of a finite search space, every one is a candidate
_CONSTRAINT_TOLERANCE = 1e-9  # of a parameter constraint, at an enumerated point
_SAME_POINT_TOLERANCE = 1e-6  # points are the same if no column differs by more than this share of its width
_MIN_WIDTH = 1e-30  # of a column, so that dividing by it is safe


class AxSpace:
    """Ax's search space, in the terms of `propose` and `thompson_sample`.

    Attributes:
        bounds: `(2, d)`, the lower and the upper bounds.
        levels: The values of each discrete column.
    """

    def __init__(
        self,
        digest: SearchSpaceDigest,
        *,
        fixed_features: dict[int, float] | None,
        inequality_constraints: LinearTriples | None,
        equality_constraints: LinearTriples | None,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        tensor = partial(torch.tensor, dtype=dtype, device=device)
        self.bounds = tensor(digest.bounds).mT
        self._widths = (self.bounds[1] - self.bounds[0]).clamp_min(_MIN_WIDTH)
        self._fixed_features = {**digest.target_values, **(fixed_features or {})}
        self._inequalities = list(inequality_constraints or ())
        self._equalities = list(equality_constraints or ())

        # Ax would relax one-hot columns and round them, which would miss the draw's maximum. So they stay binary, and
        # those of one parameter sum to one.
        choices = dict(digest.discrete_choices)
        for columns in _one_hot_groups(digest.feature_names):
            for column in columns:
                choices[column] = [0.0, 1.0]
            if len(columns) > 1:
                coefficients = tensor([1.0] * len(columns))
                self._equalities.append((torch.tensor(columns), coefficients, 1.0))

        self.levels: dict[int, Tensor] = {}
        for column, values in choices.items():
            if column in self._fixed_features:
                self.levels[column] = tensor([self._fixed_features[column]])
            else:
                self.levels[column] = tensor(list(values))

    def no_points(self) -> Tensor:
        """An empty set of points, `(0, d)`."""
        return self.bounds[:0]

    def is_new(self, x: Tensor, tried: Tensor) -> Tensor:
        """Whether each of the points `x`, `(N, d)`, differs from all of `tried`."""
        distances = torch.cdist(x / self._widths, tried / self._widths, p=math.inf)
        return (distances > _SAME_POINT_TOLERANCE).all(-1)

    def is_enumerable(self) -> bool:
        """Whether all columns are discrete, and have few enough combinations to list."""
        if len(self.levels) != len(self._widths):
            return False
        return math.prod(len(values) for values in self.levels.values()) <= _MAX_ENUMERATED

    def untried_points(self, tried: Tensor) -> Tensor:
        """All points `(N, d)` of an enumerable space that meet the parameter constraints and are not in `tried`."""
        num_inputs = len(self._widths)
        axes = [self.levels[column] for column in range(num_inputs)]
        x = torch.cartesian_prod(*axes).view(-1, num_inputs)
        x = x[self._meets_constraints(x)]
        x = x[self.is_new(x, tried)]
        if len(x) == 0:
            raise SearchSpaceExhausted("Every point of the search space has been tried.")
        return x

    def _meets_constraints(self, x: Tensor) -> Tensor:
        is_met = torch.ones_like(x[:, 0], dtype=torch.bool)
        for inequality in self._inequalities:
            is_met &= _slack(x, inequality) >= -_CONSTRAINT_TOLERANCE
        for equality in self._equalities:
            is_met &= _slack(x, equality).abs() <= _CONSTRAINT_TOLERANCE
        return is_met

    def box_arguments(self) -> dict[str, Any]:
        """The arguments that describe this space to a search."""
        return {
            "bounds": self.bounds,
            "fixed_features": self._fixed_features,
            "categorical": {column: _as_range_if_possible(values) for column, values in self.levels.items()},
            "inequality_constraints": self._inequalities,
            "equality_constraints": self._equalities,
        }


def _as_range_if_possible(values: Tensor) -> Tensor | range:
    """A search moves along a long range of whole numbers by gradient, and through other values by trial."""
    first = int(values[0])
    whole_numbers = range(first, first + len(values))
    return whole_numbers if values.tolist() == list(whole_numbers) else values


def _one_hot_groups(feature_names: list[str]) -> list[list[int]]:
    """The columns of each unordered choice parameter."""
    groups: dict[str, list[int]] = {}
    for column, name in enumerate(feature_names):
        parameter, infix, _ = name.partition(OH_PARAM_INFIX)
        if infix:
            groups.setdefault(parameter, []).append(column)
    return list(groups.values())


def _slack(x: Tensor, constraint: tuple[Any, Any, float]) -> Tensor:
    """The left-hand side of a parameter constraint at the points `(N, d)`, minus its right-hand side."""
    indices, coefficients, rhs = constraint
    return x[:, indices] @ coefficients.to(x) - rhs
