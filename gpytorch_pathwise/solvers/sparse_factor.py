"""Sparse factors `U` with `U U' ~ (K - L L' + noise)^-1`, for a low-rank factor `L` of the kernel matrix."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from ..utils.linalg import diagonal, eye, jittered_cholesky
from ..utils.memory import slices
from ..utils.progress import progress_bar
from .low_rank import LowRankFactor
from .memory import entries_per_step

_TILES_PER_STEP = 16  # the most entries of one step, in tiles of the usual size
_COVARIANCE_COPIES = 4  # about how many temporaries are as large as the covariance of a row and its neighbours


class SparseFactor(NamedTuple):
    """This process's rows of `U'`, each with `k` entries, and its rows of `U' L`.

    Attributes:
        columns: The column of each entry, `(*batch, rows, k)`.
        values: The entries, `(*batch, rows, k)`.
        whitened_low_rank: `U' L`, of shape `(*batch, rows, rank)`.
    """

    columns: Tensor
    values: Tensor
    whitened_low_rank: Tensor


def diagonal_factor(low_rank: LowRankFactor, variances: Tensor, dtype: torch.dtype) -> SparseFactor:
    """The factor that ignores all correlations. `variances` `(*batch, n)` is the diagonal of `K - L L' + noise`."""
    local_variances = variances[..., low_rank.processes.interleaved_rows]
    values = local_variances.rsqrt().unsqueeze(-1).to(dtype)
    return SparseFactor(_diagonal_columns(low_rank), values, low_rank.local_factor * values)


def vecchia_factor(
    low_rank: LowRankFactor,
    variances: Tensor,
    neighbours: Tensor,
    *,
    dtype: torch.dtype,
    memory_budget: float,
    progress: bool | None,
) -> SparseFactor:
    """The factor in which each row conditions on its neighbours alone.

    Args:
        low_rank: The factor `L`.
        variances: The diagonal of `K - L L' + noise`, `(*batch, n)`.
        neighbours: For this process's rows, `(*batch, rows, count)`. A negative index means no neighbour.
        dtype: The dtype of the result.
        memory_budget: The bytes that temporaries may take.
        progress: Whether to show a bar, as for `progress_bar`.
    """
    # The last entry of a row is on the diagonal. Missing neighbours point there too, and get the value zero.
    diagonal_columns = _diagonal_columns(low_rank).int()
    is_present = torch.nn.functional.pad(neighbours >= 0, (0, 1), value=True)
    columns = torch.cat([neighbours.int(), diagonal_columns], -1)
    columns = torch.where(is_present, columns, diagonal_columns)

    num_rows, row_length = columns.shape[-2:]
    entries_per_member = row_length * (_COVARIANCE_COPIES * row_length + low_rank.rank)
    entries_per_row = low_rank.batch_shape.numel() * entries_per_member
    num_entries = entries_per_step(memory_budget, variances.device, max_tiles=_TILES_PER_STEP)
    tile_height = max(num_entries // entries_per_row, 1)
    tiles = slices(num_rows, tile_height) if diagonal_columns.numel() else []

    values = variances.new_empty(columns.shape, dtype=dtype)
    whitened = torch.empty_like(low_rank.local_factor, dtype=dtype)
    last_unit_vector = eye(row_length, variances)[:, -1:]
    for tile in progress_bar("Preconditioning", progress, tiles):
        indices = columns[..., tile, :].movedim(-2, 0).long()  # (R, *batch, k)
        tile_is_present = is_present[..., tile, :].movedim(-2, 0)
        factor_rows = low_rank.row_sets(indices)  # (R, *batch, k, rank)
        covariances = _conditioning_covariances(low_rank, variances, indices, factor_rows, tile_is_present)

        # A row of `U'` is the last row of the inverse Cholesky factor. Any jitter gives a valid preconditioner.
        cholesky, _ = jittered_cholesky(covariances, limit=1.0)
        rows = torch.linalg.solve_triangular(cholesky.mT, last_unit_vector, upper=True)
        rows = rows.mT.to(dtype)  # (R, *batch, 1, k)
        whitened_rows = rows @ factor_rows.to(dtype)
        values[..., tile, :] = rows.squeeze(-2).movedim(0, -2)
        whitened[..., tile, :] = whitened_rows.squeeze(-2).movedim(0, -2)
    return SparseFactor(columns, values, whitened)


def _diagonal_columns(low_rank: LowRankFactor) -> Tensor:
    """The column in which each of this process's rows meets the diagonal, `(*batch, rows, 1)`."""
    return low_rank.local_indices.expand(*low_rank.batch_shape, -1).unsqueeze(-1)


def _conditioning_covariances(
    low_rank: LowRankFactor, variances: Tensor, indices: Tensor, factor_rows: Tensor, is_present: Tensor
) -> Tensor:
    """The submatrices `(R, *batch, k, k)` of `K - L L' + noise` at `indices`, with missing neighbours uncorrelated."""
    covariances = low_rank.submatrices(indices, indices)
    if low_rank.rank > 0:
        covariances.sub_(factor_rows @ factor_rows.mT)
    both_present = is_present.unsqueeze(-1) & is_present.unsqueeze(-2)
    covariances.masked_fill_(~both_present, 0)
    repeated_variances = variances.expand(len(indices), *variances.shape)
    diagonal(covariances).copy_(repeated_variances.gather(-1, indices))
    return covariances


def to_csr_with_transpose(factor: SparseFactor, size: int) -> tuple[Tensor, Tensor]:
    """This process's rows of `U'` as a CSR matrix, and the transpose of that matrix.

    The members of a batch become the blocks of a block-diagonal matrix, with `size` columns to a block.
    """
    device = factor.columns.device
    batch_shape = factor.columns.shape[:-2]
    row_length = factor.columns.shape[-1]
    num_rows = factor.columns.shape[:-1].numel()
    num_columns = batch_shape.numel() * size

    members = torch.arange(batch_shape.numel(), dtype=torch.int32, device=device)
    offsets = size * members.view(*batch_shape, 1, 1)
    columns, order = (factor.columns.int() + offsets).sort(-1)
    columns = columns.flatten()
    values = factor.values.gather(-1, order).flatten()
    row_starts = row_length * torch.arange(num_rows + 1, dtype=torch.int32, device=device)
    matrix = _csr_matrix(row_starts, columns, values, (num_rows, num_columns))

    # The transpose has the same entries, in the order of their columns.
    sorted_columns, order = columns.sort(stable=True)
    all_columns = torch.arange(num_columns + 1, dtype=torch.int32, device=device)
    column_starts = torch.searchsorted(sorted_columns, all_columns, out_int32=True)
    rows = order.int() // row_length
    transpose = _csr_matrix(column_starts, rows, values[order], (num_columns, num_rows))
    return matrix, transpose


def _csr_matrix(row_starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    return torch.sparse_csr_tensor(row_starts, columns, values, shape, device=values.device, check_invariants=False)


def _spend_beta_warning() -> None:
    """Hide the warning that torch gives with its first CSR matrix. All threads see the filters, so no draw does it."""
    row_starts = torch.zeros(1, dtype=torch.int32, device="cpu")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        _csr_matrix(row_starts, row_starts[:0], torch.zeros(0, device="cpu"), (0, 0))


_spend_beta_warning()
