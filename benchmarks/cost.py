"""Accuracy against cost (the paper's figure 5): two priors crossed with five updates.

Matern-5/2 in four dimensions, noise 1e-3. The sparse and weight-space updates have n / 4 basis functions; with
the Fourier prior, the weight-space update is in the prior's own n / 4 features, and the others use 4,096.
The preconditioner's rank is n / 4, up to its default of 500. The largest sizes are there to show where conjugate
gradients overtake Cholesky, so they time those two alone, once.
"""

import math
import statistics
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import torch
from botorch.models import SingleTaskGP
from botorch.models.utils.inducing_point_allocators import GreedyVarianceReduction
from common import fixed_gp, header, parser, row, start, timed

import gpytorch_pathwise as pw


def sparse_model(model):
    """SGPR: the q(u) of least KL divergence, at inducing points chosen by greedy variance reduction."""
    X, Y = model.train_inputs[0], model.train_targets.unsqueeze(-1)
    Z = GreedyVarianceReduction().allocate_inducing_points(X, model.covar_module, len(X) // 4, torch.Size())
    kernel = gpytorch.kernels.InducingPointKernel(model.covar_module, Z, model.likelihood)
    return SingleTaskGP(X, Y, likelihood=model.likelihood, covar_module=kernel, outcome_transform=None)


def problem(n, points, device):
    X, T = torch.rand(n + points, 4, dtype=torch.float64, device=device).split([n, points])
    Y = pw.sample_prior(fixed_gp(X, X[:, :1], 0.5, 1e-3), num_features=16384)(X)
    return fixed_gp(X, Y + 1e-3**0.5 * torch.randn_like(Y), 0.5, 1e-3), T


def costs(model, T, **options):
    """The sampler, and the milliseconds for its first draw, set-up included, and for a later one."""
    options = {"num_features": 4096, **options}
    if options.get("prior") == "exact" and "update" not in options:
        del options["num_features"]
    built, sampler = timed(lambda: pw.PathSampler(model, **options))
    cold, warm = (timed(lambda: sampler.sample()(T))[0] for _ in range(2))
    return sampler, 1e3 * (built + cold), 1e3 * warm


def trial(n, points, draws, device):
    (model, T), rank = problem(n, points, device), min(n // 4, 500)
    exact = pw.diagnostics.exact_moments(model, T)
    updates = {
        "Gaussian": (model, {"solver": pw.solvers.Cholesky()}),
        "sparse": (sparse_model(model), {}),
        "CG": (model, {"solver": pw.solvers.ConjugateGradients(rank=rank)}),
        "CG+": (model, {"solver": pw.solvers.ConjugateGradients(rank=rank, cache_inverse=True)}),
        "weight-space": (model, {"update": "weight_space", "num_features": n // 4}),
    }
    for prior in ("exact", "features"):
        for name, (source, options) in updates.items():
            sampler, *times = costs(source, T, prior=prior, **options)
            values = sampler.sample(draws)(T)
            distance = pw.diagnostics.wasserstein((values.mean(0), values[..., 0].T.cov()), exact)
            yield (prior, name, n), (float(distance), *times)


def large_trial(n, points, device):
    model, T = problem(n, points, device)
    for name, solver in (("Gaussian", pw.solvers.Cholesky()), ("CG", pw.solvers.ConjugateGradients())):
        yield ("features", name, n), (math.nan, *costs(model, T, solver=solver)[1:])


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--sizes", type=int, nargs="+", default=[64, 256, 1024])
    arguments.add_argument("--large", type=int, nargs="*", default=[2048, 4096, 8192, 16384])
    arguments.add_argument("--trials", type=int, default=3)
    arguments.add_argument("--points", type=int, default=256)
    arguments.add_argument("--draws", type=int, default=4000)
    arguments.add_argument("--output", type=Path, default=Path("figures"))
    args = start(arguments)
    runs = {}
    costs(*problem(64, args.points, args.device))[0].sample().compile()  # so that no trial pays for the start
    for n in args.sizes * args.trials:
        for key, figures in trial(n, args.points, args.draws, args.device):
            runs.setdefault(key, []).append(figures)
    for n in args.large:
        runs.update({key: [figures] for key, figures in large_trial(n, args.points, args.device)})
    middle = {key: [statistics.median(column) for column in zip(*values)] for key, values in runs.items()}
    titles = ("2-Wasserstein distance", "first draw, ms", "later draw, ms")
    header(f"prior, update; n = {args.sizes[-1]:,}", *titles)
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.5), sharex=True, sharey="col", layout="constrained")
    for prior, name in dict.fromkeys(key[:2] for key in runs):
        row(f"{prior}, {name}", *middle[prior, name, args.sizes[-1]])
        sizes = [n for n in args.sizes + args.large if (prior, name, n) in middle]
        for i, axis in enumerate(axes[int(prior == "features")]):
            axis.loglog(sizes, [middle[prior, name, n][i] for n in sizes], "o-", ms=4, alpha=0.8, label=name)
            axis.set(title=f"{'Exact' if prior == 'exact' else 'Fourier'} prior: {titles[i]}", xlabel="n")
    header("first draw, ms", *(f"n = {n:,}" for n in args.sizes[-1:] + args.large))
    for name in ("Gaussian", "CG"):
        row(name, *(f"{middle['features', name, n][1]:,.0f}" for n in args.sizes[-1:] + args.large))
    axes[0, 0].legend(fontsize=8)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "cost.png", dpi=100)
