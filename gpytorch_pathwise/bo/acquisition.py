"""Thompson sampling as a BoTorch acquisition function."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.multi_objective.objective import MCMultiOutputObjective
from botorch.acquisition.objective import PosteriorTransform
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..sampler import PathSampler
from ..utils.modules import replicate
from ..utils.random import Randomness
from .draws import FlatDraws
from .scores import Scores, apply_constraint, apply_objective, apply_posterior_transform
from .selection import total_violation

# At a constraint the value falls in a smooth step.
_STEP_WIDTH = 1e-3  # in standard deviations of the constraint
_STEP_HEIGHT = 100  # in standard deviations of the objective
_UNDEFINED_VIOLATION = 1e3  # of a constraint that is NaN or infinite, in its standard deviations
_DEVIATION_SAMPLE_SIZE = 256  # the number of training inputs that give those standard deviations


class _CacheKey(NamedTuple):
    num_pending: int
    q: int


class _CacheEntry(NamedTuple):
    """Draws, and the pending points for which they were made."""

    draws: FlatDraws
    pending: Tensor | None

    def serves(self, pending: Tensor | None) -> bool:
        """Whether the draws were made for these pending points."""
        if self.pending is None or pending is None or self.pending is pending:
            return True
        return torch.equal(self.pending, pending)


class ThompsonSampling(AcquisitionFunction):
    """The sum, over the `q` points of a batch, of a different posterior draw at each.

    The draws stay fixed, so this is a deterministic function. Each `q` and each `X_pending` has draws of its
    own, so sequential optimisation gets a fresh draw for each point. `thompson_sample` maximises each draw
    separately, which finds higher maxima than a joint search does, and it alone trades several objectives off.

    Args:
        model: Any supported model. In an ensemble, each draw keeps one random member.
        objective: Maps values `(..., outputs)` to `(...)`. It is needed for several outputs, unless
            `posterior_transform` leaves one.
        posterior_transform: Applied to the draws' values before `objective`.
        X_pending: `(m, d)`, points already chosen.
        constraints: Functions like `objective` that must be at most zero. Infeasible points get a large penalty,
            which grows with their violation.
        **options: Passed to `PathSampler`, such as `num_features` and `generator`.

    Raises:
        UnsupportedError: If `objective` gives several objectives.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.optim import optimize_acqf
        >>> import gpytorch_pathwise as pw
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> acquisition = pw.ThompsonSampling(SingleTaskGP(X, X.sum(-1, keepdim=True)))
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> batch, _ = optimize_acqf(acquisition, bounds, q=3, num_restarts=2, raw_samples=32)
        >>> batch.shape
        torch.Size([3, 2])
    """

    def __init__(
        self,
        model: nn.Module,
        objective: Callable[..., Tensor] | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        *,
        constraints: Sequence[Callable[[Tensor], Tensor]] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model)  # type: ignore[arg-type]  # a plain GPyTorch model will do
        self.objective = objective
        self.posterior_transform = posterior_transform
        self.constraints = list(constraints or ())
        self._sampler = PathSampler(model, **options)
        self._cache: dict[_CacheKey, _CacheEntry] = {}
        self.set_X_pending(X_pending)

        num_outputs = self._draws_for(q=1).paths.num_outputs or 1
        if isinstance(objective, MCMultiOutputObjective):
            raise _several_objectives_error()
        if num_outputs > 1 and objective is None and posterior_transform is None:
            raise ValueError(f"model has {num_outputs} outputs, so objective or posterior_transform is needed.")

    def forward(self, X: Tensor) -> Tensor:
        """Evaluate batches of points.

        Args:
            X: `(..., q, d)`. A lone `(q, d)` counts as `(1, q, d)`.

        Returns:
            The value of each batch, `(...)`.
        """
        if X.dim() < 2:
            raise ValueError(f"X must have shape (..., q, d), but has shape {tuple(X.shape)}.")
        if X.dim() == 2:
            X = X.unsqueeze(0)
        batches = X.flatten(0, -3)
        draws = self._draws_for(q=X.shape[-2])
        values, constraints = self._score(draws, batches)
        if self.constraints:
            values = values - self._penalty(constraints, draws, batches)
        return values.sum(-1).view(X.shape[:-2]).to(X.dtype)

    def redraw(self) -> None:
        """Forget the draws. The next call draws afresh, from the model as it is then."""
        self._cache = {}

    def _draws_for(self, q: int) -> FlatDraws:
        """The `q` draws that belong to the present `X_pending`. They are made when they are first needed."""
        pending: Tensor | None = self.X_pending
        if pending is not None and pending.numel() == 0:
            pending = None
        num_pending = 0 if pending is None else pending.shape[-2]
        key = _CacheKey(num_pending, q)

        entry = self._cache.get(key)
        if entry is not None and entry.serves(pending):
            draws = entry.draws
        else:
            paths = self._sampler.sample(q)
            draws = FlatDraws.for_random_members(paths, Randomness(self._sampler.generator, paths.like))
        self._cache[key] = _CacheEntry(draws, pending)  # with this very tensor, the next call need not compare values
        return draws

    def _score(self, draws: FlatDraws, batches: Tensor) -> Scores:
        """For `b` batches of points, `(b, q, d)`, the objective `(b, q)` and the constraint values `(b, q, C)`."""
        num_batches, q, _ = batches.shape
        # An input transform may make n points of each one. Objectives expect one sample of a batch of q-batches.
        outputs = draws(batches.transpose(0, 1))  # (q, b * n, T)
        outputs = outputs.unflatten(1, (num_batches, -1)).transpose(0, 1)  # (b, q, n, T)
        outputs = outputs.flatten(1, 2).unsqueeze(0)  # (1, b, q * n, T)

        transformed = apply_posterior_transform(self.posterior_transform, outputs, batches)
        values = apply_objective(self.objective, transformed, batches)  # (1, b, q)
        if values.dim() > 3:
            raise _several_objectives_error()
        if not self.constraints:
            return Scores(values[0], values.new_empty(num_batches, q, 0))

        outputs = _without_nan_gradients(outputs)
        columns = []
        for constraint in self.constraints:
            at_all_points = apply_constraint(constraint, outputs).view(num_batches, q, -1)  # (b, q, n)
            columns.append(at_all_points.amax(-1))
        return Scores(values[0], torch.stack(columns, -1))

    def _penalty(self, constraints: Tensor, draws: FlatDraws, batches: Tensor) -> Tensor:
        """What each point of `batches` loses, `(b, q)`, given its constraint values `(b, q, C)`."""
        objective_scale, constraint_scales = self._deviations_over_data(draws, batches)
        scaled = constraints / constraint_scales
        scaled = scaled.nan_to_num(posinf=_UNDEFINED_VIOLATION, neginf=-_UNDEFINED_VIOLATION)
        feasibility = torch.sigmoid(-scaled / _STEP_WIDTH).prod(-1)
        return _STEP_HEIGHT * objective_scale * ((1 - feasibility) + total_violation(scaled))

    @torch.no_grad()
    def _deviations_over_data(self, draws: FlatDraws, batches: Tensor) -> tuple[Tensor, Tensor]:
        """How much each draw's objective, `(q,)`, and constraints, `(q, C)`, vary over the training inputs."""
        _, q, num_inputs = batches.shape
        points = draws.paths.data_inputs(num_inputs)[:_DEVIATION_SAMPLE_SIZE].to(batches.dtype)
        if len(points) <= 1:  # too few for a standard deviation, so take the unit vectors and the origin
            points = torch.eye(num_inputs + 1, num_inputs, dtype=batches.dtype, device=batches.device)
        values, constraints = self._score(draws, points.unsqueeze(1).expand(-1, q, -1))
        return _deviation_or_one(values), _deviation_or_one(constraints)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_draws" in state:  # a pickle of 0.2.0
            entries = state.pop("_draws").items()
            state["_cache"] = {_CacheKey(*key): _CacheEntry(draws, pending) for key, (pending, draws) in entries}
        super().__setstate__(state)

    # Conversion by `to()`

    def children(self) -> Iterator[nn.Module]:
        """List the submodules and the draws.

        `to()` converts whatever this method lists. The draws are no registered submodules, because they come and go,
        and so must stay out of `state_dict()`.

        Returns:
            An iterator over the submodules, and then over the draws that have been made.
        """
        yield from super().children()
        for entry in self._cache.values():
            yield entry.draws.paths

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "ThompsonSampling":
        """Convert the tensors that go with the draws. The paths themselves are then converted as children."""
        converted = {}
        for key, (draws, pending) in self._cache.items():
            paths = replicate(draws.paths)  # conversion is in place, and draws may share modules with the sampler
            members = None if draws.members is None else fn(draws.members)
            converted_pending = None if pending is None else fn(pending)
            converted[key] = _CacheEntry(FlatDraws(paths, members), converted_pending)
        self._cache = converted
        return super()._apply(fn, recurse)


