"""The CPU loops, compiled by Numba. Only `jit.py` imports this file.

Every thread runs `work` on one shared table of integers, whose fields `cpu.py` fills in. The loops read tensors
through their addresses, which costs less for each call, and less time to compile, than NumPy arrays do. Cosines
and exponentials are polynomials, since calls to the C library would keep the loops from being vectorised.

The functions here run inside Numba, so their annotations say what they take but are not checked.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic  # callers leave out its first argument, which type checkers do not know
Pointer = Any  # to float32 or float64; the compiler makes one version of each function for either

COSINE, GAUSSIAN, EXPONENTIAL, KINKED = range(4)
_BLOCK = 512  # basis functions at a time, so that their values stay in the first cache

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True, "_nrt": False}
# Sums may be reordered. Nothing may assume that values are finite.
_sum_loop = njit(fastmath={"contract", "reassoc", "nsz"}, **_OPTIONS)
_loop = njit(fastmath={"contract"}, **_OPTIONS)


# What the language lacks


@intrinsic
def _pointer(typing: Any, like: Any, address: Any) -> Any:
    """The pointer of the type of `like` to `address`."""
    return like(like, types.int64), lambda context, builder, _, args: builder.inttoptr(args[1], args[0].type)


@intrinsic
def _as_integers(typing: Any, pointer: Any) -> Any:
    """The same address, as that of integers."""
    result = types.CPointer(types.int64)
    return result(pointer), lambda context, builder, _, args: builder.bitcast(args[0], context.get_value_type(result))


@intrinsic
def _ahead(typing: Any, pointer: Any, count: Any) -> Any:
    """`pointer`, moved on by `count` entries."""
    return pointer(pointer, types.int64), lambda context, builder, _, args: builder.gep(args[0], [args[1]])


@intrinsic
def _scratch(typing: Any, like: Any) -> Any:
    """Room on the stack for one block."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        room = cgutils.alloca_once(builder, context.get_value_type(like.dtype), size=_BLOCK)
        room.align = 64
        return room

    return like(like), build


@intrinsic
def _claim(typing: Any, counter: Any, count: Any) -> Any:
    """Add `count` to `counter[0]`, which all threads share, and return what it held."""
    return types.int64(counter, types.int64), lambda context, builder, _, args: builder.atomic_rmw(
        "add", args[0], args[1], "monotonic"
    )


