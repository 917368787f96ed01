"""Every pole in a window, with no starting guess."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.exact.solver import Solver, require_solver
from fastrwa.exact.threads import blas_threads
from fastrwa.fmm.ports import Ports
from fastrwa.resonant.poles.corrector import Pole, Slice
from fastrwa.resonant.poles.roots import CUT, Unresolved, zeros_within
from fastrwa.results.poles import Poles, Window
from fastrwa.results.setup import Setup
from fastrwa.results.smatrix import Channels
from fastrwa.structure import checks
from fastrwa.structure.units import HBAR_C, from_k0
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget, OutOfSolves, Sampler, analytic_solver
from fastrwa.surrogate.surrogate import Surrogate, TooLarge
from fastrwa.surrogate.thresholds import Orders, branch_points, every_channel, kz_squared, root_near, standard

# Of the surrogate: enough to place poles within the reach of one step on the exact solver.
ACCURACY = 1e-12
# The search goes this share beyond the window, so that a pole on its edge is off the contour.
_MARGIN = 0.00731
# Contours keep this far, relatively, from a branch point, where the determinant may vanish.
_CLEARANCE = 1e-13
# Tiles are not cut below this share of k0: what needs it is a material's pole, where poles never end.
_SMALLEST_TILE = 1e-5
# With dispersion, nor below this share of their depth, where the truncated equations have such points too.
_SMALLEST_DEEP_TILE = 0.08
# A contour that meets a zero is moved by a cut. This many such failures mean that the determinant is noise.
_MOST_UNRESOLVED = 24
_MOST_SHEET_BITS = 10
# |Im k0| below this share of Re k0 is within the rounding of a pole's position.
_UNRESOLVED_DECAY = 1e-11


def find_poles(
    solver: Solver,
    *,
    energy: Any = None,
    wavelength: Any = None,
    frequency: Any = None,
    max_decay: float | None = None,
    kx: float = 0.0,
    ky: float = 0.0,
    sheets: str = "standard",
    max_solves: int = 20_000,
) -> Poles:
    """Every pole whose real part is in the window and whose imaginary part is at most `max_decay`.

    max_decay: in the window's unit; by default a quarter of its width.
    sheets: "standard", or "all" for every sheet of the thresholds that lie in the window.
    The argument principle counts the poles. If fewer were found, `complete` is False and a warning says so.
    """
    require_solver(solver)
    window = Window.parse((energy, wavelength, frequency), max_decay, sheets)
    k = np.array([checks.real("kx", kx), checks.real("ky", ky)])
    budget = Budget(checks.budget(max_solves))
    poles, trouble = search(analytic_solver(solver, window.k0_range), window, k, budget)
    if trouble:
        warnings.warn(f"the pole search is incomplete: {trouble}", AccuracyWarning, stacklevel=2)
    return poles


def search(solver: Solver, window: Window, k: np.ndarray, budget: Budget) -> tuple[Poles, str]:
    """The poles, and what kept the search from being complete."""
    setup, (low, high) = solver.setup, window.k0_corners
    margin = complex(min((high - low).real, low.real), (high - low).imag) * _MARGIN
    whole = Region.at(k, low - margin, high + margin)
    orders = Orders(setup, whole)
    ports = orders.ports(orders.is_open)
    free = _free_signs(setup, ports, k, window)
    found: list[Pole] = []
    counted, unresolved, trouble, pending = 0, 0, "", [whole]
    with blas_threads(1):
        while pending:
            # Nearest the real axis first: if the budget runs out, the poles that matter most are there.
            pending.sort(key=lambda tile: tile.height - abs(tile.centre[0].imag))
            region = pending.pop()
            try:
                sampler = Sampler(solver, region, ports, budget)
                surrogate = Surrogate(sampler, region)
                surrogate.refine(ACCURACY)
                count, poles = _search_tile(Slice(sampler, surrogate, (k[0], k[1])), free)
            except (TooLarge, Unresolved) as error:
                count, poles, unresolved = -1, [], unresolved + isinstance(error, Unresolved)
            except OutOfSolves:
                trouble = f"it used all of max_solves={budget.most}; raise that, or narrow the window"
                break
            if count != len(poles):
                if unresolved < _MOST_UNRESOLVED and max(region.half[0], region.height) > _smallest_tile(setup, region):
                    pending += region.halves(0, CUT)
                    continue
                trouble = _crowding(setup, window, region)
            counted, found = counted + max(count, 0), found + poles
    wanted = [pole for pole in found if window.holds(pole.k0) and _is_on_sheets(setup, ports, k, pole, free)]
    count = counted - len(found) + len(wanted)
    return collect(setup, ports, k, wanted, window, count=count, complete=not trouble, solves=budget.spent), trouble


def _smallest_tile(setup: Setup, region: Region) -> float:
    depth = abs(region.centre[0].imag) if setup.stack.is_dispersive else 0.0
    return max(_SMALLEST_TILE * region.high[0], _SMALLEST_DEEP_TILE * depth)


def _crowding(setup: Setup, window: Window, region: Region) -> str:
    where = complex(from_k0(window.axis, region.centre[0]))
    cause = (
        ". They crowd without end at a pole of a material, and where a patterned metal's eps is real and negative "
        "(half a Drude damping below the axis)"
    )
    return (
        f"the poles near {window.axis} {where:.6g} could not be told apart{cause if setup.stack.is_dispersive else ''}"
        "; the rest of the window is complete. Narrow it, or lower max_decay"
    )


def _free_signs(setup: Setup, ports: Ports, k: np.ndarray, window: Window) -> np.ndarray:
    """Which ports are searched with either sign of kz."""
    # Empty space scatters nothing, and its determinant is zero all over the mixed sheets.
    if window.sheets == "standard" or len(set(setup.stack.materials)) == 1:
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


class _Strip:
    """A rectangle with no branch point between its sides, in which every kz has two analytic roots."""

    def __init__(self, tile: Slice, points: np.ndarray, low: complex, high: complex) -> None:
        self._tile, self._points, self.low, self.high = tile, points, low, high
        self._centre = (low + high) / 2
        self._at_centre = standard(tile.squares(np.array([self._centre])))

    def kz(self, k0: np.ndarray) -> np.ndarray:
        """The roots that are standard at the centre."""
        with np.errstate(invalid="ignore"):
            ratio = np.nan_to_num((k0[:, None] - self._points) / (self._centre - self._points), nan=1.0)
        return root_near(self._tile.squares(k0), self._at_centre * np.sqrt(ratio))

    def sheets(self, free: np.ndarray) -> Iterator[np.ndarray]:
        """The signs to search. The standard sheet's cuts are curved, so they may enter the strip."""
        share = np.linspace(0, 1, 65)
        size = self.high - self.low
        k0 = self.low + (share[:, None] * size.real + 1j * share[::16] * size.imag).ravel()
        seen = np.where((self.kz(k0) * standard(self._tile.squares(k0)).conj()).real < 0, -1, 1)
        for signs in np.unique(np.where(free, 1, seen), axis=0):
            for choice in itertools.product((1, -1), repeat=int(free.sum())):
                signs[free] = choice
                yield signs.copy()


