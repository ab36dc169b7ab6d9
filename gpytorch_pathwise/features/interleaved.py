"""A batch of independent processes as one process with several outputs, for noise that couples them."""

from functools import partial

import torch
from torch import Tensor

from ..bases.base import Basis, Term
from ..bases.covariances import Covariance
from ..bases.finite_rank import FiniteRank
from ..bases.roots import Root
from .expansion import FeatureOptions, KernelExpansion, Summand
from .prior import summand_features


class InterleavedBasis(Basis, tag="interleaved basis"):
    """A `basis` whose last batch dimension runs over the outputs."""

    def __init__(self, basis: Basis, outputs: int) -> None:
        super().__init__()
        self.basis = basis
        self.outputs = outputs

    @property
    def size(self) -> int:
        return self.basis.size

    def combine(self, x: Tensor, weights: Tensor) -> Tensor:
        batched_weights = weights.transpose(-3, -2).unsqueeze(-2)  # (*B, T, S, 1, F)
        values = self.basis.combine(x.unsqueeze(-4), batched_weights)  # (*B, T, S, N, 1)
        return values.squeeze(-1).movedim(-3, -1)


class InterleavedRoot(Root, tag="interleaved root"):
    """A `root` whose last batch dimension runs over the outputs."""

    def __init__(self, root: Root, outputs: int) -> None:
        super().__init__()
        self.root = root
        self.outputs = outputs

    @property
    def rank(self) -> int:
        return self.outputs * self.root.rank

    def forward(self, normals: Tensor) -> Tensor:
        batched_normals = normals.unflatten(-2, (self.outputs, -1))
        weights = self.root(batched_normals)  # (*B, T, F, S)
        return weights.transpose(-3, -2).flatten(-3, -2)


class Interleaved(Covariance, tag="interleaved"):
    """The block covariance of the processes along the last batch dimension of `base`."""

    def __init__(self, base: Covariance, outputs: int) -> None:
        super().__init__()
        self.base = base
        self.outputs = outputs

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        blocks = self.base(x1.unsqueeze(-3), x2.unsqueeze(-3))
        blocks = blocks.expand(*blocks.shape[:-3], self.outputs, -1, -1)  # (*B, T, N, M)
        matrix = torch.diag_embed(blocks.movedim(-3, -1), dim1=-3, dim2=-1)  # (*B, N, T, M, T)
        return matrix.flatten(-2).flatten(-3, -2)

    def canonical_terms(self, centres: Tensor, weights: Tensor) -> list[Term]:
        batched_weights = weights.unflatten(-2, (-1, self.outputs)).transpose(-3, -2)  # (*B, T, M, S)
        terms = []
        for term in self.base.canonical_terms(centres.unsqueeze(-3), batched_weights):
            basis = InterleavedBasis(term.basis, self.outputs)
            term_weights = term.weights.squeeze(-2).transpose(-3, -2)  # (*B, S, T, F)
            terms.append(Term(basis, term_weights))
        return terms


def _interleaved_features(summand: Summand, outputs: int, options: FeatureOptions) -> FiniteRank:
    features = summand_features(summand, options)
    basis = InterleavedBasis(features.basis, outputs)
    root = InterleavedRoot(features.root, outputs)
    return FiniteRank(basis, root, outputs)


def interleaved(expansion: KernelExpansion, outputs: int) -> KernelExpansion:
    """Turn the last batch dimension of `expansion` into outputs."""
    summands = []
    for summand in expansion.summands:
        draw = partial(_interleaved_features, summand, outputs)
        summands.append(Summand(factors=(draw,)))
    covariance = Interleaved(expansion.covariance, outputs)
    return KernelExpansion(covariance, tuple(summands), expansion.missing, parts=(expansion,))
