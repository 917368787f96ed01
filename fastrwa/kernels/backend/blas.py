"""Products, inverses and elimination that copy nothing and cost little on small matrices.

Arrays are row-major with contiguous rows; slices of larger arrays are fine. A system of equations is
stored with one *unknown* per row and one equation per column. SciPy's BLAS and LAPACK are called by
symbol name, so that kernels stay cacheable.
"""

import cmath
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, overload

from fastrwa.kernels.backend.compile import kernel
from fastrwa.kernels.backend.simd import (
    DEPTH,
    IS_FAST,
    LANES,
    TILE_VECTORS,
    address,
    combine,
    exceeds,
    moved,
    new_strip,
    pack,
    pivot_step,
    times_strip,
)

_NO, _VECTORS = ord("N"), ord("V")
# As NumPy scalars these compile one `product`, where each literal would compile its own.
FULL, UPPER = np.False_, np.True_
# Below this many multiply-adds, waking BLAS threads does not pay.
_LEAST_SHARED = 2**21
# BLAS takes a triangle of a product as this many strips, of no less than this width.
_BLAS_STRIPS, _LEAST_BLAS_STRIP = 6, 32
# So many rows of the left factor stay in the second cache.
_MOST_ROWS = 256
# Rows are eliminated this many at a time, or a quarter as many in a small system.
_PANEL = 64
# The diagonal entry is the pivot unless it is below this fraction of the largest, so that exchanges are rare.
_PIVOT_THRESHOLD = 0.5
# What `_gauss_jordan` leaves in the pivot columns: nothing of use, each panel's inverse, or the whole inverse.
_NOTHING, _PANEL_INVERSES, _INVERSE = np.arange(3)


def _routine(library: str, name: str) -> Any:
    """`call(like, arguments)`: the d or z routine, as `like` is real or complex, all by reference."""
    for prefix in "dz":
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", prefix + name)
        llvmlite.binding.add_symbol(f"fastrwa_{prefix}{name}", address)

    @intrinsic
    def call(typing_context: Any, like: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointers = []
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True):
                if isinstance(kind, types.Array):
                    pointer = context.make_array(kind)(context, builder, value).data
                elif isinstance(kind, types.CPointer):
                    pointer = value
                else:
                    target = types.int32 if isinstance(kind, types.Integer) else like.dtype
                    pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, target))
                pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            symbol = f"fastrwa_{'z' if like.dtype == types.complex128 else 'd'}{name}"
            builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
            return context.get_dummy_value()

        return types.void(like, arguments), generate

    return call


_gemm, _geev = _routine("blas", "gemm"), _routine("lapack", "geev")

# Set while BLAS has several threads to give to one point, which makes it the faster for large products.
threaded = np.zeros(1, np.int64)
llvmlite.binding.add_symbol("fastrwa_threaded", threaded.ctypes.data)


