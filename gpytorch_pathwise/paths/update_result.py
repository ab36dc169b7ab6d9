"""The result of an update, and what is done if it misses its data: a retry in float64, or else a warning."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..bases.base import Term
from ..errors import RoundOffError, warn
from ..solvers.residuals import Miss
from ..utils.random import GivenNormals, Randomness

if TYPE_CHECKING:
    from .posterior_covariance import PosteriorCovariance

_NO_FLOAT64 = (RuntimeError, TypeError, MemoryError)  # a user's kernel, or the device, may lack float64


class UpdateResult(NamedTuple):
    """The `terms` that an update adds to draws, the `covariance` that the draws then have, and any `miss` of data."""

    covariance: "PosteriorCovariance"
    terms: list[Term]
    miss: Miss | None = None


def retry_in_float64(
    compute_in: Callable[[torch.dtype, Randomness], UpdateResult],
    rng: Randomness,
    added_noise: Tensor | None = None,
    *,
    prefers_float64: bool = False,
) -> UpdateResult:
    """Compute an update in the dtype of `rng`, and warn if it misses its data.

    If float32 proves too coarse, repeat it in float64, on the same normals.

    Args:
        compute_in: Computes the update in a dtype.
        rng: The source of the normals.
        added_noise: As for `PosteriorCovariance.float32_suffices`.
        prefers_float64: Whether float32 is to be tried only where there is no float64.
    """
    if rng.dtype != torch.float32:
        return _warn_of_miss(compute_in(rng.dtype, rng))

    def compute_in_float64(normals: Callable[[tuple[int, ...]], Tensor]) -> UpdateResult:
        like = torch.empty(0, dtype=torch.float64, device=rng.device)
        return compute_in(torch.float64, Randomness(GivenNormals(normals), like))

    wide_result = None
    if prefers_float64:
        with suppress(*_NO_FLOAT64):
            wide_result = compute_in_float64(lambda shape: rng.randn(*shape))
    if wide_result is not None:
        return _warn_of_miss(wide_result)

    normals: list[Tensor] = []
    rng.record = normals

    def same_normals(shape: tuple[int, ...]) -> Tensor:
        return normals.pop(0) if normals else rng.randn(*shape)  # a solve that failed may not have drawn them all

    try:
        result = compute_in(rng.dtype, rng)
    except RoundOffError:
        rng.record = None
        with suppress(*_NO_FLOAT64):
            wide_result = compute_in_float64(same_normals)
        if wide_result is None:
            raise
        return _warn_of_miss(wide_result)
    rng.record = None
    if result.miss is None and result.covariance.float32_suffices(added_noise):
        return result
    try:
        wide_result = compute_in_float64(same_normals)
    except _NO_FLOAT64 as error:
        warn(
            "Round-off in float32 is as large as the posterior's spread here, so the draws are too far apart. Use "
            f"float64, or more noise. The update alone could not be moved to float64: {error}",
            NumericalWarning,
        )
        return result
    return _warn_of_miss(wide_result)


def _warn_of_miss(result: UpdateResult) -> UpdateResult:
    if result.miss is not None:
        warn(str(result.miss), NumericalWarning)
    return result
