"""This package's kernels on boxes, spheres, meshes and graphs, whose features are exact."""

from ..bases.base import ModuleBasis
from ..bases.roots import DiagonalRoot
from ..kernels.spde import SPDEMaternKernel
from ..kernels.spectral import SpectralKernel
from .expansion import KernelExpansion, KernelInputs, rule


@rule(SpectralKernel)
def _eigenfunctions(kernel: SpectralKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = sum_j v_j e_j(x) e_j(y)`, for the Laplacian's eigenfunctions `e_j`. Features are `sqrt(v_j) e_j`."""
    kernel.check_width(inputs.num_columns)
    basis = ModuleBasis([kernel.eigenfunctions], inputs.columns, len(kernel.eigenvalues))
    deviations = kernel.variances().sqrt().to(inputs.points.dtype)
    return KernelExpansion.finite(basis, DiagonalRoot(deviations))


@rule(SPDEMaternKernel)
def _finite_elements(kernel: SPDEMaternKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = h(x)' Q^-1 h(y)`, for finite elements `h` and a sparse precision `Q`.

    The features are `h(x)' R`, where `R R' = Q^-1`.
    """
    kernel.check_width(inputs.num_columns)
    covariance = kernel.covariance(inputs.columns)
    return KernelExpansion.finite(covariance.basis, covariance.root)
