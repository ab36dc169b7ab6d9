"""Read the mean, the kernel and the kernel's inputs out of a model's `forward`."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch import kernels, means, settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockInterleavedLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor, nn

from ..bases.covariances import Covariance
from ..bases.finite_rank import DenseRoot
from ..bases.formula import Formula, formula
from ..errors import UnsupportedError
from ..features.additive import interactions
from ..features.algebra import added, multiplied, scaled
from ..features.batches import kernel_member
from ..features.expansion import KernelExpansion, KernelInputs, expand_kernel
from ..paths.transforms import Encoder
from ..utils import private
from ..utils.checks import require
from ..utils.linalg import broadcast_shapes, eye, join
from ..utils.modules import replicate
from .symbols import RecordingKernel, Symbol

_PROBES = 8
_NOT_PRIOR = ("likelihood", "variational_strategy", "input_transform", "outcome_transform")


@dataclass(frozen=True)
class Trace:
    """One call of `forward`.

    Attributes:
        z: The inputs of all kernel calls, side by side, `(*B, N, d')`.
        mean: `(*B, N, T)`.
        columns: Where in `z` the inputs of each call are, by the `id` of the call.
        tasks: The number of outputs if `forward` reports its last batch dimension as outputs, else None.
        multitask: Whether the model's samples have a dimension for outputs.
    """

    z: Tensor
    mean: Tensor
    symbol: Symbol
    columns: dict[int, list[int]]
    tasks: int | None
    multitask: bool


class TracedForward(Encoder, tag="traced forward"):
    """Runs a private copy of the user's `forward`, in which kernels only record their inputs."""

    examples: Tensor

    def __init__(self, model: nn.Module, examples: Tensor, arguments: list[Tensor], keep_data: bool) -> None:
        super().__init__()
        self.register_buffer("examples", examples[..., :1, :].detach().clone())
        self.splits = [argument.shape[-1] for argument in arguments]
        self.integral = [not argument.is_floating_point() for argument in arguments]
        self.coupled = False  # whether a batch of tasks is reported as the outputs of one process
        self.shares_inputs = False  # whether the kernels see the inputs as they are, without a batch of copies
        swaps: dict[int, Any] = {id(m): RecordingKernel(m) for m in model.modules() if isinstance(m, kernels.Kernel)}
        if not keep_data:
            spare = [getattr(model, name, None) for name in (*_NOT_PRIOR, "train_inputs", "train_targets")]
            swaps.update((id(value), None) for value in (*spare, *private.data_copies(model)) if value is not None)
        self.model = replicate(model, swaps=swaps)
        private.drop_children(self.model, () if keep_data else _NOT_PRIOR)  # a forward that needs one gets keep_data

    def arguments(self, x: Tensor) -> list[Tensor]:
        """`x` as `forward` expects it: with the training inputs' batch shape, split, and in fresh memory."""
        while x.dim() > self.examples.dim() and len(x) == 1:
            x = x.squeeze(0)
        x = x.expand(*broadcast_shapes(x.shape[:-2], self.examples.shape[:-2]), -1, -1)
        parts = zip(x.split(self.splits, -1), self.integral)
        return [part.long() if whole else part.clone(memory_format=torch.contiguous_format) for part, whole in parts]

    def trace(self, arguments: list[Tensor]) -> Trace:
        """Call `forward` and take its answer apart."""
        prior = self.model.forward(*arguments)
        covariance, mean, tasks = prior.lazy_covariance_matrix, prior.loc, None
        multitask = isinstance(prior, MultitaskMultivariateNormal)
        if multitask and not private.is_interleaved(prior):
            raise TypeError("its outputs are not interleaved")
        if multitask:  # as `prior.mean`, which torch.compile cannot follow
            mean = mean.unflatten(-1, (-1, prior.num_tasks))
        if multitask and isinstance(covariance, BlockInterleavedLinearOperator):
            covariance, mean, tasks = covariance.base_linear_op, mean.mT, mean.shape[-1]
        if tasks or not multitask:
            mean = mean.unsqueeze(-1)
        symbol = Symbol.of(covariance)
        distinct: dict[int, tuple[Tensor, int]] = {}
        columns, width = {}, 0
        for call in symbol.calls():
            x = call.parts[1]
            if id(x) not in distinct:
                distinct[id(x)], width = (x, width), width + x.shape[-1]
            columns[id(call)] = [distinct[id(x)][1] + i for i in range(x.shape[-1])]
        parts = [x.to(self.examples.dtype) for x, _ in distinct.values()]
        z = parts[0] if len(parts) == 1 else join(parts, -1)
        return Trace(z, mean.to(z.dtype), symbol, columns, tasks, multitask)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        z, mean = self.encode(x.flatten(-3, -2))
        return x if self.shares_inputs else z.unflatten(-2, x.shape[-3:-1]), mean.unflatten(-2, x.shape[-3:-1])

    def encode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel's inputs and the mean at `(*B, N, d)`."""
        count = x.shape[-2]
        if count < 2:  # GPyTorch never shows a model fewer points, and a squeeze() in it would misfire
            x = join([x, self.examples, self.examples], -2)
        trace = self.trace(self.arguments(x))
        z, mean = trace.z.narrow(-2, 0, count), trace.mean.narrow(-2, 0, count)
        return (z, mean.squeeze(-1).mT) if self.coupled else (z, mean)


