"""Data as people have them are understood, or refused with the remedy."""

import datetime
import decimal
import math

import gpytorch
import numpy as np
import pytest
import scipy.sparse
import torch
from helpers import close, seeded

import gpytorch_pathwise as pw
from gpytorch_pathwise.utils.checks import as_tensor

FULL = [[1.0, 0.0]]
GAP = [[1.0, math.nan]]
MASKED = np.ma.masked_equal([1, -9999], -9999)


def assert_read_as(value, expected):
    torch.testing.assert_close(as_tensor(value, "X", torch.empty(0)), torch.tensor(expected), equal_nan=True)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: MASKED[None], GAP),
        (lambda: [MASKED], GAP),
        (lambda: [list(MASKED)], GAP),
        (lambda: torch.masked.masked_tensor(torch.tensor(FULL), torch.tensor([[True, False]])), GAP),
        (lambda: [[decimal.Decimal(1), None]], GAP),
        (lambda: np.array(FULL, dtype=object), FULL),
        (lambda: np.array(FULL, dtype=">f4"), FULL),
        (lambda: np.array(FULL, dtype=np.longdouble), FULL),
        (lambda: scipy.sparse.csr_matrix(FULL), FULL),
        (lambda: torch.tensor(FULL).to_sparse(), FULL),
    ],
)
def test_is_understood(make, expected):
    assert_read_as(make(), expected)


def test_tables():
    pandas = pytest.importorskip("pandas")
    assert_read_as(pandas.DataFrame({"a": [1.0], "b": pandas.array([None], dtype="Int64")}), GAP)
    assert_read_as(pandas.Series([True, None], dtype="boolean"), GAP[0])
    for dates in (pandas.Series([pandas.NaT]), pandas.DataFrame({"a": [1.0], "b": [pandas.Timestamp(0, tz="UTC")]})):
        with pytest.raises(TypeError, match="X must be.*dates"):
            assert_read_as(dates, GAP)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (np.array(["2024-01-01"], dtype="datetime64[ns]"), "dates.*Convert"),
        (np.ma.array([1], dtype="timedelta64[s]", mask=[True]), "durations.*Convert"),
        ([datetime.date(2024, 1, 1)], "dates.*Convert"),
        (np.array([1.0, "2"], dtype=object), "holds a str"),
        (None, "array of numbers"),
    ],
)
def test_is_refused(value, words):
    with pytest.raises(TypeError, match=words):
        as_tensor(value, "X", torch.empty(0))


def test_a_masked_observation_is_missing():
    prior = pw.sample_prior(gpytorch.kernels.RBFKernel(), 3, num_inputs=1)
    with pytest.raises(ValueError, match="nan_policy='omit'"):
        prior.condition([0.1, 0.9], MASKED, noise=0.0)
    masked = prior.condition([0.1, 0.9], MASKED, noise=0.0, nan_policy="omit", generator=seeded())
    close(masked([0.9]), prior.condition([0.1], [1.0], noise=0.0)([0.9]), 1e-5)
