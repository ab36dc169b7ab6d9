"""The operators on a CPU: compiled loops, with matrix products where those are faster.

`plain.py` describes the arguments. For few columns of weights, the loops compute the sums themselves. For many, the
loops fill a tile of basis functions, and BLAS multiplies the tile by the weights.
"""

import torch
from torch import Tensor

from .cpu_task import Task, Tile
from .flat_batch import count_functions
from .profiles import Profile

# Up to this many columns of weights are summed inside the loops. More columns go through BLAS.
_MAX_COLUMNS_IN_LOOPS = 6
# Below this many columns, MKL's float32 product can be three times as fast with the points as its rows.
_NARROW_COLUMNS = 48
# Many centres are split into groups of at least this size, which keeps the tiles near square.
_CENTRES_PER_GROUP = 1024


def basis(x: Tensor, vectors: Tensor, per_input: Tensor, profile: Profile | None) -> Tensor:
    """The basis functions, `(..., N, F)`."""
    num_functions = count_functions(vectors.shape[-1], is_cosine=profile is None)
    one_column = torch.Size((1, num_functions))
    task = Task(x, vectors, per_input, one_column, profile)
    functions = x.new_empty(task.num_rows, num_functions)
    if task.uses_products:
        for tile in task.tiles():
            task.run_tile(tile, values=functions[tile.rows])
    else:
        task.run_loops(slice(0, task.num_rows), values=functions)
    return functions.view(*task.batch.basis_shape, task.num_points, num_functions)


def values(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None) -> Tensor:
    """The weighted sums, `(..., C, N)`."""
    task = Task(x, vectors, per_input, weights.shape, profile)
    if task.batch.num_columns <= _MAX_COLUMNS_IN_LOOPS or task.num_points == 1:
        return _sum_in_loops(task, weights)
    return _sum_by_blas(task, weights)


def values_and_gradient(
    x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None
) -> tuple[Tensor, Tensor | None]:
    """The weighted sums `(..., C, N)`, and their gradients `(..., N, d)` if each point has just one sum.

    In that case the gradients are nearly free. Otherwise None stands in their place.
    """
    task = Task(x, vectors, per_input, weights.shape, profile)
    if task.batch.num_columns > 1:
        return values(x, vectors, per_input, weights, profile), None
    point_gradients = task.new_gradient()
    sums = _sum_in_loops(task, weights, gradient=point_gradients)
    return sums, point_gradients


def gradient(
    x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None, grad: Tensor
) -> Tensor:
    """The gradient of `(values * grad).sum()` in `x`."""
    total = None
    for group_vectors, group_weights in _split_centres(vectors, weights, profile):
        task = Task(x, group_vectors, per_input, group_weights.shape, profile)
        member_weights = task.batch.group_by_member(group_weights)  # (members, columns, F)
        member_grad = task.batch.group_by_member(grad)  # (members, columns, N)
        group_gradient = task.new_gradient()
        for tile in task.tiles():
            # Contracting the weights with `grad` leaves each point with one set of weights, (members, points, F).
            tile_grad = member_grad[tile.members, :, tile.points]
            row_weights = tile_grad.mT @ member_weights[tile.members]
            task.run_tile(tile, weights=row_weights.contiguous(), gradient=group_gradient)
            del row_weights  # The next tile can then reuse this memory, which is still in the cache.
        total = group_gradient if total is None else total.add_(group_gradient)
    assert total is not None
    return total.sum_to_size(x.shape)


def _split_centres(vectors: Tensor, weights: Tensor, profile: Profile | None) -> list[tuple[Tensor, Tensor]]:
    """Split the centres into groups, each with its weights. Frequencies stay in one group."""
    num_groups = 1
    if profile is not None:
        num_groups = max(vectors.shape[-1] // _CENTRES_PER_GROUP, 1)
    vector_groups = vectors.tensor_split(num_groups, -1)
    weight_groups = weights.tensor_split(num_groups, -1)
    return list(zip(vector_groups, weight_groups))


def _sum_in_loops(task: Task, weights: Tensor, gradient: Tensor | None = None) -> Tensor:
    """The weighted sums from the loops alone, which also fill `gradient` if there is one."""
    batch = task.batch
    sums = batch.new_sums(task.x, weights)
    is_grouped = batch.order is None and weights.shape[:-2] == batch.shape
    if not is_grouped:
        weights = batch.group_by_member(weights)
    weights = weights.contiguous()
    if task.uses_products:
        for tile in task.tiles():
            task.run_tile(tile, weights=weights, values=sums, gradient=gradient)
    else:
        task.run_loops(slice(0, task.num_rows), weights=weights, values=sums, gradient=gradient)
    return batch.restore_order(sums)


def _sum_by_blas(task: Task, weights: Tensor) -> Tensor:
    """The weighted sums, as products of the weights with tiles of basis functions."""
    batch = task.batch
    # A solver passes its vectors transposed. The sums then take the same layout, which is also the faster product.
    point_major = weights.stride(-1) > 1
    sums = batch.new_sums(task.x, weights, point_major=point_major)
    member_sums = sums.view(-1, batch.num_columns, task.num_points)
    buffer = task.x.new_empty(0)  # Every tile reuses this memory.

    groups = _split_centres(task.vectors, weights, task.profile)
    for index, (group_vectors, group_weights) in enumerate(groups):
        group_task = Task(task.x, group_vectors, task.per_input, group_weights.shape, task.profile)
        member_weights = batch.group_by_member(group_weights)
        for tile in group_task.tiles():
            functions = buffer.resize_(*tile.shape, group_task.num_functions)
            group_task.run_tile(tile, values=functions)
            _multiply_tile(member_sums, member_weights, functions, tile, point_major=point_major, accumulate=index > 0)
    return batch.restore_order(sums)


def _multiply_tile(
    sums: Tensor, weights: Tensor, functions: Tensor, tile: Tile, *, point_major: bool, accumulate: bool
) -> None:
    """Write `weights @ functions.mT` to the tile's place in `sums`, by the fastest product for the layout.

    Args:
        sums: The sums of the whole task, `(num_members, num_columns, N)`.
        weights: The weights of the whole task, `(num_members, num_columns, F)`.
        functions: The basis functions of the tile, `(*tile.shape, F)`.
        tile: The members and points to which `functions` belong.
        point_major: Whether the sums at one point are neighbours in memory.
        accumulate: Whether to add to `sums`. Otherwise the product overwrites them.
    """
    beta = 1 if accumulate else 0
    if len(functions) > 1:  # A tile of several members holds all their points.
        tile_sums = sums[tile.members]
        tile_weights = weights[tile.members]
        if point_major:
            tile_sums.mT.baddbmm_(functions, tile_weights.mT, beta=beta)
        else:
            tile_sums.baddbmm_(tile_weights, functions.mT, beta=beta)
        return

    member = tile.members.start
    tile_sums = sums[member, :, tile.points]
    is_narrow = sums.dtype == torch.float32 and sums.shape[-2] < _NARROW_COLUMNS
    if point_major or not is_narrow:
        tile_sums.addmm_(weights[member], functions[0].mT, beta=beta)
        return

    product = functions[0] @ weights[member].mT  # (points, columns)
    if accumulate:
        tile_sums.add_(product.mT)
    else:
        tile_sums.copy_(product.mT)
