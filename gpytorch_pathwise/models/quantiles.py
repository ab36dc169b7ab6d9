"""Two quantiles of the marginals at a few points: from a description, and from the user's own model.

Quantiles are compared because, unlike moments, they pass through a nonlinear outcome transform.
"""

from typing import Any, NamedTuple

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.models import ApproximateGP
from gpytorch.models.deep_gps import DeepGPLayer
from torch import Tensor

from ..paths.folding import fold, pad_batch
from ..paths.transforms import BatchToOutputs, Transform
from ..solvers.observations import Observations
from ..utils import private
from ..utils.linalg import TINY, diagonal, jittered_cholesky
from ..utils.modules import is_instance
from . import botorch_names
from .description import GaussianProcess
from .prediction import inner_gp, predict
from .round_off import epsilon

# A difference of this many standard deviations is no fault.
_TOLERANCE_IN_SDS = 0.01
# Generous bounds on round-off, in epsilons: of an entry of a kernel matrix, and of a value in the user's units.
_KERNEL_EPSILONS = 100
_VALUE_EPSILONS = 30
# The model's kernel error is measured at only a few points, so it is multiplied by this margin.
_KERNEL_ERROR_MARGIN = 10
# These kernels give the same predictions whether or not they are evaluated lazily.
_UNSTRUCTURED_KERNELS = (RBFKernel, MaternKernel, ScaleKernel)


class ModelQuantiles(NamedTuple):
    """What the user's model predicts. Each field is shaped like a sample.

    Attributes:
        median: The median, which is the mean for a Gaussian.
        upper: The value one standard deviation above the mean, before any outcome transform.
    """

    median: Tensor
    upper: Tensor


class DescribedQuantiles(NamedTuple):
    """The same quantiles according to a description, and how far from each the model's may be."""

    median: Tensor
    upper: Tensor
    median_tolerance: Tensor
    upper_tolerance: Tensor

    def is_finite(self) -> Tensor:
        """Whether every entry of every field is finite."""
        return torch.stack(list(self)).isfinite().all()


class _Marginals(NamedTuple):
    """The marginals of zero-mean GPs, and bounds on what round-off can do to them. Each field is `(*B, N * T)`."""

    mean: Tensor
    variance: Tensor
    mean_error: Tensor
    variance_error: Tensor


def described_quantiles(
    gp: GaussianProcess, x: Tensor, *, posterior: bool, white_noise: float, kernel_error: float
) -> DescribedQuantiles:
    """The quantiles that exact draws from `gp` would have, in the user's units.

    Args:
        gp: The description.
        x: The user's inputs, `(N, d)`.
        posterior: Whether to describe the posterior, and not the prior.
        white_noise: A bound on the variance that the model adds at test points and that draws lack.
        kernel_error: The relative round-off in the model's own kernel.
    """
    transforms = gp.layout.transforms
    transform_inputs = []
    for transform in transforms:
        transform_inputs.append(x)
        x = transform.inputs(x)
    x = pad_batch(x.unsqueeze(0), len(gp.batch), paired=True)
    x, unfold = fold(x, gp.batch)
    z, prior_mean = gp.encoder(x)

    # Four levels of the GPs' values pass outwards through the transforms, in the place of four draws.
    marginals = _marginals(gp.data, z.squeeze(-3), posterior=posterior, kernel_error=kernel_error)
    levels = _levels(marginals, white_noise).expand(*gp.batch, -1, -1)
    levels = levels.unflatten(-1, (z.shape[-2], -1))  # (*B, 4, N, T)
    if prior_mean is not None:
        levels = levels + prior_mean
    levels = unfold(levels)  # (4, ..., N, T)
    for transform, inputs in zip(reversed(transforms), reversed(transform_inputs)):
        levels = _transform_levels(transform, levels, inputs)
    if gp.layout.output_shape:
        levels = levels.unflatten(-1, gp.layout.output_shape)

    median, upper, median_limit, upper_limit = levels
    largest_value = torch.maximum(median.abs(), upper.abs()).amax()
    round_off = _VALUE_EPSILONS * epsilon(levels) * largest_value
    min_sd = settings.min_variance.value(levels.dtype) ** 0.5  # GPyTorch puts a floor under its variances.
    median_tolerance = (median_limit - median).abs() + round_off
    upper_tolerance = (upper_limit - upper).abs() + round_off + min_sd
    if posterior and gp.traced is not None:
        # GPyTorch's variances count missing observations as if they had been made, so they cannot be compared.
        upper_tolerance.masked_fill_(gp.data.noise.missing.any(), torch.finfo(levels.dtype).max)
    return DescribedQuantiles(median, upper, median_tolerance, upper_tolerance)


def _marginals(data: Observations, z: Tensor, *, posterior: bool, kernel_error: float) -> _Marginals:
    """The prior or posterior marginals at the kernel's inputs `z`, `(*B, N, d')`."""
    prior_variance = data.kernel.variances(z)
    relative_error = _KERNEL_EPSILONS * epsilon(z) + _KERNEL_ERROR_MARGIN * kernel_error
    entry_error = relative_error * prior_variance
    if posterior and data.targets.shape[-2] > 0:
        return _posterior_marginals(data, z, prior_variance, entry_error)
    zeros = torch.zeros_like(prior_variance)
    return _Marginals(mean=zeros, variance=prior_variance, mean_error=zeros, variance_error=entry_error)


