"""A clock for kernels. No C function for the time exists on every system, so each system's own is found on import."""

import ctypes
import sys
import time
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_SYMBOL = "fastrwa_clock"
_LONG, _SHORT = ir.IntType(64), ir.IntType(32)

if sys.platform == "win32":
    _function = ctypes.WinDLL("kernel32").GetSystemTimePreciseAsFileTime

    def _read(builder: Any) -> Any:
        stamp = cgutils.alloca_once_value(builder, _LONG(0))
        prototype = ir.FunctionType(ir.VoidType(), [stamp.type])
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, _SYMBOL), [stamp])
        return builder.mul(builder.load(stamp), _LONG(100))  # it ticks every 100 ns

else:
    _function = ctypes.CDLL(None).clock_gettime

    def _read(builder: Any) -> Any:
        stamp = cgutils.alloca_once_value(builder, ir.ArrayType(_LONG, 2)([0, 0]))
        prototype = ir.FunctionType(_SHORT, [_SHORT, stamp.type])
        function = cgutils.get_or_insert_function(builder.module, prototype, _SYMBOL)
        builder.call(function, [_SHORT(time.CLOCK_MONOTONIC), stamp])
        seconds, nanoseconds = (builder.extract_value(builder.load(stamp), i) for i in range(2))
        return builder.add(builder.mul(seconds, _LONG(10**9)), nanoseconds)


llvmlite.binding.add_symbol(_SYMBOL, ctypes.cast(_function, ctypes.c_void_p).value)


def _clock(typing_context: Any) -> Any:
    """Wall-clock nanoseconds. The count may wrap around, so only differences have a meaning."""
    return types.int64(), lambda context, builder, signature, values: _read(builder)


clock: Any = intrinsic(_clock)
