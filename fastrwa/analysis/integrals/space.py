"""What is integrated over: a box of three coordinates, of which the first is spectral."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.resonant.model.domain import number_or_range
from fastrwa.results.points import Points, beyond_light_line, incident_index, parse_points, require
from fastrwa.results.setup import side_index
from fastrwa.structure import Stack, checks
from fastrwa.structure.units import UNITS, to_k0

_DIRECTIONS = (("kx", "ky"), ("theta_deg", "phi_deg"), ("numerical_aperture", "phi_deg"))


@dataclass(frozen=True, eq=False)
class Space:
    """names: of the three coordinates, as the user's arguments. bounds: (3, 2); equal bounds fix a coordinate."""

    stack: Stack
    names: tuple[str, str, str]
    bounds: np.ndarray
    side: str
    parameters: dict[str, np.ndarray] = field(default_factory=dict)  # which choose one of a model's structures

    @classmethod
    def parse(cls, stack: Stack, axis: str, ends: Any, direction: dict[str, Any], side: str) -> "Space":
        side_index(side)
        given = {name: value for name, value in direction.items() if value is not None}
        names = next((pair for pair in _DIRECTIONS if given.keys() <= set(pair)), None)
        if names is None:
            raise InputError(
                f"got {', '.join(given)}; give kx and ky, or theta_deg and phi_deg, or numerical_aperture and phi_deg"
            )
        if names[0] == "numerical_aperture":
            aperture = given[names[0]]
            given[names[0]] = aperture if np.iterable(aperture) else (0.0, checks.positive(names[0], aperture))
            given.setdefault("phi_deg", (0.0, 360.0))
        bounds = np.array([ends, *(number_or_range(name, given.get(name)) for name in names)], dtype=float)
        space = cls(stack, (axis, *names), bounds, side)
        if not space.varying:
            raise InputError(f"{axis} and the direction are all fixed; give a range (low, high), or use spectrum")
        if names[0] == "numerical_aperture" or space.is_cone:
            require(bounds[1] >= 0, names[0], bounds[1], "a cone starts at its axis, so give zero or more")
        if names[1] == "phi_deg" and np.ptp(bounds[2]) > 360:
            raise InputError(f"phi_deg is {given['phi_deg']!r}; give a range of at most 360 degrees")
        if names[0] == "numerical_aperture" and bounds[1, 1] > (index := space._indices().min()):
            raise InputError(
                f"numerical_aperture is {bounds[1, 1]:g}, but the {side} allows at most its index, {index:g}"
            )
        space.points(space.grid(2))
        return space

    @property
    def varying(self) -> list[int]:
        """The coordinates that are integrated over, innermost first."""
        return np.flatnonzero(np.ptp(self.bounds, axis=1)).tolist()

    @property
    def is_cone(self) -> bool:
        return self.names[2] == "phi_deg" and self.varying[-2:] == [1, 2]

    @property
    def units(self) -> np.ndarray:
        """The change of each coordinate that moves a wave by about k0."""
        k0 = float(to_k0(self.names[0], self.bounds[0]).max())
        direction = [k0 if name in ("kx", "ky") else 57.3 if name.endswith("deg") else 1.0 for name in self.names[1:]]
        return np.array([self.bounds[0, 1], *direction])

    def grid(self, count: int) -> np.ndarray:
        axes = [np.linspace(low, high, count if high > low else 1) for low, high in self.bounds]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)

    def along(self, origins: np.ndarray, dimension: int, positions: np.ndarray) -> np.ndarray:
        """(positions.size, 3): origins (R, 3), each moved to its positions (R, ...) along one coordinate."""
        coordinates = np.repeat(origins, int(np.prod(positions.shape[1:])), axis=0)
        coordinates[:, dimension] = np.clip(positions.ravel(), *self.bounds[dimension])
        return coordinates

    def index(self, spectral: np.ndarray) -> np.ndarray:
        """The refractive index on the side of incidence."""
        return incident_index(self.stack, self.side, to_k0(self.names[0], spectral))

    def _indices(self) -> np.ndarray:
        return self.index(np.linspace(self.bounds[0, 0], self.bounds[0, 1], 257))

    def arguments(self, coordinates: np.ndarray) -> dict[str, Any]:
        """Those of `spectrum` for the points (P, 3)."""
        arguments = dict(zip(self.names, coordinates.T, strict=True))
        if "numerical_aperture" in arguments:
            sine = arguments.pop("numerical_aperture") / self.index(coordinates[:, 0])
            arguments["theta_deg"] = np.degrees(np.arcsin(np.minimum(sine, 1.0)))
        return {**arguments, "side": self.side} | ({"parameters": self.parameters} if self.parameters else {})

    def ranges(self) -> dict[str, Any]:
        """The arguments of `fit_model` for a model that covers this space."""
        ranges = dict(zip(self.names, self.bounds.tolist(), strict=True))
        if "numerical_aperture" in ranges:
            indices = self._indices()
            # Between its samples a dispersive index may go a little further.
            margin = np.abs(np.diff(indices.ravel(), 2)).max(initial=0)
            sines = np.array(ranges.pop("numerical_aperture")) / [indices.max() + margin, indices.min() - margin]
            ranges["theta_deg"] = np.degrees(np.arcsin(np.minimum(sines, 1.0))).tolist()
        return {**ranges, "side": self.side}

    def points(self, coordinates: np.ndarray, evanescent: str = "nan") -> Points:
        given = self.arguments(coordinates).get
        spectral: Any = tuple(given(name) for name in UNITS)
        direction = (given("kx"), given("ky"), given("theta_deg"), given("phi_deg"))
        return parse_points(
            self.stack, spectral, direction, self.side, evanescent=evanescent, parameters=self.parameters
        )

    def is_lit(self, coordinates: np.ndarray) -> np.ndarray:
        dark = beyond_light_line(self.stack, self.points(coordinates)) if self.names[1] == "kx" else None
        return np.full(len(coordinates), True) if dark is None else ~dark

    def measure(self, coordinates: np.ndarray) -> np.ndarray:
        """(P,): cos θ dΩ in a cone, and otherwise 1; zero where no wave is incident."""
        if not self.is_cone:
            return self.is_lit(coordinates).astype(float)
        if self.names[1] == "numerical_aperture":
            return np.radians(coordinates[:, 1]) / self.index(coordinates[:, 0]) ** 2
        return np.sin(np.radians(2 * coordinates[:, 1])) / 2 * np.radians(1) ** 2
