"""Give a thread settings of its own in GPyTorch, linear_operator and BoTorch, and hide their warnings from it alone.

These libraries keep each setting in a class attribute, and change it whenever they predict or evaluate a kernel. They
hide warnings by changing Python's filters. Every thread sees both. So the methods of their settings are wrapped, and
their modules get a proxy for `warnings`. Outside an `Isolated` block, the wrappers and the proxy only pass calls on.
"""

import functools
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from . import private

_LIBRARIES = ("gpytorch.", "linear_operator.", "botorch.")


class _SettingCopy:
    """Stands in for the class of a setting. It copies each attribute when that is first read, and takes all writes."""

    def __init__(self, setting: type) -> None:
        self._setting = setting

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._setting, name)
        setattr(self, name, value)
        return value


class _SettingCopies(dict[type, _SettingCopy]):
    """The copy of each setting, made on demand."""

    def __missing__(self, setting: type) -> _SettingCopy:
        self[setting] = _SettingCopy(setting)
        return self[setting]


class _ThreadState(threading.local):
    """What a thread keeps to itself. Each is None while the thread shares it with the others."""

    def __init__(self) -> None:
        self.settings: _SettingCopies | None = None
        self.caught_warnings: list[warnings.WarningMessage] | None = None


_thread = _ThreadState()


class Isolated:
    """A context in which a setting that this thread enters affects no other thread.

    Each setting starts with its global value, and does not follow changes that other threads make after its first use.
    """

    def __enter__(self) -> None:
        self._outer_settings = _thread.settings
        if self._outer_settings is None:
            if len(sys.modules) != _num_modules_seen:  # An import may have brought further settings.
                _prepare_libraries()
            _thread.settings = _SettingCopies()

    def __exit__(self, *error: Any) -> None:
        _thread.settings = self._outer_settings


@contextmanager
def catch_library_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """An `Isolated` block that collects the warnings which the libraries issue in this thread, whatever the filters."""
    outer_warnings = _thread.caught_warnings
    _thread.caught_warnings = []
    try:
        with Isolated():
            yield _thread.caught_warnings
    finally:
        _thread.caught_warnings = outer_warnings


# Settings


def _on_own_copy(method: Callable[..., Any]) -> Any:
    """A class method of a setting that, in an `Isolated` block, acts on the thread's copy of the class."""

    @functools.wraps(method)
    def wrapper(cls: type, *args: Any, **kwargs: Any) -> Any:
        copies = _thread.settings
        return method(cls if copies is None else copies[cls], *args, **kwargs)

    return classmethod(wrapper)


def _remembering_own_state(constructor: Callable[..., None]) -> Callable[..., None]:
    """Wrap the constructor of an on-off setting, so that on exit it restores the thread's state, not the global one."""

    @functools.wraps(constructor)
    def wrapper(flag: Any, *args: Any, **kwargs: Any) -> None:
        constructor(flag, *args, **kwargs)
        copies = _thread.settings
        if copies is not None:
            flag.prev = private.flag_state(copies[type(flag)])

    return wrapper


def _wrap_setting(setting: Any) -> None:
    """Make the class of a setting act on the thread's copy of itself, inside `Isolated` blocks."""
    for name, value in list(private.attributes(setting).items()):
        if isinstance(value, classmethod):
            setattr(setting, name, _on_own_copy(value.__func__))
    if setting in private.FLAG_CLASSES:  # These read their state without a class method.
        setting.__init__ = _remembering_own_state(setting.__init__)


# Warnings


def _collect(message: str | Warning, category: type[Warning] | None = None, *args: Any, **kwargs: Any) -> None:
    """Stands in for `warnings.warn`, and adds the warning to the thread's list."""
    assert _thread.caught_warnings is not None
    warning = message if isinstance(message, Warning) else (category or UserWarning)(message)
    _thread.caught_warnings.append(warnings.WarningMessage(warning, type(warning), filename="", lineno=0))


def _leave_filters(*args: Any, **kwargs: Any) -> None:
    """No filter is needed where all warnings are collected."""


_WHILE_CATCHING = {"warn": _collect, "simplefilter": _leave_filters, "filterwarnings": _leave_filters}


class _WarningsProxy:
    """The module `warnings`, as the libraries see it."""

    def __getattr__(self, name: str) -> Any:
        if _thread.settings is not None and name == "catch_warnings":
            return lambda **options: catch_library_warnings()  # The libraries catch warnings only to hide them.
        if _thread.caught_warnings is not None and name in _WHILE_CATCHING:
            return _WHILE_CATCHING[name]
        return getattr(warnings, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(warnings, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(warnings, name)


_WARNINGS_PROXY = _WarningsProxy()


# Preparing the libraries

_wrapped_settings: set[type] = set()
_num_modules_seen = 0
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def _prepare_libraries() -> None:
    """Wrap the settings and put the proxy in place, in as much of the libraries as has been imported."""
    global _num_modules_seen
    with _lock:
        modules = sys.modules.copy()
        for setting in private.setting_classes():
            if setting not in _wrapped_settings:
                _wrap_setting(setting)
                _wrapped_settings.add(setting)
        for name, module in modules.items():
            if name.startswith(_LIBRARIES) and isinstance(module, ModuleType):
                attributes = private.attributes(module)
                if attributes.get("warnings") is warnings:
                    attributes["warnings"] = _WARNINGS_PROXY
        _num_modules_seen = len(modules)
