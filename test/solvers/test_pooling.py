"""Dense, noisy series, whose points the preconditioner pools."""

import pytest
import torch
from botorch.models import KroneckerMultiTaskGP, SingleTaskGP
from gpytorch.kernels import MaternKernel
from helpers import seeded

import gpytorch_pathwise as pw
from gpytorch_pathwise.solvers import Cholesky, ConjugateGradients, pooling


@pytest.fixture
def chosen(monkeypatch):
    """The representatives that each solve has picked."""
    found, choose = [], pooling.choose_representatives
    monkeypatch.setattr(pooling, "choose_representatives", lambda *args: found.append(choose(*args)) or found[-1])
    return found


def series(X, outputs=1):
    Y = torch.sin(3 * X) + torch.randn(len(X), outputs)
    kernel = MaternKernel(1.5).initialize(lengthscale=1.0)
    return SingleTaskGP(X, Y, 0.1 + torch.rand_like(Y), covar_module=kernel, outcome_transform=None)


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_dense_stretch_is_pooled_and_the_draws_stay_those_of_cholesky(outputs, chosen, device):
    X = torch.cat([torch.rand(1500, 1), 10 + 100 * torch.rand(40, 1)]).to(device)
    model = series(X, outputs)
    ours, exact = (
        pw.sample_posterior(model, 8, solver=solver, generator=seeded())(X[::10])
        for solver in (ConjugateGradients(2e-3, tree=True), Cholesky())
    )
    assert len(chosen[0][:1500].unique()) < 300 and len(chosen[0][1500:].unique()) > 35
    assert ((ours - exact) / exact.std(0)).square().mean().sqrt() < 0.02


def test_pooling_saves_iterations(monkeypatch):
    model, solver = series(torch.rand(20_000, 1)), ConjugateGradients(tree=True, rank=0, neighbours=10)
    pw.sample_posterior(model, solver=solver)
    pooled = solver.iterations
    monkeypatch.setattr(pooling, "_MAX_IGNORED_VARIANCE", -1)
    pw.sample_posterior(model, solver=solver)
    assert 2 * pooled <= solver.iterations


def test_different_outputs_at_one_point_are_kept_apart(chosen):
    X = torch.rand(300, 1)
    model = KroneckerMultiTaskGP(X, torch.randn(300, 2))
    pw.sample_posterior(model, solver=ConjugateGradients(tree=True))
    assert torch.equal(chosen[0] % 2, torch.arange(600) % 2)
