"""The Matern kernel on a mesh, from numerical eigenpairs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..bases.formula import Formula, formula
from ..utils.checks import as_count
from .elements import Hats, Mesh
from .spectral import SpectralKernel, lowest_eigenpairs


@formula("vertex values")
def _vertex_values(x: Tensor, hats: Hats, table: Tensor) -> Tensor:
    """The rows of `table`, one for each vertex, interpolated linearly over the faces."""
    index, weights = hats(x)
    return (weights.unsqueeze(-2) @ torch.nn.functional.embedding(index, table).to(x.dtype)).squeeze(-2)


class MeshMaternKernel(SpectralKernel):
    """A Matern kernel on a planar triangle mesh of any shape, or on a surface in three dimensions.

    Inputs are coordinates anywhere on the mesh. Draws are linear on each face. On a planar mesh, far from the
    boundary, it approaches GPyTorch's `MaternKernel`; on a surface its variance averages 1.

    Args:
        vertices: `(V, 2)` or `(V, 3)`.
        faces: `(F, 3)`, indices into `vertices`.
        nu: The smoothness: any positive number, or `math.inf`.
        boundary: `"dirichlet"` or `"neumann"`. It applies to holes too.
        num_eigenpairs: How many of the lowest to keep. Shorter length scales need more.
        options: As for `BoxMaternKernel`.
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
        super().__init__(mesh.vertices.shape[1], nu, options)
        values, vectors = lowest_eigenpairs(mesh.stiffness(), mesh.mass(), as_count(num_eigenpairs, "num_eigenpairs"))
        table = np.zeros((len(mesh.vertices), len(values)))
        table[mesh.free] = vectors
        volume = None if mesh.dimension == self.num_inputs else float(mesh.sizes.sum())
        functions = Formula(_vertex_values, hats=Hats(mesh), table=torch.from_numpy(table))
        self._set_eigenpairs(values, functions, mesh.dimension, volume)
        self._follow(vertices)
