"""A partial Cholesky factor of a kernel matrix, whose rows are dealt out to the processes."""

from typing import NamedTuple

import torch
from linear_operator import pivoted_cholesky
from torch import Tensor

from ..utils.linalg import diagonal, pad
from .operator import Submatrices
from .processes import Processes

_PIVOTS_PER_ROUND = 100
_CANDIDATES_PER_ROUND = 2 * _PIVOTS_PER_ROUND
_MIN_CANDIDATE_WEIGHT = 1e-30  # keeps the weights positive where round-off leaves a negative variance

# The ridge that keeps the candidates' covariance positive definite is above round-off, and far below the noise.
_RIDGE_IN_EPS = 100
_RIDGE_IN_NOISE = 1e-2

# Candidates repeat each other if the typical one keeps less than this share of its variance, given those before it.
_MIN_NEW_VARIANCE = 0.2
_PIVOTING_TOLERANCE = 1e-9  # the relative error at which `pivoted_cholesky` stops early
_NUM_SAMPLED_ROWS = 1000  # enough to estimate the share of the variance that some pivots explain


class _Pivots(NamedTuple):
    """The `k` pivots of one round.

    Attributes:
        indices: Their rows of the kernel matrix, `(*batch, k)`.
        factor_rows: Their rows of the factor before this round, `(*batch, k, rank)`.
        cholesky: The Cholesky factor of their covariance under `K - L L'`, `(*batch, k, k)`.
    """

    indices: Tensor
    factor_rows: Tensor
    cholesky: Tensor


