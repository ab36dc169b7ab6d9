"""A model, reduced to what drawing from it takes."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..features.expansion import KernelExpansion
from ..features.prior import adapted_fractions
from ..paths import Paths
from ..paths.gaussian import GaussianPaths
from ..paths.posterior_covariance import PosteriorCovariance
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
        expansion: The kernel, and how to draw features of it.
        encoder: Gives the kernel's inputs and the prior mean.
        batch: The batch shape `B`.
        data: The observations or the inducing variables, in the kernel's coordinates.
        layout: The shapes and transforms with which the model presents these GPs.
        origin: `(1, d)`, a point amid the kernel's inputs.
        user_inputs: `(n, d)`, the user's own inputs at the data, as far as they are known.
        noise: `(*B, 1, T)`, the noise variance of a new observation, if it is the same everywhere.
        traced: The `TracedPrior` that was read from the model's `forward`, if it has one.
    """

    expansion: KernelExpansion
    encoder: Encoder
    batch: torch.Size
    data: Observations
    layout: Layout
    origin: Tensor
    user_inputs: Tensor
    noise: Tensor | None = None
    traced: Any = None

    @property
    def like(self) -> Tensor:
        """A tensor with the dtype and device of the GPs."""
        return self.origin

    @property
    def shape(self) -> torch.Size:
        """`(*B, T)`: the batch shape, and the number of outputs of each GP."""
        return torch.Size([*self.batch, self.data.kernel.outputs])

    @property
    def typical_kernel_inputs(self) -> Tensor:
        """Points `(..., n, d)` that the kernel is known to accept. There is at least one."""
        if self.traced is not None:
            return self.traced.trace.z
        return self.data.train_inputs if len(self.user_inputs) else self.origin

    @cached_property
    def frequency_fractions(self) -> list[Tensor | None]:
        """For each summand of the kernel, where in its spectrum this posterior has its variance."""
        data = self.data
        all_fractions = adapted_fractions(self.expansion, data.train_inputs, data.noise.variances, self.origin)
        return [None if fractions is None else data.solver.share(fractions) for fractions in all_fractions]

    def wrapped(self, *transforms: Transform, **layout_changes: Any) -> "GaussianProcess":
        """These GPs inside further `transforms`, with changes to their layout."""
        all_transforms = (*transforms, *self.layout.transforms)
        layout = self.layout._replace(transforms=all_transforms, **layout_changes)
        return dataclasses.replace(self, layout=layout)

    def encode(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """From a user's inputs `(N, d)` to the kernel's inputs `(*B, 1, N, d')`, and the prior mean there, if any."""
        for transform in self.layout.transforms:
            x = transform.inputs(x)
        while x.dim() < len(self.batch) + 2:
            x = x.unsqueeze(0)
        return self.encoder(x.unsqueeze(-3))

    def kernel_inputs(self, x: Tensor) -> Tensor:
        """From a user's inputs `(N, d)` to the kernel's, `(*B, N, d')`."""
        z, _ = self.encode(x)
        return z.squeeze(-3)

    def prior_paths(
        self, terms: Iterable[nn.Module], sample_shape: torch.Size, features: nn.ModuleList | None = None
    ) -> GaussianPaths:
        """Draws of these GPs that are the sum of their mean and `terms`, which are weighted sums of any `features`."""
        covariance = PosteriorCovariance(Observations.none(self.data.kernel, self.origin))
        covariance.solver = self.data.solver
        paths = GaussianPaths(
            layout=self.layout,
            sample_shape=sample_shape,
            gp_shape=self.shape,
            encoder=self.encoder,
            prior_terms=terms,
            covariance=covariance,
            train_inputs=self.user_inputs.detach(),
            noise=self.noise,
        )
        paths.features = features
        return paths


@dataclass(frozen=True)
class Composite:
    """The independent members of a list, or layers of a deep GP.

    Attributes:
        parts: Their descriptions.
        join: Makes their draws into one.
        affine: Whether `join` keeps Gaussian draws Gaussian.
    """

    parts: list["GaussianProcess | Composite"]
    join: Callable[[list[Paths]], Paths]
    affine: bool = True


Description = GaussianProcess | Composite


class ReadOptions(NamedTuple):
    """What to read.

    Attributes:
        posterior: Whether the observations are wanted.
        num_inputs: The number of input columns, for a model that has no data to tell it.
        originals: The user's own modules, by the `id` of their copies, to check against. A copy that has no
            entry is checked against itself. None turns the check off.
        was_checked: Whether an earlier reading has shown the model's overrides to be harmless.
    """

    posterior: bool = True
    num_inputs: int | None = None
    originals: Mapping[int, nn.Module] | None = None
    was_checked: bool = False


def processes(description: Description) -> list[GaussianProcess]:
    """The leaves of a description, in order."""
    if isinstance(description, GaussianProcess):
        return [description]
    return [gp for part in description.parts for gp in processes(part)]


def assemble(description: Description, draws: Iterator[Paths]) -> Paths:
    """One set of paths from those of each of its `processes`. Those come from `draws`, in order."""
    if isinstance(description, GaussianProcess):
        return next(draws)
    return description.join([assemble(part, draws) for part in description.parts])
