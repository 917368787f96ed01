"""The conductivity of a sheet of no thickness, in siemens."""

import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastrwa.errors import InputError
from fastrwa.structure import checks, tensors
from fastrwa.structure.dispersion import Constant, Dispersion, distinct_leaves, probes
from fastrwa.structure.functions import FILM_THICKNESS, Function
from fastrwa.structure.gain import warn_of_gain
from fastrwa.structure.materials import Material, scalar_dispersion
from fastrwa.structure.units import HBAR_C, VACUUM_IMPEDANCE, Axis, spectral_k0

_HBAR = 6.582119569e-4  # eV ps
_BOLTZMANN = 8.617333262e-5  # eV/K
_UNIVERSAL = 6.085337018e-5  # S: e²/4ħ, graphene's conductivity far above its gap
# The trapezoidal rule in ln ε, on a ray 45° from the nearest poles, has the error exp(-2π (π/4) / step), here 1e-14.
# The ends are where the integrand is below that too.
_LOG_STEP = 0.15
_RAY = np.exp(np.arange(-33.0, 4.0, _LOG_STEP) - 0.25j * np.pi)


@dataclass(frozen=True)
class Graphene(Dispersion):
    """Kubo's local conductivity. Energies are in eV: `damping` is ħ/τ, and `thermal_energy` is kT."""

    fermi_energy: float
    damping: float
    thermal_energy: float
    interband: bool

    def at(self, k0: NDArray[Any]) -> NDArray[Any]:
        energy, level, kt = HBAR_C * k0 + 1j * self.damping, abs(self.fermi_energy), self.thermal_energy
        drude_weight = level + 2 * kt * np.log1p(np.exp(-level / kt)) if kt else level
        return _UNIVERSAL * (4j * drude_weight / (np.pi * energy) + (self._interband(energy) if self.interband else 0))

    def _interband(self, energy: NDArray[Any]) -> NDArray[Any]:
        """∫₀^∞ K(ε) [f(-ε) - f(ε)] dε with K = 4iE / π(E² - 4ε²), in a form that holds at complex E.

        Over the whole real line the Fermi function gives digamma functions. What that adds below ε = 0, the
        thermal holes, has no pole with Re ε > 0, and is taken away along a ray that passes far from those of K.
        """
        from scipy.special import digamma

        level, kt = abs(self.fermi_energy), self.thermal_energy
        below, above = -1j * (energy - 2 * level), -1j * (energy + 2 * level)
        if not kt:
            return 1 + 1j / np.pi * (np.log(below) - np.log(above))
        whole = 1 + 1j / np.pi * (digamma(0.5 + below / (4 * np.pi * kt)) - digamma(0.5 + above / (4 * np.pi * kt)))
        boltzmann = np.exp(-_RAY - level / kt)
        holes = kt * _RAY * _LOG_STEP * boltzmann / (1 + boltzmann)
        kernel = sum(weight / (energy**2 - 4 * (kt * node) ** 2) for weight, node in zip(holes, _RAY, strict=True))
        return whole - 8j * energy / np.pi * kernel


@dataclass(frozen=True)
class Film(Dispersion):
    """The current of a film's polarization: -iω ε0 (ε - 1) times its thickness."""

    eps: Dispersion
    thickness: float

    def at(self, k0: NDArray[Any]) -> NDArray[Any]:
        return -1j * k0 * self.thickness * (self.eps.at(k0) - 1) / VACUUM_IMPEDANCE

    @property
    def leaves(self) -> tuple[Dispersion, ...]:
        return self.eps.leaves

    def replacing(self, others: Mapping[Dispersion, Dispersion]) -> Dispersion:
        return Film(self.eps.replacing(others), self.thickness)


def _entry(name: str, value: Any) -> Dispersion:
    if isinstance(value, Dispersion):
        return value
    if isinstance(value, Conductivity) and len(value.entries) == 1:
        return value.entries[0]
    if isinstance(value, Material):
        raise InputError(f"{name} is the Material {value!r}; use Conductivity.of_film(material, thickness)")
    if callable(value):
        raise InputError(f"{name} is a function; wrap it in Conductivity.from_function(function, of='energy')")
    return Constant(checks.number(name, value, "a number in siemens, a 2 x 2 tensor, a Conductivity or PEC"))


