"""Exact GPs and SGPR."""

from typing import Any, NamedTuple

import torch
from gpytorch import settings
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..features.expansion import KernelExpansion
from ..features.interleaved import interleaved
from ..paths.transforms import BatchToOutputs
from ..solvers import Noise
from ..solvers.observations import Observations
from ..utils.checks import postponed_checks, require, require_finite
from ..utils.linalg import broadcast_shapes, collapse_constant_batch, diagonal, inverse_root
from ..utils.modules import floating_like
from .description import GaussianProcess, Layout, ReadOptions
from .inputs import first_of_batch, join_arguments, made_up_inputs
from .noise import training_noise, uniform_noise
from .round_off import added_jitter
from .traced_prior import TracedPrior, read_prior


class _IndependentGPs(NamedTuple):
    """The batch of independent GPs inside an exact model.

    Attributes:
        num_batched_tasks: The number of outputs if the last batch dimension runs over them, else None.
    """

    expansion: KernelExpansion
    batch: torch.Size
    data: Observations
    num_batched_tasks: int | None


def require_unchanged(model: nn.Module, base: type, methods: tuple[str, ...]) -> None:
    """Refuse a model that overrides any of these `methods` of `base`, and so predicts in a way of its own."""
    for method in methods:
        if getattr(type(model), method, None) is not getattr(base, method, None):
            raise UnsupportedError(
                f"{type(model).__name__} overrides {method}, so its predictions may not follow from forward. Move "
                "the change into forward, or describe the model with pw.register_model."
            )


@postponed_checks()
def read_exact(model: Any, options: ReadOptions) -> GaussianProcess:
    """Describe an `ExactGP`, in the coordinates of its `train_inputs`."""
    arguments, train_targets = _training_data(model, options)
    candidates = [*arguments, train_targets, floating_like(model)]
    like = next(tensor for tensor in candidates if tensor is not None and tensor.is_floating_point())

    prior = read_prior(model, arguments, like, verify=options.originals is not None)
    _require_matching_outputs(prior)
    z = collapse_constant_batch(prior.trace.z, event_dims=2)
    gps = _IndependentGPs(
        expansion=prior.expansion,
        batch=prior.batch,
        data=Observations.none(prior.expansion.covariance, z),
        num_batched_tasks=prior.trace.num_batched_tasks,
    )
    if train_targets is not None:
        y = _with_output_dim(train_targets.to(like.dtype), prior)
        gps = _broadcast_with_targets(gps, y)
        if options.posterior:
            noise = _observation_noise(model.likelihood, prior, z, arguments)
            y, noise = _leave_out_missing(y, noise)
            gps = _condition(gps, prior, z, y, noise)

    train_inputs = first_of_batch(join_arguments(arguments, like.dtype))
    if train_targets is None:
        train_inputs = train_inputs[:0]
    new_noise = uniform_noise(model.likelihood)
    if new_noise is not None and gps.num_batched_tasks:
        new_noise = new_noise.mT.unsqueeze(-1)  # (..., T, 1, 1)
    return GaussianProcess(
        expansion=gps.expansion,
        encoder=prior.encoder,
        batch=gps.batch,
        data=gps.data,
        layout=_layout(gps, prior),
        origin=prior.origin,
        user_inputs=train_inputs,
        noise=new_noise,
        traced=prior,
    )


def _training_data(model: Any, options: ReadOptions) -> tuple[list[Tensor], Tensor | None]:
    """The arguments at which to read `forward`, and the targets there. A model without data gets made-up arguments."""
    if model.train_inputs is None:
        return [made_up_inputs(model, options.num_inputs)], None
    if model.train_inputs[0].shape[-2] == 0:
        return [_two_zero_points(x) for x in model.train_inputs], None
    for x in model.train_inputs:
        require_finite(x, "The model's training inputs", can_wait=True)
    if model.train_targets is not None and options.posterior:
        _require_valid_targets(model.train_targets)
    return list(model.train_inputs), model.train_targets


