"""BoTorch's multi-fidelity kernels, as a few functions of the fidelity."""

import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..bases.base import ModuleBasis
from ..bases.covariances import CalledKernel
from ..bases.finite_rank import DiagonalRoot, FiniteRank
from ..bases.formula import Formula, formula
from ..utils.checks import describe_row, require
from .algebra import added, multiplied
from .expansion import KernelExpansion, KernelInputs, called_kernel, expand_kernel, rule, without_features
from .landmarks import eigen_weights


def _unit_features(function: nn.Module, inputs: KernelInputs, size: int) -> FiniteRank:
    return FiniteRank(ModuleBasis([function], inputs.columns, size), DiagonalRoot(inputs.points.new_ones(size)))


@formula("downsampled")
def _downsampled(x: Tensor, offset: Tensor, power: Tensor) -> Tensor:
    """The features of `offset + sum((1 - x1) ** (1 + power) * (1 - x2) ** (1 + power))`."""
    values = (1 - x) ** (1 + power)
    return torch.cat([values, offset.sqrt().expand(*values.shape[:-1], 1)], -1)


@rule("botorch.models.kernels.downsampling.DownsamplingKernel")
def _downsampling(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    function = Formula(_downsampled, offset=kernel.offset.unsqueeze(-1), power=kernel.power.unsqueeze(-1))
    return KernelExpansion.single(called_kernel(kernel, inputs), _unit_features(function, inputs, inputs.count + 1))


@formula("exponential decay")
def _decay(x1: Tensor, x2: Tensor, lengthscale: Tensor, offset: Tensor, power: Tensor) -> Tensor:
    require(
        x1 >= 0, lambda at: f"ExponentialDecayKernel needs inputs of zero or more, but X holds {describe_row(x1, at)}."
    )
    return offset + (1 + (x1 + x2.mT) / lengthscale) ** -power


@formula("fidelity bias")
def _bias(x1: Tensor, x2: Tensor, power: Tensor) -> Tensor:
    """The factor on `LinearTruncatedFidelityKernel`'s biased part, for one or two fidelities."""
    pairs = list(zip(x1.clamp(0, 1).split(1, -1), x2.clamp(0, 1).mT.split(1, -2)))
    gaps, products = [(1 - a) * (1 - b) for a, b in pairs], [a * b for a, b in pairs]
    total = gaps[0] * (1 + products[0]) ** power
    if len(pairs) == 2:
        total = total + gaps[1] * (1 + products[1]) ** power
        total = total + gaps[0] * gaps[1] * (1 + products[0] + products[1]) ** power
    return total


@formula("eigenfunctions")
def _eigenfunctions(x: Tensor, base: Formula, nodes: Tensor, weights: Tensor) -> Tensor:
    return (base(x.double(), nodes.double()) @ weights.double()).to(x.dtype)


def by_quadrature(base: Formula, inputs: KernelInputs, nodes: Tensor) -> KernelExpansion:
    """The kernel `base`, with its leading eigenfunctions on `nodes`. If it is smooth, they hold between them too."""
    cutoff = 1e-10 if nodes.dtype == torch.float64 else 1e-6
    weights = eigen_weights(base(nodes.double(), nodes.double()), cutoff, strict=False).to(nodes.dtype)
    functions = Formula(_eigenfunctions, base=base, nodes=nodes, weights=weights)
    features = _unit_features(functions, inputs, weights.shape[-1])
    return KernelExpansion.single(CalledKernel(base, inputs.columns), features)


@rule("botorch.models.kernels.exponential_decay.ExponentialDecayKernel")
def _exponential_decay(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    if inputs.count != 1:
        return without_features(kernel, inputs, f"on {inputs.count} columns has no feature map")
    lengthscale, points = kernel.lengthscale, inputs.points
    offset, power = kernel.offset.unsqueeze(-1), kernel.power.unsqueeze(-1)
    base = Formula(_decay, lengthscale=lengthscale, offset=offset, power=power)
    # The kernel varies on the scale of log(1 + 2 x / lengthscale). The nodes reach ten times past the data.
    reach = 10 * points[:, inputs.columns].max().clamp_min(1)
    steps = (1 - torch.linspace(0, math.pi / 2, 48, dtype=points.dtype, device=points.device).cos()).unsqueeze(-1)
    nodes = ((2 * reach / lengthscale).log1p() * steps).expm1() * lengthscale / 2
    return by_quadrature(base, inputs, nodes)


@rule("botorch.models.kernels.linear_truncated_fidelity.LinearTruncatedFidelityKernel")
def _linear_truncated(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    # For a power that is not whole, the factor has small negative eigenvalues. The prior leaves them out.
    design = inputs.select([i for i in range(inputs.count) if i not in kernel.fidelity_dims])
    fidelity, points = inputs.select(list(kernel.fidelity_dims)), inputs.points
    axis = (torch.arange(10, dtype=points.dtype, device=points.device) + 0.5) / 10
    nodes = torch.cartesian_prod(*[axis] * fidelity.count).view(-1, fidelity.count)
    factor = by_quadrature(Formula(_bias, power=kernel.power.reshape(*kernel.batch_shape, 1, 1)), fidelity, nodes)
    biased = multiplied([expand_kernel(kernel.covar_module_biased, design), factor])
    return added([expand_kernel(kernel.covar_module_unbiased, design), biased])
