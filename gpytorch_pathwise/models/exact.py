"""Exact GPs, SGPR and bare kernels."""

import dataclasses
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.models import ExactGP
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..features.form import Inputs, translate
from ..features.interleaved import interleaved
from ..maps import BatchToOutputs, Encoder
from ..solvers import Noise
from ..updates.evidence import Evidence, Whitening, inverse_root
from ..utils import private
from ..utils.checks import require_finite
from ..utils.linalg import diagonal, join
from .description import Layout, Process, Reading
from .noise import training_noise, uniform_noise
from .tracing import Prior, Traced, read_prior


def require_unchanged(model: nn.Module, base: type, methods: tuple[str, ...]) -> None:
    """Refuse a subclass that predicts in a way of its own."""
    for method in methods:
        if getattr(type(model), method, None) is not getattr(base, method, None):
            raise UnsupportedError(
                f"{type(model).__name__} overrides {method}, so its predictions may not follow from forward. Move "
                "the change into forward, or describe the model with pw.register_model."
            )


def made_up_inputs(module: nn.Module, reading: Reading) -> Tensor:
    """A few points in the unit cube, for reading a model or kernel that has no data."""
    width = reading.num_inputs
    found = [m for m in module.modules() if isinstance(m, kernels.Kernel)]
    if width is None and all(kernel.active_dims is None for kernel in found):
        hints = {getattr(kernel, "num_inputs", kernel.ard_num_dims) for kernel in found} - {None}
        width = hints.pop() if len(hints) == 1 else None
    if width is None:
        raise ValueError(f"{type(module).__name__} has no data that tells its number of inputs. Pass num_inputs=.")
    # Hyperparameters tell the dtype best: constraints and geometry may keep their own.
    tensors = sorted(module.named_buffers(), key=lambda item: not item[0].rpartition(".")[2].startswith("raw_"))
    like = next((tensor for _, tensor in tensors if tensor.is_floating_point()), torch.zeros((), device="cpu"))
    steps = torch.arange(4 * width, dtype=like.dtype, device=like.device)
    return (steps * 0.618034).frac().view(4, width)


def read_kernel(kernel: kernels.Kernel, reading: Reading) -> Process:
    """The zero-mean process of a bare kernel."""
    if reading.posterior:
        raise TypeError("A kernel has no posterior. Pass a model, or use sample_prior(kernel).condition(X, y, noise).")
    x = made_up_inputs(kernel, reading)
    form, batch = translate(kernel.eval(), Inputs.of(x)), kernel.batch_shape
    outputs = form.covariance.outputs
    layout = Layout((x.shape[-1],), batch, len(batch), outputs if outputs > 1 else None)
    return Process(form, Encoder(), batch, Evidence.none(x), layout, torch.zeros_like(x[0]), x[:0])


def prior_batch(prior: Prior) -> torch.Size:
    """The batch shape of the kernel and the mean."""
    return torch.broadcast_shapes(prior.trace.symbol.batch_shape, prior.trace.mean.shape[:-2])


def added_jitter(jittered: Tensor, variances: Tensor) -> Tensor:
    """The jitter `(*B, 1)` by which the diagonal `jittered` exceeds `variances`. Round-off and real change are none."""
    gap, scale = ((jittered - variances).detach().mean(-1, keepdim=True), variances.detach().mean(-1, keepdim=True))
    return torch.where((gap > 4 * torch.finfo(gap.dtype).eps * scale) & (gap < 1e-2 * scale), gap, 0.0)


def _summarise(prior: Prior, data: Evidence) -> Evidence:
    """SGPR's optimal q(u). GPyTorch adds to the noise the variance that the inducing points miss."""
    assert prior.inducing is not None
    covariance = prior.form.covariance
    if data.noise.blocks.shape[-1] > 1:
        raise UnsupportedError("InducingPointKernel cannot be drawn with correlated noise. Use rank=0.")
    gram = covariance.matrix(prior.inducing, prior.inducing).detach()
    factor = psd_safe_cholesky(gram)  # for the jitter that the model itself uses
    whitening = Whitening(covariance, prior.inducing, added_jitter(factor.square().sum(-1), diagonal(gram)))
    features = whitening.whiten(covariance.matrix(prior.inducing, data.centres))
    missed = (covariance.variances(data.centres) - features.square().sum(-2)).clamp_min(0)
    weighted = features / (data.noise.variances + missed).unsqueeze(-2)
    root = inverse_root(weighted @ features.mT)
    return whitening.evidence(root @ (root.mT @ (weighted @ data.targets)), root)


