"""The poles near one point of the Riemann surface, in a variable that is regular there."""

import cmath
from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import routine, step
from fastrwa.kernels.backend.elimination import invert
from fastrwa.kernels.backend.lapack import eigenvectors
from fastrwa.kernels.backend.products import multiply
from fastrwa.kernels.backend.scalars import reciprocal, scaled, squared
from fastrwa.kernels.surrogate.denominator import (
    SeriesAtK,
    cladding_square,
    denominators,
    is_hidden,
    log_determinants,
    wave_weights,
)

# So many poles are sought at once: a hexagonal lattice makes six degenerate, and their neighbours must show too.
MOST_MODES = 10
# Below this |kz/k0|, kz fixes a point better than k0 does.
NEAR_THRESHOLD = 0.25
# Thresholds whose kz² differ by less than this share of k0² coincide.
_COINCIDENT = 1e-12
# In units of the chart's radius: the step of the differences, and the point at which D is inverted. At the centre
# itself D may be singular to rounding.
_DIFFERENCE_STEP, SHIFT = 1e-4, 1e-4 * cmath.exp(1j)
# Each iteration purifies a mode by the ratio of its distance to that of the first mode outside the subspace.
_ITERATIONS = 4
# A vector with a larger relative residual is a mixture of far modes.
_RESIDUAL = 0.02
# The determinant's Taylor series comes from this many points, on a circle of this share of the radius.
_CIRCLE_POINTS, _CIRCLE = 20, 0.25
_MOST_NEWTON_STEPS, _MOST_ABERTH_STEPS, _ROUNDING = 12, 60, 1e-15


class Chart(NamedTuple):
    """A local variable: k0, or else the kz of a threshold nearby, in which the branch point is an ordinary point."""

    k0: complex
    kz: np.ndarray  # (ports,)
    tangent: np.ndarray  # (ports,): the derivative of each kz
    port: int  # whose kz the variable is, or -1
    slope: complex  # the derivative of k0
    size: float  # the series' `reach`, in the variable
    radius: float  # the same, or the distance to another branch point if that is less


class Modes(NamedTuple):
    """Poles near a chart's centre, nearest first. Farther ones are rough, and some are artefacts of the expansion."""

    offsets: np.ndarray  # (modes,), in the chart's variable
    amplitudes: np.ndarray  # (modes, 2·ports): the null vectors of D
    waves: np.ndarray  # (modes, 2·ports): their outgoing reference waves along (y, x), which are smooth at k = 0
    is_hidden: bool  # they come from the determinant, and their vectors are zero


@routine
def inner(first: np.ndarray, second: np.ndarray) -> complex:
    total = 0j
    for i in range(len(first)):
        total += first[i].conjugate() * second[i]
    return total


@routine
def combine(keep: complex, target: np.ndarray, weight: complex, source: np.ndarray) -> None:
    """target = keep·target + weight·source."""
    for i in range(len(target)):
        target[i] = keep * target[i] + weight * source[i]


@routine
def normalise(vector: np.ndarray) -> None:
    combine(0j, vector, complex(1 / (np.sqrt(inner(vector, vector).real) + 1e-150)), vector)


@routine
def orthonormalise(rows: np.ndarray, row: int) -> None:
    """One step of Gram and Schmidt. It is taken twice, since the rows may be nearly parallel."""
    for _ in range(2):
        for other in range(row):
            combine(1 + 0j, rows[row], -inner(rows[other], rows[row]), rows[other])
        normalise(rows[row])


@routine
def rising(values: np.ndarray) -> np.ndarray:
    """The order that sorts a few values; equal ones keep theirs."""
    order = np.empty(len(values), np.int64)
    for i in range(len(values)):
        place = i
        while place and values[order[place - 1]] > values[i]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = i
    return order


