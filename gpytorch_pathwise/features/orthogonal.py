"""BoTorch's orthogonal additive kernel, whose components each integrate to zero over [0, 1]."""

import itertools

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..bases.covariances import CalledKernel, Covariance
from ..bases.formula import Formula, formula
from ..utils.checks import describe_row, require
from ..utils.modules import replicate
from .algebra import added, multiplied, scaled
from .batches import kernel_member
from .exact import constant
from .expansion import KernelExpansion, KernelInputs, expand_kernel, rule, with_source, without_features
from .fidelity import expand_on_nodes
from .landmarks import eigen_weights

_DOMAIN_TOLERANCE = 1e-6  # round-off may put an input this far outside [0, 1]
_MIN_INTEGRAL_VARIANCE = 1e-6  # BoTorch's own floor
_NODE_COUNTS = (32, 128, 512, 1024)
_EIGENVALUE_CUTOFF = 1e-12
# The variance that the eigenfunctions may miss between their nodes.
_RELATIVE_TOLERANCE = 1e-7
_ABSOLUTE_TOLERANCE = 1e-14


@formula("orthogonal")
def _orthogonal(x1: Tensor, x2: Tensor, base: Covariance, nodes: Tensor, weights: Tensor) -> Tensor:
    """The kernel `base` on [0, 1], given that the integral `weights' f(nodes)`, which has unit variance, is zero."""
    require(
        (x1 >= -_DOMAIN_TOLERANCE) & (x1 <= 1 + _DOMAIN_TOLERANCE),
        lambda at: f"OrthogonalAdditiveKernel needs inputs in [0, 1], but X holds {describe_row(x1, at)}.",
    )
    left = base(x1, nodes.to(x1.dtype)) @ weights.to(x1.dtype)
    right = base(x2, nodes.to(x2.dtype)) @ weights.to(x2.dtype)
    return base(x1, x2) - left @ right.mT


@torch.no_grad()
def _sufficient_nodes(covariance: Covariance, like: Tensor) -> Tensor | None:
    """The coarsest grid on [0, 1] whose eigenfunctions also hold between its nodes, or None if no grid will do."""
    covariance = replicate(covariance).double()
    for count in _NODE_COUNTS:
        points = torch.linspace(0, 1, 2 * count - 1, dtype=torch.float64, device=like.device)
        nodes = points[::2, None]
        midpoints = points[1::2, None]
        weights = eigen_weights(covariance(nodes, nodes), _EIGENVALUE_CUTOFF, strict=False)
        features = covariance(midpoints, nodes) @ weights

        variances = covariance.variances(midpoints)
        missed = variances - features.square().sum(-1)
        tolerance = _RELATIVE_TOLERANCE * variances.amax(-1, keepdim=True) + _ABSOLUTE_TOLERANCE
        if bool((missed <= tolerance).all()):
            return nodes.to(like.dtype)
    return None


def _component_covariance(kernel: Kernel, column: int, like: Tensor) -> Formula:
    """The base kernel of one column, given that its integral by the kernel's quadrature rule is zero."""
    nodes = kernel.z[:, :1].to(like)
    weights = kernel.w.to(like)
    base_kernel = kernel_member(kernel.base_kernel, -1, column)
    base = expand_kernel(base_kernel, KernelInputs.of(nodes)).covariance
    integral_variance = weights.mT @ base(nodes, nodes) @ weights
    deviation = integral_variance.clamp_min(_MIN_INTEGRAL_VARIANCE).sqrt()
    return Formula(_orthogonal, base=base, nodes=nodes, weights=weights / deviation)


@rule("botorch.models.kernels.orthogonal_additive_kernel.OrthogonalAdditiveKernel")
def _orthogonal_additive(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    """`k = offset + sum_i coeffs_1[i] k_i + sum_{i < j} coeffs_2[i, j] k_i k_j`.

    `k_i` is the base kernel on column `i`, given a zero integral. Its features are its eigenfunctions on a grid.
    """
    components = []
    for column in range(inputs.num_columns):
        covariance = _component_covariance(kernel, column, inputs.points)
        nodes = _sufficient_nodes(CalledKernel(covariance, None), inputs.points)
        if nodes is None:
            return without_features(kernel, inputs, "over so rough a base kernel has no feature map")
        components.append(expand_on_nodes(covariance, inputs.select([column]), nodes))

    terms = [constant(kernel.offset, inputs)]
    for i, component in enumerate(components):
        terms.append(scaled(component, kernel.coeffs_1[..., i]))
    pair_coefficients = kernel.coeffs_2
    if pair_coefficients is not None:
        for i, j in itertools.combinations(range(inputs.num_columns), 2):
            product = multiplied([components[i], components[j]])
            terms.append(scaled(product, pair_coefficients[..., i, j]))
    return with_source(added(terms), kernel, inputs)
