"""Ask a user's own model for its prediction, with exact solves, and leave it as it was."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.models.deep_gps import DeepGPLayer
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..utils import private
from ..utils.modules import ATOMS, is_botorch_model, is_instance
from ..utils.random import GLOBAL_STATE

KRONECKER = "botorch.models.multitask.KroneckerMultiTaskGP"
HIGHER_ORDER = "botorch.models.higher_order_gp.HigherOrderGP"
LATENT_KRONECKER = "botorch.models.latent_kronecker_gp.LatentKroneckerGP"


def meaningful_settings() -> list[Any]:
    """The GPyTorch settings that change which posterior a model has, and not only how it is computed."""
    jitters = [settings.variational_cholesky_jitter.value(dtype) for dtype in (torch.float32, torch.float64)]
    return [settings.sgpr_diagonal_correction.on(), settings.observation_nan_policy.value(), *jitters]


@contextmanager
def exact_settings(device: torch.device) -> Iterator[None]:
    """Settings under which models give exact answers, whatever the user has set. The random stream is put back."""
    with GLOBAL_STATE, ExitStack() as stack:
        for setting in (
            torch.random.fork_rng([device] if device.type == "cuda" else [], device_type="cuda"),
            settings.fast_computations(False, False, False),
            settings.max_cholesky_size(2**62),
            settings.minres_tolerance(1e-12),
            settings.num_contour_quadrature(30),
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
    """Make the device of `like` the default, on which some of GPyTorch's kernels create tensors."""
    return nullcontext() if torch.empty(0).device == like.device else torch.device(like.device)


def _stand_in(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.clone()
    if type(value) in (list, tuple, set):
        return type(value)(map(_stand_in, value))
    if type(value).__name__ in ("dict", "OrderedDict") and value:
        return type(value)([(key, _stand_in(item)) for key, item in value.items()])
    return value


@contextmanager
def restore_model_state(model: nn.Module) -> Iterator[list[warnings.WarningMessage]]:
    """Lend out the user's own object, in eval mode and without caches. It yields the warnings, which stay unseen.

    No copy is sure to behave as the original does, so the original is called. For that time its tensors and containers
    are stand-ins, since predictions write to some of them, and afterwards every attribute is put back.
    """
    saved = [(vars(module), dict(vars(module))) for module in model.modules()]
    try:
        with torch.no_grad(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for state, before in saved:
                for name, value in before.items():
                    is_plain = type(value) in ATOMS or (isinstance(value, dict) and not value)
                    if not is_plain and name not in private.KEPT:
                        state[name] = _stand_in(value)
                private.drop_caches(state)
            model.eval()
            yield caught
    finally:
        for state, before in saved:
            state.update(before)
            for name in state.keys() - before.keys():
                del state[name]


def _flat_prediction(model: Any, x: Tensor) -> MultitaskMultivariateNormal:
    """For models whose `posterior` draws right samples, but holds no covariance in the user's units."""
    normal = model(model.transform_inputs(x))
    mean, covariance = normal.mean.unflatten(-1, (x.shape[-2], -1)), normal.lazy_covariance_matrix
    if (transform := getattr(model, "outcome_transform", None)) is None:
        return MultitaskMultivariateNormal(mean, covariance)
    if not is_instance(transform, "botorch.models.transforms.outcome.Standardize"):
        raise UnsupportedError(f"The posterior of {type(model).__name__} is not one Gaussian. Compare samples.")
    return MultitaskMultivariateNormal(transform.means + transform.stdvs * mean, covariance * transform.stdvs.square())


def predict(model: Any, x: Tensor, joint: bool = False) -> Any:
    """The model's public prediction at `x`. If `joint`, it has its whole covariance."""
    if is_instance(model, LATENT_KRONECKER) or (joint and is_instance(model, HIGHER_ORDER)):
        return _flat_prediction(model, x)
    if is_botorch_model(model):
        if not (joint and is_instance(model, KRONECKER)):
            return model.posterior(x)
        from botorch.posteriors import GPyTorchPosterior  # that model's own posterior reports variances only

        posterior = GPyTorchPosterior(model(model.transform_inputs(x)))
        transform = getattr(model, "outcome_transform", None)
        return posterior if transform is None else transform.untransform_posterior(posterior, X=x)
    if isinstance(model, DeepGPLayer) and not joint:  # its subclasses' calls take what their networks give them
        with settings.num_likelihood_samples(1):
            return DeepGPLayer.__call__(model, x)
    if len(inputs := getattr(model, "train_inputs", None) or ()) > 1:
        parts = x.split([part.shape[-1] for part in inputs], -1)
        return model(*(part.to(like.dtype) for part, like in zip(parts, inputs)))
    return model(x)


def model_moments(model: Any, x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean, shaped like a sample, and the covariance `(..., N * T, N * T)` ordered by point first."""
    with exact_settings(x.device), restore_model_state(model):
        posterior = predict(model, x, joint=True)
        normal = getattr(posterior, "distribution", posterior)
        if not isinstance(normal, MultivariateNormal):
            raise UnsupportedError(f"The posterior of {type(model).__name__} is not one Gaussian. Compare samples.")
        covariance = normal.covariance_matrix
        if isinstance(normal, MultitaskMultivariateNormal) and not private.is_interleaved(normal):
            order = torch.arange(covariance.shape[-1], device=x.device).view(normal.num_tasks, -1).mT.flatten()
            covariance = covariance[..., order, :][..., order]
        mean = posterior.mean
        return mean.unflatten(-1, model.target_shape) if is_instance(model, HIGHER_ORDER) else mean, covariance
