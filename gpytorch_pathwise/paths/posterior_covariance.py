"""The covariance of posterior draws, and Matheron's rule applied to them again when more data arrive."""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from ..bases.stored import StoredModule
from ..bases.trend import Trend, copy_in_float64, find_trend
from ..solvers import Cholesky, Factorization, Noise, Solver, kriging
from ..solvers.automatic import Automatic
from ..solvers.bordered import add_rows, grows_stably, update_targets
from ..solvers.observations import Observations
from ..solvers.operator import KernelOperator
from ..solvers.residuals import checked_draws, find_miss, residuals_of, terms_of
from ..utils.linalg import TINY, UNOBSERVED, diagonal, eye, jittered_cholesky, join, kron, pad
from ..utils.memo import Memo
from ..utils.memory import require_memory
from ..utils.modules import held_tensors, outside_inference_mode, replicate
from ..utils.random import Randomness
from .new_observations import NewObservations, solve_for_new_rows
from .update_result import UpdateResult, retry_in_float64

_NUM_ROUND_OFF_POINTS = 8  # centres at which round-off is estimated
_MIN_RELATIVE_NOISE = 1e-7  # as a fraction of the prior variance: float32 resolves no smaller one
_MAX_ROUND_OFF_FRACTION = 0.5  # of the lower bound on the posterior variance, that the variance of round-off may reach

_RIDGE_OF_INVERSE_FACTOR = 1e-9  # of the prior variance: `extension` loses more digits than a factor does
# With less noise than this fraction of the prior variance, only a Cholesky factor can be extended.
_NEARLY_SINGULAR_NOISE = 1e-7

_MIXED_COPIES = 4  # about how many matrices over all centres and mixed observations are held at once


