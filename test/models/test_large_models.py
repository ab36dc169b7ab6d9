"""A large model is checked on a copy that is cut down."""

from functools import partial

import gpytorch
import pytest
import torch
import zoo
from botorch import models as bm
from botorch.models.transforms import Normalize
from gpytorch import kernels, variational
from gpytorch.distributions import MultivariateNormal
from helpers import Exact, Sparse, data
from linear_operator.operators import DiagLinearOperator

import gpytorch_pathwise as pw
from gpytorch_pathwise.models import check
from gpytorch_pathwise.models.reader import ModelReader

LARGE = check.POSTERIOR_SIZE_LIMIT + 1


def with_fixed_noise():
    X, Y = data(LARGE, outputs=2)
    return bm.SingleTaskGP(3 * X, Y, 0.1 + torch.rand_like(Y), input_transform=Normalize(2))


def with_tasks():
    X, Y = data(LARGE, 3, outputs=1)
    return bm.MultiTaskGP(zoo.labelled(X), Y, task_feature=2)


def with_inducing_points():
    family = variational.CholeskyVariationalDistribution(LARGE)
    model = Sparse(lambda model: variational.UnwhitenedVariationalStrategy(model, torch.rand(LARGE, 2), family))
    model.variational_strategy.variational_params_initialized.fill_(1)
    return model


MODELS = {
    "fixed noise, in train mode": with_fixed_noise,
    "fixed noise, in eval mode": lambda: with_fixed_noise().eval(),
    "batch": lambda: bm.SingleTaskGP(*data(LARGE, batch=(2,), outputs=1)),
    "tasks": with_tasks,
    "Kronecker": lambda: bm.KroneckerMultiTaskGP(*data(LARGE, outputs=3)),
    "higher order": lambda: zoo.higher_order(n=LARGE)[0],
    "latent Kronecker": lambda: zoo.latent_kronecker(n=LARGE)[0],
    "inducing points": with_inducing_points,
}


@pytest.mark.parametrize("name", MODELS)
def test_the_posterior_of_a_small_copy_is_compared(name, monkeypatch):
    seen = []
    compare = check._compare

    def record(model, gp, **options):
        comparison = compare(model, gp, **options)
        seen.append((options["posterior"], len(gp.user_inputs) < check.CUT_DOWN_SIZE, comparison.verdict))
        return comparison

    monkeypatch.setattr(check, "_compare", record)
    ModelReader(MODELS[name]()).read()
    assert seen == [(True, True, check.Verdict.MATCH)]


class Tempered(bm.SingleTaskGP):
    def _apply_noise(self, X, mvn, observation_noise):
        return MultivariateNormal(mvn.mean, 0.8 * mvn.lazy_covariance_matrix + 1e-3 * torch.eye(X.shape[-2]))


class ShiftedByData(bm.SingleTaskGP):
    def _apply_noise(self, X, mvn, observation_noise):
        return mvn + 0.5 * (self.prediction_strategy is not None)


@pytest.mark.parametrize("n", [check.CUT_DOWN_SIZE, LARGE])
@pytest.mark.parametrize("cls", [Tempered, ShiftedByData])
def test_a_change_to_the_posterior_is_refused(cls, n):
    model = cls(*data(n, outputs=1))
    with pytest.raises(pw.UnsupportedError, match=f"would not match {cls.__name__}"):
        pw.sample_posterior(model)
    assert len(model.train_targets) == n


def test_the_copy_keeps_what_is_set_on_the_instance():
    model = bm.SingleTaskGP(*data(LARGE, outputs=1))
    model.posterior = partial(model.posterior, observation_noise=True)
    with pytest.raises(pw.UnsupportedError, match="would not match"):
        pw.sample_posterior(model)


class ShotNoise(gpytorch.likelihoods.GaussianLikelihood):
    def marginal(self, prior, *args, **options):
        return MultivariateNormal(prior.mean, prior.lazy_covariance_matrix + DiagLinearOperator(prior.mean.exp()))


@pytest.mark.parametrize("n", [20, LARGE])
def test_noise_that_depends_on_the_prior_mean_is_refused(n):
    """GPyTorch's mean and variance then assume different noises, so they belong to no one posterior."""
    model = Exact(*data(n), kernels.RBFKernel(), likelihood=ShotNoise())
    model.m.constant = -2.0
    with pytest.raises(pw.UnsupportedError, match="would not match.*noise variance"):
        pw.sample_posterior(model)


class Nugget(kernels.Kernel):
    def __init__(self, variance):
        super().__init__()
        self.variance = variance

    def forward(self, x1, x2, diag=False, **options):
        matrix = self.variance * torch.equal(x1, x2) * torch.eye(x1.shape[-2], x2.shape[-2])
        return matrix.diagonal() if diag else matrix


@pytest.mark.parametrize("n", [20, LARGE])
def test_a_white_noise_kernel_is_refused_unless_it_is_jitter(n):
    X, y = data(n)
    with pytest.raises(pw.UnsupportedError, match="Nugget.*white noise"):
        ModelReader(Exact(X, y, kernels.RBFKernel() + Nugget(0.1))).read()
    ModelReader(Exact(X, y, kernels.RBFKernel() + Nugget(1e-8))).read()
