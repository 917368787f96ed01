"""Gradients of poles.

At a pole, the response to any source is the mode itself, and the adjoint response is its left partner. Sources on
every plane of the stack therefore give both, also for a mode that no port sees. With f the response measured by
the adjoint source, f ≈ residue / (k0 - pole), and so d pole/dx = -(∂f/∂x) / (∂f/∂k0).
"""

import reprlib
from typing import Any

import numpy as np

from fastrwa.analysis.gradients.patterns import Entries
from fastrwa.analysis.gradients.result import PoleGradient
from fastrwa.analysis.gradients.sensitivities import on_threshold
from fastrwa.analysis.gradients.system import Derivatives, Structure, System
from fastrwa.errors import InputError, SolveError
from fastrwa.exact.solver import Solver, require_solver, solver_for
from fastrwa.exact.threads import check_threads
from fastrwa.fmm.cladding import Ending
from fastrwa.fmm.matched.choice import choose
from fastrwa.fmm.scattering import Waves
from fastrwa.kernels.backend.threads import blas_threads, run_tasks
from fastrwa.resonant.poles.corrector import DEGENERATE
from fastrwa.results.poles import Poles
from fastrwa.results.setup import SIDES, Setup
from fastrwa.structure.continued import has_poles_of
from fastrwa.structure.units import HBAR_C, from_k0

# A response this far below the strongest belongs to a distant mode, and disturbs the derivative by as little.
_DISTANT = 1e-8
# A pole that is placed worse than this, relative to k0, is moved before its derivatives are taken.
_PLACED = 1e-13
# It is never moved by more than this.
_MISPLACED = 1e-7
# A pole that was found in matched coordinates is sought this far away in Cartesian ones, in so many steps.
_MOVED_BY_THE_RULE, _ATTEMPTS_FROM_AFAR = 0.25, 20
# A parameter splits a degenerate pole if its modes' rates differ by this fraction of the rate, and by more than the
# rounding, which is given as a fraction of k0 per relative change.
_SPLITS, _ROUNDING = 1e-7, 1e-10
_LENGTHS = ("thickness", "width", "size", "radius", "radii", "center", "vertices", "holes")
_NAN = complex(np.nan, np.nan)
_SPLIT = (
    "it splits a degenerate pole, whose modes then move at different rates; "
    "break the symmetry a little and find the poles again"
)
_ON_THRESHOLD = "a pole is exactly on a threshold; move k a little"


def pole_gradient(solver: Solver, poles: Poles, *, threads: int | None = None) -> PoleGradient:
    """The derivatives of each pole's complex energy for every parameter of the stack, and for kx and ky.

    poles: what `find_poles` returned for this solver, or a selection of it.
    """
    require_own_poles(require_solver(solver), poles)
    threads = solver.threads if threads is None else check_threads(threads)
    return gradient_of_modes(poles.setup, poles.k0, poles.all_kz, (poles.kx, poles.ky), threads)


def gradient_of_modes(
    setup: Setup, k0: np.ndarray, kz: np.ndarray, k: tuple[float, float], threads: int | None
) -> PoleGradient:
    """For the poles k0 (poles,) at one k, whose sheets kz (poles, 2, N) tells."""
    solved, reach = setup, _MISPLACED
    if choose(setup).coordinates != "cartesian":
        solved, reach = solver_for(setup).in_cartesian("the derivatives of poles").setup, _MOVED_BY_THE_RULE
    with np.errstate(all="ignore"), blas_threads(1):
        structure = Structure(solved, k0[0])
    # The modes of a degenerate pole share one calculation.
    same = np.abs(k0[:, None] - k0) <= DEGENERATE * np.abs(k0)
    first = (same & ((kz[:, None] * kz.conj()).real >= 0).all(axis=(2, 3))).argmax(axis=1).tolist()
    found: dict[int, tuple[Entries, dict[str, str]]] = {}

    def work(index: int) -> None:
        with np.errstate(all="ignore"):
            found[index] = _at_pole(structure, k0[index], np.array([k], dtype=float), kz[index], reach)

    run_tasks(work, sorted(set(first)), threads)
    entries = {name: HBAR_C * np.array([found[index][0][name] for index in first]) for name in found[0][0]}
    notes = {name: note for index in sorted(found) for name, note in found[index][1].items()}
    return PoleGradient.of(setup, from_k0("energy", k0), entries, {**notes, **structure.notes})


def require_own_poles(solver: Solver, poles: Any) -> None:
    if not isinstance(poles, Poles):
        raise InputError(f"poles must be what find_poles returned, not {reprlib.repr(poles)}")
    if not len(poles):
        raise InputError("poles is empty, so there is nothing to differentiate; search a wider window")
    setup, stack = poles.setup, solver.stack
    if (
        not has_poles_of(stack, setup.stack, poles.window.k0_range)
        or not np.array_equal(setup.basis, solver.setup.basis)
        or setup.factorization != solver.factorization
    ):
        raise InputError("poles were found with another stack, truncation or rule; call find_poles with this solver")


