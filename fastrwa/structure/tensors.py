"""A 3 x 3 tensor of dispersions, held in the fewest entries that describe it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastrwa.errors import InputError
from fastrwa.structure import checks
from fastrwa.structure.dispersion import Constant, Dispersion, weighted_sum

# One entry if it is isotropic; xx, xy, yx, yy and zz if z is a principal axis; else all nine, row by row.
Entries = tuple[Dispersion, ...]

ZERO = Constant(0.0)
# A few products of rotations leave errors of up to this share of the largest entry.
ROUNDING = 4e-15
# Eliminating Ez subtracts xz·zx/zz from the other entries. Where that is over 1e9 of them, they keep under 7 digits.
_LEAST_ZZ = 1e-9
# Where the five entries lie among the nine.
UPRIGHT = (0, 1, 3, 4, 8)
_DIAGONAL, _TILTS = (0, 4, 8), (2, 5, 6, 7)


def all_nine(entries: Sequence[Dispersion]) -> list[Dispersion]:
    if len(entries) == 9:
        return list(entries)
    places = dict.fromkeys(_DIAGONAL, entries[0]) if len(entries) == 1 else dict(zip(UPRIGHT, entries, strict=True))
    return [places.get(place, ZERO) for place in range(9)]


def fewest(name: str, nine: Sequence[Dispersion]) -> Entries:
    """The entries of the tensor `name`, once those at the level of rounding are zero."""
    nine = _without_rounding(nine)
    if zeros := [f"{name}_{a}{a} is 0" for place, a in zip(_DIAGONAL, "xyz", strict=True) if nine[place] == ZERO]:
        raise InputError(
            f"{' and '.join(zeros)}, to rounding, for which the fields are undefined; give a small nonzero value"
        )
    if any(nine[place] != ZERO for place in _TILTS):
        if all(isinstance(entry, Constant) for entry in nine):
            refuse_singular(name, np.reshape([entry.at(np.array(1.0)) for entry in nine], (3, 3)))
        return tuple(nine)
    return (nine[0],) if nine == all_nine(nine[:1]) else tuple(nine[place] for place in UPRIGHT)


def refuse_singular(name: str, matrices: NDArray[Any], wavelength: Any = None) -> None:
    """Raise if eliminating the z component from one of the tensors (..., 3, 3) would drown the other entries."""
    sizes = np.abs(matrices)
    tilts = sizes[..., :2, 2].max(axis=-1) * sizes[..., 2, :2].max(axis=-1)
    singular = sizes[..., 2, 2] * np.maximum(sizes.max(axis=(-2, -1)), 1.0) < _LEAST_ZZ * tilts
    if singular.any():
        where = "" if wavelength is None else f" at {wavelength[singular].flat[0].real:.9g} µm"
        raise InputError(
            f"{name}_zz is {matrices[..., 2, 2][singular].flat[0]:.3g}{where}, which beside its xz and yz entries is "
            "singular, and leaves the fields undefined; give it some loss, such as 1e-6j"
        )


def _without_rounding(nine: Sequence[Dispersion]) -> list[Dispersion]:
    """Constants that a rotation has left a rounding away from zero, or from one another, made exactly so."""
    values = np.array([entry.value if isinstance(entry, Constant) else np.nan for entry in nine], dtype=complex)
    constant = ~np.isnan(values)
    if not constant[list(_DIAGONAL)].any():
        return list(nine)
    matrix, noise = values.reshape(3, 3), ROUNDING * np.abs(values[constant]).max()
    # A diagonal tensor was not rotated, so it may span any range, as a wire medium does.
    if not (matrix - np.diag(matrix.diagonal()))[constant.reshape(3, 3)].any():
        noise = min(noise, ROUNDING * np.nanmedian(np.abs(matrix.diagonal())))
    for part in (matrix.real, matrix.imag):
        part[np.abs(part) <= noise] = 0.0
    for partner in (matrix.T.copy(), matrix.T.conj()):
        matrix[...] = np.where(np.abs(matrix - partner) <= noise, (matrix + partner) / 2, matrix)
    for first, second in ((0, 4), (0, 8), (4, 8)):
        if abs(values[first] - values[second]) <= noise:
            values[second] = values[first]
    return [Constant(value) if known else entry for entry, value, known in zip(nine, values, constant, strict=True)]


def turned(entries: Entries, rotation: NDArray[np.float64]) -> list[Dispersion]:
    """The nine entries of R·T·Rᵀ."""
    return [weighted_sum(weights, all_nine(entries)) for weights in np.kron(rotation, rotation)]


def direction(name: str, value: Any) -> NDArray[np.float64]:
    """The unit vector of "x", "y", "z" or of three numbers."""
    if isinstance(value, str) and value in ("x", "y", "z"):
        return np.eye(3)["xyz".index(value)]
    expected = "'x', 'y', 'z' or a vector of three numbers"
    vector = np.array([checks.real(name, part) for part in checks.items(name, value, expected)])
    if vector.shape != (3,) or not vector.any():
        raise InputError(f"{name} must be {expected}, not {value!r}")
    vector /= np.abs(vector).max()
    return vector / np.linalg.norm(vector)


def rotation_about(axis: NDArray[np.float64], angle_deg: float) -> NDArray[np.float64]:
    """The right-handed rotation about a unit vector (Rodrigues)."""
    angle = np.radians(angle_deg % 360)
    along = np.outer(axis, axis)
    return along + np.cos(angle) * (np.eye(3) - along) + np.sin(angle) * np.cross(np.eye(3), axis)


def amplifies(matrices: NDArray[Any]) -> bool:
    """Whether any of the tensors (..., n, n) has an anti-Hermitian part with a negative eigenvalue."""
    matrices = matrices[np.isfinite(matrices).all(axis=(-2, -1))]
    least = np.linalg.eigvalsh((matrices - matrices.conj().swapaxes(-2, -1)) / 2j)[..., 0]
    # A rotated lossless tensor that was printed and typed in again is Hermitian to some twelve digits.
    return bool((least < -1e-12 * np.abs(matrices).max(axis=(-2, -1))).any())


def is_hermitian(matrices: NDArray[Any]) -> bool:
    noise = ROUNDING * np.abs(matrices).max(axis=(-2, -1), keepdims=True) * ~np.eye(matrices.shape[-1], dtype=bool)
    return bool((np.abs(matrices - matrices.conj().swapaxes(-2, -1)) <= noise).all())
