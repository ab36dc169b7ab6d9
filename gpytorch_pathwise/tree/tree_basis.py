"""A canonical basis with so many centres that its weighted sums are computed through a tree."""

from typing import Any

import torch
from torch import Tensor

from ..bases.base import Basis, Term, autograd_tracks
from ..utils import private
from ..utils.linalg import broadcast_shapes
from ..utils.modules import replicate
from .stationary_sum import StationaryBasis, StationarySum, read_basis
from .tree_sum import ENTRIES_PER_POINT, TreeSum, tree_pays, vector_jacobian_product


class TreeBasis(Basis, tag="tree basis"):
    """The same functions as `direct`, with approximate weighted sums that take near-linear time at many points.

    The tree computes values and first derivatives in the points. Every other derivative, and any call with few points,
    is left to `direct`.

    Args:
        direct: A basis that `read_basis` accepts.
        allowed: The root-mean-square error that the sums may have, as a scalar.
        progress: Whether to show progress bars, as for `progress_bar`.
    """

    allowed: Tensor
    direct: Basis
    _progress: bool | None = None  # private, so that it is not stored

    def __init__(self, direct: Basis, allowed: Tensor, progress: bool | None = None) -> None:
        super().__init__(allowed=allowed)
        self.direct = direct
        self._progress = progress

    @property
    def size(self) -> int:
        return self.direct.size

    def forward(self, x: Tensor) -> Tensor:
        return self.direct.forward(x)

    def combine(self, x: Tensor, weights: Tensor) -> Tensor:
        stationary = self._read_if_tree_applies(x, weights)
        if stationary is None:
            return self.direct.combine(x, weights)

        kernel = StationarySum(*stationary)
        # Use a copy, since `torch.func.functional_call` may have swapped the buffers back before the backward pass.
        basis = replicate(self)
        batch_shape = broadcast_shapes(x.shape[:-3], weights.shape[:-3])
        weights = weights.expand(*batch_shape, -1, -1, -1)

        # There is one set of points for all draws, or one for each draw. Each set needs a tree of its own.
        point_sets = x.flatten(0, -3)  # (P, N, d)
        weight_sets = weights.chunk(x.shape[-3], -3)
        sums = []
        for points, set_weights in zip(point_sets, weight_sets):
            sums.append(_TreeSumFunction.apply(points, set_weights, basis, kernel, self._progress))
        return sums[0] if len(sums) == 1 else torch.cat(sums, -3)

    def _read_if_tree_applies(self, x: Tensor, weights: Tensor) -> StationaryBasis | None:
        """Return `read_basis(self.direct)` if a tree can serve this call and would be faster, and otherwise None."""
        if private.transforms_active():
            return None
        num_points = x.shape[-2]
        if num_points <= min(ENTRIES_PER_POINT.values()):  # too few for any tree, which spares the checks below
            return None
        has_values = private.concrete(x) is not None
        has_batch_of_points = x.shape[:-3].numel() > 1
        if not has_values or has_batch_of_points or autograd_tracks(self, weights):
            return None

        stationary = read_basis(self.direct)
        if stationary is None or not tree_pays(num_points, self.size, stationary.num_inputs):
            return None
        return stationary


class _TreeSumFunction(torch.autograd.Function):
    """Map points `(N, d)` and weights `(*B, S, T, F)` to sums `(*B, S, N, T)`, differentiably in the points."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weights: Tensor, basis: TreeBasis, kernel: StationarySum, progress: bool | None
    ) -> Tensor:
        targets = kernel.coordinates(x)
        finite_targets = targets.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)
        tree_sum = TreeSum(kernel, finite_targets, float(basis.allowed), progress)
        source_weights = kernel.source_weights(weights)
        values = tree_sum.sum_within_tolerance(source_weights)

        # At NaN or infinity, the sum over one source is the same as the sum over all of them.
        is_finite = targets.isfinite().all(-1)
        nonfinite_rows = (~is_finite).nonzero().squeeze(-1)
        if len(nonfinite_rows) > 0:
            sums = kernel.block_sums(
                targets=targets[None, nonfinite_rows],
                sources=kernel.sources[None, :1],
                weights=source_weights[None, :1],
            )
            values[nonfinite_rows] = sums[0]

        ctx.save_for_backward(x, weights)
        ctx.basis = basis
        ctx.tree_sum = tree_sum
        ctx.nonfinite_rows = nonfinite_rows
        return as_term_values(values, weights).to(x.dtype).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, weights = ctx.saved_tensors
        # The tree's gradient can be neither differentiated again nor vectorised.
        if torch.is_grad_enabled() or private.is_batched_gradient(grad):
            x_grad = _direct_gradient(ctx.basis.direct, x, weights, grad)
        else:
            x_grad = _tree_gradient(ctx.tree_sum, x, weights, grad, ctx.nonfinite_rows)
        return x_grad, None, None, None, None


def _direct_gradient(basis: Basis, x: Tensor, weights: Tensor, grad: Tensor) -> Tensor:
    """Compute the gradient in `x` from the direct sum. In grad mode, the result can be differentiated again."""
    leading_shape = (1,) * (weights.dim() - 2)  # for the batch and the draws

    def direct_sum(points: Tensor) -> Tensor:
        return basis.combine(points.view(*leading_shape, *points.shape), weights)

    if not torch.is_grad_enabled():
        return vector_jacobian_product(direct_sum, x, grad)
    (gradient,) = torch.autograd.grad(direct_sum(x), x, grad, create_graph=True)
    return gradient


def _tree_gradient(tree_sum: TreeSum, x: Tensor, weights: Tensor, grad: Tensor, nonfinite_rows: Tensor) -> Tensor:
    """Compute the gradient in `x` through the tree of the forward pass."""
    kernel = tree_sum.kernel
    grad_by_target = grad.movedim(-2, 0).flatten(-2).double()  # (N, *B, S * T)
    target_grad = tree_sum.gradient(kernel.source_weights(weights), grad_by_target)

    # The gradient is NaN at NaN, and zero at infinity.
    has_nan = kernel.coordinates(x[nonfinite_rows]).isnan().any(-1, keepdim=True)
    target_grad[nonfinite_rows] = torch.where(has_nan, torch.nan, 0.0).to(target_grad)
    return vector_jacobian_product(kernel.coordinates, x, target_grad)


def as_term_values(values: Tensor, weights: Tensor) -> Tensor:
    """Rearrange the sums `(N, *B, S * T)` of a `TreeSum` as the values `(*B, S, N, T)` of a term with `weights`."""
    draws_and_outputs = weights.shape[-3:-1]
    return values.unflatten(-1, draws_and_outputs).movedim(0, -2)


def use_tree_bases(terms: list[Term], allowed: Tensor, progress: bool | None) -> list[Term]:
    """Give a `TreeBasis` to each of `terms` that a tree can sum, in place, and return `terms`.

    Args:
        terms: The terms of an update.
        allowed: The root-mean-square error that their sum may have. The errors of the terms are taken as independent.
        progress: Whether to show progress bars, as for `progress_bar`.
    """
    tree_terms = [term for term in terms if read_basis(term.basis) is not None]
    for term in tree_terms:
        allowed_per_term = allowed / len(tree_terms) ** 0.5
        term.basis = TreeBasis(term.basis, allowed_per_term, progress)
    return terms
