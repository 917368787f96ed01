"""A dipole's core as a polynomial along rays of the zone, summed and closed for several points at once.

The response is a numerator N over a denominator D, and is kept as 2 × 2 blocks: a row and a column of them for each
port, and then for each two dipoles. For a row vector b, the closure of `solver.dipole` is b·(Γ·N - D) + t·N + s = 0,
where s is a dipole's own row. The core and Γ are both passive, so the blocks are eliminated without pivoting.
"""

from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import kernel
from fastrwa.kernels.backend.lanes import Complex, Index, Memory, Real, in_lanes, product
from fastrwa.kernels.backend.uncounted import inner_step
from fastrwa.kernels.backend.vectors import LANES
from fastrwa.kernels.solver.dipole import Termination, read_outputs, reflection_at, source_at

BLOCK = 8  # real numbers


class AlongRays(NamedTuple):
    """The response at some rows of nodes, each of which lies on one ray."""

    series: np.ndarray  # (rays, degrees, BLOCK·blocks² + 2): the blocks of N, row by row, and then D
    ray: np.ndarray  # (rows,)
    basis: np.ndarray  # (rows, nodes, degrees)


def _parts(block: np.ndarray) -> list[Real]:
    return [part for entry in block.flat for part in (entry.real, entry.imag)]


def _block(parts: list[Real]) -> np.ndarray:
    return np.array([Complex(*parts[i : i + 2]) for i in range(0, BLOCK, 2)]).reshape(2, 2)


@in_lanes
def _sum_blocks(series: Memory, width: Index, degrees: Index, basis: Memory, out: Memory, *blocks: Index) -> None:
    """Sum the series for the blocks from the first number up to the second."""
    for block in blocks[1].counted(blocks[0]):

        def term(degree: Index, at: Index = BLOCK * block) -> list[Real]:
            return [series.number(degree * width + at + i) * basis.real(degree) for i in range(BLOCK)]

        out.put(BLOCK * block, *degrees.sum(BLOCK, term))


@in_lanes
def _sum_denominator(series: Memory, width: Index, degrees: Index, basis: Memory, out: Memory) -> None:
    def term(degree: Index) -> list[Real]:
        return [series.number((degree + 1) * width - i) * basis.real(degree) for i in (2, 1)]

    out.put(width - 2, *degrees.sum(2, term))


@in_lanes
def _add_source(matrix: Memory, size: Index, port: Index, factor: Memory, row: Index) -> None:
    """Add t times a port's row of blocks to that of two dipoles."""
    source = factor.block(0)
    for j in size.counted():
        at = BLOCK * (row * size + j)
        matrix.put(at, product(source, matrix.block(BLOCK * (port * size + j)), matrix.block(at)))


@in_lanes
def _reflect(matrix: Memory, size: Index, port: Index, factor: Memory) -> None:
    """Turn a port's row of N into that of Γ·N - D."""
    reflection = factor.block(0)
    for j in size.counted():
        at = BLOCK * (port * size + j)
        matrix.put(at, product(reflection, matrix.block(at)))
    for at in (BLOCK * (port * size + port) + 2 * entry for entry in (0, 3)):
        matrix.put(at, matrix.complex(at) - matrix.complex(BLOCK * size * size))


def _reduced(matrix: Memory, size: Index, row: Index, column: Index, first: Index | int, count: Index) -> np.ndarray:
    """A block less the products of `count` blocks of its row and of its column, from the `first` on."""

    def term(k: Index) -> list[Real]:
        left, right = BLOCK * (row * size + first + k), BLOCK * ((first + k) * size + column)
        return _parts(product(matrix.block(left), matrix.block(right)))

    return matrix.block(BLOCK * (row * size + column)) - _block(count.sum(BLOCK, term))


@in_lanes
def _factorize_row(matrix: Memory, size: Index, row: Index, pivots: Index) -> None:
    """Doolittle's L and U in one row, after so many pivots, whose inverses are on the diagonal."""
    for j in pivots.counted():
        inverse = matrix.block(BLOCK * (j * size + j))
        matrix.put(BLOCK * (row * size + j), product(_reduced(matrix, size, row, j, 0, j), inverse))
    for j in size.counted(pivots):
        matrix.put(BLOCK * (row * size + j), _reduced(matrix, size, row, j, 0, pivots))


