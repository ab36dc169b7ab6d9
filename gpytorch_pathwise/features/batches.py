"""Copies of a batched kernel with other batch dimensions, and the members of a batch."""

from collections.abc import Callable

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..utils.modules import replicate


def direct_buffers(module: nn.Module) -> dict[str, Tensor]:
    """The buffers of `module` without those of its children. In a copy by `replicate`, parameters are buffers too."""
    return dict(module.named_buffers(recurse=False, remove_duplicate=False))


def with_batch(kernel: Kernel, change: Callable[[Tensor, int], Tensor]) -> Kernel:
    """A copy of `kernel` with `change(tensor, event_dims)` in place of each of its batched tensors."""
    copy = replicate(kernel)
    # A kernel's batch shape depends on its children's, so all are read before any is changed.
    batch_shapes = {module: module.batch_shape for module in copy.modules() if isinstance(module, Kernel)}
    for module, batch_shape in batch_shapes.items():
        if not batch_shape:
            continue
        batch_dims = len(batch_shape)
        for name, tensor in direct_buffers(module).items():
            if tensor.is_floating_point() and tensor.shape[:batch_dims] == batch_shape:
                setattr(module, name, change(tensor, tensor.dim() - batch_dims))
        placeholder = torch.empty(batch_shape, device="meta")
        module.batch_shape = change(placeholder, 0).shape
    return copy


def members(tensor: Tensor, event_dims: int, dim: int, count: int) -> list[Tensor]:
    """The `count` entries along the batch dimension `dim < 0`. If `tensor` broadcasts there, they are one object."""
    batch_dims = tensor.dim() - event_dims
    if batch_dims < -dim:
        return [tensor] * count
    entries = list(tensor.unbind(dim - event_dims))
    if len(entries) == 1:
        return entries * count
    return entries


def kernel_member(kernel: Kernel, dim: int, index: int) -> Kernel:
    """Member `index` of a kernel's batch dimension `dim < 0`."""

    def select(tensor: Tensor, event_dims: int) -> Tensor:
        return members(tensor, event_dims, dim, count=index + 1)[index]

    return with_batch(kernel, select)
