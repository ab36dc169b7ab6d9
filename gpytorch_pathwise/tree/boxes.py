"""A k-d tree of boxes, with the upward and the downward pass of the fast multipole method.

Every box has the same number of nodes. The nodes of a leaf are its points, and the nodes of any other box are a
Chebyshev grid. Seen from far enough, weights on the points in a box act like equivalent weights on its nodes, which
the upward pass computes. Conversely, a function that is smooth in a box follows from its values at the nodes, which
the downward pass uses.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..utils.memory import slices, tile_entries
from .chebyshev import ChebyshevGrid

#: Stands in `Tree.children` for a child that does not exist.
NO_BOX = -1

# Every side of a box is widened to a fraction of the longest side, and to a least half-width in length scales.
# Otherwise, points on a line or in one place would leave the interpolant without a slope across them.
_MIN_ASPECT_RATIO = 0.1
_MIN_HALF_WIDTH = 1e-4


def kd_order(points: Tensor, leaf: int) -> Tensor:
    """Order points as the leaves of a k-d tree, which cuts each box across its longest side.

    Args:
        points: `(N, k)`.
        leaf: The number of points in a leaf.

    Returns:
        A permutation `(N,)`. Cut into runs of `leaf * 2 ** h` points, it gives the boxes of height `h`.
    """
    if points.shape[-1] == 1:
        return points[:, 0].argsort(stable=True)

    num_leaves = max(len(points), 1) / leaf
    root_height = max(math.ceil(math.log2(num_leaves)), 0)
    order = torch.arange(len(points), device=points.device)
    coordinates = points.mT.contiguous()  # (k, N)
    for height in range(root_height, 0, -1):
        permutation = _sort_within_boxes(coordinates, box_size=leaf * 2**height)
        coordinates = coordinates.index_select(1, permutation)
        order = order[permutation]
    return order


def _sort_within_boxes(coordinates: Tensor, box_size: int) -> Tensor:
    """Find the permutation that sorts each run of `box_size` points `(k, N)` along the longest side of its box."""
    num_points = coordinates.shape[-1]
    num_in_full_boxes = num_points - num_points % box_size
    permutations = []
    if num_in_full_boxes > 0:
        full_boxes = coordinates[:, :num_in_full_boxes].unflatten(1, (-1, box_size))
        permutations.append(_sort_along_longest_sides(full_boxes))
    if num_in_full_boxes < num_points:
        last_box = coordinates[:, num_in_full_boxes:].unsqueeze(1)
        permutations.append(num_in_full_boxes + _sort_along_longest_sides(last_box))
    return torch.cat(permutations)


def _sort_along_longest_sides(boxes: Tensor) -> Tensor:
    """Do the work of `_sort_within_boxes` for boxes of equal size, `(k, R, box_size)`."""
    _, num_boxes, box_size = boxes.shape
    side_lengths = boxes.amax(-1) - boxes.amin(-1)
    longest_side = side_lengths.argmax(0)
    box_index = torch.arange(num_boxes, device=boxes.device)
    order_within_box = boxes[longest_side, box_index].argsort(stable=True)
    box_starts = box_size * box_index[:, None]
    return (box_starts + order_within_box).flatten()


class _Level(NamedTuple):
    """The boxes of one height. The tensors are as in `Tree`, and the first `num_occupied` boxes are not padding."""

    nodes: Tensor
    low: Tensor
    high: Tensor
    children: Tensor
    num_occupied: int


class Tree:
    """A binary k-d tree whose boxes each have `Q = nodes_per_side ** k` nodes.

    The boxes are numbered level by level, from the leaves to the root. A level with an odd number of boxes is padded
    with an empty box, so that the children of consecutive boxes are consecutive pairs.

    Args:
        points: `(N, k)`.
        scales: The kernel's inverse length scales `(k,)`, in whose units the sides of a box are compared.
        nodes_per_side: The number of Chebyshev nodes along each side of a box.

    Attributes:
        nodes: The nodes of each box, `(boxes, Q, k)`.
        low: The lower corner of each box, `(boxes, k)`.
        high: The upper corner of each box, `(boxes, k)`.
        children: The children of each box, `(boxes, 2)`, with `NO_BOX` where there is none.
        heights: The height of each box, `(boxes,)`. Leaves have the height zero.
        order: The indices of the points in the order of the leaves, `(N,)`.
        inverse_order: For each point, its row among the flattened nodes, `(N,)`.
    """

    def __init__(self, points: Tensor, scales: Tensor, nodes_per_side: int) -> None:
        self.grid = ChebyshevGrid(nodes_per_side, like=points)
        self.nodes_per_box = len(self.grid.nodes)
        self.order = kd_order(points * scales, self.nodes_per_box)
        self.inverse_order = self.order.argsort()

        levels = [self._build_leaves(points)]
        # The boxes of height h are those from `_level_starts[h]` up to `_level_starts[h + 1]`.
        self._level_starts = [0, len(levels[0].nodes)]
        while len(levels[-1].nodes) > 1:
            parents = self._build_parents(levels[-1], first_child=self._level_starts[-2], scales=scales)
            levels.append(parents)
            self._level_starts.append(self._level_starts[-1] + len(parents.nodes))

        self.nodes = torch.cat([level.nodes for level in levels])
        self.low = torch.cat([level.low for level in levels])
        self.high = torch.cat([level.high for level in levels])
        self.children = torch.cat([level.children for level in levels])
        heights = []
        for height, level in enumerate(levels):
            heights.append(self.order.new_full((len(level.nodes),), height))
        self.heights = torch.cat(heights)

        self.num_leaves = len(levels[0].nodes)
        self.root = len(self.nodes) - 1
        self.root_height = len(levels) - 1

    def _build_leaves(self, points: Tensor) -> _Level:
        """Cut the ordered points into an even number of leaves. Copies of the last point fill the spare nodes."""
        num_points, num_inputs = points.shape
        num_occupied = math.ceil(num_points / self.nodes_per_box)
        num_leaves = num_occupied + num_occupied % 2
        rows = torch.arange(num_leaves * self.nodes_per_box, device=points.device)
        padded_order = self.order[rows.clamp_max(num_points - 1)]

        nodes = points[padded_order].view(-1, self.nodes_per_box, num_inputs)
        children = rows.new_full((num_leaves, 2), NO_BOX)
        return _Level(nodes, nodes.amin(1), nodes.amax(1), children, num_occupied)

    def _build_parents(self, level: _Level, first_child: int, scales: Tensor) -> _Level:
        """Merge the boxes of `level` in pairs. `first_child` is the number of that level's first box."""
        num_children, num_inputs = level.low.shape
        low = level.low.view(-1, 2, num_inputs).amin(1)
        high = level.high.view(-1, 2, num_inputs).amax(1)
        index_in_level = torch.arange(num_children, device=low.device).view(-1, 2)
        is_occupied = index_in_level < level.num_occupied
        children = torch.where(is_occupied, first_child + index_in_level, NO_BOX)

        num_parents = len(children)
        if num_parents > 1 and num_parents % 2 == 1:
            low = _repeat_last_row(low)
            high = _repeat_last_row(high)
            children = _repeat_last_row(children)

        middle = (low + high) / 2
        half_widths = _widen((high - low) / 2, scales)
        nodes = middle[:, None] + half_widths[:, None] * self.grid.nodes
        return _Level(nodes, middle - half_widths, middle + half_widths, children, num_parents)

    def interpolation_matrices(self, boxes: Tensor | slice, points: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Compute the matrices `(R, N, Q)` that interpolate from the nodes of `R` boxes to `points` `(R, N, k)`."""
        low = self.low[boxes].unsqueeze(1)
        high = self.high[boxes].unsqueeze(1)
        in_reference_cube = (2 * points - low - high) / (high - low)
        return self.grid.interpolation_weights(in_reference_cube.to(dtype or points.dtype))

    def parents_and_children(self, height: int) -> Iterator[tuple[slice, slice]]:
        """Go through the boxes of one height in chunks of bounded memory. Yield each chunk and its children."""
        first_child = self._level_starts[height - 1]
        first_parent = self._level_starts[height]
        num_parents = (first_parent - first_child) // 2
        chunk_size = tile_entries(self.nodes.device) // self.nodes_per_box**2
        for chunk in slices(num_parents, chunk_size):
            parents = slice(first_parent + chunk.start, first_parent + chunk.stop)
            children = slice(first_child + 2 * chunk.start, first_child + 2 * chunk.stop)
            yield parents, children

    def join_siblings(self, values: Tensor) -> Tensor:
        """View values on the nodes of `2 R` children, `(2 R, Q, C)`, by their parents, as `(R, 2 Q, C)`."""
        return values.view(-1, 2 * self.nodes_per_box, values.shape[-1])

    def upward_pass(self, weights: Tensor) -> Tensor:
        """Turn weights on the points, `(N, C)`, into equivalent weights on the nodes of every box, `(boxes, Q, C)`."""
        num_points, num_columns = weights.shape
        node_weights = weights.new_zeros(len(self.nodes), self.nodes_per_box, num_columns)
        leaf_weights = node_weights.flatten(0, 1)[:num_points]
        torch.index_select(weights, 0, self.order, out=leaf_weights)

        for height in range(1, self.root_height + 1):
            for parents, children in self.parents_and_children(height):
                transfer = self._transfer_matrices(parents, children, weights.dtype)
                child_weights = self.join_siblings(node_weights[children])
                torch.bmm(transfer.mT, child_weights, out=node_weights[parents])
        return node_weights

    def downward_pass(self, node_values: Tensor) -> Tensor:
        """Add the interpolant of every box to its children, from the root down. This is the upward pass, transposed.

        Args:
            node_values: Values at the nodes of every box, `(boxes, Q, C)`. They are overwritten with the totals.

        Returns:
            The totals at the points, `(N, C)`.
        """
        for height in range(self.root_height, 0, -1):
            for parents, children in self.parents_and_children(height):
                transfer = self._transfer_matrices(parents, children, node_values.dtype)
                child_values = self.join_siblings(node_values[children])
                child_values.baddbmm_(transfer, node_values[parents])
        return node_values.flatten(0, 1).index_select(0, self.inverse_order)

    def _transfer_matrices(self, parents: slice, children: slice, dtype: torch.dtype) -> Tensor:
        """Compute the matrices `(R, 2 Q, Q)` that interpolate from the nodes of `parents` to those of `children`."""
        child_nodes = self.join_siblings(self.nodes[children])
        return self.interpolation_matrices(parents, child_nodes, dtype)


def _repeat_last_row(values: Tensor) -> Tensor:
    return torch.cat([values, values[-1:]])


def _widen(half_widths: Tensor, scales: Tensor) -> Tensor:
    """Enlarge the half-widths `(R, k)` of boxes that are too thin or too small, as measured in length scales."""
    longest = (half_widths * scales).amax(-1, keepdim=True)
    shortest_allowed = (_MIN_ASPECT_RATIO * longest).clamp_min(_MIN_HALF_WIDTH)
    return half_widths.maximum(shortest_allowed / scales)
