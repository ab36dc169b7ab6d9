"""Products with the kernel matrix: by its own structure, through a tree, from storage, or from recomputed tiles."""

import math

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor, nn

from ..bases.covariances import Product, Scaled, Sum
from ..bases.radial import Radial
from ..utils.memory import free_bytes, slices, tile_entries
from ..utils.modules import replicate
from .operator import KernelOperator, entries
from .ranks import Ranks
from .tree_operator import TreeOperator

_CPU_BUDGET = 2 * 2**30  # beyond this, recomputing the kernel costs little more than reading it


def _in_float32(kernel: KernelOperator) -> KernelOperator | None:
    """A float32 copy of a kernel made of radial parts, unless rounding would move the points by much."""
    parts = [m for m in kernel.covariance.modules() if not isinstance(m, (Scaled, Sum, Product, nn.ModuleList))]
    errors = (kernel.x - kernel.x.float()).abs()
    if all(isinstance(m, Radial) and bool((m.select(errors) * m.inverse_lengthscales).amax() < 1e-4) for m in parts):
        return KernelOperator(kernel.x.float(), replicate(kernel.covariance).float())
    return None


class Products:
    """`K @ values`, of which each rank computes its own rows.

    Args:
        budget: The bytes that stored rows may take, or None for the default.
        rounded: Whether `quick` may work in float32. `exact` then recomputes its tiles.
        tree: The same matrix, if its products are to go through a tree.
    """

    def __init__(
        self,
        kernel: LinearOperator,
        ranks: Ranks,
        budget: float | None,
        rounded: bool,
        tree: TreeOperator | None = None,
    ) -> None:
        self.ranks, self.stored, self.tree = ranks, None, tree
        self.rough: KernelOperator | None = None
        self.source, self.dtype = kernel, torch.float32 if rounded else kernel.dtype
        native = kernel.covariance.operator(kernel.x) if isinstance(kernel, KernelOperator) and tree is None else None
        self.kernel = kernel = kernel if native is None else native
        if not isinstance(kernel, KernelOperator) or tree is not None:
            return
        self.points, device = ranks.shard(kernel.x.shape[-2]), kernel.x.device
        if budget is None:
            budget = min(free_bytes(device) / 2, _CPU_BUDGET if device.type == "cpu" else math.inf)
        if kernel.shape.numel() * self.dtype.itemsize <= budget * ranks.size and not kernel.covariance.structured:
            self.stored = self._store(kernel, self.dtype)
        elif self.dtype != kernel.dtype:
            self.rough = _in_float32(kernel)

    def _store(self, kernel: KernelOperator, dtype: torch.dtype) -> Tensor:
        x, covariance, outputs = kernel.x, kernel.covariance, kernel.covariance.outputs
        own = x[..., self.points, :]
        out = x.new_empty(*kernel.batch_shape, own.shape[-2] * outputs, kernel.shape[-1], dtype=dtype)
        side = math.isqrt(2 * tile_entries(x.device))
        mirror = self.ranks.size == 1
        for a in slices(own.shape[-2], side):
            for b in slices(a.stop if mirror else x.shape[-2], side):
                rows, columns = (slice(part.start * outputs, part.stop * outputs) for part in (a, b))
                block = covariance(own[..., a, :], x[..., b, :]).to(dtype)
                block = torch.nn.functional.hardshrink(block, 1e-25)  # denormals would slow every product
                out[..., rows, columns] = block
                if mirror and a != b:
                    out[..., columns, rows] = block.mT
        return out

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Submatrices, as in `KernelOperator.entries`, in the dtype of `quick`."""
        if self.stored is None or self.ranks.size > 1 or rows.dim() > 2:
            return entries(self.source, rows, columns).to(self.dtype)
        if len(rows) == 1:  # whole rows are contiguous
            return self.stored.index_select(0, rows[0]).gather(1, columns.expand(rows.shape[1], -1)).unsqueeze(0)
        return self.stored.take(rows.unsqueeze(-1) * len(self.stored) + columns.unsqueeze(-2))

    def _assemble(self, kernel: KernelOperator, rows: Tensor) -> Tensor:
        return self.ranks.assemble(rows, self.points.start * kernel.covariance.outputs, kernel.shape[-1])

    def quick(self, values: Tensor) -> Tensor:
        """The product, perhaps to float32 accuracy only."""
        if self.tree is not None:
            return self.tree.times(values, checked=False, rounded=self.dtype == torch.float32 != self.kernel.dtype)
        if self.rough is not None:
            rows = self.rough.rows_times(self.points, values.float())
            return self._assemble(self.rough, rows.to(values.dtype))
        if self.stored is None or not isinstance(self.kernel, KernelOperator):
            return self.exact(values)
        return self._assemble(self.kernel, (self.stored @ values.to(self.stored.dtype)).to(values.dtype))

    def exact(self, values: Tensor) -> Tensor:
        """The product, to the accuracy of `values` or that which the tree is allowed."""
        if self.tree is not None:
            return self.tree.times(values, checked=True)
        if not isinstance(self.kernel, KernelOperator):
            return self.kernel.matmul(values)
        if self.stored is not None and self.stored.dtype == values.dtype:
            return self.quick(values)
        return self._assemble(self.kernel, self.kernel.rows_times(self.points, values))
