"""The plain attributes of a module, as JSON data and back."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..bases.formula import FUNCTIONS, stored_function, tag_of
from ..bases.stored import StoredModule
from ..ops import Profile
from ..utils import private

_SEQUENCES: dict[str, type] = {"list": list, "tuple": tuple, "set": set, "size": torch.Size}
_BLANK = vars(nn.Module())


def stored_attributes(module: nn.Module) -> dict[str, Any]:
    """The attributes beyond those of a blank module. A `StoredModule`'s private ones are not stored."""
    if isinstance(module, StoredModule):
        return {name: value for name, value in vars(module).items() if name[0] != "_" and name != "training"}
    # A hook counts, and is not plain.
    return {k: v for k, v in vars(module).items() if k not in _BLANK or (k in private.FORWARD_HOOKS and v)}


def encode(value: Any, children: Mapping[str, Any]) -> Any:
    """`value` as JSON data. It may refer to the `children` of its module. What is not plain is a `TypeError`."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is Profile:
        return {"profile": value}
    if type(value) in (dict, OrderedDict):
        return {"dict": [[encode(key, children), encode(item, children)] for key, item in value.items()]}
    if isinstance(value, torch.dtype | torch.device):
        return {type(value).__name__: str(value).removeprefix("torch.")}
    for name, kind in _SEQUENCES.items():
        if type(value) is kind:
            return {name: [encode(item, children) for item in value]}  # type: ignore[attr-defined]
    for kind_name, known in (("function", FUNCTIONS), ("child", children)):
        for name, candidate in known.items():
            if value is candidate:
                return {kind_name: name}
    raise TypeError(f"a {type(value).__name__} is, or may hold, code")


def decode(data: Any, children: Mapping[str, Any]) -> Any:
    """The inverse of `encode`."""
    if not isinstance(data, dict):
        return data
    ((kind, content),) = data.items()
    if kind in _SEQUENCES:
        return _SEQUENCES[kind]([decode(item, children) for item in content])
    if kind == "dict":
        return {decode(key, children): decode(item, children) for key, item in content}
    if kind == "profile":
        return Profile(content[0], tuple(content[1]), content[2])
    if kind == "dtype":
        return {str(v): v for v in vars(torch).values() if isinstance(v, torch.dtype)}[f"torch.{content}"]
    if kind == "function":
        return stored_function(content)
    return torch.device(content) if kind == "device" else children[content]


def _comparable(value: Any) -> Any:
    if isinstance(value, (bool, int, float, str)):
        return value
    if isinstance(value, Tensor):  # inside a list, where state_dict() does not see it
        return f"tensor{list(value.shape)} of sum {float(value.sum()):.4g}"
    if isinstance(value, (list, tuple)):
        return [_comparable(item) for item in value]
    return repr(value) if hasattr(value, "__dataclass_fields__") else tag_of(value) if callable(value) else None


def plain_attributes(module: nn.Module) -> dict[str, Any]:
    """The public attributes by which to tell whether two modules are built alike, such as a kernel's smoothness."""
    found = {name: _comparable(value) for name, value in vars(module).items() if name[0] != "_" and name != "training"}
    return {name: value for name, value in found.items() if value is not None}
