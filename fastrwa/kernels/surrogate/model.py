"""Evaluating a resonant model: find each point's tile, and let every tile answer for its points."""

from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import kernel, step
from fastrwa.kernels.backend.uncounted import inner_step
from fastrwa.kernels.surrogate.closure import WIDTH, Layout
from fastrwa.kernels.surrogate.surroundings import (
    COORDINATES,
    K0,
    KX,
    KY,
    MEDIA,
    Scene,
    Surroundings,
    set_residuals,
    surround,
    wavenumber,
)
from fastrwa.kernels.surrogate.tile import Outputs, Request, Tile, respond

# The columns of Tables.tiles. AT_TERM and AT_COEFFICIENT say where its rows start in `degrees` and `coefficients`.
PATCH, LAYOUT, TERMS, AT_TERM, AT_COEFFICIENT, TILE_COLUMNS = range(6)
# The columns of Tables.nodes: the coordinate that is cut, and what lies below and above the cut. That is a node, or
# -1 - tile. The first nodes are the roots.
CUT, BELOW, ABOVE = range(3)
# The rows of Tables.roots[root]: its centre, its half-widths, how far outside a box a point is inside but for
# rounding, and the direction of its first k coordinate.
CENTRE, HALF, SLACK, AXIS = range(4)
# Points are taken at least this many at a time, so that their arrays stay in the second-level cache. With many tiles
# they are taken in larger chunks, up to the second, so that scattered points bring each tile the third.
_FEWEST_POINTS, _MOST_POINTS, _POINTS_PER_TILE = 4096, 2**17, 256
# So many points at most are tested against the tile of their predecessor at a time.
_LONGEST_STAY = 64


class Tables(NamedTuple):
    """A whole model as plain arrays. The last five are those of `Layout`, for every layout, padded to one shape."""

    surroundings: Surroundings
    roots: np.ndarray  # (regions, 4, located coordinates)
    nodes: np.ndarray  # (nodes, 3), integers
    cuts: np.ndarray  # (nodes,)
    frames: np.ndarray  # (patches, FRAME)
    residuals: np.ndarray  # (patches, residual coordinates, RESIDUAL)
    tiles: np.ndarray  # (tiles, TILE_COLUMNS), integers
    boxes: np.ndarray  # (tiles, 2, coordinates)
    degrees: np.ndarray  # (terms, coordinates), integers
    coefficients: np.ndarray  # complex
    ports: np.ndarray
    numbers: np.ndarray
    sectors: np.ndarray
    channels: np.ndarray
    sides: np.ndarray


class Grid(NamedTuple):
    """Arrays that broadcast to one shape, each of them flat. `others` holds exp(i·phi) and then the parameters."""

    k0: np.ndarray
    kx: np.ndarray
    ky: np.ndarray
    others: np.ndarray
    shape: np.ndarray
    strides: np.ndarray  # (rows of points, 1 + axes): where each starts in its array, and its step along each axis


@inner_step
def _is_within(box: np.ndarray, slack: np.ndarray, points: np.ndarray, i: int) -> bool:
    inside = True
    for d in range(len(slack)):
        inside &= abs(points[COORDINATES + d, i] - box[CENTRE, d]) <= box[HALF, d] + slack[d]
    return inside


@inner_step
def _stay(box: np.ndarray, slack: np.ndarray, points: np.ndarray, start: int, stop: int, tiles: np.ndarray) -> int:
    """Give the points from `start` the tile of the one before, for as long as they are in its box. Returns how many.

    Near an edge the tree decides, so that the answer does not depend on the point before.
    """
    stop, tile = min(stop, start + _LONGEST_STAY), tiles[start - 1]
    for d in range(len(slack)):
        row, centre, end = points[COORDINATES + d], box[CENTRE, d], start
        reach = box[HALF, d] - slack[d] if box[HALF, d] > 0.0 else slack[d]
        while end < stop and abs(row[np.uint64(end)] - centre) <= reach:
            end += 1
        stop = end
    for i in range(start, stop):
        tiles[i] = tiles[i] if tiles[i] >= 0 else tile
    return stop - start


@inner_step
def _locate_in(tables: Tables, root: int, points: np.ndarray, count: int, tiles: np.ndarray) -> None:
    """Look under one root for the points that have no tile yet."""
    nodes, cuts, boxes, top, last = tables.nodes, tables.cuts, tables.boxes, tables.roots[root], -1
    streak = 0
    cos, sin, slack = top[AXIS, 0], top[AXIS, 1], top[SLACK]
    for i in range(count):
        if tiles[i] < 0:
            scale, kx, ky = 1.0 / wavenumber(tables.surroundings, points, i), points[KX, i], points[KY, i]
            points[COORDINATES + 1, i] = scale * (kx * cos + ky * sin)
            points[COORDINATES + 2, i] = scale * (ky * cos - kx * sin)
    i = 0
    while i < count:
        if tiles[i] < 0 and _is_within(top, slack, points, i):
            node = root
            while node >= 0:
                d = nodes[node, CUT]
                node = nodes[node, BELOW + (points[COORDINATES + d, i] > cuts[node] + 0.5 * slack[d])]
            if -1 - node < len(boxes) and _is_within(boxes[-1 - node], slack, points, i):
                tiles[i] = -1 - node
                streak, last = (streak + 1) * (last == tiles[i]), tiles[i]
                i += _stay(boxes[last], slack, points, i + 1, count, tiles) if streak > 1 else 0
        i += 1


