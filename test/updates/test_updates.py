"""Noise-free, online, weight-space and pseudo-data updates, and the exact prior."""

import gpytorch
import pytest
import torch
import zoo
from gpytorch import kernels
from helpers import Sparse, assert_gaussian, close, data, seeded, shake, simple
from linear_operator.utils.warnings import NumericalWarning

import gpytorch_pathwise as pw
from gpytorch_pathwise.diagnostics import basis_moments, exact_moments

UNBIASED = {"num_features": 32, "independent_bases": True}


@pytest.mark.parametrize("absent", [False, True])
def test_without_noise_draws_pass_through_the_data(absent):
    model = simple(noise=0.0)
    model.likelihood = None if absent else model.likelihood
    close(pw.sample_posterior(model, 3)(model.train_inputs[0]), model.train_targets.expand(3, -1), 1e-9)


def test_draws_account_for_jitter():
    """Ten copies of one noise-free point need jitter, and the mean of ten noisy readings has a tenth of it."""
    model = simple(X=torch.full((10, 2), 0.5).float(), noise=0.0)
    with pytest.warns(NumericalWarning, match="more noise"):
        paths = pw.sample_posterior(model, 4000)
    jitter = paths.covariance.noise.mean()
    assert jitter > 0 and abs(paths(model.train_inputs[0][:1]).var() / (jitter / 10) - 1) < 0.5


@pytest.mark.parametrize("start", ["prior", "posterior", "stored", "iterative"])
def test_condition_matches_a_model_given_all_the_data(start):
    whole, T = simple(12), torch.rand(4, 2)
    X, y, part = whole.train_inputs[0], whole.train_targets, simple(12)
    seen = 0 if start == "prior" else 6
    part.set_train_data(X[:6], y[:6], strict=False)
    solver = pw.solvers.ConjugateGradients(1e-6) if start == "iterative" else None
    paths = (pw.sample_prior if start == "prior" else pw.sample_posterior)(part, 4000, solver=solver, **UNBIASED)
    for i in range(seen, 12, 3):
        paths = paths.condition(X[i : i + 3], y[i : i + 3])
        if start == "stored":
            state, paths = paths.state_dict(), pw.sample_posterior(simple(), 2, **UNBIASED)
            paths.load_state_dict(state)
    assert_gaussian(paths(T), *exact_moments(whole, T))


def test_condition_does_not_factorise_again(monkeypatch):
    paths = pw.sample_posterior(simple(), 3)
    monkeypatch.setattr(pw.solvers.Cholesky, "factorize", None)
    for x in torch.rand(3, 1, 2):
        paths = paths[:2].condition(x, [1.0], noise=0)
        close(paths(x), torch.ones(2, 1))


def test_fantasies_and_user_units():
    model, T = zoo.build("SingleTaskGP: outputs")
    paths, y = pw.sample_posterior(model, (2, 3)), 20 + torch.randn(2, 3, 5, 2)
    close(paths.condition(T, y, noise=0)(T), y, 1e-6)
    own = model.likelihood.noise.detach().flatten() * model.outcome_transform.stdvs.square().flatten()
    close(paths.condition(T, y, generator=seeded())(T), paths.condition(T, y, own, generator=seeded())(T))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"y": torch.zeros(4)}, "y has shape"),
        ({"y": torch.zeros(2, 5)}, "y has shape"),
        ({"y": torch.full((5,), torch.nan)}, "y must be finite"),
        ({"noise": -1}, "negative"),
        ({"noise": torch.ones(4)}, "noise has shape"),
        ({"noise": None}, "noise is needed"),
        ({"X": torch.zeros(2, 5, 2)}, "batch"),
    ],
)
def test_condition_names_bad_input(arguments, words):
    paths = pw.sample_posterior(zoo.build("FixedNoiseGaussianLikelihood")[0], 3)
    with pytest.raises(ValueError, match=words):
        paths.condition(**{"X": torch.rand(5, 2), "y": torch.zeros(5), "noise": 0.1, **arguments})


@pytest.mark.parametrize("rank", [3, 20])
def test_weight_space_update_is_exact_for_a_finite_kernel(rank):
    """Six features solve the smaller system for 11 points, and forty the other one."""
    model, T = simple(kernel=kernels.RFFKernel(rank, num_dims=2)), torch.rand(4, 2)
    close(basis_moments(model, T, update="weight_space"), exact_moments(model, T), 1e-8)


def test_weight_space_update_starves():
    model, T = simple(200, noise=1e-4, lengthscale=0.1), torch.rand(30, 2)
    errors = {
        update: pw.diagnostics.basis_errors(model, T, num_features=128, update=update)
        for update in ("kernel", "weight_space")
    }
    assert errors["weight_space"].variance > 5 * errors["kernel"].variance


@pytest.mark.parametrize("name", ["ExactGP", "RBFKernel: batch", "MultitaskKernel", "VariationalStrategy"])
def test_exact_prior_extends_to_new_points(name):
    model, T = zoo.build(name)
    paths = pw.sample_posterior(model, 4000, prior="exact")
    points = -1 if paths.num_outputs is None else -2
    values = torch.cat([paths(T[:2]), paths(T[2:].expand(4000, -1, -1), paired=True)], points)
    assert_gaussian(values, *exact_moments(model, T))
    close(paths(T.flip(0)).flip(points), values)
    close(paths[5](T), values[5])
    with pytest.raises(pw.UnsupportedError, match="no derivative"):
        paths(T.requires_grad_())


def test_pseudo_data_at_the_data_give_the_exact_posterior_and_evidence():
    (X, y), T = data(), torch.rand(4, 2)
    model = shake(Sparse(lambda model: pw.PseudoDataStrategy(model, X, jitter_val=1e-12)))
    exact = simple(X=X, noise=0.05)
    exact.k, exact.m, exact.train_targets = model.k, model.m, y
    strategy = model.variational_strategy
    strategy.inducing_points.data, strategy.pseudo_targets, strategy.pseudo_noise = X, y, 0.05
    close(exact_moments(model, T), exact_moments(exact, T), 1e-7)
    elbo = gpytorch.mlls.VariationalELBO(exact.likelihood, model, 11)(model(X), y)
    close(elbo, gpytorch.mlls.ExactMarginalLogLikelihood(exact.likelihood, exact)(exact.train()(X), y), 1e-7)
    assert torch.autograd.grad(elbo, strategy.pseudo_targets)[0].abs().max() < 1e-7  # it is the optimum


@pytest.mark.parametrize(
    "strategy", [gpytorch.variational.VariationalStrategy, gpytorch.variational.UnwhitenedVariationalStrategy]
)
def test_a_variational_model_that_was_never_called_is_its_prior(strategy):
    model = Sparse(
        lambda model: strategy(model, torch.rand(4, 2), gpytorch.variational.CholeskyVariationalDistribution(4))
    )
    T = torch.rand(3, 2)
    prior = model.forward(T)
    close(tuple(basis_moments(model, T, landmarks=T)), (prior.mean, prior.covariance_matrix), 1e-8)
    with pytest.warns(UserWarning, match="reset"):
        pw.sample_posterior(shake(model))
