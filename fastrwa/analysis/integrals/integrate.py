"""`integrate`: chooses between a model and the exact solver, and adds up the errors."""

import contextlib
import reprlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.analysis.integrals import audit
from fastrwa.analysis.integrals.nested import Nested
from fastrwa.analysis.integrals.quantities import Quantity
from fastrwa.analysis.integrals.sources import Exact, Modelled, Source, is_cheap
from fastrwa.analysis.integrals.space import Space
from fastrwa.analysis.integrals.weights import Instrument, Weights
from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.exact.solver import Solver
from fastrwa.resonant.model.domain import NumberOrRange, number_or_range
from fastrwa.resonant.model.model import AnyModel, Model, contents, domain_of, fit_model
from fastrwa.resonant.model.price import Progress
from fastrwa.results.integral import Integral
from fastrwa.results.points import Side
from fastrwa.results.polarization import Polarization
from fastrwa.results.spectrum import Order, Spectrum
from fastrwa.structure import checks
from fastrwa.structure.units import spectral_argument, to_k0
from fastrwa.surrogate.sampling import OutOfSolves

# The shares of tol that go to the quadrature and to the model. Both bounds are far above the true errors.
_QUADRATURE, _MODEL = 0.6, 0.4
_LOOSEST_MODEL, _TIGHTEST_MODEL = 1e-3, 1e-11
_ROUNDING = 1e-14
_MODEL_TROUBLE = "no model was that accurate; ask for a larger tol, or raise max_solves"
# Over one variable, a model may take this share of max_solves before exact solves take over. It needs more than so many
# for each fringe.
_MODEL_SOLVES, _SOLVES_PER_FRINGE = 0.5, 10
# A model's forecast of its solves can be this many times too high.
_FORECAST_EXCESS = 2
# An integral that may have missed lines has at least this many times tol for its error.
_UNSEEN = 2.0


def integrate(
    source: Solver | AnyModel,
    quantity: Literal["reflectance", "transmittance", "absorptance"] | Callable[[Spectrum], ArrayLike],
    polarization: Polarization | Literal["x", "y"] | None = None,
    *,
    order: Order | None = None,
    energy: ArrayLike | None = None,
    wavelength: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
    kx: NumberOrRange | None = None,
    ky: NumberOrRange | None = None,
    theta_deg: NumberOrRange | None = None,
    phi_deg: NumberOrRange | None = None,
    numerical_aperture: NumberOrRange | None = None,
    parameters: Mapping[str, float] | None = None,
    side: Side = "cover",
    weight: Callable[[np.ndarray], ArrayLike] | tuple[ArrayLike, ArrayLike] | None = None,
    temperature: float | None = None,
    resolution: float | None = None,
    evanescent: Literal["error", "skip"] = "error",
    tol: float = 1e-5,
    max_solves: int = 50_000,
    max_evaluations: int = 100_000_000,
) -> Integral:
    """The integral and the average of a quantity over each argument that is a range (low, high).

    quantity: "reflectance", "transmittance" or "absorptance", or a function from a spectrum to values (..., points).
    polarization: of a named quantity: "unpolarized" (default), "s", "p", a Jones pair, or "x" or "y" before a lens.
    numerical_aperture: a cone, or (inner, outer) for a ring. Over two angles the measure is cos θ dΩ.
    parameters: of a model over structures, a number for each.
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
    space = replace(Space.parse(source.stack, axis, ends, direction, side), parameters=_structure(source, parameters))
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


def _structure(source: Solver | AnyModel, parameters: Any) -> dict[str, np.ndarray]:
    """The parameters that choose one of a model's structures."""
    if not isinstance(source, AnyModel):
        if parameters is not None:
            raise InputError("parameters is for a model over structures; give a solver its own with with_stack")
        return {}
    if isinstance(source, Model) and len(contents(source).surroundings.degrees):
        raise InputError(
            "this model's parameters move its lattice or a cladding, whose thresholds an integral must know; "
            "pass solver.with_stack(...) of the one structure"
        )
    values = domain_of(source).values_of(parameters)
    return {name: np.array(checks.real(f"parameters[{name!r}]", value[()])) for name, value in values.items()}


