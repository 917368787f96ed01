"""The scattering matrix between chosen ports: picks the shortcuts that apply and runs the kernels."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fastrwa.exact.batches import LARGE
from fastrwa.exact.blocks import RedhefferRoute
from fastrwa.exact.frames import has_user_directions, k_in_frame, restore_directions, restore_origin
from fastrwa.exact.layout import Layout
from fastrwa.exact.media import LayoutMedia
from fastrwa.exact.sectors import Bases, Sector, bases_of
from fastrwa.exact.symmetry import Frame, rotated
from fastrwa.fmm.ports import Ports
from fastrwa.fmm.stack import Discretization
from fastrwa.kernels.backend.parallel import parts_of, run_parts
from fastrwa.kernels.backend.threads import equal_parts, run_tasks, split, thread_count, workspace
from fastrwa.kernels.solver import stack as kernels
from fastrwa.kernels.solver.waves import add_sector, are_open

SHORTCUTS = (
    "polynomial",
    "real_arithmetic",
    "inversion",
    "mirrors",
    "polarization_split",
    "uniform_layers",
    "needed_columns",
    "reuse",
    "shifts",
    "mode_following",
)
# The Fourier matrices of dispersive layers that one thread holds at a time.
_OPERATOR_BYTES = 2**23
# Modes are followed over runs of this many points, or of as many as take a second.
_SHORTEST_RUN, _LONGEST_RUN = 16, 256
# Below this phase across the thickest patterned layer, polynomials are cheaper than following its modes.
_THICK = 30.0
# A k that lies on no mirror.
_GENERAL_K = (0.6, 0.7)
_METER = (2, len(kernels.STAGES))


class Plan(NamedTuple):
    """The choices that fix a determinant's normalisation. Points with one plan lie on one analytic function."""

    frame: Frame
    real: bool
    redheffer: bool
    levels: tuple[int, ...]  # the least level of each layer in each sector; empty for no bound
    blocks: tuple[int, ...] = ()  # how many layers have levels, and their sequence; empty on the general route


class Scattering(NamedTuple):
    matrix: np.ndarray  # (P, 2·ports, 2·inputs)
    admittance: np.ndarray  # (P, 2·ports): kz/(k0·μ) for s, kz/(k0·ε) for p
    log_det: np.ndarray  # (P,), if asked for. It vanishes at every mode, whether a port sees it or not
    plan: Plan
    solves: int
    meter: np.ndarray  # (2, stages): nanoseconds and floating-point operations


class SectorTask(NamedTuple):
    """Some points of one sector, with k in the plan's frame, and the arrays that take their results."""

    k0: np.ndarray
    k: np.ndarray
    thickness: np.ndarray
    sector: Sector
    basis: kernels.Basis
    program: kernels.Program
    plan: Plan
    results: kernels.Results
    shared: dict  # the Fourier matrices of these frequencies, for the other sectors

    def part(self, points: slice, meter: np.ndarray, shared: dict) -> "SectorTask":
        program, thickness = self.program, self.thickness[points] if len(self.thickness) > 1 else self.thickness
        if len(program.path):
            program = program._replace(path=program.path[points] - [0, points.start])
        results = kernels.Results(*(array[points] for array in self.results[:-1]), meter)  # type: ignore[call-arg]
        own = (self.sector, self.basis, program, self.plan, results, shared)
        return SectorTask(self.k0[points], self.k[points], thickness, *own)


class KernelCall(NamedTuple):
    """The arguments of the kernels."""

    points: kernels.Points
    basis: kernels.Basis
    media: kernels.Media
    program: kernels.Program
    results: kernels.Results


