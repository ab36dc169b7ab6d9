"""Projected BFGS for many starts at once, each with its own curvature, line search and stopping.

BoTorch's batched L-BFGS-B steps through its starts in a Python loop on the host, and cannot tell the
objective's draws apart by row once some starts have finished. This one stays in tensors, `(draws, starts, ...)`.
They are small, so its cost is the number of operations on them, and on a GPU even more so.
"""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from ..utils.linalg import eye
from .scores import take

# Up to this many inputs each start keeps a whole inverse Hessian, which takes the fewest operations and iterations.
_DENSE = 20
_MEMORY = 6  # pairs of steps and changes in gradient, beyond that
_SURVIVING = 0.5
_SURPRISE = 30  # near the top, a start may still gain this many times what it expects


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a.unsqueeze(-2) @ b.unsqueeze(-1)).squeeze(-1)


class _InverseHessian:
    """BFGS's estimate for each start, as a matrix. It begins as `diag(metric)`."""

    def __init__(self, metric: Tensor, shape: torch.Size) -> None:
        self.metric, self.state = metric, [torch.diag_embed(metric.expand(shape)), metric.new_zeros(*shape[:2], 1)]

    def measure(self, gradients: Callable[[Tensor], Tensor], x: Tensor, gradient: Tensor, free: Tensor) -> None:
        """Take the Hessian from differences of `gradients`, wherever it is that of a maximum on the `free` ones."""
        nudges = torch.copysign(1e-2 * self.metric.sqrt().clamp_max(1), 0.5 - x).unsqueeze(-1)
        identity = eye(x.shape[-1], x)
        changes = (gradient.unsqueeze(-2) - gradients(torch.addcmul(x.unsqueeze(-2), nudges, identity))) / nudges
        both, guess = free.unsqueeze(-1) & free.unsqueeze(-2), identity / self.metric.unsqueeze(-1)
        factor, failed = torch.linalg.cholesky_ex(torch.where(both, changes.lerp(changes.mT, 0.5), guess))
        root, is_maximum = torch.linalg.solve_triangular(factor, identity, upper=False), (failed == 0).unsqueeze(-1)
        matrix, least_factor = self.state
        self.state = [torch.where(is_maximum.unsqueeze(-1), root.mT @ root, matrix), least_factor.maximum(is_maximum)]

    def times(self, vector: Tensor, free: Tensor) -> Tensor:
        """The product on the `free` coordinates. `vector` is zero on the others."""
        return (vector.unsqueeze(-2) @ self.state[0]).squeeze(-2) * free

    def learn(self, step: Tensor, change: Tensor, accepted: Tensor) -> None:
        """Take in that the gradient fell by `change` over `step`. Where it rose, longer steps are called for."""
        matrix, least_factor = self.state
        image = (change.unsqueeze(-2) @ matrix).squeeze(-2)
        curvature, length = _dot(step, change), _dot(change, image)
        learns = accepted & (curvature.minimum(length) > 0)
        # The first pair sets the scale. Later ones may only enlarge it, since BFGS itself is quick to shrink it.
        factor = torch.where(learns, (curvature / length).maximum(least_factor), 3**accepted)
        scaled = step / torch.where(learns, curvature, torch.inf)  # zero where the matrix is only to be scaled
        other = torch.addcmul(scaled * torch.addcmul(curvature, factor, length), image, factor, value=-2).unsqueeze(-2)
        matrix = (matrix * factor.unsqueeze(-1)).addcmul_(scaled.unsqueeze(-1), other, value=0.5)
        self.state = [matrix.addcmul_(other.mT, scaled.unsqueeze(-2), value=0.5), least_factor.maximum(learns)]


class _LimitedMemory:
    """The same for many inputs, from the last few pairs: L-BFGS."""

    def __init__(self, metric: Tensor, shape: torch.Size) -> None:
        history = metric.new_zeros(*shape[:2], 0, shape[-1])
        self.metric, self.state = metric, [history, history, metric.new_ones(*shape[:2], 1)]

    def times(self, vector: Tensor, free: Tensor) -> Tensor:
        all_steps, all_changes, scale = self.state
        steps, changes = all_steps * free.unsqueeze(-2), all_changes * free.unsqueeze(-2)
        curvatures = _dot(steps, changes)
        inverses = torch.where(curvatures > 1e-6 * _dot(all_steps, all_changes), 1 / curvatures, 0.0)
        pairs, shares = list(zip(steps.unbind(-2), changes.unbind(-2), inverses.unbind(-2))), []
        for step, change, inverse in pairs:  # newest first
            shares.append(inverse * _dot(step, vector))
            vector = torch.addcmul(vector, shares[-1], change, value=-1)
        vector = vector * scale * self.metric
        for (step, change, inverse), share in zip(reversed(pairs), reversed(shares)):
            vector = torch.addcmul(vector, share - inverse * _dot(change, vector), step)
        return vector

    def learn(self, step: Tensor, change: Tensor, accepted: Tensor) -> None:
        *history, scale = self.state
        curvature = _dot(step, change)
        learns, size = accepted & (curvature > 0), min(history[0].shape[-2] + 1, _MEMORY)
        self.state = [
            torch.where(
                learns.unsqueeze(-1),
                torch.cat([new.unsqueeze(-2), old[..., : size - 1, :]], -2),
                torch.nn.functional.pad(old, (0, 0, 0, size - old.shape[-2])),
            )
            for new, old in zip((step, change), history)
        ]
        self.state.append(
            torch.where(learns, curvature / _dot(change * self.metric, change), scale * (1 + 2 * accepted))
        )


