"""Numerical Karhunen-Loeve features, for kernels that have no others."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..bases.covariances import Covariance
from ..bases.finite_rank import FiniteRank
from ..bases.roots import DenseRoot
from ..errors import UnsupportedError
from ..utils import private
from ..utils.memory import require_memory
from .padding import PaddedRoot

_NOT_POSITIVE_SEMI_DEFINITE = (
    "The kernel is not positive semi-definite on the landmarks, so no process has it as its covariance. "
    "Check that it is valid for inputs of this width."
)
_WORKSPACE_MATRICES = 8  # the memory that the eigendecomposition in float64 takes, in Gram matrices
# Relative to the largest eigenvalue. A kernel may compute in float32 although its inputs are in float64.
_FLOAT32_ROUND_OFF = 1e-5

# Relative gaps below which a kept eigenvalue counts as equal to another kept one, and to a dropped one.
_MIN_GAP_TO_KEPT = 1e-2
_MIN_GAP_TO_DROPPED = 1e-9


def _with_fixed_signs(eigenvectors: Tensor) -> Tensor:
    """Give each eigenvector the sign that points it along a fixed, irregular vector."""
    indices = torch.arange(eigenvectors.shape[-1], dtype=eigenvectors.dtype, device=eigenvectors.device)
    reference = indices.square().sin()
    signs = torch.where(reference @ eigenvectors < 0, -1, 1)
    return eigenvectors * signs.unsqueeze(-2)


def _perturbation_coefficients(eigenvalues: Tensor, cutoff: float, num_columns: int, is_dropped: Tensor) -> Tensor:
    """How far each of the last `num_columns` weight vectors moves along each eigenvector as the matrix changes.

    This is first-order perturbation theory. Between close eigenvalues, where the gradient of `eigh` explodes, any
    rotation of the eigenvectors gives the same distribution. So those eigenvectors are only kept orthogonal.
    """
    row_values = eigenvalues.unsqueeze(-1)  # (*B, m, 1)
    floor = cutoff * eigenvalues[..., -1:, None]
    column_values = eigenvalues[..., None, -num_columns:].clamp_min(floor)  # (*B, 1, num_columns)
    gaps = column_values - row_values
    min_gaps = torch.where(is_dropped.unsqueeze(-1), _MIN_GAP_TO_DROPPED, _MIN_GAP_TO_KEPT)
    is_separated = gaps.abs() > min_gaps * column_values
    coefficients = torch.where(is_separated, 1 / gaps, -0.5 / row_values)
    return coefficients.nan_to_num(0, 0, 0)


class _Eigenpairs(NamedTuple):
    """The eigendecomposition of a batch of kernel matrices, without a gradient."""

    values: Tensor  # (*B, m), rising
    vectors: Tensor  # (*B, m, m)
    weights: Tensor  # the vectors divided by the roots of their values, or zero for values below the cutoff
    numerical_rank: Tensor  # the largest number of values above the cutoff in any matrix, and at least 1
    is_indefinite: Tensor  # whether any matrix has a clearly negative eigenvalue


def _eigenpairs(gram: Tensor, cutoff: float) -> _Eigenpairs:
    values, vectors = torch.linalg.eigh(gram.detach())
    vectors = _with_fixed_signs(vectors)
    largest = values[..., -1:]
    is_negative = values < -max(cutoff**0.5, _FLOAT32_ROUND_OFF) * largest
    # The most negative eigenvalue shows how large the round-off in the matrix really is.
    is_significant = values > (cutoff * largest).maximum(-values[..., :1])
    inverse_roots = torch.where(is_significant, values.rsqrt(), 0.0)
    weights = vectors * inverse_roots.unsqueeze(-2)
    numerical_rank = is_significant.sum(-1).max().clamp_min(1)
    return _Eigenpairs(values, vectors, weights, numerical_rank, is_negative.any())


def _with_gradient(
    weights: Tensor, gram: Tensor, eigenpairs: _Eigenpairs, cutoff: float, num_kept: int | Tensor
) -> Tensor:
    """Give the last columns of `eigenpairs.weights` their first derivative in `gram`."""
    size = gram.shape[-1]
    is_dropped = torch.arange(size, device=gram.device) < size - num_kept
    coefficients = _perturbation_coefficients(eigenpairs.values, cutoff, weights.shape[-1], is_dropped)
    # The difference is zero, but it carries the gradient.
    projected_change = eigenpairs.vectors.mT @ ((gram - gram.detach()) @ weights)
    return weights + eigenpairs.vectors @ (coefficients * projected_change)


def eigen_weights(gram: Tensor, cutoff: float, strict: bool = True, rank: int | None = None) -> Tensor:
    """Find weights `W` such that the functions `k(., landmarks) @ W` are the kernel's scaled eigenfunctions.

    Args:
        gram: The kernel matrix of the landmarks, `(*B, m, m)`.
        cutoff: Eigenvalues below this fraction of the largest are dropped.
        strict: Whether to refuse a matrix with clearly negative eigenvalues.
        rank: The largest number of eigenfunctions to keep.

    Returns:
        `W` of shape `(*B, m, F)`, in order of rising eigenvalue. It has a first derivative in `gram`.
    """
    eigenpairs = _eigenpairs(gram, cutoff)
    if strict and bool(eigenpairs.is_indefinite):
        raise UnsupportedError(_NOT_POSITIVE_SEMI_DEFINITE)
    num_kept = int(eigenpairs.numerical_rank)
    if rank:
        num_kept = min(num_kept, rank)
    weights = eigenpairs.weights[..., -num_kept:]
    if not gram.requires_grad:
        return weights
    return _with_gradient(weights, gram, eigenpairs, cutoff, num_kept)


def _padded_eigen_root(gram: Tensor, cutoff: float, rank: int | None, dtype: torch.dtype) -> PaddedRoot:
    """`eigen_weights` for a graph: the weights are padded to `rank` columns, or to as many as there are landmarks."""
    eigenpairs = _eigenpairs(gram, cutoff)
    private.assert_on_device(~eigenpairs.is_indefinite, _NOT_POSITIVE_SEMI_DEFINITE)
    size = gram.shape[-1]
    num_columns = min(rank or size, size)
    num_kept = eigenpairs.numerical_rank.clamp_max(num_columns)
    weights = _with_gradient(eigenpairs.weights[..., -num_columns:], gram, eigenpairs, cutoff, num_kept)
    is_kept = torch.arange(num_columns, device=gram.device) >= num_columns - num_kept
    return PaddedRoot(DenseRoot(weights.to(dtype)), is_kept)


def landmark_features(
    covariance: Covariance, landmarks: Tensor, rank: int | None = None, is_traced: bool = False
) -> FiniteRank:
    """Features that reproduce `covariance` on `landmarks`, `(*B, m, d)`, and fall short of its variance elsewhere."""
    size = landmarks.shape[-2] * covariance.outputs
    entries = _WORKSPACE_MATRICES * size * size
    require_memory(entries, landmarks, f"A basis on {size:,} landmarks", "Give fewer landmarks.")
    gram = covariance.matrix(landmarks, landmarks)
    cutoff = 2 * torch.finfo(gram.dtype).eps
    basis = covariance.canonical_basis(landmarks)
    if is_traced:
        return FiniteRank(basis, _padded_eigen_root(gram.double(), cutoff, rank, gram.dtype))
    weights = eigen_weights(gram.double(), cutoff, rank=rank)
    return FiniteRank(basis, DenseRoot(weights.to(gram.dtype)))
