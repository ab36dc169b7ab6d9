# %% [markdown]
# # A trust region in 30 dimensions
#
# In many dimensions the posterior is wide almost everywhere, so a draw's minimum may lie far from the data. TuRBO
# (Eriksson et al. 2019) searches a box around the best point instead, which grows after successes and shrinks after
# failures. It usually compares a few thousand random candidates. Draws are functions, so here each is minimised over
# the whole box. Run it as `python tutorials/trust_region.py [--quick]`.

# %%
import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from botorch.models import SingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.test_functions import Levy
from gpytorch.mlls import ExactMarginalLogLikelihood
from tqdm.auto import trange

import gpytorch_pathwise as pw

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a few steps only")
parser.add_argument("--output", type=Path, default=Path("figures"))
args = parser.parse_known_args()[0]
DIM, ROUNDS, Q = (10, 4, 10) if args.quick else (30, 16, 10)
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)


def measure(X):
    """The Levy function, for points in the unit cube. Its minimum is zero."""
    return Levy(DIM)(20 * X - 10).unsqueeze(-1)


# %%
def over_the_box(model, bounds):
    return pw.thompson_sample(model, bounds, Q, minimize=True, num_candidates=1024, num_starts=8)


def among_candidates(model, bounds):
    return pw.thompson_sample(model, q=Q, minimize=True, candidates=bounds[0].lerp(bounds[1], torch.rand(5000, DIM)))


def optimise(X, choose, trust_region=True):
    Y, side = measure(X), 0.4
    for _ in trange(ROUNDS, leave=False, disable=None):
        model = SingleTaskGP(X, Y)
        fit_gpytorch_mll_scipy(ExactMarginalLogLikelihood(model.likelihood, model), options={"maxiter": 40})
        reach = side / 2 if trust_region else 1.0
        bounds = torch.stack([X[Y.argmin()] - reach, X[Y.argmin()] + reach]).clamp(0, 1)
        batch = choose(model, bounds)
        values = measure(batch)
        side = min(1.25 * side, 0.8) if values.min() < Y.min() else max(side / 2, 0.01)
        X, Y = torch.cat([X, batch]), torch.cat([Y, values])
    return Y[:, 0]


start = torch.rand(40, DIM)
values = {
    "trust region": optimise(start, over_the_box),
    "trust region, 5,000 candidates": optimise(start, among_candidates),
    "whole cube": optimise(start, over_the_box, trust_region=False),
}

# %% [markdown]
# ## What to see
# All runs begin with the same 40 points. Compare how fast the best value falls after them. A trust region is not
# always the better choice: this function is one large bowl with ripples, which a model of the whole cube can learn.
# Each curve is a single run, so try your own problem and several seeds.

# %%
figure, axis = plt.subplots(figsize=(6, 3.6), layout="constrained")
for name, found in values.items():
    axis.plot(range(1, len(found) + 1), found.cummin(0).values, label=name)
    print(f"{name}: {found.min():.1f} after {len(found)} evaluations")
axis.set(xlabel="evaluations", ylabel="best value", title=f"Levy function in {DIM} dimensions, batches of {Q}")
axis.legend()
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "trust_region.png", dpi=110)
