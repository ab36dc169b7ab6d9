"""Discrete columns, bounds, directions and outcome constraints, in the forms in which people write them."""

import warnings

import gpytorch
import numpy as np
import pytest
import scipy.optimize
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import MixedSingleTaskGP, MultiTaskGP, SingleTaskGP
from botorch.models.transforms import ChainedInputTransform, Normalize, Round, Warp
from botorch.models.transforms import input as input_transforms
from helpers import close, data, seeded, simple

import gpytorch_pathwise as pw
from gpytorch_pathwise.bo.bounds import as_bounds
from gpytorch_pathwise.bo.domain import Domain, DomainOptions
from gpytorch_pathwise.utils.random import Randomness

SQUARE = [[0.0, 0.0], [1.0, 1.0]]
SMALL = {"num_candidates": 128, "num_starts": 6}


def levels_of(model, bounds, draw=pw.sample_posterior, **options):
    paths = draw(model, 1, 16)
    domain = Domain(paths, bounds, DomainOptions(**options), Randomness(None, paths.like))
    return {column: levels.every_value("cpu").tolist() for column, levels in domain.levels.items()}


def with_labels(labels):
    X = torch.stack([torch.rand(len(labels)), torch.tensor(labels).double()], -1)
    return X, torch.randn(len(X), 1)


def first(y):
    return y[..., 0]


@pytest.mark.parametrize("columns", [[0], range(1), torch.tensor([0]), np.array([0]), {0}, 0, (-2,)], ids=repr)
def test_listed_columns_are_whole_numbers_after_a_continuous_design(columns):
    assert levels_of(simple(), [[-0.5, 0], [3.5, 1]], categorical=columns) == {0: [0, 1, 2, 3]}


@pytest.mark.parametrize("columns", [[True, False], torch.tensor([False, True]), [0.5], ["x"]], ids=repr)
def test_a_mask_is_not_taken_for_indices(columns):
    with pytest.raises(TypeError, match="by their indices"):
        levels_of(simple(), SQUARE, categorical=columns)


@pytest.mark.parametrize("values", [range(-4, 99, 3), range(8, 0, -3), {8, 2, 5}, np.array([2, 5, 5, 8, 11])], ids=repr)
def test_given_values_are_cut_to_the_bounds(values):
    assert levels_of(simple(), [[0, 0], [9, 1]], categorical={0: values}) == {0: [2, 5, 8]}


def test_a_listed_column_whose_data_repeat_fractions():
    X, Y = with_labels([0.25, 0.5] * 3)
    assert levels_of(MixedSingleTaskGP(X, Y, [1]), SQUARE, categorical=[1]) == {1: [0.25, 0.5]}
    with pytest.warns(UserWarning, match="takes whole numbers"):
        assert levels_of(SingleTaskGP(X, Y), SQUARE, categorical=[1]) == {1: [0, 1]}


@pytest.mark.parametrize(
    ("labels", "lower", "upper", "expected"),
    [
        ([16, 32, 64], 16, 64, [16, 32, 64]),
        ([0, 10, 20], 0, 20, [0, 10, 20]),
        ([1, 2, 4, 8] * 2, 1, 8, [1, 2, 4, 8]),
        ([0.1, 0.5] * 2, 0, 1, [0.1, 0.5]),
        ([0, 2] * 5, 0, 2, [0, 1, 2]),
        ([0, 1] * 5, 0, 4, [0, 1, 2, 3, 4]),
        ([1, 2, 4] * 5, 1, 4, [1, 2, 3, 4]),
        ([3, 11, 4, 19], 0, 19, list(range(20))),
    ],
)
def test_a_kernels_categories(labels, lower, upper, expected):
    model = MixedSingleTaskGP(*with_labels(labels), [1])
    assert levels_of(model, [[0, lower], [1, upper]]) == {1: expected}


