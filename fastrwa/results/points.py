"""The points of a spectrum: the user's spectral and direction arguments, checked and broadcast."""

import cmath
import functools
import math
import reprlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from fastrwa.errors import InputError
from fastrwa.kernels.backend.memory import spoken_bytes, usable_bytes
from fastrwa.results.setup import SIDES, side_index, stored
from fastrwa.structure import Material, Stack
from fastrwa.structure.units import UNITS, from_k0, spectral_argument, to_k0

Side = Literal["cover", "substrate"]

# At grazing incidence, rounding can put the wave this far, relatively, past the light line.
_GRAZING = 1e-14
_QUARTER_TURNS = np.array([1, 1j, -1, -1j])
_LEAST_POINT_BYTES = 32  # R and T, for s and p
_FEW_POINTS = 10**7  # fit in any machine, which then need not be asked


def check_count(shape: tuple[int, ...], name: str, point_bytes: int = _LEAST_POINT_BYTES) -> None:
    """Refuse more points than memory holds."""
    count = math.prod(shape)
    if count > _FEW_POINTS and count * point_bytes > (present := usable_bytes()):
        raise InputError(
            f"{name} gives {count:,} points, of shape {shape}, which need at least "
            f"{spoken_bytes(count * point_bytes)} of memory, and this machine has {spoken_bytes(present)}; "
            "ask for them in parts, or write a job, which streams its result to the disk"
        )


def finite_array(name: str, value: Any, kinds: str = "iuf") -> np.ndarray:
    """A float or complex copy of `value`, so that later changes to it leave a result alone."""
    if type(value) is float and math.isfinite(value):
        return np.array(value)
    if isinstance(value, np.ndarray):
        check_count(value.shape, name)
    try:
        array = np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind == "c" and "c" not in kinds:
        if array.imag.any():
            raise InputError(
                f"{name} must be real here, not {reprlib.repr(value)}; Solver.s_matrix takes complex energies"
            )
        array = array.real
    if array.dtype.kind not in kinds:
        raise InputError(f"{name} must be a number or an array of numbers, not {reprlib.repr(value)}")
    array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    require(np.isfinite(array), name, array, "give a finite number")
    return array


def require(good: np.ndarray, name: str, array: np.ndarray, remedy: str) -> None:
    """Raise for the first entry of `array` that is not `good`."""
    if np.count_nonzero(good) < np.size(good):
        index = np.unravel_index(np.argmin(good), np.shape(good))
        where = f"[{', '.join(map(str, index))}]" if index else ""
        raise InputError(f"{name}{where} is {array[index]}; {remedy}")


def _common_shape(arrays: Iterable[np.ndarray]) -> tuple[int, ...]:
    shapes = {array.shape for array in arrays} - {()}
    return np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())


def _cis_degrees(angle: np.ndarray) -> np.ndarray:
    """exp(i·angle), exact at multiples of 90°."""
    if not angle.ndim:  # NumPy takes ten times as long over one number
        turns = round((degrees := angle.item()) / 90)
        return _QUARTER_TURNS[turns % 4] * cmath.rect(1.0, math.radians(degrees - 90.0 * turns))
    quarters = np.round(angle / 90)
    return _QUARTER_TURNS[(quarters % 4).astype(int)] * np.exp(1j * np.radians(angle - 90 * quarters))


class OnSpectralAxis:
    """The three names of a spectral position. The one that was asked in comes back unchanged."""

    axis: str
    spectral: np.ndarray

    def _on(self, axis: str) -> np.ndarray:
        return self.spectral if axis == self.axis else from_k0(axis, self.k0)

    @property
    def k0(self) -> np.ndarray:
        """ω/c in rad/µm."""
        return to_k0(self.axis, self.spectral)

    @property
    def energy(self) -> np.ndarray:
        """In eV."""
        return self._on("energy")

    @property
    def wavelength(self) -> np.ndarray:
        """In µm, in vacuum."""
        return self._on("wavelength")

    @property
    def frequency(self) -> np.ndarray:
        """In 1/µm."""
        return self._on("frequency")


