"""The values that a discrete column may take."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Set
from typing import Any

import torch
from torch import Tensor

from ..errors import warn
from ..paths.labels import Labels
from ..utils.checks import as_tensor
from ..utils.random import Randomness

_MAX_LEVELS_TRIED = 256  # of one column at a time
_MIN_RANDOM_LEVELS = 64  # among those
_ROUND_OFF = torch.finfo(torch.float32).eps  # relative
_FIRST_CODES = (0, 1)  # categories are numbered from one of these
_MIN_VALUES_FOR_A_STEP = 3  # any two values are evenly spaced


class Levels(ABC):
    """The sorted values of one column. Positions among them are whole numbers in float64, as there may be very many.

    Attributes:
        count: The number of values.
        min_gap: The least distance between two of them.
    """

    count: int
    min_gap: float

    @abstractmethod
    def at(self, positions: Tensor) -> Tensor:
        """The values at `positions`. Those beyond the ends give the first or the last value."""

    @abstractmethod
    def position_of(self, x: Tensor) -> Tensor:
        """The position of the value that is nearest to each of `x`."""

    @property
    def is_wide(self) -> bool:
        """Whether there are too many values to try them all."""
        return self.count > _MAX_LEVELS_TRIED

    def nearest(self, x: Tensor) -> Tensor:
        """The value that is nearest to each of `x`."""
        return self.at(self.position_of(x))

    def quantile(self, shares: Tensor) -> Tensor:
        """The values at `shares` of the way from the first to the last. Uniform shares make all equally likely."""
        return self.at((shares.double() * float(self.count)).floor())

    def every_value(self, device: torch.device) -> Tensor:
        """All the values, `(count,)`."""
        return self.at(torch.arange(self.count, dtype=torch.float64, device=device))

    def alternatives(self, x: Tensor, rng: Randomness) -> Tensor:
        """The values `(..., k)` to try in place of `x`, `(...)`: all, or else some at random and some near `x`."""
        if not self.is_wide:
            return self.every_value(x.device).expand(*x.shape, -1)
        # Steps of every power of two reach the top of a hill in few moves.
        steps = 2 ** torch.arange(self.count.bit_length(), dtype=torch.float64, device=x.device)
        positions = self.position_of(x).unsqueeze(-1)
        near = self.at(positions + torch.cat([steps, -steps]))
        num_random = max(_MAX_LEVELS_TRIED - near.shape[-1], _MIN_RANDOM_LEVELS)
        strata = torch.arange(num_random, device=x.device)
        far = self.quantile((strata + rng.uniform(num_random)) / num_random)
        return torch.cat([near, far.expand(*x.shape, -1)], -1)


class ListedLevels(Levels):
    """The distinct entries of `values`."""

    def __init__(self, values: Tensor) -> None:
        self._values = values.unique()
        self.count = len(self._values)
        self.min_gap = float(self._values.diff().min()) if self.count > 1 else math.inf

    def at(self, positions: Tensor) -> Tensor:
        return self._values[positions.clamp(0, self.count - 1).long()]

    def position_of(self, x: Tensor) -> Tensor:
        values = self._values.double()
        midpoints = (values[:-1] + values[1:]) / 2
        return torch.bucketize(x.double().contiguous(), midpoints).double()

    def every_value(self, device: torch.device) -> Tensor:
        return self._values


class IntegerLevels(Levels):
    """The whole numbers of the increasing range `values`, which are never listed. They come in `dtype`."""

    def __init__(self, values: range, dtype: torch.dtype) -> None:
        self._first = float(values.start)
        self._dtype = dtype
        self.count = max((values.stop - values.start - 1) // values.step + 1, 0)  # `len` overflows
        self.min_gap = float(values.step)

    def at(self, positions: Tensor) -> Tensor:
        values = self._first + self.min_gap * positions.clamp(0, float(self.count - 1))
        return values.to(self._dtype)

    def position_of(self, x: Tensor) -> Tensor:
        positions = (x.double() - self._first) / self.min_gap
        return positions.round().clamp(0, float(self.count - 1))


def alternatives_by_column(levels: Mapping[int, Levels], x: Tensor, rng: Randomness) -> tuple[Tensor, Tensor]:
    """The single changes to try at the points `(..., d)`: their columns `(changes,)` and values `(..., changes)`."""
    values = {column: own.alternatives(x[..., column], rng) for column, own in levels.items()}
    return flatten_changes(values)


def flatten_changes(values: Mapping[int, Tensor]) -> tuple[Tensor, Tensor]:
    """From some values `(..., k)` for each column, to columns `(changes,)` and values `(..., changes)`."""
    columns = []
    for column, own in values.items():
        columns.append(own.new_full(own.shape[-1:], column, dtype=torch.long))
    return torch.cat(columns), torch.cat(list(values.values()), -1)


def with_each_change(x: Tensor, columns: Tensor, values: Tensor) -> Tensor:
    """Copies `(..., changes, d)` of the points `(..., d)`, in each of which one of `columns` has one of `values`."""
    all_columns = torch.arange(x.shape[-1], device=x.device)
    is_changed = columns.unsqueeze(-1) == all_columns
    return torch.where(is_changed, values.unsqueeze(-1), x.unsqueeze(-2))


# Which values a column has


def given_levels(values: Any, lower: Tensor, upper: Tensor) -> Levels:
    """Those of the user's `values` that lie between the numbers `lower` and `upper`."""
    if isinstance(values, range):
        increasing = values if values.step > 0 else values[::-1]
        num_below = max(math.ceil((float(lower) - increasing.start) / increasing.step), 0)
        start = increasing.start + num_below * increasing.step
        stop = min(increasing.stop, math.floor(upper) + 1)
        return _range_levels(range(start, stop, increasing.step), lower)
    if isinstance(values, Set):
        values = list(values)
    listed = as_tensor(values, "categorical", lower).detach().flatten()
    is_inside = (listed >= lower) & (listed <= upper)
    # Bounds in float32, or levels that were computed, miss each other by round-off. Whole numbers do not.
    nearest_inside = listed.clamp(lower, upper)
    is_at_bound = torch.isclose(listed, nearest_inside, rtol=_ROUND_OFF, atol=0) & (listed != listed.round())
    return ListedLevels(listed[is_inside | is_at_bound])