def state_entries(num_inputs: int) -> int:
    """About how many numbers each start takes."""
    return num_inputs * (16 + (2 * num_inputs if num_inputs <= _DENSE else 6 * _MEMORY))


def ascend(
    function: Callable[[Tensor, Tensor], Tensor],
    x: Tensor,
    metric: Tensor,
    max_iterations: int,
    tolerance: float,
    finalists: int,
    stage: Literal["race", "finish", "whole"] = "whole",
) -> tuple[Tensor, Tensor]:
    """Climb from each of `x`, `(draws, starts, d)`, within the unit cube.

    Args:
        function: Maps some of the points, and their places `(draws, k)` among the starts, to values `(draws, k)`.
        metric: `(draws, 1, d)`, a guess at the inverse curvature along each axis.
        tolerance: A start stops when it expects to gain less than this.
        finalists: Every few iterations, the starts that lag are stopped, until this many are left in the race.
        stage: A `"race"` ends once the finalists are known. In the `"finish"` their Hessians are measured, so that the
            steps are nearly Newton's, and those that cannot catch up with the best are stopped.

    Returns:
        The points and their values, neither worse than at the start.
    """

    def evaluate(x: Tensor, slot: Tensor) -> Tensor:
        """The points, their values and their gradients side by side, so that one operation serves all three."""
        with torch.enable_grad():
            value = function(x := x.detach().requires_grad_(), slot)
        ones = one.expand_as(value)
        gradient = torch.autograd.grad(value, x, ones, materialize_grads=True)[0] if value.requires_grad else 0 * x
        return torch.cat([x, value.to(x.dtype).unsqueeze(-1), gradient.nan_to_num(0.0, 0.0, 0.0)], -1)

    def parts(joined: Tensor) -> tuple[Tensor, ...]:
        return joined.split([width, 1, width], -1)

    def gradients_around(points: Tensor) -> Tensor:
        """At `d` points for each start, `(draws, starts, d, d)`."""
        found = evaluate(points.flatten(1, 2), slot.unsqueeze(-1).expand_as(x).flatten(1))
        return parts(found)[2].view_as(points)

    zero, one, ten, width = x.new_zeros(()), x.new_ones(()), x.new_full((), 10), x.shape[-1]
    slot = torch.arange(x.shape[1], device=x.device).expand(x.shape[:2])
    curvature = (_InverseHessian if width <= _DENSE else _LimitedMemory)(metric, x.shape)
    heat, racing = min(max(width - 8, 2), 8), x.shape[1]  # iterations between looks, from the host, at the race
    with torch.no_grad():
        x, value, gradient = parts(current := evaluate(x, slot))
        value.nan_to_num_(-torch.inf)
        best, length, running = current.clone(), torch.ones_like(value), value.isfinite()
        best_x, best_value, _ = parts(best)
        for iteration in range(max_iterations + 1):
            free = x.add(gradient, alpha=1e10).clamp_(0, 1) != x  # the coordinates that no bound holds
            if stage == "finish" and isinstance(curvature, _InverseHessian) and iteration % (2 * heat) == 0:
                curvature.measure(gradients_around, x, gradient, free)
            direction = curvature.times(gradient * free, free)
            direction = direction.flatten(0, 1).renorm(torch.inf, 0, 1).view_as(x)  # a step is at most the cube's width
            if (iteration > 1 and (iteration - 1) % heat == 0) or iteration == max_iterations:
                best.scatter_(1, slot.unsqueeze(-1).expand_as(current), current)
                hope = _dot(gradient, direction)
                running = running & (length * hope > tolerance)
                if stage == "finish":
                    running &= value.add(hope, alpha=_SURPRISE) >= best_value.amax(1, keepdim=True)
                elif racing > finalists:
                    racing, hopes = max(int(racing * _SURVIVING), finalists), torch.addcmul(value, running, hope)
                    running &= hopes >= best_value.scatter(1, slot.unsqueeze(-1), hopes).topk(racing, 1).values[:, -1:]
                elif stage == "race" and isinstance(curvature, _InverseHessian):
                    break
                if iteration == max_iterations or not (count := int(running.sum(1).max())):
                    break
                if count < x.shape[1]:
                    kept = running.squeeze(-1).argsort(dim=-1, descending=True, stable=True)[:, :count]
                    state = take(kept, slot, current, direction, length, running, *curvature.state)
                    slot, current, direction, length, running, *curvature.state = state
                    x, value, gradient = parts(current)
            trial = evaluate(torch.addcmul(x, length, direction).clamp_(0, 1), slot)
            step, gain, steepening = parts(trial - current)
            share = gain / _dot(gradient, step).abs()  # of what the slope promised; NaN is never accepted
            accepted = share > 1e-4
            curvature.learn(step, torch.addcmul(zero, steepening, step != 0, value=-1), accepted)
            overshoot = torch.rsub(share, 2, alpha=2).fmin(ten)  # past the top of a parabola
            length = torch.where(accepted, 1.0, length / overshoot)
            x, value, gradient = parts(current := torch.where(accepted, trial, current))
    return best_x, best_value.squeeze(-1)
