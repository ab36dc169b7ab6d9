"""Sum weighted bases tile by tile, recomputing the tiles in the backward pass."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..utils import private
from ..utils.linalg import compact, window
from ..utils.memory import tile_entries
from ..utils.precision import FullPrecision
from .basis import ALL, Basis, Plan, Term


class Evaluator:
    """The function `x -> sum(basis(x) @ weights)` of some terms.

    Frozen terms go through their bases' tuned plans, inside one autograd node. Terms that carry gradients,
    second derivatives and `torch.func` take the plain route, in which autograd sees every operation.
    """

    def __init__(self, terms: list[Term], batch: torch.Size, outputs: int, draws: int) -> None:
        merged: dict[int, Term] = {}
        for basis, weights in terms:  # a prior and its update may share a basis
            earlier = merged.get(id(basis))
            merged[id(basis)] = Term(basis, weights if earlier is None else earlier.weights + weights)
        self.terms = [term for term in merged.values() if term.weights.shape[-3]]
        self.batch, self.outputs, self.draws = batch, outputs, draws
        self.frozen = not any(t.requires_grad for basis, w in self.terms for t in (w, *basis.buffers()))
        self.per_draw = any(basis.per_draw for basis, _ in self.terms)
        self.plans: dict[bool, list[tuple[Plan, int, int]]] = {}

    def __call__(self, x: Tensor, fused: dict | None = None) -> Tensor:
        """Map `(*B, P, N, d)`, where `P` is 1 or the number of draws, to `(*B, draws, N, T)`."""
        if not (self.terms and self.draws and x.shape[-2]):
            shape = (*self.batch, self.draws, x.shape[-2], self.outputs)
            return x.new_zeros(shape) + x[..., :0].sum(-1, keepdim=True)  # stays in the graph of x
        if self.per_draw:
            x = x.expand(*x.shape[:-3], self.draws, -1, -1)
        tracked = torch.is_grad_enabled()
        if (tracked and not self.frozen) or private.transforms_active():
            return self.plain(x)
        x = x.expand(*self.batch, -1, -1, -1).reshape(-1, *x.shape[-3:]) if self.batch else x.unsqueeze(0)
        values = _Tiled.apply(x, self, fused) if tracked and x.requires_grad else self.values(x, fused)
        return values if len(self.batch) == 1 else values.view(*self.batch, *values.shape[1:])

    def _arrange(self, weights: Tensor, paired: bool) -> Tensor:
        """From `(*B, F, T, draws)` to `(*B, P, F, C)`."""
        weights = weights.expand(*self.batch, -1, -1, -1)
        return weights.movedim(-1, -3) if paired else weights.flatten(-2).unsqueeze(-3)

    def _by_draw(self, values: Tensor, points: int) -> Tensor:
        """From `(..., P, N, C)` to `(..., draws, N, T)`."""
        if values.shape[-2:] == (points, self.outputs):
            return values
        if values.shape[-2] * values.shape[-1] == points * self.outputs:
            return values.reshape(*values.shape[:-2], points, self.outputs)
        return values.reshape(*values.shape[:-3], points, self.outputs, self.draws).movedim(-1, -3)

    def _tiles(self, x: Tensor, cost: int, scale: int, columns: int) -> list[tuple[slice, slice]]:
        """Slices of draws and of points."""
        count, points = x.shape[-3:-1]
        entries = scale * tile_entries(x.device)
        # A matrix product needs some rows to be efficient, even if its tile then leaves the cache.
        rows = max(entries // (cost * self.batch.numel()), min(2 * columns, 256, 64 * entries // cost), 1)
        if count * points <= rows:
            return [(ALL, ALL)]
        groups = [ALL] if self.per_draw or count == 1 else _even(count, rows // points)
        return [(group, part) for group in groups for part in _even(points, rows // count if self.per_draw else rows)]

    def _work(self, x: Tensor, fused: dict | None) -> Iterator[tuple[Plan, slice, slice, Tensor]]:
        """Each plan with each of its tiles."""
        paired = x.shape[1] > 1
        if paired not in self.plans:
            with torch.inference_mode(False), torch.no_grad():
                arranged = [(basis, self._arrange(weights, paired)) for basis, weights in self.terms]
                self.plans[paired] = [(basis.plan(w), basis.cost(w.shape[-1]), w.shape[-1]) for basis, w in arranged]
        for plan, cost, columns in self.plans[paired]:
            for group, part in self._tiles(x, cost, plan.tile_scale(fused), columns):
                yield plan, group, part, _tile(x, group, part)

    @staticmethod
    def _add(total: Tensor | None, shape: tuple[int, ...], group: slice, part: slice, values: Tensor) -> Tensor:
        """Add a tile to a sum that may not exist yet."""
        if group is ALL and part is ALL:
            return values if total is None else total.add_(values)
        total = values.new_zeros(shape) if total is None else total
        _tile(total, group, part).add_(values)
        return total

    def values(self, x: Tensor, fused: dict | None) -> Tensor:
        """The tuned route: `(G, P, N, d)` to `(G, draws, N, T)`."""
        total, shape = None, (x.shape[0], self.draws, x.shape[2], self.outputs)
        for plan, group, part, tile in self._work(x, fused):
            total = self._add(total, shape, group, part, self._by_draw(plan.values(tile, group, fused), tile.shape[2]))
        assert total is not None
        return total

    def linearize(self, x: Tensor, fused: dict | None) -> tuple[Tensor, Tensor]:
        """The values and their gradient in one pass, when each point has a single value."""
        total, gradient = None, None
        for plan, group, part, tile in self._work(x, fused):
            values, slopes = plan.linearize(tile, group, fused)
            total = self._add(total, (*x.shape[:3], 1), group, part, values)
            gradient = self._add(gradient, x.shape, group, part, slopes)
        assert total is not None and gradient is not None
        return total, gradient

    def pullback(self, x: Tensor, grad: Tensor) -> Tensor:
        """The gradient of `(values(x) * grad).sum()`, from recomputed tiles."""
        total = x.new_zeros(x.shape)
        for plan, group, part, tile in self._work(x, None):
            share = _tile(grad, group, part)
            share = share if x.shape[1] > 1 else share.movedim(1, -1)
            _tile(total, group, part).add_(plan.pullback(tile, compact(share.reshape(*tile.shape[:3], -1)), group))
        return total

    def plain(self, x: Tensor) -> Tensor:
        """The route that autograd can follow to any order."""
        paired = x.shape[-3] > 1
        total = None
        for basis, weights in self.terms:
            weights = self._arrange(weights, paired)
            tiles = self._tiles(x, basis.cost(weights.shape[-1]), 4, weights.shape[-1])
            recompute = len(tiles) > 4 and torch.is_grad_enabled() and not private.transforms_active()
            groups: dict[int | None, list[Tensor]] = {}
            for group, part in tiles:
                args = (basis, _tile(x, group, part), window(weights, -3, group))
                values = checkpoint(_combine, *args, use_reentrant=False) if recompute else _combine(*args)
                groups.setdefault(group.start, []).append(self._by_draw(values, args[1].shape[-2]))
            values = torch.cat([torch.cat(parts, -2) for parts in groups.values()], -3)
            total = values if total is None else total + values
        assert total is not None
        return total


def _tile(tensor: Tensor, group: slice, part: slice) -> Tensor:
    return window(window(tensor, -3, group), -2, part)


def _combine(basis: Basis, x: Tensor, weights: Tensor) -> Tensor:
    with FullPrecision(x):
        return basis.combine(x, weights)


def _even(total: int, most: int) -> list[slice]:
    """Slices of nearly equal length. None has length 1 if it can be helped, as the compiler treats 1 apart."""
    count = max(min(-(-total // max(most, 1)), total // 2), 1)
    return [slice(i * total // count, (i + 1) * total // count) for i in range(count)]


class _Tiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, evaluator: Evaluator, fused: dict | None) -> Tensor:
        ctx.save_for_backward(x)
        ctx.evaluator, ctx.gradient = evaluator, None
        if evaluator.outputs > 1 or x.shape[1] < evaluator.draws:
            return evaluator.values(x.detach(), fused).detach()  # not a view, which autograd treats apart
        values, ctx.gradient = evaluator.linearize(x.detach(), fused)
        return values.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        (x,), evaluator, again = ctx.saved_tensors, ctx.evaluator, torch.is_grad_enabled()
        if ctx.gradient is not None and not again:
            return grad * ctx.gradient, None, None
        with FullPrecision(x):
            if not (again or private.is_batched(grad) or private.transforms_active()):
                return evaluator.pullback(x.detach(), grad), None, None
            with torch.enable_grad():
                values = evaluator.plain(x.view(*evaluator.batch, *x.shape[1:])).reshape(grad.shape)
            if not values.requires_grad:
                return torch.zeros_like(x), None, None
            return (torch.autograd.grad(values, x, grad, create_graph=again, materialize_grads=True)[0], None, None)


def apply(
    terms: list[Term], x: Tensor, batch: torch.Size, outputs: int, draws: int, fused: dict | None = None
) -> Tensor:
    """Evaluate `terms` once, at `(*B, N, d)`, as columns `(*B, N * T, draws)`."""
    return as_columns(Evaluator(terms, batch, outputs, draws)(x.unsqueeze(-3), fused))


def as_columns(values: Tensor) -> Tensor:
    """From `(*B, draws, N, T)` to `(*B, N * T, draws)`."""
    return values.flatten(-2).mT
