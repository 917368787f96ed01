"""The heat that two bodies exchange at many gaps and shifts: the trace (39), in the channels that get across."""

from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import kernel
from fastrwa.kernels.backend.elimination import invert
from fastrwa.kernels.backend.products import FULL, located, product
from fastrwa.kernels.backend.simd import address, combine, keep_alive, moved, overlap


class Pair(NamedTuple):
    """The two bodies at P points. The matrices are (P, n, n), and the rest is (P, n)."""

    upper: np.ndarray  # R₁
    lower: np.ndarray  # R₂
    emitted: np.ndarray  # B₁
    absorbed: np.ndarray  # A₂
    kz: np.ndarray  # in the gap
    source: np.ndarray  # with `reading`, the two ends of a Green's function across the gap
    reading: np.ndarray


@kernel
def exchange(pair: Pair, separation: np.ndarray, phases: np.ndarray, channels: np.ndarray, out: np.ndarray) -> None:
    """Fill out (P, placements, 3) with tr(A₂ D B₁ D†), and the real and imaginary parts of reading·D·source.

    phases: (placements, n), of the lower body's shift. channels: (P, placements), how many first ones are taken.
    """
    most = pair.kz.shape[1]
    room, pivots = np.empty((3, most * most), np.complex128), np.empty(most, np.int32)
    down, up = np.empty(most, np.complex128), np.empty(most, np.complex128)
    for point in range(len(out)):
        upper, lower = located(pair.upper[point]), located(pair.lower[point])
        emitted, absorbed = located(pair.emitted[point]), located(pair.absorbed[point])
        for placement in range(len(separation)):
            size = channels[point, placement]
            shape, loop = (size, size, size), room[0, : size * size].reshape((size, size))
            crossings, first, second = (address(loop), size), (address(room[1]), size), (address(room[2]), size)
            for i in range(size):
                crossing = np.exp(1j * separation[placement] * pair.kz[point, i])
                down[i], up[i] = crossing * phases[placement, i], crossing * phases[placement, i].conjugate()
            for i in range(size):
                row = moved(first[0], i * size)
                combine((row, size, (address(down),), (moved(lower[0], i * lower[1]),)))
                combine((row, size, (up[i],), (row,)))
            product(-1.0, upper, first, 0.0, crossings, shape, FULL)
            for i in range(size):
                loop[i, i] += 1.0
            invert(loop, room[1, : size * size].reshape((size, size)), pivots)
            green = 0.0j
            for i in range(size):  # D is the sum of all round trips (14), and then one crossing
                row, field = moved(crossings[0], i * size), 0.0j
                combine((row, size, (down[i],), (row,)))
                for j in range(size):
                    field += row[j] * pair.source[point, j]
                green += pair.reading[point, i] * field
            product(1.0, absorbed, crossings, 0.0, first, shape, FULL)
            product(1.0, crossings, emitted, 0.0, second, shape, FULL)
            out[point, placement, 0] = overlap((first[0], second[0], size * size)).real
            out[point, placement, 1], out[point, placement, 2] = green.real, green.imag
    keep_alive(room)
    keep_alive(down)
