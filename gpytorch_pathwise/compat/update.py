"""BoTorch's update of prior values, with the noise that the model's own predictions use."""

from typing import Any

from botorch.sampling import pathwise
from botorch.sampling.pathwise.utils import get_train_inputs
from botorch.utils.types import DEFAULT
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.models import ExactGP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..models.noise import training_noise
from ..utils.modules import is_library_code


def gaussian_update(
    model: nn.Module, sample_values: Tensor, likelihood: Any = DEFAULT, **kwargs: Any
) -> pathwise.GeneralizedLinearPath:
    """Compute the update of Matheron's rule for given prior values, by BoTorch's function of this name.

    BoTorch's function reads the noise without the inputs, and so misreads a noise for each task or each outlier. This
    one asks the likelihood at the inputs. The rest is BoTorch's: a Cholesky solve with `model.covar_module`, which is
    not checked against the model's predictions as `pw.updates.GaussianUpdate` is.

    Args:
        model: A BoTorch model, or a variational GPyTorch model.
        sample_values: `(*sample_shape, *batch_shape, n)`, the prior draws at the transformed training inputs or at the
            inducing points, in the units of the transformed outcomes.
        likelihood: The source of the noise. By default the model's.
        kwargs: BoTorch's options, such as `points`, `target_values` and `noise_covariance`.

    Returns:
        Paths from `(..., N, d)` to `(..., N)`, to be added to the prior draws.

    Raises:
        UnsupportedError: If an exact GP has a multitask likelihood, which joins its outputs.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(-1, keepdim=True), outcome_transform=None)
        >>> prior = pw.compat.draw_kernel_feature_paths(model, torch.Size([4]))
        >>> update = pw.compat.gaussian_update(model, prior(X))
        >>> pw.compat.MatheronPath(prior, update)(X).shape
        torch.Size([4, 10])
    """
    if likelihood is DEFAULT:
        likelihood = getattr(model, "likelihood", None)
    if kwargs.get("noise_covariance") is None and _takes_noise_from_likelihood(model, likelihood):
        kwargs["noise_covariance"] = _noise_covariance(model, likelihood, kwargs.get("points"))
    return pathwise.gaussian_update(model, sample_values, likelihood, **kwargs)


def _takes_noise_from_likelihood(model: nn.Module, likelihood: Any) -> bool:
    """Whether BoTorch's own rule for exact GPs applies, and not one that the program has registered."""
    rule = pathwise.update_strategies.GaussianUpdate.dispatch(type(model), type(likelihood))
    return isinstance(model, ExactGP) and rule is not None and is_library_code(rule)


def _noise_covariance(model: Any, likelihood: Any, points: Tensor | None) -> DiagLinearOperator:
    """The covariance `(..., n, n)` of the noise at `points`, which by default are the training inputs."""
    if isinstance(likelihood, MultitaskGaussianLikelihood):
        raise UnsupportedError(
            "gaussian_update takes one value for each point, but the model's likelihood is for several. Use "
            "draw_matheron_paths from gpytorch_pathwise.compat, or pw.updates.GaussianUpdate."
        )
    if points is None:
        (points,) = get_train_inputs(model, transformed=True)
    zero_mean = points.new_zeros(*points.shape[:-1], 1)

    def prior_variances() -> Tensor:
        return model.covar_module(points, diag=True)

    noise = training_noise(likelihood, zero_mean, prior_variances, is_multitask=False, arguments=[points])
    return DiagLinearOperator(noise.variances)
