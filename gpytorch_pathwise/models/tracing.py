"""Read the mean, the kernel and the kernel's inputs out of a model's `forward`, and check the result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch import kernels, means
from gpytorch.distributions import MultitaskMultivariateNormal
from linear_operator.operators import BlockInterleavedLinearOperator
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..features.algebra import added, multiplied, scaled
from ..features.form import Form, Inputs, translate
from ..maps import Encoder
from ..utils import private
from ..utils.linalg import join
from ..utils.modules import replicate
from .symbols import Symbol, Tap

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


class Traced(Encoder):
    """Runs a private copy of the user's `forward`, in which kernels only record their inputs."""

    examples: Tensor

    def __init__(self, model: nn.Module, examples: Tensor, arguments: list[Tensor], keep_data: bool) -> None:
        super().__init__()
        self.register_buffer("examples", examples[..., :1, :].detach().clone())
        self.splits = [argument.shape[-1] for argument in arguments]
        self.integral = [not argument.is_floating_point() for argument in arguments]
        self.coupled = False  # whether a batch of tasks is reported as the outputs of one process
        swaps: dict[int, Any] = {id(m): Tap(m) for m in model.modules() if isinstance(m, kernels.Kernel)}
        if not keep_data:
            spare = [getattr(model, name, None) for name in (*_NOT_PRIOR, "train_inputs", "train_targets")]
            swaps.update((id(value), None) for value in (*spare, *private.data_copies(model)) if value is not None)
        self.model = replicate(model, swaps=swaps)
        private.drop_children(
            self.model, () if keep_data else _NOT_PRIOR
        )  # a forward that needs one then fails, and gets keep_data

    def arguments(self, x: Tensor) -> list[Tensor]:
        """`x` as `forward` expects it: with the training inputs' batch shape, split, and in fresh memory."""
        while x.dim() > self.examples.dim() and len(x) == 1:
            x = x.squeeze(0)
        x = x.expand(*torch.broadcast_shapes(x.shape[:-2], self.examples.shape[:-2]), -1, -1)
        parts = zip(x.split(self.splits, -1), self.integral)
        return [part.long() if whole else part.clone(memory_format=torch.contiguous_format) for part, whole in parts]

    def trace(self, arguments: list[Tensor]) -> Trace:
        """Call `forward` and take its answer apart."""
        prior = self.model.forward(*arguments)
        covariance, mean, tasks = prior.lazy_covariance_matrix, prior.mean, None
        multitask = isinstance(prior, MultitaskMultivariateNormal)
        if multitask and not private.is_interleaved(prior):
            raise TypeError("its outputs are not interleaved")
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
        return z.unflatten(-2, x.shape[-3:-1]), mean.unflatten(-2, x.shape[-3:-1])

    def encode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel's inputs and the mean at `(*B, N, d)`."""
        count = x.shape[-2]
        if count < 2:  # GPyTorch never shows a model fewer points, and a squeeze() in it would misfire
            x = join([x, self.examples, self.examples], -2)
        trace = self.trace(self.arguments(x))
        z, mean = trace.z.narrow(-2, 0, count), trace.mean.narrow(-2, 0, count)
        return (z, mean.squeeze(-1).mT) if self.coupled else (z, mean)


@dataclass(frozen=True)
class Prior:
    """A model's prior, and its mean and the kernel's inputs at the points it was read on.

    Attributes:
        nugget: A variance that `forward` adds to the diagonal.
        inducing: The inducing points of SGPR, as the kernel sees them.
    """

    form: Form
    encoder: Encoder
    trace: Trace
    origin: Tensor
    nugget: float
    inducing: Tensor | None


def _form(symbol: Symbol, trace: Trace, inputs: Inputs) -> Form:
    if symbol.kind == "call":
        kernel, _, called = symbol.parts
        return translate(kernel, inputs.select(trace.columns[id(symbol)]), called)
    if symbol.kind == "nugget":
        raise UnsupportedError("add_jitter can be drawn only as the last step of a covariance. Move it there.")
    first = _form(symbol.parts[0], trace, inputs)
    if symbol.kind == "scale":
        return scaled(first, symbol.parts[1].to(trace.z.dtype))
    return (added if symbol.kind == "sum" else multiplied)([first, _form(symbol.parts[1], trace, inputs)])


def _constant_mean(encoder: Traced, x: Tensor) -> Encoder | None:
    """The plain encoder, if `forward` hands `x` itself to its kernels and returns a constant mean as it is."""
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
    if len(arguments) > 1 or trace.z is not arguments[0] or private.was_modified(trace.z) or len(found) != 1:
        return None
    module, mean = found[0]
    if trace.multitask or mean.data_ptr() != trace.mean.data_ptr() or private.was_modified(mean):
        return None
    return Encoder(
        mean[..., :1, None, None].clone() if mean.dim() > 1 or isinstance(module, means.ConstantMean) else None
    )


