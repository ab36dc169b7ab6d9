"""Bring a prior draw into the form that an update needs: one `GaussianPaths` for each GP of a model."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ..bases.base import Basis, Term, sum_as_columns
from ..errors import UnsupportedError, warn
from ..models.description import GaussianProcess
from ..paths import Paths, storage
from ..paths.combined import GivenFunction
from ..paths.gaussian import GaussianPaths
from ..paths.transforms import AffineOutputs, MapInputs, OutcomeTransform
from ..utils.modules import replicate

_CHANGES_OF_UNITS = (AffineOutputs, MapInputs, OutcomeTransform)
_COMPOSITE_TAGS = ("stack", "path list", "deep paths")  # of the paths that a model of several GPs assembles

# Within these tolerances, a training input that has been transformed again is the point that the model holds.
_SAME_POINT_RTOL = 1e-4
_SAME_POINT_ATOL = 1e-6


def gaussian_members(paths: Paths) -> list[GaussianPaths]:
    """The draws of single GPs that `paths` are made of, in order."""
    if isinstance(paths, GaussianPaths):
        return [paths]
    return [member for child in paths.child_paths() for member in gaussian_members(child)]


def is_without_update(paths: GaussianPaths) -> bool:
    """Whether `paths` are nothing but a mean and a draw from a kernel."""
    return not len(paths.update_terms) and paths.function is None


def paths_of_own_prior(prior: Paths, gps: list[GaussianProcess]) -> list[GaussianPaths]:
    """New paths for each of `gps`, from a `prior` that is known to have been drawn from them. They share tensors."""
    _require_same_dtype_and_device(prior, gps[0].like)
    priors = []
    for member, gp in zip(gaussian_members(prior), gps):
        terms, features = _terms_for_posterior(member, gp)
        priors.append(gp.prior_paths(terms, member.sample_shape, features))
    return priors


def _terms_for_posterior(prior: GaussianPaths, gp: GaussianProcess) -> tuple[nn.ModuleList, nn.ModuleList | None]:
    """The terms and the features of `prior`. They are copied only in the two cases that need it.

    A finite-rank kernel is its own basis. The copy points at the kernel of `gp`, as the update's terms will, so that
    `GaussianPaths` evaluates one basis for both. And an exact prior changes when it is evaluated at the data.
    """
    assert prior.covariance is not None
    originals = {id(copy): module for copy, module in zip(prior.covariance.kernel.modules(), gp.data.kernel.modules())}
    if all(isinstance(term, Term) and id(term.basis) not in originals for term in prior.prior_terms):
        return prior.prior_terms, prior.features
    return replicate((prior.prior_terms, prior.features), swaps=originals)  # type: ignore[type-var]


def paths_of_any_prior(prior: Any, gps: list[GaussianProcess]) -> list[GaussianPaths]:
    """New paths for each of `gps`, from any paths or function. They share its tensors."""
    if not callable(prior):
        raise TypeError(f"prior must be paths from sample_prior, or a function, but is a {type(prior).__name__}.")
    if isinstance(prior, Paths):
        _require_same_dtype_and_device(prior, gps[0].like)
    prior = replicate(prior)
    if isinstance(prior, nn.Module):
        prior.eval()

    members = _one_for_each_gp(prior, gps)
    if len(members) != len(gps):
        raise ValueError(
            f"The model holds {len(gps)} GPs, and prior {len(members)}. Draw it with sample_prior(model), or make one "
            "update for each GP."
        )
    priors = []
    for member, gp in zip(members, gps):
        if _is_prior_of(member, gp):
            priors.append(gp.prior_paths(member.prior_terms, member.sample_shape, member.features))
        else:
            priors.append(_paths_around_function(member, gp))
    return priors


def share_bases(prior: GaussianPaths, bases: list[Basis]) -> None:
    """Where a term of `prior` has a basis equal to one of `bases`, give it that very object, in place.

    Terms that share a basis are evaluated as one. Nothing is done if `_terms_for_posterior` has shared the bases.
    """
    if any(isinstance(term, Term) and term.basis in bases for term in prior.prior_terms):
        return
    unused = list(bases)
    for position, term in enumerate(prior.prior_terms):
        if not isinstance(term, Term):
            continue
        equal = next((basis for basis in unused if are_equal([basis], [term.basis])), None)
        if equal is not None:
            unused.remove(equal)
            prior.prior_terms[position] = Term(equal, term.weights)


def values_at_data(prior: GaussianPaths, gp: GaussianProcess) -> Tensor:
    """`f(X)` less the model's prior mean, `(*B, n * T, S)`."""
    if prior.function is None:  # the terms do not include the mean
        values = sum_as_columns(prior.prior_terms, gp.data.train_inputs)
        return values.expand(*gp.batch, -1, -1)

    function_values = prior.function_values(gp.user_inputs)
    values = prior.as_columns(function_values)
    _, mean = gp.encode(gp.user_inputs)
    if mean is not None:
        mean = mean.expand(*gp.batch, 1, *function_values.shape[-2:])
        values = values - mean.flatten(-2).mT
    return values.expand(*gp.batch, -1, -1)


