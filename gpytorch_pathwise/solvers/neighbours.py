"""Find the earlier rows on which each row conditions in a Vecchia factor.

Both searches give `count` indices for each of this process's rows, with -1 where a row has too few predecessors.
"""

from itertools import pairwise

import numpy as np
import scipy
import torch
from torch import Tensor

from ..utils import private
from ..utils.memory import slices, tile_entries
from ..utils.progress import progress_bar
from .low_rank import LowRankFactor
from .memory import entries_per_step
from .processes import Processes

_NO_NEIGHBOUR = -1

# The search by correlation scores a tile of rows against a block of columns at a time.
_NO_SCORE = -1.0  # below every true score
_TILES_PER_STEP = 64  # the most entries of one step, in tiles of the usual size
_TYPICAL_RANK = 512  # sizes a block of columns, whose rows of the low-rank factor must be held
_MIN_TILE_WIDTH = 1024  # limits the height of a tile, since its scores above the diagonal are wasted
_MIN_TILE_HEIGHT = 16

# The search by distance works in passes, each of which adds some points to those that it searches.
_GROWTH = 1.25  # of the searched points, from one pass to the next
_SPARE_QUERIES = 4  # some of the nearest points come later in the order, so more are asked for than needed


def most_correlated_neighbours(
    low_rank: LowRankFactor, variances: Tensor, count: int, *, memory_budget: float, progress: bool | None
) -> Tensor:
    """For each row, the earlier rows that are most correlated with it under `K - L L' + noise`, in O(n^2) time.

    Args:
        low_rank: The factor `L`.
        variances: The diagonal of `K - L L' + noise`, `(*batch, n)`.
        count: The number of neighbours.
        memory_budget: The bytes that temporaries may take.
        progress: Whether to show a bar, as for `progress_bar`.

    Returns:
        Indices `(*batch, rows, count)`.
    """
    size = variances.shape[-1]
    device = variances.device
    block_width = size
    if low_rank.processes.count > 1:
        affordable_width = _TILES_PER_STEP * tile_entries(device) // _TYPICAL_RANK
        block_width = min(len(low_rank.local_indices), affordable_width) + 1

    num_entries = entries_per_step(memory_budget, device, max_tiles=_TILES_PER_STEP)
    batch_height = min(num_entries // block_width, tile_entries(device) // _MIN_TILE_WIDTH)
    tile_height = max(batch_height // low_rank.batch_shape.numel(), _MIN_TILE_HEIGHT)

    search = _CorrelationSearch(low_rank, variances, count)
    for block in slices(size, block_width):
        search.scan(block, tile_height, progress)
    return search.neighbours()


class _CorrelationSearch:
    """The best neighbours so far of this process's rows.

    The score of a neighbour is its absolute covariance with the row, divided by the neighbour's standard deviation.
    A *block* is a range of all the columns, and a *tile* is a range of this process's rows.
    """

    def __init__(self, low_rank: LowRankFactor, variances: Tensor, count: int) -> None:
        size = variances.shape[-1]
        self._low_rank = low_rank
        self._count = count
        self._all_indices = torch.arange(size, device=variances.device)
        self._local_range = range(size)[low_rank.processes.interleaved_rows]  # `local_indices`, on the host

        # Comparing neighbours needs few digits, and the product of the factors is most of the set-up's cost.
        self._local_factor = low_rank.local_factor.float()
        self._inverse_stds = variances.rsqrt().unsqueeze(-2).float()

        shape = (*low_rank.batch_shape, len(self._local_range), count)
        self._best_scores = self._local_factor.new_full(shape, _NO_SCORE)
        self._best_indices = self._all_indices.new_zeros(shape)

    def scan(self, block: slice, tile_height: int, progress: bool | None) -> None:
        """Consider the columns in `block` as neighbours of every later row."""
        if self._low_rank.processes.count == 1:  # the only block is the whole matrix
            block_factor = self._local_factor
        else:
            block_factor = self._low_rank.rows(self._all_indices[block]).float()

        tiles = []
        if self._local_range:
            all_tiles = slices(len(self._local_range), tile_height)
            tiles = [tile for tile in all_tiles if self._last_row(tile) > block.start]
        for tile in progress_bar("Choosing neighbours", progress, tiles):
            columns = slice(block.start, min(block.stop, self._last_row(tile)))
            scores = self._scores(tile, columns, block_factor)
            self._keep_best(tile, columns, scores)

    def neighbours(self) -> Tensor:
        """The result, once every block has been scanned."""
        has_score = self._best_scores >= 0
        return self._best_indices.masked_fill_(~has_score, _NO_NEIGHBOUR)

    def _last_row(self, tile: slice) -> int:
        return self._local_range[tile.stop - 1]

    def _scores(self, tile: slice, columns: slice, block_factor: Tensor) -> Tensor:
        """The scores `(*batch, rows, columns)`. The rows of `block_factor` start at the first of the `columns`."""
        row_indices = self._low_rank.local_indices[tile]
        column_indices = self._all_indices[columns]
        row_factor = self._local_factor[..., tile, :]
        column_factor = block_factor[..., : len(column_indices), :]

        scores = self._low_rank.kernel_submatrix(row_indices, column_indices).float()
        scores.sub_(row_factor @ column_factor.mT)
        scores.abs_().mul_(self._inverse_stds[..., columns])

        # A row conditions on earlier rows only. The columns before the tile's first row are earlier than all its rows.
        num_earlier = max(self._local_range[tile.start] - columns.start, 0)
        is_too_late = column_indices[num_earlier:] >= row_indices.unsqueeze(-1)
        scores[..., num_earlier:].masked_fill_(is_too_late, _NO_SCORE)
        return scores

    def _keep_best(self, tile: slice, columns: slice, scores: Tensor) -> None:
        """Merge the best of `scores` with the best so far."""
        new = scores.topk(min(self._count, scores.shape[-1]), sorted=False)
        new_indices = new.indices + columns.start
        joined_scores = torch.cat([self._best_scores[..., tile, :], new.values], -1)
        joined_indices = torch.cat([self._best_indices[..., tile, :], new_indices], -1)
        best = joined_scores.topk(self._count, sorted=False)
        self._best_scores[..., tile, :] = best.values
        self._best_indices[..., tile, :] = joined_indices.gather(-1, best.indices)


def nearest_neighbours(points: Tensor, count: int, *, processes: Processes, progress: bool | None) -> Tensor:
    """For each point, the nearest points before it in a coarse-to-fine order, in O(n log n) time on the host.

    Args:
        points: `(n, k)`, in k-d order.
        count: The number of neighbours.
        processes: The processes that share the rows.
        progress: Whether to show a bar, as for `progress_bar`.

    Returns:
        Indices `(rows, count)`.
    """
    x = private.as_numpy(points)
    order = _coarse_to_fine_order(len(x))
    positions = order.argsort()  # of each point, in that order
    num_local_rows = len(range(len(x))[processes.interleaved_rows])
    neighbours = np.full((num_local_rows, count), _NO_NEIGHBOUR, dtype=np.int32)

    for start, stop in progress_bar("Choosing neighbours", progress, _passes(len(x), count)):
        searched = np.sort(order[:stop])
        queries = np.sort(order[start:stop])
        queries = queries[queries % processes.count == processes.index]
        num_candidates = min(int(_GROWTH * count) + _SPARE_QUERIES, stop)
        candidates = searched[_query_nearest(x[searched], x[queries], num_candidates)]

        # Keep the first `count` candidates that come before their query.
        is_earlier = positions[candidates] < positions[queries, None]
        slots = is_earlier.cumsum(1) - 1
        rows, columns = (is_earlier & (slots < count)).nonzero()
        local_rows = queries[rows] // processes.count
        neighbours[local_rows, slots[rows, columns]] = candidates[rows, columns]
    return torch.from_numpy(neighbours).to(points.device)


def _coarse_to_fine_order(size: int) -> np.ndarray:
    """Order indices by their reversed bits. For points in k-d order, every prefix is then spread evenly."""
    num_bits = max(size - 1, 1).bit_length()
    indices = np.arange(size)
    reversed_indices = np.zeros_like(indices)
    for bit in range(num_bits):
        digits = (indices >> bit) & 1
        reversed_indices += digits << (num_bits - 1 - bit)
    return np.argsort(reversed_indices)


def _passes(size: int, count: int) -> list[tuple[int, int]]:
    """The start and the stop of each pass, as positions in the order."""
    stop = min(size, count + 1)
    bounds = [0, stop]
    while stop < size:
        stop = min(int(_GROWTH * stop) + 1, size)
        bounds.append(stop)
    return list(pairwise(bounds))


def _query_nearest(points: np.ndarray, queries: np.ndarray, count: int) -> np.ndarray:
    """The indices `(len(queries), count)` of the points nearest to each query, nearest first."""
    tree = scipy.spatial.cKDTree(points, balanced_tree=False)
    _, indices = tree.query(queries, count, workers=torch.get_num_threads())
    return indices.reshape(len(queries), count)
