"""Gradients of efficiencies and amplitudes."""

import itertools
import reprlib
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.analysis.gradients.illumination import S_AND_P, Illumination
from fastrwa.analysis.gradients.incidence import Incidence
from fastrwa.analysis.gradients.patterns import Entries
from fastrwa.analysis.gradients.quantities import Quantity, Term, parse_quantity
from fastrwa.analysis.gradients.result import Gradient
from fastrwa.analysis.gradients.system import Structure, System
from fastrwa.errors import InputError
from fastrwa.exact.solver import Solver, require_solver
from fastrwa.kernels.backend.threads import blas_threads
from fastrwa.results.points import Points, Side, finite_array, parse_points
from fastrwa.results.polarization import Polarization
from fastrwa.results.spectrum import Order, Spectrum

# From a batch and its amplitudes (points, columns, 2n) to a value at each point, and its derivatives for them.
Objective = Callable[[slice, np.ndarray], tuple[np.ndarray, np.ndarray]]

# `vjp` keeps its solved matrices up to this size. Beyond it, they are solved again on the way back.
_KEPT_BYTES = 2**29
# Few stacks hold more full matrices than this for a point, so that below it all are solved without a first count.
_USUAL_MATRICES = 32


def gradient(
    solver: Solver,
    quantity: Quantity,
    polarization: Polarization,
    order: Order | None = None,
    *,
    analyzer: Polarization | None = None,
    energy: ArrayLike | None = None,
    wavelength: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
    kx: ArrayLike | None = None,
    ky: ArrayLike | None = None,
    theta_deg: ArrayLike | None = None,
    phi_deg: ArrayLike | None = None,
    side: Side = "cover",
    threads: int | None = None,
) -> Gradient:
    """An efficiency or amplitude at each point, with its derivatives for every parameter of the stack.

    quantity: the name of a method of `Spectrum`: "reflectance", "transmittance", "absorptance",
    "reflection_amplitude" or "transmission_amplitude". Polarization, order and analyzer are that method's
    arguments, and the rest are those of `Solver.spectrum`.
    """
    terms = parse_quantity(require_solver(solver).setup, quantity, polarization, order, analyzer)
    points = parse_points(solver.stack, (energy, wavelength, frequency), (kx, ky, theta_deg, phi_deg), side)
    return Adjoint(solver, points, threads).of_terms([(term, np.ones(points.shape)) for term in terms], False)


def vjp(
    solver: Solver,
    *,
    energy: ArrayLike | None = None,
    wavelength: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
    kx: ArrayLike | None = None,
    ky: ArrayLike | None = None,
    theta_deg: ArrayLike | None = None,
    phi_deg: ArrayLike | None = None,
    side: Side = "cover",
    threads: int | None = None,
) -> tuple[Spectrum, Callable[[Mapping[tuple, ArrayLike]], Gradient]]:
    """The spectrum, and a function that gives the gradient of any real objective F of it.

    That function takes {(quantity, polarization[, order[, analyzer]]): dF/dquantity at each point}. For an
    amplitude A, give dF/dRe A + i dF/dIm A. The `value` of its result is the weighted sum, not F.
    """
    direction = (kx, ky, theta_deg, phi_deg)
    points = parse_points(require_solver(solver).stack, (energy, wavelength, frequency), direction, side)
    adjoint = Adjoint(solver, points, threads)

    def pull_back(weights: Mapping[tuple, ArrayLike]) -> Gradient:
        return adjoint.of_terms(_weighted_terms(solver, weights, points.shape), True)

    return adjoint.spectrum(adjoint.solve()), pull_back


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


