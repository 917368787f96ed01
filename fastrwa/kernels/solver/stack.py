"""The scattering matrix of one symmetry sector of a stack, at many points.

`solve_points` and `solve_planar` are kernels for `backend.parallel`: each call takes the points from `start` to `stop`.
"""

from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.clock import clock
from fastrwa.kernels.backend.compile import kernel, routine, step
from fastrwa.kernels.backend.products import copy_columns
from fastrwa.kernels.backend.scalars import is_real, narrow
from fastrwa.kernels.solver.chain import advance, finish, terminate
from fastrwa.kernels.solver.cladding import (
    ADMITTANCE,
    COVER,
    END_ENTRIES,
    FEED,
    INSIDE,
    LEAK,
    SUBSTRATE,
    fill_ends,
    fill_inside,
    join_ends,
    to_true_amplitudes,
)
from fastrwa.kernels.solver.kz import polar
from fastrwa.kernels.solver.layer import MOST_DOUBLINGS, SCRATCH_MATRICES, assemble, solve_layer
from fastrwa.kernels.solver.modes import follow_layer, new_trail
from fastrwa.kernels.solver.uniform import fill_transfers, gap_equations

STAGES = ("assembly", "layer", "combination", "claddings")
_ASSEMBLY, _LAYER, _COMBINATION, _CLADDINGS = np.arange(4)
SOLVED, NEEDS_REDHEFFER = 0, 1
# Chaining more slices than this costs more than Redheffer doubling.
_MOST_SLICES = 8
# The matrix products that it takes to cross an interface.
_CROSSING_COST = 32.0 / 3.0
# So many real numbers fill a cache line. Rows that lie a multiple of the second apart compete for few of the lines.
_LINE, _SAME_SETS = 8, 64


class Points(NamedTuple):
    k0: np.ndarray  # (P,) complex
    k: np.ndarray  # (P, 2)
    variant: np.ndarray  # (P,), the row of the material tables
    thickness: np.ndarray  # (P or 1, patterned + uniform layers)
    # (P or 1, m, 2, n): the steps of e and of u at the m sources inside, which are the last ports.
    jumps: np.ndarray = np.empty((1, 0, 2, 0))


class Basis(NamedTuple):
    vectors: np.ndarray  # (n, 2), the reciprocal vector of each channel
    p_count: int
    ports: np.ndarray  # (p, 4): side, channel, kind, column. Inputs come first
    kinds: np.ndarray  # (2, n)
    references: np.ndarray  # (2, n)


class Media(NamedTuple):
    operators: np.ndarray  # (count, 5 or 10, N, N), each transposed
    rows: np.ndarray  # (variants, patterned layers), into `operators`
    bounds: np.ndarray  # (count, 2), as `solve_layer` takes them
    uniform: np.ndarray  # (variants, 2 + uniform layers, 2): ε and μ, the claddings first
    symmetric: np.ndarray  # (count,) bool: whether products may be taken for symmetric


class Program(NamedTuple):
    blocks: np.ndarray  # (B,), the patterned layers from the cover down
    slots: np.ndarray  # (B,), where the solutions of each are kept
    gaps: np.ndarray  # (B + 1,), the transfers above, between and below them; two if B = 0
    products: np.ndarray  # (count, 2), see fill_transfers
    fixed: np.ndarray  # (2,): how many blocks from the top, and from the bottom, precede any swept layer
    swept: np.ndarray  # (patterned layers,) bool
    least_levels: np.ndarray  # (patterned layers,)
    # (P or 0, 2): each point's position along a sweep, and where its smooth run of points ends. If given,
    # modes may be followed, which leaves log det without its meaning.
    path: np.ndarray = np.empty((0, 2))
    # (B or 0, 2): how far each block lies, along the layers, from the layer whose solutions it takes.
    shifts: np.ndarray = np.empty((0, 2))
    driven: int = 0  # the block on whose upper face any sources lie. Nothing may then be swept or shifted


class Results(NamedTuple):
    matrix: np.ndarray  # (P, ports, inputs)
    admittance: np.ndarray  # (P, ports)
    log_det: np.ndarray  # (P,)
    levels: np.ndarray  # (P, patterned layers)
    status: np.ndarray  # (P,)
    meter: np.ndarray  # (workers, 2, stages): nanoseconds, and multiply-adds


class _Room(NamedTuple):
    """One worker's arrays. `chain` says what the systems hold."""

    scratch: np.ndarray  # (SCRATCH_MATRICES, n, n)
    faces: np.ndarray  # (slots, 4, n, n), the solutions of the layers in use
    system: np.ndarray
    saved: np.ndarray  # the system as it was at the anchors of a sweep
    work: np.ndarray
    small: np.ndarray
    pivots: np.ndarray
    lateral: np.ndarray  # (n,), |k + G|/k0
    weights: np.ndarray  # (2, n)
    equations: np.ndarray  # (2, 2, 2, n), those across a gap
    gap: np.ndarray  # the same in the system's arithmetic


