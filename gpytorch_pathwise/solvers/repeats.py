"""Solve on the distinct inputs alone. Repeats cost work, and crowd each other out of a point's neighbours."""

from collections.abc import Callable
from functools import partial

from linear_operator.operators import LinearOperator
from torch import Tensor

from ..utils.linalg import distinct_rows
from .base import Factorization, Noise, least_noise
from .operator import KernelOperator

WORTH_MERGING = 0.9  # the largest share of distinct inputs


def totals(values: Tensor, group: Tensor, count: int) -> Tensor:
    """The sums `(..., count, C)` of the rows `(..., n, C)` in each group."""
    return values.new_zeros(*values.shape[:-2], count, values.shape[-1]).index_add(-2, group, values)


def solve_by_means(
    solve: Callable[[Tensor], Tensor], variances: Tensor, group: Tensor, pooled: Tensor, rhs: Tensor
) -> Tensor:
    """Solve with each group of repeats as one observation of their weighted mean, whose noise is `pooled`.

    With `S` the groups' indicators, `D` the noise, `P = S' D^-1 S` and `m = P^-1 S' D^-1 r`, the solution is
    `D^-1 (r - S m + S P^-1 (K + P^-1)^-1 m)`. Its residual is that of the small system, repeated.
    """
    means = pooled * totals(rhs / variances, group, pooled.shape[-2])
    return (pooled * solve(means) - means).index_select(-2, group).add_(rhs) / variances


def without_repeats(
    factorize: Callable[[LinearOperator, Noise], Factorization], kernel: LinearOperator, noise: Noise
) -> Factorization:
    """`factorize(kernel, noise)`, on merged repeats if there are many and their noise stays above `least_noise`."""
    plain = isinstance(kernel, KernelOperator) and kernel.covariance.outputs == noise.blocks.shape[-1] == 1
    if plain and kernel.x.dim() == 2 and not kernel.x.requires_grad:
        x, group = distinct_rows(kernel.x)
        if group is not None and len(x) <= WORTH_MERGING * len(group):
            distinct = KernelOperator(x, kernel.covariance)
            variances = noise.variances.unsqueeze(-1)
            pooled = 1 / totals(1 / variances, group, len(x))
            if bool((pooled.squeeze(-1) > least_noise(distinct.diagonal())).all()):
                small = factorize(distinct, Noise(pooled.unsqueeze(-1)))
                return Factorization(noise, partial(solve_by_means, small.solve, variances, group, pooled), inner=small)
    return factorize(kernel, noise)
