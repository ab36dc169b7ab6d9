"""`compat` against the installed BoTorch, call for call."""

import inspect
from functools import partial

import pytest
import torch
import zoo
from botorch.acquisition.multi_objective.utils import sample_optimal_points
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import get_optimal_samples
from botorch.models import deterministic
from botorch.optim import optimize_acqf
from botorch.sampling import pathwise
from helpers import close, seeded

import gpytorch_pathwise as pw
from gpytorch_pathwise import compat
from gpytorch_pathwise.compat.adapter import BroadcastPath

BOUNDS = torch.tensor([[1.0, 1.0], [4.0, 4.0]], dtype=torch.float64)
SHARED = [
    *("SingleTaskGP", "SingleTaskGP: outputs", "SingleTaskGP: batch and outputs", "SingleTaskGP: fixed noise"),
    *("ModelListGP", "SingleTaskVariationalGP", "SaasFullyBayesianSingleTaskGP"),
]


def stacked(values):
    return torch.stack(values) if isinstance(values, list) else values


@pytest.mark.parametrize(
    "name", ["draw_matheron_paths", "draw_kernel_feature_paths", "gaussian_update", "get_matheron_path_model"]
)
def test_signatures(name):
    assert list(inspect.signature(getattr(compat, name)).parameters) == list(
        inspect.signature(getattr(pathwise, name)).parameters
    )


@pytest.mark.parametrize("function", ["draw_matheron_paths", "draw_kernel_feature_paths"])
@pytest.mark.parametrize("sample_shape", [(), (1,), (5,), (2, 1, 5)])
@pytest.mark.parametrize("name", SHARED)
def test_shapes_broadcast_as_botorchs_do(name, sample_shape, function):
    model, T = zoo.build(name)
    ours, theirs = (
        getattr(package, function)(model.eval(), torch.Size(sample_shape)) for package in (compat, pathwise)
    )
    for as_batch in (False, True):
        for paths in (ours, theirs):
            paths.set_ensemble_as_batch(as_batch)
        full = stacked(theirs(T)).shape[isinstance(theirs(T), list) : -1]
        full = full[:-1] if "Bayesian" in name and not as_batch else full
        alternate = tuple(size if i % 2 else 1 for i, size in enumerate(full))
        for batch in (
            (),
            full,
            full[1:],
            alternate,
            (7, *full),
            (7, *[1] * len(full)),
            tuple(s + (s == 1) for s in full),
        ):
            X = 1 + 3 * torch.rand(*batch, 4, 2)
            values, expected = ours(X), theirs(X)
            assert type(values) is type(expected) and stacked(values).shape == stacked(expected).shape
            if batch == full and full and not isinstance(values, list):  # each entry is of its own inputs
                index = tuple(size - 1 for size in full)
                close(values[index], ours(X[index])[index])


@pytest.mark.parametrize("name", SHARED)
def test_values_and_sub_paths_have_botorchs_meaning(name):
    model, T = zoo.build(name)
    shape = torch.Size([2000])
    ours, theirs = compat.draw_matheron_paths(model, shape), pathwise.draw_matheron_paths(model.eval(), shape)
    ours, theirs = (paths[1] if name == "ModelListGP" else paths for paths in (ours, theirs))
    assert isinstance(ours, pathwise.MatheronPath) and list(ours.keys()) == list(theirs.keys())
    for a, b in ((ours, theirs), *zip(ours.values(), theirs.values())):
        a, b = a(T), b(T).detach()
        assert ((a.mean(0) - b.mean(0)).abs() < 5 * ((a.var(0) + b.var(0)) / 2000).sqrt()).all()
    close(ours.output_transform(ours["prior_paths"](T) + ours["update_paths"](T)), ours(T))


@pytest.mark.parametrize("name", zoo.MODELS)
def test_every_model_gives_the_packages_own_draws(name):
    model, T = zoo.build(name)
    torch.manual_seed(1)
    values = compat.draw_matheron_paths(model, (2,), partial(pathwise.draw_kernel_feature_paths, num_features=8))(T)
    torch.manual_seed(1)
    expected = (paths := pw.sample_posterior(model, 2, 8))(T)
    expected = expected if paths.num_outputs is None else expected.mT.squeeze(-2)
    close(torch.stack(values, -2) if isinstance(values, list) else values, expected)


@pytest.mark.parametrize("name", SHARED)
def test_path_models(name):
    model, T = zoo.build(name)
    ours, theirs = (package.get_matheron_path_model(model.eval(), torch.Size([5])) for package in (compat, pathwise))
    assert isinstance(ours, deterministic.MatheronPathModel)
    for attribute in ("num_outputs", "batch_shape", "_is_ensemble"):
        assert getattr(ours, attribute) == getattr(theirs, attribute)
    assert ours(T).shape == theirs(T).shape and ours.posterior(T).mean.shape == theirs.posterior(T).mean.shape
    state = torch.get_rng_state()
    close(compat.MatheronPathModel(model, seed=3)(T), pw.sample_posterior(model, generator=seeded(3))(T))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prior_sampler": lambda **_: None}, "prior_sampler must be"),
        ({"prior_sampler": partial(compat.draw_kernel_feature_paths, weight_generator=torch.rand)}, "weight_generator"),
        ({"update_strategy": partial(pathwise.gaussian_update, likelihood=None)}, "update_strategy"),
    ],
)
def test_what_cannot_be_honoured_raises(options, words):
    with pytest.raises(pw.UnsupportedError, match=words):
        compat.draw_matheron_paths(zoo.single()[0], torch.Size(), **options)


@pytest.mark.parametrize("name", ["SingleTaskGP", "SaasFullyBayesianSingleTaskGP", "ModelListGP"])
def test_patched_botorch_draws_here(name, monkeypatch):
    model, original = zoo.build(name)[0], pathwise.draw_matheron_paths
    monkeypatch.setattr(pathwise.posterior_samplers, "DrawMatheronPaths", None)
    with compat.patch_botorch():
        compat.patch_botorch().undo()
        assert any(isinstance(part, BroadcastPath) for part in deterministic.MatheronPathModel(model).modules())
        if name == "ModelListGP":
            assert sample_optimal_points(model, BOUNDS, 2, 1)[1].shape == (2, 1, 2)
        else:
            assert optimize_acqf(PathwiseThompsonSampling(model), BOUNDS, 3, 2, 16)[0].shape == (3, 2)
            assert get_optimal_samples(model, BOUNDS, 3, 64, 2)[0].shape == (3, *model.batch_shape, 2)
    assert pathwise.draw_matheron_paths is pathwise.posterior_samplers.draw_matheron_paths is original
