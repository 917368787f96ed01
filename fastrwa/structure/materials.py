"""Permittivity and permeability."""

import functools
import os
import reprlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.structure import checks
from fastrwa.structure.dispersion import (
    Constant,
    Dispersion,
    Fit,
    Formula,
    Oscillators,
    Range,
    Samples,
    Table,
    overlap,
)
from fastrwa.structure.fitting import fit_table
from fastrwa.structure.units import from_k0, spectral_argument, to_k0

Complex = NDArray[np.complex128]

# Published tables of one metal differ by about this much; a fit that is worse stands for another material.
_POOR_FIT = 0.05
# A rotated lossless tensor is Hermitian only to rounding.
_ROUNDING = 1e-12
_ZERO, _ONE = Constant(0.0), Constant(1.0)


def _component(name: str, value: Any, *, diagonal: bool = True) -> Dispersion:
    if isinstance(value, Dispersion):
        return value
    if not isinstance(value, Material):
        return Constant(medium(name, value) if diagonal else checks.number(name, value))  # type: ignore[arg-type]
    if not value.is_isotropic or value.is_magnetic:
        raise InputError(f"{name} must be a number or an isotropic, non-magnetic Material, not {value!r}")
    return value.permittivity[0]


def _components(eps: Any) -> tuple[Dispersion, ...]:
    """One component if eps is isotropic, else xx, xy, yx, yy and zz."""
    if not isinstance(eps, list | tuple) and np.ndim(eps) == 0:
        return (_component("eps", eps),)
    matrix = np.array(eps, dtype=object)
    if matrix.shape != (3, 3):
        raise InputError(f"eps must be a number or a 3 x 3 tensor, not {reprlib.repr(eps)}")
    parts = {
        a + b: _component(f"eps_{a}{b}", matrix[i, j], diagonal=i == j)
        for i, a in enumerate("xyz")
        for j, b in enumerate("xyz")
    }
    for name in ("xz", "yz", "zx", "zy"):
        if parts[name] != _ZERO:
            raise InputError(f"eps_{name} is not zero; only tensors with z as a principal axis are supported")
    if parts["xx"] == parts["yy"] == parts["zz"] and parts["xy"] == parts["yx"] == _ZERO:
        return (parts["xx"],)
    return tuple(parts[name] for name in ("xx", "xy", "yx", "yy", "zz"))


def _spectral_k0(energy: Any, wavelength: Any, frequency: Any) -> NDArray[Any]:
    axis, value = spectral_argument(energy, wavelength, frequency)
    k0 = to_k0(axis, value)
    if not (np.isfinite(k0) & (k0.real > 0)).all():
        raise InputError(f"{axis} is {reprlib.repr(value)}; give finite values above zero")
    return k0


