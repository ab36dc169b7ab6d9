"""The iterative solver: its options, and the products and the preconditioner that they choose for a system."""

import warnings
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from .. import ops
from ..errors import UnsupportedError
from ..utils.checks import as_choice, as_count, as_positive
from ..utils.linalg import broadcast_shapes
from ..utils.precision import full_precision
from .base import Factorization, Solver
from .cholesky import warn_of_jitter
from .iterative_system import TREE_TOLERANCE_FRACTION, IterativeSystem
from .noise import Noise, noise_floor
from .operator import KernelOperator
from .pooling import pooled_preconditioner
from .preconditioners import Preconditioner, PreconditionerOptions, Subsystem, preconditioner_in_random_order
from .processes import Processes
from .products import KernelProducts, choose_products
from .repeats import factorize_without_repeats
from .tree_products import TreeProducts, num_tree_inputs, tree_is_faster

_DEFAULT_RANK = 500
_DEFAULT_NEIGHBOURS = 64
_DEFAULT_NEIGHBOURS_WITH_TREE = 30

# Iterations may use float32 if the tolerance is loose, and the rounding errors of a product are small beside the noise.
_MIN_FLOAT32_TOLERANCE = 1e-3
_MIN_NOISE_TO_ROUNDING = 30

_MOST_BYTES = 2**28  # of the right-hand sides that go through a tree together; an iteration holds some twenty copies


