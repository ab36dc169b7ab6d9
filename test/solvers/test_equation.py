"""Draws solve their equation on every row: after `condition`, in long chains, with a vague trend, under any solver."""

import warnings

import pytest
import torch
from gpytorch import kernels
from helpers import close, seeded, simple
from linear_operator.utils.warnings import NumericalWarning

import gpytorch_pathwise as pw
from gpytorch_pathwise.solvers import Cholesky, ConjugateGradients, Factorization, Solver, automatic
from gpytorch_pathwise.updates import GaussianUpdate, SparseUpdate

pytestmark = pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")


class LU(Solver):
    """A user's solver, which may add `extra` noise, tell of it or not, and spoil the last weight."""

    def __init__(self, extra=0.0, tells=False, slip=0.0, direct=True):
        self.extra = extra
        self.tells = tells
        self.slip = slip
        self.direct = direct

    def factorize(self, kernel, noise):
        raised = noise.plus(torch.full_like(noise.variances, self.extra))
        factors = torch.linalg.lu_factor(raised.add_to(kernel.to_dense()))

        def solve(rhs):
            weights = torch.linalg.lu_solve(*factors, rhs)
            return torch.cat([weights[..., :-1, :], weights[..., -1:, :] + self.slip], -2)

        return Factorization(raised if self.tells else noise, solve, direct=self.direct)


def matern(lengthscale, nu=2.5):
    return kernels.MaternKernel(nu).initialize(lengthscale=lengthscale)


def posterior(kernel, X, y, noise, draws, solver=None):
    prior = pw.sample_prior(kernel, draws, num_features=256, num_inputs=X.shape[-1], generator=seeded())
    return GaussianUpdate.from_tensors(kernel, X, y, noise, solver=solver)(prior, seeded(1)) if len(X) else prior


@pytest.mark.parametrize("num_new", [1, 300])
@pytest.mark.parametrize("kind", ["iterative", "tree", "automatic"])
def test_an_iterative_condition_holds_on_every_new_row(kind, num_new, monkeypatch):
    """The residuals are so small that, averaged over all rows, they are within the tolerance from the start."""
    monkeypatch.setattr(automatic, "CPU_CROSSOVER", 700)
    solver = None if kind == "automatic" else ConjugateGradients(rank=20, tree=kind == "tree")
    X = torch.rand(800, 1)
    paths = posterior(matern(0.2), X, X[:, 0].sin(), 0.25, 1, solver)
    exact = posterior(matern(0.2), X, X[:, 0].sin(), 0.25, 1, Cholesky())
    for step in range(2):
        new = 3 + step + torch.rand(num_new, 1)
        noise_draws = 0.5 * torch.randn(num_new, generator=seeded(step))
        y = exact(new) + noise_draws + 0.2
        paths = paths.condition(new, y, noise=0.25, generator=seeded(step))
        exact = exact.condition(new, y, noise=0.25, generator=seeded(step))
        errors = (paths(new) - exact(new)) / 0.5  # in noise deviations, like the tolerance of 0.02
        assert errors.square().mean().sqrt() < 2 * 0.02
        assert errors.abs().max() < 10 * 0.02


def test_conjugate_gradients_leave_no_single_row_behind():
    X = torch.cat([torch.rand(899, 1), torch.tensor([[5.0]])])
    kernel = matern(0.2)(X).evaluate_kernel().detach()
    rhs = torch.zeros(900, 1)
    rhs[-1] = 0.5  # a root mean square of 0.017
    solution = ConjugateGradients(0.02).factorize(kernel, pw.solvers.Noise.independent(torch.ones(900))).solve(rhs)
    assert (rhs - kernel @ solution - solution).abs().max() <= 10 * 0.02


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("start", ["prior", "exact", "own solver", "sparse"])
@pytest.mark.parametrize(("kernel", "block"), [(kernels.RBFKernel, 1), (kernels.MaternKernel, 4)])
def test_a_noise_free_chain_stays_on_its_data(kernel, block, start, dtype):
    """The points march outwards, which is the worst order, and a quarter of them come twice."""
    kernel = kernel().initialize(lengthscale=0.2).to(dtype)
    X = torch.rand(48, 1).sort(0).values.to(dtype)
    X[3::4] = X[1::4]
    y = torch.sin(6 * X[:, 0])
    seen = {"exact": 1 if dtype == torch.float32 else 11, "own solver": 1}.get(start, 0)
    paths = posterior(kernel, X[:seen], y[:seen], 0.0, 3, LU() if start == "own solver" else None)
    if start == "sparse":
        Z = torch.linspace(0, 1, 5, dtype=dtype).unsqueeze(-1)
        paths = SparseUpdate.from_tensors(kernel, Z, Z[:, 0], 0.5 * torch.eye(5, dtype=dtype), whitened=True)(paths)
    for first in range(seen, 48, block):
        paths = paths.condition(X[first : first + block], y[first : first + block], noise=0.0)
    assert (paths(X) - y).abs().max() < (1e-5 if dtype == torch.float64 else 1e-4)


