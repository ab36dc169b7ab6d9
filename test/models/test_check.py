"""Draws match the user's own model, or are refused."""

import copy
import dataclasses
import pickle
import types
import warnings

import gpytorch
import numpy as np
import pytest
import torch
import zoo
from botorch import models as bm
from botorch.models.kernels import CategoricalKernel
from botorch.models.transforms import input as inputs
from gpytorch import kernels, settings
from gpytorch.distributions import MultivariateNormal
from helpers import OLDEST, Exact, close, data, seeded, shake, simple

import gpytorch_pathwise as pw
from gpytorch_pathwise.diagnostics import basis_moments
from gpytorch_pathwise.models import botorch_models, check, cut_down, exact, expressions, tracing, variational
from gpytorch_pathwise.paths.transforms import AffineOutputs
from gpytorch_pathwise.solvers import Noise


def assert_matches(model, T):
    """Against the model's own public call, made afterwards."""
    mean, covariance = basis_moments(model, T, landmarks=T)
    with torch.no_grad():
        theirs = model.posterior(T) if hasattr(model, "posterior") else model.eval()(T)
        close((mean, covariance.diagonal().view_as(mean)), (theirs.mean, theirs.variance), 1e-6)


def changed(function, change):
    return lambda *args, **options: change(function(*args, **options))


def replace(**changes):
    return lambda value: dataclasses.replace(value, **{key: f(value) for key, f in changes.items()})


def stretch(expansion):
    expansion.covariance.base.inverse_lengthscales = 1.1 * expansion.covariance.base.inverse_lengthscales
    return expansion


def shifted(gp):
    return dataclasses.replace(gp, data=dataclasses.replace(gp.data, targets=gp.data.targets + 0.2))


FAULTS = {
    "kernel": (expressions, "expand_kernel", stretch, "covariance of its forward"),
    "noise": (exact, "training_noise", lambda noise: Noise(1.5 * noise.blocks), "noise variance"),
    "targets": (botorch_models, "read_exact", shifted, "training targets"),
    "mean": (tracing, "Encoder", lambda encoder: type(encoder)(encoder.constant + 0.3), "mean of its forward"),
    "inputs": (botorch_models, "input_transforms", lambda _: [], "transform|how it predicts"),
    "outputs": (botorch_models, "outcome_transforms", lambda t: [AffineOutputs(t[0].shift, 1.1 * t[0].scale)], "prior"),
    "shape": (botorch_models, "_with_transforms", lambda gp: gp.wrapped(botorch_models.NewBatch()), "shape"),
}


@pytest.mark.parametrize("n", [20, check.POSTERIOR_SIZE_LIMIT])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_reader_is_caught(fault, n, monkeypatch):
    X, Y = data(n, outputs=1)
    kernel = kernels.ScaleKernel(kernels.MaternKernel())
    model = shake(bm.SingleTaskGP(5 * X + 2, Y, covar_module=kernel, input_transform=inputs.Normalize(2)))
    pw.sample_posterior(model)
    module, name, change, words = FAULTS[fault]
    monkeypatch.setattr(module, name, changed(getattr(module, name), change))
    with pytest.raises(pw.UnsupportedError, match=f"would not match SingleTaskGP.*({words})"):
        pw.sample_posterior(model)


@pytest.mark.parametrize("name", ["VariationalStrategy", "LMCVariationalStrategy", "SingleTaskVariationalGP", "deep"])
def test_a_misread_variational_distribution_is_caught(name, monkeypatch):
    model = zoo.Deep() if name == "deep" else zoo.build(name)[0]
    wider = replace(scale_tril=lambda data: 1.2 * data.scale_tril)
    monkeypatch.setattr(variational, "_inducing_distribution", changed(variational._inducing_distribution, wider))
    with pytest.raises(pw.UnsupportedError, match="posterior sd"):
        pw.sample_posterior(model)


