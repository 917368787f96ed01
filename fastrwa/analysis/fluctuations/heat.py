"""Radiative heat transfer across a gap: the coefficient, its spectrum, and the transmission at single points."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.analysis.fluctuations.bodies import Bodies, Placements, broadcast, find_gap, require_transparent
from fastrwa.analysis.fluctuations.checks import CHECK_TOL, finished, relative, truncation_change, warn_of_errors
from fastrwa.analysis.fluctuations.integral import decay_for, new_budget, parse_tol
from fastrwa.analysis.fluctuations.sweeps import FewSeparations
from fastrwa.analysis.fluctuations.thermal import Temperatures, first_panels
from fastrwa.analysis.fluctuations.transmission import Transmission, TransmissionOverZone, parse_half_spaces
from fastrwa.analysis.media import densest_index, require_outgoing_claddings
from fastrwa.analysis.quadrature.adaptive import Sums
from fastrwa.analysis.quadrature.panels import joined
from fastrwa.errors import AccuracyWarning, InputError, OutOfRangeError
from fastrwa.exact.solver import Solver, require_solver
from fastrwa.results.fluctuations import HeatSpectrum, HeatTransfer
from fastrwa.results.points import Points, parse_points
from fastrwa.structure import Stack, checks
from fastrwa.structure.dispersion import overlap
from fastrwa.structure.units import from_k0, spectral_argument, to_k0
from fastrwa.surrogate.sampling import Budget

Temperature = ArrayLike | tuple[ArrayLike, ArrayLike]
Band = tuple[float, float] | None
_PER_SQUARE_METRE = 1e12
# Data that leave out more than the first share of the thermal weight get a warning, and more than the second an error.
_UNSEEN_WARNING, _UNSEEN_ERROR = 0.25, 0.6
# A spectrum is computed to tol of itself, or of this share of a black body's if that is more.
_LEAST_SPECTRUM = 1e-9
_FREQUENCIES_AT_ONCE = 64
# Most of a black body's heat lies below this ħω/kT.
_PEAK = 6.0
# A point exactly on the gap's light line, where its two plane waves are one, is moved by this share of k0.
_OFF_LIGHT_LINE = 1e-9


class _Problem(NamedTuple):
    solver: Solver
    gap: int
    placements: Placements
    half_spaces: tuple[bool, bool]

    @classmethod
    def parse(cls, solver: Solver, gap: Any, sweep: tuple[Any, Any, Any], half_spaces: Any) -> "_Problem":
        gap = find_gap(require_solver(solver).stack, gap, "heat transfer")
        placements = Placements.parse(solver.stack.layers[gap].thickness, *sweep)
        return cls(solver, gap, placements, parse_half_spaces(Bodies(solver, gap, placements), half_spaces))

    def bodies(self, solver: Solver | None = None) -> Bodies:
        upper, lower = self.half_spaces
        return Bodies(solver or self.solver, self.gap, self.placements, (not upper, not lower))

    def over_zone(self, bodies: Bodies, tol: float, budget: Budget, k0: np.ndarray) -> TransmissionOverZone:
        """k0: the frequencies that matter, rising."""
        probes = k0[np.linspace(0, len(k0) - 1, 6).round().astype(int)[1:-1]]
        require_transparent(bodies.medium, k0)
        return TransmissionOverZone(Transmission(bodies, decay_for(tol), budget), tol, probes)

    def cases(self, temperatures: Temperatures) -> tuple[np.ndarray, np.ndarray, list[Any]]:
        """Each case's position among the temperatures and among the placements, and the fields that describe it."""
        pair, placement = broadcast({"temperature": temperatures.which, "separation or shift": self.placements.which})
        upper, lower = (np.array(column[pair])[()] for column in temperatures.pairs.T)
        described = [upper, lower if temperatures.differ else None, *self.placements.fields(pair.shape)]
        return pair, placement, [self.solver.setup, self.gap, *described]

    def spectrum(self, temperatures: Temperatures, axis: str, spectral: np.ndarray, sums: Sums, *rest: Any) -> Any:
        """sums: (spectral.size, placements), over the zone. rest: tol, harmonics_error and solves."""
        pair, placement, described = self.cases(temperatures)
        k0, shape = to_k0(axis, spectral).ravel(), (*pair.shape, *spectral.shape)
        transmission, error = (_PER_SQUARE_METRE * part.T[placement] for part in (sums.value, sums.whole_error))
        weight = temperatures.weights(k0).T[pair] * (k0 / spectral.ravel())
        arrays = (np.maximum(transmission, 0), weight * np.maximum(transmission, 0), weight * error)
        return HeatSpectrum(*described, axis, spectral, *(array.reshape(shape)[()] for array in arrays), *rest)  # type: ignore[call-arg]


