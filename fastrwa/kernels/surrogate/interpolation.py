"""Polynomials in any number of coordinates that hold only the terms they need.

A term is a product of one basis function for each coordinate. The set of terms is closed downward: with each term it
holds all those of lower degrees, and they come before it. A term's coefficient is a row of complex numbers.
"""

from typing import Any, NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import kernel, step
from fastrwa.kernels.backend.simd import address, combine, moved
from fastrwa.kernels.backend.uncounted import inner_step

# No coordinate has more basis functions than this.
DEGREES = 48
# So many entries of every coefficient are treated at a time, so that they stay in the second-level cache.
STRIP = 192
# The two sizes of a term: that of its largest entry, and that of a logarithm which is fitted beside the entries.
ENTRIES, LOGARITHM = 0, 1
# Coefficients below this that have stopped falling are rounding noise.
_NOISE = 1e-9
# Noise falls by less than this factor over three or four degrees.
_NOISE_FALL = 0.25
# The next term may be this many times what the last two suggest, and at least this share of the last.
_SURPRISE, _LEAST_RATIO = 3.0, 0.02
# Terms beyond the next are taken at once, to save rounds, if they are needed even when the ratio of sizes shrinks by
# this factor. An entire function's ratios do shrink, but by far less.
_OPTIMISM, _LOOK_AHEAD = 0.4, 6
# Below this share of a polynomial's negligible error, one term's contribution to another is left out.
_NO_CONTRIBUTION = 1e-3
_ALL_BUT_SIGN = 2**63 - 1


class Terms(NamedTuple):
    """Each is (room, coordinates), of integers. A term's neighbour along a coordinate is -1 where there is none."""

    degrees: np.ndarray
    below: np.ndarray
    above: np.ndarray


@step
def new_terms(room: int, coordinates: int) -> Terms:
    """The constant term, and room for more."""
    shape = (room, coordinates)
    terms = Terms(np.empty(shape, np.int64), np.empty(shape, np.int64), np.empty(shape, np.int64))
    for d in range(coordinates):
        terms.degrees[0, d], terms.below[0, d], terms.above[0, d] = 0, -1, -1
    return terms


@inner_step
def _add_above(terms: Terms, count: int, term: int, along: int) -> int:
    """Add the term above `term`, and those that it rests on, as far as there is room. Returns the new count."""
    degrees, below, above = terms
    while above[term, along] < 0 and count < len(degrees):
        base, d = term, 0
        while d < degrees.shape[1]:  # down to a term whose lower neighbours all have theirs
            lacks = d != along and below[base, d] >= 0 and above[below[base, d], along] < 0
            base, d = (below[base, d], 0) if lacks else (base, d + 1)
        for d in range(degrees.shape[1]):
            lower = base if d == along else -1 if below[base, d] < 0 else above[below[base, d], along]
            degrees[count, d], below[count, d], above[count, d] = degrees[base, d] + (d == along), lower, -1
            if lower >= 0:
                above[lower, d] = count
        count += 1
    return count


@inner_step
def _forget(terms: Terms, count: int) -> None:
    """Unlink the terms from `count` on, which were proposed and never taken."""
    for term in range(count):
        for d in range(terms.above.shape[1]):
            if terms.above[term, d] >= count:
                terms.above[term, d] = -1


@kernel
def add_terms(terms: Terms, count: int, wanted: np.ndarray, places: np.ndarray) -> int:
    """Add the terms of these degrees, and fill `places` with their positions. Returns the new count."""
    _forget(terms, count)
    for i in range(len(wanted)):
        term = 0
        for d in range(wanted.shape[1]):
            for _ in range(wanted[i, d]):
                if term >= 0:
                    count = _add_above(terms, count, term, d)
                    term = terms.above[term, d]
        places[i] = term
    return count


@inner_step
def _is_noise(terms: Terms, sizes: np.ndarray, term: int) -> bool:
    earlier = -1.0
    for d in range(terms.degrees.shape[1]):
        lower = term
        for back in range(1, min(terms.degrees[term, d], 4) + 1):
            lower = terms.below[lower, d]
            earlier = max(earlier, sizes[ENTRIES, lower]) if back >= 3 else earlier
    return 0.0 <= _NOISE_FALL * earlier < sizes[ENTRIES, term] <= _NOISE


