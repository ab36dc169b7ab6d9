"""Solve a prepared system by conjugate gradients: restarts, the check of the true residual, and gradients."""

import math
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..bases.base import Term
from ..errors import ConvergenceError, RoundOffError
from ..utils.linalg import broadcast_shapes, eye
from ..utils.memory import require_memory
from ..utils.precision import full_precision
from ..utils.progress import progress_bar
from .base import Factorization
from .iteration import conjugate_gradients_until
from .noise import Noise
from .operator import is_differentiable
from .preconditioners import Preconditioner
from .processes import Processes
from .products import KernelProducts
from .tree_products import TreeProducts

#: The fraction of the tolerance that is set aside for the error of sums through a tree.
TREE_TOLERANCE_FRACTION = 0.1

_ITERATION_TOLERANCE_FRACTION = 0.95  # the iteration's own residual drifts from the true one, so it aims a little lower
_STALLED_ERROR_RATIO = 0.9  # a run that leaves more than this fraction of the error has been stopped by round-off
_MAX_ROW_RESIDUAL = 10  # the residual that a single row may have, in tolerances
_GRADIENT_SCALE = 100  # a gradient has no units, so it is solved to `tolerance / 100` relative to its size
_INVERSE_COPIES = 10  # about how many `n` by `n` matrices the solve for the whole inverse holds


class ConvergenceControl(Protocol):
    """The attributes of `ConjugateGradients` that limit a solve, and those in which the solve reports."""

    tolerance: float
    max_iterations: int
    iterations: int | None
    residual: float | None


class _Outcome(NamedTuple):
    """A solution, the iterations that it took, and its error in the units of the tolerance."""

    solution: Tensor
    iterations: int
    error: float