def test_normalised_categories_and_the_tasks_that_a_model_knows():
    model = MixedSingleTaskGP(*with_labels([16, 32, 64] * 2), [1], input_transform=Normalize(2))
    assert levels_of(model, [[0, 16], [1, 64]]) == {1: [16, 32, 64]}
    assert levels_of(MultiTaskGP(*with_labels([0, 2] * 3), -1), [[0, 0], [1, 2]]) == {1: [0, 2]}


class TaskFirst(gpytorch.models.ExactGP):
    """The task is the user's last column, and the kernel's first."""

    def __init__(self, X, y, to_task):
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.tasks = gpytorch.kernels.IndexKernel(5)
        self.kernel = gpytorch.kernels.RBFKernel()
        self.to_task = to_task

    def forward(self, x):
        covariance = self.tasks(self.to_task(x[..., 1:])).mul(self.kernel(x[..., :1]))
        return gpytorch.distributions.MultivariateNormal(0 * x[..., 0], covariance)


@pytest.mark.parametrize("draw", [pw.sample_posterior, pw.sample_prior])
@pytest.mark.parametrize("labels", [[0, 4] * 4, [0] * 4])
def test_tasks_are_found_where_the_user_has_them(draw, labels):
    X, Y = with_labels(labels)
    assert levels_of(TaskFirst(X, Y[:, 0], torch.Tensor.long), [[0, 0], [1, 4]], draw) == {1: [0, 1, 2, 3, 4]}


def test_a_column_that_the_model_sorts_into_bins_stays_continuous():
    X, Y = with_labels([0.1, 0.2, 0.7, 0.9])
    assert levels_of(TaskFirst(X, Y[:, 0], lambda x: (x > 0.5).long()), SQUARE) == {}


@pytest.mark.parametrize("values", [None, range(10**12)], ids=["listed", "a range"])
def test_a_valley_in_a_huge_range_of_integers(values):
    def valley(y, X):
        unit = X / 1e12
        return 0 * y[..., 0] - 100 * (unit[..., 0] - unit[..., 1]) ** 2 - (unit.sum(-1) - 0.6) ** 2

    paths = pw.sample_posterior(simple(), 1, 16)
    options = {"categorical": {0: values, 1: values}, "objective": valley, **SMALL}
    x, _ = pw.maximize(paths, [[0, 0], [1e12, 1e12]], **options)
    assert torch.equal(x, x.round())
    close(x / 1e12, torch.full((1, 2), 0.3), 1e-4)


def test_many_integers_that_must_add_up():
    def nearness(y, X):
        return 0 * y[..., 0] - (X[..., 0] - 123_456).abs()

    paths = pw.sample_posterior(simple(), 1, 16)
    options = {"categorical": [0, 1], "equality_constraints": [([0, 1], [1.0, 1.0], 10**6)], **SMALL}
    x, _ = pw.maximize(paths, [[0, 0], [1e6, 1e6]], objective=nearness, **options)
    assert x.tolist() == [[123_456, 876_544]]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([(0, 1)], [[0], [1]]),
        ([(0, 1), (2, 3), (4, 5)], [[0, 2, 4], [1, 3, 5]]),
        (np.array([[0, 1], [2, 3], [4, 5]]), [[0, 2, 4], [1, 3, 5]]),
        ([(0, 1), (0, 1)], SQUARE),
        ([(0, 9), (0, 1)], [[0, 0], [9, 1]]),
        ([(0, 0), (1, 1)], SQUARE),
        ([[0, 1], [2, 5]], [[0, 1], [2, 5]]),
        (scipy.optimize.Bounds([0, 1], [2, 5]), [[0, 1], [2, 5]]),
        (scipy.optimize.Bounds(0, 1), SQUARE),
    ],
)
def test_bounds_that_have_one_reading(given, expected):
    paths = pw.sample_posterior(simple(d=len(expected[0])), 1, 16)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert as_bounds(given, paths).tolist() == expected


