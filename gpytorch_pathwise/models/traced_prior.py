"""A model's prior, as read from a trace of its `forward`."""

from dataclasses import dataclass
from typing import Any

import torch
from gpytorch import settings
from gpytorch.kernels import InducingPointKernel, Kernel
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor, nn

from ..bases.covariances import Covariance
from ..bases.formula import Formula
from ..bases.roots import DenseRoot
from ..errors import UnsupportedError
from ..features.expansion import KernelExpansion, KernelInputs, expand_kernel
from ..paths.transforms import Encoder
from ..utils.checks import require
from ..utils.linalg import broadcast_shapes, diagonal, eye
from ..utils.modules import is_library_code
from .expressions import Expression, JitteredMatrix, KernelCall
from .inputs import join_arguments
from .round_off import differs, epsilon
from .tracing import NUM_TRIAL_POINTS, Trace, TracedForward, pairwise_prior, trace_model

# Draws leave out the jitter of `forward`, which is harmless up to this fraction of the prior variance.
_MAX_RELATIVE_JITTER = 1e-4
# A network's value at a point changes by up to this many epsilons with the size of the batch.
_BATCH_SIZE_EPSILONS = 1e3


@dataclass(frozen=True)
class TracedPrior:
    """A model's prior, as read from its `forward`.

    Attributes:
        expansion: The expansion of the kernel.
        encoder: The simplest module that gives the kernel's inputs and the mean: `forward`, or a constant.
        forward: The recording copy of the model's `forward`.
        inputs: `(*B, n, d)`, the points at which the prior was read.
        trace: The call of `forward` at those points.
        origin: `(1, d')`, a point amid the kernel's inputs.
        jitter: A variance that `forward` adds to the diagonal.
        inducing_points: The inducing points of SGPR, as the kernel sees them. None for any other model.
    """

    expansion: KernelExpansion
    encoder: Encoder
    forward: TracedForward
    inputs: Tensor
    trace: Trace
    origin: Tensor
    jitter: float
    inducing_points: Tensor | None

    @property
    def batch(self) -> torch.Size:
        """The batch shape of the kernel and the mean."""
        return broadcast_shapes(self.trace.covariance.batch_shape, self.trace.mean.shape[:-2])

    @property
    def runs_forward(self) -> bool:
        """Whether draws must run the model's `forward`, because it maps its inputs or has a varying mean."""
        return self.encoder is self.forward

    def call_forward(self, model: Any, x: Tensor) -> Any:
        """The prior at `x` according to `model`, which is the model that was read or its original."""
        is_pairwise = isinstance(self.forward.model, Formula)
        forward = pairwise_prior(model) if is_pairwise else model.forward
        return forward(*self.forward.arguments(x))

    def encode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel's inputs and the mean at the points `(*B, N, d)`, laid out as in `trace`."""
        z, mean = self.encoder(x.unsqueeze(-3))
        mean = x.new_zeros(()) if mean is None else mean.squeeze(-3)
        if self.forward.coupled:
            mean = mean.mT.unsqueeze(-1)
        return z.squeeze(-3), mean

    def variances(self, z: Tensor) -> Tensor:
        """The prior variances `(..., N * T)` at the kernel's inputs `z`, laid out as the likelihood gets them."""
        variances = self.expansion.covariance.variances(z).expand(*self.batch, -1)
        if self.trace.num_batched_tasks:
            return variances.mT.flatten(-2)
        return variances

    def as_in_trace(self, mean: Tensor) -> Tensor:
        """Lay out a mean that the model's `forward` returned like `trace.mean`."""
        if self.trace.num_batched_tasks:
            return mean.mT.unsqueeze(-1)
        if self.trace.is_multitask:
            return mean
        return mean.unsqueeze(-1)


def read_prior(model: nn.Module, arguments: list[Tensor], like: Tensor, verify: bool) -> TracedPrior:
    """Read the prior that `model.forward` defines.

    Args:
        model: A private copy of the user's model.
        arguments: Valid arguments of `forward`, each `(*B, n, width)`.
        like: A tensor with the dtype of the draws.
        verify: Whether to refuse a prior whose draws would not be finite functions of single points.
    """
    x = join_arguments(arguments, like.dtype)
    forward, trace, encoder = trace_model(model, x, arguments)
    expression, jitter = _split_off_jitter(trace.covariance.expression)
    inputs = KernelInputs.of(trace.z)

    def inputs_of(call: KernelCall) -> KernelInputs:
        return inputs.select(trace.columns[id(call)])

    if isinstance(expression, KernelCall) and type(expression.kernel) is InducingPointKernel:
        expansion, inducing_points = _expand_sgpr_kernel(expression.kernel, inputs)
    else:
        expansion = expression.expansion(inputs_of, like=trace.z)
        inducing_points = None

    prior = TracedPrior(
        expansion=expansion,
        encoder=encoder,
        forward=forward,
        inputs=x.detach(),
        trace=trace,
        origin=inputs.origin,
        jitter=jitter,
        inducing_points=inducing_points,
    )
    if verify:
        model_name = type(model).__name__
        with torch.no_grad():
            _require_finite_trace(trace, model_name)
            _require_pointwise_forward(prior, model_name)
            _require_negligible_jitter(prior, model_name)
            _require_no_white_noise(prior, model)
    return prior


