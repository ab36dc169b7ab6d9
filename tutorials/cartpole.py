# %% [markdown]
# # Pathwise PILCO on cart-pole swing-up
#
# Learn the dynamics with a GP, and improve a policy by gradient descent through rollouts of posterior draws.
# Run it as `python tutorials/cartpole.py [--start hard] [--seed 1] [--quick]`.

# %%
import argparse
import copy
import math
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputStandardize
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.constraints import Interval
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.cluster.vq import kmeans2
from tqdm.auto import trange

import gpytorch_pathwise as pw

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a few steps only")
parser.add_argument("--output", type=Path, default=Path("figures"))
parser.add_argument("--start", choices=["standard", "hard"], default="standard")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--updates", type=int, default=500, help="policy updates after each episode")
args = parser.parse_known_args()[0]
EPISODES, UPDATES, DRAWS, HORIZON = (2, 3, 8, 30) if args.quick else (10, args.updates, 64, 30)
torch.manual_seed(args.seed)
torch.set_default_dtype(torch.float64)
warnings.filterwarnings("ignore", "One of the clusters is empty")  # such a centre just stays where it began

# %% [markdown]
# ## The true system
# A uniform rod on a cart. The state is position, angle, velocity and angular velocity; an angle of 0 is upright.

# %%
CART, ROD, LENGTH, FRICTION, GRAVITY = 0.5, 0.5, 0.5, 0.1, 9.81


def derivative(state, force, friction):
    _, angle, velocity, spin = state.unbind(-1)
    sin, cos, arm, inertia = angle.sin(), angle.cos(), ROD * LENGTH / 2, ROD * LENGTH**2 / 3
    push, torque = force - friction * velocity + arm * sin * spin**2, arm * GRAVITY * sin
    determinant = (CART + ROD) * inertia - (arm * cos) ** 2
    linear, angular = inertia * push - arm * cos * torque, (CART + ROD) * torque - arm * cos * push
    return torch.stack([velocity, spin, linear / determinant, angular / determinant], -1)


def advance(state, force, friction=FRICTION, h=0.01):
    """Hold the force for 0.1 s, in Runge-Kutta steps."""
    for _ in range(10):
        k1 = derivative(state, force, friction)
        k2 = derivative(state + h / 2 * k1, force, friction)
        k3 = derivative(state + h / 2 * k2, force, friction)
        state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + derivative(state + h * k3, force, friction))
    return state


def energy(state):
    _, angle, velocity, spin = state.unbind(-1)
    swing = ROD * LENGTH / 2 * angle.cos() * (velocity * spin + GRAVITY)
    return (CART + ROD) * velocity**2 / 2 + ROD * LENGTH**2 * spin**2 / 6 + swing


def starts(count):
    variances = torch.tensor([0.01] * 4 if args.start == "standard" else [1, 1, math.pi, math.pi])
    return torch.tensor([0, math.pi, 0, 0]) + variances.sqrt() * torch.randn(count, 4)


def encode(state):
    position, angle, rates = state.split([1, 1, 2], -1)
    return torch.cat([position, angle.sin(), angle.cos(), rates], -1)


def squared_miss(states):
    """The squared distance from the tip of the rod to its goal."""
    return (states[..., 0] + LENGTH * states[..., 1].sin()) ** 2 + (LENGTH * states[..., 1].cos() - LENGTH) ** 2


@torch.no_grad()
def run(policy, count):
    states, forces = [starts(count)], []
    for _ in range(HORIZON):
        forces.append(policy(encode(states[-1])))
        states.append(advance(states[-1], forces[-1][..., 0]))
    return torch.stack(states, 1), torch.stack(forces, 1)


def success_rate(states):
    """The share of runs whose tip stays within 0.1 m of the goal for ten steps in a row."""
    return float((squared_miss(states) < 0.1**2).unfold(1, 10, 1).all(-1).any(-1).double().mean())


free = starts(5) + torch.randn(5, 4)
assert torch.allclose(energy(advance(free, 0.0, friction=0.0)), energy(free), atol=1e-4), "energy must be conserved"

# %% [markdown]
# ## Model and policy
# One GP for the change in each state variable. Its signal variance is at most 1e5 times its noise variance.


# %%
def fit(inputs, changes):
    batch = {"batch_shape": torch.Size([4])}
    rbf = RBFKernel(ard_num_dims=6, lengthscale_constraint=Interval(0.3, 100.0, initial_value=2.0), **batch)
    model = SingleTaskGP(
        inputs,
        changes,
        covar_module=ScaleKernel(rbf, outputscale_constraint=Interval(0.1, 10.0, initial_value=1.0), **batch),
        likelihood=GaussianLikelihood(noise_constraint=Interval(1e-4, 0.1, initial_value=1e-2), **batch),
        input_transform=InputStandardize(6),
    )
    mll = ExactMarginalLogLikelihood(model.likelihood, model).train()
    fit_gpytorch_mll_scipy(mll, options={"maxiter": 5 if args.quick else 100})
    return model.eval()


