"""The steps between a user's inputs and outputs and those of a batch of latent processes."""

from collections.abc import Callable

import torch
from torch import Tensor

from .errors import UnsupportedError
from .utils.modules import Part

Observed = tuple[Tensor, Tensor | None]


class Step(Part):
    """One layer of wrapping around a process. Inputs pass inwards and values outwards."""

    #: Whether `outputs` is affine, so that Gaussian values stay Gaussian.
    affine = True

    def inputs(self, x: Tensor) -> Tensor:
        """Map `(..., N, d)` to the inputs of the next step."""
        return x

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        """Map the next step's values `(draws, ..., N, T)` outwards. `x` is what `inputs` was given."""
        return values

    def observe(self, y: Tensor, noise: Tensor | None, x: Tensor) -> Observed:
        """Invert `outputs`, for observations and their variances."""
        return y, noise


class Rearrange(Step):
    """A step that only moves values about, so that variances move in the same way."""

    def restore(self, values: Tensor, x: Tensor) -> Tensor:
        """The inverse of `outputs`."""
        raise NotImplementedError

    def observe(self, y: Tensor, noise: Tensor | None, x: Tensor) -> Observed:
        return self.restore(y, x), None if noise is None else self.restore(noise, x)


class Scalar(Rearrange):
    """Drop the dimension for outputs, as GPyTorch does when there is one."""

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        return values.squeeze(-1)

    def restore(self, values: Tensor, x: Tensor) -> Tensor:
        return values.unsqueeze(-1)


class NewBatch(Step):
    """Give the inputs a last batch dimension, for the outputs or members that a model keeps in a batch."""

    def inputs(self, x: Tensor) -> Tensor:
        return x.unsqueeze(-3)


class BatchToOutputs(Rearrange):
    """Turn the batch dimension `dim`, counted from the last, into outputs."""

    def __init__(self, dim: int = -1) -> None:
        super().__init__()
        self.dim = dim

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        return values.squeeze(-1).movedim(self.dim - 1, -1)

    def restore(self, values: Tensor, x: Tensor) -> Tensor:
        return values.movedim(-1, self.dim - 1).unsqueeze(-1)


class Mix(Rearrange):
    """Outputs that mix the processes along batch dimension `dim`, by `coefficients` of shape `(*B, T)`.

    There is no inverse: `restore` only makes room for `dim`, and the update then couples the processes.
    """

    coefficients: Tensor

    def __init__(self, coefficients: Tensor, dim: int) -> None:
        super().__init__(coefficients=coefficients.unsqueeze(-2))
        self.dim = dim

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        return (values * self.coefficients).sum(self.dim - 2)

    def restore(self, values: Tensor, x: Tensor) -> Tensor:
        return values.unsqueeze(self.dim - 2)


class TaskRows(Rearrange):
    """For inputs that lack the task column, repeat them for each of `tasks` and report those as outputs."""

    tasks: Tensor

    def __init__(self, tasks: Tensor, column: int, width: int) -> None:
        super().__init__(tasks=tasks)
        self.column, self.width = column % width, width

    def inputs(self, x: Tensor) -> Tensor:
        if x.shape[-1] == self.width:
            return x
        rows = x.repeat(*(1,) * (x.dim() - 2), len(self.tasks), 1)
        labels = self.tasks.to(x.dtype).repeat_interleave(x.shape[-2]).unsqueeze(-1).expand(*rows.shape[:-1], 1)
        return torch.cat([rows[..., : self.column], labels, rows[..., self.column :]], -1)

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        if x.shape[-1] == self.width:
            return values
        return values.squeeze(-1).unflatten(-1, (len(self.tasks), values.shape[-2] // len(self.tasks))).mT

    def restore(self, values: Tensor, x: Tensor) -> Tensor:
        return values if x.shape[-1] == self.width else values.mT.flatten(-2).unsqueeze(-1)


class AffineInputs(Step):
    """`(x - offset) / coefficient`."""

    offset: Tensor
    coefficient: Tensor

    def __init__(self, offset: Tensor, coefficient: Tensor) -> None:
        super().__init__(offset=offset, coefficient=coefficient)

    def inputs(self, x: Tensor) -> Tensor:
        return (x - self.offset) / self.coefficient


class AffineOutputs(Step):
    """`shift + scale * values`."""

    shift: Tensor
    scale: Tensor

    def __init__(self, shift: Tensor, scale: Tensor) -> None:
        super().__init__(shift=shift, scale=scale)

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        return torch.addcmul(self.shift, values, self.scale)

    def observe(self, y: Tensor, noise: Tensor | None, x: Tensor) -> Observed:
        return (y - self.shift) / self.scale, None if noise is None else noise / self.scale.square()


class MapInputs(Step):
    """Any module, applied to the inputs."""

    def __init__(self, transform: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.transform = transform

    def inputs(self, x: Tensor) -> Tensor:
        return self.transform(x)


class MapOutputs(Step):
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


class Encoder(Part):
    """From inputs to what the kernel sees, and the prior mean. By default the kernel sees the inputs."""

    constant: Tensor | None

    def __init__(self, constant: Tensor | None = None) -> None:
        super().__init__(constant=constant)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Map `(*B, P, N, d)` to the kernel's inputs and a mean that broadcasts to `(*B, P, N, T)`, or None."""
        return x, self.constant


class Folding:
    """Moves the inputs' own batch dimensions into their rows, and back out of the values."""

    def __init__(self, shape: torch.Size, batch: torch.Size) -> None:
        """`shape` is `(P, ..., N, d)`, with at least as many batch dimensions as `batch`."""
        given = shape[1:-2]
        full = (1,) * (len(given) - len(batch)) + tuple(batch)
        if any(a not in (1, b) and b != 1 for a, b in zip(given, full)):
            raise ValueError(
                f"The batch shape {tuple(given)} of X does not broadcast with the model's, {tuple(batch)}."
            )
        kept = [i + 1 for i, size in enumerate(full) if size != 1]
        loose = [i + 1 for i, size in enumerate(full) if size == 1]
        self.order = (*kept, 0, *loose, len(shape) - 2, len(shape) - 1)
        self.back = tuple(sorted(range(len(shape)), key=self.order.__getitem__))
        self.rows = (*(shape[i] for i in loose), shape[-2])
        self.repeats = torch.Size(self.rows[:-1]).numel()
        self.kept = tuple(size for size in batch if size != 1)
        aligned = given[len(given) - len(batch) :]
        self.folded = (*(a if b != 1 else 1 for a, b in zip(aligned, batch)), shape[0], torch.Size(self.rows).numel())

    def fold(self, x: Tensor) -> Tensor:
        """To `(*B, P, rows, d)`."""
        return x.permute(self.order).reshape(*self.folded, x.shape[-1])

    def unfold(self, values: Tensor) -> Tensor:
        """From `(*B, draws, rows, T)` to `(draws, ..., N, T)`."""
        return values.reshape(*self.kept, values.shape[-3], *self.rows, values.shape[-1]).permute(self.back)
