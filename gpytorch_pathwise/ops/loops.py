"""The CPU loops, compiled by Numba. Only `jit.py` imports this file. It reads best from `process_rows`, at the end.

With the names of `plain.py`, the loops compute for each point `x` and each column `w` of weights

    cosines:  sum_j w_j cos(t_j) + w_(M + j) sin(t_j),  with the phases  t_j = (x - origin) . frequency_j
    radial:   sum_j w_j k(s_j),  with the squared distances  s_j = |(x - centre_j) * scale|^2

`cpu_task.Task` defines the words *row*, *argument* and *slope*.

Tiling: a thread claims a chunk of rows, and goes through the `M` vectors in blocks. It finishes one block for all
rows of the chunk before it starts the next, so that the block stays in the first-level cache. Each step for one row
and one block is a loop over `j`, which LLVM vectorises. Cosines and exponentials are polynomials, since calls to the
C library would prevent that.

The loops read tensors through their addresses. That costs less for each call, and less time to compile, than NumPy
arrays do. The functions run inside Numba, so their annotations say what they take but are not checked.

All of this is one file, which imports nothing from the package, because `jit.py` names the compiled code in
Numba's cache by a hash of this file's source. A change to code in another file would leave stale code in use.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils

# Numba compiles one version of each function for float32 and one for float64.
Real = Any
Pointer = Any

# The values of `profiles.BasisKind`.
_COSINE = 0
_GAUSSIAN = 1
_EXPONENTIAL = 2
_KINKED = 3

# Positions in `profiles.FusedProfile.constants`.
_LARGEST_SQUARE = 0
_VALUE_COEFFICIENTS = 1
_SLOPE_COEFFICIENTS = 4
_FAR_AWAY = 6

# The vectors in a block, few enough for their values to stay in the first-level cache.
_COSINE_BLOCK = 512
_RADIAL_BLOCK = 256
_CACHE_LINE_BYTES = 64
_INDICES_PER_MEMBER = 3  # A row of `FlatBatch.indices`.

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True, "_nrt": False}
# No function may assume that values are finite. Only a reduction may reorder its sums.
_elementwise = njit(fastmath={"contract"}, forceinline=False, **_OPTIONS)
_reduction = njit(fastmath={"contract", "reassoc", "nsz"}, forceinline=False, **_OPTIONS)
# The parts of the outer loops cost no call. Numba would pass this option on to callees that do not set it themselves.
_inlined = njit(forceinline=True, **_OPTIONS)


# Operations that Numba lacks. An intrinsic takes the types of its arguments, and returns a signature and a function
# that emits LLVM code. Callers leave out the first argument, which type checkers do not know.
intrinsic: Any = extending.intrinsic


@intrinsic
def _pointer_to(typing_context: Any, address: Any, like: Any) -> Any:
    """The pointer to `address` that has the type of the pointer `like`."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], args[1].type)

    return like(types.int64, like), codegen


@intrinsic
def _as_int64_pointer(typing_context: Any, pointer: Any) -> Any:
    """The same address, as a pointer to 64-bit integers."""
    result_type = types.CPointer(types.int64)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(result_type))

    return result_type(pointer), codegen


@intrinsic
def _offset(typing_context: Any, pointer: Any, count: Any) -> Any:
    """`pointer`, moved on by `count` entries."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return pointer(pointer, types.int64), codegen


@intrinsic
def _stack_buffer(typing_context: Any, like: Any) -> Any:
    """Memory on the stack for the largest block, with the type of the pointer `like`."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entry_type = context.get_value_type(like.dtype)
        buffer = cgutils.alloca_once(builder, entry_type, size=_COSINE_BLOCK)
        buffer.align = _CACHE_LINE_BYTES
        return buffer

    return like(like), codegen


