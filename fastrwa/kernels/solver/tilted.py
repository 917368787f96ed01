"""The scattering matrix of a layer whose ε has xz or yz entries, by (16), (17) and doubling (15).

Such a layer has no mirror in z, so M and its functions are 2n x 2n. Each is held as J·F, with the rows of h above those
of e. In a reciprocal, centrosymmetric layer J·F is symmetric, and a product needs only one triangle.
"""

import math

import numpy as np

from fastrwa.kernels.backend.compile import kernel, step
from fastrwa.kernels.backend.elimination import invert
from fastrwa.kernels.backend.products import UPPER, located, multiply, product, transpose
from fastrwa.kernels.backend.scalars import magnitude
from fastrwa.kernels.backend.simd import address, combine, moved
from fastrwa.kernels.solver.approximants import COEFFICIENTS, PROPAGATING
from fastrwa.kernels.solver.layer import MOST_DOUBLINGS, assemble
from fastrwa.kernels.solver.slices import Layers

# The two levels of `approximants` that are used: Padé's of degree 6 and 8 in M². The step costs less than a doubling.
_LOW, _HIGH = 1, 3
# J·M is symmetric if its entries agree to this share of the largest.
_SYMMETRIC = 4e-15


@step
def _generator(layers: Layers, point: int, p: np.ndarray, q: np.ndarray, out: np.ndarray) -> None:
    """out = J·M = [[Q, D], [A, P]] (11)."""
    blocks, at = layers.operators[min(point, len(layers.operators) - 1)], min(point, len(layers.lateral) - 1)
    lateral, dx, dy = layers.lateral[at], layers.direction[at, 0], layers.direction[at, 1]
    size, count = len(q), layers.p_count
    assemble(blocks[:5], lateral, dx, dy, count, p, q)
    for a in range(size):
        h = a if a < count else a - size + blocks.shape[1]
        for b in range(size):
            out[a, b], out[a, size + b], out[size + a, size + b] = q[a, b], 0.0, 1.0 if a == b else 0.0
            out[size + a, b] = 0.0
        for b in range(count):
            out[a, size + b] = -(dx[a] * blocks[5, h, b] + dy[a] * blocks[6, h, b]) * lateral[b]
        if a < count:
            for b in range(size):
                g = b if b < count else b - size + blocks.shape[1]
                out[size + a, b] = -lateral[a] * (dx[b] * blocks[7, a, g] + dy[b] * blocks[8, a, g])
            for b in range(count):
                out[size + a, size + b] = p[a, b]


@step
def _is_symmetric(matrix: np.ndarray) -> bool:
    largest, difference = 0.0, 0.0
    for i in range(len(matrix)):
        for j in range(i + 1):
            largest = max(largest, magnitude(matrix[i, j]))
            difference = max(difference, magnitude(matrix[i, j] - matrix[j, i]))
    return difference <= _SYMMETRIC * largest


@step
def _times(left: np.ndarray, right: np.ndarray, keep: float, symmetric: bool, out: np.ndarray) -> None:
    """out = J·F·G + keep·out, from J·F and J·G."""
    size = len(out) // 2
    shape = (2 * size, size, 2 * size)
    product(1.0, located(left[:, :size]), located(right[size:]), keep, located(out), shape, symmetric)
    product(1.0, located(left[:, size:]), located(right[:size]), 1.0, located(out), shape, symmetric)
    if symmetric:
        transpose(out, UPPER, out)


@step
def _generator_times(generator: np.ndarray, p_count: int, right: np.ndarray, out: np.ndarray) -> None:
    """out = J·M·G from J·G. Between the s channels P is the identity, and neither A nor D reaches them."""
    size = len(out) // 2
    rows = size + p_count
    multiply(1.0, generator[:rows, :size], right[size:], 0.0, out[:rows])
    if p_count:
        multiply(1.0, generator[:rows, size:rows], right[:p_count], 1.0, out[:rows])
    for i in range(p_count, size):
        combine((address(out[size + i]), 2 * size, (1.0,), (address(right[i]),)))


@step
def _sum(terms: np.ndarray, constant: complex, powers: np.ndarray, count: int, out: np.ndarray) -> None:
    """out = J·constant + Σ terms[k]·powers[k] over the first `count`, which is 3 or 4."""
    size, last = len(out) // 2, terms[count - 1] * (count - 3)
    rows = (address(powers[0]), address(powers[1]), address(powers[2]), address(powers[count - 1]))
    combine((address(out), out.size, (terms[0], terms[1], terms[2], last), rows))
    for i in range(size):
        out[i, size + i] += constant
        out[size + i, i] += constant


@step
def _doublings(reach: float, level: int) -> int:
    return max(0, math.ceil(math.log2(max(reach, 1e-300) / PROPAGATING[level])))


