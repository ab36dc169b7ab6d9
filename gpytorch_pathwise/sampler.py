"""Join a model's description, prior features and an update into paths."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from .bases.evaluator import apply, as_columns
from .draws import GaussianPaths
from .errors import MissingFeaturesError, UnsupportedError
from .features.form import Features, Request
from .features.landmarks import landmark_features
from .features.prior import draw_features
from .models.description import Description, Process, Reading, processes
from .models.reader import read
from .models.variational import begin_training_step
from .paths import Paths, pad_batch
from .solvers import Factorization, Solver
from .solvers.automatic import Automatic
from .solvers.operator import KernelOperator
from .updates.kernel import KernelUpdate
from .updates.location_scale import LocationScale
from .updates.weighted import FeatureDraw, weigh, weight_space_update
from .utils.checks import Shape, as_choice, as_count, as_shape, as_tensor, require_finite
from .utils.linalg import join
from .utils.memory import require_memory
from .utils.modules import held_values, replicate
from .utils.precision import FullPrecision
from .utils.random import Randomness


@dataclass(frozen=True)
class Options:
    """The options of `PathSampler`, checked."""

    num_features: int
    solver: Solver
    prior: str
    update: str
    independent_bases: bool
    landmarks: Any


class Source:
    """One process, with the work that all its draws share."""

    def __init__(self, process: Process, options: Options) -> None:
        self.process, self.options = process, options
        self.needs_features = options.prior == "features" or options.update == "weight_space"
        if process.form.missing and options.landmarks is None and self.needs_features:
            raise MissingFeaturesError(
                f"{process.form.missing}. Pass landmarks=, the points at which the draws must be exact (such as a "
                "candidate set), or give the kernel features with pw.register_features."
            )

    @cached_property
    def system(self) -> Factorization:
        evidence = self.process.evidence
        return self.options.solver.factorize(
            KernelOperator(evidence.centres, self.process.form.covariance), evidence.noise
        )

    @cached_property
    def landmark_features(self) -> Features:
        process = self.process
        x = as_tensor(self.options.landmarks, "landmarks", process.like).clone()
        x = x.unsqueeze(-1) if x.dim() == 1 else x
        if x.dim() != 2 or not len(x) or x.shape[-1] not in process.layout.widths:
            width = process.layout.widths[0]
            raise ValueError(f"landmarks must have shape (m, {width}) with m > 0, but has shape {tuple(x.shape)}.")
        require_finite(x, "landmarks")
        for step in process.layout.steps:
            x = step.inputs(x)
        z = process.encoder(pad_batch(x, len(process.batch), False).unsqueeze(-3))[0].squeeze(-3)
        return landmark_features(process.form.covariance, join([process.evidence.centres, z], -2))

    def features(self, draws: int, rng: Randomness) -> list[Features]:
        """Draw a basis."""
        process, options = self.process, self.options
        if not self.needs_features:
            return []
        if options.landmarks is not None:
            return [self.landmark_features]
        bases = draws if options.independent_bases else 1
        entries = process.batch.numel() * options.num_features * (2 * draws + 4 * bases * len(process.origin))
        self._require_memory(entries, draws)
        return draw_features(process.form, Request(options.num_features, bases, process.origin, rng))

    def _require_memory(self, entries: int, draws: int) -> None:
        what = f"A sample_shape of {draws:,} draws with num_features={self.options.num_features:,}"
        require_memory(entries, self.process.like, what, "Lower either, or draw in batches from one PathSampler.")

    def paths(self, features: list[Features], sample_shape: torch.Size, rng: Randomness) -> Paths:
        """Draw weights for a basis, and update them."""
        process, options, draws = self.process, self.options, sample_shape.numel()
        batch, covariance, evidence = process.batch, process.form.covariance, process.evidence
        size = evidence.targets.shape[-2]
        self._require_memory(batch.numel() * draws * (2 * sum(f.root.rank for f in features) + 5 * size), draws)
        prior: FeatureDraw | LocationScale
        if options.prior == "exact":
            prior = LocationScale(covariance, evidence.centres, batch, draws, rng.seed())
            at_centres = as_columns(prior(evidence.centres.unsqueeze(-3)))
        else:
            prior = weigh(features, [rng.weights(*batch, part.root.rank, draws) for part in features])
            at_centres = apply(prior.terms(), evidence.centres, batch, covariance.outputs, draws)
        update: FeatureDraw | KernelUpdate
        if not size:
            update = KernelUpdate(covariance, evidence, at_centres, options.solver, None)
        elif options.update == "weight_space":
            update = weight_space_update(features, evidence, at_centres, covariance.outputs, rng)
        else:
            weights = evidence.weights(at_centres, self.system, rng)
            update = KernelUpdate(covariance, evidence, weights, options.solver, self.system)
        # A copy, so that moving or loading one set of paths touches neither another nor the sampler.
        return replicate(GaussianPaths(process, sample_shape, prior, update))


class Prepared:
    """A model as it was when it was read."""

    def __init__(self, model: nn.Module, reading: Reading, options: Options) -> None:
        like = next((t for t in held_values(model) if isinstance(t, Tensor) and t.is_floating_point()), None)
        if like is not None and like.dtype not in (torch.float32, torch.float64):
            raise UnsupportedError(f"The model must be in float32 or float64, but is in {like.dtype}. Call .float().")
        with FullPrecision(torch.zeros((), device="cpu") if like is None else like):
            self.description = read(model, reading)
        self.sources = [Source(process, options) for process in processes(self.description)]
        self.like, self.share = self.sources[0].process.like, options.solver.share

    def features(self, draws: int, rng: Randomness) -> list[list[Features]]:
        """A basis for each process."""
        with FullPrecision(self.like):
            return [source.features(draws, rng) for source in self.sources]

    def paths(self, features: list[list[Features]], shape: torch.Size, rng: Randomness) -> Paths:
        """Draws on those bases."""
        with FullPrecision(self.like):
            drawn = [source.paths(part, shape, rng) for source, part in zip(self.sources, features)]
            return _assemble(self.description, iter(drawn), shape)

    def draw(self, sample_shape: torch.Size, generator: torch.Generator | None) -> Paths:
        if not sample_shape.numel():
            some = self.draw(torch.Size(max(size, 1) for size in sample_shape), generator)
            return some[tuple(map(slice, sample_shape))]
        rng = Randomness(generator, self.like, self.share)
        return self.paths(self.features(sample_shape.numel(), rng), sample_shape, rng)


def _assemble(description: Description, drawn: Iterator[Paths], sample_shape: torch.Size) -> Paths:
    if isinstance(description, Process):
        return next(drawn)
    return description.join([_assemble(part, drawn, sample_shape) for part in description.parts], sample_shape)


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        return old.dtype == new.dtype and old.device == new.device and torch.equal(old, new)
    return type(old) is type(new) and old == new


class PathSampler(nn.Module):
    """Draws functions from a model's posterior, factorising once for as long as the model stays the same.

    Args:
        model: A GPyTorch or BoTorch model. It becomes a submodule, and drawing never changes it.
        num_features: The number of Fourier features for each stationary term of the kernel. Terms of finite
            rank have their own exact features. `pw.diagnostics` helps to choose it.
        solver: A `pw.solvers.Solver`. By default the faster one that fits in memory.
        generator: The source of all randomness. By default torch's global one.
        landmarks: Points `(m, d)`. The prior is then a Karhunen-Loeve expansion on them and on the training
            inputs: exact at those points for any kernel, and short of variance elsewhere.
        independent_bases: Give each draw its own features, so that the covariance over draws is unbiased. Draws
            then share no work, and cost more to evaluate.
        prior: `"features"`, or `"exact"` for a location-scale reference that remembers every point it is asked
            for, at cubic cost and with no derivative in `X`.
        update: `"kernel"` for the update in the canonical basis, or `"weight_space"` for one in the prior's own
            features, which suffers from variance starvation.
        num_inputs: The number of input columns, where the model has no data to tell it.
    """

    _posterior = True

    def __init__(
        self,
        model: nn.Module,
        num_features: int = 1024,
        solver: Solver | None = None,
        generator: torch.Generator | None = None,
        *,
        landmarks: Any = None,
        independent_bases: bool = False,
        prior: str = "features",
        update: str = "kernel",
        num_inputs: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a GPyTorch or BoTorch model, but is a {type(model).__name__}.")
        if solver is not None and not isinstance(solver, Solver):
            raise TypeError(f"solver must be None or an instance such as pw.solvers.Cholesky(), but is {solver!r}.")
        if update == "weight_space" and (solver is not None or independent_bases):
            raise ValueError("update='weight_space' takes neither a solver nor independent_bases. Leave them out.")
        if prior == "exact" and (independent_bases or (landmarks is not None and update == "kernel")):
            raise ValueError("prior='exact' has no basis, so leave out landmarks and independent_bases.")
        self.model, self.generator = model, generator
        self._options = Options(
            as_count(num_features, "num_features"),
            solver or Automatic(),
            as_choice(prior, "prior", ("features", "exact")),
            as_choice(update, "update", ("kernel", "weight_space")),
            as_choice(independent_bases, "independent_bases", (False, True)),
            landmarks,
        )
        self._reading = Reading(self._posterior, None if num_inputs is None else as_count(num_inputs, "num_inputs"))
        self._frozen: tuple[list[Any], Prepared] | None = None
        widths = [source.process.layout.widths for source in self._prepared().sources]
        if num_inputs is not None and len(widths) == 1 and num_inputs not in widths[0]:
            raise ValueError(f"num_inputs is {num_inputs}, but the model has {widths[0][0]} input columns.")

    def _prepared(self) -> Prepared:
        """The model as it is now. Values are compared, since GPyTorch sets parameters behind autograd's back."""
        now, frozen = list(held_values(self.model)), self._frozen
        if frozen is None or len(frozen[0]) != len(now) or not all(map(_same, frozen[0], now)):
            self._frozen = frozen = None  # frees the old factor first
            with torch.inference_mode(False), torch.no_grad():
                values = [value.detach().clone() if isinstance(value, Tensor) else value for value in now]
                self._frozen = frozen = values, Prepared(self.model, self._reading, self._options)
        return frozen[1]

    def sample(self, sample_shape: Shape = ()) -> Paths:
        """Draw frozen functions, on a fresh basis. Nothing that happens to the model later changes them."""
        shape = as_shape(sample_shape)
        with torch.inference_mode(False), torch.no_grad():
            return self._prepared().draw(shape, self.generator)

    def rsample(self, sample_shape: Shape = ()) -> Paths:
        """Draw functions that are differentiable in the model's parameters and training data.

        Each call reads and factorises anew, so that it owns its autograd graph. Like a call of the model in
        train mode, it makes a variational strategy forget its cached q(u), so that `kl_divergence()` is current.
        """
        if not torch.is_grad_enabled():
            return self.sample(sample_shape)
        begin_training_step(self.model)
        reading = dataclasses.replace(self._reading, verify=False)  # the constructor has checked forward
        return Prepared(self.model, reading, self._options).draw(as_shape(sample_shape), self.generator)

    def forward(self, sample_shape: Shape = ()) -> Paths:
        """The same as `rsample`."""
        return self.rsample(sample_shape)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_frozen": None}


