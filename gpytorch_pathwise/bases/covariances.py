"""Covariance functions: kernels reduced to plain tensors, with correct derivatives where two points coincide."""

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

# A tile of a kernel matrix has at least this many points, since the overhead of a call would dominate smaller tiles.
_MIN_TILE_POINTS = 32
# Variances are read off diagonal blocks of this many points, which balances wasted entries against calls.
_DIAGONAL_BLOCK_POINTS = 128


class Covariance(StoredModule):
    """A covariance function `k(x1, x2) = Cov(f(x1), f(x2))` with fixed hyperparameters.

    A draw uses it in two ways. The solver needs the kernel matrix `k(Z, Z)` of the centres `Z`, or products with that
    matrix. Then `canonical_terms` turns the solution `v` into the update `k(., Z) @ v`.

    A subclass needs only `forward`. It overrides the other methods where it has a faster way.
    """

    #: The number of outputs, `T`.
    outputs = 1

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Map points `(*B, N, d)` and `(*B, M, d)` to their kernel matrix `(*B, N * T, M * T)`, differentiably."""
        raise NotImplementedError

    @property
    def structured(self) -> bool:
        """Whether a product with the kernel matrix costs much less than computing the entries of that matrix."""
        return False

    def operator(self, x: Tensor) -> LinearOperator | None:
        """Return `k(x, x)` as a linear operator with fast products, or None if the kernel has no such operator."""
        return None

    def canonical_terms(self, centres: Tensor, weights: Tensor) -> list[Term]:
        """Write the kernel expansion `k(., centres) @ weights` as a sum of terms.

        Args:
            centres: `(*B, M, d)`.
            weights: `(*B, M * T, S)`, with a column for each draw.
        """
        basis = self.canonical_basis(centres)
        return [Term.from_columns(basis, weights)]

    def canonical_basis(self, centres: Tensor) -> Basis:
        """Return the functions `k(., z)`, for each point `z` of `centres`."""
        return CanonicalBasis(self, centres)

    def is_fused(self, x1: Tensor, x2: Tensor) -> bool:
        """Whether `forward` would write a new matrix in one pass, outside autograd and with no temporaries."""
        return False

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Compute the same matrix as `forward`, in tiles of rows, so that no temporary is larger than a tile."""
        num_columns = max(x2.shape[-2], 1)
        points_per_tile = max(_MIN_TILE_POINTS, tile_entries(x1.device) // num_columns)
        tiles = slices(x1.shape[-2], points_per_tile)
        if len(tiles) == 1 or self.is_fused(x1, x2):
            return self.forward(x1, x2)

        first = self.forward(x1[..., tiles[0], :], x2)
        if first.requires_grad:
            others = [self.forward(x1[..., tile, :], x2) for tile in tiles[1:]]
            return torch.cat([first, *others], -2)

        num_rows = x1.shape[-2] * self.outputs
        result = first.new_empty(*first.shape[:-2], num_rows, first.shape[-1])
        result[..., : first.shape[-2], :] = first
        for tile in tiles[1:]:
            start = tile.start * self.outputs
            rows = slice(start, tile.stop * self.outputs)
            tile_x1 = x1[..., tile, :]
            if x1 is x2:  # by symmetry, the rows above already hold the entries to the left of the diagonal
                result[..., rows, start:] = self.forward(tile_x1, x2[..., tile.start :, :])
                result[..., rows, :start] = result[..., :start, rows].mT
            else:
                result[..., rows, :] = self.forward(tile_x1, x2)
        return result

    def variances(self, x: Tensor) -> Tensor:
        """Compute the diagonal of `k(x, x)`, `(*B, N * T)`."""
        diagonals = []
        for rows in slices(x.shape[-2], _DIAGONAL_BLOCK_POINTS):
            points = x[..., rows, :]
            diagonals.append(diagonal(self.forward(points, points)).clone())  # a view would keep the block alive
        return torch.cat(diagonals, -1)


class CanonicalBasis(Basis, tag="canonical basis"):
    """The functions `k(., z)` of any kernel `k`, for each point `z` of `centres`, `(*B, M, d)`."""

    centres: Tensor

    def __init__(self, kernel: Covariance, centres: Tensor) -> None:
        super().__init__(centres=centres)
        self.kernel = kernel

    @property
    def size(self) -> int:
        return self.centres.shape[-2] * self.kernel.outputs

    def entries_per_point(self, x: Tensor, weights: Tensor) -> int:
        return super().entries_per_point(x, weights) * self.kernel.outputs

    def forward(self, x: Tensor) -> Tensor:
        return self.kernel.forward(x, self.centres)


class CalledKernel(Covariance, tag="called kernel"):
    """A covariance that calls the `forward` of another module.

    Args:
        kernel: A GPyTorch kernel or a `Formula`.
        columns: The input columns that the kernel reads, or None for all columns.
        outputs: The kernel's number of outputs, `T`.
    """

    columns: Tensor | None

    def __init__(self, kernel: nn.Module, columns: Tensor | None, outputs: int = 1) -> None:
        super().__init__(columns=columns)
        self.kernel = kernel
        self.outputs = outputs

    def call_kernel(self, x1: Tensor, x2: Tensor) -> Tensor | LinearOperator:
        """Return the kernel matrix in whatever form the kernel gives it."""
        # Many kernels assume that their inputs already have the full batch shape.
        kernel_batch_shape = getattr(self.kernel, "batch_shape", ())
        batch_shape = broadcast_shapes(x1.shape[:-2], x2.shape[:-2], kernel_batch_shape)
        x1 = select_columns(x1, self.columns).expand(*batch_shape, -1, -1)
        x2 = select_columns(x2, self.columns).expand(*batch_shape, -1, -1)
        return self.kernel.forward(x1, x2)

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return to_dense(self.call_kernel(x1, x2)).to(x1.dtype)  # a user's kernel may compute in another dtype


class WithOperator(Covariance, tag="with operator"):
    """The covariance `base`, whose matrix products go through the faster operator of `kernel` (KeOps, a full grid)."""

    def __init__(self, base: Covariance, kernel: CalledKernel) -> None:
        super().__init__()
        self.base = base
        self.kernel = kernel
        self.outputs = base.outputs

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.base.forward(x1, x2)

    def operator(self, x: Tensor) -> LinearOperator | None:
        matrix = self.kernel.call_kernel(x, x)
        return matrix if isinstance(matrix, LinearOperator) else None

    def canonical_terms(self, centres: Tensor, weights: Tensor) -> list[Term]:
        return self.base.canonical_terms(centres, weights)


class Scaled(Covariance, tag="scaled"):
    """The covariance `scale * base(x1, x2)`, for a `scale` of shape `B`."""

    scale: Tensor  # (*B, 1, 1)

    def __init__(self, base: Covariance, scale: Tensor) -> None:
        super().__init__(scale=scale[..., None, None])
        self.base = base
        self.outputs = base.outputs

    @property
    def structured(self) -> bool:
        return self.base.structured

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.base.forward(x1, x2) * self.scale

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        is_constant_scalar = self.scale.dim() == 2 and not self.scale.requires_grad
        if is_constant_scalar and self.base.is_fused(x1, x2):
            return self.base.forward(x1, x2).mul_(self.scale)
        if self.structured:
            return self.base.matrix(x1, x2) * self.scale
        return super().matrix(x1, x2)

    def variances(self, x: Tensor) -> Tensor:
        return self.base.variances(x) * self.scale.squeeze(-1)

    def operator(self, x: Tensor) -> LinearOperator | None:
        matrix = self.base.operator(x)
        return None if matrix is None else matrix * self.scale

    def canonical_terms(self, centres: Tensor, weights: Tensor) -> list[Term]:
        return self.base.canonical_terms(centres, weights * self.scale)


class Product(Covariance, tag="product"):
    """The elementwise product of the covariances `parts`."""

    def __init__(self, parts: list[Covariance]) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)
        self.outputs = parts[0].outputs

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        matrices = [factor.forward(x1, x2) for factor in self.parts]
        return functools.reduce(operator.mul, matrices)


