import pytest
import scipy.optimize
import torch
import zoo
from botorch import acquisition as acq
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.multi_objective import logei
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from helpers import close, data, seeded, simple

import gpytorch_pathwise as pw
from gpytorch_pathwise.bo.draws import FlatDraws
from gpytorch_pathwise.bo.quasi_newton import ascend
from gpytorch_pathwise.bo.scores import Scorer
from gpytorch_pathwise.utils import memory

BOX = [[0.0, 0.0], [1.0, 1.0]]
SMALL = {"num_candidates": 64, "num_starts": 4, "max_iterations": 8}


def grid(count=201):
    return torch.cartesian_prod(*[torch.linspace(0, 1, count)] * 2)


def at(paths, X):
    return paths(X.unsqueeze(-2), paired=True).view(*X.shape[:-1], -1).squeeze(-1)


def test_each_start_climbs_rosenbrocks_valley_by_itself():
    def function(unit, start_indices):
        x = 4 * unit - 2
        return -(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)

    starts, metric = torch.rand(2, 5, 3), torch.full((2, 1, 3), 1e-3)
    options = {"max_iterations": 500, "tolerance": 1e-16, "num_finalists": 5}
    together = ascend(function, starts, metric, **options).x
    close(together, torch.full_like(starts, 0.75), 1e-5)
    close(ascend(function, starts[1:, 2:3], metric[1:], **options).x, together[1:, 2:3])


@pytest.mark.parametrize("minimize", [False, True])
def test_maxima_beat_a_fine_grid(minimize, device):
    paths, sign = pw.sample_posterior(simple(lengthscale=0.1).to(device), (2, 5)), -1 if minimize else 1
    X, values = pw.maximize(paths, BOX, minimize=minimize)
    assert X.shape == (2, 5, 2) and ((X >= 0) & (X <= 1)).all()
    close(values, at(paths, X))
    assert (sign * values >= (sign * paths(grid().to(device))).amax(-1) - 1e-6).all()


def test_a_single_draw_a_batch_and_float32():
    X, value = pw.maximize(pw.sample_posterior(simple().float()), BOX)
    assert (X.shape, value.shape, X.dtype) == ((2,), (), torch.float32)
    paths = pw.sample_posterior(zoo.build("ExactGP: batch of data")[0], 2)
    X, values = pw.maximize(paths, BOX)
    close(values, at(paths, X))
    assert values.shape == (2, 3) and (values >= paths(grid(51)).amax(-1) - 1e-6).all()


def test_objective_and_fixed_features():
    paths, objective = (
        pw.sample_posterior(SingleTaskGP(*data(outputs=2)), 3),
        LinearMCObjective(torch.tensor([1.0, -2.0])),
    )
    X, values = pw.maximize(paths, BOX, objective=objective, fixed_features={-1: 0.3})
    line = torch.stack([torch.linspace(0, 1, 2001), torch.full((2001,), 0.3)], -1)
    assert (X[:, 1] == 0.3).all()
    close(values, objective(paths(line)).amax(-1), 1e-5)


@pytest.mark.parametrize("other_model", [False, True])
def test_outcome_constraints(other_model):
    paths, G = pw.sample_posterior(SingleTaskGP(*data(40, outputs=2)), 4), grid()
    other = pw.sample_posterior(simple(40), 4)
    limit = (
        (lambda X: other(X, paired=X.dim() == 3))
        if other_model
        else lambda X: 1.5 - paths(X, paired=X.dim() == 3)[..., 1]
    )
    X, values = pw.maximize(
        paths, BOX, objective=lambda y: y[..., 0], constraints=[other if other_model else lambda y: 1.5 - y[..., 1]]
    )
    assert (limit(X.unsqueeze(1)) <= 0).all()
    assert (values >= paths(G)[..., 0].masked_fill(limit(G) > 0, -torch.inf).amax(-1) - 1e-5).all()


def test_linear_constraints_against_scipy():
    paths = pw.sample_posterior(simple(d=3, lengthscale=1.0), 3)
    options = {
        "inequality_constraints": [([0, 1], [-1.0, 2.0], 0.4)],
        "equality_constraints": [(torch.arange(3), torch.ones(3), 1.0)],
    }
    X, values = pw.maximize(paths, [[0] * 3, [1] * 3], **options)
    close(X.sum(-1), torch.ones(3))
    assert (2 * X[:, 1] - X[:, 0] >= 0.4 - 1e-12).all() and (X >= 0).all()
    rules = scipy.optimize.LinearConstraint([[-1, 2, 0], [1, 1, 1]], [0.4, 1], [9, 1])
    for path, value in zip(paths, values):
        result = scipy.optimize.minimize(
            lambda x, path=path: -float(path(x[None])), [0.2, 0.5, 0.3], bounds=[(0, 1)] * 3, constraints=rules
        )
        assert value >= -result.fun - 1e-5