def _training_data(model: Any, reading: Reading) -> tuple[list[Tensor], Tensor | None]:
    if model.train_inputs is None or not model.train_inputs[0].shape[-2]:
        if model.train_inputs is None:
            return [made_up_inputs(model, reading)], None
        return [x.new_zeros(*x.shape[:-2], 2, x.shape[-1]) for x in model.train_inputs], None
    for x in model.train_inputs:
        require_finite(x, "The model's training inputs")
    if model.train_targets is not None and reading.posterior:
        require_finite(model.train_targets, "The model's training targets")
    return list(model.train_inputs), model.train_targets


def read_exact(model: Any, reading: Reading) -> Process:
    """The process of an `ExactGP`, in the coordinates of its `train_inputs`."""
    require_unchanged(model, ExactGP, private.PREDICTION_HOOKS)
    arguments, y = _training_data(model, reading)
    like = next(t for t in (*arguments, y, *model.buffers()) if t is not None and t.is_floating_point())
    prior = read_prior(model, arguments, like, reading.verify, has_data=y is not None)
    trace, form, batch, noise = prior.trace, prior.form, prior_batch(prior), uniform_noise(model.likelihood)
    z, mean, tasks, evidence = trace.z, trace.mean, trace.tasks, Evidence.none(trace.z)
    if mean.shape[-1] != form.covariance.outputs:
        raise ValueError(f"The model's mean has {mean.shape[-1]} outputs, but its kernel {form.covariance.outputs}.")
    if y is not None:
        y = y.to(like.dtype) if trace.multitask else y.to(like.dtype).unsqueeze(-1)
        if y.dim() < 2 or y.shape[-2:] != (z.shape[-2], tasks or mean.shape[-1]):
            raise ValueError(
                f"The model has {z.shape[-2]} training inputs, but its training targets have shape "
                f"{tuple(model.train_targets.shape)}. Give one target for each input and output."
            )
        batch = torch.broadcast_shapes(batch, (*y.shape[:-2], tasks) if tasks else y.shape[:-2])
    if y is not None and reading.posterior:
        zeros = like.new_zeros(*prior_batch(prior), *mean.shape[-2:])
        zeros = zeros.squeeze(-1).mT if tasks else zeros

        def variances() -> Tensor:
            values = prior.form.covariance.variances(z).expand(*prior_batch(prior), -1)
            return values.mT.flatten(-2) if trace.tasks else values

        observed = training_noise(model.likelihood, zeros, variances, trace.multitask, arguments)
        observed = observed.plus(like.new_full(observed.variances.shape[-1:], prior.nugget))
        if tasks and observed.blocks.shape[-1] > 1:  # correlated noise ties the batch together
            if z.dim() > 2 or len(batch) > 1 or prior.inducing is not None:
                raise UnsupportedError(
                    "A batch of tasks with correlated noise can be drawn only if they share one unbatched set of "
                    "inputs. Use rank=0 in the likelihood, or a MultitaskKernel."
                )
            assert isinstance(prior.encoder, Traced)
            prior.encoder.coupled, form, batch = True, interleaved(form, tasks), batch[:-1]
            mean, tasks = mean.squeeze(-1).mT, None
        elif tasks:
            y, observed = (y.mT.unsqueeze(-1), Noise.independent(observed.variances.unflatten(-1, (-1, tasks)).mT))
        evidence = Evidence.observed(z, (y - mean).flatten(-2).unsqueeze(-1), observed)
        batch = torch.broadcast_shapes(batch, observed.blocks.shape[:-3])
        if prior.inducing is not None:
            evidence = _summarise(prior, evidence)
    x = join([argument.to(like.dtype) for argument in arguments], -1).detach()
    anchors = x.reshape(-1, *x.shape[-2:])[0][: 0 if y is None else None]
    layout = Layout((x.shape[-1],), batch, len(batch), form.covariance.outputs if trace.multitask else None)
    if tasks:
        layout = dataclasses.replace(layout, batch=batch[:-1], outputs=tasks, steps=(BatchToOutputs(),))
        noise = None if noise is None else noise.mT.unsqueeze(-1)
    return Process(form, prior.encoder, batch, evidence, layout, prior.origin, anchors, noise)
