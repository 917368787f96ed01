"""Convolution matrices from tables of Fourier coefficients."""

import numpy as np

from fastrwa.fmm.harmonics import Harmonics
from fastrwa.fmm.tape import Array, linear, reshaped, scatter
from fastrwa.kernels.solver.toeplitz import fill_toeplitz


def gathered(tables: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    """(..., T) tables to (..., N, N) matrices with [i, j] = table[rows[i] + columns[j]]."""
    size = tables.shape[-1]

    def fill(values: np.ndarray) -> np.ndarray:
        flat = np.ascontiguousarray(values, dtype=complex).reshape(-1, size)
        return fill_toeplitz(flat, rows, columns).reshape(*values.shape[:-1], len(rows), len(columns))

    return linear(tables, fill, lambda cotangent: scatter(cotangent, rows[:, None] + columns, size))


def table_positions(harmonics: Harmonics) -> np.ndarray:
    """(N,): where each harmonic is in a flattened table of (4 N1 + 1, 4 N2 + 1) coefficients."""
    n1, n2 = harmonics.reach
    return (harmonics.orders[:, 0] + 2 * n1) * (4 * n2 + 1) + harmonics.orders[:, 1] + 2 * n2


def toeplitz(tables: Array, harmonics: Harmonics) -> Array:
    """(F, ..., 4 N1 + 1, 4 N2 + 1) coefficients to (F, ..., N, N) matrices [g, g'] = table[g - g'] (4)."""
    size, positions = tables.shape[-2] * tables.shape[-1], table_positions(harmonics)
    return gathered(reshaped(tables, *tables.shape[1:-2], size), positions, size // 2 - positions)
