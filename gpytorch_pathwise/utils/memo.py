"""Reuse a result for as long as the values that it came from stay the same."""

import types
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from . import private
from .modules import ATOMS, Shared, closure_values, is_library_code

R = TypeVar("R")
_PLUMBING = {*vars(nn.Module()), *private.NOT_COPIED} - {*private.TABLES, *private.FORWARD_HOOKS}
_DEEPEST_OBJECT = 3  # a model's settings are not buried deeper; its logger's and trainer's may be


def held_values(root: Any) -> Iterator[Any]:
    """Every tensor and plain value in `root`: in modules, containers, closures and the user's own objects."""
    seen, stack = set(), [(root, 0)]
    while stack:
        value, depth = stack.pop()
        if type(value) in ATOMS or isinstance(value, (Tensor, np.generic, bytes, complex)):
            yield value
        elif isinstance(value, dict) and not value:  # most of a module is empty tables
            yield dict
        elif isinstance(value, np.ndarray):
            yield value.shape, value.tobytes()
        elif id(value) not in seen:
            seen.add(id(value))
            if isinstance(value, Memo):
                continue
            yield value if isinstance(value, (type, types.FunctionType, types.BuiltinFunctionType)) else type(value)
            depth += not isinstance(value, (nn.Module, dict, list, tuple))
            stack.extend([(item, depth) for item in _contents(value)] if depth <= _DEEPEST_OBJECT else ())


def _contents(value: Any) -> list[Any]:
    if isinstance(value, nn.Module):
        classes = [cls for cls in type(value).__mro__[:-1] if not is_library_code(cls)]
        shared = [v for cls in classes for name, v in vars(cls).items() if not name.startswith(("__", "_abc"))]
        return shared + [item for name, item in vars(value).items() if name not in _PLUMBING]
    if isinstance(value, Mapping):
        return [*value.keys(), *value.values()]
    if isinstance(value, (list, tuple, set, frozenset)):
        return list(value)
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        return closure_values(value)
    if isinstance(value, (type, types.ModuleType, Shared)) or is_library_code(type(value)):
        return []
    slots = [getattr(value, name, None) for name in getattr(type(value), "__slots__", ())]
    return [*getattr(value, "__dict__", {}).values(), *slots]


def _fingerprint(root: Any) -> tuple[list[Any], list[Tensor]]:
    """The plain values, and for each device the bytes of all tensors. As bytes, NaN equals itself."""
    plain, groups = [], dict[torch.device, dict[torch.dtype, list[Tensor]]]()
    for value in held_values(root):
        if isinstance(value, Tensor):
            dense = value if value.layout == torch.strided else value.to_dense()
            groups.setdefault(value.device, {}).setdefault(value.dtype, []).append(dense.reshape(-1))
            value = (value.shape, value.dtype, value.device)
        plain.append(value)
    return plain, [torch.cat([torch.cat(same).view(torch.uint8) for same in g.values()]) for g in groups.values()]


class Memo(Generic[R]):
    """One result, with a copy of what it was computed from.

    Values are compared, not versions, since GPyTorch and `torch.distributed` write to tensors behind autograd's back.
    Copies of a memo start with its result. Pickles start empty.
    """

    def __init__(self) -> None:
        self._entry: tuple[list[Any], list[Tensor], R] | None = None

    def get(self, inputs: Any, compute: Callable[[], R]) -> R:
        """`compute()`, or its last result if the `held_values` of `inputs` are as they were then."""
        with torch.no_grad():
            (plain, data), entry = _fingerprint(inputs), self._entry
        if entry is None or entry[0] != plain or not all(map(torch.equal, entry[1], data)):
            self._entry = entry = None  # frees the old result first
            self._entry = entry = plain, data, compute()
        return entry[2]

    def last(self) -> R:
        """The last result, unchecked."""
        assert self._entry is not None
        return self._entry[2]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Memo[R]":
        twin = Memo[R]()
        twin._entry = self._entry
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {"_entry": None}
