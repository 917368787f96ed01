"""SciPy's BLAS and LAPACK inside kernels. They are called by symbol name, so that kernels stay cacheable."""

from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from fastrwa.kernels.backend.compile import routine
from fastrwa.kernels.backend.scalars import is_real
from fastrwa.kernels.backend.simd import address, combine, exceeds, keep_alive

NO, _VECTORS = ord("N"), ord("V")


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


gemm, _geev = _routine("blas", "gemm"), _routine("lapack", "geev")

# Set while BLAS has several threads to give to one point, which makes it the faster for large products.
threaded = np.zeros(1, np.int64)
llvmlite.binding.add_symbol("fastrwa_threaded", threaded.ctypes.data)


def _read_threaded(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name, long = "fastrwa_threaded", ir.IntType(64)
        return builder.load(builder.module.globals.get(name) or ir.GlobalVariable(builder.module, long, name))

    return types.int64(), generate


blas_is_threaded: Any = intrinsic(_read_threaded)


@routine
def eigenvectors(matrix: np.ndarray, out: np.ndarray) -> None:
    """out: rows v with v @ matrix = λ·v, as far as LAPACK finds them in this arithmetic. Spoils the matrix."""
    n = len(matrix)
    room = np.empty((68, n), matrix.dtype)
    combine((address(out), out.size, (), ()))
    if exceeds((address(matrix), matrix.size, 1e300)):  # LAPACK would print a complaint
        return
    values, spare, work = address(room), address(room[1]), address(room[4])
    if is_real(matrix):
        _geev(matrix, (NO, _VECTORS, n, matrix, n, values, spare, out, n, out, n, work, 64 * n, 0))
    else:
        _geev(matrix, (NO, _VECTORS, n, matrix, n, values, out, n, out, n, work, 64 * n, spare, 0))
    keep_alive(room)
