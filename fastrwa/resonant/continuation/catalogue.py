"""Every pole at each point of a band structure, and the links between those of neighbouring points.

Continuation carries the known poles to the next point. There the argument principle counts what they leave
unexplained, so a band that has entered the window is found at once, and one that was lost is found again.
"""

from typing import NamedTuple

import numpy as np

from fastrwa.resonant.continuation.entries import Entries, exact_entries
from fastrwa.resonant.continuation.legs import shares_along, straight_runs
from fastrwa.resonant.continuation.partition import Partition
from fastrwa.resonant.continuation.tracker import Records, Tracker
from fastrwa.resonant.poles.corrector import Solvers
from fastrwa.resonant.poles.counting import Zeros, zeros_in
from fastrwa.resonant.poles.roots import Unresolved
from fastrwa.resonant.poles.tiles import Tile, TileAtK
from fastrwa.results.poles import Window
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget
from fastrwa.surrogate.thresholds import standard

# Relative to k0: poles closer than the first are twins, and two surrogates agree on any pole to the second.
_TWINS, _SAME_POLE = 1e-9, 3e-6
# A count that has failed is repeated on a rectangle larger by these shares, which stay within the fit's margin.
_SECOND_TRIES = (0.0013, 0.0071)
# A pole off the standard sheet is followed while the kz that it has flipped is below this share of k0, since it may
# come back there, as a leaky band does that becomes guided.
_NEAR_CUT = 0.6


class Link(NamedTuple):
    doubt: int  # 0; 1 if the band crossed or touched another on the way; 2 if it was outside the window between
    first: int
    second: int


def _are_standard(kz: np.ndarray) -> np.ndarray:
    return ~((kz * standard(kz * kz).conj()).real < 0).any(axis=1)


