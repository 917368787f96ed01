"""The denominator of S, D = α - S̃·β, from a Chebyshev series of the threshold-free matrix S̃.

α and β are those of `surrogate.closure`. The rows of D are reference waves along (y, x), and its columns are the
true outgoing s and p waves of each port. A pole is a zero of d·det D, where d is the denominator of the series.
"""

import cmath
from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import kernel, routine, step
from fastrwa.kernels.backend.elimination import eliminate
from fastrwa.kernels.backend.products import multiply
from fastrwa.kernels.backend.scalars import reciprocal, scaled
from fastrwa.kernels.solver.kz import polar

# So many points share one pass over the coefficients, and their matrices still fit the second cache.
_POINTS_AT_ONCE = 12
# d is probed this share of `reach` away. A zero of d within about twice that distance is a hidden mode.
_PROBE = 0.03
# Around a point with no zero near, log|d| has its mean at the centre to this, and varies by no more than that.
_HARMONIC, _MOST_VARIATION = 0.02, 2.0


class Series(NamedTuple):
    """S̃ between reference ports, along a straight leg k = k(0) + t·velocity, as Σ c·T_i(x)·T_j(y).

    x = (k0 - centre) / half, and y runs from -1 to 1 over `span`.
    """

    degrees: np.ndarray  # (terms, 2): i and j
    coefficients: np.ndarray  # (terms, (2·ports)² + 1): d·S̃ by rows, in Cartesian frames, and then d
    centre: complex
    half: complex
    span: tuple[float, float]
    media: np.ndarray  # (degrees, 2, 2): the series in x of ε and μ, each in the cover and in the substrate
    side: np.ndarray  # (ports,)
    lateral: np.ndarray  # (ports,): kx + i·ky of each port's order at t = 0
    velocity: complex
    reference: float  # the admittance that ends the ports
    reach: float  # the distance in k0 over which S̃ is nearly quadratic


class SeriesAtK(NamedTuple):
    """A Series at one t."""

    coefficients: np.ndarray  # (degrees, entries)
    centre: complex
    half: complex
    media: np.ndarray
    side: np.ndarray
    lateral_squared: np.ndarray  # (ports,): |k + G|²
    turn: np.ndarray  # (ports,): exp(i·angle) of k + G
    reference: float
    reach: float


@kernel
def series_at(series: Series, t: float) -> SeriesAtK:
    degrees, terms, (first, last) = series.degrees, series.coefficients, series.span
    rows, highest = 0, 1
    for term in range(len(degrees)):
        rows, highest = max(rows, degrees[term, 0] + 1), max(highest, degrees[term, 1])
    weights = np.ones(highest + 1)
    weights[1] = (2 * t - first - last) / (last - first) if last > first else 0.0
    for j in range(2, highest + 1):
        weights[j] = 2 * weights[1] * weights[j - 1] - weights[j - 2]
    summed = np.zeros((rows, terms.shape[1]), np.complex128)
    for term in range(len(degrees)):
        target, source, weight = summed[degrees[term, 0]], terms[term], weights[degrees[term, 1]]
        for entry in range(len(source)):
            target[entry] += scaled(weight, source[entry])
    squares, turn = np.empty(len(series.side)), np.empty(len(series.side), np.complex128)
    for port in range(len(turn)):
        lateral = series.lateral[port] + t * series.velocity
        length, cos, sin = polar(lateral.real, lateral.imag)
        squares[port], turn[port] = length * length, complex(cos, sin)
    return SeriesAtK(
        summed, series.centre, series.half, series.media, series.side, squares, turn, series.reference, series.reach
    )


@routine
def _sum(at_k: SeriesAtK, coefficients: np.ndarray, k0: complex) -> tuple[complex, complex]:
    """One series in x, and its derivative with respect to k0, by Clenshaw's recurrence."""
    over_half = reciprocal(at_k.half)
    x, value, before, slope, slope_before = (k0 - at_k.centre) * over_half, 0j, 0j, 0j, 0j
    for degree in range(len(coefficients) - 1, 0, -1):
        slope, slope_before = 2 * (value + x * slope) - slope_before, slope
        value, before = coefficients[degree] + 2 * x * value - before, value
    return coefficients[0] + x * value - before, (value + x * slope - slope_before) * over_half


@routine
def cladding_square(at_k: SeriesAtK, side: int, k0: complex) -> tuple[complex, complex]:
    """ε·μ·k0² on one side, and its derivative."""
    (eps, eps_slope), (mu, mu_slope) = _sum(at_k, at_k.media[:, 0, side], k0), _sum(at_k, at_k.media[:, 1, side], k0)
    return eps * mu * k0 * k0, k0 * (2 * eps * mu + k0 * (eps_slope * mu + eps * mu_slope))


