"""Draw functions from Gaussian process posteriors by Matheron's rule."""

from . import diagnostics, solvers
from .errors import ConvergenceError, UnsupportedError
from .features.form import register_features
from .models.pseudo_data import PseudoDataStrategy
from .models.reader import register_model
from .paths import Paths
from .sampler import PathSampler, sample_posterior, sample_prior

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "PathSampler",
    "Paths",
    "PseudoDataStrategy",
    "UnsupportedError",
    "diagnostics",
    "register_features",
    "register_model",
    "sample_posterior",
    "sample_prior",
    "solvers",
]