def heat_transfer(
    solver: Solver,
    *,
    gap: int,
    temperature: Temperature,
    separation: ArrayLike | None = None,
    shift_x: ArrayLike = 0.0,
    shift_y: ArrayLike = 0.0,
    energy: Band = None,
    wavelength: Band = None,
    frequency: Band = None,
    half_spaces: tuple[bool, bool] | None = None,
    tol: float = 1e-3,
    check_harmonics: bool = True,
    max_solves: int | None = None,
) -> HeatTransfer:
    """The heat that radiation carries between the bodies above and below `solver.stack.layers[gap]`.

    temperature: in K, for the coefficient dq/dT; or a tuple (upper, lower), for the flux between two.
    separation: widths of the gap in µm, in place of its own. shift_x, shift_y: of the lower body, in µm.
        These and the temperatures may be arrays, which broadcast and share their solves.
    energy, wavelength or frequency: a band (low, high) to integrate over, in place of the whole spectrum.
    half_spaces: whether the cover and the substrate are part of the bodies. By default each is, unless it is vacuum
        or the gap's medium behind some layers; then the body is finite, and what passes through it is lost.
    tol: the relative error of the integral, at the solver's truncation.
    check_harmonics: repeat the integral roughly with half of the orders, for `harmonics_error`.
    """
    problem = _Problem.parse(solver, gap, (separation, shift_x, shift_y), half_spaces)
    temperatures, tol = Temperatures.parse(temperature), parse_tol(tol)
    pair, placement, described = problem.cases(temperatures)
    bodies = problem.bodies()
    budget, is_whole = new_budget(bodies, max_solves), energy is None and wavelength is None and frequency is None
    if is_whole:
        low, high = _covered_range(bodies.stack, temperatures, tol)
    else:
        axis, band = spectral_argument(energy, wavelength, frequency)
        low, high = np.sort(to_k0(axis, _parse_band(axis, band)))
    panels = first_panels(bodies.stack, temperatures, low, high)

    def directly(bodies: Bodies, tol: float) -> tuple[Sums, np.ndarray, Sums]:
        zone = problem.over_zone(bodies, tol, budget, panels.ends.mean(axis=1))
        return zone.over_frequency(panels, 1.0, temperatures.weights)

    def integrate(solver: Solver, tol: float) -> tuple[Sums, np.ndarray, Sums]:
        typical = np.clip([_PEAK * temperatures.k0[1] if is_whole else high], low, high)
        few = FewSeparations(problem.placements, tol, float((typical * densest_index([bodies.medium], typical))[0]))
        if few.is_worthwhile and not bodies.is_flat:
            totals, k0, nodes = directly(problem._replace(placements=few.placements).bodies(solver), tol)
            totals, nodes = few.spread(totals, nodes)
            if (totals.error <= tol * totals.value).all() or budget.spent > budget.most / 2:
                return totals, k0, nodes
        return directly(problem.bodies(solver), tol)

    with finished(budget):
        totals, k0, nodes = integrate(solver, tol)
    value, error = np.maximum(totals.value, 0), totals.whole_error
    unseen = _unseen(temperatures, (low, high), nodes.value) if is_whole else 0 * error
    change = truncation_change(
        solver, check_harmonics, value, lambda other: integrate(other, max(tol, CHECK_TOL))[0].value
    )
    if is_whole and (low > 0 or high < temperatures.highest_k0(tol)):
        _warn_of_range(temperatures, tol, (low, high), relative(unseen, value)[pair, placement].max())
    warn_of_errors("heat transfer", relative(error, value)[pair, placement], tol, change[pair, placement], budget)
    rest = (tol, change[pair, placement][()], budget.spent)
    spectrum = problem.spectrum(temperatures, "energy", from_k0("energy", k0), nodes, *rest)
    value, error = (_PER_SQUARE_METRE * array[pair, placement] for array in (value, error + unseen))
    return HeatTransfer(*described, value, error, spectrum, *rest)  # type: ignore[call-arg]


