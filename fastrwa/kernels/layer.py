"""The solutions inside a patterned layer, from matrix products alone.

With e = E∥, u = -i(Hy, -Hx) and lengths in units of 1/k0, de/dz = -uP and du/dz = eQ for row
vectors. A layer of half-thickness h has n solutions with e even in z and n with e odd. With M = QP,
C = cos(h√M) and S = sin(h√M)/√M, their fields on the lower face are the rows of

    even: e = C, u = SQ          odd: e = -PS, u = cos(h√(PQ))

Any common factor of C and S gives the same space of solutions, so the two polynomials of a Padé
approximant of tan serve for them. A thick layer is reached by doubling.

Channels are the p waves of the first `p_count` harmonics, then the s waves of the last ones.
In that basis P differs from the identity only between p channels, unless the layer is magnetic.
"""

import math

import numpy as np

from fastrwa.kernels.blas import back_substitute, factor, invert, magnitude, multiply, narrow
from fastrwa.kernels.compile import kernel

E_EVEN, U_EVEN, E_ODD, U_ODD = range(4)
SCRATCH_MATRICES = 7

_DEGREES = (3, 6, 8)
# How far each degree reaches in h·√‖M‖ at an error of 1e-14, for any mode and for a decaying one.
_REACH = np.array([0.6, 3.0, 5.2])
_DECAYING_REACH = np.array([0.62, 4.1, 7.6])
_TOP_LEVEL = len(_DEGREES) - 1
# A doubling passes through sec², which is large near a closed-cavity resonance of the slice and
# multiplies rounding errors by its size. Past this bound the slices are chained instead.
_LARGEST_SECANT_SQUARED = 400.0
# Doublings beyond this would leave no correct digit of a phase.
MOST_DOUBLINGS = 48


