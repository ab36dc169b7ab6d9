"""A k-d tree whose boxes interpolate, as in a black-box fast multipole method.

Every box has the same number of nodes. A leaf's are its points, and any other box's are a grid of Chebyshev nodes.
Seen from far enough, the weights on a box's points act like weights on its nodes (`upward`). And a function that is
smooth in a box follows from its values at the nodes (`downward`).
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..utils.memory import slices, tile_entries

# A box is widened to these half-widths: a share of its longest side, and in length scales. Else points on a line, or
# in one place, would leave the interpolant no slope across them.
_THINNEST, _SMALLEST = 0.1, 1e-4


def kd_order(points: Tensor, leaf: int) -> Tensor:
    """An order of `(n, d)` in which each aligned run of `leaf * 2^l` points is a box, cut across its longest side."""
    count, order = len(points), torch.arange(len(points), device=points.device)
    if points.shape[-1] == 1:
        return points[:, 0].argsort(stable=True)
    columns, size = points.mT.contiguous(), leaf * 2 ** max(math.ceil(math.log2(max(count, 1) / leaf)), 0)
    while size > leaf:
        whole, moves = count - count % size, []
        for start, stop in ((0, whole), (whole, count)):  # the last box may be short
            if stop > start:
                boxes = columns[:, start:stop].unflatten(1, (-1, min(size, stop - start)))
                longest = (boxes.amax(-1) - boxes.amin(-1)).argmax(0)
                places = torch.arange(boxes.shape[1], device=points.device)
                moves.append((boxes[longest, places].argsort(stable=True) + start + size * places[:, None]).flatten())
        move = torch.cat(moves)
        columns, order, size = columns.index_select(1, move), order[move], size // 2
    return order


class Tree:
    """The tree of `points`, `(n, d)`, with `order ** d` nodes in each box. `scales` are inverse length scales `(d,)`.

    Boxes are numbered level by level, leaves first. A level with an odd number gets an empty box at its end.

    Attributes:
        nodes: `(boxes, P, d)`.
        low, high: The corners of each box, `(boxes, d)`.
        children: `(boxes, 2)`, with -1 for none.
        heights: `(boxes,)`, zero for leaves.
        places: For each point, its row among the flattened nodes.
    """

    def __init__(self, points: Tensor, scales: Tensor, order: int) -> None:
        count, width = points.shape
        self.order, self.size = order, order**width
        steps = torch.arange(order, dtype=points.dtype, device=points.device)
        angles = math.pi * (steps + 0.5) / order
        self.to_lagrange = (steps[:, None] * angles).cos() * (1 + (steps[:, None] > 0)) / order
        self.sorted = kd_order(points * scales, self.size)
        self.places = self.sorted.argsort()
        boxes = math.ceil(count / self.size)
        padded = torch.arange((boxes + boxes % 2) * self.size, device=points.device).clamp_max(count - 1)
        nodes = points[self.sorted[padded]].view(-1, self.size, width)
        low, high, children = nodes.amin(1), nodes.amax(1), padded.new_full((len(nodes), 2), -1)
        levels, self.starts = [(nodes, low, high, children)], [0, len(nodes)]
        while len(nodes) > 1:
            low, high = low.view(-1, 2, width).amin(1), high.view(-1, 2, width).amax(1)
            children = torch.arange(len(nodes), device=points.device).view(-1, 2)
            children, boxes = torch.where(children < boxes, children + self.starts[-2], -1), len(low)
            if boxes > 1 and boxes % 2:
                low, high, children = (torch.cat([part, part[-1:]]) for part in (low, high, children))
            middle, half = (low + high) / 2, (high - low) / 2
            half = half.maximum((_THINNEST * (half * scales).amax(-1, keepdim=True)).clamp_min(_SMALLEST) / scales)
            nodes, low, high = middle[:, None] + half[:, None] * grid(angles.cos(), width), middle - half, middle + half
            levels.append((nodes, low, high, children))
            self.starts.append(self.starts[-1] + len(nodes))
        self.nodes, self.low, self.high, self.children = (torch.cat(parts) for parts in zip(*levels))
        self.heights = torch.cat([torch.full_like(level[3][:, 0], height) for height, level in enumerate(levels)])

    def lagrange(self, unit: Tensor) -> Tensor:
        """The nodes' interpolation weights `(..., P)` at points `(..., d)` of the cube from -1 to 1."""
        chebyshev, twice = [torch.ones_like(unit), unit], 2 * unit
        while len(chebyshev) < self.order:
            chebyshev.append(twice * chebyshev[-1] - chebyshev[-2])
        product, *others = (torch.stack(chebyshev).movedim(0, -1) @ self.to_lagrange.to(unit.dtype)).unbind(-2)
        for factor in others:
            product = (product.unsqueeze(-1) * factor.unsqueeze(-2)).flatten(-2)
        return product

    def interpolation(self, boxes: Tensor | slice, points: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """From the nodes of `R` boxes to `points` `(R, N, d)` in them, as matrices `(R, N, P)`."""
        low, high = self.low[boxes].unsqueeze(1), self.high[boxes].unsqueeze(1)
        return self.lagrange(((2 * points - low - high) / (high - low)).to(dtype or points.dtype))

    def families(self, height: int) -> Iterator[tuple[slice, slice]]:
        """Runs of the boxes of one height, each with the run of their children."""
        below, start = self.starts[height - 1 : height + 1]
        for run in slices((start - below) // 2, tile_entries(self.nodes.device) // self.size**2):
            yield slice(start + run.start, start + run.stop), slice(below + 2 * run.start, below + 2 * run.stop)

    def in_pairs(self, values: Tensor) -> Tensor:
        """From `(2 R, P, K)` on children to `(R, 2 P, K)`, by their parents."""
        return values.view(-1, 2 * self.size, values.shape[-1])

    def upward(self, weights: Tensor) -> Tensor:
        """From weights on the points, `(n, K)`, to their stand-ins on the nodes of every box, `(boxes, P, K)`."""
        result = weights.new_zeros(len(self.nodes), self.size, weights.shape[-1])
        torch.index_select(weights, 0, self.sorted, out=result.flatten(0, 1)[: len(weights)])
        for height in range(1, len(self.starts) - 1):
            for parents, children in self.families(height):
                matrices = self.interpolation(parents, self.in_pairs(self.nodes[children]), weights.dtype)
                torch.bmm(matrices.mT, self.in_pairs(result[children]), out=result[parents])
        return result

    def downward(self, values: Tensor) -> Tensor:
        """The transpose of `upward`: each box adds its interpolant to its children. `values` is overwritten."""
        for height in range(len(self.starts) - 2, 0, -1):
            for parents, children in self.families(height):
                matrices = self.interpolation(parents, self.in_pairs(self.nodes[children]), values.dtype)
                self.in_pairs(values[children]).baddbmm_(matrices, values[parents])
        return values.flatten(0, 1).index_select(0, self.places)


def grid(axis: Tensor, width: int) -> Tensor:
    """All points with `width` coordinates from `axis`."""
    return torch.cartesian_prod(*[axis] * width).view(-1, width)