def _at_pole(
    structure: Structure, k0: complex, k: np.ndarray, kz: np.ndarray, reach: float
) -> tuple[Entries, dict[str, str]]:
    """The derivatives of one pole's k0, and why some do not exist. kz (2, N) tells its sheet.

    reach: how far from k0 the pole may lie, relatively.
    """
    start, attempts = k0, 4 if reach == _MISPLACED else _ATTEMPTS_FROM_AFAR
    for attempt in range(attempts):
        system = System(structure, structure.basis(np.array([k0]), k), [Ending(near=side) for side in kz])
        modes = _modes(system)
        if modes is None:  # singular to the last digit
            k0 *= 1 + _PLACED / 16
            continue
        response, derivatives = modes
        slope = derivatives.k0.reshape(response.shape)
        offsets, right = np.linalg.eig(np.linalg.solve(slope, response))
        nearest = offsets[np.abs(k0 + offsets - start).argmin()]
        if not abs(k0 + nearest - start) < reach * abs(start):
            break
        if abs(nearest) > _PLACED * abs(k0) and attempt < attempts - 2:
            k0 += nearest
            continue
        members = np.abs(offsets - nearest) <= DEGENERATE * abs(k0)
        left = np.linalg.inv(slope @ right)[members]
        entries, notes = _rates(derivatives, -left, right[:, members], abs(k0))
        for side in system.open_sides:
            if on_threshold(system.claddings[side]).any():
                entries = {name: np.full_like(rate, _NAN) for name, rate in entries.items()}
                notes = dict.fromkeys(entries, f"in the {SIDES[side]}, {_ON_THRESHOLD}")
        return entries, notes
    raise SolveError(
        f"the pole at {start * HBAR_C:.9g} eV is not a simple pole of this solver, so it has no derivative"
    )


def _modes(system: System) -> tuple[np.ndarray, Derivatives] | None:
    """The matrix f between the modes near the system's frequency, and its derivatives with the entries as batch."""
    cascade, size, columns = system.whole, system.basis.size, 4
    while True:
        # Sources send waves down, and the adjoint ones, which measure those waves, send theirs up.
        sources, probes = np.random.default_rng(0).normal(size=(2, cascade.planes, 1, size, 2 * columns)).view(complex)
        field = cascade.solve({plane: Waves(wave, 0 * wave) for plane, wave in enumerate(sources)})
        adjoint = cascade.solve({plane: Waves(0 * wave, wave) for plane, wave in enumerate(probes)}, adjoint=True)
        response = np.sum([probe[0].T @ waves.down[0] for probe, waves in zip(probes, field, strict=True)], axis=0)
        if not np.isfinite(response).all():
            return None
        left, strengths, right = np.linalg.svd(response)
        count = int(np.count_nonzero(strengths > _DISTANT * strengths[0]))
        if count < columns or columns >= 2 * size:
            break
        columns *= 2
    # Entry [i, j] pairs adjoint i with field j.
    scale = strengths[:count, None] ** -1.0
    mixes = np.tile(scale * right[:count].conj(), (count, 1)), np.repeat(scale * left.T[:count].conj(), count, axis=0)
    solutions = cascade.solution(_mixed(field, mixes[0])), cascade.solution(_mixed(adjoint, mixes[1]), adjoint=True)
    return np.diag(scale[:, 0]), system.derivatives(*solutions, summed=False, by_k=True, by_k0=True)


def _mixed(planes: list[Waves], mix: np.ndarray) -> list[Waves]:
    """One column for each entry of the batch, from the columns of a single point."""
    return [Waves(*((mix @ wave[0].T)[..., None] for wave in waves)) for waves in planes]


def _rates(derivatives: Derivatives, left: np.ndarray, right: np.ndarray, k0: float) -> tuple[Entries, dict[str, str]]:
    """A degenerate pole has a rate only where the matrix between its modes is a multiple of the identity."""
    entries, notes, (count, size) = {}, {}, left.shape
    for name, by in {**derivatives.parameters, "kx": derivatives.k[:, 0], "ky": derivatives.k[:, 1]}.items():
        matrix = left @ np.moveaxis(by.reshape(size, size, *by.shape[1:]), (0, 1), (-2, -1)) @ right
        rate = np.trace(matrix, axis1=-2, axis2=-1) / count
        kind = name.rpartition(".")[2].partition("[")[0]
        rounding = _ROUNDING * k0 ** (2 if kind in _LENGTHS else 0 if kind in ("kx", "ky") else 1)
        spread = np.abs(matrix - np.multiply.outer(rate, np.eye(count))).max(axis=(-2, -1))
        splits = spread > _SPLITS * np.abs(rate) + rounding
        entries[name] = np.where(splits, _NAN, rate)
        if splits.any():
            notes[name] = _SPLIT
    return entries, notes
