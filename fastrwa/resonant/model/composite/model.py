"""The model of a stack with an incoherent layer or on a crystal."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.errors import AccuracyWarning, InputError, OutOfRangeError
from fastrwa.exact.batches import flat_points
from fastrwa.exact.incoherent import Faces
from fastrwa.exact.solver import Solver, raise_for_failures, solver_for
from fastrwa.exact.threads import check_threads
from fastrwa.kernels.backend.threads import blas_threads
from fastrwa.resonant.model.composite.faces import Call, ModelFace, are_within, coordinates_in
from fastrwa.resonant.model.composite.fitting import FaceFit
from fastrwa.resonant.model.composite.patches import FacePatch
from fastrwa.resonant.model.covering import share_of
from fastrwa.resonant.model.domain import Domain
from fastrwa.resonant.model.family import Family
from fastrwa.resonant.model.price import Price
from fastrwa.resonant.poles.search import find_poles
from fastrwa.results.points import Points, parse_points
from fastrwa.results.poles import Poles
from fastrwa.results.setup import SIDES, Result, Setup, stored
from fastrwa.results.spectrum import Spectrum
from fastrwa.structure import Stack, checks
from fastrwa.structure.units import UNITS, from_k0
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import OutOfSolves, check_fringes
from fastrwa.surrogate.surrogate import TooLarge

# As shares of tol: what is asked of a face's series, and the error that its amplitudes may have. An efficiency has
# twice an amplitude's error, and light meets the faces more than once.
_ACCURACY, _ALLOWED = 3e-4, 0.1
# Above this accuracy a series may misplace whole lines.
_LOOSEST = 3e-7
# The whole model is compared with the solver at up to so many random points, chosen among the second number.
_CHECKS, _CANDIDATES = 12, 200
# Regions are not cut below this share of k0: what needs it is a material's pole, where lines never end.
_SMALLEST = 1e-4


def is_composite(stack: Stack) -> bool:
    return "incoherent" in stack.features or stack.substrate_material.is_crystal


@stored
@dataclass(frozen=True, eq=False, repr=False)
class CompositeModel(Result):
    """Answers as `Solver.spectrum` does, within `tol`, and has the methods of a Model.

    Each point's error is estimated as it is evaluated. On a line so sharp that it could exceed `tol`, and in a part
    that has no fit, the point is solved exactly. `error` is the largest at exact solves that the fit did not use.
    """

    setup: Setup
    tol: float
    solves: int
    error: float
    _domain: Domain
    _patches: tuple[tuple[FacePatch, ...], ...]  # of each face; one with none is solved exactly
    _unfitted: tuple[tuple[Region, ...], ...]
    _threads: int | None = field(default=None, metadata={"saved": False})
    _build: Callable[..., Stack] | None = field(default=None, metadata={"saved": False})

    def __getstate__(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)} | {"_build": None}

    def __repr__(self) -> str:
        state = f"error {self.error:.1e}, tol {self.tol:g}{'' if self.converged else ' NOT MET'}"
        return f"<Model of {len(self._patches)} faces over {self._domain}: {state}, {self.solves} exact solves>"

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The range of each structural parameter."""
        return dict(self._domain.parameters)

    @property
    def converged(self) -> bool:
        """Whether the whole range is fitted, and passed its checks."""
        return not any(self._unfitted) and self.error <= self.tol

    @property
    def error_per_q(self) -> float:
        """Zero, since sharp lines are solved exactly."""
        return 0.0

    @property
    def patch_count(self) -> int:
        """Internal: over all faces."""
        return sum(max(len(patch.tiles), 1) for patches in self._patches for patch in patches)

    @cached_property
    def _family(self) -> Family:
        return Family(solver_for(self.setup, self._threads), self._build, self._domain.centre if self._build else None)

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
        """As `Model.spectrum`."""
        spectral, direction = (energy, wavelength, frequency), (kx, ky, theta_deg, phi_deg)
        values, doubts = self._domain.values_of(parameters), list[int]()
        points = parse_points(self.stack, spectral, direction, side, evanescent=evanescent, parameters=values)
        threads = self._threads if threads is None else check_threads(threads)
        spectrum, failed, _ = self._faces(points, doubts).spectrum(points, threads, "model")
        if failed.any() and any(self._unfitted) and any(doubts):
            where = points.describe(np.unravel_index(failed.argmax(), failed.shape))
            raise OutOfRangeError(f"{where} is in a part of this model that is not fitted yet; see Model.refine")
        raise_for_failures(points, failed)
        if any(doubts):
            warnings.warn(
                f"some of these points lie on lines so sharp that the model may miss tol={self.tol:g}, and a loaded "
                "model with parameters cannot solve them; use model.refine(stack=...) in its place",
                AccuracyWarning,
                stacklevel=2,
            )
        return spectrum

    def log_determinant(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Internal: as `Faces.log_determinant`."""
        return self._faces(points, []).log_determinant(points, self._threads)

    def _faces(self, points: Points, doubts: list[int]) -> Faces:
        """Those that answer for these points, which must lie in the domain."""
        values = [np.broadcast_to(each, points.shape).ravel() for each in points.parameters.values()]
        table, family = np.reshape(values, (len(values), math.prod(points.shape))).T, self._family
        for where, k0, k, _, _ in flat_points(points, 2**16):
            inside = np.zeros(len(k0), dtype=bool)
            spanned = np.flatnonzero(are_within(_spectral(self._domain.regions()[0]), k0.real[:, None]))
            for region in self._domain.regions():
                place = coordinates_in(region, self.setup, k0.real[spanned], k[spanned], table[where][spanned])
                inside[spanned] |= are_within(region, place)
            if not inside.all():
                raise OutOfRangeError(
                    f"{points.describe(np.unravel_index(where.start + inside.argmin(), points.shape))} is outside this "
                    f"model's range, {self._domain}; fit a wider model or use Solver.spectrum"
                )

        def exact(parameters: tuple[float, ...]) -> Any:
            return family.solver_at(parameters, {}).faces.faces

        can_build = self._build is not None or not self.parameters
        call, whole = (
            Call(self.setup, table, _ALLOWED * self.tol, exact if can_build else None, doubts),
            family.solver.faces,
        )
        faces = [
            ModelFace(face, i, patches, call) if patches or unfitted else face
            for i, (face, patches, unfitted) in enumerate(zip(whole.faces, self._patches, self._unfitted, strict=True))
        ]
        return Faces(self.setup, faces, whole.slides)

    def jacobian(self, *arguments: Any, **options: Any) -> None:
        """Not for this kind of stack."""
        self.stack.refuse("Model.jacobian", "incoherent", "substrate")

    def resonances(self, **options: Any) -> None:
        """Not for this kind of stack."""
        self.stack.refuse("Model.resonances", "incoherent", "substrate")

    def poles(self, *, kx: float | None = None, ky: float | None = None, **options: Any) -> Poles:
        """`find_poles` over the model's spectral range, on the exact solver. A fixed kx or ky is the default."""
        domain, solver = self._domain, self._family.solver
        if domain.parameters:
            solver = self._rebuilt(None)._family.solver_at(
                tuple(map(float, domain.values_of(options.pop("parameters", None)).values())), {}
            )
        for name, value, ends in (("kx", kx, domain.kx), ("ky", ky, domain.ky)):
            options[name] = value if value is not None else ends[0] if ends and ends[0] == ends[1] else 0.0
        if not options.keys() & UNITS.keys():
            options[domain.axis] = domain.ends
        return find_poles(solver, **options)

    def refine(
        self, *, max_solves: int = 50_000, progress: Any = None, stack: Callable[..., Stack] | None = None
    ) -> "CompositeModel":
        """As `Model.refine`."""
        return self._rebuilt(stack)._extended(checks.budget(max_solves), progress, None)

    def _rebuilt(self, build: Callable[..., Stack] | None) -> "CompositeModel":
        given, build = build, self._build if build is None else build
        if bool(self.parameters) != callable(build) or (build and build(**self._domain.centre) != self.stack):
            remedy = (
                "the function that it was fitted with, in refine" if self.parameters else "none: it has no parameters"
            )
            raise InputError(f"stack is {given!r}; this model needs {remedy}")
        return replace(self, _build=build)

    def _extended(self, most: int, progress: Any, points: int | None) -> "CompositeModel":
        regions, count = (
            self._domain.regions(),
            sum(bool(p or u) for p, u in zip(self._patches, self._unfitted, strict=True)),
        )
        pending = [(i, region) for i, each in enumerate(self._unfitted) for region in each][::-1]
        left = sum(share_of(region, regions) / count for _, region in pending)
        price = Price(self.solves, most, left, progress, points, bool(self.parameters))
        patches, unfitted = [list(each) for each in self._patches], [list[Region]() for _ in self._patches]
        price.most -= (held_back := min(_CHECKS, most // 4))
        trouble = "rounding in the exact solver is larger than that; ask for a larger tol"
        with blas_threads(1), contextlib.closing(price):
            while pending:
                i, region = pending.pop()
                price.begin(share_of(region, regions) / count)
                try:
                    patches[i].append(FaceFit(self._family, i, region, min(_ACCURACY * self.tol, _LOOSEST)).run(price))
                except TooLarge as cut:
                    across = cut.dimension if cut.dimension < len(region.low) else 0  # a table's residual
                    if region.half[across] > _SMALLEST * region.units[across]:
                        pending += [(i, half) for half in region.halves(across)[::-1]]
                        continue
                    unfitted[i].append(region)
                    trouble = "a part near a pole or a zero of a material has no fit, and is solved exactly"
                except OutOfSolves:
                    unfitted[i].append(region)
                    trouble = f"it used all of max_solves={most}, and solves the rest exactly; Model.refine goes on"
                price.finish()
            model = replace(self, _patches=tuple(map(tuple, patches)), _unfitted=tuple(map(tuple, unfitted)))
            error, spent = model._measured_error(held_back)
            price.spend(spent)
        model = replace(model, solves=price.spent, error=error)
        if not model.converged:
            message = f"the model is not complete to tol={self.tol:g}, with an error of {error:.1e}: {trouble}"
            warnings.warn(message, AccuracyWarning, stacklevel=4)
        return model

    def _measured_error(self, most: int) -> tuple[float, int]:
        """The largest difference of an amplitude or of a product of two at random points, and how many those were."""
        rng, regions, errors = np.random.default_rng(1), self._domain.regions(), list[float]()
        for turn in range(_CANDIDATES):
            if len(errors) >= most:
                break
            region, side = regions[turn % len(regions)], SIDES[turn // len(regions) % 2]
            coordinates = region.random(rng, 1)
            (k0,), ((kx, ky),), values = *region.place(self.setup, coordinates), tuple(coordinates[0, 3:].tolist())
            point: Any = {"frequency": from_k0("frequency", k0), "kx": kx, "ky": ky, "side": side}
            with contextlib.suppress(InputError), warnings.catch_warnings():  # no wave comes from that side
                warnings.simplefilter("ignore")
                exact = self._family.solver_at(values, {}).spectrum(**point)
                modelled = self.spectrum(**point, parameters=dict(zip(self.parameters, values, strict=True)))
                errors.append(np.abs(_readings(exact) - _readings(modelled)).max())
        return float(max(errors, default=np.inf)), len(errors)


def _readings(spectrum: Spectrum) -> np.ndarray:
    ways = (("reflection", spectrum.reflected_orders), ("transmission", spectrum.transmitted_orders))
    forms = ["mueller"] if "incoherent" in spectrum.stack.features else ["mueller", "jones"]
    parts = [getattr(spectrum, f"{way}_{form}")(tuple(m)) for way, orders in ways for m in orders for form in forms]
    return np.concatenate([*map(np.ravel, parts), [spectrum.absorptance(light) for light in ("s", "p")]])


def _spectral(region: Region) -> Region:
    return replace(region, low=region.low[:1], high=region.high[:1])


def fit_composite(
    family: Family, build: Any, domain: Domain, tol: float, most: int, progress: Any, points: int | None
) -> CompositeModel:
    """`fit_model` for a stack that `is_composite`, with its arguments checked."""
    solver, regions = family.solver, domain.regions()
    solver.faces.warn_if_thin(
        parse_points(solver.stack, (None, None, from_k0("frequency", domain.k0_range)), (None,) * 4, incident=False)
    )
    others = [solver_for(setup) for setup in family.corners(regions[0])]
    if any(_frame(other) != _frame(solver) for other in others):
        raise InputError(
            "the parameters change the lattice, a half-space or an incoherent layer, which a model of such a stack "
            "must keep; vary only its coherent layers, or fit one model for each"
        )
    unfitted = []
    for i, face in enumerate(solver.faces.faces):
        own = face.discretization.setup.stack
        is_fixed = all(other.faces.faces[i].discretization.setup.stack == own for other in others)
        is_cheap = is_fixed and (face.engine().is_planar or solver.harmonics == 1)
        if not is_cheap:
            check_fringes(own, domain.k0_range)
        unfitted.append(() if is_cheap else tuple(regions))
    empty = CompositeModel(
        solver.setup, tol, 0, np.inf, domain, ((),) * len(unfitted), tuple(unfitted), solver.threads, build
    )
    return empty._extended(most, progress, points)


def _frame(solver: Solver) -> tuple:
    return (
        solver.stack.lattice,
        [face.media for face in solver.faces.faces],
        [slide.item for slide in solver.faces.slides],
    )
