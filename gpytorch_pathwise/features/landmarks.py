"""Numerical Karhunen-Loeve features, for kernels that have no others."""

import torch
from torch import Tensor

from ..bases.covariances import Covariance
from ..bases.finite_rank import DenseRoot, FiniteRank
from ..errors import UnsupportedError
from ..utils.memory import require_memory


def eigen_weights(gram: Tensor, cutoff: float, strict: bool = True, rank: int | None = None) -> Tensor:
    """`W` such that the functions `k(., landmarks) @ W` are the kernel's scaled eigenfunctions.

    Eigenvalues of `gram` below `cutoff` times the largest are dropped, as are all but the `rank` largest. If
    `strict`, clearly negative ones are refused.
    """
    values, vectors = torch.linalg.eigh(gram.detach())
    largest = values[..., -1:]
    if strict and bool((values < -(cutoff**0.5) * largest).any()):
        raise UnsupportedError(
            "The kernel is not positive semi-definite on the landmarks, so no process has it as its covariance. "
            "Check that it is valid for inputs of this width."
        )
    kept = values > cutoff * largest
    sound = max(int(kept.sum(-1).max()), 1)
    count, size = min(sound, rank or sound), values.shape[-1]
    pointer = torch.arange(size, dtype=gram.dtype, device=gram.device).square().sin()  # fixes the vectors' signs
    vectors = vectors * torch.where(pointer @ vectors < 0, -1, 1).unsqueeze(-2)
    weights = (vectors * torch.where(kept, values.rsqrt(), 0.0).unsqueeze(-2))[..., -count:]
    if not gram.requires_grad:
        return weights
    # First-order perturbation theory. Between close eigenvalues, where eigh's own gradient explodes, any turn of the
    # vectors gives the same distribution, so they are only kept orthogonal.
    own = values[..., None, -count:].clamp_min(cutoff * largest.unsqueeze(-1))
    gaps = own - values.unsqueeze(-1)
    is_dropped = (torch.arange(size, device=gram.device) < size - count).unsqueeze(-1)
    turns = torch.where(gaps.abs() > torch.where(is_dropped, 1e-9, 1e-2) * own, 1 / gaps, -0.5 / values.unsqueeze(-1))
    return weights + vectors @ (turns.nan_to_num(0, 0, 0) * (vectors.mT @ ((gram - gram.detach()) @ weights)))


def landmark_features(covariance: Covariance, landmarks: Tensor, rank: int | None = None) -> FiniteRank:
    """Features that reproduce `covariance` on `landmarks`, `(*B, m, d)`, and fall short of it elsewhere."""
    size = landmarks.shape[-2] * covariance.outputs
    require_memory(8 * size * size, landmarks, f"A basis on {size:,} landmarks", "Give fewer landmarks.")
    gram = covariance.matrix(landmarks, landmarks)
    weights = eigen_weights(gram.double(), 2 * torch.finfo(gram.dtype).eps, rank=rank)
    return FiniteRank(covariance.canonical_basis(landmarks), DenseRoot(weights.to(gram.dtype)))
