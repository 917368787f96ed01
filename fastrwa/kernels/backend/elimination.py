"""Inverses and Gaussian elimination, in place.

A system of equations is stored with one *unknown* per row and one equation per column.
"""

from typing import Any

import numpy as np

from fastrwa.kernels.backend.compile import routine, step
from fastrwa.kernels.backend.products import FULL, located, product
from fastrwa.kernels.backend.scalars import logarithm_of, magnitude, reciprocal, times
from fastrwa.kernels.backend.simd import address, combine, exceeds, moved, new_strip, pivot_step

# Rows are eliminated this many at a time, a quarter as many in a small system, and twice as many in a large one
# of which no inverse is kept.
_PANEL = 64
# The diagonal entry is the pivot unless it is below this fraction of the largest, so that exchanges are rare.
_PIVOT_THRESHOLD = 0.5
# What `_gauss_jordan` leaves in the pivot columns: nothing of use, each panel's inverse, or the whole inverse.
_NOTHING, _PANEL_INVERSES, _INVERSE = np.arange(3)


@step
def _update(
    system: tuple, targets: tuple[int, int], done: tuple[int, int], columns: tuple[int, int], spare: Any
) -> None:
    """Remove from the rows `targets` their entries in the pivot columns of the reduced rows `done`.

    spare: room for those entries if `columns` takes them in, since their place then holds part of an inverse.
    """
    (origin, stride), count, depth, first = system, targets[1] - targets[0], done[1] - done[0], columns[0]
    rows, source = moved(origin, targets[0] * stride), moved(origin, done[0] * stride)
    left = (moved(rows, done[0]), stride)
    if first <= done[0]:
        for i in range(count):
            values = moved(rows, i * stride + done[0])
            combine((moved(spare, i * depth), depth, (1.0,), (values,)))
            combine((values, depth, (), ()))
        left = (spare, depth)
    right, out = (moved(source, first), stride), (moved(rows, first), stride)
    product(-1.0, left, right, 1.0, out, (count, depth, columns[1] - first), FULL)


@step
def _reduce_leaf(
    system: tuple, leaf: tuple[int, int], panel: tuple[int, int], columns: tuple[int, int, int], pivots: Any
) -> tuple[complex, float]:
    """Reduce up to four rows of a panel, and invert their pivot block in place. Returns its determinant, as `times`.

    leaf: its first row and its height. columns: the first to update, the end of the active ones, and the end.
    """
    (origin, stride), (start, height), (first, active, total) = system, leaf, columns
    running = (1.0 + 0.0j, 0.0)
    for i in range(start, start + height):
        row, own = moved(origin, i * stride), i - start
        j, bound = i, magnitude(row[i]) / _PIVOT_THRESHOLD
        if exceeds((moved(row, i), active - i, bound)):
            for column in range(i + 1, active):
                if magnitude(row[column]) > bound:
                    j, bound = column, magnitude(row[column])
            for r in range(panel[0] * stride, panel[1] * stride, stride):
                origin[r + i], origin[r + j] = origin[r + j], origin[r + i]
        pivots[i], pivot = j, row[i]
        running = times(running, complex(pivot if j == i else -pivot))
        # A short leaf names the pivot row in place of the missing ones; it is stored last.
        a = moved(origin, (start + (own + 1) % 4) * stride) if (own + 1) % 4 < height else row
        b = moved(origin, (start + (own + 2) % 4) * stride) if (own + 2) % 4 < height else row
        c = moved(origin, (start + (own + 3) % 4) * stride) if (own + 3) % 4 < height else row
        scale, weights = reciprocal(pivot), (-a[i], -b[i], -c[i])
        others = (moved(a, first), moved(b, first), moved(c, first))
        pivot_step((moved(row, first), total - first, scale, others, weights))
        a[i], b[i], c[i] = weights[0] * scale, weights[1] * scale, weights[2] * scale
        row[i] = scale
    return running


