"""The covariance of posterior draws, and Matheron's rule applied to them again when more data arrive."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..bases.base import Term
from ..bases.stored import StoredModule
from ..errors import warn
from ..solvers import Cholesky, Factorization, Noise, Solver
from ..solvers.automatic import Automatic
from ..solvers.matheron import matheron_weights
from ..solvers.observations import Observations
from ..solvers.operator import KernelOperator
from ..utils.linalg import TINY, UNOBSERVED, diagonal, eye, jittered_cholesky, join, kron, pad
from ..utils.memo import Memo
from ..utils.memory import require_memory
from ..utils.modules import held_tensors, replicate
from ..utils.random import GivenNormals, Randomness
from .transforms import BatchToOutputs

_NUM_PROBES = 8  # centres at which round-off is estimated
_LEAST_NOISE = 1e-7  # as a share of the prior variance: float32 resolves no smaller one
_ROUND_OFF_SHARE = 0.5  # of the lower bound on the posterior variance, that the variance of round-off may reach


class UpdateResult(NamedTuple):
    """The `terms` that an update adds to draws, and the `covariance` that the draws then have."""

    covariance: "PosteriorCovariance"
    terms: list[Term]


class NewObservations(NamedTuple):
    """Data on which draws are to be conditioned, in the kernel's coordinates.

    Attributes:
        inputs: `(*B, N, d)`.
        targets: `(*B, N * T, 1 or S)`.
        values: `(*B, N * T, S)`, the present values of the draws at `inputs`.
        variances: `(*B, N * T)`, the noise of the targets.
        mixing: How each target mixes the GPs of the batch, if it does.
    """

    inputs: Tensor
    targets: Tensor
    values: Tensor
    variances: Tensor
    mixing: BatchToOutputs | None

    def to(self, dtype: torch.dtype) -> "NewObservations":
        """The same observations in `dtype`."""
        tensors = (self.inputs, self.targets, self.values, self.variances)
        inputs, targets, values, variances = [tensor.to(dtype) for tensor in tensors]
        return NewObservations(inputs, targets, values, variances, self.mixing)


class PosteriorCovariance(StoredModule, tag="posterior covariance"):
    """`k - k(., centres) A k(centres, .)`, which is what draws must know of themselves to be conditioned further.

    The centres are the inputs of all observations: first the factorised ones, then those that `condition` has added
    since. Let `M = K + noise` over the factorised centres. Let `L = scale_tril` be a root of the covariance of q(u) for
    a sparse model; for an exact GP it has no columns. Then

        A = M^-1 - M^-1 L L' M^-1 + E E'.

    The columns of `E = extension` continue the inverse Cholesky factor of `M` over the added centres.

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

    def _remembered(self, factorize: Callable[[], Factorization]) -> Factorization:
        """The factorisation of `M` that was kept, or `factorize()` if there is none or the buffers have changed."""
        if self._factor is None:
            self._factor = Memo()
        return self._factor.get([self._factorized_centres(), self.noise, *held_tensors(self.kernel)], factorize)

    def _keep_if_direct(self, system: Factorization) -> None:
        if system.direct:
            self._remembered(lambda: system)

    def _factorize(self) -> Factorization:
        return Cholesky().factorize(KernelOperator(self._factorized_centres(), self.kernel), Noise(self.noise))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._factor = None
        return super()._apply(fn, recurse)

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
        stride = math.ceil(num_centres / _NUM_PROBES)
        x = self.centres[..., ::stride, :]
        cross = self.kernel(x, self.centres)
        prior_variance = self.kernel.variances(x).clamp_min(TINY)

        noise = self._noise_of_all_rows(cross.shape[-1], added_noise).unsqueeze(-2)
        noise = noise.maximum(_LEAST_NOISE * prior_variance.unsqueeze(-1))
        lower_bound = prior_variance / (1 + (cross.abs() / noise).sum(-1))

        summands = cross * self.weight_sizes.unsqueeze(-2)
        round_off = summands.square().sum(-1) * torch.finfo(torch.float32).eps ** 2
        return bool((round_off <= _ROUND_OFF_SHARE * lower_bound).all())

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
            covariance = replicate(self)
            if dtype != self.centres.dtype:
                covariance.to(dtype)
            terms = covariance.add_observations(new.to(dtype), rng)
            return UpdateResult(covariance, terms)

        return retry_in_float64(compute_in, Randomness(generator, self.centres, self.solver.share), new.variances)

    def add_observations(self, new: NewObservations, rng: Randomness) -> list[Term]:
        """`condition`, in place and in the dtype of `rng`."""
        centres = join([self.centres, new.inputs], -2)
        is_exact_gp = new.mixing is None and not self.scale_tril.shape[-1] and not self.extension.shape[-1]
        has_data = self.centres.shape[-2] > 0
        # The `solve` of either system maps the residuals of the new rows to weights on all centres.
        if is_exact_gp and has_data and self._factor is None:
            system = self._refactorize(centres, new.variances)
        else:
            system = self._extend_factor(centres, new.variances, new.mixing)
        weights = matheron_weights(system, new.targets, new.values, rng)

        num_added = weights.shape[-2] - self.weight_sizes.shape[-1]
        self.weight_sizes = pad(self.weight_sizes, (0, num_added)) + self.sizes_of(weights)
        return system.accelerate(self.kernel.canonical_terms(centres, weights))

    def _refactorize(self, centres: Tensor, variances: Tensor) -> Factorization:
        """Factorise `M` anew, over all `centres`. The residuals of the old rows are zero."""
        num_old_blocks = self.noise.shape[-3]
        num_old_rows = self._num_factorized_rows
        added_noise = Noise.independent(variances, self.noise.shape[-1])
        noise = Noise(join([self.noise, added_noise.blocks], -3, event_dims=3))
        whole_system = self.solver.factorize(KernelOperator(centres, self.kernel), noise)

        self.centres = centres
        self.noise = whole_system.noise.blocks
        self.extension = centres.new_zeros(self._num_factorized_rows, 0)
        self.scale_tril = centres.new_zeros(self._num_factorized_rows, 0)
        self._keep_if_direct(whole_system)

        def solve(residuals: Tensor) -> Tensor:
            return whole_system.solve(_pad_rows(residuals, above=num_old_rows))

        return Factorization(Noise(self.noise[..., num_old_blocks:, :, :]), solve, inner=whole_system)

    def _extend_factor(self, centres: Tensor, variances: Tensor, mixing: BatchToOutputs | None) -> Factorization:
        """Add a column to `extension` for each new observation, in O(n^2) for each."""

        def sum_over_mixed(tensor: Tensor) -> Tensor:
            return tensor if mixing is None else tensor.sum(mixing.dim - 2, keepdim=True)

        # The new observations are `design' f(new centres)`, and `cross` is their prior covariance with all centres.
        new_centres = centres[..., self.centres.shape[-2] :, :]
        cross = self.kernel.matrix(centres, new_centres)
        num_rows, num_added = cross.shape[-2:]
        design = eye(num_added, cross)  # (added rows, new observations)
        if mixing is not None:
            entries = 4 * cross.numel() * mixing.coefficients.shape[-1]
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
        noise = Noise.independent(variances)
        factor, jitter = jittered_cholesky(noise.add_to(schur_complement), diagonal(prior_covariance) + variances)
        columns = torch.linalg.solve_triangular(factor.mT, cross_weights, upper=True, left=False)

        self.centres = centres
        self.extension = join([extension, columns], -1)

        def solve(residuals: Tensor) -> Tensor:
            return columns @ torch.linalg.solve_triangular(factor, residuals, upper=False)

        return Factorization(noise.plus(jitter), solve)

    def _explained_by_factorized_centres(self, cross: Tensor) -> Tensor:
        """`(M^-1 - M^-1 L L' M^-1) @ cross`, on the rows of the factorised centres."""
        factorized_rows = cross[..., : self._num_factorized_rows, :]
        if not self._num_factorized_rows:
            return factorized_rows
        system = self._remembered(self._factorize)
        solved = system.solve(factorized_rows)
        if not self.scale_tril.shape[-1]:
            return solved
        return solved - system.solve(self.scale_tril @ (self.scale_tril.mT @ solved))


