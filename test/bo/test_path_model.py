"""`PathModel.from_model`, and conditioning a `PathModel`."""

import copy
import pickle

import pytest
import torch
import zoo
from botorch import acquisition as acq
from botorch.models import AffineDeterministicModel, ModelList, SingleTaskGP
from botorch.models.transforms import Log
from botorch.optim import optimize_acqf
from botorch.sampling import ListSampler, SobolQMCNormalSampler
from gpytorch.kernels import LinearKernel
from helpers import assert_gaussian, close, data, seeded, simple

import gpytorch_pathwise as pw

from_model = pw.PathModel.from_model


def sobol(count, seed=0):
    return SobolQMCNormalSampler(torch.Size([count]), seed=seed)


def single_task(n=8, d=2, outputs=1, **options):
    return SingleTaskGP(*data(n, d, outputs=outputs), **options)


@pytest.mark.filterwarnings("ignore:qExpectedImprovement has known")
@pytest.mark.parametrize(("d", "dtype"), [(2, torch.float64), (6, torch.float64), (4, torch.float32)])
def test_expected_improvement_is_within_two_percent(d, dtype):
    X, Y = data(4 * d, d, outputs=1)
    model = SingleTaskGP(X, Y)
    draws = from_model(copy.deepcopy(model).to(dtype))
    for q in (1, 4):
        T = torch.rand(100, q, d)
        with torch.no_grad():
            exact = acq.qExpectedImprovement(model, Y.max(), sobol(2**13))(T)
            found = acq.qExpectedImprovement(draws, Y.max().item())(T.to(dtype))
        assert found.dtype == dtype
        assert (found / exact - 1)[exact > 0.1 * exact.max()].abs().mean() < 0.02


@pytest.mark.parametrize(
    "name",
    [
        "SingleTaskGP: batch and outputs",
        "ModelListGP",
        "MultiTaskGP",
        "EnsembleMapSaasSingleTaskGP",
        "SingleTaskVariationalGP",
        "LMCVariationalStrategy",
        "MultitaskGaussianLikelihood: correlated",
        "InputPerturbation",
    ],
)
def test_stratified_draws_have_the_exact_mean_and_variance(name):
    model, T = zoo.build(name)
    expected = model.posterior(T) if hasattr(model, "posterior") else model.eval()(T)
    found = from_model(model, 33, num_features=32).posterior(T)
    close(found.mean, expected.mean, 1e-6)
    close(found.variance, expected.variance, 1e-5)  # the two add different jitter


def test_draws_are_stratified_inside_an_outcome_transform():
    X, Y = data(8, outputs=1)
    model, T = SingleTaskGP(X, Y.exp(), outcome_transform=Log()).eval(), torch.rand(5, 2)
    logarithms = from_model(model)(T).log().squeeze(-1)
    close(logarithms.mean(0), model(T).mean)
    close(logarithms.var(0, correction=0), model(T).variance)


def test_stratified_draws_keep_their_dependence_between_points():
    model, T = simple(), 0.3 * torch.rand(4, 2)
    # Of each antithetic pair, one is kept.
    assert_gaussian(from_model(model, 1024, num_features=4096)(T)[::2], model(T).mean, model(T).covariance_matrix)


def test_a_stratified_draw_is_a_continuous_function_with_gradients():
    draws, T = from_model(single_task(outputs=2), 16, num_features=64), torch.rand(3, 2, 2)
    close(draws(T)[:, 1, :1], draws(T[1, :1]))
    assert torch.autograd.gradcheck(draws, T[0].requires_grad_())

    # Along this line the draws cross each other, and yet no step is larger than their slopes allow.
    steps = torch.linspace(0, 1, 2001)
    values = draws(steps.unsqueeze(-1).expand(-1, 2))
    assert not torch.equal(values[:, 0].argsort(0), values[:, -1].argsort(0))
    assert values.diff(dim=1).abs().max() < 0.6 * values[:, ::2].diff(dim=1).abs().max()


def test_stratified_draws_are_finite_where_there_is_no_variance():
    model = simple(noise=1e-16)
    X = model.train_inputs[0].clone().requires_grad_()
    values = from_model(model, 16)(X)
    close(values.squeeze(-1), model.train_targets.expand(16, -1), 1e-5)
    assert torch.autograd.grad(values.sum(), X)[0].isfinite().all()


