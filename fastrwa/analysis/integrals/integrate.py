"""`integrate`: chooses between a model and the exact solver, and adds up the errors."""

import reprlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastrwa.analysis.integrals import audit
from fastrwa.analysis.integrals.nested import Nested
from fastrwa.analysis.integrals.quantities import Quantity
from fastrwa.analysis.integrals.sources import Exact, Modelled, Source, is_cheap
from fastrwa.analysis.integrals.space import Space
from fastrwa.analysis.integrals.weights import Instrument, Weights
from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.exact.solver import Solver
from fastrwa.resonant.model.domain import number_or_range
from fastrwa.resonant.model.model import AnyModel, Model, contents, fit_model
from fastrwa.results.integral import Integral
from fastrwa.results.spectrum import Spectrum
from fastrwa.structure import checks
from fastrwa.structure.units import spectral_argument

# The shares of tol that go to the quadrature and to the model. Both bounds are far above the true errors.
_QUADRATURE, _MODEL = 0.6, 0.4
_LOOSEST_MODEL, _TIGHTEST_MODEL = 1e-3, 1e-11
_ROUNDING = 1e-14
_MODEL_TROUBLE = "no model was that accurate; ask for a larger tol, or raise max_solves"
_TABLE_TROUBLE = "the model's fits differ from the tables of materials; ask for a larger tol, or use Material.fit"