@intrinsic
def _widest_vectors(typing: Any) -> Any:
    """Let the calling function use 512-bit vectors where the processor has them. LLVM stops at 256 by default."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')  # llvmlite's own add knows few names
        builder.function.attributes.add("noinline")  # copies at each call would only take time to compile

    return types.none(), build


@intrinsic
def _power_of_two(typing: Any, exponent: Any) -> Any:
    """`2 ** exponent` for a whole number, made from its bits."""
    mantissa, bias = (23, 127) if exponent.bitwidth == 32 else (52, 1023)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real, whole = args[0].type, ir.IntType(exponent.bitwidth)
        biased = builder.bitcast(builder.fadd(args[0], real(2.0**mantissa + bias)), whole)  # now in the last bits
        return builder.bitcast(builder.shl(biased, whole(mantissa)), real)

    return exponent(exponent), build


def _polynomial(function: Any, domain: list[float], terms: dict[int, int]) -> Any:
    """A polynomial for `function` on `domain`, with `terms` for each bit width, in straight-line code."""

    @intrinsic
    def evaluate(typing: Any, x: Any) -> Any:
        fit = np.polynomial.Chebyshev.interpolate(function, terms[x.bitwidth] - 1, domain=domain)
        coefficients = fit.convert(kind=np.polynomial.Polynomial).coef.tolist()

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            # Estrin's scheme. Horner's is one long chain, on which the processor would wait.
            parts, power = [args[0].type(c) for c in coefficients], args[0]
            while len(parts) > 1:
                products = [builder.fmul(high, power, flags=["contract"]) for high in parts[1::2]]
                sums = [builder.fadd(low, high, flags=["contract"]) for low, high in zip(parts[::2], products)]
                parts, power = sums + parts[2 * len(sums) :], builder.fmul(power, power)
            return parts[0]

        return x(x), build

    return evaluate


# sin(2 pi t) / t as a function of t^2, for |t| <= 1/4; and 2^t for |t| <= 1/2.
_sine_over_turns = _polynomial(lambda s: 2 * math.pi * np.sinc(2 * np.sqrt(s)), [0, 1 / 16], {32: 5, 64: 8})
_fractional_power = _polynomial(np.exp2, [-0.5, 0.5], {32: 7, 64: 12})


def _decay(r: Any) -> Any:
    """`exp(-r)`."""


@extending.overload(_decay, inline="always")
def _decay_in_numba(r):  # type: ignore[no-untyped-def]  # Numba compares this signature with the one inside
    minus_log2_e = r(-math.log2(math.e))

    def decay(r):  # type: ignore[no-untyped-def]
        whole = np.rint(r * minus_log2_e)
        return _fractional_power(r * minus_log2_e - whole) * _power_of_two(whole)

    return decay


# The steps for one point and one block of basis functions


@_loop
def _four_inputs(values: Pointer, first: int, width: int) -> Any:
    """`values[first : first + 4]`, with zeros past `width`. Four inputs to a pass save loads and stores."""
    zero = type(values[0])(0)
    return (
        values[first],
        values[first + 1] if first + 1 < width else zero,
        values[first + 2] if first + 2 < width else zero,
        values[first + 3] if first + 3 < width else zero,
    )


@_loop
def _four_rows(vectors: Pointer, first: int, width: int, size: int) -> Any:
    """The rows of `vectors` that go with `_four_inputs`. Past `width` the last is repeated."""
    return (
        _ahead(vectors, first * size),
        _ahead(vectors, min(first + 1, width - 1) * size),
        _ahead(vectors, min(first + 2, width - 1) * size),
        _ahead(vectors, min(first + 3, width - 1) * size),
    )


@_loop
def _arguments(
    kind: int, x: Pointer, vectors: Pointer, per_input: Pointer, width: int, size: int, count: int, out: Pointer
) -> None:
    """The phases, or the squared distances."""
    _widest_vectors()
    for j in range(count):
        out[j] = 0
    for k in range(0, width, 4):
        x0, x1, x2, x3 = _four_inputs(x, k, width)
        p0, p1, p2, p3 = _four_inputs(per_input, k, width)
        v0, v1, v2, v3 = _four_rows(vectors, k, width, size)
        if kind == COSINE:
            for j in range(count):
                out[j] = out[j] + (x0 - p0) * v0[j] + (x1 - p1) * v1[j] + (x2 - p2) * v2[j] + (x3 - p3) * v3[j]
        else:
            for j in range(count):
                a, b, c, d = (x0 - v0[j]) * p0, (x1 - v1[j]) * p1, (x2 - v2[j]) * p2, (x3 - v3[j]) * p3
                out[j] = out[j] + a * a + b * b + c * c + d * d


@_sum_loop
def _cosines_and_sines(phases: Pointer, count: int, cosines: Pointer, sines: Pointer, a: Pointer, b: Pointer) -> Any:
    """Also returns their sum with the weights `a` and `b`, whose loads then overlap with the arithmetic."""
    _widest_vectors()
    real = type(phases[0])
    total = real(0)
    for j in range(count):
        turns = phases[j] * real(0.5 / math.pi)
        turns = turns - np.rint(turns)
        s = real(0.25) - abs(turns)
        t = math.copysign(real(0.25) - abs(s), turns)
        cosine, sine = s * _sine_over_turns(s * s), t * _sine_over_turns(t * t)
        cosines[j], sines[j] = cosine, sine
        total += cosine * a[j] + sine * b[j]
    return total


@_loop
def _profile(kind: int, constants: Pointer, squares: Pointer, count: int, values: Pointer, slopes: Pointer) -> None:
    """`k(s)` and `dk / ds`. `constants` holds the largest `s`, then the coefficients of both polynomials."""
    _widest_vectors()
    limit, c0, c1, c2, d0, d1 = constants[0], constants[1], constants[2], constants[3], constants[4], constants[5]
    zero = type(limit)(0)
    if kind == GAUSSIAN:
        for j in range(count):
            s = squares[j]
            envelope = _decay(limit if s > limit else s)
            values[j] = c0 * envelope
            slopes[j] = zero if s > limit else d0 * envelope
        return
    for j in range(count):
        s = squares[j]
        r = np.sqrt(limit if s > limit else abs(s))  # an expanded square may fall just below zero
        envelope = _decay(r)
        values[j] = (c0 + r * (c1 + r * c2)) * envelope
        slopes[j] = zero if s > limit else (d0 + r * d1) * envelope
    if kind == KINKED:  # the slope has a further factor 1 / r, and at the kink the symmetric one counts
        for j in range(count):
            slopes[j] = zero if squares[j] == zero else slopes[j] / np.sqrt(squares[j])


@_sum_loop
def _weighted_sum(kind: int, a: Pointer, b: Pointer, weights: Pointer, size: int, count: int) -> Any:
    """Of the cosines `a` and the sines `b`, or of the kernel's values `a`."""
    _widest_vectors()
    total = type(a[0])(0)
    if kind == COSINE:
        for j in range(count):
            total += a[j] * weights[j] + b[j] * weights[size + j]
    else:
        for j in range(count):
            total += a[j] * weights[j]
    return total