def _read_threaded(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name, long = "fastrwa_threaded", ir.IntType(64)
        return builder.load(builder.module.globals.get(name) or ir.GlobalVariable(builder.module, long, name))

    return types.int64(), generate


_blas_is_threaded: Any = intrinsic(_read_threaded)


def _clock(typing_context: Any) -> Any:
    """Wall-clock nanoseconds, from C11's timespec_get."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        long, short = ir.IntType(64), ir.IntType(32)
        stamp = cgutils.alloca_once_value(builder, ir.Constant(ir.ArrayType(long, 2), [0, 0]))
        prototype = ir.FunctionType(short, [cgutils.voidptr_t, short])
        function = cgutils.get_or_insert_function(builder.module, prototype, "timespec_get")
        builder.call(function, [builder.bitcast(stamp, cgutils.voidptr_t), short(1)])
        seconds, nanoseconds = (builder.extract_value(builder.load(stamp), i) for i in range(2))
        return builder.add(builder.mul(seconds, long(10**9)), nanoseconds)

    return types.int64(), generate


clock: Any = intrinsic(_clock)


def narrow(value: complex, like: np.ndarray) -> Any:
    """`value` in the type of `like`. On the real path its imaginary part is zero."""
    return value if np.iscomplexobj(like) else value.real


@overload(narrow, strict=False)
def _narrow(value: Any, like: Any) -> Any:
    if like.dtype == types.complex128:
        return lambda value, like: value
    return lambda value, like: value.real


def is_real(like: np.ndarray) -> bool:
    """Whether an array is real; a constant once compiled."""
    return not np.iscomplexobj(like)


@overload(is_real, strict=False)
def _is_real(like: Any) -> Any:
    real = like.dtype == types.float64
    return lambda like: real


def magnitude(value: complex) -> float:
    """|Re| + |Im|: within a factor of √2 of the modulus, without a square root."""
    return abs(value.real) + abs(value.imag)


@overload(magnitude, strict=False)
def _magnitude(value: Any) -> Any:
    if isinstance(value, types.Complex):
        return lambda value: abs(value.real) + abs(value.imag)
    return lambda value: abs(value)


def squared(value: complex) -> float:
    """The squared modulus."""
    return value.real * value.real + value.imag * value.imag


@overload(squared, strict=False)
def _squared(value: Any) -> Any:
    return squared if isinstance(value, types.Complex) else lambda value: value * value


def scaled(scale: float, value: Any) -> Any:
    """scale · value, without making the real scale complex first."""
    return scale * value


@overload(scaled, strict=False)
def _scaled(scale: Any, value: Any) -> Any:
    if isinstance(value, types.Complex):
        return lambda scale, value: complex(scale * value.real, scale * value.imag)
    return scaled


def located(matrix: np.ndarray) -> Any:
    """(pointer, stride) of a matrix: a view that costs no reference count. For kernels only."""
    raise NotImplementedError


@overload(located, strict=False)
def _located(matrix: Any) -> Any:
    return lambda matrix: (address(matrix), max(matrix.strides[0] // matrix.itemsize, matrix.shape[1], 1))


@kernel
def product(
    scale: float, left: tuple, right: tuple, keep: float, out: tuple, shape: tuple[int, int, int], upper: bool
) -> None:
    """out = scale · left @ right + keep · out, each matrix given as (pointer, stride).

    shape: (rows, inner, columns). upper: what lies below the diagonal may be left undone.
    """
    rows, inner, columns = shape
    (a, a_stride), (b, b_stride), (c, c_stride) = left, right, out
    vector = LANES if is_real(c) else LANES // 2
    tiled = IS_FAST and inner > 0 and columns >= vector and (keep == 0.0 or keep == 1.0)
    if not tiled or (rows * inner * columns >= _LEAST_SHARED and _blas_is_threaded()):
        width = max(columns // _BLAS_STRIPS + 1, _LEAST_BLAS_STRIP) if upper else max(columns, 1)
        for j in range(0, columns, width):
            n, m = min(width, columns - j), min(j + width, rows) if upper else rows
            _gemm(c, (_NO, _NO, n, m, inner, scale, moved(b, j), b_stride, a, a_stride, keep, moved(c, j), c_stride))
        return
    strip, passes = new_strip(c), (inner + DEPTH - 1) // DEPTH
    most = (inner + passes - 1) // passes
    for k in range(0, inner, most):
        depth = min(most, inner - k)
        for i in range(0, rows, _MOST_ROWS):
            lefts, j = moved(a, i * a_stride + k), 0
            while j < columns:
                n = min(TILE_VECTORS * vector, columns - j)
                if 0 < columns - j - n <= vector:  # the last strip must hold more than one vector
                    n -= vector
                m = min((min(j + n, rows) if upper else rows) - i, _MOST_ROWS)
                if m > 0:
                    pack((moved(b, k * b_stride + j), b_stride, depth, n, scale, strip))
                    target = moved(c, i * c_stride + j)
                    times_strip((lefts, a_stride, strip, target, c_stride, (m, depth, n), k > 0 or keep != 0.0))
                j += n


@kernel
def multiply(scale: float, left: np.ndarray, right: np.ndarray, keep: float, out: np.ndarray) -> None:
    """out = scale · left @ right + keep · out."""
    product(scale, located(left), located(right), keep, located(out), (len(out), left.shape[1], out.shape[1]), FULL)


@kernel
def copy_columns(source: np.ndarray, first: int, count: int, out: np.ndarray, column: int) -> None:
    """out[:, column:][:, :count] = source[:, first:][:, :count], for as many rows as both have."""
    (values, step), (target, stride) = located(source), located(out)
    for j in range(min(source.shape[0], out.shape[0])):
        combine((moved(target, j * stride + column), count, (1.0,), (moved(values, j * step + first),)))


@kernel
def transpose(source: np.ndarray, lower_only: bool, out: np.ndarray) -> None:
    """out = source.T. With `lower_only`, out may be source, which then becomes symmetric."""
    (values, step), (target, stride), size = located(source), located(out), len(out)
    for start in range(0, size, 8):
        first = moved(values, start * step)
        for j in range(start if lower_only else 0, size):
            row, count = moved(target, j * stride + start), min(j if lower_only else size, start + 8) - start
            if count == 8:
                for i in range(8):
                    row[i] = first[i * step + j]
            else:
                for i in range(count):
                    row[i] = first[i * step + j]


@kernel
def multiply_square(
    scale: float, left: np.ndarray, right: np.ndarray, keep: float, symmetric: bool, out: np.ndarray
) -> None:
    """As `multiply`, at half the work if the result is known to be symmetric."""
    product(scale, located(left), located(right), keep, located(out), (len(out), len(right), len(out)), symmetric)
    if symmetric:
        transpose(out, UPPER, out)


@kernel
def times(running: tuple[complex, float], number: complex) -> tuple[complex, float]:
    """One more factor of a long product, kept as (value, logarithm of its scale)."""
    value, size = running[0] * number, magnitude(running[0] * number)
    if size > 1e100 or 0.0 < size < 1e-100:
        return value * (1.0 / size), running[1] + np.log(size)
    return value, running[1]


@kernel
def logarithm_of(running: tuple[complex, float]) -> complex:
    return running[1] + cmath.log(running[0]) if running[0] != 0.0 else complex(-np.inf, 0.0)


@kernel
def _update(
    system: tuple, targets: tuple[int, int], done: tuple[int, int], columns: tuple[int, int], spare: Any
) -> None:
    """Remove from the rows `targets` their entries in the pivot columns of the reduced rows `done`.

    spare: room for those entries if `columns` takes them in, since their place then holds part of an inverse.
    """
    (origin, stride), count, depth, first = system, targets[1] - targets[0], done[1] - done[0], columns[0]
    rows, source = moved(origin, targets[0] * stride), moved(origin, done[0] * stride)
    left = (moved(rows, done[0]), stride)
    if first <= done[0]:
        for i in range(count):
            values = moved(rows, i * stride + done[0])
            combine((moved(spare, i * depth), depth, (1.0,), (values,)))
            combine((values, depth, (), ()))
        left = (spare, depth)
    right, out = (moved(source, first), stride), (moved(rows, first), stride)
    product(-1.0, left, right, 1.0, out, (count, depth, columns[1] - first), FULL)


@kernel
def _reduce_leaf(
    system: tuple, leaf: tuple[int, int], panel: tuple[int, int], columns: tuple[int, int, int], pivots: Any
) -> tuple[complex, float]:
    """Reduce up to four rows of a panel, and invert their pivot block in place. Returns its determinant, as `times`.

    leaf: its first row and its height. columns: the first to update, the end of the active ones, and the end.
    """
    (origin, stride), (start, height), (first, active, total) = system, leaf, columns
    running = (1.0 + 0.0j, 0.0)
    for i in range(start, start + height):
        row, own = moved(origin, i * stride), i - start
        j, bound = i, magnitude(row[i]) / _PIVOT_THRESHOLD
        if exceeds((moved(row, i), active - i, bound)):
            for column in range(i + 1, active):
                if magnitude(row[column]) > bound:
                    j, bound = column, magnitude(row[column])
            for r in range(panel[0] * stride, panel[1] * stride, stride):
                origin[r + i], origin[r + j] = origin[r + j], origin[r + i]
        pivots[i], pivot = j, row[i]
        running = times(running, complex(pivot if j == i else -pivot))
        # A short leaf names the pivot row in place of the missing ones; it is stored last.
        a = moved(origin, (start + (own + 1) % 4) * stride) if (own + 1) % 4 < height else row
        b = moved(origin, (start + (own + 2) % 4) * stride) if (own + 2) % 4 < height else row
        c = moved(origin, (start + (own + 3) % 4) * stride) if (own + 3) % 4 < height else row
        scale, weights = reciprocal(pivot), (-a[i], -b[i], -c[i])
        others = (moved(a, first), moved(b, first), moved(c, first))
        pivot_step((moved(row, first), total - first, scale, others, weights))
        a[i], b[i], c[i] = weights[0] * scale, weights[1] * scale, weights[2] * scale
        row[i] = scale
    return running


@kernel
def _gauss_jordan(system: tuple, shape: tuple[int, int, int, int, int], kept: int, pivots: Any, spare: Any) -> complex:
    """`eliminate`, with shape = (rows, unknowns, active, total, apart). spare: a matrix's room, for a whole inverse.

    A panel of rows is reduced to [I | X] by halves, from leaves of four rows up, so that nearly all
    the work is in products and nothing triangular is ever solved.
    """
    (origin, stride), (rows, unknowns, _, _, apart), whole = system, shape, kept == _INVERSE
    running, panel, half = (1.0 + 0.0j, 0.0), _PANEL if whole else _panel(unknowns), unknowns // 2
    spare = spare if whole else new_strip(origin)
    for edge in range(-(-apart % panel), unknowns, panel):
        top, bottom = max(edge, 0), min(edge + panel, unknowns)
        first, others = 0 if whole else top, ((0, top if whole else 0), (bottom, rows))
        active, total = shape[2], shape[3]
        if bottom <= apart:
            active, total, others = half, half, ((bottom, half), (half + apart, rows))
        for leaf in range(top, bottom, 4):
            columns = (leaf if kept == _NOTHING else first, active, total)
            value, exponent = _reduce_leaf(system, (leaf, min(4, bottom - leaf)), (top, bottom), columns, pivots)
            running, size = times((running[0], running[1] + exponent), value), 4
            while size < bottom - top:
                start = top + ((leaf - top) & -size)
                stop, is_second = min(start + size, bottom), (start - top) & size
                targets = (start - size, start) if is_second else (stop, min(stop + size, bottom))
                if targets[1] > targets[0]:
                    _update(system, targets, (start, stop), (stop if kept == _NOTHING else first, total), spare)
                if not is_second and stop < bottom:
                    break
                size *= 2
        for targets in others:
            for start in range(targets[0], targets[1], 16):
                for i in range(top, bottom):
                    j = pivots[i]
                    if j != i:
                        for r in range(start * stride, min(start + 16, targets[1]) * stride, stride):
                            origin[r + i], origin[r + j] = origin[r + j], origin[r + i]
            if targets[1] > targets[0]:
                _update(system, targets, (top, bottom), (0 if whole else bottom, total), spare)
    return logarithm_of(running)


@kernel
def _panel(unknowns: int) -> int:
    return _PANEL if unknowns > 4 * _PANEL else _PANEL // 4


@kernel
def reciprocal(value: Any) -> Any:
    """1/value, which is not finite at zero, where Numba's complex division would raise."""
    scale = 1.0 / magnitude(value)
    unit = value * scale
    return unit.conjugate() * (scale / (unit.real * unit.real + unit.imag * unit.imag))


@kernel
def invert(matrix: np.ndarray, scratch: np.ndarray, pivots: np.ndarray) -> complex:
    """Invert a square matrix in place, with as much scratch. Returns the logarithm of its determinant before."""
    size, (origin, stride) = matrix.shape[0], located(matrix)
    shape = (size, size, size, size, 0)
    logarithm = _gauss_jordan((origin, stride), shape, _INVERSE, address(pivots), address(scratch))
    for i in range(size - 1, -1, -1):
        first, second = moved(origin, i * stride), moved(origin, pivots[i] * stride)
        for j in range(size if pivots[i] != i else 0):
            first[j], second[j] = second[j], first[j]
    return logarithm


@kernel
def eliminate(system: np.ndarray, unknowns: int, active: int, total: int, pivots: np.ndarray) -> complex:
    """Remove the first `unknowns` unknowns from `total` equations, pivoting among the first `active`.

    What remains of the other equations is left in system[unknowns:, unknowns:total].
    Returns the logarithm of the determinant of the pivot block.
    """
    shape = (system.shape[0], unknowns, active, total, 0)
    return _gauss_jordan(located(system), shape, _NOTHING, address(pivots), address(system))


@kernel
def solve_rows(system: np.ndarray, unknowns: int, apart: int, pivots: np.ndarray) -> complex:
    """Multiply system[unknowns:, :unknowns] by the inverse of the block above it. Returns that block's log det.

    apart: so many first rows of each half of the block are zero in the other half's columns.
    """
    (origin, stride), count, panel = located(system), len(system) - unknowns, _panel(unknowns)
    rows, part, before = moved(origin, unknowns * stride), new_strip(origin), -apart % panel
    shape = (len(system), unknowns, unknowns, unknowns, apart)
    logarithm = _gauss_jordan((origin, stride), shape, _PANEL_INVERSES, address(pivots), origin)
    for edge in range((unknowns + before - 1) // panel * panel - before, -panel, -panel):
        top = max(edge, 0)
        width, block = min(edge + panel, unknowns) - top, moved(origin, top * stride)
        for first in range(0, count, 16):
            height, out = min(16, count - first), moved(rows, first * stride)
            for i in range(height):
                combine((moved(part, i * width), width, (1.0,), (moved(out, i * stride + top),)))
            solved = (moved(out, top), stride)
            product(1.0, (part, width), (moved(block, top), stride), 0.0, solved, (height, width, width), FULL)
            product(-1.0, solved, (block, stride), 1.0, (out, stride), (height, width, top), FULL)
    return logarithm


@kernel
def eigenvectors(matrix: np.ndarray, out: np.ndarray) -> None:
    """out: rows v with v @ matrix = λ·v, as far as LAPACK finds them in this arithmetic. Spoils the matrix."""
    n = len(matrix)
    room = np.empty((68, n), matrix.dtype)
    combine((address(out), out.size, (), ()))
    if exceeds((address(matrix), matrix.size, 1e300)):  # LAPACK would print a complaint
        return
    values, spare, work = address(room), address(room[1]), address(room[4])
    if is_real(matrix):
        _geev(matrix, (_NO, _VECTORS, n, matrix, n, values, spare, out, n, out, n, work, 64 * n, 0))
    else:
        _geev(matrix, (_NO, _VECTORS, n, matrix, n, values, out, n, out, n, work, 64 * n, spare, 0))
