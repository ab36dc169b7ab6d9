"""Turn input as people give it into tensors and sizes, or say what is wrong with it."""

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import private
from .linalg import join

Shape = int | Sequence[int]
Message = Callable[[tuple[int, ...]], str | Exception]

_postponed: ContextVar[list[tuple[Tensor, Message]] | None] = ContextVar("postponed checks", default=None)


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but is {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    return int(value)


def as_positive(value: Any, name: str) -> float:
    """Return `value` as a finite float above zero."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above zero, but is {value!r}.")
    return float(value)


def as_shape(value: Any, name: str = "sample_shape") -> torch.Size:
    """Return an int or a sequence of ints as a `torch.Size`."""
    sizes = value if isinstance(value, (tuple, list)) else (value,)
    return torch.Size([as_count(size, f"Each size in {name}", least=0) for size in sizes])


def as_choice(value: Any, name: str, choices: Sequence[Any]) -> Any:
    """Return `value` if it is one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")
    return value


def as_tensor(value: Any, name: str, like: Tensor) -> Tensor:
    """Return a tensor, array or nested list in the dtype of `like`. Arrays go to its device too."""
    if not isinstance(value, Tensor):
        try:
            # The copy also cures negative strides and read-only memory, which torch rejects.
            value = torch.from_numpy(np.array(value, order="C")).to(like.device)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a tensor or an array of numbers: {error}") from None
    if value.device != like.device and value.is_cpu and not value.dim():  # torch itself takes that for a number
        value = value.to(like.device)
    if value.device != like.device:
        raise ValueError(f"{name} is on {value.device}, but is needed on {like.device}. Move one side with .to().")
    if value.dtype == like.dtype:
        return value
    if value.is_complex():
        raise TypeError(f"{name} must be real, but has dtype {value.dtype}.")
    return value.to(like.dtype)


def as_inputs(
    X: Any, more: tuple[Any, ...], like: Tensor, num_inputs: tuple[int, ...], draw_dims: int = 0, name: str = "X"
) -> Tensor:
    """Return `X` and the further inputs `more` as one tensor `(..., N, d)`, with `d` among `num_inputs`.

    `draw_dims` is the number of leading dimensions that run over draws.
    """
    x = as_tensor(X, name, like)
    vector_dims = draw_dims + 1  # of an input that lacks its dimension for columns
    if more:
        if any(isinstance(value, bool) for value in more):
            raise TypeError("paired must be given by name: paths(X, paired=True).")
        parts = [x, *(as_tensor(value, name, like) for value in more)]
        x = join([part.unsqueeze(-1) if part.dim() == vector_dims else part for part in parts], -1)
    elif 1 in num_inputs and x.dim() == vector_dims:
        x = x.unsqueeze(-1)
    if x.dim() < 2 or x.shape[-1] not in num_inputs:
        raise ValueError(
            f"{name} must have shape (..., N, d) with d = {' or '.join(map(str, num_inputs))} input columns, "
            f"like the model's inputs, but has shape {tuple(x.shape)}."
        )
    return x


def require(ok: Tensor, message: Message, can_wait: bool = False) -> None:
    """Raise `message(index)`, as a `ValueError` if it is text, for the first false entry of `ok`.

    If it `can_wait`, that happens at the end of any surrounding `checks_together`.
    """
    if private.custom_operators_allowed():
        private.assert_on_device(ok.all(), "X lies outside the domain of the draws. Call them uncompiled to see where.")
    if (values := private.concrete(ok)) is None:
        return
    if can_wait and (postponed := _postponed.get()) is not None:
        postponed.append((values, message))
    elif not bool(values.all()):
        index = tuple((~values).nonzero()[0].tolist())
        fault = message(index[len(index) - ok.dim() :])
        raise ValueError(fault) if isinstance(fault, str) else fault


@contextmanager
def checks_together() -> Iterator[None]:
    """Make the checks that can wait with one read by the host, at the end. Their errors go before any other."""
    postponed: list[tuple[Tensor, Message]] = []
    token = _postponed.set(postponed)
    try:
        yield
    finally:
        _postponed.reset(token)
        if postponed and not bool(torch.cat([ok.flatten().to(postponed[0][0].device) for ok, _ in postponed]).all()):
            for check in postponed:
                require(*check)


def require_finite(value: Tensor, name: str, can_wait: bool = False) -> None:
    """Refuse NaN and infinity."""
    require(
        value.isfinite(),
        lambda at: f"{name} must be finite, but there is a NaN or inf at index {list(at)}. Drop or fill it.",
        can_wait,
    )


def describe_row(x: Tensor, index: tuple[int, ...]) -> str:
    """Format one row of `x` for an error message."""
    values = private.concrete(x.detach())
    assert values is not None
    row = values.reshape(-1, *x.shape)[0][index].reshape(-1)
    return "(" + ", ".join(f"{v:.6g}" for v in row.tolist()) + ")"
