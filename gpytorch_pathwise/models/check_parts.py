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
from ..utils.linalg import diagonal, eye, join
from ..utils.modules import is_botorch_model
from .description import GaussianProcess
from .prediction import on_device, restore_model_state
from .tracing import differs

_ROWS = 8


def mismatch(model: Any, difference: str, cause: str) -> UnsupportedError:
    """The error for draws that would not match `model`."""
    return UnsupportedError(
        f"Draws would not match {type(model).__name__}: {difference}. The likely cause is {cause}. Express the model "
        "by its forward, likelihood and transforms, or name the GP inside it with pw.register_model."
    )


def inner_gp(model: Any) -> Any:
    """The GPyTorch model of a BoTorch model, which is usually the model itself."""
    return model if isinstance(model, GP) else model.model


def check_cache(model: Any, gp: GaussianProcess) -> None:
    """Refuse a conditioned model whose new observations have a noise that only its prediction cache knows."""
    if (root := private.fantasy_root(model)) is None:
        return
    rows = to_dense(root) if root.shape[-1] == root.shape[-2] else to_dense(root)[..., -1:, :]  # else it is inexact
    prior = gp.data.kernel.variances(gp.data.train_inputs)
    theirs = rows.square().sum(-1).to(prior.device)  # the model's `to` leaves its cache behind
    noise = gp.data.noise.variances
    if theirs.dim() > 1 and prior.shape[-1] < root.shape[-2]:  # tasks in a batch, whose cache is laid out otherwise
        return
    prior, noise = prior[..., -theirs.shape[-1] :], noise[..., -theirs.shape[-1] :]
    slack = 0.05 * noise + (2e-6 if prior.dtype == torch.float64 else 1e-4) * prior
    if bool(((theirs - prior - noise).abs() > slack).any()):
        raise UnsupportedError(
            f"This {type(model).__name__} was conditioned on observations with a noise of their own, which only its "
            "prediction cache holds: its likelihood has another. Draw from the model as it was before, and then call "
            "paths.condition(X, y, noise)."
        )


