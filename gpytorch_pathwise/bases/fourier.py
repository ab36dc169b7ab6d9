"""Sine-cosine pairs."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..utils.linalg import compact
from . import fused as fusion
from .basis import Basis, Plan, flatten_batch, pick, weigh

DIGITS = 8  # hexadecimal digits of a float32


class Fourier(Basis):
    """`cos((x - origin) @ frequencies)`, followed by the sines.

    Args:
        frequencies: `(*B, P, d + DIGITS * len(labels), M)`.
        origin: `(d,)`, a point near the data, which keeps phases small.
        labels: Columns that hold categories. The digits of their values count as further inputs, so that
            distinct values, however close, can get unrelated phases.
    """

    frequencies: Tensor
    origin: Tensor
    labels: Tensor | None

    def __init__(self, frequencies: Tensor, origin: Tensor, labels: Tensor | None = None) -> None:
        super().__init__(frequencies=frequencies, origin=origin, labels=labels)

    @property
    def per_draw(self) -> bool:  # type: ignore[override]
        return self.frequencies.shape[-3] > 1

    @property
    def size(self) -> int:
        return 2 * self.frequencies.shape[-1]

    def label_columns(self) -> list[int]:
        return [] if self.labels is None else self.labels.tolist()

    def keep_draws(self, index: Tensor) -> None:
        if self.per_draw:
            self.frequencies = self.frequencies.index_select(-3, index)

    def forward(self, x: Tensor) -> Tensor:
        x = _lift(x, self.origin, self.labels).unflatten(-2, (self.frequencies.shape[-3], -1))
        phases = (x @ self.frequencies).flatten(-3, -2)
        return torch.cat([phases.cos(), phases.sin()], -1)

    def plan(self, weights: Tensor) -> Plan:
        return _Folded(self, weights) if weights.shape[-1] == 1 else _Pairs(self, weights)


def _lift(x: Tensor, origin: Tensor, labels: Tensor | None) -> Tensor:
    if labels is None:
        return x - origin
    bits = (x.detach().index_select(-1, labels).float() + 0.0).view(torch.int32)  # adding 0 turns -0 into 0
    digits = (bits.unsqueeze(-1) >> 4 * torch.arange(DIGITS, device=x.device)) & 15
    return torch.cat([x - origin, digits.flatten(-2).to(x.dtype) - 8], -1)


def _times(x: Tensor, matrix: Tensor) -> Tensor:
    """`(G, P, N, a)` times one matrix `(a, b)`, one for each member `(G, a, b)`, or each draw `(G, P, a, b)`."""
    if matrix.dim() != 3:
        return x @ matrix
    return torch.bmm(x.flatten(1, 2), matrix).view(*x.shape[:3], -1)


class _Tuned(Plan):
    def __init__(self, basis: Fourier, weights: Tensor) -> None:
        super().__init__(basis, weights)
        batch = weights.shape[:-3]
        self.origin, self.labels = basis.origin, basis.labels
        frequencies = flatten_batch(basis.frequencies, batch, 3)
        self.frequencies = frequencies if basis.per_draw else frequencies.squeeze(1).squeeze(0)
        self.turns = frequencies / (2 * math.pi)
        self.width = frequencies.shape[-2]
        self.stacked = flatten_batch(weights, batch, 3)
        self.cosines, self.sines = self.stacked.chunk(2, -2)

    def fuse(self, function: Callable[..., Tensor], x: Tensor, fused: dict | None, *more: Tensor) -> Tensor | None:
        if fused is None or not fusion.suits(self.width, x):
            return None
        return fusion.run(function, fused, self.width, x, self.turns, *more)


class _Pairs(_Tuned):
    """Many columns of weights: two matrix products."""

    def tile_scale(self, fused: dict | None) -> int:
        return 2

    def values(self, x: Tensor, draws: slice, fused: dict | None) -> Tensor:
        x = _lift(x, self.origin, self.labels)
        if (features := self.fuse(_fused_features, x, fused)) is not None:
            return features.flatten(-2) @ pick(self.stacked, draws)
        phases = _times(x, self.frequencies)
        return (phases.cos() @ pick(self.cosines, draws)).add_(phases.sin_() @ pick(self.sines, draws))

    def pullback(self, x: Tensor, grad: Tensor, draws: slice) -> Tensor:
        phases = _times(_lift(x, self.origin, self.labels), self.frequencies)
        slopes = (grad @ pick(self.sines, draws).mT).mul_(phases.cos())
        slopes.addcmul_(grad @ pick(self.cosines, draws).mT, phases.sin_(), value=-1)
        return _times(slopes, self.frequencies.mT)[..., : x.shape[-1]]


class _Folded(_Tuned):
    """One column of weights: `a cos(t) + b sin(t)` is a single shifted cosine."""

    def __init__(self, basis: Fourier, weights: Tensor) -> None:
        super().__init__(basis, weights)
        self.amplitudes = compact(torch.hypot(self.cosines, self.sines).mT)
        self.shifts = compact(torch.atan2(-self.sines, self.cosines).mT)
        self.shift_turns = self.shifts / (2 * math.pi)
        self.downhill = -self.frequencies.mT

    def tile_scale(self, fused: dict | None) -> int:
        return 8 if fused is not None and self.width <= fusion.MAX_UNROLLED else 3

    def values(self, x: Tensor, draws: slice, fused: dict | None) -> Tensor:
        x, amplitudes = _lift(x, self.origin, self.labels), pick(self.amplitudes, draws)
        if (values := self.fuse(_fused_values, x, fused, pick(self.shift_turns, draws), amplitudes)) is not None:
            return values
        return weigh(_times(x, self.frequencies).add_(pick(self.shifts, draws)).cos_(), amplitudes)

    def linearize(self, x: Tensor, draws: slice, fused: dict | None) -> tuple[Tensor, Tensor]:
        lifted, amplitudes = _lift(x, self.origin, self.labels), pick(self.amplitudes, draws)
        if (both := self.fuse(_fused_both, lifted, fused, pick(self.shift_turns, draws), amplitudes)) is not None:
            return both[..., :1], both[..., 1 : 1 + x.shape[-1]]
        phases = _times(lifted, self.frequencies).add_(pick(self.shifts, draws))
        slopes = _times(phases.sin().mul_(amplitudes), self.downhill)
        return weigh(phases.cos_(), amplitudes), slopes[..., : x.shape[-1]]


def _phase_turns(width: int, x: Tensor, turns: Tensor) -> Tensor:
    total = x[..., :1] * turns[..., :1, :]
    for i in range(1, width):
        total = total + x[..., i : i + 1] * turns[..., i : i + 1, :]
    return total


def _fused_features(width: int, x: Tensor, turns: Tensor) -> Tensor:
    phases = _phase_turns(width, x, turns)
    phases = phases - phases.round()
    return torch.stack([fusion.cos_turns(phases), fusion.cos_turns(phases - 0.25)], -2)


def _fused_values(width: int, x: Tensor, turns: Tensor, shifts: Tensor, amplitudes: Tensor) -> Tensor:
    return (fusion.cos_turns(_phase_turns(width, x, turns) + shifts) * amplitudes).sum(-1, keepdim=True)


def _fused_both(width: int, x: Tensor, turns: Tensor, shifts: Tensor, amplitudes: Tensor) -> Tensor:
    phases = _phase_turns(width, x, turns) + shifts
    falls = fusion.cos_turns(phases + 0.25) * amplitudes
    slopes = [(falls * turns[..., i : i + 1, :]).sum(-1) * (2 * math.pi) for i in range(width)]
    return torch.stack([(fusion.cos_turns(phases) * amplitudes).sum(-1), *slopes], -1)
