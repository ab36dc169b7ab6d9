"""The operators on a CPU: compiled loops, with matrix products where those are faster.

The arguments are those of `plain.py`. Few columns of weights are summed inside the loops. For many, the loops fill
a tile of basis functions and BLAS weighs it. With many inputs, BLAS also gives the phases or distances.
"""

import array
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..utils.memory import slices, tile_entries
from . import jit, plain
from .layout import layout_of
from .profiles import Profile, fused_constants

_CPU = torch.device("cpu")
_FEW_COLUMNS = 6  # of weights; more go through BLAS
_NARROW = 48  # columns, below which MKL's float32 product can be three times as quick with the points as its rows
_MANY_INPUTS = 24  # from here on, phases and distances come from BLAS
_CENTRES_IN_A_TILE = 1024
_WORK_FOR_A_THREAD = 2**13  # basis values, below which waking another thread costs more than it saves


class Task:
    """One call of an operator. Its rows are the points of the first member of the batch, then of the second, ..."""

    def __init__(
        self, x: Tensor, vectors: Tensor, per_input: Tensor, weights: torch.Size, profile: Profile | None
    ) -> None:
        self.layout = layout_of(x.shape, vectors.shape, per_input.shape, weights, profile is None)
        self.x, self.vectors, self.per_input = x.contiguous(), vectors.contiguous(), per_input.contiguous()
        self.profile, self.functions = profile, weights[-1]
        self.points, self.width = x.shape[-2:]
        self.rows = len(self.layout.members) * self.points
        self.by_products = self.width >= _MANY_INPUTS and self.rows > 8 and not (profile and profile.has_kink)
        self.factors: tuple[Tensor, Tensor] | None = None

    def run(
        self,
        rows: slice,
        arguments: Tensor | None = None,
        weights: Tensor | None = None,
        values: Tensor | None = None,
        gradient: Tensor | None = None,
    ) -> None:
        """Run the loops on some rows. All tensors are contiguous.

        Args:
            arguments: The rows' phases or squared distances, if known. With `gradient`, they become their slopes.
            weights: `(members, columns, F)`; or `(rows, F)` if there are no `values`.
            values: Gets all sums `(members, columns, N)`; or, without `weights`, the rows' basis functions.
            gradient: Zeros `(members, N, d)`, which get the gradient of the sum if that has one column.
        """
        x, size, count = self.x, self.vectors.shape[-1], rows.stop - rows.start
        kind, constants = fused_constants(self.profile, x.dtype, _CPU)
        threads = min(torch.get_num_threads(), count, 1 + count * size // _WORK_FOR_A_THREAD)
        step = min(-(-count // threads), 16 if count < 1024 else 32)
        fields = (
            *(0, step, rows.start, rows.stop, self.points, self.width, size),
            *(kind, self.layout.columns, values is None, self.layout.address, constants.data_ptr()),
            *(x.data_ptr(), self.vectors.data_ptr(), self.per_input.data_ptr()),
            *[0 if tensor is None else tensor.data_ptr() for tensor in (arguments, weights, values, gradient)],
        )
        table = array.array("q", fields)
        jit.run(x.dtype, table.buffer_info()[0], threads)

    def tiles(self) -> Iterator[tuple[slice, slice, slice]]:
        """Slices of members, of their points, and of the rows that these are."""
        entries = tile_entries(self.x.device) * (8 // self.x.element_size())
        most = max(entries // self.functions, min(64, 16 * entries // self.functions), 1)
        for members in slices(len(self.layout.members), most // self.points):
            for points in slices(self.points, most):
                start, stop = members.start * self.points, (members.stop - 1) * self.points
                yield members, points, slice(start + points.start, stop + points.stop)

    def _times(self, left: Tensor, right: Tensor, members: slice) -> Tensor:
        """`left[i] @ right[member i]`, where `right` has the batch shape of the basis, or a part of it."""
        if right.shape[:-2].numel() == 1:
            return left @ right.reshape(right.shape[-2:])
        index = np.broadcast_to(np.arange(right.shape[:-2].numel()).reshape(right.shape[:-2]), self.layout.own)
        return left @ right.flatten(0, -3)[torch.from_numpy(index.flatten()[members])]

    def _factors(self, members: slice, points: slice) -> tuple[Tensor, Tensor]:
        """Matrices whose product gives a tile's phases or squared distances."""
        index = torch.from_numpy(self.layout.members[members])
        x = self.x.view(-1, self.points, self.width)[:, points][index[:, 0]]
        per_input = self.per_input.view(-1, 1, self.width)[index[:, 2]]
        if self.profile is None:
            return x.sub_(per_input), self.vectors
        if self.factors is None:  # the expanded square needs float64
            centres = self.vectors.double()
            right = plain.distance_factors(centres[..., :1].mT, centres, self.per_input.double())[1]
            self.factors = centres.mean(-1).view(-1, 1, self.width), right
        origin, right = self.factors
        scaled = (plain.finite(x) - origin[index[:, 1]]).mul_(per_input)
        squares = torch.linalg.vecdot(scaled, scaled).unsqueeze(-1)
        return torch.cat([scaled, squares, torch.ones_like(squares)], -1), right

    def run_tile(
        self,
        tile: tuple[slice, slice, slice],
        weights: Tensor | None = None,
        values: Tensor | None = None,
        gradient: Tensor | None = None,
    ) -> None:
        """`run`, between the matrix products that many inputs call for."""
        members, points, rows = tile
        if not self.by_products:
            return self.run(rows, None, weights, values, gradient)
        left, right = self._factors(members, points)
        arguments = self._times(left, right, members).to(self.x.dtype).contiguous()
        self.run(rows, arguments, weights, values, gradient)
        if gradient is None:
            return None
        found = self._times(arguments.to(right.dtype), right.mT, members)
        if self.profile is not None:  # the chain rule through (a, |a|^2, 1)
            scale = self.per_input.view(-1, 1, self.width)[torch.from_numpy(self.layout.members[members, 2])]
            found = torch.addcmul(found[..., :-2], left[..., :-2], found[..., -2:-1], value=2).mul_(scale)
        gradient.view(-1, self.points, self.width)[members, points] = found
        return None


def basis(x: Tensor, vectors: Tensor, per_input: Tensor, profile: Profile | None) -> Tensor:
    """The basis functions, `(..., N, F)`."""
    task = Task(x, vectors, per_input, torch.Size((1, vectors.shape[-1] * (1 if profile else 2))), profile)
    result = x.new_empty(task.rows, task.functions)
    if not task.by_products:
        task.run(slice(0, task.rows), values=result)
    for tile in task.tiles() if task.by_products else ():
        task.run_tile(tile, values=result[tile[2]])
    return result.view(*task.layout.own, task.points, task.functions)


def _sum_in_loops(task: Task, weights: Tensor, gradient: Tensor | None) -> Tensor:
    memory, result = task.layout.new_values(task.x, weights.shape[-2])
    if task.layout.order is not None or weights.shape[:-2] != task.layout.batch:
        weights = task.layout.by_member(weights)
    weights = weights.contiguous()
    if not task.by_products:
        task.run(slice(0, task.rows), None, weights, memory, gradient)
    for tile in task.tiles() if task.by_products else ():
        task.run_tile(tile, weights, memory, gradient)
    return result


def _blocks(vectors: Tensor, weights: Tensor, profile: Profile | None) -> list[tuple[Tensor, Tensor]]:
    """The centres with their weights, in blocks that keep tiles near square."""
    count = 1 if profile is None else max(vectors.shape[-1] // _CENTRES_IN_A_TILE, 1)
    return list(zip(vectors.tensor_split(count, -1), weights.tensor_split(count, -1)))


def values(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None) -> Tensor:
    """The weighted sums, `(..., C, N)`."""
    task = Task(x, vectors, per_input, weights.shape, profile)
    if task.layout.columns <= _FEW_COLUMNS or task.points == 1:
        return _sum_in_loops(task, weights, None)
    # Weights that come as a solver's columns give sums of that layout, which is also the quicker product.
    by_point = weights.stride(-1) > 1
    is_narrow = not by_point and x.dtype == torch.float32 and task.layout.columns < _NARROW
    memory, result = task.layout.new_values(task.x, weights.shape[-2], by_point)
    sums, room = memory.view(-1, task.layout.columns, task.points), x.new_empty(0)
    for number, (block, shares) in enumerate(_blocks(vectors, weights, profile)):
        task = Task(task.x, block, per_input, shares.shape, profile)
        shares = task.layout.by_member(shares)
        for tile in task.tiles():
            members, points, rows = tile
            functions = room.resize_(members.stop - members.start, points.stop - points.start, task.functions)
            task.run_tile(tile, values=functions)
            if len(functions) == 1 and is_narrow:
                part, place = (functions[0] @ shares[members.start].mT).mT, sums[members.start, :, points]
                place.add_(part) if number else place.copy_(part)
            elif len(functions) == 1:
                sums[members.start, :, points].addmm_(shares[members.start], functions[0].mT, beta=min(number, 1))
            elif by_point:
                sums[members].mT.baddbmm_(functions, shares[members].mT, beta=min(number, 1))
            else:
                sums[members].baddbmm_(shares[members], functions.mT, beta=min(number, 1))
    return result


def values_and_gradient(
    x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None
) -> tuple[Tensor, Tensor | None]:
    """The sums, and, if each point has just one, its gradient `(..., N, d)`, which is then nearly free."""
    task = Task(x, vectors, per_input, weights.shape, profile)
    if task.layout.columns > 1:
        return values(x, vectors, per_input, weights, profile), None
    gradient = x.new_zeros((*task.layout.own, task.points, task.width))
    return _sum_in_loops(task, weights, gradient), gradient


def gradient(
    x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None, grad: Tensor
) -> Tensor:
    """The gradient of `(values * grad).sum()` in `x`. With `grad` folded in, each point has one column of weights."""
    total = None
    for block, shares in _blocks(vectors, weights, profile):
        task = Task(x, block, per_input, shares.shape, profile)
        shares, grads = task.layout.by_member(shares), task.layout.by_member(grad)
        part = x.new_zeros(*task.layout.own, task.points, task.width)
        for tile in task.tiles():
            members, points, _ = tile
            task.run_tile(tile, (grads[members, :, points].mT @ shares[members]).contiguous(), gradient=part)
        total = part if total is None else total.add_(part)
    assert total is not None
    return total.sum_to_size(x.shape)
