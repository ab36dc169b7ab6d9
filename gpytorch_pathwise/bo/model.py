"""Draws as a BoTorch model."""

from functools import partial
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from botorch.sampling import ListSampler, MCSampler
from botorch.sampling.get_sampler import GetSampler
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..paths import Paths
from ..sampler import PathSampler
from ..utils.checks import as_count, require_finite
from ..utils.precision import full_precision
from ..utils.random import GivenNormals, Randomness
from .adjusted_paths import AdjustedPaths
from .adjustments import Adjustments, Observe, are_gaussian, require_observable
from .fantasies import as_noise, as_targets, noise_source, standard_normals
from .scores import apply_posterior_transform
from .stratification import MIN_STRATIFIED_DRAWS, antithetic_normals

_USE_THE_MODEL = "Give this acquisition function the model itself, and not a PathModel."
# What BoTorch's acquisition functions read of a GP and of its posterior, and draws do not have.
_ATTRIBUTES_OF_GP = ("train_inputs", "train_targets", "datapoints")
_ATTRIBUTES_OF_NORMAL = ("distribution", "mvn", "covariance_matrix")
_LIST_SAMPLER_PROBLEM = (
    "A PathModel is one model, even if its draws are of a list. Replace the ListSampler by one sampler."
)


class _NotKnownToDraws(UnsupportedError, AttributeError):
    """Refuses an attribute that only a GP has. As an `AttributeError`, it lets `hasattr` answer no."""


