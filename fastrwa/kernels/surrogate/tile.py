"""The response of one tile at many points: sum its series, end its ports in the claddings, and write what is wanted."""

from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import routine, step
from fastrwa.kernels.backend.uncounted import inner_step
from fastrwa.kernels.backend.vectors import LANES
from fastrwa.kernels.surrogate import closure, series
from fastrwa.kernels.surrogate.closure import (
    FIRST,
    LAST,
    ORDER_AT,
    PORTS,
    RADIATES,
    ROWS,
    SPECULAR,
    WIDTH,
    Lanes,
    Layout,
)
from fastrwa.kernels.surrogate.interpolation import DEGREES
from fastrwa.kernels.surrogate.ports import AMPLITUDES, CARRIED, DETERMINANTS, PORT, SHARED, TOTALS
from fastrwa.kernels.surrogate.surroundings import COORDINATES, MEDIA, Scene, are_constant

# Points are taken in batches of this many groups of lanes, which share each fetch of a coefficient.
_GROUPS = 32 // LANES
# Doubles in a cache line, on which vectors start.
_LINE = 8


class Tile(NamedTuple):
    """A Chebyshev series for a matrix between reference ports, over a box."""

    box: np.ndarray  # (2, coordinates): centres and half-widths
    degrees: np.ndarray  # (terms, coordinates)
    coefficients: np.ndarray  # (terms · WIDTH,), complex
    layout: Layout


class Request(NamedTuple):
    side: int  # from which light comes, or NO_SIDE
    jones: np.ndarray  # (2, 2), complex: the two incident waves as columns
    added: np.ndarray  # (rows, WIDTH), complex: what to add to the matrix at the first point, the second, ...


class Outputs(NamedTuple):
    """An array with no points is not filled."""

    totals: np.ndarray  # (2, 2, points): R and T, for each incident wave
    amplitudes: np.ndarray  # (2 incident, wanted orders, 2 outgoing, points), complex
    place: np.ndarray  # (2N,), integers: each order's position in `amplitudes`, or -1
    carried: np.ndarray  # (2N + 1,): grows by the power in each order; the last is NaN if a tile is not lit
    determinants: np.ndarray  # (2, points), complex: each sector's, which nears zero on a line
    entries: np.ndarray  # (points, taken), complex: entries of the closed matrix
    taken: np.ndarray  # (taken,), integers: which those are


@inner_step
def _load(points: np.ndarray, rows: int, order: np.ndarray, groups: int, lanes: np.ndarray) -> None:
    """The first rows of the points. The last group is filled up with the last point."""
    for group in range(groups):
        for lane in range(LANES):
            i, at = (
                np.uint64(order[np.uint64(min(group * LANES + lane, len(order) - 1))]),
                group * COORDINATES * LANES + lane,
            )
            for row in range(rows):
                lanes[np.uint64(at + row * LANES)] = points[row, i]


@inner_step
def _load_coordinates(
    points: np.ndarray, box: np.ndarray, highest: np.ndarray, order: np.ndarray, groups: int, table: np.ndarray
) -> None:
    for d in range(len(highest)):
        row, centre, scale = points[COORDINATES + d], box[0, d], 1.0 / box[1, d]
        for group in range(groups if highest[d] else 0):
            at = ((group * len(highest) + d) * DEGREES + 1) * LANES
            for lane in range(LANES):
                i = np.uint64(order[np.uint64(min(group * LANES + lane, len(order) - 1))])
                table[np.uint64(at + lane)] = (row[i] - centre) * scale


