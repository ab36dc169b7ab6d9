"""The Matern kernel on a box."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..bases.formula import Formula, formula
from ..utils.checks import as_choice, as_count, describe_row, require
from .spectral import SpectralKernel, as_array


@formula("box waves")
def _waves(x: Tensor, bounds: Tensor, modes: Tensor, highest: int, dirichlet: bool) -> Tensor:
    """Products of sines, or of cosines, with `modes` `(K, d)` half-periods, up to `highest`, along the sides."""
    lower, upper = bounds.to(x.dtype).unbind()
    unit = (x - lower) / (upper - lower)
    require(
        ((unit - 0.5).abs() <= 0.5 + 1e-5).all(-1),
        lambda at: f"X holds the point {describe_row(x, at)}, outside the kernel's bounds {bounds.tolist()}.",
    )
    orders = torch.arange(highest + 1, device=x.device, dtype=x.dtype)
    if dirichlet:  # measured from the nearer side, so that both sides give exactly zero
        far = (unit > 0.5).unsqueeze(-1)
        phases = math.pi * orders * torch.where(far, 1 - unit.unsqueeze(-1), unit.unsqueeze(-1))
        tables = phases.sin() * torch.where(far, 2 * (orders % 2) - 1, 1.0) * 2**0.5
    else:
        tables = (math.pi * orders * unit.unsqueeze(-1)).cos() * (1 + orders.sign()).sqrt()
    values = (upper - lower).prod().rsqrt()
    for table, own in zip(tables.unbind(-2), modes.unbind(-1)):
        values = values * table.index_select(-1, own)
    return values


class BoxMaternKernel(SpectralKernel):
    """A Matern kernel on a box, from the Laplacian's analytic eigenpairs.

    Far from the boundary it approaches GPyTorch's `MaternKernel` of the same length scale.

    Args:
        bounds: `(2, d)`, the lower and the upper corner.
        nu: The smoothness: any positive number, or `math.inf`.
        boundary: `"dirichlet"` for draws that are zero on the boundary, `"neumann"` for a zero normal derivative.
        num_eigenpairs: How many of the lowest to keep. Shorter length scales and more dimensions need more.
        options: GPyTorch's `batch_shape`, `active_dims`, `lengthscale_prior` and `lengthscale_constraint`.
    """

    def __init__(
        self, bounds: Any, nu: float = 2.5, *, boundary: str = "dirichlet", num_eigenpairs: int = 1024, **options: Any
    ) -> None:
        corners = as_array(bounds, "bounds")
        corners = corners[:, None] if corners.ndim == 1 else corners
        if corners.ndim != 2 or len(corners) != 2 or not corners.size:
            raise ValueError(
                f"bounds must have shape (2, d), a lower and an upper corner, but has shape {corners.shape}."
            )
        if not (corners[0] < corners[1]).all():
            raise ValueError(
                f"bounds must have each lower bound, in row 0, below its upper bound, but are {corners.tolist()}."
            )
        super().__init__(corners.shape[1], nu, options)
        dirichlet = as_choice(boundary, "boundary", ("dirichlet", "neumann")) == "dirichlet"
        count = as_count(num_eigenpairs, "num_eigenpairs")
        values, modes = np.zeros(1), np.zeros((1, 0), dtype=np.int64)
        for side in corners[1] - corners[0]:
            # The pair (i, j) has (i + 1)(j + 1) - 1 pairs below it, so few can be among the lowest.
            old = np.repeat(np.arange(len(values)), count // np.arange(1, len(values) + 1))
            new = np.arange(len(old)) - np.searchsorted(old, old) + dirichlet
            values = values[old] + (math.pi * new / side) ** 2
            kept = np.argsort(values, kind="stable")[:count]
            values, modes = values[kept], np.c_[modes[old[kept]], new[kept]]
        arrays = {"bounds": torch.from_numpy(corners), "modes": torch.from_numpy(modes)}
        waves = Formula(_waves, **arrays, highest=int(modes.max()), dirichlet=dirichlet)
        self._set_eigenpairs(values, waves, self.num_inputs, None)
        self._follow(bounds)
