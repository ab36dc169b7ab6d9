"""The one call and its two public steps are the same route, with the same draws and the same gradients."""

import copy
import gc
import pickle
import warnings
import weakref

import pytest
import torch
import zoo
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch import kernels
from gpytorch.variational import CholeskyVariationalDistribution, VariationalStrategy
from helpers import Exact, Sparse, close, data, seeded, shake, simple

import gpytorch_pathwise as pw
from gpytorch_pathwise.diagnostics import basis_moments, exact_moments
from gpytorch_pathwise.models import reader
from gpytorch_pathwise.updates import GaussianUpdate, SparseUpdate, WeightSpaceUpdate


def build(name):
    return (zoo.Deep(), torch.rand(3, 2)) if name == "deep" else zoo.build(name)


@pytest.mark.parametrize("name", [*zoo.MODELS, *zoo.RESHAPING, "deep"])
def test_one_call_and_two_steps_give_the_same_draws(name):
    model, T = build(name)
    expected = pw.sample_posterior(model, (2, 3), 16, generator=seeded())(T)
    sampler = pw.PathSampler(model, 16, generator=seeded())
    prior = sampler.sample_prior((2, 3))
    before_noise = sampler.generator.get_state()
    assert torch.equal(sampler.update(prior, sampler.generator)(T), expected)
    # A deep copy does not know where it comes from, so the update has to recognise it by its values.
    sampler.generator.set_state(before_noise)
    close(sampler.update(copy.deepcopy(prior), sampler.generator)(T), expected)


@pytest.mark.parametrize("options", zoo.OPTIONS.values(), ids=zoo.OPTIONS)
@pytest.mark.parametrize("shape", [(), 3, (0, 2)])
def test_the_same_holds_with_every_option(options, shape):
    model, T = simple(), torch.rand(4, 2)
    sampler = pw.PathSampler(model, generator=seeded(), **options)
    steps = sampler.update(sampler.sample_prior(shape), sampler.generator)
    assert torch.equal(steps(T), pw.sample_posterior(model, shape, generator=seeded(), **options)(T))


class Pinned(GaussianUpdate):
    """Its draws are 7 at the centre of the square."""

    def forward(self, prior, generator=None):
        return super().forward(prior, generator).condition([[0.5, 0.5]], [7.0], noise=0.0, generator=generator)


def test_everything_that_takes_an_update_calls_it():
    model, centre = simple(), torch.tensor([[0.5, 0.5]])
    sampler = pw.PathSampler(model, update=Pinned(model))
    for paths in (
        pw.sample_posterior(model, 2, update=Pinned(model)),
        sampler.sample(2),
        sampler.rsample(2),
        sampler(2),
    ):
        close(paths(centre), torch.full((2, 1), 7.0), 1e-6)
    close(tuple(basis_moments(model, centre, update=Pinned(model))), (torch.tensor([7.0]), torch.zeros(1, 1)), 1e-6)


def test_rsample_goes_through_an_overridden_forward_and_hooks_exactly_once():
    class ByRsample(GaussianUpdate):
        def forward(self, prior, generator=None):
            return self.rsample(prior, generator)[1:]

    class InRsample(GaussianUpdate):
        def rsample(self, prior, generator=None):
            return super().rsample(prior, generator)[1:]

    model = simple()
    prior, hooked = pw.sample_prior(model, 4), GaussianUpdate(model)
    hooked.register_forward_hook(lambda update, arguments, paths: paths[1:])
    for update in (ByRsample(model), InRsample(model), hooked):
        assert len(update(prior)) == len(update.rsample(prior)) == 3
    values = Pinned(model).rsample(prior)(torch.tensor([[0.5, 0.5], [0.1, 0.2]]))
    close(values[:, 0], torch.full((4,), 7.0), 1e-6)
    assert values.requires_grad


