# %% [markdown]
# # Pathwise PILCO on cart-pole swing-up
#
# A cart must swing a rod up and balance it, and learns how from a few episodes of three seconds. GPs learn the
# dynamics, and a policy improves by gradient descent through trajectories that are imagined with posterior draws.
# The cart starts from widely scattered states, where methods that propagate a Gaussian fail (section 7.4 of the paper).
# Run it as `python tutorials/cartpole.py [--start standard] [--seed 1] [--quick]`. Each round takes several minutes.

# %%
import argparse
import copy
import math
import time
import warnings
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import InducingPointKernel, RBFKernel, ScaleKernel
from scipy.cluster.vq import kmeans2
from tqdm.auto import trange

import gpytorch_pathwise as pw

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a few steps only")
parser.add_argument("--output", type=Path, default=Path("figures"))
parser.add_argument("--start", choices=["standard", "hard"], default="hard")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--updates", type=int, default=5000, help="policy updates in each round")
args = parser.parse_known_args()[0]
ROUNDS, UPDATES, DRAWS, HORIZON = (1, 20, 16, 30) if args.quick else (3, args.updates, 32, 30)
RANDOM_EPISODES, EPISODES_A_ROUND = 2 if args.quick else 8, 4
torch.manual_seed(args.seed)
torch.set_default_dtype(torch.float64)
warnings.filterwarnings("ignore", "One of the clusters is empty")  # such a centre just stays where it began
warnings.filterwarnings("ignore", "A not p.d.")  # the dynamics are smooth enough to meet round-off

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


def transitions(states, forces):
    """What the model learns from: each encoded state with its force, and the change that followed."""
    return torch.cat([encode(states[:, :-1]), forces], -1).flatten(0, 1), states.diff(dim=1).flatten(0, 1)


def success_rate(states):
    """The share of runs whose tip stays within 0.1 m of the goal for ten steps in a row."""
    return float((squared_miss(states) < 0.1**2).unfold(1, 10, 1).all(-1).any(-1).double().mean())


free = starts(5) + torch.randn(5, 4)
assert torch.allclose(energy(advance(free, 0.0, friction=0.0)), energy(free), atol=1e-4), "energy must be conserved"

# %% [markdown]
# ## Model and policy
# One sparse GP for the change in each state variable, with up to 256 inducing points from k-means. Its signal
# variance is at most 1e5 times its noise variance.


# %%
def cluster(points, count):
    if len(points) <= count:
        return points.clone()
    return torch.as_tensor(kmeans2(points.numpy(), count, minit="points", seed=args.seed)[0])


def around(typical, low, high):
    return Interval(low * typical, high * typical, initial_value=typical)


class Dynamics(gpytorch.models.ExactGP):
    def __init__(self, inputs, changes):
        batch, spread, power = torch.Size([4]), inputs.std(0), changes.square().mean(0)
        noise = around(1e-2 * power.unsqueeze(-1), 1e-2, 10)
        super().__init__(inputs, changes.T, gpytorch.likelihoods.GaussianLikelihood(None, noise, batch))
        rbf = RBFKernel(6, batch, lengthscale_constraint=around(2 * spread.repeat(4, 1, 1), 0.15, 50))
        scaled = ScaleKernel(rbf, outputscale_constraint=around(power, 0.1, 10), batch_shape=batch)
        inducing = cluster(inputs / spread, 256) * spread
        self.mean = gpytorch.means.ZeroMean(batch)
        self.kernel = InducingPointKernel(scaled, inducing.repeat(4, 1, 1), self.likelihood)
        self.kernel.inducing_points.requires_grad_(len(inducing) < len(inputs))  # else they are the data already

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def fit(inputs, changes):
    model = Dynamics(inputs, changes)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=5 if args.quick else 100, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        value = -mll(model(inputs), changes.T).sum()
        value.backward()
        return value

    optimizer.step(loss)
    return model.eval()


class Policy(torch.nn.Module):
    """A kernel regressor with 30 centres, squashed to forces within 10 N."""

    def __init__(self, seen):
        super().__init__()
        self.unit = torch.tensor([2.0, 1.0, 1.0, 3.0, 6.0])  # typical sizes, so that one learning rate suits all
        self.centres = torch.nn.Parameter(cluster(seen / self.unit, 30))
        self.log_rates = torch.nn.Parameter(torch.zeros(5))
        self.weights = torch.nn.Parameter(torch.zeros(30, 1))  # whitened, which makes them far easier to optimise

    def forward(self):
        """The function from encoded states to forces, so that a rollout factorises once."""
        rates = self.log_rates.exp() / 2**0.5
        centres, scales = self.centres * rates, rates / self.unit

        def kernel(z):
            return torch.cdist(z, centres, compute_mode="donot_use_mm_for_euclid_dist").square().neg().exp()

        factor = torch.linalg.cholesky(kernel(centres) + 1e-3 * torch.eye(30), upper=True)
        weights = torch.linalg.solve_triangular(factor, self.weights, upper=True) / 2**0.5
        return lambda seen: 10 * torch.erf(kernel(seen * scales) @ weights)


