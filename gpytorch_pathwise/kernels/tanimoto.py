"""The Tanimoto kernel, for molecular fingerprints."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..utils.checks import require


class TanimotoKernel(Kernel):
    """The Tanimoto similarity of fingerprints `(..., N, d)`, whose entries are zero or more.

        k(x, x') = sum_j min(x_j, x'_j) / sum_j max(x_j, x'_j)

    For bit fingerprints this is the share of set bits that two molecules have in common. For counts it is also known
    as the min-max kernel. Two empty fingerprints have similarity 1. Its random features come from min-hashing (Tripp
    et al. 2023, "Tanimoto Random Features"), and are constant between jumps, so draws have no useful derivative in X.

    The kernel has no parameters. Its constructor is that of GPyTorch's `Kernel`.

    Args:
        ard_num_dims: Not needed, since the kernel has no length scale.
        batch_shape: The batch shape of the kernel's values.
        active_dims: The input columns that hold the fingerprint. All columns by default.
        lengthscale_prior: Ignored.
        lengthscale_constraint: Ignored.
        eps: Ignored.
        kwargs: Ignored.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> fingerprints = torch.tensor([[1.0, 1.0, 0.0, 1.0], [0.0, 1.0, 1.0, 1.0]])
        >>> pw.kernels.TanimotoKernel()(fingerprints).to_dense()
        tensor([[1.0000, 0.5000],
                [0.5000, 1.0000]])
    """

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **_: Any) -> Tensor:
        """Evaluate the kernel.

        Args:
            x1: `(..., N, d)`, fingerprints.
            x2: `(..., M, d)`, fingerprints.
            diag: Whether to return only the diagonal, for which `M` must equal `N`.
            last_dim_is_batch: Must be False.
            _: Further keyword arguments, which are ignored.

        Returns:
            The similarities `(..., N, M)`, or their diagonal `(..., N)`.

        Raises:
            ValueError: If an entry is negative.
        """
        if last_dim_is_batch:
            raise ValueError("TanimotoKernel compares whole fingerprints, so it does not take last_dim_is_batch.")
        _require_not_negative(x1)
        _require_not_negative(x2)

        # The intersection is the sum of the minima. The union, the sum of the maxima, is the rest of the total.
        if diag:
            total = (x1 + x2).sum(-1)
            intersection = x1.minimum(x2).sum(-1)
        else:
            total = x1.sum(-1, keepdim=True) + x2.sum(-1).unsqueeze(-2)
            intersection = _pairwise_intersections(x1, x2, total)

        # The inner `where` avoids 0 / 0 for two empty fingerprints, which would make the gradient NaN.
        has_entries = total > 0
        similarity = intersection / torch.where(has_entries, total - intersection, 1.0)
        similarity = torch.where(has_entries, similarity, 1.0)

        event_shape = (1,) if diag else (1, 1)
        return similarity * similarity.new_ones(*self.batch_shape, *event_shape)


def _require_not_negative(x: Tensor) -> None:
    require(x >= 0, lambda index: f"TanimotoKernel needs inputs of zero or more, but entry {list(index)} is not.")


def _pairwise_intersections(x1: Tensor, x2: Tensor, total: Tensor) -> Tensor:
    """The sum of the minima for each pair of rows, `(..., N, M)`, given the `total` of both rows' entries."""
    if _is_binary(x1) and _is_binary(x2):
        return x1 @ x2.mT
    return (total - torch.cdist(x1, x2, p=1)) / 2  # min(a, b) = (a + b - |a - b|) / 2


def _is_binary(x: Tensor) -> bool:
    """Whether every entry is 0 or 1."""
    return not bool((x * (x - 1)).any())
