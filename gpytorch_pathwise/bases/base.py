"""A basis is a finite set of functions. With weights, it is a term of a draw."""

import functools
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..ops.plain import weigh
from ..utils import private
from ..utils.linalg import select_columns
from ..utils.memory import tile_entries
from ..utils.modules import held_tensors, replicate
from ..utils.precision import FullPrecision
from .formula import Formula, formula
from .stored import StoredModule


class Basis(StoredModule):
    """A finite set of functions. A subclass needs only `size` and `forward`."""

    #: Whether each draw has functions of its own. The rows that `forward` gets then come in one block per draw.
    per_draw = False

    @property
    def size(self) -> int:
        """The number of functions, `F`."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        """Map `(*B, N, d)` to `(*B, N, F)`, differentiably."""
        raise NotImplementedError

    def project(self, x: Tensor, values: Tensor) -> Tensor:
        """`forward(x).mT @ values`."""
        return self.forward(x).mT @ values

    def label_columns(self) -> list[int]:
        """The input columns that this basis reads as categories or indices."""
        return []

    def combine(self, x: Tensor, weights: Tensor) -> Tensor:
        """Weighted sums: `x` `(*B, P, N, d)` and `weights` `(*B, S, T, F)` give `(*B, S, N, T)`.

        Points are taken a tile at a time, and tiles are recomputed in the backward pass, so memory stays bounded.
        """
        if self.per_draw:
            x = x.expand(*x.shape[:-3], weights.shape[-3], -1, -1)
        if private.shapes_are_traced():
            return self.combine_tile(x, weights)
        entries, cost = 2 * tile_entries(x.device), max(self.cost(x, weights), 1)
        tiles = x.split(max(entries // cost, min(64, 16 * entries // cost), 1), -2)
        if len(tiles) == 1:
            return self.combine_tile(x, weights)
        tracked = torch.is_grad_enabled() and any(t.requires_grad for t in (x, weights, *held_tensors(self)))
        if private.transforms_active() or (tracked and len(tiles) <= 4):
            return torch.cat([self.combine_tile(tile, weights) for tile in tiles], -2)
        if tracked:
            basis = replicate(self)  # its buffers may have been swapped back by the time of the backward pass
            options: dict[str, Any] = {"use_reentrant": False, "preserve_rng_state": False}
            return torch.cat([checkpoint(_precise_tile, basis, tile, weights, **options) for tile in tiles], -2)
        first = self.combine_tile(tiles[0], weights)
        result = first.new_empty(*first.shape[:-2], x.shape[-2], first.shape[-1])
        for tile, place in zip(tiles, result.split(first.shape[-2], -2)):
            place.copy_(first if tile is tiles[0] else self.combine_tile(tile, weights))
        return result

    def cost(self, x: Tensor, weights: Tensor) -> int:
        """Roughly how many numbers `combine_tile` holds for each of the `N` points."""
        return weights.shape[:-3].numel() * x.shape[-3] * self.size

    def combine_tile(self, x: Tensor, weights: Tensor) -> Tensor:
        """`combine`, all at once. `forward` may give a row for each output, and the weights then have `T = 1`."""
        functions = self.forward(x.flatten(-3, -2)).unflatten(-2, (x.shape[-3], -1))
        values = weigh(functions, weights).mT
        return values.reshape(*values.shape[:-2], x.shape[-2], -1)


def _precise_tile(basis: Basis, x: Tensor, weights: Tensor) -> Tensor:
    with FullPrecision(x):
        return basis.combine_tile(x, weights)


class Term(StoredModule, tag="term"):
    """A basis with weights `(*B, S, T, F)`. The prior and the update of a draw are each a sum of terms."""

    draw_dims = {"weights": -3}
    weights: Tensor
    basis: Basis

    def __init__(self, basis: Basis, weights: Tensor) -> None:
        super().__init__(weights=weights)
        self.basis = basis

    @classmethod
    def from_columns(cls, basis: Basis, weights: Tensor, outputs: int = 1) -> "Term":
        """For weights `(*B, F * T, S)`, in the layout of a solver."""
        return cls(basis, weights.unflatten(-2, (weights.shape[-2] // outputs, outputs)).transpose(-3, -1))

    def forward(self, x: Tensor) -> Tensor:
        """Map `(*B, P, N, d)` to `(*B, S, N, T)`."""
        return weighted_sum(self.basis, self.weights, x)


def weighted_sum(basis: Basis, weights: Tensor, x: Tensor) -> Tensor:
    """`basis.combine` in the dtype of `weights`, since a term in float64 may serve draws in float32."""
    if weights.dtype == x.dtype:
        return basis.combine(x, weights)
    return basis.combine(x.to(weights.dtype), weights).to(x.dtype)


def sum_as_columns(terms: Iterable[nn.Module], x: Tensor) -> Tensor:
    """The sum of `terms` at `(*B, N, d)`, in the layout of a solver: `(*B, N * T, S)`."""
    return functools.reduce(torch.add, [term(x.unsqueeze(-3)) for term in terms]).flatten(-2).mT


class ModuleBasis(Basis, tag="module basis"):
    """Any module from `(..., N, len(columns))` to `(..., N, F)`, on some input columns, or on all for None.

    With several modules, each draw has its own.
    """

    columns: Tensor | None

    def __init__(self, maps: list[nn.Module], columns: Tensor | None, size: int) -> None:
        super().__init__(columns=columns)
        self.maps, self.count = nn.ModuleList(maps), size

    @property
    def per_draw(self) -> bool:  # type: ignore[override]
        return len(self.maps) > 1

    @property
    def size(self) -> int:
        return self.count

    def label_columns(self) -> list[int]:
        takes_labels = getattr(self.maps[0], "takes_labels", False)
        return self.columns.tolist() if takes_labels and self.columns is not None else []

    def keep_draws(self, index: Tensor) -> None:
        if self.per_draw and len(index):
            self.maps = nn.ModuleList(self.maps[i] for i in index.tolist())

    def forward(self, x: Tensor) -> Tensor:
        x = select_columns(x, self.columns)
        if not self.per_draw:
            return self.maps[0](x)
        blocks = x.unflatten(-2, (len(self.maps), -1)).unbind(-3)
        return torch.cat([function(block) for function, block in zip(self.maps, blocks)], -2)


@formula("monomials")
def _monomials(x: Tensor, powers: Tensor) -> Tensor:
    x = nn.functional.pad(x, (0, 1), value=1.0)
    return functools.reduce(torch.mul, [x.index_select(-1, column) for column in powers.unbind(1)])


def monomials(powers: Tensor) -> Basis:
    """Products of input columns. Row `j` of `powers` lists the factors of function `j`; `d` stands for 1."""
    return ModuleBasis([Formula(_monomials, powers=powers)], None, len(powers))


class TensorProduct(Basis, tag="tensor product"):
    """Every product of a function from `narrow` and one from `wide`, in that order. `combine` never forms them."""

    def __init__(self, wide: Basis, narrow: Basis) -> None:
        super().__init__()
        self.wide, self.narrow = wide, narrow

    @property
    def per_draw(self) -> bool:  # type: ignore[override]
        return self.wide.per_draw or self.narrow.per_draw

    @property
    def size(self) -> int:
        return self.wide.size * self.narrow.size

    def forward(self, x: Tensor) -> Tensor:
        return (self.narrow(x).unsqueeze(-1) * self.wide(x).unsqueeze(-2)).flatten(-2)

    def cost(self, x: Tensor, weights: Tensor) -> int:
        return weights.shape[:-1].numel() * self.narrow.size

    def combine_tile(self, x: Tensor, weights: Tensor) -> Tensor:
        partial = self.wide.combine(x, weights.reshape(*weights.shape[:-2], -1, self.wide.size))
        factors = self.narrow(x.flatten(-3, -2)).unflatten(-2, (x.shape[-3], -1))
        return (partial.unflatten(-1, (-1, self.narrow.size)) * factors.unsqueeze(-2)).sum(-1)
