"""The real or imagined observations that a `PathModel` is given, checked and brought into one shape."""

from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling import MCSampler
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..utils.checks import as_tensor, require, require_finite
from ..utils.linalg import broadcast_shapes, eye
from ..utils.random import Randomness


def as_targets(Y: Any, x: Tensor, value_shape: torch.Size, is_ensemble: bool) -> Tensor:
    """The argument `Y`, broadcast with `value_shape`, which is the shape of one draw's values at `x`."""
    y = as_tensor(Y, "Y", x)
    require_finite(y, "Y")
    # Without a dimension for the members of an ensemble, the batch of Y would be taken for theirs.
    lacks_members = is_ensemble and 2 < y.dim() <= x.dim()
    fits = y.shape[-2:] == value_shape[-2:] and _can_broadcast(y.shape, value_shape)
    if lacks_members or not fits:
        raise ValueError(
            f"Y has shape {tuple(y.shape)}, but for this X it must have shape {tuple(value_shape)}, with any "
            "further batch dimensions in front."
        )
    return y.expand(broadcast_shapes(y.shape, value_shape))


def standard_normals(sampler: MCSampler, shape: torch.Size, like: Tensor) -> Tensor:
    """Samples `(*sampler.sample_shape, *shape)` that are the same across the batch of `shape`, `(..., q, outputs)`."""
    *batch_shape, num_points, num_outputs = shape
    size = num_points * num_outputs
    if size:
        samples = sampler(GPyTorchPosterior(MultivariateNormal(like.new_zeros(size), eye(size, like))))
    else:  # a member of a list may have no points to observe
        samples = like.new_zeros(0)
    ones = [1] * len(batch_shape)
    samples = samples.reshape(*sampler.sample_shape, *ones, num_points, num_outputs)
    return samples.expand(*sampler.sample_shape, *shape)


def noise_source(sampler: MCSampler, step: int, like: Tensor) -> Randomness:
    """The source of the noise draws in one `step` of a look-ahead. Steps that share a sampler get different ones."""
    seeds = Randomness(torch.Generator("cpu").manual_seed(sampler.seed + step), like)
    # A small seed may be the one that drew the paths, whose weights the noise would then repeat.
    return Randomness(torch.Generator("cpu").manual_seed(seeds.seed()), like)


def as_noise(noise: Any, name: str, values: Tensor, least_dims: int) -> Tensor | None:
    """The argument `name` as variances `(..., q, outputs)` of `values`, with at least `least_dims` dimensions."""
    if noise is None:
        return None
    if isinstance(noise, bool):
        raise TypeError(f"{name} must hold variances, not {noise}. For the model's own noise, leave it out.")
    variances = as_tensor(noise, name, values)
    require_finite(variances, name)
    require(variances >= 0, lambda _: f"{name} is a variance and cannot be negative.")
    fits = _can_broadcast(variances.shape, values.shape)
    if not fits or broadcast_shapes(variances.shape, values.shape) != values.shape:
        raise ValueError(f"{name} has shape {tuple(variances.shape)}, but must broadcast to {tuple(values.shape)}.")
    # It keeps its own batch shape, so that fantasies which share their noise also share a factorisation.
    ones = [1] * (least_dims - 2)
    return variances.expand(broadcast_shapes(variances.shape, (*ones, *values.shape[-2:])))


def _can_broadcast(first: torch.Size, second: torch.Size) -> bool:
    pairs = zip(reversed(first), reversed(second))
    return all(one == other or 1 in (one, other) for one, other in pairs)
