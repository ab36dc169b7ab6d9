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
from .noise import uniform_noise


def _data(model: Any) -> tuple[Tensor, Tensor, Tensor]:
    """The inputs `(*B, n, d)`, the flat targets, and the noise variance `(*B, 1, 1)`."""
    require_finite(model.train_inputs[0], "The model's training inputs")
    require_finite(model.train_targets, "The model's training targets")
    if (noise := uniform_noise(model.likelihood)) is None:
        raise UnsupportedError(
            f"{type(model).__name__} can be drawn only with one noise level for all outputs. Use a GaussianLikelihood."
        )
    return model.train_inputs[0], model.train_targets, noise


def read_higher_order(model: Any, options: ReadOptions) -> GaussianProcess:
    """Along the eigenvectors of the outputs' covariance, the GPs are independent, and differ only in their noise."""
    x, y, noise = _data(model)
    grams = [kernel(points).to_dense() for kernel, points in zip(model.covar_modules[1:], model.latent_parameters)]
    weights = [eigen_weights(gram.double(), 10 * torch.finfo(x.dtype).eps) for gram in grams]
    mix = BatchToOutputs(-1, [(gram.double() @ own).to(x.dtype) for gram, own in zip(grams, weights)])
    inputs, outputs = KernelInputs.of(x), model.target_shape.numel()
    kernel = with_batch(model.covar_modules[0], lambda tensor, event_dims: tensor.unsqueeze(-1 - event_dims))
    expansion = expand_kernel(kernel, inputs)
    data = Observations.none(expansion.covariance, x)
    transposed = [own.mT.to(x.dtype) for own in weights]
    gains = kronecker_times([own.square() for own in transposed], x.new_ones(1, outputs)).mT  # of the noise variance
    if options.posterior:
        targets = kronecker_times(transposed, y.unflatten(-1, (-1, outputs))).mT.unsqueeze(-1)
        variances = torch.where(gains > 0, noise * gains, 1.0).expand(targets.shape[:-1])
        data = Observations.of_data(expansion.covariance, x.unsqueeze(-3), targets, Noise.independent(variances))
    batch, transforms = x.shape[:-2], (NewBatch(), mix)
    layout = Layout((x.shape[-1],), batch, len(batch), outputs, transforms, output_shape=tuple(model.target_shape))
    shape, train_inputs = torch.Size([*batch, gains.shape[-2]]), x.detach().reshape(-1, *x.shape[-2:])[0]
    return GaussianProcess(expansion, Encoder(), shape, data, layout, inputs.origin, train_inputs, noise.unsqueeze(-1))


def read_latent_kronecker(model: Any, options: ReadOptions) -> GaussianProcess:
    """A GP with one output for each of the model's `train_T`, of which some observations are missing."""
    (x, y, noise), steps = _data(model), model.train_T
    inputs, batch, outputs = KernelInputs.of(x), x.shape[:-2], steps.shape[-2]
    expansion = with_tasks(expand_kernel(model.covar_module_X, inputs), model.covar_module_T(steps).to_dense())
    encoder, data = Encoder(), Observations.none(expansion.covariance, x)
    if ZeroMean not in (type(model.mean_module_X), type(model.mean_module_T)):
        encoder = Encoder(model.mean_module_T(steps)[..., None, None, :], replicate(model.mean_module_X))
    if options.posterior:
        seen, mean = model.mask_valid.to(x.device), encoder(x.unsqueeze(-3))[1]
        targets = y[..., seen.cumsum(0) - 1] - (0.0 if mean is None else mean.flatten(-3))
        observed = Noise.independent(noise.squeeze(-1).expand(*batch, len(seen))).leaving_out(~seen)
        data = Observations.of_data(expansion.covariance, x, (targets * seen).unsqueeze(-1), observed)
    layout, train_inputs = Layout((x.shape[-1],), batch, len(batch), outputs), x.detach().reshape(-1, *x.shape[-2:])[0]
    return GaussianProcess(expansion, encoder, batch, data, layout, inputs.origin, train_inputs, noise)
