"""Products and draws through a tree, against direct sums."""

import math

import pytest
import torch
from botorch.models import KroneckerMultiTaskGP, SingleTaskGP
from gpytorch import kernels
from helpers import close, seeded, shake, simple
from hypothesis import given
from hypothesis import strategies as st

import gpytorch_pathwise as pw
from gpytorch_pathwise.bases.radial import Radial
from gpytorch_pathwise.ops import RBF, matern
from gpytorch_pathwise.solvers import Cholesky, ConjugateGradients, automatic, conjugate_gradients
from gpytorch_pathwise.tree import tree_sum
from gpytorch_pathwise.tree.stationary_sum import StationarySum
from gpytorch_pathwise.tree.tree_basis import TreeBasis
from gpytorch_pathwise.tree.tree_sum import TreeSum

LAYOUTS = {
    "uniform": lambda n, d: torch.rand(n, d),
    "clustered": lambda n, d: (
        torch.rand(5, d)[torch.arange(n) % 5] + torch.randn(n, d) * 10 ** (-1 - 3 * torch.rand(n, 1))
    ),
    "gridded": lambda n, d: torch.randint(70, (n, d)) / 70.0,
    "on an axis": lambda n, d: torch.rand(n, 1) * torch.eye(d)[0],
    "on a diagonal": lambda n, d: torch.rand(n, 1).repeat(1, d),
    "far from the origin": lambda n, d: 1e6 + torch.rand(n, d),
}


def tree_of(centres, points, rates, profile, allowed):
    kernel = Radial(None, rates.unsqueeze(0), profile)
    stationary = StationarySum(kernel, centres, rates, None)
    return kernel, stationary, TreeSum(stationary, None if points is None else stationary.coordinates(points), allowed)


def rms(values):
    return float(values.square().mean().sqrt())


@pytest.fixture
def small_trees(monkeypatch):
    """Trees are taken at any size, and the test fails unless one has done the work."""
    used, at_nodes = [], TreeSum._sum_at_nodes
    for inputs in (1, 2, 3):
        monkeypatch.setitem(tree_sum.ENTRIES_PER_POINT, inputs, 20)
    monkeypatch.setattr(tree_sum, "MAX_FRACTION_OF_DIRECT", math.inf)
    monkeypatch.setattr(TreeSum, "_sum_at_nodes", lambda tree, *args: used.append(tree) or at_nodes(tree, *args))
    yield used
    assert used


@given(
    st.sampled_from(list(LAYOUTS)),
    st.sampled_from([None, *LAYOUTS]),
    st.sampled_from([(30.0,), (3000.0,), (20.0, 20.0), (300.0, 0.5), (1.0, 1.0), (8.0, 8.0, 8.0)]),
    st.sampled_from([RBF, matern(0.5), matern(1.5), matern(2.5)]),
    st.sampled_from([1e-3, 1e-7]),
    st.sampled_from([1, 2, 17, 700, 3000]),
)
def test_sums_are_as_accurate_as_allowed_on_all_rows(layout, other, rates, profile, allowed, count):
    torch.manual_seed(0)
    centres, rates = LAYOUTS[layout](count, len(rates)), torch.tensor(rates)
    points = None if other is None else LAYOUTS[other](1000, len(rates))
    kernel, stationary, tree = tree_of(centres, points, rates, profile, allowed)
    weights = torch.randn(len(stationary.sources), 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tree_sum, "MAX_FRACTION_OF_DIRECT", math.inf)
        values = tree.sum_within_tolerance(weights)
    # The check sees a sample of the rows. A solve leaves ten times the allowed error to spare.
    assert tree.interactions and rms(values - kernel(tree.targets, stationary.sources) @ weights) < 3 * allowed


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("d", [1, 2])
def test_the_work_grows_linearly(layout, d):
    entries = []
    for n in (10_000, 40_000):
        _, stationary, tree = tree_of(LAYOUTS[layout](n, d), None, torch.full((d,), 100.0), matern(1.5), 1e-4)
        tree.prepare(torch.ones(len(stationary.sources), 1))
        num_pairs = sum(block.source_boxes.numel() for blocks in tree.interactions for block in blocks)
        entries.append(num_pairs * tree.source_tree.nodes_per_box**2 / n)
    assert entries[1] < 1.6 * entries[0] and entries[1] < 3000


def test_a_miss_refines_the_tree_or_raises(small_trees, monkeypatch):
    _, _, tree = tree_of(torch.rand(2000, 2), None, torch.full((2,), 20.0), matern(0.5), 1e-6)
    tree._plan(1e-2, batch_dims=0)
    monkeypatch.setattr(tree, "prepare", lambda weights: None)
    tree.sum_within_tolerance(weights := torch.randn(2000, 1))
    assert len(small_trees) > 1 and tree.error < 1e-6
    tree._plan(1e-2, batch_dims=0)
    monkeypatch.setattr(tree, "_plan", lambda threshold, batch_dims: None)
    with pytest.raises(pw.ConvergenceError, match="off by.*tree=False"):
        tree.sum_within_tolerance(weights)


def with_kernel(kernel, d=2, **options):
    return lambda: simple(700, d, kernel=kernel(), **{"lengthscale": 0.1, **options})


def outputs(model_class):
    X = torch.rand(300, 2)
    return shake(model_class(X, torch.stack([X.sum(-1), X.prod(-1)], -1)))


