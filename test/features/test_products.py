"""Products of kernels get few features, which still reproduce the product."""

import pytest
import torch
from gpytorch import kernels
from helpers import Exact, close, shake

import gpytorch_pathwise as pw


def covariances(kernel, X, num_features, repeats):
    """The covariance of the features at `X`, for each of `repeats` bases."""
    with torch.no_grad():
        bases = [pw.features.FourierFeatures(kernel, X.shape[-1], num_features)(X) for _ in range(repeats)]
    return torch.stack([features @ features.mT for features in bases])


def periodic(lengthscale=1.0):
    kernel = kernels.PeriodicKernel(ard_num_dims=3, batch_shape=torch.Size([2]))
    return shake(kernel.initialize(lengthscale=lengthscale)), torch.rand(4, 3)


def grids(lengthscale=0.3):
    def on_column(i):
        base = kernels.RBFKernel().initialize(lengthscale=lengthscale)
        return kernels.GridInterpolationKernel(base, 30, grid_bounds=[(0, 1)], active_dims=[i])

    return kernels.ProductKernel(*map(on_column, range(4))), torch.rand(4, 4)


def molecules_and_conditions():
    kernel = pw.kernels.TanimotoKernel(active_dims=list(range(1, 9))) * kernels.MaternKernel(active_dims=[0])
    return kernel, torch.cat([torch.rand(4, 1), (torch.rand(4, 8) < 0.6).double()], -1)


PRODUCTS = [periodic, grids, molecules_and_conditions]


@pytest.mark.parametrize("num_features", [2, 16])
@pytest.mark.parametrize("make", PRODUCTS)
def test_draws_with_bases_of_their_own_have_the_kernel(make, num_features):
    kernel, X = make()
    paths = pw.sample_prior(kernel, 1500, num_features, num_inputs=X.shape[-1], independent_bases=True)
    values = paths(X)
    products = values.unsqueeze(-1) * values.unsqueeze(-2)
    assert ((products.mean(0) - kernel(X).to_dense()).abs() < 5 * products.std(0) / 1500**0.5).all()
    close(paths[5:7](X), values[5:7])


@pytest.mark.parametrize("make", [lambda: periodic(8.0), lambda: grids(1.0)])
def test_the_heaviest_terms_leave_a_smooth_kernel_almost_no_error(make):
    kernel, X = make()
    # Plain sampling of 512 terms would be off by about 0.03.
    assert (covariances(kernel, X, 1024, 2) - kernel(X).to_dense()).abs().max() < 1e-3


@pytest.mark.parametrize("make", [grids, molecules_and_conditions])
def test_draws_stay_small_and_can_be_stored(make):
    kernel, X = make()
    paths = pw.sample_posterior(Exact(X, torch.randn(4), kernel), 16)
    state = paths.state_dict()
    assert sum(tensor.numel() for tensor in state.values()) < 16 * 20_000
    close(pw.Paths.from_state_dict(state)(X), paths(X))


@pytest.mark.parametrize("make", PRODUCTS)
def test_the_gradient_in_a_length_scale_is_that_of_a_finite_difference(make):
    kernel, X = make()
    features = pw.features.FourierFeatures(kernel, X.shape[-1], 16)
    parameter = next(value for name, value in kernel.named_parameters() if "lengthscale" in name)

    def covariance():
        return features(X).sum(-2).square().sum()

    (gradient,) = torch.autograd.grad(covariance(), parameter)
    with torch.no_grad():
        parameter += 1e-6
        above = covariance()
        parameter -= 2e-6
        close(gradient.sum(), (above - covariance()) / 2e-6, 1e-4)