@stored
@dataclass(frozen=True, eq=False)
class Points(OnSpectralAxis):
    """Arrays that broadcast to `shape`. The angles are None unless the direction was given by them."""

    axis: str
    spectral: np.ndarray
    kx: np.ndarray
    ky: np.ndarray
    side: str = "cover"
    theta_deg: np.ndarray | None = None
    phi_deg: np.ndarray | None = None
    thickness: dict[int, np.ndarray] = field(default_factory=dict)
    parameters: dict[str, np.ndarray] = field(default_factory=dict)  # those of a model over structures

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        arrays = (self.spectral, self.kx, self.ky, *self.thickness.values(), *self.parameters.values())
        return _common_shape(arrays)

    @property
    def azimuth(self) -> np.ndarray:
        """exp(i·phi): the p direction of a wave with no lateral wavevector."""
        return np.array(1.0 + 0j) if self.phi_deg is None else _cis_degrees(self.phi_deg)

    def describe(self, index: tuple[Any, ...]) -> str:
        spectral, kx, ky = (np.broadcast_to(a, self.shape)[index] for a in (self.spectral, self.kx, self.ky))
        where = f"point {[int(i) for i in index]}: " if index else ""
        further = "".join(
            f", {name} {np.broadcast_to(a, self.shape)[index]:.12g}" for name, a in self.parameters.items()
        )
        return f"{where}{self.axis} {spectral:.12g} {UNITS[self.axis]}, kx {kx:.12g}, ky {ky:.12g} rad/µm{further}"


def incident_index(stack: Stack, side: str, k0: np.ndarray) -> np.ndarray:
    medium = (stack.cover_material, stack.substrate_material)[side_index(side)]
    if not medium.is_isotropic:
        raise InputError(
            f"the {side} is {medium!r}, from which no s or p wave can come; light the stack from the cover, "
            "or make a crystal a Layer with coherent=False"
        )
    return _index(medium, side, k0) if medium.is_dispersive else _constant_index(medium, side)


@functools.lru_cache(maxsize=256)
def _constant_index(medium: Material, side: str) -> np.ndarray:
    return _index(medium, side, np.array(1.0))


def _index(medium: Material, side: str, k0: np.ndarray) -> np.ndarray:
    eps, mu = medium.eps_at(k0), medium.mu_at(k0)
    good = (eps.imag == 0) & (mu.imag == 0) & (eps.real > 0) & (mu.real > 0)
    if not good.all():
        raise InputError(
            f"the {side} has eps = {eps.flat[np.argmin(good)]:.6g} and mu = {mu.flat[np.argmin(good)]:.6g}, but "
            "incident power and angles are defined only in a transparent medium; give it real, positive values "
            "(of measured data, material.without_k()) and model the absorber as a Layer, "
            "or use Solver.s_matrix with kx and ky"
        )
    return np.sqrt(eps.real * mu.real)