@step
def locate(tables: Tables, points: np.ndarray, count: int, tiles: np.ndarray) -> None:
    """Fill the coordinates of points whose k0, k and parameters are set, and each one's tile or -1."""
    surround(tables.surroundings, points, count)
    for i in range(count):
        points[COORDINATES, i], tiles[i] = points[K0, i], -1
    for root in range(len(tables.roots)):
        _locate_in(tables, root, points, count, tiles)


@step
def _by_tile(tiles: np.ndarray, count: int, total: int) -> np.ndarray:
    """The points in a stable order by tile, or as they are if they are too few to share tiles."""
    order = np.arange(count)
    if 8 * count > total > 1:
        starts = np.zeros(total + 2, np.int64)
        for i in range(count):
            starts[tiles[i] + 2] += 1
        for tile in range(total + 1):
            starts[tile + 1] += starts[tile]
        for i in range(count):
            order[starts[tiles[i] + 1]] = i
            starts[tiles[i] + 1] += 1
    return order


@step
def answer(
    tables: Tables, points: np.ndarray, count: int, tiles: np.ndarray, request: Request, outputs: Outputs, offset: int
) -> None:
    """Write the results of located points from `offset` on. Those of a point outside are left as they were."""
    order, start = _by_tile(tiles, count, len(tables.tiles)), 0
    while start < count:
        which, stop = tiles[order[start]], start + 1
        while stop < count and tiles[order[stop]] == which:
            stop += 1
        if which >= 0:
            row = tables.tiles[which]
            patch, n, terms = row[PATCH], row[LAYOUT], row[TERMS]
            layout = Layout(tables.ports[n], tables.numbers[n], tables.sectors[n], tables.channels[n], tables.sides[n])
            coefficients = tables.coefficients[row[AT_COEFFICIENT] :][: terms * layout.sides[0, WIDTH]]
            tile = Tile(tables.boxes[which], tables.degrees[row[AT_TERM] :][:terms], coefficients, layout)
            scene = Scene(tables.surroundings, tables.frames[patch], tables.residuals[patch])
            if len(scene.residuals):
                set_residuals(scene, points, order[start:stop], np.False_)
            respond(scene, tile, points, order[start:stop], request, outputs, offset)
        start = stop


@step
def chunk_size(tables: Tables) -> int:
    return min(max(_FEWEST_POINTS, _POINTS_PER_TILE * len(tables.tiles)), _MOST_POINTS)


@inner_step
def _broadcast(
    values: np.ndarray, shape: np.ndarray, strides: np.ndarray, start: int, count: int, out: np.ndarray
) -> None:
    """Fill out[:count] with the broadcast array, from a flat position on."""
    done, stride = 0, strides[len(shape)]
    while done < count:
        rest, at = start + done, strides[0]
        length = min(count - done, shape[-1] - rest % shape[-1])
        for axis in range(len(shape) - 1, -1, -1):
            at, rest = at + strides[1 + axis] * (rest % shape[axis]), rest // shape[axis]
        for i in range(length):
            out[np.uint64(done + i)] = values[np.uint64(at + i * stride)]
        done += length


@kernel
def evaluate(
    start: int,
    stop: int,
    worker: int,
    tables: Tables,
    grid: Grid,
    request: Request,
    outputs: Outputs,
    tallies: tuple[np.ndarray, np.ndarray],
    found: np.ndarray,
) -> None:
    """Fill the outputs for a range of the grid's points, and `found` with their tiles unless it is empty.

    tallies: for each worker, its `Outputs.carried`, and its count of points outside.
    """
    size = min(chunk_size(tables), stop - start)
    points, tiles = np.empty((COORDINATES + tables.boxes.shape[2], size)), np.empty(size, np.int64)
    totals, amplitudes, place, _, determinants, entries, taken = outputs
    own = Outputs(totals, amplitudes, place, tallies[0][worker], determinants, entries, taken)
    for first in range(start, stop, size):
        count = min(size, stop - first)
        for row in range(len(grid.strides)):
            values = grid.k0 if row == K0 else grid.kx if row == KX else grid.ky if row == KY else grid.others
            target = row if row < MEDIA else row - MEDIA + COORDINATES + 3
            _broadcast(values, grid.shape, grid.strides[row], first, count, points[target])
        locate(tables, points, count, tiles)
        for i in range(count if found.size else 0):
            found[first + i] = tiles[i]
        outside = 0
        for i in range(count):
            outside += tiles[i] < 0
        tallies[1][worker] += outside
        answer(tables, points, count, tiles, request, own, first)
