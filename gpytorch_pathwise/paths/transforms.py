"""The transforms between a user's inputs and outputs and those of a batch of GPs."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..bases.formula import formula
from ..bases.stored import StoredModule
from ..errors import UnsupportedError
from ..utils import private
from ..utils.checks import describe_row, require, require_finite
from ..utils.linalg import kron

#: Observed values and their noise variances, if any, as BoTorch's outcome transforms return them.
ValuesAndNoise = tuple[Tensor, Tensor | None]


class Transform(StoredModule):
    """One layer between a user and a GP. Inputs pass inwards, towards the GP, and values pass outwards.

    In every method, `x` is the input of this layer: what `inputs` is given, and not what it returns.
    """

    #: Whether `outputs` is affine, so that Gaussian values stay Gaussian.
    affine = True
    #: Whether an output depends on several GPs of the batch.
    mixes = False

    def inputs(self, x: Tensor) -> Tensor:
        """Map `(..., N, d)` to the inputs of the next transform."""
        return x

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        """Map the next transform's values `(S, ..., N, T)` outwards."""
        return values

    def invert_layout(self, values: Tensor, x: Tensor) -> Tensor:
        """The inverse of `outputs`, for a transform that only rearranges values."""
        return values

    def invert_outputs(self, y: Tensor, noise: Tensor | None, x: Tensor) -> ValuesAndNoise:
        """Invert `outputs`, for observations and their variances."""
        y = self.invert_layout(y, x)
        if noise is not None:
            noise = self.invert_layout(noise, x)
        return y, noise


class DropOutputs(Transform, tag="drop outputs"):
    """Drop the dimension for outputs, as GPyTorch does when there is one."""

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        return values.squeeze(-1)

    def invert_layout(self, values: Tensor, x: Tensor) -> Tensor:
        return values.unsqueeze(-1)


class NewBatch(Transform, tag="new batch"):
    """Give the inputs a last batch dimension, for the outputs or members that a model keeps in a batch."""

    def inputs(self, x: Tensor) -> Tensor:
        return x.unsqueeze(-3)


def kronecker_times(factors: list[Tensor], rows: Tensor) -> Tensor:
    """`rows @ kron(*factors).mT`, one factor at a time, for `rows` `(*B, N, K)` and `factors` `(*B, T_i, K_i)`."""
    num_rows = rows.shape[-2]
    # A row is a flattened array with one axis for each factor. Each step transforms the last axis and moves it to the
    # front, so the axes end in their first order. `R` is the product of the sizes of the other axes.
    for factor in factors[::-1]:
        axis_size = factor.shape[-1]
        remaining_size = rows.shape[-1] // axis_size
        rows = rows.unflatten(-1, (remaining_size, axis_size))  # (*B, N, R, K_i)
        rows = rows.flatten(-3, -2) @ factor.mT  # (*B, N * R, T_i)
        rows = rows.unflatten(-2, (num_rows, remaining_size))  # (*B, N, R, T_i)
        rows = rows.mT.flatten(-2)  # (*B, N, T_i * R)
    return rows


