"""A pattern of any shapes on any lattice: what is visible of each piece, and its Fourier coefficients."""

import copy
import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastrwa.errors import InputError
from fastrwa.fmm.fourier.coefficients import Complex, Real, ellipse_integrals, interval_integrals, polygon_integrals
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.fmm.harmonics import order_grid
from fastrwa.fmm.tape import scatter
from fastrwa.structure import Circle, Ellipse, Lattice, Stripe
from fastrwa.structure.cached import cached_property

# A curve that crosses another outline becomes a polygon of equal area. With this many sides its
# coefficients move by under 1e-6, and as a multiple of 24 it keeps the symmetry of every lattice.
_SIDES = 384
# Outlines that agree to this fraction of a period are one outline.
_SAME_PLACE = 1e-12
# A shape that spans more cells than this was given in the wrong unit.
_MOST_IMAGES = 2500
# So few shapes are first tested, pair by pair, for being clear of each other, which saves clipping them.
_FEW_SHAPES = 8
# Shapes are clear if they still are when larger by this factor, which covers the polygons that stand for curves.
_CLEARANCE = 1.0001
# A region whose Fourier coefficients are real to this is its own image through the origin.
_REAL = 1e-15
_CURVES = frozenset([Circle, Ellipse])


def _curve_axes(shapes: Sequence[Any]) -> Real:
    """(shapes, 2, 2). Circles give theirs all at once."""
    if len(shapes) > 1 and set(map(type, shapes)) == {Circle}:
        return np.multiply.outer([shape.radius for shape in shapes], np.eye(2))
    return np.array([shape.axes for shape in shapes])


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


class _Extent(NamedTuple):
    """A box, in periods, and a circle, in µm, that both hold a shape."""

    box: list[tuple[float, float]]  # its two ends along each lattice vector
    center: Sequence[float]
    radius: float


def _extent(shape: Any, to_periods: Real) -> _Extent:
    if isinstance(shape, Circle | Ellipse):
        (x, y), axes, box = shape.center, shape.axes.tolist(), []
        for bx, by in to_periods.T.tolist():
            reach = _CLEARANCE * math.hypot(*(ax * bx + ay * by for ax, ay in axes))
            box.append((x * bx + y * by - reach, x * bx + y * by + reach))
        return _Extent(box, shape.center, _CLEARANCE * max(math.hypot(*axis) for axis in axes))
    outline = shape.outlines()[0]
    center = (outline.min(axis=0) + outline.max(axis=0)) / 2
    grown = _CLEARANCE * (outline - center)
    box = [(min(values), max(values)) for values in ((center + grown) @ to_periods).T.tolist()]
    return _Extent(box, center.tolist(), np.hypot(*grown.T).max())


@functools.lru_cache(maxsize=16)
def _least_spacing(lattice: Lattice) -> float:
    """The length of the shortest lattice vector, by Gauss's reduction."""
    short, long = sorted((complex(*lattice.a1), complex(*(lattice.a2 or lattice.a1))), key=abs)
    while abs(long := long - round((long / short).real) * short) < abs(short):
        short, long = long, short
    return abs(short)


def _are_clear(shapes: Sequence[Any], lattice: Lattice, to_periods: Real) -> bool:
    """Whether it is plain, from boxes and circles, that no shape meets another or an image."""
    if len(shapes) == 1 and isinstance(shapes[0], Circle):
        return 0 < 2 * _CLEARANCE * shapes[0].radius < _least_spacing(lattice)
    if len(shapes) > _FEW_SHAPES or any(isinstance(shape, Stripe) for shape in shapes) or lattice.a2 is None:
        return False
    extents, (x1, y1), (x2, y2) = [_extent(shape, to_periods) for shape in shapes], lattice.a1, lattice.a2
    if not all(0 < high - low < 2 for extent in extents for low, high in extent.box):
        return False
    for one, other in itertools.combinations_with_replacement(extents, 2):
        pairs = zip(one.box, other.box, strict=True)
        for m, n in itertools.product(*(range(math.ceil(a[0] - b[1]), math.floor(a[1] - b[0]) + 1) for a, b in pairs)):
            image = (other.center[0] + m * x1 + n * x2, other.center[1] + m * y1 + n * y2)
            if (m or n or one is not other) and math.dist(one.center, image) <= one.radius + other.radius:
                return False
    return True


@functools.lru_cache(maxsize=16)
def _table_vectors(lattice: Lattice, reach: tuple[int, int]) -> tuple[Real, Real]:
    """(T, 2), the G of a table of coefficients; and the matrix that takes a position to periods."""
    return order_grid(2 * reach[0], 2 * reach[1]).reshape(-1, 2) @ lattice.reciprocal, lattice.reciprocal.T / (
        2 * np.pi
    )


