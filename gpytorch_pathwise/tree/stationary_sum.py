"""Recognise a stationary kernel of few inputs in a basis, and evaluate it on blocks of points."""

import functools
import math
from typing import Any

import torch
from gpytorch.kernels import SpectralMixtureKernel
from torch import Tensor

from ..bases.base import Basis
from ..bases.closed_forms import periodic, rational_quadratic
from ..bases.covariances import CalledKernel, CanonicalBasis, Covariance, Product, Scaled, Sum, WithOperator
from ..bases.radial import Radial, RadialBasis
from ..utils.linalg import distinct_rows
from ..utils.modules import replicate

MOST_INPUTS = 3


def _is_formula(kernel: Covariance, function: Any) -> bool:
    return isinstance(kernel, CalledKernel) and getattr(kernel.kernel, "function", None) is function


def inverse_lengthscales(kernel: Any, width: int) -> Tensor | None:
    """For a smooth stationary kernel, how fast it changes along each of `width` input columns. Else None."""
    if isinstance(kernel, Scaled | WithOperator):
        return inverse_lengthscales(kernel.base, width)
    if isinstance(kernel, Product | Sum):
        parts = [inverse_lengthscales(part, width) for part in kernel.parts]
        return None if any(part is None for part in parts) else functools.reduce(torch.maximum, parts)  # type: ignore
    if isinstance(kernel, Radial) and kernel.profile.envelope == "compact":
        return None  # the edge of its support is a kink that could lie in any box
    if isinstance(kernel, Radial):
        rates = kernel.inverse_lengthscales
    elif _is_formula(kernel, rational_quadratic):
        rates = kernel.kernel.inverse_lengthscales
    elif _is_formula(kernel, periodic):
        rates = 2 * math.pi / kernel.kernel.period
    elif isinstance(kernel, CalledKernel) and type(kernel.kernel) is SpectralMixtureKernel:
        mixture: Any = kernel.kernel
        rates = 2 * math.pi * (mixture.mixture_means + mixture.mixture_scales)
    else:
        return None
    rates = rates.detach().flatten(0, -2).amax(0)
    return rates if kernel.columns is None else rates.new_zeros(width).index_put_((kernel.columns,), rates)


class StationarySum:
    """`x -> kernel(x, centres) @ weights`, on the columns that the kernel reads. Coordinates are in float64.

    Attributes:
        centres: The distinct ones, `(m, k)`.
        scales: The inverse length scales `(k,)`; in a batch, the largest.
        is_monotone: Whether the kernel only falls with the distance.
    """

    def __init__(self, kernel: Covariance, centres: Tensor, scales: Tensor, chosen: Tensor | None) -> None:
        self.kernels = {dtype: replicate(kernel, Tensor.detach).to(dtype) for dtype in (torch.float32, torch.float64)}
        self.chosen, self.width = chosen, centres.shape[-1]
        self.active = scales.nonzero().squeeze(-1)
        centres, self.scales = centres.detach()[:, self.active].double(), scales[self.active].double()
        self.origin = centres.mean(0)
        self.centres, self.groups = distinct_rows(centres - self.origin)
        self.is_monotone = isinstance(kernel, Radial) or _is_formula(kernel, rational_quadratic)

    def coordinates(self, x: Tensor) -> Tensor:
        """From the basis's inputs `(N, d)` to `(N, k)`."""
        return (x if self.chosen is None else x[:, self.chosen])[:, self.active].double() - self.origin

    def merged(self, weights: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """From weights `(*B, S, T, F)` on the basis to `(m, *B, S * T)` on the distinct centres."""
        weights = weights.flatten(-3, -2).movedim(-1, 0).to(dtype)
        if self.groups is None:
            return weights.contiguous()
        return weights.new_zeros(len(self.centres), *weights.shape[1:]).index_add_(0, self.groups, weights)

    def _as_inputs(self, points: Tensor, rank: int) -> Tensor:
        """From `(R, N, k)` to what the kernel takes, with `rank` batch dimensions after the first."""
        if len(self.active) < self.width:
            points = points.new_zeros(*points.shape[:-1], self.width).index_copy(-1, self.active, points)
        return points.reshape(len(points), *[1] * rank, *points.shape[1:])

    def matrices(self, x: Tensor, y: Tensor, rank: int) -> Tensor:
        """The kernel between `(R, N, k)` and `(R, M, k)`, as `(R, members, N, M)`."""
        matrices = self.kernels[x.dtype].forward(self._as_inputs(x, rank), self._as_inputs(y, rank))
        return matrices.reshape(len(x), -1, *matrices.shape[-2:])

    def sums(self, x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        """At `x` `(R, N, k)`, the sums `(R, N, *B, C)` under `weights` `(R, M, *B, C)` on `y` `(R, M, k)`."""
        origin = x[:, :1].detach()  # near both, so that float32 keeps the digits of their distances
        x, y = (self._as_inputs((points - origin).to(weights.dtype), weights.dim() - 3) for points in (x, y))
        values = (
            self.kernels[weights.dtype]
            .canonical_basis(y)
            .combine(x.unsqueeze(-3), weights.movedim(1, -1).unsqueeze(-3))
        )
        return values.squeeze(-3).movedim(-2, 1)


def read_basis(basis: Basis) -> tuple[Covariance, Tensor, Tensor, Tensor | None] | None:
    """The arguments of `StationarySum` for `basis`, if it is one over shared centres with few inputs."""
    kernel: Covariance
    if isinstance(basis, RadialBasis):
        kernel = Radial(None, basis.inverse_lengthscales.squeeze(-3), basis.profile)
        centres, chosen = basis.centres.mT, basis.columns
    elif isinstance(basis, CanonicalBasis) and basis.kernel.outputs == 1:
        kernel, centres, chosen = basis.kernel, basis.centres, None
    else:
        return None
    scales = inverse_lengthscales(kernel, centres.shape[-1])
    if scales is None or centres.shape[:-2].numel() > 1 or not 0 < int(scales.count_nonzero()) <= MOST_INPUTS:
        return None
    return kernel, centres.flatten(0, -2), scales, chosen
