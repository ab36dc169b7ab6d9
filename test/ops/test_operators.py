"""The compiled loops against the plain version, and the plain version against the formulas."""

import math
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from gpytorch import kernels
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.fx.experimental.proxy_tensor import make_fx

from gpytorch_pathwise import ops
from gpytorch_pathwise.ops import cpu, custom_ops, dispatch, jit, plain
from gpytorch_pathwise.utils import memory

PROFILES = [None, ops.RBF, *map(ops.matern, (0.5, 1.5, 2.5))]


def operands(profile, batches=((), (), (), ()), points=5, d=3, size=7, columns=1, dtype=torch.float64):
    shapes = ((points, d), (d, size), (1, d), (columns, size * (1 if profile else 2)))
    x, vectors, per_input, weights = (torch.randn(*b, *shape, dtype=dtype) for b, shape in zip(batches, shapes))
    return x, vectors, per_input / d**0.5, weights


batches = st.tuples(*[st.sampled_from([(), (1,), (3,), (2, 1), (1, 3), (2, 3)])] * 4)


@settings(max_examples=300)
@given(
    st.sampled_from(PROFILES),
    batches,
    st.sampled_from([1, 2, 9, 70]),
    st.sampled_from([1, 2, 4, 5, 11, 24, 37]),
    st.sampled_from([1, 7, 33, 600, 2100]),
    st.sampled_from([1, 2, 9]),
    st.sampled_from([torch.float32, torch.float64]),
    st.sampled_from([0.0, math.nan, math.inf, -math.inf]),
    st.sampled_from([2**6, 2**18]),
    st.sampled_from([1, 3]),
)
def test_the_loops_agree_with_the_reference(profile, batches, points, d, size, columns, dtype, odd, tile, threads):
    torch.manual_seed(0)
    x, *rest = operands(profile, batches, points if size < 600 else min(points, 9), d, size, columns, dtype)
    if profile:  # a point on a centre
        x[..., 0, :] = rest[0][..., 0].reshape(-1, d)[0]
    x[..., -1, -1] += odd
    expected = plain.weighted_sum(reference := x.double().requires_grad_(), *(t.double() for t in rest), profile)
    grad = torch.randn_like(expected)
    with (
        mock.patch.dict(memory.TILE_ENTRIES, cpu=tile),
        mock.patch("torch.get_num_threads", return_value=threads),
        mock.patch.object(plain, "basis", side_effect=AssertionError),
    ):
        values = dispatch._weighted_sum(x.requires_grad_(), *rest, profile)
        found = (values, *torch.autograd.grad(values, x, grad.to(dtype)), cpu.basis(x, *rest[:2], profile))
    wanted = (expected, *torch.autograd.grad(expected, reference, grad))
    wanted += (plain.basis(reference, rest[0].double(), rest[1].double(), profile),)
    for ours, theirs in zip(found, wanted):
        slack = 300 * torch.finfo(dtype).eps * max(float(theirs.detach().nan_to_num(0).abs().max()), 1)
        torch.testing.assert_close(ours.double(), theirs, rtol=0, atol=slack, equal_nan=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_polynomials_are_exact_to_round_off(dtype):
    x, one, eps = (
        torch.linspace(-6, 6, 9999, dtype=dtype).unsqueeze(-1),
        torch.ones(1, 1, dtype=dtype),
        torch.finfo(dtype).eps,
    )
    assert (
        cpu.basis(x, one, 0 * one, None) - torch.cat([x.double().cos(), x.double().sin()], -1)
    ).abs().max() < 16 * eps
    assert (cpu.basis(x, 0 * one, one, ops.matern(0.5)) / (-x.double().abs()).exp() - 1).abs().max() < 16 * eps


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, None])
def test_profiles_are_gpytorchs_kernels(nu):
    kernel, x, z = kernels.MaternKernel(nu) if nu else kernels.RBFKernel(), torch.rand(5, 3), torch.rand(4, 3)
    scale = ((2 * nu if nu else 0.5) ** 0.5 / kernel.lengthscale).expand(1, 3)
    close(ops.radial_matrix(x, z.mT, scale, ops.matern(nu) if nu else ops.RBF), kernel(x, z).to_dense())


