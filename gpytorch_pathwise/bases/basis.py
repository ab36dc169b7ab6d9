"""The interface of a basis, and the bases that need no mathematics of their own."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..utils.checks import describe_row, require
from ..utils.linalg import compact, window
from ..utils.modules import Part

ALL = slice(None)


class Basis(Part):
    """A finite set of functions. A subclass needs only `size` and `forward`."""

    #: Whether each draw has functions of its own. The rows of `x` then come in one block per draw.
    per_draw = False

    @property
    def size(self) -> int:
        """The number of functions, `F`."""
        raise NotImplementedError

    def cost(self, columns: int) -> int:
        """Roughly how many numbers one point takes in `combine`. It sets the size of a tile."""
        return self.size + columns

    def forward(self, x: Tensor) -> Tensor:
        """Map `(*B, N, d)` to `(*B, N, F)`, differentiably."""
        raise NotImplementedError

    def combine(self, x: Tensor, weights: Tensor) -> Tensor:
        """Weighted sums: `(*B, P, N, d)` and `(*B, P, F, C)` give `(*B, P, N, C)`, differentiably."""
        return self.forward(x.flatten(-3, -2)).unflatten(-2, (x.shape[-3], -1)) @ weights

    def project(self, x: Tensor, values: Tensor) -> Tensor:
        """`forward(x).mT @ values`."""
        return self.forward(x).mT @ values

    def label_columns(self) -> list[int]:
        """The input columns that this basis reads as categories or indices."""
        return []

    def plan(self, weights: Tensor) -> "Plan":
        """Prepare to evaluate fixed `weights`, `(*B, P, F, C)`, many times."""
        return Plan(self, weights)


class Term(NamedTuple):
    """A basis with weights `(*B, F, T, draws)`. Here `T` is 1 if the basis has a row for each output."""

    basis: Basis
    weights: Tensor


class Plan:
    """Evaluates tiles of one term outside autograd, with the batch flattened to `G`.

    Tuned bases override these methods. `fused` holds the options of `torch.compile`, or None.
    """

    def __init__(self, basis: Basis, weights: Tensor) -> None:
        self.basis, self.weights = basis, weights

    def tile_scale(self, fused: dict | None) -> int:
        """How many times larger than usual this plan's tiles should be."""
        return 1

    def values(self, x: Tensor, draws: slice, fused: dict | None) -> Tensor:
        """Map `(G, P, N, d)` to `(G, P, N, C)`, with the weights of `draws`."""
        x = x.reshape(*self.weights.shape[:-3], *x.shape[1:])
        values = self.basis.combine(x, window(self.weights, -3, draws))
        return values.reshape(-1, *values.shape[-3:])

    def _with_gradient(self, x: Tensor, grad: Tensor | None, draws: slice) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            values = Plan.values(self, x, draws, None)
        if not values.requires_grad:
            return values, torch.zeros_like(x)
        grad = torch.ones_like(values) if grad is None else grad.reshape(values.shape)
        return values.detach(), torch.autograd.grad(values, x, grad, materialize_grads=True)[0]

    def pullback(self, x: Tensor, grad: Tensor, draws: slice) -> Tensor:
        """The gradient `(G, P, N, d)` of `(values * grad).sum()`."""
        return self._with_gradient(x, grad, draws)[1]

    def linearize(self, x: Tensor, draws: slice, fused: dict | None) -> tuple[Tensor, Tensor]:
        """The values and their gradient, when each point has a single value."""
        return self._with_gradient(x, None, draws)


def pick(tensor: Tensor, draws: slice) -> Tensor:
    """`tensor[:, draws]`."""
    return window(tensor, 1, draws)


def weigh(features: Tensor, weights: Tensor) -> Tensor:
    """Row sums of `(G, P, N, F)` under weights `(G, P, 1, F)`, as `(G, P, N, 1)`. May overwrite `features`."""
    if features.shape[2] >= 64:
        return features @ weights.mT
    return features.mul_(weights).sum(-1, keepdim=True)  # faster than many tiny matrix products


