"""Run linear_operator's conjugate gradients under the caller's stopping rule."""

import math
from collections.abc import Callable

import torch
from linear_operator import settings
from linear_operator.utils.linear_cg import linear_cg
from torch import Tensor

from ..utils.isolation import catch_library_warnings


def conjugate_gradients_until(
    has_converged: Callable[[Tensor], bool],
    rhs: Tensor,
    *,
    matmul: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    max_iterations: int,
) -> tuple[Tensor, int]:
    """Solve `matmul(v) = rhs`, starting from zero, until `has_converged(residual)`.

    Returns:
        The solution `v`, and the number of calls to `matmul`.
    """
    hooks = _StoppingHooks(has_converged, rhs, matmul=matmul, precondition=precondition)
    with catch_library_warnings(), settings.terminate_cg_by_size(False):  # the caller checks the true residual
        solution = linear_cg(
            hooks.matmul,
            rhs,
            tolerance=hooks.tolerance,
            eps=torch.finfo(rhs.dtype).tiny,
            stop_updating_after=0.0,
            max_iter=max_iterations,
            max_tridiag_iter=0,
            preconditioner=hooks.precondition,
        )
    return solution, hooks.num_products


class _StoppingHooks:
    """The arguments that make `linear_cg` stop on a rule other than its own.

    `linear_cg` can only stop on the average relative residual, which says nothing about the worst draw, and it takes
    no callback. So its tolerance is a tensor that starts at zero. The preconditioner, which sees every residual, raises
    the tolerance to infinity once the rule holds. The iterations that `linear_cg` still insists on then get products
    of zero, which cost nothing and change nothing.
    """

    def __init__(
        self,
        has_converged: Callable[[Tensor], bool],
        rhs: Tensor,
        *,
        matmul: Callable[[Tensor], Tensor],
        precondition: Callable[[Tensor], Tensor],
    ) -> None:
        self.tolerance = rhs.new_zeros(())
        self.num_products = 0
        self._has_converged = has_converged
        self._matmul = matmul
        self._precondition = precondition
        self._column_norms = rhs.norm(dim=-2, keepdim=True)  # `linear_cg` scales each column to a norm of 1
        self._is_started = False
        self._is_done = False

    def matmul(self, values: Tensor) -> Tensor:
        # The product before the first residual is with the initial guess, which is zero.
        if self._is_done or not self._is_started:
            return torch.zeros_like(values)
        self.num_products += 1
        return self._matmul(values)

    def precondition(self, residual: Tensor) -> Tensor:
        self._is_started = True
        if not self._is_done:
            self._is_done = self._has_converged(residual * self._column_norms)
        if self._is_done:
            self.tolerance.fill_(math.inf)
            return torch.zeros_like(residual)
        return self._precondition(residual)