@routine
def _gauss_jordan(system: tuple, shape: tuple[int, int, int, int, int], kept: int, pivots: Any, spare: Any) -> complex:
    """`eliminate`, with shape = (rows, unknowns, active, total, apart). spare: a matrix's room, for a whole inverse.

    A panel of rows is reduced to [I | X] by halves, from leaves of four rows up, so that nearly all
    the work is in products and nothing triangular is ever solved.
    """
    (origin, stride), (rows, unknowns, _, _, apart), whole = system, shape, kept == _INVERSE
    running, panel, half = (1.0 + 0.0j, 0.0), _PANEL if whole else _panel(unknowns), unknowns // 2
    panel *= 2 if kept == _NOTHING and unknowns > 6 * _PANEL else 1
    spare = spare if whole else new_strip(origin)
    for edge in range(-(-apart % panel), unknowns, panel):
        top, bottom = max(edge, 0), min(edge + panel, unknowns)
        first, others = 0 if whole else top, ((0, top if whole else 0), (bottom, rows))
        active, total, width = shape[2], shape[3], bottom - top
        if bottom <= apart:
            active, total, others = half, half, ((bottom, half), (half + apart, rows))
        for leaf in range(top, bottom, 4):
            columns = (leaf if kept == _NOTHING else first, active, total)
            value, exponent = _reduce_leaf(system, (leaf, min(4, bottom - leaf)), (top, bottom), columns, pivots)
            running, size = times((running[0], running[1] + exponent), value), 4
            while size < width:
                start = top + ((leaf - top) & -size)
                stop, is_second = min(start + size, bottom), (start - top) & size
                targets = (start - size, start) if is_second else (stop, min(stop + size, bottom))
                if targets[1] > targets[0]:
                    _update(system, targets, (start, stop), (stop if kept == _NOTHING else first, total), spare)
                if not is_second and stop < bottom:
                    break
                size *= 2
        for targets in others:
            for start in range(targets[0], targets[1], 16):
                for i in range(top, bottom):
                    j = pivots[i]
                    if j != i:
                        for r in range(start * stride, min(start + 16, targets[1]) * stride, stride):
                            origin[r + i], origin[r + j] = origin[r + j], origin[r + i]
            start, stop = targets
            # A source has no part in the equations before its own.
            while stop > max(start, unknowns) and not exceeds((moved(origin, (stop - 1) * stride + top), width, 0.0)):
                stop -= 1
            if stop > start:
                _update(system, (start, stop), (top, bottom), (0 if whole else bottom, total), spare)
    return logarithm_of(running)


@step
def _panel(unknowns: int) -> int:
    return _PANEL if unknowns > 2 * _PANEL else _PANEL // 4


@routine
def invert(matrix: np.ndarray, scratch: np.ndarray, pivots: np.ndarray) -> complex:
    """Invert a square matrix in place, with as much scratch. Returns the logarithm of its determinant before."""
    size, (origin, stride) = matrix.shape[0], located(matrix)
    shape = (size, size, size, size, 0)
    logarithm = _gauss_jordan((origin, stride), shape, _INVERSE, address(pivots), address(scratch))
    for i in range(size - 1, -1, -1):
        first, second = moved(origin, i * stride), moved(origin, pivots[i] * stride)
        for j in range(size if pivots[i] != i else 0):
            first[j], second[j] = second[j], first[j]
    return logarithm


@routine
def eliminate(system: np.ndarray, unknowns: int, active: int, total: int, pivots: np.ndarray) -> complex:
    """Remove the first `unknowns` unknowns from `total` equations, pivoting among the first `active`.

    What remains of the other equations is left in system[unknowns:, unknowns:total].
    Returns the logarithm of the determinant of the pivot block.
    """
    shape = (system.shape[0], unknowns, active, total, 0)
    return _gauss_jordan(located(system), shape, _NOTHING, address(pivots), address(system))


@routine
def solve_rows(system: np.ndarray, unknowns: int, apart: int, pivots: np.ndarray) -> complex:
    """Multiply system[unknowns:, :unknowns] by the inverse of the block above it. Returns that block's log det.

    apart: so many first rows of each half of the block are zero in the other half's columns.
    """
    (origin, stride), count, panel = located(system), len(system) - unknowns, _panel(unknowns)
    rows, part, before = moved(origin, unknowns * stride), new_strip(origin), -apart % panel
    shape = (len(system), unknowns, unknowns, unknowns, apart)
    logarithm = _gauss_jordan((origin, stride), shape, _PANEL_INVERSES, address(pivots), origin)
    for edge in range((unknowns + before - 1) // panel * panel - before, -panel, -panel):
        top = max(edge, 0)
        width, block = min(edge + panel, unknowns) - top, moved(origin, top * stride)
        for first in range(0, count, 16):
            height, out = min(16, count - first), moved(rows, first * stride)
            for i in range(height):
                combine((moved(part, i * width), width, (1.0,), (moved(out, i * stride + top),)))
            solved = (moved(out, top), stride)
            product(1.0, (part, width), (moved(block, top), stride), 0.0, solved, (height, width, width), FULL)
            product(-1.0, solved, (block, stride), 1.0, (out, stride), (height, width, top), FULL)
    return logarithm
