"""Convolution matrices from tables of Fourier coefficients."""

import numpy as np
from numpy.typing import NDArray

from fastrwa.kernels.backend.compile import kernel
from fastrwa.kernels.backend.scalars import scaled


@kernel
def fill_toeplitz(
    tables: NDArray[np.complex128], rows: NDArray[np.int64], columns: NDArray[np.int64]
) -> NDArray[np.complex128]:
    """(F, T) tables to (F, N, N) matrices with [f, i, j] = tables[f, rows[i] + columns[j]]."""
    matrices = np.empty((tables.shape[0], rows.size, columns.size), dtype=np.complex128)
    for f in range(tables.shape[0]):
        for i in range(rows.size):
            for j in range(columns.size):
                matrices[f, i, j] = tables[f, rows[i] + columns[j]]
    return matrices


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
def join_halves(halves: np.ndarray, block: int, out: NDArray[np.complex128]) -> None:
    """Fill out[:, block] (F, N, N) with the matrices whose halves (F or 1, 2, n, n) are as `fill_halves` has them."""
    count = np.uint64(halves.shape[2])
    middle = count - np.uint64(1)
    for f in range(len(out)):
        pair, whole = halves[min(f, len(halves) - 1)], out[f, block]
        for i in range(count):
            upper, lower = whole[middle - i], whole[middle + i]
            for j in range(count):
                even, odd = scaled(0.5, pair[0, i, j]), scaled(0.5 if i else 0.0, pair[1, i, j])
                upper[middle - j] = lower[middle + j] = even + odd
                upper[middle + j] = lower[middle - j] = even - odd
            upper[middle] = lower[middle] = pair[0, i, 0]
