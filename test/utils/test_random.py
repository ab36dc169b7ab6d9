"""The source of random numbers."""

import pytest
import scipy.stats
import torch
from helpers import seeded

from gpytorch_pathwise.utils.random import Randomness


@pytest.mark.parametrize("shape", [(7, 5), (100_001,), (1001, 301), (3, 500, 67)])
def test_weights_are_standard_normal_and_follow_the_seed(shape):
    first, again, other = (Randomness(seeded(seed), torch.zeros(0)).randn(*shape) for seed in (0, 0, 1))
    assert first.shape == shape and torch.equal(first, again) and not torch.equal(first, other)
    assert scipy.stats.kstest(first.flatten(), "norm").pvalue > 1e-4
