"""Band structures: every pole in a window, along a path or over a grid of k."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.errors import InputError
from fastrwa.exact.orders import warn_of_missing_orders
from fastrwa.exact.solver import Solver, require_solver
from fastrwa.resonant.continuation.catalogue import Catalogue
from fastrwa.resonant.continuation.entries import far_fields
from fastrwa.resonant.continuation.legs import MANY_LEGS, Box, straight_runs
from fastrwa.resonant.continuation.partition import Partition
from fastrwa.resonant.continuation.searched import searched_bands
from fastrwa.resonant.paths import brillouin_path
from fastrwa.resonant.poles.corrector import Solvers
from fastrwa.resonant.poles.crowds import describe_crowding, ripple_depth
from fastrwa.resonant.poles.search import Range, searched_corners, small_algebra
from fastrwa.resonant.poles.tiles import Fitter
from fastrwa.results.bands import Bands
from fastrwa.results.points import finite_array
from fastrwa.results.poles import Window
from fastrwa.structure import checks
from fastrwa.structure.units import spectral_argument
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget, OutOfSolves
from fastrwa.warn import warn_of_accuracy

DEFAULT_POINTS = 61
# More points than this would take hours, and are surely a mistake in the shapes.
_MOST_POINTS = 1_000_000
# S̃ is singular at zero frequency, so a window that starts there is searched from this share of its upper end.
_LOWEST = 0.005
# For the same reason, the two ends of a cell in k0 differ by no more than this factor.
_WIDEST_RATIO = 1.7
# Without gain no pole lies above the real axis, so cells reach only this share of their depth above it.
_HEADROOM = 0.3
# A window stays clear of the spurious poles of a metal pattern down to this share of their depth.
_ABOVE_RIPPLES = 0.5
# One surrogate in kx and ky covers a box whose diagonal is at most this share of the highest k0.
_LARGEST_BOX = 0.4


def band_window(spectral: tuple[Any, Any, Any], max_decay: Any) -> tuple[Window, bool]:
    """The window, and whether it was given as starting at zero frequency."""
    axis, value = spectral_argument(*spectral)
    low, high = sorted(checks.pair(axis, value))
    is_from_zero = low == 0 and high > 0 and axis != "wavelength"
    ends = tuple(None if given is None else (_LOWEST * high, high) for given in spectral)
    return Window.parse(ends if is_from_zero else spectral, max_decay, "standard"), is_from_zero  # type: ignore[arg-type]


def _points(solver: Solver, path: Any, points: Any, kx: Any, ky: Any) -> np.ndarray:
    """(points, 2) or (rows, columns, 2)."""
    if (path is None) == (kx is None and ky is None) or (path is None and points is not None):
        raise InputError("give either path= and points=, such as 'Γ-X-M-Γ' and 61, or kx= and ky=")
    if path is not None:
        count = checks.whole("points", DEFAULT_POINTS if points is None else points)
        check_points(count)
        return np.stack(brillouin_path(solver.stack.lattice, path, count), axis=1)
    x, y = (np.atleast_1d(finite_array(name, 0.0 if k is None else k)) for name, k in (("kx", kx), ("ky", ky)))
    try:
        shape = np.broadcast_shapes(x.shape, y.shape)
    except ValueError:
        shape = ()
    if len(shape) not in (1, 2) or 0 in shape:
        raise InputError(
            f"the shapes are kx {x.shape} and ky {y.shape}; give vectors of one length for a path, "
            "or kx[:, None] and ky[None, :] for a grid"
        )
    check_points(int(np.prod(shape)))
    return np.stack(np.broadcast_arrays(x, y), axis=-1).astype(float)


def check_points(count: int) -> None:
    if count > _MOST_POINTS:
        raise InputError(f"there are {count:,} points of k, and the limit is {_MOST_POINTS:,}; use fewer")


def _rectangles(solvers: Solvers, window: Window, is_from_zero: bool) -> list[tuple[complex, complex]]:
    """The corners of the cells in k0 from which a partition starts."""
    low, high = searched_corners(solvers, window)
    count = max(int(np.ceil(np.log(high.real / low.real) / np.log(_WIDEST_RATIO))), 1)
    headroom = 1.0 if solvers.smooth.stack.has_gain else _HEADROOM
    rectangles = []
    for left, right in itertools.pairwise(np.geomspace(low.real, high.real, count + 1).tolist()):
        depth = min(high.imag, right) if is_from_zero else high.imag
        rectangles.append((complex(left, -depth), complex(right, headroom * depth)))
    return rectangles


def _blocks(k: np.ndarray, points: np.ndarray, largest: float) -> Iterator[np.ndarray]:
    """Parts of a grid of points that share their edges, each in a small enough box."""
    extents = [np.linalg.norm(np.diff(k[points], axis=axis), axis=2).sum(axis=axis).max() for axis in (0, 1)]
    divisible = [axis for axis in (0, 1) if points.shape[axis] > 2]
    if not divisible or Box.around(k[points.ravel()]).diagonal <= largest:
        yield points
        return
    axis = max(divisible, key=extents.__getitem__)
    middle = points.shape[axis] // 2
    for part in (range(middle + 1), range(middle, points.shape[axis])):
        yield from _blocks(k, points.take(part, axis), largest)


def _fill(catalogue: Catalogue, fitter: Fitter, rectangles: list[tuple[complex, complex]], k: np.ndarray) -> None:
    flat, largest = k.reshape(-1, 2), _LARGEST_BOX * rectangles[-1][1].real
    points: np.ndarray = np.arange(len(flat)).reshape(k.shape[:-1])

    def partition(box: Box) -> Partition:
        return Partition(fitter, [box.region(*corners) for corners in rectangles])

    if min(points.shape) > 1 and points.ndim == 2:
        for block in _blocks(flat, points, largest):
            shared = partition(Box.around(flat[block.ravel()]))
            for line in (block[:, 0], *block, *block.T[1:]):
                catalogue.begin()
                catalogue.sweep(shared, line)
        return
    legs, points = list(straight_runs(flat)), points.ravel()
    if len(legs) >= MANY_LEGS and Box.around(flat).diagonal <= largest:
        catalogue.sweep(partition(Box.around(flat)), points)
        return
    for first, last in legs:
        box = Box.along(flat[first], flat[last] - flat[first])
        catalogue.sweep(partition(box), points[first : last + 1], is_only_leg=True)


def band_structure(
    solver: Solver,
    *,
    path: str | Sequence[Any] | None = None,
    points: int | None = None,
    kx: ArrayLike | None = None,
    ky: ArrayLike | None = None,
    energy: Range | None = None,
    wavelength: Range | None = None,
    frequency: Range | None = None,
    max_decay: float | None = None,
    max_solves: int = 200_000,
) -> Bands:
    """Every pole of the standard sheet in a window, at each point of a path or a grid, sorted into bands.

    path, points: as in `brillouin_path`; 61 points by default. In their place, kx and ky broadcast to a vector for any
    path, or to a matrix for a grid. A range of energy or frequency may start at 0.
    max_decay: in the window's unit; by default a quarter of its width.
    The argument principle counts the poles at every point. Where some may be missing, `complete` is False and a
    warning says so.
    """
    require_solver(solver).stack.refuse("band_structure", "incoherent")
    k = _points(solver, path, points, kx, ky)
    window, is_from_zero = band_window((energy, wavelength, frequency), max_decay)
    solvers, budget = Solvers.of(solver, window.k0_range, window.depth), Budget(checks.budget(max_solves))
    setup, catalogue, trouble = solvers.exact.setup, Catalogue(solvers, window, k.reshape(-1, 2), budget), ""
    warn_of_missing_orders(setup, window.k0_range[1], k[..., 0], k[..., 1])
    ripples = ripple_depth(solvers.smooth.stack, Region.at(k.ravel()[:2], *window.k0_corners))
    if setup.stack.substrate_material.is_crystal or window.depth > _ABOVE_RIPPLES * ripples:
        with small_algebra():
            return searched_bands(solvers, window, k, budget)
    try:
        with small_algebra():
            _fill(catalogue, Fitter(solvers.smooth, budget), _rectangles(solvers, window, is_from_zero), k)
    except OutOfSolves:
        trouble = f"it used all of max_solves={max_solves}; raise that, or narrow the window"
    bands = _collect(catalogue, solvers, window, k, budget.spent)
    if not bands.complete.all():
        if not trouble and catalogue.left_out:
            trouble = describe_crowding(setup.stack, window, catalogue.left_out)
        warn_of_accuracy(
            f"poles may be missing at {(~bands.complete).sum()} of {bands.complete.size} points (see Bands.complete): "
            f"{trouble or 'a table is too far from its smooth fit; narrow the window'}"
        )
    return bands


def _collect(catalogue: Catalogue, solvers: Solvers, window: Window, k: np.ndarray, solves: int) -> Bands:
    poles = np.concatenate([np.empty(0, complex), *(entries.k0 for entries in catalogue.entries)])
    points, columns, setup = np.array(catalogue.points, dtype=int), catalogue.bands(poles), solvers.exact.setup
    k0 = np.full((len(catalogue.complete), columns.max(initial=-1) + 1), complex(np.nan, np.nan))
    k0[points, columns] = poles
    ends = np.cumsum([0, *(len(entries.k0) for entries in catalogue.entries)])
    parts = (slice(*pair) for pair in itertools.pairwise(ends))
    placed: Any = [
        ((points[part], columns[part]), entries) for part, entries in zip(parts, catalogue.entries, strict=True)
    ]
    (channels, output), shape = far_fields(setup, k0.shape, placed), k.shape[:-1]
    return Bands(
        setup=setup,
        k0=k0.reshape(*shape, k0.shape[1]),
        kx=k[..., 0].copy(),
        ky=k[..., 1].copy(),
        window=window,
        channels=channels,
        output=output.reshape(*shape, *output.shape[1:]),
        complete=catalogue.complete.reshape(shape),
        solves=solves,
    )
