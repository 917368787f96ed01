"""The solutions inside a patterned layer, from matrix products alone.

With e = E∥, u = -i(Hy, -Hx) and lengths in units of 1/k0, de/dz = -uP and du/dz = eQ for row
vectors. A layer of half-thickness h has n solutions with e even in z and n with e odd. With M = QP,
C = cos(h√M) and S = sin(h√M)/√M, their fields on the lower face are the rows of

    even: e = C, u = SQ          odd: e = -PS, u = cos(h√(PQ))

Any common factor of C and S gives the same space of solutions, so the two polynomials of a rational
approximant of tan serve for them. A thick layer is reached by doubling.

Channels are the p waves of the first `p_count` harmonics, then the s waves of the last ones.
In that basis P differs from the identity only between p channels, unless the layer is magnetic.

In a centrosymmetric layer P and Q are symmetric, and so is f(M)·Q for any f. The polynomials are then
summed in that form, where each product needs one triangle, and multiplied by the thin P last.
"""

import math

import numpy as np

from fastrwa.kernels.backend.compile import routine, step
from fastrwa.kernels.backend.elimination import invert
from fastrwa.kernels.backend.products import (
    FULL,
    UPPER,
    copy_columns,
    located,
    multiply,
    multiply_square,
    product,
    transpose,
)
from fastrwa.kernels.backend.scalars import magnitude, narrow
from fastrwa.kernels.backend.simd import address, combine, exceeds, keep_alive, moved, overlap
from fastrwa.kernels.solver.approximants import (
    COEFFICIENTS,
    DEGREES,
    LAST_CUBIC_LEVEL,
    SLICE_LEVEL,
    TOP_LEVEL,
    are_near_axes,
    level_within,
)

E_EVEN, U_EVEN, E_ODD, U_ODD = range(4)
SCRATCH_MATRICES = 7
# A power of M: a matrix with its first columns, one with the rest, and the number of the first. Beyond P's block the
# columns of X·P are those of X, and need no copy.
Power = tuple[np.ndarray, np.ndarray, int]

# A doubling passes through sec², which is large near a closed-cavity resonance of the slice and
# multiplies rounding errors by its size. Past this bound the slices are chained instead.
_LARGEST_SECANT_SQUARED = 400.0
# Doublings beyond this would leave no correct digit of a phase.
MOST_DOUBLINGS = 48


@step
def _rotate(tensor: np.ndarray, dx: np.ndarray, dy: np.ndarray, p_count: int, out: np.ndarray) -> None:
    """A tensor's blocks (xx, xy, yx, yy) between harmonics, as a matrix between channels."""
    size, harmonics, rows = out.shape[0], tensor.shape[1], np.empty((4, out.shape[0]), out.dtype)
    for b in range(size):
        rows[0, b], rows[1, b] = dx[b], dy[b]
    xx, xy, yx, yy = address(tensor[0]), address(tensor[1]), address(tensor[2]), address(tensor[3])
    of_x, of_y, directions = address(rows[2]), address(rows[3]), (address(rows[0]), address(rows[1]))
    for a in range(size):
        h, weights = a if a < p_count else a - size + harmonics, (dx[a], dy[a])
        for start, stop, first in ((0, p_count, 0), (p_count, size, p_count - size + harmonics)):
            at = h * harmonics + first
            combine((moved(of_x, start), stop - start, weights, (moved(xx, at), moved(yx, at))))
            combine((moved(of_y, start), stop - start, weights, (moved(xy, at), moved(yy, at))))
        combine((moved(address(out), a * size), size, directions, (of_x, of_y)))
    keep_alive(rows)


@routine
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
        row, inverse = moved(address(p), a * size), moved(address(operators[4]), a * operators.shape[1])
        if magnetic:
            for b in range(p_count):
                row[b] -= lateral[a] * inverse[b] * lateral[b]
        else:
            combine((row, p_count, (address(lateral),), (inverse,)))
            combine((row, p_count, (-lateral[a],), (row,)))
            row[a] += 1.0
    for a in range(p_count, size):
        if magnetic:
            for b in range(p_count, size):
                q[a, b] -= lateral[a] * operators[9, a + shift, b + shift] * lateral[b]
        else:
            q[a, a] -= lateral[a] * lateral[a]
    return size if magnetic else p_count


@routine
def _scaled_copy(scale: float, source: np.ndarray, diagonal: float, out: np.ndarray) -> None:
    """out = scale · source + diagonal · I."""
    target = address(out)
    combine((target, out.size, (scale,), (address(source),)))
    for i in range(0, out.size, len(out) + 1):
        target[i] += diagonal


