"""The names, signatures and shapes of `botorch.sampling.pathwise`, drawn by this package."""

from .patch import Patch, patch_botorch
from .samplers import MatheronPathModel, draw_kernel_feature_paths, draw_matheron_paths, get_matheron_path_model

__all__ = [
    "draw_matheron_paths",
    "draw_kernel_feature_paths",
    "get_matheron_path_model",
    "MatheronPathModel",
    "patch_botorch",
    "Patch",
]
