"""The Matern kernel on a graph."""

from __future__ import annotations  # SciPy loads a submodule, slowly, when it is first named

from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ..bases.formula import Formula, formula
from ..utils.checks import as_count, describe_row, require
from .arrays import as_array
from .eigenpairs import lowest_eigenpairs
from .spectral import SpectralKernel

# All eigenpairs cost cubic time, so by default only graphs of up to this many nodes keep them all.
_SMALL_GRAPH_NODES = 4096
_LARGE_GRAPH_EIGENPAIRS = 512
# An asymmetry below this share of the largest weight counts as round-off.
_SYMMETRY_TOLERANCE = 1e-6


class GraphMaternKernel(SpectralKernel):
    """A Matern kernel on the nodes of a weighted graph. Inputs are node indices, `(N, 1)`.

    With `L` the graph Laplacian and `l` the length scale, the covariance matrix of the nodes is

        K = c * (2 nu / l^2 + L) ** -nu,

    or `c * exp(-l^2 L / 2)` for infinite `nu`. The constant `c` makes the variance average 1 over the nodes. The graph
    may be disconnected.

    Args:
        adjacency: `(V, V)`, the symmetric weights `A`: a dense or sparse tensor, an array, or a SciPy sparse matrix.
        nu: The smoothness: any positive number, or `math.inf`.
        normalized_laplacian: Whether `L` is `I - D^-1/2 A D^-1/2` in place of `D - A`, where `D` holds the degrees.
        num_eigenpairs: How many of the lowest eigenpairs of `L` to keep. By default all for up to 4,096 nodes, and
            512 beyond.
        options: GPyTorch's `batch_shape`, `active_dims`, `lengthscale_prior` and `lengthscale_constraint`.

    Raises:
        ValueError: If `adjacency` is not square and symmetric, or has a weight that is negative or not finite.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> chain = torch.tensor([[0.0, 1.0, 0.0], [1.0, 0.0, 1.0], [0.0, 1.0, 0.0]])
        >>> kernel = pw.kernels.GraphMaternKernel(chain)
        >>> nodes = torch.tensor([[0], [1], [2]])
        >>> round(kernel(nodes, diag=True).mean().item(), 4)
        1.0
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
        weights = _as_weight_matrix(adjacency)
        num_nodes = weights.shape[0]
        if num_eigenpairs is not None:
            count = as_count(num_eigenpairs, "num_eigenpairs")
        elif num_nodes <= _SMALL_GRAPH_NODES:
            count = num_nodes
        else:
            count = _LARGE_GRAPH_EIGENPAIRS

        laplacian = scipy.sparse.csgraph.laplacian(weights, normed=normalized_laplacian)
        eigenvalues, eigenvectors = lowest_eigenpairs(laplacian, scipy.sparse.identity(num_nodes), count)
        eigenfunctions = Formula(_node_values, table=torch.from_numpy(eigenvectors))
        self._set_eigenpairs(eigenvalues, eigenfunctions, dimension=0, volume=float(num_nodes))
        self.num_omitted = num_nodes - len(eigenvalues)
        if self.num_omitted:
            omitted_trace = laplacian.diagonal().sum() - eigenvalues.sum()
            self.mean_omitted_eigenvalue = float(omitted_trace) / self.num_omitted
        self._match_dtype_and_device(adjacency)


def _as_weight_matrix(adjacency: Any) -> scipy.sparse.csr_matrix:
    """Check the user's adjacency matrix, and return it as an exactly symmetric sparse matrix."""
    if isinstance(adjacency, Tensor) and adjacency.layout != torch.strided and adjacency.dim() == 2:
        adjacency = _sparse_tensor_to_scipy(adjacency)
    if not scipy.sparse.issparse(adjacency):
        adjacency = as_array(adjacency, "adjacency")
    shape = adjacency.shape
    if adjacency.ndim != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"adjacency must be a square matrix, but has shape {shape}.")

    entries = scipy.sparse.coo_matrix(adjacency, dtype=np.float64)
    _check_weights(entries)
    matrix = entries.tocsr()
    _check_symmetry(matrix)
    return (matrix + matrix.T) / 2


def _sparse_tensor_to_scipy(tensor: Tensor) -> scipy.sparse.coo_matrix:
    entries = tensor.detach().cpu().to_sparse_coo().coalesce()
    values = entries.values().numpy()
    indices = entries.indices().numpy()
    return scipy.sparse.coo_matrix((values, indices), shape=tuple(entries.shape))


def _check_weights(entries: scipy.sparse.coo_matrix) -> None:
    is_valid = np.isfinite(entries.data) & (entries.data >= 0)
    if not is_valid.all():
        first = is_valid.argmin()
        raise ValueError(
            f"adjacency[{entries.row[first]}, {entries.col[first]}] is {entries.data[first]}, "
            "but weights must be finite and not negative."
        )


def _check_symmetry(matrix: scipy.sparse.csr_matrix) -> None:
    is_asymmetric = abs(matrix - matrix.T) > _SYMMETRY_TOLERANCE * matrix.max()
    rows, columns = is_asymmetric.nonzero()
    if len(rows):
        i = rows[0]
        j = columns[0]
        raise ValueError(
            f"adjacency must be symmetric, but [{i}, {j}] is {matrix[i, j]:g} and [{j}, {i}] is {matrix[j, i]:g}. "
            "For a directed graph, pass (A + A.T) / 2."
        )


@formula("node values", takes_labels=True)
def _node_values(x: Tensor, table: Tensor) -> Tensor:
    """The rows `(..., N, K)` of `table` `(V, K)` for the node indices `(..., N, 1)`."""
    num_nodes = len(table)
    is_node = (x >= 0) & (x < num_nodes) & (x == x.round())
    require(
        is_node,
        lambda index: (
            f"X holds the node index {describe_row(x, index)}, but must be a whole number in 0..{num_nodes - 1}."
        ),
    )
    nodes = x.squeeze(-1).long()
    return torch.nn.functional.embedding(nodes, table).to(x.dtype)
