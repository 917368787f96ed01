"""A band structure."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.results.modes import ModesAlongK, standard_kz
from fastrwa.results.poles import Window
from fastrwa.results.setup import stored
from fastrwa.results.smatrix import Channels

# A point of a grid that is at the radius but for this share of a step lies on the loop's side of it.
_ROUNDING = 1e-9


@stored
@dataclass(frozen=True, eq=False)
class Bands(ModesAlongK):
    """Every pole of the standard sheet in a window. Arrays are (*points, bands), and NaN where a band is outside it.

    `complete` has the shape of the points, and is False where poles may be missing.
    """

    kx: np.ndarray = field(repr=False)  # (points,) on a path, or (rows, columns) on a grid
    ky: np.ndarray = field(repr=False)
    window: Window
    channels: Channels = field(repr=False)  # the orders that are open anywhere
    output: np.ndarray = field(repr=False)  # (*points, bands, channels)
    complete: np.ndarray = field(repr=False)
    solves: int

    def __post_init__(self) -> None:
        shapes = {self.kx.shape, self.ky.shape, self.complete.shape, self.k0.shape[:-1]}
        if len(shapes) > 1 or self.output.shape != (*self.k0.shape, len(self.channels)):
            raise InputError(f"the bands have shape {self.k0.shape}, which does not fit their points or channels")

    def __repr__(self) -> str:
        *points, count = self.shape
        window = f"{self.axis} {self.window.low:g} to {self.window.high:g}"
        state = "" if self.complete.all() else ", incomplete"
        return f"<{count} bands at {' × '.join(map(str, points))} points, {window}{state}>"

    @property
    def axis(self) -> str:
        return self.window.axis

    @functools.cached_property
    def all_kz(self) -> np.ndarray:
        """(*points, bands, 2 sides, N)."""
        return standard_kz(self.setup, self.k0, self.kx, self.ky)

    @property
    def on_standard_sheet(self) -> np.ndarray:
        return ~np.isnan(self.k0)

    def _loop(self, centre: complex, radius: float | None) -> Any:
        if self.kx.ndim == 1:
            return super()._loop(centre, radius)
        offsets, ends = self.kx + 1j * self.ky - centre, []
        for line in (offsets[:, 0], offsets[0]):
            along = line.real if np.ptp(line.real) else line.imag
            step = np.abs(np.diff(along)).min() if len(along) > 1 else np.inf
            least = (step / 2 if radius is None else radius) - _ROUNDING * step
            sides = [np.flatnonzero(sign * along > max(least, 0)) for sign in (1, -1)]
            if not all(side.size for side in sides):
                raise InputError(
                    f"the grid does not surround ({centre.real:g}, {centre.imag:g})"
                    f"{'' if radius is None else f' by {radius:g}'}; compute a wider one, or choose another point"
                )
            ends.append(sorted(side[np.abs(along[side]).argmin()] for side in sides))
        (top, bottom), (left, right) = ends
        down, across = np.arange(top, bottom), np.arange(left, right)
        rows = np.r_[down, np.full(len(across), bottom), down[::-1] + 1, np.full(len(across), top)]
        return rows, np.r_[np.full(len(down), left), across, np.full(len(down), right), across[::-1] + 1]