@pytest.mark.parametrize("is_cast", [False, True])
def test_a_noisy_observation_in_float32_leaves_noise_free_ones_in_place(is_cast):
    X = torch.tensor([[0.0], [0.1], [0.4]], dtype=torch.float32)
    y = torch.tensor([0.5, 0.6, 3.0], dtype=torch.float32)
    paths = pw.sample_prior(matern(0.5).float(), 4, num_inputs=1).condition(X[:2], y[:2], noise=0.0)
    if is_cast:
        paths = paths.float()
    assert (paths.condition(X[2:], y[2:], noise=0.05)(X[:2]) - y[:2]).abs().max() < 2e-5


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_noise_free_chain_applies_the_gain_of_dense_algebra(is_sparse):
    """With the right gain on every draw, the spread between the data is right too."""
    kernel = matern(0.3, 1.5)
    X = torch.rand(30, 2)
    T = torch.rand(9, 2)
    points = torch.cat([X, T])
    covariance = kernel(points).to_dense().detach()
    start = pw.sample_prior(kernel, 4, num_inputs=2)
    if is_sparse:
        Z = torch.rand(6, 2)
        root = 0.3 * torch.randn(6, 4)
        start = SparseUpdate.from_tensors(kernel, Z, torch.randn(6), root, jitter=1e-6)(start)
        cross = kernel(Z, points).to_dense().detach()
        solved = torch.linalg.solve(kernel(Z).to_dense().detach() + 1e-6 * torch.eye(6), cross)
        covariance = covariance - cross.mT @ solved + solved.mT @ root @ root.mT @ solved
    y = torch.randn(30)
    paths = start
    for rows in [*torch.arange(30).split(4), torch.tensor([2, 2, 17])]:
        paths = paths.condition(X[rows], y[rows], noise=0.0)
        if rows[0] == 12:
            paths = pw.Paths.from_state_dict(paths.state_dict())
    gain = torch.linalg.solve(covariance[:30, :30], covariance[:30, 30:])
    close(paths(T), start(T) + (y - start(X)) @ gain, 1e-6)


def vague_kernel(variance, is_linear):
    constant = kernels.ConstantKernel()
    constant.constant = torch.tensor(variance)
    if not is_linear:
        return matern(200.0) + constant
    return matern(200.0) + constant + kernels.ScaleKernel(kernels.LinearKernel()).initialize(outputscale=variance)


@pytest.mark.parametrize(("solver", "seen"), [(None, 0), (None, 60), (ConjugateGradients(1e-3), 50), (LU(), 50)])
@pytest.mark.parametrize(
    ("is_linear", "dtype"), [(False, torch.float64), (True, torch.float64), (False, torch.float32)]
)
def test_kriging_with_a_vague_trend(is_linear, dtype, solver, seen):
    """Draws for two sets of targets differ by the kriging predictor, whatever their huge prior draws are."""
    offset = 6e6 if is_linear else 0.0
    points = (offset + 1000 * torch.rand(70, 2)).to(dtype)
    local = points.double() - offset
    y = (20 + local[:60, 0] / 300 + torch.randn(60)).to(dtype)

    def values(y):
        paths = posterior(vague_kernel(1e10, is_linear).to(dtype), points[:seen], y[:seen], 0.04, 200, solver)
        for rows in (slice(seen, 59), slice(max(seen, 59), 60)):
            paths = paths.condition(points[rows], y[rows], noise=0.04, generator=seeded(rows.start + 2))
        return paths(points[60:]).double()

    covariance = matern(200.0)(local).to_dense().detach()
    design = torch.cat([torch.ones(70, 1), local / 1000], -1)[:, : 3 if is_linear else 1]
    # The prior variance of the value at the centre is vast, but that of the two coefficients together is not.
    to_coefficients = torch.tensor([[1.0, -offset / 1000, -offset / 1000], [0, 1e-3, 0], [0, 0, 1e-3]])
    precision = (to_coefficients.mT @ to_coefficients / 1e10)[: design.shape[1], : design.shape[1]]
    top = torch.cat([covariance[:60, :60] + 0.04 * torch.eye(60), design[:60]], -1)
    saddle = torch.cat([top, torch.cat([design[:60].mT, -precision], -1)])
    cross = torch.cat([covariance[:60, 60:], design[60:].mT])
    gain = torch.linalg.solve(saddle, cross)
    deviations = (1 - (cross * gain).sum(0)).sqrt()

    drawn = values(y)
    assert ((drawn - values(0 * y) - y.double() @ gain[:60]) / deviations).abs().max() < 0.1
    assert (drawn.std(0) / deviations - 1).abs().max() < 5 / 400**0.5  # five standard errors


