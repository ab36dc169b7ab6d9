"""Draws as objectives and constraints."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from ..paths import Paths
from ..utils.modules import replicate
from ..utils.random import Randomness
from .members import keep_members


class Functions:
    """Draws as a flat list of functions with values `(count, N, outputs)`.

    For a batched model, function `i` is member `members[i]` of draw `i`.
    """

    def __init__(self, paths: Paths, members: Tensor | None = None) -> None:
        self.paths, self.members = paths, members

    @cached_property
    def _evaluated(self) -> Paths:
        return self.paths if self.members is None else keep_members(self.paths, self.members)

    @classmethod
    def every_member(cls, paths: Paths) -> "Functions":
        """One function for each draw and each member of the batch."""
        shape, size = paths.sample_shape, paths.batch_shape.numel()
        index = torch.arange(shape.numel() * size, device=paths.like.device)
        if len(shape) != 1 or size > 1:
            paths = paths[torch.unravel_index(index // size, shape)] if shape else paths[None][index * 0]
        return cls(paths, index % size if paths.batch_shape else None)

    @classmethod
    def one_member(cls, paths: Paths, rng: Randomness) -> "Functions":
        """One function for each of a flat list of draws. In an ensemble, each keeps a random member."""
        if paths.batch_shape[: len(paths.batch_shape) - paths.ensemble].numel() > 1:
            raise ValueError(
                f"model has the batch shape {tuple(paths.batch_shape)}, so a draw has no one maximiser. "
                "Use pw.maximize(pw.sample_posterior(model, q), bounds), which answers for each member."
            )
        size = paths.batch_shape.numel()
        return cls(paths, (rng.uniform(len(paths)) * size).long() if paths.batch_shape else None)

    def __getitem__(self, index: slice | Tensor) -> "Functions":
        return Functions(self.paths[index], None if self.members is None else self.members[index])

    def __call__(self, x: Tensor) -> Tensor:
        """Evaluate at shared `(N, d)` or at each function's own `(count, N, d)`."""
        values = self._evaluated(x, paired=x.dim() == 3).to(x.dtype)
        values = values.unsqueeze(-1) if self.paths.num_outputs is None else values
        if self.members is None:
            return values
        return values.flatten(1, -2 - (len(self.paths.output_shape) or 1))[
            torch.arange(len(values), device=x.device), self.members
        ]


def apply_transform(transform: Any, values: Tensor, x: Tensor) -> Tensor:
    """A BoTorch posterior transform on samples, which keep their last dimension for outputs."""
    if transform is None:
        return values
    takes_inputs = "X" in inspect.signature(transform.evaluate).parameters  # not in BoTorch 0.16
    result = transform.evaluate(values, X=x) if takes_inputs else transform.evaluate(values)
    return result.unsqueeze(-1) if result.dim() < values.dim() else result


def apply_objective(objective: Callable[..., Tensor] | None, values: Tensor, x: Tensor) -> Tensor:
    """Map values `(..., N, outputs)` to `(..., N)`."""
    if objective is None:
        if values.shape[-1] > 1:
            raise ValueError(
                f"The model has {values.shape[-1]} outputs, so objective is needed: a function from values "
                "(..., N, outputs) to (..., N), or a BoTorch MCAcquisitionObjective. To trade several objectives off, "
                "give thompson_sample a ref_point."
            )
        return values.squeeze(-1)
    try:
        takes_x = (
            "X" in inspect.signature(objective.forward if isinstance(objective, nn.Module) else objective).parameters
        )
    except ValueError:  # a built-in
        takes_x = False
    return objective(values, X=x) if takes_x else objective(values)


