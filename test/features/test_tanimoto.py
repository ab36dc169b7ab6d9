"""Fingerprints, and choosing from finite sets."""

import pytest
import torch
from gpytorch import kernels
from helpers import Exact, assert_gaussian, close, seeded, shake

import gpytorch_pathwise as pw
from gpytorch_pathwise.diagnostics import exact_moments
from gpytorch_pathwise.utils import memory


def fingerprints(count, most=1, width=24):
    return torch.randint(1, most + 1, (count, width)) * (torch.rand(count, width) < 0.3).double()


def model_of(kernel, X):
    return shake(Exact(X, X[:, :5].sum(-1) - 1, kernels.ScaleKernel(kernel)))


def foreign(package):
    """A stand-in with the name and the formula of another package's kernel."""

    def forward(self, x1, x2, diag=False, **params):
        dot = x1 @ x2.mT
        result = (dot + 1e-6) / (1e-6 + x1.square().sum(-1, keepdim=True) + x2.square().sum(-1).unsqueeze(-2) - dot)
        return result.diagonal(dim1=-2, dim2=-1) if diag else result

    module = f"{package}.kernels.fingerprint_kernels.tanimoto_kernel"
    return type("TanimotoKernel", (kernels.Kernel,), {"forward": forward, "__module__": module})()


@pytest.mark.parametrize("scale", [None, 1.0, 0.013])
def test_features_give_the_min_max_kernel(scale):
    X = fingerprints(12) if scale is None else scale * fingerprints(12, most=9)
    X[0], X[2], X[4, :12] = 0, X[1], X[3, :12]
    X[5] = X[6] * (1 if scale is None else 2)
    expected = (X[:, None].minimum(X).sum(-1) / X[:, None].maximum(X).sum(-1)).nan_to_num(1.0)
    kernel = pw.kernels.TanimotoKernel()
    close(kernel(X).to_dense(), expected)
    close(kernel(X, X.flip(0), diag=True), expected.flip(1).diag())
    features = pw.features.FourierFeatures(kernel, 24, 2**15)(X)
    assert ((features @ features.mT - expected).abs() <= 5 * ((1 - expected.square()) / 2**15).sqrt() + 1e-9).all()


@pytest.mark.parametrize("kind", ["ours", "gauche", "bofire"])
def test_draws_have_the_models_distribution(kind):
    X = fingerprints(16, most=4 if kind == "ours" else 1)
    model, T = model_of(pw.kernels.TanimotoKernel() if kind == "ours" else foreign(kind), X[:11]), X[11:]
    paths = pw.sample_posterior(model, 600, 8, independent_bases=True)
    assert_gaussian(paths(T), *exact_moments(model, T))
    close(paths[4:6](T), paths(T)[4:6])


def test_a_draw_is_a_function_that_can_be_stored_and_cast():
    X = fingerprints(30, most=3)
    paths = pw.sample_posterior(model_of(pw.kernels.TanimotoKernel(), X[:10]), 3)
    values = paths(X)
    close(torch.cat([paths(part) for part in X.split([1, 0, 29])], -1), values)
    close(paths(X.view(3, 10, -1), paired=True)[1], values[1, 10:20])
    close(pw.Paths.from_state_dict(paths.state_dict())(X), values)
    close(paths.float()(X).double(), values, 1e-4)
    with pytest.raises(ValueError, match="not negative"):
        paths(-X)


def test_the_inner_product_kernel_has_features_for_bits_only():
    with pytest.raises(pw.UnsupportedError, match="on counts"):
        pw.sample_posterior(model_of(foreign("gauche"), fingerprints(9, most=3)))
    with pytest.raises(ValueError, match="0 or 1"):
        pw.sample_posterior(model_of(foreign("gauche"), fingerprints(9)))(fingerprints(3, most=5))


def test_candidates_may_be_bytes(monkeypatch):
    monkeypatch.setitem(memory.TILE_ENTRIES, "cpu", 256)
    X = fingerprints(700)
    model = model_of(pw.kernels.TanimotoKernel(), X[:20])
    expected = X[pw.sample_posterior(model, 4, 32, generator=seeded())(X).argmax(-1)]
    for given in (X.to(torch.uint8), X.bool().numpy()):
        options = {"replacement": True, "num_features": 32, "generator": seeded()}
        close(pw.thompson_sample(model, q=4, candidates=given, **options), expected)


def test_without_features_choices_have_the_models_frequencies():
    X = fingerprints(14, most=3)
    model, T = model_of(foreign("another"), X[:10]), X[10:]
    chosen = pw.thompson_sample(model, q=4000, candidates=T, replacement=True)
    ours = (chosen[:, None] == T).all(-1).double().mean(0)
    theirs = model.eval()(T).sample(torch.Size([100_000])).argmax(-1).bincount(minlength=4) / 100_000
    assert ((ours - theirs).abs() <= 5 * (theirs * (1 - theirs) / 4000).sqrt() + 1e-3).all()


def test_too_many_candidates_are_refused_in_the_users_terms(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda device: 10**9)
    X = fingerprints(20_000)
    with pytest.raises(MemoryError, match="TanimotoKernel has no .* 20,000 candidates") as caught:
        pw.thompson_sample(model_of(foreign("another"), X[:10]), q=2, candidates=X)
    assert "landmarks" not in str(caught.value)
