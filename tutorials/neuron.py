# %% [markdown]
# # Simulating a FitzHugh-Nagumo neuron
#
# Two sparse GPs learn how a neuron's state changes, from 256 noisy steps. Each of 1,000 draws of that *drift* then
# drives its own trajectory of 1,000 steps (section 7.3 of the paper). The trajectories differ from the true neuron's.
# Is that the model's fault or the sampler's? A slow, exact sampler of the same model tells the two apart.
# Run it as `python tutorials/neuron.py [--quick]`. The exact sampler takes a few minutes.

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
from tqdm.auto import tqdm, trange

import gpytorch_pathwise as pw

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a few steps only")
parser.add_argument("--output", type=Path, default=Path("figures"))
args = parser.parse_known_args()[0]
DRAWS, CONTROLS, STEPS = (100, 50, 40) if args.quick else (1000, 200, 1000)
TAU, DIFFUSION = 0.25, 0.01
NOISE = DIFFUSION**2 / TAU
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)


def true_drift(inputs):
    v, w, current = inputs.unbind(-1)
    return torch.stack([v - v**3 / 3 - w + current, (v - 0.75 * w + 0.75) / 20], -1)


def simulate(drift, start, currents, count):
    states = [start.expand(count, 2)]
    for current in currents:
        step = TAU * drift(torch.cat([states[-1], current.expand(count, 1)], -1))
        states.append(states[-1] + step + TAU**0.5 * DIFFUSION * torch.randn(count, 2))
    return torch.stack(states, 1)


# %% [markdown]
# ## The model
# There is one sparse GP for each of the two state variables, with 32 inducing points. Much of the drift is linear, so
# each has a linear mean. With a zero mean the kernel must stretch to imitate that, and the fit is worse.

# %%
X = torch.tensor([-2.5, -1.0, 0.0]) + torch.tensor([5.0, 3.0, 1.0]) * torch.rand(256, 3)
Y = true_drift(X) + NOISE**0.5 * torch.randn(256, 2)


class Drift(gpytorch.models.ExactGP):
    transform_inputs = staticmethod(lambda X: X)  # all that BoTorch's fitting asks of a plain GPyTorch model

    def __init__(self):
        super().__init__(X, Y.T, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.full((2, 256), NOISE)))
        batch = {"batch_shape": torch.Size([2])}
        plane = torch.linalg.lstsq(torch.cat([X, torch.ones(256, 1)], -1), Y).solution.T
        self.mean = gpytorch.means.LinearMean(3, **batch).initialize(weights=plane[:, :3, None], bias=plane[:, 3:])
        matern = kernels.MaternKernel(ard_num_dims=3, **batch).initialize(lengthscale=torch.tensor([5.0, 20.0, 20.0]))
        scaled = kernels.ScaleKernel(matern, **batch).initialize(outputscale=torch.tensor([30.0, 0.1]))
        self.kernel = kernels.InducingPointKernel(scaled, X[:32].repeat(2, 1, 1), self.likelihood)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


model = Drift()
warnings.filterwarnings("ignore", "`scipy_minimize` terminated")  # the drift is so smooth that round-off ends the fit
mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
fit_gpytorch_mll_scipy(mll, options={"maxiter": 2 if args.quick else 300})
model.eval().requires_grad_(False)

# %% [markdown]
# ## Rollouts
# The neuron starts from rest, and a sinusoidal current drives it.

# %%
rest = simulate(true_drift, torch.tensor([-1.2, -0.6]), torch.zeros(STEPS), DRAWS)[:, -1].mean(0)
times = TAU * torch.arange(STEPS + 1)
currents = (0.5 - 0.5 * torch.cos(2 * torch.pi * times[:-1] / 125)).unsqueeze(-1)


def by_paths(count):
    paths = pw.sample_posterior(model, count)
    return pw.rollout(paths, rest, STEPS, step_size=TAU, diffusion=DIFFUSION, controls=currents)


began = time.perf_counter()
pathwise = by_paths(DRAWS)
print(f"{DRAWS:,} pathwise trajectories took {time.perf_counter() - began:.1f} s.")
truth = simulate(true_drift, rest, currents, DRAWS)

# %% [markdown]
# ## The control
# The *location-scale* sampler draws each value of the drift from its Gaussian distribution given all earlier values
# on the same trajectory. That is exact, but takes cubic time in the number of steps. The option `prior="exact"` does
# this too. Here it is written out from the sparse posterior, so that the control shares no code with the draws.

# %%
kernel, Z = model.kernel.base_kernel, model.kernel.inducing_points
whiten = torch.linalg.cholesky(kernel(Z).to_dense()).inverse()
at_data = whiten @ kernel(Z, X).to_dense()
q_covariance = (torch.eye(32) + at_data @ at_data.mT / NOISE).inverse()
q_mean = q_covariance @ at_data @ (Y.T - model.mean(X)).unsqueeze(-1) / NOISE


