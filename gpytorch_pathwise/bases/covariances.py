"""Kernels reduced to plain tensors, with right derivatives at coinciding points."""

import functools
import operator

import torch
from linear_operator import to_dense
from linear_operator.operators import LinearOperator
from torch import Tensor, nn

from ..utils.linalg import broadcast_shapes, diagonal, kron, select_columns
from ..utils.memory import slices, tile_entries
from .base import Basis, Term
from .stored import StoredModule


class Covariance(StoredModule):
    """`k(x1, x2)`. A subclass needs only `forward`."""

    outputs = 1

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Map `(*B, N, d)` and `(*B, M, d)` to `(*B, N * T, M * T)`, differentiably."""
        raise NotImplementedError

    @property
    def structured(self) -> bool:
        """Whether a product with the kernel matrix is much cheaper than its entries."""
        return False

    def operator(self, x: Tensor) -> LinearOperator | None:
        """The kernel's own operator for `k(x, x)`, if it has one worth keeping."""
        return None

    def expand(self, centres: Tensor, weights: Tensor) -> list[Term]:
        """Terms that sum to `k(., centres) @ weights`, for weights `(*B, M * T, S)`."""
        return [Term.from_columns(self.canonical_basis(centres), weights)]

    def canonical_basis(self, centres: Tensor) -> Basis:
        """The functions `k(., centres)`."""
        return CanonicalBasis(self, centres)

    def is_fused(self, x1: Tensor, x2: Tensor) -> bool:
        """Whether `forward` gives a fresh matrix, outside autograd, with no temporaries."""
        return False

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The same as `forward`, but with temporaries no larger than a tile."""
        tiles = slices(x1.shape[-2], max(32, tile_entries(x1.device) // max(x2.shape[-2], 1)))
        if len(tiles) == 1 or self.is_fused(x1, x2):
            return self.forward(x1, x2)
        first = self.forward(x1[..., tiles[0], :], x2)
        if first.requires_grad:
            return torch.cat([first, *(self.forward(x1[..., rows, :], x2) for rows in tiles[1:])], -2)
        out = first.new_empty(*first.shape[:-2], x1.shape[-2] * self.outputs, first.shape[-1])
        for rows in tiles:
            skipped = rows.start if x1 is x2 else 0  # columns that symmetry gives
            block = first if rows.start == 0 else self.forward(x1[..., rows, :], x2[..., skipped:, :])
            own, left = slice(rows.start * self.outputs, rows.stop * self.outputs), skipped * self.outputs
            out[..., own, left:], out[..., own, :left] = block, out[..., :left, own].mT if left else 0
        return out

    def variances(self, x: Tensor) -> Tensor:
        """The diagonal `(*B, N * T)` of `k(x, x)`."""
        blocks = (x[..., rows, :] for rows in slices(x.shape[-2], 128))
        return torch.cat([diagonal(self.forward(block, block)).clone() for block in blocks], -1)


class CanonicalBasis(Basis, tag="canonical basis"):
    """The functions `k(., centres)` of any kernel."""

    centres: Tensor

    def __init__(self, kernel: Covariance, centres: Tensor) -> None:
        super().__init__(centres=centres)
        self.kernel = kernel

    @property
    def size(self) -> int:
        return self.centres.shape[-2] * self.kernel.outputs

    def cost(self, x: Tensor, weights: Tensor) -> int:
        return super().cost(x, weights) * self.kernel.outputs

    def forward(self, x: Tensor) -> Tensor:
        return self.kernel.forward(x, self.centres)


class CalledKernel(Covariance, tag="called kernel"):
    """A GPyTorch kernel or a `Formula`, whose `forward` is called on some input columns, or on all for None."""

    columns: Tensor | None

    def __init__(self, kernel: nn.Module, columns: Tensor | None, outputs: int = 1) -> None:
        super().__init__(columns=columns)
        self.kernel, self.outputs = kernel, outputs

    def lazy(self, x1: Tensor, x2: Tensor) -> Tensor | LinearOperator:
        """Whatever the kernel returns, once the inputs have the batch shape that many kernels assume."""
        batch = broadcast_shapes(x1.shape[:-2], x2.shape[:-2], getattr(self.kernel, "batch_shape", ()))
        x1, x2 = (select_columns(x, self.columns).expand(*batch, -1, -1) for x in (x1, x2))
        return self.kernel.forward(x1, x2)

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return to_dense(self.lazy(x1, x2))


class WithOperator(Covariance, tag="with operator"):
    """`base`, with the products of a kernel that has a faster operator (KeOps, a full grid)."""

    def __init__(self, base: Covariance, kernel: CalledKernel) -> None:
        super().__init__()
        self.base, self.kernel, self.outputs = base, kernel, base.outputs

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.base.forward(x1, x2)

    def operator(self, x: Tensor) -> LinearOperator | None:
        matrix = self.kernel.lazy(x, x)
        return matrix if isinstance(matrix, LinearOperator) else None

    def expand(self, centres: Tensor, weights: Tensor) -> list[Term]:
        return self.base.expand(centres, weights)


class Scaled(Covariance, tag="scaled"):
    """`scale * base`, for `scale` of shape `B`."""

    scale: Tensor

    def __init__(self, base: Covariance, scale: Tensor) -> None:
        super().__init__(scale=scale[..., None, None])
        self.base, self.outputs = base, base.outputs

    @property
    def structured(self) -> bool:
        return self.base.structured

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.base.forward(x1, x2) * self.scale

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        if self.scale.dim() == 2 and not self.scale.requires_grad and self.base.is_fused(x1, x2):
            return self.base.forward(x1, x2).mul_(self.scale)
        return self.base.matrix(x1, x2) * self.scale if self.structured else super().matrix(x1, x2)

    def variances(self, x: Tensor) -> Tensor:
        return self.base.variances(x) * self.scale.squeeze(-1)

    def operator(self, x: Tensor) -> LinearOperator | None:
        matrix = self.base.operator(x)
        return None if matrix is None else matrix * self.scale

    def expand(self, centres: Tensor, weights: Tensor) -> list[Term]:
        return self.base.expand(centres, weights * self.scale)


class Product(Covariance, tag="product"):
    """The elementwise product of `parts`."""

    def __init__(self, parts: list[Covariance]) -> None:
        super().__init__()
        self.parts, self.outputs = nn.ModuleList(parts), parts[0].outputs

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return functools.reduce(operator.mul, [part.forward(x1, x2) for part in self.parts])


class Sum(Covariance, tag="sum"):
    """The sum of `parts`."""

    def __init__(self, parts: list[Covariance]) -> None:
        super().__init__()
        self.parts, self.outputs = nn.ModuleList(parts), parts[0].outputs

    def _parts(self) -> list[Covariance]:
        return list(self.parts)  # type: ignore[arg-type]

    @property
    def structured(self) -> bool:
        return all(part.structured for part in self._parts())

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return functools.reduce(operator.add, [part.forward(x1, x2) for part in self.parts])

    def expand(self, centres: Tensor, weights: Tensor) -> list[Term]:
        return [term for part in self._parts() for term in part.expand(centres, weights)]


class Kronecker(Covariance, tag="kronecker"):
    """`base(x1, x2)` times a `(*B, T, T)` covariance between outputs."""

    tasks: Tensor
    base: Covariance

    def __init__(self, base: Covariance, tasks: Tensor) -> None:
        super().__init__(tasks=tasks)
        self.base, self.outputs = base, tasks.shape[-1]

    @property
    def structured(self) -> bool:
        return True

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return kron(self.base.forward(x1, x2), self.tasks)

    def variances(self, x: Tensor) -> Tensor:
        return (self.base.variances(x).unsqueeze(-1) * diagonal(self.tasks).unsqueeze(-2)).flatten(-2)

    def expand(self, centres: Tensor, weights: Tensor) -> list[Term]:
        mixed = self.tasks.unsqueeze(-3) @ weights.unflatten(-2, (-1, self.outputs))
        terms = self.base.expand(centres, mixed.flatten(-2))
        return [Term(t.basis, t.weights.squeeze(-2).unflatten(-2, mixed.shape[-2:]).transpose(-3, -2)) for t in terms]
