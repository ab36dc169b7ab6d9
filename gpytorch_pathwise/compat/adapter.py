"""Paths under BoTorch's rules for shapes."""

from typing import Any

import torch
from botorch.sampling.pathwise.paths import SamplePath
from torch import Tensor

from ..paths import Paths
from ..paths.gaussian import GaussianPaths
from ..paths.transforms import NewBatch
from ..utils.modules import replicate
from ..utils.precision import FullPrecision


def _members_as_batch(paths: Paths) -> Paths:
    """The same draws, with the members of an ensemble as an ordinary last batch dimension."""
    paths = replicate(paths)
    for part in [module for module in paths.modules() if isinstance(module, Paths) and module.ensemble]:
        part.ensemble = False
        if isinstance(part, GaussianPaths) and isinstance(part.transforms[0], NewBatch):
            del part.transforms[0]
            part.input_rank += 1
    return paths


class BroadcastPath(SamplePath):
    """Maps `(..., N, d)` to `(..., N)`, where the batch of the inputs broadcasts from the right against
    `(*sample_shape, *batch_shape)`. Several outputs are a last batch dimension.

    The members of an ensemble are one too. Unless `ensemble_as_batch` is set, the inputs leave theirs out.
    """

    def __init__(self, paths: Paths, output_transform: Any = None) -> None:
        super().__init__()
        self.is_ensemble, self.ensemble_as_batch = paths.ensemble, False
        self.paths = _members_as_batch(paths) if paths.ensemble else paths
        self.input_transform, self.output_transform = None, output_transform
        # GPyTorch models that keep their tasks in a batch want a dimension for that.
        ranks = [part.input_rank for part in self.paths.modules() if isinstance(part, GaussianPaths)]
        self.task_dims = max(ranks[0] - len(paths.batch_shape), 0) if paths.tag != "deep paths" and ranks else 0

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        self.ensemble_as_batch = ensemble_as_batch

    def forward(self, x: Tensor) -> Tensor:
        paths = self.paths
        x = paths.as_inputs(x.unsqueeze(-3) if self.is_ensemble and not self.ensemble_as_batch else x)
        outputs = (paths.num_outputs or 1) if x.shape[-1] == paths.num_inputs[0] else 1  # else X names the task
        shape = (*paths.sample_shape, *paths.batch_shape, *[outputs] * (outputs > 1))
        x = x.reshape(*[1] * (len(shape) + 2 - x.dim()), *x.shape)
        if any(a != b and 1 not in (a, b) for a, b in zip(x.shape[-3::-1], shape[::-1])):
            raise ValueError(
                f"The batch shape {tuple(x.shape[:-2])} of X must broadcast against the sample, batch and output "
                f"shapes of the paths, {shape}."
            )
        if outputs == 1:
            values = self._by_draw(x)
            return values if paths.num_outputs is None else values.squeeze(-1)
        values = self._by_draw(x.flatten(-3, -2)).unflatten(-2, (x.shape[-3], -1))
        # Where each output has points of its own, it keeps its values at those.
        return values.squeeze(-3).mT if x.shape[-3] == 1 else values.diagonal(dim1=-3, dim2=-1).mT

    def _by_draw(self, x: Tensor) -> Tensor:
        """Evaluate at `(..., *sample_shape or ones, *batch_shape or ones, N, d)`, keeping the dimensions' order."""
        paths = self.paths
        start = x.dim() - 2 - len(paths.batch_shape) - len(paths.sample_shape)
        dims, sizes = zip(*[(start + i, size) for i, size in enumerate(paths.sample_shape) if size != 1] or [(0, 1)])
        dims, front = (dims, tuple(range(len(dims)))) if sizes != (1,) else ((), ())
        x = x.movedim(dims, front)
        paired = any(size != 1 for size in x.shape[: len(dims)])
        rest = (*x.shape[len(dims) : -2], *[1] * self.task_dims, *x.shape[-2:])
        x = (
            x.expand(*sizes, *x.shape[len(dims) :]).reshape(torch.Size(sizes).numel(), *rest)
            if paired
            else x.reshape(rest)
        )
        with FullPrecision(x):
            values = paths.evaluate_flat(x, paired)
        values = values if paths._cast_to != torch.float32 else values.float()
        return values.reshape(*sizes[: len(dims)], *values.shape[1:]).movedim(front, dims)
