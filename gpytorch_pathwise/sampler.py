"""The front door. A posterior draw is a prior draw plus an update (Matheron's rule):

    f | y  =  f + k(., X) (K + noise)^-1 (y - f(X) - e)

`prior_sampler.py` draws `f`, and `updates/` adds the rest.
"""

from typing import Any

import torch
from torch import nn

from .features.maps import FeatureMap
from .models.reader import ModelReader
from .models.tensors import KernelWithData
from .paths import Paths
from .prior_sampler import PriorSampler
from .solvers import Solver
from .updates import GaussianUpdate, Update, WeightSpaceUpdate
from .utils.checks import Shape, as_choice, as_shape

_UPDATE_CLASSES = {"kernel": GaussianUpdate, "weight_space": WeightSpaceUpdate}


def sample_posterior(
    model: nn.Module,
    sample_shape: Shape = (),
    num_features: int | None = None,
    solver: Solver | None = None,
    generator: torch.Generator | None = None,
    *,
    landmarks: Any = None,
    independent_bases: bool = False,
    prior: str | nn.Module = "features",
    update: str | Update = "kernel",
    num_inputs: int | None = None,
) -> Paths:
    """Draw functions from a model's posterior by Matheron's rule.

    It is `PathSampler(model, ...).sample(sample_shape)`. `PathSampler` says more about each option.

    Args:
        model: A GPyTorch or BoTorch model. It is not changed.
        sample_shape: The number of draws, or a shape.
        num_features: The number of Fourier features for each stationary term of the kernel.
        solver: A `pw.solvers.Solver`. By default the faster one that fits in memory.
        generator: The source of all randomness. By default torch's global one.
        landmarks: Points `(m, d)` at which the prior is to be exact, for a kernel that has no features.
        independent_bases: Whether each draw gets features of its own.
        prior: `"features"`, `"exact"`, or a feature map.
        update: `"kernel"`, `"weight_space"`, or a `pw.updates.Update` of this model.
        num_inputs: The number of input columns, where the model has no data to tell it.

    Returns:
        Frozen paths. `paths(X)` has the shape and distribution of `model.posterior(X).rsample(sample_shape)` for a
        BoTorch model, and of eval-mode `model(X).rsample(sample_shape)` for a GPyTorch one.

    Raises:
        UnsupportedError: If the draws would not match the model's own prediction.
        ConvergenceError: If the solver misses its tolerance.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> import gpytorch_pathwise as pw
        >>> X = torch.rand(20, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(-1, keepdim=True))
        >>> paths = pw.sample_posterior(model, 8)
        >>> paths(torch.rand(100, 2)).shape
        torch.Size([8, 100, 1])
    """
    sample_shape = as_shape(sample_shape)  # a bad shape is refused before the model is read
    sampler = PathSampler(
        model,
        num_features,
        solver,
        generator,
        landmarks=landmarks,
        independent_bases=independent_bases,
        prior=prior,
        update=update,
        num_inputs=num_inputs,
    )
    if not isinstance(update, Update):  # then the reader is this call's own, and has only just read the model
        sampler.reader.skip_change_checks()
    return sampler.sample(sample_shape)


