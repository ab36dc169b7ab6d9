"""A canonical basis with so many centres that it is evaluated through a tree."""

from typing import Any

import torch
from torch import Tensor

from ..bases.base import Basis, Term
from ..utils import private
from ..utils.linalg import broadcast_shapes
from ..utils.modules import held_tensors, replicate
from .stationary_sum import StationarySum, read_basis
from .tree_sum import ENTRIES_PER_POINT, TreeSum, tree_pays


class TreeBasis(Basis, tag="tree basis"):
    """The basis `direct`. Its weighted sums at many points take near-linear time, and may be off by `allowed`.

    The tree serves values and first derivatives in `x`. All else, and a few points, go to `direct`.
    """

    allowed: Tensor
    direct: Basis
    _progress: bool | None = None

    def __init__(self, direct: Basis, allowed: Tensor) -> None:
        super().__init__(allowed=allowed)
        self.direct = direct

    @property
    def size(self) -> int:
        return self.direct.size

    def forward(self, x: Tensor) -> Tensor:
        return self.direct.forward(x)

    def combine(self, x: Tensor, weights: Tensor) -> Tensor:
        count = x.shape[-2]
        if private.transforms_active() or count <= min(ENTRIES_PER_POINT.values()) or private.concrete(x) is None:
            return self.direct.combine(x, weights)
        tracked = torch.is_grad_enabled() and any(t.requires_grad for t in (weights, *held_tensors(self)))
        found = None if tracked or x.shape[:-3].numel() > 1 else read_basis(self.direct)
        if found is None or not tree_pays(count, self.size, int(found[2].count_nonzero())):
            return self.direct.combine(x, weights)
        weights = weights.expand(*broadcast_shapes(x.shape[:-3], weights.shape[:-3]), -1, -1, -1)
        kernel, basis = StationarySum(*found), replicate(self)  # buffers may be swapped before the backward pass
        basis._progress = self._progress
        own = zip(x.flatten(0, -3), weights.chunk(x.shape[-3], -3))  # one part, unless each draw has its own points
        parts = [_ThroughTree.apply(points, shares, basis, kernel) for points, shares in own]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -3)


class _ThroughTree(torch.autograd.Function):
    """From `x` `(N, d)` and `weights` `(*B, S, T, F)` to `(*B, S, N, T)`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weights: Tensor, basis: TreeBasis, kernel: StationarySum) -> Tensor:
        points = kernel.coordinates(x)
        lost = (~points.isfinite().all(-1)).nonzero().squeeze(-1)
        tree = TreeSum(kernel, points.nan_to_num(0.0, 0.0, 0.0), float(basis.allowed), basis._progress)
        merged = kernel.merged(weights)
        values = tree.checked(merged)
        if len(lost):  # at NaN or infinity, one centre tells as much as all
            values[lost] = kernel.sums(points[None, lost], kernel.centres[None, :1], merged[None, :1])[0]
        ctx.save_for_backward(x, weights)
        ctx.basis, ctx.tree, ctx.lost = basis, tree, lost
        return as_term_values(values, weights).to(x.dtype).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, weights), kernel, again = ctx.saved_tensors, ctx.tree.kernel, torch.is_grad_enabled()
        with torch.enable_grad():
            x = x if again else x.detach().requires_grad_()
            if again or private.is_batched(grad):
                result = ctx.basis.direct.combine(x.view(*[1] * (weights.dim() - 2), *x.shape), weights)
            else:
                result = kernel.coordinates(x)
                with torch.no_grad():
                    grad = ctx.tree.gradient(kernel.merged(weights), grad.movedim(-2, 0).flatten(-2).double())
                    grad[ctx.lost] = torch.where(result[ctx.lost].isnan().any(-1, keepdim=True), torch.nan, 0.0).to(
                        grad
                    )
        return torch.autograd.grad(result, x, grad, create_graph=again)[0], None, None, None


def as_term_values(values: Tensor, weights: Tensor) -> Tensor:
    """From a `TreeSum`'s `(N, *B, S * T)` to `(*B, S, N, T)`."""
    return values.unflatten(-1, weights.shape[-3:-1]).movedim(0, -2)


def through_trees(terms: list[Term], allowed: Tensor, progress: bool | None) -> list[Term]:
    """`terms`, with a tree for each that can have one. Together they may be off by about `allowed`."""
    suited = [term for term in terms if read_basis(term.basis) is not None]
    for term in suited:
        term.basis = TreeBasis(term.basis, allowed / len(suited) ** 0.5)
        term.basis._progress = progress
    return terms
