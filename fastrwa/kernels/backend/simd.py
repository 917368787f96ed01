"""The innermost loops of dense algebra, in LLVM's portable vector types.

Numba's own vectoriser stops at 256 bits and cannot keep a tile of a product in registers. Everything
here takes bare pointers to real or complex numbers, with lengths and strides counted in those numbers.

Nothing is masked, because masked stores are slow on AMD and missing on ARM.
"""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastrwa.kernels.backend.vectors import DOUBLE, HAS_AVX512, LANES, LONG, Writer

# A tile of a product takes three quarters of the registers. A complex row counts as two.
_TILE_ROWS, TILE_VECTORS = 8 if HAS_AVX512 else 4, 3
# How many rows of the right factor are packed at a time; they must stay in the first cache.
DEPTH = 128 if HAS_AVX512 else 192
_STRIP = LANES * TILE_VECTORS
_CACHE_LINE, _SECOND_CACHE = 8, 2  # in doubles; and as LLVM's prefetch numbers it
# The complex columns of a strip for Gauss's product. With fewer, spreading the left factor's numbers takes the gain,
# so it needs the 32 registers of AVX-512.
SPLIT_WIDTH = 2 * LANES


def _vectorised(result: Any = types.void) -> Callable[[Callable[..., Any]], Any]:
    """Make `write(writer, *values)` callable from kernels, as name((pointer, ...)).

    result: its type, or None for that of the numbers pointed to.
    """

    def decorate(write: Callable[..., Any]) -> Any:
        def typed(typing_context: Any, arguments: Any) -> Any:
            kinds = [kind for entry in arguments for kind in getattr(entry, "types", [entry])]
            if any(isinstance(kind, types.CPointer) and kind != arguments[0] for kind in kinds):
                return None  # real and complex rows do not mix

            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                writer = Writer(builder, 2 if arguments[0].dtype == types.complex128 else 1)
                value = write(writer, *cgutils.unpack_tuple(builder, values[0]))
                if isinstance(value, list):
                    return value[0] if len(value) == 1 else cgutils.make_anonymous_struct(builder, value)
                return context.get_dummy_value() if value is None else value

            return (arguments[0].dtype if result is None else result)(arguments), generate

        return intrinsic(typed)

    return decorate


def _address(typing_context: Any, array: Any) -> Any:
    """A pointer to an array's first number. It does not keep the array alive; see `keep_alive`."""
    return types.CPointer(array.dtype)(
        array
    ), lambda context, builder, _, values: context.make_array(array)(context, builder, values[0]).data


def _keep_alive(typing_context: Any, array: Any) -> Any:
    """Numba frees an array after the last mention of its name. This mentions it, after the last use of its address."""
    return types.void(array), lambda context, *_: context.get_dummy_value()


def _moved(typing_context: Any, pointer: Any, count: Any) -> Any:
    """A pointer `count` numbers further on."""
    return pointer(pointer, types.int64), lambda context, builder, _, values: builder.gep(values[0], [values[1]])