@in_lanes
def _invert_pivot(matrix: Memory, at: Index) -> None:
    a, b, c, d = matrix.block(at).flat
    over = (a * d - b * c).reciprocal()
    matrix.put(at, d * over, -b * over, -c * over, a * over)


@in_lanes
def _substitute(matrix: Memory, size: Index, row: Index, ports: Index) -> None:
    """Leave -b in the row of two dipoles, and divide their powers by D."""
    for done in ports.counted():
        j = ports - 1 - done
        matrix.put(BLOCK * (row * size + j), _reduced(matrix, size, row, j, j + 1, done))
    over = matrix.complex(BLOCK * size * size).reciprocal()
    for j in size.counted(ports):
        at = BLOCK * (row * size + j)
        matrix.put(at, *(entry * over for entry in matrix.block(at).flat))


@inner_step
def _set(block: np.ndarray, entry: int, lane: int, value: complex) -> None:
    block[2 * entry, lane], block[2 * entry + 1, lane] = value.real, value.imag


@inner_step
def _close_group(series: np.ndarray, ends: Termination, points: tuple[int, int], size: int, room: tuple) -> None:
    """points: the first and the last. Any further lanes repeat the last."""
    (degrees, width), (basis, matrix, factor) = series.shape, room
    ports, count, summed = ends.direction.shape[2], ends.source.shape[3], (series, width, degrees, basis, matrix)
    _sum_denominator(1, summed)
    _sum_blocks(1, summed + (ports * size, size * size))
    for port in range(ports):
        _sum_blocks(1, summed + (port * size, (port + 1) * size))
        for first in range(0, count, 2):
            for lane in range(LANES):
                for j in range(2):
                    y, x = source_at(ends, min(points[0] + lane, points[1]), port, min(first + j, count - 1))
                    _set(factor, 2 * j, lane, y)
                    _set(factor, 2 * j + 1, lane, x)
            _add_source(1, (matrix, size, port, factor, ports + first // 2))
        for lane in range(LANES):
            yy, xy, xx = reflection_at(ends, min(points[0] + lane, points[1]), port)
            for entry, value in enumerate((yy, xy, xy, xx)):
                _set(factor, entry, lane, value)
        _reflect(1, (matrix, size, port, factor))
        _factorize_row(1, (matrix, size, port, port))
        _invert_pivot(1, (matrix, BLOCK * (port * size + port)))
    for row in range(ports, size):
        _factorize_row(1, (matrix, size, row, ports))
        _substitute(1, (matrix, size, row, ports))


@kernel
def close_along_rays(
    response: AlongRays, ends: Termination, rest: np.ndarray, waves: np.ndarray, room: np.ndarray
) -> None:
    """As `solver.dipole.close`, leaving only the dipoles. room: (width of a series + degrees + BLOCK, LANES)."""
    (rows, nodes, degrees), ports, dipoles = response.basis.shape, ends.direction.shape[2], rest.shape[1]
    size, width = ports + (dipoles + 1) // 2, response.series.shape[2]
    matrix, basis, factor = room[:width], room[width : width + degrees], room[width + degrees :]
    outputs = np.empty((dipoles, 2 * ports + dipoles), np.complex128)
    for row in range(rows):
        for first in range(0, nodes, LANES):
            count, point = min(LANES, nodes - first), row * nodes + first
            for degree in range(degrees):
                for lane in range(LANES):
                    basis[degree, lane] = response.basis[row, first + min(lane, count - 1), degree]
            series = response.series[response.ray[row]]
            _close_group(series, ends, (point, point + count - 1), size, (basis, matrix, factor))
            for lane in range(count):
                for j in range(dipoles):
                    for i in range(outputs.shape[1]):
                        at = BLOCK * ((ports + j // 2) * size + i // 2) + 4 * (j % 2) + 2 * (i % 2)
                        sign = -1.0 if i < 2 * ports else 1.0
                        outputs[j, i] = complex(sign * matrix[at, lane], sign * matrix[at + 1, lane])
                read_outputs(outputs, ends, point + lane, rest, waves)
