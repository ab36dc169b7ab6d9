"""Prior feature maps: modules `phi` from `(..., N, d)` to `(..., N, F)` with `phi(x1) @ phi(x2).mT` near `k(x1, x2)`.

Standard normal weights on such features are a prior draw. Any module with this contract works as `prior=`.
"""

from . import algebra, domains, exact, fidelity, stationary, structured  # noqa: F401  (one rule for each kernel)
from .maps import FourierFeatures, KarhunenLoeveFeatures

__all__ = ["FourierFeatures", "KarhunenLoeveFeatures"]
