# %% [markdown]
# # Two objectives and a constraint, in Ax
#
# We design a hollow beam that should be both light and stiff, and must not be stressed beyond a limit. Ax keeps the
# trials and fits the models. One line makes it choose its batches by Thompson sampling.
# Run it as `python tutorials/ax_trade_off.py [--quick]`, after `pip install ".[ax]"` in a clone.

# %%
import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig

from gpytorch_pathwise.ax import thompson_strategy

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a few steps only")
parser.add_argument("--output", type=Path, default=Path("figures"))
args = parser.parse_known_args()[0]
BATCHES = (8, 2) if args.quick else (8, 4, 4, 4, 4)
STRESS_LIMIT = 2.0
torch.manual_seed(0)


def beam(radius, wall):
    """The mass, bending and stress of a tube under a fixed load. `wall` is a share of the radius."""
    inertia = radius**4 * (1 - (1 - wall) ** 4)
    return {"mass": radius**2 * (1 - (1 - wall) ** 2), "bending": 1 / inertia, "stress": radius / inertia}


# %% [markdown]
# The constraints on the two objectives say which part of the trade-off is of interest. Each draw then proposes the
# point of its own Pareto set that adds most hypervolume to the trials so far.

# %%
client = Client(random_seed=0)
client.configure_experiment(
    parameters=[
        RangeParameterConfig(name="radius", bounds=(0.8, 1.4), parameter_type="float"),
        RangeParameterConfig(name="wall", bounds=(0.1, 0.6), parameter_type="float"),
    ]
)
client.configure_optimization(
    objective="-mass, -bending", outcome_constraints=[f"stress <= {STRESS_LIMIT}", "mass <= 1.5", "bending <= 2"]
)
client.set_generation_strategy(thompson_strategy(num_sobol_trials=8, seed=0))

for size in BATCHES:
    for index, parameters in client.get_next_trials(max_trials=size).items():
        client.complete_trial(index, raw_data=beam(**parameters))

# %% [markdown]
# ## What to see
# The grey area holds every feasible design. The Sobol trials fall anywhere in it, or break the constraint. The Thompson
# trials should spread along its lower left edge, which is the Pareto front.

# %%
trials = client.summarize()
every = beam(*torch.cartesian_prod(torch.linspace(0.8, 1.4, 200), torch.linspace(0.1, 0.6, 200)).T)
feasible = every["stress"] <= STRESS_LIMIT
figure, axis = plt.subplots(figsize=(6, 3.6), layout="constrained")
axis.plot(every["mass"][feasible], every["bending"][feasible], ".", color="0.88", ms=3)
for name, rows in trials.groupby("generation_node"):
    axis.plot(rows["mass"], rows["bending"], "o", label=name)
axis.set(xlabel="mass", ylabel="bending", yscale="log")
axis.legend()
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "ax_trade_off.png", dpi=110)
