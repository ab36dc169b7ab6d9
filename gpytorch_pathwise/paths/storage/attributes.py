"""The attributes of a module, as JSON data and back.

None, booleans, numbers and strings stand for themselves. Any other value becomes `{kind: content}`, such as
`{"tuple": [1, 2]}` or `{"dtype": "float64"}`.
"""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from ...bases.formula import stored_function, tag_of
from ...bases.stored import StoredModule
from ...ops import Profile
from ...utils import private
from .reflection import public_attributes

_SEQUENCE_TYPES: dict[str, type] = {"list": list, "tuple": tuple, "set": set, "size": torch.Size}
_ATTRIBUTES_OF_EVERY_MODULE = frozenset(private.attributes(nn.Module()))


class NotStorableError(TypeError):
    """A value has no JSON form, because it is code or may hold code."""


def stored_attributes(module: nn.Module) -> dict[str, Any]:
    """The attributes that a state must hold to rebuild `module`.

    For a `StoredModule` these are its public attributes. For any other module they are all that a bare `nn.Module`
    lacks, and its forward hooks: a hook changes what the module computes, so `encode` must get to refuse it.
    """
    if isinstance(module, StoredModule):
        return public_attributes(module)
    attributes = {}
    for name, value in private.attributes(module).items():
        holds_hooks = name in private.FORWARD_HOOKS and bool(value)
        if holds_hooks or name not in _ATTRIBUTES_OF_EVERY_MODULE:
            attributes[name] = value
    return attributes


def encode(value: Any, children: Mapping[str, Any]) -> Any:
    """An attribute's `value` as JSON data. The value may refer to the `children` of its module.

    Types must match exactly, since a subclass may bring code of its own.

    Raises:
        NotStorableError: If the value has no JSON form.
    """
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is Profile:
        return {"profile": value}
    if type(value) in (dict, OrderedDict):
        pairs = []
        for key, item in value.items():
            pairs.append([encode(key, children), encode(item, children)])
        return {"dict": pairs}
    if isinstance(value, torch.dtype):
        return {"dtype": str(value).removeprefix("torch.")}
    if isinstance(value, torch.device):
        return {"device": str(value)}
    for kind, sequence_type in _SEQUENCE_TYPES.items():
        if type(value) is sequence_type:
            return {kind: [encode(item, children) for item in value]}  # type: ignore[attr-defined]

    function_tag = tag_of(value)
    if function_tag is not None:
        return {"function": function_tag}
    for name, child in children.items():
        if value is child:
            return {"child": name}
    raise NotStorableError(f"a {type(value).__name__} is, or may hold, code")


def decode(data: Any, children: Mapping[str, Any]) -> Any:
    """The inverse of `encode`."""
    if not isinstance(data, dict):
        return data
    [(kind, content)] = data.items()
    if kind in _SEQUENCE_TYPES:
        items = [decode(item, children) for item in content]
        return _SEQUENCE_TYPES[kind](items)
    if kind == "dict":
        return {decode(key, children): decode(item, children) for key, item in content}
    if kind == "profile":
        envelope, coefficients, power = content
        return Profile(envelope, tuple(coefficients), power)
    if kind == "dtype":
        return _dtype_named(content)
    if kind == "device":
        return torch.device(content)
    if kind == "function":
        return stored_function(content)
    return children[content]


def _dtype_named(name: str) -> torch.dtype:
    """The dtype `torch.<name>`. Unlike `getattr(torch, name)`, this lets a state reach nothing but dtypes."""
    members = private.attributes(torch).values()
    dtypes = {str(member): member for member in members if isinstance(member, torch.dtype)}
    return dtypes[f"torch.{name}"]
