"""Bound states in the continuum: points on a track where a radiating pole reaches the real axis."""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastrwa.errors import InputError
from fastrwa.exact.solver import Solver, require_solver
from fastrwa.exact.threads import blas_threads
from fastrwa.resonant.continuation.atlas import Atlas
from fastrwa.resonant.continuation.tracker import Follower, Lost, NotAPole, State
from fastrwa.resonant.continuation.tracks import solvers_along
from fastrwa.results.poles import Tracks
from fastrwa.structure import Stack, checks
from fastrwa.structure.units import from_k0
from fastrwa.surrogate.sampling import Budget
from fastrwa.surrogate.thresholds import every_channel, kz_squared

# A decay below this share of k0 is zero.
_BOUND = 1e-18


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


def _sharpest(atlases: list[Atlas], state: State) -> tuple[np.ndarray, complex]:
    """The point and the pole with the least decay, on two legs that leave one point."""
    from scipy.optimize import minimize_scalar

    found = {0.0: (atlases[0].point(0.0), state.k0)}

    def decay(u: float) -> float:
        atlas = atlases[int(u > 0)]
        found[u] = atlas.point(abs(u)), Follower(atlas, state, 0.0).advance(abs(u)).k0
        return abs(found[u][1].imag)

    if abs(state.k0.imag) > _BOUND * state.k0.real:
        minimize_scalar(decay, bounds=(-1, len(atlases) - 1), method="bounded", options={"xatol": 1e-9})
    return min(found.values(), key=lambda entry: abs(entry[1].imag))


def find_bound_states(
    solver: Solver, tracks: Tracks, *, stack: Callable[[float], Stack] | None = None, min_q: float = 1e10
) -> list[BoundState]:
    """The maxima of Q along the tracks that reach `min_q` while an order is open, located between the points.

    stack: the function that `track_poles` was given, if a parameter varied.
    """
    if not isinstance(tracks, Tracks):
        raise InputError(f"tracks must be the result of track_poles, not {reprlib.repr(tracks)}")
    if (stack is None) != (tracks.parameter is None):
        raise InputError("give stack= if, and only if, the tracks follow a parameter: the function that made them")
    min_q, known = checks.positive("min_q", min_q), tracks.k0.real[~np.isnan(tracks.k0)]
    if not known.size:
        return []
    base = require_solver(solver) if solver.stack.is_analytic or stack else solver.with_stack(tracks.stack)
    solver_at, budget, states = solvers_along(base, stack, (0.99 * known.min(), 1.01 * known.max())), Budget(), []
    path = np.stack([tracks.kx, tracks.ky, 0 * tracks.kx if tracks.parameter is None else tracks.parameter], axis=1)
    distinct = np.flatnonzero(np.r_[True, np.diff(path, axis=0).any(axis=1)])
    for mode in range(tracks.shape[1]):
        rows = distinct[tracks.on_standard_sheet[distinct, mode]]
        decay = np.maximum(np.abs(tracks.k0[rows, mode].imag), _BOUND * tracks.k0[rows, mode].real)
        for i, row in enumerate(rows):
            beside = [j for j in (i - 1, i + 1) if 0 <= j < len(rows)]
            # Two equal values, as on either side of Γ, have their maximum between them.
            if not beside or not all(decay[i] < decay[j] * (1 + 1e-6 * (j - i)) for j in beside):
                continue
            if decay[beside].max() < 1e3 * _BOUND * tracks.k0[row, mode].real:
                continue
            atlases = [Atlas(solver_at, path[row], path[rows[j]], budget, np.empty(0)) for j in beside]
            try:
                with blas_threads(1):
                    point, k0 = _sharpest(atlases, State(complex(tracks.k0[row, mode]), tracks._kz[row, mode]))
            except NotAPole as error:
                raise InputError("the tracks are not those of this solver; make them with it first") from error
            except Lost:
                point, k0 = path[row], tracks.k0[row, mode]
            setup = solver_at(point[2]).setup
            squares = kz_squared(setup, np.array([k0.real]), point[:2], *every_channel(setup)).real
            q_factor = k0.real / (2 * abs(k0.imag)) if k0.imag else np.inf
            # At a light line Q also diverges, but only because the last channel closes.
            if q_factor >= min_q and squares.max() > 1e-5 * k0.real**2:
                spectral = (float(from_k0(axis, k0.real)) for axis in ("energy", "wavelength", "frequency"))
                value = None if stack is None else float(point[2])
                states.append(BoundState(mode, float(point[0]), float(point[1]), value, *spectral, float(q_factor)))  # type: ignore[call-arg]
    return states