class PathPosterior(Posterior):
    """The values `(draws, ..., q, outputs)` of the draws. Asking for `k` samples gives the first `k`.

    If they are stratified, their spread is already the posterior's, and `variance` needs no correction for bias.
    """

    is_stratified = False  # for those pickled by 0.2.0

    def __init__(self, values: Tensor, is_stratified: bool = False) -> None:
        self.values = values
        self.is_stratified = is_stratified

    def __getattr__(self, name: str) -> Any:
        if name in _ATTRIBUTES_OF_NORMAL:
            raise _NotKnownToDraws(f"The posterior of a PathModel has samples, and no {name}. {_USE_THE_MODEL}")
        if name == "posteriors":
            raise _NotKnownToDraws(_LIST_SAMPLER_PROBLEM)
        raise AttributeError(f"'PathPosterior' object has no attribute {name!r}")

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
        needs_correction = len(self.values) > 1 and not self.is_stratified  # one draw has a variance of zero, not NaN
        return self.values.var(0, correction=int(needs_correction))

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

    Monte Carlo acquisition functions then average over all the draws, at a cost linear in the number of points. With
    512 independent draws, an expected improvement is about 10% off. `PathModel.from_model` brings that to about 1%.

    Args:
        paths: The draws, such as those of `sample_posterior`.

    Attributes:
        paths: The draws that the model started from, before any stratifying or conditioning.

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
        self.adjustments: Adjustments | None = None
        self._is_ensemble = paths.ensemble

    @classmethod
    def from_model(
        cls,
        model: nn.Module,
        num_draws: int = 512,
        *,
        num_features: int | None = None,
        generator: torch.Generator | None = None,
        landmarks: Any = None,
    ) -> "PathModel":
        """Draw from a model's posterior so that averages over the draws are as accurate as with a Sobol sampler.

        The draws are stratified: at every point, their values have the posterior's exact mean and variance, and lie
        close to its quantiles. Each draw is still one continuous function with gradients, but the draws are not
        independent, and a part of them is no more accurate than independent draws are. The exact variance costs
        O(n^2) at each point, for `n` observations. Under a nonlinear outcome transform, such as `Log`, all this holds
        for the transformed outcomes.

        Args:
            model: A GPyTorch or BoTorch model. It is not changed, and later changes to it do not reach the draws.
            num_draws: The number of draws, at least 16.
            num_features: As for `sample_posterior`.
            generator: The source of all randomness. By default torch's global one.
            landmarks: As for `sample_posterior`.

        Returns:
            A model of the stratified draws.

        Raises:
            UnsupportedError: If the model is not Gaussian inside its transforms, as a deep GP is not.

        Example:
            >>> import torch
            >>> from botorch.acquisition import qLogExpectedImprovement
            >>> from botorch.models import SingleTaskGP
            >>> import gpytorch_pathwise as pw
            >>> X = torch.rand(10, 2, dtype=torch.float64)
            >>> draws = pw.PathModel.from_model(SingleTaskGP(X, X.sum(-1, keepdim=True)), 512)
            >>> qLogExpectedImprovement(draws, best_f=1.5)(torch.rand(5, 3, 2, dtype=torch.float64)).shape
            torch.Size([5])
        """
        num_draws = as_count(num_draws, "num_draws", least=MIN_STRATIFIED_DRAWS)
        sampler = PathSampler(model, num_features, landmarks=landmarks)
        rng = Randomness(generator, sampler.reader.read().like)
        # A draw is affine in its normals, so the mean of antithetic draws is exact.
        sampler.generator = GivenNormals(partial(antithetic_normals, rng))
        sampler.generator.manual_seed(rng.seed())
        paths = sampler.sample(num_draws)
        if not are_gaussian(paths):
            raise UnsupportedError(
                f"model, a {type(model).__name__}, has no one Gaussian posterior, so its draws cannot be stratified. "
                "Use pw.PathModel(pw.sample_posterior(model, num_draws))."
            )
        path_model = cls(paths)
        path_model.adjustments = Adjustments(paths.batch_shape, is_stratified=True)
        return path_model

    @property
    def num_outputs(self) -> int:
        """The number of outputs of each draw."""
        return self.paths.num_outputs or 1

    @property
    def batch_shape(self) -> torch.Size:
        """The batch shape of the model that the draws came from, together with that of any fantasies."""
        return self.paths.batch_shape if self.adjustments is None else self.adjustments.batch_shape

    def forward(self, X: Tensor) -> Tensor:
        """Evaluate the draws.

        Args:
            X: `(..., q, d)`.

        Returns:
            The values, `(*sample_shape, ..., q, outputs)`.
        """
        paths = self.paths if self.adjustments is None else self.adjustments.applied_to(self.paths)
        values = paths(X)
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
            raise UnsupportedError(
                "PathModel holds draws of the latent function. Leave observation_noise False. An acquisition function "
                "that sets it, as entropy searches do, needs the model itself."
            )
        values = self(X)
        sample_shape = self.paths.sample_shape
        shape_of_one_draw = values.shape[len(sample_shape) :]
        values = values.reshape(sample_shape.numel(), *shape_of_one_draw)
        if output_indices is not None:
            values = values[..., output_indices]
        is_stratified = self.adjustments is not None and self.adjustments.is_stratified
        return PathPosterior(apply_posterior_transform(posterior_transform, values, X), is_stratified)

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, *, generator: torch.Generator | None = None
    ) -> "PathModel":
        """Move the draws to fit more data, or a whole batch of data sets.

        Args:
            X: `(..., q, d)`.
            Y: Shaped like `posterior(X).mean`, with any further batch dimensions in front.
            noise: Variances that broadcast to `Y`. As in BoTorch, they are in the units of the GP, inside any outcome
                transform. By default the model's own noise, if that is the same at every point.
            generator: The source of the noise draws.

        Returns:
            A new model, whose batch shape includes those of `X` and `Y`.

        Raises:
            UnsupportedError: If an output is not that of one GP, or if `noise` is needed and not given.

        Example:
            >>> import torch
            >>> from botorch.models import SingleTaskGP
            >>> import gpytorch_pathwise as pw
            >>> X = torch.rand(10, 2, dtype=torch.float64)
            >>> draws = pw.PathModel.from_model(SingleTaskGP(X, X.sum(-1, keepdim=True)), 64)
            >>> draws.condition_on_observations(torch.rand(3, 2), torch.rand(5, 3, 1)).batch_shape
            torch.Size([5])
        """
        x = self._as_observed_inputs(X)
        value_shape = self._value_shape(x)
        y = as_targets(Y, x, value_shape, self.paths.ensemble)
        observe = partial(AdjustedPaths.observe, x=x, rng=Randomness(generator, x))
        return self._with_observations(x, y, as_noise(noise, "noise", y, len(value_shape)), observe)

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, propagate_grads: bool = False
    ) -> "PathModel":
        """Condition the draws on imagined observations, as the knowledge gradient does.

        Args:
            X: `(..., q, d)`. The new model is differentiable in it.
            sampler: Samples the observations from their Gaussian predictive distribution. Its seed also fixes the noise
                draws. It may ask for more samples than there are draws.
            observation_noise: As `noise` of `condition_on_observations`.
            propagate_grads: BoTorch's switch for gradients in the `X` of earlier fantasies. Here they are never cut.

        Returns:
            A new model with the batch shape `(*sampler.sample_shape, ...)`.

        Raises:
            UnsupportedError: As for `condition_on_observations`, and for an ensemble or a `ListSampler`.

        Example:
            >>> import torch
            >>> from botorch.models import SingleTaskGP
            >>> from botorch.sampling import SobolQMCNormalSampler
            >>> import gpytorch_pathwise as pw
            >>> X = torch.rand(10, 2, dtype=torch.float64)
            >>> draws = pw.PathModel.from_model(SingleTaskGP(X, X.sum(-1, keepdim=True)), 64)
            >>> draws.fantasize(torch.rand(5, 3, 2), SobolQMCNormalSampler(torch.Size([8]))).batch_shape
            torch.Size([8, 5])
        """
        if isinstance(sampler, ListSampler):
            raise UnsupportedError(_LIST_SAMPLER_PROBLEM)
        if self.paths.ensemble:  # BoTorch's knowledge gradients would average over the members twice
            raise UnsupportedError(
                "This PathModel holds draws of an ensemble, whose members would each imagine other observations. Look "
                "ahead with a single GP, or use an acquisition function that does not fantasize, such as qLogNEI."
            )
        x = self._as_observed_inputs(X)
        value_shape = self._value_shape(x)
        normals = standard_normals(sampler, value_shape, x)
        step = 0 if self.adjustments is None else self.adjustments.num_steps
        fantasize = partial(AdjustedPaths.fantasize, x=x, rng=noise_source(sampler, step, x))
        noise = as_noise(observation_noise, "observation_noise", normals, len(value_shape))
        return self._with_observations(x, normals, noise, fantasize)

    def _as_observed_inputs(self, X: Any) -> Tensor:
        require_observable(self.paths)
        x = self.paths.as_inputs(X)
        require_finite(x, "X")
        return x

    @torch.no_grad()
    def _value_shape(self, x: Tensor) -> torch.Size:
        """The shape `(..., q, outputs)` of observations at `x`."""
        shape = self.posterior(x).values.shape[1:]
        if shape[-2] != x.shape[-2]:
            raise UnsupportedError(
                f"The draws have several values for each row of X, so this PathModel cannot observe X. {_USE_THE_MODEL}"
            )
        return shape

    def _with_observations(self, x: Tensor, values: Tensor, noise: Tensor | None, observe: Observe) -> "PathModel":
        adjustments = self.adjustments or Adjustments(self.batch_shape, is_stratified=False)
        conditioned = PathModel(self.paths)
        with full_precision(x):
            conditioned.adjustments = adjustments.extended(self.paths, x, values, noise, observe)
        return conditioned

    def __getattr__(self, name: str) -> Any:
        if name in _ATTRIBUTES_OF_GP:
            raise _NotKnownToDraws(f"A PathModel holds draws, and no {name}. {_USE_THE_MODEL}")
        return super().__getattr__(name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "adjustments"):  # pickled by 0.2.0
            self.adjustments = None


@DrawMatheronPaths.register(PathModel)
def _refuse_to_draw(model: PathModel, **options: Any) -> None:
    raise UnsupportedError(f"No new functions can be drawn from a PathModel. {_USE_THE_MODEL}")
