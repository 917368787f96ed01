"""A pattern whose edges all run along x or y, cut into a grid of uniform cells."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastrwa.fmm.fourier.coefficients import Complex, Real, interval_integrals
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.fmm.fourier.regions import check_width, lattice_shifts
from fastrwa.fmm.tape import scatter
from fastrwa.structure import Lattice, Polygon, Rectangle, Shape, Stripe

# Vertices that were computed, as 0.1 + 0.2 beside 0.3, line up only to this share of their size.
_ROUNDING = 1e-14


def _is_rectilinear(shape: Shape) -> bool:
    if isinstance(shape, Rectangle | Polygon):
        return all(
            abs(np.diff(ring, axis=0, append=ring[:1])).min(axis=1).max() <= _ROUNDING * abs(ring).max()
            for ring in shape.outlines()
        )
    return isinstance(shape, Stripe)


def obstacle_to_bands(pieces: Pieces, lattice: Lattice) -> str | None:
    """What keeps a pattern from being cut into bands, in words; None if nothing does."""
    if lattice.a2 is not None and (0 not in lattice.a1 or 0 not in lattice.a2):
        return f"the vectors of {lattice} do not both lie along x or y"
    slanted = next((shape for shape in pieces.shapes if not _is_rectilinear(shape)), None)
    return None if slanted is None else f"a {type(slanted).__name__} has curved or slanted edges"


def _wrap(position: Any) -> Any:
    return (position + 0.5) % 1 - 0.5


class Bands:
    """`cells` (B1, B2) holds the piece in each cell; `integrals[i]` (Bi, 4 Ni + 1) the bands along a_i.

    `cuts[i]` (Bi + 1,) holds the ends of those bands, in periods from -1/2 to 1/2.
    """

    def __init__(self, pieces: Pieces, lattice: Lattice, reach: tuple[int, int]) -> None:
        reciprocal = lattice.reciprocal
        to_periods = reciprocal.T / (2 * np.pi)
        outlines = [[ring @ to_periods for ring in self._outlines(shape)] for shape in pieces.shapes]
        corner = np.array(pieces.pixels.center if pieces.pixels else (0.0, 0.0)) @ to_periods - 0.5
        corners = np.concatenate([np.empty((0, 2)), *(ring for rings in outlines for ring in rings)])
        cuts = []
        for axis, size in enumerate(pieces.image.shape):
            edges = np.concatenate([corners[:, axis], corner[axis] + np.arange(size) / max(size, 1)])
            cuts.append(np.array(sorted({-0.5, 0.5, *(_wrap(edges).tolist() if reciprocal[axis].any() else ())})))
        self.cuts = cuts
        self.integrals = [interval_integrals(cut, size) for cut, size in zip(cuts, reach, strict=True)]
        middles = [(cut[1:] + cut[:-1]) / 2 for cut in cuts]
        self.cells = np.zeros([len(middle) for middle in middles], dtype=np.intp)
        if pieces.pixels:
            i, j = (
                np.floor((middle - start) * size).astype(int) % size
                for middle, start, size in zip(middles, corner, pieces.image.shape, strict=True)
            )
            self.cells[:] = pieces.first_pixel + i[:, None] * pieces.image.shape[1] + j
        for piece, (shape, rings) in enumerate(zip(pieces.shapes, outlines, strict=True), 1):
            self.cells[self._covered(shape, rings, middles, along_y=reciprocal[:, 0] == 0)] = piece

    @staticmethod
    def _outlines(shape: Any) -> list[Real]:
        if isinstance(shape, Stripe):
            return [np.array([[shape.center - shape.width / 2, 0], [shape.center + shape.width / 2, 0]])]
        return shape.outlines()

    @staticmethod
    def _covered(shape: Shape, rings: list[Real], middles: list[Real], along_y: NDArray[Any]) -> NDArray[Any]:
        """(B1, B2): the cells under a shape or any of its images."""
        low, high = rings[0].min(axis=0), rings[0].max(axis=0)
        if isinstance(shape, Polygon):
            import shapely

            polygon = shapely.Polygon(rings[0], rings[1:])
            shifts = lattice_shifts(low - 0.5, high + 0.5)
            return np.any(
                [shapely.intersects_xy(polygon, middles[0][:, None] + m, middles[1] + n) for m, n in shifts],
                axis=0,
            )
        size = np.where(along_y & isinstance(shape, Stripe), np.inf, high - low)
        check_width(size.min())
        first, second = ((middles[axis] - low[axis]) % 1 < size[axis] for axis in (0, 1))
        return first[:, None] & second

    def table(self, values: Complex) -> Complex:
        """(..., P) values of the pieces to (..., 4 N1 + 1, 4 N2 + 1) Fourier coefficients."""
        return self.integrals[0].T @ values[..., self.cells] @ self.integrals[1]

    def by_values(self, cotangent: Complex, count: int) -> Complex:
        """The transpose of `table`, for (batch, 4 N1 + 1, 4 N2 + 1) and `count` pieces."""
        return scatter(self.integrals[0] @ cotangent @ self.integrals[1].T, self.cells, count)
