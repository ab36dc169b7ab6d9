"""Kernels on grids and inducing points."""

import dataclasses

import torch
from gpytorch import kernels, settings
from linear_operator import to_dense
from linear_operator.operators import LinearOperator, ToeplitzLinearOperator
from torch import Tensor

from ..bases.covariances import WithOperator
from ..bases.local import cubic_grid
from ..bases.roots import CirculantRoot, DenseRoot, KroneckerRoot, Root
from ..errors import UnsupportedError
from ..utils import private
from ..utils.linalg import jittered_cholesky
from ..utils.memory import require_memory
from .expansion import KernelExpansion, KernelInputs, called_kernel, expand_kernel, rule, without_features

_MAX_DENSE_AXIS = 256  # up to this many nodes, a dense factor is as cheap as a Fourier transform
_EMBEDDING_TOLERANCE = 100  # dropping negative eigenvalues may change the variance by this many round-offs
_WORKSPACE_MATRICES = 6  # the memory that a dense factorisation takes, in kernel matrices


def _circulant_root(column: Tensor) -> CirculantRoot | None:
    """The root of a Toeplitz matrix by circulant embedding, or None if the embedding has negative eigenvalues."""
    reflection = column[..., 1:-1].flip(-1)
    embedded_column = torch.cat([column, reflection], -1)
    eigenvalues = torch.fft.rfft(embedded_column).real
    relative_error = -eigenvalues.clamp_max(0).mean(-1) / column[..., 0]
    tolerance = _EMBEDDING_TOLERANCE * torch.finfo(column.dtype).eps
    if bool((relative_error < tolerance).all()):
        return CirculantRoot(eigenvalues.clamp_min(0))
    return None


def _axis_root(matrix: LinearOperator) -> Root:
    """A root of the covariance of one axis: by circulant embedding where that is valid, and otherwise by Cholesky."""
    size = matrix.shape[-1]
    if isinstance(matrix, ToeplitzLinearOperator) and size > _MAX_DENSE_AXIS:
        root = _circulant_root(matrix.column)
        if root is not None:
            return root
    like = torch.empty(0, dtype=matrix.dtype, device=matrix.device)
    entries = _WORKSPACE_MATRICES * matrix.numel()
    require_memory(entries, like, f"A grid axis of {size:,} nodes", "Use a smaller grid_size.")
    factor, _ = jittered_cholesky(to_dense(matrix).clone())
    return DenseRoot(factor)


@rule(kernels.GridInterpolationKernel)
def _grid_interpolation(kernel: kernels.GridInterpolationKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = w(x)' K w(y)`, for cubic interpolation weights `w` and the base kernel's matrix `K` on a grid.

    `K` is a Kronecker product over the axes. The exact features are `w(x)' R`, where `R` is the Kronecker product of
    the axes' roots.
    """
    if kernel.grid_is_dynamic:  # GPyTorch fits such a grid to each call's inputs. A draw keeps the grid of the data.
        x = inputs.selected_points()
        has_extent = x.amax(0) > x.amin(0)
        if not bool(has_extent.all()):
            reason = "with neither grid_bounds nor data has no grid, and so no feature map"
            return without_features(kernel, inputs, reason)
        kernel.forward(x, x)
        kernel.grid_is_dynamic = False

    with settings.use_toeplitz(True):
        axis_covariances = private.grid_covariance(kernel).linear_ops
    roots = [_axis_root(matrix) for matrix in axis_covariances]
    sizes = [matrix.shape[-1] for matrix in axis_covariances]
    axes = [axis.to(inputs.points) for axis in kernel.grid]
    return KernelExpansion.finite(cubic_grid(axes, inputs.columns), KroneckerRoot(roots, sizes))


@rule(kernels.InducingPointKernel)
def _nested_inducing_points(kernel: kernels.InducingPointKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = base(x, Z) base(Z, Z)^-1 base(Z, y)`. A model's reader handles it if it is the outermost kernel."""
    raise UnsupportedError(
        "InducingPointKernel can be drawn only as the outermost kernel of an ExactGP. Move scales and sums inside it."
    )


@rule(kernels.GridKernel)
def _grid(kernel: kernels.GridKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = prod_i base(x_i, y_i)` on the grid, and `base(x, y)` elsewhere.

    The two agree for one column or an RBF kernel, and the features are then those of `base`.
    """
    if inputs.num_columns > 1 and type(kernel.base_kernel) is not kernels.RBFKernel:
        raise UnsupportedError(
            "GridKernel has one covariance on its grid and another off it, unless its base is a plain RBFKernel. "
            "Use ScaleKernel(GridKernel(RBFKernel())), GridInterpolationKernel, or the base kernel alone."
        )
    expansion = expand_kernel(kernel.base_kernel, inputs, use_active_dims=False)
    covariance = WithOperator(expansion.covariance, called_kernel(kernel, inputs))
    return dataclasses.replace(expansion, covariance=covariance)
