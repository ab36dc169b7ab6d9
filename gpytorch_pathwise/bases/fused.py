"""Compile tile functions once, for all draws and all numbers of points."""

import math
import types
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..utils import private

# Up to this many input columns, an unrolled loop fuses better than a matrix product.
MAX_UNROLLED = 12
_compiled: dict[Any, Callable[..., Tensor] | None] = {}


def suits(width: int, x: Tensor) -> bool:
    """Whether to fuse a tile `(G, P, N, width)`. The compiler would build a variant for a lone point."""
    return width <= MAX_UNROLLED and x.shape[1] * x.shape[2] > 1


def run(function: Callable[..., Tensor], options: dict, width: int, *args: Any) -> Tensor | None:
    """Call the compiled `function`. Return None, with a warning the first time, if compiling fails.

    Every dimension is dynamic, except those of size 1 and those that hold the `width` input columns.
    """
    tensors = [arg for arg in args if isinstance(arg, Tensor)]
    kind = tuple(tuple(n == 1 for n in arg.shape) if isinstance(arg, Tensor) else arg for arg in args)
    key = (function, repr(options), width, kind, tensors[0].dtype, tensors[0].device)
    if key in _compiled:
        compiled = _compiled[key]
        return compiled and compiled(width, *(_plain(arg) for arg in args))
    # Its own code object gives each variant its own cache, so that none meets the limit on recompiling.
    name = f"{function.__name__}_{len(_compiled)}"
    fresh = types.FunctionType(function.__code__.replace(co_name=name), function.__globals__, name)
    settings = options or {"options": {"cpp.enable_floating_point_contract_flag": "fast"}}
    compiled = torch.compile(fresh, **settings)
    args = tuple(_plain(arg) for arg in args)
    for tensor in (arg for arg in args if isinstance(arg, Tensor)):
        for dim in range(tensor.dim()):
            private.mark_dynamic(tensor, dim)
    try:
        result = compiled(width, *args)
    except Exception as error:  # the back ends raise many unrelated types
        _compiled[key] = None
        warnings.warn(
            "paths.compile() could not build its kernels, so these draws run uncompiled, with the same "
            f"values. Is a C++ compiler (or Triton, on CUDA) installed? {str(error).strip().splitlines()[0]}",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    _compiled[key] = compiled
    return result


def _plain(arg: Any) -> Any:
    """Give a tensor the one layout that the compiled code was built for."""
    if not isinstance(arg, Tensor):
        return arg
    return arg.reshape(-1).view(arg.shape).detach() if arg.is_contiguous() else arg.detach().contiguous()


@cache
def _series(terms: int) -> tuple[float, ...]:
    """Coefficients of sin(2 pi t) / t in powers of t^2, for |t| <= 1/4, highest first."""
    fit = np.polynomial.Chebyshev.interpolate(
        lambda s: 2 * math.pi * np.sinc(2 * np.sqrt(s)), terms - 1, domain=[0, 1 / 16]
    )
    return tuple(float(c) for c in fit.convert(kind=np.polynomial.Polynomial).coef[::-1])


_SERIES = {torch.float32: _series(5), torch.float64: _series(8)}


def cos_turns(turns: Tensor) -> Tensor:
    """cos(2 pi turns) to round-off. In whole turns the range reduction is one subtraction."""
    t = 0.25 - (turns - turns.round()).abs()
    square = t * t
    first, second, *rest = _SERIES[turns.dtype]
    total = first * square + second
    for coefficient in rest:
        total = total * square + coefficient
    return total * t
