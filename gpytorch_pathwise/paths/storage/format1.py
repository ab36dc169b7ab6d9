"""Read states of format 1.

Format 1 has a header for each `Paths`: `format_version`, `sample_shape`, and `build`. The entry `build` describes the
structure. It holds the bytes of a JSON table from each module's path to its class name, and from `path:attribute` to
each plain attribute. A module that occurs twice has its buffers under both paths, but its class under the first only.

A module is made in two steps: it gets what was stored, under the names of `format1_names`, and `format1_upgrades` then
changes its layout. A *foreign* module is one of the user, of GPyTorch or of BoTorch, and is copied from the receiver.
"""

import ast
import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ... import ops
from ...bases.formula import Formula, tag_of
from ...bases.stored import STORED, StoredModule
from ...utils import private
from ...utils.modules import replicate
from .errors import another_model_error, needs_model_error
from .format1_names import FOREIGN_CHILDREN, KEPT_CLASSES, OPTIONAL_BUFFERS, RENAMED_MEMBERS, TAGS
from .format1_upgrades import upgrade
from .reflection import buffers_of, children_of, class_tag, empty_module, entries_under, join_path, tensors_of
from .structure import ROOT_NAME, comparable_attributes, format1_counterpart, list_differences

_HEADER = ("format_version", "build", "sample_shape")
_LIST_CLASSES = ("ModuleList", "FeatureDraw")


def read(state: Mapping[str, Any], receiver: nn.Module | None) -> Any:
    """Paths with the values of a format 1 state. Foreign modules are copied from `receiver`."""
    return _Migration(_Format1State(state), receiver).read_module("")


class _Format1State:
    """What a state of format 1 says about the module at each path."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        self.entries = entries
        text = bytes(entries["build"].to(torch.uint8).tolist())
        self.structure: dict[str, Any] = json.loads(text)
        self.class_names = {path: name for path, name in self.structure.items() if ":" not in path}

    def attributes(self, path: str) -> dict[str, Any]:
        return entries_under(self.structure, f"{path or ROOT_NAME}:")

    def all_tensors(self, path: str) -> dict[str, Tensor]:
        """The tensors of the module and of its descendants, by their paths from the module."""
        return entries_under(self.entries, join_path(path, ""))

    def direct_tensors(self, path: str) -> dict[str, Tensor]:
        """The tensors of the module itself, including any header."""
        return {name: tensor for name, tensor in self.all_tensors(path).items() if "." not in name}

    def child_names(self, path: str) -> list[str]:
        """The children in the order of their registration, which both the structure and the tensors follow."""
        module_paths = entries_under(self.class_names, join_path(path, ""))
        descendants = [key for key in module_paths if key != ROOT_NAME]
        # A child that also occurs earlier is known only by its tensors.
        descendants += [key for key in self.all_tensors(path) if "." in key]
        first_components = [key.partition(".")[0] for key in descendants]
        names = list(dict.fromkeys(first_components))
        if all(name.isdigit() for name in names):
            names.sort(key=int)
        return names

    def first_path(self, path: str) -> str:
        """The path under which the module's class is listed. A repeated module is recognised by its tensors."""
        if not path or path in self.class_names:
            return path
        tensors = self.all_tensors(path)
        for other_path, class_name in self.class_names.items():
            if class_name in TAGS and _are_equal(self.all_tensors(other_path), tensors):
                return other_path
        raise KeyError(path)


