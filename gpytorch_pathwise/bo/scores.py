"""Draws as objectives and constraints."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from gpytorch.models import GP
from torch import Tensor, nn

from ..paths import Paths
from ..utils.modules import is_botorch_model, is_instance, replicate
from .draws import FlatDraws

#: A function of the draws' values `(S, N, T)`, or other draws. It holds where it is at most zero.
OutcomeConstraint = FlatDraws | Callable[[Tensor], Tensor]

#: Whether to minimise: one answer for all objectives, or one for each.
Directions = bool | Sequence[bool]

_FLOAT32_TOLERANCE = 1e-4  # the error that screening can bear, as a share of the scores' standard deviation


class Scores(NamedTuple):
    """The values to maximise, `(S, N)` or `(S, N, M)`, and the constraint values `(S, N, C)`."""

    values: Tensor
    constraints: Tensor


class ScoreFunction(Protocol):
    """What a search needs: `S` functions to maximise, with their constraints. `Scorer` is the usual kind."""

    @property
    def like(self) -> Tensor:
        """An empty tensor with the dtype and device of the scores."""

    def __len__(self) -> int:
        """`S`."""

    def __call__(self, x: Tensor) -> Scores:
        """The scores `(S, N)` at shared points `(N, d)`, or at each function's own points `(S, N, d)`."""


