"""Update modules: a prior draw in, a posterior draw out."""

from ..solvers.observations import Observations
from .base import Update
from .gaussian import GaussianUpdate, SparseUpdate
from .weight_space import WeightSpaceUpdate

__all__ = ["GaussianUpdate", "Observations", "SparseUpdate", "Update", "WeightSpaceUpdate"]
