"""Write and check states of format 3, the current one.

It is format 2 with one more entry, `checks`: the bytes of a JSON record with the `checksums` of the tensors and the
`probes` of the draws. A cast of the state to another dtype leaves bytes alone. The entry is optional, so that whoever
edits a state on purpose can delete it.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ...utils import private
from . import format2
from .checksums import checksums_of, require_checksums
from .errors import CHECKS
from .probes import probes_of, require_probes

FORMAT = 3


def state_of(paths: nn.Module, keep_vars: bool = False) -> dict[str, Tensor]:
    """The state of `paths`.

    With `keep_vars` it holds the buffers themselves, and not detached contiguous tensors. Tracers ask for that, and
    must see no further operations, so such a state has no checks.
    """
    structure, tensors = format2.write(paths)
    state = {"format_version": torch.tensor(FORMAT, device="cpu"), "structure": structure}
    if keep_vars:
        return state | tensors

    tensors = {key: tensor.detach().contiguous() for key, tensor in tensors.items()}
    if not private.transforms_active() and not private.operations_are_watched():
        checks = {"checksums": checksums_of(tensors), "probes": probes_of(paths)}
        state[CHECKS] = format2.pack_record(checks)
    return state | tensors


def require_same_tensors(state: Mapping[str, Any]) -> None:
    """Refuse a state whose tensors have changed since it was written. One without checks passes."""
    if CHECKS in state:
        require_checksums(state, format2.unpack_record(state, CHECKS)["checksums"])


def require_same_values(paths: nn.Module, state: Mapping[str, Any]) -> None:
    """Refuse `paths`, which were read from `state`, if they are other functions than those that were stored."""
    if CHECKS in state:
        require_probes(paths, format2.unpack_record(state, CHECKS)["probes"])
