"""The Casimir energy and force across a gap: Lifshitz's sum over imaginary frequencies."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import constants

from fastrwa.analysis.fluctuations.bodies import Bodies, Placements, broadcast, find_gap
from fastrwa.analysis.fluctuations.checks import finished, relative, truncation_change, warn_of_errors
from fastrwa.analysis.fluctuations.force import (
    ENERGY,
    LATERAL,
    PRESSURE,
    ForceAtAnyFrequency,
    ForceOverZone,
    by_quantity,
    sizes_of,
)
from fastrwa.analysis.fluctuations.imaginary import (
    at_zero_frequency,
    continuations,
    name_of,
    on_imaginary_axis,
    parse_beyond_tables,
)
from fastrwa.analysis.fluctuations.integral import decay_for, new_budget, parse_tol
from fastrwa.analysis.fluctuations.tables import Continuations
from fastrwa.analysis.fluctuations.thermal import LIGHT, THERMAL_K0, parse_temperature
from fastrwa.analysis.media import is_flat
from fastrwa.analysis.quadrature.panels import Panels, Segments
from fastrwa.errors import OutOfRangeError
from fastrwa.exact.solver import Solver, require_solver
from fastrwa.results.fluctuations import Casimir
from fastrwa.structure import Layer, Material, Sheet, Stack
from fastrwa.structure.dispersion import Dispersion
from fastrwa.structure.sections import is_patterned
from fastrwa.structure.stack import map_items
from fastrwa.structure.units import HBAR_C
from fastrwa.surrogate.sampling import Budget

# From ∫ dξ/c ∫ d²k/(2π)² of each quantity, in powers of 1/µm, to J/m² and Pa.
_TO_SI = constants.hbar * LIGHT / (2 * np.pi) * np.array([1e12, 1e18, 1e18, 1e18])
# Σ f(n) from m on is the integral from m - 1/2, plus these times the central differences of orders 1, 3, 5 and 7 there.
_EULER_MACLAURIN = (1 / 24, -17 / 5760, 367 / 967680, -27859 / 464486400)
# The integral takes about so many frequencies, so it replaces no fewer terms.
_INTEGRAL_NODES = 20
# Within a first panel, ξ grows by at most the exponential of this.
_GROWTH = 2.5
# A flat stack costs so little that it always gets the first tolerance. The check of a truncation gets the second.
_FLAT_TOL, _CHECK_TOL = 1e-7, 1e-2


def casimir(
    solver: Solver,
    *,
    gap: int,
    temperature: ArrayLike,
    separation: ArrayLike | None = None,
    shift_x: ArrayLike = 0.0,
    shift_y: ArrayLike = 0.0,
    beyond_tables: Mapping[Material, Material] | None = None,
    tol: float = 1e-4,
    check_harmonics: bool = True,
    max_solves: int | None = None,
) -> Casimir:
    """The Casimir energy, pressure and lateral force between the bodies above and below `solver.stack.layers[gap]`.

    temperature: in K, zero or more.
    separation: widths of the gap in µm, in place of its own. shift_x, shift_y: of the lower body, in µm.
        These may be arrays, which share their solves, and broadcast with the temperature.
    beyond_tables: {tabulated material: the model that holds outside its table}, such as Drude's for a metal.
    tol: the relative error of each result, at the solver's truncation.
    check_harmonics: repeat the sum roughly with half of the orders, for `harmonics_error`.
    """
    gap = find_gap(require_solver(solver).stack, gap, "the Casimir force")
    placements = Placements.parse(solver.stack.layers[gap].thickness, separation, shift_x, shift_y)
    given, tol = parse_temperature(temperature), parse_tol(tol)
    temperatures, which = np.unique(given, return_inverse=True)
    cases = tuple(broadcast({"temperature": which.reshape(given.shape), "separation or shift": placements.which}))
    lifshitz = _Lifshitz(gap, placements, temperatures)

    tables = continuations(solver.stack, parse_beyond_tables(solver.stack, beyond_tables))
    best: dict[Dispersion, Dispersion] = {leaf: table.best for leaf, table in tables.items()}
    continued = solver.with_stack(on_imaginary_axis(solver.stack, best, lifshitz.probes))
    doubt = sum(lifshitz.doubt(solver.stack, leaf, table, best, tol) for leaf, table in tables.items())

    budget = new_budget(Bodies(continued, gap, placements), max_solves)
    with finished(budget):
        value, error = lifshitz.sum(continued, min(tol, _FLAT_TOL) if is_flat(solver.stack) else tol, budget)
    change = truncation_change(
        continued,
        check_harmonics,
        by_quantity(value)[..., PRESSURE],
        lambda other: by_quantity(lifshitz.sum(other, max(tol, _CHECK_TOL), budget)[0])[..., PRESSURE],
    )[cases]
    warn_of_errors("Casimir force", by_quantity(relative(error, sizes_of(value)))[cases], tol, change, budget)
    arrays = [_TO_SI * by_quantity(array)[cases] for array in (value, error + doubt * np.abs(value))]
    found = [array[..., quantity][()] for array in arrays for quantity in (ENERGY, PRESSURE, LATERAL)]
    described: tuple[Any, ...] = (
        solver.setup,
        gap,
        np.array(temperatures[cases[0]])[()],
        *placements.fields(cases[0].shape),
    )
    return Casimir(*described, *found, tol, change[()], budget.spent)  # type: ignore[call-arg]


class _Lifshitz:
    def __init__(self, gap: int, placements: Placements, temperatures: np.ndarray) -> None:
        self._gap, self._placements, self._temperatures = gap, placements, temperatures
        self._widths = placements.separation.min(), placements.separation.max()
        self.probes = np.array([0.05, 0.1, 0.3, 1.0]) / self._widths[1]

    def sum(self, solver: Solver, tol: float, budget: Budget) -> np.ndarray:
        """(2, temperatures, components): the sums over frequency, with the weight dξ/c, and their errors."""
        bodies = Bodies(solver, self._gap, self._placements)
        stack, xi = at_zero_frequency(solver.stack, self._widths[1])
        static = bodies if stack is solver.stack else Bodies(solver.with_stack(stack), self._gap, self._placements)
        trace = ForceAtAnyFrequency(bodies, (static, xi), decay_for(tol), budget)
        zone = ForceOverZone(trace, tol, 1j * self.probes)
        return np.stack([self._at(zone, 2 * np.pi * THERMAL_K0 * t) for t in self._temperatures], axis=1)

    def _at(self, zone: ForceOverZone, step: float) -> np.ndarray:
        """step: between Matsubara's frequencies. The first terms are added up, and the rest are an integral."""
        zone.start_sum()
        highest, start = zone.trace.decay / (2 * self._widths[0]), 0.0
        value = error = np.zeros(1)
        if step:
            first = max(5, 2 + int(np.ceil(-np.log10(zone.tol))))
            is_short = highest / step < first + len(_EULER_MACLAURIN) + _INTEGRAL_NODES
            weights = step * (_plain_weights(int(highest / step) + 1) if is_short else _weights_before(first))
            terms = zone.for_sum(1j * step * np.arange(weights.shape[1]), np.full((weights.shape[1], 1), step), 0.0)
            value, error = weights[0] @ terms.value, abs(weights[0]) @ terms.whole_error + abs(weights[1] @ terms.value)
            if is_short:
                return np.array([value, error])
            start = (first - 0.5) * step
        # From zero frequency a conductor's reflection goes as a root, as at a threshold.
        segment = Segments.cut(np.array([[start, highest]]), np.zeros((1, 1)), np.empty((1, 0)), 0.0)
        panels = Panels.graded(segment, np.array([max(start, 1 / (2 * self._widths[1]))]), _GROWTH)
        rest = zone.over_frequency(panels, 1j, lambda xi: np.ones((len(xi), 1)), value[None] if step else 0.0)[0]
        return np.array([value + rest.value[0], error + rest.whole_error[0]])

    def doubt(
        self, stack: Stack, leaf: Dispersion, table: Continuations, best: Mapping[Dispersion, Dispersion], tol: float
    ) -> float:
        """The relative change of the result between the continuations that a table allows, judged on flat bodies."""
        flat = Stack(
            stack.lattice, map_items(stack.layers, lambda item: _filled(item, leaf)), stack.cover, stack.substrate
        )

        def result(continued: Dispersion) -> np.ndarray:
            solver = Solver(on_imaginary_axis(flat, {**best, leaf: continued}, self.probes), 0)
            return by_quantity(self.sum(solver, tol / 10, Budget())[0])[..., [ENERGY, PRESSURE]]

        if not table.below:
            return 0.0
        middle = result(table.best)
        below, above = (
            max(relative(abs(result(bound) - middle), middle).max() for bound in bounds)
            for bounds in (table.below, table.above)
        )
        if below + above > tol:
            low, high = HBAR_C * np.array(table.k0_range)
            missing = [f"below {low:.3g} eV, which could change the force by {below:.1e}"] * bool(below > tol / 2)
            missing += [f"above {high:.3g} eV, which could change the force by {above:.1e}"] * bool(above > tol / 2)
            raise OutOfRangeError(
                f"{name_of(leaf, stack)} covers {low:.3g} to {high:.3g} eV, which is too little for tol={tol:g} at "
                f"this separation and temperature. It lacks the absorption {', and that '.join(missing)}. Use wider "
                "data, a model such as Material.drude or a larger tol, or say what holds outside the table with "
                "beyond_tables={table: model}"
            )
        return below + above


def _filled(item: Layer | Sheet, leaf: Dispersion) -> Layer | Sheet:
    """A pattern filled with the medium that has this dispersion, or else emptied."""
    if not is_patterned(item):
        return item
    if isinstance(item, Sheet):
        return Sheet(item.conductivity if leaf in item.conductivity.dispersions else 0.0)
    return replace(item, eps=next((m for m in item.materials if leaf in m.dispersions), 1.0), shapes=())


def _plain_weights(count: int) -> np.ndarray:
    """(2, count): the weight of each Matsubara term, and its weight in an estimate of the sum's error."""
    weights = np.array([np.ones(count), np.zeros(count)])
    weights[0, 0] = 0.5
    return weights


def _weights_before(first: int) -> np.ndarray:
    """The same, if an integral stands for the terms from `first` on. Its last correction is the estimate."""
    weights = np.pad(_plain_weights(first), ((0, 0), (0, len(_EULER_MACLAURIN))))
    for half, factor in enumerate(_EULER_MACLAURIN, 1):
        steps = np.arange(2 * half)
        binomials = np.array([math.comb(2 * half - 1, step) for step in steps])
        weights[1, first - half : first + half] = factor * binomials * (-1.0) ** (steps + 1)
        weights[0] += weights[1]
    return weights
