"""Matrix products that copy nothing and cost little on small matrices.

Arrays are row-major with contiguous rows; slices of larger arrays are fine.
"""

from typing import Any

import numpy as np
from numba.extending import overload

from fastrwa.kernels.backend.compile import routine
from fastrwa.kernels.backend.lapack import NO, blas_is_threaded, gemm
from fastrwa.kernels.backend.scalars import is_real
from fastrwa.kernels.backend.simd import DEPTH, TILE_VECTORS, address, combine, moved, new_strip, pack, times_strip
from fastrwa.kernels.backend.vectors import IS_FAST, LANES

# As NumPy scalars these compile one `product`, where each literal would compile its own.
FULL, UPPER = np.False_, np.True_
# Below this many multiply-adds, waking BLAS threads does not pay.
_LEAST_SHARED = 2**21
# BLAS takes a triangle of a product as this many strips, of no less than this width.
_BLAS_STRIPS, _LEAST_BLAS_STRIP = 6, 32
# So many rows of the left factor stay in the second cache.
_MOST_ROWS = 256


def located(matrix: np.ndarray) -> Any:
    """(pointer, stride) of a matrix: a view that costs no reference count. For kernels only."""
    raise NotImplementedError


@overload(located, strict=False)
def _located(matrix: Any) -> Any:
    return lambda matrix: (address(matrix), max(matrix.strides[0] // matrix.itemsize, matrix.shape[1], 1))


@routine
def product(
    scale: float, left: tuple, right: tuple, keep: float, out: tuple, shape: tuple[int, int, int], upper: bool
) -> None:
    """out = scale · left @ right + keep · out, each matrix given as (pointer, stride).

    shape: (rows, inner, columns). upper: what lies below the diagonal may be left undone.
    """
    rows, inner, columns = shape
    (a, a_stride), (b, b_stride), (c, c_stride) = left, right, out
    vector = LANES if is_real(c) else LANES // 2
    tiled = IS_FAST and inner > 0 and columns >= vector and (keep == 0.0 or keep == 1.0)
    if not tiled or (rows * inner * columns >= _LEAST_SHARED and blas_is_threaded()):
        width = max(columns // _BLAS_STRIPS + 1, _LEAST_BLAS_STRIP) if upper else max(columns, 1)
        for j in range(0, columns, width):
            n, m = min(width, columns - j), min(j + width, rows) if upper else rows
            gemm(c, (NO, NO, n, m, inner, scale, moved(b, j), b_stride, a, a_stride, keep, moved(c, j), c_stride))
        return
    strip, passes = new_strip(c), (inner + DEPTH - 1) // DEPTH
    most = (inner + passes - 1) // passes
    for k in range(0, inner, most):
        depth = min(most, inner - k)
        for i in range(0, rows, _MOST_ROWS):
            lefts, j = moved(a, i * a_stride + k), 0
            while j < columns:
                n = min(TILE_VECTORS * vector, columns - j)
                if 0 < columns - j - n <= vector:  # the last strip must hold more than one vector
                    n -= vector
                m = min((min(j + n, rows) if upper else rows) - i, _MOST_ROWS)
                if m > 0:
                    pack((moved(b, k * b_stride + j), b_stride, depth, n, scale, strip))
                    target = moved(c, i * c_stride + j)
                    times_strip((lefts, a_stride, strip, target, c_stride, (m, depth, n), k > 0 or keep != 0.0))
                j += n


@routine
def multiply(scale: float, left: np.ndarray, right: np.ndarray, keep: float, out: np.ndarray) -> None:
    """out = scale · left @ right + keep · out."""
    product(scale, located(left), located(right), keep, located(out), (len(out), left.shape[1], out.shape[1]), FULL)


@routine
def copy_columns(source: np.ndarray, first: int, count: int, out: np.ndarray, column: int) -> None:
    """out[:, column:][:, :count] = source[:, first:][:, :count], for as many rows as both have."""
    (values, source_stride), (target, stride) = located(source), located(out)
    for j in range(min(source.shape[0], out.shape[0])):
        combine((moved(target, j * stride + column), count, (1.0,), (moved(values, j * source_stride + first),)))


@routine
def transpose(source: np.ndarray, lower_only: bool, out: np.ndarray) -> None:
    """out = source.T. With `lower_only`, out may be source, which then becomes symmetric."""
    (values, source_stride), (target, stride), size = located(source), located(out), len(out)
    for start in range(0, size, 8):
        first = moved(values, start * source_stride)
        for j in range(start if lower_only else 0, size):
            row, count = moved(target, j * stride + start), min(j if lower_only else size, start + 8) - start
            if count == 8:
                for i in range(8):
                    row[i] = first[i * source_stride + j]
            else:
                for i in range(count):
                    row[i] = first[i * source_stride + j]


@routine
def multiply_square(
    scale: float, left: np.ndarray, right: np.ndarray, keep: float, symmetric: bool, out: np.ndarray
) -> None:
    """As `multiply`, at half the work if the result is known to be symmetric."""
    product(scale, located(left), located(right), keep, located(out), (len(out), len(right), len(out)), symmetric)
    if symmetric:
        transpose(out, UPPER, out)
