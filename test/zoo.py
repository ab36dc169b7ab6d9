"""Every supported kernel and model. An entry here inherits the whole conformance suite.

The part of a name before the colon must stand in docs/support.md.
"""

import gpytorch
import torch
from botorch import models as bm
from botorch.models import transforms as bt
from botorch.models.approximate_gp import SingleTaskVariationalGP
from botorch.models.contextual import LCEAGP, SACGP
from botorch.models.contextual_multioutput import LCEMGP
from botorch.models.fully_bayesian import (
    FullyBayesianLinearSingleTaskGP,
    FullyBayesianSingleTaskGP,
    SaasFullyBayesianSingleTaskGP,
)
from botorch.models.fully_bayesian_multitask import SaasFullyBayesianMultiTaskGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.latent_kronecker_gp import LatentKroneckerGP
from botorch.models.map_saas import AdditiveMapSaasSingleTaskGP, EnsembleMapSaasSingleTaskGP
from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP
from botorch.models.transforms.input import AppendFeatures, FilterFeatures, InputPerturbation, InputStandardize
from botorch.models.transforms.outcome import StratifiedStandardize
from gpytorch import kernels as gk
from gpytorch import likelihoods as gl
from gpytorch import means as gm
from gpytorch import settings
from gpytorch import variational as gv
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.models.deep_gps import DeepGP, DeepGPLayer
from helpers import OLDEST, Exact, Sparse, data, shake, simple
from kernel_zoo import KERNELS, RBF, B, Matern, Scale, labelled
from torch import nn

import gpytorch_pathwise as pw


def around(name):
    """An exact GP with one of the kernels."""
    kernel, (X, y), T = KERNELS[name](), data(11, 3), torch.rand(5, 3)
    if "labels" in name:
        X, T = labelled(X), labelled(T)
    if (tasks := kernel.num_outputs_per_input(X, X)) == 1:
        return Exact(X, y, kernel, gm.ConstantMean(batch_shape=kernel.batch_shape)), T
    mean, likelihood = gm.MultitaskMean(gm.ConstantMean(), tasks), gl.MultitaskGaussianLikelihood(tasks)
    return Exact(X, data(11, 3, outputs=tasks)[1], kernel, mean, likelihood), T


class Hadamard(gpytorch.models.ExactGP):
    def __init__(self):
        X, y = data()
        super().__init__((X, (torch.arange(11) % 3).unsqueeze(-1)), y, gl.GaussianLikelihood())
        self.mean, self.of_x, self.of_task = gm.ConstantMean(), RBF(), gk.IndexKernel(3, rank=1)

    def forward(self, x, task):
        return MultivariateNormal(self.mean(x), self.of_x(x).mul(self.of_task(task)))


class BatchOfTasks(gpytorch.models.ExactGP):
    def __init__(self, rank):
        super().__init__(*data(outputs=3), gl.MultitaskGaussianLikelihood(3, rank=rank))
        self.mean, self.kernel = gm.ConstantMean(batch_shape=B), Scale(Matern(batch_shape=B), batch_shape=B)

    def forward(self, x):
        return MultitaskMultivariateNormal.from_batch_mvn(MultivariateNormal(self.mean(x), self.kernel(x)))


class Arithmetic(gpytorch.models.ExactGP):
    def __init__(self):
        X, y = data()
        super().__init__(X, y, gl.GaussianLikelihood())
        self.first, self.second = RBF(), Matern(1.5)
        self.register_buffer("centre", X.mean(0))
        self.gain = nn.Parameter(torch.tensor(0.7))

    def forward(self, x):
        covariance = self.first(x - self.centre) * self.gain.exp() + self.second(x.narrow(-1, 0, 1).sin())
        return MultivariateNormal(x.square().sum(-1), covariance)