def test_a_generator_fixes_the_draws_and_copies_keep_them():
    model, T = single_task(), torch.rand(3, 2)
    state = torch.get_rng_state()
    draws = from_model(model, 16, generator=seeded())
    assert torch.equal(state, torch.get_rng_state())
    close(from_model(model, 16, generator=seeded())(T), draws(T))
    assert not torch.allclose(from_model(model, 16, generator=seeded(1)).paths.prior(T), draws.paths.prior(T))
    for original in (draws, draws.fantasize(T[:1], sobol(2))):
        close(pickle.loads(pickle.dumps(original))(T), original(T))
        close(copy.deepcopy(original).float()(T.float()), original(T).float(), 1e-3)


def test_from_model_refuses_what_it_cannot_stratify():
    with pytest.raises(pw.UnsupportedError, match=r"Use pw.PathModel\(pw.sample_posterior"):
        from_model(zoo.Deep(), 16)
    with pytest.raises(ValueError, match="num_draws must be at least 16"):
        from_model(simple(), 2)


@pytest.mark.parametrize("name", ["ExactGP: network", "ModelListGP", "MultiTaskGP", "VariationalStrategy: batch"])
def test_conditioning_moves_each_draw_as_paths_condition_does(name):
    model, T = zoo.build(name)
    paths = pw.sample_posterior(model, (2, 3), 32)
    draws = pw.PathModel(paths)
    before = draws(T)
    conditioned = draws.condition_on_observations(T[:1], before[0, 0, ..., :1, :], noise=0.0)
    conditioned = conditioned.condition_on_observations(T[1:3], before[0, 0, ..., 1:3, :], noise=0.0)
    close(conditioned(T), pw.PathModel(paths.condition(T[:3], paths(T[:3])[0, 0], 0.0))(T), 1e-6)
    close(draws(T), before)


@pytest.mark.parametrize("name", ["SingleTaskGP", "SingleTaskGP: outputs"])
def test_fantasies_are_those_of_the_model(name):
    model, T = zoo.build(name)
    X = torch.stack([T[:2], T[1:3], T[2:4]])
    draws = from_model(model, 16, num_features=32)
    fantasy = draws.fantasize(X, sobol(4))
    found, expected = fantasy.posterior(T[4:]), model.fantasize(X, sobol(4)).posterior(T[4:])
    assert fantasy.batch_shape == (4, 3)
    close((found.mean, found.variance), (expected.mean, expected.variance), 1e-6)
    assert torch.autograd.gradcheck(lambda x: draws.fantasize(x, sobol(4))(T[4:]), X.requires_grad_(), fast_mode=True)


def test_an_ensemble_is_conditioned_member_by_member():
    model, T = zoo.build("EnsembleMapSaasSingleTaskGP")
    draws, Y = from_model(model, 16, num_features=32), torch.tensor([[0.5]])
    found = draws.condition_on_observations(T[:1], Y).posterior(T[1:2]).mean
    joint = model.posterior(T[:2]).distribution
    gains = joint.covariance_matrix[:, 0, 1] / model.posterior(T[:1], observation_noise=True).variance.flatten()
    close(found.flatten(), joint.mean[:, 1] + gains * (0.5 - joint.mean[:, 0]), 1e-6)
    with pytest.raises(ValueError, match="Y has shape"):  # its batch of 3 is not that of the members
        draws.condition_on_observations(torch.rand(3, 2, 2), torch.rand(3, 2, 1))


def test_noisy_conditioning_gives_the_spread_of_the_conditioned_model():
    model, T = single_task(train_Yvar=torch.full((8, 1), 0.01)), torch.rand(3, 2)
    Y, noise = torch.randn(2, 1), torch.tensor([[0.3], [0.1]])
    model.posterior(T)
    expected = model.condition_on_observations(T[:2], Y, noise=noise).posterior(T).distribution
    draws = pw.PathModel(pw.sample_posterior(model, 2000, 4096)).condition_on_observations(T[:2], Y, noise)
    assert_gaussian(draws(T), expected.mean, expected.covariance_matrix)


