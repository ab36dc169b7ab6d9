"""Optimise functions drawn from a known Matern-5/2 prior, in batches of d (the paper's figure 6).

All methods but `propose` and `random` are Thompson sampling. Ours share one optimiser, and BoTorch's has its own.
Finished trials are stored in `results/regret.jsonl`, and are not run again.
"""

import math
from functools import cache, partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch
from botorch.acquisition.utils import get_optimal_samples
from botorch.models import SingleTaskGP
from common import fixed_gp, header, parser, row, start, with_interval
from matplotlib.axes import Axes
from results import FOLDER, Results
from torch import Tensor

import gpytorch_pathwise as pw

NOISE = 1e-3
SEARCH = {"num_candidates": 4096, "num_starts": 16}
MIN_REGRET = 1e-6  # the optimum itself is known no better


def unit_cube(d: int) -> Tensor:
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)


def uniform(count: int, d: int) -> Tensor:
    return torch.rand(count, d, dtype=torch.float64)


def known_model(X: Tensor, Y: Tensor) -> SingleTaskGP:
    return fixed_gp(X, Y, math.sqrt(X.shape[1] / 100), NOISE)


def random(model: SingleTaskGP, d: int) -> Tensor:
    return uniform(d, d)


@torch.no_grad()
def location_scale(model: SingleTaskGP, d: int) -> Tensor:
    """Screen 8,192 points by independent samples of their marginals, then sample the best 512 jointly."""
    X = model.train_inputs[0]
    candidates = uniform(8192, d)
    factor = model.likelihood(model.forward(X)).scale_tril
    whitened_covariance = torch.linalg.solve_triangular(
        factor, model.covar_module(X, candidates).to_dense(), upper=False
    )
    whitened_targets = torch.linalg.solve_triangular(factor, model.train_targets.unsqueeze(-1), upper=False)
    means = whitened_targets[:, 0] @ whitened_covariance
    deviations = (1 - whitened_covariance.square().sum(0)).clamp_min(0).sqrt()

    batch = []
    for _ in range(d):
        marginal_samples = means + deviations * torch.randn_like(means)
        best = candidates[marginal_samples.topk(512).indices]
        batch.append(best[model.posterior(best).rsample().argmax()])
    return torch.stack(batch)


def weight_space(model: SingleTaskGP, d: int) -> Tensor:
    """It gets as many basis functions as the decoupled method has in all."""
    num_features = 1024 + len(model.train_targets)
    return pw.thompson_sample(model, unit_cube(d), d, update="weight_space", num_features=num_features, **SEARCH)


def decoupled(model: SingleTaskGP, d: int) -> Tensor:
    return pw.thompson_sample(model, unit_cube(d), d, **SEARCH)


def botorch_pathwise(model: SingleTaskGP, d: int) -> Tensor:
    return get_optimal_samples(model, unit_cube(d), d, num_restarts=8)[0].detach()


def propose(model: SingleTaskGP, d: int) -> Tensor:
    return pw.propose(model, unit_cube(d), d)


METHODS = {
    "random": random,
    "location-scale": location_scale,
    "weight-space": weight_space,
    "decoupled": decoupled,
    "BoTorch pathwise": botorch_pathwise,
    "propose": propose,
}


@cache
def objective(d: int, seed: int) -> tuple[pw.Paths, float, Tensor]:
    """The function of one trial, its maximum, and the first batch, which all methods share."""
    torch.manual_seed(seed)
    first_batch = uniform(d, d)
    function = pw.sample_prior(known_model(first_batch, first_batch[:, :1]), num_features=4096)
    _, maximum = pw.maximize(function, unit_cube(d), num_candidates=2**d * 512, num_starts=d * 128)
    return function, float(maximum), first_batch


def trial(method: str, d: int, num_rounds: int, seed: int) -> dict[str, Any]:
    """The regret of the best point so far, after each round."""
    function, maximum, X = objective(d, seed)
    torch.manual_seed(10_000 + seed)  # not the seed of the function, or a method's first draw would resemble it

    def observe(x: Tensor) -> Tensor:
        return function(x) + math.sqrt(NOISE) * torch.randn_like(x[:, :1])

    Y = observe(X)
    for _ in range(num_rounds - 1):
        batch = METHODS[method](known_model(X, Y), d)
        X = torch.cat([X, batch])
        Y = torch.cat([Y, observe(batch)])
    best_so_far = function(X).view(num_rounds, d).amax(1).cummax(0).values
    return {"regrets": [float(f"{maximum - value:.3g}") for value in best_so_far.tolist()]}


def regrets_of(method: str, d: int, num_rounds: int, num_trials: int) -> Tensor:
    """`(trials, rounds)`."""
    results = Results(FOLDER / "regret.jsonl")
    trials = [
        results.find_or_run(
            partial(trial, method, d, num_rounds, seed), method=method, d=d, rounds=num_rounds, seed=seed
        )
        for seed in range(num_trials)
    ]
    return torch.tensor([stored["regrets"] for stored in trials]).clamp_min(MIN_REGRET)


def plot(axes: Axes, d: int, regrets: dict[str, Tensor]) -> None:
    """Medians and quartiles."""
    for method, curves in regrets.items():
        evaluations = d * torch.arange(1, curves.shape[1] + 1)
        lower, median, upper = curves.quantile(curves.new_tensor([0.25, 0.5, 0.75]), dim=0)
        axes.semilogy(evaluations, median, label=method)
        axes.fill_between(evaluations, lower, upper, alpha=0.15)
    axes.set(title=f"d = {d}", xlabel="evaluations", ylabel="regret")


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--trials", type=int, default=10)
    arguments.add_argument("--rounds", type=int, default=32)
    arguments.add_argument("--dims", type=int, nargs="+", default=[2, 4, 8])
    arguments.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    arguments.add_argument("--output", type=Path, default=Path("figures"))
    args = start(arguments)
    if args.device.type != "cpu":
        arguments.error("the functions are on the CPU. Leave out --device")

    header("final regret: median (95% interval)", *args.methods)
    figure, _ = plt.subplots(1, len(args.dims), figsize=(3.7 * len(args.dims), 3.3), layout="constrained")
    for axes, d in zip(figure.axes, args.dims):
        regrets = {method: regrets_of(method, d, args.rounds, args.trials) for method in args.methods}
        row(f"d = {d}, {d * args.rounds} evaluations", *(with_interval(r[:, -1], ".2g") for r in regrets.values()))
        plot(axes, d, regrets)
    figure.axes[0].legend(fontsize=8)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "regret.png", dpi=100)