@intrinsic
def _fetch_and_add(typing_context: Any, counter: Any, count: Any) -> Any:
    """Atomically add `count` to `counter[0]`, and return the old value."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", args[0], args[1], "monotonic")

    return types.int64(counter, types.int64), codegen


@intrinsic
def _use_widest_simd(typing_context: Any) -> Any:
    """Let the calling function use 512-bit registers where the processor has them. LLVM stops at 256 by default."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        attributes = builder.function.attributes
        set.add(attributes, '"prefer-vector-width"="512"')  # llvmlite's own `add` does not know this attribute.
        attributes.add("noinline")  # A copy at each call would only take time to compile.

    return types.none(), codegen


@intrinsic
def _power_of_two(typing_context: Any, exponent: Any) -> Any:
    """`2 ** exponent` for a float that holds a whole number, made from its bits."""
    finfo = np.finfo(exponent.name)
    mantissa_bits = int(finfo.nmant)
    bias = int(finfo.maxexp) - 1

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real = args[0].type
        integer = ir.IntType(exponent.bitwidth)
        # This sum holds the biased exponent in its last bits. The shift moves those bits to the exponent's field.
        biased = builder.fadd(args[0], real(2.0**mantissa_bits + bias))
        bits = builder.shl(builder.bitcast(biased, integer), integer(mantissa_bits))
        return builder.bitcast(bits, real)

    return exponent(exponent), codegen


def _emit_polynomial(builder: Any, coefficients: list[float], x: Any) -> Any:
    """Emit LLVM code for a polynomial in `x`, whose `coefficients` come lowest first.

    Estrin's scheme merges neighbouring terms in rounds. Horner's scheme is one long chain of dependent operations, on
    which the processor would wait.
    """
    terms = [x.type(coefficient) for coefficient in coefficients]
    power = x
    while len(terms) > 1:
        products = [builder.fmul(odd, power, flags=["contract"]) for odd in terms[1::2]]
        merged = []
        for even, product in zip(terms[::2], products):
            merged.append(builder.fadd(even, product, flags=["contract"]))
        if len(terms) % 2 == 1:
            merged.append(terms[-1])
        terms = merged
        power = builder.fmul(power, power)
    return terms[0]


def _approximate(function: Callable[..., Any], domain: list[float], *, float32_terms: int, float64_terms: int) -> Any:
    """An intrinsic for the Chebyshev interpolant of `function` on `domain`, with this many terms for each dtype."""

    @intrinsic
    def evaluate(typing_context: Any, x: Any) -> Any:
        num_terms = float32_terms if x == types.float32 else float64_terms
        interpolant = np.polynomial.Chebyshev.interpolate(function, num_terms - 1, domain=domain)
        coefficients: list[Any] = interpolant.convert(kind=np.polynomial.Polynomial).coef.tolist()

        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _emit_polynomial(builder, coefficients, args[0])

        return x(x), codegen

    return evaluate


def _exact_sine_ratio(t_squared: np.ndarray) -> np.ndarray:
    """`sin(2 pi t) / t`, as a function of `t^2`."""
    return 2 * math.pi * np.sinc(2 * np.sqrt(t_squared))


# Both have enough terms to be exact to round-off: sin(2 pi t) / t for |t| <= 1/4, and 2^t for |t| <= 1/2.
_sine_ratio = _approximate(_exact_sine_ratio, [0, 1 / 16], float32_terms=5, float64_terms=8)
_fractional_power_of_two = _approximate(np.exp2, [-0.5, 0.5], float32_terms=7, float64_terms=12)


def _exp_of_minus(r: Real) -> Real:
    """`exp(-r)`. The overload below implements it inside Numba."""


# Numba compares this signature with that of the inner function, so neither has annotations.
@extending.overload(_exp_of_minus, inline="always")
def _exp_of_minus_overload(r):  # type: ignore[no-untyped-def]
    real = r  # Out here, `r` is the argument's type.
    minus_log2_e = real(-math.log2(math.e))

    def exp_of_minus(r):  # type: ignore[no-untyped-def]
        whole = np.rint(r * minus_log2_e)
        fraction = r * minus_log2_e - whole  # One fused operation, so the product is not rounded.
        return _fractional_power_of_two(fraction) * _power_of_two(whole)

    return exp_of_minus


# The vectorised steps for one row and one block.