@formula("pairwise prior")
def _normal(x: Tensor, mean_module: nn.Module, covar_module: nn.Module) -> MultivariateNormal:
    return MultivariateNormal(mean_module(x), covar_module(x))


def pairwise_prior(model: Any) -> Formula:
    """The prior of a `PairwiseGP`, whose own `forward` gives its posterior."""
    return Formula(_normal, mean_module=model.mean_module, covar_module=model.covar_module)


@dataclass(frozen=True)
class TracedPrior:
    """A model's prior, as read from its `forward`.

    Attributes:
        encoder: The simplest that gives the kernel's inputs and the mean: `forward`, or a constant.
        inputs: `(*B, n, d)`, the points that it was read on.
        trace: The call of `forward` at those points.
        nugget: A variance that `forward` adds to the diagonal.
        inducing: The inducing points of SGPR, as the kernel sees them.
    """

    expansion: KernelExpansion
    encoder: Encoder
    forward: TracedForward
    inputs: Tensor
    trace: Trace
    origin: Tensor
    nugget: float
    inducing: Tensor | None

    @property
    def batch(self) -> torch.Size:
        """The batch shape of the kernel and the mean."""
        return broadcast_shapes(self.trace.symbol.batch_shape, self.trace.mean.shape[:-2])

    def call(self, model: Any, x: Tensor) -> Any:
        """`model.forward` at `x`, for the model that was read or its original."""
        forward = pairwise_prior(model) if isinstance(self.forward.model, Formula) else model.forward
        return forward(*self.forward.arguments(x))

    def encode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel's inputs and the mean at `(*B, N, d)`, laid out as in `trace`."""
        z, mean = self.encoder(x.unsqueeze(-3))
        mean = x.new_zeros(()) if mean is None else mean.squeeze(-3)
        return z.squeeze(-3), mean.mT.unsqueeze(-1) if self.forward.coupled else mean

    def variances(self, z: Tensor) -> Tensor:
        """The prior variances at the kernel's inputs `z`, laid out as the likelihood gets them."""
        values = self.expansion.covariance.variances(z).expand(*self.batch, -1)
        return values.mT.flatten(-2) if self.trace.tasks else values

    def as_gp_values(self, mean: Tensor) -> Tensor:
        """The mean that `forward` returns, laid out as in `trace`."""
        return mean.mT.unsqueeze(-1) if self.trace.tasks else mean if self.trace.multitask else mean.unsqueeze(-1)


def _expansion(symbol: Symbol, trace: Trace, inputs: KernelInputs) -> KernelExpansion:
    if symbol.kind == "call":
        kernel, _, called, *picks = symbol.parts
        for dim, index in picks:
            kernel = kernel_member(kernel, dim, index)
        return expand_kernel(kernel, inputs.select(trace.columns[id(symbol)]), called)
    if symbol.kind == "nugget":
        raise UnsupportedError("add_jitter can be drawn only as the last step of a covariance. Move it there.")
    parts = [_expansion(part, trace, inputs) for part in symbol.parts if isinstance(part, Symbol)]
    if symbol.kind == "scale":
        return scaled(parts[0], symbol.parts[1].to(trace.z.dtype))
    if symbol.kind == "interactions":
        return interactions(parts, trace.z.new_ones(symbol.parts[-1]))
    return (added if symbol.kind == "sum" else multiplied)(parts)


def _projected(kernel: Covariance, inducing_points: Tensor) -> KernelExpansion:
    """`k(., Z) K^-1 k(Z, .)`. Without its diagonal correction, SGPR is the exact GP of this kernel."""
    factor = psd_safe_cholesky(kernel.matrix(inducing_points, inducing_points))
    root = torch.linalg.solve_triangular(factor.mT, eye(factor.shape[-1], factor), upper=True)
    return KernelExpansion.finite(kernel.canonical_basis(inducing_points), DenseRoot(root))


