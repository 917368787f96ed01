"""How Li's rule depends on the outlines.

The rule is not linear in the pattern along an edge, so no integral along it will do. A moving edge opens a thin
strip of one row of cells at the cost of another. Both are added to the pattern with zero width, and the
derivatives with respect to those widths give the one with respect to the edge.
"""

from collections import defaultdict

import numpy as np

from fastrwa.analysis.gradients.outlines import Outline
from fastrwa.analysis.gradients.segments import TOUCHING, Segments
from fastrwa.fmm.fourier.strips import Strips
from fastrwa.fmm.tape import Traced

# The new and the old row ahead of an edge, then those behind it.
_SIGNS = np.array([1, -1, -1, 1]) / 2


class ThinStrips:
    """`cells` and `integrals` are those of `strips`, with the thin strips appended."""

    def __init__(self, strips: Strips, shapes: list[tuple[Outline, Segments]]) -> None:
        self._grids, self._shapes = (strips.cells, strips.cells.T), shapes
        widths = [integrals[:, integrals.shape[1] // 2].real for integrals in strips.integrals]
        self._ends = [np.cumsum(width) for width in widths]
        self._middles = [end - width / 2 - 0.5 for end, width in zip(self._ends, widths, strict=True)]
        self._rows: tuple[dict[bytes, int], ...] = ({}, {})
        self._moves = [self._moves_of(*shape) for shape in shapes]
        (rows, columns), (more_rows, more_columns) = strips.cells.shape, map(len, self._rows)
        self.cells = np.zeros((rows + more_rows, columns + more_columns), dtype=np.intp)
        self.cells[:rows, :columns] = strips.cells
        for added, place in zip(self._rows, (self.cells[rows:, :columns], self.cells[:rows, columns:].T), strict=True):
            place[:] = np.frombuffer(b"".join(added), dtype=np.intp).reshape(place.shape)
        self.integrals = [
            Traced(np.concatenate([integrals, np.zeros((len(added), integrals.shape[1]))])[None])
            for integrals, added in zip(strips.integrals, self._rows, strict=True)
        ]

    def table(self, values: Traced) -> Traced:
        return self.integrals[0].mT @ values.take(self.cells, axis=-1) @ self.integrals[1]

    def _moves_of(self, outline: Outline, segments: Segments) -> list[tuple[int | None, int, float, list[int]]]:
        """(edge, axis, position, thin strips) for each edge, and with no edge for all that lie in one line."""
        axes = np.abs(outline.outward).argmax(axis=1)
        groups = defaultdict(list)
        for number, edge in enumerate(segments.edge.tolist()):
            position = outline.points[edge, axes[edge]]
            groups[edge, axes[edge], position].append(number)
            groups[None, axes[edge], round(position % 1, 12) % 1].append(number)
        known: dict[tuple[int, ...], list[int]] = {}
        for (_, axis, position), members in groups.items():
            if tuple(members) not in known:
                known[tuple(members)] = self._opened(outline, segments, members, axis, position)
        return [(*key, known[tuple(members)]) for key, members in groups.items()]

    def _opened(self, outline: Outline, segments: Segments, members: list[int], axis: int, at: float) -> list[int]:
        """The four thin strips of `_SIGNS`, when these segments move together."""
        grid, rows = self._grids[axis], []
        for direction in (1, -1):
            strip = np.searchsorted(self._ends[axis][:-1], (at + direction * TOUCHING + 0.5) % 1)
            new, old = grid[strip].copy(), grid[strip].copy()
            # Where the shape meets its own image, what one edge uncovers the other covers again.
            for number in sorted(members, key=lambda i: direction * outline.outward[segments.edge[i], axis]):
                edge, start, stop = segments.edge[number], segments.start[number], segments.stop[number]
                first, last = (
                    outline.points[edge, 1 - axis] + t * outline.edges[edge, 1 - axis] for t in (start, stop)
                )
                along = (self._middles[1 - axis] - min(first, last)) % 1 < abs(last - first)
                covered, without = segments.covered[:, number], segments.without[:, number]
                if direction * outline.outward[edge, axis] < 0:
                    new[along], old[along] = without[1], covered[1]
                else:
                    new[along], old[along] = covered[0], covered[0] if segments.copies[0, number] else without[0]
            rows += [new, old]
        added = self._rows[axis]
        return [len(grid) + added.setdefault(row.tobytes(), len(added)) for row in rows]

    def forces(self, cotangents: dict[Traced, np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
        """As `Boundary.forces`. The two ends of an edge have half of its derivative each."""
        by_integrals, forces = [cotangents[integrals] for integrals in self.integrals], []
        for (outline, _), moves in zip(self._shapes, self._moves, strict=True):
            by_points = np.zeros((len(by_integrals[0]), *outline.points.shape), dtype=complex)
            by_shift = np.zeros((len(by_points), 2), dtype=complex)
            for edge, axis, position, strips in moves:
                orders = np.arange(by_integrals[axis].shape[2]) - by_integrals[axis].shape[2] // 2
                force = by_integrals[axis][:, strips] @ np.exp(-2j * np.pi * position * orders) @ _SIGNS
                if edge is None:
                    by_shift[:, axis] += force
                else:
                    by_points[:, [edge, outline.following[edge]], axis] += force[:, None] / 2
            forces.append((by_points, by_shift))
        return forces
