"""A model, reduced to what drawing from it takes."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..features.expansion import KernelExpansion
from ..features.prior import adapted_shares
from ..paths import Paths
from ..paths.transforms import Encoder, Transform
from ..solvers.observations import Observations


class Layout(NamedTuple):
    """How a model presents its GPs to the user.

    Attributes:
        num_inputs: The numbers of input columns that it accepts.
        batch: The batch shape of its values.
        input_batch_dims: How many of the inputs' batch dimensions line up with the model's.
        outputs: The size of the values' last dimension, or None if they have no such dimension.
        transforms: Its wrapping, from the outside in.
        ensemble: Whether the last batch dimension runs over the members of an ensemble.
        output_shape: The shape of the outputs, if the user sees them as an array.
    """

    num_inputs: tuple[int, ...]
    batch: torch.Size
    input_batch_dims: int
    outputs: int | None = None
    transforms: tuple[Transform, ...] = ()
    ensemble: bool = False
    output_shape: tuple[int, ...] = ()


@dataclass(frozen=True)
class GaussianProcess:
    """A batch `B` of independent GPs, and what is known about them.

    Attributes:
        encoder: Gives the kernel's inputs and the prior mean.
        origin: `(1, d)`, a point amid the kernel's inputs.
        train_inputs: `(n, d)`, the user's own inputs at the data, as far as they are known.
        noise: `(*B, 1, T)`, the noise variance of a new observation, if it is the same everywhere.
        traced: The `TracedPrior` that was read from the model's `forward`, if it has one.
    """

    expansion: KernelExpansion
    encoder: Encoder
    batch: torch.Size
    data: Observations
    layout: Layout
    origin: Tensor
    train_inputs: Tensor
    noise: Tensor | None = None
    traced: Any = None

    @property
    def like(self) -> Tensor:
        return self.origin

    @cached_property
    def frequency_shares(self) -> list[Tensor | None]:
        """For each summand of the kernel, where in its spectrum this posterior has its variance."""
        data = self.data
        shares = adapted_shares(self.expansion, data.train_inputs, data.noise.variances, self.origin)
        return [None if own is None else data.solver.share(own) for own in shares]

    def wrapped(self, *transforms: Transform, **layout: Any) -> "GaussianProcess":
        """These GPs inside further `transforms`, with changes to their layout."""
        changed = self.layout._replace(transforms=(*transforms, *self.layout.transforms), **layout)
        return dataclasses.replace(self, layout=changed)

    def kernel_inputs(self, x: Tensor) -> Tensor:
        """From a user's inputs `(N, d)` to the kernel's, `(*B, N, d')`."""
        for transform in self.layout.transforms:
            x = transform.inputs(x)
        x = x.reshape(*(1,) * (len(self.batch) + 2 - x.dim()), *x.shape)
        return self.encoder(x.unsqueeze(-3))[0].squeeze(-3)


@dataclass(frozen=True)
class Composite:
    """The independent members of a list, or layers of a deep GP. `join` makes their draws into one."""

    parts: list["GaussianProcess | Composite"]
    join: Callable[[list[Paths]], Paths]
    affine: bool = True


Description = GaussianProcess | Composite


class ReadOptions(NamedTuple):
    """What to read.

    Attributes:
        posterior: Whether the observations are wanted.
        num_inputs: The number of input columns, for a model that has no data to tell it.
        originals: The user's own modules, by the `id` of their copies, to check against. None for no check.
    """

    posterior: bool = True
    num_inputs: int | None = None
    originals: Mapping[int, nn.Module] | None = None


def processes(description: Description) -> list[GaussianProcess]:
    """The leaves of a description, in order."""
    if isinstance(description, GaussianProcess):
        return [description]
    return [gp for part in description.parts for gp in processes(part)]


def assemble(description: Description, drawn: list[Paths]) -> Paths:
    """One set of paths from those of each of its `processes`. They are taken out of `drawn`."""
    if isinstance(description, GaussianProcess):
        return drawn.pop(0)
    return description.join([assemble(part, drawn) for part in description.parts])
