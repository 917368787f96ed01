"""Formulas that run on several points at once, one in each lane of a vector register.

A function under `@in_lanes` is plain Python that runs once, when its caller is compiled. Its arithmetic
writes vector instructions, which LLVM maps to whatever the processor has. It cannot branch on its data.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastrwa.kernels.backend.vectors import LANES, LONG, Writer


class Real:
    """A real number in each lane."""

    def __init__(self, writer: Writer, value: Any) -> None:
        self._writer, self.value = writer, value

    def _raw(self, other: Any) -> Any:
        return other.value if isinstance(other, Real) else self._writer.vector([float(other)] * LANES)

    def _apply(self, name: str, first: Any, second: Any) -> Any:
        if not all(isinstance(operand, Real | float | int) for operand in (first, second)):
            return NotImplemented
        return Real(
            self._writer, getattr(self._writer.b, name)(self._raw(first), self._raw(second), flags=["contract"])
        )

    def __add__(self, other: Any) -> Any:
        return self._apply("fadd", self, other)

    def __sub__(self, other: Any) -> Any:
        return self._apply("fsub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._apply("fsub", other, self)

    def __mul__(self, other: Any) -> Any:
        return self._apply("fmul", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._apply("fdiv", other, self)

    def __neg__(self) -> "Real":
        return Real(self._writer, self._writer.b.fneg(self.value))

    __radd__, __rmul__ = __add__, __mul__

    def __abs__(self) -> "Real":
        return Real(self._writer, self._writer.function("fabs", self.value))

    def sqrt(self) -> "Real":
        return Real(self._writer, self._writer.function("sqrt", self.value))

    def if_positive(self, then: Any, otherwise: Any) -> "Real":
        positive = self._writer.b.fcmp_ordered(">", self.value, self._raw(0))
        return Real(self._writer, self._writer.b.select(positive, self._raw(then), self._raw(otherwise)))


class Complex:
    """A complex number in each lane. NumPy arrays of these serve as small matrices."""

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag

    def __add__(self, other: Any) -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.real + other.real, self.imag + other.imag)
        return Complex(self.real + other, self.imag)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __sub__(self, other: Any) -> "Complex":
        return self + -other

    def __rsub__(self, other: Any) -> "Complex":
        return -self + other

    def __mul__(self, other: Any) -> "Complex":
        if isinstance(other, Complex):
            a, b, c, d = self.real, self.imag, other.real, other.imag
            return Complex(a * c - b * d, a * d + b * c)
        return Complex(self.real * other, self.imag * other)

    __radd__, __rmul__ = __add__, __mul__

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def power(self) -> Real:
        return self.real * self.real + self.imag * self.imag

    def reciprocal(self) -> "Complex":
        """Zero for zero, so that a mode to which nothing couples contributes nothing."""
        return self.conjugate() * (1 / (self.power() + 1e-300))


def product(left: np.ndarray, right: np.ndarray, plus: np.ndarray | None = None) -> np.ndarray:
    """left @ right + plus for complex blocks, as unbroken chains of fused multiply-adds."""
    result = np.empty((2, 2), dtype=object)
    for i, j in np.ndindex(2, 2):
        total: Any = None if plus is None else plus[i, j]
        for a, b in zip(left[i], right[:, j], strict=True):
            part = b * a.real if total is None else total + b * a.real
            total = Complex(part.real - a.imag * b.imag, part.imag + a.imag * b.real)
        result[i, j] = total
    return result


class Index:
    """An integer that is the same in all lanes."""

    def __init__(self, writer: Writer, value: Any) -> None:
        self._writer, self.value = writer, value

    def __add__(self, other: Any) -> "Index":
        return Index(self._writer, self._writer.b.add(self.value, _integer(other)))

    def __sub__(self, other: Any) -> "Index":
        return self + other * -1

    def __mul__(self, other: Any) -> "Index":
        return Index(self._writer, self._writer.b.mul(self.value, _integer(other)))

    __radd__, __rmul__ = __add__, __mul__

    def counted(self, start: "Index | int" = 0) -> Iterator["Index"]:
        """`for i in stop.counted(start)` writes its body once, as a loop from `start` up to this integer."""
        with self._writer.loop(_integer(start), self.value) as index:
            yield Index(self._writer, index)

    def sum(self, size: int, term: Callable[["Index"], list[Real]]) -> list[Real]:
        """The sums of the `size` values of term(i), for i below this integer."""
        writer, builder = self._writer, self._writer.b
        totals = [cgutils.alloca_once_value(builder, writer.zero) for _ in range(size)]
        with cgutils.for_range(builder, self.value) as loop:
            for total, value in zip(totals, term(Index(writer, loop.index)), strict=True):
                builder.store((Real(writer, builder.load(total)) + value).value, total)
        return [Real(writer, builder.load(total)) for total in totals]


def _integer(index: Index | int) -> Any:
    return index.value if isinstance(index, Index) else LONG(index)


class Memory:
    """A contiguous float array. Positions count vectors: a complex number takes two, and a 2 × 2 block eight."""

    def __init__(self, writer: Writer, data: Any) -> None:
        self._writer, self._data = writer, data

    def after(self, position: Index) -> "Memory":
        return Memory(self._writer, self._writer.at(self._data, _integer(position * LANES)))

    def number(self, position: Index | int) -> Real:
        """One float, counted in floats, in every lane."""
        writer = self._writer
        return Real(writer, writer.spread(writer.b.load(writer.at(self._data, _integer(position)))))

    def real(self, position: Index | int) -> Real:
        return Real(self._writer, self._writer.load(self._data, _integer(position * LANES)))

    def complex(self, position: Index | int) -> Complex:
        return Complex(self.real(position), self.real(position + 1))

    def block(self, position: Index | int) -> np.ndarray:
        return np.array([self.complex(position + 2 * entry) for entry in range(4)]).reshape(2, 2)

    def put(self, position: Index | int, *values: Any) -> None:
        """Store numbers and blocks one after another."""
        numbers = [number for value in values for number in np.ravel(value)]
        parts = [part for n in numbers for part in ((n.real, n.imag) if isinstance(n, Complex) else (n,))]
        for offset, part in enumerate(parts):
            self._writer.store(part.value, self._data, _integer((position + offset) * LANES))


def in_lanes(formula: Callable[..., None]) -> Any:
    """Make `formula` callable from kernels as `formula(groups, (arguments))`, which runs it for each group of lanes.

    An integer arrives as an Index, a float as a Real and an array as Memory. A pair (array, vectors per group)
    arrives as the Memory of one group.
    """

    def declare(typing_context: Any, groups: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            writer = Writer(builder)

            def traced(kind: Any, value: Any) -> Any:
                if isinstance(kind, types.Tuple):
                    memory, stride = map(traced, kind.types, cgutils.unpack_tuple(builder, value))
                    return memory.after(stride * Index(writer, loop.index))
                if isinstance(kind, types.Array):
                    data = context.make_array(kind)(context, builder, value).data
                    return Memory(writer, data)
                if isinstance(kind, types.Integer):
                    return Index(writer, context.cast(builder, value, kind, types.int64))
                return Real(writer, writer.spread(value))

            with cgutils.for_range(builder, values[0]) as loop:
                formula(*map(traced, arguments, cgutils.unpack_tuple(builder, values[1])))
            return context.get_dummy_value()

        return types.void(types.int64, arguments), generate

    return intrinsic(declare)
