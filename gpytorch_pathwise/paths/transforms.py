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

Observed = tuple[Tensor, Tensor | None]


class Transform(StoredModule):
    """One layer of wrapping around a GP. Inputs pass inwards and values outwards."""

    #: Whether `outputs` is affine, so that Gaussian values stay Gaussian.
    affine = True
    #: Whether an output depends on several GPs of the batch.
    mixes = False

    def inputs(self, x: Tensor) -> Tensor:
        """Map `(..., N, d)` to the inputs of the next transform."""
        return x

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        """Map the next transform's values `(S, ..., N, T)` outwards. `x` is what `inputs` was given."""
        return values

    def restore(self, values: Tensor, x: Tensor) -> Tensor:
        """The inverse of `outputs`, for a transform that only moves values about."""
        return values

    def observe(self, y: Tensor, noise: Tensor | None, x: Tensor) -> Observed:
        """Invert `outputs`, for observations and their variances."""
        return self.restore(y, x), None if noise is None else self.restore(noise, x)


class DropOutputs(Transform, tag="drop outputs"):
    """Drop the dimension for outputs, as GPyTorch does when there is one."""

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        return values.squeeze(-1)

    def restore(self, values: Tensor, x: Tensor) -> Tensor:
        return values.unsqueeze(-1)


class NewBatch(Transform, tag="new batch"):
    """Give the inputs a last batch dimension, for the outputs or members that a model keeps in a batch."""

    def inputs(self, x: Tensor) -> Tensor:
        return x.unsqueeze(-3)


def kronecker_times(factors: list[Tensor], rows: Tensor) -> Tensor:
    """`rows @ kron(*factors).mT`, one factor at a time, for `rows` `(*B, N, K)` and `factors` `(*B, T_i, K_i)`."""
    count = rows.shape[-2]
    for factor in factors[::-1]:  # transform the last axis, then rotate it to the front
        rest = rows.shape[-1] // factor.shape[-1]
        rows = rows.unflatten(-1, (rest, factor.shape[-1])).flatten(-3, -2) @ factor.mT
        rows = rows.unflatten(-2, (count, rest)).mT.flatten(-2)
    return rows


class BatchToOutputs(Transform, tag="batch to outputs"):
    """Turn the GPs along the batch dimension `dim`, counted from the last, into outputs.

    With `factors`, each `(*B, T_i, K_i)`, the outputs mix the GPs by their Kronecker product. That has no inverse:
    `restore` then only makes room for `dim`, and the update couples the GPs.
    """

    def __init__(self, dim: int = -1, factors: Sequence[Tensor] = ()) -> None:
        super().__init__(**{f"factor_{i}": factor for i, factor in enumerate(factors)})
        self.dim, self.num_factors = dim, len(factors)

    def _factors(self) -> list[Tensor]:
        return [getattr(self, f"factor_{i}") for i in range(self.num_factors)]

    @property
    def mixes(self) -> bool:  # type: ignore[override]
        return self.num_factors > 0

    @property
    def coefficients(self) -> Tensor:
        """The whole product, `(*B, 1, T)` with the GPs along `dim`. Only `condition` needs it."""
        return functools.reduce(kron, self._factors()).movedim(-1, self.dim - 1).unsqueeze(-2)

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        return kronecker_times(self._factors(), values.squeeze(-1).movedim(self.dim - 1, -1))

    def variances(self, variances: Tensor) -> Tensor:
        """`outputs`, for the variances of independent GPs."""
        squares = [factor.square() for factor in self._factors()]
        return kronecker_times(squares, variances.squeeze(-1).movedim(self.dim - 1, -1))

    def restore(self, values: Tensor, x: Tensor) -> Tensor:
        return values.unsqueeze(self.dim - 2) if self.mixes else values.movedim(-1, self.dim - 1).unsqueeze(-1)