def integer_levels(lower: Tensor, upper: Tensor) -> Levels:
    """The whole numbers between `lower` and `upper`."""
    return _range_levels(range(math.ceil(lower), math.floor(upper) + 1), lower)


def _range_levels(values: range, like: Tensor) -> Levels:
    levels = IntegerLevels(values, like.dtype)
    if levels.is_wide:
        return levels
    return ListedLevels(like.new_tensor(list(values)))


def levels_of_listed_column(column: int, labels: Labels | None, data: Tensor, lower: Tensor, upper: Tensor) -> Levels:
    """The values of a column that the user listed without any. These are the whole numbers within bounds.

    The exception is a column that the kernel reads as `labels`, if those cannot be whole numbers.
    """
    if labels is not None and (labels.known or labels.are_rounded):
        return levels_of_labels(labels, data, lower, upper)
    if not _are_whole(data) and not _are_mostly_seen_once(data):
        if labels is not None:
            return given_levels(data, lower, upper)
        warn(
            f"categorical lists column {column}, so it takes whole numbers, but the training inputs repeat other "
            f"values there. To search those, pass categorical={{{column}: values}}."
        )
    return integer_levels(lower, upper)


def levels_of_labels(labels: Labels, data: Tensor, lower: Tensor, upper: Tensor) -> Levels:
    """The values of a column that only the model marks as discrete. `data` holds its training values, `(n,)`."""
    if labels.known:
        return given_levels(labels.known, lower, upper)
    if labels.are_rounded:
        return integer_levels(lower, upper)
    if _are_whole(data) and (labels.are_indices or _are_codes(data, lower)):
        return integer_levels(lower, upper)
    return given_levels(data, lower, upper)


def _are_whole(data: Tensor) -> bool:
    return torch.equal(data, data.round())


def _are_mostly_seen_once(data: Tensor) -> bool:
    """Whether most values do not repeat, which shows that there are many more."""
    _, counts = data.unique(return_counts=True)
    return 2 * int((counts == 1).sum()) > len(counts)


def _are_codes(data: Tensor, lower: Tensor) -> bool:
    """Whether whole numbers look like a numbering of categories, in which a gap is a category not yet observed.

    The alternative is that they are the categories' own values, such as 16, 32 and 64, with nothing in between.
    """
    if len(data) == 0:
        return True
    values = [int(value) for value in data.unique().tolist()]
    if min(values[0], math.ceil(lower)) not in _FIRST_CODES:
        return False
    common_step = math.gcd(*(value - values[0] for value in values))
    if common_step > 1 and len(values) >= _MIN_VALUES_FOR_A_STEP:
        return False
    fills_most_of_its_range = 2 * len(values) > values[-1] - values[0] + 1
    return fills_most_of_its_range or _are_mostly_seen_once(data)
