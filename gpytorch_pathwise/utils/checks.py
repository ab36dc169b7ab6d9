"""Convert the user's arguments to tensors and sizes, or say what is wrong with them."""

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import private
from .arrays import as_array
from .linalg import join

Shape = int | Sequence[int]
#: Maps the index of an invalid entry to an exception, or to the text of a `ValueError`.
Message = Callable[[tuple[int, ...]], str | Exception]


class _PostponedCheck(NamedTuple):
    ok: Tensor
    message: Message


_postponed: ContextVar[list[_PostponedCheck] | None] = ContextVar("postponed checks", default=None)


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
    counts = [as_count(size, f"Each size in {name}", least=0) for size in sizes]
    return torch.Size(counts)


def as_choice(value: Any, name: str, choices: Sequence[Any]) -> Any:
    """Return `value` if it is one of `choices`."""
    if value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, but is {value!r}.")
    return value


def as_tensor(value: Any, name: str, like: Tensor) -> Tensor:
    """Return a tensor, array or nested list as a tensor with the dtype of `like`.

    Arrays, lists and CPU scalars are moved to the device of `like`. Any other tensor must be there already. Sparse
    ones become dense, and masked or missing entries become NaN.
    """
    if not isinstance(value, Tensor):
        try:
            array = np.array(value) if torch.compiler.is_compiling() else as_array(value)
            value = torch.from_numpy(array).to(like.device)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a tensor or an array of numbers: {error}") from None
    elif value.layout != torch.strided:
        value = value.to_dense()
    elif type(value) is torch.masked.MaskedTensor:
        value = torch.where(value.get_mask(), value.get_data(), math.nan)

    if value.device != like.device:
        is_cpu_scalar = value.is_cpu and value.dim() == 0  # torch itself treats this as a number
        if is_cpu_scalar:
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
    """Return the inputs of a draw as one tensor `(..., N, d)`.

    Args:
        X: The first input.
        more: Further inputs, whose columns are appended to those of `X`.
        like: Gives the dtype and device.
        num_inputs: The accepted values of `d`.
        draw_dims: The number of leading dimensions that run over draws.
        name: What error messages call the input.
    """
    x = as_tensor(X, name, like)
    vector_dims = draw_dims + 1  # the dimensions of an input that lacks its dimension for columns
    if more:
        if any(isinstance(value, bool) for value in more):
            raise TypeError("paired must be given by name: paths(X, paired=True).")
        inputs = [x] + [as_tensor(value, name, like) for value in more]
        columns = [tensor.unsqueeze(-1) if tensor.dim() == vector_dims else tensor for tensor in inputs]
        x = join(columns, dim=-1)
    elif 1 in num_inputs and x.dim() == vector_dims:
        x = x.unsqueeze(-1)

    if x.dim() < 2 or x.shape[-1] not in num_inputs:
        accepted = " or ".join(map(str, num_inputs))
        raise ValueError(
            f"{name} must have shape (..., N, d) with d = {accepted} input columns, "
            f"like the model's inputs, but has shape {tuple(x.shape)}."
        )
    return x


def require(ok: Tensor, message: Message, can_wait: bool = False) -> None:
    """Raise an error for the first false entry of `ok`.

    Args:
        ok: A boolean tensor.
        message: Makes the error from the index of that entry.
        can_wait: Whether a surrounding `postponed_checks` may postpone the check.
    """
    if private.custom_operators_allowed():
        private.assert_on_device(ok.all(), "X lies outside the domain of the draws. Call them uncompiled to see where.")
    values = private.concrete(ok)
    if values is None:
        return

    postponed = _postponed.get() if can_wait else None
    if postponed is not None:
        postponed.append(_PostponedCheck(values, message))
        return
    if bool(values.all()):
        return

    first_failure = (~values).nonzero()[0].tolist()
    vmapped_dims = values.dim() - ok.dim()  # the caller does not see these
    error = message(tuple(first_failure[vmapped_dims:]))
    if isinstance(error, str):
        raise ValueError(error)
    raise error


@contextmanager
def postponed_checks() -> Iterator[None]:
    """Postpone the checks that can wait until the end of the block, where the host reads all of them at once.

    The error of a postponed check takes precedence over any error raised in the block.
    """
    postponed: list[_PostponedCheck] = []
    token = _postponed.set(postponed)
    try:
        yield
    finally:
        _postponed.reset(token)
        if not _all_pass(postponed):
            for check in postponed:
                require(check.ok, check.message)


def _all_pass(checks: list[_PostponedCheck]) -> bool:
    if not checks:
        return True
    device = checks[0].ok.device
    results = [check.ok.flatten().to(device) for check in checks]
    return bool(torch.cat(results).all())


def require_finite(value: Tensor, name: str, can_wait: bool = False) -> None:
    """Refuse NaN and infinity."""
    require(
        value.isfinite(),
        lambda index: f"{name} must be finite, but there is a NaN or inf at index {list(index)}. Drop or fill it.",
        can_wait=can_wait,
    )


def describe_row(x: Tensor, index: tuple[int, ...]) -> str:
    """Format the row `x[index]` for an error message."""
    values = private.concrete(x.detach())
    assert values is not None
    first_member = values.reshape(-1, *x.shape)[0]  # `torch.vmap` adds leading dimensions
    row = first_member[index].reshape(-1)
    entries = ", ".join(f"{entry:.6g}" for entry in row.tolist())
    return f"({entries})"
