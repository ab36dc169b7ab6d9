"""Launch the Triton kernels: choose their block sizes and grids, and allocate their results.

Triton itself is imported at the first launch.
"""

import math
from contextlib import nullcontext
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .flat_batch import FlatBatch, flatten_batch
from .profiles import Profile, fused_profile


class BlockSizes(NamedTuple):
    """How many points, vectors and columns of weights one program takes at a time."""

    points: int
    vectors: int
    columns: int


ONE_POINT_BLOCKS = BlockSizes(points=1, vectors=128, columns=1)
FEW_COLUMNS_BLOCKS = BlockSizes(points=16, vectors=32, columns=1)
MANY_COLUMNS_BLOCKS = BlockSizes(points=16, vectors=16, columns=32)
# Up to this many columns are taken one by one. A block of columns would be mostly padding.
_MAX_FEW_COLUMNS = 4
# How many inputs one program of the gradient takes.
INPUTS_PER_PROGRAM = 16
# Left to itself, the assembler spills a few values in order to fit more programs on a multiprocessor.
COMPILER_OPTIONS = {"maxnreg": 255}
# CUDA's limit on the second axis of a grid, along which blocks of columns lie.
_GRID_LIMIT = 2**16


class Operator(Enum):
    """The operators. Each value is the name of a kernel in `triton_kernels.py`."""

    BASIS = "basis"
    VALUES = "values"
    GRADIENT = "gradient"


class OperatorCall(NamedTuple):
    """An operator with the arguments that `plain.py` describes.

    `BASIS` takes no `weights`, and only `GRADIENT` takes a `grad`.
    """

    operator: Operator
    profile: Profile | None
    x: Tensor
    vectors: Tensor
    per_input: Tensor
    weights: Tensor | None = None
    grad: Tensor | None = None

    def batch_arguments(self) -> tuple[torch.Size, torch.Size, torch.Size, torch.Size, bool]:
        """The arguments of `flatten_batch` for this call."""
        one_column = torch.Size((1, self.vectors.shape[-1]))
        weights_shape = one_column if self.weights is None else self.weights.shape
        is_cosine = self.profile is None
        return self.x.shape, self.vectors.shape, self.per_input.shape, weights_shape, is_cosine

    def batch(self) -> FlatBatch:
        """The flattened batch of this call."""
        return flatten_batch(*self.batch_arguments())


def choose_block_sizes(num_points: int, num_columns: int) -> BlockSizes:
    """The block sizes for a call with this many points and columns of weights for each member."""
    if num_points == 1:
        return ONE_POINT_BLOCKS
    if num_columns <= _MAX_FEW_COLUMNS:
        return FEW_COLUMNS_BLOCKS
    return MANY_COLUMNS_BLOCKS


def fits_grid(num_columns: int, blocks: BlockSizes) -> bool:
    """Whether a grid can hold this many columns of weights."""
    return num_columns < _GRID_LIMIT * blocks.columns


def launch(call: OperatorCall) -> Tensor:
    """Compute `call` by its Triton kernel."""
    batch = call.batch()
    x = call.x
    num_points, num_inputs = x.shape[-2:]
    blocks = choose_block_sizes(num_points, batch.num_columns)

    if call.operator is Operator.BASIS:
        functions = x.new_empty(*batch.basis_shape, num_points, call.vectors.shape[-1])
        _run_kernel(call, batch, blocks, grid_width=1, out=functions)
        return functions

    assert call.weights is not None
    weight_arguments = {
        "weights": batch.group_by_member(call.weights).detach().contiguous(),
        "num_functions": call.weights.shape[-1],
        "num_columns": batch.num_columns,
        "COLUMNS": blocks.columns,
    }
    if call.operator is Operator.VALUES:
        sums = batch.new_sums(x, call.weights)
        column_blocks = math.ceil(batch.num_columns / blocks.columns)
        _run_kernel(call, batch, blocks, grid_width=column_blocks, out=sums, **weight_arguments)
        return batch.restore_order(sums)

    assert call.grad is not None
    grad = batch.group_by_member(call.grad).detach().contiguous()
    point_gradients = x.new_empty(*batch.basis_shape, num_points, num_inputs)
    _run_kernel(
        call,
        batch,
        blocks,
        grid_width=math.ceil(num_inputs / INPUTS_PER_PROGRAM),
        out=point_gradients,
        grad=grad,
        INPUTS=INPUTS_PER_PROGRAM,
        **weight_arguments,
    )
    return point_gradients.sum_to_size(x.shape)


def _run_kernel(
    call: OperatorCall, batch: FlatBatch, blocks: BlockSizes, *, grid_width: int, **kernel_arguments: object
) -> None:
    """Run the kernel of `call` with the arguments that all kernels share, and with its own `kernel_arguments`.

    The grid's first axis covers the members and their points. The second axis has `grid_width` programs.
    """
    from . import triton_kernels

    x = call.x
    num_points, num_inputs = x.shape[-2:]
    kind, constants = fused_profile(call.profile, x.dtype, x.device)
    point_blocks = batch.num_members * math.ceil(num_points / blocks.points)
    kernel = getattr(triton_kernels, call.operator.value)
    # Triton's interpreter runs kernels on CPU tensors.
    with torch.cuda.device(x.device) if x.is_cuda else nullcontext():
        kernel[point_blocks, grid_width](
            x=x.detach().contiguous(),
            vectors=call.vectors.detach().contiguous(),
            per_input=call.per_input.detach().contiguous(),
            member_indices=_member_indices_on(x.device, *call.batch_arguments()),
            constants=constants,
            num_points=num_points,
            num_inputs=num_inputs,
            num_vectors=call.vectors.shape[-1],
            KIND=kind.value,
            POINTS=blocks.points,
            VECTORS=blocks.vectors,
            **kernel_arguments,
            **COMPILER_OPTIONS,
        )


@lru_cache(maxsize=256)
def _member_indices_on(device: torch.device, *batch_arguments: torch.Size | bool) -> Tensor:
    """`FlatBatch.indices` on `device`. The cache saves a copy from the host at each launch."""
    batch = flatten_batch(*batch_arguments)
    return torch.from_numpy(batch.indices).to(device)