def parse_points(
    stack: Stack,
    spectral: tuple[Any, Any, Any],
    direction: tuple[Any, Any, Any, Any],
    side: str = "cover",
    thickness: dict[int, np.ndarray] | None = None,
    *,
    incident: bool = True,
    evanescent: str = "error",
    parameters: dict[str, np.ndarray] | None = None,
    index: np.ndarray | None = None,
) -> Points:
    """spectral: (energy, wavelength, frequency). direction: (kx, ky, theta_deg, phi_deg).

    incident: the points are those of a real plane wave from `side`. Otherwise they may be complex and evanescent.
    evanescent: "nan" lets points beyond the light line of `side` pass.
    index: that of `side` at the `parameters`, if they make it differ from the stack's.
    """
    if not isinstance(evanescent, str) or evanescent not in ("error", "nan"):
        raise InputError(f"evanescent is {evanescent!r}; use 'error' or 'nan'")
    axis, value = spectral_argument(*spectral)
    values = finite_array(axis, value, "iuf" if incident else "iufc")
    require(values.real > 0, axis, values, f"give a positive {axis}, in {UNITS[axis]}")
    side_index(side)
    names = ("kx", "ky", "theta_deg", "phi_deg")
    given = {name: finite_array(name, v) for name, v in zip(names, direction, strict=True) if v is not None}
    arrays = {axis: values, **given, **{f"thickness[{i}]": t for i, t in (thickness or {}).items()}}
    arrays |= {f"parameters[{name!r}]": array for name, array in (parameters or {}).items()}
    try:
        shape = _common_shape(arrays.values())
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"the shapes do not broadcast: {shapes}; for a grid, write {axis}[:, None]") from None
    check_count(shape, f"broadcasting {', '.join(arrays)}")
    kx, ky, theta, phi = (given.get(name, np.array(0.0)) for name in names)
    if not given.keys() & names[2:]:
        points = Points(axis, values, kx, ky, side, thickness=thickness or {}, parameters=parameters or {})
        if incident:
            _check_incident(stack, points, evanescent == "nan", index)
        return points
    if given.keys() & names[:2]:
        raise InputError(f"got {', '.join(given)}; give the direction as kx and ky, or as theta_deg and phi_deg")
    require(np.abs(theta) <= 90, "theta_deg", theta, "give an angle from -90 to 90 degrees")
    require(values.imag == 0, axis, values, f"an angle needs a real {axis}, so give kx and ky")
    k0 = to_k0(axis, values.real)
    most = k0 * (incident_index(stack, side, k0) if index is None else index)
    direction_cosines = _cis_degrees(theta).imag * _cis_degrees(phi)
    kx, ky = (_product(most, part) for part in (direction_cosines.real, direction_cosines.imag))
    points = Points(axis, values, kx, ky, side, theta, phi, thickness or {}, parameters or {})
    if incident:
        _check_far_side(stack, points)
    return points


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Zeros cost no memory until they are written, and one of kx and ky is zero on most maps."""
    return np.asarray(first * second) if np.count_nonzero(second) else np.zeros(_common_shape([first, second]))


def beyond_light_line(stack: Stack, points: Points, index: np.ndarray | None = None) -> np.ndarray | None:
    """The points at which no plane wave comes from their side, or None if there is none. index: as `parse_points`."""
    if points.theta_deg is not None:
        return None
    k0 = points.k0
    most = k0 * (incident_index(stack, points.side, k0) if index is None else index)
    if np.hypot(*(np.abs(k).max(initial=0) for k in (points.kx, points.ky))) <= most.min(initial=np.inf):
        return None
    beyond = np.broadcast_to(np.hypot(points.kx, points.ky) > most * (1 + _GRAZING), points.shape)
    return beyond if beyond.any() else None


def _check_incident(stack: Stack, points: Points, may_be_beyond: bool, index: np.ndarray | None) -> None:
    beyond = beyond_light_line(stack, points, index)
    if beyond is not None and not may_be_beyond:
        where = points.describe(np.unravel_index(beyond.argmax(), beyond.shape))
        raise InputError(
            f"no wave comes from the {points.side} at {where}, which is beyond its light line; use a smaller kx or "
            "ky, pass evanescent='nan' to get NaN there, or use Solver.s_matrix for evanescent waves"
        )
    _check_far_side(stack, points)


def _check_far_side(stack: Stack, points: Points) -> None:
    far = 1 - side_index(points.side)
    medium = stack.port_media[far]
    if medium.is_magnetic:
        eps, mu = medium.eps_at(points.k0), medium.mu_at(points.k0)
        if (np.angle(eps + 0j) + np.angle(mu + 0j) > np.pi).any():
            raise InputError(
                f"the {SIDES[far]} has a negative index, where the standard sheet is not the outgoing one; "
                "model it as a thick Layer"
            )
