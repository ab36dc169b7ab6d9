"""Add rows to a system that has been factorised, in O(n^2) for each."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..utils.linalg import diagonal, eye, jittered_cholesky, join, pad
from .base import Factorization
from .cholesky import CholeskyFactorization
from .noise import Noise


class _Border(NamedTuple):
    """The off-diagonal blocks, each `(*B, n, m)`, in the factors of a matrix `M = L U` with further columns `C`:

        [[M, C], [C', D]] = [[L, 0], [lower', R]] @ [[U, upper], [0, R']],    lower = U'^-1 C,    upper = L^-1 C.

    For a Cholesky factor `L` the two are equal. Any other factorisation counts as `L = M` and `U = I`.
    """

    lower: Tensor
    upper: Tensor


class BorderedFactorization(Factorization):
    """The matrix `[[M, C], [C', D]]`, by the factorisation of `M` and a Cholesky factor of `D - C' M^-1 C`.

    The factor grows as Cholesky's own algorithm would grow it, so a long chain is as stable as one factorisation.
    Growing its inverse instead would let round-off build up.

    Args:
        noise: The noise of all rows.
        first: The factorisation of `M`.
        border: `C`, with `M` eliminated.
        factor: The Cholesky factor `R` of `D - C' M^-1 C`, `(*B, m, m)`.
    """

    def __init__(self, noise: Noise, first: Factorization, border: _Border, factor: Tensor) -> None:
        super().__init__(noise, direct=True)
        self.first = first
        self.border = border
        self.factor = factor

    def solve(self, rhs: Tensor) -> Tensor:
        return self._back_substitute(*self.eliminate(rhs))

    def solve_last_rows(self, rhs: Tensor, num_rows: int) -> Tensor:
        num_border_rows = self.factor.shape[-1]
        if rhs.shape[-2] > num_border_rows:
            return super().solve_last_rows(rhs, num_rows)
        border_rhs = pad(rhs, (0, 0, num_border_rows - rhs.shape[-2], 0))
        whitened = torch.linalg.solve_triangular(self.factor, border_rhs, upper=False)
        if rhs.shape[-1] <= num_border_rows:
            return self._back_substitute(0.0, whitened)
        # Each column costs O(n^2), so for many draws solve for the columns of the identity, and combine those.
        return self._back_substitute(0.0, eye(num_border_rows, whitened)) @ whitened

    def eliminate(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The forward half of a solve, on the rows of `M` and on those of the border."""
        first_rows, border_rows = rhs.split(list(self.border.upper.shape[-2:]), -2)
        if isinstance(self.first, CholeskyFactorization):
            first_rows = self.first.solve_lower(first_rows)
        else:
            first_rows = self.first.solve(first_rows)
        border_rows = border_rows - self.border.lower.mT @ first_rows
        return first_rows, torch.linalg.solve_triangular(self.factor, border_rows, upper=False)

    def _back_substitute(self, first_rows: Tensor | float, border_rows: Tensor) -> Tensor:
        """The backward half of a solve, from the result of `eliminate`. Rows that are all zero may be given as 0."""
        border_solution = torch.linalg.solve_triangular(self.factor.mT, border_rows, upper=True)
        first_solution = first_rows - self.border.upper @ border_solution
        if isinstance(self.first, CholeskyFactorization):
            first_solution = self.first.solve_upper(first_solution)
        return join([first_solution, border_solution], -2)


def grows_stably(system: Factorization) -> bool:
    """Whether `add_rows` stays accurate when `system` is nearly singular, as it does for a Cholesky factor."""
    first = system.first if isinstance(system, BorderedFactorization) else system
    return isinstance(first, CholeskyFactorization)


def add_rows(system: Factorization, columns: Tensor, noise_variances: Tensor) -> BorderedFactorization:
    """Extend a direct `system` of `n` rows by `m` more.

    Args:
        system: The factorisation so far.
        columns: The new columns of the kernel matrix, `(*B, n + m, m)`.
        noise_variances: The noise of the new rows, `(*B, m)`.
    """
    num_new = columns.shape[-1]
    old_rows = columns[..., :-num_new, :]
    corner = columns[..., -num_new:, :]
    if not isinstance(system, BorderedFactorization):  # start with a border of no columns
        empty = old_rows[..., :0]
        system = BorderedFactorization(system.noise, system, _Border(empty, empty), columns.new_zeros(0, 0))

    upper, factor_columns = system.eliminate(old_rows)
    all_upper = join([system.border.upper, upper], -1)
    if grows_stably(system):
        border = _Border(all_upper, all_upper)
    else:
        lower = old_rows[..., : upper.shape[-2], :]
        border = _Border(join([system.border.lower, lower], -1), all_upper)

    schur_complement = corner - border.lower[..., -num_new:].mT @ upper - factor_columns.mT @ factor_columns
    schur_complement = (schur_complement + schur_complement.mT) / 2
    matrix = Noise.independent(noise_variances).add_to(schur_complement)
    last_factor, jitter = jittered_cholesky(matrix, diagonal(corner) + noise_variances)

    last_rows = join([factor_columns.mT, last_factor], -1)
    factor = join([pad(system.factor, (0, num_new)), last_rows], -2)
    return BorderedFactorization(system.noise.followed_by(noise_variances + jitter), system.first, border, factor)


class TargetUpdate(NamedTuple):
    """What new rows tell about uncertain targets of the `n` old rows, such as inducing variables.

    Attributes:
        gain: `(*B, n, m)`, from the residuals of the new rows to the change in the targets.
        scale_tril: `(*B, n, rank)`, a root of the covariance that the targets keep.
    """

    gain: Tensor
    scale_tril: Tensor


def update_targets(old: Factorization, new: BorderedFactorization, columns: Tensor, scale_tril: Tensor) -> TargetUpdate:
    """A Kalman update of the targets, in Andrews' square-root form. `new` is `add_rows(old, columns, ...)`."""
    num_new = columns.shape[-1]
    # The old targets are `mean + scale_tril @ normals`. Up to a constant, the new observations are `design @ normals`
    # plus an independent error, whose covariance has the root `error_root`.
    design = old.solve(columns[..., :-num_new, :]).mT @ scale_tril
    error_root = new.factor[..., -num_new:, -num_new:]
    total_root, _ = jittered_cholesky(error_root @ error_root.mT + design @ design.mT)

    whitened_design = torch.linalg.solve_triangular(total_root, design, upper=False)
    cross_covariance = scale_tril @ whitened_design.mT
    gain = torch.linalg.solve_triangular(total_root, cross_covariance, upper=False, left=False)
    shrinkage = torch.linalg.solve_triangular(total_root + error_root, design, upper=False)
    return TargetUpdate(gain, scale_tril - cross_covariance @ shrinkage)
