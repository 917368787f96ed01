"""Dense algebra on batches of small complex matrices, where a call to BLAS for each would cost more than its work.

The first axis runs over the batch. An argument with one entry on it serves the whole batch.
"""

import numpy as np

from fastrwa.kernels.backend.compile import kernel
from fastrwa.kernels.backend.elimination import invert
from fastrwa.kernels.backend.products import copy_columns, multiply
from fastrwa.kernels.backend.vectors import IS_FAST, LANES


@kernel
def multiply_each(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out[i] = left[i] @ right[i]."""
    (_, rows, columns), inner = out.shape, right.shape[1]
    # Fewer columns than fill a vector would go to BLAS, which first copies the left factor. Zeros widen them.
    narrow = IS_FAST and columns < LANES // 2
    wide = np.zeros((inner + rows if narrow else 0, LANES // 2), np.complex128)
    for i in range(out.shape[0]):
        first, second = left[min(i, left.shape[0] - 1)], right[min(i, right.shape[0] - 1)]
        if not narrow:
            multiply(1.0, first, second, 0.0, out[i])
            continue
        copy_columns(second, 0, columns, wide, 0)
        multiply(1.0, first, wide[:inner], 0.0, wide[inner:])
        copy_columns(wide[inner:], 0, columns, out[i], 0)


@kernel
def invert_each(matrices: np.ndarray, logarithms: np.ndarray) -> None:
    """Invert (count, n, n) matrices in place. logarithms: (count or 0,), take those of their determinants before."""
    count, size = matrices.shape[0], matrices.shape[1]
    scratch, pivots = np.empty((size, size), matrices.dtype), np.empty(size, np.int32)
    for i in range(count):
        logarithm = invert(matrices[i], scratch, pivots)
        if len(logarithms):
            logarithms[i] = logarithm


@kernel
def scatter_add(values: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
    """(count, size): the sums of values (count, M) by their index (M,). It is the transpose of indexing."""
    sums = np.zeros((values.shape[0], size), np.complex128)
    for i in range(values.shape[0]):
        for j in range(index.size):
            sums[i, index[j]] += values[i, j]
    return sums
