# %% [markdown]
# # Filling the gaps in a map
#
# A satellite measures the temperature of the ground, but clouds hide a third of it. How much of the hidden ground is
# hotter than 35 degrees? A mean and a variance for each cell cannot give an error bar for that area, because
# neighbouring cells are hot together. Joint draws can: each is one possible map, and has one area.
# Run it as `python tutorials/gap_filling.py [--quick]`.

# %%
import argparse
import time
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

import gpytorch_pathwise as pw

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a small map")
parser.add_argument("--output", type=Path, default=Path("figures"))
args = parser.parse_known_args()[0]
SIDE, BLOCKS, BLOCK_SIZE, DRAWS = (32, 8, 64, 200) if args.quick else (300, 24, 256, 200)
THRESHOLD, LENGTHSCALE = 35.0, 0.1 if args.quick else 0.03
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)

# %% [markdown]
# ## The data
# We make them up, so that the truth under the clouds is known. Both the ground and the clouds are prior draws.

# %%
cells = torch.cartesian_prod(*[torch.linspace(0, 1, SIDE)] * 2)
ground = MaternKernel(1.5).initialize(lengthscale=LENGTHSCALE)
truth = 32 + 3 * pw.sample_prior(ground, num_features=8192, num_inputs=2)(cells)
cover = pw.sample_prior(RBFKernel().initialize(lengthscale=0.06), num_inputs=2)(cells)
hidden = cover > cover.quantile(2 / 3)
X, y = cells[~hidden], (truth + 0.3 * torch.randn_like(truth))[~hidden]

# %% [markdown]
# ## Fitting on local blocks
# The marginal likelihood of all the cells would take very long. But neighbours hold most of what can be known about
# the hyperparameters. So we fit a batch of small blocks that share them, and then give the model all the data.


# %%
class Model(gpytorch.models.ExactGP):
    def __init__(self, X, y):
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood().initialize(noise=0.3))
        self.mean = gpytorch.means.ConstantMean().initialize(constant=y.mean())
        self.kernel = ScaleKernel(MaternKernel(1.5).initialize(lengthscale=0.05)).initialize(outputscale=y.var())

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


centres = X[torch.randperm(len(X))[:BLOCKS]]
blocks = torch.cdist(centres, X).topk(BLOCK_SIZE, largest=False).indices
model = Model(X[blocks], y[blocks])
mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
optimizer = torch.optim.LBFGS(model.parameters(), max_iter=20, line_search_fn="strong_wolfe")


def loss():
    optimizer.zero_grad()
    value = -mll(model(X[blocks]), y[blocks]).mean()
    value.backward()
    return value


optimizer.step(loss)
model.set_train_data(X, y, strict=False)
print(f"Fitted length scale {model.kernel.base_kernel.lengthscale.item():.3f}; the true one is {LENGTHSCALE}.")

# %% [markdown]
# ## Draws
# Nothing in the call says that the data are large. The solver sees many points on two inputs, and takes linear time.

# %%
began = time.perf_counter()
maps = pw.sample_posterior(model, DRAWS)(cells)
print(f"{DRAWS} maps of {len(cells):,} cells, from {len(X):,} observations: {time.perf_counter() - began:.0f} s.")


def hot_share(values):
    return (values[..., hidden] > THRESHOLD).double().mean(-1)


mean, deviation = maps.mean(0), maps.std(0)
joint, separate = hot_share(maps), hot_share(mean + deviation * torch.randn_like(maps))
coverage = ((truth - mean).abs() < 1.96 * deviation)[hidden].double().mean()
print(f"Hot share of the hidden ground: {hot_share(truth):.1%}. The mean map says {hot_share(mean):.1%}.")
for name, shares in (("Joint draws", joint), ("Cells drawn separately", separate)):
    print(f"{name}: {shares.quantile(0.025):.1%} to {shares.quantile(0.975):.1%}.")
print(f"The 95% intervals of single cells cover {coverage:.1%}.")

# %% [markdown]
# ## What to see
# The mean is smooth under the clouds, so it has too little hot ground. A draw is as rough there as anywhere else.
# On the right, cells that are drawn separately give a narrow range for the hot area, which is false: their errors
# average out, and real ones do not. The joint draws give the honest range.

# %%
figure, axes = plt.subplots(1, 4, figsize=(13, 3.4), width_ratios=[1, 1, 1, 1.3], layout="constrained")
panels = {"Observed": truth.masked_fill(hidden, torch.nan), "Posterior mean": mean, "One draw": maps[0]}
for axis, (title, values) in zip(axes, panels.items()):
    image = axis.imshow(values.view(SIDE, SIDE), cmap="inferno", vmin=24, vmax=40)
    axis.set(title=title, xticks=[], yticks=[])
figure.colorbar(image, ax=axes[2], label="degrees")
axes[3].hist(100 * joint, 20, density=True, label="joint draws")
axes[3].hist(100 * separate, 6, density=True, alpha=0.6, label="separate cells")
axes[3].axvline(100 * hot_share(truth), color="k", label="truth")
axes[3].axvline(100 * hot_share(mean), color="k", ls=":", label="the mean map")
axes[3].set(title=f"Hidden ground above {THRESHOLD:.0f} degrees", xlabel="%", yticks=[])
axes[3].legend(fontsize=8)
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "gap_filling.png", dpi=90)
