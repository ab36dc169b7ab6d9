"""The Tanimoto kernel, for molecular fingerprints."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..utils.checks import require


class TanimotoKernel(Kernel):
    """`sum_j min(x1_j, x2_j) / sum_j max(x1_j, x2_j)`, for inputs `(..., N, d)` of zero or more.

    For bit fingerprints this is the share of set bits that two molecules have in common. For counts it is also known
    as the min-max kernel. Two empty fingerprints have similarity 1. Its random features come from min-hashing (Tripp
    et al. 2023, "Tanimoto Random Features"), and are constant between jumps, so draws have no useful derivative in X.
    """

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **_: Any) -> Tensor:
        if last_dim_is_batch:
            raise ValueError("TanimotoKernel compares whole fingerprints, so it does not take last_dim_is_batch.")
        for x in (x1, x2):
            require(x >= 0, lambda at: f"TanimotoKernel needs inputs of zero or more, but entry {list(at)} is not.")
        if diag:
            shared, total = x1.minimum(x2).sum(-1), (x1 + x2).sum(-1)
        else:
            total = x1.sum(-1, keepdim=True) + x2.sum(-1).unsqueeze(-2)
            are_bits = not any(bool((x * (x - 1)).any()) for x in (x1, x2))
            shared = x1 @ x2.mT if are_bits else (total - torch.cdist(x1, x2, p=1)) / 2
        similarity = torch.where(total > 0, shared / torch.where(total > 0, total - shared, 1.0), 1.0)
        return similarity * similarity.new_ones(*self.batch_shape, *[1] * (2 - diag))
