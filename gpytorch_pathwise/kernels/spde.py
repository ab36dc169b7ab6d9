"""The Matern prior as the Galerkin solution of a stochastic partial differential equation."""

import math
from functools import cache
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ..bases.finite_rank import FiniteRank, Root
from ..bases.local import LocalBasis
from ..errors import UnsupportedError
from ..utils import private
from ..utils.modules import replicate
from .elements import Hats, Mesh
from .sparse import Pencil, SparseMatrix
from .spectral import DomainKernel, as_array

_POLES = 5
_LARGE_MESH = 1000  # vertices, from which a factorisation is cheaper than a solve for each point


@cache
def partial_fractions(power: float) -> tuple[tuple[float, float], ...]:
    """Pairs `(c, t)` with `sum(c / (x + t))` within about 1% of `x ** -power` from 1 to 1e4, for `power` in (0, 1]."""
    if power == 1:
        return ((1.0, 0.0),)
    x = np.geomspace(1, 1e4, 200)[:, None]

    def errors(logs: np.ndarray) -> np.ndarray:
        ratio = (np.exp(logs[:_POLES]) / (x + np.exp(logs[_POLES:]))).sum(1) * x[:, 0] ** power
        return (ratio - 1) * x[:, 0] ** -0.15  # most of the variance is at small x

    poles = np.log(np.geomspace(0.3, 1e4, _POLES))
    logs = scipy.optimize.least_squares(errors, np.r_[(1 - power) * poles - 1, poles], bounds=(-30, 30)).x
    return tuple(zip(np.exp(logs[:_POLES]).tolist(), np.exp(logs[_POLES:]).tolist()))


class Galerkin(Root, tag="galerkin"):
    """Weights `(A^-1 M)^repeats r(A) b`, where `r` is `A^-1`, or a rational stand-in for its fractional power.

    The sparse matrices are those for a length scale of 1 times the field. `at` gives the root for any length scale.
    """

    free: Tensor
    lengthscale: Tensor

    def __init__(self, mesh: Mesh, nu: float, field: np.ndarray) -> None:
        super().__init__(free=torch.from_numpy(mesh.free))
        self.nu, self.dimension, self.size = nu, mesh.dimension, len(mesh.vertices)
        rates = math.sqrt(2 * nu) / field[mesh.faces].mean(1)
        order = nu / 2 + mesh.dimension / 4
        self.repeats = math.ceil(order) - 1
        self.power = order - self.repeats
        self.pencil = Pencil(mesh.stiffness(), mesh.mass(rates**2), _POLES + 1)
        self.forcing = SparseMatrix(mesh.mass_root(rates ** (4 - mesh.dimension)))

    def at(self, lengthscale: Tensor) -> "Galerkin":
        """A copy with this length scale, which shares the matrices and their factors."""
        root = replicate(self, swaps={id(child): child for child in self.children()})
        private.tables(root)[1]["lengthscale"] = lengthscale.reshape(())
        return root

    @property
    def rank(self) -> int:
        return self.forcing.shape[1]

    def _gain(self) -> Tensor:
        """The factor that makes the variance 1 far from the boundary."""
        nu, half = self.nu, self.dimension / 2
        constant = math.exp((math.lgamma(nu + half) - math.lgamma(nu)) / 2) * (4 * math.pi) ** (half / 2)
        return constant * self.lengthscale ** (half - 2)

    def between(self, index: Tensor, values: Tensor) -> Tensor | None:
        is_tracked = torch.is_grad_enabled() and (values.requires_grad or self.lengthscale.requires_grad)
        if is_tracked or self.repeats or self.power != 1 or self.size < _LARGE_MESH:
            return None
        starts = np.arange(0, index.numel() + 1, index.shape[-1])
        entries = private.as_numpy(values).ravel(), index.cpu().numpy().ravel(), starts
        rows = scipy.sparse.csr_matrix(entries, (len(index), self.size))[:, self.free.cpu().numpy()]
        forcing = self.forcing.to_scipy()
        matrix = torch.from_numpy(self.pencil.sandwich(self.lengthscale.detach() ** -2, forcing @ forcing.T, rows))
        return (matrix + matrix.mT).to(values) * (self._gain().square() / 2)

    def _smooth(self, values: Tensor) -> Tensor:
        """The symmetric map from the forcing to the weights."""
        shift = self.lengthscale**-2
        first, *rest = partial_fractions(self.power)
        total = first[0] * self.pencil(shift * (1 + first[1]), values)
        for weight, pole in rest:
            total = total + weight * self.pencil(shift * (1 + pole), values)
        for _ in range(self.repeats):
            total = self.pencil(shift, shift * self.pencil.mass(total))
        return total * self._gain()

    def forward(self, normals: Tensor) -> Tensor:
        inner = self._smooth(self.forcing(normals))
        return inner.new_zeros(*inner.shape[:-2], self.size, inner.shape[-1]).index_copy(-2, self.free, inner)

    def transposed(self, values: Tensor) -> Tensor:
        return self.forcing(self._smooth(values.index_select(-2, self.free)), transpose=True)


