"""Summing a patch's Chebyshev series at many points, with the coordinates that a run of them shares summed out once."""

import numpy as np

from fastrwa.kernels.backend.compile import kernel
from fastrwa.kernels.backend.lanes import Index, Memory, Real, in_lanes

DEGREES = 48
# Points with no common coordinate are taken this many at a time.
MANY = 64
# A shorter run of points with a common coordinate does not repay summing that coordinate out.
SHORTEST_RUN = 6
# Along a row of a map, a series often has no more terms than this.
SHORT = 5
# Scaled coordinates that differ by no more than this are equal but for rounding.
_SAME = 2e-15


@in_lanes
def _next_degree(table: Memory, position: Index, first: Index) -> None:
    table.put(position, 2 * table.real(first + 1) * table.real(position + -1) - table.real(position + -2))


@in_lanes
def _product(table: Memory, a: Index, b: Index, c: Index, basis: Memory, position: Index) -> None:
    basis.put(position, table.real(a) * table.real(b) * table.real(c))


@in_lanes
def _series(coefficients: Memory, at: Index, basis: Memory, terms: Index, out: Memory, to: Index) -> None:
    out.put(to, *terms.sum(8, lambda i: [basis.real(i) * coefficients.number(at + 8 * i + j) for j in range(8)]))


@in_lanes
def _short_series(basis: Memory, out: Memory, to: Index, *coefficients: Real) -> None:
    """Two sums of SHORT terms, the first constant. Their coefficients stay in registers for all groups."""
    terms = [basis.real(term) for term in range(1, SHORT)]
    rows = coefficients[:SHORT], coefficients[SHORT:]
    out.put(to, *(sum((term * value for term, value in zip(terms, row[1:], strict=True)), row[0]) for row in rows))


@kernel
def next_run(x: np.ndarray, order: np.ndarray, start: int, stop: int, varying: int) -> tuple[int, int]:
    """Where the run from `start` ends, and the bits of the coordinates that are constant in it."""
    first, shared, end = order[start], varying, start + SHORTEST_RUN
    for i in range(start + 1, min(end, stop)):
        for d in range(3):
            shared &= ~((abs(x[order[i], d] - x[first, d]) > _SAME) << d)
    if shared == 0 or end > stop:
        return min(start + MANY, stop), 0
    one, other = (0 if shared & 1 else 1 if shared & 2 else 2), (2 if shared & 4 else 1 if shared & 2 else 0)
    a, b, c = x[first, one], x[first, other], x[first, 1]
    while end < stop:
        at = np.uint64(order[np.uint64(end)])
        if abs(x[at, one] - a) > _SAME or abs(x[at, other] - b) > _SAME or (shared == 7 and abs(x[at, 1] - c) > _SAME):
            break
        end += 1
    return end, shared


@kernel
def sum_out(
    degrees: np.ndarray, coefficients: np.ndarray, x: np.ndarray, shared: int, fewer: np.ndarray, summed: np.ndarray
) -> int:
    """The polynomial with the `shared` coordinates set to x, in `fewer` and `summed`. Returns its count of terms."""
    terms, count = len(degrees), 0
    table, weights, slots = np.ones((3, DEGREES)), np.ones(terms), np.empty(terms, np.int64)
    known = np.full(DEGREES * DEGREES, -1, np.int16)
    for d in range(3):
        table[d, 1] = x[d]
        for degree in range(2, DEGREES if shared >> d & 1 else 0):
            table[d, degree] = 2.0 * x[d] * table[d, degree - 1] - table[d, degree - 2]
    for term in range(terms):
        key = 0
        for d in range(3):
            if shared >> d & 1:
                weights[term] *= table[d, degrees[term, d]]
            else:
                key = key * DEGREES + degrees[term, d]
        if known[key] < 0:
            known[key] = count
            for d in range(3):
                fewer[count, d] = 0 if shared >> d & 1 else degrees[term, d]
            count += 1
        slots[term] = known[key]
    blocks = coefficients.size // (8 * terms)
    summed[: 8 * blocks * count] = 0.0
    for block in range(blocks):
        for term in range(terms):
            source, target = np.uint64(8 * (block * terms + term)), np.uint64(8 * (block * count + slots[term]))
            for j in range(8):
                summed[target + np.uint64(j)] += weights[term] * coefficients[source + np.uint64(j)]
    return count


@kernel
def sum_polynomial(
    degrees: np.ndarray,
    coefficients: np.ndarray,
    blocks: int,
    groups: int,
    table: np.ndarray,
    basis: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """Fill matrix (groups, blocks, 8) from table (groups, 3, DEGREES), which holds degrees 0 and 1. All in lanes."""
    terms = len(degrees)
    t, b = (table, 3 * DEGREES), (basis, max(terms, SHORT))
    for d in range(3):
        highest = 0
        for term in range(terms):
            highest = max(highest, degrees[term, d])
        for degree in range(2, highest + 1):
            _next_degree(groups, (t, d * DEGREES + degree, d * DEGREES))
    for term in range(terms):
        _product(groups, (t, degrees[term, 0], DEGREES + degrees[term, 1], 2 * DEGREES + degrees[term, 2], b, term))
    m = (matrix, 8 * blocks)
    if not (2 < terms <= SHORT and groups > 1 and degrees[0, 0] + degrees[0, 1] + degrees[0, 2] == 0):
        for block in range(blocks):
            _series(groups, (coefficients, 8 * block * terms, b, terms, m, 8 * block))
        return
    for term in range(terms, SHORT):
        _product(groups, (t, 0, 0, 0, b, term))
    for block in range(blocks):
        for j in range(0, 8, 2):
            c = coefficients[8 * block * terms + j :]
            c3, d3 = (c[24], c[25]) if terms > 3 else (0.0, 0.0)
            c4, d4 = (c[32], c[33]) if terms > 4 else (0.0, 0.0)
            _short_series(groups, (b, m, 8 * block + j, c[0], c[8], c[16], c3, c4, c[1], c[9], c[17], d3, d4))
