"""Kernels on grids and inducing points."""

import dataclasses

import torch
from gpytorch import kernels, settings
from linear_operator import to_dense
from linear_operator.operators import LinearOperator, ToeplitzLinearOperator
from torch import Tensor

from ..bases.covariances import WithOperator
from ..bases.finite_rank import CirculantRoot, DenseRoot, KroneckerRoot, Root
from ..bases.local import cubic_grid
from ..errors import UnsupportedError
from ..utils import private
from ..utils.linalg import jittered_cholesky
from ..utils.memory import require_memory
from .expansion import KernelExpansion, KernelInputs, called_kernel, expand_kernel, rule, without_features

_DENSE_AXIS = 256  # up to here a dense factor is as cheap as a Fourier transform


def _axis_root(matrix: LinearOperator) -> Root:
    """A root of one axis's covariance: by circulant embedding where that is valid, else by Cholesky."""
    size = matrix.shape[-1]
    if isinstance(matrix, ToeplitzLinearOperator) and size > _DENSE_AXIS:
        column: Tensor = matrix.column
        spectrum = torch.fft.rfft(torch.cat([column, column[..., 1:-1].flip(-1)], -1)).real
        lost = spectrum.clamp_max(0).mean(-1) / column[..., 0]
        if bool((lost > -100 * torch.finfo(column.dtype).eps).all()):
            return CirculantRoot(spectrum.clamp_min(0))
    like = torch.empty(0, dtype=matrix.dtype, device=matrix.device)
    require_memory(6 * matrix.numel(), like, f"A grid axis of {size:,} nodes", "Use a smaller grid_size.")
    return DenseRoot(jittered_cholesky(to_dense(matrix).clone())[0])


@rule(kernels.GridInterpolationKernel)
def _interpolated(kernel: kernels.GridInterpolationKernel, inputs: KernelInputs) -> KernelExpansion:
    if kernel.grid_is_dynamic:  # GPyTorch fits such a grid to each call's inputs. A draw keeps the data's.
        x = inputs.points.index_select(-1, inputs.columns)
        if not bool((x.amax(0) > x.amin(0)).all()):
            return without_features(
                kernel, inputs, "with neither grid_bounds nor data has no grid, and so no feature map"
            )
        kernel.forward(x, x)
        kernel.grid_is_dynamic = False
    with settings.use_toeplitz(True):
        axes = private.grid_covariance(kernel).linear_ops
    root = KroneckerRoot([_axis_root(axis) for axis in axes], [axis.shape[-1] for axis in axes])
    return KernelExpansion.finite(cubic_grid([axis.to(inputs.points) for axis in kernel.grid], inputs.columns), root)


@rule(kernels.InducingPointKernel)
def _nested_inducing(kernel: kernels.InducingPointKernel, inputs: KernelInputs) -> KernelExpansion:
    raise UnsupportedError(
        "InducingPointKernel can be drawn only as the outermost kernel of an ExactGP. Move scales and sums inside it."
    )


@rule(kernels.GridKernel)
def _grid(kernel: kernels.GridKernel, inputs: KernelInputs) -> KernelExpansion:
    # On its grid this kernel multiplies the base kernel's dimensions; elsewhere it is the base kernel.
    if inputs.count > 1 and type(kernel.base_kernel) is not kernels.RBFKernel:
        raise UnsupportedError(
            "GridKernel has one covariance on its grid and another off it, unless its base is a plain RBFKernel. "
            "Use ScaleKernel(GridKernel(RBFKernel())), GridInterpolationKernel, or the base kernel alone."
        )
    expansion = expand_kernel(kernel.base_kernel, inputs, called=False)
    return dataclasses.replace(expansion, covariance=WithOperator(expansion.covariance, called_kernel(kernel, inputs)))