def _posterior_marginals(data: Observations, z: Tensor, prior_variance: Tensor, entry_error: Tensor) -> _Marginals:
    """The posterior marginals by a Cholesky factor, given an error in the entries of the kernel's matrices.

    Let `A` be the kernel matrix plus the noise, `c` a column of cross-covariances and `y` the targets. An error `e`
    in the entries of `A` moves `c' A^-1 y` by about `e |A^-1 c| |A^-1 y|`.
    """
    matrix = data.noise.add_to(data.kernel.matrix(data.train_inputs, data.train_inputs))  # A
    factor, jitter = jittered_cholesky(matrix)
    is_observed = ~data.noise.missing
    largest_entry = (diagonal(matrix) * is_observed).amax(-1, keepdim=True)
    largest_jitter = (jitter * is_observed).amax(-1, keepdim=True)
    entry_error = entry_error + _KERNEL_EPSILONS * epsilon(z) * largest_entry + largest_jitter

    cross_covariance = data.kernel(data.train_inputs, z)  # (*B, n * T, N * T)
    gain = torch.cholesky_solve(cross_covariance, factor)  # A^-1 c
    weights = torch.cholesky_solve(data.targets, factor)  # A^-1 y
    gain_norm = gain.norm(dim=-2)

    mean = (cross_covariance * weights).sum(-2)
    # The floor is for points without any posterior spread, such as noise-free data.
    mean_error_floor = (epsilon(z) * prior_variance).sqrt()
    mean_error = mean_error_floor + entry_error * gain_norm * weights.norm(dim=-2)

    variance = prior_variance - (cross_covariance * gain).sum(-2)
    variance_error = entry_error * (1 + gain_norm.square())
    if data.scale_tril.shape[-1] > 0:  # The covariance of q(u) adds to the variance.
        projected_root = data.scale_tril.mT @ gain
        variance = variance + projected_root.square().sum(-2)
        sensitivity = torch.cholesky_solve(data.scale_tril @ projected_root, factor)
        variance_error = variance_error + entry_error * gain_norm * sensitivity.norm(dim=-2)
    return _Marginals(mean=mean, variance=variance.clamp_min(0), mean_error=mean_error, variance_error=variance_error)


def _levels(marginals: _Marginals, white_noise: float) -> Tensor:
    """The median, the upper quantile, and the highest value that is tolerated for each, as `(*B, 4, N * T)`."""
    sd = marginals.variance.sqrt()
    variance_error = marginals.variance_error + white_noise
    # An error in the variance moves the sd by about `error / sd`, and by no more than `sqrt(error)`.
    sd_error = variance_error / sd.maximum(variance_error.sqrt()).clamp_min(TINY)
    median_tolerance = _TOLERANCE_IN_SDS * sd + marginals.mean_error
    upper_tolerance = median_tolerance + _TOLERANCE_IN_SDS * sd + sd_error

    median = marginals.mean
    upper = median + sd
    levels = torch.broadcast_tensors(median, upper, median + median_tolerance, upper + upper_tolerance)
    return torch.stack(levels, -2)


def _transform_levels(transform: Transform, levels: Tensor, inputs: Tensor) -> Tensor:
    """Pass the levels `(4, ..., N, T)`, of which the first is the median, outwards through one transform."""
    if isinstance(transform, BatchToOutputs) and transform.mixes:
        # The deviations of independent GPs add in squares.
        median = levels[:1]
        squared_deviations = transform.variances((levels - median).square())
        return transform.outputs(median, inputs) + squared_deviations.sqrt()
    return transform.outputs(levels, inputs)


def model_quantiles(model: Any, x: Tensor, *, posterior: bool) -> ModelQuantiles:
    """The quantiles that the model's public call gives at `x`.

    This changes `model`, so it must run inside `restore_model_state`.
    """
    gp = inner_gp(model)
    if not posterior and isinstance(gp, ApproximateGP):
        _predict_with_prior(gp)
    is_layer = isinstance(model, DeepGPLayer)
    joint = not posterior and not is_layer

    with settings.prior_mode(not posterior), settings.lazily_evaluate_kernels(_needs_lazy_kernels(model)):
        quantiles = _stacked_quantiles(predict(model, x.clone(), joint=joint))
        if posterior and is_instance(model, botorch_names.KRONECKER_MULTITASK):
            # The samples of this model's posterior are right, but its `variance` is not always.
            _, joint_upper = _stacked_quantiles(predict(model, x.clone(), joint=True))
            quantiles[1] = joint_upper
    if is_layer:  # A layer adds a dimension for its one sample.
        quantiles = quantiles.squeeze(1)
    median, upper = quantiles
    return ModelQuantiles(median, upper)


def _predict_with_prior(gp: Any) -> None:
    """Make an `ApproximateGP`, which ignores `settings.prior_mode`, predict with its prior."""
    strategy = gp.variational_strategy
    if hasattr(strategy, "num_tasks"):
        strategy = strategy.base_variational_strategy

    def prior_at(x: Tensor, *args: Any, **kwargs: Any) -> Any:
        return gp.forward(x)

    strategy.forward = prior_at
    strategy.variational_params_initialized.fill_(1)


def _needs_lazy_kernels(model: Any) -> bool:
    """Dense matrices are quicker at this size, but a structured kernel predicts differently unless it is lazy."""
    if is_instance(model, botorch_names.LCEA):  # This model's kernel gets a lazy diagonal wrong.
        return False
    kernels = [module for module in model.modules() if isinstance(module, Kernel)]
    return any(type(kernel) not in _UNSTRUCTURED_KERNELS for kernel in kernels)


def _stacked_quantiles(prediction: Any) -> Tensor:
    """The median and the upper quantile of a distribution or a BoTorch posterior, stacked like two samples."""
    if is_instance(prediction, botorch_names.TRANSFORMED_POSTERIOR):
        inner_posterior, transform_samples = private.transformed_posterior(prediction)
        return transform_samples(_stacked_quantiles(inner_posterior))
    mean = prediction.mean
    return torch.stack([mean, mean + prediction.variance.sqrt()])
