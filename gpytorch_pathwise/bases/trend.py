"""The summands of a kernel that have a low rank and a vague prior, such as the trend of universal kriging.

A prior is *vague* if its variance dwarfs that of the other summands and of the noise, as a linear kernel's does on map
coordinates. In one kernel matrix, its round-off would hide them. So `solvers/kriging.py` solves for it separately.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..utils.linalg import TINY, UNOBSERVED, join
from ..utils.modules import held_tensors, replicate
from .base import Basis, Term
from .covariances import Covariance, Scaled, Sum
from .finite_rank import FiniteRank
from .local import LocalBasis

_MAX_RANK = 128  # of one summand; each of its features costs a solve

# Low-rank summands are left in the kernel matrix until their variance is this many times that of the other summands,
# and of the noise. Beyond that, their round-off begins to hide both.
_RATIO_TO_REST = 1e3
_RATIO_TO_NOISE_FLOAT64 = 1e6
_RATIO_TO_NOISE_FLOAT32 = 1e4
# Where only the noise is left in the matrix, its variances may differ by this factor at most.
_LARGEST_NOISE_RANGE = 1e8


class _Summand(NamedTuple):
    """The covariance `scale * base`, for a `scale` of shape `(*B, 1, 1)`. None stands for 1."""

    base: Covariance
    scale: Tensor | None

    @property
    def covariance(self) -> Covariance:
        return self.base if self.scale is None else Scaled(self.base, self.scale[..., 0, 0])

    @property
    def low_rank_base(self) -> FiniteRank | None:
        """`base`, if it can be part of a trend, and otherwise None."""
        base = self.base
        if isinstance(base, FiniteRank) and not isinstance(base.basis, LocalBasis) and base.root.rank <= _MAX_RANK:
            return base
        return None

    def times_root_of_scale(self, matrix: Tensor) -> Tensor:
        return matrix if self.scale is None else matrix * self.scale.clamp_min(TINY).sqrt()


def _summands(kernel: Covariance, scale: Tensor | None = None) -> list[_Summand]:
    """The kernel as a flat sum, with its scales multiplied out, in the order of its `canonical_terms`."""
    if isinstance(kernel, Scaled):
        return _summands(kernel.base, kernel.scale if scale is None else scale * kernel.scale)
    if not isinstance(kernel, Sum):
        return [_Summand(kernel, scale)]
    summands = []
    for part in kernel.parts:
        assert isinstance(part, Covariance)
        summands.extend(_summands(part, scale))
    return summands


class Trend:
    """A kernel as `rest(x1, x2) + features(x1) @ features(x2)'`, where the features are its low-rank summands'.

    Attributes:
        rest: The sum of the other summands, or zero.
        has_rest: Whether there are any other summands.
        signal: The covariance whose size stands for the variation of the data: `rest`, or else the whole kernel.
    """

    def __init__(self, kernel: Covariance, like: Tensor) -> None:
        self._summands = _summands(kernel)
        others = [summand.covariance for summand in self._summands if summand.low_rank_base is None]
        self.has_rest = bool(others)
        if not others:
            others = [Scaled(kernel, like.new_zeros(()))]
        self.rest = others[0] if len(others) == 1 else Sum(others)
        self.signal = self.rest if self.has_rest else kernel

    @property
    def bases(self) -> list[Basis]:
        """The bases of the low-rank summands."""
        low_rank_bases = [summand.low_rank_base for summand in self._summands]
        return [base.basis for base in low_rank_bases if base is not None]

    def features(self, x: Tensor) -> Tensor:
        """From `(*B, N, d)` to `(*B, N * T, rank)`."""
        blocks = []
        for summand in self._summands:
            base = summand.low_rank_base
            if base is not None:
                blocks.append(summand.times_root_of_scale(base.features(x)))
        return join(blocks, -1)

    def terms(self, centres: Tensor, weights: Tensor, trend_weights: Tensor) -> list[Term]:
        """`rest(., centres) @ weights + features(.) @ trend_weights`, laid out like the kernel's `canonical_terms`."""
        terms = []
        for summand in self._summands:
            base = summand.low_rank_base
            if base is None:
                terms.extend(summand.covariance.canonical_terms(centres, weights))
                continue
            own_weights = trend_weights[..., : base.root.rank, :]
            trend_weights = trend_weights[..., base.root.rank :, :]
            terms.append(base.term(summand.times_root_of_scale(own_weights)))
        return terms


def find_trend(kernel: Covariance, x: Tensor, noise_variances: Tensor) -> Trend | None:
    """The kernel's trend, if its variance at the points `x` dwarfs the rest of the kernel and the noise."""
    if not x.shape[-2] or all(summand.low_rank_base is None for summand in _summands(kernel)):
        return None
    trend = Trend(kernel, x)
    ratio_to_noise = _RATIO_TO_NOISE_FLOAT64 if x.dtype == torch.float64 else _RATIO_TO_NOISE_FLOAT32
    with torch.no_grad():
        trend_variance = trend.features(x).square().sum(-1).amax(-1)
        thresholds = _RATIO_TO_REST * trend.rest.variances(x) + ratio_to_noise * noise_variances
        is_vague = trend_variance > thresholds.amin(-1)
        if not trend.has_rest:
            largest_noise = torch.where(noise_variances < UNOBSERVED, noise_variances, 0.0).amax(-1)
            is_vague = is_vague & (largest_noise < _LARGEST_NOISE_RANGE * noise_variances.amin(-1)).all()
    return trend if bool(is_vague.any()) else None


def copy_in_float64(kernel: Covariance) -> Covariance:
    """A copy that shares the low-rank bases that have no dtype, such as constants and monomials.

    A draw adds the weights of its prior and its update on a shared basis before it evaluates them. So the huge prior
    draw of a trend cancels in float64.
    """
    shared = {}
    for summand in _summands(kernel):
        base = summand.low_rank_base
        if base is not None and not any(tensor.is_floating_point() for tensor in held_tensors(base.basis)):
            shared[id(base.basis)] = base.basis
    return replicate(kernel, swaps=shared).double()
