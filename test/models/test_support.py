"""Right or loud: what is refused, what can be added from outside, and the table in the docs."""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import botorch.models
import gpytorch
import pytest
import torch
import zoo
from botorch.models import ModelList, SingleTaskGP
from botorch.models.deterministic import AffineDeterministicModel
from botorch.models.model import Model
from gpytorch import kernels, variational
from gpytorch.distributions import MultivariateNormal
from helpers import Exact, Sparse, assert_gaussian, close, data, seeded, shake, simple
from torch import nn

import gpytorch_pathwise as pw
from gpytorch_pathwise.diagnostics import basis_moments, exact_moments
from gpytorch_pathwise.features.expansion import _RULES
from gpytorch_pathwise.models.botorch_models import known_posterior_class
from gpytorch_pathwise.models.strategies import STRATEGY_KINDS
from gpytorch_pathwise.utils.modules import find_rule

PAGE = (Path(__file__).parents[2] / "docs" / "support.md").read_text()


def listed(heading):
    return set(re.findall(r"`(?:pw\.(?:kernels\.)?)?(\w+)`", PAGE.split(f"## {heading}\n")[1].split("\n## ")[0]))


def shipped(package, base):
    for info in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        for name, cls in vars(importlib.import_module(info.name)).items():
            if inspect.isclass(cls) and issubclass(cls, base) and cls.__module__ == info.name and name[0] != "_":
                yield cls


def test_the_zoo_is_in_the_table():
    assert {name.split(":")[0] for name in zoo.MODELS} <= listed("Kernels") | listed("Models")


def test_every_shipped_kernel_is_in_the_right_table():
    for cls in {*shipped(kernels, kernels.Kernel), *shipped(botorch.models, kernels.Kernel)}:
        if cls.__name__ not in ("Kernel", "KeOpsKernel"):
            known = find_rule(object.__new__(cls), _RULES) if not inspect.isabstract(cls) else None
            assert cls.__name__ in listed("Kernels" if known else "Kernels that need landmarks")


def test_every_shipped_model_and_strategy_is_in_the_right_table():
    for cls in shipped(botorch.models, Model):
        mixin = cls is Model or cls.__module__ == "botorch.models.gpytorch" or cls.__name__.startswith("Abstract")
        if not inspect.isabstract(cls) and not mixin:
            base = known_posterior_class(object.__new__(cls))
            known = (base is not None and cls.posterior is base.posterior) or issubclass(cls, ModelList)
            tables = listed("Models") | listed("Kernels that need landmarks") if known else listed("Refused")
            assert cls.__name__ in tables
    for cls in shipped(variational, variational._VariationalStrategy):
        assert cls.__name__ in listed("Models" if find_rule(object.__new__(cls), STRATEGY_KINDS) else "Refused")


class Tanimoto(kernels.Kernel):
    def forward(self, x1, x2, diag=False, **params):
        dot = x1 @ x2.mT
        result = dot / (x1.square().sum(-1, keepdim=True) + x2.square().sum(-1).unsqueeze(-2) - dot)
        return result.diagonal(dim1=-2, dim2=-1) if diag else result


class Squared(kernels.RBFKernel):
    def forward(self, x1, x2, **params):
        return super().forward(x1, x2, **params) ** 2


class Stretched(kernels.RBFKernel):
    def covar_dist(self, x1, x2, **params):
        return super().covar_dist(2 * x1, 2 * x2, **params)


@pytest.mark.parametrize(
    "make",
    [
        Tanimoto,
        Squared,
        Stretched,
        lambda: kernels.ArcKernel(kernels.MaternKernel(), ard_num_dims=2),
        lambda: kernels.AdditiveStructureKernel(kernels.PolynomialKernel(2), 2),
        lambda: botorch.models.kernels.InfiniteWidthBNNKernel(),
    ],
)
def test_any_kernel_needs_landmarks_and_is_exact_on_them(make):
    kernel, T = make(), torch.rand(6, 2)
    model = shake(Exact(*data(), kernels.ScaleKernel(kernel) + kernels.LinearKernel()))
    with pytest.raises(pw.UnsupportedError, match=f"{type(kernel).__name__}.*landmarks"):
        pw.sample_posterior(model)
    close(basis_moments(model, T, landmarks=T), exact_moments(model, T), 1e-6)
    assert pw.thompson_sample(model, q=2, candidates=T).shape == (2, 2)


def test_a_subclass_that_only_sets_things_up_is_its_parent():
    class Short(kernels.RBFKernel):
        def __init__(self):
            super().__init__()
            self.lengthscale = 0.1

    assert pw.sample_prior(Short(), 2, num_inputs=1)([0.0]).shape == (2, 1)


def with_forward(covariance, inputs=lambda x: x):
    class Odd(Exact):
        def forward(self, x):
            return MultivariateNormal(self.m(x), covariance(self.k(inputs(x))))

    return Odd(*data(), kernels.RBFKernel())


class OwnCall(Exact):
    def __call__(self, x):
        return super().__call__(2 * x)


class OwnPosterior(SingleTaskGP):
    def posterior(self, X, **options):
        return super().posterior(2 * X, **options)