# %% [markdown]
# ## Improving a policy
# As in the paper, Adam makes 5,000 updates, each on fresh draws and fresh starts, with gradients clipped to 1 and a
# learning rate that falls tenfold after each third. The sampler factorises the model once for all of them.
#
# With only 32 trajectories in an update, a few chaotic ones would drown the gradient of the rest, and the policy would
# settle for a spinning rod. So the gradient fades by 15% with each step back in time. In the first half of the updates
# the horizon also grows from 10 steps to 30, and the reward narrows to its true width.


# %%
def encode_and_fade(state):
    if state.requires_grad:
        state.register_hook(lambda gradient: 0.85 * gradient)
    return encode(state)


def reward(states, width=0.25):
    return (squared_miss(states) / (-2 * width**2)).exp().mean()


def imagine(policy, sampler, count, horizon=HORIZON):
    return pw.rollout(sampler.sample(count), starts(count), horizon, policy=policy(), encode=encode_and_fade)


def improve(policy, sampler):
    optimizer = torch.optim.Adam(policy.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.StepLR(optimizer, -(-UPDATES // 3), 0.1)
    for update in trange(UPDATES, desc="Policy search", leave=False, disable=None):
        progress = min(2 * update / UPDATES, 1)
        horizon = round(10 + progress * (HORIZON - 10))
        optimizer.zero_grad()
        (-horizon * reward(imagine(policy, sampler, DRAWS, horizon), 0.6 - 0.35 * progress)).backward()
        torch.nn.utils.clip_grad_norm_(policy.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return policy


# %% [markdown]
# ## Learning
# Eight random episodes come first, and each round adds four under its policy. The paper adds one at a time, which needs
# less experience but many more rounds. The *incumbent* is the policy with the highest reward under the newest model.
# Each round starts from it, unless it does badly even there.

# %%
began = time.process_time()
states, forces = run(lambda seen: 20 * torch.rand(len(seen), 1) - 10, RANDOM_EPISODES)
inputs, changes = transitions(states, forces)
policies, rewards, rates = [], [0.0], []
episodes = [RANDOM_EPISODES + EPISODES_A_ROUND * i for i in range(ROUNDS)]
for episode in episodes:
    sampler = pw.PathSampler(fit(inputs, changes), num_features=256)
    first = Policy(inputs[:, :5]) if max(rewards) < 0.45 else copy.deepcopy(policies[rewards.index(max(rewards))])
    policies.append(improve(first, sampler))
    with torch.no_grad():
        imagined = [imagine(policy, sampler, 16 * DRAWS) for policy in policies]
    rewards = [float(reward(trajectories)) for trajectories in imagined]
    incumbent = rewards.index(max(rewards))
    states, forces = run(policies[incumbent](), 100)  # all 100 score it, but the model learns from the first few alone
    rates.append(success_rate(states))
    print(f"after {episode} episodes: imagined reward {max(rewards):.2f}, success {rates[-1]:.0%}", flush=True)
    if rates[-1] >= 0.9:
        break
    seen = transitions(states[:EPISODES_A_ROUND], forces[:EPISODES_A_ROUND])
    inputs, changes = map(torch.cat, zip((inputs, changes), seen))

states = run(policies[incumbent](), 100)[0]
minutes = (time.process_time() - began) / 60
print(f"incumbent: {success_rate(states):.0%} of 100 fresh runs; {episode} episodes, {minutes:.0f} minutes of CPU time")

# %% [markdown]
# ## What to see
# On the left, the imagined and the true trajectories agree: both swing up within about a second and stay there. On
# the right, the share of true runs that succeed rises as the model sees more episodes.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
seconds = 0.1 * torch.arange(HORIZON + 1)
for label, runs in (("posterior draws", imagined[incumbent]), ("true system", states)):
    low, middle, high = runs[..., 1].cos().quantile(torch.tensor([0.25, 0.5, 0.75]), 0)
    left.plot(seconds, middle, label=label)
    left.fill_between(seconds, low, high, alpha=0.25)
left.set(xlabel="seconds", ylabel="cosine of the angle (1 is upright)", title="Incumbent: median and quartiles")
left.legend()
right.plot(episodes[: len(rates)], rates, "o-")
right.set(
    xlabel="episodes seen", ylabel="success rate", ylim=(-0.03, 1.03), title=f"Learning from the {args.start} start"
)
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "cartpole.png", dpi=110)
