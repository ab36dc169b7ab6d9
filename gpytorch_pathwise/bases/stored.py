"""The base class of the modules inside a draw."""

from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from ..utils import private
from ..utils.modules import outside_inference_mode, replicate

M = TypeVar("M", bound=nn.Module)

#: Every stored class, by its tag.
STORED: dict[str, type["StoredModule"]] = {}


class StoredModule(nn.Module):
    """A module whose whole state is its buffers, its children and its public plain attributes.

    A subclass names a tag, as in `class Fourier(Basis, tag="fourier")`. A stored state identifies the class by that
    tag, and its contents by the names of the buffers, children and attributes. So those names are part of the stored
    format, whereas the name and the module of the class are not.

    Args:
        **buffers: The module's buffers, by name.
    """

    tag: ClassVar[str | None] = None
    #: For each buffer with one entry per draw, the dimension that runs over the draws.
    draw_dims: ClassVar[dict[str, int]] = {}

    def __init_subclass__(cls, tag: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.tag = tag
        if tag is None:
            return
        if tag in STORED:
            raise TypeError(f"The tag {tag!r} is taken by {STORED[tag].__name__}. Choose another.")
        STORED[tag] = cls

    def __init__(self, **buffers: Tensor | None) -> None:
        super().__init__()
        self.training = False
        # Every draw builds many of these modules, so the checks of `register_buffer` are skipped.
        _, buffer_table, _ = private.tables(self)
        buffer_table.update(buffers)

    def keep_draws(self, index: Tensor) -> None:
        """Reduce this module, but not its children, to the draws that `index` lists."""
        for name, dim in self.draw_dims.items():
            buffer = getattr(self, name)
            setattr(self, name, buffer.index_select(dim, index))


@outside_inference_mode()
def with_own_memory(module: M) -> M:
    """Copy `module` so that its buffers are contiguous and share no memory, and can therefore be written to."""
    return replicate(module, lambda tensor: tensor.clone(memory_format=torch.contiguous_format))
