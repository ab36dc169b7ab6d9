"""The GPU kernels, in Triton. Only `triton_launch.py` imports this file.

With the names of `plain.py`, the kernels compute for each point `x` and each column `w` of weights

    cosines:  sum_j w_j cos(t_j) + w_(M + j) sin(t_j),  with the phases  t_j = (x - origin) . frequency_j
    radial:   sum_j w_j k(s_j),  with the squared distances  s_j = |(x - centre_j) * scale|^2

The phases or squared distances are the *arguments* of the basis functions, and a *slope* is a derivative in one.

Tiling: a program takes `POINTS` points of one member of the batch, and goes through the `M` vectors `VECTORS` at a
time. So its tile of basis functions never leaves the registers. The grid's second axis splits the columns of weights
(in `values`) or the inputs (in `gradient`). No two programs write to one place, so results are repeatable.

All tensors are contiguous. `member_indices` is `FlatBatch.indices`. `KIND` and `constants` are the fields of a
`profiles.FusedProfile`. Triton reads the annotations as its own types, so only `tl.constexpr` appears, which marks
what is known when compiling.
"""

import triton
import triton.language as tl

from .profiles import BasisKind

COSINE = tl.constexpr(BasisKind.COSINE.value)
GAUSSIAN = tl.constexpr(BasisKind.GAUSSIAN.value)
KINKED = tl.constexpr(BasisKind.KINKED.value)

# Positions in `constants`.
LARGEST_SQUARE = tl.constexpr(0)
VALUE_COEFFICIENTS = tl.constexpr(1)
SLOPE_COEFFICIENTS = tl.constexpr(4)
FAR_AWAY = tl.constexpr(6)

INDICES_PER_MEMBER = tl.constexpr(3)  # A row of `member_indices`.


@triton.jit
def _locate(x, vectors, per_input, member_indices, num_points, num_inputs, num_vectors, POINTS: tl.constexpr):
    """This program's member and points, a pointer into `x` for each point, and the member's other two tensors."""
    programs_per_member = tl.cdiv(num_points, POINTS)
    program = tl.program_id(0).to(tl.int64)
    member = program // programs_per_member
    points = (program % programs_per_member) * POINTS + tl.arange(0, POINTS)

    indices = member_indices + member * INDICES_PER_MEMBER
    # Points past the end repeat the last one, so that loads from `x` need no mask.
    valid_points = tl.minimum(points, num_points - 1)
    x += (tl.load(indices) * num_points + valid_points) * num_inputs
    vectors += tl.load(indices + 1) * num_inputs * num_vectors
    per_input += tl.load(indices + 2) * num_inputs
    return member, points, x, vectors, per_input


@triton.jit
def _arguments(x, vectors, per_input, block, num_inputs, num_vectors, KIND: tl.constexpr):
    """The phases or squared distances `(POINTS, VECTORS)` for the vectors whose indices are in `block`."""
    total = tl.zeros((x.shape[0], block.shape[0]), x.dtype.element_ty)
    for k in range(num_inputs):
        x_k = tl.load(x + k)[:, None]
        per_input_k = tl.load(per_input + k)
        vectors_k = tl.load(vectors + k * num_vectors + block, mask=block < num_vectors, other=0.0)
        if KIND == COSINE:
            total += (x_k - per_input_k) * vectors_k[None, :]
        else:
            difference = (x_k - vectors_k[None, :]) * per_input_k
            total += difference * difference
    return total


@triton.jit
def _profile(squares, constants, KIND: tl.constexpr):
    """`k(s)` and `dk / ds`, for the squared distances `s` in `squares`."""
    limit = tl.load(constants + LARGEST_SQUARE)
    r = tl.where(squares > limit, limit, squares)
    if KIND != GAUSSIAN:
        r = tl.sqrt(r)
    envelope = tl.exp(-r)

    value0 = tl.load(constants + VALUE_COEFFICIENTS)
    value1 = tl.load(constants + VALUE_COEFFICIENTS + 1)
    value2 = tl.load(constants + VALUE_COEFFICIENTS + 2)
    functions = (value0 + r * (value1 + r * value2)) * envelope

    slope0 = tl.load(constants + SLOPE_COEFFICIENTS)
    slope1 = tl.load(constants + SLOPE_COEFFICIENTS + 1)
    slopes = (slope0 + r * slope1) * envelope
    if KIND == KINKED:  # The slope has a further factor 1 / r. At the kink, the symmetric derivative is zero.
        slopes = tl.where(r == 0, 0.0, slopes / r)
    return functions, tl.where(squares > limit, 0.0, slopes)


