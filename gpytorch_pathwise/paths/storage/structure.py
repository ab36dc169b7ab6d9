"""Tell whether two modules have the same structure: the same classes and settings, whatever their tensors hold."""

import json
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ...bases.formula import tag_of
from ...utils import private
from .reflection import children_of, class_tag, join_path, public_attributes

#: What a table of the structure calls the root module, whose path is empty.
ROOT_NAME = "paths"

# These depend on the data, the features or the number of draws, so they differ between draws of one structure.
_VARYING_ATTRIBUTES = ("sample_shape", "shares_inputs", "count", "sizes", "known")
_VARYING_CHILDREN = ("prior_terms", "update_terms", "features")


def structure_of(paths: nn.Module, as_in_format_1: bool = False) -> dict[str, Any]:
    """What draws from models with the same classes and shapes share, whatever their data, features and number.

    Args:
        paths: The draws, or any module inside them.
        as_in_format_1: Whether to describe each kernel that has a `format1_counterpart` by that counterpart.

    Returns:
        A table from each module's path to its tag or class name, and from `path:attribute` to each of its
        `comparable_attributes`.
    """
    structure: dict[str, Any] = {}

    def visit(module: nn.Module, path: str) -> None:
        counterpart = format1_counterpart(module)
        if as_in_format_1 and counterpart is not None:
            module = counterpart
        key = path or ROOT_NAME
        structure[key] = class_tag(module) or type(module).__name__
        for name, value in comparable_attributes(module).items():
            if name not in _VARYING_ATTRIBUTES:
                structure[f"{key}:{name}"] = value
        for name, child in children_of(module).items():
            if child is not None and name not in _VARYING_CHILDREN:
                visit(child, join_path(path, name))

    visit(paths, "")
    return structure


def format1_counterpart(module: nn.Module) -> nn.Module | None:
    """The `CalledKernel` that format 1 stored in the place of `module`, if `features.expansion.with_source` set one."""
    return private.attributes(module).get("_source")


def comparable_attributes(module: nn.Module) -> dict[str, Any]:
    """The public settings of one module, such as a kernel's smoothness, as JSON data that can be compared."""
    summaries = {name: _summarize(value) for name, value in public_attributes(module).items()}
    return {name: summary for name, summary in summaries.items() if summary is not None}


def _summarize(value: Any) -> Any:
    """JSON data by which to compare `value`, or None if it cannot be compared."""
    if isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Tensor):  # inside a list, where state_dict() does not see it
        return f"tensor{list(value.shape)} of sum {float(value.sum()):.4g}"
    if isinstance(value, list | tuple):
        return [_summarize(item) for item in value]
    if hasattr(value, "__dataclass_fields__"):
        return repr(value)
    if callable(value):
        return tag_of(value)
    return None


def list_differences(stored: Mapping[str, Any], present: Mapping[str, Any], path: str = "") -> list[str]:
    """One phrase for each key on which a state's table and the receiver's disagree.

    A key that only one table has is no difference: it comes from another version of GPyTorch or BoTorch.

    Args:
        stored: The table of the state.
        present: The table of the receiver.
        path: The module whose attributes the tables hold, if they are of one module.
    """
    prefix = f"{path}:" if path else ""
    differences = []
    for key, value in present.items():
        # As JSON text, a tuple equals a list and NaN equals NaN.
        if key in stored and json.dumps(stored[key]) != json.dumps(value):
            differences.append(f"{prefix}{key} is {stored[key]} there and {value} here")
    return differences
