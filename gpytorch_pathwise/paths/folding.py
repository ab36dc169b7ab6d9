"""The batch dimensions of a user's inputs, beside those of the GPs."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


def pad_batch(x: Tensor, rank: int, paired: bool) -> Tensor:
    """Give `x` at least `rank` batch dimensions, after the one for draws if it is `paired`."""
    for _ in range(rank + 2 + paired - x.dim()):
        x = x.unsqueeze(int(paired))
    return x


def fold(x: Tensor, batch: torch.Size) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Move the inputs' own batch dimensions into their rows.

    Args:
        x: `(P, ..., N, d)`, with at least as many batch dimensions as the GPs' `batch`.

    Returns:
        The inputs `(*B, P, rows, d)`, and the function that takes values `(*B, S, rows, T)` to `(S, ..., N, T)`.
    """
    given = x.shape[1:-2]
    full = (1,) * (len(given) - len(batch)) + tuple(batch)
    if any(b != 1 and a not in (1, b) for a, b in zip(given, full)):
        raise ValueError(f"The batch shape {tuple(given)} of X does not broadcast with the model's, {tuple(batch)}.")
    kept = [i + 1 for i, size in enumerate(full) if size != 1]
    loose = [i + 1 for i, size in enumerate(full) if size == 1]
    order = (*kept, 0, *loose, x.dim() - 2, x.dim() - 1)
    rows = (*(x.shape[i] for i in loose), x.shape[-2])

    def unfold(values: Tensor) -> Tensor:
        values = values.reshape(*[size for size in batch if size != 1], values.shape[-3], *rows, values.shape[-1])
        return values.permute([order.index(i) for i in range(len(order))])

    members = [a if b != 1 else 1 for a, b in zip(given[len(given) - len(batch) :], batch)]
    return x.permute(order).reshape(*members, x.shape[0], math.prod(rows), x.shape[-1]), unfold
