"""Choose the backend for a call.

A backend is one of the modules `plain`, `cpu` and `cuda`. Each has the functions `basis`, `values` and `gradient`,
with the arguments that `plain.py` describes.
"""

from types import ModuleType

import torch
from torch import Tensor

from ..utils import private
from . import cpu, cuda, jit, plain
from .profiles import Profile

_FUSED_DTYPES = (torch.float32, torch.float64)
# A subclass of these may have no memory to read, or may need to see each operation.
_FUSED_TENSOR_TYPES = (Tensor, torch.nn.Parameter)


def can_be_fused(profile: Profile | None, x: Tensor, *others: Tensor) -> bool:
    """Whether a fused backend knows this profile, and can read the memory of these tensors."""
    dtype = x.dtype
    is_cpu = x.is_cpu
    for tensor in (x, *others):
        if type(tensor) not in _FUSED_TENSOR_TYPES:
            return False
        if tensor.is_cpu != is_cpu or tensor.dtype != dtype or tensor.numel() == 0:
            return False
    if dtype not in _FUSED_DTYPES:
        return False
    if profile is not None and profile.envelope == "compact":
        return False
    return is_cpu or cuda.is_supported(x)


def choose(profile: Profile | None, x: Tensor, vectors: Tensor, *others: Tensor) -> ModuleType:
    """A fused backend if one is ready and would not hide its work from a tracer, and otherwise `plain`.

    On a CPU, each call counts towards the work after which the compiled loops are loaded.
    """
    if private.operations_are_watched() or not can_be_fused(profile, x, vectors, *others):
        return plain
    if cuda.is_supported(x):
        return cuda
    num_rows = x.numel() // x.shape[-1]
    work = num_rows * vectors.shape[-1]
    return cpu if jit.load_if_worthwhile(x.dtype, work) else plain


def values(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None) -> Tensor:
    """The weighted sums `(..., C, N)` from the chosen backend, outside autograd."""
    backend = choose(profile, x, vectors, per_input, weights)
    return backend.values(x, vectors, per_input, weights, profile)


def gradient(
    x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None, grad: Tensor
) -> Tensor:
    """The gradient of `(values * grad).sum()` in `x` from the chosen backend, outside autograd."""
    backend = choose(profile, x, vectors, per_input, weights, grad)
    return backend.gradient(x, vectors, per_input, weights, profile, grad)
