"""Draws as a BoTorch model."""

from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from botorch.sampling import MCSampler
from botorch.sampling.get_sampler import GetSampler
from torch import Tensor

from ..errors import UnsupportedError
from ..paths import Paths
from .scores import apply_transform


class PathPosterior(Posterior):
    """The values `(draws, ..., q, outputs)` of the draws. Asking for `k` samples gives the first `k`."""

    def __init__(self, values: Tensor) -> None:
        self.values = values

    @property
    def device(self) -> torch.device:
        return self.values.device

    @property
    def dtype(self) -> torch.dtype:
        return self.values.dtype

    @property
    def batch_shape(self) -> torch.Size:
        return self.values.shape[1:-2]

    @property
    def mean(self) -> Tensor:
        return self.values.mean(0)

    @property
    def variance(self) -> Tensor:
        return self.values.var(0, correction=int(len(self.values) > 1))

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([1])  # so that a sampler of the user's own works; its numbers go unused

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, 0

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return sample_shape + self.values.shape[1:]

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        if shape.numel() > len(self.values):
            raise ValueError(
                f"sample_shape asks for {shape.numel()} samples, but this PathModel holds {len(self.values)} draws and "
                "uses each once. Draw more paths, or ask for fewer."
            )
        return self.values[: shape.numel()].reshape(self._extended_shape(shape))

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        return self.rsample(sample_shape)


class _EachOnce(MCSampler):
    def forward(self, posterior: Posterior) -> Tensor:
        return posterior.rsample(self.sample_shape)

    def _update_base_samples(self, posterior: Posterior, base_sampler: MCSampler) -> None:
        """There are none: the draws are already fixed."""


@GetSampler.register(PathPosterior)
def _default_sampler(posterior: PathPosterior, sample_shape: torch.Size, seed: int | None = None) -> MCSampler:
    return _EachOnce(posterior.values.shape[:1], seed=0)


class PathModel(Model):
    """A BoTorch model whose posterior samples are the given draws, each used once.

    Monte Carlo acquisition functions then average over all the draws, at a cost linear in the number of points.
    """

    def __init__(self, paths: Paths) -> None:
        super().__init__()
        if not isinstance(paths, Paths):
            raise TypeError(f"paths must come from sample_posterior, but is a {type(paths).__name__}.")
        self.paths, self._is_ensemble = paths, paths.ensemble

    @property
    def num_outputs(self) -> int:
        return self.paths.num_outputs or 1

    @property
    def batch_shape(self) -> torch.Size:
        return self.paths.batch_shape

    def forward(self, X: Tensor) -> Tensor:
        """The draws' values at `X`, `(..., q, d)`, as `(*sample_shape, ..., q, outputs)`."""
        values = self.paths(X)
        return values.unsqueeze(-1) if self.paths.num_outputs is None else values

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: Any = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> PathPosterior:
        """The draws at `X`, `(..., q, d)`."""
        if observation_noise is not False:
            raise UnsupportedError("PathModel holds draws of the latent function. Leave observation_noise False.")
        values = self(X)
        values = values.reshape(self.paths.sample_shape.numel(), *values.shape[len(self.paths.sample_shape) :])
        values = values if output_indices is None else values[..., output_indices]
        return PathPosterior(apply_transform(posterior_transform, values, X))
