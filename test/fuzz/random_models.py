"""Random models, each with its prior and its data written out for dense algebra in float64 and in the user's units."""

import copy
from dataclasses import dataclass

import hypothesis
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch import kernels, likelihoods, means, variational
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ApproximateGP
from helpers import Exact, shake
from hypothesis import strategies as st

NUM_INPUTS = 3
LEAVES = {
    "RBF": lambda d, **options: kernels.RBFKernel(ard_num_dims=d, **options),
    "Matern-1/2": lambda d, **options: kernels.MaternKernel(0.5, **options),
    "Matern-3/2": lambda d, **options: kernels.MaternKernel(1.5, ard_num_dims=d, **options),
    "Matern-5/2": lambda d, **options: kernels.MaternKernel(2.5, **options),
    "rational quadratic": lambda d, **options: kernels.RQKernel(**options),
    "periodic": lambda d, **options: kernels.PeriodicKernel(**options),
    "linear": lambda d, **options: kernels.LinearKernel(**options),
    "quadratic": lambda d, **options: kernels.PolynomialKernel(2, **options),
}
COLUMNS = st.sampled_from([None, (0,), (2, 0), (1, 2)])
KERNELS = st.recursive(
    st.tuples(st.sampled_from(sorted(LEAVES)), COLUMNS),
    lambda parts: st.tuples(st.just("scale"), parts) | st.tuples(st.sampled_from(["sum", "product"]), parts, parts),
    max_leaves=3,
)


@dataclass(frozen=True)
class Recipe:
    family: str
    kernel: tuple
    mean: str
    noise: float
    fixed_noise: bool
    normalize: bool
    standardize: bool
    batch: tuple
    outputs: int
    num_points: int
    dtype: torch.dtype


RECIPES = st.builds(
    Recipe,
    family=st.sampled_from(["GPyTorch", "BoTorch", "multitask", "variational"]),
    kernel=KERNELS,
    mean=st.sampled_from(["zero", "constant", "linear"]),
    noise=st.sampled_from([0.3, 0.01]),
    fixed_noise=st.booleans(),
    normalize=st.booleans(),
    standardize=st.booleans(),
    batch=st.sampled_from([(), (2,)]),
    outputs=st.sampled_from([1, 3]),
    num_points=st.sampled_from([2, 7, 40]),
    dtype=st.sampled_from([torch.float64, torch.float32]),
)


def build_kernel(tree, batch):
    name, *parts = tree
    if name in LEAVES:
        (columns,) = parts
        return LEAVES[name](len(columns or range(NUM_INPUTS)), active_dims=columns, batch_shape=torch.Size(batch))
    first, *others = (build_kernel(part, batch) for part in parts)
    if name == "scale":
        return kernels.ScaleKernel(first, batch_shape=torch.Size(batch))
    return first + others[0] if name == "sum" else first * others[0]


def build_mean(name, batch):
    batch = torch.Size(batch)
    if name == "linear":
        return means.LinearMean(NUM_INPUTS, batch_shape=batch)
    return (means.ConstantMean if name == "constant" else means.ZeroMean)(batch_shape=batch)


def gpytorch_can_evaluate(kernel):
    """linear_operator fails to multiply a product of linear kernels by a batch of scales. No such model predicts."""
    try:
        kernel(torch.eye(NUM_INPUTS)).to_dense()
    except RuntimeError as error:
        if "Boolean value of Tensor" not in str(error):
            raise
        return False
    return True


def in_float64(module):
    return copy.deepcopy(module).double().requires_grad_(False)


def by_point(values):
    """From `(..., T, N)` to `(..., N * T)`."""
    return values.mT.flatten(-2)


class Variational(ApproximateGP):
    def __init__(self, Z, kernel, mean, batch):
        q = variational.CholeskyVariationalDistribution(Z.shape[-2], batch_shape=torch.Size(batch))
        super().__init__(variational.VariationalStrategy(self, Z, q, jitter_val=1e-2))
        self.variational_strategy.variational_params_initialized.fill_(1)
        self.k, self.m = kernel, mean

    def forward(self, x):
        return MultivariateNormal(self.m(x), self.k(x))


