"""The processes that share a solve."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class Ranks:
    """A `torch.distributed` process group, or one process alone if `group` is None."""

    def __init__(self, group: Any = None) -> None:
        self.group = group
        self.rank = 0 if group is None else dist.get_rank(group)
        self.size = 1 if group is None else dist.get_world_size(group)
        self.own = slice(self.rank, None, self.size)  # its rows, where they are dealt out in turn

    def _collective(self, call: Callable[..., Any], tensor: Tensor, **options: Any) -> Tensor:
        if self.size == 1:
            return tensor
        tensor = tensor.detach().clone(memory_format=torch.contiguous_format)
        try:
            call(tensor, group=self.group, **options)
        except RuntimeError as error:
            raise RuntimeError(
                f"Rank {self.rank} lost contact with another rank of its process group during a solve. "
                f"That rank has probably died; see its log, then restart all ranks. Cause: {error}"
            ) from error
        return tensor

    def share(self, tensor: Tensor) -> Tensor:
        """The first rank's `tensor`."""
        return self._collective(dist.broadcast, tensor, group_src=0)

    def share_any(self, tensor: Tensor) -> Tensor:
        """The same, where the ranks' tensors may differ in their sizes."""
        if self.size == 1:
            return tensor
        shape = self.share(torch.tensor(tensor.shape, device=tensor.device)).tolist()
        return self.share(tensor.new_empty(shape) if self.rank else tensor)

    def total(self, tensor: Tensor) -> Tensor:
        """The sum of the ranks' tensors."""
        return self._collective(dist.all_reduce, tensor)

    def shard(self, count: int) -> slice:
        """This rank's part of `range(count)`."""
        return slice(self.rank * count // self.size, (self.rank + 1) * count // self.size)

    def assemble(self, part: Tensor, start: int, count: int) -> Tensor:
        """Join the ranks' rows. This rank's `part` begins at row `start` of `count`."""
        if self.size == 1:
            return part
        return self.total(torch.nn.functional.pad(part, (0, 0, start, count - start - part.shape[-2])))

    def require_same(self, summary: Tensor, what: str) -> None:
        """Raise on every rank unless all have nearly the same `summary`."""
        if self.size > 1:
            differs = ~torch.isclose(summary, self.share(summary), rtol=1e-3, atol=0.0)
            if bool(self.total(differs.sum())):
                raise ValueError(f"The ranks hold different {what}. Give every rank the same model and data.")
