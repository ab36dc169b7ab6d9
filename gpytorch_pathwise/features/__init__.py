"""Prior feature maps: modules `phi` from `(..., N, d)` to `(..., N, F)` with `phi(x1) @ phi(x2).mT` near `k(x1, x2)`.

Standard normal weights on such features are a prior draw. Any module with this contract works as `prior=`.
"""

# Each of these registers a rule for its kernels.
from . import additive, algebra, contextual, domains, exact, fidelity, stationary, structured, tanimoto  # noqa: F401
from .maps import FourierFeatures, KarhunenLoeveFeatures

__all__ = ["FourierFeatures", "KarhunenLoeveFeatures"]
