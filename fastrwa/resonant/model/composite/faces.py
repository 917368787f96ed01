"""A face that answers from its patches, and from the exact solver wherever they could miss the tolerance."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastrwa.exact.batches import FlatPoints, points_in_batch
from fastrwa.exact.faces import Face
from fastrwa.fmm.ports import Ports
from fastrwa.kernels.backend.threads import equal_parts, run_tasks
from fastrwa.kernels.solver.stack import STAGES
from fastrwa.resonant.model.composite.patches import FacePatch, FaceSeries
from fastrwa.results.setup import Setup
from fastrwa.surrogate.half_spaces import HalfSpaces, waves_of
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


class _Task(NamedTuple):
    series: FaceSeries
    own: np.ndarray  # the positions of its points
    coordinates: np.ndarray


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

    def _by_patch(self, points: FlatPoints) -> Iterator[tuple[FacePatch, np.ndarray, np.ndarray]]:
        """Each patch, with the positions of the points that lie in it and their coordinates."""
        call, left = self._call, np.arange(len(points.k0))
        k0, parameters = points.k0.real, call.parameters[points.where]
        for patch in self._patches:
            coordinates = coordinates_in(patch.whole.region, call.whole, k0[left], points.k[left], parameters[left])
            inside = are_within(patch.whole.region, coordinates)
            if inside.any():
                yield patch, left[inside], patch.with_residuals(coordinates[inside], self, call.whole.stack)
            left = left[~inside]

    def _around(self, points: FlatPoints, task: _Task) -> HalfSpaces:
        k0, k, azimuth = points.k0[task.own], points.k[task.own], points.azimuth[task.own]
        return HalfSpaces(self.discretization, task.series.ports, k0, k, azimuth=azimuth)

    def scatter(
        self, points: FlatPoints, ports: Ports, swept: Sequence[int], threads: int | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From the tiles, or else their patch, or else the solver. An order that a series lacks is closed, and zero."""
        count, call = len(points.k0), self._call
        matrix = np.zeros((count, 2 * len(ports), 2 * ports.inputs), dtype=complex)
        admittance, error = np.zeros(matrix.shape[:2], dtype=complex), np.full(count, np.inf)

        def work(task: _Task) -> None:
            series, own = task.series, task.own
            same = (ports.side[:, None] == series.side) & (ports.harmonic[:, None] == series.harmonic)
            wanted, held = map(waves_of, np.nonzero(same))
            is_fed = (wanted < 2 * ports.inputs) & (held < 2 * series.inputs)
            with np.errstate(all="ignore"):
                around, (matrices, denominator) = self._around(points, task), series(task.coordinates)
                closed, gain = around.close(matrices, held[is_fed])
                error[own] = series.error * gain / np.abs(denominator)
            matrix[np.ix_(own, wanted, wanted[is_fed])] = closed[:, held]
            admittance[np.ix_(own, wanted)] = around.admittance[:, held]

        placed = list(self._by_patch(points))
        run_tasks(work, [t for patch, *where in placed for t in _tasks(patch.tiles, *where)], threads, False)
        left = [(patch, own, coordinates, ~(error[own] <= call.allowed)) for patch, own, coordinates in placed]
        run_tasks(
            work, [t for p, own, at, hard in left for t in _tasks([p.whole], own[hard], at[hard])], threads, False
        )
        doubtful = np.flatnonzero(~(error <= call.allowed))
        if call.exact is None:
            call.doubts.append(len(doubtful))
            matrix[np.isinf(error)] = np.nan
        elif doubtful.size:
            distinct, which = np.unique(call.parameters[points.where][doubtful], axis=0, return_inverse=True)
            for number, values in enumerate(distinct.tolist()):
                own, face = doubtful[which.ravel() == number], call.exact(tuple(values))[self._index]
                some = FlatPoints(own, points.k0[own], points.k[own], points.azimuth[own], None)
                matrix[own], admittance[own], _ = face.scatter(some, ports, (), threads)
        return matrix, admittance, np.zeros((2, len(STAGES)))

    def log_determinant(self, points: FlatPoints, threads: int | None) -> tuple[np.ndarray, np.ndarray]:
        """As `Face.log_determinant`. Each series has its own normalisation, and outside them all it is zero."""
        logarithm, labels = np.zeros(len(points.k0), dtype=complex), np.zeros(len(points.k0), dtype=int)

        def work(task: _Task) -> None:
            with np.errstate(all="ignore"):
                matrices, denominator = task.series(task.coordinates)
                logarithm[task.own] = self._around(points, task).log_determinant(matrices) + np.log(denominator)
            labels[task.own] = id(task.series)

        placed = self._by_patch(points)
        run_tasks(work, [t for p, *where in placed for t in _tasks([*p.tiles, p.whole], *where)], threads, False)
        return logarithm, labels


def _tasks(choices: Sequence[FaceSeries], own: np.ndarray, coordinates: np.ndarray) -> Iterator[_Task]:
    """Batches of the points, each for the first series that holds them."""
    for series in choices:
        inside = are_within(series.region, coordinates[:, : len(series.region.low)])
        if inside.any():
            held, size = (own[inside], coordinates[inside]), points_in_batch(int(np.sqrt(series.coefficients.shape[1])))
            yield from (_Task(series, held[0][part], held[1][part]) for part in equal_parts(len(held[0]), size))
            own, coordinates = own[~inside], coordinates[~inside]
