"""Several objectives, discrete and robust searches, and starts without a feasible point."""

import warnings

import pytest
import torch
import zoo
from botorch.acquisition.multi_objective import logei
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.risk_measures import CVaR
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from botorch.models.transforms.input import AppendFeatures, InputPerturbation
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from botorch.utils.multi_objective.pareto import is_non_dominated
from helpers import close, data, seeded, simple

import gpytorch_pathwise as pw
from gpytorch_pathwise.bo.draws import FlatDraws
from gpytorch_pathwise.ops import cpu

BOX = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
GRID = torch.cartesian_prod(*[torch.linspace(0, 1, 101, dtype=torch.float64)] * 2)


def conflicting(n=12, objectives=2):
    X = torch.rand(n, 2)
    centres = torch.tensor([[0.1, 0.2], [0.9, 0.7], [0.2, 0.9]])[:objectives]
    return SingleTaskGP(X, -(X.unsqueeze(1) - centres).square().sum(-1)), X


def volume(values, reference):
    return float(DominatedPartitioning(torch.as_tensor(reference), values).compute_hypervolume())


@pytest.mark.parametrize("objectives", [2, 3])
@pytest.mark.parametrize("constrained", [False, True])
def test_fronts_are_as_good_as_a_fine_grids(objectives, constrained):
    paths = pw.sample_posterior(conflicting(objectives=objectives)[0], 2)
    limits = [lambda y: -0.4 - y[..., 0]] * constrained
    X, fronts = pw.pareto_front(paths, BOX, 64, constraints=limits)
    close(fronts, paths(X, paired=True))
    for front, every in zip(fronts, paths(GRID)):
        assert all((limit(front) <= 0).all() for limit in limits)
        every, reference = every[limits[0](every) <= 0] if limits else every, front.amin(0) - 0.1
        assert not (every.unsqueeze(1) > front + 1e-3).all(-1).any()
        optimal = every[is_non_dominated(every)]  # as many of the grid's own optima, at random, must cover less
        assert volume(front, reference) > volume(optimal[torch.randperm(len(optimal))[:64]], reference)


@pytest.mark.parametrize("finite", [False, True])
@pytest.mark.parametrize("constrained", [False, True])
def test_each_point_adds_most_hypervolume_under_its_draw(finite, constrained):
    (model, X), reference, pending, rows = conflicting(), [-0.9, -0.9], torch.tensor([[0.5, 0.45]]), GRID[::37]
    limits = [lambda y: -0.4 - y[..., 0]] * constrained
    where = {"candidates": rows} if finite else {"bounds": BOX}
    batch = pw.thompson_sample(
        model, q=3, ref_point=reference, X_pending=pending, constraints=limits, generator=seeded(), **where
    )
    for i, path in enumerate(pw.sample_posterior(model, 3, generator=seeded())):

        def gained(x, known=torch.cat([X, pending, batch[:i]]), path=path):  # noqa: B008
            values = path(torch.cat([known, x.view(1, 2)]))
            return volume(values[limits[0](values) <= 0] if limits else values, reference)

        assert gained(batch[i]) >= max(map(gained, rows)) - 1e-6


def test_several_objectives_may_be_minimised_mapped_and_out_of_reach():
    model, _ = conflicting()
    flipped = pw.thompson_sample(
        model, BOX, 2, ref_point=[1, 1], objective=torch.neg, minimize=True, generator=seeded()
    )
    close(flipped, pw.thompson_sample(model, BOX, 2, ref_point=[-1, -1], generator=seeded()))
    draw = pw.sample_posterior(model, 1, generator=seeded())
    nearest = pw.thompson_sample(model, BOX, ref_point=[9, 9], generator=seeded())
    assert draw(nearest).amin() >= draw(GRID).amin(-1).max() - 1e-3  # the worse objective comes as near as it can
    with pytest.raises(ValueError, match="ref_point must hold"):
        pw.thompson_sample(model, BOX, ref_point=[0.0])
    with pytest.raises(pw.UnsupportedError, match="ref_point"):
        pw.ThompsonSampling(model, IdentityMCMultiOutputObjective())


def test_no_single_change_of_category_improves_a_maximum():
    X = torch.randint(6, (80, 15)).double()
    model = MixedSingleTaskGP(X, torch.randn(15, 6)[torch.arange(15), X.long()].sum(-1, keepdim=True), list(range(15)))
    paths = pw.sample_posterior(model, 4, 256)
    best, values = pw.maximize(paths, [[0] * 15, [5] * 15], num_candidates=512)
    changed = torch.where(torch.eye(15).bool().unsqueeze(1), torch.arange(6.0).view(6, 1), best.view(4, 1, 1, 15))
    assert (paths(changed.flatten(1, 2), paired=True)[..., 0].amax(1) <= values + 1e-6).all()


@pytest.mark.parametrize("appended", [False, True])
def test_robust_maxima_under_a_one_to_many_transform(appended):
    transform = AppendFeatures(torch.rand(5, 1)) if appended else InputPerturbation(0.05 * torch.randn(5, 2))
    model, risk = SingleTaskGP(*data(15, 2 + appended, outputs=1), input_transform=transform), CVaR(0.5, n_w=5)
    paths, limit = pw.sample_posterior(model, 3), lambda y: y[..., 0] - 0.8
    X, values = pw.maximize(paths, BOX, objective=risk)
    assert (values >= risk(paths(GRID)).amax(1) - 1e-3).all()  # the kinks of a quantile slow the last digits
    X = pw.maximize(paths, BOX, objective=risk, constraints=[limit])[0]
    assert (limit(paths(X.unsqueeze(1), paired=True)) <= 0).all()
    assert pw.thompson_sample(model, BOX, 2, objective=risk).shape == (2, 2)
    with pytest.raises(ValueError, match="risk measure"):
        pw.maximize(paths, BOX)


