"""Stand-ins that record what a model's `forward` does with its kernels, without computing a matrix."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..bases.stored import StoredModule
from ..features.batches import members
from ..utils import private
from ..utils.linalg import broadcast_shapes


class Symbol(LinearOperator):
    """A covariance matrix as an expression.

    `kind` and `parts` are one of `call (kernel, x, applies active_dims, *picks)`, `sum (a, b, ...)`,
    `product (a, b, ...)`, `interactions (a, b, ..., max_degree)`, `scale (a, tensor)` and `nugget (a, float)`. Each of
    `picks` is a batch dimension of the kernel, and the index of the member that is meant.
    """

    def __init__(self, kind: str, parts: tuple[Any, ...], shape: torch.Size, like: Tensor) -> None:
        super().__init__(like)
        self.kind, self.parts, self.full_shape, self.like = kind, parts, shape, like

    @classmethod
    def of(cls, value: Any) -> "Symbol":
        if isinstance(value, Symbol):
            return value
        if isinstance(value, LazyEvaluatedKernelTensor) and not value.params and not value.last_dim_is_batch:
            return cls("call", (value.kernel, value.x1, False), value.shape, value.x1)
        raise TypeError(f"its covariance involves a {type(value).__name__}")

    def _size(self) -> torch.Size:
        return self.full_shape

    def _matmul(self, rhs: Tensor) -> Tensor:
        raise TypeError("it multiplies its covariance by a matrix")

    def _transpose_nonbatch(self) -> "Symbol":
        return self

    def _expand_batch(self, batch_shape: Any) -> "Symbol":
        return Symbol(self.kind, self.parts, torch.Size([*batch_shape, *self.full_shape[-2:]]), self.like)

    def _with(self, kind: str, other: Any, shape: tuple[int, ...] = ()) -> "Symbol":
        return Symbol(kind, (self, other), broadcast_shapes(self.full_shape, shape), self.like)

    def __add__(self, other: Any) -> "Symbol":
        if isinstance(other, int) and other == 0:  # the start of sum()
            return self
        return self._with("sum", Symbol.of(other), other.shape)

    def mul(self, other: Any) -> "Symbol":
        if isinstance(other, LinearOperator):
            return self._with("product", Symbol.of(other), other.shape)
        scale = torch.as_tensor(other, device=self.like.device, dtype=torch.float64)
        if scale.shape[-2:].numel() != 1:
            raise TypeError("it multiplies its covariance by a matrix")
        return self._with("scale", scale.reshape(scale.shape[:-2]), scale.shape)

    def members(self, dim: int, count: int) -> list["Symbol"]:
        """The `count` matrices along the batch dimension `dim < 0`."""
        batch = list(self.full_shape[:-2])
        shape = torch.Size([size for i, size in enumerate(batch) if i != len(batch) + dim]) + self.full_shape[-2:]
        if self.kind == "nugget":
            raise TypeError("it adds jitter before it reduces a batch of kernels")
        if self.kind == "call":
            kernel, x, *rest = self.parts
            parts = [(kernel, own, *rest, (dim, i)) for i, own in enumerate(members(x, 2, dim, count))]
        else:
            columns = [
                part.members(dim, count)
                if isinstance(part, Symbol)
                else members(part, 0, dim, count)
                if isinstance(part, Tensor)
                else [part] * count
                for part in self.parts
            ]
            parts = list(zip(*columns))
        return [Symbol(self.kind, own, shape, self.like) for own in parts]

    def reduced(self, kind: str, dim: int, *more: Any) -> "Symbol":
        """The `kind` of the members along `dim`, a batch dimension among all of the matrix's dimensions."""
        dim = dim % len(self.full_shape) - len(self.full_shape)
        if dim >= -2:
            raise TypeError("it reduces the rows or columns of its covariance")
        parts = self.members(dim + 2, self.full_shape[dim])
        return Symbol(kind, (*parts, *more), parts[0].full_shape, self.like)

    def sum(self, dim: int = -1) -> "Symbol":
        return self.reduced("sum", dim)

    def prod(self, dim: int) -> "Symbol":
        return self.reduced("product", dim)

    def pow(self, exponent: Any) -> "_PowerSums":
        if not private.is_vmapped(exponent):
            raise TypeError("it raises its covariance to a power")
        return _PowerSums(self, exponent)

    def __getitem__(self, index: Any) -> "Symbol":
        """`K[index]`, which only `gather` can follow. So `LCEMGP` looks up the covariance of its tasks."""
        if self.kind != "call" or not isinstance(index, Tensor) or self.batch_shape:
            raise TypeError("it takes a part of its covariance")
        kernel, x, *rest = self.parts
        return Symbol("rows", (kernel, x[index], *rest), index.shape + index.shape[-1:], self.like)

    def gather(self, dim: int, index: Tensor) -> "Symbol":
        if self.kind != "rows":
            raise TypeError("it takes a part of its covariance")
        return Symbol("call", self.parts, self.full_shape, self.like)

    def add_jitter(self, jitter_val: float = 1e-3) -> "Symbol":
        return self._with("nugget", float(jitter_val))

    def to_dense(self) -> Any:
        return self

    evaluate_kernel = evaluate = to_dense

    def calls(self) -> list["Symbol"]:
        """The kernel calls in this expression, in order."""
        if self.kind == "rows":
            raise TypeError("it takes a part of its covariance")
        if self.kind == "call":
            return [self]
        return [call for part in self.parts if isinstance(part, Symbol) for call in part.calls()]


