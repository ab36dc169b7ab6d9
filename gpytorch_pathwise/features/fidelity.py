"""BoTorch's multi-fidelity kernels, as a few functions of the fidelity."""

import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..bases.base import ModuleBasis
from ..bases.covariances import CalledKernel
from ..bases.finite_rank import FiniteRank
from ..bases.formula import Formula, formula
from ..bases.roots import DiagonalRoot
from ..utils.checks import describe_row, require
from .algebra import added, multiplied
from .expansion import KernelExpansion, KernelInputs, called_kernel, expand_kernel, rule, without_features
from .landmarks import eigen_weights

# Eigenvalues below this fraction of the largest are dropped, since round-off would swamp their eigenfunctions.
_FLOAT64_CUTOFF = 1e-10
_FLOAT32_CUTOFF = 1e-6

_NUM_DECAY_NODES = 48
_DECAY_REACH = 10  # the nodes reach this many times as far as the data
# Beyond those, a few nodes at growing distances carry the kernel's heavy tail.
_NUM_FAR_NODES = 7
_FAR_NODE_RATIO = 6
_NUM_BIAS_NODES = 10  # for each fidelity


def _unit_variance_features(function: nn.Module, inputs: KernelInputs, size: int) -> FiniteRank:
    """The `size` functions that a module computes, with independent standard normal weights."""
    basis = ModuleBasis([function], inputs.columns, size)
    return FiniteRank(basis, DiagonalRoot(inputs.points.new_ones(size)))


@formula("eigenfunctions")
def _eigenfunctions(x: Tensor, base: Formula, nodes: Tensor, weights: Tensor) -> Tensor:
    """`base(x, nodes) @ weights`, computed in float64 because the weights are large and cancel."""
    values = base(x.double(), nodes.double()) @ weights.double()
    return values.to(x.dtype)


def expand_on_nodes(base: Formula, inputs: KernelInputs, nodes: Tensor) -> KernelExpansion:
    """Expand the kernel `base` in its leading eigenfunctions on `nodes`. For a smooth kernel they hold between them."""
    cutoff = _FLOAT64_CUTOFF if nodes.dtype == torch.float64 else _FLOAT32_CUTOFF
    gram = base(nodes.double(), nodes.double())
    weights = eigen_weights(gram, cutoff, strict=False).to(nodes.dtype)
    functions = Formula(_eigenfunctions, base=base, nodes=nodes, weights=weights)
    features = _unit_variance_features(functions, inputs, size=weights.shape[-1])
    return KernelExpansion.single(CalledKernel(base, inputs.columns), features)


@formula("downsampled")
def _downsampled(x: Tensor, offset: Tensor, power: Tensor) -> Tensor:
    """The features of `DownsamplingKernel`, `(..., N, d + 1)`."""
    values = (1 - x) ** (1 + power)
    constant = offset.sqrt().expand(*values.shape[:-1], 1)
    return torch.cat([values, constant], -1)


