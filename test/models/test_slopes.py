"""Draws warn of slopes that autograd gets wrong, and of no others."""

import pickle
import warnings

import pytest
import torch
import zoo
from botorch import models as bm
from botorch.models.transforms.input import InputTransform, Round
from gpytorch import kernels, means
from helpers import Exact, close, data, seeded
from torch import nn

import gpytorch_pathwise as pw
from gpytorch_pathwise.models.reader import ModelReader


class Function(means.Mean):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def bowl(x):
    return (x**2).sum(-1)


def numpy_bowl(x):
    return torch.as_tensor(bowl(x.detach().numpy()))


class Detaching(InputTransform):
    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def transform(self, X):
        return X.detach().exp()


class HalfDetached(kernels.Kernel):
    def forward(self, x1, x2, diag=False, **options):
        x1 = torch.cat([x1[..., :1], x1[..., 1:].detach()], -1)
        return self.covar_dist(x1, x2, diag=diag, square_dist=True).neg().exp()


def with_mean(function, X=None):
    X = torch.rand(11, 2) if X is None else X
    return Exact(X, torch.randn(len(X)), kernels.RBFKernel(), Function(function))


def with_network(network, X=None):
    X = torch.rand(11, 2) if X is None else X
    return Exact(X, torch.randn(len(X)), kernels.RBFKernel(), network=network)


WRONG = {
    "NumPy": (lambda: with_mean(numpy_bowl), "prior mean"),
    "NumPy, whole numbers": (lambda: with_mean(numpy_bowl, torch.arange(22.0).view(11, 2)), "prior mean"),
    "one term": (lambda: with_mean(lambda x: 50 * x[..., 0] + x[..., 1].detach().sin()), "prior mean"),
    "network": (lambda: with_network(torch.no_grad()(nn.Linear(2, 3))), "forward gives its kernel"),
    "transform": (lambda: bm.SingleTaskGP(*data(outputs=1), input_transform=Detaching()), "input transform"),
    "kernel": (lambda: Exact(*data(), HalfDetached()), "model's kernel"),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", WRONG)
def test_wrong_slopes_warn_only_when_they_are_asked_for(name, dtype):
    torch.set_default_dtype(dtype)
    make, words = WRONG[name]
    T = torch.rand(3, 2)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The gradients")
        sampler = pw.PathSampler(make(), landmarks=T)
        draws = [sampler.sample(2), sampler.rsample(2)]
        assert all(paths(T).isfinite().all() for paths in draws)
    for paths in draws:
        with pytest.warns(UserWarning, match=f"gradients.*{words}"):
            paths(T.clone().requires_grad_())


def test_the_values_stay_right_and_the_warning_is_stored():
    model, T = with_mean(numpy_bowl), torch.rand(3, 2)
    paths = pw.sample_posterior(model, 2, generator=seeded())
    loaded = pw.sample_posterior(model, 2)
    loaded.load_state_dict(paths.state_dict())
    model.m.function = bowl
    close(paths(T), pw.sample_posterior(model, 2, generator=seeded())(T))
    for twin in (loaded, pickle.loads(pickle.dumps(paths)), paths.condition(T, T[:, 0])):
        with pytest.warns(UserWarning, match="gradients"):
            twin(T.clone().requires_grad_())


def straight_through(x):
    return x + (x.round() - x).detach()


def relu_network():
    return nn.Sequential(nn.Linear(2, 200), nn.ReLU(), nn.Linear(200, 200), nn.ReLU(), nn.Linear(200, 3))


def rounding_model():
    X, Y = data(outputs=1)
    return bm.SingleTaskGP(5 * X, Y, input_transform=Round(integer_indices=[0]), mean_module=Function(bowl))


def labels():
    return zoo.labelled(torch.rand(11, 2))


RIGHT = {
    "ReLU": lambda: with_network(relu_network()),
    "kinks on the data": lambda: with_mean(lambda x: (x - 1).abs().sum(-1) + x.relu().sum(-1), labels()),
    "steps": lambda: with_mean(lambda x: (20 * x).floor().sum(-1)),
    "fast waves": lambda: with_mean(lambda x: (3000 * x).sin().sum(-1)),
    "straight through": lambda: with_network(lambda x: straight_through(9 * x).sin()),
    "Round": rounding_model,
    "table": lambda: with_mean(lambda x: torch.arange(3.0)[x[..., 1].long()] + x[..., 0], labels()),
    "far from zero": lambda: with_mean(lambda x: 1e4 + bowl(x - 2000), 2000 + torch.rand(11, 2)),
    "float32 inside": lambda: with_mean(lambda x: 300 + bowl(x.float())),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", RIGHT)
def test_no_false_alarm(name, dtype):
    torch.set_default_dtype(dtype)
    for _ in range(5):
        assert ModelReader(RIGHT[name](), posterior=False).read().wrong_slopes == [None]
