"""The two classes that a solver implements."""

from collections.abc import Callable

from linear_operator.operators import LinearOperator
from torch import Tensor

from ..bases.base import Term
from ..bases.trend import Trend
from ..utils.linalg import pad
from ..utils.modules import Shared
from .noise import Noise


class Factorization(Shared):
    """`K + noise`, ready for many solves. Give it the function that solves, or subclass it and define `solve`.

    Args:
        noise: The noise of the system that is really solved, jitter included. Draws use this noise.
        solve: A function from `rhs` to `(K + noise)^-1 rhs`, both of shape `(..., n, C)`.
        direct: Whether `solve` is exact to round-off and cheap to repeat. Only then do paths keep the factorisation.
        inner: The factorisation that `solve` calls, if any.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> noise = pw.solvers.Noise.independent(torch.ones(2))
        >>> matrix = noise.add_to(torch.eye(2))
        >>> system = pw.solvers.Factorization(noise, lambda rhs: torch.linalg.solve(matrix, rhs))
        >>> system.solve(torch.ones(2, 1))
        tensor([[0.5000],
                [0.5000]])
    """

    # These defaults serve subclasses that set `direct` themselves, or do not call the constructor.
    direct = False
    #: Whether solutions are known to solve `K + self.noise` on every row, so that they need no further check.
    is_accurate = False
    #: The part of the kernel that is solved for in weight space, if any.
    trend: Trend | None = None
    _solve: Callable[[Tensor], Tensor] | None = None
    _inner: "Factorization | None" = None

    def __init__(
        self,
        noise: Noise,
        solve: Callable[[Tensor], Tensor] | None = None,
        *,
        direct: bool = False,
        inner: "Factorization | None" = None,
    ) -> None:
        self.noise = noise
        self._solve = solve
        self._inner = inner
        if direct:
            self.direct = True

    def solve(self, rhs: Tensor) -> Tensor:
        """Solve the system. This must be differentiable, and must not use random numbers.

        Args:
            rhs: The right-hand sides, `(..., n, C)`.

        Returns:
            `(K + noise)^-1 rhs`, of shape `(..., n, C)`.
        """
        if self._solve is None:
            raise NotImplementedError(f"{type(self).__name__} must be given solve, or define it.")
        return self._solve(rhs)

    def solve_last_rows(self, rhs: Tensor, num_rows: int) -> Tensor:
        """Solve for right-hand sides that are zero on all but the last rows, as those of new observations are.

        Args:
            rhs: The last rows of the right-hand sides, `(..., m, C)`.
            num_rows: The size `n` of the system.

        Returns:
            The solution, `(..., n, C)`.
        """
        return self.solve(pad(rhs, (0, 0, num_rows - rhs.shape[-2], 0)))

    def mark_accurate(self) -> None:
        """Note that a solution has passed the check. If the solve is direct, that holds for later ones too."""
        if self.direct:
            self.is_accurate = True

    def accelerate(self, terms: list[Term]) -> list[Term]:
        """Put the terms of an update into the form that is quickest to evaluate.

        Args:
            terms: Terms that sum to `k(., X) @ solution`, where `X` are the inputs of the system.

        Returns:
            Terms with the same sum, to the accuracy of the solver.
        """
        if self._inner is None:
            return terms
        return self._inner.accelerate(terms)


class Solver(Shared):
    """A way to solve the system of a Gaussian update. A subclass needs only `factorize`.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> from botorch.models import SingleTaskGP
        >>> class LU(pw.solvers.Solver):
        ...     def factorize(self, kernel, noise):
        ...         factors = torch.linalg.lu_factor(noise.add_to(kernel.to_dense()))
        ...         return pw.solvers.Factorization(noise, lambda rhs: torch.linalg.lu_solve(*factors, rhs))
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(-1, keepdim=True))
        >>> pw.sample_posterior(model, 4, solver=LU())(X).shape
        torch.Size([4, 10, 1])
    """

    def factorize(self, kernel: LinearOperator, noise: Noise) -> Factorization:
        """Do the work that does not depend on the right-hand side.

        Args:
            kernel: The kernel matrix `K`, of shape `(..., n, n)`.
            noise: The noise covariance, with `n` rows.

        Returns:
            `K + noise`, ready for solves.
        """
        raise NotImplementedError

    def share(self, tensor: Tensor) -> Tensor:
        """Make the processes that solve together agree on a tensor.

        Args:
            tensor: This process's value, of the same shape in every process.

        Returns:
            The value that all processes are to use. For a single process, that is `tensor`.
        """
        return tensor