class BatchToOutputs(Transform, tag="batch to outputs"):
    """Turn the GPs along the batch dimension `dim`, counted from the last, into outputs.

    With `factors`, each `(*B, T_i, K_i)`, the outputs mix the GPs by their Kronecker product. That has no inverse:
    `invert_layout` then only makes room for `dim`, and the update couples the GPs.
    """

    def __init__(self, dim: int = -1, factors: Sequence[Tensor] = ()) -> None:
        buffers = {f"factor_{i}": factor for i, factor in enumerate(factors)}
        super().__init__(**buffers)
        self.dim = dim
        self.num_factors = len(factors)

    def _factors(self) -> list[Tensor]:
        return [getattr(self, f"factor_{i}") for i in range(self.num_factors)]

    @property
    def mixes(self) -> bool:  # type: ignore[override]
        return self.num_factors > 0

    @property
    def coefficients(self) -> Tensor:
        """The whole Kronecker product, `(*B, 1, T)` with the GPs along `dim`. Only `condition` needs it."""
        product = functools.reduce(kron, self._factors())  # (..., T, K)
        return product.movedim(-1, self.dim - 1).unsqueeze(-2)

    def _gps_as_columns(self, values: Tensor) -> Tensor:
        """From `(S, ..., N, 1)` with `K` GPs along the batch dimension `dim`, to `(S, ..., N, K)`."""
        return values.squeeze(-1).movedim(self.dim - 1, -1)

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        return kronecker_times(self._factors(), self._gps_as_columns(values))

    def variances(self, variances: Tensor) -> Tensor:
        """The variances of the outputs, from those of the independent GPs. The shapes are those of `outputs`."""
        squared_factors = [factor.square() for factor in self._factors()]
        return kronecker_times(squared_factors, self._gps_as_columns(variances))

    def invert_layout(self, values: Tensor, x: Tensor) -> Tensor:
        if self.mixes:
            return values.unsqueeze(self.dim - 2)
        return values.movedim(-1, self.dim - 1).unsqueeze(-1)


class TaskRows(Transform, tag="task rows"):
    """Repeat inputs that lack the task column once for each task, and report the tasks as outputs.

    Inputs that have the task column pass unchanged.

    Args:
        tasks: `(T,)`, the labels of the tasks to report.
        column: The index of the task column.
        width: The number of input columns, including the task column.
        known: The labels that the task column may hold. If empty, the column is not checked.
    """

    tasks: Tensor
    known: tuple[int, ...] = ()

    def __init__(self, tasks: Tensor, column: int, width: int, known: tuple[int, ...]) -> None:
        super().__init__(tasks=tasks)
        self.column = column % width
        self.width = width
        self.known = known

    def _has_task_column(self, x: Tensor) -> bool:
        return x.shape[-1] == self.width

    def _require_known_tasks(self, x: Tensor) -> None:
        labels = x.narrow(-1, self.column, 1)
        known_labels = torch.tensor(self.known, device=x.device)
        is_known = (labels.long() == known_labels).any(-1)
        require(
            is_known,
            lambda index: f"X holds the task {describe_row(labels, index)}, but the model knows {list(self.known)}.",
        )

    def inputs(self, x: Tensor) -> Tensor:
        if self._has_task_column(x):
            if self.known:
                self._require_known_tasks(x)
            return x

        batch_repeats = (1,) * (x.dim() - 2)
        rows = x.repeat(*batch_repeats, len(self.tasks), 1)  # (..., T * N, d), ordered by task first
        labels = self.tasks.to(x.dtype).unsqueeze(-1)  # (T, 1)
        labels = labels.expand(-1, x.shape[-2]).reshape(-1, 1)  # (T * N, 1)
        labels = labels.expand(*rows.shape[:-1], 1)
        columns_before = rows[..., : self.column]
        columns_after = rows[..., self.column :]
        return torch.cat([columns_before, labels, columns_after], -1)

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        if self._has_task_column(x):
            return values
        num_tasks = len(self.tasks)
        num_points = values.shape[-2] // num_tasks
        by_task = values.squeeze(-1).unflatten(-1, (num_tasks, num_points))  # (S, ..., T, N)
        return by_task.mT

    def invert_layout(self, values: Tensor, x: Tensor) -> Tensor:
        if self._has_task_column(x):
            return values
        return values.mT.flatten(-2).unsqueeze(-1)  # (S, ..., T * N, 1)


def with_num_inputs(x: Tensor, num_inputs: int, transforms: Iterable[Any]) -> Tensor:
    """The points `x` `(n, d)` with `num_inputs` columns, after dropping their task column if they have one too many.

    Only the rows of the tasks that are reported as outputs then remain. If the points cannot be given that many
    columns, the result has no rows.
    """
    if x.shape[-1] == num_inputs:
        return x
    if x.shape[-1] == num_inputs + 1:
        for transform in transforms:
            if isinstance(transform, TaskRows):
                x = x[torch.isin(x[:, transform.column].long(), transform.tasks.long())]
                columns_before = x[:, : transform.column]
                columns_after = x[:, transform.column + 1 :]
                return torch.cat([columns_before, columns_after], -1)
    return x.new_zeros(0, num_inputs)


