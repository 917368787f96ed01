"""Summing a tile's Chebyshev series at many points, with the coordinates that a run of them shares summed out once."""

import numpy as np

from fastrwa.kernels.backend.lanes import Index, Memory, in_lanes
from fastrwa.kernels.backend.simd import address, combine, moved
from fastrwa.kernels.backend.uncounted import inner_step
from fastrwa.kernels.surrogate.interpolation import DEGREES
from fastrwa.kernels.surrogate.surroundings import COORDINATES

# So many entries are summed at a time, in registers. A coefficient's width is a multiple of it.
ENTRIES_AT_ONCE = 4
# A shorter run of points with a common coordinate does not repay summing that coordinate out.
SHORTEST_RUN = 8
# Coordinates that differ by no more than this share of their size are equal but for rounding.
_SAME = 1e-15
# Mixes the degrees of a term into one integer: an odd number with no pattern in its bits.
_MIXER = 0x2545F4914F6CDD1D


@in_lanes
def _recur(table: Memory, first: Index, highest: Index) -> None:
    """Chebyshev's polynomials, from T_1 at first + 1."""
    twice = 2 * table.real(first + 1)
    table.put(first, twice.if_positive(1, 1))
    for position in (first + highest + 1).counted(first + 2):
        table.put(position, twice * table.real(position - 1) - table.real(position - 2))


@in_lanes
def _first_factors(table: Memory, a: Index, b: Index, basis: Memory, term: Index) -> None:
    basis.put(term, table.real(a) * table.real(b))


@in_lanes
def _next_factor(table: Memory, a: Index, basis: Memory, term: Index) -> None:
    basis.put(term, basis.real(term) * table.real(a))


@in_lanes
def _sum(coefficients: Memory, entry: Index, width: Index, basis: Memory, terms: Index, matrix: Memory) -> None:
    def products(term: Index) -> list:
        return [
            basis.real(term) * coefficients.number(2 * (entry + term * width) + j) for j in range(2 * ENTRIES_AT_ONCE)
        ]

    matrix.put(2 * entry, *terms.sum(2 * ENTRIES_AT_ONCE, products))


@inner_step
def next_run(points: np.ndarray, box: np.ndarray, order: np.ndarray, start: int, varying: int) -> tuple[int, int]:
    """Where the run of points from `start` ends, and the bits of the `varying` coordinates that are constant in it."""
    shared, end = 0, len(order)
    for d in range(box.shape[1] if start + SHORTEST_RUN <= end else 0):
        if varying >> d & 1:
            row, stop = points[COORDINATES + d], start + 1
            first, same = row[order[start]], _SAME * (abs(box[0, d]) + box[1, d])
            while stop < end and abs(row[np.uint64(order[np.uint64(stop)])] - first) <= same:
                stop += 1
            if stop >= start + SHORTEST_RUN:
                shared, end = shared | 1 << d, stop
    return end, shared


@inner_step
def merge_terms(degrees: np.ndarray, shared: int, places: np.ndarray, fewer: np.ndarray, keys: np.ndarray) -> int:
    """The terms that are left without the `shared` coordinates, and the place of each among them. Returns how many."""
    count = 0
    for term in range(len(degrees)):
        key, place = 0, 0
        for d in range(degrees.shape[1]):
            fewer[count, d] = 0 if shared >> d & 1 else degrees[term, d]
            key = key * _MIXER + fewer[count, d]
        keys[count] = key
        while keys[place] != key:
            place += 1
        places[term] = place
        count += place == count
    return count


@inner_step
def sum_out(
    degrees: np.ndarray,
    coefficients: np.ndarray,
    entries: tuple,
    values: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill the coefficients of the merged terms. entries: the first, the last and the width.

    values: (coordinates, DEGREES), the polynomials of the shared coordinates, and ones for the others.
    """
    (first, last, width), merged = entries, 0
    for term in range(len(degrees)):
        weight = 1.0
        for d in range(degrees.shape[1]):
            weight *= values[d, degrees[term, d]]
        source, target = (
            moved(address(coefficients), term * width + first),
            moved(address(out), places[term] * width + first),
        )
        if places[term] == merged:
            combine((target, last - first, (weight,), (source,)))
            merged += 1
        else:
            combine((target, last - first, (1.0, weight), (target, source)))


@inner_step
def sum_series(
    groups: int,
    degrees: np.ndarray,
    coefficients: np.ndarray,
    entries: tuple,
    highest: np.ndarray,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Fill a range of a matrix's entries. highest: each coordinate's degree.

    room: in lanes, the table (coordinates, DEGREES) that holds each coordinate as T_1, the basis, and the matrix.
    """
    (first, last, width), terms, coordinates = entries, len(degrees), degrees.shape[1]
    table, basis = (room[0], coordinates * DEGREES), (room[1], terms)
    one, other = 0, -1
    for d in range(coordinates):
        if highest[d] or d == 0:
            _recur(groups, (table, d * DEGREES, highest[d]))
        if highest[d]:
            one, other = d, one if highest[one] and one != d else -1
    for term in range(terms):
        second = other * DEGREES + degrees[term, other] if other >= 0 else 0
        _first_factors(groups, (table, one * DEGREES + degrees[term, one], second, basis, term))
        for d in range(other):
            if degrees[term, d]:
                _next_factor(groups, (table, d * DEGREES + degrees[term, d], basis, term))
    for entry in range(first, last, ENTRIES_AT_ONCE):
        _sum(groups, (coefficients, entry, width, basis, terms, (room[2], 2 * width)))