@dataclass(frozen=True, init=False, repr=False)
class Conductivity:
    """The surface current for a unit tangential E, in siemens. Loss is Re σ > 0.

    `value` is a number, or [[xx, xy], [yx, yy]] whose entries are numbers or isotropic conductivities.
    """

    entries: tuple[Dispersion, ...]
    name: str = field(compare=False)

    def __init__(
        self, value: "complex | Conductivity | Dispersion | Sequence[Sequence[Any]] | np.ndarray", *, name: str = ""
    ) -> None:
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
            matrix = np.array(value, dtype=object)
            if matrix.shape != (2, 2):
                raise InputError(f"conductivity must be a number or a 2 x 2 tensor, not {reprlib.repr(value)}")
            names = ("xx", "xy", "yx", "yy")
            entries = tuple(_entry(f"conductivity_{n}", entry) for n, entry in zip(names, matrix.flat, strict=True))
            entries = entries[:1] if entries == (entries[0], tensors.ZERO, tensors.ZERO, entries[0]) else entries
        else:
            entries = (_entry("conductivity", value),)
        checks.freeze(self, entries=entries, name=name)

    def __repr__(self) -> str:
        listed = ", ".join(repr(entry.value if isinstance(entry, Constant) else entry) for entry in self.entries)
        return f"<Conductivity {self.name}>" if self.name else f"Conductivity({listed})"

    @classmethod
    def of_film(cls, material: Material | complex, thickness: float) -> "Conductivity":
        """A film of `thickness` µm as a sheet, as a monolayer's n and k are meant. Its E_z drives no current."""
        return cls(Film(scalar_dispersion("material", material), checks.positive("thickness", thickness)))

    @classmethod
    def from_function(
        cls,
        function: Callable[[Any], Any],
        *,
        of: Axis,
        analytic: bool = False,
        wavelength_range: tuple[float, float] | None = None,
        name: str = "",
    ) -> "Conductivity":
        """`function` returns siemens. The other arguments are those of `Material.from_function`."""
        eps = Function.wrapping(function, name, of, "conductivity", analytic, wavelength_range)
        return cls(Film(eps, FILM_THICKNESS), name=eps.name)

    @cached_property
    def dispersions(self) -> tuple[Dispersion, ...]:
        return distinct_leaves(self.entries)

    def replacing(self, others: Mapping[Dispersion, Dispersion]) -> "Conductivity":
        return assemble([entry.replacing(others) for entry in self.entries], self.name)

    @property
    def is_dispersive(self) -> bool:
        return not all(isinstance(entry, Constant) for entry in self.entries)

    @cached_property
    def has_gain(self) -> bool:
        return tensors.amplifies(1j * self.matrix(k0)) if (k0 := probes(self.dispersions)).size else False

    def sigma(
        self,
        *,
        energy: ArrayLike | None = None,
        wavelength: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
    ) -> NDArray[np.complex128]:
        """In siemens; for a tensor, with two more axes of length 2."""
        matrix = self.matrix(spectral_k0(energy, wavelength, frequency))
        return matrix[..., 0, 0][()] if len(self.entries) == 1 else matrix

    def matrix(self, k0: ArrayLike) -> NDArray[np.complex128]:
        """(..., 2, 2) at vacuum wavenumbers in rad/µm."""
        k0 = np.asarray(k0)
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.stack([entry.at(k0) for entry in self.entries], axis=-1).astype(complex)
            matrix = values[..., None] * np.eye(2) if len(self.entries) == 1 else values.reshape(*k0.shape, 2, 2)
        if any(isinstance(leaf, Function) for leaf in self.dispersions):
            if tensors.amplifies(1j * matrix[k0.imag == 0]):
                warn_of_gain()
        return matrix


def assemble(entries: Any, name: str = "") -> Conductivity:
    """The Conductivity with these fields."""
    return Conductivity(entries[0] if len(entries) == 1 else [entries[:2], entries[2:]], name=name)


def graphene(
    fermi_energy: float, *, relaxation_time_ps: float, temperature: float = 300.0, interband: bool = True
) -> Conductivity:
    """Graphene with the Fermi level `fermi_energy` (eV) at `temperature` (K), by Kubo's local formula.

    With temperature=0 and interband=False it is Drude's i e² E_F / πħ²(ω + i/τ).
    """
    if checks.real("temperature", temperature) < 0:
        raise InputError(f"temperature is {temperature!r}; give zero or more, in kelvin")
    level, time = checks.real("fermi_energy", fermi_energy), checks.positive("relaxation_time_ps", relaxation_time_ps)
    model = Graphene(level, _HBAR / time, _BOLTZMANN * float(temperature), checks.flag("interband", interband))
    return Conductivity(model, name=f"graphene, {level:g} eV")