def test_one_hot_columns():
    X = torch.cat([torch.rand(30, 2), torch.eye(4)[torch.randint(4, (30,))]], -1)
    paths = pw.sample_posterior(simple(X=X, lengthscale=0.7), 5)
    options = {"categorical": [2, 3, 4, 5], "equality_constraints": [([2, 3, 4, 5], [1.0] * 4, 1.0)]}
    best, values = pw.maximize(paths, [[0] * 6, [1] * 6], **options)
    every = torch.cat([GRID.repeat(4, 1), torch.eye(4).repeat_interleave(len(GRID), 0)], -1)
    assert (best[:, 2:].sort().values == torch.tensor([0, 0, 0, 1])).all() and (
        values >= paths(every).amax(1) - 1e-6
    ).all()


@pytest.mark.parametrize("equal", [False, True])
def test_constraints_that_join_discrete_and_continuous_columns(equal):
    paths = pw.sample_posterior(simple(30, 4, lengthscale=0.8), 4)
    row, levels = ([0, 1, 2, 3], [-1.0, -1.0, -2.0, -1.0], -1.5), torch.tensor([0.0, 0.25, 0.5, 1.0])
    name = "equality_constraints" if equal else "inequality_constraints"
    best, values = pw.maximize(paths, [[0] * 4, [1] * 4], categorical={2: levels, 3: levels}, **{name: [row]})
    every = torch.cartesian_prod(*[torch.linspace(0, 1, 41)] * 2, levels, levels)
    slack, own = (x @ torch.tensor(row[1]) - row[2] for x in (every, best))
    assert (own.abs() if equal else -own).max() < 1e-9 and torch.isin(best[:, 2:], levels).all()
    assert (values >= paths(every[slack.abs() < 1e-9 if equal else slack >= 0]).amax(1) - 1e-4).all()
    with pytest.raises(ValueError, match="infeasible"):
        pw.maximize(paths, [[0] * 4, [1] * 4], categorical=[2, 3], equality_constraints=[([2, 3], [1.0, 1.0], 0.5)])


def test_the_least_violating_points_on_request():
    X = torch.rand(25, 2)
    model, limits = SingleTaskGP(X, X[:, :1]), [SingleTaskGP(X, 3 + (X - 0.3).square().sum(-1, keepdim=True))] * 3
    with pytest.raises(ValueError, match='infeasible="closest"'):
        pw.thompson_sample(model, BOX, 2, constraints=limits)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        for where in ({"bounds": BOX}, {"candidates": GRID}):
            assert (
                pw.thompson_sample(model, q=2, constraints=limits, infeasible="closest", **where) - 0.3
            ).abs().max() < 0.2


def test_the_acquisition_function_keeps_to_outcome_constraints():
    model, limit = conflicting(40)[0], lambda y: -0.2 - y[..., 1]
    first = ScalarizedPosteriorTransform(torch.tensor([1.0, 0.0]))
    acquisition = pw.ThompsonSampling(model, None, first, constraints=[limit], generator=seeded())
    path, X = pw.sample_posterior(model, generator=seeded()), optimize_acqf(acquisition, BOX, 1, 8, 512)[0]
    every = path(GRID)
    assert limit(path(X)) <= 0 and path(X)[0, 0] > every[limit(every) <= 0, 0].max() - 0.02


@pytest.mark.parametrize("name", [name for name in zoo.MODELS if "Bayesian" in name or "Ensemble" in name])
def test_only_the_kept_member_is_evaluated(name, monkeypatch):
    (model, T), members, rows, task = zoo.build(name), torch.tensor([2, 0, 2, 1, 1]), [], cpu.Task.__init__
    paths = pw.sample_posterior(model, 5)
    own = T * torch.rand(5, 1, 1)
    expected = [values[torch.arange(5), members] for values in (paths(T), paths(own, paired=True))]
    functions = FlatDraws(paths, members)
    close(functions(T), expected[0])
    monkeypatch.setattr(cpu.Task, "__init__", lambda self, *args: (task(self, *args), rows.append(self.num_rows))[0])
    close(functions(own), expected[1])
    assert "MultiTask" in name or max(rows, default=0) <= own[..., 0].numel()


def test_a_path_model_serves_noisy_hypervolume_improvement_and_can_be_called(monkeypatch):
    monkeypatch.setattr(logei, "_load_attempted", True, raising=False)  # or BoTorch spends minutes on an extension
    (model, X), T = conflicting(6), torch.rand(3, 2, 2)
    paths = pw.sample_posterior(model, 8)
    close(pw.PathModel(paths)(T), paths(T))
    sampler = SobolQMCNormalSampler(torch.Size([8]))
    acquisition = logei.qLogNoisyExpectedHypervolumeImprovement(pw.PathModel(paths), [-2.0, -2.0], X, sampler=sampler)
    gains = [[volume(p(torch.cat([X, t])), [-2.0, -2.0]) - volume(p(X), [-2.0, -2.0]) for p in paths] for t in T]
    close(acquisition(T).exp(), torch.tensor(gains).mean(1), 2e-2)
    assert optimize_acqf(acquisition, BOX, 2, 2, 8, sequential=True, options={"maxiter": 3})[0].shape == (2, 2)