@triton.jit
def _matmul(left, right):
    """`left @ right` in full precision. `tl.dot` needs sides of at least 16, so a side of 1 is handled apart."""
    if right.shape[1] == 1:
        result = tl.sum(left * tl.trans(right), 1)[:, None]
    elif left.shape[1] == 1:
        result = left * right
    else:
        result = tl.dot(left, right, input_precision="ieee", out_dtype=left.dtype)
    return result


@triton.jit
def basis(
    x, vectors, per_input, member_indices, constants, out,
    num_points, num_inputs, num_vectors,
    KIND: tl.constexpr, POINTS: tl.constexpr, VECTORS: tl.constexpr,
):  # fmt: skip
    """Fill `out`, `(members, N, M)`, with a radial kernel."""
    member, points, x, vectors, per_input = _locate(
        x, vectors, per_input, member_indices, num_points, num_inputs, num_vectors, POINTS
    )
    is_point = points < num_points
    out += (member * num_points + points[:, None]) * num_vectors
    for start in range(0, num_vectors, VECTORS):
        block = start + tl.arange(0, VECTORS)
        is_vector = block < num_vectors
        squares = _arguments(x, vectors, per_input, block, num_inputs, num_vectors, KIND)
        functions, _ = _profile(squares, constants, KIND)
        is_entry = is_point[:, None] & is_vector[None, :]
        tl.store(out + block[None, :], functions, mask=is_entry)


@triton.jit
def values(
    x, vectors, per_input, member_indices, constants, weights, out,
    num_points, num_inputs, num_vectors, num_functions, num_columns,
    KIND: tl.constexpr, POINTS: tl.constexpr, VECTORS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    """Fill `out`, `(members, columns, N)`, with the sums under `weights`, `(members, columns, F)`."""
    member, points, x, vectors, per_input = _locate(
        x, vectors, per_input, member_indices, num_points, num_inputs, num_vectors, POINTS
    )
    columns = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)
    is_column = columns < num_columns
    flat_columns = member * num_columns + columns[None, :]
    weights += flat_columns * num_functions

    total = tl.zeros((POINTS, COLUMNS), x.dtype.element_ty)
    for start in range(0, num_vectors, VECTORS):
        block = start + tl.arange(0, VECTORS)
        is_weight = (block < num_vectors)[:, None] & is_column[None, :]
        arguments = _arguments(x, vectors, per_input, block, num_inputs, num_vectors, KIND)
        if KIND == COSINE:
            sines = tl.sin(arguments)
            sine_weights = tl.load(weights + num_vectors + block[:, None], mask=is_weight, other=0.0)
            total += _matmul(sines, sine_weights)
            functions = tl.cos(arguments)
        else:
            functions, _ = _profile(arguments, constants, KIND)
        block_weights = tl.load(weights + block[:, None], mask=is_weight, other=0.0)
        total += _matmul(functions, block_weights)

    is_point = points < num_points
    out += flat_columns * num_points + points[:, None]
    tl.store(out, total, mask=is_point[:, None] & is_column[None, :])


