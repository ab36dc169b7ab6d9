"""`patch_botorch` breaks no program that runs without it."""

import copy
import pickle
import warnings
from functools import partial

import pytest
import torch
import zoo
from botorch.models import ModelListGP, SingleTaskGP
from botorch.sampling import pathwise
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.kernels import PolynomialKernel
from helpers import close, data

import gpytorch_pathwise as pw

SHAPE = torch.Size([3])


@pytest.fixture(autouse=True)
def patched():
    with pw.compat.patch_botorch() as patch:
        yield patch


def draw(model, **options):
    torch.manual_seed(1)
    return pathwise.draw_matheron_paths(model, SHAPE, **options)


class Shifted(SingleTaskGP):
    def posterior(self, X, **options):
        return super().posterior(X + 1, **options)


class Registered(SingleTaskGP):
    pass


@DrawMatheronPaths.register(Registered)
def draw_prior_only(model, sample_shape, **options):
    return pathwise.draw_kernel_feature_paths(model, sample_shape)


@pytest.mark.parametrize(
    ("cls", "options"),
    [
        (Shifted, {}),
        (Registered, {}),
        (SingleTaskGP, {"update_strategy": partial(pathwise.gaussian_update)}),
        (SingleTaskGP, {"prior_sampler": partial(pathwise.draw_kernel_feature_paths, weight_generator=torch.randn)}),
    ],
)
@pytest.mark.parametrize("in_list", [False, True])
def test_botorch_draws_what_we_cannot_with_one_warning(cls, options, in_list, patched):
    model, T = cls(*data(outputs=1)), torch.rand(4, 2)
    if in_list:
        model = ModelListGP(model, copy.deepcopy(model))
    with pytest.warns(UserWarning, match="BoTorch's own sampler") as shown:
        draw(model, **options)
        values = draw(model, **options)(T)
    assert sum("own sampler" in str(warning.message) for warning in shown) == 1
    patched.undo()
    close(values, draw(model, **options)(T))


def test_what_neither_can_draw_gets_our_error():
    with pytest.raises(pw.UnsupportedError, match="register_model"):
        draw(torch.nn.Linear(2, 1))


@pytest.mark.parametrize("outputs", [1, 2])
def test_gradients_in_the_parameters_agree_with_a_finite_difference(outputs):
    model, T = SingleTaskGP(*data(outputs=outputs)), torch.rand(4, 2)
    parameter = model.mean_module.raw_constant
    paths = draw(model)
    (gradient,) = torch.autograd.grad(paths(T).square().sum(), parameter)

    def loss(step):
        moved = copy.deepcopy(model)
        moved.mean_module.raw_constant.data += step
        return draw(moved)(T).square().sum().detach()

    close(gradient.sum(), (loss(1e-5) - loss(-1e-5)) / 2e-5, 1e-5)
    parameter.data += 1  # The paths and their gradients stay those of the model as it was.
    for _ in range(2):
        paths(T).square().sum().backward()
    close(parameter.grad, 2 * gradient)
    assert all(each.grad.abs().sum() > 0 for each in model.parameters())


def test_a_gradient_in_the_inputs_draws_nothing_again(monkeypatch):
    model, T = zoo.single()
    paths = draw(model)
    monkeypatch.setattr(pw.PathSampler, "rsample", None)
    assert torch.autograd.grad(paths(T.requires_grad_()).sum(), T)[0].abs().sum() > 0


def test_paths_that_were_overwritten_refuse_gradients_in_the_parameters():
    model, T = zoo.single()
    paths = draw(model)
    paths.load_state_dict(pathwise.draw_matheron_paths(model, SHAPE).state_dict())
    with pytest.raises(pw.UnsupportedError, match="changed since"):
        paths(T).sum().backward()


def test_copies_are_frozen():
    model, T = zoo.single()
    paths = draw(model)
    for twin in (copy.deepcopy(paths), pickle.loads(pickle.dumps(paths))):
        close(twin(T), paths(T).detach())
        assert not twin(T).requires_grad


def test_a_program_can_reach_into_the_paths():
    model, T = SingleTaskGP(*data(outputs=1), outcome_transform=None), torch.rand(4, 2)
    paths = draw(model)
    prior = paths["prior_paths"]
    with pytest.warns(UserWarning, match="`weight`"):
        weight = prior.weight
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        update = paths["update_paths"]
        by_hand = weight @ prior.feature_map(T).mT + prior.bias_module(T)
        by_hand = by_hand + update.weight @ update.feature_map(T).to_dense().mT
    close(paths(T), by_hand)


def test_paths_that_botorch_cannot_draw_have_no_weight():
    paths = draw(SingleTaskGP(*data(outputs=1), covar_module=PolynomialKernel(2)))
    assert not hasattr(paths["prior_paths"], "weight")
