"""Ask a user's own model for its prediction, with exact solves."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.models import GP
from gpytorch.models.deep_gps import DeepGPLayer
from torch import Tensor

from ..errors import UnsupportedError
from ..utils import private
from ..utils.global_stream import own_random_stream
from ..utils.isolation import Isolated
from ..utils.modules import is_botorch_model, is_instance
from . import botorch_names
from .model_state import restore_model_state, stand_in_for

_UNLIMITED_SIZE = 2**62
# CiqVariationalStrategy has no direct method. These make the error of its iterative one negligible.
_MINRES_TOLERANCE = 1e-12
_MAX_MINRES_ITERATIONS = 1000
_NUM_QUADRATURE_NODES = 30
# GPyTorch's default floors under a variance, in float32 and float64. Higher ones would hide a difference.
_MIN_VARIANCES = (1e-6, 1e-10)


def meaningful_settings() -> list[Any]:
    """The GPyTorch settings that change which posterior a model has, and not only how it is computed."""
    return [
        settings.sgpr_diagonal_correction.on(),
        settings.observation_nan_policy.value(),
        settings.variational_cholesky_jitter.value(torch.float32),
        settings.variational_cholesky_jitter.value(torch.float64),
    ]


@contextmanager
def exact_settings() -> Iterator[None]:
    """Make models give exact answers in this thread, whatever is set, and spare the global random stream."""
    with Isolated(), own_random_stream(), ExitStack() as stack:
        for setting in (
            settings.fast_computations(covar_root_decomposition=False, log_prob=False, solves=False),
            settings.max_cholesky_size(_UNLIMITED_SIZE),
            settings.linalg_dtypes(torch.float64),
            settings.min_variance(*_MIN_VARIANCES),
            settings.max_cg_iterations(_MAX_MINRES_ITERATIONS),
            settings.minres_tolerance(_MINRES_TOLERANCE),
            settings.num_contour_quadrature(_NUM_QUADRATURE_NODES),
            settings.lazily_evaluate_kernels(True),
            settings.fast_pred_var(False),
            settings.fast_pred_samples(False),
            settings.skip_posterior_variances(False),
            settings.prior_mode(False),
            settings.trace_mode(False),
            settings.debug(False),
        ):
            stack.enter_context(setting)
        yield


def on_device(like: Tensor) -> AbstractContextManager[Any]:
    """Make the device of `like` the default device, on which some of GPyTorch's kernels create tensors."""
    default_device = torch.empty(0).device
    if default_device == like.device:
        return nullcontext()
    return torch.device(like.device)


def inner_gp(model: Any) -> Any:
    """The GPyTorch model of a BoTorch model, which is usually the model itself."""
    return model if isinstance(model, GP) else model.model


def predict(model: Any, x: Tensor, joint: bool = False) -> Any:
    """The model's public prediction at `x`. If `joint` is True, the prediction has its whole covariance."""
    if is_instance(model, botorch_names.LATENT_KRONECKER):
        return _flat_prediction(model, x)
    if joint and is_instance(model, botorch_names.HIGHER_ORDER):
        return _flat_prediction(model, x)
    if joint and is_instance(model, botorch_names.KRONECKER_MULTITASK):
        return _joint_kronecker_posterior(model, x)
    if is_botorch_model(model):
        return model.posterior(x)
    if isinstance(model, DeepGPLayer) and not joint:
        # The `__call__` of a subclass may take whatever its network passes, so the base class is called.
        with settings.num_likelihood_samples(1):
            return DeepGPLayer.__call__(model, x)
    return model(*_split_like_train_inputs(model, x))


def _split_like_train_inputs(model: Any, x: Tensor) -> list[Tensor]:
    """The columns of `x` as the separate arguments that a GPyTorch model takes."""
    train_inputs = getattr(model, "train_inputs", None) or ()
    if len(train_inputs) <= 1:
        return [x]
    widths = [tensor.shape[-1] for tensor in train_inputs]
    arguments = x.split(widths, -1)
    return [argument.to(like.dtype) for argument, like in zip(arguments, train_inputs)]


def _flat_prediction(model: Any, x: Tensor) -> MultitaskMultivariateNormal:
    """The prediction of a model whose `posterior` draws right samples, but holds no covariance in the user's units."""
    normal = model(model.transform_inputs(x))
    mean = normal.mean.unflatten(-1, (x.shape[-2], -1))  # (..., N, T)
    covariance = normal.lazy_covariance_matrix
    transform = getattr(model, "outcome_transform", None)
    if transform is not None:
        if not is_instance(transform, botorch_names.STANDARDIZE):
            raise _not_gaussian_error(model)
        mean = transform.means + transform.stdvs * mean
        covariance = covariance * transform.stdvs.square()
    return MultitaskMultivariateNormal(mean, covariance)


def _joint_kronecker_posterior(model: Any, x: Tensor) -> Any:
    """The joint posterior of a `KroneckerMultiTaskGP`, whose own `posterior` reports only variances."""
    from botorch.posteriors import GPyTorchPosterior  # BoTorch is slow to import, but this user already has.

    posterior = GPyTorchPosterior(model(model.transform_inputs(x)))
    transform = getattr(model, "outcome_transform", None)
    if transform is None:
        return posterior
    return transform.untransform_posterior(posterior, X=x)


def _not_gaussian_error(model: Any) -> UnsupportedError:
    return UnsupportedError(f"The posterior of {type(model).__name__} is not one Gaussian. Compare samples.")


def model_moments(model: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior mean, shaped like a sample, and the covariance `(..., N * T, N * T)`, ordered by point first."""
    model = stand_in_for(model)
    with exact_settings(), restore_model_state(model):
        posterior = predict(model, x, joint=True)
        normal = getattr(posterior, "distribution", posterior)
        if not isinstance(normal, MultivariateNormal):
            raise _not_gaussian_error(model)

        covariance = normal.covariance_matrix
        if isinstance(normal, MultitaskMultivariateNormal) and not private.is_interleaved(normal):
            rows = torch.arange(covariance.shape[-1], device=x.device)
            order = rows.view(normal.num_tasks, -1).mT.flatten()
            covariance = covariance[..., order, :][..., order]

        mean = posterior.mean
        if is_instance(model, botorch_names.HIGHER_ORDER):
            mean = mean.unflatten(-1, model.target_shape)
        return mean, covariance
