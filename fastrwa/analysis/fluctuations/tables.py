"""Measured data at imaginary frequency, by the relation of Kramers and Kronig.

    ε(iξ) = 1 + (2/π) ∫ ω Im ε(ω) / (ω² + ξ²) dω

The data give the integral over their range. Their Re ε tells how much absorption lies below that range and above it,
but hardly where, so the result lies between bounds. Frequencies are k0, in rad/µm.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastrwa.analysis.media import landmarks
from fastrwa.errors import InputError
from fastrwa.structure.dispersion import Dispersion

# A function with no stated range is sampled between these: 1e-5 to 1e4 eV.
_WIDEST = (5e-5, 5e4)
# The integral has two Gauss nodes between each two rows, and at least so many intervals for each factor of e.
_INTERVALS_PER_E = 150
# Re ε is compared at so many frequencies, which keep this factor from the ends, where the cut-off integral diverges.
_COMPARED, _FROM_ENDS = 150, 1.1
# The oscillators that stand for the absorption outside the range, as multiples of its ends.
_BELOW, _ABOVE = np.array([0, 0.25, 0.5, 0.7, 0.85, 0.95, 1]), np.append(1, 1 + 2.0 ** np.arange(-4, 7))
# An insulator has its phonons at wavelengths below this (µm). If data that reach it show an insulator, with less
# than this Im ε/Re ε, it is taken to stay one.
_PAST_PHONONS, _INSULATING = 50.0, 0.3
# Data that end with more than this Im ε/|Re ε| show a conductor's ohmic limit, which goes on down to this k0.
_OHMIC, _LOWEST = 3.0, 1e-12
# Data whose Re ε misses the relation by more than this, relatively and at most frequencies, are no causal medium's.
_INCONSISTENT = 0.2


@dataclass(frozen=True, eq=False, repr=False)
class Continued(Dispersion):
    """background + Σ weight/(resonance² + ξ²), added to a `model` if there is one. It holds at k0 = iξ only."""

    background: float
    weights: np.ndarray
    resonances: np.ndarray
    model: Dispersion | None = None

    def __repr__(self) -> str:
        return "<a table at imaginary frequency>"

    def at(self, k0: NDArray[Any]) -> NDArray[Any]:
        xi, which = np.unique(np.abs(k0), return_inverse=True)
        values = self.background + np.array([self.weights @ (1 / (self.resonances**2 + x * x)) for x in xi])
        return values[which].reshape(k0.shape) + (0j if self.model is None else self.model.at(1j * np.abs(k0)))


class Continuations(NamedTuple):
    """The best guess, and the lowest and the highest that the data allow on account of either end of their range."""

    best: Continued
    below: tuple[Continued, ...]
    above: tuple[Continued, ...]
    k0_range: tuple[float, float]


def continue_data(data: Dispersion, name: str, model: Dispersion | None) -> Continuations:
    """model: what the user says holds outside the range of the data."""
    shortest, longest = data.limits or (0.0, np.inf)
    low, high = (
        max(2 * np.pi / longest, _WIDEST[0] * (data.limits is None)),
        2 * np.pi / (shortest or 2 * np.pi / _WIDEST[1]),
    )
    if not low < high:
        raise InputError(f"{name} has one wavelength only, and the Casimir force needs all; give a model of it")
    edges = np.concatenate([np.geomspace(low, high, 8 + int(_INTERVALS_PER_E * np.log(high / low))), landmarks(data)])
    edges = np.unique(edges[(edges >= low) & (edges <= high)])
    edges = edges[np.append(True, np.diff(edges) > 1e-9 * edges[1:])]
    nodes, spans = _gauss_pairs(edges)
    if model is not None:
        weights = 2 / np.pi * spans * nodes * (data.at(nodes) - model.at(nodes)).imag
        return Continuations(Continued(0.0, weights, nodes, model), (), (), (low, high))

    end = complex(data.at(np.array([low]))[0])
    absorption, ohmic = nodes * data.at(nodes).imag, np.empty((2, 0))
    if is_ohmic := end.imag > _OHMIC * abs(end.real):
        lower, lengths = _gauss_pairs(np.geomspace(_LOWEST, low, 400))
        ohmic = np.array([2 / np.pi * lengths * low * end.imag, lower])
    known = np.concatenate([[2 / np.pi * spans * absorption, nodes], ohmic], axis=1)
    insulates = longest >= _PAST_PHONONS and 0 <= end.imag < _INSULATING * end.real
    below = low * (_BELOW[:0] if is_ohmic else _BELOW[_BELOW >= 0.5 * insulates])
    above = high * _ABOVE

    margin = min(_FROM_ENDS, (high / low) ** 0.2)
    at = edges[np.unique(np.searchsorted(edges, np.geomspace(low * margin, high / margin, _COMPARED)))]
    eps = data.at(at)
    # The principal value, with the absorption at the pole taken out and integrated in closed form.
    inside = ((absorption - (at * eps.imag)[:, None]) / (nodes**2 - at[:, None] ** 2)) @ spans
    inside += eps.imag / 2 * np.log((high - at) * (at + low) / ((high + at) * (at - low)))
    rest = eps.real - 1 - 2 / np.pi * inside - (1 / (ohmic[1] ** 2 - at[:, None] ** 2)) @ ohmic[0]
    outside = np.concatenate([below, above])
    columns = np.column_stack([1 / (outside**2 - at[:, None] ** 2), np.ones(len(at))])
    *_, constant = weights = _fit(columns, rest, np.maximum(np.abs(eps), 1), name)
    of_below, of_above = np.array([weights[: len(below)], below]), np.array([weights[len(below) : -1], above])

    def continued(background: float, *parts: Any) -> Continued:
        return Continued(1 + background, *np.concatenate([known, *(np.reshape(p, (2, -1)) for p in parts)], axis=1))

    if is_ohmic:  # Drude's conductivity is above Re σ by the factor 1 + (ω/γ)²
        lows: tuple[Continued, ...] = (continued(constant, of_above, ohmic * [[2 * (end.real / end.imag) ** 2], [1]]),)
    else:  # however little the data show, a trace of conductivity changes the term of zero frequency
        weight = max(of_below[0].sum(), 0 if insulates else _LOWEST)
        lows = tuple(continued(constant, of_above, [weight, place]) for place in (below[0], low))
    static = constant + of_above[0] @ above**-2.0
    highs = continued(0.0, of_below, [static * high**2, high]), continued(static, of_below)
    return Continuations(continued(constant, of_below, of_above), lows, highs, (low, high))


def _gauss_pairs(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + np.array([-1, 1]) / np.sqrt(3))).ravel(), half.repeat(2)


def _fit(columns: np.ndarray, target: np.ndarray, scale: np.ndarray, name: str) -> np.ndarray:
    """The weights, none negative, with which the columns come nearest to the target."""
    from scipy.optimize import nnls

    columns, target = columns / scale[:, None], target / scale
    norms = np.linalg.norm(columns, axis=0)
    weights = nnls(columns / norms, target, maxiter=100 * len(norms))[0] / norms
    if (misfit := np.median(np.abs(columns @ weights - target))) > _INCONSISTENT:
        raise InputError(
            f"the n and k of {name} miss the relation of Kramers and Kronig by {misfit:.0%}, so they have no value at "
            "imaginary frequency; use other data, or a model such as Material.lorentz"
        )
    return weights