class _PriorSampler(PathSampler):
    _posterior = False


def sample_posterior(
    model: nn.Module,
    sample_shape: Shape = (),
    num_features: int = 1024,
    solver: Solver | None = None,
    generator: torch.Generator | None = None,
    *,
    landmarks: Any = None,
    independent_bases: bool = False,
    prior: str = "features",
    update: str = "kernel",
    num_inputs: int | None = None,
) -> Paths:
    """Draw functions from a model's posterior by Matheron's rule, `f + k(., X) (K + noise)^-1 (y - f(X) - e)`.

    `paths(X)` has the shape and distribution of `model.posterior(X).rsample(sample_shape)` for a BoTorch
    model, and of eval-mode `model(X).rsample(sample_shape)` for a GPyTorch one. `PathSampler` describes the options.
    """
    shape = as_shape(sample_shape)
    return PathSampler(
        model,
        num_features,
        solver,
        generator,
        landmarks=landmarks,
        independent_bases=independent_bases,
        prior=prior,
        update=update,
        num_inputs=num_inputs,
    ).sample(shape)


def sample_prior(
    model: nn.Module,
    sample_shape: Shape = (),
    num_features: int = 1024,
    solver: Solver | None = None,
    generator: torch.Generator | None = None,
    *,
    landmarks: Any = None,
    independent_bases: bool = False,
    prior: str = "features",
    num_inputs: int | None = None,
) -> Paths:
    """Draw functions from the prior of a model, or of a bare kernel with `num_inputs` input columns.

    The draws have the shape and units of the model's posterior draws. `solver` is kept for `paths.condition`.
    `PathSampler` describes the options.
    """
    shape = as_shape(sample_shape)
    return _PriorSampler(
        model,
        num_features,
        solver,
        generator,
        landmarks=landmarks,
        independent_bases=independent_bases,
        prior=prior,
        num_inputs=num_inputs,
    ).sample(shape)
