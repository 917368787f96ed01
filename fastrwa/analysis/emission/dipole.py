"""The dipole: its checked position and orientation, the medium around it, and its currents."""

import reprlib
from typing import Any, NamedTuple

import numpy as np

from fastrwa.errors import InputError
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.fmm.fourier.regions import lattice_shifts, shape_outlines
from fastrwa.fmm.scattering import Waves
from fastrwa.results.points import finite_array
from fastrwa.structure import Lattice, Layer
from fastrwa.structure.tensors import UPRIGHT

_NAMED = {"x": [0], "y": [1], "z": [2], "isotropic": [0, 1, 2]}
# Moments, and positions in periods, that agree to this are the same.
_SAME = 1e-9
# Polar nodes of the average over directions in a crystal: 1e-6 for a ratio of 4 between its permittivities.
_DIRECTIONS = 48
# The smooth source is exp(-_FADE·(|k + G|/cutoff)^_FLATNESS) times the point's.
_FADE, _FLATNESS = 7.0, 6


class Dipoles(NamedTuple):
    """Dipoles in one plane whose powers add. Each moment's squared length is its weight."""

    positions: np.ndarray  # (m, 2)
    moments: np.ndarray  # (m, 3)
    cutoff: float = np.inf  # rad/µm

    def currents(self, k: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """(P or 1, H, 3, m): the current along y, x and z at k (P, 2), in the harmonics `vectors` (H, 2)."""
        point = np.exp(-1j * vectors @ self.positions.T)[None, :, None] * self.moments.T[[1, 0, 2]]
        if self.cutoff < np.inf:
            lateral = np.linalg.norm(k[:, None] + vectors, axis=2)
            point = np.exp(-_FADE * (lateral / self.cutoff) ** _FLATNESS)[:, :, None, None] * point
        return np.ascontiguousarray(point)

    def images(self, operations: list[tuple[np.ndarray, np.ndarray]], reciprocal: np.ndarray) -> "Dipoles":
        """The images under each r → rotation @ r + shift. Those that emit alike are merged."""
        positions: list[np.ndarray] = []
        moments: list[np.ndarray] = []
        for rotation, shift in operations:
            for position, moment in zip(self.positions, self.moments, strict=True):
                position, moment = rotation @ position + shift, np.append(rotation @ moment[:2], moment[2])
                for i, other in enumerate(moments):
                    periods = reciprocal @ (position - positions[i]) / (2 * np.pi)
                    ratio = np.vdot(other, moment) / np.vdot(other, other)
                    if max(*abs(periods - periods.round()), *abs(moment - ratio * other)) < _SAME:
                        moments[i] = other * np.sqrt(1 + abs(ratio) ** 2)
                        break
                else:
                    positions.append(position)
                    moments.append(moment)
        return Dipoles(np.array(positions), np.array(moments), self.cutoff)


class Jumps(NamedTuple):
    """The steps (P, n, m) of e and of h across the dipoles' plane, for waves with e = down + up."""

    e: np.ndarray
    h: np.ndarray
    reference: float  # the waves' admittance: h = reference·(down - up)

    @property
    def emitted(self) -> Waves:
        return Waves((self.h / self.reference + self.e) / 2, (self.h / self.reference - self.e) / 2)

    @property
    def readings(self) -> Waves:
        """The complex power that each dipole gives to a unit wave below the plane, channel by channel."""
        return Waves((self.h + self.reference * self.e).conj(), (self.h - self.reference * self.e).conj())

    def work(self, waves: Waves) -> np.ndarray:
        """(P, n, m): that for waves (P, n, 1 or m)."""
        down, up = self.readings
        return down * waves.down + up * waves.up


def parse_position(position: Any) -> np.ndarray:
    array = finite_array("position", position)
    if array.shape != (3,):
        raise InputError(f"position is {reprlib.repr(position)}; give one point (x, y, z) in µm")
    return array


def parse_orientation(orientation: Any) -> np.ndarray:
    """(1 or 3, 3): the unit moments whose powers are averaged."""
    remedy = "give 'x', 'y', 'z', 'isotropic' or a vector (px, py, pz) that is not zero"
    if isinstance(orientation, str):
        if orientation not in _NAMED:
            raise InputError(f"orientation {orientation!r} is unknown; {remedy}")
        return np.eye(3, dtype=complex)[_NAMED[orientation]]
    vector = finite_array("orientation", orientation, "iufc").astype(complex)
    if vector.shape != (3,) or not vector.any():
        raise InputError(f"orientation is {reprlib.repr(orientation)}; {remedy}")
    vector /= abs(vector).max()
    return vector[None] / np.linalg.norm(vector)


def _piece_at(pieces: Pieces, lattice: Lattice, point: np.ndarray) -> int:
    to_periods = lattice.reciprocal.T / (2 * np.pi)
    basis = np.array([lattice.a1, lattice.a2 or (0.0, 0.0)])
    point = point @ to_periods % 1 @ basis
    for piece in range(len(pieces.shapes), 0, -1):
        import shapely

        outer, *holes = shape_outlines(pieces.shapes[piece - 1], lattice)
        offsets = (outer - point) @ to_periods
        copies = point + lattice_shifts(offsets.min(axis=0) - _SAME, offsets.max(axis=0) + _SAME) @ basis
        if shapely.intersects_xy(shapely.Polygon(outer, holes), *copies.T).any():
            return piece
    if pieces.pixels is None:
        return 0
    size = np.array(pieces.image.shape)
    i, j = np.floor(((point - pieces.pixels.center) @ to_periods + 0.5) * size).astype(int) % size
    return int(pieces.first_pixel + i * size[1] + j)


class Host:
    """The medium at one point of a layer."""

    def __init__(self, layer: Layer, lattice: Lattice, point: np.ndarray) -> None:
        self._pieces = Pieces(layer)
        self._piece = _piece_at(self._pieces, lattice, point)

    def at(self, k0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ε (F, 3, 3) and μ (F,)."""
        entries, eps = self._pieces.eps(k0)[:, :, self._piece].T, np.zeros((len(k0), 9), dtype=complex)
        eps[:, [0, 4, 8] if entries.shape[1] == 1 else list(UPRIGHT)] = entries
        return eps.reshape(-1, 3, 3), self._pieces.mu(k0)[0, :, self._piece]

    def bulk_power(self, k0: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """(F, moments): the integral over K of the power of unit moments in the unbounded medium."""
        eps, mu = self.at(k0)
        if (eps == eps[:, :1, :1] * np.eye(3)).all():
            return np.outer(2 * np.pi / 3 * mu.real * np.sqrt((eps[:, 0, 0] * mu).real), np.ones(len(moments)))
        return mu.real[:, None] ** 1.5 * [_crystal_power(matrix, moments) for matrix in eps]


def _crystal_power(eps: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """A quarter of the integral over directions of n³·|E†p|², summed over the two waves with E†εE = 1."""
    cos, weights = np.polynomial.legendre.leggauss(_DIRECTIONS)
    turn = np.exp(1j * np.pi * np.arange(2 * _DIRECTIONS) / _DIRECTIONS)
    lateral = np.sqrt(1 - cos**2)[:, None] * turn
    along = np.stack([lateral.real, lateral.imag, np.broadcast_to(cos[:, None], lateral.shape)], axis=-1)
    root = np.linalg.inv(np.linalg.cholesky(eps))
    across = np.eye(3) - along[..., :, None] * along[..., None, :]
    inverse_squares, vectors = np.linalg.eigh(root @ across @ root.conj().T)
    coupling = abs(vectors[..., 1:].conj().swapaxes(-1, -2) @ root @ moments.T) ** 2
    return np.einsum("i,ijw,ijwm->m", weights, inverse_squares[..., 1:] ** -1.5, coupling) * np.pi / (4 * _DIRECTIONS)
