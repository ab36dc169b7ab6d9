"""A partial Cholesky factor of a kernel matrix, whose rows the ranks share out."""

from collections.abc import Callable

import torch
from linear_operator import pivoted_cholesky
from torch import Tensor

from ..utils.linalg import diagonal, pad
from .ranks import Ranks

# From row and column indices `(R, *batch, a)` and `(R, *batch, b)` to submatrices of the kernel.
Entries = Callable[[Tensor, Tensor], Tensor]

_BLOCK = 100  # pivots taken in each round, from twice as many candidates


class LowRank:
    """`K ~ L L'`, where `L = K[:, pivots] T^-T` for a triangle `T`. A rank holds every `ranks.size`-th row of `L`.

    Candidates are drawn in proportion to the variance left, which finds the dense regions that greedy pivots miss.
    Where they repeat each other, `pivoted_cholesky` picks among them.

    Args:
        prior, noise: The diagonal of `K`, and the noise variances, `(*batch, n)`.
        rank: The most columns.
        least_gain: The factor is left empty unless its first round explains this share of the variance.

    Attributes:
        factor: This rank's rows, `(*batch, rows, columns)`.
        left: The diagonal of `K - L L'`, `(*batch, n)`.
    """

    def __init__(
        self,
        kernel: Entries,
        prior: Tensor,
        noise: Tensor,
        rank: int,
        least_gain: float,
        ranks: Ranks,
        generator: torch.Generator,
    ) -> None:
        self.kernel, self.ranks, self.batch, size = kernel, ranks, prior.shape[:-1], prior.shape[-1]
        own, rank = torch.arange(size, device=prior.device)[ranks.own], min(rank, size)
        room = prior.new_empty(*self.batch, len(own), rank)
        self.factor, self.left = room[..., :0], prior
        self.pivots, self.triangle = own.new_zeros(*self.batch, 0), prior.new_zeros(*self.batch, 0, 0)
        ridge = 100 * torch.finfo(prior.dtype).eps * prior.amax(-1, keepdim=True) + 1e-2 * noise.amin(-1, keepdim=True)
        negligible = torch.finfo(prior.dtype).eps ** 1.5 * prior.amax(-1)[..., None, None].sqrt()
        while (used := self.factor.shape[-1]) < rank and bool(ranks.share(((self.left / noise).sum(-1) > 1).any())):
            odds = (self.left / noise).clamp_min(1e-30).reshape(-1, size)
            odds = (odds / odds.sum(-1, keepdim=True)).sum(0)
            clocks = torch.rand(size, generator=generator, dtype=odds.dtype, device="cpu").to(odds.device)
            candidates = (clocks.log() / odds).topk(min(2 * _BLOCK, size)).indices
            # Round-off could make the ranks pick different pivots.
            pivots, known, corner = map(ranks.share_any, self._choose(candidates, min(_BLOCK, rank - used), ridge))
            if not used and least_gain and self._gain(pivots, corner, prior) < least_gain:
                break
            columns = self.submatrix(pivots, own).mT - self.factor @ known.mT
            # Far from a pivot, float32 would reach its denormals, which make some CPUs many times slower.
            fresh = torch.linalg.solve_triangular(corner.mT.double(), columns.double(), upper=True, left=False)
            fresh = fresh.to(prior.dtype)
            fresh.masked_fill_(fresh.abs() < negligible, 0)
            gains = torch.zeros_like(prior)
            gains[..., ranks.own] = torch.linalg.vector_norm(fresh, dim=-1).square()
            gains = ranks.total(gains)
            if not bool(gains.isfinite().all()):  # what is left is round-off
                break
            room[..., used : used + fresh.shape[-1]] = fresh
            self.factor, self.left = room[..., : used + fresh.shape[-1]], self.left - gains
            above = pad(self.triangle, (0, corner.shape[-1]))
            self.triangle = torch.cat([above, torch.cat([known, corner], -1)], -2)
            self.pivots = torch.cat([self.pivots, pivots], -1)
        self.factor = self.factor if self.factor.shape[-1] == rank else self.factor.clone()

    def _choose(self, candidates: Tensor, count: int, ridge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Up to `count` pivots, their rows of the factor so far, and the new corner of the triangle."""
        near = self.rows(candidates.expand(1, *self.batch, -1))[0]
        block = self.submatrix(candidates, candidates) - near @ near.mT
        block = block + torch.diag_embed(ridge.expand(*self.batch, len(candidates)))
        corner, failed = torch.linalg.cholesky_ex(block[..., :count, :count])
        chosen = torch.arange(count, device=candidates.device).expand(*self.batch, -1)
        if bool(failed.any() | ((diagonal(corner).square() / diagonal(block)[..., :count]).median() < 0.2)):
            small, order = pivoted_cholesky(block, count, error_tol=1e-9, return_pivots=True)
            chosen = order[..., : small.shape[-1]]
            corner = small.take_along_dim(chosen.unsqueeze(-1), -2)
        return candidates[chosen], near.take_along_dim(chosen.unsqueeze(-1), -2), corner

    def _gain(self, pivots: Tensor, corner: Tensor, prior: Tensor) -> float:
        """The share of the variance that the first pivots explain, on a sample of the rows."""
        sample = torch.arange(0, prior.shape[-1], prior.shape[-1] // 1000 + 1, device=prior.device)
        rows = torch.linalg.solve_triangular(corner, self.submatrix(pivots, sample), upper=False)
        return float(self.ranks.share(rows.square().sum() / prior[..., sample].sum()))

    def submatrix(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Of the kernel, for indices `(a,)` or `(*batch, a)`, and the same with `b`."""
        return self.kernel(rows.expand(1, *self.batch, -1), columns.expand(1, *self.batch, -1))[0]

    def rows(self, index: Tensor) -> Tensor:
        """Any rows of `L`, from `(R, *batch, a)` to `(R, *batch, a, columns)`."""
        size, columns = self.factor.shape[-2:]
        if not columns:
            return self.factor.new_zeros(*index.shape, 0)
        if self.ranks.size == 1:
            offsets = size * torch.arange(self.batch.numel(), device=index.device).view(*self.batch, 1)
            return self.factor.flatten(0, -2).index_select(0, (index + offsets).flatten()).view(*index.shape, columns)
        # Computing them again costs less than to fetch them from their ranks.
        cross = self.submatrix(index.movedim(0, -2).flatten(-2), self.pivots)
        found = torch.linalg.solve_triangular(self.triangle.mT, cross, upper=True, left=False)
        return found.unflatten(-2, (len(index), -1)).movedim(-3, 0)