class LowRankFactor:
    """`K ~ L L'`, where `L = K[:, pivots] C^-T` and `C` is the Cholesky factor of `K` at the pivots.

    The factor starts without columns, and `partial_cholesky` adds them.

    Args:
        submatrices: Gives the entries of `K`.
        prior_variances: The diagonal of `K`, `(*batch, n)`.
        max_rank: The number of columns to make room for.
        processes: Each process holds its interleaved rows of `L`.

    Attributes:
        local_indices: The indices of this process's rows, `(rows,)`.
        local_factor: This process's rows of `L`, `(*batch, rows, rank)`.
        unexplained_variances: The diagonal of `K - L L'`, `(*batch, n)`.
    """

    def __init__(self, submatrices: Submatrices, prior_variances: Tensor, max_rank: int, processes: Processes) -> None:
        self.submatrices = submatrices
        self.processes = processes
        self.batch_shape = prior_variances.shape[:-1]
        all_indices = torch.arange(prior_variances.shape[-1], device=prior_variances.device)
        self.local_indices = all_indices[processes.interleaved_rows]
        self.unexplained_variances = prior_variances

        self._storage = prior_variances.new_empty(*self.batch_shape, len(self.local_indices), max_rank)
        self.local_factor = self._storage[..., :0]
        self._pivot_indices = all_indices.new_zeros(*self.batch_shape, 0)
        self._pivot_cholesky = prior_variances.new_zeros(*self.batch_shape, 0, 0)

        # Far from a pivot, float32 would reach its denormals, which make some CPUs many times slower.
        # So entries that are well below round-off are set to zero.
        largest_entry = prior_variances.amax(-1)[..., None, None].sqrt()
        self._negligible_entry = torch.finfo(prior_variances.dtype).eps ** 1.5 * largest_entry

    @property
    def rank(self) -> int:
        """The number of columns of `L`."""
        return self.local_factor.shape[-1]

    def kernel_submatrix(self, rows: Tensor, columns: Tensor) -> Tensor:
        """One submatrix `(*batch, a, b)` of `K`, for `rows` `(a,)` or `(*batch, a)`, and `columns` likewise."""
        shape = (1, *self.batch_shape, -1)
        return self.submatrices(rows.expand(shape), columns.expand(shape))[0]

    def rows(self, indices: Tensor) -> Tensor:
        """The rows `(*batch, a, rank)` of `L` with the `indices` `(a,)`, whichever processes hold them."""
        return self.row_sets(indices.expand(1, *self.batch_shape, -1))[0]

    def row_sets(self, indices: Tensor) -> Tensor:
        """Several sets of rows of `L`, from `indices` `(R, *batch, a)` to `(R, *batch, a, rank)`."""
        if self.rank == 0:
            return self.local_factor.new_zeros(*indices.shape, 0)
        if self.processes.count == 1:
            return self._look_up_rows(indices)
        return self._recompute_rows(indices)  # this costs less than fetching them from other processes

    def _look_up_rows(self, indices: Tensor) -> Tensor:
        members = torch.arange(self.batch_shape.numel(), device=indices.device)
        offsets = len(self.local_indices) * members.view(*self.batch_shape, 1)
        flat_indices = (indices + offsets).flatten()
        rows = self.local_factor.flatten(0, -2).index_select(0, flat_indices)
        return rows.view(*indices.shape, self.rank)

    def _recompute_rows(self, indices: Tensor) -> Tensor:
        joined_indices = indices.movedim(0, -2).flatten(-2)  # (*batch, R * a)
        cross_covariance = self.kernel_submatrix(joined_indices, self._pivot_indices)
        rows = torch.linalg.solve_triangular(self._pivot_cholesky.mT, cross_covariance, upper=True, left=False)
        return rows.unflatten(-2, (len(indices), -1)).movedim(-3, 0)

    def try_extend(self, pivots: _Pivots) -> bool:
        """Add a column for each pivot and return True, unless all that is left to explain is round-off."""
        new_columns = self._columns_for(pivots)
        explained = torch.zeros_like(self.unexplained_variances)
        explained[..., self.processes.interleaved_rows] = torch.linalg.vector_norm(new_columns, dim=-1).square()
        explained = self.processes.sum(explained)
        if not bool(explained.isfinite().all()):
            return False

        num_new = new_columns.shape[-1]
        new_rank = self.rank + num_new
        self._storage[..., self.rank : new_rank] = new_columns
        self.local_factor = self._storage[..., :new_rank]
        self.unexplained_variances = self.unexplained_variances - explained

        old_rows = pad(self._pivot_cholesky, (0, num_new))
        new_rows = torch.cat([pivots.factor_rows, pivots.cholesky], -1)
        self._pivot_cholesky = torch.cat([old_rows, new_rows], -2)
        self._pivot_indices = torch.cat([self._pivot_indices, pivots.indices], -1)
        return True

    def _columns_for(self, pivots: _Pivots) -> Tensor:
        """This process's rows of the columns that the pivots add to `L`."""
        covariance = self.kernel_submatrix(pivots.indices, self.local_indices).mT
        covariance = covariance - self.local_factor @ pivots.factor_rows.mT
        upper = pivots.cholesky.mT.double()
        columns = torch.linalg.solve_triangular(upper, covariance.double(), upper=True, left=False)
        columns = columns.to(self.local_factor.dtype)
        return columns.masked_fill_(columns.abs() < self._negligible_entry, 0)

    def free_unused_columns(self) -> None:
        """Give back the room for further columns."""
        if self.rank < self._storage.shape[-1]:
            self.local_factor = self.local_factor.clone()
            self._storage = self.local_factor


def partial_cholesky(
    submatrices: Submatrices,
    prior_variances: Tensor,
    noise_variances: Tensor,
    *,
    max_rank: int,
    processes: Processes,
    generator: torch.Generator,
    min_explained: float = 0.0,
) -> LowRankFactor:
    """Factorise a kernel matrix in rounds of random pivots, until the noise hides what is left.

    Candidates are drawn in proportion to the unexplained variance, which finds the dense regions that greedy pivots
    miss. Where candidates repeat each other, `pivoted_cholesky` picks among them.

    Args:
        submatrices: Gives the entries of the kernel matrix.
        prior_variances: The diagonal of the kernel matrix, `(*batch, n)`.
        noise_variances: The diagonal of the noise, `(*batch, n)`.
        max_rank: The largest number of columns.
        processes: The processes that share the rows.
        generator: A CPU generator, which draws the candidates.
        min_explained: The factor is left empty unless its first round explains this share of the variance.
    """
    max_rank = min(max_rank, prior_variances.shape[-1])
    factor = LowRankFactor(submatrices, prior_variances, max_rank, processes)
    ridge = _ridge(prior_variances, noise_variances)

    while factor.rank < max_rank:
        signal_to_noise = factor.unexplained_variances / noise_variances
        has_signal_left = (signal_to_noise.sum(-1) > 1).any()
        if not bool(processes.broadcast(has_signal_left)):
            break

        candidates = _draw_candidates(signal_to_noise, generator)
        num_pivots = min(_PIVOTS_PER_ROUND, max_rank - factor.rank)
        pivots = _choose_pivots(factor, candidates, num_pivots, ridge)
        # Round-off could make the processes choose different pivots.
        pivots = _Pivots(*map(processes.broadcast_any_size, pivots))

        must_prove_useful = factor.rank == 0 and min_explained > 0
        if must_prove_useful and _explained_share(factor, pivots, prior_variances) < min_explained:
            break
        if not factor.try_extend(pivots):
            break

    factor.free_unused_columns()
    return factor


