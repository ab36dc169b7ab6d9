"""Copies of a batched kernel with other batch dimensions, and the members of a batch."""

from collections.abc import Callable

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..utils import private
from ..utils.modules import replicate


def with_batch(kernel: Kernel, change: Callable[[Tensor, int], Tensor]) -> Kernel:
    """A copy of `kernel` with `change(tensor, event_dims)` in place of each of its batched tensors."""
    kernel = replicate(kernel)
    for module, batch in [(m, m.batch_shape) for m in kernel.modules() if isinstance(m, Kernel) and m.batch_shape]:
        buffers = private.tables(module)[1]
        for name, tensor in buffers.items():
            if tensor is not None and tensor.is_floating_point() and tensor.shape[: len(batch)] == batch:
                buffers[name] = change(tensor, tensor.dim() - len(batch))
        module.batch_shape = change(torch.empty(batch, device="meta"), 0).shape
    return kernel


def members(tensor: Tensor, event_dims: int, dim: int, count: int) -> list[Tensor]:
    """The `count` entries along the batch dimension `dim < 0`. If `tensor` broadcasts there, they are one object."""
    parts = [tensor] if tensor.dim() - event_dims < -dim else list(tensor.unbind(dim - event_dims))
    return parts * count if len(parts) == 1 else parts


def kernel_member(kernel: Kernel, dim: int, index: int) -> Kernel:
    """Member `index` of a kernel's batch dimension `dim < 0`."""
    return with_batch(kernel, lambda tensor, event_dims: members(tensor, event_dims, dim, index + 1)[index])
