"""Prior draws as an update needs them: one `GaussianPaths` for each GP of a model."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ..bases.base import sum_as_columns
from ..errors import UnsupportedError
from ..models.description import GaussianProcess
from ..paths import Paths, storage
from ..paths.combined import GivenFunction
from ..paths.gaussian import GaussianPaths
from ..paths.posterior_covariance import PosteriorCovariance
from ..paths.transforms import AffineOutputs, MapInputs, OutcomeTransform
from ..solvers.observations import Observations
from ..utils.modules import replicate


def prior_paths(gp: GaussianProcess, terms: Iterable[nn.Module], sample_shape: torch.Size) -> GaussianPaths:
    """Draws of `gp` that are the sum of its mean and `terms`."""
    covariance = PosteriorCovariance(Observations.none(gp.data.kernel, gp.origin))
    covariance._solver = gp.data.solver
    shape = torch.Size([*gp.batch, gp.data.kernel.outputs])
    return GaussianPaths(gp.layout, sample_shape, shape, gp.encoder, terms, covariance, gp.train_inputs, gp.noise)


def values_at_data(gp: GaussianProcess, prior: GaussianPaths) -> Tensor:
    """`f(X)` less the model's mean, `(*B, n * T, S)`."""
    if prior.function is None:
        values = sum_as_columns(prior.prior_terms, gp.data.train_inputs)
    else:
        x, y, _ = prior.transform_inwards(gp.train_inputs, prior.function.evaluate_flat(gp.train_inputs, False), None)
        mean = gp.encoder(x.reshape(*(1,) * (len(gp.batch) + 2 - x.dim()), *x.shape).unsqueeze(-3))[1]
        values = prior.as_columns(y)
        values = values if mean is None else values - mean.expand(*gp.batch, 1, *y.shape[-2:]).flatten(-2).mT
    return values.expand(*gp.batch, -1, -1)


def _leaves(paths: Paths) -> list[Paths]:
    return [paths] if isinstance(paths, GaussianPaths) else [p for part in paths.members() for p in _leaves(part)]


def _wrapping(transforms: Iterable[nn.Module], encoder: nn.Module) -> tuple[Any, list[Tensor]]:
    modules = replicate(nn.ModuleList([*transforms, encoder]))
    return storage.build_of(modules), list(modules.buffers())


def _is_prior_of(paths: Paths, gp: GaussianProcess) -> bool:
    """Whether `paths` are prior draws with the mean, transforms and shapes of `gp`."""
    if not isinstance(paths, GaussianPaths) or len(paths.update_terms) or paths.function is not None:
        return False
    (build, tensors), ours = _wrapping(paths.transforms, paths.encoder), _wrapping(gp.layout.transforms, gp.encoder)
    shapes = (paths.gp_shape, paths.num_inputs) == ((*gp.batch, gp.data.kernel.outputs), gp.layout.num_inputs)
    same = (a.shape == b.shape and bool(((a == b) | (a != a)).all()) for a, b in zip(tensors, ours[1]))
    return shapes and build == ours[0] and all(same)


def _as_paths(function: Any, gp: GaussianProcess) -> Paths:
    """A function of the user's inputs, or other paths, as paths with the shape of the model's values."""
    x, outputs = gp.train_inputs[:1].repeat(3 + (gp.layout.outputs == 3), 1), gp.layout.outputs
    if isinstance(function, Paths) and (function.num_outputs, function.batch_shape) == (outputs, gp.layout.batch):
        return function
    if gp.layout.batch:
        raise ValueError(
            f"The model has the batch shape {tuple(gp.layout.batch)}, so prior must be paths with that batch_shape "
            "and its outputs, as sample_prior(model) gives them."
        )
    values = function(x)
    shape = values.shape if isinstance(values, Tensor) else torch.Size()
    has_outputs = shape[-2:] == (len(x), outputs or 1)
    if not has_outputs and (shape[-1:] != (len(x),) or (outputs or 1) > 1):
        raise ValueError(
            f"prior must map inputs (N, d) to a tensor (*sample_shape, N{f', {outputs}' * bool(outputs)}), but it maps "
            f"{tuple(x.shape)} to {tuple(shape) if isinstance(values, Tensor) else type(values).__name__}."
        )
    return GivenFunction(function, gp.like, shape[: -1 - has_outputs], (x.shape[-1],), outputs)


def _around_function(function: Any, gp: GaussianProcess) -> GaussianPaths:
    """Draws of `gp` in which `function` stands for the whole prior draw, mean included, in the user's units."""
    x, centres = gp.train_inputs, gp.data.train_inputs
    z = gp.kernel_inputs(x) if len(x) else centres[..., :0, :]
    is_known = z.shape[-2:] == centres.shape[-2:] and len(x) and torch.allclose(z, centres, 1e-4, 1e-6)
    if not is_known or len(gp.layout.num_inputs) > 1 or any(transform.mixes for transform in gp.layout.transforms):
        raise UnsupportedError(
            "prior cannot be evaluated where this model has its data or inducing points, since those are not one set "
            "of its own inputs. Use sample_prior(model), with a feature map of your own as its prior= if need be."
        )
    units = (AffineOutputs, MapInputs, OutcomeTransform)
    is_bare = isinstance(function, GaussianPaths) and not any(isinstance(t, units) for t in function.transforms)
    if is_bare and any(isinstance(transform, units) for transform in gp.layout.transforms):
        warnings.warn(
            "prior lacks the model's input and outcome transforms, and is taken to be in your own units. For the "
            "model's posterior, draw it with sample_prior(model).",
            stacklevel=4,
        )
    function = _as_paths(function, gp)
    paths = prior_paths(gp, [], function.sample_shape)
    paths.function = function
    return paths


def split_prior(prior: Any, gps: list[GaussianProcess]) -> list[GaussianPaths]:
    """The user's `prior`, as new paths for each of `gps`. They share its tensors."""
    if not callable(prior):
        raise TypeError(f"prior must be paths from sample_prior, or a function, but is a {type(prior).__name__}.")
    like = gps[0].like
    if isinstance(prior, Paths) and (prior.like.dtype, prior.like.device) != (like.dtype, like.device):
        raise ValueError(
            f"prior is in {prior.like.dtype} on {prior.like.device}, but the model in {like.dtype} on {like.device}. "
            "Move one with .to()."
        )
    prior = replicate(prior).eval() if isinstance(prior, nn.Module) else replicate(prior)
    parts: list[Any] = [prior] if len(gps) == 1 or not isinstance(prior, Paths) else _leaves(prior)
    if len(gps) == 1 and isinstance(prior, Paths) and any(_is_prior_of(leaf, gps[0]) for leaf in _leaves(prior)[:1]):
        parts = _leaves(prior) if prior.tag in ("stack", "deep paths") else parts
    if len(parts) != len(gps):
        raise ValueError(
            f"The model holds {len(gps)} GPs, and prior {len(parts)}. Draw it with sample_prior(model), or make one "
            "update for each GP."
        )
    found = []
    for part, gp in zip(parts, gps):
        if _is_prior_of(part, gp):
            found.append(prior_paths(gp, part.prior_terms, part.sample_shape))
            found[-1].features = part.features
        else:
            found.append(_around_function(part, gp))
    return found
