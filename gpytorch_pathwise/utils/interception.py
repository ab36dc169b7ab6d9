"""Replace a few of torch's operators in one thread, at no cost to other operators or other threads.

A dispatch mode could do this, but would send every operator through Python. Here the replacements are registered under
a dispatch key that no tensor has, and that a thread turns on for itself. They run below autograd.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch

from . import private

_other_operators = torch.library.Library("_", "IMPL")
_other_operators.fallback(torch.library.fallthrough_kernel, private.SPARE_DISPATCH_KEY)
_replacements = torch.library.Library("aten", "IMPL")


def register_replacement(operator: Any, replacement: Callable[..., Any]) -> None:
    """Make `replacement(operator, *args, **kwargs)` run in place of an overload of an operator, while `intercepting`.

    The operators that a replacement calls are the original ones.
    """

    def kernel(*args: Any, **kwargs: Any) -> Any:
        with private.without_spare_dispatch_key():
            return replacement(operator, *args, **kwargs)

    _replacements.impl(operator, kernel, private.SPARE_DISPATCH_KEY)


def intercepting() -> AbstractContextManager[None]:
    """A context in which this thread runs all the registered replacements."""
    return private.with_spare_dispatch_key()
