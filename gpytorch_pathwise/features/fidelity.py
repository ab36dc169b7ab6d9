"""BoTorch's multi-fidelity kernels, as a few functions of the fidelity."""

import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..paths.bases import ModuleBasis
from ..paths.covariances import Covariance
from ..paths.finite_rank import DiagonalRoot, FiniteRank
from ..paths.stored import StoredModule
from ..utils.checks import describe_row, require
from .algebra import added, multiplied
from .expansion import KernelExpansion, KernelInputs, called_kernel, expand_kernel, rule, without_features
from .landmarks import eigen_weights


def _unit_features(function: nn.Module, inputs: KernelInputs, size: int) -> FiniteRank:
    return FiniteRank(ModuleBasis([function], inputs.columns, size), DiagonalRoot(inputs.points.new_ones(size)))


def _with_offset(values: Tensor, offset: Tensor) -> Tensor:
    return torch.cat([values, offset.sqrt().expand(*values.shape[:-1], 1)], -1)


class _Downsampled(StoredModule, tag="downsampled"):
    offset: Tensor
    power: Tensor

    def forward(self, x: Tensor) -> Tensor:
        return _with_offset((1 - x) ** (1 + self.power), self.offset)


@rule("botorch.models.kernels.downsampling.DownsamplingKernel")
def _downsampling(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    function = _Downsampled(offset=kernel.offset.unsqueeze(-1), power=kernel.power.unsqueeze(-1))
    return KernelExpansion.single(called_kernel(kernel, inputs), _unit_features(function, inputs, inputs.count + 1))


class _Decay(Covariance, tag="exponential decay"):
    """`offset + (1 + (x1 + x2) / lengthscale) ** -power`, for inputs of zero or more."""

    lengthscale: Tensor
    offset: Tensor
    power: Tensor

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        require(
            x1 >= 0,
            lambda at: f"ExponentialDecayKernel needs inputs of zero or more, but X holds {describe_row(x1, at)}.",
        )
        return self.offset + (1 + (x1 + x2.mT) / self.lengthscale) ** -self.power


class _Bias(Covariance, tag="fidelity bias"):
    """The factor on `LinearTruncatedFidelityKernel`'s biased part, for one or two fidelities."""

    power: Tensor

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        pairs = list(zip(x1.clamp(0, 1).split(1, -1), x2.clamp(0, 1).mT.split(1, -2)))
        gaps, products = [(1 - a) * (1 - b) for a, b in pairs], [a * b for a, b in pairs]
        total = gaps[0] * (1 + products[0]) ** self.power
        if len(pairs) == 2:
            total = total + gaps[1] * (1 + products[1]) ** self.power
            total = total + gaps[0] * gaps[1] * (1 + products[0] + products[1]) ** self.power
        return total


class _OnColumns(Covariance, tag="on columns"):
    columns: Tensor

    def __init__(self, base: Covariance, columns: Tensor) -> None:
        super().__init__(columns=columns)
        self.base = base

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.base(x1.index_select(-1, self.columns), x2.index_select(-1, self.columns))


class _Eigenfunctions(StoredModule, tag="eigenfunctions"):
    nodes: Tensor
    weights: Tensor

    def __init__(self, base: Covariance, nodes: Tensor, weights: Tensor) -> None:
        super().__init__(nodes=nodes, weights=weights)
        self.base = base

    def forward(self, x: Tensor) -> Tensor:
        return (self.base(x.double(), self.nodes.double()) @ self.weights.double()).to(x.dtype)


def by_quadrature(base: Covariance, inputs: KernelInputs, nodes: Tensor) -> KernelExpansion:
    """The leading eigenfunctions on `nodes`. For a smooth kernel they hold between the nodes too."""
    cutoff = 1e-10 if nodes.dtype == torch.float64 else 1e-6
    weights = eigen_weights(base(nodes.double(), nodes.double()), cutoff, strict=False).to(nodes.dtype)
    features = _unit_features(_Eigenfunctions(base, nodes, weights), inputs, weights.shape[-1])
    return KernelExpansion.single(_OnColumns(base, inputs.columns), features)


@rule("botorch.models.kernels.exponential_decay.ExponentialDecayKernel")
def _exponential_decay(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    if inputs.count != 1:
        return without_features(kernel, inputs, f"on {inputs.count} columns has no feature map")
    lengthscale, points = kernel.lengthscale, inputs.points
    base = _Decay(lengthscale=lengthscale, offset=kernel.offset.unsqueeze(-1), power=kernel.power.unsqueeze(-1))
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
    factor = by_quadrature(_Bias(power=kernel.power.reshape(*kernel.batch_shape, 1, 1)), fidelity, nodes)
    biased = multiplied([expand_kernel(kernel.covar_module_biased, design), factor])
    return added([expand_kernel(kernel.covar_module_unbiased, design), biased])