def workspace_size(size: int, ports: int, program: Program) -> int:
    """How many numbers `solve_points` needs for `size` channels."""
    slots = max(program.slots.tolist(), default=0) + 1
    system = (2 * size + 2 * ports + 1) * (2 * size + ports + 2 * _LINE)
    work = (4 * size + 2 * ports + 1) * (3 * size + ports + 2 * _LINE)
    return (SCRATCH_MATRICES + 4 * slots) * size**2 + 2 * system + work


@step
def fill_channels(k: np.ndarray, vectors: np.ndarray, p_count: int, out: np.ndarray) -> None:
    """out (3, n): |k + G| of each channel, and the x and y of its electric field's direction."""
    for channel in range(vectors.shape[0]):
        length, x, y = polar(k[0] + vectors[channel, 0], k[1] + vectors[channel, 1])
        out[0, channel] = length
        out[1, channel], out[2, channel] = (x, y) if channel < p_count else (-y, x)


@step
def _lap(meter: np.ndarray, stage: int, since: int, work: float) -> int:
    now = clock()
    meter[0, stage] += now - since
    meter[1, stage] += work
    return now


@routine
def prepare_point(
    point: int, points: Points, basis: Basis, uniform: np.ndarray, program: Program, state: tuple
) -> complex:
    """Fill the state (channels, lateral, depths, transfers, ends) of a point. Returns its log det."""
    channels, lateral, depths, transfers, ends = state
    k0, media = points.k0[point], uniform[points.variant[point]]
    thickness = points.thickness[min(point, points.thickness.shape[0] - 1)]
    fill_channels(points.k[point], basis.vectors, basis.p_count, channels)
    for channel in range(lateral.size):
        lateral[channel] = channels[0, channel] * (1.0 / k0)
    for layer in range(depths.size):
        depths[layer] = k0 * thickness[thickness.size - depths.size + layer]
    fill_transfers(media[2:], depths, program.products, lateral, basis.p_count, transfers)
    logarithm = 0.0j
    for side in range(2):
        outer, kinds, references = transfers[program.gaps[-side]], basis.kinds[side], basis.references[side]
        logarithm += fill_ends(side, media[side], k0, channels[0], basis.p_count, kinds, references, outer, ends[side])
    return logarithm


@kernel
def new_state(size: int, layers: int, products: int) -> tuple:
    """The small arrays that `prepare_point` fills, for `layers` uniform layers."""
    ends = np.empty((INSIDE + 1, size, END_ENTRIES), np.complex128)
    fill_inside(ends[INSIDE, 0])
    return (
        np.empty((3, size)),
        np.empty(size, np.complex128),
        np.empty(layers, np.complex128),
        np.empty((1 + layers + products, size, 5), np.complex128),
        ends,
    )


@kernel
def solve_planar(
    start: int, stop: int, worker: int, points: Points, basis: Basis, media: Media, program: Program, results: Results
) -> None:
    """Fill `results` for a stack with no patterned layer."""
    uniform = media.uniform
    state = new_state(basis.vectors.shape[0], uniform.shape[1] - 2, program.products.shape[0])
    ends, ports, now = state[4], basis.ports, clock()
    for point in range(start, stop):
        logarithm = prepare_point(point, points, basis, uniform, program, state)
        claddings = uniform[points.variant[point]]
        same = claddings[0, 0] == claddings[1, 0] and claddings[0, 1] == claddings[1, 1]
        results.log_det[point] = logarithm + join_ends(ends, ports, same, results.matrix[point])
        for port in range(ports.shape[0]):
            results.admittance[point, port] = ends[ports[port, 0], ports[port, 1], ADMITTANCE]
    _lap(results.meter[worker], _CLADDINGS, now, 0.0)


@step
def _carve(buffer: np.ndarray, start: int, rows: int, columns: int) -> tuple[np.ndarray, int]:
    """A matrix of so many columns or more, whose rows start on cache lines. Elimination is an eighth faster for it."""
    start, columns = start + -start % _LINE, columns + -columns % _LINE
    columns += _LINE * (columns % _SAME_SETS == 0)
    stop = start + rows * columns
    return buffer[start:stop].reshape((rows, columns)), stop


