"""What the package needs to know about a kernel, and the registry of rules that find it."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..bases.base import Basis, ModuleBasis
from ..bases.covariances import CalledKernel, Covariance
from ..bases.finite_rank import FiniteRank
from ..bases.roots import DiagonalRoot, Root
from ..errors import UnsupportedError
from ..utils import private
from ..utils.linalg import TINY
from ..utils.modules import find_rule, nearest_rule, replicate
from ..utils.random import Randomness
from .overrides import as_parent, difference_from_parent
from .spectra import Spectrum

Function = TypeVar("Function", bound=Callable[..., Any])

_MIN_RELATIVE_SPREAD = 2.0**-20  # of a column, so that a constant column also has a step to round the origin to
_NUM_TRIAL_POINTS = 3  # on which a user's module is tried, to find the shape of its features


@dataclass(frozen=True)
class GraphConstants:
    """The integers that a feature map cannot read from its buffers while it is traced into a graph.

    Attributes:
        seed: The seed of the map, if it has one.
        active_dims: The values of each `active_dims` buffer, by the buffer's `id`.
    """

    seed: int | None
    active_dims: Mapping[int, list[int]]


@dataclass(frozen=True)
class KernelInputs:
    """What a kernel is applied to.

    Attributes:
        points: Typical inputs `(n, d)`, with all their columns.
        dims: The columns that the kernel reads.
        graph_constants: Given only while a feature map is traced into a graph.
    """

    points: Tensor
    dims: tuple[int, ...]
    graph_constants: GraphConstants | None = None

    @classmethod
    def of(cls, points: Tensor, graph_constants: GraphConstants | None = None) -> "KernelInputs":
        """All the columns of `points`, `(..., n, d)`."""
        all_dims = tuple(range(points.shape[-1]))
        return cls(points.detach().flatten(0, -2), all_dims, graph_constants)

    @property
    def is_traced(self) -> bool:
        """Whether the kernel is being traced into a graph, so that its rule must not read a tensor's values."""
        return self.graph_constants is not None

    @property
    def num_columns(self) -> int:
        """The number of columns that the kernel reads."""
        return len(self.dims)

    @property
    def has_all_columns(self) -> bool:
        """Whether the kernel reads all the columns, in order."""
        return self.dims == tuple(range(self.points.shape[-1]))

    @cached_property
    def columns(self) -> Tensor:
        """`dims` as a tensor."""
        return torch.tensor(self.dims, dtype=torch.long, device=self.points.device)

    @property
    def origin(self) -> Tensor:
        """A point amid the data, `(1, d)`. It is rounded, so that it stays put as inducing points move."""
        centre = self.points.mean(0, keepdim=True)
        spread = self.points.amax(0) - self.points.amin(0)
        spread = spread.maximum(_MIN_RELATIVE_SPREAD * centre.abs()).clamp_min(TINY)
        step = spread.log2().floor().exp2()
        return (centre / step).round() * step

    def selected_points(self, max_rows: int | None = None) -> Tensor:
        """The columns of `points` that the kernel reads, `(n, num_columns)`."""
        return self.points[:max_rows].index_select(-1, self.columns)

    def select(self, dims: Tensor | Sequence[int]) -> "KernelInputs":
        """Some of the kernel's columns, by their positions among those columns."""
        positions = dims.reshape(-1).tolist() if isinstance(dims, Tensor) else dims
        selected_dims = tuple(self.dims[position] for position in positions)
        return dataclasses.replace(self, dims=selected_dims)

    def embed(self, frequencies: Tensor) -> Tensor:
        """Map `(..., num_columns, M)` to `(..., d, M)`, with zeros for the columns that the kernel does not read."""
        if self.has_all_columns:
            return frequencies
        shape = list(frequencies.shape)
        shape[-2] = self.points.shape[-1]
        return frequencies.new_zeros(shape).index_add(-2, self.columns, frequencies)


