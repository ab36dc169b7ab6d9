"""Numerical Karhunen-Loeve features, for kernels that have no others."""

import torch
from torch import Tensor

from ..bases.covariances import Covariance
from ..bases.finite_rank import DenseRoot, FiniteRank
from ..errors import UnsupportedError
from ..utils.memory import require_memory

_NOT_POSITIVE_SEMI_DEFINITE = (
    "The kernel is not positive semi-definite on the landmarks, so no process has it as its covariance. "
    "Check that it is valid for inputs of this width."
)
_WORKSPACE_MATRICES = 8  # the memory that the eigendecomposition in float64 takes, in Gram matrices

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
    eigenvalues, eigenvectors = torch.linalg.eigh(gram.detach())
    eigenvectors = _with_fixed_signs(eigenvectors)
    largest = eigenvalues[..., -1:]
    is_negative = eigenvalues < -(cutoff**0.5) * largest
    if strict and bool(is_negative.any()):
        raise UnsupportedError(_NOT_POSITIVE_SEMI_DEFINITE)

    is_significant = eigenvalues > cutoff * largest
    num_kept = max(int(is_significant.sum(-1).max()), 1)
    if rank:
        num_kept = min(num_kept, rank)
    inverse_roots = torch.where(is_significant, eigenvalues.rsqrt(), 0.0)
    weights = (eigenvectors * inverse_roots.unsqueeze(-2))[..., -num_kept:]
    if not gram.requires_grad:
        return weights

    size = gram.shape[-1]
    is_dropped = torch.arange(size, device=gram.device) < size - num_kept
    coefficients = _perturbation_coefficients(eigenvalues, cutoff, num_kept, is_dropped)
    # The difference is zero, but it carries the gradient.
    projected_change = eigenvectors.mT @ ((gram - gram.detach()) @ weights)
    return weights + eigenvectors @ (coefficients * projected_change)


def landmark_features(covariance: Covariance, landmarks: Tensor, rank: int | None = None) -> FiniteRank:
    """Features that reproduce `covariance` on `landmarks`, `(*B, m, d)`, and fall short of its variance elsewhere."""
    size = landmarks.shape[-2] * covariance.outputs
    entries = _WORKSPACE_MATRICES * size * size
    require_memory(entries, landmarks, f"A basis on {size:,} landmarks", "Give fewer landmarks.")
    gram = covariance.matrix(landmarks, landmarks)
    cutoff = 2 * torch.finfo(gram.dtype).eps
    weights = eigen_weights(gram.double(), cutoff, rank=rank)
    return FiniteRank(covariance.canonical_basis(landmarks), DenseRoot(weights.to(gram.dtype)))
