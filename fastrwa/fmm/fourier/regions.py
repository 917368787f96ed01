"""A pattern of any shapes on any lattice: what is visible of each piece, and its Fourier coefficients."""

from typing import Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.fmm.fourier.coefficients import Complex, Real, ellipse_integrals, interval_integrals, polygon_integrals
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.fmm.harmonics import order_grid
from fastrwa.fmm.tape import scatter
from fastrwa.structure import Circle, Ellipse, Lattice, Stripe

# A curve that crosses another outline becomes a polygon of equal area. With this many sides its
# coefficients move by under 1e-6, and as a multiple of 24 it keeps the symmetry of every lattice.
_SIDES = 384
# Outlines that agree to this fraction of a period are one outline.
_SAME_PLACE = 1e-12
# A shape that spans more cells than this was given in the wrong unit.
_MOST_IMAGES = 2500


def _too_large(periods: float) -> InputError:
    return InputError(f"a shape spans some {periods:.0f} periods of the lattice; give all lengths in µm")


def check_width(periods: float) -> None:
    """Refuse a bar whose narrow side spans so many periods. Its long side may stand for an endless one."""
    if periods**2 > _MOST_IMAGES:
        raise _too_large(periods)


def lattice_shifts(low: Real, high: Real) -> Real:
    """(S, 2): the whole numbers of periods between two corners."""
    if np.prod(high - low + 1) > _MOST_IMAGES:
        raise _too_large(np.max(high - low))
    m, n = (np.arange(np.ceil(low[axis]), np.floor(high[axis]) + 1) for axis in (0, 1))
    return np.stack(np.meshgrid(m, n, indexing="ij"), axis=-1).reshape(-1, 2)


def shape_outlines(shape: Any, lattice: Lattice) -> list[Real]:
    """A shape's outline and holes as polygons; a stripe is one period long."""
    if isinstance(shape, Circle | Ellipse):
        step = 2 * np.pi / _SIDES
        angles = step * np.arange(_SIDES)
        circle = np.sqrt(step / np.sin(step)) * np.column_stack([np.cos(angles), np.sin(angles)])
        return [circle @ shape.axes + shape.center]
    if isinstance(shape, Stripe):
        length = next((abs(a[1]) for a in (lattice.a1, lattice.a2) if a and a[0] == 0), lattice.area)
        corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * [shape.width / 2, length / 2]
        return [corners + [shape.center, 0]]
    return shape.outlines()


