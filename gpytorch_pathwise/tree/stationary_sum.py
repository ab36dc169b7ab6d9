"""Recognise the canonical basis of a stationary kernel with few inputs, and evaluate it on blocks of points."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import SpectralMixtureKernel
from torch import Tensor

from ..bases.base import Basis
from ..bases.closed_forms import periodic, rational_quadratic
from ..bases.covariances import CalledKernel, CanonicalBasis, Covariance, Product, Scaled, Sum, WithOperator
from ..bases.radial import Radial, RadialBasis
from ..utils.linalg import distinct_rows
from ..utils.modules import replicate

#: The most input columns that a kernel may read, since the number of nodes in a box grows exponentially with them.
MAX_INPUTS = 3


class StationaryBasis(NamedTuple):
    """A canonical basis `kernel(., centres)` that a tree can sum. The fields are the arguments of `StationarySum`.

    Attributes:
        kernel: A smooth stationary kernel with one output.
        centres: The centres, `(M, d)`, which all members of a batch share.
        scales: The kernel's inverse length scales `(d,)`, with zeros for the columns that it ignores.
        columns: The `d` columns of the basis's inputs that are passed to the kernel, or None for all columns.
    """

    kernel: Covariance
    centres: Tensor
    scales: Tensor
    columns: Tensor | None

    @property
    def num_inputs(self) -> int:
        """The number of columns that the kernel reads, `k`."""
        return int(self.scales.count_nonzero())


def read_basis(basis: Basis) -> StationaryBasis | None:
    """Describe `basis` for a tree, or return None if a tree cannot sum it."""
    kernel: Covariance
    if isinstance(basis, RadialBasis):
        kernel = Radial(None, basis.inverse_lengthscales.squeeze(-3), basis.profile)
        centres = basis.centres.mT
        columns = basis.columns
    elif isinstance(basis, CanonicalBasis) and basis.kernel.outputs == 1:
        kernel = basis.kernel
        centres = basis.centres
        columns = None
    else:
        return None

    scales = _inverse_lengthscales(kernel, num_columns=centres.shape[-1])
    has_batch_of_centres = centres.shape[:-2].numel() > 1
    if scales is None or has_batch_of_centres:
        return None
    stationary = StationaryBasis(kernel, centres.flatten(0, -2), scales, columns)
    return stationary if 0 < stationary.num_inputs <= MAX_INPUTS else None


def _inverse_lengthscales(kernel: Any, num_columns: int) -> Tensor | None:
    """Find how fast a kernel changes along each input column, or return None unless it is smooth and stationary.

    Returns:
        `(num_columns,)`: the largest inverse length scales among the kernel's components and batch members.
    """
    if isinstance(kernel, Scaled | WithOperator):
        return _inverse_lengthscales(kernel.base, num_columns)

    if isinstance(kernel, Product | Sum):
        component_scales = []
        for component in kernel.parts:
            scales = _inverse_lengthscales(component, num_columns)
            if scales is None:
                return None
            component_scales.append(scales)
        return functools.reduce(torch.maximum, component_scales)

    batch_scales = _elementary_inverse_lengthscales(kernel)
    if batch_scales is None:
        return None
    largest = batch_scales.detach().flatten(0, -2).amax(0)
    if kernel.columns is None:
        return largest
    return largest.new_zeros(num_columns).index_put_((kernel.columns,), largest)


def _elementary_inverse_lengthscales(kernel: Any) -> Tensor | None:
    """Do the same for a kernel without components. The result is `(..., len(kernel.columns))`."""
    if isinstance(kernel, Radial):
        if kernel.profile.envelope == "compact":
            return None  # the edge of its support is a kink that could lie in any box
        return kernel.inverse_lengthscales
    if _is_formula(kernel, rational_quadratic):
        return kernel.kernel.inverse_lengthscales
    if _is_formula(kernel, periodic):
        return 2 * math.pi / kernel.kernel.period
    if isinstance(kernel, CalledKernel) and type(kernel.kernel) is SpectralMixtureKernel:
        mixture: Any = kernel.kernel
        return 2 * math.pi * (mixture.mixture_means + mixture.mixture_scales)
    return None


def _is_formula(kernel: Covariance, function: Callable[..., Tensor]) -> bool:
    """Whether `kernel` is the closed form `function`."""
    return isinstance(kernel, CalledKernel) and getattr(kernel.kernel, "function", None) is function


class StationarySum:
    """The kernel and the sources of a sum `kernel(x, centres) @ weights`, in the coordinates that a tree uses.

    Those coordinates are the `k` columns that the kernel reads, in float64, measured from the mean of the centres.

    Args:
        kernel: As in `StationaryBasis`.
        centres: As in `StationaryBasis`.
        scales: As in `StationaryBasis`.
        columns: The `columns` of `StationaryBasis`.

    Attributes:
        active: The indices `(k,)` of the columns that the kernel reads, among those that are passed to it.
        scales: The inverse length scales `(k,)` of those columns. For a batch of kernels, they are the largest.
        sources: The coordinates of the distinct centres, `(M, k)`.
        groups: The index of each centre among the sources, or None if no centre repeats.
        is_monotone: Whether the kernel is known to decrease with distance.
    """

    def __init__(self, kernel: Covariance, centres: Tensor, scales: Tensor, columns: Tensor | None) -> None:
        self._kernels = {
            torch.float32: replicate(kernel, Tensor.detach).to(torch.float32),
            torch.float64: replicate(kernel, Tensor.detach).to(torch.float64),
        }
        self._num_columns = centres.shape[-1]
        self.is_monotone = isinstance(kernel, Radial) or _is_formula(kernel, rational_quadratic)

        self.columns = columns
        self.active = scales.nonzero().squeeze(-1)
        self.scales = scales[self.active].double()

        active_centres = centres.detach()[:, self.active].double()
        self._origin = active_centres.mean(0)
        self.sources, self.source_index = distinct_rows(active_centres - self._origin)

    def coordinates(self, x: Tensor) -> Tensor:
        """Map inputs of the basis, `(N, d)`, to the tree's coordinates, `(N, k)`."""
        if self.columns is not None:
            x = x[:, self.columns]
        return x[:, self.active].double() - self._origin

    def source_weights(self, weights: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Turn a term's weights `(*B, S, T, F)` into weights `(M, *B, S * T)` on the sources.

        The weights of repeated centres are added up.
        """
        by_centre = weights.flatten(-3, -2).movedim(-1, 0).to(dtype)
        if self.source_index is None:
            return by_centre.contiguous()
        by_source = by_centre.new_zeros(len(self.sources), *by_centre.shape[1:])
        return by_source.index_add_(0, self.source_index, by_centre)

    def block_matrices(self, x1: Tensor, x2: Tensor, batch_dims: int) -> Tensor:
        """Compute the kernel matrices of `R` blocks of points, `(R, N, k)` and `(R, M, k)`.

        Returns:
            `(R, members, N, M)`, where the kernel's `batch_dims` batch dimensions are flattened into `members`.
        """
        inputs1 = self._kernel_inputs(x1, batch_dims)
        inputs2 = self._kernel_inputs(x2, batch_dims)
        matrices = self._kernels[x1.dtype].forward(inputs1, inputs2)
        return matrices.reshape(len(x1), -1, *matrices.shape[-2:])

    def block_sums(self, targets: Tensor, sources: Tensor, weights: Tensor) -> Tensor:
        """Compute `kernel(targets, sources) @ weights` directly for `R` blocks, in the dtype of `weights`.

        Args:
            targets: `(R, N, k)`.
            sources: `(R, M, k)`.
            weights: `(R, M, *B, C)`.

        Returns:
            The sums, `(R, N, *B, C)`.
        """
        dtype = weights.dtype
        batch_dims = weights.dim() - 3
        # Each block is measured from one of its own points, so that float32 keeps the digits of short distances.
        origin = targets[:, :1].detach()
        x = self._kernel_inputs((targets - origin).to(dtype), batch_dims)
        centres = self._kernel_inputs((sources - origin).to(dtype), batch_dims)

        # The blocks are a batch of bases with one draw each, and the columns are the outputs of that draw.
        basis = self._kernels[dtype].canonical_basis(centres)
        term_weights = weights.movedim(1, -1).unsqueeze(-3)  # (R, *B, 1, C, M)
        sums = basis.combine(x.unsqueeze(-3), term_weights)  # (R, *B, 1, N, C)
        return sums.squeeze(-3).movedim(-2, 1)

    def _kernel_inputs(self, points: Tensor, batch_dims: int) -> Tensor:
        """Map `(R, N, k)` to `(R, 1, ..., 1, N, d)`, with `batch_dims` ones, and zeros in the ignored columns."""
        num_blocks, num_points, num_inputs = points.shape
        if num_inputs < self._num_columns:
            zeros = points.new_zeros(num_blocks, num_points, self._num_columns)
            points = zeros.index_copy(-1, self.active, points)
        batch_shape = (1,) * batch_dims
        return points.reshape(num_blocks, *batch_shape, num_points, self._num_columns)
