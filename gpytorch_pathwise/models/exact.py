"""Exact GPs and SGPR."""

from typing import Any

import torch
from gpytorch import settings
from gpytorch.models import ExactGP
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..features.interleaved import interleaved
from ..paths.transforms import BatchToOutputs
from ..solvers import Noise
from ..solvers.observations import Observations
from ..utils import private
from ..utils.checks import checks_together, require, require_finite
from ..utils.linalg import broadcast_shapes, collapse, diagonal, inverse_root, join
from ..utils.modules import floating_like, full_name
from .description import GaussianProcess, Layout, ReadOptions
from .noise import training_noise, uniform_noise
from .tensors import made_up_inputs
from .tracing import TracedPrior, read_prior

_PREDICTS_COMPONENTS = "botorch.models.additive_gp.OrthogonalAdditiveGP"  # on request; by default it is an ExactGP


def require_unchanged(model: nn.Module, base: type, methods: tuple[str, ...]) -> None:
    """Refuse a subclass that predicts in a way of its own."""
    for method in methods:
        if getattr(type(model), method, None) is not getattr(base, method, None):
            raise UnsupportedError(
                f"{type(model).__name__} overrides {method}, so its predictions may not follow from forward. Move "
                "the change into forward, or describe the model with pw.register_model."
            )


def added_jitter(jittered: Tensor, variances: Tensor, least: float = 0.0) -> Tensor:
    """The jitter `(*B, 1)` by which `jittered` exceeds `variances`. Round-off, a share below `least`, and real change
    are none."""
    gap, scale = ((jittered - variances).detach().mean(-1, keepdim=True), variances.detach().mean(-1, keepdim=True))
    return torch.where((gap > max(least, 4 * torch.finfo(gap.dtype).eps) * scale) & (gap < 1e-2 * scale), gap, 0.0)


def _summarise(prior: TracedPrior, data: Observations) -> Observations:
    """SGPR's optimal q(u). GPyTorch adds to the noise the variance that the inducing points miss."""
    assert prior.inducing is not None
    covariance = prior.expansion.covariance
    if data.noise.blocks.shape[-1] > 1:
        raise UnsupportedError("InducingPointKernel cannot be drawn with correlated noise. Use rank=0.")
    gram = covariance.matrix(prior.inducing, prior.inducing).detach()
    factor = psd_safe_cholesky(gram)  # for the jitter that the model itself uses
    p_u = Observations.prior_at(covariance, prior.inducing, added_jitter(factor.square().sum(-1), diagonal(gram)))
    features = p_u.whiten(covariance.matrix(prior.inducing, data.train_inputs))
    missed = (covariance.variances(data.train_inputs) - features.square().sum(-2)).clamp_min(0)
    weighted = features / (data.noise.variances + missed).unsqueeze(-2)
    root = inverse_root(weighted @ features.mT)
    return p_u.unwhiten(root @ (root.mT @ (weighted @ data.targets)), root)


def _training_data(model: Any, options: ReadOptions) -> tuple[list[Tensor], Tensor | None]:
    if model.train_inputs is None or not model.train_inputs[0].shape[-2]:
        if model.train_inputs is None:
            return [made_up_inputs(model, options.num_inputs)], None
        return [x.new_zeros(*x.shape[:-2], 2, x.shape[-1]) for x in model.train_inputs], None
    for x in model.train_inputs:
        require_finite(x, "The model's training inputs", can_wait=True)
    if model.train_targets is not None and options.posterior:
        y, policy = model.train_targets, settings.observation_nan_policy.value()
        if policy == "ignore":
            remedy = "For missing observations, draw under gpytorch.settings.observation_nan_policy('mask')."
            require(
                y == y, lambda at: f"The model's training targets hold NaN at index {list(at)}. {remedy}", can_wait=True
            )
        require_finite(y.nan_to_num(0.0, torch.inf, -torch.inf), "The model's training targets", can_wait=True)
    return list(model.train_inputs), model.train_targets


