"""The efficiencies and amplitudes that can be differentiated, as sums over outgoing waves."""

import reprlib
from typing import Any, Literal, NamedTuple

import numpy as np

from fastrwa.errors import InputError
from fastrwa.results.setup import Setup
from fastrwa.results.spectrum import jones_vector

Quantity = Literal["reflectance", "transmittance", "absorptance", "reflection_amplitude", "transmission_amplitude"]

# Which of the reflected and the transmitted waves each one counts.
_EFFICIENCIES = {"reflectance": (1, 0), "transmittance": (0, 1), "absorptance": (-1, -1)}
_AMPLITUDES = {"reflection_amplitude": (1, 0), "transmission_amplitude": (0, 1)}


class Term(NamedTuple):
    """constant + Σ weights · A, or with |A|² in place of the amplitudes A that the incident wave gives."""

    incident: tuple[complex, ...]  # (s, p)
    weights: np.ndarray  # (reflected and transmitted, p and s, N)
    squared: bool
    constant: float = 0.0


def parse_quantity(
    setup: Setup, quantity: Any, polarization: Any, order: Any = None, analyzer: Any = None
) -> list[Term]:
    """The terms that add up to what the method `quantity` of a Spectrum returns for these arguments."""
    sides = {**_EFFICIENCIES, **_AMPLITUDES}
    if not isinstance(quantity, str) or quantity not in sides:
        raise InputError(f"quantity is {reprlib.repr(quantity)}; use one of {', '.join(map(repr, sides))}")
    if quantity == "absorptance" and order is not None:
        raise InputError(f"order is {order!r}, but absorptance has no orders; leave it out")
    weights = np.zeros((2, 2, len(setup.basis)), dtype=complex)
    every = order is None and quantity in _EFFICIENCIES
    orders = slice(None) if every else [setup.harmonic((0, 0) if order is None else order)]
    weights[:, :, orders] = np.reshape(sides[quantity], (2, 1, 1))
    if quantity in _AMPLITUDES:
        incident = jones_vector(polarization)
        outgoing = incident if analyzer is None else jones_vector(analyzer, "analyzer")
        return [Term(tuple(incident), weights * outgoing[::-1, None].conj(), False)]
    if analyzer is not None:
        raise InputError(f"analyzer is {analyzer!r}, but {quantity} has none; use an amplitude, or leave it out")
    mixed = isinstance(polarization, str) and polarization == "unpolarized"
    parts = ("s", "p") if mixed else (polarization,)
    constant = (quantity == "absorptance") / len(parts)
    return [Term(tuple(jones_vector(part)), weights / len(parts), True, constant) for part in parts]
