"""A function with its parameters, as a module that can be stored."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from gpytorch.utils import transforms
from torch import Tensor, nn

from .stored import StoredModule

Function = TypeVar("Function", bound=Callable[..., Any])

#: The only functions that a stored state can name, by their tags. GPyTorch's constraints use the ones listed here,
#: and `@formula` adds the others.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": torch.exp,
    "log": torch.log,
    "sigmoid": torch.sigmoid,
    "softplus": nn.functional.softplus,
    "inv_sigmoid": transforms.inv_sigmoid,
    "inv_softplus": transforms.inv_softplus,
}


def formula(tag: str, takes_labels: bool = False) -> Callable[[Function], Function]:
    """Register the decorated function, so that a `Formula` of it can be stored.

    Args:
        tag: The name of the function in stored states. The names of its parameters are stored too.
        takes_labels: Whether the function's inputs are indices, which a search must not move by small steps.
    """

    def register(function: Function) -> Function:
        registered = FUNCTIONS.setdefault(tag, function)
        if registered is not function:
            raise TypeError(f"The tag {tag!r} is taken by {registered.__name__}. Choose another.")
        function.takes_labels = takes_labels  # type: ignore[attr-defined]
        return function

    return register


def stored_function(tag: str) -> Callable[..., Any]:
    """Return the function that is registered under `tag`."""
    return FUNCTIONS[tag]


def tag_of(function: Any) -> str | None:
    """Return the tag under which `function` is registered, or None if it is not registered."""
    for tag, registered in FUNCTIONS.items():
        if registered is function:
            return tag
    return None


class Formula(StoredModule, tag="formula"):
    """A kernel or a feature map in closed form: the module computes `function(*inputs, **parameters)`.

    Args:
        function: A function under `@formula`.
        **parameters: Its keyword arguments. Tensors become buffers, modules become children, and all other values
            become attributes.
    """

    def __init__(self, function: Callable[..., Any], **parameters: Any) -> None:
        tensors = {name: value for name, value in parameters.items() if isinstance(value, Tensor)}
        super().__init__(**tensors)
        self.function = function
        self.names = tuple(sorted(parameters))
        for name, value in parameters.items():
            if name not in tensors:
                setattr(self, name, value)

    @property
    def takes_labels(self) -> bool:
        """Whether the function's inputs are indices."""
        return getattr(self.function, "takes_labels", False)

    def forward(self, *inputs: Tensor) -> Any:
        parameters = {name: getattr(self, name) for name in self.names}
        return self.function(*inputs, **parameters)

    def extra_repr(self) -> str:
        return self.function.__name__
