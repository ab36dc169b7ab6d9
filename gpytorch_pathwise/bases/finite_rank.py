"""Kernels of finite rank: a basis, and a square root of the covariance of its weights."""

import functools

import torch
from linear_operator.operators import LinearOperator, RootLinearOperator
from torch import Tensor, nn

from ..utils.linalg import broadcast_shapes, eye
from ..utils.memory import tile_entries
from .base import Basis, Term, sum_as_columns
from .covariances import Covariance
from .local import LocalBasis
from .stored import StoredModule


class Root(StoredModule):
    """A matrix `R` that turns standard normals into weights of covariance `R R'`."""

    @property
    def rank(self) -> int:
        """The number of normals that `forward` takes."""
        raise NotImplementedError

    def forward(self, normals: Tensor) -> Tensor:
        """`R @ normals`, for `(*B, rank, C)`."""
        raise NotImplementedError

    def transposed(self, values: Tensor) -> Tensor:
        """`R.mT @ values`, for `(*B, F, C)`. The transpose of a linear map is its derivative's pullback."""
        batch = broadcast_shapes(values.shape[:-2], self(values.new_zeros(self.rank, 1)).shape[:-2])
        pullback = torch.func.vjp(self.forward, values.new_zeros(*batch, self.rank, values.shape[-1]))[1]
        return pullback(values.expand(*batch, -1, -1))[0]

    def gram(self, values: Tensor) -> Tensor:
        """`R @ R.mT @ values`, for `(*B, F, C)`."""
        return self.forward(self.transposed(values))

    def between(self, index: Tensor, values: Tensor) -> Tensor | None:
        """`H @ R @ R.mT @ H.mT` for a sparse `H` with rows `(n, support)`, if there is a quicker way than `gram`."""
        return None


class DiagonalRoot(Root, tag="diagonal root"):
    """Independent weights with standard deviations `(*B, F)`; or `(*B, P, F)`, if they are `per_draw`."""

    deviations: Tensor

    def __init__(self, deviations: Tensor, per_draw: bool = False) -> None:
        super().__init__(deviations=deviations.mT if per_draw else deviations.unsqueeze(-1))

    @property
    def rank(self) -> int:
        return self.deviations.shape[-2]

    def forward(self, normals: Tensor) -> Tensor:
        return (normals.unflatten(-1, (-1, self.deviations.shape[-1])) * self.deviations.unsqueeze(-2)).flatten(-2)

    def transposed(self, values: Tensor) -> Tensor:
        return self.forward(values)


class DenseRoot(Root, tag="dense root"):
    """`R` as a tensor `(*B, F, rank)`."""

    factor: Tensor

    def __init__(self, factor: Tensor) -> None:
        super().__init__(factor=factor)

    @property
    def rank(self) -> int:
        return self.factor.shape[-1]

    def forward(self, normals: Tensor) -> Tensor:
        return self.factor @ normals

    def transposed(self, values: Tensor) -> Tensor:
        return self.factor.mT @ values


class CirculantRoot(Root, tag="circulant root"):
    """The root of a symmetric Toeplitz matrix, from the eigenvalues `(*B, F)` of its circulant embedding."""

    spectrum: Tensor

    def __init__(self, spectrum: Tensor) -> None:
        super().__init__(spectrum=spectrum.unsqueeze(-1))

    @property
    def rank(self) -> int:
        return 2 * self.spectrum.shape[-2] - 2

    def _filter(self, values: Tensor, gain: Tensor) -> Tensor:
        filtered = torch.fft.irfft(torch.fft.rfft(values, self.rank, dim=-2) * gain, self.rank, dim=-2)
        return filtered.narrow(-2, 0, self.spectrum.shape[-2])

    def forward(self, normals: Tensor) -> Tensor:
        return self._filter(normals, self.spectrum.clamp_min(torch.finfo(normals.dtype).tiny).sqrt())

    def gram(self, values: Tensor) -> Tensor:
        return self._filter(values, self.spectrum)


