# %% [markdown]
# # Sparse draws for classification and regression
#
# Ten inducing points stand in for 1,000 observations (the paper's figure 4). The draws work the same way under
# any likelihood. Run it as `python tutorials/sparse.py [--quick]`.

# %%
import argparse
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import torch
from botorch.models import SingleTaskGP
from gpytorch import likelihoods, variational
from tqdm.auto import trange

import gpytorch_pathwise as pw

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a few steps only")
parser.add_argument("--output", type=Path, default=Path("figures"))
args = parser.parse_known_args()[0]
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)

kernel = gpytorch.kernels.MaternKernel().initialize(lengthscale=0.2).requires_grad_(False)
X, grid = torch.linspace(0.25, 0.75, 1000).unsqueeze(-1), torch.linspace(0, 1, 200).unsqueeze(-1)
latent = 1.2 * torch.sin(14 * X[:, 0])
y, labels = latent + 1e-3**0.5 * torch.randn(1000), (latent + torch.randn(1000) > 0).double()


# %%
class Sparse(gpytorch.models.ApproximateGP):
    def __init__(self, pseudo_data):
        Z = torch.linspace(0.25, 0.75, 10).unsqueeze(-1)
        free = variational.CholeskyVariationalDistribution(10)
        super().__init__(
            pw.PseudoDataStrategy(self, Z) if pseudo_data else variational.VariationalStrategy(self, Z, free)
        )
        self.kernel = kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(torch.zeros_like(x[..., 0]), self.kernel(x))


def train(model, likelihood, targets, rate):
    """Maximise GPyTorch's own evidence lower bound."""
    elbo, steps = gpytorch.mlls.VariationalELBO(likelihood, model, len(targets)), 3 if args.quick else 400
    strategy = model.variational_strategy
    rest = [p for p in model.parameters() if p.requires_grad and p is not strategy.inducing_points]
    optimizer = torch.optim.Adam(
        [{"params": rest, "lr": rate}, {"params": [strategy.inducing_points], "lr": 1e-3}], betas=(0.9, 0.9)
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in trange(steps, desc=type(likelihood).__name__, disable=None):
        optimizer.zero_grad()
        (-elbo(model(X), targets)).backward()
        optimizer.step()
        schedule.step()
    return model.eval()


classifier = train(Sparse(pseudo_data=False), likelihoods.BernoulliLikelihood(), labels, 0.05)
regressor = train(Sparse(pseudo_data=True), likelihoods.GaussianLikelihood().initialize(noise=1e-3), y, 0.1)
exact = SingleTaskGP(X, y.unsqueeze(-1), torch.full_like(X, 1e-3), covar_module=kernel, outcome_transform=None)

# %% [markdown]
# ## What to see
# The blue bands are two standard deviations of 4,000 draws, and the thin lines are four of them. The dashed lines are
# the variational model's own bands on the left, and the exact posterior's elsewhere. On the left and on the right they
# coincide with the draws'. In the middle they differ a little, since ten inducing points (the circles) cannot hold all
# that the data, in the grey band, have to say. That error is the model's: the printed figures compare each set of draws
# with the model that it came from.

# %%
panels = [
    ("Probit classification, sparse", classifier, classifier, None, torch.special.ndtr),
    ("Regression, Gaussian pseudo-data", regressor, exact, None, torch.clone),
    ("Regression, conjugate gradients", exact, exact, pw.solvers.ConjugateGradients(), torch.clone),
]
figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
steps, spread_errors = torch.tensor([[-2.0], [0.0], [2.0]]), {}
for axis, (title, model, reference, solver, link) in zip(axes, panels):
    values = pw.sample_posterior(model, 500 if args.quick else 4000, solver=solver)(grid).flatten(1)
    low, middle, high = link(values.mean(0) + steps * values.std(0))
    mean, covariance = pw.diagnostics.exact_moments(reference, grid)
    own_spread = pw.diagnostics.exact_moments(model, grid).covariance.diagonal().sqrt()
    spread_errors[title] = (values.std(0) / own_spread - 1).abs().median()
    print(f"{title}: the spread is off by {spread_errors[title]:.1%} at the median point.")
    axis.axvspan(0.25, 0.75, color="0.93", zorder=0)
    axis.fill_between(grid[:, 0], low, high, alpha=0.25, lw=0)
    axis.plot(grid, link(values[:4]).T, "C0", lw=0.5)
    axis.plot(grid, middle, "C0", lw=2)
    axis.plot(grid, link(mean.flatten() + steps * covariance.diagonal().sqrt()).T, "k--", lw=0.8)
    if model is not exact:
        Z = model.variational_strategy.inducing_points.detach()
        axis.plot(Z, link(model(Z).mean.detach()), "o", mfc="w", mec="k", ms=5)
    axis.set(title=title, xlabel="x")
axes[0].plot(X[::10], labels[::10], "k|")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "sparse.png", dpi=110)