class _Block(NamedTuple):
    """One row and one block of vectors.

    Attributes:
        x: The row's point, `(d,)`.
        vectors: The block's first vector. Input `k` of its vector `j` is at `k * num_vectors + j`.
        per_input: The row's origin or inverse length scales, `(d,)`.
        num_inputs: `d`.
        num_vectors: `M`.
        size: The number of vectors in the block.
    """

    x: Pointer
    vectors: Pointer
    per_input: Pointer
    num_inputs: int
    num_vectors: int
    size: int


@_elementwise
def _four_inputs(values: Pointer, first: int, num_inputs: int) -> tuple[Real, Real, Real, Real]:
    """`values[first : first + 4]`, with zeros past `num_inputs`. Four inputs to a pass save loads and stores."""
    zero = type(values[0])(0)
    return (
        values[first],
        values[first + 1] if first + 1 < num_inputs else zero,
        values[first + 2] if first + 2 < num_inputs else zero,
        values[first + 3] if first + 3 < num_inputs else zero,
    )


@_elementwise
def _four_inputs_of_vectors(block: _Block, first: int) -> tuple[Pointer, Pointer, Pointer, Pointer]:
    """Where the vectors hold the inputs that go with `_four_inputs`. Past the end, the last input is repeated."""
    last = block.num_inputs - 1
    stride = block.num_vectors
    return (
        _offset(block.vectors, first * stride),
        _offset(block.vectors, min(first + 1, last) * stride),
        _offset(block.vectors, min(first + 2, last) * stride),
        _offset(block.vectors, min(first + 3, last) * stride),
    )


@_elementwise
def _compute_arguments(kind: int, block: _Block, out: Pointer) -> None:
    """Write the block's phases or squared distances to `out`."""
    _use_widest_simd()
    for j in range(block.size):
        out[j] = 0
    for k in range(0, block.num_inputs, 4):
        x0, x1, x2, x3 = _four_inputs(block.x, k, block.num_inputs)
        p0, p1, p2, p3 = _four_inputs(block.per_input, k, block.num_inputs)
        v0, v1, v2, v3 = _four_inputs_of_vectors(block, k)
        if kind == _COSINE:
            for j in range(block.size):
                phase = out[j]
                phase += (x0 - p0) * v0[j]
                phase += (x1 - p1) * v1[j]
                phase += (x2 - p2) * v2[j]
                phase += (x3 - p3) * v3[j]
                out[j] = phase
        else:
            for j in range(block.size):
                d0 = (x0 - v0[j]) * p0
                d1 = (x1 - v1[j]) * p1
                d2 = (x2 - v2[j]) * p2
                d3 = (x3 - v3[j]) * p3
                out[j] = out[j] + d0 * d0 + d1 * d1 + d2 * d2 + d3 * d3


@_reduction
def _compute_cosines(
    phases: Pointer, size: int, cosines: Pointer, sines: Pointer, cosine_weights: Pointer, sine_weights: Pointer
) -> Real:
    """Fill `cosines` and `sines`, and return their weighted sum. Loading the weights overlaps with the arithmetic."""
    _use_widest_simd()
    real = type(phases[0])
    quarter = real(0.25)
    total = real(0)
    for j in range(size):
        turns = phases[j] * real(0.5 / math.pi)
        turns = turns - np.rint(turns)  # Now in [-1/2, 1/2].
        # By symmetry, the cosine is sin(2 pi s) and the sine is sin(2 pi t), with s and t in [-1/4, 1/4].
        s = quarter - abs(turns)
        t = math.copysign(quarter - abs(s), turns)
        cosine = s * _sine_ratio(s * s)
        sine = t * _sine_ratio(t * t)
        cosines[j] = cosine
        sines[j] = sine
        total += cosine * cosine_weights[j] + sine * sine_weights[j]
    return total


