"""The visible parts of each outline, and what lies beside them. Positions are in periods.

A derivative is the mean of the one for moving an edge outward and the one for moving it inward. They
differ only where the edge lies on another.
"""

from typing import Any, NamedTuple

import numpy as np

from fastrwa.analysis.gradients.outlines import Outline
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.fmm.fourier.regions import lattice_shifts

# Edges that are closer than this touch. It is far above rounding and far below any step of an optimiser.
TOUCHING = 1e-11
# A shorter segment is the rounding of a corner, and adds nothing.
_SHORTEST = 100 * TOUCHING
# A parameter that moves an edge by less than this, in periods per unit, slides it along itself.
_SLIDING = 1e-9


class Segments(NamedTuple):
    """The parts of an outline's edges between the fractions `start` and `stop`.

    Along each, `without` (2, S) is the piece that would show just outside and just inside if the shape were not
    there, and `covered` is the one if it were. `copies` (2, S) counts the shape's own images in those places.
    """

    edge: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    without: np.ndarray
    covered: np.ndarray
    copies: np.ndarray

    def jumps(self, values: np.ndarray) -> np.ndarray:
        """(..., 2, S): by how much (..., P) values of the pieces differ with the shape and without."""
        # Where images of one shape overlap, their edges run together and count once.
        return (values[..., self.covered] - values[..., self.without]) * (self.copies[:1] == 0) / (1 + self.copies[1])