def _trace_and_simplify(encoder: TracedForward, x: Tensor) -> tuple[Trace, Encoder]:
    """Trace at `x`. Where `forward` hands `x` itself to its kernels and has a constant mean, draws need not run it."""
    arguments = encoder.arguments(x)
    found: list[tuple[nn.Module, Tensor]] = []

    def recording(module: nn.Module, forward: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        def record(x: Tensor) -> Tensor:
            found.append((module, forward(x)))
            return found[-1][1]

        return record

    modules = [m for m in encoder.model.modules() if type(m) in (means.ConstantMean, means.ZeroMean)]
    for module in modules:
        vars(module)["forward"] = recording(module, module.forward)
    try:
        trace = encoder.trace(arguments)
    finally:
        for module in modules:
            del vars(module)["forward"]
    encoder.shares_inputs = len(arguments) == 1 and trace.z is arguments[0] and not private.was_modified(trace.z)
    if not encoder.shares_inputs or len(found) != 1:
        return trace, encoder
    module, mean = found[0]
    if trace.multitask or not private.share_memory(mean, trace.mean) or private.was_modified(mean):
        return trace, encoder
    return trace, Encoder(
        mean[..., :1, None, None].clone() if mean.dim() > 1 or isinstance(module, means.ConstantMean) else None
    )


def read_prior(model: nn.Module, arguments: list[Tensor], like: Tensor, verify: bool) -> TracedPrior:
    """Read `model.forward`, whose `arguments` are each `(*B, n, width)`. `model` must be a private copy."""
    x, name = join([argument.to(like.dtype) for argument in arguments], -1), type(model).__name__
    for keep_data in (False, True):  # few models look at their training data in forward
        encoder = TracedForward(model, x, arguments, keep_data)
        try:
            trace, simplest = _trace_and_simplify(encoder, x if x.shape[-2] > 1 else join([x, x], -2))
            break
        except Exception as error:  # forward is the user's code
            if keep_data:
                model.forward(*encoder.arguments(x[..., :_PROBES, :]))  # its own fault, if it has one, says more
                is_ours = any(word in str(error) for word in ("Symbol", "Recording", "_PowerSums"))
                reason = (
                    "it does more with a kernel or its matrix than to add, multiply and scale" if is_ours else error
                )
                raise UnsupportedError(
                    f"{name}.forward cannot be read: {reason}. Build its covariance from kernel calls with sums, "
                    "products and scales, and move anything else into a Kernel subclass."
                ) from error
    if x.shape[-2] == 1:
        trace = replace(trace, z=trace.z[..., :1, :], mean=trace.mean[..., :1, :])
    symbol, nugget, inducing, inputs = trace.symbol, 0.0, None, KernelInputs.of(trace.z)
    while symbol.kind == "nugget":
        symbol, nugget = symbol.parts[0], nugget + symbol.parts[1]
    if symbol.kind == "call" and type(kernel := symbol.parts[0]) is kernels.InducingPointKernel:
        inputs = inputs if kernel.active_dims is None else inputs.select(kernel.active_dims)
        expansion, inducing = expand_kernel(kernel.base_kernel, inputs), inputs.embed(kernel.inducing_points.mT).mT
        if settings.sgpr_diagonal_correction.off():
            expansion, inducing = _projected(expansion.covariance, inducing), None
    else:
        expansion = _expansion(symbol, trace, inputs)
    prior = TracedPrior(expansion, simplest, encoder, x.detach(), trace, inputs.origin, nugget, inducing)
    if verify:
        with torch.no_grad():
            _require_a_function(name, prior)
    return prior


def accepted_num_inputs(accepts: Callable[[int], bool], candidates: Iterable[int]) -> int | None:
    """The first number of input columns that a user's module `accepts`, without raising.

    Neither a BoTorch input transform nor a deep GP's `forward` declares how many it takes, so it has to be tried.
    """
    for count in candidates:
        with suppress(RuntimeError, ValueError, IndexError, *private.botorch_errors()), torch.no_grad():
            if accepts(count):
                return count
    return None


def differs(ours: Tensor, theirs: Tensor, slack: Tensor | float = 0.0) -> bool:
    """Whether two results differ by more than round-off and `slack`."""
    tolerance = 1e-5 if theirs.dtype == torch.float64 else 5e-3
    return not bool(((ours - theirs).abs() <= tolerance * theirs.abs().max() + slack).all())


def _require_a_function(name: str, prior: TracedPrior) -> None:
    """Refuse a prior that is not a finite function of single points."""
    x, trace = prior.inputs, prior.trace
    fault = f"{name}.forward gives NaN or inf at its own inputs. Check its parameters and transforms."
    require(trace.z.isfinite().all() & trace.mean.isfinite().all(), lambda _: fault, can_wait=True)
    if prior.encoder is prior.forward:
        for rows in ([x.shape[-2] - 1] * 2, [x.shape[-2] // 2, 0, 0]):
            for part, whole in zip(prior.forward.encode(x[..., rows, :]), (trace.z, trace.mean)):
                if differs(part, whole[..., rows, :], 1e3 * torch.finfo(x.dtype).eps * whole.abs().max()):
                    raise UnsupportedError(
                        f"What {name}.forward gives for a point depends on the other points, or on chance, so a "
                        "draw would not be a function. Replace batch statistics by stored ones."
                    )
    if prior.nugget and prior.nugget > 1e-4 * float(
        prior.expansion.covariance.variances(trace.z[..., :_PROBES, :]).min()
    ):
        raise UnsupportedError(
            f"{name}.forward adds a jitter of {prior.nugget:g} to its covariance. That is white noise, which no "
            "function can show. Move it into the likelihood."
        )