@_loop
def _weighted_slopes(kind: int, a: Pointer, b: Pointer, weights: Pointer, size: int, count: int, out: Pointer) -> None:
    """The derivative of the weighted sum in each phase or squared distance."""
    _widest_vectors()
    if kind == COSINE:
        of_sines = _ahead(weights, size)
        for j in range(count):
            out[j] = a[j] * of_sines[j] - b[j] * weights[j]
    else:
        for j in range(count):
            out[j] = b[j] * weights[j]


@_sum_loop
def _add_gradient(
    kind: int,
    far: Any,
    x: Pointer,
    vectors: Pointer,
    per_input: Pointer,
    width: int,
    size: int,
    count: int,
    slopes: Pointer,
    out: Pointer,
) -> None:
    """The chain rule, from the slopes in the phases or squared distances to the gradient in `x`."""
    _widest_vectors()
    zero = type(far)(0)
    for k in range(width):
        at = zero if kind == COSINE else far if x[k] > far else -far if x[k] < -far else x[k]
        total = zero
        for j in range(count):
            total += slopes[j] * (at - vectors[k * size + j])
        out[k] += -total if kind == COSINE else total * (per_input[k] + per_input[k]) * per_input[k]


def work(like: Pointer) -> None:
    """Claim rows until none are left. A row is one point of one member of the batch; see `cpu.Task`.

    `like` points to the table. Its type tells the compiler the dtype of the tensors.
    """
    task = _as_integers(like)
    step, start, stop, points, width, size = task[1], task[2], task[3], task[4], task[5], task[6]
    kind, columns, weights_by_row = task[7], task[8], task[9]
    members, constants = _pointer(task, task[10]), _pointer(like, task[11])
    all_x, all_vectors, all_per_input = _pointer(like, task[12]), _pointer(like, task[13]), _pointer(like, task[14])
    given, all_weights = _pointer(like, task[15]), _pointer(like, task[16])
    values, gradient = _pointer(like, task[17]), _pointer(like, task[18])
    has_arguments, has_weights, has_gradient = task[15] != 0, task[16] != 0, task[18] != 0
    functions = 2 * size if kind == COSINE else size
    block_size = _BLOCK if kind == COSINE else _BLOCK // 2
    sums = columns if has_weights and not weights_by_row else 0
    own_arguments, own_a, own_b = _scratch(like), _scratch(like), _scratch(like)
    while True:
        first = start + _claim(task, step)
        if first >= stop:
            return
        for block in range(0, size, block_size):
            count = min(block_size, size - block)
            for row in range(first, min(first + step, stop)):
                member, point = divmod(row, points)
                x = _ahead(all_x, (members[3 * member] * points + point) * width)
                vectors = _ahead(all_vectors, members[3 * member + 1] * width * size + block)
                per_input = _ahead(all_per_input, members[3 * member + 2] * width)
                arguments = _ahead(given, (row - start) * size + block) if has_arguments else own_arguments
                if not has_arguments:
                    _arguments(kind, x, vectors, per_input, width, size, count, arguments)
                a = own_a if has_weights else _ahead(values, (row - start) * functions + block)
                b = own_b if has_weights or kind != COSINE else _ahead(a, size)
                weights = _ahead(all_weights, (row - start if weights_by_row else member * columns) * functions + block)
                total = constants[0]
                if kind == COSINE:
                    of_sines = _ahead(weights, size) if has_weights else arguments
                    total = _cosines_and_sines(arguments, count, a, b, weights if has_weights else arguments, of_sines)
                else:
                    _profile(kind if has_gradient else min(kind, EXPONENTIAL), constants, arguments, count, a, b)
                for column in range(sums):
                    if column or kind != COSINE:
                        total = _weighted_sum(kind, a, b, _ahead(weights, column * functions), size, count)
                    at = (member * columns + column) * points + point
                    values[at] = values[at] + total if block else total
                if has_gradient:  # given arguments are replaced by their slopes, for a matrix product to finish
                    _weighted_slopes(kind, a, b, weights, size, count, arguments)
                    if not has_arguments:
                        out = _ahead(gradient, row * width)
                        _add_gradient(kind, constants[6], x, vectors, per_input, width, size, count, arguments, out)


def signature(bits: int) -> Any:
    """That of `work` for floats of this width."""
    return types.void(types.CPointer(types.float32 if bits == 32 else types.float64))
