"""BoTorch's models of many outputs with a Kronecker covariance: `HigherOrderGP` and `LatentKroneckerGP`."""

from typing import Any

import torch
from gpytorch.means import ZeroMean
from torch import Tensor

from ..errors import UnsupportedError
from ..features.algebra import with_tasks
from ..features.batches import with_batch
from ..features.expansion import KernelInputs, expand_kernel
from ..features.landmarks import eigen_weights
from ..paths.transforms import BatchToOutputs, Encoder, NewBatch, kronecker_times
from ..solvers import Noise
from ..solvers.observations import Observations
from ..utils.checks import require_finite
from ..utils.modules import replicate
from .description import GaussianProcess, Layout, ReadOptions
from .inputs import first_of_batch
from .noise import uniform_noise
from .round_off import epsilon

# Relative to the largest eigenvalue of an output covariance, one below this many epsilons is round-off.
_EIGENVALUE_EPSILONS = 10


def _training_data(model: Any) -> tuple[Tensor, Tensor, Tensor]:
    """The inputs `(*B, n, d)`, the flat targets, and the noise variance `(*B, 1, 1)`."""
    x = model.train_inputs[0]
    y = model.train_targets
    require_finite(x, "The model's training inputs")
    require_finite(y, "The model's training targets")
    noise = uniform_noise(model.likelihood)
    if noise is None:
        raise UnsupportedError(
            f"{type(model).__name__} can be drawn only with one noise level for all outputs. Use a GaussianLikelihood."
        )
    return x, y, noise


def read_higher_order(model: Any, options: ReadOptions) -> GaussianProcess:
    """Describe a `HigherOrderGP` as a batch of `K` latent GPs, one for each eigenvector of the outputs' covariance.

    The latent GPs are independent, and differ only in their noise.
    """
    x, y, noise = _training_data(model)
    batch = x.shape[:-2]
    num_outputs = model.target_shape.numel()
    mixing_factors, whitening_factors = _output_factors(model, like=x)

    # The kernel gets a last batch dimension of size 1, which broadcasts over the latent GPs.
    kernel = with_batch(model.covar_modules[0], lambda tensor, event_dims: tensor.unsqueeze(-1 - event_dims))
    inputs = KernelInputs.of(x)
    expansion = expand_kernel(kernel, inputs)

    # Whitening the outputs multiplies the noise variance of each latent GP by a gain.
    squared_factors = [factor.square() for factor in whitening_factors]
    noise_gains = kronecker_times(squared_factors, x.new_ones(1, num_outputs)).mT  # (*B, K, 1)
    if options.posterior:
        whitened_y = kronecker_times(whitening_factors, y.unflatten(-1, (-1, num_outputs)))  # (*B, n, K)
        targets = whitened_y.mT.unsqueeze(-1)  # (*B, K, n, 1)
        variances = torch.where(noise_gains > 0, noise * noise_gains, 1.0)
        latent_noise = Noise.independent(variances.expand(targets.shape[:-1]))
        data = Observations.of_data(expansion.covariance, x.unsqueeze(-3), targets, latent_noise)
    else:
        data = Observations.none(expansion.covariance, x)

    layout = Layout(
        num_inputs=(x.shape[-1],),
        batch=batch,
        input_batch_dims=len(batch),
        outputs=num_outputs,
        transforms=(NewBatch(), BatchToOutputs(-1, mixing_factors)),
        output_shape=tuple(model.target_shape),
    )
    return GaussianProcess(
        expansion=expansion,
        encoder=Encoder(),
        batch=torch.Size([*batch, noise_gains.shape[-2]]),
        data=data,
        layout=layout,
        origin=inputs.origin,
        user_inputs=first_of_batch(x),
        noise=noise.unsqueeze(-1),
    )


def _output_factors(model: Any, like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """The Kronecker factors, one for each axis of the outputs, of the maps between latent GPs and outputs.

    Returns:
        The factors `(*B, T_i, K_i)` that mix the latent GPs into outputs, and their pseudo-inverses `(*B, K_i, T_i)`,
        which whiten the outputs.
    """
    mixing_factors = []
    whitening_factors = []
    for kernel, points in zip(model.covar_modules[1:], model.latent_parameters):
        gram = kernel(points).to_dense().double()
        weights = eigen_weights(gram, _EIGENVALUE_EPSILONS * epsilon(like))
        mixing_factors.append((gram @ weights).to(like.dtype))
        whitening_factors.append(weights.mT.to(like.dtype))
    return mixing_factors, whitening_factors


def read_latent_kronecker(model: Any, options: ReadOptions) -> GaussianProcess:
    """Describe a `LatentKroneckerGP` as a GP with one output for each of its `train_T`, and missing observations."""
    x, y, noise = _training_data(model)
    batch = x.shape[:-2]
    inputs = KernelInputs.of(x)
    input_expansion = expand_kernel(model.covar_module_X, inputs)
    expansion = with_tasks(input_expansion, model.covar_module_T(model.train_T).to_dense())
    encoder = _product_mean_encoder(model)

    if options.posterior:
        is_observed = model.mask_valid.to(x.device)  # (n * T,)
        # `y` holds only the observed values. A missing position gets a neighbour's value, and is zeroed below.
        residuals = y[..., is_observed.cumsum(0) - 1]
        _, mean = encoder(x.unsqueeze(-3))
        if mean is not None:
            residuals = residuals - mean.flatten(-3)
        targets = (residuals * is_observed).unsqueeze(-1)
        variances = noise.squeeze(-1).expand(*batch, len(is_observed))
        observed_noise = Noise.independent(variances).leaving_out(~is_observed)
        data = Observations.of_data(expansion.covariance, x, targets, observed_noise)
    else:
        data = Observations.none(expansion.covariance, x)

    num_inputs = x.shape[-1]
    num_outputs = model.train_T.shape[-2]
    layout = Layout(num_inputs=(num_inputs,), batch=batch, input_batch_dims=len(batch), outputs=num_outputs)
    return GaussianProcess(
        expansion=expansion,
        encoder=encoder,
        batch=batch,
        data=data,
        layout=layout,
        origin=inputs.origin,
        user_inputs=first_of_batch(x),
        noise=noise,
    )


def _product_mean_encoder(model: Any) -> Encoder:
    """The encoder of a `LatentKroneckerGP`, whose mean is `mean_module_X(x) * mean_module_T(t)`."""
    if type(model.mean_module_X) is ZeroMean or type(model.mean_module_T) is ZeroMean:
        return Encoder()
    output_means = model.mean_module_T(model.train_T)[..., None, None, :]  # (*B, 1, 1, T)
    return Encoder(output_means, replicate(model.mean_module_X))
