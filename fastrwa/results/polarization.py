"""Jones vectors, coherency and Mueller matrices.

For every wave, (p, s, direction of travel) is right-handed. With exp(-iωt), p - i·s is then right-circular as opticians
name it: seen from the detector, E turns clockwise. A coherency matrix is ⟨E E†⟩ along (s, p).
"""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from fastrwa.errors import InputError
from fastrwa.results.points import finite_array

Polarization = Literal["s", "p", "left", "right", "unpolarized"] | Sequence[complex] | np.ndarray

NAMED = {"s": (1.0, 0.0), "p": (0.0, 1.0), "left": (1j, 1.0), "right": (-1j, 1.0)}
# Stokes parameter a is the trace of _STOKES[a] times the coherency: I, Ip - Is, I(+45°) - I(-45°), Iright - Ileft.
_STOKES = np.array([[[1, 0], [0, 1]], [[-1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])


def jones_vector(polarization: Any, name: str = "polarization") -> np.ndarray:
    """The unit vector (s, p) of a named polarization or a Jones pair."""
    remedy = "use 's', 'p' or a Jones pair (s, p) such as (1, 1j), or 'left' or 'right' for circular light"
    if isinstance(polarization, str):
        if polarization not in NAMED:
            raise InputError(f"{name} is {polarization!r}; {remedy}")
        polarization = NAMED[polarization]
    pair = finite_array(name, polarization, "iufc").astype(complex)
    if pair.shape != (2,) or not pair.any():
        raise InputError(f"{name} is {polarization!r}; {remedy}")
    pair /= np.abs(pair).max()
    return pair / np.linalg.norm(pair)


def is_unpolarized(polarization: Any) -> bool:
    return isinstance(polarization, str) and polarization == "unpolarized"


def coherency_of(polarization: Any) -> np.ndarray:
    """(2, 2), of unit power."""
    if is_unpolarized(polarization):
        return np.eye(2) / 2
    vector = jones_vector(polarization)
    return np.outer(vector, vector.conj())


def correlations_of(jones: np.ndarray) -> np.ndarray:
    """(..., 2, 2, 2, 2): J[i, k]·J*[j, l], which takes entry [k, l] of a coherency to entry [i, j]."""
    return jones[..., :, None, :, None] * jones.conj()[..., None, :, None, :]


def stokes_of(coherency: np.ndarray) -> np.ndarray:
    """(..., 4) from (..., 2, 2)."""
    return np.einsum("aji,...ij->...a", _STOKES, coherency).real


def mueller_of(correlations: np.ndarray) -> np.ndarray:
    """(..., 4, 4) from (..., 2, 2, 2, 2)."""
    basis = np.einsum("aji,bkl->ijklab", _STOKES, _STOKES) / 2
    return np.tensordot(correlations, basis, 4).real