@checks_together()
def read_exact(model: Any, options: ReadOptions) -> GaussianProcess:
    """The process of an `ExactGP`, in the coordinates of its `train_inputs`."""
    base = next((cls for cls in type(model).__mro__ if full_name(cls) == _PREDICTS_COMPONENTS), ExactGP)
    require_unchanged(model, base, private.PREDICTION_HOOKS)
    arguments, y = _training_data(model, options)
    like = next(t for t in (*arguments, y, floating_like(model)) if t is not None and t.is_floating_point())
    prior = read_prior(model, arguments, like, options.originals is not None)
    trace, expansion, batch, noise = prior.trace, prior.expansion, prior.batch, uniform_noise(model.likelihood)
    z, mean, tasks = collapse(trace.z, 2), trace.mean, trace.tasks
    data = Observations.none(expansion.covariance, z)
    if mean.shape[-1] != expansion.covariance.outputs:
        raise ValueError(
            f"The model's mean has {mean.shape[-1]} outputs, but its kernel {expansion.covariance.outputs}."
        )
    if y is not None:
        y = y.to(like.dtype) if trace.multitask else y.to(like.dtype).unsqueeze(-1)
        if y.dim() < 2 or y.shape[-2:] != (z.shape[-2], tasks or mean.shape[-1]):
            raise ValueError(
                f"The model has {z.shape[-2]} training inputs, but its training targets have shape "
                f"{tuple(model.train_targets.shape)}. Give one target for each input and output."
            )
        batch = broadcast_shapes(batch, (*y.shape[:-2], tasks) if tasks else y.shape[:-2])
    if y is not None and options.posterior:
        zeros = like.new_zeros(*prior.batch, *mean.shape[-2:])
        zeros = zeros.squeeze(-1).mT if tasks else zeros

        observed = training_noise(model.likelihood, zeros, lambda: prior.variances(z), trace.multitask, arguments)
        observed = observed.plus(like.new_full(observed.variances.shape[-1:], prior.nugget))
        if settings.observation_nan_policy.value() != "ignore":
            missing = y.isnan().flatten(-2)
            if settings.observation_nan_policy.value() == "mask":  # what one member of a batch lacks, all do without
                missing = missing.reshape(-1, missing.shape[-1]).any(0)
            y, observed = y.nan_to_num(), observed.leaving_out(missing)
        if tasks and observed.blocks.shape[-1] > 1:  # correlated noise ties the batch together
            if trace.z.dim() > 2 or len(batch) > 1 or prior.inducing is not None:
                raise UnsupportedError(
                    "A batch of tasks with correlated noise can be drawn only if they share one unbatched set of "
                    "inputs. Use rank=0 in the likelihood, or a MultitaskKernel."
                )
            prior.forward.coupled, expansion, batch = True, interleaved(expansion, tasks), batch[:-1]
            mean, tasks = mean.squeeze(-1).mT, None
        elif tasks:
            y, observed = (y.mT.unsqueeze(-1), Noise.independent(observed.variances.unflatten(-1, (-1, tasks)).mT))
        batch = broadcast_shapes(batch, observed.blocks.shape[:-3])
        targets = (y - mean).flatten(-2).unsqueeze(-1)
        data = Observations.of_data(expansion.covariance, z, targets, Noise(collapse(observed.blocks, 3)))
        if prior.inducing is not None:
            data = _summarise(prior, data)
    x = join([argument.to(like.dtype) for argument in arguments], -1).detach()
    train_inputs = x.reshape(-1, *x.shape[-2:])[0][: 0 if y is None else None]
    layout = Layout((x.shape[-1],), batch, len(batch), expansion.covariance.outputs if trace.multitask else None)
    if tasks:
        layout = layout._replace(batch=batch[:-1], outputs=tasks, transforms=(BatchToOutputs(),))
        noise = None if noise is None else noise.mT.unsqueeze(-1)
    return GaussianProcess(expansion, prior.encoder, batch, data, layout, prior.origin, train_inputs, noise, prior)
