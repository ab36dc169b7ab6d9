"""This package's own kernels, whose features are exact."""

from typing import TYPE_CHECKING

from ..bases.basis import Mapped
from ..bases.finite import DiagonalRoot
from .form import Form, Inputs, rule

if TYPE_CHECKING:
    from ..kernels.spde import SPDEMaternKernel
    from ..kernels.spectral import SpectralKernel


@rule("gpytorch_pathwise.kernels.spectral.SpectralKernel")
def _eigenfunctions(kernel: "SpectralKernel", inputs: Inputs) -> Form:
    kernel.check_width(inputs.count)
    basis = Mapped([kernel.eigenfunctions], inputs.columns, len(kernel.eigenvalues))
    return Form.finite(basis, DiagonalRoot(kernel.variances().sqrt().to(inputs.points.dtype)))


@rule("gpytorch_pathwise.kernels.spde.SPDEMaternKernel")
def _finite_elements(kernel: "SPDEMaternKernel", inputs: Inputs) -> Form:
    kernel.check_width(inputs.count)
    covariance = kernel.covariance(inputs.columns)
    return Form.finite(covariance.basis, covariance.root)
