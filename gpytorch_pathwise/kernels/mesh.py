"""The Matern kernel on a mesh, from numerical eigenpairs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..bases.formula import Formula, formula
from ..utils.checks import as_count
from .eigenpairs import lowest_eigenpairs
from .elements import Mesh
from .hats import Hats
from .spectral import SpectralKernel


class MeshMaternKernel(SpectralKernel):
    """A Matern kernel on a planar triangle mesh of any shape, or on a surface in three dimensions.

    With `l` the length scale, and `lambda_i` and `phi_i` the lowest finite-element eigenpairs of the Laplacian,

        k(x, x') = sum_i S(lambda_i) phi_i(x) phi_i(x'),
        S(lambda) = c * (2 nu / l^2 + lambda) ** -(nu + dimension / 2),

    where `dimension` is 2 for triangles. For infinite `nu`, `S(lambda) = c * exp(-l^2 lambda / 2)`. On a planar mesh,
    the constant `c` makes the kernel approach GPyTorch's `MaternKernel` far from the boundary. On a surface, `c` makes
    the variance average 1.

    Inputs are coordinates anywhere on the mesh. Draws are linear on each face.

    Args:
        vertices: `(V, 2)` or `(V, 3)`, the coordinates of the vertices.
        faces: `(F, 3)`, indices into `vertices`.
        nu: The smoothness: any positive number, or `math.inf`.
        boundary: `"dirichlet"` for draws that are zero on the boundary, `"neumann"` for a zero normal derivative. The
            condition applies to holes too.
        num_eigenpairs: How many of the lowest eigenpairs to keep. Shorter length scales need more.
        options: GPyTorch's `batch_shape`, `active_dims`, `lengthscale_prior` and `lengthscale_constraint`.

    Raises:
        ValueError: If a face is degenerate or names no vertex, or if a Dirichlet boundary holds every vertex.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> vertices = torch.tensor([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
        >>> faces = torch.tensor([[0, 1, 2], [0, 2, 3]])
        >>> kernel = pw.kernels.MeshMaternKernel(vertices, faces, boundary="neumann")
        >>> paths = pw.sample_prior(kernel, 3)
        >>> paths(torch.rand(5, 2)).shape
        torch.Size([3, 5])
    """

    def __init__(
        self,
        vertices: Any,
        faces: Any,
        nu: float = 2.5,
        *,
        boundary: str = "dirichlet",
        num_eigenpairs: int = 256,
        **options: Any,
    ) -> None:
        mesh = Mesh(vertices, faces, boundary)
        super().__init__(mesh.num_coordinates, nu, options)
        count = as_count(num_eigenpairs, "num_eigenpairs")

        eigenvalues, eigenvectors = lowest_eigenpairs(mesh.stiffness(), mesh.mass(), count)
        table = np.zeros((mesh.num_vertices, len(eigenvalues)))
        table[mesh.free_vertices] = eigenvectors
        eigenfunctions = Formula(_vertex_values, hats=Hats(mesh), table=torch.from_numpy(table))

        volume = None if mesh.is_flat else float(mesh.face_volumes.sum())
        self._set_eigenpairs(eigenvalues, eigenfunctions, dimension=mesh.dimension, volume=volume)
        self.num_omitted = len(eigenvectors) - len(eigenvalues)
        self._match_dtype_and_device(vertices)


@formula("vertex values")
def _vertex_values(x: Tensor, hats: Hats, table: Tensor) -> Tensor:
    """The rows of `table` `(V, K)`, one for each vertex, interpolated linearly over the faces, as `(..., N, K)`."""
    vertex_indices, weights = hats(x)
    rows = torch.nn.functional.embedding(vertex_indices, table).to(x.dtype)  # (..., N, vertices of a face, K)
    return (weights.unsqueeze(-2) @ rows).squeeze(-2)
