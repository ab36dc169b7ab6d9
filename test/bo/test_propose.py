"""`propose`, against expected improvements that are computed from `model.posterior`."""

import itertools
import warnings

import pytest
import torch
import zoo
from botorch.acquisition import LogExpectedImprovement
from botorch.models import (
    KroneckerMultiTaskGP,
    MixedSingleTaskGP,
    ModelList,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskVariationalGP,
)
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from helpers import close, seeded, simple

import gpytorch_pathwise as pw
from gpytorch_pathwise.bo.domain import Domain, DomainOptions
from gpytorch_pathwise.bo.near_best import averages_of_best, points_in_trust_region
from gpytorch_pathwise.bo.pool import perturbed
from gpytorch_pathwise.bo.space import space_in_bounds, space_of_candidates
from gpytorch_pathwise.bo.training_data import training_data
from gpytorch_pathwise.bo.utilities import HypervolumeScalarization
from gpytorch_pathwise.utils.random import Randomness

SQUARE = [[0.0, 0.0], [1.0, 1.0]]
GRID = torch.cartesian_prod(*[torch.linspace(0, 1, 25, dtype=torch.float64)] * 2)
PLACES = {"bounds": {"bounds": SQUARE}, "candidates": {"candidates": GRID}}


@pytest.fixture(params=PLACES)
def where(request):
    return PLACES[request.param]


def sobol(count, d=2):
    return torch.quasirandom.SobolEngine(d, scramble=True, seed=0).draw(count, dtype=torch.float64)


def precise(X, Y, lengthscale=0.8, **options):
    model = SingleTaskGP(X, Y, torch.full_like(Y, 1e-5) * Y.var(), **options)
    model.covar_module.lengthscale = lengthscale
    return model.eval()


def bowl(X, centre):
    return -(X - torch.tensor(centre)).square().sum(-1, keepdim=True)


def conflicting(count=16):
    X = sobol(count)
    return precise(X, torch.cat([bowl(X, [0.1, 0.2]), bowl(X, [0.9, 0.7])], -1)), X


def hypervolume(values, reference):
    return float(DominatedPartitioning(torch.tensor(reference), values).compute_hypervolume())


def num_distinct(*points):
    return len(torch.cat(points).unique(dim=0))


# The quality of a batch


@torch.no_grad()
def test_a_batch_improves_nearly_as_much_as_the_greedy_optimum(where):
    X = sobol(10)
    model = precise(X, torch.sin(7 * X).sum(-1, keepdim=True), lengthscale=0.25)
    batch = pw.propose(model, q=5, **where)
    samples = model.posterior(torch.cat([X, batch, GRID])).rsample(torch.Size([2048]))[..., 0]
    at_data, at_batch, at_grid = samples.split([len(X), len(batch), len(GRID)], -1)
    incumbent = at_data.amax(-1, keepdim=True)

    best = incumbent
    for _ in range(5):
        options = torch.maximum(best, at_grid)
        best = options[:, [options.mean(0).argmax()]]
    reached = torch.maximum(incumbent, at_batch.amax(-1, keepdim=True))
    assert (reached - incumbent).mean() > 0.85 * (best - incumbent).mean()


@torch.no_grad()
def test_the_local_search_finds_what_the_pool_misses():
    X = sobol(150, 6)
    Y = bowl(X, [0.3, 0.6, 0.4, 0.7, 0.5, 0.35])
    model = precise(X, Y, lengthscale=3.0)
    improvement = LogExpectedImprovement(model, Y.max())
    best = improvement(torch.rand(5000, 1, 6) / 2 + 0.25).max().exp()
    unsearched, found = (
        improvement(pw.propose(model, [[0] * 6, [1] * 6], num_candidates=32, **options)).exp()
        for options in ({"max_iterations": 0}, {})
    )
    assert unsearched < 0.9 * best < found


@pytest.mark.parametrize("minimize", [False, True])
def test_half_of_a_batch_stays_near_the_best_measurements_that_the_model_takes_for_noise(minimize):
    X = sobol(200)
    peak = torch.tensor([0.15, 0.2])
    Y = X[:, :1] + 3 * (-(X - peak).square().sum(-1, keepdim=True) / 0.02).exp()
    model = SingleTaskGP(X, -Y if minimize else Y, torch.full_like(Y, 1.0))
    model.covar_module.lengthscale = 20.0
    batch = pw.propose(model.eval(), SQUARE, 10, minimize=minimize)
    assert ((batch[5:] - peak).norm(dim=-1) < 0.2).all()


