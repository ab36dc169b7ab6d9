"""What a model knows about a GP, in the one form that every update takes."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from ..bases.covariances import Covariance
from ..bases.trend import Trend, copy_in_float64, find_trend
from ..utils.linalg import jittered_cholesky, symmetric_root
from ..utils.random import Randomness
from . import kriging
from .automatic import Automatic
from .base import Factorization, Solver
from .noise import Noise


@dataclass(frozen=True)
class Observations:
    """`f(train_inputs) + noise = targets + scale_tril @ normals`, for a GP `f` with zero mean.

    For data and pseudo-data, `scale_tril` has no columns. For inducing variables `u`, `targets` is the mean of q(u),
    `scale_tril` is a root of its covariance, and `noise` is the model's jitter. Everything is in the kernel's
    coordinates, after the model's transforms. The rows of `T` outputs are ordered by point first.

    Attributes:
        kernel: `kernel(x1, x2)` is the dense matrix `(*B, N * T, M * T)` between `N` and `M` points.
        train_inputs: The `n` observed points, `(*B, n, d)`.
        targets: The observed values minus the prior mean, `(*B, n * T, 1)`.
        noise: The noise covariance, a `pw.solvers.Noise`.
        scale_tril: A root of the targets' own covariance, `(*B, n * T, rank)`.
        solver: The solver that computes `system`.

    Example:
        An update receives the observations as the first argument of `weights`.

        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> from botorch.models import SingleTaskGP
        >>> class WithoutNoiseDraw(pw.updates.Update):
        ...     def weights(self, data, prior_values, rng):
        ...         print(data.train_inputs.shape, data.targets.shape)
        ...         return data.system.solve(data.targets - prior_values)
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(-1, keepdim=True))
        >>> paths = pw.sample_posterior(model, 4, update=WithoutNoiseDraw(model))
        torch.Size([10, 2]) torch.Size([10, 1])
    """

    kernel: Covariance
    train_inputs: Tensor
    targets: Tensor
    noise: Noise
    scale_tril: Tensor
    solver: Solver = Automatic()
    _system: Factorization | None = field(default=None, init=False, repr=False, compare=False)

    @classmethod
    def of_data(cls, kernel: Covariance, train_inputs: Tensor, targets: Tensor, noise: Noise) -> "Observations":
        """Describe data, whose targets are known numbers.

        Args:
            kernel: The covariance of the GP.
            train_inputs: The observed points, `(*B, n, d)`.
            targets: The observed values minus the prior mean, `(*B, n * T, 1)`.
            noise: The noise covariance.

        Returns:
            Observations whose `scale_tril` has no columns.
        """
        return cls(kernel, train_inputs, targets, noise, scale_tril=targets[..., :0])

    @classmethod
    def none(cls, kernel: Covariance, like: Tensor) -> "Observations":
        """Describe a GP that has not been observed.

        Args:
            kernel: The covariance of the GP.
            like: Any inputs `(..., d)`, which give the number of columns, the dtype and the device.

        Returns:
            Observations without rows.
        """
        train_inputs = like.new_zeros(0, like.shape[-1])
        targets = like.new_zeros(0, 1)
        noise = Noise(like.new_zeros(0, 1, 1))
        return cls.of_data(kernel, train_inputs, targets, noise)

    @property
    def system(self) -> Factorization:
        """`K + noise`, which the solver factorises at first use."""
        system = self._system
        if system is None:
            system = kriging.factorize(self.solver, self.kernel, self.train_inputs, self.noise, self.trend)
            object.__setattr__(self, "_system", system)  # the dataclass is frozen
        return system

    @cached_property
    def trend(self) -> Trend | None:
        """The kernel's vague low-rank part, which `system` solves for in weight space, if it has one."""
        if self.scale_tril.shape[-1]:  # q(u) has been computed with the whole kernel matrix
            return None
        return find_trend(self.kernel, self.train_inputs, self.noise.variances)

    @property
    def is_factorized(self) -> bool:
        """Whether `system` has been computed. An update that solves in its own way never asks for `system`."""
        return self._system is not None

    @property
    def solved_noise(self) -> Noise:
        """The noise, with the jitter that the solver has added if it has run."""
        return self.system.noise if self.is_factorized else self.noise

    @cached_property
    def in_float64(self) -> "Observations":
        """The same observations, for a solve that float32 is too coarse for."""
        return dataclasses.replace(
            self,
            kernel=copy_in_float64(self.kernel),
            train_inputs=self.train_inputs.double(),
            targets=self.targets.double(),
            noise=Noise(self.solved_noise.blocks.double()),
            scale_tril=self.scale_tril.double(),
        )

    def sample_targets(self, shape: torch.Size, rng: Randomness) -> Tensor:
        """Give the values on which each draw is to be conditioned.

        Args:
            shape: The shape of the prior values at the observed points, `(*B, n * T, S)`.
            rng: The source of random numbers.

        Returns:
            For data, the targets `(*B, n * T, 1)`. For inducing variables, draws `(*B, n * T, S)` from q(u).
        """
        rank = self.scale_tril.shape[-1]
        if rank == 0:
            return self.targets
        normals = rng.randn(*shape[:-2], rank, shape[-1])
        return self.targets + self.scale_tril @ normals

    # A sparse model may state q(u) in whitened coordinates: those in which the prior of u is standard normal.

    @classmethod
    def prior_at(cls, kernel: Covariance, inducing_points: Tensor, jitter: Tensor | float) -> "Observations":
        """Describe inducing variables whose distribution q(u) is the prior.

        Args:
            kernel: The covariance `k` of the GP.
            inducing_points: The points `Z`, of shape `(*B, n, d)`.
            jitter: The model's jitter, which broadcasts to `(*B, n * T)`. More is added if the factor needs it.

        Returns:
            Observations whose `scale_tril` is the Cholesky factor `L` of `k(Z, Z) + jitter`.
        """
        matrix = kernel.matrix(inducing_points, inducing_points)
        size = matrix.shape[-1]
        noise = Noise.independent(matrix.new_zeros(size) + jitter)
        factor, extra_jitter = jittered_cholesky(noise.add_to(matrix))
        mean = matrix.new_zeros(size, 1)
        return cls(kernel, inducing_points, mean, noise.plus(extra_jitter), scale_tril=factor)

    def whiten(self, values: Tensor) -> Tensor:
        """Map values to whitened coordinates. These observations must come from `prior_at`.

        Args:
            values: Values at the inducing points, `(*B, n * T, C)`.

        Returns:
            `L^-1 values`, of the same shape.
        """
        return torch.linalg.solve_triangular(self.scale_tril, values, upper=False)

    def unwhiten(self, mean: Tensor, root: Tensor, symmetric: bool = False) -> "Observations":
        """Describe a q(u) that is given in whitened coordinates. These observations must come from `prior_at`.

        Args:
            mean: The whitened mean, `(*B, n * T, 1)`.
            root: A root of the whitened covariance, `(*B, n * T, rank)`.
            symmetric: Whether the model whitens by the symmetric square root of `L L'` instead of by `L`.

        Returns:
            The observations of `u = L (mean + root @ normals)`.
        """
        factor = self.scale_tril
        if symmetric:
            factor = symmetric_root(factor @ factor.mT)
        return dataclasses.replace(self, targets=factor @ mean, scale_tril=factor @ root)
