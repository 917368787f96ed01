"""The [spectrum] and [map] tables: efficiencies and amplitudes on a grid, exact or from a model."""

import itertools
import re
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import PlainValidator

from fastrwa.errors import InputError, SolveError
from fastrwa.exact.solver import Solver
from fastrwa.jobs.quantities import Axis, suggest, whole
from fastrwa.jobs.schema import Complex, Count, Real, axis_in, located, one_of
from fastrwa.jobs.task import POINT_ERRORS, Column, Outcome, Task, Wavenumbers
from fastrwa.resonant.model.model import Model, fit_model
from fastrwa.results.points import beyond_light_line, parse_points
from fastrwa.results.setup import SIDES, Setup
from fastrwa.results.spectrum import Spectrum, jones_vector
from fastrwa.structure import Stack
from fastrwa.structure.units import UNITS

_DIRECTIONS = ("kx", "ky", "theta_deg", "phi_deg")
_QUANTITIES = ("reflectance", "transmittance", "absorptance", "reflection_amplitude", "transmission_amplitude")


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
        known = {"s": "s", "p": "p", "unpolarized": "unpolarized"} | self.jones
        if name not in known:
            raise InputError(f"the polarization {name!r} is unknown; {suggest(name, known)}")
        if not re.fullmatch(r"\w+", name):
            raise InputError(f"the polarization {name!r} becomes part of a name; use only letters, digits and _")
        return jones_vector(known[name], f"jones.{name}") if name in self.jones else name

    def _requests(self) -> Iterator[tuple[str, str, dict[str, Any]]]:
        """(name, method of Spectrum, its arguments) of each variable."""
        for quantity, light in itertools.product(self.quantities, self.polarizations):
            name, arguments = f"{quantity}_{light}", {"polarization": self._polarization(light)}
            variants = {"": arguments}
            if quantity.endswith("amplitude"):
                if "unpolarized" in (light, *self.analyzers):
                    raise InputError(f"unpolarized light has no {quantity}; ask for s and p")
                analyzed = {f"_to_{a}": arguments | {"analyzer": self._polarization(a)} for a in self.analyzers}
                variants = analyzed or variants
            for suffix, variant in variants.items():
                yield name + suffix, quantity, variant
                for m, n in self.orders if quantity != "absorptance" else ():
                    yield f"{name}{suffix}_order_{m}_{n}", quantity, variant | {"order": (m, n)}

    def columns(self) -> dict[str, Column]:
        if not self.quantities or not self.polarizations:
            raise InputError("quantities or polarizations is empty, so nothing would be saved; name at least one")
        return {
            name + part: Column()
            for name, quantity, _ in self._requests()
            for part in (("_real", "_imag") if quantity.endswith("amplitude") else ("",))
        }

    def check(self, setup: Setup) -> None:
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
            if material.is_isotropic:
                material.eps_at(k0)

    def _values(self, spectrum: Spectrum) -> dict[str, np.ndarray]:
        values: dict[str, np.ndarray] = {}
        for name, quantity, arguments in self._requests():
            found = getattr(spectrum, quantity)(**arguments)
            parts = {"_real": found.real, "_imag": found.imag} if quantity.endswith("amplitude") else {"": found}
            values |= {name + part: array for part, array in parts.items()}
        return values

    def _solve(self, source: Any, points: dict[Any, np.ndarray]) -> Outcome:
        named = {key: values for key, values in points.items() if isinstance(key, str)}
        thickness = {key: values for key, values in points.items() if key not in named}
        more = {"thickness": thickness} if thickness else {}
        spectrum = source.spectrum(**named, side=self.side, evanescent="nan", **more)
        outcome, dark = Outcome(self._values(spectrum)), beyond_light_line(source.stack, spectrum.points)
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

    @property
    def _ranges(self) -> dict[str, Any]:
        return {name: axis.span for name, axis in self.axes().items()}

    def check(self, setup: Setup) -> None:
        if not any(isinstance(span, tuple) for span in self._ranges.values()):
            raise InputError("it has one point, and a model needs a range; give one, or use [spectrum]")
        if self.tol is not None and self.tol <= 0:
            raise InputError(f"tol is {self.tol:g}; give a positive error, such as 1e-5")
        super().check(setup)

    def fit(self, solver: Solver, progress: Any = None) -> Model:
        return fit_model(solver, **self._ranges, side=self.side, **self.given("tol", "max_solves"), progress=progress)

    def compute(self, model: Any, points: dict[Any, np.ndarray]) -> Outcome:
        # Parts of the range may have no fit at all, and looking for them point by point would take for ever.
        if model._unfitted:
            return Outcome().fail(np.broadcast(*points.values()).size, f"a part has no fit: {model}; raise max_solves")
        outcome = self._evaluate(model, points)
        outcome.error = model.error
        if not model.converged:
            outcome.inexact = np.broadcast(*points.values()).size - outcome.failed
            outcome.message = f"the model's error is {model.error:.2g}, above tol = {model.tol:g}; raise max_solves"
        return outcome
