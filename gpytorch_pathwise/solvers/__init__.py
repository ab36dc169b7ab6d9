"""Solve `(K + noise) v = r`. Nothing here knows of models.

Shapes use `n` for the rows of the system, `C` for the columns of a right-hand side, and `batch` for the batch shape.
"""

from .base import Factorization, Solver
from .cholesky import Cholesky
from .conjugate_gradients import ConjugateGradients
from .noise import Noise

__all__ = ["Cholesky", "ConjugateGradients", "Factorization", "Noise", "Solver"]
