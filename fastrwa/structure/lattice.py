"""The lateral periodicity of a stack."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fastrwa.errors import InputError
from fastrwa.structure import checks
from fastrwa.structure.cached import cached_property

# Vectors at a smaller angle than this are parallel but for the rounding of typed-in digits.
_LEAST_SINE = 1e-9


@dataclass(frozen=True)
class Lattice:
    """Two primitive vectors (x, y) in µm. Without `a2` it is a line lattice, periodic along x."""

    a1: tuple[float, float]
    a2: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        a1 = checks.pair("a1", self.a1)
        a2 = None if self.a2 is None else checks.pair("a2", self.a2)
        checks.freeze(self, a1=a1, a2=a2)
        if a2 is None:
            if a1[0] <= 0 or a1[1] != 0:
                raise InputError(f"a1 is {a1}, but a line lattice runs along +x; use Lattice.line(period)")
        elif not _LEAST_SINE * math.hypot(*a1) * math.hypot(*a2) < self.area < math.inf:
            raise InputError(
                f"a1={a1} and a2={a2} span no cell; give two vectors that are not parallel, or use Lattice.line(period)"
            )

    @classmethod
    def line(cls, period: float) -> "Lattice":
        """Periodic along x and uniform along y."""
        return cls._shared((checks.positive("period", period), 0.0))

    @classmethod
    def square(cls, period: float) -> "Lattice":
        period = checks.positive("period", period)
        return cls._shared((period, 0.0), (0.0, period))

    @classmethod
    def rectangular(cls, dx: float, dy: float) -> "Lattice":
        return cls._shared((checks.positive("dx", dx), 0.0), (0.0, checks.positive("dy", dy)))

    @classmethod
    def hexagonal(cls, period: float) -> "Lattice":
        """a1 along x, and a2 of the same length at 60 degrees to it."""
        period = checks.positive("period", period)
        return cls._shared((period, 0.0), (period / 2, period * math.sqrt(3) / 2))

    @classmethod
    @functools.lru_cache(maxsize=64)
    def _shared(cls, *vectors: tuple[float, float]) -> "Lattice":
        """An optimiser names the same lattice at every step. As one object it is quickly found in every cache."""
        return cls(*vectors)

    @cached_property
    def is_line(self) -> bool:
        return self.a2 is None

    @cached_property
    def area(self) -> float:
        """The cell's area; for a line lattice, its period."""
        if self.a2 is None:
            return self.a1[0]
        return abs(self.a1[0] * self.a2[1] - self.a1[1] * self.a2[0])

    @property
    def reciprocal(self) -> NDArray[np.float64]:
        """Rows b1 and b2 in rad/µm, with ai . bj = 2 pi delta_ij. b2 is zero for a line lattice."""
        if self.a2 is None:
            return np.array([[2 * np.pi / self.a1[0], 0.0], [0.0, 0.0]])
        (x1, y1), (x2, y2) = self.a1, self.a2
        return 2 * np.pi * np.array([[y2, -x2], [-y1, x1]]) / (x1 * y2 - y1 * x2) + 0.0
