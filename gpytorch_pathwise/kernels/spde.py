"""The Matern prior as the Galerkin solution of a stochastic partial differential equation."""

import math
from typing import Any

import numpy as np
import scipy  # its submodules load slowly, so they are named only inside functions
import torch
from torch import Tensor

from ..bases.finite_rank import FiniteRank
from ..bases.local import LocalBasis
from ..bases.roots import Root
from ..errors import UnsupportedError
from ..utils import private
from ..utils.linalg import diagonal
from ..utils.modules import replicate
from .arrays import as_array
from .domain import DomainKernel
from .elements import Mesh
from .hats import Hats
from .rational import NUM_FRACTIONS, PartialFraction, partial_fractions
from .sparse import Pencil, SparseMatrix

# From this many vertices on, one more factorisation is cheaper than a solve for each point.
_LARGE_MESH = 1000
# The kernel's diagonal is read from blocks of this many points, so that the full matrix is never formed.
_DIAGONAL_BLOCK = 128


class SPDEMaternKernel(DomainKernel):
    """A Matern kernel on a mesh of any size, from the finite-element solution of a stochastic PDE.

    With `l` the length scale and `d` the dimension of the mesh, it is the covariance of the `f` that solves

        (2 nu / l^2 - Laplacian) ** (nu / 2 + d / 4) f = c * white noise.

    The constant `c` makes the variance approach 1 far from the boundary. For `nu=1` on triangles, the weights of the
    mesh's hat functions are `c A^-1 b` with `b ~ N(0, M)`, where `M` is the mass matrix and `A` is the stiffness matrix
    plus `2 nu / l^2 * M`. They come from a sparse factorisation: there are no eigenpairs and no dense matrix, so meshes
    can be large. The solves run on the host, whatever the device.

    Args:
        vertices: `(V, 2)` or `(V, 3)`, the coordinates of the vertices.
        faces: `(F, 3)`, indices into `vertices`.
        nu: Any finite smoothness. On triangles, odd whole numbers need one factorisation; others need six, for a
            rational approximation that is good to about 1%.
        boundary: `"dirichlet"` for draws that are zero on the boundary, `"neumann"` for a zero normal derivative. The
            condition applies to holes too.
        lengthscale_field: `(V,)`, positive factors on the trainable `lengthscale` at each vertex, or a function that
            maps the tensor of vertices to such factors.
        options: GPyTorch's `active_dims`, `lengthscale_prior` and `lengthscale_constraint`.

    Raises:
        ValueError: If the mesh or `lengthscale_field` is not valid.
        UnsupportedError: If `nu` is infinite, or if there is a `batch_shape`.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> vertices = torch.tensor([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0], [0.5, 0.5]])
        >>> faces = torch.tensor([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])
        >>> kernel = pw.kernels.SPDEMaternKernel(vertices, faces, lengthscale_field=lambda v: 1 + v[:, 0])
        >>> paths = pw.sample_prior(kernel, 3)
        >>> paths(torch.rand(5, 2)).shape
        torch.Size([3, 5])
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
        super().__init__(mesh.num_coordinates, nu, options)
        if self.nu == math.inf or self.batch_shape:
            raise UnsupportedError("SPDEMaternKernel takes neither nu=inf nor a batch_shape. Use MeshMaternKernel.")
        field = _as_lengthscale_field(lengthscale_field, mesh)
        self.hats = Hats(mesh)
        self.equation = Galerkin(mesh, self.nu, field)
        self._match_dtype_and_device(vertices)

    def covariance(self, columns: Tensor) -> FiniteRank:
        """Express the kernel, at its present length scale, by the mesh's hat functions.

        Args:
            columns: `(num_inputs,)`, the indices of the input columns that hold the coordinates.

        Returns:
            The hat functions, with the root of their weights' covariance.
        """
        vertices_per_face = self.equation.dimension + 1
        basis = LocalBasis(self.hats, columns, self.equation.size, vertices_per_face)
        return FiniteRank(basis, self.equation.at(self.lengthscale))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False) -> Tensor:
        """Evaluate the kernel.

        Args:
            x1: `(..., N, num_inputs)`, points on the mesh.
            x2: `(..., M, num_inputs)`, points on the mesh.
            diag: Whether to return only the diagonal, for which `M` must equal `N`.
            last_dim_is_batch: Must be False.

        Returns:
            The covariances `(..., N, M)`, or their diagonal `(..., N)`.
        """
        x1 = self._as_coordinates(x1, last_dim_is_batch)
        x2 = self._as_coordinates(x2, last_dim_is_batch)
        covariance = self.covariance(torch.arange(self.num_inputs, device=x1.device))
        if not diag:
            return covariance(x1, x2)
        blocks = zip(x1.split(_DIAGONAL_BLOCK, -2), x2.split(_DIAGONAL_BLOCK, -2))
        diagonals = [diagonal(covariance(left, right)) for left, right in blocks]
        return torch.cat(diagonals, -1)


def _as_lengthscale_field(lengthscale_field: Any, mesh: Mesh) -> np.ndarray:
    """Check the user's `lengthscale_field`, and return its values at the vertices, `(V,)`."""
    if callable(lengthscale_field):
        lengthscale_field = lengthscale_field(torch.from_numpy(mesh.vertices.copy()))
    if lengthscale_field is None:
        return np.ones(mesh.num_vertices)
    field = as_array(lengthscale_field, "lengthscale_field")
    if field.shape != (mesh.num_vertices,) or not (field > 0).all():
        raise ValueError(f"lengthscale_field must hold {mesh.num_vertices} positive numbers, one for each vertex.")
    return field


