"""Dense linear algebra shared by solvers, features and models."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..errors import ConvergenceError
from . import private

#: The noise variance of a missing observation. Dropping its row would break up batches and Kronecker products.
UNOBSERVED = 2.0**80
_MANY_ROWS = 256  # of a matrix, from which on transposing it leaves the cache


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """`torch.broadcast_shapes`, which is slow enough to be felt in a draw. It is left the errors and traced sizes."""
    sizes = [1] * max([0] + [len(shape) for shape in shapes])
    for shape in shapes:
        for i, size in enumerate(shape, len(sizes) - len(shape)):
            if type(size) is not int or (size != 1 and sizes[i] not in (1, size)):
                return torch.broadcast_shapes(*shapes)
            sizes[i] = sizes[i] if size == 1 else size
    return torch.Size(sizes)


def pad(x: Tensor, widths: tuple[int, ...]) -> Tensor:
    """`torch.nn.functional.pad` with zeros. In torch 2.6, that refuses to leave a dimension empty."""
    if x.numel():
        return torch.nn.functional.pad(x, widths)
    shape = list(x.shape)
    for i, width in enumerate(widths):
        shape[-1 - i // 2] += width
    return x.new_zeros(shape)


def eye(size: int, like: Tensor) -> Tensor:
    """An identity matrix with the dtype and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    """A view of the diagonals of `(..., n, n)`."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def select_columns(x: Tensor, columns: Tensor | None) -> Tensor:
    """Some columns of `(..., d)`, or all for None."""
    return x if columns is None else x.index_select(-1, columns)


def compact(tensor: Tensor) -> Tensor:
    """`tensor.contiguous()`. That method, like indexing, cannot run on fake CUDA tensors in a CPU build."""
    return tensor if tensor.is_contiguous() else tensor.clone(memory_format=torch.contiguous_format)


def collapse(tensor: Tensor, event_dims: int) -> Tensor:
    """`tensor` with size 1 in each batch dimension along which it is constant, so that work on it is shared."""
    for dim in range(0 if tensor.requires_grad else tensor.dim() - event_dims):
        first = tensor.narrow(dim, 0, min(tensor.shape[dim], 1))
        if tensor.shape[dim] > 1 and torch.equal(tensor, first.expand_as(tensor)):
            tensor = first
    return tensor


def distinct_rows(x: Tensor) -> tuple[Tensor, Tensor | None]:
    """The distinct rows of `(n, d)`, and each row's index among them; or `x` and None if no row repeats.

    `torch.unique` does the same, but takes many seconds on a million rows.
    """
    groups = torch.zeros(len(x), dtype=torch.long, device=x.device)
    for column in x.unbind(-1):
        groups = (groups * len(x) + column.unique(return_inverse=True)[1]).unique(return_inverse=True)[1]
        if not len(x) or (count := int(groups.max()) + 1) == len(x):
            return x, None
    return x.new_empty(count, x.shape[-1]).index_copy_(0, groups, x), groups


def running_total(values: Tensor) -> Tensor:
    """`cumsum` over a short last dimension. torch's own has no deterministic version on CUDA."""
    return values @ values.new_ones(values.shape[-1], values.shape[-1]).triu()


def join(tensors: list[Tensor], dim: int, event_dims: int = 2) -> Tensor:
    """Concatenate along a negative `dim`, broadcasting all but the last `event_dims` dimensions."""
    batch = broadcast_shapes(*(tensor.shape[:-event_dims] for tensor in tensors))
    return torch.cat([tensor.expand(*batch, *tensor.shape[-event_dims:]) for tensor in tensors], dim)


def kron(left: Tensor, right: Tensor) -> Tensor:
    """The Kronecker product of the last two dimensions."""
    return (left[..., :, None, :, None] * right[..., None, :, None, :]).flatten(-2).flatten(-3, -2)


def _cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`cholesky_ex`. On a CPU that can spend half its time transposing for LAPACK, which symmetry makes needless."""
    is_traced = matrix.requires_grad or private.transforms_active()
    if is_traced or not matrix.is_cpu or matrix.shape[-1] < _MANY_ROWS:
        return torch.linalg.cholesky_ex(matrix)
    factor = matrix.clone(memory_format=torch.contiguous_format).mT
    return torch.linalg.cholesky_ex(factor, out=(factor, matrix.new_empty(matrix.shape[:-2], dtype=torch.int32)))


def jittered_cholesky(
    matrix: Tensor,
    scale: Tensor | None = None,
    limit: float | None = None,
    report: Callable[[Tensor, Tensor], None] | None = None,
) -> tuple[Tensor, Tensor]:
    """Factorise `matrix + diag(jitter)` with the least jitter that gives sound pivots.

    linear_operator's `psd_safe_cholesky` does not report its jitter, which draws must account for.

    Args:
        matrix: `(..., n, n)`, symmetric. Its diagonal is overwritten if jitter is needed.
        scale: `(..., n)`, the variances that set the size of round-off. The diagonal by default.
        limit: The largest jitter to try, relative to `scale`. By default, what round-off can explain.
        report: Called with the jitter and the new diagonal, if any jitter was needed.

    Returns:
        The lower factor and the jitter `(..., n)`.
    """
    scale = (diagonal(matrix) if scale is None else scale).detach().abs()
    jitter = torch.zeros_like(diagonal(matrix).detach())
    if not matrix.numel():
        return matrix, jitter
    eps = torch.finfo(matrix.dtype).eps
    peak = (scale * (scale < UNOBSERVED)).amax(-1, keepdim=True)
    scale = scale.maximum(torch.where(peak > 0, eps * peak, 1.0))
    level = 8 * eps
    while True:
        factor, info = _cholesky(matrix)
        failed = (info > 0) | ~(diagonal(factor).detach().square() >= 4 * eps * scale).all(-1)
        if not bool(failed.any()):
            if report is not None and level > 8 * eps:
                report(jitter, diagonal(matrix))
            return factor, jitter
        if level > (limit or 100 * eps**0.5):
            raise ConvergenceError(
                f"A covariance matrix is not positive definite, even with a jitter of {level / 4:.1g} times "
                "its diagonal. Check that the kernel is valid for these inputs and that its parameters "
                "are finite, or use float64."
            )
        del factor
        step = (level * scale - jitter) * failed.unsqueeze(-1)
        matrix = matrix.clone() if matrix.requires_grad else matrix
        diagonal(matrix).add_(step)
        jitter = jitter + step
        level *= 4


def symmetric_root(matrix: Tensor) -> Tensor:
    """The symmetric square root of a positive definite matrix. Its first derivative is sound at equal eigenvalues."""
    values, vectors = torch.linalg.eigh(matrix.detach().double())
    roots = values.maximum(1e-16 * values[..., -1:]).sqrt().unsqueeze(-2)
    change = (vectors.mT @ (matrix - matrix.detach()).double() @ vectors) / (roots + roots.mT)
    return ((vectors * roots + vectors @ change) @ vectors.mT).to(matrix.dtype)


def inverse_root(gram: Tensor) -> Tensor:
    """`R` with `R R' = (I + gram)^-1`."""
    identity = eye(gram.shape[-1], gram)
    return torch.linalg.solve_triangular(jittered_cholesky(gram + identity)[0].mT, identity, upper=True)
