"""Copies of modules."""

import gc
import weakref

from helpers import simple

import gpytorch_pathwise as pw


def test_draws_free_their_memory_without_the_garbage_collector():
    sampler = pw.PathSampler(simple())
    gc.disable()
    try:
        for draw in (sampler.sample, sampler.rsample):
            weights = weakref.ref(draw(3).prior_terms[0].weights)
            assert weights() is None
    finally:
        gc.enable()
