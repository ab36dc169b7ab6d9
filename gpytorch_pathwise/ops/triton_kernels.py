"""The GPU kernels, in Triton. Only `cuda.py` imports this file.

A program takes `POINTS` points of one member of the batch, and goes through the basis `FUNCTIONS` at a time, so that
its tile of basis functions never leaves the registers. No two programs write to one place, so results are repeatable.
`members` is that of a `Layout`; `KIND` and `constants` come from `profiles.fused_constants`.

The functions here run inside Triton, which reads their annotations: `tl.constexpr` marks what is known when compiling.
"""

import triton
import triton.language as tl

COSINE, GAUSSIAN, KINKED = tl.constexpr(0), tl.constexpr(1), tl.constexpr(3)


@triton.jit
def _locate(x, vectors, per_input, members, points, width, size, POINTS: tl.constexpr):
    """This program's member and points, and where that member's inputs begin."""
    blocks = tl.cdiv(points, POINTS)
    program = tl.program_id(0).to(tl.int64)
    member = program // blocks
    rows = (program % blocks) * POINTS + tl.arange(0, POINTS)
    # Rows past the end repeat the last, so that only stores need a mask.
    x += (tl.load(members + 3 * member) * points + tl.minimum(rows, points - 1)) * width
    vectors += tl.load(members + 3 * member + 1) * width * size
    per_input += tl.load(members + 3 * member + 2) * width
    return member, rows, x, vectors, per_input


@triton.jit
def _arguments(x, vectors, per_input, functions, width, size, KIND: tl.constexpr):
    """The tile of phases, or of squared distances."""
    total = tl.zeros((x.shape[0], functions.shape[0]), x.dtype.element_ty)
    for k in range(width):
        at, own = tl.load(x + k)[:, None], tl.load(per_input + k)
        vector = tl.load(vectors + k * size + functions, functions < size, 0.0)[None, :]
        if KIND == COSINE:
            total += (at - own) * vector
        else:
            gap = (at - vector) * own
            total += gap * gap
    return total


@triton.jit
def _profile(squares, constants, KIND: tl.constexpr):
    """`k(s)` and `dk / ds`."""
    limit = tl.load(constants)
    r = tl.where(squares > limit, limit, squares)
    if KIND != GAUSSIAN:
        r = tl.sqrt(r)
    envelope = tl.exp(-r)
    values = (tl.load(constants + 1) + r * (tl.load(constants + 2) + r * tl.load(constants + 3))) * envelope
    slopes = (tl.load(constants + 4) + r * tl.load(constants + 5)) * envelope
    if KIND == KINKED:  # the slope has a further factor 1 / r, and at the kink the symmetric one counts
        slopes = tl.where(r == 0, 0.0, slopes / r)
    return values, tl.where(squares > limit, 0.0, slopes)


@triton.jit
def _product(left, right):
    """`left @ right`, with every digit. Triton's own product needs sides of 16, so one column or row goes by hand."""
    if right.shape[1] == 1:
        result = tl.sum(left * tl.trans(right), 1)[:, None]
    elif left.shape[1] == 1:
        result = left * right
    else:
        result = tl.dot(left, right, input_precision="ieee", out_dtype=left.dtype)
    return result


@triton.jit
def basis(
    x, vectors, per_input, members, constants, out, points, width, size,
    KIND: tl.constexpr, POINTS: tl.constexpr, FUNCTIONS: tl.constexpr,
):  # fmt: skip
    """Fill `out`, `(members, N, M)`, with a radial kernel."""
    member, rows, x, vectors, per_input = _locate(x, vectors, per_input, members, points, width, size, POINTS)
    out += (member * points + rows[:, None]) * size
    for start in range(0, size, FUNCTIONS):
        functions = start + tl.arange(0, FUNCTIONS)
        tile, _ = _profile(_arguments(x, vectors, per_input, functions, width, size, KIND), constants, KIND)
        tl.store(out + functions[None, :], tile, (rows < points)[:, None] & (functions < size)[None, :])