@inner_step
def _number(lanes: np.ndarray, stride: int, position: int, at: int) -> complex:
    """The complex number at a position, for one of a batch's points."""
    first = np.uint64(((at // LANES) * stride + position) * LANES + at % LANES)
    return complex(lanes[first], lanes[first + np.uint64(LANES)])


@inner_step
def _store(layout: Layout, side: int, lanes: Lanes, order: np.ndarray, outputs: Outputs, offset: int) -> None:
    totals, amplitudes, place, _, determinants, entries, taken = outputs
    count, width, is_lit = layout.sides[side, PORTS], layout.sides[side, WIDTH], layout.sides[side, SPECULAR] >= 0
    for at in range(len(order) if totals.size else 0):
        i, first = np.uint64(offset + order[at]), ((at // LANES) * SHARED + TOTALS) * LANES + at % LANES
        for entry in range(4):
            totals[entry >> 1, entry & 1, i] = lanes.shared[np.uint64(first + entry * LANES)] if is_lit else np.nan
    for port in range(count if amplitudes.size and is_lit else 0):
        slot = place[layout.ports[port, ORDER_AT]]
        for at in range(len(order) if slot >= 0 and layout.ports[port, RADIATES] else 0):
            for entry in range(4):
                value = _number(lanes.ports, PORT * count, PORT * port + AMPLITUDES + 2 * entry, at)
                amplitudes[entry & 1, slot, entry >> 1, offset + order[at]] = value
    for at in range(len(order) if determinants.size else 0):
        for s in range(2):
            value = _number(lanes.shared, SHARED, DETERMINANTS + 2 * s, at)
            determinants[s, offset + order[at]] = value if s == 0 or layout.sectors[s, ROWS] else 1.0
    for at in range(len(order) if entries.size else 0):
        for j in range(len(taken)):
            entries[offset + order[at], j] = _number(lanes.matrix, 2 * width, 2 * taken[j], at)


@step
def _room(scene: Scene, tile: Tile, groups: int) -> tuple[Lanes, np.ndarray, np.ndarray]:
    """For a batch: its lanes, its table of polynomials and its basis."""
    sides, size, (terms, coordinates) = tile.layout.sides, groups * LANES, tile.degrees.shape
    points, ports, shared = size * COORDINATES, size * PORT * sides[0, PORTS], size * SHARED
    matrix, table, basis = size * 2 * sides[0, WIDTH], size * coordinates * DEGREES, size * terms
    memory = np.empty(points + ports + shared + matrix + table + basis + _LINE)
    memory = memory[-np.int64(memory.ctypes.data // 8) % _LINE :]
    for i in range(points + ports + shared):
        memory[i] = 0.0
    for i in range(size):
        for row in range(MEDIA, COORDINATES):
            memory[((i // LANES) * COORDINATES + row) * LANES + i % LANES] = scene.surroundings.curves[
                0, 0, row - MEDIA
            ]
    rest = memory[points + ports + shared :]
    return Lanes(memory, rest, memory[points:], memory[points + ports :]), rest[matrix:], rest[matrix + table :]


@inner_step
def _polynomials(
    points: np.ndarray, i: int, box: np.ndarray, highest: np.ndarray, shared: int, out: np.ndarray
) -> None:
    """Chebyshev's polynomials of the shared coordinates at one point, and ones for the others."""
    for d in range(len(highest)):
        x = (points[COORDINATES + d, i] - box[0, d]) / box[1, d] if shared >> d & 1 else 1.0
        before, now = x, 1.0
        for degree in range(highest[d] + 1):
            out[d, degree], before, now = now, now, 2.0 * x * now - before


@step
def respond(
    scene: Scene, tile: Tile, points: np.ndarray, order: np.ndarray, request: Request, outputs: Outputs, offset: int
) -> None:
    """Write the results of the points in `order`, each at its own position plus `offset`.

    Left as they were: the amplitudes of an order that does not radiate in the tile. Beyond the incident light line the
    results mean nothing.
    """
    (terms, coordinates), most = tile.degrees.shape, min(_GROUPS, -(-len(order) // LANES))
    summed = np.empty(len(tile.coefficients) * (len(order) >= series.SHORTEST_RUN), np.complex128)
    merging = np.empty(terms, np.int64), np.empty(terms, np.int64), np.empty((terms + 1, coordinates), np.int64)
    room = _room(scene, tile, most), np.zeros((2, coordinates), np.int64), np.empty((coordinates, DEGREES))
    _respond(scene, tile, points, order, request, outputs, offset, room + merging + (summed, most))


@inner_step
def _respond(
    scene: Scene,
    tile: Tile,
    points: np.ndarray,
    order: np.ndarray,
    request: Request,
    outputs: Outputs,
    offset: int,
    room: tuple,
) -> None:
    (box, all_degrees, all_coefficients, layout), (side, jones, added) = tile, request
    (terms, coordinates), width, count = all_degrees.shape, layout.sides[side, WIDTH], layout.sides[side, PORTS]
    (lanes, table, basis), highest, values, places, keys, fewer, summed, most = room
    entries, varying, merged, left = (layout.sides[side, FIRST], layout.sides[side, LAST], width), 0, 0, 0
    for d in range(coordinates):
        for term in range(terms):
            highest[0, d] = max(highest[0, d], all_degrees[term, d])
        varying |= (highest[0, d] > 0) << d
    start, run_end, degrees, coefficients = 0, 0, all_degrees, all_coefficients
    while start < len(order):
        if start == run_end:
            run_end, shared = series.next_run(points, box, order, start, varying)
            degrees, coefficients = all_degrees, all_coefficients
            for d in range(coordinates):
                highest[1, d] = 0 if shared >> d & 1 else highest[0, d]
            if shared == 0:
                run_end = min(start + most * LANES, run_end)
            else:
                if shared != merged:
                    merged, left = shared, series.merge_terms(all_degrees, shared, places, fewer, keys)
                _polynomials(points, order[start], box, highest[0], shared, values)
                series.sum_out(all_degrees, all_coefficients, entries, values, places, summed)
                degrees, coefficients = fewer[:left], summed
        batch = order[start : min(start + most * LANES, run_end)]
        groups = -(-len(batch) // LANES)
        if are_constant(scene.surroundings):
            _load(points, MEDIA, batch, groups, lanes.points)
        else:
            _load(points, COORDINATES, batch, groups, lanes.points)
        _load_coordinates(points, box, highest[1], batch, groups, table)
        series.sum_series(groups, degrees, coefficients, entries, highest[1], (table, basis, lanes.matrix))
        for at in range(len(batch) if len(added) else 0):
            row = added[batch[at] % len(added)]
            for entry in range(entries[0], entries[1]):
                first = np.uint64(((at // LANES) * width + entry) * 2 * LANES + at % LANES)
                lanes.matrix[first] += row[entry].real
                lanes.matrix[first + np.uint64(LANES)] += row[entry].imag
        closure.close_ports(groups, layout, side, scene.frame, lanes)
        if layout.sides[side, SPECULAR] >= 0:
            closure.emit(groups, layout, side, scene.frame, jones, outputs.place, lanes)
        _store(layout, side, lanes, batch, outputs, offset)
        start += len(batch)
    if outputs.carried.size and layout.sides[side, SPECULAR] < 0:
        outputs.carried[-1] = np.nan
    for port in range(count if outputs.carried.size else 0):
        for i in range(most * LANES):
            carried = lanes.ports[(((i // LANES) * count + port) * PORT + CARRIED) * LANES + i % LANES]
            outputs.carried[layout.ports[port, ORDER_AT]] += carried


@routine
def respond_at_all(
    scene: Scene, tile: Tile, points: np.ndarray, side: int, added: np.ndarray, outputs: Outputs
) -> None:
    """`respond` to s and p at every point, for the kernels of the fit."""
    jones = np.zeros((2, 2), np.complex128)
    jones[0, 0] = jones[1, 1] = 1.0
    respond(scene, tile, points, np.arange(points.shape[1]), Request(side, jones, added), outputs, 0)


@step
def new_outputs(place: np.ndarray, orders: int, amplitudes: int, determinants: int) -> Outputs:
    """With room for the amplitudes of so many orders at so many points, and the determinants at so many."""
    return Outputs(
        np.empty((2, 2, 0)),
        np.zeros((2, orders, 2, amplitudes), np.complex128),
        place,
        np.empty(0),
        np.empty((2, determinants), np.complex128),
        np.empty((0, 0), np.complex128),
        place[:0],
    )
