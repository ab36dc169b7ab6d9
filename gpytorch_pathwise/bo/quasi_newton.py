"""Projected BFGS for many starts at once, each with its own curvature, line search and stopping.

One iteration does this for every start:

1. Find the free coordinates, which are those that the gradient does not push against a bound.
2. Take the quasi-Newton direction in those coordinates.
3. Evaluate one trial step along it, projected onto the unit cube.
4. If the step meets Armijo's condition, accept it and update the inverse Hessian. Otherwise stay, and shorten the step.

So a start backtracks in the following iterations, and no start waits for the line search of another.

BoTorch's batched L-BFGS-B steps through its starts in a Python loop on the host, and cannot tell the objective's draws
apart by row once some starts have finished. This method stays in tensors of the shape `(S, K, ...)`, for `K` starts.
They are small, so the cost is the number of operations on them, and on a GPU even more so. That is why the code uses
fused operations such as `addcmul`, and tests for convergence only every few iterations.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor

from .hessians import DenseInverseHessian, dot, initial_inverse_hessian, inverse_hessian_entries
from .selection import per_draw_index

_ARMIJO = 1e-4  # a step is accepted if it gains this share of what the slope predicts
_MAX_BACKTRACKING = 10  # a rejected step is divided by at most this
_LONG_STEP = 1e10  # a gradient step this long moves every coordinate that no bound holds
_GAIN_SAFETY_FACTOR = 30  # near a maximum, a start may still gain this many times what it expects
_VECTORS_PER_START = 16  # about how many vectors of length d an iteration holds

# The iterations between tests for convergence, for which the host must wait. More inputs need more iterations before
# the starts can be compared, so the interval grows by one for each input beyond the first ten.
_MIN_CHECK_INTERVAL = 2
_MAX_CHECK_INTERVAL = 8
_INPUTS_AT_MIN_INTERVAL = 10
_CHECKS_PER_HESSIAN = 2  # of finite differences, each of which costs d gradients

#: Maps points `(S, k, d)`, and the indices `(S, k)` of the starts that they came from, to values `(S, k)`.
IndexedFunction = Callable[[Tensor, Tensor], Tensor]


class Phase(Enum):
    """Which part of a search from many starts a call of `ascend` does."""

    #: Stop the worse half of the starts at each check until only the finalists are left, and follow those to the end.
    COMPLETE = auto()
    #: The same, but end once the finalists are known, if the inputs are few enough for Newton steps to refine them.
    ELIMINATION = auto()
    #: Take Hessians by finite differences if the inputs are few, so that the steps are nearly Newton's. Stop the starts
    #: that cannot catch up with the best.
    REFINEMENT = auto()


class AscentResult(NamedTuple):
    """The last point of each start, `(S, K, d)`, and its value, `(S, K)`."""

    x: Tensor
    values: Tensor


def entries_per_start(num_inputs: int) -> int:
    """About how many numbers `ascend` holds for each start."""
    return _VECTORS_PER_START * num_inputs + inverse_hessian_entries(num_inputs)


@torch.no_grad()
def ascend(
    function: IndexedFunction,
    starts: Tensor,
    inverse_curvatures: Tensor,
    *,
    max_iterations: int,
    tolerance: float,
    num_finalists: int,
    phase: Phase = Phase.COMPLETE,
) -> AscentResult:
    """Maximise `function` within the unit cube, from each of the starts.

    Args:
        function: What to maximise. It is called with the starts that have not been dropped yet.
        starts: `(S, K, d)`.
        inverse_curvatures: `(S, 1, d)`, a first guess at the diagonal of the inverse Hessian.
        max_iterations: The limit on the number of trial steps of each start.
        tolerance: A start stops when it expects to gain less than this.
        num_finalists: Starts that lag are stopped until this many are left for each draw.
        phase: Which starts are stopped early, and when the search ends.

    Returns:
        The points and their values, none of which is lower than at its start.
    """
    ascent = _ProjectedAscent(function, starts, inverse_curvatures)
    check_interval = _check_interval(starts.shape[-1])
    hessian_interval = _CHECKS_PER_HESSIAN * check_interval
    num_contenders = starts.shape[1]

    for iteration in range(max_iterations):
        is_free = ascent.free_coordinates()
        if phase is Phase.REFINEMENT and iteration % hessian_interval == 0:
            ascent.reset_dense_hessian(is_free)
        ascent.choose_direction(is_free)

        if iteration > 1 and (iteration - 1) % check_interval == 0:
            ascent.record_points()
            expected_gain = ascent.expected_gain()
            ascent.stop_converged(expected_gain, tolerance)
            if phase is Phase.REFINEMENT:
                ascent.stop_far_behind(expected_gain)
            elif num_contenders > num_finalists:
                num_contenders = max(num_contenders // 2, num_finalists)
                ascent.stop_all_but_best(expected_gain, num_contenders)
            elif phase is Phase.ELIMINATION and ascent.has_dense_hessian:
                return ascent.result()

            num_running = ascent.count_running()
            if num_running == 0:
                return ascent.result()
            ascent.drop_stopped(num_running)

        ascent.try_step()

    ascent.record_points()
    return ascent.result()


def _check_interval(num_inputs: int) -> int:
    extra_inputs = max(num_inputs - _INPUTS_AT_MIN_INTERVAL, 0)
    return min(_MIN_CHECK_INTERVAL + extra_inputs, _MAX_CHECK_INTERVAL)


class _Iterate(NamedTuple):
    """Points `(S, K, d)`, values `(S, K, 1)` and gradients `(S, K, d)`.

    All three are views of `packed`, where they lie side by side, so that one operation can select or subtract them all.
    """

    packed: Tensor
    x: Tensor
    value: Tensor
    gradient: Tensor

    @classmethod
    def unpack(cls, packed: Tensor) -> "_Iterate":
        num_inputs = packed.shape[-1] // 2
        x, value, gradient = packed.split([num_inputs, 1, num_inputs], -1)
        return cls(packed, x, value, gradient)


class _ProjectedAscent:
    """The state of all starts, and the steps of the method. The arguments are those of `ascend`.

    Every draw holds equally many starts. So a start that has stopped goes on stepping, at no further cost, until
    `drop_stopped` can remove one from every draw.
    """

    _direction: Tensor

    def __init__(self, function: IndexedFunction, starts: Tensor, inverse_curvatures: Tensor) -> None:
        self._function = function
        # As tensors, these numbers need not be converted in every step.
        self._zero = starts.new_zeros(())
        self._one = starts.new_ones(())
        self._max_backtracking = starts.new_full((), _MAX_BACKTRACKING)

        start_indices = torch.arange(starts.shape[1], device=starts.device)
        self._start_indices = start_indices.expand(starts.shape[:2])
        self._inverse_hessian = initial_inverse_hessian(inverse_curvatures, starts.shape)
        self._current = _Iterate.unpack(self._evaluate(starts, self._start_indices))
        self._current.value.nan_to_num_(-torch.inf)
        self._step_size = torch.ones_like(self._current.value)
        self._is_running = self._current.value.isfinite()
        self._recorded = _Iterate.unpack(self._current.packed.clone())  # keeps the starts that are dropped, too

    def _evaluate(self, x: Tensor, start_indices: Tensor) -> Tensor:
        """The points `x` with their values and gradients, packed as for `_Iterate`."""
        x = x.detach().requires_grad_()
        with torch.enable_grad():
            value = self._function(x, start_indices)
        if value.requires_grad:
            ones = self._one.expand_as(value)
            (gradient,) = torch.autograd.grad(value, x, ones, materialize_grads=True)
        else:
            gradient = torch.zeros_like(x)
        gradient = gradient.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)
        value_column = value.to(x.dtype).unsqueeze(-1)
        return torch.cat([x, value_column, gradient], -1)

    # One iteration

    def free_coordinates(self) -> Tensor:
        """Whether the projected gradient moves each coordinate, `(S, K, d)`."""
        x = self._current.x
        projected = x.add(self._current.gradient, alpha=_LONG_STEP).clamp_(0, 1)
        return projected != x

    def choose_direction(self, is_free: Tensor) -> None:
        """Take the quasi-Newton direction in the free coordinates, shortened to at most the width of the cube."""
        free_gradient = self._current.gradient * is_free
        direction = self._inverse_hessian.matmul(free_gradient, is_free)
        shortened = direction.flatten(0, 1).renorm(p=torch.inf, dim=0, maxnorm=1)
        self._direction = shortened.view_as(direction)

    def try_step(self) -> None:
        """Evaluate one projected step along the direction. Move there if it gains enough, and else backtrack."""
        current = self._current
        trial_x = torch.addcmul(current.x, self._step_size, self._direction).clamp_(0, 1)
        trial = self._evaluate(trial_x, self._start_indices)
        change = _Iterate.unpack(trial - current.packed)

        predicted_gain = dot(current.gradient, change.x).abs()
        gain_ratio = change.value / predicted_gain
        is_accepted = gain_ratio > _ARMIJO  # false for NaN

        # Coordinates that did not move say nothing about the curvature. This is -change.gradient * has_moved.
        has_moved = change.x != 0
        gradient_decrease = torch.addcmul(self._zero, change.gradient, has_moved, value=-1)
        self._inverse_hessian.update(change.x, gradient_decrease, is_accepted)

        # Backtrack to the maximum of the parabola through both values and the slope. The trial step was
        # 2 - 2 * gain_ratio times as long as the step to there. For NaN, fmin gives the limit.
        overshoot = torch.rsub(gain_ratio, 2, alpha=2).fmin(self._max_backtracking)
        self._step_size = torch.where(is_accepted, 1.0, self._step_size / overshoot)
        self._current = _Iterate.unpack(torch.where(is_accepted, trial, current.packed))

    # Hessians by finite differences

    @property
    def has_dense_hessian(self) -> bool:
        """Whether the inputs are few enough for each start to keep a whole matrix."""
        return isinstance(self._inverse_hessian, DenseInverseHessian)

    def reset_dense_hessian(self, is_free: Tensor) -> None:
        """Replace the estimate by finite differences of the gradient. A limited-memory estimate stays as it is."""
        if isinstance(self._inverse_hessian, DenseInverseHessian):
            current = self._current
            self._inverse_hessian.reset_by_differences(self._gradients_at, current.x, current.gradient, is_free)

    def _gradients_at(self, points: Tensor) -> Tensor:
        """The gradients at `d` points for each start, `(S, K, d, d)`."""
        start_indices = self._start_indices.unsqueeze(-1).expand(points.shape[:-1])
        packed = self._evaluate(points.flatten(1, 2), start_indices.flatten(1))
        return _Iterate.unpack(packed).gradient.view_as(points)

    # Stopping

    def expected_gain(self) -> Tensor:
        """What the slope predicts for a whole step along the direction, `(S, K, 1)`."""
        return dot(self._current.gradient, self._direction)

    def stop_converged(self, expected_gain: Tensor, tolerance: float) -> None:
        """Stop the starts that expect no more than `tolerance` from their next step."""
        self._is_running &= self._step_size * expected_gain > tolerance

    def stop_far_behind(self, expected_gain: Tensor) -> None:
        """Stop the starts that cannot catch up with the best recorded value of their draw."""
        optimistic_value = self._current.value.add(expected_gain, alpha=_GAIN_SAFETY_FACTOR)
        best_value = self._recorded.value.amax(1, keepdim=True)
        self._is_running &= optimistic_value >= best_value

    def stop_all_but_best(self, expected_gain: Tensor, count: int) -> None:
        """Stop the starts that do not expect to be among the `count` best of their draw, dropped starts included."""
        # Only running starts add their gain.
        expected_value = torch.addcmul(self._current.value, self._is_running, expected_gain)
        all_values = self._recorded.value.scatter(1, self._start_indices.unsqueeze(-1), expected_value)
        threshold = all_values.topk(count, dim=1).values[:, -1:]
        self._is_running &= expected_value >= threshold

    def count_running(self) -> int:
        """The largest number of running starts in a draw. This is the only value that the host reads."""
        return int(self._is_running.sum(1).max())

    def drop_stopped(self, count: int) -> None:
        """Keep `count` starts of each draw, which include all its running ones."""
        if count == self._start_indices.shape[1]:
            return
        running_first = self._is_running.squeeze(-1).argsort(dim=-1, descending=True, stable=True)
        kept = per_draw_index(running_first[:, :count])
        self._start_indices = self._start_indices[kept]
        self._current = _Iterate.unpack(self._current.packed[kept])
        self._direction = self._direction[kept]
        self._step_size = self._step_size[kept]
        self._is_running = self._is_running[kept]
        self._inverse_hessian.keep_starts(kept)

    # Results

    def record_points(self) -> None:
        """Write the current points into the result, each at the index of its start."""
        packed = self._current.packed
        index = self._start_indices.unsqueeze(-1).expand_as(packed)
        self._recorded.packed.scatter_(1, index, packed)

    def result(self) -> AscentResult:
        """The points that were last recorded."""
        return AscentResult(self._recorded.x, self._recorded.value.squeeze(-1))