class Scores:
    """What to maximise for each function, and constraint values that must not exceed zero.

    With several objectives, `merit` maps their values `(count, N, objectives)` to one.
    """

    def __init__(
        self,
        functions: Functions,
        objective: Callable[..., Tensor] | None,
        minimize: bool,
        constraints: Sequence[Functions | Callable[[Tensor], Tensor]],
        merit: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.merit = merit
        self.functions, self.objective, self.minimize, self.constraints = (functions, objective, minimize, constraints)

    def __len__(self) -> int:
        return len(self.functions.paths)

    def __getitem__(self, index: slice | Tensor) -> "Scores":
        constraints = [c[index] if isinstance(c, Functions) else c for c in self.constraints]
        return Scores(self.functions[index], self.objective, self.minimize, constraints)

    def with_merit(self, merit: Callable[[Tensor], Tensor]) -> "Scores":
        return Scores(self.functions, self.objective, self.minimize, self.constraints, merit)

    def rough(self, sample: Tensor) -> "Scores":
        """These scores from float32 draws, at half the cost, if they are good to four digits at `sample`."""
        if sample.dtype == torch.float32 or self.constraints:
            return self
        exact, paths = self(sample)[0], self.functions.paths
        with suppress(RuntimeError, ValueError):  # a user's forward, or a domain's edge, may need float64
            functions = Functions(replicate(paths).float(), self.functions.members)
            rough = Scores(functions, self.objective, self.minimize, ())
            if bool(((rough(sample.float())[0] - exact).abs().amax(1) < 1e-4 * exact.std(1, correction=0)).all()):
                return rough
        return self

    def _constraint_values(self, values: Tensor, x: Tensor) -> Tensor:
        """`(count, N, k)`. Where a model makes several points of one, a constraint must hold at all of them."""
        parts, count = [values.new_empty(len(values), x.shape[-2], 0)], x.shape[-2]
        for constraint in self.constraints:
            part = constraint(x) if isinstance(constraint, Functions) else constraint(values).unsqueeze(-1)
            if part.dim() != 3 or len(part) != len(values) or part.shape[1] % count:
                raise ValueError(
                    f"Each of constraints must map {tuple(values.shape)} to {tuple(values.shape[:2])}, but gives "
                    f"{tuple(part.shape[:-1])}."
                )
            parts.append(part if part.shape[1] == count else part.unflatten(1, (count, -1)).amax(2))
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def _require_shape(self, result: Tensor, values: Tensor, x: Tensor, more: tuple[int, ...] = ()) -> None:
        if result.shape != (expected := (len(values), x.shape[-2], *more)):
            raise ValueError(
                f"objective must map {tuple(values.shape)} to {expected}, but gives {tuple(result.shape)}."
                + " The model makes several points of each, so pass a risk measure such as BoTorch's CVaR."
                * (values.shape[1] != x.shape[-2])
            )

    def objectives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Several objectives to maximise, `(count, N, objectives)`, and the constraint values `(count, N, k)`."""
        values = self.functions(x)
        result = values if self.objective is None else apply_objective(self.objective, values, x)
        result = result.unsqueeze(-1) if result.dim() == 2 else result
        self._require_shape(result, values, x, result.shape[-1:])
        return -result if self.minimize else result, self._constraint_values(values, x)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The scores `(count, N)` and the constraint values `(count, N, k)`."""
        if self.merit is not None:
            several, constraints = self.objectives(x)
            return self.merit(several), constraints
        values = self.functions(x)
        scores = apply_objective(self.objective, values, x)
        self._require_shape(scores, values, x)
        return -scores if self.minimize else scores, self._constraint_values(values, x)


def rank(scores: Tensor, constraints: Tensor) -> Tensor:
    """Indices along the last dimension, best first: feasible points by score, then the rest by violation."""
    order = scores.nan_to_num(-torch.inf).argsort(dim=-1, descending=True, stable=True)
    if not constraints.shape[-1]:
        return order
    violations = constraints.clamp_min(0).sum(-1).nan_to_num(torch.inf).gather(-1, order)
    return order.gather(-1, violations.argsort(dim=-1, stable=True))


def take(index: Tensor, *tensors: Tensor) -> list[Tensor]:
    """From each of `(count, N, ...)`, the entries `index`, `(count, K)`."""
    rows = torch.arange(len(index), device=index.device).unsqueeze(-1)
    return [tensor[rows, index] for tensor in tensors]