@_elementwise
def _compute_profile(
    kind: int, constants: Pointer, squares: Pointer, size: int, values: Pointer, slopes: Pointer
) -> None:
    """Fill `values` with `k(s)` and `slopes` with `dk / ds`, for the squared distances `s` in `squares`."""
    _use_widest_simd()
    limit = constants[_LARGEST_SQUARE]
    value0 = constants[_VALUE_COEFFICIENTS]
    value1 = constants[_VALUE_COEFFICIENTS + 1]
    value2 = constants[_VALUE_COEFFICIENTS + 2]
    slope0 = constants[_SLOPE_COEFFICIENTS]
    slope1 = constants[_SLOPE_COEFFICIENTS + 1]
    zero = type(limit)(0)
    if kind == _GAUSSIAN:
        for j in range(size):
            s = squares[j]
            envelope = _exp_of_minus(limit if s > limit else s)
            values[j] = value0 * envelope
            slopes[j] = zero if s > limit else slope0 * envelope
        return
    for j in range(size):
        s = squares[j]
        r = np.sqrt(limit if s > limit else abs(s))  # An expanded square may fall just below zero.
        envelope = _exp_of_minus(r)
        values[j] = (value0 + r * (value1 + r * value2)) * envelope
        slopes[j] = zero if s > limit else (slope0 + r * slope1) * envelope
    if kind == _KINKED:  # The slope has a further factor 1 / r. At the kink, the symmetric derivative is zero.
        for j in range(size):
            s = squares[j]
            slopes[j] = zero if s == zero else slopes[j] / np.sqrt(s)


@_reduction
def _sum_cosines(cosines: Pointer, sines: Pointer, cosine_weights: Pointer, sine_weights: Pointer, size: int) -> Real:
    """The weighted sum of cosines and sines that are already known."""
    _use_widest_simd()
    total = type(cosines[0])(0)
    for j in range(size):
        total += cosines[j] * cosine_weights[j] + sines[j] * sine_weights[j]
    return total


@_reduction
def _dot(values: Pointer, weights: Pointer, size: int) -> Real:
    """The weighted sum of a radial kernel's `values`."""
    _use_widest_simd()
    total = type(values[0])(0)
    for j in range(size):
        total += values[j] * weights[j]
    return total


@_elementwise
def _cosine_sum_slopes(
    cosines: Pointer, sines: Pointer, cosine_weights: Pointer, sine_weights: Pointer, size: int, out: Pointer
) -> None:
    """Write the derivative of the weighted sum in each phase to `out`."""
    _use_widest_simd()
    for j in range(size):
        out[j] = cosines[j] * sine_weights[j] - sines[j] * cosine_weights[j]


@_elementwise
def _radial_sum_slopes(profile_slopes: Pointer, weights: Pointer, size: int, out: Pointer) -> None:
    """Write the derivative of the weighted sum in each squared distance to `out`."""
    _use_widest_simd()
    for j in range(size):
        out[j] = profile_slopes[j] * weights[j]


@_reduction
def _add_gradient(kind: int, far_away: Real, block: _Block, slopes: Pointer, out: Pointer) -> None:
    """Add the gradient in `x` to `out`, by the chain rule from the `slopes` of the weighted sum.

    In input `k`, a phase has the derivative `frequency_k`, and a squared distance has `2 scale_k^2 (x_k - centre_k)`.
    One loop serves both, with `x_k = 0` for a phase.
    """
    _use_widest_simd()
    zero = type(far_away)(0)
    for k in range(block.num_inputs):
        x_k = block.x[k]
        if kind == _COSINE:
            x_k = zero
        elif x_k > far_away:
            x_k = far_away
        elif x_k < -far_away:
            x_k = -far_away

        total = zero
        for j in range(block.size):
            total += slopes[j] * (x_k - block.vectors[k * block.num_vectors + j])
        if kind == _COSINE:
            out[k] -= total
        else:
            scale = block.per_input[k]
            out[k] += total * (scale + scale) * scale  # A literal 2 would turn float32 into float64.


# The outer loops, over rows and blocks.


