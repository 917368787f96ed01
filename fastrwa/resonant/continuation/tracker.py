"""The poles that are followed along a leg, handed to the kernel tile by tile."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import chebyshev

from fastrwa.kernels.surrogate import continuation as kernels
from fastrwa.kernels.surrogate.nearby import MOST_MODES
from fastrwa.resonant.poles.tiles import Tile
from fastrwa.surrogate.thresholds import standard

# A pole that falls to this share of its frequency on one leg, or below this Q, is on its way to zero frequency.
_LOWEST, _LEAST_Q = 0.02, 0.5
# Lengths in k, relative to k0. The first step of a leg is not predicted, so it is short. No pole moves faster
# than light, so in the longest step no neighbour can pass unseen.
_FIRST_STEP, _LONGEST_STEP = 3e-3, 0.15
# In t, the first step along a parameter of the structure.
_FIRST_SHARE = 1e-3
# Poles that are closer than this share of k0, and whose kz are closer than that, are at one point.
_SAME_POLE, _SAME_SHEET = 1e-9, 1e-4
# Many stops are interpolated from this many Chebyshev nodes, if the last three terms are below these errors:
# of k0 and kz relative to k0, and of the unit vector. The error that is left is some tens of times smaller.
NODES, _POSITION_ERROR, _VECTOR_ERROR = 21, 2e-10, 1e-7
_NODES = chebyshev.chebpts2(NODES)
_TO_TERMS = np.linalg.inv(chebyshev.chebvander(_NODES, NODES - 1))


class Tiles(Protocol):
    def tile(self, t: float, k0: complex, flipped: np.ndarray, since: float) -> Tile | None:
        """One that holds the point and has a port for each `flipped` order (2N,). A new one reaches back to `since`."""


class Records(NamedTuple):
    """Poles of one tile, at the stops that they have reached."""

    tile: Tile
    t: np.ndarray  # (R,)
    column: np.ndarray  # (R,): which of the tracker's poles
    k0: np.ndarray
    kz: np.ndarray  # (R, ports)
    waves: np.ndarray  # (R, 2·ports): outgoing reference waves along (y, x); zero for a hidden mode
    crowd: np.ndarray  # (R,): how many modes are too near to tell from it by position, itself included

    def select(self, rows: np.ndarray) -> "Records":
        return Records(self.tile, *(array[rows] for array in self[1:]))  # type: ignore[index]


class Tracker:
    """Poles in columns. Their kz and vectors are held for all 2N orders, so that they can pass from tile to tile.

    is_confined: only the standard sheet within the tiles is of interest. No pole need then be given up on its way to
    zero frequency, nor be followed as carefully on other sheets.
    """

    def __init__(self, orders: int, is_confined: bool = False) -> None:
        self._lowest, self._least_q = (0.0, 0.0) if is_confined else (_LOWEST, _LEAST_Q)
        self._is_confined, self._states = is_confined, np.zeros(0, kernels.POLE)
        self._kz = np.zeros((0, kernels.KNOWN, orders), dtype=complex)
        self._waves = np.zeros((0, MOST_MODES, orders, 2), dtype=complex)
        self._length = 0.0

    def __len__(self) -> int:
        return len(self._states)

    @property
    def k0(self) -> np.ndarray:
        return self._states["k0"][:, 0]

    @property
    def kz(self) -> np.ndarray:
        """(poles, 2N); NaN for an order that is not a port, and so on the standard sheet."""
        return self._kz[:, 0]

    @property
    def flipped(self) -> np.ndarray:
        return (self.kz * standard(self.kz * self.kz).conj()).real < 0

    @property
    def living(self) -> np.ndarray:
        """The columns of the poles that are still followed."""
        return np.flatnonzero(self._states["status"] < kernels.LOST)

    @property
    def are_not_poles(self) -> np.ndarray:
        return self._states["status"] == kernels.NOT_A_POLE

    def drop(self, columns: np.ndarray | list[int]) -> None:
        self._states["status"][columns] = kernels.LOST

    def add(self, t: float, k0: np.ndarray, kz: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """Take up poles, with kz (P, 2N) and their places among their degenerate twins. Returns their columns."""
        new, columns = np.zeros(len(k0), kernels.POLE), len(self) + np.arange(len(k0))
        new["k0"][:, 0], new["rank"] = k0, ranks
        self._states = np.concatenate([self._states, new])
        self._kz = np.concatenate([self._kz, np.repeat(kz[:, None], kernels.KNOWN, axis=1)])
        self._waves = np.concatenate([self._waves, np.zeros((len(k0), *self._waves.shape[1:]), dtype=complex)])
        self._restart(columns, t)
        return columns

    def start_leg(self, length: float) -> None:
        """Go on from t = 0 in a new direction. length: that of the leg in k, or 0 along a parameter."""
        self._length = length
        self._restart(self.living, 0.0)

    def _restart(self, columns: np.ndarray, t: float) -> None:
        states, k0 = self._states[columns], self.k0[columns]
        states["known"], states["t"], states["next_t"], states["next_k0"] = 1, t, t, k0
        states["step"] = _FIRST_STEP * np.abs(k0) / self._length if self._length else _FIRST_SHARE
        states["is_leaping"] = False
        states["room"], states["lowest"], states["least_q"] = np.inf, self._lowest * k0.real, self._least_q
        self._states[columns] = states

    def saved(self, columns: np.ndarray) -> tuple[np.ndarray, ...]:
        return columns, self._states[columns], self._kz[columns], self._waves[columns]

    def restore(self, saved: tuple[np.ndarray, ...], columns: np.ndarray) -> None:
        rows = np.searchsorted(saved[0], columns)
        self._states[columns], self._kz[columns], self._waves[columns] = (array[rows] for array in saved[1:])

    def twins(self, k0: np.ndarray, kz: np.ndarray) -> np.ndarray:
        """(P, living): which poles are at the same point of the same sheet as k0 (P,), kz (P, 2N)."""
        living, scale = self.living, np.abs(k0)[:, None]
        twins = np.abs(k0[:, None] - self.k0[living]) < _SAME_POLE * scale
        given, own = np.nonzero(twins)
        twins[given, own] = ~(np.abs(kz[given] - self.kz[living[own]]) > _SAME_SHEET * scale[given]).any(axis=1)
        return twins

    def merged(self) -> np.ndarray:
        """(living, living): twins of which there are more than their pole has modes, so that one has jumped."""
        states = self._states[self.living]
        is_near = np.abs(states["offsets"]) < kernels.HIDDEN_GAPS[1] * np.abs(states["k0"][:, :1])
        crowd = (is_near & (np.arange(MOST_MODES) < states["modes"][:, None])).sum(axis=1)
        twins = self.twins(self.k0[self.living], self.kz[self.living])
        return twins & (twins.sum(axis=1) > np.maximum(crowd, 1))[:, None]

    def advance(
        self, tiles: Tiles, columns: np.ndarray, start: float, stops: np.ndarray, longest: float = 1.0
    ) -> list[Records]:
        """Take the poles from `start` through the rising stops, in steps no longer than `longest`."""
        states, records = self._states, []
        states["stop"][columns] = 0
        while len(columns):
            groups, flipped = dict[Tile, list[int]](), self.flipped
            for column, state in zip(columns, states[columns], strict=True):
                tile = tiles.tile(float(state["next_t"]), complex(state["next_k0"]), flipped[column], state["t"][0])
                if tile is None:
                    self.drop([column])
                else:
                    groups.setdefault(tile, []).append(column)
            records += [self._follow(tile, np.array(group), start, stops, longest) for tile, group in groups.items()]
            columns = columns[states["status"][columns] == kernels.OUTSIDE]
        return [part for part in records if len(part.t)]

    def _follow(self, tile: Tile, columns: np.ndarray, start: float, stops: np.ndarray, longest: float) -> Records:
        orders, count = tile.orders, len(columns)
        states, kz = self._states[columns], np.ascontiguousarray(self._kz[columns][:, :, orders])
        waves = np.ascontiguousarray(self._waves[columns][:, :, orders]).reshape(count, MOST_MODES, -1)
        if self._length:
            longest = min(longest, _LONGEST_STEP * abs(tile.high) / self._length)
        found = kernels.Found(
            k0=np.empty((len(stops), count), dtype=complex),
            kz=np.empty((len(stops), count, len(orders)), dtype=complex),
            waves=np.empty((len(stops), count, 2 * len(orders)), dtype=complex),
            crowd=np.zeros((len(stops), count), dtype=np.int64),
        )
        course = kernels.Course(float(start), stops, float(longest), tile.low, tile.high, orders, self._is_confined)
        going = np.ones(count, dtype=bool)
        while going.any():
            states["status"][going] = kernels.RUNNING
            kernels.follow(tile.piece(states["next_t"][going].min()), course, kernels.Poles(states, kz, waves), found)
            going = (states["status"] == kernels.OUTSIDE) & tile.holds(states["next_t"], states["next_k0"])
        self._states[columns], self._kz[columns], self._waves[columns] = states, np.nan, 0
        self._kz[columns[:, None], :, orders] = kz.swapaxes(1, 2)
        self._waves[columns[:, None], :, orders] = waves.reshape(count, MOST_MODES, -1, 2).swapaxes(1, 2)
        reached = np.nonzero(found.crowd)
        return Records(tile, stops[reached[0]], columns[reached[1]], *(array[reached] for array in found))

    def interpolate(self, tiles: Tiles, columns: np.ndarray, start: float, stops: np.ndarray) -> list[Records]:
        """As `advance`, but through Chebyshev nodes wherever the poles are smooth enough and the stops are many."""
        if len(stops) <= 2 * NODES or not len(columns):
            return self.advance(tiles, columns, start, stops)
        saved, nodes = self.saved(columns), start + (stops[-1] - start) * (1 + _NODES) / 2
        nodes[[0, -1]] = start, stops[-1]
        weights = chebyshev.chebvander(2 * (stops - start) / (stops[-1] - start) - 1, NODES - 1)
        records = [
            interpolated
            for part in self.advance(tiles, columns, start, nodes)
            for column in np.flatnonzero(np.bincount(part.column) == NODES)
            if (interpolated := _interpolated(part.select(part.column == column), stops, weights)) is not None
        ]
        rough = np.setdiff1d(columns, [part.column[0] for part in records])
        self.restore(saved, rough)
        first, second = np.array_split(stops, 2)
        records += self.interpolate(tiles, rough, start, first)
        return records + self.interpolate(tiles, np.intersect1d(rough, self.living), first[-1], second)


def _interpolated(nodes: Records, stops: np.ndarray, weights: np.ndarray) -> Records | None:
    """One pole at the stops, from its records at the nodes, or None if its series have not converged."""
    # Any fixed linear measure of the vector gives it a phase that is analytic along the leg.
    measure = nodes.waves @ nodes.waves[NODES // 2].conj()
    if measure.any() and not measure.all():
        return None
    waves = nodes.waves / measure[:, None] if measure.any() else nodes.waves
    k0, kz, waves = (_TO_TERMS @ values for values in (nodes.k0, nodes.kz, waves))
    # A kz only has to tell the sheet, unless it is so small that it fixes k0.
    errors = np.abs(k0[-3:]).max() / abs(k0[0]), np.abs(kz[-3:] * kz[0]).max() / abs(k0[0]) ** 2
    if not (errors[0] < _POSITION_ERROR and max(errors[1], np.abs(waves[-3:]).max()) < _VECTOR_ERROR):
        return None
    column, crowd = (np.full(len(stops), value) for value in (nodes.column[0], nodes.crowd.max()))
    return Records(nodes.tile, stops, column, weights @ k0, weights @ kz, weights @ waves, crowd)
