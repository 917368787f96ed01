"""The [spectrum] and [map] tables: efficiencies and amplitudes on a grid, exact or from a model."""

import functools
import itertools
import re
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import PlainValidator

from fastrwa.errors import InputError, SolveError
from fastrwa.exact.solver import Solver
from fastrwa.jobs.quantities import Axis, suggest, whole
from fastrwa.jobs.schema import Complex, Count, Real, axis_in, located, one_of
from fastrwa.jobs.task import POINT_ERRORS, Column, Outcome, Task, Wavenumbers
from fastrwa.resonant.model.model import AnyModel, Model, contents, fit_model
from fastrwa.results.points import beyond_light_line, parse_points
from fastrwa.results.polarization import NAMED, jones_vector
from fastrwa.results.setup import SIDES, Setup
from fastrwa.results.spectrum import EFFICIENCIES, Spectrum
from fastrwa.structure import Stack
from fastrwa.structure.units import LIGHT_SPEED, UNITS

_DIRECTIONS = ("kx", "ky", "theta_deg", "phi_deg")
_WAYS = ("reflection", "transmission")
# These belong to one wave with a phase, and take an analyzer.
_OF_A_WAVE = tuple(f"{way}_{name}" for name in ("amplitude", "phase", "group_delay") for way in _WAYS)
# These take no polarization.
_OF_THE_SAMPLE = ("psi_deg", "delta_deg", "circular_dichroism", *(f"{way}_mueller" for way in _WAYS))
_QUANTITIES = (*EFFICIENCIES, *_OF_A_WAVE, *(f"{way}_stokes" for way in _WAYS), *_OF_THE_SAMPLE)
# By the last word of a quantity: its unit, and how each real variable is read from its value.
_UNITS = {"phase": "rad", "delay": "fs", "deg": "degree"}
_PARTS: dict[str, dict[str, Callable[[np.ndarray], np.ndarray]]] = {
    "amplitude": {"_real": np.real, "_imag": np.imag},
    "stokes": {f"_{i}": itemgetter((..., i)) for i in range(4)},
    "mueller": {f"_{i + 1}{j + 1}": itemgetter((..., i, j)) for i in range(4) for j in range(4)},
}
# A group delay comes from solves this near, relatively. That resolves lines up to Q = 1e6, and keeps the
# share of rounding near 1e-6 fs.
_DELAY_STEP = 3e-8


def _parts_of(quantity: str) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    return _PARTS.get(quantity.rpartition("_")[2], {"": np.asarray})


def parse_order(value: Any) -> tuple[int, int]:
    """[m, n], or m for [m, 0]."""
    pair = value if isinstance(value, list | tuple) else [value, 0]
    if len(pair) != 2:
        raise InputError(f"{value!r} is not an order; give [m, n]")
    return whole(pair[0]), whole(pair[1])


Order = Annotated[Any, PlainValidator(parse_order)]


