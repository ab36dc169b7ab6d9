"""Solve `(K + noise) v = r`. Nothing here knows of models."""

from .base import Factorization, Noise, Solver
from .cholesky import Cholesky
from .conjugate_gradients import ConjugateGradients

__all__ = ["Cholesky", "ConjugateGradients", "Factorization", "Noise", "Solver"]
