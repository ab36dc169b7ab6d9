"""Sine-cosine pairs."""

import math

import torch
from torch import Tensor

from . import fused as fusion
from .basis import Basis, Plan, flatten_batch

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
    """`(G, P, N, a) @ (G, 1 or P, a, b)`, as one product when the draws share the matrix."""
    if matrix.shape[1] > 1 or x.shape[1] == 1:
        return x @ matrix
    return torch.bmm(x.flatten(1, 2), matrix[:, 0]).unflatten(1, x.shape[1:3])


class _Tuned(Plan):
    def __init__(self, basis: Fourier, weights: Tensor) -> None:
        super().__init__(basis, weights)
        batch = weights.shape[:-3]
        self.origin, self.labels = basis.origin, basis.labels
        self.frequencies = flatten_batch(basis.frequencies, batch, 3)
        self.turns = self.frequencies / (2 * math.pi)
        self.width = self.frequencies.shape[-2]
        self.stacked = flatten_batch(weights, batch, 3)
        self.cosines, self.sines = self.stacked.chunk(2, -2)

    def fusable(self, x: Tensor, fused: dict | None) -> bool:
        return fused is not None and self.width <= fusion.MAX_UNROLLED and x.shape[1] * x.shape[2] > 1


class _Pairs(_Tuned):
    """Many columns of weights: two matrix products."""

    def tile_scale(self, fused: dict | None) -> int:
        return 4 if fused is not None and self.width <= fusion.MAX_UNROLLED else 2

    def values(self, x: Tensor, draws: slice, fused: dict | None) -> Tensor:
        x = _lift(x, self.origin, self.labels)
        if fused is not None and self.fusable(x, fused):
            features = fusion.run(_fused_features, fused, self.width, x, self.turns)
            if features is not None:
                return features.flatten(-2) @ self.stacked[:, draws]
        phases = _times(x, self.frequencies)
        return (phases.cos() @ self.cosines[:, draws]).add_(phases.sin_() @ self.sines[:, draws])

    def pullback(self, x: Tensor, grad: Tensor, draws: slice, fused: dict | None) -> Tensor:
        phases = _times(_lift(x, self.origin, self.labels), self.frequencies)
        slopes = (grad @ self.sines[:, draws].mT).mul_(phases.cos())
        slopes.addcmul_(grad @ self.cosines[:, draws].mT, phases.sin_(), value=-1)
        return _times(slopes, self.frequencies.mT)[..., : x.shape[-1]]


class _Folded(_Tuned):
    """One column of weights: `a cos(t) + b sin(t)` is a single shifted cosine."""

    def __init__(self, basis: Fourier, weights: Tensor) -> None:
        super().__init__(basis, weights)
        self.amplitudes = torch.hypot(self.cosines, self.sines).mT.contiguous()
        self.shifts = torch.atan2(-self.sines, self.cosines).mT.contiguous()
        self.shift_turns = self.shifts / (2 * math.pi)

    def tile_scale(self, fused: dict | None) -> int:
        return 16 if fused is not None and self.width <= fusion.MAX_UNROLLED else 2

    def values(self, x: Tensor, draws: slice, fused: dict | None) -> Tensor:
        x = _lift(x, self.origin, self.labels)
        amplitudes = self.amplitudes[:, draws]
        if fused is not None and self.fusable(x, fused):
            shifts = self.shift_turns[:, draws]
            values = fusion.run(_fused_values, fused, self.width, x, self.turns, shifts, amplitudes)
            if values is not None:
                return values
        return weigh(_times(x, self.frequencies).add_(self.shifts[:, draws]).cos_(), amplitudes)

    def pullback(self, x: Tensor, grad: Tensor, draws: slice, fused: dict | None) -> Tensor:
        lifted, amplitudes, slopes = _lift(x, self.origin, self.labels), self.amplitudes[:, draws], None
        if fused is not None and self.fusable(x, fused):
            shifts = self.shift_turns[:, draws]
            slopes = fusion.run(_fused_slopes, fused, self.width, lifted, self.turns, shifts, amplitudes)
        if slopes is None:
            sines = _times(lifted, self.frequencies).add_(self.shifts[:, draws]).sin_().mul_(amplitudes)
            slopes = _times(sines, self.frequencies.mT)
        return slopes[..., : x.shape[-1]] * -grad


def weigh(features: Tensor, weights: Tensor) -> Tensor:
    """Row sums of `(G, P, N, F)` under weights `(G, P, 1, F)`, as `(G, P, N, 1)`. May overwrite `features`."""
    if features.shape[0] * features.shape[1] == 1:
        return features @ weights.mT
    return features.mul_(weights).sum(-1, keepdim=True)  # faster than many tiny matrix products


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


def _fused_slopes(width: int, x: Tensor, turns: Tensor, shifts: Tensor, amplitudes: Tensor) -> Tensor:
    sines = fusion.cos_turns(_phase_turns(width, x, turns) + (shifts - 0.25)) * amplitudes
    return torch.stack([(sines * turns[..., i : i + 1, :]).sum(-1) for i in range(width)], -1) * (2 * math.pi)
