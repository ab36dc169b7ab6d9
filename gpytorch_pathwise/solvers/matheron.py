"""Matheron's rule. Every update in this package is this function, with a system of its own."""

from torch import Tensor

from ..utils.random import Randomness
from .base import Factorization
from .residuals import Solution, record_solution


def matheron_weights(system: Factorization, targets: Tensor, prior_values: Tensor, rng: Randomness) -> Tensor:
    """The weights `v` that make `f + k(., X) @ v` a posterior draw, where `f` is a prior draw:

        v = (K + noise)^-1 (y - f(X) - e),    e ~ N(0, noise).

    Args:
        system: `K + noise`, factorised. An update in other functions than `k(., X)` passes a system whose `solve`
            goes on to give the weights on those.
        targets: `y`, of shape `(*B, n * T, 1 or S)`.
        prior_values: `f(X)`, of shape `(*B, n * T, S)`.
        rng: The source of the noise draws `e`.

    Returns:
        `v`, of shape `(*B, n * T, S)`.
    """
    noise_draws = system.noise.root_matmul(rng.randn(*prior_values.shape))
    residuals = targets - prior_values - noise_draws
    del noise_draws  # as large as the data times the draws, and the solve needs the room
    weights = system.solve(residuals)
    record_solution(Solution(residuals, weights))
    return weights
