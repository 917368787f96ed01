"""Efficiencies and amplitudes of the diffraction orders."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.kernels.solver.power import sum_power
from fastrwa.results.points import Points, finite_array
from fastrwa.results.setup import Result, Setup, stored

_NAMED = {"s": (1.0, 0.0), "p": (0.0, 1.0)}


def jones_vector(polarization: Any, name: str = "polarization") -> np.ndarray:
    """The unit vector (s, p) of "s", "p" or a Jones pair."""
    remedy = "use 's', 'p' or a Jones pair (s, p) such as (1, 1j)"
    if isinstance(polarization, str):
        if polarization not in _NAMED:
            raise InputError(f"{name} is {polarization!r}; {remedy}")
        polarization = _NAMED[polarization]
    pair = finite_array(name, polarization, "iufc").astype(complex)
    if pair.shape != (2,) or not pair.any():
        raise InputError(f"{name} is {polarization!r}; {remedy}")
    pair /= np.abs(pair).max()
    return pair / np.linalg.norm(pair)


@stored
@dataclass(frozen=True, eq=False)
class Spectrum(Result):
    """The response to a plane wave, at points of any shape.

    A polarization is "s", "p" or a Jones pair (s, p), which is normalised; efficiencies also take
    "unpolarized". An order is (m, n). A closed order has efficiency and amplitude zero.
    """

    setup: Setup = field(repr=False)
    points: Points = field(repr=False)
    reflected_orders: np.ndarray  # (count, 2), the orders that carry power at any point
    transmitted_orders: np.ndarray
    # (incident s and p, reflected then transmitted orders, outgoing s and p, *shape)
    _amplitudes: np.ndarray = field(repr=False)
    source: str = "exact"  # or "model"

    def __post_init__(self) -> None:
        expected = (2, len(self.reflected_orders) + len(self.transmitted_orders), 2, *self.points.shape)
        if self._amplitudes.shape != expected:
            raise InputError(f"the amplitudes have shape {self._amplitudes.shape}, but the points need {expected}")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.points.shape

    @property
    def energy(self) -> np.ndarray:
        return np.broadcast_to(self.points.energy, self.shape)

    @property
    def wavelength(self) -> np.ndarray:
        return np.broadcast_to(self.points.wavelength, self.shape)

    @property
    def frequency(self) -> np.ndarray:
        return np.broadcast_to(self.points.frequency, self.shape)

    @property
    def kx(self) -> np.ndarray:
        return np.broadcast_to(self.points.kx, self.shape)

    @property
    def ky(self) -> np.ndarray:
        return np.broadcast_to(self.points.ky, self.shape)

    def reflectance(self, polarization: Any, order: Any = None) -> np.ndarray:
        """The share of the incident power that goes back, in one order or in all."""
        return self._power(polarization, self._rows(False, order))

    def transmittance(self, polarization: Any, order: Any = None) -> np.ndarray:
        """The share that enters the far half-space, in one order or in all, even if it is absorbed there."""
        return self._power(polarization, self._rows(True, order))

    def absorptance(self, polarization: Any) -> np.ndarray:
        """The share absorbed in the layers: 1 - R - T."""
        return 1.0 - self._power(polarization, slice(None))

    def reflection_amplitude(self, polarization: Any, order: Any = (0, 0), *, analyzer: Any = None) -> np.ndarray:
        """The complex amplitude along `analyzer` (default: as incident), whose squared modulus is an efficiency.

        Its phase is that of E for s and of H for p, at x = y = 0 on the stack's outer faces.
        """
        return self._amplitude(self.reflection_jones(order), polarization, analyzer)

    def transmission_amplitude(self, polarization: Any, order: Any = (0, 0), *, analyzer: Any = None) -> np.ndarray:
        """As `reflection_amplitude`, in the far half-space."""
        return self._amplitude(self.transmission_jones(order), polarization, analyzer)

    def reflection_jones(self, order: Any = (0, 0)) -> np.ndarray:
        """(*shape, 2, 2): all four amplitudes of an order, as [..., outgoing, incident] with s first."""
        return self._jones(self._rows(False, order))

    def transmission_jones(self, order: Any = (0, 0)) -> np.ndarray:
        """As `reflection_jones`, in the far half-space."""
        return self._jones(self._rows(True, order))

    def _rows(self, transmitted: bool, order: Any) -> slice:
        orders = self.transmitted_orders if transmitted else self.reflected_orders
        first = len(self.reflected_orders) if transmitted else 0
        if order is None:
            return slice(first, first + len(orders))
        found = first + np.flatnonzero((orders == self.setup.basis[self.setup.harmonic(order)]).all(axis=1))
        return slice(found[0], found[0] + 1) if found.size else slice(0, 0)

    def _amplitudes_of(self, rows: slice) -> np.ndarray:
        return self._amplitudes[:, rows]

    def _power(self, polarization: Any, rows: slice) -> np.ndarray:
        if isinstance(polarization, str) and polarization == "unpolarized":
            return (self._power("s", rows) + self._power("p", rows)) / 2
        s, p = jones_vector(polarization)
        amplitudes, power = self._amplitudes_of(rows), np.zeros(self.shape)
        of_s, of_p = (column.reshape(2 * len(column), power.size) for column in amplitudes)
        sum_power(of_s, of_p, s, p, power.reshape(-1))
        return power[()]

    def _jones(self, rows: slice) -> np.ndarray:
        return np.moveaxis(self._amplitudes_of(rows).sum(axis=1), (0, 1), (-1, -2))

    @staticmethod
    def _amplitude(jones: np.ndarray, polarization: Any, analyzer: Any) -> np.ndarray:
        incident = jones_vector(polarization)
        outgoing = incident if analyzer is None else jones_vector(analyzer, "analyzer")
        return np.einsum("i,...ij,j->...", outgoing.conj(), jones, incident)