@inner_step
def _size(sizes: np.ndarray, part: int, term: int) -> float:
    """As a measure for later terms. The constant term of a logarithm is arbitrary, and counts as 1."""
    return 1.0 if part == LOGARITHM and term == 0 else sizes[part, term] + 1e-100


@kernel
def propose_terms(terms: Terms, count: int, sizes: np.ndarray, bounds: tuple, highest: int, axes_only: bool) -> int:
    """Add the terms that their neighbours suggest are above the two `bounds`. Returns the new count.

    sizes: (2, terms). highest: the limit of each degree. axes_only: add none that mixes coordinates.
    """
    degrees, below, above = terms
    _forget(terms, count)
    total = count
    for term in range(count):
        excess = max(sizes[ENTRIES, term] / bounds[ENTRIES], sizes[LOGARITHM, term] / bounds[LOGARITHM])
        if not excess > 1.0 or (sizes[LOGARITHM, term] <= bounds[LOGARITHM] and _is_noise(terms, sizes, term)):
            continue
        order = 0
        for d in range(degrees.shape[1]):
            order += degrees[term, d]
        for d in range(degrees.shape[1]):
            if not 0 <= above[0, d] < count or 0 <= above[term, d] < count or (axes_only and order > degrees[term, d]):
                continue
            last = term if degrees[term, d] else above[0, d]
            before, ratio, trend = below[last, d], 0.0, 0.0
            for part in range(2):
                if sizes[part, term] > bounds[part]:
                    one = sizes[part, last] / _size(sizes, part, before)
                    two = one if below[before, d] < 0 else sizes[part, last] / _size(sizes, part, below[before, d])
                    ratio, trend = max(ratio, one), max(trend, min(one, np.sqrt(two), 0.5))
            at, forecast = term, excess * max(_SURPRISE * ratio, _LEAST_RATIO)
            for ahead in range(1, _LOOK_AHEAD + 1):
                if at < 0 or forecast <= 1.0 or degrees[at, d] >= highest:
                    break
                total = _add_above(terms, total, at, d)
                at, forecast = above[at, d], excess * (_OPTIMISM * trend) ** (ahead + 1)
    return total


@inner_step
def _add_rows(out: Any, keep: float, first: Any, stride: int, width: int, rows: Any, weights: Any, count: int) -> None:
    """out = keep·out + Σ weight·row, where row i starts at first + i·stride. The lists have room for three more."""
    for i in range(count, count + 3):
        rows[i], weights[i] = rows[0], 0.0
    if keep == 0.0:
        combine((out, width, (), ()))
    for i in range(0, count, 4):
        a, b = moved(first, rows[i] * stride), moved(first, rows[i + 1] * stride)
        c, d = moved(first, rows[i + 2] * stride), moved(first, rows[i + 3] * stride)
        combine((out, width, (1.0, weights[i], weights[i + 1], weights[i + 2], weights[i + 3]), (out, a, b, c, d)))


@kernel
def interpolate(
    start: int, stop: int, _: int, terms: Terms, new: tuple, at_nodes: np.ndarray, table: np.ndarray, turns: bool
) -> None:
    """Turn the rows new[0] to new[1] of `table` from values at their nodes into coefficients in Newton's basis.

    start, stop: the strips of its columns. at_nodes: (coordinates, node, basis function), triangular with ones on its
    diagonal. turns: the last column is a logarithm, which takes the branch nearest to the polynomial.
    """
    rows, weights, stride = np.empty(new[1] + 3, np.int64), np.empty(new[1] + 3, at_nodes.dtype), table.shape[1]
    degrees, below, last = terms.degrees, terms.below, terms.degrees.shape[1] - 1
    reached = np.empty(last + 1, np.int64)  # by steps down along the coordinates up to each
    for left in range(start * STRIP, min(stop * STRIP, stride), STRIP):
        first, width = moved(address(table), left), min(STRIP, stride - left)
        for term in range(new[0], new[1]):
            count, lower, along = 0, term, 0
            while True:  # over the terms whose degrees are nowhere higher; the others vanish at its node
                for d in range(along, last + 1):
                    reached[d] = lower
                along = last
                while along >= 0 and below[reached[along], along] < 0:
                    along -= 1
                if along < 0:
                    break
                lower = below[reached[along], along]
                weight = -at_nodes[0, degrees[term, 0], degrees[lower, 0]]
                for d in range(1, last + 1):
                    weight *= at_nodes[d, degrees[term, d], degrees[lower, d]]
                rows[count], weights[count] = lower, weight
                count += 1
            _add_rows(moved(first, term * stride), 1.0, first, stride, width, rows, weights, count)
            if turns and left + width == stride:
                table[term, stride - 1] -= 2j * np.pi * np.rint(table[term, stride - 1].imag / (2 * np.pi))


