"""Piecewise linear finite elements on a mesh of triangles, or of segments or tetrahedra."""

from __future__ import annotations  # SciPy loads a submodule, slowly, when it is first named

import math
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ..bases.stored import StoredModule
from ..utils.checks import as_choice, describe_row, require
from .spectral import as_array


class Mesh:
    """A checked mesh, and its finite-element matrices.

    Attributes:
        duals: `(faces, k, D)`, the gradients of the barycentric coordinates 1 to k.
        free: The vertices whose value is not held at zero.
    """

    def __init__(self, vertices: Any, faces: Any, boundary: str) -> None:
        self.vertices, given = as_array(vertices, "vertices"), as_array(faces, "faces")
        if self.vertices.ndim != 2 or not 1 <= self.vertices.shape[1] <= 3:
            raise ValueError(f"vertices must have shape (V, 2) or (V, 3), but has shape {self.vertices.shape}.")
        if given.ndim != 2 or not len(given) or not 2 <= given.shape[1] <= self.vertices.shape[1] + 1:
            raise ValueError(f"faces must have shape (F, 3), three vertex indices each, but has shape {given.shape}.")
        if (bad := ((given < 0) | (given >= len(self.vertices)) | (given % 1 != 0)).any(1)).any():
            raise ValueError(
                f"faces[{bad.argmax()}] is {given[bad.argmax()].tolist()}, but each index must be a whole number in "
                f"0..{len(self.vertices) - 1}. Indices start at 0."
            )
        self.faces, self.dimension = given.astype(np.int64), given.shape[1] - 1
        edges = self.vertices[self.faces[:, 1:]] - self.vertices[self.faces[:, :1]]
        metric = edges @ edges.transpose(0, 2, 1)
        squares = np.linalg.det(metric)
        if (bad := squares <= 1e-14 * np.trace(metric, axis1=1, axis2=2) ** self.dimension).any():
            raise ValueError(
                f"faces[{bad.argmax()}] = {self.faces[bad.argmax()].tolist()} is a degenerate triangle: it has no "
                "area. Remove it, or merge repeated vertices."
            )
        self.sizes, self.duals = (np.sqrt(squares) / math.factorial(self.dimension), np.linalg.solve(metric, edges))
        self.free = np.unique(self.faces)
        if as_choice(boundary, "boundary", ("dirichlet", "neumann")) == "dirichlet":
            self.free = np.setdiff1d(self.free, self._boundary())
        if not len(self.free):
            raise ValueError("Every vertex of the mesh is on its boundary. Refine it, or pass boundary='neumann'.")

    def _boundary(self) -> np.ndarray:
        """The vertices of the sides that only one face has."""
        sides = np.concatenate([np.delete(np.sort(self.faces), i, 1) for i in range(self.dimension + 1)])
        _, first, counts = np.unique(
            np.ravel_multi_index(tuple(sides.T), (len(self.vertices),) * self.dimension),
            return_index=True,
            return_counts=True,
        )
        return sides[first[counts == 1]]

    def _assemble(self, blocks: np.ndarray) -> scipy.sparse.csr_matrix:
        rows, columns = np.broadcast_arrays(self.faces[:, :, None], self.faces[:, None, :])
        matrix = scipy.sparse.csr_matrix((blocks.ravel(), (rows.ravel(), columns.ravel())), (len(self.vertices),) * 2)
        return matrix[self.free][:, self.free]

    def stiffness(self) -> scipy.sparse.csr_matrix:
        """The inner products of the hat functions' gradients."""
        gradients = np.concatenate([-self.duals.sum(1, keepdims=True), self.duals], 1)
        return self._assemble(self.sizes[:, None, None] * (gradients @ gradients.transpose(0, 2, 1)))

    def shares(self, weights: np.ndarray | float) -> np.ndarray:
        """A face's block of the mass matrix is its share times `I + 11'`."""
        return weights * self.sizes / ((self.dimension + 1) * (self.dimension + 2))

    def mass(self, weights: np.ndarray | float = 1.0) -> scipy.sparse.csr_matrix:
        """The inner products of the hat functions, under a weight for each face."""
        return self._assemble(self.shares(weights)[:, None, None] * (np.eye(self.dimension + 1) + 1))

    def mass_root(self, weights: np.ndarray) -> scipy.sparse.csr_matrix:
        """A sparse `R` with `R R' = mass(weights)`: a column for each vertex and for each face."""
        owners = np.repeat(np.arange(len(self.faces)), self.dimension + 1)
        shape = (len(self.vertices), len(self.faces))
        by_face = scipy.sparse.csr_matrix((np.sqrt(self.shares(weights))[owners], (self.faces.ravel(), owners)), shape)[
            self.free
        ]
        by_vertex = scipy.sparse.diags(np.sqrt(np.asarray(by_face.power(2).sum(1)).ravel()))
        return scipy.sparse.hstack([by_vertex, by_face]).tocsr()


