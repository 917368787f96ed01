"""Polynomial interpolation in three coordinates that takes only the terms it needs.

Nodes are nested (Leja) and the basis is Newton's, so each new term costs one sample, and its
coefficient is the error that the polynomial had there.
"""

import itertools
from collections.abc import Iterable

import numpy as np
import scipy.linalg

Index = tuple[int, int, int]


def step(index: Index, dimension: int, by: int) -> Index:
    a, b, c = index
    return (a + by, b, c) if dimension == 0 else (a, b + by, c) if dimension == 1 else (a, b, c + by)


def corners(varying: list[int]) -> list[Index]:
    """The terms whose nodes are the centre, the corners and the middles of the sides."""
    return list(itertools.product(*(range(3 if dimension in varying else 1) for dimension in range(3))))  # type: ignore[arg-type]


def along(dimension: int, degree: int) -> Index:
    return step((0, 0, 0), dimension, degree)


class Newton:
    """nodes: (3, n). Every basis function is 1 at its own node, and about that at most elsewhere."""

    def __init__(self, nodes: np.ndarray, varying: list[int]) -> None:
        self._nodes, self._varying = nodes, varying
        self.position: dict[Index, int] = {}
        self.indices = np.empty((0, 3), dtype=np.int64)
        self._storage = np.empty((0, 0), dtype=complex)
        # ratio[d, j] takes the basis function of degree j, times (x - node j), to that of degree j + 1.
        self._ratio = np.ones((3, nodes.shape[1] - 1), dtype=nodes.dtype)
        for dimension in varying:
            gaps = nodes[dimension][:, None] - nodes[dimension]
            scale = abs(gaps[1, 0])
            products = np.where(np.tri(len(gaps), k=-1, dtype=bool), gaps / scale, 1).prod(axis=1)
            self._ratio[dimension] = products[:-1] / products[1:] / scale

    @property
    def coefficients(self) -> np.ndarray:
        return self._storage[: len(self.indices)]

    def missing(self, wanted: Iterable[Index]) -> list[Index]:
        """The wanted terms that are absent, and those they rest on, lowest first."""
        found: set[Index] = set()
        pending = list(wanted)
        while pending:
            index = pending.pop()
            if index not in self.position and index not in found:
                found.add(index)
                pending += [step(index, d, -1) for d in self._varying if index[d]]
        return sorted(found)

    def points(self, indices: np.ndarray | list[Index]) -> np.ndarray:
        """(P, 3): the node of each term."""
        return self._nodes[np.arange(3), np.asarray(indices)]

    def _factors(self, dimension: int, x: np.ndarray, degree: int) -> np.ndarray:
        table = np.ones((len(x), degree + 1), dtype=np.result_type(x, self._nodes))
        table[:, 1:] = (x[:, None] - self._nodes[dimension, :degree]) * self._ratio[dimension, :degree]
        return table.cumprod(axis=1)

    def basis(self, coordinates: np.ndarray, indices: np.ndarray | None = None) -> np.ndarray:
        """(P, terms)."""
        indices = self.indices if indices is None else indices
        values = np.ones((len(coordinates), len(indices)))
        for d in self._varying:
            values = values * self._factors(d, coordinates[:, d], indices[:, d].max(initial=0))[:, indices[:, d]]
        return values

    def __call__(self, coordinates: np.ndarray) -> np.ndarray:
        basis = self.basis(coordinates)
        if basis.dtype == complex:
            return basis @ self.coefficients
        return (basis @ self.coefficients.view(float)).view(complex)

    def extend(self, indices: list[Index], values: np.ndarray, is_logarithm: bool) -> np.ndarray:
        """Add terms, given the function (terms, m) at their nodes. Returns their coefficients.

        is_logarithm: the last entry is known only up to whole turns, and takes the branch nearest the polynomial.
        """
        new, count = np.array(indices, dtype=np.int64), len(self.indices)
        points = self.points(new)
        residual = values - self(points) if count else values.astype(complex)
        lower = self.basis(points, new)
        added = scipy.linalg.solve_triangular(lower, residual, lower=True, unit_diagonal=True, check_finite=False)
        for i in range(len(new) if is_logarithm else 0):
            rest = residual[i, -1] - lower[i, :i] @ added[:i, -1]
            added[i, -1] = rest - 2j * np.pi * np.round(rest.imag / (2 * np.pi))
        if count + len(new) > len(self._storage):
            old, self._storage = self.coefficients, np.empty((2 * (count + len(new)), added.shape[1]), dtype=complex)
            self._storage[:count] = old if count else 0
        self._storage[count : count + len(new)] = added
        self.indices = np.concatenate([self.indices, new])
        self.position.update(zip(indices, itertools.count(count)))
        return added

    def at_fixed(self, a: float, b: float) -> "Newton":
        """The polynomial in the first coordinate alone."""
        if self._varying == [0]:
            return self
        line = Newton.__new__(Newton)
        line._nodes, line._ratio, line._varying = self._nodes, self._ratio, [0]
        degrees = np.arange(self.indices[:, 0].max() + 1)
        weights = self.basis(np.array([[0.0, a, b]]), self.indices * [0, 1, 1])
        terms = (np.flatnonzero(self.indices[:, 0] == degree) for degree in degrees)
        line._storage = np.array([weights[0, rows] @ self.coefficients[rows] for rows in terms])
        line.indices = degrees[:, None] * np.array([1, 0, 0])
        return line

    def in_chebyshev(self, centre: np.ndarray, half: np.ndarray) -> np.ndarray:
        """The coefficients of the same terms as products of Chebyshev polynomials on the box."""
        change = np.ones((len(self.indices), len(self.indices)))
        for d in self._varying:
            degrees = self.indices[:, d]
            x = np.polynomial.chebyshev.chebpts1(degrees.max() + 1)
            values = self._factors(d, centre[d] + half[d] * x, degrees.max())
            table = np.linalg.solve(np.polynomial.chebyshev.chebvander(x, degrees.max()), values)
            change *= np.triu(table)[degrees[:, None], degrees]
        return (change @ self.coefficients.view(float)).view(complex)
