"""Convolution matrices from tables of Fourier coefficients."""

import numpy as np
from numpy.typing import NDArray

from fastrwa.kernels.backend.compile import kernel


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
