"""From an update's weights to its terms, with the check that the draws solve their equation."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..bases.base import Term, sum_as_columns
from ..models.description import GaussianProcess
from ..paths.gaussian import GaussianPaths
from ..paths.posterior_covariance import PosteriorCovariance
from ..paths.update_result import UpdateResult
from ..solvers.observations import Observations
from ..solvers.residuals import Miss, Solution, checked_draws, find_miss, residuals_of, signal_variances, terms_of


class PriorValues(NamedTuple):
    """The prior draws at the data, `(*B, n * T, S)`, and the size of their round-off in the checked draws."""

    values: Tensor
    round_off: Tensor

    @classmethod
    def of(cls, values: Tensor) -> "PriorValues":
        """Values that have been computed in their own dtype."""
        return cls(values, torch.finfo(values.dtype).eps * checked_draws(values).abs())


def prior_values_in_float64(prior: GaussianPaths, gp: GaussianProcess, narrow: PriorValues) -> PriorValues:
    """Widen the float32 values `narrow`. Terms that the draws will add to their update in float64 are evaluated so."""
    data = gp.data.in_float64
    bases = set(data.kernel.modules())
    shared = [term for term in prior.prior_terms if isinstance(term, Term) and term.basis in bases]
    if prior.function is not None or not shared:
        return PriorValues(narrow.values.double(), narrow.round_off)

    wide_terms = [Term(term.basis, term.weights.double()) for term in shared]
    wide = PriorValues.of(sum_as_columns(wide_terms, data.train_inputs).expand_as(narrow.values))
    others = [term for term in prior.prior_terms if term not in shared]
    if not others:
        return wide
    rest = PriorValues.of(sum_as_columns(others, gp.data.train_inputs))
    return PriorValues(wide.values + rest.values, wide.round_off + rest.round_off)


def checked_result(data: Observations, weights: Tensor, solution: Solution | None, round_off: Tensor) -> UpdateResult:
    """The update `k(., X) @ weights`.

    Args:
        data: The observations.
        weights: `(*B, n * T, S)`.
        solution: The solve that gave the weights, or None if a user's update has found them in a way of its own.
        round_off: That of the prior values.
    """
    covariance = PosteriorCovariance(data, weights)
    if solution is None or not data.is_factorized:
        terms = data.kernel.canonical_terms(data.train_inputs, weights)
        miss = _miss_by_trend(data, weights)
    else:
        terms = terms_of(solution._replace(weights=weights), data.system, data.kernel, data.train_inputs)
        miss = _miss_of_solution(data, solution, round_off)
    if data.is_factorized:
        terms = data.system.accelerate(terms)
    return UpdateResult(covariance, terms, miss)


@torch.no_grad()
def _miss_of_solution(data: Observations, solution: Solution, round_off: Tensor) -> Miss | None:
    system = data.system
    is_narrowed = round_off.dtype != solution.weights.dtype
    if system.is_accurate and system.noise is data.noise and system.trend is None and not is_narrowed:
        return None
    residuals = residuals_of(solution, system, data.kernel, data.train_inputs, data.noise)
    miss = _find_miss(data, residuals.abs() + round_off)
    if miss is None:
        system.mark_accurate()
    return miss


@torch.no_grad()
def _miss_by_trend(data: Observations, weights: Tensor) -> Miss | None:
    """Weights on `k(., X)` give those on a trend as a sum that cancels. This checks its round-off."""
    if data.trend is None:
        return None
    features = data.trend.features(data.train_inputs).abs()
    summands = features.square().mT @ checked_draws(weights).square()
    return _find_miss(data, torch.finfo(weights.dtype).eps * features @ summands.sqrt())


def _find_miss(data: Observations, errors: Tensor) -> Miss | None:
    kernel = data.kernel if data.trend is None else data.trend.signal
    signal = signal_variances(kernel.variances(data.train_inputs), data.targets, data.noise)
    return find_miss(errors, data.noise.variances, signal)
