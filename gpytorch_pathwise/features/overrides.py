"""Find out whether a kernel that overrides a method of a supported class still has the values of that class."""

from collections.abc import Callable

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from ..utils import private
from ..utils.modules import held_tensors, replicate
from .probes import clouds, evenly_spaced_rows

_MAX_DATA_POINTS = 64
# Equal kernels agree within these fractions of their largest value on a set of points.
_FLOAT64_TOLERANCE = 1e-6
_FLOAT32_TOLERANCE = 1e-4
_PARAMETER_SHIFT = 0.1


def as_parent(kernel: Kernel, parent: type, convert: Callable[[Tensor], Tensor] = lambda tensor: tensor) -> Kernel:
    """A copy of `kernel` that has the class `parent`, and none but that class's methods."""
    copy = replicate(kernel, convert, as_buffers=False)
    copy.__class__ = parent
    attributes = private.attributes(copy)
    for name, value in list(attributes.items()):
        if callable(value) and callable(getattr(parent, name, None)):
            del attributes[name]
    return copy


def difference_from_parent(kernel: Kernel, parent: type, x: Tensor) -> str | None:
    """A clause on how `kernel` differs from its class `parent` on the data `x`, `(n, d)`, or away from it, or None."""
    if not _agree(kernel, parent, x, _detached):
        return f"its values are not those of {parent.__name__}"
    # An override may have no effect yet, like a warping that starts as the identity. Its gradient must not be lost.
    needs_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in held_tensors(kernel))
    if needs_gradient and not _agree(kernel, parent, x, _shifted):
        return (
            f"it equals {parent.__name__} only at its present parameters, so the gradients in those would be wrong "
            f"with the features of {parent.__name__}"
        )
    return None


def _detached(tensor: Tensor) -> Tensor:
    return tensor.detach().clone()


def _shifted(tensor: Tensor) -> Tensor:
    return tensor.detach() + _PARAMETER_SHIFT if tensor.requires_grad else tensor.clone()


@torch.no_grad()
def _agree(kernel: Kernel, parent: type, x: Tensor, convert: Callable[[Tensor], Tensor]) -> bool:
    """Compare copies, since a call may change a kernel, on each set of points that lies in the parent's domain."""
    own = replicate(kernel, convert, as_buffers=False)
    plain = as_parent(kernel, parent, convert)
    own.active_dims = None  # `x` holds only those columns
    plain.active_dims = None

    was_compared = False
    for points in (evenly_spaced_rows(x, _MAX_DATA_POINTS), *clouds(x)):
        expected = _values(plain, points)
        if expected is None:
            continue
        actual = _values(own, points)
        if actual is None or not all(map(_is_close, actual, expected)):
            return False
        was_compared = True
    return was_compared


def _values(kernel: Kernel, x: Tensor) -> list[Tensor] | None:
    """The kernel's values by each way of calling it, or None if it refuses the points."""
    x = x.expand(*kernel.batch_shape, -1, -1)
    others = x[..., 1::2, :]
    try:
        results = [kernel(x), kernel(x, others), kernel(x, diag=True), kernel.forward(x, x)]
        return [to_dense(result) for result in results]
    except Exception:  # a user's code may refuse points with any kind of error
        return None


def _is_close(actual: Tensor, expected: Tensor) -> bool:
    if actual.shape != expected.shape:
        return False
    rtol = _FLOAT64_TOLERANCE if actual.dtype == torch.float64 else _FLOAT32_TOLERANCE
    is_finite = expected.isfinite()
    tolerance = rtol * torch.where(is_finite, expected.abs(), 0.0).max()
    is_close = (actual - expected).abs() <= tolerance
    verdicts = private.concrete(is_close | ~is_finite)
    return verdicts is not None and bool(verdicts.all())
