"""Bound states in the continuum: points on a track where a radiating pole reaches the real axis."""

import reprlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fastrwa.errors import InputError
from fastrwa.exact.solver import Solver, require_solver
from fastrwa.resonant.continuation.atlas import Atlas
from fastrwa.resonant.continuation.entries import exact_entries
from fastrwa.resonant.continuation.tracker import Tracker
from fastrwa.resonant.continuation.tracks import NotAPole, on_surrogate, solvers_along
from fastrwa.resonant.poles.search import small_algebra
from fastrwa.results.bands import Bands
from fastrwa.results.poles import Tracks
from fastrwa.structure import Stack, checks
from fastrwa.structure.units import from_k0
from fastrwa.surrogate.sampling import Budget
from fastrwa.surrogate.thresholds import every_channel, kz_squared

# A decay below the first share of k0 is zero. A mode that is below the second on both sides is bound all along.
_BOUND, _BOUND_ALL_ALONG = 1e-18, 1e-15
# Two decays this close are equal, as on either side of Γ, and have their minimum between them.
_EQUAL = 1e-6
# The minimum is located to this share of the distance between two points.
_LOCATION = 1e-9
# At a light line Q also diverges, but only because the last channel closes: its kz² is below this share of k0².
_CLOSING = 1e-5


@dataclass(frozen=True)
class BoundState:
    """A maximum of Q on the track in column `mode`."""

    mode: int
    kx: float
    ky: float
    parameter: float | None
    energy: float
    wavelength: float
    frequency: float
    q_factor: float


def _minima(k0: np.ndarray) -> Iterator[tuple[int, list[int]]]:
    """Each point of a track at which the decay is least, and the points beside it."""
    decay = np.maximum(np.abs(k0.imag), _BOUND * k0.real)
    for i in range(len(k0)):
        beside = [j for j in (i - 1, i + 1) if 0 <= j < len(k0)]
        is_least = beside and all(decay[i] < decay[j] * (1 + _EQUAL * (j - i)) for j in beside)
        if is_least and decay[beside].max() >= _BOUND_ALL_ALONG * k0[i].real:
            yield i, beside


def _sharpest(atlases: list[Atlas], budget: Budget, k0: complex, kz: np.ndarray) -> tuple[np.ndarray, complex]:
    """The point and the pole with the least decay, on the legs that leave a pole of the standard sheet."""
    from scipy.optimize import minimize_scalar

    found = [(atlases[0].point(0.0), k0)]
    if abs(k0.imag) <= _BOUND * k0.real:
        return found[0]
    start = on_surrogate(atlases[0], budget, 0.0, np.array([k0]), kz[None], np.zeros((1, len(kz)), dtype=bool))

    def decay(u: float) -> float:
        atlas, t, tracker = atlases[int(u > 0)], abs(u), Tracker(len(kz))
        tracker.start_leg(atlas.length)
        records = tracker.advance(atlas, tracker.add(0.0, *start, np.zeros(1, dtype=int)), 0.0, np.array([t]))
        if tracker.are_not_poles.any():
            raise NotAPole
        if not records or np.isnan(there := exact_entries(records[0], atlas.solvers(t), budget).k0[0]):
            return abs(k0)
        found.append((atlas.point(t), there))
        return abs(there.imag)

    minimize_scalar(decay, bounds=(-1, len(atlases) - 1), method="bounded", options={"xatol": _LOCATION})
    return min(found, key=lambda entry: abs(entry[1].imag))


def find_bound_states(
    solver: Solver, tracks: Tracks | Bands, *, stack: Callable[[float], Stack] | None = None, min_q: float = 1e10
) -> list[BoundState]:
    """The maxima of Q along the tracks that reach `min_q` while an order is open, located between the points.

    tracks: or the bands along a path. stack: the function that `track_poles` was given, if a parameter varied.
    """
    if not isinstance(tracks, Tracks | Bands) or tracks.k0.ndim != 2:
        raise InputError(
            f"tracks must be the result of track_poles, or of band_structure on a path, not {reprlib.repr(tracks)}"
        )
    parameter = tracks.parameter if isinstance(tracks, Tracks) else None
    if (stack is None) != (parameter is None):
        raise InputError("give stack= if, and only if, the tracks follow a parameter: the function that made them")
    min_q, known = checks.positive("min_q", min_q), tracks.k0.real[~np.isnan(tracks.k0)]
    if not known.size:
        return []
    solvers_at, budget, states = solvers_along(require_solver(solver), stack, (known.min(), known.max())), Budget(), []
    path = np.stack([tracks.kx, tracks.ky, 0 * tracks.kx if parameter is None else parameter], axis=1)
    distinct = np.flatnonzero(np.r_[True, np.diff(path, axis=0).any(axis=1)])
    for mode, is_standard in enumerate(tracks.on_standard_sheet.T):
        rows = distinct[is_standard[distinct]]
        for i, beside in _minima(tracks.k0[rows, mode]):
            atlases = [Atlas(solvers_at, budget) for _ in beside]
            for atlas, j in zip(atlases, beside, strict=True):
                atlas.enter(path[rows[i]], path[rows[j]], np.empty(0))
            try:
                with small_algebra():
                    pole = complex(tracks.k0[rows[i], mode]), tracks.all_kz[rows[i], mode].ravel()
                    point, k0 = _sharpest(atlases, budget, *pole)
            except NotAPole as error:
                raise InputError("the tracks are not those of this solver; make them with it first") from error
            setup = solvers_at(point[2]).exact.setup
            squares = kz_squared(setup, np.array([k0.real]), point[:2], *every_channel(setup)).real
            q_factor = k0.real / (2 * abs(k0.imag)) if k0.imag else np.inf
            if q_factor >= min_q and squares.max() > _CLOSING * k0.real**2:
                spectral = (float(from_k0(axis, k0.real)) for axis in ("energy", "wavelength", "frequency"))
                value = None if stack is None else float(point[2])
                states.append(BoundState(mode, float(point[0]), float(point[1]), value, *spectral, float(q_factor)))  # type: ignore[call-arg]
    return states
