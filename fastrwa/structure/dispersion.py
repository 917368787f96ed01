"""Scalar functions of frequency, from which materials are made."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastrwa.errors import InputError, OutOfRangeError
from fastrwa.structure import checks
from fastrwa.structure.formulas import FORMULAS
from fastrwa.structure.units import HBAR_C

Range = tuple[float, float]

# The end of a table, converted to an energy and back, is still inside it.
_RANGE_SLACK = 1e-9
# A weight of a rotation below this is the rounding of cos 90°.
_NO_WEIGHT = 1e-15
# A tensor's gain is looked for at this many wavelengths, by default from the ultraviolet to the microwaves (µm).
_PROBES, _PROBED = 201, (0.1, 1e4)


def check_range(k0: NDArray[Any], limits: Range | None, what: str, remedy: str) -> None:
    """Refuse frequencies whose real part lies outside the wavelengths `limits`."""
    if limits is None:
        return
    with np.errstate(divide="ignore"):
        wavelength = np.ravel(2 * np.pi / k0.real)
    outside = (wavelength < limits[0] * (1 - _RANGE_SLACK)) | (wavelength > limits[1] * (1 + _RANGE_SLACK))
    if outside.any():
        value = wavelength[outside][0]
        raise OutOfRangeError(
            f"wavelength {value:.8g} µm ({2 * np.pi * HBAR_C / value:.6g} eV) is outside the range of "
            f"{what}, {limits[0]:.8g} to {limits[1]:.8g} µm; {remedy}"
        )


def checked_range(limits: Any) -> Range | None:
    if limits is None:
        return None
    low, high = sorted(checks.pair("wavelength_range", limits, checks.length))
    return low, high


def _reals(name: str, values: Any) -> tuple[float, ...]:
    listed = checks.items(name, values, "a list of numbers")
    return tuple(checks.real(f"{name}[{index}]", value) for index, value in enumerate(listed))


class Dispersion(ABC):
    """One component of eps or mu as a function of k0 in rad/µm."""

    @abstractmethod
    def at(self, k0: NDArray[Any]) -> NDArray[Any]:
        """Values of k0's shape."""

    @property
    def limits(self) -> Range | None:
        """The wavelengths between which it holds, if it does not hold everywhere."""
        return None

    @property
    def has_gain(self) -> bool:
        return False

    @property
    def is_analytic(self) -> bool:
        """Whether this leaf has values at complex frequencies."""
        return True

    @property
    def leaves(self) -> tuple["Dispersion", ...]:
        """The dispersions that it is made of, or else itself."""
        return (self,)

    def replacing(self, others: Mapping["Dispersion", "Dispersion"]) -> "Dispersion":
        """The same with some leaves exchanged."""
        return others.get(self, self)


@dataclass(frozen=True)
class Constant(Dispersion):
    value: complex

    def __post_init__(self) -> None:
        checks.freeze(self, value=checks.number("value", self.value))

    def at(self, k0: NDArray[Any]) -> NDArray[Any]:
        return np.full(k0.shape, self.value, dtype=complex)

    @property
    def has_gain(self) -> bool:
        return self.value.imag < 0


@dataclass(frozen=True)
class Oscillators(Dispersion):
    """background + sum of weight / (resonance² - E² - i damping E) over `terms`, in eV.

    A term is (weight, resonance, damping). One of zero resonance is Drude's.
    """

    background: complex
    terms: tuple[tuple[float, ...], ...]

    def __post_init__(self) -> None:
        terms = tuple(_reals("terms", term) for term in checks.items("terms", self.terms, "a list"))
        if any(len(term) != 3 or min(term[1:]) < 0 for term in terms):
            raise InputError(f"terms {terms} must each be a weight, a resonance >= 0 and a damping >= 0")
        checks.freeze(self, background=checks.number("eps_inf", self.background), terms=terms)

    def at(self, k0: NDArray[Any]) -> NDArray[Any]:
        weight, resonance, damping = np.reshape(self.terms, (-1, 3)).T
        energy = HBAR_C * k0[..., None]
        return self.background + (weight / (resonance**2 - energy * (energy + 1j * damping))).sum(axis=-1)

    @property
    def has_gain(self) -> bool:
        return self.background.imag < 0 or any(weight * damping < 0 for weight, _, damping in self.terms)


