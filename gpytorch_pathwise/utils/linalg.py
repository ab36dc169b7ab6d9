"""Dense linear algebra shared by solvers, features and models."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..errors import ConvergenceError
from . import private

#: The noise variance of a missing observation. Dropping its row would break up batches and Kronecker products.
UNOBSERVED = 2.0**80
#: A floor that keeps quotients and logarithms finite. float32 can hold it.
TINY = 1e-30

# From this many rows on, the transposition of a matrix no longer fits in the CPU's cache.
_MANY_ROWS = 256
# A squared pivot below this many machine epsilons, relative to its variance, is round-off.
_SMALLEST_PIVOT = 4
# The first jitter, in machine epsilons, is enough to lift a pivot above that threshold.
_FIRST_JITTER = 8
# Each further attempt multiplies the jitter by this factor.
_JITTER_GROWTH = 4
# Round-off cannot explain the need for a jitter above this multiple of the root of the machine epsilon.
_LARGEST_JITTER = 100
# Eigenvalues below this share of the largest are round-off in float64.
_SMALLEST_EIGENVALUE = 1e-16


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """A quicker `torch.broadcast_shapes`, whose cost is noticeable in a draw.

    Symbolic sizes and shapes that do not broadcast are still passed on to torch.
    """
    num_dims = max([0] + [len(shape) for shape in shapes])
    sizes = [1] * num_dims
    for shape in shapes:
        for dim, size in enumerate(shape, num_dims - len(shape)):
            if type(size) is not int:
                return torch.broadcast_shapes(*shapes)
            if size == 1:
                continue
            if sizes[dim] not in (1, size):
                return torch.broadcast_shapes(*shapes)
            sizes[dim] = size
    return torch.Size(sizes)


def broadcasts_to(shape: Sequence[int], target_shape: Sequence[int]) -> bool:
    """Whether a tensor of this `shape` can be expanded to `target_shape`."""
    if len(shape) > len(target_shape):
        return False
    size_pairs = zip(reversed(shape), reversed(target_shape))
    return not any(size != 1 and size != target_size for size, target_size in size_pairs)


def pad(x: Tensor, widths: tuple[int, ...]) -> Tensor:
    """`torch.nn.functional.pad` with zeros. In torch 2.6, that function refuses to leave a dimension empty."""
    if x.numel():
        return torch.nn.functional.pad(x, widths)
    shape = list(x.shape)
    for position, width in enumerate(widths):
        dim = -1 - position // 2  # each dimension has two widths, and the last dimension comes first
        shape[dim] += width
    return x.new_zeros(shape)


def eye(size: int, like: Tensor) -> Tensor:
    """An identity matrix with the dtype and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    """A view of the diagonals of `(..., n, n)`."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def select_columns(x: Tensor, columns: Tensor | None) -> Tensor:
    """Some columns of `(..., d)`, or all of them if `columns` is None."""
    return x if columns is None else x.index_select(-1, columns)


def contiguous(tensor: Tensor) -> Tensor:
    """`tensor.contiguous()`. That method, like indexing, cannot run on fake CUDA tensors in a CPU build."""
    if tensor.is_contiguous():
        return tensor
    return tensor.clone(memory_format=torch.contiguous_format)


def collapse_constant_batch(tensor: Tensor, event_dims: int) -> Tensor:
    """Shrink to size 1 each batch dimension along which `tensor` is constant, so that work on it is shared."""
    if tensor.requires_grad:  # equal members of a batch still need separate gradients
        return tensor
    for dim in range(tensor.dim() - event_dims):
        if tensor.shape[dim] > 1:
            first = tensor.narrow(dim, 0, 1)
            if torch.equal(tensor, first.expand_as(tensor)):
                tensor = first
    return tensor


def distinct_rows(x: Tensor) -> tuple[Tensor, Tensor | None]:
    """The distinct rows of `(n, d)`, and each row's index among them; or `x` and None if no row repeats.

    `torch.unique` does the same, but takes many seconds on a million rows.
    """
    num_rows = len(x)
    if num_rows == 0:
        return x, None

    # Two rows have the same label if they agree in all the columns seen so far.
    labels = torch.zeros(num_rows, dtype=torch.long, device=x.device)
    for column in x.unbind(-1):
        labels = _label_by_value(labels * num_rows + _label_by_value(column))
        num_distinct = int(labels.max()) + 1
        if num_distinct == num_rows:
            return x, None
    rows = x.new_empty(num_distinct, x.shape[-1])
    return rows.index_copy_(0, labels, x), labels


def _label_by_value(values: Tensor) -> Tensor:
    """The index of each entry among the sorted distinct entries."""
    _, labels = values.unique(return_inverse=True)
    return labels


def deterministic_cumsum(values: Tensor) -> Tensor:
    """`cumsum` over a short last dimension. `torch.cumsum` has no deterministic version on CUDA."""
    size = values.shape[-1]
    return values @ values.new_ones(size, size).triu()


def join(tensors: list[Tensor], dim: int, event_dims: int = 2) -> Tensor:
    """Concatenate along a negative `dim`, broadcasting all but the last `event_dims` dimensions."""
    batch_shapes = [tensor.shape[:-event_dims] for tensor in tensors]
    batch_shape = broadcast_shapes(*batch_shapes)
    expanded = [tensor.expand(*batch_shape, *tensor.shape[-event_dims:]) for tensor in tensors]
    return torch.cat(expanded, dim)


def kron(left: Tensor, right: Tensor) -> Tensor:
    """The Kronecker product of `(..., m, n)` and `(..., p, q)`, which is `(..., m * p, n * q)`."""
    left = left[..., :, None, :, None]
    right = right[..., None, :, None, :]
    products = left * right  # (..., m, p, n, q)
    return products.flatten(-2).flatten(-3, -2)


def _cholesky_ex(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.cholesky_ex`, which on a CPU can spend half its time transposing the matrix for LAPACK.

    A symmetric matrix needs no transposition, so a large one is copied as it lies and factorised in place.
    """
    is_tracked = matrix.requires_grad or private.transforms_active()
    if is_tracked or not matrix.is_cpu or matrix.shape[-1] < _MANY_ROWS:
        return torch.linalg.cholesky_ex(matrix)
    factor = matrix.clone(memory_format=torch.contiguous_format).mT
    info = matrix.new_empty(matrix.shape[:-2], dtype=torch.int32)
    return torch.linalg.cholesky_ex(factor, out=(factor, info))