def test_categories_are_found_and_searched():
    paths = pw.sample_posterior(zoo.build("MixedSingleTaskGP: labels")[0], 4)
    X, values = pw.maximize(paths, [[0, 0, 0], [1, 1, 2]])
    every = torch.cartesian_prod(*[torch.linspace(0, 1, 41)] * 2, torch.arange(3.0))
    assert torch.isin(X[:, 2], torch.arange(3.0)).all() and (values >= paths(every)[..., 0].amax(-1) - 1e-6).all()
    X = pw.thompson_sample(simple(), BOX, 3, categorical={0: [0.25, 0.75]})
    assert torch.isin(X[:, 0], torch.tensor([0.25, 0.75])).all()


@pytest.mark.parametrize("name", [name for name in zoo.MODELS if name not in zoo.KERNELS])
def test_every_model_can_be_optimised(name):
    model, T = zoo.build(name)
    paths, bounds = pw.sample_posterior(model, 2, 16), torch.stack([T.amin(0), T.amax(0)])
    options = {"objective": lambda y: y.sum(-1), **SMALL}
    with torch.device("meta"):
        X = pw.maximize(paths, bounds, generator=seeded(), **options)[0]
    assert X.shape == (2, *paths.batch_shape, T.shape[1]) and ((bounds[0] <= X) & (bounds[1] >= X)).all()
    if paths.ensemble or not paths.batch_shape:
        assert pw.thompson_sample(model, bounds, 3, num_features=16, **options).shape == (3, T.shape[1])
        assert pw.ThompsonSampling(model, lambda y: y.sum(-1), num_features=16)(T[:4].view(2, 2, -1)).shape == (2,)


def test_candidates(monkeypatch):
    monkeypatch.setitem(memory.TILE_ENTRIES, "cpu", 64)
    model, X = simple(60), torch.rand(200, 2)
    values = pw.sample_posterior(model, 8, 16, generator=seeded())(X)
    options = {"candidates": X, "num_features": 16}
    close(pw.thompson_sample(model, q=8, replacement=True, generator=seeded(), **options), X[values.argmax(-1)])
    chosen = pw.thompson_sample(model, q=8, generator=seeded(), **options)
    for i, row in enumerate(chosen):
        close(row, X[best := values[i].argmax()])
        values[:, best] = -torch.inf
    limited = pw.thompson_sample(model, q=8, constraints=[model], **options)
    assert (model(limited).mean < 0.5).all() and (model(chosen).mean > 0.8).all()


def test_each_draw_keeps_one_member_of_an_ensemble():
    model, T = zoo.build("SaasFullyBayesianSingleTaskGP")
    model.mean_module.constant = torch.tensor([-3e3, -1e3, 1e3, 3e3])
    far = torch.full((2, 1, 2), 1e3) * torch.tensor([1.0, -1.0]).view(2, 1, 1)
    acquisition, members = pw.ThompsonSampling(model, num_features=8), set()
    for _ in range(40):
        acquisition.redraw()
        found = (acquisition(far) / model.outcome_transform.stdvs.item() / 1e3).round().tolist()
        assert found[0] == found[1]
        members.add(found[0])
    assert members == {-3, -1, 1, 3}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": [[0, 1], [1, 0]]}, "reversed in column 1"),
        ({"bounds": [[0, 0], [1, torch.inf]]}, "bounds must be finite"),
        ({"bounds": [[0, 0, 0], [1, 1, 1]]}, r"shape \(2, 2\)"),
        ({"bounds": BOX, "inequality_constraints": [([0, 1], [1.0, 1.0], 3.0)]}, "infeasible"),
        ({"bounds": BOX, "constraints": [lambda y: y[..., 0] + 99], **SMALL}, "infeasible"),
        ({"bounds": BOX, "fixed_features": {2: 0.0}}, "column 2"),
        ({"bounds": BOX, "objective": lambda y: y}, "objective must map"),
        ({"candidates": torch.zeros(2, 2)}, "only 2 candidates"),
        ({"candidates": torch.zeros(4, 3)}, "candidates must have shape"),
        ({}, "either bounds"),
    ],
)
def test_bad_requests_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        pw.thompson_sample(simple(), q=3, **options)


def test_acquisition_under_botorchs_optimisers():
    model, bounds = SingleTaskGP(*data(6, outputs=2)), torch.tensor(BOX)
    arguments = get_acqf_input_constructor(pw.ThompsonSampling)(
        model=model, bounds=bounds, posterior_transform=ScalarizedPosteriorTransform(torch.ones(2))
    )
    acquisition, search = pw.ThompsonSampling(**arguments), {"num_restarts": 3, "raw_samples": 64}
    X, value = optimize_acqf(acquisition, bounds, 3, **search)
    close(acquisition(X)[0], value)
    assert value > acquisition(torch.rand(100, 3, 2)).max()
    X, values = optimize_acqf(acquisition, bounds, 3, sequential=True, **search)
    assert len(values.round(decimals=4).unique()) == 3 and acquisition.X_pending is None
    assert optimize_acqf_discrete(acquisition, 3, torch.rand(50, 2))[0].shape == (3, 2)
    assert optimize_acqf_mixed(acquisition, bounds, 2, fixed_features_list=[{0: 0.0}, {0: 1.0}], **search)[0].shape == (
        2,
        2,
    )
    before = acquisition(X[:1])
    acquisition.set_X_pending(X[1:])
    assert acquisition(X[:1]) != before
    with pytest.raises(ValueError, match="2 outputs"):
        pw.ThompsonSampling(model)


