"""How far the draws on one basis are from the model's posterior, in closed form.

Given its basis, a draw at `X` is `mean + J @ normals`. Zeros give the mean, a backward pass gives `J'`, and
feeding that in gives `J J'`. No sampling is involved.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .errors import UnsupportedError
from .models.description import Description, GaussianProcess, processes
from .models.prediction import model_moments
from .paths import Paths
from .sampler import PathSampler
from .utils.checks import as_tensor
from .utils.linalg import diagonal
from .utils.modules import floating_like
from .utils.precision import FullPrecision
from .utils.random import Randomness, replayed

__all__ = ["Errors", "Moments", "basis_errors", "basis_moments", "exact_moments", "wasserstein"]


class Moments(NamedTuple):
    """A `mean` shaped like one draw's values, and a `covariance` `(..., N * T, N * T)` ordered by point first."""

    mean: Tensor
    covariance: Tensor


class Errors(NamedTuple):
    """Errors of one basis, each with the model's batch shape.

    Attributes:
        mean: The root-mean-square error of the mean, in posterior standard deviations.
        variance: The average of `|log(variance of draws / true variance)|`.
        wasserstein: The 2-Wasserstein distance between the two Gaussians, in the units of the outputs.
    """

    mean: Tensor
    variance: Tensor
    wasserstein: Tensor


def _is_affine(description: Description) -> bool:
    if isinstance(description, GaussianProcess):
        return all(transform.affine for transform in description.layout.transforms)
    return description.affine and all(map(_is_affine, description.parts))


@torch.no_grad()
def basis_moments(model: nn.Module, X: Any, **options: Any) -> Moments:
    """The mean and covariance at `X`, `(N, d)`, of draws that share one basis.

    `options` are those of `PathSampler`. The basis is the one that `sample_posterior` draws from the same seed.
    """
    if options.get("independent_bases") or options.get("prior") == "exact":
        raise ValueError("With independent_bases or prior='exact', the draws have the moments of exact_moments.")
    sampler = PathSampler(model, **options)
    update = sampler._update()
    description = update._describe(differentiable=False)
    if not _is_affine(description):
        raise UnsupportedError(
            f"Draws of {type(model).__name__} are not Gaussian, so they have no closed form. Remove its nonlinear "
            "outcome transform, or pass a single layer."
        )
    if len({gp.layout.batch for gp in processes(description)}) > 1:
        raise UnsupportedError("The models in the list have different batch shapes. Pass one at a time.")
    like = processes(description)[0].like
    with FullPrecision(like):
        features = sampler._prior.features(description, 1, Randomness(sampler.generator, like))

    def draw(shape: torch.Size, normals: Callable[[tuple[int, ...]], Tensor]) -> Paths:
        rng = replayed(like, normals)
        with FullPrecision(like):
            return update._finish(description, sampler._prior.paths(description, features, shape, rng), rng)

    def tracked_zeros(shape: tuple[int, ...]) -> Tensor:
        zeros.append(like.new_zeros(shape, requires_grad=True))
        return zeros[-1]

    paths = draw(torch.Size(), like.new_zeros)
    x = paths.as_inputs(X).detach()
    if x.dim() != 2 or not len(x):
        raise ValueError(f"X must have shape (N, d) with N > 0, but has shape {tuple(x.shape)}.")
    mean, event = paths(x), -1 if paths.num_outputs is None else -1 - (len(paths.output_shape) or 1)
    shape, zeros = mean.flatten(event).shape[-1:], list[Tensor]()
    with torch.enable_grad():  # draw i answers for value i
        values = draw(shape, tracked_zeros)(x).flatten(event).movedim(0, -1)
        rows = list(torch.autograd.grad(diagonal(values).sum(), zeros, materialize_grads=True))
    large = 2.0**30  # so that subtracting the mean costs no digits
    values = draw(shape, lambda _: large * rows.pop(0))(x)
    covariance = (values - mean).flatten(event).movedim(0, -1) / large
    return Moments(mean, (covariance + covariance.mT) / 2)


def exact_moments(model: nn.Module, X: Any) -> Moments:
    """The model's own posterior mean and covariance at `X`, with exact solves. The model is left as it is."""
    x = as_tensor(X, "X", floating_like(model))
    return Moments(*model_moments(model, x.unsqueeze(-1) if x.dim() == 1 else x))


def wasserstein(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> Tensor:
    """The 2-Wasserstein distance between two Gaussians, each given as `(mean, covariance)`.

    Its square is `|m1 - m2|^2 + tr(C1) + tr(C2) - 2 tr((C1^1/2 C2 C1^1/2)^1/2)`.
    """
    (mean1, covariance1), (mean2, covariance2) = first, second
    if covariance1.shape[-2:] != covariance2.shape[-2:] or mean1.shape != mean2.shape:
        raise ValueError(
            f"first and second must describe the same points, but their means have shapes {tuple(mean1.shape)} "
            f"and {tuple(mean2.shape)}, and their covariances {tuple(covariance1.shape)} and "
            f"{tuple(covariance2.shape)}."
        )

    def root(covariance: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(covariance.double())
        return vectors * values.clamp_min(0).sqrt().unsqueeze(-2)

    root1, root2 = root(covariance1), root(covariance2)
    left, _, right = torch.linalg.svd(root2.mT @ root1)
    spread = (root1 - root2 @ left @ right).square().sum((-2, -1))  # the same as the traces, without cancelling
    gap = (mean1 - mean2).double().reshape(*spread.shape, -1).square().sum(-1)
    return (gap + spread).sqrt().to(mean1.dtype)


def basis_errors(model: nn.Module, X: Any, **options: Any) -> Errors:
    """Compare `basis_moments` with `exact_moments`. Raise `num_features` until the errors are small enough."""
    ours, exact = basis_moments(model, X, **options), exact_moments(model, X)
    variances = diagonal(exact.covariance).clamp_min(torch.finfo(exact.covariance.dtype).tiny)
    gaps = (ours.mean - exact.mean).reshape(variances.shape)
    return Errors(
        (gaps.square() / variances).mean(-1).sqrt(),
        (diagonal(ours.covariance) / variances).log().abs().mean(-1),
        wasserstein(ours, exact),
    )
