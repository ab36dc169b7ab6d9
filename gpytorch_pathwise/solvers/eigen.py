"""Exact solves for many outputs that share one kernel matrix, from its eigenvectors."""

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..bases.covariances import Kronecker
from ..utils.linalg import collapse_constant_batch, eye
from .base import Factorization
from .memory import fits_in_memory
from .noise import Noise, is_nearly_noiseless
from .operator import KernelOperator

_COST_IN_CHOLESKY_FACTORS = 16  # of one eigendecomposition
_MAX_DENSE_ROWS = 512  # up to this size, multiplying a Kronecker product out is as quick as using its structure
_BYTES_PER_ENTRY = 48  # the eigendecomposition holds about six float64 matrices at its peak


def is_large_kronecker_product(kernel: LinearOperator) -> bool:
    """Whether `kernel` is a Kronecker product of such a size that it should not be multiplied out."""
    if not isinstance(kernel, KernelOperator):
        return False
    return isinstance(kernel.covariance, Kronecker) and kernel.shape[-1] > _MAX_DENSE_ROWS


@torch.no_grad()
def factorize_by_eigenvectors(kernel: LinearOperator, noise: Noise) -> Factorization | None:
    """Factorise by eigenvectors if many outputs share the kernel matrix and every point has the same noise.

    The outputs are the tasks of a Kronecker product, or batch members that differ only in their noise.
    For any other system the result is None.
    """
    if not isinstance(kernel, KernelOperator) or kernel.shape[-1] == 0:
        return None
    num_kernels = kernel.batch_shape.numel()
    is_shared_by_batch = noise.batch_shape.numel() >= _COST_IN_CHOLESKY_FACTORS * num_kernels
    if not (is_shared_by_batch or is_large_kronecker_product(kernel)):
        return None

    if isinstance(kernel.covariance, Kronecker):
        point_kernel = kernel.covariance.base
        task_covariance = kernel.covariance.tasks
    else:
        point_kernel = kernel.covariance
        task_covariance = eye(1, kernel.x)
    if point_kernel.outputs > 1:
        return None

    num_points = kernel.x.shape[-2]
    if not fits_in_memory(_BYTES_PER_ENTRY * num_kernels * num_points**2, kernel.device):
        return None
    task_noise = _common_noise_block(noise, num_tasks=task_covariance.shape[-1])
    if task_noise is None or is_nearly_noiseless(kernel, noise):
        return None
    if bool(torch.linalg.cholesky_ex(task_noise).info.any()):
        return None

    return _EigenFactorization(
        kernel,
        noise,
        point_covariance=point_kernel.matrix(kernel.x, kernel.x),
        task_covariance=task_covariance,
        task_noise=task_noise,
    )


def _common_noise_block(noise: Noise, num_tasks: int) -> Tensor | None:
    """The noise covariance `(..., T, T)` between the tasks at a point, if it is the same at every point."""
    if noise.block_size == 1:
        noise = Noise.independent(noise.variances, num_tasks)
    if noise.block_size != num_tasks:
        return None
    distinct_blocks = collapse_constant_batch(noise.blocks.detach(), 2)
    if distinct_blocks.shape[-3] > 1:
        return None
    return distinct_blocks.squeeze(-3)


class _EigenFactorization(Factorization):
    """The system `K x B + I x S`, where `x` is the Kronecker product.

    Let `K = V diag(a) V'`, and let `U` satisfy `U' B U = diag(b)` and `U' S U = I`. Then the inverse of the system
    is `(V x U) diag(1 / (a x b + 1)) (V x U)'`.

    Args:
        kernel: The whole of `K x B`, which carries the gradients.
        noise: The whole of `I x S`.
        point_covariance: `K`, of shape `(..., N, N)`.
        task_covariance: `B`, of shape `(..., T, T)`.
        task_noise: `S`, of shape `(..., T, T)`.
    """

    def __init__(
        self,
        kernel: KernelOperator,
        noise: Noise,
        *,
        point_covariance: Tensor,
        task_covariance: Tensor,
        task_noise: Tensor,
    ) -> None:
        super().__init__(noise, direct=True)
        self._kernel = kernel

        point_eigenvalues, point_vectors = torch.linalg.eigh(point_covariance.double())
        whitener = torch.linalg.inv(torch.linalg.cholesky(task_noise.double()))
        whitened_tasks = whitener @ task_covariance.double() @ whitener.mT
        task_eigenvalues, whitened_vectors = torch.linalg.eigh(whitened_tasks)
        task_vectors = whitener.mT @ whitened_vectors

        point_eigenvalues = point_eigenvalues.clamp_min(0).unsqueeze(-1)
        task_eigenvalues = task_eigenvalues.clamp_min(0).unsqueeze(-2)
        inverse_eigenvalues = 1 / (point_eigenvalues * task_eigenvalues + 1)

        dtype = point_covariance.dtype
        self._point_vectors = point_vectors.to(dtype)  # V, (..., N, N)
        self._task_vectors = task_vectors.unsqueeze(-3).to(dtype)  # U, (..., 1, T, T)
        self._inverse_eigenvalues = inverse_eigenvalues.to(dtype)  # (..., N, T)

    def solve(self, rhs: Tensor) -> Tensor:
        solution = self._apply_inverse(rhs)
        if not torch.is_grad_enabled():
            return solution
        if not (self._kernel.differentiable or self.noise.blocks.requires_grad):
            return solution

        # The derivatives of eigenvectors explode at close eigenvalues. So the solution `v` of `A v = rhs` gets its
        # derivative `-A^-1 dA v` from a correction whose value is zero.
        constant = solution.detach()
        product = self._kernel @ constant + self.noise @ constant
        return solution - self._apply_inverse(product - product.detach())

    def _apply_inverse(self, rhs: Tensor) -> Tensor:
        values = rhs.unflatten(-2, self._inverse_eigenvalues.shape[-2:])  # (..., N, T, C)
        values = _matmul_over_points(self._point_vectors.mT, values)
        values = self._task_vectors.mT @ values
        values = self._inverse_eigenvalues.unsqueeze(-1) * values
        values = self._task_vectors @ values
        values = _matmul_over_points(self._point_vectors, values)
        return values.flatten(-3, -2)


def _matmul_over_points(matrix: Tensor, values: Tensor) -> Tensor:
    """Apply `matrix` `(..., N, N)` to the dimension `N` of `values` `(..., N, T, C)`."""
    num_tasks = values.shape[-2]
    product = matrix @ values.flatten(-2)
    return product.unflatten(-1, (num_tasks, -1))
