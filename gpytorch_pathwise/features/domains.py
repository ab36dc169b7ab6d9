"""This package's own kernels, whose features are exact."""

from ..bases.base import ModuleBasis
from ..bases.finite_rank import DiagonalRoot
from ..kernels.spde import SPDEMaternKernel
from ..kernels.spectral import SpectralKernel
from .expansion import KernelExpansion, KernelInputs, rule


@rule(SpectralKernel)
def _eigenfunctions(kernel: SpectralKernel, inputs: KernelInputs) -> KernelExpansion:
    kernel.check_width(inputs.count)
    basis = ModuleBasis([kernel.eigenfunctions], inputs.columns, len(kernel.eigenvalues))
    return KernelExpansion.finite(basis, DiagonalRoot(kernel.variances().sqrt().to(inputs.points.dtype)))


@rule(SPDEMaternKernel)
def _finite_elements(kernel: SPDEMaternKernel, inputs: KernelInputs) -> KernelExpansion:
    kernel.check_width(inputs.count)
    covariance = kernel.covariance(inputs.columns)
    return KernelExpansion.finite(covariance.basis, covariance.root)