class TaskRows(Transform, tag="task rows"):
    """For inputs that lack the task column, repeat them for each of `tasks` and report those as outputs.

    Inputs that have it, and so `width` columns, must hold one of the `known` tasks there, if any are given.
    """

    tasks: Tensor
    known: tuple[int, ...] = ()

    def __init__(self, tasks: Tensor, column: int, width: int, known: tuple[int, ...]) -> None:
        super().__init__(tasks=tasks)
        self.column, self.width, self.known = column % width, width, known

    def inputs(self, x: Tensor) -> Tensor:
        if x.shape[-1] == self.width:
            if self.known:
                task = x.narrow(-1, self.column, 1)
                require(
                    (task.long() == torch.tensor(self.known, device=x.device)).any(-1),
                    lambda at: f"X holds the task {describe_row(task, at)}, but the model knows {list(self.known)}.",
                )
            return x
        rows = x.repeat(*(1,) * (x.dim() - 2), len(self.tasks), 1)
        labels = self.tasks.to(x.dtype).unsqueeze(-1).expand(-1, x.shape[-2]).reshape(-1, 1).expand(*rows.shape[:-1], 1)
        return torch.cat([rows[..., : self.column], labels, rows[..., self.column :]], -1)

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        if x.shape[-1] == self.width:
            return values
        return values.squeeze(-1).unflatten(-1, (len(self.tasks), values.shape[-2] // len(self.tasks))).mT

    def restore(self, values: Tensor, x: Tensor) -> Tensor:
        return values if x.shape[-1] == self.width else values.mT.flatten(-2).unsqueeze(-1)


def with_num_inputs(x: Tensor, count: int, transforms: Iterable[Any]) -> Tensor:
    """Points `(n, d)` as `(n, count)`: as they are, without their task column, or else none of them."""
    column = next((transform.column for transform in transforms if isinstance(transform, TaskRows)), None)
    if column is not None and x.shape[-1] == count + 1:
        return torch.cat([x[:, :column], x[:, column + 1 :]], -1)
    return x if x.shape[-1] == count else x.new_zeros(0, count)


class AffineOutputs(Transform, tag="affine outputs"):
    """`shift + scale * values`."""

    shift: Tensor
    scale: Tensor

    def __init__(self, shift: Tensor, scale: Tensor) -> None:
        super().__init__(shift=shift, scale=scale)

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        return torch.addcmul(self.shift, values, self.scale)

    def observe(self, y: Tensor, noise: Tensor | None, x: Tensor) -> Observed:
        return (y - self.shift) / self.scale, None if noise is None else noise / self.scale.square()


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

    def observe(self, y: Tensor, noise: Tensor | None, x: Tensor) -> Observed:
        raise UnsupportedError(
            "These paths have an output map with no known inverse, so they cannot be conditioned. "
            "Give the data to the model and draw again."
        )


class OutcomeTransform(Transform, tag="outcome transform"):
    """Any of BoTorch's outcome transforms, undone on the way out."""

    def __init__(self, transform: Any) -> None:
        super().__init__()
        self.transform, self.affine = transform, private.is_linear(transform)

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        return self.transform.untransform(values, X=x)[0]

    def observe(self, y: Tensor, noise: Tensor | None, x: Tensor) -> Observed:
        name = type(self.transform).__name__
        if noise is not None and len(y) > 1 and not self.affine:
            raise UnsupportedError(
                f"Under {name}, noise in the units of y would differ from draw to draw. Leave noise out."
            )
        try:
            moved = self.transform(y, X=x)[0]
            noise = None if noise is None else self.transform(y[:1], noise, X=x)[1]
        except NotImplementedError as error:
            raise UnsupportedError(f"{name} cannot transform noise. Leave noise out, to use the model's.") from error
        require_finite(moved, f"y, after the model's {name} transform,")
        return moved, noise


class Encoder(StoredModule, tag="encoder"):
    """From a GP's inputs to what its kernel sees, and its prior mean.

    Here the kernel sees the inputs, and the mean is `constant`, `(*B, 1, 1, T)`, times any `mean_module`.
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
        return x, self.mean_module(x.flatten(-3, -2)).unflatten(-1, x.shape[-3:-1]).unsqueeze(-1) * self.constant
