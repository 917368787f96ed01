"""Poles in complex k at a real frequency: guided and leaky waves, with their propagation lengths."""

import itertools
from typing import Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.exact.orders import warn_of_missing_orders
from fastrwa.exact.solver import Solver, require_solver
from fastrwa.fmm.matched.choice import choose
from fastrwa.fmm.ports import Ports
from fastrwa.resonant.poles.covering import cover
from fastrwa.resonant.poles.roots import zeros_within
from fastrwa.resonant.poles.search import small_algebra
from fastrwa.resonant.poles.variables import Line, OnSheet, Search
from fastrwa.results.k_poles import KPoles
from fastrwa.results.setup import Setup
from fastrwa.structure import checks
from fastrwa.structure.units import spectral_argument, to_k0
from fastrwa.surrogate.half_spaces import ports_for
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget
from fastrwa.surrogate.thresholds import every_channel, kz_squared
from fastrwa.warn import warn_of_accuracy

Range = tuple[float, float]

# The search goes this share beyond the window, so that a pole on its edge is off the contour.
_MARGIN = 0.00731
# Its rectangle is at least this share of its width high, however little decay is asked for.
_LEAST_HEIGHT = 0.01
# Contours keep this far, relatively, from a branch point, where the determinant may vanish.
_CLEARANCE = 1e-13
# An imaginary part below this share of the variable is rounding, and a pole this near the window's edge is in it.
_ROUNDING = 2e-14
# The grid on which orders are surveyed for a threshold or a cut in the window.
_SURVEY = (33, 1, 1)


def find_k_poles(
    solver: Solver,
    *,
    energy: float | None = None,
    wavelength: float | None = None,
    frequency: float | None = None,
    effective_index: Range | None = None,
    phi_deg: float | None = None,
    kx: float | Range | None = None,
    ky: float | Range | None = None,
    max_decay: float | None = None,
    max_solves: int = 20_000,
) -> KPoles:
    """Every pole in complex k whose real part is in a window, at one real frequency.

    The window is a range of `effective_index` along `phi_deg` (default 0), or of kx or ky with the other fixed.
    max_decay: the largest imaginary part, in the window's unit; by default a quarter of its width.
    The argument principle counts the poles. If fewer were found, `complete` is False and a warning says so.
    """
    require_solver(solver).stack.refuse("find_k_poles", "incoherent")
    if choose(solver.setup).coordinates == "curved":  # their waves are for a real k
        solver = solver.in_cartesian("poles in k")
    axis, value = spectral_argument(energy, wavelength, frequency)
    spectral = checks.positive(axis, value)
    k0, budget = float(to_k0(axis, spectral)), Budget(checks.budget(max_solves))
    (low, high), across, along, unit = _window(effective_index, phi_deg, kx, ky, k0)
    decay = (high - low) / 4 if max_decay is None else unit * checks.length("max_decay", max_decay)
    # The variable is k plus an offset that keeps it away from zero, since every tolerance is relative.
    height, offset = max(decay, _LEAST_HEIGHT * (high - low)), k0 + high - 2 * low
    margin, start = _MARGIN * complex(high - low, 2 * height), across - offset * along
    corners = complex(low + offset, -height) - margin, complex(high + offset, height) + margin
    line = Line.over(*corners, np.r_[k0, start], np.r_[0.0, along])
    warn_of_missing_orders(solver.setup, k0, *(across + np.outer([low, high], along)).T)
    with small_algebra():
        ports = _ports(solver, line, k0, across, along, (low - height, high + height))
        sheet = _Sheet(solver.setup, line, ports.side, ports.harmonic)
        found = cover(line, Search(solver, solver, ports, budget, sheet.zeros_in).zeros, Line.may_be_cut)
    k = np.array([zero.t for zero in found.poles], dtype=complex) - offset
    slack = _ROUNDING * np.abs(k + offset)
    k.imag[np.abs(k.imag) < slack] = 0.0
    inside = np.flatnonzero((low - slack <= k.real) & (k.real <= high + slack) & (np.abs(k.imag) <= decay + slack))
    inside = inside[np.argsort(-k.real[inside], kind="stable")]
    if found.left_out:
        ends = [end - offset for tile in found.left_out for end in (tile.low[0], tile.high[0])]
        cause = f"it used all of max_solves={budget.most}; raise that" if found.out_of_solves else "lower max_decay"
        warn_of_accuracy(
            f"the pole search is incomplete for Re k from {min(ends):.6g} to {max(ends):.6g} rad/µm: {cause}, "
            "or narrow the window"
        )
    kz = _Sheet(solver.setup, line, *every_channel(solver.setup)).kz(k[inside] + offset)
    kx, ky = (across + k[inside, None] * along).T
    report = found.counted - len(k) + len(inside), not found.left_out, budget.spent
    return KPoles(
        solver.setup, axis, np.array(spectral), k[inside], kx, ky, kz.reshape(-1, 2, solver.harmonics), *report
    )