def _split_off_jitter(expression: Expression) -> tuple[Expression, float]:
    """The expression without the jitter that its last steps add, and the total of that jitter."""
    jitter = 0.0
    while isinstance(expression, JitteredMatrix):
        jitter += expression.jitter
        expression = expression.operand
    return expression, jitter


def _expand_sgpr_kernel(kernel: InducingPointKernel, inputs: KernelInputs) -> tuple[KernelExpansion, Tensor | None]:
    """The expansion of the prior of SGPR, and the inducing points that summarise the data, if they are needed."""
    if kernel.active_dims is not None:
        inputs = inputs.select(kernel.active_dims)
    expansion = expand_kernel(kernel.base_kernel, inputs)
    inducing_points = inputs.embed(kernel.inducing_points.mT).mT
    if settings.sgpr_diagonal_correction.off():  # SGPR is then the exact GP of the Nyström approximation.
        return _nystrom_expansion(expansion.covariance, inducing_points), None
    return expansion, inducing_points


def _nystrom_expansion(kernel: Covariance, inducing_points: Tensor) -> KernelExpansion:
    """The expansion of `k(., Z) k(Z, Z)^-1 k(Z, .)`, for the inducing points `Z`."""
    factor = psd_safe_cholesky(kernel.matrix(inducing_points, inducing_points))
    identity = eye(factor.shape[-1], factor)
    root = torch.linalg.solve_triangular(factor.mT, identity, upper=True)
    return KernelExpansion.finite(kernel.canonical_basis(inducing_points), DenseRoot(root))


def _require_finite_trace(trace: Trace, model_name: str) -> None:
    is_finite = trace.z.isfinite().all() & trace.mean.isfinite().all()
    message = f"{model_name}.forward gives NaN or inf at its own inputs. Check its parameters and transforms."
    require(is_finite, lambda _: message, can_wait=True)


def _require_pointwise_forward(prior: TracedPrior, model_name: str) -> None:
    """Refuse a `forward` whose result at a point changes when the point is evaluated among other points."""
    if not prior.runs_forward:
        return
    x = prior.inputs
    last = x.shape[-2] - 1
    middle = x.shape[-2] // 2

    def has_changed(values: Tensor, traced_values: Tensor, rows: list[int]) -> bool:
        round_off = _BATCH_SIZE_EPSILONS * epsilon(x) * traced_values.abs().max()
        return differs(values, traced_values[..., rows, :], atol=round_off)

    for rows in ([last, last], [middle, 0, 0]):
        z, mean = prior.forward.encode(x[..., rows, :])
        if has_changed(z, prior.trace.z, rows) or has_changed(mean, prior.trace.mean, rows):
            raise UnsupportedError(
                f"What {model_name}.forward gives for a point depends on the other points, or on chance, so a "
                "draw would not be a function. Replace batch statistics by stored ones."
            )


def _require_negligible_jitter(prior: TracedPrior, model_name: str) -> None:
    if not prior.jitter:
        return
    z = prior.trace.z[..., :NUM_TRIAL_POINTS, :]
    min_variance = float(prior.expansion.covariance.variances(z).min())
    if prior.jitter > _MAX_RELATIVE_JITTER * min_variance:
        raise UnsupportedError(
            f"{model_name}.forward adds a jitter of {prior.jitter:g} to its covariance. That is white noise, which no "
            "function can show. Move it into the likelihood."
        )


def _require_no_white_noise(prior: TracedPrior, model: nn.Module) -> None:
    """Refuse a kernel that gives a point more covariance with itself than with a copy of itself."""
    kernel_classes = [type(module) for module in model.modules() if isinstance(module, Kernel)]
    names = [cls.__name__ for cls in kernel_classes if not is_library_code(cls)]
    if not names:
        return
    kernel = prior.expansion.covariance
    point = prior.trace.z[..., :1, :]
    twice = torch.cat([point, point], -2)
    try:
        matrix = kernel(twice, twice)  # (*B, 2 * T, 2 * T)
    except ValueError:  # A model without data is read at made-up points, which may lie outside the kernel's domain.
        return
    variances = diagonal(matrix)[..., : kernel.outputs]
    covariances = matrix.diagonal(kernel.outputs, -2, -1)
    is_white = variances - covariances > _MAX_RELATIVE_JITTER * variances.abs()
    message = (
        f"A kernel of {type(model).__name__} ({' or '.join(names)}) adds variance to the diagonal of its matrix only. "
        "That is white noise, which no function can show. Move it into the likelihood."
    )
    require(~is_white, lambda _: UnsupportedError(message), can_wait=True)
