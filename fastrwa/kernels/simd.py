"""The innermost loops of dense algebra, in LLVM's portable vector types.

Numba's own vectoriser stops at 256 bits and cannot keep a tile of a product in registers. Everything
here takes bare pointers to real or complex numbers, with lengths and strides counted in those numbers.

A row that is not a whole number of vectors ends in a vector that overlaps the one before it. Masks
would do the same, but AMD's are slow and ARM has none.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic

_FEATURES = set((codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(","))
_WIDEST = "+avx512f" in _FEATURES
# On other processors the products are left to BLAS, and only the pivoting is done here.
IS_FAST = _WIDEST or {"+avx2", "+fma"} <= _FEATURES
LANES = 8 if _WIDEST else 4
# A tile of a product takes three quarters of the registers. A complex row counts as two.
_TILE_ROWS, TILE_VECTORS = 8 if _WIDEST else 4, 3
# How many rows of the right factor are packed at a time; they must stay in the first cache.
DEPTH = 128 if _WIDEST else 192
_STRIP = LANES * TILE_VECTORS

_LONG, _SHORT, _DOUBLE = ir.IntType(64), ir.IntType(32), ir.DoubleType()
_VECTOR, _LONGS = ir.VectorType(_DOUBLE, LANES), ir.VectorType(_LONG, LANES)
_ZERO, _SIGNS = _VECTOR([0.0] * LANES), _VECTOR([-1.0, 1.0] * (LANES // 2))


class _Writer:
    """An IR builder's vector vocabulary. parts: 1 for real numbers, 2 for complex ones."""

    def __init__(self, builder: Any, parts: int) -> None:
        self.b, self.parts = builder, parts

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        prototype = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.b.call(cgutils.get_or_insert_function(self.b.module, prototype, name), arguments)

    def doubles(self, count: Any) -> Any:
        return self.b.mul(count, _LONG(self.parts))

    def at(self, pointer: Any, *offsets: Any) -> Any:
        """A pointer moved by some doubles."""
        pointer = self.b.bitcast(pointer, _DOUBLE.as_pointer())
        for offset in offsets:
            pointer = self.b.gep(pointer, [_LONG(offset) if isinstance(offset, int) else offset])
        return pointer

    def shuffle(self, vector: Any, order: list[int]) -> Any:
        return self.b.shuffle_vector(vector, vector, ir.VectorType(_SHORT, LANES)(order))

    def spread(self, value: Any) -> Any:
        empty = ir.VectorType(value.type, LANES)(ir.Undefined)
        return self.shuffle(self.b.insert_element(empty, value, _SHORT(0)), [0] * LANES)

    def exchanged(self, vector: Any) -> Any:
        """Real and imaginary parts change places."""
        return self.shuffle(vector, [lane ^ 1 for lane in range(LANES)])

    def fused(self, first: Any, second: Any, added: Any) -> Any:
        return self.call(f"llvm.fmuladd.v{LANES}f64", _VECTOR, first, second, added)

    def load(self, pointer: Any) -> Any:
        return self.b.load(self.b.bitcast(pointer, _VECTOR.as_pointer()), align=8)

    def store(self, vector: Any, pointer: Any) -> None:
        self.b.store(vector, self.b.bitcast(pointer, _VECTOR.as_pointer()), align=8)

    def last_vector(self, count: Any) -> Any:
        """Where the last vector of a row of `count` numbers starts, in doubles."""
        return self.b.sub(self.doubles(count), _LONG(LANES))

    def offsets(self, width: Any) -> list[Any]:
        """Where each vector of a strip starts. Those beyond its width repeat the last."""
        last, starts = self.last_vector(width), [_LONG(v * LANES) for v in range(TILE_VECTORS)]
        return [self.b.select(self.b.icmp_signed("<", start, last), start, last) for start in starts]

    @contextlib.contextmanager
    def loop(self, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
        """A loop that LLVM leaves rolled, since unrolling these gains nothing and compiles slowly."""
        b = self.b
        before, body, after = b.block, b.append_basic_block(), b.append_basic_block()
        b.cbranch(b.icmp_signed("<", start, stop), body, after)
        b.position_at_end(body)
        index = b.phi(_LONG)
        index.add_incoming(start, before)
        yield index
        following = b.add(index, _LONG(step))
        index.add_incoming(following, b.block)
        hint = b.module.add_metadata([ir.MetaDataString(b.module, "llvm.loop.unroll.disable")])
        identity = ir.values.MDValue(b.module, [], name=str(len(b.module.metadata)))
        identity.operands = (identity, hint)
        b.cbranch(b.icmp_signed("<", following, stop), body, after).set_metadata("llvm.loop", identity)
        b.position_at_end(after)

    def factor(self, number: Any) -> list[Any]:
        """A number as the vectors that `add_product` takes."""
        if self.parts == 1:
            return [self.spread(number)]
        real, imaginary = (self.spread(self.b.extract_value(number, part)) for part in range(2))
        return [real, self.b.fmul(imaginary, _SIGNS)]

    def add_product(self, factor: list[Any], vector: Any, total: Any) -> Any:
        total = self.fused(factor[0], vector, total)
        return total if self.parts == 1 else self.fused(factor[1], self.exchanged(vector), total)


def _vectorised(result: Any = types.void) -> Callable[[Callable[..., Any]], Any]:
    """Make `write(writer, *values)` callable from kernels, as name((pointer, ...))."""

    def decorate(write: Callable[..., Any]) -> Any:
        def typed(typing_context: Any, arguments: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                writer = _Writer(builder, 2 if arguments[0].dtype == types.complex128 else 1)
                value = write(writer, *cgutils.unpack_tuple(builder, values[0]))
                return context.get_dummy_value() if value is None else value

            return result(arguments), generate

        return intrinsic(typed)

    return decorate


def _address(typing_context: Any, array: Any) -> Any:
    """A pointer to an array's first number."""
    return types.CPointer(array.dtype)(
        array
    ), lambda context, builder, _, values: context.make_array(array)(context, builder, values[0]).data


def _moved(typing_context: Any, pointer: Any, count: Any) -> Any:
    """A pointer `count` numbers further on."""
    return pointer(pointer, types.int64), lambda context, builder, _, values: builder.gep(values[0], [values[1]])


def _new_strip(typing_context: Any, like: Any) -> Any:
    """Aligned room on the stack for `pack`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        room = cgutils.alloca_once(builder, _VECTOR, size=DEPTH * TILE_VECTORS)
        room.align = 64
        return builder.bitcast(room, values[0].type)

    return like(like), generate


address: Any = intrinsic(_address)
moved: Any = intrinsic(_moved)
new_strip: Any = intrinsic(_new_strip)


@_vectorised()
def pack(w: _Writer, source: Any, stride: Any, depth: Any, width: Any, scale: Any, strip: Any) -> None:
    """strip = scale · source[:depth, :width], for a width of one to TILE_VECTORS vectors."""
    offsets = w.offsets(width)
    with w.loop(_LONG(0), depth) as k:
        row, target = w.at(source, w.b.mul(k, w.doubles(stride))), w.at(strip, w.b.mul(k, _LONG(_STRIP)))
        for v, offset in enumerate(offsets):
            w.store(w.b.fmul(w.load(w.at(row, offset)), w.spread(scale)), w.at(target, v * LANES))


def _tile(w: _Writer, left: list[Any], strip: Any, depth: Any, out: list[Any], offsets: list[Any], keep: Any) -> None:
    """One tile of a product, given a pointer to each of its rows in `left` and in `out`."""
    b = w.b
    sums = [[[cgutils.alloca_once_value(b, _ZERO) for _ in offsets] for _ in range(w.parts)] for _ in left]
    for row in out:
        for offset in (offsets[0], b.add(offsets[-1], _LONG(LANES - 1))):
            line = b.bitcast(w.at(row, offset), cgutils.voidptr_t)
            w.call("llvm.prefetch.p0", ir.VoidType(), line, _SHORT(0), _SHORT(3), _SHORT(1))
    with w.loop(_LONG(0), depth) as k:
        right = [w.load(w.at(strip, b.mul(k, _LONG(_STRIP)), v * LANES)) for v in range(len(offsets))]
        for row, of_row in zip(left, sums, strict=True):
            for part, totals in enumerate(of_row):
                number = w.spread(b.load(w.at(row, w.doubles(k), part)))
                for vector, total in zip(right, totals, strict=True):
                    b.store(w.fused(number, vector, b.load(total)), total)
    places = [w.at(row, offset) for row in out for offset in offsets]
    totals = [total for of_row in sums for total in of_row[0]]
    if w.parts == 2:
        for total, imaginary in zip(totals, (total for of_row in sums for total in of_row[1]), strict=True):
            b.store(w.fused(w.exchanged(b.load(imaginary)), _SIGNS, b.load(total)), total)
    # All loads come before any store, since the last two vectors may overlap.
    with b.if_then(keep):
        for total, place in zip(totals, places, strict=True):
            b.store(b.fadd(b.load(total), w.load(place)), total)
    for total, place in zip(totals, places, strict=True):
        w.store(b.load(total), place)


@_vectorised()
def times_strip(
    w: _Writer, left: Any, left_stride: Any, strip: Any, out: Any, stride: Any, shape: Any, keep: Any
) -> None:
    """out = left @ strip, or out += that if `keep`. shape: (rows, depth, width)."""
    b = w.b
    rows, depth, width = cgutils.unpack_tuple(b, shape)
    offsets = w.offsets(width)
    with b.if_else(b.icmp_signed("==", offsets[-1], offsets[-2])) as branches:
        for branch, used in zip(branches, (offsets[:-1], offsets), strict=True):
            with branch:
                start = _LONG(0)
                for height in sorted({_TILE_ROWS // w.parts, 2 // w.parts, 1}, reverse=True):
                    stop = b.and_(rows, _LONG(-height))
                    with w.loop(start, stop, height) as first:
                        lefts, outs = (
                            [w.at(matrix, b.mul(b.add(first, _LONG(i)), w.doubles(step))) for i in range(height)]
                            for matrix, step in ((left, left_stride), (out, stride))
                        )
                        _tile(w, lefts, strip, depth, outs, used, keep)
                    start = stop


@_vectorised(types.boolean)
def exceeds(w: _Writer, row: Any, count: Any, bound: Any) -> Any:
    """Whether any |Re| + |Im| in a row, of at least one vector, is above a bound."""
    b, last = w.b, w.last_vector(count)

    def above(offset: Any) -> Any:
        size = w.call(f"llvm.fabs.v{LANES}f64", _VECTOR, w.load(w.at(row, offset)))
        size = size if w.parts == 1 else b.fadd(size, w.exchanged(size))
        return b.sext(b.fcmp_ordered(">", size, w.spread(bound)), _LONGS)

    found = cgutils.alloca_once_value(b, above(last))
    with w.loop(_LONG(0), last, LANES) as offset:
        b.store(b.or_(b.load(found), above(offset)), found)
    bits = b.bitcast(b.icmp_signed("<", b.load(found), _LONGS([0] * LANES)), ir.IntType(LANES))
    return b.icmp_unsigned("!=", bits, bits.type(0))


@_vectorised()
def pivot_step(w: _Writer, row: Any, count: Any, scale: Any, others: Any, weights: Any) -> None:
    """row *= scale, then other += weight · row for each of a tuple of other rows, of at least one vector."""
    scale, factors = w.factor(scale), [w.factor(weight) for weight in cgutils.unpack_tuple(w.b, weights)]
    rows, last = [*cgutils.unpack_tuple(w.b, others), row], w.last_vector(count)

    def updated(offset: Any) -> list[Any]:
        *rest, own = (w.load(w.at(pointer, offset)) for pointer in rows)
        scaled = w.add_product(scale, own, _ZERO)
        return [*(w.add_product(factor, scaled, vector) for factor, vector in zip(factors, rest, strict=True)), scaled]

    def store(vectors: list[Any], offset: Any) -> None:
        for vector, pointer in zip(vectors, rows, strict=True):
            w.store(vector, w.at(pointer, offset))

    tail = updated(last)
    with w.loop(_LONG(0), last, LANES) as offset:
        store(updated(offset), offset)
    store(tail, last)
