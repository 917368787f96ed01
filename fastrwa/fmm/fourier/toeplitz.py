"""Convolution matrices from tables of Fourier coefficients."""

import math

import numpy as np

from fastrwa.fmm.harmonics import Harmonics
from fastrwa.fmm.tape import Array, linear, reshaped, scatter
from fastrwa.kernels.solver.toeplitz import fill_halves, fill_toeplitz


def gathered(tables: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    """(..., T) tables to (..., N, N) matrices with [i, j] = table[rows[i] + columns[j]]."""
    size = tables.shape[-1]
    return linear(
        tables,
        lambda values: _filled(values, values.shape[:-1], rows, columns),
        lambda cotangent: scatter(cotangent, rows[:, None] + columns, size),
    )


def _filled(tables: np.ndarray, batch: tuple[int, ...], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    count = math.prod(batch)
    matrices = np.empty((count, len(rows), len(columns)), dtype=complex)
    fill_toeplitz(
        np.ascontiguousarray(tables, dtype=complex).reshape(count, -1 if count else 0), rows, columns, matrices
    )
    return matrices if len(batch) == 1 else matrices.reshape(*batch, len(rows), len(columns))


def toeplitz(tables: Array, harmonics: Harmonics) -> Array:
    """(F, ..., 4 N1 + 1, 4 N2 + 1) coefficients to (F, ..., N, N) matrices [g, g'] = table[g - g'] (4)."""
    if isinstance(tables, np.ndarray):  # the same, with less of Python's own time
        return _filled(tables, tables.shape[:-2], harmonics.positions, harmonics.steps_back)
    *batch, first, second = tables.shape
    return gathered(reshaped(tables, *batch[1:], first * second), harmonics.positions, harmonics.steps_back)


def toeplitz_halves(tables: np.ndarray, harmonics: Harmonics) -> np.ndarray:
    """The same for even tables, as (F, ..., 2, n, n) halves; see `centred`."""
    flat = np.ascontiguousarray(tables).reshape(-1, tables.shape[-2] * tables.shape[-1])
    halves = fill_halves(flat, harmonics.positions[len(harmonics) // 2 :])
    return halves.reshape(*tables.shape[:-2], *halves.shape[1:])