@pytest.mark.parametrize("profile", PROFILES)
def test_derivatives_in_every_argument_from_recomputed_tiles(profile, monkeypatch):
    monkeypatch.setitem(memory.TILE_ENTRIES, "cpu", 1)
    inputs = [t.requires_grad_() for t in operands(profile, ((2,), (), (), (3, 1)), points=6, size=9, columns=2)]

    def function(x, vectors, per_input, weights):  # the arguments depend on each other, as in a draw
        return dispatch._weighted_sum(x, vectors, per_input, weights * vectors.sum(), profile)

    assert "WeightedSum" in function(*inputs).grad_fn.name()
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("batches", [((), (), (), ()), ((2, 1), (3,), (), ()), ((), (), (2,), ())])
def test_distances_between_wide_inputs_and_their_derivatives(batches):
    inputs = [t.requires_grad_() for t in operands(ops.RBF, batches, d=70)[:3]]
    by_differences = plain.squared_distances(*inputs, has_kink=True)
    assert "Wide" in (distances := plain.squared_distances(*inputs)).grad_fn.name()
    close(distances, by_differences)
    assert torch.autograd.gradcheck(plain.squared_distances, inputs, fast_mode=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(plain.squared_distances, inputs, fast_mode=True)


@pytest.mark.parametrize("odd", [0.0, math.inf, math.nan])
@pytest.mark.parametrize("profile", [ops.RBF, ops.matern(2.5)])
def test_wide_inputs_far_from_the_origin_keep_their_digits_in_float32(profile, odd):
    x, centres, scale, _ = operands(profile, d=70, dtype=torch.float32)
    x[-1, -1] += odd
    results = []
    for dtype, width in ((torch.float32, 64), (torch.float64, 99)):
        inputs = [t.to(dtype).requires_grad_() for t in (x + 1e3, centres + 1e3, scale.clone())]
        with mock.patch.object(plain, "_MIN_WIDE_INPUTS", width):
            values = plain.basis(*inputs, profile)
        gradients = torch.autograd.grad(values.sum(), inputs)
        results.append([t.float() for t in (values[:-1], gradients[0][:-1], values[-1].isnan(), *gradients[1:])])
        assert bool(gradients[0][-1].isnan().any()) == math.isnan(odd)
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5, equal_nan=True)


def test_a_tracer_sees_the_work():
    inputs, others = operands(None), operands(None)
    close(make_fx(ops.cosine_sum)(*inputs)(*others), ops.cosine_sum(*others))
    torch.library.opcheck(custom_ops._sum_operator, (inputs[0].requires_grad_(), *inputs[1:], "", [], 0))


def test_buffers_that_do_not_fit_are_refused_before_any_memory_is_read():
    x, vectors, origin, weights = operands(None)
    with pytest.raises(ValueError, match="do not fit"):
        ops.cosine_sum(x, vectors, origin, weights[:, :3])


def test_it_uses_as_many_threads_as_torch():
    inputs = operands(None, points=999, size=99)
    for count in (1, 3):
        with mock.patch("torch.get_num_threads", return_value=count), mock.patch.object(jit, "run") as run:
            ops.cosine_sum(*inputs)
        assert run.call_args.args[-1] == count


@pytest.mark.filterwarnings("ignore:This process.*is multi-threaded")
def test_threads_and_forked_workers(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    inputs = operands(None, points=2000, size=300)
    expected = ops.cosine_sum(*inputs)
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda _: torch.equal(ops.cosine_sum(*inputs), expected), range(16)))
    child = multiprocessing.get_context("fork").Process(
        target=lambda: os._exit(int(not torch.equal(ops.cosine_sum(*inputs), expected)))
    )
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


PROGRAM = """
import sys, warnings, gpytorch, torch, gpytorch_pathwise as pw
from gpytorch_pathwise.ops import jit
warnings.simplefilter("always")
paths, X = pw.sample_prior(gpytorch.kernels.RBFKernel(), 2, num_inputs=2), torch.rand(50, 2)
before = paths(X)
assert "numba" not in sys.modules
{}
for _ in range(3):
    assert torch.allclose(paths(X.repeat(500, 1))[:, :50], before, atol=1e-4)
print(*(compiled.cache_hits for compiled, _ in jit._loops.values()))
"""


def run(setup="", **env):
    command = [sys.executable, "-c", PROGRAM.format(setup)]
    return subprocess.run(command, env={**os.environ, **env}, capture_output=True, text=True, check=True)


def test_the_loops_load_when_they_pay_and_come_from_the_cache_without_a_compiler():
    done = run(CC="none", CXX="none")
    assert done.stdout == "1\n" and "uncompiled" not in done.stderr


def test_without_a_folder_to_write_to_they_compile_all_the_same():
    done = run("import numba.core.caching; numba.core.caching.CacheImpl._locator_classes.clear()")
    assert done.stdout == "0\n" and "uncompiled" not in done.stderr


def test_without_numba_the_plain_version_runs_with_one_warning():
    done = run("sys.modules['numba'] = None")
    assert done.stdout == "\n" and done.stderr.count("draws run uncompiled") == 1