def open_harmonics(squared: np.ndarray, k: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The harmonics that propagate at any point, given ε·μ·k0² (P,) and k (P, 2)."""
    squares, k = np.ascontiguousarray(squared[None], dtype=complex), np.ascontiguousarray(k, dtype=float)
    return np.flatnonzero(are_open(squares, k, np.ascontiguousarray(vectors)))


def _path(k0: np.ndarray, k: np.ndarray, still: bool) -> np.ndarray:
    """`Program.path`. A run ends where the points change direction or, if they should stand `still`, move at all."""
    steps = np.diff(np.column_stack([k0.real, k0.imag, k]), axis=0)
    lengths = np.sqrt((steps**2).sum(axis=1))
    breaks = lengths > 0
    if not still:
        turns = (steps[1:] * steps[:-1]).sum(axis=1) < 0.9 * lengths[1:] * lengths[:-1]
        breaks &= np.append(False, turns)
    ends = np.append(np.flatnonzero(breaks) + 1, len(k0))
    return np.column_stack([np.append(0.0, np.cumsum(lengths)), np.repeat(ends, np.diff(ends, prepend=0))])


class Engine:
    """swept: the positions in `stack.layers` whose thickness `scatter` is given."""

    def __init__(self, discretization: Discretization, disabled: frozenset[str], swept: tuple[int, ...] = ()) -> None:
        self.setup, self.harmonics, self._disabled = discretization.setup, discretization.harmonics, disabled
        self.layout = Layout(self.setup.stack, swept, disabled)
        self.is_planar = not self.layout.core
        self.media = LayoutMedia(discretization, self.layout)

    def scatter(
        self,
        k0: np.ndarray,
        k: np.ndarray,
        ports: Ports,
        *,
        azimuth: np.ndarray | None = None,
        cartesian: bool = False,
        thickness: np.ndarray | None = None,
        determinant: bool = False,
        like: Plan | None = None,
        threads: int | None = None,
    ) -> Scattering:
        """Solve the points k0 (P,), k (P, 2). A point that fails comes back with entries that are not finite.

        azimuth: (P,), exp(i·phi) of the p direction of an order with no lateral wavevector.
        cartesian: give tangential E along (y, x) in place of the amplitudes of (s, p).
        thickness: (P, swept layers). determinant: give all points one plan, and `log_det`.
        like: an earlier plan. It is kept if it serves these points too, and otherwise made more general.
        """
        k0, k = np.ascontiguousarray(k0, dtype=complex), np.ascontiguousarray(k, dtype=float)
        plan = self._plan(k0, k, ports, determinant, like)
        result, outputs = self._run(k0, k, ports, plan, thickness, determinant, threads)
        if determinant:
            result = self._with_one_plan(result, outputs, k0, k, ports, threads)
        place = (ports, self.harmonics.vectors, plan.frame)
        restore_origin(result.matrix, *place)
        if cartesian or not has_user_directions(k, *place, azimuth):
            restore_directions(result.matrix, result.admittance, k, *place, azimuth, cartesian)
        return result

    def _with_one_plan(
        self,
        result: Scattering,
        outputs: list[kernels.Results],
        k0: np.ndarray,
        k: np.ndarray,
        ports: Ports,
        threads: int | None,
    ) -> Scattering:
        """Solve again the points that took a lower level than others did, or another route."""
        plan, redo = result.plan, np.ones(len(k0), dtype=bool)
        levels = np.zeros((len(k0), len(outputs) * len(self.layout.patterned)), dtype=np.int64)
        while True:
            levels[redo] = np.maximum(np.concatenate([each.levels for each in outputs], axis=1), plan.levels or 0)
            changes_route = not plan.redheffer and any(np.count_nonzero(each.status) for each in outputs)
            highest = levels.max(axis=0)
            plan = plan._replace(levels=tuple(highest.tolist()), redheffer=plan.redheffer or changes_route)
            redo = (levels != highest).any(axis=1) | changes_route
            if not np.count_nonzero(redo):
                return result._replace(plan=plan)
            again, outputs = self._run(k0[redo], k[redo], ports, plan, None, True, threads)
            result.matrix[redo], result.log_det[redo] = again.matrix, again.log_det
            result = result._replace(solves=result.solves + again.solves)

    def frame(self, k0: np.ndarray, k: np.ndarray) -> Frame:
        """The one in which a spectrum at these points is solved."""
        zeroth = Ports.of([0], [len(self.harmonics) // 2], 1)
        return self._plan(k0, np.ascontiguousarray(k), zeroth, False, None).frame

    def _plan(self, k0: np.ndarray, k: np.ndarray, ports: Ports, determinant: bool, like: Plan | None) -> Plan:
        disabled = self._disabled
        if self.is_planar:
            frame = Frame()
        else:
            symmetry = self.media.symmetry(k0)
            inversion, split = "inversion" not in disabled, "polarization_split" not in disabled
            # A point that has only the earlier plan's mirrors keeps these points from using more.
            earlier = (_GENERAL_K, like.frame.axis, None)[like.frame.mirrors] if like else None
            frame = symmetry.frame(k, inversion, "mirrors" not in disabled, split, earlier)
            if frame.mirrors and self._bases_for(frame, ports, determinant) is None:  # it must map ports to ports
                frame = symmetry.frame(k, inversion, False, split)
        redheffer = self.layout.has_groups
        real = (
            frame.centred
            and "real_arithmetic" not in disabled
            and not redheffer
            and (like is None or like.real)
            and self.media.are_real(k0)
            and (ports.holds_open or self._holds_open_channels(k0, k, ports))
        )
        blocks = self.layout.blocks
        if like is None or like.frame != frame or like.blocks != blocks:
            return Plan(frame, real, redheffer, (), blocks)
        return Plan(frame, real, redheffer or like.redheffer, like.levels, blocks)

    def _holds_open_channels(self, k0: np.ndarray, k: np.ndarray, ports: Ports) -> bool:
        others = are_open(self.setup.cladding_squares(k0), k, self.harmonics.vectors)
        others[ports.side, ports.harmonic] = False
        return not np.count_nonzero(others)

    def _bases_for(self, frame: Frame, ports: Ports, determinant: bool) -> Bases | None:
        return bases_of(self.harmonics, frame, ports, self.is_planar, determinant)

    def _run(
        self,
        k0: np.ndarray,
        k: np.ndarray,
        ports: Ports,
        plan: Plan,
        thickness: np.ndarray | None,
        determinant: bool,
        threads: int | None,
    ) -> tuple[Scattering, list[kernels.Results]]:
        """The result in the plan's frame, and what each sector gave."""
        bases, count, layers = self._bases_for(plan.frame, ports, determinant), len(k0), len(self.layout.patterned)
        assert bases is not None
        k, threads = k_in_frame(k, plan.frame), thread_count(threads)
        size = max([len(basis.vectors) for _, basis in bases], default=1)
        # Very roughly, for one point of one sector.
        seconds = 2e-7 * size + len(self.layout.core) * (1e-5 + (4e-10 if plan.real else 1.5e-9) * size**3)
        program, thicknesses = self.layout.program, self._thicknesses(thickness)
        if len(program.shifts):
            program = program._replace(shifts=rotated(program.shifts, plan.frame.axis))
        run = count >= _SHORTEST_RUN and min(_LONGEST_RUN, int(1.0 / seconds), self._most_points(count))
        if run >= _SHORTEST_RUN and not determinant and self._may_follow(k0, k, plan, thickness):
            program = program._replace(path=_path(k0, k, thickness is not None))
            parts = equal_parts(count, run)  # the same parts on any number of threads give the same last digits
        elif thickness is not None and not self.media.dispersive_patterns:
            # Each part starts afresh, so a sweep wants few of them.
            parts = split(count, seconds / (4 * len(self.layout.core) or 1), 1)
        else:
            parts = []
        meter, tasks = np.zeros((threads, *_METER)), []
        shared: dict = {}
        for i, (share, basis) in enumerate(bases):
            least = plan.levels[i * layers : (i + 1) * layers]
            own = program._replace(least_levels=np.array(least, dtype=np.int64)) if least else program
            results = _new_results(count, len(basis.ports), share.inputs, layers, meter)
            tasks.append(SectorTask(k0, k, thicknesses, share.sector, basis, own, plan, results, shared))
        if tasks and count:
            in_python = plan.redheffer or type(self)._solve_sector is not Engine._solve_sector
            (self._run_on_threads if in_python else self._run_compiled)(tasks, parts, seconds, threads, size >= LARGE)

        matrix = np.zeros((count, 2 * len(ports.side), 2 * ports.inputs), dtype=complex)
        admittance, log_det = np.empty(matrix.shape[:2], dtype=complex), np.zeros(count, dtype=complex)
        admittance.fill(1.0)
        for (share, _), task in zip(bases, tasks, strict=True):
            add_sector(task.results.matrix, task.results.admittance, share.source, share.weight, matrix, admittance)
            if determinant:
                log_det += task.results.log_det
        meter = meter.sum(axis=0) if threads > 1 else meter[0]
        meter[1] *= 2 if plan.real and not plan.redheffer else 8
        return Scattering(matrix, admittance, log_det, plan, count, meter), [task.results for task in tasks]

    def _thicknesses(self, swept: np.ndarray | None) -> np.ndarray:
        return self.layout.thicknesses(swept)

    def _most_points(self, count: int) -> int:
        """For how many of `count` points one thread may hold the Fourier matrices."""
        held = 80 * len(self.harmonics) ** 2 * self.media.dispersive_patterns
        return min(max(1, _OPERATOR_BYTES // held), count) if held else count

    def _run_compiled(
        self, tasks: list[SectorTask], parts: list[slice], seconds: float, threads: int, large: bool
    ) -> None:
        """Solve the sectors in a `prange` over their points. parts: those that must not be cut further, if any.

        Dispersive patterns go in rounds: each thread makes the matrices of some frequencies, and then all solve them.
        """
        count = len(tasks[0].k0)
        if not self.media.dispersive_patterns:
            parts = parts or parts_of(count, seconds, threads)
            self._run_calls([(self._call(task), parts) for task in tasks], tasks[0].plan, seconds, threads, large)
            return
        spans = parts or split(count, seconds, threads, self._most_points(-(-count // threads)))
        work: list[tuple[KernelCall, list[slice]]] = []

        def prepare(span: slice) -> None:
            shared, length = dict[object, object](), span.stop - span.start
            pieces = [slice(0, length)] if parts else parts_of(length, seconds, threads)
            work.extend([(self._call(task.part(span, task.results.meter, shared)), pieces) for task in tasks])

        for first in range(0, len(spans), threads):
            run_tasks(prepare, spans[first : first + threads], threads, large)
            self._run_calls(work, tasks[0].plan, seconds, threads, large)
            work.clear()

    def _run_on_threads(
        self, tasks: list[SectorTask], parts: list[slice], seconds: float, threads: int, large: bool
    ) -> None:
        """The same where Python has work to do between the points."""
        count = len(tasks[0].k0)
        parts = parts or split(count, seconds, threads, self._most_points(count))
        meters: list[np.ndarray] = []

        def work(job: tuple[list[SectorTask], slice]) -> None:
            meter, shared = np.zeros((1, *_METER)), dict[object, object]()
            for task in job[0]:
                self._solve_sector(task.part(job[1], meter, shared))
            meters.append(meter[0])

        # The sectors of a part share its dispersive matrices, unless that would leave threads idle.
        groups = [tasks] if self.media.dispersive_patterns and len(parts) >= threads else [[task] for task in tasks]
        run_tasks(work, [(group, part) for part in parts for group in groups], threads, large)
        tasks[0].results.meter[0] += sum(meters)

    def _call(self, task: SectorTask) -> KernelCall:
        media, variant = self.media.tables(task.k0, task.plan.frame, task.sector, task.plan.real, task.shared)
        return KernelCall(
            kernels.Points(task.k0, task.k, variant, task.thickness), task.basis, media, task.program, task.results
        )

    def _solve_sector(self, task: SectorTask) -> None:
        """Solve a part on this thread. An engine that needs Python for each part has its own."""
        points, basis, media, program, results = self._call(task)
        self._solve(points, basis, media, program, task.plan, results)

    def _may_follow(self, k0: np.ndarray, k: np.ndarray, plan: Plan, thickness: np.ndarray | None) -> bool:
        """Whether the points are a sweep in which following a layer's modes could pay."""
        if self.is_planar or plan.redheffer or "mode_following" in self._disabled:
            return False
        if thickness is None:
            wavenumber = np.hypot(*self.harmonics.vectors.T).max() + np.abs(k0).max()
            worthwhile = wavenumber * max(layer.thickness for layer in self.layout.patterned) > _THICK
        else:
            worthwhile = self.layout.program.swept.any()
        return (
            worthwhile and np.mean(_path(k0, k, thickness is not None)[:, 1] - np.arange(len(k0))) > _SHORTEST_RUN / 2
        )

    def _solve(
        self,
        points: kernels.Points,
        basis: kernels.Basis,
        media: kernels.Media,
        program: kernels.Program,
        plan: Plan,
        results: kernels.Results,
    ) -> None:
        call, count = KernelCall(points, basis, media, program, results), len(points.k0)
        if plan.redheffer:
            self._by_redheffer(call, range(count), plan, results.meter)
        else:
            self._run_calls([(call, [slice(0, count)])], plan, 0.0, 1, False)

    def _run_calls(
        self, work: list[tuple[KernelCall, list[slice]]], plan: Plan, seconds_each: float, threads: int, large: bool
    ) -> None:
        """Run the kernels, and then the Redheffer route for the points that they decline."""
        seconds, count, size = 0.0, 0, 0
        for call, parts in work:
            seconds, count = seconds + seconds_each * len(call.points.k0), count + len(parts)
            size = max(size, kernels.workspace_size(len(call.basis.vectors), len(call.basis.ports), call.program))
        if self.is_planar:
            run_parts(kernels.solve_planar, [(tuple(call), parts) for call, parts in work], seconds, threads)
            return
        with workspace(min(threads, count), size, float if plan.real else complex) as buffers:
            run_parts(kernels.solve_points, [((*c, buffers), parts) for c, parts in work], seconds, threads, large)
        declined = [
            (call, part.start + np.flatnonzero(call.results.status[part]), np.zeros((1, *_METER)))
            for call, parts in work
            if np.count_nonzero(call.results.status)
            for part in parts
        ]
        if declined:
            run_tasks(lambda job: self._by_redheffer(job[0], job[1].tolist(), plan, job[2]), declined, threads, large)
            work[0][0].results.meter[0] += sum(meter[0] for _, _, meter in declined)

    def _by_redheffer(self, call: KernelCall, points: Iterable[int], plan: Plan, meter: np.ndarray) -> None:
        route = RedhefferRoute(self.layout, call.program, call.basis, call.media, plan.frame.axis)
        for point in points:
            route.solve(point, call.points, call.results._replace(meter=meter))


def _new_results(count: int, ports: int, inputs: int, layers: int, meter: np.ndarray) -> kernels.Results:
    return kernels.Results(
        np.empty((count, ports, inputs), complex),
        np.empty((count, ports), complex),
        np.zeros(count, complex),
        np.zeros((count, layers), np.int64),
        np.zeros(count, np.int64),
        meter,
    )
