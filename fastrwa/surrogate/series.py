"""Chebyshev series on the cube [-1, 1]ⁿ, with vectors for coefficients."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from fastrwa.kernels.surrogate import interpolation as kernels
from fastrwa.kernels.surrogate.interpolation import DEGREES, Terms


def first_term(coordinates: int, room: int) -> Terms:
    """The constant term, and room for more."""
    return Terms(np.zeros((room, coordinates), dtype=np.int64), *np.full((2, room, coordinates), -1))


def chebyshev_products(x: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """(P, terms): the terms of these degrees (terms, n), at the points x (P, n)."""
    values = np.ones((len(x), len(degrees)))
    for d in np.flatnonzero(degrees.any(axis=0)):
        values = values * chebyshev.chebvander(x[:, d], degrees[:, d].max())[:, degrees[:, d]]
    return values


@functools.cache
def _on_half(upper: bool) -> np.ndarray:
    """Column n is T_n as a Chebyshev series on one half of its interval."""
    change, x = np.zeros((DEGREES, DEGREES)), [0.5 if upper else -0.5, 0.5]
    change[0, 0], change[:2, 1] = 1.0, x
    for n in range(2, DEGREES):
        change[: n + 1, n] = 2 * chebyshev.chebmul(change[:n, n - 1], x) - change[: n + 1, n - 2]
    return change


class Series(NamedTuple):
    """`terms` and `table` may have rows to spare. `sizes` has one for each term: that of its largest entry."""

    terms: Terms
    table: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(
        cls, degrees: np.ndarray, coefficients: np.ndarray, rows: np.ndarray | None = None, weights: Any = 1.0
    ) -> "Series":
        """From terms in any order; those of equal degrees are added up. Each has its weight times its row."""
        room, places = len(degrees) + 1, np.empty(len(degrees), dtype=np.int64)
        while True:
            terms = first_term(degrees.shape[1], room)
            count = kernels.add_terms(terms, 1, np.ascontiguousarray(degrees, dtype=np.int64), places)
            if count < room:
                break
            room *= 4
        table, sizes = np.zeros((count, coefficients.shape[1]), dtype=complex), np.empty(count)
        rows = np.arange(len(places)) if rows is None else rows
        for place, row, weight in zip(places, rows, np.broadcast_to(weights, len(rows)), strict=True):
            table[place] += weight * coefficients[row]
        kernels.measure(table, 0, count, table.shape[1], sizes)
        return cls(terms, table, sizes)

    @property
    def degrees(self) -> np.ndarray:
        return self.terms.degrees[: len(self.sizes)]

    @property
    def coefficients(self) -> np.ndarray:
        return self.table[: len(self.sizes)]

    @property
    def varying(self) -> list[int]:
        """The coordinates that it depends on."""
        return [d for d, first in enumerate(self.terms.above[0].tolist()) if 0 <= first < len(self.sizes)]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(P, entries) at real points x (P, n)."""
        return (chebyshev_products(x, self.degrees) @ self.coefficients.view(float)).view(complex)

    def changed(self, dimension: int, change: np.ndarray, negligible: float, width: int | None = None) -> "Series":
        """In another basis along one coordinate; see `change_basis`."""
        return Series(*kernels.change_basis(*self, width or self.table.shape[1], dimension, change, negligible))

    def on_half(self, dimension: int, upper: bool, negligible: float) -> "Series":
        """The series on one half of the cube. Its smallest terms are dropped, up to `negligible` in all."""
        return self.changed(dimension, _on_half(upper), negligible)

    def shortened(self, negligible: float) -> "Series":
        """Without its smallest terms, up to `negligible` in all."""
        return self.changed(0, _SAME_BASIS, negligible)


_SAME_BASIS = np.eye(DEGREES)
