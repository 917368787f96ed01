"""What a user reads from a solution: E and H at points, the flux through planes, and the layers' absorption."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.errors import InputError
from fastrwa.exact.fields.interior import Interior
from fastrwa.fmm.basis import Combine
from fastrwa.fmm.matched.profiled import plane_fluxes
from fastrwa.kernels.backend.threads import blas_threads, thread_count
from fastrwa.results.fields import FieldValues
from fastrwa.results.points import OnSpectralAxis, check_count, finite_array
from fastrwa.structure import Stack
from fastrwa.structure.units import UNITS

# Temporary arrays hold about this many numbers for each component.
_CHUNK = 2**19
# All depths at all lateral positions is one matrix product, and pays even if most entries are not wanted.
_GRID_SURPLUS = 8
# From this many harmonics, BLAS threads help.
_LARGE = 250
_POINT_BYTES = 96  # six complex components


def linear_algebra(harmonics: int, threads: int | None) -> Any:
    """A context with the BLAS threads that suit this size."""
    return blas_threads(thread_count(threads) if harmonics >= _LARGE else 1)


def _chunks(total: int, width: int) -> Iterator[slice]:
    step = max(1, _CHUNK // width)
    return (slice(start, start + step) for start in range(0, total, step))


def _all_pairs(amplitudes: np.ndarray, waves: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(amplitudes.mT) @ waves


def _one_to_one(amplitudes: np.ndarray, waves: np.ndarray) -> np.ndarray:
    return np.einsum("cgp,gp->cp", amplitudes, waves)


class Fields(OnSpectralAxis):
    """The field of an incident wave or of a mode, everywhere. z = 0 is the top of the first layer.

    H is multiplied by the impedance of vacuum, so it has the unit of E.
    """

    def __init__(self, interior: Interior, axis: str, spectral: Any, power: float | None, threads: int | None) -> None:
        """power: the incident wave's Re(E × H*) along z, or None for a mode."""
        self._interior, self._power, self._threads = interior, power, threads
        self._setup = interior.setup
        self.axis, self.spectral = axis, np.asarray(spectral)
        self.kx, self.ky = (value.item() for value in interior.k)

    @property
    def stack(self) -> Stack:
        return self._setup.stack

    def __repr__(self) -> str:
        kind, place = "a mode" if self._power is None else "an incident wave", f"{self.spectral:.9g} {UNITS[self.axis]}"
        return f"<Fields of {kind} at {self.axis} {place}, kx {self.kx:g}, ky {self.ky:g}>"

    def at(self, x: ArrayLike = 0.0, y: ArrayLike = 0.0, z: ArrayLike = 0.0) -> FieldValues:
        """E and H at points in µm. The arguments broadcast, so x[:, None] with z gives a plane."""
        x, y, z = finite_array("x", x), finite_array("y", y), finite_array("z", z)
        try:
            shape = np.broadcast_shapes(x.shape, y.shape, z.shape)
        except ValueError:
            shapes = f"x {x.shape}, y {y.shape}, z {z.shape}"
            raise InputError(f"the shapes do not broadcast: {shapes}; for a grid, write x[:, None]") from None
        check_count(shape, "broadcasting x, y, z", _POINT_BYTES)
        (spots, spot), (depths, depth) = (np.unique(values, return_inverse=True) for values in (x + 1j * y, z))
        spot, depth = spot.reshape(np.shape(x + y)), depth.reshape(z.shape)
        with linear_algebra(len(self._setup.basis), self._threads):
            if len(spots) * len(depths) <= _GRID_SURPLUS * np.prod(shape):
                values = self._on_grid(spots, depths)[:, depth, spot]
            else:
                spot, depth = (index.ravel() for index in np.broadcast_arrays(spot, depth))
                values = self._scattered(spots[spot], depths[depth]).reshape(6, *shape)
        k0 = complex(self._interior.k0)
        return FieldValues(self._setup, k0, self.kx, self.ky, x, y, z, values[:3], values[3:])

    def flux(self, z: ArrayLike) -> np.ndarray:
        """The power through the planes at `z`, toward the substrate, as a share of the incident power.

        For a mode it is the mean of Re(E × H*)/2 along z over a cell.
        """
        z = finite_array("z", z)
        power = np.empty(z.size)
        with linear_algebra(len(self._setup.basis), self._threads):
            for part in _chunks(z.size, len(self._setup.basis)):
                ex, ey, _, hx, hy, _ = self._interior.harmonics(z.ravel()[part])
                power[part] = (ex * hy.conj() - ey * hx.conj()).real.sum(axis=0)
        return power.reshape(z.shape)[()] / (2.0 if self._power is None else self._power)

    @property
    def interfaces(self) -> np.ndarray:
        """z at the top of each item of `stack.layers`, and at the bottom of the last."""
        return np.cumsum([0.0, *(item.thickness for item in self.stack.layers)])

    def layer_absorptance(self) -> np.ndarray:
        """The share of the incident power that each item of `stack.layers` absorbs."""
        if self._power is None:
            raise InputError("a mode has no incident power to take a share of; read flux(z), or use Solver.fields")
        return (
            -np.diff([each.item() for each in plane_fluxes(self._interior.slabs, self._interior.waves)]) / self._power
        )

    def _summed(self, harmonics: np.ndarray, spots: np.ndarray, combine: Combine) -> np.ndarray:
        """E and H from their harmonics (6, N, Z), at the lateral positions x + iy."""
        position = np.array([spots.real, spots.imag])
        phases = np.exp(1j * (self._interior.k @ position))
        for vector, orders in zip(self.stack.lattice.reciprocal, self._setup.basis.T, strict=True):
            distinct, index = np.unique(orders, return_inverse=True)
            phases = phases * np.exp(1j * np.outer(distinct, vector @ position))[index]
        return self._interior.at.basis.in_space(harmonics, position.T, phases, combine)

    def _on_grid(self, spots: np.ndarray, depths: np.ndarray) -> np.ndarray:
        values, count = np.empty((6, len(depths), len(spots)), dtype=complex), len(self._setup.basis)
        for rows in _chunks(len(depths), count):
            harmonics = self._interior.harmonics(depths[rows])
            for columns in _chunks(len(spots), count):
                values[:, rows, columns] = self._summed(harmonics, spots[columns], _all_pairs)
        return values

    def _scattered(self, spots: np.ndarray, depths: np.ndarray) -> np.ndarray:
        values, order = np.empty((6, len(spots)), dtype=complex), np.argsort(depths)
        for part in _chunks(len(spots), len(self._setup.basis)):
            where = order[part]
            distinct, index = np.unique(depths[where], return_inverse=True)
            harmonics = self._interior.harmonics(distinct)[..., index]
            values[:, where] = self._summed(harmonics, spots[where], _one_to_one)
        return values
