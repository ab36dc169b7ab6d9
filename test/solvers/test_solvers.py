import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import zoo
from helpers import close, matmul_precision, seeded, simple
from linear_operator.operators import DenseLinearOperator, KroneckerProductLinearOperator, ToeplitzLinearOperator

import gpytorch_pathwise as pw
from gpytorch_pathwise.bases.radial import Radial
from gpytorch_pathwise.ops import matern
from gpytorch_pathwise.solvers import Cholesky, ConjugateGradients, Noise, automatic, preconditioners, products
from gpytorch_pathwise.solvers.low_rank import partial_cholesky
from gpytorch_pathwise.solvers.operator import KernelOperator
from gpytorch_pathwise.solvers.processes import Processes

VARIANTS = {
    "default": {},
    "vecchia": {"rank": 3, "neighbours": 4},
    "vecchia alone": {"rank": 0, "neighbours": 8, "memory_budget": 0},
    "low rank": {"preconditioner": "pivoted_cholesky", "rank": 5, "memory_budget": 0},
    "none": {"preconditioner": None},
    "cached": {"cache_inverse": True, "rank": 3},
}
MODELS = [
    "ExactGP: two batch dimensions",
    "FixedNoiseGaussianLikelihood",
    "MultitaskGaussianLikelihood: correlated",
    "SingleTaskGP: fantasies",
    "Matern52KernelGrad",
    "GridInterpolationKernel",
    "PseudoDataStrategy",
    "VariationalStrategy",
    "from_batch_mvn: correlated noise",
]


