"""Compare the parts of a description with the user's own model, at a cost that hardly grows with the data."""

from contextlib import suppress
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import GP, ExactGP
from linear_operator import to_dense
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..errors import UnsupportedError
from ..paths.transforms import MapInputs
from ..utils import private
from ..utils.linalg import TINY, diagonal, eye
from ..utils.modules import is_botorch_model
from .description import GaussianProcess
from .inputs import join_arguments
from .model_state import restore_model_state
from .prediction import inner_gp, on_device
from .round_off import differs, epsilon
from .traced_prior import TracedPrior

# The parts are compared at this many points, so that the cost does not grow with the data.
_NUM_POINTS = 8

# The noise in a prediction cache may be off by a fraction of itself, plus a fraction of the prior variance for jitter.
_CACHE_NOISE_RTOL = 0.05
_CACHE_JITTER_FLOAT64 = 2e-6
_CACHE_JITTER_FLOAT32 = 1e-4

# Margins on the round-off in a kernel: as measured by perturbing its inputs, and as expected at a kink.
_SENSITIVITY_MARGIN = 4
_KINK_MARGIN = 10
# Bounds on round-off, in epsilons: from subtracting the mean from the targets, and the variance from variance + noise.
_TARGET_EPSILONS = 1e3
_NOISE_EPSILONS = 10


def mismatch_error(model: Any, difference: str, cause: str) -> UnsupportedError:
    """The error for draws that would not match `model`."""
    return UnsupportedError(
        f"Draws would not match {type(model).__name__}: {difference}. The likely cause is {cause}. Express the model "
        "by its forward, likelihood and transforms, or name the GP inside it with pw.register_model."
    )


def check_cache(model: Any, gp: GaussianProcess) -> None:
    """Refuse a conditioned model whose new observations have a noise that only its prediction cache knows."""
    root = private.fantasy_root(model)
    if root is None:
        return
    rows = to_dense(root)
    if root.shape[-1] != root.shape[-2]:  # A root of low rank is inexact, so only its last row is compared.
        rows = rows[..., -1:, :]
    prior_variances = gp.data.kernel.variances(gp.data.train_inputs)
    cached_diagonal = rows.square().sum(-1).to(prior_variances.device)  # `model.to` leaves the cache behind.
    if cached_diagonal.dim() > 1 and prior_variances.shape[-1] < root.shape[-2]:
        return  # The tasks are in a batch, and their cache has another layout.

    num_rows = cached_diagonal.shape[-1]
    prior_variances = prior_variances[..., -num_rows:]
    noise = gp.data.noise.variances[..., -num_rows:]
    cached_noise = cached_diagonal - prior_variances
    relative_jitter = _CACHE_JITTER_FLOAT64 if prior_variances.dtype == torch.float64 else _CACHE_JITTER_FLOAT32
    tolerance = _CACHE_NOISE_RTOL * noise + relative_jitter * prior_variances
    if bool(((cached_noise - noise).abs() > tolerance).any()):
        raise UnsupportedError(
            f"This {type(model).__name__} was conditioned on observations with a noise of their own, which only its "
            "prediction cache holds: its likelihood has another. Draw from the model as it was before, and then call "
            "paths.condition(X, y, noise)."
        )


def check_parts(model: Any, gp: GaussianProcess, posterior: bool) -> float:
    """Compare the input transform, the mean, the kernel, the targets and the noise, and refuse a mismatch.

    Returns:
        The relative round-off in the model's own kernel.
    """
    prior: TracedPrior = gp.traced
    with restore_model_state(model):
        if is_botorch_model(model):
            _check_input_transform(model, gp)
        inner = inner_gp(model)
        is_exact = isinstance(inner, ExactGP) and prior.inducing_points is None
        has_data = posterior and is_exact and gp.data.targets.numel() > 0
        x = join_arguments(inner.train_inputs, gp.like.dtype) if has_data else prior.inputs
        rows = _evenly_spaced_rows(x)
        x = x[..., rows, :]

        z, our_mean = prior.encode(x)
        their_mean = prior.call_forward(inner, x).mean.to(x.dtype)
        if differs(our_mean, prior.as_in_trace(their_mean)):
            raise mismatch_error(
                model,
                "the mean of its forward is not the one that was read",
                "a mean that depends on more than the inputs and the model's own modules",
            )

        if has_data:
            z = gp.data.train_inputs[..., rows, :]
        try:
            kernel_error = _check_kernel(model, prior, x, z)
        except ValueError:
            if len(gp.user_inputs) > 0:
                raise
            return 0.0  # The made-up points fell outside the kernel's domain.

        if has_data:
            _check_targets(inner, gp, rows, their_mean)
            _check_noise(inner, gp, their_mean)
    return kernel_error