def _without_nan_gradients(outputs: Tensor) -> Tensor:
    """`outputs`, but a NaN in their gradient becomes zero. A constraint that is NaN has no slope."""
    outputs = outputs.view_as(outputs)
    if outputs.requires_grad:
        outputs.register_hook(_zero_for_nan)
    return outputs


def _zero_for_nan(gradient: Tensor | None) -> Tensor | None:
    return None if gradient is None else torch.where(gradient.isnan(), 0.0, gradient)


def _deviation_or_one(values: Tensor) -> Tensor:
    """The standard deviation of the finite values over the first dimension, and one in place of zero."""
    is_finite = values.isfinite()
    mean = torch.where(is_finite, values, torch.nan).nanmean(0)
    deviation = torch.where(is_finite, values, mean).std(0)
    return torch.where(deviation > 0, deviation, 1.0)


def _several_objectives_error() -> UnsupportedError:
    return UnsupportedError(
        "ThompsonSampling maximises one objective, and a fixed sum of several would miss most of their Pareto front. "
        "Use pw.propose or pw.thompson_sample with ref_point, or in Ax pathwise_strategy() or thompson_strategy()."
    )


def register_with_ax() -> None:
    """Let Ax save and load `ThompsonSampling` as JSON, if Ax is in use."""
    if "ax" in sys.modules:
        from ax.storage.botorch_modular_registry import register_acquisition_function

        register_acquisition_function(ThompsonSampling)


