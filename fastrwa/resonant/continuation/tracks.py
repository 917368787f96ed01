"""Poles along a path in k, or along a parameter of the structure."""

import functools
import reprlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastrwa.errors import AccuracyWarning, InputError, OutOfRangeError
from fastrwa.exact.solver import Solver, require_solver
from fastrwa.exact.threads import blas_threads
from fastrwa.resonant.continuation.atlas import Atlas
from fastrwa.resonant.continuation.tracker import Follower, Lost, NotAPole, State
from fastrwa.resonant.poles.search import search
from fastrwa.results.points import finite_array
from fastrwa.results.poles import Poles, Tracks, are_same
from fastrwa.structure import Material, Stack, checks
from fastrwa.surrogate.sampling import Budget, OutOfSolves, analytic_solver

# Tracks that have merged try again, in at least this many steps.
_CAREFUL_STEPS = 30
# Outside the window that it was made for, a table's fit may be this much worse, or this wrong, and still be used.
_WORSE_FIT, _GOOD_FIT = 3.0, 1e-4
_OFF_TABLE = (
    "a track left the range in which the fit to a table holds; find the poles in a window that covers the whole "
    "track, or use Material.fit"
)


def solvers_along(solver: Solver, stack: Any, k0_range: tuple[float, float]) -> Callable[[float], Solver]:
    """The analytic solver at each value of the parameter."""
    if stack is not None and not callable(stack):
        raise InputError(f"stack is {reprlib.repr(stack)}; give a function from the parameter to a Stack")

    @functools.lru_cache(maxsize=16)
    def solver_at(value: float) -> Solver:
        built = solver.stack if stack is None else stack(float(value))
        if not isinstance(built, Stack):
            raise InputError(f"stack({value:g}) returned {reprlib.repr(built)}; it must return a Stack")
        other = solver if stack is None else solver.with_stack(built)
        if not np.array_equal(other.setup.basis, solver.setup.basis):
            raise InputError(
                f"stack({value:g}) changes which harmonics are kept; give the solver orders=, not harmonics="
            )
        return analytic_solver(other, k0_range)

    return solver_at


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


def _legs(path: np.ndarray) -> Iterator[tuple[int, int]]:
    """The first and last index of each straight run."""
    first, direction = 0, np.zeros(3)
    for i, step in enumerate(np.diff(path, axis=0)):
        if step.any():
            unit = step / np.linalg.norm(step)
            if (
                direction.any()
                and np.abs(unit - direction).max() > 1e-15 * np.abs(path).max() / np.linalg.norm(step) + 1e-13
            ):
                yield first, i
                first, direction = i, unit
            direction = direction if direction.any() else unit
    yield first, len(path) - 1


def _twins(k0: complex, kz: np.ndarray, others: list[State | None]) -> int:
    known = [other for other in others if other is not None]
    their_kz = np.reshape([other.kz for other in known], (-1, *kz.shape))
    return int(are_same(k0, kz, np.array([other.k0 for other in known]), their_kz).sum())


def _new_states(poles: Poles, known: list[State | None]) -> list[State]:
    """Those of the poles that are not among the known ones."""
    each = zip(poles.k0, poles._kz, poles._degenerate_ranks.tolist(), strict=True)
    return [State(complex(k0), kz, rank=rank) for k0, kz, rank in each if rank >= _twins(k0, kz, known)]


def _follows_tables(stack: Stack, fit_of: Callable[[Material], Material], k0: float) -> bool:
    for table in (material for material in stack.materials if not material.is_analytic):
        fit, at = fit_of(table), np.array([k0])
        try:
            true = np.r_[table.tensor_at(at)[0], table.mu_at(at)]
        except OutOfRangeError:
            return False
        error = np.abs(np.r_[fit.tensor_at(at)[0], fit.mu_at(at)] - true).max() / max(np.abs(true).max(), 1)
        if error > max(_WORSE_FIT * (fit.fit_error or 0.0), _GOOD_FIT):
            return False
    return True


def _drop_off_tables(
    states: list[State | None], solver: Solver, stack: Any, parameter: float, k0_range: tuple[float, float], fit_of: Any
) -> bool:
    """In place, lose the states outside the fitted range at which a fit no longer follows its table. True if any."""
    outside = [
        (i, state.k0.real)
        for i, state in enumerate(states)
        if state and not k0_range[0] <= state.k0.real <= k0_range[1]
    ]
    tabulated = stack(float(parameter)) if stack is not None and outside else solver.stack
    dropped = [column for column, k0 in outside if not _follows_tables(tabulated, fit_of, k0)]
    for column in dropped:
        states[column] = None
    return bool(dropped)


