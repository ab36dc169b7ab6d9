"""Draws that are not of one GP: the members of a list side by side, and a function that the user gives."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..utils.linalg import broadcast_shapes, join
from .base import Paths
from .folding import pad_batch
from .labels import Labels


class Stack(Paths, tag="stack"):
    """The outputs of independent models, side by side. `parts` holds the draws of each model."""

    def __init__(self, parts: list[Paths]) -> None:
        num_inputs = _common_num_inputs(parts)
        ensemble = _are_ensembles(parts)
        batch_shape = broadcast_shapes(*(member.batch_shape for member in parts))
        num_outputs = sum(member.num_outputs or 1 for member in parts)
        first = parts[0]
        super().__init__(first.like, first.sample_shape, num_inputs, batch_shape, num_outputs, ensemble=ensemble)
        self.parts = nn.ModuleList(parts)

    def child_paths(self) -> list[Paths]:
        return list(self.parts)  # type: ignore[arg-type]

    def evaluate_flat(self, x: Tensor, paired: bool) -> Tensor:
        input_batch_dims = len(self.batch_shape)
        if self.ensemble:  # the inputs have no dimension for the ensemble
            input_batch_dims -= 1
        x = pad_batch(x, input_batch_dims, paired)

        member_values = []
        for member in self.child_paths():
            values = member.evaluate_flat(x, paired)
            if not member.num_outputs:
                values = values.unsqueeze(-1)
            if self.ensemble and not member.ensemble:  # a deterministic model is the same across the ensemble
                values = values.unsqueeze(-3)
            member_values.append(values)
        if self.batch_shape:
            return join(member_values, -1)
        return torch.cat(member_values, -1)

    def data_inputs(self, num_inputs: int) -> Tensor:
        return torch.cat([member.data_inputs(num_inputs) for member in self.child_paths()])

    def categorical_columns(self, num_inputs: int) -> dict[int, Labels]:
        columns = {}
        for member in self.child_paths():
            columns.update(member.categorical_columns(num_inputs))
        return columns

    def condition_in_place(self, x: Tensor, y: Tensor, noise: Tensor | None, generator: torch.Generator | None) -> None:
        for member, outputs in zip(self.child_paths(), self._output_indices(x)):
            member_noise = None if noise is None else noise[..., outputs]
            member.condition_in_place(x, y[..., outputs], member_noise, generator)

    @torch.no_grad()
    def _output_indices(self, x: Tensor) -> list[int | slice]:
        """For each member, the index into the last dimension of the values at `x` that gives the member's values."""
        indices: list[int | slice] = []
        start = 0
        for member in self.child_paths():
            if member.num_outputs:
                # A multi-task model has fewer outputs than `num_outputs` if `x` names the task.
                num_outputs = member.evaluate_flat(x, paired=False).shape[-1]
                indices.append(slice(start, start + num_outputs))
                start += num_outputs
            else:
                indices.append(start)
                start += 1
        return indices


def _common_num_inputs(members: list[Paths]) -> tuple[int, ...]:
    """The numbers of input columns that every member accepts."""
    common = members[0].num_inputs
    for member in members[1:]:
        common = tuple(size for size in common if size in member.num_inputs)
    if not common:
        sizes = [member.num_inputs[0] for member in members]
        raise ValueError(f"The models take different numbers of inputs: {sizes}.")
    return common


def _are_ensembles(members: list[Paths]) -> bool:
    """Whether the GPs among the members are ensembles. Either all are, or none."""
    flags = [member.ensemble for member in members if not isinstance(member, DeterministicMember)]
    if any(flags) and not all(flags):
        raise UnsupportedError("A list that mixes ensembles with single GPs has no one shape. Draw from each.")
    return any(flags)


class PathList(Paths, tag="path list"):
    """The draws of an `IndependentModelList`, whose members take inputs of their own."""

    def __init__(self, parts: list[Paths]) -> None:
        first = parts[0]
        super().__init__(first.like, first.sample_shape, first.num_inputs, torch.Size(), num_outputs=None)
        self.parts = nn.ModuleList(parts)

    def forward(self, X: Any, *more: Any, paired: bool = False) -> list[Tensor]:  # type: ignore[override]
        """Each member's values. As for the model, there is one argument for each: its inputs, or a tuple of them."""
        arguments = (X, *more)
        if len(arguments) != len(self.parts):
            raise ValueError(
                f"The list has {len(self.parts)} models. Give one X for each, not {len(arguments)} in all."
            )
        values = []
        for member, argument in zip(self.parts, arguments):
            inputs = argument if isinstance(argument, tuple) else (argument,)
            values.append(member(*inputs, paired=paired))
        return values

    @property
    def update(self) -> "PathList":
        return PathList([member.update for member in self.child_paths()])

    def evaluate_flat(self, x: Tensor, paired: bool) -> Tensor:
        raise _no_shared_inputs_error()

    def as_inputs(self, X: Any, more: tuple[Any, ...] = (), name: str = "X") -> Tensor:
        raise _no_shared_inputs_error()

    def data_inputs(self, num_inputs: int) -> Tensor:
        raise _no_shared_inputs_error()


def _no_shared_inputs_error() -> UnsupportedError:
    return UnsupportedError("The members of an IndependentModelList have inputs of their own. Use paths.parts[i].")


class GivenFunction(Paths, tag="given function"):
    """Draws given as `function`, from `(N, d)` to `(*sample_shape, N)` or `(*sample_shape, N, outputs)`.

    The function always gives all its `count` draws. Indexing the paths changes only `chosen`, the indices of those
    that are kept.
    """

    draw_dims = {"chosen": 0}
    chosen: Tensor

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        like: Tensor,
        sample_shape: torch.Size,
        num_inputs: tuple[int, ...],
        num_outputs: int | None,
    ) -> None:
        super().__init__(like, sample_shape, num_inputs, batch_shape=torch.Size(), num_outputs=num_outputs)
        self.function = function
        self.count = sample_shape.numel()
        self.register_buffer("chosen", torch.arange(self.count, device=like.device))

    def evaluate_flat(self, x: Tensor, paired: bool) -> Tensor:
        output_shape = () if self.num_outputs is None else (self.num_outputs,)
        values = self.function(x.flatten(0, -2)).to(x.dtype)
        if not paired:
            values = values.reshape(self.count, *x.shape[:-1], *output_shape)
            return values.index_select(0, self.chosen)

        # These are the values of every draw at every draw's inputs. Each draw keeps those at its own.
        num_draws = len(self.chosen)
        values = values.reshape(self.count, num_draws, *x.shape[1:-1], *output_shape)
        return values[self.chosen, torch.arange(num_draws, device=x.device)]


class DeterministicMember(Paths, tag="deterministic member"):
    """One of BoTorch's deterministic models in a list: every draw is the same function.

    It takes its dtype, device, sample shape and numbers of inputs from `other`, the draws of another member.
    """

    def __init__(self, model: Any, other: Paths) -> None:
        super().__init__(
            other.like, other.sample_shape, other.num_inputs, batch_shape=torch.Size(), num_outputs=model.num_outputs
        )
        self.model = model

    def evaluate_flat(self, x: Tensor, paired: bool) -> Tensor:
        values = self.model.posterior(x).mean
        if paired:
            return values
        return values.expand(self.sample_shape.numel(), *values.shape)

    def condition_in_place(self, x: Tensor, y: Tensor, noise: Tensor | None, generator: torch.Generator | None) -> None:
        """Observations do not change a deterministic model."""
