"""What a model knows about a GP, in the one form that every update takes."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..paths.covariances import Covariance
from ..solvers import Factorization, Noise, Solver
from ..solvers.automatic import Automatic
from ..solvers.operator import KernelOperator
from ..utils.linalg import jittered_cholesky, symmetric_root
from ..utils.modules import replicate
from ..utils.random import Randomness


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

    def sample_targets(self, shape: torch.Size, rng: Randomness) -> Tensor:
        """The targets, or draws from q(u), for prior values of `shape`, `(*B, n * T, S)`."""
        if not (rank := self.scale_tril.shape[-1]):
            return self.targets
        return self.targets + self.scale_tril @ rng.weights(*shape[:-2], rank, shape[-1])

    @property
    def solved_noise(self) -> Noise:
        """The noise with the jitter that the solver has added, if it has run."""
        return self.system.noise if "system" in vars(self) else self.noise

    @cached_property
    def in_float64(self) -> "Observations":
        """The same observations, for a solve that float32 is too coarse for."""
        tensors = {name: getattr(self, name).double() for name in ("train_inputs", "targets", "scale_tril")}
        noise = Noise(self.solved_noise.blocks.double())
        return dataclasses.replace(self, kernel=replicate(self.kernel).double(), noise=noise, **tensors)


class Whitening:
    """The factor `L L' = k(Z, Z) + jitter` in whose coordinates a sparse model states q(u)."""

    def __init__(self, kernel: Covariance, inducing_points: Tensor, jitter: Tensor | float) -> None:
        matrix = kernel.matrix(inducing_points, inducing_points)
        noise = Noise.independent(matrix.new_zeros(matrix.shape[-1]) + jitter)
        self.factor, more = jittered_cholesky(noise.add_to(matrix))
        self.kernel, self.inducing_points, self.noise = kernel, inducing_points, noise.plus(more)

    def whiten(self, values: Tensor) -> Tensor:
        """`L^-1 values`."""
        return torch.linalg.solve_triangular(self.factor, values, upper=False)

    def observations(self, mean: Tensor, root: Tensor, symmetric: bool = False) -> Observations:
        """For `u = L (mean + root @ normals)`; if `symmetric`, with the symmetric square root in place of `L`."""
        factor = symmetric_root(self.factor @ self.factor.mT) if symmetric else self.factor
        return Observations(self.kernel, self.inducing_points, factor @ mean, self.noise, factor @ root)
