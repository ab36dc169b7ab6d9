"""How much memory there is, and how much to work on at a time."""

import os
from contextlib import suppress
from pathlib import Path

import torch

# Entries of a tile. On a CPU it should stay in the cache; a GPU needs enough work to fill it.
TILE_ENTRIES = {"cpu": 2**18, "accelerator": 2**25}


def tile_entries(device: torch.device) -> int:
    """How many basis values to compute at once on `device`."""
    return TILE_ENTRIES["cpu" if device.type == "cpu" else "accelerator"]


def slices(total: int, step: int) -> list[slice]:
    """Cover `range(total)` with slices of at most `step`. There is one even if `total` is zero."""
    step = max(step, 1)
    return [slice(start, min(start + step, total)) for start in range(0, max(total, 1), step)]


def free_bytes(device: torch.device) -> int:
    """The memory that this process can still take on `device`."""
    if device.type == "cuda":
        idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + idle
    limits = []
    with suppress(OSError, ValueError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    with suppress(OSError, ValueError, IndexError):  # a container's own limit
        group = Path("/sys/fs/cgroup")
        used = int((group / "memory.stat").read_text().split("anon ")[1].split()[0])
        limits.append(int((group / "memory.max").read_text()) - used)
    return min(limits, default=2**34)


def require_memory(entries: int, like: torch.Tensor, what: str, remedy: str) -> None:
    """Raise `MemoryError` at once if `entries` numbers like those in `like` cannot fit."""
    if torch.compiler.is_compiling():  # sizes are symbols
        return
    needed = entries * like.element_size()
    if needed > 2**28 and needed > (free := free_bytes(like.device)):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, but {free / 1e9:,.1f} GB are free on "
            f"{like.device}. {remedy}"
        )