def _by_point(values: Tensor, count: int) -> Tensor:
    """From `(..., count * T)` to averages over batch and outputs, which compare however those are laid out."""
    values = values.reshape(-1, count, values.shape[-1] // count)
    return torch.stack([values.mean((0, 2)), values.square().mean((0, 2)).sqrt()])


def _check_kernel(model: Any, gp: GaussianProcess, x: Tensor, z: Tensor) -> float:
    """Compare with `forward` at `x`, which the kernel sees as `z`. Returns the relative size of its round-off."""
    traced = gp.traced
    ours = traced.expansion.covariance(z, z)

    def theirs(x: Tensor) -> Tensor:
        with on_device(x):
            covariance = traced.call(inner_gp(model), x).lazy_covariance_matrix
            dense = (covariance.base_linear_op if traced.trace.tasks else covariance).to_dense()
        return dense - traced.nugget * eye(dense.shape[-1], x)

    if traced.inducing is not None:  # SGPR's forward is the kernel's projection
        return 0.0
    expected = theirs(x)
    if not bool(expected.isfinite().all()):
        raise ValueError(f"The covariance of {type(model).__name__} holds NaN or inf. Check its kernel's parameters.")
    # GPyTorch's own distances lose digits far from the origin. Allow what a last digit of x can change.
    steps = torch.arange(x.shape[-2], device=x.device).unsqueeze(-1).to(x.dtype) % _ROWS
    wobble = 0.0
    with suppress(ValueError):  # labels may not be nudged
        wobble = float((theirs(x * (1 + torch.finfo(x.dtype).eps * steps)) - expected).abs().max())
    gap = float((ours - expected).abs().max())
    if differs(ours, expected, 4 * wobble):
        raise mismatch(
            model,
            f"the covariance of its forward differs by {gap:.2g} from that of the kernels it calls",
            "something that forward does to the matrix or to the inputs, which belongs in a Kernel subclass",
        )
    error = max(wobble, gap)
    # They lose most between equal points, and at a kink half their digits. A dense forward may refuse such points.
    with suppress(torch.linalg.LinAlgError):
        x, z = torch.cat([x, x], -2), torch.cat([z, z], -2)
        error = max(wobble, float((traced.expansion.covariance(z, z) - theirs(x)).abs().max()))
    has_kink = any(vars(m).get("nu") == 0.5 or vars(m).get("q") == 0 for m in model.modules() if isinstance(m, Kernel))
    return max(error / float(expected.abs().max().clamp_min(1e-30)), 10 * has_kink * torch.finfo(x.dtype).eps ** 0.5)


def _check_data(model: Any, gp: GaussianProcess, rows: Tensor, their_mean: Tensor) -> None:
    """Compare the targets at `rows`, where the prior has `their_mean`, and the noise everywhere."""
    count, multitask, y = gp.data.train_inputs.shape[-2], gp.traced.trace.multitask, model.train_targets
    residuals = (y[..., rows, :] - their_mean).flatten(-2) if multitask else y[..., rows] - their_mean
    ours = gp.data.targets.squeeze(-1).unflatten(-1, (count, -1))[..., rows, :].flatten(-2)
    residuals = torch.where(residuals.isnan(), -their_mean.flatten(-1 - multitask), residuals)  # read as zeros
    rounding = 1e3 * torch.finfo(ours.dtype).eps * their_mean.abs().max()
    if differs(_by_point(ours, len(rows)), _by_point(residuals.to(ours.dtype), len(rows)), rounding):
        raise mismatch(model, "its training targets are not those that were read", "state that a copy of it lacks")
    if model.likelihood is None or any(isinstance(module, GP) for module in model.likelihood.modules()):
        return  # a noise model's prediction is as dear as a draw
    if bool(gp.data.noise.missing.any()):
        return
    zeros = their_mean.new_zeros(*their_mean.shape[: -1 - multitask], *y.shape[-1 - multitask :])
    if type(model.likelihood) is GaussianLikelihood:  # it ignores them, and for some kernels they are dear
        variances = torch.full_like(zeros, float(gp.data.noise.variances.max()) + 1e-30)
    else:
        variances = gp.traced.variances(gp.data.train_inputs)
    variances = variances.expand(*zeros.shape[: -1 - multitask], -1)
    prior = (MultitaskMultivariateNormal if multitask else MultivariateNormal)(zeros, DiagLinearOperator(variances))
    noise = diagonal(model.likelihood(prior, list(model.train_inputs)).lazy_covariance_matrix) - variances
    ours, theirs = (_by_point(v, count) for v in (gp.data.noise.variances - gp.traced.nugget, noise.to(ours.dtype)))
    if differs(ours, theirs, 10 * torch.finfo(ours.dtype).eps * variances.max()):
        difference = f"its noise variance averages {theirs[0].mean():.6g}, where {ours[0].mean():.6g} was read"
        raise mismatch(model, difference, "a likelihood that does more than add noise")


def _check_input_transform(model: Any, gp: GaussianProcess) -> None:
    x = gp.train_inputs[:_ROWS] if len(gp.train_inputs) else gp.like.new_full((2, gp.train_inputs.shape[-1]), 0.5)
    ours = x
    for transform in gp.layout.transforms:
        ours = transform.inputs(ours) if isinstance(transform, MapInputs) else ours
    theirs = model.transform_inputs(x.clone()).nan_to_num()
    if ours.shape != theirs.shape or differs(ours.nan_to_num(), theirs):
        raise mismatch(model, "it transforms inputs otherwise than was read", "an override of transform_inputs")


def check_parts(model: Any, gp: GaussianProcess, posterior: bool) -> float:
    """Compare the input transform, mean, kernel, targets and noise. Returns the round-off in the model's kernel."""
    traced = gp.traced
    with restore_model_state(model):
        if is_botorch_model(model):
            _check_input_transform(model, gp)
        own = inner_gp(model)
        has_data = posterior and isinstance(own, ExactGP) and traced.inducing is None and gp.data.targets.numel() > 0
        x = join([part.to(gp.like.dtype) for part in own.train_inputs], -1) if has_data else traced.inputs
        rows = torch.linspace(0, x.shape[-2] - 1, min(_ROWS, max(x.shape[-2], 2)), device=x.device).long()
        x = x[..., rows, :]
        z, mean = traced.encode(x)
        their_mean = traced.call(own, x).mean.to(x.dtype)
        if differs(mean, traced.as_gp_values(their_mean)):
            raise mismatch(
                model,
                "the mean of its forward is not the one that was read",
                "a mean that depends on more than the inputs and the model's own modules",
            )
        try:
            kernel_error = _check_kernel(model, gp, x, gp.data.train_inputs[..., rows, :] if has_data else z)
        except ValueError:
            if len(gp.train_inputs):
                raise
            return 0.0  # made-up points fell outside the kernel's domain
        if has_data:
            _check_data(own, gp, rows, their_mean)
    return kernel_error