def _pad_rows(matrix: Tensor, above: int = 0, below: int = 0) -> Tensor:
    return pad(matrix, (0, 0, above, below))


def retry_in_float64(
    compute_in: Callable[[torch.dtype, Randomness], UpdateResult], rng: Randomness, added_noise: Tensor | None = None
) -> UpdateResult:
    """Compute an update in the dtype of `rng`.

    If float32 proves too coarse, repeat it in float64, on the same normals.

    `added_noise` is as for `PosteriorCovariance.float32_suffices`.
    """
    if rng.dtype != torch.float32:
        return compute_in(rng.dtype, rng)
    normals: list[Tensor] = []
    rng.record = normals
    result = compute_in(rng.dtype, rng)
    rng.record = None
    if result.covariance.float32_suffices(added_noise):
        return result
    try:
        like = result.covariance.centres.new_empty(0, dtype=torch.float64)
        same_normals = GivenNormals(lambda shape: normals.pop(0))
        return compute_in(torch.float64, Randomness(same_normals, like))
    except (RuntimeError, TypeError, MemoryError) as error:  # a user's kernel, or the device, may lack float64
        warn(
            "Round-off in float32 is as large as the posterior's spread here, so the draws are too far apart. Use "
            f"float64, or more noise. The update alone could not be moved to float64: {error}",
            NumericalWarning,
        )
        return result