class Regions:
    """`weights` (R, T) holds the Fourier coefficients that the value of piece `owners[r]` multiplies.

    `visible` holds what shows of each shape, as shapely polygons. `curves` holds each shape that is integrated as a
    true curve, with its box if it was clipped.
    """

    def __init__(self, pieces: Pieces, lattice: Lattice, reach: tuple[int, int]) -> None:
        self._pieces, self._lattice, self._shape = pieces, lattice, (4 * reach[0] + 1, 4 * reach[1] + 1)
        vectors, self._to_periods = _table_vectors(lattice, reach)
        # The other half of the table is the conjugate, since a region is a real function.
        self._vectors = vectors[len(vectors) // 2 :]
        self._are_clear = not pieces.pixels and _are_clear(pieces.shapes, lattice, self._to_periods)
        self.curves: list[tuple[Any, Any]] = []
        self.owners = [*range(1, pieces.first_pixel), *([] if pieces.pixels else [0])]
        if self._are_clear:
            self.curves = [(shape, None) for shape in pieces.shapes if isinstance(shape, Circle | Ellipse)]
            return
        rows = [self._integrals(region) for region in self.visible]
        rows += self._lay_out_pixels(self.visible, reach, vectors) if pieces.pixels else []
        self.weights = self._completed(np.reshape(rows, (-1, len(self._vectors))))

    @cached_property
    def weights(self) -> Complex:
        """Those of clear shapes are made when they are needed, so that a family makes all its members' at once."""
        return self._of_clear([self._pieces.shapes])[0]

    def _of_clear(self, patterns: Sequence[Sequence[Any]]) -> Complex:
        """(patterns, R, T), for patterns of equally many shapes, none of which is covered."""
        rows = []
        for shapes in zip(*patterns, strict=True):
            if _CURVES.issuperset(map(type, shapes)):
                axes, centers = _curve_axes(shapes), np.array([shape.center for shape in shapes])
                rows.append(ellipse_integrals(axes, centers, self._vectors))
            else:
                rows.append(np.array([self._of_whole(shape) for shape in shapes]))
        half = np.array(rows).reshape(len(rows), len(patterns), len(self._vectors)).swapaxes(0, 1)
        return self._completed(half / self._lattice.area)

    def _of_whole(self, shape: Any) -> Complex:
        if isinstance(shape, Circle | Ellipse):
            return ellipse_integrals(shape.axes, np.array(shape.center), self._vectors)
        outer, *holes = (polygon_integrals(ring, self._vectors) for ring in shape.outlines())
        return outer - sum(holes)

    def _completed(self, half: Complex) -> Complex:
        """With the background's row, unless an image hides it, and with the other half of each table."""
        (*batch, count, size), has_background = half.shape, not self._pieces.pixels
        whole = np.empty((*batch, count + has_background, 2 * size - 1), dtype=complex)
        whole[..., :count, size - 1 :], whole[..., :count, : size - 1] = half, half[..., :0:-1].conj()
        if has_background:
            whole[..., count, :] = -np.add.reduce(whole[..., :count, :], axis=-2)
            whole[..., count, size - 1] += 1
        return whole

    @cached_property
    def visible(self) -> list[Any]:
        import shapely

        outlines = [shape_outlines(shape, self._lattice) for shape in self._pieces.shapes]
        self._basis = np.array([self._lattice.a1, self._lattice.a2])
        self._polygons = [shapely.Polygon(outer, holes) for outer, *holes in outlines]
        self._boxes = np.reshape([self._box(outer) for outer, *_ in outlines], (-1, 2, 2))
        return self._polygons if self._are_clear else [self._visible(index) for index in range(len(outlines))]

    @property
    def is_centred(self) -> bool:
        """Whether every piece is its own image through the origin."""
        return not self._pieces.pixels and np.abs(self.weights.imag).max() <= _REAL

    @property
    def layout(self) -> Hashable | None:
        """What patterns must share to be `stacked`. None if this one cannot be."""
        return None if self._pieces.pixels else len(self.owners)

    def stacked(self, patterns: Sequence["Regions"]) -> "Regions":
        """One geometry that takes each row of a batch of values to another of these patterns."""
        together = copy.copy(self)
        if all(pattern._are_clear for pattern in patterns):
            together.weights = self._of_clear([pattern._pieces.shapes for pattern in patterns])
        else:
            together.weights = np.array([pattern.weights for pattern in patterns])
        return together

    def table(self, values: Complex) -> Complex:
        """(..., P) values of the pieces to (..., 4 N1 + 1, 4 N2 + 1) Fourier coefficients."""
        owned = values.take(self.owners, axis=-1)
        table = (owned if self.weights.ndim == 2 else owned[:, None]) @ self.weights
        table = table.reshape(*values.shape[:-1], *self._shape)
        if self._pieces.pixels:
            image = values[..., self._pieces.first_pixel :].reshape(*values.shape[:-1], *self._shown.shape)
            table += self._pixel_phase * (self._strips[0].T @ (image * self._shown) @ self._strips[1])
        return table

    def by_values(self, cotangent: Complex, count: int) -> Complex:
        """The transpose of `table`, for (batch, 4 N1 + 1, 4 N2 + 1) and `count` pieces."""
        total = scatter(cotangent.reshape(len(cotangent), -1) @ self.weights.T, np.array(self.owners, dtype=int), count)
        if self._pieces.pixels:
            image = self._shown * (self._strips[0] @ (cotangent * self._pixel_phase) @ self._strips[1].T)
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
        self._strips = [interval_integrals(cut, n) for cut, n in zip(cuts, reach, strict=True)]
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
