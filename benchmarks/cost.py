"""Accuracy against cost (the paper's figure 5): two priors crossed with five updates.

Matern-5/2 in four dimensions, noise 1e-3. The sparse and weight-space updates have n / 4 basis functions; with
the Fourier prior, the weight-space update is in the prior's own n / 4 features, and the others use 4,096.
"""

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


def trial(n, points, draws, device):
    X, T = torch.rand(n + points, 4, dtype=torch.float64, device=device).split([n, points])
    Y = pw.sample_prior(fixed_gp(X, X[:, :1], 0.5, 1e-3), prior="exact")(X)
    model = fixed_gp(X, Y + 1e-3**0.5 * torch.randn_like(Y), 0.5, 1e-3)
    exact = pw.diagnostics.exact_moments(model, T)
    updates = {
        "Gaussian": (model, {"solver": pw.solvers.Cholesky()}),
        "sparse": (sparse_model(model), {}),
        "CG": (model, {"solver": pw.solvers.ConjugateGradients()}),
        "CG+": (model, {"solver": pw.solvers.ConjugateGradients(cache_inverse=True)}),
        "weight-space": (model, {"update": "weight_space", "num_features": n // 4}),
    }
    for prior in ("exact", "features"):
        for name, (source, options) in updates.items():
            options = {"prior": prior, "num_features": 4096, **options}
            built, sampler = timed(lambda s=source, o=options: pw.PathSampler(s, **o))
            cold, warm = (timed(lambda s=sampler: s.sample()(T))[0] for _ in range(2))
            values = sampler.sample(draws)(T)
            distance = pw.diagnostics.wasserstein((values.mean(0), values[..., 0].T.cov()), exact)
            yield (prior, name, n), (float(distance), 1e3 * (built + cold), 1e3 * warm)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--sizes", type=int, nargs="+", default=[64, 256, 1024])
    arguments.add_argument("--trials", type=int, default=3)
    arguments.add_argument("--points", type=int, default=256)
    arguments.add_argument("--draws", type=int, default=4000)
    arguments.add_argument("--output", type=Path, default=Path("figures"))
    args = start(arguments)
    runs = {}
    for n in args.sizes * args.trials:
        for key, figures in trial(n, args.points, args.draws, args.device):
            runs.setdefault(key, []).append(figures)
    middle = {key: [statistics.median(column) for column in zip(*values)] for key, values in runs.items()}
    titles = ("2-Wasserstein distance", "first draw, ms", "later draw, ms")
    header(f"prior, update; n = {args.sizes[-1]:,}", *titles)
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.5), sharex=True, sharey="col", layout="constrained")
    for prior, name in dict.fromkeys(key[:2] for key in runs):
        row(f"{prior}, {name}", *middle[prior, name, args.sizes[-1]])
        for i, axis in enumerate(axes[int(prior == "features")]):
            axis.loglog(args.sizes, [middle[prior, name, n][i] for n in args.sizes], "o-", ms=4, alpha=0.8, label=name)
            axis.set(title=f"{'Exact' if prior == 'exact' else 'Fourier'} prior: {titles[i]}", xlabel="n")
    axes[0, 0].legend(fontsize=8)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "cost.png", dpi=100)
