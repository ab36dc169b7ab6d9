"""Bases of which few functions are non-zero at any point."""

import math

import torch
from torch import Tensor, nn

from ..utils.checks import describe_row, require
from ..utils.linalg import broadcast_shapes
from .base import Basis
from .formula import Formula, formula


class LocalBasis(Basis, tag="local basis"):
    """`size` functions of which `support` are non-zero at any point, so that a point's cost does not grow with `size`.

    The module `source` maps some input `columns` to the indices and values of those, both `(..., N, support)`.
    """

    columns: Tensor

    def __init__(self, source: nn.Module, columns: Tensor, size: int, support: int) -> None:
        super().__init__(columns=columns)
        self.source, self.count, self.support = source, size, support

    @property
    def size(self) -> int:
        return self.count

    def stencil(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The indices and values of the functions that are non-zero at `x`."""
        return self.source(x.index_select(-1, self.columns))

    def cost(self, x: Tensor, weights: Tensor) -> int:
        return self.support * (weights.shape[:-1].numel() + 4 * x.shape[:-2].numel())

    def forward(self, x: Tensor) -> Tensor:
        index, values = self.stencil(x)
        return values.new_zeros(*values.shape[:-1], self.size).scatter_add(-1, index, values)

    def combine_tile(self, x: Tensor, weights: Tensor) -> Tensor:
        index, values = self.stencil(x)
        batch = broadcast_shapes(index.shape[:-2], weights.shape[:-2])
        wanted = index.flatten(-2).unsqueeze(-2).expand(*batch, weights.shape[-2], -1)
        picked = weights.expand(*batch, -1, -1).gather(-1, wanted).unflatten(-1, (-1, self.support))
        return (picked * values.unsqueeze(-3)).sum(-1).mT

    def project(self, x: Tensor, values: Tensor) -> Tensor:
        index, shares = self.stencil(x)
        batch = broadcast_shapes(index.shape[:-2], values.shape[:-2])
        total = values.new_zeros(*batch, self.size, values.shape[-1])
        for rows, share in zip(index.split(1, -1), shares.split(1, -1)):
            part = values * share
            total.scatter_add_(-2, rows.expand_as(part), part)
        return total


def cubic_grid(axes: list[Tensor], columns: Tensor) -> LocalBasis:
    """Keys' cubic interpolation on the regular grid of `axes`, and the nearest node in its outermost cells."""
    start, spacing = torch.stack([axis[0] for axis in axes]), torch.stack([axis[1] - axis[0] for axis in axes])
    sizes = tuple(len(axis) for axis in axes)
    stencil = Formula(_cubic_stencil, start=start, spacing=spacing, sizes=sizes)
    return LocalBasis(stencil, columns, math.prod(sizes), 4 ** len(axes))


@formula("cubic grid")
def _cubic_stencil(x: Tensor, start: Tensor, spacing: Tensor, sizes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Indices and weights, both `(..., N, 4 ** d)`, of the nodes around `x`."""
    values = x.new_ones(*x.shape[:-1], 1)
    index = torch.zeros_like(values, dtype=torch.long)
    for position, size in zip(((x - start) / spacing).split(1, -1), sizes):
        require(
            ((position > -1e-3) & (position < size - 1 + 1e-3)).squeeze(-1),
            lambda at: (
                f"X holds the point {describe_row(x, at)}, outside the model's grid. "
                "Give it grid_bounds that cover every input."
            ),
        )
        first = position.detach().floor() - 1
        inside = first.clamp(0, size - 4)
        nodes = inside + torch.arange(4, device=x.device)
        gap = (position - nodes).abs()
        near, far = (1.5 * gap - 2.5) * gap * gap + 1, ((2.5 - 0.5 * gap) * gap - 4) * gap + 2
        nearest = (nodes == position.detach().round()).to(x.dtype)
        share = torch.where(first == inside, torch.where(gap < 1, near, far), nearest)
        index = (index.unsqueeze(-1) * size + nodes.long().unsqueeze(-2)).flatten(-2)
        values = (values.unsqueeze(-1) * share.unsqueeze(-2)).flatten(-2)
    return index, values