def heat_spectrum(
    solver: Solver,
    *,
    gap: int,
    temperature: Temperature,
    energy: ArrayLike | None = None,
    wavelength: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
    separation: ArrayLike | None = None,
    shift_x: ArrayLike = 0.0,
    shift_y: ArrayLike = 0.0,
    half_spaces: tuple[bool, bool] | None = None,
    tol: float = 1e-3,
    check_harmonics: bool = True,
    max_solves: int | None = None,
) -> HeatSpectrum:
    """The spectrum of `heat_transfer` at given energies, wavelengths or frequencies, each to `tol` of itself."""
    problem = _Problem.parse(solver, gap, (separation, shift_x, shift_y), half_spaces)
    temperatures, tol = Temperatures.parse(temperature), parse_tol(tol)
    points, bodies = _real_points(solver, (energy, wavelength, frequency), None, None), problem.bodies()
    placement, budget = problem.cases(temperatures)[1], new_budget(bodies, max_solves)
    k0, which = np.unique(broadcast({points.axis: points.k0})[0], return_inverse=True)

    def integrate(bodies: Bodies, tol: float, k0: np.ndarray) -> Sums:
        zone = problem.over_zone(bodies, tol, budget, k0)

        def at(part: np.ndarray) -> Sums:
            least = _LEAST_SPECTRUM * part[:, None] ** 2
            return zone.at(part, lambda values, _: tol * np.maximum(np.abs(values), least))

        return joined(*map(at, np.array_split(k0, -(-len(k0) // _FREQUENCIES_AT_ONCE))))

    with finished(budget):
        sums = integrate(bodies, tol, k0)
    # Lines move with the truncation, so the check compares the whole of the spectrum's difference with its area.
    some = np.unique(np.linspace(0, len(k0) - 1, _FREQUENCIES_AT_ONCE // 4).round().astype(int))
    change = truncation_change(
        solver,
        check_harmonics,
        sums.value[some].sum(axis=0),
        lambda other: (
            sums.value[some]
            + np.abs(integrate(problem.bodies(other), max(tol, CHECK_TOL), k0[some]).value - sums.value[some])
        ).sum(axis=0),
    )
    sizes = np.maximum(sums.value, _LEAST_SPECTRUM * k0[:, None] ** 2)
    warn_of_errors("spectrum", relative(sums.whole_error, sizes), tol, change, budget)
    sums = Sums(*(part[which.ravel()] for part in sums))
    return problem.spectrum(temperatures, points.axis, points.spectral, sums, tol, change[placement][()], budget.spent)


def heat_transmission(
    solver: Solver,
    *,
    gap: int,
    energy: ArrayLike | None = None,
    wavelength: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
    kx: ArrayLike = 0.0,
    ky: ArrayLike = 0.0,
    separation: ArrayLike | None = None,
    shift_x: ArrayLike = 0.0,
    shift_y: ArrayLike = 0.0,
    half_spaces: tuple[bool, bool] | None = None,
) -> np.ndarray:
    """The transmission of heat from the upper body to the lower, summed over orders and polarizations.

    It is at most 1 for each. The spectral argument, kx and ky broadcast, and k may lie outside the light cone.
    The axes of a sweep over separation and shift come first. The other arguments are those of `heat_transfer`.
    """
    problem = _Problem.parse(solver, gap, (separation, shift_x, shift_y), half_spaces)
    points, bodies = _real_points(solver, (energy, wavelength, frequency), kx, ky), problem.bodies()
    k0, kx, ky = (array.ravel() for array in np.broadcast_arrays(points.k0, points.kx, points.ky))
    shape, k = (*problem.placements.which.shape, *points.shape), np.column_stack([kx, ky])
    if not k0.size:
        return np.zeros(shape)
    require_transparent(bodies.medium, k0)
    require_outgoing_claddings(solver.stack, k0)
    squares = (k0**2 * bodies.medium.eps_at(k0) * bodies.medium.mu_at(k0)).real
    grazes = np.zeros(len(k0), dtype=bool)
    for vector in bodies.solver.setup.vectors:
        grazes |= np.abs(np.square(k + vector).sum(axis=1) - squares) < _OFF_LIGHT_LINE * squares
    values = Transmission(bodies, np.inf, Budget())(k0 * (1 + 2 * _OFF_LIGHT_LINE * grazes), k)
    return np.maximum(values[..., 0].T[problem.placements.which], 0).reshape(shape)[()]


def _real_points(solver: Solver, spectral: tuple[Any, Any, Any], kx: Any, ky: Any) -> Points:
    points = parse_points(solver.stack, spectral, (kx, ky, None, None), incident=False)
    if np.iscomplexobj(points.spectral):
        raise InputError(f"{points.axis} is complex, but heat flows at a real {points.axis}; give real values")
    return points


def _parse_band(axis: str, band: Any) -> tuple[float, float]:
    if np.shape(band) != (2,) or band[0] == band[1]:
        raise InputError(f"{axis} must be a band (low, high) here; for values at single points, use heat_spectrum")
    return checks.pair(axis, band, checks.positive)


def _covered_range(stack: Stack, temperatures: Temperatures, tol: float) -> tuple[float, float]:
    """The k0 of the thermal spectrum for which every material has data."""
    shortest, longest = overlap([leaf.limits for leaf in stack.dispersions]) or (0.0, np.inf)
    low, high = 2 * np.pi / longest, min(temperatures.highest_k0(tol), 2 * np.pi / shortest if shortest else np.inf)
    if low >= high or (share := _unseen_share(temperatures, (low, high))) > _UNSEEN_ERROR:
        held = "none" if low >= high else f"only {1 - share:.0%}"
        raise OutOfRangeError(
            f"the materials' data cover {shortest:.4g} to {longest:.4g} µm, which holds {held} of the thermal weight; "
            f"use data for {_wanted(temperatures, tol)}, or a model such as Material.lorentz, or ask for a band with "
            "wavelength=(low, high)"
        )
    return low, high


def _wanted(temperatures: Temperatures, tol: float) -> str:
    return f"{2 * np.pi / temperatures.highest_k0(tol):.2g} to {20 * np.pi / temperatures.k0[0]:.3g} µm and beyond"


def _outside(temperatures: Temperatures, ends: tuple[float, float]) -> np.ndarray:
    """(2, T): the thermal weight below the range, and that above it for a spectrum that grows as a black body's."""
    (nodes, weights), (far, far_weights) = np.polynomial.legendre.leggauss(64), np.polynomial.laguerre.laggauss(16)
    below, above = ends[0] * (1 + nodes) / 2, ends[1] + temperatures.k0[1] * far
    far_weights = temperatures.k0[1] * far_weights * np.exp(far) * (above / ends[1]) ** 2
    return np.array([ends[0] / 2 * weights @ temperatures.weights(below), far_weights @ temperatures.weights(above)])


def _unseen_share(temperatures: Temperatures, ends: tuple[float, float]) -> float:
    unseen = _outside(temperatures, ends).sum(axis=0)
    whole = _outside(temperatures, (temperatures.highest_k0(1e-3),) * 2)[0]
    return float(min(relative(unseen, whole).max(), 1.0))


def _unseen(temperatures: Temperatures, ends: tuple[float, float], values: np.ndarray) -> np.ndarray:
    """(T, placements): the heat beyond the range, if the spectrum (F, placements) went on as at its ends."""
    return _outside(temperatures, ends).T @ np.abs(values[[0, -1]])


def _warn_of_range(temperatures: Temperatures, tol: float, ends: tuple[float, float], unseen: float) -> None:
    if unseen > tol or _unseen_share(temperatures, ends) > _UNSEEN_WARNING:
        longest = f"{2 * np.pi / ends[0]:.4g} µm" if ends[0] else "infinity"
        warnings.warn(
            f"the heat was integrated only from {2 * np.pi / ends[1]:.4g} µm to {longest}, where the materials have "
            f"data. The rest would add about {unseen:.1e} of it (see .error), and more if it holds a resonance; use "
            f"data for {_wanted(temperatures, tol)}, or ask for a band with wavelength=(low, high)",
            AccuracyWarning,
            stacklevel=3,
        )