def sample_prior(
    model: nn.Module,
    sample_shape: Shape = (),
    num_features: int | None = None,
    solver: Solver | None = None,
    generator: torch.Generator | None = None,
    *,
    landmarks: Any = None,
    independent_bases: bool = False,
    prior: str | nn.Module = "features",
    num_inputs: int | None = None,
) -> Paths:
    """Draw functions from the prior of a model, or of a bare kernel.

    The model's data play no part. For a prior draw that is to be updated, `PathSampler.sample_prior` is more accurate,
    because it fits its frequencies to the data. `PathSampler` says more about each option.

    Args:
        model: A GPyTorch or BoTorch model, or a GPyTorch kernel. It is not changed.
        sample_shape: The number of draws, or a shape.
        num_features: The number of Fourier features for each stationary term of the kernel. By default 1,024.
        solver: The solver that `paths.condition` is to use.
        generator: The source of all randomness. By default torch's global one.
        landmarks: Points `(m, d)` at which the prior is to be exact, for a kernel that has no features.
        independent_bases: Whether each draw gets features of its own.
        prior: `"features"`, `"exact"`, or a feature map.
        num_inputs: The number of input columns, for a bare kernel or a model without data.

    Returns:
        Frozen paths with the shape and units of the model's posterior draws. For a bare kernel, `paths(X)` is
        `(*sample_shape, N)`.

    Example:
        >>> import gpytorch, torch
        >>> import gpytorch_pathwise as pw
        >>> paths = pw.sample_prior(gpytorch.kernels.MaternKernel(), 8, num_inputs=2)
        >>> paths(torch.rand(100, 2)).shape
        torch.Size([8, 100])
    """
    sample_shape = as_shape(sample_shape)
    if num_inputs is None and isinstance(prior, FeatureMap) and prior.kernel is model:
        num_inputs = prior.num_inputs
    reader = ModelReader(model, solver, num_inputs, posterior=False)
    sampler = PriorSampler(num_features, landmarks=landmarks, independent_bases=independent_bases, prior=prior)
    return sampler.sample(reader, sample_shape, generator)


