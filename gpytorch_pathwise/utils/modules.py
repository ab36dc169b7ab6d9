"""Copy modules without touching the original, and the base class of a draw's parts."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor, nn

from . import private

M = TypeVar("M", bound=nn.Module)
R = TypeVar("R")
_ATOMS = (type(None), bool, int, float, str, torch.Size, torch.dtype, torch.Generator)


@contextmanager
def ordinary_tensors() -> Iterator[None]:
    """Leave `inference_mode`, whose tensors can never enter a gradient, but keep the caller's grad mode."""
    tracked = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(tracked):
        yield


class Part(nn.Module):
    """A piece of a draw: it holds tensors as buffers, and whatever it derives from them in `cache`.

    The cache is never stored, and is emptied when the tensors are moved or loaded.
    """

    #: For each buffer with one entry per draw, the dimension that runs over the draws.
    draw_dims: ClassVar[dict[str, int]] = {}

    def __init__(self, **tensors: Tensor | None) -> None:
        super().__init__()
        self.cache: dict[Any, Any] = {}
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    def keep_draws(self, index: Tensor) -> None:
        """Reduce this module, but not its children, to the draws `index`."""
        for name, dim in self.draw_dims.items():
            setattr(self, name, getattr(self, name).index_select(dim, index))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.cache = {}
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self.cache = {}
        super()._load_from_state_dict(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "cache": {}}


def replicate(
    module: M,
    convert: Callable[[Tensor], Tensor] = lambda tensor: tensor,
    swaps: dict[int, Any] | None = None,
    keep_parameters: bool = False,
) -> M:
    """Copy a module's structure, with `convert(tensor)` as a buffer in place of each tensor.

    By default the tensors are shared, which is safe because draws replace tensors and never write
    to them. Unlike `deepcopy`, this keeps tensors in the autograd graph and leaves caches behind.
    `swaps` maps the `id` of a submodule to what the copy gets in its place. With `keep_parameters`,
    `parameters()` still lists what it did.
    """
    memo = dict(swaps or {})

    def visit(value: Any) -> Any:
        if isinstance(value, _ATOMS):
            return value
        if id(value) in memo:
            return memo[id(value)]
        if isinstance(value, Tensor):
            memo[id(value)] = convert(value)
            return memo[id(value)]
        if type(value) in (list, tuple, set):
            return type(value)(map(visit, value))
        if isinstance(value, dict) and type(value).__name__ in ("dict", "OrderedDict"):
            return type(value)((key, visit(item)) for key, item in value.items())
        if isinstance(value, nn.Module) and not isinstance(value, torch.jit.ScriptModule):
            return visit_module(value)
        if isinstance(value, Shared):
            return value
        try:
            return copy.deepcopy(value, memo)
        except (TypeError, RuntimeError):  # a logger, an open file: nothing that a function depends on
            return value

    def visit_module(old: nn.Module) -> nn.Module:
        new = memo[id(old)] = object.__new__(type(old))
        state = vars(new)
        state.update((name, value) for name, value in vars(old).items() if name not in private.CACHES)
        private.forget_losses(new)
        for name, value in list(state.items()):
            if name in private.RESET:
                state[name] = private.RESET[name]()
            elif name == "cache" and isinstance(old, Part):
                state[name] = {key: item for key, item in value.items() if isinstance(item, Shared)}
            else:
                state[name] = visit(value)
        parameters, buffers, _ = private.tables(new)
        if not keep_parameters:
            buffers.update(parameters)
            parameters.clear()
        for name in [name for name, value in state.items() if isinstance(value, Tensor)]:
            buffers[name] = state.pop(name)  # so that .to() and state_dict() see loose tensors too
        private.persist_buffers(new)
        return new

    return visit(module)


class Shared:
    """Marks objects that copies of a module refer to, and do not duplicate."""


def snapshot(module: M) -> M:
    """An independent copy of a module. In grad mode, gradients flow back to the original."""
    return replicate(module, Tensor.clone)


def held_values(module: nn.Module) -> Iterator[Any]:
    """Every tensor and plain value on which a module's behaviour can depend."""
    for child in module.modules():
        yield type(child)
        parameters, buffers, _ = private.tables(child)
        loose = [value for name, value in vars(child).items() if name not in ("training", *private.CACHES)]
        for value in (*parameters.values(), *buffers.values(), *loose):
            for item in value if isinstance(value, (list, tuple)) else (value,):
                if isinstance(item, (Tensor, int, float, str)):
                    yield item


def full_name(cls: type) -> str:
    """The dotted path of a class. It lets code know a class without paying for its import."""
    return f"{cls.__module__}.{cls.__qualname__}"


def is_botorch_model(value: object) -> bool:
    """`isinstance(value, botorch.models.model.Model)`, without importing BoTorch."""
    return "botorch.models.model.Model" in map(full_name, type(value).__mro__)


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
