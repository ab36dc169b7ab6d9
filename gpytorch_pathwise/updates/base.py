"""What every update has in common: it adds `k(., X) @ weights` to the prior draw of each GP of a model."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..bases.stored import with_own_memory
from ..models.description import GaussianProcess
from ..models.reader import ModelReader, Reading
from ..models.tensors import KernelWithData
from ..paths import Paths
from ..paths.gaussian import GaussianPaths
from ..paths.update_result import UpdateResult, retry_in_float64
from ..solvers import Solver
from ..solvers.automatic import Automatic
from ..solvers.observations import Observations
from ..solvers.residuals import find_solution, recorded_solutions
from ..utils.modules import outside_inference_mode
from ..utils.precision import full_precision
from ..utils.random import Randomness
from . import provenance
from .outcome import PriorValues, checked_result, prior_values_in_float64
from .priors import paths_of_any_prior, paths_of_own_prior, share_bases, values_at_data

# `forward` and `rsample` share one body, in `rsample`, and hooks and overrides of `forward` must apply to both:
#
#     update(prior)          ->  forward, which sets the grad mode  ->  the body
#     update.rsample(prior)  ->  update(prior), with gradients asked for  ->  forward  ->  the body
#
# The first variable tells `rsample` to run the body, and the second tells `forward` to keep the gradients.
_being_called: ContextVar["Update | None"] = ContextVar("the update that is being called", default=None)
_asked_for_gradients: ContextVar["Update | None"] = ContextVar("the update whose rsample has called it", default=None)


class Update(nn.Module):
    """Turns prior draws `f` into posterior draws `f + k(., X) @ weights`. A subclass needs only `weights`.

    The model's transforms, batches, outputs and members are taken care of. The update follows the model: it reads and
    factorises again when the model has changed, and only then. To change the draws as a whole, override `forward`,
    which a sampler calls. In a constructor of your own, keep `model` and `solver` first, for `from_tensors`.

    Args:
        model: A GPyTorch or BoTorch model. It becomes a submodule, and is never changed.
        solver: A `pw.solvers.Solver`. By default the faster one that fits in memory.
        num_inputs: The number of input columns, where the model has no data to tell it.

    Example:
        This update leaves out the noise draw, so its draws have the right mean and too little variance.

        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> import gpytorch_pathwise as pw
        >>> class WithoutNoiseDraw(pw.updates.Update):
        ...     def weights(self, data, prior_values, rng):
        ...         return data.system.solve(data.targets - prior_values)
        >>> X = torch.rand(20, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(-1, keepdim=True))
        >>> pw.sample_posterior(model, 4, update=WithoutNoiseDraw(model))(X).shape
        torch.Size([4, 20, 1])
    """

    _reader: ModelReader | None = None

    def __init__(
        self, model: nn.Module | ModelReader, solver: Solver | None = None, *, num_inputs: int | None = None
    ) -> None:
        super().__init__()
        if isinstance(model, ModelReader):  # shared with its owner, who decides when the model is first read
            reader = model
        else:
            reader = ModelReader(model, solver, num_inputs)
            reader.read()  # so that a model that cannot be drawn is refused at once
        self.model = reader.model
        self.solver = reader.solver
        self.num_inputs = reader.num_inputs
        self._reader = reader

    def forward(self, prior: Any, generator: torch.Generator | None = None) -> Paths:
        """Turn prior draws into posterior draws. They are frozen, unless `prior` comes from `rsample_prior`.

        Args:
            prior: Draws from `sample_prior`, which are left as they are. Or any function, such as a simulator or a
                network, from inputs `(N, d)` to `(*sample_shape, N)` or `(*sample_shape, N, outputs)`. It stands for
                the whole prior draw, mean included, in the units of the model's own inputs and outputs.
            generator: The source of the noise draws.

        Returns:
            Posterior draws with the `sample_shape` of `prior`.
        """
        differentiable = provenance.has_gradients(prior) or _asked_for_gradients.get() is self
        with _set_within(_being_called, self), torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
            return self.rsample(prior, generator)  # outside grad mode, its draws are frozen

    @outside_inference_mode()
    def rsample(self, prior: Any, generator: torch.Generator | None = None) -> Paths:
        """As `forward`, but always differentiable in the model's parameters and data, and in those of `prior`.

        Frozen draws from `sample_prior` are drawn again, to the same values, so that the gradient includes the prior.
        Where that cannot be done, as after the model has changed, there is a warning.

        Args:
            prior: As for `forward`.
            generator: The source of the noise draws.

        Returns:
            Posterior draws with the `sample_shape` of `prior`.
        """
        if _being_called.get() is not self and type(self).rsample is Update.rsample:
            # Go through `__call__`, so that hooks and an overridden `forward` apply. That leads back to the body below.
            with _set_within(_asked_for_gradients, self):
                return self(prior, generator)

        if torch.is_grad_enabled():
            prior = provenance.with_gradients(prior)
            reading = self._reading_with_gradients(prior)
            provenance.warn_of_missing_gradients(prior, reading)
        else:
            reading = self.reader.read()

        rng = Randomness(generator, reading.like, self.reader.solver.share)
        with full_precision(reading.like):
            draws = _paths_for_each_gp(prior, reading)
            for gp, paths in zip(reading.gps, draws):
                self._add_update(paths, gp, rng)
            return with_own_memory(reading.assemble(draws))

    def weights(self, data: Observations, prior_values: Tensor, rng: Randomness) -> Tensor:
        """Compute the weights of the update on the canonical basis `k(., data.train_inputs)`.

        Here `B` is the batch shape of the GPs, `n` the number of points, `T` the number of outputs of each GP, and `S`
        the number of draws.

        Args:
            data: The observations of one batch of GPs. `data.system.solve(r)` is `(K + noise)^-1 r`.
            prior_values: `(*B, n * T, S)`, the prior draws at `data.train_inputs`, less the prior mean.
            rng: `rng.randn(*shape)` gives standard normals from the user's generator.

        Returns:
            The weights, `(*B, n * T, S)`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define weights(data, prior_values, rng).")

    def _add_update(self, paths: GaussianPaths, gp: GaussianProcess, rng: Randomness) -> None:
        """Make the prior draws `paths` of `gp` posterior draws, in place."""
        has_data = gp.data.targets.shape[-2] > 0
        if not has_data or not paths.sample_shape.numel():
            return
        trend = gp.data.trend
        if trend is not None:  # on one basis, its huge prior and update weights cancel before any evaluation
            share_bases(paths, trend.bases)
        prior_values = PriorValues.of(values_at_data(paths, gp))

        def compute_in(dtype: torch.dtype, rng: Randomness) -> UpdateResult:
            if dtype == prior_values.values.dtype:
                return self._compute_update(gp.data, paths, prior_values, rng)
            wide_values = prior_values_in_float64(paths, gp, prior_values)
            return self._compute_update(gp.data.in_float64, paths, wide_values, rng)

        result = retry_in_float64(compute_in, rng, prefers_float64=trend is not None)
        paths.set_update(result.covariance, result.terms)

    def _compute_update(
        self, data: Observations, prior: GaussianPaths, at_data: PriorValues, rng: Randomness
    ) -> UpdateResult:
        """The terms `k(., X) @ weights`, and the covariance of the draws that have them."""
        prior_values = at_data.values
        with recorded_solutions() as solutions:
            weights = self.weights(data, prior_values, rng)
        if not isinstance(weights, Tensor) or weights.shape[-2:] != prior_values.shape[-2:]:
            raise ValueError(
                f"{type(self).__name__}.weights must return a tensor shaped like prior_values, "
                f"{tuple(prior_values.shape)}, but gives {tuple(getattr(weights, 'shape', ()))}."
            )
        solution = find_solution(weights, solutions)
        return checked_result(data, weights.expand_as(prior_values), solution, at_data.round_off)

    @classmethod
    def from_tensors(cls, kernel: Kernel, X: Any, y: Any, noise: Any, *, solver: Solver | None = None) -> Self:
        """Make the update of a zero-mean GP from its data, with no model.

        Args:
            kernel: A GPyTorch kernel.
            X: `(..., n, d)`.
            y: `(..., n)`, or `(..., n, T)` for a kernel with `T` outputs.
            noise: The noise variance: a number, or one for each entry of `y`. It may be zero.
            solver: As for the class.

        Returns:
            An update that follows the parameters of `kernel`. It also serves as `update=` of `PathSampler(kernel)`.
        """
        model = KernelWithData(kernel, ("X", "y", "noise"), X, y, noise, scale_tril=None, whitened=False)
        return cls(model, solver)

    @property
    def reader(self) -> ModelReader:
        """The reader of `model`. It is made anew in a copy, and when `model` or `solver` has been replaced."""
        reader = self._reader
        if self.solver is None:
            self.solver = Automatic()
        arguments = (self.model, self.solver, self.num_inputs)
        if reader is None or (reader.model, reader.solver, reader.num_inputs) != arguments:
            reader = ModelReader(*arguments)
            self._reader = reader
        return reader

    def _reading_with_gradients(self, prior: Any) -> Reading:
        """The reading from which `prior` was drawn, if that still describes the model. Otherwise a new one."""
        reading = provenance.differentiable_reading_of(prior)
        if reading is not None and self.reader.is_current(reading):
            return reading
        return self.reader.read_with_gradients()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with _set_within(_being_called, self):  # an overridden `forward` may call `rsample` itself
            return super().__call__(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_reader": None}


@contextmanager
def _set_within(variable: ContextVar[Update | None], update: Update) -> Iterator[None]:
    """Set `variable` to `update` for the length of the block."""
    token = variable.set(update)
    try:
        yield
    finally:
        variable.reset(token)


def _paths_for_each_gp(prior: Any, reading: Reading) -> list[GaussianPaths]:
    """A copy of `prior` for each GP of the model. A draw from this very reading need not be compared with the model."""
    origin = provenance.provenance_of(prior)
    if origin is not None and origin.comes_from(reading):
        return paths_of_own_prior(prior, reading.gps)
    return paths_of_any_prior(prior, reading.gps)
