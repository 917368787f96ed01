"""Permittivity and permeability."""

import functools
import os
import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastrwa.errors import InputError
from fastrwa.structure import checks, tensors
from fastrwa.structure.dispersion import (
    Constant,
    Dispersion,
    Fit,
    Formula,
    Infinite,
    Oscillators,
    Range,
    Samples,
    Table,
    distinct_leaves,
    overlap,
    probes,
    weighted_sum,
)
from fastrwa.structure.fitting import analytic_fit
from fastrwa.structure.functions import Function
from fastrwa.structure.gain import warn_of_gain
from fastrwa.structure.tensors import Entries
from fastrwa.structure.units import Axis, from_k0, spectral_argument, spectral_k0, to_k0

Complex = NDArray[np.complex128]
# A permittivity or a permeability: a number, a Material that stands for one, or a 3 x 3 tensor of those.
Response: TypeAlias = "complex | Material | Dispersion | Sequence[Sequence[Any]] | np.ndarray"

_ONE = Constant(1.0)


def scalar_dispersion(name: str, value: Any, *, diagonal: bool = True) -> Dispersion:
    """A number, or the permittivity of a plain Material, as a dispersion. Only off the diagonal may it be zero."""
    if isinstance(value, Dispersion):
        return value
    if not isinstance(value, Material):
        return Constant(medium(name, value) if diagonal else checks.number(name, value))  # type: ignore[arg-type]
    if not value.is_isotropic or value.is_magnetic:
        raise InputError(f"{name} must be a number or an isotropic, non-magnetic Material, not {value!r}")
    return value.permittivity[0]


def _entries(name: str, value: Any) -> Entries:
    if isinstance(value, Material) and not (value.is_magnetic or value.is_perfect_conductor):
        return value.permittivity
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return (scalar_dispersion(name, value),)
    matrix = np.array(value, dtype=object)
    if matrix.shape != (3, 3):
        raise InputError(f"{name} must be a number or a 3 x 3 tensor, not {reprlib.repr(value)}")
    names = (f"{name}_{row}{column}" for row in "xyz" for column in "xyz")
    nine = [scalar_dispersion(each, entry, diagonal=False) for each, entry in zip(names, matrix.flat, strict=True)]
    return tensors.fewest(name, nine)


def _listed(entries: Entries) -> str:
    shown = [repr(entry.value if isinstance(entry, Constant) else entry) for entry in entries]
    forms = {1: "{}", 5: "xx={}, xy={}, yx={}, yy={}, zz={}", 9: "[[{}, {}, {}], [{}, {}, {}], [{}, {}, {}]]"}
    return forms[len(shown)].format(*shown)