MODELS = {
    "rough, with almost no noise": with_kernel(lambda: kernels.MaternKernel(0.5), noise=1e-6),
    "three inputs": with_kernel(kernels.MaternKernel, 3, lengthscale=0.3),
    "two of five inputs": with_kernel(lambda: kernels.RBFKernel(active_dims=(3, 1)), 5),
    "additive, with a trend": with_kernel(
        lambda: kernels.MaternKernel(active_dims=(0,)) + kernels.RQKernel(active_dims=(1,)) + kernels.LinearKernel()
    ),
    "quasi-periodic": with_kernel(
        lambda: kernels.PeriodicKernel().initialize(period_length=0.07) * kernels.RBFKernel(), 1, lengthscale=0.5
    ),
    "spectral mixture": with_kernel(lambda: kernels.SpectralMixtureKernel(2), 1),
    "repeats": lambda: simple(X=torch.rand(350, 2).repeat(2, 1), lengthscale=0.1),
    "float32": lambda: simple(700, lengthscale=0.1).float(),
    "a batch of outputs": lambda: outputs(SingleTaskGP),
    "correlated outputs": lambda: outputs(KroneckerMultiTaskGP),
}


def draw(model, solver, draws=8):
    return pw.sample_posterior(model, draws, 64, solver, seeded())


@pytest.mark.parametrize("name", MODELS)
def test_one_seed_gives_the_draws_of_cholesky(name, small_trees, device):
    model, solver = MODELS[name]().to(device), ConjugateGradients()
    X = torch.rand(300, model.train_inputs[0].shape[-1], device=device)
    with torch.device("meta"):
        values = draw(model, solver)(X)
    exact = draw(model, Cholesky())(X)
    assert solver.residual <= 0.02 and rms((values - exact) / exact.std(0)) < 0.05
    assert {tree.is_symmetric for tree in small_trees} == {True, False}


def test_the_tolerance_keeps_its_meaning_in_groups_of_columns(small_trees, monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "_MOST_BYTES", 20_000)
    data = (
        pw.updates.GaussianUpdate(simple(900, lengthscale=0.05), solver := ConjugateGradients(1e-5))
        .reader.read()
        .gps[0]
        .data
    )
    solution = data.system.solve(rhs := torch.randn(900, 7))
    residual = rhs - data.kernel(data.train_inputs, data.train_inputs) @ solution - 0.01 * solution
    assert (residual / 0.1).square().mean(0).sqrt().max() <= solver.residual <= 1e-5


@pytest.mark.parametrize("layout", ["uniform", "on an axis", "gridded"])
def test_values_and_gradients_hardly_depend_on_the_batch(layout, small_trees):
    paths = draw(simple(1500, lengthscale=0.1), ConjugateGradients(), 3)
    X, grad = LAYOUTS[layout](1000, 2).requires_grad_(), torch.randn(3, 1000)
    together, apart = paths(X), torch.cat([paths(part) for part in X.split(20)], -1)
    assert 0 < rms((together - apart).detach()) < 0.1 * 0.02 * 0.1 * 3
    ours, theirs = (torch.autograd.grad(values, X, grad)[0] for values in (together, apart))
    assert 0 < rms(ours - theirs) < 0.01 * rms(theirs)


def test_such_draws_do_all_that_others_do(small_trees):
    model, X = simple(600, lengthscale=0.2), torch.rand(200, 2)
    paths, exact = draw(model, ConjugateGradients(1e-6), 2), draw(model, Cholesky(), 2)
    odd = torch.cat([X, torch.tensor([[math.nan, 0.5], [math.inf, 0.5]])])
    assert paths(odd)[:, -2:].isnan().all() and paths(odd)[:, :-2].isfinite().all()

    def curvature(paths):
        slopes = torch.autograd.grad(paths(x := X.clone().requires_grad_()).sum(), x, create_graph=True)[0]
        return torch.autograd.grad(slopes.sum(), x)[0] / 1e3

    for use in (
        lambda paths: paths(torch.stack([X, X.flip(1)]), paired=True),
        lambda paths: paths[1](X.view(4, 50, 2)),
        lambda paths: pw.Paths.from_state_dict(paths.state_dict())(X),
        lambda paths: torch.func.vmap(paths)(X.view(2, 100, 2)),
        curvature,
    ):
        close(use(paths), use(exact), 1e-4)
    moved = paths.condition(X[:2], [3.0, 4.0], noise=1e-6)
    assert isinstance(moved.update_terms[0].basis, TreeBasis) and (moved(X)[:, 0] - 3).abs().max() < 0.02
    solvers, parameters = (ConjugateGradients(1e-6), Cholesky()), list(model.parameters())
    totals = [pw.PathSampler(model, 16, solver, seeded()).rsample(2)(X).sum() for solver in solvers]
    close(*(torch.autograd.grad(total, parameters) for total in totals), 1e-3)


def test_the_default_takes_a_tree_where_it_can(small_trees, monkeypatch):
    monkeypatch.setattr(automatic, "CPU_CROSSOVER", 500)
    assert isinstance(draw(simple(3000, 1), None, 999).update_terms[0].basis, TreeBasis)
    assert not isinstance(draw(simple(600), ConjugateGradients(tree=False)).update_terms[0].basis, TreeBasis)
    for model in (simple(30, 4), simple(30, kernel=kernels.PiecewisePolynomialKernel())):
        with pytest.raises(pw.UnsupportedError, match="at most three inputs"):
            draw(model, ConjugateGradients(tree=True))


def test_a_bar_covers_the_set_up_the_solve_and_evaluation(small_trees, capsys):
    paths = draw(simple(600, lengthscale=0.05), ConjugateGradients(progress=True))
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("Building a tree", "neighbours", "Preconditioning", "Conjugate gradients"))
    paths(torch.rand(300, 2))
    assert "Summing through a tree" in capsys.readouterr().err


def test_the_default_number_of_features_grows_with_the_data():
    for n, count in ((100, 1024), (20_000, 2048)):
        assert pw.sample_posterior(simple(n, 1, lengthscale=0.001), 1).prior_terms[0].basis.size == count
