"""The heat transfer and the Casimir force between two bodies."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fastrwa.errors import InputError
from fastrwa.results.points import OnSpectralAxis
from fastrwa.results.setup import Result, Setup, stored
from fastrwa.structure.units import UNITS

_SWEEP_UNITS = {"temperature": "K", "lower_temperature": "K", "separation": "µm", "shift_x": "µm", "shift_y": "µm"}


def _summary(value: Any, error: Any, unit: str) -> str:
    return f"of shape {np.shape(value)}" if np.size(value) != 1 else f"{np.sum(value):.7g} ± {np.sum(error):.1g} {unit}"


class _AcrossGap(Result):
    """What a table, a plot or a job needs of a result."""

    UNITS: ClassVar[dict[str, str]]
    separation: Any

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the sweep over temperature, separation and shift."""
        return np.shape(self.separation)

    def sweep(self) -> dict[str, tuple[np.ndarray, str]]:
        """The arguments that can be swept, each of the sweep's shape and with its unit."""
        found = {name: (getattr(self, name, None), unit) for name, unit in _SWEEP_UNITS.items()}
        return {name: (np.asarray(values), unit) for name, (values, unit) in found.items() if values is not None}

    def columns(self) -> dict[str, tuple[np.ndarray, str]]:
        """The results, each with its unit."""
        has_flux = getattr(self, "lower_temperature", None) is not None
        return {n: (np.asarray(getattr(self, n)), unit) for n, unit in self.UNITS.items() if n != "flux" or has_flux}


@dataclass(frozen=True, eq=False, repr=False)
class _Heat(_AcrossGap):
    setup: Setup
    gap: int
    temperature: Any  # K; of the upper body, if two were given
    lower_temperature: Any  # None if only one was given
    separation: Any
    shift_x: Any
    shift_y: Any

    def _difference(self) -> Any:
        if self.lower_temperature is None:
            raise InputError("a flux needs two temperatures; give temperature=(upper, lower), or read .coefficient")
        return self.temperature - self.lower_temperature


@stored
@dataclass(frozen=True, eq=False, repr=False)
class HeatSpectrum(_Heat, OnSpectralAxis):
    """The spectrum of a heat transfer. Its arrays have the axes of the sweep, and then those of `spectral`.

    transmission: ∫ d²k/(2π)² of the transmission over the zone, in 1/m². It does not depend on the temperature.
    coefficient, error: in W/(m² K) per unit of the spectral axis, which is eV, µm or 1/µm.
    """

    UNITS: ClassVar = {"coefficient": "W/(m² K)", "flux": "W/m²", "error": "W/(m² K)", "transmission": "1/m²"}

    axis: str
    spectral: np.ndarray
    transmission: Any
    coefficient: Any
    error: Any
    tol: float
    harmonics_error: Any
    solves: int

    @property
    def flux(self) -> Any:
        """From the upper body to the lower, in W/m² per unit of the spectral axis."""
        return np.reshape(self._difference(), self.shape + (1,) * self.spectral.ndim) * self.coefficient

    def columns(self) -> dict[str, tuple[np.ndarray, str]]:
        per = {name: "" if name == "transmission" else f" per {UNITS[self.axis]}" for name in self.UNITS}
        return {name: (array, unit + per[name]) for name, (array, unit) in super().columns().items()}

    def __repr__(self) -> str:
        return f"<HeatSpectrum of shape {np.shape(self.coefficient)}, {self.solves} solves>"


@stored
@dataclass(frozen=True, eq=False, repr=False)
class HeatTransfer(_Heat):
    """The heat that radiation carries across a gap. Its arrays have the shape of the sweep.

    coefficient: dq/dT in W/(m² K); between two temperatures, the flux over their difference.
    error: an estimate of its absolute error, at the solver's truncation.
    spectrum: at the energies that the integral took. Only their sum is held to `tol`.
    harmonics_error: its relative change with half of the orders; NaN if that was not checked.
    solves: the points (ω, k) at which both bodies were solved, checks included.
    """

    UNITS: ClassVar = {"coefficient": "W/(m² K)", "flux": "W/m²", "error": "W/(m² K)", "harmonics_error": ""}

    coefficient: Any
    error: Any
    spectrum: HeatSpectrum
    tol: float
    harmonics_error: Any
    solves: int

    @property
    def flux(self) -> Any:
        """From the upper body to the lower, in W/m²."""
        return self._difference() * self.coefficient

    def __repr__(self) -> str:
        found = _summary(self.coefficient, self.error, "W/(m² K)")
        return f"<HeatTransfer {found}, harmonics_error {np.max(self.harmonics_error):.1g}, {self.solves} solves>"


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Casimir(_AcrossGap):
    """The Casimir interaction across a gap, per unit area. Its arrays have the shape of the sweep.

    energy: the free energy in J/m², which is zero for bodies far apart.
    pressure: -d energy/d separation in Pa, negative if the bodies attract.
    lateral_force: -d energy/d shift in Pa, on the lower body, with a last axis for x and y.
    energy_error, pressure_error, lateral_force_error: estimates of their absolute errors, at the solver's truncation.
    harmonics_error: the pressure's relative change with half of the orders; NaN if that was not checked.
    solves: the points (ξ, k) at which both bodies were solved, checks included.
    """

    UNITS: ClassVar = {
        "pressure": "Pa",
        "energy": "J/m²",
        "lateral_force_x": "Pa",
        "lateral_force_y": "Pa",
        "pressure_error": "Pa",
        "energy_error": "J/m²",
        "harmonics_error": "",
    }

    setup: Setup
    gap: int
    temperature: Any
    separation: Any
    shift_x: Any
    shift_y: Any
    energy: Any
    pressure: Any
    lateral_force: np.ndarray
    energy_error: Any
    pressure_error: Any
    lateral_force_error: np.ndarray
    tol: float
    harmonics_error: Any
    solves: int

    @property
    def lateral_force_x(self) -> Any:
        return self.lateral_force[..., 0][()]

    @property
    def lateral_force_y(self) -> Any:
        return self.lateral_force[..., 1][()]

    @property
    def error(self) -> Any:
        """`pressure_error`."""
        return self.pressure_error

    def __repr__(self) -> str:
        found = _summary(self.pressure, self.pressure_error, "Pa")
        return f"<Casimir {found}, harmonics_error {np.max(self.harmonics_error):.1g}, {self.solves} solves>"