class Galerkin(Root, tag="galerkin"):
    """Maps standard normals to the weights of the hat functions in a solution of the SPDE.

    Let `M` be the mass matrix weighted by `2 nu / l^2`, for the local length scale `l`, and let `A` be the stiffness
    matrix plus `M`. The SPDE's exponent is split into a whole number `repeats` and a `power` in (0, 1]. Up to a
    constant, the weights are

        (A^-1 M) ** repeats * sum_i weight_i (A + offset_i M)^-1 b,

    where `b` is the discretised white noise, and the sum holds the `partial_fractions` of `power`. For a `power` of 1
    the sum is just `A^-1`.

    The sparse matrices are those for a length scale of 1 times the field. `at` gives the root for any length scale.

    Attributes:
        free: The indices of the vertices whose weight is not held at zero.
        size: The number of all vertices.
        pencil: Solves with `A` and its shifts.
        forcing: Maps standard normals to `b`.
        lengthscale: The scalar factor on the field. Only a result of `at` has one.
    """

    free: Tensor
    lengthscale: Tensor

    def __init__(self, mesh: Mesh, nu: float, field: np.ndarray) -> None:
        super().__init__(free=torch.from_numpy(mesh.free_vertices))
        self.nu = nu
        self.dimension = mesh.dimension
        self.size = mesh.num_vertices
        exponent = nu / 2 + mesh.dimension / 4
        self.repeats = math.ceil(exponent) - 1
        self.power = exponent - self.repeats

        face_lengthscales = field[mesh.faces].mean(1)
        kappa = math.sqrt(2 * nu) / face_lengthscales
        # Each partial fraction needs a factorisation, and the repeats need one more.
        self.pencil = Pencil(mesh.stiffness(), mesh.mass(kappa**2), cache_size=NUM_FRACTIONS + 1)
        # This strength of the noise makes the variance the same for every local length scale.
        self.forcing = SparseMatrix(mesh.mass_root(kappa ** (4 - mesh.dimension)))

    def at(self, lengthscale: Tensor) -> "Galerkin":
        """A copy with this length scale, which shares the matrices and their factorisations."""
        shared = {id(child): child for child in self.children()}
        root = replicate(self, swaps=shared)
        private.tables(root).buffers["lengthscale"] = lengthscale.reshape(())
        return root

    @property
    def rank(self) -> int:
        return self.forcing.shape[1]

    def forward(self, normals: Tensor) -> Tensor:
        free_weights = self._solve(self.forcing(normals))
        *batch_shape, _, num_columns = free_weights.shape
        weights = free_weights.new_zeros(*batch_shape, self.size, num_columns)
        return weights.index_copy(-2, self.free, free_weights)

    def transpose_matmul(self, values: Tensor) -> Tensor:
        solution = self._solve(values.index_select(-2, self.free))
        return self.forcing(solution, transpose=True)

    def sparse_covariance(self, index: Tensor, values: Tensor) -> Tensor | None:
        # `Pencil.sandwich` has no gradient, and covers only a single solve with A.
        needs_gradient = torch.is_grad_enabled() and (values.requires_grad or self.lengthscale.requires_grad)
        is_single_solve = self.repeats == 0 and self.power == 1
        if needs_gradient or not is_single_solve or self.size < _LARGE_MESH:
            return None

        rows = self._sparse_rows(index, values)
        forcing = self.forcing.to_scipy()
        shift = self.lengthscale.detach() ** -2
        matrix = torch.from_numpy(self.pencil.sandwich(shift, forcing @ forcing.T, rows))
        # Averaging with the transpose removes the asymmetry that round-off leaves.
        return (matrix + matrix.mT).to(values) * (self._normalizing_factor().square() / 2)

    def _sparse_rows(self, index: Tensor, values: Tensor) -> Any:
        """The SciPy matrix whose rows hold `values` at the vertices `index`, with a column for each free vertex."""
        entries = private.as_numpy(values).ravel()
        columns = index.cpu().numpy().ravel()
        starts = np.arange(0, index.numel() + 1, index.shape[-1])
        shape = (len(index), self.size)
        rows = scipy.sparse.csr_matrix((entries, columns, starts), shape=shape)
        return rows[:, self.free.cpu().numpy()]

    def _solve(self, values: Tensor) -> Tensor:
        """The symmetric map from `b` to the weights of the free vertices."""
        shift = self.lengthscale**-2

        def apply(fraction: PartialFraction) -> Tensor:
            return fraction.weight * self.pencil(shift * (1 + fraction.offset), values)

        fractions = partial_fractions(self.power)
        solution = apply(fractions[0])
        for fraction in fractions[1:]:
            solution = solution + apply(fraction)
        for _ in range(self.repeats):
            solution = self.pencil(shift, shift * self.pencil.mass(solution))
        return solution * self._normalizing_factor()

    def _normalizing_factor(self) -> Tensor:
        """The factor on the weights that makes the variance 1 far from the boundary."""
        half_dimension = self.dimension / 2
        log_gamma_ratio = math.lgamma(self.nu + half_dimension) - math.lgamma(self.nu)
        constant = math.exp(log_gamma_ratio / 2) * (4 * math.pi) ** (half_dimension / 2)
        return constant * self.lengthscale ** (half_dimension - 2)
