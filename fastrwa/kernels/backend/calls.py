"""Calls of any kernel, written down as rows of integers, and the loops that make them on several threads.

A kernel is called by the address of its machine code. So one `prange` serves every kernel, and none is compiled twice.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import prange, types
from numba.core import cgutils
from numba.extending import intrinsic

from fastrwa.kernels.backend.clock import clock
from fastrwa.kernels.backend.compile import kernel, parallel_kernel, step

# The columns of a table of parts: the kernel, the function that hands it its arguments, where those are, and the items.
ENTRY, RELAY, ARGUMENTS, START, STOP = range(5)
# The entries of the workers' common state: the next part to take, and one that raised an exception, or -1.
NEXT, FAILED = range(2)
_LONG = ir.IntType(64)
# relay(entry, arguments, start, stop, worker) returns whether the kernel raised.
_RELAY = ir.FunctionType(_LONG, [_LONG] * 5)


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """`value` with arrays that own nothing. Python keeps them alive, and threads need not share reference counts."""
    if hasattr(kind, "types"):
        members = zip(kind.types, cgutils.unpack_tuple(builder, value), strict=True)
        return context.make_tuple(builder, kind, [_borrowed(context, builder, *member) for member in members])
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = cgutils.get_null_value(array.meminfo.type)
        return array._getvalue()
    return value


def _write_relay(context: Any, module: Any, kinds: Any) -> Any:
    """A function that reads stored arguments of these types, and calls a kernel with them."""
    relay = ir.Function(module, _RELAY, module.get_unique_name("relay"))
    relay.linkage = "internal"
    builder, (entry, stored, *part) = ir.IRBuilder(relay.append_basic_block()), relay.args
    arguments = builder.load(builder.inttoptr(stored, context.get_value_type(kinds).as_pointer()))
    signature = [types.int64] * len(part) + list(kinds)
    callee = builder.inttoptr(entry, context.call_conv.get_function_type(types.none, signature).as_pointer())
    values = [*part, *cgutils.unpack_tuple(builder, arguments)]
    status, _ = context.call_conv.call_function(builder, callee, types.none, signature, values)
    builder.ret(builder.zext(status.is_error, _LONG))
    return relay


def _typed_store(typing_context: Any, arguments: Any, room: Any) -> Any:
    if not all(isinstance(kind, types.Array | types.Number | types.Boolean) for kind in _leaves(arguments)):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, array = (
            _borrowed(context, builder, arguments, values[0]),
            context.make_array(room)(context, builder, values[1]),
        )
        fits = builder.icmp_signed(">=", array.nitems, _LONG(-(-context.get_abi_sizeof(value.type) // 8)))
        with builder.if_then(fits):
            builder.store(value, builder.bitcast(array.data, value.type.as_pointer()))
        relay = builder.ptrtoint(_write_relay(context, builder.module, arguments), _LONG)
        places = [builder.select(fits, relay, _LONG(0)), builder.ptrtoint(array.data, _LONG)]
        return context.make_tuple(builder, signature.return_type, places)

    return types.UniTuple(types.int64, 2)(arguments, room), generate


def _leaves(kind: Any) -> list[Any]:
    return [leaf for member in kind.types for leaf in _leaves(member)] if hasattr(kind, "types") else [kind]


def _typed_call(typing_context: Any, relay: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.call(builder.inttoptr(values[0], _RELAY.as_pointer()), cgutils.unpack_tuple(builder, values[1]))

    return types.int64(types.int64, types.UniTuple(types.int64, 5)), generate


def _typed_take(typing_context: Any, counter: Any) -> Any:
    """An array's first entry, which goes up by one in the same indivisible step."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", first, _LONG(1), "seq_cst")

    return types.int64(counter), generate


_store: Any = intrinsic(_typed_store)
_call: Any = intrinsic(_typed_call)
_take: Any = intrinsic(_typed_take)


@kernel
def store(arguments: tuple, room: np.ndarray) -> tuple[int, int]:
    """Write the arguments into `room`. Returns RELAY, which is 0 if they do not fit, and ARGUMENTS."""
    return _store(arguments, room)


@step
def _work(parts: np.ndarray, state: np.ndarray, worker: int, nanoseconds: int) -> None:
    began = clock()
    while state[FAILED] < 0 and clock() - began < nanoseconds:
        i = _take(state)
        if i >= len(parts):
            break
        if _call(parts[i, RELAY], (parts[i, ENTRY], parts[i, ARGUMENTS], parts[i, START], parts[i, STOP], worker)):
            state[FAILED] = i


@kernel
def work_alone(parts: np.ndarray, state: np.ndarray, worker: int, nanoseconds: int) -> None:
    """As one of several threads, take parts until none is left, one has failed, or the time is up."""
    _work(parts, state, worker, nanoseconds)


@parallel_kernel
def work_together(parts: np.ndarray, state: np.ndarray, workers: int, nanoseconds: int) -> None:
    """The same for all workers at once, on Numba's threads."""
    for worker in prange(workers):  # type: ignore[attr-defined]
        _work(parts, state, np.int64(worker), nanoseconds)
