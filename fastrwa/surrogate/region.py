"""A box in frequency, direction and any further coordinates."""

from dataclasses import dataclass, replace

import numpy as np

from fastrwa.results.setup import Setup, stored


@stored
@dataclass(frozen=True)
class Region:
    """The points (k0, a, b, ...) between `low` and `high`, with k = scale · (a·axis + b·(z × axis)).

    scale is 1, or n·k0 of the side `angles_in`, so that a and b are direction cosines there.
    Im k0 runs over `imaginary`. A coordinate whose bounds are equal is fixed.
    Coordinates after the third change the structure, in a way that the region's user knows.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    axis: tuple[float, float] = (1.0, 0.0)
    angles_in: int = -1
    imaginary: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def at(cls, k: np.ndarray, corner: complex, opposite: complex) -> "Region":
        """A rectangle of complex k0 at one k."""
        return cls((corner.real, k[0], k[1]), (opposite.real, k[0], k[1]), imaginary=(corner.imag, opposite.imag))

    @property
    def centre(self) -> np.ndarray:
        middle = (np.array(self.low) + self.high) / 2
        return middle + 0.5j * sum(self.imaginary) * (np.arange(len(middle)) == 0) if self.is_complex else middle

    @property
    def half(self) -> np.ndarray:
        return (np.array(self.high) - self.low) / 2

    @property
    def is_complex(self) -> bool:
        return any(self.imaginary)

    @property
    def varying(self) -> list[int]:
        return [d for d, (low, high) in enumerate(zip(self.low, self.high, strict=True)) if high > low]

    @property
    def height(self) -> float:
        """Half the range of Im k0."""
        return (self.imaginary[1] - self.imaginary[0]) / 2

    @property
    def units(self) -> np.ndarray:
        """The size of each coordinate, of which a share shifts a line about as much as that share of k0 does."""
        further = (max(abs(low), abs(high)) or 1.0 for low, high in zip(self.low[3:], self.high[3:], strict=True))
        return np.array([self.high[0], *[1.0 if self.angles_in >= 0 else self.high[0]] * 2, *further])

    def random(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.uniform(self.low, self.high, (count, len(self.low)))

    def grid(self, counts: tuple[int, ...]) -> np.ndarray:
        """(P, coordinates): an even grid with this many values of each coordinate that varies."""
        axes = [np.linspace(lo, hi, n if hi > lo else 1) for lo, hi, n in zip(self.low, self.high, counts, strict=True)]
        if self.is_complex:
            axes[0] = (axes[0][:, None] + 1j * np.linspace(*self.imaginary, 3)).ravel()
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

    def place(self, setup: Setup, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """k0 (P,) and k (P, 2) of coordinates (P, 3 or more)."""
        k0, (x, y) = coordinates[:, 0], self.axis
        k = coordinates[:, 1:3].real @ np.array([[x, y], [-y, x]])
        if self.angles_in >= 0:
            k = k * np.sqrt(setup.cladding_squares(k0.real)[self.angles_in].real)[:, None]
        return k0, k

    def holds(self, k0: complex) -> bool:
        return self.low[0] <= k0.real <= self.high[0] and self.imaginary[0] <= k0.imag <= self.imaginary[1]

    def halves(self, dimension: int, share: float = 0.5) -> tuple["Region", "Region"]:
        """The region cut across a coordinate. A complex k0 is cut across its longer side."""
        if dimension == 0 and self.height > self.half[0]:
            bottom, top = self.imaginary
            cut = bottom + share * (top - bottom)
            return replace(self, imaginary=(bottom, cut)), replace(self, imaginary=(cut, top))
        cut = self.low[dimension] + 2 * share * float(self.half[dimension])
        high, low = ((*ends[:dimension], cut, *ends[dimension + 1 :]) for ends in (self.high, self.low))
        return replace(self, high=high), replace(self, low=low)
