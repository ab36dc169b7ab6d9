# %% [markdown]
# # Batch Bayesian optimisation of Hartmann-6
#
# Thompson sampling chooses the next experiment by drawing one function from the posterior and going to its optimum.
# Eight draws give a batch of eight. Here each round fits a GP and evaluates such a batch.
# Run it as `python tutorials/hartmann.py [--quick]`.

# %%
import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from botorch import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from tqdm.auto import trange

import gpytorch_pathwise as pw

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a few steps only")
parser.add_argument("--output", type=Path, default=Path("figures"))
args = parser.parse_known_args()[0]
TRIALS, ROUNDS, Q = (1, 4, 8) if args.quick else (5, 20, 8)
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
problem = Hartmann(dim=6)


# %%
def optimise():
    X = torch.rand(16, 6)
    Y = problem(X).unsqueeze(-1)
    for _ in trange(ROUNDS, leave=False, disable=None):
        model = SingleTaskGP(X, Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        batch = pw.thompson_sample(model, problem.bounds, q=Q, minimize=True)
        X, Y = torch.cat([X, batch]), torch.cat([Y, problem(batch).unsqueeze(-1)])
    return Y[:, 0]


values = {"Thompson sampling": torch.stack([optimise() for _ in range(TRIALS)])}
values["random search"] = problem(torch.rand(TRIALS, 16 + ROUNDS * Q, 6))

# %% [markdown]
# ## What to see
# The regret is the gap between the best value so far and the true minimum. Under Thompson sampling it falls far below
# that of random search. The function has a second basin, 0.12 above the best, in which some runs stay.

# %%
figure, axis = plt.subplots(figsize=(6, 3.6), layout="constrained")
for i, (name, found) in enumerate(values.items()):
    regret = found.cummin(1).values - problem.optimal_value
    count = torch.arange(1, regret.shape[1] + 1)
    axis.plot(count, regret.T, color=f"C{i}", alpha=0.3, lw=0.8)
    axis.plot(count, regret.median(0).values, color=f"C{i}", lw=2, label=name)
    print(f"{name}: median regret {regret[:, -1].median():.3f} after {len(count)} evaluations")
axis.set(
    yscale="log", xlabel="evaluations", ylabel="regret", title=f"Hartmann-6, batches of {Q}: runs and their median"
)
axis.legend()
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "hartmann.png", dpi=110)
