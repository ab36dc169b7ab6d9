"""The Matern kernel on a box."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..bases.formula import Formula, formula
from ..utils.checks import as_count, describe_row, require
from .arrays import as_array, ragged_indices
from .domain import is_dirichlet
from .spectral import SpectralKernel


class BoxMaternKernel(SpectralKernel):
    """A Matern kernel on a box, from the Laplacian's analytic eigenpairs.

    With `l` the length scale, and `a_j` and `L_j` the lower bound and the length of side `j`,

        k(x, x') = sum_m S(lambda_m) phi_m(x) phi_m(x'),
        phi_m(x) = prod_j sqrt(2 / L_j) sin(pi m_j (x_j - a_j) / L_j),
        lambda_m = sum_j (pi m_j / L_j) ** 2,
        S(lambda) = c * (2 nu / l^2 + lambda) ** -(nu + d / 2).

    The sum runs over the vectors `m` of whole numbers with the lowest `lambda_m`. A Neumann boundary has normalised
    cosines in place of the sines. For infinite `nu`, `S(lambda) = c * exp(-l^2 lambda / 2)`. The constant `c` makes
    the kernel approach GPyTorch's `MaternKernel` of the same length scale far from the boundary.

    Args:
        bounds: `(2, d)`, the lower and the upper corner.
        nu: The smoothness: any positive number, or `math.inf`.
        boundary: `"dirichlet"` for draws that are zero on the boundary, `"neumann"` for a zero normal derivative.
        num_eigenpairs: How many of the lowest eigenpairs to keep. Shorter length scales and more dimensions need more.
        options: GPyTorch's `batch_shape`, `active_dims`, `lengthscale_prior` and `lengthscale_constraint`.

    Raises:
        ValueError: If `bounds` do not describe a box.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> kernel = pw.kernels.BoxMaternKernel([[0.0, 0.0], [1.0, 2.0]], num_eigenpairs=64)
        >>> paths = pw.sample_prior(kernel, 3)
        >>> on_boundary = torch.tensor([[0.0, 0.5], [0.3, 2.0]])
        >>> paths(on_boundary).abs().max().item()
        0.0
    """

    def __init__(
        self, bounds: Any, nu: float = 2.5, *, boundary: str = "dirichlet", num_eigenpairs: int = 1024, **options: Any
    ) -> None:
        corners = _as_corners(bounds)
        super().__init__(corners.shape[1], nu, options)
        dirichlet = is_dirichlet(boundary)
        count = as_count(num_eigenpairs, "num_eigenpairs")

        side_lengths = corners[1] - corners[0]
        eigenvalues, modes = _lowest_modes(side_lengths, count, dirichlet=dirichlet)
        eigenfunctions = Formula(
            _waves,
            bounds=torch.from_numpy(corners),
            modes=torch.from_numpy(modes),
            highest=int(modes.max()),
            dirichlet=dirichlet,
        )
        self._set_eigenpairs(eigenvalues, eigenfunctions, dimension=self.num_inputs, volume=None)
        self._match_dtype_and_device(bounds)


def _as_corners(bounds: Any) -> np.ndarray:
    """Check the user's bounds, and return them as an array `(2, d)`."""
    corners = as_array(bounds, "bounds")
    if corners.ndim == 1:
        corners = corners[:, None]
    if corners.ndim != 2 or len(corners) != 2 or not corners.size:
        raise ValueError(f"bounds must have shape (2, d), a lower and an upper corner, but has shape {corners.shape}.")
    if not (corners[0] < corners[1]).all():
        raise ValueError(
            f"bounds must have each lower bound, in row 0, below its upper bound, but are {corners.tolist()}."
        )
    return corners


def _lowest_modes(side_lengths: np.ndarray, count: int, *, dirichlet: bool) -> tuple[np.ndarray, np.ndarray]:
    """The lowest eigenvalues `(count,)`, and their numbers of half-periods along each side, `(count, d)`.

    The sides are added one at a time, and only the lowest `count` combinations are kept after each.
    """
    first_order = 1 if dirichlet else 0  # the sine of order 0 vanishes
    eigenvalues = np.zeros(1)
    modes = np.zeros((1, 0), dtype=np.int64)
    for length in side_lengths:
        # The i-th mode so far with the j-th order of the new side, counting from 1, has at least i * j - 1
        # combinations below it. So only those with j <= count / i can be among the lowest.
        positions = np.arange(1, len(eigenvalues) + 1)
        parents, offsets = ragged_indices(count // positions)
        orders = first_order + offsets
        candidates = eigenvalues[parents] + (math.pi * orders / length) ** 2

        kept = np.argsort(candidates, kind="stable")[:count]
        eigenvalues = candidates[kept]
        modes = np.column_stack([modes[parents[kept]], orders[kept]])
    return eigenvalues, modes


@formula("box waves")
def _waves(x: Tensor, bounds: Tensor, modes: Tensor, highest: int, dirichlet: bool) -> Tensor:
    """The eigenfunctions of a box at `(..., N, d)`, as `(..., N, K)`: products of sines, or of cosines.

    `modes` `(K, d)` holds the number of half-periods along each side, and `highest` is the largest of those numbers.
    """
    lower, upper = bounds.to(x.dtype).unbind()
    side_lengths = upper - lower
    unit_x = (x - lower) / side_lengths
    tolerance = 1e-5  # for round-off in points on the boundary
    is_inside = (unit_x - 0.5).abs() <= 0.5 + tolerance
    require(
        is_inside.all(-1),
        lambda index: f"X holds the point {describe_row(x, index)}, outside the kernel's bounds {bounds.tolist()}.",
    )

    orders = torch.arange(highest + 1, device=x.device, dtype=x.dtype)
    unit_waves = _sines if dirichlet else _cosines
    waves = unit_waves(unit_x.unsqueeze(-1), orders)  # (..., N, d, highest + 1)
    values = side_lengths.prod().rsqrt()
    for side_waves, side_modes in zip(waves.unbind(-2), modes.unbind(-1)):
        values = values * side_waves.index_select(-1, side_modes)
    return values


def _sines(t: Tensor, orders: Tensor) -> Tensor:
    """The sines `sin(pi * order * t)`, scaled to unit norm on [0, 1].

    The phase is measured from the nearer end of the interval, so that both ends give exactly zero.
    """
    is_reflected = t > 0.5
    phases = math.pi * orders * torch.where(is_reflected, 1 - t, t)
    reflection_signs = 2 * (orders % 2) - 1  # reflection negates the sines of even order
    return phases.sin() * torch.where(is_reflected, reflection_signs, 1.0) * 2**0.5


def _cosines(t: Tensor, orders: Tensor) -> Tensor:
    """The cosines `cos(pi * order * t)`, scaled to unit norm on [0, 1]."""
    scales = (1 + orders.sign()).sqrt()  # 1 for the constant, and sqrt(2) for the others
    return (math.pi * orders * t).cos() * scales
