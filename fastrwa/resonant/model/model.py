"""The resonant model: patches that cover a domain, each checked against the exact solver."""

import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from fastrwa.errors import AccuracyWarning, InputError, OutOfRangeError
from fastrwa.exact.solver import Solver, raise_for_failures, require_solver, solver_for
from fastrwa.exact.threads import blas_threads, check_threads
from fastrwa.kernels.surrogate.model import Tables
from fastrwa.resonant.model import evaluation
from fastrwa.resonant.model.domain import Domain
from fastrwa.resonant.model.fitting import CHECKS, ERROR_PER_Q, Checks, PatchFit
from fastrwa.resonant.model.patch import S_AND_P, Patch, new_outputs, tables_of
from fastrwa.resonant.model.slicing import pieces
from fastrwa.resonant.poles.search import find_poles
from fastrwa.results.points import Points, beyond_light_line, parse_points
from fastrwa.results.poles import Poles
from fastrwa.results.setup import Result, Setup, side_index, stored
from fastrwa.results.spectrum import Spectrum
from fastrwa.structure import checks
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget, OutOfSolves, analytic_solver
from fastrwa.surrogate.surrogate import TooLarge
from fastrwa.surrogate.thresholds import Orders

_MAX_SOLVES = 50_000
# Regions are not cut below this share of k0: what needs it is a material's pole, where lines never end.
_SMALLEST = 1e-6
_ROUNDING = "rounding in the exact solver is larger than that; ask for a larger tol"
_LASING = "with gain, the spectrum diverges where a line starts to lase; leave that out, or ask for a larger tol"
Progress = Callable[[int], None] | None


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Model(Result):
    """Answers as `Solver.spectrum` does, within `tol`, anywhere in the ranges that it was fitted over.

    On a line of quality factor Q the bound is max(tol, 1e-10·Q). `solves` counts exact solves, checks included.
    """

    setup: Setup
    tol: float
    solves: int
    _domain: Domain
    _patches: tuple[Patch, ...]
    _checks: tuple[Checks, ...]  # of each patch
    _unfitted: tuple[Region, ...]
    _threads: int | None = field(default=None, metadata={"saved": False})
    _unfinished: dict[Region, PatchFit] = field(default_factory=dict, metadata={"saved": False})

    def __getstate__(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)} | {"_unfinished": {}}

    def __repr__(self) -> str:
        state = f"error {self.error:.1e}, tol {self.tol:g}{'' if self.converged else ' NOT MET'}"
        fits = "" if self.stack.fit_error is None else f", with tables fitted to {self.stack.fit_error:.1e}"
        return f"<Model over {self._domain}: {state}, {self.solves} exact solves{fits}>"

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
    def _tables(self) -> tuple[Tables, ...]:
        """The kernel's arrays for light from each side."""
        with blas_threads(1):
            patches = [piece for patch in self._patches for piece in pieces(patch)]
        return tuple(tables_of(self.setup, patches, side) for side in (0, 1))

    def spectrum(
        self,
        *,
        energy: Any = None,
        wavelength: Any = None,
        frequency: Any = None,
        kx: Any = None,
        ky: Any = None,
        theta_deg: Any = None,
        phi_deg: Any = None,
        side: str = "cover",
        evanescent: str = "error",
        threads: int | None = None,
    ) -> Spectrum:
        """As `Solver.spectrum`. A point outside the model's ranges raises OutOfRangeError."""
        points = parse_points(
            self.stack, (energy, wavelength, frequency), (kx, ky, theta_deg, phi_deg), side, evanescent=evanescent
        )
        threads = self._threads if threads is None else check_threads(threads)
        tables, outputs = (
            self._tables[side_index(side)],
            new_outputs(self.setup, int(np.prod(points.shape)), totals=True),
        )
        if not evaluation.run(tables, points, S_AND_P, outputs, threads):
            raise self._outside(tables, points)
        if not self.converged:
            verified = tables_of(self.setup, [patch for patch in self._patches if patch.verified], tables.side)
            if doubtful := int((evaluation.patches_of(verified, points) < 0).sum()):
                message = f"{doubtful} of these points lie where the model missed tol={self.tol:g}; see Model.refine"
                warnings.warn(message, AccuracyWarning, stacklevel=2)
        dark = beyond_light_line(self.stack, points) if evanescent == "nan" else None
        if not np.isfinite(outputs.carried).all():
            failed = ~np.isfinite(outputs.totals).all(axis=(0, 1)).reshape(points.shape)
            raise_for_failures(points, failed if dark is None else failed & ~dark)
        return evaluation.ModelSpectrum(self.setup, points, tables, outputs, dark, threads)

    def _outside(self, tables: Tables, points: Points) -> OutOfRangeError:
        outside = evaluation.patches_of(tables, points) < 0
        where = points.describe(np.unravel_index(outside.argmax(), outside.shape))
        unfitted = ", or in a part of it that is not fitted yet (see Model.refine)" if self._unfitted else ""
        return OutOfRangeError(
            f"{where} is outside this model's range, {self._domain}{unfitted}; fit a wider model or use Solver.spectrum"
        )

    def poles(self, *, kx: float | None = None, ky: float | None = None, **options: Any) -> Poles:
        """`find_poles` over the model's spectral range, on the exact solver. A fixed kx or ky is the default."""
        domain = self._domain
        options[domain.axis] = domain.ends
        for name, value, ends in (("kx", kx, domain.kx), ("ky", ky, domain.ky)):
            options[name] = value if value is not None else ends[0] if ends and ends[0] == ends[1] else 0.0
        return find_poles(solver_for(self.setup, self._threads), **options)

    def refine(self, *, max_solves: int = _MAX_SOLVES, progress: Progress = None) -> "Model":
        """A model that goes on from this one with up to `max_solves` more. Verified patches are kept."""
        return _fit(solver_for(self.setup, self._threads), self, checks.budget(max_solves), progress)