def _ridge(prior_variances: Tensor, noise_variances: Tensor) -> Tensor:
    """What to add to the variance of each candidate, `(*batch, 1)`."""
    eps = torch.finfo(prior_variances.dtype).eps
    round_off = _RIDGE_IN_EPS * eps * prior_variances.amax(-1, keepdim=True)
    return round_off + _RIDGE_IN_NOISE * noise_variances.amin(-1, keepdim=True)


def _draw_candidates(weights: Tensor, generator: torch.Generator) -> Tensor:
    """Draw distinct rows for the whole batch, in proportion to `weights` `(*batch, n)`."""
    size = weights.shape[-1]
    weights = weights.clamp_min(_MIN_CANDIDATE_WEIGHT).reshape(-1, size)
    weights = weights / weights.sum(-1, keepdim=True)  # every member of the batch counts equally
    weights = weights.sum(0)

    # The largest values of log(uniform) / weight are a weighted sample without replacement.
    uniforms = torch.rand(size, generator=generator, dtype=weights.dtype, device="cpu")
    keys = uniforms.to(weights.device).log() / weights
    return keys.topk(min(_CANDIDATES_PER_ROUND, size)).indices


def _choose_pivots(factor: LowRankFactor, candidates: Tensor, count: int, ridge: Tensor) -> _Pivots:
    """Take the first `count` candidates, or choose up to `count` greedily if those repeat each other."""
    factor_rows = factor.rows(candidates)
    covariance = factor.kernel_submatrix(candidates, candidates) - factor_rows @ factor_rows.mT
    ridges = ridge.expand(*factor.batch_shape, len(candidates))
    covariance = covariance + torch.diag_embed(ridges)

    cholesky, info = torch.linalg.cholesky_ex(covariance[..., :count, :count])
    new_variance_shares = diagonal(cholesky).square() / diagonal(covariance)[..., :count]
    repeat_each_other = new_variance_shares.median() < _MIN_NEW_VARIANCE
    if bool(info.any() | repeat_each_other):
        root, order = pivoted_cholesky(covariance, count, error_tol=_PIVOTING_TOLERANCE, return_pivots=True)
        chosen = order[..., : root.shape[-1]]
        cholesky = root.take_along_dim(chosen.unsqueeze(-1), -2)
    else:
        chosen = torch.arange(count, device=candidates.device).expand(*factor.batch_shape, -1)

    chosen_rows = factor_rows.take_along_dim(chosen.unsqueeze(-1), -2)
    return _Pivots(candidates[chosen], chosen_rows, cholesky)


def _explained_share(factor: LowRankFactor, pivots: _Pivots, prior_variances: Tensor) -> float:
    """The share of the variance that the pivots of the first round explain, on a sample of the rows."""
    size = prior_variances.shape[-1]
    step = size // _NUM_SAMPLED_ROWS + 1
    sample = torch.arange(0, size, step, device=prior_variances.device)
    cross_covariance = factor.kernel_submatrix(pivots.indices, sample)
    factor_entries = torch.linalg.solve_triangular(pivots.cholesky, cross_covariance, upper=False)
    share = factor_entries.square().sum() / prior_variances[..., sample].sum()
    return float(factor.processes.broadcast(share))
