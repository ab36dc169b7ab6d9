"""Draw functions from Gaussian process posteriors by Matheron's rule."""

import importlib
from typing import TYPE_CHECKING, Any

from . import deep, diagnostics, features, kernels, old_names, solvers, updates
from .bo.pareto import pareto_front
from .bo.proposal import propose
from .bo.search import maximize
from .bo.thompson import thompson_sample
from .dynamics import rollout
from .errors import ConvergenceError, UnsupportedError
from .features.expansion import register_features
from .models.describe import register_model
from .models.pseudo_data import PseudoDataStrategy
from .paths import Paths
from .sampler import PathSampler, sample_posterior, sample_prior

if TYPE_CHECKING:
    from . import compat
    from .bo.acquisition import ThompsonSampling
    from .bo.model import PathModel

__version__ = "0.2.0"

__all__ = [
    "sample_posterior",
    "sample_prior",
    "PathSampler",
    "Paths",
    "maximize",
    "pareto_front",
    "propose",
    "thompson_sample",
    "ThompsonSampling",
    "PathModel",
    "rollout",
    "PseudoDataStrategy",
    "register_features",
    "register_model",
    "UnsupportedError",
    "ConvergenceError",
    "features",
    "updates",
    "solvers",
    "kernels",
    "deep",
    "diagnostics",
    "compat",
]

old_names.install()

# These need BoTorch, which takes seconds to import, so they load on first use.
_LAZY = {"compat": ".compat", "ThompsonSampling": ".bo.acquisition", "PathModel": ".bo.model"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(_LAZY[name], __name__)
    return getattr(module, name, module)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