def _new_strip(typing_context: Any, like: Any) -> Any:
    """Aligned room on the stack: enough for `pack`, and for a complex matrix of 32 by 32."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        room = cgutils.alloca_once(builder, DOUBLE, size=DEPTH * _STRIP)
        room.align = 64
        return builder.bitcast(room, values[0].type)

    return like(like), generate


address: Any = intrinsic(_address)
keep_alive: Any = intrinsic(_keep_alive)
moved: Any = intrinsic(_moved)
new_strip: Any = intrinsic(_new_strip)


def _offsets(w: Writer, width: Any) -> list[Any]:
    """Where each vector of a strip starts. The last overlaps the one before, and any beyond it repeat it."""
    last, starts = w.b.sub(w.doubles(width), LONG(LANES)), [LONG(v * LANES) for v in range(TILE_VECTORS)]
    return [w.b.select(w.b.icmp_signed("<", start, last), start, last) for start in starts]


@_vectorised()
def pack(w: Writer, source: Any, stride: Any, depth: Any, width: Any, scale: Any, strip: Any) -> None:
    """strip = scale · source[:depth, :width], for a width of one to TILE_VECTORS vectors."""
    offsets = _offsets(w, width)
    with w.loop(LONG(0), depth) as k:
        row, target = w.at(source, w.b.mul(k, w.doubles(stride))), w.at(strip, w.b.mul(k, LONG(_STRIP)))
        for offset in range(_STRIP, 2 * _STRIP + 1, _CACHE_LINE):
            w.prefetch(w.at(row, offset), _SECOND_CACHE)  # the next strip
        for v, offset in enumerate(offsets):
            w.store(w.b.fmul(w.load(row, offset), w.spread(scale)), target, v * LANES)


def _tile(w: Writer, left: list[Any], strip: Any, depth: Any, out: list[Any], offsets: list[Any], keep: Any) -> None:
    """One tile of a product, given a pointer to each of its rows in `left` and in `out`."""
    b = w.b
    sums = [[[cgutils.alloca_once_value(b, w.zero) for _ in offsets] for _ in range(w.parts)] for _ in left]
    for row in out:
        for offset in (offsets[0], b.add(offsets[-1], LONG(LANES - 1))):
            w.prefetch(w.at(row, offset))
    with w.loop(LONG(0), depth) as k:
        right = [w.load(strip, b.mul(k, LONG(_STRIP)), v * LANES) for v in range(len(offsets))]
        for row, of_row in zip(left, sums, strict=True):
            for part, totals in enumerate(of_row):
                number = w.spread(b.load(w.at(row, w.doubles(k), part)))
                for vector, total in zip(right, totals, strict=True):
                    b.store(w.fused(number, vector, b.load(total)), total)
    places = [w.at(row, offset) for row in out for offset in offsets]
    totals = [total for of_row in sums for total in of_row[0]]
    if w.parts == 2:
        for total, imaginary in zip(totals, (total for of_row in sums for total in of_row[1]), strict=True):
            b.store(w.fused(w.exchanged(b.load(imaginary)), w.signs, b.load(total)), total)
    _finish_tile(w, list(zip(totals, places, strict=True)), keep)


def _finish_tile(w: Writer, places: list[tuple[Any, Any]], keep: Any) -> None:
    """Store each total in its place, or add it. All loads come before any store, since two places may overlap."""
    with w.b.if_then(keep):
        for total, place in places:
            w.b.store(w.b.fadd(w.b.load(total), w.load(place)), total)
    for total, place in places:
        w.store(w.b.load(total), place)


def _tiles(w: Writer, left: tuple, out: tuple, rows: Any, heights: set[int]) -> Iterator[Any]:
    """Loops over the rows, in the highest tiles first. Yields pointers to a tile's rows in each (pointer, stride)."""
    b, start = w.b, LONG(0)
    for height in sorted(heights, reverse=True):
        stop = b.and_(rows, LONG(-height))
        with w.loop(start, stop, height) as first:
            yield (
                [w.at(matrix, b.mul(b.add(first, LONG(i)), w.doubles(step))) for i in range(height)]
                for matrix, step in (left, out)
            )
        start = stop