class Scene:
    """The outlines of a layer's shapes, over its background or pixels. corner: where pixel [0, 0] starts."""

    def __init__(self, pieces: Pieces, outlines: list[Outline], corner: np.ndarray) -> None:
        self._pieces, self._outlines, self._corner = pieces, outlines, corner
        ends = [
            (outline.points.min(axis=0) - 2 * TOUCHING, outline.points.max(axis=0) + 2 * TOUCHING)
            for outline in outlines
        ]
        self._boxes = np.reshape(ends, (-1, 2, 2))
        self._polygons: dict[int, Any] = {}

    def segments(self, index: int) -> Segments:
        outline, images = self._outlines[index], self._images_near(index)
        edge, start, stop = self._split(index, images)
        lengths = np.hypot(*outline.outward[edge].T)
        edge, start, stop, lengths = (
            part[(stop - start) * lengths > _SHORTEST] for part in (edge, start, stop, lengths)
        )
        middle = outline.points[edge] + (start + stop)[:, None] / 2 * outline.edges[edge]
        beside = middle + np.multiply.outer([TOUCHING, -TOUCHING], outline.outward[edge] / lengths[:, None])
        without, copies = self._ground(beside), np.zeros(beside.shape[:2], dtype=int)
        for other, shift in images:
            inside = self._contains(other, beside - shift)
            if other == index:
                copies += inside
            else:
                without[inside] = 1 + other
        hidden = (without > 1 + index) & (without < self._pieces.first_pixel)
        shown = ~(hidden | (copies > 0)).all(axis=0)
        parts = (edge, start, stop, without, np.where(hidden, without, 1 + index), copies)
        return Segments(*(part[..., shown] for part in parts))

    def _images_near(self, index: int) -> list[tuple[int, np.ndarray]]:
        """(shape, shift) of whatever may meet a shape, the topmost last."""
        low, high = self._boxes[index, 0] - self._boxes[:, 1], self._boxes[index, 1] - self._boxes[:, 0]
        near = np.flatnonzero((np.ceil(low) <= high).all(axis=1)).tolist()
        return [(i, shift) for i in near for shift in lattice_shifts(low[i], high[i]) if i != index or shift.any()]

    def _ground(self, points: np.ndarray) -> np.ndarray:
        """The background or the pixel at each point."""
        if not self._pieces.pixels:
            return np.zeros(points.shape[:-1], dtype=int)
        size = self._pieces.image.shape
        return self._pieces.first_pixel + (np.floor((points - self._corner) * size).astype(int) % size) @ [size[1], 1]

    def _contains(self, index: int, points: np.ndarray) -> np.ndarray:
        import shapely

        if index not in self._polygons:
            outer, *holes = self._outlines[index].rings
            self._polygons[index] = shapely.Polygon(outer, holes)
            shapely.prepare(self._polygons[index])
        return shapely.intersects_xy(self._polygons[index], points[..., 0], points[..., 1])

    def _pixel_lines(self, index: int) -> list[np.ndarray]:
        """(L, 2 ends, 2) for each axis: the pixels' edges across a shape's box."""
        box, lines = self._boxes[index], []
        for axis, size in enumerate(self._pieces.image.shape if self._pieces.pixels else ()):
            low, high = (box[:, axis] - self._corner[axis]) * size
            cuts = self._corner[axis] + np.arange(np.ceil(low), high) / size
            lines.append(np.where(np.arange(2) == axis, cuts[:, None, None], box))
        return lines

    def _split(self, index: int, images: list[tuple[int, np.ndarray]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Edge, start and stop of the stretches between the crossings with other edges."""
        outline, lines = self._outlines[index], self._pixel_lines(index)
        every = np.arange(len(outline.points))
        lines += [_ends(self._outlines[other]) + shift for other, shift in images]
        if not lines:
            return every, np.zeros(len(every)), np.ones(len(every))
        edge, place = _crossings(_ends(outline), np.concatenate(lines))
        edge, place = np.concatenate([edge, every, every]), np.concatenate([place, 0 * every, 0 * every + 1])
        order = np.lexsort([place, edge])
        edge, place = edge[order], place[order]
        same = edge[1:] == edge[:-1]
        return edge[1:][same], place[:-1][same], place[1:][same]


def _ends(outline: Outline) -> np.ndarray:
    return np.stack([outline.points, outline.points[outline.following]], axis=1)


def _crossings(edges: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of the (E, 2, 2) edges meet a line or its continuation nearby, and at what fraction of their length."""
    import shapely

    boxes = shapely.box(*(edges.min(axis=1) - 2 * TOUCHING).T, *(edges.max(axis=1) + 2 * TOUCHING).T)
    edge, line = shapely.STRtree(shapely.linestrings(lines)).query(boxes)
    (start, stop), (first, last) = ((ends[which] @ [1, 1j]).T for ends, which in ((edges, edge), (lines, line)))
    across = (last - first).conj()
    with np.errstate(divide="ignore", invalid="ignore"):
        place = (across * (first - start)).imag / (across * (stop - start)).imag
    within = (place > 0) & (place < 1)
    return edge[within], place[within]


def kinked_parameters(outline: Outline, segments: Segments, values: np.ndarray) -> dict[str, np.ndarray]:
    """For each parameter, which of its entries move an edge that lies on another. values: (K, P), of the pieces."""
    jumps = values[:, segments.covered] - values[:, segments.without]
    outside, inside = segments.copies > 0
    visible = jumps.any(axis=(0, 1))
    # A shape's images move with it: a shift keeps all their contacts, and a new size those of edges in one line.
    cases = (
        ((jumps[:, 0] != jumps[:, 1]).any(axis=0), ()),
        (visible & outside, ("center",)),
        (visible & inside, ("center", "size", "width")),
    )
    kinked: dict[str, np.ndarray] = {}
    for touching, exempt in cases:
        if not touching.any():
            continue
        edge = np.unique(segments.edge[touching])
        normal = np.tile(outline.outward[edge] / np.hypot(*outline.outward[edge].T)[:, None], (2, 1))
        pushes = np.zeros((len(normal), *outline.points.shape))
        pushes[np.arange(len(normal)), np.concatenate([edge, outline.following[edge]])] = normal
        for name, motion in outline.derivatives(pushes, normal).items():
            if name not in exempt:
                kinked[name] = kinked.get(name, False) | (np.abs(motion) > _SLIDING).any(axis=0)
    return {name: entries for name, entries in kinked.items() if entries.any()}
