"""Exact solves of the patterned core: its response to the waves at its surfaces and to the dipoles in it."""

import contextlib
from typing import NamedTuple

import numpy as np

from fastrwa.analysis.emission.dipole import Dipoles, Jumps
from fastrwa.analysis.emission.sections import Sections
from fastrwa.analysis.emission.surroundings import Surroundings
from fastrwa.errors import SolveError
from fastrwa.exact.driven import Declined, DrivenEngine
from fastrwa.exact.engine import Plan, Scattering
from fastrwa.exact.solver import Solver
from fastrwa.fmm.fourier.toeplitz import toeplitz
from fastrwa.fmm.ports import Ports
from fastrwa.fmm.scattering import Junction, Waves
from fastrwa.kernels.backend.threads import blas_threads, run_tasks, thread_count
from fastrwa.structure import Layer, Stack
from fastrwa.structure.sections import distinct

# Points are solved in batches whose matrices take about this much.
_BATCH_BYTES = 2**25
Near = tuple[np.ndarray, np.ndarray]  # the harmonics that are left open, on each side


class Response(NamedTuple):
    matrix: np.ndarray  # (P, (n + m)²), as kernels.dipole.close takes it, with the cover's channels first
    log_det: np.ndarray  # which vanishes at its poles
    plans: tuple[Plan | None, ...]  # logarithms can be compared only if these are equal
    solves: int


