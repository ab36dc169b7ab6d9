"""The fast multipole sum itself, its gradient, and the control of its error.

The traversal bounds the error of single kernel values by a threshold. The error of the resulting sums is then measured
against exact sums at a sample of the targets. If that error is too large, the threshold is lowered.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import ConvergenceError
from ..utils.memory import tile_entries
from ..utils.progress import progress_bar
from .boxes import Tree
from .stationary_sum import StationarySum
from .traversal import DualTreeTraversal, InteractionBlock, interaction_blocks

#: For each number of inputs, about how many kernel entries a target or a source costs, including the set-up.
ENTRIES_PER_POINT = {1: 1_000, 2: 3_000, 3: 25_000}
# The tree is given up if it would compute more than this fraction of the entries of the direct sum.
MAX_FRACTION_OF_DIRECT = 0.5

# The range of the traversal's threshold. Below it, the measured interpolation errors would be round-off.
_MIN_THRESHOLD = 1e-14
_MAX_THRESHOLD = 1e-2
# The first threshold aims at this fraction of the allowed error, and one after a failed check aims at the second.
_FIRST_AIM = 0.5
_RETRY_AIM = 0.25
# A traversal is costly, so new weights only cause another if they lower the threshold by more than this factor.
_REPLAN_FACTOR = 4
# This floor under the size of the weights avoids a division by zero.
_TINY_WEIGHT = 1e-300

_NUM_CHECKED_TARGETS = 128
_MAX_ATTEMPTS = 5
# Multiples of the golden ratio spread the checked targets evenly, without falling in step with a grid of points.
_GOLDEN_RATIO_FRACTION = 0.6180339887
# The check excuses this many machine epsilons, times the norm of the weights, as round-off.
_ROUND_OFF_EPSILONS = 30
# A node's coordinates take memory too, so a chunk is sized as if the weights had at least this many columns.
_MIN_COLUMNS = 8


def tree_pays(num_targets: int, num_sources: int, num_inputs: int) -> bool:
    """Whether a tree is expected to beat the direct sum, for these numbers of targets, sources and input columns."""
    direct_cost = num_targets * num_sources
    tree_cost = ENTRIES_PER_POINT[num_inputs] * (num_targets + num_sources)
    return direct_cost > tree_cost


class InteractionLists(NamedTuple):
    """The interaction lists of the target boxes. Those of the leaves are kept apart, since gradients differ there."""

    of_leaves: list[InteractionBlock]
    of_inner_boxes: list[InteractionBlock]


class TreeSum:
    """The linear map from weights `(M, *B, C)` to the sums `kernel(targets, sources) @ weights`, `(N, *B, C)`.

    Call `sum_within_tolerance` for sums of verified accuracy. Or call `prepare` once, and then the object itself, for
    a fixed linear map such as an iterative solver needs.

    Args:
        kernel: The kernel and the sources.
        targets: The targets `(N, k)`, or None for the sources themselves, which makes the map symmetric.
        allowed_error: The root-mean-square error that any column of the sums may have.
        progress: Whether to show progress bars, as for `progress_bar`.
        share_of_work: The index of this process, and the number of processes that share the work.
        sum_over_processes: The function that sums a tensor over those processes.

    Attributes:
        interactions: This process's interaction lists, or None if the direct sum is cheaper.
        error: The error that `sum_within_tolerance` measured last.
    """

    source_tree: Tree
    target_tree: Tree

    def __init__(
        self,
        kernel: StationarySum,
        targets: Tensor | None,
        allowed_error: float,
        progress: bool | None = None,
        share_of_work: tuple[int, int] = (0, 1),
        sum_over_processes: Callable[[Tensor], Tensor] = lambda values: values,
    ) -> None:
        self.kernel = kernel
        self.is_symmetric = targets is None
        self.targets = kernel.sources if targets is None else targets
        self.allowed_error = allowed_error
        self.progress = progress
        self._process, self._num_processes = share_of_work
        self._sum_over_processes = sum_over_processes

        self.interactions: InteractionLists | None = None
        self.error = math.nan
        self._threshold = math.inf
        self._nodes_per_side = 0

    def prepare(self, weights: Tensor) -> None:
        """Make the sums accurate enough for weights of about this size."""
        rms_weight = _largest_column_norm(weights) / len(weights) ** 0.5
        threshold = _FIRST_AIM * self.allowed_error / max(rms_weight, _TINY_WEIGHT)
        threshold = min(threshold, _MAX_THRESHOLD)
        if threshold < self._threshold / _REPLAN_FACTOR:
            self._plan(threshold, batch_dims=weights.dim() - 2)

    def __call__(self, weights: Tensor) -> Tensor:
        """Compute the sums, as accurately as `prepare` has arranged."""
        if self.interactions is None:
            return self._shared_direct_sum(weights)

        blocks = self.interactions.of_leaves + self.interactions.of_inner_boxes
        node_values = self._sum_at_nodes(blocks, self._upward_pass(weights))
        values = self.target_tree.downward_pass(node_values)
        return self._sum_over_processes(values).view(-1, *weights.shape[1:])

    def sum_within_tolerance(self, weights: Tensor) -> Tensor:
        """Compute the sums, and refine the tree until they are within the allowed error at a sample of the targets.

        Raises:
            ConvergenceError: If several refinements do not reach the allowed error.
        """
        self.prepare(weights)
        rows = _spread_sample(len(self.targets), like=weights)
        exact = self._direct_sum(self.targets[rows], weights)
        round_off = _ROUND_OFF_EPSILONS * torch.finfo(weights.dtype).eps * _largest_column_norm(weights)

        for _ in range(_MAX_ATTEMPTS):
            values = self(weights)
            self.error = self._largest_rms(values[rows] - exact)
            is_too_large = self.error > self.allowed_error + round_off  # false for NaN, which no refinement mends
            if not is_too_large:
                return values
            del values  # free its memory for the next attempt
            threshold = _RETRY_AIM * self._threshold * self.allowed_error / self.error
            self._plan(threshold, batch_dims=weights.dim() - 2)

        raise ConvergenceError(
            f"Sums through a tree are off by {self.error:.2g}, where {self.allowed_error:.2g} is allowed. "
            "Loosen tolerance, or pass solver=pw.solvers.ConjugateGradients(tree=False)."
        )

    def gradient(self, weights: Tensor, grad: Tensor) -> Tensor:
        """Compute the gradient `(N, k)` of `(self(weights) * grad).sum()` in the targets."""
        if self.interactions is None:
            direct_sum = partial(self._direct_sum, weights=weights)
            return vector_jacobian_product(direct_sum, self.targets, grad)

        tree = self.target_tree
        node_weights = self._upward_pass(weights)
        leaf_grad = grad.new_zeros(tree.num_leaves, tree.nodes_per_box, weights.shape[1:].numel())
        leaf_grad.flatten(0, 1).index_copy_(0, tree.inverse_order, grad.flatten(1))
        gradient = torch.zeros_like(tree.nodes[: tree.num_leaves])  # (leaves, Q, k)

        # The near field: the interactions of a leaf are kernel sums at the targets, which are differentiated directly.
        for leaves, source_boxes in self._chunks(self.interactions.of_leaves, node_weights):
            near_field = partial(self._sum_over_boxes, source_boxes=source_boxes, node_weights=node_weights)
            contribution = vector_jacobian_product(near_field, tree.nodes[leaves], leaf_grad[leaves])
            gradient.index_add_(0, leaves, contribution)

        # The far field: all other interactions reach a target through the interpolant of its leaf's parent.
        node_values = self._sum_at_nodes(self.interactions.of_inner_boxes, node_weights)
        tree.downward_pass(node_values)
        for parents, children in tree.parents_and_children(height=1):
            targets = tree.join_siblings(tree.nodes[children])
            matrix_grad = tree.join_siblings(leaf_grad[children]) @ node_values[parents].mT
            matrices_at = partial(tree.interpolation_matrices, parents)
            contribution = vector_jacobian_product(matrices_at, targets, matrix_grad)
            tree.join_siblings(gradient[children]).add_(contribution)

        return gradient.flatten(0, 1)[tree.inverse_order]

    def _plan(self, threshold: float, batch_dims: int) -> None:
        """Build the trees and the interaction lists that keep the errors of kernel values below `threshold`."""
        self._threshold = max(threshold, _MIN_THRESHOLD)
        nodes_per_side = _nodes_per_side(self._threshold, num_inputs=self.targets.shape[-1])
        if nodes_per_side != self._nodes_per_side:
            self._build_trees(nodes_per_side)

        traversal = DualTreeTraversal(self.kernel, self.target_tree, self.source_tree, batch_dims)
        pairs = traversal.admissible_pairs(self._threshold, max_pairs=self._max_pairs(), progress=self.progress)
        self.interactions = None  # free the old lists before new ones are built
        if pairs is None:
            return

        target_boxes = pairs[0]
        is_for_this_process = target_boxes % self._num_processes == self._process
        is_leaf = target_boxes < self.target_tree.num_leaves
        self.interactions = InteractionLists(
            of_leaves=interaction_blocks(pairs[:, is_for_this_process & is_leaf]),
            of_inner_boxes=interaction_blocks(pairs[:, is_for_this_process & ~is_leaf]),
        )

    def _build_trees(self, nodes_per_side: int) -> None:
        self._nodes_per_side = nodes_per_side
        self.source_tree = Tree(self.kernel.sources, self.kernel.scales, nodes_per_side)
        if self.is_symmetric:
            self.target_tree = self.source_tree
        else:
            self.target_tree = Tree(self.targets, self.kernel.scales, nodes_per_side)

    def _max_pairs(self) -> float:
        """Find the number of pairs of boxes beyond which the direct sum is the better choice."""
        direct_entries: float = len(self.targets) * len(self.kernel.sources)
        if self.is_symmetric:  # the traversal then counts half of the matrix
            direct_entries /= 2
        entries_per_pair = self.source_tree.nodes_per_box**2
        return MAX_FRACTION_OF_DIRECT * direct_entries / entries_per_pair

    def _upward_pass(self, weights: Tensor) -> Tensor:
        """Map weights `(M, *B, C)` on the sources to weights `(boxes, Q, *B, C)` on the nodes of the source tree."""
        node_weights = self.source_tree.upward_pass(weights.flatten(1))
        return node_weights.unflatten(-1, weights.shape[1:])

    def _sum_at_nodes(self, blocks: list[InteractionBlock], node_weights: Tensor) -> Tensor:
        """Sum over the interaction list of each target box, at that box's nodes: `(boxes, Q, prod(B) * C)`."""
        tree = self.target_tree
        num_columns = node_weights.shape[2:].numel()
        node_values = node_weights.new_zeros(len(tree.nodes), tree.nodes_per_box, num_columns)
        for target_boxes, source_boxes in self._chunks(blocks, node_weights):
            nodes = tree.nodes[target_boxes]
            node_values.index_add_(0, target_boxes, self._sum_over_boxes(nodes, source_boxes, node_weights))
        return node_values

    def _sum_over_boxes(self, nodes: Tensor, source_boxes: Tensor, node_weights: Tensor) -> Tensor:
        """Sum the kernel at `nodes` `(R, Q, k)` over the nodes of `source_boxes` `(R, G)`: `(R, Q, prod(B) * C)`."""
        num_rows, _, num_inputs = nodes.shape
        boxes = source_boxes.flatten()
        sources = self.source_tree.nodes.index_select(0, boxes)
        sources = sources.view(num_rows, -1, num_inputs)  # (R, G * Q, k)
        weights = node_weights.flatten(1).index_select(0, boxes)
        weights = weights.view(num_rows, -1, *node_weights.shape[2:])  # (R, G * Q, *B, C)
        return self.kernel.block_sums(nodes, sources, weights).flatten(2)

    def _chunks(self, blocks: list[InteractionBlock], node_weights: Tensor) -> Iterable[InteractionBlock]:
        """Split `blocks` so that the weights that each chunk gathers take bounded memory, and show the progress."""
        num_columns = max(node_weights.shape[2:].numel(), _MIN_COLUMNS)
        entries_per_box = self.source_tree.nodes_per_box * num_columns
        boxes_per_chunk = 2 * tile_entries(self.targets.device) // entries_per_box

        chunks = []
        for target_boxes, source_boxes in blocks:
            num_rows = max(boxes_per_chunk // source_boxes.shape[1], 1)
            for targets, sources in zip(target_boxes.split(num_rows), source_boxes.split(num_rows)):
                chunks.append(InteractionBlock(targets, sources))
        return progress_bar("Summing through a tree", self.progress, chunks)

    def _direct_sum(self, targets: Tensor, weights: Tensor) -> Tensor:
        """Compute the exact sums at `targets`, without a tree."""
        sums = self.kernel.block_sums(targets[None], self.kernel.sources[None], weights[None])
        return sums[0]

    def _shared_direct_sum(self, weights: Tensor) -> Tensor:
        """Compute the exact sums at all targets, of which each process takes an equal share."""
        rows = slice(self._process, None, self._num_processes)
        values = weights.new_zeros(len(self.targets), *weights.shape[1:])
        values[rows] = self._direct_sum(self.targets[rows], weights)
        return self._sum_over_processes(values)

    def _largest_rms(self, errors: Tensor) -> float:
        """Find the largest root mean square of any column. It is averaged over the processes, so that they agree."""
        largest = errors.square().mean(0).amax().sqrt()
        return float(self._sum_over_processes(largest)) / self._num_processes


def vector_jacobian_product(function: Callable[[Tensor], Tensor], x: Tensor, grad: Tensor) -> Tensor:
    """Compute the gradient of `(function(x) * grad).sum()` in `x`. The result cannot be differentiated again."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(function(x), x, grad)
    return gradient


def _nodes_per_side(threshold: float, num_inputs: int) -> int:
    """Choose the number of Chebyshev nodes along a side of a box.

    This rule of thumb affects only the speed: with too few nodes, the traversal splits more boxes. With more inputs,
    each node along a side costs more, so there are fewer for each digit of accuracy.
    """
    if num_inputs == 1:
        return 16
    threshold = min(max(threshold, _MIN_THRESHOLD), _MAX_THRESHOLD)
    digits = -math.log10(threshold)
    nodes_per_digit = 1.0 if num_inputs == 2 else 0.7
    return round(2 + nodes_per_digit * digits)


def _largest_column_norm(weights: Tensor) -> float:
    return float(torch.linalg.vector_norm(weights, dim=0).amax())


def _spread_sample(num_targets: int, like: Tensor) -> Tensor:
    """Choose the indices of the targets at which the error is measured, without using random numbers."""
    num_samples = min(_NUM_CHECKED_TARGETS, num_targets)
    steps = torch.arange(num_samples, dtype=like.dtype, device=like.device)
    fractions = (steps * _GOLDEN_RATIO_FRACTION).frac()
    return (fractions * num_targets).long()
