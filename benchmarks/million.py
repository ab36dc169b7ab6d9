"""Exact draws from very many points in one and two dimensions: Matern-3/2, length scale 0.01, noise 1e-2, 64 draws."""

import subprocess
import sys

import torch
from common import fixed_gp, header, parser, peak_gigabytes, row, smooth_data, start, timed
from large_data import draw, error

import gpytorch_pathwise as pw


def model_of(n, d, device):
    X, Y = smooth_data(n, d, torch.float64, device)
    return fixed_gp(X, Y + 0.1 * torch.randn_like(Y), 0.01, 1e-2, 1.5)


def measure(n, d, device):
    """By the default solver, which at these sizes is `ConjugateGradients()`."""
    model, axis = model_of(n, d, device), torch.linspace(0, 1, round(n ** (1 / d)), dtype=torch.float64, device=device)
    solver = pw.solvers.ConjugateGradients()
    seconds, paths = timed(lambda: draw(model, solver))
    peak, grid = peak_gigabytes(device), torch.cartesian_prod(*[axis] * d).view(-1, d)
    evaluating, values = timed(lambda: paths(grid))
    some = torch.randperm(len(grid), device=device)[:200]  # so few are summed directly
    gap = (paths(grid[some]) - values[:, some]).square().mean().sqrt() / 0.1
    row(f"{n:,}", d, solver.iterations, solver.residual, seconds, peak, evaluating, float(gap))


def against_cholesky(d, device):
    model, X = model_of(20_000, d, device), torch.rand(10_000, d, dtype=torch.float64, device=device)
    (ours, paths), (theirs, exact) = (timed(lambda s=s: draw(model, s)) for s in (None, pw.solvers.Cholesky()))
    row(d, ours, theirs, error(paths(X), exact(X)))


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--rows", type=int, nargs="*", default=[100_000, 1_000_000])
    arguments.add_argument("--inputs", type=int, nargs="*", default=[1, 2])
    arguments.add_argument("--cholesky", type=int, nargs="*", default=[2], help="numbers of inputs to compare at")
    arguments.add_argument("--child", type=int, nargs=2, help="measure one case in this process")
    if (args := arguments.parse_args()).child:
        torch.manual_seed(0)
        measure(*args.child, args.device)
    else:
        start(arguments)
        columns = "iterations", "residual", "draw, s", "peak GB", "a grid as large, s", "its error, noise sd"
        header("points", "inputs", *columns)
        for d in args.inputs:
            for n in args.rows:
                subprocess.run([sys.executable, *sys.argv, "--child", str(n), str(d)], check=True)
        header("20,000 points: inputs", "solver=None, s", "Cholesky, s", "difference, posterior sd")
        for d in args.cholesky:
            against_cholesky(d, args.device)