def _matches(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the pairs that are the same pole."""
    from scipy.optimize import linear_sum_assignment

    distance = np.minimum(np.abs(first[:, None] - second) / np.abs(second), _SAME_POLE)
    rows, columns = linear_sum_assignment(distance)
    is_same = distance[rows, columns] < _SAME_POLE
    return rows[is_same], columns[is_same]


def _ranks(k0: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each new pole's place among its twins, of which the `others` come first."""
    are_twins = np.abs(k0[:, None] - np.r_[others, k0]) < _TWINS * np.abs(k0)[:, None]
    return np.tril(are_twins, len(others) - 1).sum(axis=1)


class Catalogue:
    """The poles in a window at the points k (P, 2). Each has a number, in the order in which they are found."""

    def __init__(self, solvers: Solvers, window: Window, k: np.ndarray, budget: Budget) -> None:
        self._solvers, self._window, self._k, self._budget = solvers, window, k, budget
        self._orders = 2 * len(solvers.smooth.setup.basis)
        self._known: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # point: numbers, and k0 on the surrogate
        self.points: list[int] = []  # of each number
        self.entries: list[Entries] = []  # in the order of the numbers
        self.links: list[Link] = []
        self.complete = np.zeros(len(k), dtype=bool)
        self.left_out: list[Region] = []
        self.begin()

    def begin(self) -> None:
        """Start a new line of points."""
        self._tracker, self._steps = Tracker(self._orders, is_confined=True), 0
        self._last: dict[int, tuple[int, int, float]] = {}  # column: its last number, step and Re k0

    def sweep(self, partition: Partition, points: np.ndarray, is_only_leg: bool = False) -> None:
        """Go on along the line through these points. The first is the last one visited, if there was any."""
        for first, last in straight_runs(self._k[points]):
            run = points[first : last + 1]
            partition.enter(*self._k[run[[0, -1]]])
            self._tracker.start_leg(float(np.hypot(*(self._k[run[-1]] - self._k[run[0]]))))
            times = shares_along(self._k[run])
            for i in range(1 if self._steps else 0, len(run)):
                start = times[max(i - 1, 0)]
                partition.forget_before(start, is_only_leg)
                self._visit(partition, int(run[i]), start, times[i])

    def _visit(self, partition: Partition, point: int, start: float, t: float) -> None:
        tracker = self._tracker
        records = tracker.advance(partition, tracker.living, start, np.array([t]))
        tracker.drop(tracker.living[np.tril(tracker.merged(), -1).any(axis=1)])
        is_far = (tracker.flipped & (np.abs(tracker.kz) > _NEAR_CUT * np.abs(tracker.k0)[:, None])).any(axis=1)
        records = [part.select(np.isin(part.column, tracker.living)) for part in records]
        if point in self._known:
            columns, numbers = self._recognise(partition, point, t)
        else:
            new, is_complete = self._search(partition, point, t)
            columns, numbers = self._enter(point, records + new, is_complete)
        self._link(columns, numbers)
        tracker.drop(np.flatnonzero(is_far))

    def _recognise(self, partition: Partition, point: int, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The columns and numbers of the poles at a point that another line has passed."""
        tracker, (numbers, k0) = self._tracker, self._known[point]
        columns = tracker.living[~tracker.flipped[tracker.living].any(axis=1)]
        followed, same = _matches(tracker.k0[columns], k0)
        new = np.setdiff1d(np.arange(len(k0)), same)
        kz = np.full((len(new), self._orders), complex(np.nan))
        added = tracker.add(t, k0[new], kz, _ranks(k0[new], k0[same]))
        return np.r_[columns[followed], added], np.r_[numbers[same], numbers[new]]

    def _search(self, partition: Partition, point: int, t: float) -> tuple[list[Records], bool]:
        """Take up the poles that no column has. Returns them, and whether they are all."""
        tracker, records, is_complete = self._tracker, [], True
        for tile in partition.cover(t):
            zeros = None if isinstance(tile, Region) else self._unexplained(tile, t)
            if zeros is None:
                is_complete = False
                self.left_out.append(
                    tile if isinstance(tile, Region) else Region.at(self._k[point], tile.low, tile.high)
                )
            elif len((zeros := Zeros(*(array[_are_standard(zeros.kz)] for array in zeros))).k0):
                assert isinstance(tile, Tile)
                kz = np.full((len(zeros.k0), self._orders), complex(np.nan))
                kz[:, tile.orders] = zeros.kz
                columns = tracker.add(t, zeros.k0, kz, _ranks(zeros.k0, tracker.k0[tracker.living]))
                records += tracker.advance(partition, columns, t, np.array([t]))
                # One that the tracker cannot take up, such as a pole on a branch point, is a pole all the same.
                count = len(columns)
                bare = Records(tile, np.full(count, t), columns, *zeros, 0 * zeros.kz.repeat(2, 1), np.ones(count, int))
                records.append(bare.select(~np.isin(columns, tracker.living)))
        return records, is_complete

    def _unexplained(self, tile: Tile, t: float) -> Zeros | None:
        """The tile's poles that are not followed, or None if they cannot be counted."""
        tracker, at = self._tracker, TileAtK(tile, t)
        k0, kz = tracker.k0[tracker.living], tracker.kz[tracker.living][:, tile.orders]
        is_here = tracker.flipped[tracker.living].sum(axis=1) == tracker.flipped[tracker.living][:, tile.orders].sum(1)
        known = Zeros(k0[is_here], np.where(np.isnan(kz), standard(at.squares(k0)), kz)[is_here])
        for share in (0.0, *_SECOND_TRIES):
            pad = share * (tile.high - tile.low)
            try:
                count, zeros = zeros_in(at, tile.low - pad, tile.high + pad, known=None if share else known)
            except Unresolved:
                continue
            if count == len(zeros.k0):
                old = _matches(zeros.k0, known.k0)[0] if share else np.empty(0, int)
                return Zeros(*(np.delete(array, old, axis=0) for array in zeros))
        return None

    def _enter(self, point: int, records: list[Records], is_complete: bool) -> tuple[np.ndarray, np.ndarray]:
        """Give a number to each pole in the window. Returns their columns and numbers."""
        columns, on_surrogate, first = [np.empty(0, int)], [np.empty(0, complex)], len(self.points)
        for part in records:
            if len((part := part.select(_are_standard(part.kz))).t):
                entries = exact_entries(part, self._solvers, self._budget)
                is_complete &= not np.isnan(entries.k0).any()
                rows = np.flatnonzero(self._window.holds(entries.k0) & _are_standard(entries.kz))
                self.entries.append(entries.select(rows))
                self.points += [point] * len(rows)
                columns.append(part.column[rows])
                on_surrogate.append(part.k0[rows])
        self._known[point] = np.arange(first, len(self.points)), np.concatenate(on_surrogate)
        self.complete[point] = is_complete
        return np.concatenate(columns), self._known[point][0]

    def _link(self, columns: np.ndarray, numbers: np.ndarray) -> None:
        now = self._tracker.k0[columns].real
        last = np.array([self._last.get(column, (-1, -1, np.nan)) for column in columns.tolist()]).reshape(-1, 3)
        before = np.where(last[:, 1] == self._steps - 1, last[:, 2], np.nan)
        gaps = before[:, None] - before, now[:, None] - now
        meetings = (gaps[0] * gaps[1] < 0) | (np.minimum(*np.abs(gaps)) < _TWINS * now)
        doubts = np.where(np.isnan(before), 2, meetings.sum(axis=1) > 1)
        for column, number, k0, earlier, doubt in zip(columns.tolist(), numbers, now, last[:, 0], doubts, strict=True):
            if earlier >= 0:
                self.links.append(Link(int(doubt), int(earlier), int(number)))
            self._last[column] = (number, self._steps, k0)
        self._steps += 1

    def bands(self, k0: np.ndarray) -> np.ndarray:
        """The band of each number. Bands are ordered by their first point, and then by their frequency there.

        On a grid, two routes around a degeneracy can lead to different poles. The least doubtful links are joined
        first, and a link that would give a band two poles at one point is left out.
        """
        leader = list(range(len(self.points)))
        members = {number: {point: number} for number, point in enumerate(self.points)}
        for link in sorted(self.links):
            small, large = sorted((leader[link.first], leader[link.second]), key=lambda band: len(members[band]))
            if small != large and members[small].keys().isdisjoint(members[large].keys()):
                for number in members[small].values():
                    leader[number] = large
                members[large] |= members.pop(small)
        starts = {band: (min(poles), k0[poles[min(poles)]].real) for band, poles in members.items()}
        place = {band: i for i, band in enumerate(sorted(starts, key=starts.__getitem__))}
        return np.array([place[band] for band in leader], dtype=int)
