"""The integrand: an efficiency by name, or a user's function of a spectrum."""

import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.results.spectrum import Spectrum

_NAMED = ("reflectance", "transmittance", "absorptance")


def _behind_polarizer(power: Callable[[Any], np.ndarray], spectrum: Spectrum, axis: str) -> np.ndarray:
    """The efficiency of light that is polarized along x or y before an aplanatic lens turns it into s and p."""
    points = spectrum.points
    turn = points.azimuth if points.phi_deg is not None else np.exp(1j * np.arctan2(points.ky + 0.0, points.kx + 0.0))
    turn = turn * (1 if axis == "x" else -1j)
    # From the substrate, a p wave's E points against its lateral wavevector.
    s, p = -turn.imag, turn.real * (1 if points.side == "cover" else -1)
    return s * s * power("s") + p * p * power("p") + s * p * (power((1, 1)) - power((1, -1)))


class Quantity:
    """`shape` is that of the values at one point; it is known after the first call."""

    def __init__(self, quantity: Any, polarization: Any, order: Any) -> None:
        self.shape: tuple[int, ...] | None = None
        self._quantity, self._polarization = quantity, "unpolarized" if polarization is None else polarization
        self._order = {} if order is None else {"order": order}
        if callable(quantity):
            if polarization is not None or order is not None:
                raise InputError("polarization and order go with a named quantity; a function chooses its own")
        elif not isinstance(quantity, str) or quantity not in _NAMED:
            raise InputError(
                f"quantity is {reprlib.repr(quantity)}; use {', '.join(_NAMED)} or a function of a spectrum"
            )
        elif quantity == "absorptance" and order is not None:
            raise InputError(f"order is {order!r}, but absorptance has no orders; leave it out")

    def _of(self, spectrum: Spectrum) -> Any:
        if callable(self._quantity):
            return self._quantity(spectrum)

        def power(polarization: Any) -> np.ndarray:
            return getattr(spectrum, self._quantity)(polarization, **self._order)

        if isinstance(self._polarization, str) and self._polarization in ("x", "y"):
            return _behind_polarizer(power, spectrum, self._polarization)
        return power(self._polarization)

    def __call__(self, spectrum: Spectrum) -> np.ndarray:
        """(P, components) for a spectrum of shape (P,)."""
        returned, (count,) = self._of(spectrum), spectrum.shape
        try:
            values = np.asarray(returned)
        except ValueError:
            values = np.asarray(None)
        self.shape = values.shape[:-1] if self.shape is None else self.shape
        if values.dtype.kind not in "biufc" or values.shape != (*self.shape, count) or not values.size:
            raise InputError(
                f"quantity gave {reprlib.repr(returned)} for a spectrum of shape {spectrum.shape}; return numbers "
                "whose last axis runs over the points, such as spectrum.reflectance('s') or a list of those"
            )
        values = values.reshape(-1, count).T
        if not np.isfinite(values).all():
            where = spectrum.points.describe((int(np.isfinite(values).all(axis=1).argmin()),)).partition(": ")[2]
            raise InputError(f"quantity is not finite at {where}; return a finite number at every point")
        return values + 0.0
