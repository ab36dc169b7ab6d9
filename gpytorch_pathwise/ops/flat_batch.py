"""How the fused backends see a batch: as a flat list of members, each with its own columns of weights."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class FlatBatch(NamedTuple):
    """The broadcast batch of an operator's arguments, flattened into members.

    A member is one set of basis functions at one set of points. Along a *shared* batch dimension only the weights
    vary. Such a dimension adds columns of weights to a member, so that its basis functions are computed only once.

    Attributes:
        shape: The broadcast batch shape of all arguments.
        basis_shape: The batch shape of the basis functions. It is `shape` with 1 in the shared dimensions.
        order: A permutation of the batch dimensions that puts the shared ones last, or None if they already are.
        num_members: The number of entries in `basis_shape`.
        num_columns: The number of columns of weights for each member.
        indices: Each member's flat batch index in `x`, in `vectors` and in `per_input`, `(num_members, 3)`.
        indices_address: The address of `indices` in the host's memory.
    """

    shape: torch.Size
    basis_shape: torch.Size
    order: tuple[int, ...] | None
    num_members: int
    num_columns: int
    indices: np.ndarray
    indices_address: int

    def group_by_member(self, tensor: Tensor) -> Tensor:
        """Rearrange weights or output gradients from `(..., C, K)` to `(num_members, num_columns, K)`."""
        tensor = tensor.expand(*self.shape, -1, -1)
        if self.order is not None:
            tensor = tensor.permute(*self.order, -2, -1)
        return tensor.reshape(self.num_members, self.num_columns, tensor.shape[-1])

    def new_sums(self, x: Tensor, weights: Tensor, *, point_major: bool = False) -> Tensor:
        """Allocate the sums at `x`, with the shared batch dimensions last.

        The result can be viewed as `(num_members, num_columns, N)`. It is contiguous, unless `point_major` asks for
        a member's sums at one point to be neighbours in memory.
        """
        num_points = x.shape[-2]
        batch_shape = self.shape if self.order is None else [self.shape[dim] for dim in self.order]
        shape = (*batch_shape, weights.shape[-2], num_points)
        if point_major:
            transposed = x.new_empty((self.num_members, num_points, self.num_columns))
            return transposed.mT.view(shape)
        return x.new_empty(shape)

    def restore_order(self, sums: Tensor) -> Tensor:
        """View the result of `new_sums` as `(*shape, C, N)`."""
        if self.order is None:
            return sums
        inverse = [self.order.index(dim) for dim in range(len(self.order))]
        return sums.permute(*inverse, -2, -1)


@lru_cache(maxsize=256)
def flatten_batch(
    x: torch.Size, vectors: torch.Size, per_input: torch.Size, weights: torch.Size, is_cosine: bool
) -> FlatBatch:
    """Flatten the batch of arguments that have these shapes.

    Raises:
        ValueError: If the shapes do not fit together. The fused backends would then read the wrong memory.
    """
    num_inputs = x[-1]
    inputs_fit = vectors[-2] == num_inputs and per_input[-2:] == (1, num_inputs)
    if not inputs_fit or weights[-1] != count_functions(vectors[-1], is_cosine):
        shapes = ", ".join(str(tuple(shape)) for shape in (x, vectors, per_input, weights))
        raise ValueError(f"The inputs and buffers of a draw do not fit together: {shapes}. Keep the buffers' shapes.")

    batch_shapes = [shape[:-2] for shape in (x, vectors, per_input)]
    full_shape = torch.Size(np.broadcast_shapes(*batch_shapes, weights[:-2]))
    ones = (1,) * len(full_shape)
    basis_shape = torch.Size(np.broadcast_shapes(*batch_shapes, ones))
    num_members = basis_shape.numel()

    index_columns = [member_indices(shape, basis_shape) for shape in batch_shapes]
    indices = np.ascontiguousarray(np.stack(index_columns, -1))
    return FlatBatch(
        shape=full_shape,
        basis_shape=basis_shape,
        order=_shared_dimensions_last(full_shape, basis_shape),
        num_members=num_members,
        num_columns=full_shape.numel() // num_members * weights[-2],
        indices=indices,
        indices_address=indices.ctypes.data,
    )


def count_functions(num_vectors: int, is_cosine: bool) -> int:
    """The number `F` of basis functions. A frequency gives a cosine and a sine, and a centre gives one function."""
    return 2 * num_vectors if is_cosine else num_vectors


def member_indices(batch_shape: torch.Size, basis_shape: torch.Size) -> np.ndarray:
    """Each member's flat index in a tensor whose `batch_shape` broadcasts to `basis_shape`, `(num_members,)`."""
    indices = np.arange(batch_shape.numel(), dtype=np.int64).reshape(batch_shape)
    return np.broadcast_to(indices, basis_shape).flatten()


def _shared_dimensions_last(shape: torch.Size, basis_shape: torch.Size) -> tuple[int, ...] | None:
    """The permutation that puts the shared dimensions last, or None if it would not change the order of entries."""
    dims = range(len(shape))
    member_dims = [dim for dim in dims if basis_shape[dim] != 1]
    shared_dims = [dim for dim in dims if basis_shape[dim] == 1]
    order = (*member_dims, *shared_dims)
    nontrivial_dims = [dim for dim in order if shape[dim] > 1]
    if nontrivial_dims == sorted(nontrivial_dims):
        return None
    return order
