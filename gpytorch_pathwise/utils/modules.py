"""Copy modules without touching the original, and find the rule for a module's class."""

import copy
import types
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import torch
from gpytorch.priors import Prior
from torch import Tensor, nn

from . import private

M = TypeVar("M", bound=nn.Module)
R = TypeVar("R")
ATOMS = frozenset({type(None), bool, int, float, str, torch.Size, torch.dtype, torch.device, torch.Generator})


@contextmanager
def ordinary_tensors() -> Iterator[None]:
    """Leave `inference_mode`, whose tensors can never enter a gradient, but keep the caller's grad mode."""
    tracked = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(tracked):
        yield


class Shared:
    """Marks objects that copies of a module refer to, and do not duplicate."""


@cache
def subclass(cls: type, mixins: tuple[type, ...] = (), buffers: tuple[str, ...] = ()) -> type:
    """A subclass of a user's module class, for the two cases in which a copy cannot be of the same class.

    `mixins` come after `cls`, so they take over where its methods call `super()`. The `buffers` are names that `cls`
    also defines as class attributes, which would otherwise hide them.
    """

    def reduce(self: nn.Module, protocol: int) -> Any:  # pickle cannot find such a class by its name
        return _blank, (cls, mixins, buffers), self.__getstate__()

    members = {"__reduce_ex__": reduce, "__module__": cls.__module__, "made_for_a_copy": True}
    return type(cls.__name__, (cls, *mixins), {**members, **{name: private.buffer_property(name) for name in buffers}})


def _blank(*recipe: Any) -> Any:
    return object.__new__(subclass(*recipe))


def replicate(
    module: M,
    convert: Callable[[Tensor], Tensor] = lambda tensor: tensor,
    swaps: dict[int, Any] | None = None,
    as_buffers: bool = True,
    mixins: dict[int, type] | None = None,
) -> M:
    """Copy a module's structure, with `convert(tensor)` in place of each tensor. By default they are shared.

    Unlike `deepcopy`, this keeps tensors in the autograd graph, leaves GPyTorch's caches behind, and points
    closures at the copy.

    Args:
        swaps: What the copy gets in place of some objects, by their `id`.
        as_buffers: Whether parameters and loose tensors become buffers, so that they are moved and stored, and
            never trained.
        mixins: A further base class for the copies of some modules, by their `id`; see `subclass`.
    """
    memo = dict(swaps or {})

    def visit(value: Any) -> Any:
        kind = type(value)
        if kind in ATOMS:
            return value
        if id(value) in memo:
            return memo[id(value)]
        if isinstance(value, Tensor):
            return convert(value)
        if kind in (list, tuple, set):
            return kind(map(visit, value))
        if kind in (dict, OrderedDict):
            return kind([(key, visit(item)) for key, item in value.items()]) if value else kind()
        if isinstance(value, nn.Module) and not isinstance(value, torch.jit.ScriptModule):
            return visit_module(value)
        if kind is types.FunctionType:
            return visit_function(value)
        if kind is types.MethodType:
            return types.MethodType(value.__func__, visit(value.__self__))
        if isinstance(value, Shared):
            return value
        try:
            return copy.deepcopy(value, memo)
        except (TypeError, RuntimeError):  # a logger, an open file: nothing that a function depends on
            return value

    def visit_function(old: Any) -> Any:
        if not old.__closure__ or is_library_code(old):
            return old
        cells = tuple(types.CellType() for _ in old.__closure__)
        new = memo[id(old)] = types.FunctionType(old.__code__, old.__globals__, old.__name__, old.__defaults__, cells)
        new.__kwdefaults__ = old.__kwdefaults__
        for cell, value in zip(cells, closure_values(old)):
            cell.cell_contents = visit(value)
        return new

    def visit_module(old: nn.Module) -> nn.Module:
        cls: Any = type(old)
        attributes = vars(old)
        # Most of a module is flags and empty tables of hooks, which need no visit.
        fresh, rest = {}, []
        for name, value in attributes.items():
            if name in private.NOT_COPIED:
                fresh.update(private.emptied(name, value))
            elif type(value) is OrderedDict and not value:
                fresh[name] = OrderedDict()
            else:
                fresh[name] = value
                if type(value) not in ATOMS:
                    rest.append(name)
        loose = [name for name in rest if as_buffers and isinstance(fresh[name], Tensor)]
        loose = [name for name in loose if id(fresh[name]) not in (swaps or ())]
        hidden = tuple(name for name in loose if hasattr(cls, name))
        if hidden or id(old) in (mixins or ()):
            cls = subclass(cls, (mixins[id(old)],) if mixins and id(old) in mixins else (), hidden)
        new = memo[id(old)] = object.__new__(cls)
        state = vars(new)
        state.update(fresh)
        for name in rest:
            state[name] = visit(fresh[name])
        if as_buffers:
            parameters, buffers, children = private.tables(new)
            buffers.update(parameters, **{name: state.pop(name) for name in loose})
            parameters.clear()
            private.persist_buffers(new)
            if is_library_code(cls):  # their hyperpriors play no part in a draw, and cannot be stored as tensors
                private.drop_children(new, tuple(key for key, child in children.items() if isinstance(child, Prior)))
        return new

    try:
        return visit(module)
    finally:  # the closures above refer to each other, and would keep the copy alive until the garbage collector runs
        memo.clear()


