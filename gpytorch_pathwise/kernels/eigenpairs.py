"""The lowest eigenpairs of a sparse Laplacian."""

from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load slowly, so they are named only inside functions

# The dense solver is the quicker one up to this many nodes, or this many nodes for each eigenpair wanted.
_DENSE_NODES = 500
_DENSE_NODES_PER_EIGENPAIR = 6
# Shift-invert iteration finds the eigenvalues nearest to a shift. Zero can be an eigenvalue, so the shift lies just
# below zero, relative to a typical eigenvalue.
_RELATIVE_SHIFT = -1e-6


class _Eigenpair(NamedTuple):
    """An eigenvalue, and an eigenvector that is zero outside the `nodes` of one connected component."""

    value: float
    vector: np.ndarray
    nodes: np.ndarray


def lowest_eigenpairs(stiffness: Any, mass: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The lowest solutions of `stiffness v = lambda mass v`.

    Each connected component is solved separately, since Lanczos iteration misses copies of a repeated eigenvalue.

    Args:
        stiffness: A sparse, positive semidefinite matrix `(V, V)`.
        mass: A sparse, positive definite matrix `(V, V)`.
        count: The number of eigenpairs wanted. The number returned is `K = min(count, V)`.

    Returns:
        The eigenvalues `(K,)` in ascending order, and the eigenvectors `(V, K)`, orthonormal under `mass`.
    """
    stiffness = scipy.sparse.csr_matrix(stiffness)
    mass = scipy.sparse.csr_matrix(mass)

    candidates = []
    for nodes in _connected_components(abs(stiffness) + abs(mass)):
        component_stiffness = stiffness[nodes][:, nodes]
        component_mass = mass[nodes][:, nodes]
        values, vectors = _solve_component(component_stiffness, component_mass, min(count, len(nodes)))
        for value, vector in zip(values, vectors.T):
            candidates.append(_Eigenpair(value, vector, nodes))
    candidates.sort(key=lambda pair: pair.value)
    lowest = candidates[:count]

    eigenvalues = np.array([pair.value for pair in lowest])
    eigenvectors = np.zeros((stiffness.shape[0], len(lowest)))
    for column, pair in enumerate(lowest):
        eigenvectors[pair.nodes, column] = pair.vector
    return eigenvalues, eigenvectors


def _connected_components(adjacency: Any) -> list[np.ndarray]:
    """The indices of the nodes of each connected component."""
    _, labels = scipy.sparse.csgraph.connected_components(adjacency, directed=False)
    nodes_by_label = np.argsort(labels, kind="stable")
    ends = np.cumsum(np.bincount(labels))
    return np.split(nodes_by_label, ends[:-1])


def _solve_component(stiffness: Any, mass: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` lowest eigenvalues and their eigenvectors, for the matrices of one connected component."""
    num_nodes = stiffness.shape[0]
    if num_nodes <= max(_DENSE_NODES_PER_EIGENPAIR * count, _DENSE_NODES):
        values, vectors = scipy.linalg.eigh(stiffness.toarray(), mass.toarray())
        return values[:count], vectors[:, :count]

    shift = _RELATIVE_SHIFT * stiffness.diagonal().mean() / mass.diagonal().mean()
    start = np.random.default_rng(0).random(num_nodes)  # a fixed start makes the result repeatable
    return scipy.sparse.linalg.eigsh(stiffness, k=count, M=mass, sigma=shift, v0=start)