@routine
def times_p(matrix: np.ndarray, p: np.ndarray, block: int, out: np.ndarray) -> None:
    """out = matrix @ P."""
    size = len(out)
    product(1.0, located(matrix), located(p), 0.0, located(out), (size, block, block), FULL)
    copy_columns(matrix, block, size - block, out, block)


@routine
def _p_times(scale: float, matrix: np.ndarray, p: np.ndarray, block: int, symmetric: bool, out: np.ndarray) -> None:
    """out = scale · P @ matrix."""
    size = len(out)
    product(scale, located(p), located(matrix), 0.0, located(out), (block, block, size), symmetric)
    for i in range(block, size):
        at, count = (i * size + i, size - i) if symmetric else (i * size, size)
        combine((moved(address(out), at), count, (scale,), (moved(address(matrix), at),)))
    if symmetric:
        transpose(out, UPPER, out)


@routine
def _power_times(power: Power, right: np.ndarray, keep: float, symmetric: bool, out: np.ndarray) -> None:
    """out = power @ right + keep · out."""
    (first, rest, block), size = power, len(out)
    product(1.0, located(first), located(right), keep, located(out), (size, block, size), symmetric)
    if block < size:
        left, lower = (moved(address(rest), block), size), (moved(address(right), block * size), size)
        product(1.0, left, lower, 1.0, located(out), (size, size - block, size), symmetric)
    if symmetric:
        transpose(out, UPPER, out)


@routine
def _norm(power: Power) -> float:
    """The smaller of two norms: the largest row sum, and Frobenius's."""
    (first, rest, block), largest, squares = power, 0.0, 0.0
    size = len(first)
    for i in range(size):
        total = 0.0
        for row, count in (
            (moved(address(first), i * size), block),
            (moved(address(rest), i * size + block), size - block),
        ):
            for j in range(count):
                total += magnitude(row[j])
            squares += overlap((row, row, count)).real
        largest = total if not total <= largest else largest
    return math.sqrt(squares) if 0.0 < squares < largest * largest else largest


@routine
def _polynomials(
    terms: np.ndarray, degree: int, powers: np.ndarray, top: Power, symmetric: bool, out: np.ndarray
) -> int:
    """out[j] = Σ terms[j, k] · B(k) over k = 1..degree, for j = 0 and 1, by Horner's rule in `top`.

    powers: B(1) to B(3) or B(4), where top @ B(k) = B(k + len(powers)). out: (4, n, n), half of it scratch.
    Returns the number of products.
    """
    count, size = powers.shape[0], powers.shape[1]
    b1, b2, b3, b4 = address(powers[0]), address(powers[1]), address(powers[2]), address(powers[count - 1])
    last = degree // count - 1
    for lowest in range(max(last - 1, 0), -1, -1):
        for i in range(size):
            for group in range(lowest, (last if lowest >= last - 1 else lowest) + 1):  # the last two in one pass
                first, k = i if symmetric and group < last else 0, group * count
                at = i * size + first
                rows = (moved(b1, at), moved(b2, at), moved(b3, at), moved(b4, at))
                for j in range(2):
                    weights = (terms[j, k + 1], terms[j, k + 2], terms[j, k + 3], terms[j, k + 4] * (count - 3))
                    target = moved(address(out), (2 * (group % 2) + j) * size * size + at)
                    combine((target, size - first, weights, rows))
        here = 2 * (lowest % 2)
        for j in range(2 if lowest < last else 0):
            _power_times(top, out[2 - here + j], 1.0, symmetric, out[here + j])
    return 2 * last


@routine
def _double(steps: int, m: np.ndarray, symmetric: bool, work: np.ndarray, pivots: np.ndarray) -> tuple[int, complex]:
    """Prepare `steps` doublings of the pair (C, S) in work[0], work[1]. symmetric: M is.

    Leaves T = tan/√M and V = sec² of half the final thickness in work[1] and work[0], so that the
    final pair is (2 - V, 2T). Returns how many of the doublings are safe, and log det V.
    """
    v, t, a, b = work[0], work[1], work[2], work[3]
    logarithm = -2.0 * invert(v, a, pivots)
    multiply_square(1.0, t, v, 0.0, symmetric, b)
    _scaled_copy(1.0, b, 0.0, t)
    multiply_square(1.0, t, t, 0.0, symmetric, a)
    multiply_square(1.0, a, m, 0.0, symmetric, v)
    for i in range(len(v)):
        v[i, i] += 1.0
    for done in range(steps):
        if exceeds((address(v), v.size, _LARGEST_SECANT_SQUARED)):
            return done, logarithm
        if done + 1 < steps:
            _scaled_copy(-1.0, v, 2.0, a)
            logarithm = 2.0 * (logarithm - invert(a, b, pivots))
            multiply_square(2.0, t, a, 0.0, symmetric, b)
            _scaled_copy(1.0, b, 0.0, t)
            _scaled_copy(2.0, a, -1.0, b)
            multiply_square(1.0, b, b, 0.0, symmetric, v)
    return steps, logarithm


