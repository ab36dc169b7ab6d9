"""A kernel matrix whose products take near-linear time."""

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..bases.base import Term
from ..bases.covariances import CanonicalBasis
from ..bases.radial import RadialBasis
from ..tree.stationary_sum import StationarySum, read_basis
from ..tree.tree_basis import as_term_values
from ..tree.tree_sum import TreeSum, tree_pays
from .operator import KernelOperator
from .ranks import Ranks


def _terms(kernel: KernelOperator) -> list[Term]:
    """The summands of the kernel, under weights of no interest."""
    return kernel.covariance.expand(kernel.x, kernel.x.new_zeros(*kernel.shape[:-1], 1))


@torch.no_grad()
def tree_inputs(kernel: LinearOperator) -> int | None:
    """The most inputs that a summand reads, if each is stationary with few inputs, or is cheap without a tree."""
    if (
        not isinstance(kernel, KernelOperator)
        or not kernel.shape[-1]
        or kernel.covariance.operator(kernel.x[..., :2, :]) is not None
    ):
        return None
    found = [read_basis(term.basis) for term in _terms(kernel) if isinstance(term.basis, RadialBasis | CanonicalBasis)]
    counts = [int(part[2].count_nonzero()) for part in found if part is not None]
    return max(counts) if counts and len(counts) == len(found) else None


def tree_is_faster(kernel: LinearOperator) -> bool:
    """Whether products with `kernel` can go through a tree, and gain by it."""
    count = kernel.x.shape[-2] if isinstance(kernel, KernelOperator) else 0
    return (
        tree_pays(count, count, 1) and (inputs := tree_inputs(kernel)) is not None and tree_pays(count, count, inputs)
    )


class TreeOperator(LinearOperator):
    """`kernel`, with a tree for each stationary summand. Call `prepare` before the first product.

    Args:
        allowed: The root-mean-square error that a column of a product may have.
        ranks: They share the work of each product.
    """

    def __init__(self, kernel: KernelOperator, allowed: float, ranks: Ranks, progress: bool | None) -> None:
        super().__init__(kernel)
        self.kernel = kernel
        found = {i: part for i, term in enumerate(_terms(kernel)) if (part := read_basis(term.basis)) is not None}
        options = allowed / len(found) ** 0.5, progress, (ranks.rank, ranks.size), ranks.total
        self.trees = {i: TreeSum(StationarySum(*part), None, *options) for i, part in found.items()}

    def _size(self) -> torch.Size:
        return self.kernel.shape

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _diagonal(self) -> Tensor:
        return self.kernel.diagonal()

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.times(rhs, checked=False)

    def scaled_inputs(self) -> Tensor:
        """`(n, k)`: each row's place in the columns that the trees read, in units of the shortest length scales."""
        x = self.kernel.x.detach().flatten(0, -2)
        columns, scales = torch.arange(x.shape[-1], device=x.device), x.new_zeros(x.shape[-1], dtype=torch.float64)
        for part in (tree.kernel for tree in self.trees.values()):
            own = (columns if part.chosen is None else part.chosen)[part.active]
            scales[own] = scales[own].maximum(part.scales)
        return (x * scales)[:, scales > 0].repeat_interleave(self.kernel.covariance.outputs, 0)

    def prepare(self, weights: Tensor) -> None:
        """Make the trees accurate enough for weights `(*B, n, C)` of this size."""
        terms = self.kernel.covariance.expand(self.kernel.x, weights)
        for i, tree in self.trees.items():
            tree.prepare(tree.kernel.merged(terms[i].weights))

    def times(self, weights: Tensor, checked: bool, rounded: bool = False) -> Tensor:
        """The product. If it is `checked`, the trees are refined until it agrees with exact rows.

        If not, it may be `rounded` to float32.
        """
        total = None
        for i, term in enumerate(self.kernel.covariance.expand(self.kernel.x, weights.to(self.kernel.dtype))):
            if (tree := self.trees.get(i)) is None:
                values = term(self.kernel.x.unsqueeze(-3)).to(weights.dtype)
            else:
                merged = tree.kernel.merged(term.weights, torch.float64 if checked or not rounded else torch.float32)
                values = tree.checked(merged) if checked else tree(merged)
                values = values if tree.kernel.groups is None else values.index_select(0, tree.kernel.groups)
                values = as_term_values(values, term.weights).to(weights.dtype)
            total = values if total is None else total + values
        assert total is not None
        return total.flatten(-2).mT