class SPDEMaternKernel(DomainKernel):
    """The finite-element solution of `(2 nu / l^2 - Laplacian) ** (nu / 2 + d / 4) f = white noise`.

    The weights on the mesh's hat functions are `A^-1 b` with `b ~ N(0, M)`, by sparse factorisation: there are no
    eigenpairs and no dense matrix, so meshes can be large. Far from the boundary the variance approaches 1.
    The solves run on the host, whatever the device. `vertices`, `faces` and `boundary` are as for `MeshMaternKernel`.

    Args:
        nu: Any finite smoothness. On triangles, odd whole numbers need one factorisation; others need six, for a
            rational approximation that is good to about 1%.
        lengthscale_field: `(V,)` positive factors on the trainable `lengthscale` at each vertex, or a function
            from the vertices (a tensor) to them.
        options: GPyTorch's `active_dims`, `lengthscale_prior` and `lengthscale_constraint`.
    """

    def __init__(
        self,
        vertices: Any,
        faces: Any,
        nu: float = 1.0,
        *,
        boundary: str = "dirichlet",
        lengthscale_field: Any = None,
        **options: Any,
    ) -> None:
        mesh = Mesh(vertices, faces, boundary)
        super().__init__(mesh.vertices.shape[1], nu, options)
        if self.nu == math.inf or self.batch_shape:
            raise UnsupportedError("SPDEMaternKernel takes neither nu=inf nor a batch_shape. Use MeshMaternKernel.")
        if callable(lengthscale_field):
            lengthscale_field = lengthscale_field(torch.from_numpy(mesh.vertices.copy()))
        field = (
            np.ones(len(mesh.vertices))
            if lengthscale_field is None
            else as_array(lengthscale_field, "lengthscale_field")
        )
        if field.shape != (len(mesh.vertices),) or not (field > 0).all():
            raise ValueError(f"lengthscale_field must hold {len(mesh.vertices)} positive numbers, one for each vertex.")
        self.hats, self.equation = Hats(mesh), Galerkin(mesh, self.nu, field)
        self._follow(vertices)

    def covariance(self, columns: Tensor) -> FiniteRank:
        """The kernel on some input columns, as hat functions and the root of their weights' covariance."""
        hats = LocalBasis(self.hats, columns, self.equation.size, self.equation.dimension + 1)
        return FiniteRank(hats, self.equation.at(self.lengthscale))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False) -> Tensor:
        x1, x2 = (self._coordinates(x, last_dim_is_batch) for x in (x1, x2))
        covariance = self.covariance(torch.arange(self.num_inputs, device=x1.device))
        if not diag:
            return covariance(x1, x2)
        blocks = map(covariance, x1.split(128, -2), x2.split(128, -2))
        return torch.cat([block.diagonal(dim1=-2, dim2=-1) for block in blocks], -1)
