"""The noise covariance of a system, and how small it may be."""

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..utils.linalg import UNOBSERVED, broadcast_shapes, diagonal, jittered_cholesky, join

# Relative to the prior variance, the noise below which round-off hides the residual of a solve.
_NOISE_FLOOR_FLOAT64 = 1e-10
_NOISE_FLOOR_FLOAT32 = 1e-5
_FLOOR_MARGIN = 10  # noise within this factor of the floor is left to a Cholesky factor


class Noise:
    """A block-diagonal noise covariance with `n` rows.

    Args:
        blocks: The diagonal blocks, `(..., n / t, t, t)`. Usually the block size `t` is 1.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> noise = pw.solvers.Noise.independent(torch.tensor([0.1, 0.2]))
        >>> noise.add_to(torch.ones(2, 2))
        tensor([[1.1000, 1.0000],
                [1.0000, 1.2000]])
    """

    def __init__(self, blocks: Tensor) -> None:
        self.blocks = blocks

    @classmethod
    def independent(cls, variances: Tensor, block: int = 1) -> "Noise":
        """Build uncorrelated noise.

        Args:
            variances: The variance of each row, `(..., n)`.
            block: The size of the blocks in which to store the variances. It must divide `n`.

        Returns:
            Noise whose blocks are diagonal.
        """
        num_blocks = variances.shape[-1] // block
        block_diagonals = variances.unflatten(-1, (num_blocks, block))
        return cls(torch.diag_embed(block_diagonals))

    @property
    def block_size(self) -> int:
        """The number of rows in a block."""
        return self.blocks.shape[-1]

    @property
    def batch_shape(self) -> torch.Size:
        """The dimensions that come before the blocks."""
        return self.blocks.shape[:-3]

    @property
    def variances(self) -> Tensor:
        """The diagonal, `(..., n)`."""
        return diagonal(self.blocks).flatten(-2)

    @property
    def missing(self) -> Tensor:
        """A mask `(..., n)` of the rows that `leaving_out` has left out."""
        return self.variances >= UNOBSERVED

    def plus(self, variances: Tensor) -> "Noise":
        """Add uncorrelated noise.

        Args:
            variances: What to add to the diagonal, `(..., n)`.

        Returns:
            The sum, as a new object.
        """
        added = Noise.independent(variances, self.block_size)
        return Noise(self.blocks + added.blocks)

    def followed_by(self, variances: Tensor) -> "Noise":
        """Add rows with uncorrelated noise.

        Args:
            variances: The variance of each new row, `(..., m)`. The block size must divide `m`.

        Returns:
            The noise of the `n + m` rows, as a new object.
        """
        added = Noise.independent(variances, self.block_size)
        return Noise(join([self.blocks, added.blocks], -3, event_dims=3))

    def leaving_out(self, missing: Tensor) -> "Noise":
        """Give some rows so much noise that they carry no information.

        Args:
            missing: A mask `(..., n)` of the rows to leave out.

        Returns:
            The larger noise, as a new object.
        """
        return self.plus(missing.to(self.blocks.dtype) * UNOBSERVED)

    def __matmul__(self, values: Tensor) -> Tensor:
        return _block_diagonal_matmul(self.blocks, values)

    def root_matmul(self, normals: Tensor) -> Tensor:
        """Multiply by a root of the covariance, which turns standard normals into draws of the noise.

        Args:
            normals: Standard normals, `(..., n, C)`.

        Returns:
            One draw of the noise in each column, `(..., n, C)`.
        """
        if self.block_size == 1:
            tiny = torch.finfo(normals.dtype).tiny  # the square root has no derivative at zero
            roots = self.blocks.clamp_min(tiny).sqrt()
        else:
            roots, _ = jittered_cholesky(self.blocks.clone())
        return _block_diagonal_matmul(roots, normals)

    colour = root_matmul  # its name in 0.2.0

    def add_to(self, matrix: Tensor) -> Tensor:
        """Add the noise covariance to a dense matrix, in place where that is possible.

        Args:
            matrix: `(..., n, n)`. It may be overwritten.

        Returns:
            `matrix + noise`, of shape `(..., n, n)`.
        """
        batch_shape = broadcast_shapes(matrix.shape[:-2], self.batch_shape)
        must_broadcast = batch_shape != matrix.shape[:-2]
        if must_broadcast or matrix.requires_grad or not matrix.is_contiguous():
            matrix = matrix.expand(*batch_shape, -1, -1)
            matrix = matrix.clone(memory_format=torch.contiguous_format)

        side = self.blocks.shape[-3:-1]  # (n / t, t)
        all_blocks = matrix.view(*batch_shape, *side, *side)
        diagonal_blocks = all_blocks.diagonal(dim1=-4, dim2=-2)  # (..., t, t, n / t)
        diagonal_blocks.add_(self.blocks.movedim(-3, -1))
        return matrix


def _block_diagonal_matmul(blocks: Tensor, values: Tensor) -> Tensor:
    """Multiply `values` `(..., n, C)` by the matrix with the diagonal `blocks` `(..., n / t, t, t)`."""
    if blocks.shape[-1] == 1:
        return blocks[..., 0] * values
    values_by_block = values.unflatten(-2, blocks.shape[-3:-1])  # (..., n / t, t, C)
    return (blocks @ values_by_block).flatten(-3, -2)


def noise_floor(prior_variances: Tensor) -> Tensor:
    """The smallest noise variances at which the residual of a solve can be told from round-off."""
    if prior_variances.dtype == torch.float64:
        return prior_variances * _NOISE_FLOOR_FLOAT64
    return prior_variances * _NOISE_FLOOR_FLOAT32


def is_nearly_noiseless(kernel: LinearOperator, noise: Noise) -> bool:
    """Whether the noise of any row is close to the noise floor, or below it."""
    threshold = _FLOOR_MARGIN * noise_floor(kernel.diagonal())
    return bool((noise.variances < threshold).any())
