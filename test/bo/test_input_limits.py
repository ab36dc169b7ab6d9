"""Nonlinear constraints on the inputs, and points to avoid."""

import math

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from helpers import close, seeded, simple

import gpytorch_pathwise as pw
from gpytorch_pathwise.bo import domain as domain_module
from gpytorch_pathwise.bo.avoided import AvoidedPoints
from gpytorch_pathwise.bo.budget import Budget
from gpytorch_pathwise.bo.candidates import CandidateSet
from gpytorch_pathwise.bo.domain import Domain, DomainOptions
from gpytorch_pathwise.bo.draws import FlatDraws
from gpytorch_pathwise.bo.local import LocalSearch
from gpytorch_pathwise.bo.scores import Scorer
from gpytorch_pathwise.utils.random import Randomness

SQUARE = [[0.0, 0.0], [1.0, 1.0]]
SMALL = {"num_candidates": 128, "num_starts": 6}


def cube(d, upper=1.0):
    return [[0.0] * d, [upper] * d]


def draws(d, count=1):
    return pw.sample_posterior(simple(d=d), count, 16)


def best_of(function, bounds, **options):
    """The maximiser of a known function of the inputs."""
    paths = draws(len(bounds[0]))
    return pw.maximize(paths, bounds, objective=lambda y, X: 0 * y[..., 0] + function(X), **SMALL, **options)[0][0]


def total(x):
    return x.sum(-1)


def rising(d=2, outputs=1):
    """A model whose draws all peak at the upper corner of the unit cube."""
    X = torch.rand(30, d)
    model = SingleTaskGP(X, X.sum(-1, keepdim=True).expand(-1, outputs))
    model.covar_module.lengthscale = 3.0
    return model


def branching(x):
    if x[0] > 2:
        return -x[0]
    return 0.5 - x @ x


def overwriting(x):
    x *= x
    return 0.5 - x.sum()


DISCS = {
    "indexed": lambda x: 0.5 - x[0] ** 2 - x[1] ** 2,
    "summed": lambda x: 0.5 - x.square().sum(),
    "for batches": lambda x: 0.5 - x[..., 0] ** 2 - x[..., 1] ** 2,
    "tiny": lambda x: 1e-9 * (0.5 - x @ x),
    "a vector": lambda x: torch.stack([0.5 - x @ x, x[0]]),
    "branching": branching,
    "overwriting": overwriting,
    "numpy": lambda x: 0.5 - np.sum(x.astype(float) ** 2),
    "half a gradient": lambda x: 0.5 - x[0] ** 2 - x[1].detach() ** 2,
    "nan elsewhere": lambda x: (1.5 - x @ x).log(),
}


@pytest.mark.parametrize("name", DISCS)
def test_an_optimum_on_the_boundary_is_reached_however_the_function_is_written(name):
    x = best_of(lambda x: 3 * x[..., 0] + 4 * x[..., 1], SQUARE, nonlinear_inequality_constraints=[(DISCS[name], True)])
    assert (DISCS[name](x.numpy() if name == "numpy" else x.clone()) >= 0).all()
    close(x, math.sqrt(0.5) * torch.tensor([0.6, 0.8]), 1e-4)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_draws_beat_a_grid_under_all_kinds_of_constraint(dtype):
    paths = pw.sample_posterior(simple(d=4).to(dtype), 3, 64)

    def ring(x):
        return 0.05 - ((x[..., :2] - 0.5).norm(dim=-1) - 0.3 - 0.1 * x[..., 2]).abs()

    X, values = pw.maximize(
        paths,
        cube(4),
        fixed_features={3: 0.25},
        categorical=[2],
        inequality_constraints=[([0, 1], [1.0, -1.0], 0.1)],
        nonlinear_inequality_constraints=[ring],
        constraints=[lambda y: -3 - y[..., 0]],
        num_candidates=512,
    )
    assert (ring(X) >= 0).all() and (X[:, 0] - X[:, 1] >= 0.1 - 1e-6).all() and (X[:, 3] == 0.25).all()
    axis = torch.linspace(0, 1, 101)
    grid = torch.cartesian_prod(axis, axis, torch.arange(2.0), torch.tensor([0.25])).to(dtype)
    grid = grid[(ring(grid) >= 0) & (grid[:, 0] - grid[:, 1] >= 0.1)]
    assert (values >= paths(grid).amax(-1) - 1e-3).all()


def test_a_tiny_ball_in_many_dimensions_and_on_a_plane():
    ball = [lambda x: 1e-4 - (x - 0.3).square().sum()]
    close(best_of(total, cube(9), nonlinear_inequality_constraints=ball), torch.full((9,), 0.3 + 0.01 / 3), 1e-5)
    plane = [([0, 1], [1.0, 1.0], 0.6)]
    x = best_of(total, cube(3), nonlinear_inequality_constraints=ball, equality_constraints=plane)
    close(x, torch.tensor([0.3, 0.3, 0.31]), 1e-4)


