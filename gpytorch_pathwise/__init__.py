"""Draw functions from Gaussian process posteriors by Matheron's rule."""

from . import deep, diagnostics, kernels, solvers
from .bo.acquisition import ThompsonSampling
from .bo.model import PathModel
from .bo.search import maximize
from .bo.thompson import thompson_sample
from .dynamics import rollout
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
    "deep",
    "kernels",
    "PathModel",
    "ThompsonSampling",
    "maximize",
    "thompson_sample",
    "rollout",
]