@pytest.mark.parametrize("name", zoo.MODELS)
def test_every_model_is_really_compared_and_raises_no_false_alarm(name, monkeypatch):
    (model, _), results = zoo.build(name), []
    monkeypatch.setattr(check, "_compare", changed(check._compare, lambda found: results.append(found) or found))
    assert not any(pw.PathSampler(model).reader.read().wrong_slopes)
    if OLDEST and name.startswith("from_batch_mvn"):  # the model gives no posterior there, so its parts are compared
        assert results.pop(0).verdict is check.Verdict.INCONCLUSIVE
    assert results and all(found.verdict is check.Verdict.MATCH for found in results)
    pw.sample_prior(model, num_features=2)
    with monkeypatch.context() as patch:
        patch.setattr(check, "CUT_DOWN_SIZE", 0)
        patch.setattr(cut_down, "_NUM_VALUES", 5)
        del results[:]
        pw.sample_posterior(model, num_features=2)
    if OLDEST and name.startswith("from_batch_mvn"):  # nor does its cut-down copy
        assert [results.pop(0).verdict for _ in range(2)] == [check.Verdict.INCONCLUSIVE] * 2
    assert all(found.verdict is check.Verdict.MATCH for found in results)
    torch.set_default_dtype(torch.float32)
    assert not any(pw.PathSampler(zoo.build(name)[0]).reader.read().wrong_slopes)


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("noise", [0.0, 1e-9, 1e-4, 1.0])
@pytest.mark.parametrize("nu", [None, 0.5, 2.5])
def test_round_off_is_no_alarm(nu, noise, dtype):
    for n, d, lengthscale, offset in ((200, 1, 0.5, 0), (100, 3, 100, 0), (60, 2, 0.01, 0), (60, 2, 0.3, 1e4)):
        kernel = kernels.MaternKernel(nu) if nu else kernels.RBFKernel()
        model = simple(X=(offset + torch.rand(n, d)).to(dtype), noise=noise, lengthscale=lengthscale, kernel=kernel)
        model.train_targets = model.train_targets + 0.1 * torch.randn(n, dtype=dtype)
        assert pw.sample_posterior(model, 1, 2)(model.train_inputs[0]).isfinite().all()


def test_inexact_caches_are_no_alarm_and_stay_as_they_are():
    model, T = simple(200), torch.rand(3, 2)
    with settings.max_cholesky_size(0), settings.eval_cg_tolerance(9), settings.fast_pred_var(), torch.no_grad():
        before, strategy = model(T).mean, model.prediction_strategy
        cache = dict(strategy._memoize_cache)
        pw.sample_posterior(model)
        assert model.prediction_strategy is strategy and strategy._memoize_cache.keys() == cache.keys()
        assert torch.equal(model(T).mean, before)


def test_changes_to_the_object_itself_are_caught():
    model, T = zoo.single()
    model.posterior = types.MethodType(lambda self, X: type(self).posterior(self, 2 * X), model)
    with pytest.raises(pw.UnsupportedError, match="would not match"):
        pw.sample_posterior(model)

    class Tempered(bm.SingleTaskGP):
        def _apply_noise(self, X, mvn, observation_noise):
            return mvn * 2

    with pytest.raises(pw.UnsupportedError, match="would not match Tempered"):
        pw.sample_posterior(bm.ModelListGP(zoo.single()[0], zoo.single(cls=Tempered)[0]))


class Offset(Exact):
    offset = 0.0

    def forward(self, x):
        return MultivariateNormal(self.m(x) + self.offset, self.k(x))


def test_a_tensor_in_front_of_a_class_attribute():
    model, far = Offset(*data(), kernels.RBFKernel()), torch.full((1, 2), 50.0)
    model.offset = torch.tensor(100.0)
    close(basis_moments(model, far).mean, torch.tensor([100.0]))
    paths, other = pw.sample_posterior(model, 2), pw.sample_posterior(model)
    other.load_state_dict(paths.state_dict())
    for twin in (other, pickle.loads(pickle.dumps(paths)), copy.deepcopy(paths).float()):
        close(twin(far).double(), paths(far), 1e-4)


def test_a_closure_over_the_model_is_frozen_too():
    model, T = Exact(*data(), kernels.RBFKernel()), torch.rand(3, 2)
    model.layer = torch.nn.Linear(2, 2)
    model.net = lambda x: model.layer(x)
    assert_matches(model, T)
    paths = pw.sample_posterior(model, 2)
    values = paths(T)
    shake(model)
    close(paths(T), values)