@dataclass(frozen=True)
class FeatureOptions:
    """How to draw random features.

    Attributes:
        num_features: The number of features for each random summand.
        num_bases: The number of independent sets of features.
        origin: The point `(1, d)` from which phases are measured.
        rng: The source of random numbers.
        stratified: Whether frequencies are stratified and favour the tail, or are plain Monte Carlo draws.
        fractions: For a posterior, the fraction of the frequencies in each bin of tail mass; see `adaptive.py`.
    """

    num_features: int
    num_bases: int
    origin: Tensor
    rng: Randomness
    stratified: bool = True
    fractions: Tensor | None = None


#: A function that draws random features.
FeatureSampler = Callable[[FeatureOptions], FiniteRank]

#: A factor of a kernel is stationary, or has exact features, or has random ones.
Factor = Spectrum | FiniteRank | FeatureSampler


@dataclass(frozen=True)
class Summand:
    """The kernel `kron(scale * product(factors), task_root @ task_root.mT)`. None stands for 1."""

    factors: tuple[Factor, ...] = ()
    scale: Tensor | None = None
    task_root: Tensor | None = None

    @property
    def spectra(self) -> list[Spectrum]:
        """The stationary factors."""
        return [factor for factor in self.factors if isinstance(factor, Spectrum)]

    @property
    def exact_factors(self) -> list[FiniteRank]:
        """The factors of finite rank."""
        return [factor for factor in self.factors if isinstance(factor, FiniteRank)]

    @property
    def feature_samplers(self) -> list[FeatureSampler]:
        """The factors that draw random features in a way of their own."""
        return [factor for factor in self.factors if not isinstance(factor, (Spectrum, FiniteRank))]

    @property
    def is_stationary(self) -> bool:
        """Whether every factor has a spectrum."""
        return len(self.spectra) == len(self.factors)

    @property
    def is_random(self) -> bool:
        """Whether the features are random. A spectrum's exact features serve only if it is the one spectrum."""
        spectra = self.spectra
        if self.feature_samplers or len(spectra) > 1:
            return True
        return any(spectrum.exact is None for spectrum in spectra)


class KernelSource(NamedTuple):
    """The kernel object whose `forward` was expanded, and what that is applied to."""

    kernel: Kernel
    inputs: KernelInputs


@dataclass(frozen=True)
class KernelExpansion:
    """A kernel's covariance, and the same kernel as a sum of products of factors that have features.

    Attributes:
        covariance: Evaluates the kernel.
        summands: The terms of the sum.
        missing: Why the kernel has no such sum, or None if it has one.
        parts: The expansions that this one combines.
        source: The kernel that was expanded, unless this is a combination that no one kernel stands for.
        checks_done: The checks of `check.py` that need not be repeated.
    """

    covariance: Covariance
    summands: tuple[Summand, ...] = ()
    missing: str | None = None
    parts: tuple["KernelExpansion", ...] = ()
    source: KernelSource | None = None
    checks_done: set[Hashable] = dataclasses.field(default_factory=set, init=False)

    @classmethod
    def single(cls, covariance: Covariance, *factors: Factor) -> "KernelExpansion":
        """The expansion whose one summand is the product of `factors`."""
        return cls(covariance, (Summand(factors),))

    @classmethod
    def finite(cls, basis: Basis, root: Root) -> "KernelExpansion":
        """The expansion of the kernel whose exact features are `basis @ root`."""
        features = FiniteRank(basis, root)
        return cls.single(features, features)


_RULES: dict[type | str, Callable[[Any, KernelInputs], KernelExpansion]] = {}


def rule(*classes: type | str) -> Callable[[Function], Function]:
    """Register the function that expands some kernel classes. A class that is slow to import goes by `full_name`."""

    def register(function: Function) -> Function:
        for kernel_class in classes:
            _RULES[kernel_class] = function
        return function

    return register


