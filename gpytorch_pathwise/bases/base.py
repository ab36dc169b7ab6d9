"""Bases and terms. A basis is a finite set of functions `phi_i`, and a term is a weighted sum `sum_i w_i phi_i`."""

import functools
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..ops.plain import apply_weights
from ..utils import private
from ..utils.linalg import select_columns
from ..utils.memory import MAX_SAVED_TILES, tile_entries
from ..utils.modules import held_tensors, replicate
from ..utils.precision import full_precision
from .formula import Formula, formula
from .stored import StoredModule

# A matrix product needs about this many points to be efficient. A tile may exceed its memory budget to get them, but
# only by the second factor.
_EFFICIENT_TILE_POINTS = 64
_MAX_TILE_GROWTH = 16


class Basis(StoredModule):
    """A finite set of functions `phi_1, ..., phi_F` of the inputs.

    A subclass needs only `size` and `forward`. If it can compute weighted sums without the matrix of all function
    values, it also overrides `combine`, or `combine_tile` and `entries_per_point`.
    """

    #: Whether each draw has functions of its own. The points that `forward` gets then come in one block per draw.
    per_draw = False
    #: Whether the functions are random, and each of them alone has the kernel as its covariance.
    is_exchangeable = False

    @property
    def size(self) -> int:
        """The number of functions, `F`."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        """Evaluate every function, differentiably: map `(*B, N, d)` to the matrix `phi(x)`, `(*B, N, F)`."""
        raise NotImplementedError

    def project(self, x: Tensor, values: Tensor) -> Tensor:
        """Compute `phi(x)' @ values`, from `(*B, N, C)` to `(*B, F, C)`."""
        return self.forward(x).mT @ values

    def label_columns(self) -> list[int]:
        """List the input columns that this basis reads as categories or indices."""
        return []

    def combine(self, x: Tensor, weights: Tensor) -> Tensor:
        """Compute the weighted sums `sum_i w_i phi_i(x)` for every draw and output.

        To bound memory, the points are split into tiles, and the backward pass recomputes each tile.

        Args:
            x: The points, `(*B, P, N, d)`.
            weights: The weights `w`, `(*B, S, T, F)`.

        Returns:
            The sums, `(*B, S, N, T)`.
        """
        if self.per_draw:
            num_draws = weights.shape[-3]
            x = x.expand(*x.shape[:-3], num_draws, -1, -1)
        if private.shapes_are_traced():
            return self.combine_tile(x, weights)

        tiles = x.split(_points_per_tile(self.entries_per_point(x, weights), x.device), -2)
        if len(tiles) == 1:
            return self.combine_tile(x, weights)

        needs_grad = autograd_tracks(self, x, weights)
        if private.transforms_active() or (needs_grad and len(tiles) <= MAX_SAVED_TILES):
            return torch.cat([self.combine_tile(tile, weights) for tile in tiles], -2)
        if needs_grad:
            return _combine_with_checkpoints(self, tiles, weights)
        return _combine_without_grad(self, tiles, weights, num_points=x.shape[-2])

    def entries_per_point(self, x: Tensor, weights: Tensor) -> int:
        """Estimate how many numbers `combine_tile` holds in memory for each of the `N` points."""
        batch_size = weights.shape[:-3].numel()
        return batch_size * x.shape[-3] * self.size

    def combine_tile(self, x: Tensor, weights: Tensor) -> Tensor:
        """Compute `combine` for all points of `x` at once.

        `forward` may return a row for each point and output. The outputs then share their weights, which have `T = 1`.
        """
        functions = self.forward(x.flatten(-3, -2))
        functions = functions.unflatten(-2, (x.shape[-3], -1))  # (*B, P, N, F)
        values = apply_weights(functions, weights).mT
        num_points = x.shape[-2]
        return values.reshape(*values.shape[:-2], num_points, -1)


def autograd_tracks(basis: Basis, *tensors: Tensor) -> bool:
    """Whether autograd records operations on any of `tensors`, or on any tensor that `basis` holds."""
    if not torch.is_grad_enabled():
        return False
    return any(tensor.requires_grad for tensor in (*tensors, *held_tensors(basis)))


def _points_per_tile(entries_per_point: int, device: torch.device) -> int:
    """Choose how many points `Basis.combine` takes at a time."""
    budget = 2 * tile_entries(device)
    entries_per_point = max(entries_per_point, 1)
    within_budget = budget // entries_per_point
    for_efficiency = min(_EFFICIENT_TILE_POINTS, _MAX_TILE_GROWTH * budget // entries_per_point)
    return max(within_budget, for_efficiency, 1)


def _combine_with_checkpoints(basis: Basis, tiles: Sequence[Tensor], weights: Tensor) -> Tensor:
    """Combine tile by tile, and have the backward pass recompute each tile."""
    # Use a copy, since `torch.func.functional_call` may have swapped the buffers back before the backward pass.
    basis = replicate(basis)

    def combine_tile(tile: Tensor, weights: Tensor) -> Tensor:
        with full_precision(tile):  # the recomputation runs outside the caller's context
            return basis.combine_tile(tile, weights)

    values = []
    for tile in tiles:
        values.append(checkpoint(combine_tile, tile, weights, use_reentrant=False, preserve_rng_state=False))
    return torch.cat(values, -2)


def _combine_without_grad(basis: Basis, tiles: Sequence[Tensor], weights: Tensor, num_points: int) -> Tensor:
    """Combine tile by tile, straight into one result. Concatenating the tiles would hold all values twice."""
    first = basis.combine_tile(tiles[0], weights)
    *batch_shape, tile_size, num_outputs = first.shape
    result = first.new_empty(*batch_shape, num_points, num_outputs)

    destinations = result.split(tile_size, -2)
    destinations[0].copy_(first)
    for tile, destination in zip(tiles[1:], destinations[1:]):
        destination.copy_(basis.combine_tile(tile, weights))
    return result


class Term(StoredModule, tag="term"):
    """The functions `x -> sum_i w_i phi_i(x)`, one for each draw. A draw's prior and its update are sums of terms.

    Args:
        basis: The functions `phi`.
        weights: The weights `w`, `(*B, S, T, F)`.
    """

    draw_dims = {"weights": -3}
    weights: Tensor
    basis: Basis

    def __init__(self, basis: Basis, weights: Tensor) -> None:
        super().__init__(weights=weights)
        self.basis = basis

    @classmethod
    def from_columns(cls, basis: Basis, weights: Tensor, outputs: int = 1) -> "Term":
        """Build a term from weights `(*B, F * T, S)` with a column for each draw, as a solver returns them."""
        num_functions = weights.shape[-2] // outputs
        by_function = weights.unflatten(-2, (num_functions, outputs))  # (*B, F, T, S)
        return cls(basis, by_function.transpose(-3, -1))

    def forward(self, x: Tensor) -> Tensor:
        """Evaluate the draws, from `(*B, P, N, d)` to `(*B, S, N, T)`."""
        return weighted_sum(self.basis, self.weights, x)


def weighted_sum(basis: Basis, weights: Tensor, x: Tensor) -> Tensor:
    """Call `basis.combine` in the dtype of `weights`, since draws in float32 may contain a term in float64."""
    if weights.dtype == x.dtype:
        return basis.combine(x, weights)
    values = basis.combine(x.to(weights.dtype), weights)
    return values.to(x.dtype)


def sum_as_columns(terms: Iterable[nn.Module], x: Tensor) -> Tensor:
    """Sum `terms` at `x`, `(*B, N, d)`. The result `(*B, N * T, S)` has a column for each draw, as a solver expects."""
    shared_x = x.unsqueeze(-3)
    total = functools.reduce(torch.add, [term(shared_x) for term in terms])  # (*B, S, N, T)
    return total.flatten(-2).mT


class ModuleBasis(Basis, tag="module basis"):
    """The functions that an arbitrary feature map computes.

    Args:
        maps: Modules from `(..., N, len(columns))` to `(..., N, F)`: one for all draws, or one for each draw.
        columns: The input columns that the modules read, or None for all columns.
        size: The number of functions, `F`.
    """

    columns: Tensor | None

    def __init__(self, maps: list[nn.Module], columns: Tensor | None, size: int) -> None:
        super().__init__(columns=columns)
        self.maps = nn.ModuleList(maps)
        self.count = size

    @property
    def per_draw(self) -> bool:  # type: ignore[override]
        return len(self.maps) > 1

    @property
    def size(self) -> int:
        return self.count

    def label_columns(self) -> list[int]:
        takes_labels = getattr(self.maps[0], "takes_labels", False)
        if takes_labels and self.columns is not None:
            return self.columns.tolist()
        return []

    def keep_draws(self, index: Tensor) -> None:
        if self.per_draw and len(index) > 0:
            self.maps = nn.ModuleList(self.maps[draw] for draw in index.tolist())

    def forward(self, x: Tensor) -> Tensor:
        x = select_columns(x, self.columns)
        if not self.per_draw:
            return self.maps[0](x)
        x_by_draw = x.unflatten(-2, (len(self.maps), -1)).unbind(-3)
        values = [feature_map(points) for feature_map, points in zip(self.maps, x_by_draw)]
        return torch.cat(values, -2)


def monomials(powers: Tensor) -> Basis:
    """Build a basis of products of input columns.

    Args:
        powers: `(F, degree)`. Row `j` lists the columns whose product is function `j`. The index `d`, one past the
            last column, stands for the factor 1.
    """
    feature_map = Formula(_monomials, powers=powers)
    return ModuleBasis([feature_map], columns=None, size=len(powers))


@formula("monomials")
def _monomials(x: Tensor, powers: Tensor) -> Tensor:
    with_ones = nn.functional.pad(x, (0, 1), value=1.0)
    factors = [with_ones.index_select(-1, columns) for columns in powers.unbind(1)]
    return functools.reduce(torch.mul, factors)


class TensorProduct(Basis, tag="tensor product"):
    """All products `narrow_i(x) * wide_j(x)` of the functions of two bases, ordered by `i` first.

    Weighted sums never form the products. They are computed as `sum_i narrow_i(x) (sum_j w_ij wide_j(x))`.

    Args:
        wide: The basis with many functions, whose own `combine` computes the inner sums.
        narrow: The basis with few functions.
    """

    def __init__(self, wide: Basis, narrow: Basis) -> None:
        super().__init__()
        self.wide = wide
        self.narrow = narrow

    @property
    def per_draw(self) -> bool:  # type: ignore[override]
        return self.wide.per_draw or self.narrow.per_draw

    @property
    def size(self) -> int:
        return self.wide.size * self.narrow.size

    def forward(self, x: Tensor) -> Tensor:
        products = self.narrow(x).unsqueeze(-1) * self.wide(x).unsqueeze(-2)
        return products.flatten(-2)

    def entries_per_point(self, x: Tensor, weights: Tensor) -> int:
        num_sums = weights.shape[:-1].numel()
        return num_sums * self.narrow.size

    def combine_tile(self, x: Tensor, weights: Tensor) -> Tensor:
        # Each narrow function counts as a further output of the wide basis.
        inner_shape = (*weights.shape[:-2], -1, self.wide.size)
        inner_sums = self.wide.combine(x, weights.reshape(inner_shape))
        inner_sums = inner_sums.unflatten(-1, (-1, self.narrow.size))  # (*B, S, N, T, narrow.size)
        factors = self.narrow(x.flatten(-3, -2))
        factors = factors.unflatten(-2, (x.shape[-3], -1))  # (*B, P, N, narrow.size)
        return (inner_sums * factors.unsqueeze(-2)).sum(-1)
