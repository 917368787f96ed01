"""Convolution matrices from tables of Fourier coefficients."""

import numpy as np

from fastrwa.fmm.harmonics import Harmonics
from fastrwa.fmm.tape import Array, linear, reshaped, scatter
from fastrwa.kernels.solver.toeplitz import fill_halves, fill_toeplitz


def gathered(tables: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    """(..., T) tables to (..., N, N) matrices with [i, j] = table[rows[i] + columns[j]]."""
    size = tables.shape[-1]

    def fill(values: np.ndarray) -> np.ndarray:
        flat = np.ascontiguousarray(values, dtype=complex).reshape(-1, size)
        return fill_toeplitz(flat, rows, columns).reshape(*values.shape[:-1], len(rows), len(columns))

    return linear(tables, fill, lambda cotangent: scatter(cotangent, rows[:, None] + columns, size))


def toeplitz(tables: Array, harmonics: Harmonics) -> Array:
    """(F, ..., 4 N1 + 1, 4 N2 + 1) coefficients to (F, ..., N, N) matrices [g, g'] = table[g - g'] (4)."""
    *batch, first, second = tables.shape
    if isinstance(tables, np.ndarray):  # the same, with less of Python's own time
        flat = np.ascontiguousarray(tables, dtype=complex).reshape(-1, first * second)
        matrices = fill_toeplitz(flat, harmonics.positions, harmonics.steps_back)
        return matrices.reshape(*batch, *matrices.shape[1:])
    return gathered(reshaped(tables, *batch[1:], first * second), harmonics.positions, harmonics.steps_back)


def toeplitz_halves(tables: np.ndarray, harmonics: Harmonics) -> np.ndarray:
    """The same for even tables, as (F, ..., 2, n, n) halves; see `centred`."""
    flat = np.ascontiguousarray(tables).reshape(-1, tables.shape[-2] * tables.shape[-1])
    halves = fill_halves(flat, harmonics.positions[len(harmonics) // 2 :])
    return halves.reshape(*tables.shape[:-2], *halves.shape[1:])