@_vectorised()
def times_strip(
    w: Writer, left: Any, left_stride: Any, strip: Any, out: Any, stride: Any, shape: Any, keep: Any
) -> None:
    """out = left @ strip, or out += that if `keep`. shape: (rows, depth, width)."""
    b = w.b
    rows, depth, width = cgutils.unpack_tuple(b, shape)
    offsets = _offsets(w, width)
    with b.if_else(b.icmp_signed("==", offsets[-1], offsets[-2])) as branches:
        for branch, used in zip(branches, (offsets[:-1], offsets), strict=True):
            with branch:
                heights = {_TILE_ROWS // w.parts, 2 // w.parts, 1}
                for lefts, outs in _tiles(w, (left, left_stride), (out, stride), rows, heights):
                    _tile(w, lefts, strip, depth, outs, used, keep)


@_vectorised()
def pack_split(w: Writer, source: Any, stride: Any, depth: Any, scale: Any, strip: Any) -> None:
    """For each LANES numbers of scale · source[:depth, :SPLIT_WIDTH]: their real parts, imaginary parts, and sums."""
    with w.loop(LONG(0), depth) as k:
        row, target = w.at(source, w.b.mul(k, w.doubles(stride))), w.at(strip, w.b.mul(k, LONG(3 * SPLIT_WIDTH)))
        for first in range(0, SPLIT_WIDTH, LANES):
            low, high = (w.b.fmul(w.load(row, 2 * first + half), w.spread(scale)) for half in (0, LANES))
            real, imaginary = (w.picked(low, high, list(range(part, 2 * LANES, 2))) for part in range(2))
            for v, vector in enumerate((real, imaginary, w.b.fadd(real, imaginary))):
                w.store(vector, target, 3 * first + v * LANES)


def _split_tile(w: Writer, left: list[Any], strip: Any, depth: Any, out: list[Any], keep: Any) -> None:
    """Gauss's product in three real ones: (a + ib)(c + id) = ac - bd + i((a + b)(c + d) - ac - bd)."""
    b, firsts = w.b, range(0, SPLIT_WIDTH, LANES)
    sums = [[[cgutils.alloca_once_value(b, w.zero) for _ in firsts] for _ in range(3)] for _ in left]
    for row in out:
        for offset in (*range(0, 2 * SPLIT_WIDTH, _CACHE_LINE), 2 * SPLIT_WIDTH - 1):
            w.prefetch(w.at(row, offset))
    with w.loop(LONG(0), depth) as k:
        packed = w.at(strip, b.mul(k, LONG(3 * SPLIT_WIDTH)))
        right = [[w.load(packed, 3 * first + part * LANES) for first in firsts] for part in range(3)]
        for row, of_row in zip(left, sums, strict=True):
            # Without the fence LLVM adds the two numbers and spreads their sum, which takes a multiplier's turn.
            spread = (w.spread(b.load(w.at(row, w.doubles(k), part))) for part in range(2))
            real, imaginary = (w.function("arithmetic.fence", vector) for vector in spread)
            for number, vectors, totals in zip((real, imaginary, b.fadd(real, imaginary)), right, of_row, strict=True):
                for vector, total in zip(vectors, totals, strict=True):
                    b.store(w.fused(number, vector, b.load(total)), total)
    places = []
    for row, of_row in zip(out, sums, strict=True):
        for first, *totals in zip(firsts, *of_row, strict=True):
            ac, bd, mixed = map(b.load, totals)
            real, imaginary = b.fsub(ac, bd), b.fsub(b.fsub(mixed, ac), bd)
            for half, total in zip((0, LANES), totals, strict=False):
                b.store(w.picked(real, imaginary, [(half + i) // 2 + i % 2 * LANES for i in range(LANES)]), total)
                places.append((total, w.at(row, 2 * first + half)))
    _finish_tile(w, places, keep)


@_vectorised()
def times_split_strip(
    w: Writer, left: Any, left_stride: Any, strip: Any, out: Any, stride: Any, shape: Any, keep: Any
) -> None:
    """As `times_strip`, for a complex strip from `pack_split`. shape: (rows, depth)."""
    rows, depth = cgutils.unpack_tuple(w.b, shape)
    heights = {_TILE_ROWS * LANES // SPLIT_WIDTH, 2, 1} if w.parts == 2 and HAS_AVX512 else set()
    for lefts, outs in _tiles(w, (left, left_stride), (out, stride), rows, heights):
        _split_tile(w, lefts, strip, depth, outs, keep)


@_vectorised()
def transpose_tile(w: Writer, source: Any, source_stride: Any, out: Any, stride: Any) -> None:
    """out = source.T for a square of one vector's width. They may be the same."""
    size = LANES // w.parts
    rows = [w.load(source, w.b.mul(LONG(i), w.doubles(source_stride))) for i in range(size)]
    for gap in (2**power for power in range(size.bit_length() - 1)):  # exchange blocks of this size across the diagonal
        width = gap * w.parts
        for i in (i for i in range(size) if not i & gap):
            upper = [lane + (LANES - width if lane & width else 0) for lane in range(LANES)]
            pair = rows[i], rows[i + gap]
            rows[i], rows[i + gap] = w.picked(*pair, upper), w.picked(*pair, [lane + width for lane in upper])
    for i, row in enumerate(rows):
        w.store(row, out, w.b.mul(LONG(i), w.doubles(stride)))


@_vectorised(types.boolean)
def exceeds(writer: Writer, row: Any, count: Any, bound: Any) -> Any:
    """Whether any |Re| + |Im| in a row is above a bound, or is not a number."""
    b, any_found = writer.b, ir.IntType(1)(0)
    for w, loop in writer.along(count):
        none = ir.VectorType(LONG, w.lanes)([0] * w.lanes)
        found, bounds = cgutils.alloca_once_value(b, none), w.spread(bound)
        with loop as offset:
            size = w.function("fabs", w.load(row, offset))
            size = size if w.parts == 1 else b.fadd(size, w.exchanged(size))
            b.store(b.or_(b.load(found), b.sext(b.fcmp_unordered(">", size, bounds), none.type)), found)
        bits = b.bitcast(b.icmp_signed("<", b.load(found), none), ir.IntType(w.lanes))
        any_found = b.or_(any_found, b.icmp_unsigned("!=", bits, bits.type(0)))
    return any_found


@_vectorised()
def pivot_step(writer: Writer, row: Any, count: Any, scale: Any, others: Any, weights: Any) -> None:
    """row *= scale, then other += weight · row for each of a tuple of other rows. Any of them may be `row`."""
    others, weights = (cgutils.unpack_tuple(writer.b, values) for values in (others, weights))
    for w, loop in writer.along(count):
        own, *factors = map(w.factor, (scale, *weights))
        with loop as offset:
            first, *rest = (w.load(pointer, offset) for pointer in (row, *others))
            first = w.add_product(own, first, w.zero)
            for other, factor, vector in zip(others, factors, rest, strict=True):
                w.store(w.add_product(factor, first, vector), other, offset)
            w.store(first, row, offset)


@_vectorised()
def combine(writer: Writer, out: Any, count: Any, weights: Any, rows: Any) -> None:
    """out = Σ weight · row over two tuples. A weight is a number, or a pointer to one for each entry."""
    weights, rows = (cgutils.unpack_tuple(writer.b, values) for values in (weights, rows))
    for w, loop in writer.along(count):
        factors = [None if isinstance(weight.type, ir.PointerType) else w.factor(weight) for weight in weights]
        with loop as offset:
            total = w.zero
            for weight, factor, row in zip(weights, factors, rows, strict=True):
                total = w.add_product(factor or w.factors(w.load(weight, offset)), w.load(row, offset), total)
            w.store(total, out, offset)


@_vectorised(None)
def overlap(writer: Writer, first: Any, second: Any, count: Any) -> list[Any]:
    """Σ first · conj(second)."""
    b, parts = writer.b, [DOUBLE(0.0)] * writer.parts
    for w, loop in writer.along(count):
        sums = [cgutils.alloca_once_value(b, w.zero) for _ in parts]
        with loop as offset:
            one, other = w.load(first, offset), w.load(second, offset)
            for part, total in enumerate(sums):
                b.store(w.fused(one, w.exchanged(other) if part else other, b.load(total)), total)
        for part, total in enumerate(sums):
            for value in w.lanes_of(b.fmul(b.load(total), w.signs) if part else b.load(total)):
                parts[part] = b.fadd(parts[part], value, flags=["reassoc", "nsz"])
    return parts