class Core:
    """The far harmonics are terminated here, so that the response is small and has no threshold."""

    def __init__(self, solver: Solver, sections: Sections, host: Layer, around: Surroundings) -> None:
        stack, self._around, self._sides = solver.stack, around, around.sides
        self._harmonics, self._vectors, self._threads = (
            solver.discretization.harmonics,
            solver.setup.vectors,
            solver.threads,
        )
        # Where every harmonic is a port, the engine's cladding plays no part, and vacuum keeps it real.
        ends = [side.cladding if side.is_bare else 1.0 for side in around.sides]
        media = [ends] if len(sections.core) == 1 else [(ends[0], 1.0), (1.0, ends[1])]
        self._engines = [
            solver.with_stack(Stack(stack.lattice, part, *pair)).in_cartesian(None).engine
            for part, pair in zip(sections.core, media, strict=True)
        ]
        self._driven: DrivenEngine | None = None  # which solves both parts at once, and so several times sooner
        if len(sections.core) == 2:
            whole = Stack(stack.lattice, [*sections.core[0], *sections.core[1]], *ends)
            with contextlib.suppress(Declined):
                self._driven = solver.with_stack(whole).in_cartesian(None).driven_engine(len(sections.core[0]))
        self.is_empty = sections.side is not None and not sections.core[0]
        layers = [host] * (sections.side is None) + [item for part in sections.core for item in distinct(part)]
        operators = (solver.discretization.operators(layer) for layer in layers if isinstance(layer, Layer))
        self.patterns = list(dict.fromkeys(operators))

    def respond(
        self,
        k0: np.ndarray,
        k: np.ndarray,
        near: Near,
        dipoles: Dipoles,
        like: tuple[Plan | None, ...] | None = None,
    ) -> Response:
        """At k0 (P,) and k (P, 2). like: the plans of earlier points, or None if no determinant is wanted."""
        if self.is_empty:
            through = np.zeros((1, *[4 + len(dipoles.moments)] * 2), dtype=complex)
            through[0, [0, 1, 2, 3], [2, 3, 0, 1]] = 1
            return Response(through.reshape(1, -1).repeat(len(k0), axis=0), np.zeros(len(k0)), (), 0)
        step = max(thread_count(self._threads), _BATCH_BYTES // (256 * len(self._vectors) ** 2))
        parts: list[Response] = []
        solves = 0
        while (start := step * len(parts)) < len(k0):
            part = self._solve(k0[start : start + step], k[start : start + step], near, dipoles, like)
            solves += part.solves
            if like is not None and part.plans != like:
                like, parts = part.plans, []
            if start == step * len(parts):
                parts.append(part)
        matrix, log_det = (np.concatenate([part[i] for part in parts]) for i in range(2))
        failed = ~np.isfinite(matrix).all(axis=1)
        if failed.any():
            raise SolveError(
                f"the equations have no finite solution at k0 = {k0[failed][0]:.12g}, k = {k[failed][0]} rad/µm; "
                "a material has a pole or a zero there, so choose a range that avoids it"
            )
        return Response(matrix, log_det, parts[-1].plans, solves)

    def _solve(
        self, k0: np.ndarray, k: np.ndarray, near: Near, dipoles: Dipoles, like: tuple[Plan | None, ...] | None
    ) -> Response:
        every = np.arange(len(self._vectors))
        far = [every[:0] if s.is_bare else np.setdiff1d(every, n) for s, n in zip(self._sides, near, strict=True)]
        top, bottom = (np.concatenate(pair) for pair in zip(far, near, strict=True))
        results = self._scatter(k0, k, (top, bottom), dipoles, like)
        count, size = len(dipoles.moments), 2 * (len(top) + len(bottom))
        runs = np.split(np.arange(size + count), 2 * np.cumsum([len(far[0]), len(near[0]), len(far[1])]))
        order = np.concatenate([runs[i] for i in (0, 2, 1, 3)])
        jumps = self._jumps(k0, k, dipoles) if len(self._engines) == 2 else None
        left = 2 * (len(near[0]) + len(near[1])) + count
        matrices, log_det = np.empty((len(k0), left, left), dtype=complex), np.sum([r.log_det for r in results], axis=0)

        def finish(part: slice) -> None:
            if jumps is None:
                matrix = np.pad(results[0].matrix[part], ((0, 0), (0, count), (0, count)))
            else:
                own = Jumps(jumps.e[part], jumps.h[part], jumps.reference)
                if len(results) == 2:
                    matrix, added = _join(results[0].matrix[part], results[1].matrix[part], own)
                    log_det[part] += added
                else:
                    matrix = results[0].matrix[part]
                matrix[:, size:, size:] -= (own.h.conj().mT @ own.e).real  # which leaves the mean of both faces' fields
            matrix = np.ascontiguousarray(matrix[:, order, order[:, None]])
            if len(far[0]) or len(far[1]):
                flat = matrix.reshape(len(matrix), -1)
                closure = self._around.close(flat, k0[part], k[part], far, dipoles, left - count)
                matrix = closure.rest
                log_det[part] += closure.log_det
            matrices[part] = matrix

        step = -(-len(k0) // thread_count(self._threads))
        with blas_threads(1):
            run_tasks(finish, [slice(start, start + step) for start in range(0, len(k0), step)], self._threads)
        plans = tuple(result.plan for result in results)
        return Response(matrices.reshape(len(k0), -1), log_det, plans, max(result.solves for result in results))

    def _scatter(
        self, k0: np.ndarray, k: np.ndarray, outer: Near, dipoles: Dipoles, like: tuple[Plan | None, ...] | None
    ) -> list[Scattering]:
        """The matrix of the whole core between the `outer` harmonics, or those of its two parts."""
        plans, determinant = like or (None, None), like is not None

        def ports_of(pair: Near) -> Ports:
            side = np.repeat([0, 1], [len(face) for face in pair])
            return Ports.with_references(side, np.concatenate(pair), len(side), self._around.reference)

        def steps(k0: np.ndarray, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self._jumps(k0, k, dipoles)[:2]

        if driven := self._driven:
            with contextlib.suppress(Declined):
                return [driven.respond(k0, k, ports_of(outer), steps, determinant, plans[0], self._threads)]
            self._driven = None
        every = np.arange(len(self._vectors))
        faces = [outer] if len(self._engines) == 1 else [(outer[0], every), (every, outer[1])]
        return [
            engine.scatter(
                k0, k, ports_of(pair), cartesian=True, determinant=determinant, like=plan, threads=self._threads
            )
            for engine, pair, plan in zip(self._engines, faces, (*plans, None), strict=False)
        ]

    def _jumps(self, k0: np.ndarray, k: np.ndarray, dipoles: Dipoles) -> Jumps:
        """Along (y, x) in every harmonic."""
        lateral = k[:, None] + self._vectors
        currents = dipoles.currents(k, self._vectors)
        host = self.patterns[0]
        frequencies, which = np.unique(k0 if host.is_dispersive else k0[:1], return_inverse=True)
        if host.rule == "laurent":  # his rule for the product jz/ε too, as in other codes that use it
            inverse = toeplitz(host.pattern.table(1 / host.pieces.eps(frequencies)[-1]), self._harmonics)
        else:  # the matrix that gives Ez, which is continuous and converges faster
            inverse = host.eps(frequencies)[:, 4]
        vertical = inverse[which] @ currents[:, :, 2]
        jump_e = (lateral[:, :, ::-1] / k0[:, None, None])[..., None] * vertical[:, :, None]
        shape = (len(k0), -1, len(dipoles.moments))
        jump_h = -np.broadcast_to(currents[:, :, :2], jump_e.shape)
        return Jumps(jump_e.reshape(shape), jump_h.reshape(shape), self._around.reference)


def _join(upper: np.ndarray, lower: np.ndarray, jumps: Jumps) -> tuple[np.ndarray, np.ndarray]:
    """The response of two halves with the dipoles between them, and the log det of the round trips between them.

    Its columns are the waves from above, those from below, and the dipoles.
    """
    points, size, count = jumps.e.shape
    top, bottom = upper.shape[1] - size, lower.shape[1] - size
    columns = slice(0, top), slice(top, top + bottom), slice(-count, None)
    arriving = Waves(*np.zeros((2, points, size, top + bottom + count), dtype=complex))
    arriving.down[..., columns[0]], arriving.up[..., columns[1]] = upper[:, top:, :top], lower[:, :size, size:]
    arriving.down[..., columns[2]], arriving.up[..., columns[2]] = jumps.emitted
    junction = Junction(upper[:, top:, top:], lower[:, :size, :size])
    down, up = junction.waves(*arriving)
    power = jumps.readings.down.mT @ down + jumps.readings.up.mT @ up
    power[..., columns[2]] -= jumps.readings.up.mT @ jumps.emitted.up
    matrix = np.concatenate([upper[:, :top, top:] @ up, lower[:, size:, :size] @ down, power], axis=1)
    matrix[:, columns[0], columns[0]] += upper[:, :top, :top]
    matrix[:, columns[1], columns[1]] += lower[:, size:, size:]
    return matrix, junction.log_det
