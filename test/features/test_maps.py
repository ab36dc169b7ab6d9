"""The public feature maps."""

import pytest
import torch
import zoo
from gpytorch import kernels
from helpers import close, scaled_gap, seeded, shake, simple
from torch import nn

import gpytorch_pathwise as pw
from gpytorch_pathwise.diagnostics import basis_moments, exact_moments
from gpytorch_pathwise.features import FourierFeatures, KarhunenLoeveFeatures


@pytest.mark.parametrize("name", zoo.KERNELS)
def test_fourier_features_of_every_kernel_are_those_that_draws_use(name):
    model, T = zoo.build(name)
    features = FourierFeatures(model.k, 3, 32)
    phi = features(T)
    model.train_targets = None
    close(phi @ phi.mT, basis_moments(model, T, prior=features).covariance, 1e-7)


def test_plain_features_have_equal_weights_and_independent_frequencies():
    kernel = kernels.RBFKernel().initialize(lengthscale=1.0)
    features = FourierFeatures(kernel, 1, 4000, stratified=False)
    close(features([[0.0]])[0], torch.cat([torch.ones(2000), torch.zeros(2000)]) / 2000**0.5)
    frequencies = features([[1e-9]])[0, 2000:].detach() * 2000**0.5 / 1e-9
    assert abs(frequencies.var() - 1) < 5 * (2 / 2000) ** 0.5
    assert abs(torch.stack([frequencies[1:], frequencies[:-1]]).abs().corrcoef()[0, 1]) < 5 / 2000**0.5


@pytest.mark.parametrize(
    "make", [lambda k: FourierFeatures(k, 2, 8), lambda k: KarhunenLoeveFeatures(k, torch.rand(9, 2), 3)]
)
def test_features_follow_their_kernel_and_are_differentiable_in_it(make):
    kernel, X = shake(kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=2))), torch.rand(4, 2)
    features, raw = make(kernel), kernel.base_kernel.raw_lengthscale

    def gram(value):
        phi = torch.func.functional_call(features, {"kernel.base_kernel.raw_lengthscale": value}, (X,))
        return phi @ phi.mT

    assert torch.autograd.gradcheck(gram, raw.detach().clone().requires_grad_(), atol=1e-4)
    with torch.no_grad():
        before, other = features(X), make(kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=2)))
        other.load_state_dict(features.state_dict())
        kernel.outputscale = 4 * kernel.outputscale
        close((other(X), features(X)), (before, 2 * before))


def test_karhunen_loeve_features_are_the_best_of_their_rank():
    kernel, X = kernels.RBFKernel().requires_grad_(False), torch.rand(30, 2)
    values, vectors = torch.linalg.eigh(gram := kernel(X).to_dense())
    phi, whole = KarhunenLoeveFeatures(kernel, X, rank=4)(X), KarhunenLoeveFeatures(kernel, X)(X)
    close(phi @ phi.mT, vectors[:, -4:] * values[-4:] @ vectors[:, -4:].mT)
    assert phi.shape == (30, 4) and scaled_gap(whole @ whole.mT, gram) < 1e-9


def test_any_module_is_a_prior():
    class Scaled(nn.Module):
        def forward(self, x):
            return 0.5 * x

    model, T = simple(kernel=kernels.LinearKernel().initialize(variance=0.25)), torch.rand(4, 2)
    close(basis_moments(model, T, prior=Scaled()), exact_moments(model, T))
    network = zoo.Network(6)
    paths = pw.sample_posterior(model, 2, prior=network, generator=seeded())
    pw.PathSampler(model, prior=network).rsample(2)(T).sum().backward()
    assert network[0].weight.grad.any()
    values = paths(T)
    shake(network)
    close(paths(T), values)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: FourierFeatures(simple(), 2), TypeError, "covar_module"),
        (lambda: FourierFeatures(kernels.ArcKernel(kernels.RBFKernel()), 2), pw.UnsupportedError, "KarhunenLoeve"),
        (lambda: FourierFeatures(kernels.RBFKernel(), 2)(torch.rand(3, 3)), ValueError, "d = 2"),
        (lambda: KarhunenLoeveFeatures(kernels.RBFKernel(), torch.rand(3, 2), 0), ValueError, "rank"),
        (lambda: pw.sample_prior(simple(), prior=FourierFeatures(kernels.RBFKernel(), 3)), ValueError, "3 inputs"),
        (lambda: pw.sample_prior(simple(), prior=nn.Linear(3, 9)), ValueError, "prior must take"),
        (lambda: pw.sample_prior(simple(), prior=nn.Flatten(0)), ValueError, "prior must map"),
        (lambda: pw.sample_prior(simple(), prior=torch.sin), TypeError, "GaussianUpdate"),
        (lambda: pw.sample_prior(zoo.build("ModelListGP")[0], prior=nn.Tanh()), ValueError, "2 GPs"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