def test_an_exhausted_trust_region_gives_its_points_back():
    peak = torch.tensor([0.5, 0.5])
    X = torch.cat([peak + 1e-3 * sobol(12), torch.tensor([[0.4, 0.4]])])
    batch = pw.propose(precise(X, bowl(X, peak.tolist()), lengthscale=0.05), SQUARE, 4)
    assert ((batch - peak).norm(dim=-1) > 0.01).all()


def test_the_best_measurement_is_not_lost_among_many_that_the_draws_prefer():
    X = sobol(1500)
    peak = torch.tensor([0.15, 0.2])
    Y = X[:, :1] + 3 * (-(X - peak).square().sum(-1, keepdim=True) / 0.002).exp()
    model = SingleTaskGP(X, Y, torch.full_like(Y, 1.0))
    model.covar_module.lengthscale = 20.0
    batch = pw.propose(model.eval(), SQUARE, 10)
    assert ((batch[5:] - peak).norm(dim=-1) < 0.1).all()


def test_a_measurement_that_is_known_to_be_imprecise_does_not_draw_the_batch_to_it():
    X = sobol(100)
    Y = bowl(X, [0.8, 0.8])
    noise = torch.full_like(Y, 1e-4)
    worst = Y.argmin()
    Y[worst] = 1.0
    noise[worst] = 100.0
    batch = pw.propose(SingleTaskGP(X, Y, noise), SQUARE, 10)
    assert ((batch[5:] - 0.8).norm(dim=-1) < 0.25).all()


def test_measurements_in_other_units_than_the_draws_do_not_rank_the_data():
    class Negated(SingleTaskGP):
        pass

    class Negate(torch.nn.Module):
        def forward(self, values):
            return -values

    pw.register_model(Negated)(lambda model: (model, None, Negate()))
    X = sobol(100)
    Y = -bowl(X, [0.8, 0.8])
    batch = pw.propose(Negated(X, Y, torch.full_like(Y, 1e-4)), SQUARE, 10)
    assert ((batch[5:] - 0.8).norm(dim=-1) < 0.25).all()


def test_averages_that_fall_between_two_feasible_islands_are_not_proposed():
    X = torch.cat([sobol(60), sobol(5) * torch.tensor([0.05, 1]), 1 - sobol(5) * torch.tensor([0.05, 1])])
    gap = 0.2 - (X[:, :1] - 0.5).square()  # at most zero within 0.053 of the left and the right side
    model = precise(X, torch.cat([-(X[:, 1:] - 0.5).square(), gap], -1))
    batch = pw.propose(model, SQUARE, 10, objective=lambda y: y[..., 0], constraints=[lambda y: y[..., 1]])
    assert ((batch[:, 0] - 0.5).abs() > 0.43).all()


def test_averages_of_few_data_lie_among_the_better_ones():
    X = torch.linspace(0, 1, 10).unsqueeze(-1)
    paths = pw.sample_posterior(precise(X, X))
    rng = Randomness(None, paths.like)
    domain = Domain(paths, [[0.0], [1.0]], DomainOptions(), rng)
    ranking = X.mT.argsort(descending=True)
    assert (averages_of_best(X, ranking, domain, count=50, rng=rng) > X[5]).all()


def test_fixed_columns_take_no_moves_from_the_free_ones():
    paths = pw.sample_posterior(SingleTaskGP(sobol(5, 20), torch.rand(5, 1)))
    rng = Randomness(None, paths.like)
    options = DomainOptions(fixed_features=dict.fromkeys(range(2, 20), 0.5))
    centres = torch.full((200, 20), 0.5)
    moved = perturbed(centres, Domain(paths, [[0] * 20, [1] * 20], options, rng), rng)
    assert (moved[:, :2] != 0.5).any(-1).all() and (moved[:, 2:] == 0.5).all()


def test_a_setting_that_was_measured_in_many_categories_keeps_its_trust_region():
    X = torch.cartesian_prod(torch.linspace(0, 1, 21), torch.arange(12.0))
    paths = pw.sample_posterior(SingleTaskGP(X, X[:, :1], input_transform=Normalize(2)))
    rng = Randomness(None, paths.like)
    domain = Domain(paths, [[0, 0], [1, 11]], DomainOptions(categorical=[1]), rng)
    ranking = (X[:, 0] - 0.5).abs().argsort().unsqueeze(0)
    steps = points_in_trust_region(X, ranking, domain, count=50, q=4, rng=rng)
    assert len(steps) == 50 and ((steps[:, 0] - 0.5).abs() <= 0.15).all()