def test_an_update_is_for_the_objective_and_not_for_the_models_of_constraints():
    model, limit = zoo.single()[0], zoo.single()[0]
    options = {"candidates": torch.rand(20, 2), "constraints": [limit], "infeasible": "closest"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        points = [
            pw.thompson_sample(model, q=2, generator=seeded(), **options, **update)
            for update in ({}, {"update": GaussianUpdate(model)})
        ]
    assert torch.equal(*points)


def test_the_options_beside_an_update_are_not_swallowed():
    model, T = simple(), torch.rand(3, 2)
    update = GaussianUpdate(model, pw.solvers.ConjugateGradients())
    with pytest.raises(ValueError, match="num_inputs is 9"):
        pw.PathSampler(model, update=update, num_inputs=9)
    update.solver = None
    draws = [pw.sample_posterior(model, 2, generator=seeded(), update=each)(T) for each in (update, "kernel")]
    assert torch.equal(*draws)


def test_hooks_on_the_update_run():
    sampler = pw.PathSampler(simple())
    sampler.update.register_forward_hook(lambda update, arguments, paths: paths[:1])
    assert sampler.sample(3).sample_shape == sampler.rsample(3).sample_shape == (1,)
    with pytest.raises(AttributeError, match="new PathSampler"):
        sampler.update = Pinned(sampler.model)


def test_diagnostics_refuse_an_update_with_random_numbers_of_its_own():
    class Noisy(GaussianUpdate):
        def weights(self, data, prior_values, rng):
            return super().weights(data, prior_values + 0.1 * torch.randn_like(prior_values), rng)

    model = simple()
    with pytest.raises(pw.UnsupportedError, match="random numbers of its own"):
        basis_moments(model, torch.rand(3, 2), update=Noisy(model))


@pytest.fixture
def readings(monkeypatch):
    """Collects an entry each time that a model is read."""
    calls, describe = [], reader.describe
    monkeypatch.setattr(reader, "describe", lambda *args, **options: calls.append(1) or describe(*args, **options))
    return calls


def test_the_two_steps_share_one_reading(readings):
    sampler = pw.PathSampler(simple())
    sampler.sample(2)
    sampler.update(sampler.sample_prior(2))
    assert len(readings) == 1
    sampler.rsample(2)
    sampler.update(sampler.rsample_prior(2))
    assert len(readings) == 3
    basis_moments(sampler.model, torch.rand(3, 2))
    assert len(readings) == 4
    pw.deep.Conv2d(1, 1, 2, num_inducing=3)(torch.rand(2, 1, 3, 3))
    assert len(readings) == 5


@pytest.mark.parametrize("method", ["sample_prior", "rsample_prior"])
def test_the_update_sees_data_that_arrive_between_the_steps(method):
    sampler = pw.PathSampler(simple(noise=1e-10))
    prior = getattr(sampler, method)(3)
    X, y = data(5)
    sampler.model.set_train_data(X, y, strict=False)
    close(sampler.update(prior)(X), y.expand(3, -1), 1e-3)


def test_a_finite_rank_kernel_keeps_one_basis_for_the_prior_and_the_update():
    paths = pw.sample_posterior(simple(kernel=kernels.ScaleKernel(kernels.RFFKernel(8, num_dims=2))), 2)
    assert paths.prior_terms[0].basis is paths.update_terms[0].basis


def test_a_prior_draw_keeps_no_model_alive_and_shares_no_memory_with_the_sampler():
    sampler, T = pw.PathSampler(simple(), generator=seeded()), torch.rand(3, 2)
    expected = sampler.sample(2)(T)
    prior = sampler.sample_prior(2)
    for tensor in prior.buffers():
        tensor.zero_()
    sampler.generator.manual_seed(0)
    close(sampler.sample(2)(T), expected)
    model = weakref.ref(sampler.model)
    del sampler
    gc.collect()
    assert model() is None


def test_the_state_of_a_sampler_is_that_of_its_model_and_copies_follow_their_own():
    sampler, T = pw.PathSampler(simple(), generator=seeded()), torch.rand(3, 2)
    assert list(sampler.state_dict()) == [f"model.{key}" for key in sampler.model.state_dict()]
    for twin in (copy.deepcopy(sampler), pickle.loads(pickle.dumps(sampler))):
        twin.model.likelihood.noise = 0.3
        close(twin.sample(2)(T), pw.sample_posterior(twin.model, 2, generator=seeded())(T))


# Gradients


def gradients(paths, T, module):
    return torch.autograd.grad(paths(T).sin().sum(), list(module.parameters()), materialize_grads=True)


@pytest.mark.parametrize(
    "name", ["ExactGP: network", "SingleTaskGP: outputs", "LinearKernel", "VariationalStrategy", "ModelListGP", "deep"]
)
def test_every_way_to_train_gives_the_gradient_of_rsample(name):
    """The conformance suite compares that gradient with finite differences."""
    model, T = build(name)
    sampler = pw.PathSampler(model.requires_grad_(), 16, generator=seeded())
    expected = gradients(sampler.rsample(3), T, model)
    ways = [
        lambda: sampler.update(sampler.rsample_prior(3), sampler.generator),
        lambda: sampler.update(sampler.rsample_prior(3)[:], sampler.generator),
        lambda: sampler.update.rsample(sampler.sample_prior(3), sampler.generator),
        lambda: GaussianUpdate(model)(sampler.rsample_prior(3), sampler.generator),
        lambda: GaussianUpdate(model).rsample(sampler.sample_prior(3), sampler.generator),
    ]
    for way in ways:
        sampler.generator.manual_seed(0)
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "prior is frozen")
            close(gradients(way(), T, model), expected, 1e-6)


