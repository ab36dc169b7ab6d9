"""Read the noise of a likelihood."""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood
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


class _KernelPlaceholder(LinearOperator):
    """Stands in for the kernel matrix `K` in `K + noise`, and makes that sum the noise alone.

    Subtracting a real `K` afterwards would lose the digits of a small noise.
    """

    def __init__(self, mean: Tensor, prior_variances: Callable[[], Tensor]) -> None:
        super().__init__(mean)
        self.flat_mean = mean.flatten(-2)
        self.prior_variances = prior_variances

    def _size(self) -> torch.Size:
        return torch.Size([*self.flat_mean.shape, self.flat_mean.shape[-1]])

    def _diagonal(self) -> Tensor:
        return self.prior_variances()

    def _matmul(self, rhs: Tensor) -> Tensor:
        raise UnsupportedError("The likelihood does more than add noise. Use a Gaussian one, or an ApproximateGP.")

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def __add__(self, other: Any) -> Any:
        return other


def training_noise(
    likelihood: Any,
    zero_mean: Tensor,
    prior_variances: Callable[[], Tensor],
    is_multitask: bool,
    arguments: list[Tensor],
) -> Noise:
    """The noise that a likelihood adds at the training inputs.

    Args:
        likelihood: The model's likelihood, or None for a model without noise.
        zero_mean: Zeros of the shape of the prior mean, `(*B, n, T)`.
        prior_variances: Computes the prior variances `(*B, n * T)`, which few likelihoods ask for.
        is_multitask: Whether the likelihood expects a multitask distribution.
        arguments: The training inputs.
    """
    if likelihood is None:
        return Noise.independent(zero_mean.flatten(-2))
    name = type(likelihood).__name__
    placeholder = _KernelPlaceholder(zero_mean, prior_variances)
    if is_multitask:
        prior = MultitaskMultivariateNormal(zero_mean, placeholder)
    else:
        prior = MultivariateNormal(zero_mean[..., 0], placeholder)
    marginal = likelihood(prior, arguments)

    refusal = UnsupportedError(f"{name} does more than add Gaussian noise. Use it in an ApproximateGP.")
    if not isinstance(marginal, MultivariateNormal):
        raise refusal
    require(marginal.mean == 0, lambda _: refusal, can_wait=True)

    matrix = marginal.lazy_covariance_matrix
    num_observations = placeholder.shape[-1]
    if isinstance(matrix, ZeroLinearOperator) or matrix.shape[-1] != num_observations:
        raise ValueError(f"{name} has no noise for {num_observations} observations. Give it one value for each.")

    noise = _as_noise(matrix, name)
    require_finite(noise.variances, "The likelihood's noise", can_wait=True)
    require(
        noise.variances >= 0,
        lambda index: f"The likelihood's noise variance is negative at index {list(index)}.",
        can_wait=True,
    )
    return Noise(noise.blocks.to(zero_mean.dtype))


def _as_noise(matrix: LinearOperator, likelihood_name: str) -> Noise:
    """Convert a noise covariance `(*B, n * T, n * T)`, which may correlate the outputs at a point but not points."""
    if isinstance(matrix, DiagLinearOperator):
        return Noise.independent(matrix.diagonal())

    if isinstance(matrix, KroneckerProductLinearOperator) and len(matrix.linear_ops) == 2:
        point_factor, task_factor = matrix.linear_ops
        if isinstance(point_factor, DiagLinearOperator):
            scales = point_factor.diagonal()[..., None, None]  # (*B, n, 1, 1)
            return Noise(scales * task_factor.to_dense().unsqueeze(-3))

    dense = matrix.to_dense()
    variances = diagonal(dense)
    if bool((dense != torch.diag_embed(variances)).any()):
        raise UnsupportedError(f"{likelihood_name} correlates the noise of different points. Make that part a kernel.")
    return Noise.independent(variances)


def uniform_noise(likelihood: Any) -> Tensor | None:
    """The noise variance `(*B, 1, T)` of a new observation, or None unless it is the same at all points."""
    if type(likelihood) is GaussianLikelihood and type(likelihood.noise_covar) is HomoskedasticNoise:
        return likelihood.noise.unsqueeze(-1)
    if type(likelihood) is MultitaskGaussianLikelihood and likelihood.rank == 0:
        variances: Any = likelihood.noise if likelihood.has_global_noise else 0
        if likelihood.has_task_noise:
            variances = variances + likelihood.task_noises
        return variances.unsqueeze(-2)
    return None
