"""Sums of a stationary kernel in near-linear time, through a tree of the points and one of the centres.

Two boxes interact through their nodes if the kernel, as measured, interpolates well enough across both. Otherwise
their children are tried. Leaves are exact, so all the work is small kernel sums between nodes. The error that results
is measured on exact rows, and a miss makes the test stricter.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from ..errors import ConvergenceError
from ..utils.memory import tile_entries
from ..utils.progress import progress_bar
from .boxes import Tree, grid
from .stationary_sum import StationarySum

#: By the number of inputs, about how many kernel entries a point or a centre costs, set-up included.
ENTRIES_PER_POINT = {1: 1_000, 2: 3_000, 3: 25_000}
_BOXES_IN_A_ROW = 16  # of centres, that one box of points takes at a time
_LARGEST_SHARE = 0.5  # of the direct sum's entries, beyond which a tree is given up
_EXACT_ROWS = 128
_ATTEMPTS = 5

#: Boxes of points `(R,)`, each with boxes of centres `(R, G)`.
Interactions = list[tuple[Tensor, Tensor]]


def tree_pays(points: int, centres: int, inputs: int) -> bool:
    """Whether a tree is expected to beat the direct sum."""
    return points * centres > ENTRIES_PER_POINT[inputs] * (points + centres)


def _order(threshold: float, inputs: int) -> int:
    """Chebyshev nodes along a side. This sets the speed alone: with too few, more boxes are opened."""
    digits = min(max(-math.log10(threshold), 2), 14)
    return {1: 16, 2: round(2 + digits), 3: round(2 + 0.7 * digits)}[inputs]


class TreeSum:
    """`kernel(points, centres) @ weights`. Weights are `(m, *B, C)`, and values `(N, *B, C)`.

    Args:
        points: `(N, k)`, or None for the centres themselves. The sum is then a symmetric matrix.
        allowed: The root-mean-square error that any column of values may have.
        progress: Whether to show a bar, as for `progress_bar`.
        part, total: To split the work: this process's index and their number, and the sum over them.
    """

    def __init__(
        self,
        kernel: StationarySum,
        points: Tensor | None,
        allowed: float,
        progress: bool | None = None,
        part: tuple[int, int] = (0, 1),
        total: Callable[[Tensor], Tensor] = lambda values: values,
    ) -> None:
        self.kernel, self.allowed, self.progress, self.part, self.total = kernel, allowed, progress, part, total
        self.points, self.is_symmetric = kernel.centres if points is None else points, points is None
        self.threshold, self.order = math.inf, 0
        #: Those of the leaves, and those of the other boxes. None if the direct sum is cheaper.
        self.interactions: tuple[Interactions, Interactions] | None = None

    def prepare(self, weights: Tensor) -> None:
        """Be accurate enough for weights of this size."""
        size = float(torch.linalg.vector_norm(weights, dim=0).amax()) / len(weights) ** 0.5
        if (threshold := min(0.5 * self.allowed / max(size, 1e-300), 1e-2)) < self.threshold / 4:
            self._plan(threshold, weights.dim() - 2)

    def _plan(self, threshold: float, rank: int) -> None:
        self.threshold = threshold = max(threshold, 1e-14)
        if (order := _order(threshold, self.points.shape[-1])) != self.order:
            self.order, self.sources = order, Tree(self.kernel.centres, self.kernel.scales, order)
            self.targets = self.sources if self.is_symmetric else Tree(self.points, self.kernel.scales, order)
        pairs = self._admissible_pairs(rank)
        self.interactions = None
        if pairs is not None:
            is_own, is_leaf = pairs[0] % self.part[1] == self.part[0], pairs[0] < self.targets.starts[1]
            self.interactions = _in_rows(*pairs[:, is_own & is_leaf]), _in_rows(*pairs[:, is_own & ~is_leaf])

    def _admissible_pairs(self, rank: int) -> Tensor | None:
        """Pairs of boxes `(2, pairs)` that cover the matrix once, found from the roots down."""
        trees = self.targets, self.sources
        pairs, found = self.targets.children.new_tensor([[len(tree.nodes) - 1] for tree in trees]), []
        direct_entries = len(self.points) * len(self.kernel.centres) / (1 + self.is_symmetric)
        room = _LARGEST_SHARE * direct_entries / self.sources.size**2
        with progress_bar("Building a tree", self.progress) as bar:
            while pairs.shape[1]:
                if pairs.shape[1] > max(room, 64):
                    return None
                # The errors of a box's points add up, so a larger box must be more accurate.
                limits = self.threshold * 0.5 ** (trees[0].heights[pairs[0]].maximum(trees[1].heights[pairs[1]]) / 2)
                opened = [self._errors(trees[i], trees[1 - i], pairs[i], pairs[1 - i], rank) > limits for i in (0, 1)]
                is_done = ~(opened[0] | opened[1])
                found.append(pairs[:, is_done])
                first, second = (
                    torch.where(opens[:, None], tree.children[boxes], torch.stack([boxes, -torch.ones_like(boxes)], -1))
                    for tree, boxes, opens in zip(trees, pairs, opened)
                )
                options = torch.stack(torch.broadcast_tensors(first[:, :, None], second[:, None]))
                kept = (options >= 0).all(0) & ~is_done[:, None, None]
                if self.is_symmetric:  # only one of a pair and its mirror image is followed
                    kept &= (options[0] <= options[1]) | (pairs[0] != pairs[1])[:, None, None]
                pairs, room = options[:, kept], room - found[-1].shape[1]
                bar.update()
        pairs = torch.cat(found, 1)
        return torch.cat([pairs, pairs[:, pairs[0] != pairs[1]].flip(0)], 1) if self.is_symmetric else pairs

    def _errors(self, tree: Tree, other: Tree, boxes: Tensor, partners: Tensor, rank: int) -> Tensor:
        """How badly each of `boxes` interpolates the kernel around the nearest point of its partner.

        That is measured at its corners, its middles, and its own nearest point.
        """
        errors, inner = tree.low.new_zeros(len(boxes)), (tree.heights[boxes] > 0).nonzero().squeeze(-1)
        marks = grid(errors.new_tensor([-1.0, 0.0, 1.0]), tree.low.shape[-1])
        to_marks, others = tree.lagrange(marks), 0 if self.kernel.is_monotone else 7
        for run in inner.split(tile_entries(errors.device) // tree.size // (1 + others)) if len(inner) else ():
            own, far = boxes[run], partners[run]
            low, high, far_low, far_high = (
                c.unsqueeze(1) for t, b in ((tree, own), (other, far)) for c in (t.low[b], t.high[b])
            )
            between = (low.maximum(far_low) + high.minimum(far_high)) / 2
            nearest, probes = between.clamp(low, high), between.clamp(far_low, far_high)
            if others:  # a kernel that rises again may be worst anywhere
                probes = torch.cat([probes, other.nodes[far, :: -(-other.size // others)]], 1)
            tested = torch.cat([tree.nodes[own], torch.lerp(low, high, (marks + 1) / 2), nearest], 1)
            values = self.kernel.matrices(probes, tested, rank).flatten(1, 2)
            at_nodes, exact = values.tensor_split([tree.size], -1)
            found = torch.cat([at_nodes @ to_marks.mT, at_nodes @ tree.interpolation(own, nearest).mT], -1)
            errors[run] = (found - exact).abs().amax((1, 2))
        return errors

    def _blocks(self, interactions: Interactions, columns: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The interactions, in runs of bounded memory."""
        entries = 2 * tile_entries(self.points.device) // (self.sources.size * max(columns, 8))
        steps = [(own, far, max(entries // far.shape[1], 1)) for own, far in interactions]
        runs = [run for own, far, step in steps for run in zip(own.split(step), far.split(step))]
        return iter(progress_bar("Summing through a tree", self.progress, runs))

    def _direct(self, points: Tensor, weights: Tensor) -> Tensor:
        return self.kernel.sums(points[None], self.kernel.centres[None], weights[None])[0]

    def _between(self, nodes: Tensor, far: Tensor, stand_ins: Tensor, shape: torch.Size) -> Tensor:
        """The sums `(R, P, K)` at `nodes` over the boxes `far`, `(R, G)`."""
        centres = self.sources.nodes.index_select(0, far.flatten()).view(len(far), -1, nodes.shape[-1])
        weights = stand_ins.flatten(1).index_select(0, far.flatten()).view(len(far), -1, *shape)
        return self.kernel.sums(nodes, centres, weights).flatten(2)

    def _at_nodes(self, interactions: Interactions, stand_ins: Tensor, shape: torch.Size) -> Tensor:
        """What each box of points gets from its own partners, `(boxes, P, K)`."""
        values = stand_ins.new_zeros(len(self.targets.nodes), *stand_ins.shape[1:])
        for own, far in self._blocks(interactions, shape.numel()):
            values.index_add_(0, own, self._between(self.targets.nodes[own], far, stand_ins, shape))
        return values

    def __call__(self, weights: Tensor) -> Tensor:
        """The sums, as accurate as `prepare` has made them."""
        if self.interactions is None:
            values = weights.new_zeros(len(self.points), *weights.shape[1:])
            values[self.part[0] :: self.part[1]] = self._direct(self.points[self.part[0] :: self.part[1]], weights)
            return self.total(values)
        interactions = [*self.interactions[0], *self.interactions[1]]
        values = self._at_nodes(interactions, self.sources.upward(weights.flatten(1)), weights.shape[1:])
        return self.total(self.targets.downward(values)).view(-1, *weights.shape[1:])

    def checked(self, weights: Tensor) -> Tensor:
        """The sums, within the allowed error on a sample of exact rows."""
        self.prepare(weights)
        steps = torch.arange(min(_EXACT_ROWS, len(self.points)), dtype=weights.dtype, device=weights.device)
        rows = ((steps * 0.6180339887).frac() * len(self.points)).long()  # in step with no grid
        exact = self._direct(self.points[rows], weights)
        round_off = 30 * torch.finfo(weights.dtype).eps * float(torch.linalg.vector_norm(weights, dim=0).amax())
        for _ in range(_ATTEMPTS):
            values = self(weights)
            error = (values[rows] - exact).square().mean(0).amax().sqrt()
            self.error = float(self.total(error)) / self.part[1]
            if not self.error > self.allowed + round_off:
                return values
            del values
            self._plan(self.threshold * self.allowed / self.error / 4, weights.dim() - 2)
        raise ConvergenceError(
            f"Sums through a tree are off by {self.error:.2g}, where {self.allowed:.2g} is allowed. Loosen tolerance, "
            "or pass solver=pw.solvers.ConjugateGradients(tree=False)."
        )

    def gradient(self, weights: Tensor, grad: Tensor) -> Tensor:
        """The gradient `(N, k)` of `(self(weights) * grad).sum()` in the points."""
        if self.interactions is None:
            return _pull_back(lambda points: self._direct(points, weights), self.points, grad)
        tree, shape, stand_ins = self.targets, weights.shape[1:], self.sources.upward(weights.flatten(1))
        leaves, result = tree.starts[1], torch.zeros_like(tree.nodes[: tree.starts[1]])
        at_leaves = grad.new_zeros(leaves, tree.size, shape.numel())
        at_leaves.flatten(0, 1).index_copy_(0, tree.places, grad.flatten(1))
        for own, far in self._blocks(self.interactions[0], shape.numel()):
            near = partial(self._between, far=far, stand_ins=stand_ins, shape=shape)
            result.index_add_(0, own, _pull_back(near, tree.nodes[own], at_leaves[own]))
        tree.downward(values := self._at_nodes(self.interactions[1], stand_ins, shape))
        for parents, children in tree.families(1):
            shares = tree.in_pairs(at_leaves[children]) @ values[parents].mT
            slopes = _pull_back(partial(tree.interpolation, parents), tree.in_pairs(tree.nodes[children]), shares)
            tree.in_pairs(result[children]).add_(slopes)
        return result.flatten(0, 1)[tree.places]


def _pull_back(function: Callable[[Tensor], Tensor], x: Tensor, grad: Tensor) -> Tensor:
    with torch.enable_grad():
        return torch.autograd.grad(function(x := x.detach().requires_grad_()), x, grad)[0]


def _in_rows(own: Tensor, far: Tensor) -> Interactions:
    """Group pairs of boxes by the first, into rows of equal length, so that none needs padding."""
    own, order = own.sort(stable=True)
    far, steps = far[order], torch.arange(len(own), device=own.device)
    starts = ((steps - torch.searchsorted(own, own)) % _BOXES_IN_A_ROW == 0).nonzero().squeeze(-1)
    lengths = starts.diff(append=starts.new_tensor([len(own)]))
    chosen = [(starts[lengths == length], length) for length in lengths.unique().tolist()]
    return [(own[first], far[first[:, None] + steps[:length]]) for first, length in chosen]