class _Grid(Task):
    energy: Annotated[Any, axis_in("eV")] = None
    wavelength: Annotated[Any, axis_in("µm")] = None
    frequency: Annotated[Any, axis_in("1/µm")] = None
    kx: Wavenumbers = None
    ky: Wavenumbers = None
    theta_deg: Annotated[Any, axis_in("degree")] = None
    phi_deg: Annotated[Any, axis_in("degree")] = None
    side: Annotated[str, one_of(*SIDES)] = "cover"
    quantities: list[Annotated[str, one_of(*_QUANTITIES)]] = ["reflectance", "transmittance"]
    polarizations: list[str] = ["s", "p"]
    analyzers: list[str] = []
    jones: dict[str, tuple[Complex, Complex]] = {}
    orders: list[Order] = []

    def axes(self) -> dict[str, Axis]:
        return dict([self.only(*UNITS)]) | self.given(*_DIRECTIONS)

    def _polarization(self, name: str) -> Any:
        known = {name: name for name in (*NAMED, "unpolarized")} | self.jones
        if name not in known:
            raise InputError(f"the polarization {name!r} is unknown; {suggest(name, known)}")
        if not re.fullmatch(r"\w+", name):
            raise InputError(f"the polarization {name!r} becomes part of a name; use only letters, digits and _")
        return jones_vector(known[name], f"jones.{name}") if name in self.jones else name

    def _requests(self) -> Iterator[tuple[str, str, dict[str, Any]]]:
        """(name, method of Spectrum, its arguments) of each variable."""
        for quantity, light in itertools.product(self.quantities, self.polarizations):
            name, arguments = f"{quantity}_{light}", {"polarization": self._polarization(light)}
            if quantity in _OF_THE_SAMPLE:
                if light != self.polarizations[0]:
                    continue
                name, arguments = quantity, {}
            variants = {"": arguments}
            if quantity in _OF_A_WAVE:
                if "unpolarized" in (light, *self.analyzers):
                    raise InputError(f"unpolarized light has no {quantity}; ask for s and p")
                analyzed = {f"_to_{a}": arguments | {"analyzer": self._polarization(a)} for a in self.analyzers}
                variants = analyzed or variants
            for suffix, variant in variants.items():
                yield name + suffix, quantity, variant
                for m, n in self.orders if quantity not in ("absorptance", "circular_dichroism") else ():
                    yield f"{name}{suffix}_order_{m}_{n}", quantity, variant | {"order": (m, n)}

    def columns(self) -> dict[str, Column]:
        if not self.quantities or not self.polarizations:
            raise InputError("quantities or polarizations is empty, so nothing would be saved; name at least one")
        return {
            name + part: Column(_UNITS.get(quantity.rpartition("_")[2], ""))
            for name, quantity, _ in self._requests()
            for part in _parts_of(quantity)
        }

    def check(self, setup: Setup) -> None:
        for quantity in set(self.quantities).intersection(_OF_A_WAVE):
            setup.stack.refuse(f"the quantity {quantity}", "incoherent")
        for order in self.orders:
            located(lambda order=order: setup.harmonic(order), "orders")  # type: ignore[misc]
        axes, errors = self.axes(), []
        tried = [[axis.at(i).value for i in (*axis.extremes, axis.count // 2)] for axis in axes.values()]
        for values in itertools.product(*tried):
            try:
                return self._check_point(setup.stack, dict(zip(axes, values, strict=True)))
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def _check_point(self, stack: Stack, point: dict[str, Any]) -> None:
        spectral, direction = (tuple(map(point.get, names)) for names in (UNITS, _DIRECTIONS))
        k0 = parse_points(stack, spectral, direction, self.side).k0  # type: ignore[arg-type]
        for material in stack.materials:
            if not material.is_perfect_conductor:
                material.eps_matrix(k0)

    def _group_delays(self, solve: Callable[..., Any], points: dict[str, np.ndarray]) -> Callable[..., np.ndarray]:
        """A spectrum's method at each point, from a short spectrum that starts there and runs into the job's range."""
        axis, grid = self.only(*UNITS)
        inward = np.where(points[axis] > np.mean(grid.span), -1.0, 1.0)
        near = [solve(**points | {axis: points[axis] * (1 + inward * _DELAY_STEP * i)}) for i in range(3)]

        def delay(quantity: str, arguments: dict[str, Any]) -> np.ndarray:
            first, *others = (getattr(s, quantity.replace("group_delay", "amplitude"))(**arguments) for s in near)
            turns = [np.where(first != 0, np.angle(other * np.conj(first)), np.nan) for other in others]
            return (2 * turns[0] - turns[1] / 2) / (LIGHT_SPEED * (near[1].points.k0 - near[0].points.k0))

        return delay

    def _spectrum(self, source: Any, /, **points: Any) -> Spectrum:
        return source.spectrum(side=self.side, evanescent="nan", **points)

    def _solve(self, source: Any, points: dict[Any, np.ndarray]) -> Outcome:
        named = {key: values for key, values in points.items() if isinstance(key, str)}
        thickness = {key: values for key, values in points.items() if key not in named}
        more = {"thickness": thickness} if thickness else {}
        solve = functools.partial(self._spectrum, source, **more)
        spectrum, outcome, delay = solve(**named), Outcome(), None
        for name, quantity, arguments in self._requests():
            if quantity.endswith("group_delay"):
                delay = delay or self._group_delays(solve, named)
                found = delay(quantity, arguments)
            else:
                found = getattr(spectrum, quantity)(**arguments)
            outcome.values |= {name + part: read(found) for part, read in _parts_of(quantity).items()}
        around, index = contents(source).surroundings if isinstance(source, Model) else None, None
        if around is not None:  # a model's parameters may move the light line
            index = around.index_at(spectrum.points.parameters, SIDES.index(self.side))
        dark = beyond_light_line(source.stack, spectrum.points, index)
        if dark is not None:
            outcome.values = {name: np.where(dark, np.nan, values) for name, values in outcome.values.items()}
            outcome.fail(int(dark.sum()), f"no wave comes from the {self.side} beyond its light line")
        return outcome

    def _evaluate(self, source: Any, points: dict[Any, np.ndarray]) -> Outcome:
        """The grid at once; failing that, in ever smaller lists until the bad points stand alone."""
        try:
            return self._solve(source, points)
        except POINT_ERRORS:
            flat = dict(zip(points, (array.ravel() for array in np.broadcast_arrays(*points.values())), strict=True))
        pending = [np.arange(np.broadcast(*points.values()).size)]
        outcome = Outcome({name: np.full(pending[0].size, np.nan) for name in self.columns()})
        while pending:
            rows = pending.pop()
            if not rows.size:
                continue
            try:
                part = self._solve(source, {key: v[rows if rows.size > 1 else rows[0]] for key, v in flat.items()})
            except POINT_ERRORS as error:
                if rows.size == 1:
                    outcome.fail(1, error)
                elif isinstance(error, SolveError) and error.indices:
                    bad = [index[0] for index in error.indices]
                    pending += [np.delete(rows, bad), *rows[bad, None]]
                else:
                    pending += np.array_split(rows, 2)[::-1]
            else:
                outcome.fail(part.failed, part.message)
                for name, values in part.values.items():
                    outcome.values[name][rows] = values
        return outcome


class SpectrumTask(_Grid):
    def compute(self, solver: Solver, points: dict[Any, np.ndarray]) -> Outcome:
        outcome = self._evaluate(solver, points)
        outcome.solves = np.broadcast(*points.values()).size - outcome.failed
        return outcome


class MapTask(_Grid):
    solves_per_point: ClassVar[int] = 0
    solves_per_structure: ClassVar[int] = 200

    tol: Real | None = None
    max_solves: Count | None = None
    over: list[str] = []  # the parameters that are axes of the model, in place of a model for each value

    @property
    def _ranges(self) -> dict[str, Any]:
        return {name: axis.span for name, axis in self.axes().items()}

    def check(self, setup: Setup) -> None:
        if not self.over and not any(isinstance(span, tuple) for span in self._ranges.values()):
            raise InputError("it has one point, and a model needs a range; give one, or use [spectrum]")
        if delays := [quantity for quantity in self.quantities if quantity.endswith("group_delay")]:
            raise InputError(
                f"{delays[0]} is a derivative, which tol does not bound; use [spectrum], or save the phase"
            )
        if self.tol is not None and self.tol <= 0:
            raise InputError(f"tol is {self.tol:g}; give a positive error, such as 1e-5")
        super().check(setup)

    def fit(self, solver: Solver, progress: Any = None, **family: Any) -> AnyModel:
        """family: the `stack` and the `parameters` of `fit_model`."""
        settings = self.given("tol", "max_solves")
        return fit_model(solver, **self._ranges, side=self.side, **settings, progress=progress, **family)

    def _spectrum(self, source: Any, /, **points: Any) -> Spectrum:
        parameters = {name: points.pop(name) for name in source.parameters}
        return super()._spectrum(source, **points, parameters=parameters)

    def compute(self, model: Any, points: dict[Any, np.ndarray]) -> Outcome:
        # Parts of the range may have no fit at all, and looking for them point by point would take for ever.
        if isinstance(model, Model) and contents(model).unfitted:
            return Outcome().fail(np.broadcast(*points.values()).size, f"a part has no fit: {model}; raise max_solves")
        outcome = self._evaluate(model, points)
        outcome.error = model.error
        if not model.converged:
            outcome.inexact = np.broadcast(*points.values()).size - outcome.failed
            outcome.message = f"the model's error is {model.error:.2g}, above tol = {model.tol:g}; raise max_solves"
        return outcome
