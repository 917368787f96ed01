"""The [heat] and [casimir] tables. Each structure is one point, whose sweeps share their solves."""

from typing import Annotated, Any, ClassVar

import numpy as np

from fastrwa.analysis.fluctuations.bodies import Placements, find_gap
from fastrwa.analysis.fluctuations.casimir import casimir
from fastrwa.analysis.fluctuations.checks import POOR_TRUNCATION
from fastrwa.analysis.fluctuations.heat import heat_transfer
from fastrwa.analysis.fluctuations.integral import parse_tol
from fastrwa.analysis.fluctuations.thermal import parse_temperature
from fastrwa.exact.solver import Solver
from fastrwa.jobs.materials import SpectralRange
from fastrwa.jobs.quantities import Axis
from fastrwa.jobs.schema import Count, Integer, Real, axis_in
from fastrwa.jobs.task import Column, Outcome, Task
from fastrwa.results.fluctuations import Casimir, HeatTransfer
from fastrwa.results.setup import Setup
from fastrwa.structure import Stack
from fastrwa.structure.dispersion import overlap
from fastrwa.structure.units import UNITS

Lengths = Annotated[Any, axis_in("µm")]
Temperatures = Annotated[Any, axis_in("K")]
_SWEEPS = ("temperature", "lower_temperature", "separation", "shift_x", "shift_y")
_THERMAL_WAVELENGTH = 10.0  # µm, at room temperature


class AcrossGap(Task):
    """The sweeps make a grid, which is the inner axes of a point."""

    solves_per_point: ClassVar[int] = 30_000

    gap: Integer
    temperature: Temperatures
    separation: Lengths = None
    shift_x: Lengths = None
    shift_y: Lengths = None
    tol: Real | None = None
    check_harmonics: bool | None = None
    max_solves: Count | None = None

    def inner_axes(self) -> dict[str, Axis]:
        given = self.given(*_SWEEPS)
        return {name: given[name] for name in _SWEEPS if name in given and given[name].is_swept}

    def labels(self, stack: Stack) -> dict[str, tuple[str, Axis]]:
        return {name: ("", axis) for name, axis in self.given(*_SWEEPS).items() if not axis.is_swept}

    def columns(self) -> dict[str, Column]:
        return {name: Column(unit, tuple(self.inner_axes())) for name, unit in self._units().items()}

    def _units(self) -> dict[str, str]:
        raise NotImplementedError

    def _arguments(self) -> dict[str, Any]:
        swept = self.inner_axes()
        fixed = {name: axis.at(0).value for name, axis in self.given(*_SWEEPS).items()}
        grid = dict(zip(swept, np.ix_(*(axis.values() for axis in swept.values())), strict=True))
        return fixed | grid | self.given("gap", "tol", "check_harmonics", "max_solves")

    def check(self, setup: Setup) -> None:
        given = self._arguments()
        gap = find_gap(setup.stack, self.gap, "this job")
        shifts = (given.get(name, 0.0) for name in ("shift_x", "shift_y"))
        Placements.parse(setup.stack.layers[gap].thickness, given.get("separation"), *shifts)
        for name in given.keys() & _SWEEPS[:2]:
            parse_temperature(given[name], name)
        if self.tol is not None:
            parse_tol(self.tol)

    def typical_wavelength(self, stack: Stack) -> float:
        """One at which to time a solve."""
        return float(np.clip(_THERMAL_WAVELENGTH, *overlap([leaf.limits for leaf in stack.dispersions]) or (0, np.inf)))

    def _outcome(self, result: HeatTransfer | Casimir, size: np.ndarray) -> Outcome:
        """size: what the result's error is measured against."""
        outcome = Outcome({name: array for name, (array, _) in result.columns().items()}, solves=result.solves)
        if np.any(result.error > result.tol * np.abs(size)):
            outcome.inexact, outcome.message = 1, f"tol={result.tol:g} was not reached; see the variables of errors"
        elif (change := np.max(result.harmonics_error)) > POOR_TRUNCATION:
            outcome.inexact, outcome.message = 1, f"the result changes by {change:.0%} with half of the orders"
        return outcome


class HeatTask(AcrossGap, SpectralRange):
    lower_temperature: Temperatures = None
    half_spaces: tuple[bool, bool] | None = None

    def _units(self) -> dict[str, str]:
        return {n: unit for n, unit in HeatTransfer.UNITS.items() if n != "flux" or self.lower_temperature is not None}

    def compute(self, solver: Solver, points: dict[Any, np.ndarray]) -> Outcome:
        arguments = self._arguments() | self.given("half_spaces", *UNITS)
        if self.lower_temperature is not None:
            arguments["temperature"] = arguments["temperature"], arguments.pop("lower_temperature")
        result = heat_transfer(solver, **arguments)
        return self._outcome(result, result.coefficient)


class CasimirTask(AcrossGap):
    def _units(self) -> dict[str, str]:
        return Casimir.UNITS

    def compute(self, solver: Solver, points: dict[Any, np.ndarray]) -> Outcome:
        result = casimir(solver, **self._arguments())
        return self._outcome(result, result.pressure)