class ByColumn(gpytorch.models.ExactGP):
    """A batch of kernels, one for each column, reduced as in GPyTorch's tutorial on additive structure."""

    def __init__(self, reduce, d=3):
        super().__init__(*data(d=d), gl.GaussianLikelihood())
        self.mean, self.kernel, self.reduce = gm.ConstantMean(), Scale(RBF(batch_shape=torch.Size([d]))), reduce

    def forward(self, x):
        matrices = self.kernel(x.mT.unsqueeze(-1))
        if self.reduce == "sum":
            return MultivariateNormal(self.mean(x), matrices.sum(dim=-3))
        if self.reduce == "prod":
            return MultivariateNormal(self.mean(x), matrices.evaluate_kernel().prod(dim=-3))
        return MultivariateNormal(self.mean(x), gpytorch.utils.sum_interaction_terms(matrices, self.reduce, dim=-3))


class OntoSphere(nn.Module):
    def forward(self, x):
        return nn.functional.normalize(nn.functional.pad(3 * x - 1, (0, 1), value=0.5), dim=-1)


class Custom(Exact, GPyTorchModel):
    _num_outputs = 1


def exact(kernel=None, batch=(), d=2, **options):
    return Exact(*data(d=d, batch=batch), kernel or Scale(Matern(ard_num_dims=d)), **options), torch.rand(5, d)


def multitask(rank, **options):
    mean, likelihood = (gm.MultitaskMean(gm.LinearMean(2), 3), gl.MultitaskGaussianLikelihood(3, rank=rank, **options))
    return Exact(*data(outputs=3), gk.MultitaskKernel(RBF(), 3, rank=2), mean, likelihood), torch.rand(5, 2)


def sgpr():
    likelihood = gl.GaussianLikelihood()
    return exact(gk.InducingPointKernel(Scale(Matern()), torch.rand(6, 2), likelihood), likelihood=likelihood)


def single(outputs=1, batch=(), cls=bm.SingleTaskGP, **options):
    X, Y = data(batch=batch, outputs=outputs)
    return cls(3 * X + 1, 5 * Y + 20, **options), 3 * torch.rand(5, 2) + 1


def conditioned(fantasies):
    model, T = single(2, input_transform=bt.Normalize(2))
    model.posterior(T)
    return model.condition_on_observations(1 + 3 * torch.rand(4, 2), 20 + torch.randn(*fantasies, 4, 2)), T


def tasks(with_column=False, values=(0, 1, 2), cls=bm.MultiTaskGP, **options):
    X, Y = data(12, 3, outputs=1)
    X[:, 1] = torch.tensor(values).repeat(4).to(X)
    return cls(X, Y + 3, task_feature=1, **options), X[:5] + torch.tensor(
        [0.05, 0, 0.1]
    ) if with_column else torch.rand(5, 2)


def mixed():
    X, Y = data(12, 3, outputs=1)
    return bm.MixedSingleTaskGP(labelled(X), Y, cat_dims=[2]), labelled(torch.rand(5, 3), count=4)


def fidelity(**options):
    return bm.SingleTaskMultiFidelityGP(*data(11, 4, outputs=1), **options), torch.rand(5, 4)


def bayesian(model, T, **more):
    """Load made-up samples, as fitting would."""
    d = T.shape[-1]
    samples = {"lengthscale": 1 + torch.rand(4, 1, d), "outputscale": 1 + torch.rand(4), "mean": torch.randn(4)}
    model.load_mcmc_samples({**samples, "noise": 0.05 + 0.1 * torch.rand(4, 1), **more})
    return model.eval(), T


def pairwise():
    X, y = data(8)
    pairs = torch.tensor([[0, 1], [2, 3], [4, 5], [6, 7], [1, 2], [3, 7], [0, 5]])
    pairs = torch.where((y[pairs[:, 0]] > y[pairs[:, 1]]).unsqueeze(-1), pairs, pairs.flip(-1))
    model = bm.PairwiseGP(2 * X, pairs, input_transform=bt.Normalize(2))
    shake(model.covar_module)(X)
    model(model.unconsolidated_datapoints)
    return model.eval().requires_grad_(False), 2 * torch.rand(5, 2)