def _pade_coefficients() -> np.ndarray:
    """[level, (denominator, numerator), power of x²] of tan(x)/x, from the approximant of exp(2ix)."""
    table = np.zeros((len(_DEGREES), 2, max(_DEGREES) + 2))
    for level, degree in enumerate(_DEGREES):
        order = 2 * degree + 1
        for k in range(order + 1):
            table[level, k % 2, k // 2] = (-1) ** (k // 2) * 2**k * math.comb(order, k) / math.perm(2 * order, k)
    return table


_PADE = _pade_coefficients()


@kernel
def _rotate(tensor: np.ndarray, dx: np.ndarray, dy: np.ndarray, p_count: int, out: np.ndarray) -> None:
    """A tensor's blocks (xx, xy, yx, yy) between harmonics, as a matrix between channels."""
    size, harmonics = out.shape[0], tensor.shape[1]
    for a in range(size):
        h = a if a < p_count else a - size + harmonics
        ax, ay = dx[a], dy[a]
        for start, stop, first in ((0, p_count, 0), (p_count, size, p_count - size + harmonics)):
            xx, xy = tensor[0, h, first:], tensor[1, h, first:]
            yx, yy = tensor[2, h, first:], tensor[3, h, first:]
            bx, by, row = dx[start:], dy[start:], out[a, start:]
            for b in range(stop - start):
                row[b] = (ax * xx[b] + ay * yx[b]) * bx[b] + (ax * xy[b] + ay * yy[b]) * by[b]


@kernel
def assemble(
    operators: np.ndarray,
    lateral: np.ndarray,
    dx: np.ndarray,
    dy: np.ndarray,
    p_count: int,
    p: np.ndarray,
    q: np.ndarray,
) -> int:
    """Fill P and Q. Returns the size of P's leading block; the rest of it is the identity.

    operators: (5 or 10, N, N), the four in-plane blocks and the inverse zz block of ε, then of μ.
    lateral: |k + G|/k0 of each channel. dx, dy: the direction of its electric field.
    """
    size, magnetic = q.shape[0], operators.shape[0] > 5
    shift = operators.shape[1] - size
    _rotate(operators[:4], dx, dy, p_count, q)
    if magnetic:
        _rotate(operators[5:9], dx, dy, p_count, p)
    for a in range(p_count):
        row, inverse, k = p[a], operators[4, a], lateral[a]
        if magnetic:
            for b in range(p_count):
                row[b] -= k * inverse[b] * lateral[b]
        else:
            for b in range(p_count):
                row[b] = -k * inverse[b] * lateral[b]
            row[a] += 1.0
    for a in range(p_count, size):
        if magnetic:
            for b in range(p_count, size):
                q[a, b] -= lateral[a] * operators[9, a + shift, b + shift] * lateral[b]
        else:
            q[a, a] -= lateral[a] * lateral[a]
    return size if magnetic else p_count


@kernel
def _scaled_copy(scale: float, source: np.ndarray, diagonal: float, out: np.ndarray) -> None:
    """out = scale · source + diagonal · I."""
    values, target = source.ravel(), out.ravel()
    for i in range(target.size):
        target[i] = scale * values[i]
    for i in range(out.shape[0]):
        out[i, i] += diagonal


@kernel
def _times_p(scale: float, matrix: np.ndarray, p: np.ndarray, block: int, out: np.ndarray) -> None:
    """out = scale · matrix @ P."""
    multiply(scale, matrix[:, :block], p[:block, :block], 0.0, out[:, :block])
    for i in range(out.shape[0]):
        values, target = matrix[i, block:], out[i, block:]
        for j in range(target.size):
            target[j] = scale * values[j]


@kernel
def _p_times(scale: float, matrix: np.ndarray, p: np.ndarray, block: int, out: np.ndarray) -> None:
    """out = scale · P @ matrix."""
    multiply(scale, p[:block, :block], matrix[:block, :], 0.0, out[:block, :])
    values, target = matrix[block:].ravel(), out[block:].ravel()
    for i in range(target.size):
        target[i] = scale * values[i]


@kernel
def _norm(matrix: np.ndarray) -> float:
    largest = 0.0
    for i in range(matrix.shape[0]):
        row, total = matrix[i], 0.0
        for j in range(row.size):
            total += magnitude(row[j])
        largest = total if not total <= largest else largest
    return largest


@kernel
def _is_moderate(matrix: np.ndarray) -> bool:
    values, large = matrix.ravel(), 0
    for i in range(values.size):
        large += not magnitude(values[i]) <= _LARGEST_SECANT_SQUARED
    return large == 0


@kernel
def _polynomial(
    table: np.ndarray,
    square: complex,
    scale: complex,
    powers: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = scale · Σ table[k] (square · M)^k, from M, M², M³ and perhaps M⁴, with one product at most."""
    count = powers.shape[0]
    m1, m2, m3, m4 = powers[0].ravel(), powers[1].ravel(), powers[2].ravel(), powers[count - 1].ravel()
    x = narrow(square, out)
    for half in range(2 if table[count + 1] != 0.0 else 1):
        first = half * count
        weight = narrow(scale, out) * (1.0 if half == 0 else x * x * x if count == 3 else x * x * x * x)
        c1, c2 = weight * table[first + 1] * x, weight * table[first + 2] * x * x
        c3 = weight * table[first + 3] * x * x * x
        c4 = weight * (table[first + 4] if count == 4 else 0.0) * x * x * x * x
        target = (out if half == 0 else scratch).ravel()
        for i in range(target.size):
            target[i] = c1 * m1[i] + c2 * m2[i] + c3 * m3[i] + c4 * m4[i]
        if half == 1:
            multiply(1.0, scratch, powers[count - 1], 1.0, out)
    for i in range(out.shape[0]):
        out[i, i] += narrow(scale, out) * table[0]


@kernel
def _choose_level(powers: np.ndarray, half: float, propagating: float, least: int) -> int:
    """The cheapest level that reaches this layer: 0, 1, 2 are degrees, and each further one a doubling.

    powers[0] holds M; the powers that the level needs are filled in.
    """
    multiply(1.0, powers[0], powers[0], 0.0, powers[1])
    multiply(1.0, powers[1], powers[0], 0.0, powers[2])
    reach = half * _norm(powers[2]) ** (1.0 / 6.0)
    for level in range(least, _TOP_LEVEL):
        if reach <= _DECAYING_REACH[level] and min(reach, propagating) <= _REACH[level]:
            return level
    multiply(1.0, powers[1], powers[1], 0.0, powers[3])
    reach = half * _norm(powers[3]) ** (1.0 / 8.0)
    excess = max(reach / _DECAYING_REACH[_TOP_LEVEL], min(reach, propagating) / _REACH[_TOP_LEVEL])
    level = _TOP_LEVEL
    while not excess <= 1.0 and level <= _TOP_LEVEL + MOST_DOUBLINGS:
        level, excess = level + 1, excess / 2.0
    return max(level, least)


@kernel
def _double(steps: int, m: np.ndarray, work: np.ndarray, pivots: np.ndarray) -> tuple[int, complex]:
    """Prepare `steps` doublings of the pair (C, S) in work[0], work[1].

    Leaves T = tan/√M and V = sec² of half the final thickness in work[1] and work[0], so that the
    final pair is (2 - V, 2T). Returns how many of the doublings are safe, and log det V.
    """
    v, t, a, b = work[0], work[1], work[2], work[3]
    size = v.shape[0]
    logarithm = -2.0 * factor(v, size, size, pivots)
    back_substitute(v, size, pivots, t)
    multiply(1.0, t, t, 0.0, a)
    multiply(1.0, a, m, 0.0, v)
    for i in range(size):
        v[i, i] += 1.0
    for done in range(steps):
        if not _is_moderate(v):
            return done, logarithm
        if done + 1 < steps:
            _scaled_copy(-1.0, v, 2.0, a)
            logarithm = 2.0 * (logarithm - invert(a, b, pivots))
            multiply(2.0, t, a, 0.0, b)
            _scaled_copy(1.0, b, 0.0, t)
            _scaled_copy(2.0, a, -1.0, a)
            multiply(1.0, a, a, 0.0, v)
    return steps, logarithm


@kernel
def _transpose(source: np.ndarray, out: np.ndarray) -> None:
    size = out.shape[0]
    for start in range(0, size, 16):
        for j in range(size):
            row = out[j]
            for i in range(start, min(start + 16, size)):
                row[i] = source[i, j]


@kernel
def solve_layer(
    scratch: np.ndarray,
    block: int,
    half: complex,
    index: float,
    symmetric: bool,
    limits: tuple[int, int],
    pivots: np.ndarray,
    faces: np.ndarray,
) -> tuple[int, int, complex, float]:
    """Fill `faces` (4, n, n) with the lower-face fields of one slice of a layer.

    scratch: (SCRATCH_MATRICES, n, n), with P and Q from `assemble` first; `block` as it returned.
    half: k0 times half the thickness. index: a bound on the modes' effective index, or infinity.
    symmetric: P and Q equal their transposes. limits: the least level and the most doublings.

    Returns the level, the number of equal slices that make the layer, the logarithm of the factor
    that doubling gave each slice's determinant, and the work done in matrix products.
    """
    p, q, powers, spare = scratch[0], scratch[1], scratch[2:6], scratch[6]
    size = q.shape[0]
    _times_p(1.0, q, p, block, powers[0])
    level = _choose_level(powers, abs(half), abs(half) * index, limits[0])
    degree = min(level, _TOP_LEVEL)
    used = powers[: 4 if degree == _TOP_LEVEL else 3]
    needed = level - degree
    steps, step = min(needed, limits[1]), half / 2.0**needed
    cosine, sine = faces[E_EVEN], faces[U_EVEN]
    logarithm, thin = 0.0j, (block / size) ** 2
    products = used.shape[0] + 2.0 * thin + (0.0 if symmetric else 1.0 + 2.0 * thin)
    while True:
        _polynomial(_PADE[degree, 1], step * step, step, used, spare, sine)
        products += 2.0 * (degree > 0)
        if steps == 0:
            break
        _polynomial(_PADE[degree, 0], step * step, 1.0 + 0.0j, used, spare, cosine)
        safe, logarithm = _double(steps, powers[0], faces, pivots)
        products += 10.0 / 3.0 + 3.0 * min(safe, steps - 1)
        if safe == steps:
            break
        steps, logarithm = safe, 0.0j

    # cos(h√(PQ)) = 1 + P·R·Q, where R = (C - 1)/M.
    remainder = faces[U_ODD]
    if steps == 0 and symmetric:
        _polynomial(_PADE[degree, 0], step * step, 1.0 + 0.0j, used, spare, cosine)
    elif steps == 0:
        _polynomial(_PADE[degree, 0, 1:], step * step, step * step, used, spare, remainder)
    elif symmetric:
        _scaled_copy(-1.0, cosine, 2.0, cosine)
    else:
        multiply(-1.0, sine, sine, 0.0, remainder)
        products += 1.0
    if symmetric:
        _transpose(cosine, faces[U_ODD])
    else:
        multiply(1.0, remainder, q, 0.0, spare)
        _times_p(1.0, spare, p, block, cosine)
        _p_times(1.0, spare, p, block, faces[U_ODD])
        for i in range(size):
            cosine[i, i] += 1.0
            faces[U_ODD, i, i] += 1.0
    _scaled_copy(2.0 if steps else 1.0, sine, 0.0, spare)
    multiply(1.0, spare, q, 0.0, faces[U_EVEN])
    _p_times(-1.0, spare, p, block, faces[E_ODD])
    return level, 1 << (needed - steps), 2.0 * logarithm, products
