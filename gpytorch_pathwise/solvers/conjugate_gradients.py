"""The iterative solver."""

import math
import warnings
from functools import partial
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from .. import ops
from ..bases.base import Term
from ..errors import ConvergenceError, UnsupportedError
from ..tree.tree_basis import through_trees
from ..utils.checks import as_choice, as_count, as_positive
from ..utils.linalg import broadcast_shapes, eye
from ..utils.memory import require_memory
from ..utils.precision import FullPrecision
from ..utils.progress import progress_bar
from .base import Factorization, Noise, Solver, least_noise
from .cholesky import report_jitter
from .iteration import iterate_until
from .operator import KernelOperator, entries
from .pooling import with_pooling
from .preconditioners import Inverse, in_order, preconditioner, random_order
from .products import Products
from .ranks import Ranks
from .repeats import without_repeats
from .tree_operator import TreeOperator, tree_inputs, tree_is_faster

_TREE_SHARE = 0.1  # of the tolerance, for the error of sums through a tree
_MOST_BYTES = 2**28  # of the right-hand sides that go through a tree together; an iteration holds some twenty copies


class ConjugateGradients(Solver):
    """Solve by preconditioned conjugate gradients, all draws at once, in O(n^2) time per iteration.

    For stationary kernels of up to three inputs, and sums of them, products go through a tree in near-linear time.
    So does the evaluation of such draws at many points, to a tenth of `tolerance`.

    Args:
        tolerance: The largest root-mean-square residual of any draw, in standard deviations of the noise:
            a draw is exact for data moved by this much. It is checked on the true residual.
        max_iterations: After this many, raise `ConvergenceError`.
        preconditioner: `"vecchia"` (pivoted Cholesky, then a sparse factor if much variance is left),
            `"pivoted_cholesky"` or None.
        rank: The rank of the pivoted Cholesky factor.
        neighbours: The number of points on which each conditions in the Vecchia factor. By default 64, or 30
            with a tree.
        tree: Whether products go through a tree. By default they do where that is faster.
        memory_budget: Store the kernel matrix if it takes at most this many bytes on each rank; otherwise
            recompute it in tiles. By default half the free memory, and at most 2 GiB on a CPU. If given, it also
            bounds the temporaries of the preconditioner's set-up.
        compile: Load the fused CPU loops at once, as `paths.compile()` does. This is never needed.
        cache_inverse: Solve for the whole inverse once (the paper's CG+), and start each later solve from its product.
            That takes O(n^2) memory and amplifies round-off, so every solve is still checked, and iterates if it must.
        progress: Whether to show a bar. By default, for long work on a terminal or in a notebook.
        group: A `torch.distributed` process group whose ranks split the kernel's rows. Every rank must
            make the same calls with the same model, and all get the first rank's draws.

    Attributes:
        iterations: The number of iterations that the last solve took.
        residual: Its largest residual, in the units of `tolerance`.
    """

    def __init__(
        self,
        tolerance: float = 0.02,
        max_iterations: int = 1000,
        *,
        preconditioner: str | None = "vecchia",
        rank: int = 500,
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
        self.rank, self.neighbours = (
            as_count(rank, "rank", 0),
            None if neighbours is None else as_count(neighbours, "neighbours"),
        )
        self.tree = as_choice(tree, "tree", (None, False, True))
        if (preconditioner is None and rank != 500) or (preconditioner != "vecchia" and neighbours not in (None, 64)):
            unused = "rank and neighbours have" if preconditioner is None else "neighbours has"
            warnings.warn(f"With preconditioner={preconditioner!r}, {unused} no effect.", stacklevel=2)
        if memory_budget is not None and not memory_budget >= 0:
            raise ValueError(f"memory_budget must be a number of bytes, zero or more, but is {memory_budget!r}.")
        self.memory_budget, self.compile = memory_budget, compile
        self.cache_inverse, self.progress = cache_inverse, progress
        self._ranks = Ranks(group)
        self.iterations: int | None = None
        self.residual: float | None = None

    def factorize(self, kernel: LinearOperator, noise: Noise) -> Factorization:
        with FullPrecision(noise.blocks, torch.float32):  # even a float64 solve may iterate in float32
            return without_repeats(partial(_System, self), kernel, noise)

    def share(self, tensor: Tensor) -> Tensor:
        return self._ranks.share(tensor)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_ranks": Ranks()}  # a process group does not outlive its processes

    def __repr__(self) -> str:
        return f"ConjugateGradients(tolerance={self.tolerance}, preconditioner={self.preconditioner!r})"


class _System(Factorization):
    def __init__(self, solver: ConjugateGradients, kernel: LinearOperator, noise: Noise) -> None:
        self.solver, self.kernel, self.ranks = solver, kernel, solver._ranks
        self.batch = broadcast_shapes(kernel.batch_shape, noise.blocks.shape[:-3])
        if solver.compile:
            ops.prepare(noise.blocks)
        with torch.no_grad():
            prior = kernel.diagonal().expand(*self.batch, -1)
            jitter = (least_noise(prior) - noise.variances).clamp_min(0)
        report_jitter(jitter, prior)
        super().__init__(noise.plus(jitter))
        with torch.no_grad():
            variances = self.noise.variances.expand_as(prior).clamp_min(torch.finfo(prior.dtype).tiny ** 0.5)
            self.unit = variances.sqrt().unsqueeze(-1)
            summary = [prior.new_tensor(prior.numel()), prior.sum(), variances.sum()]
            self.ranks.require_same(torch.stack(summary), "kernels or noise")
            # Iterations may use a float32 matrix if its rounding errors are small beside the noise.
            rounding = torch.finfo(torch.float32).eps * prior.shape[-1] ** 0.5 * prior.amax()
            rounded = bool(variances.amin() > 30 * rounding) and solver.tolerance >= 1e-3
            self.progress = False if self.ranks.rank else solver.progress
            self.allowed = _TREE_SHARE * solver.tolerance * variances.reciprocal().mean(-1).amax().rsqrt()
            self.tree = self._tree()
            self.products = Products(kernel, self.ranks, solver.memory_budget, rounded, self.tree)
            self.precondition: Inverse = torch.clone
            if solver.preconditioner is not None:
                self.precondition = self._preconditioner(prior, variances)
            self.inverse: Tensor | None = None
            if solver.cache_inverse:
                size = prior.shape[-1]
                require_memory(10 * prior.numel() * size, prior, "cache_inverse=True", "Leave it out.")
                # Each column is as long as a draw's right-hand side, so that the tolerance means the same.
                length = (prior + variances).sum(-1).sqrt()[..., None, None]
                self.inverse = self._refine(eye(size, prior) * length) / length

    def _preconditioner(self, prior: Tensor, variances: Tensor) -> Inverse:
        solver, points = self.solver, None if self.tree is None else self.tree.scaled_inputs()
        neighbours = solver.neighbours or (64 if self.tree is None else 30)

        def build(rows: Tensor, noise: Tensor) -> Inverse:
            return preconditioner(
                lambda i, j: self.products.entries(rows[i], rows[j]),
                prior[..., rows].to(self.products.dtype),
                noise,
                solver.rank,
                neighbours if solver.preconditioner == "vecchia" else 0,
                self.ranks,
                None if points is None else points[rows],
                solver.memory_budget or None,
                self.progress,
            )

        if points is None:
            return in_order(build, random_order(prior), variances)
        return with_pooling(build, partial(entries, self.kernel), prior, variances, points, self.ranks)

    def _tree(self) -> TreeOperator | None:
        kernel, wanted = self.kernel, self.solver.tree
        if wanted and tree_inputs(kernel) is None:
            raise UnsupportedError(
                "tree=True needs a sum of stationary kernels without compact support, each of at most three inputs, "
                "and one set of training inputs for the whole batch. Leave tree out."
            )
        if isinstance(kernel, KernelOperator) and (tree_is_faster(kernel) if wanted is None else wanted):
            return TreeOperator(kernel, float(self.ranks.share(self.allowed)), self.ranks, self.progress)
        return None

    def accelerate(self, terms: list[Term]) -> list[Term]:
        return terms if self.tree is None else through_trees(terms, self.allowed, self.progress)

    def _residual(self, rhs: Tensor, solution: Tensor) -> Tensor:
        product = self.products.exact(solution)
        return (rhs - product).sub_(self.noise @ solution)

    def _error(self, residual: Tensor) -> float:
        """The worst draw's residual in the units of the tolerance, and what a tree may hide."""
        error = float(self.ranks.share((residual / self.unit.to(residual.dtype)).square_().mean(-2).amax().sqrt()))
        return error if self.tree is None else error + _TREE_SHARE * self.solver.tolerance

    def solve(self, rhs: Tensor) -> Tensor:
        rhs = rhs.expand(*broadcast_shapes(self.batch, rhs.shape[:-2]), -1, -1)
        if not rhs.numel():
            return rhs
        with torch.no_grad():
            self.ranks.require_same(rhs.square().sum(), "data")
            solution = self._refine(rhs)
        tracked = self.kernel.differentiable if isinstance(self.kernel, KernelOperator) else self.kernel.requires_grad
        if torch.is_grad_enabled() and (tracked or rhs.requires_grad or self.noise.blocks.requires_grad):
            # Implicit differentiation: dv = (K + noise)^-1 (d rhs - d(K + noise) v).
            residual = rhs - self.noise @ solution
            residual = residual - self.kernel.matmul(solution) if tracked else residual
            residual.register_hook(lambda grad: None if grad is None else self._solve_backward(grad))
            return solution + (residual - residual.detach())
        return solution

    @torch.autograd.function.once_differentiable
    def _solve_backward(self, grad: Tensor) -> Tensor:
        # A gradient has no units, so ask for a residual of a hundredth of the tolerance, relative to its size.
        size = (grad / self.unit).square().mean(-2, keepdim=True).sqrt() / 100
        size = torch.where(size > 0, size, 1.0)
        with FullPrecision(grad):
            return self._refine(grad / size) * size

    def _refine(self, rhs: Tensor) -> Tensor:
        """Iterate, and restart from the true residual for as long as that helps."""
        solver, columns = self.solver, rhs.shape
        if rhs.shape[:-2] != self.batch:  # members that share the matrix become further columns
            shape = (1,) * (rhs.dim() - 2 - len(self.batch)) + tuple(self.batch)
            extra = [i for i, size in enumerate(shape) if size != columns[i]]
            places = list(range(rhs.dim() - 1 - len(extra), rhs.dim() - 1))
            moved = rhs.movedim(extra, places)
            solution = self._refine(moved.reshape(*self.batch, columns[-2], -1))
            return solution.reshape(moved.shape).movedim(places, extra)
        if (
            self.tree is not None
            and (groups := math.ceil(rhs.numel() * self.products.dtype.itemsize / _MOST_BYTES)) > 1
            and columns[-1] > 1
        ):
            parts, reports = [], []
            for part in rhs.chunk(groups, -1):
                parts.append(self._refine(part))
                reports.append((solver.iterations or 0, solver.residual or 0.0))
            solver.iterations, solver.residual = (max(figures) for figures in zip(*reports))
            return torch.cat(parts, -1)
        if self.tree is not None:  # the order of its expansions follows from the size of the solution
            self.tree.prepare(self.precondition(rhs) if solver.preconditioner else rhs / self.unit.square())
        solution = torch.zeros_like(rhs) if self.inverse is None else self.inverse @ rhs
        residual = rhs if self.inverse is None else self._residual(rhs, solution)
        error, before, used = self._error(residual), math.inf, 0
        with progress_bar("Conjugate gradients", self.progress) as bar:
            while error > solver.tolerance and used < solver.max_iterations and error < 0.9 * before:
                step, count = self._iterate(residual, solver.max_iterations - used, bar)
                solution, used = self.ranks.share(solution + step), used + count
                residual = self._residual(rhs, solution)
                error, before = self._error(residual), error
        solver.iterations, solver.residual = used, error
        if not error <= solver.tolerance:
            remedy = (
                "Raise max_iterations, rank or neighbours"
                if used >= solver.max_iterations
                else f"Round-off in {rhs.dtype} stops further progress. Use float64 or more noise"
            )
            raise ConvergenceError(
                f"Conjugate gradients reached a residual of {error:.3g} noise standard deviations after {used} "
                f"iterations, but the tolerance is {solver.tolerance:g}. {remedy}, loosen tolerance, or pass "
                "solver=pw.solvers.Cholesky()."
            )
        return solution

    def _iterate(self, rhs: Tensor, most: int, bar: Any) -> tuple[Tensor, int]:
        """One run of conjugate gradients from zero, and the number of its iterations."""

        # Beside a tree's products the vectors' own arithmetic counts, so that is rounded too.
        dtype = rhs.dtype if self.tree is None else self.products.dtype
        noise = Noise(self.noise.blocks.to(dtype))

        def times(values: Tensor) -> Tensor:
            bar.update()
            return (noise @ values).add_(self.products.quick(values))

        def is_done(residual: Tensor) -> bool:
            error = self._error(residual)
            bar.set_postfix_str(f"residual {error:.2g}, target {self.solver.tolerance:g}", refresh=False)
            return not error > 0.95 * self.solver.tolerance

        with FullPrecision(rhs, torch.float32):
            return iterate_until(is_done, times, self.precondition, rhs.to(dtype).contiguous(), most)
