"""Thompson sampling on draws from a known Matern-5/2 prior (the paper's figure 6), in batches of d.

All the pathwise methods share one optimiser, except BoTorch's, which has its own. The weight-space method gets
1,024 + n features.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from botorch.acquisition.utils import get_optimal_samples
from common import fixed_gp, header, parser, row, start, with_interval

import gpytorch_pathwise as pw

NOISE, SEARCH = 1e-3, {"num_candidates": 4096, "num_starts": 16}


def uniform(count, bounds):
    return torch.rand(count, bounds.shape[1], dtype=bounds.dtype, device=bounds.device)


@torch.no_grad()
def location_scale(model, bounds, q):
    """Screen by independent marginal samples, then sample the best 512 jointly."""
    X, train = uniform(8192, bounds), model.train_inputs[0]
    factor = model.likelihood(model.forward(train)).scale_tril
    cross = torch.linalg.solve_triangular(factor, model.covar_module(train, X).to_dense(), upper=False)
    mean = torch.linalg.solve_triangular(factor, model.train_targets.unsqueeze(-1), upper=False)[:, 0] @ cross
    marginals = mean + (1 - cross.square().sum(0)).clamp_min(0).sqrt() * torch.randn_like(mean.expand(q, -1))
    best = X[marginals.topk(512).indices]
    return torch.stack([x[model.posterior(x).rsample().argmax()] for x in best])


METHODS = {
    "random": lambda model, bounds, q: uniform(q, bounds),
    "location-scale": location_scale,
    "weight-space": lambda model, bounds, q: pw.thompson_sample(
        model, bounds, q, update="weight_space", num_features=1024 + len(model.train_targets), **SEARCH
    ),
    "decoupled": lambda model, bounds, q: pw.thompson_sample(model, bounds, q, **SEARCH),
    "BoTorch pathwise": lambda model, bounds, q: get_optimal_samples(model, bounds, q, num_restarts=8)[0].detach(),
}


def trial(d, rounds, device):
    bounds, lengthscale = (torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64, device=device), (d / 100) ** 0.5)
    first = uniform(d, bounds)
    truth = pw.sample_prior(fixed_gp(first, first[:, :1], lengthscale, NOISE), num_features=4096)
    top, found = pw.maximize(truth, bounds, num_candidates=100_000, num_starts=1024)[1], {}
    for name, choose in METHODS.items():
        X, Y = first[:0], first[:0, :1]
        for i in range(rounds):
            new = choose(fixed_gp(X, Y, lengthscale, NOISE), bounds, d) if i else first
            X, Y = torch.cat([X, new]), torch.cat([Y, truth(new) + NOISE**0.5 * torch.randn_like(new[:, :1])])
        found[name] = (top - truth(X)[:, 0].cummax(0).values).cpu()
    return found


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--trials", type=int, default=20)
    arguments.add_argument("--rounds", type=int, default=40)
    arguments.add_argument("--dims", type=int, nargs="+", default=[2, 4, 8])
    arguments.add_argument("--output", type=Path, default=Path("figures"))
    args = start(arguments)
    header("final regret: median (95% interval)", *METHODS)
    figure, _ = plt.subplots(1, len(args.dims), figsize=(3.7 * len(args.dims), 3.3), layout="constrained")
    for axis, d in zip(figure.axes, args.dims):
        trials = [trial(d, args.rounds, args.device) for _ in range(args.trials)]
        levels = torch.tensor([0.25, 0.5, 0.75], dtype=torch.float64)
        curves = {name: torch.stack([t[name] for t in trials]).clamp_min(1e-6).quantile(levels, 0) for name in METHODS}
        row(
            f"d = {d}, {d * args.rounds} evaluations",
            *(with_interval(torch.stack([t[name][-1] for t in trials]), ".2g") for name in METHODS),
        )
        for name, (low, middle, high) in curves.items():
            axis.semilogy(range(1, len(middle) + 1), middle, label=name)
            axis.fill_between(range(1, len(middle) + 1), low, high, alpha=0.15)
        axis.set(title=f"d = {d}", xlabel="evaluations", ylabel="regret")
    figure.axes[0].legend(fontsize=8)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "regret.png", dpi=100)
