"""Which of the user's input columns a kernel reads as labels, after transforms and a `forward` have rearranged them."""

from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

# What a model may raise for a label that it does not know.
_REFUSALS = (ValueError, IndexError, RuntimeError)
_COLUMNS_PER_PROBE = 64  # bounds the memory for very wide inputs


class Labels(NamedTuple):
    """What is known of the labels in one input column.

    Attributes:
        are_indices: Whether every whole number has a meaning, as for tasks, nodes and counts. Otherwise the labels are
            mere names.
        known: All the labels, if the model lists them.
        are_rounded: Whether the model itself rounds the column to whole numbers.
    """

    are_indices: bool = False
    known: tuple[int, ...] = ()
    are_rounded: bool = False


def trace_labels(
    kernel_inputs: Callable[[Tensor], Tensor], data: Tensor, columns: Collection[int], index_columns: Collection[int]
) -> dict[int, Labels]:
    """The user's columns from which the kernel's label `columns` come.

    Args:
        kernel_inputs: Maps the user's inputs `(N, d)` to the kernel's, `(*B, N', d')`.
        data: The training inputs, `(n, d)`. There may be none.
        columns: The kernel's columns that hold labels.
        index_columns: Those of them that hold indices.
    """
    x = data if len(data) > 0 else data.new_zeros(1, data.shape[-1])
    try:
        z = _first_member(kernel_inputs(x))
    except _REFUSALS:  # the origin is no valid input, so assume that no column has moved
        return {column: Labels(are_indices=column in index_columns) for column in columns if column < x.shape[-1]}

    listed = list(columns)
    are_in_place = z.shape == x.shape and torch.equal(z[:, listed], x[:, listed])
    if len(data) > 1 and are_in_place:
        return {column: Labels(are_indices=column in index_columns) for column in columns}

    labels = {}
    for column, source in _sole_sources(kernel_inputs, x, listed).items():
        given = x[:, source].unique()
        seen = z[:, column].unique()
        if len(given) == len(seen):  # otherwise the model sorts a real number into bins
            labels[source] = Labels(are_indices=column in index_columns and torch.equal(given, seen))
    return labels


def rounded_columns(kernel_inputs: Callable[[Tensor], Tensor], data: Tensor, skipped: Collection[int]) -> list[int]:
    """The columns that the model rounds to whole numbers, as BoTorch's `Round` and its categorical encodings do.

    The arguments are those of `trace_labels`. Columns in `skipped`, and those whose data round to one number, are not
    tried, since the model may refuse other values there.
    """
    varies = (data.round() != data[:1].round()).any(0)
    columns = [column for column in varies.nonzero().flatten().tolist() if column not in skipped]
    found = []
    for start in range(0, len(columns), _COLUMNS_PER_PROBE):
        chunk = torch.tensor(columns[start : start + _COLUMNS_PER_PROBE], device=data.device)
        with suppress(*_REFUSALS):
            found.extend(chunk[_are_rounded(kernel_inputs, data, chunk)].tolist())
    return found


def _are_rounded(kernel_inputs: Callable[[Tensor], Tensor], data: Tensor, columns: Tensor) -> Tensor:
    """Whether the kernel's inputs change by just one step between two whole numbers, in each of `columns`."""

    def with_each_column_at(values: Tensor) -> Tensor:
        probes = data[:1].repeat(len(columns), 1).scatter(1, columns.unsqueeze(1), values.unsqueeze(1))
        return _first_member(kernel_inputs(probes)).reshape(len(columns), -1)

    def agree(first: Tensor, second: Tensor) -> Tensor:
        return (with_each_column_at(first) == with_each_column_at(second)).all(-1)

    lowest = data[:, columns].amin(0).round()
    rounds_down = agree(lowest + 0.3, lowest)
    rounds_either_way = agree(lowest + 0.7, lowest) | agree(lowest + 0.7, lowest + 1)
    has_step = ~agree(lowest, lowest + 1)
    # A transform that clamps to a narrow range looks like a step too, but not at the data.
    typical = data[:, columns].sort(0).values[len(data) // 2]
    return rounds_down & rounds_either_way & has_step & agree(typical, typical.round())


def _first_member(z: Tensor) -> Tensor:
    return z.reshape(-1, *z.shape[-2:])[0]


def _sole_sources(kernel_inputs: Callable[[Tensor], Tensor], x: Tensor, columns: list[int]) -> dict[int, int]:
    """For each of the kernel's `columns` that depends on just one column of `x`, that column."""
    before = _first_member(kernel_inputs(x[:1]))[:, columns]
    sources: dict[int, list[int]] = {column: [] for column in columns}
    for source in range(x.shape[-1]):
        probe = x[:1].clone()
        probe[0, source] = _another_value(x[:, source])
        try:
            after = _first_member(kernel_inputs(probe))[:, columns]
        except _REFUSALS:
            continue
        is_changed = (after != before).any(0)
        for position in is_changed.nonzero().flatten().tolist():
            sources[columns[position]].append(source)
    return {column: found[0] for column, found in sources.items() if len(found) == 1}


def _another_value(values: Tensor) -> Tensor:
    """A value other than the first of `values`. It is one of them if possible, since the model accepts those."""
    first = values[0]
    farthest = values[(values - first).abs().argmax()]
    adjacent = torch.where(first >= 1, first - 1, first + 1)
    return torch.where(farthest != first, farthest, adjacent)
