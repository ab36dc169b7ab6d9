"""The methods of `campaigns.py`. Each takes a problem, a fitted model, the points so far and `q`, and gives a batch."""

import contextlib
from typing import Any

import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import GenericMCObjective, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.exceptions import ModelFittingError
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf, optimize_acqf_mixed_alternating
from botorch.sampling import SobolQMCNormalSampler
from default_fit import fit_default_model
from gpytorch.mlls import ExactMarginalLogLikelihood
from problems import Problem
from torch import Tensor

import gpytorch_pathwise as pw

NUM_SAMPLES = 128
SEARCH = {"num_restarts": 4, "raw_samples": 256}


def fitted_model(problem: Problem, X: Tensor, Y: Tensor) -> SingleTaskGP:
    """BoTorch's default model, which every method gets."""
    num_inputs = X.shape[1]
    if not problem.categories:
        model = SingleTaskGP(X, Y, input_transform=Normalize(num_inputs, bounds=problem.bounds))
        fit_default_model(model)
        return model.eval()

    ordered = [column for column in range(num_inputs) if column not in problem.categories]
    normalize = Normalize(num_inputs, indices=ordered, bounds=problem.bounds[:, ordered])
    model = MixedSingleTaskGP(X, Y, problem.categories, input_transform=normalize)
    options = {"maxiter": 100}  # without a limit, this model's fit costs more than either method
    with contextlib.suppress(ModelFittingError):  # a failed fit leaves the defaults, for every method alike
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), optimizer_kwargs={"options": options})
    return model.eval()


def _first_output(samples: Tensor, X: Tensor | None = None) -> Tensor:
    return samples[..., 0]


def _outcome_options(problem: Problem) -> dict[str, Any]:
    """The objective and the constraints, in the form that BoTorch and this package share."""
    if problem.num_constraints == 0:
        return {}
    constraints = [lambda samples, i=i: samples[..., i] for i in range(1, 1 + problem.num_constraints)]
    return {"objective": GenericMCObjective(_first_output), "constraints": constraints}


def botorch(problem: Problem, model: SingleTaskGP, X: Tensor, q: int) -> Tensor:
    """qLogNEI or qLogNEHVI, one point after another, and with starts around the best points."""
    sampler = SobolQMCNormalSampler(torch.Size([NUM_SAMPLES]))
    if problem.ref_point is None:
        acquisition = qLogNoisyExpectedImprovement(model, X, sampler=sampler, **_outcome_options(problem))
    else:
        acquisition = qLogNoisyExpectedHypervolumeImprovement(model, problem.ref_point, X, sampler, prune_baseline=True)

    if not problem.discrete:
        options = {"sample_around_best": True, "maxiter": 200}
        return optimize_acqf(acquisition, problem.bounds, q, sequential=True, options=options, **SEARCH)[0]
    lower, upper = problem.bounds.long().tolist()
    levels = {column: list(map(float, range(lower[column], upper[column] + 1))) for column in problem.discrete}
    return optimize_acqf_mixed_alternating(  # which is always sequential, and always starts around the best points
        acquisition,
        problem.bounds,
        discrete_dims={column: levels[column] for column in problem.integers},
        cat_dims={column: levels[column] for column in problem.categories},
        q=q,
        **SEARCH,
    )[0]


def _options(problem: Problem) -> dict[str, Any]:
    return {"ref_point": problem.ref_point, "categorical": problem.discrete or None, **_outcome_options(problem)}


def propose(problem: Problem, model: SingleTaskGP, X: Tensor, q: int) -> Tensor:
    return pw.propose(model, problem.bounds, q, infeasible="closest", **_options(problem))


def thompson(problem: Problem, model: SingleTaskGP, X: Tensor, q: int) -> Tensor:
    return pw.thompson_sample(model, problem.bounds, q, infeasible="closest", **_options(problem))
