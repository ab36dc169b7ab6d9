"""The operators on CUDA, as Triton kernels. `plain.py` describes the arguments.

No kernel is taken on trust. At its first use for a kind and size of problem, a kernel runs beside the plain backend
in a trial. The kernel is kept only if it works, agrees and is no slower.
"""

import importlib.util
import math
import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..utils.memory import tile_entries
from . import plain
from .profiles import Profile
from .triton_launch import BlockSizes, Operator, OperatorCall, choose_block_sizes, fits_grid, launch

# Sizes share a trial if their lengths in bits agree after division by this: within a factor of 16.
_BITS_PER_SIZE_CLASS = 4
# A trial computes at most about this many tiles of basis values, which keeps it short.
_MAX_TRIAL_TILES = 8
# One point would get other block sizes than the call that the trial stands for.
_MIN_TRIAL_POINTS = 2
# A kernel agrees with the plain backend if its relative error is at most this many machine epsilons.
_TOLERANCE_IN_EPS = 2e3
# Errors are relative to the largest expected value, or to this if all values are tiny.
_MIN_ERROR_SCALE = 1e-3
# The fastest of this many runs counts, since other work can only slow a run down.
_NUM_TIMINGS = 3


class _ProblemClass(NamedTuple):
    """The calls that share one trial."""

    operator: Operator
    profile: Profile | None
    dtype: torch.dtype
    device: torch.device
    blocks: BlockSizes
    work_class: int
    inputs_class: int
    columns_class: int
    deterministic: bool


#: For each class of problem that has had its trial, whether the kernel is in use.
trial_results: dict[_ProblemClass, bool] = {}


@cache
def triton_is_present() -> bool:
    return importlib.util.find_spec("triton") is not None


def is_supported(x: Tensor) -> bool:
    """Whether there are kernels for the device of `x`."""
    return x.is_cuda and triton_is_present()


def basis(x: Tensor, vectors: Tensor, per_input: Tensor, profile: Profile) -> Tensor:
    """A radial kernel's matrix, `(..., N, M)`."""
    return _run(OperatorCall(Operator.BASIS, profile, x, vectors, per_input))


def values(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None) -> Tensor:
    """The weighted sums, `(..., C, N)`."""
    return _run(OperatorCall(Operator.VALUES, profile, x, vectors, per_input, weights))


def gradient(
    x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None, grad: Tensor
) -> Tensor:
    """The gradient of `(values * grad).sum()` in `x`."""
    return _run(OperatorCall(Operator.GRADIENT, profile, x, vectors, per_input, weights, grad))


def _run(call: OperatorCall) -> Tensor:
    """Compute `call` by its kernel if that has passed its trial, and otherwise by the plain backend."""
    batch = call.batch()
    num_points, num_inputs = call.x.shape[-2:]
    work = batch.num_members * num_points * call.vectors.shape[-1]
    blocks = choose_block_sizes(num_points, batch.num_columns)
    problem = _ProblemClass(
        operator=call.operator,
        profile=call.profile,
        dtype=call.x.dtype,
        device=call.x.device,
        blocks=blocks,
        work_class=_size_class(work),
        inputs_class=_size_class(num_inputs),
        columns_class=_size_class(batch.num_columns),
        deterministic=torch.are_deterministic_algorithms_enabled(),
    )
    # A trial reads values from the device, which the capture of a CUDA graph does not allow.
    if problem not in trial_results and not _is_capturing_graph():
        trial_results[problem] = _passes_trial(call, work)
    if trial_results.get(problem, False) and fits_grid(batch.num_columns, blocks):
        return launch(call)
    return _run_plain(call)


def _size_class(size: int) -> int:
    return size.bit_length() // _BITS_PER_SIZE_CLASS


def _is_capturing_graph() -> bool:
    return torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()


def _run_plain(call: OperatorCall) -> Tensor:
    """Compute `call` by the plain backend."""
    if call.operator is Operator.BASIS:
        return plain.basis(call.x, call.vectors, call.per_input, call.profile)
    assert call.weights is not None
    inputs = (call.x, call.vectors, call.per_input, call.weights)
    if call.operator is Operator.VALUES:
        return plain.values(*inputs, call.profile)
    assert call.grad is not None
    return plain.gradient(*inputs, call.profile, call.grad)


@torch.no_grad()
def _passes_trial(call: OperatorCall, work: int) -> bool:
    """Whether the kernel works, agrees and is no slower on a problem like `call`, which has `work` basis values."""
    trial = _make_trial_call(call, work)
    fault = _describe_fault(trial)
    if fault is not None:
        warnings.warn(
            f"A fused GPU kernel failed its trial, so plain torch runs in its place, with the right values. {fault}",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    if torch.are_deterministic_algorithms_enabled():  # A clock would let round-off differ from run to run.
        return True
    return _best_time(launch, trial) <= _best_time(_run_plain, trial)


def _make_trial_call(call: OperatorCall, work: int) -> OperatorCall:
    """A call with random tensors of the same shapes, but with fewer points if `work` is large.

    The real tensors might hide a fault, as weights of zero would.
    """
    *batch_shape, num_points, num_inputs = call.x.shape
    device = call.x.device
    affordable_points = _MAX_TRIAL_TILES * tile_entries(device) * num_points // work
    trial_points = min(num_points, max(affordable_points, _MIN_TRIAL_POINTS))
    generator = torch.Generator(device).manual_seed(0)

    def randn(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=call.x.dtype, device=device)

    x = randn(*batch_shape, trial_points, num_inputs)
    vectors = randn(*call.vectors.shape)
    per_input = randn(*call.per_input.shape)
    per_input /= math.sqrt(num_inputs)  # With this scale, a radial kernel neither vanishes nor is flat.
    weights = None if call.weights is None else randn(*call.weights.shape)
    grad = None if call.grad is None else randn(*call.grad.shape[:-1], trial_points)
    return OperatorCall(call.operator, call.profile, x, vectors, per_input, weights, grad)


def _describe_fault(trial: OperatorCall) -> str | None:
    """Say how the kernel fails or differs from the plain backend, or return None if it agrees."""
    expected = _run_plain(trial)
    try:
        largest_error = (launch(trial) - expected).abs().max()
        scale = expected.abs().max().clamp_min(_MIN_ERROR_SCALE)
        relative_error = float(largest_error / scale)
    except Exception as error:  # A compiler or a driver raises many unrelated types.
        return f"{type(error).__name__}: {error}"
    if relative_error <= _TOLERANCE_IN_EPS * torch.finfo(expected.dtype).eps:  # A NaN fails this test.
        return None
    return f"its results are off by {relative_error:.1g}"


def _best_time(run: Callable[[OperatorCall], Tensor], trial: OperatorCall) -> float:
    """The seconds that the fastest of a few runs takes."""
    seconds = []
    for _ in range(_NUM_TIMINGS):
        start = time.perf_counter()
        float(run(trial).sum())  # Reading a value waits for the device.
        seconds.append(time.perf_counter() - start)
    return min(seconds)
