"""The Matern kernel on the sphere."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..bases.formula import Formula, formula
from ..utils.checks import as_count, describe_row, require
from .spectral import SpectralKernel


@formula("harmonics")
def _harmonics(points: Tensor, degree: int) -> Tensor:
    """Real spherical harmonics up to `degree`, as polynomials in x, y and z, so that the poles are not special."""
    length = points.norm(dim=-1, keepdim=True)
    require(
        (length.squeeze(-1) - 1).abs() < 1e-3,
        lambda at: f"X holds the point {describe_row(points, at)}, off the unit sphere. Divide each row by its norm.",
    )
    x, y, z = (points / length).split(1, -1)
    peak = 0.28209479177387814  # 1 / sqrt(4 pi), as a literal for torch.compile
    cosines, sines = torch.ones_like(x), torch.zeros_like(x)  # (x + iy)^m, for m up to the degree
    older, legendre = x.narrow(-1, 0, 0), peak * cosines
    values = [legendre]
    for n in range(1, degree + 1):
        m = torch.arange(n, device=x.device, dtype=x.dtype)
        rise = ((4 * n * n - 1) / (n * n - m * m)).sqrt()
        fall = (((n - 1) ** 2 - m * m) / abs(4 * (n - 1) ** 2 - 1)).sqrt()
        peak *= (1 + 1 / (2 * n)) ** 0.5
        newer = rise * (z * legendre - fall * nn.functional.pad(older, (0, 1)))
        older, legendre = legendre, nn.functional.pad(newer, (0, 1), value=peak)
        c, s = cosines.narrow(-1, n - 1, 1), sines.narrow(-1, n - 1, 1)
        cosines, sines = torch.cat([cosines, c * x - s * y], -1), torch.cat([sines, s * x + c * y], -1)
        paired = 2**0.5 * legendre.narrow(-1, 1, n)
        values += [legendre.narrow(-1, 0, 1), paired * cosines.narrow(-1, 1, n), paired * sines.narrow(-1, 1, n)]
    return torch.cat(values, -1)


class SphereMaternKernel(SpectralKernel):
    """A Matern kernel of variance 1 on the unit sphere. Inputs are unit vectors `(N, 3)`.

    Args:
        nu: The smoothness: any positive number, or `math.inf`.
        max_degree: The highest degree of harmonic to keep; there are `(max_degree + 1) ** 2` of them. About
            `10 / lengthscale` is enough for `nu=2.5`.
        options: As for `BoxMaternKernel`.
    """

    def __init__(self, nu: float = 2.5, *, max_degree: int = 31, **options: Any) -> None:
        super().__init__(3, nu, options)
        degrees = np.arange(as_count(max_degree, "max_degree", 0) + 1)
        values = np.repeat(degrees * (degrees + 1.0), 2 * degrees + 1)
        self._set_eigenpairs(values, Formula(_harmonics, degree=len(degrees) - 1), 2, 4 * math.pi)
