"""Weighted sums of cosines and of radial kernels, as stateless operators.

Three backends compute the operators. The two fused ones add up the basis functions as they compute them, and so
store no matrix of points by functions.

- `plain.py` is the reference, in torch. It also defines the arguments that all backends take.
- `cpu.py` is the fused backend for CPUs. It runs the Numba loops of `loops.py`, which `jit.py` compiles.
- `cuda.py` is the fused backend for GPUs. It runs the kernels of `triton_kernels.py` through `triton_launch.py`.

`dispatch.py` holds the entry points and their derivatives, `backends.py` chooses a backend, and `custom_ops.py`
presents the operators to `torch.compile`.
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
