"""Evaluating a resonant model: find each point's patch, sum its polynomial, and end its ports in the claddings."""

import math
from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import kernel
from fastrwa.kernels.backend.vectors import LANES
from fastrwa.kernels.surrogate import ports as steps
from fastrwa.kernels.surrogate.ports import AZIMUTH, CARRIED, DETERMINANT, MEDIA, OUT, POINT, PORT, SHARED, TOTALS
from fastrwa.kernels.surrogate.series import DEGREES, MANY, SHORT, SHORTEST_RUN, next_run, sum_out, sum_polynomial

# The columns of Tables.boxes.
CENTRE, REACH, SCALE, AXIS, REFERENCE = 0, 3, 6, 9, 11
# The columns of Tables.sizes. INCIDENT is a row, and ANGLES_IN a side or -1. The last four are offsets.
KEPT, ROWS, INCIDENT, BLOCKS, TERMS, MEDIA_TERMS, ANGLES_IN, AT_PORT, AT_TERM, AT_COEFFICIENT, AT_MEDIA = range(11)
# A matrix of few blocks takes this many points at a time. A larger one takes MANY, to share each fetch.
_FEW, _SMALL_MATRIX = 32, 24


class Tables(NamedTuple):
    """A model for light from one side. A patch's matrix has a 2 × 2 block for each pair of ports.

    Its rows are the kept ports and then the other radiating ones; its columns are the kept ports and then
    the incident one. If BLOCKS counts one more, that block starts with the common denominator.
    """

    side: int
    boxes: np.ndarray  # (patches, 12)
    sizes: np.ndarray  # (patches, 11), integers
    orders: np.ndarray  # (ports, 3), integers: side, side·N + harmonic, and whether that cladding is lossy
    vectors: np.ndarray  # (ports, 2): G
    degrees: np.ndarray  # (terms, 3), of Chebyshev polynomials
    coefficients: np.ndarray  # for each patch (blocks, terms, 8), flattened
    media: np.ndarray  # (terms, 8): Chebyshev series in k0 of Re and Im of ε and μ, cover then substrate


class Outputs(NamedTuple):
    """An array with no points is not filled."""

    totals: np.ndarray  # (2, 2, points): R and T, for each incident wave
    amplitudes: np.ndarray  # (2 incident, wanted orders, 2 outgoing, points), complex
    determinant: np.ndarray  # (points,), complex; it nears zero on a line
    place: np.ndarray  # (2N,), integers: each order's position in `amplitudes`, or -1
    carried: np.ndarray  # (2N,): grows by the power in each order


@kernel
def media_at(tables: Tables, patch: int, x: float, out: np.ndarray) -> None:
    out[:] = 0.0
    before, now = x, 1.0
    for term in range(tables.sizes[patch, MEDIA_TERMS]):
        for j in range(8):
            out[j] += now * tables.media[tables.sizes[patch, AT_MEDIA] + term, j]
        before, now = now, 2.0 * x * now - before


@kernel
def _claim(
    tables: Tables,
    patch: int,
    start: int,
    k0: np.ndarray,
    kx: np.ndarray,
    ky: np.ndarray,
    x: np.ndarray,
    media: np.ndarray,
) -> int:
    """Fill x for the points from `start` on that lie in a patch. Returns the first that does not."""
    boxes, side = tables.boxes, tables.sizes[patch, ANGLES_IN]
    cos, sin = boxes[patch, AXIS], boxes[patch, AXIS + 1]
    centre = boxes[patch, CENTRE], boxes[patch, CENTRE + 1], boxes[patch, CENTRE + 2]
    reach = boxes[patch, REACH], boxes[patch, REACH + 1], boxes[patch, REACH + 2]
    scale = boxes[patch, SCALE], boxes[patch, SCALE + 1], boxes[patch, SCALE + 2]
    for i in range(np.uint64(start), np.uint64(k0.size)):
        w, a, b = k0[i] - centre[0], kx[i] * cos + ky[i] * sin, ky[i] * cos - kx[i] * sin
        if not abs(w) <= reach[0]:
            return np.int64(i)  # type: ignore[return-value]
        if side >= 0:
            media_at(tables, patch, w * scale[0], media)
            factor = 1.0 / (k0[i] * math.sqrt(media[4 * side] * media[4 * side + 2]))
            a, b = a * factor, b * factor
        a, b = a - centre[1], b - centre[2]
        if not (abs(a) <= reach[1] and abs(b) <= reach[2]):
            return np.int64(i)  # type: ignore[return-value]
        x[i, 0], x[i, 1], x[i, 2] = w * scale[0], a * scale[1], b * scale[2]
    return k0.size


