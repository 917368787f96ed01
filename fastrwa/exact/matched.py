"""Matched coordinates on the compiled route: the kernels get other lengths and matrices, and nothing else changes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastrwa.exact.engine import Engine, Scattering, SectorTask
from fastrwa.exact.general import GeneralEngine
from fastrwa.exact.sectors import Sector
from fastrwa.exact.symmetry import Frame, rotated
from fastrwa.fmm.matched.curved import CurvedWaves, Restriction
from fastrwa.fmm.matched.discretization import (
    CurvedDiscretization,
    FineChannels,
    MatchedDiscretization,
    StretchedDiscretization,
    fine_as_orders,
)
from fastrwa.fmm.ports import Ports
from fastrwa.fmm.stack import Discretization
from fastrwa.kernels.solver import stack as kernels
from fastrwa.kernels.solver.cladding import STANDARD

# The matrices of so many frequencies are made at once that they take about this much.
_OPERATOR_BYTES = 2**24


class MatchedEngine:
    """It answers as `Engine` does, and hands each point to an engine with enough plane waves for it.

    engine_for: makes the engine of one discretization.
    """

    is_planar = False

    def __init__(self, discretization: MatchedDiscretization, engine_for: Callable[[Discretization], Any]) -> None:
        self.setup, self.harmonics = discretization.setup, discretization.harmonics
        self._discretization, self._engine_for = discretization, engine_for
        self._engines: dict[Discretization, Engine | GeneralEngine] = {}

    def scatter(self, k0: np.ndarray, k: np.ndarray, ports: Ports, **options: Any) -> Scattering:
        k0, k = np.asarray(k0, dtype=complex), np.asarray(k)
        shares = self._discretization.shares_needed(k0, k, ports.harmonic[ports.kind != STANDARD])
        if options.get("determinant") or not len(k0):  # one plan stands for one analytic function
            return self._engine(shares.max(initial=0.0)).scatter(k0, k, ports, **options)
        # Points of one k share their fine waves, so they are solved one after the other.
        by_k = isinstance(self._discretization, CurvedDiscretization) and options.get("thickness") is None
        order = np.lexsort([*(k.real.T if by_k else ()), shares])
        parts = []
        for rows in np.split(order, 1 + np.flatnonzero(np.diff(shares[order]))):
            each = {name: options[name][rows] for name in ("azimuth", "thickness") if options.get(name) is not None}
            parts.append(self._engine(shares[rows[0]]).scatter(k0[rows], k[rows], ports, **(options | each)))
        back = np.argsort(order)
        matrix, admittance, log_det = (np.concatenate([part[i] for part in parts])[back] for i in range(3))
        meter = np.sum([part.meter for part in parts], axis=0)
        return Scattering(matrix, admittance, log_det, parts[0].plan, len(k0), meter)

    def for_all(self, k0: np.ndarray, k: np.ndarray) -> Engine | GeneralEngine | None:
        """The engine of the discretization itself, if none of these points needs more plane waves."""
        share = self._discretization.share
        needed = self._discretization.shares_needed(k0, k, np.empty(0, dtype=int))
        return self._engine(share) if (needed <= share).all() else None

    def _engine(self, share: float) -> Engine | GeneralEngine:
        discretization = self._discretization.reaching(share)
        if discretization not in self._engines:
            self._engines[discretization] = self._engine_for(discretization)
        return self._engines[discretization]


class StretchedEngine(Engine):
    def __init__(
        self, discretization: StretchedDiscretization, disabled: frozenset[str], swept: tuple[int, ...]
    ) -> None:
        self._discretization = discretization
        super().__init__(discretization, disabled | {"shifts"}, swept)

    def _solve_sector(self, task: SectorTask) -> None:
        if self.is_planar:  # its patterns have no thickness
            return super()._solve_sector(task)
        sector, basis, frame = task.sector, task.basis, task.plan.frame
        change = rotated(self._discretization.vectors - self.harmonics.vectors, frame.axis)[sector.harmonic]
        super()._solve_sector(task._replace(basis=basis._replace(vectors=basis.vectors + change)))
        _report_orders(self._discretization, task, slice(None), None)


class CurvedEngine(Engine):
    """The kernels are called for one k at a time, as if at k = 0 with every channel's wavevector along x."""

    def __init__(self, discretization: CurvedDiscretization, disabled: frozenset[str], swept: tuple[int, ...]) -> None:
        self._discretization = discretization
        super().__init__(discretization, disabled | {"mode_following", "shifts"}, swept)

    def _solve_sector(self, task: SectorTask) -> None:
        if self.is_planar:  # its patterns have no thickness
            return super()._solve_sector(task)
        step = max(1, _OPERATOR_BYTES // (40 * len(task.basis.vectors) ** 2 * len(self.layout.patterned)))
        starts = [0, *(1 + np.flatnonzero((task.k[1:] != task.k[:-1]).any(axis=1))).tolist(), len(task.k)]
        for start, stop in zip(starts, starts[1:], strict=False):
            waves = sector_waves(self._discretization, task.plan.frame, task.sector, task.basis.vectors, task.k[start])
            basis = task.basis._replace(vectors=np.column_stack([waves.length, np.zeros(len(waves.length))]))
            for first in range(start, stop, step):
                part = slice(first, min(first + step, stop))
                media, variant = self._tables(waves, task, task.k0[part])
                thickness = task.thickness[part] if len(task.thickness) > 1 else task.thickness
                points = kernels.Points(task.k0[part], np.zeros((len(variant), 2)), variant, thickness)
                results = kernels.Results(*(array[part] for array in task.results[:-1]), task.results.meter)  # type: ignore[call-arg]
                self._solve(points, basis, media, task.program, task.plan, results)
            _report_orders(self._discretization, task, slice(start, stop), waves)

    def _tables(self, waves: CurvedWaves, task: SectorTask, k0: np.ndarray) -> tuple[kernels.Media, np.ndarray]:
        """As `LayoutMedia.tables`. The p channels are along x and the s channels along y."""
        media = self.media
        k0, variant = np.unique(k0, return_inverse=True) if media.is_dispersive else (k0[:1], np.zeros(len(k0), int))
        transposed = ([m.real.mT if task.plan.real else m.mT for m in waves.permittivity(x, k0)] for x in media.layers)
        operators = np.array([split_into_blocks(*each) for each in transposed], float if task.plan.real else complex)
        return media.with_operators(k0, task.sector, operators), variant


def sector_waves(
    discretization: CurvedDiscretization, frame: Frame, sector: Sector, vectors: np.ndarray, k: np.ndarray
) -> CurvedWaves:
    """vectors: (n, 2), the reciprocal vector of each channel. They and k are in the frame."""
    channels = np.empty((3, sector.size))
    kernels.fill_channels(k, vectors, sector.p_count, channels)
    restriction = Restriction(*sector.orbits, sector.harmonic, sector.p_count, frame.origin, frame.axis, frame.centred)
    return discretization.waves((frame, sector), restriction, k, channels[0], channels[1:])


def split_into_blocks(plane: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """(F, 5, N, N) from what `CurvedWaves.permittivity` gives, for p channels along x and s channels along y."""
    p, n = normal.shape[-1], plane.shape[-1]
    size = max(p, n - p)
    kinds = ((slice(0, p), slice(0, p)), (slice(p, n), slice(size - n + p, size)))
    blocks = np.zeros((len(plane), 5, size, size), dtype=np.result_type(plane, normal))
    blocks[:, 4, :p, :p] = normal
    for i, (rows, to_rows) in enumerate(kinds):
        for j, (columns, to_columns) in enumerate(kinds):
            blocks[:, 2 * i + j, to_rows, to_columns] = plane[:, rows, columns]
    return blocks


def _report_orders(
    discretization: MatchedDiscretization, task: SectorTask, part: slice, waves: CurvedWaves | None
) -> None:
    """Turn the fine waves among the ports into the orders that they stand for."""
    is_fine, rows = ~discretization.is_plane_wave[task.sector.harmonic], task.basis.ports[:, :2].T
    if is_fine[rows[1]].any():
        length = np.linalg.norm(task.k[part, None] + task.basis.vectors, axis=2)
        is_p = np.arange(len(is_fine)) < task.sector.p_count
        channels = FineChannels(is_p, is_fine, length, waves.fine_to_harmonics()[None] if waves else None)
        results = task.results
        fine_as_orders(
            discretization.setup, task.k0[part], channels, results.matrix[part], results.admittance[part], rows
        )
