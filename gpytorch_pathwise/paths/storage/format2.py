"""Write and read the entries of format 2, which format 3 has too.

A state holds the buffers under their usual names, `format_version`, and `structure`: a checksum followed by the bytes
of a JSON record of the root module. A record has the module's `attributes`, the shapes of its `buffers`, the records of
its `children`, and one of:

- `tag`, for this package's own modules;
- `library`, the dotted name of a class of torch, GPyTorch or BoTorch, or of one of `pw.kernels`;
- `own`, the name of a user's class, or of any class that holds code. Such a module is copied from the receiver.

A module that occurs twice is stored once. Its second record is `{"same": its first path}`.
"""

import importlib
import json
import zlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ... import kernels
from ...bases.stored import STORED, StoredModule
from ...utils import private
from ...utils.modules import full_name, is_library_code, replicate
from .attributes import NotStorableError, decode, encode, stored_attributes
from .errors import CHECKS, another_model_error, damaged_state_error, needs_model_error
from .reflection import buffers_of, children_of, empty_module, join_path, tensors_of
from .structure import comparable_attributes, list_differences

_HEADER = ("format_version", "structure", CHECKS)
_CHECKSUM_BYTES = 4  # a CRC-32
# The only packages from which a state can name a class.
_LIBRARIES = ("torch.nn.modules.", "gpytorch.", "botorch.models.", "gpytorch_pathwise.kernels.")

Record = dict[str, Any]


# Writing


def write(paths: nn.Module) -> tuple[Tensor, dict[str, Tensor]]:
    """The entry `structure` of the state of `paths`, and their buffers by key."""
    writer = _Writer()
    record = writer.write_module(paths, "")
    return pack_record(record), writer.tensors


class _Writer:
    """Makes the records of one state, and collects its tensors."""

    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self.first_paths: dict[int, str] = {}  # by the id of each module that has been written

    def write_module(self, module: nn.Module, path: str) -> Record:
        """The record of `module`. Its buffers, and those of its descendants, are added to `tensors`."""
        if id(module) in self.first_paths:
            return {"same": self.first_paths[id(module)]}
        self.first_paths[id(module)] = path

        for name, tensor in tensors_of(module).items():
            self.tensors[join_path(path, name)] = tensor

        record = _class_and_attributes(module)
        record["buffers"] = {}
        for name, tensor in buffers_of(module).items():
            record["buffers"][name] = None if tensor is None else list(tensor.shape)
        record["children"] = {}
        for name, child in children_of(module).items():
            child_path = join_path(path, name)
            record["children"][name] = None if child is None else self.write_module(child, child_path)
        return record


def _class_and_attributes(module: nn.Module) -> Record:
    """The start of a record: enough to rebuild the module if it holds no code, and else enough to recognise it."""
    cls = type(module)
    try:
        if isinstance(module, StoredModule) and module.tag:
            return {"tag": module.tag, "attributes": _encoded_attributes(module)}
        if _is_library_class(cls):
            return {"library": full_name(cls), "attributes": _encoded_attributes(module)}
    except NotStorableError:
        pass
    return {"own": cls.__name__, "attributes": comparable_attributes(module)}


def _is_library_class(cls: type) -> bool:
    """Whether a state can name `cls`. A class from `utils.modules.subclass` only bears a library class's name."""
    return full_name(cls).startswith(_LIBRARIES) and "made_for_a_copy" not in private.attributes(cls)


def _encoded_attributes(module: nn.Module) -> dict[str, Any]:
    children = children_of(module)
    return {name: encode(value, children) for name, value in stored_attributes(module).items()}


def _checksum(text: bytes) -> bytes:
    return zlib.crc32(text).to_bytes(_CHECKSUM_BYTES)


def pack_record(record: Record) -> Tensor:
    """`record` as an entry of a state."""
    text = json.dumps(record).encode()
    data = bytearray(_checksum(text) + text)
    return torch.frombuffer(data, dtype=torch.uint8).clone()


# Reading


def read(state: Mapping[str, Any], receiver: nn.Module | None) -> Any:
    """Paths that hold the tensors of a format 2 state. Modules that hold code are copied from `receiver`."""
    record = unpack_record(state, "structure")
    reader = _Reader(state, receiver)
    paths = reader.read_module(record, "")
    if reader.unread_keys:
        raise damaged_state_error(f"{min(reader.unread_keys)} is no part of the draws that it describes")
    return paths


def unpack_record(state: Mapping[str, Any], key: str) -> Record:
    """The record that `pack_record` made the entry `key` from."""
    entry = state.get(key)
    data = b""
    if isinstance(entry, Tensor):
        data = bytes(entry.to(torch.uint8).flatten().tolist())
    checksum = data[:_CHECKSUM_BYTES]
    text = data[_CHECKSUM_BYTES:]
    if not text or _checksum(text) != checksum:
        raise damaged_state_error(f"its entry {key!r} is missing or does not match its checksum")
    return json.loads(text)


