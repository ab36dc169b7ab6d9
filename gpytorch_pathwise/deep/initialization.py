"""Starting values for the inducing patches and length scales of a convolutional layer."""

import scipy
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..utils.random import Randomness

_MOST_PATCHES = 20_000  # that k-means looks at
_NUM_ITERATIONS = 10
_NUDGE = 1e-3  # as a share of the patches' spread. It parts centres that coincide.


def choose_inducing_patches(patches: Tensor, count: int, rng: Randomness) -> Tensor:
    """From the `patches` `(groups, n, size)` of some images to `(groups, count, size)`, by k-means."""
    subset = rng.uniform(patches.shape[1]).argsort()[:_MOST_PATCHES]
    return torch.stack([_k_means(group, count, rng) for group in patches[:, subset]])


def _k_means(points: Tensor, count: int, rng: Randomness) -> Tensor:
    """Centres, started from distinct points. The blank patches of an image would otherwise take many."""
    points = points.detach().unique(dim=0)
    shuffled = points[rng.uniform(len(points)).argsort()]
    start = shuffled[torch.arange(count, device=points.device) % len(points)]
    centres = start
    for _ in range(_NUM_ITERATIONS):  # SciPy's `kmeans2` does the same, but warns of each empty cluster.
        centres = _move_to_means(centres, points)
    spread = points.std(correction=0) + _NUDGE
    nudges = _NUDGE * spread * rng.normal(*start.shape).to(points)
    return centres + nudges


def _move_to_means(centres: Tensor, points: Tensor) -> Tensor:
    """Move each centre to the mean of the points that are nearest to it. A centre without any stays where it is."""
    nearest, _ = scipy.cluster.vq.vq(points.numpy(force=True), centres.numpy(force=True))
    clusters = torch.from_numpy(nearest).to(points.device, torch.int64)
    sums = torch.zeros_like(centres).index_add_(0, clusters, points)
    sizes = clusters.bincount(minlength=len(centres)).unsqueeze(-1)
    return torch.where(sizes > 0, sums / sizes, centres)


def set_median_lengthscales(kernel: Kernel, inducing_patches: Tensor) -> None:
    """Set each length scale to the median distance between the `inducing_patches` `(groups, M, size)`, for `M > 1`."""
    medians = torch.stack([torch.pdist(group).median() for group in inducing_patches])
    for module in kernel.modules():
        if getattr(module, "has_lengthscale", False):
            module.lengthscale = medians.view(-1, 1, 1) if module.batch_shape else medians.median()
