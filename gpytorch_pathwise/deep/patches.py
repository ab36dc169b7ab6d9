"""How a convolution reads an image."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.nn import functional

from ..utils.checks import as_count

Pair = tuple[int, int]
Size = int | Pair


def as_pair(value: Any, name: str, least: int = 1) -> Pair:
    """An int, or a pair for height and width, as a pair."""
    sizes = value if isinstance(value, (tuple, list)) else (value, value)
    if len(sizes) != 2:
        raise ValueError(f"{name} must be an int or a pair of ints, but is {value!r}.")
    return as_count(sizes[0], name, least), as_count(sizes[1], name, least)


@dataclass(frozen=True)
class Window:
    """A sliding window over an image that is first spread out with zeros by `spacing`, and then padded."""

    size: Pair
    stride: Pair
    dilation: Pair
    before: Pair
    after: Pair
    spacing: Pair = (1, 1)

    @classmethod
    def forward(cls, kernel_size: Size, stride: Size, padding: Size | str, dilation: Size) -> "Window":
        """The window of `torch.nn.Conv2d`."""
        size, step, gaps = (
            as_pair(kernel_size, "kernel_size"),
            as_pair(stride, "stride"),
            as_pair(dilation, "dilation"),
        )
        if padding != "same":
            margin = as_pair(0 if padding == "valid" else padding, "padding", 0)
            return cls(size, step, gaps, margin, margin)
        if step != (1, 1):
            raise ValueError("padding='same' needs stride=1. Give the padding as a number.")
        h, w = (gap * (k - 1) for gap, k in zip(gaps, size))
        return cls(size, step, gaps, (h // 2, w // 2), (h - h // 2, w - w // 2))

    @classmethod
    def transposed(
        cls, kernel_size: Size, stride: Size, padding: Size, output_padding: Size, dilation: Size
    ) -> "Window":
        """The window of `torch.nn.ConvTranspose2d`."""
        size, step, gaps = (
            as_pair(kernel_size, "kernel_size"),
            as_pair(stride, "stride"),
            as_pair(dilation, "dilation"),
        )
        extra = as_pair(output_padding, "output_padding", 0)
        if any(more >= max(pair) for more, pair in zip(extra, zip(step, gaps))):
            raise ValueError(f"output_padding must be smaller than stride or dilation, but is {output_padding!r}.")
        h, w = (gap * (k - 1) - pad for gap, k, pad in zip(gaps, size, as_pair(padding, "padding", 0)))
        return cls(size, (1, 1), gaps, (h, w), (h + extra[0], w + extra[1]), step)

    def patches(self, x: Tensor, groups: int) -> tuple[Tensor, Pair]:
        """From `(N, C, H, W)` to `(groups, N, H' * W', C / groups * kh * kw)`, and `(H', W')`."""
        given = tuple(x.shape[-2:])
        if self.spacing != (1, 1):
            spread = x.new_zeros(*x.shape[:2], *((n - 1) * step + 1 for n, step in zip(given, self.spacing)))
            spread[..., :: self.spacing[0], :: self.spacing[1]] = x
            x = spread
        x = functional.pad(x, (self.before[1], self.after[1], self.before[0], self.after[0]))
        h, w = (
            (n - gap * (k - 1) - 1) // step + 1
            for n, gap, k, step in zip(x.shape[-2:], self.dilation, self.size, self.stride)
        )
        if min(h, w) < 1:
            raise ValueError(f"x has images of size {given}, smaller than the layer's window. Add padding.")
        columns = functional.unfold(x, self.size, self.dilation, 0, self.stride)
        return columns.unflatten(1, (groups, -1)).permute(1, 0, 3, 2), (h, w)