@pytest.mark.parametrize("shape", [{"outputs": 2}, {"outputs": 1, "batch": (3,)}])
def test_a_frozen_prior_of_a_batch_with_equal_parameters_is_drawn_again(shape):
    model, T = SingleTaskGP(*data(**shape)), torch.rand(3, 2)
    sampler = pw.PathSampler(model, 16, generator=seeded())
    expected = gradients(sampler.rsample(3), T, model)
    sampler.generator.manual_seed(0)
    close(gradients(sampler.update.rsample(sampler.sample_prior(3), sampler.generator), T, model), expected, 1e-6)


@pytest.mark.parametrize("kind", ["tensors", "exact", "normalized", "variational"])
def test_a_function_for_a_prior_is_differentiated_at_the_data(kind):
    (X, y), T = data(5), torch.rand(3, 2)

    def total(X):
        if kind == "tensors":
            update = GaussianUpdate.from_tensors(kernels.MaternKernel(), X, y, 0.1)
        elif kind == "variational":
            model = Sparse(lambda model: VariationalStrategy(model, X.detach(), CholeskyVariationalDistribution(5)))
            del model.variational_strategy.inducing_points
            model.variational_strategy.register_buffer("inducing_points", X)
            update = GaussianUpdate(model)
        elif kind == "normalized":
            transform = Normalize(2, bounds=torch.tensor([[-1.0, -1.0], [2.0, 3.0]]))
            update = GaussianUpdate(SingleTaskGP(X, y.unsqueeze(-1), input_transform=transform))
        else:
            update = GaussianUpdate(Exact(X, y, kernels.MaternKernel()))
        return update.rsample(lambda x: torch.sin(5 * x).sum(-1), seeded())(T).sum()

    assert torch.autograd.gradcheck(total, X.requires_grad_(), atol=1e-4, fast_mode=True)


def test_from_tensors_follows_a_tensor_of_another_dtype():
    (X, y), kernel = data(5), kernels.MaternKernel()
    y = y.float()
    update = GaussianUpdate.from_tensors(kernel, X, y, 0.0)
    y += 1
    close(update(pw.sample_prior(kernel, num_inputs=2))(X), y.double(), 1e-6)


