"""Closed forms of the kernels whose GPyTorch versions have wrong derivatives where two points coincide.

Each takes points `x1`, `(*B, N, d)`, and `x2`, `(*B, M, d)`, and returns their kernel matrix.
"""

import functools
import math

import torch
from torch import Tensor

from .. import ops
from ..utils.linalg import eye
from .formula import formula


@formula("periodic")
def periodic(x1: Tensor, x2: Tensor, period: Tensor, lengthscale: Tensor) -> Tensor:
    """The kernel `exp(-2 sum_i sin(pi (x1_i - x2_i) / period_i) ** 2 / lengthscale_i)`.

    Both parameters have the shape `(*B, 1, d)`.
    """
    frequencies = math.pi / period
    weights = -2 / lengthscale
    by_column = [tensor.split(1, -1) for tensor in (x1, x2, frequencies, weights)]

    exponents = []
    for column1, column2, frequency, weight in zip(*by_column):
        exponent = torch.sin((column1 - column2.mT) * frequency).square() * weight
        exponents.append(exponent)
    return functools.reduce(torch.add, exponents).exp()


@formula("rational quadratic")
def rational_quadratic(x1: Tensor, x2: Tensor, inverse_lengthscales: Tensor, alpha: Tensor) -> Tensor:
    """The kernel `(1 + s / alpha) ** -alpha`, where `s = |(x1 - x2) * inverse_lengthscales| ** 2`.

    `alpha` has the shape `(*B, 1, 1)`.
    """
    squared_distances = ops.plain.squared_distances(x1, x2.mT, inverse_lengthscales)
    return torch.exp(-alpha * torch.log1p(squared_distances / alpha))


@formula("radial with gradient")
def radial_with_gradient(x1: Tensor, x2: Tensor, inverse_lengthscales: Tensor, profile: ops.Profile) -> Tensor:
    """The joint covariance of a process with a `Radial` kernel and its `d` partial derivatives, as `d + 1` outputs.

    Let `k` be the profile, `s` the scaled squared distance, `g` the gradient of `s` in `x1`, and `H` its Hessian.
    By the chain rule, the block of one pair of points is

        | k(s)        -k'(s) g^T               |
        | k'(s) g     -k''(s) g g^T - k'(s) H  |
    """
    scales = inverse_lengthscales.unsqueeze(-2)
    differences = (x1.unsqueeze(-2) - x2.unsqueeze(-3)) * scales  # (*B, N, M, d)
    s = differences.square().sum(-1, keepdim=True).unsqueeze(-1)  # (*B, N, M, 1, 1)
    gradient = (2 * differences * scales).unsqueeze(-1)  # (*B, N, M, d, 1)
    hessian = 2 * eye(differences.shape[-1], differences) * scales.square().unsqueeze(-1)

    derivative = profile.derivative()
    slope = derivative.evaluate(s)
    curvature = derivative.derivative().evaluate(s)

    value_row = torch.cat([profile.evaluate(s), -slope * gradient.mT], -1)
    second_derivatives = -curvature * gradient * gradient.mT - slope * hessian
    derivative_rows = torch.cat([slope * gradient, second_derivatives], -1)
    del second_derivatives  # it is nearly as large as the result
    blocks = torch.cat([value_row, derivative_rows], -2)  # (*B, N, M, d + 1, d + 1)
    blocks = blocks.transpose(-3, -2)  # (*B, N, d + 1, M, d + 1)
    return blocks.flatten(-2).flatten(-3, -2)
