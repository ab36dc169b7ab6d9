"""A batch of independent processes as one process with several outputs, for noise that couples them."""

from functools import partial

import torch
from torch import Tensor

from ..bases.base import Basis, Term
from ..bases.covariances import Covariance
from ..bases.finite_rank import FiniteRank, Root
from .expansion import FeatureOptions, KernelExpansion, Summand
from .prior import summand_features


class InterleavedBasis(Basis, tag="interleaved basis"):
    """A `basis` whose last batch dimension runs over the outputs."""

    def __init__(self, basis: Basis, outputs: int) -> None:
        super().__init__()
        self.basis, self.outputs = basis, outputs

    @property
    def size(self) -> int:
        return self.basis.size

    def combine(self, x: Tensor, weights: Tensor) -> Tensor:
        values = self.basis.combine(x.unsqueeze(-4), weights.transpose(-3, -2).unsqueeze(-2))
        return values.squeeze(-1).movedim(-3, -1)


class InterleavedRoot(Root, tag="interleaved root"):
    """A `root` whose last batch dimension runs over the outputs."""

    def __init__(self, root: Root, outputs: int) -> None:
        super().__init__()
        self.root, self.outputs = root, outputs

    @property
    def rank(self) -> int:
        return self.outputs * self.root.rank

    def forward(self, normals: Tensor) -> Tensor:
        return self.root(normals.unflatten(-2, (self.outputs, -1))).transpose(-3, -2).flatten(-3, -2)


class Interleaved(Covariance, tag="interleaved"):
    """The block covariance of the processes along the last batch dimension of `base`."""

    def __init__(self, base: Covariance, outputs: int) -> None:
        super().__init__()
        self.base, self.outputs = base, outputs

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        blocks = self.base(x1.unsqueeze(-3), x2.unsqueeze(-3))
        blocks = blocks.expand(*blocks.shape[:-3], self.outputs, -1, -1).movedim(-3, -1)
        return torch.diag_embed(blocks, dim1=-3, dim2=-1).flatten(-2).flatten(-3, -2)

    def expand(self, centres: Tensor, weights: Tensor) -> list[Term]:
        terms = self.base.expand(centres.unsqueeze(-3), weights.unflatten(-2, (-1, self.outputs)).transpose(-3, -2))
        return [Term(InterleavedBasis(t.basis, self.outputs), t.weights.squeeze(-2).transpose(-3, -2)) for t in terms]


def interleaved(expansion: KernelExpansion, outputs: int) -> KernelExpansion:
    """Turn the last batch dimension of `expansion` into outputs."""

    def draw(summand: Summand, options: FeatureOptions) -> FiniteRank:
        features = summand_features(summand, options)
        return FiniteRank(InterleavedBasis(features.basis, outputs), InterleavedRoot(features.root, outputs), outputs)

    summands = tuple(Summand((partial(draw, summand),)) for summand in expansion.summands)
    return KernelExpansion(Interleaved(expansion.covariance, outputs), summands, expansion.missing)