def _floor_variances(variances: Tensor, eps: float) -> Tensor:
    """Raise `(..., n)` to at least `eps` times the largest observed variance, or to 1 if all of those are zero."""
    is_observed = variances < UNOBSERVED
    largest = (variances * is_observed).amax(-1, keepdim=True)
    floor = torch.where(largest > 0, eps * largest, 1.0)
    return variances.maximum(floor)


def try_cholesky(matrix: Tensor, scale: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The lower factor, and a mask `(...)` of the matrices with a pivot that is round-off. The host reads nothing.

    The arguments are those of `jittered_cholesky`.
    """
    eps = torch.finfo(matrix.dtype).eps
    if scale is None:
        scale = _floor_variances(diagonal(matrix).detach().abs(), eps)
    factor, info = _cholesky_ex(matrix)
    squared_pivots = diagonal(factor).detach().square()
    is_sound = squared_pivots >= _SMALLEST_PIVOT * eps * scale
    return factor, (info > 0) | ~is_sound.all(-1)


def jittered_cholesky(
    matrix: Tensor,
    scale: Tensor | None = None,
    limit: float | None = None,
    report: Callable[[Tensor, Tensor], None] | None = None,
) -> tuple[Tensor, Tensor]:
    """Factorise `matrix + diag(jitter)` with the least jitter that lifts every pivot above round-off.

    linear_operator's `psd_safe_cholesky` does not report its jitter, which draws must account for.

    Args:
        matrix: `(..., n, n)`, symmetric. Its diagonal is overwritten if jitter is needed.
        scale: `(..., n)`, the variances that set the size of round-off. The diagonal by default.
        limit: The largest jitter to try, relative to `scale`. By default, what round-off can explain.
        report: Called with the jitter and the new diagonal, if any jitter was needed.

    Returns:
        The lower factor `(..., n, n)` and the jitter `(..., n)`.

    Raises:
        ConvergenceError: If the largest jitter is not enough.
    """
    jitter = torch.zeros_like(diagonal(matrix).detach())
    if not matrix.numel():
        return matrix, jitter

    eps = torch.finfo(matrix.dtype).eps
    if scale is None:
        scale = diagonal(matrix)
    scale = _floor_variances(scale.detach().abs(), eps)
    limit = limit or _LARGEST_JITTER * eps**0.5
    first_level = _FIRST_JITTER * eps

    level = first_level  # the relative jitter to add if the next attempt fails
    while True:
        factor, failed = try_cholesky(matrix, scale)
        if not bool(failed.any()):
            break
        if level > limit:
            raise ConvergenceError(
                f"A covariance matrix is not positive definite, even with a jitter of {level / _JITTER_GROWTH:.1g} "
                "times its diagonal. Check that the kernel is valid for these inputs and that its parameters "
                "are finite, or use float64."
            )
        del factor  # the next attempt needs the memory

        # Only the members of the batch that failed get more jitter.
        increase = (level * scale - jitter) * failed.unsqueeze(-1)
        if matrix.requires_grad:
            matrix = matrix.clone()
        diagonal(matrix).add_(increase)
        jitter = jitter + increase
        level *= _JITTER_GROWTH

    if report is not None and level > first_level:
        report(jitter, diagonal(matrix))
    return factor, jitter


def symmetric_root(matrix: Tensor) -> Tensor:
    """The symmetric square root of a positive definite matrix.

    Its first derivative is correct at equal eigenvalues too, where the derivative of `torch.linalg.eigh` is not.
    """
    eigenvalues, eigenvectors = torch.linalg.eigh(matrix.detach().double())
    floor = _SMALLEST_EIGENVALUE * eigenvalues[..., -1:]
    roots = eigenvalues.maximum(floor).sqrt().unsqueeze(-2)  # (..., 1, n)

    # The perturbation dA is zero, but carries the gradient. The root R changes by the dR that solves
    # R dR + dR R = dA, which is a division in the eigenbasis.
    perturbation = (matrix - matrix.detach()).double()
    root_change = (eigenvectors.mT @ perturbation @ eigenvectors) / (roots + roots.mT)
    root = (eigenvectors * roots + eigenvectors @ root_change) @ eigenvectors.mT
    return root.to(matrix.dtype)


def inverse_root(gram: Tensor) -> Tensor:
    """An upper triangular `R` with `R R' = (I + gram)^-1`."""
    identity = eye(gram.shape[-1], gram)
    factor, _ = jittered_cholesky(gram + identity)
    return torch.linalg.solve_triangular(factor.mT, identity, upper=True)