def _window(index: Any, phi_deg: Any, kx: Any, ky: Any, k0: float) -> tuple[Range, np.ndarray, np.ndarray, float]:
    """The range of k in rad/µm, the fixed part of the wavevector, the direction of k, and the window's unit."""
    given = {"effective_index": index, "phi_deg": phi_deg, "kx": kx, "ky": ky}
    given = {name: value for name, value in given.items() if value is not None}
    ranges = [name for name, value in given.items() if np.iterable(value) and name != "phi_deg"]
    by_index = ranges == ["effective_index"]
    if len(ranges) != 1 or given.keys() - ({"effective_index", "phi_deg"} if by_index else {"kx", "ky"}):
        raise InputError(
            f"got {', '.join(f'{name}={value!r}' for name, value in given.items()) or 'no window'}; give "
            "effective_index=(low, high) and perhaps phi_deg, or a range of one of kx and ky and perhaps the other"
        )
    low, high = sorted(checks.pair(ranges[0], given[ranges[0]]))
    if low == high:
        raise InputError(f"{ranges[0]} is {given[ranges[0]]!r}; give a range (low, high) with two different ends")
    if by_index:
        angle = np.radians(checks.real("phi_deg", given.get("phi_deg", 0.0)))
        return (low * k0, high * k0), np.zeros(2), np.array([np.cos(angle), np.sin(angle)]).round(16), k0
    along, other = (np.array([1.0, 0.0]), "ky") if ranges == ["kx"] else (np.array([0.0, 1.0]), "kx")
    return (low, high), along[::-1] * checks.real(other, given.get(other, 0.0)), along, 1.0


def _ports(solver: Solver, line: Line, k0: float, across: np.ndarray, along: np.ndarray, reach: Range) -> Ports:
    """reach: the real k whose thresholds are felt in the window."""
    aside = float(across @ [-along[1], along[0]])
    region = Region((k0, reach[0], aside), (k0, reach[1], aside), (along[0], along[1]))
    squares = kz_squared(solver.setup, *line.place(solver.setup, line.grid(_SURVEY)), *every_channel(solver.setup)).real
    return ports_for(solver.discretization, region, required=(squares.max(axis=0) > 0) & (squares.min(axis=0) <= 0))


class _Sheet:
    """The kz that are reached from real k, with cuts that run from each branch point away from the real axis."""

    def __init__(self, setup: Setup, line: Line, side: np.ndarray, harmonic: np.ndarray) -> None:
        (k0, *start), along = line.origin, np.array(line.velocity[1:])
        lateral = start + setup.vectors[harmonic]
        squares = setup.cladding_squares(np.array(k0))[side] - (lateral @ [-along[1], along[0]]) ** 2
        # kz² = (reach - x)·(reach + x), where x is the lateral wavenumber along the line.
        self._middle, self._reach = -(lateral @ along), np.sqrt(squares + 0j)
        self._reach = np.where((self._reach.real == 0) & (self._reach.imag < 0), -self._reach, self._reach)

    def kz(self, t: np.ndarray) -> np.ndarray:
        x = t[:, None] - self._middle
        return 1j * np.sqrt(1j * (x - self._reach)) * np.sqrt(-1j * (x + self._reach))

    def zeros_in(self, logarithm: OnSheet, low: complex, high: complex) -> tuple[int, tuple[np.ndarray, np.ndarray]]:
        upper, lower = self._middle + self._reach, self._middle - self._reach
        cuts = np.r_[upper[upper.imag <= high.imag], lower[lower.imag >= low.imag]].real
        count, zeros = 0, list[complex]()
        for left, right in itertools.pairwise(
            [low.real, *np.sort(cuts[(low.real < cuts) & (cuts < high.real)]), high.real]
        ):
            corners = complex(left * (1 + _CLEARANCE), low.imag), complex(right * (1 - _CLEARANCE), high.imag)
            if corners[0].real < corners[1].real:
                number, found = zeros_within(lambda t: logarithm(t, self.kz(t)), *corners)
                count, zeros = count + abs(number), zeros + found
        return count, (np.array(zeros, dtype=complex), self.kz(np.array(zeros, dtype=complex)))
