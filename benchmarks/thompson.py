"""Maximising draws and choosing among candidates, against BoTorch."""

import torch
from botorch.acquisition.utils import get_optimal_samples
from botorch.generation import MaxPosteriorSampling
from botorch.utils.sampling import optimize_posterior_samples
from common import fixed_gp, header, medians, parser, row, start, timed

import gpytorch_pathwise as pw
from gpytorch_pathwise.bo.budget import Budget


def problem(d, device, roughness=1.0):
    """256 noisy values of a draw from the model's own prior, of unit variance."""
    X, lengthscale = torch.rand(256, d, dtype=torch.float64, device=device), 0.2 * d**0.5 / roughness
    Y = pw.sample_prior(fixed_gp(X, X[:, :1], lengthscale, 1e-3))(X)
    return fixed_gp(X, Y + 1e-3**0.5 * torch.randn_like(Y), lengthscale, 1e-3), torch.stack([0 * X[0], 0 * X[0] + 1])


def speed(device):
    model, bounds = problem(8, device)
    theirs, ours = medians(
        lambda: get_optimal_samples(model, bounds, 16),
        lambda: pw.maximize(pw.sample_posterior(model, 16), bounds),
        rounds=7,
    )
    paths = pw.sample_posterior(model, 16)
    found = optimize_posterior_samples(lambda x: paths(x, paired=x.dim() > 2), bounds)[0]
    lower, higher = paths(found.unsqueeze(-2), paired=True).flatten(), pw.maximize(paths, bounds)[1]
    header("16 draws, d = 8, n = 256", "BoTorch", "ours", "")
    row("draw and maximise, s", theirs, ours, f"{theirs / ours:.1f}x")
    row(
        "mean maximum of the same draws",
        f"{lower.mean():.3f}",
        f"{higher.mean():.3f}",
        f"ours at least as high in {int((higher > lower - 1e-6).sum())} of 16",
    )
    for q, rounds in ((1, 5), (256, 1)):
        works = (
            lambda q=q: get_optimal_samples(model, bounds, q),
            lambda q=q: pw.maximize(pw.sample_posterior(model, q), bounds),
        )
        theirs, ours = medians(*works, rounds=rounds) if rounds > 1 else (timed(work)[0] for work in works)
        row(f"the same for q = {q}, s", theirs, ours, f"{theirs / ours:.1f}x")
    X, sampler = (
        torch.rand(100_000, 8, dtype=torch.float64, device=device),
        MaxPosteriorSampling(model, replacement=False),
    )
    with torch.no_grad():
        theirs, ours = medians(
            lambda: sampler(X[:5000], 16), lambda: pw.thompson_sample(model, q=16, candidates=X), rounds=3
        )
    row("choose 16 of 5,000 (BoTorch) or 100,000 (ours), s", theirs, ours, f"{theirs / ours:.1f}x")


def quality(device, draws):
    header("d", "length scale", f"of {draws} maxima, within 1e-3 of a search with 30 times the budget")
    for d in (2, 8, 16):
        model, bounds = problem(d, device)
        paths, budget = pw.sample_posterior(model, draws), Budget.from_arguments(d, max_iterations=200)
        values = pw.maximize(paths, bounds)[1]
        best = pw.maximize(paths, bounds, num_candidates=30 * budget.num_candidates, num_starts=30 * budget.num_starts)[
            1
        ]
        row(d, 0.2 * d**0.5, f"{(values > best - 1e-3).double().mean():.0%}")


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--draws", type=int, default=48)
    arguments.add_argument("--only", choices=["speed", "quality"])
    args = start(arguments)
    if args.only != "quality":
        speed(args.device)
    if args.only != "speed":
        quality(args.device, args.draws)