register_with_ax()


@acqf_input_constructor(ThompsonSampling)
def _construct_inputs(
    model: nn.Module,
    objective: Callable[..., Tensor] | None = None,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    num_features: int = 1024,
    constraints: Any = None,
    ref_point: Any = None,
    objective_thresholds: Any = None,
    constraints_tuple: Any = None,
) -> dict[str, Any]:
    """The arguments of `ThompsonSampling`, from those that Ax offers.

    BoTorch drops any argument that is not named here. The last three are named only to detect several objectives,
    which Ax has already summed by now.
    """
    register_with_ax()
    if ref_point is not None or objective_thresholds is not None:
        raise _several_objectives_error()
    # Without a feasible point Ax passes no reference point either, and a sum may or may not be what the user wants.
    if constraints_tuple is not None and _sums_several_outputs(posterior_transform):
        warnings.warn(
            f"The objective is a fixed sum of metrics. If it should not be: {_several_objectives_error()}", stacklevel=2
        )
    return {
        "model": model,
        "objective": objective,
        "posterior_transform": posterior_transform,
        "X_pending": X_pending,
        "num_features": num_features,
        "constraints": constraints,
    }


def _sums_several_outputs(posterior_transform: PosteriorTransform | None) -> bool:
    weights = getattr(posterior_transform, "weights", None)
    return weights is not None and int(weights.count_nonzero()) > 1