class LocationScale:
    """The drifts of `count` trajectories. It keeps the inverse Cholesky factor of their values' covariance."""

    def __init__(self, count):
        self.points, self.features = torch.zeros(count, 2, STEPS, 3), torch.zeros(count, 2, STEPS, 32)
        self.inverse, self.normals = torch.zeros(count, 2, STEPS, STEPS), torch.randn(count, 2, 1, STEPS)
        self.step = 0

    def __call__(self, inputs):
        t, x = self.step, inputs[:, None, None].expand(-1, 2, 1, 3)
        features = kernel.forward(x, Z) @ whiten.mT
        self.points[:, :, t : t + 1], self.features[:, :, t : t + 1], self.step = x, features, t + 1
        explained = features @ (torch.eye(32) - q_covariance) @ self.features[:, :, : t + 1].mT
        covariance = kernel.forward(x, self.points[:, :, : t + 1]) - explained
        row = covariance[..., :t] @ self.inverse[..., :t, :t].mT
        scale = (covariance[..., t:] - row @ row.mT + 1e-8).sqrt()  # nearby points would make it singular
        self.inverse[..., t : t + 1, :t] = -row @ self.inverse[..., :t, :t] / scale
        self.inverse[..., t : t + 1, t : t + 1] = 1 / scale
        location = features @ q_mean + row @ self.normals[..., :t].mT
        return model.mean(x)[..., 0] + (location + scale * self.normals[..., t : t + 1])[..., 0, 0]


began, groups = time.perf_counter(), trange(CONTROLS // 25, desc="Location-scale", disable=None)
control = torch.cat([simulate(LocationScale(25), rest, currents, 25) for _ in groups])
print(f"{CONTROLS} location-scale trajectories took {time.perf_counter() - began:.0f} s.")

# %% [markdown]
# ## Whose error is it?
# Every tenth step, we estimate the Wasserstein distance between two clouds of states by Sinkhorn's method. Two samples
# of one distribution are not at distance zero, so each comparison has such a pair beside it.


# %%
def sinkhorn(a, b):
    cost = ot.dist(a, b)
    shares = [torch.full((len(cloud),), 1 / len(cloud)) for cloud in (a, b)]
    return float(ot.sinkhorn2(*shares, cost, 0.002 * float(cost.max()), numItermax=300, warn=False)) ** 0.5


more_paths, checked = by_paths(CONTROLS), range(10, STEPS + 1, 10)
pairs = {
    "pathwise against truth": (more_paths, truth),
    "location-scale against truth": (control, truth),
    "truth against truth": (simulate(true_drift, rest, currents, CONTROLS), truth),
    "location-scale against pathwise": (control, pathwise),
    "pathwise against pathwise": (more_paths, pathwise),
}
distances = {
    name: torch.tensor([sinkhorn(a[:, t], b[:, t]) for t in checked])
    for name, (a, b) in tqdm(pairs.items(), desc="Sinkhorn", disable=None)
}
for name, found in distances.items():
    print(f"{name}: median {found.median():.2f}, worst {found.max():.2f} at {times[checked][found.argmax()]:.0f} ms")
for name, runs in (("truth", truth), ("pathwise", pathwise), ("location-scale", control)):
    spikes = ((runs[:, 1:, 0] > 1) & (runs[:, :-1, 0] <= 1)).sum(1)
    print(f"{name}: 2, 3 and 4 spikes in", ", ".join(f"{(spikes == k).double().mean():.0%}" for k in (2, 3, 4)))

# %% [markdown]
# ## What to see
# The first and third spikes always fire, and both samplers follow them closely. The second and fourth are on the edge:
# the true neuron itself often skips the last. There a tiny error in the drift changes how many fire, and the
# distance from the truth peaks. It peaks alike for both samplers, while they are about as close to each other as two
# sets of pathwise draws are. So the error is the model's, which has only 256 noisy steps to learn from.

# %%
figure, axes = plt.subplots(4, 1, figsize=(9, 8), sharex=True, height_ratios=[3, 3, 2, 2], layout="constrained")
quartiles = torch.tensor([0.25, 0.5, 0.75])
for axis, (name, runs), colour in zip(axes, (("Pathwise", pathwise), ("Location-scale", control)), ("C0", "C1")):
    low, middle, high = runs[..., 0].quantile(quartiles, 0)
    axis.fill_between(times, low, high, color=colour, alpha=0.4, lw=0)
    axis.plot(times, middle, colour, label="the model")
    axis.plot(times, truth[..., 0].quantile(quartiles, 0).T, "--", color="0.3", lw=0.7, label=["the truth", "_", "_"])
    axis.plot(times[:-1], currents, "k:", label="current")
    axis.set(ylabel="voltage", title=f"{name}: medians and quartiles", ylim=(-2.3, 3.0))
    axis.legend(ncols=3, loc="upper center", fontsize=8)
for (name, found), panel, style in zip(distances.items(), (2, 2, 2, 3, 3), ("C0", "C1", "k--", "C1", "k--")):
    axes[panel].semilogy(times[checked], found, style, lw=1, label=name)
for axis, title in zip(axes[2:], ("The model's error", "The sampler's error")):
    axis.set(title=title, ylabel="distance", ylim=(5e-3, 8))
    axis.legend(ncols=3, loc="upper center", fontsize=8)
axes[-1].set(xlabel="time (ms)")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "neuron.png", dpi=100)