def sparse(strategy=gv.VariationalStrategy, family=gv.CholeskyVariationalDistribution, batch=(), wrap=None):
    def make(model):
        Z = torch.rand(*batch, 6, 2)
        inner = strategy(model, Z) if family is None else strategy(model, Z, family(6, batch_shape=torch.Size(batch)))
        return inner if wrap is None else wrap(inner)

    model, T = Sparse(make, batch), torch.rand(5, 2)
    model(T)  # lets GPyTorch initialise q(u)
    return model, T


def variational(outputs):
    transforms = {"input_transform": bt.Normalize(2), "outcome_transform": bt.Standardize(outputs)}
    model, T = single(
        outputs, cls=SingleTaskVariationalGP, num_outputs=outputs, inducing_points=torch.rand(6, 2), **transforms
    )
    model(T)
    return model, T


def decoupled():
    def wrap(inner):
        return gv.OrthogonallyDecoupledVariationalStrategy(inner, torch.rand(8, 2), gv.DeltaVariationalDistribution(8))

    return sparse(wrap=wrap)


def on_grid():
    def make(model):
        q = gv.CholeskyVariationalDistribution(49)
        return gv.GridInterpolationVariationalStrategy(model, 7, [(-0.5, 1.5), (-1, 2)], q)

    model, T = Sparse(make), torch.rand(5, 2)
    model(T)
    return model, T


def contextual(cls):
    X, Y = data(d=4, outputs=1)
    model = cls(X, Y, torch.full_like(Y, 0.05), decomposition={"a": [0, 3], "b": [2, 1]})
    return short_embeddings(model), torch.rand(5, 4)


def short_embeddings(model):
    """At their `max_norm` they would be cut short in place, which no derivative knows of."""
    for module in model.modules():
        if isinstance(module, nn.Embedding):
            module.weight.data *= 0.3
            module.max_norm = 100.0
    return model


def lcem():
    model, T = tasks(cls=LCEMGP)
    return short_embeddings(model), T


def latent_kronecker(batch=(), n=6, steps=3, **options):
    X, Y = data(n, batch=batch, outputs=steps)
    Y[..., ::2, -1] = Y[..., 1, 0] = torch.nan
    model = LatentKroneckerGP(3 * X, torch.linspace(0, 1, steps).unsqueeze(-1), Y + 5, **options)
    return model, 3 * torch.rand(5, 2)


def higher_order(shape=(3,), batch=(), n=11, **options):
    X, Y = data(n, batch=batch, outputs=torch.Size(shape).numel())
    model = bm.HigherOrderGP(X, Y.unflatten(-1, shape) + 5, **options)
    for latent in model.latent_parameters:
        latent.data *= 3
    return model, torch.rand(5, 2)


def orthogonal_additive():
    from botorch.models.additive_gp import OrthogonalAdditiveGP

    return OrthogonalAdditiveGP(*data(outputs=1), second_order=True), torch.rand(5, 2)


def robust():
    model, T = single(cls=RobustRelevancePursuitSingleTaskGP)
    noise = model.likelihood.noise_covar
    noise.full_support()
    noise.raw_rho.data.uniform_(0.1, 0.4)
    return model.requires_grad_(False), T


def fixed_noise(**options):
    return exact(likelihood=gl.FixedNoiseGaussianLikelihood(0.02 + 0.2 * torch.rand(11), **options))


def independent(inner):
    return gv.IndependentMultitaskVariationalStrategy(inner, 3)