@dataclass(frozen=True)
class Formula(Dispersion):
    """Dispersion formula `number`, 1 to 9, of refractiveindex.info."""

    number: int
    coefficients: tuple[float, ...]
    wavelength_range: Range | None = None

    def __post_init__(self) -> None:
        if checks.whole("number", self.number) not in FORMULAS:
            raise InputError(f"formula {self.number} is unknown; the formulas are 1 to {len(FORMULAS)}")
        coefficients = _reals("coefficients", self.coefficients)
        if not FORMULAS[self.number].accepts(coefficients):
            raise InputError(
                f"the {len(coefficients)} coefficients of formula {self.number} do not make whole terms; "
                "one is missing or left over"
            )
        checks.freeze(self, coefficients=coefficients, wavelength_range=checked_range(self.wavelength_range))

    def at(self, k0: NDArray[Any]) -> NDArray[Any]:
        check_range(k0, self.limits, "the formula", "use data that covers it")
        return FORMULAS[self.number].eps(self.coefficients, 2 * np.pi / k0)

    @property
    def limits(self) -> Range | None:
        return self.wavelength_range


@dataclass(frozen=True, repr=False)
class Samples:
    """Real values by rising wavelength, joined by straight lines."""

    wavelength: tuple[float, ...]
    values: tuple[float, ...]

    def __post_init__(self) -> None:
        wavelength, values = _reals("wavelength", self.wavelength), _reals("values", self.values)
        if not wavelength or len(wavelength) != len(values):
            raise InputError(f"a table needs one value a wavelength; got {len(values)} for {len(wavelength)}")
        if min(wavelength) <= 0:
            raise InputError(f"the table has the wavelength {min(wavelength)}; all must be above zero")
        wavelength, values = zip(*sorted(zip(wavelength, values, strict=True), key=lambda row: row[0]), strict=True)
        checks.freeze(self, wavelength=wavelength, values=values)

    def __repr__(self) -> str:
        return f"<{len(self.values)} values, {self.limits[0]:g} to {self.limits[1]:g} µm>"

    @property
    def limits(self) -> Range:
        return self.wavelength[0], self.wavelength[-1]

    @cached_property
    def _arrays(self) -> NDArray[np.float64]:
        return np.array([self.wavelength, self.values])

    def interpolate(self, wavelength: NDArray[Any]) -> NDArray[Any]:
        return np.interp(wavelength, self._arrays[0], self._arrays[1])


def overlap(ranges: list[Range | None]) -> Range | None:
    known = [limits for limits in ranges if limits is not None]
    return (max(low for low, _ in known), min(high for _, high in known)) if known else None


@dataclass(frozen=True)
class Table(Dispersion):
    """(n + ik)² from measured values. It is not analytic, so it holds at real frequencies only."""

    n: Samples | Formula
    k: Samples | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.n, Samples | Formula) or not isinstance(self.k, Samples | None):
            raise InputError(f"n={self.n!r} and k={self.k!r} are not tables")
        if self.k and self.limits and self.limits[0] > self.limits[1]:
            raise InputError(f"n covers {self.n.limits} µm and k covers {self.k.limits} µm, which do not overlap")

    def at(self, k0: NDArray[Any]) -> NDArray[Any]:
        if k0.imag.any():
            raise InputError("a table has no values at a complex frequency; use material.fit(wavelength=(low, high))")
        check_range(k0, self.limits, "the table", "use data that covers it")
        wavelength = 2 * np.pi / k0.real
        n = self.n.interpolate(wavelength) if isinstance(self.n, Samples) else np.sqrt(self.n.at(k0.real) + 0j)
        return (n + 1j * self.k.interpolate(wavelength) if self.k else n) ** 2

    @property
    def limits(self) -> Range | None:
        return overlap([self.n.limits, self.k.limits if self.k else None])

    @property
    def has_gain(self) -> bool:
        return self.k is not None and min(self.k.values) < 0

    @property
    def is_analytic(self) -> bool:
        return False


