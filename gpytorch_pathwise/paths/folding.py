"""The batch dimensions of a user's inputs, beside those of the GPs."""

import math

import torch
from torch import Tensor


def pad_batch(x: Tensor, rank: int, paired: bool) -> Tensor:
    """Give `x` at least `rank` batch dimensions, after the one for draws if it is `paired`."""
    for _ in range(rank + 2 + paired - x.dim()):
        x = x.unsqueeze(int(paired))
    return x


class Folding:
    """Moves the inputs' own batch dimensions into their rows, and back out of the values."""

    def __init__(self, shape: torch.Size, batch: torch.Size) -> None:
        """`shape` is `(P, ..., N, d)`, with at least as many batch dimensions as `batch`."""
        given = shape[1:-2]
        full = (1,) * (len(given) - len(batch)) + tuple(batch)
        if any(b != 1 and a not in (1, b) for a, b in zip(given, full)):
            raise ValueError(
                f"The batch shape {tuple(given)} of X does not broadcast with the model's, {tuple(batch)}."
            )
        kept = [i + 1 for i, size in enumerate(full) if size != 1]
        loose = [i + 1 for i, size in enumerate(full) if size == 1]
        self.order = (*kept, 0, *loose, len(shape) - 2, len(shape) - 1)
        self.back = [self.order.index(i) for i in range(len(shape))]
        self.rows = (*(shape[i] for i in loose), shape[-2])
        self.repeats = math.prod(self.rows[:-1])
        self.kept = tuple(size for size in batch if size != 1)
        aligned = given[len(given) - len(batch) :]
        self.folded = (*(a if b != 1 else 1 for a, b in zip(aligned, batch)), shape[0], math.prod(self.rows))

    def fold(self, x: Tensor) -> Tensor:
        """To `(*B, P, rows, d)`."""
        return x.permute(self.order).reshape(*self.folded, x.shape[-1])

    def unfold(self, values: Tensor) -> Tensor:
        """From `(*B, S, rows, T)` to `(S, ..., N, T)`."""
        return values.reshape(*self.kept, values.shape[-3], *self.rows, values.shape[-1]).permute(self.back)
