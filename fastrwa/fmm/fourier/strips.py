"""A pattern whose edges all run along x or y, cut into a grid of uniform cells."""

import copy
import itertools
import math
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastrwa.fmm.fourier.coefficients import Complex, interval_integrals
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.fmm.fourier.regions import check_width, lattice_shifts
from fastrwa.fmm.tape import scatter
from fastrwa.structure import Lattice, Polygon, Rectangle, Shape, Stripe
from fastrwa.structure.cached import cached_property

# Vertices that were computed, as 0.1 + 0.2 beside 0.3, line up only to this share of their size.
_ROUNDING = 1e-14
# Along the grooves of a line lattice there is one strip, and one harmonic.
_UNCUT, _WHOLE_INTEGRAL = np.array([-0.5, 0.5]), np.ones((1, 1), dtype=complex)


def _is_rectilinear(shape: Shape) -> bool:
    if isinstance(shape, Rectangle) and not shape.angle_deg % 90:
        return True
    if isinstance(shape, Rectangle | Polygon):
        return all(
            abs(np.diff(ring, axis=0, append=ring[:1])).min(axis=1).max() <= _ROUNDING * abs(ring).max()
            for ring in shape.outlines()
        )
    return isinstance(shape, Stripe)


def obstacle_to_strips(pieces: Pieces, lattice: Lattice) -> str | None:
    """What keeps a pattern from being cut into strips, in words; None if nothing does."""
    if lattice.a2 is not None and (0 not in lattice.a1 or 0 not in lattice.a2):
        return f"the vectors of {lattice} do not both lie along x or y"
    for shape in pieces.shapes:
        if not _is_rectilinear(shape):
            return f"a {type(shape).__name__} has curved or slanted edges"
    return None


def _corners(shape: Any, to_periods: list[list[float]]) -> list[list[tuple[float, float]]]:
    """The outline and holes, in periods. Two opposite corners stand for a stripe, and for an unturned rectangle."""
    if isinstance(shape, Stripe):
        rings: list = [[(shape.center - shape.width / 2, 0.0), (shape.center + shape.width / 2, 0.0)]]
    elif isinstance(shape, Rectangle) and not shape.angle_deg:
        (x, y), (width, height) = shape.center, shape.size
        rings = [[(x - width / 2, y - height / 2), (x + width / 2, y + height / 2)]]
    else:
        rings = [ring.tolist() for ring in shape.outlines()]
    (x1, y1), (x2, y2) = to_periods
    return [[(x * x1 + y * y1, x * x2 + y * y2) for x, y in ring] for ring in rings]


def _under_polygon(rings: list, middles: list[list[float]]) -> NDArray[Any]:
    """(B1, B2): the cells under a polygon or any of its images."""
    import shapely

    polygon, (x, y) = shapely.Polygon(rings[0], rings[1:]), map(np.array, middles)
    shifts = lattice_shifts(np.min(rings[0], axis=0) - 0.5, np.max(rings[0], axis=0) + 0.5)
    return np.any([shapely.intersects_xy(polygon, x[:, None] + m, y + n) for m, n in shifts], axis=0)


def _under_bar(
    shape: Shape, corners: list, middles: list[list[float]], to_periods: list[list[float]]
) -> list[list[int]]:
    """The rows and the columns of the cells under a stripe or a rectangle."""
    narrowest, inside = math.inf, []
    for ends, own, (x, _) in zip(zip(*corners, strict=True), middles, to_periods, strict=True):
        low = min(ends)
        size = math.inf if x == 0 and isinstance(shape, Stripe) else max(ends) - low
        narrowest = min(narrowest, size)
        inside.append([i for i, at in enumerate(own) if (at - low) % 1 < size])
    check_width(narrowest)
    return inside


@lru_cache(maxsize=16)
def _to_periods(lattice: Lattice) -> list[list[float]]:
    return (lattice.reciprocal / (2 * np.pi)).tolist()


