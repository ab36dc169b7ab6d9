"""Check what a user passes to paths, and bring it into one shape."""

from typing import Any

import torch
from torch import Tensor

from ..utils.checks import as_tensor, require, require_finite
from ..utils.linalg import broadcasts_to


def one_row_of_draws(x: Tensor, sample_shape: torch.Size) -> Tensor:
    """Paired inputs, from `(*sample_shape, ..., N, d)` to `(S, ..., N, d)`. Sample dimensions of size 1 broadcast."""
    sample_dims = len(sample_shape)
    if sample_dims == 1 and x.dim() > 2 and x.shape[0] == sample_shape[0]:
        return x
    if x.dim() < sample_dims + 2 or not broadcasts_to(x.shape[:sample_dims], sample_shape):
        raise ValueError(
            f"With paired=True, X must have shape (*sample_shape, ..., N, d) where sample_shape is "
            f"{tuple(sample_shape)}, but has shape {tuple(x.shape)}."
        )
    draw_shape = x.shape[sample_dims:]
    expanded = x.expand(*sample_shape, *draw_shape)
    return expanded.reshape(sample_shape.numel(), *draw_shape)


def as_observations(
    y: Any, noise: Any, like: Tensor, shape: torch.Size, sample_dims: int, num_outputs: int | None, omit: bool = False
) -> tuple[Tensor, Tensor | None]:
    """Check the observations that `Paths.condition` is given.

    Args:
        y: The observed values, for all draws or for each.
        noise: Their variances, or None.
        like: A tensor with the dtype and device of the paths.
        shape: The shape of the paths' values at the observed inputs, `(*sample_shape, *draw_shape)`.
        sample_dims: The length of `sample_shape`.
        num_outputs: The size of the values' last dimension, or None if they have no dimension for outputs.
        omit: Whether a NaN in `y` marks a missing observation.

    Returns:
        `y` as `(1 or S, *draw_shape)`, and `noise` as `(1, *draw_shape)` or None.
    """
    draw_shape = shape[sample_dims:]

    y = as_tensor(y, "y", like)
    if not omit:
        require(
            ~y.isnan(),
            lambda index: f"y must be finite, but has NaN at {list(index)}. To skip it, use nan_policy='omit'.",
        )
    require_finite(y.nan_to_num(nan=0.0, posinf=torch.inf, neginf=-torch.inf), "y")
    y = _broadcast_to_values(y, "y", shape, draw_shape, num_outputs, needs_every_point=True)
    if omit:
        missing = y.isnan()
        require(missing == missing[:1], lambda _: "y must have its NaN in the same places for all draws.")
    if noise is None:
        return y, None

    noise = as_tensor(noise, "noise", like)
    require_finite(noise, "noise")
    require(noise >= 0, lambda _: "noise is a variance and cannot be negative.")
    noise = _broadcast_to_values(noise, "noise", shape, draw_shape, num_outputs, needs_every_point=False)
    if len(noise) > 1:
        raise ValueError("noise must be the same for all draws. Leave out the dimensions of sample_shape.")
    return y, noise


def _broadcast_to_values(
    value: Tensor,
    name: str,
    shape: torch.Size,
    draw_shape: torch.Size,
    num_outputs: int | None,
    *,
    needs_every_point: bool,
) -> Tensor:
    """The argument `name` as `(1 or S, *draw_shape)`, where `shape` is `(*sample_shape, *draw_shape)`.

    If it `needs_every_point`, then `value` may broadcast along batch dimensions, but not along points or outputs.
    """
    original_shape = tuple(value.shape)
    # The last dimension for a single output is optional: add or remove it, to match the values.
    if num_outputs is None:
        event_shape = draw_shape[-1:]  # (N,)
        column_shape = (*event_shape, 1)
        is_column = event_shape != (1,) and original_shape[-2:] == column_shape
        # With a batch, a noise of shape (N, 1) could also mean one level for each of N members.
        if is_column and (needs_every_point or value.dim() > len(draw_shape)):
            value = value.squeeze(-1)
    else:
        event_shape = draw_shape[-2:]  # (N, T)
        has_output_dim = value.dim() > 1 and value.shape[-1] == 1
        if event_shape[-1] == 1 and value.dim() > 0 and not has_output_dim:
            value = value.unsqueeze(-1)

    is_per_draw = value.dim() > len(draw_shape)
    target_shape = shape if is_per_draw else draw_shape
    is_valid = broadcasts_to(value.shape, target_shape)
    if is_per_draw and value.dim() != len(shape):
        is_valid = False
    if needs_every_point and value.shape[-len(event_shape) :].numel() != event_shape.numel():
        is_valid = False
    if not is_valid:
        problem = f"{name} has shape {original_shape}, but for this X it must have shape {tuple(draw_shape)}"
        if needs_every_point:
            raise ValueError(f"{problem}, or {tuple(shape)} to give each draw its own.")
        raise ValueError(f"{problem} or broadcast to it.")

    num_rows = -1 if draw_shape.numel() > 0 else 1  # reshape cannot infer a size of an empty tensor
    return value.expand(target_shape).reshape(num_rows, *draw_shape)