class ConjugateGradients(Solver):
    """Solve by preconditioned conjugate gradients, all draws at once, in O(n^2) time per iteration.

    For stationary kernels of up to three inputs, and sums of them, products go through a tree in near-linear time.
    So does the evaluation of such draws at many points, to a tenth of `tolerance`.

    Args:
        tolerance: The largest root-mean-square residual of any draw, in standard deviations of the noise.
            A draw is exact for data that are moved by this much. The tolerance is checked on the true residual.
            No single observation is moved by more than ten times as much.
        max_iterations: After this many iterations, a solve raises `ConvergenceError`.
        preconditioner: `"vecchia"` (pivoted Cholesky, then a sparse factor if much variance is left),
            `"pivoted_cholesky"` or None.
        rank: The rank of the pivoted Cholesky factor.
        neighbours: The number of points on which each point conditions in the Vecchia factor. By default 64, or 30
            with a tree.
        tree: Whether products go through a tree. By default they do where that is faster.
        memory_budget: Store the kernel matrix if it takes at most this many bytes in each process; otherwise
            recompute it in tiles. By default half the free memory, and at most 2 GiB on a CPU. A budget that is given
            also bounds the temporaries of the preconditioner's set-up.
        compile: Load the fused CPU loops at once, as `paths.compile()` does. This is never needed.
        cache_inverse: Solve for the whole inverse once (the paper's CG+), and start each later solve from its product.
            That takes O(n^2) memory and amplifies round-off, so every solve is still checked, and iterates if it must.
        progress: Whether to show a bar. By default, long work shows one on a terminal or in a notebook.
        group: A `torch.distributed` process group whose processes split the kernel's rows. Every process must
            make the same calls with the same model, and all get the first process's draws.

    Attributes:
        iterations: The number of iterations that the last solve took.
        residual: The largest residual of the last solve, in the units of `tolerance`.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.rand(50, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(-1, keepdim=True))
        >>> solver = pw.solvers.ConjugateGradients(tolerance=0.01)
        >>> paths = pw.sample_posterior(model, 4, solver=solver)
        >>> solver.residual <= 0.01
        True
    """

    # A process group does not outlive its processes. So pickles hold none, and an unpickled solver works alone.
    _processes = Processes()

    def __init__(
        self,
        tolerance: float = 0.02,
        max_iterations: int = 1000,
        *,
        preconditioner: str | None = "vecchia",
        rank: int = _DEFAULT_RANK,
        neighbours: int | None = None,
        tree: bool | None = None,
        memory_budget: float | None = None,
        compile: bool = False,
        cache_inverse: bool = False,
        progress: bool | None = None,
        group: Any = None,
    ) -> None:
        self.tolerance = as_positive(tolerance, "tolerance")
        self.max_iterations = as_count(max_iterations, "max_iterations")
        self.preconditioner = as_choice(preconditioner, "preconditioner", ("vecchia", "pivoted_cholesky", None))
        self.rank = as_count(rank, "rank", 0)
        self.neighbours = None if neighbours is None else as_count(neighbours, "neighbours")
        self.tree = as_choice(tree, "tree", (None, False, True))
        _warn_of_unused_options(preconditioner, rank, neighbours)
        if memory_budget is not None and not memory_budget >= 0:
            raise ValueError(f"memory_budget must be a number of bytes, zero or more, but is {memory_budget!r}.")
        self.memory_budget = memory_budget
        self.compile = compile
        self.cache_inverse = cache_inverse
        self.progress = progress
        self._processes = Processes(group)
        self.iterations: int | None = None
        self.residual: float | None = None

    def factorize(self, kernel: LinearOperator, noise: Noise) -> Factorization:
        """Prepare products with the kernel matrix, and build the preconditioner.

        Args:
            kernel: The kernel matrix `K`, of shape `(..., n, n)`.
            noise: The noise covariance, with `n` rows.

        Returns:
            `K + noise`, whose `solve` iterates. Noise that round-off would hide is raised by a jitter.

        Raises:
            UnsupportedError: If `tree` is True and no tree suits the kernel.
        """
        with full_precision(noise.blocks, torch.float32):  # even a float64 solve may iterate in float32
            return factorize_without_repeats(self._build_system, kernel, noise)

    def share(self, tensor: Tensor) -> Tensor:
        """Make the processes of `group` agree on a tensor.

        Args:
            tensor: This process's value, of the same shape in every process.

        Returns:
            The first process's value.
        """
        return self._processes.broadcast(tensor)

    def __getstate__(self) -> dict[str, Any]:
        state = self.__dict__.copy()
        state.pop("_processes", None)
        return state

    def __repr__(self) -> str:
        return f"ConjugateGradients(tolerance={self.tolerance}, preconditioner={self.preconditioner!r})"

    @property
    def _local_progress(self) -> bool | None:
        """Only the first process shows bars."""
        return self.progress if self._processes.index == 0 else False

    def _build_system(self, kernel: LinearOperator, noise: Noise) -> IterativeSystem:
        batch_shape = broadcast_shapes(kernel.batch_shape, noise.batch_shape)
        if self.compile:
            ops.prepare(noise.blocks)

        with torch.no_grad():
            prior_variances = kernel.diagonal().expand(*batch_shape, -1)
            jitter = (noise_floor(prior_variances) - noise.variances).clamp_min(0)
        if bool(jitter.any()):
            warn_of_jitter(jitter, prior_variances)
            noise = noise.plus(jitter)  # this keeps the gradients of the noise

        with torch.no_grad():
            min_variance = torch.finfo(prior_variances.dtype).tiny ** 0.5  # residuals are divided by the noise
            noise_variances = noise.variances.expand_as(prior_variances).clamp_min(min_variance)
            self._require_same_system(prior_variances, noise_variances)
            products = self._build_products(kernel, prior_variances, noise_variances)
            system = IterativeSystem(
                products,
                noise,
                noise_variances=noise_variances,
                preconditioner=self._build_preconditioner(products, prior_variances, noise_variances),
                control=self,
                processes=self._processes,
                progress=self._local_progress,
                max_tree_rhs_bytes=_MOST_BYTES,
            )
            if self.cache_inverse:
                system.cache_inverse(prior_variances + noise_variances)
        return system

    def _require_same_system(self, prior_variances: Tensor, noise_variances: Tensor) -> None:
        count = prior_variances.new_tensor(prior_variances.numel())
        summary = torch.stack([count, prior_variances.sum(), noise_variances.sum()])
        self._processes.require_same(summary, "kernels or noise")

    def _build_products(
        self, kernel: LinearOperator, prior_variances: Tensor, noise_variances: Tensor
    ) -> KernelProducts:
        dtype = kernel.dtype
        if self._may_iterate_in_float32(prior_variances, noise_variances):
            dtype = torch.float32
        if not self._uses_tree(kernel):
            return choose_products(kernel, dtype, self._processes, self.memory_budget)

        assert isinstance(kernel, KernelOperator)
        largest_mean_precision = noise_variances.reciprocal().mean(-1).amax()
        allowed_error = TREE_TOLERANCE_FRACTION * self.tolerance * largest_mean_precision.rsqrt()
        return TreeProducts(
            kernel, dtype, allowed_error=allowed_error, processes=self._processes, progress=self._local_progress
        )

    def _may_iterate_in_float32(self, prior_variances: Tensor, noise_variances: Tensor) -> bool:
        size = prior_variances.shape[-1]
        rounding_error = torch.finfo(torch.float32).eps * size**0.5 * prior_variances.amax()
        noise_hides_rounding = bool(noise_variances.amin() > _MIN_NOISE_TO_ROUNDING * rounding_error)
        return noise_hides_rounding and self.tolerance >= _MIN_FLOAT32_TOLERANCE

    def _uses_tree(self, kernel: LinearOperator) -> bool:
        if self.tree is None:
            return tree_is_faster(kernel)
        if self.tree and num_tree_inputs(kernel) is None:
            raise UnsupportedError(
                "tree=True needs a sum of stationary kernels without compact support, each of at most three inputs, "
                "and one set of training inputs for the whole batch. Leave tree out."
            )
        return self.tree

    def _build_preconditioner(
        self, products: KernelProducts, prior_variances: Tensor, noise_variances: Tensor
    ) -> Preconditioner | None:
        if self.preconditioner is None:
            return None
        points = products.scaled_inputs() if isinstance(products, TreeProducts) else None
        all_rows = torch.arange(prior_variances.shape[-1], device=prior_variances.device)
        system = Subsystem(products, all_rows, prior_variances, noise_variances, points)
        options = PreconditionerOptions(
            max_rank=self.rank,
            num_neighbours=self._num_neighbours(has_tree=points is not None),
            memory_budget=self.memory_budget or None,  # a budget of zero only means that the matrix is not stored
            processes=self._processes,
            progress=self._local_progress,
        )
        if points is None:
            return preconditioner_in_random_order(system, options)
        return pooled_preconditioner(system, options)

    def _num_neighbours(self, *, has_tree: bool) -> int:
        if self.preconditioner != "vecchia":
            return 0
        default = _DEFAULT_NEIGHBOURS_WITH_TREE if has_tree else _DEFAULT_NEIGHBOURS
        return self.neighbours or default


def _warn_of_unused_options(preconditioner: str | None, rank: int, neighbours: int | None) -> None:
    """Warn the caller of the constructor if it has set an option that its preconditioner ignores."""
    ignores_rank = preconditioner is None and rank != _DEFAULT_RANK
    ignores_neighbours = preconditioner != "vecchia" and neighbours not in (None, _DEFAULT_NEIGHBOURS)
    if ignores_rank or ignores_neighbours:
        unused = "rank and neighbours have" if preconditioner is None else "neighbours has"
        warnings.warn(f"With preconditioner={preconditioner!r}, {unused} no effect.", stacklevel=3)