@dataclass(frozen=True, init=False, repr=False)
class Material:
    """A medium. It fits wherever a permittivity does.

    `Material(eps)` and `Material(n=...)` are constant, and `eps` may be a 3 x 3 tensor. `mu` is the
    relative permeability. A dispersive Material may stand for `mu` or for a component of a tensor.
    """

    permittivity: tuple[Dispersion, ...]
    permeability: Dispersion
    name: str = field(compare=False)

    def __init__(self, eps: Any = None, *, n: Any = None, mu: Any = 1.0, name: str = "") -> None:
        if (eps is None) == (n is None):
            raise InputError(f"give exactly one of eps= and n=; got eps={eps!r} and n={n!r}")
        if not isinstance(name, str):
            raise InputError(f"name must be text, not {name!r}")
        permeability = _component("mu", mu)
        if n is not None:
            if checks.number("n", n).real < 0 or not isinstance(permeability, Constant):
                raise InputError(f"n={n!r} with mu={mu!r} does not fix the permittivity; give eps= and mu=")
            eps = checks.number("n", n) ** 2 / permeability.value
        checks.freeze(self, permittivity=_components(eps), permeability=permeability, name=name)

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        """Kept, since a table's takes a pass over its rows."""
        return hash(self._parts)

    def __reduce__(self) -> tuple:
        # The hash holds for this process only.
        return assemble, (self.permittivity, self.permeability, self.name)

    def __repr__(self) -> str:
        if self.name:
            return f"<Material {self.name}>"
        *eps, mu = (repr(part.value if isinstance(part, Constant) else part) for part in self._parts)
        listed = eps[0] if self.is_isotropic else "xx={}, xy={}, yx={}, yy={}, zz={}".format(*eps)
        return f"Material({listed}{f', mu={mu}' if self.is_magnetic else ''})"

    @classmethod
    def tensor(cls, *, xx: Any, yy: Any, zz: Any, xy: Any = 0.0, yx: Any = 0.0, mu: Any = 1.0) -> "Material":
        """D_x = xx E_x + xy E_y, D_y = yx E_x + yy E_y, D_z = zz E_z. Gyrotropy is xy = ig, yx = -ig."""
        return cls([[xx, xy, 0], [yx, yy, 0], [0, 0, zz]], mu=mu)

    @classmethod
    def drude(cls, plasma_energy: float, damping: float, *, eps_inf: complex = 1.0) -> "Material":
        """eps_inf - plasma_energy² / (E² + i damping E), in eV."""
        weight = checks.positive("plasma_energy", plasma_energy) ** 2
        return cls(Oscillators(eps_inf, ((weight, 0.0, _damping("damping", damping)),)))

    @classmethod
    def lorentz(cls, oscillators: Sequence[Sequence[float]], *, eps_inf: Any = 1.0) -> "Material":
        """eps_inf + sum of strength E0² / (E0² - E² - i damping E) over (strength, E0, damping), in eV.

        `eps_inf` may be a Drude material, which gives the Drude-Lorentz model.
        """
        base = _component("eps_inf", eps_inf, diagonal=False)
        if isinstance(base, Constant):
            base = Oscillators(base.value, ())
        if not isinstance(base, Oscillators):
            raise InputError(f"eps_inf must be a number or a Drude or Lorentz material, not {eps_inf!r}")
        expected = "(strength, resonance in eV, damping in eV)"
        terms = list(base.terms)
        for index, oscillator in enumerate(checks.items("oscillators", oscillators, f"a list of {expected}")):
            name = f"oscillators[{index}]"
            values = checks.items(name, oscillator, expected)
            if len(values) != 3:
                raise InputError(f"{name} must be {expected}, not {oscillator!r}")
            resonance = checks.positive(f"the resonance of {name}", values[1])
            weight = checks.real(f"the strength of {name}", values[0]) * resonance**2
            terms.append((weight, resonance, _damping(f"the damping of {name}", values[2])))
        return cls(Oscillators(base.background, tuple(terms)))

    @classmethod
    def sellmeier(cls, b: Sequence[float], c: Sequence[float], *, eps_inf: float = 1.0) -> "Material":
        """eps_inf + sum of b λ² / (λ² - c), with c in µm²."""
        b, c = checks.items("b", b, "a list of numbers"), checks.items("c", c, "a list of numbers")
        if len(b) != len(c):
            raise InputError(f"b has {len(b)} terms and c has {len(c)}; give as many of each")
        terms = [value for term in zip(b, c, strict=True) for value in checks.pair("(b, c)", term)]
        return cls(Formula(2, (checks.real("eps_inf", eps_inf) - 1, *terms)))

    @classmethod
    def table(
        cls, *, n: ArrayLike, k: Any = None, energy: Any = None, wavelength: Any = None, frequency: Any = None
    ) -> "Material":
        """Measured n and k (or complex n), interpolated linearly in wavelength."""
        k0 = _spectral_k0(energy, wavelength, frequency)
        rows = checks.items("wavelength", from_k0("wavelength", k0) if wavelength is None else wavelength, "a list")
        index = np.array([checks.number("n", value) for value in checks.items("n", n, "a list of numbers")])
        if k is not None and index.imag.any():
            raise InputError("n is complex and k is given too; give real n and k, or complex n alone")
        if len(set(rows)) < len(rows):
            raise InputError("the table has two rows at one wavelength; keep one of them")
        return cls(Table(Samples(rows, tuple(index.real)), Samples(rows, tuple(index.imag) if k is None else k)))

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], *, unit: str | None = None, columns: Sequence[str] | None = None
    ) -> "Material":
        """A refractiveindex.info YAML file, or a CSV or text table of n and k.

        `unit` ("nm", "um", "eV", ...) and `columns` (such as ["wavelength", "n", "k"]) are for a table whose
        header does not say.
        """
        from fastrwa.structure.database import is_database_file, parse_database_file
        from fastrwa.structure.files import read_text
        from fastrwa.structure.tables import parse_table

        text = read_text(path)
        if not is_database_file(path, text):
            return cls(parse_table(text, os.fspath(path), unit, columns), name=Path(path).name)
        if unit is not None or columns is not None:
            raise InputError(f"{path} is YAML, whose columns and unit (µm) are fixed; drop unit= and columns=")
        return cls(parse_database_file(text, os.fspath(path)), name=Path(path).name)

    @classmethod
    def lookup(cls, name: str) -> "Material":
        """A page of refractiveindex.info, as "Au/Johnson" or "main/Au/Johnson". Needs refractiveindex."""
        from fastrwa.structure.database import read_page

        dispersion, full_name = read_page(name)
        return cls(dispersion, name=full_name)

    @property
    def _parts(self) -> tuple[Dispersion, ...]:
        return (*self.permittivity, self.permeability)

    @property
    def is_isotropic(self) -> bool:
        return len(self.permittivity) == 1

    @functools.cached_property
    def is_magnetic(self) -> bool:
        return self.permeability != _ONE

    @functools.cached_property
    def is_dispersive(self) -> bool:
        return not all(isinstance(part, Constant) for part in self._parts)

    @property
    def is_analytic(self) -> bool:
        """False for an interpolated table, which has no values at complex frequencies."""
        return not any(isinstance(part, Table) for part in self._parts)

    @functools.cached_property
    def has_gain(self) -> bool:
        """Whether it amplifies a wave at some real frequency."""
        if self.is_isotropic:
            return any(part.has_gain for part in self._parts)
        xx, xy, yx, yy, zz = self.permittivity
        if all(isinstance(part, Constant) for part in (xx, xy, yx, yy)):
            plane = np.reshape([part.at(np.ones(())) for part in (xx, xy, yx, yy)], (2, 2))
            amplifies = np.linalg.eigvalsh((plane - plane.conj().T) / 2j)[0] < -_ROUNDING * abs(plane).max()
        else:
            amplifies = xx.has_gain or yy.has_gain
        return bool(amplifies) or zz.has_gain or self.permeability.has_gain

    @property
    def wavelength_range(self) -> Range | None:
        """The wavelengths in µm between which it may be used; None if it has no limits."""
        return overlap([part.limits for part in self._parts])

    @property
    def fit_error(self) -> float | None:
        """If this is a fit of a table, its largest |eps - table| / max(|table|, 1); else None."""
        return max((part.error for part in self._parts if isinstance(part, Fit)), default=None)

    def eps(self, *, energy: Any = None, wavelength: Any = None, frequency: Any = None) -> Complex:
        """The permittivity; for a tensor material, with two more axes of length 3."""
        k0 = _spectral_k0(energy, wavelength, frequency)
        if self.is_isotropic:
            return self.eps_at(k0)[()]
        tensor = np.zeros((*k0.shape, 3, 3), dtype=complex)
        tensor[..., [0, 0, 1, 1, 2], [0, 1, 0, 1, 2]] = self.tensor_at(k0)
        return tensor

    def mu(self, *, energy: Any = None, wavelength: Any = None, frequency: Any = None) -> Complex:
        return self.mu_at(_spectral_k0(energy, wavelength, frequency))[()]

    def n(self, *, energy: Any = None, wavelength: Any = None, frequency: Any = None) -> Complex:
        """The complex refractive index n + ik of an isotropic material."""
        k0 = _spectral_k0(energy, wavelength, frequency)
        # Adding 0j clears a negative zero, which would put a lossless metal on the wrong side of the cut.
        return np.sqrt(self.eps_at(k0) + 0j) * np.sqrt(self.mu_at(k0) + 0j)

    def fit(self, *, energy: Any = None, wavelength: Any = None, frequency: Any = None) -> "Material":
        """A passive analytic fit of a table over a (low, high) range. Any other material returns itself."""
        axis, limits = spectral_argument(energy, wavelength, frequency)
        return self._fitted(to_k0(axis, checks.pair(axis, limits, checks.positive)), bounded=True)

    def without_k(self) -> "Material":
        """Measured data with k left out. A catalogue glass becomes its formula, and can be the medium of incidence."""
        table = self.permittivity[0]
        if not self.is_isotropic or not isinstance(table, Table | Formula):
            raise InputError(f"{self!r} is not measured data with n and k; build it again with real values")
        if isinstance(table, Formula):
            return self
        index = table.n if isinstance(table.n, Formula) else Table(table.n)
        return assemble([index], self.permeability, f"{self.name or 'table'} without k")

    def eps_at(self, k0: ArrayLike) -> Complex:
        """The scalar permittivity at vacuum wavenumbers in rad/µm."""
        if not self.is_isotropic:
            raise InputError(f"{self!r} is anisotropic and has no single permittivity; read its tensor")
        return self._evaluate(self.permittivity[0], k0)

    def mu_at(self, k0: ArrayLike) -> Complex:
        return self._evaluate(self.permeability, k0)

    def tensor_at(self, k0: ArrayLike) -> Complex:
        """(..., 5): xx, xy, yx, yy, zz."""
        if not self.is_isotropic:
            return np.stack([self._evaluate(part, k0) for part in self.permittivity], axis=-1)
        tensor = np.zeros((*np.shape(k0), 5), dtype=complex)
        tensor[..., 0] = tensor[..., 3] = tensor[..., 4] = self.eps_at(k0)
        return tensor

    def analytic(self, k0_range: ArrayLike) -> "Material":
        """As `fit`, between two wavenumbers in rad/µm, and usable a little beyond them.

        If they are complex, the fit's own poles keep well clear of that depth.
        """
        return self._fitted(np.asarray(k0_range), bounded=False)

    def _evaluate(self, part: Dispersion, k0: ArrayLike) -> Complex:
        if isinstance(part, Constant):
            return part.at(np.asarray(k0))
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.asarray(part.at(np.asarray(k0)), dtype=complex)
        except InputError as error:
            raise type(error)(f"{self.name}: {error}" if self.name else str(error)) from None

    def _fitted(self, k0: NDArray[Any], *, bounded: bool) -> "Material":
        if self.is_analytic:
            return self
        low, high, depth = float(k0.real.min()), float(k0.real.max()), float(abs(k0.imag).max())
        parts = list(self._parts)
        for index, part in enumerate(parts):
            if isinstance(part, Table):
                self._evaluate(part, k0.real)
                oscillators, error = fit_table(part, low, high, depth)
                parts[index] = Fit(oscillators, (2 * np.pi / high, 2 * np.pi / low), error, bounded)
        fitted = assemble(parts[:-1], parts[-1])
        checks.freeze(fitted, name=f"{self.name or 'table'} (fit, error {fitted.fit_error:.1e})")
        if (fitted.fit_error or 0) > _POOR_FIT:
            warnings.warn(
                f"{fitted.name} follows its table poorly; use a narrower range, or smoother data",
                AccuracyWarning,
                stacklevel=3,
            )
        return fitted


def _damping(name: str, value: Any) -> float:
    if checks.real(name, value) < 0:
        raise InputError(f"{name} is {value!r}; with exp(-iωt) a damping is zero or more")
    return float(value)


def assemble(permittivity: Sequence[Dispersion], permeability: Dispersion, name: str = "") -> Material:
    """The Material with these fields."""
    if len(permittivity) == 1:
        return Material(permittivity[0], mu=permeability, name=name)
    xx, xy, yx, yy, zz = permittivity
    return Material([[xx, xy, 0], [yx, yy, 0], [0, 0, zz]], mu=permeability, name=name)


def medium(name: str, value: Any) -> complex | Material:
    """A checked permittivity: a number stays a number."""
    if isinstance(value, Material):
        return value
    result = checks.number(name, value, "a number or a Material")
    if result == 0:
        raise InputError(f"{name} is 0, for which the fields are undefined; give a small nonzero value")
    return result


@functools.lru_cache(maxsize=1024)
def _constant(eps: complex) -> Material:
    return Material(eps)


def as_material(value: complex | Material) -> Material:
    return value if isinstance(value, Material) else _constant(value)