def _evenly_spaced_rows(x: Tensor) -> Tensor:
    """The indices of a few of the points `(..., n, d)`. There are at least two, so a single point is repeated."""
    num_points = x.shape[-2]
    num_rows = min(_NUM_POINTS, max(num_points, 2))
    return torch.linspace(0, num_points - 1, num_rows, device=x.device).long()


def _check_input_transform(model: Any, gp: GaussianProcess) -> None:
    if len(gp.user_inputs) > 0:
        x = gp.user_inputs[:_NUM_POINTS]
    else:
        x = gp.like.new_full((2, gp.user_inputs.shape[-1]), 0.5)  # The centre of the unit cube.
    ours = x
    for transform in gp.layout.transforms:
        if isinstance(transform, MapInputs):
            ours = transform.inputs(ours)
    theirs = model.transform_inputs(x.clone())
    if ours.shape != theirs.shape or differs(ours.nan_to_num(), theirs.nan_to_num()):
        raise mismatch_error(model, "it transforms inputs otherwise than was read", "an override of transform_inputs")


def _check_kernel(model: Any, prior: TracedPrior, x: Tensor, z: Tensor) -> float:
    """Compare the kernel that was read with the model's `forward` at `x`, which the kernel sees as `z`.

    Returns:
        The relative round-off in the model's own kernel.
    """
    kernel = prior.expansion.covariance
    ours = kernel(z, z)
    if prior.inducing_points is not None:  # The `forward` of SGPR gives only an approximation of the kernel.
        return 0.0
    theirs = _forward_covariance(model, prior, x)
    if not bool(theirs.isfinite().all()):
        raise ValueError(f"The covariance of {type(model).__name__} holds NaN or inf. Check its kernel's parameters.")

    # GPyTorch's distances lose digits far from the origin, so allow as much as the last digits of `x` can change.
    sensitivity = 0.0
    with suppress(ValueError):  # A kernel may refuse perturbed labels.
        perturbed = _forward_covariance(model, prior, _perturb_last_digits(x))
        sensitivity = _max_difference(perturbed, theirs)
    difference = _max_difference(ours, theirs)
    if differs(ours, theirs, atol=_SENSITIVITY_MARGIN * sensitivity):
        raise mismatch_error(
            model,
            f"the covariance of its forward differs by {difference:.2g} from that of the kernels it calls",
            "something that forward does to the matrix or to the inputs, which belongs in a Kernel subclass",
        )

    # GPyTorch's distances lose most between equal points, so measure the round-off with every point repeated.
    with suppress(torch.linalg.LinAlgError):  # A `forward` with a dense covariance may refuse a singular one.
        repeated_x = torch.cat([x, x], -2)
        repeated_z = torch.cat([z, z], -2)
        difference = _max_difference(kernel(repeated_z, repeated_z), _forward_covariance(model, prior, repeated_x))
    largest_entry = float(theirs.abs().max().clamp_min(TINY))
    relative_error = max(sensitivity, difference) / largest_entry
    if _has_kink(model):  # Such a kernel loses half its digits between equal points.
        return max(relative_error, _KINK_MARGIN * epsilon(x) ** 0.5)
    return relative_error


def _forward_covariance(model: Any, prior: TracedPrior, x: Tensor) -> Tensor:
    """The dense covariance that the model's `forward` gives at `x`, without its jitter."""
    with on_device(x):
        covariance = prior.call_forward(inner_gp(model), x).lazy_covariance_matrix
        if prior.trace.num_batched_tasks:
            covariance = covariance.base_linear_op
        matrix = covariance.to_dense()
    return matrix - prior.jitter * eye(matrix.shape[-1], x)


def _perturb_last_digits(x: Tensor) -> Tensor:
    """Scale each of the points `(..., n, d)` by a different few epsilons."""
    steps = torch.arange(x.shape[-2], dtype=x.dtype, device=x.device)
    factors = 1 + epsilon(x) * steps
    return x * factors.unsqueeze(-1)


