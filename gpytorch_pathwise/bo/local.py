"""Local searches from given starts: gradient ascent in the continuous columns, and changes of the discrete ones."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..utils.random import Randomness
from .budget import Budget
from .domain import Domain
from .quasi_newton import IndexedFunction, Phase, ascend
from .scores import ScoreFunction
from .selection import ScoredPoints, best_points, order_best_first, per_draw_index

# A start stops when it expects to gain less than a tolerance, in standard deviations of the score.
_FLOAT32_TOLERANCE = 1e-6
_FLOAT64_TOLERANCE = 1e-7
_FLOAT64_CONSTRAINED_TOLERANCE = 1e-12  # the multipliers are only as good as the maxima that they come from
_ELIMINATION_TOLERANCE = 1e-2  # enough to tell which starts to refine
_EARLY_ROUND_TOLERANCE = 1e-4  # while the augmented Lagrangian still follows more starts than the finalists

_PENALTIES = (1e2, 1e2, 1e3, 1e3, 1e4, 1e4, 1e5)  # one for each round of the augmented Lagrangian
_NUM_EARLY_ROUNDS = 3  # in which the multipliers have not settled yet
# The method arrives at a constraint from outside, so it aims this many standard deviations inside.
_FLOAT32_MARGIN = 1e-3
_FLOAT64_MARGIN = 1e-6

_CURVATURE_FLOOR = 1e-2  # absolute and relative to the mean; it limits first steps along columns that look flat

_MAX_INPUTS_WITHOUT_RESTARTS = 8  # up to here the first starts find every local maximum
_STARTS_PER_RESTART = 4
_REDRAW_PROBABILITY = 0.25  # of each column, in a restart

_NUM_DISCRETE_SEARCHES = 6  # the number of points of each draw that go on changing their discrete columns
_MAX_CHANGES_PER_COLUMN = 20  # in one discrete search
_MAX_ALTERNATIONS = 20  # between the discrete and the continuous columns


class _Scales(NamedTuple):
    """How much each draw varies over the domain.

    Attributes:
        score: `(S, 1)`, the standard deviation of the score.
        constraints: `(S, 1, C)`, that of each outcome constraint.
        inverse_curvatures: `(S, 1, d)`, a guess at the inverse curvature of the scaled score in the unit cube.
        nonlinear_slopes: The usual slope of each nonlinear constraint on the inputs.
    """

    score: Tensor
    constraints: Tensor
    inverse_curvatures: Tensor
    nonlinear_slopes: Tensor


def _estimate_scales(scorer: ScoreFunction, domain: Domain, sample: Tensor) -> _Scales:
    """Estimate the scales from the values and gradients at the points `sample`, `(N, d)`."""
    with torch.enable_grad():
        x = sample.repeat(len(scorer), 1, 1).requires_grad_()
        values, constraints = scorer(x)
        if values.requires_grad:
            (gradients,) = torch.autograd.grad(values.sum(), x, materialize_grads=True)
        else:
            gradients = torch.zeros_like(x)

    quantities = torch.cat([values.unsqueeze(-1), constraints], -1)  # (S, N, 1 + C)
    deviations = _finite_or_zero(quantities).std(1, correction=0, keepdim=True)
    deviations = torch.where(deviations > 0, deviations, 1.0)
    score_scale = deviations[..., :1]

    # For a stationary function of unit variance, the mean squared slope is of the order of the curvature at a maximum.
    slopes = _finite_or_zero(gradients) * domain.span / score_scale
    curvatures = slopes.square().mean(1, keepdim=True)
    mean_curvature = curvatures.mean(-1, keepdim=True)
    curvatures = curvatures + _CURVATURE_FLOOR * mean_curvature + _CURVATURE_FLOOR
    return _Scales(
        score=score_scale.squeeze(-1),
        constraints=deviations[..., 1:],
        inverse_curvatures=0.5 / curvatures,
        nonlinear_slopes=domain.constraints.nonlinear_slopes(sample),
    )


def _finite_or_zero(tensor: Tensor) -> Tensor:
    return tensor.detach().nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)


class _ScaledProblem:
    """The scores as a function on the unit cube, in standard deviations, and in the dtype of the scorer's draws.

    `starts`, `(S, K, d)`, give the discrete columns. The methods take the arguments that `ascend` passes: points `unit`
    in the cube, `(S, k, d)`, and the indices `(S, k)` of the starts that they came from.
    """

    def __init__(self, scorer: ScoreFunction, domain: Domain, scales: _Scales, starts: Tensor) -> None:
        dtype = scorer.like.dtype
        self._scorer = scorer
        self._domain = domain
        self._starts = starts
        self._lower = domain.lower.to(dtype)
        self._span = domain.span.to(dtype)
        self._score_scale = scales.score.to(dtype)
        self._constraint_scales = scales.constraints
        self._nonlinear_slopes = scales.nonlinear_slopes
        self._margin = _FLOAT64_MARGIN if dtype == torch.float64 else _FLOAT32_MARGIN

    def score(self, unit: Tensor, start_indices: Tensor) -> Tensor:
        """The scaled scores, `(S, k)`."""
        x = self._inputs(unit, start_indices)
        return self._scorer(x).values / self._score_scale

    def lagrangian(self, unit: Tensor, start_indices: Tensor, *, multipliers: Tensor, penalty: float) -> Tensor:
        """The augmented Lagrangian `(S, k)`, up to a constant. `multipliers` has a row for each of the starts."""
        x = self._inputs(unit, start_indices)
        values, constraints = self._scorer(x)
        values = values / self._score_scale
        multipliers = multipliers[per_draw_index(start_indices)]
        updated = self.updated_multipliers(unit, x, constraints, multipliers=multipliers, penalty=penalty)
        return values - updated.square().sum(-1) / (2 * penalty)

    def updated_multipliers(
        self, unit: Tensor, x: Tensor, constraints: Tensor, *, multipliers: Tensor, penalty: float
    ) -> Tensor:
        """The next multipliers of the constraints on outcomes and on inputs, given the former's values at `x`."""
        outcome_excess = constraints / self._constraint_scales + self._margin
        input_excess = self._domain.constraints.excess(unit, x, self._nonlinear_slopes)
        excess = torch.cat([outcome_excess, input_excess], -1)
        return (multipliers + penalty * excess).clamp_min(0)

    def _inputs(self, unit: Tensor, start_indices: Tensor) -> Tensor:
        origin = self._lower
        if self._domain.levels:  # each start keeps its own categories
            starts = self._starts[per_draw_index(start_indices)]
            origin = torch.where(self._span > 0, origin, starts.to(unit.dtype))
        return torch.addcmul(origin, unit, self._span)


