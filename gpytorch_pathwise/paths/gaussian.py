"""Draws of a batch of Gaussian processes: `outputs(mean(x) + prior(z) + update(z))`."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..bases.base import Basis, weighted_sum
from ..bases.fourier import Fourier
from ..bases.local import LocalBasis
from ..errors import UnsupportedError
from ..utils import private
from ..utils.linalg import UNOBSERVED, broadcast_shapes, compact
from ..utils.memory import require_memory
from ..utils.random import Randomness
from .base import Paths
from .folding import fold, pad_batch
from .transforms import BatchToOutputs, Encoder, Transform, with_num_inputs


class GaussianPaths(Paths, tag="gaussian paths"):
    """A prior draw plus its update, between a model's input and output transforms.

    Args:
        layout: The `Layout` of the model.
        gp_shape: The batch shape of the GPs, followed by the number of outputs of each.
        train_inputs: `(n, d)`, the user's inputs at the data, as far as they are known.
        noise: `(*B, 1, T)`, the noise variance of a new observation, if it is the same everywhere.
        covariance: The `PosteriorCovariance` of these draws, which `condition` needs.

    Attributes:
        prior_terms, update_terms: Modules from the kernel's inputs `(*B, P, N, d)` to `(*B, S, N, T)`.
        features: The `FiniteRank` features behind `prior_terms`, for as long as there has been no update.
        function: Paths in the user's units that stand in for the mean and `prior_terms`, if any.
    """

    train_inputs: Tensor
    noise: Tensor | None
    transforms: nn.ModuleList
    encoder: Encoder
    prior_terms: nn.ModuleList
    update_terms: nn.ModuleList
    function: Paths | None
    features: nn.ModuleList | None

    def __init__(
        self,
        layout: Any,
        sample_shape: torch.Size,
        gp_shape: torch.Size,
        encoder: Encoder,
        prior_terms: Iterable[nn.Module],
        covariance: Any,
        train_inputs: Tensor,
        noise: Tensor | None,
    ) -> None:
        super().__init__(train_inputs, sample_shape, layout.num_inputs, layout.batch, layout.outputs, layout.ensemble)
        self.input_rank, self.gp_shape = layout.input_batch_dims, gp_shape
        if len(layout.output_shape) > 1:
            self.output_shape = layout.output_shape
        self.transforms, self.encoder = nn.ModuleList(layout.transforms), encoder
        self.prior_terms, self.covariance, self.update_terms = nn.ModuleList(prior_terms), covariance, nn.ModuleList()
        self.register_module("features", None)
        self.register_module("function", None)
        self.register_buffer("train_inputs", train_inputs)
        self.register_buffer("noise", noise)

    def _transforms(self) -> list[Transform]:
        return list(self.transforms)  # type: ignore[arg-type]

    def evaluate_flat(self, x: Tensor, paired: bool) -> Tensor:
        given = x = pad_batch(x, self.input_rank, paired) if paired else x
        transforms, seen, batch = self._transforms(), [], self.gp_shape[:-1]
        for transform in transforms:
            seen.append(x)
            x = transform.inputs(x)
        x = pad_batch(x if paired else x.unsqueeze(0), len(batch), True)
        x, unfold = fold(x, batch) if x.dim() > 3 else (x, None)
        count = 2 * self.sample_shape.numel() * self.gp_shape.numel() * x.shape[-2]
        require_memory(count, x, "Evaluating every draw at X", "Pass X in chunks, or index fewer draws.")
        values = self.gp_values(x)[1]
        values = values if unfold is None else unfold(values)
        if self.function is not None:
            values = values + self.to_gp(given, self.function.evaluate_flat(given, paired), None)[1]
        for transform, x in zip(transforms[::-1], seen[::-1]):
            values = transform.outputs(values, x)
        return compact(values)

    def gp_values(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For the GPs' inputs `(*B, P, N, d)`, the kernel's inputs and the values `(*B, S, N, T)`."""
        z, values = self.encoder.forward(x)
        values = values if self.function is None else None
        terms = self._merged_terms() if self.sample_shape.numel() and x.shape[-2] != 0 else []
        for term in terms:
            values = _plus(term(z), values)
        if terms and self.function is None and values is not None:
            return z, values
        shape = (*self.gp_shape[:-1], self.sample_shape.numel(), x.shape[-2], self.gp_shape[-1])
        zeros = x.new_zeros(shape) + x[..., :0].sum(-1, keepdim=True)  # stays in the graph of x
        return z, zeros if values is None else zeros + values

    def _merged_terms(self) -> list[Callable[[Tensor], Tensor]]:
        """All terms. Where the update of a finite-rank kernel has the prior's basis, that is evaluated once."""
        terms: list[Callable[[Tensor], Tensor]] = []
        updates: list[Any] = list(self.update_terms)
        for term in self.prior_terms:
            same = [update for update in updates if update.basis is getattr(term, "basis", None)]
            if same and not isinstance(same[0].basis, LocalBasis):
                terms.append(partial(weighted_sum, same[0].basis, term.weights + same[0].weights))
                updates = [update for update in updates if update is not same[0]]
            else:
                terms.append(term.forward)
        return terms + [update.forward for update in updates]

    def to_gp(self, x: Tensor, y: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
        """Take inputs, values `(S, ..., N[, outputs])` and their variances inwards through the transforms."""
        for transform in self._transforms():
            y, noise = transform.observe(y, noise, x)
            x = transform.inputs(x)
        return x, y, noise

    def as_columns(self, values: Tensor) -> Tensor:
        """From values `(S, ..., N, T)` that have come inwards to the layout of a solver, `(*B, N * T, S)`."""
        rank = len(self.gp_shape) - 1
        values = pad_batch(values, rank, True)
        return values.reshape(len(values), *values.shape[-2 - rank : -2], -1).movedim(0, -1)

    def condition_in_place(self, x: Tensor, y: Tensor, noise: Tensor | None, rng: Randomness) -> None:
        if self.covariance is None:
            raise UnsupportedError("These weight-space draws were stored without their covariance. Draw them again.")
        if noise is None and self.noise is None:
            raise ValueError("noise is needed, since the model has no one noise level for new points. Pass noise=.")
        if x.shape[-1] == self.train_inputs.shape[-1]:
            self.train_inputs = torch.cat([self.train_inputs, x.detach().flatten(0, -2)])
        given, batch = x, self.gp_shape[:-1]
        missing = y[:1].isnan() if bool(y.isnan().any()) else None
        if missing is not None:  # any value that the transforms accept will do in their place
            y, inputs = torch.where(missing, self.evaluate_flat(x, False)[:1].detach(), y), x
            for transform in self._transforms():
                missing, inputs = transform.restore(missing, inputs), transform.inputs(inputs)
        x, y, noise = self.to_gp(x, y, noise)
        x = pad_batch(x.unsqueeze(0), len(batch), True)
        folded = fold(x, batch)[0]
        if folded.shape[-2] > x.shape[-2] or y.shape[-2] != x.shape[-2] or y.shape[1:-2].numel() > batch.numel():
            raise ValueError(
                f"X and y must be one set of points for each of the model's batch {tuple(self.batch_shape)}, with no "
                "further batch dimensions. For fantasies, give y one value per draw."
            )
        z, values = self.gp_values(folded)
        mix = next((t for t in self._transforms() if isinstance(t, BatchToOutputs) and t.mixes), None)
        if mix is not None:
            values = (values * mix.coefficients.unsqueeze(-2)).sum(mix.dim - 3, keepdim=True)
        columns = values.flatten(-2).mT
        if self.function is not None:
            columns = columns + self.as_columns(self.to_gp(given, self.function.evaluate_flat(given, False), None)[1])
        if noise is not None:
            variances = self.as_columns(noise).squeeze(-1)
        else:
            assert self.noise is not None
            variances = self.noise.expand(*self.noise.shape[:-2], *values.shape[-2:]).flatten(-2)
        if missing is not None:
            variances = torch.where(self.as_columns(missing).squeeze(-1), UNOBSERVED, variances)
        self.covariance, steps = self.covariance.condition(
            z.squeeze(-3), self.as_columns(y), columns, variances, mix, rng
        )
        earlier: list[Any] = list(self.update_terms)
        for step, old in zip(steps, earlier):  # the old centres come first among the new
            missing = step.weights.shape[-1] - old.weights.shape[-1]
            step.weights = step.weights + nn.functional.pad(old.weights, (0, missing))
        self.update_terms, self.features = nn.ModuleList(steps), None

    def members(self) -> list[Paths]:
        return []

    def drop_update(self) -> None:
        self.update_terms = nn.ModuleList()
        self.covariance = None if self.covariance is None else self.covariance.without_data()

    def needs_float64(self) -> bool:
        if self.covariance is None or self.covariance.centres.dtype != torch.float64:
            return False
        fourier = [basis for basis in self.prior_terms.modules() if isinstance(basis, Fourier)]
        labels = self.covariance.centres[..., [column for basis in fourier for column in basis.label_columns()]]
        return bool((labels.float() != labels).any()) or not self.covariance.float32_suffices()

    def data_inputs(self, num_inputs: int) -> Tensor:
        return with_num_inputs(self.train_inputs, num_inputs, self.transforms)

    def categorical_columns(self, num_inputs: int) -> list[int]:
        if self.covariance is not None and num_inputs != self.covariance.centres.shape[-1]:
            return []  # the kernel's columns are not the user's
        found = (basis.label_columns() for basis in self.prior_terms.modules() if isinstance(basis, Basis))
        return [column for columns in found for column in columns]


def _plus(fresh: Tensor, other: Tensor | None) -> Tensor:
    """`fresh + other`. Where they are large and nothing tracks them, the sum takes the memory of `fresh`."""
    if other is None:
        return fresh
    if fresh.requires_grad or other.requires_grad or private.transforms_active() or fresh.numel() < 2**20:
        return fresh + other
    return fresh.add_(other) if broadcast_shapes(fresh.shape, other.shape) == fresh.shape else fresh + other
