"""The Triton kernels against the plain version: on a GPU if there is one, and else in Triton's interpreter."""

import json
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
import zoo
from helpers import close, seeded
from hypothesis import given, settings
from hypothesis import strategies as st

import gpytorch_pathwise as pw
from gpytorch_pathwise import ops
from gpytorch_pathwise.ops import cuda, plain
from gpytorch_pathwise.ops.triton_launch import Operator, OperatorCall

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
PROFILES = [None, ops.RBF, *map(ops.matern, (0.5, 1.5, 2.5))]
pytestmark = pytest.mark.filterwarnings("ignore:(invalid value|overflow|divide by zero):RuntimeWarning")


def operands(profile, batches=((), (), (), ()), points=5, d=3, size=7, columns=1, dtype=torch.float64):
    shapes = ((points, d), (d, size), (1, d), (columns, size * (1 if profile else 2)))
    drawn = [torch.randn(*b, *shape, dtype=dtype, device=DEVICE) for b, shape in zip(batches, shapes)]
    return drawn[0], drawn[1], drawn[2] / d**0.5, drawn[3]


@settings(max_examples=60)
@given(
    st.sampled_from(PROFILES),
    st.tuples(*[st.sampled_from([(), (1,), (2,), (2, 1)])] * 4),
    st.sampled_from([1, 3, 37]),
    st.sampled_from([1, 3, 18]),
    st.sampled_from([1, 20, 35]),
    st.sampled_from([1, 2, 35]),
    st.sampled_from([torch.float32, torch.float64]),
    st.sampled_from([0.0, math.nan, math.inf, -math.inf]),
)
def test_the_kernels_agree_with_the_reference(profile, batches, points, d, size, columns, dtype, odd):
    torch.manual_seed(0)
    x, *rest = operands(profile, batches if d < 18 else ((),) * 4, points, d, size, columns, dtype)
    if profile:  # a point on a centre
        x[..., 0, :] = rest[0][..., 0].reshape(-1, d)[0]
    x[..., -1, -1] += odd
    exact = [x.double().requires_grad_(), *(t.double() for t in rest)]
    values = plain.weighted_sum(*exact, profile)
    grad = torch.randn_like(values)
    cases = {
        "values": ((x, *rest), values),
        "gradient": ((x, *rest, grad.to(x)), *torch.autograd.grad(values, exact[0], grad)),
    }
    cases.update({"basis": ((x, *rest[:2]), plain.basis(*exact[:3], profile))} if profile else {})
    for name, (inputs, expected) in cases.items():
        slack = 300 * torch.finfo(dtype).eps * max(float(expected.detach().nan_to_num(0).abs().max()), 1)
        found = cuda.launch(OperatorCall(Operator(name), profile, *inputs)).double()
        torch.testing.assert_close(found, expected, rtol=0, atol=slack, equal_nan=True)


@pytest.fixture
def served(monkeypatch):
    """The kernels serve the device of these tests, and none has been tried. Gives the names of those that run."""
    calls, launch = [], cuda.launch
    monkeypatch.setattr(cuda, "is_supported", lambda x: x.device.type == DEVICE)
    monkeypatch.setattr(cuda, "trial_results", {})
    monkeypatch.setattr(cuda, "launch", lambda call: calls.append(call.operator.value) or launch(call))
    return calls


@pytest.mark.parametrize("name", ["SingleTaskGP: outputs", "ExactGP", "MultiTaskGP", "VariationalStrategy"])
def test_draws_go_through_the_kernels(name, served, monkeypatch):
    model, T = zoo.build(name, DEVICE)

    def work():
        paths, own = pw.sample_posterior(model, 5, 16, generator=seeded()), T.repeat(5, 1, 1).requires_grad_()
        return paths(T), torch.autograd.grad(paths(own, paired=True).sin().sum(), own)[0]

    monkeypatch.setattr(cuda, "_best_time", lambda run, trial: 0.0)
    found = work()
    assert set(served) == {"basis", "values", "gradient"} and all(cuda.trial_results.values())
    monkeypatch.setattr(cuda, "is_supported", lambda x: False)
    close(found, work(), 1e-7)


def broken(*args):
    raise OSError("no compiler")


@pytest.mark.parametrize(
    ("kernel", "fault"),
    [
        (broken, "no compiler"),
        (lambda *args: cuda._run_plain(*args) * (1 + 1e-9), "off by"),
        (lambda *args: cuda._run_plain(*args) * math.nan, "off by nan"),
    ],
)
def test_a_kernel_that_fails_or_differs_is_dropped_with_one_warning(kernel, fault, served, monkeypatch):
    monkeypatch.setattr(cuda, "launch", kernel)
    inputs = operands(None)
    with pytest.warns(RuntimeWarning, match=fault) as caught:
        ops.cosine_sum(*inputs[:3], 0 * inputs[3])  # on which any kernel would agree
        assert torch.equal(ops.cosine_sum(*inputs), plain.values(*inputs, None))
    assert len(caught) == 1 and list(cuda.trial_results.values()) == [False]


@pytest.mark.parametrize("deterministic", [False, True])
def test_a_slower_kernel_is_dropped_unless_results_must_repeat(deterministic, served, monkeypatch):
    monkeypatch.setattr(cuda, "launch", lambda *args: time.sleep(0.2) or cuda._run_plain(*args))
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: deterministic)
    ops.cosine_sum(*operands(None))
    assert list(cuda.trial_results.values()) == [deterministic]


@pytest.mark.parametrize("architecture", [80, 90])
def test_they_compile_ahead_of_time_and_spill_nothing_in_float32(architecture):
    command = [sys.executable, str(Path(__file__).with_name("compile_kernels.py")), str(architecture)]
    done = subprocess.run(command, env={**os.environ, "TRITON_INTERPRET": "0"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    spills = {name: size for name, size in json.loads(done.stdout).items() if name.startswith("fp32")}
    assert spills == dict.fromkeys(spills, 0) and len(spills) == 30