class _Reader:
    """Makes the modules of one state."""

    def __init__(self, state: Mapping[str, Any], receiver: nn.Module | None) -> None:
        self.state = state
        self.receiver = receiver
        self.unread_keys = set(state) - set(_HEADER)
        self.modules: dict[str, nn.Module] = {}  # by their paths
        # By the id of a module of the receiver. A user's modules may refer to each other, and must find the copies.
        self.copies: dict[int, Any] = {}

    def read_module(self, record: Record, path: str) -> nn.Module:
        """The module that `record` describes, with all its descendants."""
        if "same" in record:
            return self.modules[record["same"]]

        if "own" in record:
            original = self._find_in_receiver(record, path)
            module = self._with_buffers_and_children(type(original), record, path)
            self._copy_attributes(original, module)
        else:
            cls = STORED[record["tag"]] if "tag" in record else _library_class(record["library"])
            module = self._with_buffers_and_children(cls, record, path)
            for name, data in record["attributes"].items():
                private.attributes(module)[name] = decode(data, children_of(module))
        module.training = False
        return module

    def _with_buffers_and_children(self, cls: type[nn.Module], record: Record, path: str) -> nn.Module:
        """An instance of `cls` that lacks only its attributes."""
        module = empty_module(cls)
        self.modules[path] = module
        buffers = buffers_of(module)
        for name, shape in record["buffers"].items():
            key = join_path(path, name)
            buffers[name] = None if shape is None else self._read_tensor(key, shape)
            self.unread_keys.discard(key)
        children = children_of(module)
        for name, child_record in record["children"].items():
            child_path = join_path(path, name)
            children[name] = None if child_record is None else self.read_module(child_record, child_path)
        return module

    def _read_tensor(self, key: str, shape: list[int]) -> Tensor:
        tensor = self.state.get(key)
        if not isinstance(tensor, Tensor):
            raise damaged_state_error(f"{key} is missing")
        if list(tensor.shape) != shape:
            problem = f"{key} has shape {tuple(tensor.shape)}, but was stored with shape {tuple(shape)}"
            raise damaged_state_error(problem)
        return tensor.detach()

    def _find_in_receiver(self, record: Record, path: str) -> nn.Module:
        """The receiver's module of the class that `record` names: the one at `path` if possible, else the first."""
        class_name = record["own"]
        if self.receiver is None:
            raise needs_model_error(class_name)
        modules = dict(self.receiver.named_modules(remove_duplicate=False))
        for candidate in (modules.get(path), *modules.values()):
            if candidate is not None and type(candidate).__name__ == class_name:
                _require_same_structure(record, candidate, path)
                return candidate
        raise another_model_error([f"{path} is a {class_name} there, and there is none here"])

    def _copy_attributes(self, original: nn.Module, module: nn.Module) -> None:
        """Give `module` copies of the attributes of `original`. References to `original` then lead to `module`."""
        self.copies[id(original)] = module
        children = children_of(module)
        for name, original_child in children_of(original).items():
            self.copies[id(original_child)] = children[name]
        attributes: Any = dict(private.attributes(original))
        for name in private.TABLES:  # the buffers and children come from the state
            del attributes[name]
        private.attributes(module).update(replicate(attributes, swaps=self.copies))


def _require_same_structure(record: Record, module: nn.Module, path: str) -> None:
    """Refuse a module of the receiver whose settings, buffers or children are not those of `record`."""
    differences = list_differences(record["attributes"], comparable_attributes(module), path)
    unmatched_buffers = set(buffers_of(module)) ^ set(record["buffers"])
    unmatched_children = set(children_of(module)) ^ set(record["children"])
    for name in sorted(unmatched_buffers) + sorted(unmatched_children):
        differences.append(f"{join_path(path, name)} exists on one side only")
    if differences:
        raise another_model_error(differences)


def _library_class(dotted_name: str) -> type[nn.Module]:
    """The module class that a record names. Nothing outside `_LIBRARIES` is imported."""
    package, _, class_name = dotted_name.rpartition(".")
    cls = None
    if package.startswith(kernels.__name__):  # found by its public name, so that its file may move
        cls = getattr(kernels, class_name)
    elif dotted_name.startswith(_LIBRARIES):
        cls = getattr(importlib.import_module(package), class_name)
    if isinstance(cls, type) and issubclass(cls, nn.Module) and is_library_code(cls):
        return cls
    raise damaged_state_error(f"it names {dotted_name}, which is no module of torch, GPyTorch or BoTorch")
