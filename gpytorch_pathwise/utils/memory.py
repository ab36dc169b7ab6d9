"""How much memory there is, and how much to work on at a time."""

import os
from contextlib import suppress
from pathlib import Path

import torch

#: The entries of a tile. On a CPU a tile should stay in the cache; a GPU needs enough work to fill it.
TILE_ENTRIES = {"cpu": 2**18, "accelerator": 2**25}
#: Autograd may keep the intermediate results of this many tiles. With more tiles, the backward pass recomputes them.
MAX_SAVED_TILES = 4

# The free bytes to assume on a system that does not report them.
_ASSUMED_FREE_BYTES = 2**34
# Requests up to this size are not worth the cost of asking the system.
_UNCHECKED_BYTES = 2**28
_BYTES_PER_GB = 1e9


def tile_entries(device: torch.device) -> int:
    """How many basis values to compute at once on `device`."""
    return TILE_ENTRIES["cpu" if device.type == "cpu" else "accelerator"]


def slices(total: int, step: int) -> list[slice]:
    """Cover `range(total)` with slices of at most `step`. There is one slice even if `total` is zero."""
    step = max(step, 1)
    starts = range(0, max(total, 1), step)
    return [slice(start, min(start + step, total)) for start in starts]


def free_bytes(device: torch.device) -> int:
    """The memory that this process can still take on `device`."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        unreserved, _ = torch.cuda.mem_get_info(device)
        return unreserved + cached

    limits = []
    for read_limit in (_physical_bytes, _available_bytes, _container_bytes):
        with suppress(OSError, ValueError, AttributeError, IndexError):  # not every system reports every limit
            limits.append(read_limit())
    return min(limits, default=_ASSUMED_FREE_BYTES)


def _physical_bytes() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _available_bytes() -> int:
    """The memory that Linux can provide without swapping."""
    kibibytes = _number_after("MemAvailable:", Path("/proc/meminfo"))
    return 1024 * kibibytes


def _container_bytes() -> int:
    """What is left of the limit of this process's container."""
    cgroup = Path("/sys/fs/cgroup")
    used = _number_after("anon ", cgroup / "memory.stat")
    limit = int((cgroup / "memory.max").read_text())
    return limit - used


def _number_after(label: str, file: Path) -> int:
    """The integer that follows the first `label` in a text file."""
    after_label = file.read_text().split(label)[1]
    return int(after_label.split()[0])


def require_memory(entries: int, like: torch.Tensor, what: str, remedy: str) -> None:
    """Raise `MemoryError` at once if `entries` numbers with the dtype of `like` cannot fit on its device.

    The message begins with `what`, the thing that needs the memory, and ends with the sentence `remedy`.
    """
    if torch.compiler.is_compiling():  # sizes are symbolic
        return
    needed = entries * like.element_size()
    if needed <= _UNCHECKED_BYTES:
        return
    free = free_bytes(like.device)
    if needed > free:
        raise MemoryError(
            f"{what} needs about {needed / _BYTES_PER_GB:,.1f} GB of memory, but {free / _BYTES_PER_GB:,.1f} GB are "
            f"free on {like.device}. {remedy}"
        )
