"""Tell whether the tensors of a state still hold the values that were stored."""

import zlib
from collections.abc import Mapping

import torch
from torch import Tensor

from ...utils import private
from .attributes import decode, encode
from .errors import changed_state_error, damaged_state_error

_CHUNK_ENTRIES = 2**18  # a tensor goes to the host in pieces, so that it is never held twice

#: For each key of a state, the dtype of its tensor and the checksum of its values, as JSON data.
Checksums = dict[str, dict]


def checksums_of(tensors: Mapping[str, Tensor]) -> Checksums:
    """The checksums of those `tensors` that have values."""
    checksums = {}
    for key, tensor in tensors.items():
        if _has_values(tensor):
            checksums[key] = {"dtype": encode(tensor.dtype, {}), "crc": _checksum(tensor, tensor.dtype)}
    return checksums


def require_checksums(tensors: Mapping[str, Tensor], checksums: Checksums) -> None:
    """Refuse tensors whose values have changed. Another device, or a cast that kept every digit, is no change."""
    for key, stored in checksums.items():
        tensor = tensors.get(key)
        if tensor is None:
            raise damaged_state_error(f"{key} is missing")
        stored_dtype = decode(stored["dtype"], {})
        if not _has_values(tensor) or _checksum(tensor, stored_dtype) == stored["crc"]:
            continue
        if tensor.dtype != stored_dtype:
            raise changed_state_error(
                f"{key} was cast from {stored_dtype} to {tensor.dtype}, and has other values now. "
                "Cast the draws, as in paths.float(), and not their state"
            )
        raise changed_state_error(f"{key} does not match its checksum. Use a copy of the state that is intact")


def _has_values(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and private.concrete(tensor) is not None


def _checksum(tensor: Tensor, dtype: torch.dtype) -> str:
    """The CRC-32 of the values in `dtype`, as eight hexadecimal digits."""
    entries = tensor.detach().reshape(-1)
    crc = 0
    for start in range(0, len(entries), _CHUNK_ENTRIES):
        chunk = entries[start : start + _CHUNK_ENTRIES]
        on_host = chunk.to("cpu", dtype, copy=True, memory_format=torch.contiguous_format)
        crc = zlib.crc32(on_host.view(torch.uint8).numpy().data, crc)
    return f"{crc:08x}"