def snapshot(module: M) -> M:
    """An independent copy of a model. In grad mode, gradients flow back to the original."""
    return replicate(module, Tensor.clone, as_buffers=False)


def held_tensors(module: nn.Module) -> list[Tensor]:
    """The parameters and buffers of a module."""
    return [*module.parameters(), *module.buffers()]


def floating_like(module: nn.Module, *others: Any) -> Tensor:
    """An empty tensor with the dtype and device of a module. Constraints and geometry may keep their own."""
    tables = [table for child in module.modules() for table in private.tables(child)[:2]]
    named = [item for table in tables for item in table.items()]
    raw = [tensor for name, tensor in named if name.startswith("raw_")]
    tensors = (t for t in (*raw, *(tensor for _, tensor in named), *others) if isinstance(t, Tensor))
    return next((t.new_empty(0) for t in tensors if t.is_floating_point()), torch.empty(0, device="cpu"))


def closure_values(function: Any) -> list[Any]:
    """What a function closes over. A variable that has no value yet counts as None."""
    return [cell.cell_contents if cell != types.CellType() else None for cell in function.__closure__ or ()]


def is_library_code(value: Any) -> bool:
    """Whether a class or function comes from torch, GPyTorch, BoTorch or this package, and not from the user."""
    package = (getattr(value, "__module__", None) or "").partition(".")[0]
    return package in ("torch", "gpytorch", "botorch", "linear_operator", "gpytorch_pathwise")


def full_name(cls: type) -> str:
    """The dotted path of a class. It lets code know a class without paying for its import."""
    return f"{cls.__module__}.{cls.__qualname__}"


def is_instance(value: object, name: str) -> bool:
    """`isinstance`, for the class whose `full_name` is `name`."""
    return name in map(full_name, type(value).__mro__)


def is_botorch_model(value: object) -> bool:
    """`isinstance(value, botorch.models.model.Model)`, without importing BoTorch."""
    return is_instance(value, "botorch.models.model.Model")


def find_rule(instance: object, rules: Mapping[Any, R]) -> R | None:
    """The rule of the nearest class in `rules`, unless a method of that class has been replaced.

    The keys are classes, or their `full_name`.
    """
    replaced = {name for name, value in vars(instance).items() if callable(value)}
    for cls in type(instance).__mro__:
        if (found := rules.get(cls) or rules.get(full_name(cls))) is not None:
            return None if any(callable(getattr(cls, name, None)) for name in replaced) else found
        replaced |= {name for name in vars(cls) if name == "__call__" or not name.startswith("__")}
    return None
