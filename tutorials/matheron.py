# %% [markdown]
# # Matheron's rule, and variance starvation
#
# A posterior draw is a prior draw plus an update that corrects its errors at the data (the paper's figure 2).
# The update needs the kernel's own basis: in the prior's features it runs out of freedom (figure 3).
# Run it as `python tutorials/matheron.py [--quick]`.

# %%
import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

import gpytorch_pathwise as pw

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a few steps only")
parser.add_argument("--output", type=Path, default=Path("figures"))
args = parser.parse_known_args()[0]
args.output.mkdir(parents=True, exist_ok=True)
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
grid = torch.linspace(0, 1, 300).unsqueeze(-1)


# %% [markdown]
# ## Prior plus update
# What to see in the first figure: the dotted lines are each prior draw's errors at the four observations. Its update
# makes up for exactly those errors, and fades away from the data. So the sums all pass through the data, and look
# like prior draws elsewhere.

# %%
X, Y = torch.tensor([[0.15], [0.4], [0.5], [0.85]]), torch.tensor([-1.0, 0.6, 1.2, -0.4])
kernel = MaternKernel().initialize(lengthscale=0.15)
prior = pw.sample_prior(kernel, 4, prior=pw.features.FourierFeatures(kernel, num_inputs=1))
paths = pw.updates.GaussianUpdate.from_tensors(kernel, X, Y, noise=1e-5)(prior)

figure, axes = plt.subplots(1, 3, figsize=(10, 2.8), sharey=True, layout="constrained")
for axis, part, title in zip(
    axes, (prior, paths.update, paths), ("Prior draws", "+ their updates", "= posterior draws")
):
    axis.plot(grid, part(grid).T)
    axis.set(title=title, xlabel="x")
for i, at_data in enumerate(prior(X)):
    axes[0].vlines(X, at_data, Y, color=f"C{i}", ls=":", lw=1)
for axis in axes[::2]:
    axis.plot(X, Y, "ko")
figure.savefig(args.output / "matheron.png", dpi=110)

# %% [markdown]
# ## Variance starvation
# Both updates below start from the same prior draws, on 1,000 Fourier features of an RBF kernel. The package's own
# frequencies put the trouble off, so this example uses the paper's, which are plain random ones.
#
# What to see in the second figure: the data lie in the grey band. With 10 observations the two updates agree. With
# more, the weight-space update (blue) has used up its features on the data. Outside the band it is then sure of wrong
# values, while the Gaussian update (black) returns to the prior, as the true posterior does.


# %%
kernel, sizes = RBFKernel().initialize(lengthscale=0.025), (10, 30, 200) if args.quick else (10, 100, 1000)
truth = pw.sample_prior(kernel, prior="exact", num_inputs=1)
prior = pw.sample_prior(
    kernel, 200 if args.quick else 2000, prior=pw.features.FourierFeatures(kernel, 1, 1000, stratified=False)
)
figure, axes = plt.subplots(2, 3, figsize=(10, 4.6), sharex=True, sharey=True, layout="constrained")
for (top, bottom), n in zip(axes.T, sizes):
    inputs = 0.25 + 0.5 * torch.rand(n, 1)
    y = truth(inputs) + 1e-5**0.5 * torch.randn(n)
    for update, color, style in ((pw.updates.WeightSpaceUpdate, "C0", "-"), (pw.updates.GaussianUpdate, "k", "--")):
        values = update.from_tensors(kernel, inputs, y, noise=1e-5)(prior)(grid)
        mean, deviation = values.mean(0), values.std(0)
        top.plot(grid, values[0], color=color, ls=style, lw=1, label=update.__name__)
        bottom.plot(grid, mean, color=color, ls=style, lw=1)
        bottom.fill_between(grid[:, 0], mean - 2 * deviation, mean + 2 * deviation, color=color, alpha=0.15, lw=0)
    for axis in (top, bottom):
        axis.axvspan(0.25, 0.75, color="0.93", zorder=0)
    top.set(title=f"n = {n}", ylim=(-6, 6))
    bottom.set(xlabel="x")
axes[0, 0].set(ylabel="one draw")
axes[1, 0].set(ylabel="mean, 2 st. dev.")
axes[0, 0].legend(fontsize=8)
figure.savefig(args.output / "starvation.png", dpi=110)
