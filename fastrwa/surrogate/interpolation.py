"""Polynomial interpolation over a region of any dimension, which takes only the terms it needs.

Nodes are nested (Leja's) and the basis is Newton's, so each new term costs one sample, and its
coefficient is the error that the polynomial had there.
"""

import copy
import functools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from fastrwa.kernels.backend.parallel import run_kernel
from fastrwa.kernels.surrogate import interpolation as kernels
from fastrwa.kernels.surrogate.interpolation import DEGREES, ENTRIES, LOGARITHM, STRIP, Terms
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.series import Series, first_term

# A rectangle's shape is rounded upward to one of this many steps an octave, so that similar ones share their nodes.
_SHAPES_PER_OCTAVE = 8
# The nodes of a structural parameter keep within this share of its range. At its very ends a structure is often
# another one: a layer has vanished, or a symmetry has appeared.
INSET = 0.999
# The time that one entry of one term takes to interpolate, roughly.
_SECONDS_PER_ENTRY = 2e-8


class NewtonBasis:
    """On [-reach, reach], or on that interval thickened to ±height. Function n is 1 at node n and 0 at those before it.

    Each node is as far as possible from those before it, starting from the centre, so any first n interpolate well.
    """

    def __init__(self, height: float, reach: float = 1.0) -> None:
        edge = reach * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 1001))
        if height:
            up = 1j * height
            edge = np.concatenate([edge + up, edge - up, up * edge + 1, up * edge - 1])
        nodes, distance = [0.0], np.abs(edge)
        while len(nodes) < DEGREES:
            nodes.append(edge[distance.argmax()])
            distance = distance * np.abs(edge - nodes[-1]) / distance.max()
        self.nodes = np.array(nodes)
        gaps = (self.nodes[:, None] - self.nodes) / abs(self.nodes[1])
        products = np.where(np.tri(DEGREES, k=-1, dtype=bool), gaps, 1).prod(axis=1)
        self._ratios = products[:-1] / products[1:] / abs(self.nodes[1])
        self.at_nodes = self(self.nodes, DEGREES - 1)
        self._repeated = self.at_nodes[None]

    def __call__(self, x: np.ndarray, degree: int) -> np.ndarray:
        """(P, degree + 1)."""
        table = np.ones((len(x), degree + 1), dtype=np.result_type(x, self.nodes))
        table[:, 1:] = (x[:, None] - self.nodes[:degree]) * self._ratios[:degree]
        return table.cumprod(axis=1)

    def at_nodes_along(self, coordinates: int) -> np.ndarray:
        """`at_nodes` for each of so many coordinates."""
        if len(self._repeated) < coordinates:
            self._repeated = np.array([self.at_nodes] * coordinates)
        return self._repeated

    @functools.cached_property
    def in_chebyshev(self) -> np.ndarray:
        """Column n is function n as a Chebyshev series."""
        change = np.zeros((DEGREES, DEGREES))
        change[0, 0] = 1.0
        for n, (node, ratio) in enumerate(zip(self.nodes, self._ratios, strict=False)):
            change[: n + 2, n + 1] = ratio * chebyshev.chebmul(change[: n + 1, n], [-node, 1.0])
        return change


newton_basis = functools.lru_cache(maxsize=256)(NewtonBasis)


def in_chebyshev(newton: Series, bases: Sequence[NewtonBasis], negligible: float, width: int | None = None) -> Series:
    """The Chebyshev series of a polynomial in these real bases, or of its first `width` entries."""
    along = newton.varying or [0]
    for d in along:
        newton = newton.changed(d, bases[d].in_chebyshev, negligible * (d == along[-1]), width)
    return newton


