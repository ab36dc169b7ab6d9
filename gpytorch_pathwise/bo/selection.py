"""Select each draw's best points by their scores and constraint values."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import warn
from ..utils.memory import slices, tile_entries
from .scores import ScoreFunction

_TILES_PER_CHUNK = 4  # of scores that are computed at a time
_INPUTS_PER_SCORE = 8  # a chunk's inputs may be this many times as large as its scores


def per_draw_index(index: Tensor) -> tuple[Tensor, Tensor]:
    """The subscript that takes the entries `index`, `(S, K)`, from a tensor `(S, N, ...)`, giving `(S, K, ...)`."""
    draws = torch.arange(len(index), device=index.device)
    return draws.unsqueeze(-1), index


def total_violation(constraints: Tensor) -> Tensor:
    """By how much the constraint values `(..., C)` exceed zero in sum, `(...)`."""
    return constraints.clamp_min(0).sum(-1)


def order_best_first(values: Tensor, constraints: Tensor) -> Tensor:
    """Indices along the last dimension of `values`: feasible points by score, then the others by violation."""
    by_value = values.nan_to_num(-torch.inf).argsort(dim=-1, descending=True, stable=True)
    if constraints.shape[-1] == 0:
        return by_value
    violations = total_violation(constraints).nan_to_num(torch.inf)
    by_violation = violations.gather(-1, by_value).argsort(dim=-1, stable=True)
    return by_value.gather(-1, by_violation)


class ScoredPoints(NamedTuple):
    """Some points of each draw, with their scores.

    Attributes:
        points: Their coordinates `(S, K, d)`, or their row numbers `(S, K)` in a set that the draws share.
        values: Their scores, `(S, K)`.
        constraints: Their constraint values, `(S, K, C)`.
    """

    points: Tensor
    values: Tensor
    constraints: Tensor

    @classmethod
    def cat(cls, groups: Sequence["ScoredPoints"], dim: int) -> "ScoredPoints":
        """Join groups of draws (`dim=0`), or groups of points of the same draws (`dim=1`)."""
        points = torch.cat([group.points for group in groups], dim)
        values = torch.cat([group.values for group in groups], dim)
        constraints = torch.cat([group.constraints for group in groups], dim)
        return cls(points, values, constraints)

    def take(self, index: Tensor) -> "ScoredPoints":
        """The points at the positions `index`, which has one row for each draw."""
        chosen = per_draw_index(index)
        return ScoredPoints(self.points[chosen], self.values[chosen], self.constraints[chosen])

    def best(self, count: int) -> "ScoredPoints":
        """The `count` best points of each draw, best first."""
        order = order_best_first(self.values, self.constraints)
        return self.take(order[:, :count])


def best_points(scorer: ScoreFunction, x: Tensor, count: int) -> ScoredPoints:
    """The `count` best of each draw's own points `x`, `(S, K, d)`."""
    values, constraints = scorer(x)
    return ScoredPoints(x, values, constraints).best(count)


def best_rows(scorer: ScoreFunction, x: Tensor, count: int) -> ScoredPoints:
    """The row numbers of each draw's `count` best among the shared points `x`, `(N, d)`, in bounded memory."""
    entries_per_row = max(len(scorer), x.shape[-1] // _INPUTS_PER_SCORE)
    chunk_size = _TILES_PER_CHUNK * tile_entries(x.device) // entries_per_row
    chunks = slices(len(x), max(chunk_size, count))

    best = _score_rows(scorer, x, chunks[0], count).best(count)
    for rows in chunks[1:]:
        scored = _score_rows(scorer, x, rows, count)
        best = ScoredPoints.cat([best, scored], dim=1).best(count)
    return best


def _score_rows(scorer: ScoreFunction, x: Tensor, rows: slice, count: int) -> ScoredPoints:
    """Score `x[rows]`. Rows that cannot be among a draw's `count` best may be left out."""
    points = x[rows]
    if not points.is_floating_point():
        points = points.to(scorer.like)
    values, constraints = scorer(points)
    row_numbers = torch.arange(rows.start, rows.stop, device=x.device)
    scored = ScoredPoints(row_numbers.expand_as(values), values, constraints)
    if constraints.shape[-1] > 0:
        return scored

    # Without constraints only the values count, and topk costs less than sorting them all.
    top = values.nan_to_num(-torch.inf).topk(min(count, len(points)))
    return scored.take(top.indices)


def require_numbers(values: Tensor) -> None:
    """Refuse chosen points whose scores are NaN, since nothing speaks for them."""
    if bool(values.isnan().any()):
        raise ValueError("objective is NaN at the best points found. Check it, and the bounds or candidates.")


def report_infeasible(constraints: Tensor, infeasible: str) -> None:
    """Given the constraint values `(S, C)` of the chosen points, raise or warn if they are not met."""
    if constraints.numel() == 0:
        return
    if not bool(total_violation(constraints).isfinite().any()):
        raise ValueError(
            "constraints are infeasible: they are NaN or infinite at every point searched, so no point is closest to "
            "meeting them. Make each a finite number that is at most zero where it holds."
        )
    if infeasible == "closest":
        return
    is_violated = (constraints > 0).any(-1)
    if bool(is_violated.all()):
        least_violation = float(total_violation(constraints).min())
        raise ValueError(
            "constraints are infeasible: no draw meets them at any point searched, and the least violation is "
            f"{least_violation:.3g}. A constraint holds where its value is at most "
            'zero. Loosen them, or pass infeasible="closest" to get the points that violate them least.'
        )
    if bool(is_violated.any()):
        warn(
            f"{int(is_violated.sum())} of {len(is_violated)} draws meet the constraints nowhere. Each of them gets the "
            "point that violates them least.",
            RuntimeWarning,
        )
