"""Check what a user passes to paths, and bring it into one shape."""

from typing import Any

import torch
from torch import Tensor

from ..utils.checks import as_tensor, require, require_finite


def one_row_of_draws(x: Tensor, sample_shape: torch.Size) -> Tensor:
    """Paired inputs, from `(*sample_shape, ..., N, d)` to `(S, ..., N, d)`."""
    rank = len(sample_shape)
    if rank == 1 and x.dim() > 2 and x.shape[0] == sample_shape[0]:
        return x
    if x.dim() < rank + 2 or any(a != 1 and a != b for a, b in zip(x.shape, sample_shape)):
        raise ValueError(
            f"With paired=True, X must have shape (*sample_shape, ..., N, d) where sample_shape is "
            f"{tuple(sample_shape)}, but has shape {tuple(x.shape)}."
        )
    return x.expand(*sample_shape, *x.shape[rank:]).reshape(sample_shape.numel(), *x.shape[rank:])


def as_observations(
    y: Any, noise: Any, like: Tensor, shape: torch.Size, rank: int, num_outputs: int | None, omit: bool = False
) -> tuple[Tensor, Tensor | None]:
    """`y` and `noise` as `(1 or S, *one draw's shape)`, for values of `shape` with `rank` dimensions for draws."""
    one = shape[rank:]
    event = one[-1:] if num_outputs is None else one[-2:]

    def broadcast(value: Tensor, name: str, exact: bool) -> Tensor:
        """If `exact`, `value` must have every point and output."""
        given = tuple(value.shape)
        if num_outputs is None:
            if event != (1,) and given[-2:] == (*event, 1) and (exact or len(given) > len(one)):
                value = value.squeeze(-1)
        elif event[-1] == 1 and given and (len(given) == 1 or given[-1] != 1):
            value = value.unsqueeze(-1)
        target = one if value.dim() <= len(one) else shape
        fits = value.dim() <= len(one) or value.dim() == len(shape)
        fits = fits and all(a in (1, b) for a, b in zip(reversed(value.shape), reversed(target)))
        if not fits or (exact and value.shape[-len(event) :].numel() != event.numel()):
            raise ValueError(
                f"{name} has shape {given}, but for this X it must have shape {tuple(one)}"
                + (f", or {tuple(shape)} to give each draw its own." if exact else " or broadcast to it.")
            )
        return value.expand(target).reshape(-1 if one.numel() else 1, *one)

    y = as_tensor(y, "y", like)
    if not omit:
        require(y == y, lambda at: f"y must be finite, but has NaN at {list(at)}. To skip it, use nan_policy='omit'.")
    require_finite(y.nan_to_num(0.0, torch.inf, -torch.inf), "y")
    y = broadcast(y, "y", exact=True)
    if omit:
        require(y.isnan() == y[:1].isnan(), lambda _: "y must have its NaN in the same places for all draws.")
    if noise is None:
        return y, None
    noise = as_tensor(noise, "noise", like)
    require_finite(noise, "noise")
    require(noise >= 0, lambda _: "noise is a variance and cannot be negative.")
    noise = broadcast(noise, "noise", exact=False)
    if len(noise) > 1:
        raise ValueError("noise must be the same for all draws. Leave out the dimensions of sample_shape.")
    return y, noise
