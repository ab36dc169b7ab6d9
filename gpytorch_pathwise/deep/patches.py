"""How a convolution cuts an image into patches."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.nn import functional

from ..utils.checks import as_count

#: A value for the height and a value for the width.
Pair = tuple[int, int]
Size = int | Pair


def _as_pair(value: Any, name: str, least: int = 1) -> Pair:
    """Return an int, or a pair of ints for height and width, as a pair."""
    sizes = value if isinstance(value, (tuple, list)) else (value, value)
    if len(sizes) != 2:
        raise ValueError(f"{name} must be an int or a pair of ints, but is {value!r}.")
    height, width = sizes
    return as_count(height, name, least), as_count(width, name, least)


def _reach(size: Pair, dilation: Pair) -> Pair:
    """The distance in pixels from the first to the last entry of a dilated window."""
    height = dilation[0] * (size[0] - 1)
    width = dilation[1] * (size[1] - 1)
    return height, width


@dataclass(frozen=True)
class Window:
    """A sliding window over an image that is first spread out with zeros, and then padded.

    Attributes:
        size: The number of pixels that the window reads.
        stride: The step between positions of the window.
        dilation: The step between the pixels that the window reads.
        before: The padding at the top and on the left. Negative padding crops the image.
        after: The padding at the bottom and on the right.
        spacing: The step between the image's own pixels once it is spread out.
    """

    size: Pair
    stride: Pair
    dilation: Pair
    before: Pair
    after: Pair
    spacing: Pair = (1, 1)

    @classmethod
    def for_convolution(cls, kernel_size: Size, stride: Size, padding: Size | str, dilation: Size) -> "Window":
        """The window of a `torch.nn.Conv2d` with these arguments."""
        size = _as_pair(kernel_size, "kernel_size")
        stride = _as_pair(stride, "stride")
        dilation = _as_pair(dilation, "dilation")
        if padding == "same":
            if stride != (1, 1):
                raise ValueError("padding='same' needs stride=1. Give the padding as a number.")
            height, width = _reach(size, dilation)
            before = (height // 2, width // 2)
            after = (height - before[0], width - before[1])
        else:
            before = _as_pair(0 if padding == "valid" else padding, "padding", least=0)
            after = before
        return cls(size=size, stride=stride, dilation=dilation, before=before, after=after)

    @classmethod
    def for_transposed_convolution(
        cls, kernel_size: Size, stride: Size, padding: Size, output_padding: Size, dilation: Size
    ) -> "Window":
        """The window of a `torch.nn.ConvTranspose2d` with these arguments.

        A transposed convolution is an ordinary one of stride 1, over the image spread out by `stride`.
        """
        size = _as_pair(kernel_size, "kernel_size")
        stride = _as_pair(stride, "stride")
        dilation = _as_pair(dilation, "dilation")
        extra = _as_pair(output_padding, "output_padding", least=0)
        for axis in range(2):
            if extra[axis] >= max(stride[axis], dilation[axis]):
                raise ValueError(f"output_padding must be smaller than stride or dilation, but is {output_padding!r}.")
        padding = _as_pair(padding, "padding", least=0)

        height, width = _reach(size, dilation)
        top = height - padding[0]
        left = width - padding[1]
        after = (top + extra[0], left + extra[1])
        return cls(size=size, stride=(1, 1), dilation=dilation, before=(top, left), after=after, spacing=stride)

    def patches(self, x: Tensor, groups: int) -> tuple[Tensor, Pair]:
        """Cut images into the patches under each position of the window.

        Args:
            x: `(N, C, H, W)`, the images.
            groups: The number of groups of channels that get separate patches.

        Returns:
            The patches `(groups, N, H' * W', C / groups * size[0] * size[1])`, and the output's size `(H', W')`.
        """
        top, left = self.before
        bottom, right = self.after
        padded = functional.pad(self._spread(x), (left, right, top, bottom))

        reach_height, reach_width = _reach(self.size, self.dilation)
        height = (padded.shape[-2] - reach_height - 1) // self.stride[0] + 1
        width = (padded.shape[-1] - reach_width - 1) // self.stride[1] + 1
        if min(height, width) < 1:
            image_size = tuple(x.shape[-2:])
            raise ValueError(f"x has images of size {image_size}, smaller than the layer's window. Add padding.")

        columns = functional.unfold(padded, self.size, dilation=self.dilation, stride=self.stride)
        columns = columns.unflatten(1, (groups, -1))  # (N, groups, entries of a patch, H' * W')
        return columns.permute(1, 0, 3, 2), (height, width)

    def _spread(self, x: Tensor) -> Tensor:
        """Put zeros between the pixels of `(N, C, H, W)`, so that the pixels lie `spacing` apart."""
        if self.spacing == (1, 1):
            return x
        row_step, column_step = self.spacing
        height = (x.shape[-2] - 1) * row_step + 1
        width = (x.shape[-1] - 1) * column_step + 1
        spread = x.new_zeros(*x.shape[:2], height, width)
        spread[..., ::row_step, ::column_step] = x
        return spread
