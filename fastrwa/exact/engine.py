"""The scattering matrix between chosen ports: picks the shortcuts that apply and runs the kernels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastrwa.exact.blocks import RedhefferRoute
from fastrwa.exact.layout import Layout
from fastrwa.exact.media import LayoutMedia
from fastrwa.exact.sectors import Sector, group_images, sectors_of
from fastrwa.exact.symmetry import Frame, rotated
from fastrwa.exact.threads import equal_parts, run_tasks, split, thread_count, workspace
from fastrwa.fmm.fourier.factorization import LayerOperators
from fastrwa.fmm.harmonics import Harmonics
from fastrwa.fmm.ports import Ports, field_scales, turn_frames
from fastrwa.fmm.stack import Discretization
from fastrwa.kernels.solver import stack as kernels
from fastrwa.kernels.solver.waves import add_sector, are_open
from fastrwa.results.setup import Setup
from fastrwa.structure import Layer

SHORTCUTS = (
    "polynomial",
    "real_arithmetic",
    "inversion",
    "mirrors",
    "polarization_split",
    "uniform_layers",
    "needed_columns",
    "reuse",
    "mode_following",
)
# An order this close to its threshold, in (kz/k)², counts as open, whichever way rounding goes.
_THRESHOLD_MARGIN = 1e-12
# |k + G| below this fraction of |G| is rounding, and has no direction of its own.
_NO_DIRECTION = 1e-14
# Above this fraction it has one in any frame.
_CLEAR_DIRECTION = 1e-12
# The Fourier matrices of dispersive layers that one thread holds at a time.
_OPERATOR_BYTES = 2**23
# From this many channels, BLAS threads speed up a single point.
_LARGE = 150
_MOST_CACHED_BASES = 64
# Modes are followed over runs of this many points, or of as many as take a second.
_SHORTEST_RUN, _LONGEST_RUN = 16, 256
# Below this phase across the thickest patterned layer, polynomials are cheaper than following its modes.
_THICK = 30.0


class Plan(NamedTuple):
    """The choices that fix a determinant's normalisation. Points with one plan lie on one analytic function."""

    frame: Frame
    real: bool
    redheffer: bool
    levels: tuple[int, ...]  # the least level of each layer in each sector; empty for no bound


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