def test_a_single_draw_gets_a_noise_draw():
    draw, X = pw.PathModel(pw.sample_posterior(simple(), 1, 32)), torch.rand(1, 2)
    first, second = (draw.condition_on_observations(X, torch.ones(1, 1), 0.1)(X) for _ in range(2))
    assert not torch.allclose(first, second)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_noise_of_a_fantasy_is_independent_of_draws_with_the_same_seed(seed):
    model, X = simple(n=1, d=1, noise=1.0, kernel=LinearKernel()), torch.ones(1, 1)
    variance = model(X).variance
    draws = pw.PathModel(pw.sample_posterior(model, 2000, generator=seeded(seed)))
    values = draws.fantasize(X, sobol(1))(X).flatten(1)
    assert_gaussian(values, values.mean(0), (variance / (1 + variance)).diag())


@pytest.mark.parametrize("name", ["SingleTaskGP", "SingleTaskGP: chained inputs"])
def test_the_knowledge_gradient_of_stratified_draws_is_exact(name):
    model, T = zoo.build(name)
    X = T[torch.randint(5, (2, 6))].add(0.1 * torch.randn(2, 6, 2)).requires_grad_()
    results = []
    for source in (model, from_model(model, 16, num_features=32)):
        values = acq.qKnowledgeGradient(source, 4, sobol(4))(X)
        results.append((values, torch.autograd.grad(values.sum(), X)[0]))
    close(results[1], results[0], 1e-6)


@pytest.mark.filterwarnings("ignore")
def test_the_knowledge_gradient_of_plain_draws_can_be_optimised():
    knowledge = acq.qKnowledgeGradient(pw.PathModel(pw.sample_posterior(single_task(), 8, 32)), 10)
    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]])
    assert torch.autograd.gradcheck(knowledge, torch.rand(1, 11, 2, requires_grad=True), fast_mode=True)
    options = {"maxiter": 3, "num_inner_restarts": 2, "raw_inner_samples": 8}
    assert optimize_acqf(knowledge, bounds, 2, 2, 4, options=options)[0].shape == (2, 2)
    assert knowledge.evaluate(
        torch.rand(2, 1, 2), bounds=bounds, num_restarts=2, raw_samples=8, options=options
    ).shape == (2,)


def test_a_fantasy_does_not_depend_on_its_batch_and_leaves_a_deterministic_member_alone():
    cost = AffineDeterministicModel(torch.ones(2, 1))
    draws = pw.PathModel(pw.sample_posterior(ModelList(single_task(), cost), 6, 32))
    X, T = torch.rand(3, 2, 2), torch.rand(5, 2)
    values = draws.fantasize(X, sobol(4))(T)
    close(values[:, :, 1], draws.fantasize(X[1], sobol(4))(T))
    close(values[..., 1:], cost(T).expand(6, 4, 3, 5, 1))


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("deep", "not those of a Gaussian process"),
        ("LMCVariationalStrategy", "mix several latent GPs"),
        ("EnsembleMapSaasSingleTaskGP", "Look ahead with a single GP"),
        ("VariationalStrategy", "no one noise level"),
        ("SingleTaskGP: fixed noise", "no one noise level"),
        ("RobustRelevancePursuitSingleTaskGP", "no one noise level"),
    ],
)
def test_draws_that_cannot_be_conditioned_are_refused(kind, message):
    paths, T = zoo.paths_of(kind)
    with pytest.raises(pw.UnsupportedError, match=message):
        pw.PathModel(paths).fantasize(T, sobol(2))


def test_bad_observations_and_samplers_are_refused():
    draws = pw.PathModel(pw.sample_posterior(single_task(), 4, 32))
    X, Y = torch.rand(3, 2, 2), torch.rand(3, 2, 1)
    for arguments, message in [
        ((X, Y[:2]), "Y has shape"),
        ((X, Y[..., 0]), "Y has shape"),
        ((X, Y * torch.nan), "Y must be finite"),
        ((X * torch.inf, Y), "X must be finite"),
        ((X, Y, -Y), "cannot be negative"),
        ((X, Y, Y.mT), "noise has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            draws.condition_on_observations(*arguments)
    with pytest.raises(TypeError, match="observation_noise must hold variances"):
        draws.fantasize(X, sobol(2), observation_noise=True)
    with pytest.raises(pw.UnsupportedError, match="Replace the ListSampler"):
        draws.fantasize(X, ListSampler(sobol(2)))
    with pytest.raises(pw.UnsupportedError, match="Replace the ListSampler"):
        acq.qSimpleRegret(draws, ListSampler(sobol(2)))(X)
    with pytest.raises(ValueError, match="holds 4 draws"):
        acq.qSimpleRegret(draws, sobol(8))(X)
    assert not hasattr(draws, "train_inputs")
