"""Approximate inverses of `K + noise`: a low-rank part, and a sparse factor for what that leaves.

With `K ~ L L'` and `(K - L L' + noise)^-1 ~ U U'`, Woodbury's identity gives `U (I - Q Q') U'`, where
`Q = W (I + W'W)^(-1/2)` and `W = U' L`.
"""

import warnings
from collections.abc import Callable

import torch
from linear_operator import pivoted_cholesky
from torch import Tensor

from ..utils.linalg import diagonal, eye, jittered_cholesky
from ..utils.memory import free_bytes, slices, tile_entries
from .ranks import Ranks

# From row and column indices `(R, *batch, a)` and `(R, *batch, b)` to submatrices of the kernel.
Entries = Callable[[Tensor, Tensor], Tensor]

_BLOCK = 100  # pivots taken in each round, from twice as many candidates
_WORTH_VECCHIA = 3  # below this ratio of variance left to noise, its set-up outlasts the iterations it saves


def _submatrix(kernel: Entries, batch: torch.Size, rows: Tensor, columns: Tensor) -> Tensor:
    return kernel(rows.expand(1, *batch, -1), columns.expand(1, *batch, -1))[0]


def low_rank(kernel: Entries, prior: Tensor, noise: Tensor, rank: int, generator: torch.Generator) -> Tensor:
    """A partial Cholesky factor `(*batch, n, at most rank)` of the kernel, whose diagonal is `prior`.

    Candidates are drawn in proportion to the variance left, which finds the dense regions that greedy
    pivots miss. Where they repeat each other, `pivoted_cholesky` picks among them.
    """
    batch, size = prior.shape[:-1], prior.shape[-1]
    factor = prior.new_zeros(*batch, size, min(rank, size))
    left, used, every = prior.clone(), 0, torch.arange(size, device=prior.device)
    ridge = 100 * torch.finfo(prior.dtype).eps * prior.amax(-1, keepdim=True) + 1e-2 * noise.amin(-1, keepdim=True)
    while used < factor.shape[-1] and bool(((left / noise).sum(-1) > 1).any()):
        odds = (left / noise).clamp_min(1e-30).reshape(-1, size)
        odds = (odds / odds.sum(-1, keepdim=True)).sum(0)
        clocks = torch.rand(size, generator=generator, dtype=odds.dtype, device="cpu").to(odds.device)
        candidates = (clocks.log() / odds).topk(min(2 * _BLOCK, size)).indices
        known = factor[..., :used]
        near = known[..., candidates, :]
        block = _submatrix(kernel, batch, candidates, candidates) - near @ near.mT
        block = block + torch.diag_embed(ridge.expand(*batch, len(candidates)))
        count = min(_BLOCK, factor.shape[-1] - used)
        triangle, failed = torch.linalg.cholesky_ex(block[..., :count, :count])
        pivots = every[: triangle.shape[-1]].expand(*batch, -1)
        if bool(failed.any() | ((diagonal(triangle).square() / diagonal(block)[..., :count]).median() < 0.2)):
            small, order = pivoted_cholesky(block, count, error_tol=1e-9, return_pivots=True)
            pivots = order[..., : small.shape[-1]]
            triangle = small.take_along_dim(pivots.unsqueeze(-1), -2)
        columns = _submatrix(kernel, batch, candidates[pivots], every).mT
        columns = columns - known @ near.take_along_dim(pivots.unsqueeze(-1), -2).mT
        fresh = torch.linalg.solve_triangular(triangle.mT, columns, upper=True, left=False)
        if not bool(fresh.isfinite().all()):  # what is left is round-off
            break
        factor[..., used : used + fresh.shape[-1]] = fresh
        left, used = left - fresh.square().sum(-1), used + fresh.shape[-1]
    return factor[..., :used].contiguous()


