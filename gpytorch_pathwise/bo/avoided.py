"""Points that a search must not return."""

from typing import Any

import torch
from torch import Tensor

from ..paths import Paths
from ..utils.checks import as_tensor, require_finite
from ..utils.memory import tile_entries

#: Two values of a continuous column are the same if they differ by no more than this share of its width.
SAME_SHARE_OF_WIDTH = 1e-5
_ROUND_OFF = 2 * torch.finfo(torch.float32).eps  # relative; points may have been kept in float32
_SHARE_OF_GAP = 0.25  # two values of a discrete column stay apart, however large they are
_TILES_PER_CHUNK = 4
_KEY_ROUND_OFF = 4 * torch.finfo(torch.float64).eps  # relative, for each term of a key


def as_points(paths: Paths, given: Any, name: str, num_inputs: int) -> Tensor:
    """The argument `name` as points `(m, d)`. It may also be one point, batches of points, or empty."""
    x = as_tensor(given, name, paths.like).detach()
    if x.numel() == 0:
        return x.new_zeros(0, num_inputs)
    if x.dim() < 2 and num_inputs == 1:
        x = x.reshape(-1, 1)
    if x.shape[-1:] != (num_inputs,):
        raise ValueError(f"{name} must have shape (m, {num_inputs}), but has shape {tuple(x.shape)}.")
    require_finite(x, name)
    return x.reshape(-1, num_inputs)


def round_off_tolerances(lower: Tensor, upper: Tensor, gaps: Tensor) -> Tensor:
    """How far a discrete value may be off in each column, given its range and the least gap between its values."""
    magnitudes = torch.maximum(lower.abs(), upper.abs())
    return torch.minimum(_ROUND_OFF * magnitudes, _SHARE_OF_GAP * gaps)


class AvoidedPoints:
    """The points `(m, d)`, and all that differ from one of them by at most `tolerances`, `(d,)`, in every column.

    The points are sorted by a weighted sum of their columns, so that each query is compared with a few of them only.
    """

    def __init__(self, points: Tensor, tolerances: Tensor) -> None:
        self._tolerances = tolerances
        # Sines of whole numbers have no simple ratios, so the points of a grid get different keys.
        counter = torch.arange(len(tolerances), dtype=torch.float64, device=points.device)
        factors = (counter + 1).sin()
        self._weights = factors / torch.where(tolerances > 0, tolerances, 1.0)
        self._keys, order = (points.double() @ self._weights).sort()
        self._points = points[order]

    def __len__(self) -> int:
        return len(self._points)

    def including(self, points: Tensor) -> "AvoidedPoints":
        """These points and the further `points`, `(..., d)`."""
        further = points.detach().reshape(-1, len(self._tolerances)).to(self._points)
        return AvoidedPoints(torch.cat([self._points, further]), self._tolerances)

    def contains(self, x: Tensor) -> Tensor:
        """Whether each of the points `(..., d)` is avoided, `(...)`. They may be of any dtype."""
        if len(self) == 0 or x.numel() == 0:
            return x.new_zeros(x.shape[:-1], dtype=torch.bool)
        chunk_size = max(_TILES_PER_CHUNK * tile_entries(x.device) // x.shape[-1], 1)
        chunks = x.detach().reshape(-1, x.shape[-1]).split(chunk_size)
        results = [self._contains(chunk.double()) for chunk in chunks]
        return torch.cat(results).view(x.shape[:-1])

    def _contains(self, x: Tensor) -> Tensor:
        keys = x @ self._weights
        slack = self._tolerances + _KEY_ROUND_OFF * x.shape[-1] * x.abs()
        reach = slack @ self._weights.abs()
        first = torch.searchsorted(self._keys, keys - reach)
        stop = torch.searchsorted(self._keys, keys + reach, right=True)

        is_found = torch.zeros_like(keys, dtype=torch.bool)
        rows = (first < stop).nonzero().squeeze(-1)
        while len(rows) > 0:
            differences = x[rows] - self._points[first[rows]]
            is_found[rows] = (differences.abs() <= self._tolerances).all(-1)
            first = first + 1
            rows = (~is_found & (first < stop)).nonzero().squeeze(-1)
        return is_found
