"""The processes that share a solve."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_AGREEMENT_RTOL = 1e-3  # loose enough for the round-off of different devices


class Processes:
    """A `torch.distributed` process group, or one process alone if `group` is None.

    Every process must call the methods that communicate in the same order.

    Attributes:
        index: The number of this process, which `torch.distributed` calls its rank.
        count: The number of processes.
    """

    # The values for one process alone. Pickles of 0.2.0, which never hold a group, rely on these defaults too.
    index = 0
    count = 1

    def __init__(self, group: Any = None) -> None:
        self.group = group
        if group is not None:
            self.index = dist.get_rank(group)
            self.count = dist.get_world_size(group)

    @property
    def interleaved_rows(self) -> slice:
        """The rows of this process, if rows are dealt out to the processes in turn."""
        return slice(self.index, None, self.count)

    def contiguous_rows(self, num_rows: int) -> slice:
        """The rows of this process, if each process takes one range of the `num_rows`."""
        start = self.index * num_rows // self.count
        stop = (self.index + 1) * num_rows // self.count
        return slice(start, stop)

    def broadcast(self, tensor: Tensor) -> Tensor:
        """The first process's `tensor`."""
        return self._communicate(dist.broadcast, tensor, group_src=0)

    def broadcast_any_size(self, tensor: Tensor) -> Tensor:
        """The first process's `tensor`, whose sizes may differ from those in the other processes."""
        if self.count == 1:
            return tensor
        local_shape = torch.tensor(tensor.shape, device=tensor.device)
        shape = self.broadcast(local_shape).tolist()
        if self.index > 0:
            tensor = tensor.new_empty(shape)
        return self.broadcast(tensor)

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum of `tensor` over the processes."""
        return self._communicate(dist.all_reduce, tensor)

    def gather_rows(self, local_rows: Tensor, *, start: int, num_rows: int) -> Tensor:
        """Join the rows of all processes into `(..., num_rows, C)`. Those of this process begin at row `start`."""
        if self.count == 1:
            return local_rows
        rows_after = num_rows - start - local_rows.shape[-2]
        return self.sum(torch.nn.functional.pad(local_rows, (0, 0, start, rows_after)))

    def require_same(self, summary: Tensor, what: str) -> None:
        """Raise in every process unless all have nearly the same `summary` of their `what`."""
        if self.count == 1:
            return
        first_summary = self.broadcast(summary)
        differs = ~torch.isclose(summary, first_summary, rtol=_AGREEMENT_RTOL, atol=0.0)
        if bool(self.sum(differs.sum())):
            raise ValueError(f"The ranks hold different {what}. Give every rank the same model and data.")

    def _communicate(self, collective: Callable[..., Any], tensor: Tensor, **options: Any) -> Tensor:
        """Run a collective operation, which works in place, on a copy of `tensor`."""
        if self.count == 1:
            return tensor
        tensor = tensor.detach().clone(memory_format=torch.contiguous_format)
        try:
            collective(tensor, group=self.group, **options)
        except RuntimeError as error:
            raise RuntimeError(
                f"Rank {self.index} lost contact with another rank of its process group during a solve. "
                f"That rank has probably died; see its log, then restart all ranks. Cause: {error}"
            ) from error
        return tensor
