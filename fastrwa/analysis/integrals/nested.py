"""The integral over a space, one coordinate inside the other.

The innermost is the spectral one, if it varies. It crosses the lines, and gives each its own nodes. What is left
for the outer ones is smooth, except where a line or a threshold leaves through the inner ones' bounds.
"""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre

from fastrwa.analysis.integrals.features import Features
from fastrwa.analysis.integrals.quantities import Quantity
from fastrwa.analysis.integrals.sources import Source
from fastrwa.analysis.integrals.space import Space
from fastrwa.analysis.integrals.weights import Weights
from fastrwa.analysis.quadrature.adaptive import Sums, adapt, sums_over
from fastrwa.analysis.quadrature.panels import Panels, Segments, joined, take
from fastrwa.analysis.quadrature.rules import LOBATTO
from fastrwa.surrogate.sampling import OutOfSolves

# Points of one call of `spectrum`, rays that are refined together, and numbers in a temporary array.
_POINTS, _RAYS, _NUMBERS = 2**15, 256, 2**21
# Between two knots a weight is a line, or a Gaussian over one σ; a panel is also cut in this many parts.
_FINE_NODES, _FINE_WEIGHTS = legendre.leggauss(8)
_LEAST_PARTS = 4
# A line that leaves the inner range is a breakpoint if its half-width is below this share of the outer one.
_NARROW = 0.01
_MOST_WINDOWS_SCANNED = 4


def _parts(total: int, size: float) -> Iterator[slice]:
    step = max(int(size), 1)
    return (slice(start, start + step) for start in range(0, total, step))


