"""How a result moves with the number of harmonics."""

import itertools
import re
import reprlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.exact.solver import Solver, require_solver
from fastrwa.fmm.harmonics import select_harmonics
from fastrwa.fmm.matched.choice import choose, has_metal
from fastrwa.results.spectrum import Spectrum
from fastrwa.structure import Stack, checks
from fastrwa.warn import warn_of_accuracy

# Each step refines the resolution by this factor: enough to see past the ripple from one shell to the next.
_STEP_CROSSED, _STEP_LINE = 1.25, 1.5
_STEPS_BELOW = 2
# Two or three truncations can agree by chance.
_LEAST_STEPS = 4
# The error is taken to fall as a power of the resolution. Laurent's rule, and any rule on a metal's
# corners, has the first of these; no rule has more than the last.
_POWERS = np.linspace(1.0, 3.0, 21)
# The rims of a layer keep a higher power than this from lasting.
_FASTEST_TRUSTED = 2.0
# Values that stray from the best power law by more than this factor are given the slowest one.
_REGULAR = 1.5
# On a metal grating the bare estimate falls short of the true error by up to a fifth.
_SAFETY = 1.25
# Where `converge` starts. Its series begins two steps lower, which for a metal is still enough for matched coordinates.
_START_LINE, _START_CROSSED, _START_METAL, _START_BOX = 37, 61, 250, (8, 8)
# The warnings that a truncation is too small.
_OF_TRUNCATION = re.compile("leave out .* open diffraction orders|may be off by")


@dataclass(frozen=True, eq=False, repr=False)
class Convergence:
    """A quantity at a series of truncations.

    harmonics: (S,) how many were kept. values: (S, ...) the quantity. errors: (S,) an estimate of the
    largest absolute error of each. solver: the smallest that meets `tol`, or None.
    result: what the quantity returned at the finest truncation.
    """

    harmonics: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    tol: float
    solver: Solver | None
    result: Any = None

    @property
    def recommended(self) -> dict[str, Any] | None:
        """The truncation of `solver`, for `Solver(stack, **recommended)`."""
        if self.solver is None:
            return None
        return {"orders": self.solver.orders} if self.solver.orders else {"harmonics": self.solver.harmonics}

    def __repr__(self) -> str:
        rows = [f"{count:9}  {error:.1e}" for count, error in zip(self.harmonics, self.errors, strict=True)]
        advice = ", ".join(f"{name}={value}" for name, value in (self.recommended or {}).items())
        verdict = f"use {advice} for tol={self.tol:g}" if advice else f"tol={self.tol:g} was not reached"
        return "\n".join(["harmonics  estimated error", *rows, verdict])


def _solvers(solver: Solver, most: int) -> Iterator[Solver]:
    """Solvers like this one at rising resolution, from a little below its own."""
    lattice = solver.stack.lattice
    step = _STEP_LINE if _dimensions(solver) == 1 else _STEP_CROSSED
    last = 0
    for power in itertools.count(-_STEPS_BELOW):
        scale, orders, count = step**power, None, None
        if solver.orders and any(solver.orders):
            # An axis without harmonics stays without.
            nx, ny = (max(1, round((n + 0.5) * scale - 0.5)) if n else 0 for n in solver.orders)
            orders = nx, ny
        else:
            count = max(1, round(solver.harmonics * scale ** _dimensions(solver)))
        size = len(select_harmonics(lattice, orders, count))
        if size > most:
            return
        if size > last:
            last = size
            yield solver.with_truncation(orders, count)


def _dimensions(solver: Solver) -> int:
    return 1 if solver.stack.lattice.is_line or (solver.orders or ()).count(0) == 1 else 2


def _numbers(result: Any, previous: np.ndarray | None) -> np.ndarray:
    """What is compared of a result: the totals of a spectrum, the energies of poles, or an array."""
    if isinstance(result, Spectrum):
        return np.array([[result.reflectance(wave), result.transmittance(wave)] for wave in ((1, 0), (0, 1))])
    if hasattr(result, "q_factor"):
        return _match(np.asarray(getattr(result, "physical", result).energy), previous)
    values = np.asarray(result)
    if values.dtype.kind not in "iufc" or not values.size or not np.isfinite(values).all():
        raise InputError(f"quantity must return finite numbers, a Spectrum or Poles, not {reprlib.repr(result)}")
    if previous is not None and values.shape != previous.shape:
        raise InputError(
            f"quantity returned the shape {previous.shape} and then {values.shape}; return the same "
            "numbers at every truncation, or Poles, which are matched up"
        )
    return values


def _match(poles: np.ndarray, previous: np.ndarray | None) -> np.ndarray:
    """Poles in the columns of their nearest forerunners, new ones after them, and NaN for one that is gone."""
    from scipy.optimize import linear_sum_assignment

    if previous is None:
        return poles.astype(complex)
    known = np.flatnonzero(np.isfinite(previous))
    columns, chosen = linear_sum_assignment(abs(previous[known, None] - poles))
    matched = np.full(len(previous), np.nan, dtype=complex)
    matched[known[columns]] = poles[chosen]
    return np.concatenate([matched, np.delete(poles, chosen)])


def _table(rows: list[np.ndarray]) -> np.ndarray:
    if rows[0].shape == rows[-1].shape:
        return np.array(rows)
    return np.array([np.pad(row, (0, len(rows[-1]) - len(row)), constant_values=np.nan) for row in rows])


