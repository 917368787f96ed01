"""The processor's vector registers, and the one writer of LLVM code for them."""

import contextlib
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import config
from numba.core import cgutils, codegen

_CHOSEN_FEATURES = getattr(config, "CPU_FEATURES", None)
_FEATURES = set((codegen.get_host_cpu_features() if _CHOSEN_FEATURES is None else _CHOSEN_FEATURES).split(","))
HAS_AVX512 = "+avx512f" in _FEATURES
# On other processors the products are left to BLAS, and only the pivoting is done here.
IS_FAST = HAS_AVX512 or {"+avx2", "+fma"} <= _FEATURES
LANES = 8 if HAS_AVX512 else 4

LONG, SHORT, DOUBLE = ir.IntType(64), ir.IntType(32), ir.DoubleType()


class Writer:
    """An IR builder's vocabulary for vectors of so many lanes. parts: 1 for real numbers, 2 for complex ones."""

    def __init__(self, builder: Any, parts: int = 1, lanes: int = LANES) -> None:
        self.b, self.parts, self.lanes = builder, parts, lanes
        self.vector = ir.VectorType(DOUBLE, lanes)
        self.zero, self.signs = self.vector([0.0] * lanes), self.vector(([-1.0, 1.0] * lanes)[:lanes])

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        prototype = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.b.call(cgutils.get_or_insert_function(self.b.module, prototype, name), arguments)

    def doubles(self, count: Any) -> Any:
        return self.b.mul(count, LONG(self.parts))

    def at(self, pointer: Any, *offsets: Any) -> Any:
        """A pointer moved by some doubles."""
        pointer = self.b.bitcast(pointer, DOUBLE.as_pointer())
        for offset in offsets:
            pointer = self.b.gep(pointer, [LONG(offset) if isinstance(offset, int) else offset])
        return pointer

    def shuffle(self, vector: Any, order: list[int]) -> Any:
        return self.picked(vector, vector, order)

    def picked(self, first: Any, second: Any, order: list[int]) -> Any:
        """Lanes of two vectors, those of the second being numbered after those of the first."""
        return self.b.shuffle_vector(first, second, ir.VectorType(SHORT, self.lanes)(order))

    def spread(self, value: Any) -> Any:
        return self.shuffle(self.b.insert_element(self.vector(ir.Undefined), value, SHORT(0)), [0] * self.lanes)

    def exchanged(self, vector: Any) -> Any:
        """Real and imaginary parts change places."""
        return self.shuffle(vector, [lane ^ 1 for lane in range(self.lanes)])

    def fused(self, first: Any, second: Any, added: Any) -> Any:
        return self.call(f"llvm.fmuladd.v{self.lanes}f64", self.vector, first, second, added)

    def function(self, name: str, vector: Any) -> Any:
        """LLVM's function of that name, such as "sqrt", in every lane."""
        return self.call(f"llvm.{name}.v{self.lanes}f64", self.vector, vector)

    def load(self, pointer: Any, *offsets: Any) -> Any:
        return self.b.load(self.b.bitcast(self.at(pointer, *offsets), self.vector.as_pointer()), align=8)

    def store(self, vector: Any, pointer: Any, *offsets: Any) -> None:
        self.b.store(vector, self.b.bitcast(self.at(pointer, *offsets), self.vector.as_pointer()), align=8)

    def prefetch(self, pointer: Any, locality: int = 3) -> None:
        line = self.b.bitcast(pointer, cgutils.voidptr_t)
        self.call("llvm.prefetch.p0", ir.VoidType(), line, SHORT(0), SHORT(locality), SHORT(1))

    def lanes_of(self, vector: Any) -> list[Any]:
        return [self.b.extract_element(vector, SHORT(lane)) for lane in range(self.lanes)]

    @contextlib.contextmanager
    def loop(self, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
        """A loop that LLVM leaves rolled, since unrolling these gains nothing and compiles slowly."""
        b = self.b
        before, body, after = b.block, b.append_basic_block(), b.append_basic_block()
        b.cbranch(b.icmp_signed("<", start, stop), body, after)
        b.position_at_end(body)
        index = b.phi(LONG)
        index.add_incoming(start, before)
        yield index
        following = b.add(index, LONG(step))
        index.add_incoming(following, b.block)
        hint = b.module.add_metadata([ir.MetaDataString(b.module, "llvm.loop.unroll.disable")])
        identity = ir.values.MDValue(b.module, [], name=str(len(b.module.metadata)))
        identity.operands = (identity, hint)
        b.cbranch(b.icmp_signed("<", following, stop), body, after).set_metadata("llvm.loop", identity)
        b.position_at_end(after)

    def along(self, count: Any) -> Iterator[tuple["Writer", Any]]:
        """(writer, loop) for a row of `count` numbers: its whole vectors, then what is left, number by number."""
        length = self.doubles(count)
        whole = self.b.and_(length, LONG(-LANES))
        yield self, self.loop(LONG(0), whole, LANES)
        yield Writer(self.b, self.parts, self.parts), self.loop(whole, length, self.parts)

    def factor(self, number: Any) -> list[Any]:
        """A real or complex number as the vectors that `add_product` takes."""
        if number.type == DOUBLE:
            return [self.spread(number)]
        real, imaginary = (self.spread(self.b.extract_value(number, part)) for part in range(2))
        return [real, self.b.fmul(imaginary, self.signs)]

    def factors(self, vector: Any) -> list[Any]:
        """The same for a vector of different numbers."""
        if self.parts == 1:
            return [vector]
        real, imaginary = (self.shuffle(vector, [lane & -2 | part for lane in range(self.lanes)]) for part in range(2))
        return [real, self.b.fmul(imaginary, self.signs)]

    def add_product(self, factor: list[Any], vector: Any, total: Any) -> Any:
        total = self.fused(factor[0], vector, total)
        return total if len(factor) == 1 else self.fused(factor[1], self.exchanged(vector), total)
