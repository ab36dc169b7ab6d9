"""How the fused versions of the operators see a batch: as a flat list of members, each with columns of weights."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Layout(NamedTuple):
    """How a batch is flattened. A dimension along which only the weights vary joins their columns.

    Attributes:
        batch: The broadcast batch shape.
        own: That of the basis functions: `batch`, with 1 in the dimensions that join the columns.
        order: A permutation that puts those dimensions last, or None if they are.
        columns: The number of columns of weights for each member of `own`.
        members: For each member of `own`, its flat index in `x`, in `vectors` and in `per_input`.
        address: That of `members` in the host's memory.
    """

    batch: torch.Size
    own: torch.Size
    order: tuple[int, ...] | None
    columns: int
    members: np.ndarray
    address: int

    def by_member(self, tensor: Tensor) -> Tensor:
        """From `(..., C, K)` to `(members, columns, K)`."""
        tensor = tensor.expand(*self.batch, -1, -1)
        tensor = tensor if self.order is None else tensor.permute(*self.order, -2, -1)
        return tensor.reshape(len(self.members), self.columns, tensor.shape[-1])

    def new_values(self, x: Tensor, columns: int, by_point: bool = False) -> tuple[Tensor, Tensor]:
        """Memory for the sums at `x`, ordered as `(members, columns, N)`, and its view `(*batch, C, N)`.

        If `by_point`, the sums at one point are neighbours in memory.
        """
        order, points = self.order, x.shape[-2]
        shape = (*(self.batch if order is None else [self.batch[i] for i in order]), columns, points)
        memory = (
            x.new_empty((len(self.members), points, self.columns)).mT.view(shape) if by_point else x.new_empty(shape)
        )
        return memory, memory if order is None else memory.permute(*map(order.index, range(len(order))), -2, -1)


@lru_cache(maxsize=256)
def layout_of(x: torch.Size, vectors: torch.Size, per_input: torch.Size, weights: torch.Size, pairs: bool) -> Layout:
    """The layout for arguments of these shapes. With `pairs`, each vector has two weights, as for cosines."""
    if vectors[-2] != x[-1] or per_input[-2:] != (1, x[-1]) or weights[-1] != vectors[-1] * (1 + pairs):
        shapes = ", ".join(str(tuple(shape)) for shape in (x, vectors, per_input, weights))
        raise ValueError(f"The inputs and buffers of a draw do not fit together: {shapes}. Keep the buffers' shapes.")
    batches = x[:-2], vectors[:-2], per_input[:-2]
    batch = torch.Size(np.broadcast_shapes(*batches, weights[:-2]))
    own = torch.Size(np.broadcast_shapes(*batches, (1,) * len(batch)))
    order = sorted(range(len(batch)), key=lambda i: own[i] == 1)
    moved = [i for i in order if batch[i] > 1]
    indices = [np.broadcast_to(np.arange(shape.numel(), dtype=np.int64).reshape(shape), own) for shape in batches]
    members = np.ascontiguousarray(np.stack(indices, -1).reshape(-1, 3))
    columns = batch.numel() // own.numel() * weights[-2]
    return Layout(batch, own, None if moved == sorted(moved) else tuple(order), columns, members, members.ctypes.data)
