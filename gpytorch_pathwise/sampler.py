"""Choose a feature map and an update, and call one after the other."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from .bases.finite_rank import FiniteRank
from .bases.stored import with_own_memory
from .errors import MissingFeaturesError
from .features.expansion import FeatureOptions, KernelInputs, module_features
from .features.landmarks import landmark_features
from .features.location_scale import LocationScale
from .features.maps import FeatureMap
from .features.prior import draw_features
from .models.description import Description, GaussianProcess, assemble, processes
from .models.reader import read
from .models.tensors import KernelWithData
from .paths import Paths
from .paths.gaussian import GaussianPaths
from .solvers import Solver
from .updates import GaussianUpdate, Update, WeightSpaceUpdate
from .updates.base import checked_arguments
from .updates.priors import prior_paths
from .utils.checks import Shape, as_choice, as_count, as_shape, as_tensor, require_finite
from .utils.linalg import join
from .utils.memo import Memo
from .utils.memory import require_memory
from .utils.precision import FullPrecision
from .utils.random import Randomness

NUM_FEATURES, _MOST_FEATURES = 1024, 4096
_UPDATES = {"kernel": GaussianUpdate, "weight_space": WeightSpaceUpdate}


class PriorSampler(nn.Module):
    """Draws from the prior of a model that has been read. The arguments are those of `PathSampler`."""

    def __init__(
        self,
        num_features: int | None,
        landmarks: Any,
        independent_bases: bool,
        prior: Any,
        in_weight_space: bool = False,
    ) -> None:
        super().__init__()
        self.num_features = None if num_features is None else as_count(num_features, "num_features")
        self.independent_bases = as_choice(independent_bases, "independent_bases", (False, True))
        if isinstance(prior, Paths) or not isinstance(prior, str | nn.Module):
            raise (TypeError if callable(prior) else ValueError)(
                f"prior must be 'features', 'exact' or a module that maps inputs to features, but is {prior!r}. To "
                "update a prior draw that you have, call pw.updates.GaussianUpdate(model)(prior)."
            )
        self.is_exact = isinstance(prior, str) and as_choice(prior, "prior", ("features", "exact")) == "exact"
        self.feature_map = None if isinstance(prior, str) else prior
        self.adapts = not in_weight_space  # which frequencies survive is measured for the kernel's own update
        self.needs_features = in_weight_space or not self.is_exact
        if self.is_exact and (independent_bases or (landmarks is not None and not in_weight_space)):
            raise ValueError("prior='exact' has no basis, so leave out landmarks and independent_bases.")
        self.landmarks, self._on_landmarks = landmarks, dict[int, Memo[FiniteRank]]()
        given = {"num_features": num_features not in (None, NUM_FEATURES), "independent_bases": independent_bases}
        if self.feature_map is not None:
            _warn_of_overridden("the feature map in prior", {**given, "landmarks": landmarks is not None})
        elif landmarks is not None or not self.needs_features:
            _warn_of_overridden("landmarks" if self.needs_features else "prior='exact'", given)

    def require_features(self, description: Description) -> None:
        """Refuse a model whose prior cannot be drawn with these options."""
        gps = processes(description)
        if self.feature_map is not None and len(gps) > 1:
            raise ValueError(f"prior is one feature map, but the model holds {len(gps)} GPs. Draw from each.")
        missing = next((gp.expansion.missing for gp in gps if gp.expansion.missing), None)
        if missing and self.needs_features and self.landmarks is None and self.feature_map is None:
            error = MissingFeaturesError(
                f"{missing}. Pass landmarks=, the points at which the draws must be exact (such as a "
                "candidate set), or give the kernel features with pw.register_features."
            )
            error.reason = missing
            raise error

    def _count(self, gp: GaussianProcess) -> int:
        """The number of features. Among dense data a few waves would carry all the variance, and show as stripes."""
        if self.num_features is not None or not self.adapts:
            return self.num_features or NUM_FEATURES
        return min(max(2 ** (gp.data.train_inputs.shape[-2].bit_length() - 4), NUM_FEATURES), _MOST_FEATURES)

    def _require_memory(self, entries: int, gp: GaussianProcess, draws: int) -> None:
        what = f"A sample_shape of {draws:,} draws with num_features={self._count(gp):,}"
        require_memory(entries, gp.like, what, "Lower either, or draw in batches from one PathSampler.")

    def _from_landmarks(self, gp: GaussianProcess, index: int) -> FiniteRank:
        given = self.landmarks.to(gp.like.device) if isinstance(self.landmarks, Tensor) else self.landmarks
        x = as_tensor(given, "landmarks", gp.like).clone()
        x = x.unsqueeze(-1) if x.dim() == 1 else x
        if x.dim() != 2 or not len(x) or x.shape[-1] not in gp.layout.num_inputs:
            count = gp.layout.num_inputs[0]
            raise ValueError(f"landmarks must have shape (m, {count}) with m > 0, but has shape {tuple(x.shape)}.")
        require_finite(x, "landmarks")
        points = join([gp.data.train_inputs, gp.kernel_inputs(x)], -2)
        memo = Memo[FiniteRank]() if torch.is_grad_enabled() else self._on_landmarks.setdefault(index, Memo())
        return memo.get([points, gp.data.kernel], lambda: landmark_features(gp.data.kernel, points))

    def _from_feature_map(self, gp: GaussianProcess) -> list[FiniteRank]:
        given, like, outputs = self.feature_map, gp.like, gp.data.kernel.outputs
        assert given is not None
        points = gp.traced.trace.z if gp.traced else gp.data.train_inputs if len(gp.train_inputs) else gp.origin
        if not isinstance(given, FeatureMap):
            parts = [module_features([given], KernelInputs.of(points), outputs, "prior")]
        elif given.num_inputs != like.shape[-1]:
            raise ValueError(f"prior has {given.num_inputs} inputs, but the model's kernel gets {like.shape[-1]}.")
        else:
            parts = [with_own_memory(part).to(like) for part in given.summand_features()]
        shape = parts[0].features(points.flatten(0, -2)[:1]).shape
        if (
            shape[-2] != outputs
            or len(shape) > len(gp.batch) + 2
            or any(a not in (1, b) for a, b in zip(shape[-3::-1], gp.batch[::-1]))
        ):
            raise ValueError(
                f"prior gives features of shape {tuple(shape)} for one point, but the model has the batch shape "
                f"{tuple(gp.batch)} and {outputs} outputs for each. Build the features from its whole kernel."
            )
        return parts

    def features(self, description: Description, draws: int, rng: Randomness) -> list[list[FiniteRank]]:
        """A basis for each GP."""
        self.require_features(description)
        found: list[list[FiniteRank]] = []
        for index, gp in enumerate(processes(description)):
            if not self.needs_features:
                found.append([])
            elif self.feature_map is not None:
                found.append(self._from_feature_map(gp))
            elif self.landmarks is not None:
                found.append([self._from_landmarks(gp, index)])
            else:
                bases = draws if self.independent_bases else 1
                entries = gp.batch.numel() * self._count(gp) * (2 * draws + 4 * bases * gp.origin.shape[-1])
                self._require_memory(entries, gp, draws)
                options = FeatureOptions(self._count(gp), bases, gp.origin, rng)
                found.append(draw_features(gp.expansion, options, gp.frequency_shares if self.adapts else ()))
        return found

    def paths(
        self, description: Description, features: list[list[FiniteRank]], sample_shape: torch.Size, rng: Randomness
    ) -> list[GaussianPaths]:
        """Prior draws of each GP: standard normal weights on its `features`."""
        found, draws = [], sample_shape.numel()
        for gp, parts in zip(processes(description), features):
            size = 2 * sum(part.root.rank for part in parts) + 5 * gp.data.targets.shape[-2]
            self._require_memory(gp.batch.numel() * draws * size, gp, draws)
            terms: list[nn.Module]
            if self.is_exact:
                terms = [LocationScale(gp.data.kernel, gp.origin, gp.batch, draws, rng.seed())]
            else:
                terms = [part.term(rng.randn(*gp.batch, part.root.rank, draws)) for part in parts]
            found.append(prior_paths(gp, terms, sample_shape))
            if parts and not self.independent_bases:
                found[-1].features = nn.ModuleList(parts)
        return found

    def draw(
        self, description: Description, sample_shape: torch.Size, rng: Randomness, update: Update | None = None
    ) -> Paths:
        """Draws on a fresh basis. `update`, if given, is that of the model with this `description`."""
        if not sample_shape.numel():
            some = self.draw(description, torch.Size(max(size, 1) for size in sample_shape), rng, update)
            return some[tuple(map(slice, sample_shape))]
        with FullPrecision(processes(description)[0].like):
            priors = self.paths(description, self.features(description, sample_shape.numel(), rng), sample_shape, rng)
            if update is None:
                return with_own_memory(assemble(description, list(priors)))
            return update._finish(description, priors, rng)


def _warn_of_overridden(winner: str, given: dict[str, bool]) -> None:
    if names := [name for name, is_given in given.items() if is_given]:
        warnings.warn(
            f"{winner} sets the prior, so {' and '.join(names)} will be ignored. Leave that out.", stacklevel=4
        )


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
        update: `"kernel"` for `GaussianUpdate`, `"weight_space"` for `WeightSpaceUpdate`, or any `pw.updates.Update`.
        num_inputs: The number of input columns, where the model has no data to tell it.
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
        checked_arguments(model, solver, num_inputs)
        if isinstance(update, Update):
            if solver is not None:
                raise ValueError("update has a solver of its own. Give solver to the update, and leave it out here.")
            is_its_kernel = isinstance(update.model, KernelWithData) and update.model.kernel is model
            if update.model is not model and not is_its_kernel:
                raise ValueError(
                    "update was built from another model. Build it from this one; or, to update this model's prior "
                    "with other data, call update(pw.sample_prior(model, ...))."
                )
        kind = type(update) if isinstance(update, Update) else _UPDATES[as_choice(update, "update", tuple(_UPDATES))]
        in_weight_space = issubclass(kind, WeightSpaceUpdate)
        if in_weight_space and (solver is not None or independent_bases):
            raise ValueError("update='weight_space' takes neither a solver nor independent_bases. Leave them out.")
        self.model, self.generator = model, generator
        self._prior = PriorSampler(num_features, landmarks, independent_bases, prior, in_weight_space)
        # In a list, an update made here stays out of state_dict(), where it would only repeat the model.
        self._own_update = [] if isinstance(update, Update) else [kind(model, solver, num_inputs=num_inputs)]
        self._given_update = update if isinstance(update, Update) else None
        is_fresh = self._given_update is None
        self._prior.require_features(self._update()._frozen.last() if is_fresh else self._update()._describe(False))

    def _update(self) -> Update:
        if self._given_update is not None:
            return self._given_update
        if (update := self._own_update[0]).model is not self.model:  # it has been replaced, or this is a replica
            solver = None if isinstance(update, WeightSpaceUpdate) else update.solver
            self._own_update = [type(update)(self.model, solver, num_inputs=update.num_inputs)]
        return self._own_update[0]

    def _draw(self, sample_shape: Shape, description: Description) -> Paths:
        update = self._update()
        rng = Randomness(self.generator, processes(description)[0].like, update.solver.share)
        return self._prior.draw(description, as_shape(sample_shape), rng, update)

    def sample(self, sample_shape: Shape = ()) -> Paths:
        """Draw frozen functions, on a fresh basis. Nothing that happens to the model later changes them."""
        with torch.inference_mode(False), torch.no_grad():
            return self._draw(sample_shape, self._update()._describe(differentiable=False))

    def rsample(self, sample_shape: Shape = ()) -> Paths:
        """Draw functions that are differentiable in the model's parameters and training data.

        Each call reads and factorises anew, so that it owns its autograd graph. Like a call of the model in
        train mode, it makes a variational strategy forget its cached q(u), so that `kl_divergence()` is current.
        """
        if not torch.is_grad_enabled():
            return self.sample(sample_shape)
        return self._draw(sample_shape, self._update()._describe(differentiable=True))

    def forward(self, sample_shape: Shape = ()) -> Paths:
        """The same as `rsample`."""
        return self.rsample(sample_shape)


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
    """Draw functions from a model's posterior by Matheron's rule, `f + k(., X) (K + noise)^-1 (y - f(X) - e)`.

    `paths(X)` has the shape and distribution of `model.posterior(X).rsample(sample_shape)` for a BoTorch
    model, and of eval-mode `model(X).rsample(sample_shape)` for a GPyTorch one. `PathSampler` describes the options.
    """
    shape = as_shape(sample_shape)
    options = {"landmarks": landmarks, "independent_bases": independent_bases, "prior": prior, "update": update}
    sampler = PathSampler(model, num_features, solver, generator, num_inputs=num_inputs, **options)
    if isinstance(update, Update):
        return sampler.sample(shape)
    with torch.inference_mode(False), torch.no_grad():
        return sampler._draw(shape, sampler._update()._frozen.last())  # the model has only just been read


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
    """Draw functions from the prior of a model, or of a bare kernel with `num_inputs` input columns.

    The draws have the shape and units of the model's posterior draws. `solver` is kept for `paths.condition`.
    `PathSampler` describes the options.
    """
    shape, (solver, num_inputs) = as_shape(sample_shape), checked_arguments(model, solver, num_inputs)
    sampler = PriorSampler(num_features, landmarks, independent_bases, prior)
    if num_inputs is None and isinstance(prior, FeatureMap) and prior.kernel is model:
        num_inputs = prior.num_inputs
    with torch.inference_mode(False), torch.no_grad():
        description = read(model, solver, num_inputs, posterior=False)
        return sampler.draw(description, shape, Randomness(generator, processes(description)[0].like, solver.share))