@rule("botorch.models.kernels.downsampling.DownsamplingKernel")
def _downsampling(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = offset + sum_i ((1 - x_i) (1 - y_i)) ** (1 + power)`.

    The exact features are `(1 - x_i) ** (1 + power)` and `sqrt(offset)`.
    """
    offset = kernel.offset.unsqueeze(-1)
    power = kernel.power.unsqueeze(-1)
    function = Formula(_downsampled, offset=offset, power=power)
    features = _unit_variance_features(function, inputs, size=inputs.num_columns + 1)
    return KernelExpansion.single(called_kernel(kernel, inputs), features)


@formula("exponential decay")
def _decay(x1: Tensor, x2: Tensor, lengthscale: Tensor, offset: Tensor, power: Tensor) -> Tensor:
    """The covariance of `ExponentialDecayKernel`."""
    require(
        x1 >= 0, lambda at: f"ExponentialDecayKernel needs inputs of zero or more, but X holds {describe_row(x1, at)}."
    )
    return offset + (1 + (x1 + x2.mT) / lengthscale) ** -power


def _decay_nodes(inputs: KernelInputs, lengthscale: Tensor) -> Tensor:
    """Nodes `(*B, m, 1)` that are spaced in `log(1 + 2 x / lengthscale)`, the scale on which the kernel varies."""
    points = inputs.points
    last_node = _DECAY_REACH * inputs.selected_points().max().clamp_min(1)
    angles = torch.linspace(0, math.pi / 2, _NUM_DECAY_NODES, dtype=points.dtype, device=points.device)
    fractions = (1 - angles.cos()).unsqueeze(-1)  # from 0 to 1, and denser near 0
    log_last_node = torch.log1p(2 * last_node / lengthscale)
    far_steps = torch.arange(1, _NUM_FAR_NODES + 1, dtype=points.dtype, device=points.device).unsqueeze(-1)
    log_far_nodes = log_last_node + math.log(_FAR_NODE_RATIO) * far_steps
    log_nodes = torch.cat([log_last_node * fractions, log_far_nodes], -2)
    return log_nodes.expm1() * lengthscale / 2


@rule("botorch.models.kernels.exponential_decay.ExponentialDecayKernel")
def _exponential_decay(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = offset + (1 + (x + y) / lengthscale) ** -power`. The features are its eigenfunctions on a grid."""
    if inputs.num_columns != 1:
        return without_features(kernel, inputs, f"on {inputs.num_columns} columns has no feature map")
    lengthscale = kernel.lengthscale
    offset = kernel.offset.unsqueeze(-1)
    power = kernel.power.unsqueeze(-1)
    covariance = Formula(_decay, lengthscale=lengthscale, offset=offset, power=power)
    return expand_on_nodes(covariance, inputs, _decay_nodes(inputs, lengthscale))


@formula("fidelity bias")
def _bias(x1: Tensor, x2: Tensor, power: Tensor) -> Tensor:
    """The factor on the biased kernel of `LinearTruncatedFidelityKernel`, for one or two fidelities."""
    columns = x1.clamp(0, 1).split(1, -1)
    rows = x2.clamp(0, 1).mT.split(1, -2)
    gaps = [(1 - column) * (1 - row) for column, row in zip(columns, rows)]
    products = [column * row for column, row in zip(columns, rows)]
    total = gaps[0] * (1 + products[0]) ** power
    if len(columns) == 2:
        total = total + gaps[1] * (1 + products[1]) ** power
        interaction = (1 + products[0] + products[1]) ** power
        total = total + gaps[0] * gaps[1] * interaction
    return total


def _bias_nodes(fidelities: KernelInputs) -> Tensor:
    """The centres of the cells of a regular grid on the unit interval or square."""
    points = fidelities.points
    cells = torch.arange(_NUM_BIAS_NODES, dtype=points.dtype, device=points.device)
    centres = (cells + 0.5) / _NUM_BIAS_NODES
    axes = [centres] * fidelities.num_columns
    return torch.cartesian_prod(*axes).view(-1, fidelities.num_columns)


@rule("botorch.models.kernels.linear_truncated_fidelity.LinearTruncatedFidelityKernel")
def _linear_truncated(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    """`k = unbiased(x, y) + b(s, t) biased(x, y)`, for designs `x, y` and fidelities `s, t`.

    For one fidelity, `b(s, t) = (1 - s) (1 - t) (1 + s t) ** power`. The features of `b` are its eigenfunctions on a
    grid. If `power` is not a whole number, `b` has small negative eigenvalues, which the prior leaves out.
    """
    design = inputs.select([i for i in range(inputs.num_columns) if i not in kernel.fidelity_dims])
    fidelities = inputs.select(list(kernel.fidelity_dims))
    bias = Formula(_bias, power=kernel.power.reshape(*kernel.batch_shape, 1, 1))
    bias_expansion = expand_on_nodes(bias, fidelities, _bias_nodes(fidelities))
    biased = expand_kernel(kernel.covar_module_biased, design)
    unbiased = expand_kernel(kernel.covar_module_unbiased, design)
    return added([unbiased, multiplied([biased, bias_expansion])])
