"""Expected improvement, as an average over draws.

A draw's *incumbent* is its greatest utility (see `utilities.py`) among the feasible points that are observed, pending
or already in the batch. A point improves on it by the excess of its own utility, if the draw finds the point feasible.

At a *temperature* `t`, each draw of an objective is replaced by `mean + t * (draw - mean)`. A temperature below 1
trusts the posterior mean more than the posterior does, and so explores less.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .scores import Scorer, Scores
from .selection import total_violation
from .utilities import Utility, Value

_UTILITY_SOFTNESS = 0.05  # as a share of the improvement that is expected
_MIN_EXPECTED_IMPROVEMENT = 1e-3  # for that purpose, in posterior standard deviations of the utility
_CONSTRAINT_SOFTNESS = 0.25  # in posterior standard deviations of the constraint
_CONSTRAINT_TAIL_POWER = 3  # feasibility must fade faster than the improvement can grow beyond the constraint
_TINY = 1e-20  # the softness for a quantity that does not vary at all


class Judged(NamedTuple):
    """The utilities `(S, N)` of some points, and their constraint values `(S, N, C)`."""

    utilities: Tensor
    constraints: Tensor

    def take(self, index: Tensor) -> "Judged":
        """The points at the positions `index`, `(K,)`."""
        return Judged(self.utilities[:, index], self.constraints[:, index])

    def followed_by(self, other: "Judged") -> "Judged":
        """These points, and then the other's."""
        utilities = torch.cat([self.utilities, other.utilities], 1)
        return Judged(utilities, torch.cat([self.constraints, other.constraints], 1))

    def where_feasible(self) -> Tensor:
        """The utilities, with minus infinity where a draw finds a point infeasible or cannot judge it."""
        counts = self.utilities.isfinite() & (self.constraints <= 0).all(-1)
        return self.utilities.where(counts, -torch.inf)


@dataclass(frozen=True, eq=False)
class Judge:
    """Evaluates the draws of `scorer`, and gives their utilities at a temperature."""

    scorer: Scorer
    utility: Utility

    def outcomes(self, x: Tensor) -> Scores:
        """The objectives `(S, N, M)` and the constraints at the points `(N, d)`."""
        if not isinstance(self.utility, Value):
            return self.scorer.objectives(x)
        values, constraints = self.scorer(x)
        return Scores(values.unsqueeze(-1), constraints)

    def __call__(self, outcomes: Scores, temperature: float) -> Judged:
        return Judged(self.utility(_at_temperature(outcomes.values, temperature)), outcomes.constraints)

    def utility_of_no_point(self, outcomes: Scores) -> Tensor:
        """What a draw has while it knows no feasible point, given its `outcomes` across the domain."""
        return self.utility.of_no_point(self(outcomes, 1).utilities)


class ViolationJudge(Judge):
    """For when no feasible point is in sight: the less a point violates the constraints, the greater its utility."""

    def __call__(self, outcomes: Scores, temperature: float) -> Judged:
        violations = _at_temperature(total_violation(outcomes.constraints), temperature)
        no_constraints = outcomes.constraints[..., :0]
        return Judged(-violations, no_constraints)

    def utility_of_no_point(self, outcomes: Scores) -> Tensor:
        return Value().of_no_point(self(outcomes, 1).utilities)


def _at_temperature(values: Tensor, temperature: float) -> Tensor:
    if temperature == 1:
        return values
    return torch.lerp(values.nanmean(0), values, temperature)


def expected_improvement(feasible_utilities: Tensor, incumbents: Tensor) -> Tensor:
    """From the result of `where_feasible`, `(S, N)`, and the incumbents `(S, 1)`, to `(N,)`."""
    return (feasible_utilities - incumbents).clamp_min_(0).mean(0)


class Softness(NamedTuple):
    """The widths over which the kink at the incumbent, `()`, and the step at each constraint, `(C,)`, are smoothed."""

    utility: Tensor
    constraints: Tensor

    @classmethod
    def near(cls, judged: Judged, incumbents: Tensor) -> "Softness":
        """Widths that are small beside what is at stake at the `judged` points."""
        improvement = expected_improvement(judged.where_feasible(), incumbents).amax()
        deviation = _mean_deviation(judged.utilities.unsqueeze(-1)).squeeze()
        utility = _UTILITY_SOFTNESS * torch.maximum(improvement, _MIN_EXPECTED_IMPROVEMENT * deviation)
        constraints = _CONSTRAINT_SOFTNESS * _mean_deviation(judged.constraints)
        return cls(utility.clamp_min(_TINY), constraints.clamp_min(_TINY))


def _mean_deviation(values: Tensor) -> Tensor:
    """The standard deviation over the draws of `(S, N, K)`, averaged over the points, `(K,)`."""
    variances = (values - values.nanmean(0)).square().nanmean(0)
    return variances.sqrt().nanmean(0).nan_to_num(0.0)


def smooth_log_improvement(judged: Judged, incumbents: Tensor, softness: Softness) -> Tensor:
    """The logarithm `(N,)` of the expected improvement, smoothed so that it has a slope where no draw improves.

    `incumbents` is `(S, 1)`, or `(S, N)` if each point has its own. The result is right up to a constant.
    """
    excess = (judged.utilities - incumbents) / softness.utility
    # exp(asinh(z)) is close to 2 z above zero, and falls like 1 / (2 |z|) below.
    log_terms = excess.asinh()
    if judged.constraints.shape[-1] > 0:
        margins = -judged.constraints / (_CONSTRAINT_TAIL_POWER * softness.constraints)
        log_terms = log_terms + logsigmoid(_CONSTRAINT_TAIL_POWER * margins.asinh()).sum(-1)
    log_terms = log_terms.nan_to_num(nan=-math.inf, neginf=-math.inf)
    return log_terms.logsumexp(0)


@dataclass(frozen=True, eq=False)
class ImprovementScorer:
    """A scorer for `LocalSearch`, whose `P` functions are the smooth log improvements on `P` sets of incumbents.

    Attributes:
        incumbents: `(S, P)`.
    """

    judge: Judge
    temperature: float
    incumbents: Tensor
    softness: Softness

    @property
    def like(self) -> Tensor:
        return self.judge.scorer.like

    def __len__(self) -> int:
        return self.incumbents.shape[-1]

    def __call__(self, x: Tensor) -> Scores:
        """The scores `(P, K)` at shared points `(K, d)`, or at each function's own points `(P, K, d)`."""
        x = x.expand(len(self), -1, -1)
        judged = self.judge(self.judge.outcomes(x.flatten(0, 1)), self.temperature)
        incumbents = self.incumbents.repeat_interleave(x.shape[1], dim=-1)
        values = smooth_log_improvement(judged, incumbents, self.softness).view(x.shape[:2])
        return Scores(values, values.new_empty(*values.shape, 0))


@dataclass(frozen=True, eq=False)
class UtilityScorer:
    """A scorer for `best_rows`, with one function for each temperature and draw."""

    judge: Judge
    temperatures: tuple[float, ...]

    @property
    def like(self) -> Tensor:
        return self.judge.scorer.like

    def __len__(self) -> int:
        return len(self.temperatures) * len(self.judge.scorer)

    def __call__(self, x: Tensor) -> Scores:
        outcomes = self.judge.outcomes(x)
        utilities = torch.cat([self.judge(outcomes, temperature).utilities for temperature in self.temperatures])
        constraints = outcomes.constraints.repeat(len(self.temperatures), 1, 1)
        return Scores(utilities, constraints)