@routine
def _new_room(buffer: np.ndarray, size: int, ports: int, inputs: int, slots: int, layers: int) -> _Room:
    sources, used = 2 * ports if is_real(buffer) else inputs, (SCRATCH_MATRICES + 4 * slots) * size * size
    matrices = buffer[:used].reshape((SCRATCH_MATRICES + 4 * slots, size, size))
    system, used = _carve(buffer, used, 2 * size + sources, 2 * size + ports)
    # A lone layer is solved before the system is written, which then finds that layer's scratch still in the cache.
    if layers == 1 and system.size + _LINE <= (SCRATCH_MATRICES - 1) * size * size:
        system = _carve(buffer, size * size, 2 * size + sources, 2 * size + ports)[0]
    saved, used = _carve(buffer, used, 2 * size + sources, 2 * size + ports)
    work, used = _carve(buffer, used, 4 * size + sources, 3 * size + ports)
    return _Room(
        matrices[:SCRATCH_MATRICES],
        matrices[SCRATCH_MATRICES:].reshape((slots, 4, size, size)),
        system,
        saved,
        work,
        np.empty((ports + inputs if is_real(buffer) else 0, 2 * ports), np.complex128),
        np.empty(2 * size + ports, np.int32),
        np.empty(size, buffer.dtype),
        np.empty((2, size), buffer.dtype),
        np.empty((2, 2, 2, size), np.complex128),
        np.empty((2, 2, 2, size), buffer.dtype),
    )


