# %% [markdown]
# # When does CO2 first pass 400 ppm?
#
# Fit the Mauna Loa record up to 2001 (Keeling and Whorf, as shipped by statsmodels), and draw 1,000 futures.
# The first crossing of a level depends on a whole function, so means and variances alone cannot tell it.
# Run it as `make demo`, or `python tutorials/co2.py [--quick]`.

# %%
import argparse
import time
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import torch
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.kernels import MaternKernel, PeriodicKernel, PolynomialKernel, RBFKernel, RQKernel, ScaleKernel
from statsmodels.datasets import co2

import gpytorch_pathwise as pw

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a few steps only")
parser.add_argument("--output", type=Path, default=Path("figures"))
args = parser.parse_known_args()[0]
LEVEL, DRAWS = 400, 200 if args.quick else 1000
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)

monthly = co2.load_pandas().data["co2"].resample("MS").mean().dropna()
years = torch.tensor((monthly.index.year + (monthly.index.month - 0.5) / 12).to_numpy())
ppm = torch.tensor(monthly.to_numpy())

# %% [markdown]
# ## The model
# It is a plain GPyTorch model. Its kernel adds up growth, a slow trend, a yearly cycle and irregular weather.


# %%
def term(kernel, variance, lengthscale):
    kernel.lengthscale = lengthscale
    return ScaleKernel(kernel).initialize(outputscale=variance)


class Model(gpytorch.models.ExactGP):
    transform_inputs = staticmethod(lambda X: X)  # all that BoTorch's fitting asks of a plain GPyTorch model

    def __init__(self):
        super().__init__(years, ppm, gpytorch.likelihoods.GaussianLikelihood().initialize(noise=0.04))
        yearly = PeriodicKernel().initialize(period_length=1.0, lengthscale=1.7)
        yearly.raw_period_length.requires_grad_(False)
        self.growth = ScaleKernel(PolynomialKernel(2)).initialize(outputscale=100.0)
        self.trend = term(RBFKernel(), 4.0, 15.0)
        self.seasonal = term(RBFKernel(), 6.0, 90.0) * yearly
        self.irregular = term(RQKernel(), 0.4, 1.2) + term(MaternKernel(1.5), 0.03, 0.15)

    def forward(self, x):
        covariance = self.growth((x - 1980) / 20) + self.trend(x) + self.seasonal(x) + self.irregular(x)
        return gpytorch.distributions.MultivariateNormal(torch.full_like(x[..., 0], 340.0), covariance)


model, began = Model(), time.perf_counter()
mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
fit_gpytorch_mll_scipy(mll, options={"maxiter": 1 if args.quick else 15})
print(f"Fitted {len(years)} monthly means in {time.perf_counter() - began:.1f} s.")

# %% [markdown]
# ## Draws
# One call gives 1,000 functions, which can then be evaluated anywhere.

# %%
future, began = torch.arange(1995, 2025, 1 / 52), time.perf_counter()
paths = pw.sample_posterior(model, DRAWS)
drawn = time.perf_counter()
values = paths(future)
print(f"Drew {DRAWS:,} functions in {drawn - began:.2f} s.")
print(f"Evaluated them at {len(future):,} weeks in {time.perf_counter() - drawn:.2f} s.")

exact = pw.diagnostics.exact_moments(model, future[::10])
deviations = exact.covariance.diagonal().sqrt()
mean_error = ((values[:, ::10].mean(0) - exact.mean) / deviations).square().mean().sqrt()
spread_error = (values[:, ::10].std(0) / deviations - 1).square().mean().sqrt()
print(
    f"Against the exact posterior, their mean is off by {mean_error:.3f} standard deviations and their spread by "
    f"{spread_error:.1%} (sampling alone: about {DRAWS**-0.5:.3f} and {(2 * DRAWS) ** -0.5:.1%})."
)

# %%
above = values > LEVEL
first = torch.where(above.any(1), future[above.int().argmax(1)].floor(), torch.inf)
low, middle, high = (
    f"{year:.0f}" if year < torch.inf else "after 2024"
    for year in first.quantile(torch.tensor([0.05, 0.5, 0.95]), interpolation="lower")
)
print(f"{LEVEL} ppm is first passed in {middle} (90% of draws: {low} to {high}).")

# %% [markdown]
# ## What to see
# On the left, each draw is a whole future, with its own trend and its own seasons, and they fan out with time. On the
# right, each draw has given the year in which it first crosses the red line. The printed errors, against the exact
# posterior, should stay within three times what sampling alone gives on average.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), width_ratios=[2.2, 1], layout="constrained")
left.fill_between(
    future, *values.quantile(torch.tensor([0.05, 0.95]), 0), color="C0", alpha=0.2, lw=0, label="90% of draws"
)
for i, color in enumerate(["C0", "C1", "C2"]):
    left.plot(future, values[i], color=color, lw=0.8, label="three draws" if i == 0 else None)
left.plot(years, ppm, "k.", ms=2, label="monthly means")
left.axhline(LEVEL, color="C3", lw=1, ls="--")
left.set(
    xlim=(1985, 2025),
    ylim=(340, None),
    xlabel="year",
    ylabel="CO$_2$ (ppm)",
    title="Mauna Loa CO$_2$, forecast from data to 2001",
)
left.legend(loc="upper left")
crossed = first[first.isfinite()]
right.bar(*crossed.unique(return_counts=True), color="C3")
right.xaxis.get_major_locator().set_params(integer=True)
right.set(xlabel="year", ylabel=f"draws, of {DRAWS:,}", title=f"First year above {LEVEL} ppm")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "co2.png", dpi=110)
print(f"Saved {args.output / 'co2.png'}.")