def draw(model, solver, draws=3):
    return pw.sample_posterior(model, draws, 64, solver, seeded())


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", MODELS)
def test_one_seed_gives_the_same_draws_under_every_solver(name, variant, device):
    (model, T), state = zoo.build(name, device), torch.get_rng_state()
    solver = ConjugateGradients(1e-7, **VARIANTS[variant])
    with torch.device("meta"):  # catches any tensor that is made without a device
        values = draw(model, solver)(T)
    close(values, draw(model, Cholesky())(T), 1e-5)
    assert solver.residual <= 1e-7 and torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("noise", "lengthscale", "repeats", "dtype"),
    [
        (1e-2, 0.1, 1, torch.float32),
        (1e-2, 0.05, 1, None),
        (1e-3, 0.2, 20, None),
        (1e-9, 0.3, 1, None),
        (1e-6, 1e3, 2, None),
        (1e4, 1e-3, 1, None),
    ],
)
def test_default_tolerance_is_a_small_share_of_the_posterior_spread(noise, lengthscale, repeats, dtype):
    model = simple(
        X=torch.rand(1200 // repeats, 2, dtype=dtype).repeat(repeats, 1), noise=noise, lengthscale=lengthscale
    )
    solver, T = ConjugateGradients(rank=100), torch.rand(100, 2)
    exact = draw(model, Cholesky(), 16)(T)
    assert ((draw(model, solver, 16)(T) - exact) / exact.std(0)).square().mean().sqrt() < 0.05
    assert solver.iterations <= 50


@pytest.mark.parametrize("kind", ["dense", "toeplitz", "kronecker"])
def test_the_tolerance_holds_for_every_column_of_any_operator(kind):
    column, noise = (
        torch.exp(-torch.arange(30.0) / 5),
        Noise.independent(0.01 + torch.rand(60 if kind == "kronecker" else 30)),
    )
    kernel = ToeplitzLinearOperator(column)
    kernel = {"dense": DenseLinearOperator(kernel.to_dense()), "toeplitz": kernel}.get(kind)
    kernel = kernel or KroneckerProductLinearOperator(
        ToeplitzLinearOperator(column), DenseLinearOperator(torch.eye(2) + 0.5)
    )
    rhs = torch.randn(kernel.shape[-1], 4) * torch.tensor([1e4, 1.0, 1e-3, 0.0])
    solver = ConjugateGradients(1e-4, rank=2, neighbours=2)
    solution = solver.factorize(kernel, noise).solve(rhs)
    errors = ((rhs - kernel @ solution - noise @ solution).square() / noise.variances.unsqueeze(-1)).mean(0).sqrt()
    assert errors.max() <= 1e-4 and float(errors.max()) == pytest.approx(solver.residual, rel=1e-3)


@pytest.mark.parametrize(("offset", "tiles"), [(0.0, torch.float32), (1e6, torch.float64)])
def test_recomputed_tiles_are_in_float32_only_where_that_keeps_the_inputs(offset, tiles, monkeypatch):
    model, seen, matmul_rows = simple(200), set(), KernelOperator.matmul_rows
    model.set_train_data(model.train_inputs[0] + offset)
    monkeypatch.setattr(KernelOperator, "matmul_rows", lambda k, *args: seen.add(k.dtype) or matmul_rows(k, *args))
    values = draw(model, ConjugateGradients(1e-3, rank=5, memory_budget=0))(T := offset + torch.rand(9, 2))
    close(values, draw(model, Cholesky())(T), 1e-3)
    assert seen == {tiles, torch.float64}


@pytest.mark.parametrize("batch", [(), (2,)])
def test_repeated_inputs_are_merged_exactly(batch, device):
    x = torch.rand(10, 2, device=device)[torch.randint(10, (60,), device=device)]
    rates = torch.full((1, 2), 3.0, device=device, requires_grad=True)
    variances = (0.01 + torch.rand(*batch, 60, device=device)).requires_grad_()
    kernel = KernelOperator(x, Radial(torch.arange(2, device=device), rates, matern(1.5)))
    rhs, results = torch.randn(*batch, 60, 3, device=device), []
    for solver in (Cholesky(), ConjugateGradients(1e-8, preconditioner=None)):
        with torch.device("meta"):
            solution = (system := solver.factorize(kernel, Noise.independent(variances))).solve(rhs)
        results.append((solution, *torch.autograd.grad(solution.sin().sum(), (rates, variances))))
    close(*results, 1e-5)
    assert system._inner.kernel.shape[-1] == 10


def test_preconditioners_help():
    model, counts = simple(600, noise=1e-3, lengthscale=0.1), []
    for preconditioner in (None, "pivoted_cholesky", "vecchia"):
        draw(model, solver := ConjugateGradients(preconditioner=preconditioner, rank=100, max_iterations=2000))
        counts.append(solver.iterations)
    assert counts[0] > 1.5 * counts[1] > 5 * counts[2]


def test_failure_gives_the_figure_and_the_remedy():
    solver = ConjugateGradients(max_iterations=2, preconditioner=None)
    with pytest.raises(pw.ConvergenceError, match=r"residual of \d.*after 2 iterations.*max_iterations"):
        draw(simple(100), solver)
    assert solver.iterations == 2
    with pytest.raises(pw.ConvergenceError, match="float64"):
        draw(simple(100).float(), ConjugateGradients(1e-18))


def test_a_tolerance_that_float32_cannot_reach_is_reached_in_float64():
    model = simple(100).float()
    X = model.train_inputs[0]
    solver = ConjugateGradients(1e-7)
    found, expected = (pw.sample_posterior(model, 3, solver=s, generator=seeded())(X) for s in (solver, Cholesky()))
    assert solver.residual <= 1e-7 and found.dtype == torch.float32
    close(found, expected, 1e-3)


@pytest.mark.parametrize("budget", [None, 0])
def test_gradients_pass_through_the_solve(budget):
    (model, T), gradients = zoo.build("ExactGP: network"), []
    for solver in (Cholesky(), ConjugateGradients(1e-7, rank=3, memory_budget=budget)):
        value = pw.PathSampler(model, 32, solver, seeded()).rsample(3)(T).sin().sum()
        gradients.append(torch.autograd.grad(value, list(model.parameters())))
    close(*gradients, 1e-5)


def test_a_second_derivative_through_the_iteration_is_refused():
    model = simple()
    value = pw.PathSampler(model, 32, ConjugateGradients()).rsample(3)(torch.rand(2, 2)).sin().sum()
    (slope,) = torch.autograd.grad(value, model.likelihood.raw_noise, create_graph=True)
    with pytest.raises(RuntimeError, match="differentiate twice"):
        slope.sum().backward()


def test_a_factorization_is_a_function_or_a_subclass():
    class ByInverse(pw.solvers.Factorization):
        def __init__(self, kernel, noise):
            super().__init__(noise)
            self.inverse = noise.add_to(kernel.to_dense()).inverse()

        def solve(self, rhs):
            return self.inverse @ rhs

    def values(factorize):
        solver = type("Own", (pw.solvers.Solver,), {"factorize": staticmethod(factorize)})()
        return pw.sample_posterior(model, 3, 16, solver, seeded())(T)

    model, T = simple(), torch.rand(4, 2)
    expected = values(Cholesky().factorize)
    close(values(ByInverse), expected)
    close(values(lambda kernel, noise: pw.solvers.Factorization(noise, ByInverse(kernel, noise).solve)), expected)
    with pytest.raises(NotImplementedError, match="must be given solve"):
        values(lambda kernel, noise: pw.solvers.Factorization(noise))


def test_the_low_rank_factor_of_a_local_kernel_has_no_denormal_products():
    x, rates = torch.rand(600, 1, dtype=torch.float32), torch.full((1, 1), 200.0, dtype=torch.float32)
    kernel, ones = KernelOperator(x, Radial(None, rates, matern(1.5))), torch.ones(600, dtype=torch.float32)
    low_rank = partial_cholesky(
        kernel.submatrices, ones, ones / 100, max_rank=200, processes=Processes(), generator=seeded()
    )
    factor = low_rank.local_factor
    assert factor[factor != 0].square().min() > torch.finfo(torch.float32).tiny
    assert (factor @ factor.mT - kernel.to_dense()).abs().mean() < 0.1 * kernel.to_dense().mean()


def test_the_cached_inverse_and_warm_starts_save_iterations():
    model, cached, plain = (
        simple(200),
        ConjugateGradients(cache_inverse=True),
        ConjugateGradients(preconditioner=None),
    )
    draw(model, cached)
    paths, cold = draw(model, plain), plain.iterations
    X = torch.rand(1, 2)
    paths.condition(X, paths(X), noise=1.0)
    assert cached.iterations <= 1 and plain.iterations < cold / 2


def test_progress_bar(capsys):
    draw(simple(), ConjugateGradients())
    assert not capsys.readouterr().err
    draw(simple(), ConjugateGradients(progress=True))
    assert "Conjugate gradients" in capsys.readouterr().err


def test_the_default_goes_by_size_and_memory(monkeypatch):
    model, T = simple(300), torch.rand(5, 2)
    exact = draw(model, Cholesky())(T)
    assert torch.equal(draw(model, None)(T), exact)
    monkeypatch.setattr(automatic, "CPU_CROSSOVER", 200)
    assert 0 < (draw(model, None)(T) - exact).abs().max() < 0.01
    assert torch.equal(draw(model, None, 999)(T), draw(model, Cholesky(), 999)(T))
    huge = DenseLinearOperator(torch.ones(()).expand(10**6, 10**6))
    with pytest.raises(MemoryError, match="ConjugateGradients"):
        Cholesky().factorize(huge, Noise.independent(torch.ones(10**6)))
    monkeypatch.setattr(ConjugateGradients, "factorize", lambda *_: "iterative")
    assert automatic.Automatic().factorize(huge, Noise.independent(torch.ones(10**6))) == "iterative"


def test_two_processes_agree_with_one_and_notice_a_death(tmp_path):
    command = [sys.executable, str(Path(__file__).with_name("ranks.py")), str(tmp_path)]
    search_path = [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, search_path))}
    ranks = [subprocess.Popen([*command, str(rank)], env=env, stderr=subprocess.PIPE, text=True) for rank in range(2)]
    try:
        errors = [process.communicate(timeout=180)[1] for process in ranks]
    finally:
        for process in ranks:
            process.kill()
    assert "lost contact" in errors[0] and [process.returncode for process in ranks] == [1, 9], errors
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert all(map(torch.equal, first["together"], second["together"]))
    close(first["together"], [first["alone"]] * 3, 1e-6)
    close(*second["pooled"], 1e-6)
    assert first["rows"] == [301, 151, 151, 151] and second["rows"] == [301, 150, 150, 150]
    assert max(first["iterations"][1:3]) <= first["iterations"][0] + 2
    assert "different data" in first["mismatch"] and "different data" in second["mismatch"]


