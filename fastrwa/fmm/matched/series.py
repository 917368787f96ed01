"""Periodic functions of the plane as tables of Fourier coefficients, between points and grids.

Positions are in periods along a1 and a2. A table (..., 2·M + 1, 2·N + 1) holds the orders -M..M by -N..N.
"""

import numpy as np

from fastrwa.fmm.fourier.coefficients import Complex, Real

# A grid has a multiple of this many points a period, so that it has the symmetry of every lattice about many centres.
_SYMMETRIC_COUNT = 12


def waves(periods: Real, reach: int) -> Complex:
    """(S, 2·reach + 1): exp(2πi·m·t) at the positions t."""
    return np.exp(2j * np.pi * np.outer(periods, np.arange(-reach, reach + 1)))


def at_points(tables: Complex, periods: Real) -> Complex:
    """(..., S): the series at the points (S, 2)."""
    first, second = (waves(periods[:, axis], tables.shape[axis - 2] // 2) for axis in (0, 1))
    return ((first @ tables) * second).sum(axis=-1)


def of_points(weights: Complex, periods: Real, reach: tuple[int, int]) -> Complex:
    """The tables of sums of delta functions with the weights (..., S) at the points (S, 2)."""
    first, second = (waves(-periods[:, axis], reach[axis]) for axis in (0, 1))
    return (first.T * weights[..., None, :]) @ second


class Grid:
    """At least `counts` points along a1 and a2, one of which is `anchor`."""

    def __init__(self, counts: np.ndarray, anchor: Real) -> None:
        self.shape = tuple(_SYMMETRIC_COUNT * -(-int(count) // _SYMMETRIC_COUNT) for count in counts)
        self.axes = [start + np.arange(count) / count for start, count in zip(anchor, self.shape, strict=True)]

    @property
    def points(self) -> Real:
        """(*shape, 2)."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)

    def values(self, tables: Complex) -> Real:
        """(..., *shape): real series on the grid."""
        first, second = (waves(self.axes[axis], tables.shape[axis - 2] // 2) for axis in (0, 1))
        return (first @ tables @ second.T).real

    def tables(self, values: Complex, reach: tuple[int, int]) -> Complex:
        first, second = (waves(-self.axes[axis], reach[axis]) / self.shape[axis] for axis in (0, 1))
        return first.T @ values @ second
