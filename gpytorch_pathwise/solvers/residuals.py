"""The check that a solution solves its equation on every row, whichever solver gave it.

The equation is `(K + noise) @ weights = rhs`, with a row for each observed value and a column for each draw. Here a
*residual* is the difference of its two sides. A *miss* is a residual that is too large to pass for noise: the draws are
then off by that much at an observation.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from ..bases.base import Term, sum_as_columns
from ..bases.covariances import Covariance
from .base import Factorization
from .noise import Noise

_NUM_CHECKED_DRAWS = 2  # all draws share the system, so a few tell of the rest

# A row's residual may be the sum of these fractions of two standard deviations: the noise's and the signal's.
_NOISE_FRACTION = 0.25
_SIGNAL_FRACTION = 1e-3


class Solution(NamedTuple):
    """`weights = (K + noise)^-1 rhs`, both `(*B, n, S)`, and the weights on the kernel's `Trend` if it has one."""

    rhs: Tensor
    weights: Tensor
    trend_weights: Tensor | None = None


_recorded: ContextVar[list[Solution] | None] = ContextVar("recorded solutions", default=None)


@contextmanager
def recorded_solutions() -> Iterator[list[Solution]]:
    """Collect the solutions that are found in the block.

    `Update.weights` and `Factorization.solve`, which users may write, return only the weights. The right-hand side and
    the trend's weights reach the caller in this way, and `find_solution` picks them out.
    """
    solutions: list[Solution] = []
    token = _recorded.set(solutions)
    try:
        yield solutions
    finally:
        _recorded.reset(token)


def record_solution(solution: Solution) -> None:
    """Hand `solution` to the surrounding `recorded_solutions`, if there is one."""
    solutions = _recorded.get()
    if solutions is not None:
        solutions.append(solution)


def find_solution(weights: Tensor, solutions: list[Solution]) -> Solution | None:
    """The first of `solutions` whose weights are the same object as `weights`, or None."""
    return next((solution for solution in solutions if solution.weights is weights), None)


def terms_of(solution: Solution, system: Factorization, kernel: Covariance, x: Tensor) -> list[Term]:
    """Terms whose sum is `kernel(., x) @ solution.weights`, for a solution of `system`."""
    if system.trend is None or solution.trend_weights is None:
        return kernel.canonical_terms(x, solution.weights)
    return system.trend.terms(x, solution.weights, solution.trend_weights)


def checked_draws(columns: Tensor) -> Tensor:
    """The first few columns of `(..., n, S)`, detached. Only those draws are checked."""
    return columns[..., :_NUM_CHECKED_DRAWS].detach()


@torch.no_grad()
def residuals_of(
    solution: Solution, system: Factorization, kernel: Covariance, x: Tensor, noise: Noise, first_point: int = 0
) -> Tensor:
    """`rhs - (K + noise) @ weights` for the checked draws, on the rows of the points from `first_point` on.

    Args:
        solution: What `system` gave.
        system: The factorisation of `K + noise`, which may have raised the noise.
        kernel: The covariance whose matrix is `K`.
        x: All the points, `(*B, n, d)`.
        noise: The noise that was asked for.
        first_point: The number of points to leave out.
    """
    rows = slice(first_point * kernel.outputs, None)
    weights = checked_draws(solution.weights)
    if system.is_accurate:  # only the jitter that the solver added is left over
        return (system.noise @ weights - noise @ weights)[..., rows, :]

    trend_weights = None if solution.trend_weights is None else checked_draws(solution.trend_weights)
    checked = Solution(checked_draws(solution.rhs), weights, trend_weights)
    values = sum_as_columns(terms_of(checked, system, kernel, x), x[..., first_point:, :])
    return (checked.rhs - noise @ weights)[..., rows, :] - values


class Miss(NamedTuple):
    """The `size` of the largest residual that exceeds its limit, and the size that was `allowed` on its row."""

    size: float
    allowed: float

    def __str__(self) -> str:
        return (
            f"The draws miss their data by {self.size:.2g}, where the noise explains {self.allowed:.2g}, so their "
            "distribution is wrong. Either round-off or the solver has spoilt the solve. Give more noise to "
            "observations that nearly repeat or contradict each other, centre and scale the inputs and the targets, "
            "use float64, or pass solver=pw.solvers.Cholesky()."
        )


@torch.no_grad()
def find_miss(errors: Tensor, noise_variances: Tensor, signal_variances: Tensor) -> Miss | None:
    """The worst of `errors`, `(*B, n, C)`, unless all are small beside the noise or the signal, both `(*B, n)`."""
    allowed = _NOISE_FRACTION * noise_variances.sqrt() + _SIGNAL_FRACTION * signal_variances.clamp_min(0).sqrt()
    errors, allowed = torch.broadcast_tensors(errors.abs(), allowed.unsqueeze(-1))
    is_missed = ~(errors <= allowed)  # NaN is a miss too
    if not bool(is_missed.any()):
        return None
    worst = torch.where(is_missed, errors, -1.0).argmax()
    return Miss(float(errors.flatten()[worst]), float(allowed.flatten()[worst]))


@torch.no_grad()
def signal_variances(prior_variances: Tensor, targets: Tensor, noise: Noise) -> Tensor:
    """The prior variances `(*B, n)`, or the variance of the `targets` `(*B, n, C)` where a vague prior exceeds it."""
    observed = torch.where(noise.missing, torch.nan, targets[..., 0])
    deviations = observed - observed.nanmean(-1, keepdim=True)
    spread = deviations.square().nanmean(-1, keepdim=True)
    # Targets that agree to round-off have no spread to go by.
    has_spread = spread > torch.finfo(torch.float32).eps * observed.square().nanmean(-1, keepdim=True)
    return torch.where(has_spread, prior_variances.minimum(spread), prior_variances)
