"""The resonant model: patches that cover a domain, each checked against the exact solver."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.errors import AccuracyWarning, InputError, OutOfRangeError
from fastrwa.exact.orders import warn_of_missing_orders
from fastrwa.exact.solver import Solver, raise_for_failures, require_solver, solver_for
from fastrwa.exact.threads import check_threads
from fastrwa.kernels.backend.threads import blas_threads
from fastrwa.kernels.surrogate.model import PATCH, Tables
from fastrwa.resonant.continuation.tracks import follow
from fastrwa.resonant.model.composite.model import CompositeModel, fit_composite, is_composite
from fastrwa.resonant.model.covering import Covering
from fastrwa.resonant.model.derivatives import jacobian_of
from fastrwa.resonant.model.domain import Domain, NumberOrRange
from fastrwa.resonant.model.evaluation import ModelSpectrum, evaluate
from fastrwa.resonant.model.family import Family
from fastrwa.resonant.model.fitting import Checks, PatchFit, orders_in
from fastrwa.resonant.model.modes import TRACK_ERROR, PatchFits
from fastrwa.resonant.model.patch import Patch
from fastrwa.resonant.model.price import Price, Progress
from fastrwa.resonant.model.probes import ERROR_PER_Q
from fastrwa.resonant.model.resonances import resonances_of
from fastrwa.resonant.model.surroundings import Surroundings
from fastrwa.resonant.model.survey import check_family
from fastrwa.resonant.model.tables import tables_of
from fastrwa.resonant.poles.search import find
from fastrwa.results.jacobian import Jacobian, Reading
from fastrwa.results.points import Points, beyond_light_line, parse_points
from fastrwa.results.poles import Poles, Tracks, Window
from fastrwa.results.resonances import Resonances
from fastrwa.results.setup import Result, Setup, side_index, stored
from fastrwa.results.spectrum import Spectrum
from fastrwa.structure import Stack, checks
from fastrwa.structure.units import UNITS
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import check_fringes

_MAX_SOLVES = 50_000
Report = Callable[[Progress], object] | bool | None


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Model(Result):
    """Answers as `Solver.spectrum` does, within `tol`, anywhere in the ranges that it was fitted over.

    On a line of quality factor Q the bound is max(tol, 1e-10·Q). `solves` counts exact solves, checks included.
    With parameters, `stack` is the structure in the middle of their ranges.
    """

    setup: Setup
    tol: float
    solves: int
    _domain: Domain
    _surroundings: Surroundings
    _patches: tuple[Patch, ...]
    _checks: tuple[Checks, ...]  # of each patch
    _unfitted: tuple[Region, ...]
    _threads: int | None = field(default=None, metadata={"saved": False})
    _build: Callable[..., Stack] | None = field(default=None, metadata={"saved": False})
    _unfinished: dict[Region, PatchFit] = field(default_factory=dict, metadata={"saved": False})

    def __post_init__(self) -> None:
        _ = self._tables  # refuses a damaged file, and makes the first query as quick as the rest

    @classmethod
    def _from_format_1(cls, values: dict[str, Any]) -> "Model":
        setup, domain = values["setup"], values["domain"]
        around = Surroundings.of(Family(solver_for(setup)), domain.regions()[0])
        parts = (values[name] for name in ("patches", "checks", "unfitted"))
        return cls(setup, values["tol"], values["solves"], domain, around, *parts)

    def __getstate__(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)} | {"_build": None, "_unfinished": {}}

    def __repr__(self) -> str:
        state = f"error {self.error:.1e}, tol {self.tol:g}{'' if self.converged else ' NOT MET'}"
        fits = "" if self.stack.fit_error is None else f", with tables fitted to {self.stack.fit_error:.1e}"
        return f"<Model over {self._domain}: {state}, {self.solves} exact solves{fits}>"

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The range of each structural parameter."""
        return dict(self._domain.parameters)

    @property
    def converged(self) -> bool:
        """Whether the whole range passed its checks."""
        return not self._unfitted and all(patch.verified for patch in self._patches)

    @cached_property
    def _all_checks(self) -> Checks:
        return Checks(
            *(np.concatenate([[], *(getattr(c, entry.name) for c in self._checks)]) for entry in fields(Checks))
        )

    @property
    def error(self) -> float:
        """The largest error at exact solves that the fit did not use; infinite if a part is unchecked.

        Lines so sharp that their bound is 1e-10·Q are left to `error_per_q`.
        """
        unchecked = any(not p.verified and not c.error.size for p, c in zip(self._patches, self._checks, strict=True))
        found = self._all_checks
        return (
            np.inf
            if unchecked or self._unfitted
            else float(found.error[ERROR_PER_Q * found.q_factor <= self.tol].max(initial=0))
        )

    @property
    def error_per_q(self) -> float:
        """The largest error divided by Q on the lines that `error` leaves out, or zero."""
        found = self._all_checks
        sharp = ERROR_PER_Q * found.q_factor > self.tol
        return float((found.error[sharp] / found.q_factor[sharp]).max(initial=0))

    @cached_property
    def _tables(self) -> Tables:
        return tables_of(self.setup, self._surroundings, self._domain.regions(), self._patches)

    def spectrum(
        self,
        *,
        energy: ArrayLike | None = None,
        wavelength: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
        kx: ArrayLike | None = None,
        ky: ArrayLike | None = None,
        theta_deg: ArrayLike | None = None,
        phi_deg: ArrayLike | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        side: str = "cover",
        evanescent: str = "error",
        threads: int | None = None,
    ) -> Spectrum:
        """As `Solver.spectrum`. A point outside the model's ranges raises OutOfRangeError.

        parameters: the values of the structural parameters, which broadcast with the other arguments.
        """
        spectral, direction = (energy, wavelength, frequency), (kx, ky, theta_deg, phi_deg)
        values = self._domain.values_of(parameters)
        index = self._surroundings.index_at(values, side_index(side))
        points = parse_points(
            self.stack, spectral, direction, side, evanescent=evanescent, parameters=values, index=index
        )
        threads = self._threads if threads is None else check_threads(threads)
        outputs, outside, tiles = evaluate(
            self.setup, self._tables, points, threads, totals=True, tiles=not self.converged
        )
        if outside:
            raise self._outside(points)
        verified = np.array([patch.verified for patch in self._patches], dtype=bool)
        if doubtful := np.count_nonzero(~verified[self._tables.tiles[tiles, PATCH]]):
            message = f"{doubtful} of these points lie where the model missed tol={self.tol:g}; see Model.refine"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        dark = beyond_light_line(self.stack, points, index) if evanescent == "nan" else None
        if not np.isfinite(outputs.carried).all():
            failed = ~np.isfinite(outputs.totals).all(axis=(0, 1)).reshape(points.shape)
            raise_for_failures(points, failed if dark is None else failed & ~dark)
        return ModelSpectrum(self.setup, points, self._tables, outputs, dark, threads)

    def jacobian(self, function: Reading, *, along: str | Sequence[str] | None = None, **points: Any) -> Jacobian:
        """An array that is read from the spectrum, and its derivatives along the model's axes. It takes no solve.

        function: as in `fastrwa.jacobian`. points: the arguments of `spectrum`.
        along: names of those arguments and of parameters; by default all that the model has a range of. Each is moved
        at every point at once, while the others stay as they were given.
        """
        if points.get("evanescent", "error") != "error":
            raise InputError(f"evanescent is {points['evanescent']!r}; leave it out, and give points that are lit")
        spectrum = self.spectrum(**points)
        assert isinstance(spectrum, ModelSpectrum)
        return jacobian_of(spectrum, self._domain, self._surroundings, self.tol, function, along)

    def resonances(
        self,
        *,
        energy: tuple[float, float] | None = None,
        wavelength: tuple[float, float] | None = None,
        frequency: tuple[float, float] | None = None,
        max_decay: float | None = None,
        kx: ArrayLike | None = None,
        ky: ArrayLike | None = None,
        theta_deg: ArrayLike | None = None,
        phi_deg: ArrayLike | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> Resonances:
        """The poles that light can reach, and their Q, at any directions and parameters. These broadcast.

        It takes no solve, and needs no function `stack`. The window is by default the model's range, `max_decay` as
        deep as the fit holds, and the direction the model's own if that is fixed.
        """
        domain, spectral = self._domain, (energy, wavelength, frequency)
        if domain.ends[0] == domain.ends[1]:
            raise InputError(f"this model is over {domain}, and poles need a spectral range; fit a model over one")
        if all(each is None for each in spectral):
            spectral = tuple(domain.ends if axis == domain.axis else None for axis in UNITS)  # type: ignore[assignment]
        window, values = Window.parse(spectral, None, "standard"), domain.values_of(parameters)
        middle = tuple((window.low + window.high) / 2 if axis == window.axis else None for axis in UNITS)
        direction, side = domain.completed((kx, ky, theta_deg, phi_deg)), domain.side
        points = parse_points(self.stack, middle, direction, side, incident=False, parameters=values)  # type: ignore[arg-type]
        return resonances_of(self.setup, domain, self._surroundings, self._patches, points, window, max_decay)

    def _outside(self, points: Points) -> OutOfRangeError:
        outside = evaluate(self.setup, self._tables, points, self._threads, tiles=True).tiles < 0
        where = points.describe(np.unravel_index(outside.argmax(), points.shape))
        unfitted = ", or in a part of it that is not fitted yet (see Model.refine)" if self._unfitted else ""
        return OutOfRangeError(
            f"{where} is outside this model's range, {self._domain}{unfitted}; fit a wider model or use Solver.spectrum"
        )

    def poles(
        self,
        *,
        kx: float | None = None,
        ky: float | None = None,
        parameters: Mapping[str, float] | None = None,
        max_decay: float | None = None,
        sheets: Literal["standard", "all"] = "standard",
        max_solves: int = 20_000,
        **options: tuple[float, float],
    ) -> Poles:
        """`find_poles`, by default over the model's spectral range and at its fixed kx or ky.

        Where the fit holds down to `max_decay` it locates the poles, and exact solves only polish them.
        """
        domain, (solver, fits) = self._domain, self._with_fits(parameters)
        if unknown := options.keys() - UNITS.keys():
            raise TypeError(f"Model.poles() got an unexpected keyword argument {unknown.pop()!r}")
        spectral = tuple(
            (options or {domain.axis: domain.ends}).get(axis) for axis in ("energy", "wavelength", "frequency")
        )
        given = ((kx, domain.kx), (ky, domain.ky))
        kx, ky = (
            value if value is not None else ends[0] if ends and ends[0] == ends[1] else 0.0 for value, ends in given
        )
        return find(solver, fits, Window.parse(spectral, max_decay, sheets), kx, ky, max_solves)  # type: ignore[arg-type]

    def track_poles(self, poles: Poles, *, parameters: Mapping[str, float] | None = None, **options: Any) -> Tracks:
        """`track_poles` along k. Where the fit holds it takes no solve, and is good to `tol` of the range."""
        solver, fits = self._with_fits(parameters)
        return follow(solver, functools.partial(fits, most_error=TRACK_ERROR * self.tol), poles, **options)

    def _with_fits(self, parameters: Mapping[str, float] | None) -> tuple[Solver, PatchFits]:
        """The exact solver at these parameters, and what the model knows of it."""
        solver = solver_for(self.setup, self._threads)
        values = {
            name: checks.real(f"parameters[{name!r}]", v[()]) for name, v in self._domain.values_of(parameters).items()
        }
        if values and self._build is None:
            raise InputError(
                "this model was loaded without its function stack=, and so cannot solve; use Model.resonances, or get "
                "the function back with model.refine(stack=...)"
            )
        if values:
            solver = Family(solver, self._build, values).solver
        return solver, PatchFits(self._patches, self.tol, solver.setup, list(values.values()))

    def refine(
        self, *, max_solves: int = _MAX_SOLVES, progress: Report = None, stack: Callable[..., Stack] | None = None
    ) -> "Model":
        """A model that goes on from this one with up to `max_solves` more. Verified patches are kept.

        stack: the function of the parameters, which a model that was loaded or unpickled no longer has.
        """
        build = self._build if stack is None else stack
        if bool(self.parameters) != callable(build):
            remedy = "the function that it was fitted with" if self.parameters else "none: it has no parameters"
            raise InputError(f"stack is {stack!r}; this model needs {remedy}")
        family = Family(solver_for(self.setup, self._threads), build, self._domain.centre)
        if family.solver.stack != self.stack:
            raise InputError(
                "stack gives another structure than this model has; pass the function that it was fitted with"
            )
        return _fit(family, replace(self, _build=build), checks.budget(max_solves), _checked_report(progress), None)


AnyModel = Model | CompositeModel


class Contents(NamedTuple):
    """What fastrwa's other packages may read of a model. It is no part of the public interface."""

    domain: Domain
    surroundings: Surroundings
    patches: tuple[Patch, ...]
    checks: Checks
    unfitted: tuple[Region, ...]
    tables: Tables
    threads: int | None
    build: Callable[..., Stack] | None


def contents(model: Model) -> Contents:
    own = (model._domain, model._surroundings, model._patches, model._all_checks, model._unfitted)
    return Contents(*own, model._tables, model._threads, model._build)


def domain_of(model: AnyModel) -> Domain:
    return model._domain


def fit_model(
    solver: Solver,
    *,
    energy: NumberOrRange | None = None,
    wavelength: NumberOrRange | None = None,
    frequency: NumberOrRange | None = None,
    kx: NumberOrRange | None = None,
    ky: NumberOrRange | None = None,
    theta_deg: NumberOrRange | None = None,
    phi_deg: NumberOrRange | None = None,
    path: str | ArrayLike | None = None,
    stack: Callable[..., Stack] | None = None,
    parameters: Mapping[str, NumberOrRange] | None = None,
    side: str = "cover",
    tol: float = 1e-5,
    max_solves: int = _MAX_SOLVES,
    points: int | None = None,
    progress: Report = None,
) -> AnyModel:
    """A model of the spectrum from both sides. Each argument that places it is a number or a range (low, high).

    path: in place of kx and ky, as in `brillouin_path`. side: the medium in which the angles are measured.
    stack, parameters: a function that makes a Stack of keywords, and the range of each. The solver gives the settings.
    tol: the absolute error of every efficiency and power-normalised amplitude.
    max_solves: when they run out, a warning says so and `Model.refine` can go on.
    points: how many the model is to answer for. A CostWarning says early if `Solver.spectrum` would be cheaper.
    progress: True for a bar, or a function of the number of exact solves so far, whose `.expected` estimates the total.
    """
    direction = {"kx": kx, "ky": ky, "theta_deg": theta_deg, "phi_deg": phi_deg, "path": path}
    ranges = Domain.parse_parameters(stack, parameters)
    family = Family(require_solver(solver), stack, {name: (low + high) / 2 for name, (low, high) in ranges.items()})
    domain = Domain.parse(family.solver.stack, (energy, wavelength, frequency), direction, side, ranges)
    tol, most, regions = checks.positive("tol", tol), checks.budget(max_solves), domain.regions()
    points, progress = points if points is None else checks.whole("points", points, 1), _checked_report(progress)
    check_family(family, ranges)
    if not any((orders.is_incident & orders.is_open).any() for orders in (orders_in(family, r) for r in regions)):
        raise InputError(
            f"no plane wave is incident anywhere over {domain}: that is beyond the light lines, or both claddings "
            "absorb; use a smaller k, or find_poles for guided modes"
        )
    corners = [region.place(family.solver.setup, region.grid((2, 3, 3, *[1] * len(ranges)))) for region in regions]
    k0, k = (np.concatenate(each) for each in zip(*corners, strict=True))
    warn_of_missing_orders(family.solver.setup, k0, k[:, 0], k[:, 1])
    if is_composite(family.solver.stack):
        return fit_composite(family, stack, domain, tol, most, progress, points)
    check_fringes(family.solver.stack, domain.k0_range)
    around = Surroundings.of(family, regions[0])
    empty = Model(family.solver.setup, tol, 0, domain, around, (), (), tuple(regions), solver.threads, stack)
    return _fit(family, empty, most, progress, points)


def _checked_report(progress: Report) -> Report:
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise InputError(f"progress is {progress!r}; give True for a bar, a function of the number of solves, or None")
    return progress


def _fit(family: Family, model: Model, most: int, progress: Report, points: int | None) -> Model:
    so_far = list(zip(model._patches, model._checks, strict=True)), list(model._unfitted), dict(model._unfinished)
    covering = Covering(family, model._surroundings, model._domain.regions(), model.tol, *so_far)
    price = Price(model.solves, most, covering.share_left, progress, points, bool(family.names))
    try:
        with blas_threads(1):
            covering.extend(price, most)
    finally:
        price.close()
    patches, found = tuple(patch for patch, _ in covering.done), tuple(each for _, each in covering.done)
    left = {"_unfitted": tuple(covering.unfitted), "_unfinished": covering.unfinished}
    model = replace(model, solves=price.spent, _patches=patches, _checks=found, **left)  # type: ignore[arg-type]
    if covering.trouble:
        warnings.warn(
            f"the model missed tol={model.tol:g}, with an error of {model.error:.1e} and "
            f"{sum(patch.verified for patch in patches)} of its {len(patches) + len(covering.unfitted)} patches "
            f"verified: {covering.trouble}",
            AccuracyWarning,
            stacklevel=3,
        )
    return model