def measured(kind, X, Y):
    if kind == "list":
        return ModelListGP(*(SingleTaskGP(X, y) for y in Y.split(1, -1)))
    if kind == "Kronecker":
        return KroneckerMultiTaskGP(X, Y, outcome_transform=Standardize(2))
    return SingleTaskGP(
        X, Y, input_transform=Normalize(2), outcome_transform=Log() if kind == "log" else Standardize(2)
    )


@pytest.mark.parametrize("kind", ["standardised", "log", "list", "Kronecker"])
def test_measurements_are_read_in_the_users_units_and_repeats_are_averaged(kind):
    X = 5 * sobol(6).unique(dim=0)
    Y = 10 + torch.rand(6, 2)
    model = measured(kind, torch.cat([X, X]), torch.cat([Y - 1, Y + 1]))
    data = training_data(model, pw.sample_posterior(model), 2)
    close(data.inputs, X)
    close(data.outputs, Y)


def test_members_with_inputs_of_their_own_have_no_joint_measurements():
    model = ModelListGP(*(SingleTaskGP(torch.rand(6, 2), torch.rand(6, 1)) for _ in range(2)))
    assert training_data(model, pw.sample_posterior(model), 2).outputs is None
    assert num_distinct(pw.propose(model, SQUARE, 5, objective=lambda y: y.sum(-1))) == 5


@pytest.mark.parametrize("num_objectives", [2, 3])
def test_scalarisations_are_proportional_to_the_hypervolume(num_objectives):
    scales = torch.tensor([1.0, 100.0, 0.01])[:num_objectives]
    sets = scales * torch.rand(3, 6, num_objectives)
    sample = sets.flatten(0, 1).expand(2048, -1, -1)
    utility = HypervolumeScalarization(0.1 * scales, sample, Randomness(None, sample))
    ratios = [
        utility(values.expand(2048, -1, -1)).amax(-1).mean() / hypervolume(values, (0.1 * scales).tolist())
        for values in sets
    ]
    assert max(ratios) < 1.01 * min(ratios)


@torch.no_grad()
def test_a_batch_adds_nearly_as_much_hypervolume_as_the_greedy_optimum(where):
    model, X = conflicting()
    reference = [-0.9, -0.9]

    def volume(x):
        return hypervolume(model.posterior(x).mean, reference)

    front = torch.lerp(torch.tensor([0.1, 0.2]), torch.tensor([0.9, 0.7]), torch.linspace(0, 1, 21).unsqueeze(-1))
    greedy = X
    for _ in range(4):
        greedy = max((torch.cat([greedy, x]) for x in front.split(1)), key=volume)
    batch = pw.propose(model, q=4, ref_point=reference, **where)
    assert volume(torch.cat([X, batch])) - volume(X) > 0.85 * (volume(greedy) - volume(X))


def test_a_pending_point_sends_the_next_one_to_the_other_peak(where):
    peaks = torch.tensor([[0.25, 0.5], [0.75, 0.5]])
    X = sobol(120)
    X = X[torch.cdist(X, peaks).amin(-1) > 0.15]
    model = precise(X, (-torch.cdist(X, peaks).square() / 0.04).exp().sum(-1, keepdim=True), lengthscale=0.15)
    for pending, other in (peaks, peaks.flip(0)):
        assert (pw.propose(model, X_pending=[pending.tolist()], **where) - other).norm() < 0.15


def test_units_do_not_matter():
    X = sobol(12)
    Y = torch.sin(5 * X).sum(-1, keepdim=True)
    bounds = torch.tensor([[6e6, -1e-3], [6.1e6, 1e-3]])
    raw = precise(torch.lerp(*bounds, X), 1e4 * Y + 1e6, 0.3, input_transform=Normalize(2, bounds=bounds))
    batch = pw.propose(raw, bounds, 3, generator=seeded())
    expected = pw.propose(precise(X, Y, 0.3), SQUARE, 3, generator=seeded())
    close((batch - bounds[0]) / (bounds[1] - bounds[0]), expected, 1e-2)


