"""Copy modules without touching the original, and find the rule for a module's class."""

import copy
import sys
import types
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import gpytorch
import torch
from gpytorch.priors import Prior
from torch import Tensor, nn

from . import private
from .reduction import fill_object, reduce_object

M = TypeVar("M", bound=nn.Module)
R = TypeVar("R")

#: The types whose values a copy shares with its original, and which hold nothing to search.
ATOMS = frozenset({type(None), bool, int, float, str, torch.Size, torch.dtype, torch.device, torch.Generator})

_CONTAINERS_OF_MODULE = frozenset({OrderedDict, dict, set})
_LIBRARIES = ("torch", "gpytorch", "botorch", "linear_operator", "gpytorch_pathwise")


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Leave `inference_mode`, whose tensors can never enter a gradient, but keep the caller's grad mode."""
    grad_enabled = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(grad_enabled):
        yield


class Shared:
    """Marks objects that copies of a module refer to, and do not duplicate."""


@cache
def subclass(cls: type, mixins: tuple[type, ...] = (), buffers: tuple[str, ...] = ()) -> type:
    """A subclass of a user's module class, for the two cases in which a copy cannot be of the same class.

    Args:
        cls: The user's class.
        mixins: Further bases. They come after `cls`, so they take over where its methods call `super()`.
        buffers: Names of buffers that `cls` also defines as class attributes, which would otherwise hide the buffers.
    """

    def reduce(self: nn.Module, protocol: int) -> Any:
        # Pickle cannot find the subclass by its name, so it stores the arguments that make the subclass again.
        return _blank, (cls, mixins, buffers), self.__getstate__()

    namespace = {"__reduce_ex__": reduce, "__module__": cls.__module__, "made_for_a_copy": True}
    for name in buffers:
        namespace[name] = private.buffer_property(name)
    return type(cls.__name__, (cls, *mixins), namespace)


def _blank(cls: type, mixins: tuple[type, ...], buffers: tuple[str, ...]) -> Any:
    """An instance of a `subclass` without any state, for pickle to fill."""
    return object.__new__(subclass(cls, mixins, buffers))


def replicate(
    module: M,
    convert: Callable[[Tensor], Tensor] = lambda tensor: tensor,
    swaps: dict[int, Any] | None = None,
    as_buffers: bool = True,
    mixins: dict[int, type] | None = None,
) -> M:
    """Copy a module's structure. By default the copy shares the original's tensors.

    Unlike `deepcopy`, this keeps tensors in the autograd graph, leaves GPyTorch's caches behind, and points
    closures at the copy.

    Args:
        module: The original, which is not changed.
        convert: Maps each tensor of the original to the tensor that the copy holds.
        swaps: What the copy gets in place of some objects, by their `id`.
        as_buffers: Whether parameters and plain tensor attributes become buffers, so that they are moved and stored,
            and never trained.
        mixins: A further base class for the copies of some modules, by their `id`; see `subclass`.
    """
    replicator = _Replicator(convert, swaps or {}, as_buffers, mixins or {})
    return replicator.copy(module)


