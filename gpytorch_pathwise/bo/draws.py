"""Draws of any sample and batch shape, as a flat list of functions."""

from functools import cached_property

import torch
from torch import Tensor

from ..paths import Paths
from ..utils.random import Randomness
from .members import keep_members


class FlatDraws:
    """A list of `S` functions, whose values have the shape `(S, N, T)`.

    Args:
        paths: Draws of the sample shape `(S,)`.
        members: `(S,)`, for a batched model. Function `i` is then the member `members[i]` of draw `i`.
    """

    def __init__(self, paths: Paths, members: Tensor | None = None) -> None:
        self.paths = paths
        self.members = members

    @classmethod
    def for_every_member(cls, paths: Paths) -> "FlatDraws":
        """One function for each draw and each member of the batch."""
        sample_shape = paths.sample_shape
        num_members = paths.batch_shape.numel()
        functions = torch.arange(sample_shape.numel() * num_members, device=paths.like.device)
        members = functions % num_members if paths.batch_shape else None
        if len(sample_shape) == 1 and num_members <= 1:
            return cls(paths, members)

        draws = functions // num_members
        if not sample_shape:
            return cls(paths[None][draws], members)
        return cls(paths[torch.unravel_index(draws, sample_shape)], members)

    @classmethod
    def for_random_members(cls, paths: Paths, rng: Randomness) -> "FlatDraws":
        """One function for each of `paths`, of sample shape `(S,)`. In an ensemble, each keeps a random member."""
        model_batch_shape = paths.batch_shape[:-1] if paths.ensemble else paths.batch_shape
        if model_batch_shape.numel() > 1:
            raise ValueError(
                f"model has the batch shape {tuple(paths.batch_shape)}, so a draw has no one maximiser. "
                "Use pw.maximize(pw.sample_posterior(model, q), bounds), which answers for each member."
            )
        if not paths.batch_shape:
            return cls(paths)
        members = rng.uniform(len(paths)) * paths.batch_shape.numel()
        return cls(paths, members.long())

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: slice | Tensor) -> "FlatDraws":
        members = None if self.members is None else self.members[index]
        return FlatDraws(self.paths[index], members)

    def __call__(self, x: Tensor) -> Tensor:
        """The values `(S, N, T)` at shared points `(N, d)`, or at each function's own points `(S, N, d)`."""
        values = self._pruned_paths(x, paired=x.dim() == 3).to(x.dtype)
        if self.paths.num_outputs is None:
            values = values.unsqueeze(-1)
        if self.members is None:
            return values

        output_dims = max(len(self.paths.output_shape), 1)
        values = values.flatten(1, -2 - output_dims)  # (S, members, N, T)
        draws = torch.arange(len(values), device=x.device)
        return values[draws, self.members]

    @cached_property
    def _pruned_paths(self) -> Paths:
        """Paths that skip the work for the members that are not kept."""
        if self.members is None:
            return self.paths
        return keep_members(self.paths, self.members)