@step
def _fill_terms(rank: int, stride: complex, shift: int, terms: np.ndarray) -> None:
    """terms (2, any): the coefficients of C and S in M. With shift = 1, those of R = (C - 1)/M in place of C's."""
    power = 1.0 + 0.0j
    for k in range(terms.shape[1] - 1):
        terms[0, k] = narrow(COEFFICIENTS[rank, 0, k + shift] * power * (stride * stride if shift else 1.0), terms)
        terms[1, k] = narrow(COEFFICIENTS[rank, 1, k] * power * stride, terms)
        power = power * stride * stride if k < DEGREES[rank] else 0.0j
    terms[0, -1] = terms[1, -1] = 0.0


@routine
def _powers_and_level(
    scratch: np.ndarray,
    block: int,
    half: complex,
    bounds: tuple[float, float],
    weighted: bool,
    halved: bool,
    least: int,
) -> tuple[int, int, float]:
    """Make M and as many of its powers as the level needs, where `solve_layer` says they lie.

    Returns the level, the number of powers, and the number of products with P.
    """
    p, q, size, depth = scratch[0], scratch[1], scratch.shape[1], abs(half)
    propagating, is_mild = depth * bounds[0], are_near_axes(bounds[1], half)
    powers, m = (scratch[1:5], scratch[5]) if weighted else (scratch[2:6], scratch[2])
    if weighted:
        product(1.0, located(q), located(p), 0.0, located(m), (size, block, block), FULL)
    else:
        times_p(q, p, block, m)
    own, diagonal = block if weighted else size, 0.0
    for i in range(size):
        diagonal = max(diagonal, magnitude(m[i, i] if i < own else q[i, i]))
    level, count, with_p = least, 1, 1.0
    for most, needed in ((LAST_CUBIC_LEVEL, 3), (TOP_LEVEL + MOST_DOUBLINGS - 1, 4)):
        while count < needed:
            _power_times((m, q, own), powers[count - 1], 0.0, halved, powers[count])
            count += 1
        # The diagonal tells, at no cost, where the cube is sure to be too little.
        if needed == 3 and level_within(depth * math.sqrt(diagonal / 2.0), propagating, is_mild, level, most) > most:
            level = max(level, most + 1)
            continue
        top = scratch[6] if weighted else powers[count - 1]
        if weighted:
            product(1.0, located(powers[count - 1]), located(p), 0.0, located(top), (size, block, block), FULL)
            with_p += 1.0
        reach = depth * _norm((top, powers[count - 1], own)) ** (0.5 / count)
        level = level_within(reach, propagating, is_mild, level, most)
        if level <= most:
            break
    return level, count, with_p


@routine
def _weighted_faces(scratch: np.ndarray, block: int, sine: complex, faces: np.ndarray) -> None:
    """The faces from the symmetric A and B in faces[0] and faces[1], where C = 1 + AP and S = sine + BP."""
    p, q, a, b, size = scratch[0], scratch[1], faces[E_EVEN], faces[U_EVEN], scratch.shape[1]
    odd, u_odd, spare = faces[E_ODD], faces[U_ODD], scratch[3]
    # cos(h√(PQ)) = 1 + PA, and C is its transpose.
    _p_times(1.0, a, p, block, FULL, u_odd)
    for i in range(size):
        u_odd[i, i] += 1.0
    transpose(u_odd, FULL, a)
    # SQ and -PS equal their transposes, QSᵀ and -SᵀP, of which only the upper triangles are made.
    _p_times(1.0, b, p, block, FULL, spare)
    for i in range(size):
        spare[i, i] += narrow(sine, faces)
        at = i * size + max(i, block)
        combine((moved(address(odd), at), size - max(i, block), (-1.0,), (moved(address(spare), at),)))
    product(-1.0, located(spare), located(p), 0.0, located(odd), (block, block, block), UPPER)
    transpose(odd, UPPER, odd)
    multiply_square(1.0, q, spare, 0.0, UPPER, b)


