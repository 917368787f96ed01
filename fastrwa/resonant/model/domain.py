"""What a model covers: a spectral range; a box in k, a path in k or a range of angles; and structural parameters."""

import contextlib
import inspect
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.resonant.paths import path_corners
from fastrwa.results.points import finite_array, parse_points
from fastrwa.results.setup import side_index, stored
from fastrwa.structure import Stack, checks
from fastrwa.structure.units import UNITS, spectral_argument, to_k0
from fastrwa.surrogate.region import Region

Range = tuple[float, float]
NumberOrRange = float | Sequence[float]
# Each further parameter multiplies the solves by about four.
MOST_PARAMETERS = 4
DIRECTIONS = ("kx", "ky", "theta_deg", "phi_deg")


def number_or_range(name: str, value: Any, check: Any = checks.real) -> Range:
    if value is None:
        return 0.0, 0.0
    if not np.iterable(value):
        return (check(name, value),) * 2
    ends = checks.items(name, value, "a number or a range (low, high)")
    if len(ends) != 2:
        raise InputError(
            f"{name} is {reprlib.repr(value)}; give a number or a range (low, high), not the points themselves"
        )
    low, high = sorted(checks.pair(name, ends, check))
    return low, high


def _check_arguments(build: Any, parameters: Mapping[str, Any]) -> None:
    try:
        with contextlib.suppress(ValueError):  # a compiled function may not tell its signature
            inspect.signature(build).bind(**parameters)
    except TypeError as error:
        names = ", ".join(parameters)
        raise InputError(f"stack cannot be called with {names} ({error}); name the parameters as it does") from None


def _described(ends: Range, unit: str) -> str:
    return f"{ends[0]:.10g} {unit}" if ends[0] == ends[1] else f"{ends[0]:.10g} to {ends[1]:.10g} {unit}"