class AffineOutputs(Transform, tag="affine outputs"):
    """`shift + scale * values`."""

    shift: Tensor
    scale: Tensor

    def __init__(self, shift: Tensor, scale: Tensor) -> None:
        super().__init__(shift=shift, scale=scale)

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        return torch.addcmul(self.shift, values, self.scale)

    def invert_outputs(self, y: Tensor, noise: Tensor | None, x: Tensor) -> ValuesAndNoise:
        y = (y - self.shift) / self.scale
        if noise is not None:
            noise = noise / self.scale.square()
        return y, noise


class MapInputs(Transform, tag="map inputs"):
    """Any module, applied to the inputs."""

    def __init__(self, transform: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.transform = transform

    def inputs(self, x: Tensor) -> Tensor:
        return self.transform(x)


@formula("affine inputs")
def normalize(x: Tensor, offset: Tensor, coefficient: Tensor) -> Tensor:
    """What BoTorch's affine input transforms do, without their checks."""
    return (x - offset) / coefficient


class MapOutputs(Transform, tag="map outputs"):
    """Any module that keeps shapes, applied to the values."""

    affine = False

    def __init__(self, transform: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.transform = transform

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        return self.transform(values)

    def invert_outputs(self, y: Tensor, noise: Tensor | None, x: Tensor) -> ValuesAndNoise:
        raise UnsupportedError(
            "These paths have an output map with no known inverse, so they cannot be conditioned. "
            "Give the data to the model and draw again."
        )


class OutcomeTransform(Transform, tag="outcome transform"):
    """Any of BoTorch's outcome transforms, undone on the way out."""

    def __init__(self, transform: Any) -> None:
        super().__init__()
        self.transform = transform
        self.affine = private.is_linear(transform)

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        untransformed, _ = self.transform.untransform(values, X=x)
        return untransformed

    def invert_outputs(self, y: Tensor, noise: Tensor | None, x: Tensor) -> ValuesAndNoise:
        name = type(self.transform).__name__
        if noise is not None and len(y) > 1 and not self.affine:
            raise UnsupportedError(
                f"Under {name}, noise in the units of y would differ from draw to draw. Leave noise out."
            )
        try:
            transformed_y, _ = self.transform(y, X=x)
            if noise is not None:  # all draws share the noise, so the first draw's values serve
                _, noise = self.transform(y[:1], noise, X=x)
        except NotImplementedError as error:
            raise UnsupportedError(f"{name} cannot transform noise. Leave noise out, to use the model's.") from error
        require_finite(transformed_y, f"y, after the model's {name} transform,")
        return transformed_y, noise


class Encoder(StoredModule, tag="encoder"):
    """From a GP's inputs to what its kernel sees, and its prior mean.

    In this base class the kernel sees the inputs unchanged. The mean is `constant`, `(*B, 1, 1, T)`, times the values
    of `mean_module` if there is one. A `constant` of None stands for a mean of zero.
    """

    constant: Tensor | None
    mean_module: nn.Module | None

    def __init__(self, constant: Tensor | None = None, mean_module: nn.Module | None = None) -> None:
        super().__init__(constant=constant)
        self.register_module("mean_module", mean_module)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Map `(*B, P, N, d)` to the kernel's inputs and a mean that broadcasts to `(*B, P, N, T)`, or None."""
        if self.mean_module is None:
            return x, self.constant
        mean = self.mean_module(x.flatten(-3, -2))  # (*B, P * N)
        mean = mean.unflatten(-1, x.shape[-3:-1]).unsqueeze(-1)  # (*B, P, N, 1)
        return x, mean * self.constant
