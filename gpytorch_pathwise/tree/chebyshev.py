"""Polynomial interpolation from a tensor-product grid of Chebyshev nodes."""

import math

import torch
from torch import Tensor


def tensor_grid(axis: Tensor, num_inputs: int) -> Tensor:
    """List all points whose `num_inputs` coordinates are taken from `axis`, in row-major order."""
    axes = [axis] * num_inputs
    return torch.cartesian_prod(*axes).view(-1, num_inputs)


class ChebyshevGrid:
    """A grid of Chebyshev nodes of the first kind in the reference cube `[-1, 1]^k`.

    Args:
        nodes_per_side: The number of nodes along each axis, at least 2.
        like: Points `(N, k)` whose number of columns, dtype and device the grid takes.

    Attributes:
        nodes: `(Q, k)`, where `Q = nodes_per_side ** k`.
    """

    def __init__(self, nodes_per_side: int, like: Tensor) -> None:
        self.nodes_per_side = nodes_per_side
        index = torch.arange(nodes_per_side, dtype=like.dtype, device=like.device)
        angles = math.pi * (index + 0.5) / nodes_per_side
        self.nodes = tensor_grid(angles.cos(), like.shape[-1])

        # With p nodes x_j on an axis and the Chebyshev polynomials T_n, the Lagrange polynomial of node j is
        # L_j(x) = 1 / p + 2 / p * sum_{0 < n < p} T_n(x_j) T_n(x). Entry (n, j) below is its coefficient of T_n(x).
        polynomials_at_nodes = torch.cos(index[:, None] * angles)
        self._coefficients = 2 * polynomials_at_nodes / nodes_per_side
        self._coefficients[0] /= 2

    def interpolation_weights(self, points: Tensor) -> Tensor:
        """Evaluate the Lagrange polynomial of every node at `points` in the cube, from `(..., k)` to `(..., Q)`."""
        coefficients = self._coefficients.to(points.dtype)
        by_axis = self._chebyshev_polynomials(points) @ coefficients  # (..., k, nodes_per_side)
        weights, *other_axes = by_axis.unbind(-2)
        for axis_weights in other_axes:
            weights = (weights.unsqueeze(-1) * axis_weights.unsqueeze(-2)).flatten(-2)
        return weights

    def _chebyshev_polynomials(self, x: Tensor) -> Tensor:
        """Evaluate `T_0(x), T_1(x), ...` along a new last dimension, by `T_{n+1} = 2 x T_n - T_{n-1}`."""
        twice_x = 2 * x
        polynomials = [torch.ones_like(x), x]
        while len(polynomials) < self.nodes_per_side:
            polynomials.append(twice_x * polynomials[-1] - polynomials[-2])
        return torch.stack(polynomials).movedim(0, -1)
