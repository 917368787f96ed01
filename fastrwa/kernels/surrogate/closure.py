"""Ending reference ports in their claddings: b = (1 - S·Γ)⁻¹·S·a, for vectors of points.

Mirrors split the matrix into sectors, of which at most two are lit: one by each component of the incident wave. A
sector is a matrix N over a scalar denominator D. Its rows and columns are channels: one component of one port, summed
over that port's mirror images. Since the stack and Γ are both passive, elimination needs no pivoting.
"""

from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.lanes import Index, Memory, in_lanes
from fastrwa.kernels.backend.uncounted import inner_step
from fastrwa.kernels.surrogate import ports as formulas
from fastrwa.kernels.surrogate.ports import DETERMINANTS, GAMMA, PORT, SHARED
from fastrwa.kernels.surrogate.surroundings import COORDINATES

# The columns of Layout.ports. ORDER_AT is side·N + harmonic. TAKES are four rows, for the port's two components and the
# two of the incident wave: its b is those entries of the closed matrix, times its shares.
SIDE, ORDER_AT, IS_LOSSY, IS_CLOSED, RADIATES, TAKES, PORT_COLUMNS = 0, 1, 2, 3, 4, 5, 9
# The columns of Layout.sectors. The first CLOSED rows have a column each, and of those the first HIDDEN do not radiate.
# AT is the entry that holds D, which those columns follow.
ROWS, CLOSED, HIDDEN, AT, SECTOR_COLUMNS = range(5)
# The columns of Layout.sides: the range of entries in use; the specular port, or -1 if no wave comes from that side;
# where the columns of the incident components start; and for each sector where its further columns start, and how many.
FIRST, LAST, SPECULAR, SOURCES, FURTHER_AT, FURTHER, PORTS, WIDTH, SIDE_COLUMNS = 0, 1, 2, 3, 5, 7, 9, 10, 11
# The third row of Layout.sides, which has no further columns and so gives the determinants alone.
NO_SIDE = 2


class Layout(NamedTuple):
    """Where the entries of a tile's matrix lie in a coefficient, column after column, and which ports they belong to.

    The cover's incident columns come first and the substrate's last, so that either side reads one range.
    """

    ports: np.ndarray  # (ports, PORT_COLUMNS), integers
    numbers: np.ndarray  # (ports, PORT_NUMBERS)
    sectors: np.ndarray  # (2, SECTOR_COLUMNS), integers
    channels: np.ndarray  # (2, closed), integers: 2·port + component of each closed channel
    sides: np.ndarray  # (3, SIDE_COLUMNS), integers


class Lanes(NamedTuple):
    """Room for some groups of points. Each is a flat array of vectors, group after group."""

    points: np.ndarray  # COORDINATES a group
    matrix: np.ndarray  # 2·WIDTH
    ports: np.ndarray  # PORT·PORTS
    shared: np.ndarray  # SHARED


@in_lanes
def _return_one(matrix: Memory, at: Index, rows: Index, channel: Index, ports: Memory, gamma: Index) -> None:
    """Turn a column of N into that of D - N·Γ."""
    column, factor = 2 * (at + 1 + channel * rows), -ports.complex(gamma)
    for row in rows.counted():
        matrix.put(column + 2 * row, matrix.complex(column + 2 * row) * factor)
    matrix.put(column + 2 * channel, matrix.complex(column + 2 * channel) + matrix.complex(2 * at))


@in_lanes
def _return_two(matrix: Memory, at: Index, rows: Index, channel: Index, ports: Memory, gamma: Index) -> None:
    """The same for both components of a port."""
    left = 2 * (at + 1 + channel * rows)
    right, (first, across, second) = left + 2 * rows, (-ports.complex(gamma + 2 * i) for i in range(3))
    for row in rows.counted():
        a, b = matrix.complex(left + 2 * row), matrix.complex(right + 2 * row)
        matrix.put(left + 2 * row, a * first + b * across)
        matrix.put(right + 2 * row, a * across + b * second)
    for diagonal in (left + 2 * channel, right + 2 * channel + 2):
        matrix.put(diagonal, matrix.complex(diagonal) + matrix.complex(2 * at))