class _Migration:
    """Makes today's modules from one state of format 1."""

    def __init__(self, state: _Format1State, receiver: nn.Module | None) -> None:
        self.state = state
        self.receiver = receiver
        self.modules: dict[str, nn.Module] = {}  # by their first paths
        self.num_copied: Counter[str] = Counter()  # foreign modules so far, by group; see `_read_foreign_child`

    def read_module(self, path: str) -> nn.Module:
        """Today's form of the module at `path`, with all its descendants."""
        path = self.state.first_path(path)
        if path in self.modules:
            return self.modules[path]
        class_name = self.state.class_names[path or ROOT_NAME]
        if class_name in _LIST_CLASSES:
            return self._read_list(path)

        tag = TAGS[class_name]
        # A class that is gone needs only a container, which its upgrade replaces.
        cls = STORED[tag] if class_name in KEPT_CLASSES else StoredModule
        module = empty_module(cls)
        self.modules[path] = module
        self._read_attributes(module, path)
        self._read_buffers(module, tag, path)
        self._read_children(module, tag, path)
        self._read_header(module, path)
        self.modules[path] = upgrade(module, tag)
        return self.modules[path]

    def _read_list(self, path: str) -> nn.ModuleList:
        child_paths = [join_path(path, name) for name in self.state.child_names(path)]
        return nn.ModuleList([self.read_module(child_path) for child_path in child_paths])

    def _read_attributes(self, module: nn.Module, path: str) -> None:
        for name, value in self.state.attributes(path).items():
            setattr(module, _current_name(name), _decode_attribute(name, value))

    def _read_buffers(self, module: nn.Module, tag: str, path: str) -> None:
        if tag in OPTIONAL_BUFFERS:
            module.register_buffer(OPTIONAL_BUFFERS[tag], None)
        for name, tensor in self.state.direct_tensors(path).items():
            if name not in _HEADER:
                buffers_of(module)[_current_name(name)] = tensor

    def _read_children(self, module: nn.Module, tag: str, path: str) -> None:
        foreign_name = FOREIGN_CHILDREN.get(tag)
        for name in self.state.child_names(path):
            if name != foreign_name:
                child = self.read_module(join_path(path, name))
                module.add_module(_current_name(name), child)
        if foreign_name is not None:
            child = self._read_foreign_child(tag, join_path(path, foreign_name))
            module.add_module(foreign_name, child)

    def _read_header(self, module: Any, path: str) -> None:
        """If the module is a `Paths`, give it its shapes."""
        key = join_path(path, "sample_shape")
        if key not in self.state.entries:
            return
        module.sample_shape = torch.Size(int(size) for size in self.state.entries[key])
        module.batch_shape = torch.Size(module.batch_shape)
        private.attributes(module).setdefault("num_outputs", None)  # an attribute that was None was not stored

    def _read_foreign_child(self, parent_tag: str, path: str) -> nn.Module:
        """The module at `path`, which is one of the `FOREIGN_CHILDREN`, with the stored tensors.

        The receiver may hold the module at another path, so modules are matched by their order within a group. Kernels
        are grouped by their class, and other modules by the tag of their parent.
        """
        class_name = self.state.class_names.get(path, "a kernel")
        is_named_kernel = parent_tag == "called kernel" and path in self.state.class_names
        group = class_name if is_named_kernel else parent_tag
        index = self.num_copied[group]
        self.num_copied[group] += 1

        if parent_tag == "module basis":
            class_name = self.state.class_names.get(join_path(path, "0"), "a feature map")
            maps = self._read_builtin_maps(path)
            if maps is not None:
                return maps

        if self.receiver is None:
            raise needs_model_error(class_name)
        candidates = _foreign_children(self.receiver, parent_tag)
        if is_named_kernel:
            candidates = [module for module in candidates if type(module).__name__ == class_name]
        if index >= len(candidates):
            raise another_model_error([f"it holds {class_name}, and these draws do not"])
        module = replicate(candidates[index])
        self._fill_foreign_module(module, path)
        return module

    def _read_builtin_maps(self, path: str) -> nn.ModuleList | None:
        """The feature maps of a module basis if they are this package's eigenfunctions, which need no receiver."""
        if not self.state.child_names(path):
            return None
        try:
            return self._read_list(path)
        except KeyError:  # a class of the user's
            return None

    def _fill_foreign_module(self, module: nn.Module, path: str) -> None:
        """Give a copy from the receiver the tensors under `path`, if it has the structure that was stored."""
        stored_tensors = self.state.direct_tensors(path)
        tensors = {name: tensor for name, tensor in stored_tensors.items() if name not in private.CACHES}

        differences = list_differences(self.state.attributes(path), comparable_attributes(module), path)
        class_name = type(module).__name__
        stored_name = self.state.class_names.get(path)
        has_tag = getattr(module, "tag", None) is not None  # this package's classes may have been renamed
        if stored_name not in (None, class_name) and not has_tag:
            differences.append(f"{path} is a {stored_name} there and a {class_name} here")
        for name in sorted(set(tensors_of(module)) ^ set(tensors)):
            differences.append(f"{join_path(path, name)} is missing on one side")
        if differences:
            raise another_model_error(differences)

        buffers_of(module).update(tensors)
        children = children_of(module)
        for name, child in list(children.items()):
            child_path = join_path(path, name)
            if join_path(child_path, "format_version") in self.state.entries:  # the draws of a deep GP's layer
                children[name] = self.read_module(child_path)
            elif child is not None:
                self._fill_foreign_module(child, child_path)


def _foreign_children(receiver: nn.Module, parent_tag: str) -> list[nn.Module]:
    """The foreign modules that format 1 would have stored under the receiver's modules with `parent_tag`, in order."""
    children = []
    for module in receiver.modules():
        for parent in (module, format1_counterpart(module)):
            if class_tag(parent) != parent_tag:
                continue
            child = getattr(parent, FOREIGN_CHILDREN[parent_tag])
            if not _had_class_in_format1(child):
                children.append(child)
    return children


def _had_class_in_format1(child: nn.Module) -> bool:
    """Whether `child` and the kernel, transform or basis around it were one class of this package in format 1."""
    if isinstance(child, nn.ModuleList):
        first_map = child[0]
        return isinstance(first_map, Formula) and tag_of(first_map.function) in ("indicators", "monomials")
    return isinstance(child, Formula)


def _are_equal(left: Mapping[str, Tensor], right: Mapping[str, Tensor]) -> bool:
    if left.keys() != right.keys():
        return False
    return all(torch.equal(left[key], right[key]) for key in left)


def _current_name(name: str) -> str:
    return RENAMED_MEMBERS.get(name, name)


def _decode_attribute(name: str, value: Any) -> Any:
    if isinstance(value, list):
        return tuple(value)
    if name == "profile":
        return _parse_profile(value)
    return value


def _parse_profile(text: str) -> ops.Profile:
    """The profile for `"Gaussian()"`, `"Matern(order=1)"` or `"Compact(power=3, coefficients=(1, 4))"`."""
    call: Any = ast.parse(text, mode="eval").body
    fields = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
    if not fields:
        return ops.RBF
    if "power" in fields:
        return ops.Profile("compact", fields["coefficients"], fields["power"])
    smoothness = fields["order"] + 0.5
    return ops.matern(smoothness)
