"""The stored format of paths: their buffers, a format version, and a record of how they were built."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .utils import private
from .utils.modules import Part, ordinary_tensors

FORMAT = 1
HEADER = ("format_version", "build", "sample_shape")
# Plain attributes that say nothing about which function a module computes.
_INCIDENTAL = ("training", "sample_shape", "fused", "per_draw", "cache", "solver")


def _plain(value: Any) -> Any:
    """`value` as JSON data, or None if it is not a plain value."""
    if isinstance(value, (bool, int, float, str)):
        return value
    if isinstance(value, Tensor):  # inside a list, where state_dict() does not see it
        return f"tensor{list(value.shape)} of sum {float(value.sum()):.4g}"
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    return repr(value) if hasattr(value, "__dataclass_fields__") else None


def describe(paths: nn.Module) -> dict[str, Any]:
    """The class of each submodule and its plain attributes, such as a kernel's smoothness."""
    build = {}
    for path, module in paths.named_modules():
        build[path or "paths"] = type(module).__name__
        for name, value in vars(module).items():
            if not name.startswith("_") and name not in _INCIDENTAL and _plain(value) is not None:
                build[f"{path or 'paths'}:{name}"] = _plain(value)
    return build


def header(paths: nn.Module, sample_shape: torch.Size) -> dict[str, Tensor]:
    """The entries that a state holds beside its buffers. All are tensors."""
    text = bytearray(json.dumps(describe(paths)).encode())
    values = (
        torch.tensor(FORMAT, device="cpu"),
        torch.frombuffer(text, dtype=torch.uint8).clone(),
        torch.tensor(list(sample_shape), dtype=torch.long, device="cpu"),
    )
    return dict(zip(HEADER, values))


def check(paths: nn.Module, state: Mapping[str, Any], prefix: str) -> None:
    """Refuse a state that `paths` cannot take whole. Nothing is changed."""
    if any(prefix + name not in state for name in HEADER):
        raise RuntimeError(
            f"state_dict has no '{prefix}format_version', '{prefix}build' or '{prefix}sample_shape', "
            "so it does not come from paths.state_dict()."
        )
    version = int(state[prefix + "format_version"])
    if not 1 <= version <= FORMAT:
        raise RuntimeError(
            f"state_dict has format version {version}, but this release reads versions up to {FORMAT}. "
            "Upgrade gpytorch_pathwise to open a newer format."
        )
    stored, own = json.loads(bytes(state[prefix + "build"].to(torch.uint8).tolist())), describe(paths)
    # Attributes that only one side has come from other versions of GPyTorch or BoTorch. Modules are
    # compared through their tensors, below.
    faults = [
        f"{key} is {stored[key]} there and {own[key]} here" for key in own if stored.get(key, own[key]) != own[key]
    ]
    ours = set(paths.state_dict())
    theirs = {key[len(prefix) :] for key in state if key.startswith(prefix)}
    faults += [f"{key} is missing there" for key in sorted(ours - theirs)]
    faults += [f"{key} exists only there" for key in sorted(theirs - ours)]
    if faults:
        raise RuntimeError(
            f"state_dict comes from paths of another model: {'; '.join(faults[:3])}. Load it into paths "
            "drawn, with the same options, from a model of the same build."
        )


@ordinary_tensors()
def make_room(paths: nn.Module, state: Mapping[str, Any], prefix: str) -> None:
    """Give every buffer new memory of the stored shape. The old memory may be shared with other paths."""
    for path, module in paths.named_modules():
        buffers = private.tables(module)[1]
        for name, old in buffers.items():
            if old is not None:
                buffers[name] = old.new_empty(state[f"{prefix}{path}{'.' if path else ''}{name}"].shape)
        if isinstance(module, Part):
            module.cache = {}
