"""This package's own kernels, whose features are exact."""

from .. import kernels
from ..bases.basis import Mapped
from ..bases.finite import DiagonalRoot
from ..kernels.spectral import SpectralKernel
from .form import Form, Inputs, rule


@rule(SpectralKernel)
def _eigenfunctions(kernel: SpectralKernel, inputs: Inputs) -> Form:
    kernel.check_width(inputs.count)
    basis = Mapped([kernel.eigenfunctions], inputs.columns, len(kernel.eigenvalues))
    return Form.finite(basis, DiagonalRoot(kernel.variances().sqrt().to(inputs.points.dtype)))


@rule(kernels.SPDEMaternKernel)
def _finite_elements(kernel: kernels.SPDEMaternKernel, inputs: Inputs) -> Form:
    kernel.check_width(inputs.count)
    covariance = kernel.covariance(inputs.columns)
    return Form.finite(covariance.basis, covariance.root)
