"""This package's own kernels, whose features are exact."""

from typing import TYPE_CHECKING

from ..paths.bases import ModuleBasis
from ..paths.finite_rank import DiagonalRoot
from .expansion import KernelExpansion, KernelInputs, rule

if TYPE_CHECKING:
    from ..kernels.spde import SPDEMaternKernel
    from ..kernels.spectral import SpectralKernel


@rule("gpytorch_pathwise.kernels.spectral.SpectralKernel")
def _eigenfunctions(kernel: "SpectralKernel", inputs: KernelInputs) -> KernelExpansion:
    kernel.check_width(inputs.count)
    basis = ModuleBasis([kernel.eigenfunctions], inputs.columns, len(kernel.eigenvalues))
    return KernelExpansion.finite(basis, DiagonalRoot(kernel.variances().sqrt().to(inputs.points.dtype)))


@rule("gpytorch_pathwise.kernels.spde.SPDEMaternKernel")
def _finite_elements(kernel: "SPDEMaternKernel", inputs: KernelInputs) -> KernelExpansion:
    kernel.check_width(inputs.count)
    covariance = kernel.covariance(inputs.columns)
    return KernelExpansion.finite(covariance.basis, covariance.root)