def test_a_rare_set_of_bits_and_a_disc_of_many_integers():
    weights = torch.randperm(30).double()
    few = [lambda x: 4 - x.sum() ** 2]
    x = best_of(lambda x: x @ weights, cube(30), categorical=range(30), nonlinear_inequality_constraints=few)
    assert torch.equal(x, (weights >= 28).double())
    disc = [lambda x: 25e6 - x @ x]
    options = {"categorical": [0, 1], "nonlinear_inequality_constraints": disc}
    x = best_of(lambda x: 3 * x[..., 0] + 4 * x[..., 1], cube(2, 1e4), **options)
    assert torch.equal(x, x.round()) and x @ x <= 25e6 and 3 * x[0] + 4 * x[1] >= 25000 - 4  # within one step


@pytest.mark.parametrize("finite", [False, True])
def test_batches_and_fronts_keep_to_the_limit(finite):
    disc = DISCS["for batches"]
    where = {"candidates": torch.rand(50, 2)} if finite else {"bounds": SQUARE, "num_candidates": 64}
    options = {"nonlinear_inequality_constraints": [(disc, True)], "max_iterations": 5, **where}
    model = rising(outputs=2)
    assert (disc(pw.thompson_sample(rising(), q=2, num_features=32, **options)) >= 0).all()
    assert (disc(pw.thompson_sample(model, q=2, num_features=32, ref_point=[0, 0], **options)) >= 0).all()
    assert (disc(pw.pareto_front(pw.sample_posterior(model, 2, 32), num_points=3, **options)[0]) >= 0).all()


@pytest.mark.parametrize(
    "where",
    [{"bounds": SQUARE, **SMALL}, {"bounds": SQUARE, "categorical": [0, 1]}, {"candidates": torch.eye(2)}],
    ids=["box", "grid", "candidates"],
)
@pytest.mark.parametrize("limit", [lambda x: -1 - x @ x, lambda x: (x[0] - 2).log()], ids=["negative", "nan"])
def test_an_empty_set_is_an_error(where, limit):
    with pytest.raises(ValueError, match="nonlinear_inequality_constraints are infeasible"):
        pw.thompson_sample(simple(), nonlinear_inequality_constraints=[limit], infeasible="closest", **where)


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ([(total, False)], "ties the points of a batch"),
        ([lambda x: x.sum() < 1], "return b - a"),
        ([lambda x: x[:, 0]], "must take one point"),
        ((total, True), "list of pairs"),
        (total, "list of pairs"),
        ([{"type": "ineq", "fun": total}], "list of pairs"),
    ],
)
def test_other_forms_are_refused(entries, words):
    with pytest.raises((TypeError, ValueError), match=words):
        pw.thompson_sample(simple(), SQUARE, q=2, nonlinear_inequality_constraints=entries)


def test_a_limit_on_a_batch_of_one_point():
    limit = [(lambda batch: 0.5 - batch[:, 0].sum(), False)]
    x = pw.thompson_sample(rising(), SQUARE, nonlinear_inequality_constraints=limit, **SMALL)
    close(x, torch.tensor([[0.5, 1.0]]), 1e-5)


# Points to avoid


def test_the_sorted_lookup_agrees_with_all_pairs():
    points = torch.randint(4, (60, 4)).double()
    tolerances = torch.tensor([0.0, 0.1, 1.0, 1e-9])
    x = torch.randint(4, (500, 4)) + 0.15 * torch.rand(500, 4) * torch.tensor([0, 1, 1, 0])
    expected = ((x.unsqueeze(1) - points).abs() <= tolerances).all(-1).any(-1)
    assert 0 < expected.sum() < len(x)
    assert torch.equal(AvoidedPoints(points, tolerances).contains(x), expected)


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_corner_that_has_been_tried(outputs):
    model = rising(outputs=outputs)
    options = {"num_candidates": 128, "num_features": 64, "ref_point": [0, 0] if outputs == 2 else None}
    close(pw.thompson_sample(model, SQUARE, **options), torch.ones(1, 2))
    batch = pw.thompson_sample(model, SQUARE, q=2, X_avoid=[1.0, 1.0], **options)
    distances = (1 - batch).amax(-1)
    assert (distances > 1e-3).all() and distances[0] < 0.02