MODELS = {
    "ExactGP": exact,
    "ExactGP: 1-D inputs": lambda: (Exact(torch.rand(11), torch.randn(11), RBF(), gm.ZeroMean()), torch.rand(5, 1)),
    "ExactGP: linear mean": lambda: exact(mean=gm.LinearMean(2)),
    "ExactGP: network": lambda: exact(
        RBF(ard_num_dims=4), network=nn.Sequential(nn.Linear(2, 4), nn.Dropout(), nn.Tanh())
    ),
    "ExactGP: arithmetic in forward": lambda: (Arithmetic(), torch.rand(5, 2)),
    "ExactGP: batch of data": lambda: exact(batch=(3,)),
    "ExactGP: two batch dimensions": lambda: exact(RBF(batch_shape=torch.Size([2, 1])), batch=(2, 3)),
    "ExactGP: sum over a batch": lambda: (ByColumn("sum"), torch.rand(5, 3)),
    "ExactGP: product over a batch": lambda: (ByColumn("prod"), torch.rand(5, 3)),
    "sum_interaction_terms": lambda: (ByColumn(3, d=5), torch.rand(5, 5)),
    "FixedNoiseGaussianLikelihood": fixed_noise,
    "FixedNoiseGaussianLikelihood: and learned": lambda: fixed_noise(learn_additional_noise=True),
    "MultitaskGaussianLikelihood": lambda: multitask(0),
    "MultitaskGaussianLikelihood: correlated": lambda: multitask(2),
    "MultitaskGaussianLikelihood: global only": lambda: multitask(0, has_task_noise=False),
    "from_batch_mvn": lambda: (BatchOfTasks(0), torch.rand(5, 2)),
    "from_batch_mvn: correlated noise": lambda: (BatchOfTasks(1), torch.rand(5, 2)),
    "IndexKernel: Hadamard with labels": lambda: (Hadamard(), labelled(torch.rand(5, 3))),
    "InducingPointKernel": sgpr,
    "SphereMaternKernel": lambda: exact(pw.kernels.SphereMaternKernel(max_degree=5), network=OntoSphere()),
    "GPyTorchModel": lambda: (Custom(*data(), RBF()), torch.rand(5, 2)),
    "SingleTaskGP": lambda: single(input_transform=bt.Normalize(2)),
    "SingleTaskGP: outputs": lambda: single(2, input_transform=InputStandardize(2)),
    "SingleTaskGP: batch and outputs": lambda: single(
        2, (3,), input_transform=bt.Normalize(2, batch_shape=torch.Size([]))
    ),
    "SingleTaskGP: fixed noise": lambda: single(2, train_Yvar=0.5 + torch.rand(11, 2)),
    "SingleTaskGP: chained inputs": lambda: single(
        input_transform=bt.ChainedInputTransform(
            a=bt.Normalize(2, bounds=torch.tensor([[0.0] * 2, [5.0] * 2])), b=bt.Warp(2, [0])
        )
    ),
    "SingleTaskGP: filtered inputs": lambda: single(
        input_transform=FilterFeatures(torch.tensor([1])), covar_module=Matern()
    ),
    "SingleTaskGP: conditioned": lambda: conditioned(()),
    "SingleTaskGP: fantasies": lambda: conditioned((3,)),
    "ModelListGP": lambda: (bm.ModelListGP(single()[0], single(input_transform=bt.Normalize(2))[0]), single()[1]),
    "MultiTaskGP": lambda: tasks(),
    "MultiTaskGP: some tasks": lambda: tasks(
        values=(1, 4, 6), output_tasks=[6, 1], input_transform=bt.Normalize(3, indices=[0, 2])
    ),
    "MultiTaskGP: with labels": lambda: tasks(
        True, outcome_transform=StratifiedStandardize(1, *[torch.arange(3)] * (1 + OLDEST))
    ),
    "KroneckerMultiTaskGP": lambda: single(3, cls=bm.KroneckerMultiTaskGP, outcome_transform=bt.Standardize(3)),
    "MixedSingleTaskGP: labels": mixed,
    "SingleTaskMultiFidelityGP": lambda: fidelity(iteration_fidelity=2, data_fidelities=[3]),
    "SingleTaskMultiFidelityGP: product": lambda: fidelity(
        iteration_fidelity=2, data_fidelities=[3], linear_truncated=False
    ),
    "AdditiveMapSaasSingleTaskGP": lambda: single(cls=AdditiveMapSaasSingleTaskGP, num_taus=2),
    "EnsembleMapSaasSingleTaskGP": lambda: single(cls=EnsembleMapSaasSingleTaskGP, num_taus=3),
    "SaasFullyBayesianSingleTaskGP": lambda: bayesian(
        *single(cls=SaasFullyBayesianSingleTaskGP, outcome_transform=bt.Standardize(1))
    ),
    "FullyBayesianSingleTaskGP": lambda: bayesian(
        *single(cls=FullyBayesianSingleTaskGP, use_input_warping=True, input_transform=bt.Normalize(2)),
        c0=0.5 + torch.rand(4, 2),
        c1=0.5 + torch.rand(4, 2),
    ),
    "FullyBayesianLinearSingleTaskGP": lambda: bayesian(
        *single(cls=FullyBayesianLinearSingleTaskGP), weight_variance=torch.rand(4, 2) + 0.5
    ),
    "SaasFullyBayesianMultiTaskGP": lambda: bayesian(
        *tasks(cls=SaasFullyBayesianMultiTaskGP, rank=2),
        mean=torch.randn(4) if OLDEST else torch.randn(4, 3),
        task_lengthscale=1 + torch.rand(4, 2),
        latent_features=torch.randn(4, 3, 2),
    ),
    "RobustRelevancePursuitSingleTaskGP": robust,
    "PairwiseGP": pairwise,
    "OrthogonalAdditiveGP": orthogonal_additive,
    "SACGP": lambda: contextual(SACGP),
    "LCEAGP": lambda: contextual(LCEAGP),
    "LCEMGP": lcem,
    "LatentKroneckerGP": lambda: latent_kronecker(input_transform=bt.Normalize(2)),
    "HigherOrderGP": higher_order,
    "CiqVariationalStrategy": lambda: sparse(gv.CiqVariationalStrategy),
    "OrthogonallyDecoupledVariationalStrategy": decoupled,
    "GridInterpolationVariationalStrategy": on_grid,
    "VariationalStrategy": sparse,
    "VariationalStrategy: batch": lambda: sparse(batch=(3,)),
    "LargeBatchVariationalStrategy": lambda: sparse(gv.LargeBatchVariationalStrategy),
    "UnwhitenedVariationalStrategy": lambda: sparse(gv.UnwhitenedVariationalStrategy),
    "MeanFieldVariationalDistribution": lambda: sparse(family=gv.MeanFieldVariationalDistribution),
    "NaturalVariationalDistribution": lambda: sparse(family=gv.NaturalVariationalDistribution),
    "TrilNaturalVariationalDistribution": lambda: sparse(family=gv.TrilNaturalVariationalDistribution),
    "DeltaVariationalDistribution": lambda: sparse(family=gv.DeltaVariationalDistribution),
    "IndependentMultitaskVariationalStrategy": lambda: sparse(batch=(3,), wrap=independent),
    "LMCVariationalStrategy": lambda: sparse(batch=(2,), wrap=lambda inner: gv.LMCVariationalStrategy(inner, 3, 2)),
    "PseudoDataStrategy": lambda: sparse(pw.PseudoDataStrategy, None),
    "PseudoDataStrategy: tasks": lambda: sparse(pw.PseudoDataStrategy, None, (3,), independent),
    "SingleTaskVariationalGP": lambda: variational(1),
    "SingleTaskVariationalGP: outputs": lambda: variational(2),
    **{name: lambda name=name: around(name) for name in KERNELS},
}
ABSENT = ["OrthogonalAdditiveGP", "LargeBatchVariationalStrategy"] if OLDEST else []
MODELS = {name: make for name, make in MODELS.items() if name not in ABSENT}

