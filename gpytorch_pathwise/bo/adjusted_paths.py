"""Draws whose values are adjusted as they are computed: conditioned on further observations, stratified, or both.

`Paths.condition` gives the draws new weights, for one set of observations. A look-ahead acquisition function needs
thousands of sets at once, each for a few points. So here the same rule is applied to the draws' values:

    f(x) + c(x, X) (c(X, X) + noise)^-1 (y - f(X) - e),    where `c` is the covariance of the draws `f`.

All this happens inside the model's transforms, where the draws are Gaussian. In shapes, `S` is the number of draws,
`N` and `M` are numbers of points, `T` is the number of outputs of each GP, and `...` ends with the batch of the GPs.
"""

from functools import cached_property

import torch
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..paths import Paths
from ..paths.folding import fold, pad_batch
from ..paths.gaussian import GaussianPaths
from ..utils.linalg import TINY, broadcast_shapes, contiguous, jittered_cholesky, join
from ..utils.random import Randomness
from .stratification import antithetic_normals, stratify


class AddedObservations(nn.Module):
    """Batches of observations of a GP, in its own units.

    Args:
        x: `(..., M, d)`.
        y: `(..., M * T, 1)`.
        variances: `(..., M * T, 1)`, those of the noise.
        normals: `(..., M * T, S)`, from which each draw gets its noise `e`.
    """

    x: Tensor
    y: Tensor
    variances: Tensor
    normals: Tensor

    def __init__(self, x: Tensor, y: Tensor, variances: Tensor, normals: Tensor) -> None:
        super().__init__()
        self.register_buffer("x", x)
        self.register_buffer("y", y)
        self.register_buffer("variances", variances)
        self.register_buffer("normals", normals)

    def followed_by(self, later: "AddedObservations") -> "AddedObservations":
        """Both sets of observations as one."""
        return AddedObservations(
            x=join([self.x, later.x], -2),
            y=join([self.y, later.y], -2),
            variances=join([self.variances, later.variances], -2),
            normals=join([self.normals, later.normals], -2),
        )


