"""Compare freshly loaded CPU loops with the plain backend. Only `jit.py` imports this file."""

import torch
from torch import Tensor

from ..utils import private
from . import cpu, plain
from .profiles import RBF, Profile, matern

# One profile for each formula in the loops. None stands for cosines.
_PROFILES = (None, RBF, matern(0.5), matern(2.5))
# The loops take inputs four at a time, and vectors a register at a time. These sizes leave a remainder of each.
_NUM_POINTS = 3
_NUM_INPUTS = 5
_NUM_VECTORS = 37
_TOLERANCE_IN_EPS = 1000


def loops_agree_with_plain(dtype: torch.dtype) -> bool:
    """Whether the loops for `dtype` give the right basis functions, sums and gradients on a tiny input."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        return all(_agree(profile, dtype) for profile in _PROFILES)


def _agree(profile: Profile | None, dtype: torch.dtype) -> bool:
    """Compare one formula with the plain backend in float64. The arguments of the operators are as in `plain.py`."""
    generator = torch.Generator("cpu").manual_seed(0)

    def rand(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=dtype, device="cpu")

    num_functions = 2 * _NUM_VECTORS if profile is None else _NUM_VECTORS
    x = rand(_NUM_POINTS, _NUM_INPUTS)
    vectors = rand(_NUM_INPUTS, _NUM_VECTORS)
    per_input = rand(1, _NUM_INPUTS)
    weights = rand(1, num_functions)

    exact_basis = (x.double(), vectors.double(), per_input.double())
    exact_sum = (*exact_basis, weights.double())
    sums, gradient = cpu.values_and_gradient(x, vectors, per_input, weights, profile)
    assert gradient is not None
    return (
        _is_close(cpu.basis(x, vectors, per_input, profile), plain.basis(*exact_basis, profile))
        and _is_close(sums, plain.values(*exact_sum, profile))
        and _is_close(gradient, _plain_gradient(*exact_sum, profile))
    )


def _plain_gradient(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None) -> Tensor:
    """The gradient of the sums in `x`. `plain.gradient` would make torch import SymPy, which takes seconds."""
    with private.autograd_inside_operator(), torch.enable_grad():
        x = x.detach().requires_grad_()
        total = plain.weighted_sum(x, vectors, per_input, weights, profile).sum()
        (gradient,) = torch.autograd.grad(total, x)
    return gradient


def _is_close(found: Tensor, expected: Tensor) -> bool:
    """Whether the two differ only by the round-off in `found`. A NaN is not close to anything."""
    tolerance = _TOLERANCE_IN_EPS * torch.finfo(found.dtype).eps * expected.abs().max()
    return bool((found - expected).abs().max() <= tolerance)
