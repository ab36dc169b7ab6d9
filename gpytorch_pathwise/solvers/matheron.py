"""Matheron's rule. Every update in this package is this function, with its own system."""

from torch import Tensor

from ..utils.random import Randomness
from . import Factorization


def matheron_weights(system: Factorization, targets: Tensor, prior_values: Tensor, rng: Randomness) -> Tensor:
    """`(K + noise)^-1 (y - f(X) - e)`, with `e` drawn from the noise. The draw is then `f + k(., X) @ weights`.

    `targets` and `prior_values` are `(*B, n * T, 1 or S)` and `(*B, n * T, S)`.
    """
    residual = targets - prior_values - system.noise.root_matmul(rng.randn(*prior_values.shape))
    return system.solve(residual)
