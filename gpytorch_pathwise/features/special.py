"""Special functions that torch lacks, by way of SciPy."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy
import torch
from torch import Tensor

from ..errors import UnsupportedError
from ..utils import private

_RELATIVE_STEP = 1e-5  # of central differences; near the cube root of float64's precision

# Quantiles are tabulated at the tail masses whose logits are sinh(t), for evenly spaced t.
_FIRST_NODE = -math.asinh(690)  # a tail mass of 1e-300
_LAST_NODE = math.asinh(37)  # a tail mass of 1 - 1e-16
_NUM_NODES = 2048
_TINY = 1e-300  # keeps logarithms and quotients finite


def on_host(function: Callable[..., np.ndarray], *tensors: Tensor) -> Tensor:
    """Apply a function of NumPy arrays to tensors, in float64 and without a gradient."""
    arrays = [private.as_numpy(tensor) for tensor in tensors]
    for array, tensor in zip(arrays, tensors):
        if array.shape != tensor.shape:  # the array has the dimension that `vmap` hides
            raise UnsupportedError("vmap cannot map over the parameters of this kernel. Give it a batch_shape instead.")
    values = np.asarray(function(*arrays))
    return torch.from_numpy(values).to(tensors[0].device)


def differentiable_on_host(function: Callable[..., np.ndarray], parameter: Tensor, *tensors: Tensor) -> Tensor:
    """`on_host`, with a first derivative in the positive `parameter` by central differences."""
    parameter = parameter.double()
    values = on_host(function, parameter, *tensors)
    if not parameter.requires_grad:
        return values
    above = on_host(function, parameter * (1 + _RELATIVE_STEP), *tensors)
    below = on_host(function, parameter * (1 - _RELATIVE_STEP), *tensors)
    slope = (above - below) / (2 * _RELATIVE_STEP)
    relative_change = parameter / parameter.detach() - 1  # zero, but it carries the gradient
    return values + slope * relative_change


def _node_logits() -> np.ndarray:
    """The logits of the tail masses at which quantiles are tabulated."""
    return np.sinh(np.linspace(_FIRST_NODE, _LAST_NODE, _NUM_NODES))


@lru_cache(maxsize=256)
def _gamma_table(shape: float) -> np.ndarray:
    """The log quantiles of `Gamma(shape)`."""
    logits = _node_logits()
    # A tail mass and its complement each have all their digits only where they are small.
    from_tail = scipy.special.gammainccinv(shape, scipy.special.expit(logits))
    from_complement = scipy.special.gammaincinv(shape, scipy.special.expit(-logits))
    quantiles = np.where(logits < 0, from_tail, from_complement)
    return np.log(quantiles.clip(_TINY))


@lru_cache(maxsize=256)
def _gamma_ratio_table(numerator_shape: float, denominator_shape: float) -> np.ndarray:
    """The log quantiles of `a / b` for independent gamma variables, from those of the beta variable `a / (a + b)`."""
    logits = _node_logits()
    one_minus_beta = scipy.special.betaincinv(denominator_shape, numerator_shape, scipy.special.expit(logits))
    one_minus_beta = np.nan_to_num(one_minus_beta).clip(_TINY)
    beta = scipy.special.betaincinv(numerator_shape, denominator_shape, scipy.special.expit(-logits))
    beta = beta.clip(max=1 - 1e-16)

    from_tail = (1 - one_minus_beta) / one_minus_beta
    from_complement = beta / (1 - beta)
    quantiles = np.where(logits < 0, from_tail, from_complement)
    return np.log(quantiles.clip(_TINY))


def _interpolate_quantiles(log_quantiles: np.ndarray, tails: Tensor) -> Tensor:
    """Look up `tails` in a table. The result has about four digits, and the host reads no tensor."""
    table = torch.from_numpy(log_quantiles).to(tails.device)
    nodes_per_unit = (_NUM_NODES - 1) / (_LAST_NODE - _FIRST_NODE)
    positions = (tails.logit().asinh() - _FIRST_NODE) * nodes_per_unit
    positions = positions.clamp(0, _NUM_NODES - 1.001)  # every position has a node to its right
    left = positions.long()
    return torch.lerp(table[left], table[1:][left], positions - left).exp()


def gamma_quantiles(tails: Tensor, shape: float) -> Tensor:
    """The values that a `Gamma(shape)` variable exceeds with probabilities `tails`."""
    return _interpolate_quantiles(_gamma_table(shape), tails)


def gamma_ratio_quantiles(tails: Tensor, numerator_shape: float, denominator_shape: float) -> Tensor:
    """The values that a ratio of independent gamma variables exceeds with probabilities `tails`."""
    return _interpolate_quantiles(_gamma_ratio_table(numerator_shape, denominator_shape), tails)