def open_harmonics(squared: np.ndarray, k: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The harmonics that propagate at any point, given ε·μ·k0² (P,) and k (P, 2)."""
    limits = np.ascontiguousarray(squared.real * (1 + _THRESHOLD_MARGIN), dtype=float)
    return np.flatnonzero(are_open(limits, np.ascontiguousarray(k, dtype=float), np.ascontiguousarray(vectors)))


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
    """swept: the positions in `stack.layers` whose thickness `scatter` is given.

    operators: gives each pattern's Fourier matrices; by default with the rule of `setup`.
    """

    def __init__(
        self,
        setup: Setup,
        harmonics: Harmonics,
        disabled: frozenset[str],
        swept: tuple[int, ...] = (),
        operators: Callable[[Layer], LayerOperators] | None = None,
    ) -> None:
        self.setup, self.harmonics, self._disabled = setup, harmonics, disabled
        self.layout = Layout(setup.stack, swept, disabled)
        self.is_planar = not self.layout.core
        self._media = LayoutMedia(setup.stack, self.layout, harmonics, operators or Discretization(setup).operators)
        self._sectors: dict[Frame, list[Sector]] = {}
        self._bases: dict[tuple, list | None] = {}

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
        result, levels, fell_back = self._run(k0, k, ports, plan, thickness, determinant, threads)
        while determinant:
            plan = plan._replace(levels=tuple(levels.max(axis=0)), redheffer=bool(plan.redheffer or fell_back.any()))
            redo = (levels != plan.levels).any(axis=1) | (plan.redheffer and not result.plan.redheffer)
            if not redo.any():
                break
            again, levels[redo], fell_back[redo] = self._run(k0[redo], k[redo], ports, plan, None, True, threads)
            result.matrix[redo], result.log_det[redo] = again.matrix, again.log_det
            result = result._replace(plan=plan, solves=result.solves + again.solves)
        with np.errstate(all="ignore"):
            self._restore_frame(result, k, ports, plan.frame, azimuth, cartesian)
        return result._replace(plan=plan)

    def _plan(self, k0: np.ndarray, k: np.ndarray, ports: Ports, determinant: bool, like: Plan | None) -> Plan:
        allowed = [name not in self._disabled for name in ("inversion", "mirrors", "polarization_split")]
        frame = Frame()
        if not self.is_planar:
            symmetry = self._media.symmetry(k0)
            # A point that has only the earlier plan's mirrors keeps these points from using more.
            earlier = [(0.6, 0.7), like.frame.axis, (0.0, 0.0)][like.frame.mirrors] if like else (0.0, 0.0)
            frame = symmetry.frame(np.concatenate([k, [earlier]]), *allowed)
            if self._bases_for(frame, ports, determinant) is None:  # a mirror needs ports that it maps to ports
                frame = symmetry.frame(k, allowed[0], False, allowed[2])
        redheffer = not self.is_planar and self.layout.has_groups
        real = (
            frame.centred
            and "real_arithmetic" not in self._disabled
            and not redheffer
            and (like is None or like.real)
            and self._media.are_real(k0)
            and self._holds_open_channels(k0, k, ports)
        )
        if like is None or like.frame != frame:
            return Plan(frame, real, redheffer, ())
        return Plan(frame, real, redheffer or like.redheffer, like.levels)

    def _holds_open_channels(self, k0: np.ndarray, k: np.ndarray, ports: Ports) -> bool:
        return all(
            ports.harmonics_on[side].issuperset(open_harmonics(squared, k, self.harmonics.vectors).tolist())
            for side, squared in enumerate(self.setup.cladding_squares(k0))
        )

    def _bases_for(self, frame: Frame, ports: Ports, determinant: bool) -> list | None:
        """(sector, basis, shares, inputs) of each sector that matters, or None if the ports lack the symmetry."""
        key, bases = (frame, ports.key, determinant), self._bases
        if key not in bases:
            if len(bases) >= _MOST_CACHED_BASES:
                bases = self._bases = {}
            if all(ports.are_closed_under(image) for image in group_images(self.harmonics, frame)[1:]):
                if frame not in self._sectors:
                    self._sectors[frame] = sectors_of(self.harmonics, frame)
                alone = self.is_planar and not determinant
                found = [(sector, *sector.basis(ports, alone)) for sector in self._sectors[frame]]
                bases[key] = [entry for entry in found if determinant or entry[3]]
            else:
                bases[key] = None
        return bases[key]

    def _run(
        self,
        k0: np.ndarray,
        k: np.ndarray,
        ports: Ports,
        plan: Plan,
        thickness: np.ndarray | None,
        determinant: bool,
        threads: int | None,
    ) -> tuple[Scattering, np.ndarray, np.ndarray]:
        """The result in the plan's frame, each point's levels, and which points left the compiled route."""
        bases, count = self._bases_for(plan.frame, ports, determinant), len(k0)
        assert bases is not None
        k, threads = _in_frame(k, plan.frame), thread_count(threads)
        least = np.zeros((len(bases), len(self.layout.patterned)), dtype=np.int64)
        least.flat[: len(plan.levels)] = plan.levels
        outputs = [_new_results(count, len(basis.ports), inputs, least.shape[1]) for _, basis, _, inputs in bases]
        meters: list[np.ndarray] = []

        def work(task: tuple[range, slice]) -> None:
            sectors, part = task
            thicknesses = self.layout.thicknesses(None if thickness is None else thickness[part])
            program, shared = self.layout.program, dict[int, np.ndarray]()
            if following:
                program = program._replace(path=_path(k0[part], k[part], thickness is not None))
            for i in sectors:
                results = kernels.Results(*(array[part] for array in outputs[i]), np.zeros((2, 4)))  # type: ignore[call-arg]
                own = program._replace(least_levels=least[i])
                self._solve_sector(
                    SectorTask(k0[part], k[part], thicknesses, *bases[i][:2], own, plan, results, shared)
                )
                meters.append(results.meter)

        size = max((len(basis.vectors) for _, basis, _, _ in bases), default=1)
        held = 80 * len(self.harmonics) ** 2 * self._media.dispersive_patterns
        blocks = len(self.layout.core)
        seconds = 2e-7 * size + blocks * (1e-5 + (4e-10 if plan.real else 1.5e-9) * size**3)
        most = max(1, _OPERATOR_BYTES // held) if held else count
        run = min(_LONGEST_RUN, int(1.0 / seconds), most, count)
        following = run >= _SHORTEST_RUN and not determinant and self._may_follow(k0, k, plan, thickness)
        if following:  # the same parts on any number of threads give the same last digits
            parts = equal_parts(count, run)
        elif thickness is not None and not held:  # each part starts afresh, so a sweep wants few of them
            parts = split(count, seconds / blocks / 4 if blocks else seconds, 1)
        else:
            parts = split(count, seconds, threads, most)
        # The sectors of a part share its dispersive matrices, unless that would leave threads idle.
        together = held and len(parts) >= threads
        groups = [range(len(bases))] if together else [range(i, i + 1) for i in range(len(bases))]
        run_tasks(work, [(group, part) for part in parts for group in groups], threads, size >= _LARGE)

        matrix = np.zeros((count, 2 * len(ports), 2 * ports.inputs), dtype=complex)
        admittance, log_det = np.ones((count, 2 * len(ports)), dtype=complex), np.zeros(count, dtype=complex)
        levels = np.maximum(np.concatenate([output[3] for output in outputs], axis=1), least.ravel())
        fell_back = np.zeros(count, dtype=bool)
        for (_, _, shares, _), (part, part_admittance, part_log, _, status) in zip(bases, outputs, strict=True):
            add_sector(part, part_admittance, shares, matrix, admittance)
            log_det += part_log
            fell_back |= status != kernels.SOLVED
        meter = sum(meters, np.zeros((2, 4)))
        meter[1] *= 2 if plan.real and not plan.redheffer else 8
        return Scattering(matrix, admittance, log_det, plan, count, meter), levels, fell_back

    def _solve_sector(self, task: SectorTask) -> None:
        media, variant = self._media.tables(task.k0, task.plan.frame, task.sector, task.plan.real, task.shared)
        points = kernels.Points(task.k0, task.k, variant, task.thickness)
        self._solve(points, task.basis, media, task.program, task.plan, task.results)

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
        if self.is_planar:
            kernels.solve_planar(points, basis, media.uniform, program, results)
            return
        if not plan.redheffer:
            size = kernels.workspace_size(len(basis.vectors), len(basis.ports), program)
            with workspace(size, float if plan.real else complex) as buffer:
                kernels.solve_points(points, basis, media, program, buffer, results)
        left = range(len(points.k0)) if plan.redheffer else results.status.nonzero()[0].tolist()
        if left:
            route = RedhefferRoute(self.layout, program, basis, media)
            for point in left:
                route.solve(point, points, results)

    def _restore_frame(
        self,
        result: Scattering,
        k: np.ndarray,
        ports: Ports,
        frame: Frame,
        azimuth: np.ndarray | None,
        cartesian: bool,
    ) -> None:
        """In place, refer the result to the user's origin and directions."""
        matrix, vectors = result.matrix, self.harmonics.vectors[ports.harmonic]
        if frame.origin != (0.0, 0.0):
            phase = np.repeat(np.exp(1j * (vectors @ frame.origin)), 2)
            matrix *= np.outer(phase.conj(), phase[: matrix.shape[2]])
        along = vectors.view(complex).T
        if not cartesian and (np.abs(k.view(complex) + along) > _CLEAR_DIRECTION * np.abs(along)).all():
            return
        lateral = _in_frame(k, frame) @ [1, 1j]
        turned = rotated(vectors, frame.axis)
        turned[np.abs(turned) <= _NO_DIRECTION * np.abs(vectors).sum(axis=1, keepdims=True)] = 0.0
        lateral = lateral[:, None] + turned @ [1, 1j]
        length = np.abs(lateral)
        wanted = np.full(length.shape, True) if cartesian else length <= _NO_DIRECTION * np.hypot(*vectors.T)
        rows = slice(None) if cartesian else np.flatnonzero(wanted.any(axis=1))
        if not wanted.any():
            return
        direction = np.where(length > 0, lateral / length, 1.0) * complex(*frame.axis)
        target = 1.0 if azimuth is None or cartesian else azimuth[:, None]
        turn, wanted = np.where(wanted, target / direction, 1.0)[rows], wanted[rows]
        outgoing, incoming = (np.where(wanted, scale, 1.0) for scale in field_scales(ports, result.admittance[rows]))
        part, incoming = matrix[rows], incoming[:, None, : ports.inputs]
        part[:, 1::2] *= outgoing[:, :, None]
        part[:, :, 1::2] /= incoming
        turn_frames(part, turn)
        if not cartesian:
            part[:, 1::2] /= outgoing[:, :, None]
            part[:, :, 1::2] *= incoming
            matrix[rows] = part


def _in_frame(k: np.ndarray, frame: Frame) -> np.ndarray:
    return rotated(k, frame.axis) * [1.0, 0.0] if frame.mirrors else k


def _new_results(count: int, ports: int, inputs: int, layers: int) -> tuple[np.ndarray, ...]:
    return (
        np.empty((count, ports, inputs), dtype=complex),
        np.empty((count, ports), dtype=complex),
        np.zeros(count, dtype=complex),
        np.zeros((count, layers), dtype=np.int64),
        np.zeros(count, dtype=np.int64),
    )
