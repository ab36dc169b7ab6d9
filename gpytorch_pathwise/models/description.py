"""A model, reduced to what drawing from it takes."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..features.form import Form
from ..maps import Encoder, Step
from ..paths import Paths
from ..updates.evidence import Evidence


@dataclass(frozen=True)
class Layout:
    """How a model presents its processes to the user.

    Attributes:
        widths: The numbers of input columns that it accepts.
        batch: The batch shape of its values.
        input_rank: How many of the inputs' batch dimensions line up with the model's.
        outputs: The size of the values' last dimension, or None if they have no such dimension.
        steps: Its wrapping, from the outside in.
        ensemble: Whether the last batch dimension runs over the members of an ensemble.
    """

    widths: tuple[int, ...]
    batch: torch.Size
    input_rank: int
    outputs: int | None = None
    steps: tuple[Step, ...] = ()
    ensemble: bool = False


@dataclass(frozen=True)
class Process:
    """A batch of independent Gaussian processes, and the evidence about them.

    Attributes:
        anchors: `(n, d)`, the user's inputs at the evidence, as far as they are known.
        noise: `(*B, 1, T)`, the noise variance of a new observation, if it is the same everywhere.
    """

    form: Form
    encoder: Encoder
    batch: torch.Size
    evidence: Evidence
    layout: Layout
    origin: Tensor
    anchors: Tensor
    noise: Tensor | None = None

    @property
    def like(self) -> Tensor:
        return self.origin

    def wrapped(self, *steps: Step, **layout: Any) -> "Process":
        """This process inside further `steps`, with changes to its layout."""
        changed = dataclasses.replace(self.layout, steps=(*steps, *self.layout.steps), **layout)
        return dataclasses.replace(self, layout=changed)


@dataclass(frozen=True)
class Composite:
    """Independent `parts`, whose draws `join(paths, sample_shape)` makes into one."""

    parts: list["Process | Composite"]
    join: Callable[[list[Paths], torch.Size], Paths]
    affine: bool = True


Description = Process | Composite


@dataclass(frozen=True)
class Reading:
    """What to read.

    Attributes:
        posterior: Whether the evidence is wanted.
        num_inputs: The number of input columns, for a model that has no data to tell it.
        verify: Whether to check the description against the model's `forward`.
    """

    posterior: bool = True
    num_inputs: int | None = None
    verify: bool = True


def processes(description: Description) -> list[Process]:
    """The leaves of a description, in order."""
    if isinstance(description, Process):
        return [description]
    return [process for part in description.parts for process in processes(part)]