class _NoModel(Exception):
    """A model would take too many solves."""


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
        """By a model. Exact solves serve if they are as cheap, or for one variable if no model is good enough."""
        if is_cheap(solver):
            return self._run(Exact(solver, self.space))
        tol = min(max(_MODEL * self.tol, _TIGHTEST_MODEL), _LOOSEST_MODEL)
        if len(self.space.varying) == 1:
            with contextlib.suppress(_NoModel):
                integral = self._by_model(solver, tol, give_up_at=_MODEL_SOLVES * self.max_solves)
                if integral.converged or self.trouble != _MODEL_TROUBLE:
                    return integral
            return self._run(Exact(solver, self.space, self.max_solves - self.solves))
        try:
            integral = self._by_model(solver, tol, _FORECAST_EXCESS * self.max_solves)
        except _NoModel:
            raise InputError(
                f"no model of the whole range could be fitted within max_solves={self.max_solves}; raise that or tol, "
                "narrow the range, or give a thick layer coherent=False"
            ) from None
        if not integral.converged and self.trouble == _MODEL_TROUBLE and self.solves < self.max_solves / 4:
            excess = float(np.max(integral.average_error / np.maximum(1.0, np.abs(integral.average)))) / self.tol
            with contextlib.suppress(_NoModel):
                return self._by_model(solver, max(tol / (10 * excess), _TIGHTEST_MODEL), self.max_solves / 2)
        return replace(integral, solves=self.solves)

    def _by_model(self, solver: Solver, tol: float, give_up_at: float) -> Integral:
        """give_up_at: raise _NoModel once the model expects more solves than this."""
        before, left = self.solves, max(self.max_solves - self.solves - audit.CHECKS, 1)

        def count(solves: Progress) -> None:
            self.solves = before + int(solves)
            if max(solves, solves.expected) > give_up_at:
                raise _NoModel

        k0 = to_k0(self.space.names[0], self.space.bounds[0])
        fringes = solver.stack.coherent_thickness * solver.stack.densest_index(k0) * np.ptp(k0) / np.pi
        if fringes > give_up_at / _SOLVES_PER_FRINGE:
            raise _NoModel
        model = fit_model(solver, **self.space.ranges(), tol=tol, max_solves=left, progress=count)
        self.solves = before + model.solves + audit.CHECKS
        is_whole = isinstance(model, Model) and not contents(model).unfitted
        if not (model.converged or (is_whole and model.error <= _LOOSEST_MODEL)):
            raise _NoModel
        exact = Exact(solver, self.space).spectrum
        return self._run(
            Modelled(model, self.space), lambda nested: audit.measured_error(nested, exact), _MODEL_TROUBLE
        )

    def _run(self, source: Source, of_model: Callable[[Nested], Any] | None = None, remedy: str = "") -> Integral:
        most = self.max_evaluations - self.evaluations
        nested = Nested(source, self.space, self.quantity, self.weights, _QUADRATURE * self.tol, most)
        try:
            values, errors = nested.total()
        except OutOfSolves:
            raise InputError(f"max_solves={self.max_solves} is too few for a first estimate; raise it") from None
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
        if not nested.has_lines:
            self.trouble = (
                f"max_solves={self.max_solves} is too few to find and resolve every line and fringe; raise it, narrow "
                "the range, or give a thick layer coherent=False"
            )
            of_quadrature = np.maximum(of_quadrature, _UNSEEN * self.tol * np.maximum(1.0, np.abs(average)))
        modelling = 0 * of_quadrature + (0.0 if of_model is None else of_model(nested)[:, None])
        if modelling.max() > of_quadrature.max():
            self.trouble = remedy
        self.solves, self.evaluations = self.solves + source.budget.spent, self.evaluations + nested.evaluations
        shape = (*(self.quantity.shape or ()), *self.weights.shape)
        arrays = (values[1:], errors[1:] + modelling * total, average, of_quadrature + modelling)
        value, error, average, average_error = (array.reshape(shape)[()] for array in arrays)
        total = total.reshape(self.weights.shape)[()]
        return Integral(
            source.setup, value, error, average, average_error, total, self.tol, self.solves, self.evaluations
        )
