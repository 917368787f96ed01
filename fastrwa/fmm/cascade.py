"""The waves on every plane of a stack, for sources on any of them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastrwa.fmm.matrices import product
from fastrwa.fmm.scattering import Junction, ScatteringMatrix, Waves


class Solution(NamedTuple):
    planes: list[Waves]  # from the cover's face to the substrate's
    incoming: tuple[np.ndarray, np.ndarray]  # (points, n, columns): the amplitudes in the cover and in the substrate
    outgoing: tuple[np.ndarray, np.ndarray]

    def entering(self, slab: int) -> Waves:
        return Waves(self.planes[slab].down, self.planes[slab + 1].up)


class Arm:
    """A cladding and the slabs that follow it inward, seen with that cladding on top.

    `reflection` is the whole arm's, from its inner end. It is the one block of the product (15) that is needed.
    """

    def __init__(self, matrices: Sequence[ScatteringMatrix]) -> None:
        self._slabs, self.reflection = matrices[1:], matrices[0].r_bottom
        self.junctions: list[Junction] = []
        for matrix in self._slabs:
            self.junctions.append(Junction(self.reflection, matrix.r_top))
            self.reflection = self.junctions[-1].from_below(matrix)[1]

    def carry(self, sources: Sequence[Waves | None], nothing: np.ndarray, adjoint: bool) -> list[Waves]:
        """On each plane, its own source upward, and all that would come down to it if nothing below reflected."""
        sent = [sources[0] or Waves(nothing, nothing)]
        lit = sources[0] is not None
        for matrix, junction, source in zip(self._slabs, self.junctions, sources[1:], strict=True):
            down = product(matrix.oriented(adjoint).t_down, junction.waves(*sent[-1], adjoint).down) if lit else nothing
            sent.append(Waves(down, nothing) if source is None else Waves(down + source.down, source.up))
            lit = lit or source is not None
        return sent

    def spread(self, sent: Sequence[Waves], innermost: Waves, adjoint: bool) -> list[Waves]:
        """The waves on each plane, given what `carry` gave and the waves on the innermost plane."""
        planes = [innermost]
        for matrix, junction, (down, up) in zip(self._slabs[::-1], self.junctions[::-1], sent[-2::-1], strict=True):
            planes.append(junction.waves(down, up + product(matrix.oriented(adjoint).t_up, planes[-1].up), adjoint))
        return planes[::-1]


class Cascade:
    """Slabs between two claddings. Plane 0 is the cover's face, and plane i + 1 lies below slab i.

    Two arms grow from the claddings, and meet below the last full matrix, so that uniform layers beyond it stay
    diagonal. Adjoint waves pass through the transposed matrices, and so share every inverse.
    """

    def __init__(self, cover: ScatteringMatrix, slabs: Sequence[ScatteringMatrix], substrate: ScatteringMatrix) -> None:
        self._matrices = matrices = [cover, *slabs, substrate]
        self.planes = len(slabs) + 1
        self._cut = max((i for i, matrix in enumerate(matrices[:-1]) if not matrix.is_diagonal), default=0)
        self._upper = Arm(matrices[: self._cut + 1])
        self._lower = Arm([matrix.upside_down() for matrix in matrices[: self._cut : -1]])
        self.meeting = Junction(self._upper.reflection, self._lower.reflection)

    @property
    def junctions(self) -> list[Junction]:
        return [*self._upper.junctions, self.meeting, *self._lower.junctions]

    @property
    def log_det(self) -> np.ndarray:
        """(points,): the logarithm of the determinant (23), if every matrix has its own."""
        parts: list[Any] = [*self._matrices, *self.junctions]
        return np.sum(np.broadcast_arrays(*(part.log_det for part in parts)), axis=0)

    def solve(self, sources: Mapping[int, Waves], adjoint: bool = False) -> list[Waves]:
        """The waves on every plane, given those that are emitted on some. Each includes its own plane's source."""
        emitted = [sources.get(plane) for plane in range(self.planes)]
        nothing = np.zeros((1, *next(iter(sources.values())).down.shape[1:]), dtype=complex)
        above = self._upper.carry(emitted[: self._cut + 1], nothing, adjoint)
        below = self._lower.carry([w and Waves(w.up, w.down) for w in emitted[self._cut :][::-1]], nothing, adjoint)
        down, up = self.meeting.waves(above[-1].down, below[-1].down, adjoint)
        lower = self._lower.spread(below, Waves(up, down), adjoint)
        return self._upper.spread(above, Waves(down, up), adjoint) + [Waves(w.up, w.down) for w in lower[-2::-1]]

    def illuminate(
        self, from_cover: np.ndarray | None, from_substrate: np.ndarray | None, *, adjoint: bool = False
    ) -> Solution:
        """The solution for incoming amplitudes (1 or points, n, columns) on one side or on both."""
        cover, substrate = (self._matrices[i].oriented(adjoint) for i in (0, -1))
        nothing = np.zeros_like(from_substrate if from_cover is None else from_cover)
        top, bottom = (nothing if wave is None else wave for wave in (from_cover, from_substrate))
        down, up = product(cover.t_down, top), product(substrate.t_up, bottom)
        sources = {} if from_cover is None else {0: Waves(down, nothing)}
        if from_substrate is not None:
            sources[self.planes - 1] = Waves(down if self.planes == 1 else nothing, up)
        return self.solution(self.solve(sources, adjoint), (top, bottom), adjoint)

    def solution(
        self, planes: list[Waves], incoming: tuple[np.ndarray, np.ndarray] | None = None, adjoint: bool = False
    ) -> Solution:
        """The waves on the planes together with the amplitudes in the claddings. By default, none come in."""
        cover, substrate = (self._matrices[i].oriented(adjoint) for i in (0, -1))
        top, bottom = incoming or (np.zeros_like(planes[0].up),) * 2
        above = product(cover.r_top, top) + product(cover.t_up, planes[0].up)
        below = product(substrate.t_down, planes[-1].down) + product(substrate.r_bottom, bottom)
        return Solution(planes, (top, bottom), (above, below))