class PathSampler(nn.Module):
    """Draws functions from a model's posterior, factorising once for as long as the model stays the same.

    Args:
        model: A GPyTorch or BoTorch model. It becomes a submodule, and drawing never changes it.
        num_features: The number of Fourier features for each stationary term of the kernel. Terms of finite
            rank have their own exact features. By default 1,024, which from 16,384 observations on doubles
            with their number, up to 4,096. `pw.diagnostics` helps to choose it.
        solver: A `pw.solvers.Solver`. By default the faster one that fits in memory.
        generator: The source of all randomness. By default torch's global one.
        landmarks: Points `(m, d)`. The prior is then a Karhunen-Loeve expansion on them and on the training
            inputs: exact at those points for any kernel, and short of variance elsewhere.
        independent_bases: Give each draw its own features, so that the covariance over draws is unbiased. Draws
            then share no work, and cost more to evaluate.
        prior: `"features"`, for fresh random features at each call. Or a feature map: a module, such as those of
            `pw.features`, from the kernel's inputs `(..., N, d)` to `(..., N, F)`. Or `"exact"`, for a location-scale
            reference that remembers every point it is asked for, at cubic cost and with no derivative in `X`.
        update: `"kernel"` for `GaussianUpdate`, `"weight_space"` for `WeightSpaceUpdate`, or any `pw.updates.Update`
            of this model. For an update from `from_tensors`, `model` is its kernel.
        num_inputs: The number of input columns, where the model has no data to tell it.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> import gpytorch_pathwise as pw
        >>> X = torch.rand(20, 2, dtype=torch.float64)
        >>> sampler = pw.PathSampler(SingleTaskGP(X, X.sum(-1, keepdim=True)))
        >>> sampler.sample(8)(X).shape
        torch.Size([8, 20, 1])

        The same, in its two steps:

        >>> prior = sampler.sample_prior(8)
        >>> posterior = sampler.update(prior, sampler.generator)
        >>> torch.allclose(posterior.prior(X), prior(X))
        True
    """

    def __init__(
        self,
        model: nn.Module,
        num_features: int | None = None,
        solver: Solver | None = None,
        generator: torch.Generator | None = None,
        *,
        landmarks: Any = None,
        independent_bases: bool = False,
        prior: str | nn.Module = "features",
        update: str | Update = "kernel",
        num_inputs: int | None = None,
    ) -> None:
        super().__init__()
        update_class = _checked_update_class(update, model, solver)
        in_weight_space = issubclass(update_class, WeightSpaceUpdate)
        if in_weight_space and (solver is not None or independent_bases):
            raise ValueError("update='weight_space' takes neither a solver nor independent_bases. Leave them out.")
        self.model = model
        self.generator = generator
        self._prior = PriorSampler(
            num_features,
            landmarks=landmarks,
            independent_bases=independent_bases,
            prior=prior,
            adapts_to_data=not in_weight_space,  # the frequencies are fitted for the kernel's own update
            for_weight_space=in_weight_space,
        )
        self._given_update = update if isinstance(update, Update) else None
        if self._given_update is None:
            # A tuple keeps it out of state_dict(), where it would only repeat the model.
            self._own_update = (update_class(ModelReader(model, solver, num_inputs)),)
        elif num_inputs is not None and num_inputs != self._given_update.num_inputs:
            ModelReader(self._given_update.model, num_inputs=num_inputs).read()  # refuses a number that does not fit
        self._prior.require_features(self.reader.read())

    def sample(self, sample_shape: Shape = ()) -> Paths:
        """Draw frozen functions from the posterior. Nothing that happens to the model later changes them.

        Args:
            sample_shape: The number of draws, or a shape.

        Returns:
            Paths on a fresh basis, as from `sample_posterior`.
        """
        prior = self.sample_prior(sample_shape)
        return self.update(prior, self.generator)  # calls the module's `forward`, in updates/base.py

    def rsample(self, sample_shape: Shape = ()) -> Paths:
        """Draw functions from the posterior that are differentiable in the model's parameters and training data.

        Each call reads and factorises anew, so that it owns its autograd graph. Like a call of the model in
        train mode, it makes a variational strategy forget its cached q(u), so that `kl_divergence()` is current.

        Args:
            sample_shape: The number of draws, or a shape.

        Returns:
            Paths on a fresh basis. Under one seed they have the values of those from `sample`.
        """
        prior = self.rsample_prior(sample_shape)
        return self.update(prior, self.generator)

    def sample_prior(self, sample_shape: Shape = ()) -> Paths:
        """Draw frozen functions from the prior, with frequencies that are fitted to the model's data.

        Args:
            sample_shape: The number of draws, or a shape.

        Returns:
            Paths on a fresh basis, with the model's prior mean and units. `update` makes posterior draws of them.
        """
        return self.prior_sampler.sample(self.reader, as_shape(sample_shape), self.generator)

    def rsample_prior(self, sample_shape: Shape = ()) -> Paths:
        """As `sample_prior`, but differentiable in the model's parameters.

        Args:
            sample_shape: The number of draws, or a shape.

        Returns:
            Paths on a fresh basis. `update` makes differentiable posterior draws of them.
        """
        return self.prior_sampler.rsample(self.reader, as_shape(sample_shape), self.generator)

    def forward(self, sample_shape: Shape = ()) -> Paths:
        """The same as `rsample`."""
        return self.rsample(sample_shape)

    @property
    def update(self) -> Update:
        """The update module, from a prior draw to a posterior draw."""
        if self._given_update is not None:
            return self._given_update
        (update,) = self._own_update
        if update.model is not self.model:  # the model has been replaced, or this sampler is a replica
            update = type(update)(ModelReader(self.model, update.solver, update.num_inputs))
            self._own_update = (update,)
        return update

    @property
    def prior_sampler(self) -> PriorSampler:
        """What draws the features and their weights."""
        return self._prior

    @property
    def reader(self) -> ModelReader:
        """The reader of the model, which the prior and the update share."""
        return self.update.reader

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "update":  # torch would file it as a submodule, behind the property
            raise AttributeError("update cannot be replaced. Make a new PathSampler(model, update=...).")
        super().__setattr__(name, value)


def _checked_update_class(update: Any, model: nn.Module, solver: Solver | None) -> type[Any]:
    """The class of the update, if it goes with the sampler's other arguments."""
    if not isinstance(update, Update):
        return _UPDATE_CLASSES[as_choice(update, "update", tuple(_UPDATE_CLASSES))]
    if solver is not None:
        raise ValueError("update has a solver of its own. Give solver to the update, and leave it out here.")
    is_its_kernel = isinstance(update.model, KernelWithData) and update.model.kernel is model
    if update.model is not model and not is_its_kernel:
        raise ValueError(
            "update was built from another model. Build it from this one; or, to update this model's prior "
            "with other data, call update(pw.sample_prior(model, ...))."
        )
    return type(update)
