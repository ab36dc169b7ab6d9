"""Drawing changes nothing that another thread can see, and no setting spoils it."""

import copy
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import botorch
import gpytorch
import linear_operator
import pytest
import torch
import zoo
from gpytorch import kernels, settings
from gpytorch.distributions import MultivariateNormal
from helpers import Exact, close, data, seeded, simple
from linear_operator.utils.cholesky import psd_safe_cholesky
from linear_operator.utils.warnings import NumericalWarning

import gpytorch_pathwise as pw
from gpytorch_pathwise.utils.global_stream import own_random_stream
from gpytorch_pathwise.utils.isolation import Isolated, catch_library_warnings

MODULES = (gpytorch.settings, linear_operator.settings, botorch.settings)
SETTINGS = {value for module in MODULES for value in vars(module).values() if isinstance(value, type)} - {torch.Tensor}
STORED = [
    (setting, name)
    for setting in SETTINGS
    for name in dir(setting)
    if name in ("_state", "_num_probe_vectors") or name.startswith("_global")
]
WRITERS = {"_set_state", "_set_value", "_set_num_probe_vectors", "_add_filter", "__enter__"}


def in_another_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def shared_state():
    return [getattr(*place) for place in STORED], id(warnings.filters), list(warnings.filters)


def changes_during(function):
    """The functions after which the shared state differed, of all that can write to it."""
    before, changes = shared_state(), []

    def look(frame, event, argument):
        if event == "return" and frame.f_code.co_name in WRITERS and shared_state() != before:
            changes.append(frame.f_code.co_qualname)

    sys.setprofile(look)
    try:
        function()
    finally:
        sys.setprofile(None)
    return changes


def test_a_plain_prediction_would_be_noticed():
    model, T = zoo.single()
    assert changes_during(lambda: model.posterior(T))


@pytest.mark.parametrize(
    "name", ["SingleTaskGP", "MultiTaskGP", "VariationalStrategy", "GridInterpolationKernel", "deep"]
)
def test_settings_filters_and_the_random_stream_are_never_touched(name):
    model, T = (zoo.Deep(), torch.rand(3, 2)) if name == "deep" else zoo.build(name)

    def work():
        pw.sample_prior(model, 2, 16, generator=seeded())(T)
        pw.sample_posterior(model, 2, 16, generator=seeded(), solver=pw.solvers.ConjugateGradients())(T)
        if name != "deep":
            pw.diagnostics.exact_moments(model, T)

    work()  # Imports add filters.
    stream = torch.get_rng_state()
    assert changes_during(work) == []
    assert torch.equal(torch.get_rng_state(), stream)


def test_settings_nest_in_a_thread_as_they_do_globally():
    def read():
        return settings.debug.on(), settings.max_cholesky_size.value(), botorch.settings.propagate_grads.on()

    with settings.max_cholesky_size(5), Isolated():
        assert read() == (True, 5, False)
        with settings.debug(False), settings.max_cholesky_size(7), botorch.settings.propagate_grads():
            with settings.debug(True), Isolated():
                assert read() == (True, 7, True)
            assert read() == (False, 7, True)
            assert in_another_thread(read) == (True, 5, False)
        assert read() == (True, 5, False) and settings.debug.is_default()


def test_another_thread_cannot_change_a_setting_that_is_in_use():
    prior_mode = settings.prior_mode(True)
    with Isolated(), settings.prior_mode(False):
        in_another_thread(prior_mode.__enter__)
        seen = settings.prior_mode.on()
    still_on = settings.prior_mode.on()
    prior_mode.__exit__()
    assert still_on and not seen


def test_warnings_are_caught_in_one_thread_only():
    def add_jitter():
        psd_safe_cholesky(torch.ones(2, 2))

    with warnings.catch_warnings(), catch_library_warnings() as caught:
        warnings.simplefilter("error")
        add_jitter()
        with pytest.raises(NumericalWarning):
            in_another_thread(add_jitter)
    assert [warning.category for warning in caught] == [NumericalWarning]
    with pytest.warns(NumericalWarning) as shown:
        add_jitter()
    assert shown[0].filename.endswith("cholesky.py")


def test_a_wrong_model_is_refused_under_any_settings():
    class Wider(botorch.models.SingleTaskGP):
        def _apply_noise(self, X, mvn, observation_noise):
            return MultivariateNormal(mvn.mean, 2 * mvn.lazy_covariance_matrix)

    loose = (settings.min_variance(9.0, 9.0), settings.skip_posterior_variances(), settings.prior_mode())
    with loose[0], loose[1], loose[2], pytest.raises(pw.UnsupportedError, match="would not match"):
        pw.sample_posterior(Wider(*data(outputs=1)))


WATCHED = []


class Watching(Exact):
    def forward(self, x):
        model, seen = WATCHED
        seen.append((model.training, model.prediction_strategy, *map(id, model.parameters())))
        return super().forward(x)


@pytest.mark.parametrize("training", [False, True])
def test_the_users_model_stays_as_it_is_meanwhile(training):
    model, seen, T = Watching(*data(), kernels.RBFKernel()).train(training), [], torch.rand(3, 2)
    WATCHED[:] = model, seen
    model(model.train_inputs[0] if training else T)
    seen.clear()
    model.forward(T)
    pw.sample_posterior(model, 2, 16)
    pw.diagnostics.exact_moments(model, T)
    assert len(seen) > 3 and len(set(seen)) == 1


def test_a_model_that_is_trained_meanwhile_is_not_refused(monkeypatch):
    model, T = simple(), torch.rand(3, 2)
    expected = pw.sample_posterior(copy.deepcopy(model), 2, 16, generator=seeded())(T)
    describe = sys.modules["gpytorch_pathwise.models.describe"]
    check = describe.check

    def train_and_check(*args, **options):
        model.m.constant = 5.0
        check(*args, **options)

    monkeypatch.setattr(describe, "check", train_and_check)
    sampler = pw.PathSampler(model, 16, generator=seeded())
    sampler.reader.skip_change_checks()
    close(sampler.sample(2)(T), expected)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: torch.rand(9),
        lambda: torch.randn(9),
        lambda: torch.randn_like(torch.empty(9)),
        lambda: torch.randint(2, 99, (9,)),
        lambda: torch.randperm(9),
        lambda: torch.nn.functional.dropout(torch.ones(99)),
        lambda: torch.bernoulli(torch.full((99,), 0.5)),
        lambda: torch.distributions.Normal(torch.zeros(9), 1).sample(),
        lambda: torch.distributions.Beta(torch.ones(9), 1).sample(),
        lambda: torch.distributions.Gamma(torch.ones(9), 1).sample(),
        lambda: torch.distributions.Categorical(torch.ones(9)).sample((9,)),
    ],
)
def test_random_numbers_come_from_a_stream_of_the_threads_own(draw):
    stream = torch.get_rng_state()
    with own_random_stream():
        first, second, given = draw(), draw(), torch.rand(3, generator=seeded(5))
        assert torch.equal(torch.get_rng_state(), stream)
        theirs = in_another_thread(draw)
    assert not torch.equal(first, second) and torch.equal(given, torch.rand(3, generator=seeded(5)))
    assert not torch.equal(draw(), theirs)  # The stream has not been rewound.


def test_the_libraries_still_compile_as_one_graph():
    with Isolated():
        pass

    def scaled(x):
        return x * settings.max_cholesky_size.value() if settings.debug.on() else x

    with settings.max_cholesky_size(3):
        assert torch.compile(scaled, fullgraph=True, backend="eager")(torch.ones(())) == 3
