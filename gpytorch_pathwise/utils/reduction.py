"""Take any object apart and build it again, by the protocol that `pickle` and `copy` use."""

from collections.abc import Callable
from typing import Any, NamedTuple

from . import private

_PROTOCOL = 4


class Reduction(NamedTuple):
    """An object is `make(*arguments)`, which then gets its `state`, its list's `items` and its mapping's `pairs`."""

    make: Callable[..., Any]
    arguments: tuple[Any, ...]
    state: Any = None
    items: Any = None
    pairs: Any = None


def reduce_object(value: Any) -> Reduction | None:
    """The parts of `value`, or None if it has none to show, like a class, a lock or an open file."""
    if isinstance(value, (type, bytes)):
        return None
    try:
        parts = value.__reduce_ex__(_PROTOCOL)
        if isinstance(parts, str):  # the name of a global
            return None
        reduction = Reduction(*parts)
        return reduction._replace(items=list(reduction.items or ()), pairs=list(reduction.pairs or ()))
    except Exception:  # each class refuses in a way of its own
        return None


def fill_object(instance: Any, state: Any, items: list[Any], pairs: list[tuple[Any, Any]]) -> None:
    """Give a new `instance` the rest of the parts of a `Reduction`."""
    if state is not None:
        _set_state(instance, state)
    for item in items:
        instance.append(item)
    for key, item in pairs:
        instance[key] = item


def _set_state(instance: Any, state: Any) -> None:
    if hasattr(type(instance), "__setstate__"):
        instance.__setstate__(state)
        return
    attributes, slots = state if isinstance(state, tuple) else (state, None)
    if attributes:
        private.attributes(instance).update(attributes)
    for name, value in (slots or {}).items():
        setattr(instance, name, value)
