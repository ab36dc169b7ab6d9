"""The update in the prior's own features."""

import dataclasses
from typing import Any

import torch
from torch import Tensor, nn

from ..bases.covariances import Sum
from ..errors import UnsupportedError
from ..models.reader import ModelReader
from ..paths.gaussian import GaussianPaths
from ..paths.posterior_covariance import PosteriorCovariance
from ..paths.update_result import UpdateResult
from ..solvers import Factorization, Noise, Solver
from ..solvers.matheron import matheron_weights
from ..solvers.observations import Observations
from ..utils.linalg import inverse_root, jittered_cholesky, join
from ..utils.memory import require_memory
from ..utils.modules import replicate
from ..utils.random import Randomness
from .base import Update
from .outcome import PriorValues

_MATRICES_HELD = 3  # at the peak, each as large as the design matrix or a Gram matrix of features


class WeightSpaceUpdate(Update):
    """`f + phi(.) Phi' (Phi Phi' + noise)^-1 (y - f(X) - e)`, with `Phi = phi(X)`. Section 4.5 of the paper.

    This is Bayesian linear regression in the features `phi` of the prior draw. It starves of variance as the data
    approach the number of features. It takes draws from `sample_prior` only. It has no weights on `k(., X)`, so it
    never calls `weights`.

    Args:
        model: A GPyTorch or BoTorch model. It becomes a submodule, and is never changed.
        solver: It must be None, since this update solves in its own way.
        num_inputs: The number of input columns, where the model has no data to tell it.

    Example:
        >>> import gpytorch, torch
        >>> import gpytorch_pathwise as pw
        >>> kernel = gpytorch.kernels.MaternKernel()
        >>> X = torch.rand(20, 2)
        >>> update = pw.updates.WeightSpaceUpdate.from_tensors(kernel, X, X.sum(-1), noise=0.01)
        >>> prior = pw.sample_prior(kernel, 8, num_features=256, num_inputs=2)
        >>> update(prior)(X).shape
        torch.Size([8, 20])
    """

    def __init__(
        self, model: nn.Module | ModelReader, solver: Solver | None = None, *, num_inputs: int | None = None
    ) -> None:
        if solver is not None:
            raise ValueError("The weight-space update takes no solver. Leave it out.")
        super().__init__(model, num_inputs=num_inputs)

    def _compute_update(
        self, data: Observations, prior: GaussianPaths, at_data: PriorValues, rng: Randomness
    ) -> UpdateResult:
        prior_values = at_data.values
        if prior.features is None:
            raise UnsupportedError(
                "The weight-space update needs the features of the prior. Draw it with sample_prior from the same "
                "model, without independent_bases, or use GaussianUpdate."
            )
        summands: list[Any] = list(prior.features)  # the features of each summand of the kernel
        if prior.like.dtype != rng.dtype:
            summands = [replicate(summand).to(rng.dtype) for summand in summands]
        ranks = [summand.root.rank for summand in summands]
        _require_memory(ranks, prior_values)

        design = join([summand.features(data.train_inputs) for summand in summands], -1)
        system = _linear_model(design, data.noise)
        targets = data.sample_targets(prior_values.shape, rng)
        weights = matheron_weights(system, targets, prior_values, rng)
        terms = [summand.term(block) for summand, block in zip(summands, weights.split(ranks, -2))]

        feature_kernel = Sum(summands)  # the kernel of which these draws are exact
        feature_kernel.outputs = data.kernel.outputs
        feature_data = dataclasses.replace(data, kernel=feature_kernel, noise=system.noise)
        return UpdateResult(PosteriorCovariance(feature_data), terms)


def _require_memory(ranks: list[int], prior_values: Tensor) -> None:
    batch_size = prior_values.shape[:-2].numel()
    design_entries = prior_values.shape[-2] * sum(ranks)
    entries = _MATRICES_HELD * batch_size * max(design_entries, max(ranks) ** 2)
    require_memory(entries, prior_values, "The weight-space update", "Lower num_features, or use update='kernel'.")


def _linear_model(design: Tensor, noise: Noise) -> Factorization:
    """A system whose `solve(r)` is `Phi' (Phi Phi' + noise)^-1 r`, for `Phi = design`, by the smaller of two forms."""
    num_rows, num_features = design.shape[-2:]
    if num_rows <= num_features:
        factor, jitter = jittered_cholesky(noise.add_to(design @ design.mT))
        return Factorization(noise.plus(jitter), lambda rhs: design.mT @ torch.cholesky_solve(rhs, factor))

    # By Woodbury's identity, that is (I + Phi' noise^-1 Phi)^-1 Phi' noise^-1 r. The noise must be invertible for it.
    prior_variances = design.detach().square().sum(-1)
    least_noise = num_rows * torch.finfo(design.dtype).eps * prior_variances
    noise = noise.plus((least_noise - noise.variances.detach()).clamp_min(0))
    weighted_design = Noise(torch.linalg.inv(noise.blocks)) @ design
    root = inverse_root(design.mT @ weighted_design)
    return Factorization(noise, lambda rhs: root @ (root.mT @ (weighted_design.mT @ rhs)))