# Their input transforms change the number of points, so only their distribution is checked.
RESHAPING = {
    "InputPerturbation": lambda: single(input_transform=InputPerturbation(0.1 * torch.randn(3, 2))),
    "AppendFeatures": lambda: (single(input_transform=AppendFeatures(1 + torch.rand(3, 1)))[0], 1 + torch.rand(5, 1)),
}


class Layer(DeepGPLayer):
    """Takes skip connections in the way that GPyTorch's own examples do."""

    def __init__(self, inputs, outputs):
        batch = torch.Size([outputs] if outputs else [])
        family = gv.CholeskyVariationalDistribution(5, batch_shape=batch)
        super().__init__(gv.VariationalStrategy(self, torch.randn(*batch, 5, inputs), family), inputs, outputs)
        self.mean, self.kernel = gm.LinearMean(inputs), RBF(batch_shape=batch)

    def forward(self, x):
        return MultivariateNormal(self.mean(x), self.kernel(x))

    def __call__(self, x, *skipped):
        if skipped:
            x = x.rsample() if isinstance(x, MultitaskMultivariateNormal) else x
            x = torch.cat(
                [x, *(s.unsqueeze(0).expand(settings.num_likelihood_samples.value(), *s.shape) for s in skipped)], -1
            )
        return super().__call__(x, are_samples=bool(skipped))