class Strips:
    """`cells` (B1, B2) holds the piece in each cell; `integrals[i]` (Bi, 4 Ni + 1) the strips along a_i.

    `cuts[i]` (Bi + 1,) holds the ends of those strips, in periods from -1/2 to 1/2.
    """

    is_centred = False  # as far as anything asks

    def __init__(self, pieces: Pieces, lattice: Lattice, reach: tuple[int, int]) -> None:
        to_periods, self._reach = _to_periods(lattice), reach
        if lattice.a2 is None and to_periods[0][0] and not pieces.pixels and {Stripe} >= set(map(type, pieces.shapes)):
            self._of_lines(pieces.shapes, to_periods[0][0])
        else:
            self._of_grid(pieces, to_periods)

    def _of_lines(self, stripes: Sequence[Any], per_period: float) -> None:
        """As `_of_grid` for a plain line grating, whose solve is so short that the general way would show."""
        spans, edges = [], {-0.5, 0.5}
        for stripe in stripes:
            half = stripe.width / 2
            low, high = sorted(((stripe.center - half) * per_period, (stripe.center + half) * per_period))
            check_width(high - low)
            spans.append((low, high - low))
            edges.update(((low + 0.5) % 1 - 0.5, (high + 0.5) % 1 - 0.5))
        cut = sorted(edges)
        cells = [0] * (len(cut) - 1)
        for piece, (low, size) in enumerate(spans, 1):
            for i in range(len(cells)):
                if ((cut[i] + cut[i + 1]) / 2 - low) % 1 < size:
                    cells[i] = piece
        self.cuts: list[Any] = [np.array(cut), _UNCUT]
        self.cells: NDArray[np.intp] = np.array(cells, dtype=np.intp)[:, None]

    def _of_grid(self, pieces: Pieces, to_periods: list[list[float]]) -> None:
        outlines = [_corners(shape, to_periods) for shape in pieces.shapes]
        x, y = pieces.pixels.center if pieces.pixels else (0.0, 0.0)
        self.cuts, corner, middles = [], [], []
        for axis, ((bx, by), size) in enumerate(zip(to_periods, pieces.image.shape, strict=True)):
            corner.append(x * bx + y * by - 0.5)
            if not (bx or by):
                self.cuts.append(_UNCUT)
                middles.append([0.0])
                continue
            edges = [point[axis] for rings in outlines for ring in rings for point in ring]
            edges += [corner[axis] + i / size for i in range(size)] if size else []
            cut = sorted({-0.5, 0.5, *[(edge + 0.5) % 1 - 0.5 for edge in edges]})
            self.cuts.append(np.array(cut))
            middles.append([(low + high) / 2 for low, high in itertools.pairwise(cut)])
        self.cells = np.zeros((len(middles[0]), len(middles[1])), dtype=np.intp)
        if pieces.pixels:
            i, j = (
                np.floor((np.array(middle) - start) * size).astype(int) % size
                for middle, start, size in zip(middles, corner, pieces.image.shape, strict=True)
            )
            self.cells[:] = pieces.first_pixel + i[:, None] * pieces.image.shape[1] + j
        for piece, (shape, rings) in enumerate(zip(pieces.shapes, outlines, strict=True), 1):
            if isinstance(shape, Polygon):
                self.cells[_under_polygon(rings, middles)] = piece
                continue
            rows, columns = _under_bar(shape, rings[0], middles, to_periods)
            if len(rows) == len(columns) == 1:  # as is usual, and far quicker
                self.cells[rows[0], columns[0]] = piece
            else:
                self.cells[np.ix_(rows, columns)] = piece

    @cached_property
    def integrals(self) -> list[Complex]:
        second = _WHOLE_INTEGRAL if self.cuts[1] is _UNCUT else interval_integrals(self.cuts[1], self._reach[1])
        return [interval_integrals(self.cuts[0], self._reach[0]), second]

    @property
    def layout(self) -> Hashable:
        """What patterns must share to be `stacked`."""
        return self.cells.shape, self.cells.tobytes()

    def stacked(self, patterns: Sequence["Strips"]) -> "Strips":
        """One geometry that takes each row of a batch of values to another of these patterns."""
        together = copy.copy(self)
        vars(together).pop("integrals", None)
        together.cuts = [
            cut if cut is _UNCUT else np.array([p.cuts[i] for p in patterns]) for i, cut in enumerate(self.cuts)
        ]
        return together

    def table(self, values: Complex) -> Complex:
        """(..., P) values of the pieces to (..., 4 N1 + 1, 4 N2 + 1) Fourier coefficients."""
        along_a1 = self.integrals[0].mT @ values.take(self.cells, axis=-1)
        return along_a1 if self.integrals[1] is _WHOLE_INTEGRAL else along_a1 @ self.integrals[1]

    def by_values(self, cotangent: Complex, count: int) -> Complex:
        """The transpose of `table`, for (batch, 4 N1 + 1, 4 N2 + 1) and `count` pieces."""
        return scatter(self.integrals[0] @ cotangent @ self.integrals[1].T, self.cells, count)
