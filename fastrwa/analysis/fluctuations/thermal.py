"""The thermal weights of a heat transfer, and the frequencies that its integral starts from."""

from typing import Any, NamedTuple

import numpy as np
from scipy import constants

from fastrwa.analysis.fluctuations.bodies import broadcast
from fastrwa.analysis.media import landmarks
from fastrwa.analysis.quadrature.panels import Panels, Segments
from fastrwa.errors import InputError
from fastrwa.results.points import finite_array, require
from fastrwa.structure import Stack
from fastrwa.structure.dispersion import Constant, Infinite

LIGHT = 1e6 * constants.c  # µm/s
# The k0 in rad/µm at which ħω = kT, for each kelvin.
THERMAL_K0 = constants.k / (constants.hbar * LIGHT)
# Temperatures this close, relatively, take the derivative in place of the difference.
_EQUAL = 1e-5
# The black body's spectrum is followed to ħω/kT = ln(1/tol) plus this, where its x⁴·exp(-x) leaves 1e-2 of tol.
_PAST_TOL = 13.0
# A first panel spans about this factor of frequency, or this many of the distances from ε to the negative real axis,
# on which all polaritons lie: the first number for a metal, where that counts half widths, the second for a dielectric.
_THERMAL_FACTOR, _METAL_STEP, _DIELECTRIC_STEP = 3.0, 12.0, 3.0
_MOST_FIRST_PANELS = 60
_SCAN = 2000
# The scan starts this far below the coldest kT, and takes a lossless metal to have this Im ε/|ε|.
_LOWEST, _LEAST_LOSS = 0.05, 1e-3


def parse_temperature(temperature: Any, name: str = "temperature") -> np.ndarray:
    array = finite_array(name, temperature)
    require(array >= 0, name, array, "give zero or more, in kelvin")
    return array


class Temperatures(NamedTuple):
    """The distinct pairs (T, 2) of the upper and the lower body's temperature, and the position of each case."""

    pairs: np.ndarray
    which: np.ndarray
    differ: bool  # whether two were given

    @classmethod
    def parse(cls, temperature: Any) -> "Temperatures":
        if differ := isinstance(temperature, tuple):
            if len(temperature) != 2:
                raise InputError(
                    f"temperature is a tuple of {len(temperature)}; give (upper, lower), or a list for a sweep"
                )
            given = {f"temperature[{i}]": parse_temperature(t, f"temperature[{i}]") for i, t in enumerate(temperature)}
        else:
            given = {"temperature": parse_temperature(temperature)}
        arrays = broadcast(given)
        pairs, which = np.unique(np.reshape([arrays[0], arrays[-1]], (2, -1)).T, axis=0, return_inverse=True)
        if not pairs.any():
            raise InputError("temperature is 0, at which no heat flows; give more, in kelvin")
        return cls(pairs, which.reshape(arrays[0].shape), differ)

    @property
    def k0(self) -> tuple[float, float]:
        """The thermal wavenumbers of the coldest and of the hottest case."""
        hotter = self.pairs.max(axis=1)
        return THERMAL_K0 * hotter[hotter > 0].min(), THERMAL_K0 * hotter.max()

    def highest_k0(self, tol: float) -> float:
        return self.k0[1] * (_PAST_TOL - np.log(tol))

    def weights(self, k0: np.ndarray) -> np.ndarray:
        """(F, T): (Θ₁ - Θ₂)/(T₁ - T₂) · c/2π with Planck's Θ, in W/K per rad/µm, for one open channel."""
        first, second = self.pairs.T
        with np.errstate(all="ignore"):
            x = k0[:, None] / (THERMAL_K0 * np.array([first, second, (first + second) / 2])[:, None])
            occupation = 1 / np.expm1(x)
            difference = k0[:, None] / THERMAL_K0 * (occupation[0] - occupation[1]) / (first - second)
            slope = np.nan_to_num(x[2] ** 2 * occupation[2] * (1 + occupation[2]))
        return constants.k * LIGHT / (2 * np.pi) * np.where(abs(first - second) > _EQUAL * first, difference, slope)


def first_panels(stack: Stack, temperatures: Temperatures, low: float, high: float) -> Panels:
    """Panels of k0 so short that no material's resonance, nor any polariton that it gives, falls between the nodes."""
    leaves = [leaf for leaf in stack.dispersions if not isinstance(leaf, Constant | Infinite)]
    start = max(low, min(_LOWEST * temperatures.k0[0], high / 2))
    k0 = np.concatenate([np.geomspace(start, high, _SCAN), *map(landmarks, leaves)])
    k0 = np.unique(k0[(k0 >= start) & (k0 <= high)])
    steps = np.zeros(len(k0) - 1)
    for leaf in leaves:
        with np.errstate(all="ignore"):
            eps = leaf.at(k0)
            size = np.abs(eps)
            distance = np.where(
                eps.real < 0, _METAL_STEP * np.maximum(abs(eps.imag), _LEAST_LOSS * size), _DIELECTRIC_STEP * size
            )
            steps = np.fmax(steps, np.minimum(np.abs(np.diff(eps)) / np.maximum(distance[1:], distance[:-1]), 1))
    steps *= min(1.0, _MOST_FIRST_PANELS / (steps.sum() or 1.0))
    steps += np.diff(np.log(k0 + temperatures.k0[0])) / np.log(_THERMAL_FACTOR)
    passed = np.append(0.0, np.cumsum(steps))
    cuts = np.interp(np.linspace(0, passed[-1], int(np.ceil(passed[-1])) + 1)[1:-1], passed, k0)
    # Toward zero frequency a conductor's spectrum goes as a root, as at a threshold.
    return Panels.of(Segments.cut(np.array([[low, high]]), np.zeros((1, 1)), cuts[None], 1e-13 * high))
