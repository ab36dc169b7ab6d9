"""Fit BoTorch's default `SingleTaskGP` with gradients in closed form.

The objective, the coordinates, the start and the optimiser are those of `fit_gpytorch_mll`. On a hundred points that
function spends nearly all its time on overhead, and would be most of the cost of a campaign.
"""

import math

import numpy as np
import torch
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist


def _log_prior(values: np.ndarray, prior: LogNormalPrior) -> tuple[float, np.ndarray]:
    """The log density of `values`, and its gradient."""
    scale = float(prior.scale)
    z = (np.log(values) - float(prior.loc)) / scale
    log_density = -0.5 * z**2 - np.log(values * scale * math.sqrt(2 * math.pi))
    return log_density.sum(), -(1 + z / scale) / values


def _loss(parameters: np.ndarray, X: np.ndarray, y: np.ndarray, model: SingleTaskGP) -> tuple[float, np.ndarray]:
    """The negative log posterior per row, and its gradient. `parameters` are the noise, the mean and length scales."""
    noise, mean, lengthscales = np.split(parameters, [1, 2])
    scaled = X / lengthscales
    kernel = np.exp(-0.5 * cdist(scaled, scaled, "sqeuclidean"))
    identity = np.eye(len(y))
    factor = cho_factor(kernel + noise * identity)
    inverse = cho_solve(factor, identity)
    weights = inverse @ (y - mean)
    log_likelihood = -0.5 * weights @ (y - mean) - np.log(np.diag(factor[0]) * math.sqrt(2 * math.pi)).sum()

    by_covariance = 0.5 * (np.outer(weights, weights) - inverse)
    by_log_kernel = by_covariance * kernel
    by_lengthscales = 2 * (by_log_kernel.sum(0) @ scaled**2 - (scaled * (by_log_kernel @ scaled)).sum(0)) / lengthscales
    noise_prior, noise_slope = _log_prior(noise, model.likelihood.noise_covar.noise_prior)
    lengthscale_prior, lengthscale_slopes = _log_prior(lengthscales, model.covar_module.lengthscale_prior)
    gradient = np.hstack([by_covariance.trace() + noise_slope, weights.sum(), by_lengthscales + lengthscale_slopes])
    return -(log_likelihood + noise_prior + lengthscale_prior) / len(y), -gradient / len(y)


@torch.no_grad()
def fit_default_model(model: SingleTaskGP) -> None:
    """Fit each output in place, and check the objective against GPyTorch's."""
    num_rows, num_inputs = model.train_inputs[0].shape[-2:]
    X = model.transform_inputs(model.train_inputs[0]).reshape(-1, num_rows, num_inputs)[0].numpy()
    targets = model.train_targets.view(-1, num_rows).numpy()
    noise = model.likelihood.noise_covar
    kernel = model.covar_module
    # The default constraints have no transform, so the raw parameters are the values themselves.
    parameters = [raw.view(len(targets), -1) for raw in (noise.raw_noise, model.mean_module.raw_constant)]
    parameters.append(kernel.raw_lengthscale.view(len(targets), -1))
    bounds = [(float(noise.raw_noise_constraint.lower_bound), None), (None, None)]
    bounds += [(float(kernel.raw_lengthscale_constraint.lower_bound), None)] * num_inputs

    total_loss = 0.0
    for output, y in enumerate(targets):
        start = torch.cat([parameter[output] for parameter in parameters]).numpy()
        result = minimize(_loss, start, args=(X, y, model), jac=True, method="L-BFGS-B", bounds=bounds)
        for parameter, values in zip(parameters, np.split(result.x, [1, 2])):
            parameter[output] = torch.from_numpy(values)
        total_loss += result.fun

    log_posterior = ExactMarginalLogLikelihood(model.likelihood, model)(model(*model.train_inputs), model.train_targets)
    if not math.isclose(-float(log_posterior.sum()), total_loss, abs_tol=1e-4):
        raise RuntimeError("BoTorch's default model has changed. Fit it with fit_gpytorch_mll.")