class KroneckerRoot(Root, tag="kronecker root"):
    """The Kronecker product of `roots`, whose weights number `sizes`."""

    def __init__(self, roots: list[Root], sizes: list[int]) -> None:
        super().__init__()
        self.roots, self.sizes = nn.ModuleList(roots), tuple(sizes)

    def _roots(self) -> list[Root]:
        return list(self.roots)  # type: ignore[arg-type]

    @property
    def rank(self) -> int:
        return torch.Size([root.rank for root in self._roots()]).numel()

    def _sweep(self, values: Tensor, steps: list) -> Tensor:
        columns = values.shape[-1]
        for size, apply in steps:  # transform the leading axis, then rotate it to the back
            values = apply(values.reshape(*values.shape[:-2], size, -1))
            values = values.unflatten(-1, (-1, columns)).transpose(-3, -2).flatten(-3, -2)
        return values

    def forward(self, normals: Tensor) -> Tensor:
        return self._sweep(normals, [(root.rank, root.forward) for root in self._roots()])

    def transposed(self, values: Tensor) -> Tensor:
        return self._sweep(values, [(size, root.transposed) for size, root in zip(self.sizes, self._roots())])

    def gram(self, values: Tensor) -> Tensor:
        return self._sweep(values, [(size, root.gram) for size, root in zip(self.sizes, self._roots())])


class FiniteRank(Covariance, tag="finite rank"):
    """The kernel `phi(x1) phi(x2)'` of the features `phi = basis @ root`.

    Standard normal weights on `phi` are a draw from it. An update in it only moves the weights of `basis`. `root`
    gives `basis.size * outputs` weights, ordered by function first.
    """

    def __init__(self, basis: Basis, root: Root, outputs: int = 1) -> None:
        super().__init__()
        self.basis, self.root, self.outputs = basis, root, outputs

    @property
    def structured(self) -> bool:
        return True

    def term(self, normals: Tensor) -> Term:
        """The functions `phi @ normals`, for `(*B, rank, S)`."""
        return Term.from_columns(self.basis, self.root(normals), self.outputs)

    def features(self, x: Tensor) -> Tensor:
        """`phi(x)`: from `(*B, N, d)` to `(*B, N * T, rank)`."""
        if self.outputs == 1:
            return self.root.transposed(self.basis(x).mT).mT
        return sum_as_columns([self.term(eye(self.root.rank, x))], x)

    def operator(self, x: Tensor) -> LinearOperator | None:
        small = not isinstance(self.basis, LocalBasis) and self.root.rank * x.shape[-2] <= 64 * tile_entries(x.device)
        return RootLinearOperator(self.features(x)) if small else None

    def matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        counts = x1.shape[-2], x2.shape[-2]
        if isinstance(self.basis, LocalBasis) and self.outputs == 1 and x1.dim() == x2.dim() == 2 and min(counts) > 128:
            rows = x1 if x1 is x2 or torch.equal(x1, x2) else torch.cat([x1, x2])
            if (whole := self.root.between(*self.basis.stencil(rows))) is not None:
                return whole[: counts[0], -counts[1] :]
        return super().matrix(x1, x2)

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        if self.outputs > 1 or not isinstance(self.basis, LocalBasis):
            return self.features(x1) @ self.features(x2).mT
        if x1.shape[-2] < x2.shape[-2]:
            return self.forward(x2, x1).mT
        parts = x2.split(max(32 * tile_entries(x1.device) // self.basis.size, 1), -2)
        return torch.cat([sum_as_columns(self.expand(part, eye(part.shape[-2], part)), x1) for part in parts], -1)

    def expand(self, centres: Tensor, weights: Tensor) -> list[Term]:
        if self.outputs > 1:
            return [self.term(self.features(centres).mT @ weights)]
        cost = self.basis.support if isinstance(self.basis, LocalBasis) else self.basis.size
        step = max(32 * tile_entries(centres.device) // cost, 1)
        shares = weights.split(step * weights.shape[-2] // centres.shape[-2], -2)
        total = functools.reduce(torch.add, map(self.basis.project, centres.split(step, -2), shares))
        return [Term.from_columns(self.basis, self.root.gram(total))]