class _DrawsAtPoints:
    """The values and the covariance of `paths` at the GPs' inputs `x`, `(..., N, d)`. Each is computed on demand."""

    def __init__(self, paths: GaussianPaths, x: Tensor) -> None:
        assert paths.covariance is not None
        self.paths = paths
        self.posterior = paths.covariance
        self.x = x.to(paths.like.dtype)
        self.gp_batch = paths.gp_shape[:-1]
        self.num_outputs = paths.gp_shape[-1]

        # As in an evaluation, batch dimensions that the GPs lack are folded into the points.
        padded = pad_batch(self.x.unsqueeze(0), len(self.gp_batch), paired=True)
        folded, self.unfold = fold(padded, self.gp_batch)
        z, _ = paths.encoder.forward(folded)
        self.folded_z = z.squeeze(-3).to(self.posterior.centres.dtype)

    @cached_property
    def values(self) -> Tensor:
        """`(..., N * T, S)`."""
        return self.paths.gp_values(self.x).flatten(-2).movedim(0, -1)

    @cached_property
    def kernel_inputs(self) -> Tensor:
        """`(..., N, d')`."""
        return self._by_point(self.folded_z)

    @cached_property
    def prior_variances(self) -> Tensor:
        """`(..., N * T)`."""
        variances = self.posterior.kernel.variances(self.folded_z)
        return self._by_row(variances.unsqueeze(-1)).squeeze(-1)

    @cached_property
    def cross(self) -> Tensor:
        """The prior covariance with the model's own observations, `(..., N * T, n * T)`."""
        return self._by_row(self._folded_cross.mT)

    @cached_property
    def cross_weights(self) -> Tensor:
        """`cross @ A`, for the matrix `A` of `PosteriorCovariance`."""
        return self._by_row(self.posterior.explain(self._folded_cross).mT)

    def remaining_variances(self, explained: Tensor) -> Tensor:
        """The variances `(1, ..., N, T)`, after the covariance has fallen by `explained' explained`."""
        explained_by_data = (self.cross * self.cross_weights).sum(-1)
        variances = self.prior_variances - explained_by_data - explained.square().sum(-2)
        round_off = torch.finfo(variances.dtype).eps * self.prior_variances + TINY
        return self.as_values(variances.maximum(round_off).unsqueeze(-1))

    def as_values(self, columns: Tensor) -> Tensor:
        """From `(..., N * T, S)` to `(S, ..., N, T)`."""
        return columns.movedim(-1, 0).unflatten(-1, (self.x.shape[-2], self.num_outputs))

    def covariance(self, other: "_DrawsAtPoints") -> Tensor:
        """`(..., N * T, M * T)`, with the `M` points of `other`."""
        batch_shape = broadcast_shapes(self.kernel_inputs.shape[:-2], other.kernel_inputs.shape[:-2])
        z1 = self.kernel_inputs.expand(*batch_shape, -1, -1)
        z2 = other.kernel_inputs.expand(*batch_shape, -1, -1)
        return self.posterior.kernel(z1, z2) - self.cross_weights @ other.cross.mT

    @cached_property
    def _folded_cross(self) -> Tensor:
        return self.posterior.kernel.matrix(self.posterior.centres, self.folded_z)

    def _by_point(self, folded: Tensor) -> Tensor:
        """From `(*B, points, C)`, where the points hold the other batch dimensions, to `(..., N, C)`."""
        for_each_gp = folded.expand(*self.gp_batch, -1, -1)
        return self.unfold(for_each_gp.unsqueeze(-3)).squeeze(0)

    def _by_row(self, folded: Tensor) -> Tensor:
        """Likewise from `(*B, points * T, C)` to `(..., N * T, C)`."""
        num_rows, num_columns = folded.shape[-2:]
        by_output = folded.unflatten(-2, (num_rows // self.num_outputs, self.num_outputs))
        by_point = self._by_point(by_output.flatten(-2))
        return by_point.unflatten(-1, (self.num_outputs, num_columns)).flatten(-3, -2)


class AdjustedPaths(Paths):
    """A view of the draws of one batch of GPs, which lasts for one call of a `PathModel`.

    Args:
        paths: The draws. They must know their covariance.
        observations: What they are conditioned on, if anything.
        batch_shape: The batch shape of the model together with that of the observations.
        is_stratified: Whether their values at each point are stratified. The draws must then be antithetic.
    """

    def __init__(
        self, paths: GaussianPaths, observations: AddedObservations | None, batch_shape: torch.Size, is_stratified: bool
    ) -> None:
        super().__init__(
            paths.like, paths.sample_shape, paths.num_inputs, batch_shape, paths.num_outputs, paths.ensemble
        )
        self.output_shape = paths.output_shape
        self.paths = paths
        self.observations = observations
        self.is_stratified = is_stratified

    def evaluate_flat(self, x: Tensor, paired: bool) -> Tensor:
        assert not paired
        *stage_inputs, inner_x = self._inputs_of_stages(x)
        points = _DrawsAtPoints(self.paths, inner_x)
        columns, explained = self._conditioned(points)
        values = points.as_values(columns)

        stages = list(zip(self.paths.transforms, stage_inputs))
        if self.is_stratified:
            variances = points.remaining_variances(explained).to(values.dtype)
            if stages and self.paths.transforms[-1].mixes:  # a mixture of stratified values would not be stratified
                mixing, stage_x = stages.pop()
                values = mixing.outputs(values, stage_x)
                variances = mixing.variances(variances)
            values = stratify(values, variances)

        for transform, stage_x in reversed(stages):
            values = transform.outputs(values, stage_x)
        return contiguous(values)

    def observe(self, y: Tensor, noise: Tensor | None, *, x: Tensor, rng: Randomness) -> AddedObservations:
        """The observations so far, and then `y` at `x`.

        Args:
            y: Values in the user's units and layout.
            noise: Their variances in the same layout, but in the GPs' units. By default the model's.
            x: The user's inputs.
            rng: The source of the noise draws.
        """
        inner = self.paths.transform_inwards(x, y.unsqueeze(0))
        return self._extended(inner.x, _as_column(inner.y).squeeze(0), self._noise_variances(x, noise), rng)

    def fantasize(self, normals: Tensor, noise: Tensor | None, *, x: Tensor, rng: Randomness) -> AddedObservations:
        """As `observe`, for the values `mean + root @ normals` of the predictive distribution at `x`."""
        *_, inner_x = self._inputs_of_stages(x)
        points = _DrawsAtPoints(self.paths, inner_x)
        values, explained = self._conditioned(points)
        variances = self._noise_variances(x, noise)
        root = _noisy_root(points.covariance(points) - explained.mT @ explained, variances, points)
        deviations = root.to(values.dtype) @ self._in_layout_of_gps(normals, x)
        y = values.mean(-1, keepdim=True) + deviations
        return self._extended(inner_x, y, variances, rng)

    def _conditioned(self, points: _DrawsAtPoints) -> tuple[Tensor, Tensor]:
        """The values `(..., N * T, S)` given the observations, and `R` such that their covariance falls by `R' R`."""
        values = points.values
        observations = self.observations
        if observations is None:
            return values, points.folded_z.new_zeros(0, values.shape[-2])

        observed = _DrawsAtPoints(self.paths, observations.x)
        root = _noisy_root(observed.covariance(observed), observations.variances, observed)
        explained = torch.linalg.solve_triangular(root, observed.covariance(points), upper=False)
        gain = torch.linalg.solve_triangular(root.mT, explained, upper=True).mT
        noise_draws = observations.variances.sqrt() * observations.normals
        residuals = observations.y - observed.values - noise_draws
        return values + gain.to(values.dtype) @ residuals.to(values.dtype), explained

    def _extended(self, x: Tensor, y: Tensor, variances: Tensor, rng: Randomness) -> AddedObservations:
        """The observations so far, and then these, which are in the GPs' units and layout."""
        # The same noise draws serve every batch of observations, so that no batch depends on the others.
        shape = (*self.paths.gp_shape[:-1], y.shape[-2], self.sample_shape.numel())
        normals = antithetic_normals(rng, shape) if self.is_stratified else rng.randn(*shape)
        added = AddedObservations(x, y, variances, normals)
        return added if self.observations is None else self.observations.followed_by(added)

    def _noise_variances(self, x: Tensor, noise: Tensor | None) -> Tensor:
        """The user's `noise` at `x`, or else the model's, as `(..., N * T, 1)`."""
        if noise is not None:
            return self._in_layout_of_gps(noise, x)
        model_noise = self.paths.noise  # (*B, 1, T)
        if model_noise is None:
            raise UnsupportedError(
                "The model behind this PathModel has no one noise level for new points. Give the acquisition function "
                "the model itself, or give fantasize an observation_noise and condition_on_observations a noise."
            )
        *_, inner_x = self._inputs_of_stages(x)
        noise_batch = model_noise.shape[:-2]
        return _as_column(model_noise.expand(*noise_batch, inner_x.shape[-2], self.paths.gp_shape[-1]))

    def _inputs_of_stages(self, x: Tensor) -> list[Tensor]:
        """The inputs that each transform is given, followed by those of the GPs."""
        inputs = [x]
        for transform in self.paths.transforms:
            inputs.append(transform.inputs(inputs[-1]))
        return inputs

    def _in_layout_of_gps(self, values: Tensor, x: Tensor) -> Tensor:
        """Rearrange `values` from the user's layout to `(..., N * T, 1)`, and leave their units as they are."""
        for transform, stage_x in zip(self.paths.transforms, self._inputs_of_stages(x)):
            values = transform.invert_layout(values, stage_x)
        return _as_column(values)


def _as_column(values: Tensor) -> Tensor:
    """From `(..., N, T)` to `(..., N * T, 1)`."""
    return values.flatten(-2).unsqueeze(-1)


def _noisy_root(covariance: Tensor, variances: Tensor, points: _DrawsAtPoints) -> Tensor:
    """The Cholesky factor of the `covariance` at `points`, plus noise of the `variances` `(..., N * T, 1)`."""
    noise = variances.squeeze(-1)
    # The round-off in a posterior covariance is that of the prior's, from which it was found by subtraction.
    root, _ = jittered_cholesky(covariance + torch.diag_embed(noise), points.prior_variances + noise)
    return root