@kernel
def locate(tables: Tables, k0: np.ndarray, kx: np.ndarray, ky: np.ndarray, patches: np.ndarray, x: np.ndarray) -> int:
    """Fill each point's patch, or -1, and its scaled coordinates x (points, 3). Returns the first with none, or -1."""
    boxes, count, media = tables.boxes, len(tables.boxes), np.empty(8)
    start, patch, outside = 0, 0, -1
    while start < k0.size:
        stop = start
        for _ in range(count):
            if abs(k0[start] - boxes[patch, CENTRE]) <= boxes[patch, REACH]:
                stop = _claim(tables, patch, start, k0, kx, ky, x, media)
                if stop > start:
                    break
            patch = patch + 1 if patch + 1 < count else 0
        if stop == start:
            patches[start], outside, stop = -1, start if outside < 0 else outside, start + 1
        else:
            for i in range(np.uint64(start), np.uint64(stop)):
                patches[i] = patch
        start = stop
    return outside


@kernel
def _by_patch(patches: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points that have a patch, in a stable order by patch, and where each patch's points end."""
    ends, order = np.zeros(count + 1, np.int64), np.empty(patches.size, np.int64)
    falls = patches.size > 0 and patches[0] < 0
    for i in range(patches.size):
        order[i] = i
    for i in range(1, patches.size):
        falls |= patches[np.uint64(i)] < patches[np.uint64(i - 1)]
    if not falls:  # as on a grid
        for i in range(patches.size):
            ends[np.uint64(patches[i])] = i + 1
        return order, ends
    for patch in patches:
        ends[patch + 1] += patch >= 0
    for patch in range(count):
        ends[patch + 1] += ends[patch]
    for i in range(patches.size):
        if patches[i] >= 0:
            order[ends[patches[i]]] = i
            ends[patches[i]] += 1
    return order, ends


@kernel
def _end_ports(
    groups: int,
    size: np.ndarray,
    orders: np.ndarray,
    vectors: np.ndarray,
    phases: np.ndarray,
    reference: float,
    near: int,
    jones: np.ndarray,
    points: np.ndarray,
    matrix: np.ndarray,
    ports: np.ndarray,
    shared: np.ndarray,
) -> None:
    """Block elimination of the kept ports, then every port's power, and amplitudes where `phases` says so.

    Each step runs over all groups before the next, so that the processor can overlap their latencies.
    """
    kept, rows, incident, blocks = size[KEPT], size[ROWS], size[INCIDENT], size[BLOCKS]
    width = 8 * (kept + 1)
    m, p, s, x = (matrix, 8 * blocks), (ports, PORT * rows), (shared, SHARED), (points, POINT)
    for row in range(rows):
        side = orders[row, 0]
        port_of = (x, p, row * PORT, side, vectors[row, 0], vectors[row, 1], 2.0 * side - 1, reference)
        if orders[row, 2]:
            steps.describe_lossy(groups, port_of)
        elif phases[row]:
            steps.describe_lossless(groups, port_of)
        elif row < kept:
            steps.describe_without_phases(groups, port_of)
        else:
            steps.describe_power(groups, port_of)
    steps.start(groups, (p, incident * PORT, jones, 1.0 / reference, s))
    if 8 * blocks > rows * width:
        steps.invert_denominator(groups, (m, rows * width, s))
        for block in range(blocks - 1):
            steps.scale(groups, (m, 8 * block, rows * width))
    for port in range(kept):
        steps.pivot(groups, (m, port * (width + 8), p, port * PORT, s))
        for row in range(port + 1, kept):
            below = row * width + 8 * port
            steps.pass_through(groups, (m, below, p, port * PORT))
            for column in range(port + 1, kept + 1):
                steps.add_product(groups, (m, row * width + 8 * column, below, port * width + 8 * column))
    for turn in range(rows):  # the kept ports backwards, then the rest
        row = kept - 1 - turn if turn < kept else turn
        steps.feed(groups, (m, row * width + 8 * kept, p, row * PORT, s))
        for column in range(row + 1 if row < kept else 0, kept):
            steps.add_returned(groups, (m, row * width + 8 * column, p, row * PORT, column * PORT))
        if row < kept:
            steps.resolve(groups, (m, row * (width + 8), p, row * PORT))
        if row == incident:
            steps.emit_specular(groups, (p, row * PORT, 0, s))
        elif phases[row]:
            steps.emit(groups, (p, row * PORT, orders[row, 0] ^ near, s))
        else:
            steps.emit_power(groups, (p, row * PORT, orders[row, 0] ^ near, s))


@kernel
def _evaluate_patch(
    tables: Tables,
    patch: int,
    order: np.ndarray,
    x: np.ndarray,
    point: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    jones: np.ndarray,
    outputs: Outputs,
    offset: int,
) -> None:
    k0, kx, ky, azimuth = point
    totals, amplitudes, determinant, place, carried = outputs
    size, reference, near = tables.sizes[patch], tables.boxes[patch, REFERENCE], tables.side
    rows, blocks, terms = size[ROWS], size[BLOCKS], size[TERMS]
    orders, vectors = tables.orders[size[AT_PORT] :], tables.vectors[size[AT_PORT] :]
    all_degrees = tables.degrees[size[AT_TERM] : size[AT_TERM] + terms]
    all_coefficients = tables.coefficients[size[AT_COEFFICIENT] : size[AT_COEFFICIENT] + 8 * blocks * terms]
    phases = np.empty(rows, np.bool_)
    for row in range(rows):
        phases[row] = row == size[INCIDENT] or orders[row, 2] or place[orders[row, 1]] >= 0
    varying = 0
    for d in range(3):
        varying |= (tables.boxes[patch, SCALE + d] != 0.0) << d

    most = (min(_FEW if blocks <= _SMALL_MATRIX else MANY, order.size) + LANES - 1) // LANES
    table, points = np.empty((most, 3, DEGREES, LANES)), np.empty((most, POINT, LANES))
    basis, matrix = np.empty(most * max(terms, SHORT) * LANES), np.empty(most * blocks * 8 * LANES)
    ports, shared, media = np.zeros((most, rows, PORT, LANES)), np.empty((most, SHARED, LANES)), np.empty(8)
    room = terms if order.size >= SHORTEST_RUN else 0
    fewer, summed = np.empty((room, 3), np.int64), np.empty(8 * blocks * room)
    media_at(tables, patch, 0.0, media)
    for group in range(most):
        for lane in range(LANES):
            for d in range(3):
                table[group, d, 0, lane] = 1.0
            for j in range(8):
                points[group, MEDIA + j, lane] = media[j]

    dispersive, media_x = size[MEDIA_TERMS] > 1, 0.0
    start, run_end, degrees, coefficients = 0, 0, all_degrees, all_coefficients
    while start < order.size:
        if start == run_end:
            run_end, common = next_run(x, order, start, order.size, varying)
            degrees, coefficients = all_degrees, all_coefficients
            if common:
                degrees = fewer[: sum_out(all_degrees, all_coefficients, x[order[start]], common, fewer, summed)]
                coefficients = summed
        count = min(most * LANES, run_end - start)
        groups = (count + LANES - 1) // LANES
        for group in range(groups):
            for lane in range(LANES):
                i = np.uint64(order[np.uint64(start + min(group * LANES + lane, count - 1))])
                for d in range(3):
                    table[group, d, 1, lane] = x[i, d]
                points[group, 0, lane], points[group, 1, lane], points[group, 2, lane] = k0[i], kx[i], ky[i]
                points[group, AZIMUTH, lane], points[group, AZIMUTH + 1, lane] = azimuth[i].real, azimuth[i].imag
                if dispersive:
                    if x[i, 0] != media_x:
                        media_x = x[i, 0]
                        media_at(tables, patch, media_x, media)
                    for j in range(8):
                        points[group, MEDIA + j, lane] = media[j]
        sum_polynomial(degrees, coefficients, blocks, groups, table, basis, matrix)

        _end_ports(groups, size, orders, vectors, phases, reference, near, jones, points, matrix, ports, shared)
        for row in range(rows):
            slot = place[orders[row, 1]]
            for at in range(count if slot >= 0 else 0):
                values, i = ports[at // LANES, row, OUT:, at % LANES], offset + order[start + at]
                for entry in range(4):
                    amplitudes[entry & 1, slot, entry >> 1, i] = complex(values[2 * entry], values[2 * entry + 1])
        for at in range(np.uint64(count)):
            i = np.uint64(offset + order[np.uint64(start) + at])
            group_of, lane_of = at // np.uint64(LANES), at % np.uint64(LANES)
            if totals.size:
                for entry in range(4):
                    totals[entry >> 1, entry & 1, i] = shared[group_of, TOTALS + entry, lane_of]
            if determinant.size:
                real, imag = shared[group_of, DETERMINANT, lane_of], shared[group_of, DETERMINANT + 1, lane_of]
                determinant[i] = complex(real, imag)
        start += count
    for row in range(rows):
        for group in range(most):
            for lane in range(LANES):
                carried[orders[row, 1]] += ports[group, row, CARRIED, lane]


@kernel
def evaluate(
    tables: Tables,
    k0: np.ndarray,
    kx: np.ndarray,
    ky: np.ndarray,
    azimuth: np.ndarray,
    jones: np.ndarray,
    outputs: Outputs,
    offset: int,
) -> int:
    """Write the results of contiguous vectors of points from `offset` on. Returns the first point outside, or -1.

    azimuth: exp(i·phi) of the p direction where k + G = 0. jones: (2, 2) complex, the incident waves as columns.
    Left as they were: the entries of a point outside, and the amplitudes of an order that a patch does not hold.
    Beyond the incident light line the results mean nothing.
    """
    patches, x = np.empty(k0.size, np.int64), np.empty((k0.size, 3))
    outside = locate(tables, k0, kx, ky, patches, x)
    order, ends = _by_patch(patches, len(tables.boxes))
    start = 0
    for patch in range(len(tables.boxes)):
        if ends[patch] > start:
            _evaluate_patch(tables, patch, order[start : ends[patch]], x, (k0, kx, ky, azimuth), jones, outputs, offset)
            start = ends[patch]
    return outside
