"""Features that are padded to a fixed number, for graphs.

How many harmonics or eigenfunctions a kernel has depends on its parameters, but the shapes in a graph must not. So a
graph computes a fixed number of features, and drops the padding as its last step.
"""

import torch
from torch import Tensor

from ..bases.finite_rank import FiniteRank
from ..bases.roots import KroneckerRoot, Root
from ..utils.linalg import eye, kron


class PaddedRoot(Root):
    """A `root` whose columns are padding wherever `is_kept`, of shape `(rank,)`, is false."""

    is_kept: Tensor

    def __init__(self, root: Root, is_kept: Tensor) -> None:
        super().__init__(is_kept=is_kept)
        self.root = root

    @property
    def rank(self) -> int:
        return self.root.rank

    def forward(self, normals: Tensor) -> Tensor:
        return self.root(normals)

    def transpose_matmul(self, values: Tensor) -> Tensor:
        return self.root.transpose_matmul(values)


def has_padding(features: FiniteRank) -> bool:
    """Whether some of the features may be padding."""
    return any(isinstance(module, PaddedRoot) for module in features.root.modules())


def kept_columns(root: Root, device: torch.device) -> Tensor:
    """Whether each column of `root` is a feature rather than padding."""
    if isinstance(root, PaddedRoot):
        return root.is_kept
    if not isinstance(root, KroneckerRoot):
        return torch.ones(root.rank, dtype=torch.bool, device=device)
    is_kept = torch.ones(1, dtype=torch.bool, device=device)
    for factor in root.roots:
        assert isinstance(factor, Root)
        is_kept = (is_kept.unsqueeze(-1) & kept_columns(factor, device)).flatten()
    return is_kept


def dense_features(features: FiniteRank, x: Tensor) -> Tensor:
    """`features.features(x)` by plain tensor operations, without the fused sums that serve several outputs."""
    functions = features.basis(x)
    if features.outputs > 1:
        functions = kron(functions, eye(features.outputs, x))  # (*B, N * T, F * T)
    return features.root.transpose_matmul(functions.mT).mT
