"""Prior draws of a model: choose a feature map for each of its GPs, and put standard normal weights on it."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .bases.finite_rank import FiniteRank
from .bases.rounding import warn_if_rounded
from .bases.stored import with_own_memory
from .errors import MissingFeaturesError, warn
from .features.check import check_features, check_kernel, check_same_kernel
from .features.expansion import FeatureOptions, KernelInputs, module_features
from .features.landmarks import landmark_features
from .features.location_scale import LocationScale
from .features.maps import FeatureMap, FourierFeatures
from .features.prior import draw_features
from .models.description import GaussianProcess
from .models.reader import ModelReader, Reading
from .paths import Paths
from .paths.gaussian import GaussianPaths
from .updates.provenance import Provenance
from .utils.checks import as_choice, as_count, as_tensor, require_finite
from .utils.linalg import broadcasts_to, join
from .utils.memo import Memo
from .utils.memory import require_memory
from .utils.precision import full_precision
from .utils.random import Randomness, copy_of_stream

FEWEST_DEFAULT_FEATURES = 1024
_MOST_DEFAULT_FEATURES = 4096
_POINTS_PER_FEATURE = 8

# What a draw holds at its peak of memory.
_COPIES_OF_WEIGHTS = 2
_COPIES_OF_FREQUENCIES = 4
_VECTORS_OF_UPDATE = 5  # each as long as the data

#: For each GP of a model, the features of each summand of its kernel.
Features = list[list[FiniteRank]]


def default_num_features(num_points: int) -> int:
    """A power of two that grows with the data. With dense data, too few frequencies would carry the variance."""
    count = FEWEST_DEFAULT_FEATURES
    while count < _MOST_DEFAULT_FEATURES and 2 * count * _POINTS_PER_FEATURE <= num_points:
        count *= 2
    return count


class PriorSampler(nn.Module):
    """Draws from the prior of any model that a reader is given.

    Args:
        num_features, landmarks, independent_bases, prior: As for `PathSampler`.
        adapts_to_data: Whether the number and the frequencies of the features are chosen for the model's data.
        for_weight_space: Whether the draws are for a weight-space update, which needs features even of an exact prior.
    """

    def __init__(
        self,
        num_features: int | None = None,
        *,
        landmarks: Any = None,
        independent_bases: bool = False,
        prior: Any = "features",
        adapts_to_data: bool = True,
        for_weight_space: bool = False,
    ) -> None:
        super().__init__()
        self.num_features = None if num_features is None else as_count(num_features, "num_features")
        self.independent_bases = as_choice(independent_bases, "independent_bases", (False, True))
        self.landmarks = landmarks
        self.adapts = adapts_to_data
        _check_prior(prior)
        self.feature_map = None if isinstance(prior, str) else prior
        self.is_exact = self.feature_map is None and prior == "exact"
        # An exact prior has no features, but the weight-space update of one still needs some.
        self.needs_features = for_weight_space or not self.is_exact
        self._on_landmarks: dict[int, Memo[FiniteRank]] = {}  # by the index of the GP
        self._map_check: Memo[None] = Memo()
        self._check_combination()

    def sample(self, reader: ModelReader, sample_shape: torch.Size, generator: torch.Generator | None) -> Paths:
        """Frozen draws, on a fresh basis."""
        with torch.inference_mode(False), torch.no_grad():
            reading = reader.read()
            redraw = self._redrawer(reader, sample_shape, copy_of_stream(generator, reading.like.device))
            prior = self._draw(reading, sample_shape, generator)
        prior.provenance.redraw = redraw
        return prior

    def rsample(self, reader: ModelReader, sample_shape: torch.Size, generator: torch.Generator | None) -> Paths:
        """Draws on a fresh basis, differentiable in the model's parameters. Outside grad mode they are frozen."""
        if not torch.is_grad_enabled():
            return self.sample(reader, sample_shape, generator)
        return self._draw(reader.read_with_gradients(), sample_shape, generator)

    def _draw(self, reading: Reading, sample_shape: torch.Size, generator: torch.Generator | None) -> Paths:
        if not sample_shape.numel():  # for an empty shape, draw one and slice it away
            nonempty_shape = torch.Size([max(size, 1) for size in sample_shape])
            empty_slice = tuple(slice(size) for size in sample_shape)
            return self._draw(reading, nonempty_shape, generator)[empty_slice]
        features = self.draw_features(reading, sample_shape.numel(), generator)
        return self.draw_prior_weights(reading, features, sample_shape, generator)

    def _redrawer(
        self, reader: ModelReader, sample_shape: torch.Size, stream: torch.Generator
    ) -> Callable[[], Paths | None]:
        """A function that repeats a draw from `stream`, with gradients. It does not keep the model alive."""
        model_reference = weakref.ref(reader.model)
        solver = reader.solver
        num_inputs = reader.num_inputs
        posterior = reader.posterior

        def redraw() -> Paths | None:
            model = model_reference()
            if model is None:
                return None
            new_reader = ModelReader(model, solver, num_inputs, posterior=posterior)
            return self.rsample(new_reader, sample_shape, copy_of_stream(stream, stream.device))

        return redraw

    # The first step: features

    def require_features(self, reading: Reading) -> None:
        """Refuse a model whose prior cannot be drawn with these options, and warn if it would be drawn wrongly."""
        self._require_feature_maps(reading)
        with torch.inference_mode(False), torch.no_grad(), full_precision(reading.like):
            for gp in reading.gps:
                self._check_features(gp)

    def _require_feature_maps(self, reading: Reading) -> None:
        num_gps = len(reading.gps)
        if self.feature_map is not None and num_gps > 1:
            raise ValueError(f"prior is one feature map, but the model holds {num_gps} GPs. Draw from each.")
        if not self.needs_features or self.landmarks is not None or self.feature_map is not None:
            return
        for gp in reading.gps:
            if gp.expansion.missing:
                error = MissingFeaturesError(
                    f"{gp.expansion.missing}. Pass landmarks=, the points at which the draws must be exact (such as a "
                    "candidate set), or give the kernel features with pw.register_features."
                )
                error.reason = gp.expansion.missing
                raise error

    def draw_features(self, reading: Reading, num_draws: int, generator: torch.Generator | None) -> Features:
        """A fresh basis for `num_draws` draws."""
        if torch.is_grad_enabled():  # each step of a training loop has a reading of its own, and is not checked again
            self._require_feature_maps(reading)
        else:
            self.require_features(reading)
        rng = _randomness(generator, reading)
        features: Features = []
        with full_precision(reading.like):
            for index, gp in enumerate(reading.gps):
                if not self.needs_features:
                    features.append([])
                elif self.feature_map is not None:
                    features.append(_features_of_map(self.feature_map, gp))
                elif self.landmarks is not None:
                    features.append([self._features_on_landmarks(gp, index)])
                else:
                    features.append(self._random_features(gp, num_draws, rng))
        return features

    def _num_features_for(self, gp: GaussianProcess) -> int:
        if self.num_features is not None:
            return self.num_features
        if self.adapts:
            return default_num_features(gp.data.train_inputs.shape[-2])
        return FEWEST_DEFAULT_FEATURES

    def _random_features(self, gp: GaussianProcess, num_draws: int, rng: Randomness) -> list[FiniteRank]:
        num_features = self._num_features_for(gp)
        num_bases = num_draws if self.independent_bases else 1
        entries_per_feature = _COPIES_OF_WEIGHTS * num_draws + _COPIES_OF_FREQUENCIES * num_bases * gp.origin.shape[-1]
        self._require_memory(num_features * entries_per_feature, gp, num_draws)
        options = FeatureOptions(num_features, num_bases, gp.origin, rng)
        fractions = gp.frequency_fractions if self.adapts else ()
        return draw_features(gp.expansion, options, fractions)

    def _features_on_landmarks(self, gp: GaussianProcess, index: int) -> FiniteRank:
        landmarks = gp.kernel_inputs(_as_landmarks(self.landmarks, gp))
        points = join([gp.data.train_inputs, landmarks], -2)
        if torch.is_grad_enabled():  # kept features would have a spent graph
            return landmark_features(gp.data.kernel, points)
        memo = self._on_landmarks.setdefault(index, Memo())
        return memo.get([points, gp.data.kernel], lambda: landmark_features(gp.data.kernel, points))

    # The second step: weights

    def draw_prior_weights(
        self, reading: Reading, features: Features, sample_shape: torch.Size, generator: torch.Generator | None
    ) -> Paths:
        """Prior draws of the model: standard normal weights on `features`."""
        rng = _randomness(generator, reading)
        with full_precision(reading.like):
            draws = [self._draw_gp(gp, summands, sample_shape, rng) for gp, summands in zip(reading.gps, features)]
            prior = with_own_memory(reading.assemble(draws))
        prior.provenance = Provenance(reading, differentiable=torch.is_grad_enabled())
        return prior

    def _draw_gp(
        self, gp: GaussianProcess, summands: list[FiniteRank], sample_shape: torch.Size, rng: Randomness
    ) -> GaussianPaths:
        num_draws = sample_shape.numel()
        num_weights = sum(summand.root.rank for summand in summands)
        entries_per_draw = _COPIES_OF_WEIGHTS * num_weights + _VECTORS_OF_UPDATE * gp.data.targets.shape[-2]
        self._require_memory(num_draws * entries_per_draw, gp, num_draws)

        terms: list[nn.Module] = []
        if self.is_exact:
            terms.append(LocationScale(gp.data.kernel, gp.origin, gp.batch, num_draws, rng.seed()))
        else:
            for summand in summands:
                normals = rng.randn(*gp.batch, summand.root.rank, num_draws)
                terms.append(summand.term(normals))
        shares_one_basis = bool(summands) and not self.independent_bases
        return gp.prior_paths(terms, sample_shape, nn.ModuleList(summands) if shares_one_basis else None)

    # Checks

    def _check_features(self, gp: GaussianProcess) -> None:
        """Check that the features reproduce the kernel, once for each reading."""
        expansion = gp.expansion
        has_data = len(gp.user_inputs) > 0
        check_kernel(expansion, is_compared_with_model=gp.traced is not None)
        if isinstance(self.feature_map, FeatureMap):  # any other module departs from the kernel as its author likes
            check_map = partial(_check_map, self.feature_map, gp, has_data)
            self._map_check.get([self.feature_map, expansion.covariance], check_map)
        elif self.needs_features and self.feature_map is None and self.landmarks is None:
            check_features(expansion, self._num_features_for(gp), has_data)

    def _require_memory(self, entries_per_gp: int, gp: GaussianProcess, num_draws: int) -> None:
        what = f"A sample_shape of {num_draws:,} draws with num_features={self._num_features_for(gp):,}"
        remedy = "Lower either, or draw in batches from one PathSampler."
        require_memory(gp.batch.numel() * entries_per_gp, gp.like, what, remedy)

    def _check_combination(self) -> None:
        """Refuse options that contradict each other, and warn of those that another overrides."""
        has_landmarks = self.landmarks is not None
        if self.is_exact and (self.independent_bases or (has_landmarks and not self.needs_features)):
            raise ValueError("prior='exact' has no basis, so leave out landmarks and independent_bases.")

        ignored = []
        if self.num_features not in (None, FEWEST_DEFAULT_FEATURES):  # programs for 0.1.0 pass on its default
            ignored.append("num_features")
        if self.independent_bases:
            ignored.append("independent_bases")
        if self.feature_map is not None:
            winner = "the feature map in prior"
            if has_landmarks:
                ignored.append("landmarks")
        elif not self.needs_features:
            winner = "prior='exact'"
        elif has_landmarks:
            winner = "landmarks"
        else:
            return
        if ignored:
            warn(f"{winner} sets the prior, so {' and '.join(ignored)} will be ignored. Leave that out.")


