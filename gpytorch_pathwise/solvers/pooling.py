"""A preconditioner for dense, noisy data, which treats points that nearly coincide as repeats.

Among thousands of points to a length scale, a few noisy neighbours say little about a point, so a Vecchia factor fails.
The mean of a small box of points says much more, and there are far fewer boxes.
"""

import dataclasses

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..tree.boxes import kd_order
from .operator import submatrices
from .preconditioners import Preconditioner, PreconditionerOptions, Subsystem, preconditioner_in_order
from .repeats import RowGroups, is_worth_merging

# The variance that pooling may ignore, relative to the noise, even if it adds up over all correlated points.
_MAX_IGNORED_VARIANCE = 1
_NUM_SAMPLED_ROWS = 16  # each costs a whole row of the kernel matrix


def pooled_preconditioner(system: Subsystem, options: PreconditionerOptions) -> Preconditioner:
    """Build a preconditioner for a whole system with points, from a smaller system if many points can be pooled."""
    assert system.points is not None
    order = kd_order(system.points, 1)
    kernel = system.products.kernel  # small differences of its entries matter here, so they must not be rounded
    representatives = choose_representatives(kernel, system.prior_variances, system.noise_variances, order)
    representatives = options.processes.broadcast_any_size(representatives)
    kept_rows, labels = representatives.unique(return_inverse=True)
    if not is_worth_merging(len(kept_rows), len(labels)):
        return preconditioner_in_order(system, order, options)

    groups = RowGroups.from_labels(labels, len(kept_rows), system.noise_variances)
    pooled_noise = groups.mean_variances.squeeze(-1)
    pooled_system = dataclasses.replace(system.select(kept_rows), noise_variances=pooled_noise)
    pooled_order = kd_order(system.points[kept_rows], 1)
    precondition_means = preconditioner_in_order(pooled_system, pooled_order, options)

    def precondition(residual: Tensor) -> Tensor:
        return groups.to(residual).solve(precondition_means, residual)

    return precondition


def choose_representatives(
    kernel: LinearOperator, prior_variances: Tensor, noise_variances: Tensor, order: Tensor
) -> Tensor:
    """For each row, the middle row of the largest box around it across which the GP hardly varies.

    Args:
        kernel: The kernel matrix.
        prior_variances: Its diagonal, `(*batch, n)`.
        noise_variances: The diagonal of the noise, `(*batch, n)`.
        order: The k-d order of the rows, `(n,)`. A box is a run of 2, 4, 8, ... rows in this order.

    Returns:
        Row indices, `(n,)`.
    """
    batch_shape = prior_variances.shape[:-1]
    size = prior_variances.shape[-1]
    precision = _correlated_precision(kernel, prior_variances, noise_variances, order)

    representatives = torch.arange(size, device=order.device)
    box_size = 2
    while box_size <= size:
        num_boxes = size // box_size
        boxes = order[: num_boxes * box_size].view(num_boxes, box_size)
        middles = boxes[:, box_size // 2, None]  # (num_boxes, 1)

        # The variance of `f(point) - f(middle)`, of shape (*batch, num_boxes, box_size).
        covariances = _batch_submatrices(kernel, batch_shape, boxes, middles).squeeze(-1)
        variation = prior_variances[..., boxes] + prior_variances[..., middles] - 2 * covariances
        is_flat = variation.mean(-1) * precision <= _MAX_IGNORED_VARIANCE
        is_flat = is_flat.view(-1, num_boxes).all(0)  # for every member of the batch
        if not bool(is_flat.any()):
            break
        representatives[boxes[is_flat]] = middles[is_flat]
        box_size *= 2
    return representatives


def _correlated_precision(
    kernel: LinearOperator, prior_variances: Tensor, noise_variances: Tensor, order: Tensor
) -> Tensor:
    """The precision of all the observations that are correlated with a point, `(*batch, 1)`.

    It is the largest value at a few points that are spread evenly over the `order`.
    """
    batch_shape = prior_variances.shape[:-1]
    size = prior_variances.shape[-1]
    all_columns = torch.arange(size, device=order.device).unsqueeze(0)
    spacing = size // _NUM_SAMPLED_ROWS
    sampled_rows = order[spacing // 2 :: spacing + 1]

    weighted_sums = []
    for row in sampled_rows:
        covariances = _batch_submatrices(kernel, batch_shape, row.view(1, 1), all_columns)
        covariances = covariances[..., 0, 0, :]  # (*batch, n)
        weighted_sums.append((covariances.abs() / noise_variances).sum(-1))
    precisions = torch.stack(weighted_sums, -1) / prior_variances[..., sampled_rows]
    return precisions.amax(-1, keepdim=True)


def _batch_submatrices(kernel: LinearOperator, batch_shape: torch.Size, rows: Tensor, columns: Tensor) -> Tensor:
    """The submatrices `(*batch, R, a, b)`, for indices `(R, a)` and `(R, b)` that the whole batch shares."""
    rows = rows.expand(*batch_shape, -1, -1).movedim(-2, 0)  # (R, *batch, a)
    columns = columns.expand(*batch_shape, -1, -1).movedim(-2, 0)
    return submatrices(kernel, rows, columns).movedim(0, -3)
