"""A dispersion that a user's own function gives."""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastrwa.errors import InputError
from fastrwa.structure import checks
from fastrwa.structure.dispersion import Dispersion, Range, check_range, checked_range
from fastrwa.structure.units import UNITS, VACUUM_IMPEDANCE, from_k0

# A conductivity is held as the permittivity of a film this thick (µm), so that it is fitted as any other is.
# At 1 Å a monolayer's permittivity is well above 1, where the error of a fit is relative.
FILM_THICKNESS = 1e-4
# The Cauchy-Riemann test takes differences over this share of the argument. They agree to (step / distance to the
# nearest pole)², which is within the slack unless the pole's quality factor is above some 1e5.
_STEP, _SLACK = 1e-7, 1e-2
_ROUNDING = 1e-12


@dataclass(frozen=True, repr=False)
class Function(Dispersion):
    """`function` of the spectral axis `of`, which `returns` "eps", "n" or a sheet's "conductivity".

    A file holds all but the function itself, so after loading `function` is None.
    """

    name: str
    of: str
    returns: str
    analytic: bool
    wavelength_range: Range | None
    function: Callable[[Any], Any] | None = field(default=None, hash=False, metadata={"saved": False})

    def __post_init__(self) -> None:
        if not isinstance(self.of, str) or self.of not in UNITS:
            raise InputError(f"of is {self.of!r}; name the function's argument, one of {', '.join(map(repr, UNITS))}")
        checks.freeze(
            self,
            analytic=checks.flag("analytic", self.analytic),
            wavelength_range=checked_range(self.wavelength_range),
        )

    @classmethod
    def wrapping(cls, function: Any, name: str, *details: Any) -> "Function":
        if not callable(function):
            raise InputError(f"function must be callable, such as lambda x: 2 + 0.1 / x, not {reprlib.repr(function)}")
        of, returns, analytic, wavelength_range = details
        return cls(name or getattr(function, "__name__", "function"), of, returns, analytic, wavelength_range, function)

    def __repr__(self) -> str:
        return f"<{self.name} of {self.of}>"

    @property
    def limits(self) -> Range | None:
        return self.wavelength_range

    @property
    def is_analytic(self) -> bool:
        return self.analytic

    def at(self, k0: NDArray[Any]) -> NDArray[Any]:
        check_range(k0, self.limits, "the function", "widen its wavelength_range if it holds there")
        argument = from_k0(self.of, k0 if k0.imag.any() else k0.real).ravel()
        if np.iscomplexobj(argument):
            self._require_analytic(argument[np.abs(argument.imag).argmax()])
        values = self._call(argument).reshape(k0.shape)
        if self.returns == "conductivity":
            return 1 + 1j * VACUUM_IMPEDANCE * values / (k0 * FILM_THICKNESS)
        return values**2 if self.returns == "n" else values

    def _call(self, argument: NDArray[Any]) -> NDArray[Any]:
        """All values at once if the function takes an array, and else one by one."""
        if self.function is None:
            raise InputError(
                f"{self!r} was a Python function, which a file cannot hold; build the stack again, or, before "
                "saving, use material.fit(wavelength=(low, high)) in its place"
            )
        try:
            values = np.asarray(self.function(argument.copy()))
        except (TypeError, ValueError):
            values = np.empty(())
        if values.shape != argument.shape:
            values = np.array([self.function(value) for value in argument.tolist()])
        if values.shape != argument.shape or values.dtype.kind not in "iufc":
            raise InputError(
                f"{self!r} returned {reprlib.repr(values.tolist())}; it must return one number for each {self.of}, "
                "so give a tensor one function for each entry"
            )
        if np.isnan(values).any():
            raise InputError(
                f"{self!r} is NaN at {argument[np.isnan(values)][0]:.8g} {UNITS[self.of]}; mend it there, or keep "
                "to the range in which it holds"
            )
        return values.astype(complex)

    def _require_analytic(self, at: complex) -> None:
        """An analytic function has one slope in every direction (Cauchy and Riemann)."""
        if not self.analytic:
            raise InputError(
                f"{self!r} has no values at a complex frequency; declare it analytic=True if it is, "
                "or use material.fit(wavelength=(low, high))"
            )
        remedy = "write it without abs, real, conjugates or interpolation, or drop analytic=True"
        try:
            values = self._call(at + _STEP * abs(at) * np.array([1, -1, 1j, -1j]))
        except TypeError as error:
            raise InputError(f"{self!r} is declared analytic but takes no complex {self.of}; {remedy}") from error
        along, across = values[0] - values[1], (values[2] - values[3]) / 1j
        if abs(along - across) > _SLACK * (abs(along) + abs(across)) + _ROUNDING * abs(values[0]):
            raise InputError(f"{self!r} is declared analytic but is not, at {at:.6g} {UNITS[self.of]}; {remedy}")