# What is wanted


def test_minimising_is_maximising_the_negative(where):
    model = simple()
    lowest = pw.propose(model, q=3, minimize=True, generator=seeded(), **where)
    close(lowest, pw.propose(model, q=3, objective=lambda y: -y[..., 0], generator=seeded(), **where))


def test_a_direction_for_each_objective():
    model, _ = conflicting()
    flip = {"objective": lambda y: y * torch.tensor([-1.0, 1.0]), "minimize": [True, False]}
    batch = pw.propose(model, SQUARE, 2, ref_point=[0.9, -0.9], generator=seeded(), **flip)
    close(batch, pw.propose(model, SQUARE, 2, ref_point=[-0.9, -0.9], generator=seeded()))


@pytest.mark.parametrize("as_model", [False, True])
def test_an_optimum_on_an_outcome_constraint(where, as_model):
    X = sobol(30)
    Y = torch.cat([bowl(X, [0.9, 0.5]), X[:, :1] - 0.51], -1)
    if as_model:
        batch = pw.propose(precise(X, Y[:, :1]), q=2, constraints=[precise(X, Y[:, 1:])], **where)
    else:
        outcomes = {"objective": lambda y: y[..., 0], "constraints": [lambda y: y[..., 1]]}
        batch = pw.propose(precise(X, Y), q=2, **outcomes, **where)
    assert (batch[0] - torch.tensor([0.5, 0.5])).norm() < 0.06


def test_it_heads_for_a_feasible_region_without_data(where):
    X = sobol(40)
    X = X[X.sum(-1) < 1.4]
    limit = precise(X, 1.7 - X.sum(-1, keepdim=True), lengthscale=3.0)
    assert pw.propose(precise(X, bowl(X, [0.0, 0.0])), constraints=[limit], **where).sum() > 1.65


def test_constraints_that_nothing_meets(where):
    X = sobol(25)
    model = precise(X, X[:, :1])
    limits = [precise(X, 3 - bowl(X, [0.3, 0.3]))]
    with pytest.raises(ValueError, match='infeasible="closest"'):
        pw.propose(model, constraints=limits, **where)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert (pw.propose(model, constraints=limits, infeasible="closest", **where) - 0.3).abs().max() < 0.1


# Domains


@pytest.mark.parametrize("several", [False, True])
def test_a_large_batch_repeats_nothing(where, several):
    X = sobol(20)
    model = precise(X, torch.cat([X.sum(-1, keepdim=True)] * (1 + several), -1))  # every draw peaks in one corner
    pending = torch.tensor([[1.0, 1.0]])
    batch = pw.propose(model, q=60, X_pending=pending, ref_point=[0.0, 0.0] if several else None, **where)
    assert batch.shape == (60, 2)
    assert torch.pdist(torch.cat([X, pending, batch])).min() > 1e-5


def test_the_last_points_of_a_grid_and_one_too_many():
    grid = torch.tensor(list(itertools.product([0.0, 1.0, 2.0], repeat=2)))
    model = simple(X=grid[:5])
    options = {"categorical": [0, 1], "X_pending": grid[5:6], "X_avoid": grid[6:7]}
    close(pw.propose(model, [[0, 0], [2, 2]], 2, **options).unique(dim=0), grid[7:])
    assert num_distinct(pw.propose(model, [[0, 0], [2, 2]], 7, **options), grid[5:7]) == 9
    with pytest.raises(ValueError, match="q"):
        pw.propose(model, [[0, 0], [2, 2]], 8, **options)


def test_every_limit_on_the_inputs_at_once():
    batch = pw.propose(
        simple(20, 6),
        [[0] * 6, [1] * 6],
        6,
        fixed_features={5: 0.25},
        categorical={4: [0.0, 0.5, 1.0]},
        equality_constraints=[([0, 1], [1.0, 1.0], 1.0)],
        inequality_constraints=[([0, 4], [1.0, -1.0], -0.2)],
        nonlinear_inequality_constraints=[(lambda x: 0.3 - x[2] ** 2 - x[3] ** 2, True)],
    )
    assert num_distinct(batch) == 6
    assert (batch[:, 5] == 0.25).all() and torch.isin(batch[:, 4], torch.tensor([0.0, 0.5, 1.0])).all()
    close(batch[:, 0] + batch[:, 1], torch.ones(6))
    assert (batch[:, 0] - batch[:, 4] >= -0.2 - 1e-9).all() and (batch[:, 2:4].square().sum(-1) <= 0.3).all()


