"""Gradients of efficiencies and amplitudes."""

import itertools
import math
import reprlib
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastrwa.analysis.gradients.illumination import Illumination
from fastrwa.analysis.gradients.patterns import Entries
from fastrwa.analysis.gradients.quantities import Term, parse_quantity
from fastrwa.analysis.gradients.result import Gradient
from fastrwa.analysis.gradients.sensitivities import on_threshold
from fastrwa.analysis.gradients.system import Structure, System
from fastrwa.errors import InputError
from fastrwa.exact.batches import LARGE, points_in_batch
from fastrwa.exact.solver import Solver, raise_for_failures, require_solver
from fastrwa.exact.threads import blas_threads, check_threads, run_tasks, thread_count
from fastrwa.fmm.basis import PlaneWaves
from fastrwa.results.points import Points, finite_array, parse_points
from fastrwa.results.setup import side_index
from fastrwa.results.spectrum import Spectrum

# A batch is cut for the sake of threads into no more parts than this, or Python's own time would show.
_MOST_CUTS = 8
# `vjp` keeps its solved matrices up to this size. Beyond it, they are solved again on the way back.
_KEPT_BYTES = 2**29


def gradient(
    solver: Solver,
    quantity: str,
    polarization: Any,
    order: Any = None,
    *,
    analyzer: Any = None,
    energy: Any = None,
    wavelength: Any = None,
    frequency: Any = None,
    kx: Any = None,
    ky: Any = None,
    theta_deg: Any = None,
    phi_deg: Any = None,
    side: str = "cover",
    threads: int | None = None,
) -> Gradient:
    """An efficiency or amplitude at each point, with its derivatives for every parameter of the stack.

    quantity: the name of a method of `Spectrum`: "reflectance", "transmittance", "absorptance",
    "reflection_amplitude" or "transmission_amplitude". Polarization, order and analyzer are that method's
    arguments, and the rest are those of `Solver.spectrum`.
    """
    terms = parse_quantity(require_solver(solver).setup, quantity, polarization, order, analyzer)
    points = parse_points(solver.stack, (energy, wavelength, frequency), (kx, ky, theta_deg, phi_deg), side)
    return _Sweep(solver, points, threads).differentiate([(term, np.ones(points.shape)) for term in terms], False)


def vjp(
    solver: Solver,
    *,
    energy: Any = None,
    wavelength: Any = None,
    frequency: Any = None,
    kx: Any = None,
    ky: Any = None,
    theta_deg: Any = None,
    phi_deg: Any = None,
    side: str = "cover",
    threads: int | None = None,
) -> tuple[Spectrum, Callable[[Mapping[tuple, Any]], Gradient]]:
    """The spectrum, and a function that gives the gradient of any real objective F of it.

    That function takes {(quantity, polarization[, order[, analyzer]]): dF/dquantity at each point}. For an
    amplitude A, give dF/dRe A + i dF/dIm A. The `value` of its result is the weighted sum, not F.
    """
    direction = (kx, ky, theta_deg, phi_deg)
    points = parse_points(require_solver(solver).stack, (energy, wavelength, frequency), direction, side)
    sweep = _Sweep(solver, points, threads)

    def pull_back(weights: Mapping[tuple, Any]) -> Gradient:
        return sweep.differentiate(_weighted_terms(solver, weights, points.shape), True)

    return sweep.spectrum(), pull_back


def _weighted_terms(solver: Solver, weights: Any, shape: tuple[int, ...]) -> list[tuple[Term, np.ndarray]]:
    example = "{('transmittance', 's'): array, ('reflectance', 'p', (1, 0)): array}"
    if not isinstance(weights, Mapping) or not weights:
        raise InputError(f"weights is {reprlib.repr(weights)}; give a dict such as {example}")
    weighted = []
    for key, values in weights.items():
        if not isinstance(key, tuple) or not 2 <= len(key) <= 4:
            raise InputError(f"weights has the key {key!r}; use (quantity, polarization[, order]), as in {example}")
        terms, array = parse_quantity(solver.setup, *key), finite_array(f"weights[{key!r}]", values, "biufc")
        if terms[0].squared and array.imag.any():
            raise InputError(f"weights[{key!r}] is complex, but {key[0]} is real; give real weights")
        try:
            weighted += [(term, np.broadcast_to(array.conj(), shape)) for term in terms]
        except ValueError:
            raise InputError(
                f"weights[{key!r}] has the shape {array.shape}; give one that broadcasts to the points' {shape}"
            ) from None
    return weighted


