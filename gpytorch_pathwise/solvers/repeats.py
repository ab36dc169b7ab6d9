"""Solve on the distinct inputs alone. Repeats cost work, and crowd each other out of a point's neighbours."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from linear_operator.operators import LinearOperator
from torch import Tensor

from ..utils.linalg import distinct_rows
from .base import Factorization
from .noise import Noise, noise_floor
from .operator import KernelOperator

_MAX_GROUPS_PER_ROW = 0.9  # with more groups than this, the smaller system saves too little


@dataclass(frozen=True)
class RowGroups:
    """A division of `n` rows into `m` groups, each of which counts as one observation of its weighted mean.

    Attributes:
        labels: The group of each row, `(n,)`.
        row_variances: The noise variances of the rows, `(..., n, 1)`.
        mean_variances: The noise variances of the groups' means, `(..., m, 1)`.
    """

    labels: Tensor
    row_variances: Tensor
    mean_variances: Tensor

    @classmethod
    def from_labels(cls, labels: Tensor, num_groups: int, noise_variances: Tensor) -> "RowGroups":
        """Group rows whose noise variances are `(..., n)`."""
        row_variances = noise_variances.unsqueeze(-1)
        precisions = _sum_by_group(1 / row_variances, labels, num_groups)
        return cls(labels, row_variances, 1 / precisions)

    def to(self, like: Tensor) -> "RowGroups":
        """The same groups, with variances in the dtype of `like`."""
        return RowGroups(self.labels, self.row_variances.to(like), self.mean_variances.to(like))

    def solve(self, solve_for_means: Callable[[Tensor], Tensor], rhs: Tensor) -> Tensor:
        """Solve the system of all rows, given the function that solves the system of the groups' means.

        Let `G` hold the groups' indicators, `D` be the noise, and `P = G' D^-1 G` be the precisions of the means
        `m = P^-1 G' D^-1 rhs`. The solution is `D^-1 (rhs - G m + G P^-1 (K + P^-1)^-1 m)`. Its residual is the
        residual of the small system, repeated for each row of a group.
        """
        num_groups = self.mean_variances.shape[-2]
        means = self.mean_variances * _sum_by_group(rhs / self.row_variances, self.labels, num_groups)
        shifts = self.mean_variances * solve_for_means(means) - means
        shifts = shifts.index_select(-2, self.labels)  # (..., n, C)
        return shifts.add_(rhs) / self.row_variances


def _sum_by_group(values: Tensor, labels: Tensor, num_groups: int) -> Tensor:
    """Sum the rows of `values` `(..., n, C)` in each group, which gives `(..., num_groups, C)`."""
    zeros = values.new_zeros(*values.shape[:-2], num_groups, values.shape[-1])
    return zeros.index_add(-2, labels, values)


def is_worth_merging(num_groups: int, num_rows: int) -> bool:
    """Whether the system of the groups is enough smaller than the system of the rows."""
    return num_groups <= _MAX_GROUPS_PER_ROW * num_rows


def factorize_without_repeats(
    factorize: Callable[[LinearOperator, Noise], Factorization], kernel: LinearOperator, noise: Noise
) -> Factorization:
    """Call `factorize`, on merged repeats if there are many and their noise stays above the noise floor."""
    if not isinstance(kernel, KernelOperator) or not _allows_merging(kernel, noise):
        return factorize(kernel, noise)

    distinct_x, labels = distinct_rows(kernel.x)
    if labels is None or not is_worth_merging(len(distinct_x), len(labels)):
        return factorize(kernel, noise)

    merged_kernel = KernelOperator(distinct_x, kernel.covariance)
    groups = RowGroups.from_labels(labels, len(distinct_x), noise.variances)
    is_above_floor = groups.mean_variances.squeeze(-1) > noise_floor(merged_kernel.diagonal())
    if not bool(is_above_floor.all()):
        return factorize(kernel, noise)

    merged_noise = Noise(groups.mean_variances.unsqueeze(-1))
    merged = factorize(merged_kernel, merged_noise)
    system = Factorization(noise, partial(groups.solve, merged.solve), inner=merged)
    system.is_accurate = merged.is_accurate
    return system


def _allows_merging(kernel: KernelOperator, noise: Noise) -> bool:
    """Whether each row is one point with independent noise, and the points are one set that needs no gradients."""
    if kernel.covariance.outputs != 1 or noise.block_size != 1:
        return False
    return kernel.x.dim() == 2 and not kernel.x.requires_grad
