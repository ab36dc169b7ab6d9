"""The source of random numbers."""

import pytest
import scipy.stats
import torch
from helpers import seeded

from gpytorch_pathwise.utils.random import Randomness


@pytest.mark.parametrize("shape", [(7, 5), (100_001,), (1001, 301), (3, 500, 67)])
def test_weights_are_standard_normal_and_follow_the_seed(shape):
    first, again, other = (Randomness(seeded(seed), torch.zeros(0)).weights(*shape) for seed in (0, 0, 1))
    assert first.shape == shape and torch.equal(first, again) and not torch.equal(first, other)
    assert scipy.stats.kstest(first.flatten(), "norm").pvalue > 1e-4


def test_the_two_normals_of_a_pair_are_independent():
    first, second = Randomness(seeded(), torch.zeros(0)).normal(2, count := 200_000)
    for transform in (torch.clone, torch.square):  # a correlation has the standard error count ** -0.5
        assert torch.corrcoef(transform(torch.stack([first, second])))[0, 1].abs() < 4.5 / count**0.5
