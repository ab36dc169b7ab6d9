"""From a GPyTorch kernel to its covariance in plain tensors and its prior features."""

from . import algebra, domains, fidelity, finite_rank, stationary, structured  # noqa: F401  (they register themselves)
