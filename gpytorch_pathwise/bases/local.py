"""Bases in which only a few functions are non-zero at any point, as in grid interpolation or finite elements."""

import math

import torch
from torch import Tensor, nn

from ..utils.checks import describe_row, require
from ..utils.linalg import broadcast_shapes
from .base import Basis
from .formula import Formula, formula

# Roughly how many numbers are held for each entry of a stencil: its index, its value and their temporaries.
_STENCIL_ENTRY_COST = 4
# Cubic interpolation reads this many nodes along each axis.
_CUBIC_NODES = 4
# A point may lie outside a grid by this fraction of a cell, which allows for round-off.
_GRID_TOLERANCE = 1e-3


class LocalBasis(Basis, tag="local basis"):
    """A basis of functions with local support, so that the cost of a point does not grow with the size of the basis.

    The stencil of a point is the indices and the values of the functions that are non-zero there.

    Args:
        source: A module that maps points `(..., N, len(columns))` to the indices and the values of their stencils,
            both `(..., N, support)`.
        columns: The input columns that `source` reads.
        size: The number of functions, `F`.
        support: The number of functions in a stencil.
    """

    columns: Tensor

    def __init__(self, source: nn.Module, columns: Tensor, size: int, support: int) -> None:
        super().__init__(columns=columns)
        self.source = source
        self.count = size
        self.support = support

    @property
    def size(self) -> int:
        return self.count

    def stencil(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the indices and the values of the functions that are non-zero at `x`, both `(..., N, support)`."""
        return self.source(x.index_select(-1, self.columns))

    def entries_per_point(self, x: Tensor, weights: Tensor) -> int:
        num_sums = weights.shape[:-1].numel()
        num_stencils = x.shape[:-2].numel()
        return self.support * (num_sums + _STENCIL_ENTRY_COST * num_stencils)

    def forward(self, x: Tensor) -> Tensor:
        index, values = self.stencil(x)
        zeros = values.new_zeros(*values.shape[:-1], self.size)
        return zeros.scatter_add(-1, index, values)

    def combine_tile(self, x: Tensor, weights: Tensor) -> Tensor:
        index, values = self.stencil(x)  # (*B, P, N, support)
        batch_shape = broadcast_shapes(index.shape[:-2], weights.shape[:-2])  # (*B, S)
        num_outputs = weights.shape[-2]

        flat_index = index.flatten(-2).unsqueeze(-2)
        flat_index = flat_index.expand(*batch_shape, num_outputs, -1)  # (*B, S, T, N * support)
        stencil_weights = weights.expand(*batch_shape, -1, -1).gather(-1, flat_index)
        stencil_weights = stencil_weights.unflatten(-1, (-1, self.support))  # (*B, S, T, N, support)
        return (stencil_weights * values.unsqueeze(-3)).sum(-1).mT

    def project(self, x: Tensor, values: Tensor) -> Tensor:
        index, function_values = self.stencil(x)
        batch_shape = broadcast_shapes(index.shape[:-2], values.shape[:-2])
        total = values.new_zeros(*batch_shape, self.size, values.shape[-1])
        # Taking one entry of every stencil at a time keeps the temporaries as small as `values`.
        for rows, factors in zip(index.split(1, -1), function_values.split(1, -1)):
            contribution = values * factors
            total.scatter_add_(-2, rows.expand_as(contribution), contribution)
        return total


def cubic_grid(axes: list[Tensor], columns: Tensor) -> LocalBasis:
    """Build the basis of Keys' cubic interpolation on a regular grid, with one function for each node.

    In the outermost cells, which lack a neighbour on one side, a point takes the value of its nearest node.

    Args:
        axes: The evenly spaced coordinates of the nodes along each axis.
        columns: The input column of each axis.
    """
    start = torch.stack([axis[0] for axis in axes])
    spacing = torch.stack([axis[1] - axis[0] for axis in axes])
    sizes = tuple(len(axis) for axis in axes)
    stencil = Formula(_cubic_stencil, start=start, spacing=spacing, sizes=sizes)
    return LocalBasis(stencil, columns, size=math.prod(sizes), support=_CUBIC_NODES ** len(axes))


@formula("cubic grid")
def _cubic_stencil(x: Tensor, start: Tensor, spacing: Tensor, sizes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Return the indices and the interpolation weights of the nodes around `x`, both `(..., N, 4 ** d)`."""
    positions = (x - start) / spacing  # in cells, from the first node
    weights = x.new_ones(*x.shape[:-1], 1)
    index = torch.zeros_like(weights, dtype=torch.long)

    # The stencil is the tensor product of the stencils of the axes. Nodes are numbered in row-major order.
    for position, size in zip(positions.split(1, -1), sizes):
        _require_inside_grid(x, position, size)
        axis_index, axis_weights = _cubic_stencil_on_axis(position, size)
        index = (index.unsqueeze(-1) * size + axis_index.unsqueeze(-2)).flatten(-2)
        weights = (weights.unsqueeze(-1) * axis_weights.unsqueeze(-2)).flatten(-2)
    return index, weights


def _cubic_stencil_on_axis(position: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Map positions `(..., N, 1)` on an axis of `size` nodes to four indices and four weights, both `(..., N, 4)`."""
    centred_start = position.detach().floor() - 1
    start = centred_start.clamp(0, size - _CUBIC_NODES)
    nodes = start + torch.arange(_CUBIC_NODES, device=position.device)

    cubic_weights = _keys_kernel((position - nodes).abs())
    is_nearest = nodes == position.detach().round()
    is_interior = start == centred_start
    weights = torch.where(is_interior, cubic_weights, is_nearest.to(position.dtype))
    return nodes.long(), weights


def _keys_kernel(distance: Tensor) -> Tensor:
    """Keys' cubic convolution kernel with `a = -1/2`, for distances of at most two cells."""
    within_one_cell = (1.5 * distance - 2.5) * distance * distance + 1
    beyond_one_cell = ((2.5 - 0.5 * distance) * distance - 4) * distance + 2
    return torch.where(distance < 1, within_one_cell, beyond_one_cell)


def _require_inside_grid(x: Tensor, position: Tensor, size: int) -> None:
    """Raise a `ValueError` that names the first point of `x` whose `position` is outside an axis of `size` nodes."""

    def message(index: tuple[int, ...]) -> str:
        return (
            f"X holds the point {describe_row(x, index)}, outside the model's grid. "
            "Give it grid_bounds that cover every input."
        )

    is_inside = (position > -_GRID_TOLERANCE) & (position < size - 1 + _GRID_TOLERANCE)
    require(is_inside.squeeze(-1), message)
