"""Numerical Karhunen-Loeve features, for kernels that have no others."""

import torch
from torch import Tensor

from ..bases.covariance import Covariance
from ..bases.finite import DenseRoot
from ..errors import UnsupportedError
from ..utils.linalg import eye
from ..utils.memory import require_memory
from .form import Features


def eigen_weights(gram: Tensor, cutoff: float, strict: bool = True) -> Tensor:
    """`W` such that the functions `k(., landmarks) @ W` are the kernel's scaled eigenfunctions.

    Eigenvalues of `gram` below `cutoff` times the largest are dropped. If `strict`, clearly negative ones
    are refused.
    """
    values, vectors = torch.linalg.eigh(gram.detach())
    largest = values[..., -1:]
    if strict and bool((values < -(cutoff**0.5) * largest).any()):
        raise UnsupportedError(
            "The kernel is not positive semi-definite on the landmarks, so no process has it as its covariance. "
            "Check that it is valid for inputs of this width."
        )
    kept = values > cutoff * largest
    count = max(int(kept.sum(-1).max()), 1)
    weights = (vectors * torch.where(kept, values.rsqrt(), 0.0).unsqueeze(-2))[..., -count:]
    if not gram.requires_grad:
        return weights
    # Keeps W' gram W at the identity to first order. The gradient of eigh is infinite at equal eigenvalues.
    return weights @ (eye(count, gram) - weights.mT @ (gram - gram.detach()) @ weights / 2)


def landmark_features(covariance: Covariance, landmarks: Tensor) -> Features:
    """Features that reproduce `covariance` on `landmarks`, `(*B, m, d)`, and fall short of it elsewhere."""
    size = landmarks.shape[-2] * covariance.outputs
    require_memory(8 * size * size, landmarks, f"A basis on {size:,} landmarks", "Give fewer landmarks.")
    gram = covariance.matrix(landmarks, landmarks)
    weights = eigen_weights(gram.double(), 2 * torch.finfo(gram.dtype).eps)
    return Features(covariance.sections(landmarks), DenseRoot(weights.to(gram.dtype)))