def _advance(atlas: Atlas, states: list[State | None], followers: dict[int, Follower], since: float, t: float) -> None:
    """In place, take every state from `since` to t."""
    atlas.forget_before(since)
    before, columns = states.copy(), list(range(len(states)))
    for longest in (1.0, (t - since) / _CAREFUL_STEPS):
        for column in columns:
            try:
                if (state := before[column]) is not None:
                    if column not in followers:
                        followers[column] = Follower(atlas, state, since)
                    states[column] = followers[column].advance(t, longest)
            except Lost:
                states[column] = None
        # With more tracks on a pole than it has modes, one of them has jumped, and nothing tells which.
        columns = [i for i, s in enumerate(states) if s is not None and _twins(s.k0, s.kz, states) > s.crowd]
        for column in columns:
            states[column] = None
            followers.pop(column)


def track_poles(
    solver: Solver,
    poles: Poles,
    *,
    kx: Any = None,
    ky: Any = None,
    stack: Callable[[float], Stack] | None = None,
    parameter: Any = None,
    take_up: bool = False,
    max_solves: int = 100_000,
) -> Tracks:
    """Follow each pole through the points of a path, across sheets and out of its window.

    kx, ky: numbers or vectors; by default those of the poles. Steps between the points are straight and adaptive.
    stack, parameter: a function from a number to a Stack, and its values. The first must give the poles' stack.
    take_up: search the poles' window at every point, and add a column for each pole that has entered it.
    A pole that cannot be followed is NaN from there on; `lost` and a warning say so.
    """
    require_poles(solver, poles)
    path = np.concatenate([[[poles.kx, poles.ky, 0.0]], _path(poles, kx, ky, stack, parameter)])
    path[0, 2] = path[1, 2]
    low, high = poles.window.k0_range
    solver_at, budget = solvers_along(solver, stack, (low, high)), Budget(checks.budget(max_solves))
    fit_of = functools.cache(lambda table: table.analytic((low, high)))
    states: list[State | None] = [*_new_states(poles, [])]
    rows: list[list[State | None]] = []
    trouble = ""
    try:
        with blas_threads(1):
            for first, last in _legs(path):
                atlas = Atlas(solver_at, path[first], path[last], budget, np.array([s.k0 for s in states if s]))
                distance = np.linalg.norm(path[first : last + 1] - path[first], axis=1)
                followers: dict[int, Follower] = {}
                times = distance / (distance[-1] or 1.0)
                for point, since, t in zip(path[first + 1 :], times[:-1], times[1:], strict=False):
                    _advance(atlas, states, followers, since, t)
                    if _drop_off_tables(states, solver, stack, point[2], (low, high), fit_of):
                        trouble = _OFF_TABLE
                    if take_up:
                        found, incomplete = search(solver_at(point[2]), poles.window, point[:2], budget)
                        states += _new_states(found, states)
                        trouble = trouble or (incomplete and f"a search for entering poles is incomplete: {incomplete}")
                    rows.append([state and State(state.k0, state.kz) for state in states])
    except OutOfSolves:
        trouble = f"it used all of max_solves={max_solves}"
    except NotAPole as error:
        raise InputError(
            "the poles are not those of this solver"
            + (" at the first value of the parameter" if stack else "")
            + "; find them with it first"
        ) from error
    k0 = np.full((len(path) - 1, len(states)), complex(np.nan, np.nan))
    kz = np.full((*k0.shape, 2, len(poles.setup.basis)), complex(np.nan, np.nan))
    for i, row in enumerate(rows):
        for column, state in enumerate(row):
            if state is not None:
                k0[i, column], kz[i, column] = state.k0, state.kz
    x, y, values = path[1:].T.copy()
    tracks = Tracks(solver_at(values[0]).setup, k0, kz, x, y, budget.spent, values if stack else None)
    lost = np.flatnonzero(tracks.lost[-1]).tolist()
    if lost or trouble:
        usual = "as a rule, such a pole runs to zero frequency, far from the real axis, or into a material's pole"
        parts = [f"the poles in columns {lost} were lost (see Tracks.lost)" if lost else "", trouble or usual]
        warnings.warn(f"the tracks are incomplete: {'; '.join(filter(None, parts))}", AccuracyWarning, stacklevel=2)
    return tracks
