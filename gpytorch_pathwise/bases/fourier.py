"""Fourier features: the basis in which the prior of a stationary kernel is drawn."""

import torch
from torch import Tensor

from .. import ops
from .base import Basis

#: The number of hexadecimal digits in the bit pattern of a float64.
LABEL_DIGITS = 16
_BITS_PER_DIGIT = 4
_DIGIT_MASK = 0xF
# The origin of a digit's column is the middle of its range, which keeps phases small.
_DIGIT_ORIGIN = 8.0


class Fourier(Basis, tag="fourier"):
    """The `M` functions `cos((x - origin) @ frequencies)`, followed by the `M` matching sines.

    Args:
        frequencies: `(*B, P, d + LABEL_DIGITS * len(labels), M)`.
        origin: A point near the data, `(1, d)`. It keeps the phases small.
        labels: The input columns that hold categories. The hexadecimal digits of each category's value count as
            further inputs, so that distinct values, however close, can get unrelated phases.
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
        x_by_draw = x.unflatten(-2, (self.frequencies.shape[-3], -1))  # (*B, P, N / P, d)
        inputs, origin = self._append_digits(x_by_draw)
        values = ops.plain.basis(inputs, self.frequencies, origin, None)
        return values.flatten(-3, -2)

    def combine(self, x: Tensor, weights: Tensor) -> Tensor:
        inputs, origin = self._append_digits(x)
        return ops.cosine_sum(inputs, self.frequencies, origin, weights).mT

    def _append_digits(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return `x` and the origin, each with further columns for the digits of the labels."""
        labels = self.labels
        if labels is None:
            return x, self.origin

        num_digit_columns = self.frequencies.shape[-2] - x.shape[-1]
        categories = x.detach().index_select(-1, labels)
        digits = _hexadecimal_digits(categories, num_digits=num_digit_columns // len(labels))
        digits = digits.flatten(-2).to(x.dtype)
        padding = (0, digits.shape[-1])
        origin = torch.nn.functional.pad(self.origin, padding, value=_DIGIT_ORIGIN)
        return torch.cat([x, digits], -1), origin


def _hexadecimal_digits(values: Tensor, num_digits: int) -> Tensor:
    """Split the bit pattern of each float into integers from 0 to 15, along a new last dimension."""
    # Adding zero turns -0.0 into 0.0, so that equal values have equal bits.
    if num_digits == LABEL_DIGITS:
        bits = (values.to(torch.float64) + 0.0).view(torch.int64)
    else:  # states of format 1 use the digits of a float32
        bits = (values.to(torch.float32) + 0.0).view(torch.int32)
    shifts = _BITS_PER_DIGIT * torch.arange(num_digits, device=values.device)
    return (bits.unsqueeze(-1) >> shifts) & _DIGIT_MASK