def fit_model(
    solver: Solver,
    *,
    energy: Any = None,
    wavelength: Any = None,
    frequency: Any = None,
    kx: Any = None,
    ky: Any = None,
    theta_deg: Any = None,
    phi_deg: Any = None,
    path: Any = None,
    side: str = "cover",
    tol: float = 1e-5,
    max_solves: int = _MAX_SOLVES,
    progress: Progress = None,
) -> Model:
    """A model of the spectrum from both sides. Each argument that places it is a number or a range (low, high).

    path: in place of kx and ky, as in `brillouin_path`. side: the medium in which the angles are measured.
    tol: the absolute error of every efficiency and power-normalised amplitude.
    max_solves: when they run out, a warning says so and `Model.refine` can go on.
    progress: called with the number of exact solves so far.
    """
    direction = {"kx": kx, "ky": ky, "theta_deg": theta_deg, "phi_deg": phi_deg, "path": path}
    domain = Domain.parse(require_solver(solver).stack, (energy, wavelength, frequency), direction, side)
    tol, most = checks.positive("tol", tol), checks.budget(max_solves)
    if progress is not None and not callable(progress):
        raise InputError(f"progress is {progress!r}; give a function of the number of solves, or None")
    solver, regions = analytic_solver(solver, domain.k0_range), domain.regions()
    every = [Orders(solver.setup, region) for region in regions]
    if not any((orders.is_incident & orders.is_open).any() for orders in every):
        raise InputError(
            f"no plane wave is incident anywhere over {domain}: that is beyond the light lines, or both claddings "
            "absorb; use a smaller k, or find_poles for guided modes"
        )
    return _fit(solver, Model(solver.setup, tol, 0, domain, (), (), tuple(regions), solver.threads), most, progress)


def _fit(solver: Solver, model: Model, most: int, progress: Progress) -> Model:
    done = [pair for pair in zip(model._patches, model._checks, strict=True) if pair[0].verified]
    earlier = {
        patch.region: (patch, found)
        for patch, found in zip(model._patches, model._checks, strict=True)
        if not patch.verified
    }
    pending, unfinished, unfitted = deque([*earlier, *model._unfitted]), dict(model._unfinished), []
    # Some solves are held back to measure the error of a patch that the budget cuts short.
    budget, trouble = Budget(model.solves + most - min(CHECKS, most // 4), progress, model.solves), ""
    with blas_threads(1):
        while pending:
            region = pending.popleft()
            work = unfinished.pop(region, None) or PatchFit(solver, region, model.tol)
            try:
                done.append(work.run(budget))
                if not done[-1][0].verified:
                    trouble = _LASING if any(m.has_gain for m in model.stack.materials) else _ROUNDING
            except TooLarge as cut:
                if region.half[cut.dimension] > _SMALLEST * region.units[cut.dimension]:
                    pending += region.halves(cut.dimension)
                else:
                    unfitted.append(region)
                    trouble = "it cannot pass a pole or a zero of a material; leave that out of the range"
            except OutOfSolves:
                budget.most, unfinished[region] = model.solves + most, work
                trouble = f"it used all of max_solves={most}; call Model.refine to go on from here"
                for left in (region, *pending):
                    result = (work.salvage(budget) if left is region else None) or earlier.get(left)
                    if result:
                        done.append(result)
                    else:
                        unfitted.append(left)
                break
    done.sort(key=lambda pair: not pair[0].verified)
    patches, found = tuple(patch for patch, _ in done), tuple(each for _, each in done)
    model = Model(
        model.setup, model.tol, budget.spent, model._domain, patches, found, tuple(unfitted), model._threads, unfinished
    )
    _ = model._tables  # so that the first query is as quick as the rest
    if trouble:
        good = sum(patch.verified for patch in patches)
        warnings.warn(
            f"the model missed tol={model.tol:g}, with an error of {model.error:.1e} and {good} of its "
            f"{len(patches) + len(unfitted)} patches verified: {trouble}",
            AccuracyWarning,
            stacklevel=3,
        )
    return model
