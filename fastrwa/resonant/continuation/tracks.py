"""Poles along a path in k, or along a parameter of the structure."""

import contextlib
import functools
import reprlib
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.errors import InputError, OutOfRangeError
from fastrwa.exact.solver import Solver, require_solver
from fastrwa.resonant.continuation.atlas import Atlas
from fastrwa.resonant.continuation.entries import Entries, exact_entries, far_fields
from fastrwa.resonant.continuation.legs import MANY_LEGS, Box, shares_along, straight_runs
from fastrwa.resonant.continuation.tracker import NODES, Records, Tracker
from fastrwa.resonant.poles.corrector import Corrector, Solvers
from fastrwa.resonant.poles.on_crystal import refuse_thresholds
from fastrwa.resonant.poles.search import search, small_algebra
from fastrwa.resonant.poles.tiles import EarlierFits, Tile, TileAtK
from fastrwa.results.modes import standard_kz
from fastrwa.results.points import finite_array
from fastrwa.results.poles import Poles, Tracks
from fastrwa.structure import Stack, checks
from fastrwa.structure.continued import Continued
from fastrwa.surrogate.sampling import Budget, OutOfSolves
from fastrwa.warn import warn_of_accuracy

_MAX_SOLVES = 100_000
# Tracks that have merged try again, in at least this many steps.
_CAREFUL_STEPS = 30
# Poles pass so many stops at a time where each stop may need new tiles, which are dropped once all have passed.
_STOPS_AT_ONCE = 8
# Outside the window that it was made for, a table's fit may be this much worse, or this wrong, and still be used.
_WORSE_FIT, _GOOD_FIT = 3.0, 1e-4
_OFF_TABLE = (
    "a track left the range in which the fit to a table holds; find the poles in a window that covers the whole "
    "track, or use Material.fit"
)
_USUAL_LOSS = "as a rule, such a pole runs to zero frequency, far from the real axis, or into a material's pole"


class NotAPole(Exception):
    """A starting point is not a pole of the solver."""


def solvers_along(
    solver: Solver, stack: Any, k0_range: tuple[float, float], depth: float = 0.0
) -> Callable[[float], Solvers]:
    """The solvers at each value of the parameter."""
    if stack is not None and not callable(stack):
        raise InputError(f"stack is {reprlib.repr(stack)}; give a function from the parameter to a Stack")

    @functools.lru_cache(maxsize=16)
    def solvers_at(value: float) -> Solvers:
        built = solver.stack if stack is None else stack(float(value))
        if not isinstance(built, Stack):
            raise InputError(f"stack({value:g}) returned {reprlib.repr(built)}; it must return a Stack")
        built.refuse("track_poles", "incoherent")
        other = solver if stack is None else solver.with_stack(built)
        if not np.array_equal(other.setup.basis, solver.setup.basis):
            raise InputError(
                f"stack({value:g}) changes which harmonics are kept; give the solver orders=, not harmonics="
            )
        return Solvers.of(other, k0_range, depth)

    return solvers_at


def require_poles(solver: Solver, poles: Any) -> Poles:
    if not isinstance(poles, Poles):
        raise InputError(f"poles must be the result of find_poles, not {reprlib.repr(poles)}")
    if not np.array_equal(poles.setup.basis, require_solver(solver).setup.basis):
        raise InputError("the poles were found with other harmonics than this solver keeps; find them with this solver")
    return poles


def _path(poles: Poles, kx: Any, ky: Any, stack: Any, parameter: Any) -> np.ndarray:
    """(points, 3): kx, ky and the parameter."""
    if (stack is None) != (parameter is None):
        raise InputError("give stack= and parameter= together: a function from a number to a Stack, and its values")
    given = {"kx": (kx, poles.kx), "ky": (ky, poles.ky), "parameter": (parameter, 0.0)}
    arrays = [finite_array(name, default if value is None else value) for name, (value, default) in given.items()]
    lengths = {array.size for array in arrays if array.ndim}
    if len(lengths) > 1 or 0 in lengths or any(array.ndim > 1 for array in arrays):
        shapes = ", ".join(f"{name} {array.shape}" for name, array in zip(given, arrays, strict=True))
        raise InputError(f"the shapes are {shapes}; give numbers, or vectors of one length that is not zero")
    if kx is None and ky is None and parameter is None:
        raise InputError("there is no path to follow; give kx=, ky=, or stack= and parameter=")
    return np.stack(np.broadcast_arrays(*map(np.atleast_1d, arrays)), axis=1)


