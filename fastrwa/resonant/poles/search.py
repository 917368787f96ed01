"""Every pole in a window, with no starting guess."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from fastrwa.errors import InputError
from fastrwa.exact.orders import warn_of_missing_orders
from fastrwa.exact.solver import Solver, require_solver
from fastrwa.fmm.ports import Ports
from fastrwa.kernels.backend.threads import blas_threads
from fastrwa.resonant.poles.corrector import DECAY_ERROR, Corrector, Pole, Solvers, resolve_decay
from fastrwa.resonant.poles.counting import zeros_in
from fastrwa.resonant.poles.covering import cover
from fastrwa.resonant.poles.crowds import Crowds, describe_crowding, describe_regions
from fastrwa.resonant.poles.on_crystal import poles_on_crystal
from fastrwa.resonant.poles.spurious import are_spurious
from fastrwa.resonant.poles.strong import strong_poles
from fastrwa.resonant.poles.tiles import EarlierFits, Fitter, TileAtK
from fastrwa.results.poles import Poles, Window
from fastrwa.results.setup import Setup
from fastrwa.results.smatrix import Channels
from fastrwa.structure import checks
from fastrwa.structure.units import HBAR_C
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget, OutOfSolves
from fastrwa.surrogate.surrogate import TooLarge
from fastrwa.surrogate.thresholds import Orders, branch_points, every_channel, kz_squared, standard
from fastrwa.warn import warn_of_accuracy

Range = tuple[float, float]

# The search goes this share beyond the window, so that a pole on its edge is off the contour.
_MARGIN = 0.00731
_MAX_SOLVES = 20_000
# The search for a pole in another truncation may take this many solves. Beside a crowd it would not end.
_SOLVES_TO_CONFIRM = 150
# Each threshold that is searched with either sign doubles the work.
_MOST_SHEET_BITS = 10


def find_poles(
    solver: Solver,
    *,
    energy: Range | None = None,
    wavelength: Range | None = None,
    frequency: Range | None = None,
    max_decay: float | None = None,
    kx: float = 0.0,
    ky: float = 0.0,
    sheets: Literal["standard", "all"] = "standard",
    max_solves: int = _MAX_SOLVES,
) -> Poles:
    """Every pole whose real part is in the window and whose imaginary part is at most `max_decay`.

    max_decay: in the window's unit; by default a quarter of its width.
    sheets: "standard", or "all" for every sheet of the thresholds that lie in the window.
    The argument principle counts the poles. If fewer were found, `complete` is False and a warning says so.
    """
    require_solver(solver)
    return find(solver, None, Window.parse((energy, wavelength, frequency), max_decay, sheets), kx, ky, max_solves)


def find(
    solver: Solver, earlier: EarlierFits | None, window: Window, kx: Any, ky: Any, max_solves: Any = _MAX_SOLVES
) -> Poles:
    """`find_poles`, on an `earlier` fit if there is one that holds."""
    solver.stack.refuse("find_poles", "incoherent")
    k = np.array([checks.real("kx", kx), checks.real("ky", ky)])
    budget = Budget(checks.budget(max_solves))
    with small_algebra():
        solvers = Solvers.of(solver, window.k0_range, window.depth)
        warn_of_missing_orders(solvers.exact.setup, window.k0_range[1], *k)
        poles, trouble = search_and_mark(solvers, window, k, budget, earlier)
    if trouble:
        warn_of_accuracy(f"the pole search is incomplete: {trouble}")
    return poles


def search_and_mark(
    solvers: Solvers, window: Window, k: np.ndarray, budget: Budget, earlier: EarlierFits | None = None
) -> tuple[Poles, str]:
    """As `search`, with the spurious poles marked."""

    def search_briefly(other: Solver, part: Window) -> Poles:
        own = Budget(min(_SOLVES_TO_CONFIRM, budget.left))
        found = search(Solvers.of(other, part.k0_range, part.depth), part, k, own)[0]
        budget.spend(own.spent)
        return found

    poles, trouble = search(solvers, window, k, budget, earlier)
    spurious = are_spurious(solvers.exact, poles, search_briefly)
    return replace(poles, spurious=spurious, solves=budget.spent), trouble


@contextlib.contextmanager
def small_algebra() -> Iterator[None]:
    """One BLAS thread for the small matrices. Overflow near a pole is expected, and every result is checked for it."""
    with blas_threads(1), np.errstate(all="ignore"):
        yield


def searched_corners(solvers: Solvers, window: Window) -> tuple[complex, complex]:
    """The rectangle of k0 in which lie the surrogates' poles of all the poles in the window."""
    low, high = window.k0_corners
    margin = complex(min((high - low).real, low.real), (high - low).imag) * _MARGIN
    if solvers.have_tables:
        margin += solvers.shift * high.real * (1 + 1j) + DECAY_ERROR * high.imag * (1 + 1j)
    return complex(max((low - margin).real, low.real / 2), (low - margin).imag), high + margin


