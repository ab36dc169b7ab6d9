"""The points at which two forms of a kernel are compared. They take no random numbers."""

from collections.abc import Iterator

import torch
from torch import Tensor

_NUM_DATA_PROBES = 5
_FRACTIONS_BETWEEN = (1 / 64, 1 / 8, 1 / 2)  # of the way from one point of the data to another
_FRACTION_BEYOND = 0.6  # of the data's range, beyond its upper end
_DISTANCES = (0.4, 1.0, 2.0)  # in length scales

_NUM_CLOUD_POINTS = 12
_CLOUD_RADII = (1e-4, 1e-2, 0.3, 3.0, 30.0, 1e3, 1e6)  # in units of the data's range


def evenly_spaced_rows(x: Tensor, count: int) -> Tensor:
    """`count` of the points `(n, d)`, from the first to the last. Points repeat if there are too few."""
    rows = torch.arange(count, device=x.device) * (len(x) - 1) // (count - 1)
    return x[rows]


def probe_sets(x: Tensor, lengthscale: Tensor | None) -> Iterator[Tensor]:
    """Sets of points on, between and beyond the data `x`, `(n, d)`. Each set keeps closer to the data than the last.

    A column of whole numbers may hold labels, so it keeps the values of the data. `lengthscale` is `(d,)`.
    """
    on_data = evenly_spaced_rows(x, _NUM_DATA_PROBES)
    first = on_data[0]
    is_continuous = (x != x.round()).any(0)
    between = first + x.new_tensor(_FRACTIONS_BETWEEN).unsqueeze(-1) * (on_data[-1] - first)
    lower, upper = x.aminmax(dim=0, keepdim=True)
    outside = upper + _FRACTION_BEYOND * (upper - lower)
    if lengthscale is not None:
        unit_step = lengthscale / (lengthscale != 0).sum().sqrt()
        at_distances = first + x.new_tensor(_DISTANCES).unsqueeze(-1) * unit_step
        outside = torch.cat([outside, at_distances])

    for moved in (torch.cat([between, outside]), between):
        yield torch.cat([on_data, torch.where(is_continuous, moved, first)])
    yield on_data


def clouds(x: Tensor) -> Iterator[Tensor]:
    """Sets of points in all directions around the data `x`, `(n, d)`, from very near to very far."""
    centres = evenly_spaced_rows(x, _NUM_CLOUD_POINTS // 2).repeat(2, 1)
    steps = torch.arange(1, centres.numel() + 1, dtype=torch.float64, device=x.device)
    offsets = steps.square().sin().view_as(centres).to(x.dtype)  # irregular numbers between -1 and 1
    lower, upper = x.aminmax(dim=0)
    ranges = torch.where(upper > lower, upper - lower, 1.0)
    for radius in _CLOUD_RADII:
        yield centres + radius * ranges * offsets
        if radius > 1:  # for a kernel that takes no negative inputs
            yield centres + radius * ranges * offsets.abs()
