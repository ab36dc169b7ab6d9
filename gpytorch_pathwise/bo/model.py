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
from .scores import apply_posterior_transform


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
        correction = 1 if len(self.values) > 1 else 0  # a single draw has a variance of zero, not NaN
        return self.values.var(0, correction=correction)

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([1])  # lets a user's own sampler work, although its base samples go unused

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


class _FixedDrawsSampler(MCSampler):
    """Gives the draws of a `PathPosterior`, each once."""

    def forward(self, posterior: Posterior) -> Tensor:
        return posterior.rsample(self.sample_shape)

    def _update_base_samples(self, posterior: Posterior, base_sampler: MCSampler) -> None:
        """There are none: the draws are already fixed."""


@GetSampler.register(PathPosterior)
def _default_sampler(posterior: PathPosterior, sample_shape: torch.Size, seed: int | None = None) -> MCSampler:
    """Use all draws, whatever number of samples an acquisition function asks for by default."""
    return _FixedDrawsSampler(posterior.values.shape[:1], seed=0)


class PathModel(Model):
    """A BoTorch model whose posterior samples are the given draws, each used once.

    Monte Carlo acquisition functions then average over all the draws, at a cost linear in the number of points.

    Args:
        paths: The draws, such as those of `sample_posterior`.

    Example:
        >>> import torch
        >>> from botorch.acquisition import qSimpleRegret
        >>> from botorch.models import SingleTaskGP
        >>> import gpytorch_pathwise as pw
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> paths = pw.sample_posterior(SingleTaskGP(X, X.sum(-1, keepdim=True)), 64)
        >>> acquisition = qSimpleRegret(pw.PathModel(paths))
        >>> acquisition(torch.rand(5, 3, 2, dtype=torch.float64)).shape
        torch.Size([5])
    """

    def __init__(self, paths: Paths) -> None:
        super().__init__()
        if not isinstance(paths, Paths):
            raise TypeError(f"paths must come from sample_posterior, but is a {type(paths).__name__}.")
        self.paths = paths
        self._is_ensemble = paths.ensemble

    @property
    def num_outputs(self) -> int:
        """The number of outputs of each draw."""
        return self.paths.num_outputs or 1

    @property
    def batch_shape(self) -> torch.Size:
        """The batch shape of the model that the draws came from."""
        return self.paths.batch_shape

    def forward(self, X: Tensor) -> Tensor:
        """Evaluate the draws.

        Args:
            X: `(..., q, d)`.

        Returns:
            The values, `(*sample_shape, ..., q, outputs)`.
        """
        values = self.paths(X)
        if self.paths.num_outputs is None:
            return values.unsqueeze(-1)
        return values

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: Any = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> PathPosterior:
        """Evaluate the draws, as a BoTorch posterior.

        Args:
            X: `(..., q, d)`.
            output_indices: The outputs to keep. By default all.
            observation_noise: Must be False, because the draws are of the latent function.
            posterior_transform: Applied to the values of each draw.

        Returns:
            A posterior whose samples are the draws' values, `(draws, ..., q, outputs)`.

        Raises:
            UnsupportedError: If `observation_noise` is not False.
        """
        if observation_noise is not False:
            raise UnsupportedError("PathModel holds draws of the latent function. Leave observation_noise False.")
        values = self(X)
        sample_shape = self.paths.sample_shape
        shape_of_one_draw = values.shape[len(sample_shape) :]
        values = values.reshape(sample_shape.numel(), *shape_of_one_draw)
        if output_indices is not None:
            values = values[..., output_indices]
        return PathPosterior(apply_posterior_transform(posterior_transform, values, X))
