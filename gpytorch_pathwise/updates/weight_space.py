"""The update in the prior's own features."""

import dataclasses

import torch
from torch import Tensor, nn

from ..bases.covariances import Sum
from ..bases.finite_rank import FiniteRank
from ..errors import UnsupportedError
from ..paths.gaussian import GaussianPaths
from ..paths.posterior_covariance import PosteriorCovariance, UpdateResult
from ..solvers import Factorization, Noise, Solver
from ..solvers.matheron import matheron_weights
from ..solvers.observations import Observations
from ..utils.linalg import inverse_root, jittered_cholesky, join
from ..utils.memory import require_memory
from ..utils.modules import replicate
from ..utils.random import Randomness
from .base import Update


def _linear_model(design: Tensor, noise: Noise) -> Factorization:
    """Its `solve` gives `Phi' (Phi Phi' + noise)^-1 rhs`, by whichever of the two forms has the smaller system."""
    size, rank = design.shape[-2:]
    if size <= rank:
        factor, jitter = jittered_cholesky(noise.add_to(design @ design.mT))
        return Factorization(noise.plus(jitter), lambda rhs: design.mT @ torch.cholesky_solve(rhs, factor))
    floor = size * torch.finfo(design.dtype).eps * design.detach().square().sum(-1)
    noise = noise.plus((floor - noise.variances.detach()).clamp_min(0))
    scaled = Noise(torch.linalg.inv(noise.blocks)) @ design
    root = inverse_root(design.mT @ scaled)
    return Factorization(noise, lambda rhs: root @ (root.mT @ (scaled.mT @ rhs)))


class WeightSpaceUpdate(Update):
    """`f + phi(.) Phi' (Phi Phi' + noise)^-1 (y - f(X) - e)`, in the features `phi` of the prior draw. Section 4.5.

    This is Bayesian linear regression. It starves of variance as the data approach the number of features. It takes
    draws from `sample_prior` only, and no solver.
    """

    def __init__(self, model: nn.Module, solver: Solver | None = None, *, num_inputs: int | None = None) -> None:
        if solver is not None:
            raise ValueError("The weight-space update takes no solver. Leave it out.")
        super().__init__(model, num_inputs=num_inputs)

    def _fit(self, data: Observations, prior: GaussianPaths, prior_values: Tensor, rng: Randomness) -> UpdateResult:
        if prior.features is None:
            raise UnsupportedError(
                "The weight-space update needs the features of the prior. Draw it with sample_prior from the same "
                "model, without independent_bases, or use GaussianUpdate."
            )
        features: list[FiniteRank] = list(prior.features)  # type: ignore[arg-type]
        if prior.like.dtype != rng.dtype:
            features = [replicate(part).to(rng.dtype) for part in features]
        ranks = [part.root.rank for part in features]
        entries = 3 * prior_values.shape[:-2].numel() * max(max(ranks) ** 2, sum(ranks) * prior_values.shape[-2])
        require_memory(entries, prior_values, "The weight-space update", "Lower num_features, or use update='kernel'.")
        system = _linear_model(join([part.features(data.train_inputs) for part in features], -1), data.noise)
        shifts = matheron_weights(system, data.sample_targets(prior_values.shape, rng), prior_values, rng)
        kernel = Sum(list(features))  # the kernel of which these draws are exact
        kernel.outputs = data.kernel.outputs
        covariance = PosteriorCovariance(dataclasses.replace(data, kernel=kernel, noise=system.noise))
        return UpdateResult(covariance, [part.term(shift) for part, shift in zip(features, shifts.split(ranks, -2))])
