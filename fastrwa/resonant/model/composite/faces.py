"""A face that answers from its patches, and from the exact solver wherever they could miss the tolerance."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastrwa.exact.batches import FlatPoints, points_in_batch
from fastrwa.exact.faces import Face
from fastrwa.fmm.ports import Ports
from fastrwa.kernels.backend.threads import equal_parts, run_tasks
from fastrwa.kernels.solver.stack import STAGES
from fastrwa.resonant.model.composite.patches import FacePatch, surroundings_of
from fastrwa.results.setup import Setup
from fastrwa.surrogate.half_spaces import HalfSpaces
from fastrwa.surrogate.region import Region

# A point that misses a region by this share of its coordinates is in it but for rounding.
_ON_THE_EDGE = 1e-10


class Call(NamedTuple):
    """What the faces share in one evaluation.

    parameters: (all points, count). allowed: the error of a face's amplitudes.
    exact: the exact faces at some parameters, or None if they cannot be built. doubts: gets the count of such points.
    """

    whole: Setup
    parameters: np.ndarray
    allowed: float
    exact: Callable[[tuple[float, ...]], Sequence[Face]] | None
    doubts: list[int]


def coordinates_in(region: Region, whole: Setup, k0: np.ndarray, k: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """The inverse of `Region.place`."""
    x, y = region.axis
    if region.angles_in >= 0:
        k = k / np.sqrt(whole.cladding_squares(k0)[region.angles_in].real)[:, None]
    return np.column_stack([k0, k @ [[x, -y], [y, x]], parameters])


def are_within(region: Region, coordinates: np.ndarray) -> np.ndarray:
    return (np.abs(coordinates - region.centre) <= region.half + _ON_THE_EDGE * region.units).all(axis=1)


class ModelFace(Face):
    def __init__(self, face: Face, index: int, patches: Sequence[FacePatch], call: Call) -> None:
        super().__init__(face.discretization, face.positions, frozenset())
        self._index, self._patches, self._call = index, patches, call

    def _parts(self, points: FlatPoints) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """Batches of the points that lie in a patch: its number, their positions, and their coordinates."""
        call, parts, left = self._call, [], np.arange(len(points.k0))
        k0, parameters = points.k0.real, call.parameters[points.where]
        for number, patch in enumerate(self._patches):
            coordinates = coordinates_in(patch.region, call.whole, k0[left], points.k[left], parameters[left])
            inside = are_within(patch.region, coordinates)
            own, coordinates, left = left[inside], coordinates[inside], left[~inside]
            size = points_in_batch(int(np.sqrt(patch.coefficients.shape[1])))
            parts += [(number, own[part], coordinates[part]) for part in equal_parts(len(own), size) if len(own)]
        return parts

    def _closure(self, points: FlatPoints, number: int, own: np.ndarray, coordinates: np.ndarray) -> tuple:
        patch = self._patches[number]
        around = HalfSpaces(
            self.discretization, patch.ports, points.k0[own], points.k[own], azimuth=points.azimuth[own]
        )
        surroundings = surroundings_of(self, self._call.whole.stack, patch.region) if len(patch.residuals) else None
        return around, *patch(coordinates, surroundings or self._call.whole.stack)

    def scatter(
        self, points: FlatPoints, ports: Ports, swept: Sequence[int], threads: int | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An order that a patch has no port for is closed all over it, and is left zero."""
        count = len(points.k0)
        matrix = np.zeros((count, 2 * len(ports), 2 * ports.inputs), dtype=complex)
        admittance, error = np.zeros(matrix.shape[:2], dtype=complex), np.full(count, np.inf)

        def work(task: tuple[int, np.ndarray, np.ndarray]) -> None:
            patch, own = self._patches[task[0]], task[1]
            wanted, held = np.nonzero((ports.side[:, None] == patch.side) & (ports.harmonic[:, None] == patch.harmonic))
            is_fed = (wanted < ports.inputs) & (held < patch.inputs)
            wanted, held, is_fed = _waves(wanted), _waves(held), np.repeat(is_fed, 2)
            with np.errstate(all="ignore"):
                around, matrices, denominator = self._closure(points, *task)
                closed, gain = around.close(matrices, held[is_fed])
                error[own] = patch.error * gain / np.abs(denominator)
            matrix[np.ix_(own, wanted, wanted[is_fed])] = closed[:, held]
            admittance[np.ix_(own, wanted)] = around.admittance[:, held]

        run_tasks(work, self._parts(points), threads, False)
        call, doubtful = self._call, np.flatnonzero(~(error <= self._call.allowed))
        if call.exact is None:
            call.doubts.append(len(doubtful))
            matrix[np.isinf(error)] = np.nan
        elif doubtful.size:
            distinct, which = np.unique(call.parameters[points.where][doubtful], axis=0, return_inverse=True)
            for number, values in enumerate(distinct.tolist()):
                own = doubtful[which.ravel() == number]
                some = FlatPoints(own, points.k0[own], points.k[own], points.azimuth[own], None)
                matrix[own], admittance[own], _ = call.exact(tuple(values))[self._index].scatter(
                    some, ports, (), threads
                )
        return matrix, admittance, np.zeros((2, len(STAGES)))

    def log_determinant(self, points: FlatPoints, threads: int | None) -> tuple[np.ndarray, np.ndarray]:
        """As `Face.log_determinant`. Each patch has its own normalisation, and outside them it is zero."""
        logarithm, labels = np.zeros(len(points.k0), dtype=complex), np.zeros(len(points.k0), dtype=int)

        def work(task: tuple[int, np.ndarray, np.ndarray]) -> None:
            with np.errstate(all="ignore"):
                around, matrices, denominator = self._closure(points, *task)
                logarithm[task[1]] = around.log_determinant(matrices) + np.log(denominator)
            labels[task[1]] = 1 + task[0]

        run_tasks(work, self._parts(points), threads, False)
        return logarithm, labels


def _waves(ports: np.ndarray) -> np.ndarray:
    return (2 * ports[:, None] + [0, 1]).ravel()
