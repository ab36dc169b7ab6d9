"""The Matern kernel on a graph."""

from __future__ import annotations  # SciPy loads a submodule, slowly, when it is first named

from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ..bases.formula import Formula, formula
from ..utils.checks import as_count, describe_row, require
from .spectral import SpectralKernel, as_array, lowest_eigenpairs

_ALL_EIGENPAIRS, _SOME_EIGENPAIRS = 4096, 512


@formula("node values", takes_labels=True)
def _node_values(x: Tensor, table: Tensor) -> Tensor:
    """The rows of a `table` with one for each node."""
    require(
        (x >= 0) & (x < len(table)) & (x == x.round()),
        lambda at: f"X holds the node index {describe_row(x, at)}, but must be a whole number in 0..{len(table) - 1}.",
    )
    return torch.nn.functional.embedding(x.squeeze(-1).long(), table).to(x.dtype)


def _as_sparse(adjacency: Any) -> scipy.sparse.csr_matrix:
    if isinstance(adjacency, Tensor) and adjacency.layout != torch.strided and adjacency.dim() == 2:
        entries = adjacency.detach().cpu().to_sparse_coo().coalesce()
        adjacency = scipy.sparse.coo_matrix((entries.values().numpy(), entries.indices().numpy()), tuple(entries.shape))
    if not scipy.sparse.issparse(adjacency):
        adjacency = as_array(adjacency, "adjacency")
    if adjacency.ndim != 2 or adjacency.shape[0] != adjacency.shape[1] or not adjacency.shape[0]:
        raise ValueError(f"adjacency must be a square matrix, but has shape {adjacency.shape}.")
    matrix = scipy.sparse.coo_matrix(adjacency, dtype=np.float64)
    if (bad := ~(np.isfinite(matrix.data) & (matrix.data >= 0))).any():
        i, j, weight = matrix.row[bad][0], matrix.col[bad][0], matrix.data[bad][0]
        raise ValueError(f"adjacency[{i}, {j}] is {weight}, but weights must be finite and not negative.")
    matrix = matrix.tocsr()
    rows, columns = (abs(matrix - matrix.T) > 1e-6 * matrix.max()).nonzero()
    if len(rows):
        i, j = rows[0], columns[0]
        raise ValueError(
            f"adjacency must be symmetric, but [{i}, {j}] is {matrix[i, j]:g} and [{j}, {i}] is {matrix[j, i]:g}. "
            "For a directed graph, pass (A + A.T) / 2."
        )
    return (matrix + matrix.T) / 2


class GraphMaternKernel(SpectralKernel):
    """`(2 nu / l^2 + L) ** -nu` for the graph Laplacian `L`, scaled so that the variance averages 1.

    For infinite `nu` it is `exp(-l^2 L / 2)`. Inputs are node indices, `(N, 1)`. The graph may be disconnected.

    Args:
        adjacency: `(V, V)`, symmetric weights: a dense or sparse tensor, an array, or a SciPy sparse matrix.
        nu: The smoothness: any positive number, or `math.inf`.
        normalized_laplacian: Use `I - D^-1/2 A D^-1/2` in place of `D - A`.
        num_eigenpairs: How many of the lowest to keep. By default all for up to 4,096 nodes, and 512 beyond.
        options: As for `BoxMaternKernel`.
    """

    def __init__(
        self,
        adjacency: Any,
        nu: float = 2.5,
        *,
        normalized_laplacian: bool = False,
        num_eigenpairs: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(1, nu, options)
        matrix = _as_sparse(adjacency)
        size = matrix.shape[0]
        default = size if size <= _ALL_EIGENPAIRS else _SOME_EIGENPAIRS
        count = default if num_eigenpairs is None else as_count(num_eigenpairs, "num_eigenpairs")
        values, table = lowest_eigenpairs(
            scipy.sparse.csgraph.laplacian(matrix, normed=normalized_laplacian), scipy.sparse.identity(size), count
        )
        self._set_eigenpairs(values, Formula(_node_values, table=torch.from_numpy(table)), 0, float(size))
        self._follow(adjacency)