def _randomness(generator: torch.Generator | None, reading: Reading) -> Randomness:
    """Random numbers on which all the processes of a distributed solver agree."""
    return Randomness(generator, reading.like, reading.gps[0].data.solver.share)


def _check_prior(prior: Any) -> None:
    if isinstance(prior, str):
        as_choice(prior, "prior", ("features", "exact"))
    elif isinstance(prior, Paths) or not isinstance(prior, nn.Module):
        error_class = TypeError if callable(prior) else ValueError
        raise error_class(
            f"prior must be 'features', 'exact' or a module that maps inputs to features, but is {prior!r}. To "
            "update a prior draw that you have, call pw.updates.GaussianUpdate(model)(prior)."
        )


def _as_landmarks(landmarks: Any, gp: GaussianProcess) -> Tensor:
    """The user's landmarks as a checked copy `(m, d)`."""
    if isinstance(landmarks, Tensor):
        landmarks = landmarks.to(gp.like.device)  # they follow the model, as a buffer would
    x = as_tensor(landmarks, "landmarks", gp.like).clone()
    if x.dim() == 1:
        x = x.unsqueeze(-1)
    if x.dim() != 2 or not len(x) or x.shape[-1] not in gp.layout.num_inputs:
        num_inputs = gp.layout.num_inputs[0]
        raise ValueError(f"landmarks must have shape (m, {num_inputs}) with m > 0, but has shape {tuple(x.shape)}.")
    require_finite(x, "landmarks")
    warn_if_rounded(landmarks, "landmarks", x, lambda: [gp.data.kernel], gp.kernel_inputs)
    return x