class Sum(Covariance, tag="sum"):
    """The sum of the covariances `parts`. Each summand is expanded by itself, and so keeps its fast evaluation."""

    def __init__(self, parts: list[Covariance]) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)
        self.outputs = parts[0].outputs

    def _summands(self) -> list[Covariance]:
        """Return `parts` with the type of its items, which a `ModuleList` cannot declare."""
        return list(self.parts)  # type: ignore[arg-type]

    @property
    def structured(self) -> bool:
        return all(summand.structured for summand in self._summands())

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        matrices = [summand.forward(x1, x2) for summand in self.parts]
        return functools.reduce(operator.add, matrices)

    def canonical_terms(self, centres: Tensor, weights: Tensor) -> list[Term]:
        terms = []
        for summand in self._summands():
            terms.extend(summand.canonical_terms(centres, weights))
        return terms


class Kronecker(Covariance, tag="kronecker"):
    """The covariance `base(x1, x2) * tasks[s, t]` between output `s` at `x1` and output `t` at `x2`.

    Args:
        base: The covariance between points, with one output.
        tasks: The covariance between outputs, `(*B, T, T)`.
    """

    tasks: Tensor
    base: Covariance

    def __init__(self, base: Covariance, tasks: Tensor) -> None:
        super().__init__(tasks=tasks)
        self.base = base
        self.outputs = tasks.shape[-1]

    @property
    def structured(self) -> bool:
        return True

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return kron(self.base.forward(x1, x2), self.tasks)

    def variances(self, x: Tensor) -> Tensor:
        point_variances = self.base.variances(x).unsqueeze(-1)  # (*B, N, 1)
        task_variances = diagonal(self.tasks).unsqueeze(-2)  # (*B, 1, T)
        return (point_variances * task_variances).flatten(-2)

    def canonical_terms(self, centres: Tensor, weights: Tensor) -> list[Term]:
        # Once `tasks` is folded into the weights, all outputs share the basis of `base`. So `base` can expand each
        # output of each draw as if it were a draw.
        by_centre = weights.unflatten(-2, (-1, self.outputs))
        mixed_weights = self.tasks.unsqueeze(-3) @ by_centre  # (*B, M, T, S)
        outputs_and_draws = mixed_weights.shape[-2:]

        terms = []
        for term in self.base.canonical_terms(centres, mixed_weights.flatten(-2)):
            flat_weights = term.weights.squeeze(-2)  # (*B, T * S, F)
            by_output = flat_weights.unflatten(-2, outputs_and_draws)  # (*B, T, S, F)
            terms.append(Term(term.basis, by_output.transpose(-3, -2)))
        return terms