@pytest.mark.parametrize("solver", [Cholesky(), ConjugateGradients(1e-7, rank=3)], ids=["direct", "iterative"])
def test_gradients_pass_through_a_trend_and_a_chain(solver):
    kernel = kernels.MaternKernel() + kernels.LinearKernel()
    model = simple(kernel=kernel)
    kernel.kernels[1].variance = 1e5
    T = torch.rand(5, 2)
    sampler = pw.PathSampler(model, 16, solver, seeded())

    def total(sample):
        sampler.generator.manual_seed(1)
        paths = sample(2)
        for x in T[:2].split(1):
            paths = paths.condition(x, [1.0], generator=sampler.generator)
        return paths(T).sin().sum()

    parameters = list(model.parameters())
    gradients = torch.autograd.grad(total(sampler.rsample), parameters)
    steps = [torch.randn_like(parameter) for parameter in parameters]

    def moved(size):
        for parameter, step in zip(parameters, steps):
            parameter.data += size * step
        return total(sampler.sample)

    slope = sum((gradient * step).sum() for gradient, step in zip(gradients, steps))
    close(slope, (moved(1e-5) - moved(-2e-5)) / 2e-5, 1e-3)


@pytest.mark.parametrize("solver", [LU(extra=0.1), LU(extra=0.1, tells=True), LU(slip=0.5), LU(slip=float("nan"))])
def test_a_solver_that_misses_the_equation_is_reported_at_each_draw(solver):
    sampler = pw.PathSampler(simple(40), 16, solver)
    for _ in range(2):
        with pytest.warns(NumericalWarning, match="miss their data.*Cholesky"):
            sampler.sample(3)


def test_a_solver_that_misses_only_in_condition_is_reported():
    solver = LU(direct=False)
    paths = pw.sample_posterior(simple(40), 3, 16, solver)
    solver.slip = 5.0
    with pytest.warns(NumericalWarning, match="miss their data"):
        paths.condition(torch.rand(1, 2), [0.0])


def test_float64_round_off_is_reported():
    X = torch.rand(200, 1)
    with pytest.warns(NumericalWarning, match="miss their data"):
        posterior(kernels.RBFKernel(), X, torch.randn(200), 0.0, 2)


def test_noise_free_observations_that_contradict_each_other_are_reported():
    paths = pw.sample_prior(matern(0.3), 2, num_inputs=1).condition([[0.5]], [0.0], noise=0.0)
    with pytest.warns(NumericalWarning, match="contradict"):
        paths.condition([[0.5]], [1.0], noise=0.0)


def test_weights_of_ones_own_may_depart_from_the_rule_but_not_drown_in_a_trend():
    class Halfway(GaussianUpdate):
        def weights(self, data, prior_values, rng):
            return super().weights(data, prior_values, rng) / 2

    X = 6e6 + 1000 * torch.rand(30, 2)
    for kernel, num_warnings in ((matern(200.0), 0), (vague_kernel(1e10, True), 1)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", NumericalWarning)
            Halfway.from_tensors(kernel, X, torch.randn(30), 0.01)(pw.sample_prior(kernel, 2, num_inputs=2))
        assert sum("miss their data" in str(warning.message) for warning in caught) == num_warnings