@dataclass(frozen=True, init=False, repr=False)
class Material:
    """A medium. It fits wherever a permittivity does.

    `Material(eps)` and `Material(n=...)` are constant. `mu` is the relative permeability, and both it
    and `eps` may be any 3 x 3 tensor. A dispersive Material may stand for `mu` or for a component of a tensor.
    """

    permittivity: Entries
    permeability: Dispersion | Entries
    name: str = field(compare=False)

    def __init__(
        self, eps: "Response | None" = None, *, n: complex | None = None, mu: "Response" = 1.0, name: str = ""
    ) -> None:
        if (eps is None) == (n is None):
            raise InputError(f"give exactly one of eps= and n=; got eps={eps!r} and n={n!r}")
        if not isinstance(name, str):
            raise InputError(f"name must be text, not {name!r}")
        entries = _entries("mu", mu)
        permeability = entries[0] if len(entries) == 1 else entries
        if n is not None:
            if checks.number("n", n).real < 0 or not isinstance(permeability, Constant):
                raise InputError(f"n={n!r} with mu={mu!r} does not fix the permittivity; give eps= and mu=")
            eps = checks.number("n", n) ** 2 / permeability.value
        checks.freeze(self, permittivity=_entries("eps", eps), permeability=permeability, name=name)

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        """Kept, since a table's takes a pass over its rows."""
        return hash((self.permittivity, self.permeability))

    def __reduce__(self) -> tuple:
        # The hash holds for this process only.
        return assemble, (self.permittivity, self.permeability, self.name)

    def __repr__(self) -> str:
        if self.name:
            return f"<Material {self.name}>"
        return f"Material({_listed(self.permittivity)}{f', mu={_listed(self._mu)}' if self.is_magnetic else ''})"

    @classmethod
    def tensor(
        cls,
        *,
        xx: "complex | Material",
        yy: "complex | Material",
        zz: "complex | Material",
        xy: "complex | Material" = 0.0,
        yx: "complex | Material" = 0.0,
        xz: "complex | Material" = 0.0,
        zx: "complex | Material" = 0.0,
        yz: "complex | Material" = 0.0,
        zy: "complex | Material" = 0.0,
        mu: "Response" = 1.0,
    ) -> "Material":
        """D_x = xx E_x + xy E_y + xz E_z, and so on. Gyrotropy about z is xy = ig, yx = -ig."""
        return cls([[xx, xy, xz], [yx, yy, yz], [zx, zy, zz]], mu=mu)

    @classmethod
    def uniaxial(
        cls, ordinary: "complex | Material", extraordinary: "complex | Material", axis: str | ArrayLike = "z"
    ) -> "Material":
        """A crystal with these two permittivities, and its optic axis along "x", "y", "z" or a vector."""
        pair = scalar_dispersion("ordinary", ordinary), scalar_dispersion("extraordinary", extraordinary)
        unit = tensors.direction("axis", axis)
        along = np.outer(unit, unit)
        return cls(
            _rows([weighted_sum(weights, pair) for weights in np.c_[(np.eye(3) - along).ravel(), along.ravel()]])
        )

    @classmethod
    def gyrotropic(
        cls, eps: "complex | Material", gyration: "complex | Material", axis: str | ArrayLike = "z"
    ) -> "Material":
        """A medium magnetized along `axis`: D = eps E + i gyration E × axis. About z, xy = i gyration."""
        pair = scalar_dispersion("eps", eps), scalar_dispersion("gyration", gyration, diagonal=False)
        twist = -1j * np.cross(np.eye(3), tensors.direction("axis", axis))
        return cls(_rows([weighted_sum(weights, pair) for weights in np.c_[np.eye(3).ravel(), twist.ravel()]]))

    @classmethod
    def from_function(
        cls,
        function: Callable[[Any], Any],
        *,
        of: Axis,
        returns: Literal["eps", "n"] = "eps",
        analytic: bool = False,
        wavelength_range: tuple[float, float] | None = None,
        name: str = "",
    ) -> "Material":
        """`function` of the "energy" (eV), "wavelength" (µm) or "frequency" (1/µm), given as an array or one by one.

        analytic: it holds at complex arguments too, so poles use it as it is. Otherwise it counts as a table.
        wavelength_range: in µm, outside which it is refused.
        """
        if not isinstance(returns, str) or returns not in ("eps", "n"):
            raise InputError(f"returns is {returns!r}; use 'eps' or 'n'")
        dispersion = Function.wrapping(function, name, of, returns, analytic, wavelength_range)
        return cls(dispersion, name=dispersion.name)

    @classmethod
    def drude(cls, plasma_energy: float, damping: float, *, eps_inf: complex = 1.0) -> "Material":
        """eps_inf - plasma_energy² / (E² + i damping E), in eV."""
        weight = checks.positive("plasma_energy", plasma_energy) ** 2
        return cls(Oscillators(eps_inf, ((weight, 0.0, _damping("damping", damping)),)))

    @classmethod
    def lorentz(cls, oscillators: Sequence[Sequence[float]], *, eps_inf: "complex | Material" = 1.0) -> "Material":
        """eps_inf + sum of strength E0² / (E0² - E² - i damping E) over (strength, E0, damping), in eV.

        `eps_inf` may be a Drude material, which gives the Drude-Lorentz model.
        """
        base = scalar_dispersion("eps_inf", eps_inf, diagonal=False)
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
        cls,
        *,
        n: ArrayLike,
        k: ArrayLike | None = None,
        energy: ArrayLike | None = None,
        wavelength: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
    ) -> "Material":
        """Measured n and k (or complex n), interpolated linearly in wavelength."""
        k0 = spectral_k0(energy, wavelength, frequency)
        rows = checks.items("wavelength", from_k0("wavelength", k0) if wavelength is None else wavelength, "a list")
        index = np.array([checks.number("n", value) for value in checks.items("n", n, "a list of numbers")])
        if k is not None and index.imag.any():
            raise InputError("n is complex and k is given too; give real n and k, or complex n alone")
        if len(set(rows)) < len(rows):
            raise InputError("the table has two rows at one wavelength; keep one of them")
        extinction: Any = tuple(index.imag) if k is None else k  # Samples checks it
        return cls(Table(Samples(rows, tuple(index.real)), Samples(rows, extinction)))

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        unit: str | None = None,
        columns: Sequence[str] | None = None,
        sheet: str | None = None,
    ) -> "Material":
        """A table of n and k, or of the permittivity: text, CSV, xlsx, Woollam, SOPRA, or refractiveindex.info's YAML.

        `unit` ("nm", "um", "eV", ...) and `columns` (such as ["wavelength", "n", "k"]) are for a table whose
        header does not say. `sheet` names one of a workbook's sheets, if several have numbers.
        """
        from fastrwa.structure.readers.materials import read_material

        return cls(read_material(path, unit, columns, sheet), name=Path(path).name)

    @classmethod
    def lookup(cls, name: str) -> "Material":
        """A page of refractiveindex.info, as "Au/Johnson" or "main/Au/Johnson". Needs refractiveindex."""
        from fastrwa.structure.readers.database import read_page

        dispersion, full_name = read_page(name)
        return cls(dispersion, name=full_name)

    def rotated(self, axis: str | ArrayLike, angle_deg: float) -> "Material":
        """The crystal turned right-handedly about "x", "y", "z" or a vector. Chain calls for Euler's angles."""
        rotation = tensors.rotation_about(tensors.direction("axis", axis), checks.real("angle_deg", angle_deg))
        eps, mu = (
            entries[0] if len(entries) == 1 else _rows(tensors.turned(entries, rotation))
            for entries in (self.permittivity, self._mu)
        )
        return Material(eps, mu=mu, name=self.name and f"{self.name}, turned {angle_deg:g}° about {axis!s}")

    @property
    def _mu(self) -> Entries:
        return self.permeability if isinstance(self.permeability, tuple) else (self.permeability,)

    @functools.cached_property
    def dispersions(self) -> tuple[Dispersion, ...]:
        """The distinct constants, formulas, tables and functions that it is made of."""
        return distinct_leaves((*self.permittivity, *self._mu))

    def replacing(self, others: Mapping[Dispersion, Dispersion]) -> "Material":
        """The same with some of its `dispersions` exchanged."""
        if others.keys().isdisjoint(self.dispersions):
            return self
        eps, mu = (tuple(entry.replacing(others) for entry in entries) for entries in (self.permittivity, self._mu))
        return assemble(eps, mu, self.name)

    @functools.cached_property
    def is_perfect_conductor(self) -> bool:
        return Infinite() in self.dispersions

    @functools.cached_property
    def is_isotropic(self) -> bool:
        """Whether ε and μ are finite scalars."""
        return len(self.permittivity) == len(self._mu) == 1 and not self.is_perfect_conductor

    @functools.cached_property
    def is_crystal(self) -> bool:
        """Whether ε or μ is a tensor."""
        return not (self.is_isotropic or self.is_perfect_conductor)

    @functools.cached_property
    def is_general(self) -> bool:
        """Whether z is no principal axis of ε, or μ is a tensor. Only `eps_matrix` and `mu_matrix` describe it."""
        return len(self.permittivity) == 9 or len(self._mu) > 1

    @functools.cached_property
    def is_magnetic(self) -> bool:
        return self.permeability != _ONE

    @functools.cached_property
    def is_dispersive(self) -> bool:
        return not all(isinstance(leaf, Constant | Infinite) for leaf in self.dispersions)

    @property
    def is_analytic(self) -> bool:
        """False for an interpolated table, which has no values at complex frequencies."""
        return all(leaf.is_analytic for leaf in self.dispersions)

    @functools.cached_property
    def has_gain(self) -> bool:
        """Whether it amplifies a wave at some real frequency. A function's gain is seen only when it is called."""
        for entries in (self.permittivity, self._mu):
            if len(entries) == 1 and entries[0].has_gain:
                return True
            if len(entries) > 1 and (k0 := probes(distinct_leaves(entries))).size:
                if tensors.amplifies(self._matrix(entries, k0)):
                    return True
        return False

    @property
    def wavelength_range(self) -> Range | None:
        """The wavelengths in µm between which it may be used; None if it has no limits."""
        return overlap([leaf.limits for leaf in self.dispersions])

    @property
    def fit_error(self) -> float | None:
        """If this is a fit of a table, its largest |eps - table| / max(|table|, 1); else None."""
        return max((leaf.error for leaf in self.dispersions if isinstance(leaf, Fit)), default=None)

    def eps(
        self,
        *,
        energy: ArrayLike | None = None,
        wavelength: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
    ) -> Complex:
        """The permittivity; for a tensor, with two more axes of length 3."""
        k0 = spectral_k0(energy, wavelength, frequency)
        return self.eps_at(k0)[()] if len(self.permittivity) == 1 else self.eps_matrix(k0)

    def mu(
        self,
        *,
        energy: ArrayLike | None = None,
        wavelength: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
    ) -> Complex:
        """The permeability; for a tensor, with two more axes of length 3."""
        k0 = spectral_k0(energy, wavelength, frequency)
        return self.mu_at(k0)[()] if len(self._mu) == 1 else self.mu_matrix(k0)

    def n(
        self,
        *,
        energy: ArrayLike | None = None,
        wavelength: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
    ) -> Complex:
        """The complex refractive index n + ik of an isotropic material."""
        k0 = spectral_k0(energy, wavelength, frequency)
        # Adding 0j clears a negative zero, which would put a lossless metal on the wrong side of the cut.
        return np.sqrt(self.eps_at(k0) + 0j) * np.sqrt(self.mu_at(k0) + 0j)

    def fit(
        self,
        *,
        energy: tuple[float, float] | None = None,
        wavelength: tuple[float, float] | None = None,
        frequency: tuple[float, float] | None = None,
    ) -> "Material":
        """A passive analytic fit of a table or a function over a (low, high) range. A formula returns itself."""
        axis, limits = spectral_argument(energy, wavelength, frequency)
        fitted = [leaf for leaf in self.dispersions if isinstance(leaf, Function) or not leaf.is_analytic]
        return self._fitted(fitted, to_k0(axis, checks.pair(axis, limits, checks.positive)), bounded=True)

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
        if len(self.permittivity) > 1:
            raise InputError(f"{self!r} is anisotropic and has no single permittivity; read its tensor")
        return self._scalar(self.permittivity[0], k0)

    def mu_at(self, k0: ArrayLike) -> Complex:
        if len(self._mu) > 1:
            raise InputError(f"{self!r} is anisotropic and has no single permeability; read its tensor")
        return self._scalar(self._mu[0], k0)

    def tensor_at(self, k0: ArrayLike) -> Complex:
        """(..., 5): xx, xy, yx, yy, zz, where z is a principal axis."""
        if len(self.permittivity) == 9:
            raise InputError(f"this call needs z as a principal axis, which it is not in {self!r}")
        if len(self.permittivity) == 5:
            return self.eps_matrix(k0).reshape(*np.shape(k0), 9)[..., tensors.UPRIGHT]
        tensor = np.zeros((*np.shape(k0), 5), dtype=complex)
        tensor[..., 0] = tensor[..., 3] = tensor[..., 4] = self.eps_at(k0)
        return tensor

    def eps_matrix(self, k0: ArrayLike) -> Complex:
        """(..., 3, 3), of any material."""
        return self._matrix(self.permittivity, k0)

    def mu_matrix(self, k0: ArrayLike) -> Complex:
        return self._matrix(self._mu, k0)

    def refuse_singular(self, k0: ArrayLike) -> None:
        """Raise if a tilted tensor's zz entry all but vanishes at one of these wavenumbers."""
        for name, entries in (("eps", self.permittivity), ("mu", self._mu)):
            if len(entries) == 9 and self.is_dispersive:
                tensors.refuse_singular(name, self._matrix(entries, k0), 2 * np.pi / np.asarray(k0))

    def densest_index(self, k0: ArrayLike) -> float:
        """About the largest refractive index at these wavenumbers, in any direction. That of a metal is zero."""
        if self.is_perfect_conductor:
            return 0.0
        if self.is_isotropic:
            squares: np.ndarray = self.eps_at(k0) * self.mu_at(k0)
        else:
            eps, mu = (np.linalg.eigvals(np.nan_to_num(m)) for m in (self.eps_matrix(k0), self.mu_matrix(k0)))
            squares = eps[..., None] * mu[..., None, :]
        return float(np.sqrt(squares.real.max(initial=0.0)))

    def is_lossless(self, k0: ArrayLike) -> bool:
        """Whether ε and μ are Hermitian at all these real wavenumbers."""
        return self.is_perfect_conductor or tensors.is_hermitian(np.array([self.eps_matrix(k0), self.mu_matrix(k0)]))

    def analytic(self, k0_range: ArrayLike) -> "Material":
        """As `fit`, between two wavenumbers in rad/µm, and usable a little beyond them.

        If they are complex, the fit's own poles keep well clear of that depth.
        """
        tables = [leaf for leaf in self.dispersions if not leaf.is_analytic]
        return self._fitted(tables, np.asarray(k0_range), bounded=False)

    @functools.cached_property
    def _has_function(self) -> bool:
        return any(isinstance(leaf, Function) for leaf in self.dispersions)

    def _scalar(self, entry: Dispersion, k0: ArrayLike) -> Complex:
        values = self._evaluate(entry, k0)
        if self._has_function and tensors.amplifies(values[np.imag(k0) == 0].reshape(-1, 1, 1)):
            warn_of_gain()
        return values

    def _matrix(self, entries: Entries, k0: ArrayLike) -> Complex:
        nine = tensors.all_nine(entries)
        values = {entry: self._evaluate(entry, k0) for entry in set(nine)}
        matrix = np.stack([values[entry] for entry in nine], axis=-1).reshape(*np.shape(k0), 3, 3)
        if self._has_function and tensors.amplifies(matrix[np.imag(k0) == 0]):
            warn_of_gain()
        return matrix

    def _evaluate(self, part: Dispersion, k0: ArrayLike) -> Complex:
        if isinstance(part, Constant):
            return part.at(np.asarray(k0))
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.asarray(part.at(np.asarray(k0)), dtype=complex)
        except InputError as error:
            raise type(error)(f"{self.name}: {error}" if self.name else str(error)) from None

    def _fitted(self, tables: Sequence[Dispersion], k0: NDArray[Any], *, bounded: bool) -> "Material":
        if not tables:
            return self
        name = self.name or "table"
        for table in tables:
            self._evaluate(table, k0.real)
        fitted = self.replacing({table: analytic_fit(table, k0, name, bounded=bounded) for table in tables})
        checks.freeze(fitted, name=f"{name} (fit, error {fitted.fit_error:.1e})")
        return fitted


