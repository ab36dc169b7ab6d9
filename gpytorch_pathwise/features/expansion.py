"""What the package needs to know about a kernel, and the registry of rules that find it."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..bases.base import Basis, ModuleBasis
from ..bases.covariances import CalledKernel, Covariance
from ..bases.finite_rank import DiagonalRoot, FiniteRank, Root
from ..utils import private
from ..utils.modules import find_rule, replicate
from ..utils.random import Randomness
from .spectra import Spectrum

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class KernelInputs:
    """What a kernel is applied to: the columns `dims` of inputs that resemble `points`, `(n, d)`."""

    points: Tensor
    dims: tuple[int, ...]

    @classmethod
    def of(cls, points: Tensor) -> "KernelInputs":
        """All the columns of `(..., n, d)`."""
        return cls(points.detach().flatten(0, -2), tuple(range(points.shape[-1])))

    @property
    def count(self) -> int:
        return len(self.dims)

    @property
    def is_everything(self) -> bool:
        """Whether these are all the columns, in order."""
        return self.dims == tuple(range(self.points.shape[-1]))

    @cached_property
    def columns(self) -> Tensor:
        """`dims` as a tensor."""
        return torch.tensor(self.dims, dtype=torch.long, device=self.points.device)

    @property
    def origin(self) -> Tensor:
        """A point amid the data, `(1, d)`. It is rounded, so that it stays put as inducing points move."""
        centre, low, high = self.points.mean(0, keepdim=True), self.points.amin(0), self.points.amax(0)
        step = (high - low).maximum(2.0**-20 * centre.abs()).clamp_min(1e-30).log2().floor().exp2()
        return (centre / step).round() * step

    def select(self, dims: Tensor | Sequence[int]) -> "KernelInputs":
        """Some of these columns."""
        chosen = dims.reshape(-1).tolist() if isinstance(dims, Tensor) else dims
        return dataclasses.replace(self, dims=tuple(self.dims[i] for i in chosen))

    def embed(self, frequencies: Tensor) -> Tensor:
        """From `(..., count, M)` to `(..., d, M)`, with zeros for the other columns."""
        if self.is_everything:
            return frequencies
        shape = (*frequencies.shape[:-2], self.points.shape[-1], frequencies.shape[-1])
        return frequencies.new_zeros(shape).index_add(-2, self.columns, frequencies)


@dataclass(frozen=True)
class FeatureOptions:
    """How to draw random features.

    Attributes:
        num_bases: The number of independent sets of them.
        origin: `(1, d)`, the point from which phases are measured.
        stratified: Whether frequencies are stratified and favour the tail, or are plain Monte Carlo draws.
        shares: For a posterior, the share of them in each bin of tail mass; see `adaptive.py`.
    """

    num_features: int
    num_bases: int
    origin: Tensor
    rng: Randomness
    stratified: bool = True
    shares: Tensor | None = None


#: A factor of a kernel is stationary, or has exact features, or has random ones.
Factor = Spectrum | FiniteRank | Callable[[FeatureOptions], FiniteRank]


@dataclass(frozen=True)
class Summand:
    """The kernel `scale * product(factors)`, times the covariance `tasks tasks'` between outputs, if any."""

    factors: tuple[Factor, ...] = ()
    scale: Tensor | None = None
    tasks: Tensor | None = None


@dataclass(frozen=True)
class KernelExpansion:
    """A kernel's covariance, and the same kernel as a sum of products of factors that have features.

    If it has no such sum, `missing` says why.
    """

    covariance: Covariance
    summands: tuple[Summand, ...] = ()
    missing: str | None = None

    @classmethod
    def single(cls, covariance: Covariance, *factors: Factor) -> "KernelExpansion":
        return cls(covariance, (Summand(factors),))

    @classmethod
    def finite(cls, basis: Basis, root: Root) -> "KernelExpansion":
        return cls.single(kernel := FiniteRank(basis, root), kernel)


_RULES: dict[type | str, Callable[[Any, KernelInputs], KernelExpansion]] = {}


def rule(*classes: type | str) -> Callable[[F], F]:
    """Register the function that expands some kernel classes. Those slow to import go by `full_name`."""

    def register(function: F) -> F:
        _RULES.update(dict.fromkeys(classes, function))
        return function

    return register


def expand_kernel(kernel: Kernel, inputs: KernelInputs, called: bool = True) -> KernelExpansion:
    """The expansion of `kernel(x)`; or, if not `called`, of `kernel.forward(x)`, which ignores `active_dims`."""
    if called and kernel.active_dims is not None:
        dims = private.as_numpy(kernel.active_dims).astype(int).ravel().tolist()
        if not -inputs.count <= min(dims) <= max(dims) < inputs.count:
            raise ValueError(
                f"{type(kernel).__name__} has active_dims {dims}, but the inputs have {inputs.count} columns. "
                "Check num_inputs."
            )
        inputs = inputs.select(dims)
    found = find_rule(kernel, _RULES)
    return without_features(kernel, inputs, "has no registered feature map") if found is None else found(kernel, inputs)


def called_kernel(kernel: Kernel, inputs: KernelInputs) -> CalledKernel:
    """The covariance that comes from the kernel's own `forward`."""
    x = inputs.points[:2].index_select(-1, inputs.columns)
    return CalledKernel(kernel, inputs.columns, kernel.num_outputs_per_input(x, x))


def with_source(expansion: KernelExpansion, kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    """`expansion`, holding on to `kernel`. Format 1 states of these kernels call it, and borrow it when they load."""
    vars(expansion.covariance)["_source"] = called_kernel(kernel, inputs)  # no child, so it is not stored again
    return expansion


def without_features(kernel: Kernel, inputs: KernelInputs, reason: str) -> KernelExpansion:
    """The expansion of a kernel that can be evaluated but has no features."""
    return KernelExpansion(called_kernel(kernel, inputs), missing=f"{type(kernel).__name__} {reason}")


def module_features(maps: list[nn.Module], inputs: KernelInputs, outputs: int, name: str) -> FiniteRank:
    """The features that a user's module gives; or several modules, one for each draw. They are copied."""
    x = inputs.points[:1].index_select(-1, inputs.columns).repeat(3, 1)
    maps = list(replicate(nn.ModuleList(maps), Tensor.clone).to(x).eval())
    try:
        shape = maps[0](x).shape
    except RuntimeError as error:
        raise ValueError(
            f"{name} must take the kernel's inputs, (..., N, {inputs.count}), but fails: {error}"
        ) from error
    if len(shape) < 2 or shape[-2] != 3 * outputs:
        raise ValueError(
            f"{name} must map (..., N, d) to (..., N{f' * {outputs}' * (outputs > 1)}, F), but it maps "
            f"{tuple(x.shape)} to {tuple(shape)}."
        )
    return FiniteRank(ModuleBasis(maps, inputs.columns, shape[-1]), DiagonalRoot(x.new_ones(shape[-1])))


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
    name = f"The feature map of {kernel_class.__name__}"

    def register(function: F) -> F:
        @rule(kernel_class)
        def expand(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
            covariance = called_kernel(kernel, inputs)

            def draw(options: FeatureOptions) -> FiniteRank:
                arguments = (kernel, inputs.count, options.num_features, options.rng.spawn())
                maps = [function(*arguments) for _ in range(options.num_bases)]
                if not isinstance(maps[0], nn.Module):
                    raise TypeError(f"{name} must be an nn.Module.")
                return module_features(maps, inputs, covariance.outputs, name)

            return KernelExpansion.single(covariance, draw)

        return function

    return register
