"""The covariance of posterior draws, and Matheron's rule applied to them again when more data arrive."""

import warnings
from collections.abc import Callable
from typing import Self

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..bases.base import Term
from ..bases.stored import StoredModule
from ..solvers import Cholesky, Factorization, Noise, Solver
from ..solvers.automatic import Automatic
from ..solvers.matheron import matheron_weights
from ..solvers.observations import Observations
from ..solvers.operator import KernelOperator
from ..utils.linalg import UNOBSERVED, diagonal, eye, jittered_cholesky, join, kron, pad
from ..utils.memo import Memo
from ..utils.memory import require_memory
from ..utils.modules import held_tensors, replicate
from ..utils.random import Randomness, replayed
from .transforms import BatchToOutputs

Fitted = tuple["PosteriorCovariance", list[Term]]


class PosteriorCovariance(StoredModule, tag="posterior covariance"):
    """`k - k(., centres) A k(centres, .)`, which is what draws must know of themselves to be conditioned further.

    With `M = K + noise` over the model's own centres and `L = scale_tril`, `A = M^-1 - M^-1 L L' M^-1 + E E'`. The
    columns of `E = extension` continue the inverse Cholesky factor over the centres added since. `weight_sizes` holds
    the largest weight that any draw has on each centre, which tells how much round-off the draws have.
    """

    centres: Tensor
    noise: Tensor
    scale_tril: Tensor
    extension: Tensor
    weight_sizes: Tensor
    _solver: Solver = Automatic()
    _factor: Memo[Factorization] | None = None  # of M, if a direct solver has made one

    def __init__(self, data: Observations, weights: Tensor | None = None) -> None:
        super().__init__(
            centres=data.train_inputs,
            noise=data.solved_noise.blocks,
            scale_tril=data.scale_tril,
            extension=data.targets.new_zeros(data.targets.shape[-2], 0),
            weight_sizes=self.sizes_of(data.targets[..., :0] if weights is None else weights),
        )
        self.kernel, self._solver = data.kernel, data.solver
        if data.is_factorized and data.system.direct:
            self._system(lambda: data.system)

    @staticmethod
    def sizes_of(weights: Tensor) -> Tensor:
        """From `(*B, n * T, S)` to `(*B, n * T)`."""
        if not weights.shape[-1]:
            return weights.new_zeros(weights.shape[:-1])
        return torch.maximum(weights.amax(-1), -weights.amin(-1)).detach()  # abs would copy them all

    def without_data(self) -> "PosteriorCovariance":
        """That of the prior draws."""
        prior = PosteriorCovariance(Observations.none(self.kernel, self.centres))
        prior._solver = self._solver
        return prior

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._factor = None
        return super()._apply(fn, recurse)

    def _own_centres(self) -> Tensor:
        return self.centres[..., : self.noise.shape[-3] * self.noise.shape[-1] // self.kernel.outputs, :]

    def _system(self, factorize: Callable[[], Factorization] | None = None) -> Factorization:
        """`M`, factorised. That is done again only if the buffers have changed."""
        centres, self._factor = self._own_centres(), self._factor or Memo()
        return self._factor.get(
            [centres, self.noise, *held_tensors(self.kernel)],
            factorize or (lambda: Cholesky().factorize(KernelOperator(centres, self.kernel), Noise(self.noise))),
        )

    @torch.no_grad()
    def float32_suffices(self, later_noise: Tensor | None = None) -> bool:
        """Whether, at a few centres, round-off in float32 stays well below a floor on the posterior's spread.

        Large weights of opposite signs cancel in `k(x, centres) @ weights`, and their round-off does not. The floor is
        the variance that is left if every centre observes `f(x)` itself, in proportion to its correlation.
        """
        if not (count := self.centres.shape[-2]):
            return True
        x = self.centres[..., :: -(-count // 8), :]
        rows, prior = self.kernel(x, self.centres), self.kernel.variances(x).clamp_min(1e-30)
        noise = Noise(self.noise).variances + self.scale_tril.square().sum(-1)
        later = noise if later_noise is None else later_noise
        later = torch.where(later < UNOBSERVED, later, torch.nan).nanmean().nan_to_num()
        noise = torch.cat([noise, later.expand(*noise.shape[:-1], rows.shape[-1] - noise.shape[-1])], -1)
        noise = noise.unsqueeze(-2).maximum(1e-7 * prior.unsqueeze(-1))
        floor = prior / (1 + (rows.abs() / noise).sum(-1))
        round_off = (rows * self.weight_sizes.unsqueeze(-2)).square().sum(-1) * torch.finfo(torch.float32).eps ** 2
        return bool((round_off <= 0.5 * floor).all())

    def condition(
        self, z: Tensor, targets: Tensor, values: Tensor, variances: Tensor, mix: BatchToOutputs | None, rng: Randomness
    ) -> Fitted:
        """The covariance given new data, and the terms to add to the draws. They cover all centres, old and new.

        Args:
            z: The new centres, `(*B, N, d)`.
            targets, values: The observations and the draws' values there, `(*B, N * T, 1 or S)`.
            variances: The observations' noise, `(*B, N * T)`.
            mix: How the observations mix the GPs of the batch, if they do.
        """

        def attempt(rng: Randomness) -> Fitted:
            new = replicate(self) if rng.dtype == self.centres.dtype else replicate(self).to(rng.dtype)
            centres, noise = join([new.centres, z.to(rng.dtype)], -2), variances.to(rng.dtype)
            is_plain = mix is None and not self.scale_tril.shape[-1] and not self.extension.shape[-1]
            if is_plain and self._factor is None and self.centres.shape[-2]:
                system = new._refactorize(centres, noise)
            else:
                system = new._extend(centres, noise, mix)
            weights = matheron_weights(system, targets.to(rng.dtype), values.to(rng.dtype), rng)
            earlier = pad(new.weight_sizes, (0, weights.shape[-2] - new.weight_sizes.shape[-1]))
            new.weight_sizes = earlier + self.sizes_of(weights)
            return new, system.accelerate(new.kernel.expand(centres, weights))

        return retry_in_float64(attempt, Randomness(rng.generator, self.centres, self._solver.share), variances)

    # Both ways to move on to more `centres` give a system that takes the residuals of the new rows, and gives weights
    # on all centres.

    def _refactorize(self, centres: Tensor, variances: Tensor) -> Factorization:
        """Solve with all centres anew. The residuals of the old rows are zero, so this is a warm start."""
        blocks, block_size = self.noise.shape[-3], self.noise.shape[-1]
        noise = Noise(join([self.noise, Noise.independent(variances, block_size).blocks], -3, 3))
        whole, old_rows = self._solver.factorize(KernelOperator(centres, self.kernel), noise), blocks * block_size
        self.centres, self.noise = centres, whole.noise.blocks
        self.extension = self.scale_tril = centres.new_zeros(old_rows + variances.shape[-1], 0)
        if whole.direct:
            self._system(lambda: whole)
        new_noise = Noise(self.noise[..., blocks:, :, :])
        return Factorization(new_noise, lambda rhs: whole.solve(pad(rhs, (0, 0, old_rows, 0))), inner=whole)

    def _extend(self, centres: Tensor, variances: Tensor, mix: BatchToOutputs | None) -> Factorization:
        """Add columns to the inverse Cholesky factor, in O(n^2) for each."""

        def total(tensor: Tensor) -> Tensor:
            return tensor if mix is None else tensor.sum(mix.dim - 2, keepdim=True)

        cross = self.kernel.matrix(centres, centres[..., self.centres.shape[-2] :, :])
        rows, added = cross.shape[-2:]
        if mix is not None:
            entries, what = 4 * cross.numel() * mix.coefficients.shape[-1], "Conditioning so many coupled outputs"
            require_memory(entries, cross, what, "Give the data to the model and draw again.")
        observe = eye(added, cross)  # from the GPs at the new centres to the observations
        if mix is not None:
            observe = kron(observe, mix.coefficients.to(cross.dtype))
            cross = cross @ observe
        known, regressed = pad(self.extension, (0, 0, 0, added)), self._regress(cross)
        # k(., centres) @ direction is the present covariance with the new observations.
        direction = pad(observe, (0, 0, rows - added, 0)) - pad(regressed, (0, 0, 0, rows - regressed.shape[-2]))
        direction = direction - known @ total(known.mT @ cross)
        schur = total(cross.mT @ direction)
        prior = diagonal(total(observe.mT @ cross[..., -added:, :])) + variances
        noise = Noise.independent(variances)
        factor, jitter = jittered_cholesky(noise.add_to((schur + schur.mT) / 2), prior)
        columns = torch.linalg.solve_triangular(factor.mT, direction, upper=True, left=False)
        self.centres, self.extension = centres, join([known, columns], -1)
        return Factorization(
            noise.plus(jitter), lambda rhs: columns @ torch.linalg.solve_triangular(factor, rhs, upper=False)
        )

    def _regress(self, cross: Tensor) -> Tensor:
        """`A @ cross` without the extension, on the rows of the model's own centres."""
        size, root = self.noise.shape[-3] * self.noise.shape[-1], self.scale_tril
        if not size:
            return cross[..., :0, :]
        solve = self._system().solve
        solved = solve(cross[..., :size, :])
        return solved - solve(root @ (root.mT @ solved)) if root.shape[-1] else solved


def retry_in_float64(attempt: Callable[[Randomness], Fitted], rng: Randomness, noise: Tensor | None = None) -> Fitted:
    """`attempt(rng)`. If that is too coarse in float32, it runs again in float64, on the same random numbers."""
    if rng.dtype != torch.float32:
        return attempt(rng)
    rng.record = record = list[Tensor]()
    fitted, rng.record = attempt(rng), None
    if fitted[0].float32_suffices(noise):
        return fitted
    try:
        return attempt(replayed(fitted[0].centres.new_empty(0, dtype=torch.float64), lambda _: record.pop(0)))
    except (RuntimeError, TypeError, MemoryError) as error:  # a user's kernel, or the device, may lack float64
        warnings.warn(
            "Round-off in float32 is as large as the posterior's spread here, so the draws are too far apart. Use "
            f"float64, or more noise. The update alone could not be moved to float64: {error}",
            NumericalWarning,
            stacklevel=2,
        )
        return fitted