def _rows(nine: Sequence[Dispersion]) -> list[Sequence[Dispersion]]:
    return [nine[:3], nine[3:6], nine[6:]]


def _damping(name: str, value: Any) -> float:
    if checks.real(name, value) < 0:
        raise InputError(f"{name} is {value!r}; with exp(-iωt) a damping is zero or more")
    return float(value)


def assemble(permittivity: Sequence[Dispersion], permeability: Dispersion | Entries, name: str = "") -> Material:
    """The Material with these fields."""
    eps, mu = (
        entries[0] if len(entries) == 1 else _rows(tensors.all_nine(entries))
        for entries in (permittivity, permeability if isinstance(permeability, tuple) else (permeability,))
    )
    return Material(eps, mu=mu, name=name)


def medium(name: str, value: Any, *, may_conduct_perfectly: bool = False) -> complex | Material:
    """A checked permittivity: a number stays a number."""
    if type(value) is float and 0 < abs(value) < np.inf:
        return value
    if isinstance(value, Material):
        if value.is_perfect_conductor and not may_conduct_perfectly:
            raise InputError(
                f"{name} is a perfect conductor, which can be the substrate or a Sheet, as in Sheet(PEC, shapes=...); "
                "for a body of some thickness use a metal"
            )
        return value
    if callable(value):
        raise InputError(f"{name} is a function; wrap it in Material.from_function(function, of='wavelength')")
    result = checks.number(name, value, "a number or a Material")
    if result == 0:
        raise InputError(f"{name} is 0, for which the fields are undefined; give a small nonzero value")
    return result


@functools.lru_cache(maxsize=1024)
def _constant(eps: complex) -> Material:
    return Material(eps)


def as_material(value: complex | Material) -> Material:
    return value if isinstance(value, Material) else _constant(value)


PEC = Material(Infinite(), name="perfect conductor")