@routine
def selected(modes: Modes, order: np.ndarray, origin: complex) -> Modes:
    """The modes in this order, with their offsets measured from `origin`."""
    offsets, size = np.empty(len(order), np.complex128), modes.waves.shape[1]
    vectors = np.empty((2, len(order), size), np.complex128)
    for i in range(len(order)):
        offsets[i] = modes.offsets[order[i]] - origin
        for j in range(size):
            vectors[0, i, j], vectors[1, i, j] = modes.amplitudes[order[i], j], modes.waves[order[i], j]
    return Modes(offsets, vectors[0], vectors[1], modes.is_hidden)


@routine
def _k0_with(at_k: SeriesAtK, port: int, kz: complex, start: complex) -> complex:
    """The k0 near `start` at which a port has this kz. Newton's method runs in k0², in which kz² is nearly linear."""
    k0 = start
    for _ in range(_MOST_NEWTON_STEPS):
        square, slope = cladding_square(at_k, at_k.side[port], k0)
        excess = (square - at_k.lateral_squared[port] - kz * kz) * reciprocal(slope)
        k0 = cmath.sqrt(k0 * (k0 - 2 * excess))
        if abs(excess) < _ROUNDING * abs(k0):
            break
    return k0 if abs(k0 - start) < abs(start) else start


@routine
def _follow_roots(at_k: SeriesAtK, k0: complex, port: int, kz: np.ndarray) -> None:
    """In place, replace estimates of kz by the nearer roots. A `port` keeps its own, to which k0 was fitted."""
    squares = (cladding_square(at_k, 0, k0)[0], cladding_square(at_k, 1, k0)[0])
    own, origin = (kz[port] ** 2, squares[at_k.side[port]] - at_k.lateral_squared[port]) if port >= 0 else (0j, 0j)
    for i in range(len(kz)):
        square = squares[at_k.side[i]] - at_k.lateral_squared[i]
        # Thresholds that coincide but for rounding keep one kz, however small it is.
        root = cmath.sqrt(
            own if abs(square - origin) < _ROUNDING * abs(squares[at_k.side[i]]) else square - origin + own
        )
        kz[i] = -root if (root * kz[i].conjugate()).real < 0 else root


@routine
def chart_at(at_k: SeriesAtK, k0: complex, estimates: np.ndarray) -> Chart:
    """The chart at the point of the Riemann surface that is nearest to estimates of k0 and of every kz."""
    kz, nearest = estimates.copy(), 0
    for i in range(len(kz)):
        nearest = i if squared(kz[i]) < squared(kz[nearest]) else nearest
    if abs(kz[nearest]) < NEAR_THRESHOLD * abs(k0):
        k0 = _k0_with(at_k, nearest, kz[nearest], k0)
    else:
        nearest = -1
    _follow_roots(at_k, k0, nearest, kz)
    slopes = (cladding_square(at_k, 0, k0)[1], cladding_square(at_k, 1, k0)[1])
    port, least = -1, 2 * at_k.reach
    for i in range(len(kz)):
        kz[i] = kz[i] if kz[i] != 0 else _ROUNDING * k0
        distance = squared(kz[i]) / abs(slopes[at_k.side[i]])  # in k0, to the branch point
        if distance < least:
            port, least = i, distance
    slope, size, radius = 1 + 0j, at_k.reach, at_k.reach
    if port >= 0:
        own = slopes[at_k.side[port]]
        slope, span = 2 * kz[port] * reciprocal(own), at_k.reach * abs(own)
        size = radius = min(span / abs(2 * kz[port]), np.sqrt(span))
        for i in range(len(kz)):
            square = kz[port] ** 2 - kz[i] ** 2 * own * reciprocal(slopes[at_k.side[i]])  # at i's branch point
            if abs(square) > _COINCIDENT * squared(k0):
                radius = min(radius, abs(cmath.sqrt(square) - kz[port]), abs(cmath.sqrt(square) + kz[port]))
    tangent = np.empty_like(kz)
    for i in range(len(kz)):
        tangent[i] = slope * slopes[at_k.side[i]] * reciprocal(2 * kz[i])
    return Chart(k0, kz, tangent, port, slope, size, radius)


