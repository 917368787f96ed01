"""Spectral weights: a source's spectrum, a black body's, and an instrument's resolution."""

import reprlib
from typing import Any

import numpy as np

from fastrwa.analysis.integrals.space import Space
from fastrwa.errors import InputError, OutOfRangeError
from fastrwa.results.points import finite_array, require
from fastrwa.structure import checks
from fastrwa.structure.units import UNITS, from_k0, to_k0

_PLANCK, _LIGHT, _BOLTZMANN = 6.62607015e-34, 299792458.0, 1.380649e-23  # exact in the SI
_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
# A Gaussian is cut off at this many σ, which leaves out 8e-11 of it.
_REACH = 6.5


def planck(axis: str, spectral: np.ndarray, temperature: float) -> np.ndarray:
    """A black body's radiance in vacuum, in W/(m² sr) per unit of the axis."""
    frequency = 1e6 * _LIGHT * from_k0("frequency", to_k0(axis, spectral))
    x = _PLANCK * frequency / (_BOLTZMANN * temperature)
    return 2 * _PLANCK * frequency**4 / _LIGHT**2 * np.exp(-x) / -np.expm1(-x) / spectral


def _table(weight: Any, axis: str, ends: np.ndarray) -> np.ndarray:
    table = finite_array("weight", weight) if np.iterable(weight) else np.empty(0)
    if table.ndim != 2 or len(table) != 2 or table.shape[1] < 2:
        raise InputError(
            f"weight is {reprlib.repr(weight)}; give a function of the {axis}, or two arrays: ({axis}, weights)"
        )
    require(table[1] >= 0, "weight[1]", table[1], "give zero or more, and put a sign into the quantity")
    table = table[:, np.argsort(table[0], kind="stable")]
    if (np.diff(table[0]) == 0).any():
        raise InputError(f"weight lists the {axis} {table[0, np.argmin(np.diff(table[0]))]:g} twice; list each once")
    if ends[0] < table[0, 0] * (1 - 1e-12) or ends[1] > table[0, -1] * (1 + 1e-12):
        raise OutOfRangeError(
            f"the weight's table covers {table[0, 0]:g} to {table[0, -1]:g}, but the integral needs {axis} {ends[0]:g} "
            f"to {ends[1]:g} {UNITS[axis]}; give the table in that unit, and pad it with zeros or narrow the range"
        )
    return table


class Instrument:
    """Gaussian windows of unit area around `centres`."""

    def __init__(self, axis: str, centres: Any, resolution: Any) -> None:
        if isinstance(centres, tuple):
            raise InputError(f"with a resolution, {axis} is where the instrument reads: give a number, list or array")
        self.centres = finite_array(axis, centres)
        self.sigma = checks.positive("resolution", resolution) / _FWHM_PER_SIGMA
        if not self.centres.size:
            raise InputError(f"{axis} is empty; give at least one value")
        reach = _REACH * self.sigma
        require(self.centres > reach, axis, self.centres, f"a resolution of {resolution:g} reaches below zero from it")
        self.ends = (float(self.centres.min() - reach), float(self.centres.max() + reach))
        steps = np.rint(self.centres.reshape(-1, 1) / self.sigma) + np.arange(-7, 8)
        self.knots = np.unique(steps) * self.sigma

    def __call__(self, spectral: np.ndarray) -> np.ndarray:
        """(*spectral.shape, centres)."""
        distance = (spectral[..., None] - self.centres.ravel()) / self.sigma
        near = np.abs(distance) < _REACH
        return np.exp(-0.5 * distance**2, out=np.zeros_like(distance), where=near) / (self.sigma * np.sqrt(2 * np.pi))


class Weights:
    """The product of all weights, as a `smooth` factor and a `detailed` one that has kinks or narrow windows.

    Only the first is sampled with the spectrum. The second is integrated between its `knots` against the interpolant.
    """

    def __init__(self, space: Space, weight: Any, temperature: Any, instrument: Instrument | None) -> None:
        self._space, self._axis, self.instrument = space, space.names[0], instrument
        self._function = weight if callable(weight) else None
        self._table = None if weight is None or callable(weight) else _table(weight, self._axis, space.bounds[0])
        self._temperature = None if temperature is None else checks.positive("temperature", temperature)
        knots = [[] if self._table is None else self._table[0], [] if instrument is None else instrument.knots]
        self.knots = np.unique(np.concatenate(knots)) if 0 in space.varying else np.empty(0)
        self.shape = () if instrument is None else instrument.centres.shape

    def tabulated(self, spectral: np.ndarray) -> np.ndarray:
        return np.ones(spectral.shape) if self._table is None else np.interp(spectral, self._table[0], self._table[1])

    def smooth(self, coordinates: np.ndarray) -> np.ndarray:
        """(P,), with the measure."""
        spectral, weight = coordinates[:, 0], self._space.measure(coordinates)
        if self._temperature is not None:
            weight = weight * planck(self._axis, spectral, self._temperature) * self._space.index(spectral) ** 2
        if self._function is not None:
            values = finite_array("the weight's value", self._function(spectral.copy()))
            if values.shape not in ((), spectral.shape):
                raise InputError(f"weight gave the shape {values.shape} for {spectral.shape}; give one value for each")
            require(values >= 0, "the weight's value", values, "give zero or more, and put a sign into the quantity")
            weight = weight * values
        return weight if self.knots.size else weight * self.tabulated(spectral)

    def detailed(self, spectral: np.ndarray) -> np.ndarray:
        """(*spectral.shape, windows)."""
        return self.tabulated(spectral)[..., None] * (1.0 if self.instrument is None else self.instrument(spectral))