@triton.jit
def values(
    x, vectors, per_input, members, constants, weights, out, points, width, size, columns,
    KIND: tl.constexpr, POINTS: tl.constexpr, FUNCTIONS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    """Fill `out`, `(members, columns, N)`, with the sums under `weights`, `(members, columns, F)`."""
    member, rows, x, vectors, per_input = _locate(x, vectors, per_input, members, points, width, size, POINTS)
    own = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)
    weights += (member * columns + own[None, :]) * size * (1 + (KIND == COSINE))
    total = tl.zeros((POINTS, COLUMNS), x.dtype.element_ty)
    for start in range(0, size, FUNCTIONS):
        functions = start + tl.arange(0, FUNCTIONS)
        inside = (functions < size)[:, None] & (own < columns)[None, :]
        tile = _arguments(x, vectors, per_input, functions, width, size, KIND)
        if KIND == COSINE:
            total += _product(tl.sin(tile), tl.load(weights + size + functions[:, None], inside, 0.0))
            tile = tl.cos(tile)
        else:
            tile, _ = _profile(tile, constants, KIND)
        total += _product(tile, tl.load(weights + functions[:, None], inside, 0.0))
    place = out + (member * columns + own[None, :]) * points + rows[:, None]
    tl.store(place, total, (rows < points)[:, None] & (own < columns)[None, :])


@triton.jit
def _folded(grad, weights, is_row, is_function, points, stride, columns, COLUMNS: tl.constexpr):
    """`grad.mT @ weights`, which gives each point one column of weights."""
    total = tl.zeros((is_row.shape[0], is_function.shape[0]), grad.dtype.element_ty)
    for start in range(0, columns, COLUMNS):
        own = (start + tl.arange(0, COLUMNS)).to(tl.int64)
        left = tl.load(grad[:, None] + own[None, :] * points, is_row[:, None] & (own < columns)[None, :], 0.0)
        right = tl.load(weights[None, :] + own[:, None] * stride, (own < columns)[:, None] & is_function[None, :], 0.0)
        total += _product(left, right)
    return total


@triton.jit
def gradient(
    x, vectors, per_input, members, constants, weights, grad, out, points, width, size, columns,
    KIND: tl.constexpr, POINTS: tl.constexpr, FUNCTIONS: tl.constexpr, COLUMNS: tl.constexpr, INPUTS: tl.constexpr,
):  # fmt: skip
    """Fill `out`, `(members, N, d)`, with the gradient of `(values * grad).sum()`, `INPUTS` columns to a program."""
    member, rows, x, vectors, per_input = _locate(x, vectors, per_input, members, points, width, size, POINTS)
    stride, first, far = size * (1 + (KIND == COSINE)), tl.program_id(1) * INPUTS, tl.load(constants + 6)
    weights += member * columns * stride
    grad += member * columns * points + rows
    own, total = first + tl.arange(0, INPUTS), tl.zeros((POINTS, INPUTS), x.dtype.element_ty)
    for start in range(0, size, FUNCTIONS):
        functions = start + tl.arange(0, FUNCTIONS)
        is_row, is_function = rows < points, functions < size
        tile = _arguments(x, vectors, per_input, functions, width, size, KIND)
        slopes = _folded(grad, weights + functions, is_row, is_function, points, stride, columns, COLUMNS)
        if KIND == COSINE:
            slopes *= -tl.sin(tile)
            of_sines = _folded(grad, weights + size + functions, is_row, is_function, points, stride, columns, COLUMNS)
            slopes += tl.cos(tile) * of_sines
        else:
            _, derivative = _profile(tile, constants, KIND)
            slopes *= derivative
        for k in range(first, tl.minimum(first + INPUTS, width)):
            inner = tl.load(vectors + k * size + functions, is_function, 0.0)[None, :]
            if KIND == COSINE:
                share = tl.sum(slopes * inner, 1)
            else:
                at, scale = tl.load(x + k)[:, None], tl.load(per_input + k)
                at = tl.where(at > far, far, tl.where(at < -far, -far, at))
                share = tl.sum(slopes * (at - inner), 1) * 2 * scale * scale
            total += tl.where(own[None, :] == k, share[:, None], 0.0)
    place = out + (member * points + rows[:, None]) * width + own[None, :]
    tl.store(place, total, (rows < points)[:, None] & (own < width)[None, :])
