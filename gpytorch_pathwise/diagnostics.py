"""How far the draws on one basis are from the model's posterior, in closed form.

Given its basis, a draw at `X` is `mean + J @ normals`, where `normals` are its weights and noise draws. With
`normals = 0` the draw is the mean, and a backward pass gives `J'`. With `normals = J'` the draw is `mean + J J'`, and
`J J'` is the covariance. No sampling is involved.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .errors import UnsupportedError
from .models.description import Description, GaussianProcess
from .models.prediction import model_moments
from .models.reader import Reading
from .paths import Paths
from .sampler import PathSampler
from .utils.checks import as_tensor
from .utils.linalg import diagonal
from .utils.modules import floating_like
from .utils.random import GivenNormals

__all__ = ["Errors", "Moments", "basis_errors", "basis_moments", "exact_moments", "wasserstein"]

_MAGNIFICATION = 2.0**30  # of J', so that subtracting the mean from `mean + J J'` costs no digits

#: Makes draws of a sample shape on a fixed basis, with `normals(shape)` in place of their standard normals.
_Draw = Callable[[torch.Size, Callable[[tuple[int, ...]], Tensor]], Paths]


class Moments(NamedTuple):
    """The first two moments of a Gaussian distribution of values at `N` points, with `T` outputs.

    Attributes:
        mean: Shaped like one draw's values.
        covariance: `(..., N * T, N * T)`, ordered by point first.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> mean, covariance = pw.diagnostics.Moments(torch.zeros(3), torch.eye(3))
        >>> covariance.shape
        torch.Size([3, 3])
    """

    mean: Tensor
    covariance: Tensor


class Errors(NamedTuple):
    """The errors of one basis, each with the model's batch shape.

    Attributes:
        mean: The root-mean-square error of the mean, in posterior standard deviations.
        variance: The average of `|log(variance of draws / true variance)|`.
        wasserstein: The 2-Wasserstein distance between the two Gaussians, in the units of the outputs.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> import gpytorch_pathwise as pw
        >>> X = torch.rand(20, 2, dtype=torch.float64)
        >>> errors = pw.diagnostics.basis_errors(SingleTaskGP(X, X[:, :1]), torch.rand(5, 2))
        >>> bool(errors.mean < 1e-6)
        True
    """

    mean: Tensor
    variance: Tensor
    wasserstein: Tensor


def basis_errors(model: nn.Module, X: Any, **options: Any) -> Errors:
    """Compare `basis_moments` with `exact_moments`. Raise `num_features` until the errors are small enough.

    Args:
        model: A GPyTorch or BoTorch model with a Gaussian posterior. It is not changed.
        X: `(N, d)`, the points at which to compare.
        **options: Those of `PathSampler`.

    Returns:
        The errors of the mean and of the variance, and the Wasserstein distance.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> import gpytorch_pathwise as pw
        >>> X = torch.rand(20, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(-1, keepdim=True))
        >>> errors = pw.diagnostics.basis_errors(model, torch.rand(50, 2), num_features=4096)
        >>> bool(errors.variance < 0.1)
        True
    """
    drawn = basis_moments(model, X, **options)
    exact = exact_moments(model, X)
    exact_variances = diagonal(exact.covariance).clamp_min(torch.finfo(exact.covariance.dtype).tiny)
    mean_gaps = (drawn.mean - exact.mean).reshape(exact_variances.shape)
    variance_ratios = diagonal(drawn.covariance) / exact_variances
    return Errors(
        mean=(mean_gaps.square() / exact_variances).mean(-1).sqrt(),
        variance=variance_ratios.log().abs().mean(-1),
        wasserstein=wasserstein(drawn, exact),
    )


@torch.no_grad()
def basis_moments(model: nn.Module, X: Any, **options: Any) -> Moments:
    """Compute the mean and covariance of draws that share one basis.

    The basis is the one that `sample_posterior` draws from the same seed.

    Args:
        model: A GPyTorch or BoTorch model with a Gaussian posterior. It is not changed.
        X: `(N, d)`.
        **options: Those of `PathSampler`.

    Returns:
        The mean, shaped like one draw's values at `X`, and the covariance `(..., N * T, N * T)` for `T` outputs.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> import gpytorch_pathwise as pw
        >>> X = torch.rand(20, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(-1, keepdim=True))
        >>> pw.diagnostics.basis_moments(model, torch.rand(5, 2), num_features=256).covariance.shape
        torch.Size([5, 5])
    """
    if options.get("independent_bases") or options.get("prior") == "exact":
        raise ValueError(
            "basis_moments needs one shared basis. Leave out independent_bases and prior='exact'; for a prior that is "
            "exact at X, pass landmarks=X. The model's own moments are exact_moments."
        )
    sampler = PathSampler(model, **options)
    reading = sampler.reader.read()
    _require_one_gaussian(model, reading)
    features = sampler.prior_sampler.draw_features(reading, 1, sampler.generator)

    def draw(sample_shape: torch.Size, normals: Callable[[tuple[int, ...]], Tensor]) -> Paths:
        generator = GivenNormals(normals)
        prior = sampler.prior_sampler.draw_prior_weights(reading, features, sample_shape, generator)
        posterior = sampler.update(prior, generator)
        if not isinstance(posterior, Paths):
            raise TypeError(f"update must return paths, but its forward gives a {type(posterior).__name__}.")
        return posterior

    mean_path = draw(torch.Size(), reading.like.new_zeros)
    x = mean_path.as_inputs(X).detach()
    if x.dim() != 2 or not len(x):
        raise ValueError(f"X must have shape (N, d) with N > 0, but has shape {tuple(x.shape)}.")
    mean = mean_path(x)
    output_dims = 0 if mean_path.num_outputs is None else max(len(mean_path.output_shape), 1)
    return Moments(mean, _covariance(draw, x, mean, event_dims=1 + output_dims))


def _covariance(draw: _Draw, x: Tensor, mean: Tensor, event_dims: int) -> Tensor:
    """`J J'`. The last `event_dims` dimensions of `mean` run over points and outputs."""

    def as_matrix(values: Tensor) -> Tensor:
        return values.flatten(-event_dims).movedim(0, -1)

    # There are as many draws as values, and draw i finds row i of J as the gradient of its value i.
    sample_shape = mean.flatten(-event_dims).shape[-1:]
    zeros: list[Tensor] = []

    def tracked_zeros(shape: tuple[int, ...]) -> Tensor:
        zeros.append(mean.new_zeros(shape, requires_grad=True))
        return zeros[-1]

    with torch.enable_grad():
        values = draw(sample_shape, tracked_zeros)(x)
        own_values = diagonal(as_matrix(values))
        blocks = list(torch.autograd.grad(own_values.sum(), zeros, materialize_grads=True))

    shifted = draw(sample_shape, lambda shape: _MAGNIFICATION * blocks.pop(0))(x)
    covariance = as_matrix(shifted - mean) / _MAGNIFICATION
    covariance = (covariance + covariance.mT) / 2
    _require_no_other_randomness(as_matrix(values - mean), covariance, mean)
    return covariance


def _require_no_other_randomness(gaps: Tensor, covariance: Tensor, mean: Tensor) -> None:
    """Draws whose normals are all zero must equal the mean: `gaps` holds how far they are from it."""
    scale = mean.abs().max() + covariance.abs().max().sqrt()
    round_off = scale * torch.finfo(mean.dtype).eps ** (1 / 3)  # generous, since a solve amplifies it
    if bool(gaps.abs().max() > round_off):
        raise UnsupportedError(
            "update draws random numbers of its own, so its moments have no closed form. Take them from rng in "
            "weights, or pass generator on to the calls that forward makes."
        )


def _require_one_gaussian(model: nn.Module, reading: Reading) -> None:
    if not _is_affine(reading.description):
        raise UnsupportedError(
            f"Draws of {type(model).__name__} are not Gaussian, so they have no closed form. Remove its nonlinear "
            "outcome transform, or pass a single layer."
        )
    if len({gp.layout.batch for gp in reading.gps}) > 1:
        raise UnsupportedError("The models in the list have different batch shapes. Pass one at a time.")


def _is_affine(description: Description) -> bool:
    if isinstance(description, GaussianProcess):
        return all(transform.affine for transform in description.layout.transforms)
    return description.affine and all(_is_affine(part) for part in description.parts)


def exact_moments(model: nn.Module, X: Any) -> Moments:
    """Ask the model for its own posterior mean and covariance, with exact solves.

    Args:
        model: A GPyTorch or BoTorch model with a Gaussian posterior. It is left as it is.
        X: `(N, d)`.

    Returns:
        The mean, shaped like one draw's values at `X`, and the covariance `(..., N * T, N * T)` for `T` outputs.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> import gpytorch_pathwise as pw
        >>> X = torch.rand(20, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(-1, keepdim=True))
        >>> pw.diagnostics.exact_moments(model, torch.rand(5, 2)).mean.shape
        torch.Size([5, 1])
    """
    x = as_tensor(X, "X", floating_like(model))
    if x.dim() == 1:
        x = x.unsqueeze(-1)
    mean, covariance = model_moments(model, x)
    return Moments(mean, covariance)


def wasserstein(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> Tensor:
    """Compute the 2-Wasserstein distance between two Gaussians.

    Its square is `|m1 - m2|^2 + tr(C1) + tr(C2) - 2 tr((C1^1/2 C2 C1^1/2)^1/2)`.

    Args:
        first: The mean `m1` and the covariance `C1`, `(..., K, K)`, as in `Moments`.
        second: `m2` and `C2`, of the same shapes.

    Returns:
        The distance, with the batch shape of the covariances.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> pw.diagnostics.wasserstein((torch.zeros(1), torch.eye(1)), (torch.full((1,), 3.0), 25 * torch.eye(1)))
        tensor(5.)
    """
    mean1, covariance1 = first
    mean2, covariance2 = second
    if covariance1.shape[-2:] != covariance2.shape[-2:] or mean1.shape != mean2.shape:
        raise ValueError(
            f"first and second must describe the same points, but their means have shapes {tuple(mean1.shape)} "
            f"and {tuple(mean2.shape)}, and their covariances {tuple(covariance1.shape)} and "
            f"{tuple(covariance2.shape)}."
        )

    # The traces equal the least distance between a root of C1 and a rotated root of C2, in which nothing cancels.
    root1 = _eigen_root(covariance1)
    root2 = _eigen_root(covariance2)
    left, _, right = torch.linalg.svd(root2.mT @ root1)
    covariance_term = (root1 - root2 @ left @ right).square().sum((-2, -1))

    mean_gaps = (mean1 - mean2).double().reshape(*covariance_term.shape, -1)
    mean_term = mean_gaps.square().sum(-1)
    return (mean_term + covariance_term).sqrt().to(mean1.dtype)


def _eigen_root(covariance: Tensor) -> Tensor:
    """`R` with `R R' = covariance`, in float64. Unlike a Cholesky factor, it exists for a singular matrix."""
    eigenvalues, eigenvectors = torch.linalg.eigh(covariance.double())
    return eigenvectors * eigenvalues.clamp_min(0).sqrt().unsqueeze(-2)
