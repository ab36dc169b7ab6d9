"""The operators on CUDA, as Triton kernels. The arguments are those of `plain.py`.

No kernel is taken on trust. At its first use for a kind and size of problem, each runs beside the plain version, and
is kept only if it works, agrees and is no slower.
"""

import importlib.util
import math
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, lru_cache
from typing import Any

import torch
from torch import Tensor

from ..utils.memory import tile_entries
from . import plain
from .layout import layout_of
from .profiles import Profile, fused_constants

#: Points, basis functions and columns of weights that one program takes at a time.
BLOCKS = {"one point": (1, 128, 1), "few columns": (16, 32, 1), "many columns": (16, 16, 32)}
INPUTS_AT_A_TIME = 16
#: Left to itself, the assembler spills a few values to fit more programs on a multiprocessor.
OPTIONS = {"maxnreg": 255}
_FEW_COLUMNS = 4

#: For each operator and kind of problem that has been tried, whether its kernel is in use.
verdicts: dict[tuple[Any, ...], bool] = {}


@cache
def _triton_is_present() -> bool:
    return importlib.util.find_spec("triton") is not None


def serves(x: Tensor) -> bool:
    """Whether there are kernels for the device of `x`."""
    return x.is_cuda and _triton_is_present()


@lru_cache(maxsize=256)
def _members(shapes: tuple[Any, ...], device: torch.device) -> Tensor:
    return torch.from_numpy(layout_of(*shapes).members).to(device)


def _blocks(points: int, columns: int) -> str:
    return "one point" if points == 1 else "few columns" if columns <= _FEW_COLUMNS else "many columns"


def _shapes(inputs: tuple[Tensor, ...], profile: Profile | None) -> tuple[Any, ...]:
    """The arguments of `layout_of`."""
    x, vectors, per_input, *rest = (tensor.shape for tensor in inputs)
    return x, vectors, per_input, rest[0] if rest else torch.Size((1, vectors[-1])), profile is None


def fused(name: str, inputs: tuple[Tensor, ...], profile: Profile | None) -> Tensor:
    """The operator `name` by its kernel. `inputs` are `x`, `vectors`, `per_input`, and any `weights` and `grad`."""
    from . import triton_kernels

    x, shapes = inputs[0], _shapes(inputs, profile)
    layout, (points, width), size = layout_of(*shapes), x.shape[-2:], inputs[1].shape[-1]
    kind, constants = fused_constants(profile, x.dtype, x.device)
    blocks = dict(zip(("POINTS", "FUNCTIONS", "COLUMNS"), BLOCKS[_blocks(points, layout.columns)]))
    sizes = [points, width, size, layout.columns]
    if name == "values":
        memory, result = layout.new_values(x, inputs[3].shape[-2])
        repeats = math.ceil(layout.columns / blocks["COLUMNS"])
    elif name == "gradient":
        memory = result = x.new_empty(*layout.own, points, width)
        repeats, blocks["INPUTS"] = math.ceil(width / INPUTS_AT_A_TIME), INPUTS_AT_A_TIME
    else:
        memory = result = x.new_empty(*layout.own, points, size)
        repeats = 1
        del sizes[-1], blocks["COLUMNS"]
    tensors = [*inputs[:3], _members(shapes, x.device), constants, *map(layout.by_member, inputs[3:]), memory]
    kernel = getattr(triton_kernels, name)[len(layout.members) * math.ceil(points / blocks["POINTS"]), repeats]
    with torch.cuda.device(x.device) if x.is_cuda else nullcontext():
        kernel(*[tensor.detach().contiguous() for tensor in tensors], *sizes, KIND=kind, **blocks, **OPTIONS)
    return result.sum_to_size(x.shape) if name == "gradient" else result


def _plain(name: str, inputs: tuple[Tensor, ...], profile: Profile | None) -> Tensor:
    return getattr(plain, name)(*inputs[:4], profile, *inputs[4:])


def _seconds(work: Callable[[], Tensor]) -> float:
    """The least of three runs. Reading a value waits for the device."""
    times = []
    for _ in range(3):
        began = time.perf_counter()
        float(work().sum())
        times.append(time.perf_counter() - began)
    return min(times)


def _stand_ins(inputs: tuple[Tensor, ...], work: int) -> tuple[Tensor, ...]:
    """Inputs of the same shapes, but for fewer points if `work` is large. The real ones might hide a fault."""
    points = inputs[0].shape[-2]
    points = min(points, max(8 * tile_entries(inputs[0].device) * points // work, 2))
    shapes = [(*inputs[0].shape[:-2], points, inputs[0].shape[-1]), *(tensor.shape for tensor in inputs[1:4])]
    shapes += [(*grad.shape[:-1], points) for grad in inputs[4:]]
    like, generator = inputs[0], torch.Generator(inputs[0].device).manual_seed(0)
    drawn = [torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device) for shape in shapes]
    drawn[2] /= like.shape[-1] ** 0.5  # so that the kernel neither vanishes nor is flat
    return tuple(drawn)


@torch.no_grad()
def _passes_trial(name: str, inputs: tuple[Tensor, ...], profile: Profile | None, work: int) -> bool:
    inputs = _stand_ins(inputs, work)
    expected = _plain(name, inputs, profile)
    try:
        gap = float((fused(name, inputs, profile) - expected).abs().max() / expected.abs().max().clamp_min(1e-3))
        fault = None if gap <= 2e3 * torch.finfo(expected.dtype).eps else f"its results are off by {gap:.1g}"
    except Exception as error:  # a compiler or a driver raises many unrelated types
        fault = f"{type(error).__name__}: {error}"
    if fault:
        warnings.warn(
            f"A fused GPU kernel failed its trial, so plain torch runs in its place, with the right values. {fault}",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    if torch.are_deterministic_algorithms_enabled():  # a clock would let round-off differ from run to run
        return True
    return _seconds(lambda: fused(name, inputs, profile)) <= _seconds(lambda: _plain(name, inputs, profile))


def _run(name: str, inputs: tuple[Tensor, ...], profile: Profile | None) -> Tensor:
    x, layout = inputs[0], layout_of(*_shapes(inputs, profile))
    work = len(layout.members) * x.shape[-2] * inputs[1].shape[-1]
    magnitudes = [count.bit_length() // 4 for count in (work, x.shape[-1], layout.columns)]
    blocks, deterministic = _blocks(x.shape[-2], layout.columns), torch.are_deterministic_algorithms_enabled()
    key = (name, profile, x.dtype, x.device, blocks, *magnitudes, deterministic)
    if key not in verdicts and not (torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()):
        verdicts[key] = _passes_trial(name, inputs, profile, work)
    fits_the_grid = layout.columns < 2**16 * BLOCKS[blocks][2]
    return (fused if verdicts.get(key) and fits_the_grid else _plain)(name, inputs, profile)


def basis(x: Tensor, vectors: Tensor, per_input: Tensor, profile: Profile) -> Tensor:
    """A radial kernel's matrix, `(..., N, M)`."""
    return _run("basis", (x, vectors, per_input), profile)


def values(x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None) -> Tensor:
    """The weighted sums, `(..., C, N)`."""
    return _run("values", (x, vectors, per_input, weights), profile)


def gradient(
    x: Tensor, vectors: Tensor, per_input: Tensor, weights: Tensor, profile: Profile | None, grad: Tensor
) -> Tensor:
    """The gradient of `(values * grad).sum()` in `x`."""
    return _run("gradient", (x, vectors, per_input, weights, grad), profile)
