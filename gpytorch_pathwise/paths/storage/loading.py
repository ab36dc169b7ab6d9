"""Load a state into existing paths, as a step of torch's `load_state_dict`."""

from typing import TYPE_CHECKING, Any

from torch import nn

from ...bases.stored import STORED
from ...utils import private
from ...utils.modules import outside_inference_mode
from ..posterior_covariance import PosteriorCovariance
from .attributes import stored_attributes
from .errors import another_model_error
from .format3 import require_same_values
from .rebuilding import read_paths
from .reflection import entries_under, join_path, tensors_of
from .structure import list_differences, structure_of

if TYPE_CHECKING:
    from ..base import Paths

# In the place of a format version, this tells the paths inside other paths that the outer ones have loaded them.
_ALREADY_LOADED = object()


def load(paths: "Paths", state: dict[str, Any], prefix: str, assign: bool) -> None:
    """Make `paths` the draws in `state`, or refuse and change nothing.

    Args:
        paths: The receiver.
        state: The working copy of the state that torch passes down. Its entries under `prefix` are rewritten.
        prefix: Where the draws are in `state`.
        assign: Whether the draws take the dtype and device of the state, and do not keep their own.
    """
    if state.get(prefix + "format_version") is _ALREADY_LOADED:
        return
    loaded = read_paths(state, prefix, receiver=paths)
    _require_same_structure(loaded, paths)
    with outside_inference_mode():
        if not assign:
            loaded.to(paths.like.device)
        require_same_values(loaded, entries_under(state, prefix))
        # A cast to the same dtype would round the buffers that are wider on purpose.
        if not assign and loaded.like.dtype != paths.like.dtype:
            loaded.to(paths.like.dtype)
    _keep_solvers(loaded, paths)

    _replace_contents(paths, loaded)
    if paths.output_dtype is None:
        paths.output_dtype = loaded.output_dtype
    _replace_entries(state, prefix, paths)


def _require_same_structure(loaded: "Paths", receiver: "Paths") -> None:
    """Refuse draws of another model. Draws that began in format 1 may hold their kernels as that format did."""
    stored = structure_of(loaded)
    differences = list_differences(stored, structure_of(receiver))
    if not differences:
        return
    if list_differences(stored, structure_of(receiver, as_in_format_1=True)):
        raise another_model_error(differences)


def _keep_solvers(loaded: "Paths", receiver: "Paths") -> None:
    """Give `loaded` the receiver's solvers. A solver is a choice of the running process, and is not stored."""
    receiver_modules = dict(receiver.named_modules())
    for path, module in loaded.named_modules():
        counterpart = receiver_modules.get(path)
        if isinstance(module, PosteriorCovariance) and isinstance(counterpart, PosteriorCovariance):
            module.solver = counterpart.solver


def _replace_contents(receiver: "Paths", loaded: "Paths") -> None:
    """Give `receiver` the attributes, buffers and children of `loaded`. It keeps its identity, hooks and mode."""
    contents = stored_attributes(loaded)
    for name in private.TABLES:
        contents[name] = private.attributes(loaded)[name]
    private.attributes(receiver).update(contents)


def _replace_entries(state: dict[str, Any], prefix: str, paths: "Paths") -> None:
    """Put the buffers of `paths` into `state`. torch goes on to load each child from there, which must do nothing."""
    stored_keys = [key for key in state if key.startswith(prefix)]
    for key in stored_keys:
        del state[key]
    for path, module in paths.named_modules(prefix=prefix[:-1], remove_duplicate=False):
        for name, tensor in tensors_of(module).items():
            state[join_path(path, name)] = tensor
        if _is_paths(module):
            state[join_path(path, "format_version")] = _ALREADY_LOADED


def _is_paths(module: nn.Module) -> bool:
    """Whether `module` is one of this package's `Paths`. That class imports this file, so it cannot be named here."""
    return hasattr(module, "sample_shape") and type(module) in STORED.values()
