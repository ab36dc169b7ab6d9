"""Expected improvement, as an average over draws.

A draw's *incumbent* is its greatest utility (see `utilities.py`) among the feasible points that are observed, pending
or already in the batch. A point improves on it by the excess of its own utility, if the draw finds the point feasible.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .scores import Scorer, Scores
from .selection import total_violation
from .utilities import IdentityUtility, Utility

_UTILITY_WIDTH = 0.05  # as a share of the improvement that is expected
_MIN_EXPECTED_IMPROVEMENT = 1e-3  # for that purpose, in posterior standard deviations of the utility
_CONSTRAINT_WIDTH = 0.25  # in posterior standard deviations of the constraint
_CONSTRAINT_TAIL_POWER = 3  # feasibility must fade faster than the improvement can grow beyond the constraint
_TINY = 1e-20  # the width for a quantity that does not vary at all


class UtilitySamples(NamedTuple):
    """The utilities `(S, N)` of some points, and their constraint values `(S, N, C)`."""

    utilities: Tensor
    constraints: Tensor

    def at(self, index: Tensor | slice) -> "UtilitySamples":
        """The points at the positions `index`."""
        return UtilitySamples(self.utilities[:, index], self.constraints[:, index])

    def followed_by(self, other: "UtilitySamples") -> "UtilitySamples":
        """These points, and then the other's."""
        utilities = torch.cat([self.utilities, other.utilities], 1)
        return UtilitySamples(utilities, torch.cat([self.constraints, other.constraints], 1))

    def where_feasible(self) -> Tensor:
        """The utilities, with minus infinity where a draw finds a point infeasible or gives no number for it."""
        counts = self.utilities.isfinite() & (self.constraints <= 0).all(-1)
        return self.utilities.where(counts, -torch.inf)


@dataclass(frozen=True, eq=False)
class UtilityEvaluator:
    """Evaluates the draws of `scorer`, and gives their utilities."""

    scorer: Scorer
    utility: Utility

    def outcomes(self, x: Tensor, measured: Tensor | None = None) -> Scores:
        """The objectives `(S, N, M)` and the constraints at the points `(N, d)`.

        The outputs `measured` there, `(N, T)`, take the place of every draw's, unless the model makes several of each.
        """
        outputs = self.scorer.draws(x)
        if measured is not None and measured.shape == outputs.shape[1:]:
            outputs = measured.expand_as(outputs).clone()
        if not isinstance(self.utility, IdentityUtility):
            return self.scorer.objectives_of(outputs, x)
        values, constraints = self.scorer.score_of(outputs, x)
        return Scores(values.unsqueeze(-1), constraints)

    def __call__(self, outcomes: Scores) -> UtilitySamples:
        return UtilitySamples(self.utility(outcomes.values), outcomes.constraints)

    def infeasible_utility(self, samples: UtilitySamples) -> Tensor:
        """What a draw has while it knows no feasible point, given its `samples` across the domain."""
        return self.utility.infeasible_utility(samples.utilities)


class ViolationEvaluator(UtilityEvaluator):
    """For when no feasible point is in sight: the less a point violates the constraints, the greater its utility."""

    def __call__(self, outcomes: Scores) -> UtilitySamples:
        no_constraints = outcomes.constraints[..., :0]
        return UtilitySamples(-total_violation(outcomes.constraints), no_constraints)

    def infeasible_utility(self, samples: UtilitySamples) -> Tensor:
        return IdentityUtility().infeasible_utility(samples.utilities)


def expected_improvement(feasible_utilities: Tensor, incumbents: Tensor) -> Tensor:
    """From the result of `where_feasible`, `(S, N)`, and the incumbents `(S, 1)`, to `(N,)`."""
    return (feasible_utilities - incumbents).clamp_min_(0).mean(0)


class SmoothingWidths(NamedTuple):
    """The widths over which the kink at the incumbent, `()`, and the step at each constraint, `(C,)`, are smoothed."""

    utility: Tensor
    constraints: Tensor

    @classmethod
    def estimate(cls, samples: UtilitySamples, incumbents: Tensor) -> "SmoothingWidths":
        """Widths that are small beside what is at stake at the points of `samples`."""
        improvement = expected_improvement(samples.where_feasible(), incumbents).amax()
        deviation = _mean_deviation(samples.utilities.unsqueeze(-1)).squeeze()
        utility = _UTILITY_WIDTH * torch.maximum(improvement, _MIN_EXPECTED_IMPROVEMENT * deviation)
        constraints = _CONSTRAINT_WIDTH * _mean_deviation(samples.constraints)
        return cls(utility.clamp_min(_TINY), constraints.clamp_min(_TINY))


def _mean_deviation(values: Tensor) -> Tensor:
    """The standard deviation over the draws of `(S, N, K)`, averaged over the points, `(K,)`."""
    variances = (values - values.nanmean(0)).square().nanmean(0)
    return variances.sqrt().nanmean(0).nan_to_num(0.0)


def smooth_log_improvement(samples: UtilitySamples, incumbents: Tensor, widths: SmoothingWidths) -> Tensor:
    """The logarithm `(N,)` of the expected improvement, smoothed so that it has a slope where no draw improves.

    `incumbents` is `(S, 1)`, or `(S, N)` if each point has its own. The result is right up to a constant.
    """
    excess = (samples.utilities - incumbents) / widths.utility
    # exp(asinh(z)) is close to 2 z above zero, and falls like 1 / (2 |z|) below.
    log_terms = excess.asinh()
    if samples.constraints.shape[-1] > 0:
        # The probability of feasibility is a sigmoid near the constraint. It falls like |z| ** -power beyond it.
        margins = -samples.constraints / (_CONSTRAINT_TAIL_POWER * widths.constraints)
        log_terms = log_terms + logsigmoid(_CONSTRAINT_TAIL_POWER * margins.asinh()).sum(-1)
    log_terms = log_terms.nan_to_num(nan=-math.inf, neginf=-math.inf)
    return log_terms.logsumexp(0)


@dataclass(frozen=True, eq=False)
class ImprovementScorer:
    """A scorer for `LocalSearch`, whose `P` functions are the smooth log improvements on `P` sets of incumbents.

    Attributes:
        incumbents: `(S, P)`.
    """

    evaluator: UtilityEvaluator
    incumbents: Tensor
    widths: SmoothingWidths

    @property
    def like(self) -> Tensor:
        return self.evaluator.scorer.like

    def __len__(self) -> int:
        return self.incumbents.shape[-1]

    def __call__(self, x: Tensor) -> Scores:
        """The scores `(P, K)` at shared points `(K, d)`, or at each function's own points `(P, K, d)`."""
        x = x.expand(len(self), -1, -1)
        samples = self.evaluator(self.evaluator.outcomes(x.flatten(0, 1)))
        incumbents = self.incumbents.repeat_interleave(x.shape[1], dim=-1)
        values = smooth_log_improvement(samples, incumbents, self.widths).view(x.shape[:2])
        return Scores(values, values.new_empty(*values.shape, 0))


@dataclass(frozen=True, eq=False)
class UtilityScorer:
    """A scorer for `best_rows`, whose scores are the draws' utilities."""

    evaluator: UtilityEvaluator

    @property
    def like(self) -> Tensor:
        return self.evaluator.scorer.like

    def __len__(self) -> int:
        return len(self.evaluator.scorer)

    def __call__(self, x: Tensor) -> Scores:
        return Scores(*self.evaluator(self.evaluator.outcomes(x)))
