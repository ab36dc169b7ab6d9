"""Draws of a batch of Gaussian processes: `outputs(mean(x) + prior(z) + update(z))`, where the kernel sees `z`.

In shapes, `B` is the batch of GPs, `S` the number of draws, `N` the points, `d` the input columns and `T` the outputs.
`P` is `S` if each draw has inputs of its own, and otherwise 1.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..bases.base import Basis, Term, weighted_sum
from ..bases.covariances import CanonicalBasis
from ..bases.fourier import Fourier
from ..bases.local import LocalBasis
from ..bases.radial import RadialBasis
from ..bases.rounding import CoarsePoint, decorrelation
from ..errors import UnsupportedError
from ..features.location_scale import LocationScale
from ..utils import private
from ..utils.linalg import UNOBSERVED, broadcast_shapes, contiguous, pad
from ..utils.memory import require_memory
from .base import Paths
from .casts import float32_moves_points
from .folding import fold, pad_batch
from .labels import Labels, rounded_columns, trace_labels
from .new_observations import NewObservations
from .posterior_covariance import PosteriorCovariance
from .transforms import BatchToOutputs, Encoder, MapInputs, TaskRows, Transform, with_num_inputs

_LARGE_TENSOR = 2**20  # entries, from which on a sum is worth doing in place


class InnerValues(NamedTuple):
    """Inputs `x`, values `y` and their variances `noise`, taken inwards through a model's transforms."""

    x: Tensor
    y: Tensor
    noise: Tensor | None