@routine
def point_of(at_k: SeriesAtK, chart: Chart, offset: complex, kz: np.ndarray) -> complex:
    """k0 at an offset in the chart's variable. Fills kz."""
    for i in range(len(kz)):
        kz[i] = chart.kz[i] + offset * chart.tangent[i]
    k0 = chart.k0 + offset if chart.port < 0 else _k0_with(at_k, chart.port, kz[chart.port], chart.k0)
    _follow_roots(at_k, k0, chart.port, kz)
    return k0


@step
def _companion(at_k: SeriesAtK, chart: Chart) -> np.ndarray:
    """C, B and A⁻¹ stacked, where Dᵀ ≈ A + B·u + C·u² and u is the offset from SHIFT, in units of the radius."""
    size, k0, kz = 2 * len(chart.kz), np.empty(3, np.complex128), np.empty((3, len(chart.kz)), np.complex128)
    for i in range(3):
        k0[i] = point_of(at_k, chart, complex((i - 1) * _DIFFERENCE_STEP * chart.radius), kz[i])
    matrices = denominators(at_k, k0, kz)[0].reshape(3, size * size)
    below, here, above = matrices[0], matrices[1], matrices[2]
    for i in range(size * size):
        slope = scaled(0.5 / _DIFFERENCE_STEP, above[i] - below[i])
        curve = scaled(0.5 / _DIFFERENCE_STEP**2, (above[i] - here[i]) + (below[i] - here[i]))
        below[i], here[i], above[i] = curve, slope + 2 * SHIFT * curve, here[i] + SHIFT * (slope + SHIFT * curve)
    stacked = matrices.reshape(3 * size, size)
    invert(stacked[2 * size :], np.empty((size, size), np.complex128), np.empty(size, np.int64))
    return stacked