def integrate(
    source: Solver | AnyModel,
    quantity: str | Callable[[Spectrum], Any],
    polarization: Any = None,
    *,
    order: Any = None,
    energy: Any = None,
    wavelength: Any = None,
    frequency: Any = None,
    kx: Any = None,
    ky: Any = None,
    theta_deg: Any = None,
    phi_deg: Any = None,
    numerical_aperture: Any = None,
    side: str = "cover",
    weight: Any = None,
    temperature: float | None = None,
    resolution: float | None = None,
    evanescent: str = "error",
    tol: float = 1e-5,
    max_solves: int = 50_000,
    max_evaluations: int = 100_000_000,
) -> Integral:
    """The integral and the average of a quantity over each argument that is a range (low, high).

    quantity: "reflectance", "transmittance" or "absorptance", or a function from a spectrum to values (..., points).
    polarization: of a named quantity: "unpolarized" (default), "s", "p", a Jones pair, or "x" or "y" before a lens.
    numerical_aperture: a cone, or (inner, outer) for a ring. Over two angles the measure is cos θ dΩ.
    weight: a function of the spectral argument, or a table (its values, weights). temperature: in K, for Planck's.
    resolution: the full width at half maximum of a Gaussian; the spectral argument then lists its centres.
    evanescent: "skip" leaves out what is beyond the light line, in place of an error.
    tol: the error of the average; relative where that is above 1. A warning says when it was missed.
    """
    if not isinstance(source, Solver | AnyModel):
        raise InputError(f"source must be a Solver or a Model, not {reprlib.repr(source)}")
    if not isinstance(evanescent, str) or evanescent not in ("error", "skip"):
        raise InputError(f"evanescent is {evanescent!r}; use 'error' or 'skip'")
    axis, spectral = spectral_argument(energy, wavelength, frequency)
    instrument = None if resolution is None else Instrument(axis, spectral, resolution)
    ends = number_or_range(axis, spectral, checks.positive) if instrument is None else instrument.ends
    direction = dict(kx=kx, ky=ky, theta_deg=theta_deg, phi_deg=phi_deg, numerical_aperture=numerical_aperture)
    space = Space.parse(source.stack, axis, ends, direction, side)
    job = _Job(
        space,
        Quantity(quantity, polarization, order),
        Weights(space, weight, temperature, instrument),
        checks.positive("tol", tol),
        checks.budget(max_solves),
        checks.whole("max_evaluations", max_evaluations, 1),
    )
    job.try_once(source, evanescent == "skip")
    integral = job.on_model(source) if isinstance(source, AnyModel) else job.on_solver(source)
    if not integral.converged:
        message = (
            f"the average's error is {np.max(integral.average_error):.1e}, which misses tol={tol:g}: {job.trouble}"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return integral


@dataclass
class _Job:
    space: Space
    quantity: Quantity
    weights: Weights
    tol: float
    max_solves: int
    max_evaluations: int
    solves: int = 0
    evaluations: int = 0
    trouble: str = ""

    def try_once(self, source: Solver | AnyModel, may_skip: bool) -> None:
        """Meet bad arguments before the work, and learn the quantity's shape."""
        space = self.space
        grid = space.grid(17)
        lit = space.is_lit(grid)
        if not lit.any() or not (lit.all() or may_skip):
            where = space.points(grid[lit.argmin()]).describe(())
            remedy = ", or pass evanescent='skip' to leave that part out" if lit.any() else ""
            raise InputError(f"no wave comes from the {space.side} at {where}; use a smaller kx or ky{remedy}")
        self.weights.smooth(grid)
        if isinstance(source, AnyModel):
            source.spectrum(**space.arguments(grid[lit]))
        self.quantity(source.spectrum(**space.arguments(grid[lit][[lit.sum() // 3]])))
        self.solves += isinstance(source, Solver)

    def on_model(self, model: AnyModel) -> Integral:
        remedy = "the model is not that accurate; fit it with a smaller tol, or pass the solver"
        return self._run(Modelled(model, self.space), lambda nested: audit.propagated_error(nested, model), remedy)

    def on_solver(self, solver: Solver) -> Integral:
        """By a model, but for what exact solves do as cheaply, or what a model of fitted tables cannot do."""
        single, analytic = len(self.space.varying) == 1, solver.stack.is_analytic
        if is_cheap(solver):
            return self._run(Exact(solver, self.space))
        if single and not analytic:
            return self._run(Exact(solver, self.space), most=self.max_solves - self.solves)
        tol = min(max(_MODEL * self.tol, _TIGHTEST_MODEL), _LOOSEST_MODEL)
        integral = self._by_model(solver, tol)
        if integral.converged or not analytic or self.trouble != _MODEL_TROUBLE or self.solves > self.max_solves / 2:
            return integral
        if single:
            return self._run(Exact(solver, self.space), most=self.max_solves - self.solves)
        excess = float(np.max(integral.average_error / np.maximum(1.0, np.abs(integral.average)))) / self.tol
        return self._by_model(solver, max(tol / (10 * excess), _TIGHTEST_MODEL))

    def _by_model(self, solver: Solver, tol: float) -> Integral:
        left = max(self.max_solves - self.solves - audit.CHECKS, 1)
        model = fit_model(solver, **self.space.ranges(), tol=tol, max_solves=left)
        if not (model.converged or (isinstance(model, Model) and not contents(model).unfitted)):
            raise InputError(
                f"no model of the whole range could be fitted, with {model.solves} of max_solves={self.max_solves}; "
                "raise that or tol, or narrow the range"
            )
        self.solves += model.solves + audit.CHECKS
        exact = Exact(solver, self.space).spectrum
        remedy = _MODEL_TROUBLE if solver.stack.is_analytic else _TABLE_TROUBLE
        return self._run(Modelled(model, self.space), lambda nested: audit.measured_error(nested, exact), remedy)

    def _run(
        self, source: Source, of_model: Callable[[Nested], Any] | None = None, remedy: str = "", most: float = np.inf
    ) -> Integral:
        limits = (self.max_evaluations - self.evaluations, most)
        nested = Nested(source, self.space, self.quantity, self.weights, _QUADRATURE * self.tol, limits)
        values, errors = nested.total()
        total = values[0].real
        if not (total > 0).all():
            raise InputError(
                f"the weight is zero over all of the {self.space.names[0]} range, or of a window in it, or too narrow "
                "to be found; check its unit and the temperature, and give a narrow one as a table"
            )
        average, errors = values[1:] / total, errors + _ROUNDING * np.abs(values)
        of_quadrature = (errors[1:] + np.abs(average) * errors[0]) / total
        self.trouble = "the quantity is noisy or rough, or rounding is larger than that; ask for a larger tol"
        if not nested.may_go_on():
            self.trouble = f"it used all of max_evaluations={self.max_evaluations} or max_solves={self.max_solves}"
        modelling = 0 * of_quadrature + (0.0 if of_model is None else of_model(nested)[:, None])
        if modelling.max() > of_quadrature.max():
            self.trouble = remedy
        self.solves, self.evaluations = self.solves + source.solves, self.evaluations + nested.evaluations
        shape = (*(self.quantity.shape or ()), *self.weights.shape)
        arrays = (values[1:], errors[1:] + modelling * total, average, of_quadrature + modelling)
        value, error, average, average_error = (array.reshape(shape)[()] for array in arrays)
        total = total.reshape(self.weights.shape)[()]
        return Integral(
            source.setup, value, error, average, average_error, total, self.tol, self.solves, self.evaluations
        )
