"""A kernel matrix that is never stored unless asked for."""

import torch
from linear_operator import to_dense
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..bases.base import sum_as_columns
from ..bases.covariances import Covariance
from ..utils.linalg import broadcast_shapes
from ..utils.modules import held_tensors


class KernelOperator(LinearOperator):
    """`covariance(x, x)`, whose products are the evaluation of a draw."""

    def __init__(self, x: Tensor, covariance: Covariance) -> None:
        super().__init__(x, covariance=covariance)
        self.x, self.covariance = x, covariance
        probe = x[..., :1, :].detach()
        size = x.shape[-2] * covariance.outputs
        batch = covariance.forward(probe, probe).shape[:-2] if size else x.shape[:-2]
        self.full_shape = torch.Size([*batch, size, size])

    def _size(self) -> torch.Size:
        return self.full_shape

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _diagonal(self) -> Tensor:
        return self.covariance.variances(self.x).expand(self.full_shape[:-1])

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.rows_times(slice(None), rhs)

    def matmul(self, other: Tensor | LinearOperator) -> Tensor:
        # LinearOperator's own would hide the hyperparameters from autograd.
        other = to_dense(other)
        return self._matmul(other.unsqueeze(-1)).squeeze(-1) if other.dim() == 1 else self._matmul(other)

    def to_dense(self) -> Tensor:
        return self.covariance.matrix(self.x, self.x)

    @property
    def differentiable(self) -> bool:
        """Whether the entries carry gradients."""
        return any(tensor.requires_grad for tensor in (self.x, *held_tensors(self.covariance)))

    def rows_times(self, points: slice, rhs: Tensor) -> Tensor:
        """The rows of `points` times `rhs`."""
        x, batch = self.x[..., points, :], broadcast_shapes(self.batch_shape, rhs.shape[:-2])
        if not (x.shape[-2] and rhs.shape[-1]):
            return rhs.new_zeros(*batch, x.shape[-2] * self.covariance.outputs, rhs.shape[-1])
        return sum_as_columns(self.covariance.expand(self.x, rhs), x).expand(*batch, -1, -1)

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Submatrices `(R, *batch, a, b)`, for indices `(R, *batch, a)` and `(R, *batch, b)`."""
        outputs = self.covariance.outputs
        x = self.x.expand(len(rows), *rows.shape[1:-1], -1, -1)
        x1, x2 = (x.gather(-2, (i // outputs).unsqueeze(-1).expand(*i.shape, x.shape[-1])) for i in (rows, columns))
        # A leading dimension of size 1 would only slow the products down.
        matrix = self.covariance.matrix(x1[0], x2[0])[None] if len(rows) == 1 else self.covariance(x1, x2)
        if outputs > 1:
            for dim, index in ((-2, rows), (-1, columns)):
                picks = torch.arange(index.shape[-1], device=index.device) * outputs + index % outputs
                matrix = matrix.take_along_dim(picks.unsqueeze(-3 - dim), dim)
        return matrix


def entries(kernel: LinearOperator, rows: Tensor, columns: Tensor) -> Tensor:
    """Submatrices of any operator, as in `KernelOperator.entries`."""
    if isinstance(kernel, KernelOperator):
        return kernel.entries(rows, columns)
    grids = [torch.arange(size, device=rows.device) for size in kernel.batch_shape]
    batch = [grid.view(-1, *(1,) * (len(grids) - i + 1)) for i, grid in enumerate(grids)]
    return to_dense(kernel[tuple(torch.broadcast_tensors(*batch, rows.unsqueeze(-1), columns.unsqueeze(-2)))])
