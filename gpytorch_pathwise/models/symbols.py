"""Stand-ins that record what a model's `forward` does with its kernels, without computing a matrix."""

import traceback
from collections.abc import Iterable
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..bases.stored import StoredModule
from ..utils import private
from ..utils.linalg import broadcast_shapes
from .expressions import (
    Expression,
    HadamardProduct,
    InteractionTerms,
    JitteredMatrix,
    KernelCall,
    MatrixSum,
    ScaledMatrix,
    SelectedRows,
    UntraceableError,
)


class Symbol(LinearOperator):
    """Stands in for a covariance matrix, and records the operations on it as an `Expression`.

    Args:
        expression: What the matrix is made of.
        shape: The shape of the matrix, `(*B, N * T, N * T)`.
        like: A tensor with the matrix's dtype and device.
    """

    def __init__(self, expression: Expression, shape: torch.Size, like: Tensor) -> None:
        super().__init__(like)
        self.expression = expression
        self.full_shape = shape
        self.like = like

    @classmethod
    def of(cls, matrix: Any) -> "Symbol":
        """`matrix` as a symbol. It must be one already, or the lazy result of a plain kernel call."""
        if isinstance(matrix, Symbol):
            return matrix
        if isinstance(matrix, LazyEvaluatedKernelTensor) and not matrix.params and not matrix.last_dim_is_batch:
            call = KernelCall(matrix.kernel, matrix.x1, applies_active_dims=False)
            return cls(call, matrix.shape, matrix.x1)
        raise UntraceableError(f"its covariance involves a {type(matrix).__name__}")

    def _size(self) -> torch.Size:
        return self.full_shape

    def _matmul(self, rhs: Tensor) -> Tensor:
        raise UntraceableError("it multiplies its covariance by a matrix")

    def _transpose_nonbatch(self) -> "Symbol":
        return self

    def _expand_batch(self, batch_shape: Any) -> "Symbol":
        shape = torch.Size([*batch_shape, *self.full_shape[-2:]])
        return Symbol(self.expression, shape, self.like)

    def to_dense(self) -> Any:
        return self

    def evaluate_kernel(self) -> "Symbol":
        return self

    def evaluate(self) -> "Symbol":
        return self

    # Entrywise operations.

    def _broadcast_result(self, expression: Expression, other_shape: torch.Size) -> "Symbol":
        """The symbol for `expression`, which combines this matrix with an operand of shape `other_shape`."""
        return Symbol(expression, broadcast_shapes(self.full_shape, other_shape), self.like)

    def __add__(self, other: Any) -> "Symbol":
        if isinstance(other, int) and other == 0:  # Python's sum() starts from 0.
            return self
        operands = [self.expression, Symbol.of(other).expression]
        return self._broadcast_result(MatrixSum(operands), other.shape)

    def mul(self, other: Any) -> "Symbol":
        if isinstance(other, LinearOperator):
            operands = [self.expression, Symbol.of(other).expression]
            return self._broadcast_result(HadamardProduct(operands), other.shape)
        factor = torch.as_tensor(other, device=self.like.device, dtype=torch.float64)
        if factor.shape[-2:].numel() != 1:
            raise UntraceableError("it multiplies its covariance by a matrix")
        scale = factor.reshape(factor.shape[:-2])
        return self._broadcast_result(ScaledMatrix(self.expression, scale), factor.shape)

    def add_jitter(self, jitter_val: float = 1e-3) -> "Symbol":
        return Symbol(JitteredMatrix(self.expression, float(jitter_val)), self.full_shape, self.like)

    def pow(self, exponent: Any) -> "_PowerSums":
        if not private.is_vmapped(exponent):
            raise UntraceableError("it raises its covariance to a power")
        return _PowerSums(self, exponent)

    # Reductions. Their `dim` counts all dimensions of the matrix, and must be a batch dimension.

    def _unbind(self, dim: int) -> tuple[list[Expression], torch.Size]:
        """The members along `dim`, and the shape that each of them has."""
        num_batch_dims = len(self.full_shape) - 2
        dim = dim % len(self.full_shape)
        if dim >= num_batch_dims:
            raise UntraceableError("it reduces the rows or columns of its covariance")
        members = self.expression.unbind(dim - num_batch_dims, self.full_shape[dim])
        shape = torch.Size([*self.full_shape[:dim], *self.full_shape[dim + 1 :]])
        return members, shape

    def sum(self, dim: int = -1) -> "Symbol":
        members, shape = self._unbind(dim)
        return Symbol(MatrixSum(members), shape, self.like)

    def prod(self, dim: int) -> "Symbol":
        members, shape = self._unbind(dim)
        return Symbol(HadamardProduct(members), shape, self.like)

    def sum_interaction_terms(self, dim: int, max_degree: int) -> "Symbol":
        """The result of GPyTorch's function of this name."""
        members, shape = self._unbind(dim)
        return Symbol(InteractionTerms(members, max_degree), shape, self.like)

    # `LCEMGP` looks up the covariance of its tasks as `K[index].gather(...)`. No other indexing is recorded.

    def __getitem__(self, index: Any) -> "Symbol":
        call = self.expression
        if not isinstance(call, KernelCall) or not isinstance(index, Tensor) or self.batch_shape:
            raise UntraceableError("it takes a part of its covariance")
        call_at_rows = KernelCall(call.kernel, call.x[index], call.applies_active_dims)
        return Symbol(SelectedRows(call_at_rows), index.shape + index.shape[-1:], self.like)

    def gather(self, dim: int, index: Tensor) -> "Symbol":
        if not isinstance(self.expression, SelectedRows):
            raise UntraceableError("it takes a part of its covariance")
        return Symbol(self.expression.call, self.full_shape, self.like)


