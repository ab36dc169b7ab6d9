"""The earlier points on which each point conditions in a Vecchia factor.

Both searches give `(*batch, rows, count)` for this rank's rows, with -1 where a point has too few predecessors.
"""

import numpy as np
import scipy
import torch
from torch import Tensor

from ..utils import private
from ..utils.memory import slices, tile_entries
from ..utils.progress import progress_bar
from .low_rank import LowRank
from .ranks import Ranks

_GROWTH = 1.25  # of the set that is searched, from one pass to the next


def most_correlated(low_rank: LowRank, left: Tensor, count: int, budget: float, progress: bool | None) -> Tensor:
    """Under `K - L L' + noise`, whose diagonal is `left`, with the rows in their own order. It takes O(n^2) time."""
    ranks, batch, size = low_rank.ranks, left.shape[:-1], left.shape[-1]
    every = torch.arange(size, device=left.device)
    places, own = range(size)[ranks.own], every[ranks.own]
    # Ranking neighbours needs few digits, and this product is most of the set-up's cost.
    ours, weight = low_rank.factor.float(), left.rsqrt().unsqueeze(-2).float()
    scores, found = ours.new_full((*batch, len(own), count), -1.0), own.new_zeros(*batch, len(own), count)
    width = size if ranks.size == 1 else min(len(own), 64 * tile_entries(left.device) // 512) + 1
    entries = min(64 * tile_entries(left.device), budget // 32)
    step = max(int(min(entries // width, tile_entries(left.device) // 1024)) // batch.numel(), 16)
    for block in slices(size, width):
        theirs = ours if ranks.size == 1 else low_rank.rows(every[block].expand(1, *batch, -1))[0].float()
        tiles = [tile for tile in slices(len(own), step) if len(own) and places[tile.stop - 1] > block.start]
        for tile in progress_bar("Choosing neighbours", progress, tiles):
            seen = slice(block.start, min(block.stop, places[tile.stop - 1]))
            fresh = low_rank.submatrix(own[tile], every[seen]).float()
            fresh = fresh.sub_(ours[..., tile, :] @ theirs[..., : fresh.shape[-1], :].mT).abs_().mul_(weight[..., seen])
            first = max(places[tile.start], seen.start)
            fresh[..., first - seen.start :].masked_fill_(every[first : seen.stop] >= own[tile, None], -1.0)
            best = fresh.topk(min(count, fresh.shape[-1]), sorted=False)
            merged = torch.cat([scores[..., tile, :], best.values], -1).topk(count, sorted=False)
            options = torch.cat([found[..., tile, :], best.indices + seen.start], -1)
            scores[..., tile, :], found[..., tile, :] = merged.values, options.gather(-1, merged.indices)
    return found.masked_fill_(~(scores >= 0), -1)


def nearest(points: Tensor, count: int, ranks: Ranks, progress: bool | None) -> Tensor:
    """By distance, in O(n log n) time on the host. `points` `(n, k)` are in k-d order, and are taken coarse to fine."""
    x, bits = private.as_numpy(points), max(len(points) - 1, 1).bit_length()
    rows = np.arange(len(x))
    order = np.argsort(sum(((rows >> bit) & 1) << (bits - 1 - bit) for bit in range(bits)))  # by reversed bits
    turns, found = order.argsort(), np.full((len(rows[ranks.own]), count), -1, dtype=np.int32)
    ends = [min(len(x), count + 1)]
    while ends[-1] < len(x):
        ends.append(min(int(_GROWTH * ends[-1]) + 1, len(x)))
    for start, stop in progress_bar("Choosing neighbours", progress, list(zip([0, *ends], ends))):
        known, new = np.sort(order[:stop]), np.sort(order[start:stop])
        new, asked = new[new % ranks.size == ranks.rank], min(int(_GROWTH * count) + 4, stop)
        tree = scipy.spatial.cKDTree(x[known], balanced_tree=False)
        options = known[tree.query(x[new], asked, workers=torch.get_num_threads())[1].reshape(len(new), asked)]
        is_earlier = turns[options] < turns[new, None]
        places = is_earlier.cumsum(1) - 1
        row, column = (is_earlier & (places < count)).nonzero()
        found[new[row] // ranks.size, places[row, column]] = options[row, column]
    return torch.from_numpy(found).to(points.device)