@stored
@dataclass(frozen=True, eq=False)
class Domain:
    """Either kx and ky are set, or theta_deg and phi_deg (angles in `side`), or path (corners, 2)."""

    axis: str
    ends: Range
    kx: Range | None = None
    ky: Range | None = None
    theta_deg: Range | None = None
    phi_deg: Range | None = None
    path: np.ndarray | None = None
    side: str = "cover"
    parameters: dict[str, Range] = field(default_factory=dict)

    @staticmethod
    def parse_parameters(build: Any, parameters: Any) -> dict[str, Range]:
        """The range of each. build: the function that takes them."""
        if build is None and parameters is None:
            return {}
        if not callable(build):
            raise InputError(
                f"stack is {reprlib.repr(build)}; give a function that takes the parameters and returns a Stack"
            )
        if (
            not isinstance(parameters, Mapping)
            or not parameters
            or not all(isinstance(name, str) for name in parameters)
        ):
            raise InputError(
                f"parameters is {reprlib.repr(parameters)}; give the range of each argument of stack, as in "
                "{'width': (0.2, 0.3)}"
            )
        if taken := [name for name in parameters if name in (*UNITS, *DIRECTIONS)]:
            raise InputError(f"parameters has {taken[0]!r}, which is already an axis of a model; give it another name")
        _check_arguments(build, parameters)
        if missing := [name for name, value in parameters.items() if value is None]:
            raise InputError(f"parameters[{missing[0]!r}] is None; give a number or a range (low, high)")
        ranges = {name: number_or_range(f"parameters[{name!r}]", value) for name, value in parameters.items()}
        if (count := sum(low < high for low, high in ranges.values())) > MOST_PARAMETERS:
            raise InputError(f"parameters has {count} ranges, and a model takes {MOST_PARAMETERS}; fix the others")
        return ranges

    @classmethod
    def parse(
        cls, stack: Stack, spectral: tuple[Any, ...], direction: dict[str, Any], side: str, parameters: dict[str, Range]
    ) -> "Domain":
        axis, value = spectral_argument(*spectral)
        ends, given = number_or_range(axis, value, checks.positive), [n for n, v in direction.items() if v is not None]
        side_index(side)
        names = next((n for n in (("kx", "ky"), ("theta_deg", "phi_deg"), ("path",)) if set(given) <= set(n)), None)
        if names is None:
            raise InputError(f"got {', '.join(given)}; give kx and ky, or theta_deg and phi_deg, or path")
        if names == ("path",):
            return cls(
                axis, ends, path=path_corners(stack.lattice, direction["path"]), side=side, parameters=parameters
            )
        ranges: dict[str, Any] = {name: number_or_range(name, direction[name]) for name in names}
        if "theta_deg" in ranges:
            at = (*(ends if name == axis else None for name in UNITS),)
            parse_points(stack, (at[0], at[1], at[2]), (None, None, ranges["theta_deg"], 0.0), side)
        domain = cls(axis, ends, side=side, parameters=parameters, **ranges)
        if not domain.regions()[0].varying:
            raise InputError(
                f"{axis} is {value!r} and the direction is fixed; give a range (low, high), or use Solver.spectrum"
            )
        return domain

    @property
    def k0_range(self) -> Range:
        low, high = np.sort(to_k0(self.axis, self.ends))
        return float(low), float(high)

    @property
    def centre(self) -> dict[str, float]:
        """The middle of each parameter's range."""
        return {name: (low + high) / 2 for name, (low, high) in self.parameters.items()}

    def values_of(self, parameters: Any) -> dict[str, np.ndarray]:
        """The arrays that a user gave for the parameters, in their own order. One that is fixed may be left out."""
        if not isinstance(given := {} if parameters is None else parameters, Mapping):
            raise InputError(f"parameters is {reprlib.repr(parameters)}; give a dictionary of names and values")
        values = {name: low for name, (low, high) in self.parameters.items() if low == high} | dict(given)
        if values.keys() != self.parameters.keys():
            own = ", ".join(self.parameters) or "none; see the stack= of fit_model"
            raise InputError(f"parameters has {', '.join(map(str, given)) or 'nothing'}; give this model's: {own}")
        return {name: finite_array(f"parameters[{name!r}]", values[name]) for name in self.parameters}

    def completed(self, direction: tuple[Any, ...]) -> tuple[Any, ...]:
        """The arguments DIRECTIONS, with the fixed ones of this domain filled in unless the other kind is given."""
        own = [getattr(self, name) for name in DIRECTIONS]
        if any(value is not None and ends is None for value, ends in zip(direction, own, strict=True)):
            return direction
        return tuple(
            ends[0] if value is None and ends and ends[0] == ends[1] else value
            for value, ends in zip(direction, own, strict=True)
        )

    def regions(self) -> list[Region]:
        if self.path is not None:
            legs = {tuple(sorted(map(tuple, leg))): leg for leg in zip(self.path[:-1], self.path[1:], strict=True)}
            return [self._along(start, end) for start, end in legs.values()]
        if self.kx is not None and self.ky is not None:
            return [self._box(self.kx, self.ky)]
        assert self.theta_deg is not None and self.phi_deg is not None
        sines, (first, last) = np.sin(np.radians(self.theta_deg)), np.radians(self.phi_deg)
        # The box of direction cosines around the sector, with its middle along the axis.
        spread = min((last - first) / 2, np.pi)
        extremes = np.clip(np.arange(-2, 3) * np.pi / 2, -spread, spread)
        a, b = np.outer(sines, np.cos(extremes)), np.outer(sines, np.sin(extremes))
        middle = np.exp(0.5j * (first + last)).round(16)
        return [self._box((a.min(), a.max()), (b.min(), b.max()), (middle.real, middle.imag), side_index(self.side))]

    def _box(self, a: Range, b: Range, axis: Range = (1.0, 0.0), angles_in: int = -1) -> Region:
        corners = zip(self.k0_range, a, b, *self.parameters.values(), strict=True)
        low, high, direction = (tuple(map(float, ends)) for ends in (*corners, axis))
        return Region(low, high, direction, angles_in)  # type: ignore[arg-type]

    def _along(self, start: np.ndarray, end: np.ndarray) -> Region:
        x, y = (end - start) / np.linalg.norm(end - start)
        across = start @ [-y, x]
        across *= abs(across) > 1e-14 * np.abs([start, end]).max()
        return self._box((start @ [x, y], end @ [x, y]), (across, across), (x, y))

    def __str__(self) -> str:
        if self.path is not None:
            direction = "k along " + " → ".join(f"({x:.10g}, {y:.10g})" for x, y in self.path) + " rad/µm"
        else:
            names, unit = (("kx", "ky"), "rad/µm") if self.kx else (("theta_deg", "phi_deg"), f"in the {self.side}")
            direction = ", ".join(f"{name} {_described(getattr(self, name), unit)}" for name in names)
        further = "".join(f", {name} {_described(ends, '').strip()}" for name, ends in self.parameters.items())
        return f"{_described(self.ends, UNITS[self.axis])}, {direction}{further}"