def test_a_float64_solve_keeps_tf32_from_its_float32_iterations(monkeypatch):
    seen, approximate = [], products.StoredProducts.approximate
    a = torch.randn(40, 40).float()
    rounded_once = (a.double() @ a.double()).float()

    def multiply_and_look(*args):
        seen.append(torch.equal(a @ a, rounded_once))
        return approximate(*args)

    monkeypatch.setattr(products.StoredProducts, "approximate", multiply_and_look)
    monkeypatch.setattr("gpytorch_pathwise.utils.precision._CPU_PRECISIONS", ("tf32",))
    with matmul_precision("high"):
        pw.sample_posterior(simple(200), 2, 16, solver=pw.solvers.ConjugateGradients())
    assert set(seen) == {True}


@pytest.mark.parametrize(("free", "budget"), [(2_000_000, None), (10**12, 500_000)])
def test_the_vecchia_set_up_sizes_its_tiles_from_free_memory_and_the_budget(free, budget, monkeypatch):
    sizes, submatrices = [], preconditioners.Subsystem.submatrices

    def recording(self, rows, columns):
        sizes.append(rows.numel() * columns.shape[-1])
        return submatrices(self, rows, columns)

    monkeypatch.setattr(preconditioners, "free_bytes", lambda device: free)
    monkeypatch.setattr(preconditioners.Subsystem, "submatrices", recording)
    draw(simple(600, lengthscale=0.05), ConjugateGradients(rank=0, neighbours=16, memory_budget=budget))
    assert len(sizes) > 20 and 32 * max(sizes) <= 500_000
