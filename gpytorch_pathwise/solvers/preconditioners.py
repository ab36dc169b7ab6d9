"""Approximate inverses of `K + noise`: a low-rank part, and a sparse factor for what that leaves.

With `K ~ L L'` and `(K - L L' + noise)^-1 ~ U U'`, Woodbury's identity gives `U (I - Q Q') U'`, where
`Q = W (I + W'W)^(-1/2)` and `W = U' L`. The ranks share out the rows of `L`, `U'` and `Q`.
"""

import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..utils.linalg import diagonal, eye, jittered_cholesky
from ..utils.memory import free_bytes, slices, tile_entries
from ..utils.progress import progress_bar
from .low_rank import Entries, LowRank
from .neighbours import most_correlated, nearest
from .ranks import Ranks

_WORTH_VECCHIA = 3  # below this ratio of variance left to noise, its set-up outlasts the iterations it saves
_LARGEST_FACTOR = 2**27  # entries of the low-rank factor on each rank, where the set-up is to take linear time

Inverse = Callable[[Tensor], Tensor]


def _generator(seed: int) -> torch.Generator:
    return torch.Generator("cpu").manual_seed(seed)  # private, so that solvers leave the user's seeds alone


def random_order(like: Tensor) -> Tensor:
    """A fixed, random order of the rows `(..., n)`."""
    return torch.randperm(like.shape[-1], generator=_generator(0), device="cpu").to(like.device)


def in_order(build: Callable[[Tensor, Tensor], Inverse], order: Tensor, noise: Tensor) -> Inverse:
    """The inverse that `build(rows, their noise)` gives for the rows in `order`, for residuals in their own order."""
    inverse, places = build(order, noise[..., order]), order.argsort()
    return lambda residual: inverse(residual.index_select(-2, order)).index_select(-2, places)


