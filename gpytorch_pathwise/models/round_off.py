"""Tell real differences between two results from round-off."""

import torch
from torch import Tensor

# Two ways to compute one result agree within these fractions of its largest entry.
_FLOAT64_TOLERANCE = 1e-5
_FLOAT32_TOLERANCE = 5e-3

# A change to a diagonal is round-off up to this many epsilons, and is too large for jitter beyond this fraction.
_DIAGONAL_EPSILONS = 4
_MAX_RELATIVE_JITTER = 1e-2


def epsilon(like: Tensor) -> float:
    """The machine epsilon of the dtype of `like`."""
    return torch.finfo(like.dtype).eps


def differs(actual: Tensor, expected: Tensor, atol: Tensor | float = 0.0) -> bool:
    """Whether two results differ by more than round-off plus `atol`. A NaN counts as a difference."""
    rtol = _FLOAT64_TOLERANCE if expected.dtype == torch.float64 else _FLOAT32_TOLERANCE
    tolerance = rtol * expected.abs().max() + atol
    is_close = (actual - expected).abs() <= tolerance
    return not bool(is_close.all())


def added_jitter(jittered: Tensor, variances: Tensor, min_relative_jitter: float = 0.0) -> Tensor:
    """The jitter `(*B, 1)` by which the diagonal `jittered` exceeds the diagonal `variances`, both `(*B, n)`.

    The result is zero where the excess is round-off, is below `min_relative_jitter` of the mean variance, or is too
    large to be jitter.
    """
    excess = (jittered - variances).detach().mean(-1, keepdim=True)
    mean_variance = variances.detach().mean(-1, keepdim=True)
    lower_limit = max(min_relative_jitter, _DIAGONAL_EPSILONS * epsilon(excess)) * mean_variance
    upper_limit = _MAX_RELATIVE_JITTER * mean_variance
    is_jitter = (excess > lower_limit) & (excess < upper_limit)
    return torch.where(is_jitter, excess, 0.0)
