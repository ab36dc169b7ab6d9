"""No cast moves an input by more than a small part of a length scale, unless there is a warning."""

import copy
import warnings

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.kernels.categorical import CategoricalKernel
from botorch.models.transforms import Normalize
from gpytorch import kernels
from helpers import close, seeded, simple

import gpytorch_pathwise as pw

START = 1.7e9  # a timestamp, which float32 rounds to a multiple of 128 seconds
HOUR = 3600.0
DAYS = 2459000.3 + np.arange(20) / 100  # Julian dates, which float32 rounds to a quarter of a day
MOVED = "Rounding {} to float32 moves points"


def timestamps(count):
    return START + 10 * HOUR * torch.rand(count, 1)


def normalized(X):
    return SingleTaskGP(X, (X / HOUR).sin(), input_transform=Normalize(1))


def beside_a_vague_constant(X):
    constant = kernels.ConstantKernel()
    constant.constant = torch.tensor(1e4)
    return simple(X=X, lengthscale=HOUR, kernel=kernels.RBFKernel() + constant)


DRAWS = {
    "plain": lambda X: pw.sample_posterior(simple(X=X, lengthscale=HOUR), 3),
    "normalized": lambda X: pw.sample_posterior(normalized(X), 3),
    "normalized, exact in float32": lambda X: pw.sample_posterior(normalized(X.float().double()), 3),
    "list": lambda X: pw.sample_posterior(ModelListGP(normalized(X), normalized(X)), 3),
    "vague constant": lambda X: pw.sample_prior(beside_a_vague_constant(X), 3),
    "landmarks": lambda X: pw.sample_prior(simple(X=X, lengthscale=HOUR).k, 3, num_inputs=1, landmarks=X),
}


@pytest.mark.parametrize("name", DRAWS)
def test_a_cast_keeps_the_digits_of_timestamps(name):
    paths, T = DRAWS[name](timestamps(20)), timestamps(5)
    close(copy.deepcopy(paths).float()(T), paths(T).float(), 1e-6)


def test_ordinary_draws_are_cast():
    assert pw.sample_posterior(simple(X=100 * torch.rand(20, 2), lengthscale=10.0)).float().like.dtype == torch.float32


def short_kernel():
    return kernels.MaternKernel(1.5).initialize(lengthscale=0.1).float()


@pytest.mark.parametrize(
    "dates", [DAYS, DAYS.tolist(), torch.from_numpy(DAYS), DAYS[:1], (100 * DAYS).astype(np.int64), 1 + DAYS / 1e7]
)
def test_float32_draws_tell_dates_apart(dates):
    exact = torch.tensor(np.array(dates), dtype=torch.float64)
    kernel = short_kernel()
    if exact.max() < 2:
        kernel.lengthscale = 1e-5
    paths = pw.sample_prior(kernel, 3, num_inputs=1)
    close(paths(dates), copy.deepcopy(paths).double()(exact).float(), 1e-6)
    assert paths.like.dtype == torch.float32


def test_float32_draws_are_conditioned_on_dates():
    y = np.sin(30 * DAYS)
    paths = pw.sample_prior(short_kernel(), 3, num_inputs=1).condition(DAYS, y, noise=0.0)
    close(paths.to("cpu")(DAYS), torch.tensor(y).float().expand(3, -1), 1e-4)


def test_dates_under_transforms_of_torch():
    paths, X = pw.sample_prior(short_kernel(), num_inputs=1), torch.from_numpy(DAYS).view(4, 5, 1)
    wide = copy.deepcopy(paths).double()
    close(torch.vmap(paths, in_dims=1, out_dims=1)(X), wide(X).float(), 1e-6)
    close(torch.func.jacrev(paths)(X[0]).double(), torch.func.jacrev(wide)(X[0]), 1e-5)
    ordinary = 10 * torch.rand(5, 1)
    close(torch.compile(paths, backend="eager", fullgraph=True)(ordinary), paths(ordinary), 1e-3)
    close(torch.export.export(paths, (ordinary,)).module()(ordinary), paths(ordinary), 1e-3)


def prior(**options):
    return pw.sample_prior(short_kernel(), num_inputs=1, generator=seeded(), **options)


USES = {
    "X": lambda X: prior(prior="exact")(X),
    "bounds": lambda X: pw.maximize(prior(num_features=8), X[[0, -1], None]),
    "candidates": lambda X: pw.thompson_sample(simple(d=1, lengthscale=0.1).float(), candidates=X[:, None]),
    "landmarks": lambda X: prior(landmarks=X),
    "landmarks of a map": lambda X: pw.features.KarhunenLoeveFeatures(short_kernel(), X),
    "X of a map": lambda X: pw.features.FourierFeatures(short_kernel(), 1)(X),
    "X of an update": lambda X: pw.updates.GaussianUpdate.from_tensors(short_kernel(), X, np.sin(X), 0.1),
}


@pytest.mark.parametrize("use", USES)
def test_where_digits_are_lost_there_is_a_warning(use):
    with pytest.warns(UserWarning, match=MOVED.format(use.split()[0])):
        USES[use](DAYS)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", MOVED.format(".*"))
        USES[use](DAYS - 2458950)


def test_labels_keep_the_digits_that_the_draws_know():
    kernel = kernels.MaternKernel(active_dims=[0]) * CategoricalKernel(active_dims=[1])
    paths, X = pw.sample_prior(kernel.float(), 3, num_inputs=2), torch.tensor([[0.3, 12.3], [20.1, 45.6]])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", MOVED.format(".*"))
        assert torch.equal(paths(X), paths(X.float()))


@pytest.mark.parametrize("draw", [pw.sample_prior, pw.sample_posterior])
@pytest.mark.parametrize("scaled", [False, True])
def test_a_cast_does_not_spoil_draws_on_landmarks(draw, scaled):
    kernel = kernels.ScaleKernel(kernels.RBFKernel()) if scaled else kernels.RBFKernel()
    T = torch.rand(12, 1).float()
    paths = draw(simple(3, 1, noise=0.3, lengthscale=0.7, kernel=kernel), 8, landmarks=T)
    expected = paths(T).float()
    close(paths.float()(T), expected, 1e-5)


@pytest.mark.parametrize("draw", [pw.sample_prior, pw.sample_posterior])
def test_an_exact_prior_takes_new_points_after_a_cast(draw):
    paths = draw(simple(40, 1, noise=0.01, kernel=kernels.PolynomialKernel(2)), 8, prior="exact")
    T = torch.rand(12, 1)
    expected = paths(T).float()
    paths = paths.float()
    close(paths(T.float()), expected, 1e-4)
    close(paths.double()(T).float(), expected, 1e-4)