def preconditioner(
    kernel: Entries,
    prior: Tensor,
    noise: Tensor,
    rank: int,
    neighbours: int,
    ranks: Ranks,
    points: Tensor | None,
    budget: float | None,
    progress: bool | None,
) -> Inverse:
    """`residual -> U (I - Q Q') U' residual`. With no neighbours, `U` is diagonal.

    Args:
        kernel: Gives the entries of `K`. Its rows are in a random order, or in the k-d order of `points`.
        prior: Its diagonal, `(*batch, n)`, in the dtype of the entries.
        noise: The noise variances, of the same shape.
        points: `(n, k)`, if the rows have places in few dimensions. The set-up then takes near-linear time.
        budget: The bytes that temporaries may take, if fewer than are free.
    """
    size, budget = prior.shape[-1], min(free_bytes(prior.device) / 4, torch.inf if budget is None else budget)
    rank = rank if points is None else min(rank, _LARGEST_FACTOR * ranks.size // prior.numel())
    # Any positive noise gives a valid preconditioner; too little lets round-off make it indefinite.
    floor = 100 * max(size * torch.finfo(torch.float64).eps, torch.finfo(prior.dtype).eps)
    noise = noise.to(prior.dtype).maximum(floor * prior.amax(-1, keepdim=True))
    least_gain = 0.5 if points is not None and neighbours else 0.0
    low_rank = LowRank(kernel, prior, noise, rank, least_gain, ranks, _generator(1))
    left, neighbours = low_rank.left.clamp_min(0) + noise, min(neighbours, size - 1)
    columns = torch.arange(size, device=prior.device)[ranks.own].expand(*prior.shape[:-1], -1).unsqueeze(-1)
    values = left[..., ranks.own].rsqrt().unsqueeze(-1)
    # I - Q Q' cancels down to 1 / |W|^2, so a large W needs float64.
    sizes = ranks.total(torch.linalg.vector_norm(low_rank.factor * values, dim=-2).square())
    dtype = torch.float64 if sizes.numel() and bool(sizes.amax() > 1e5) else prior.dtype
    if neighbours and float(ranks.share((left / noise).mean())) > (_WORTH_VECCHIA if points is None else 1.01):
        if points is None:
            found = most_correlated(low_rank, left, neighbours, budget, progress)
        else:
            found = nearest(points, neighbours, ranks, progress).expand(*prior.shape[:-1], -1, -1)
        columns, values, whitened = _vecchia(low_rank, left, found, columns, dtype, budget, progress)
    else:
        values = values.to(dtype)
        whitened = low_rank.factor * values
    del low_rank
    return partial(_apply, *_sparse_with_transpose(columns, values, size), _orthogonalised(whitened, ranks), ranks)


def _apply(down: Tensor, up: Tensor, basis: Tensor, ranks: Ranks, residual: Tensor) -> Tensor:
    """`down`, `up` and `basis` are this rank's parts of `U'`, `U` and `Q`."""
    white = (down @ residual.to(basis.dtype).flatten(0, -2)).view(*basis.shape[:-1], residual.shape[-1])
    if basis.shape[-1]:
        white -= basis @ ranks.total(basis.mT @ white)
    return ranks.total((up @ white.flatten(0, -2)).view(residual.shape)).to(residual.dtype)


def _vecchia(
    low_rank: LowRank,
    left: Tensor,
    neighbours: Tensor,
    own: Tensor,
    dtype: torch.dtype,
    budget: float,
    progress: bool | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """This rank's rows of `U'`, as columns and values `(*batch, rows, neighbours + 1)`, and those of `W`."""
    is_real = torch.nn.functional.pad(neighbours >= 0, (0, 1), value=True)
    columns = torch.cat([neighbours.int(), own.int()], -1)
    columns = torch.where(is_real, columns, own.int())
    values, whitened = left.new_empty(columns.shape, dtype=dtype), torch.empty_like(low_rank.factor, dtype=dtype)
    count, last = columns.shape[-1], eye(columns.shape[-1], left)[:, -1:]
    per_row = left.shape[:-1].numel() * count * (4 * count + whitened.shape[-1])
    step = max(int(min(16 * tile_entries(left.device), budget // 32)) // per_row, 1)
    for tile in progress_bar("Preconditioning", progress, slices(columns.shape[-2], step) if own.numel() else []):
        index, real = columns[..., tile, :].movedim(-2, 0).long(), is_real[..., tile, :].movedim(-2, 0)
        near, block = low_rank.rows(index), low_rank.kernel(index, index)
        block = block.sub_(near @ near.mT) if near.shape[-1] else block
        block.masked_fill_(~(real.unsqueeze(-1) & real.unsqueeze(-2)), 0)
        diagonal(block).copy_(left.expand(len(index), *left.shape).gather(-1, index))
        root = jittered_cholesky(block, limit=1.0)[0]
        rows = torch.linalg.solve_triangular(root.mT, last, upper=True).mT.to(dtype)
        values[..., tile, :] = rows.squeeze(-2).movedim(0, -2)
        whitened[..., tile, :] = (rows @ near.to(dtype)).squeeze(-2).movedim(0, -2)
    return columns, values, whitened


def _orthogonalised(whitened: Tensor, ranks: Ranks) -> Tensor:
    """`Q`, in the memory of `W`."""
    if not (rank := whitened.shape[-1]):
        return whitened
    tiles = whitened.split(max(8 * tile_entries(whitened.device) // rank, 1), -2)
    gram = ranks.total(sum(tile.mT @ tile for tile in map(Tensor.double, tiles)))  # type: ignore[arg-type]
    root = jittered_cholesky(gram + eye(rank, gram))[0]
    for tile in tiles:
        tile.copy_(torch.linalg.solve_triangular(root.mT, tile.double(), upper=True, left=False))
    return whitened


def _sparse_with_transpose(columns: Tensor, values: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The block-diagonal matrix with the rows `(*batch, rows, count)` and `size` columns to a block."""
    members, count, device = columns.shape[:-2].numel(), columns.shape[-1], columns.device
    offsets = size * torch.arange(members, dtype=torch.int32, device=device).view(*columns.shape[:-2], 1, 1)
    columns, order = (columns.int() + offsets).sort(-1)
    columns, values, shape = (
        columns.flatten(),
        values.gather(-1, order).flatten(),
        (columns.numel() // count, members * size),
    )
    starts = count * torch.arange(shape[0] + 1, dtype=torch.int32, device=device)
    ordered, order = columns.sort(stable=True)
    ends = torch.searchsorted(ordered, torch.arange(shape[1] + 1, dtype=torch.int32, device=device), out_int32=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        options: dict = {"device": device, "check_invariants": False}
        return (
            torch.sparse_csr_tensor(starts, columns, values, shape, **options),
            torch.sparse_csr_tensor(ends, order.int() // count, values[order], shape[::-1], **options),
        )
