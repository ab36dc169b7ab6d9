"""Products with the kernel matrix: by its own structure, from storage, or from recomputed tiles."""

import math

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor, nn

from ..bases.covariances import Product, Scaled, Sum
from ..bases.radial import Radial
from ..utils.memory import free_bytes, slices, tile_entries
from ..utils.modules import replicate
from .operator import KernelOperator, submatrices
from .processes import Processes

_MAX_STORED_CPU_BYTES = 2 * 2**30  # beyond this, recomputing the kernel costs little more than reading it
_NEGLIGIBLE_ENTRY = 1e-25  # smaller entries are stored as zero, since denormals would slow every product
_MAX_INPUT_ROUNDING = 1e-4  # in length scales, how far float32 may move a point


class KernelProducts:
    """A way to compute `K @ values`, for `values` of shape `(*batch, n, C)`. A subclass needs only `exact`.

    Args:
        kernel: The kernel matrix `K`.
        dtype: The precision that is enough for `approximate` and `submatrices`: that of `K`, or float32.
    """

    def __init__(self, kernel: LinearOperator, dtype: torch.dtype) -> None:
        self.kernel = kernel
        self.dtype = dtype

    def exact(self, values: Tensor) -> Tensor:
        """The product, accurate enough to check a solution with."""
        raise NotImplementedError

    def approximate(self, values: Tensor) -> Tensor:
        """The product, accurate enough to iterate with."""
        return self.exact(values)

    def submatrices(self, rows: Tensor, columns: Tensor) -> Tensor:
        """`KernelOperator.submatrices`, in `self.dtype`."""
        return submatrices(self.kernel, rows, columns).to(self.dtype)


def choose_products(
    kernel: LinearOperator, dtype: torch.dtype, processes: Processes, memory_budget: float | None
) -> KernelProducts:
    """The fastest products without a tree. Each process may store `memory_budget` bytes, or a default for None."""
    if not isinstance(kernel, KernelOperator):
        return OperatorProducts(kernel, dtype, operator=kernel)
    structured_operator = kernel.covariance.operator(kernel.x)
    if structured_operator is not None:
        return OperatorProducts(kernel, dtype, operator=structured_operator)

    if memory_budget is None:
        memory_budget = _default_memory_budget(kernel.x.device)
    matrix_bytes = kernel.shape.numel() * dtype.itemsize
    if matrix_bytes <= memory_budget * processes.count and not kernel.covariance.structured:
        return StoredProducts(kernel, dtype, processes)
    return RecomputedProducts(kernel, dtype, processes)


def _default_memory_budget(device: torch.device) -> float:
    half_of_free = free_bytes(device) / 2
    if device.type == "cpu":
        return min(half_of_free, _MAX_STORED_CPU_BYTES)
    return half_of_free


class OperatorProducts(KernelProducts):
    """Products by the `matmul` of an `operator` that equals the kernel matrix. Every process computes all rows."""

    def __init__(self, kernel: LinearOperator, dtype: torch.dtype, operator: LinearOperator) -> None:
        super().__init__(kernel, dtype)
        self._operator = operator

    def exact(self, values: Tensor) -> Tensor:
        return self._operator.matmul(values)


class _ShardedProducts(KernelProducts):
    """Products of which each process computes the rows for one range of the points."""

    kernel: KernelOperator

    def __init__(self, kernel: KernelOperator, dtype: torch.dtype, processes: Processes) -> None:
        super().__init__(kernel, dtype)
        self._processes = processes
        self._local_points = processes.contiguous_rows(kernel.x.shape[-2])

    def exact(self, values: Tensor) -> Tensor:
        return self._gather(self.kernel.matmul_rows(self._local_points, values))

    def _gather(self, local_rows: Tensor) -> Tensor:
        start = self._local_points.start * self.kernel.covariance.outputs
        return self._processes.gather_rows(local_rows, start=start, num_rows=self.kernel.shape[-1])


