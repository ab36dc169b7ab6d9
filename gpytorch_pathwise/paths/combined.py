"""Draws that are not of one GP: the members of a list side by side, and a function that the user gives."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..utils.linalg import broadcast_shapes, join
from .base import Paths
from .folding import pad_batch


class Stack(Paths, tag="stack"):
    """The outputs of independent models, side by side."""

    def __init__(self, parts: list[Paths]) -> None:
        first = parts[0]
        num_inputs = tuple(size for size in first.num_inputs if all(size in part.num_inputs for part in parts))
        if not num_inputs:
            raise ValueError(f"The models take different numbers of inputs: {[part.num_inputs[0] for part in parts]}.")
        if len(kinds := {part.ensemble for part in parts if not isinstance(part, DeterministicMember)}) > 1:
            raise UnsupportedError("A list that mixes ensembles with single GPs has no one shape. Draw from each.")
        batch = broadcast_shapes(*(part.batch_shape for part in parts))
        outputs = sum(part.num_outputs or 1 for part in parts)
        super().__init__(first.like, first.sample_shape, num_inputs, batch, outputs, any(kinds))
        self.parts = nn.ModuleList(parts)

    def members(self) -> list[Paths]:
        return list(self.parts)  # type: ignore[arg-type]

    def evaluate_flat(self, x: Tensor, paired: bool) -> Tensor:
        x, values = pad_batch(x, len(self.batch_shape) - self.ensemble, paired), []
        for part in self.members():
            own = part.evaluate_flat(x, paired) if part.num_outputs else part.evaluate_flat(x, paired).unsqueeze(-1)
            values.append(own.unsqueeze(-3) if self.ensemble and not part.ensemble else own)
        return join(values, -1) if self.batch_shape else torch.cat(values, -1)

    def data_inputs(self, num_inputs: int) -> Tensor:
        return torch.cat([part.data_inputs(num_inputs) for part in self.members()])

    def categorical_columns(self, num_inputs: int) -> list[int]:
        return [column for part in self.members() for column in part.categorical_columns(num_inputs)]

    def condition_in_place(self, x: Tensor, y: Tensor, noise: Tensor | None, generator: torch.Generator | None) -> None:
        with torch.no_grad():
            sizes = [part.evaluate_flat(x, False).shape[-1] if part.num_outputs else 1 for part in self.members()]
        for i, part in enumerate(self.members()):
            columns = slice(sum(sizes[:i]), sum(sizes[: i + 1])) if part.num_outputs else sum(sizes[:i])
            part.condition_in_place(x, y[..., columns], None if noise is None else noise[..., columns], generator)


class PathList(Paths, tag="path list"):
    """The draws of an `IndependentModelList`, whose members take inputs of their own."""

    def __init__(self, parts: list[Paths]) -> None:
        super().__init__(parts[0].like, parts[0].sample_shape, parts[0].num_inputs, torch.Size(), None)
        self.parts = nn.ModuleList(parts)

    def forward(self, X: Any, *more: Any, paired: bool = False) -> list[Tensor]:  # type: ignore[override]
        """Each member's values. As for the model, there is one argument for each: its inputs, or a tuple of them."""
        if len(more) + 1 != len(self.parts):
            raise ValueError(f"The list has {len(self.parts)} models. Give one X for each, not {len(more) + 1} in all.")
        return [part(*(x if isinstance(x, tuple) else (x,)), paired=paired) for part, x in zip(self.parts, (X, *more))]

    @property
    def update(self) -> "PathList":
        return PathList([part.update for part in self.members()])

    def _refuse(self, *arguments: Any, **options: Any) -> Any:
        raise UnsupportedError("The members of an IndependentModelList have inputs of their own. Use paths.parts[i].")

    evaluate_flat = as_inputs = data_inputs = _refuse


class GivenFunction(Paths, tag="given function"):
    """Draws given as `function`, from `(N, d)` to `(*sample_shape, N)` or `(*sample_shape, N, outputs)`."""

    draw_dims = {"chosen": 0}
    chosen: Tensor  # which of the function's draws these are

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        like: Tensor,
        sample_shape: torch.Size,
        num_inputs: tuple[int, ...],
        num_outputs: int | None,
    ) -> None:
        super().__init__(like, sample_shape, num_inputs, torch.Size(), num_outputs)
        self.function, self.count = function, sample_shape.numel()
        self.register_buffer("chosen", torch.arange(self.count, device=like.device))

    def evaluate_flat(self, x: Tensor, paired: bool) -> Tensor:
        points = x.shape[int(paired) : -1]
        shape = (len(self.chosen), *points, *(() if self.num_outputs is None else (self.num_outputs,)))
        values = self.function(x.flatten(0, -2)).to(x.dtype)
        if not paired:
            return values.reshape(self.count, *shape[1:]).index_select(0, self.chosen)
        values = values.reshape(self.count, *shape)  # every draw at every draw's inputs
        return values[self.chosen, torch.arange(len(self.chosen), device=x.device)]


class DeterministicMember(Paths, tag="deterministic member"):
    """One of BoTorch's deterministic models in a list: every draw is the same function."""

    def __init__(self, model: Any, other: Paths) -> None:
        super().__init__(other.like, other.sample_shape, other.num_inputs, torch.Size(), model.num_outputs)
        self.model = model

    def evaluate_flat(self, x: Tensor, paired: bool) -> Tensor:
        values = self.model.posterior(x).mean
        return values if paired else values.expand(self.sample_shape.numel(), *values.shape)

    def condition_in_place(self, x: Tensor, y: Tensor, noise: Tensor | None, generator: torch.Generator | None) -> None:
        """Data teach it nothing."""