class Adjoint(Incidence):
    """Derivatives for every parameter of the stack."""

    def __init__(self, solver: Solver, points: Points, threads: int | None) -> None:
        solver = solver.in_cartesian("gradients and their values")
        super().__init__(solver, points, threads)
        with np.errstate(all="ignore"), blas_threads(1):
            self._solver, self._structure = solver, Structure(solver.setup, self.k0[0])
        if (grazing := self.grazing).any():
            where = points.describe(np.unravel_index(grazing.argmax(), points.shape))
            raise InputError(f"the wave is grazing at {where}, where nothing is differentiable; use a smaller angle")
        self._kept: dict[int, System] = {}
        self.kept_bytes = 0

    def _system(self, batch: slice) -> System:
        return self._kept.get(batch.start) or System(self._structure, self.basis(batch))

    def solve(self) -> np.ndarray:
        """The amplitudes, as `spectrum` takes them. It keeps the matrices for the derivatives, if all of them fit."""
        amplitudes = np.empty((self.count, 2, *self.channels.shape), dtype=complex)

        def work(batch: slice) -> None:
            system = self._kept[batch.start] = self._system(batch)
            amplitudes[batch] = Illumination(system, self.near, S_AND_P).amplitudes[:, :, self.channels]

        one_matrix = self.count * 16 * (2 * len(self.harmonics)) ** 2
        first = 1 if one_matrix * _USUAL_MATRICES > _KEPT_BYTES else len(self.batches)
        self.run(work, self.batches[:first])
        self.kept_bytes = one_matrix * self._kept[0].held_matrices
        if self.kept_bytes > _KEPT_BYTES:
            return self.amplitudes(self._solver.solve_points(self.points, self.threads)[0])
        self.run(work, self.batches[first:])
        self.require_finite(amplitudes)
        return amplitudes

    def of_terms(self, terms: list[tuple[Term, np.ndarray]], summed: bool) -> Gradient:
        """Σ factor · term at each point, or the real part of its sum over the points."""
        columns = list(dict.fromkeys(term.incident for term, _ in terms))
        flat = [(term, term.weights[..., self.harmonics].ravel(), factor.ravel()) for term, factor in terms]

        def objective(batch: slice, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, weights = np.zeros(len(amplitudes), dtype=complex), np.zeros(amplitudes.shape, dtype=complex)
            for term, own, factor in flat:
                column, scale = columns.index(term.incident), factor[batch]
                own = own * amplitudes[:, column].conj() if term.squared else own
                value += scale * (term.constant + (own * amplitudes[:, column]).sum(axis=1))
                weights[:, column] += (1 + term.squared) * scale[:, None] * own
            return value, weights

        return self._differentiate(objective, columns, summed or all(term.squared for term, _ in terms), summed)

    def of_amplitudes(self, weights: np.ndarray) -> Gradient:
        """Re Σ weights · amplitudes, for weights (P, incident s and p, orders, outgoing s and p)."""
        used = [i for i in (0, 1) if weights[:, i].any()] or [0]

        def objective(batch: slice, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            whole = np.zeros(amplitudes.shape, dtype=complex)
            whole[:, :, self.channels] = weights[batch, used]
            return (whole * amplitudes).sum(axis=(1, 2)), whole

        return self._differentiate(objective, [S_AND_P[i] for i in used], True, True)

    def _differentiate(
        self, objective: Objective, incident: Sequence[Sequence[complex]], real: bool, summed: bool
    ) -> Gradient:
        """real: only real parts are wanted. summed: and only their sum over the points."""
        values, notes = np.zeros(self.count, dtype=complex), dict(self._structure.notes)
        entries: Entries = {}
        sums: dict[int, Entries] = {}
        lock, done = threading.Lock(), iter(self.batches)
        waiting = [next(done)]

        def work(batch: slice) -> None:
            lit = Illumination(self._system(batch), self.near, incident)
            values[batch], weights = objective(batch, lit.amplitudes)
            found, reasons = lit.derivatives(weights, self._k_by_eps(batch), summed)
            found = {name: part.real if real else part for name, part in found.items()}
            with lock:
                notes.update(reasons)
                if not summed:
                    for name, part in found.items():
                        if name not in entries:
                            entries[name] = np.empty((self.count, *part.shape[1:]), float if real else complex)
                        entries[name][batch] = part
                    return
                # Sums are taken in the order of the batches, so that threads change no digit.
                sums[batch.start] = found
                while waiting and waiting[0].start in sums:
                    for name, part in sums.pop(waiting.pop().start).items():
                        entries[name] = entries.get(name, 0) + part.sum(axis=0)
                    waiting.extend(itertools.islice(done, 1))

        self.run(work)
        shape = self.points.shape
        self.require_finite(values)
        if summed:
            return Gradient.of(self.setup, values.real.sum(), entries, notes)
        entries = {name: part.reshape((*shape, *part.shape[1:])) for name, part in entries.items()}
        return Gradient.of(self.setup, (values.real if real else values).reshape(shape), entries, notes)

    def _k_by_eps(self, batch: slice) -> np.ndarray | None:
        """At a fixed angle, k grows as the root of the source medium's permittivity."""
        if self.points.theta_deg is None:
            return None
        stack = self.setup.stack
        eps = (stack.cover_material, stack.substrate_material)[self.near].eps_at(self.k0[batch])
        return self.k[batch] / (2 * eps.real[:, None])