class Nested:
    """most: the evaluations after which nothing more is refined. `has_lines` tells if the solves sufficed for those."""

    def __init__(
        self, source: Source, space: Space, quantity: Quantity, weights: Weights, tol: float, most: int
    ) -> None:
        self.source, self.space, self.quantity, self.weights = source, space, quantity, weights
        self._features, self._tol, self._most = Features(source, space), tol / len(space.varying), most
        self._windows, self.evaluations = int(np.prod(weights.shape)), 0
        self.has_lines, self.ran_out = True, False

    def may_go_on(self) -> bool:
        return self.evaluations < self._most and not self.ran_out

    def total(self) -> tuple[np.ndarray, np.ndarray]:
        """(components, windows) twice: the integrals, that of the weight first, and their errors."""
        sums = self.rays(self.space.bounds[None, :, 0], len(self.space.varying) - 1)[0]
        return sums.value[0], sums.whole_error[0]

    def rays(self, origins: np.ndarray, level: int) -> tuple[Sums, Panels]:
        """The integrals over the first `level` + 1 varying coordinates, with the others as in origins (R, 3)."""
        dimension = self.space.varying[level]
        if level:
            panels = Panels.of(self._outer_segments(origins, level))
        else:
            panels = self._first_panels(origins, dimension)

        def rule(panels: Panels) -> Sums:
            if len(panels.ray) * len(LOBATTO.nodes) > self.source.budget.left:
                self.ran_out = True
                raise OutOfSolves
            size = _POINTS / len(LOBATTO.nodes)
            return joined(*(self._rule(origins, level, take(panels, part)) for part in _parts(len(panels.ray), size)))

        return adapt(rule, panels, len(origins), self._allowed, self.may_go_on)

    def _first_panels(self, origins: np.ndarray, dimension: int) -> Panels:
        """Around the lines; or even ones that take what solves are left, if those do not suffice for the lines."""
        segments, budget = self._features.segments(origins, dimension), self.source.budget
        with contextlib.suppress(OutOfSolves):
            panels = Panels.of(segments, self._features.lines(origins, dimension, segments))
            budget.require(len(panels.ray) * len(LOBATTO.nodes))
            return panels
        self.has_lines, panels = False, Panels.of(segments)
        lengths = np.diff(panels.ends)[:, 0]
        spare = max(budget.left // len(LOBATTO.nodes) - len(lengths), 0)
        return panels.divided(1 + (spare * lengths / lengths.sum()).astype(int))

    def _allowed(self, totals: Sums) -> np.ndarray:
        """tol·max(weight, value), for sums (rays, components, windows) whose component 0 is the weight alone."""
        return np.maximum(self._tol * np.maximum(np.abs(totals.value), np.abs(totals.value[:, :1])), totals.inherited)

    def _outer_segments(self, origins: np.ndarray, level: int) -> Segments:
        space, inner, dimension = self.space, self.space.varying[:level], self.space.varying[level]
        bounds = [space.bounds[d] for d in inner]
        if inner[-1] == 1 and space.names[1] == "kx":
            bounds[-1] = np.r_[bounds[-1], self._features.turning_kx()]
        if self.weights.instrument is not None:
            centres = np.unique(self.weights.instrument.centres)
            bounds[0] = np.unique(centres[np.linspace(0, len(centres) - 1, _MOST_WINDOWS_SCANNED).astype(int)])
        corners = np.array(list(itertools.product(*bounds)))
        edges = np.repeat(origins, len(corners), axis=0)
        edges[:, inner] = np.tile(corners, (len(origins), 1))
        segments = self._features.segments(edges, dimension)
        lines = self._features.lines(edges, dimension, segments)
        position, slope = (a[:, 0] for a in take(segments, lines.segment).place(lines.centre[:, None]))
        narrow = slope * lines.width < _NARROW * np.ptp(space.bounds[dimension])
        return Segments.between(
            np.r_[np.repeat(segments.ray, 2), segments.ray[lines.segment[narrow]]] // len(corners),
            np.r_[segments.ends.ravel(), position[narrow]],
            np.r_[segments.is_threshold.ravel(), np.zeros(narrow.sum(), dtype=bool)],
            self._features.same(dimension),
        )

    def integrand(self, coordinates: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The smooth weight (P,), and (P, components): 1 and the quantity, but zero where they do not count."""
        weight = self.weights.smooth(coordinates)
        counts = wanted & (weight > 0)
        found = self.quantity(self.source.spectrum(coordinates[counts])) if counts.any() else np.empty((0, 1))
        self.evaluations += len(found)
        values = np.zeros((len(weight), 1 + int(np.prod(self.quantity.shape or ()))), dtype=found.dtype)
        values[counts, 0], values[counts, 1:] = 1.0, found
        return weight, values

    def _rule(self, origins: np.ndarray, level: int, panels: Panels) -> Sums:
        position, slope = panels.place(LOBATTO.nodes)
        coordinates = self.space.along(origins[panels.ray], self.space.varying[level], position)
        if level:
            size = min(_RAYS, _NUMBERS / 16 / max(4 * self._windows, self._features.first_steps[self.space.varying[0]]))
            inner = joined(*(self.rays(coordinates[part], level - 1)[0] for part in _parts(len(coordinates), size)))
            return sums_over(LOBATTO, slope, inner.value, inner.whole_error)
        weight, values = self.integrand(coordinates, slope.ravel() > 0)
        series = LOBATTO.series((values * (weight * slope.ravel())[:, None]).reshape(*slope.shape, -1))
        if not self.weights.knots.size:
            error = LOBATTO.error(series)[..., None]
            return Sums(2 * series[:, 0, :, None], error, 0 * error)
        moments = self._moments(panels, position[:, [0, -1]])
        error = LOBATTO.tail(series)[0][..., None] / 2 * moments[:, :1]
        return Sums(series.swapaxes(1, 2) @ moments, error, 0 * error)

    def _moments(self, panels: Panels, ends: np.ndarray) -> np.ndarray:
        """(P, degree, windows): the integrals of the detailed weight times each Legendre polynomial."""
        knots, count = self.weights.knots, len(ends)
        first, last = np.searchsorted(knots, ends.T)
        owner = np.repeat(np.arange(count), last - first)
        inside = knots[np.arange(len(owner)) + (last - np.cumsum(last - first))[owner]]
        even = np.linspace(-1, 1, _LEAST_PARTS + 1)
        x = np.r_[take(panels, owner).find(inside[:, None])[:, 0], np.tile(even, count)]
        owner = np.r_[owner, np.repeat(np.arange(count), len(even))]
        order = np.lexsort([x, owner])
        x, owner = x[order], owner[order]
        piece = np.flatnonzero((np.diff(owner) == 0) & (np.diff(x) > 0))
        moments = np.zeros((count, LOBATTO.degree + 1, self._windows))
        for part in _parts(len(piece), _NUMBERS / len(LOBATTO.nodes) / max(self._windows, len(_FINE_NODES))):
            i = piece[part]
            half = (x[i + 1] - x[i])[:, None] / 2
            nodes = x[i, None] + half * (1 + _FINE_NODES)
            weight = self.weights.detailed(take(panels, owner[i]).place(nodes)[0]) * (half * _FINE_WEIGHTS)[..., None]
            owners, starts = np.unique(owner[i], return_index=True)
            moments[owners] += np.add.reduceat(
                legendre.legvander(nodes, LOBATTO.degree).swapaxes(1, 2) @ weight, starts
            )
        return moments
