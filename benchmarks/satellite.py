"""Land temperatures under cloud, against GPBoost's Vecchia approximation. It needs `pip install gpboost`.

The model is GPBoost's fit: a linear trend, and a Matern-1/2 kernel with almost no noise.
"""

import math
from pathlib import Path

import gpboost
import matplotlib.pyplot as plt
import numpy as np
import torch
from common import fixed_gp, header, parser, row, start, timed

import gpytorch_pathwise as pw

VARIANCE, LENGTHSCALE, NOISE = 6.78, 0.127, 1.5e-5


def scores(mean, sd, truth):
    """RMSE, and the CRPS and the coverage of 95% intervals of normal forecasts."""
    z = (truth - mean) / sd
    crps = sd * (z * (2 * torch.special.ndtr(z) - 1) + (2 / math.pi) ** 0.5 * (-z * z / 2).exp() - math.pi**-0.5)
    return float((truth - mean).square().mean().sqrt()), float(crps.mean()), f"{(z.abs() < 1.96).double().mean():.1%}"


def vecchia(X):
    return gpboost.GPModel(gp_coords=X, cov_function="matern", cov_fct_shape=0.5, gp_approx="vecchia", num_neighbors=20)


def by_gpboost(X, y, T):
    model = vecchia(X)
    found = model.predict(y=y, cov_pars=np.array([NOISE, VARIANCE, LENGTHSCALE]), gp_coords_pred=T, predict_var=True)
    return torch.as_tensor(found["mu"]), torch.as_tensor(found["var"]).sqrt()


def trend_of(X, y):
    """By generalised least squares, as GPBoost fits it under these hyperparameters."""
    model = vecchia(X)
    fixed = {"init_cov_pars": np.array([NOISE, VARIANCE, LENGTHSCALE]), "estimate_cov_par_index": np.zeros(3, np.int32)}
    model.fit(y, np.c_[np.ones(len(X)), X], params=fixed)
    return np.asarray(model.get_coef(format_pandas=False)).ravel()[:3]


def picture(model, X, file):
    """What one draw adds to the mean of eight, in a cloudy part, by the number of features."""
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for axis, count in zip(axes, (1024, None)):
        values = pw.sample_posterior(model, 8, num_features=count)(X)[..., 0].cpu()
        axis.scatter(*X.cpu().T, c=values[0] - values.mean(0), s=7, marker="s", lw=0, cmap="RdBu_r", vmin=-4, vmax=4)
        axis.set(title=f"num_features={count}", xticks=[], yticks=[])
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--picture", type=Path, help="also save single draws to this file")
    args = start(arguments)
    table = np.loadtxt(args.data / "satellite_temperatures.csv.gz", delimiter=",", skiprows=1)
    places, hidden = table[:, :2] - table[:, :2].mean(0), table[:, 2] == 1
    y = table[:, 3] - np.c_[np.ones(len(places)), places] @ trend_of(places[~hidden], table[~hidden, 3])
    X, Y, T = (
        torch.as_tensor(part, device=args.device) for part in (places[~hidden], y[~hidden, None], places[hidden])
    )
    model, truth = fixed_gp(X, Y, LENGTHSCALE, NOISE, 0.5, VARIANCE), torch.as_tensor(y[hidden])
    header(f"{len(X):,} cells, {len(T):,} under cloud", "seconds", "RMSE", "CRPS", "coverage")
    seconds, moments = timed(lambda: by_gpboost(places[~hidden], y[~hidden], places[hidden]))
    row("GPBoost, means and variances", seconds, *scores(*moments, truth))
    seconds, values = timed(lambda: pw.sample_posterior(model, 64)(T)[..., 0].cpu())
    row("ours, 64 joint draws", seconds, *scores(values.mean(0), values.std(0), truth))
    if args.picture:
        corner = torch.as_tensor(places[(places[:, 0] > 0.3) & (places[:, 1] > 0.1)], device=args.device)
        picture(model, corner, args.picture)
