"""Exact solves for many outputs that share one kernel matrix, from its eigenvectors."""

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..bases.covariances import Kronecker
from ..utils.linalg import collapse, eye
from ..utils.memory import free_bytes
from .base import Factorization, Noise, least_noise
from .operator import KernelOperator

_SHARED = 16  # an eigendecomposition costs about as much as this many Cholesky factors
_SMALL = 512  # rows, up to which the dense matrix is as quick


def _by_eigenvectors(
    kernel: KernelOperator, noise: Noise, matrix: Tensor, tasks: Tensor, block: Tensor
) -> Factorization:
    """Solves `K x B + I x S`, where `K = V diag(a) V'`, `U' B U = diag(b)` and `U' S U = I`.

    The inverse is `(V x U) diag(1 / (a x b + 1)) (V x U)'`.
    """
    whitener = torch.linalg.inv(torch.linalg.cholesky(block.double()))
    a, vectors = torch.linalg.eigh(matrix.double())
    b, turns = torch.linalg.eigh(whitener @ tasks.double() @ whitener.mT)
    gains = 1 / (a.clamp_min(0).unsqueeze(-1) * b.clamp_min(0).unsqueeze(-2) + 1)
    vectors, turns, gains = (t.to(matrix.dtype) for t in (vectors, (whitener.mT @ turns).unsqueeze(-3), gains))
    points, outputs = gains.shape[-2:]

    def inverse_times(rhs: Tensor) -> Tensor:
        values = (vectors.mT @ rhs.unflatten(-2, (points, outputs)).flatten(-2)).unflatten(-1, (outputs, -1))
        values = turns @ (gains.unsqueeze(-1) * (turns.mT @ values))
        return (vectors @ values.flatten(-2)).unflatten(-1, (outputs, -1)).flatten(-3, -2)

    def solve(rhs: Tensor) -> Tensor:
        solution = inverse_times(rhs)
        if torch.is_grad_enabled() and (kernel.differentiable or noise.blocks.requires_grad):
            # The eigenvectors' own derivatives explode at close eigenvalues. That of the solution is -A^-1 dA w.
            product = kernel @ solution.detach() + noise @ solution.detach()
            solution = solution - inverse_times(product - product.detach())
        return solution

    return Factorization(noise, solve, direct=True)


def has_large_kronecker_structure(kernel: LinearOperator) -> bool:
    """Whether `kernel` is a Kronecker product of such a size that it should not be multiplied out."""
    return isinstance(kernel, KernelOperator) and isinstance(kernel.covariance, Kronecker) and kernel.shape[-1] > _SMALL


@torch.no_grad()
def diagonalised(kernel: LinearOperator, noise: Noise) -> Factorization | None:
    """A factorisation by eigenvectors, if the kernel matrix is shared, and every point has the same noise."""
    is_kronecker = has_large_kronecker_structure(kernel)
    is_shared = noise.blocks.shape[:-3].numel() >= _SHARED * kernel.batch_shape.numel()
    if not isinstance(kernel, KernelOperator) or not (is_kronecker or is_shared) or not kernel.shape[-1]:
        return None
    base, tasks = kernel.covariance, eye(1, kernel.x)
    if isinstance(product := kernel.covariance, Kronecker):
        base, tasks = product.base, product.tasks
    size = tasks.shape[-1]
    blocks = Noise.independent(noise.variances, size).blocks if noise.blocks.shape[-1] == 1 else noise.blocks
    needed = 48 * kernel.batch_shape.numel() * kernel.x.shape[-2] ** 2
    if blocks.shape[-1] != size or base.outputs > 1 or (needed > 2**28 and needed > free_bytes(kernel.device)):
        return None
    block = collapse(blocks.detach(), 2)
    if block.shape[-3] > 1 or bool((noise.variances < 10 * least_noise(kernel.diagonal())).any()):
        return None
    if bool(torch.linalg.cholesky_ex(block)[1].any()):
        return None
    return _by_eigenvectors(kernel, noise, base.matrix(kernel.x, kernel.x), tasks, block.squeeze(-3))