@triton.jit
def _point_weights(grad, weights, is_point, is_vector, num_points, num_functions, num_columns, COLUMNS: tl.constexpr):
    """`grad.mT @ weights`, `(POINTS, VECTORS)`, which gives each point one set of weights.

    `grad` and `weights` hold a pointer into the first column for each point and for each vector.
    """
    total = tl.zeros((is_point.shape[0], is_vector.shape[0]), grad.dtype.element_ty)
    for start in range(0, num_columns, COLUMNS):
        columns = (start + tl.arange(0, COLUMNS)).to(tl.int64)
        is_column = columns < num_columns
        grad_pointers = grad[:, None] + columns[None, :] * num_points
        left = tl.load(grad_pointers, mask=is_point[:, None] & is_column[None, :], other=0.0)
        weight_pointers = weights[None, :] + columns[:, None] * num_functions
        right = tl.load(weight_pointers, mask=is_column[:, None] & is_vector[None, :], other=0.0)
        total += _matmul(left, right)
    return total


@triton.jit
def _partial_derivative(slopes, x, per_input, vectors_k, k, far_away, KIND: tl.constexpr):
    """The derivative `(POINTS,)` in input `k`, by the chain rule from the `slopes` `(POINTS, VECTORS)` of the loss.

    In input `k`, a phase has the derivative `frequency_k`, and a squared distance has `2 scale_k^2 (x_k - centre_k)`.
    """
    if KIND == COSINE:
        derivative = tl.sum(slopes * vectors_k[None, :], 1)
    else:
        x_k = tl.load(x + k)[:, None]
        scale = tl.load(per_input + k)
        # Unlike a minimum and a maximum, these keep a NaN.
        bounded_below = tl.where(x_k < -far_away, -far_away, x_k)
        bounded = tl.where(x_k > far_away, far_away, bounded_below)
        differences = bounded - vectors_k[None, :]
        derivative = tl.sum(slopes * differences, 1) * 2 * scale * scale
    return derivative


@triton.jit
def gradient(
    x, vectors, per_input, member_indices, constants, weights, grad, out,
    num_points, num_inputs, num_vectors, num_functions, num_columns,
    KIND: tl.constexpr, POINTS: tl.constexpr, VECTORS: tl.constexpr, COLUMNS: tl.constexpr, INPUTS: tl.constexpr,
):  # fmt: skip
    """Fill `out`, `(members, N, d)`, with the gradient of `(values * grad).sum()`, `INPUTS` inputs to a program."""
    member, points, x, vectors, per_input = _locate(
        x, vectors, per_input, member_indices, num_points, num_inputs, num_vectors, POINTS
    )
    is_point = points < num_points
    first_input = tl.program_id(1) * INPUTS
    inputs = first_input + tl.arange(0, INPUTS)
    far_away = tl.load(constants + FAR_AWAY)
    weights += member * num_columns * num_functions
    grad += member * num_columns * num_points + points

    total = tl.zeros((POINTS, INPUTS), x.dtype.element_ty)
    for start in range(0, num_vectors, VECTORS):
        block = start + tl.arange(0, VECTORS)
        is_vector = block < num_vectors
        arguments = _arguments(x, vectors, per_input, block, num_inputs, num_vectors, KIND)
        pointers = weights + block
        point_weights = _point_weights(
            grad, pointers, is_point, is_vector, num_points, num_functions, num_columns, COLUMNS
        )
        if KIND == COSINE:
            slopes = point_weights * -tl.sin(arguments)
            sine_pointers = pointers + num_vectors
            sine_weights = _point_weights(
                grad, sine_pointers, is_point, is_vector, num_points, num_functions, num_columns, COLUMNS
            )
            slopes += tl.cos(arguments) * sine_weights
        else:
            _, profile_slopes = _profile(arguments, constants, KIND)
            slopes = point_weights * profile_slopes
        for k in range(first_input, tl.minimum(first_input + INPUTS, num_inputs)):
            vectors_k = tl.load(vectors + k * num_vectors + block, mask=is_vector, other=0.0)
            derivative = _partial_derivative(slopes, x, per_input, vectors_k, k, far_away, KIND)
            total += tl.where(inputs[None, :] == k, derivative[:, None], 0.0)

    is_input = inputs < num_inputs
    out += (member * num_points + points[:, None]) * num_inputs + inputs[None, :]
    tl.store(out, total, mask=is_point[:, None] & is_input[None, :])
