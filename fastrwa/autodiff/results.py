"""Spectra and poles whose numbers are a framework's arrays. Only arithmetic that both frameworks have is used."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from fastrwa.analysis.gradients.incidence import Incidence
from fastrwa.analysis.gradients.quantities import parse_quantity
from fastrwa.results.polarization import Polarization, correlations_of, mueller_of
from fastrwa.results.spectrum import Order
from fastrwa.structure.units import HBAR_C

Array = TypeVar("Array", bound=Any)


def sum_of_term(amplitudes: Array, incident: Array, weights: Array, constant: float | None) -> Array:
    """A `Term`. An efficiency has a constant, and an amplitude has none."""
    waves = incident @ amplitudes
    return waves @ weights if constant is None else constant + (waves * waves.conj()).real @ weights


class DifferentiableSpectrum(Generic[Array]):
    """Its methods are those of `Spectrum`, and return arrays that the framework can differentiate."""

    def __init__(
        self,
        incidence: Incidence,
        amplitudes: Array,
        constant: Callable[[np.ndarray], Any],
        sum_of: Callable[..., Array] = sum_of_term,
    ) -> None:
        self._incidence, self._amplitudes, self._constant, self._sum_of = incidence, amplitudes, constant, sum_of

    def reflectance(self, polarization: Polarization, order: Order | None = None) -> Array:
        return self._read("reflectance", polarization, order)

    def transmittance(self, polarization: Polarization, order: Order | None = None) -> Array:
        return self._read("transmittance", polarization, order)

    def absorptance(self, polarization: Polarization) -> Array:
        return self._read("absorptance", polarization)

    def reflection_amplitude(
        self, polarization: Polarization, order: Order = (0, 0), *, analyzer: Polarization | None = None
    ) -> Array:
        return self._read("reflection_amplitude", polarization, order, analyzer)

    def transmission_amplitude(
        self, polarization: Polarization, order: Order = (0, 0), *, analyzer: Polarization | None = None
    ) -> Array:
        return self._read("transmission_amplitude", polarization, order, analyzer)

    def reflection_jones(self, order: Order = (0, 0)) -> Array:
        return self._jones("reflection_amplitude", order)

    def transmission_jones(self, order: Order = (0, 0)) -> Array:
        return self._jones("transmission_amplitude", order)

    def reflection_mueller(self, order: Order = (0, 0)) -> Array:
        return self._mueller(self.reflection_jones(order))

    def transmission_mueller(self, order: Order = (0, 0)) -> Array:
        return self._mueller(self.transmission_jones(order))

    def _weights(self, weights: np.ndarray) -> np.ndarray:
        """Those of a `Term`, for the last axis of the amplitudes."""
        return weights[..., self._incidence.harmonics].ravel()[self._incidence.channels.ravel()]

    def _read(self, *quantity: Any) -> Array:
        parts = []
        for term in parse_quantity(self._incidence.setup, *quantity):
            weights = self._weights(term.weights.real if term.squared else term.weights)
            arrays = map(self._constant, (np.array(term.incident), weights))
            parts.append(self._sum_of(self._amplitudes, *arrays, term.constant if term.squared else None))
        return sum(parts[1:], parts[0])

    def _jones(self, quantity: str, order: Order) -> Array:
        terms = (parse_quantity(self._incidence.setup, quantity, wave, order)[0] for wave in "sp")
        return self._constant(np.array([self._weights(term.weights) for term in terms])) @ self._amplitudes.mT

    def _mueller(self, jones: Array) -> Array:
        products, units = correlations_of(jones).reshape(*jones.shape[:-2], 16), np.eye(16).reshape(16, 2, 2, 2, 2)
        linear_map = (mueller_of(units) - 1j * mueller_of(1j * units)).reshape(16, 16)
        return (products @ self._constant(linear_map)).real.reshape(*jones.shape[:-2], 4, 4)


@dataclass(frozen=True)
class DifferentiablePoles(Generic[Array]):
    """Its attributes are those of `Poles`, as arrays that the framework can differentiate."""

    k0: Array

    @property
    def energy(self) -> Array:
        return self.k0 * HBAR_C

    @property
    def frequency(self) -> Array:
        return self.k0 / (2 * math.pi)

    @property
    def wavelength(self) -> Array:
        return self.frequency**-1

    @property
    def q_factor(self) -> Array:
        return self.k0.real / (0.0 - 2 * self.k0.imag)
