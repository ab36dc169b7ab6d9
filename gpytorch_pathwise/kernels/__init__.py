"""Matern kernels on bounded and curved domains, and a kernel for molecules. Each is an ordinary GPyTorch kernel."""

from .box import BoxMaternKernel
from .graph import GraphMaternKernel
from .mesh import MeshMaternKernel
from .spde import SPDEMaternKernel
from .sphere import SphereMaternKernel
from .tanimoto import TanimotoKernel

__all__ = [
    "BoxMaternKernel",
    "GraphMaternKernel",
    "MeshMaternKernel",
    "SPDEMaternKernel",
    "SphereMaternKernel",
    "TanimotoKernel",
]
