"""Efficiencies and amplitudes of the diffraction orders, and what instruments read of them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.kernels.solver.power import sum_power
from fastrwa.results.points import Points
from fastrwa.results.polarization import (
    Polarization,
    coherency_of,
    correlations_of,
    is_unpolarized,
    jones_vector,
    mueller_of,
    stokes_of,
)
from fastrwa.results.setup import Result, Setup, stored
from fastrwa.structure.units import LIGHT_SPEED

__all__ = ["EFFICIENCIES", "Order", "Spectrum", "jones_vector"]

Order = int | tuple[int, int]
EFFICIENCIES = ("transmittance", "reflectance", "absorptance")
# Across a line the phase turns by π or 2π. With steps of up to this, a difference has its slope to about a tenth.
_LARGEST_PHASE_STEP = 0.7


@stored
@dataclass(frozen=True, eq=False)
class Spectrum(Result):
    """The response to a plane wave, at points of any shape.

    A polarization is "s", "p", "left" or "right" (circular), or a Jones pair (s, p), which is normalised;
    efficiencies also take "unpolarized". An order is (m, n). A closed order has efficiency and amplitude zero.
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

    def reflectance(self, polarization: Polarization, order: Order | None = None) -> np.ndarray:
        """The share of the incident power that goes back, in one order or in all."""
        return self._power(polarization, self._rows(False, order))

    def transmittance(self, polarization: Polarization, order: Order | None = None) -> np.ndarray:
        """The share that enters the far half-space, in one order or in all, even if it is absorbed there."""
        return self._power(polarization, self._rows(True, order))

    def absorptance(self, polarization: Polarization) -> np.ndarray:
        """The share absorbed in the layers: 1 - R - T."""
        return 1.0 - self._power(polarization, slice(None))

    def reflection_amplitude(
        self, polarization: Polarization, order: Order = (0, 0), *, analyzer: Polarization | None = None
    ) -> np.ndarray:
        """The complex amplitude along `analyzer` (default: as incident), whose squared modulus is an efficiency.

        Its phase is that of E for s and of H for p, at x = y = 0 on the stack's outer faces.
        """
        return self._amplitude(self.reflection_jones(order), polarization, analyzer)

    def transmission_amplitude(
        self, polarization: Polarization, order: Order = (0, 0), *, analyzer: Polarization | None = None
    ) -> np.ndarray:
        """As `reflection_amplitude`, in the far half-space."""
        return self._amplitude(self.transmission_jones(order), polarization, analyzer)

    def reflection_jones(self, order: Order = (0, 0)) -> np.ndarray:
        """(*shape, 2, 2): all four amplitudes of an order, as [..., outgoing, incident] with s first."""
        return self._jones(self._rows(False, order))

    def transmission_jones(self, order: Order = (0, 0)) -> np.ndarray:
        """As `reflection_jones`, in the far half-space."""
        return self._jones(self._rows(True, order))

    def reflection_phase(
        self, polarization: Polarization, order: Order = (0, 0), *, analyzer: Polarization | None = None
    ) -> np.ndarray:
        """The argument of `reflection_amplitude`, from -π to π. A delay raises it."""
        return np.angle(self.reflection_amplitude(polarization, order, analyzer=analyzer))

    def transmission_phase(
        self, polarization: Polarization, order: Order = (0, 0), *, analyzer: Polarization | None = None
    ) -> np.ndarray:
        """The argument of `transmission_amplitude`, from -π to π."""
        return np.angle(self.transmission_amplitude(polarization, order, analyzer=analyzer))

    def reflection_group_delay(
        self, polarization: Polarization, order: Order = (0, 0), *, analyzer: Polarization | None = None
    ) -> np.ndarray:
        """d(phase)/dω in fs, by differences along the spectral axis, which must resolve the phase."""
        return self._group_delay(self.reflection_amplitude(polarization, order, analyzer=analyzer), passes=2)

    def transmission_group_delay(
        self, polarization: Polarization, order: Order = (0, 0), *, analyzer: Polarization | None = None
    ) -> np.ndarray:
        """As `reflection_group_delay`, from one outer face to the other."""
        return self._group_delay(self.transmission_amplitude(polarization, order, analyzer=analyzer), passes=1)

    def reflection_mueller(self, order: Order = (0, 0)) -> np.ndarray:
        """(*shape, 4, 4): the Mueller matrix of an order. Entry [0, 0] is its unpolarized efficiency."""
        return mueller_of(self._correlations(self._one_row(False, order)))

    def transmission_mueller(self, order: Order = (0, 0)) -> np.ndarray:
        """As `reflection_mueller`, in the far half-space."""
        return mueller_of(self._correlations(self._one_row(True, order)))

    def reflection_stokes(self, polarization: Polarization, order: Order = (0, 0)) -> np.ndarray:
        """(*shape, 4): I, Ip - Is, I(+45°) - I(-45°) and Iright - Ileft of an order, for unit incident power."""
        return self.reflection_mueller(order) @ stokes_of(coherency_of(polarization))

    def transmission_stokes(self, polarization: Polarization, order: Order = (0, 0)) -> np.ndarray:
        """As `reflection_stokes`, in the far half-space."""
        return self.transmission_mueller(order) @ stokes_of(coherency_of(polarization))

    def psi_deg(self, order: Order = (0, 0), *, transmitted: bool = False) -> np.ndarray:
        """The ellipsometer's Ψ, from 0 to 90: tan Ψ = |r_pp / r_ss|. NaN where the order is closed."""
        products = self._correlations(self._one_row(transmitted, order))
        pp, ss = (np.sqrt(np.abs(products[..., i, i, i, i])) for i in (1, 0))
        return np.where(pp + ss > 0, np.degrees(np.arctan2(pp, ss)), np.nan)[()]

    def delta_deg(self, order: Order = (0, 0), *, transmitted: bool = False) -> np.ndarray:
        """The ellipsometer's Δ, from -90 to 270, which is -arg(r_pp / r_ss) here, since they write exp(+iωt)."""
        product = self._correlations(self._one_row(transmitted, order))[..., 1, 0, 1, 0]
        return np.where(product != 0, (90 - np.angle(product, deg=True)) % 360 - 90, np.nan)[()]

    def circular_dichroism(
        self,
        quantity: Literal["absorptance", "transmittance", "reflectance"] = "absorptance",
        order: Order | None = None,
    ) -> np.ndarray:
        """That efficiency for left-circular incident light, less that for right-circular."""
        if not isinstance(quantity, str) or quantity not in EFFICIENCIES:
            raise InputError(f"quantity is {quantity!r}; use one of {', '.join(EFFICIENCIES)}")
        if quantity == "absorptance" and order is not None:
            raise InputError(f"absorptance has no order {order!r}; use quantity='transmittance' or 'reflectance'")
        efficiency, orders = getattr(self, quantity), () if order is None else (order,)
        return efficiency("left", *orders) - efficiency("right", *orders)

    def with_amplitudes(self, change: Callable[[np.ndarray], np.ndarray]) -> "Spectrum":
        """Internal: the spectrum whose array of amplitudes is `change` of this one's."""
        orders = self.reflected_orders, self.transmitted_orders
        return Spectrum(self.setup, self.points, *orders, change(self._amplitudes), self.source)

    def _group_delay(self, amplitude: np.ndarray, passes: int) -> np.ndarray:
        """passes: how often the wave may cross the stack on its shortest way."""
        k0 = self.points.k0.reshape((1,) * (len(self.shape) - self.points.k0.ndim) + self.points.k0.shape)
        axis, spacing = int(np.argmax(k0.shape or (1,))), np.diff(k0.ravel())
        if k0.size < 3 or k0.size != k0.shape[axis] or not ((spacing > 0).all() or (spacing < 0).all()):
            raise InputError(
                f"a group delay is a slope along the spectrum, but {self.points.axis} has the shape "
                f"{self.points.spectral.shape}; give three or more values that rise or fall along one axis"
            )
        lines = np.moveaxis(np.where(amplitude != 0, amplitude, np.nan), axis, -1)
        steps = np.angle(lines[..., 1:] * lines[..., :-1].conj())
        # Whole turns between neighbours would not show in the steps, so the stack's own depth is weighed too.
        depth = max([self.stack.thickness, *(values.max() for values in self.points.thickness.values())])
        if (np.abs(steps) > _LARGEST_PHASE_STEP).any() or passes * depth * np.abs(spacing).max() > 1:
            warnings.warn(
                f"the phase turns by too much between neighbouring values of {self.points.axis} for its slope to "
                "hold there; sample more finely. At a zero of the amplitude it jumps, however fine the samples",
                AccuracyWarning,
                stacklevel=3,
            )
        # Each point takes the slope of the parabola through three neighbours.
        slopes, middles = steps / (LIGHT_SPEED * spacing), k0.ravel()[:-1] + spacing / 2
        first = np.clip(np.arange(k0.size) - 1, 0, k0.size - 3)
        share = (k0.ravel() - middles[first]) / np.diff(middles)[first]
        return np.moveaxis(slopes[..., first] + share * np.diff(slopes)[..., first], -1, axis)

    def _one_row(self, transmitted: bool, order: Any) -> slice:
        if order is None:
            raise InputError("order is None, but each order has its own s and p; give one, such as (0, 0)")
        return self._rows(transmitted, order)

    def _correlations(self, rows: slice) -> np.ndarray:
        return correlations_of(self._jones(rows))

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
        if is_unpolarized(polarization):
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
