"""Find the points at which to read a model, and the number of input columns that it takes."""

from collections.abc import Callable, Iterable
from contextlib import suppress

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..utils import private
from ..utils.linalg import join
from ..utils.modules import floating_like

_NUM_MADE_UP_POINTS = 4
# The multiples of the golden ratio spread evenly over [0, 1), and need no random numbers.
_GOLDEN_RATIO_CONJUGATE = 0.618034


def join_arguments(arguments: Iterable[Tensor], dtype: torch.dtype) -> Tensor:
    """The arguments of a model's `forward`, each `(*B, n, width)`, side by side as one tensor `(*B, n, d)`."""
    return join([argument.to(dtype) for argument in arguments], -1)


def first_of_batch(x: Tensor) -> Tensor:
    """The points `(n, d)` of the first member of a batch `(..., n, d)`."""
    return x.reshape(-1, *x.shape[-2:])[0]


def evenly_spaced(count: int, rows: Tensor) -> Tensor:
    """The indices of `count` of the `rows`, from the first to the last. They repeat if there are too few rows."""
    steps = torch.arange(count, device=rows.device)
    return steps * (len(rows) - 1) // max(count - 1, 1)


def has_fractions(x: Tensor) -> Tensor:
    """A mask `(d,)` of the columns of `x`, `(n, d)`, that are not all whole numbers, and so hold no labels."""
    return (x != x.round()).any(0)


def irregular_fractions(count: int, like: Tensor) -> Tensor:
    """`count` fixed numbers that spread evenly over [0, 1), in no regular order."""
    steps = torch.arange(count, dtype=like.dtype, device=like.device)
    return (steps * _GOLDEN_RATIO_CONJUGATE).frac()


def unit_cube_points(num_inputs: int, like: Tensor) -> Tensor:
    """A few fixed points in the unit cube, `(4, num_inputs)`."""
    coordinates = irregular_fractions(_NUM_MADE_UP_POINTS * num_inputs, like)
    return coordinates.view(_NUM_MADE_UP_POINTS, num_inputs)


def made_up_inputs(module: nn.Module, num_inputs: int | None) -> Tensor:
    """A few points at which to read a model or kernel that has no data."""
    if num_inputs is None:
        num_inputs = _declared_num_inputs(module)
    if num_inputs is None:
        raise ValueError(f"{type(module).__name__} has no data that tells its number of inputs. Pass num_inputs=.")
    return unit_cube_points(num_inputs, floating_like(module))


def _declared_num_inputs(module: nn.Module) -> int | None:
    """The number of input columns, if the module's kernels agree on one and all of them see every column."""
    kernels = [child for child in module.modules() if isinstance(child, Kernel)]
    if any(kernel.active_dims is not None for kernel in kernels):
        return None
    declared = {getattr(kernel, "num_inputs", kernel.ard_num_dims) for kernel in kernels}
    declared.discard(None)
    return declared.pop() if len(declared) == 1 else None


def accepted_num_inputs(accepts: Callable[[int], bool], candidates: Iterable[int]) -> int | None:
    """The first candidate number of input columns for which `accepts` returns True and does not raise.

    Neither a BoTorch input transform nor a deep GP's `forward` declares how many columns it takes, so each number
    has to be tried.
    """
    for num_inputs in candidates:
        with suppress(RuntimeError, ValueError, IndexError, *private.botorch_errors()), torch.no_grad():
            if accepts(num_inputs):
                return num_inputs
    return None
