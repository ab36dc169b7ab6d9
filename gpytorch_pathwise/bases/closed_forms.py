"""Kernels of `(*B, N, d)` and `(*B, M, d)` for which GPyTorch's own have wrong derivatives at coinciding points."""

import functools
import math
import operator

import torch
from torch import Tensor

from .. import ops
from ..utils.linalg import eye
from .formula import formula


@formula("periodic")
def periodic(x1: Tensor, x2: Tensor, period: Tensor, lengthscale: Tensor) -> Tensor:
    """`exp(-2 sum_i sin(pi (x1_i - x2_i) / period_i) ** 2 / lengthscale_i)`; parameters are `(*B, 1, d)`."""
    parts = zip(*[t.split(1, -1) for t in (x1, x2, math.pi / period, -2 / lengthscale)])
    exponents = [((a - b.mT) * rate).sin().square() * weight for a, b, rate, weight in parts]
    return functools.reduce(operator.add, exponents).exp()


@formula("rational quadratic")
def rational_quadratic(x1: Tensor, x2: Tensor, inverse_lengthscales: Tensor, alpha: Tensor) -> Tensor:
    """`(1 + s / alpha) ** -alpha`, with `s` as for `Radial` and `alpha` of shape `(*B, 1, 1)`."""
    s = ops.plain.squared_distances(x1, x2.mT, inverse_lengthscales)
    return (-alpha * (s / alpha).log1p()).exp()


@formula("radial with gradient")
def radial_with_gradient(x1: Tensor, x2: Tensor, inverse_lengthscales: Tensor, profile: ops.Profile) -> Tensor:
    """The joint covariance of a `Radial` process and its partial derivatives, which are `d` further outputs."""
    scale, first = inverse_lengthscales.unsqueeze(-2), profile.derivative()
    gaps = (x1.unsqueeze(-2) - x2.unsqueeze(-3)) * scale
    s = gaps.square().sum(-1, keepdim=True).unsqueeze(-1)
    ds = (2 * gaps * scale).unsqueeze(-1)  # ds / dx1
    slope, curvature = first.evaluate(s), first.derivative().evaluate(s)
    metric = 2 * eye(gaps.shape[-1], gaps) * scale.square().unsqueeze(-1)
    top = torch.cat([profile.evaluate(s), -slope * ds.mT], -1)
    bottom = torch.cat([slope * ds, -curvature * ds * ds.mT - slope * metric], -1)
    return torch.cat([top, bottom], -2).transpose(-3, -2).flatten(-2).flatten(-3, -2)
