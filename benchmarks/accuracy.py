"""Mean |log(variance of draws / true variance)| for one basis of 1,024 features, over several bases."""

import statistics

import torch
from botorch.sampling.pathwise import gen_kernel_features
from common import fixed_gp, header, parser, row, smooth_data, start

import gpytorch_pathwise as pw

ROWS = [
    (2.5, 2, 256, 0.3, 1e-4),
    (2.5, 4, 1024, 1.0, 1e-4),
    (1.5, 2, 1024, 0.5, 1e-4),
    (2.5, 8, 512, 2.0, 1e-4),
    (None, 6, 512, 1.0, 1e-6),
]


def botorch_variances(model, X, T, noise):
    """|phi(x) - xi' Phi|^2 + noise |xi|^2, for BoTorch's features."""
    kernel = model.covar_module
    features = gen_kernel_features(kernel, num_inputs=X.shape[-1], num_outputs=1024)
    gram = kernel(X).to_dense() + noise * torch.eye(len(X), dtype=X.dtype, device=X.device)
    xi = torch.linalg.solve(gram, kernel(X, T).to_dense())
    return (features(T) - xi.T @ features(X)).square().sum(-1) + noise * xi.square().sum(0)


def summary(estimates, truth):
    errors = [float((estimate / truth).log().abs().mean()) for estimate in estimates]
    return f"{statistics.median(errors):.3f} ({max(errors):.3f})"


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--bases", type=int, default=10)
    args = start(arguments)
    print("Median (worst). The float32 figure comes from 20,000 real draws, so it includes their round-off.")
    header("kernel, d, n, length scale, noise", "BoTorch", "float64", "float32")
    for nu, d, n, lengthscale, noise in ROWS:
        (X, Y), T = smooth_data(n, d, torch.float64, args.device), torch.rand(256, d).double().to(args.device)
        model, bases = fixed_gp(X, Y, lengthscale, noise, nu), range(args.bases)
        truth = pw.diagnostics.exact_moments(model, T).covariance.diagonal()
        single = fixed_gp(X.float(), Y.float(), lengthscale, noise, nu)
        row(
            f"{f'Matern-{2 * nu:.0f}/2' if nu else 'RBF'}, {d}, {n}, {lengthscale}, {noise:.0e}",
            summary((botorch_variances(model, X, T, noise) for _ in bases), truth),
            summary((pw.diagnostics.basis_moments(model, T).covariance.diagonal() for _ in bases), truth),
            summary((pw.sample_posterior(single, 20000)(T).var(0)[:, 0] for _ in bases), truth)
            if noise >= 1e-4
            else "",
        )
