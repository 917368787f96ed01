"""Surrogates for tracks, made where a pole needs one and shared between poles."""

from collections.abc import Callable

import numpy as np

from fastrwa.errors import OutOfRangeError
from fastrwa.resonant.continuation.legs import Box
from fastrwa.resonant.poles.corrector import Solvers
from fastrwa.resonant.poles.tiles import EarlierFits, Fitter, RegionFit, Tile
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget
from fastrwa.surrogate.surrogate import TooLarge

# Half the width of a tile, relative to k0: what it starts from, and below which it is given up.
_NARROWEST, _WIDEST, _HOPELESS = 0.004, 0.07, 1e-6
# After a fit has failed, tiles shrink by the first factor. Each new one may grow back by the second.
_SHRINK, _REGROWTH = 0.4, 1.5
# A pole's k0 moves by about this much for each unit of k, if it is as fast as light in glass.
_SPEED = 0.6
# A tile is this share as high as it is wide, since decay rates change less than frequencies do.
_ASPECT = 1 / 3
# Along the leg a tile reaches this many of its greatest half-widths ahead, and a quarter as far back.
_AHEAD = 5
# A fit exceeds its tile by this share, since the corrector looks beyond the prediction.
_MARGIN = 0.07
# Tiles from a model's fit cost no solve, so these shares of the widest are tried to stay within its range.
_EARLIER_SCALES = (1.0, 0.3, 0.1, 0.03)


class Atlas:
    """Tiles along one leg after another. A point is (kx, ky, parameter), and t goes from 0 to 1 along a leg.

    shared: a box of k that holds every leg, and is small enough for one fit to serve them all.
    """

    def __init__(
        self,
        solvers_at: Callable[[float], Solvers],
        budget: Budget,
        shared: Box | None = None,
        earlier: EarlierFits | None = None,
    ) -> None:
        self._solvers_at, self._budget, self._shared, self._earlier = solvers_at, budget, shared, earlier
        self._fits: list[RegionFit] = []
        self._tiles: list[Tile] = []
        self._scale = 1.0
        self._reference: float | None = None
        self._floor: float | None = None

    def enter(self, start: np.ndarray, end: np.ndarray, company: np.ndarray) -> None:
        """Begin a leg. company: the k0 of all poles at its start, so that one tile can serve several."""
        self._start, self._end, self._company, self._tiles = start, end, company, []
        self._velocity, self.is_structural = (end - start)[:2], bool(start[2] != end[2])
        self.length = 0.0 if self.is_structural else float(np.hypot(*self._velocity))

    def point(self, t: float) -> np.ndarray:
        return self._end if t == 1 else self._start + t * (self._end - self._start)

    def solvers(self, t: float) -> Solvers:
        return self._solvers_at(self.point(t)[2])

    def forget_before(self, t: float) -> None:
        """Drop the tiles that end before t, once every pole has passed it."""
        self._tiles = [tile for tile in self._tiles if tile.series.span[1] >= t]

    def tile(self, t: float, k0: complex, flipped: np.ndarray, since: float) -> Tile | None:
        needed = set(np.flatnonzero(flipped).tolist())
        for tile in reversed(self._tiles):
            if tile.holds(t, k0) and needed.issubset(tile.orders):
                return tile
        for fit in self._fits:
            if fit.region.holds(k0) and needed.issubset((tile := self._along(fit, (0.0, 1.0))).orders):
                break
        else:
            if (new := self._new_tile(t, k0, flipped, since)) is None:
                return None
            tile = new
        self._tiles.append(tile)
        return tile

    def _along(self, fit: RegionFit, span: tuple[float, float]) -> Tile:
        return fit.along(self._start[:2], self._velocity, span)

    def _new_tile(self, t: float, k0: complex, flipped: np.ndarray, since: float) -> Tile | None:
        for scale in _EARLIER_SCALES if self._earlier and not self.is_structural else ():
            region, span = self._region(t, k0, since, scale * _WIDEST * abs(k0), None)
            fit = self._earlier and self._earlier(region, flipped)
            if fit and self._reference in (None, fit.ports.reference[0]):
                self._reference = float(fit.ports.reference[0])
                return self._along(fit, span)
        fitter = Fitter(self.solvers(t).smooth, self._budget, self._reference, self._floor)
        self._scale = min(1.0, _REGROWTH * self._scale)
        while (widest := self._scale * _WIDEST * abs(k0)) > _HOPELESS * abs(k0) and k0.real > widest:
            # A box that is too large for the smaller tiles is given up for good.
            self._shared = self._shared if self._shared and self._shared.diagonal < _AHEAD * widest else None
            region, span = self._region(t, k0, since, widest, self._shared)
            try:
                fit = fitter(region, _MARGIN, flipped=flipped)
            except (TooLarge, OutOfRangeError):
                self._scale, self._floor = _SHRINK * self._scale, fitter.floor
                continue
            self._reference, self._floor = fitter.reference, fitter.floor
            self._fits += [fit] if self._shared else []
            return self._along(fit, span)
        self._scale = 1.0
        return None

    def _region(
        self, t: float, k0: complex, since: float, widest: float, shared: Box | None
    ) -> tuple[Region, tuple[float, float]]:
        """Of a tile for a pole and its company, with at most this half-width; and its span of t."""
        if shared:
            span, box, travel = (0.0, 1.0), shared, shared.diagonal
        elif self.length:
            ahead = _AHEAD * widest / self.length
            span = (max(min(since, t), t - ahead / 4), min(1.0, t + ahead))
            box, travel = Box.along(self._start[:2], self._velocity, span), self.length * (1 - since)
        else:
            span, travel = (t, t) if self.is_structural else (0.0, 1.0), 0.0
            box = Box.around(self.point(t)[None, :2])
        pad = min(max(_SPEED * travel, _NARROWEST * abs(k0)), widest)
        near = np.r_[k0, self._company[np.abs(self._company - k0) < widest - pad]]
        low = complex(max(near.real.min() - pad, k0.real / 2), near.imag.min() - _ASPECT * pad)
        return box.region(low, complex(near.real.max() + pad, near.imag.max() + _ASPECT * pad)), span