def flatten_batch(tensor: Tensor, batch: torch.Size, event_dims: int) -> Tensor:
    """Broadcast the leading dimensions to `batch` and merge them, contiguously."""
    event = tensor.shape[tensor.dim() - event_dims :]
    return compact(tensor.expand(*batch, *event).reshape(batch.numel(), *event))


class Monomials(Basis):
    """Products of input columns. Row `j` of `powers` lists the factors of function `j`; `d` stands for 1."""

    powers: Tensor

    def __init__(self, powers: Tensor) -> None:
        super().__init__(powers=powers)

    @property
    def size(self) -> int:
        return len(self.powers)

    def forward(self, x: Tensor) -> Tensor:
        x = nn.functional.pad(x, (0, 1), value=1.0)
        return functools.reduce(torch.mul, (x.index_select(-1, column) for column in self.powers.unbind(1)))


class Indicators(Basis):
    """One function for each of the labels `0 .. count - 1` that input column `column` may hold."""

    column: Tensor

    def __init__(self, column: Tensor, count: int) -> None:
        super().__init__(column=column)
        self.count = count

    @property
    def size(self) -> int:
        return self.count

    def label_columns(self) -> list[int]:
        return self.column.tolist()

    def forward(self, x: Tensor) -> Tensor:
        label = x.index_select(-1, self.column)
        require(
            (label > -1) & (label < self.count),
            lambda at: f"X holds the task index {describe_row(label, at)}, but must be in 0..{self.count - 1}.",
        )
        return (label.long() == torch.arange(self.count, device=x.device)).to(x.dtype)


class Mapped(Basis):
    """Any module from `(..., N, len(columns))` to `(..., N, F)`, on some input columns.

    With several modules, each draw has its own.
    """

    columns: Tensor

    def __init__(self, maps: list[nn.Module], columns: Tensor, size: int) -> None:
        super().__init__(columns=columns, shape=columns.new_empty(0, size))
        self.maps = nn.ModuleList(maps)
        self.per_draw = len(maps) > 1

    @property
    def size(self) -> int:
        return self.get_buffer("shape").shape[1]  # in a buffer, so that loading a state can change it

    def label_columns(self) -> list[int]:
        return self.columns.tolist() if getattr(self.maps[0], "takes_labels", False) else []

    def keep_draws(self, index: Tensor) -> None:
        if self.per_draw:
            self.maps = nn.ModuleList(self.maps[i] for i in index.tolist())

    def forward(self, x: Tensor) -> Tensor:
        blocks = x.index_select(-1, self.columns).tensor_split(len(self.maps), -2)
        values = [function(block) for function, block in zip(self.maps, blocks)]
        return values[0] if len(values) == 1 else torch.cat(values, -2)


class TensorProduct(Basis):
    """Every product of a function from `wide` and one from `narrow`, never formed in `combine`."""

    def __init__(self, wide: Basis, narrow: Basis) -> None:
        super().__init__()
        self.wide, self.narrow = wide, narrow
        self.per_draw = wide.per_draw or narrow.per_draw

    @property
    def size(self) -> int:
        return self.wide.size * self.narrow.size

    def cost(self, columns: int) -> int:
        return self.wide.cost(self.narrow.size * columns) + self.narrow.cost(columns)

    def forward(self, x: Tensor) -> Tensor:
        return (self.wide(x).unsqueeze(-1) * self.narrow(x).unsqueeze(-2)).flatten(-2)

    def combine(self, x: Tensor, weights: Tensor) -> Tensor:
        partial = self.wide.combine(x, weights.reshape(*weights.shape[:-2], self.wide.size, -1))
        factors = self.narrow(x.flatten(-3, -2)).unflatten(-2, x.shape[-3:-1])
        return (partial.unflatten(-1, (self.narrow.size, -1)) * factors.unsqueeze(-1)).sum(-2)
