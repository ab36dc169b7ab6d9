"""What a model knows about a GP, in the one form that every update takes."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..bases.covariances import Covariance
from ..utils.linalg import jittered_cholesky, symmetric_root
from ..utils.modules import replicate
from ..utils.random import Randomness
from . import Factorization, Noise, Solver
from .automatic import Automatic
from .operator import KernelOperator


@dataclass(frozen=True)
class Observations:
    """`f(train_inputs) + noise = targets + scale_tril @ normals`, for a GP `f` with zero mean.

    For data and pseudo-data, `scale_tril` has no columns. For inducing variables, `targets` and `scale_tril` are the
    mean and a root of the covariance of q(u), and `noise` is the model's jitter. All is in the kernel's coordinates,
    after the model's transforms. Rows of `T` outputs are ordered by point first.

    Attributes:
        kernel: `kernel(x1, x2)` is the dense matrix `(*B, N * T, M * T)`.
        train_inputs: `(*B, n, d)`.
        targets: `(*B, n * T, 1)`, less the prior mean.
        noise: A `pw.solvers.Noise`.
        scale_tril: `(*B, n * T, r)`.
    """

    kernel: Covariance
    train_inputs: Tensor
    targets: Tensor
    noise: Noise
    scale_tril: Tensor
    solver: Solver = Automatic()

    @classmethod
    def of_data(cls, kernel: Covariance, train_inputs: Tensor, targets: Tensor, noise: Noise) -> "Observations":
        return cls(kernel, train_inputs, targets, noise, targets[..., :0])

    @classmethod
    def none(cls, kernel: Covariance, like: Tensor) -> "Observations":
        """No observations, for inputs like `(..., d)`."""
        empty = like.new_zeros(0, 1)
        return cls.of_data(kernel, like.new_zeros(0, like.shape[-1]), empty, Noise(empty.unsqueeze(-1)))

    @cached_property
    def system(self) -> Factorization:
        """`K + noise`, factorised by the update's solver at first use."""
        return self.solver.factorize(KernelOperator(self.train_inputs, self.kernel), self.noise)

    @property
    def is_factorized(self) -> bool:
        """Whether `system` has been computed. An update that solves in its own way never asks for it."""
        return "system" in self.__dict__

    def sample_targets(self, shape: torch.Size, rng: Randomness) -> Tensor:
        """The targets, or draws from q(u), for prior values of `shape`, `(*B, n * T, S)`."""
        if not (rank := self.scale_tril.shape[-1]):
            return self.targets
        return self.targets + self.scale_tril @ rng.randn(*shape[:-2], rank, shape[-1])

    @property
    def solved_noise(self) -> Noise:
        """The noise with the jitter that the solver has added, if it has run."""
        return self.system.noise if self.is_factorized else self.noise

    @cached_property
    def in_float64(self) -> "Observations":
        """The same observations, for a solve that float32 is too coarse for."""
        tensors = {name: getattr(self, name).double() for name in ("train_inputs", "targets", "scale_tril")}
        noise = Noise(self.solved_noise.blocks.double())
        return dataclasses.replace(self, kernel=replicate(self.kernel).double(), noise=noise, **tensors)

    # A sparse model may state q(u) in whitened coordinates: those in which the prior of u is standard normal.

    @classmethod
    def prior_at(cls, kernel: Covariance, inducing_points: Tensor, jitter: Tensor | float) -> "Observations":
        """`q(u) = p(u)`, whose `scale_tril` is the Cholesky factor `L` of `k(Z, Z) + jitter`."""
        matrix = kernel.matrix(inducing_points, inducing_points)
        noise = Noise.independent(matrix.new_zeros(matrix.shape[-1]) + jitter)
        factor, more = jittered_cholesky(noise.add_to(matrix))
        return cls(kernel, inducing_points, matrix.new_zeros(matrix.shape[-1], 1), noise.plus(more), factor)

    def whiten(self, values: Tensor) -> Tensor:
        """`L^-1 values`, for the observations of `prior_at`."""
        return torch.linalg.solve_triangular(self.scale_tril, values, upper=False)

    def unwhiten(self, mean: Tensor, root: Tensor, symmetric: bool = False) -> "Observations":
        """Those for `u = L (mean + root @ normals)`; if `symmetric`, with the symmetric square root in place of `L`."""
        factor = symmetric_root(self.scale_tril @ self.scale_tril.mT) if symmetric else self.scale_tril
        return dataclasses.replace(self, targets=factor @ mean, scale_tril=factor @ root)