@step
def _iterate(companion: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Subspace iteration on rows (v, v/u), whose eigenvalues are 1/u. Returns the last basis; `image` is its image."""
    width, size = len(image), companion.shape[1]
    basis, right = np.empty_like(image), np.empty((2, width, size), np.complex128)
    for _ in range(_ITERATIONS):
        for row in range(width):
            for i in range(2 * size):
                basis[row, i] = image[row, i]
            orthonormalise(basis, row)
        multiply(1.0, basis, companion[: 2 * size], 0.0, right[0])
        multiply(-1.0, right[0], companion[2 * size :], 0.0, right[1])
        for row in range(width):
            for i in range(size):
                image[row, i], image[row, size + i] = basis[row, size + i], right[1, row, i]
    return basis


@routine
def modes_of_matrix(at_k: SeriesAtK, chart: Chart, start: np.ndarray) -> Modes:
    """The nearest eigenvalues of D, expanded to second order, from the rows of `start` (width, 4·ports).

    First order would miss a pole's image across a threshold, which has the same vector.
    """
    image, width, size = start.copy(), len(start), 2 * len(chart.kz)
    basis = _iterate(_companion(at_k, chart), image)
    small, mixes = np.empty((width, width), np.complex128), np.empty((width, width), np.complex128)
    for i in range(width):
        for j in range(width):
            small[i, j] = inner(basis[j], image[i])
    eigenvectors(small, mixes)
    before, after = np.empty_like(basis), np.empty_like(basis)
    multiply(1.0, mixes, basis, 0.0, before)
    multiply(1.0, mixes, image, 0.0, after)
    alpha, vectors = wave_weights(at_k, chart.k0, chart.kz)[0], np.empty((2, width, size), np.complex128)
    offsets, distances, count = np.empty(width, np.complex128), np.empty(width), 0
    for mode in range(width):
        value = inner(before[mode], after[mode])
        for port in range(size // 2):
            s, p, cos, sin = 2 * port, 2 * port + 1, at_k.turn[port].real, at_k.turn[port].imag
            vectors[0, mode, s], vectors[0, mode, p] = after[mode, s], after[mode, p]
            of_s, of_p = alpha[s] * after[mode, s], alpha[p] * after[mode, p]
            vectors[1, mode, s], vectors[1, mode, p] = cos * of_s + sin * of_p, cos * of_p - sin * of_s
        normalise(vectors[1, mode])
        combine(reciprocal(value), after[mode], -1 + 0j, before[mode])
        offsets[mode], residual = chart.radius * (SHIFT + reciprocal(value)), inner(after[mode], after[mode]).real
        is_pure = residual < _RESIDUAL**2
        distances[mode], count = abs(offsets[mode]) if is_pure else 1e100 * residual, count + is_pure
    return selected(Modes(offsets, vectors[0], vectors[1], False), rising(distances)[: max(count, 1)], 0j)


@step
def _roots(polynomial: np.ndarray) -> np.ndarray:
    """Aberth's method, from a spiral around the unit circle. Only the roots inside that circle need settle."""
    roots = np.empty(len(polynomial) - 1, np.complex128)
    for i in range(len(roots)):
        roots[i] = cmath.rect(0.7 * 1.2**i, 2.4 * i)
    for _ in range(_MOST_ABERTH_STEPS):
        largest = 0.0
        for i in range(len(roots)):
            value, slope, repulsion = 0j, 0j, 0j
            for degree in range(len(roots), -1, -1):
                value, slope = value * roots[i] + polynomial[degree], slope * roots[i] + value
            for j in range(len(roots)):
                repulsion += reciprocal(roots[i] - roots[j]) if j != i else 0j
            move = value * reciprocal(slope - value * repulsion)
            if squared(move) < np.inf:
                roots[i] -= move
                largest = max(largest, squared(move) / max(squared(roots[i]), 1.0) ** 8)
        if largest < 1e-24:
            break
    return roots


@routine
def _modes_of_determinant(at_k: SeriesAtK, chart: Chart) -> Modes:
    """The roots of the Taylor series of d·det D."""
    k0, kz = np.empty(_CIRCLE_POINTS, np.complex128), np.empty((_CIRCLE_POINTS, len(chart.kz)), np.complex128)
    radius, angle = _CIRCLE * chart.radius, 2 * np.pi / _CIRCLE_POINTS
    for i in range(_CIRCLE_POINTS):
        k0[i] = point_of(at_k, chart, cmath.rect(radius, i * angle), kz[i])
    logarithms, highest = log_determinants(at_k, k0, kz), -np.inf
    for i in range(_CIRCLE_POINTS):
        highest = max(highest, logarithms[i].real)
    taylor = np.zeros(_CIRCLE_POINTS, np.complex128)
    for i in range(_CIRCLE_POINTS):
        term, turn = cmath.exp(logarithms[i] - highest), cmath.rect(1.0, -i * angle)
        for degree in range(_CIRCLE_POINTS):
            taylor[degree], term = taylor[degree] + term, term * turn
    offsets, distances, count = _roots(taylor), np.empty(_CIRCLE_POINTS - 1), 0
    for i in range(len(offsets)):
        distances[i] = abs(offsets[i])
        offsets[i], count = radius * offsets[i], count + (distances[i] < 1)
    zeros = np.zeros((len(offsets), 2 * len(chart.kz)), np.complex128)
    return selected(Modes(offsets, zeros, zeros, True), rising(distances)[: min(max(count, 1), MOST_MODES)], 0j)


@routine
def modes_near(at_k: SeriesAtK, chart: Chart, start: np.ndarray) -> Modes:
    return _modes_of_determinant(at_k, chart) if is_hidden(at_k, chart.k0) else modes_of_matrix(at_k, chart, start)