class LocalSearch:
    """Improves starting points, for all draws of a scorer at once. Constraints enter by an augmented Lagrangian.

    Args:
        scorer: What to maximise.
        domain: Where to search.
        budget: How hard to search.
        sample: Points `(N, d)` across the domain. Tolerances, penalties and first steps are relative to how much each
            quantity varies over them.
        screening_scorer: A cheaper version of `scorer`, such as one in float32, to choose the starts that are refined.
        min_tolerance: Loosens the tolerance to at least this, where the last digits do not matter.
        single_pass: Whether to climb only once, and to alternate with the discrete columns only once. That takes a
            fraction of the calls, and ends near the maxima.
    """

    def __init__(
        self,
        scorer: ScoreFunction,
        domain: Domain,
        budget: Budget,
        sample: Tensor,
        *,
        screening_scorer: ScoreFunction | None = None,
        min_tolerance: float = 0.0,
        single_pass: bool = False,
    ) -> None:
        self._scorer = scorer
        self._screening_scorer = scorer if screening_scorer is None else screening_scorer
        self._domain = domain
        self._budget = budget
        self._scales = _estimate_scales(scorer, domain, sample)

        has_outcome_constraints = self._scales.constraints.shape[-1] > 0
        self._is_constrained = has_outcome_constraints or domain.constraints.limit_ascent
        self._is_all_discrete = domain.is_finite and not domain.relaxed_columns
        self._single_pass = single_pass
        if sample.dtype != torch.float64:
            tolerance = _FLOAT32_TOLERANCE
        elif self._is_constrained:
            tolerance = _FLOAT64_CONSTRAINED_TOLERANCE
        else:
            tolerance = _FLOAT64_TOLERANCE
        self._tolerance = max(tolerance, min_tolerance)

    def run(self, starts: Tensor, rng: Randomness) -> ScoredPoints:
        """Each draw's best point `(S, 1, d)`, found from `starts`, `(S, K, d)`, of which the first is the best.

        The starts must meet the constraints on the inputs, but may be points that the domain avoids.
        """
        return best_points(self._scorer, self.local_maxima(starts, rng), 1)

    def local_maxima(self, starts: Tensor, rng: Randomness) -> Tensor:
        """The points `(S, k, d)` among which `run` chooses."""
        starts = self._domain.replace_avoided(starts, rng)
        best_start = starts[:, :1]
        maxima = self._improve_continuous(starts, rng)
        x = torch.cat([best_start, maxima], 1)

        num_restarts = starts.shape[1] // _STARTS_PER_RESTART
        if self._domain.levels:
            x = self._improve_mixed(x, rng)
        elif self._restarts_pay(num_restarts):
            restarts = self._redraw_some_columns(maxima, num_restarts, rng)
            restarts = self._domain.replace_avoided(restarts, rng)
            x = torch.cat([x, self._improve_continuous(restarts, rng)], 1)
        return x

    # Continuous columns

    def _improve_continuous(self, starts: Tensor, rng: Randomness) -> Tensor:
        """Improve the continuous columns of `starts`, `(S, K, d)`, and return the finalists."""
        if self._is_all_discrete:
            return best_points(self._scorer, starts, self._budget.num_finalists).points
        if self._is_constrained:
            unit, kept_starts = self._ascend_constrained(starts)
        else:
            unit, kept_starts = self._ascend_unconstrained(starts)
        x = self._domain.from_unit(unit, kept_starts)
        return self._domain.repair_or_replace(x, kept_starts, rng)

    def _ascend_unconstrained(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        """The finalists in the unit cube, and the starts that they came from."""
        stages = [
            (Phase.ELIMINATION, self._screening_scorer, _ELIMINATION_TOLERANCE),
            (Phase.REFINEMENT, self._scorer, self._tolerance),
        ]
        if self._single_pass:
            stages = [(Phase.COMPLETE, self._screening_scorer, self._tolerance)]
        unit = self._domain.to_unit(starts)
        for phase, scorer, tolerance in stages:
            problem = _ScaledProblem(scorer, self._domain, self._scales, starts)
            unit, kept = self._ascend(
                problem.score,
                unit.to(scorer.like),
                phase=phase,
                tolerance=tolerance,
                num_kept=self._budget.num_finalists,
            )
            unit = unit.to(starts)
            starts = starts[kept]
        return unit, starts

    def _ascend_constrained(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        """The same under constraints: maximise the augmented Lagrangian and update the multipliers, in rounds."""
        num_finalists = self._budget.num_finalists
        unit = self._domain.to_unit(starts)
        multipliers = starts.new_zeros(*starts.shape[:2], 1)
        for round_number, penalty in enumerate(_PENALTIES, start=1):
            # Until the multipliers have settled, infeasible points look best. So they must not crowd the others out.
            num_kept = num_finalists
            if round_number <= _NUM_EARLY_ROUNDS:
                num_kept = max(starts.shape[1] // round_number, num_finalists)
            tolerance = self._tolerance
            if num_kept > num_finalists:
                tolerance = max(tolerance, _EARLY_ROUND_TOLERANCE)

            problem = _ScaledProblem(self._scorer, self._domain, self._scales, starts)
            lagrangian = partial(problem.lagrangian, multipliers=multipliers, penalty=penalty)
            unit, kept = self._ascend(lagrangian, unit, phase=Phase.COMPLETE, tolerance=tolerance, num_kept=num_kept)
            starts = starts[kept]

            x = self._domain.from_unit(unit, starts)
            constraints = self._scorer(x).constraints
            multipliers = problem.updated_multipliers(
                unit, x, constraints, multipliers=multipliers[kept], penalty=penalty
            )
        return unit, starts

    def _ascend(
        self, function: IndexedFunction, unit: Tensor, *, phase: Phase, tolerance: float, num_kept: int
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """Maximise `function` from `unit`. Returns the `num_kept` best ends, and the subscript of their starts."""
        result = ascend(
            function,
            unit,
            self._scales.inverse_curvatures.to(unit),
            max_iterations=self._budget.max_iterations,
            tolerance=tolerance,
            num_finalists=num_kept,
            phase=phase,
        )
        best = result.values.topk(min(num_kept, unit.shape[1]))
        kept = per_draw_index(best.indices)
        return result.x[kept], kept

    # Restarts

    def _restarts_pay(self, num_restarts: int) -> bool:
        if self._is_constrained or self._domain.num_inputs <= _MAX_INPUTS_WITHOUT_RESTARTS:
            return False
        return num_restarts >= self._budget.num_finalists

    def _redraw_some_columns(self, maxima: Tensor, count: int, rng: Randomness) -> Tensor:
        """`count` starts, each of which keeps most columns of one of `maxima`, `(S, K, d)`, and redraws the others.

        In many dimensions a higher maximum often differs from a known one in a few columns only.
        """
        parents = torch.arange(count, device=maxima.device) % maxima.shape[1]
        x = maxima[:, parents]
        coin_flips, unit = rng.uniform(2, *x.shape).to(x)
        redrawn = self._domain.from_unit(unit, x)
        return torch.where(coin_flips < _REDRAW_PROBABILITY, redrawn, x)

    # Discrete columns

    def _improve_mixed(self, x: Tensor, rng: Randomness) -> Tensor:
        """Improve the discrete and the continuous columns of `x`, `(S, K, d)`, in turn. Returns the best few points."""
        # A change of category may pay only once the continuous columns have followed it.
        neighbours = self._domain.discrete_neighbours(x, rng).flatten(1, 2)
        neighbours = best_points(self._scorer, neighbours, self._budget.num_starts).points
        x = self._best_with_improved(x, neighbours, rng)

        for _ in range(1 if self._single_pass else _MAX_ALTERNATIONS):
            changed = self._improve_discrete(x, rng)
            if torch.equal(changed, x) or self._is_all_discrete:
                return changed
            x = self._best_with_improved(changed, changed, rng)
        return x

    def _best_with_improved(self, x: Tensor, starts: Tensor, rng: Randomness) -> Tensor:
        """The best few among the points `x` and the continuous maxima that are found from `starts`."""
        maxima = self._improve_continuous(starts, rng)
        points = torch.cat([x, maxima], 1)
        return best_points(self._scorer, points, _NUM_DISCRETE_SEARCHES).points

    def _improve_discrete(self, x: Tensor, rng: Randomness) -> Tensor:
        """Make the best single change to the discrete columns of each of `x`, `(S, K, d)`, for as long as one helps."""
        for _ in range(_MAX_CHANGES_PER_COLUMN * len(self._domain.levels)):
            # (S, K, 1 + neighbours, d). The first option is to stay.
            options = torch.cat([x.unsqueeze(2), self._domain.discrete_neighbours(x, rng)], 2)
            scores = self._scorer(options.flatten(1, 2))
            values = scores.values.unflatten(1, options.shape[1:3])
            constraints = scores.constraints.unflatten(1, options.shape[1:3])
            values[..., 0] += self._tolerance * self._scales.score  # round-off must not keep a point moving

            choices = order_best_first(values, constraints)[..., 0]
            if not bool(choices.any()):
                break
            x = options.take_along_dim(choices[..., None, None], 2).squeeze(2)
        return x
