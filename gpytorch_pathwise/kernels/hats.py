"""Evaluate the hat functions of a mesh at any point on it. The shape letters are those of `elements.py`."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..bases.stored import StoredModule
from ..utils.checks import describe_row, require
from .arrays import ragged_indices

if TYPE_CHECKING:
    from .elements import Mesh

# How far from the mesh a point may lie, relative to the mesh's diameter. A flat mesh must allow for round-off. A
# curved mesh must allow for more, since it only approximates the surface that the points come from.
_FLAT_TOLERANCE = 1e-5
_CURVED_TOLERANCE = 1e-3
# How many candidate faces to test at once for each point, which bounds the memory.
_FACES_PER_PASS = 32


class Hats(StoredModule, tag="hat functions"):
    """Finds the face that holds each point, and returns the face's vertices and their barycentric weights.

    The search uses a regular grid. Each face has an entry for every cell that its bounding box touches, and the
    entries are sorted by cell, so empty cells take no memory.

    Attributes:
        vertices: `(V, D)`.
        faces: `(F, k + 1)`.
        duals: `(F, k, D)`, the gradients of each face's barycentric coordinates 1 to `k`.
        corner: `(D,)`, the lower corner of the grid.
        cell: The side length of a cell.
        strides: `(D,)`. The key of a cell is the inner product of these with the cell's position in the grid.
        keys: The key of each entry's cell, in ascending order.
        owners: The face of each entry.
        depth: The largest number of entries that one cell has.
        slack: The largest distance from the mesh at which a point still counts as on the mesh.
    """

    vertices: Tensor
    faces: Tensor
    duals: Tensor
    corner: Tensor
    strides: Tensor
    keys: Tensor
    owners: Tensor

    def __init__(self, mesh: "Mesh") -> None:
        face_vertices = mesh.vertices[mesh.faces]  # (F, k + 1, D)
        lower = face_vertices.min(1)  # (F, D), the faces' bounding boxes
        upper = face_vertices.max(1)
        diameter = float(np.linalg.norm(upper.max(0) - lower.min(0)))
        slack = diameter * (_FLAT_TOLERANCE if mesh.is_flat else _CURVED_TOLERANCE)

        cell = max(_typical_extent(upper - lower), slack)
        corner = lower.min(0) - 2 * slack
        first_cells = ((lower - slack - corner) // cell).astype(np.int64)
        last_cells = ((upper + slack - corner) // cell).astype(np.int64)
        grid_shape = last_cells.max(0) + 1
        strides = np.cumprod([1, *grid_shape[:-1]])
        keys, owners = _grid_entries(first_cells, last_cells, strides)
        _, entries_per_cell = np.unique(keys, return_counts=True)

        super().__init__(
            vertices=torch.from_numpy(mesh.vertices),
            faces=torch.from_numpy(mesh.faces),
            duals=torch.from_numpy(mesh.barycentric_gradients),
            corner=torch.from_numpy(corner),
            strides=torch.from_numpy(strides),
            keys=torch.from_numpy(keys),
            owners=torch.from_numpy(owners),
        )
        self.cell = cell
        self.slack = slack
        self.depth = int(entries_per_cell.max())

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Map `(..., N, D)` to vertex indices and weights, both `(..., N, k + 1)`."""
        face, distance = self._nearest_face(x.detach())
        require(
            distance <= self.slack,
            lambda index: f"X holds the point {describe_row(x, index)}, which is outside the mesh.",
        )
        vertex_indices = self.faces[face]
        face_vertices = self.vertices[vertex_indices].to(x.dtype)
        return vertex_indices, self._barycentric_weights(x, face, face_vertices)

    def _nearest_face(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest of the faces in each point's cell, and the distance to that face, both `(..., N)`."""
        points = x.unsqueeze(-2)  # (..., N, 1, D)
        cells = ((points - self.corner) / self.cell).floor().long()
        keys = (cells * self.strides).sum(-1)
        first_entry = torch.searchsorted(self.keys, keys)  # (..., N, 1)
        last_entry = len(self.owners) - 1

        best_face = torch.zeros_like(first_entry)
        best_distance = torch.full_like(first_entry, torch.inf, dtype=x.dtype)
        # Every point tries `depth` entries. Those that belong to later cells do no harm.
        for offsets in torch.arange(self.depth, device=x.device).split(_FACES_PER_PASS):
            candidates = self.owners[(first_entry + offsets).clamp_max(last_entry)]
            distances = torch.cat([best_distance, self._distances(points, candidates)], -1)
            best_distance, position = distances.min(-1, keepdim=True)
            best_face = torch.cat([best_face, candidates], -1).gather(-1, position)
        return best_face.squeeze(-1), best_distance.squeeze(-1)

    def _distances(self, points: Tensor, face: Tensor) -> Tensor:
        """The distances from points to faces. For a point that does not project into its face, an upper bound."""
        face_vertices = self.vertices[self.faces[face]].to(points.dtype)
        weights = self._barycentric_weights(points, face, face_vertices).clamp_min(0)
        weights = weights / weights.sum(-1, keepdim=True)
        point_on_face = (weights.unsqueeze(-1) * face_vertices).sum(-2)
        return (point_on_face - points).norm(dim=-1)

    def _barycentric_weights(self, x: Tensor, face: Tensor, face_vertices: Tensor) -> Tensor:
        """The barycentric coordinates `(..., k + 1)` of `(..., D)` in the faces with vertices `(..., k + 1, D)`."""
        from_first_vertex = (x - face_vertices[..., 0, :]).unsqueeze(-2)
        later_weights = (self.duals[face].to(x.dtype) * from_first_vertex).sum(-1)
        first_weight = 1 - later_weights.sum(-1, keepdim=True)
        return torch.cat([first_weight, later_weights], -1)


def _typical_extent(box_sides: np.ndarray) -> float:
    """The side of a cube with the mean volume of the cubes around the boxes `(F, D)`."""
    num_coordinates = box_sides.shape[1]
    cube_volumes = box_sides.max(1) ** num_coordinates
    return float(cube_volumes.mean() ** (1 / num_coordinates))


def _grid_entries(
    first_cells: np.ndarray, last_cells: np.ndarray, strides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The key and the face of every cell between each face's first and last cell `(F, D)`, sorted by key."""
    num_faces = len(first_cells)
    spans = last_cells - first_cells + 1
    keys = np.zeros(num_faces, dtype=np.int64)
    owners = np.arange(num_faces)
    for axis, stride in enumerate(strides):
        # Each entry becomes one entry for every cell that its face spans along this axis.
        parents, offsets = ragged_indices(spans[owners, axis])
        owners = owners[parents]
        positions = first_cells[owners, axis] + offsets
        keys = keys[parents] + stride * positions
    order = np.argsort(keys, kind="stable")
    return keys[order], owners[order]