def test_bounds_that_have_two_readings():
    paths = pw.sample_posterior(simple(), 1, 16)
    for given in ([(0, 1), (2, 5)], [[0, 1], [0, 5]]):
        with pytest.warns(UserWarning, match="could also be a pair"):
            assert as_bounds(given, paths).tolist() == [list(row) for row in given]
    with pytest.warns(UserWarning, match="transpose"):
        assert as_bounds(torch.tensor([[0.0, 1.0], [0.0, 1.0]]), paths).tolist() == [[0, 1], [0, 1]]


@pytest.mark.parametrize("minimize", [[True, False], torch.tensor([True, False]), np.array([True, False])], ids=repr)
def test_a_direction_for_each_objective(minimize):
    model = SingleTaskGP(*data(outputs=2))
    signs = torch.tensor([-1.0, 1.0])
    rows = torch.rand(40, 2)
    options = {"q": 3, "candidates": rows, "num_features": 16}
    batch = pw.thompson_sample(model, minimize=minimize, ref_point=[2, -3], generator=seeded(), **options)
    close(batch, pw.thompson_sample(model, objective=signs.mul, ref_point=[-2, -3], generator=seeded(), **options))

    paths = pw.sample_posterior(model, 2, 16)
    X, front = pw.pareto_front(paths, candidates=rows, minimize=minimize)
    close(X, pw.pareto_front(paths, candidates=rows, objective=signs.mul)[0])
    close(front, paths(X, paired=True))


@pytest.mark.parametrize("minimize", [[True, False], [], "max", -1, [1, -1]], ids=repr)
def test_directions_that_would_be_misread(minimize):
    with pytest.raises((TypeError, ValueError), match="minimize"):
        pw.maximize(pw.sample_posterior(simple(), 2, 16), SQUARE, minimize=minimize)


def test_a_boolean_outcome_constraint_is_refused():
    model = SingleTaskGP(*data(outputs=2))
    options = {"objective": first, "constraints": [lambda y: y[..., 1] <= 0], "num_features": 16}
    with pytest.raises(TypeError, match="- limit"):
        pw.thompson_sample(model, SQUARE, **options)
    with pytest.raises(TypeError, match="- limit"):
        pw.ThompsonSampling(model, **options)(torch.rand(1, 2))


def test_nan_meets_no_outcome_constraint():
    model = SingleTaskGP(*data(outputs=1))
    below_zero = [lambda y: -(-y[..., 0]).sqrt()]
    paths = pw.sample_posterior(model, 3, 64, generator=seeded())
    assert (pw.maximize(paths, SQUARE, constraints=below_zero, **SMALL)[1] <= 0).all()
    for infeasible in ("raise", "closest"):
        with pytest.raises(ValueError, match="NaN"):
            pw.maximize(paths, SQUARE, constraints=[lambda y: (y[..., 0] - 99).log()], infeasible=infeasible, **SMALL)

    X = torch.rand(50, 1, 2, requires_grad=True)
    values = pw.ThompsonSampling(model, constraints=below_zero, num_features=64, generator=seeded())(X)
    is_met = pw.sample_posterior(model, 1, 64, generator=seeded())(X).flatten() <= 0
    assert values[is_met].min() > values[~is_met].max()
    assert torch.autograd.grad(values.sum(), X)[0].isfinite().all()


def test_an_objective_that_is_nan_at_all_candidates():
    with pytest.raises(ValueError, match="objective is NaN"):
        pw.thompson_sample(simple(), candidates=torch.rand(5, 2), objective=lambda y: (y[..., 0] - 99).log())


