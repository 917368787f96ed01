"""`fmm` within one sector of the compiled route's mirrors, where it has a half or a quarter of the channels."""

import numpy as np

from fastrwa.exact.engine import Engine
from fastrwa.exact.matched import MatchedEngine, sector_waves, split_into_blocks
from fastrwa.exact.routes import AnyEngine
from fastrwa.exact.sectors import Sector, sectors_of
from fastrwa.exact.symmetry import Frame, in_frame, rotated
from fastrwa.fmm.basis import PlaneWaves, acting_on_h
from fastrwa.fmm.equations import FourierMatrices
from fastrwa.fmm.fourier.factorization import LayerOperators
from fastrwa.fmm.matched.discretization import CurvedDiscretization, StretchedDiscretization
from fastrwa.fmm.ports import Ports
from fastrwa.fmm.stack import Discretization, pattern_of
from fastrwa.kernels.solver.cladding import COVER
from fastrwa.structure import Layer

# The kernels' blocks act on rows. Transposed, and in this order, they act on columns.
_FOR_COLUMNS = [0, 2, 1, 3, 4]


def frame_of(engine: AnyEngine, k0: np.ndarray, k: np.ndarray) -> Frame:
    """The one in which this engine solves these points. Only the compiled route has any but the plain frame."""
    found = engine.for_all(k0, k) if isinstance(engine, MatchedEngine) else engine
    return found.frame(k0, k) if isinstance(found, Engine) else Frame()


class SectorDiscretization(Discretization):
    """The part of `whole` in one sector, for points whose k lies along the frame's axis."""

    def __init__(self, whole: Discretization, frame: Frame, sector: Sector) -> None:
        super().__init__(whole.setup, whole.half_spaces)
        self._whole, self._frame, self.sector = whole, frame, sector
        vectors = sectors_of(self.harmonics, frame).vectors(self.harmonics, frame)
        if isinstance(whole, StretchedDiscretization):
            vectors = vectors + rotated(whole.vectors - self.harmonics.vectors, frame.axis)
        self._vectors, self._counts = vectors[sector.leaders], (sector.p_count, sector.size - sector.p_count)
        self._projected: dict[tuple, FourierMatrices] = {}

    def operators(self, layer: Layer) -> LayerOperators:
        return self._whole.operators(layer)

    def basis(self, k0: np.ndarray, k: np.ndarray, azimuth: np.ndarray | None = None) -> PlaneWaves:
        return PlaneWaves(k0, rotated(k, self._frame.axis) * [1.0, 0.0], self._vectors, counts=self._counts)

    def matrices(self, layer: Layer, basis: PlaneWaves) -> FourierMatrices:
        if found := self._projected.get(pattern_of(layer)):
            return found
        whole, vectors = self._whole.matrices(layer, basis), self.harmonics.vectors
        tensors = [in_frame(blocks, vectors, self._frame) for blocks in (whole.eps, whole.mu) if blocks is not None]
        parts = np.split(self.sector.project(tensors, real=False)[0], len(tensors), axis=1)
        eps, *mu = (np.ascontiguousarray(part.mT[:, _FOR_COLUMNS]) for part in parts)
        found = FourierMatrices(eps, acting_on_h(mu[0]) if mu else None, whole.index_bound)
        if not self.operators(layer).is_dispersive:
            self._projected[pattern_of(layer)] = found
        return found


class _CurvedBasis(PlaneWaves):
    """Every p channel lies along x and every s channel along y, as in `CurvedEngine`."""

    def __init__(self, plane: PlaneWaves, waves: list, counts: tuple[int, int]) -> None:
        super().__init__(plane.k0, np.zeros_like(plane.k), np.zeros((max(counts), 2)), counts=counts)
        self.waves = waves
        self.set_length(np.array([each.length for each in waves]))


class _CurvedSector(SectorDiscretization):
    def basis(self, k0: np.ndarray, k: np.ndarray, azimuth: np.ndarray | None = None) -> PlaneWaves:
        assert isinstance(self._whole, CurvedDiscretization)
        plane = super().basis(k0, k)
        vectors = plane.vectors[plane.harmonic]
        waves = [sector_waves(self._whole, self._frame, self.sector, vectors, point) for point in plane.k]
        return _CurvedBasis(plane, waves, self._counts)

    def matrices(self, layer: Layer, basis: PlaneWaves) -> FourierMatrices:
        assert isinstance(basis, _CurvedBasis)
        operators, runs = self.operators(layer), list(zip(basis.waves, basis.k0[:, None], strict=True))
        if all(waves is basis.waves[0] for waves in basis.waves):
            runs = [(basis.waves[0], basis.k0 if operators.is_dispersive else basis.k0[:1])]
        blocks = [split_into_blocks(*waves.permittivity(layer, k0)) for waves, k0 in runs]
        return FourierMatrices(np.concatenate(blocks), None, operators.index_bound(basis.k0))


def lit_sectors(whole: Discretization, frame: Frame) -> list[tuple[SectorDiscretization, int]]:
    """The sector of the zeroth order's s wave in the frame and its channel there; then those of its p wave."""
    kind = _CurvedSector if isinstance(whole, CurvedDiscretization) else SectorDiscretization
    shares = sectors_of(whole.harmonics, frame).shares_of(Ports.of([COVER], [len(whole.harmonics) // 2], 1), False)
    return [
        (kind(whole, frame, share.sector), share.table[share.source[wave], 1])
        for wave in (0, 1)
        for share in shares or ()
        if share.weight[wave]
    ]


def powers_in_sectors(frame: Frame, k: np.ndarray, azimuth: np.ndarray, side: int, incident: np.ndarray) -> np.ndarray:
    """(2, P): the share of a plane wave's power in each of `lit_sectors`. No flux mixes the two.

    incident: (2, columns), the s and p amplitudes of waves whose powers add.
    """
    # At normal incidence the wave's p direction may be at any angle to the mirror.
    turn = np.where(k.any(axis=1), 1.0, azimuth / complex(*frame.axis))[:, None]
    s, p = incident[0], incident[1] if side == COVER else -incident[1]
    return (np.abs([turn.real * s + turn.imag * p, turn.real * p - turn.imag * s]) ** 2).sum(axis=2)