@dataclass(frozen=True)
class Fit(Dispersion):
    """Oscillators that stand for a table over `wavelength_range`, to the relative `error`.

    One that is not `bounded` also answers outside that range, where a pole search steps on its way.
    """

    oscillators: Oscillators
    wavelength_range: Range
    error: float
    bounded: bool

    def __post_init__(self) -> None:
        if not isinstance(self.oscillators, Oscillators):
            raise InputError(f"oscillators must be Oscillators, not {self.oscillators!r}")
        checks.freeze(
            self,
            wavelength_range=checked_range(self.wavelength_range),
            error=checks.real("error", self.error),
        )

    def at(self, k0: NDArray[Any]) -> NDArray[Any]:
        check_range(k0, self.limits, "the fit", "fit a wider range")
        return self.oscillators.at(k0)

    @property
    def limits(self) -> Range | None:
        return self.wavelength_range if self.bounded else None


@dataclass(frozen=True)
class Sum(Dispersion):
    """Σ weight·term: an entry of a turned crystal, or a multiple of a dispersion."""

    weights: tuple[complex, ...]
    terms: tuple[Dispersion, ...]

    def at(self, k0: NDArray[Any]) -> NDArray[Any]:
        return np.sum([weight * term.at(k0) for weight, term in zip(self.weights, self.terms, strict=True)], axis=0)

    @property
    def leaves(self) -> tuple[Dispersion, ...]:
        return distinct_leaves(self.terms)

    def replacing(self, others: Mapping[Dispersion, Dispersion]) -> Dispersion:
        return Sum(self.weights, tuple(term.replacing(others) for term in self.terms))


@dataclass(frozen=True)
class Infinite(Dispersion):
    """The permittivity of a perfect conductor."""

    def at(self, k0: NDArray[Any]) -> NDArray[Any]:
        raise InputError("a perfect conductor has no finite permittivity, which this call needs; use a metal instead")


def weighted_sum(weights: Iterable[complex], terms: Iterable[Dispersion]) -> Dispersion:
    """Σ weight·term in its simplest form, with equal terms gathered and constants added up."""
    one, gathered = Constant(1.0), dict[Dispersion, complex]()
    for weight, term in zip(weights, terms, strict=True):
        for factor, part in zip(term.weights, term.terms, strict=True) if isinstance(term, Sum) else [(1.0, term)]:
            if isinstance(part, Constant):
                factor, part = factor * part.value, one
            gathered[part] = gathered.get(part, 0.0) + weight * factor
    constant = gathered.pop(one, 0.0)
    kept = {part: checks.number("weight", weight) for part, weight in gathered.items() if abs(weight) > _NO_WEIGHT}
    if not kept:
        return Constant(constant)
    if abs(constant) > _NO_WEIGHT:
        kept[one] = checks.number("weight", constant)
    if len(kept) == 1 and abs(sum(kept.values()) - 1) <= _NO_WEIGHT:
        return next(iter(kept))
    return Sum(tuple(kept.values()), tuple(kept))


def distinct_leaves(parts: Iterable[Dispersion]) -> tuple[Dispersion, ...]:
    return tuple(dict.fromkeys(leaf for part in parts for leaf in part.leaves))


def probes(leaves: Sequence[Dispersion]) -> NDArray[np.float64]:
    """Wavenumbers across the range of all the leaves. None at all if one is a user's code, which may hold nowhere."""
    if any(hasattr(leaf, "function") for leaf in leaves):
        return np.empty(0)
    if all(isinstance(leaf, Constant) for leaf in leaves):
        return np.ones(1)
    low, high = overlap([leaf.limits for leaf in leaves]) or _PROBED
    return 2 * np.pi / np.geomspace(low or min(_PROBED[0], high), high, _PROBES if low <= high else 0)