@kernel
def measure(table: np.ndarray, first: int, last: int, width: int, sizes: np.ndarray) -> None:
    """Fill sizes[first:last] with the largest real or imaginary part among the first `width` entries of those rows."""
    bits, largest = table.view(np.int64), np.empty(1, np.int64)
    for row in range(first, last):
        most = 0
        for column in range(2 * width):  # as integers, positive floats keep their order and the loop is vectorised
            most = max(most, bits[row, column] & _ALL_BUT_SIGN)
        largest[0] = most
        sizes[row] = largest.view(np.float64)[0]


@step
def _without_smallest(terms: Terms, sizes: np.ndarray, negligible: float, places: np.ndarray) -> Terms:
    """The terms that are left when the smallest are dropped, up to this total. Fills each one's new place, or -1."""
    count, coordinates, least = len(sizes), terms.degrees.shape[1], negligible
    for term in range(count - 1, -1, -1):  # a term counts as no smaller than those that rest on it
        for d in range(coordinates):
            if terms.below[term, d] >= 0:
                sizes[terms.below[term, d]] = max(sizes[terms.below[term, d]], sizes[term])
    while least > 0.0:
        dropped = 0.0
        for term in range(count):
            dropped += sizes[term] if sizes[term] < least else 0.0
        if dropped <= negligible:
            break
        least *= 0.7
    kept = 0
    for term in range(count):
        places[term] = -1 if term and sizes[term] < least else kept
        kept += places[term] >= 0
    fewer = new_terms(kept, coordinates)
    for term in range(count):
        for d in range(coordinates if places[term] >= 0 else 0):
            lower, upper = terms.below[term, d], terms.above[term, d]
            fewer.degrees[places[term], d] = terms.degrees[term, d]
            fewer.below[places[term], d] = places[lower] if lower >= 0 else -1
            fewer.above[places[term], d] = places[upper] if 0 <= upper < count else -1
    return fewer


@kernel
def change_basis(
    terms: Terms, table: np.ndarray, sizes: np.ndarray, width: int, along: int, change: np.ndarray, negligible: float
) -> tuple[Terms, np.ndarray, np.ndarray]:
    """The same polynomial in another basis along one coordinate: its terms, its first `width` entries and their sizes.

    change: upper triangular; column n is the old function n in the new basis. Terms are dropped up to `negligible`.
    """
    count, stride = len(sizes), table.shape[1]
    bounds, places = np.empty(count), np.empty(count, np.int64)
    for term in range(count):
        bounds[term], upper = 0.0, term
        while 0 <= upper < count:
            bounds[term] += abs(change[terms.degrees[term, along], terms.degrees[upper, along]]) * sizes[upper]
            upper = terms.above[upper, along]
    fewer = _without_smallest(terms, bounds, negligible, places)
    out, new_sizes = np.empty((len(fewer.degrees), width), np.complex128), np.empty(len(fewer.degrees))
    rows, weights = np.empty(DEGREES + 3, np.int64), np.empty(DEGREES + 3)
    for lowest in range(count):
        term = lowest if terms.degrees[lowest, along] == 0 else -1
        while 0 <= term < count and places[term] >= 0:  # neighbours in turn, since they read the same rows
            used, upper = 0, term
            while 0 <= upper < count:
                rows[used], weights[used] = upper, change[terms.degrees[term, along], terms.degrees[upper, along]]
                used += upper == term or abs(weights[used]) * sizes[upper] > _NO_CONTRIBUTION * negligible
                upper = terms.above[upper, along]
            place = places[term]
            _add_rows(moved(address(out), place * width), 0.0, address(table), stride, width, rows, weights, used)
            measure(out, place, place + 1, width, new_sizes)
            term = terms.above[term, along]
    return fewer, out, new_sizes