def test_maximize_finds_the_best_point_of_a_grid_that_is_not_avoided():
    paths = draws(2, count=4)
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 5)] * 2)
    levels = dict.fromkeys(range(2), grid[:5, 1])
    is_avoided = torch.isin(torch.arange(25), paths(grid).topk(2).indices)
    _, values = pw.maximize(paths, SQUARE, categorical=levels, X_avoid=grid[is_avoided], **SMALL)
    close(values, paths(grid[~is_avoided]).amax(1))


@pytest.mark.parametrize("listed", [True, False])
def test_each_draw_takes_its_best_untried_point_of_a_grid(listed, monkeypatch):
    if not listed:
        monkeypatch.setattr(domain_module, "_MAX_LISTED_ENTRIES", 0)
    levels = torch.tensor([0.1, 0.4, 0.7, 0.9])
    grid = torch.cartesian_prod(levels, levels, levels)
    model = rising(3)
    is_tried = grid.sum(-1) > 2.2
    options = {"categorical": dict.fromkeys(range(3), levels), "num_features": 64, "num_candidates": 512}
    batch = pw.thompson_sample(model, cube(3), 6, X_avoid=grid[is_tried].float(), generator=seeded(), **options)
    values = pw.sample_posterior(model, 6, 64, generator=seeded())(grid)[..., 0]
    for point, own in zip(batch, values):
        best = own.masked_fill(is_tried, -torch.inf).argmax()
        assert torch.equal(point, grid[best])
        is_tried[best] = True


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("outputs", [1, 2])
def test_the_last_points_of_a_grid_and_one_too_many(listed, outputs, monkeypatch):
    if not listed:
        monkeypatch.setattr(domain_module, "_MAX_LISTED_ENTRIES", 0)
    model = rising(outputs=outputs)
    options = {"categorical": [0, 1], "X_avoid": [[1, 1], [0, 1]], "num_features": 16, "num_candidates": 32}
    options["ref_point"] = [-1, -1] if outputs == 2 else None
    assert sorted(pw.thompson_sample(model, SQUARE, 2, **options).tolist()) == [[0, 0], [1, 0]]
    with pytest.raises(ValueError, match="X_avoid.*Lower q"):
        pw.thompson_sample(model, SQUARE, 3, **options)


@pytest.mark.parametrize("dtype", [torch.float64, torch.uint8, torch.bool])
def test_avoided_and_pending_candidates(dtype):
    rows = torch.cartesian_prod(*[torch.arange(2)] * 3).to(dtype)
    options = {"candidates": rows, "num_features": 16}
    batch = pw.thompson_sample(rising(3), q=3, X_avoid=rows[3:], **options)
    assert sorted(batch.tolist()) == rows[:3].tolist()
    options.update(ref_point=[9, 9], X_avoid=rows[5:], X_pending=rows[2:5])
    assert sorted(pw.thompson_sample(rising(3, 2), q=2, **options).tolist()) == rows[:2].tolist()
    with pytest.raises(ValueError, match="only 2 are left"):
        pw.thompson_sample(rising(3, 2), q=3, **options)


def test_candidates_that_are_close_or_large_stay_apart():
    rows = torch.tensor([[0.0, 1e9], [0.0, 1e9 + 1], [1e-5, 1e9], [1.0, 0.0]])
    allowed = CandidateSet(draws(2), rows)
    assert torch.equal(allowed.avoiding(rows[0]).points, rows[1:]) and len(allowed.points) == 4


def test_a_domain_generates_only_its_own_points_and_leaves_avoided_starts():
    model = simple(X=torch.cat([torch.rand(12, 2), torch.randint(2, (12, 1))], -1))
    paths = pw.sample_posterior(model, 1, 16)
    rng = Randomness(None, paths.like)

    def limit(x):
        return 1.2 - x.square().sum(-1)

    whole = Domain(paths, cube(3), DomainOptions(categorical=[2], nonlinear_inequality_constraints=[limit]), rng)
    tried = whole.starts_at_data
    domain = Domain(paths, cube(3), DomainOptions(None, [2], None, None, [limit], tried), rng)
    assert len(domain.starts_at_data) == len(tried) == 12
    sample = domain.sobol_points(32, rng)
    neighbours = domain.discrete_neighbours(sample, rng).flatten(0, 1)
    for x in (domain.starts_at_data, sample, neighbours, domain.points_near(tried, 32, rng)):
        assert (limit(x) >= 0).all() and torch.cdist(x, tried).min() > 1e-5 and torch.equal(x[:, 2], x[:, 2].round())

    smaller = whole.avoiding(tried)
    assert smaller.is_avoided(tried).all() and not whole.is_avoided(tried).any()
    search = LocalSearch(Scorer(FlatDraws(paths)), smaller, Budget(32, 4, max_iterations=0), sample)
    assert not smaller.is_avoided(search.run(tried.unsqueeze(0), rng).points).any()