def _check_map(feature_map: FeatureMap, gp: GaussianProcess, has_data: bool) -> None:
    """Warn if a map of `pw.features` belongs to another kernel, or does not reproduce its own."""
    points = gp.typical_kernel_inputs.flatten(0, -2)
    if feature_map.num_inputs != points.shape[-1]:
        return  # drawing refuses it
    expansion = feature_map.expansion_at(points)
    check_same_kernel(expansion, gp.expansion, points)
    if isinstance(feature_map, FourierFeatures):
        check_features(expansion, feature_map.num_features, has_data)


def _features_of_map(feature_map: nn.Module, gp: GaussianProcess) -> list[FiniteRank]:
    """A copy of the features that the user gave as `prior`."""
    points = gp.typical_kernel_inputs
    num_inputs = points.shape[-1]
    num_outputs = gp.data.kernel.outputs
    if not isinstance(feature_map, FeatureMap):
        summands = [module_features([feature_map], KernelInputs.of(points), num_outputs, "prior")]
    elif feature_map.num_inputs != num_inputs:
        raise ValueError(f"prior has {feature_map.num_inputs} inputs, but the model's kernel gets {num_inputs}.")
    else:
        summands = [with_own_memory(summand).to(gp.like) for summand in feature_map.summand_features()]

    one_point = points.flatten(0, -2)[:1]
    shape = summands[0].features(one_point).shape
    if shape[-2] != num_outputs or not broadcasts_to(shape[:-2], gp.batch):
        raise ValueError(
            f"prior gives features of shape {tuple(shape)} for one point, but the model has the batch shape "
            f"{tuple(gp.batch)} and {num_outputs} outputs for each. Build the features from its whole kernel."
        )
    return summands