def on_surrogate(
    atlas: Atlas, budget: Budget, t: float, k0: np.ndarray, kz: np.ndarray, flipped: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Poles of the exact solver as the surrogates have them, which differs with tables. kz and flipped: (P, 2N)."""
    solvers, k0, kz, groups = atlas.solvers(t), k0.copy(), kz.copy(), dict[Tile | None, list[int]]()
    for index in range(len(k0) if solvers.have_tables else 0):
        groups.setdefault(atlas.tile(t, k0[index], flipped[index], t), []).append(index)
    for tile, rows in groups.items():
        if tile is not None:
            corrector = Corrector(TileAtK(tile, t), solvers.smooth, budget, solvers.shift)
            poles = corrector.polish(k0[rows], kz[rows][:, tile.orders], origin=solvers.exact)
            for row, pole in zip(rows, poles, strict=True):
                if pole is not None:
                    k0[row], kz[row, tile.orders] = pole.k0, pole.kz
    return k0, kz


def _is_off_tables(stack: Stack, k0: np.ndarray) -> np.ndarray:
    """Where, outside the range that they were made for, the smooth fits no longer follow their tables."""
    is_off = np.zeros(len(k0), dtype=bool)
    for leaf in (leaf for leaf in stack.dispersions if isinstance(leaf, Continued)):
        shortest, longest = leaf.wavelength_range
        for index in np.flatnonzero((2 * np.pi / k0.real < shortest) | (2 * np.pi / k0.real > longest)):
            at = k0[[index]].real
            try:
                true = leaf.table.at(at)[0]
            except OutOfRangeError:
                true = np.nan
            error = abs(leaf.oscillators.at(at)[0] - true) / max(abs(true), 1)
            is_off[index] |= not error <= max(_WORSE_FIT * leaf.error, _GOOD_FIT)
    return is_off


class _Tracking:
    """One call of `track_poles`. The path starts with the poles' own point, which is not a row of the result."""

    def __init__(self, atlas: Atlas, budget: Budget, poles: Poles, take_up: bool) -> None:
        self._atlas, self._budget, self._poles, self._take_up = atlas, budget, poles, take_up
        self.tracker = Tracker(2 * len(poles.setup.basis))
        self.placed: list[tuple[tuple[np.ndarray, ...], Entries]] = []
        self.trouble = ""

    def run(self, path: np.ndarray) -> "_Tracking":
        try:
            self._run(path)
        except OutOfSolves:
            self.trouble = f"it used all of max_solves={self._budget.most}"
        return self

    def _run(self, path: np.ndarray) -> None:
        atlas, tracker = self._atlas, self.tracker
        for first, last in straight_runs(path):
            atlas.enter(path[first], path[last], tracker.k0[tracker.living] if first else self._poles.k0)
            tracker.start_leg(atlas.length)
            if not first:
                self._add(self._poles, 0.0)
            self._times, self._first_row = shares_along(path[first : last + 1])[1:], first
            stops, start = np.unique(self._times), 0.0
            is_smooth = atlas.length and len(stops) > 2 * NODES
            at_once = 1 if self._take_up else len(stops) if is_smooth else _STOPS_AT_ONCE
            for part in np.split(stops, range(at_once, len(stops), at_once)):
                atlas.forget_before(start)
                self._keep(self._visit(start, part))
                start = part[-1]
                if self._take_up:
                    self._search(start)

    def _add(self, poles: Poles, t: float) -> np.ndarray:
        """Take up those of the poles that are not yet followed. Returns their columns."""
        kz, flipped = (
            array.reshape(len(poles), 2 * len(poles.setup.basis)) for array in (poles.all_kz, poles.is_flipped)
        )
        k0, kz = on_surrogate(self._atlas, self._budget, t, poles.k0, kz, flipped)
        is_new = poles.degenerate_ranks >= self.tracker.twins(k0, kz).sum(axis=1)
        return self.tracker.add(t, k0[is_new], kz[is_new], poles.degenerate_ranks[is_new])

    def _search(self, t: float) -> None:
        found, incomplete = search(self._atlas.solvers(t), self._poles.window, self._atlas.point(t)[:2], self._budget)
        self._keep(self.tracker.advance(self._atlas, self._add(found, t), t, np.array([t])))
        self.trouble = self.trouble or (incomplete and f"a search for entering poles is incomplete: {incomplete}")

    def _visit(self, start: float, stops: np.ndarray) -> list[Records]:
        """Take every pole through the stops. If tracks have merged, find where, and try that stretch more carefully."""
        atlas, tracker, columns = self._atlas, self.tracker, self.tracker.living
        saved = tracker.saved(columns)
        records = tracker.interpolate(atlas, columns, start, stops)
        if tracker.are_not_poles[: len(self._poles)].any():
            raise NotAPole
        if not (merged := tracker.living[tracker.merged().any(axis=1)]).size:
            return records
        if len(stops) > 1:
            tracker.restore(saved, columns)
            first, second = np.array_split(stops, 2)
            return self._visit(start, first) + self._visit(first[-1], second)
        tracker.restore(saved, merged)
        again = tracker.advance(atlas, merged, start, stops, (stops[0] - start) / _CAREFUL_STEPS or 1.0)
        # With more tracks on a pole than it has modes, one of them has jumped, and nothing tells which.
        tracker.drop(tracker.living[tracker.merged().any(axis=1)])
        records = [part.select(~np.isin(part.column, merged)) for part in records] + again
        return [part.select(np.isin(part.column, tracker.living)) for part in records]

    def _keep(self, records: list[Records]) -> None:
        for part in (part for part in records if len(part.t)):
            solvers = self._atlas.solvers(part.t[0])
            entries = exact_entries(part, solvers, self._budget)
            if solvers.have_tables and (is_off := _is_off_tables(solvers.exact.stack, part.k0)).any():
                entries.k0[is_off], self.trouble = complex(np.nan, np.nan), _OFF_TABLE
            self.tracker.drop(entries.column[np.isnan(entries.k0)])
            # A point that is given several times in a row is one stop.
            first, last = (np.searchsorted(self._times, entries.t, side) for side in ("left", "right"))  # type: ignore[call-overload]
            for repeat in range((last - first).max()):
                rows = np.flatnonzero(first + repeat < last)
                self.placed.append(
                    ((self._first_row + first[rows] + repeat, entries.column[rows]), entries.select(rows))
                )


def _arrays(
    tracking: _Tracking, solvers_at: Callable[[float], Solvers], path: np.ndarray, count: int
) -> dict[str, Any]:
    """Those of Tracks, with at least so many columns."""
    k0 = np.full((len(path) - 1, max(len(tracking.tracker), count)), complex(np.nan, np.nan))
    for index, entries in tracking.placed:
        k0[index] = entries.k0
    # A pole that was given up stays so, whatever the tracker found for it further on.
    is_known = ~np.isnan(k0)
    k0[np.logical_or.accumulate(np.logical_or.accumulate(is_known) & ~is_known)] = complex(np.nan, np.nan)
    setup = solvers_at(path[0, 2]).exact.setup
    kz = np.empty((*k0.shape, 2 * len(setup.basis)), dtype=complex)
    for value in np.unique(path[1:, 2]):
        rows = np.flatnonzero(path[1:, 2] == value) if np.ptp(path[:, 2]) else slice(None)
        kz[rows] = standard_kz(solvers_at(value).exact.setup, k0[rows], *path[1:][rows, :2].T).reshape(kz[rows].shape)
    for (rows, columns), entries in tracking.placed:
        kz[rows[:, None], columns[:, None], entries.orders] = entries.kz
    kz[np.isnan(k0)] = complex(np.nan, np.nan)
    channels, output = far_fields(setup, k0.shape, tracking.placed)
    arrays = {"k0": k0, "all_kz": kz.reshape(*k0.shape, 2, len(setup.basis)), "channels": channels, "output": output}
    return {"setup": setup, **arrays}


@runtime_checkable
class Fitted(Protocol):
    """A model."""

    def track_poles(self, poles: Poles, **options: Any) -> Tracks: ...


def track_poles(
    solver: Solver | Fitted,
    poles: Poles,
    *,
    kx: ArrayLike | None = None,
    ky: ArrayLike | None = None,
    stack: Callable[[float], Stack] | None = None,
    parameter: ArrayLike | None = None,
    take_up: bool = False,
    max_solves: int = _MAX_SOLVES,
) -> Tracks:
    """Follow each pole through the points of a path, across sheets and out of its window.

    solver: or a model, as in `Model.track_poles`.
    kx, ky: numbers or vectors; by default those of the poles. Steps between the points are straight and adaptive.
    stack, parameter: a function from a number to a Stack, and its values. The first must give the poles' stack.
    take_up: search the poles' window at every point, and add a column for each pole that has entered it.
    A pole that cannot be followed is NaN from there on; `lost` and a warning say so.
    """
    options = {"kx": kx, "ky": ky, "stack": stack, "parameter": parameter, "take_up": take_up, "max_solves": max_solves}
    return (
        solver.track_poles(poles, **options) if isinstance(solver, Fitted) else follow(solver, None, poles, **options)
    )


def follow(
    solver: Solver,
    earlier: EarlierFits | None,
    poles: Poles,
    *,
    kx: Any = None,
    ky: Any = None,
    stack: Any = None,
    parameter: Any = None,
    take_up: Any = False,
    max_solves: Any = _MAX_SOLVES,
) -> Tracks:
    """`track_poles`, on the `earlier` fits wherever they hold."""
    require_poles(solver, poles)
    path = np.concatenate([[[poles.kx, poles.ky, 0.0]], _path(poles, kx, ky, stack, parameter)])
    path[0, 2] = path[1, 2]
    refuse_thresholds(solver.setup, poles.k0, path[:, :2])
    budget, depth = Budget(checks.budget(max_solves)), poles.window.depth
    solvers_at = solvers_along(solver, stack, poles.window.k0_range, depth)
    has_many_legs = sum(1 for _ in straight_runs(path)) >= MANY_LEGS and not np.ptp(path[:, 2])
    shared, tracking = Box.around(path[:, :2]) if has_many_legs else None, None
    with small_algebra():
        if earlier is not None and stack is None and not poles.degenerate_ranks.any():
            with contextlib.suppress(NotAPole):
                tracking = _Tracking(Atlas(solvers_at, budget, shared, earlier), budget, poles, take_up).run(path)
        # A model may be too coarse to tell nearly degenerate poles apart.
        if tracking is None or len(tracking.tracker.living) < len(tracking.tracker):
            try:
                tracking = _Tracking(Atlas(solvers_at, budget, shared), budget, poles, take_up).run(path)
            except NotAPole as error:
                where = " at the first value of the parameter" if stack else ""
                raise InputError(f"the poles are not those of this solver{where}; find them with it first") from error
        arrays, (x, y, values) = _arrays(tracking, solvers_at, path, len(poles)), path[1:].T.copy()
    tracks = Tracks(
        kx=x, ky=y, solves=budget.spent, parameter=values if stack else None, axis=poles.window.axis, **arrays
    )
    lost, trouble = np.flatnonzero(tracks.lost[-1]).tolist(), tracking.trouble
    if lost or trouble:
        parts = [f"the poles in columns {lost} were lost (see Tracks.lost)" if lost else "", trouble or _USUAL_LOSS]
        warn_of_accuracy(f"the tracks are incomplete: {'; '.join(filter(None, parts))}")
    return tracks