def read_prior(model: nn.Module, arguments: list[Tensor], like: Tensor, verify: bool, has_data: bool = True) -> Prior:
    """Read `model.forward`, whose `arguments` are each `(*B, n, width)`. `model` must be a private copy."""
    x, name = join([argument.to(like.dtype) for argument in arguments], -1), type(model).__name__
    probes = x[..., torch.linspace(0, x.shape[-2] - 1, _PROBES, device=x.device).long(), :].detach()
    for keep_data in (False, True):  # few models look at their training data in forward
        encoder = Traced(model, x, arguments, keep_data)
        try:
            trace = encoder.trace(encoder.arguments(x if x.shape[-2] > 1 else join([x, x], -2)))
            break
        except Exception as error:  # forward is the user's code
            if keep_data:
                model.forward(*encoder.arguments(probes))  # its own fault, if it has one, says more
                raise UnsupportedError(
                    f"{name}.forward cannot be read: {error}. Build its covariance from kernel calls with sums, "
                    "products and scales, and move anything else into a Kernel subclass."
                ) from error
    if x.shape[-2] == 1:
        trace = replace(trace, z=trace.z[..., :1, :], mean=trace.mean[..., :1, :])
    symbol, nugget, inducing, inputs = trace.symbol, 0.0, None, Inputs.of(trace.z)
    while symbol.kind == "nugget":
        symbol, nugget = symbol.parts[0], nugget + symbol.parts[1]
    if symbol.kind == "call" and type(kernel := symbol.parts[0]) is kernels.InducingPointKernel:
        inputs = inputs if kernel.active_dims is None else inputs.select(kernel.active_dims)
        form, inducing = translate(kernel.base_kernel, inputs), inputs.embed(kernel.inducing_points.mT).mT
    else:
        form = _form(symbol, trace, inputs)
    plain = _constant_mean(encoder, probes)
    prior = Prior(form, plain or encoder, trace, inputs.origin, nugget, inducing)
    if verify:
        with torch.no_grad():
            _verify(model, prior, encoder, x, probes, has_data)
    return prior


def _differs(ours: Tensor, theirs: Tensor, slack: Tensor | float = 0.0) -> bool:
    tolerance = 1e-5 if theirs.dtype == torch.float64 else 5e-3
    return not bool(((ours - theirs).abs() <= tolerance * theirs.abs().max() + slack).all())


def _verify(model: nn.Module, prior: Prior, traced: Traced, x: Tensor, probes: Tensor, has_data: bool) -> None:
    """Refuse unless `prior` is a function of single points that reproduces `model.forward`."""
    name, trace = type(model).__name__, prior.trace
    if not bool(trace.z.isfinite().all() & trace.mean.isfinite().all()):
        raise ValueError(f"{name}.forward gives NaN or inf at its own inputs. Check its parameters and transforms.")
    if isinstance(prior.encoder, Traced):
        for rows in ([x.shape[-2] - 1] * 2, [x.shape[-2] // 2, 0, 0]):
            for part, whole in zip(traced.encode(x[..., rows, :]), (trace.z, trace.mean)):
                if _differs(part, whole[..., rows, :], 1e3 * torch.finfo(x.dtype).eps * whole.abs().max()):
                    raise UnsupportedError(
                        f"What {name}.forward gives for a point depends on the other points, or on chance, so a "
                        "draw would not be a function. Replace batch statistics by stored ones."
                    )
    z, mean = prior.encoder(probes.unsqueeze(-3))
    z, actual = z.squeeze(-3), model.forward(*traced.arguments(probes)).mean.to(x.dtype)
    actual = actual.mT.unsqueeze(-1) if trace.tasks else actual if trace.multitask else actual.unsqueeze(-1)
    if _differs(actual.new_zeros(()) if mean is None else mean.squeeze(-3), actual):
        raise UnsupportedError(
            f"The mean of {name}.forward changes when its kernels are not evaluated or its data are absent. "
            "Compute the mean from the inputs and the model's own modules alone."
        )
    try:
        ours = prior.form.covariance(z, z)
    except ValueError:
        if has_data:
            raise
        return  # made-up probes fell outside the kernel's domain
    if prior.nugget > 1e-4 * float(ours.diagonal(dim1=-2, dim2=-1).min()):
        raise UnsupportedError(
            f"{name}.forward adds a jitter of {prior.nugget:g} to its covariance. That is white noise, which no "
            "function can show. Move it into the likelihood."
        )

    def theirs(x: Tensor) -> Tensor:
        with torch.device(x.device):  # some of GPyTorch's kernels make tensors on the default device
            covariance = model.forward(*traced.arguments(x)).lazy_covariance_matrix
            dense = (covariance.base_linear_op if trace.tasks else covariance).to_dense()
        return dense - prior.nugget * torch.eye(dense.shape[-1], dtype=x.dtype, device=x.device)

    expected = theirs(probes)
    if prior.inducing is not None:  # SGPR keeps the kernel's variances only
        ours, expected = (matrix.diagonal(dim1=-2, dim2=-1) for matrix in (ours, expected))
    if not bool(expected.isfinite().all()):
        raise ValueError(f"The covariance of {name} holds NaN or inf. Check its kernel's parameters.")
    if _differs(ours, expected):
        # GPyTorch's own distances lose digits far from the origin. Allow what a last digit of x can change.
        steps = torch.arange(_PROBES, device=x.device).unsqueeze(-1).to(x.dtype)
        nudged = theirs(probes * (1 + torch.finfo(x.dtype).eps * steps))
        if prior.inducing is not None or _differs(ours, expected, 4 * (nudged - expected).abs().max()):
            raise UnsupportedError(
                f"The covariance of {name}.forward differs by {float((ours - expected).abs().max()):.2g} from that "
                "of the kernels it calls. Move what it does to the matrix into a Kernel subclass."
            )