class _Sweep:
    """The points of one call, in batches."""

    def __init__(self, solver: Solver, points: Points, threads: int | None) -> None:
        self._solver, self._points, self._near = solver, points, side_index(points.side)
        self._threads = solver.threads if threads is None else check_threads(threads)
        self._count = math.prod(points.shape)
        if not self._count:
            raise InputError(f"the points have the shape {points.shape}; a gradient needs at least one")
        arrays = (points.k0.astype(complex), points.kx, points.ky, points.azimuth)
        self._k0, kx, ky, self._azimuth = (np.broadcast_to(array, points.shape).ravel() for array in arrays)
        self._k = np.stack([kx, ky], axis=1)
        with np.errstate(all="ignore"), blas_threads(1):
            self._structure = Structure(solver.setup, self._k0[0])
        # With no pattern, no other order is excited.
        self._harmonics = np.arange(solver.harmonics) if self._structure.patterns else np.array([solver.harmonics // 2])
        self._matrix_bytes = 64 * len(self._harmonics) ** 2
        most = points_in_batch(2 * len(self._harmonics))
        step = min(most, max(math.ceil(self._count / thread_count(self._threads)), most // _MOST_CUTS))
        self._batches = [slice(start, start + step) for start in range(0, self._count, step)]
        self._kept: dict[int, System] = {}

    def _system(self, batch: slice) -> System:
        if batch.start in self._kept:
            return self._kept[batch.start]
        vectors = self._structure.setup.vectors[self._harmonics]
        system = System(self._structure, PlaneWaves(self._k0[batch], self._k[batch], vectors, self._azimuth[batch]))
        grazing = on_threshold(system.claddings[self._near])[:, len(vectors) // 2]
        if grazing.any():
            where = self._points.describe(np.unravel_index(batch.start + grazing.argmax(), self._points.shape))
            raise InputError(f"the wave is grazing at {where}, where nothing is differentiable; use a smaller angle")
        return system

    def _run(self, work: Callable[[slice], None], batches: list[slice]) -> None:
        def quietly(batch: slice) -> None:
            with np.errstate(all="ignore"):
                work(batch)

        run_tasks(quietly, batches, self._threads, 2 * len(self._harmonics) >= LARGE)

    def spectrum(self) -> Spectrum:
        """Solve every point, and keep the matrices for `differentiate` if all of them fit."""
        points, setup, count = self._points, self._structure.setup, len(self._harmonics)
        parts: dict[int, np.ndarray] = {}
        carrying = np.zeros((2, count), dtype=bool)

        def work(batch: slice) -> None:
            system = self._kept[batch.start] = self._system(batch)
            parts[batch.start] = Illumination(system, self._near, ((1, 0), (0, 1))).amplitudes
            for side, cladding in enumerate(system.claddings):
                carrying[side ^ self._near, (cladding.admittance.real > 0).reshape(-1, count).any(axis=0)] = True

        alone = 1 if self._count * self._matrix_bytes * 32 > _KEPT_BYTES else len(self._batches)
        self._run(work, self._batches[:alone])
        if self._count * self._matrix_bytes * self._kept[0].held_matrices > _KEPT_BYTES:
            return self._solver.solve_points(points, self._threads)[0]
        self._run(work, self._batches[alone:])
        waves = np.concatenate([parts[batch.start] for batch in self._batches]).reshape(-1, 2, 2, 2, count)
        raise_for_failures(points, ~np.isfinite(waves).all(axis=(1, 2, 3, 4)).reshape(points.shape))
        carrying[:, count // 2] = False
        orders = [[count // 2, *np.flatnonzero(side)] for side in carrying]
        amplitudes = np.concatenate([waves[:, :, side, ::-1][..., orders[side]] for side in (0, 1)], axis=3)
        amplitudes = np.ascontiguousarray(amplitudes.transpose(1, 3, 2, 0)).reshape(2, -1, 2, *points.shape)
        reflected, transmitted = (setup.basis[self._harmonics[side]] for side in orders)
        return Spectrum(setup, points, reflected, transmitted, amplitudes)

    def differentiate(self, terms: list[tuple[Term, np.ndarray]], summed: bool) -> Gradient:
        """Σ factor · term at each point, or the real part of its sum over the points."""
        rows = list(dict.fromkeys(term.incident for term, _ in terms))
        flat = [(term, factor.ravel()) for term, factor in terms]
        real = summed or all(term.squared for term, _ in terms)
        values, notes = np.zeros(self._count, dtype=complex), dict(self._structure.notes)
        entries: Entries = {}
        sums: dict[int, Entries] = {}
        lock, done = threading.Lock(), iter(self._batches)
        waiting = [next(done)]

        def work(batch: slice) -> None:
            lit = Illumination(self._system(batch), self._near, rows)
            weights = np.zeros(lit.amplitudes.shape, dtype=complex)
            for term, factor in flat:
                row, scale = rows.index(term.incident), factor[batch]
                waves, own = lit.amplitudes[:, row], term.weights[..., self._harmonics].reshape(2, -1)
                own = own * waves.conj() if term.squared else own
                values[batch] += scale * (term.constant + (own * waves).sum(axis=(1, 2)))
                weights[:, row] += (1 + term.squared) * scale[:, None, None] * own
            found, reasons = lit.derivatives(weights, self._k_by_eps(batch), summed)
            found = {name: part.real if real else part for name, part in found.items()}
            with lock:
                notes.update(reasons)
                if not summed:
                    for name, part in found.items():
                        if name not in entries:
                            entries[name] = np.empty((self._count, *part.shape[1:]), float if real else complex)
                        entries[name][batch] = part
                    return
                # Sums are taken in the order of the batches, so that threads change no digit.
                sums[batch.start] = found
                while waiting and waiting[0].start in sums:
                    for name, part in sums.pop(waiting.pop().start).items():
                        entries[name] = entries.get(name, 0) + part.sum(axis=0)
                    waiting.extend(itertools.islice(done, 1))

        self._run(work, self._batches)
        shape = self._points.shape
        raise_for_failures(self._points, ~np.isfinite(values).reshape(shape))
        if summed:
            return Gradient.of(self._structure.setup, values.real.sum(), entries, notes)
        entries = {name: part.reshape((*shape, *part.shape[1:])) for name, part in entries.items()}
        return Gradient.of(self._structure.setup, (values.real if real else values).reshape(shape), entries, notes)

    def _k_by_eps(self, batch: slice) -> np.ndarray | None:
        """At a fixed angle, k grows as the root of the source medium's permittivity."""
        if self._points.theta_deg is None:
            return None
        stack = self._solver.stack
        eps = (stack.cover_material, stack.substrate_material)[self._near].eps_at(self._k0[batch])
        return self._k[batch] / (2 * eps.real[:, None])
