"""Matrix products that copy nothing and cost little on small matrices.

Arrays are row-major with contiguous rows; slices of larger arrays are fine.
"""

from typing import Any

import numpy as np
from numba.extending import overload

from fastrwa.kernels.backend.compile import routine, step
from fastrwa.kernels.backend.lapack import NO, blas_is_threaded, gemm
from fastrwa.kernels.backend.scalars import is_real
from fastrwa.kernels.backend.simd import (
    DEPTH,
    SPLIT_WIDTH,
    TILE_VECTORS,
    address,
    combine,
    moved,
    new_strip,
    pack,
    pack_split,
    times_split_strip,
    times_strip,
    transpose_tile,
)
from fastrwa.kernels.backend.vectors import HAS_AVX512, IS_FAST, LANES

# As NumPy scalars these compile one `product`, where each literal would compile its own.
FULL, UPPER = np.False_, np.True_
# Below this many multiply-adds, waking BLAS threads does not pay.
_LEAST_SHARED = 2**21
# BLAS takes a triangle of a product as this many strips, of no less than this width.
_BLAS_STRIPS, _LEAST_BLAS_STRIP = 6, 32
# So many rows of the left factor stay in the second cache.
_MOST_ROWS = 256
# From so many rows, terms and columns, a complex product is quicker as three real ones than as four.
_LEAST_SPLIT = 16


def located(matrix: np.ndarray) -> Any:
    """(pointer, stride) of a matrix: a view that costs no reference count. For kernels only."""
    raise NotImplementedError


@overload(located, strict=False)
def _located(matrix: Any) -> Any:
    return lambda matrix: (address(matrix), max(matrix.strides[0] // matrix.itemsize, matrix.shape[1], 1))


@step
def _even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts that are no larger than `most`."""
    parts = (total + most - 1) // most
    return (total + parts - 1) // parts


@step
def _next_strip(left: int, vector: int, may_split: bool, upper: bool) -> tuple[int, bool]:
    """The width of the next strip when so many columns are left, and whether it takes Gauss's product.

    Odd columns make narrow strips, which waste work. They come last, or in a triangle first, where it is shortest.
    """
    whole = SPLIT_WIDTH if may_split else TILE_VECTORS * vector
    odd = left % whole
    if 0 < odd < vector + (not may_split):  # too few for a strip of their own
        odd = min(odd + whole, left)
    if odd == 0 or (left > odd and not upper):
        return whole, may_split
    width = min(TILE_VECTORS * vector, odd)
    return width - vector if 0 < odd - width <= vector else width, False


@step
def _times_strip(left: tuple, strip: Any, out: tuple, shape: tuple[int, int, int], diagonal: int, keep: bool) -> None:
    """`times_strip`. diagonal: the row at which the strip's first column may end."""
    (rows, depth, width), vector = shape, LANES if is_real(strip) else LANES // 2
    high = min(rows, max(diagonal + vector, 0)) if width > 2 * vector else rows
    for part in range(1 + (high < rows)):  # the rows that lie below the strip's first vector skip it
        first, skipped = part * high, part * vector
        lefts, target = moved(left[0], first * left[1]), moved(out[0], first * out[1] + skipped)
        own = (rows - high if part else high, depth, width - skipped)
        times_strip((lefts, left[1], moved(strip, skipped), target, out[1], own, keep))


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
    may_split = HAS_AVX512 and not is_real(c) and min(rows, inner) >= _LEAST_SPLIT
    strip, most = new_strip(c), _even_share(inner, DEPTH * LANES // SPLIT_WIDTH if may_split else DEPTH)
    for k in range(0, inner, most):
        depth, adds = min(most, inner - k), k > 0 or keep != 0.0
        for i in range(0, rows, _MOST_ROWS):
            lefts, j = moved(a, i * a_stride + k), 0
            while j < columns:
                n, is_split = _next_strip(columns - j, vector, may_split, upper)
                m = min((min(j + n, rows) if upper else rows) - i, _MOST_ROWS)
                source, target = moved(b, k * b_stride + j), moved(c, i * c_stride + j)
                if m > 0 and is_split:
                    pack_split((source, b_stride, depth, scale, strip))
                    times_split_strip((lefts, a_stride, strip, target, c_stride, (m, depth), adds))
                elif m > 0:
                    pack((source, b_stride, depth, n, scale, strip))
                    diagonal = j - i if upper else m
                    _times_strip((lefts, a_stride), strip, (target, c_stride), (m, depth, n), diagonal, adds)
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
    side = LANES if is_real(out) else LANES // 2
    whole = size - size % side
    for j in range(0, whole, side):
        for i in range(0, j if lower_only else whole, side):
            transpose_tile((moved(values, i * source_stride + j), source_stride, moved(target, j * stride + i), stride))
    for j in range(size):
        row, column = moved(target, j * stride), moved(values, j)
        first = 0 if j >= whole else j - j % side if lower_only else whole
        for i in range(first, j if lower_only else size):
            row[i] = column[i * source_stride]


@routine
def multiply_square(
    scale: float, left: np.ndarray, right: np.ndarray, keep: float, symmetric: bool, out: np.ndarray
) -> None:
    """As `multiply`, at half the work if the result is known to be symmetric."""
    product(scale, located(left), located(right), keep, located(out), (len(out), len(right), len(out)), symmetric)
    if symmetric:
        transpose(out, UPPER, out)