class _Table(NamedTuple):
    """What all threads are to do. `cpu_task.Task.run_loops` describes the tensors and fills in the table."""

    rows_per_chunk: int
    start_row: int
    stop_row: int
    num_points: int
    num_inputs: int
    num_vectors: int
    kind: int
    num_columns: int
    member_indices: Pointer
    constants: Pointer
    x: Pointer
    vectors: Pointer
    per_input: Pointer
    arguments: Pointer
    weights: Pointer
    values: Pointer
    gradient: Pointer
    has_arguments: bool
    has_weights: bool
    has_values: bool
    has_gradient: bool


class _Position(NamedTuple):
    """Which row and which block a thread is working on. The row is that of this member and this point."""

    row: int
    member: int
    point: int
    first_vector: int


class _Scratch(NamedTuple):
    """One thread's buffers for a block. For a radial kernel, `companions` holds slopes, and for cosines, sines."""

    arguments: Pointer
    functions: Pointer
    companions: Pointer


@_inlined
def _read_table(address: Pointer) -> _Table:
    fields = _as_int64_pointer(address)
    return _Table(
        rows_per_chunk=fields[1],
        start_row=fields[2],
        stop_row=fields[3],
        num_points=fields[4],
        num_inputs=fields[5],
        num_vectors=fields[6],
        kind=fields[7],
        num_columns=fields[8],
        member_indices=_pointer_to(fields[9], fields),
        constants=_pointer_to(fields[10], address),
        x=_pointer_to(fields[11], address),
        vectors=_pointer_to(fields[12], address),
        per_input=_pointer_to(fields[13], address),
        arguments=_pointer_to(fields[14], address),
        weights=_pointer_to(fields[15], address),
        values=_pointer_to(fields[16], address),
        gradient=_pointer_to(fields[17], address),
        has_arguments=fields[14] != 0,
        has_weights=fields[15] != 0,
        has_values=fields[16] != 0,
        has_gradient=fields[17] != 0,
    )


@_inlined
def _locate_block(table: _Table, position: _Position, size: int) -> _Block:
    indices = _offset(table.member_indices, _INDICES_PER_MEMBER * position.member)
    x_start = (indices[0] * table.num_points + position.point) * table.num_inputs
    vectors_start = indices[1] * table.num_inputs * table.num_vectors + position.first_vector
    per_input_start = indices[2] * table.num_inputs
    return _Block(
        x=_offset(table.x, x_start),
        vectors=_offset(table.vectors, vectors_start),
        per_input=_offset(table.per_input, per_input_start),
        num_inputs=table.num_inputs,
        num_vectors=table.num_vectors,
        size=size,
    )


@_inlined
def _locate_in_row(tensor: Pointer, row_length: int, table: _Table, position: _Position) -> Pointer:
    """The block's place in a tensor that has `row_length` entries for each row of this call."""
    row = position.row - table.start_row
    return _offset(tensor, row * row_length + position.first_vector)


@_inlined
def _locate_weights(num_functions: int, table: _Table, position: _Position) -> Pointer:
    """The block's place in the first column of the row's weights."""
    if not table.has_values:  # Each row has its own weights.
        return _locate_in_row(table.weights, num_functions, table, position)
    first_column = position.member * table.num_columns
    return _offset(table.weights, first_column * num_functions + position.first_vector)


@_inlined
def _accumulate_sum(table: _Table, position: _Position, column: int, total: Real) -> None:
    """Add a block's `total` to the row's sum. The first block overwrites the sum, which is not initialised."""
    index = (position.member * table.num_columns + column) * table.num_points + position.point
    if position.first_vector == 0:
        table.values[index] = total
    else:
        table.values[index] += total