@pytest.mark.parametrize("encoding", [False, True])
def test_eval_mode_transforms_that_change_the_number_of_columns(encoding):
    (X, Y), T = data(12, outputs=1), zoo.labelled(torch.rand(4, 2))
    one_hot = inputs.NumericToCategoricalEncoding(2, {1: 3}, {1: lambda x: torch.nn.functional.one_hot(x, 3)})
    transform = one_hot if encoding else inputs.FilterFeatures(torch.tensor([0]))
    assert_matches(bm.SingleTaskGP(zoo.labelled(X), Y, input_transform=transform).eval(), T)


@pytest.mark.skipif(OLDEST, reason="the model itself fails")
@pytest.mark.parametrize("mode", ["train", "eval"])
def test_a_task_without_data_in_a_list(mode):
    member = shake(zoo.tasks(values=(0, 1, 1), all_tasks=[0, 1, 2], output_tasks=[2])[0])
    assert_matches(getattr(bm.ModelListGP(member, zoo.single()[0]), mode)(), torch.rand(4, 2))


@pytest.mark.skipif(OLDEST, reason="GPyTorch 1.14 follows the setting only in part, and is refused")
def test_sgpr_without_its_diagonal_correction():
    model, T = zoo.build("InducingPointKernel")
    sampler = pw.PathSampler(model, generator=seeded())
    with settings.sgpr_diagonal_correction(False):
        assert_matches(model, T)
        close(sampler.sample(2)(T), pw.sample_posterior(model, 2, generator=seeded())(T))


def test_a_noise_model():
    X, y = data()
    noise = gpytorch.likelihoods.noise_models.HeteroskedasticNoise(Exact(X, -3 + X[:, 0], kernels.RBFKernel()))
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    likelihood.noise_covar = noise
    assert_matches(Exact(X, y, kernels.RBFKernel(), likelihood=likelihood), torch.rand(4, 2))


@pytest.mark.parametrize("labels", [(2.0**24, 2.0**24 + 1), (1.0, 1 + 1e-12), (1e39, 2e39), (0.0, 1e-60)])
def test_labels_that_float32_cannot_tell_apart(labels):
    kernel, X = CategoricalKernel(), torch.tensor(labels).unsqueeze(-1)
    values = pw.sample_prior(kernel, 8000, 16, num_inputs=1, independent_bases=True)(X)
    assert abs(values.T.corrcoef()[0, 1] - kernel(X).to_dense()[0, 1]) < 5 / 8000**0.5


class Configured(Exact):
    def forward(self, x):
        return MultivariateNormal(self.m(x) + self.read(self.config), self.k(x))


@pytest.mark.parametrize(
    ("config", "read", "write"),
    [
        ({"shift": 0.0}, lambda c: c["shift"], lambda c: c.update(shift=9.0)),
        ([{"shift": None}], lambda c: c[0]["shift"] or 0, lambda c: c[0].update(shift=9.0)),
        (types.SimpleNamespace(shift=0.0), lambda c: c.shift, lambda c: setattr(c, "shift", 9.0)),
        (np.zeros(1), lambda c: float(c[0]), lambda c: c.fill(9.0)),
    ],
)
def test_a_sampler_follows_values_in_containers(config, read, write):
    model, T = Configured(*data(), kernels.RBFKernel()), torch.rand(3, 2) + 5
    model.config, model.read = config, read
    sampler = pw.PathSampler(model, generator=seeded())
    write(config)
    close(sampler.sample(2)(T), pw.sample_posterior(model, 2, generator=seeded())(T))


def test_a_nan_in_the_model_is_no_change(monkeypatch):
    sampler = pw.PathSampler(zoo.tasks(values=(0, 2, 2))[0])
    sampler.model.register_buffer("unknown", torch.tensor(torch.nan))
    sampler.sample()
    monkeypatch.setattr(pw.solvers.Cholesky, "factorize", None)
    assert sampler.sample(2).sample_shape == (2,)


