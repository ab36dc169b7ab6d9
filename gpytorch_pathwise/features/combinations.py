"""Choose a few terms of a product of sums, `prod_i sum_j m_ij`, which has too many to list.

Plain sampling would spend most draws on repeats of a few heavy terms. So the heaviest terms are listed, with their
exact masses, and a random sample stands for the rest.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..utils.random import Randomness
from .spectra import WeightedTails, choose, round_to_grid, split_tails

_SCORE_STEPS = 64  # log masses are rounded to 1/64, so that their sums are exact and the choice stays put
_SCORE_OF_NOTHING = -1e9  # fills the list while there are fewer terms than places


class Combinations(NamedTuple):
    """Terms of a product of sums. With their weights, they add up to the whole product on average.

    Attributes:
        indices: For each sum, which of its terms is taken, `(*B, P, M)`.
        deviations: The roots of the weights, `(*B, P, M)`. They include the masses.
    """

    indices: list[Tensor]
    deviations: Tensor


def _total(values: list[Tensor], indices: list[Tensor]) -> Tensor:
    """`sum_i values[i][indices[i]]`, for values `(*B, K_i)` and indices `(*B, P, M)`."""
    picked = []
    for table, index in zip(values, indices):
        picked.append(table.gather(-1, index.flatten(-2)).view(index.shape))
    return functools.reduce(torch.add, picked)


def _heaviest(scores: list[Tensor], count: int) -> tuple[list[Tensor], Tensor]:
    """The indices and the totals, each `(*B, 1, count)`, of the combinations with the highest total scores."""
    batch_shape = scores[0].shape[:-1]
    empty_product = scores[0].new_zeros(*batch_shape, 1)
    totals = torch.nn.functional.pad(empty_product, (0, count - 1), value=_SCORE_OF_NOTHING)
    indices: list[Tensor] = []
    for factor_scores in scores:
        size = factor_scores.shape[-1]
        candidates = (totals.unsqueeze(-1) + factor_scores.unsqueeze(-2)).flatten(-2)
        ranked, order = candidates.sort(dim=-1, descending=True, stable=True)
        totals = ranked[..., :count]
        kept = order[..., :count]
        indices = [index.gather(-1, kept // size) for index in indices]
        indices.append(kept % size)
    return [index.unsqueeze(-2) for index in indices], totals.unsqueeze(-2)


def choose_combinations(
    log_masses: list[Tensor], num_heaviest: int, tails: WeightedTails, rng: Randomness
) -> Combinations:
    """List the `num_heaviest` heaviest terms, followed by one random term for each of `tails`.

    `log_masses` holds `(*B, K_i)` for each sum, with the light terms last.
    """
    log_masses = [values.double() for values in log_masses]
    scores = [round_to_grid(values.detach(), _SCORE_STEPS) for values in log_masses]
    ranked_indices, ranked_totals = _heaviest(scores, num_heaviest + 1)
    # A term counts as listed only if it beats the first that has no place, so ties do not matter.
    threshold = ranked_totals[..., -1:].clamp_min(_SCORE_OF_NOTHING / 2)
    listed_indices = [index[..., :-1] for index in ranked_indices]
    is_listed = ranked_totals[..., :-1] > threshold
    listed_deviations = (_total(log_masses, listed_indices) / 2).exp() * is_listed

    factor_tails = split_tails(tails.tails, len(log_masses), rng)
    choices = [choose(values, factor) for values, factor in zip(log_masses, factor_tails)]
    random_indices = [choice.indices for choice in choices]
    ratios = functools.reduce(torch.mul, [choice.ratios for choice in choices])
    random_deviations = (tails.variances * ratios).sqrt() * (_total(scores, random_indices) <= threshold)

    indices = [_for_each_basis(listed, random) for listed, random in zip(listed_indices, random_indices)]
    return Combinations(indices, _for_each_basis(listed_deviations, random_deviations))


def _for_each_basis(listed: Tensor, random: Tensor) -> Tensor:
    """Put the entries `(*B, 1, L)` that all bases share in front of each basis's own, `(*B, P, M)`."""
    return torch.cat([listed.expand(*random.shape[:-1], -1), random], -1)
