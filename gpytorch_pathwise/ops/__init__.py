"""Weighted sums of cosines and of radial kernels, as stateless operators.

`plain.py` defines them in torch. `cpu.py` and `loops.py` compute the same on a CPU in compiled loops, and
`cuda.py` and `triton_kernels.py` on a GPU. `dispatch.py` chooses between them and supplies the derivatives.
"""

from . import plain
from .dispatch import cosine_sum, matrix_is_fused, prepare, radial_matrix, radial_sum
from .profiles import RBF, Profile, matern

__all__ = [
    "RBF",
    "Profile",
    "cosine_sum",
    "matern",
    "matrix_is_fused",
    "plain",
    "prepare",
    "radial_matrix",
    "radial_sum",
]
