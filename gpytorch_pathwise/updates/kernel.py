"""The update in the canonical basis, and its extension to data that arrive later."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..bases.basis import Term
from ..bases.covariance import Covariance
from ..maps import Mix
from ..solvers import Cholesky, Factorization, Noise, Solver
from ..solvers.operator import KernelOperator
from ..utils.linalg import diagonal, eye, jittered_cholesky, join, kron
from ..utils.modules import Part
from ..utils.random import Randomness
from .evidence import Evidence


class KernelUpdate(Part):
    """`k(., centres) @ weights`, with what it takes to condition further.

    The draws have the covariance `k - k(., centres) A k(centres, .)`. With `M = K + noise` over the model's
    own centres, `A = M^-1 - M^-1 spread spread' M^-1 + extension extension'`, where the columns of
    `extension` continue the inverse Cholesky factor over the centres added since.
    """

    draw_dims = {"weights": -1}
    centres: Tensor
    weights: Tensor
    noise: Tensor
    spread: Tensor
    extension: Tensor

    def __init__(
        self, covariance: Covariance, evidence: Evidence, weights: Tensor, solver: Solver, system: Factorization | None
    ) -> None:
        noise = evidence.noise if system is None else system.noise
        super().__init__(
            centres=evidence.centres,
            weights=weights,
            noise=noise.blocks,
            spread=evidence.spread,
            extension=weights.new_zeros(*weights.shape[:-1], 0),
        )
        self.covariance, self.solver = covariance, solver
        if system is not None and system.direct:
            self.cache["system"] = system

    def terms(self) -> list[Term]:
        return self.covariance.expand(self.centres, self.weights) if self.centres.shape[-2] else []

    def without_data(self) -> "KernelUpdate":
        """The update of the prior draws: zero."""
        return KernelUpdate(self.covariance, Evidence.none(self.centres), self.weights[..., :0, :], self.solver, None)

    def extend(self, z: Tensor, misfit: Tensor, variances: Tensor, mix: Mix | None, rng: Randomness) -> None:
        """Condition on new data, by replacing this module's tensors.

        Args:
            z: The new centres, `(*B, N, d)`.
            misfit: Observations less the draws' values, `(*B, N * T, draws)`.
            variances: Their noise, `(*B, N * T)`.
            mix: How the observations mix the processes of the batch, if they do.
        """
        rng.share = self.solver.share
        centres = join([self.centres, z], -2)
        weights = pad(self.weights, (0, 0, 0, z.shape[-2] * self.covariance.outputs))
        plain = mix is None and not self.spread.shape[-1] and not self.extension.shape[-1]
        if plain and "system" not in self.cache and self.centres.shape[-2]:
            step = self._solve_again(centres, misfit, variances, rng)
        else:
            step = self._extend_factor(centres, z, misfit, variances, mix, rng)
        self.centres, self.weights = centres, weights + step

    def _solve_again(self, centres: Tensor, misfit: Tensor, variances: Tensor, rng: Randomness) -> Tensor:
        """Solve the enlarged system, warm started at the old weights. These leave only the new rows unsolved."""
        fresh = Noise.independent(variances, self.noise.shape[-1])
        system = self.solver.factorize(
            KernelOperator(centres, self.covariance), Noise(join([self.noise, fresh.blocks], -3, 3))
        )
        old = self.weights.shape[-2]
        fresh = Noise(system.noise.blocks[..., self.noise.shape[-3] :, :, :])
        step = system.solve(pad(misfit - fresh.colour(rng.weights(*misfit.shape)), (0, 0, old, 0)))
        self.noise = system.noise.blocks
        self.extension = step.new_zeros(*step.shape[:-1], 0)
        if system.direct:
            self.cache["system"] = system
        return step

    def _regress(self, cross: Tensor) -> Tensor:
        """`A @ cross` without the extension, on the rows of the model's own centres."""
        size = self.noise.shape[-3] * self.noise.shape[-1]
        if not size:
            return cross[..., :0, :]
        if "system" not in self.cache:
            kernel = KernelOperator(self.centres[..., : size // self.covariance.outputs, :], self.covariance)
            self.cache["system"] = Cholesky().factorize(kernel, Noise(self.noise))
        solve = self.cache["system"].solve
        solved = solve(cross[..., :size, :])
        return solved - solve(self.spread @ (self.spread.mT @ solved)) if self.spread.shape[-1] else solved

    def _extend_factor(
        self, centres: Tensor, z: Tensor, misfit: Tensor, variances: Tensor, mix: Mix | None, rng: Randomness
    ) -> Tensor:
        cross = self.covariance.matrix(centres, z)
        rows, count = cross.shape[-2:]
        reading = eye(count, cross)  # from the process at the new centres to the observations
        total: Callable[[Tensor], Tensor] = lambda tensor: tensor  # noqa: E731
        if mix is not None:
            reading = kron(reading, mix.coefficients)
            cross, total = cross @ reading, lambda tensor: tensor.sum(mix.dim - 2, keepdim=True)
        known, regressed = pad(self.extension, (0, 0, 0, count)), self._regress(cross)
        # k(., centres) @ direction is the present covariance with the new observations.
        direction = pad(reading, (0, 0, rows - count, 0)) - pad(regressed, (0, 0, 0, rows - regressed.shape[-2]))
        direction = direction - known @ total(known.mT @ cross)
        schur = total(cross.mT @ direction)
        prior = diagonal(total(reading.mT @ cross[..., -count:, :])) + variances
        noise = Noise.independent(variances)
        factor, jitter = jittered_cholesky(noise.add_to((schur + schur.mT) / 2), prior)
        fresh = torch.linalg.solve_triangular(factor.mT, direction, upper=True, left=False)
        misfit = misfit - noise.plus(jitter).colour(rng.weights(*misfit.shape))
        self.extension = join([known, fresh], -1)
        return fresh @ torch.linalg.solve_triangular(factor, misfit, upper=False)