def test_the_best_category_is_found():
    X = torch.cat([sobol(40), torch.arange(40).remainder(4).unsqueeze(-1)], -1)
    Y = bowl(X[:, :2], [0.5, 0.5]) + 2 * (X[:, 2:] == 2)
    model = MixedSingleTaskGP(X, Y, [2], train_Yvar=torch.full_like(Y, 1e-4))
    batch = pw.propose(model, [[0, 0, 0], [1, 1, 3]], 4)
    assert batch[0, 2] == 2 and torch.isin(batch[:, 2], torch.arange(4.0)).all()


def test_untried_points_go_before_better_tried_ones():
    X = torch.arange(8.0).unsqueeze(-1)
    model = precise(X, -X, lengthscale=8.0)
    for where in ({"bounds": [[0], [9]], "categorical": [0]}, {"candidates": torch.arange(10.0).repeat(2)[:, None]}):
        assert sorted(pw.propose(model, q=3, **where).flatten().tolist()) == [0, 8, 9]
    assert pw.propose(model, q=2, candidates=X[3:]).flatten().tolist()[0] == 3


def test_feasible_data_do_not_excuse_infeasible_candidates():
    X = sobol(20)
    model, limits = precise(X, X[:, 1:]), [precise(X, X[:, :1] - 0.5)]
    candidates = GRID[GRID[:, 0] > 0.78]
    with pytest.raises(ValueError, match="infeasible"):
        pw.propose(model, candidates=candidates, constraints=limits)
    closest = pw.propose(model, candidates=candidates, constraints=limits, infeasible="closest")
    assert closest[0, 0] == candidates[:, 0].min()


@pytest.mark.parametrize("bounds", [torch.tensor([[0.1], [0.7]], dtype=torch.float32), [[0.1], [0.7 - 1e-16]]])
def test_levels_that_miss_their_bounds_by_round_off(bounds):
    batch = pw.propose(simple(d=1), bounds, 3, categorical={0: [0.0, 0.1, 0.4, 0.7, 0.7001]})
    assert sorted(batch.flatten().tolist()) == [0.1, 0.4, 0.7]


def two_tasks(**options):
    """Task 1 is higher everywhere, and was tried at the common peak."""
    x = torch.cat([sobol(23), torch.tensor([[0.25, 0.625]])])
    task = torch.arange(24).remainder(2).unsqueeze(-1)
    Y = bowl(x, [0.25, 0.625]) + 0.5 * task
    return MultiTaskGP(torch.cat([x, task], -1), Y, 2, torch.full_like(Y, 1e-4), **options), x


def test_a_point_that_only_another_task_has_tried_may_be_proposed():
    model, x = two_tasks(output_tasks=[0])
    close(pw.propose(model, candidates=torch.cat([x[::2], x[-1:]])), x[-1:])


@pytest.mark.parametrize("in_bounds", [False, True])
def test_only_points_that_could_be_settled_for_are_improved_on(in_bounds):
    model, x = two_tasks()
    paths = pw.sample_posterior(model)
    pending = torch.tensor([[0.1, 0.1, 0.0], [0.2, 0.2, 1.0], [0.9, 0.3, 0.0]])
    options = DomainOptions(nonlinear_inequality_constraints=[(lambda x: 0.5 - x[0], True)])
    if in_bounds:
        options = options._replace(fixed_features={2: 0})
        space = space_in_bounds(model, paths, [[0] * 3, [1] * 3], options, pending, 1, Randomness(None, x))
    else:
        space = space_of_candidates(model, paths, torch.cat([GRID, 0 * GRID[:, :1]], -1), options, pending, 1)
    close(space.observed.inputs[:, :2], x[::2][x[::2, 0] <= 0.5].unique(dim=0))
    close(space.pending, pending[:1])


@pytest.mark.parametrize("in_list", [False, True])
def test_a_variational_model_has_tried_its_data_and_not_its_inducing_points(in_list):
    X = 10 * sobol(20)
    inducing = torch.tensor([[0.5, 0.5], [0.2, 0.8]])
    transform = Normalize(2, bounds=10 * torch.tensor(SQUARE))
    model = SingleTaskVariationalGP(X, bowl(X, [4.0, 7.0]), inducing_points=inducing, input_transform=transform)
    if in_list:
        model = ModelList(model)
    close(pw.propose(model, q=2, candidates=torch.cat([X, 10 * inducing])).unique(dim=0), 10 * inducing.flip(0))