def _require_same_dtype_and_device(prior: Paths, like: Tensor) -> None:
    if prior.like.dtype != like.dtype or prior.like.device != like.device:
        raise ValueError(
            f"prior is in {prior.like.dtype} on {prior.like.device}, but the model in {like.dtype} on {like.device}. "
            "Move one with .to()."
        )


def _one_for_each_gp(prior: Any, gps: list[GaussianProcess]) -> list[Any]:
    """The members of `prior`, if it is the draw of a list or a deep GP like the model. Otherwise `prior` alone."""
    if not isinstance(prior, Paths):
        return [prior]
    members = gaussian_members(prior)
    if len(gps) > 1:
        return members
    if prior.tag in _COMPOSITE_TAGS and members and _is_prior_of(members[0], gps[0]):
        return members
    return [prior]


def _is_prior_of(paths: Any, gp: GaussianProcess) -> bool:
    """Whether `paths` are prior draws with the shapes, transforms and mean of `gp`."""
    if not isinstance(paths, GaussianPaths) or not is_without_update(paths):
        return False
    if paths.gp_shape != gp.shape or paths.num_inputs != gp.layout.num_inputs:
        return False
    prior_modules = [*paths.transforms, paths.encoder]
    model_modules = [*gp.layout.transforms, gp.encoder]
    return are_equal(prior_modules, model_modules)


def are_equal(first: Iterable[nn.Module], second: Iterable[nn.Module]) -> bool:
    """Whether two lists of modules have the same classes, attributes and tensors. NaN equals only NaN."""
    one = replicate(nn.ModuleList(first))  # which turns all their tensors into buffers
    other = replicate(nn.ModuleList(second))
    if storage.structure_of(one) != storage.structure_of(other):
        return False
    for a, b in zip(one.buffers(), other.buffers()):
        if a.shape != b.shape:
            return False
        both_nan = a.isnan() & b.isnan()
        if not bool(((a == b) | both_nan).all()):
            return False
    return True


def _paths_around_function(function: Any, gp: GaussianProcess) -> GaussianPaths:
    """Draws of `gp` in which `function` stands for the whole prior draw, mean included, in the user's units."""
    if not _data_are_at_train_inputs(gp):
        raise UnsupportedError(
            "prior cannot be evaluated where this model has its data or inducing points, since those are not one set "
            "of its own inputs. Use sample_prior(model), with a feature map of your own as its prior= if need be."
        )
    lacks_units = isinstance(function, GaussianPaths) and not _changes_units(function.transforms)
    if lacks_units and _changes_units(gp.layout.transforms):
        warn(
            "prior lacks the model's input and outcome transforms, and is taken to be in your own units. For the "
            "model's posterior, draw it with sample_prior(model)."
        )
    function = _as_paths(function, gp)
    paths = gp.prior_paths([], function.sample_shape)
    paths.function = function
    return paths


def _changes_units(transforms: Iterable[nn.Module]) -> bool:
    return any(isinstance(transform, _CHANGES_OF_UNITS) for transform in transforms)


def _data_are_at_train_inputs(gp: GaussianProcess) -> bool:
    """Whether a function of the user's inputs, called on `gp.user_inputs`, gives one value for each observation."""
    has_task_column = len(gp.layout.num_inputs) > 1
    if has_task_column or not len(gp.user_inputs):
        return False
    if any(transform.mixes for transform in gp.layout.transforms):
        return False
    z = gp.kernel_inputs(gp.user_inputs)
    centres = gp.data.train_inputs
    if z.shape[-2:] != centres.shape[-2:]:
        return False
    return torch.allclose(z, centres, rtol=_SAME_POINT_RTOL, atol=_SAME_POINT_ATOL)


def _as_paths(function: Any, gp: GaussianProcess) -> Paths:
    """A function of the user's inputs, or other paths, as paths with the shape of the model's values."""
    num_outputs = gp.layout.outputs
    if isinstance(function, Paths) and function.num_outputs == num_outputs and function.batch_shape == gp.layout.batch:
        return function
    if gp.layout.batch:
        raise ValueError(
            f"The model has the batch shape {tuple(gp.layout.batch)}, so prior must be paths with that batch_shape "
            "and its outputs, as sample_prior(model) gives them."
        )
    sample_shape = _sample_shape_of(function, gp)
    return GivenFunction(function, gp.like, sample_shape, (gp.user_inputs.shape[-1],), num_outputs)


def _sample_shape_of(function: Any, gp: GaussianProcess) -> torch.Size:
    """How many draws `function` stands for. It is found by a call on a few points."""
    num_outputs = gp.layout.outputs or 1
    num_points = 4 if num_outputs == 3 else 3  # so that the two dimensions can be told apart
    x = gp.user_inputs[:1].repeat(num_points, 1)
    values = function(x)
    if isinstance(values, Tensor):
        if values.shape[-2:] == (num_points, num_outputs):
            return values.shape[:-2]
        if values.shape[-1:] == (num_points,) and num_outputs == 1:
            return values.shape[:-1]
    wanted = f"(*sample_shape, N, {num_outputs})" if gp.layout.outputs else "(*sample_shape, N)"
    given = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
    raise ValueError(f"prior must map inputs (N, d) to a tensor {wanted}, but it maps {tuple(x.shape)} to {given}.")
