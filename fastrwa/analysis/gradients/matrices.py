"""Batches of matrices, one for each point.

A full matrix is (points, n, n). A diagonal one is (points, 1, n), which keeps uniform layers and
claddings cheap without a second code path; there are always at least two channels.
"""

import numpy as np

from fastrwa.kernels.solver.adjoint import invert_each, multiply_each


def matmul(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right for complex stacks of matrices."""
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    if any(part.size != part.shape[-1] * part.shape[-2] and part.shape[:-2] != batch for part in (left, right)):
        return left @ right
    out = np.empty((*batch, left.shape[-2], right.shape[-1]), dtype=complex)
    multiply_each(*(np.ascontiguousarray(m, dtype=complex).reshape(-1, *m.shape[-2:]) for m in (left, right, out)))
    return out


def invert(matrices: np.ndarray) -> np.ndarray:
    """The inverses of a stack of full matrices. That of a singular one is not finite."""
    inverses = np.array(matrices, dtype=complex, order="C")
    invert_each(inverses.reshape(-1, *inverses.shape[-2:]))
    return inverses


def is_diagonal(matrix: np.ndarray) -> bool:
    return matrix.shape[1] == 1


def transposed(matrix: np.ndarray) -> np.ndarray:
    return matrix if is_diagonal(matrix) else matrix.swapaxes(1, 2)


def apply(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """(points, rows, n) row vectors times a matrix."""
    return rows * matrix if is_diagonal(matrix) else rows @ matrix


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if is_diagonal(right):
        return left * right
    return left.swapaxes(1, 2) * right if is_diagonal(left) else matmul(left, right)


def total(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if first.shape == second.shape:
        return first + second
    diagonal, full = (first, second.copy()) if is_diagonal(first) else (second, first.copy())
    np.einsum("pii->pi", full)[...] += diagonal[:, 0]
    return full


def round_trips(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The inverse of 1 - first @ second: the sum over all round trips between two mirrors."""
    loop = product(first, second)
    if is_diagonal(loop):
        return 1 / (1 - loop)
    np.negative(loop, out=loop)
    np.einsum("pii->pi", loop)[...] += 1
    loop = np.ascontiguousarray(loop)
    invert_each(loop)
    return loop
