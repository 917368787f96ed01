"""SciPy's BLAS and LAPACK, called by symbol name so that kernels stay cacheable and copy nothing.

Arrays are row-major with contiguous rows; slices of larger arrays are fine. LAPACK sees the
transpose, so a system of equations is stored with one *unknown* per row and one equation per column.
"""

import cmath
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, overload

from fastrwa.kernels.compile import kernel

_NO, _LEFT, _RIGHT, _LOWER, _UPPER, _UNIT = (ord(letter) for letter in "NLRLUU")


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


_gemm, _trsm = _routine("blas", "gemm"), _routine("blas", "trsm")
_getrf, _getri, _laswp = (_routine("lapack", name) for name in ("getrf", "getri", "laswp"))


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


@kernel
def multiply(scale: float, left: np.ndarray, right: np.ndarray, keep: float, out: np.ndarray) -> None:
    """out = scale · left @ right + keep · out."""
    (rows, columns), inner, item = out.shape, left.shape[1], out.itemsize
    a, b = max(left.strides[0] // item, inner, 1), max(right.strides[0] // item, columns, 1)
    c = max(out.strides[0] // item, columns, 1)
    _gemm(out, (_NO, _NO, columns, rows, inner, scale, right, b, left, a, keep, out, c))


@kernel
def factor(system: np.ndarray, unknowns: int, equations: int, pivots: np.ndarray) -> complex:
    """LU of system[:unknowns, :equations] in place, with equations >= unknowns.

    Returns the logarithm of the determinant of the pivoted equations.
    """
    _getrf(system, (equations, unknowns, system, system.shape[1], pivots, 0))
    product, logarithm = 1.0 + 0.0j, 0.0
    for i in range(unknowns):
        product *= system[i, i] if pivots[i] == i + 1 else -system[i, i]
        size = magnitude(product)
        if size > 1e100 or 0.0 < size < 1e-100:
            product *= 1.0 / size
            logarithm += np.log(size)
    return logarithm + cmath.log(product) if product != 0.0 else complex(-np.inf, 0.0)


@kernel
def invert(matrix: np.ndarray, scratch: np.ndarray, pivots: np.ndarray) -> complex:
    """Invert a square matrix in place. Returns the logarithm of its determinant before."""
    size = matrix.shape[0]
    logarithm = factor(matrix, size, size, pivots)
    _getri(matrix, (size, matrix, size, pivots, scratch, scratch.size, 0))
    return logarithm


@kernel
def back_substitute(lu: np.ndarray, size: int, pivots: np.ndarray, rows: np.ndarray) -> None:
    """rows[:, :size] ← rows[:, :size] @ inverse of the square matrix that `factor` left in `lu`."""
    count, stride = rows.shape[0], rows.shape[1]
    _laswp(rows, (count, rows, stride, 1, size, pivots, 1))
    _trsm(lu, (_LEFT, _LOWER, _NO, _UNIT, size, count, 1.0, lu, lu.shape[1], rows, stride))
    _trsm(lu, (_LEFT, _UPPER, _NO, _NO, size, count, 1.0, lu, lu.shape[1], rows, stride))


@kernel
def eliminate(system: np.ndarray, unknowns: int, active: int, total: int, pivots: np.ndarray) -> complex:
    """Remove the first `unknowns` unknowns from `total` equations, pivoting among the first `active`.

    What remains of the other equations is left in system[unknowns:, unknowns:total].
    Returns the logarithm of the determinant of the pivot block.
    """
    logarithm = factor(system, unknowns, active, pivots)
    others, stride = system[unknowns:], system.shape[1]
    if others.shape[0] == 0 or total == unknowns:
        return logarithm
    rest = system[:unknowns, unknowns:total]
    if active == unknowns:
        back_substitute(system, unknowns, pivots, others)
    else:
        _laswp(others, (others.shape[0], others, stride, 1, unknowns, pivots, 1))
        if total > active:
            passive = system[:unknowns, active:total]
            _trsm(
                system,
                (_RIGHT, _UPPER, _NO, _NO, total - active, unknowns, 1.0, system, stride, passive, stride),
            )
        _trsm(
            system,
            (_RIGHT, _LOWER, _NO, _UNIT, total - unknowns, unknowns, 1.0, system, stride, rest, stride),
        )
    multiply(-1.0, others[:, :unknowns], rest, 1.0, others[:, unknowns:total])
    return logarithm