def _two_zero_points(like: Tensor) -> Tensor:
    """Zeros `(..., 2, width)`, to stand in for the empty argument `like`."""
    *batch, _, width = like.shape
    return like.new_zeros(*batch, 2, width)


def _require_valid_targets(y: Tensor) -> None:
    """Refuse infinite targets, and NaN unless GPyTorch is set to read NaN as a missing observation."""

    def nan_message(index: tuple[int, ...]) -> str:
        return (
            f"The model's training targets hold NaN at index {list(index)}. For missing observations, draw under "
            "gpytorch.settings.observation_nan_policy('mask')."
        )

    if settings.observation_nan_policy.value() == "ignore":
        require(~y.isnan(), nan_message, can_wait=True)
    without_nan = y.nan_to_num(nan=0.0, posinf=torch.inf, neginf=-torch.inf)
    require_finite(without_nan, "The model's training targets", can_wait=True)


def _require_matching_outputs(prior: TracedPrior) -> None:
    mean_outputs = prior.trace.mean.shape[-1]
    kernel_outputs = prior.expansion.covariance.outputs
    if mean_outputs != kernel_outputs:
        raise ValueError(f"The model's mean has {mean_outputs} outputs, but its kernel {kernel_outputs}.")


def _with_output_dim(train_targets: Tensor, prior: TracedPrior) -> Tensor:
    """The model's training targets as `(..., n, T)`."""
    trace = prior.trace
    y = train_targets if trace.is_multitask else train_targets.unsqueeze(-1)
    num_points = trace.z.shape[-2]
    num_outputs = trace.num_batched_tasks or trace.mean.shape[-1]
    if y.shape[-2:] != (num_points, num_outputs):
        raise ValueError(
            f"The model has {num_points} training inputs, but its training targets have shape "
            f"{tuple(train_targets.shape)}. Give one target for each input and output."
        )
    return y


def _broadcast_with_targets(gps: _IndependentGPs, y: Tensor) -> _IndependentGPs:
    """Give the GPs the batch dimensions that only the targets `y`, `(..., n, T)`, have."""
    target_batch = tuple(y.shape[:-2])
    if gps.num_batched_tasks:
        target_batch = (*target_batch, gps.num_batched_tasks)
    return gps._replace(batch=broadcast_shapes(gps.batch, target_batch))


def _observation_noise(likelihood: Any, prior: TracedPrior, z: Tensor, arguments: list[Tensor]) -> Noise:
    """The noise at the training inputs: that of the likelihood, plus the jitter of `forward`."""
    trace = prior.trace
    zero_mean = z.new_zeros(*prior.batch, *trace.mean.shape[-2:])
    if trace.num_batched_tasks:
        zero_mean = zero_mean.squeeze(-1).mT  # (..., n, T)
    noise = training_noise(
        likelihood,
        zero_mean=zero_mean,
        prior_variances=lambda: prior.variances(z),
        is_multitask=trace.is_multitask,
        arguments=arguments,
    )
    jitter = z.new_full(noise.variances.shape[-1:], prior.jitter)
    return noise.plus(jitter)


def _leave_out_missing(y: Tensor, noise: Noise) -> tuple[Tensor, Noise]:
    """Follow GPyTorch's `observation_nan_policy`: replace NaN targets by zero, and mark them in the noise."""
    policy = settings.observation_nan_policy.value()
    if policy == "ignore":
        return y, noise
    missing = y.isnan().flatten(-2)
    if policy == "mask":  # An observation that one member of the batch lacks is left out for all members.
        missing = missing.reshape(-1, missing.shape[-1]).any(0)
    return y.nan_to_num(), noise.leaving_out(missing)