def _max_difference(left: Tensor, right: Tensor) -> float:
    return float((left - right).abs().max())


def _has_kink(model: Any) -> bool:
    """Whether a kernel has a kink at distance zero, as Matérn with `nu=0.5` and piecewise polynomial with `q=0` do."""
    for module in model.modules():
        if isinstance(module, Kernel):
            attributes = private.attributes(module)
            if attributes.get("nu") == 0.5 or attributes.get("q") == 0:
                return True
    return False


def _summarize_by_point(values: Tensor, num_points: int) -> Tensor:
    """The mean and the root mean square of `(..., num_points * T)` over the batch and the outputs, `(2, num_points)`.

    These can be compared whether the outputs are laid out as a batch or not.
    """
    values = values.reshape(-1, num_points, values.shape[-1] // num_points)
    mean = values.mean((0, 2))
    root_mean_square = values.square().mean((0, 2)).sqrt()
    return torch.stack([mean, root_mean_square])


def _check_targets(model: Any, gp: GaussianProcess, rows: Tensor, their_mean: Tensor) -> None:
    """Compare the targets at the training points `rows`, where the model's prior has the mean `their_mean`."""
    num_points = gp.data.train_inputs.shape[-2]
    all_targets = gp.data.targets.squeeze(-1).unflatten(-1, (num_points, -1))  # (*B, n, T)
    ours = all_targets[..., rows, :].flatten(-2)

    if gp.traced.trace.is_multitask:
        residuals = (model.train_targets[..., rows, :] - their_mean).flatten(-2)
        flat_mean = their_mean.flatten(-2)
    else:
        residuals = model.train_targets[..., rows] - their_mean
        flat_mean = their_mean
    # Missing targets are read as zeros.
    theirs = torch.where(residuals.isnan(), -flat_mean, residuals).to(ours.dtype)

    our_summary = _summarize_by_point(ours, len(rows))
    their_summary = _summarize_by_point(theirs, len(rows))
    round_off = _TARGET_EPSILONS * epsilon(ours) * their_mean.abs().max()
    if differs(our_summary, their_summary, atol=round_off):
        raise mismatch_error(
            model, "its training targets are not those that were read", "state that a copy of it lacks"
        )


def _check_noise(model: Any, gp: GaussianProcess, their_mean: Tensor) -> None:
    """Compare the noise at all training points. `their_mean` is the model's prior mean at a few of them."""
    likelihood = model.likelihood
    if likelihood is None or bool(gp.data.noise.missing.any()):
        return
    if any(isinstance(module, GP) for module in likelihood.modules()):
        return  # The prediction of a noise model costs as much as a draw.

    is_multitask = gp.traced.trace.is_multitask
    event_dims = 2 if is_multitask else 1
    batch_shape = their_mean.shape[:-event_dims]
    zero_mean = their_mean.new_zeros(*batch_shape, *model.train_targets.shape[-event_dims:])
    if type(likelihood) is GaussianLikelihood:
        # This likelihood ignores the prior variances, and for some kernels the true ones cost much.
        prior_variances = torch.full_like(zero_mean, float(gp.data.noise.variances.max()) + TINY)
    else:
        prior_variances = gp.traced.variances(gp.data.train_inputs)
    prior_variances = prior_variances.expand(*batch_shape, -1)

    distribution_class = MultitaskMultivariateNormal if is_multitask else MultivariateNormal
    prior = distribution_class(zero_mean, DiagLinearOperator(prior_variances))
    marginal = likelihood(prior, list(model.train_inputs))
    their_noise = diagonal(marginal.lazy_covariance_matrix) - prior_variances
    our_noise = gp.data.noise.variances - gp.traced.jitter

    num_points = gp.data.train_inputs.shape[-2]
    ours = _summarize_by_point(our_noise, num_points)
    theirs = _summarize_by_point(their_noise.to(gp.data.targets.dtype), num_points)
    if differs(ours, theirs, atol=_NOISE_EPSILONS * epsilon(ours) * prior_variances.max()):
        difference = f"its noise variance averages {theirs[0].mean():.6g}, where {ours[0].mean():.6g} was read"
        raise mismatch_error(model, difference, "a likelihood that does more than add noise")