def vecchia(
    kernel: Entries, factor: Tensor, left: Tensor, order: Tensor, neighbours: int, ranks: Ranks
) -> tuple[Tensor, Tensor]:
    """The rows of `U'`, as columns and values `(*batch, n, neighbours + 1)`.

    Each point conditions on the predecessors in `order` that are most correlated with it under
    `K - factor factor' + noise`, whose diagonal is `left`.
    """
    batch, size = left.shape[:-1], left.shape[-1]
    neighbours = min(neighbours, size - 1)
    # Ranking neighbours needs few digits, and this product is most of the set-up's cost.
    ranked, weight = factor[..., order, :].float(), left[..., order].rsqrt().unsqueeze(-2).float()
    columns = order.new_zeros(*batch, size, neighbours + 1)
    values = left.new_zeros(columns.shape)
    table = factor.flatten(0, -2)
    offsets = size * torch.arange(batch.numel(), device=order.device).view(*batch, 1)
    row_bytes = 32 * size + 16 * (neighbours + 1) * (
        factor.shape[-1] + 4 * neighbours
    )  # scores, and neighbours' blocks
    step = min(
        64 * tile_entries(left.device) // size,
        tile_entries(left.device) // 1024,
        free_bytes(left.device) // (4 * row_bytes),
    )
    step = int(ranks.share(order.new_tensor(max(step // batch.numel(), 16))))
    for tile in slices(size, step)[ranks.rank :: ranks.size]:
        seen = slice(max(tile.stop, neighbours))
        rows = order[tile]
        scores = _submatrix(kernel, batch, rows, order[seen]).float()
        scores = scores.sub_(ranked[..., tile, :] @ ranked[..., seen, :].mT).abs_().mul_(weight[..., seen])
        later = scores[..., tile.start :]
        later.masked_fill_(torch.ones_like(later, dtype=torch.bool).triu_(), -1.0)
        best = scores.topk(neighbours, sorted=False)
        index = torch.cat([order[best.indices], rows.unsqueeze(-1).expand(*batch, -1, 1)], -1).movedim(-2, 0)
        real = torch.nn.functional.pad(best.values >= 0, (0, 1), value=True).movedim(-2, 0)
        near = table.index_select(0, (index + offsets).flatten()).view(*index.shape, -1 if table.numel() else 0)
        block = kernel(index, index) - near @ near.mT
        block *= real.unsqueeze(-1) & real.unsqueeze(-2)  # the first points have too few predecessors
        diagonal(block).copy_(left.flatten()[index + offsets])
        root = jittered_cholesky(block, limit=1.0)[0]
        row = torch.linalg.solve_triangular(root.mT, eye(neighbours + 1, root)[:, -1:], upper=True)
        columns[..., rows, :], values[..., rows, :] = index.movedim(0, -2), row.squeeze(-1).movedim(0, -2)
    return ranks.total(columns), ranks.total(values)


class Preconditioner:
    """`residual -> U (I - Q Q') U' residual`. With no neighbours, `U` is diagonal.

    Args:
        kernel: Gives the entries of `K`.
        prior: Its diagonal, `(*batch, n)`, in the dtype of the entries.
        noise: The noise variances, of the same shape.
    """

    def __init__(self, kernel: Entries, prior: Tensor, noise: Tensor, rank: int, neighbours: int, ranks: Ranks) -> None:
        generator = torch.Generator("cpu").manual_seed(0)  # private, so that solvers leave the user's seeds alone
        batch, size = prior.shape[:-1], prior.shape[-1]
        # Any positive noise gives a valid preconditioner; too little lets round-off make it indefinite.
        floor = 100 * max(size * torch.finfo(torch.float64).eps, torch.finfo(prior.dtype).eps)
        noise = noise.to(prior.dtype).maximum(floor * prior.amax(-1, keepdim=True))
        factor = low_rank(kernel, prior, noise, rank, generator)
        if ranks.size > 1:  # round-off could make the ranks pick different pivots
            used = int(ranks.share(torch.tensor(factor.shape[-1], device=prior.device)))
            factor = ranks.share(torch.nn.functional.pad(factor, (0, used - factor.shape[-1])))
        left = (prior - factor.square().sum(-1)).clamp_min(0) + noise
        if neighbours and size > 1 and float(ranks.share((left / noise).mean())) > _WORTH_VECCHIA:
            order = torch.randperm(size, generator=generator, device="cpu").to(prior.device)
            columns, values = vecchia(kernel, factor, left, order, neighbours, ranks)
        else:
            columns = torch.arange(size, device=prior.device).expand(*batch, size).unsqueeze(-1)
            values = left.rsqrt().unsqueeze(-1)
        columns = columns + size * torch.arange(batch.numel(), device=prior.device).view(*batch, 1, 1)
        rows = torch.arange(prior.numel(), device=prior.device).repeat_interleave(columns.shape[-1])
        index, shape = torch.stack([rows, columns.flatten()]), (prior.numel(),) * 2
        # I - Q Q' cancels down to 1 / |W|^2, so a large W needs float64.
        if factor.numel() and bool((factor.square() / left.unsqueeze(-1)).sum(-2).amax() > 1e5):
            factor, values = factor.double(), values.double()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            matrix = torch.sparse_coo_tensor(
                index, values.flatten(), shape, device=prior.device, check_invariants=False
            )
            self.down, self.up = matrix.coalesce().to_sparse_csr(), matrix.t().coalesce().to_sparse_csr()
        whitened = self._sparse(self.down, factor).double()
        root = jittered_cholesky(whitened.mT @ whitened + eye(factor.shape[-1], whitened))[0]
        self.basis = torch.linalg.solve_triangular(root.mT, whitened, upper=True, left=False).to(factor.dtype)

    @staticmethod
    def _sparse(matrix: Tensor, values: Tensor) -> Tensor:
        return (matrix @ values.flatten(0, -2).contiguous()).view(values.shape) if values.numel() else values

    def __call__(self, residual: Tensor) -> Tensor:
        white = self._sparse(self.down, residual.to(self.basis.dtype))
        return self._sparse(self.up, white - self.basis @ (self.basis.mT @ white)).to(residual.dtype)
