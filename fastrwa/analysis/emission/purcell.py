"""The Purcell factor: the zone integral at rising accuracy, and the checks of its result."""

import warnings
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.analysis.emission.dipole import parse_orientation, parse_position
from fastrwa.analysis.emission.integral import LEAST_RATE, integrate_zone
from fastrwa.analysis.emission.problem import Problem, TooFewHarmonics
from fastrwa.analysis.emission.result import Emission
from fastrwa.analysis.emission.spectrum import along_band, first_energies
from fastrwa.analysis.emission.tiles import Tile, Tiling
from fastrwa.analysis.media import other_truncations, simplest_solver
from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.exact.solver import Solver, require_solver
from fastrwa.kernels.surrogate.panels import DOWN, GUIDED, TOTAL, UP
from fastrwa.results.points import parse_points
from fastrwa.structure import checks
from fastrwa.surrogate.sampling import Budget

_TOLERANCES = (1e-8, 0.1)
# Each surrogate is this many times more accurate than the one that it is compared with.
_STEP, _MOST_STEPS = 10.0, 4
# The finer of two surrogates is taken to be off by this share of their difference.
_SHARE_OF_DRIFT = 0.3
# The shares of tol for the quadrature and for interpolation in energy. These errors and that one add in quadrature.
_QUADRATURE_SHARE, _INTERPOLATION_SHARE = 0.9, 0.3
# The checks are made at so many energies spread over the range, and so many where the spectrum is roughest.
_SPREAD, _ROUGHEST = 4, 4
# The share of the harmonics along each axis that the check of the truncation keeps, and its tolerance.
_FEWER, _TRUNCATION_TOL = 0.75, 4e-3
_POOR_TRUNCATION = 0.1


def _spread(k0: np.ndarray) -> np.ndarray:
    among = first_energies(len(k0))
    count = len(among) if len(among) <= _SPREAD + _ROUGHEST else _SPREAD
    return among[np.linspace(0, len(among) - 1, count).round().astype(int)]