@pytest.mark.parametrize("search", ["propose", "thompson_sample", "maximize", "pareto_front"])
def test_the_categories_of_a_constraints_model_count(search):
    X, _ = with_labels([0, 1, 2] * 6)
    Y = -(X[:, 1:] - 0.6).square()
    model = SingleTaskGP(X, torch.cat([Y, Y + X[:, :1]], -1) if search == "pareto_front" else Y)
    cost = MixedSingleTaskGP(X, X[:, :1] - 0.8, cat_dims=[1])
    bounds = [[0, 0], [1, 2]]
    if search in ("propose", "thompson_sample"):
        points = getattr(pw, search)(model, bounds, 3, constraints=[cost], **SMALL)
    else:
        draws = pw.sample_posterior(model, 2)
        points, _ = getattr(pw, search)(draws, bounds, constraints=[pw.sample_posterior(cost, 2)], num_candidates=128)
    assert set(points[..., 1].flatten().tolist()) <= {0, 1, 2}


@pytest.mark.parametrize("labels", [[0, 3, 3, 1], [0.2, 2.9, 2.9, 1.4, 1.4]], ids=["whole", "fractional"])
@pytest.mark.parametrize("listed", [None, [1]])
def test_a_column_that_the_input_transform_rounds_takes_whole_numbers(labels, listed):
    transform = ChainedInputTransform(round=Round(integer_indices=[1]), normalize=Normalize(2))
    model = SingleTaskGP(*with_labels(labels), input_transform=transform)
    assert levels_of(model, [[0, 0], [1, 4]], categorical=listed) == {1: [0, 1, 2, 3, 4]}


def test_a_column_that_the_input_transform_encodes_takes_its_categories():
    encoders = {1: lambda x: torch.nn.functional.one_hot(x, 3)}
    transform = input_transforms.NumericToCategoricalEncoding(2, {1: 3}, encoders)
    model = SingleTaskGP(*with_labels([0, 1, 2, 2]), input_transform=transform)
    assert levels_of(model, [[0, 0], [1, 2]]) == {1: [0, 1, 2]}


@pytest.mark.parametrize("values", [[0, 1, 1, 0], [0.45, 0.48, 0.52, 0.55], [0, 1, 2, 3]])
def test_a_transform_that_clamps_is_not_taken_to_round(values):
    X, Y = with_labels(values)
    bounds = torch.stack([X.amin(0), X.amax(0)])
    model = SingleTaskGP(X, Y, input_transform=Warp(2, [0, 1], bounds=bounds))
    assert levels_of(model, bounds) == {}


MISTAKES = {
    "list of triples": lambda: {"inequality_constraints": ([0, 1], [1, 1], 1)},
    "a list of triples": lambda: {"equality_constraints": ([0, 1, 0], [1, 1, 1], 1)},
    "in brackets": lambda: {"constraints": simple()},
    "takes 3 input columns": lambda: {"constraints": [SingleTaskGP(torch.rand(5, 3), torch.rand(5, 1))]},
    "constraints cannot index": lambda: {"constraints": [lambda y: y[..., 1]]},
    "is a posterior transform": lambda: {"objective": ScalarizedPosteriorTransform(torch.ones(1))},
    "Use minimize": lambda: {"maximize": False},
    "Use num_starts": lambda: {"num_restarts": 4},
    "no value for column 0": lambda: {"fixed_features": {0: None}},
}


@pytest.mark.parametrize("search", [pw.propose, pw.thompson_sample])
@pytest.mark.parametrize("words", MISTAKES)
def test_common_mistakes_are_named(search, words):
    with pytest.raises((TypeError, ValueError, IndexError), match=words):
        search(simple(), SQUARE, **MISTAKES[words]())


def test_maximize_takes_draws_as_constraints_and_not_models():
    paths = pw.sample_posterior(simple(), 2)
    with pytest.raises(TypeError, match="takes draws here"):
        pw.maximize(paths, SQUARE, constraints=[simple()])


def test_a_reference_point_that_no_draw_beats_is_reported():
    model = SingleTaskGP(torch.rand(8, 2), torch.rand(8, 2))
    with pytest.warns(RuntimeWarning, match="No draw beats ref_point"):
        pw.propose(model, SQUARE, 2, ref_point=[10, 10])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "No draw beats")
        pw.propose(model, SQUARE, 2, ref_point=[10, 10], minimize=True)
