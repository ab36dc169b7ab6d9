"""The base class of the modules inside a draw."""

from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from ..utils import private
from ..utils.modules import ordinary_tensors, replicate

M = TypeVar("M", bound=nn.Module)

#: Every stored class, by its tag.
STORED: dict[str, type["StoredModule"]] = {}


class StoredModule(nn.Module):
    """A module that is nothing but its buffers, its children and its public plain attributes.

    A subclass names a tag, as in `class Fourier(Basis, tag="fourier")`. Stored states know it by that tag and by the
    names of its buffers, children and attributes. The class itself may be renamed or moved freely.
    """

    tag: ClassVar[str | None] = None
    #: For each buffer with one entry per draw, the dimension that runs over the draws.
    draw_dims: ClassVar[dict[str, int]] = {}

    def __init_subclass__(cls, tag: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.tag = tag
        if tag is not None and STORED.setdefault(tag, cls) is not cls:
            raise TypeError(f"The tag {tag!r} is taken by {STORED[tag].__name__}. Choose another.")

    def __init__(self, **buffers: Tensor | None) -> None:
        super().__init__()
        self.training = False
        private.tables(self)[1].update(buffers)

    def keep_draws(self, index: Tensor) -> None:
        """Reduce this module, but not its children, to the draws `index`."""
        for name, dim in self.draw_dims.items():
            setattr(self, name, getattr(self, name).index_select(dim, index))


@ordinary_tensors()
def with_own_memory(module: M) -> M:
    """A copy of `module` whose buffers are contiguous and shared with nothing, so that they can be written to."""
    return replicate(module, lambda tensor: tensor.clone(memory_format=torch.contiguous_format))
