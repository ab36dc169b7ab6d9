"""Conjugate gradients on five UCI regression sets: split 0, given Matern-3/2 hyperparameters, 64 draws."""

import json
import math
import subprocess
import sys

import numpy as np
import torch
from common import fixed_gp, header, parser, peak_gigabytes, row, start, timed
from gpytorch import settings

import gpytorch_pathwise as pw

PUBLISHED = {
    "pol": (0.081, -1.17),
    "elevators": (0.352, 0.38),
    "bike": (0.037, -2.62),
    "protein": (0.503, 0.62),
    "keggdirected": (0.084, -0.92),
}
MEDIUM = ("pol", "elevators", "bike")


def load(folder, name, device, rows=None):
    """The model on z-scored training rows, and the test split."""
    table = np.loadtxt(folder / f"uci_{name}.csv.gz", delimiter=",", skiprows=1)
    test = np.loadtxt(folder / f"uci_{name}_folds.csv.gz", skiprows=1) == 0
    spread = table[~test].std(0)
    table = torch.as_tensor((table - table[~test].mean(0)) / np.where(spread > 0, spread, 1), device=device)
    fitted, train = json.loads((folder / "matern32_hyperparameters.json").read_text())[name], table[~test]
    train = train if rows is None else train[torch.randperm(len(train), generator=seeded())[:rows]]
    model = fixed_gp(
        train[:, :-1], train[:, -1:], fitted["lengthscale"], fitted["noise_sd"] ** 2, 1.5, fitted["signal_sd"] ** 2
    )
    return model, table[test, :-1], table[test, -1]


def seeded():
    return torch.Generator().manual_seed(0)


def draw(model, solver):
    """One seed gives every solver the same right-hand sides."""
    return pw.sample_posterior(model, 64, solver=solver, generator=seeded())


def error(values, reference):
    """Root-mean-square, in posterior standard deviations."""
    return float(((values - reference) / reference.std(0)).square().mean().sqrt())


class Stock(pw.solvers.Solver):
    """linear_operator's own solve, under the settings with which GPyTorch predicts."""

    def __init__(self, model):
        self.model = model

    def factorize(self, kernel, noise):
        model, solver = self.model, self

        class System(pw.solvers.Factorization):
            def solve(self, rhs):
                def work():
                    matrix = model.likelihood(model.forward(model.train_inputs[0])).lazy_covariance_matrix
                    with (
                        settings.cg_tolerance(settings.eval_cg_tolerance.value()),
                        settings.fast_computations(True, True, True),
                        settings.max_cholesky_size(800),
                    ):
                        return matrix.evaluate_kernel().solve(rhs)

                solver.seconds, solution = timed(work)
                return solution

        return System(noise)


def whole(args, name):
    model, X, y = load(args.data, name, args.device)
    solver = pw.solvers.ConjugateGradients()
    seconds, paths = timed(lambda: draw(model, solver))
    values = paths(X)[..., 0]
    peak = peak_gigabytes(args.device)
    gap = error(values, draw(model, pw.solvers.Cholesky())(X)[..., 0]) if name in MEDIUM else ""
    miss, variance = (values.mean(0) - y).square(), values.var(0) + model.likelihood.noise
    rmse, nll = miss.mean().sqrt(), (miss / variance + (2 * math.pi * variance).log()).mean() / 2
    scores = (f"{ours:.3f} ({theirs})" for ours, theirs in zip((rmse, nll), PUBLISHED[name]))
    row(name, len(model.train_targets), solver.iterations, gap, seconds, peak, *scores)


def exact_scores(args, name):
    """The test NLL from exact means and variances, by plain torch. Repeated inputs count as one, which is exact."""
    model, T, y = load(args.data, name, args.device)
    X, groups, counts = model.train_inputs[0].unique(dim=0, return_inverse=True, return_counts=True)
    means, noise = X.new_zeros(len(X)).index_add_(0, groups, model.train_targets) / counts, model.likelihood.noise
    matrix = torch.cat([model.covar_module(rows, X).to_dense() for rows in X.split(500)])
    matrix.diagonal().add_(noise / counts)
    factor = torch.linalg.cholesky(matrix)
    white = torch.linalg.solve_triangular(
        factor, torch.cat([means[:, None], model.covar_module(X, T).to_dense()], 1), upper=False
    )
    miss, variance = (
        (white[:, 0] @ white[:, 1:] - y).square(),
        model.covar_module(T, diag=True) - white[:, 1:].square().sum(0) + noise,
    )
    losses = (miss / variance + (2 * math.pi * variance).log()) / 2
    row(name, len(X), float(miss.mean().sqrt()), float(losses.mean()), float(losses.sort().values[:-5].mean()))


def against_stock(args, name):
    model, X, _ = load(args.data, name, args.device, rows=8000)
    reference, stock = draw(model, pw.solvers.Cholesky())(X), Stock(model)
    solver = pw.solvers.ConjugateGradients()
    runs = [timed(lambda: draw(model, solver)) for _ in range(3)]
    seconds, theirs = sorted(run[0] for run in runs)[1], draw(model, stock)(X)
    row(
        name,
        stock.seconds,
        error(theirs, reference),
        seconds,
        error(runs[0][1](X), reference),
        solver.iterations,
        f"{stock.seconds / seconds:.1f}x",
    )


if __name__ == "__main__":
    arguments = parser(__doc__, data=True)
    arguments.add_argument("part", choices=["whole", "stock", "exact"])
    arguments.add_argument("--sets", nargs="+", choices=list(PUBLISHED))
    arguments.add_argument("--child", help="run this one set in this process, so that its peak memory is its own")
    if (args := arguments.parse_args()).child:
        whole(args, args.child)
    elif start(arguments).part == "whole":
        header("set", "rows", "iterations", "error, sd", "seconds", "peak GB", "RMSE (published)", "NLL (published)")
        for name in args.sets or PUBLISHED:
            subprocess.run([sys.executable, *sys.argv, "--child", name], check=True)
    elif args.part == "exact":
        header("set", "distinct rows", "RMSE", "NLL", "NLL without the five worst test points")
        for name in args.sets or ["keggdirected"]:
            exact_scores(args, name)
    else:
        header("8,000 rows", "linear_operator, s", "its error, sd", "ours, s", "our error, sd", "iterations", "ratio")
        for name in args.sets or MEDIUM:
            against_stock(args, name)
