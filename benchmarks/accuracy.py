"""The errors of one basis of 1,024 features, in closed form: the median of several bases."""

import statistics
from functools import partial

import torch
from botorch.sampling.pathwise import gen_kernel_features
from common import fixed_gp, header, medians, parser, row, smooth_data, start

import gpytorch_pathwise as pw
from gpytorch_pathwise.features.prior import adapted_fractions
from gpytorch_pathwise.models.describe import describe

ROWS = [
    (2.5, 1, 1000, 2.0, 1e-10),
    (2.5, 2, 256, 0.3, 1e-4),
    (2.5, 4, 1024, 1.0, 1e-4),
    (1.5, 2, 1024, 0.5, 1e-4),
    (2.5, 8, 512, 2.0, 1e-4),
    (None, 6, 512, 1.0, 1e-6),
    (None, 20, 512, 2.0, 1e-4),
    (None, 50, 300, 2.0, 1e-3),
    (None, 200, 300, 4.0, 1e-3),
]


class Posterior:
    """The exact posterior covariance at `T`, and the one that any prior features would give."""

    def __init__(self, kernel, X, noise, T):
        gram, cross = kernel(X).to_dense() + noise * torch.eye(len(X)).to(X), kernel(X, T).to_dense()
        self.X, self.T, self.noise, self.gain = X, T, noise, torch.linalg.solve(gram, cross).mT
        self.exact = kernel(T).to_dense() - self.gain @ cross

    def errors(self, features):
        """The mean |log| ratio of variances, and the worst error in a correlation."""
        surviving = features(self.T) - self.gain @ features(self.X)
        covariance = surviving @ surviving.mT + self.noise * self.gain @ self.gain.mT
        ours, exact = (c / c.diagonal().sqrt() / c.diagonal().sqrt()[:, None] for c in (covariance, self.exact))
        return float((covariance.diagonal() / self.exact.diagonal()).log().abs().mean()), float(
            (ours - exact).abs().max()
        )


def default_features(sampler):
    """Those that the sampler would draw next."""
    features = sampler.prior_sampler.draw_features(sampler.reader.read(), 1, None)
    return features[0][0].features


def summary(posterior, bases):
    return "{:.3f} / {:.3f}".format(*map(statistics.median, zip(*map(posterior.errors, bases))))


def accuracy(count, device):
    print("Mean |log(variance of draws / true variance)| / worst error in a correlation, at 100 points.")
    header(
        "kernel, d, n, length scale, noise",
        "BoTorch",
        "fixed rule",
        "default",
        "far away",
        "after condition there (fixed rule)",
        "float32",
    )
    for nu, d, n, lengthscale, noise in ROWS:
        (X, Y), T = smooth_data(n, d, torch.float64, device), torch.rand(100, d).double().to(device)
        model, shift = fixed_gp(X, Y, lengthscale, noise, nu), 20 * lengthscale
        kernel, sampler = model.covar_module, pw.PathSampler(model)
        near, far = Posterior(kernel, X, noise, T), Posterior(kernel, X, noise, T + shift)
        later = Posterior(kernel, torch.cat([X, X[:64] + shift]), noise, T + shift)
        ours = [default_features(sampler) for _ in range(count)]
        single = pw.PathSampler(fixed_gp(X.float(), Y.float(), lengthscale, noise, nu)) if noise >= 1e-4 else None
        variances = [single.sample(10000)(T).var(0)[:, 0] for _ in range(3)] if single else []
        rounded = [float((estimate / near.exact.diagonal()).log().abs().mean()) for estimate in variances]
        row(
            f"{f'Matern-{2 * nu:.0f}/2' if nu else 'RBF'}, {d}, {n}, {lengthscale}, {noise:.0e}",
            summary(near, (gen_kernel_features(kernel, num_inputs=d, num_outputs=1024) for _ in range(count))),
            summary(near, fixed := [pw.features.FourierFeatures(kernel, d) for _ in range(count)]),
            *(summary(posterior, ours) for posterior in (near, far)),
            f"{summary(later, ours)} ({summary(later, fixed)})",
            f"{statistics.median(rounded):.3f}" if rounded else "",
        )


def cost(device):
    header("n", "one draw, ms", "of which placing the frequencies", "added")
    for n in (10, 50, 512, 513, 4096):
        model = fixed_gp(*smooth_data(n, 4, torch.float64, device), 0.3, 1e-2)
        gp = describe(model, pw.solvers.Cholesky())
        placing = partial(adapted_fractions, gp.expansion, gp.data.train_inputs, gp.data.noise.variances, gp.origin)
        whole, part = medians(partial(pw.sample_posterior, model), placing, rounds=9 if n < 1000 else 3)
        row(n, 1e3 * whole, 1e3 * part, f"{part / (whole - part):.0%}")


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--bases", type=int, default=9)
    args = start(arguments)
    with torch.no_grad():
        accuracy(args.bases, args.device)
        cost(args.device)