@kernel
def shift_phases(vectors: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """(shifts, n): exp(-iG·s), the factor that a field's harmonic takes when it is moved by s."""
    phases = np.empty((len(shifts), len(vectors)), np.complex128)
    for i in range(len(shifts)):
        for channel in range(len(vectors)):
            angle = vectors[channel, 0] * shifts[i, 0] + vectors[channel, 1] * shifts[i, 1]
            phases[i, channel] = complex(np.cos(angle), -np.sin(angle))
    return phases


@step
def _fill_gap(transfer: np.ndarray, phases: np.ndarray, equations: np.ndarray, gap: np.ndarray) -> complex:
    """`gap_equations`, in the arithmetic of `gap`. phases: (2 or 0, n), of the blocks above and below if shifted."""
    logarithm, size = gap_equations(transfer, equations), gap.shape[3]
    values, out = equations.ravel(), gap.ravel()
    for row in range(8):
        for channel in range(size):
            value = values[row * size + channel]
            out[row * size + channel] = narrow(value * phases[row // 2 % 2, channel] if len(phases) else value, gap)
    return logarithm


@step
def _copy_side(source: np.ndarray, side: int, size: int, port_columns: tuple[int, int], out: np.ndarray) -> None:
    """Copy one side's conditions and ports from one system to another."""
    copy_columns(source, side * size, size, out, side * size)
    copy_columns(source, 2 * size + port_columns[0], port_columns[1], out, 2 * size + port_columns[0])


@step
def _differs_in_thickness_alone(points: Points, point: int) -> bool:
    """Whether that is so of a point and the one before it."""
    k0, k, variant = points.k0, points.k, points.variant
    same_k = k[point, 0] == k[point - 1, 0] and k[point, 1] == k[point - 1, 1]
    return same_k and k0[point] == k0[point - 1] and variant[point] == variant[point - 1]


@kernel
def solve_points(
    start: int,
    stop: int,
    worker: int,
    points: Points,
    basis: Basis,
    media: Media,
    program: Program,
    results: Results,
    buffers: np.ndarray,
) -> None:
    """Fill `results` for each point, in the arithmetic of `buffers` (workers, `workspace_size`).

    The conditions from above are carried down, and those from below up, until they meet in one layer.
    Where only thicknesses changed since the last point, what they did not touch is used again.
    """
    ports, blocks, meter, buffer = basis.ports, program.blocks, results.meter[worker], buffers[worker]
    size, count, inputs, last = len(basis.vectors), len(ports), results.matrix.shape[2], blocks.size - 1
    slots, above, cube = 0, 0, float(size) ** 3
    for slot in program.slots:
        slots = max(slots, slot + 1)
    for port in range(count):
        above += ports[port, 0] != SUBSTRATE
    columns = ((0, above), (above, count - above))
    scratch, faces, system, saved, work, small, pivots, lateral, weights, equations, gap = _new_room(
        buffer, size, count, inputs, slots, program.swept.size
    )
    state = new_state(size, media.uniform.shape[1] - 2, program.products.shape[0])
    channels, transfers, ends = state[0], state[3], state[4]
    # For each slot: the layer that it holds, its number of slices, and the logarithm that `solve_layer` returned.
    held, slices, factors = np.empty(slots, np.int64), np.empty(slots, np.int64), np.empty(slots, np.complex128)
    trail = new_trail(program.swept.size if len(program.path) else 0, size, buffer)
    phases = shift_phases(basis.vectors, program.shifts)

    # Each side's conditions are saved on arrival at its anchor, the last layer that a sweep cannot touch.
    sweeping = min(program.fixed[0], program.fixed[1]) <= last
    meeting = last - max(program.fixed[1] - 1, 0) if sweeping else last
    anchors = (min(program.fixed[0] - 1, meeting), program.fixed[1] - 1)

    now = clock()
    for point in range(start, stop):
        k0, matrix, jumps = points.k0[point], results.matrix[point], points.jumps[min(point, len(points.jumps) - 1)]
        thickness = points.thickness[min(point, len(points.thickness) - 1)]
        repeat = sweeping and point > start and results.status[point - 1] == SOLVED
        repeat = repeat and _differs_in_thickness_alone(points, point)
        for slot in range(slots):
            if not repeat or held[slot] < 0 or program.swept[held[slot]]:
                held[slot] = -1
        logarithm = prepare_point(point, points, basis, media.uniform, program, state)
        for channel in range(size):
            lateral[channel] = narrow(state[1][channel], buffer)
        now = _lap(meter, _CLADDINGS, now, 0.0)

        for side in range(2):
            distance = meeting if side == COVER else last - meeting
            resume = repeat and anchors[side] >= 0
            near = faces[0]
            for passed in range(anchors[side] if resume else 0, distance + 1):
                block = passed if side == COVER else last - passed
                layer, slot = blocks[block], program.slots[block]
                if held[slot] != layer:
                    row = media.rows[points.variant[point], layer]
                    dx, dy, p, q = channels[1], channels[2], scratch[0], scratch[1]
                    dense = assemble(media.operators[row], lateral, dx, dy, basis.p_count, p, q)
                    now = _lap(meter, _ASSEMBLY, now, 6.0 * size * size)
                    limits, half = (program.least_levels[layer], np.int64(MOST_DOUBLINGS)), 0.5 * k0 * thickness[layer]
                    following, filled, products = len(program.path) > 0, False, 0.0
                    if following and (program.swept[layer] or not sweeping):
                        where = (program.path[point, 0], point, min(int(program.path[point, 1]), stop), sweeping)
                        filled, products = follow_layer(scratch, dense, half, where, trail, layer, pivots, faces[slot])
                        slices[slot], factors[slot] = 1, 0.0
                    if not filled:
                        bounds, symmetric = (media.bounds[row, 0], media.bounds[row, 1]), media.symmetric[row]
                        results.levels[point, layer], slices[slot], factors[slot], cost = solve_layer(
                            scratch, dense, half, bounds, symmetric, limits, pivots, faces[slot]
                        )
                        products += cost
                        if following:
                            trail.rival_cost[layer] = cost + _CROSSING_COST * min(int(slices[slot]) - 1, 2)
                    held[slot] = layer
                    now = _lap(meter, _LAYER, now, products * cube)
                if slices[slot] > _MOST_SLICES:
                    results.status[point] = NEEDS_REDHEFFER
                    break
                # The layer where the two sides meet is crossed from above only.
                pieces = 1 if side == SUBSTRATE and passed == distance else slices[slot]
                if side == COVER or passed < distance:
                    logarithm -= slices[slot] * factors[slot]
                for piece in range(pieces):
                    anchored = sweeping and piece == 0 and passed == anchors[side]
                    if anchored and resume:
                        _copy_side(saved, side, size, columns[side], system)
                    elif passed == 0 and piece == 0:
                        terminate(faces[slot], side, ends[side], ports, weights, system)
                        now = _lap(meter, _CLADDINGS, now, 4.0 * size * size)
                    else:
                        lower = block + side
                        transfer = transfers[0 if piece else program.gaps[lower]]
                        logarithm += _fill_gap(transfer, phases[lower - 1 : 0 if piece else lower + 1], equations, gap)
                        own = jumps[: len(jumps) if block == program.driven and piece == 0 else 0]
                        logarithm += advance(near, faces[slot], side, gap, columns[side], own, work, pivots, system)
                        now = _lap(meter, _COMBINATION, now, _CROSSING_COST * cube)
                    if anchored and not resume:
                        _copy_side(system, side, size, columns[side], saved)
                    near = faces[slot]
            if results.status[point] != SOLVED:
                break
        if results.status[point] != SOLVED:
            continue

        results.log_det[point] = logarithm + finish(system, ends, ports, small, pivots, matrix)
        for port in range(count):
            side, channel = ports[port, 0], ports[port, 1]
            results.admittance[point, port] = ends[side, channel, ADMITTANCE]
            if len(phases):
                ends[side, channel, LEAK] *= phases[-side, channel]
                ends[side, channel, FEED] *= phases[-side, channel].conjugate()
        to_true_amplitudes(ends, ports, matrix)
        now = _lap(
            meter, _CLADDINGS, now, 8.0 / 3.0 * cube + 4.0 * size * size * (count if is_real(buffer) else inputs)
        )
