"""A path as straight legs, and the boxes of k in which surrogates are fitted along them."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastrwa.surrogate.region import Region

# A path with at least this many legs gets surrogates in both kx and ky, which cost about as much as that many legs.
MANY_LEGS = 5
# Directions that differ by less than this, beyond the rounding of the points, are one.
_SAME_DIRECTION = 1e-13
# A coordinate below this share of a leg's length is rounding, which must not hide a mirror from the solver.
_ROUNDING = 1e-14
# A leg counts as inside a box if it misses it by less than this share of the box's distance from Γ.
_ON_THE_EDGE = 1e-12


def straight_runs(path: np.ndarray) -> Iterator[tuple[int, int]]:
    """The first and last index of each straight run of the points (P, coordinates)."""
    steps = np.diff(path, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    moves = np.flatnonzero(lengths)
    units = steps[moves] / lengths[moves, None]
    slack = 8 * np.finfo(float).eps * np.abs(path).max() / lengths[moves] + _SAME_DIRECTION
    turns = np.abs(np.diff(units, axis=0)).max(axis=1, initial=0) > slack[1:] + slack[:-1]
    return itertools.pairwise([0, *moves[1:][turns].tolist(), len(path) - 1])


def shares_along(points: np.ndarray) -> np.ndarray:
    """t, from 0 to 1, of each point of a straight run."""
    distance = np.linalg.norm(points - points[0], axis=1)
    return distance / (distance[-1] or 1.0)


class Box(NamedTuple):
    """The k = a·axis + b·(z × axis) with (a, b) between `low` and `high`."""

    low: tuple[float, float]
    high: tuple[float, float]
    axis: tuple[float, float] = (1.0, 0.0)

    @classmethod
    def around(cls, k: np.ndarray) -> "Box":
        """The one along x and y that holds the points (P, 2)."""
        return cls(tuple(k.min(axis=0).tolist()), tuple(k.max(axis=0).tolist()))

    @classmethod
    def along(cls, start: np.ndarray, velocity: np.ndarray, span: tuple[float, float] = (0.0, 1.0)) -> "Box":
        """The one of no width that holds k = start + t·velocity over a span of t."""
        if not (length := float(np.hypot(*velocity))):
            return cls.around(start[None])
        x, y = (velocity / length).tolist()
        a, b = float(start @ [x, y]), float(start @ [-y, x])
        b = b if abs(b) > _ROUNDING * length else 0.0
        return cls((a + span[0] * length, b), (a + span[1] * length, b), (x, y))

    @property
    def diagonal(self) -> float:
        return float(np.hypot(*np.subtract(self.high, self.low)))

    def region(self, low: complex, high: complex) -> Region:
        """With this rectangle of k0."""
        return Region((low.real, *self.low), (high.real, *self.high), self.axis, imaginary=(low.imag, high.imag))


def span_within(region: Region, start: np.ndarray, velocity: np.ndarray) -> tuple[float, float] | None:
    """The t between 0 and 1 for which k = start + t·velocity lies in the region's box, if there are any."""
    (x, y), first, last = region.axis, 0.0, 1.0
    slack = _ON_THE_EDGE * max(*map(abs, region.low), *map(abs, region.high))
    for direction, low, high in zip(([x, y], [-y, x]), region.low[1:], region.high[1:], strict=True):
        origin, rate = float(start @ direction), float(velocity @ direction)
        if abs(rate) > slack:
            ends = sorted([(low - slack - origin) / rate, (high + slack - origin) / rate])
            first, last = max(first, ends[0]), min(last, ends[1])
        elif not low - 2 * slack <= origin <= high + 2 * slack:
            return None
    return (first, last) if first <= last else None