@in_lanes
def _eliminate(matrix: Memory, shared: Memory, determinant: Index, *sector: Index) -> None:
    """Gauss-Jordan elimination of the closed channels. The further columns become those of the closed matrix."""
    rows, closed, hidden, at, further_at, further = sector
    over_denominator = matrix.complex(2 * at).reciprocal()
    shared.put(determinant, matrix.complex(2 * at))

    def reduce(channel: Index, first_row: Index) -> None:
        pivots = 2 * (at + 1 + channel * rows)
        pivot = matrix.complex(pivots + 2 * channel)
        inverse = pivot.reciprocal()
        shared.put(determinant, shared.complex(determinant) * (pivot * over_denominator))
        for start, first, count in ((at + 1, channel + 1, closed), (further_at, 0, further)):
            for later in count.counted(first):
                column = 2 * (start + later * rows)
                factor = matrix.complex(column + 2 * channel) * inverse
                for row in rows.counted(first_row):
                    entry, weight = matrix.complex(column + 2 * row), matrix.complex(pivots + 2 * row)
                    real = entry.real - weight.real * factor.real + weight.imag * factor.imag
                    matrix.put(
                        column + 2 * row, real, entry.imag - weight.real * factor.imag - weight.imag * factor.real
                    )
                matrix.put(column + 2 * channel, factor)

    for channel in hidden.counted():
        reduce(channel, channel + 1)
    for channel in closed.counted(hidden):
        reduce(channel, hidden)
    for later in further.counted():
        for row in rows.counted(closed):
            entry = 2 * (further_at + later * rows + row)
            matrix.put(entry, matrix.complex(entry) * over_denominator)


@inner_step
def close_ports(groups: int, layout: Layout, side: int, frame: np.ndarray, lanes: Lanes) -> None:
    """Close the matrix in `lanes`, for that side's further columns, and leave each sector's determinant."""
    ports, numbers, sectors, channels, sides = layout
    matrix, each = (lanes.matrix, 2 * sides[side, WIDTH]), (lanes.ports, PORT * sides[side, PORTS])
    for port in range(sides[side, PORTS]):
        wave = ((lanes.points, COORDINATES), frame, numbers[port], ports[port, SIDE], each, PORT * port)
        if ports[port, IS_CLOSED] and ports[port, IS_LOSSY]:
            formulas.reflect_lossy(groups, wave)
        elif ports[port, IS_CLOSED]:
            formulas.reflect_lossless(groups, wave)
    for s in range(1 + (sectors[1, ROWS] > 0)):
        rows, closed, at, channel = sectors[s, ROWS], sectors[s, CLOSED], sectors[s, AT], 0
        while channel < closed:
            gamma, component = PORT * (channels[s, channel] >> 1) + GAMMA, channels[s, channel] & 1
            if component == 0 and channel + 1 < closed and channels[s, channel + 1] == channels[s, channel] + 1:
                _return_two(groups, (matrix, at, rows, channel, each, gamma))
                channel += 2
            else:
                _return_one(groups, (matrix, at, rows, channel, each, gamma + 4 * component))
                channel += 1
        sector = (rows, closed, sectors[s, HIDDEN], at, sides[side, FURTHER_AT + s], sides[side, FURTHER + s])
        _eliminate(groups, (matrix, (lanes.shared, SHARED), DETERMINANTS + 2 * s) + sector)


@inner_step
def emit(
    groups: int, layout: Layout, side: int, frame: np.ndarray, jones: np.ndarray, place: np.ndarray, lanes: Lanes
) -> None:
    """Send the columns of `jones` in from a lit side. Leaves R and T, and the amplitudes of orders with a `place`."""
    ports, numbers, sides = layout.ports, layout.numbers, layout.sides
    count, specular, across, along = (
        sides[side, PORTS],
        sides[side, SPECULAR],
        sides[side, SOURCES],
        sides[side, SOURCES + 1],
    )
    for turn in range(count):
        port = specular if turn == 0 else turn - (turn <= specular)
        if not ports[port, RADIATES]:
            continue
        wave = ((lanes.points, COORDINATES), frame, numbers[port], ports[port, SIDE], (lanes.ports, PORT * count))
        into = (
            PORT * port,
            ports[port, SIDE] ^ side,
            (lanes.shared, SHARED),
            jones,
            (lanes.matrix, 2 * sides[side, WIDTH]),
        )
        takes = ports[port, TAKES], ports[port, TAKES + 1], ports[port, TAKES + 2], ports[port, TAKES + 3]
        arguments = wave + into + (across + takes[0], along + takes[1], across + takes[2], along + takes[3])
        if turn == 0:
            formulas.emit_specular(groups, arguments)
        elif ports[port, IS_LOSSY]:
            formulas.emit_lossy(groups, arguments)
        elif place[ports[port, ORDER_AT]] >= 0:
            formulas.emit_lossless(groups, arguments)
        else:
            formulas.emit_power(groups, arguments)
