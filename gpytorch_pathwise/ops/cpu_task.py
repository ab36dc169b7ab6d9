"""One call of an operator on a CPU: split it into tiles, and hand its tensors to the compiled loops."""

import array
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..utils.memory import slices, tile_entries
from . import jit, plain
from .flat_batch import flatten_batch, member_indices
from .profiles import Profile, fused_profile

_CPU = torch.device("cpu")

# From this many inputs on, BLAS computes the phases or squared distances faster than the loops do.
_MIN_INPUTS_FOR_PRODUCTS = 24
# Fewer rows than this do not repay the setup of a matrix product.
_MIN_ROWS_FOR_PRODUCTS = 9
# Below this many basis values, waking another thread costs more than it saves.
_MIN_WORK_PER_THREAD = 2**13
# A thread claims rows in chunks. Short chunks share the work evenly, and long ones reuse more of what is in the cache.
_SHORT_CHUNK = 16
_LONG_CHUNK = 32
_MIN_ROWS_FOR_LONG_CHUNKS = 1024


class Tile(NamedTuple):
    """Consecutive rows of a task: either some points of one member, or all points of several members."""

    members: slice
    points: slice
    rows: slice

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of members and of points."""
        num_members = self.members.stop - self.members.start
        num_points = self.points.stop - self.points.start
        return num_members, num_points


class _CentreFactor(NamedTuple):
    """The centres' side of the expanded square, in float64.

    Attributes:
        origins: The mean of each set of centres in the batch, `(-1, 1, d)`.
        matrix: The result of `plain.centre_factor`, `(..., d + 2, M)`.
    """

    origins: Tensor
    matrix: Tensor


class Task:
    """One call of an operator. `plain.py` describes the arguments.

    A *row* is one point of one member of the flattened batch. The rows of the first member come first. The *arguments*
    of the basis functions are the phases of cosines, or the squared distances of a radial kernel. A *slope* is a
    derivative in such an argument.

    Attributes:
        batch: The flattened batch.
        num_rows: The number of rows.
        uses_products: Whether matrix products compute the arguments. Otherwise the loops compute them.
    """

    def __init__(
        self, x: Tensor, vectors: Tensor, per_input: Tensor, weights_shape: torch.Size, profile: Profile | None
    ) -> None:
        x_shape = x.shape
        is_cosine = profile is None
        self.batch = flatten_batch(x_shape, vectors.shape, per_input.shape, weights_shape, is_cosine)
        self.x = x.contiguous()
        self.vectors = vectors.contiguous()
        self.per_input = per_input.contiguous()
        self.profile = profile
        self.num_points = x_shape[-2]
        self.num_inputs = x_shape[-1]
        self.num_functions = weights_shape[-1]
        self.num_rows = self.batch.num_members * self.num_points
        self.uses_products = (
            self.num_inputs >= _MIN_INPUTS_FOR_PRODUCTS
            and self.num_rows >= _MIN_ROWS_FOR_PRODUCTS
            and (profile is None or not profile.has_kink)  # The expanded square loses digits that a kink needs.
        )
        self._centre_factor: _CentreFactor | None = None

    def new_gradient(self) -> Tensor:
        """Zeros for one gradient at each row, `(*basis_shape, N, d)`."""
        return self.x.new_zeros((*self.batch.basis_shape, self.num_points, self.num_inputs))

    def tiles(self) -> Iterator[Tile]:
        """Split the rows into tiles whose basis functions take bounded memory."""
        # A tile of float32 holds twice as many entries in the same memory.
        entries_per_float64 = torch.float64.itemsize // self.x.element_size()
        entries_per_tile = tile_entries(self.x.device) * entries_per_float64
        rows_per_tile = plain.rows_per_tile(entries_per_tile, self.num_functions)
        members_per_tile = rows_per_tile // self.num_points
        for members in slices(self.batch.num_members, members_per_tile):
            last_member = members.stop - 1
            for points in slices(self.num_points, rows_per_tile):
                start = members.start * self.num_points + points.start
                stop = last_member * self.num_points + points.stop
                yield Tile(members, points, slice(start, stop))

    def run_loops(
        self,
        rows: slice,
        *,
        arguments: Tensor | None = None,
        weights: Tensor | None = None,
        values: Tensor | None = None,
        gradient: Tensor | None = None,
    ) -> None:
        """Run the compiled loops on some rows. All tensors must be contiguous.

        The loops do one of three things:

        - With `values` alone, they write the basis functions of `rows` to `values`, `(rows, F)`.
        - With `weights` `(num_members, num_columns, F)` and `values` `(num_members, num_columns, N)`, they write the
          weighted sums to `values`. If there is one column, they can also add the sums' gradients to `gradient`.
        - With `weights` `(rows, F)` and `gradient`, they add the gradient of each row's weighted sum to `gradient`.

        Args:
            rows: The rows to compute.
            arguments: The phases or squared distances `(rows, M)`, if they are known. If there is a `gradient`, the
                loops leave it alone and overwrite `arguments` with the slopes of the weighted sums.
            weights: See above.
            values: See above.
            gradient: The result of `new_gradient`.
        """
        dtype = self.x.dtype
        kind, constants = fused_profile(self.profile, dtype, _CPU)
        num_vectors = self.vectors.shape[-1]
        num_rows = rows.stop - rows.start

        useful_threads = 1 + num_rows * num_vectors // _MIN_WORK_PER_THREAD
        num_threads = min(torch.get_num_threads(), num_rows, useful_threads)
        max_chunk = _SHORT_CHUNK if num_rows < _MIN_ROWS_FOR_LONG_CHUNKS else _LONG_CHUNK
        rows_per_chunk = min(math.ceil(num_rows / num_threads), max_chunk)

        # `loops._read_table` reads these fields by position. The address of an absent tensor is zero.
        fields = (
            0,  # The threads count here the rows that they have claimed.
            rows_per_chunk,
            rows.start,
            rows.stop,
            self.num_points,
            self.num_inputs,
            num_vectors,
            kind,
            self.batch.num_columns,
            self.batch.indices_address,
            constants.data_ptr(),
            self.x.data_ptr(),
            self.vectors.data_ptr(),
            self.per_input.data_ptr(),
            0 if arguments is None else arguments.data_ptr(),
            0 if weights is None else weights.data_ptr(),
            0 if values is None else values.data_ptr(),
            0 if gradient is None else gradient.data_ptr(),
        )
        table = array.array("q", fields)  # 64-bit integers
        table_address, _ = table.buffer_info()
        jit.run(dtype, table_address, num_threads)

    def run_tile(
        self, tile: Tile, *, weights: Tensor | None = None, values: Tensor | None = None, gradient: Tensor | None = None
    ) -> None:
        """Do what `run_loops` does on one tile, with matrix products before and after the loops if `uses_products`."""
        if not self.uses_products:
            self.run_loops(tile.rows, weights=weights, values=values, gradient=gradient)
            return

        left, right = self._argument_factors(tile)
        arguments = self._matmul_by_member(left, right, tile).to(self.x.dtype).contiguous()
        self.run_loops(tile.rows, arguments=arguments, weights=weights, values=values, gradient=gradient)
        if gradient is not None:
            slopes = arguments  # The loops have overwritten the arguments.
            member_gradients = gradient.view(-1, self.num_points, self.num_inputs)
            member_gradients[tile.members, tile.points] = self._gradient_from_slopes(slopes, left, right, tile)

    def _argument_factors(self, tile: Tile) -> tuple[Tensor, Tensor]:
        """Two matrices whose product gives the tile's phases or squared distances.

        The left one has a row for each of the tile's rows. The right one keeps the batch shape of the basis.
        """
        indices = torch.from_numpy(self.batch.indices[tile.members])
        x_index = indices[:, 0]
        vectors_index = indices[:, 1]
        all_x = self.x.view(-1, self.num_points, self.num_inputs)
        x = all_x[:, tile.points][x_index]  # A copy, (*tile.shape, d).
        per_input = self._per_input_by_member(tile)
        if self.profile is None:
            return x.sub_(per_input), self.vectors

        # The expanded square |a|^2 - 2 a.b + |b|^2 has a row (a, |a|^2, 1) for each scaled point a.
        origins, right = self._get_centre_factor()
        a = (plain.replace_infinities(x) - origins[vectors_index]).mul_(per_input)
        a_squared = torch.linalg.vecdot(a, a).unsqueeze(-1)
        left = torch.cat([a, a_squared, torch.ones_like(a_squared)], -1)
        return left, right

    def _per_input_by_member(self, tile: Tile) -> Tensor:
        """The origin or inverse length scales of each member of the tile, `(members, 1, d)`."""
        per_input_index = torch.from_numpy(self.batch.indices[tile.members, 2])
        return self.per_input.view(-1, 1, self.num_inputs)[per_input_index]

    def _get_centre_factor(self) -> _CentreFactor:
        """The centres' side of the expanded square, which is computed once for all tiles."""
        if self._centre_factor is None:
            centres = self.vectors.double()  # The expanded square cancels, so it needs float64.
            origins = centres.mean(-1, keepdim=True)
            matrix = plain.centre_factor(centres, origins, self.per_input.double())
            self._centre_factor = _CentreFactor(origins.view(-1, 1, self.num_inputs), matrix)
        return self._centre_factor

    def _gradient_from_slopes(self, slopes: Tensor, left: Tensor, right: Tensor, tile: Tile) -> Tensor:
        """The tile's gradients in `x`, `(*tile.shape, d)`, by the chain rule through `left @ right`."""
        grad_left = self._matmul_by_member(slopes.to(right.dtype), right.mT, tile)
        if self.profile is None:
            return grad_left

        # A row of `left` is (a, |a|^2, 1), where a = (x - origin) * scale.
        a = left[..., :-2]
        grad_a = grad_left[..., :-2]
        grad_a_squared = grad_left[..., -2:-1]
        scale = self._per_input_by_member(tile)
        return torch.addcmul(grad_a, a, grad_a_squared, value=2).mul_(scale)

    def _matmul_by_member(self, left: Tensor, right: Tensor, tile: Tile) -> Tensor:
        """Multiply each member's matrix in `left` by that member's matrix in `right`.

        `left` has one matrix for each member of the tile. The batch shape of `right` broadcasts to `basis_shape`.
        """
        right_batch_shape = right.shape[:-2]
        if right_batch_shape.numel() == 1:
            return left @ right.reshape(right.shape[-2:])
        indices = member_indices(right_batch_shape, self.batch.basis_shape)
        tile_indices = torch.from_numpy(indices[tile.members])
        return left @ right.flatten(0, -3)[tile_indices]