class Hats(StoredModule, tag="hat functions"):
    """Finds the face that holds each point, and returns its vertices and their barycentric weights.

    Each face is filed under the cells of a grid that it touches, and the occupied cells are kept sorted.
    """

    vertices: Tensor
    faces: Tensor
    duals: Tensor
    corner: Tensor
    strides: Tensor
    keys: Tensor
    owners: Tensor

    def __init__(self, mesh: Mesh) -> None:
        corners = mesh.vertices[mesh.faces]
        low, high = corners.min(1), corners.max(1)
        extents, diameter = (high - low).max(1), float(np.linalg.norm(high.max(0) - low.min(0)))
        # A curved surface is only near the shape that its points come from.
        slack = diameter * (1e-5 if mesh.dimension == mesh.vertices.shape[1] else 1e-3)
        cell = max(float(np.mean(extents ** low.shape[1]) ** (1 / low.shape[1])), slack)
        corner = low.min(0) - 2 * slack
        first, last = (((edge - corner) // cell).astype(np.int64) for edge in (low - slack, high + slack))
        strides = np.cumprod([1, *(last.max(0)[:-1] + 1)])
        owners, keys = np.arange(len(low)), np.zeros(len(low), dtype=np.int64)
        for axis, stride in enumerate(strides):
            copies = np.repeat(np.arange(len(owners)), (last - first + 1)[owners, axis])
            owners = owners[copies]
            keys = keys[copies] + stride * (
                first[owners, axis] + np.arange(len(copies)) - np.searchsorted(copies, copies)
            )
        order = np.argsort(keys, kind="stable")
        arrays = {
            "vertices": mesh.vertices,
            "faces": mesh.faces,
            "duals": mesh.duals,
            "corner": corner,
            "strides": strides,
        }
        arrays.update(keys=keys[order], owners=owners[order])
        super().__init__(**{name: torch.from_numpy(array) for name, array in arrays.items()})
        self.cell, self.slack, self.depth = cell, slack, int(np.unique(keys, return_counts=True)[1].max())

    def _weights(self, x: Tensor, face: Tensor) -> tuple[Tensor, Tensor]:
        corners = self.vertices[self.faces[face]].to(x.dtype)
        rest = (self.duals[face].to(x.dtype) * (x - corners[..., 0, :]).unsqueeze(-2)).sum(-1)
        return torch.cat([1 - rest.sum(-1, keepdim=True), rest], -1), corners

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Map `(..., N, D)` to vertex indices and weights, both `(..., N, k + 1)`."""
        points = x.detach().unsqueeze(-2)
        start = torch.searchsorted(
            self.keys, (((points - self.corner) / self.cell).floor().long() * self.strides).sum(-1)
        )
        face, distance = torch.zeros_like(start), torch.full_like(start, torch.inf, dtype=x.dtype)
        for offsets in torch.arange(self.depth, device=x.device).split(32):  # faces of other cells do no harm
            near = self.owners[(start + offsets).clamp_max(len(self.owners) - 1)]
            weights, corners = self._weights(points, near)
            weights = weights.clamp_min(0)
            foot = ((weights / weights.sum(-1, keepdim=True)).unsqueeze(-1) * corners).sum(-2)
            distance, best = torch.cat([distance, (foot - points).norm(dim=-1)], -1).min(-1, keepdim=True)
            face = torch.cat([face, near], -1).gather(-1, best)
        require(
            distance.squeeze(-1) <= self.slack,
            lambda at: f"X holds the point {describe_row(x, at)}, which is outside the mesh.",
        )
        return self.faces[face.squeeze(-1)], self._weights(x, face.squeeze(-1))[0]