def _remaining(moves: np.ndarray, refinements: np.ndarray) -> float:
    """Richardson's estimate of the last value's error, from how far it is from some coarser ones."""
    estimates = moves / (refinements ** _POWERS[:, None] - 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = estimates.max(axis=1) / estimates.min(axis=1)
    power = min(_POWERS[spread.argmin()], _FASTEST_TRUSTED) if spread.min() < _REGULAR else _POWERS[0]
    return _SAFETY * float(np.max(moves / (refinements**power - 1)))


def _errors(values: np.ndarray, resolution: np.ndarray) -> np.ndarray:
    """The farthest that each value is from a later one, plus what the last is still expected to move."""
    flat = values.reshape(len(values), -1)
    absent = np.isnan(flat)

    def distance(i: int, j: int) -> float:
        if (absent[i] != absent[j]).any() or absent[i].all():
            return np.inf
        return float(np.nanmax(abs(flat[i] - flat[j])))

    moves = np.array([distance(i, -1) for i in range(len(flat) - 1)[1 - _LEAST_STEPS :]])
    if len(flat) < _LEAST_STEPS or not np.isfinite(moves).all():
        return np.full(len(flat), np.inf)
    remaining = _remaining(moves, resolution[-1] / resolution[-_LEAST_STEPS:-1])
    return np.array([max(distance(i, j) for j in range(i, len(flat))) for i in range(len(flat))]) + remaining


def check_convergence(
    solver: Solver, quantity: Callable[[Solver], Any], *, tol: float = 1e-3, max_harmonics: int = 1000
) -> Convergence:
    """Evaluate `quantity(solver)` with more and more harmonics, until its estimated error is within `tol`.

    `quantity` returns numbers, a Spectrum (its R and T in s and p are compared) or Poles (their complex
    energies, in eV). The series starts a little below the truncation of `solver` and keeps its form.
    """
    checks.whole("max_harmonics", max_harmonics, require_solver(solver).harmonics)
    return _study(solver, quantity, checks.positive("tol", tol), max_harmonics, solver.harmonics)


def converge(
    stack: Stack,
    quantity: Callable[[Solver], Any],
    *,
    tol: float = 1e-3,
    max_harmonics: int = 1500,
    threads: int | None = None,
) -> Convergence:
    """`check_convergence`, from a truncation that suits the stack. The answer is in `result`.

    quantity: a function of a solver, such as `lambda solver: solver.spectrum(wavelength=wavelengths)`.
    """
    tol, most = checks.positive("tol", tol), checks.whole("max_harmonics", max_harmonics, 1)
    solver = Solver(stack, harmonics=1, threads=threads)
    if not stack.is_patterned:
        result = _checked(quantity)(solver)
        return Convergence(np.ones(1, dtype=int), _numbers(result, None)[None], np.zeros(1), tol, solver, result)
    start = _START_LINE if stack.lattice.is_line else _START_METAL if has_metal(stack) else _START_CROSSED
    solver = solver.with_truncation(harmonics=min(start, most))
    if not stack.lattice.is_line and start <= most:
        # Edges along the axes are resolved along the axes, and so by a box of orders.
        box = solver.with_truncation(_START_BOX)
        solver = box if choose(box.setup).coordinates == "stretched" else solver
    return _study(solver, quantity, tol, most, np.inf)


def _checked(quantity: Any) -> Callable[[Solver], Any]:
    if not callable(quantity):
        raise InputError(
            "quantity must be a function of a solver, such as lambda s: s.spectrum(wavelength=1.0), "
            f"not {reprlib.repr(quantity)}"
        )
    return quantity


def _study(solver: Solver, quantity: Any, tol: float, most: int, chosen: float) -> Convergence:
    """chosen: the user's number of harmonics. That fewer are too few is said only if they are the last tried."""
    quantity, counts, rows = _checked(quantity), list[int](), list[np.ndarray]()
    settings: list[tuple[Any, Any]] = []
    best, result, errors, held = None, None, np.empty(0), list[warnings.WarningMessage]()
    for trial in _solvers(solver, most):
        try:
            with warnings.catch_warnings(record=True) as heard:
                warnings.simplefilter("always")
                result = quantity(trial)
        except InputError:
            if trial.harmonics >= solver.harmonics:
                raise
            continue  # the quantity needs an order that this truncation lacks
        held = [each for each in heard if trial.harmonics < chosen and _OF_TRUNCATION.search(str(each.message))]
        _pass_on(each for each in heard if each not in held)
        rows.append(_numbers(result, rows[-1] if rows else None))
        counts.append(trial.harmonics)
        settings.append((trial.orders, None if trial.orders else trial.harmonics))
        errors = _errors(_table(rows), np.array(counts) ** (1 / _dimensions(solver)))
        if errors[-1] <= tol:
            best = solver.with_truncation(*settings[int(np.argmax(errors <= tol))])
            break
    _pass_on(each for each in held if "check_convergence" not in str(each.message) or best is None)
    if best is None:
        if len(rows) < _LEAST_STEPS:
            cause = f"only {len(rows)} truncations fit within max_harmonics={most}; raise it"
        elif np.isinf(errors[-1]):
            cause = "there are no poles, or their number keeps changing; move the edges of the window"
        else:
            cause = f"the error at {counts[-1]} harmonics is about {errors[-1]:.1e}; raise max_harmonics or tol"
        warn_of_accuracy(f"tol={tol:g} was not reached: {cause}")
    return Convergence(np.array(counts), _table(rows), errors, tol, best, result)


def _pass_on(heard: Iterable[warnings.WarningMessage]) -> None:
    for each in heard:
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