class GaussianPaths(Paths, tag="gaussian paths"):
    """A prior draw plus its update, between a model's input and output transforms.

    Args:
        layout: The `Layout` of the model.
        sample_shape: The shape of the array of draws.
        gp_shape: The batch shape `B` of the GPs, followed by the number of outputs `T` of each.
        encoder: Gives the kernel's inputs and the prior mean.
        prior_terms: Modules from the kernel's inputs `(*B, P, N, d)` to `(*B, S, N, T)`. Their sum is the prior draw.
        covariance: The covariance of these draws, which `condition` needs.
        train_inputs: `(n, d)`, the user's inputs at the data, as far as they are known.
        noise: `(*B, 1, T)`, the noise variance of a new observation, if it is the same everywhere.

    Attributes:
        update_terms: Like `prior_terms`. Their sum is the update.
        features: The `FiniteRank` features behind `prior_terms`, for as long as there has been no update.
        function: Paths in the user's units that stand in for the mean and `prior_terms`, if any.
    """

    train_inputs: Tensor
    noise: Tensor | None
    function: Paths | None
    features: nn.ModuleList | None

    def __init__(
        self,
        layout: Any,
        sample_shape: torch.Size,
        gp_shape: torch.Size,
        encoder: Encoder,
        prior_terms: Iterable[nn.Module],
        covariance: PosteriorCovariance,
        train_inputs: Tensor,
        noise: Tensor | None,
    ) -> None:
        super().__init__(train_inputs, sample_shape, layout.num_inputs, layout.batch, layout.outputs, layout.ensemble)
        self.input_batch_dims = layout.input_batch_dims
        self.gp_shape = gp_shape
        if len(layout.output_shape) > 1:
            self.output_shape = layout.output_shape
        self.transforms: Any = nn.ModuleList(layout.transforms)
        self.encoder = encoder
        self.prior_terms = nn.ModuleList(prior_terms)
        self.covariance: PosteriorCovariance | None = covariance  # format 1 has none for weight-space draws
        self.update_terms: Any = nn.ModuleList()
        self.register_module("features", None)
        self.register_module("function", None)
        self.register_buffer("train_inputs", train_inputs)
        self.register_buffer("noise", noise)

    @property
    def input_batch_dims(self) -> int:
        """How many of the inputs' batch dimensions line up with the model's."""
        return self.input_rank  # the name under which it is stored

    @input_batch_dims.setter
    def input_batch_dims(self, count: int) -> None:
        self.input_rank = count

    # Evaluating

    def evaluate_flat(self, x: Tensor, paired: bool) -> Tensor:
        if paired:
            x = pad_batch(x, self.input_batch_dims, paired)
        inner_x = x
        stages: list[tuple[Transform, Tensor]] = []  # each transform, with the inputs that it was given
        for transform in self.transforms:
            stages.append((transform, inner_x))
            inner_x = transform.inputs(inner_x)

        has_function = self.function is not None
        values = self._inner_values(inner_x if paired else inner_x.unsqueeze(0), has_function)
        if has_function:
            values = values + self.function_values(x, paired)

        for transform, stage_x in reversed(stages):
            values = transform.outputs(values, stage_x)
        return contiguous(values)

    def gp_values(self, x: Tensor) -> Tensor:
        """The values `(S, ..., N, T)` inside the transforms, at inputs `(..., N, d)` that have passed through them."""
        assert self.function is None
        return self._inner_values(x.unsqueeze(0), has_function=False)

    def _inner_values(self, x: Tensor, has_function: bool) -> Tensor:
        """The values `(S, ..., N, T)` of the GPs at transformed inputs `(P, ..., N, d)`."""
        unfold = None
        if x.dim() > 3 or len(self.gp_shape) > 1:
            gp_batch = self.gp_shape[:-1]
            x, unfold = fold(pad_batch(x, len(gp_batch), True), gp_batch)
        num_values = self.sample_shape.numel() * self.gp_shape.numel() * x.shape[-2]
        require_memory(2 * num_values, x, "Evaluating every draw at X", "Pass X in chunks, or index fewer draws.")
        _, values = self._sum_of_terms(x, has_function)
        return values if unfold is None else unfold(values)

    def _sum_of_terms(self, x: Tensor, has_function: bool) -> tuple[Tensor, Tensor]:
        """For the GPs' inputs `(*B, P, N, d)`: the kernel's inputs, and `mean + prior + update`, `(*B, S, N, T)`."""
        z, mean = self.encoder.forward(x)
        total = None if has_function else mean  # a function brings its own mean
        num_draws = self.sample_shape.numel()
        terms = self._merged_terms() if num_draws and x.shape[-2] != 0 else []
        for term in terms:  # those of the prior, and those of the update
            total = _add(term(z), total)
        if terms and total is not None and not has_function:
            return z, total

        # Start from zeros of the full shape. The empty sum keeps the result differentiable in x.
        *gp_batch, num_outputs = self.gp_shape
        zeros = x.new_zeros(*gp_batch, num_draws, x.shape[-2], num_outputs)
        zeros = zeros + x[..., :0].sum(-1, keepdim=True)
        return z, zeros if total is None else zeros + total

    def _merged_terms(self) -> list[Callable[[Tensor], Tensor]]:
        """All terms. Where the update of a finite-rank kernel has the prior's basis, that is evaluated once."""
        merged: list[Callable[[Tensor], Tensor]] = []
        updates = []  # the basis and the weights of each plain term of the update
        for update in self.update_terms:
            if isinstance(update, Term):
                updates.append((update.basis, update.weights))
            else:
                merged.append(update.forward)
        for prior in self.prior_terms:
            if not isinstance(prior, Term):  # such as an exact prior
                merged.append(prior.forward)
                continue
            basis = prior.basis
            weights = prior.weights
            for index, (update_basis, update_weights) in enumerate(updates):
                # A local basis reads few of its weights, so adding them all would cost more than it saves.
                if update_basis is basis and not isinstance(basis, LocalBasis):
                    weights = weights + update_weights
                    updates.pop(index)
                    break
            merged.append(partial(weighted_sum, basis, weights))
        return merged + [partial(weighted_sum, basis, weights) for basis, weights in updates]

    def function_values(self, x: Tensor, paired: bool = False) -> Tensor:
        """The values of `function` at the user's inputs `x`, taken inwards through the transforms."""
        assert self.function is not None
        return self.transform_inwards(x, self.function.evaluate_flat(x, paired)).y

    def transform_inwards(self, x: Tensor, y: Tensor, noise: Tensor | None = None) -> InnerValues:
        """Take inputs, values `(S, ..., N[, outputs])` and their variances from the user's units to the GPs'."""
        for transform in self.transforms:
            y, noise = transform.invert_outputs(y, noise, x)
            x = transform.inputs(x)
        return InnerValues(x, y, noise)

    def as_columns(self, values: Tensor) -> Tensor:
        """Bring the GPs' values `(S, ..., N, T)` into the layout of a solver, `(*B, N * T, S)`."""
        batch_dims = len(self.gp_shape) - 1
        values = pad_batch(values, batch_dims, True)
        batch = values.shape[-2 - batch_dims : -2]
        return values.reshape(len(values), *batch, -1).movedim(0, -1)

    # Conditioning

    def condition_in_place(self, x: Tensor, y: Tensor, noise: Tensor | None, generator: torch.Generator | None) -> None:
        if self.covariance is None:
            raise UnsupportedError("These weight-space draws were stored without their covariance. Draw them again.")
        if noise is None and self.noise is None:
            raise ValueError("noise is needed, since the model has no one noise level for new points. Pass noise=.")
        if x.shape[-1] == self.train_inputs.shape[-1]:
            self.train_inputs = torch.cat([self.train_inputs, x.detach().flatten(0, -2)])

        covariance, new_terms, _ = self.covariance.condition(self._new_observations(x, y, noise), generator)

        # The new terms have weights on all centres, of which the old ones come first.
        old_terms: list[Any] = list(self.update_terms)
        for new_term, old_term in zip(new_terms, old_terms):
            num_added = new_term.weights.shape[-1] - old_term.weights.shape[-1]
            new_term.weights = new_term.weights + pad(old_term.weights, (0, num_added))
        self.set_update(covariance, new_terms)

    def set_update(self, covariance: PosteriorCovariance, terms: list[Term]) -> None:
        """Make these the posterior draws that have `terms` for their update."""
        self.covariance = covariance
        self.update_terms = nn.ModuleList(terms)
        self.features = None

    def _new_observations(self, x: Tensor, y: Tensor, noise: Tensor | None) -> NewObservations:
        """The user's observations in the kernel's coordinates, beside the draws' present values there."""
        missing = None
        if bool(y.isnan().any()):
            missing = y[:1].isnan()
            placeholders = self.evaluate_flat(x, False)[:1].detach()  # any value that the transforms accept will do
            y = torch.where(missing, placeholders, y)

        inner = self.transform_inwards(x, y, noise)
        z, values = self._sum_of_terms(self._one_set_of_points(inner), self.function is not None)
        mixing = self._mixing_transform()
        if mixing is not None:
            values = values * mixing.coefficients.unsqueeze(-2)
            values = values.sum(mixing.dim - 3, keepdim=True)
        columns = values.flatten(-2).mT
        if self.function is not None:
            columns = columns + self.as_columns(self.function_values(x))

        if inner.noise is not None:
            variances = self.as_columns(inner.noise).squeeze(-1)
        else:
            assert self.noise is not None
            noise_batch = self.noise.shape[:-2]
            variances = self.noise.expand(*noise_batch, *values.shape[-2:]).flatten(-2)
        if missing is not None:
            variances = torch.where(self._mask_as_rows(missing, x), UNOBSERVED, variances)
        eps = torch.finfo(columns.dtype).eps
        return NewObservations(z.squeeze(-3), self.as_columns(inner.y), columns, variances, mixing, eps)

    def _one_set_of_points(self, inner: InnerValues) -> Tensor:
        """The inputs as `(*B, 1, N, d)`. Batch dimensions beyond those of the GPs are refused."""
        gp_batch = self.gp_shape[:-1]
        x = pad_batch(inner.x.unsqueeze(0), len(gp_batch), True)
        folded, _ = fold(x, gp_batch)
        num_points = x.shape[-2]
        x_fits = folded.shape[-2] <= num_points
        y_batch = inner.y.shape[1:-2]
        y_fits = inner.y.shape[-2] == num_points and y_batch.numel() <= gp_batch.numel()
        if not (x_fits and y_fits):
            raise ValueError(
                f"X and y must be one set of points for each of the model's batch {tuple(self.batch_shape)}, with no "
                "further batch dimensions. For fantasies, give y one value per draw."
            )
        return folded

    def _mixing_transform(self) -> BatchToOutputs | None:
        """The transform by which each output depends on several GPs of the batch, if there is one."""
        for transform in self.transforms:
            if isinstance(transform, BatchToOutputs) and transform.mixes:
                return transform
        return None

    def _mask_as_rows(self, mask: Tensor, x: Tensor) -> Tensor:
        """From a mask on one draw's values at the user's inputs `x` to one on the solver's rows, `(*B, N * T)`."""
        for transform in self.transforms:
            mask = transform.invert_layout(mask, x)
            x = transform.inputs(x)
        return self.as_columns(mask).squeeze(-1)

    # The rest of what `Paths` asks for

    def child_paths(self) -> list[Paths]:
        return []

    def drop_update(self) -> None:
        self.update_terms = nn.ModuleList()
        if self.covariance is not None:
            self.covariance = self.covariance.without_data()

    def needs_float64(self) -> bool:
        # The factor of an exact prior has pivots below the round-off of float32, so it could not be extended.
        if self.like.dtype == torch.float64 and any(isinstance(term, LocationScale) for term in self.prior_terms):
            return True
        if self.covariance is None or self.covariance.centres.dtype != torch.float64:
            return False
        # Fourier features of a category depend on every digit of its label.
        labels = self.covariance.centres[..., self._label_columns(Fourier)]
        if bool((labels.float() != labels).any()):
            return True
        # Eigenfunctions on landmarks are sums of the kernel with huge weights, which cancel.
        if any(isinstance(module, CanonicalBasis | RadialBasis) for module in self.prior_terms.modules()):
            return True
        return float32_moves_points(self) or not self.covariance.float32_suffices()

    def decorrelation(self, coarse: CoarsePoint) -> float:
        if self.covariance is None:
            return 0.0
        step = coarse.step.clone()
        step[..., list(self._kernel_labels(step.shape[-1]))] = 0  # a category has no neighbours
        return decorrelation(self.covariance.kernel, CoarsePoint(coarse.point, step), self.like, self._kernel_inputs)

    def _kernel_inputs(self, x: Tensor) -> Tensor:
        """From a user's inputs `(N, d)` to the kernel's, `(*B, N, d')`, by the same steps as in an evaluation.

        Unlike `GaussianProcess.kernel_inputs`, it folds into the rows any batch dimension that only a transform has.
        """
        for transform in self.transforms:
            x = transform.inputs(x)
        gp_batch = self.gp_shape[:-1]
        x, _ = fold(pad_batch(x.unsqueeze(0), len(gp_batch), True), gp_batch)
        z, _ = self.encoder.forward(x)
        return z.squeeze(-3)

    def data_inputs(self, num_inputs: int) -> Tensor:
        return with_num_inputs(self.train_inputs, num_inputs, self.transforms)

    @torch.no_grad()
    def categorical_columns(self, num_inputs: int) -> dict[int, Labels]:
        labels = self._kernel_labels(num_inputs)
        if any(isinstance(transform, MapInputs) for transform in self.transforms):
            for column in rounded_columns(self._kernel_inputs, self.data_inputs(num_inputs), skipped=labels):
                labels[column] = Labels(are_rounded=True)
        return labels

    @torch.no_grad()
    def _kernel_labels(self, num_inputs: int) -> dict[int, Labels]:
        """The user's columns that the kernel reads as labels."""
        columns = set(self._label_columns(Basis))
        if not columns:
            return {}
        index_columns = columns - set(self._label_columns(Fourier))
        labels = trace_labels(self._kernel_inputs, self.data_inputs(num_inputs), columns, index_columns)
        for transform in self.transforms:
            if isinstance(transform, TaskRows) and transform.known and transform.width == num_inputs:
                labels[transform.column] = Labels(known=tuple(transform.known))
        return labels

    def _label_columns(self, kind: type[Basis]) -> list[int]:
        """The kernel's input columns that the prior's bases of this class read as labels."""
        columns = []
        for module in self.prior_terms.modules():
            if isinstance(module, kind):
                columns.extend(module.label_columns())
        return columns


def _add(fresh: Tensor, other: Tensor | None) -> Tensor:
    """`fresh + other`. Where they are large and nothing tracks them, the sum takes the memory of `fresh`."""
    if other is None:
        return fresh
    if torch.compiler.is_compiling() or fresh.numel() < _LARGE_TENSOR:  # a compiled size is a symbol
        return fresh + other
    is_tracked = fresh.requires_grad or other.requires_grad or private.transforms_active()
    if is_tracked or broadcast_shapes(fresh.shape, other.shape) != fresh.shape:
        return fresh + other
    return fresh.add_(other)
