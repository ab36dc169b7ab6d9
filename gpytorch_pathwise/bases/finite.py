"""Kernels of finite rank: a basis, and a square root of the covariance of its weights."""

import functools

import torch
from torch import Tensor, nn

from ..utils.linalg import eye
from ..utils.memory import slices, tile_entries
from ..utils.modules import Part
from .basis import Basis, Term
from .covariance import Covariance
from .local import LocalBasis


class Root(Part):
    """A matrix `R` that turns standard normals into weights of covariance `R R'`."""

    @property
    def rank(self) -> int:
        """The number of normals that `forward` takes."""
        raise NotImplementedError

    def forward(self, normals: Tensor) -> Tensor:
        """`R @ normals`, for `(*B, rank, C)`."""
        raise NotImplementedError

    def gram(self, values: Tensor) -> Tensor:
        """`R @ R.mT @ values`, for `(*B, F, C)`."""
        raise NotImplementedError


class DiagonalRoot(Root):
    """Independent weights with standard deviations `(*B, F)`."""

    deviations: Tensor

    def __init__(self, deviations: Tensor) -> None:
        super().__init__(deviations=deviations.unsqueeze(-1))

    @property
    def rank(self) -> int:
        return self.deviations.shape[-2]

    def forward(self, normals: Tensor) -> Tensor:
        return self.deviations * normals

    def gram(self, values: Tensor) -> Tensor:
        return self.deviations.square() * values


class DenseRoot(Root):
    """`R` as a tensor `(*B, F, rank)`."""

    factor: Tensor

    def __init__(self, factor: Tensor) -> None:
        super().__init__(factor=factor)

    @property
    def rank(self) -> int:
        return self.factor.shape[-1]

    def forward(self, normals: Tensor) -> Tensor:
        return self.factor @ normals

    def gram(self, values: Tensor) -> Tensor:
        return self.factor @ (self.factor.mT @ values)


class CirculantRoot(Root):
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


class KroneckerRoot(Root):
    """The Kronecker product of `roots`, whose weights number `sizes`."""

    def __init__(self, roots: list[Root], sizes: list[int] | None = None) -> None:
        super().__init__()
        self.roots, self.sizes = nn.ModuleList(roots), tuple(sizes or ())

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

    def gram(self, values: Tensor) -> Tensor:
        return self._sweep(values, [(size, root.gram) for size, root in zip(self.sizes, self._roots())])


class Finite(Covariance):
    """`basis(x1) R R' basis(x2)'`. An update in this kernel only moves the weights of `basis`."""

    def __init__(self, basis: Basis, root: Root) -> None:
        super().__init__()
        self.basis, self.root = basis, root

    @property
    def structured(self) -> bool:
        return True

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        if not isinstance(self.basis, LocalBasis):
            return self.root.gram(self.basis(x1).mT).mT @ self.basis(x2).mT
        if x1.shape[-2] < x2.shape[-2]:
            return self.forward(x2, x1).mT
        blocks = []
        for rows in slices(x2.shape[-2], 32 * tile_entries(x1.device) // self.basis.size):
            part = x2[..., rows, :]
            weights = self.root.gram(self.basis.project(part, eye(part.shape[-2], part)))
            blocks.append(self.basis.combine(x1.unsqueeze(-3), weights.unsqueeze(-3)).squeeze(-3))
        return torch.cat(blocks, -1)

    def expand(self, centres: Tensor, weights: Tensor) -> list[Term]:
        step = max(32 * tile_entries(centres.device) // self.basis.cost(1), 1)
        total = functools.reduce(torch.add, map(self.basis.project, centres.split(step, -2), weights.split(step, -2)))
        return [Term(self.basis, self.root.gram(total).unsqueeze(-2))]
