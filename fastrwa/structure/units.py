"""The three spectral axes, and the vacuum wavenumber k0 = omega/c in rad/um that stands behind them."""

import reprlib
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastrwa.errors import InputError

HBAR_C = 0.1973269804  # eV um
LIGHT_SPEED = 0.299792458  # um/fs
VACUUM_IMPEDANCE = 376.730313668  # ohm
Axis = Literal["energy", "wavelength", "frequency"]
UNITS = {"energy": "eV", "wavelength": "µm", "frequency": "1/µm"}


def _numbers(axis: str, values: ArrayLike) -> NDArray[Any]:
    if axis not in UNITS:
        raise InputError(f"axis {axis!r} is unknown; use one of {', '.join(UNITS)}")
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iufc":
        raise InputError(f"{axis} must be a number or an array of numbers in {UNITS[axis]}, not {values!r}")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def to_k0(axis: str, values: ArrayLike) -> NDArray[Any]:
    """The vacuum wavenumber of an energy, a wavelength or a frequency, real or complex."""
    array = _numbers(axis, values)
    if axis == "energy":
        return np.asarray(array / HBAR_C)
    if not array.ndim and array.dtype.kind == "f" and 0 < (value := array.item()) < np.inf:  # NumPy is slow on one
        return np.array(2 * np.pi / value if axis == "wavelength" else 2 * np.pi * value)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(2 * np.pi / array if axis == "wavelength" else 2 * np.pi * array)


def from_k0(axis: str, k0: ArrayLike) -> NDArray[Any]:
    """The inverse of `to_k0`."""
    array = _numbers(axis, k0)
    if axis == "energy":
        return np.asarray(array * HBAR_C)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(2 * np.pi / array if axis == "wavelength" else array / (2 * np.pi))


def spectral_argument(energy: Any = None, wavelength: Any = None, frequency: Any = None) -> tuple[str, Any]:
    """The name and value of the one spectral argument that was given."""
    given = [pair for pair in zip(UNITS, (energy, wavelength, frequency), strict=True) if pair[1] is not None]
    if len(given) != 1:
        found = " and ".join(f"{axis}=" for axis, _ in given) or "none"
        raise InputError(f"give exactly one of energy= (eV), wavelength= (µm) and frequency= (1/µm); got {found}")
    return given[0]


def spectral_k0(energy: Any, wavelength: Any, frequency: Any) -> NDArray[Any]:
    """The vacuum wavenumbers of the one spectral argument that was given, which must be positive."""
    axis, value = spectral_argument(energy, wavelength, frequency)
    k0 = to_k0(axis, value)
    if not (np.isfinite(k0) & (k0.real > 0)).all():
        raise InputError(f"{axis} is {reprlib.repr(value)}; give finite values above zero")
    return k0
