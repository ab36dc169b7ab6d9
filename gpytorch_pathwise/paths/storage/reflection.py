"""Read and write the contents of any module by name, without running its constructor or its `__setattr__`."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ...utils import private


def public_attributes(module: nn.Module) -> dict[str, Any]:
    """The module's public instance attributes, except the `training` flag. Buffers and children are not among them."""
    attributes = private.attributes(module)
    return {name: value for name, value in attributes.items() if not name.startswith("_") and name != "training"}


def buffers_of(module: nn.Module) -> dict[str, Any]:
    """The dictionary of the module's own buffers, including those that are None. Writes go through to it."""
    return private.tables(module).buffers


def tensors_of(module: nn.Module) -> dict[str, Tensor]:
    """The module's own buffers that are not None."""
    return {name: tensor for name, tensor in buffers_of(module).items() if tensor is not None}


def children_of(module: nn.Module) -> dict[str, Any]:
    """The dictionary of the module's children, including repeats and None. Writes go through to it."""
    return private.tables(module).children


def class_tag(module: object) -> str | None:
    """The tag of a `StoredModule`'s class, or None if the class has no tag."""
    return getattr(type(module), "tag", None)


def empty_module(cls: type[nn.Module]) -> Any:
    """An instance of `cls` in eval mode, with no buffers, children or attributes yet."""
    module = object.__new__(cls)
    private.attributes(module).update(private.attributes(nn.Module()), training=False)
    return module


def join_path(path: str, name: str) -> str:
    """The path of the buffer or child `name` of the module at `path`. The root's path is empty."""
    return f"{path}.{name}" if path else name


def entries_under(mapping: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """The entries whose keys start with `prefix`, with the prefix removed."""
    return {key.removeprefix(prefix): value for key, value in mapping.items() if key.startswith(prefix)}
