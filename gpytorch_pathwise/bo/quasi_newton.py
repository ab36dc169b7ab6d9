"""Projected L-BFGS for many starts at once, each with its own history, line search and stopping.

BoTorch's batched L-BFGS-B steps through its starts in a Python loop on the host, and cannot tell the
objective's draws apart by row once some starts have finished. This one stays in tensors.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from .scores import take

_MEMORY = 6
_SURVIVING = 0.5


@dataclass
class _Starts:
    """Tensors `(draws, starts, ...)`."""

    slot: Tensor
    x: Tensor
    value: Tensor
    gradient: Tensor
    steps: Tensor
    changes: Tensor
    scale: Tensor
    length: Tensor
    running: Tensor

    def keep(self, index: Tensor) -> "_Starts":
        return _Starts(*take(index, *(getattr(self, field.name) for field in fields(self))))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _direction(state: _Starts, metric: Tensor, memory: int) -> Tensor:
    """The two-loop recursion on the coordinates that no bound holds."""
    x, gradient = state.x, state.gradient
    free = ~(((x <= 0) & (gradient < 0)) | ((x >= 1) & (gradient > 0)))
    steps, changes = (past[..., :memory, :] * free.unsqueeze(-2) for past in (state.steps, state.changes))
    curvatures = _dot(steps, changes)
    sound = curvatures > 1e-6 * _dot(state.steps[..., :memory, :], state.changes[..., :memory, :])
    pairs = list(zip(steps.unbind(-2), changes.unbind(-2), torch.where(sound, 1 / curvatures, 0.0).unbind(-2)))
    direction, shares = gradient * free, []
    for step, change, inverse in pairs:  # newest first
        shares.append(inverse * _dot(step, direction))
        direction = torch.addcmul(direction, shares[-1], change, value=-1)
    direction = direction * state.scale * metric
    for (step, change, inverse), share in zip(reversed(pairs), reversed(shares)):
        direction = torch.addcmul(direction, share - inverse * _dot(change, direction), step)
    return direction / direction.abs().amax(-1, keepdim=True).clamp_min(1)


def ascend(
    function: Callable[[Tensor, Tensor], Tensor],
    x: Tensor,
    metric: Tensor,
    max_iterations: int,
    tolerance: float,
    finalists: int,
) -> tuple[Tensor, Tensor]:
    """Climb from each of `x`, `(draws, starts, d)`, within the unit cube.

    Args:
        function: Maps some of the points, and their places `(draws, k)` among the starts, to values `(draws, k)`.
        metric: `(draws, 1, d)`, a guess at the inverse curvature along each axis.
        tolerance: A start stops when it expects to gain less than this.
        finalists: Every few iterations, the starts that lag are stopped, until this many are left in the race.

    Returns:
        The points and their values, neither worse than at the start.
    """

    def evaluate(x: Tensor, slot: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            value = function(x := x.detach().requires_grad_(), slot)
            gradient = torch.autograd.grad(value.sum(), x, materialize_grads=True)[0] if value.requires_grad else 0 * x
        return value.detach().nan_to_num(-torch.inf).unsqueeze(-1), gradient.detach().nan_to_num(0.0, 0.0, 0.0)

    slot = torch.arange(x.shape[1], device=x.device).expand(x.shape[:2])
    value, gradient = evaluate(x, slot)
    history = x.new_zeros(*x.shape[:2], _MEMORY, x.shape[-1])
    scale, racing = torch.ones_like(value), x.shape[1]
    state = _Starts(slot, x, value, gradient, history, history, scale, torch.ones_like(value), value.isfinite())
    heat = min(max(x.shape[-1] // 4, 2), 6)  # iterations between looks, from the host, at which starts go on
    best_x, best_value = x.clone(), value.clone()
    for iteration in range(max_iterations):
        direction = _direction(state, metric, iteration)
        trial = (state.x + state.length * direction).clamp(0, 1)
        value, gradient = evaluate(trial, state.slot)
        step, change = trial - state.x, state.gradient - gradient
        expected, gain = _dot(state.gradient, step), value - state.value
        accept = state.running & (gain > 0) & (gain >= 1e-4 * expected)
        curvature = _dot(step, change * (step != 0))
        learn = (accept & (curvature > 0)).unsqueeze(-1)
        state.running = state.running & (state.length * _dot(state.gradient, direction) > tolerance)
        state.steps = torch.where(learn, torch.cat([step.unsqueeze(-2), state.steps[..., :-1, :]], -2), state.steps)
        state.changes = torch.where(
            learn, torch.cat([change.unsqueeze(-2), state.changes[..., :-1, :]], -2), state.changes
        )
        fitted = torch.where(curvature > 0, curvature / _dot(change * metric, change * (step != 0)), 3 * state.scale)
        state.scale = torch.where(accept, fitted, state.scale)
        shrink = (expected / (2 * (expected - gain))).nan_to_num(0.1).clamp(0.1, 0.5)  # the top of a parabola
        state.length = torch.where(accept, 1.0, state.length * shrink)
        state.x, state.value = torch.where(accept, trial, state.x), torch.where(accept, value, state.value)
        state.gradient = torch.where(accept, gradient, state.gradient)
        if (iteration and iteration % heat == 0) or iteration == max_iterations - 1:
            best_x.scatter_(1, state.slot.unsqueeze(-1).expand_as(state.x), state.x)
            best_value.scatter_(1, state.slot.unsqueeze(-1), state.value)
            racing = max(int(racing * _SURVIVING), min(finalists, racing))
            hopes = state.value + state.running * _dot(state.gradient, _direction(state, metric, iteration + 1))
            bar = best_value.scatter(1, state.slot.unsqueeze(-1), hopes).topk(racing, 1).values[:, -1:]
            state.running = state.running & (hopes >= bar)
            running = state.running.squeeze(-1)
            if not (count := int(running.sum(-1).max())):
                break
            state = state.keep(running.to(torch.uint8).argsort(dim=-1, descending=True, stable=True)[:, :count])
    return best_x, best_value.squeeze(-1)