class _Replicator:
    """The state of one call of `replicate`, which explains the arguments. A draw makes thousands of such calls."""

    def __init__(
        self, convert: Callable[[Tensor], Tensor], swaps: dict[int, Any], as_buffers: bool, mixins: dict[int, type]
    ) -> None:
        self.convert = convert
        self.swaps = swaps
        self.as_buffers = as_buffers
        self.mixins = mixins
        self.copies = dict(swaps)  # by the `id` of their originals, like the memo of `deepcopy`
        self.temporaries: list[Any] = []  # kept alive, so that no other object takes the `id` of one

    def copy(self, value: Any) -> Any:
        """The counterpart of any `value` in the copy."""
        cls = type(value)
        if cls in ATOMS:
            return value
        if id(value) in self.copies:
            return self.copies[id(value)]
        if cls in (list, tuple, set):
            return cls(map(self.copy, value))
        if cls in (dict, OrderedDict):
            duplicate = cls()
            for key, item in value.items():
                duplicate[key] = self.copy(item)
            return duplicate
        if isinstance(value, Tensor):
            return self.convert(value)
        if isinstance(value, nn.Module) and not isinstance(value, torch.jit.ScriptModule):
            return self._copy_module(value)
        if cls is types.FunctionType:
            return self._copy_function(value)
        if cls is types.MethodType:
            return types.MethodType(value.__func__, self.copy(value.__self__))
        return self._copy_object(value)

    def _copy_object(self, original: Any) -> Any:
        if isinstance(original, Shared):
            return original
        cls = type(original)
        # A class with a finaliser owns a resource, which a copy that was put together from parts would release.
        copies_itself = hasattr(cls, "__deepcopy__") or hasattr(cls, "__del__") or is_library_code(cls)
        try:
            if copies_itself:
                return copy.deepcopy(original, self.copies)
            return self._copy_by_parts(original)
        except Exception:  # such as an open file, on which no prediction depends
            self.copies[id(original)] = original
            return original

    def _copy_by_parts(self, original: Any) -> Any:
        """Unlike `deepcopy`, this reaches the closures inside an object, and shares only parts that have no copy."""
        parts = reduce_object(original)
        if parts is None:
            return original
        self.temporaries.append(parts)
        duplicate = parts.make(*self.copy(parts.arguments))
        self.copies[id(original)] = duplicate  # before the other parts are copied, since they may lead back here
        state = self.copy(parts.state)
        fill_object(duplicate, state, self.copy(parts.items), self.copy(parts.pairs))
        return duplicate

    def _copy_function(self, original: Any) -> Any:
        """A function with the same code, whose closure and default arguments are copies of the user's."""
        uncompiled = private.uncompiled_function(original)
        if uncompiled is not original:
            return self.copy(uncompiled)
        if not _holds_values(original):
            return original
        cells = tuple(types.CellType() for _ in original.__closure__ or ())
        duplicate = types.FunctionType(original.__code__, original.__globals__, original.__name__, None, cells)
        duplicate.__module__ = original.__module__
        self.copies[id(original)] = duplicate  # before the rest is filled in, since that may lead back here
        duplicate.__defaults__ = self.copy(original.__defaults__)
        duplicate.__kwdefaults__ = self.copy(original.__kwdefaults__)
        if hasattr(original, "__wrapped__"):
            duplicate.__wrapped__ = self.copy(original.__wrapped__)  # type: ignore[attr-defined]
        for cell, value in zip(cells, closure_values(original)):
            cell.cell_contents = self.copy(value)
        return duplicate

    def _copy_module(self, original: nn.Module) -> nn.Module:
        state, names_to_copy = _shallow_state(original)
        new_buffers = []
        if self.as_buffers:
            for name in names_to_copy:
                if isinstance(state[name], Tensor) and id(state[name]) not in self.swaps:
                    new_buffers.append(name)

        duplicate: nn.Module = object.__new__(self._class_of_copy(original, new_buffers))
        self.copies[id(original)] = duplicate  # before the attributes are copied, since they may lead back here
        attributes = private.attributes(duplicate)
        attributes.update(state)
        for name in names_to_copy:
            attributes[name] = self.copy(state[name])

        if self.as_buffers:
            private.convert_to_buffers(duplicate, new_buffers)
            _drop_hyperpriors(duplicate)
        return duplicate

    def _class_of_copy(self, original: nn.Module, new_buffers: list[str]) -> type:
        cls: Any = type(original)
        hidden_buffers = [name for name in new_buffers if hasattr(cls, name)]
        mixin = self.mixins.get(id(original))
        if mixin is None and not hidden_buffers:
            return cls
        mixins = () if mixin is None else (mixin,)
        return subclass(cls, mixins, tuple(hidden_buffers))


def _holds_values(function: Any) -> bool:
    """Whether a function may hold a part of the user's model. A library's does only if it wraps a callable."""
    if is_library_code(function):
        return hasattr(function, "__wrapped__") and not _is_global(function)
    if function.__closure__:
        return True
    # A global function stays itself, so that it can be pickled.
    return not _is_global(function) and not all(type(value) in ATOMS for value in default_values(function))


def _is_global(function: Any) -> bool:
    """Whether `function` can be imported by its name."""
    return getattr(sys.modules.get(function.__module__), function.__qualname__, None) is function


def _shallow_state(module: nn.Module) -> tuple[dict[str, Any], list[str]]:
    """The attributes of `module` without its caches, and the names of those that have yet to be copied.

    Most attributes are flags and empty dictionaries of hooks. Settling those here saves a call for each.
    """
    state = {}
    names_to_copy = []
    for name, value in eager_attributes(module).copy().items():  # Another thread may be adding a cache.
        if name in private.NOT_COPIED:
            state.update(private.reset_attribute(name, value))
        elif type(value) in _CONTAINERS_OF_MODULE and not value:
            state[name] = type(value)()
        else:
            state[name] = value
            if type(value) not in ATOMS:
                names_to_copy.append(name)
    return state, names_to_copy


