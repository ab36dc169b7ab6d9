"""Products with a kernel matrix in near-linear time, through a tree for each stationary summand."""

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..bases.base import Term
from ..bases.covariances import CanonicalBasis
from ..bases.radial import RadialBasis
from ..tree.stationary_sum import StationarySum, read_basis
from ..tree.tree_basis import as_term_values, use_tree_bases
from ..tree.tree_sum import TreeSum, tree_pays
from .operator import KernelOperator
from .processes import Processes
from .products import KernelProducts


def _summands(kernel: KernelOperator) -> list[Term]:
    """One term for each summand of the kernel. Only their bases matter, so their weights are zero."""
    weights = kernel.x.new_zeros(*kernel.shape[:-1], 1)
    return kernel.covariance.canonical_terms(kernel.x, weights)


@torch.no_grad()
def num_tree_inputs(kernel: LinearOperator) -> int | None:
    """The largest number of inputs that a tree for `kernel` would have, or None if trees do not suit the kernel.

    Trees suit a kernel if some summands are stationary with few inputs, and all the others are cheap without a tree.
    """
    if not isinstance(kernel, KernelOperator) or kernel.shape[-1] == 0:
        return None
    two_points = kernel.x[..., :2, :]
    if kernel.covariance.operator(two_points) is not None:
        return None

    input_counts = []
    for term in _summands(kernel):
        if not isinstance(term.basis, RadialBasis | CanonicalBasis):
            continue
        stationary = read_basis(term.basis)
        if stationary is None:
            return None
        _, _, inverse_lengthscales, _ = stationary
        input_counts.append(int(inverse_lengthscales.count_nonzero()))
    return max(input_counts, default=None)


def tree_is_faster(kernel: LinearOperator) -> bool:
    """Whether products with `kernel` can go through a tree, and gain by it."""
    if not isinstance(kernel, KernelOperator):
        return False
    num_points = kernel.x.shape[-2]
    if not tree_pays(num_points, num_points, 1):  # one input is the best case, so the kernel need not be read
        return False
    num_inputs = num_tree_inputs(kernel)
    return num_inputs is not None and tree_pays(num_points, num_points, num_inputs)


class TreeProducts(KernelProducts):
    """Products with a tree for each stationary summand. Call `prepare` before the first product.

    Args:
        kernel: A kernel matrix for which `num_tree_inputs` is not None.
        dtype: The precision of approximate products.
        allowed_error: The root-mean-square error that a column of a product may have, as a scalar.
        processes: The processes that share the work of each product.
        progress: Whether to show a bar, as for `progress_bar`.
    """

    kernel: KernelOperator

    def __init__(
        self,
        kernel: KernelOperator,
        dtype: torch.dtype,
        *,
        allowed_error: Tensor,
        processes: Processes,
        progress: bool | None,
    ) -> None:
        super().__init__(kernel, dtype)
        self._allowed_error = allowed_error
        self._progress = progress

        stationary_sums = {}
        for position, term in enumerate(_summands(kernel)):
            stationary = read_basis(term.basis)
            if stationary is not None:
                stationary_sums[position] = StationarySum(*stationary)

        # The errors of the trees are independent, so their squares add up.
        total_error = float(processes.broadcast(allowed_error))
        error_per_tree = total_error / len(stationary_sums) ** 0.5
        share_of_work = (processes.index, processes.count)
        self._trees = {  # by the position of the summand
            position: TreeSum(stationary_sum, None, error_per_tree, progress, share_of_work, processes.sum)
            for position, stationary_sum in stationary_sums.items()
        }

    def scaled_inputs(self) -> Tensor:
        """The point `(n, k)` of each row, in the `k` columns that the trees read and their shortest length scales."""
        x = self.kernel.x.detach().flatten(0, -2)
        all_columns = torch.arange(x.shape[-1], device=x.device)
        inverse_lengthscales = x.new_zeros(x.shape[-1], dtype=torch.float64)
        for tree in self._trees.values():
            basis_columns = all_columns if tree.kernel.columns is None else tree.kernel.columns
            columns = basis_columns[tree.kernel.active]
            inverse_lengthscales[columns] = inverse_lengthscales[columns].maximum(tree.kernel.scales)

        points = (x * inverse_lengthscales)[:, inverse_lengthscales > 0]
        return points.repeat_interleave(self.kernel.covariance.outputs, 0)

    def prepare(self, values: Tensor) -> None:
        """Make the trees accurate enough for products with vectors as large as `values`, `(*batch, n, C)`."""
        terms = self.kernel.covariance.canonical_terms(self.kernel.x, values)
        for position, tree in self._trees.items():
            tree.prepare(tree.kernel.source_weights(terms[position].weights))

    def exact(self, values: Tensor) -> Tensor:
        """The product to the allowed error. The trees are refined until it agrees with a sample of exact rows."""
        return self._matmul(values, torch.float64, check=True)

    def approximate(self, values: Tensor) -> Tensor:
        may_round = self.dtype != self.kernel.dtype
        tree_dtype = torch.float32 if may_round else torch.float64
        return self._matmul(values, tree_dtype, check=False)

    def accelerate(self, terms: list[Term]) -> list[Term]:
        """Make the terms of an update use trees as well, with the same allowed error."""
        return use_tree_bases(terms, self._allowed_error, self._progress)

    def _matmul(self, values: Tensor, tree_dtype: torch.dtype, *, check: bool) -> Tensor:
        x = self.kernel.x
        terms = self.kernel.covariance.canonical_terms(x, values.to(self.kernel.dtype))
        total = None
        for position, term in enumerate(terms):
            if position in self._trees:
                summand = _sum_through_tree(self._trees[position], term.weights, tree_dtype, check=check)
            else:
                summand = term(x.unsqueeze(-3))
            summand = summand.to(values.dtype)  # (*batch, C, N, T)
            total = summand if total is None else total + summand
        assert total is not None
        return total.flatten(-2).mT


def _sum_through_tree(tree: TreeSum, weights: Tensor, dtype: torch.dtype, *, check: bool) -> Tensor:
    """The values of the term with `weights` at its own centres. The tree holds each distinct centre once."""
    merged_weights = tree.kernel.source_weights(weights, dtype)
    sums = tree.sum_within_tolerance(merged_weights) if check else tree(merged_weights)
    if tree.kernel.source_index is not None:
        sums = sums.index_select(0, tree.kernel.source_index)
    return as_term_values(sums, weights)