@routine
def wave_weights(at_k: SeriesAtK, k0: complex, kz: np.ndarray) -> np.ndarray:
    """(2, 2·ports): α and β."""
    weights, over_reference = np.empty((2, 2 * len(kz)), np.complex128), 1 / at_k.reference
    for side in range(2):
        for_s = reciprocal(2 * at_k.reference * k0 * _sum(at_k, at_k.media[:, 1, side], k0)[0])
        for_p = reciprocal(k0 * _sum(at_k, at_k.media[:, 0, side], k0)[0])
        for port in range(len(kz)):
            if at_k.side[port] == side:
                s, p, sign = kz[port] * for_s, kz[port] * for_p, side - 0.5
                weights[0, 2 * port], weights[0, 2 * port + 1] = 0.5 + s, sign * (p + over_reference)
                weights[1, 2 * port], weights[1, 2 * port + 1] = 0.5 - s, sign * (p - over_reference)
    return weights


@step
def _close(at_k: SeriesAtK, values: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out = Dᵀ, from the values of the series at one point."""
    size, scale = len(out), -reciprocal(values[-1])
    for port in range(size // 2):
        s, p, cos, sin = 2 * port, 2 * port + 1, at_k.turn[port].real, at_k.turn[port].imag
        of_s, of_p = weights[1, s] * scale, weights[1, p] * scale
        for row in range(size):
            y, x = values[row * size + s], values[row * size + p]
            out[s, row] = of_s * (scaled(cos, y) - scaled(sin, x))
            out[p, row] = of_p * (scaled(sin, y) + scaled(cos, x))
        out[s, s] += cos * weights[0, s]
        out[s, p] -= sin * weights[0, s]
        out[p, s] += sin * weights[0, p]
        out[p, p] += cos * weights[0, p]


@routine
def denominators(at_k: SeriesAtK, k0: np.ndarray, kz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Dᵀ (P, 2·ports, 2·ports) and d (P,), for k0 (P,) and kz (P, ports)."""
    count, size, (degrees, entries) = len(k0), 2 * kz.shape[1], at_k.coefficients.shape
    basis, values = np.ones((count, degrees), np.complex128), np.empty((count, entries), np.complex128)
    for point in range(count):
        x = (k0[point] - at_k.centre) * reciprocal(at_k.half)
        for j in range(1, degrees):
            basis[point, j] = x if j == 1 else 2 * x * basis[point, j - 1] - basis[point, j - 2]
    multiply(1.0, basis, at_k.coefficients, 0.0, values)
    matrices, scalars = np.empty((count, size, size), np.complex128), np.empty(count, np.complex128)
    for point in range(count):
        _close(at_k, values[point], wave_weights(at_k, k0[point], kz[point]), matrices[point])
        scalars[point] = values[point, -1]
    return matrices, scalars


@kernel
def log_determinants(at_k: SeriesAtK, k0: np.ndarray, kz: np.ndarray) -> np.ndarray:
    """log(d·det D), which is -∞ at every pole of the sheet that kz (P, ports) selects, and nowhere else."""
    size = 2 * kz.shape[1]
    logarithms, pivots = np.empty(len(k0), np.complex128), np.empty(size, np.int64)
    for first in range(0, len(k0), _POINTS_AT_ONCE):
        last = first + _POINTS_AT_ONCE
        matrices, scalars = denominators(at_k, k0[first:last], kz[first:last])
        for i in range(len(scalars)):
            if scalars[i] == 0:
                logarithms[first + i] = -np.inf
            else:
                logarithms[first + i] = cmath.log(scalars[i]) + eliminate(matrices[i], size, size, size, pivots)
    return logarithms


@kernel
def is_hidden(at_k: SeriesAtK, k0: complex) -> bool:
    """Whether S̃ has a pole of its own nearby: a mode that hardly couples to any reference port.

    log|d| is harmonic away from the zeros of d, so its mean over a circle is then its value at the centre.
    """
    series, offset = at_k.coefficients[:, -1], complex(_PROBE * at_k.reach)
    centre = np.log(abs(_sum(at_k, series, k0)[0]))
    mean, lowest, highest = 0.0, centre, centre
    for _ in range(4):
        value = np.log(abs(_sum(at_k, series, k0 + offset)[0]))
        mean, lowest, highest, offset = mean + value / 4, min(lowest, value), max(highest, value), 1j * offset
    return not abs(mean - centre) < _HARMONIC or highest - lowest > _MOST_VARIATION