def _probes(k0: np.ndarray, values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The energies that are spread over the range, and those `among` some others where the values bend most."""
    x, y = k0[among], np.log(np.maximum(values[among], LEAST_RATE))
    bends = abs(np.diff(np.diff(y) / np.diff(x))) * (x[2:] - x[:-2])
    return np.union1d(_spread(k0), among[1 + np.argsort(bends)[-_ROUGHEST:]])


class _Level:
    """The integrals with one set of tiles, each computed when it is first asked for."""

    def __init__(self, problem: Problem, tiles: list[Tile], tol: float) -> None:
        self._problem, self._tiles, self._tol = problem, tiles, tol
        self._sums = np.full((len(problem.k0), 6), np.nan)

    def at(self, energies: np.ndarray) -> np.ndarray:
        if len(new := energies[np.isnan(self._sums[energies, 0])]):
            self._sums[new] = integrate_zone(self._problem, self._tiles, new, _QUADRATURE_SHARE * self._tol)
        return self._sums[energies]

    @property
    def integrated(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self._sums[:, 0]))

    def spectrum(self, bands: list[np.ndarray]) -> np.ndarray:
        """At every energy. bands: runs of k0 along which the materials are smooth."""
        k0, tol = self._problem.k0, _INTERPOLATION_SHARE * self._tol
        starts = [int(np.searchsorted(k0, band[0])) for band in bands]
        # All at once is faster, for energies that are each a band of their own.
        self.at(np.array(starts))
        parts = [along_band(b, lambda i, s=start: self.at(s + i), tol) for b, start in zip(bands, starts, strict=True)]  # type: ignore[misc]
        return np.concatenate(parts)

    def drift(self, other: "_Level", energies: np.ndarray) -> float:
        """The largest difference in any power, relative to the total."""
        own = self.at(energies)
        moved = abs(own - other.at(energies))[:, TOTAL:-1].max(axis=1)
        return float((moved / np.maximum(own[:, TOTAL], LEAST_RATE)).max())


def _integrate(problem: Problem, tol: float, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
    """The integrals (F, 5) and their errors (F,). The surrogates are refined until a coarser one agrees."""
    tiling, probes = Tiling(problem, budget, tol), _spread(problem.k0)
    fine, drift = _Level(problem, tiling.refined(tol), tol), 0.0
    for step in range(1, 1 if tiling.is_exact else _MOST_STEPS + 1):
        coarse, fine = fine, _Level(problem, tiling.refined(tol / _STEP**step), tol)
        if (drift := fine.drift(coarse, probes)) <= tol:
            totals = fine.spectrum(tiling.bands)[:, TOTAL]
            probes = np.union1d(probes, _probes(problem.k0, totals, fine.integrated))
            if (drift := fine.drift(coarse, probes)) <= tol:
                break
    sums = fine.at(np.arange(len(problem.k0))) if tiling.is_exact else fine.spectrum(tiling.bands)
    scale = np.maximum(sums[:, TOTAL], LEAST_RATE)
    imbalance = sums[:, UP:-1].sum(axis=1) - sums[:, TOTAL]
    imbalance = np.where(problem.lossless, abs(imbalance), imbalance)
    return sums[:, :-1], np.maximum(np.hypot(sums[:, -1], _SHARE_OF_DRIFT * drift * scale), imbalance)


def _truncation_changes(
    solver: Solver, k0: np.ndarray, values: np.ndarray, dipole: tuple, budget: Budget
) -> np.ndarray:
    """The relative change of the values, at some of the frequencies, with another truncation."""
    *fewer, more = other_truncations(solver, _FEWER)
    try:
        problem = Problem((*fewer, more)[0], k0, *dipole)
    except TooFewHarmonics:
        problem = Problem(more, k0, *dipole)
    probes = _probes(k0, values, np.arange(len(k0)))
    tiles = Tiling(problem, budget, _TRUNCATION_TOL).refined(_TRUNCATION_TOL)
    other = integrate_zone(problem, tiles, probes, _TRUNCATION_TOL)[:, TOTAL]
    return abs(other - values[probes]) / np.maximum(values[probes], LEAST_RATE)


def purcell_factor(
    solver: Solver,
    *,
    energy: ArrayLike | None = None,
    wavelength: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
    position: ArrayLike,
    orientation: Literal["x", "y", "z", "isotropic"] | ArrayLike = "isotropic",
    tol: float = 1e-3,
    check_harmonics: bool = True,
) -> Emission:
    """The power of one electric dipole, relative to the same dipole in the bulk of its medium.

    position: (x, y, z) in µm, in a cladding or a lossless part of a layer. z < 0 is the cover.
    orientation: "x", "y", "z", a real or complex vector, or "isotropic" for the average over all.
    tol: the relative error of the integral over the zone, at the solver's truncation.
    check_harmonics: repeat some energies with fewer harmonics, for `harmonics_error`.

    Give all energies in one call: they share their exact solves.
    """
    solver = require_solver(solver)
    points = parse_points(solver.stack, (energy, wavelength, frequency), (None,) * 4, incident=False)
    if np.iscomplexobj(points.spectral):
        raise InputError(f"{points.axis} is complex, but a dipole is driven at a real {points.axis}; give real values")
    dipole, tol = (parse_position(position), parse_orientation(orientation)), checks.positive("tol", tol)
    if not _TOLERANCES[0] <= tol <= _TOLERANCES[1]:
        raise InputError(f"tol is {tol:g}; give a relative error from {_TOLERANCES[0]:g} to {_TOLERANCES[1]:g}")
    k0, which = np.unique(points.k0, return_inverse=True)
    budget, columns, changes = Budget(), np.zeros((6, len(k0))), np.full(1, np.nan)
    if len(k0):
        problem = Problem(solver, k0, *dipole)
        simplest_solver(solver).in_cartesian("emission rates")  # for its warning
        sums, error = _integrate(problem, tol, budget)
        total, up, down, guided = np.maximum(sums[:, [TOTAL, UP, DOWN, GUIDED]], 0).T
        absorbed = np.where(problem.lossless, 0.0, np.maximum(total - up - down, 0))
        columns = np.array([total, up, down, guided, absorbed, error])
        if problem.is_unpatterned:
            changes = np.zeros(1)
        elif check_harmonics:
            changes = _truncation_changes(solver, k0, total, dipole, budget)
        # A band edge that moves past one energy changes it by any amount, so the warning goes by the median.
        _warn(float((error / np.maximum(total, LEAST_RATE)).max()), tol, float(np.median(changes)))
    truncation = float(changes.max())
    shaped: Any = columns[:, which.reshape(points.spectral.shape)]
    return Emission(  # type: ignore[call-arg]
        solver.setup, points.axis, points.spectral, *dipole, *shaped, tol, truncation, budget.spent, solver.threads
    )


def _warn(error: float, tol: float, truncation: float) -> None:
    if not error <= tol:
        warnings.warn(
            f"tol={tol:g} was not reached: the relative error is up to {error:.1e} (see .error). An energy may be "
            "on a band edge, where the rate jumps or diverges, or tol may be below rounding",
            AccuracyWarning,
            stacklevel=3,
        )
    if truncation > _POOR_TRUNCATION:
        warnings.warn(
            f"the Purcell factor changes by {truncation:.0%} with the number of harmonics; keep more of them",
            AccuracyWarning,
            stacklevel=3,
        )
