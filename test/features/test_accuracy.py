"""Calibration on dense, low-noise data, and the diagnostics that measure it."""

import pytest
import scipy.linalg
import torch
import zoo
from gpytorch.kernels import MaternKernel, RBFKernel
from helpers import assert_gaussian, close, seeded, simple, z_scores

import gpytorch_pathwise as pw
from gpytorch_pathwise import diagnostics

ROWS = [
    (2.5, 2, 256, 0.3, 1e-4),
    (2.5, 4, 1024, 1.0, 1e-4),
    (1.5, 2, 1024, 0.5, 1e-4),
    (2.5, 8, 512, 2.0, 1e-4),
    (None, 6, 512, 1.0, 1e-6),
]


@pytest.mark.parametrize(("nu", "d", "n", "lengthscale", "noise"), ROWS)
def test_one_basis_has_the_right_variance(nu, d, n, lengthscale, noise):
    model, T = simple(n, d, noise, lengthscale, MaternKernel(nu) if nu else RBFKernel()), torch.rand(256, d)
    errors, truth = (diagnostics.basis_errors(model, T), diagnostics.exact_moments(model, T).covariance.diagonal())
    assert errors.variance <= 0.07 and errors.mean < 1e-5
    if noise >= 1e-4:
        assert (pw.sample_posterior(model.float(), 5000)(T).var(0) / truth).log().abs().mean() <= 0.10


def test_closed_form_describes_the_draws_of_the_same_seed():
    model, T = zoo.build("SingleTaskGP: batch and outputs")
    samples = pw.sample_posterior(model, 20000, num_features=4, generator=seeded())(T)
    assert_gaussian(samples, *diagnostics.basis_moments(model, T, num_features=4, generator=seeded()))
    # Four features are far from the model, and the check that all the tests use must notice.
    assert z_scores(samples.flatten(-2), *diagnostics.exact_moments(model, T)).abs().max() > 10


def test_the_statistical_check_notices_a_wrong_noise():
    model, wrong = simple(noise=0.1), simple(noise=0.05)
    X = model.train_inputs[0]
    wrong.set_train_data(X, model.train_targets)
    with pytest.raises(AssertionError):
        assert_gaussian(
            pw.sample_posterior(wrong, 2000, 32, independent_bases=True)(X), *diagnostics.exact_moments(model, X)
        )


def test_independent_outputs_are_uncorrelated():
    model, T = zoo.build("SingleTaskGP: outputs")
    assert pw.sample_posterior(model, 20000)(T)[:, 0].T.corrcoef()[0, 1].abs() < 5 / 20000**0.5


def test_more_features_mean_less_error():
    model, T = simple(60), torch.rand(20, 2)
    few, many = (diagnostics.basis_errors(model, T, num_features=count) for count in (32, 8192))
    assert many.wasserstein < few.wasserstein / 5 and many.variance < few.variance / 5


def test_wasserstein_formula():
    (m1, m2), (a, b) = torch.randn(2, 4), torch.randn(2, 4, 4)
    c1, c2 = a @ a.T, b @ b.T
    root = scipy.linalg.sqrtm(c1.numpy())
    square = (m1 - m2).square().sum() + (c1 + c2).trace() - 2 * scipy.linalg.sqrtm(root @ c2.numpy() @ root).trace()
    close(diagnostics.wasserstein((m1, c1), (m2, c2)), square.sqrt())
    assert diagnostics.wasserstein((m1, c1), (m1, c1)) < 1e-12
