"""Sine-cosine pairs."""

import torch
from torch import Tensor

from .. import ops
from .base import Basis

DIGITS = 16  # hexadecimal digits of a float64


class Fourier(Basis, tag="fourier"):
    """`cos((x - origin) @ frequencies)`, followed by the sines.

    Args:
        frequencies: `(*B, P, d + DIGITS * len(labels), M)`.
        origin: `(1, d)`, a point near the data, which keeps phases small.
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

    def _with_digits(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs and the origin, with the labels' digits as further columns."""
        if (labels := self.labels) is None:
            return x, self.origin
        count = (self.frequencies.shape[-2] - x.shape[-1]) // len(labels)
        real, whole = (torch.float64, torch.int64) if count == DIGITS else (torch.float32, torch.int32)  # format 1
        bits = (x.detach().index_select(-1, labels).to(real) + 0.0).view(whole)  # adding 0 turns -0 into 0
        digits = ((bits.unsqueeze(-1) >> 4 * torch.arange(count, device=x.device)) & 15).flatten(-2).to(x.dtype)
        return torch.cat([x, digits], -1), torch.nn.functional.pad(self.origin, (0, digits.shape[-1]), value=8.0)

    def forward(self, x: Tensor) -> Tensor:
        x, origin = self._with_digits(x.unflatten(-2, (self.frequencies.shape[-3], -1)))
        return ops.plain.basis(x, self.frequencies, origin, None).flatten(-3, -2)

    def combine(self, x: Tensor, weights: Tensor) -> Tensor:
        x, origin = self._with_digits(x)
        return ops.cosine_sum(x, self.frequencies, origin, weights).mT