def _search_tile(tile: Slice, free: np.ndarray) -> tuple[int, list[Pole]]:
    """How many poles the tile holds on the sheets searched, and those that the exact solver confirms."""
    region = tile.region
    (left, right), (bottom, top) = (region.low[0], region.high[0]), region.imaginary
    points = branch_points(tile.setup, tile.k, tile.ports.side, tile.ports.harmonic, right)
    edges = [left, *sorted(x for x in points.real if left < x < right), right]
    counted, poles = 0, []
    for start, stop in itertools.pairwise(edges):
        low, high = complex(start * (1 + _CLEARANCE), bottom), complex(stop * (1 - _CLEARANCE), top)
        if high.real <= low.real:
            continue
        strip = _Strip(tile, points, low, high)
        for signs in strip.sheets(free):

            def logarithm(k0: np.ndarray, signs: np.ndarray = signs, strip: _Strip = strip) -> np.ndarray:
                return tile.log_determinant(k0, signs * strip.kz(k0))

            count, zeros = zeros_within(logarithm, low, high)
            counted += count
            if zeros:
                poles += tile.polish(np.array(zeros), signs * strip.kz(np.array(zeros)))
    return counted, poles


def all_kz(setup: Setup, ports: Ports, k: np.ndarray, k0: complex, kz: np.ndarray) -> np.ndarray:
    """(2, N): the kz of the ports, and the standard root for every other order."""
    every = standard(kz_squared(setup, np.array([k0]), k, *every_channel(setup))).reshape(2, -1)
    every[ports.side, ports.harmonic] = kz
    return every


def resolve_decay(setup: Setup, ports: Ports, k: np.ndarray, pole: Pole) -> Pole:
    """Give a pole of a lossless stack the imaginary part that rounding hides.

    S is unitary there, so the decay rate is half the norm of the residue between the open channels.
    That is a product of two amplitudes, each known to rounding, and it is zero for a bound mode.
    """
    real = np.array([pole.k0.real])
    if abs(pole.k0.imag) > _UNRESOLVED_DECAY * real[0]:
        return pole
    tensors = np.array([[*m.tensor_at(real)[0], m.mu_at(real)[0]] for m in setup.stack.materials])
    if (tensors != tensors[:, [0, 2, 1, 3, 4, 5]].conj()).any():
        return pole
    is_open = kz_squared(setup, real, k, ports.side, ports.harmonic)[0].real > 0
    if (pole.kz[is_open].real < 0).any() or (pole.kz[~is_open].imag < 0).any():
        return pole
    media = setup.claddings(real)[::-1, :, 0].T
    rows = np.repeat(is_open, 2)
    root = np.sqrt((pole.kz[:, None] / media[ports.side]).real.ravel()[rows])
    decay = np.linalg.norm(pole.output[rows] * root) * np.linalg.norm(pole.input[rows] / root) / 2
    if abs(decay + pole.k0.imag) > 0.1 * _UNRESOLVED_DECAY * real[0]:  # as for a degenerate pole's oblique vectors
        return pole
    return pole._replace(k0=complex(real[0], -decay if decay > 1e-20 * real[0] else 0.0))


def collect(setup: Setup, ports: Ports, k: np.ndarray, poles: list[Pole], window: Window, **report: Any) -> Poles:
    """Poles by rising energy, with residues in eV."""
    poles = sorted((resolve_decay(setup, ports, k, pole) for pole in poles), key=lambda pole: pole.k0.real)
    outputs = np.array([pole.output for pole in poles], dtype=complex).reshape(-1, 2 * len(ports))
    inputs = HBAR_C * np.array([pole.input for pole in poles], dtype=complex).reshape(outputs.shape)
    kz = np.array([all_kz(setup, ports, k, pole.k0, pole.kz) for pole in poles]).reshape(-1, 2, len(setup.basis))
    k0 = np.array([pole.k0 for pole in poles], dtype=complex)
    channels = Channels(setup, ports.side, ports.harmonic)
    return Poles(setup, k0, kz, float(k[0]), float(k[1]), window, channels, outputs, inputs, **report)