@routine
def _faces(scratch: np.ndarray, block: int, symmetric: bool, doubled: bool, faces: np.ndarray) -> None:
    """The faces from what is in faces[0] and faces[1]: (V, T) of `_double`, or else (C, S) if symmetric, or (R, S)."""
    p, q, cosine, spare = scratch[0], scratch[1], faces[E_EVEN], scratch[3]
    _scaled_copy(2.0 if doubled else 1.0, faces[U_EVEN], 0.0, spare)
    multiply_square(1.0, spare, q, 0.0, symmetric, faces[U_EVEN])
    _p_times(-1.0, spare, p, block, symmetric, faces[E_ODD])
    if doubled:
        _scaled_copy(-1.0, cosine, 2.0, cosine)
    if symmetric:
        transpose(cosine, FULL, faces[U_ODD])
        return
    if doubled:  # 1 - (PT)(TQ); in any other order a good metal loses a digit or two
        multiply(0.25, faces[E_ODD], faces[U_EVEN], 0.0, faces[U_ODD])
    else:  # cos(h√(PQ)) = 1 + P·R·Q
        multiply(1.0, cosine, q, 0.0, spare)
        times_p(spare, p, block, cosine)
        _p_times(1.0, spare, p, block, FULL, faces[U_ODD])
    for i in range(len(cosine)):
        cosine[i, i] += not doubled
        faces[U_ODD, i, i] += 1.0


@routine
def solve_layer(
    scratch: np.ndarray,
    block: int,
    half: complex,
    bounds: tuple[float, float],
    symmetric: bool,
    limits: tuple[int, int],
    pivots: np.ndarray,
    faces: np.ndarray,
) -> tuple[int, int, complex, float]:
    """Fill `faces` (4, n, n) with the lower-face fields of one slice of a layer.

    scratch: (SCRATCH_MATRICES, n, n), with P and Q from `assemble` first; `block` as it returned.
    half: k0 times half the thickness. bounds: on the modes' effective index and on Im ε / Re ε, or infinity.
    symmetric: P and Q equal their transposes. limits: the least level and the most doublings.

    Returns the level, the number of equal slices that make the layer, the logarithm of the factor
    that doubling gave each slice's determinant, and the work done in matrix products.
    """
    size = scratch.shape[1]
    commuting, weighted = symmetric and block == 0, symmetric and 0 < 4 * block < 3 * size
    halved, share = commuting or weighted, block / size
    level, count, with_p = _powers_and_level(scratch, block, half, bounds, weighted, halved, limits[0])
    # The powers are Q, MQ, M²Q and M³Q if weighted, and otherwise M to M⁴. `top` is the highest power of M.
    powers, m = (scratch[1:5], scratch[5]) if weighted else (scratch[2:6], scratch[2])
    top = (scratch[6] if weighted else powers[count - 1], powers[count - 1], block if weighted else size)
    needed, rank = (0, level) if level <= TOP_LEVEL else (level - TOP_LEVEL, SLICE_LEVEL)
    steps, stride = min(needed, limits[1]), half / 2.0**needed
    terms, logarithm = np.empty((2, COEFFICIENTS.shape[2]), faces.dtype), 0.0j
    shared, products = float(count - 1), 0.0
    while True:
        _fill_terms(rank, stride, int(steps == 0 and not symmetric), terms)
        shared += _polynomials(terms, DEGREES[rank], powers[:count], top, halved, faces)
        if weighted and steps == 0:
            break
        for j in range(2):
            if weighted:
                product(1.0, located(faces[j]), located(scratch[0]), 0.0, located(faces[2]), (size, block, block), FULL)
                copy_columns(faces[2], 0, block, faces[j], 0)
                with_p += 1.0
            for i in range(size):
                faces[j, i, i] += terms[j, 0]
        if steps == 0:
            break
        if weighted:
            copy_columns(scratch[1], block, size - block, m, block)
        safe, logarithm = _double(steps, m, commuting, faces, pivots)
        products += (2.5 if commuting else 4.0) + (2.0 if commuting else 3.0) * min(safe, steps - 1)
        if safe == steps:
            break
        steps, logarithm = safe, 0.0j

    if weighted and steps == 0:
        _weighted_faces(scratch, block, complex(terms[1, 0]), faces)
        products, with_p = products + 0.5, with_p + 2.0 + 0.5 * share
    else:
        _faces(scratch, block, symmetric, steps > 0, faces)
        products += 0.5 if symmetric else 2.0
        with_p += 1.0 - 0.5 * share if symmetric else 1.0 if steps else 3.0
    products += with_p * share**2 + shared * (0.5 if halved else 1.0)
    return level, 1 << (needed - steps), 2.0 * logarithm, products
