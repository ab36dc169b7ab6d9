"""What every update has in common."""

from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..bases.stored import with_own_memory
from ..models.description import Description, GaussianProcess, assemble, processes
from ..models.prediction import meaningful_settings
from ..models.reader import read
from ..models.tensors import KernelWithData
from ..models.variational import begin_training_step
from ..paths import Paths
from ..paths.gaussian import GaussianPaths
from ..paths.posterior_covariance import PosteriorCovariance, UpdateResult, retry_in_float64
from ..solvers import Solver
from ..solvers.automatic import Automatic
from ..solvers.observations import Observations
from ..utils.checks import as_count
from ..utils.memo import Memo
from ..utils.modules import ordinary_tensors
from ..utils.precision import FullPrecision
from ..utils.random import GLOBAL_STATE, Randomness
from .priors import split_prior, values_at_data


def checked_arguments(model: Any, solver: Any, num_inputs: Any) -> tuple[Solver, int | None]:
    """The solver and the number of inputs with which to read `model`."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a GPyTorch or BoTorch model, but is a {type(model).__name__}.")
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"solver must be None or an instance such as pw.solvers.Cholesky(), but is {solver!r}.")
    return solver or Automatic(), None if num_inputs is None else as_count(num_inputs, "num_inputs")


class Update(nn.Module):
    """Turns prior draws `f` into posterior draws `f + k(., X) @ weights`. A subclass needs only `weights`.

    The model's transforms, batches, outputs and members are taken care of. The update follows the model: it reads and
    factorises again when the model has changed, and only then.

    Args:
        model: A GPyTorch or BoTorch model. It becomes a submodule, and is never changed.
        solver: A `pw.solvers.Solver`. By default the faster one that fits in memory.
        num_inputs: The number of input columns, where the model has no data to tell it.
    """

    def __init__(self, model: nn.Module, solver: Solver | None = None, *, num_inputs: int | None = None) -> None:
        super().__init__()
        self.solver, self.num_inputs = checked_arguments(model, solver, num_inputs)
        self.model, self._frozen = model, Memo[Description]()
        if not (isinstance(model, KernelWithData) and model.is_known_to_be_valid):
            self._describe(differentiable=False)

    @classmethod
    def from_tensors(cls, kernel: Kernel, X: Any, y: Any, noise: Any, *, solver: Solver | None = None) -> Self:
        """The update of a zero-mean GP for the data `X` and `y`, with no model.

        Args:
            X: `(..., n, d)`.
            y: `(..., n)`, or `(..., n, T)` for a kernel with `T` outputs.
            noise: The noise variance: a number, or one for each entry of `y`. It may be zero.
        """
        return cls(KernelWithData(kernel, ("X", "y", "noise"), X, y, noise, None, False), solver)

    def weights(self, data: Observations, prior_values: Tensor, rng: Randomness) -> Tensor:
        """The weights `(*B, n * T, S)` of `S` draws on the canonical basis at `data.train_inputs`.

        Args:
            data: The observations of one batch of GPs. `data.system.solve(r)` is `(K + noise)^-1 r`.
            prior_values: `(*B, n * T, S)`, the prior draws at `data.train_inputs`, less the prior mean.
            rng: `rng.randn(*shape)` gives standard normals from the user's generator.
        """
        raise NotImplementedError(f"{type(self).__name__} must define weights(data, prior_values, rng).")

    def forward(self, prior: Any, generator: torch.Generator | None = None) -> Paths:
        """The posterior draws that `prior` becomes. They are frozen, unless `prior` itself comes from `rsample`.

        Args:
            prior: Draws from `sample_prior`, which are left as they are. Or any function, such as a simulator or a
                network, from inputs `(N, d)` to `(*sample_shape, N)` or `(*sample_shape, N, outputs)`. It stands for
                the whole prior draw, mean included, in the units of the model's own inputs and outputs.
            generator: The source of the noise draws.
        """
        if isinstance(prior, Paths) and any(tensor.requires_grad for tensor in prior.buffers()):
            return self.rsample(prior, generator)
        with torch.no_grad():
            return self.rsample(prior, generator)

    @ordinary_tensors()
    def rsample(self, prior: Any, generator: torch.Generator | None = None) -> Paths:
        """As `forward`, but differentiable in the model's parameters and data, and in those of `prior`."""
        description = self._describe(torch.is_grad_enabled())
        gps = processes(description)
        with FullPrecision(gps[0].like):
            drawn = split_prior(prior, gps)
            return self._finish(description, drawn, Randomness(generator, gps[0].like, self.solver.share))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_frozen": Memo()}

    def _describe(self, differentiable: bool) -> Description:
        """The model as it is now. A differentiable description is new each time, so that it owns its graph."""
        if differentiable:
            begin_training_step(self.model)
            return read(self.model, self.solver, self.num_inputs, checked=False)  # the constructor has checked
        with torch.inference_mode(False), torch.no_grad(), GLOBAL_STATE:
            inputs = [self.model, id(self.solver), meaningful_settings()]
            return self._frozen.get(inputs, lambda: read(self.model, self.solver, self.num_inputs))

    def _finish(self, description: Description, priors: list[GaussianPaths], rng: Randomness) -> Paths:
        """Update new prior draws of each GP in place, and make one set of paths of them."""
        for gp, paths in zip(processes(description), priors):
            if gp.data.targets.shape[-2] and paths.sample_shape.numel():
                paths.covariance, terms = self._fit_precisely(gp, paths, rng)
                paths.update_terms, paths.features = nn.ModuleList(terms), None
        return with_own_memory(assemble(description, list(priors)))

    def _fit_precisely(self, gp: GaussianProcess, prior: GaussianPaths, rng: Randomness) -> UpdateResult:
        values = values_at_data(gp, prior)

        def attempt(rng: Randomness) -> UpdateResult:
            data = gp.data if rng.dtype == values.dtype else gp.data.in_float64
            return self._fit(data, prior, values.to(rng.dtype), rng)

        return retry_in_float64(attempt, rng)

    def _fit(self, data: Observations, prior: GaussianPaths, prior_values: Tensor, rng: Randomness) -> UpdateResult:
        """The covariance of the posterior draws, and the terms of their update."""
        weights = self.weights(data, prior_values, rng)
        if not isinstance(weights, Tensor) or weights.shape[-2:] != prior_values.shape[-2:]:
            raise ValueError(
                f"{type(self).__name__}.weights must return a tensor shaped like prior_values, "
                f"{tuple(prior_values.shape)}, but gives {tuple(getattr(weights, 'shape', ()))}."
            )
        weights = weights.expand_as(prior_values)
        terms = data.kernel.expand(data.train_inputs, weights)
        terms = data.system.accelerate(terms) if data.is_factorized else terms
        return UpdateResult(PosteriorCovariance(data, weights), terms)
