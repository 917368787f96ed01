"""The compiled route with currents on a plane inside the stack, which it takes as further ports."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from fastrwa.exact.engine import Engine, KernelCall, Plan, Scattering, SectorTask
from fastrwa.exact.frames import restore_origin
from fastrwa.exact.layout import Layout
from fastrwa.exact.sectors import Bases
from fastrwa.exact.symmetry import Frame
from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.ports import Ports, turn_frames
from fastrwa.fmm.stack import Discretization
from fastrwa.kernels.solver.cladding import COVER, INSIDE, REFERENCE, SUBSTRATE
from fastrwa.structure import Layer

# At k0 (P,) and k (P, 2), the steps of e and of h downward across the plane: each (P, 2N, m), along (y, x).
Steps = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
# A current has no symmetry, and the kernels take it only in an unshifted stack, solved afresh at each point.
_RULED_OUT = frozenset(["mirrors", "polarization_split", "shifts", "mode_following"])


class Declined(Exception):
    """The stack needs the Redheffer route, which takes no currents."""


class DrivenEngine(Engine):
    """For currents on the upper face of `stack.layers[position]`, a pattern with another somewhere above it.

    A complex current is two sources to the kernels, its real and its imaginary part, so a lossless stack stays real.
    """

    _steps: Steps

    def __init__(self, discretization: Discretization, disabled: frozenset[str], position: int) -> None:
        super().__init__(discretization, disabled | _RULED_OUT)
        stack = self.setup.stack
        above = Layout(replace(stack, layers=stack.layers[:position]), (), self._disabled).program.blocks.size
        below = next(iter(stack.layers[position:]), None)
        if self.layout.has_groups or not above or not isinstance(below, Layer) or below.uniform_material:
            raise Declined
        self.layout.program = self.layout.program._replace(driven=above)

    def respond(
        self,
        k0: np.ndarray,
        k: np.ndarray,
        ports: Ports,
        steps: Steps,
        determinant: bool,
        like: Plan | None,
        threads: int | None,
    ) -> Scattering:
        """As `scatter` between Cartesian reference ports, all of them inputs, with a row and a column for each current.

        A current's row is Σ conj(step of h)·e + conj(step of e)·h just below the plane. Raises Declined.
        """
        k0, k = np.ascontiguousarray(k0, dtype=complex), np.ascontiguousarray(k, dtype=float)
        engine = copy.copy(self)  # for this call alone, since threads share the engine
        engine._steps = steps
        count, waves, vectors = steps(k0[:1], k[:1])[0].shape[2], 2 * len(ports), self.harmonics.vectors
        sides, harmonics = np.r_[ports.side, [INSIDE] * count], np.r_[ports.harmonic, [len(vectors) // 2] * count]
        whole = Ports.with_references(sides, harmonics, len(sides), ports.reference[0])
        plan = self._plan(k0, k, ports, determinant, like)
        result, outputs = engine._run(k0, k, whole, plan, None, determinant, threads)
        if determinant:
            result = engine._with_one_plan(result, outputs, k0, k, whole, threads)
        matrix, turn = result.matrix, np.ones((len(k0), len(whole)), dtype=complex)
        restore_origin(matrix, whole, vectors, plan.frame)
        turn[:, : len(ports)] = PlaneWaves(k0, k, vectors).direction[:, :, ports.harmonic].mT @ [1, -1j]
        turn_frames(matrix, turn)
        matrix[:, :, waves : waves + count] = matrix[:, :, waves::2] + 1j * matrix[:, :, waves + 1 :: 2]
        matrix[:, waves : waves + count] = -1j * matrix[:, waves::2] - matrix[:, waves + 1 :: 2]  # as h = i·u
        return result._replace(matrix=matrix[:, : waves + count, : waves + count])

    def _bases_for(self, frame: Frame, ports: Ports, determinant: bool) -> Bases | None:
        outer = ports.side != INSIDE
        own = Ports.with_references(ports.side[outer], ports.harmonic[outer], int(outer.sum()), ports.reference[0])
        share, basis = (super()._bases_for(frame, own, determinant) or [])[0]  # with no mirror, there is one sector
        count, table = 2 * (len(ports) - len(own)), basis.ports.copy()
        above, added = np.count_nonzero(table[:, 0] == COVER), np.arange(count)
        table[table[:, 0] == SUBSTRATE, 3] += count
        inside = np.column_stack([0 * added + INSIDE, 0 * added, 0 * added + REFERENCE, above + added])
        source, weight = np.r_[share.source, len(table) + added], np.r_[share.weight, np.ones(count)]
        share = share._replace(source=source, weight=weight, inputs=share.inputs + count)
        return [(share, basis._replace(ports=np.concatenate([table, inside])))]

    def _call(self, task: SectorTask) -> KernelCall:
        call, (e, h) = super()._call(task), self._steps(task.k0, task.k)
        basis = PlaneWaves(task.k0, task.k, self.harmonics.vectors)
        cartesian = np.array([e, -1j * h]).reshape(2, len(e), len(basis.vectors), 2, -1)[:, :, basis.harmonic]
        direction = basis.direction[:, ::-1] * np.exp(1j * (basis.vectors[basis.harmonic] @ task.plan.frame.origin))
        jumps = np.einsum("fpcam,pac->pmfc", cartesian, direction)
        parts = np.stack([jumps.real, jumps.imag], axis=2).reshape(len(e), -1, 2, basis.size)
        return call._replace(points=call.points._replace(jumps=np.ascontiguousarray(parts)))

    def _by_redheffer(self, call: KernelCall, points: Iterable[int], plan: Plan, meter: np.ndarray) -> None:
        raise Declined