def strategy(cls):
    return Sparse(lambda model: cls(model, torch.rand(4, 2), variational.CholeskyVariationalDistribution(4)))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: with_forward(lambda k: k, lambda x: x - x.mean(0) * x), "other points"),
        (lambda: with_forward(lambda k: k.to_dense().square()), "cannot be read"),
        (lambda: with_forward(lambda k: k.add_jitter(0.1)), "white noise"),
        (lambda: OwnCall(*data(), kernels.RBFKernel()), "OwnCall overrides __call__"),
        (lambda: OwnPosterior(*data(outputs=1)), "OwnPosterior"),
        (lambda: Exact(*data(), kernels.CosineKernel()), "not positive semi-definite"),
        (lambda: Exact(*data(), kernels.ScaleKernel(zoo.sgpr()[0].k)), "outermost"),
        (lambda: strategy(variational.BatchDecoupledVariationalStrategy), "BatchDecoupled"),
        (lambda: with_forward(lambda k: k.to_dense().pow(2)), "raises its covariance to a power"),
        (lambda: with_forward(lambda k: k.to_dense().exp() - 1), "more with a kernel or its matrix"),
        (lambda: with_forward(lambda k: k.to_dense() ** 2), "more with a kernel or its matrix"),
        (lambda: with_forward(lambda k: k.to_dense().clamp_min(0)), "more with a kernel or its matrix"),
        (lambda: with_forward(lambda k: k.to_dense()[..., :, :].clone()), "part of its covariance"),
        (lambda: nn.Linear(2, 1), "Linear"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(pw.UnsupportedError, match=words) as caught:
        pw.sample_posterior(make())
    assert "Symbol" not in str(caught.value)


def test_forward_may_use_the_training_data_a_dense_matrix_and_a_tiny_jitter():
    class Scaling(Exact):
        def forward(self, x):
            x = x / self.train_inputs[0].std(0)
            return MultivariateNormal(self.m(x), (self.k + self.k.base_kernel)(x).add_jitter(1e-6).to_dense())

    model, T = shake(Scaling(*data(), kernels.ScaleKernel(kernels.RBFKernel()))), torch.rand(4, 2)
    close(basis_moments(model, T, landmarks=T), exact_moments(model, T), 2e-6)


def test_grid_that_follows_the_data():
    model = Exact(*data(30, 1), kernels.GridInterpolationKernel(kernels.RBFKernel(), 50, num_dims=1)).double()
    T, paths = model.train_inputs[0][:4] * 0.5 + 0.25, pw.sample_posterior(model)
    close(basis_moments(model, T), exact_moments(model, T), 1e-4)
    with pytest.raises(ValueError, match="grid_bounds"):
        paths([3.0])


def test_kernel_on_a_full_grid_keeps_its_own_products():
    grid = [torch.linspace(0, 1, 5)] * 2
    X, T = gpytorch.utils.grid.create_data_from_grid(grid), torch.rand(4, 2)
    model = simple(X=X, kernel=kernels.ScaleKernel(kernels.GridKernel(kernels.RBFKernel(), grid)))
    close(
        basis_moments(model, T, landmarks=T, solver=pw.solvers.ConjugateGradients(1e-8)), exact_moments(model, T), 1e-7
    )


def test_keops_kernels_are_their_plain_twins():
    T = torch.rand(4, 2)
    values = [
        pw.sample_prior(k(1.5), 2, num_inputs=2, generator=seeded())(T)
        for k in (kernels.MaternKernel, kernels.keops.MaternKernel)
    ]
    close(*values)


def test_a_deterministic_model_in_a_list():
    T, known = torch.rand(4, 2), AffineDeterministicModel(torch.tensor([[1.0], [2.0]]), 0.5)
    values = pw.sample_posterior(ModelList(known, SingleTaskGP(*data(outputs=1))), 3)(T)
    close(values[..., :1], known(T).expand(3, 4, 1))


def test_register_features():
    class Mine(Squared):
        pass

    class Waves(nn.Module):
        def __init__(self, frequencies):
            super().__init__()
            self.frequencies = frequencies

        def forward(self, x):
            phases = x @ self.frequencies
            return torch.cat([phases.cos(), phases.sin()], -1) / self.frequencies.shape[-1] ** 0.5

    @pw.register_features(Mine)
    def features(kernel, num_inputs, num_features, generator):
        return Waves(torch.randn(num_inputs, num_features // 2, generator=generator) * 2**0.5 / kernel.lengthscale)

    model, T = (
        shake(Exact(*data(), kernels.ScaleKernel(Mine(active_dims=[1])) * kernels.LinearKernel())),
        torch.rand(4, 2),
    )
    paths = pw.sample_posterior(model, 1000, 64, independent_bases=True)
    assert_gaussian(paths(T), *exact_moments(model, T))
    close(paths[3:5](T), paths(T)[3:5])


def test_register_model():
    class Wrapper(nn.Module):
        def __init__(self):
            super().__init__()
            self.before, self.gp = nn.Linear(3, 2), simple()

    pw.register_model(Wrapper)(lambda model: (model.gp, model.before, nn.Tanh()))
    model, T = Wrapper(), torch.rand(4, 3)
    expected = pw.sample_posterior(model.gp, 2, generator=seeded())(model.before(T)).tanh()
    close(pw.sample_posterior(model, 2, generator=seeded(), num_inputs=3)(T), expected)
