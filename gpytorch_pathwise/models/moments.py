"""A model's own posterior mean and covariance, with exact solves."""

from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from ..errors import UnsupportedError
from ..utils import private
from ..utils.modules import is_botorch_model, replicate
from .reader import exact_settings


@torch.no_grad()
def model_moments(model: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean, shaped like a sample, and the covariance `(..., N * T, N * T)` ordered by point first."""
    with exact_settings():
        model = replicate(model, Tensor.clone, keep_parameters=True).eval()
        if is_botorch_model(model):
            from .botorch_models import joint_posterior

            posterior = joint_posterior(model, x)
        elif len(inputs := getattr(model, "train_inputs", None) or ()) > 1:
            parts = x.split([part.shape[-1] for part in inputs], -1)
            posterior = model(*(part.to(like.dtype) for part, like in zip(parts, inputs)))
        else:
            posterior = model(x)
        normal = getattr(posterior, "distribution", posterior)
        if not isinstance(normal, MultivariateNormal):
            raise UnsupportedError(f"The posterior of {type(model).__name__} is not one Gaussian. Compare samples.")
        covariance = normal.covariance_matrix
        if isinstance(normal, MultitaskMultivariateNormal) and not private.is_interleaved(normal):
            order = torch.arange(covariance.shape[-1], device=x.device).view(normal.num_tasks, -1).mT.flatten()
            covariance = covariance[..., order, :][..., order]
        return posterior.mean, covariance
