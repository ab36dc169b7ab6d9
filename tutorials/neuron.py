# %% [markdown]
# # Simulating a FitzHugh-Nagumo neuron
#
# Two sparse GPs learn the drift from 256 noisy steps. Each of 1,000 draws then drives its own trajectory of 1,000
# steps. Run it as `python tutorials/neuron.py [--quick]`.

# %%
import argparse
import time
import warnings
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import ot
import torch
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch import kernels
from tqdm.auto import tqdm

import gpytorch_pathwise as pw

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a few steps only")
parser.add_argument("--output", type=Path, default=Path("figures"))
args = parser.parse_known_args()[0]
DRAWS, STEPS = (16, 50) if args.quick else (1000, 1000)
TAU, DIFFUSION = 0.25, 0.01
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)


def drift(inputs):
    v, w, current = inputs.unbind(-1)
    return torch.stack([v - v**3 / 3 - w + current, (v - 0.75 * w + 0.75) / 20], -1)


def simulate(start, currents):
    states = [start.expand(DRAWS, 2)]
    for current in currents:
        step = TAU * drift(torch.cat([states[-1], current.expand(DRAWS, 1)], -1))
        states.append(states[-1] + step + TAU**0.5 * DIFFUSION * torch.randn(DRAWS, 2))
    return torch.stack(states, 1)


# %% [markdown]
# ## The model
# One sparse GP for each state variable, with 32 inducing points. SGPR minimises the KL divergence in closed form.

# %%
X = torch.tensor([-2.5, -1.0, 0.0]) + torch.tensor([5.0, 3.0, 1.0]) * torch.rand(256, 3)
Y = drift(X) + DIFFUSION / TAU**0.5 * torch.randn(256, 2)


class Drift(gpytorch.models.ExactGP):
    transform_inputs = staticmethod(lambda X: X)  # all that BoTorch's fitting asks of a plain GPyTorch model

    def __init__(self):
        super().__init__(
            X, Y.T, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.full((2, 256), DIFFUSION**2 / TAU))
        )
        batch = {"batch_shape": torch.Size([2])}
        matern = kernels.MaternKernel(ard_num_dims=3, **batch).initialize(lengthscale=torch.tensor([5.0, 20.0, 20.0]))
        scaled = kernels.ScaleKernel(matern, **batch).initialize(outputscale=torch.tensor([30.0, 0.1]))
        self.kernel = kernels.InducingPointKernel(scaled, X[:32].repeat(2, 1, 1), self.likelihood)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(torch.zeros(2, x.shape[-2]), self.kernel(x))


model = Drift()
warnings.filterwarnings("ignore", "`scipy_minimize` terminated")  # the drift is so smooth that round-off ends the fit
fit_gpytorch_mll_scipy(
    gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model), options={"maxiter": 2 if args.quick else 300}
)

# %% [markdown]
# ## Rollouts
# From rest, under a sinusoidal current.

# %%
rest = simulate(torch.tensor([-1.2, -0.6]), torch.zeros(STEPS))[:, -1].mean(0)
times = TAU * torch.arange(STEPS + 1)
currents = (0.5 - 0.5 * torch.cos(2 * torch.pi * times[:-1] / 125)).unsqueeze(-1)
began = time.perf_counter()
ours = pw.rollout(pw.sample_posterior(model, DRAWS), rest, STEPS, step_size=TAU, diffusion=DIFFUSION, controls=currents)
print(f"{DRAWS:,} trajectories of {STEPS:,} steps took {time.perf_counter() - began:.1f} s.")
truth, second_truth = simulate(rest, currents), simulate(rest, currents)


def sinkhorn(a, b):
    """An estimate of the 2-Wasserstein distance. The blur is a fixed share of the largest cost."""
    cost, even = ot.dist(a, b), torch.full((len(a),), 1 / len(a))
    return float(ot.sinkhorn2(even, even, cost, 0.002 * float(cost.max()), numItermax=300, warn=False)) ** 0.5


checked = range(25, STEPS + 1, 25)
distances = torch.tensor(
    [
        [sinkhorn(runs[:, t], truth[:, t]) for runs in (ours, second_truth)]
        for t in tqdm(checked, desc="Sinkhorn", disable=None)
    ]
)
print("Median Sinkhorn distance: {:.3f}; its noise floor: {:.3f}.".format(*distances.median(0).values))

# %%
figure, (top, bottom) = plt.subplots(2, 1, figsize=(9, 5), sharex=True, height_ratios=[2, 1], layout="constrained")
quartiles = torch.tensor([0.25, 0.5, 0.75])
low, middle, high = ours[..., 0].quantile(quartiles, 0)
top.fill_between(times, low, high, alpha=0.4, lw=0)
top.plot(times, middle, label="posterior draws")
top.plot(times, truth[..., 0].quantile(quartiles, 0).T, "--", color="0.3", lw=0.7, label=["true system", "_", "_"])
top.plot(times[:-1], currents, "k:", label="current")
top.set(ylabel="voltage", title="Medians and quartiles", ylim=(-2.3, 2.9))
top.legend(ncols=3, loc="upper center")
bottom.semilogy(times[checked], distances[:, 0], label="draws against the truth")
bottom.semilogy(times[checked], distances[:, 1], "--", color="0.3", label="truth against itself")
bottom.set(xlabel="time (ms)", ylabel="Sinkhorn distance")
bottom.legend(ncols=2)
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "neuron.png", dpi=110)