class RecomputedProducts(_ShardedProducts):
    """Products that evaluate the kernel anew each time, and so store nothing."""

    def __init__(self, kernel: KernelOperator, dtype: torch.dtype, processes: Processes) -> None:
        super().__init__(kernel, dtype, processes)
        self._float32_kernel: KernelOperator | None = None
        if dtype != kernel.dtype and _is_accurate_in_float32(kernel):
            covariance = replicate(kernel.covariance).float()
            self._float32_kernel = KernelOperator(kernel.x.float(), covariance)

    def approximate(self, values: Tensor) -> Tensor:
        if self._float32_kernel is None:
            return self.exact(values)
        local_rows = self._float32_kernel.matmul_rows(self._local_points, values.float())
        return self._gather(local_rows.to(values.dtype))


def _is_accurate_in_float32(kernel: KernelOperator) -> bool:
    """Whether the kernel is made of radial kernels alone, and rounding to float32 hardly moves its points."""
    rounding_errors = (kernel.x - kernel.x.float()).abs()
    for module in kernel.covariance.modules():
        if isinstance(module, (Scaled, Sum, Product, nn.ModuleList)):
            continue
        if not isinstance(module, Radial):
            return False
        scaled_errors = module.select(rounding_errors) * module.inverse_lengthscales
        if not bool(scaled_errors.amax() < _MAX_INPUT_ROUNDING):
            return False
    return True


class StoredProducts(_ShardedProducts):
    """Products with rows that are stored in `dtype`. Exact products in another dtype evaluate the kernel anew."""

    def __init__(self, kernel: KernelOperator, dtype: torch.dtype, processes: Processes) -> None:
        super().__init__(kernel, dtype, processes)
        self._stored_rows = self._compute_local_rows()

    def exact(self, values: Tensor) -> Tensor:
        if values.dtype == self.dtype:
            return self.approximate(values)
        return super().exact(values)

    def approximate(self, values: Tensor) -> Tensor:
        local_rows = self._stored_rows @ values.to(self.dtype)
        local_rows = local_rows.to(values.dtype)
        return self._gather(local_rows)

    def submatrices(self, rows: Tensor, columns: Tensor) -> Tensor:
        has_batch = rows.dim() > 2
        if has_batch or self._processes.count > 1:
            return super().submatrices(rows, columns)

        matrix = self._stored_rows
        if len(rows) == 1:  # whole rows are contiguous, and so quick to copy
            whole_rows = matrix.index_select(0, rows[0])
            submatrix = whole_rows.gather(1, columns.expand(len(whole_rows), -1))
            return submatrix.unsqueeze(0)
        flat_indices = rows.unsqueeze(-1) * len(matrix) + columns.unsqueeze(-2)
        return matrix.take(flat_indices)

    def _compute_local_rows(self) -> Tensor:
        """This process's rows of the kernel matrix, computed in square tiles."""
        x = self.kernel.x
        local_x = x[..., self._local_points, :]
        covariance = self.kernel.covariance
        num_rows = local_x.shape[-2] * covariance.outputs
        shape = (*self.kernel.batch_shape, num_rows, self.kernel.shape[-1])
        matrix = x.new_empty(shape, dtype=self.dtype)

        tile_side = math.isqrt(2 * tile_entries(x.device))
        use_symmetry = self._processes.count == 1  # then the tiles above the diagonal are copied from those below
        for row_points in slices(local_x.shape[-2], tile_side):
            rows = _rows_of(row_points, covariance.outputs)
            num_column_points = row_points.stop if use_symmetry else x.shape[-2]
            for column_points in slices(num_column_points, tile_side):
                columns = _rows_of(column_points, covariance.outputs)
                tile = covariance(local_x[..., row_points, :], x[..., column_points, :])
                tile = tile.to(self.dtype)
                tile = torch.nn.functional.hardshrink(tile, _NEGLIGIBLE_ENTRY)
                matrix[..., rows, columns] = tile
                if use_symmetry and rows != columns:
                    matrix[..., columns, rows] = tile.mT
        return matrix


def _rows_of(points: slice, num_outputs: int) -> slice:
    """The rows of the kernel matrix that belong to a range of points."""
    return slice(points.start * num_outputs, points.stop * num_outputs)
