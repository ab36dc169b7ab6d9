"""Run a model's `forward` with recording kernels, to find its mean, its kernel calls and their inputs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, ZeroMean
from gpytorch.models import GP
from linear_operator.operators import BlockInterleavedLinearOperator
from torch import Tensor, nn

from ..bases.formula import Formula, formula
from ..errors import UnsupportedError
from ..paths.transforms import Encoder
from ..utils import private
from ..utils.linalg import broadcast_shapes, join
from ..utils.modules import replicate
from .expressions import KernelCall, UntraceableError
from .symbols import RecordingKernel, Symbol, is_caused_by_stand_in

#: So many points are enough to try a model's `forward`, and cost little.
NUM_TRIAL_POINTS = 8

# The children and attributes of a model that its prior rarely needs.
_CHILDREN_OUTSIDE_PRIOR = ("likelihood", "variational_strategy", "input_transform", "outcome_transform")
_DATA_ATTRIBUTES = ("train_inputs", "train_targets")


@dataclass(frozen=True)
class Trace:
    """What one call of `forward` returned.

    Attributes:
        z: The inputs of all kernel calls, side by side, `(*B, N, d')`.
        mean: The prior mean, `(*B, N, T)`.
        covariance: The prior covariance, as a symbol.
        columns: The columns of `z` that each kernel call sees, by the `id` of the call.
        num_batched_tasks: The number of outputs if `forward` reports its last batch dimension as outputs, else None.
        is_multitask: Whether the model's samples have a dimension for outputs.
    """

    z: Tensor
    mean: Tensor
    covariance: Symbol
    columns: dict[int, list[int]]
    num_batched_tasks: int | None
    is_multitask: bool


class TracedForward(Encoder, tag="traced forward"):
    """Runs a private copy of the user's `forward`, in which kernels only record their inputs.

    Args:
        model: The model to copy.
        examples: Valid inputs `(*B, n, d)`. Only the first point is kept.
        arguments: The same inputs as `forward` takes them, each `(*B, n, width)`.
        keep_data: Whether the copy keeps the training data, the likelihood, the strategy and the transforms.
        keep_inner_gps: Whether other GPs inside the model keep their real kernels, so that they can predict.

    Attributes:
        splits: The number of columns of each argument of `forward`.
        integral: Whether each argument holds integers.
        coupled: Whether a batch of tasks is reported as the outputs of one GP.
        shares_inputs: Whether the kernels see the inputs unchanged, so that no batch of copies is needed.
    """

    examples: Tensor

    def __init__(
        self, model: nn.Module, examples: Tensor, arguments: list[Tensor], keep_data: bool, keep_inner_gps: bool = False
    ) -> None:
        super().__init__()
        self.register_buffer("examples", examples[..., :1, :].detach().clone())
        self.splits = [argument.shape[-1] for argument in arguments]
        self.integral = [not argument.is_floating_point() for argument in arguments]
        self.coupled = False
        self.shares_inputs = False
        self.model = _recording_copy(model, keep_data, keep_inner_gps)

    def arguments(self, x: Tensor) -> list[Tensor]:
        """`x` as `forward` expects it: with the training inputs' batch shape, split, and in fresh memory."""
        while x.dim() > self.examples.dim() and len(x) == 1:
            x = x.squeeze(0)
        batch_shape = broadcast_shapes(x.shape[:-2], self.examples.shape[:-2])
        x = x.expand(*batch_shape, -1, -1)
        arguments = []
        for columns, is_integral in zip(x.split(self.splits, -1), self.integral):
            if is_integral:
                arguments.append(columns.long())
            else:
                arguments.append(columns.clone(memory_format=torch.contiguous_format))
        return arguments

    def trace(self, arguments: list[Tensor]) -> Trace:
        """Call `forward` and take its result apart."""
        prior = self.model.forward(*arguments)
        covariance = prior.lazy_covariance_matrix
        is_multitask = isinstance(prior, MultitaskMultivariateNormal)
        num_batched_tasks = None
        if is_multitask:
            if not private.is_interleaved(prior):
                raise UntraceableError("its outputs are not interleaved")
            # This equals `prior.mean`, which torch.compile cannot follow.
            mean = prior.loc.unflatten(-1, (-1, prior.num_tasks))  # (*B, N, T)
            if isinstance(covariance, BlockInterleavedLinearOperator):
                covariance = covariance.base_linear_op
                num_batched_tasks = mean.shape[-1]
                mean = mean.mT.unsqueeze(-1)  # (*B, T, N, 1)
        else:
            mean = prior.loc.unsqueeze(-1)  # (*B, N, 1)

        symbol = Symbol.of(covariance)
        z, columns = _join_kernel_inputs(symbol.expression.calls(), self.examples.dtype)
        return Trace(
            z=z,
            mean=mean.to(z.dtype),
            covariance=symbol,
            columns=columns,
            num_batched_tasks=num_batched_tasks,
            is_multitask=is_multitask,
        )

    def encode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel's inputs `(*B, N, d')` and the mean `(*B, N, T)` at the points `(*B, N, d)`."""
        num_points = x.shape[-2]
        if num_points < 2:  # GPyTorch never shows a model fewer points, and a squeeze() in `forward` would misfire.
            x = join([x, self.examples, self.examples], -2)
        trace = self.trace(self.arguments(x))
        z = trace.z.narrow(-2, 0, num_points)
        mean = trace.mean.narrow(-2, 0, num_points)
        if self.coupled:
            mean = mean.squeeze(-1).mT
        return z, mean

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        row_shape = x.shape[-3:-1]  # (P, N)
        z, mean = self.encode(x.flatten(-3, -2))
        mean = mean.unflatten(-2, row_shape)
        if self.shares_inputs:
            return x, mean
        return z.unflatten(-2, row_shape), mean

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        for gp in _inner_gps(self.model):  # Their prediction caches would keep the old dtype and device.
            for module in gp.modules():
                private.drop_caches(private.attributes(module))
        return super()._apply(fn, recurse)


def _recording_copy(model: nn.Module, keep_data: bool, keep_inner_gps: bool) -> nn.Module:
    """A copy of `model` with a `RecordingKernel` in place of each kernel."""
    swaps: dict[int, Any] = {}
    for module in model.modules():
        if isinstance(module, Kernel):
            swaps[id(module)] = RecordingKernel(module)
    if keep_inner_gps:
        for gp in _inner_gps(model):
            swaps[id(gp)] = replicate(gp)
    if keep_data:
        return replicate(model, swaps=swaps)

    unneeded = [getattr(model, name, None) for name in _CHILDREN_OUTSIDE_PRIOR + _DATA_ATTRIBUTES]
    unneeded.extend(private.data_copies(model))
    for value in unneeded:
        if value is not None:
            swaps[id(value)] = None
    copy = replicate(model, swaps=swaps)
    private.drop_children(copy, _CHILDREN_OUTSIDE_PRIOR)
    return copy


def _inner_gps(model: nn.Module) -> list[nn.Module]:
    """The other GPs that the model holds, such as one whose prediction is its mean."""
    return [module for module in model.modules() if isinstance(module, GP) and module is not model]


def _join_kernel_inputs(calls: list[KernelCall], dtype: torch.dtype) -> tuple[Tensor, dict[int, list[int]]]:
    """The distinct inputs of `calls` side by side, and the columns of each call in them, by the call's `id`."""
    distinct_inputs = []
    first_columns: dict[int, int] = {}  # by the `id` of an input tensor
    columns = {}
    num_columns = 0
    for call in calls:
        width = call.x.shape[-1]
        if id(call.x) not in first_columns:
            distinct_inputs.append(call.x.to(dtype))
            first_columns[id(call.x)] = num_columns
            num_columns += width
        start = first_columns[id(call.x)]
        columns[id(call)] = list(range(start, start + width))
    if len(distinct_inputs) == 1:
        return distinct_inputs[0], columns
    return join(distinct_inputs, -1), columns


@formula("pairwise prior")
def _prior_distribution(x: Tensor, mean_module: nn.Module, covar_module: nn.Module) -> MultivariateNormal:
    return MultivariateNormal(mean_module(x), covar_module(x))


def pairwise_prior(model: Any) -> Formula:
    """A module whose `forward` gives the prior of a `PairwiseGP`. That model's own `forward` gives its posterior."""
    return Formula(_prior_distribution, mean_module=model.mean_module, covar_module=model.covar_module)


def trace_model(model: nn.Module, x: Tensor, arguments: list[Tensor]) -> tuple[TracedForward, Trace, Encoder]:
    """Trace `model.forward` at the points `x`, `(*B, n, d)`, which are its `arguments` side by side.

    Returns:
        The recording copy of `forward`, its trace at `x`, and the simplest encoder that gives the same results.

    Raises:
        UnsupportedError: If `forward` runs with its real kernels, but not with recording ones.
    """
    # `forward` is the user's code, so it may raise anything. Few models need their training data in it.
    forward = TracedForward(model, x, arguments, keep_data=False)
    with suppress(Exception):
        trace, encoder = _trace_and_simplify(forward, x)
        return forward, trace, encoder

    if _inner_gps(model):
        forward = TracedForward(model, x, arguments, keep_data=True, keep_inner_gps=True)
        with suppress(Exception):
            trace, encoder = _trace_and_simplify(forward, x)
            return forward, trace, encoder

    forward = TracedForward(model, x, arguments, keep_data=True)
    try:
        trace, encoder = _trace_and_simplify(forward, x)
    except Exception as error:
        # If `forward` also fails with its real kernels, that error says more.
        model.forward(*forward.arguments(x[..., :NUM_TRIAL_POINTS, :]))
        raise UnsupportedError(
            f"{type(model).__name__}.forward cannot be read: {_reason_for(error)}. Build its covariance from kernel "
            "calls with sums, products and scales, and move anything else into a Kernel subclass."
        ) from error
    return forward, trace, encoder


def _reason_for(error: Exception) -> str:
    """Why tracing failed, in words that do not name the stand-ins, which the user has never seen."""
    if isinstance(error, UntraceableError) or not is_caused_by_stand_in(error):
        return str(error)
    return "it does more with a kernel or its matrix than to add, multiply and scale"


class _MeanCall(NamedTuple):
    """A constant or zero mean module, and the values `(*B, N)` that one call of it returned."""

    module: nn.Module
    values: Tensor


@contextmanager
def _record_constant_means(model: nn.Module) -> Iterator[list[_MeanCall]]:
    """Yield a list that collects the calls of the model's constant and zero means.

    GPyTorch's modules do not run forward hooks, so each module's `forward` is wrapped for the time being.
    """
    calls: list[_MeanCall] = []

    def recording_forward(module: nn.Module) -> Callable[[Tensor], Tensor]:
        original_forward = module.forward

        def forward(x: Tensor) -> Tensor:
            values = original_forward(x)
            calls.append(_MeanCall(module, values))
            return values

        return forward

    modules = [module for module in model.modules() if type(module) in (ConstantMean, ZeroMean)]
    for module in modules:
        module.forward = recording_forward(module)
    try:
        yield calls
    finally:
        for module in modules:
            del module.forward


def _trace_and_simplify(forward: TracedForward, x: Tensor) -> tuple[Trace, Encoder]:
    """The trace at `x`, and the simplest encoder. This also sets `forward.shares_inputs`."""
    num_points = x.shape[-2]
    if num_points < 2:  # See `TracedForward.encode`.
        x = join([x, x], -2)
    arguments = forward.arguments(x)
    with _record_constant_means(forward.model) as mean_calls:
        trace = forward.trace(arguments)

    kernels_see_argument = len(arguments) == 1 and trace.z is arguments[0]
    forward.shares_inputs = kernels_see_argument and not private.was_modified(trace.z)
    encoder = _simplest_encoder(forward, trace, mean_calls)
    if num_points == 1:
        z = trace.z[..., :1, :]
        mean = trace.mean[..., :1, :]
        trace = replace(trace, z=z, mean=mean)
    return trace, encoder


def _simplest_encoder(forward: TracedForward, trace: Trace, mean_calls: list[_MeanCall]) -> Encoder:
    """If `forward` passes its inputs on unchanged and has a constant mean, draws need not run it."""
    if not forward.shares_inputs or trace.is_multitask or len(mean_calls) != 1:
        return forward
    module, mean = mean_calls[0]
    if not private.share_memory(mean, trace.mean) or private.was_modified(mean):
        return forward
    if isinstance(module, ZeroMean) and mean.dim() <= 1:
        return Encoder()
    return Encoder(mean[..., :1, None, None].clone())  # (*B, 1, 1, 1)