@pytest.mark.parametrize("n", [11, check.POSTERIOR_SIZE_LIMIT])
@pytest.mark.parametrize("outputs", [1, 2])
def test_noise_that_only_the_prediction_cache_knows(n, outputs):
    model, (X, Y) = bm.SingleTaskGP(*data(n, outputs=outputs)), data(3, outputs=outputs)
    model.likelihood.noise = 0.1
    model.posterior(X)
    pw.sample_posterior(model.condition_on_observations(X, Y))
    with pytest.raises(pw.UnsupportedError, match=r"paths\.condition"):
        pw.sample_posterior(model.condition_on_observations(X, Y, noise=torch.full_like(Y, 1e-4)))


@pytest.mark.parametrize("how", ["drawn", "cast", "conditioned"])
@pytest.mark.parametrize(("lengthscale", "scatter"), [(100.0, 0.0), (0.5, 0.1)])
def test_large_weights_in_float32(lengthscale, scatter, how):
    """Their round-off would be many times the posterior's spread. The tolerances are five standard errors."""
    X, T = torch.rand(1000, 2).float(), torch.rand(20, 2).float()
    model = simple(X=X.double(), noise=1e-4, lengthscale=lengthscale, kernel=kernels.RBFKernel())
    model.train_targets = y = ((4 * X).sin().sum(-1) + scatter * torch.randn(1000)).float().double()
    mean, covariance = pw.diagnostics.exact_moments(model, T)
    options = {"num_features": 256, "independent_bases": True}
    with warnings.catch_warnings():
        warnings.simplefilter("error", gpytorch.utils.warnings.NumericalWarning)
        if how == "cast":
            paths = pw.sample_posterior(model, 1000, **options).float()
        elif how == "drawn":
            paths = pw.sample_posterior(model.float(), 1000, **options)
        else:
            paths = pw.sample_prior(model.float(), 1000, **options).condition(X, y)
    values, sd = paths(T), covariance.diagonal().sqrt()
    assert values.dtype == torch.float32 and (values.std(0) / sd - 1).abs().max() < 5 / 2000**0.5
    assert ((values.mean(0) - mean).abs() / sd).max() < 5 / 1000**0.5


def test_a_kernel_that_lacks_float64_gets_a_warning():
    class Single(kernels.RBFKernel):
        def forward(self, x1, x2, **options):
            stretch = 2 * torch.eye(2, dtype=torch.float32)  # or it would get its parent's formula
            return super().forward(x1 @ stretch, x2 @ stretch, **options)

    model = simple(X=torch.rand(300, 2).float(), noise=1e-4, lengthscale=100.0, kernel=Single())
    with pytest.warns(gpytorch.utils.warnings.NumericalWarning, match="float64"):
        pw.sample_posterior(model, landmarks=torch.rand(1, 2))


def test_sgpr_is_not_refused_for_the_round_off_in_its_own_variances():
    X, likelihood = torch.rand(256, 1), gpytorch.likelihoods.GaussianLikelihood().initialize(noise=2e-4)
    base = kernels.ScaleKernel(kernels.MaternKernel().initialize(lengthscale=30.0)).initialize(outputscale=2e4)
    sparse = kernels.InducingPointKernel(base, torch.linspace(0, 1, 7).unsqueeze(-1), likelihood)
    model, dense = (Exact(X, X[:, 0], kernel, likelihood=likelihood).eval() for kernel in (sparse, base))
    T = torch.rand(5, 1)
    true_sd = dense(T).variance.sqrt()
    assert (model(T).variance.sqrt() / true_sd - 1).abs().max() > 0.5
    assert (pw.sample_posterior(model, 2000)(T).std(0) / true_sd - 1).abs().max() < 0.15


def test_a_kronecker_model_that_transforms_its_inputs_twice_is_refused():
    X, Y = data(outputs=2)
    model = bm.KroneckerMultiTaskGP(5 * X, Y, input_transform=inputs.Normalize(2), outcome_transform=None).eval()
    fitted = model(model.transform_inputs(T := 5 * torch.rand(4, 2))).mean
    if torch.allclose(model.posterior(T).mean, fitted, atol=1e-6):
        close(basis_moments(model, T)[0], fitted, 1e-6)
    else:  # as in BoTorch 0.16
        with pytest.raises(pw.UnsupportedError, match="twice"):
            pw.sample_posterior(model)