class IterativeSystem(Factorization):
    """`K + noise`, with all that conjugate gradients need for it.

    The *error* of a solution is the largest root-mean-square residual of its columns, in standard deviations of the
    noise, or a tenth of the largest single residual if that is more. The tolerance bounds this error.

    Args:
        products: Products with `K`.
        noise: The noise, jitter included.
        noise_variances: Its diagonal `(*batch, n)`, positive and without gradients.
        preconditioner: An approximate inverse of `K + noise`, if there is one.
        control: Gives the limits of each solve, and receives its statistics.
        processes: The processes that solve together.
        progress: Whether to show a bar, as for `progress_bar`.
        max_tree_rhs_bytes: With a tree, larger right-hand sides are solved in groups of columns.
    """

    is_accurate = True  # every solve checks its true residual

    def __init__(
        self,
        products: KernelProducts,
        noise: Noise,
        *,
        noise_variances: Tensor,
        preconditioner: Preconditioner | None,
        control: ConvergenceControl,
        processes: Processes,
        progress: bool | None,
        max_tree_rhs_bytes: int,
    ) -> None:
        super().__init__(noise)
        self.kernel = products.kernel
        self._products = products
        self._tree = products if isinstance(products, TreeProducts) else None
        self._batch_shape = noise_variances.shape[:-1]
        self._noise_stds = noise_variances.sqrt().unsqueeze(-1)
        self._preconditioner = preconditioner
        self._control = control
        self._processes = processes
        self._progress = progress
        self._max_tree_rhs_bytes = max_tree_rhs_bytes
        self._inverse: Tensor | None = None

    def cache_inverse(self, variances: Tensor) -> None:
        """Solve for the whole inverse, from which later solves start. `variances` is the diagonal of `K + noise`."""
        size = variances.shape[-1]
        require_memory(_INVERSE_COPIES * variances.numel() * size, variances, "cache_inverse=True", "Leave it out.")
        # Each column is as long as a draw's right-hand side, so that the tolerance means the same.
        length = variances.sum(-1).sqrt()[..., None, None]
        self._inverse = self._solve_any_batch(eye(size, variances) * length) / length

    def accelerate(self, terms: list[Term]) -> list[Term]:
        if self._tree is None:
            return terms
        return self._tree.accelerate(terms)

    def solve(self, rhs: Tensor) -> Tensor:
        batch_shape = broadcast_shapes(self._batch_shape, rhs.shape[:-2])
        rhs = rhs.expand(*batch_shape, -1, -1)
        if rhs.numel() == 0:
            return rhs
        with torch.no_grad():
            self._processes.require_same(rhs.square().sum(), "data")
            solution = self._solve_any_batch(rhs)
        if torch.is_grad_enabled():
            return self._attach_gradients(solution, rhs)
        return solution

    def _attach_gradients(self, solution: Tensor, rhs: Tensor) -> Tensor:
        """Differentiate implicitly: the solution `v` has `dv = (K + noise)^-1 (d rhs - d(K + noise) v)`."""
        kernel_needs_grad = is_differentiable(self.kernel)
        if not (kernel_needs_grad or rhs.requires_grad or self.noise.blocks.requires_grad):
            return solution

        # The derivative of the residual is the bracket above, and the hook applies the inverse.
        residual = rhs - self.noise @ solution
        if kernel_needs_grad:
            residual = residual - self.kernel.matmul(solution)
        residual.register_hook(lambda grad: None if grad is None else self._solve_backward(grad))
        return solution + (residual - residual.detach())

    @torch.autograd.function.once_differentiable
    def _solve_backward(self, grad: Tensor) -> Tensor:
        """`(K + noise)^-1 grad`. Each column is scaled to a fixed size first, since the tolerance is absolute."""
        column_sizes = (grad / self._noise_stds).square().mean(-2, keepdim=True).sqrt()
        units = column_sizes / _GRADIENT_SCALE
        units = torch.where(units > 0, units, 1.0)
        with full_precision(grad):
            return self._solve_any_batch(grad / units) * units

    def _solve_any_batch(self, rhs: Tensor) -> Tensor:
        """Solve without gradients. Batch members of `rhs` that share one matrix are solved as further columns."""
        if rhs.shape[:-2] == self._batch_shape:
            return self._solve_in_groups(rhs).solution

        num_batch_dims = rhs.dim() - 2
        padding = (1,) * (num_batch_dims - len(self._batch_shape))
        system_sizes = padding + tuple(self._batch_shape)
        shared_dims = [dim for dim in range(num_batch_dims) if system_sizes[dim] != rhs.shape[dim]]
        last_dim = rhs.dim() - 1
        before_last_dim = list(range(last_dim - len(shared_dims), last_dim))

        moved = rhs.movedim(shared_dims, before_last_dim)  # (*batch, n, *shared, C)
        columns = moved.reshape(*self._batch_shape, rhs.shape[-2], -1)
        solution = self._solve_in_groups(columns).solution
        return solution.reshape(moved.shape).movedim(before_last_dim, shared_dims)

    def _solve_in_groups(self, rhs: Tensor) -> _Outcome:
        """Solve as many columns at a time as the memory allows, and report the worst group."""
        num_bytes = rhs.numel() * self._products.dtype.itemsize
        num_groups = math.ceil(num_bytes / self._max_tree_rhs_bytes)
        if self._tree is None or num_groups <= 1 or rhs.shape[-1] == 1:
            return self._solve_or_raise(rhs)

        groups = [self._solve_in_groups(columns) for columns in rhs.chunk(num_groups, -1)]
        outcome = _Outcome(
            solution=torch.cat([group.solution for group in groups], -1),
            iterations=max(group.iterations for group in groups),
            error=max(group.error for group in groups),
        )
        self._report(outcome)
        return outcome

    def _solve_or_raise(self, rhs: Tensor) -> _Outcome:
        outcome = self._iterate_with_restarts(rhs)
        self._report(outcome)
        tolerance = self._control.tolerance
        if outcome.error <= tolerance:
            return outcome

        if outcome.iterations >= self._control.max_iterations:
            error_class = ConvergenceError
            remedy = "Raise max_iterations, rank or neighbours"
        else:
            error_class = RoundOffError
            remedy = f"Round-off in {rhs.dtype} stops further progress. Use float64 or more noise"
        raise error_class(
            f"Conjugate gradients reached a residual of {outcome.error:.3g} noise standard deviations after "
            f"{outcome.iterations} iterations, but the tolerance is {tolerance:g}. {remedy}, loosen tolerance, or "
            "pass solver=pw.solvers.Cholesky()."
        )

    def _report(self, outcome: _Outcome) -> None:
        self._control.iterations = outcome.iterations
        self._control.residual = outcome.error

    def _iterate_with_restarts(self, rhs: Tensor) -> _Outcome:
        """Iterate, and restart from the true residual for as long as that helps."""
        if self._tree is not None:  # the order of the tree's expansions follows from the size of the solution
            self._tree.prepare(self._estimate_solution(rhs))

        if self._inverse is None:
            solution = torch.zeros_like(rhs)
            residual = rhs
        else:
            solution = self._inverse @ rhs
            residual = self._true_residual(rhs, solution)

        error = self._error(residual)
        previous_error = math.inf
        iterations = 0
        with progress_bar("Conjugate gradients", self._progress) as bar:
            while self._control.tolerance < error < _STALLED_ERROR_RATIO * previous_error:
                iterations_left = self._control.max_iterations - iterations
                if iterations_left <= 0:
                    break
                correction, new_iterations = self._iterate(residual, iterations_left, bar)
                iterations += new_iterations
                solution = self._processes.broadcast(solution + correction)
                residual = self._true_residual(rhs, solution)
                previous_error = error
                error = self._error(residual)
        return _Outcome(solution, iterations, error)

    def _iterate(self, rhs: Tensor, max_iterations: int, bar: Any) -> tuple[Tensor, int]:
        """Run conjugate gradients once, from zero. Return the solution and the number of iterations."""
        # Products through a tree are so cheap that the arithmetic on vectors counts, so that is rounded too.
        dtype = rhs.dtype if self._tree is None else self._products.dtype
        noise = Noise(self.noise.blocks.to(dtype))
        tolerance = self._control.tolerance

        def matmul(values: Tensor) -> Tensor:
            bar.update()
            return (noise @ values).add_(self._products.approximate(values))

        def has_converged(residual: Tensor) -> bool:
            error = self._error(residual)
            bar.set_postfix_str(f"residual {error:.2g}, target {tolerance:g}", refresh=False)
            return error <= _ITERATION_TOLERANCE_FRACTION * tolerance or math.isnan(error)

        with full_precision(rhs, torch.float32):
            return conjugate_gradients_until(
                has_converged,
                rhs.to(dtype).contiguous(),
                matmul=matmul,
                precondition=self._preconditioner or torch.clone,
                max_iterations=max_iterations,
            )

    def _estimate_solution(self, rhs: Tensor) -> Tensor:
        """A rough solution that takes no iterations. Only its size is used."""
        if self._preconditioner is None:
            return rhs / self._noise_stds.square()
        return self._preconditioner(rhs)

    def _true_residual(self, rhs: Tensor, solution: Tensor) -> Tensor:
        """The residual by an exact product, and not by the iteration's recurrence."""
        residual = rhs - self._products.exact(solution)
        return residual.sub_(self.noise @ solution)

    def _error(self, residual: Tensor) -> float:
        """The error of the solution with this residual, including what the error of a tree may hide."""
        standardised = residual / self._noise_stds.to(residual.dtype)
        squares = standardised.square_()
        squared_error = torch.maximum(squares.mean(-2).amax(), squares.amax() / _MAX_ROW_RESIDUAL**2)
        error = float(self._processes.broadcast(squared_error.sqrt()))
        if self._tree is None:
            return error
        return error + TREE_TOLERANCE_FRACTION * self._control.tolerance