def _select_active_dims(kernel: Kernel, inputs: KernelInputs) -> KernelInputs:
    if inputs.graph_constants is None:
        dims = private.as_numpy(kernel.active_dims).astype(int).ravel().tolist()
    else:
        dims = inputs.graph_constants.active_dims[id(kernel.active_dims)]
    if min(dims) < -inputs.num_columns or max(dims) >= inputs.num_columns:
        raise ValueError(
            f"{type(kernel).__name__} has active_dims {dims}, but the inputs have {inputs.num_columns} columns. "
            "Check num_inputs."
        )
    return inputs.select(dims)


def expand_kernel(kernel: Kernel, inputs: KernelInputs, use_active_dims: bool = True) -> KernelExpansion:
    """The expansion of `kernel(x)`; or, without `use_active_dims`, of `kernel.forward(x)`."""
    if use_active_dims and kernel.active_dims is not None:
        inputs = _select_active_dims(kernel, inputs)
    expand = find_rule(kernel, _RULES)
    expansion = _expand_without_rule(kernel, inputs) if expand is None else expand(kernel, inputs)
    return dataclasses.replace(expansion, source=KernelSource(kernel, inputs))


def _expand_without_rule(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    """The expansion of an unknown kernel, or of one that overrides a method of a class that has a rule."""
    reason = "has no registered feature map"
    nearest = nearest_rule(type(kernel), _RULES)
    if nearest is None or inputs.is_traced:
        return without_features(kernel, inputs, reason)
    parent, expand = nearest
    difference = difference_from_parent(kernel, parent, inputs.selected_points())
    if difference is not None:
        return without_features(kernel, inputs, f"{reason}, and {difference}")
    try:
        return expand(as_parent(kernel, parent), inputs)
    except UnsupportedError:  # the kernel can still be drawn on landmarks
        return without_features(kernel, inputs, reason)


def has_registered_features(kernel: Kernel) -> bool:
    """Whether the features of `kernel` come from a function that was given to `register_features`."""
    nearest = nearest_rule(type(kernel), _RULES)
    return nearest is not None and getattr(nearest[1], "func", None) is _expand_with_module


def per_column(parameter: Tensor, kernel: Kernel, inputs: KernelInputs) -> Tensor:
    """Expand a parameter `(..., 1 or d)` of `kernel` to one entry for each column that the kernel reads."""
    if parameter.shape[-1] not in (1, inputs.num_columns):
        raise ValueError(
            f"{type(kernel).__name__} has parameters for {parameter.shape[-1]} input columns, but gets "
            f"{inputs.num_columns}. Check num_inputs, ard_num_dims and active_dims."
        )
    return parameter.expand(*parameter.shape[:-1], inputs.num_columns)


def called_kernel(kernel: Kernel, inputs: KernelInputs) -> CalledKernel:
    """The covariance that calls the kernel's own `forward`."""
    x = inputs.selected_points(max_rows=2)
    return CalledKernel(kernel, inputs.columns, kernel.num_outputs_per_input(x, x))


def with_source(expansion: KernelExpansion, kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    """Make the covariance of `expansion` remember `kernel`, and return `expansion`.

    States of format 1 call this kernel, and borrow it from here when they load.
    """
    # Bypassing `nn.Module.__setattr__` keeps the kernel from becoming a child, which would be stored again.
    object.__setattr__(expansion.covariance, "_source", called_kernel(kernel, inputs))
    return expansion


def without_features(kernel: Kernel, inputs: KernelInputs, reason: str) -> KernelExpansion:
    """The expansion of a kernel that can be evaluated but has no features. `reason` follows the kernel's name."""
    return KernelExpansion(called_kernel(kernel, inputs), missing=f"{type(kernel).__name__} {reason}")


def _count_features(feature_map: nn.Module, x: Tensor, outputs: int, name: str) -> int:
    """Try a user's module on `x`, `(N, d)`, and return the number of its features."""
    num_points, num_inputs = x.shape
    try:
        shape = feature_map(x).shape
    except RuntimeError as error:
        raise ValueError(f"{name} must take the kernel's inputs, (..., N, {num_inputs}), but fails: {error}") from error
    if len(shape) < 2 or shape[-2] != num_points * outputs:
        rows = f"N * {outputs}" if outputs > 1 else "N"
        raise ValueError(
            f"{name} must map (..., N, d) to (..., {rows}, F), but it maps {tuple(x.shape)} to {tuple(shape)}."
        )
    return shape[-1]


def module_features(maps: list[nn.Module], inputs: KernelInputs, outputs: int, name: str) -> FiniteRank:
    """The features that copies of a user's modules give.

    Args:
        maps: One module, or one for each draw.
        inputs: What the modules are applied to.
        outputs: The number of outputs of the kernel, `T`.
        name: What error messages call the modules.
    """
    x = inputs.selected_points(max_rows=1).repeat(_NUM_TRIAL_POINTS, 1)
    copies = replicate(nn.ModuleList(maps), Tensor.clone).to(x).eval()
    num_features = _count_features(copies[0], x, outputs, name)
    basis = ModuleBasis(list(copies), inputs.columns, num_features)
    return FiniteRank(basis, DiagonalRoot(x.new_ones(num_features)))


def _expand_with_module(
    make_map: Callable[..., nn.Module], name: str, kernel: Kernel, inputs: KernelInputs
) -> KernelExpansion:
    """The rule of a kernel for which a user has registered `make_map`."""
    covariance = called_kernel(kernel, inputs)

    def draw(options: FeatureOptions) -> FiniteRank:
        if inputs.is_traced:  # a graph would draw new random numbers from the generator in each call
            raise UnsupportedError(f"{name} cannot be compiled or exported through FourierFeatures. Use it directly.")
        generator = options.rng.spawn()
        maps = []
        for _ in range(options.num_bases):
            maps.append(make_map(kernel, inputs.num_columns, options.num_features, generator))
        if not isinstance(maps[0], nn.Module):
            raise TypeError(f"{name} must be an nn.Module.")
        return module_features(maps, inputs, covariance.outputs, name)

    return KernelExpansion.single(covariance, draw)


def register_features(kernel_class: type) -> Callable[[Function], Function]:
    """Register a prior feature map for a kernel class, as a decorator.

    The decorated function is called as `function(kernel, num_inputs, num_features, generator)`. It returns an
    `nn.Module` `phi` from `(..., N, num_inputs)` to `(..., N, F)`, or to `(..., N * T, F)` for a kernel with `T`
    outputs. `phi(x1) @ phi(x2).mT` must equal `kernel.forward(x1, x2)`, exactly or on average over `generator`.
    `F` need not be `num_features`. The kernel is a private copy, which the module may keep.

    Drawing checks this at a few points, for which it calls the function a few more times, and warns of a mismatch.
    `active_dims`, scales, sums and products then work without further code.

    Args:
        kernel_class: A subclass of `gpytorch.kernels.Kernel`.

    Returns:
        A decorator that registers a function and returns it unchanged.

    Raises:
        TypeError: If `kernel_class` is not a kernel class.

    Example:
        >>> import gpytorch
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> class TanhKernel(gpytorch.kernels.Kernel):
        ...     def forward(self, x1, x2, **params):
        ...         return x1.tanh() @ x2.tanh().mT
        >>> @pw.register_features(TanhKernel)
        ... def tanh_features(kernel, num_inputs, num_features, generator):
        ...     return torch.nn.Tanh()
        >>> features = pw.features.FourierFeatures(TanhKernel(), num_inputs=2)
        >>> features(torch.rand(5, 2)).shape
        torch.Size([5, 2])
    """
    if not (isinstance(kernel_class, type) and issubclass(kernel_class, Kernel)):
        raise TypeError(f"kernel_class must be a subclass of gpytorch.kernels.Kernel, but is {kernel_class!r}.")
    name = f"The feature map of {kernel_class.__name__}"

    def register(function: Function) -> Function:
        _RULES[kernel_class] = partial(_expand_with_module, function, name)
        return function

    return register
