"""Tables of Fourier coefficients, and convolution matrices from them."""

import math

import numpy as np
from numpy.typing import NDArray

from fastrwa.kernels.backend.compile import kernel
from fastrwa.kernels.backend.scalars import scaled

_ROOT_2 = math.sqrt(2.0)


@kernel
def fill_intervals(cuts: np.ndarray, table: NDArray[np.complex128]) -> None:
    """table (F, B, orders): the Fourier coefficients of the intervals between `cuts` (F, B + 1), in periods."""
    highest = table.shape[2] // 2
    for f in range(len(cuts)):
        for i in range(cuts.shape[1] - 1):
            width, twice_middle = cuts[f, i + 1] - cuts[f, i], cuts[f, i + 1] + cuts[f, i]
            table[f, i, highest] = width
            for order in range(1, highest + 1):
                size, phase = math.sin(math.pi * order * width) / (math.pi * order), math.pi * order * twice_middle
                value = complex(size * math.cos(phase), size * math.sin(phase))
                table[f, i, highest - order], table[f, i, highest + order] = value, value.conjugate()


@kernel
def fill_toeplitz(tables: NDArray[np.complex128], rows: np.ndarray, columns: np.ndarray, matrices: np.ndarray) -> None:
    """From tables (F, T), fill matrices (F, N, N) with [f, i, j] = tables[f, rows[i] + columns[j]]."""
    for f in range(tables.shape[0]):
        for i in range(rows.size):
            for j in range(columns.size):
                matrices[f, i, j] = tables[f, np.uint64(rows[i] + columns[j])]


@kernel
def fill_halves(tables: np.ndarray, positions: NDArray[np.int64]) -> np.ndarray:
    """(F, T) even tables to (F, 2, n, n) matrices, between the sums and between the differences of opposite harmonics.

    positions: (n,), in a table, of the zeroth harmonic and of one of each pair. The zeroth has no difference, so a row
    and a column of the identity stand in its place.
    """
    count, middle = positions.size, positions[0]
    halves = np.empty((tables.shape[0], 2, count, count), dtype=tables.dtype)
    for f in range(tables.shape[0]):
        for i in range(count):
            for j in range(count):
                same = tables[f, np.uint64(positions[i] - positions[j] + middle)]
                opposite = tables[f, np.uint64(positions[i] + positions[j] - middle)]
                halves[f, 0, i, j], halves[f, 1, i, j] = same + opposite, same - opposite
            halves[f, 0, i, 0], halves[f, 1, 0, i] = tables[f, positions[i]], 0.0
        halves[f, 1, 0, 0] = 1.0
    return halves


@kernel
def even_directions(minus: np.ndarray, up: np.ndarray, tangent: float) -> np.ndarray:
    """(2, F, 2n, 2n): the last step of `normal_vectors.across_and_along` for an even pattern, from two (F, n, n)."""
    count, n = len(minus), np.uint64(minus.shape[1])
    of_same, of_turned = _ROOT_2 / tangent**2, _ROOT_2 / tangent
    both = np.empty((2, count, 2 * minus.shape[1], 2 * minus.shape[1]))
    for f in range(count):
        for i in range(n):
            for j in range(n):
                same = scaled(of_same, minus[f, i, j]) - (0.5 * _ROOT_2 if i == j else 0.0)
                turned = scaled(of_turned, up[f, i, j])
                xx, yy = same.real + turned.real, same.real - turned.real
                xy, yx = turned.imag + same.imag, turned.imag - same.imag
                both[0, f, i, j], both[0, f, i, n + j], both[0, f, n + i, j], both[0, f, n + i, n + j] = xx, xy, yx, yy
                both[1, f, i, j], both[1, f, i, n + j], both[1, f, n + i, j], both[1, f, n + i, n + j] = (
                    yy,
                    -yx,
                    -xy,
                    xx,
                )
    return both


@kernel
def join_halves(halves: np.ndarray, block: int, out: np.ndarray) -> None:
    """Fill out[:, block] (F, N, N) with the matrices whose halves (F or 1, 2, n, n) are as `fill_halves` has them."""
    count = np.uint64(halves.shape[2])
    middle = count - np.uint64(1)
    for f in range(len(out)):
        own = min(f, len(halves) - 1)
        for i in range(count):
            upper, lower = middle - i, middle + i
            for j in range(count):
                even, odd = scaled(0.5, halves[own, 0, i, j]), scaled(0.5 if i else 0.0, halves[own, 1, i, j])
                out[f, block, upper, middle - j] = out[f, block, lower, middle + j] = even + odd
                out[f, block, upper, middle + j] = out[f, block, lower, middle - j] = even - odd
            out[f, block, upper, middle] = out[f, block, lower, middle] = halves[own, 0, i, 0]
