"""Reuse a result for as long as the values that it came from stay the same."""

import logging
import types
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from . import private
from .modules import ATOMS, Shared, closure_values, default_values, eager_attributes, held_tensors, is_library_code
from .reduction import reduce_object

R = TypeVar("R")

# The attributes of a module that have no effect on what it computes: torch's bookkeeping, and caches.
_IGNORED_ATTRIBUTES = {*private.attributes(nn.Module()), *private.NOT_COPIED}
_TABLES_AND_HOOKS = {*private.TABLES, *private.FORWARD_HOOKS}
_IGNORED_ATTRIBUTES -= _TABLES_AND_HOOKS

# How many nested objects to look into. A model's settings lie no deeper, but its trainer's state may.
_MAX_DEPTH = 5
_NOT_COUNTED_IN_DEPTH = (nn.Module, dict, list, tuple, partial, types.MethodType)
_NOT_SEARCHED = (type, types.ModuleType, logging.Logger, Shared)

_LEAF_TYPES = (Tensor, np.generic, np.dtype, bytes, complex)
_CODE_TYPES = (type, types.FunctionType, types.BuiltinFunctionType)


def held_values(root: Any) -> Iterator[Any]:
    """Every tensor and plain value in `root`: in modules, containers, closures and the user's own objects.

    Classes and functions are yielded too, and so is the type of each object that is searched.
    """
    seen = {}  # by their `id`, which no other object can take while they are kept
    stack = [(root, 0)]
    while stack:
        value, depth = stack.pop()
        if type(value) in ATOMS or isinstance(value, _LEAF_TYPES):
            yield value
        elif isinstance(value, np.ndarray) and value.dtype != object:
            yield value.shape, value.tobytes()
        elif id(value) not in seen:
            seen[id(value)] = value
            if isinstance(value, Memo):
                continue
            yield value if isinstance(value, _CODE_TYPES) else type(value)
            if not isinstance(value, _NOT_COUNTED_IN_DEPTH):
                depth += 1
            if depth <= _MAX_DEPTH:
                stack.extend([(item, depth) for item in _contents(value)])


def _contents(value: Any) -> list[Any]:
    """The objects that `value` refers to directly."""
    if isinstance(value, nn.Module):
        return _module_contents(value)
    if isinstance(value, (dict, Mapping)):  # the first test is the faster
        return [*value.keys(), *value.values()]
    if isinstance(value, (list, tuple, set, frozenset)):
        return list(value)
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        return _function_contents(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, _NOT_SEARCHED) or is_library_code(type(value)):
        return []
    return _object_contents(value)


def _function_contents(function: types.FunctionType) -> list[Any]:
    uncompiled = private.uncompiled_function(function)
    if uncompiled is not function:
        return [uncompiled]
    return closure_values(function) + default_values(function)


def _module_contents(module: nn.Module) -> list[Any]:
    """The attributes of the user's classes that `module` inherits from, and then those of `module` itself."""
    if isinstance(module, torch.jit.ScriptModule):  # its tables are not Python's
        return held_tensors(module)
    contents = []
    module_class: type = type(module)
    for cls in _user_classes(module_class):
        for name, value in private.attributes(cls).items():
            if not name.startswith(("__", "_abc")):
                contents.append(value)
    for name, value in eager_attributes(module).copy().items():
        if name in _IGNORED_ATTRIBUTES:
            continue
        if name not in _TABLES_AND_HOOKS or value:  # most of those are empty
            contents.append(value)
    return contents


@lru_cache(maxsize=1024)
def _user_classes(cls: type) -> list[type]:
    return [base for base in cls.__mro__ if base is not object and not is_library_code(base)]


def _object_contents(instance: Any) -> list[Any]:
    """The parts from which a copy of an object is made, wherever it keeps them, or else its attributes."""
    parts = reduce_object(instance)
    if parts is None:
        return list(getattr(instance, "__dict__", {}).values())
    return [parts.arguments, parts.state, parts.items, parts.pairs]


class Fingerprint:
    """A copy of the `held_values` of `root`. Two fingerprints are equal if all those values are.

    Attributes:
        plain_values: The values, with each tensor replaced by its shape, dtype and device.
        tensor_bytes: For each device, the bytes of all its tensors. Compared as bytes, NaN equals itself.
    """

    @torch.no_grad()
    def __init__(self, root: Any) -> None:
        self.plain_values: list[Any] = []
        by_device: dict[torch.device, dict[torch.dtype, list[Tensor]]] = {}
        for value in held_values(root):
            if not isinstance(value, Tensor):
                self.plain_values.append(value)
                continue
            self.plain_values.append((value.shape, value.dtype, value.device))
            dense = value if value.layout == torch.strided else value.to_dense()
            by_dtype = by_device.setdefault(value.device, {})
            by_dtype.setdefault(value.dtype, []).append(dense.flatten())

        self.tensor_bytes: list[Tensor] = []
        for by_dtype in by_device.values():
            chunks = [torch.cat(tensors).view(torch.uint8) for tensors in by_dtype.values()]
            self.tensor_bytes.append(torch.cat(chunks))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Fingerprint) or self.plain_values != other.plain_values:
            return False
        return all(map(torch.equal, self.tensor_bytes, other.tensor_bytes))


class _MemoEntry(NamedTuple, Generic[R]):
    fingerprint: Fingerprint
    result: R


class Memo(Generic[R]):
    """One result, with a copy of the values that it was computed from.

    Values are compared, not version counters, since GPyTorch and `torch.distributed` write to tensors in ways that
    autograd does not see. A copy of a memo starts with the same result. A pickled memo starts empty.
    """

    def __init__(self, entry: _MemoEntry[R] | None = None) -> None:
        self._entry = entry

    def get(self, inputs: Any, compute: Callable[[], R]) -> R:
        """Return `compute()`, or its last result if the `held_values` of `inputs` have not changed since."""
        fingerprint = Fingerprint(inputs)
        entry = self._entry  # read once, since another thread may replace it
        if entry is not None and entry.fingerprint == fingerprint:
            return entry.result

        # Free the old result before computing the new one.
        del entry
        self._entry = None
        result = compute()
        self._entry = _MemoEntry(fingerprint, result)
        return result

    def __deepcopy__(self, memo: dict[int, Any]) -> "Memo[R]":
        return Memo(self._entry)

    def __getstate__(self) -> dict[str, Any]:
        return {"_entry": None}
