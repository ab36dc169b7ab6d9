"""Every spectrum, where errors show: on dense, low-noise data, and against its kernel at extreme parameters."""

import dataclasses

import pytest
import torch
from gpytorch import kernels
from helpers import scaled_gap, seeded, simple
from hypothesis import given, settings
from hypothesis import strategies as st

import gpytorch_pathwise as pw
from gpytorch_pathwise.features import prior
from gpytorch_pathwise.features.spectra import convolve


def sized(kernel, **values):
    return kernel.initialize(**values)


def mixture(d):
    return sized(kernels.SpectralMixtureKernel(2, ard_num_dims=d), mixture_means=torch.full((2, 1, d), 0.5))


SPECTRA = {
    "RBF": (2, lambda: kernels.RBFKernel()),
    **{f"Matern {nu}": (2, lambda nu=nu: kernels.MaternKernel(nu)) for nu in (0.5, 1.5, 2.5)},
    "RQ": (2, lambda: kernels.RQKernel()),
    **{f"piecewise {q}": (2, lambda q=q: kernels.PiecewisePolynomialKernel(q)) for q in range(4)},
    "periodic": (2, lambda: sized(kernels.PeriodicKernel(), period_length=1.7)),
    "mixture in one column": (1, lambda: mixture(1)),
    "mixture": (2, lambda: mixture(2)),
    "product": (2, lambda: kernels.RBFKernel(active_dims=[0]) * kernels.MaternKernel(active_dims=[1])),
}


def errors(name):
    """The mean log ratio of variances given dense data, and the worst error of the prior covariance."""
    d, make = SPECTRA[name]
    model, T = simple(250 if d > 1 else 6, d, 1e-6, 0.8, make()), 1.2 * torch.rand(60, d) - 0.1
    options = {"num_features": 2**15, "generator": seeded()}
    ours, exact = pw.diagnostics.basis_moments(model, T[:20], **options), pw.diagnostics.exact_moments(model, T[:20])
    phi = pw.features.FourierFeatures(model.k, d, **options)(T).detach()
    ratio = (ours.covariance.diagonal() / exact.covariance.diagonal()).log().mean()
    return float(ratio), scaled_gap(phi @ phi.mT, model.k(T).to_dense().detach())


def is_calibrated(ratio, gap):
    """With M = 16,384 frequencies a standard error is at most 1.7 / sqrt(M) = 0.013, and less where they stratify."""
    return abs(ratio) < 0.04 and gap < 0.04


@pytest.mark.parametrize("name", SPECTRA)
def test_the_variance_is_right_on_dense_data(name):
    assert is_calibrated(*errors(name))


@pytest.mark.parametrize("fault", ["stretched", "cut off"])
@pytest.mark.parametrize("name", SPECTRA)
def test_a_wrong_spectrum_fails_that_test(name, fault, monkeypatch):
    def spoiled(spectra):
        def sample(tails, rng):
            drawn = convolve(spectra).sample(tails, rng)
            if fault == "stretched":
                return drawn._replace(vectors=1.1 * drawn.vectors)
            return drawn._replace(ratios=drawn.ratios * (tails > 0.02) / 0.98)

        return dataclasses.replace(convolve(spectra), sample=sample, draw=None)

    monkeypatch.setattr(prior, "convolve", spoiled)
    assert not is_calibrated(*errors(name))


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


STATIONARY = {
    "RBF": lambda shape, **options: kernels.RBFKernel(**options),
    **{f"Matern {nu}": lambda shape, nu=nu, **options: kernels.MaternKernel(nu, **options) for nu in (0.5, 1.5, 2.5)},
    "RQ": lambda shape, **options: sized(kernels.RQKernel(**options), alpha=shape),
    "piecewise": lambda shape, **options: kernels.PiecewisePolynomialKernel(int(shape * 1e3) % 2, **options),
    "periodic": lambda shape, **options: kernels.PeriodicKernel(**options),
}


@settings(max_examples=120)
@given(
    st.sampled_from(list(STATIONARY)),
    powers(-4, 4),
    powers(-2, 3),
    powers(-6, 6),
    st.sampled_from([0.0, -30.0, 1e5]),
    st.sampled_from([None, (0,), (3, 1), (2, 0, 3)]),
    st.booleans(),
)
def test_features_reproduce_their_kernel(name, lengthscale, shape, scale, offset, dims, stratified):
    torch.manual_seed(0)
    count = len(dims or range(4))
    base = STATIONARY[name](shape, active_dims=dims, ard_num_dims=count)
    kernel, size = sized(kernels.ScaleKernel(base), outputscale=scale), lengthscale
    if name == "periodic":  # its length scale has no units
        base.period_length, size = lengthscale, shape
    base.lengthscale = size * (0.5 + torch.rand(count))
    X = lengthscale * torch.randn(6, 4) * torch.tensor([0, 0.01, 0.1, 0.3, 1, 30]).unsqueeze(-1)
    with torch.no_grad():
        phi = pw.features.FourierFeatures(kernel, 4, 2**14, stratified=stratified)(X + offset * lengthscale)
        assert scaled_gap(phi @ phi.mT, kernel(X).to_dense()) < 5 * 1.7 / 2**6.5