def _condition(gps: _IndependentGPs, prior: TracedPrior, z: Tensor, y: Tensor, noise: Noise) -> _IndependentGPs:
    """Give the GPs the observations `y`, `(..., n, T)`, at the kernel's inputs `z`."""
    mean = prior.trace.mean
    if gps.num_batched_tasks and _is_correlated(noise):
        gps = _couple_tasks(gps, prior)
        mean = mean.squeeze(-1).mT  # (n, T)
    elif gps.num_batched_tasks:
        y = y.mT.unsqueeze(-1)  # (..., T, n, 1)
        variances = noise.variances.unflatten(-1, (-1, gps.num_batched_tasks))
        noise = Noise.independent(variances.mT)

    batch = broadcast_shapes(gps.batch, noise.blocks.shape[:-3])
    targets = (y - mean).flatten(-2).unsqueeze(-1)  # (*B, n * T, 1)
    shared_noise = Noise(collapse_constant_batch(noise.blocks, event_dims=3))
    data = Observations.of_data(gps.expansion.covariance, z, targets, shared_noise)
    if prior.inducing_points is not None:
        data = _optimal_inducing_distribution(data, prior.inducing_points)
    return gps._replace(batch=batch, data=data)


def _is_correlated(noise: Noise) -> bool:
    """Whether the noise is correlated between the outputs at a point."""
    return noise.blocks.shape[-1] > 1


def _couple_tasks(gps: _IndependentGPs, prior: TracedPrior) -> _IndependentGPs:
    """Make a batch of tasks into one GP with several outputs, as correlated noise requires.

    This also tells `prior.forward` to report its mean in that layout.
    """
    assert gps.num_batched_tasks is not None
    has_other_batch = prior.trace.z.dim() > 2 or len(gps.batch) > 1
    if has_other_batch or prior.inducing_points is not None:
        raise UnsupportedError(
            "A batch of tasks with correlated noise can be drawn only if they share one unbatched set of "
            "inputs. Use rank=0 in the likelihood, or a MultitaskKernel."
        )
    prior.forward.coupled = True
    expansion = interleaved(gps.expansion, gps.num_batched_tasks)
    return gps._replace(expansion=expansion, batch=gps.batch[:-1], num_batched_tasks=None)


def _optimal_inducing_distribution(data: Observations, inducing_points: Tensor) -> Observations:
    """The optimal q(u) of SGPR. GPyTorch adds to the noise the variance that the inducing points leave unexplained."""
    if _is_correlated(data.noise):
        raise UnsupportedError("InducingPointKernel cannot be drawn with correlated noise. Use rank=0.")
    kernel = data.kernel

    # Factorise as the model does, to find the jitter that the model uses.
    gram = kernel.matrix(inducing_points, inducing_points).detach()
    jittered_variances = psd_safe_cholesky(gram).square().sum(-1)
    jitter = added_jitter(jittered_variances, diagonal(gram))
    inducing_prior = Observations.prior_at(kernel, inducing_points, jitter)

    # In whitened coordinates, q(u) is the posterior of a Bayesian linear regression on these features.
    features = inducing_prior.whiten(kernel.matrix(inducing_points, data.train_inputs))  # (*B, M, n)
    explained = features.square().sum(-2)
    unexplained = (kernel.variances(data.train_inputs) - explained).clamp_min(0)
    weighted_features = features / (data.noise.variances + unexplained).unsqueeze(-2)
    root = inverse_root(weighted_features @ features.mT)
    mean = root @ (root.mT @ (weighted_features @ data.targets))
    return inducing_prior.unwhiten(mean, root)


def _layout(gps: _IndependentGPs, prior: TracedPrior) -> Layout:
    num_inputs = (prior.inputs.shape[-1],)
    if gps.num_batched_tasks:
        return Layout(
            num_inputs=num_inputs,
            batch=gps.batch[:-1],
            input_batch_dims=len(gps.batch),
            outputs=gps.num_batched_tasks,
            transforms=(BatchToOutputs(),),
        )
    outputs = gps.expansion.covariance.outputs if prior.trace.is_multitask else None
    return Layout(num_inputs=num_inputs, batch=gps.batch, input_batch_dims=len(gps.batch), outputs=outputs)
