"""Random kernel trees, and data at the extremes."""

import copy
from unittest import mock

import gpytorch
import pytest
import torch
from gpytorch import kernels
from helpers import Exact, assert_gaussian, close, data, scaled_gap, seeded, shake, simple
from hypothesis import given, reject
from hypothesis import strategies as st

import gpytorch_pathwise as pw
from gpytorch_pathwise.diagnostics import basis_errors, basis_moments, exact_moments
from gpytorch_pathwise.utils import memory

LEAVES = [
    kernels.RBFKernel,
    kernels.MaternKernel,
    kernels.RQKernel,
    kernels.PeriodicKernel,
    kernels.LinearKernel,
    kernels.CosineKernel,
    lambda **options: kernels.MaternKernel(0.5, **options),
    lambda **options: kernels.PolynomialKernel(2, **options),
]
leaves = st.tuples(st.integers(0, len(LEAVES) - 1), st.sampled_from([None, (0,), (2,), (2, 1)]), st.booleans())
trees = st.recursive(leaves, lambda tree: st.tuples(st.sampled_from("+*s"), tree, tree), max_leaves=4)
batches = st.sampled_from([(), (2,), (1,), (3, 2)])


def grow(tree, batch):
    if isinstance(tree[0], int):
        return LEAVES[tree[0]](active_dims=tree[1], batch_shape=torch.Size(batch if tree[2] else ()))
    left, right = grow(tree[1], batch), grow(tree[2], batch)
    return left + right if tree[0] == "+" else left * right if tree[0] == "*" else kernels.ScaleKernel(left + right)


def draw(tree, batch, dtype, draws, **options):
    """A model and its draws. Trees that are refused, for the one reason that they can give, do not count."""
    torch.manual_seed(0)
    model = shake(Exact(*data(7, 3, batch), grow(tree, batch))).to(dtype)
    try:
        return model, pw.sample_posterior(model, draws, 16, **options)
    except pw.UnsupportedError as error:
        assert "CosineKernel is not positive semi-definite" in str(error)
        reject()


@given(trees, batches, st.sampled_from([torch.float32, torch.float64]))
def test_the_distribution_is_right_or_the_error_is_clear(tree, batch, dtype):
    model, paths = draw(tree, batch, dtype, 1000, independent_bases=True)
    T = torch.rand(3, 3)
    assert_gaussian(paths(T).double(), *exact_moments(model.double(), T))


@given(trees, batches, st.integers(3, 12), st.integers(0, 9), st.integers(1, 4), st.booleans())
def test_chunking_order_and_pairing_never_change_a_draw(tree, batch, tile, cut, draws, own_bases):
    _, paths = draw(tree, batch, torch.float64, draws, independent_bases=own_bases)
    T, order = torch.rand(9, 3, requires_grad=True), torch.randperm(9)
    values = paths(T)
    with mock.patch.dict(memory.TILE_ENTRIES, cpu=2**tile):
        tiled = copy.deepcopy(paths)
        others = [
            torch.cat([tiled(T[:cut]), tiled(T[cut:])], -1),
            tiled(T[order].expand(draws, 9, 3), paired=True)[..., order.argsort()],
        ]
        slopes = torch.autograd.grad(values.sum(), T)
        for other in others:
            close((other, *torch.autograd.grad(other.sum(), T)), (values, *slopes), 1e-7)


@pytest.mark.parametrize("noise", [1e-10, 1e-2, 1e4])
@pytest.mark.parametrize("lengthscale", [1e-3, 1.0, 1e3])
def test_extreme_hyperparameters_with_repeated_inputs(noise, lengthscale):
    X, T = torch.rand(8, 2).repeat(2, 1), torch.rand(5, 2)
    model = simple(X=X, noise=noise, lengthscale=lengthscale)
    model.train_targets = pw.sample_prior(model, prior="exact")(X) + noise**0.5 * torch.randn(16)
    errors = basis_errors(model, T, num_features=4096)
    assert errors.mean < 0.01 and errors.variance < 0.07


@pytest.mark.parametrize("kernel", [kernels.RBFKernel, kernels.MaternKernel, kernels.RQKernel])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_inputs_far_from_the_origin(kernel, dtype):
    X, T = (torch.randint(64, (20, 2)) / 8).to(dtype).split([15, 5])  # float32 keeps eighths at a million
    near, far = (simple(X=X + shift, kernel=kernel(), lengthscale=1.3) for shift in (0, 1e6))
    far.train_targets = near.train_targets
    first, second = (basis_moments(m, T + shift, generator=seeded()) for m, shift in ((near, 0), (far, 1e6)))
    close(first, second, 1e4 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(("n", "d"), [(0, 2), (1, 2), (20, 500)])
def test_few_points_and_many_dimensions(n, d):
    model, T = simple(n, d, lengthscale=0.3 * d**0.5), torch.rand(4, d)
    ours = basis_moments(model, T, num_features=8192)
    model.train_inputs = model.train_inputs if n else None
    mean, covariance = exact_moments(model, T)
    close(ours.mean, mean)
    assert scaled_gap(ours.covariance, covariance) < 4 * 1.7 / 4096**0.5


def test_a_model_without_data_gives_its_prior():
    model = Exact(None, None, kernels.RBFKernel(), gpytorch.means.LinearMean(3))
    T = torch.rand(4, 3)
    assert_gaussian(
        pw.sample_posterior(model, 2000, 32, independent_bases=True, num_inputs=3)(T), *exact_moments(model, T)
    )
