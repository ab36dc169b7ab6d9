"""Keep alive the names by which pickles of 0.2.0 find their classes and functions.

A pickle holds the dotted path of each. So when one moves or is renamed, its old path goes into a table here.
"""

import inspect
import sys
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

#: Modules that have moved, from their old paths to their present ones.
MOVED_MODULES = {
    "models.observations": "solvers.observations",
    "ops.tree": "tree.boxes",
    "paths.bases": "bases.base",
    "paths.closed_forms": "bases.closed_forms",
    "paths.covariances": "bases.covariances",
    "paths.finite_rank": "bases.finite_rank",
    "paths.formula": "bases.formula",
    "paths.fourier": "bases.fourier",
    "paths.local": "bases.local",
    "paths.radial": "bases.radial",
    "paths.stationary_sum": "tree.stationary_sum",
    "paths.stored": "bases.stored",
    "paths.tree_basis": "tree.tree_basis",
    "paths.tree_sum": "tree.tree_sum",
    "solvers.ranks": "solvers.processes",
    "updates.matheron": "solvers.matheron",
    "updates.online": "paths.posterior_covariance",
}

#: Classes and functions that have left their module or changed their name, as `"module:name"`.
MOVED_NAMES = {
    "bo.scores:Functions": "bo.draws:FlatDraws",
    "features.additive:_orthogonal": "features.orthogonal:_orthogonal",
    "kernels.elements:Hats": "kernels.hats:Hats",
    "kernels.spectral:DomainKernel": "kernels.domain:DomainKernel",
    "models.deep:_Drawn": "models.deep:_DrawnLayer",
    "models.tracing:_normal": "models.tracing:_prior_distribution",
    "paths.finite_rank:CirculantRoot": "bases.roots:CirculantRoot",
    "paths.finite_rank:DenseRoot": "bases.roots:DenseRoot",
    "paths.finite_rank:DiagonalRoot": "bases.roots:DiagonalRoot",
    "paths.finite_rank:KroneckerRoot": "bases.roots:KroneckerRoot",
    "paths.finite_rank:Root": "bases.roots:Root",
    "sampler:PriorSampler": "prior_sampler:PriorSampler",
    "solvers.ranks:Ranks": "solvers.processes:Processes",
}


def _resolve(path: str) -> Any:
    return resolve_name(f"{__package__}.{path}")


def install() -> None:
    """Make every old path lead to what stands for it now."""
    for old_path, new_path in MOVED_MODULES.items():
        stand_in = ModuleType(f"{__package__}.{old_path}")
        for name, value in inspect.getmembers(_resolve(new_path)):
            if not name.startswith("__"):
                setattr(stand_in, name, value)
        sys.modules[stand_in.__name__] = stand_in

    for old_path, new_path in MOVED_NAMES.items():
        module, name = old_path.split(":")
        setattr(_resolve(f"{module}:"), name, _resolve(new_path))
