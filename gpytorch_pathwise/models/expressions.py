"""The expression by which a model's `forward` builds its covariance from kernel calls."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from gpytorch.kernels import Kernel
from torch import Tensor

from ..errors import UnsupportedError
from ..features.additive import interactions
from ..features.algebra import added, multiplied, scaled
from ..features.batches import kernel_member, members
from ..features.expansion import KernelExpansion, KernelInputs, expand_kernel

#: Gives the columns of the traced inputs that a kernel call sees.
InputsOfCall = Callable[["KernelCall"], KernelInputs]


class UntraceableError(TypeError):
    """`forward` does something that no expression can record.

    The message is a clause about `forward`, such as "it raises its covariance to a power".
    """


class Expression:
    """A batch of covariance matrices, as a tree whose leaves are kernel calls."""

    def calls(self) -> list["KernelCall"]:
        """The kernel calls in this expression, in order."""
        raise NotImplementedError

    def unbind(self, dim: int, count: int) -> list["Expression"]:
        """The `count` members along the batch dimension `dim`, where -1 is the last batch dimension."""
        raise NotImplementedError

    def expansion(self, inputs_of: InputsOfCall, like: Tensor) -> KernelExpansion:
        """The expansion of the kernel that this expression stands for, in the dtype of `like`."""
        raise NotImplementedError


class BatchIndex(NamedTuple):
    """One member of a batch of kernels: the one at `position` along the batch dimension `dim < 0`."""

    dim: int
    position: int


@dataclass(eq=False)
class KernelCall(Expression):
    """The matrix of a kernel between the points `x` and themselves.

    Attributes:
        kernel: The model's kernel.
        x: The inputs `(..., N, d)`.
        applies_active_dims: True for `kernel(x)`. False for `kernel.forward(x, x)`, which ignores `active_dims`.
        batch_indices: The member of the kernel's batch that is meant. They apply one after the other.
    """

    kernel: Kernel
    x: Tensor
    applies_active_dims: bool
    batch_indices: tuple[BatchIndex, ...] = ()

    def calls(self) -> list["KernelCall"]:
        return [self]

    def unbind(self, dim: int, count: int) -> list[Expression]:
        calls: list[Expression] = []
        for position, x in enumerate(members(self.x, 2, dim, count)):
            batch_indices = (*self.batch_indices, BatchIndex(dim, position))
            calls.append(KernelCall(self.kernel, x, self.applies_active_dims, batch_indices))
        return calls

    def expansion(self, inputs_of: InputsOfCall, like: Tensor) -> KernelExpansion:
        kernel = self.kernel
        for index in self.batch_indices:
            kernel = kernel_member(kernel, index.dim, index.position)
        return expand_kernel(kernel, inputs_of(self), self.applies_active_dims)


@dataclass(eq=False)
class Combination(Expression):
    """An entrywise function of several matrices."""

    operands: list[Expression]

    def with_operands(self, operands: list[Expression]) -> Expression:
        """The same function of other matrices."""
        return type(self)(operands)

    def combine(self, expansions: list[KernelExpansion], like: Tensor) -> KernelExpansion:
        """The expansion of the result, from the expansions of the operands."""
        raise NotImplementedError

    def calls(self) -> list[KernelCall]:
        return [call for operand in self.operands for call in operand.calls()]

    def unbind(self, dim: int, count: int) -> list[Expression]:
        unbound = [operand.unbind(dim, count) for operand in self.operands]
        return [self.with_operands(list(operands)) for operands in zip(*unbound)]

    def expansion(self, inputs_of: InputsOfCall, like: Tensor) -> KernelExpansion:
        expansions = [operand.expansion(inputs_of, like) for operand in self.operands]
        return self.combine(expansions, like)


class MatrixSum(Combination):
    """The sum of the operands."""

    def combine(self, expansions: list[KernelExpansion], like: Tensor) -> KernelExpansion:
        return added(expansions)


class HadamardProduct(Combination):
    """The entrywise product of the operands."""

    def combine(self, expansions: list[KernelExpansion], like: Tensor) -> KernelExpansion:
        return multiplied(expansions)


@dataclass(eq=False)
class InteractionTerms(Combination):
    """The sum of all entrywise products of up to `max_degree` different operands."""

    max_degree: int

    def with_operands(self, operands: list[Expression]) -> Expression:
        return InteractionTerms(operands, self.max_degree)

    def combine(self, expansions: list[KernelExpansion], like: Tensor) -> KernelExpansion:
        return interactions(expansions, like.new_ones(self.max_degree))


@dataclass(eq=False)
class ScaledMatrix(Expression):
    """A matrix times `scale`, which has one entry for each member of the batch."""

    operand: Expression
    scale: Tensor

    def calls(self) -> list[KernelCall]:
        return self.operand.calls()

    def unbind(self, dim: int, count: int) -> list[Expression]:
        operands = self.operand.unbind(dim, count)
        scales = members(self.scale, 0, dim, count)
        return [ScaledMatrix(operand, scale) for operand, scale in zip(operands, scales)]

    def expansion(self, inputs_of: InputsOfCall, like: Tensor) -> KernelExpansion:
        return scaled(self.operand.expansion(inputs_of, like), self.scale.to(like.dtype))


@dataclass(eq=False)
class JitteredMatrix(Expression):
    """A matrix with `jitter` added to its diagonal. It has no expansion, so the reader takes the jitter off first."""

    operand: Expression
    jitter: float

    def calls(self) -> list[KernelCall]:
        return self.operand.calls()

    def unbind(self, dim: int, count: int) -> list[Expression]:
        raise UntraceableError("it adds jitter before it reduces a batch of kernels")

    def expansion(self, inputs_of: InputsOfCall, like: Tensor) -> KernelExpansion:
        raise UnsupportedError("add_jitter can be drawn only as the last step of a covariance. Move it there.")


@dataclass(eq=False)
class SelectedRows(Expression):
    """Some rows of a kernel matrix. They are no covariance until the same columns are selected, which gives `call`."""

    call: KernelCall

    def calls(self) -> list[KernelCall]:
        raise UntraceableError("it takes a part of its covariance")

    def unbind(self, dim: int, count: int) -> list[Expression]:
        raise UntraceableError("it takes a part of its covariance")
