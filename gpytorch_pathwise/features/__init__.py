"""Prior feature maps: modules `phi` from `(..., N, d)` to `(..., N, F)` with `phi(x1) @ phi(x2).mT` near `k(x1, x2)`.

Standard normal weights on such features are a prior draw. Any module with this contract works as `prior=`.
"""

# Importing each of these modules registers the rules for its kernels.
from . import (  # noqa: F401
    additive,
    algebra,
    categorical,
    contextual,
    domains,
    exact,
    fidelity,
    orthogonal,
    periodic,
    spectral_mixture,
    stationary,
    structured,
    tanimoto,
)
from .maps import FourierFeatures, KarhunenLoeveFeatures

__all__ = ["FourierFeatures", "KarhunenLoeveFeatures"]
