"""A preconditioner for dense, noisy data, which treats points that nearly coincide as repeats.

Among thousands of points to a length scale, a few noisy neighbours say little about a point, so a Vecchia factor fails.
The mean of a small box of points says much more, and there are far fewer boxes.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..tree.boxes import kd_order
from .low_rank import Entries
from .preconditioners import Inverse, in_order
from .ranks import Ranks
from .repeats import WORTH_MERGING, solve_by_means, totals

# The variance that pooling may ignore, against the noise's, even if it adds up over all correlated points.
_IGNORED = 1
_SAMPLED_ROWS = 16


def representatives(kernel: Entries, prior: Tensor, noise: Tensor, order: Tensor) -> Tensor:
    """For each row `(n,)`, the middle row of the largest box of the k-d `order` across which the GP hardly varies."""
    batch, size = prior.shape[:-1], prior.shape[-1]
    rows = torch.arange(size, device=prior.device)

    def entries(first: Tensor, second: Tensor) -> Tensor:
        """From indices `(R, a)` and `(R, b)` to `(*batch, R, a, b)`."""
        indices = (index.view(len(index), *[1] * len(batch), -1).expand(-1, *batch, -1) for index in (first, second))
        return kernel(*indices).movedim(0, -3)

    # The precision of all the observations that are correlated with one point.
    sampled = order[size // (2 * _SAMPLED_ROWS) :: size // _SAMPLED_ROWS + 1]
    sums = [(entries(row.view(1, 1), rows[None])[..., 0, 0, :].abs() / noise).sum(-1) for row in sampled]
    precision = (torch.stack(sums, -1) / prior[..., sampled]).amax(-1, keepdim=True)
    chosen, width = rows.clone(), 2
    while width <= size:
        boxes = order[: size - size % width].view(-1, width)
        middles = boxes[:, width // 2, None]
        variation = prior[..., boxes] + prior[..., middles] - 2 * entries(boxes, middles).squeeze(-1)
        is_flat = (variation.mean(-1) * precision <= _IGNORED).view(-1, len(boxes)).all(0)
        if not bool(is_flat.any()):
            break
        chosen[boxes[is_flat]], width = middles[is_flat], 2 * width
    return chosen


def with_pooling(
    build: Callable[[Tensor, Tensor], Inverse],
    kernel: Entries,
    prior: Tensor,
    noise: Tensor,
    points: Tensor,
    ranks: Ranks,
) -> Inverse:
    """An approximate inverse of `K + noise`, from one of a smaller system if many points can be pooled.

    Args:
        build: Gives that of some rows, from their indices and their noise variances.
        kernel, prior, noise, points: As for `preconditioner`, but not rounded to float32.
    """
    order = kd_order(points, 1)
    kept, group = ranks.share_any(representatives(kernel, prior, noise, order)).unique(return_inverse=True)
    if len(kept) > WORTH_MERGING * len(group):
        return in_order(build, order, noise)
    variances = noise.unsqueeze(-1)
    pooled = 1 / totals(1 / variances, group, len(kept))
    small = in_order(lambda rows, own: build(kept[rows], own), kd_order(points[kept], 1), pooled.squeeze(-1))
    return lambda residual: solve_by_means(small, variances.to(residual), group, pooled.to(residual), residual)