class Case:
    """A model, and the same model as matrices. Values have the shape `(*batch, N * outputs)`, ordered by point first.

    Attributes:
        mean, covariance: The prior, as functions of points `(*batch, N, d)`.
        X, y, noise: The data, or the inducing variables' mean and jitter.
        root: A root of the covariance of the inducing variables. For data it has no columns.
        new_noise: The noise that the model gives a new observation, `(*batch, outputs)`, or None if it has none.
    """

    def __init__(self, recipe):
        self.recipe, self.batch, self.outputs, self.new_noise = recipe, recipe.batch, 1, None
        self.offset, self.width = (5.0, 20.0) if recipe.family == "BoTorch" and recipe.normalize else (0.0, 1.0)
        self.X = self.points(*self.batch, recipe.num_points)
        getattr(self, recipe.family.lower())()
        self.model.eval()
        if recipe.family != "variational":
            self.root = self.y.new_zeros(*self.y.shape, 0)

    def points(self, *shape):
        """Points that the model's dtype holds exactly."""
        return (self.offset + self.width * torch.rand(*shape, NUM_INPUTS)).float().double()

    def rounded(self, tensor):
        return tensor.to(self.recipe.dtype)

    def targets(self):
        Y = torch.stack([torch.sin(3 * self.X.sum(-1) / self.width + t) for t in range(self.outputs)], -1)
        return (Y + 0.1 * torch.randn_like(Y)).float().double()

    def modules(self, batch):
        kernel = shake(build_kernel(self.recipe.kernel, batch))
        mean = shake(build_mean(self.recipe.mean, batch))
        hypothesis.assume(gpytorch_can_evaluate(kernel))
        return kernel.to(self.recipe.dtype), mean.to(self.recipe.dtype)

    def variances(self, *shape):
        return (self.recipe.noise * (0.5 + torch.rand(*shape))).float().double()

    def set_prior(self, kernel, mean):
        kernel, self.mean = in_float64(kernel), in_float64(mean)
        self.covariance = lambda x: kernel(x).to_dense()

    def gpytorch(self):
        kernel, mean = self.modules(self.batch)
        self.y = self.targets()[..., 0]
        if self.recipe.fixed_noise:
            self.noise = self.variances(*self.y.shape)
            likelihood = likelihoods.FixedNoiseGaussianLikelihood(self.rounded(self.noise))
        else:
            self.new_noise = self.variances(*self.batch, 1)
            self.noise = self.new_noise.expand_as(self.y)
            likelihood = likelihoods.GaussianLikelihood(batch_shape=torch.Size(self.batch))
            likelihood.noise = self.new_noise
        self.model = Exact(self.rounded(self.X), self.rounded(self.y), kernel, mean, likelihood).to(self.recipe.dtype)
        self.set_prior(kernel, mean)

    def multitask(self):
        self.batch, self.outputs, self.X = (), 3, self.points(self.recipe.num_points)
        kernel, mean = self.modules(())
        kernel = kernels.MultitaskKernel(kernel, 3, rank=1, active_dims=kernel.active_dims)  # it skips its base's own
        mean = shake(means.MultitaskMean(mean, 3))
        self.new_noise, Y = self.variances(3), self.targets()
        self.y, self.noise = Y.flatten(), self.new_noise.repeat(len(Y))
        likelihood = likelihoods.MultitaskGaussianLikelihood(3, has_global_noise=False)
        likelihood.task_noises = self.new_noise
        self.model = Exact(self.rounded(self.X), self.rounded(Y), kernel, mean, likelihood).to(self.recipe.dtype)
        self.set_prior(kernel, mean)
        task_means = self.mean
        self.mean = lambda x: task_means(x).flatten(-2)

    def variational(self):
        kernel, mean = self.modules(self.batch)
        self.X = self.X[..., :7, :]
        self.model = Variational(self.X, kernel, mean, self.batch)
        q = shake(self.model.variational_strategy._variational_distribution)
        self.model.to(self.recipe.dtype)
        self.set_prior(kernel, mean)
        self.noise = torch.full(self.X.shape[:-1], 1e-2)
        factor = torch.linalg.cholesky(self.covariance(self.X) + self.noise.diag_embed())
        self.y = self.mean(self.X) + (factor @ q.variational_mean.detach().double().unsqueeze(-1)).squeeze(-1)
        self.root = factor @ q.chol_variational_covar.detach().double().tril()

    def botorch(self):
        recipe, self.outputs = self.recipe, self.recipe.outputs
        gp_batch = (*self.batch, self.outputs) if self.outputs > 1 else self.batch
        kernel, mean = self.modules(gp_batch)
        Y = 30 + 8 * self.targets() if recipe.standardize else self.targets()
        Y = self.rounded(Y).double()
        shift, scale = Y.mean(-2).unsqueeze(-1), Y.std(-2).unsqueeze(-1)  # (*batch, T, 1)
        if not recipe.standardize:
            shift, scale = torch.zeros_like(shift), torch.ones_like(scale)
        noise = self.variances(*self.batch, self.outputs, recipe.num_points if recipe.fixed_noise else 1)
        options = {"covar_module": kernel, "mean_module": mean, "outcome_transform": None}
        if recipe.fixed_noise:
            options["train_Yvar"] = self.rounded((noise * scale.square()).mT)
        else:
            options["likelihood"] = likelihoods.GaussianLikelihood(batch_shape=torch.Size(gp_batch))
            options["likelihood"].noise = noise.view(*gp_batch, 1)
            self.new_noise = (noise * scale.square()).squeeze(-1)
        if recipe.standardize:
            options["outcome_transform"] = Standardize(self.outputs, batch_shape=torch.Size(self.batch))
        if recipe.normalize:
            bounds = torch.tensor([[self.offset], [self.offset + self.width]]).repeat(1, NUM_INPUTS)
            options["input_transform"] = Normalize(NUM_INPUTS, bounds=self.rounded(bounds))
        self.model = SingleTaskGP(self.rounded(self.X), self.rounded(Y), **options)
        self.y, self.noise = Y.flatten(-2), by_point((noise * scale.square()).expand_as(Y.mT))
        kernel, mean = in_float64(kernel), in_float64(mean)

        def inner(x):
            x = (x - self.offset) / self.width
            return x.unsqueeze(-3).expand(*gp_batch, -1, -1) if self.outputs > 1 else x

        def covariance(x):
            count = x.shape[-2]
            blocks = kernel(inner(x)).to_dense().reshape(*self.batch, self.outputs, count, count)
            blocks = blocks * scale.square().unsqueeze(-1)
            return torch.einsum("...tij,tu->...itju", blocks, torch.eye(self.outputs)).flatten(-2).flatten(-3, -2)

        self.mean = lambda x: by_point(shift + scale * mean(inner(x)).reshape(*self.batch, self.outputs, -1))
        self.covariance = covariance
