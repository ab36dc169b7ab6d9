"""What the package needs to know about a kernel, and the registry that finds it."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..bases.basis import Basis, Mapped
from ..bases.covariance import Called, Covariance
from ..bases.finite import DiagonalRoot, Finite, Root
from ..utils.modules import find_rule, replicate
from ..utils.random import Randomness
from .spectra import Spectrum

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Inputs:
    """What a kernel is applied to: some `columns` of inputs that resemble `points`, `(n, width)`."""

    points: Tensor
    columns: Tensor

    @classmethod
    def of(cls, points: Tensor) -> "Inputs":
        """All the columns of `(..., n, width)`."""
        return cls(points.detach().flatten(0, -2), torch.arange(points.shape[-1], device=points.device))

    @property
    def count(self) -> int:
        return len(self.columns)

    @property
    def origin(self) -> Tensor:
        """A point amid the data, `(width,)`. It is rounded, so that it stays put as inducing points move."""
        centre = self.points.mean(0)
        spread = (self.points.amax(0) - self.points.amin(0)).maximum(2.0**-20 * centre.abs()).clamp_min(1e-30)
        step = spread.log2().floor().exp2()
        return (centre / step).round() * step

    def select(self, dims: Tensor | list[int]) -> "Inputs":
        """Some of these columns."""
        index = torch.as_tensor(dims, dtype=torch.long, device=self.columns.device).reshape(-1)
        return dataclasses.replace(self, columns=self.columns[index])

    def embed(self, frequencies: Tensor) -> Tensor:
        """From `(..., count, M)` to `(..., width, M)`, with zeros for the other columns."""
        shape = (*frequencies.shape[:-2], self.points.shape[-1], frequencies.shape[-1])
        return frequencies.new_zeros(shape).index_add(-2, self.columns, frequencies)


@dataclass(frozen=True)
class Request:
    """A wish for random features: how many, for how many independent bases, and from which source."""

    num_features: int
    bases: int
    origin: Tensor
    rng: Randomness


@dataclass(frozen=True)
class Features:
    """A prior `basis(x) @ root(normals)`. `root` gives `basis.size * outputs` weights."""

    basis: Basis
    root: Root
    outputs: int = 1


Factor = Spectrum | Features | Callable[[Request], Features]


@dataclass(frozen=True)
class Summand:
    """The kernel `scale * product(factors)`, times the covariance `tasks tasks'` between outputs, if any."""

    factors: tuple[Factor, ...] = ()
    scale: Tensor | None = None
    tasks: Tensor | None = None


@dataclass(frozen=True)
class Form:
    """A kernel's covariance, and the same kernel as a sum of products of factors that have features.

    If it has no such sum, `missing` says why.
    """

    covariance: Covariance
    summands: tuple[Summand, ...] = ()
    missing: str | None = None

    @classmethod
    def single(cls, covariance: Covariance, *factors: Factor) -> "Form":
        return cls(covariance, (Summand(factors),))

    @classmethod
    def finite(cls, basis: Basis, root: Root) -> "Form":
        return cls.single(Finite(basis, root), Features(basis, root))


_RULES: dict[type | str, Callable[[Any, Inputs], Form]] = {}


def rule(*classes: type | str) -> Callable[[F], F]:
    """Register the function that gives the `Form` of some kernel classes. Those slow to import go by `full_name`."""

    def register(function: F) -> F:
        _RULES.update(dict.fromkeys(classes, function))
        return function

    return register


def translate(kernel: Kernel, inputs: Inputs, called: bool = True) -> Form:
    """The form of `kernel(x)`; or, if not `called`, of `kernel.forward(x)`, which ignores `active_dims`."""
    if called and kernel.active_dims is not None:
        if not -inputs.count <= int(kernel.active_dims.min()) <= int(kernel.active_dims.max()) < inputs.count:
            raise ValueError(
                f"{type(kernel).__name__} has active_dims {kernel.active_dims.tolist()}, but the inputs have "
                f"{inputs.count} columns. Check num_inputs."
            )
        inputs = inputs.select(kernel.active_dims)
    found = find_rule(kernel, _RULES)
    return opaque(kernel, inputs, "has no registered feature map") if found is None else found(kernel, inputs)


def call(kernel: Kernel, inputs: Inputs) -> Called:
    """The covariance that comes from the kernel's own `forward`."""
    x = inputs.points[:2].index_select(-1, inputs.columns)
    return Called(kernel, inputs.columns, kernel.num_outputs_per_input(x, x))


def opaque(kernel: Kernel, inputs: Inputs, reason: str) -> Form:
    """The form of a kernel that can be evaluated but has no features."""
    return Form(call(kernel, inputs), missing=f"{type(kernel).__name__} {reason}")


def register_features(kernel_class: type) -> Callable[[F], F]:
    """Register a prior feature map for a kernel class, as a decorator.

    The function is called as `function(kernel, num_inputs, num_features, generator)` and returns an
    `nn.Module` from `(..., N, num_inputs)` to `(..., N, F)`, with `phi(x1) @ phi(x2).mT` equal to
    `kernel.forward(x1, x2)`, exactly or on average over `generator`. `F` need not be `num_features`.
    `active_dims`, scales, sums and products are taken care of. The kernel is a private copy that the module
    may keep. For a kernel with `T` outputs, return `(..., N * T, F)`.
    """
    if not (isinstance(kernel_class, type) and issubclass(kernel_class, Kernel)):
        raise TypeError(f"kernel_class must be a subclass of gpytorch.kernels.Kernel, but is {kernel_class!r}.")

    def register(function: F) -> F:
        @rule(kernel_class)
        def form(kernel: Kernel, inputs: Inputs) -> Form:
            covariance = call(kernel, inputs)

            def draw(request: Request) -> Features:
                generator, x = request.rng.spawn(), inputs.points[:1].index_select(-1, inputs.columns)
                maps = [function(kernel, inputs.count, request.num_features, generator) for _ in range(request.bases)]
                if not isinstance(maps[0], nn.Module):
                    raise TypeError(f"The feature map of {kernel_class.__name__} must be an nn.Module.")
                maps = list(replicate(nn.ModuleList(maps), Tensor.clone).to(x).eval())
                shape = maps[0](x).shape
                if len(shape) < 2 or shape[-2] != covariance.outputs:
                    raise ValueError(
                        f"The feature map of {kernel_class.__name__} must map (..., N, d) to (..., N, F), but "
                        f"it maps {tuple(x.shape)} to {tuple(shape)}."
                    )
                return Features(Mapped(maps, inputs.columns, shape[-1]), DiagonalRoot(x.new_ones(shape[-1])))

            return Form.single(covariance, draw)

        return function

    return register
