"""How the solvers size their work from the memory that they may use."""

import torch

from ..utils.memory import free_bytes, tile_entries

_ALWAYS_FITS = 2**28  # bytes, up to which it is not worth asking the system what is free
_BYTES_PER_ENTRY = 32  # each entry of a tile has a few temporaries beside it


def fits_in_memory(num_bytes: int, device: torch.device, *, fraction: float = 1.0) -> bool:
    """Whether `num_bytes` take at most `fraction` of the free memory on `device`."""
    if num_bytes <= _ALWAYS_FITS:
        return True
    return num_bytes <= fraction * free_bytes(device)


def entries_per_step(memory_budget: float, device: torch.device, *, max_tiles: int) -> int:
    """How many entries to work on at once, within `memory_budget` bytes and `max_tiles` tiles of the usual size."""
    affordable = memory_budget // _BYTES_PER_ENTRY
    return int(min(max_tiles * tile_entries(device), affordable))
