"""Make new paths from a state of any format, or refuse a damaged state."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ...bases.stored import StoredModule, with_own_memory
from ...utils.modules import outside_inference_mode
from . import format1, format2, format3
from .errors import damaged_state_error
from .format3 import FORMAT
from .reflection import entries_under, join_path, tensors_of

_INDEX_BUFFERS = ("columns", "column", "labels", "powers")


def rebuild(state: Mapping[str, Any], prefix: str) -> Any:
    """New paths from the entries of `state` under `prefix`, with no receiver."""
    paths = read_paths(state, prefix, receiver=None)
    format3.require_same_values(paths, entries_under(state, prefix))
    return paths


@outside_inference_mode()
def read_paths(state: Mapping[str, Any], prefix: str, receiver: nn.Module | None) -> Any:
    """Paths whose tensors are checked, but not yet their values. Modules that hold code are copied from `receiver`."""
    if not isinstance(state, Mapping):
        raise TypeError(f"state must be the dictionary that paths.state_dict() gives, but is a {type(state).__name__}.")
    entries = entries_under(state, prefix)
    if "format_version" not in entries:
        raise _no_draws_error(state, prefix)
    version = _readable_version(entries["format_version"])
    read = format1.read if version == 1 else format2.read

    # The readers assume a well-formed state, so a failed look-up or conversion in them means a damaged one.
    try:
        with torch.no_grad():
            paths = read(entries, receiver)
    except KeyError as error:
        raise damaged_state_error(f"{error} is missing") from error
    except (ValueError, TypeError, IndexError, AttributeError, ImportError) as error:
        raise damaged_state_error(str(error)) from error

    _check_buffers(paths)
    format3.require_same_tensors(entries)
    return with_own_memory(paths)


def _no_draws_error(state: Mapping[str, Any], prefix: str) -> RuntimeError:
    """The error for a state with no draws under `prefix`. It names a prefix that has some, if there is one."""
    message = f"state_dict has no '{prefix}format_version', so it does not come from paths.state_dict()."
    prefixes = [key.removesuffix("format_version") for key in state if key.endswith(".format_version")]
    if prefixes:
        outermost = min(prefixes, key=len)
        message += f" It has draws under prefix={outermost!r}."
    return RuntimeError(message)


def _readable_version(entry: Any) -> int:
    """The number in the entry `format_version`, if this release can read that format."""
    is_version = isinstance(entry, Tensor) and entry.numel() == 1 and float(entry) >= 1
    if not is_version:
        raise damaged_state_error(f"format_version is {entry!r}")
    version = int(entry)
    if version > FORMAT:
        raise RuntimeError(
            f"state_dict has format version {version}, but this release reads versions up to {FORMAT}. "
            "Upgrade gpytorch_pathwise to open a newer format."
        )
    return version


def _check_buffers(paths: nn.Module) -> None:
    """Refuse buffers that no draw has. A user's modules may hold NaN or half precision on purpose, and are skipped."""
    for path, module in paths.named_modules():
        if not isinstance(module, StoredModule):
            continue
        for name, tensor in tensors_of(module).items():
            if not tensor.is_meta:
                _check_buffer(tensor, join_path(path, name), holds_indices=name in _INDEX_BUFFERS)


def _check_buffer(tensor: Tensor, path: str, holds_indices: bool) -> None:
    if tensor.is_floating_point():
        if holds_indices:
            raise damaged_state_error(f"{path} holds indices, but is in {tensor.dtype}")
        if tensor.dtype.itemsize < torch.float32.itemsize:
            raise damaged_state_error(f"{path} has been rounded to {tensor.dtype}")
    if not tensor.isfinite().all():
        raise damaged_state_error(f"{path} holds NaN or inf")