def test_better_data_of_another_task_set_no_standard():
    x = sobol(24)
    task = torch.arange(24).remainder(2).unsqueeze(-1)
    X = torch.cat([x, task], -1)
    Y = bowl(x, [0.3, 0.6]) + 0.5 * task
    model = MultiTaskGP(X, Y, task_feature=2, train_Yvar=torch.full_like(Y, 1e-4))
    batch = pw.propose(model, [[0, 0, 0], [1, 1, 1]], 2, fixed_features={2: 0}, objective=lambda y: y[..., 0])
    assert (batch[:, 2] == 0).all() and num_distinct(batch, X) == 26


def test_more_candidates_than_the_pool_holds():
    X = sobol(30)
    candidates = torch.rand(20_000, 2)
    batch = pw.propose(precise(X, bowl(X, [0.4, 0.7])), q=3, candidates=candidates)
    assert num_distinct(batch) == 3 and num_distinct(batch, candidates) == len(candidates)
    assert (batch[0] - torch.tensor([0.4, 0.7])).norm() < 0.03


def test_many_copies_of_the_best_candidates_leave_room_for_the_others():
    X = sobol(30)
    model = precise(X, bowl(X, [0.4, 0.7]))
    candidates = GRID[::31].repeat(500, 1)
    batch = pw.propose(model, q=10, candidates=candidates)
    assert num_distinct(batch) == 10 and num_distinct(batch, candidates) == num_distinct(candidates)


def test_a_model_whose_inputs_are_mapped_improves_on_data_that_are_given_as_pending():
    class Mapped(torch.nn.Module):
        def __init__(self, gp):
            super().__init__()
            self.gp = gp

    pw.register_model(Mapped)(lambda model: (model.gp, torch.nn.Identity(), None))
    X = torch.tensor([[0.1, 0.1], [0.5, 0.5], [0.9, 0.1]])
    model = Mapped(precise(X, torch.tensor([[0.0], [1.0], [0.0]]), lengthscale=0.2))
    assert (pw.propose(model, SQUARE, X_pending=X) - X[1]).norm() > 0.05


# Models, and the process


@pytest.mark.parametrize("name", [name for name in zoo.MODELS if "Bayesian" in name or "Ensemble" in name])
def test_ensembles(name):
    model, points = zoo.build(name)
    candidates = points.flatten(0, -2)
    batch = pw.propose(model, q=2, candidates=candidates, objective=lambda y: y[..., 0], num_features=64)
    bounds = torch.stack([candidates.amin(0), candidates.amax(0)])
    assert num_distinct(pw.propose(model, bounds, 5, objective=lambda y: y[..., 0], num_features=64)) == 5
    assert num_distinct(batch) == 2 and num_distinct(batch, candidates) == num_distinct(candidates)


def test_float32():
    X = sobol(30)
    batch = pw.propose(precise(X, bowl(X, [0.4, 0.7]), lengthscale=0.5).float(), SQUARE, 3)
    assert batch.dtype == torch.float32 and (batch[0] - torch.tensor([0.4, 0.7])).norm() < 0.1


def test_a_generator_is_the_only_source_of_randomness(where):
    model, _ = conflicting()
    state = torch.get_rng_state()
    first, second = (pw.propose(model, q=2, ref_point=[-1, -1], generator=seeded(), **where) for _ in range(2))
    assert torch.equal(first, second) and torch.equal(state, torch.get_rng_state())
    assert not first.requires_grad


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"bounds": SQUARE, "q": 0}, "q"),
        ({"bounds": SQUARE, "replacement": True}, "never repeats"),
        ({"bounds": SQUARE, "candidates": GRID}, "candidates"),
        ({"bounds": SQUARE, "X_pending": [[0.5]]}, "X_pending"),
        ({"bounds": SQUARE, "objective": lambda y: torch.nan * y[..., 0]}, "NaN"),
        ({"candidates": GRID[:2], "q": 3}, "q"),
        ({"candidates": GRID[:1].repeat(5, 1), "q": 3}, "q"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(ValueError, match=words):
        pw.propose(simple(), **arguments)
