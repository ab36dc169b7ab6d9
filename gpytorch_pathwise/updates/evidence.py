"""What a model knows about a process, in the one form that every update takes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..bases.covariance import Covariance
from ..solvers import Factorization, Noise
from ..utils.linalg import eye, jittered_cholesky
from ..utils.random import Randomness


@dataclass(frozen=True)
class Evidence:
    """`f(centres) + noise = targets + spread @ normals`, for the process without its mean.

    For data and pseudo-data `spread` has no columns. For inducing variables, `targets` and `spread` are the
    mean and a root of q(u), and `noise` is the model's jitter.

    Attributes:
        centres: `(*B, n, d)`, as the kernel sees them.
        targets: `(*B, n * T, 1)`.
        spread: `(*B, n * T, r)`.
    """

    centres: Tensor
    targets: Tensor
    noise: Noise
    spread: Tensor

    @classmethod
    def observed(cls, centres: Tensor, targets: Tensor, noise: Noise) -> "Evidence":
        return cls(centres, targets, noise, targets[..., :0])

    @classmethod
    def none(cls, like: Tensor) -> "Evidence":
        """No evidence, for inputs like `(..., d)`."""
        return cls.observed(like.new_zeros(0, like.shape[-1]), like.new_zeros(0, 1), Noise(like.new_zeros(0, 1, 1)))

    def misfit(self, prior: Tensor, noise: Noise, rng: Randomness) -> Tensor:
        """The right-hand side of Matheron's rule, for prior draws `(*B, n * T, draws)` at the centres."""
        misfit = self.targets - prior - noise.colour(rng.weights(*prior.shape))
        if rank := self.spread.shape[-1]:
            misfit = misfit + self.spread @ rng.weights(*prior.shape[:-2], rank, prior.shape[-1])
        return misfit

    def weights(self, prior: Tensor, system: Factorization, rng: Randomness) -> Tensor:
        """`v = (K + noise)^-1 (targets - prior - noise draw)`, so that the update is `k(., centres) @ v`."""
        return system.solve(self.misfit(prior, system.noise, rng))


class Whitening:
    """The factor `L L' = k(centres, centres) + jitter` in whose coordinates a sparse model states q(u)."""

    def __init__(self, covariance: Covariance, centres: Tensor, jitter: Tensor | float) -> None:
        matrix = covariance.matrix(centres, centres)
        noise = Noise.independent(matrix.new_zeros(matrix.shape[-1]) + jitter)
        self.factor, more = jittered_cholesky(noise.add_to(matrix))
        self.centres, self.noise = centres, noise.plus(more)

    def whiten(self, values: Tensor) -> Tensor:
        """`L^-1 values`."""
        return torch.linalg.solve_triangular(self.factor, values, upper=False)

    def evidence(self, mean: Tensor, root: Tensor) -> Evidence:
        """For `u = L (mean + root @ normals)`."""
        return Evidence(self.centres, self.factor @ mean, self.noise, self.factor @ root)


def inverse_root(gram: Tensor) -> Tensor:
    """`R` with `R R' = (I + gram)^-1`."""
    identity = eye(gram.shape[-1], gram)
    return torch.linalg.solve_triangular(jittered_cholesky(gram + identity)[0].mT, identity, upper=True)
