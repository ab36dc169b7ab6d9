"""`compat` has every name of `botorch.sampling.pathwise`, and they work together whoever defines them."""

import copy
import pickle
import re
from functools import partial
from pathlib import Path

import gpytorch
import pytest
import torch
import zoo
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import Normalize
from botorch.models.transforms.outcome import StratifiedStandardize
from botorch.sampling import pathwise
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from botorch.sampling.pathwise.utils import get_train_inputs
from gpytorch.likelihoods import GaussianLikelihood
from helpers import OLDEST, assert_gaussian, close, shake
from linear_operator.operators import ZeroLinearOperator

import gpytorch_pathwise as pw
from gpytorch_pathwise import compat

OURS = {"draw_matheron_paths", "draw_kernel_feature_paths", "gaussian_update", "get_matheron_path_model"}
SHAPE = torch.Size([7])
WITH_INPUT_TRANSFORMS = [
    "SingleTaskGP",
    "SingleTaskGP: outputs",
    "SingleTaskGP: batch and outputs",
    "SingleTaskGP: chained inputs",
    "SingleTaskGP: filtered inputs",
    "SaasFullyBayesianSingleTaskGP",
    "SingleTaskVariationalGP",
]


def build(name="SingleTaskGP"):
    model, T = zoo.build(name)
    return model.eval(), T


def prior_part(model, sample_shape):
    return compat.draw_matheron_paths(model, sample_shape)["prior_paths"]


def patched_prior_part(model, sample_shape):
    with compat.patch_botorch():
        return pathwise.draw_matheron_paths(model, sample_shape)["prior_paths"]


def test_no_name_of_botorch_is_missing():
    assert set(pathwise.__all__) - set(compat.__all__) == set()


def test_the_manual_says_whose_each_name_is():
    manual = (Path(__file__).parents[2] / "docs" / "botorch.md").read_text()
    documented = {}
    for names, owner in re.findall(r"^\| (`.*?) \| (this package's|BoTorch's) \|", manual, re.M):
        documented.update(dict.fromkeys(re.findall(r"`(\w+)`", names), owner))
    for name in pathwise.__all__:
        is_botorchs = getattr(compat, name) is getattr(pathwise, name)
        assert is_botorchs == (name not in OURS)
        assert documented[name] == ("BoTorch's" if is_botorchs else "this package's")


@pytest.mark.parametrize("function", ["draw_matheron_paths", "draw_kernel_feature_paths"])
@pytest.mark.parametrize("name", ["SingleTaskGP", "ModelListGP"])
def test_paths_and_their_parts_are_instances_of_botorchs_classes(name, function):
    model, _ = build(name)
    ours = getattr(compat, function)(model, SHAPE)
    theirs = getattr(pathwise, function)(model, SHAPE)
    for path_name, path in theirs.named_modules():
        if isinstance(path, compat.SamplePath):
            assert isinstance(ours.get_submodule(path_name), type(path))


@pytest.mark.parametrize("attribute", ["weight", "feature_map", "bias_module"])
def test_the_insides_of_a_linear_path_are_refused_with_the_remedy(attribute):
    prior = compat.draw_kernel_feature_paths(build()[0], SHAPE)
    with pytest.raises(AttributeError, match=f"`{attribute}`.*botorch.sampling.pathwise"):
        getattr(prior, attribute)
    with pytest.raises(pw.UnsupportedError, match=f"`{attribute}`.*botorch.sampling.pathwise"):
        setattr(prior, attribute, torch.zeros(7, 1024))


@pytest.mark.parametrize("package", [compat, pathwise])
@pytest.mark.parametrize("options", [None, {"num_features": 8}, {"map_generator": compat.gen_kernel_features}])
def test_botorchs_steps_can_be_named(package, options):
    model, T = build()
    prior_sampler = package.draw_kernel_feature_paths
    if options is not None:
        prior_sampler = partial(prior_sampler, **options)
    torch.manual_seed(1)
    paths = compat.draw_matheron_paths(model, SHAPE, prior_sampler, update_strategy=package.gaussian_update)
    torch.manual_seed(1)
    expected = pw.sample_posterior(model, SHAPE, num_features=(options or {}).get("num_features"))
    close(paths(T), expected(T).squeeze(-1))


@pytest.mark.parametrize(
    "options",
    [
        {"prior_sampler": lambda model, sample_shape: compat.draw_kernel_feature_paths(model, sample_shape)},
        {"prior_sampler": partial(pathwise.draw_kernel_feature_paths, weight_generator=torch.randn)},
        {"update_strategy": partial(compat.gaussian_update, noise_covariance=None)},
    ],
)
def test_a_refusal_names_a_remedy_that_works(options):
    model, T = build()
    with pytest.raises(pw.UnsupportedError, match="import this function from botorch.sampling.pathwise"):
        compat.draw_matheron_paths(model, SHAPE, **options)
    assert pathwise.draw_matheron_paths(model, SHAPE, **options)(T).shape == (7, 5)


@pytest.mark.parametrize("draw_prior", [compat.draw_kernel_feature_paths, prior_part, patched_prior_part])
@pytest.mark.parametrize("name", WITH_INPUT_TRANSFORMS)
def test_forward_of_a_prior_path_skips_the_models_transforms(name, draw_prior):
    model, T = build(name)
    prior = draw_prior(model, SHAPE)
    values = prior.forward(model.transform_inputs(T))
    if prior.output_transform is not None:
        values = prior.output_transform(values)
    close(values, prior(T))


