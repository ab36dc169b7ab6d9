"""Small models, and checks whose tolerances come from standard errors."""

import importlib.metadata
from contextlib import contextmanager

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.constraints import GreaterThan
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal

#: Whether this is the stack of `make test-oldest`, in which some of the libraries' own models are missing or differ.
OLDEST = importlib.metadata.version("botorch").startswith("0.16.")


class Exact(gpytorch.models.ExactGP):
    """Its attributes have unusual names on purpose."""

    def __init__(self, X, y, kernel, mean=None, likelihood=None, network=None):
        super().__init__(X, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.k, self.m, self.net = kernel, mean or gpytorch.means.ConstantMean(), network

    def forward(self, x):
        z = x if self.net is None else self.net(x)
        mean = self.m(z)
        multitask = isinstance(self.m, gpytorch.means.MultitaskMean)
        return (MultitaskMultivariateNormal if multitask else MultivariateNormal)(mean, self.k(z))


class Sparse(gpytorch.models.ApproximateGP):
    def __init__(self, make_strategy, batch=(), d=2):
        super().__init__(make_strategy(self))
        batch = torch.Size(batch)
        self.m = gpytorch.means.ConstantMean(batch_shape=batch)
        self.k = kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=d, batch_shape=batch), batch_shape=batch)

    def forward(self, x):
        return MultivariateNormal(self.m(x), self.k(x))


def shake(module, size=0.3):
    """Move every parameter off its default."""
    with torch.no_grad():
        for name, parameter in module.named_parameters():
            step = size * torch.randn_like(parameter)
            constraint = getattr(module, "constraint_for_parameter_name", lambda _: None)(name)
            if "natural_mat" in name:
                parameter -= step @ step.mT
            elif constraint is not None and not constraint.enforced:  # BoTorch keeps these positive by bounds
                parameter *= step.exp()
            else:
                parameter += step / (10 if "inducing_points" in name else 1)
    return module


def data(n=11, d=2, batch=(), outputs=None):
    X = torch.rand(*batch, n, d)
    Y = torch.stack([torch.sin(3 * X.sum(-1) + t) * (1 + t) + t for t in range(outputs or 1)], -1)
    Y = Y + 0.1 * torch.randn_like(Y)
    return X, Y if outputs else Y[..., 0]


def simple(n=11, d=2, noise=0.01, lengthscale=0.4, kernel=None, X=None):
    """A Matern-5/2 model with the given hyperparameters."""
    X = torch.rand(n, d) if X is None else X
    kernel = kernel or kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=X.shape[-1]))
    likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=GreaterThan(0.0))
    model = Exact(X, torch.sin(3 * (X - X.mean(0)).sum(-1)), kernel, likelihood=likelihood).to(X)
    likelihood.noise = X.new_tensor(noise)
    for module in kernel.modules():
        if getattr(module, "has_lengthscale", False):
            module.lengthscale = X.new_tensor(lengthscale)
    return model.eval()


def square_mesh(count, low=0.0, high=1.0):
    """Vertices and triangles on a regular grid."""
    axis, index = torch.linspace(low, high, count), torch.arange(count * count).view(count, count)
    a, b, c, d = (part.flatten() for part in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]))
    return torch.cartesian_prod(axis, axis), torch.cat([torch.stack([a, b, c], -1), torch.stack([a, c, d], -1)])


def is_from_botorch(value):
    """Whether a public name is one that `compat` only passes on, and that BoTorch documents."""
    return getattr(value, "__module__", "").startswith("botorch.")


def seeded(seed=0, device="cpu"):
    return torch.Generator(device).manual_seed(seed)


@contextmanager
def matmul_precision(value):
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(value)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


def close(actual, expected, tolerance=1e-9):
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


def z_scores(samples, mean, covariance):
    """The errors of the sample mean and covariance of `(S, ..., K)`, in standard errors."""
    count, variances = len(samples), covariance.diagonal(dim1=-2, dim2=-1)
    gaps = (samples - mean.reshape(samples.shape[1:])).movedim(0, -1)
    spread = variances.unsqueeze(-1) * variances.unsqueeze(-2) + covariance.square()
    of_covariance = (gaps @ gaps.mT / count - covariance) / (spread / count).sqrt()
    return torch.cat([(gaps.mean(-1) / (variances / count).sqrt()).flatten(), of_covariance.flatten()])


def assert_gaussian(samples, mean, covariance):
    """Five standard errors: a false alarm in about one of two million entries."""
    samples = samples.reshape(len(samples), *covariance.shape[:-1])
    assert z_scores(samples, mean, covariance).abs().max() < 5


def scaled_gap(covariance, expected):
    """The largest error of a covariance matrix, relative to the standard deviations involved."""
    deviations = expected.diagonal(dim1=-2, dim2=-1).sqrt()
    return float(((covariance - expected) / deviations.unsqueeze(-1) / deviations.unsqueeze(-2)).abs().max())