class Policy(torch.nn.Module):
    """A kernel regressor with 30 centres, squashed to forces within 10 N."""

    def __init__(self, seen):
        super().__init__()
        self.unit = torch.tensor([1.0, 0.7, 0.7, 2.0, 6.0])  # typical sizes, so that one learning rate suits all
        centres = kmeans2((seen / self.unit).numpy(), 30, minit="points", seed=args.seed)[0]
        self.centres = torch.nn.Parameter(torch.as_tensor(centres))
        self.log_rates = torch.nn.Parameter(torch.zeros(5))
        self.weights = torch.nn.Parameter(torch.zeros(30, 1))  # whitened, which makes them far easier to optimise

    def forward(self):
        """The function from encoded states to forces, so that a rollout factorises once."""
        rates = self.log_rates.exp()
        centres, scales = self.centres * rates, rates / self.unit

        def kernel(z):
            return ((z.unsqueeze(-2) - centres).square().sum(-1) / -2).exp()

        factor = torch.linalg.cholesky(kernel(centres) + 1e-3 * torch.eye(30), upper=True)
        weights = torch.linalg.solve_triangular(factor, self.weights, upper=True)
        return lambda seen: 20 * torch.special.ndtr(kernel(seen * scales) @ weights) - 10


# %% [markdown]
# ## Improving a policy
# Every update uses fresh draws and fresh starts; the sampler factorises the model once for all of them. Plain
# gradient ascent settles for a spinning rod, so three aids are used. The horizon grows from 10 steps to 30, the
# reward narrows to its true width, and no trajectory's gradient may exceed three times the median.


# %%
def encode_and_clip(state):
    def clip(gradient):
        sizes = gradient.norm(dim=-1, keepdim=True)
        return gradient * (3 * sizes.median() / (sizes + 1e-30)).clamp_max(1)

    if state.requires_grad:
        state.register_hook(clip)
    return encode(state)


def improve(policy, sampler):
    """Return the last imagined trajectories and their mean reward."""
    groups = [{"params": [policy.centres, policy.log_rates], "lr": 0.012}, {"params": [policy.weights], "lr": 0.035}]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, UPDATES, eta_min=0.001)
    for update in trange(1, UPDATES + 1, desc="Policy search", leave=False, disable=None):
        progress = update / UPDATES
        horizon, width = min(max(round(40 * progress), 10), HORIZON), max(0.6 - 0.7 * progress, 0.25)
        imagined = pw.rollout(sampler.sample(DRAWS), starts(DRAWS), horizon, policy=policy(), encode=encode_and_clip)
        reward = (squared_miss(imagined) / (-2 * width**2)).exp().mean()
        optimizer.zero_grad()
        (-horizon * reward).backward()
        torch.nn.utils.clip_grad_norm_(policy.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return imagined.detach(), reward.item()


# %% [markdown]
# ## Learning
# The first episode is random. A policy that does badly even in the model is not kept as the next starting point.

# %%
began = time.perf_counter()
states, forces = run(lambda seen: 20 * torch.rand(len(seen), 1) - 10, 1)
inputs, changes = torch.cat([encode(states[0, :-1]), forces[0]], -1), states[0].diff(dim=0)
rates, reward = [], 0.0
for episode in range(2, EPISODES + 1):
    if reward < 0.5:
        policy = Policy(inputs[:, :5])
    imagined, reward = improve(policy, pw.PathSampler(fit(inputs, changes), num_features=256))
    states, forces = run(policy(), 100)  # all 100 score the policy, but the model learns from the first alone
    inputs = torch.cat([inputs, torch.cat([encode(states[0, :-1]), forces[0]], -1)])
    changes = torch.cat([changes, states[0].diff(dim=0)])
    rates.append(success_rate(states))
    if rates[-1] >= max(rates):
        best = copy.deepcopy(policy), imagined
    print(f"episode {episode}: imagined reward {reward:.2f}, success {rates[-1]:.0%}", flush=True)
    if rates[-1] >= 0.95:
        break

states = run(best[0](), 100)[0]
minutes = (time.perf_counter() - began) / 60
print(f"best policy: {success_rate(states):.0%} of 100 fresh runs; {episode} episodes, {minutes:.1f} minutes")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
seconds = 0.1 * torch.arange(HORIZON + 1)
for label, runs in (("posterior draws", best[1]), ("true system", states)):
    low, middle, high = runs[..., 1].cos().quantile(torch.tensor([0.25, 0.5, 0.75]), 0)
    left.plot(seconds, middle, label=label)
    left.fill_between(seconds, low, high, alpha=0.25)
left.set(xlabel="seconds", ylabel="cosine of the angle (1 is upright)", title="Best policy: median and quartiles")
left.legend()
right.plot(range(2, episode + 1), rates, "o-")
right.set(xlabel="episode", ylabel="success rate", ylim=(-0.03, 1.03), title=f"Learning from the {args.start} start")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "cartpole.png", dpi=110)