@_inlined
def _process_cosines(table: _Table, position: _Position, size: int, phases: Pointer, scratch: _Scratch) -> None:
    """Turn a block's `phases` into basis functions or sums. For a gradient, overwrite the phases with slopes."""
    num_functions = 2 * table.num_vectors
    if not table.has_weights:
        cosines = _locate_in_row(table.values, num_functions, table, position)
        sines = _offset(cosines, table.num_vectors)
        _compute_cosines(phases, size, cosines, sines, phases, phases)  # The sum is not used, so any weights will do.
        return

    cosines = scratch.functions
    sines = scratch.companions
    cosine_weights = _locate_weights(num_functions, table, position)
    sine_weights = _offset(cosine_weights, table.num_vectors)
    first_total = _compute_cosines(phases, size, cosines, sines, cosine_weights, sine_weights)
    if table.has_values:
        _accumulate_sum(table, position, np.int64(0), first_total)
        for column in range(1, table.num_columns):
            shift = column * num_functions
            total = _sum_cosines(cosines, sines, _offset(cosine_weights, shift), _offset(sine_weights, shift), size)
            _accumulate_sum(table, position, column, total)
    if table.has_gradient:
        _cosine_sum_slopes(cosines, sines, cosine_weights, sine_weights, size, phases)


@_inlined
def _process_radial(table: _Table, position: _Position, size: int, squares: Pointer, scratch: _Scratch) -> None:
    """Turn a block's `squares` into basis functions or sums. For a gradient, overwrite the squares with slopes."""
    num_functions = table.num_vectors
    profile_slopes = scratch.companions
    kind = table.kind
    if kind == _KINKED and not table.has_gradient:  # A kink changes only the slopes.
        kind = _EXPONENTIAL
    if not table.has_weights:
        functions = _locate_in_row(table.values, num_functions, table, position)
        _compute_profile(kind, table.constants, squares, size, functions, profile_slopes)
        return

    functions = scratch.functions
    weights = _locate_weights(num_functions, table, position)
    _compute_profile(kind, table.constants, squares, size, functions, profile_slopes)
    if table.has_values:
        for column in range(table.num_columns):
            total = _dot(functions, _offset(weights, column * num_functions), size)
            _accumulate_sum(table, position, column, total)
    if table.has_gradient:
        _radial_sum_slopes(profile_slopes, weights, size, squares)


@_inlined
def _process_block(table: _Table, position: _Position, size: int, scratch: _Scratch) -> None:
    """Do all the work for one row and one block of `size` vectors."""
    block = _locate_block(table, position, size)
    if table.has_arguments:
        arguments = _locate_in_row(table.arguments, table.num_vectors, table, position)
    else:
        arguments = scratch.arguments
        _compute_arguments(table.kind, block, arguments)

    if table.kind == _COSINE:
        _process_cosines(table, position, size, arguments, scratch)
    else:
        _process_radial(table, position, size, arguments, scratch)

    # A caller who supplied the arguments finishes the gradient by a matrix product.
    if table.has_gradient and not table.has_arguments:
        slopes = arguments
        row_gradient = _offset(table.gradient, position.row * table.num_inputs)
        _add_gradient(table.kind, table.constants[_FAR_AWAY], block, slopes, row_gradient)


def process_rows(address: Pointer) -> None:
    """Claim chunks of rows and process them, until none are left. Every thread runs this on the same table.

    Args:
        address: The address of the table, which holds 64-bit integers. It is declared as a pointer to floats, since
            that tells the compiler the dtype of the tensors.
    """
    table = _read_table(address)
    rows_claimed = _as_int64_pointer(address)  # The table's first field.
    scratch = _Scratch(_stack_buffer(address), _stack_buffer(address), _stack_buffer(address))
    block_size = _COSINE_BLOCK if table.kind == _COSINE else _RADIAL_BLOCK
    while True:
        chunk_start = table.start_row + _fetch_and_add(rows_claimed, table.rows_per_chunk)
        if chunk_start >= table.stop_row:
            return
        chunk_stop = min(chunk_start + table.rows_per_chunk, table.stop_row)
        for first_vector in range(0, table.num_vectors, block_size):
            size = min(block_size, table.num_vectors - first_vector)
            for row in range(chunk_start, chunk_stop):
                member, point = divmod(row, table.num_points)
                position = _Position(row, member, point, first_vector)
                _process_block(table, position, size, scratch)


def signature(bits: int) -> Any:
    """The signature of `process_rows` for floats with this many bits."""
    real = types.float32 if bits == 32 else types.float64
    return types.void(types.CPointer(real))
