"""Ask a likelihood for its whole noise."""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch import likelihoods
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from linear_operator.operators import (
    DiagLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
    ZeroLinearOperator,
)
from torch import Tensor

from ..errors import UnsupportedError
from ..solvers import Noise
from ..utils.checks import require, require_finite
from ..utils.linalg import diagonal


class _Absent(LinearOperator):
    """Stands for the kernel matrix in `K + noise`, and leaves the noise, with all its digits."""

    def __init__(self, mean: Tensor, variances: Callable[[], Tensor]) -> None:
        super().__init__(mean)
        self.flat, self.variances = mean.flatten(-2), variances

    def _size(self) -> torch.Size:
        return torch.Size([*self.flat.shape, self.flat.shape[-1]])

    def _diagonal(self) -> Tensor:
        return self.variances()

    def _matmul(self, rhs: Tensor) -> Tensor:
        raise UnsupportedError("The likelihood does more than add noise. Use a Gaussian one, or an ApproximateGP.")

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def __add__(self, other: Any) -> Any:
        return other


def training_noise(
    likelihood: Any, mean: Tensor, variances: Callable[[], Tensor], multitask: bool, arguments: list[Tensor]
) -> Noise:
    """The noise that `likelihood` adds at the training inputs.

    `mean` is zeros `(*B, n, T)`. Few likelihoods ask for the prior's `variances`, `(*B, n * T)`.
    """
    if likelihood is None:
        return Noise.independent(mean.flatten(-2))
    name, absent = type(likelihood).__name__, _Absent(mean, variances)
    prior = MultitaskMultivariateNormal(mean, absent) if multitask else MultivariateNormal(mean[..., 0], absent)
    marginal = likelihood(prior, arguments)
    refusal = UnsupportedError(f"{name} does more than add Gaussian noise. Use it in an ApproximateGP.")
    if not isinstance(marginal, MultivariateNormal):
        raise refusal
    require(marginal.mean == 0, lambda _: refusal, can_wait=True)
    matrix = marginal.lazy_covariance_matrix
    if isinstance(matrix, ZeroLinearOperator) or matrix.shape[-1] != absent.shape[-1]:
        raise ValueError(f"{name} has no noise for {absent.shape[-1]} observations. Give it one value for each.")
    parts = list(matrix.linear_ops) if isinstance(matrix, KroneckerProductLinearOperator) else []
    if isinstance(matrix, DiagLinearOperator):
        noise = Noise.independent(matrix.diagonal())
    elif len(parts) == 2 and isinstance(parts[0], DiagLinearOperator):
        noise = Noise(parts[0].diagonal()[..., None, None] * parts[1].to_dense().unsqueeze(-3))
    else:
        dense = matrix.to_dense()
        if bool((dense != torch.diag_embed(diagonal(dense))).any()):
            raise UnsupportedError(f"{name} correlates the noise of different points. Make that part a kernel.")
        noise = Noise.independent(diagonal(dense))
    require_finite(noise.variances, "The likelihood's noise", can_wait=True)
    require(
        noise.variances >= 0,
        lambda at: f"The likelihood's noise variance is negative at index {list(at)}.",
        can_wait=True,
    )
    return Noise(noise.blocks.to(mean.dtype))


def uniform_noise(likelihood: Any) -> Tensor | None:
    """The noise variance `(*B, 1, T)` of any new observation, if the likelihood has just one."""
    if type(likelihood) is likelihoods.GaussianLikelihood and type(likelihood.noise_covar) is HomoskedasticNoise:
        return likelihood.noise.unsqueeze(-1)
    if type(likelihood) is likelihoods.MultitaskGaussianLikelihood and likelihood.rank == 0:
        total: Any = likelihood.noise if likelihood.has_global_noise else 0
        return (total + likelihood.task_noises if likelihood.has_task_noise else total).unsqueeze(-2)
    return None