def search(
    solvers: Solvers, window: Window, k: np.ndarray, budget: Budget, earlier: EarlierFits | None = None
) -> tuple[Poles, str]:
    """The poles, and what kept the search from being complete."""
    setup, whole = solvers.exact.setup, Region.at(k, *searched_corners(solvers, window))
    if setup.stack.substrate_material.is_crystal:
        if window.sheets != "standard":
            setup.stack.refuse(f"sheets={window.sheets!r}", "substrate")
        ports, (found, counted, left_out, out_of_solves) = poles_on_crystal(solvers, whole, budget)
        free = np.zeros(len(ports), dtype=bool)
    else:
        orders, fitter = Orders(solvers.smooth.setup, whole), Fitter(solvers.smooth, budget)
        ready = earlier(whole) if earlier else None
        ports = ready.ports if ready else orders.ports(orders.is_open)
        free = _free_signs(solvers.smooth.setup, ports, k, window)
        crowds = Crowds(solvers.smooth.stack, whole, not free.any() and not setup.stack.has_gain, len(setup.basis))

        def poles_in(region: Region) -> tuple[int, list[Pole]]:
            if crowds.is_hopeless(region):
                raise TooLarge(0)
            fit = ready if ready and region is whole else fitter.with_ports(region, ports)
            tile = TileAtK(fit.along(k, 0 * k, (0.0, 0.0)))
            count, zeros = zeros_in(tile, *fit.corners, free)
            polished = Corrector(tile, solvers.exact, budget, solvers.shift).polish(*zeros) if len(zeros.k0) else []
            return count, [pole for pole in polished if pole is not None]

        found, counted, left_out, out_of_solves = cover(whole, poles_in, crowds.may_be_cut, crowds.halves)
        with contextlib.suppress(OutOfSolves):
            for region in left_out if setup.stack.is_dispersive else ():
                strong = strong_poles(solvers, region, ports, free, found, budget)
                found, counted = found + strong, counted + len(strong)
    wanted = [pole for pole in found if window.holds(pole.k0) and _is_on_sheets(setup, ports, k, pole, free)]
    report = {"count": counted - len(found) + len(wanted), "complete": not left_out, "solves": budget.spent}
    trouble = describe_crowding(setup.stack, window, left_out) if left_out else ""
    if out_of_solves:
        trouble = (
            f"it used all of max_solves={budget.most}, and left out poles {describe_regions(window, left_out)}; "
            "raise that, narrow the window, or lower max_decay"
        )
    return _collect(setup, ports, k, wanted, window, **report), trouble


def _free_signs(setup: Setup, ports: Ports, k: np.ndarray, window: Window) -> np.ndarray:
    """Which ports are searched with either sign of kz."""
    # Empty space scatters nothing, and its determinant is zero all over the mixed sheets.
    if window.sheets == "standard" or (len(setup.stack.materials) == 1 and not setup.stack.sheets):
        return np.zeros(len(ports), dtype=bool)
    points = branch_points(setup, k, ports.side, ports.harmonic, window.k0_range[1])
    free = np.array([not np.isnan(point) and window.holds(point) for point in points])
    if free.sum() > _MOST_SHEET_BITS:
        raise InputError(
            f"sheets='all' would search 2**{free.sum()} sheets, two for each threshold in the window; narrow it to "
            f"hold at most {_MOST_SHEET_BITS}, or use sheets='standard'"
        )
    return free


def _is_on_sheets(setup: Setup, ports: Ports, k: np.ndarray, pole: Pole, free: np.ndarray) -> bool:
    usual = standard(kz_squared(setup, np.array([pole.k0]), k, ports.side, ports.harmonic))[0]
    return bool((free | ((pole.kz * usual.conj()).real >= 0)).all())


def _collect(setup: Setup, ports: Ports, k: np.ndarray, poles: list[Pole], window: Window, **report: Any) -> Poles:
    """Poles by rising energy, with residues in eV."""
    poles = sorted((resolve_decay(setup, ports, k, pole) for pole in poles), key=lambda pole: pole.k0.real)
    outputs = np.array([pole.output for pole in poles], dtype=complex).reshape(-1, 2 * len(ports))
    inputs = HBAR_C * np.array([pole.input for pole in poles], dtype=complex).reshape(outputs.shape)
    k0 = np.array([pole.k0 for pole in poles], dtype=complex)
    kz = standard(kz_squared(setup, k0, k, *every_channel(setup))).reshape(-1, 2, len(setup.basis))
    kz[:, ports.side, ports.harmonic] = np.reshape([pole.kz for pole in poles], (-1, len(ports)))
    channels = Channels(setup, ports.side, ports.harmonic)
    return Poles(setup, k0, kz, float(k[0]), float(k[1]), window, channels, outputs, inputs, **report)