def test_forward_skips_an_outcome_transform_that_needs_the_inputs():
    outcome_transform = StratifiedStandardize(1, *[torch.arange(3)] * (1 + OLDEST))
    input_transform = Normalize(3, indices=[0, 2])
    model, T = zoo.tasks(with_column=True, input_transform=input_transform, outcome_transform=outcome_transform)
    prior = compat.draw_kernel_feature_paths(model.eval(), torch.Size())
    standardized = prior.forward(model.transform_inputs(T))
    values, _ = outcome_transform.untransform(standardized.unsqueeze(-1), X=T)
    close(values.squeeze(-1), prior(T))


def test_forward_of_a_patched_prior_path_has_gradients_in_the_parameters():
    model, T = build()
    prior = patched_prior_part(model, SHAPE)
    lengthscale = model.covar_module.raw_lengthscale
    direct = prior.forward(model.transform_inputs(T))
    close(torch.autograd.grad(direct.sum(), lengthscale), torch.autograd.grad(prior(T).sum(), lengthscale))


def test_copies_and_graphs_of_a_prior_path_keep_the_input_transform():
    model, T = zoo.single(input_transform=Normalize(2), outcome_transform=None)
    prior = compat.draw_kernel_feature_paths(model, SHAPE, num_features=8)
    twins = [copy.deepcopy(prior), pickle.loads(pickle.dumps(prior)), torch.compile(prior, backend="eager")]
    for twin in twins:
        close(twin(T), prior(T))
    close(torch.compile(compat.PathList([prior]), backend="eager")(T)[0], prior(T))


@pytest.mark.parametrize("name", ["SingleTaskGP", "SingleTaskGP: filtered inputs", "MixedSingleTaskGP: labels"])
def test_the_update_makes_our_prior_paths_interpolate(name):
    """Without noise, Matheron's rule puts each draw through the targets."""
    model, T = build(name)
    points = model.transform_inputs(T)
    targets = torch.randn(5)
    prior = compat.draw_kernel_feature_paths(model, SHAPE)
    prior.output_transform = None
    update = compat.gaussian_update(
        model, prior.forward(points), points=points, target_values=targets, noise_covariance=ZeroLinearOperator(5, 5)
    )
    close(compat.MatheronPath(prior, update)(T), targets.expand(7, 5))


@pytest.mark.parametrize("name", ["SingleTaskGP", "SingleTaskVariationalGP"])
def test_botorchs_sampler_draws_the_posterior_from_our_prior(name):
    model, T = build(name)
    prior_sampler = partial(compat.draw_kernel_feature_paths, num_features=4096)
    with torch.no_grad():
        values = pathwise.draw_matheron_paths(model, torch.Size([1000]), prior_sampler)(T)
        posterior = model.posterior(T).distribution
        assert_gaussian(values, posterior.mean, posterior.covariance_matrix)


@pytest.mark.parametrize("name", [*WITH_INPUT_TRANSFORMS, "SingleTaskGP: fixed noise"])
def test_the_update_is_botorchs_where_the_noise_ignores_the_inputs(name):
    model, T = build(name)
    values = []
    for package in (compat, pathwise):
        torch.manual_seed(1)
        paths = pathwise.draw_matheron_paths(model, SHAPE, compat.draw_kernel_feature_paths, package.gaussian_update)
        values.append(paths(T))
    close(*values)


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("make", [zoo.robust, partial(zoo.tasks, with_column=True)], ids=["outliers", "tasks"])
def test_the_update_follows_a_noise_that_depends_on_the_inputs(make, training, monkeypatch):
    """With the noise draw at zero, the update of the prior mean gives the posterior mean."""
    model, T = make()
    if make is not zoo.robust:
        shake(model)
    del model.outcome_transform
    (points,) = get_train_inputs(model, transformed=True)
    with gpytorch.settings.prior_mode():
        prior_mean = model.eval()(torch.cat([points, T])).mean
    at_points, at_T = prior_mean.split([len(points), len(T)])
    monkeypatch.setattr(torch, "randn_like", torch.zeros_like)
    update = compat.gaussian_update(model.train(training), at_points)
    close(at_T + update(T), model.posterior(T).mean.squeeze(-1))


def test_the_update_refuses_a_multitask_likelihood():
    model, _ = build("KroneckerMultiTaskGP")
    with pytest.raises(pw.UnsupportedError, match="draw_matheron_paths"):
        compat.gaussian_update(model, torch.zeros(3, 11))


def test_a_registered_update_gets_only_the_callers_options():
    class WithOwnUpdate(SingleTaskGP):
        pass

    @GaussianUpdate.register(WithOwnUpdate, GaussianLikelihood)
    def own_update(model, likelihood, sample_values):
        return sample_values

    values = torch.zeros(11)
    assert compat.gaussian_update(zoo.single(cls=WithOwnUpdate)[0], values) is values


def test_botorchs_containers_hold_our_paths():
    model, T = build()
    ours = compat.draw_matheron_paths(model, SHAPE)
    theirs = pathwise.draw_matheron_paths(model, SHAPE)
    close(compat.PathList([ours, theirs], join=sum)(T), ours(T) + theirs(T))
    close(compat.PathDict({"ours": ours, "theirs": theirs})(T)["ours"], ours(T))


def test_botorchs_features_serve_as_a_prior_here():
    model, T = zoo.single(outcome_transform=None)
    features = compat.gen_kernel_features(model.covar_module, num_inputs=2, num_outputs=4)
    values = pw.sample_prior(model, 1000, prior=features)(T)
    with torch.no_grad():
        assert_gaussian(values, model.mean_module(T), features(T) @ features(T).mT)
