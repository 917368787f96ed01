"""Reverse-mode differentiation of the few array operations that the factorization rules are made of.

The cotangent c of a complex array z says that a complex quantity changes by Σ c·δz; every operation is
analytic. The first axis of every array runs over points: a value may have one entry there, while its
cotangent has one for each point.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fastrwa.analysis.gradients.matrices import invert, matmul
from fastrwa.kernels.solver.adjoint import scatter_add

Transpose = Callable[[np.ndarray], np.ndarray]
_births = itertools.count()


class Traced:
    """An array that remembers how it was made. Operands that are both traced have equally many axes."""

    __array_ufunc__ = None

    def __init__(self, value: np.ndarray, *sources: tuple[Any, Transpose]) -> None:
        self.value, self.birth = value, next(_births)
        self.sources = [(source, back) for source, back in sources if isinstance(source, Traced)]

    def __add__(self, other: Any) -> "Traced":
        return Traced(self.value + _value(other), (self, _same), (other, _same))

    def __sub__(self, other: Any) -> "Traced":
        return Traced(self.value - _value(other), (self, _same), (other, np.negative))

    def __mul__(self, other: Any) -> "Traced":
        x, y = self.value, _value(other)
        return Traced(x * y, (self, lambda c: c * y), (other, lambda c: c * x))

    __radd__, __rmul__ = __add__, __mul__

    def __matmul__(self, other: "Traced") -> "Traced":
        x, y = self.value, other.value
        return Traced(matmul(x, y), (self, lambda c: matmul(c, y.mT)), (other, lambda c: matmul(x.mT, c)))

    def reciprocal(self) -> "Traced":
        result = 1 / self.value
        return Traced(result, (self, lambda c: -c * result**2))

    def inverse(self) -> "Traced":
        result = invert(self.value)
        return Traced(result, (self, lambda c: -matmul(matmul(result.mT, c), result.mT)))

    def transposed(self) -> "Traced":
        return self.mapped(np.matrix_transpose, np.matrix_transpose)

    def mapped(self, linear: Transpose, transpose: Transpose) -> "Traced":
        return Traced(linear(self.value), (self, transpose))

    def reshaped(self, *shape: int) -> "Traced":
        """With this shape behind the first axis."""
        before = self.value.shape[1:]
        return self.mapped(lambda x: x.reshape(len(x), *shape), lambda c: c.reshape(len(c), *before))

    def take(self, index: np.ndarray) -> "Traced":
        """value[..., index]."""
        size = self.value.shape[-1]
        return Traced(self.value.take(index, axis=-1), (self, lambda c: scatter(c, index, size)))


def scatter(values: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
    """The transpose of array[..., index], for an array whose last axis has this size."""
    outer = values.shape[: values.ndim - index.ndim]
    rows = np.ascontiguousarray(values, dtype=complex).reshape(math.prod(outer), index.size)
    return scatter_add(rows, index.ravel(), size).reshape(*outer, size)


def _value(operand: Any) -> Any:
    return operand.value if isinstance(operand, Traced) else operand


def _same(cotangent: np.ndarray) -> np.ndarray:
    return cotangent


def pull_back(seeds: Iterable[tuple[Traced, np.ndarray]]) -> dict[Traced, np.ndarray]:
    """The cotangents of the arrays that have no source, given those of some results."""
    cotangents: dict[Traced, np.ndarray] = {}

    def add(node: Traced, cotangent: np.ndarray) -> None:
        spread = tuple(i for i in range(1, cotangent.ndim) if cotangent.shape[i] != node.value.shape[i])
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
