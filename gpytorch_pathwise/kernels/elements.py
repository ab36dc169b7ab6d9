"""Piecewise linear finite elements on a mesh of triangles, or of segments or tetrahedra.

A mesh has `V` vertices with `D` coordinates each, and `F` faces of dimension `k`, which have `k + 1` vertices each.
"""

from __future__ import annotations  # SciPy loads a submodule, slowly, when it is first named

import math
from typing import Any

import numpy as np
import scipy

from .arrays import as_array
from .domain import is_dirichlet

# A face is degenerate if its squared volume, relative to the lengths of its edges, is no more than round-off.
_DEGENERATE_VOLUME = 1e-14


class Mesh:
    """A checked mesh, and its finite-element matrices. The matrices have a row for each free vertex.

    Attributes:
        vertices: `(V, D)`.
        faces: `(F, k + 1)`, indices into `vertices`.
        dimension: `k`.
        face_volumes: `(F,)`, the lengths, areas or volumes of the faces.
        barycentric_gradients: `(F, k, D)`, the gradients of each face's barycentric coordinates 1 to `k`.
        free_vertices: The indices of the vertices whose value is not held at zero.
    """

    def __init__(self, vertices: Any, faces: Any, boundary: str) -> None:
        self.vertices = as_array(vertices, "vertices")
        indices = as_array(faces, "faces")
        _check_shapes(self.vertices, indices)
        _check_indices(indices, self.num_vertices)
        self.faces = indices.astype(np.int64)
        self.dimension = self.faces.shape[1] - 1

        face_vertices = self.vertices[self.faces]
        edges = face_vertices[:, 1:] - face_vertices[:, :1]  # (F, k, D)
        gram = edges @ edges.transpose(0, 2, 1)
        determinants = np.linalg.det(gram)
        self._check_not_degenerate(gram, determinants)
        self.face_volumes = np.sqrt(determinants) / math.factorial(self.dimension)
        self.barycentric_gradients = np.linalg.solve(gram, edges)

        self.free_vertices = np.unique(self.faces)
        if is_dirichlet(boundary):
            self.free_vertices = np.setdiff1d(self.free_vertices, self._boundary_sides())
        if not len(self.free_vertices):
            raise ValueError("Every vertex of the mesh is on its boundary. Refine it, or pass boundary='neumann'.")

    @property
    def num_vertices(self) -> int:
        """`V`."""
        return len(self.vertices)

    @property
    def num_coordinates(self) -> int:
        """`D`."""
        return self.vertices.shape[1]

    @property
    def is_flat(self) -> bool:
        """Whether the mesh fills a region of its space, unlike a surface or a curve."""
        return self.dimension == self.num_coordinates

    def _check_not_degenerate(self, gram: np.ndarray, determinants: np.ndarray) -> None:
        squared_lengths = np.trace(gram, axis1=1, axis2=2)
        is_degenerate = determinants <= _DEGENERATE_VOLUME * squared_lengths**self.dimension
        if is_degenerate.any():
            face = is_degenerate.argmax()
            raise ValueError(
                f"faces[{face}] = {self.faces[face].tolist()} is a degenerate triangle: it has no "
                "area. Remove it, or merge repeated vertices."
            )

    def _boundary_sides(self) -> np.ndarray:
        """The vertex indices `(n, k)` of the sides that belong to only one face."""
        faces = np.sort(self.faces)
        corners = range(self.dimension + 1)
        sides = np.concatenate([np.delete(faces, corner, axis=1) for corner in corners])
        # One integer for each side is much quicker to compare than a row of them.
        keys = np.ravel_multi_index(tuple(sides.T), (self.num_vertices,) * self.dimension)
        _, first_occurrences, counts = np.unique(keys, return_index=True, return_counts=True)
        return sides[first_occurrences[counts == 1]]

    def _assemble(self, blocks: np.ndarray) -> scipy.sparse.csr_matrix:
        """Add up the faces' blocks `(F, k + 1, k + 1)` into a matrix between the free vertices."""
        rows = np.broadcast_to(self.faces[:, :, None], blocks.shape)
        columns = np.broadcast_to(self.faces[:, None, :], blocks.shape)
        positions = (rows.ravel(), columns.ravel())
        shape = (self.num_vertices, self.num_vertices)
        matrix = scipy.sparse.csr_matrix((blocks.ravel(), positions), shape=shape)
        return matrix[self.free_vertices][:, self.free_vertices]

    def stiffness(self) -> scipy.sparse.csr_matrix:
        """The inner products of the hat functions' gradients."""
        # The barycentric coordinates add up to 1, so their gradients add up to 0.
        first_gradient = -self.barycentric_gradients.sum(1, keepdims=True)
        gradients = np.concatenate([first_gradient, self.barycentric_gradients], axis=1)  # (F, k + 1, D)
        products = gradients @ gradients.transpose(0, 2, 1)
        return self._assemble(self.face_volumes[:, None, None] * products)

    def _mass_scales(self, weights: np.ndarray | float) -> np.ndarray:
        """The numbers `(F,)` that multiply `I + 11'` to give each face's block of the mass matrix."""
        divisor = (self.dimension + 1) * (self.dimension + 2)
        return weights * self.face_volumes / divisor

    def mass(self, weights: np.ndarray | float = 1.0) -> scipy.sparse.csr_matrix:
        """The inner products of the hat functions, under a weight for each face."""
        unit_block = np.eye(self.dimension + 1) + 1
        scales = self._mass_scales(weights)
        return self._assemble(scales[:, None, None] * unit_block)

    def mass_root(self, weights: np.ndarray) -> scipy.sparse.csr_matrix:
        """A sparse `R` with `R R' = mass(weights)`.

        A column for each face gives the `11'` of the face's block, and a column for each free vertex gives the `I`.
        """
        num_faces = len(self.faces)
        rows = self.faces.ravel()
        columns = np.repeat(np.arange(num_faces), self.dimension + 1)
        entries = np.sqrt(self._mass_scales(weights))[columns]
        face_columns = scipy.sparse.csr_matrix((entries, (rows, columns)), shape=(self.num_vertices, num_faces))
        face_columns = face_columns[self.free_vertices]

        vertex_scales = np.asarray(face_columns.power(2).sum(1)).ravel()
        vertex_columns = scipy.sparse.diags(np.sqrt(vertex_scales))
        return scipy.sparse.hstack([vertex_columns, face_columns]).tocsr()


def _check_shapes(vertices: np.ndarray, faces: np.ndarray) -> None:
    if vertices.ndim != 2 or not 1 <= vertices.shape[1] <= 3:
        raise ValueError(f"vertices must have shape (V, 2) or (V, 3), but has shape {vertices.shape}.")
    max_corners = vertices.shape[1] + 1
    if faces.ndim != 2 or not len(faces) or not 2 <= faces.shape[1] <= max_corners:
        raise ValueError(f"faces must have shape (F, 3), three vertex indices each, but has shape {faces.shape}.")


def _check_indices(faces: np.ndarray, num_vertices: int) -> None:
    is_invalid = (faces < 0) | (faces >= num_vertices) | (faces % 1 != 0)
    if is_invalid.any():
        face = is_invalid.any(axis=1).argmax()
        raise ValueError(
            f"faces[{face}] is {faces[face].tolist()}, but each index must be a whole number in "
            f"0..{num_vertices - 1}. Indices start at 0."
        )