class Deep(DeepGP):
    def __init__(self, skip=False, outputs=None):
        super().__init__()
        self.last, self.first, self.skip = Layer(3 + 2 * skip, outputs), Layer(2, 3), skip
        self(torch.rand(2, 2))
        shake(self).eval()

    def forward(self, x):
        return self.last(self.first(x), x) if self.skip else self.last(self.first(x))


OPTIONS = {
    "weight space": {"update": "weight_space"},
    "exact prior": {"prior": "exact"},
    "own bases": {"independent_bases": True},
    "landmarks": {"landmarks": [[0.1, 0.2], [0.5, 0.9]]},
}
OTHER_PATHS = [*OPTIONS, "prior", "conditioned", "deep"]
NEWER_PATHS = ["difference", "given function", "own features", "deterministic member", "partly float64", "tree"]


class Network(nn.Sequential):
    def __init__(self, outputs):
        super().__init__(nn.Linear(2, 5), nn.Tanh(), nn.Linear(5, outputs))


class TwoDraws(Network):
    def forward(self, x):
        return super().forward(x).mT


def paths_of(kind):
    """Two small draws from a model in the zoo, or of one of the other kinds of paths, and test points."""
    if kind in MODELS:
        model, T = build(kind)
        return pw.sample_posterior(model, 2, 4), T
    T = torch.rand(3, 2)
    if kind == "prior":
        return pw.sample_prior(RBF(), 2, 4, num_inputs=2), T
    if kind == "given function":
        return pw.updates.GaussianUpdate(simple())(TwoDraws(2)), T
    if kind == "own features":
        return pw.sample_posterior(simple(), 2, prior=Network(4)), T
    if kind == "deterministic member":
        return pw.sample_posterior(bm.ModelList(single()[0], bm.AffineDeterministicModel(T[:2, :1])), 2, 4), T
    if kind == "partly float64":
        return pw.sample_posterior(simple(60, noise=1e-5, lengthscale=30.0, kernel=RBF()).float(), 2, 4), T.float()
    if kind == "tree":
        return pw.sample_posterior(simple(), 2, 4, pw.solvers.ConjugateGradients(1e-6, tree=True)), T
    options = OPTIONS.get(kind, {})
    sizes = () if "landmarks" in options or "prior" in options else (4,)
    paths = pw.sample_posterior(Deep(True) if kind == "deep" else simple(), 2, *sizes, **options)
    return paths.condition(
        T / 2, T[:, 0]
    ) if kind == "conditioned" else paths.update if kind == "difference" else paths, T


def build(name, device="cpu"):
    """A model with its parameters off their defaults, and test points."""
    model, T = {**MODELS, **RESHAPING}[name]()
    if not (name.endswith(("conditioned", "fantasies")) or name.startswith(("Pairwise", "Robust"))):
        shake(model)
        for module in model.modules():  # caches from before the shake
            getattr(module, "_clear_cache", lambda: None)()
    for module in model.modules() if torch.device(device).type != "cpu" else ():
        vars(module).update({key: moved(value, device) for key, value in vars(module).items()})
    return model.to(device), T.to(device)


def moved(value, device):
    """Some of BoTorch's models keep plain tensors, which `to` leaves behind. Their users build them on the device."""
    if type(value) is dict and value and all(type(item) is torch.Tensor for item in value.values()):
        return {key: item.to(device) for key, item in value.items()}
    if isinstance(value, torch.device):
        return torch.device(device)
    return value.to(device) if type(value) is torch.Tensor else value