PRIORS = {
    "fresh features": lambda kernel, X: {"num_inputs": 2, "num_features": 16},
    "own bases": lambda kernel, X: {"num_inputs": 2, "num_features": 16, "independent_bases": True},
    "Fourier features": lambda kernel, X: {"prior": pw.features.FourierFeatures(kernel, 2, 16)},
    "eigenfunctions": lambda kernel, X: {"prior": pw.features.KarhunenLoeveFeatures(kernel, X[:3])},
    "exact": lambda kernel, X: {"num_inputs": 2, "prior": "exact"},
}
UPDATES = {
    "Gaussian": lambda kernel, X, y: GaussianUpdate.from_tensors(kernel, X, y, 0.1),
    "sparse": lambda kernel, X, y: SparseUpdate.from_tensors(kernel, X, y, 0.3 * torch.eye(len(X)), whitened=True),
    "weight space": lambda kernel, X, y: WeightSpaceUpdate.from_tensors(kernel, X, y, 0.1),
}


@pytest.mark.parametrize(
    ("prior", "update"),
    [*((prior, "Gaussian") for prior in PRIORS), ("fresh features", "sparse"), ("Fourier features", "weight space")],
)
def test_a_frozen_prior_under_rsample_has_the_gradient_of_a_finite_difference(prior, update):
    kernel, (X, y), T = shake(kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=2))), data(6), torch.rand(4, 2)
    options, update = PRIORS[prior](kernel, X), UPDATES[update](kernel, X, y)

    def draws():
        torch.manual_seed(1)  # the global stream
        return update.rsample(pw.sample_prior(kernel, 3, **options))

    steps = [torch.randn_like(parameter) for parameter in kernel.parameters()]
    slope = sum((gradient * step).sum() for gradient, step in zip(gradients(draws(), T, kernel), steps))

    def moved(size):
        for parameter, step in zip(kernel.parameters(), steps):
            parameter.data += size * step
        return draws()(T).sin().sum()

    close(slope, (moved(1e-6) - moved(-2e-6)) / 2e-6, 1e-5)


def test_a_prior_that_is_drawn_again_leaves_the_random_stream_alone():
    model, T = simple(), torch.rand(3, 2)
    update, prior = GaussianUpdate(model), pw.sample_prior(model, 2)
    results = []
    for apply in (update, update.rsample, update.rsample):
        torch.manual_seed(0)
        results.append((apply(prior)(T).detach(), torch.rand(1)))
    close(results[1:], results[:1] * 2)


@pytest.mark.parametrize("change", ["slice", "copy", "load", "step", "condition", "overwrite"])
def test_a_frozen_prior_that_cannot_be_drawn_again_is_reported(change):
    model, T = simple(), torch.rand(3, 2)
    update, prior = GaussianUpdate(model), pw.sample_prior(model, 4)
    if change == "slice":
        prior = prior[:2]
    elif change == "copy":
        prior = copy.deepcopy(prior)
    elif change == "load":
        prior.load_state_dict(pw.sample_prior(model, 4).state_dict())
    elif change == "condition":
        prior = prior.condition(T[:1], [1.0])
    elif change == "step":
        model.k.outputscale = 2.0
    else:
        prior.prior_terms[0].weights.mul_(2)
    with pytest.warns(UserWarning, match="rsample_prior") as caught:
        paths = update.rsample(prior, seeded())
    assert caught[0].filename == __file__
    close(paths(T), update(prior, seeded())(T))
    with warnings.catch_warnings():  # nothing is missing for a fixed function, or for a fixed kernel
        warnings.simplefilter("error")
        update.rsample(lambda X: prior(X))
        model.k.requires_grad_(False)
        update.rsample(prior)


def test_rsample_reaches_the_data_when_the_prior_has_nothing_to_train():
    model, T = simple().requires_grad_(False), torch.rand(3, 2)
    y = model.train_targets.requires_grad_()
    sampler = pw.PathSampler(model)
    (gradient,) = torch.autograd.grad(sampler.update(sampler.rsample_prior(2)[0])(T).sum(), y)
    with torch.no_grad():
        X = model.train_inputs[0]
        gain = torch.linalg.solve(model.k(X).to_dense() + 0.01 * torch.eye(len(X)), model.k(X, T).to_dense())
    close(gradient, gain.sum(-1))
    close(basis_moments(model, T).mean, exact_moments(model, T).mean)
