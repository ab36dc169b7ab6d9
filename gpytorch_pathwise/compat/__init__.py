"""Every name of `botorch.sampling.pathwise`, with its signature and shapes.

The functions that draw or update are this package's. The other names are BoTorch's own objects, so that `isinstance`,
subclasses and registered rules mean the same under either import.
"""

from botorch.sampling.pathwise import (
    GeneralizedLinearPath,
    KernelEvaluationMap,
    KernelFeatureMap,
    MatheronPath,
    PathDict,
    PathList,
    SamplePath,
    gen_kernel_features,
)

from .patch import Patch, patch_botorch
from .samplers import MatheronPathModel, draw_kernel_feature_paths, draw_matheron_paths, get_matheron_path_model
from .update import gaussian_update

__all__ = [
    "draw_matheron_paths",
    "draw_kernel_feature_paths",
    "gaussian_update",
    "get_matheron_path_model",
    "MatheronPathModel",
    "patch_botorch",
    "Patch",
    # BoTorch's own
    "gen_kernel_features",
    "GeneralizedLinearPath",
    "KernelEvaluationMap",
    "KernelFeatureMap",
    "MatheronPath",
    "PathDict",
    "PathList",
    "SamplePath",
]