class Regions:
    """`weights` (R, T) holds the Fourier coefficients that the value of piece `owners[r]` multiplies.

    `visible` holds what shows of each shape, as shapely polygons. `curves` holds each shape that is integrated as a
    true curve, with its box.
    """

    def __init__(self, pieces: Pieces, lattice: Lattice, reach: tuple[int, int]) -> None:
        import shapely

        self._pieces, self._lattice = pieces, lattice
        self._basis = np.array([lattice.a1, lattice.a2])
        self._to_periods = lattice.reciprocal.T / (2 * np.pi)
        grid = order_grid(2 * reach[0], 2 * reach[1])
        self._shape = grid.shape[:2]
        vectors = grid.reshape(-1, 2) @ lattice.reciprocal
        # The other half of the table is the conjugate, since a region is a real function.
        self._vectors = vectors[len(vectors) // 2 :]
        outlines = [shape_outlines(shape, lattice) for shape in pieces.shapes]
        self._polygons = [shapely.Polygon(outer, holes) for outer, *holes in outlines]
        self._boxes = np.reshape([self._box(outer) for outer, *_ in outlines], (-1, 2, 2))
        self.curves: list[tuple[Any, Any]] = []
        self.visible = visible = [self._visible(index) for index in range(len(outlines))]
        rows = [self._integrals(region) for region in visible]
        self.owners = list(range(1, pieces.first_pixel))
        if pieces.pixels:
            rows += self._lay_out_pixels(visible, reach, vectors)
        else:
            self.owners.append(0)
            rows.append(np.where(self._vectors.any(axis=1), 0j, 1) - sum(rows))
        half = np.reshape(rows, (-1, len(self._vectors))).astype(complex)
        self.weights = np.concatenate([half[:, :0:-1].conj(), half], axis=1)

    def table(self, values: Complex) -> Complex:
        """(..., P) values of the pieces to (..., 4 N1 + 1, 4 N2 + 1) Fourier coefficients."""
        table = (values[..., self.owners] @ self.weights).reshape(*values.shape[:-1], *self._shape)
        if self._pieces.pixels:
            image = values[..., self._pieces.first_pixel :].reshape(*values.shape[:-1], *self._shown.shape)
            table += self._pixel_phase * (self._bands[0].T @ (image * self._shown) @ self._bands[1])
        return table

    def by_values(self, cotangent: Complex, count: int) -> Complex:
        """The transpose of `table`, for (batch, 4 N1 + 1, 4 N2 + 1) and `count` pieces."""
        total = scatter(cotangent.reshape(len(cotangent), -1) @ self.weights.T, np.array(self.owners, dtype=int), count)
        if self._pieces.pixels:
            image = self._shown * (self._bands[0] @ (cotangent * self._pixel_phase) @ self._bands[1].T)
            total[:, self._pieces.first_pixel :] += image.reshape(len(image), -1)
        return total

    def _box(self, points: Real) -> Real:
        periods = points @ self._to_periods
        return np.array([periods.min(axis=0), periods.max(axis=0)])

    def _images(self, polygon: Any, box: Real, near: Real) -> list[tuple[Real, Any]]:
        """(shift in periods, moved polygon) for each image of a polygon in `box` that may meet `near`."""
        import shapely

        shifts = lattice_shifts(near[0] - box[1], near[1] - box[0])
        return [(shift, shapely.transform(polygon, lambda p, s=shift: p + s @ self._basis)) for shift in shifts]

    def _visible(self, index: int) -> Any:
        """A shape less the later shapes, and less half of its own images so that each point counts once."""
        import shapely

        polygon, box = self._polygons[index], self._boxes[index]
        if not polygon.area:
            return shapely.Polygon()
        near = (np.ceil(box[0] - self._boxes[:, 1]) <= box[1] - self._boxes[:, 0]).all(axis=1)
        covers, crossed = [], False
        for other in np.flatnonzero(near):
            for shift, image in self._images(self._polygons[other], self._boxes[other], box):
                if image.area and (other != index or shift.any()) and image.intersects(polygon):
                    crossed = crossed or image.boundary.intersects(polygon.boundary)
                    if other > index or (other == index and tuple(shift) > (0, 0)):
                        covers.append(image)
        shape = self._pieces.shapes[index]
        if isinstance(shape, Circle | Ellipse) and not crossed and not self._pieces.pixels:
            self.curves.append((shape, box))
        return polygon.difference(shapely.union_all(covers)) if covers else polygon

    def _integrals(self, region: Any) -> Complex:
        import shapely

        total = np.zeros(len(self._vectors), dtype=complex)
        for part in shapely.get_parts(region):
            if part.area:
                total += self._inside(part.exterior) - sum(self._inside(hole) for hole in part.interiors)
        return total / self._lattice.area

    def _inside(self, ring: Any) -> Complex:
        """The integrals within a ring, taken over the true curve if the ring stands for a whole one."""
        vertices = np.array(ring.coords)[:-1]
        if len(vertices) == _SIDES:
            box = self._box(vertices)
            for shape, curve_box in self.curves:
                shift = box - curve_box
                if abs(shift - shift[0].round()).max() < _SAME_PLACE:
                    return ellipse_integrals(shape.axes, np.array(shape.center), self._vectors)
        return polygon_integrals(vertices, self._vectors)

    def _lay_out_pixels(self, visible: list[Any], reach: tuple[int, int], vectors: Real) -> list[Complex]:
        """Mask the pixels that shapes touch, and return the integrals of what is left of each of them."""
        import shapely

        size, center = self._pieces.image.shape, np.array(self._pieces.pixels.center)
        cuts = [np.linspace(-0.5, 0.5, count + 1) for count in size]
        self._bands = [interval_integrals(cut, n) for cut, n in zip(cuts, reach, strict=True)]
        self._pixel_phase = np.exp(-1j * (vectors @ center)).reshape(self._shape)
        self._shown = np.ones(size, dtype=bool)
        cell = center @ self._to_periods + np.array([[-0.5], [0.5]])
        images = [
            image
            for region, box in zip(visible, self._boxes, strict=True)
            for _, image in self._images(region, box, cell)
        ]
        if not images:
            return []
        cover = shapely.union_all(images)
        shapely.prepare(cover)
        nodes = np.stack(np.meshgrid(*cuts, indexing="ij"), axis=-1) @ self._basis + center
        pixels = shapely.polygons(np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]], axis=2))
        self._shown = ~shapely.intersects(cover, pixels)
        cut = np.flatnonzero(~self._shown & ~shapely.contains(cover, pixels))
        self.owners += list(self._pieces.first_pixel + cut)
        return [self._integrals(rest) for rest in shapely.difference(pixels.ravel()[cut], cover)]


def piece_at(pieces: Pieces, lattice: Lattice, points: np.ndarray) -> np.ndarray:
    """The visible piece at each lateral point (..., 2)."""
    import shapely

    to_periods, basis = lattice.reciprocal.T / (2 * np.pi), np.array([lattice.a1, lattice.a2 or (0.0, 0.0)])
    piece = np.zeros(points.shape[:-1], dtype=int)
    if pieces.pixels:
        within = ((points - pieces.pixels.center) @ to_periods + 0.5) % 1
        i, j = np.moveaxis((within * pieces.image.shape).astype(int) % pieces.image.shape, -1, 0)
        piece = pieces.first_pixel + i * pieces.image.shape[1] + j
    home = (points @ to_periods % 1) @ basis
    for number, shape in enumerate(pieces.shapes, 1):
        outer, *holes = shape_outlines(shape, lattice)
        polygon, periods = shapely.Polygon(outer, holes), outer @ to_periods
        for shift in lattice_shifts(periods.min(axis=0) - 1, periods.max(axis=0)) @ basis:
            x, y = np.moveaxis(home + shift, -1, 0)
            inside = abs(x - shape.center) < shape.width / 2 if isinstance(shape, Stripe) else None
            piece[shapely.intersects_xy(polygon, x, y) if inside is None else inside] = number
    return piece