class PosteriorCovariance(StoredModule, tag="posterior covariance"):
    """`k - k(., centres) A k(centres, .)`, the covariance of posterior draws, which `condition` needs.

    The centres are the inputs of all observations. Let `M = K + noise` over the factorised centres, which come first
    and are usually all. Let `L = scale_tril` be a root of the covariance of a sparse model's inducing variables, with
    zeros in the other rows; for an exact GP it has no columns. Then

        A = M^-1 - M^-1 L L' M^-1 + E E'.

    Observations that mix several GPs of the batch do not fit into `M`. The columns of `E = extension` continue the
    inverse Cholesky factor of `M` over their centres.

    Args:
        data: The model's own observations.
        weights: `(*B, n * T, S)`, the update's weights on the centres, if it has any.

    Attributes:
        weight_sizes: The largest weight that any draw has on each centre. It tells how much round-off the draws have.
    """

    centres: Tensor
    noise: Tensor
    scale_tril: Tensor
    extension: Tensor
    weight_sizes: Tensor
    _solver: Solver = Automatic()
    _factor: Memo[Factorization] | None = None  # of M, if a direct solver has made one

    def __init__(self, data: Observations, weights: Tensor | None = None) -> None:
        if weights is None:
            weights = data.targets[..., :0]
        super().__init__(
            centres=data.train_inputs,
            noise=data.solved_noise.blocks,
            scale_tril=data.scale_tril,
            extension=data.targets.new_zeros(data.targets.shape[-2], 0),
            weight_sizes=self.sizes_of(weights),
        )
        self.kernel = data.kernel
        self.solver = data.solver
        if data.is_factorized:
            self._keep_if_direct(data.system)

    @property
    def solver(self) -> Solver:
        """The solver that `condition` uses. It is a choice of the running process, so it is not stored."""
        return self._solver

    @solver.setter
    def solver(self, solver: Solver) -> None:
        self._solver = solver

    @staticmethod
    def sizes_of(weights: Tensor) -> Tensor:
        """The largest absolute weight in each row: from `(*B, n * T, S)` to `(*B, n * T)`."""
        if not weights.shape[-1]:
            return weights.new_zeros(weights.shape[:-1])
        return torch.maximum(weights.amax(-1), -weights.amin(-1)).detach()  # abs would copy them all

    def without_data(self) -> "PosteriorCovariance":
        """The covariance of the prior draws."""
        prior = PosteriorCovariance(Observations.none(self.kernel, self.centres))
        prior.solver = self.solver
        return prior

    # The factorisation of M

    @property
    def _num_factorized_rows(self) -> int:
        """The size of `M`."""
        return self.noise.shape[-3] * self.noise.shape[-1]

    def _factorized_centres(self) -> Tensor:
        return self.centres[..., : self._num_factorized_rows // self.kernel.outputs, :]

    def _cached_factorization(self, factorize: Callable[[], Factorization]) -> Factorization:
        """The factorisation of `M` that was kept, or `factorize()` if there is none or the buffers have changed."""
        if self._factor is None:
            self._factor = Memo()
        return self._factor.get([self._factorized_centres(), self.noise, *held_tensors(self.kernel)], factorize)

    def _keep_if_direct(self, system: Factorization) -> None:
        """Cache `system` as the factorisation of `M` if it is direct. Otherwise only forget the old one."""
        self._factor = None
        if system.direct:
            self._cached_factorization(lambda: system)

    @outside_inference_mode()
    def _factorize(self) -> Factorization:
        return Cholesky().factorize(KernelOperator(self._factorized_centres(), self.kernel), Noise(self.noise))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        centres = self.centres
        super()._apply(fn, recurse)
        if self.centres is not centres:  # BoTorch's analytic acquisition functions cast their model at every call
            self._factor = None
        return self

    def explain(self, cross: Tensor) -> Tensor:
        """`A @ cross`, for `cross` of shape `(*B, n * T, C)`. No observation may mix several GPs."""
        num_added_rows = cross.shape[-2] - self._num_factorized_rows
        explained = _pad_rows(self._explained_by_factorized_centres(cross), below=num_added_rows)
        return explained + self.extension @ (self.extension.mT @ cross)

    # Round-off

    @torch.no_grad()
    def float32_suffices(self, added_noise: Tensor | None = None) -> bool:
        """Whether, at a few centres `x`, round-off in float32 stays below a lower bound on the posterior variance.

        Large weights of opposite signs cancel in `k(x, centres) @ weights`, and their round-off does not. The bound is
        the variance that is left if every centre observes `f(x)` itself, in proportion to its correlation.

        Args:
            added_noise: Noise variances typical of the centres that `condition` has added. By default the model's.
        """
        num_centres = self.centres.shape[-2]
        if not num_centres:
            return True
        stride = math.ceil(num_centres / _NUM_ROUND_OFF_POINTS)
        x = self.centres[..., ::stride, :]
        cross = self.kernel(x, self.centres)
        prior_variance = self.kernel.variances(x).clamp_min(TINY)

        noise = self._noise_of_all_rows(cross.shape[-1], added_noise).unsqueeze(-2)
        noise = noise.maximum(_MIN_RELATIVE_NOISE * prior_variance.unsqueeze(-1))
        lower_bound = prior_variance / (1 + (cross.abs() / noise).sum(-1))

        summands = cross * self.weight_sizes.unsqueeze(-2)
        round_off = summands.square().sum(-1) * torch.finfo(torch.float32).eps ** 2
        return bool((round_off <= _MAX_ROUND_OFF_FRACTION * lower_bound).all())

    def _noise_of_all_rows(self, num_rows: int, added_noise: Tensor | None) -> Tensor:
        """Variances `(*B, num_rows)`. Those of the added rows are not kept, so an average stands for them."""
        known_noise = Noise(self.noise).variances + self.scale_tril.square().sum(-1)
        if added_noise is None:
            added_noise = known_noise
        observed_noise = torch.where(added_noise < UNOBSERVED, added_noise, torch.nan)
        average = observed_noise.nanmean().nan_to_num()
        num_added = num_rows - known_noise.shape[-1]
        return torch.cat([known_noise, average.expand(*known_noise.shape[:-1], num_added)], -1)

    # Conditioning

    def condition(self, new: NewObservations, generator: torch.Generator | None) -> UpdateResult:
        """The covariance given `new`, and the terms to add to the draws. The terms cover all centres, old and new."""

        def compute_in(dtype: torch.dtype, rng: Randomness) -> UpdateResult:
            kernel = self.kernel if dtype == self.centres.dtype else copy_in_float64(self.kernel)
            covariance = replicate(self, swaps={id(self.kernel): kernel})
            if dtype != self.centres.dtype:
                covariance.to(dtype)
            return covariance.add_observations(new.to(dtype), rng)

        # A loop that seeds each call alike must not give each observation the same noise.
        rng = Randomness(generator, self.centres, self.solver.share).branch(self.centres.shape[-2])
        prefers_float64 = rng.dtype == torch.float32 and self._needs_ridge(new)
        return retry_in_float64(compute_in, rng, new.variances, prefers_float64=prefers_float64)

    @torch.no_grad()
    def _needs_ridge(self, new: NewObservations) -> bool:
        """Whether some noise, old or new, is so small beside the kernel that the solve is at the limit of its dtype."""
        relative_ridge = new.relative_ridge(self.centres.dtype)
        if self._num_factorized_rows:
            old_ridge = relative_ridge * self.kernel.variances(self._factorized_centres())
            if bool(_missing_ridge(Noise(self.noise).variances, old_ridge).any()):
                return True
        ridge = relative_ridge * self.kernel.variances(new.inputs)
        if new.mixing is not None:
            return bool(new.variances.amin() < ridge.amax())
        return bool((new.variances < ridge).any())

    def add_observations(self, new: NewObservations, rng: Randomness) -> UpdateResult:
        """`condition`, in place and in the dtype of `rng`."""
        centres = join([self.centres, new.inputs], -2)
        noise_draws = Noise.independent(new.variances).root_matmul(rng.randn(*new.values.shape))
        residuals = new.targets - new.values - noise_draws
        if new.mixing is None and not self.extension.shape[-1]:
            weights, result = self._add_to_factorized(centres, new, residuals)
        else:
            weights, result = self._add_to_extension(centres, new, residuals)

        num_added = weights.shape[-2] - self.weight_sizes.shape[-1]
        self.weight_sizes = pad(self.weight_sizes, (0, num_added)) + self.sizes_of(weights)
        return result

    def _add_to_factorized(
        self, centres: Tensor, new: NewObservations, residuals: Tensor
    ) -> tuple[Tensor, UpdateResult]:
        """Make the new rows part of `M`, by extending its factorisation if possible, and otherwise by a new one.

        Args:
            centres: The old centres, followed by `new.inputs`.
            new: The new observations.
            residuals: `(*B, N * T, S)`, their targets less the draws' present values and the noise draws.

        Returns:
            The weights of the added update on all centres, and its result.
        """
        num_old_points = self.centres.shape[-2]
        num_old_rows = self._num_factorized_rows
        is_sparse = self.scale_tril.shape[-1] > 0
        noise = Noise(self.noise).followed_by(new.variances)
        trend = None if is_sparse else find_trend(self.kernel, centres, noise.variances)
        kernel = self.kernel if trend is None else trend.rest

        with torch.no_grad():
            prior_variances = kernel.variances(centres)
            jitter = _missing_ridge(noise.variances, new.relative_ridge(centres.dtype) * prior_variances)
        raised_noise = noise.plus(jitter)

        old_system = self._system_to_extend(trend, jitter[..., :num_old_rows], prior_variances[..., :num_old_rows])
        scale_tril = self.scale_tril
        old_rhs = None
        if old_system is None:
            solver = self.solver if num_old_rows else Cholesky()
            system = kriging.factorize(solver, self.kernel, centres, raised_noise, trend)
        else:
            columns = kernel.matrix(centres, new.inputs)
            bordered = add_rows(old_system, columns, raised_noise.variances[..., num_old_rows:])
            system = bordered if trend is None else kriging.KrigingFactorization(bordered, trend, centres)
            if is_sparse:
                gain, scale_tril = update_targets(old_system, bordered, columns, scale_tril)
                old_rhs = gain @ residuals
        solution = solve_for_new_rows(system, old_rhs, residuals, num_old_rows)

        # Check the equation. The rows of a factorisation that was extended have been checked before.
        first_point = 0 if old_system is None else num_old_points
        rows = slice(first_point * self.kernel.outputs, None)
        errors = residuals_of(solution, system, self.kernel, centres, noise, first_point).abs()
        round_off = new.eps * checked_draws(new.values).abs()
        errors = errors + _pad_rows(round_off, above=errors.shape[-2] - round_off.shape[-2])
        signal = prior_variances if trend is None else trend.signal.variances(centres)
        miss = find_miss(errors, noise.variances[..., rows], signal[..., rows])

        self.centres = centres
        self.noise = system.noise.blocks
        self.scale_tril = _pad_rows(scale_tril, below=self._num_factorized_rows - scale_tril.shape[-2])
        self.extension = centres.new_zeros(self._num_factorized_rows, 0)
        self._keep_if_direct(system)
        terms = terms_of(solution, system, self.kernel, centres)
        return solution.weights, UpdateResult(self, system.accelerate(terms), miss)

    def _system_to_extend(self, trend: Trend | None, jitter: Tensor, prior_variances: Tensor) -> Factorization | None:
        """A direct factorisation of the present `M` plus `jitter`, without `trend`, to which rows can be added.

        The cached one serves if it is of that matrix and stable. None means that old and new rows are to be factorised
        together: there are no old rows, or no factorisation of an exact GP was kept.
        """
        is_sparse = self.scale_tril.shape[-1] > 0
        if not self._num_factorized_rows or (self._factor is None and not is_sparse):
            return None
        noise = Noise(self.noise).plus(jitter)

        def factorize() -> Factorization:
            return kriging.factorize(Cholesky(), self.kernel, self.centres, noise, trend)

        if bool(jitter.any()):
            return kriging.without_trend(factorize())
        system = self._cached_factorization(factorize)
        rest = kriging.without_trend(system)
        has_same_split = (system.trend is None) == (trend is None)
        is_stable = grows_stably(rest) or bool((noise.variances > _NEARLY_SINGULAR_NOISE * prior_variances).all())
        return rest if has_same_split and is_stable else kriging.without_trend(factorize())

    def _add_to_extension(
        self, centres: Tensor, new: NewObservations, residuals: Tensor
    ) -> tuple[Tensor, UpdateResult]:
        """As `_add_to_factorized`, but add a column to `extension` for each new observation, and leave `M` alone."""
        mixing = new.mixing

        def sum_over_mixed(tensor: Tensor) -> Tensor:
            return tensor if mixing is None else tensor.sum(mixing.dim - 2, keepdim=True)

        # The new observations are `design' f(new centres)`, and `cross` is their prior covariance with all centres.
        new_centres = centres[..., self.centres.shape[-2] :, :]
        cross = self.kernel.matrix(centres, new_centres)
        num_rows, num_added = cross.shape[-2:]
        design = eye(num_added, cross)  # (added rows, new observations)
        if mixing is not None:
            entries = _MIXED_COPIES * cross.numel() * mixing.coefficients.shape[-1]
            remedy = "Give the data to the model and draw again."
            require_memory(entries, cross, "Conditioning so many coupled outputs", remedy)
            design = kron(design, mixing.coefficients.to(cross.dtype))
            cross = cross @ design

        # The draws' present covariance with the new observations is `k(., centres) @ cross_weights`.
        # Like `cross` and the new `columns`, those weights have the shape (*B, all rows, new observations).
        extension = _pad_rows(self.extension, below=num_added)
        explained = _pad_rows(self._explained_by_factorized_centres(cross), below=num_rows - self._num_factorized_rows)
        cross_weights = _pad_rows(design, above=num_rows - num_added) - explained
        cross_weights = cross_weights - extension @ sum_over_mixed(extension.mT @ cross)

        schur_complement = sum_over_mixed(cross.mT @ cross_weights)
        schur_complement = (schur_complement + schur_complement.mT) / 2
        prior_covariance = sum_over_mixed(design.mT @ cross[..., -num_added:, :])
        prior_variances = diagonal(prior_covariance).detach()
        ridge = max(_RIDGE_OF_INVERSE_FACTOR, new.relative_ridge(centres.dtype)) * prior_variances
        matrix = Noise.independent(new.variances.maximum(ridge)).add_to(schur_complement)
        factor, _ = jittered_cholesky(matrix, prior_variances + new.variances)
        columns = torch.linalg.solve_triangular(factor.mT, cross_weights, upper=True, left=False)
        whitened = torch.linalg.solve_triangular(factor, residuals, upper=False)
        weights = columns @ whitened

        # Check the equation of the new observations: the change in the draws, plus the noise's part, is `residuals`.
        multipliers = torch.linalg.solve_triangular(factor.mT, checked_draws(whitened), upper=True)
        changes = sum_over_mixed(cross.mT @ checked_draws(weights))
        errors = checked_draws(residuals) - changes - new.variances.unsqueeze(-1) * multipliers
        miss = find_miss(errors, new.variances, prior_variances)

        self.centres = centres
        self.extension = join([extension, columns], -1)
        return weights, UpdateResult(self, self.kernel.canonical_terms(centres, weights), miss)

    def _explained_by_factorized_centres(self, cross: Tensor) -> Tensor:
        """`(M^-1 - M^-1 L L' M^-1) @ cross`, on the rows of the factorised centres."""
        factorized_rows = cross[..., : self._num_factorized_rows, :]
        if not self._num_factorized_rows:
            return factorized_rows
        system = self._cached_factorization(self._factorize)
        solved = system.solve(factorized_rows)
        if not self.scale_tril.shape[-1]:
            return solved
        return solved - system.solve(self.scale_tril @ (self.scale_tril.mT @ solved))


def _missing_ridge(noise_variances: Tensor, ridge: Tensor) -> Tensor:
    """`ridge` on the rows that have too little noise, and zero on the others.

    The threshold is half the ridge, so that round-off cannot give a row its ridge a second time.
    """
    return torch.where(noise_variances < ridge / 2, ridge, 0.0)


def _pad_rows(matrix: Tensor, above: int = 0, below: int = 0) -> Tensor:
    return pad(matrix, (0, 0, above, below))
