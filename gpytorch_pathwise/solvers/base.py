"""What a solver is given, and what it returns."""

from collections.abc import Callable

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..bases.base import Term
from ..utils.linalg import UNOBSERVED, broadcast_shapes, diagonal, jittered_cholesky
from ..utils.modules import Shared


def least_noise(prior: Tensor) -> Tensor:
    """The smallest noise variance at which a residual can be resolved, given the prior variances."""
    return prior * (1e-10 if prior.dtype == torch.float64 else 1e-5)


class Noise:
    """A block-diagonal noise covariance, from its blocks `(..., n / t, t, t)`. Usually `t` is 1."""

    def __init__(self, blocks: Tensor) -> None:
        self.blocks = blocks

    @classmethod
    def independent(cls, variances: Tensor, block: int = 1) -> "Noise":
        """Uncorrelated noise with variances `(..., n)`."""
        return cls(torch.diag_embed(variances.unflatten(-1, (variances.shape[-1] // block, block))))

    @property
    def variances(self) -> Tensor:
        """The diagonal, `(..., n)`."""
        return diagonal(self.blocks).flatten(-2)

    def plus(self, variances: Tensor) -> "Noise":
        """This noise with `(..., n)` added to its diagonal."""
        return Noise(self.blocks + Noise.independent(variances, self.blocks.shape[-1]).blocks)

    def leaving_out(self, missing: Tensor) -> "Noise":
        """This noise, with so much more on the rows `missing`, `(..., n)`, that they tell nothing."""
        return self.plus(missing.to(self.blocks.dtype) * UNOBSERVED)

    @property
    def missing(self) -> Tensor:
        """Which of the rows `(..., n)` have been left out."""
        return self.variances >= UNOBSERVED

    def __matmul__(self, values: Tensor) -> Tensor:
        if self.blocks.shape[-1] == 1:
            return self.blocks[..., 0] * values
        return (self.blocks @ values.unflatten(-2, self.blocks.shape[-3:-1])).flatten(-3, -2)

    def root_matmul(self, normals: Tensor) -> Tensor:
        """Turn standard normals `(..., n, C)` into draws of the noise."""
        if self.blocks.shape[-1] == 1:
            return Noise(self.blocks.clamp_min(torch.finfo(normals.dtype).tiny).sqrt()) @ normals
        return Noise(jittered_cholesky(self.blocks.clone())[0]) @ normals

    colour = root_matmul  # its name in 0.2.0

    def add_to(self, matrix: Tensor) -> Tensor:
        """`matrix + noise`, for a dense `(..., n, n)`, which this may overwrite."""
        batch = broadcast_shapes(matrix.shape[:-2], self.blocks.shape[:-3])
        if batch != matrix.shape[:-2] or matrix.requires_grad or not matrix.is_contiguous():
            matrix = matrix.expand(*batch, -1, -1).clone(memory_format=torch.contiguous_format)
        tiled = matrix.view(*batch, *self.blocks.shape[-3:-1], *self.blocks.shape[-3:-1])
        tiled.diagonal(dim1=-4, dim2=-2).add_(self.blocks.movedim(-3, -1))
        return matrix


class Factorization(Shared):
    """`K + noise`, ready for many solves. Give it the function that solves, or subclass it and define `solve`.

    Args:
        noise: The noise of the system that is really solved, jitter included. Draws use this.
        direct: Whether `solve` is exact to round-off and cheap to repeat. Only then do paths keep it.
        inner: The factorisation that `solve` calls, if any.
    """

    direct = False
    _solve: Callable[[Tensor], Tensor] | None = None
    _inner: "Factorization | None" = None

    def __init__(
        self,
        noise: Noise,
        solve: Callable[[Tensor], Tensor] | None = None,
        *,
        direct: bool = False,
        inner: "Factorization | None" = None,
    ) -> None:
        self.noise, self._solve, self._inner = noise, solve, inner
        if direct:
            self.direct = True

    def solve(self, rhs: Tensor) -> Tensor:
        """`(K + noise)^-1 rhs`, for `(..., n, C)`. Differentiable, and free of random numbers."""
        if self._solve is None:
            raise NotImplementedError(f"{type(self).__name__} must be given solve, or define it.")
        return self._solve(rhs)

    def accelerate(self, terms: list[Term]) -> list[Term]:
        """The terms `k(., X) @ solution` of an update, in the form that is quickest to evaluate."""
        return terms if self._inner is None else self._inner.accelerate(terms)


class Solver(Shared):
    """A way to solve the system of a Gaussian update. A subclass needs only `factorize`."""

    def factorize(self, kernel: LinearOperator, noise: Noise) -> Factorization:
        """Do the work that does not depend on the right-hand side. `kernel` is `(..., n, n)`."""
        raise NotImplementedError

    def share(self, tensor: Tensor) -> Tensor:
        """Make the processes that solve together agree on `tensor`. For one process, return it."""
        return tensor
