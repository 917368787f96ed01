"""Arrays that remember how they were made, so that the factorization is written once for values and derivatives.

Code that uses + - * / @, `.mT`, `.take(index, axis=-1)`, slices behind the first axis and the functions here runs on
plain arrays and on `Traced` ones alike. `pull_back` then differentiates it in reverse mode.

The cotangent c of a complex array z says that a complex quantity changes by Σ c·δz; every operation is analytic.
The first axis of every array runs over points: a value may have one entry there, while its cotangent has one for
each point.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from fastrwa.fmm import matrices
from fastrwa.kernels.backend.batches import scatter_add

Array = Any  # a NumPy array or a Traced one
Linear = Callable[[np.ndarray], np.ndarray]
_births = itertools.count()


class Traced:
    """sources: (operand, the transposed derivative with respect to it). Traced operands have equally many axes."""

    __array_ufunc__ = None

    def __init__(self, value: np.ndarray, *sources: tuple[Any, Linear]) -> None:
        self.value, self.shape, self.birth = value, value.shape, next(_births)
        self.sources = [(source, back) for source, back in sources if isinstance(source, Traced)]

    def __add__(self, other: Array) -> "Traced":
        return Traced(self.value + value_of(other), (self, _same), (other, _same))

    def __sub__(self, other: Array) -> "Traced":
        return Traced(self.value - value_of(other), (self, _same), (other, np.negative))

    def __rsub__(self, other: Array) -> "Traced":
        return Traced(other - self.value, (self, np.negative))

    def __neg__(self) -> "Traced":
        return linear(self, np.negative, np.negative)

    def __mul__(self, other: Array) -> "Traced":
        x, y = self.value, value_of(other)
        return Traced(x * y, (self, lambda c: c * y), (other, lambda c: c * x))

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Array) -> "Traced":
        return self * (1 / other)

    def __rtruediv__(self, other: Array) -> "Traced":
        x, result = self.value, other / self.value
        return Traced(result, (self, lambda c: c * (-result / x)))

    def __matmul__(self, other: Array) -> "Traced":
        return matmul(self, other)

    def __rmatmul__(self, other: Array) -> "Traced":
        return matmul(other, self)

    def __getitem__(self, where: Any) -> "Traced":
        """For slices and whole numbers, with the first axis left whole."""

        def placed(cotangent: np.ndarray) -> np.ndarray:
            whole = np.zeros((len(cotangent), *self.shape[1:]), dtype=complex)
            whole[where] = cotangent
            return whole

        return Traced(self.value[where], (self, placed))

    @property
    def mT(self) -> "Traced":
        return linear(self, np.matrix_transpose, np.matrix_transpose)

    def take(self, index: np.ndarray, axis: int) -> "Traced":
        assert axis == -1
        return linear(self, lambda x: x.take(index, axis=-1), lambda c: scatter(c, index, self.shape[-1]))


def value_of(array: Array) -> np.ndarray:
    return array.value if isinstance(array, Traced) else array


def linear(array: Array, forward: Linear, transpose: Linear) -> Array:
    """Any linear map, given with its transpose."""
    return Traced(forward(array.value), (array, transpose)) if isinstance(array, Traced) else forward(array)


def reshaped(array: Array, *shape: int) -> Array:
    """With this shape behind the first axis."""
    if not isinstance(array, Traced):
        return array.reshape(len(array), *shape)
    before = array.shape[1:]
    return linear(array, lambda x: x.reshape(len(x), *shape), lambda c: c.reshape(len(c), *before))


def real_if_close(array: Array, rounding: float = 0.0) -> Array:
    """A centred, centrosymmetric pattern has real matrices, whose products cost a quarter."""
    if value_of(array).dtype.kind != "c" or not np.abs(value_of(array).imag).max(initial=0) <= rounding:
        return array
    return linear(array, lambda x: np.ascontiguousarray(x.real), _same)


def matmul(left: Array, right: Array) -> Array:
    """left @ right, in real arithmetic as far as they are real."""
    if type(left) is not Traced and type(right) is not Traced:
        return matrices.matmul(left, right)
    x, y = value_of(left), value_of(right)
    backs = (left, lambda c: matrices.matmul(c, y.mT)), (right, lambda c: matrices.matmul(x.mT, c))
    return Traced(matrices.matmul(x, y), *backs)


def invert(array: Array) -> Array:
    """The inverses of full matrices. That of a singular one is not finite, so that the solver can name the point."""
    if not isinstance(array, Traced):
        return matrices.inverse(array, may_be_real=True)
    result = matrices.inverse(array.value)
    return Traced(result, (array, lambda c: -matrices.matmul(matrices.matmul(result.mT, c), result.mT)))


def mixed(matrix: np.ndarray, parts: Sequence[Array]) -> list[Array]:
    """matrix @ parts, for a list of arrays of one shape."""
    values = np.tensordot(matrix, np.array(np.broadcast_arrays(*map(value_of, parts))), 1)
    if not any(isinstance(part, Traced) for part in parts):
        return list(values)
    return [
        Traced(value, *((part, weight.__mul__) for weight, part in zip(row, parts, strict=True) if weight))
        for value, row in zip(values, matrix, strict=True)
    ]


def from_blocks(blocks: Sequence[Array], signs: Sequence[int] = (1, 1, 1, 1)) -> Array:
    """One matrix from four of one shape, row by row, each times its sign."""
    values = [value_of(block) for block in blocks]
    *batch, size, _ = values[0].shape
    whole = np.empty((*batch, 2 * size, 2 * size), np.result_type(*values))
    sources = []
    for block, value, sign, place in zip(blocks, values, signs, _quarters(size), strict=True):
        np.multiply(value, sign, out=whole[place])
        if isinstance(block, Traced):
            sources.append((block, lambda c, sign=sign, place=place: sign * c[place]))
    return Traced(whole, *sources) if sources else whole


def to_blocks(whole: Array) -> list[Array]:
    """The inverse of `from_blocks`."""
    return [whole[place] for place in _quarters(whole.shape[-1] // 2)]


@functools.lru_cache(maxsize=16)
def _quarters(size: int) -> list[tuple]:
    return [(..., *pair) for pair in itertools.product((slice(size), slice(size, None)), repeat=2)]


def scatter(values: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
    """The transpose of array[..., index], for an array whose last axis has this size."""
    outer = values.shape[: values.ndim - index.ndim]
    rows = np.ascontiguousarray(values, dtype=complex).reshape(math.prod(outer), index.size)
    return scatter_add(rows, index.ravel(), size).reshape(*outer, size)


def _same(cotangent: np.ndarray) -> np.ndarray:
    return cotangent


def pull_back(seeds: Iterable[tuple[Traced, np.ndarray]]) -> dict[Traced, np.ndarray]:
    """The cotangents of the arrays that have no source, given those of some results."""
    cotangents: dict[Traced, np.ndarray] = {}

    def add(node: Traced, cotangent: np.ndarray) -> None:
        spread = tuple(i for i in range(1, cotangent.ndim) if cotangent.shape[i] != node.shape[i])
        cotangent = cotangent.sum(axis=spread, keepdims=True) if spread else cotangent
        cotangents[node] = cotangents[node] + cotangent if node in cotangents else cotangent

    for seed in seeds:
        add(*seed)
    inputs = {}
    while cotangents:
        node = max(cotangents, key=lambda traced: traced.birth)
        cotangent = cotangents.pop(node)
        if not node.sources:
            inputs[node] = cotangent
        for source, back in node.sources:
            add(source, back(cotangent))
    return inputs