@step
def _slice(
    work: np.ndarray, p_count: int, half: complex, scale: np.ndarray, pivots: np.ndarray, blocks: np.ndarray
) -> int:
    """Fill blocks (4, n, n) for one slice, from J·M in work[0]. Returns how often it is to be doubled, or -1."""
    generator, powers, cosine, sine, other = work[0], work[1:5], work[5], work[6], work[7]
    size, symmetric, norm = len(scale), _is_symmetric(generator), 0.0
    _generator_times(generator, p_count, generator, powers[0])
    _times(powers[0], powers[0], 0.0, symmetric, powers[1])
    _times(powers[0], powers[1], 0.0, symmetric, powers[2])
    for i in range(2 * size):
        total = 0.0
        for j in range(2 * size):
            total += magnitude(powers[2, i, j])
        norm = total if not total <= norm else norm
    reach = abs(half) * norm ** (1 / 6)
    if not reach < 2.0**MOST_DOUBLINGS:
        return -1
    level = _HIGH if _doublings(reach, _HIGH) < _doublings(reach, _LOW) else _LOW
    doublings, count = _doublings(reach, level), 4 if level == _HIGH else 3
    if level == _HIGH:
        _times(powers[1], powers[1], 0.0, symmetric, powers[3])
    depth, terms = half / 2.0**doublings, np.empty(2 * count + 1, np.complex128)
    for part in range(2):
        factor = depth if part else 1.0 + 0j
        for k in range(len(terms)):
            terms[k], factor = COEFFICIENTS[level, part, k] * factor, factor * depth * depth
        _sum(terms[1 + count :], 0j, powers, count, other)
        _sum(terms[1:], terms[0], powers, count, work[5 + part])
        _times(powers[count - 1], other, 1.0, symmetric, work[5 + part])
    _generator_times(generator, p_count, sine, other)
    # The waves (12) on the two faces, C ∓ iMS: those that enter from above and below, and those that leave.
    entering, leaving = powers[0], powers[1]
    for i in range(size):
        rows = (address(cosine[size + i]), address(cosine[i]), address(other[size + i]), address(other[i]))
        e, h = scale[i] + 0j, 1 / scale[i] + 0j
        combine((address(entering[i]), 2 * size, (e, h, -1j * e, -1j * h), rows))
        combine((address(entering[size + i]), 2 * size, (e, -h, 1j * e, -1j * h), rows))
        combine((address(leaving[i]), 2 * size, (e, -h, -1j * e, 1j * h), rows))
        combine((address(leaving[size + i]), 2 * size, (e, h, 1j * e, 1j * h), rows))
    invert(entering, other, pivots)
    multiply(1.0, leaving, entering, 0.0, other)
    for block in range(4):
        for i in range(size):
            row = moved(address(other[size * (block % 2) + i]), size * (block // 2))
            combine((address(blocks[block, i]), size, (1.0,), (row,)))
    return doublings


@step
def _double(blocks: np.ndarray, work: np.ndarray, pivots: np.ndarray) -> complex:
    """Replace r_top, t_down, t_up and r_bottom by those of two such slabs (15). Returns log det F⁻¹."""
    r_top, t_down, t_up, r_bottom = blocks[0], blocks[1], blocks[2], blocks[3]
    trips, down, up, echo, new = work[0], work[1], work[2], work[3], work[4]
    multiply(-1.0, r_bottom, r_top, 0.0, trips)
    for i in range(len(trips)):
        trips[i, i] += 1.0
    logarithm = invert(trips, new, pivots)
    multiply(1.0, t_down, trips, 0.0, down)
    multiply(1.0, r_top, trips, 0.0, new)
    multiply(1.0, t_up, new, 0.0, up)
    multiply(1.0, r_bottom, t_up, 0.0, echo)
    multiply(1.0, up, t_down, 1.0, r_top)
    multiply(1.0, down, echo, 1.0, r_bottom)
    multiply(1.0, down, t_down, 0.0, new)
    combine((address(t_down), new.size, (1.0,), (address(new),)))
    multiply(1.0, t_up, t_up, 0.0, new)
    multiply(1.0, up, echo, 1.0, new)
    combine((address(t_up), new.size, (1.0,), (address(new),)))
    return logarithm


@kernel
def solve_tilted(layers: Layers, half: np.ndarray, scale: np.ndarray, determinant: bool, out: np.ndarray) -> np.ndarray:
    """Fill out (4, points, n, n) with the blocks of (13). Returns the logarithms of (23), if `determinant`.

    layers: with the nine blocks of ε. half: (points,), half the thickness times k0. scale: as for `solve_slices`.
    """
    size, logarithms = out.shape[2], np.zeros(len(half), np.complex128)
    work, small = np.empty((8, 2 * size, 2 * size), np.complex128), np.empty((9, size, size), np.complex128)
    blocks, pivots = small[5:], np.empty(2 * size, np.int32)
    for point in range(len(half)):
        _generator(layers, point, small[0], small[1], work[0])
        doublings = _slice(work, layers.p_count, half[point], scale[min(point, len(scale) - 1)], pivots, blocks)
        if determinant:
            combine((address(small[0]), size * size, (1.0,), (address(blocks[2]),)))
            logarithms[point] = -invert(small[0], small[1], pivots)
        for _ in range(doublings):
            logarithms[point] = 2 * logarithms[point] + _double(blocks, small, pivots)
        for block in range(4):
            weight = 1.0 if doublings >= 0 else np.nan
            combine((address(out[block, point]), size * size, (weight,), (address(blocks[block]),)))
    return logarithms
