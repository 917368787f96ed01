"""How Fourier coefficients depend on the pieces' values, and through an integral along the edges on the outlines."""

from typing import Any

import numpy as np

from fastrwa.analysis.gradients.outlines import Outline
from fastrwa.analysis.gradients.segments import Segments
from fastrwa.fmm.tape import Traced, scatter

# Gauss's rule with these nodes integrates a wave over this phase to 1e-12.
_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(8)) + [[1], [0]]) / 2
_LARGEST_PHASE = 4.0


class _Jumps(Traced):
    """Stands for the outlines among the sources of a table, and keeps the values that the table was made of."""

    def __init__(self, table: np.ndarray, values: np.ndarray) -> None:
        super().__init__(table)
        self.of_pieces = values


class _Nodes:
    """The quadrature along one outline."""

    def __init__(self, outline: Outline, segments: Segments, reach: np.ndarray) -> None:
        self._outline, self._segments = outline, segments
        if outline.is_curve:  # nothing crosses it, so that one segment speaks for all
            self._edge = np.arange(len(outline.points) if len(segments.edge) else 0)
            self._segment, self._place, weight = 0 * self._edge, 0.0 * self._edge, 1.0 + 0 * self._edge
        else:
            span = segments.stop - segments.start
            phase = 4 * np.pi * span * (np.abs(outline.edges[segments.edge]) @ reach)
            counts = 1 + (phase / _LARGEST_PHASE).astype(int)
            owner = np.repeat(np.arange(len(span)), counts)
            rank, step = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner], (span / counts)[owner, None]
            self._segment = np.repeat(owner, len(_NODES))
            self._edge = segments.edge[self._segment]
            self._place = (segments.start[owner, None] + step * (rank[:, None] + _NODES)).ravel()
            weight = (step * _WEIGHTS).ravel()
        self._outward = (weight[:, None] * outline.outward[self._edge]).T
        position = outline.points[self._edge] + self._place[:, None] * outline.edges[self._edge]
        self._waves = [
            np.exp(-2j * np.pi * np.outer(np.arange(-2 * n, 2 * n + 1), x))
            for n, x in zip(reach, position.T, strict=True)
        ]

    def forces(self, tables: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """(batch, V, 2), from the values behind each table and its cotangent."""
        pressure: Any = 0
        for values, cotangent in tables:
            density = np.einsum("bmk,mk->bk", cotangent @ self._waves[1], self._waves[0])
            pressure = pressure + density * self._segments.jumps(values).mean(axis=1)[:, self._segment]
        pushes, count = pressure[:, None] * self._outward, len(self._outline.points)
        ends = ((1 - self._place, self._edge), (self._place, self._outline.following[self._edge]))
        first, second = (scatter(pushes * share, vertex, count) for share, vertex in ends)
        return (first + second).swapaxes(1, 2)


class Boundary:
    """pattern: the `Strips` or `Regions` of the solver."""

    def __init__(self, pattern: Any, shapes: list[tuple[Outline, Segments]], reach: tuple[int, int]) -> None:
        self._pattern, self._nodes = pattern, [_Nodes(*shape, np.array(reach)) for shape in shapes]

    def table(self, values: Traced) -> Traced:
        table, count = self._pattern.table(values.value), values.value.shape[1]
        by_values = (values, lambda cotangent: self._pattern.by_values(cotangent, count))
        return Traced(table, by_values, (_Jumps(table, values.value), np.asarray))

    def forces(self, cotangents: dict[Traced, np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each shape, the derivatives with respect to its points and to a shift of them all."""
        tables = [(node.of_pieces, cotangent) for node, cotangent in cotangents.items() if isinstance(node, _Jumps)]
        forces = [nodes.forces(tables) for nodes in self._nodes]
        return [(force, force.sum(axis=1)) for force in forces]
