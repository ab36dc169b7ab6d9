"""Overrides and unusual models are drawn if they pass the checks, and are refused if they do not."""

import copy
import pickle
import warnings
from functools import partial

import pytest
import torch
import zoo
from botorch import models as bm
from botorch.models.transforms import Log
from botorch.models.transforms.input import FilterFeatures
from botorch.posteriors import GPyTorchPosterior
from gpytorch import kernels, means, variational
from gpytorch.distributions import MultivariateNormal
from helpers import Exact, Sparse, close, data, seeded, shake, simple
from linear_operator.operators import DiagLinearOperator

import gpytorch_pathwise as pw
from gpytorch_pathwise.diagnostics import basis_moments
from gpytorch_pathwise.models import check, reader


def passing_on(model, method):
    """Give the model a subclass whose `method` only calls that of its present class."""
    base = type(model)

    def override(self, *args, **options):
        return getattr(base, method)(self, *args, **options)

    model.__class__ = type("Passing", (base,), {method: override})
    return model


def untrained():
    family = variational.CholeskyVariationalDistribution(4)
    return Sparse(lambda model: variational.VariationalStrategy(model, torch.rand(4, 2), family))


HARMLESS = {
    "posterior": (lambda: zoo.single(2)[0], "posterior"),
    "Log": (lambda: zoo.single(outcome_transform=Log())[0], "posterior"),
    "tasks": (lambda: zoo.tasks()[0], "posterior"),
    "list": (lambda: zoo.build("ModelListGP")[0], "posterior"),
    "large": (lambda: bm.SingleTaskGP(*data(check.POSTERIOR_SIZE_LIMIT, outputs=1)), "posterior"),
    "exact": (simple, "__call__"),
    "variational": (untrained, "__call__"),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_a_harmless_override_changes_no_draw(name):
    make, method = HARMLESS[name]
    model, T = make(), torch.rand(3, 2)
    expected = pw.sample_posterior(model, 2, 8, generator=seeded())(T)
    passing_on(model, method)
    close(pw.sample_posterior(model, 2, 8, generator=seeded())(T), expected)
    close(pw.PathSampler(model, 8, generator=seeded()).rsample(2)(T), expected)


class Independent(bm.SingleTaskGP):
    def posterior(self, X, **options):
        normal = super().posterior(X, **options).distribution
        return GPyTorchPosterior(MultivariateNormal(normal.mean, DiagLinearOperator(normal.variance)))


class Fenced(bm.SingleTaskGP):
    def posterior(self, X, **options):
        return super().posterior(X.clamp_min(0), **options)


class Opaque(bm.SingleTaskGP):
    def posterior(self, X, **options):
        return super().posterior(X, **options).mean


@pytest.mark.parametrize("cls", [Independent, Fenced, Opaque])
@pytest.mark.parametrize("draw", [pw.sample_posterior, pw.sample_prior])
def test_an_override_with_the_right_marginals_near_the_data_is_still_refused(cls, draw):
    with pytest.raises(pw.UnsupportedError, match=f"{cls.__name__} overrides posterior"):
        draw(cls(*data(outputs=1)))


class WithPosterior(Exact):
    is_noisy = False

    def posterior(self, X):
        return self.likelihood(self(X)) if self.is_noisy else self(X)


def test_a_gpytorch_model_warns_if_its_posterior_is_not_its_call():
    model = WithPosterior(*data(), kernels.RBFKernel())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*follow model")
        pw.sample_posterior(model)
    model.is_noisy = True
    with pytest.warns(UserWarning, match=r"follow model\(X\)"):
        pw.sample_posterior(model)


def test_a_deep_gp_must_pass_on_samples():
    class Linked(zoo.Deep):
        link = staticmethod(lambda hidden: hidden.rsample())

        def forward(self, x):
            return self.last(self.link(self.first(x))[0])

    model = Linked()
    model.link = lambda hidden: hidden.mean + hidden.stddev * torch.randn_like(hidden.mean)
    assert pw.sample_posterior(model, 2, 4)(torch.rand(3, 2)).shape == (2, 3)
    model.link = lambda hidden: hidden.mean
    with pytest.raises(pw.UnsupportedError, match="mean of a layer"):
        pw.sample_posterior(model)


class MeanOf(means.Mean):
    def __init__(self, gp):
        super().__init__()
        self.gp = gp

    def forward(self, x):
        return self.gp(x).mean


def assert_like_model(model, T, tolerance=1e-6):
    moments = basis_moments(model, T, landmarks=T)
    with torch.no_grad():
        own = model.posterior(T) if hasattr(model, "posterior") else model.eval()(T)
    close(moments.mean, own.mean, tolerance)
    close(moments.covariance.diagonal().view_as(own.mean), own.variance, tolerance)


def test_another_gp_as_the_mean():
    coarse, T = simple(20), torch.rand(4, 2)
    model = Exact(*data(), kernels.RBFKernel(), MeanOf(coarse))
    fresh = copy.deepcopy(model)
    assert_like_model(model, T)

    paths = pw.sample_posterior(model, 2, 8)
    values = paths(T)
    (slope,) = torch.autograd.grad(paths(T.requires_grad_()).sum(), T)
    step = torch.tensor([1e-6, 0])
    close(slope[:, 0], (paths(T + step) - paths(T - step)).sum(0) / 2e-6, 1e-6)
    other = pw.sample_posterior(shake(copy.deepcopy(fresh)), 2, 8)
    other.load_state_dict(paths.state_dict())
    for twin in (other, copy.deepcopy(paths), pickle.loads(pickle.dumps(paths))):
        close(twin(T), values)
    shake(coarse)
    close(paths(T), values)
    close(paths.float()(T.float()).double(), values, 1e-3)


def test_a_list_member_that_drops_columns():
    X, Y = data(d=4, outputs=1)
    narrow = bm.SingleTaskGP(X[:, :2], Y)
    narrow.input_transform = FilterFeatures(torch.tensor([0, 1]), transform_on_train=False)
    model, T = bm.ModelListGP(narrow, bm.SingleTaskGP(X, Y)).eval(), torch.rand(3, 4)
    close(basis_moments(model, T, num_features=8).mean, model.posterior(T).mean, 1e-6)


@pytest.mark.parametrize("n", [300, check.POSTERIOR_SIZE_LIMIT])
def test_a_grid_without_bounds_is_that_of_the_data(n):
    kernel = kernels.GridInterpolationKernel(kernels.RBFKernel(), 12, num_dims=2)
    model, T = simple(n, kernel=kernel, lengthscale=0.3), 0.1 + 0.8 * torch.rand(4, 2)
    mean = basis_moments(model, T).mean
    with torch.no_grad():
        matrix = kernel(torch.cat([model.train_inputs[0], T])).to_dense()
    weights = torch.linalg.solve(matrix[:n, :n] + 0.01 * torch.eye(n), model.train_targets)
    close(mean, matrix[n:, :n] @ weights, 1e-5)


# Readings with gradients


def test_rsample_checks_a_model_that_has_changed():
    model, _ = zoo.single()
    sampler = pw.PathSampler(model, 4)
    sampler.rsample()
    model.posterior = partial(model.posterior, observation_noise=True)
    for _ in range(2):
        with pytest.raises(pw.UnsupportedError, match="would not match"):
            sampler.rsample()


def test_rsample_checks_after_a_buffer_has_changed():
    class Shifted(bm.SingleTaskGP):
        def _apply_noise(self, X, mvn, observation_noise):
            return MultivariateNormal(mvn.mean + self.shift, mvn.lazy_covariance_matrix)

    model, _ = zoo.single(cls=Shifted)
    model.register_buffer("shift", torch.zeros(()))
    sampler = pw.PathSampler(model, 4)
    sampler.rsample()
    model.shift += 1
    with pytest.raises(pw.UnsupportedError, match="would not match"):
        sampler.rsample()


@pytest.mark.parametrize(("has_minibatches", "expected"), [(False, 0), (True, 5)])
def test_training_is_seldom_checked(has_minibatches, expected, monkeypatch):
    model, checks = simple(), []
    model_reader = reader.ModelReader(model)
    model_reader.read_with_gradients()
    describe = reader.describe

    def count(*args, **options):
        checks.append(options["checked"])
        return describe(*args, **options)

    monkeypatch.setattr(reader, "describe", count)
    for step in range(60):
        shake(model, 0.01)
        if has_minibatches:
            model.set_train_data(*data(8 + step % 2), strict=False)
        model_reader.read_with_gradients()
    assert sum(checks) == expected
