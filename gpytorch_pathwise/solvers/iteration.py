"""linear_operator's conjugate gradients, under a stopping rule of the caller's."""

import math
import warnings
from collections.abc import Callable

import torch
from linear_operator import settings
from linear_operator.utils.linear_cg import linear_cg
from torch import Tensor


def iterate_until(
    is_done: Callable[[Tensor], bool],
    times: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    rhs: Tensor,
    max_iterations: int,
) -> tuple[Tensor, int]:
    """Solve `times(v) = rhs` until `is_done(residual)`. Returns `v` and the number of products.

    `linear_cg` can only stop on the average relative residual, which says nothing about the worst draw, and it takes
    no callback. So its tolerance is a tensor that starts at zero, and the preconditioner, which sees every residual,
    raises it to infinity once the rule holds. The iterations that `linear_cg` still insists on then get products of
    zero, which cost and change nothing.
    """
    lengths = rhs.norm(dim=-2, keepdim=True)  # linear_cg works on columns of length 1
    tolerance, count, done, started = rhs.new_zeros(()), 0, False, False

    def counted(values: Tensor) -> Tensor:
        nonlocal count
        if done or not started:  # the first product is with the initial guess, zero
            return torch.zeros_like(values)
        count += 1
        return times(values)

    def watching(residual: Tensor) -> Tensor:
        nonlocal done, started
        started, done = True, done or is_done(residual * lengths)
        if done:
            tolerance.fill_(math.inf)
        return torch.zeros_like(residual) if done else precondition(residual)

    with warnings.catch_warnings(), settings.terminate_cg_by_size(False):
        warnings.filterwarnings("ignore", "CG terminated")  # the caller checks the true residual
        solution = linear_cg(
            counted,
            rhs,
            tolerance=tolerance,
            eps=torch.finfo(rhs.dtype).tiny,
            stop_updating_after=0.0,
            max_iter=max_iterations,
            max_tridiag_iter=0,
            preconditioner=watching,
        )
    return solution, count
