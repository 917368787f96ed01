"""Batches of matrices, one for each point. A batch of one serves every point.

A full matrix is (points, rows, columns), and so are waves. A diagonal matrix is (points, n), which keeps uniform
layers and claddings cheap without a second code path.
"""

import numpy as np

from fastrwa.kernels.backend.batches import invert_each, multiply_each

_NOT_WANTED = np.empty(0, dtype=complex)


def matmul(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right for stacks of full matrices, in real arithmetic as far as they are real."""
    if left.dtype.kind != "c":
        if right.dtype.kind != "c":
            return left @ right
        # Real and imaginary parts lie side by side in memory, which makes this one real product.
        return (left @ np.ascontiguousarray(right).view(float)).view(complex)
    # A transposed left factor is read where it lies, rather than copied, if it is the larger one.
    is_across = left.size > right.size and not left.flags.c_contiguous and left.mT.flags.c_contiguous
    if right.dtype.kind != "c" or is_across:
        return matmul(right.mT, left.mT).mT
    (*batch, rows, inner), (*others, _, columns) = left.shape, right.shape
    if left.size == rows * inner and len(others) >= len(batch):
        batch = others
    elif batch != others and (right.size != inner * columns or len(others) > len(batch)):
        return left @ right
    if rows == 1 or columns == 1 or not (left.size and right.size):
        return left @ right
    out = np.empty((*batch, rows, columns), dtype=complex)
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    multiply_each(left.reshape(-1, rows, inner), right.reshape(-1, inner, columns), out.reshape(-1, rows, columns))
    return out


def invert_in_place(matrices: np.ndarray) -> np.ndarray:
    """Invert contiguous, full matrices; a singular one is left not finite. Returns their log det before."""
    logarithms = np.empty(matrices.shape[:-2], dtype=complex)
    invert_each(matrices.reshape(-1, *matrices.shape[-2:]), logarithms.reshape(-1))
    return logarithms


def is_diagonal(matrix: np.ndarray) -> bool:
    return matrix.ndim == 2


def full(matrix: np.ndarray) -> np.ndarray:
    return matrix[:, :, None] * np.eye(matrix.shape[1]) if is_diagonal(matrix) else matrix


def diagonal_of(matrix: np.ndarray) -> np.ndarray:
    """A view of a full matrix's diagonal, which can be written to."""
    return np.einsum("...ii->...i", matrix)


def transposed(matrix: np.ndarray) -> np.ndarray:
    return matrix if is_diagonal(matrix) else matrix.mT


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if is_diagonal(left):
        return left * right if is_diagonal(right) else left[:, :, None] * right
    return left * right[:, None] if is_diagonal(right) else matmul(left, right)


def total(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if first.ndim == second.ndim:
        return first + second
    diagonal, other = (first, second) if is_diagonal(first) else (second, first)
    result = np.empty((max(len(first), len(second)), *other.shape[1:]), dtype=complex)
    result[...] = other
    diagonal_of(result)[...] += diagonal
    return result


def inverse(matrix: np.ndarray, may_be_real: bool = False) -> np.ndarray:
    """That of a full matrix is complex, unless it `may_be_real` and the matrix is."""
    if is_diagonal(matrix):
        return 1 / matrix
    result = np.array(matrix, dtype=float if may_be_real and matrix.dtype.kind != "c" else complex, order="C")
    invert_each(result if result.ndim == 3 else result.reshape(-1, *result.shape[-2:]), _NOT_WANTED)
    return result


def log_determinant(matrix: np.ndarray) -> np.ndarray:
    """(points,). Its real part is -inf for a singular matrix."""
    with np.errstate(all="ignore"):
        if is_diagonal(matrix):
            return np.log(matrix + 0j).sum(axis=1)
        sign, size = np.linalg.slogdet(matrix)
    return size + 1j * np.angle(sign)
