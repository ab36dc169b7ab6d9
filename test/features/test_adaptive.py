"""Frequencies that are fitted to the data."""

import pytest
import torch
from helpers import close, simple

import gpytorch_pathwise as pw
from gpytorch_pathwise.diagnostics import basis_moments, exact_moments
from gpytorch_pathwise.features.adaptive import tails_by_fraction
from gpytorch_pathwise.utils.random import Randomness


def correlations(covariance):
    deviations = covariance.diag().sqrt()
    return covariance / deviations.outer(deviations)


def test_any_fractions_leave_the_features_unbiased():
    fractions = (2 * torch.rand(48)).softmax(0)
    tails, variances = tails_by_fraction(4000, 16, fractions, Randomness(None, fractions))
    for limit in (1e-9, 1e-3, 0.5, 1.0):
        masses = (variances * (tails < limit)).sum(-1)
        assert abs(masses.mean() - limit) < 5 * masses.std() / 4000**0.5


@pytest.mark.parametrize("n", [256, 600])  # with one solve, and with each probe's neighbours
def test_they_beat_the_fixed_rule_near_the_data_and_stay_sound_far_from_it(n):
    model, near = simple(n, noise=1e-4, lengthscale=0.3), torch.rand(48, 2)

    def error(T, fixed):
        expected = correlations(exact_moments(model, T).covariance)
        priors = [pw.features.FourierFeatures(model.k, 2) if fixed else "features" for _ in range(5)]
        gaps = [correlations(basis_moments(model, T, prior=prior).covariance) - expected for prior in priors]
        return torch.stack(gaps).square().mean().sqrt()

    assert error(near, fixed=False) < error(near, fixed=True)
    assert error(near + 5, fixed=False) < (1 / (0.1 * 512)) ** 0.5  # a tenth of the frequencies follow the prior
    close(basis_moments(model, near + 5).covariance.diag(), exact_moments(model, near + 5).covariance.diag(), 0.1)