class _PowerSums:
    """Stands in for the sums of powers that GPyTorch's `sum_interaction_terms` computes with `torch.vmap`.

    It notes the dimension that is summed and the number of powers, and ignores the other steps of the Newton-Girard
    formulae. If another function used it in this way, the check against the model would catch the wrong result.
    """

    def __init__(self, symbol: Symbol, exponents: Tensor, dim: int = -3) -> None:
        self.symbol = symbol
        self.exponents = exponents
        self.dim = dim

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> "_PowerSums":
        sums = next(argument for argument in args if isinstance(argument, cls))
        if function is torch.sum:
            return cls(sums.symbol, sums.exponents, kwargs["dim"])
        return sums

    def _ignore(self, *arguments: Any) -> "_PowerSums":
        return self

    __getitem__ = _ignore
    __setitem__ = _ignore
    __add__ = _ignore
    __truediv__ = _ignore
    flip = _ignore

    def sum(self, dim: int) -> Symbol:
        """The last step of `sum_interaction_terms`, which adds up the terms of all degrees."""
        return self.symbol.sum_interaction_terms(self.dim, max_degree=len(self.exponents))


def _flatten_power_sums(sums: _PowerSums) -> tuple[list[Tensor], tuple[Symbol, int]]:
    return [sums.exponents], (sums.symbol, sums.dim)


def _unflatten_power_sums(leaves: Iterable[Tensor], context: tuple[Symbol, int]) -> _PowerSums:
    (exponents,) = leaves
    symbol, dim = context
    return _PowerSums(symbol, exponents, dim)


private.register_container(_PowerSums, _flatten_power_sums, _unflatten_power_sums)


class RecordingKernel(StoredModule, tag="recording kernel"):
    """Takes a kernel's place in a copy of a model, and answers calls with symbols. `tapped` is the real kernel."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.tapped = kernel

    def __getattr__(self, name: str) -> Any:
        if name == "tapped" or name.startswith("_"):
            return super().__getattr__(name)
        value = getattr(self.tapped, name)
        return RecordingKernel(value) if isinstance(value, Kernel) else value

    def __add__(self, other: Any) -> "RecordingKernel":
        return RecordingKernel(self.tapped + _real_kernel(other))

    def __mul__(self, other: Any) -> "RecordingKernel":
        return RecordingKernel(self.tapped * _real_kernel(other))

    def __call__(self, x1: Tensor, x2: Tensor | None = None) -> Symbol:
        return self.forward(x1, x2, applies_active_dims=True)

    def forward(self, x1: Tensor, x2: Tensor | None = None, applies_active_dims: bool = False) -> Symbol:
        if x2 is not None and x2 is not x1 and not torch.equal(x1, x2):
            raise UntraceableError("it calls a kernel on two different inputs")
        kernel = self.tapped
        x = x1.unsqueeze(-1) if x1.dim() == 1 else x1
        active_x = x
        if applies_active_dims and kernel.active_dims is not None:
            active_x = x.index_select(-1, kernel.active_dims)
        num_rows = x.shape[-2] * kernel.num_outputs_per_input(active_x, active_x)
        batch_shape = broadcast_shapes(x.shape[:-2], kernel.batch_shape)
        shape = torch.Size([*batch_shape, num_rows, num_rows])
        return Symbol(KernelCall(kernel, x, applies_active_dims), shape, x)


def _real_kernel(kernel: Any) -> Any:
    return kernel.tapped if isinstance(kernel, RecordingKernel) else kernel


def is_caused_by_stand_in(error: Exception) -> bool:
    """Whether Python, torch or linear_operator raised `error` because it met one of this module's stand-ins.

    The answer holds only for a `forward` that is known to run with its real kernels.
    """
    stand_ins = (Symbol, _PowerSums, RecordingKernel)
    if isinstance(error, AttributeError):
        return isinstance(error.obj, stand_ins)
    # Operators and torch functions reject the type of an argument with these two.
    if isinstance(error, (TypeError, NotImplementedError)):
        return True
    # The methods that a symbol inherits from `LinearOperator` can fail in any way.
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return any(isinstance(frame.f_locals.get("self"), stand_ins) for frame in frames)