class _PowerSums:
    """Passes through GPyTorch's `sum_interaction_terms` in place of the sums of powers that it computes by `vmap`.

    It notes the dimension that is summed and the number of powers, and ignores the rest of the Newton-Girard formulae.
    The check against the model would catch any other function that used it so.
    """

    def __init__(self, symbol: Symbol, exponents: Tensor, dim: int = -3) -> None:
        self.symbol, self.exponents, self.dim = symbol, exponents, dim

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> "_PowerSums":
        self = next(argument for argument in args if isinstance(argument, cls))
        return cls(self.symbol, self.exponents, kwargs["dim"]) if function is torch.sum else self

    def _ignore(self, *arguments: Any) -> "_PowerSums":
        return self

    __getitem__ = __setitem__ = __add__ = __truediv__ = flip = _ignore

    def sum(self, dim: int) -> Symbol:
        return self.symbol.reduced("interactions", self.dim, len(self.exponents))


private.register_container(
    _PowerSums,
    lambda sums: ([sums.exponents], (sums.symbol, sums.dim)),
    lambda leaves, context: _PowerSums(context[0], next(iter(leaves)), context[1]),
)


class RecordingKernel(StoredModule, tag="recording kernel"):
    """Takes a kernel's place in a copy of a model, and answers calls with symbols."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.tapped = kernel

    def __getattr__(self, name: str) -> Any:
        if name == "tapped" or name.startswith("_"):
            return super().__getattr__(name)
        value = getattr(self.tapped, name)
        return RecordingKernel(value) if isinstance(value, Kernel) else value

    def __add__(self, other: Any) -> "RecordingKernel":
        return RecordingKernel(self.tapped + getattr(other, "tapped", other))

    def __mul__(self, other: Any) -> "RecordingKernel":
        return RecordingKernel(self.tapped * getattr(other, "tapped", other))

    def __call__(self, x1: Tensor, x2: Tensor | None = None) -> Symbol:
        return self.forward(x1, x2, True)

    def forward(self, x1: Tensor, x2: Tensor | None = None, called: bool = False) -> Symbol:
        if x2 is not None and x2 is not x1 and not torch.equal(x1, x2):
            raise TypeError("it calls a kernel on two different inputs")
        kernel, x = self.tapped, x1.unsqueeze(-1) if x1.dim() == 1 else x1
        seen = x.index_select(-1, kernel.active_dims) if called and kernel.active_dims is not None else x
        size = x.shape[-2] * kernel.num_outputs_per_input(seen, seen)
        batch = broadcast_shapes(x.shape[:-2], kernel.batch_shape)
        return Symbol("call", (kernel, x, called), torch.Size([*batch, size, size]), x)
