"""Stand-ins that record what a model's `forward` does with its kernels, without computing a matrix."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..paths.stored import StoredModule
from ..utils.linalg import broadcast_shapes


class Symbol(LinearOperator):
    """A covariance matrix as an expression.

    `kind` and `parts` are one of `call (kernel, x, applies active_dims)`, `sum (a, b)`, `product (a, b)`,
    `scale (a, tensor)` and `nugget (a, float)`.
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

    def add_jitter(self, jitter_val: float = 1e-3) -> "Symbol":
        return self._with("nugget", float(jitter_val))

    def to_dense(self) -> Any:
        return self

    evaluate_kernel = evaluate = to_dense

    def calls(self) -> list["Symbol"]:
        """The kernel calls in this expression, in order."""
        if self.kind == "call":
            return [self]
        return [call for part in self.parts if isinstance(part, Symbol) for call in part.calls()]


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
