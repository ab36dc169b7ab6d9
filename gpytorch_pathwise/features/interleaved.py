"""A batch of independent processes as one process with several outputs, for noise that couples them."""

from functools import partial

import torch
from torch import Tensor

from ..bases.basis import Basis, Term
from ..bases.covariance import Covariance
from ..bases.finite import Root
from .form import Features, Form, Request, Summand
from .prior import summand_features


class InterleavedBasis(Basis):
    """A copy of `basis` for each output. The last batch dimension of `basis` runs over the outputs."""

    def __init__(self, basis: Basis, outputs: int) -> None:
        super().__init__()
        self.basis, self.outputs, self.per_draw = basis, outputs, basis.per_draw

    @property
    def size(self) -> int:
        return self.outputs * self.basis.size

    def combine(self, x: Tensor, weights: Tensor) -> Tensor:
        values = self.basis.combine(x.unsqueeze(-4), weights.unflatten(-2, (self.outputs, -1)).movedim(-3, -4))
        return values.movedim(-4, -2).flatten(-3, -2)


class _InterleavedRoot(Root):
    def __init__(self, root: Root, outputs: int) -> None:
        super().__init__()
        self.root, self.outputs = root, outputs

    @property
    def rank(self) -> int:
        return self.outputs * self.root.rank

    def forward(self, normals: Tensor) -> Tensor:
        return self.root(normals.unflatten(-2, (self.outputs, -1))).flatten(-3, -2)


class Interleaved(Covariance):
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
        return [Term(InterleavedBasis(basis, self.outputs), w.flatten(-4, -3)) for basis, w in terms]


def interleaved(form: Form, outputs: int) -> Form:
    """Turn the last batch dimension of `form` into outputs."""

    def draw(summand: Summand, request: Request) -> Features:
        features = summand_features(summand, request)
        return Features(InterleavedBasis(features.basis, outputs), _InterleavedRoot(features.root, outputs))

    summands = tuple(Summand((partial(draw, summand),)) for summand in form.summands)
    return Form(Interleaved(form.covariance, outputs), summands, form.missing)
