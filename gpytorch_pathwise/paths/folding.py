"""Line up the batch dimensions of a user's inputs with those of the GPs."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


def pad_batch(x: Tensor, batch_dims: int, paired: bool) -> Tensor:
    """Give `x` `(..., N, d)` at least `batch_dims` batch dimensions, after the one for draws if it is `paired`."""
    draw_dims = 1 if paired else 0
    num_missing = draw_dims + batch_dims + 2 - x.dim()
    for _ in range(num_missing):
        x = x.unsqueeze(draw_dims)
    return x


def fold(x: Tensor, batch: torch.Size) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Move into the rows of `x` each batch dimension along which the GP stays the same.

    A GP treats those inputs as further points, so one call serves them all.

    Args:
        x: `(P, ..., N, d)`, with at least as many batch dimensions as `batch`.
        batch: `B`, the batch shape of the GPs.

    Returns:
        The inputs `(*B, P, rows, d)`, with size 1 where the GPs of a batch dimension share them, and the function that
        takes values `(*B, S, rows, T)` to `(S, ..., N, T)`.
    """
    input_batch = x.shape[1:-2]
    num_extra_dims = len(input_batch) - len(batch)
    padded_batch = (1,) * num_extra_dims + tuple(batch)
    for input_size, gp_size in zip(input_batch, padded_batch):
        if gp_size != 1 and input_size not in (1, gp_size):
            raise ValueError(
                f"The batch shape {tuple(input_batch)} of X does not broadcast with the model's, {tuple(batch)}."
            )

    # Dimension 0 of x runs over the draws, so its batch dimensions start at 1.
    gp_dims = [i + 1 for i, size in enumerate(padded_batch) if size != 1]
    folded_dims = [i + 1 for i, size in enumerate(padded_batch) if size == 1]
    order = (*gp_dims, 0, *folded_dims, x.dim() - 2, x.dim() - 1)
    row_shape = [x.shape[dim] for dim in folded_dims] + [x.shape[-2]]

    def unfold(values: Tensor) -> Tensor:
        gp_sizes = [size for size in batch if size != 1]
        num_draws = values.shape[-3]
        num_outputs = values.shape[-1]
        inverse_order = [order.index(dim) for dim in range(len(order))]
        return values.reshape(*gp_sizes, num_draws, *row_shape, num_outputs).permute(inverse_order)

    aligned_sizes = zip(input_batch[num_extra_dims:], batch)
    kept_batch = [input_size if gp_size != 1 else 1 for input_size, gp_size in aligned_sizes]
    folded_shape = (*kept_batch, x.shape[0], math.prod(row_shape), x.shape[-1])
    return x.permute(order).reshape(folded_shape), unfold