@pytest.mark.parametrize("name", ["SingleTaskGP", "SaasFullyBayesianSingleTaskGP"])
def test_the_acquisitions_draws_follow_a_conversion_and_stay_out_of_its_state(name):
    model = SingleTaskGP(*data(outputs=1)) if name == "SingleTaskGP" else zoo.build(name)[0]
    acquisition = pw.ThompsonSampling(model, num_features=16)
    state = acquisition.state_dict()
    X = torch.rand(4, 3, 2)
    before = acquisition(X)
    assert acquisition.state_dict().keys() == state.keys()
    assert all(key.startswith(("model.", "_sampler.")) for key in state)

    acquisition.float()
    draws = [child for child in acquisition.children() if isinstance(child, pw.Paths)]
    assert len(draws) == 2
    assert all(paths(X[0].float()).dtype == torch.float32 for paths in draws)
    close(acquisition(X.float()).double(), before, 1e-3)


@pytest.mark.parametrize("name", ["ei", "nei", "ucb", "regret", "ehvi"])
def test_path_model_converges_to_the_exact_acquisition(name, monkeypatch):
    """The spread of 16 independent estimates gives the standard error of their mean."""
    monkeypatch.setattr(logei, "_load_attempted", True, raising=False)  # or BoTorch spends minutes on an extension
    X, Y = data(6, outputs=2 if name == "ehvi" else 1)
    model, T = SingleTaskGP(X, Y), torch.rand(3, 2, 2)

    def value(model, **options):
        if name == "ehvi":
            cells = FastNondominatedPartitioning(Y.amin(0) - 2, Y - 1)
            return logei.qLogExpectedHypervolumeImprovement(model, Y.amin(0) - 2, cells, **options)(T).exp()
        if name == "nei":
            return acq.qLogNoisyExpectedImprovement(model, X[Y[:, 0].argsort()[:2]], **options)(T).exp()
        if name == "ei":
            return acq.qLogExpectedImprovement(model, Y.mean(), **options)(T).exp()
        return (
            acq.qUpperConfidenceBound(model, 2.0, **options) if name == "ucb" else acq.qSimpleRegret(model, **options)
        )(T)

    estimates = torch.stack([value(pw.PathModel(pw.sample_posterior(model, 500))) for _ in range(16)])
    exact = value(model, sampler=SobolQMCNormalSampler(torch.Size([2**14])))
    assert ((estimates.mean(0) - exact).abs() < 5 * estimates.std(0) / 4).all()


def test_path_model_uses_each_draw_once():
    paths, X = pw.sample_posterior(simple(), 6), torch.rand(30, 2)
    model = pw.PathModel(paths)
    close(acq.qSimpleRegret(model)(X[None, :2])[0], paths(X[:2]).amax(-1).mean())
    close(
        acq.qSimpleRegret(model, SobolQMCNormalSampler(torch.Size([4])))(X[None, :2])[0],
        paths(X[:2])[:4].amax(-1).mean(),
    )
    close(MaxPosteriorSampling(model)(X, 6), X[paths(X).argmax(-1)])
    assert optimize_acqf(acq.qLogExpectedImprovement(model, 0.5), torch.tensor(BOX), 2, 2, 16)[0].shape == (2, 2)
    with pytest.raises(ValueError, match="holds 6 draws"):
        model.posterior(X).rsample(torch.Size([7]))


def test_maxima_feed_entropy_search():
    model, T = SingleTaskGP(*data(outputs=1)), torch.rand(5, 1, 2)
    X, values = pw.maximize(pw.sample_posterior(model, 4), BOX)
    for acquisition in (qJointEntropySearch(model, X, values.unsqueeze(-1)), qPredictiveEntropySearch(model, X)):
        assert acquisition(T).shape == (5,) and acquisition(T).isfinite().all()


@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_float32_speeds_the_search_up_only_where_it_is_accurate(offset):
    paths = pw.sample_posterior(simple(X=offset + torch.rand(11, 2)), 3)
    scorer, grid = Scorer(FlatDraws(paths)), offset + torch.rand(4000, 2)
    assert (scorer.in_float32_if_accurate(grid[:32]) is scorer) == bool(offset)
    x, values = pw.maximize(paths, offset + torch.tensor(BOX))
    close(values, paths(x.unsqueeze(1), paired=True)[:, 0])
    assert paths.like.dtype == torch.float64 and (values >= paths(grid).amax(1)).all()
