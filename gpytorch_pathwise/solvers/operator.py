"""A kernel matrix that is never stored unless asked for."""

from collections.abc import Callable

import torch
from linear_operator import to_dense
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..bases.base import sum_as_columns
from ..bases.covariances import Covariance
from ..utils.linalg import broadcast_shapes
from ..utils.modules import held_tensors

#: A function from row indices `(R, *batch, a)` and column indices `(R, *batch, b)` to `R` submatrices of a kernel
#: matrix, `(R, *batch, a, b)`.
Submatrices = Callable[[Tensor, Tensor], Tensor]


class KernelOperator(LinearOperator):
    """The matrix `covariance(x, x)`. A product with it is computed in the same way as the values of a draw."""

    def __init__(self, x: Tensor, covariance: Covariance) -> None:
        super().__init__(x, covariance=covariance)
        self.x = x
        self.covariance = covariance

        size = x.shape[-2] * covariance.outputs
        batch_shape = x.shape[:-2]
        if size > 0:  # the hyperparameters may add batch dimensions
            first_point = x[..., :1, :].detach()
            batch_shape = covariance.forward(first_point, first_point).shape[:-2]
        self._full_shape = torch.Size([*batch_shape, size, size])

    def _size(self) -> torch.Size:
        return self._full_shape

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _diagonal(self) -> Tensor:
        variances = self.covariance.variances(self.x)
        return variances.expand(self._full_shape[:-1])

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.matmul_rows(slice(None), rhs)

    def matmul(self, other: Tensor | LinearOperator) -> Tensor:
        # `LinearOperator.matmul` would hide the hyperparameters from autograd.
        rhs = to_dense(other)
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        return self._matmul(rhs)

    def to_dense(self) -> Tensor:
        return self.covariance.matrix(self.x, self.x)

    @property
    def differentiable(self) -> bool:
        """Whether the entries carry gradients."""
        tensors = [self.x, *held_tensors(self.covariance)]
        return any(tensor.requires_grad for tensor in tensors)

    def matmul_rows(self, points: slice, rhs: Tensor) -> Tensor:
        """The rows of `self @ rhs` that belong to a range of the points."""
        x = self.x[..., points, :]
        batch_shape = broadcast_shapes(self.batch_shape, rhs.shape[:-2])
        num_rows = x.shape[-2] * self.covariance.outputs
        num_columns = rhs.shape[-1]
        if num_rows == 0 or num_columns == 0:
            return rhs.new_zeros(*batch_shape, num_rows, num_columns)
        terms = self.covariance.canonical_terms(self.x, rhs)
        return sum_as_columns(terms, x).expand(*batch_shape, -1, -1)

    def submatrices(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The submatrices `(R, *batch, a, b)` with the indices `(R, *batch, a)` and `(R, *batch, b)`."""
        row_points = self._points_of(rows)
        column_points = self._points_of(columns)
        if len(rows) == 1:  # a leading dimension of size 1 would only slow the products down
            matrices = self.covariance.matrix(row_points[0], column_points[0]).unsqueeze(0)
        else:
            matrices = self.covariance(row_points, column_points)

        if self.covariance.outputs > 1:  # `matrices` has every output of each point, and each index means one of them
            matrices = matrices.take_along_dim(self._output_positions(rows).unsqueeze(-1), -2)
            matrices = matrices.take_along_dim(self._output_positions(columns).unsqueeze(-2), -1)
        return matrices

    def _points_of(self, rows: Tensor) -> Tensor:
        """The inputs `(R, *batch, a, d)` to which the rows `(R, *batch, a)` belong."""
        x = self.x.expand(*rows.shape[:-1], -1, -1)
        point_indices = (rows // self.covariance.outputs).unsqueeze(-1)
        return x.gather(-2, point_indices.expand(*rows.shape, x.shape[-1]))

    def _output_positions(self, rows: Tensor) -> Tensor:
        """The position of each of `rows` among all the outputs at `self._points_of(rows)`."""
        num_outputs = self.covariance.outputs
        first_outputs = torch.arange(rows.shape[-1], device=rows.device) * num_outputs
        return first_outputs + rows % num_outputs


def submatrices(kernel: LinearOperator, rows: Tensor, columns: Tensor) -> Tensor:
    """`KernelOperator.submatrices`, for any operator."""
    if isinstance(kernel, KernelOperator):
        return kernel.submatrices(rows, columns)

    batch_indices = []
    for dim, size in enumerate(kernel.batch_shape):
        shape = [1] * kernel.dim()
        shape[dim] = size
        batch_indices.append(torch.arange(size, device=rows.device).view(shape))
    indices = torch.broadcast_tensors(*batch_indices, rows.unsqueeze(-1), columns.unsqueeze(-2))
    return to_dense(kernel[tuple(indices)])


def is_differentiable(kernel: LinearOperator) -> bool:
    """`KernelOperator.differentiable`, for any operator."""
    if isinstance(kernel, KernelOperator):
        return kernel.differentiable
    return kernel.requires_grad