class Interpolant:
    """A polynomial with a vector of values. Terms are first proposed, and then taken with their samples."""

    def __init__(self, region: Region) -> None:
        self._centre, self._half, self._varying = region.centre, region.half, region.varying
        steps = np.ceil(_SHAPES_PER_OCTAVE * np.log2(region.height / region.half[0])) if region.height else -np.inf
        self._bases = [newton_basis(float(2 ** (steps / _SHAPES_PER_OCTAVE))), newton_basis(0.0), newton_basis(0.0)]
        self._bases += [newton_basis(0.0, INSET)] * (len(self._half) - 3)
        self._nodes = self._centre[:, None] + self._half[:, None] * np.array([basis.nodes for basis in self._bases])
        self._at_nodes = np.array([basis.at_nodes for basis in self._bases])
        self._terms, self.count, self._proposed = first_term(len(self._half), 4 * DEGREES), 0, 1
        self._table, self._sizes = np.empty((0, 0), dtype=complex), np.zeros((2, 0))

    @property
    def indices(self) -> np.ndarray:
        """(terms, coordinates): the degrees."""
        return self._terms.degrees[: self.count]

    @property
    def proposed(self) -> np.ndarray:
        """The degrees of the terms that `extend` takes."""
        return self._terms.degrees[self.count : self._proposed]

    @property
    def coefficients(self) -> np.ndarray:
        return self._table[: self.count]

    @property
    def sizes(self) -> np.ndarray:
        """(2, terms): that of each coefficient's largest entry, and that of the logarithm beside them."""
        return self._sizes[:, : self.count]

    @property
    def left_out(self) -> float:
        """The size of the next terms together, each foretold by how the two below it fall."""
        below, above = self._terms.below[: self.count], self._terms.above[: self.count]
        sizes, last = self.sizes[ENTRIES][:, None], ((above < 0) | (above >= self.count)) & (below >= 0)
        foretold = np.where(last, sizes * np.minimum(sizes / (sizes[below, 0] + 1e-300), 1.0), 0.0)
        return float(np.linalg.norm(foretold.max(axis=1)))

    def require(self, degrees: np.ndarray) -> np.ndarray:
        """Propose the terms of these degrees, and those that they rest on. Returns `proposed`."""
        places = np.empty(len(degrees), dtype=np.int64)
        return self._propose(kernels.add_terms, np.ascontiguousarray(degrees, dtype=np.int64), places)

    def suggest(self, bounds: tuple[float, float], highest: int = DEGREES - 1, axes_only: bool = False) -> np.ndarray:
        """Propose the terms that their neighbours suggest are above these `sizes`. Returns `proposed`."""
        return self._propose(kernels.propose_terms, self._sizes, bounds, highest, axes_only)

    def _propose(self, kernel: Callable[..., int], *arguments: object) -> np.ndarray:
        while True:
            self._proposed = kernel(self._terms, max(self.count, 1), *arguments)
            if self._proposed < len(self._terms.degrees):
                return self.proposed
            self._terms = Terms(*(np.concatenate([array] * 4) for array in self._terms))

    def forget_values(self) -> None:
        """Make every term a proposed one again."""
        self.count = 0

    def points(self, indices: np.ndarray) -> np.ndarray:
        """(P, coordinates): the node of each term."""
        return self._nodes[np.arange(len(self._half)), indices]

    def basis(self, coordinates: np.ndarray, indices: np.ndarray | None = None) -> np.ndarray:
        """(P, terms)."""
        indices = self.indices if indices is None else indices
        values = np.ones((len(coordinates), len(indices)))
        for d in self._varying:
            values = values * self.along(d, coordinates[:, d], indices[:, d].max(initial=0))[:, indices[:, d]]
        return values

    def along(self, dimension: int, places: np.ndarray, degree: int) -> np.ndarray:
        """(P, degree + 1): the basis of one coordinate that varies."""
        return self._bases[dimension]((places - self._centre[dimension]) / self._half[dimension], degree)

    def __call__(self, coordinates: np.ndarray) -> np.ndarray:
        basis = self.basis(coordinates)
        if basis.dtype == complex:
            return basis @ self.coefficients
        return (basis @ self.coefficients.view(float)).view(complex)

    def extend(self, entries: np.ndarray, last: np.ndarray, is_logarithm: bool, threads: int | None = 1) -> None:
        """Take the proposed terms, given the function at their nodes: `entries` (P, m), and a `last` value (P,).

        is_logarithm: the last is known only up to whole turns, and takes the branch nearest the polynomial.
        """
        first, count, width = self.count, self._proposed, entries.shape[1] + 1
        if count > len(self._table) or width != self._table.shape[1]:
            earlier = self.coefficients, self.sizes
            self._table, self._sizes = np.empty((4 * count, width), dtype=complex), np.zeros((2, 4 * count))
            if first:
                self._table[:first], self._sizes[:, :first] = earlier
        self._table[first:count, :-1], self._table[first:count, -1] = entries, last
        arguments = (self._terms, (first, count), self._at_nodes, self._table, is_logarithm)
        seconds = _SECONDS_PER_ENTRY * min(width, STRIP) * (count - first)
        run_kernel(kernels.interpolate, -(-width // STRIP), arguments, seconds, threads)
        kernels.measure(self._table, first, count, width - is_logarithm, self._sizes[ENTRIES])
        self._sizes[LOGARITHM, first:count] = np.abs(self._table[first:count, -1]) if is_logarithm else 0.0
        self.count = count

    def at_fixed(self, *others: float) -> "Interpolant":
        """The polynomial in the first coordinate alone, for evaluation."""
        if self._varying == [0]:
            return self
        line, along = copy.copy(self), np.arange(len(self._half)) == 0
        degrees = np.arange(self.indices[:, 0].max() + 1)
        weights = self.basis(np.array([[0.0, *others]]), self.indices * ~along)
        terms = (np.flatnonzero(self.indices[:, 0] == degree) for degree in degrees)
        line._table = np.array([weights[0, rows] @ self.coefficients[rows] for rows in terms])
        line._terms = self._terms._replace(degrees=degrees[:, None] * along)
        line._varying, line.count = [0], len(degrees)
        return line

    def series(self, width: int | None = None, negligible: float = 0.0) -> Series:
        """The polynomial, or its first `width` entries, as a Chebyshev series over a real region."""
        newton = Series(self._terms, self._table, self.sizes[ENTRIES])
        return in_chebyshev(newton, self._bases, negligible, width)
