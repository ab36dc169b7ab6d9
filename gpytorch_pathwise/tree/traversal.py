"""The dual tree traversal, which decides which boxes of sources each box of targets interacts with.

A pair of boxes is admissible if the kernel can be interpolated well enough across both. The classical method decides
that from the sizes of the boxes and their distance. Here the interpolation error is measured, which suits any kernel
and any length scale. If a pair is not admissible, the pairs of its children are tried. Leaves are exact, so the
traversal always ends, and all the work of a sum is small kernel sums between nodes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..utils.memory import tile_entries
from ..utils.progress import progress_bar
from .boxes import NO_BOX, Tree
from .chebyshev import tensor_grid
from .stationary_sum import StationarySum

# The traversal never gives up on this few open pairs, which cost little at any size.
_FEW_PAIRS = 64
# A kernel that rises again with distance may be worst anywhere in the other box. It is tested at up to this many of
# that box's nodes, besides the nearest point.
_EXTRA_PROBES = 7
# Interaction lists are cut into rows of at most this many source boxes, which bounds the memory of a row.
_MAX_SOURCE_BOXES = 16


class InteractionBlock(NamedTuple):
    """Interaction lists, or pieces of them, that have the same length and so can be summed as one batch.

    Attributes:
        target_boxes: `(R,)`. A box with a long list appears several times.
        source_boxes: For each target box, `G` source boxes of its list, `(R, G)`.
    """

    target_boxes: Tensor
    source_boxes: Tensor


def interaction_blocks(pairs: Tensor) -> list[InteractionBlock]:
    """Group pairs `(2, pairs)` of a target box and a source box into rows of equal length, so no row needs padding."""
    target_boxes, order = pairs[0].sort(stable=True)
    source_boxes = pairs[1][order]
    num_pairs = len(target_boxes)

    index = torch.arange(num_pairs, device=pairs.device)
    list_starts = torch.searchsorted(target_boxes, target_boxes)
    index_in_list = index - list_starts
    row_starts = (index_in_list % _MAX_SOURCE_BOXES == 0).nonzero().squeeze(-1)
    row_lengths = row_starts.diff(append=row_starts.new_tensor([num_pairs]))

    blocks = []
    for length in row_lengths.unique().tolist():
        starts = row_starts[row_lengths == length]
        rows = starts[:, None] + index[:length]
        blocks.append(InteractionBlock(target_boxes[starts], source_boxes[rows]))
    return blocks


class DualTreeTraversal:
    """The search for admissible pairs of boxes. A tensor of pairs is `(2, pairs)`: target boxes above source boxes.

    Args:
        kernel: The kernel whose interpolation error is measured.
        target_tree: The tree of the targets.
        source_tree: The tree of the sources, with the same number of nodes in a box. If both trees are one object,
            the kernel matrix is symmetric, and only half of it is searched.
        batch_dims: The number of batch dimensions of the kernel.
    """

    def __init__(self, kernel: StationarySum, target_tree: Tree, source_tree: Tree, batch_dims: int) -> None:
        self.kernel = kernel
        self.target_tree = target_tree
        self.source_tree = source_tree
        self.batch_dims = batch_dims
        self.is_symmetric = target_tree is source_tree
        self._num_extra_probes = 0 if kernel.is_monotone else _EXTRA_PROBES

        # Interpolation is tested at the corners of a box, the middles of its edges and faces, and its centre.
        grid = source_tree.grid
        axis = grid.nodes.new_tensor([-1.0, 0.0, 1.0])
        test_points = tensor_grid(axis, grid.nodes.shape[-1])
        self._test_weights = grid.interpolation_weights(test_points)
        self._test_fractions = (test_points + 1) / 2  # of the way from the lower to the upper corner

    def admissible_pairs(self, threshold: float, max_pairs: float, progress: bool | None) -> Tensor | None:
        """Find admissible pairs that cover every entry of the kernel matrix once, from the two roots down.

        Args:
            threshold: The interpolation error that is allowed in a kernel value, before it is scaled by the height.
            max_pairs: The number of pairs at which to give up. A pair and its mirror image count as one.
            progress: Whether to show a progress bar, as for `progress_bar`.

        Returns:
            The pairs, or None if there would be too many.
        """
        roots = [[self.target_tree.root], [self.source_tree.root]]
        open_pairs = self.target_tree.children.new_tensor(roots)
        admissible = []
        remaining_pairs = max_pairs
        with progress_bar("Building a tree", progress) as bar:
            while open_pairs.shape[1] > 0:
                if open_pairs.shape[1] > max(remaining_pairs, _FEW_PAIRS):
                    return None
                accepted, open_pairs = self._accept_or_split(open_pairs, threshold)
                admissible.append(accepted)
                remaining_pairs -= accepted.shape[1]
                bar.update()

        pairs = torch.cat(admissible, 1)
        if not self.is_symmetric:
            return pairs
        off_diagonal = pairs[:, pairs[0] != pairs[1]]
        return torch.cat([pairs, off_diagonal.flip(0)], 1)

    def _accept_or_split(self, pairs: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        """Test `pairs`. Return the admissible ones, and the smaller pairs that replace the others."""
        targets = pairs[0]
        sources = pairs[1]
        # The errors of a box's points add up like independent errors, and each level doubles the number of points.
        heights = torch.maximum(self.target_tree.heights[targets], self.source_tree.heights[sources])
        limits = threshold * 0.5 ** (heights / 2)
        split_target = self._interpolation_errors(self.target_tree, targets, self.source_tree, sources) > limits
        split_source = self._interpolation_errors(self.source_tree, sources, self.target_tree, targets) > limits
        is_admissible = ~(split_target | split_source)

        # Each pair has up to four successors, of which `keep` marks the ones that exist and are needed.
        next_targets = _children_or_self(self.target_tree, targets, split_target)
        next_sources = _children_or_self(self.source_tree, sources, split_source)
        combinations = torch.broadcast_tensors(next_targets[:, :, None], next_sources[:, None, :])
        successors = torch.stack(combinations)  # (2, pairs, 2, 2)
        keep = (successors != NO_BOX).all(0) & ~is_admissible[:, None, None]
        if self.is_symmetric:  # a box that is paired with itself has two successors that mirror each other
            is_off_diagonal = targets != sources
            keep &= (successors[0] <= successors[1]) | is_off_diagonal[:, None, None]
        return pairs[:, is_admissible], successors[:, keep]

    def _interpolation_errors(self, tree: Tree, boxes: Tensor, other_tree: Tree, other_boxes: Tensor) -> Tensor:
        """Measure how badly each of `boxes` interpolates the kernel that is centred in its partner in `other_boxes`."""
        errors = tree.low.new_zeros(len(boxes))
        not_leaves = (tree.heights[boxes] > 0).nonzero().squeeze(-1)  # leaves are exact
        if len(not_leaves) == 0:
            return errors

        num_probes = 1 + self._num_extra_probes
        chunk_size = tile_entries(errors.device) // tree.nodes_per_box // num_probes
        for chunk in not_leaves.split(chunk_size):
            errors[chunk] = self._measure_errors(tree, boxes[chunk], other_tree, other_boxes[chunk])
        return errors

    def _measure_errors(self, tree: Tree, boxes: Tensor, other_tree: Tree, other_boxes: Tensor) -> Tensor:
        """Compare the functions `k(probe, .)` with their interpolants in `R` boxes, and return the errors `(R,)`.

        The probe is the nearest point of the other box. The comparison is made at the fixed test points of each box,
        and at the box's own nearest point to the other box.
        """
        low = tree.low[boxes].unsqueeze(1)  # (R, 1, k)
        high = tree.high[boxes].unsqueeze(1)
        other_low = other_tree.low[other_boxes].unsqueeze(1)
        other_high = other_tree.high[other_boxes].unsqueeze(1)

        # Along each axis, this is the middle of the gap between the two boxes, or of their overlap.
        midpoint = (low.maximum(other_low) + high.minimum(other_high)) / 2
        nearest = midpoint.clamp(low, high)
        probes = midpoint.clamp(other_low, other_high)
        if self._num_extra_probes > 0:
            stride = math.ceil(other_tree.nodes_per_box / self._num_extra_probes)
            probes = torch.cat([probes, other_tree.nodes[other_boxes, ::stride]], 1)

        test_points = torch.lerp(low, high, self._test_fractions)
        points = torch.cat([tree.nodes[boxes], test_points, nearest], 1)
        values = self.kernel.block_matrices(probes, points, self.batch_dims).flatten(1, 2)
        at_nodes, exact = values.tensor_split([tree.nodes_per_box], -1)

        at_test_points = at_nodes @ self._test_weights.mT
        at_nearest = at_nodes @ tree.interpolation_matrices(boxes, nearest).mT
        interpolated = torch.cat([at_test_points, at_nearest], -1)
        return (interpolated - exact).abs().amax((1, 2))


def _children_or_self(tree: Tree, boxes: Tensor, split: Tensor) -> Tensor:
    """Replace each box by two: its children where `split` is true, and otherwise itself and `NO_BOX`."""
    unsplit = torch.stack([boxes, torch.full_like(boxes, NO_BOX)], -1)
    return torch.where(split[:, None], tree.children[boxes], unsplit)
