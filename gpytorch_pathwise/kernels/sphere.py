"""The Matern kernel on the sphere."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..bases.formula import Formula, formula
from ..utils.checks import as_count, describe_row, require
from .spectral import SpectralKernel


class SphereMaternKernel(SpectralKernel):
    """A Matern kernel of variance 1 on the unit sphere. Inputs are unit vectors `(N, 3)`.

    With `l` the length scale and `Y_nm` the real spherical harmonic of degree `n` and order `m`,

        k(x, x') = sum_n S(n (n + 1)) sum_m Y_nm(x) Y_nm(x'),
        S(lambda) = c * (2 nu / l^2 + lambda) ** -(nu + 1).

    For infinite `nu`, `S(lambda) = c * exp(-l^2 lambda / 2)`. The constant `c` makes the variance 1.

    Args:
        nu: The smoothness: any positive number, or `math.inf`.
        max_degree: The highest degree to keep, which gives `(max_degree + 1) ** 2` harmonics. About
            `10 / lengthscale` is enough for `nu=2.5`.
        options: GPyTorch's `batch_shape`, `active_dims`, `lengthscale_prior` and `lengthscale_constraint`.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> kernel = pw.kernels.SphereMaternKernel(max_degree=15)
        >>> X = torch.nn.functional.normalize(torch.randn(5, 3), dim=-1)
        >>> torch.allclose(kernel(X, diag=True), torch.ones(5), atol=1e-4)
        True
    """

    size_argument = "max_degree"

    def __init__(self, nu: float = 2.5, *, max_degree: int = 31, **options: Any) -> None:
        super().__init__(3, nu, options)
        max_degree = as_count(max_degree, "max_degree", least=0)
        degrees = np.arange(max_degree + 1)
        multiplicities = 2 * degrees + 1
        eigenvalues = np.repeat(degrees * (degrees + 1.0), multiplicities)
        eigenfunctions = Formula(_harmonics, degree=max_degree)
        self._set_eigenpairs(eigenvalues, eigenfunctions, dimension=2, volume=4 * math.pi)


@formula("harmonics")
def _harmonics(points: Tensor, degree: int) -> Tensor:
    """The real spherical harmonics up to `degree` at `(..., N, 3)`, as `(..., N, (degree + 1) ** 2)`.

    The harmonics of degree `n` and order `m` are `Q_nm(z)` times the real and the imaginary part of `(x + iy) ** m`.
    Here `Q_nm` is the normalised associated Legendre function divided by `(1 - z^2) ** (m / 2)`. All of these are
    polynomials in x, y and z, so the poles need no special treatment.
    """
    x, y, z = _unit_vectors(points).split(1, -1)

    # These hold the orders 0 to n in their last dimension.
    real = torch.ones_like(x)
    imaginary = torch.zeros_like(x)
    sectoral = 0.28209479177387814  # the constant Q_nn. Q_00 = 1 / sqrt(4 pi) is a literal for torch.compile.
    legendre = sectoral * real
    previous_legendre = x.narrow(-1, 0, 0)

    harmonics = [legendre]
    for n in range(1, degree + 1):
        sectoral *= (1 + 1 / (2 * n)) ** 0.5
        lower_orders = _legendre_recurrence(n, z, legendre, previous_legendre)
        previous_legendre = legendre
        legendre = functional.pad(lower_orders, (0, 1), value=sectoral)

        last_real = real.narrow(-1, n - 1, 1)
        last_imaginary = imaginary.narrow(-1, n - 1, 1)
        real = torch.cat([real, last_real * x - last_imaginary * y], -1)
        imaginary = torch.cat([imaginary, last_imaginary * x + last_real * y], -1)

        # Order 0 has one harmonic, and each higher order has two.
        amplitudes = 2**0.5 * legendre.narrow(-1, 1, n)
        harmonics.append(legendre.narrow(-1, 0, 1))
        harmonics.append(amplitudes * real.narrow(-1, 1, n))
        harmonics.append(amplitudes * imaginary.narrow(-1, 1, n))
    return torch.cat(harmonics, -1)


def _unit_vectors(points: Tensor) -> Tensor:
    """Check that `points` are close to the unit sphere, and put them exactly on it."""
    norms = points.norm(dim=-1, keepdim=True)
    tolerance = 1e-3  # allows for coordinates that were rounded
    require(
        (norms.squeeze(-1) - 1).abs() < tolerance,
        lambda index: (
            f"X holds the point {describe_row(points, index)}, off the unit sphere. Divide each row by its norm."
        ),
    )
    return points / norms


def _legendre_recurrence(n: int, z: Tensor, one_below: Tensor, two_below: Tensor) -> Tensor:
    """`Q_nm(z)` for the orders `m < n`, by the recurrence `Q_nm = a (z Q_(n-1)m - b Q_(n-2)m)`."""
    m = torch.arange(n, device=z.device, dtype=z.dtype)
    m_squared = m * m
    below_squared = (n - 1) ** 2
    a_squared = (4 * n * n - 1) / (n * n - m_squared)
    b_squared = (below_squared - m_squared) / abs(4 * below_squared - 1)
    two_below = functional.pad(two_below, (0, 1))  # that degree has no order n - 1
    return a_squared.sqrt() * (z * one_below - b_squared.sqrt() * two_below)