@dataclass(frozen=True, eq=False)
class Scorer:
    """Gives, for each draw, a score to maximise and constraint values that must not exceed zero.

    Its methods take points `x` that the draws share, `(N, d)`, or points for each draw, `(S, N, d)`.

    Attributes:
        draws: The functions to score.
        objective: Maps their values `(S, N, T)` to `(S, N)`, or to several objectives `(S, N, M)`.
        minimize: Whether the scores are the negated objective, or that for each of several objectives.
        constraints: The outcome constraints.
        scalarization: With several objectives, maps their values `(S, N, M)` to one score `(S, N)`.
    """

    draws: FlatDraws
    objective: Callable[..., Tensor] | None = None
    minimize: Directions = False
    constraints: Sequence[OutcomeConstraint] = ()
    scalarization: Callable[[Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "minimize", _as_directions(self.minimize))
        if is_instance(self.objective, "botorch.acquisition.objective.PosteriorTransform"):
            raise TypeError(
                "objective must be a function of the draws' values, but is a posterior transform. For a weighted sum "
                "of outputs, pass lambda y: y @ weights."
            )
        accepted = self.draws.paths.num_inputs
        for paths in self.constraint_paths:
            if set(accepted).isdisjoint(paths.num_inputs):
                raise ValueError(
                    f"A model in constraints takes {paths.num_inputs[0]} input columns, but the objective's takes "
                    f"{accepted[0]}. Give both all columns, and let a kernel's active_dims pick some."
                )

    @classmethod
    def from_paths(
        cls,
        paths: Paths,
        *,
        objective: Callable[..., Tensor] | None,
        minimize: Directions,
        constraints: Sequence[Paths | Callable[[Tensor], Tensor]] | None,
    ) -> "Scorer":
        """Score each draw and each member of the batch. The arguments are those of `maximize`."""
        shape = paths.sample_shape + paths.batch_shape
        flat_constraints: list[OutcomeConstraint] = []
        for constraint in as_constraint_list(constraints):
            if is_model(constraint):
                raise TypeError(
                    f"constraints holds a {type(constraint).__name__}, but takes draws here. Pass "
                    "pw.sample_posterior(model, paths.sample_shape)."
                )
            if not isinstance(constraint, Paths):
                flat_constraints.append(constraint)
            elif constraint.sample_shape + constraint.batch_shape == shape:
                flat_constraints.append(FlatDraws.for_every_member(constraint))
            else:
                raise ValueError(f"Paths in constraints must have the sample and batch shape of paths, {tuple(shape)}.")
        draws = FlatDraws.for_every_member(paths)
        return cls(draws, objective=objective, minimize=minimize, constraints=flat_constraints)

    @property
    def like(self) -> Tensor:
        """An empty tensor with the dtype and device of the draws."""
        return self.draws.paths.like

    @property
    def constraint_paths(self) -> list[Paths]:
        """The draws among the constraints."""
        return [constraint.paths for constraint in self.constraints if isinstance(constraint, FlatDraws)]

    def __len__(self) -> int:
        return len(self.draws)

    def __getitem__(self, index: slice | Tensor) -> "Scorer":
        """The scorer of some draws. It has no scalarization, since that may hold values for each draw."""
        constraints = [
            constraint[index] if isinstance(constraint, FlatDraws) else constraint for constraint in self.constraints
        ]
        return replace(self, draws=self.draws[index], constraints=constraints, scalarization=None)

    def scalarized(self, scalarization: Callable[[Tensor], Tensor]) -> "Scorer":
        """This scorer, with its several objectives reduced to one by `scalarization`."""
        return replace(self, scalarization=scalarization)

    def in_float32_if_accurate(self, x: Tensor) -> "Scorer":
        """This scorer with float32 draws, at half the cost, if they are good to four digits at `x`. Else itself."""
        if x.dtype == torch.float32 or self.constraints:
            return self
        exact = self(x).values
        try:
            paths = replicate(self.draws.paths).float()
            in_float32 = replace(self, draws=FlatDraws(paths, self.draws.members))
            errors = (in_float32(x.float()).values - exact).abs()
            is_accurate = errors.amax(1) < _FLOAT32_TOLERANCE * exact.std(1, correction=0)
        except (RuntimeError, ValueError):  # a user's forward, or the edge of a kernel's domain, may need float64
            return self
        return in_float32 if bool(is_accurate.all()) else self

    def __call__(self, x: Tensor) -> Scores:
        """One score for each draw and point, `(S, N)`, and the constraint values."""
        if self.scalarization is not None:
            objectives, constraints = self.objectives(x)
            return Scores(self.scalarization(objectives), constraints)
        return self.score_of(self.draws(x), x)

    def score_of(self, outputs: Tensor, x: Tensor) -> Scores:
        """The same for one objective, given the `outputs` at `x`."""
        values = apply_objective(self.objective, outputs, x)
        _require_objective_shape(values, outputs, x)
        if not isinstance(self.minimize, bool):
            self._require_directions(1)
        return self._as_scores(values, outputs, x)

    def objectives(self, x: Tensor) -> Scores:
        """Several objectives to maximise, `(S, N, M)`, and the constraint values."""
        return self.objectives_of(self.draws(x), x)

    def objectives_of(self, outputs: Tensor, x: Tensor) -> Scores:
        """The same, given the `outputs` at `x`."""
        values = outputs
        if self.objective is not None:
            values = apply_objective(self.objective, outputs, x)
        if values.dim() == 2:
            values = values.unsqueeze(-1)
        _require_objective_shape(values, outputs, x, trailing_shape=values.shape[-1:])
        if not isinstance(self.minimize, bool):
            self._require_directions(values.shape[-1])
        return self._as_scores(values, outputs, x)

    def num_objectives(self, x: Tensor) -> int:
        """`M`, found by evaluating the first of the shared points `x`."""
        return self.objectives(x[:1]).values.shape[-1]

    def signed(self, values: Tensor) -> Tensor:
        """Turn the objectives' `values`, `(..., M)` if there are several, into scores, or scores back into those."""
        if isinstance(self.minimize, bool):
            return -values if self.minimize else values
        return values * self._signs.to(values.dtype)

    @cached_property
    def _signs(self) -> Tensor:
        return 1 - 2 * self.like.new_tensor(self.minimize)

    def _require_directions(self, num_objectives: int) -> None:
        if len(self._signs) != num_objectives:
            raise ValueError(
                f"minimize has {len(self._signs)} entries for {num_objectives} objective(s). Pass one True or False, "
                "or one for each objective. Several objectives need pareto_front, or a ref_point."
            )

    def _as_scores(self, values: Tensor, outputs: Tensor, x: Tensor) -> Scores:
        values = self.signed(values)
        no_constraints = outputs.new_empty(len(outputs), x.shape[-2], 0)
        if not self.constraints:
            return Scores(values, no_constraints)
        columns = [_constraint_values(constraint, outputs, x) for constraint in self.constraints]
        return Scores(values, torch.cat([no_constraints, *columns], -1))  # in the outputs' dtype at least


def is_model(value: Any) -> bool:
    """Whether a constraint is a model to draw from, and not a function of values."""
    return isinstance(value, GP) or is_botorch_model(value)


def as_constraint_list(constraints: Any) -> list[Any]:
    """The argument `constraints` as a list. The likely mistake is one constraint without a list around it."""
    if constraints is None:
        return []
    try:
        return list(constraints)
    except TypeError:
        kind = type(constraints).__name__
        raise TypeError(f"constraints must be a list, but is a {kind}. Put it in brackets.") from None


def _as_directions(minimize: Any) -> Directions:
    """`minimize` as a bool or a tuple of bools. Anything else, such as "max" or -1, would count as true."""
    given = minimize.tolist() if hasattr(minimize, "tolist") else minimize
    if given in (True, False, None):
        return bool(given)
    if isinstance(given, (list, tuple)) and all(entry in (True, False) for entry in given):
        return tuple(bool(entry) for entry in given)
    raise TypeError(f"minimize must be True or False, or a list with one of them for each objective: {minimize!r}.")


def apply_constraint(constraint: Callable[[Tensor], Tensor], outputs: Tensor) -> Tensor:
    """The values of an outcome constraint. NaN becomes infinity, since it does not meet the constraint."""
    try:
        values = constraint(outputs)
    except IndexError as error:
        raise IndexError(
            f"One of constraints cannot index the model's values, of the shape {tuple(outputs.shape)} with the outputs "
            f"last: {error}. A limit on the inputs belongs in nonlinear_inequality_constraints."
        ) from error
    if not isinstance(values, Tensor) or values.dtype == torch.bool:
        # True could mean "holds" as well as "above zero", and gives a search no slope to follow.
        kind = "True or False" if isinstance(values, Tensor) else f"a {type(values).__name__}"
        raise TypeError(
            f"Each of constraints must give a tensor of numbers that are at most zero where it holds, but one gives "
            f"{kind}. For y[..., 1] <= limit, write y[..., 1] - limit."
        )
    return torch.where(values.isnan(), torch.inf, values)


def _constraint_values(constraint: OutcomeConstraint, outputs: Tensor, x: Tensor) -> Tensor:
    """The values `(S, N, C)` of one entry of `constraints`, given the draws' `outputs` at `x`."""
    if isinstance(constraint, FlatDraws):
        values = constraint(x)  # one column for each output of the other draws
    else:
        values = apply_constraint(constraint, outputs)
        values = values.unsqueeze(-1)

    num_points = x.shape[-2]
    has_row_per_draw = values.dim() == 3 and len(values) == len(outputs)
    if not has_row_per_draw or values.shape[1] % num_points != 0:
        raise ValueError(
            f"Each of constraints must map {tuple(outputs.shape)} to {tuple(outputs.shape[:2])}, but gives "
            f"{tuple(values.shape[:-1])}."
        )
    if values.shape[1] == num_points:
        return values
    # The model makes several points of each one, and the constraint must hold at all of them.
    return values.unflatten(1, (num_points, -1)).amax(2)


def _require_objective_shape(values: Tensor, outputs: Tensor, x: Tensor, trailing_shape: tuple[int, ...] = ()) -> None:
    num_points = x.shape[-2]
    expected = (len(outputs), num_points, *trailing_shape)
    if values.shape == expected:
        return
    message = f"objective must map {tuple(outputs.shape)} to {expected}, but gives {tuple(values.shape)}."
    if outputs.shape[1] != num_points:
        message += " The model makes several points of each, so pass a risk measure such as BoTorch's CVaR."
    raise ValueError(message)


def apply_posterior_transform(transform: Any, outputs: Tensor, x: Tensor) -> Tensor:
    """Apply a BoTorch posterior transform, if any, to samples. They keep their last dimension for outputs."""
    if transform is None:
        return outputs
    if "X" in inspect.signature(transform.evaluate).parameters:
        transformed = transform.evaluate(outputs, X=x)
    else:  # BoTorch 0.16
        transformed = transform.evaluate(outputs)
    if transformed.dim() < outputs.dim():
        return transformed.unsqueeze(-1)
    return transformed


def apply_objective(objective: Callable[..., Tensor] | None, outputs: Tensor, x: Tensor) -> Tensor:
    """Map the draws' `outputs` at `x` from `(..., N, T)` to `(..., N)`."""
    if objective is None:
        if outputs.shape[-1] > 1:
            raise ValueError(
                f"The model has {outputs.shape[-1]} outputs, so objective is needed: a function from values "
                "(..., N, outputs) to (..., N), or a BoTorch MCAcquisitionObjective. To trade several objectives off, "
                "give propose or thompson_sample a ref_point."
            )
        return outputs.squeeze(-1)
    if _takes_inputs(objective):
        return objective(outputs, X=x)
    return objective(outputs)


def _takes_inputs(objective: Callable[..., Tensor]) -> bool:
    """Whether `objective` has an argument `X`, as BoTorch's objectives do."""
    function = objective.forward if isinstance(objective, nn.Module) else objective
    try:
        return "X" in inspect.signature(function).parameters
    except ValueError:  # a built-in function has no signature
        return False