def _drop_hyperpriors(module: nn.Module) -> None:
    """Remove the priors of a library's module. They play no part in a draw, and cannot be stored as tensors."""
    if isinstance(module, gpytorch.Module) and is_library_code(type(module)):
        children = private.tables(module).children
        priors = [name for name, child in children.items() if isinstance(child, Prior)]
        private.drop_children(module, tuple(priors))


def snapshot(module: M) -> M:
    """An independent copy of a model. In grad mode, gradients flow back to the original."""
    return replicate(module, Tensor.clone, as_buffers=False)


def held_tensors(module: nn.Module) -> list[Tensor]:
    """The parameters and buffers of a module."""
    return [*module.parameters(), *module.buffers()]


def floating_like(module: nn.Module, *others: Any) -> Tensor:
    """An empty tensor with the floating-point dtype and the device of a module, or else of one of the `others`.

    GPyTorch's raw hyperparameters decide first, since constraints and geometry may keep a different dtype.
    """
    named_tensors: list[tuple[str, Tensor | None]] = []
    for submodule in module.modules():
        tables = private.tables(submodule)
        named_tensors.extend(tables.parameters.items())
        named_tensors.extend(tables.buffers.items())

    hyperparameters = [tensor for name, tensor in named_tensors if name.startswith("raw_")]
    tensors = [tensor for _, tensor in named_tensors]
    for candidate in (*hyperparameters, *tensors, *others):
        if isinstance(candidate, Tensor) and candidate.is_floating_point():
            return candidate.new_empty(0)
    return torch.empty(0, device="cpu")


def closure_values(function: Any) -> list[Any]:
    """The values that a function closes over. A variable that has no value yet counts as None."""
    empty_cell = types.CellType()
    cells = function.__closure__ or ()
    return [cell.cell_contents if cell != empty_cell else None for cell in cells]


def default_values(function: Any) -> list[Any]:
    """The defaults of a function's arguments, by which a lambda often binds a value."""
    positional = function.__defaults__ or ()
    by_keyword = function.__kwdefaults__ or {}
    return [*positional, *by_keyword.values()]


def eager_attributes(module: nn.Module) -> dict[str, Any]:
    """The attributes of `module`. A wrapper from `torch.compile` gets those by which it calls the module inside."""
    if private.is_compiled_module(module):
        return private.uncompiled_attributes(module)
    return private.attributes(module)


def is_library_code(value: Any) -> bool:
    """Whether a class or function comes from torch, GPyTorch, BoTorch or this package, and not from the user."""
    module_name = getattr(value, "__module__", None) or ""
    package, _, _ = module_name.partition(".")
    return package in _LIBRARIES


def full_name(cls: type) -> str:
    """The dotted path of a class, by which code can recognise the class without importing it."""
    return f"{cls.__module__}.{cls.__qualname__}"


def is_instance(value: object, name: str) -> bool:
    """`isinstance`, for the class whose `full_name` is `name`."""
    return name in map(full_name, type(value).__mro__)


def is_botorch_model(value: object) -> bool:
    """`isinstance(value, botorch.models.model.Model)`, without importing BoTorch."""
    return is_instance(value, "botorch.models.model.Model")


def nearest_rule(cls: type, rules: Mapping[Any, R]) -> tuple[type, R] | None:
    """The nearest base of `cls` that is in `rules`, with its rule, whatever `cls` overrides."""
    for base in cls.__mro__:
        rule = rules.get(base) or rules.get(full_name(base))
        if rule is not None:
            return base, rule
    return None


def find_rule(instance: object, rules: Mapping[Any, R]) -> R | None:
    """The rule for the nearest class of `instance` in `rules`, whose keys are classes or their `full_name`.

    There is no rule if a subclass or the instance itself overrides a method of that class, since the rule may then no
    longer describe the instance. Of the special methods of a subclass, only `__call__` counts.
    """
    overridden = {name for name, value in private.attributes(instance).items() if callable(value)}
    for cls in type(instance).__mro__:
        rule = rules.get(cls) or rules.get(full_name(cls))
        if rule is not None:
            overrides_method = any(callable(getattr(cls, name, None)) for name in overridden)
            return None if overrides_method else rule
        for name in private.attributes(cls):
            if name == "__call__" or not name.startswith("__"):
                overridden.add(name)
    return None
