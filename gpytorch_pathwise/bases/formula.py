"""A function with its parameters, as a module that can be stored."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from gpytorch.utils import transforms
from torch import Tensor, nn

from .stored import StoredModule

F = TypeVar("F", bound=Callable[..., Any])

#: The only functions that a state can name, by their tags. GPyTorch's constraints hold these first ones.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": torch.exp,
    "log": torch.log,
    "sigmoid": torch.sigmoid,
    "softplus": nn.functional.softplus,
    "inv_sigmoid": transforms.inv_sigmoid,
    "inv_softplus": transforms.inv_softplus,
}


def formula(tag: str, takes_labels: bool = False) -> Callable[[F], F]:
    """Let a `Formula` of this function be stored. States know it by `tag`, and by the names of its parameters.

    `takes_labels` says that its inputs are indices, which a search must not move by small steps.
    """

    def register(function: F) -> F:
        if FUNCTIONS.setdefault(tag, function) is not function:
            raise TypeError(f"The tag {tag!r} is taken by {FUNCTIONS[tag].__name__}. Choose another.")
        vars(function)["takes_labels"] = takes_labels
        return function

    return register


def stored_function(tag: str) -> Callable[..., Any]:
    """The function with this tag."""
    return FUNCTIONS[tag]


def tag_of(function: Any) -> str | None:
    """The inverse of `stored_function`, or None for anything else."""
    return next((tag for tag, known in FUNCTIONS.items() if known is function), None)


class Formula(StoredModule, tag="formula"):
    """`function(*inputs, **parameters)`: a kernel or a feature map in closed form.

    Of the parameters, tensors become buffers, modules children, and the rest attributes.
    """

    def __init__(self, function: Callable[..., Any], **parameters: Any) -> None:
        super().__init__(**{name: value for name, value in parameters.items() if isinstance(value, Tensor)})
        self.function, self.names = function, tuple(sorted(parameters))
        for name, value in parameters.items():
            if not isinstance(value, Tensor):
                setattr(self, name, value)

    @property
    def takes_labels(self) -> bool:
        return getattr(self.function, "takes_labels", False)

    def forward(self, *inputs: Tensor) -> Any:
        return self.function(*inputs, **{name: getattr(self, name) for name in self.names})

    def extra_repr(self) -> str:
        return self.function.__name__
