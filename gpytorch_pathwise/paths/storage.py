"""The stored format of paths.

A state holds the buffers under their usual names, `format_version`, and `structure`: the bytes of a JSON record for
each module. A record has the module's `attributes`, the shapes of its `buffers`, its `children`, and one of:

- `tag`, for this package's own modules;
- `library`, the dotted name of a class of torch, GPyTorch or BoTorch, or of one of `pw.kernels`;
- `own`, the name of a user's class, or of any that holds code. It can only be borrowed from other paths.

A module that occurs twice is stored once, and is then `{"same": its first path}`.
"""

import importlib
import json
import zlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .. import kernels
from ..bases.stored import STORED, StoredModule, with_own_memory
from ..utils import private
from ..utils.modules import full_name, is_library_code, ordinary_tensors, replicate
from . import format1
from .attributes import decode, encode, plain_attributes, stored_attributes

FORMAT = 2
_LIBRARIES = ("torch.nn.modules.", "gpytorch.", "botorch.models.", "gpytorch_pathwise.kernels.")
_LOADED = object()  # in place of a version, it tells the paths inside other paths that they have been loaded


def _join(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


def _record(module: nn.Module, path: str, seen: dict[int, str], tensors: dict[str, Tensor]) -> dict[str, Any]:
    """The record of `module`. Its buffers are added to `tensors`."""
    if id(module) in seen:
        return {"same": seen[id(module)]}
    seen[id(module)], cls = path, type(module)
    _, buffers, children = private.tables(module)
    tensors.update((_join(path, name), tensor) for name, tensor in buffers.items() if tensor is not None)
    record: dict[str, Any] = {"own": cls.__name__, "attributes": plain_attributes(module)}
    tag = module.tag if isinstance(module, StoredModule) else None
    if tag or (full_name(cls).startswith(_LIBRARIES) and "made_for_a_copy" not in vars(cls)):
        try:
            attributes = {name: encode(value, children) for name, value in stored_attributes(module).items()}
            record = {"tag": tag} if tag else {"library": full_name(cls)}
            record["attributes"] = attributes
        except TypeError:  # it holds code
            pass
    record["buffers"] = {name: None if tensor is None else list(tensor.shape) for name, tensor in buffers.items()}
    record["children"] = {
        name: None if child is None else _record(child, _join(path, name), seen, tensors)
        for name, child in children.items()
    }
    return record


def state_of(paths: nn.Module, keep_vars: bool = False) -> dict[str, Tensor]:
    """The state of `paths`, in the current format."""
    tensors: dict[str, Tensor] = {}
    text = json.dumps(_record(paths, "", {}, tensors)).encode()
    return {
        "format_version": torch.tensor(FORMAT, device="cpu"),
        "structure": torch.frombuffer(bytearray(zlib.crc32(text).to_bytes(4) + text), dtype=torch.uint8).clone(),
        **{key: tensor if keep_vars else tensor.detach().contiguous() for key, tensor in tensors.items()},
    }


def _damaged(what: str) -> RuntimeError:
    return RuntimeError(f"state_dict is damaged: {what}. Store the draws again, with all that state_dict() gives.")


def _class_of(record: dict[str, Any]) -> Any:
    if "tag" in record:
        return format1.stored_class(record["tag"])
    package, _, name = record["library"].rpartition(".")
    if package.startswith(kernels.__name__):
        cls = getattr(kernels, name)
    elif record["library"].startswith(_LIBRARIES):
        cls = getattr(importlib.import_module(package), name)
    else:
        cls = None
    if not (isinstance(cls, type) and issubclass(cls, nn.Module) and is_library_code(cls)):
        raise _damaged(f"it names {record['library']}, which is no module of torch, GPyTorch or BoTorch")
    return cls


def _borrow(record: dict[str, Any], path: str, receiver: nn.Module | None) -> nn.Module:
    """A copy of the receiver's module in the place of a user's own, with none of its tensors or children yet."""
    name = record["own"]
    if receiver is None:
        raise format1.needs_model(name)
    modules = dict(receiver.named_modules(remove_duplicate=False))
    found = next((m for m in (modules.get(path), *modules.values()) if type(m).__name__ == name), None)
    if found is None:
        raise format1.another_model([f"{path} is a {name} there, and there is none here"])
    faults = format1.differences(record["attributes"], plain_attributes(found), path)
    for kind, table in zip(("buffers", "children"), private.tables(found)[1:]):
        faults += [f"{_join(path, key)} exists on one side only" for key in sorted(set(table) ^ set(record[kind]))]
    if faults:
        raise format1.another_model(faults)
    return found


def _rebuild_format2(state: Mapping[str, Any], receiver: nn.Module | None) -> Any:
    data = bytes(state["structure"].to(torch.uint8).tolist()) if isinstance(state.get("structure"), Tensor) else b""
    if len(data) < 5 or zlib.crc32(data[4:]).to_bytes(4) != data[:4]:
        raise _damaged("its entry 'structure' is missing or does not match its checksum")
    built: dict[str, nn.Module] = {}
    unused = set(state) - {"format_version", "structure"}
    borrowed: dict[int, Any] = {}  # the user's modules may refer to each other, and must then find the copies

    def build(record: dict[str, Any], path: str) -> nn.Module:
        if "same" in record:
            return built[record["same"]]
        lender = _borrow(record, path, receiver) if "own" in record else None
        module = built[path] = object.__new__(_class_of(record) if lender is None else type(lender))
        nn.Module.__init__(module)
        _, buffers, children = private.tables(module)
        for name, shape in record["buffers"].items():
            buffers[name] = None if shape is None else _stored_tensor(state, _join(path, name), shape)
            unused.discard(_join(path, name))
        for name, child in record["children"].items():
            children[name] = None if child is None else build(child, _join(path, name))
        if lender is None:
            vars(module).update((name, decode(value, children)) for name, value in record["attributes"].items())
        else:
            borrowed[id(lender)] = module
            borrowed.update((id(old), children[name]) for name, old in private.tables(lender)[2].items())
            rest = {key: value for key, value in vars(lender).items() if key not in private.TABLES}
            vars(module).update(replicate(rest, swaps=borrowed))  # type: ignore[type-var]
        module.training = False
        return module

    paths = build(json.loads(data[4:]), "")
    if unused:
        raise _damaged(f"{min(unused)} is no part of the draws that it describes")
    return paths


def _stored_tensor(state: Mapping[str, Any], key: str, shape: list[int]) -> Tensor:
    if not isinstance(tensor := state.get(key), Tensor):
        raise _damaged(f"{key} is missing")
    if list(tensor.shape) != shape:
        raise _damaged(f"{key} has shape {tuple(tensor.shape)}, but was stored with shape {tuple(shape)}")
    return tensor.detach()


def _check_numbers(paths: nn.Module) -> None:
    """Refuse buffers that no draw has. The user's modules may hold NaN, or half precision, on purpose."""
    for path, module in paths.named_modules():
        for name, tensor in private.tables(module)[1].items() if isinstance(module, StoredModule) else ():
            if tensor is None or tensor.is_meta:
                continue
            if name in ("columns", "column", "labels", "powers") and tensor.is_floating_point():
                raise _damaged(f"{_join(path, name)} holds indices, but is in {tensor.dtype}")
            if tensor.is_floating_point() and tensor.element_size() < 4:
                raise _damaged(f"{_join(path, name)} has been rounded to {tensor.dtype}")
            if not bool(tensor.isfinite().all()):
                raise _damaged(f"{_join(path, name)} holds NaN or inf")


@ordinary_tensors()
def rebuild(state: Mapping[str, Any], prefix: str, receiver: nn.Module | None = None) -> Any:
    """New paths from the entries of `state` under `prefix`. A user's own modules are copied from `receiver`."""
    if not isinstance(state, Mapping):
        raise TypeError(f"state must be the dictionary that paths.state_dict() gives, but is a {type(state).__name__}.")
    own = {key[len(prefix) :]: value for key, value in state.items() if key.startswith(prefix)}
    if "format_version" not in own:
        inside = [key.removesuffix("format_version") for key in state if key.endswith(".format_version")]
        raise RuntimeError(
            f"state_dict has no '{prefix}format_version', so it does not come from paths.state_dict()."
            + (f" It has draws under prefix={min(inside, key=len)!r}." if inside else "")
        )
    version = own["format_version"]
    if not isinstance(version, Tensor) or version.numel() != 1 or not float(version) >= 1:
        raise _damaged(f"format_version is {version!r}")
    if int(version) > FORMAT:
        raise RuntimeError(
            f"state_dict has format version {int(version)}, but this release reads versions up to {FORMAT}. "
            "Upgrade gpytorch_pathwise to open a newer format."
        )
    try:
        with torch.no_grad():
            paths = format1.migrate(own, receiver) if int(version) == 1 else _rebuild_format2(own, receiver)
    except (KeyError, ValueError, TypeError, IndexError, AttributeError, ImportError) as error:
        raise _damaged(f"{error} is missing" if isinstance(error, KeyError) else str(error)) from error
    _check_numbers(paths)
    return with_own_memory(paths)


def build_of(paths: nn.Module, as_in_format_1: bool = False) -> dict[str, Any]:
    """What draws from models of one build have in common, whatever their data, features and number."""
    build: dict[str, Any] = {}

    def visit(module: nn.Module, path: str) -> None:
        module = vars(module).get("_source", module) if as_in_format_1 else module
        build[path or "paths"] = getattr(type(module), "tag", None) or type(module).__name__
        for name, value in plain_attributes(module).items():
            if name not in ("sample_shape", "shares_inputs", "count", "sizes", "known"):
                build[f"{path or 'paths'}:{name}"] = value
        for name, child in private.tables(module)[2].items():
            if child is not None and name not in ("prior_terms", "update_terms", "features"):
                visit(child, _join(path, name))

    visit(paths, "")
    return build


def load(paths: Any, state: dict[str, Any], prefix: str, assign: bool) -> None:
    """Make `paths` the draws in `state`, or refuse and change nothing.

    torch goes on to load the children from `state`, so its entries are replaced by the children's own buffers.
    """
    if state.get(prefix + "format_version") is _LOADED:
        return
    loaded = rebuild(state, prefix, paths)
    faults = format1.differences(build_of(loaded), build_of(paths), "")
    if faults and format1.differences(build_of(loaded), build_of(paths, as_in_format_1=True), ""):
        raise format1.another_model(faults)
    with ordinary_tensors():
        if not assign:
            loaded.to(paths.like.device, *[paths.like.dtype] * (loaded.like.dtype != paths.like.dtype))
    before = dict(paths.named_modules())
    for path, module in loaded.named_modules():
        if hasattr(module, "_solver") and hasattr(before.get(path), "_solver"):  # a choice of this process
            module._solver = before[path]._solver
    vars(paths).update(stored_attributes(loaded), **{name: vars(loaded)[name] for name in private.TABLES})
    paths._cast_to = paths._cast_to or loaded._cast_to
    for key in [key for key in state if key.startswith(prefix)]:
        del state[key]
    for path, module in paths.named_modules(prefix=prefix[:-1], remove_duplicate=False):
        state.update((_join(path, name), t) for name, t in private.tables(module)[1].items() if t is not None)
        if hasattr(module, "sample_shape") and type(module) in STORED.values():
            state[_join(path, "format_version")] = _LOADED
