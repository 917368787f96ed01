"""Surrogates along a straight leg of a path, made where a pole needs them and shared between poles."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fastrwa.exact.solver import Solver
from fastrwa.resonant.poles.corrector import Slice
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget, Sampler
from fastrwa.surrogate.surrogate import Surrogate, TooLarge
from fastrwa.surrogate.thresholds import Orders

# Of the surrogates, and so about that of a pole's position relative to k0.
_ACCURACY = 2e-12
# Half the width of a tile, relative to k0: what it starts from, and below which it is given up.
_NARROWEST, _WIDEST, _HOPELESS = 0.004, 0.07, 1e-6
# A pole this far toward the edge of a tile moves on to another.
_INNER = 0.93
_KEPT_SLICES = 6


class NoTile(Exception):
    """No surrogate converges here."""


@dataclass
class _Tile:
    sampler: Sampler
    surrogate: Surrogate
    span: tuple[float, float]
    has_port: np.ndarray
    slices: dict[float, Slice] = field(default_factory=dict)

    def serves(self, t: float, k0: complex, flipped: np.ndarray) -> bool:
        region = self.surrogate.region
        offset = k0 - region.centre[0]
        inside = abs(offset.real) <= _INNER * region.half[0] and abs(offset.imag) <= _INNER * region.height
        return bool(self.span[0] <= t <= self.span[1] and inside and self.has_port[flipped].all())


class Atlas:
    """The leg from `start` to `end`, each (kx, ky, parameter), as t goes from 0 to 1.

    company: the k0 of all poles at the start, so that one tile can serve several.
    """

    def __init__(
        self,
        solver_at: Callable[[float], Solver],
        start: np.ndarray,
        end: np.ndarray,
        budget: Budget,
        company: np.ndarray,
    ) -> None:
        self._solver_at, self._start, self._end, self._budget, self._company = solver_at, start, end, budget, company
        self._is_structural = start[2] != end[2]
        self._length = float(np.linalg.norm((end - start)[:2]))
        x, y = (end - start)[:2] / self._length if self._length and not self._is_structural else (1.0, 0.0)
        self._axis = float(x), float(y)
        self._tiles: dict[float, list[_Tile]] = {}
        self._shrink, self._reference = 1.0, 0.0

    def point(self, t: float) -> np.ndarray:
        return self._end if t == 1 else self._start + t * (self._end - self._start)

    def _position(self, t: float) -> tuple[float, float]:
        (x, y), k = self._axis, self.point(t)[:2]
        across = (k if self._is_structural else self._start[:2]) @ [-y, x]
        return float(k @ [x, y]), float(across if abs(across) > 1e-14 * self._length else 0.0)

    def slice(self, t: float, k0: complex, flipped: np.ndarray, since: float) -> Slice:
        """A surrogate at t around k0 with ports for the `flipped` orders (2N,). A new one reaches back to `since`."""
        tiles = self._tiles.setdefault(t if self._is_structural else 0.0, [])
        tile = next((tile for tile in reversed(tiles) if tile.serves(t, k0, flipped)), None)
        if tile is None:
            tiles.append(tile := self._new_tile(t, k0, flipped, since))
        found = tile.slices.pop(t, None) or Slice(tile.sampler, tile.surrogate, self._position(t))
        tile.slices = dict(list(tile.slices.items())[-_KEPT_SLICES:]) | {t: found}
        return found

    def forget_before(self, t: float) -> None:
        """Drop the tiles that end before t, once every pole has passed it."""
        ahead = {key: [tile for tile in tiles if tile.span[1] >= t] for key, tiles in self._tiles.items()}
        self._tiles = {key: tiles for key, tiles in ahead.items() if tiles}

    def _new_tile(self, t: float, k0: complex, flipped: np.ndarray, since: float) -> _Tile:
        solver = self._solver_at(self.point(t)[2])
        self._shrink = min(1.0, 1.5 * self._shrink)
        while (widest := self._shrink * _WIDEST * abs(k0)) > _HOPELESS * abs(k0) and k0.real > widest:
            # Light is the fastest that a pole moves with k.
            drift = 0.0 if self._is_structural else 0.6 * self._length * (1 - t)
            pad = min(max(drift, _NARROWEST * abs(k0)), widest)
            near = np.r_[k0, self._company[np.abs(self._company - k0) < widest - pad]]
            low = complex(max(near.real.min() - pad, k0.real / 2), near.imag.min() - pad / 3)
            high = complex(near.real.max() + pad, near.imag.max() + pad / 3)
            span = (t, t)
            if self._length and not self._is_structural:
                reach = 5 * widest / self._length
                span = (max(since, t - reach / 4), min(1.0, t + reach))
            first, last = (self._position(end) for end in span)
            region = Region((low.real, *first), (high.real, *last), self._axis, imaginary=(low.imag, high.imag))
            orders = Orders(solver.setup, region)
            self._reference = self._reference or orders.reference
            ports = orders.ports(orders.is_open | flipped, reference=self._reference)
            sampler = Sampler(solver, region, ports, self._budget)
            surrogate = Surrogate(sampler, region)
            try:
                surrogate.refine(_ACCURACY)
            except TooLarge:
                self._shrink *= 0.4
                continue
            return _Tile(sampler, surrogate, span, np.isin(np.arange(len(flipped)), orders.of(ports)))
        self._shrink = 1.0
        raise NoTile
